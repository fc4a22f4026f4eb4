"""How a life table ends, row by row.

A builder knows whether its last row is an open age group such as 85+, a row that merely closes
the table, or a model's last row that holds for ever. It stores one of the codes below for each
group and age. `read_ending` checks those codes against the numbers, and works them out for a table
that has none. No other function decides how a table ends.

A truncated table has no row of these kinds: people survive its last row and are not followed.

In array shapes, B is the number of tables computed together, A the number of ages, S the number of
living states and D the number of destinations (the living states, then the absorbing states). An
axis marked ``|1`` may have length 1, to be broadcast. ``ax`` is the time in years that is spent in
a state before a transition.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from msxr.kernels.arrays import Bools, Floats, Ints, divide, row_sums, some
from msxr.kernels.checks import SUM_TOLERANCE, survivors

Codes = NDArray[np.int8]

UNSTATED = -1  # A last row that repeats, in a table that does not say why.
ORDINARY = 0
CLOSING = 1  # All who are left die in this row, which says nothing about how long they live.
OPEN = 2  # An open age group: one row in which all die after `ax` years, or rows that repeat.
FOR_EVER = 3  # The last row of the user's own model, and its repeats.
TIMED_CLOSING = 4  # The stored form of a closing row whose `ax`, if it has any, is just a timing.


class Ending(NamedTuple):
    """What `read_ending` finds.

    Attributes
    ----------
    codes : (B, A)
        The kind of each row. A `TIMED_CLOSING` row is given as `CLOSING`.
    given_by_ax : (B, A, S) or None
        The rows of an open age group in which all die after ``ax`` years.
    contradicted : (B, A)
        The rows whose stored code does not fit their numbers, as after an edit.
    """

    codes: Codes
    given_by_ax: Bools | None
    contradicted: Bools


def read_ending(
    probability: Floats,
    ax: Floats | None,
    width: Floats,
    stored: Floats | None,
    repeats_from: int | None,
) -> Ending:
    """Check the stored codes against the tables, and fill in those that are not stored.

    Where nothing is stored, a row in which all die is a closing row if they die at mid-interval,
    and an open age group if it has an ``ax`` of its own. An ``ax`` that exceeds the width can
    only be an open age group, even if it belongs to one state alone.

    Parameters
    ----------
    probability : (B, A, S, D)
        Checked, with zeros in the rows that a table lacks.
    ax : (B|1, A|1, S|1, D|1) or None
    stored : (B|1, A) or None
        NaN, or any number that is no code, where nothing is stored.
    repeats_from
        The position of the table's last row, if that row repeats.
    """
    tables, ages = probability.shape[:2]
    codes, contradicted = np.zeros((tables, ages), np.int8), np.zeros((tables, ages), bool)
    first = _first_age_of_interest(ax, width, stored, repeats_from)
    rows, width = probability[:, first:], width[first:]
    stored = np.full((1, 1), np.nan) if stored is None else stored[:, first:]
    has_survivors, has_row = survivors(rows), some(rows > 0)
    goes_on = some(has_survivors)
    all_die = some(has_row) & ~goes_on

    is_open, given_by_ax = np.zeros_like(all_die), None
    if ax is not None:
        by_age = ax.shape[1] == ages
        ax = np.where(rows > 0, ax[:, first:] if by_age else ax, np.nan)
        too_long = some(_exceeds_width(ax, width)) & ~has_survivors
        is_open = some(too_long) | ((stored == OPEN) & some(~np.isnan(ax), (2, 3)))
        if by_age:  # An ax that holds at all ages is a timing, and not a length of life.
            may_be_open = stored != TIMED_CLOSING
            may_be_open = may_be_open & ((stored != ORDINARY) | _is_last(ages - first))
            is_open |= may_be_open & _has_own_timing(ax, width)
        is_open &= all_die
        if (found := too_long | (is_open[..., None] & has_row)).any():
            given_by_ax = np.zeros_like(probability[..., 0], dtype=bool)
            given_by_ax[:, first:] = found

    # A code on a row with survivors holds only if they stay in such rows until all have died.
    marked = (stored == CLOSING) | (stored == TIMED_CLOSING) | (stored == OPEN)
    repeated = (stored == OPEN) | (stored == FOR_EVER)
    escapes = goes_on & ~(marked | repeated)
    escapes[:, -1] = goes_on[:, -1] & ((repeats_from is None) | ~repeated[:, -1])
    escapes = np.logical_or.accumulate(escapes[:, ::-1], axis=1)[:, ::-1]
    found_codes = np.where(goes_on & ~escapes & (marked | repeated), stored, ORDINARY)
    found_codes[(found_codes == TIMED_CLOSING) | all_die] = CLOSING
    found_codes[is_open] = OPEN
    codes[:, first:] = found_codes
    if repeats_from is not None:
        codes[escapes[:, -1], repeats_from:] = UNSTATED
    contradicted[:, first:] = (marked & goes_on & escapes) | ((stored == OPEN) & all_die & ~is_open)
    return Ending(codes, given_by_ax, contradicted)


def _first_age_of_interest(
    ax: Floats | None, width: Floats, stored: Floats | None, repeats_from: int | None
) -> int:
    """The position before which every row is ordinary, so that those rows can be skipped."""
    if stored is None:
        return 0
    special = some(stored != ORDINARY, 0) | _is_last(len(width))
    if ax is not None:
        special |= some(_exceeds_width(ax, width), (0, 2, 3))
    return min(int(special.argmax()), len(width) if repeats_from is None else repeats_from)


def _is_last(ages: int) -> Bools:
    """(A,): true at the last of so many ages."""
    return np.arange(ages) == ages - 1


def _exceeds_width(ax: Floats, width: Floats) -> Bools:
    """Where `ax` (B|1, A|1, S|1, D|1) is longer than its interval, by more than rounding."""
    return ax > width[:, None, None] * (1 + SUM_TOLERANCE)


def _has_own_timing(ax: Floats, width: Floats) -> Bools:
    """(B, A): the ages at which some `ax` (B, A, S, D) is given and is not half the width.

    In a row in which all die, such an ``ax`` suggests an open age group.
    """
    return some(abs(ax / width[:, None, None] - 0.5) > SUM_TOLERANCE, (2, 3))


def closing_row(previous: Floats) -> Floats:
    """The rows that ``closure="absorb"`` adds after the rows `previous` (..., S, D).

    All die, of each cause in the same proportion as before. A row is NaN if nobody died before and
    there are several causes.
    """
    states = previous.shape[-2]
    row, deaths = np.zeros(previous.shape), previous[..., states:]
    one_cause = deaths.shape[-1] == 1
    row[..., states:] = 1.0 if one_cause else divide(deaths, row_sums(deaths)[..., None])
    return row


def as_stored(
    codes: Codes | Ints | Floats, probability: Floats, ax: Floats | None, width: Floats
) -> Codes:
    """The codes (B, A) to store with tables, so that `read_ending` gives the same codes back.

    A closing row whose ``ax`` is not mid-interval gets a code of its own. If such an ``ax`` turns
    up in any other closing row, somebody has edited it, and the row is read as an open age group.
    """
    stored = np.broadcast_to(codes, probability.shape[:2]).astype(np.int8)
    if ax is not None and (ages := np.flatnonzero(some(stored == CLOSING, 0))).size:
        late = slice(ages[0], None)
        used = np.where(probability[:, late] > 0, ax[:, late] if ax.shape[1] > 1 else ax, np.nan)
        timed = (stored[:, late] == CLOSING) & _has_own_timing(used, width[late])
        stored[:, late][timed] = TIMED_CLOSING
    return stored
