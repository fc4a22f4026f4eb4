"""Opening a last class such as 85+ into ages that follow a law and keep its expectancy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints, is_batch_fast, product, row_sums, some
from msxr.kernels.batches import laid_out
from msxr.kernels.faults import ROW, forbid
from msxr.kernels.recursion import backward
from msxr.kernels.transform import hazards
from msxr.kernels.transform.rows import Rows

_DELTA = 1e-6  # of a log multiplier, for derivatives
_MOST_STEPS = 60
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

    def of(self, tables: Ints) -> Tail:
        """Those of some of the tables."""
        rate = laid_out(self.rate[tables], batch_fast=is_batch_fast(self.rate))
        return Tail(rate, self.width, self.rated[tables], self.stays[tables], self.fraction[tables])

    def rows(self, linear: Bools | None = None) -> tuple[Floats, Floats]:
        """The probabilities and ``ax``."""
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
            fraction = np.where(timed, hazards.mean_fraction(hazard)[..., None], 0) + fraction
        return probability, fraction.clip(0, 1) * self.width[:, None, None]


def _lifetimes(probability: Floats, ax: Floats, width: Floats, closure: str) -> Floats:
    """(B, A, S, 1 + causes): life expectancy, and the chance of each cause, from every start."""
    states = probability.shape[2]
    step, absorbed = probability[..., :states], probability[..., states:]
    before = np.where(np.isnan(ax), width[:, None, None] / 2, ax)[..., states:]
    years = row_sums(step) * width[:, None] + row_sums(absorbed * before)
    reward = np.concatenate([years[..., None], absorbed], axis=-1)
    if closure == "absorb":
        reward[:, -1, :, 0] += row_sums(step[:, -1]) * width[-1] / 2
        reward[:, -1, :, 1:] += product(step[:, -1], hazards.shares_of(absorbed[:, -1]))
        return backward(step, reward, False)
    step = np.array(step)
    step[:, -1] *= 1 - 1e-15  # keeps the sum finite for a state that is never left
    return backward(step, reward, True)


def open_classes(rows: Rows, tail: Tail, opened: Ints, end: Ints, low: int, closure: str) -> Bools:
    """Multiply the law's death rates, in place, so that each class keeps its expectancies.

    There is a multiplier for each state; or, with a single state, for each cause, whose share is
    then kept too. The classes are at the positions `end`, and the `tail` starts at `low`. Returns
    which of the `opened` tables turn out to have no class, and are left as they are.
    """
    part, states, each = tail.of(opened), rows.states, np.arange(len(opened))
    given = rows.probability[opened, end][:, None]
    before = np.broadcast_to(rows.before, rows.probability.shape)[opened, end][:, None]
    target = _lifetimes(given, before, rows.width[-1:], "open")[:, 0]
    counted = ~rows.missing[opened, end]

    def misses(found: Floats) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.nan_to_num(np.log(found / target), posinf=0, neginf=0) * counted[..., None]

    def multiplied(log: Floats) -> Tail:
        rate = np.array(part.rate)
        rate[..., states:] *= np.exp(log).reshape(len(log), 1, states, -1)
        return replace(part, rate=rate)

    def residual(log: Floats) -> Floats:
        miss = misses(_lifetimes(*multiplied(log).rows(), part.width, closure)[each, end - low])
        if states > 1:
            return miss[..., 0]
        by_cause = miss[:, 0, 1:] - (miss[:, 0, 1:] * target[:, 0, 1:]).sum(-1, keepdims=True)
        return miss[:, 0, :1] - by_cause

    log = np.zeros((len(opened), states if states > 1 else given.shape[3] - 1))
    miss, single = residual(log), np.zeros(len(opened), dtype=bool)
    if (is_open := ~rows.final[opened, end]).any():
        own = replace(part, rate=part.rate[each, end - low][:, None], width=rows.width[-1:])
        row, ax = own.rows()
        by_row = misses(_lifetimes(row, ax, own.width, "open")[:, 0])[..., 0]
        by_law = miss if states > 1 else (miss * target[:, 0, 1:]).sum(axis=-1, keepdims=True)
        by_row, by_law = (values.sum(axis=-1) / counted.sum(axis=-1) for values in (by_row, by_law))
        alike = ~some(abs(row - given) > 0.15 * given + 1e-3, (1, 2, 3))
        single = _single_ages(rows, opened, by_row, by_row - by_law, is_open, alike)
        counted &= ~single[:, None]
    log, miss = _root(residual, log, miss * ~single[:, None])
    tail.rate[opened] = multiplied(log).rate
    off = np.zeros(rows.missing.shape)
    off[opened, end] = abs(
        np.expm1(miss if states > 1 else (miss * target[:, 0, 1:]).sum(-1)[:, None])
    )
    text = (
        "No level of the law's death rates keeps the expectancy of the last class at {where}: it "
        "is off by a share of {value}. Extend to a higher age, with closure='open' or another law."
    )
    forbid(off > 0.1, ROW, text, off, ArgumentError)
    rows.doubt(off, 1e-6, ROW, text)
    return single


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


def _root(residual: Callable[[Floats], Floats], log: Floats, miss: Floats) -> tuple[Floats, Floats]:
    """Broyden's method for B systems (B, U), from `log` and its `miss`; returns the two at last."""
    if abs(miss).max() < 1e-13:
        return log, miss
    units = _DELTA * np.eye(log.shape[1])
    for done in range(_MOST_STEPS):
        if done % _AFRESH == 0 or abs(miss).max() > 0.3:
            slope = np.stack([(residual(log + unit) - miss) / _DELTA for unit in units], axis=-1)
            inverse = np.linalg.pinv(slope, 1e-7)
        step = -(inverse @ miss[..., None])[..., 0] * (abs(miss).max(axis=-1) > 1e-14)[:, None]
        step = (log + step / abs(step).max(axis=-1, keepdims=True).clip(1)).clip(-10, 10) - log
        if abs(step).max() < 1e-13:
            break
        log, last = log + step, miss
        miss = residual(log)
        foreseen = inverse @ (miss - last)[..., None]
        size = step[:, None] @ foreseen
        change = (step[..., None] - foreseen) @ (step[:, None] @ inverse)
        inverse += change / np.where(abs(size) > 1e-24, size, np.inf)
    return log, miss
