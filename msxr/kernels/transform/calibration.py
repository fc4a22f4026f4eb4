"""Finding, age by age, the multiple of mortality under which a cohort survives as it should."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, divide, product, row_sums, some
from msxr.kernels.faults import Fault, forbid
from msxr.kernels.recursion import backward, repeat_for_ever
from msxr.kernels.transform.hazards import leaving_hazard, resplit, scaled
from msxr.kernels.transform.rows import Rows, checked_rows, cohort_start, first_true, shares_from

_SLACK = 1e-5
_MANY = 0.05  # of the life table's cohort
_WIDEST = 25.0  # the logarithm of the largest multiplier
_MOST_STEPS = 100
_MOST_YEARS = 0.1  # of life expectancy, gained or lost by the timing of deaths
_STEEPEST = 200.0  # the slope of the log density of deaths, over one interval
_AGE = ("age",)


def calibrate(
    rows: Rows, initial: Floats, *, by_age: bool, grid: Rows, **life_table: Floats
) -> Rows:
    """The tables with each age's hazards of absorption scaled to match a single-state table.

    That has the variables `life_table`, on its own `grid`.
    """
    tables, ages, states = rows.missing.shape
    try:
        given = {n: np.broadcast_to(v, (tables, *v.shape[1:])) for n, v in life_table.items()}
        official = checked_rows(grid, **given)
    except Fault as fault:
        raise replace(fault, message=f"In life_table: {fault.message}", index={}) from None
    first, start = cohort_start(rows, initial, by_age)
    first = np.where(some(official.present), first, ages)
    closing = rows.final & ~rows.last_class
    used = (np.arange(ages) >= first[:, None]) & rows.present & ~closing
    used &= np.arange(ages) <= first_true(rows.final)[:, None]
    hazard, remaining = _targets(rows, official, used)
    endless = rows.last_class | (rows.open_ended & (np.arange(ages) == ages - 1) & ~closing)
    # A last class of either kind is to last as long as life does in the official table.
    lasting = endless & ~np.isnan(remaining)
    target = np.where(lasting, divide(np.ones(1), remaining), hazard)
    forbid(
        used & (np.isnan(target) | (rows.last_class & ~lasting)),
        _AGE,
        "life_table does not cover the interval at {where}, or is closed by then. Select the "
        "ages that it has, or continue it with life_table.mslt.extend(to=...).",
        error=ArgumentError,
    )
    absorbs = np.arange(rows.probability.shape[3]) >= states
    multiplier, off = np.ones((tables, ages)), np.zeros((tables, ages))
    cohort: Floats = np.zeros((tables, 1, states))
    theirs, alive, miss = _years_on(rows, official), np.ones(tables), np.zeros(tables)
    for x in range(ages):
        cohort = np.where((first == x)[:, None, None], start[:, None], cohort)
        row, live = (
            replace(rows.take(slice(x, x + 1)), doubts=[]),
            used[:, x] & some(cohort[:, 0] > 0),
        )

        def trial(k: Floats, row: Rows = row, x: int = x) -> Rows:
            return scaled(row, np.where(absorbs, k[:, None, None, None], 1.0), closing[:, x, None])

        def force(k: Floats, cohort: Floats = cohort, x: int = x) -> Floats:
            return _force(trial(k), cohort, lasting[:, x])

        if live.any():
            multiplier[:, x], off[:, x] = _solve(force, target[:, x], live)
        matched = trial(multiplier[:, x])
        lived = product(cohort, _years(matched)[:, 0, :, None])[:, 0, 0]
        miss += np.where(live & ~endless[:, x], alive * np.nan_to_num(lived - theirs[:, x]), 0)
        cohort = product(cohort, matched.step[:, 0])
        alive = np.where(live, alive * row_sums(cohort)[:, 0], alive)
        cohort = np.nan_to_num(divide(cohort, row_sums(cohort)[..., None]))
    forbid(
        off > 1e-8,
        _AGE,
        "No multiple of the table's mortality at {where} gives the survival of life_table, which "
        "has a death rate of {value} there: too many are in states with no mortality, or with "
        "certain death. Give those states a death rate, or leave that age out.",
        np.where(lasting, target, target / rows.width),
        ArgumentError,
    )
    rows.doubt(
        abs(miss),
        _MOST_YEARS,
        (),
        "The life expectancy of {where} differs from that of life_table by {value} years, as "
        "their deaths fall at other times within the intervals. If life_table was made finer with "
        "regrid, give it as it was; otherwise make the table finer.",
    )
    result = scaled(rows, np.where(absorbs, multiplier[..., None, None], 1.0), closing)
    return replace(
        resplit(rows, result, closing),
        missing=rows.missing | (np.arange(ages) < first[:, None])[..., None],
        initial=initial if by_age else shares_from(first, start, ages),
    )


def _force(row: Rows, cohort: Floats, lasting: Bools) -> Floats:
    """(B,): -log of the cohort's chance to survive the row; if `lasting`, 1 / its expectancy."""
    absorbed = row.probability[..., row.states :]
    dying = product(cohort, row_sums(absorbed)[:, 0, :, None])[:, 0, 0]
    surviving = product(cohort, row_sums(row.step)[:, 0, :, None])[:, 0, 0]
    found = leaving_hazard(np.stack([surviving, dying], axis=-1), np.array([True, False]))
    if not lasting.any():
        return found
    step = row.step[:, 0] * lasting[:, None, None] * (1 - 1e-15)
    life = product(cohort, repeat_for_ever(step, _years(row)[:, 0, :, None]))[:, 0, 0]
    return np.where(lasting, divide(np.ones(1), life), found)


