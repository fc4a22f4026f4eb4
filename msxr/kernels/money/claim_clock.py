"""Moments of a present value whose payments depend on the time on claim.

Means add up over episodes, and higher moments do not. So here the recursion carries a clock: the
K numbers of intervals since the one in which the episode began, and the E moments of that interval
at which it can have begun. The sets of states must be the same or disjoint, so one clock will do.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.money.episodes import distinct_fractions
from msxr.kernels.money.payments import Payments
from msxr.kernels.money.valuation import Valuation
from msxr.kernels.rewards.moments import add_independent, as_moments


@dataclass(frozen=True, eq=False)
class _Benefit:
    """An annuity with a waiting period or a limit, in one piece of each interval.

    Attributes
    ----------
    amount : (B|1, A, D)
        0 where it does not pay.
    before : (B|1, A, S|1, D|1), for each side of a tie
        What 1 a year has paid by the time of each move.
    reached : (B|1, A, E), for each of `lags`
        The same by the time at which an episode has lasted that long.
    """

    lags: list[int]
    amount: Floats
    whole: Floats
    before: list[Floats]
    reached: list[Floats]

    def cash(self, x: int, side: int, goes_on: np.ndarray, clocks: int) -> Floats:
        """(B|1, K, E, S, D): the payments for each move in an interval."""
        whole, before = self.whole[:, x, None, None], self.before[side][:, x, None, None]
        k = np.arange(clocks)[:, None, None, None]
        opens, *closes = (
            np.where(k == lag, reached[:, x, None, :, None, None], whole * (k < lag))
            for lag, reached in zip(self.lags, self.reached, strict=True)
        )
        stops = closes[0] if closes else whole
        moved, amount = np.minimum(np.maximum(before, opens), stops), self.amount[:, x, None, None]
        at_once = self.lags[0] == 0 and self.lags[1:] != [0]
        after = np.where(goes_on, stops - moved, (whole - before) * at_once)
        return (moved - opens) * amount[..., : len(goes_on), None] + after * amount[..., None, :]


def clocked_moments(valuation: Valuation, issue: Ints, order: int) -> Floats:
    """(B, N, S, order) for a table without an open class; several issues must share all times."""
    block, legs, first = valuation.block, valuation.legs, issue[:1]
    tables, ages, states, destinations = block.probability.shape
    streams = [valuation.payments(i, first[0]) for i in range(len(legs))]
    sides = (False, True)[: 1 + any(pays[0].calendar.has_inner_dates for pays in streams)]

    kind = np.zeros(destinations, np.intp)  # of episode; 0 for none
    for i, leg in enumerate(legs):
        if leg.episode is not None:
            kind[:states][leg.episode] = i + 1
    goes_on = kind[:states, None] == kind
    entries, entry = distinct_fractions(block, block.fraction, ~goes_on & (kind > 0))

    plain = [np.zeros((1, ages, 1, 1)) for _ in sides]
    benefits: list[_Benefit] = []
    x = np.arange(ages)
    for i, (leg, pays) in enumerate(zip(legs, streams, strict=True)):
        covered = x >= valuation.position(first, leg.guaranteed)
        covered &= x < valuation.position(first, leg.end)
        for pay in pays if leg.kind != "endowment" else ():
            pay = replace(pay, amount=pay.amount * covered[:, None])
            if leg.episode is None:
                plain = [cash + pay.cash(late) for cash, late in zip(plain, sides, strict=True)]
            else:
                lags = [min(lag, ages) for lag in valuation.lags(i, first[0])]
                benefits.append(_benefit(pay, lags, entries, sides))

    last = int(max(valuation.position(first, leg.end)[0] for leg in legs))
    clocks = min(max(benefit.lags[-1] for benefit in benefits), max(last - first[0], 0)) + 2
    older = np.minimum(np.arange(clocks) + 1, clocks - 1)
    lumps = [
        (valuation.position(first, leg.begin)[0], as_moments(lump[:, None, :, None], order))
        for i, leg in enumerate(legs)
        if (lump := valuation.at_once(i, first)) is not None
    ]
    discount = np.exp(-valuation.force[:, :ages] * block.width)
    powers = np.arange(1, order + 1)[:, None, None, None]

    result = np.zeros((tables, ages + 1, states, order))
    value = np.zeros((tables, order, clocks, 1 + len(entries) * len(sides), states))
    for age in range(max(last, issue[-1]), first[0] - 1, -1):
        if age < last:
            later = np.zeros((*value.shape[:-1], destinations))
            later[..., :states] = value * discount[:, age, None, None, None, None] ** powers
            value = np.zeros(value.shape)
            for side in range(len(sides)):
                cash = plain[side][:, age, None, None] + sum(
                    benefit.cash(age, side, goes_on, clocks) for benefit in benefits
                )
                anew = later[:, :, 1, 1 + side * len(entries) + entry, np.arange(destinations)]
                rest = np.where(goes_on, later[:, :, older, :, None], anew[:, :, None, None])
                total = add_independent(rest, as_moments(cash[:, None], order))
                value += np.einsum("bij,bmkeij->bmkei", block.probability[:, age], total)
            value /= len(sides)
        for date, lump in lumps:
            if date == age:
                value = add_independent(value, lump)
        result[:, age] = value[:, :, 0, 0].swapaxes(1, 2)
    return result[:, issue]


def _benefit(
    pay: Payments, lags: list[int], entries: list[Floats], sides: tuple[bool, ...]
) -> _Benefit:
    """Of the E beginnings, the first is a start in the set; then come `entries`, for each side."""
    calendar, reached = pay.calendar, []

    def paid_until(fraction: Floats) -> list[Floats]:
        return [calendar.paid_before(calendar.time_of_move(fraction, late)) for late in sides]

    for lag in lags:
        fraction = np.roll(np.stack(entries, axis=-1), lag, axis=1)[..., None]
        by_entry = np.concatenate([paid[..., 0] for paid in paid_until(fraction)], axis=-1)
        reached.append(np.pad(by_entry, [(0, 0), (0, 0), (1, 0)]))
    shape = (-1, len(pay.block.age))
    whole, before = calendar.whole().reshape(*shape, 1, 1), paid_until(pay.block.fraction)
    return _Benefit(lags, pay.by_destination(), whole, before, reached)
