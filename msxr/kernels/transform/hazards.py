"""Reading rows as hazards, and multiplying those.

A row that follows from rates has those. Any other is read as competing constant hazards: move j
has -log(stay) p_j / (1 - stay) over the interval, and people make one move at most.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints, divide, every, row_sums, some
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.faults import CELL, ROW, forbid
from msxr.kernels.last_class import MANY
from msxr.kernels.rates import probability_by_method
from msxr.kernels.recursion import forward
from msxr.kernels.transform.parts import advanced
from msxr.kernels.transform.rows import Rows

_NOTICED = 0.01  # of the length of a last class


def from_rates(rate: Floats, width: Floats, linear: Bools, later: Ints | None) -> Floats:
    """Probabilities from finite rates (B, A, S, D), by the method of each interval (B, A).

    Those who stay in a part throughout pass to the `later` one.
    """
    found = probability_by_method(rate, width, linear)
    if later is None:
        return found
    hazard = row_sums(rate) * width[:, None]
    lasting = np.where(linear[..., None], (2 - hazard).clip(0) / (2 + hazard), np.exp(-hazard))
    return advanced(found, lasting, later)


def shares_of(values: Floats) -> Floats:
    """Each row divided by its sum; zeros stay zeros."""
    total = row_sums(values)[..., None]
    return values / np.where(total > 0, total, 1.0)


def leaving_hazard(probability: Floats, staying: Bools) -> Floats:
    """(..., S): -log(stay), which is infinite if nobody stays, and 0 in a missing row."""
    leave, stay = row_sums(probability * ~staying), row_sums(probability * staying)
    with np.errstate(divide="ignore"):
        return -np.where(leave < 0.5, np.log1p(-leave.clip(max=0.5)), np.log(stay))


def competing(hazard: Floats, moves: Floats, stays: Floats) -> Floats:
    """Rows with this `leaving_hazard` (..., S), from the shares (..., S, D) of moves and stays."""
    return moves * -np.expm1(-hazard)[..., None] + stays * np.exp(-hazard)[..., None]


def yearly_rates(rows: Rows) -> Floats:
    """(B, A, S, D): each move's rate; NaN in a row that is missing, or that everybody leaves."""
    if rows.rate is not None and rows.rated is not None and (rows.rated | rows.missing).all():
        return np.where(rows.missing[..., None], np.nan, rows.rate)
    hazard = leaving_hazard(rows.probability, rows.staying) / rows.width[:, None]
    hazard[rows.missing | np.isinf(hazard)] = np.nan
    rate = shares_of(rows.probability * ~rows.staying) * hazard[..., None]
    if rows.rate is None or rows.rated is None:
        return rate
    return np.where(rows.rated[..., None], rows.rate, rate)


def mean_fraction(hazard: Floats) -> Floats:
    """The part of an interval that passes, on average, before a move at a constant hazard."""
    safe = hazard.clip(1e-3)
    return np.where(hazard < 1e-3, 0.5 - hazard / 12, 1 / safe + np.exp(-safe) / np.expm1(-safe))


def checked_factor(rows: Rows, factor: Floats, chosen: Bools) -> Floats:
    """`factor` for the `chosen` moves, else 1. A closing row may lack one: it follows the last."""
    factor = np.where(chosen, factor, 1.0)
    if factor.min() >= 0 and factor.max() < np.inf:
        return factor
    factor = np.array(np.broadcast_to(factor, rows.probability.shape))
    closing = (rows.final & ~rows.last_class)[:, 1:, None, None]
    factor[:, 1:] = np.where(closing & np.isnan(factor[:, 1:]), factor[:, :-1], factor[:, 1:])
    factor[rows.missing] = 1.0
    forbid(
        ~(factor >= 0) | np.isinf(factor),
        CELL,
        "factor is {value} at {where}; it must be finite and not negative. Give 1 where nothing "
        "changes, and 0 to remove a move.",
        factor,
        ArgumentError,
    )
    return factor


def scaled(rows: Rows, factor: Floats, closing: Bools) -> Rows:
    """The tables with their hazards times `factor` (B|1, A|1, S|1, D), which is 1 for a stay.

    In the `closing` (B, A) ages everybody is absorbed as before, and any last class elsewhere
    is read as a constant hazard of one over its length.
    """
    rate = None if rows.rate is None else rows.rate * factor
    plain = ~rows.missing
    if rate is None or rows.rated is None or rows.linear is None:
        probability, ages = np.zeros_like(rows.probability), slice(None)
    else:
        known = np.where(rows.rated[..., None], rate, 0)
        probability = from_rates(known, rows.width, rows.linear, rows.later)
        probability[rows.missing] = 0.0
        plain = plain & ~rows.rated
        ages = slice(int(some(plain, (0, 2)).argmax()), None)
    ratio = np.ones(plain.shape)
    if plain.any():
        factor = np.broadcast_to(factor, probability.shape)
        found, ratio[:, ages] = _scaled_competing(rows.take(ages), factor[:, ages])
        probability[:, ages] = np.where(plain[:, ages, :, None], found, probability[:, ages])
    ended = plain & (rows.final[..., None] | rows.class_states)
    if (endless := ended & (ratio == 0)).any():
        only_cause = probability.shape[3] == rows.states + 1
        forbid(
            endless & ~(closing[..., None] & only_cause),
            ROW,
            "The factor removes every way out of the table's last age at {where}, so life would "
            "have no end. Keep a cause of death there, or stop before that age with between=.",
            error=ArgumentError,
        )
        probability[endless], ratio[endless] = rows.probability[endless], 1.0
    ax = rows.ax
    if ax is not None:
        ax = _following_ax(rows, probability)
        lasting = ended & ~closing[..., None]
        ax[lasting] = np.broadcast_to(rows.before, ax.shape)[lasting] / ratio[lasting][:, None]
        ax[lasting[..., None] & (rows.probability == 0)] = np.nan
    return replace(rows, probability=probability, rate=rate, ax=ax)


