"""Running a function over many tables: one block at a time, on all cores.

A block is as many tables as fit the processor's cache. The sizes below were found by measurement.

In array shapes, A is the number of ages, S the number of living states and D the number of
destinations (the living states, then the absorbing states). A *kernel* is a numerical routine on
plain arrays. The first axis of each array, the *batch axis*, runs over the tables.
"""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msxr.kernels.arrays import Floats, empty, is_batch_fast
from msxr.kernels.compiled.dispatch import as_part_of_work
from msxr.kernels.faults import Fault

_BLOCK_CELLS = 300_000  # floats of input or workspace: a few arrays of this size fit a cache
_LARGEST_BLOCK = 4_000_000
_CELLS_PER_CALL = 4_000  # below this much work per age, NumPy's call overhead dominates
_STRIP = 500  # floats of each table that are copied out at a time
_RUN_CELLS = 60_000  # floats of a long block that are worked on at a time
_LARGER = 4  # times the usual work per NumPy call, for a kernel that holds one age at a time

# Products run quicker along the tables than along the states within these bounds.
FEW_STATES = 10
MANY_TABLES = 24
_MOST_PRODUCTS = 100  # multiplications per table and age; beyond it matmul is quicker


def block_size(cells: int, ages: int) -> int:
    """How many tables make a block, if each needs `cells` floats over `ages` steps."""
    size = max(_BLOCK_CELLS, min(_CELLS_PER_CALL * ages, _LARGEST_BLOCK)) // max(cells, 1)
    return size | 1  # odd, since strides of a power of two collide in the cache


@dataclass(frozen=True)
class Blocking:
    """How many tables make a block, and whether their axis is to be the fastest in memory.

    `cells` is the number of floats for each table in the largest array of the work. `primitive` and
    `large` are the arguments `primitive` and `large_blocks` of `msxr.bridge.apply.apply`.

    `primitive` names the compiled module that may do the work. `large` says that the kernel holds
    only one age at a time, so that its blocks may be larger.
    """

    size: int
    batch_fast: bool = False
    cells: int = 0
    primitive: str | None = None
    large: bool = False

    @classmethod
    def of_tables(
        cls, shape: tuple[int, int, int], columns: int, batch_fast: bool | None, large: bool
    ) -> Blocking:
        """Choose the size and the memory layout of the blocks, for tables of this `shape` (A, S,
        D).

        The kernel's largest array holds `columns` floats for each table. If `batch_fast` is None,
        the layout is chosen from the work per age. `large` allows larger blocks, for a kernel that
        holds only one age at a time.
        """
        ages, states, _ = shape
        if batch_fast is None:
            batch_fast = states * columns <= _MOST_PRODUCTS * ages
        cells = max(math.prod(shape), columns)
        size = block_size(cells, ages * (_LARGER if large else 1))
        return cls(size, batch_fast and states <= FEW_STATES, cells, large=large)

    def compiled(self) -> Blocking:
        """The blocking to use in place of this one when a compiled recursion does the work.

        NumPy needs many tables in a block to spread the cost of each call. Compiled code takes one
        table after another, so its blocks are in C order and are sized only to fit the cache.
        """
        return Blocking(block_size(self.cells // (2 if self.large else 1), 1), False, self.cells)

    def is_batch_fast(self, tables: int) -> bool:
        """Whether it pays to make the batch axis the fastest in memory, for so many tables."""
        return self.batch_fast and min(self.size, tables) >= MANY_TABLES


def cores() -> int:
    """The number of threads to use: MSXR_THREADS, else the cores this process may run on."""
    if (setting := os.environ.get("MSXR_THREADS", "")).isdigit():
        return max(int(setting), 1)
    allowed = getattr(os, "sched_getaffinity", None)
    return min(len(allowed(0)) if allowed else os.cpu_count() or 1, 8)


def cut(array: NDArray[Any], batch: tuple[int, ...], part: slice) -> NDArray[Any]:
    """Cut one block, the tables `part`, out of an input array.

    `batch` holds the sizes of the group dimensions, such as country and year. The array's leading
    axes broadcast to `batch`, and become a single axis over tables in the result. If all groups
    share the array, that axis has length 1.
    """
    own, core = array.shape[: len(batch)], array.shape[len(batch) :]
    if math.prod(own) == 1:
        return array.reshape(1, *core)
    if own == batch and (len(batch) == 1 or array.flags.c_contiguous):
        return array.reshape(-1, *core)[part]
    index = np.unravel_index(np.arange(part.start, part.stop), batch)
    return np.broadcast_to(array, batch + core)[index]


def laid_out(array: NDArray[Any], *, batch_fast: bool) -> Floats:
    """The array as floats, in the memory layout in which a kernel is to work on it.

    With `batch_fast`, the axis over tables is the fastest in memory. Otherwise the result is in C
    order, and is copied only if necessary.
    """
    if not batch_fast or len(array) == 1:
        return np.ascontiguousarray(array, dtype=float)
    result = empty(array.shape, batch_fast=True)
    result[...] = array
    return result


def age_runs(block: NDArray[Any]) -> list[slice]:
    """The ages of a block as consecutive slices, each short enough to fit the cache.

    A block that is small, or in C order, is one slice.
    """
    ages = block.shape[1]
    if not is_batch_fast(block) or block.size <= 2 * _BLOCK_CELLS:
        return [slice(0, ages)]
    step = max(_RUN_CELLS * ages // block.size, 1)
    return [slice(start, min(start + step, ages)) for start in range(0, ages, step)]


def copy_out(target: NDArray[Any], block: NDArray[Any]) -> None:
    """Copy a block's result into `target`, in strips of ages if that makes better use of the
    cache.
    """
    strips = block.size // (len(block) * _STRIP) if is_batch_fast(block) else 0
    if strips < 2 or block.shape != target.shape:
        target[...] = block
        return
    step = -(-block.shape[1] // strips)
    for start in range(0, block.shape[1], step):
        target[:, start : start + step] = block[:, start : start + step]


def run_blocks(
    work: Callable[[slice], None], tables: int, size: int, threads: int, cells: int = 0
) -> None:
    """Call `work` on consecutive slices of the tables.

    `cells` is the size of the whole work in floats, by which kernels choose their engine.
    If blocks raise a `Fault`, the earliest is raised, counting the like ones of all blocks.
    """

    def attempt(start: int) -> Fault | None:
        """Do the work for the block that begins at `start`, and return its fault if it has one."""
        part = slice(start, min(start + size, tables))
        try:
            with as_part_of_work(cells):
                work(part)
        except Fault as fault:
            if fault.group is not None or part.stop - start == 1:
                fault.group = start + (fault.group or 0)
            return fault.with_traceback(None)
        return None

    starts = range(0, tables, size)
    outcomes: Sequence[Fault | None]
    if threads > 1 and len(starts) > 1:
        with ThreadPoolExecutor(threads) as pool:
            tasks = [pool.submit(copy_context().run, attempt, start) for start in starts]
            try:
                outcomes = [task.result() for task in tasks]
            finally:
                pool.shutdown(cancel_futures=True)
    else:
        outcomes = [attempt(start) for start in starts]
    if faults := [fault for fault in outcomes if fault is not None]:
        first = faults[0]
        if first.group is not None:
            first.count = sum(fault.count for fault in faults if fault.message == first.message)
        raise first
