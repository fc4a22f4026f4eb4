"""Premiums and reserves from present values, and the weights of an unknown current state."""

from __future__ import annotations

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, Ints, diagonal, divide, every, product, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.exponential import expm
from msxr.kernels.faults import forbid
from msxr.kernels.rates import generator
from msxr.kernels.recursion import forward
from msxr.kernels.split_states import advanced, not_advanced
from msxr.kernels.years import checked_rate, linear_years, without_rate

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

    Rates are converted by whichever of eq. 5 and 6 is nearer to the table's own probabilities.
    Rows without rates are rescaled to sum to 1, and those that absorb everybody become a stay.
    """
    states, identity = block.states, np.eye(block.states)
    alive = row_sums(block.step)[..., None]
    step = np.where(alive > 0, divide(block.step, alive), identity)
    if block.rate is None:
        return step
    has_rate = ~without_rate(block)
    rate, width = checked_rate(block, block.rate), block.width[:, None, None]
    moves = generator(rate)[..., :states]
    own = not_advanced(block.step, block.later)
    exponential = own - expm(moves * width)
    linear = own - identity - product(linear_years(block, own), moves)
    misses = [(abs(miss) * has_rate).sum(axis=(1, 2, 3)) for miss in (exponential, linear)]
    half = generator(rate[..., :states]) * width / 2
    is_linear, stays = (misses[1] < misses[0])[:, None, None], diagonal(half)
    converted = np.where(
        is_linear[..., None], np.linalg.solve(identity - half, identity + half), expm(2 * half)
    )
    lasting = np.where(is_linear, (1 + stays) / (1 - stays), np.exp(2 * stays))
    return np.where(has_rate, advanced(converted, lasting, block.later), step)
