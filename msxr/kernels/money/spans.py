"""The backward recursion over many overlapping spans of age, at the cost of about one."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from msxr.kernels.arrays import Floats, Ints, diagonal, empty, is_batch_fast, product, take, zeros
from msxr.kernels.batches import FEW_STATES
from msxr.kernels.compiled.seam import twins
from msxr.kernels.recursion import backward, forward, repeat_for_ever


def carry(
    step: Floats, reward: Floats | None, low: Ints, high: Ints, final: Floats | None = None
) -> Floats:
    """The value (B, N, S, K) at `low` of the rewards before `high`, and of `final` on reaching it.

    Spans that share an age are valued through it: forwards from there to their ends, and
    backwards to their starts. No interval is crossed by more than one such pass in each
    direction, and nothing is inverted or subtracted.

    Parameters
    ----------
    step : (B, A, S, S)
    reward : (B, A, S, K) or None
        As for `backward`, and overwritten likewise.
    low, high : (N,)
        Positions from 0 to A with ``low <= high``. Neither sequence may decrease.
    final : (B, N, S, K) or None
        It or `reward` must be given.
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
    """`carry` for spans that all start before the earliest of them ends."""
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
    """`carry` (B, N, S, K) for an annuity whose payments are alike for all of an interval's moves.

    That needs no array of rewards or of discounted steps, which would take most of the time.

    Parameters
    ----------
    weights : (B|1, A, 3)
        What the state at an interval's start earns, what that at its end earns, and its discount.
    mask : (S, 1) or None
        The amount in each state; by default 1 in each state in turn.
    """
    tables, _, states, _ = probability.shape
    plain = probability.flags.c_contiguous and states <= FEW_STATES
    compiled = twins("spans", probability.size) if plain else None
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
    """`span_years` for spans that share an age, with all values discounted to the first age."""
    tables, ages, states, _ = step.shape
    pivot, onward, fast = high[0], high[-1] > high[0], is_batch_fast(out)
    worth, before, after = np.zeros((3, len(weights), ages + 1))
    worth[:, 0], worth[:, 1:] = 1.0, weights[..., 2].cumprod(axis=1)
    before[:, :-1], after[:, 1:] = (worth[:, :-1] * weights[..., k] for k in range(2))
    before, after = before.T[..., None], after.T[..., None]
    credit = before + after  # for being in a state at each age
    multiply = product if fast else np.matmul

    def by_age(count: int, columns: int) -> Floats:
        """(count, B, S, columns), with each age in one piece of memory."""
        if fast:
            return empty((tables, count, states, columns), batch_fast=True).swapaxes(0, 1)
        return np.empty((count, tables, states, columns))

    # Backwards to the starts: what is earned up to the pivot, and beside it who gets there.
    back, step = by_age(pivot + 1, states * (1 + onward)), step.swapaxes(0, 1)
    back[pivot] = np.eye(states, back.shape[-1], states)
    own = diagonal(back)
    own[pivot] = after[pivot]
    for x in range(pivot - 1, -1, -1):
        multiply(step[x], back[x + 1], out=back[x])
        own[x] += credit[x]
    own -= after[: pivot + 1]
    back, scale = take(back.swapaxes(0, 1), low), 1 / worth[:, low, None, None]
    if not onward:
        np.multiply(back, scale, out=out)
        return

    # Forwards to the ends: what those who are at the pivot earn up to each.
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
    """(B, A - length + 1, S, S): the product of each `length` consecutive steps, by doubling."""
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
    """Let the last `cycle` intervals repeat for ever: the earliest of them gets all the reward.

    Each time round the reward is multiplied by `rise` (B|1,).
    """
    once = backward(step[:, -cycle:], reward[:, -cycle:], False)[:, 0]
    across = forward(step[:, -cycle:], np.eye(step.shape[-1])[None])[:, -1]
    if rise is not None:
        across *= rise[:, None, None]
    reward[:, -cycle] = repeat_for_ever(across, once)
