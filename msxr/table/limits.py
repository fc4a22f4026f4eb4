"""Size limits: refusing work that is too large, before any memory is taken for it.

A mistyped argument or a stray cell in a file can ask for more memory than the machine has, and
Python then stops without a useful message. The checks here raise `LimitError` first. Some limits
are fixed counts (`MOST`), and the others follow from the memory that is available.
"""

from __future__ import annotations

import functools
import math
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from numbers import Real
from pathlib import Path, PurePosixPath
from typing import Literal

from msxr.errors import ArgumentError, LimitError

Counted = Literal["moments", "draws", "ages", "states", "formula terms"]

# These limits hold on any machine. docs/limits.md lists them.
MOST: dict[Counted, int] = {
    "moments": 200,
    "draws": 10_000_000,
    "ages": 100_000,
    "states": 2_000,
    "formula terms": 2_000,
}
ENDLESS_YEARS = 1e9  # A longer period cannot be told from one that never ends.

_LONGEST_RANGE = 10_000_000  # A longer range of ages or years is a typing error.
_ASSUMED_MEMORY = 16e9  # Used where the system does not report its memory, as on Windows.
_BYTES_PER_CELL = 50  # Building a table holds about six copies of each 8-byte number.
_CELLS_PER_VALUE = 20  # An array with more cells than this for each value is mostly empty.
_BYTES_FOR_ANY_FILE = 1e9  # A table from a file may always take this much, however empty it is.
_MOSTLY_EMPTY_REMEDY = "Check that no identifier or measurement is taken for a group or state."


def check_count(kind: Counted, count: int, what: str, remedy: str) -> None:
    """Raise `LimitError` if a count of ages, states or the like exceeds its limit in `MOST`.

    `what` begins the message, as in "order=" or "The table", and `remedy` ends it.
    """
    if count > MOST[kind]:
        raise LimitError(
            f"{what} needs {count_text(count)} {kind}; the limit is {MOST[kind]:,}. {remedy}"
        )


def count_text(count: float) -> str:
    """A count as a message shows it. An enormous count is not written out in full."""
    return f"{count:,.0f}" if count < 10**15 else "more than 10^15"


def check_argument_size(name: str, value: object) -> None:
    """Raise `LimitError` if an argument is too large to be converted to floats.

    Python's integers and ranges can be of any size. Call this before `float` or `numpy.asarray`,
    which would raise `OverflowError` or run out of memory. Lists and tuples are checked item by
    item, and any other kind of value passes.
    """
    for item in value if isinstance(value, list | tuple) else [value]:
        if isinstance(item, range) and item[_LONGEST_RANGE:]:
            length = -((item.start - item.stop) // item.step)
            raise LimitError(
                f"{name} is a range of {count_text(length)} values; the limit is "
                f"{_LONGEST_RANGE:,}. Check the end of the range."
            )
        for number in (item.start, item.stop) if isinstance(item, range) else [item]:
            if isinstance(number, int) and abs(number) > sys.float_info.max:
                raise LimitError(
                    f"{name} has a number of more than 308 digits, which is too large to compute "
                    "with. Give a smaller number."
                )


def default_limit() -> float:
    """The bytes that one call may use: half of what the machine, container or process has."""
    return min([_installed() / 2, *_process_limits()])


@functools.cache
def _installed() -> float:
    """The bytes of memory that the machine has, or that its container has if that is less."""
    memory = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min([memory, *container_limits(Path("/"))])


def container_limits(root: Path) -> Iterator[int]:
    """The limits on memory, in bytes, that Docker, Slurm or the like have set for this process.

    Linux lists them under `root`, for each control group of the process and for its parents.
    """
    groups = {PurePosixPath("/")}
    with suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text(errors="replace").splitlines():
            controllers, _, own = line.partition(":")[2].partition(":")
            if not controllers or "memory" in controllers.split(","):
                groups |= {PurePosixPath(own), *PurePosixPath(own).parents}
    for group in groups:
        for name in (f".{group}/memory.max", f"memory{group}/memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # The file is absent, or it says "max".
                yield int((root / "sys/fs/cgroup" / name).read_text())


def _process_limits() -> Iterator[float]:
    """The bytes that ``ulimit -v`` and ``-d`` allow one call: half of each, and what is free."""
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
    """Raise `LimitError` if some work needs more bytes than the user's `max_bytes` allows.

    Without `max_bytes`, the limit is `default_limit`. `what` names the work in the message.
    """
    limit = default_limit() if max_bytes is None else max_bytes
    if isinstance(limit, bool) or not isinstance(limit, Real) or not min(limit, 1.0) > 0:
        raise ArgumentError(
            f"max_bytes={max_bytes!r} must be a positive number of bytes, such as 8e9."
        )
    if needed > limit:
        raise _memory_error(needed, limit, what, f"{remedy} To allow more, raise max_bytes=.")


def check_fits(needed: float, what: str, remedy: str) -> None:
    """Raise `LimitError` if some work needs more bytes than `default_limit`.

    This check is for functions that have no option `max_bytes`, so its message suggests none.
    """
    if needed > (limit := default_limit()):
        raise _memory_error(needed, limit, what, remedy)


def _memory_error(needed: float, limit: float, what: str, remedy: str) -> LimitError:
    """The error for work that needs more bytes than the limit."""
    amount = f"about {_bytes_text(needed)}" if needed < 1e18 else "over 1,000,000 TB"
    return LimitError(
        f"{what} would need {amount} of memory; the limit is {_bytes_text(limit)}. {remedy}"
    )


def _bytes_text(count: float) -> str:
    """A number of bytes in the unit that suits it, such as "1.5 GB"."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if count < 1000:
            return f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:,.1f} TB"


def _spreading_text(sizes: Mapping[str, int], values: int) -> str:
    """The start of a message about values that would be spread over an array of these sizes."""
    shape = " x ".join(f"{n:,} {name}" for name, n in sizes.items())
    return f"Spreading {values:,} values over {shape}"


def check_dense(sizes: Mapping[str, int], values: int) -> None:
    """Refuse to spread some rows of data over a mostly empty array that is too large for memory.

    `sizes` are the lengths of the array's dimensions, and `values` is the number of rows. An array
    that is well filled has no limit, because its data are already in memory.
    """
    cells = math.prod(sizes.values())
    if cells > max(default_limit() / _BYTES_PER_CELL, _CELLS_PER_VALUE * values):
        raise LimitError(
            f"{_spreading_text(sizes, values)} would make a mostly empty array of "
            f"{cells * 8 / 1e9:,.1f} GB. {_MOSTLY_EMPTY_REMEDY} If the size is meant, build the "
            "groups in parts."
        )


def check_file(
    sizes: Mapping[str, int],
    values: int,
    max_bytes: float | None,
    remedy: str = _MOSTLY_EMPTY_REMEDY,
) -> None:
    """Refuse to spread the values of a file over an array that is out of all proportion to them.

    `sizes` are the lengths of the array's dimensions, and `values` is the number of filled cells.
    The user's `max_bytes` replaces the default limit.
    """
    default = max(_BYTES_FOR_ANY_FILE, _BYTES_PER_CELL * _CELLS_PER_VALUE * values)
    needed = _BYTES_PER_CELL * math.prod(sizes.values())
    limit = default if max_bytes is None else max_bytes
    check_memory(needed, limit, _spreading_text(sizes, values), remedy)
