"""Continuing tables by a law, from wherever each one ends, and opening a last class."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints, row_sums, some
from msxr.kernels.faults import CELL, ROW, forbid
from msxr.kernels.recursion import backward
from msxr.kernels.transform import hazards, laws
from msxr.kernels.transform.rows import Rows, first_true

_SPAN, _FEWEST = 20.0, 3  # a law is fitted on so many years by default, and so many intervals
_SLACK = 1e-5
_DELTA = 1e-6  # of a log multiplier, for derivatives
_MOST_STEPS = 40


@dataclass(frozen=True, eq=False)
class Tail:
    """The law's rates (B, N, S, D) on the last N intervals, and how each table makes rows of them.

    Attributes
    ----------
    rated : (B,)
        Whether from rates, and not as competing hazards.
    stays : (B, 1, S, D)
        Where those who stay go, which matters in states split by duration.
    fraction : (B, 1, S, D)
        The timing of the table's last row; NaN for mid-interval.
    """

    rate: Floats
    width: Floats
    rated: Bools
    stays: Floats
    fraction: Floats

    def of(self, tables: Ints) -> Tail:
        """Those of some of the tables."""
        arrays = (self.rated, self.stays, self.fraction)
        return Tail(self.rate[tables], self.width, *(array[tables] for array in arrays))

    def rows(self, linear: Bools | None = None) -> tuple[Floats, Floats]:
        """The probabilities and ``ax``. Absorption that has a time gets that of a constant rate."""
        hazard = row_sums(self.rate) * self.width[:, None]
        if self.rated.any():
            allowed = (hazard.max(axis=-1) < 2) & (False if linear is None else linear[:, None])
            probability = hazards.from_rates(self.rate, self.width, allowed)
        if not self.rated.all():
            plain = hazards.competing(hazard, hazards.shares_of(self.rate), self.stays)
            rated = self.rated[:, None, None, None]
            probability = np.where(rated, probability, plain) if rated.any() else plain
        fraction = self.fraction
        if (timed := ~np.isnan(fraction) & (np.arange(fraction.shape[3]) >= hazard.shape[2])).any():
            fraction = np.where(timed, hazards.mean_fraction(hazard)[..., None], fraction)
        return probability, fraction * self.width[:, None, None]


def extend(
    rows: Rows, *, age: Floats, width: Floats, law: str, using: Floats | None, closure: str
) -> Rows:
    """The tables on a grid that continues their own, and ends before any closing row."""
    tables, ages, states = rows.missing.shape
    end, is_class = _ends(rows, law == "constant" and using is None)
    exists = some(rows.present)
    low = int(end[exists].min(initial=len(age) - 1).clip(max=len(age) - 1))
    last = np.arange(tables), (end - 1).clip(0)
    rate, absent = _fitted(rows, end, age[low:] + width[low:] / 2, law, using)
    stays = hazards.shares_of(rows.probability[last] * rows.staying)
    stays = np.where(some(stays > 0)[..., None], stays, np.eye(*stays.shape[1:]))
    ax = np.full(stays.shape, np.nan) if rows.ax is None else rows.ax[last]
    rated = np.zeros(tables, dtype=bool) if rows.rated is None else some(rows.rated[last])
    fraction = (ax / rows.width[last[1], None, None]).clip(0, 1)
    tail = Tail(rate, width[low:], rated, stays[:, None], fraction[:, None])
    if (opened := np.flatnonzero(is_class)).size:
        single = _open_classes(rows, tail, opened, end[opened], low, closure)
        end[opened[single]], is_class[opened[single]] = ages, False
    probability, ax = tail.rows(None if rows.linear is None else rows.linear[last] & ~is_class)

    new = np.arange(low, len(age)) >= end[:, None]
    closes = closure == "absorb"

    def spliced(old: np.ndarray, later: np.ndarray, fill: float) -> np.ndarray:
        result = np.full_like(old, fill, shape=(tables, len(age) + closes, *old.shape[2:]))
        result[:, :ages] = old
        where = new.reshape(new.shape + (1,) * (old.ndim - 2))
        np.copyto(result[:, low : len(age)], later, where=where)
        return result

    probability = spliced(rows.probability, probability, 0.0)
    missing = spliced(rows.missing, absent[:, None], False)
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
) -> tuple[Floats, Bools]:
    """The law's rates at the ages `later`, and the states (B, S) that have come to an end."""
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
    forbid(
        needed & (count < fewest),
        ("origin",),
        f"There are too few ages to fit law={law!r} on at {{where}}: {{value}}, where it needs "
        f"{fewest}. A last class or a closing row does not count. Give a wider range as using=, "
        "or use law='constant'.",
        count,
        ArgumentError,
    )
    return rate, count < fewest


