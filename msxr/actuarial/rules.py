"""The two warning rules, as they apply to results in money.

- *Open age groups.* Warn if a result depends on what happens inside a group such as 85+, and over
  a tenth of lives reach that group. `msxr.bridge.open_group_rule` counts the lives and words the
  warning. This module says at which ages a cash flow depends on more than the years lived.
- *Timing.* On a table with rates, warn if the unstated default timing is about 5% from what the
  rates imply. `msxr.bridge.timing_rule` makes the comparison. This module says what to compare.

Shapes count B tables, A intervals, S living states, D destinations and K results.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from msxr.bridge import open_group_rule
from msxr.bridge.timing_rule import (
    TOLERANCE,
    Comparison,
    counted_ages,
    years_by_state,
    years_of_life,
)
from msxr.kernels.arrays import Bools, Floats, some, zeros
from msxr.kernels.block import Block
from msxr.kernels.distributions.risk import mean_count
from msxr.kernels.intervals import interval
from msxr.kernels.money import schedule
from msxr.kernels.money.episodes import claim_lags, error_from_unseen_returns
from msxr.kernels.money.schedule import Leg
from msxr.kernels.money.spans import carry
from msxr.kernels.money.two_lives import depends_on_order
from msxr.kernels.money.valuation import Valuation

# Moments need a time for each transition, so they cannot be sent to timing="exact".
_REMEDY_FOR_MOMENTS = (
    "Use a finer grid from ds.mslt.regrid(width=...), or timing='mid' to keep this result."
)


def warn_if_open_group_matters(
    valuation: Valuation, oldest_issue: int, needs_lifespans: bool
) -> None:
    """Apply the rule on open age groups to policies issued up to the position `oldest_issue`.

    Such a group gives only the mean of the years lived in it. That is enough for a flow that has
    nothing left to pay there, and for a level, undiscounted flow that runs through all of it. It
    is not enough for interest, payment dates, growth, a change of amount, the end of a term, or a
    result that `needs_lifespans`, such as a variance.
    """
    block, ages = valuation.block, valuation.ages
    if block.open_rows is None and not block.in_open_group.any():
        return
    years_from_issue = valuation.edges[:-1] + schedule.TOLERANCE - valuation.edges[oldest_issue]
    if valuation.curve is None:
        discounted = valuation.force != 0
    else:
        discounted = some(valuation.curve.force != 0)[:, None]
    for leg, amount in zip(valuation.legs, valuation.amounts, strict=True):
        # An annuity certain depends on people only until it starts.
        before_end = (years_from_issue < (leg.begin if leg.is_certain else leg.end))[None]
        left_to_pay = before_end
        if leg.kind != "endowment" and leg.guaranteed == leg.begin:
            left_to_pay = _here_or_later(before_end & some(amount != 0))
        has_dates = leg.kind == "annuity" and leg.period > 0
        is_uneven = needs_lifespans or has_dates or leg.grows or leg.claim_states is not None
        last_change = max(leg.key_times) or -np.inf  # A start at issue is no change.
        matters = left_to_pay & (discounted | is_uneven | (years_from_issue < last_change))
        changes_next = np.zeros(amount.shape[:2], dtype=bool)
        changes_next[:, :-1] = some(amount[:, 1:] != amount[:, :-1]) & before_end[:, 1:]
        open_group_rule.warn_if_reached(block, _here_or_later(matters | changes_next)[:, :ages])
        by_state = some(amount != amount[..., :1]) | leg.tells_states_apart
        open_group_rule.warn_if_states_matter(block, (by_state & left_to_pay)[:, :ages])


def _here_or_later(marked: Bools) -> Bools:
    """(B|1, A): whether each age, or any later age, is `marked`."""
    return np.logical_or.accumulate(marked[:, ::-1], axis=1)[:, ::-1]


def timing_comparisons(
    legs: Sequence[Leg],
    widest: float,
    *,
    force: float,
    amounts_by_state: bool,
    needs_lifespans: bool,
    moments: bool,
) -> list[Comparison]:
    """What to compute both by the default timing and from the rates, to judge these legs.

    An annuity is judged by the years lived, an insurance by its number of claims, and an endowment
    with ``avoiding`` by the chance that it is paid. The default also moves a claim by up to half of
    the `widest` interval. If that could change its discounted value by the rule's tolerance, the
    insurance is judged by the years lived as well.

    Parameters
    ----------
    force
        The force of interest; infinite if it is no single number, so that any might apply.
    amounts_by_state
        Whether some leg has an amount for each state.
    needs_lifespans
        Whether the result depends on when each payment is made, even without interest.
    moments
        Whether the result is a moment, for which the warning needs another remedy.
    """
    remedy = _REMEDY_FOR_MOMENTS if moments else Comparison.remedy
    counts = {}  # Each distinct measure once, however many policies share it.
    for leg in sorted(legs, key=lambda leg: leg.end):
        mask = b"" if leg.mask is None else leg.mask.tobytes()
        if leg.kind == "insurance" and leg.mask is not None and _may_miss_claims(leg.mask):
            counts[mask, b""] = partial(_number_of_claims, mask=leg.mask)
        elif leg.avoided is not None:  # The longest term comes last, and has the largest error.
            counts[mask, leg.avoided.tobytes()] = partial(_chance_of_keeping_out, leg=leg)
    comparisons = [Comparison(measure, counts=True, remedy=remedy) for measure in counts.values()]

    dates_of_claims_matter = needs_lifespans or abs(force) * widest / 2 > TOLERANCE
    judged_by_years = [
        leg
        for leg in legs
        if leg.kind != "endowment" and not leg.is_certain
        if leg.period < widest - schedule.TOLERANCE  # Else all dates are ages of the table.
        if leg.kind == "annuity" or leg.grows or dates_of_claims_matter
    ]
    if judged_by_years:
        by_state = amounts_by_state or any(leg.tells_states_apart for leg in judged_by_years)
        comparisons.append(Comparison(years_by_state if by_state else years_of_life, remedy=remedy))
    return comparisons


def _may_miss_claims(mask: Floats) -> bool:
    """Whether the default timing can miscount the claims for the transitions `mask` (S, D, K).

    It sees a path i -> j -> k within one interval as i -> k. That is harmless if both owe the same
    claims for all states, as they do for an insurance on death from any state.
    """
    states = len(mask)
    changes_state = np.eye(*mask.shape[:2]) == 0
    differs = (mask[:, :states, None] + mask != mask[:, None]).any(axis=-1)
    return bool((changes_state[:, :states, None] & changes_state & differs).any())


def _number_of_claims(block: Block, mask: Floats) -> Floats:
    """(B, A, S, K): the expected number of the transitions `mask`, at the ages that are covered."""
    return mean_count(block, mask, counted_ages(block))


def _chance_of_keeping_out(block: Block, leg: Leg) -> Floats:
    """(B, A, S, K): the chance that an endowment with ``avoiding`` is paid, by age at issue."""
    assert leg.avoided is not None
    allowed, ages = ~leg.avoided, len(block.age)
    step = interval(block).survival(leg.avoided) * np.outer(allowed, allowed)
    mask = np.eye(block.states) if leg.mask is None else leg.mask
    paid = zeros(block.probability, ages, *mask.shape) + mask * allowed[:, None]
    edges = np.append(block.age, block.age[-1] + block.width[-1])
    return carry(step, None, np.arange(ages), schedule.locate(edges, block.age + leg.end), paid)


def warn_of_unseen_returns(block: Block, legs: Sequence[Leg], first_issue: int) -> None:
    """Apply the rule on timing to annuities with a waiting period or a benefit period.

    The default timing does not see a person who recovers and falls ill again within one interval,
    and so it fails to restart those periods. `first_issue` is the position of the youngest issue.
    """
    for leg in legs:
        if leg.claim_states is not None and leg.limit > 0:
            lags = claim_lags(leg, block.width[first_issue])
            error = error_from_unseen_returns(block, leg.claim_states, lags, block.first)
            if error > TOLERANCE:
                block.warn_once(
                    "timing",
                    "The intervals are wide for waiting= or limit=. The default timing does not "
                    "see people who leave the states and return within one interval, so the "
                    f"benefit is wrong by roughly {error:.0%}. The table has rates: pass "
                    "timing='exact', use a finer grid from ds.mslt.regrid(width=...), or pass "
                    "timing='mid' to keep this result.",
                )


def warn_of_unseen_order(block: Block, legs: Sequence[Leg]) -> None:
    """Warn of a couple's insurance that depends on which of two events comes first.

    The default timing sees no order in two events of one interval, so it loses those claims. This
    warning is an exception to the rule on timing: it is given however small the error is.
    """
    masks = (leg.mask for leg in legs if leg.kind == "insurance" and leg.mask is not None)
    if any(depends_on_order(block, mask) for mask in masks):
        block.warn_once(
            "timing",
            "This insurance depends on the order of two events, such as who dies first. The "
            "default timing loses the couples in which both events happen within one interval. "
            "Pass timing='exact' to count them, or timing='mid' to keep this result.",
        )
