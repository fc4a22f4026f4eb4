"""The standard rewards of Schneider and Myrskylä (2023, sections 3.3 and 8.2.1)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msxr.kernels.arrays import Floats, diagonal, product, zeros
from msxr.kernels.block import Block
from msxr.kernels.recursion import backward, repeat_for_ever
from msxr.kernels.rewards.move_values import time_in_states

# What a value gains for each year by which the same move comes later.
_GROWTH = {"atr": "cnt", "amp": "cnt", "att": "tbt"}


@dataclass(frozen=True, eq=False)
class Standard:
    """A standard reward: which states a move credits, with which sign, and by what value.

    Attributes
    ----------
    value
        "cnt", "tbt", "atr", "amp" or "att".
    leaves, enters : (S, D)
        The sign with which each move credits its origin, and its destination; a stay is in
        `leaves`.
    bystanders
        The sign with which a move credits each of the other states.
    total : (S,)
        The weights of the states in the total.
    opening
        Whether the state at the starting age counts as one event.
    """

    value: str
    leaves: Floats
    enters: Floats
    bystanders: float
    total: Floats
    opening: bool = False


def accumulate_standard(
    block: Block, standard: Standard, inside: Floats | None, total: bool
) -> Floats:
    """The expected sum (B, A, S, S), or its total (B, A, S, 1), over the intervals `inside`."""

    def earned(value: str) -> Floats:
        reward = _expected(block, standard, value)
        if total:
            reward = product(reward, standard.total[None, None, :, None])
        return reward if inside is None else reward * inside[:, None, None]

    reward = earned(standard.value)
    if block.open_ended and standard.value in _GROWTH:
        # Repeat n of the last row earns r + n w g, and the sum of n U^n is N U N.
        last = block.step[:, -1]
        gain = repeat_for_ever(last, earned(_GROWTH[standard.value])[:, -1])
        reward[:, -1] += block.width[-1] * product(last, gain)
    result = backward(block.step, reward, block.open_ended)
    if standard.opening:
        opening = standard.total[:, None] if total else np.eye(block.states)
        result += opening if inside is None else opening * inside[:, None, None]
    return result


def _expected(block: Block, standard: Standard, value: str) -> Floats:
    """(B, A, S, S): what each state is credited in an interval, by the state at its start."""
    states = block.states
    to_origin, to_destination = _values(block, value)
    reward = zeros(block.probability, *block.step.shape[1:])
    reward += block.step * (standard.enters * to_destination)[..., :states]
    diagonal(reward)[...] += np.einsum(
        "...j,...j->...", block.probability, standard.leaves * to_origin
    )
    if standard.bystanders:
        others = 1 - np.eye(*standard.leaves.shape)
        credited = product(block.probability * to_origin, others.T[None, None])
        reward += standard.bystanders * credited * others[:, :states]
    return reward


def _values(block: Block, value: str) -> tuple[Floats, Floats]:
    """The value (B|1, A|1, S|1, D|1) of a move to its origin, and to its destination."""
    if value == "cnt":
        return np.ones((1, 1, 1, 1)), np.ones((1, 1, 1, 1))
    before, after = time_in_states(block)
    start = block.age[:, None, None]
    moment = start + before
    if value == "atr":
        return moment, moment
    before = np.where(np.eye(*before.shape[2:]) > 0, block.width[:, None, None], before)
    if value == "tbt":
        return before, after
    early, late = start + before / 2, moment + after / 2
    return (early, late) if value == "amp" else (early * before, late * after)
