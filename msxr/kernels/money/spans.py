"""Sums of rewards over many overlapping spans of age, at about the cost of a single span.

A 20-year term from each of 60 ages at issue makes 60 spans, and one recursion for each would be
slow. But spans that overlap share an age, the *pivot*. One pass backwards from the pivot serves
all their starts, and one pass forwards serves all their ends. Nothing is inverted, and no two sums
over life are subtracted, so the results stay accurate where few people survive.

``low`` and ``high`` hold the positions at which N spans start and end. Shapes count B tables,
A intervals, S living states and K rewards.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from msxr.kernels.arrays import Floats, Ints, diagonal, empty, is_batch_fast, product, take, zeros
from msxr.kernels.batches import FEW_STATES
from msxr.kernels.compiled.dispatch import compiled_module
from msxr.kernels.recursion import backward, forward, repeat_for_ever


def carry(
    step: Floats, reward: Floats | None, low: Ints, high: Ints, final: Floats | None = None
) -> Floats:
    """The value (B, N, S, K) at `low` of the rewards before `high`, and of `final` on reaching it.

    With l(x) the product of the steps from `low` up to x, the value is ``l(high) @ final`` plus
    the sum of ``l(x) @ reward[x]`` over ``low <= x < high``.

    Parameters
    ----------
    step : (B, A, S, S)
        The discounted probabilities among the living states.
    reward : (B, A, S, K) or None
        The expected reward of each interval, by the state at its start. It is overwritten.
    low, high : (N,)
        Positions from 0 to A with ``low <= high``. Neither sequence may decrease.
    final : (B, N, S, K) or None
        What each span earns by the state at its end. It may be None only if `reward` is given.
    """
    if final is not None and (low == high).all():
        return final
    shaped = reward if final is None else final
    assert shaped is not None
    pieces, first = [], 0
    while first < len(low):
        pivot = high[first]
        if low[first] == pivot:
            part = slice(first, int(np.searchsorted(high, pivot, "right")))
            nothing = zeros(step, part.stop - first, *shaped.shape[2:])
            pieces.append((part, nothing if final is None else final[:, part]))
        else:
            part = slice(first, int(np.searchsorted(low, pivot)))
            last = None if final is None else final[:, part]
            pieces.append((part, _through_pivot(step, reward, low[part], high[part], last)))
        first = part.stop
    if len(pieces) == 1:
        return pieces[0][1]
    result = zeros(step, len(low), *shaped.shape[2:])
    for part, values in pieces:
        result[:, part] = values
    return result


def _through_pivot(
    step: Floats, reward: Floats | None, low: Ints, high: Ints, final: Floats | None
) -> Floats:
    """`carry` for spans that all contain the pivot, which is the end of the earliest span.

    What each span earns after the pivot is found forwards. Multiplied by the chance of reaching
    the pivot, it is added to what the span earns before the pivot, which is found backwards.
    """
    before, after = slice(low[0], high[0]), slice(high[0], high[-1])
    if high[-1] > high[0]:
        cohort = forward(step[:, after], np.eye(step.shape[-1])[None])
        if final is not None:
            final = product(take(cohort, high - high[0]), final)
        if reward is not None:
            earned = zeros(step, cohort.shape[1], *reward.shape[2:])
            product(cohort[:, :-1], reward[:, after], out=earned[:, 1:])
            for x in range(2, earned.shape[1]):
                earned[:, x] += earned[:, x - 1]
            earned = take(earned, high - high[0])
            final = earned if final is None else final + earned
    if final is not None:
        reach = zeros(step, high[0] - low[0], *step.shape[2:])
        reach[:, -1] = step[:, high[0] - 1]
        final = product(take(backward(step[:, before], reach, False), low - low[0]), final)
        if reward is None:
            return final
    assert reward is not None
    value = take(backward(step[:, before], reward[:, before], False), low - low[0])
    return value if final is None else value + final


def span_years(
    probability: Floats, weights: Floats, mask: Floats | None, low: Ints, high: Ints
) -> Floats:
    """(B, N, S, K): the value of an annuity over each span, by a quicker route than `carry`.

    It applies if every transition of an interval happens at the same time. The reward is then
    ``before I + after U(x)``, with U(x) the probabilities among the living states. So no array of
    rewards or of discounted steps has to be built, which would take most of the time.

    Parameters
    ----------
    probability : (B, A, S, D)
    weights : (B|1, A, 3)
        For each interval: ``before``, which is paid for the state at its start; ``after``, which is
        paid for the state at its end; and its discount factor.
    mask : (S, 1) or None
        The amount in each state; by default 1 in each state in turn.
    """
    tables, _, states, _ = probability.shape
    plain = probability.flags.c_contiguous and states <= FEW_STATES
    compiled = compiled_module("spans", probability.size) if plain else None
    if (
        compiled
        and (found := compiled.span_years(probability, weights, mask, low, high)) is not None
    ):
        return np.asarray(found)
    result = empty((tables, len(low), states, states), batch_fast=is_batch_fast(probability))
    first = 0
    while first < len(low):
        part = slice(first, int(np.searchsorted(low, high[first], "right")))
        rows = slice(low[first], high[part][-1])
        spans = low[part] - rows.start, high[part] - rows.start
        _years_by_pivot(probability[:, rows, :, :states], weights[:, rows], *spans, result[:, part])
        first = part.stop
    return result if mask is None else product(result, mask)


def _years_by_pivot(step: Floats, weights: Floats, low: Ints, high: Ints, out: Floats) -> None:
    """Write `span_years` to `out`, for spans that all contain the end of the earliest span.

    The weights are first discounted to the youngest age, so that the two passes can use the
    undiscounted probabilities `step`. Each result is then brought forward to its own start.
    """
    tables, ages, states, _ = step.shape
    pivot, ends_differ, fast = high[0], high[-1] > high[0], is_batch_fast(out)
    discount, before, after = np.zeros((3, len(weights), ages + 1))
    discount[:, 0], discount[:, 1:] = 1.0, weights[..., 2].cumprod(axis=1)
    before[:, :-1], after[:, 1:] = (discount[:, :-1] * weights[..., k] for k in range(2))
    before, after = before.T[..., None], after.T[..., None]
    credit = before + after  # What is paid for being in a state at each exact age.
    multiply = product if fast else np.matmul

    def by_age(count: int, columns: int) -> Floats:
        """An empty array (count, B, S, columns), in which each age is one piece of memory."""
        if fast:
            return empty((tables, count, states, columns), batch_fast=True).swapaxes(0, 1)
        return np.empty((count, tables, states, columns))

    # Backwards to the starts: what is earned up to the pivot, and the chance of reaching it.
    back, step = by_age(pivot + 1, states * (1 + ends_differ)), step.swapaxes(0, 1)
    back[pivot] = np.eye(states, back.shape[-1], states)
    own = diagonal(back)
    own[pivot] = after[pivot]
    for x in range(pivot - 1, -1, -1):
        multiply(step[x], back[x + 1], out=back[x])
        own[x] += credit[x]
    own -= after[: pivot + 1]
    back, scale = take(back.swapaxes(0, 1), low), 1 / discount[:, low, None, None]
    if not ends_differ:
        np.multiply(back, scale, out=out)
        return

    # Forwards to the ends: what a person at the pivot earns up to each later age.
    cohort, earned = (by_age(ages - pivot + 1, states) for _ in range(2))
    cohort[0], earned[0] = np.eye(states), 0.0
    for moves, now, then in zip(step[pivot:], cohort, cohort[1:], strict=False):
        multiply(now, moves, out=then)
    np.multiply(cohort[1:], after[pivot + 1 :, ..., None], out=earned[1:])
    cohort *= before[pivot:, ..., None]
    earned[1:] += cohort[:-1]
    for now, then in pairwise(earned[1:]):
        then += now
    product(back[..., states:], take(earned.swapaxes(0, 1), high - pivot), out=out)
    out += back[..., :states]
    out *= scale


def runs(step: Floats, length: int) -> Floats:
    """(B, A - length + 1, S, S): the probabilities over `length` intervals, from each age.

    Each is a product of consecutive steps. The products are built by doubling their length.
    """
    count, done = step.shape[1] - length + 1, 0
    result: Floats = np.broadcast_to(np.eye(step.shape[-1]), (len(step), count, *step.shape[2:]))
    for bit in range(length.bit_length()):
        if bit:
            half = 1 << (bit - 1)
            step = product(step[:, :-half], step[:, half:])
        if length >> bit & 1:
            run = step[:, done : done + count]
            result, done = product(result, run) if done else run, done + (1 << bit)
    return result


def fold_tail(step: Floats, reward: Floats, cycle: int, rise: Floats | None = None) -> None:
    """Put all the rewards of a repeating last row into one interval, by changing `reward`.

    The last `cycle` intervals recur for ever, and the rewards are multiplied by `rise` (B|1,) each
    time. With r the value of one cycle and P its probabilities, the first interval of the cycle
    gets ``(I - rise P)^-1 r``. A lifelong span must then end just after that interval.
    """
    once = backward(step[:, -cycle:], reward[:, -cycle:], False)[:, 0]
    across = forward(step[:, -cycle:], np.eye(step.shape[-1])[None])[:, -1]
    if rise is not None:
        across *= rise[:, None, None]
    reward[:, -cycle] = repeat_for_ever(across, once)
