"""What a table's rates say about the moves inside an interval."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, diagonal, product, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.money.schedule import Leg
from msxr.kernels.rate_agreement import linear_miss
from msxr.kernels.rates import constant_rates, generator
from msxr.kernels.recursion import forward
from msxr.kernels.years import checked_rate, linear_years, without_rate


def constant_moves(block: Block, force: Floats | None = None) -> Floats:
    """(B, A, S, S): the generator among transient states, less any `force` on its diagonal."""
    assert block.rate is not None
    moves = generator(checked_rate(block, block.rate))[..., : block.states]
    if force is not None:
        diagonal(moves)[...] -= force[..., None]
    return moves


def one_way(rate: Floats, later: Ints | None) -> Bools:
    """(B, 1, S, D): the moves after which nobody comes back to the origin, at any age."""
    states = rate.shape[2]
    reach = some(rate[..., :states] > 0, 1) | np.eye(states, dtype=bool)
    if later is not None:
        reach[:, np.arange(states), later] = True
    for _ in range(states.bit_length()):
        reach = reach @ reach
    result = np.ones((len(rate), 1, *rate.shape[2:]), dtype=bool)
    result[:, 0, :, :states] = ~reach.swapaxes(1, 2)
    return result


def implied_years(block: Block, rate: Floats) -> Floats:
    """(B, A, S, S): the years that give the table's moves when multiplied by its checked rates."""
    compared = ~without_rate(block)[..., 0] & (row_sums(block.probability) > 0)
    curved = some(compared & (linear_miss(block.probability, rate, block.width) > SUM_TOLERANCE))
    exact = constant_rates(rate, block.width)[1]
    return np.where(curved[..., None, None], exact, linear_years(block, block.step))


def hidden_moves(block: Block, leg: Leg) -> Ints:
    """(N, 3): the paths of two moves for which an insurance owes other than their ends show."""
    assert leg.mask is not None
    states, mask = block.states, leg.mask
    moves = some(block.probability > 0, (0, 1)) & (np.eye(states, mask.shape[1]) == 0)
    differs = some(mask[:, :states, None] + mask != mask[:, None])
    return np.argwhere(moves[:, :states, None] & moves & differs)


def hidden_relapses(block: Block, inside: Bools, lags: list[int], first: int) -> float:
    """About the share by which a benefit is off if a return within one interval goes unseen.

    The benefit is paid between two `lags` after each entry into the states `inside` (S,), or from
    one on. Of those who leave them in an interval, a share of half the chance of entry come back.
    """
    step = block.step[:, first:]
    outside = row_sums(step[..., inside][:, :, ~inside])[..., None]
    unseen = product(step[:, :, inside][..., ~inside], outside)[..., 0] / 2
    stay = row_sums(step[:, :, inside][..., inside])
    cohort = forward(step[:, :-1], np.ones((1, 1, block.states)))[:, :, 0, inside]
    tiny = np.finfo(float).tiny
    cohort /= cohort.sum(axis=(1, 2), keepdims=True) + tiny
    staying, hidden = ((cohort * chance).sum(axis=(1, 2)) for chance in (stay, unseen))
    lags = [min(lag, len(block.age)) for lag in lags]
    lasting = np.array([sign * staying**lag for lag, sign in zip(lags, (1, -1), strict=False)])
    shift = hidden / (staying + tiny) * (np.array(lags) @ lasting)
    return float((abs(shift) / (lasting.sum(axis=0) + tiny)).max())
