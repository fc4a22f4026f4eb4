"""Projected cash flows: the expected payments in each policy year, without discounting.

Policy year k runs from k years after issue to just before k + 1. A cohort is followed forwards
from its issue, and each interval's payments are put in the year in which they are made. Shapes
count B tables, A intervals and S living states, and ``issue`` is the position of the age at issue.
"""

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


def last_policy_year(leg: Leg, followed: float) -> int:
    """The last policy year in which a leg can pay, if lives are `followed` for so many years."""
    if leg.kind == "endowment":
        return int(whole_years(np.array(min(leg.end, followed))))
    end = min(leg.end, max(followed, leg.guaranteed * (leg.begin < followed)))
    if not leg.period or leg.due:
        return max(math.ceil(end - TOLERANCE) - 1, 0)
    periods = math.ceil((end - leg.begin - TOLERANCE) / leg.period)
    return int(whole_years(np.array(max(leg.begin + periods * leg.period, 0))))


def by_policy_year(valuation: Valuation, issue: int, years: int) -> Floats:
    """(B, S, years): the expected payments of all the legs in each year, by the state at issue.

    The valuation must have no interest, and any repeating last row must have been written out.
    """
    block, edges, issues = valuation.block, valuation.edges, np.array([issue])
    cohort = forward(block.step[:, issue:], np.eye(block.states)[None])
    result = np.zeros((years + 1, len(cohort), block.states))  # The last row takes later payments.
    for i, leg in enumerate(valuation.legs):
        if leg.kind == "endowment":
            year = min(int(whole_years(np.array(leg.end))), years)
            result[year] += valuation.mean([i], issues, issues)[:, 0, :, 0]
            continue
        year_ends = edges[issue] + _year_ends(leg, years)
        begin, low, high = (
            valuation.position(issues, time)[0] for time in (leg.begin, leg.guaranteed, leg.end)
        )
        for pay in valuation.payments(i, issue, cuts=year_ends):
            paid = _paid_to_cohort(pay, cohort[:, :-1], issue, valuation.claim_lags(i, issue))
            _add_to_years(result, paid[:, low - issue : high - issue], pay, year_ends, low)
        if leg.guaranteed > leg.begin:
            alive = row_sums(cohort[:, begin - issue])[:, None]
            stop = schedule.locate(edges, edges[issue] + np.array(leg.guaranteed))
            for pay in valuation.payments(i, issue, len(edges) - 1, year_ends):
                paid = alive * pay.certain()[:, begin:stop, None]
                _add_to_years(result, paid, pay, year_ends, begin)
    return np.moveaxis(result[:-1], 0, -1)


def _year_ends(leg: Leg, years: int) -> Floats:
    """The times from issue after which what a leg earns is paid in policy year 1, 2 and so on.

    They are the anniversaries. But for payment in arrears they are the last payment date before
    each anniversary, since what is earned after that date is paid in the next policy year.
    """
    anniversaries = np.arange(1.0, years + 1)
    if not leg.period or leg.due:
        return anniversaries
    periods = np.ceil((anniversaries - leg.begin - TOLERANCE) / leg.period) - 1
    return leg.begin + periods * leg.period


def _paid_to_cohort(pay: Payments, cohort: Floats, issue: int, lags: list[int]) -> Floats:
    """(B, A - issue, S): a leg's expected payments in each interval, as if it had no term.

    `cohort` (B, A - issue, S, S) holds the chance of each state, by the state at issue.
    """
    if pay.leg.claim_states is None:
        paid = product(cohort, pay.expected()[:, issue:])
        if (curvature := pay.curvature()) is not None:
            paid += product(cohort, curvature.own[:, issue:])
            paid[:, 1:] += product(cohort[:, :-1], curvature.previous[:, issue + 1 :])
            paid[:, 0] += curvature.opening[:, issue]
        return paid[..., 0]
    episodes, paid = Episodes(pay), np.zeros(cohort.shape[:3])
    for lag, sign in zip(lags, (1, -1), strict=False):
        by_start_of_stay = product(cohort, episodes.paid_after(lag)[:, issue:])[..., 0]
        paid[:, lag:] += sign * by_start_of_stay[:, : max(cohort.shape[1] - lag, 0)]
    return paid


def _add_to_years(
    result: Floats, paid: Floats, pay: Payments, year_ends: Floats, first: int
) -> None:
    """Add the payments (B, n, S) of the intervals from `first` on to their years in `result`.

    `result` is (years, B, S), and `year_ends` holds the ages that separate those years.
    """
    piece = pay.calendar.piece
    begins = pay.block.age + (0 if piece is None else piece.start * pay.block.width)
    year = np.searchsorted(year_ends, begins[first : first + paid.shape[1]] + TOLERANCE)
    if len(year):
        distinct, starts = np.unique(year, return_index=True)
        result[distinct] += np.add.reduceat(paid, starts, axis=1).swapaxes(0, 1)
