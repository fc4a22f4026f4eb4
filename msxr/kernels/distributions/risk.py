"""The chance of ever being in a set, and mean counts: from probabilities, or under "exact"."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, row_sums
from msxr.kernels.block import Block
from msxr.kernels.distributions.classes import Classes
from msxr.kernels.distributions.window import lasting, watched
from msxr.kernels.intervals import interval, sum_by_origin
from msxr.kernels.recursion import backward


def risk(block: Block, states: Classes, counted: Bools) -> Floats:
    """(B, A, S): the chance of being in the set in the window, whose intervals are `counted`."""
    there = counted[:, None, None] & states.origin
    entry = there | (watched(block, counted) & states.destination)
    entry = entry | (lasting(block, counted) & states.origin)
    reward = row_sums(block.probability * entry)
    outside = block.step * ~entry[..., : block.states]
    inside = interval(block)
    if (unseen := inside.until_entry(states.destination)) is not None:
        by_rates = counted[:, None, None] & ~there & ~inside.timed_rows
        step, entered = unseen
        outside = np.where(by_rates, step, outside)
        reward = np.where(by_rates[..., 0], entered, reward)
    reward = np.where(there[..., 0], 1.0, reward)
    return np.clip(backward(outside, reward[..., None], block.open_ended)[..., 0], 0.0, 1.0)


def mean_count(block: Block, moves: Floats, counted: Bools) -> Floats:
    """(B, A, S, K): the mean number in the window of each of K sets of `moves` (S, D, K)."""
    made = interval(block).transitions(moves) * counted[:, None, None]
    if block.last_class is not None:  # A window may hold the end of an open age group.
        seen = sum_by_origin(block.probability * watched(block, counted), moves)
        made = np.where(block.last_class[..., None], seen, made)
    return backward(block.step, made, block.open_ended)
