"""Refusing work that is too large, before any of it is allocated."""

from __future__ import annotations

import functools
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from numbers import Real
from pathlib import Path, PurePosixPath
from typing import Literal

from msxr.errors import ArgumentError, LimitError

Counted = Literal["moments", "draws", "ages", "states", "formula terms"]

# The stated limits, which hold on any machine. docs/limits.md lists them.
MOST: dict[Counted, int] = {
    "moments": 200,
    "draws": 10_000_000,
    "ages": 100_000,
    "states": 2_000,
    "formula terms": 2_000,
}

_ASSUMED_MEMORY = 16e9  # where the system does not tell, as on Windows
_BYTES_PER_CELL = 50  # a double, in the several copies that building a table takes
_CELLS_PER_VALUE = 20
_FROM_A_FILE = 1e9
_REMEDY = "Check that no identifier or measurement is taken for a group or state."


def check_count(kind: Counted, count: int, what: str, remedy: str) -> None:
    """Raise if `what`, such as "order=" or "The table", has more of a kind than `MOST` allows."""
    if count > MOST[kind]:
        found = f"{count:,}" if count < 10**18 else "more than 10^18"
        raise LimitError(f"{what} needs {found} {kind}; the limit is {MOST[kind]:,}. {remedy}")


def default_limit() -> float:
    """Half the bytes that the machine, the container or the process has, whichever is least."""
    return min([_installed() / 2, *_process_limits()])


@functools.cache
def _installed() -> float:
    memory = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([memory, *container_limits(Path("/"))])


def container_limits(root: Path) -> Iterator[int]:
    """The limits of this process's control groups and their parents, as Docker or Slurm sets."""
    groups = {PurePosixPath("/")}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text(errors="replace").splitlines():
            controllers, _, own = line.partition(":")[2].partition(":")
            if not controllers or "memory" in controllers.split(","):
                groups |= {PurePosixPath(own), *PurePosixPath(own).parents}
    for group in groups:
        for name in (f".{group}/memory.max", f"memory{group}/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # absent, or "max"
                yield int((root / "sys/fs/cgroup" / name).read_text())


def _process_limits() -> Iterator[float]:
    """Half of what ``ulimit -v`` and ``-d`` allow, and no more than is left of it."""
    try:
        import resource
    except ImportError:  # Windows
        return
    for kind, field in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            yield cap / 2
            with suppress(OSError):
                pages = int(Path("/proc/self/statm").read_text().split()[field])
                yield max(cap - pages * resource.getpagesize(), 1)


def check_memory(needed: float, max_bytes: float | None, what: str, remedy: str) -> None:
    """Raise if `what` needs more bytes than the user's `max_bytes`, or than the default."""
    limit = default_limit() if max_bytes is None else max_bytes
    if isinstance(limit, bool) or not isinstance(limit, Real) or not float(limit) > 0:
        raise ArgumentError(
            f"max_bytes={max_bytes!r} must be a positive number of bytes, such as 8e9."
        )
    if needed > limit:
        raise _too_much(needed, limit, what, f"{remedy} To allow more, raise max_bytes=.")


def check_fits(needed: float, what: str, remedy: str) -> None:
    """As `check_memory`, for a function that has no `max_bytes`."""
    if needed > (limit := default_limit()):
        raise _too_much(needed, limit, what, remedy)


def _too_much(needed: float, limit: float, what: str, remedy: str) -> LimitError:
    return LimitError(
        f"{what} would need about {_size(needed)} of memory; the limit is {_size(limit)}. {remedy}"
    )


def _size(count: float) -> str:
    count = min(count, 1e30)  # an integer may be beyond any float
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
