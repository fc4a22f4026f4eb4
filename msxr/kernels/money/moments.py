"""The raw moments of a present value, from which its variance and skewness follow.

Let c be the payments that come with a transition, v the interval's discount factor, and T the
present value from the next age on. By the binomial theorem, the moment k of ``c + v T`` is linear
in the moments 1 to k of T (Caswell and van Daalen 2021, eq. 13-15). Two routines use this:

- `_moments_by_state` treats the pairs (moment, state) as the states of one larger recursion. So
  `spans.carry` serves the terms of all ages at issue in about one pass.
- `_moments_by_time_on_claim` also follows how long each person has been on claim, which a waiting
  period or a benefit period needs. It could do the work of the first routine too, but it takes one
  pass for each age at issue whose term ends at another age, and is then many times slower.

Shapes count B tables, A intervals, N ages at issue, S living states and D destinations. ``issue``
holds the positions of the ages at issue.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, row_sums, zeros
from msxr.kernels.money import schedule
from msxr.kernels.money.episodes import distinct_fractions
from msxr.kernels.money.horizon import with_last_row_written_out
from msxr.kernels.money.payments import Payments, sides_of_payment_dates
from msxr.kernels.money.spans import carry, fold_tail
from msxr.kernels.money.valuation import Valuation, joined
from msxr.kernels.rewards.moments import add_independent, as_moments


def raw_moments(valuation: Valuation, chosen: Sequence[int], issue: Ints, order: int) -> Floats:
    """(B, N, S, order): the raw moments of the present value of the `chosen` legs together."""
    legs = [valuation.legs[i] for i in chosen]
    valuation = replace(
        valuation,
        legs=legs,
        amounts=[valuation.amounts[i] for i in chosen],
        growths=[valuation.growths[i] for i in chosen],
    )
    counts_time = any(leg.claim_states is not None for leg in legs)
    grows = any(leg.grows for leg in legs)
    lifelong = all(leg.guaranteed == 0 and leg.end == math.inf for leg in legs)
    if counts_time or grows:
        valuation = with_last_row_written_out(valuation, order)
    passes: Iterable[Ints] = schedule.issues_with_same_dates(legs, valuation.edges[issue])
    if grows or valuation.curve is not None or (counts_time and not lifelong):
        passes = np.arange(len(issue))[:, None]  # Each age at issue needs a pass of its own.
    moments = _moments_by_time_on_claim if counts_time else _moments_by_state
    return joined([(n, moments(valuation.for_issue(issue[n[0]]), issue[n], order)) for n in passes])


def _moments_by_state(valuation: Valuation, issue: Ints, order: int) -> Floats:
    """(B, N, S, order): the moments of payments that do not depend on the time on claim.

    The life of a policy is cut wherever a leg begins or ends. The recursion goes back through those
    stretches, each with the legs that pay in it, and adds any lump sum at the start of each.
    """
    block, legs = valuation.block, valuation.legs
    times = sorted({0.0, *itertools.chain(*(leg.key_times | {leg.end} for leg in legs))})
    value = zeros(block.probability, len(issue), order, block.states)
    for start, stop in reversed(list(itertools.zip_longest(times, times[1:]))):
        if stop is not None:
            paying = [i for i, leg in enumerate(legs) if leg.guaranteed <= start < leg.end]
            step, reward = _recursion_for_moments(valuation, paying, issue[0], order)
            if stop == math.inf and block.open_ended:
                fold_tail(step, reward, valuation.cycle)
            low, high = valuation.position(issue, start), valuation.position(issue, stop)
            final = value.reshape(*value.shape[:2], -1, 1) if value.any() else None
            value = carry(step, reward, low, high, final).reshape(value.shape)
        for i, leg in enumerate(legs):
            if leg.begin == start and (lump := valuation.lump_sum(i, issue)) is not None:
                powers = as_moments(lump[:, None], order)
                value = add_independent(value.swapaxes(1, 2), powers).swapaxes(1, 2)
    return value.swapaxes(2, 3)


def _recursion_for_moments(
    valuation: Valuation, paying: list[int], issue: int, order: int
) -> tuple[Floats, Floats]:
    """The step and the reward of the recursion over pairs (moment, state), for the `paying` legs.

    With P the probabilities and c the payments by transition, the reward of moment k is the row
    sum of ``P c**k``. The step from moment k to moment n <= k is ``comb(k, n) v**n P c**(k - n)``.
    """
    block, ages, states = valuation.block, valuation.ages, valuation.block.states
    payments = [pay for i in paying for pay in valuation.payments(i, issue)]
    sides = sides_of_payment_dates(payments)
    powers = [zeros(block.probability, *block.probability.shape[1:]) for _ in range(order + 1)]
    for late in sides:
        cash = sum(pay.by_transition(late) for pay in payments)
        term = block.probability / len(sides)
        for power in powers:
            power += term
            term = term * cash
    discount = np.exp(-valuation.force[:, :ages] * block.width)[..., None, None]
    step = zeros(block.probability, ages, order * states, order * states)
    reward = zeros(block.probability, ages, order * states, 1)
    for k in range(1, order + 1):
        rows = slice((k - 1) * states, k * states)
        reward[:, :, rows, 0] = row_sums(powers[k])
        for n in range(1, k + 1):
            columns = slice((n - 1) * states, n * states)
            weight = math.comb(k, n) * discount**n
            step[:, :, rows, columns] = powers[k - n][..., :states] * weight
    return step, reward


def _moments_by_time_on_claim(valuation: Valuation, issue: Ints, order: int) -> Floats:
    """(B, N, S, order): the moments of payments that depend on the time on claim.

    Means add up over episodes, but higher moments do not. So this recursion has two more axes:
    the T numbers of intervals since the episode began, and the F times within its first interval
    at which it can have begun. One such clock is enough, because the claim states of two legs are
    either the same or disjoint. The table must have no repeating last row, and the policies must
    share the ages at which each leg begins and ends.
    """
    block, legs, first = valuation.block, valuation.legs, issue[:1]
    tables, ages, states, destinations = block.probability.shape
    payments = [valuation.payments(i, first[0]) for i in range(len(legs))]
    sides = sides_of_payment_dates(itertools.chain(*payments))

    claim_of_state = np.zeros(destinations, np.intp)  # 0 for a state that is not on claim.
    for i, leg in enumerate(legs):
        if leg.claim_states is not None:
            claim_of_state[:states][leg.claim_states] = i + 1
    same_episode = claim_of_state[:states, None] == claim_of_state
    begins_episode = ~same_episode & (claim_of_state > 0)
    entry_times, time_of_entry = distinct_fractions(block, block.fraction, begins_episode)

    ordinary_cash = [np.zeros((1, ages, 1, 1)) for _ in sides]
    benefits: list[_TimedBenefit] = []
    x = np.arange(ages)
    for i, leg in enumerate(legs):
        in_term = x >= valuation.position(first, leg.guaranteed)
        in_term &= x < valuation.position(first, leg.end)
        for pay in payments[i] if leg.kind != "endowment" else ():
            pay = replace(pay, amount=pay.amount * in_term[:, None])
            if leg.claim_states is None:
                for side, late in enumerate(sides):
                    ordinary_cash[side] = ordinary_cash[side] + pay.by_transition(late)
            else:
                lags = [min(lag, ages) for lag in valuation.claim_lags(i, first[0])]
                benefits.append(_TimedBenefit.of(pay, lags, entry_times, sides))
    lump_sums = [
        (valuation.position(first, leg.begin)[0], as_moments(lump[:, None, :, None], order))
        for i, leg in enumerate(legs)
        if (lump := valuation.lump_sum(i, first)) is not None
    ]

    last = int(max(valuation.position(first, leg.end)[0] for leg in legs))
    durations = min(max(benefit.lags[-1] for benefit in benefits), max(last - first[0], 0)) + 2
    one_longer = np.minimum(np.arange(durations) + 1, durations - 1)
    discount = np.exp(-valuation.force[:, :ages] * block.width)
    powers = np.arange(1, order + 1)[:, None, None, None]

    result = np.zeros((tables, ages + 1, states, order))
    value = np.zeros((tables, order, durations, 1 + len(entry_times) * len(sides), states))
    for age in range(max(last, issue[-1]), first[0] - 1, -1):
        if age < last:
            later = np.zeros((*value.shape[:-1], destinations))
            later[..., :states] = value * discount[:, age, None, None, None, None] ** powers
            value = np.zeros(value.shape)
            for side in range(len(sides)):
                cash = ordinary_cash[side][:, age, None, None] + sum(
                    benefit.by_transition(age, side, same_episode, durations)
                    for benefit in benefits
                )
                beginning = 1 + side * len(entry_times) + time_of_entry
                if_new = later[:, :, 1, beginning, np.arange(destinations)][:, :, None, None]
                rest = np.where(same_episode, later[:, :, one_longer, :, None], if_new)
                total = add_independent(rest, as_moments(cash[:, None], order))
                value += np.einsum("bij,bmtfij->bmtfi", block.probability[:, age], total)
            value /= len(sides)
        for date, lump in lump_sums:
            if date == age:
                value = add_independent(value, lump)
        result[:, age] = value[:, :, 0, 0].swapaxes(1, 2)
    return result[:, issue]


@dataclass(frozen=True, eq=False)
class _TimedBenefit:
    """The payments of an annuity with a waiting period or a benefit period, by the time on claim.

    Attributes
    ----------
    lags
        The numbers of intervals on claim after which the payments begin and stop.
    amount : (B|1, A, D)
        The yearly amount in each state; 0 outside the leg's term.
    whole : (B|1, A, 1, 1)
        The value of 1 a year over each whole interval.
    until_transition : (B|1, A, S|1, D|1), for each side of a payment date
        The value of 1 a year from the interval's start until each transition.
    until_lag : (B|1, A, F), for each of `lags`
        The value of 1 a year from the interval's start until an episode has lasted for that lag,
        by the F times within an interval at which the episode can have begun.
    """

    lags: list[int]
    amount: Floats
    whole: Floats
    until_transition: list[Floats]
    until_lag: list[Floats]

    @classmethod
    def of(
        cls, pay: Payments, lags: list[int], entry_times: list[Floats], sides: tuple[bool, ...]
    ) -> _TimedBenefit:
        """Prepare an annuity's payments, given the fractions (B|1, A) at which episodes begin.

        The first of the F beginnings is the start of an interval, for those who are on claim at
        issue. The `entry_times` follow, once for each of the `sides` of a payment date.
        """
        calendar, until_lag = pay.calendar, []

        def paid_until(fraction: Floats) -> list[Floats]:
            """The value of 1 a year up to a fraction of each interval, for each of the sides."""
            return [calendar.paid_before(calendar.time_of_move(fraction, late)) for late in sides]

        for lag in lags:
            fraction = np.roll(np.stack(entry_times, axis=-1), lag, axis=1)[..., None]
            by_entry = np.concatenate([paid[..., 0] for paid in paid_until(fraction)], axis=-1)
            until_lag.append(np.pad(by_entry, [(0, 0), (0, 0), (1, 0)]))
        whole = calendar.whole().reshape(-1, len(pay.block.age), 1, 1)
        return cls(lags, pay.yearly_amount(), whole, paid_until(pay.block.fraction), until_lag)

    def by_transition(self, x: int, side: int, same_episode: Bools, durations: int) -> Floats:
        """(B|1, T, F, S, D): the payments in interval `x`, by time on claim and by transition.

        The origin's amount is paid from the end of the waiting period until the transition. The
        destination's amount is paid afterwards if the transition is within the `same_episode`
        (S, D), or if it begins an episode that has no waiting period.
        """
        whole = self.whole[:, x, None, None]
        before = self.until_transition[side][:, x, None, None]
        duration = np.arange(durations)[:, None, None, None]
        begins, *limit = (
            np.where(duration == lag, until[:, x, None, :, None, None], whole * (duration < lag))
            for lag, until in zip(self.lags, self.until_lag, strict=True)
        )
        stops = limit[0] if limit else whole
        moves = np.minimum(np.maximum(before, begins), stops)
        pays_on_entry = self.lags[0] == 0 and self.lags[1:] != [0]
        after = np.where(same_episode, stops - moves, (whole - before) * pays_on_entry)
        amount, states = self.amount[:, x, None, None], len(same_episode)
        return (moves - begins) * amount[..., :states, None] + after * amount[..., None, :]
