"""Expected payments by the year from issue in which they are made."""

from __future__ import annotations

import math

import numpy as np

from msxr.kernels.arrays import Floats, product, row_sums
from msxr.kernels.money import schedule
from msxr.kernels.money.discounting import whole_years
from msxr.kernels.money.episodes import Episodes
from msxr.kernels.money.payments import Payments
from msxr.kernels.money.schedule import TOLERANCE, Leg
from msxr.kernels.money.valuation import Valuation
from msxr.kernels.recursion import forward


def last_year(leg: Leg, followed: float) -> int:
    """The last policy year in which a leg can pay, if lives are `followed` for so many years."""
    end = leg.end
    if leg.kind == "endowment":
        return int(whole_years(np.array(min(end, followed))))
    end = min(end, max(followed, leg.guaranteed * (leg.begin < followed)))
    if not leg.period or leg.due:
        return max(math.ceil(end - TOLERANCE) - 1, 0)
    periods = math.ceil((end - leg.begin - TOLERANCE) / leg.period)
    return int(whole_years(np.array(max(leg.begin + periods * leg.period, 0))))


def by_policy_year(valuation: Valuation, issue: int, years: int) -> Floats:
    """(B, S, years): the payments by the state at issue, on a valuation without interest.

    Year k runs from k years after issue to just before k + 1. An open class must be written out.
    """
    block, edges, start = valuation.block, valuation.edges, np.array([issue])
    cohort = forward(block.step[:, issue:], np.eye(block.states)[None])
    result = np.zeros((years + 1, len(cohort), block.states))  # and a place for what is later
    for i, leg in enumerate(valuation.legs):
        if leg.kind == "endowment":
            year = min(int(whole_years(np.array(leg.end))), years)
            result[year] += valuation.mean([i], start, start)[:, 0, :, 0]
            continue
        cuts = edges[issue] + _new_years(leg, years)
        begin, low, high = (
            valuation.position(start, t)[0] for t in (leg.begin, leg.guaranteed, leg.end)
        )
        for pay in valuation.payments(i, issue, cuts=cuts):
            paid = _contingent(pay, cohort[:, :-1], issue, valuation.lags(i, issue))
            _add(result, paid[:, low - issue : high - issue], pay, cuts, low)
        if leg.guaranteed > leg.begin:
            alive = row_sums(cohort[:, begin - issue])[:, None]
            stop = schedule.locate(edges, edges[issue] + np.array(leg.guaranteed))
            for pay in valuation.payments(i, issue, len(edges) - 1, cuts):
                _add(result, alive * pay.certain()[:, begin:stop, None], pay, cuts, begin)
    return np.moveaxis(result[:-1], 0, -1)


def _new_years(leg: Leg, years: int) -> Floats:
    """The times from issue after which what a leg earns is paid in policy year 1, 2 ...

    In arrears that is the last date before each anniversary, and otherwise the anniversary.
    """
    anniversaries = np.arange(1.0, years + 1)
    if not leg.period or leg.due:
        return anniversaries
    periods = np.ceil((anniversaries - leg.begin - TOLERANCE) / leg.period) - 1
    return leg.begin + periods * leg.period


def _contingent(pay: Payments, cohort: Floats, issue: int, lags: list[int]) -> Floats:
    """(B, A - issue, S): the payments in each interval, whatever the leg's term."""
    if pay.leg.episode is None:
        paid = product(cohort, pay.expected()[:, issue:])
        if (curvature := pay.curvature()) is not None:
            paid += product(cohort, curvature.own[:, issue:])
            paid[:, 1:] += product(cohort[:, :-1], curvature.previous[:, issue + 1 :])
            paid[:, 0] += curvature.opening[:, issue]
        return paid[..., 0]
    episodes, paid = Episodes(pay), np.zeros(cohort.shape[:3])
    for lag, sign in zip(lags, (1, -1), strict=False):
        begun = product(cohort, episodes.after(lag)[:, issue:])[..., 0]
        paid[:, lag:] += sign * begun[:, : max(begun.shape[1] - lag, 0)]
    return paid


def _add(result: Floats, paid: Floats, pay: Payments, cuts: Floats, first: int) -> None:
    """Add payments (B, n, S), for the intervals from `first`, to their years."""
    piece = pay.calendar.piece
    begins = pay.block.age + (0 if piece is None else piece.start * pay.block.width)
    year = np.searchsorted(cuts, begins[first : first + paid.shape[1]] + TOLERANCE)
    if len(year):
        distinct, starts = np.unique(year, return_index=True)
        result[distinct] += np.add.reduceat(paid, starts, axis=1).swapaxes(0, 1)
