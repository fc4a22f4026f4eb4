"""Multiplying the rates, or the probabilities, of some transitions.

A `factor` here is an array (B|1, A|1, S|1, D) that is 1 for a stay and for every transition that
does not change. `msxr.kernels.implied_rates` explains which rates it multiplies.

These are the calculations of `scale`. `calibrate` and `by_duration` also scale rates with them. The
`implied` rates are a table's own rates, or else the rates that its probabilities imply.

A `Block` holds several life tables as plain arrays. In the shapes of arrays, B counts the tables, A
the ages, S the living states and D the destinations, which are the living states and then the
absorbing ones. An axis marked ``|1`` may have length 1.

A closing row is a last row in which all die only because the table has to end. An open age group,
such as 85+, is given either by rates or by ``ax``, the mean years until death.
"""

from __future__ import annotations

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, every, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.checks import NOISE, SUM_TOLERANCE
from msxr.kernels.ending import CLOSING, closing_row
from msxr.kernels.faults import CELL, ROW, forbid
from msxr.kernels.implied_rates import (
    ImpliedRates,
    changed_probability,
    competing_probability,
    fraction_at_hazard,
    fraction_from_years,
    implied_rates,
    leaving_hazard,
    row_shares,
    stay_shares,
)
from msxr.kernels.rates import constant_rates
from msxr.kernels.shares import cohorts_from_youngest_age
from msxr.kernels.split_states import not_advanced
from msxr.kernels.transform.result import Transformed, closing_ages, with_rows


def scale_rates(block: Block, factor: Floats, *, chosen: Bools) -> Transformed:
    """The tables with the rates of the `chosen` (A|1, S, D) transitions times `factor`.

    The error "no logarithm" (B, A, S) is the share of lives who reach a row that had to be read as
    competing hazards, where that reading can change the result.
    """
    factor = checked_factor(block, factor, chosen)
    changed = some(factor != 1, (2, 3))
    implied = implied_rates(block, changed & (block.states > 1))
    affected = compulsory_and_scaled(block, factor) | _scaled_on_the_way(block, implied, factor)
    errors = {}
    if affected.any():
        errors["no logarithm"] = cohorts_from_youngest_age(block).max(axis=2) * affected
    tables = with_closing_causes(block, scaled(block, implied, factor))
    return Transformed(tables, errors=errors, looks_inside=changed)


def scale_probabilities(block: Block, factor: Floats, *, chosen: Bools) -> Transformed:
    """The tables with the probabilities of the `chosen` transitions times `factor`.

    Staying takes the rest. In a row in which nobody stays, the other living states take it, if
    the row leads to any that are not scaled. Ages that nobody survives are scaled as by
    `scale_rates`, since everybody must still die there.
    """
    factor = checked_factor(block, factor, chosen)
    old, staying = block.probability, block.staying
    onward = old * ((factor == 1) & (np.arange(old.shape[3]) < block.states))
    compulsory = (row_sums(old * staying) == 0) & (row_sums(onward) > 0)
    takers = np.where(compulsory[..., None], row_shares(onward), stay_shares(old, staying))
    probability = old * factor - takers * row_sums(old * (factor - 1))[..., None]
    all_die = block.final[..., None] | _given_by_ax(block)
    forbid(
        some(probability < -NOISE) & ~all_die,
        ROW,
        "With this factor, the probabilities of leaving the state add up to {value} at {where}, "
        "which is more than 1. Use a smaller factor, leave that age out with between=, or "
        "multiply the rates with on='rate'.",
        row_sums(probability.clip(0)),
        ArgumentError,
    )
    ends = scaled(block, implied_rates(block, False), np.where(all_die[..., None], factor, 1.0))
    probability = np.where(all_die[..., None], ends.probability, probability.clip(0))
    tables = with_closing_causes(block, with_rows(ends, probability=probability))
    return Transformed(tables, looks_inside=some(factor != 1, (2, 3)))


