"""Premiums and reserves from present values, and the weights of an unknown current state."""

from __future__ import annotations

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints, divide, every, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.faults import forbid
from msxr.kernels.intervals import checked_rate, without_rate
from msxr.kernels.rates import probability_by_method
from msxr.kernels.recursion import forward
from msxr.kernels.split_states import advanced

_ROUNDING = 1e-12


def equivalence(values: Floats) -> Floats:
    """The premium from the values (..., 3) of benefits, premiums of 1 and their refund."""
    net = values[..., 1] - values[..., 2]
    return values[..., 0] / np.where(net > _ROUNDING * abs(values[..., 1]), net, np.nan)


def by_state(block: Block, values: Floats, premium: Floats, at: Ints, origins: Ints) -> Floats:
    """Reserves (B, N, origins, S, ...) from values (B, N, S, ..., 3) and premiums (B|1, S|1)."""
    more = (..., *[None] * (values.ndim - 4))
    premium = np.broadcast_to(premium, (len(values), block.states))[:, None, origins, None]
    values = values[:, :, None]
    result = values[..., 0] - premium[more] * (values[..., 1] - values[..., 2])
    if block.missing is None:
        return result
    # A row may be missing because nobody lives after the table's end, not for lack of data.
    absent = block.missing[:, np.minimum(at, len(block.age) - 1)]
    absent[:, at >= block.given] &= block.open_ended
    return np.where((absent[:, :, None] | absent[:, :1, origins, None])[more], np.nan, result)


def projected(block: Block, at: Ints, no_deaths: bool) -> Floats:
    """(B, N, origin, S): the chance of being in each state at the consecutive positions `at`."""
    step = _without_absorption(block) if no_deaths else block.step
    return forward(step[:, at[0] : at[-1]], np.eye(block.states)[None])


def shares_of_parts(block: Block, at: Ints, pooled: Bools) -> Floats:
    """(B, N, origin, S): each `pooled` part's share of the survivors in its state; 1 for the rest.

    Where nobody is in the state yet, its first such part has it all.
    """
    together = block.staying[:, : block.states] & np.outer(pooled, pooled)
    survivors = projected(block, at, False)
    total = survivors @ (1.0 * together)
    is_first = ~np.tril(together, -1).any(axis=1)
    return np.where(pooled, np.where(total > 0, divide(survivors, total), is_first), 1.0)


def in_hand(counts: Floats, at: Ints) -> Floats:
    """Checked counts (B|1, E|1, S) as weights (B|1, N|1, 1, S); NaN at ages that have none."""
    counts = counts[:, at] if counts.shape[1] > 1 else counts
    absent = np.isnan(counts)
    forbid(
        some((counts < 0) | np.isinf(counts) | (absent & ~every(absent)[..., None]), 1),
        ("state",),
        "weights is negative, infinite or missing at {where}; it holds counts or shares. Use 0 "
        "for a state without policies.",
        error=ArgumentError,
    )
    return counts[:, :, None]


def average(reserves: Floats, weights: Floats) -> Floats:
    """The weighted mean over the last axis; NaN where the weights sum to 0."""
    return divide(row_sums(np.where(weights == 0, 0.0, reserves) * weights), row_sums(weights))


def _without_absorption(block: Block) -> Floats:
    """The step of the table recomputed without absorbing moves: l* of Keyfitz and Rogers' eq. 21.

    Rates are converted by the table's own method.
    Rows without rates are rescaled to sum to 1, and those that absorb everybody become a stay.
    """
    states, identity = block.states, np.eye(block.states)
    alive = row_sums(block.step)[..., None]
    step = np.where(alive > 0, divide(block.step, alive), identity)
    if block.rate is None:
        return step
    rate = checked_rate(block)[..., :states]
    linear = np.zeros((1, 1), dtype=bool) if block.linear is None else block.linear
    hazard = row_sums(rate) * block.width[:, None]
    lasting = np.where(linear[..., None], (2 - hazard) / (2 + hazard), np.exp(-hazard))
    converted = advanced(probability_by_method(rate, block.width, linear), lasting, block.later)
    return np.where(without_rate(block), step, converted)
