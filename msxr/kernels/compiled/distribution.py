"""The twin of `msxr.kernels.distributions.recursion.distribute`.

One table is done at a time, in two flat buffers that hold a line for each row and state. Zeros on
both sides of each line let the innermost loop add shifted lines without a test. Its offsets are
unsigned, since a check for negative ones would keep the processor from taking several at once.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.compiled.jit import INT, jit, reads, writes

_LANES = 16  # lines are worked in multiples of this, which leaves the loop no slow remainder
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


@jit(reads(4), reads(5, INT), reads(1, INT), writes(5))
def distribute(probability: Floats, gain: Ints, place: Ints, result: Floats) -> None:
    """Fill in `result`, which holds zeros; `place` (A,) is each age's position in it, or -1."""
    tables, ages, states, destinations = probability.shape
    rows, columns = result.shape[3:]
    reach = _reach(gain, rows, columns)
    worked = (reach + _LANES - 1) // _LANES * _LANES
    margin = (gain[1, :, :, :, :states].max() + _LANES - 1) // _LANES * _LANES
    line = margin + worked.max()
    blank = rows * states * line + margin  # a line that stays zero
    now, later = np.zeros(blank + line), np.zeros(blank + line)

    terms = (states + _AT_ONCE - 1) // _AT_ONCE * _AT_ONCE
    weight, down, offset = np.zeros(terms), np.full(terms, rows), np.zeros(terms, np.intp)
    for b in range(tables):
        own = b if gain.shape[1] > 1 else 0
        for i in range(states):
            later[i * line + margin] = 1.0
        for x in range(ages - 1, -1, -1):
            for i in range(states):
                for j in range(states):
                    weight[j], down[j] = probability[b, x, i, j], gain[0, own, x, i, j]
                    offset[j] = (j - down[j] * states) * line + margin - gain[1, own, x, i, j]
                for j in range(0, terms, _AT_ONCE):
                    w0, w1, w2, w3 = weight[j], weight[j + 1], weight[j + 2], weight[j + 3]
                    for r in range(rows):
                        if worked[x, r] == 0:
                            continue
                        row = r * states * line
                        to, length = np.uint64(row + i * line + margin), np.uint64(worked[x, r])
                        a0 = np.uint64(row + offset[j] if r >= down[j] else blank)
                        a1 = np.uint64(row + offset[j + 1] if r >= down[j + 1] else blank)
                        a2 = np.uint64(row + offset[j + 2] if r >= down[j + 2] else blank)
                        a3 = np.uint64(row + offset[j + 3] if r >= down[j + 3] else blank)
                        if j == 0:
                            for n in range(length):
                                half = w0 * later[a0 + n] + w1 * later[a1 + n]
                                now[to + n] = half + (w2 * later[a2 + n] + w3 * later[a3 + n])
                        else:
                            for n in range(length):
                                half = w0 * later[a0 + n] + w1 * later[a1 + n]
                                now[to + n] += half + (w2 * later[a2 + n] + w3 * later[a3 + n])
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
