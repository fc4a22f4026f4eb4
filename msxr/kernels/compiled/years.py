"""The twin of `msxr.kernels.recursion.backward_years`, which reads each table once.

Loops over a few states are several times quicker if the compiler knows their length, so a version
is compiled, and cached, for each small shape when it is first needed.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from msxr.kernels.arrays import Floats
from msxr.kernels.compiled.jit import jit, reads, writes
from msxr.kernels.compiled.small_matrix import VERSION, assign

_Fill = Callable[[Floats, Floats, Floats, Floats, Floats, Floats], None]


def fill_earlier(
    probability: Floats,
    before: Floats,
    after: Floats,
    amount: Floats | None,
    weight: Floats | None,
    value: Floats,
) -> None:
    """Fill in `value` (B, A, S, K) below its last age. It and `probability` are in C order."""
    _, ages, states, columns = value.shape

    def rows(array: Floats, *core: int) -> Floats:
        """(B|1, A x core)"""
        whole = np.empty((len(array), ages, *core))
        whole[...] = array
        return whole.reshape(len(array), -1)

    fill = _ANY_SHAPE
    if amount is None or columns == 1:
        fill = _for_shape(states, amount is None)
    fill(
        probability,
        rows(before, states, before.shape[-1]),
        rows(after[..., :states], states, states),
        rows(np.eye(states)[None] if amount is None else amount, states, columns),
        np.ones((1, ages)) if weight is None else rows(weight),
        value,
    )


def _compile(known: int, each_state: bool) -> _Fill:
    """The recursion for `known` states and one amount, or 1 in each state; for any if 0."""
    by_rows = each_state and known > 3  # whole rows of so many states are quicker than their cells
    line = 8 * known  # bytes

    def fill(
        probability: Floats,
        before: Floats,
        after: Floats,
        amount: Floats,
        weight: Floats,
        value: Floats,
    ) -> None:
        index = np.uintp  # unsigned, so that no index is tested for counting from the end
        tables, ages, _, ends = probability.shape
        states = known if known else value.shape[2]
        columns = states if each_state else 1 if known else value.shape[3]
        by_move = before.shape[1] > ages * states
        chances, values = probability.reshape(tables, -1), value.reshape(tables, -1)
        for n in range(tables):
            p, v = chances[n], values[n]
            early, late = before[min(n, len(before) - 1)], after[min(n, len(after) - 1)]
            paid, share = amount[min(n, len(amount) - 1)], weight[min(n, len(weight) - 1)]
            for x in range(ages - 2, -1, -1):
                now, later = x * states * columns, (x + 1) * states * columns
                for i in range(states):
                    row = x * states + i
                    own = early[index(row)]
                    if by_move:
                        own = 0.0
                        for j in range(ends):
                            own += p[index(row * ends + j)] * early[index(row * ends + j)]
                    for k in range(columns):
                        if each_state:
                            total = p[index(row * ends + k)] * late[index(row * states + k)]
                            total = total + own if i == k else total
                        else:
                            total = own * paid[index(row * columns + k)]
                            for j in range(states):
                                years = p[index(row * ends + j)] * late[index(row * states + j)]
                                total += years * paid[index(now + j * columns + k)]
                        total *= share[index(x)]
                        for j in range(0 if by_rows else states):
                            total += p[index(row * ends + j)] * v[index(later + j * columns + k)]
                        v[index(row * columns + k)] = total
            if by_rows:
                steps, sums = np.intp(p.ctypes.data), np.intp(v.ctypes.data)
                for x in range(ages - 2, -1, -1):
                    own_age = (sums + x * known * line, line)
                    next_age = (sums + (x + 1) * known * line, line)
                    step = (steps + x * known * 8 * ends, 8 * ends)
                    assign(known, own_age, 1.0, own_age, 1.0, step, next_age)

    fill.__qualname__ = f"fill_{known}_{each_state}_{VERSION}"  # names its own file in the cache
    return jit(reads(4), reads(2), reads(2), reads(2), reads(2), writes(4))(fill)


_ANY_SHAPE = _compile(0, False)


@functools.cache
def _for_shape(states: int, each_state: bool) -> _Fill:
    try:
        return _compile(states, each_state)
    except Exception:  # the cache has become unusable since the import
        return _ANY_SHAPE
