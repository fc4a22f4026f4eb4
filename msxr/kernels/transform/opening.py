"""Opening a last class such as 85+ into ages that follow a law and keep its expectancy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import (
    Bools,
    Floats,
    Ints,
    diagonal,
    is_batch_fast,
    row_sums,
    some,
    zeros,
)
from msxr.kernels.batches import laid_out
from msxr.kernels.faults import ROW, forbid
from msxr.kernels.recursion import backward, repeat_for_ever
from msxr.kernels.transform import hazards
from msxr.kernels.transform.rows import Rows

_KEPT, _NEAR = 1e-12, 1e-3  # misses: one that will do, and one below which the slope hardly changes
_DELTA = 1e-6  # of a log multiplier, for derivatives
_ROUGH, _MOST_STEPS = 3, 60
_AFRESH = 10  # steps after which the derivatives are taken again
_TREND = 10.0  # years; on a shorter table the law's slope is too unsure to judge a row by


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
        The timing of the table's last row, NaN for mid-interval. For absorption it is the excess
        over the timing of a constant hazard, so that it can follow the law's.
    """

    rate: Floats
    width: Floats
    rated: Bools
    stays: Floats
    fraction: Floats
    later: Ints | None

    def of(self, tables: Ints) -> Tail:
        """Those of some of the tables."""
        rate = laid_out(self.rate[tables], batch_fast=is_batch_fast(self.rate))
        own = {name: getattr(self, name)[tables] for name in ("rated", "stays", "fraction")}
        return replace(self, rate=rate, **own)

    def rows(self, linear: Bools | None = None) -> tuple[Floats, Floats]:
        """The probabilities and ``ax``."""
        hazard = row_sums(self.rate) * self.width[:, None]
        if self.rated.any():
            allowed = (hazard.max(axis=-1) < 2) & (False if linear is None else linear[:, None])
            probability = hazards.from_rates(self.rate, self.width, allowed, self.later)
        if not self.rated.all():
            plain = hazards.competing(hazard, hazards.shares_of(self.rate), self.stays)
            rated = self.rated[:, None, None, None]
            probability = np.where(rated, probability, plain) if rated.any() else plain
        fraction = self.fraction
        if (timed := ~np.isnan(fraction) & (np.arange(fraction.shape[3]) >= hazard.shape[2])).any():
            fraction = np.where(timed, hazards.mean_fraction(hazard)[..., None], 0) + fraction
        return probability, fraction.clip(0, 1) * self.width[:, None, None]


def _lifetimes(probability: Floats, ax: Floats, width: Floats, closure: str) -> Floats:
    """(B, A, S, K): life expectancy from every start; and for one state, each cause's chance."""
    states = probability.shape[2]
    step, absorbed = probability[..., :states], probability[..., states:]
    before = np.where(np.isnan(ax), width[:, None, None] / 2, ax)[..., states:]
    reward = zeros(probability, len(width), states, 1 + absorbed.shape[3] * (states == 1))
    reward[..., 0] = row_sums(step) * width[:, None] + row_sums(absorbed * before)
    if states == 1:
        reward[..., 1:] = absorbed
    if closure == "absorb":
        reward[:, -1, :, 0] += row_sums(step[:, -1]) * width[-1] / 2
        if states == 1:
            reward[:, -1, :, 1:] += step[:, -1] * hazards.shares_of(absorbed[:, -1])
    return _summed(step, reward, closure)


def _summed(step: Floats, reward: Floats, closure: str) -> Floats:
    """`backward`, kept finite for a state that is never left."""
    if closure != "absorb":
        reward[:, -1] = repeat_for_ever(step[:, -1] * (1 - 1e-15), reward[:, -1])
    return backward(step, reward, False)


@dataclass(frozen=True, eq=False)
class _Trial:
    """A tail under some multipliers, with its `Tail.rows` and their `_lifetimes`."""

    log: Floats
    tail: Tail
    rows: tuple[Floats, Floats]
    life: Floats
    closure: str

    @classmethod
    def of(cls, tail: Tail, log: Floats, closure: str) -> _Trial:
        """With the death rates times exp(`log`), which is (B, S), or (B, causes) for one state."""
        rate, states = np.array(tail.rate, order="K"), tail.rate.shape[2]
        rate[..., states:] *= np.exp(log).reshape(len(log), 1, states, -1)
        tail = replace(tail, rate=rate)
        rows = tail.rows()
        return cls(log, tail, rows, _lifetimes(*rows, tail.width, closure), closure)

    def elasticity(self) -> Floats:
        """(B, A, S, S): that of life expectancy to the death rates of each state, nearly.

        Those who survive an interval are taken to be at risk for half of it in the state at
        either end. One who dies instead loses the later years, and half the interval.
        """
        width, life, states = self.tail.width[:, None], self.life[..., 0], self.life.shape[2]
        step, lost = self.rows[0][..., :states], np.array(life, order="K")
        lost[:, :-1] = life[:, 1:]
        if self.closure == "absorb":
            lost[:, -1] = width[-1] / 2
        half = row_sums(self.tail.rate[..., states:]) * width / 2
        at_stake = step * (lost + width / 2)[:, :, None]
        change = at_stake * half[:, :, None]
        diagonal(change)[...] += row_sums(at_stake) * half
        return -_summed(step, change, self.closure) / life.clip(1e-100)[..., None]


