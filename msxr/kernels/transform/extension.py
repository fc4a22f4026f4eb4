"""Continuing tables by a law, from wherever each one ends."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints, row_sums, some
from msxr.kernels.faults import CELL, forbid
from msxr.kernels.transform import hazards, laws
from msxr.kernels.transform.opening import Tail, open_classes
from msxr.kernels.transform.rows import Rows, first_true

_SPAN, _FEWEST = 20.0, 3  # a law is fitted on so many years by default, and so many intervals
_SLACK = 1e-5


def extend(
    rows: Rows, *, age: Floats, width: Floats, law: str, using: Floats | None, closure: str
) -> Rows:
    """The tables on a grid that continues their own, and ends before any closing row."""
    tables, ages, states = rows.missing.shape
    end, is_class = _ends(rows, law == "constant" and using is None)
    exists = some(rows.present)
    low = int(end[exists].min(initial=len(age) - 1).clip(max=len(age) - 1))
    last = np.arange(tables), (end - 1).clip(0)
    rate, absent, late = _fitted(rows, end, age[low:] + width[low:] / 2, law, using)
    is_class &= ~late
    stays = hazards.shares_of(rows.probability[last] * rows.staying)
    stays = np.where(some(stays > 0)[..., None], stays, np.eye(*stays.shape[1:]))
    ax = np.full(stays.shape, np.nan) if rows.ax is None else rows.ax[last]
    rated = np.zeros(tables, dtype=bool) if rows.rated is None else some(rows.rated[last])
    fraction = (ax / rows.width[last[1], None, None]).clip(0, 1)
    hazard = hazards.leaving_hazard(rows.probability[last], rows.staying)
    if rows.rate is not None:
        hazard = np.where(
            rated[:, None], row_sums(rows.rate[last]) * rows.width[last[1], None], hazard
        )
    fraction[..., states:] -= hazards.mean_fraction(hazard)[..., None]
    tail = Tail(rate, width[low:], rated, stays[:, None], fraction[:, None], rows.later)
    if (opened := np.flatnonzero(is_class)).size:
        single, made = open_classes(rows, tail, opened, end[opened], low, closure)
        end[opened[single]], is_class[opened[single]] = ages, False
    linear = None if rows.linear is None else rows.linear[last] & ~is_class
    probability, ax = made if is_class.all() else tail.rows(linear)

    new = np.arange(low, len(age)) >= end[:, None]
    closes = closure == "absorb"

    def spliced(old: np.ndarray, later: np.ndarray, fill: float) -> np.ndarray:
        result = np.full_like(old, fill, shape=(tables, len(age) + closes, *old.shape[2:]))
        result[:, :ages] = old
        where = new.reshape(new.shape + (1,) * (old.ndim - 2))
        np.copyto(result[:, low : len(age)], later, where=where)
        return result

    probability = spliced(rows.probability, probability, 0.0)
    missing = spliced(rows.missing, absent[:, None], False) | late[:, None, None]
    if closes:
        probability[:, -1] = hazards.closing_split(probability[:, -2], states)
        missing[:, -1] = missing[:, -2]
        forbid(
            (np.isnan(probability[:, -1, :, -1]) & ~missing[:, -1]),
            ("origin",),
            "closure='absorb' splits the survivors among the absorbing states as the last row "
            "does, but nobody is absorbed from {where}. Use closure='open' or 'truncate'.",
        )
    rate = np.where(rated[:, None, None, None], tail.rate, np.nan)
    return replace(
        rows,
        probability=probability,
        missing=missing,
        open_ended=closure == "open",
        rate=None if rows.rate is None else spliced(rows.rate, rate, np.nan),
        ax=None if rows.ax is None else spliced(rows.ax, ax, np.nan),
    )


def _ends(rows: Rows, repeats: bool) -> tuple[Ints, Bools]:
    """(B,): the position of each table's first row from the law, and whether a class is there."""
    ages = len(rows.age)
    final = first_true(rows.final)
    after = ages - first_true(rows.present[:, ::-1])
    is_open = (final == ages) & (after == ages) & rows.open_ended & (not repeats)
    is_class = (first_true(rows.last_class) == final) & (final < ages)
    moving = ~rows.idle & (np.arange(ages) < final[:, None])
    closes = ages - first_true(moving[:, ::-1])
    end = np.where(final < ages, np.where(is_class, final, closes), after - is_open)
    return end, is_open | is_class


def _fitted(
    rows: Rows, end: Ints, later: Floats, law: str, using: Floats | None
) -> tuple[Floats, Bools, Bools]:
    """The law's rates at the ages `later`; the states (B, S) and tables (B,) that have none."""
    back = end[:, None] - np.arange(len(rows.age))
    if using is not None:
        window = (rows.age > using[0] - _SLACK) & (rows.age < using[1] - _SLACK) & (back > 0)
    elif law == "constant":
        window = back == 1
    else:
        until = np.append(rows.age, rows.age[-1] + rows.width[-1])[end, None]
        window = (back > 0) & ((rows.age > until - _SPAN - _SLACK) | (back <= _FEWEST))
    seen = np.flatnonzero(some(window, 0))
    ages = slice(seen[0], seen[-1] + 1) if seen.size else slice(0, 1)
    part = rows.take(ages)
    rate = np.where(window[:, ages, None, None], hazards.yearly_rates(part), np.nan)
    if law == "kannisto" and (rate >= 1).any():
        whole = np.zeros(rows.probability.shape)
        whole[:, ages] = rate
        forbid(
            whole >= 1,
            CELL,
            "Kannisto's law holds for rates below 1 a year, but that at {where} is {value}. Fit "
            "it on other ages with using=, or use law='gompertz'.",
            whole,
            ArgumentError,
        )
    count = (~np.isnan(rate[..., 0])).sum(axis=1)
    rate = laws.continued(rate, part.age + part.width / 2, later, law)
    tables = np.arange(len(end))
    needed = some(rows.step[tables, (end - 1).clip(0)] > 0, 1)
    needed |= ~rows.missing[tables, end.clip(max=len(rows.age) - 1)]
    needed |= some(rate[:, 0, :, : rows.states] > 0, 1)
    fewest = 1 if law == "constant" else 2
    # A group that starts too late, as the oldest cohorts do, is no reason to refuse the others.
    late = ~rows.present[:, 0] & ((window & rows.present).sum(axis=1) < fewest) & some(needed)
    late &= window.sum(axis=1) >= fewest
    rows.doubt(
        late * 1.0,
        0,
        (),
        "The rows of {where} start at too high an age to fit a law on, so that group, and any "
        "like it, is NaN. For cohorts, extend the period tables before by_cohort.",
    )
    forbid(
        needed & (count < fewest) & ~late[:, None],
        ("origin",),
        f"There are too few ages to fit law={law!r} on at {{where}}: {{value}}, where it needs "
        f"{fewest}. A last class or a closing row does not count. Give a wider range as using=, "
        "or use law='constant'.",
        count,
        ArgumentError,
    )
    return rate, count < fewest, late
