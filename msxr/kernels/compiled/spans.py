"""The compiled version of `msxr.kernels.money.spans.span_years`: annuities over spans of age.

A *span* is a range of ages, such as the term of a temporary annuity. Spans that overlap are valued
through an age that they share, the *pivot*: one pass backwards from the pivot to their starts, and
one pass forwards to their ends. This needs up to four products of small matrices at each age, so it
uses `small_matrix`. A version is compiled and cached for each number of states.
"""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.compiled.jit import INT, jit, reads, writes
from msxr.kernels.compiled.small_matrix import VERSION, assign

_Fill = Callable[..., None]


def span_years(
    probability: Floats, weights: Floats, mask: Floats | None, low: Ints, high: Ints
) -> Floats | None:
    """(B, N, S, K): the value of an annuity over each of N spans; None if this code cannot run.

    Parameters
    ----------
    probability : (B, A, S, D)
        In C order.
    weights : (B|1, A, 3)
        For each interval: what the state at its start earns, what the state at its end earns, and
        its discount factor.
    mask : (S, 1) or None
        The amount paid in each state. By default 1 is paid in each state in turn, and K is S.
    low, high : (N,)
        The positions of the ages at which the spans start and end. Neither may decrease.
    """
    tables, ages, states, _ = probability.shape
    fill = _compile_for_states(states)
    if fill is None or low[0] < 0 or high[-1] > ages or weights.shape[1:] != (ages, 3):
        return None
    value = np.empty((tables, len(low), states, states if mask is None else 1))
    paid = np.empty(0) if mask is None else mask[:, 0]
    fill(probability, *(np.ascontiguousarray(x) for x in (weights, paid, low, high)), value)
    return value


@functools.cache
def _compile_for_states(states: int) -> _Fill | None:
    """Compile the loop of `span_years` for this number of states; None if Numba fails."""
    row, size = 8 * states, 8 * states * states  # The bytes in a row and in a matrix.

    def fill(
        probability: Floats, weights: Floats, paid: Floats, low: Ints, high: Ints, value: Floats
    ) -> None:
        """Write the value of each span into `value`, as ``own[low] + reach[low] @ earned``.

        `own` is the value of the payments from an age to the pivot, and `reach` is the discounted
        probability of getting from that age to the pivot. `earned` is the value at the pivot of the
        payments from there to the span's end. `paid` is the amount by state, or is empty.
        """
        tables, ages, _, destinations = probability.shape
        work = np.zeros((2 * ages + 6, states, states))
        for i in range(states):
            work[0, i, i] = 1.0
        free, steps = np.intp(work.ctypes.data), np.intp(probability.ctypes.data)
        one, later = (free, row), (free + size, row)
        cohort, earned = (free + 2 * size, row), (free + 3 * size, row)
        own, reach = free + 4 * size, free + (ages + 5) * size  # Each has a matrix per age.
        for n in range(tables):
            w, first = min(n, len(weights) - 1), 0
            while first < len(low):
                pivot, stop = high[first], first + 1
                while stop < len(low) and low[stop] <= pivot:
                    stop += 1
                assign(states, (own + pivot * size, row), 0.0, None, 0.0, None, one)
                assign(states, (reach + pivot * size, row), 0.0, None, 1.0, None, one)
                for x in range(pivot - 1, low[first] - 1, -1):
                    before, after, discount = weights[w, x, 0], weights[w, x, 1], weights[w, x, 2]
                    step, at = (
                        (steps + (n * ages + x) * row * destinations, 8 * destinations),
                        own + x * size,
                    )
                    assign(states, later, after, one, discount, None, (at + size, row))
                    assign(states, (at, row), before, one, 1.0, step, later)
                    if high[stop - 1] > pivot:
                        at = reach + x * size
                        assign(states, (at, row), 0.0, None, discount, step, (at + size, row))
                assign(states, earned, 0.0, None, 0.0, None, one)
                assign(states, cohort, 0.0, None, 1.0, None, one)
                x = pivot
                for span in range(first, stop):
                    while x < high[span]:
                        step = (steps + (n * ages + x) * row * destinations, 8 * destinations)
                        assign(states, later, 0.0, None, 1.0, cohort, step)
                        assign(states, earned, 1.0, earned, weights[w, x, 0], None, cohort)
                        assign(states, earned, 1.0, earned, weights[w, x, 1], None, later)
                        assign(states, cohort, 0.0, None, weights[w, x, 2], None, later)
                        x += 1
                    to = np.intp(value.ctypes.data) + (n * len(low) + span) * size
                    result, at = later if len(paid) else (to, row), low[span] * size
                    if x > pivot:
                        assign(states, result, 1.0, (own + at, row), 1.0, (reach + at, row), earned)
                    else:
                        assign(states, result, 0.0, None, 1.0, None, (own + at, row))
                    # Reading `work` here also keeps Numba from freeing it too early.
                    for i in range(len(paid)):
                        total = 0.0
                        for j in range(states):
                            total += work[1, i, j] * paid[j]
                        value[n, span, i, 0] = total
                first = stop

    fill.__qualname__ = f"fill_{states}_{VERSION}"  # Each version gets its own cache file.
    try:
        return jit(reads(4), reads(3), reads(1), reads(1, INT), reads(1, INT), writes(4))(fill)
    except Exception:  # Numba may fail to compile or to write its cache. NumPy then takes over.
        return None
