"""Refusing work that would not fit in memory, before any of it is allocated."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Mapping
from contextlib import suppress
from numbers import Real
from pathlib import Path

from msxr.errors import ArgumentError, LimitError

_ASSUMED_MEMORY = 16e9  # where the system does not tell, as on Windows
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_BYTES_PER_CELL = 50  # a double, in the several copies that building a table takes
_CELLS_PER_VALUE = 20
_FROM_A_FILE = 1e9
_REMEDY = "Check that no identifier or measurement is taken for a group or state."


@functools.cache
def default_limit() -> float:
    """Half the bytes that this machine, or the container, has."""
    memory = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(path).read_text()))
    return memory / 2


def check_memory(needed: float, max_bytes: float | None, what: str, remedy: str) -> None:
    """Raise if `what` needs more bytes than the user's `max_bytes`, or than the default."""
    limit = default_limit() if max_bytes is None else max_bytes
    if isinstance(limit, bool) or not isinstance(limit, Real) or not float(limit) > 0:
        raise ArgumentError(
            f"max_bytes={max_bytes!r} must be a positive number of bytes, such as 8e9."
        )
    if needed > limit:
        raise LimitError(
            f"{what} would need about {_size(needed)} of memory; the limit is {_size(limit)}. "
            f"{remedy} To allow more, raise max_bytes=."
        )


def _size(count: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def _described(sizes: Mapping[str, int], values: int) -> str:
    shape = " x ".join(f"{n:,} {name}" for name, n in sizes.items())
    return f"Spreading {values:,} values over {shape}"


def check_dense(sizes: Mapping[str, int], values: int) -> None:
    """Refuse a mostly empty array that this machine cannot hold. A filled one has no limit."""
    cells = math.prod(sizes.values())
    if cells > max(default_limit() / _BYTES_PER_CELL, _CELLS_PER_VALUE * values):
        raise LimitError(
            f"{_described(sizes, values)} would make a mostly empty array of "
            f"{cells * 8 / 1e9:,.1f} GB. {_REMEDY} If the size is meant, build the groups in parts."
        )


def check_file(sizes: Mapping[str, int], values: int, max_bytes: float | None) -> None:
    """The same for the readers, whose limit is lower and can be changed."""
    default = max(_FROM_A_FILE, _BYTES_PER_CELL * _CELLS_PER_VALUE * values)
    needed = _BYTES_PER_CELL * math.prod(sizes.values())
    check_memory(
        needed, default if max_bytes is None else max_bytes, _described(sizes, values), _REMEDY
    )
