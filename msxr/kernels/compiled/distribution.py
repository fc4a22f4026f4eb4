"""The compiled version of `msxr.kernels.distributions.recursion.distribute`.

It computes the joint distribution of two sums of whole numbers that are gained move by move:
``f[x, i, n] = sum_j probability[x, i, j] f[x + 1, j, n - gain[x, i, j]]``. The first sum is the row
of the result, and the second is its column.

Tables are computed one at a time, in two flat buffers: one for this age and one for the next. A
buffer holds a *line* of columns for each row and state. Each line has zeros on both sides, so the
innermost loop can add shifted lines without testing their bounds. Offsets are unsigned integers,
because Numba's test for negative indices would prevent vector instructions.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.compiled.jit import INT, jit, reads, writes

_LANES = 32  # Lengths are rounded up to a multiple of this, so that vector loops have no remainder.
_CACHE_LINE = 8  # The number of floats in a line of the processor's cache.
_AT_ONCE = 4  # The number of lines that the innermost loop adds in one pass.


@jit(reads(5, INT), INT, INT)
def _columns_in_use(gain: Ints, rows: int, columns: int) -> Ints:
    """(A + 1, rows): how many leading columns of each row can be above zero, at each age or later.

    At old ages only small sums are possible, so the recursion can skip the other columns.
    """
    _, tables, ages, states, destinations = gain.shape
    in_use = np.zeros((ages + 1, rows), np.intp)
    in_use[ages, 0] = 1
    for x in range(ages - 1, -1, -1):
        in_use[x] = in_use[x + 1]
        for b in range(tables):
            for i in range(states):
                for j in range(destinations):
                    down, along = gain[0, b, x, i, j], gain[1, b, x, i, j]
                    if not (0 <= down < rows and 0 <= along < columns):
                        raise IndexError("a gain lies outside the result")
                    later = x + 1 if j < states else ages
                    for r in range(rows - down):
                        if in_use[later, r]:
                            wide = min(in_use[later, r] + along, columns)
                            in_use[x, r + down] = max(in_use[x, r + down], wide)
    return in_use


@jit(INT)
def _aligned_zeros(size: int) -> Floats:
    """At least `size` zeros that begin at a cache line, where vector loads are quickest."""
    spare = np.zeros(size + _CACHE_LINE)
    return spare[-(np.intp(spare.ctypes.data) // spare.itemsize) % _CACHE_LINE :]


@jit(reads(4), reads(5, INT), reads(1, INT), writes(5))
def distribute(probability: Floats, gain: Ints, place: Ints, result: Floats) -> None:
    """Write the distributions from the starting ages into `result` (B, N, S, rows, columns).

    `result` must hold zeros. `probability` is (B, A, S, D) and `gain` is (2, B|1, A, S, D). `place`
    (A,) is each age's position among the N starting ages, or -1 if it is not a starting age.
    """
    tables, ages, states, destinations = probability.shape
    rows, columns = result.shape[3:]
    in_use = _columns_in_use(gain, rows, columns)
    padded = (in_use + _LANES - 1) // _LANES * _LANES
    margin = (gain[1, :, :, :, :states].max() + _CACHE_LINE - 1) // _CACHE_LINE * _CACHE_LINE
    line = margin + padded.max()
    blank = rows * states * line + margin  # The offset of a line that always holds zeros.
    now, later = _aligned_zeros(blank + line), _aligned_zeros(blank + line)

    terms = (states + _AT_ONCE - 1) // _AT_ONCE * _AT_ONCE
    weight, offset = np.zeros((states, terms)), np.zeros((states, terms), np.intp)
    down = np.full((states, terms), rows)
    for b in range(tables):
        own = b if gain.shape[1] > 1 else 0
        for i in range(states):
            later[i * line + margin] = 1.0
        for x in range(ages - 1, -1, -1):
            for i in range(states):
                for j in range(states):
                    weight[i, j], down[i, j] = probability[b, x, i, j], gain[0, own, x, i, j]
                    offset[i, j] = (j - down[i, j] * states) * line + margin - gain[1, own, x, i, j]
            for r in range(rows):
                row, length = r * states * line, np.uint64(padded[x, r])
                for i in range(states if length else 0):
                    to = np.uint64(row + i * line + margin)
                    for j in range(0, terms, _AT_ONCE):
                        w0, w1 = weight[i, j], weight[i, j + 1]
                        w2, w3 = weight[i, j + 2], weight[i, j + 3]
                        a0 = np.uint64(row + offset[i, j] if r >= down[i, j] else blank)
                        a1 = np.uint64(row + offset[i, j + 1] if r >= down[i, j + 1] else blank)
                        a2 = np.uint64(row + offset[i, j + 2] if r >= down[i, j + 2] else blank)
                        a3 = np.uint64(row + offset[i, j + 3] if r >= down[i, j + 3] else blank)
                        if j == 0:
                            for n in range(length):
                                half = w0 * later[a0 + n] + w1 * later[a1 + n]
                                now[to + n] = half + (w2 * later[a2 + n] + w3 * later[a3 + n])
                        else:
                            for n in range(length):
                                half = w0 * later[a0 + n] + w1 * later[a1 + n]
                                now[to + n] += half + (w2 * later[a2 + n] + w3 * later[a3 + n])
            for i in range(states):  # Those who are absorbed gain nothing after this move.
                for j in range(states, destinations):
                    r, c = gain[0, own, x, i, j], gain[1, own, x, i, j]
                    now[(r * states + i) * line + margin + c] += probability[b, x, i, j]
            now, later = later, now
            if place[x] >= 0:
                for i in range(states):
                    for r in range(rows):
                        at, out = (
                            np.uint64((r * states + i) * line + margin),
                            result[b, place[x], i, r],
                        )
                        for n in range(np.uint64(in_use[x, r])):
                            out[n] = later[at + n]
        for r in range(rows):  # Clear the buffers for the next table.
            for i in range(states):
                at = np.uint64((r * states + i) * line + margin)
                for n in range(np.uint64(padded[0, r])):
                    now[at + n] = later[at + n] = 0.0
