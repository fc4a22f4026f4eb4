"""The twin of `msxr.kernels.distributions.recursion.distribute`.

One table is done at a time, in two flat buffers that hold a line for each row and state. Zeros on
both sides of each line let the innermost loop add shifted lines without a test. Its offsets are
unsigned, since a check for negative ones would keep the processor from taking several at once.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.compiled.jit import INT, jit, reads, writes

_LANES = 32  # lines are worked in multiples of this, which leaves the loop no slow remainder
_CACHED = 8  # floats in a line of the processor's cache
_AT_ONCE = 4  # the lines added in one pass


@jit(reads(5, INT), INT, INT)
def _reach(gain: Ints, rows: int, columns: int) -> Ints:
    """(A + 1, rows): how many columns of each row may be above zero at each age, or at a later."""
    _, tables, ages, states, destinations = gain.shape
    reach = np.zeros((ages + 1, rows), np.intp)
    reach[ages, 0] = 1
    for x in range(ages - 1, -1, -1):
        reach[x] = reach[x + 1]
        for b in range(tables):
            for i in range(states):
                for j in range(destinations):
                    down, along = gain[0, b, x, i, j], gain[1, b, x, i, j]
                    if not (0 <= down < rows and 0 <= along < columns):
                        raise IndexError("a gain lies outside the result")
                    later = x + 1 if j < states else ages
                    for r in range(rows - down):
                        if reach[later, r]:
                            wide = min(reach[later, r] + along, columns)
                            reach[x, r + down] = max(reach[x, r + down], wide)
    return reach


@jit(INT)
def _aligned_zeros(size: int) -> Floats:
    """Zeros that begin at a line of the processor's cache."""
    spare = np.zeros(size + _CACHED)
    return spare[-(np.intp(spare.ctypes.data) // spare.itemsize) % _CACHED :]


@jit(reads(4), reads(5, INT), reads(1, INT), writes(5))
def distribute(probability: Floats, gain: Ints, place: Ints, result: Floats) -> None:
    """Fill in `result`, which holds zeros; `place` (A,) is each age's position in it, or -1."""
    tables, ages, states, destinations = probability.shape
    rows, columns = result.shape[3:]
    reach = _reach(gain, rows, columns)
    worked = (reach + _LANES - 1) // _LANES * _LANES
    margin = (gain[1, :, :, :, :states].max() + _CACHED - 1) // _CACHED * _CACHED
    line = margin + worked.max()
    blank = rows * states * line + margin  # a line that stays zero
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
                row, length = r * states * line, np.uint64(worked[x, r])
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
            for i in range(states):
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
                        for n in range(np.uint64(reach[x, r])):
                            out[n] = later[at + n]
        for r in range(rows):
            for i in range(states):
                at = np.uint64((r * states + i) * line + margin)
                for n in range(np.uint64(worked[0, r])):
                    now[at + n] = later[at + n] = 0.0
