"""Cutting intervals into parts and joining them, with the same probabilities between shared ages.

The tables are first cut at every old and new edge. The parts are then joined into new intervals.

These are the calculations of `regrid`. An edge is an exact age at which an interval starts or ends.
When intervals are cut, `source` is the position of the old interval that each part lies in,
`offset` is the years from the start of that interval to the part, and `width` is the length of the
part in years.

A `Block` holds several life tables as plain arrays. In the shapes of arrays, B counts the tables, A
the ages, S the living states and D the destinations, which are the living states and then the
absorbing ones.

A closing row is a last row in which all die only because the table has to end. An open age group,
such as 85+, is given either by rates or by ``ax``, the mean years until death.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from msxr.kernels.arrays import (
    Bools,
    Floats,
    Ints,
    diagonal,
    divide,
    every,
    product,
    row_sums,
    some,
)
from msxr.kernels.block import Block
from msxr.kernels.ending import CLOSING, OPEN, ORDINARY, Codes, closing_row
from msxr.kernels.implied_rates import fraction_from_years, implied_rates
from msxr.kernels.logarithm import without_negative_rates
from msxr.kernels.rates import constant_rates, exponential_probability, probability_by_method
from msxr.kernels.recursion import forward, repeat_for_ever
from msxr.kernels.shares import carried_by_survivors, check_shares
from msxr.kernels.transform.result import Transformed, with_rows

# A truncated table has run its course if at most this share outlives its last joined interval.
MAX_LAST_SURVIVORS = 0.01
_SAME_AGE = 1e-9  # Ages that differ by fewer years than this are the same.


def regrid(
    block: Block,
    initial: Floats | None = None,
    *,
    edges: Floats,
    chosen: Ints,
    pools_rest: bool,
    abridges: bool,
    smallest_share: float,
) -> Transformed:
    """The tables on the grid ``edges[chosen]``, where `edges` also has all the old edges.

    If the last new interval `pools_rest`, it also takes in all the repeats of the last old row.
    If the new grid `abridges` the table, its last interval is meant as an open age group.

    The errors are "no constant rates" (B, A, S), the largest miss in a probability; "ax not kept"
    (B, A, S, D), in years for each person; and "visits lost" (B, S), which is described in
    `_share_of_years_lost` together with `smallest_share`.
    """
    errors: dict[str, Floats] = {}
    if pools_rest:
        block = _with_repeats_in_one_row(block)
    source = np.searchsorted(block.age, edges[:-1] + _SAME_AGE) - 1
    fine = block if (np.diff(source) > 0).all() else _cut(block, edges, source, errors)
    looks_inside = None
    if (np.diff(chosen) > 1).any():
        tables, years, lost = _joined(fine, chosen, abridges)
        # Measures warn of the visits lost in the open age group of a table that had an end.
        lost[(tables.ending == OPEN) & some(fine.final)[:, None]] = 0.0
        errors["visits lost"] = _share_of_years_lost(tables, years, lost, smallest_share)
        # An ordinary new interval may have taken in the first years of an open age group.
        holder = np.searchsorted(tables.age, block.age + _SAME_AGE) - 1
        looks_inside = ~tables.in_open_group[:, holder] & tables.present[:, holder] & (holder >= 0)
    else:
        tables = fine.at_ages(chosen[:-1])
    if initial is not None:
        shares: Floats = np.full(fine.absent.shape, np.nan)
        old, first_part = np.unique(source, return_index=True)
        shares[:, first_part] = check_shares(initial)[:, old]
        initial = _shares_at_kept_ages(fine, shares, chosen[:-1])
    return Transformed(tables, initial, errors, looks_inside)


def _with_repeats_in_one_row(block: Block) -> Block:
    """Turn a last row that repeats into an open age group in which all die after ``ax`` years.

    The chance of each cause of death is kept, and so is its mean time.
    """
    states, step = block.states, block.step[:, -1]
    deaths = block.probability[:, -1, :, states:]
    cause = repeat_for_ever(step, deaths)
    years: Floats = (block.probability[:, -1] * block.before[:, -1])[..., states:]
    years = repeat_for_ever(step, years + block.width[-1] * product(step, cause))
    probability, ending = np.array(block.probability, order="K"), np.array(block.ending)
    ax = np.full_like(probability, np.nan) if block.ax is None else np.array(block.ax, order="K")
    probability[:, -1, :, :states], probability[:, -1, :, states:] = 0.0, cause
    ax[:, -1, :, states:], ending[:, -1] = divide(years, cause), OPEN
    return with_rows(block, probability=probability, ax=ax, ending=ending, open_ended=False)


def _shares_at_kept_ages(block: Block, shares: Floats, kept: Ints) -> Floats:
    """The starting distribution at the `kept` ages. At any other, survivors carry it forward."""
    times_given = (~np.isnan(shares[..., 0])).cumsum(axis=1)[:, kept]
    is_new = np.diff(times_given, axis=1, prepend=0) > 0
    return np.where(is_new[..., None], carried_by_survivors(block, shares)[:, kept], np.nan)


def _cut(block: Block, edges: Floats, source: Ints, errors: dict[str, Floats]) -> Block:
    """The tables on the intervals between `edges`, each a part of the old interval at `source`."""
    width, offset = np.diff(edges), edges[:-1] - block.age[source]
    is_cut = np.bincount(source, minlength=len(block.age)) > 1
    rate, errors["no constant rates"] = _rates_for_parts(block, is_cut)
    # The equal parts of one interval have the same probabilities, which are computed once.
    _, distinct, copy_of = np.unique([source, width.round(9)], True, True, axis=1)
    old = source[distinct]
    probability = exponential_probability(rate[:, old], width[distinct])
    # The width of an open age group is nominal, so what it must keep is its rates and its mean.
    pooled = np.zeros_like(block.present)
    if block.rate is not None and block.linear is not None:
        pooled = block.in_open_group & block.linear & is_cut & ~block.final
    if block.rate is not None and pooled.any():
        rate = np.where(pooled[..., None, None], np.nan_to_num(block.rate), rate)
        errors["no constant rates"] *= ~pooled[..., None]
        probability = probability_by_method(rate[:, old], width[distinct], pooled[:, old])
    kept = ~is_cut | block.final
    probability = np.where(kept[:, old, None, None], block.probability[:, old], probability)
    # A state that has no row, but is entered during the interval, is kept until the interval ends.
    unreached = block.absent & ~some(block.step > 0, 2)
    later_part = (offset > _SAME_AGE)[:, None]
    changes = {
        "probability": probability[:, copy_of.ravel()],
        "missing": np.where(later_part, unreached[:, source], block.absent[:, source]),
        "ending": block.ending[:, source],
    }
    if block.rate is not None and block.linear is not None:
        changes["rate"] = np.where(kept[..., None, None], block.rate, rate)[:, source]
        changes["linear"] = (block.linear & (kept | pooled))[:, source]
    if block.ax is not None:
        changes["ax"], errors["ax not kept"] = _ax_of_parts(block, rate, source, offset, width)
    if (block.final & is_cut).any():
        changes.setdefault("ax", np.full_like(changes["probability"], np.nan))
        _keep_time_of_death(block, changes, source, offset, width, block.final & is_cut)
    changes["probability"][changes["missing"]] = 0.0
    return with_rows(block, age=edges[:-1], width=width, open_rows=None, **changes)


def _rates_for_parts(block: Block, is_cut: Bools) -> tuple[Floats, Floats]:
    """Constant rates (B, A, S, D) for the intervals that are cut, none of them negative.

    Also returns the most (B, A, S) by which they miss a probability of the table.
    """
    implied = implied_rates(block, is_cut, constant=True)
    rate, miss = implied.rate, np.zeros(block.absent.shape)
    inexact = some(rate < 0, (2, 3)) | (
        is_cut & block.present & ~block.final & ~some(implied.valid)
    )
    if inexact.any():
        rate[inexact] = without_negative_rates(rate[inexact])
        width = np.broadcast_to(block.width, inexact.shape)[inexact]
        found = exponential_probability(rate[inexact][None], width)[0]
        miss[inexact] = abs(found - block.probability[inexact]).max(axis=-1)
    return rate, miss * ~block.absent


def _ax_of_parts(
    block: Block, rate: Floats, source: Ints, offset: Floats, width: Floats
) -> tuple[Floats, Floats]:
    """The ``ax`` of the parts of split intervals, such that each transition keeps its mean time.

    All parts of an old interval get the same fraction of their width. For a death, the chance of
    falling in each part includes those who first pass through other living states.

    For a transition between living states, the old ``ax`` also makes up for short stays in third
    states that the old interval could not show. The finer grid shows those stays by itself. So only
    the delay is kept: the old ``ax`` less the ``ax`` that constant rates would give.

    A fraction outside 0 to 1 is clipped. The second result (B, A, S, D) gives the years per person
    that the clipping changes.
    """
    rate, (old, first_part) = rate[:, source], np.unique(source, return_index=True)
    hazard = row_sums(rate).clip(1e-100)[..., None]
    leave = np.exp(-hazard * offset[:, None, None]) * -np.expm1(-hazard * width[:, None, None])
    if block.states > 1:
        reached, within = exponential_probability(rate, offset), constant_rates(rate, width)
        dying = product(reached[..., : block.states], within[0])
        leave = np.where((np.arange(rate.shape[3]) >= block.states) & (dying > 0), dying, leave)
    total, start, length = (
        np.add.reduceat(leave * values[:, None, None], first_part, axis=1)
        for values in (np.ones(len(width)), offset, width)
    )
    given = block.at_ages(old)
    assert given.ax is not None
    fraction = (given.ax - start / total) / (length / total)
    if block.states > 1:
        whole = constant_rates(rate[:, first_part], given.width)
        usual = fraction_from_years(*whole, given.width) * given.width[:, None, None]
        of_part = fraction_from_years(*within, width)[:, first_part]
        # The finer grid shows more transitions than the old interval, and they share the delay.
        shown = diagonal(reached)[..., None] * within[0] * width[:, None, None]
        shown = np.add.reduceat(shown, first_part, axis=1).clip(1e-100)
        between_living = of_part + (given.ax - usual) * given.probability / shown
        fraction[..., : block.states] = between_living[..., : block.states]
    is_whole = (np.diff(first_part, append=len(source)) == 1)[:, None, None]
    fraction = np.where(is_whole, given.ax / given.width[:, None, None], fraction)
    kept = np.where(given.final[..., None, None], fraction, fraction.clip(0, 1))
    changed = abs(fraction - kept) * length / total * given.probability * ~block.staying
    return kept[:, source - source[0]] * width[:, None, None], changed


def _keep_time_of_death(
    block: Block,
    fine: dict[str, np.ndarray],
    source: Ints,
    offset: Floats,
    width: Floats,
    final: Bools,
) -> None:
    """Rewrite, in the arrays `fine`, the parts of the old intervals (B, A) that nobody survives.

    An open age group stays one row, and its later parts have no rows. In a closing row, people
    stay in their state until the part that holds their time of death.
    """
    table, part = np.nonzero(final[:, source])
    x, start, width = source[part], offset[part, None], width[part, None]
    given = block.probability[table, x]
    before = np.broadcast_to(block.before, block.probability.shape)[table, x]
    time = np.minimum(row_sums(given * before), block.width[x, None] - 2 * _SAME_AGE) - start
    is_open = block.ending[table, x, None] == OPEN
    waits = ~is_open & (time > width - _SAME_AGE)
    within = np.where(waits | (time < -_SAME_AGE), np.nan, time.clip(0))[..., None]
    fine["probability"][table, part] = np.where(waits[..., None], np.eye(*given.shape[1:]), given)
    ax = np.where(is_open[..., None], before, within)
    fine["ax"][table, part] = np.where(given > 0, ax, np.nan)
    fine["missing"][table, part] |= is_open & (start > _SAME_AGE)
    if "rate" in fine:
        fine["rate"][table, part] = np.where(waits[..., None], 0.0, fine["rate"][table, part])


def _joined(block: Block, chosen: Ints, abridges: bool) -> tuple[Block, Floats, Floats]:
    """The products of the intervals between the `chosen` edges, with an ``ax`` that keeps years.

    For a death, ``ax`` is its mean time. For a transition to a living state, ``ax`` is such that
    the destination is credited the years that are really spent in it, as far as those who end the
    interval there have room. Also returns the years (B, A, S, S) that are really spent in each
    state, and those of them for which there is no room.
    """
    states, firsts, lengths = block.states, chosen[:-1], np.diff(chosen)
    edges = np.append(block.age, block.age[-1] + block.width[-1])
    width = np.diff(edges[chosen])[:, None, None]
    probability = np.array(block.probability[:, _as_slice(firsts)], order="K")
    lived = _years_lived(block.at_ages(_as_slice(firsts)))
    for k in range(1, lengths.max()):
        longer = np.flatnonzero(lengths > k)
        part, at = block.at_ages(_as_slice(firsts[longer] + k)), _as_slice(longer)
        cohort = probability[:, at, :, :states]
        after = product(cohort, part.probability)
        elapsed = (part.age - block.age[firsts[longer]])[:, None, None]
        if block.ax is None:  # The trapezoid rule needs no further matrix product.
            half = part.width[:, None, None] / 2
            lived[:, at, :, :states] += (cohort + after[..., :states]) * half
            elapsed = elapsed + half
        else:
            lived[:, at] += product(cohort, _years_lived(part))
        lived[:, at, :, states:] += after[..., states:] * elapsed
        after[..., states:] += probability[:, at, :, states:]
        probability[:, at] = after
    if abridges and lengths[-1] > 1:
        _absorb_last_survivors(probability[:, -1], lived[:, -1], width[-1])
    years, ax = lived[..., :states], divide(lived, probability)
    ax[..., :states] = (width - ax[..., :states]).clip(0)
    diagonal(ax)[...] = np.nan
    single = np.flatnonzero(lengths == 1)
    ax[:, single] = np.nan if block.ax is None else block.ax[:, firsts[single]]
    tables = replace(
        block,
        probability=probability,
        missing=block.absent[:, firsts],
        age=block.age[firsts],
        width=width.ravel(),
        ending=_joined_ending(block, chosen, row_sums(row_sums(probability[..., :states])) == 0),
        ax=ax,
        rate=None,
        linear=None,
    )
    lost = (years - probability[..., :states] * width).clip(0) * (1 - np.eye(states))
    return tables, years, lost


def _absorb_last_survivors(probability: Floats, lived: Floats, width: Floats) -> None:
    """Let the few who outlive a truncated table die at its end, in place, so that it ends in 85+.

    `probability` and `lived` are those of the last joined interval, (B, S, D). Life expectancy
    stays the same, since no years were counted after the table's end. Tables with more survivors
    are left as they are.
    """
    states = probability.shape[1]
    survivors = row_sums(probability[..., :states])
    if states == probability.shape[2]:
        return
    few = every(survivors <= MAX_LAST_SURVIVORS)
    dying = np.nan_to_num(closing_row(probability)) * (survivors * few[:, None])[..., None]
    probability += dying
    probability[few, :, :states] = 0.0
    lived += dying * width


def _joined_ending(block: Block, chosen: Ints, all_die: Bools) -> Codes:
    """(B, A): the kind of each joined interval, given those in which `all_die`.

    Such an interval pools all later ages, so it is an open age group, unless it is made of closing
    rows alone. Any other interval is of the kind that all its parts share, or else is ordinary.
    """
    codes = np.where(block.present, block.ending, np.nan)[:, : chosen[-1]]
    lowest, highest = (f.reduceat(codes, chosen[:-1], axis=1) for f in (np.fmin, np.fmax))
    shared = np.where(lowest == highest, lowest, ORDINARY)
    return np.where(all_die & (shared != CLOSING), OPEN, shared).astype(np.int8)


def _years_lived(block: Block) -> Floats:
    """(B, A, S, D): the years in each living state; then each cause's chance times its ``ax``.

    Both are per person who begins the interval in each state. `_joined` adds them up to find the
    ``ax`` of a wider interval.
    """
    lived = block.probability * block.before
    in_origin, years = row_sums(lived), lived[..., : block.states]
    years[...] = block.step * block.width[:, None, None] - years
    diagonal(years)[...] += in_origin
    return lived


def _as_slice(positions: Ints) -> Ints | slice:
    """The positions as a slice if they are evenly spaced, since a slice copies no data."""
    steps = np.unique(np.diff(positions))
    if len(steps) > 1:
        return positions
    return slice(positions[0], positions[-1] + 1, steps[0] if len(steps) else 1)


def _share_of_years_lost(block: Block, years: Floats, lost: Floats, smallest: float) -> Floats:
    """(B, S): the share of each state's years that the joined tables credit to other states.

    These are visits that begin and end within one interval. The share is the largest from any
    starting state. A state that holds less than the `smallest` share of life is judged as if it
    held that much.
    """
    if lost.max() <= _SAME_AGE:
        return np.zeros((len(lost), block.states))
    cohort = forward(block.step[:, :-1], np.eye(block.states)[None])
    years, lost = (product(cohort, values).sum(axis=1) for values in (years, lost))
    return divide(lost, np.maximum(years, smallest * row_sums(years)[..., None])).max(axis=1)