def checked_factor(block: Block, factor: Floats, chosen: Bools) -> Floats:
    """The user's `factor` for the `chosen` transitions, and 1 for the others.

    The user need not give a factor for a closing row, which then has that of the age before.
    """
    factor = np.where(chosen, factor, 1.0)
    if factor.min() >= 0 and factor.max() < np.inf:
        return factor
    factor = np.array(np.broadcast_to(factor, block.probability.shape))
    lacking = (block.ending == CLOSING)[..., None, None] & np.isnan(factor)
    for x in np.flatnonzero(some(lacking[:, 1:], (0, 2, 3))) + 1:
        factor[:, x] = np.where(lacking[:, x], factor[:, x - 1], factor[:, x])
    factor[block.absent] = 1.0
    forbid(
        ~(factor >= 0) | np.isinf(factor),
        CELL,
        "factor is {value} at {where}; it must be finite and not negative. Give 1 where nothing "
        "changes, and 0 to remove a transition.",
        factor,
        ArgumentError,
    )
    return factor


def scaled(block: Block, implied: ImpliedRates, factor: Floats) -> Block:
    """The tables with their `implied` rates times `factor`.

    A closing row still absorbs everybody at the same time. An open age group that is given by
    ``ax`` is read as a constant hazard, so its length is divided by the factor.
    """
    probability, ratio, years = scaled_probability(block, implied, factor)
    by_ax, closing = _given_by_ax(block), closing_ages(block)[..., None]
    if (endless := (by_ax | closing) & ~implied.valid & (ratio == 0)).any():
        one_cause = probability.shape[3] == block.states + 1
        forbid(
            endless & ~(closing & one_cause),
            ROW,
            "The factor removes every way out of the table's last age at {where}, so life would "
            "have no end. Keep a cause of death there, or stop before that age with between=.",
            error=ArgumentError,
        )
        probability[endless] = block.probability[endless]
    ax = None
    if block.ax is not None:
        ax = _ax_after_scaling(block, implied, probability, years)
        ax[by_ax] = np.broadcast_to(block.before, ax.shape)[by_ax] / ratio[by_ax][:, None]
        ax[by_ax[..., None] & (block.probability == 0)] = np.nan
    rate = None if block.rate is None else block.rate * factor
    return with_rows(block, probability=probability, rate=rate, ax=ax)


def scaled_probability(
    block: Block, implied: ImpliedRates, factor: Floats
) -> tuple[Floats, Floats, Floats | None]:
    """The probabilities after scaling, and two by-products.

    The first (B, A, S) is the new hazard of leaving over the old one, in the rows that are read as
    competing hazards. The second is the years of `changed_probability`, if any row has rates.
    """
    probability, years = np.array(block.probability, order="K"), None
    if implied.valid.any():
        found, years = changed_probability(block, implied, implied.times(factor))
        np.copyto(probability, found, where=implied.valid[..., None])
    ratio = np.ones_like(probability[..., 0])
    competing = ~implied.valid & ~block.absent & some(factor != 1)
    if (positions := np.flatnonzero(some(competing, (0, 2)))).size:
        ages = slice(positions[0], positions[-1] + 1)
        old, staying = block.probability[:, ages], block.staying
        leavers = row_shares(old * ~staying)
        weighted = leavers * (factor[:, ages] if factor.shape[1] > 1 else factor)
        ratio[:, ages] = np.where(row_sums(leavers) > 0, row_sums(weighted), 1.0)
        hazard = np.where(ratio[:, ages] > 0, leaving_hazard(old, staying), 0.0) * ratio[:, ages]
        found = competing_probability(hazard, row_shares(weighted), stay_shares(old, staying))
        np.copyto(probability[:, ages], found, where=competing[:, ages, :, None])
    return probability, ratio, years