def _lifetimes(probability: Floats, ax: Floats, width: Floats, closure: str) -> Floats:
    """(B, A, S, 1 + causes): life expectancy, and the chance of each cause, from every start."""
    states = probability.shape[2]
    step, absorbed = probability[..., :states], probability[..., states:]
    before = np.where(np.isnan(ax), width[:, None, None] / 2, ax)[..., states:]
    years = row_sums(step) * width[:, None] + row_sums(absorbed * before)
    reward = np.concatenate([years[..., None], absorbed], axis=-1)
    if closure == "absorb":
        reward[:, -1, :, 0] += row_sums(step[:, -1]) * width[-1] / 2
        reward[:, -1, :, 1:] += step[:, -1] @ hazards.shares_of(absorbed[:, -1])
        return backward(step, reward, False)
    step = np.array(step)
    step[:, -1] *= 1 - 1e-15  # keeps the sum finite for a state that is never left
    return backward(step, reward, True)


def _open_classes(rows: Rows, tail: Tail, opened: Ints, end: Ints, low: int, closure: str) -> Bools:
    """Multiply the law's death rates, in place, so that each class keeps its expectancies.

    Returns which of the `opened` tables have an open last row that is no class after all: it
    has the law's rates for its own age, and they are left as they are.
    """
    part, states, each = tail.of(opened), rows.states, np.arange(len(opened))
    given = rows.probability[opened, end][:, None]
    before = np.broadcast_to(rows.before, rows.probability.shape)[opened, end][:, None]
    target = _lifetimes(given, before, rows.width[-1:], "open")[:, 0]
    counted = ~rows.missing[opened, end]

    def misses(found: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(np.log(found / target), posinf=0, neginf=0) * counted[..., None]

    def lifetimes(rate: Floats) -> Floats:
        found = _lifetimes(*replace(part, rate=rate).rows(), part.width, closure)
        return found[each, end - low]

    single = np.zeros(len(opened), dtype=bool)
    if (is_open := ~rows.final[opened, end]).any():
        own = replace(part, rate=part.rate[each, end - low][:, None], width=rows.width[-1:])
        by_row, by_law = (
            misses(found)[..., 0].sum(axis=-1) / counted.sum(axis=-1)
            for found in (_lifetimes(*own.rows(), own.width, "open")[:, 0], lifetimes(part.rate))
        )
        gap = by_row - by_law
        single = is_open & (gap > 0.05) & (abs(by_row) < gap / 5)
        single &= ~some(abs(own.rows()[0] - given) > 0.15 * given + 1e-3, (1, 2, 3))
        doubtful = np.zeros(len(rows.missing))
        doubtful[opened] = is_open & ~single & (gap > 0.25) & (by_row < gap / 2)
        doubtful[opened] *= rows.age[-1] - rows.age[0] >= _SPAN / 2  # else the trend is unsure
        rows.doubt(
            doubtful,
            0,
            (),
            "The open last row of {where} is taken as a class, whose expectancy is kept, but its "
            "rates are as low as those of a single age. If it is one, build the table with "
            "closure='truncate' before extending it.",
        )
        counted &= ~single[:, None]

    def residual(log: Floats) -> Floats:
        miss = misses(lifetimes(multiplied(log)))
        if states > 1:
            return miss[..., 0]
        by_cause = miss[:, 0, 1:] - (miss[:, 0, 1:] * target[:, 0, 1:]).sum(-1, keepdims=True)
        return miss[:, 0, :1] - by_cause

    def multiplied(log: Floats) -> Floats:
        """One multiplier for each state; with a single state, one for each cause."""
        rate = np.array(part.rate)
        rate[..., states:] *= np.exp(log).reshape(len(log), 1, states, -1)
        return rate

    log = np.zeros((len(opened), states if states > 1 else given.shape[3] - 1))
    for _ in range(_MOST_STEPS):
        if abs(miss := residual(log)).max() < 1e-13:
            break
        slopes = [(residual(log + unit) - miss) / _DELTA for unit in _DELTA * np.eye(log.shape[1])]
        step = (np.linalg.pinv(np.stack(slopes, axis=-1), 1e-7) @ miss[..., None])[..., 0]
        log = (log - step / abs(step).max(axis=-1, keepdims=True).clip(1)).clip(-10, 10)
        if abs(step).max() < 1e-12:
            break
    tail.rate[opened] = multiplied(log)
    off = np.zeros(rows.missing.shape)
    off[opened, end] = abs(np.expm1(misses(lifetimes(tail.rate[opened]))[..., 0]))
    text = (
        "No level of the law's death rates keeps the expectancy of the last class at {where}: it "
        "is off by a share of {value}. Extend to a higher age, with closure='open' or another law."
    )
    forbid(off > 0.1, ROW, text, off, ArgumentError)
    rows.doubt(off, 1e-6, ROW, text)
    return single
