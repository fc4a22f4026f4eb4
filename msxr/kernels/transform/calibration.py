"""Finding, age by age, the multiple of mortality under which a cohort has an official survival.

`official_targets` reads the official life table at the ages of the table that is to be calibrated.
`calibrate` then meets those targets.

A `Block` holds several life tables as plain arrays. In the shapes of arrays, B counts the tables, A
the ages, S the living states and D the destinations, which are the living states and then the
absorbing ones. An axis marked ``|1`` may have length 1.

A closing row is a last row in which all die only because the table has to end. An open age group,
such as 85+, is given either by rates or by ``ax``, the mean years until death.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, divide, product, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.faults import forbid
from msxr.kernels.implied_rates import (
    ImpliedRates,
    fraction_at_hazard,
    implied_rates,
    leaving_hazard,
    row_shares,
)
from msxr.kernels.recursion import backward, repeat_for_ever
from msxr.kernels.transform.result import (
    Transformed,
    closing_ages,
    cohort_start,
    first_true,
    stored_start,
    with_rows,
    with_state_groups_spread,
)
from msxr.kernels.transform.scaling import scaled, scaled_probability, with_closing_causes
from msxr.kernels.transform.solver import solve

_SAME_AGE = 1e-5
_MAX_MISS = 1e-8  # A target that is missed by a larger share than this has no solution.
_MAX_SLOPE = 200.0  # of the logarithm of the density of deaths, over one interval


class Targets(NamedTuple):
    """What the official table says at each age (B, A) of the other table; NaN where it is silent.

    Attributes
    ----------
    hazard
        Minus the logarithm of the chance to survive the interval.
    expectancy
        Life expectancy at the start of the interval.
    years
        The years lived in the interval per person, if the official table has the same interval.
    open_at_start, open_at_end
        If the start or the end of the interval lies inside the official table's open age group,
        the share of lives that reach that group; otherwise 0. NaN if there is no official table.
    """

    hazard: Floats
    expectancy: Floats
    years: Floats
    open_at_start: Floats
    open_at_end: Floats


def calibrate(block: Block, initial: Floats, official: Floats, *, by_age: bool) -> Transformed:
    """The tables with the death rates of each age multiplied so as to meet the `official` targets.

    `official` (B|1, 5, A) holds the arrays of `Targets`. An ordinary interval is given the official
    hazard. A last row that stands for all later ages is given the official life expectancy.

    The errors (B,) are "timing", the years by which life expectancy still differs; and "official
    open group", the share of lives in an official open age group whose single rate was used.
    """
    block = with_state_groups_spread(block)
    tables, ages, states = block.absent.shape
    targets = Targets(*np.broadcast_to(official, (tables, *official.shape[1:])).swapaxes(0, 1))
    first, start = cohort_start(block, initial, by_age)
    first = np.where(np.isnan(targets.open_at_end[:, 0]), ages, first)
    closing, position = closing_ages(block), np.arange(ages)
    used = (position >= first[:, None]) & block.present & ~closing
    used &= position <= first_true(block.final)[:, None]

    by_ax = block.final & ~closing
    repeats = block.open_ended & (position == ages - 1) & ~block.final
    by_expectancy = (by_ax | repeats) & ~np.isnan(targets.expectancy)
    target = np.where(by_expectancy, divide(np.ones(1), targets.expectancy), targets.hazard)
    # In a row that repeats, those who die still live until their time in the interval, however
    # high the rate. A shorter official life is matched as a constant hazard instead.
    before = np.broadcast_to(block.before, block.probability.shape)[:, -1:, :, states:]
    shortest = np.maximum(before.max(axis=(2, 3)), block.width[-1] / 2)
    as_hazard = repeats & (targets.expectancy <= shortest * 1.001)
    target = np.where(as_hazard, target * block.width, target)
    by_expectancy &= ~as_hazard
    forbid(
        used & (np.isnan(target) | (by_ax & ~by_expectancy)),
        ("age",),
        "life_table does not cover the interval at {where}, or is closed by then. Select the "
        "ages that it has, or continue it with life_table.mslt.extend(to=...).",
        error=ArgumentError,
    )

    implied = implied_rates(block, used & (states > 1))
    multiplier, miss = np.ones((tables, ages)), np.zeros((tables, ages))
    # The cohort's distribution over the states, now and at each age, and the share that is alive.
    cohort: Floats = np.zeros((tables, 1, states))
    mix, alive = np.zeros((tables, ages, 1, states)), np.ones((tables, ages + 1))
    for x in range(first.min(), ages):
        mix[:, x] = cohort = np.where((first == x)[:, None, None], start[:, None], cohort)
        used[:, x] &= some(cohort[:, 0] > 0)
        at = slice(x, x + 1)
        multiplier[:, x], miss[:, x], step = _match_interval(
            block.at_ages(at),
            implied.at_ages(at),
            cohort,
            np.where(used[:, x], target[:, x], np.nan),
            by_expectancy[:, x],
        )
        cohort = product(cohort, step)
        alive[:, x + 1] = alive[:, x] * np.where(used[:, x], row_sums(cohort)[:, 0], 1.0)
        cohort = row_shares(cohort)
    forbid(
        miss > _MAX_MISS,
        ("age",),
        "No multiple of the table's mortality at {where} gives the survival of life_table, which "
        "has a death rate of {value} there: too many are in states with no mortality, or with "
        "certain death. Give those states a death rate, or leave that age out.",
        np.where(by_expectancy, target, target / block.width),
        ArgumentError,
    )

    result = with_closing_causes(block, scaled(block, implied, _on_deaths(block, multiplier)))
    excess = row_sums(mix[:, :, 0] * _years_lived(result)) - targets.years
    excess[by_ax | repeats] = 0.0
    if as_hazard.any():
        life = _lifetime(result.at_ages(slice(-1, None)), mix[:, -1], as_hazard[:, -1])
        excess[:, -1] += as_hazard[:, -1] * (life - targets.expectancy[:, -1])
    inside = np.where(by_expectancy | as_hazard, targets.open_at_start, targets.open_at_end)
    errors = {
        "timing": abs(np.nansum(used * alive[:, :-1] * excess, axis=1)),
        "official open group": np.where(used, inside, 0.0).max(axis=1),
    }
    missing = block.absent | (position < first[:, None])[..., None]
    return Transformed(
        with_rows(result, missing=missing),
        initial if by_age else stored_start(first, start, ages),
        errors,
        looks_inside=np.full((1, 1), states > 1),
    )


def _on_deaths(block: Block, multiplier: Floats) -> Floats:
    """A factor (B, A, 1, D) that multiplies every death rate by `multiplier` (B, A).

    The factor is 1 for the transitions between living states, which calibration leaves alone.
    """
    is_death = np.arange(block.probability.shape[3]) >= block.states
    return np.where(is_death, multiplier[..., None, None], 1.0)


def _match_interval(
    row: Block, implied: ImpliedRates, cohort: Floats, target: Floats, by_expectancy: Bools
) -> tuple[Floats, Floats, Floats]:
    """The multiplier (B,) of the death rates in one interval that gives a `cohort` its `target`.

    The target (B,) is the hazard of the interval, or one over the life expectancy where it is
    matched `by_expectancy`. It is NaN for a table that is left as it is. Also returns the relative
    miss (B,), and the new probabilities (B, S, S) among the living states.
    """
    states, positive = row.states, target > 0
    level = np.where(target == 0, 0.0, 1.0)
    probability, miss = row.probability, np.zeros(len(target))

    def residual(log: Floats) -> Floats:
        """The logarithm of the hazard over its target, if the multiplier is ``exp(log)``."""
        nonlocal probability, miss
        factor = _on_deaths(row, level[:, None] * np.exp(log))
        probability = scaled_probability(row, implied, factor)[0]
        after = product(cohort, probability[:, 0])[:, 0]
        fate = np.stack([row_sums(after[:, :states]), row_sums(after[:, states:])], axis=-1)
        found = leaving_hazard(fate, np.array([True, False]))
        if by_expectancy.any():
            life = _lifetime(scaled(row, implied, factor), cohort, by_expectancy)
            found = np.where(by_expectancy, 1 / life.clip(1e-100), found)
        miss = np.log(found.clip(1e-100, 1e100) / np.where(positive, target, 1.0)) * positive
        return miss[:, None]

    log = solve(residual, len(target), 1)[:, 0]
    return level * np.exp(log), abs(miss), probability[:, 0, :, :states]


def _lifetime(row: Block, cohort: Floats, repeats: Bools) -> Floats:
    """(B,): the life expectancy of a `cohort` (B, 1, S) in the tables where one row `repeats`.

    `row` holds the last age of each table, and `repeats` (B,) marks the tables in which that row
    holds for ever. Calibration matches such a row to the official life expectancy.
    """
    step = row.step[:, 0] * repeats[:, None, None] * (1 - 1e-15)
    return product(cohort, repeat_for_ever(step, _years_lived(row)[:, 0, :, None]))[:, 0, 0]


def _years_lived(block: Block) -> Floats:
    """(B, A, S): the years lived in each interval, in whichever state.

    The years are per person who begins the interval in each state. Calibration takes life
    expectancies from these years, and compares them with the official years.
    """
    dying = (block.probability * block.before)[..., block.states :]
    return row_sums(block.step) * block.width[:, None] + row_sums(dying)


def official_targets(official: Block, *, edges: Floats) -> Floats:
    """(B, 5, A): the `Targets` of single-state tables, for the intervals between `edges`.

    An edge may coincide with an official one, lie within an official interval, or lie in the tail.
    The tail is the official table's last row, if nobody survives it or it repeats. It has a
    constant hazard. A closing row says how long life lasts, but gives no hazard.
    """
    tables, count = official.present.shape
    each, years = np.arange(tables), _years_lived(official)
    hazard = leaving_hazard(official.probability, official.staying)[..., 0]
    life = backward(official.step, years[..., None].copy(), official.open_ended)[..., 0, 0]
    known = official.present & ~official.final
    cumulative, unknown = (
        np.pad(values.cumsum(axis=1), [(0, 0), (1, 0)])
        for values in (np.where(known, hazard, 0.0), ~known)
    )

    tail = np.minimum(first_true(official.final), count - official.open_ended)
    at = each, tail.clip(max=count - 1)
    has_tail = (tail < count) & official.present[at]
    tail_rate = divide(np.ones(1), life[at])
    tail_rate = np.where(official.final[at], tail_rate, hazard[at] / official.width[-1])
    tail_rate[~has_tail | closing_ages(official)[at]] = np.nan

    own_edges = np.append(official.age, official.age[-1] + official.width[-1])
    position = np.searchsorted(own_edges, edges - _SAME_AGE).clip(max=count)
    shared = abs(own_edges[position] - edges) < _SAME_AGE
    into_tail = (edges - own_edges[tail, None]).clip(0)
    in_tail = into_tail > _SAME_AGE
    index = each[:, None], np.where(in_tail, tail[:, None], position)
    summed = np.where(shared, cumulative[index], np.nan)
    summed = np.where(in_tail, cumulative[index] + into_tail * tail_rate[:, None], summed)
    expectancy = np.where(official.present, life, np.nan)[index[0], index[1].clip(max=count - 1)]
    within = ~shared & ~in_tail & (edges > own_edges[0]) & (edges < own_edges[-1])
    if within.any():
        around = (np.searchsorted(own_edges, edges) - 1).clip(0, count - 1)
        within &= known[:, around]
        part = ((edges - own_edges[around]) / official.width[around]).clip(0, 1)
        died, lived = (
            np.where(within, values, 0.0) for values in _part_of_interval(official, around, part)
        )
        summed = np.where(within, cumulative[:, around] - np.log1p(-died), summed)
        expectancy = np.where(within, (life[:, around] - lived) / (1 - died), expectancy)
    told = has_tail[:, None] & np.where(in_tail, ~np.isnan(tail_rate)[:, None], shared | within)

    same = position[:-1].clip(max=count - 1)
    same_interval = shared[:-1] & shared[1:] & (np.diff(position) == 1) & known[:, same]
    group = first_true(official.in_open_group & official.present)
    in_group = (edges > own_edges[group, None] + _SAME_AGE) & (group < count)[:, None]
    reaching = np.where(some(official.present), np.exp(-cumulative[each, group]), np.nan)
    in_group = in_group * reaching[:, None]
    targets = Targets(
        hazard=np.where(np.diff(unknown[index]) > 0, np.nan, np.diff(summed)),
        expectancy=np.where(told, expectancy, np.nan)[:, :-1],
        years=np.where(same_interval, years[:, same, 0], np.nan),
        open_at_start=in_group[:, :-1],
        open_at_end=in_group[:, 1:],
    )
    return np.stack(targets, axis=1)


def _part_of_interval(official: Block, ages: np.ndarray, part: Floats) -> tuple[Floats, Floats]:
    """The chance of dying and the years lived (B, N) in the first `part` of the intervals `ages`.

    Deaths have a density proportional to exp(slope x time), with the mean that ``ax`` gives. Both
    evenly spread deaths and a constant hazard have that form.

    This is needed where an age of the table to be calibrated falls inside an official interval.
    `ages` (N,) are positions of official intervals, and `part` (N,) is a fraction of their width.
    """
    from scipy.optimize.elementwise import find_root  # Importing it would slow down `import msxr`.

    def mean_time(slope: Floats) -> Floats:
        """The mean time of death as a fraction of the interval, if the density has this slope."""
        return 0.5 + np.sign(slope) * (0.5 - fraction_at_hazard(abs(slope)))

    dying = row_sums(official.probability[..., 1:])[..., 0]
    mean = divide(row_sums((official.probability * official.fraction)[..., 1:])[..., 0], dying)
    mean = np.nan_to_num(mean, nan=0.5).clip(2 / _MAX_SLOPE, 1 - 2 / _MAX_SLOPE)
    bracket, tolerances = (-_MAX_SLOPE, _MAX_SLOPE), {"xatol": 1e-13}
    found = find_root(lambda s, m: mean_time(s) - m, bracket, args=(mean,), tolerances=tolerances)
    slope = np.where(abs(found.x) < 1e-7, 1e-7, found.x)[:, ages]
    risen, scale = np.expm1(slope * part), dying[:, ages] / np.expm1(slope)
    return scale * risen, official.width[ages] * (part - scale * (risen / slope - part))
