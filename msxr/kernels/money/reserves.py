"""Premiums and reserves from present values, and their average over an unknown current state.

The formulas are those of Keyfitz and Rogers (1982, eq. 19-21). Present values come in threes along
their last axis: the benefits, premiums of 1, and any refund of those premiums. Shapes count
B tables, S living states, and the N attained ages whose consecutive positions are ``at``.
"""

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

# If a refund leaves less than this share of the premiums, what it leaves is rounding error.
_MIN_SHARE_KEPT = 1e-12


def equivalence_premium(values: Floats) -> Floats:
    """``benefits / (premiums - refund)`` from `values` (..., 3); NaN if no premium is kept."""
    kept = values[..., 1] - values[..., 2]
    return values[..., 0] / np.where(kept > _MIN_SHARE_KEPT * abs(values[..., 1]), kept, np.nan)


def reserve_by_state(
    block: Block, values: Floats, premium: Floats, at: Ints, origins: Ints
) -> Floats:
    """(B, N, origins, S, ...): the reserve ``benefits - premium (premiums - refund)``.

    `values` (B, N, S, ..., 3) go by the current state, and the `premium` (B|1, S|1) by the state
    at issue, of which the `origins` are wanted. States that the table lacks at an age give NaN.
    """
    more_axes = (..., *[None] * (values.ndim - 4))
    premium = np.broadcast_to(premium, (len(values), block.states))[:, None, origins, None]
    values = values[:, :, None]
    result = values[..., 0] - premium[more_axes] * (values[..., 1] - values[..., 2])
    if block.missing is None:
        return result
    # A row may be missing because nobody lives after the table's end, not for lack of data.
    absent = block.missing[:, np.minimum(at, len(block.age) - 1)]
    absent[:, at >= block.given] &= block.open_ended
    return np.where((absent[:, :, None] | absent[:, :1, origins, None])[more_axes], np.nan, result)


def state_probabilities(block: Block, at: Ints, no_deaths: bool) -> Floats:
    """(B, N, origin, S): the chance of being in each state, by the state at the first age.

    With `no_deaths`, the chances are those of the table recomputed without mortality.
    """
    step = _step_without_deaths(block) if no_deaths else block.step
    return forward(step[:, at[0] : at[-1]], np.eye(block.states)[None])


def shares_of_parts(block: Block, at: Ints, pooled: Bools) -> Floats:
    """(B, N, origin, S): how to share one count for a split state among that state's parts.

    Each of the `pooled` parts (S,) gets its share of the survivors in its state, and any other
    state gets 1. Where nobody is in the state yet, its first pooled part gets the whole count.
    """
    same_state = block.staying[:, : block.states] & np.outer(pooled, pooled)
    survivors = state_probabilities(block, at, no_deaths=False)
    in_state = survivors @ (1.0 * same_state)
    is_first = ~np.tril(same_state, -1).any(axis=1)
    return np.where(pooled, np.where(in_state > 0, divide(survivors, in_state), is_first), 1.0)


def checked_counts(counts: Floats, at: Ints) -> Floats:
    """(B|1, N|1, 1, S): the user's `counts` of policies by age and state, at the attained ages.

    An age may lack all of its counts, which gives NaN. Any other bad count is an error.
    """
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


def average_over_states(reserves: Floats, weights: Floats) -> Floats:
    """The weighted mean over the last axis. A state of weight 0 may have a reserve of NaN."""
    return divide(row_sums(np.where(weights == 0, 0.0, reserves) * weights), row_sums(weights))


def _step_without_deaths(block: Block) -> Floats:
    """(B, A, S, S): the probabilities if nobody were absorbed, for l* in eq. 21.

    The rates among the living are converted by the table's own method. A row without rates is
    rescaled to sum to 1, and if everybody dies in that row, they stay in their state instead.
    """
    states, identity = block.states, np.eye(block.states)
    alive = row_sums(block.step)[..., None]
    rescaled = np.where(alive > 0, divide(block.step, alive), identity)
    if block.rate is None:
        return rescaled
    rate = checked_rate(block)[..., :states]
    linear = np.zeros((1, 1), dtype=bool) if block.linear is None else block.linear
    hazard = row_sums(rate) * block.width[:, None]
    staying = np.where(linear[..., None], (2 - hazard) / (2 + hazard), np.exp(-hazard))
    converted = advanced(probability_by_method(rate, block.width, linear), staying, block.later)
    return np.where(without_rate(block), rescaled, converted)
