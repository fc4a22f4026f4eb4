"""The chance of ever being in a set, and mean counts: from probabilities, or under "exact"."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, product, row_sums, zeros
from msxr.kernels.block import Block
from msxr.kernels.distributions.classes import Classes
from msxr.kernels.distributions.window import lasting, watched
from msxr.kernels.intervals import interval, sum_by_origin
from msxr.kernels.recursion import backward


def risk(block: Block, states: Classes, counted: Bools) -> Floats:
    """(B, A, S): the chance of being in the set in the window, whose intervals are `counted`.

    It is ``r[x] = entry[x] + outside[x] @ r[x + 1]``, where `entry` is the chance of being in the
    set during an interval, and `outside` the probabilities of those who keep out of it.
    """
    outside, entry = _outside_and_entry(block, states, counted)
    return np.clip(backward(outside, entry[..., None], block.open_ended)[..., 0], 0.0, 1.0)


def risk_with_estimate(block: Block, states: Classes, counted: Bools) -> tuple[Floats, Floats]:
    """`risk` from the probabilities, and a quick estimate of the risk that the rates imply.

    For each person who is seen entering a state that is left at the rate z per interval, about
    ``z / 2 + z^2 / 12`` others entered it and left again unseen. They add to the risk unless they
    enter the set once more.
    """
    assert block.rate is not None
    outside, entry = _outside_and_entry(block, states, counted)
    seen = backward(outside, entry[..., None], block.open_ended)
    never_again = zeros(seen, len(block.age), block.probability.shape[3], 1)
    never_again[:, :-1, : block.states] = seen[:, 1:]
    never_again[:, -1, : block.states] = seen[:, -1] * block.open_ended
    never_again = (1 - never_again) * ~states.destination[:, :, 0, :, None]
    hazard = np.fmax(block.rate, 0.0)
    hazard *= (block.width * counted)[:, None, None]
    unseen = product(hazard, never_again) * (1 / 2 + row_sums(hazard)[..., None] / 12)
    # Those who leave their first state quickly enter early, and have longer to leave again.
    early = 1 + row_sums(hazard)[..., None] / 6
    missed = product(block.step, unseen * states.origin) * early * ~states.origin
    return seen, seen + backward(outside, missed, block.open_ended)


def _outside_and_entry(block: Block, states: Classes, counted: Bools) -> tuple[Floats, Floats]:
    """The two terms of `risk`, (B, A, S, S) and (B, A, S)."""
    there = counted[:, None, None] & states.origin
    enters = there | (watched(block, counted) & states.destination)
    enters = enters | (lasting(block, counted) & states.origin)
    entry = np.einsum("...j,...j->...", block.probability, 1.0 * enters)
    outside = block.step * (1.0 - enters[..., : block.states])
    assumption = interval(block)
    if (by_rates := assumption.until_entry(states.destination)) is not None:
        rows = counted[:, None, None] & ~there & ~assumption.timed_rows
        outside = np.where(rows, by_rates[0], outside)
        entry = np.where(rows[..., 0], by_rates[1], entry)
    np.copyto(entry, 1.0, where=there[..., 0])
    return outside, entry


def mean_count(block: Block, moves: Floats, counted: Bools) -> Floats:
    """(B, A, S, K): the mean number in the window of each of K sets of `moves` (S, D, K)."""
    made = interval(block).transitions(moves) * counted[:, None, None]
    if block.last_class is not None:  # A window may hold the end of an open age group.
        seen = sum_by_origin(block.probability * watched(block, counted), moves)
        made = np.where(block.last_class[..., None], seen, made)
    return backward(block.step, made, block.open_ended)
