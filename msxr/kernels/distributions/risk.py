"""The chance of ever being in a set, and mean counts: from probabilities, or under "exact"."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, product, row_sums
from msxr.kernels.block import Block
from msxr.kernels.distributions.classes import Classes
from msxr.kernels.distributions.window import lasting, watched
from msxr.kernels.rates import constant_rates
from msxr.kernels.recursion import backward
from msxr.kernels.split_states import advanced
from msxr.kernels.years import checked_rate, exact_part, without_rate


def risk(block: Block, states: Classes, counted: Bools) -> Floats:
    """(B, A, S): the chance of being in the set in the window, whose intervals are `counted`."""
    there = counted[:, None, None] & states.origin
    entry = there | (watched(block, counted) & states.destination)
    entry = entry | (lasting(block, counted) & states.origin)
    reward = row_sums(block.probability * entry)
    outside = block.step * ~entry[..., : block.states]
    if block.scheme == "exact":
        by_rates = counted[:, None, None] & ~there & ~without_rate(block)
        step, entered = _until_entry(block, states.destination)
        outside = np.where(by_rates, step, outside)
        reward = np.where(by_rates[..., 0], entered, reward)
    reward = np.where(there[..., 0], 1.0, reward)
    return np.clip(backward(outside, reward[..., None], block.open_ended)[..., 0], 0.0, 1.0)


def _until_entry(block: Block, target: Bools) -> tuple[Floats, Floats]:
    """The step (B, A, S, S) that avoids the `target` (B|1, A, 1, D), and the chance of entry.

    Every move into the target is led to an absorbing state of its own.
    """
    assert block.rate is not None
    rate, states = checked_rate(block, block.rate), block.states
    others = rate * ~target
    ends = np.stack([row_sums(others[..., states:]), row_sums(rate * target)], axis=-1)
    found = constant_rates(np.concatenate([others[..., :states], ends], axis=-1), block.width)[0]
    staying = np.exp(-row_sums(rate) * block.width[:, None])
    step, aged_in = advanced(found[..., :states], staying, block.later), target[..., :states]
    return step * ~aged_in, found[..., -1] + row_sums(step * aged_in)


def mean_count(block: Block, moves: Bools, counted: Bools) -> Floats:
    """(B, A, S, K): the mean number in the window of each of K sets of `moves` (S, D, K)."""
    made = np.einsum("baij,ijk->baik", block.probability * watched(block, counted), moves * 1.0)
    if block.scheme == "exact":
        assert block.rate is not None
        rate = np.einsum("baij,ijk->baik", checked_rate(block, block.rate), moves * 1.0)
        exact = product(exact_part(block, None)[1], rate) * counted[:, None, None]
        made = np.where(without_rate(block), made, exact)
    return backward(block.step, made, block.open_ended)
