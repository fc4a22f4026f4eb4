"""The numerical rules of a life table, checked on a block of tables.

Probabilities are not negative and sum to 1, no row is missing where people can arrive, and ``ax``
lies within its interval.

In array shapes, B is the number of tables computed together, A the number of ages, S the number of
living states and D the number of destinations (the living states, then the absorbing states). An
axis marked ``|1`` may have length 1, to be broadcast. A *block* is a set of life tables that are
computed together, as plain arrays. A *row* holds the transitions out of one state at one age.
"""

from __future__ import annotations

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, diagonal, every, row_sums, some
from msxr.kernels.batches import age_runs
from msxr.kernels.compiled.dispatch import compiled_module
from msxr.kernels.faults import CELL, ROW, forbid

SUM_TOLERANCE = 1e-6  # admits single-precision input
NOISE = 1e-12  # how far below zero a probability computed as a remainder may fall


def is_whole(values: Floats) -> bool:
    """Whether every value is finite and not negative, so that no closer check is needed."""
    return bool(values.min() >= 0 and values.max() < np.inf)


def check_cells(values: Floats, noun: str) -> tuple[Floats, Bools]:
    """Refuse probabilities or rates (B, A, S, D) that are negative, infinite or partly missing.

    A row may be wholly NaN, which means that the table lacks it. Returns the values with zeros in
    those rows, and the mask of those rows. `noun` names the values in messages.
    """
    if is_whole(values):
        return values + 0.0, np.zeros_like(values[..., 0], dtype=bool)
    absent = np.isnan(values)
    missing = absent[..., 0]
    if any((absent[..., j] != missing).any() for j in range(1, values.shape[-1])):
        forbid(
            absent & ~every(absent)[..., None],
            CELL,
            f"The {noun} is missing at {{where}}, though the rest of its row is given. Give the "
            "value, or 0 for a move that cannot happen (`.fillna(0)` on the rows that exist).",
        )
    if np.fmin.reduce(values, axis=None) < -NOISE or np.fmax.reduce(values, axis=None) == np.inf:
        forbid(
            (values < -NOISE) | np.isinf(values),
            CELL,
            f"The {noun} at {{where}} is {{value}}; it must be finite and not negative. "
            "Correct it, and check for codes such as -9 that stand for missing values.",
            values,
        )
    return np.fmax(values, 0.0), missing


def check_probability(probability: Floats, open_ended: bool) -> tuple[Floats, Bools | None]:
    """Refuse tables (B, A, S, D) whose probabilities break the rules above.

    If the last row repeats (`open_ended`), people must also be able to die from it. Returns the
    probabilities with zeros in the rows that a table lacks, and the mask (B, A, S) of those rows,
    or None if there are none.
    """
    missing = None
    if not is_stochastic(probability):
        probability, missing = check_cells(probability, "probability")
        total = row_sums(probability)
        forbid(
            (abs(total - 1) > SUM_TOLERANCE) & ~missing,
            ROW,
            "Probabilities sum to {value} over the destinations at {where}; expected 1. "
            + sum_remedy(probability)
            + " msxr.from_probabilities rescales rows that miss 1 by rounding.",
            total,
        )
        _check_gaps(probability, missing, open_ended)
        missing = missing if missing.any() else None
    if open_ended:
        _check_way_out(probability, missing)
    return probability, missing


def is_stochastic(probability: Floats) -> bool:
    """Whether every row of (B, A, S, D) is free of NaN and negative values, and sums to 1.

    This quick test spares valid tables the slower search for the place of a fault.
    """
    if compiled := compiled_module("recursion", probability.size):
        return compiled.is_stochastic(probability, SUM_TOLERANCE)
    for ages in age_runs(probability):
        if not probability[:, ages].min() >= 0:
            return False
        total = row_sums(probability[:, ages])
        if not (total.min() >= 1 - SUM_TOLERANCE and total.max() <= 1 + SUM_TOLERANCE):
            return False
    return True