def _years(rows: Rows) -> Floats:
    """(B, A, S): the years lived in each interval, in any state."""
    dying = (rows.probability * rows.before)[..., rows.states :]
    return row_sums(rows.step) * rows.width[:, None] + row_sums(dying)


def _years_on(rows: Rows, official: Rows) -> Floats:
    """(B, A): the official years lived in each of the table's intervals, where it has that one."""
    at = np.searchsorted(official.age, rows.age - _SLACK).clip(max=len(official.age) - 1)
    same = abs(official.age[at] - rows.age) + abs(official.width[at] - rows.width) < _SLACK
    return np.where(same & ~official.final[:, at], _years(official)[:, at, 0], np.nan)


def _part_way(official: Rows, share: Floats) -> tuple[Floats, Floats]:
    """(B, A): the chance of dying, and the years lived, in the first `share` of each interval.

    Deaths have a density proportional to exp(slope x time), with the mean that ``ax`` gives. Even
    deaths and a constant hazard are both of this form.
    """
    deaths = official.probability[..., 1:]
    dying = row_sums(deaths)[..., 0]
    before = row_sums((official.probability * official.before)[..., 1:])[..., 0]
    mean = divide(before, dying * official.width)
    slope, step = np.zeros_like(dying), _STEEPEST
    for _ in range(60):  # bisection; near 0 the closed form cancels, and its series does not
        flat, step = abs(slope) < 1e-2, step / 2
        steep = np.where(flat, 1.0, slope)
        found = np.where(flat, 0.5 + slope / 12 - slope**3 / 720, -1 / np.expm1(-steep) - 1 / steep)
        slope = slope + np.where(found < mean, step, -step)
    slope = np.where(abs(slope) < 1e-7, 1e-7, slope)
    risen, scale = np.expm1(slope * share), dying / np.expm1(slope)
    return scale * risen, official.width * (share - scale * (risen / slope - share))


