"""The twins of `msxr.kernels.checks.is_stochastic` and `msxr.kernels.recursion.backward`.

Where the tables are the fastest axis, the innermost loops run along them, so the processor takes
several at once.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import as_strided

from msxr.kernels.arrays import Floats, Ints, is_batch_fast
from msxr.kernels.compiled.jit import FLOAT, INT, jit, reads, writes


def is_stochastic(probability: Floats, tolerance: float) -> bool:
    """Whether no cell of (B, A, S, D) is negative or NaN, and every row sums to 1."""
    tables, _, _, ends = probability.shape
    if is_batch_fast(probability):
        rows = np.ascontiguousarray(probability.transpose(1, 2, 3, 0)).reshape(-1, ends, tables)
        return _stochastic_along(rows, tolerance)
    return _stochastic_each(probability.ravel(), ends, tolerance)


@jit(reads(3), FLOAT)
def _stochastic_along(rows: Floats, tolerance: float) -> bool:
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
def _stochastic_rows(cells: Floats, ends: int, tolerance: float) -> bool:
    bad = np.int64(0)  # as wide as a float, or the loop is not vectorised
    for row in range(len(cells) // ends):
        total = 0.0
        for j in range(ends):
            cell = cells[np.uintp(row * ends + j)]
            total += cell
            bad |= np.int64(cell < 0)
        bad |= np.int64(not abs(total - 1) <= tolerance)
    return not bad


@jit(reads(1), INT, FLOAT)
def _stochastic_each(cells: Floats, ends: int, tolerance: float) -> bool:
    """Where the length of a row is a constant, the compiler takes several rows at once."""
    if ends == 2:
        return _stochastic_rows(cells, 2, tolerance)
    if ends == 3:
        return _stochastic_rows(cells, 3, tolerance)
    if ends == 4:
        return _stochastic_rows(cells, 4, tolerance)
    if ends == 5:
        return _stochastic_rows(cells, 5, tolerance)
    return _stochastic_rows(cells, ends, tolerance)


def add_later(step: Floats, value: Floats) -> None:
    """``value[:, x] += step[:, x] @ value[:, x + 1]`` from the last age down."""
    step = np.broadcast_to(step, (len(value), *step.shape[1:]))
    if is_batch_fast(step) and is_batch_fast(value) and min(step.strides + value.strides) >= 0:
        _add_along(*_flat(step), *_flat(value), np.array(value.shape, np.intp))
    else:
        _add_each(step, value)


def _flat(array: Floats) -> tuple[Floats, Ints]:
    """The memory that an array spans, and its strides in floats: Numba then knows that one is 1."""
    strides = np.array(array.strides, np.intp) // array.itemsize
    span = 1 + int(strides @ np.subtract(array.shape, 1)) if array.size else 0
    return as_strided(array, (span,), (array.itemsize,)), strides


@jit(reads(1), reads(1, INT), writes(1), reads(1, INT), reads(1, INT))
def _add_along(step: Floats, s: Ints, value: Floats, v: Ints, shape: Ints) -> None:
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
def _add_each(step: Floats, value: Floats) -> None:
    tables, ages, states, columns = value.shape
    for n in range(tables):
        for x in range(ages - 2, -1, -1):
            for i in range(states):
                for k in range(columns):
                    total = 0.0
                    for j in range(states):
                        total += step[n, x, i, j] * value[n, x + 1, j, k]
                    value[n, x, i, k] += total