def sum_remedy(probability: Floats) -> str:
    """Advice for rows that do not sum to 1, by their likeliest cause, such as a transposed
    matrix.
    """
    columns, rows = np.nansum(probability, axis=-2), np.nansum(probability, axis=-1)
    columns, rows = columns[columns > 0], rows[rows > 0]
    if columns.size and np.allclose(columns, 1, rtol=0, atol=0.02):
        return "They sum to 1 over the origins instead: are origin and destination swapped?"
    if rows.size and np.allclose(rows, 100, rtol=0, atol=2):
        return "They look like percentages: divide them by 100."
    if (rows < 1.02).all() and probability.shape[-1] == probability.shape[-2]:
        return "If the remainder is death, name it with absorbing='dead' when building the table."
    return "Correct the row; for rates use msxr.from_rates, for counts msxr.from_counts."


def _check_gaps(probability: Floats, missing: Bools, open_ended: bool) -> None:
    """Refuse a table that lacks a row for a state and age at which people can arrive."""
    states = probability.shape[2]
    arrives = some(probability[..., :states] > 0, 2)
    reached = np.zeros_like(missing)
    reached[:, 1:] = arrives[:, :-1]
    if open_ended:
        reached[:, -1] |= arrives[:, -1]
    forbid(
        missing & reached,
        ROW,
        "The table has no row at {where}, though people can arrive there. Give that row. If "
        "this group ends earlier than others, build it on its own with the closure that it needs "
        "('open' for a group such as 80+, or 'absorb') and join the tables with msxr.combine.",
    )


def _check_way_out(probability: Floats, missing: Bools | None) -> None:
    """Refuse a repeating last row with a state from which no absorbing state can be reached."""
    states = probability.shape[2]
    last = probability[:, -1] > 0
    leaves = last[..., states:].any(axis=-1) & (diagonal(probability[:, -1]) < 1)
    for _ in range(states - 1):
        leaves |= (last[..., :states] & leaves[:, None, :]).any(axis=-1)
    stuck = np.zeros(probability.shape[:3], dtype=bool)
    stuck[:, -1] = ~leaves if missing is None else ~leaves & ~missing[:, -1]
    forbid(
        stuck,
        ROW,
        "Nobody ever leaves the repeating last row from {where}: no absorbing state can be "
        "reached, so life would last for ever. Give that row a death rate, or use "
        "closure='absorb' or 'truncate'.",
    )


def survivors(probability: Floats) -> Bools:
    """(..., S): the rows from which somebody is in a transient state at the next age."""
    return some(probability[..., : probability.shape[-2]] > 0)


def never_left(probability: Floats) -> Bools:
    """(B, S): the states that nobody leaves at any age."""
    moves = probability > 0
    moves[..., np.arange(moves.shape[2]), np.arange(moves.shape[2])] = False
    return ~some(moves, (1, 3))


def zero_or_one(values: Floats) -> Bools:
    """Whether each value is 0, or is 1 up to rounding, as in the rows of an absorbing state."""
    return (values == 0) | (abs(values - 1) <= SUM_TOLERANCE)


def ax_fraction(ax: Floats, width: Floats, probability: Floats) -> Floats:
    """Check `ax` (B|1, A|1, S|1, D|1), and convert it from years to a fraction of the interval.

    ``ax`` is the time spent in the origin before a transition. Where it is NaN, the fraction is
    0.5.
    """
    fraction = ax / width[:, None, None]
    outside = (fraction < 0) | (fraction > 1)
    if outside.any():
        # Where everybody is absorbed the interval has no real end, as in the group 110+.
        limit = np.where(survivors(probability), 1 + SUM_TOLERANCE, np.finfo(float).max)
        forbid(
            ((fraction < 0) | (fraction > limit[..., None])) & (probability > 0),
            CELL,
            "ax is {value} at {where}. It is the years spent in the origin before the move, from "
            "0 to the interval's width; it may be more in a row that absorbs everybody. Correct "
            "it, or pass timing='mid'.",
            ax,
        )
        fraction = np.where(outside & (probability == 0), 0.5, fraction)
    return np.where(np.isnan(fraction), 0.5, fraction)


def check_fraction(fraction: Floats) -> None:
    """Check the fractions (B|1, A|1, S|1, D|1) of a `timing` argument."""
    forbid(
        (fraction < 0) | (fraction > 1),
        CELL,
        "timing is {value} at {where}; it is the fraction of the interval spent in the origin, "
        "from 0 to 1. Divide years by the interval's width.",
        fraction,
        ArgumentError,
    )