def _solve(force: Callable[[Floats], Floats], target: Floats, live: Bools) -> tuple[Floats, Floats]:
    """The multipliers at which the rising `force` meets the `target`, and the relative misses.

    This is the secant method on logarithms, where the two are nearly proportional, kept within a
    bracket by bisection.
    """
    positive = live & (target > 0)
    log, last, last_miss = np.zeros((3, len(target)))
    low, high = np.full(len(target), -_WIDEST), np.full(len(target), _WIDEST)
    for step in range(_MOST_STEPS):
        with np.errstate(all="ignore"):
            miss = np.where(positive, np.log(force(np.exp(log)) / target), 0.0)
            if (done := (abs(miss) < 1e-14) | (high - low < 1e-14)).all():
                break
            low, high = np.where(miss < 0, log, low), np.where(miss > 0, log, high)
            guess = log - miss * ((log - last) / (miss - last_miss) if step else 1.0)
        guess = np.where((guess > low) & (guess < high), guess, (low + high) / 2)
        log, last, last_miss = np.where(done, log, guess), log, miss
    return np.where(live & ~positive, 0.0, np.exp(log)), np.nan_to_num(abs(miss), nan=np.inf)


def _targets(rows: Rows, official: Rows, used: Bools) -> tuple[Floats, Floats]:
    """(B, A): the official hazard over each of the table's intervals, and expectancy at its start.

    They are NaN where the official table does not tell. Its last class has a constant hazard.
    """
    tables, count = official.present.shape
    each, years = np.arange(tables), _years(official)
    tail = np.minimum(first_true(official.final), count - official.open_ended)
    at = each, tail.clip(max=count - 1)
    has_tail = (tail < count) & official.present[at]
    hazard = leaving_hazard(official.probability, official.staying)[..., 0]
    life = backward(official.step, years[..., None], official.open_ended)[..., 0, 0]
    rate = np.where(
        official.final[at], divide(np.ones(1), life[at]), hazard[at] / official.width[-1]
    )
    # A row that merely closes the official table says how long life lasts, but gives no hazard.
    rate[~has_tail | (official.final & ~official.last_class)[at]] = np.nan

    edges = np.append(official.age, official.age[-1] + official.width[-1])
    ours = np.append(rows.age, rows.age[-1] + rows.width[-1])
    position = np.searchsorted(edges, ours - _SLACK).clip(max=count)
    shared = abs(edges[position] - ours) < _SLACK
    beyond = (ours - edges[tail, None]).clip(0)
    inside = beyond > _SLACK
    position = np.where(inside, tail[:, None], position)
    known = official.present & ~official.final
    sums, gaps = (
        np.take_along_axis(np.pad(values.cumsum(axis=1), [(0, 0), (1, 0)]), position, axis=1)
        for values in (np.where(known, hazard, 0.0), ~known)
    )
    sums = np.where(inside, sums + beyond * rate[:, None], np.where(shared, sums, np.nan))
    own = np.where(official.present, life, np.nan)[each[:, None], position.clip(max=count - 1)]
    if (splits := ~shared & ~inside & (ours > edges[0]) & (ours < edges[-1])).any():
        around = (np.searchsorted(edges, ours) - 1).clip(0, count - 1)
        splits &= known[:, around]
        share = (ours - edges[around]) / official.width[around]
        died, lived = (
            np.where(splits, values, 0.0)
            for values in _part_way(official.take(around), share.clip(0, 1))
        )
        earlier = np.pad(np.where(known, hazard, 0.0).cumsum(axis=1), [(0, 0), (1, 0)])[:, around]
        sums = np.where(splits, earlier - np.log1p(-died), sums)
        own = np.where(splits, (life[:, around] - lived) / (1 - died), own)
    found = np.where(np.diff(gaps) > 0, np.nan, np.diff(sums))

    told = has_tail[:, None] & np.where(inside, ~np.isnan(rate)[:, None], shared | splits)
    reached = np.exp(-np.where(known & (np.arange(count) < tail[:, None]), hazard, 0).sum(axis=1))
    rows.doubt(
        some(used & inside[:, :-1]) * official.last_class[at] * reached,
        _MANY,
        (),
        "life_table ends in a last class that a share of {value} reach, and the later ages of "
        "{where} get its one death rate. Open it first, with life_table.mslt.extend(to=...).",
    )
    return found, np.where(told, own, np.nan)[:, :-1]