def _scaled_competing(rows: Rows, factor: Floats) -> tuple[Floats, Floats]:
    """The new rows, and the ratios (B, A, S) of their hazards of leaving to the old ones."""
    moves = shares_of(rows.probability * ~rows.staying)
    weighted = moves * factor
    ratio = np.where(row_sums(moves) > 0, row_sums(weighted), 1.0)
    hazard = np.where(ratio > 0, leaving_hazard(rows.probability, rows.staying), 0.0) * ratio
    stays = shares_of(rows.probability * rows.staying)
    if (certain := (row_sums(stays) == 0) & ~rows.missing).any():
        stays = np.where(certain[..., None], np.eye(*stays.shape[2:]), stays)
        touched = certain & some((factor != 1) & (moves > 0)) & (row_sums(rows.step) > 0)
        rows.doubt(
            touched * 1.0,
            0,
            ROW,
            "Everybody leaves the state at {where}, so its hazard is infinite. A factor there "
            "only shifts people among the destinations; leave that age out with between=.",
        )
    return competing(hazard, shares_of(weighted), stays), ratio


def _following_ax(rows: Rows, probability: Floats) -> Floats:
    """``ax`` as it is, except that what was the mean under a constant hazard remains so."""
    assert rows.ax is not None
    old, new = (
        (mean_fraction(leaving_hazard(p, rows.staying)) * rows.width[:, None])[..., None]
        for p in (rows.probability, probability)
    )
    same = abs(rows.ax - old) < SUM_TOLERANCE * rows.width[:, None, None]
    return np.where(same & (old > 0), new, rows.ax)


def closing_split(before: Floats, states: int) -> Floats:
    """The rows that ``closure="absorb"`` adds after the rows (..., S, D); NaN if none follow."""
    row = np.zeros(before.shape)
    absorbed = before[..., states:]
    only_cause = absorbed.shape[-1] == 1
    row[..., states:] = 1.0 if only_cause else divide(absorbed, row_sums(absorbed)[..., None])
    return row


def scale(rows: Rows, factor: Floats) -> Rows:
    """`scaled`, with a closing row that was split as the row before it split so again."""
    closing = rows.final & ~rows.last_class
    return resplit(rows, scaled(rows, factor, closing), closing)


def scale_moves(rows: Rows, factor: Floats, *, chosen: Bools, bounds: tuple[float, float]) -> Rows:
    """`scale` for the `chosen` (A|1, S, D) moves, those of a window between the `bounds`."""
    for bound in filter(np.isfinite, bounds):
        length = row_sums(rows.probability * rows.before).max(axis=-1)
        rows.doubt(
            1.0 * (rows.last_class & (rows.age < bound) & (bound < rows.age + length)),
            0,
            ("age",),
            f"between= has the bound {bound:g} within the last class at {{where}}, which is "
            "changed as a whole or not at all. Open it first, with ds.mslt.extend(to=...).",
        )
    result = scale(rows, checked_factor(rows, factor, chosen))
    if rows.class_states.any():
        _doubt_class(rows, result)
    return result


def _doubt_class(old: Rows, new: Rows) -> None:
    """Hazards rise within a class such as 85+, so a factor moves its length less than it seems."""
    was, now = (row_sums(rows.probability * rows.before) for rows in (old, new))
    changed = old.class_states & (abs(now - was) > _NOTICED * was)
    stay = np.eye(old.states)
    step = np.where(old.present[..., None, None], old.step, stay)
    reach = row_sums(forward(step[:, :-1], stay[None]) * changed[:, :, None]).max(axis=-1)
    old.doubt(
        reach,
        MANY,
        ("age",),
        "A share of {value} reach the last class at {where}, of which the table gives just the "
        "mean length. It is scaled as a constant hazard, which overstates the change. Open it "
        "first, with ds.mslt.extend(to=110).",
    )


def resplit(old: Rows, new: Rows, closing: Bools) -> Rows:
    """Make the `closing` (B, A) rows of `new` follow the rows before them, if those of `old` do."""
    table, x = np.nonzero(closing[:, 1:])
    was, now = (closing_split(rows.probability[table, x], old.states) for rows in (old, new))
    follows = every(abs(was - old.probability[table, x + 1]) < 1e-9) & ~some(np.isnan(now))
    rows = new.probability[table, x + 1]
    new.probability[table, x + 1] = np.where(follows[..., None], now, rows)
    return new
