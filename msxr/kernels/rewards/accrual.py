"""Rewards that accrue with time: from a value per year in each state to a reward per transition.

A person who makes a transition spends the first part of the interval in its origin and the rest
in its destination, and earns the value of each state for that time (Caswell and van Daalen 2021,
section 5.3 and appendix C).
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.block import Block
from msxr.kernels.rewards.moments import add_independent, as_moments, poisson_moments


def years_before_and_after(block: Block) -> tuple[Floats, Floats]:
    """The years (B|1, A, S, D) that each transition spends in its origin, and in its destination.

    These are ``fraction * width`` and the rest of the interval. No years are spent in an absorbing
    state. A stay is divided in the same way, so its two parts add up to the width.
    """
    states, destinations = block.probability.shape[2:]
    width = block.width[:, None, None]
    before = block.fraction * width * np.ones((states, destinations))
    return before, (width - before).clip(0) * (np.arange(destinations) < states)


def accrued_reward(
    block: Block,
    in_origin: Floats,
    in_destination: Floats,
    model: str,
    order: int | None,
    undivided: Floats,
) -> Floats:
    """(B|1, M, A, S, D): the reward for each transition, from values per year in each state.

    With b years before the transition and a years after it, the mean reward is
    ``b * in_origin + a * in_destination``.

    Parameters
    ----------
    in_origin, in_destination : (B|1, M, A|1, S|1)
        The value of a year in each state, before and after the transition. It is fixed if M is 1,
        and otherwise given by its raw moments.
    model
        How the reward varies around its mean. Under "fraction" the two values are drawn
        independently, and multiplied by b and a. Under "packet" the value of the whole interval is
        earned at one random moment, from the state that is occupied then. Under "poisson" the
        reward is a Poisson count.
    order
        How many moments to return, or None for a fixed reward.
    undivided : (B|1, A|1, S|1, D)
        1 for the transitions that earn the origin's value for the whole interval, and otherwise 0.
    """
    before, after = years_before_and_after(block)
    before, after = (before + undivided * after)[:, None], ((1 - undivided) * after)[:, None]
    in_origin, in_destination = in_origin[..., None], _by_destination(block, in_destination)
    if order is None or model == "poisson":
        mean = _earned(before, in_origin) + _earned(after, in_destination)
        return mean if order is None else poisson_moments(mean, order)
    in_origin, in_destination = as_moments(in_origin, order), as_moments(in_destination, order)
    if model == "fraction":
        return add_independent(
            _earned(as_moments(before, order), in_origin),
            _earned(as_moments(after, order), in_destination),
        )
    # The packet is worth length * value, and comes from a state with the chance years / length.
    length = np.maximum(before, block.width[:, None, None])  # An open age group exceeds its width.
    weighted = _earned(before, in_origin) + _earned(after, in_destination)
    return as_moments(length, order) / length * weighted


def undivided_stays(values: Floats, staying: Bools) -> Floats:
    """(B|1, A|1, S, D): 1 for the stays, which draw a random value only once in the interval.

    `staying` (S, D) also marks the transitions between the parts of a state that is split by
    duration. Such a transition counts as a stay only if the two parts have the same `values`
    (B|1, M, A|1, S|1).
    """
    states = len(staying)
    if staying.sum() == states:
        return staying * 1.0
    same_value = np.zeros((len(values), values.shape[2], *staying.shape))
    same_value[..., :states] = (values[..., None] == values[..., None, :]).all(axis=1)
    return np.maximum(same_value * staying, np.eye(*staying.shape))


def reward_within_set(
    block: Block,
    values: Floats,
    next_values: Floats,
    in_set_at_start: Floats,
    in_set_at_end: Floats,
    model: str,
    order: int | None,
) -> Floats:
    """(B|1, M, A, S, D): the reward when only the time in a set of ages and states earns a value.

    A transition within the set earns the origin's value for the whole interval. A transition out
    of the set earns that value for the years before it. A transition into the set earns, for the
    years after it, the destination's value at the next age (Caswell and van Daalen 2021,
    eq. 46-48).

    Parameters
    ----------
    values, next_values : (B|1, M, A|1, S|1)
        The value of a year in each state, at the interval's own age and at the next age.
    in_set_at_start, in_set_at_end : (B|1, A|1, S|1)
        1 for the states that belong to the set at either end of the interval.
    model, order
        These are passed to `accrued_reward`.
    """
    values = np.where(in_set_at_start[:, None], values, 0.0)
    next_values = np.where(in_set_at_end[:, None], next_values, 0.0)
    within_set = in_set_at_start[..., None] * _by_destination(block, in_set_at_end)
    return accrued_reward(block, values, next_values, model, order, within_set)


def _by_destination(block: Block, values: Floats) -> Floats:
    """Lay out values by state (..., S|1) over the destinations (..., 1, D), with 0 for the dead."""
    result = np.zeros((*values.shape[:-1], 1, block.probability.shape[3]))
    result[..., 0, : block.states] = values
    return result


def _earned(years: Floats, values: Floats) -> Floats:
    """Years times values per year. Where no time is spent this is 0, even if the value is NaN."""
    return years * np.where(years == 0, 0.0, values)
