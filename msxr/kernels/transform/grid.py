"""Cutting intervals into parts, and joining them, with the same chances between shared ages."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from msxr.kernels.arrays import Floats, Ints, diagonal, divide, every, product, row_sums, some
from msxr.kernels.faults import CELL, ROW
from msxr.kernels.rates import exponential_probability
from msxr.kernels.recursion import forward
from msxr.kernels.shares import check_shares
from msxr.kernels.transform.logarithm import nearest_rates
from msxr.kernels.transform.rows import Rows
from msxr.kernels.wide_intervals import SMALL_PART, WELL_OFF

_MISS = 1e-9
_SLACK = 1e-9  # years
_LOST_YEARS = 0.01


def regrid(rows: Rows, initial: Floats | None = None, *, edges: Floats, chosen: Ints) -> Rows:
    """The tables on the `chosen` ones of `edges`, among which are all their own."""
    source = np.searchsorted(rows.age, edges[:-1] + _SLACK) - 1
    fine = rows if (np.diff(source) > 0).all() else _refined(rows, edges, source)
    result = _joined(fine, chosen) if (np.diff(chosen) > 1).any() else fine.take(chosen[:-1])
    if initial is None:
        return result
    shares = np.full((len(rows.missing), *fine.missing.shape[1:]), np.nan)
    own = np.unique(source, return_index=True)
    shares[:, own[1]] = check_shares(initial)[:, own[0]]
    return replace(result, initial=_carried_shares(fine, shares, chosen[:-1]))


def _carried_shares(rows: Rows, shares: Floats, kept: Ints) -> Floats:
    """The shares at the `kept` ages; any at another age pass to the next, among survivors."""
    for x in np.setdiff1d(np.arange(kept[-1]), kept):
        if not np.isnan(shares[:, x]).all():
            alive = product(shares[:, x, None], rows.step[:, x])[:, 0]
            moved = divide(alive, row_sums(alive)[:, None])
            shares[:, x + 1] = np.where(np.isnan(shares[:, x + 1]), moved, shares[:, x + 1])
    return shares[:, kept]


def _refined(rows: Rows, edges: Floats, source: Ints) -> Rows:
    """The tables on intervals that each lie within the old one at `source`."""
    width, offset = np.diff(edges), edges[:-1] - rows.age[source]
    cut = np.bincount(source, minlength=len(rows.age)) > 1
    rate = _constant_rates(rows, cut)
    _, one, same = np.unique([source, width.round(9)], True, True, axis=1)
    probability = exponential_probability(rate[:, source[one]], width[one])
    kept = (~cut | rows.final)[..., None, None]
    probability = np.where(kept[:, source[one]], rows.probability[:, source[one]], probability)
    # A state that is first entered during an interval is kept until its end.
    unreached = rows.missing & ~some(rows.step > 0, 2)
    missing = np.where((offset > _SLACK)[:, None], unreached[:, source], rows.missing[:, source])
    fine = replace(
        rows,
        probability=probability[:, same.ravel()],
        missing=missing,
        age=edges[:-1],
        width=width,
        rated=None,
        linear=None,
        rate=None if rows.rate is None else np.where(kept, rows.rate, rate)[:, source],
        ax=None if rows.ax is None else _fine_ax(rows, rate, source, offset, width),
    )
    if (rows.final & cut).any():
        fine = _with_final_ages(rows, fine, source, offset, rows.final & cut)
    fine.probability[fine.missing] = 0.0
    return fine


def _constant_rates(rows: Rows, cut: np.ndarray) -> Floats:
    """(B, A, S, D): rates whose exponential gives the intervals that are to be `cut` (A,)."""
    unknown = cut & rows.present & ~rows.final
    rate = np.zeros_like(rows.probability)
    if rows.rate is not None and rows.rated is not None and rows.linear is not None:
        rate = np.where(rows.rated[..., None], rows.rate, 0.0)
        unknown &= rows.linear | ~every(rows.rated | rows.missing)
    if unknown.any():
        given, miss = rows.probability[unknown], np.zeros(rows.missing.shape)
        found, doubtful = nearest_rates(given)
        rate[unknown] = found / np.broadcast_to(rows.width, unknown.shape)[unknown][:, None, None]
        if doubtful.any():
            again = exponential_probability(found[doubtful, None], np.ones(1))[:, 0]
            unknown[np.nonzero(unknown)] = doubtful
            miss[unknown] = abs(again - given[doubtful]).max(axis=-1)
        rows.doubt(
            miss * ~rows.missing,
            _MISS,
            ROW,
            "No constant rates give the probabilities at {where}, as when a move is impossible "
            "in one step but possible in two. The nearest valid rates are used, which miss a "
            "probability by up to {value}. Regrid the finer table instead, or build from rates.",
        )
    return rate


def _fine_ax(rows: Rows, rate: Floats, source: Ints, offset: Floats, width: Floats) -> Floats:
    """One fraction of every part, such that those who move do so after the same mean time.

    Absorption may come by way of other states; any other move is taken to be direct.
    """
    rate, firsts = rate[:, source], np.unique(source, return_index=True)[1]
    hazard = row_sums(rate).clip(1e-100)[..., None]
    leave = np.exp(-hazard * offset[:, None, None]) * -np.expm1(-hazard * width[:, None, None])
    if rows.states > 1:
        reached, moved = (exponential_probability(rate, years) for years in (offset, width))
        absorbed = product(reached[..., : rows.states], moved)
        leave = np.where(
            (np.arange(rate.shape[3]) >= rows.states) & (absorbed > 0), absorbed, leave
        )
    total, start, length = (
        np.add.reduceat(leave * values[:, None, None], firsts, axis=1)
        for values in (np.ones(len(width)), offset, width)
    )
    old = rows.take(source[firsts])
    assert old.ax is not None
    fraction = (old.ax - start / total) / (length / total)
    kept = np.where(old.final[..., None, None], fraction, fraction.clip(0, 1))
    rows.doubt(
        abs(fraction - kept) * length / total * old.probability * ~rows.staying,
        _LOST_YEARS,
        CELL,
        "The ax at {where} cannot be kept on the finer grid, where rates are constant within "
        "each old interval: the time in that state changes by {value} years a person.",
    )
    return kept[:, source - source[0]] * width[:, None, None]


def _with_final_ages(
    rows: Rows, fine: Rows, source: Ints, offset: Floats, final: np.ndarray
) -> Rows:
    """Keep the time of absorption in the `final` (B, A) intervals.

    A last class stays one row. Otherwise people stay until the part that holds their time.
    """
    probability, missing = fine.probability, fine.missing
    ax = np.full_like(probability, np.nan) if fine.ax is None else fine.ax
    table, part = np.nonzero(final[:, source])
    x, start, width = source[part], offset[part, None], fine.width[part, None]
    given = rows.probability[table, x]
    before = np.broadcast_to(rows.before, rows.probability.shape)[table, x]
    time = np.minimum(row_sums(given * before), rows.width[x, None] - 2 * _SLACK) - start
    is_class = rows.last_class[table, x, None]
    waits = ~is_class & (time > width - _SLACK)
    within = np.where(waits | (time < -_SLACK), np.nan, time.clip(0))[..., None]
    probability[table, part] = np.where(waits[..., None], np.eye(*given.shape[1:]), given)
    ax[table, part] = np.where(given > 0, np.where(is_class[..., None], before, within), np.nan)
    missing[table, part] |= is_class & (start > _SLACK)
    if fine.rate is not None:
        fine.rate[table, part] = np.where(waits[..., None], 0.0, fine.rate[table, part])
    return replace(fine, ax=ax)


def _joined(rows: Rows, chosen: Ints) -> Rows:
    """The products of the intervals between the `chosen` edges, with an ``ax`` that keeps years.

    For an absorbing move that is its mean time. For another it is such that the destination is
    credited the years that are really spent in it, as far as those who end there have room.
    """
    states, firsts, runs = rows.states, chosen[:-1], np.diff(chosen)
    edges = np.append(rows.age, rows.age[-1] + rows.width[-1])
    width = np.diff(edges[chosen])[:, None, None]
    probability = np.array(rows.probability[:, _sliced(firsts)], order="K")
    lived = _lived(rows.take(_sliced(firsts)))
    for k in range(1, runs.max()):
        live = np.flatnonzero(runs > k)
        part, at = rows.take(_sliced(firsts[live] + k)), _sliced(live)
        cohort = probability[:, at, :, :states]
        moved = product(cohort, part.probability)
        elapsed = (part.age - rows.age[firsts[live]])[:, None, None]
        if rows.ax is None:  # the trapezoid rule needs no further product
            half = part.width[:, None, None] / 2
            lived[:, at, :, :states] += (cohort + moved[..., :states]) * half
            elapsed = elapsed + half
        else:
            lived[:, at] += product(cohort, _lived(part))
        lived[:, at, :, states:] += moved[..., states:] * elapsed
        moved[..., states:] += probability[:, at, :, states:]
        probability[:, at] = moved
    years, ax = lived[..., :states], divide(lived, probability)
    ax[..., :states] = (width - ax[..., :states]).clip(0)
    diagonal(ax)[...] = np.nan
    single = np.flatnonzero(runs == 1)
    lost = (years - probability[..., :states] * width).clip(0) * (1 - np.eye(states))
    ax[:, single] = np.nan if rows.ax is None else rows.ax[:, firsts[single]]
    result = replace(
        rows,
        probability=probability,
        missing=rows.missing[:, firsts],
        age=rows.age[firsts],
        width=width.ravel(),
        rate=None,
        ax=ax,
    )
    _doubt_of_visits(result, years, lost)
    return result


def _lived(rows: Rows) -> Floats:
    """(B, A, S, D): the years in each transient state; then each cause's chance times its time."""
    lived = rows.probability * rows.before
    in_origin, years = row_sums(lived), lived[..., : rows.states]
    years[...] = rows.step * rows.width[:, None, None] - years
    diagonal(years)[...] += in_origin
    return lived


def _sliced(positions: Ints) -> Ints | slice:
    """Evenly spaced positions as a slice, which copies nothing."""
    steps = np.unique(np.diff(positions))
    if len(steps) > 1:
        return positions
    return slice(positions[0], positions[-1] + 1, steps[0] if len(steps) else 1)


def _doubt_of_visits(rows: Rows, years: Floats, lost: Floats) -> None:
    """Warn if the visits that begin and end within an interval are many, for any start."""
    if lost.max() <= _SLACK:
        return
    cohort = forward(rows.step[:, :-1], np.eye(rows.states)[None])
    years, lost = (product(cohort, values).sum(axis=1) for values in (years, lost))
    share = divide(lost, np.maximum(years, SMALL_PART * row_sums(years)[..., None]))
    rows.doubt(
        share.max(axis=1),
        WELL_OFF,
        ("destination",),
        "The new intervals are too wide to show the visits to {where}: a share of {value} of "
        "the years there are credited to other states. Life expectancy itself is kept. Use "
        "narrower intervals, or compute on the original table.",
    )
