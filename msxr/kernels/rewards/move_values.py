"""What a move earns from amounts that accrue with the time spent in states."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.block import Block
from msxr.kernels.rewards.moments import add_independent, as_moments, poisson_moments


def time_in_states(block: Block) -> tuple[Floats, Floats]:
    """(B|1, A, S, D): the years that each move gives to its origin, and to its destination.

    A stay is split as a move is, and an absorbing state is given nothing.
    """
    states, destinations = block.probability.shape[2:]
    width = block.width[:, None, None]
    before = block.fraction * width * np.ones((states, destinations))
    return before, (width - before).clip(0) * (np.arange(destinations) < states)


def accrued(
    block: Block,
    own: Floats,
    arrival: Floats,
    model: str,
    order: int | None,
    inside: Floats,
) -> Floats:
    """The reward (B|1, M, A, S, D) of values per year (Caswell and van Daalen 2021, appendix C).

    Parameters
    ----------
    own, arrival : (B|1, M, A|1, S|1)
        The value in the origin and in the destination: fixed if M is 1, else by its moments.
    model
        "fraction", "packet" or "poisson".
    order
        How many moments to return; None for a fixed reward.
    inside : (B|1, A|1, S|1, D)
        1 for the moves that earn the origin's value for the whole interval.
    """
    before, after = time_in_states(block)
    before, after = (before + inside * after)[:, None], ((1 - inside) * after)[:, None]
    own, arrival = own[..., None], _by_destination(block, arrival)
    if order is None or model == "poisson":
        mean = _times(before, own) + _times(after, arrival)
        return mean if order is None else poisson_moments(mean, order)
    own, arrival = as_moments(own, order), as_moments(arrival, order)
    if model == "fraction":
        return add_independent(
            _times(as_moments(before, order), own), _times(as_moments(after, order), arrival)
        )
    # One packet, worth the whole interval, goes to the state that is occupied when it arrives.
    length = np.maximum(before, block.width[:, None, None])
    return as_moments(length, order) / length * (_times(before, own) + _times(after, arrival))


def undivided(values: Floats, staying: Bools) -> Floats:
    """(B|1, A|1, S, D): 1 for the stays, which earn one draw of `values` (B|1, M, A|1, S|1).

    A move between the parts of a split state is such a stay if the two have the same value.
    """
    states = len(staying)
    if staying.sum() == states:
        return staying * 1.0
    result = np.zeros((len(values), values.shape[2], *staying.shape))
    result[..., :states] = (values[..., None] == values[..., None, :]).all(axis=1)
    return np.maximum(result * staying, np.eye(*staying.shape))


def class_reward(
    block: Block,
    own: Floats,
    later: Floats,
    member: Floats,
    joins: Floats,
    model: str,
    order: int | None,
) -> Floats:
    """Eq. 46-48, for the classes (B|1, A|1, S|1) in the set at the start and end of intervals."""
    own = np.where(member[:, None], own, 0.0)
    later = np.where(joins[:, None], later, 0.0)
    inside = member[..., None] * _by_destination(block, joins)
    return accrued(block, own, later, model, order, inside)


def _by_destination(block: Block, values: Floats) -> Floats:
    """Values (..., S|1) by state as (..., 1, D), with 0 for the absorbing states."""
    result = np.zeros((*values.shape[:-1], 1, block.probability.shape[3]))
    result[..., 0, : block.states] = values
    return result


def _times(years: Floats, values: Floats) -> Floats:
    """The product; 0 where no time is spent, even if the value is unknown."""
    return years * np.where(years == 0, 0.0, values)
