"""What the kernel of a transformation returns, and the steps that several kernels share.

A kernel gets a `Block` in which ``missing``, ``ending`` and any ``ax`` or ``linear`` have their
full shapes. It returns a `Transformed`. It words no warning: it reports the size of each possible
error, and the labelled function in `msxr.transform` says what to warn of.

A `Block` holds several life tables as plain arrays. In the shapes of arrays, B counts the tables, A
the ages, S the living states and D the destinations, which are the living states and then the
absorbing ones. An axis marked ``|1`` may have length 1. A position is an index along the ages.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.ending import CLOSING
from msxr.kernels.faults import forbid
from msxr.kernels.implied_rates import fraction_at_hazard
from msxr.kernels.recursion import forward
from msxr.kernels.shares import check_shares


@dataclass(frozen=True, eq=False)
class Transformed:
    """New tables, and what the user may have to be warned of.

    Attributes
    ----------
    tables
        Their ``probability``, ``missing``, ``ending``, ``ax``, ``rate`` and ``linear`` are stored.
    initial : (B|1, A, S) or None
        The starting distribution, if the transformation gives a new one.
    errors
        For each topic, the size (B, ...) of an error that the transformation may have made.
    looks_inside : (B|1, A|1) or None
        The ages of the old tables at which the result would depend on what happens inside an open
        age group, if there is one.
    """

    tables: Block
    initial: Floats | None = None
    errors: dict[str, Floats] = field(default_factory=dict)
    looks_inside: Bools | None = None


def with_rows(block: Block, **changes: Any) -> Block:
    """The block with some arrays replaced, and with the timing that its new ``ax`` gives.

    The kernels build their new tables in this way. The timing is `Block.fraction`, the part of the
    interval that passes before a transition. It is one half wherever there is no ``ax``.
    """
    ax, width = changes.get("ax", block.ax), changes.get("width", block.width)
    fraction = np.full((1, 1, 1, 1), 0.5)
    if ax is not None:
        fraction = np.where(np.isnan(ax), 0.5, ax / width[:, None, None])
    return replace(block, fraction=fraction, **changes)


def closing_ages(block: Block) -> Bools:
    """(B, A): the ages at which all die only because the table has to end somewhere."""
    return block.final & (block.ending == CLOSING)


def with_state_groups_spread(block: Block) -> Block:
    """Spread an open age group that one state has alone over the table's later ages.

    A table may end the ill at 85+, while the healthy have rows up to 100. The ill then get a
    constant death rate that keeps their life expectancy. A group is left as it is if the table
    has later rows for that state.
    """
    if block.open_rows is None:
        return block
    alone = block.open_rows & ~block.final[..., None]
    from_then = np.logical_or.accumulate(alone, axis=1)
    in_the_way = some(from_then & ~alone & ~block.absent, 1)[:, None]
    rows = from_then & ~in_the_way & block.present[..., None]
    if not rows.any():
        return block
    assert block.ax is not None
    causes = (block.probability * alone[..., None]).sum(axis=1, keepdims=True)
    length = (row_sums(block.probability * block.before) * alone).sum(axis=1, keepdims=True)
    hazard = (block.width[:, None] / np.where(rows, length, 1.0))[..., None]
    final = block.final[..., None, None]
    stay = np.where(final, 0.0, np.exp(-hazard))
    probability = causes * (1 - stay) + np.eye(*causes.shape[2:]) * stay
    ax = np.where(final, np.nan, fraction_at_hazard(hazard) * block.width[:, None, None])
    return with_rows(
        block,
        probability=np.where(rows[..., None], probability, block.probability),
        ax=np.where(rows[..., None], ax, block.ax),
        missing=block.absent & ~rows,
        open_rows=block.open_rows & ~rows,
    )


def first_true(mask: Bools) -> Ints:
    """(B,): the position of the first true age in `mask` (B, A), or A if there is none.

    The kernels use this to find, for each table, the age at which its rows begin, its cohort starts
    or its open age group begins.
    """
    return np.where(some(mask), mask.argmax(axis=1), mask.shape[1])


def cohort_start(block: Block, shares: Floats, by_age: bool) -> tuple[Ints, Floats]:
    """The position (B,) at which each table's cohort starts, and its distribution (B, S) there.

    `shares` that are not `by_age` hold at each table's youngest age. If a table lacks a row in
    which some of the cohort start, the position is A and the distribution is zero.
    """
    tables, ages, states = block.absent.shape
    shares = np.broadcast_to(check_shares(shares), block.absent.shape)
    first = first_true(~np.isnan(shares[..., 0]) if by_age else block.present)
    forbid(
        (first == ages) & some(block.present),
        (),
        "There are no initial shares at any age for {where}. Give them with initial=.",
        error=ArgumentError,
    )
    at = np.arange(tables), first.clip(max=ages - 1)
    lost = (first == ages) | (row_sums(shares[at] * block.absent[at]) > 0)
    return np.where(lost, ages, first), np.where(lost[:, None], np.zeros(states), shares[at])


def follow_cohort(step: Floats, first: Ints, start: Floats) -> Floats:
    """(B, A, S): the cohort in each state at each age, if it is `start` at the position `first`.

    `step` (B, A, S, S) holds the probabilities among the living states, and `start` (B, S) is the
    starting distribution. The result is 0 before the cohort starts. Merging states and opening an
    open age group both use these numbers as weights.
    """
    started = (np.arange(step.shape[1]) >= first[:, None])[..., None]
    if not started.all():
        step = np.where(started[..., None], step, np.eye(step.shape[2]))
    return forward(step[:, :-1], start[:, None])[:, :, 0] * started


def stored_start(first: Ints, start: Floats, ages: int) -> Floats:
    """(B, A, S): the result of `cohort_start` as a table stores it, with NaN at the other ages."""
    return np.where((np.arange(ages) == first[:, None])[..., None], start[:, None], np.nan)
