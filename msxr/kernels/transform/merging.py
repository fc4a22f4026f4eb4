"""Joining states. The row of a new state is the mean of its members' rows, weighted by a cohort.

These are the calculations of `merge_states`. The members of a new state are the old states that it
joins.

A `Block` holds several life tables as plain arrays. In the shapes of arrays, B counts the tables, A
the ages, S the living states and D the destinations, which are the living states and then the
absorbing ones.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Floats, Ints, divide, product, some
from msxr.kernels.block import Block
from msxr.kernels.implied_rates import row_shares
from msxr.kernels.recursion import repeat_for_ever
from msxr.kernels.shares import check_shares
from msxr.kernels.transform.result import (
    Transformed,
    cohort_start,
    follow_cohort,
    stored_start,
    with_rows,
)


def merge(block: Block, initial: Floats | None = None, *, into: Ints, by_age: bool) -> Transformed:
    """The tables in which the old destination j is a member of the new one at ``into[j]``.

    `initial` is the cohort's starting distribution. It is needed only if living states are joined.
    """
    columns = np.eye(into.max() + 1)[into]
    members = columns[: block.states, : into[: block.states].max() + 1]
    weight: Floats
    if initial is None:
        weight, missing, shares = members.T, block.absent, None
    else:
        first, start = cohort_start(block, initial, by_age)
        weight = _weights(block, first, start, members)
        missing = ~some(weight > 0)
        given = check_shares(initial) if by_age else stored_start(first, start, len(block.age))
        shares = given @ members
    probability, ax = weight @ block.probability @ columns, None
    if block.ax is not None:
        stated = weight @ (block.probability * ~np.isnan(block.ax)) @ columns
        ax = divide(weight @ (block.probability * block.before) @ columns, probability)
        ax[stated == 0] = np.nan
    rate = None if block.rate is None else block.rate @ columns
    tables = with_rows(block, probability=probability, missing=missing, rate=rate, ax=ax)
    return Transformed(tables, shares)


def _weights(block: Block, first: Ints, start: Floats, members: Floats) -> Floats:
    """(B, A, new S, old S): the share of each member in its new state; 0 before the cohort starts.

    In a last row that repeats, the shares are those of all its repeats together, which keeps the
    expectancies. A new state that is empty at some age takes the shares of the next age at which
    it is not, or else equal shares.

    The cohort has the distribution `start` (B, old S) at the age in position `first` (B,).
    `members` (old S, new S) is 1 where an old state belongs to a new state.
    """
    ages = len(block.age)
    cohort = follow_cohort(block.step, first, start)
    if block.open_ended:
        last = block.step[:, -1]
        visits = repeat_for_ever(last, np.eye(block.states) + 0 * last)
        cohort[:, -1] = product(cohort[:, -1, None], visits)[:, 0]
    has_row = ~block.absent & (np.arange(ages) >= first[:, None])[..., None]
    allowed = has_row[:, :, None] * members.T
    weight = cohort[:, :, None] * allowed
    later = np.zeros(weight[:, 0].shape)
    for x in range(ages - 1, -1, -1):
        for fallback in (later * allowed[:, x], allowed[:, x]):
            weight[:, x] = np.where(some(weight[:, x] > 0)[..., None], weight[:, x], fallback)
        later = weight[:, x]
    return row_shares(weight)
