"""The compiled check of a table's probabilities, and the compiled backward recursion.

They stand in for `msxr.kernels.checks.is_stochastic` and `msxr.kernels.recursion.backward`. Each
has a version for either layout of a block in memory. If the tables are the fastest axis, the
innermost loop runs across the tables, so that the processor can use vector instructions. Otherwise
the tables are computed one after another.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import as_strided

from msxr.kernels.arrays import Floats, Ints, is_batch_fast
from msxr.kernels.compiled.jit import FLOAT, INT, jit, reads, writes


def is_stochastic(probability: Floats, tolerance: float) -> bool:
    """Whether no probability (B, A, S, D) is negative or NaN, and every row sums to 1."""
    tables, _, _, destinations = probability.shape
    if is_batch_fast(probability):
        rows = np.ascontiguousarray(probability.transpose(1, 2, 3, 0)).reshape(
            -1, destinations, tables
        )
        return _is_stochastic_across_tables(rows, tolerance)
    return _is_stochastic_row_by_row(probability.ravel(), destinations, tolerance)


@jit(reads(3), FLOAT)
def _is_stochastic_across_tables(rows: Floats, tolerance: float) -> bool:
    """Whether `rows` (A x S, D, B), with the tables last, are not negative and each sum to 1."""
    total = np.empty(rows.shape[2])
    good = True
    for i in range(len(rows)):
        total[:] = 0.0
        for j in range(rows.shape[1]):
            for n in range(len(total)):
                total[n] += rows[i, j, n] if rows[i, j, n] >= 0 else np.inf
        for n in range(len(total)):
            good &= abs(total[n] - 1) <= tolerance
    return good


@jit(reads(1), INT, FLOAT, inline=True)
def _rows_are_stochastic(cells: Floats, destinations: int, tolerance: float) -> bool:
    """Whether each run of `destinations` flat `cells` has no negative cell and sums to 1."""
    bad = np.int64(0)  # It must be as wide as a float, or the loop is not vectorised.
    for row in range(len(cells) // destinations):
        total = 0.0
        for j in range(destinations):
            cell = cells[np.uintp(row * destinations + j)]
            total += cell
            bad |= np.int64(cell < 0)
        bad |= np.int64(not abs(total - 1) <= tolerance)
    return not bad


@jit(reads(1), INT, FLOAT)
def _is_stochastic_row_by_row(cells: Floats, destinations: int, tolerance: float) -> bool:
    """Whether each row of a block in C order has no negative cell and sums to 1.

    The branches look redundant, but each is compiled for a constant length of row. The compiler
    can then check several rows at once.
    """
    if destinations == 2:
        return _rows_are_stochastic(cells, 2, tolerance)
    if destinations == 3:
        return _rows_are_stochastic(cells, 3, tolerance)
    if destinations == 4:
        return _rows_are_stochastic(cells, 4, tolerance)
    if destinations == 5:
        return _rows_are_stochastic(cells, 5, tolerance)
    return _rows_are_stochastic(cells, destinations, tolerance)


def add_later(step: Floats, value: Floats) -> None:
    """Turn rewards by age into their expected sums from each age on, in place.

    It computes ``value[:, x] += step[:, x] @ value[:, x + 1]`` from the last age down. `value` is
    (B, A, S, K), and `step` (B|1, A, S, S) holds the probabilities among the living states.
    """
    step = np.broadcast_to(step, (len(value), *step.shape[1:]))
    if is_batch_fast(step) and is_batch_fast(value) and min(step.strides + value.strides) >= 0:
        _add_across_tables(
            *_memory_and_strides(step), *_memory_and_strides(value), np.array(value.shape, np.intp)
        )
    else:
        _add_table_by_table(step, value)


def _memory_and_strides(array: Floats) -> tuple[Floats, Ints]:
    """A flat view of the memory that an array spans, and the array's strides in floats.

    With a flat view, Numba knows that neighbouring tables are neighbours in memory.
    """
    strides = np.array(array.strides, np.intp) // array.itemsize
    span = 1 + int(strides @ np.subtract(array.shape, 1)) if array.size else 0
    return as_strided(array, (span,), (array.itemsize,)), strides


@jit(reads(1), reads(1, INT), writes(1), reads(1, INT), reads(1, INT))
def _add_across_tables(step: Floats, s: Ints, value: Floats, v: Ints, shape: Ints) -> None:
    """The recursion of `add_later`, for arrays in which the tables are the fastest axis.

    `step` and `value` are flat views with the strides `s` and `v`. `shape` is (B, A, S, K).
    """
    tables, ages, states, columns = np.uintp(shape[0]), shape[1], shape[2], shape[3]
    for x in range(ages - 2, -1, -1):
        for i in range(states):
            for k in range(columns):
                now = np.uintp(x * v[1] + i * v[2] + k * v[3])
                for j in range(states):
                    move = np.uintp(x * s[1] + i * s[2] + j * s[3])
                    later = np.uintp((x + 1) * v[1] + j * v[2] + k * v[3])
                    for n in range(tables):
                        value[now + n] += step[move + n] * value[later + n]


@jit(reads(4, layout="A"), writes(4, layout="A"))
def _add_table_by_table(step: Floats, value: Floats) -> None:
    """The recursion of `add_later`, for arrays with any strides, one table after another."""
    tables, ages, states, columns = value.shape
    for n in range(tables):
        for x in range(ages - 2, -1, -1):
            for i in range(states):
                for k in range(columns):
                    total = 0.0
                    for j in range(states):
                        total += step[n, x, i, j] * value[n, x + 1, j, k]
                    value[n, x, i, k] += total