def _given_by_ax(block: Block) -> Bools:
    """(B, A, S): the rows of an open age group in which all die after ``ax`` years.

    Scaling such a row changes the years until death, since everybody must still die in it.
    """
    return np.zeros_like(block.absent) if block.open_rows is None else block.open_rows


def _ax_after_scaling(
    block: Block, implied: ImpliedRates, probability: Floats, years: Floats | None
) -> Floats:
    """The table's ``ax``, moved by as much as it would move under constant rates.

    Higher rates bring transitions earlier in the interval. Under the linear method they stay at
    its middle. A published life table by single years keeps its ``ax``, which would move by days.
    """
    assert block.ax is not None
    width = block.width[:, None, None]
    follows = implied.valid | (block.width[:, None] > 1 + SUM_TOLERANCE)
    follows &= ~(implied.linear | block.final)[..., None]
    by_years = follows & implied.valid & (block.states > 1)
    shift = np.zeros_like(probability)
    if years is not None and by_years.any():
        old = fraction_from_years(
            *constant_rates(implied.rate * by_years[..., None], block.width), block.width
        )
        new = fraction_from_years(not_advanced(probability, block.later), years, block.width)
        np.subtract(new, old, out=shift, where=by_years[..., None])
    if (by_hazard := follows & ~by_years).any():
        old, new = (
            fraction_at_hazard(leaving_hazard(rows, block.staying))[..., None]
            for rows in (block.probability, probability)
        )
        np.copyto(shift, new - old, where=by_hazard[..., None])
    return np.where(shift == 0, block.ax, (block.ax + shift * width).clip(0, width))


def with_closing_causes(old: Block, new: Block) -> Block:
    """Let each closing row share its deaths among the causes as the row before it now does.

    That applies only where the closing row of the `old` table did so. `new` is changed in place.
    """
    table, x = np.nonzero(closing_ages(old)[:, 1:])
    was, now = (closing_row(block.probability[table, x]) for block in (old, new))
    follows = every(abs(was - old.probability[table, x + 1]) < 1e-9) & ~some(np.isnan(now))
    rows = new.probability[table, x + 1]
    new.probability[table, x + 1] = np.where(follows[..., None], now, rows)
    return new


def _compulsory(block: Block) -> Bools:
    """(B, A, S): the rows that everybody leaves, some of them for another living state."""
    return (row_sums(block.probability * block.staying) == 0) & (row_sums(block.step) > 0)


def compulsory_and_scaled(block: Block, factor: Floats) -> Bools:
    """(B, A, S): the rows in which the factor acts on a transition that people cannot avoid.

    An example is an age at which everybody retires. The hazard of leaving is infinite there, so a
    factor cannot work as a hazard ratio. `scale` and `by_duration` warn of these rows.
    """
    scales = some((factor[..., : block.states] != 1) & (block.step > 0))
    return scales & _compulsory(block) & ~block.rated


def _scaled_on_the_way(block: Block, implied: ImpliedRates, factor: Floats) -> Bools:
    """(B, A, S): the rows in which competing hazards miss a part of what the factor does.

    They miss it if somebody can go from i through k to j within the interval, and the factor on
    that route differs from the factor on the direct transition from i to j. The two are equal if
    the death rates of all states are scaled alike. A compulsory transition happens at the end of
    its interval, so no route begins with one.
    """
    affected = np.zeros_like(block.absent)
    fallback = some(~implied.valid & ~block.absent) & ~block.final & some(factor != 1, (2, 3))
    if block.states == 1 or not fallback.any():
        return affected
    states = block.states
    factor = np.broadcast_to(factor, block.probability.shape)[fallback]
    happens = (block.probability[fallback] > 0) & ~block.staying
    first_leg = happens[..., :states] & ~(_compulsory(block) | implied.valid)[fallback][..., None]
    route = factor[..., :states, None] * factor[:, None]
    differs = ~np.isclose(route, factor[:, :, None]) & first_leg[..., None] & happens[:, None]
    affected[fallback] = some(differs, (2, 3))
    return affected