def open_classes(
    rows: Rows, tail: Tail, opened: Ints, end: Ints, low: int, closure: str
) -> tuple[Bools, tuple[Floats, Floats]]:
    """Multiply the law's death rates, in place, so that each class keeps its expectancies.

    There is a multiplier for each state; or, with a single state, for each cause, whose share is
    then kept too. The classes are at the positions `end`, and the `tail` starts at `low`. Returns
    which of the `opened` tables turn out to have no class, and are left as they are; and the
    `Tail.rows` of them all.
    """
    part, states, at = tail.of(opened), rows.states, (np.arange(len(opened)), end - low)
    given = rows.probability[opened, end][:, None]
    before = np.broadcast_to(rows.before, rows.probability.shape)[opened, end][:, None]
    target = _lifetimes(given, before, rows.width[-1:], "open")[:, 0]
    counted = ~rows.missing[opened, end]

    def misses(found: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(np.log(found / target), posinf=0, neginf=0) * counted[..., None]

    def residual(trial: _Trial) -> Floats:
        miss = misses(trial.life[at])
        if states > 1:
            return miss[..., 0]
        by_cause = miss[:, 0, 1:] - (miss[:, 0, 1:] * target[:, 0, 1:]).sum(-1, keepdims=True)
        return miss[:, 0, :1] - by_cause

    def slope(trial: _Trial, exactly: bool) -> Floats:
        if states > 1 and not exactly:
            return trial.elasticity()[at] * counted[..., None]
        nudged = (tried(trial.log + _DELTA * unit) for unit in np.eye(trial.log.shape[1]))
        return np.stack([residual(other) - residual(trial) for other in nudged], axis=-1) / _DELTA

    tried = partial(_Trial.of, part, closure=closure)
    log = np.zeros((len(opened), states if states > 1 else given.shape[3] - 1))
    trial, single = tried(log), np.zeros(len(opened), dtype=bool)
    if (is_open := ~rows.final[opened, end]).any():
        row = trial.rows[0][at][:, None]
        ax = np.broadcast_to(trial.rows[1], trial.rows[0].shape)[at][:, None]
        by_row, by_law = (
            misses(found)[..., 0].sum(axis=-1) / counted.sum(axis=-1)
            for found in (_lifetimes(row, ax, rows.width[-1:], "open")[:, 0], trial.life[at])
        )
        alike = ~some(abs(row - given) > 0.15 * given + 1e-3, (1, 2, 3))
        single = _single_ages(rows, opened, by_row, by_row - by_law, is_open, alike)
        counted &= ~single[:, None]
    trial = _root(tried, residual, slope, trial)
    tail.rate[opened] = trial.tail.rate
    off = np.zeros(rows.missing.shape)
    off[opened, end] = abs(np.expm1(misses(trial.life[at])[..., 0]))
    text = (
        "No level of the law's death rates keeps the expectancy of the last class at {where}: it "
        "is off by a share of {value}. Extend to a higher age, with closure='open' or another law."
    )
    forbid(off > 0.1, ROW, text, off, ArgumentError)
    rows.doubt(off, 1e-6, ROW, text)
    return single, trial.rows


def _single_ages(
    rows: Rows, opened: Ints, miss: Floats, gap: Floats, is_open: Bools, alike: Bools
) -> Bools:
    """Which open rows are those of a single age, as a model gives them, and not of a class.

    Such a row is `alike` the law's for its age. Repeating the latter would `miss` its expectancy
    by little, beside the `gap` to the expectancy under the whole law; both are logarithms.
    """
    single = is_open & alike & (gap > 0.05) & (abs(miss) < gap / 5)
    doubtful = np.zeros(len(rows.missing))
    doubtful[opened] = is_open & ~single & (gap > 0.25) & (miss < gap / 2)
    rows.doubt(
        doubtful * (rows.age[-1] - rows.age[0] >= _TREND),
        0,
        (),
        "The open last row of {where} is taken as a class, whose expectancy is kept, but its "
        "rates are as low as those of a single age. If it is one, build the table with "
        "closure='truncate' before extending it.",
    )
    return single


def _root(
    tried: Callable[[Floats], _Trial],
    residual: Callable[[_Trial], Floats],
    slope: Callable[[_Trial, bool], Floats],
    trial: _Trial,
) -> _Trial:
    """The trial at which the `residual` (B, U) is zero, by Newton's steps and then Broyden's.

    The `slope` is asked for exactly only if the first steps, on a cheap one, have not come near.
    """
    miss = residual(trial)
    inverse = np.zeros((*miss.shape, miss.shape[1]))
    for done in range(_MOST_STEPS):
        log, largest = trial.log, abs(miss).max(axis=-1)
        afresh = (largest > _KEPT) & ((largest > _NEAR) | (done % _AFRESH == 0))
        if afresh.any():
            inverse[afresh] = np.linalg.pinv(slope(trial, done >= _ROUGH)[afresh], 1e-7)
        step = -(inverse @ miss[..., None])[..., 0] * (largest > _KEPT)[:, None]
        step = (log + step / abs(step).max(axis=-1, keepdims=True).clip(1)).clip(-10, 10) - log
        if abs(step).max() < _KEPT:
            break
        trial, last = tried(log + step), miss
        miss = residual(trial)
        foreseen = inverse @ (miss - last)[..., None]
        size = step[:, None] @ foreseen
        change = (step[..., None] - foreseen) @ (step[:, None] @ inverse)
        inverse += change / np.where(abs(size) > 1e-24, size, np.inf)
    return trial
