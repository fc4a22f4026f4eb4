"""The standard rewards of Schneider and Myrskylä (2023, sections 3.3 and 8.2.1)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msxr.kernels.arrays import Floats, diagonal, product, zeros
from msxr.kernels.block import Block
from msxr.kernels.exponential import flow_and_integral
from msxr.kernels.intervals import ConstantRates, interval
from msxr.kernels.last_class import class_cells, moves_inside
from msxr.kernels.rates import generator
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
    member : (D, K)
        1 where a state belongs to each of the K sets that are credited. A move within a set is a
        stay. Usually each transient state is a set.
    total : (K,)
        The weights of the sets in the total.
    continuous
        Whether it has a meaning in continuous time, which knows no stays of one interval.
    opening
        Whether the state at the starting age counts as one event.
    """

    value: str
    leaves: Floats
    enters: Floats
    bystanders: float
    member: Floats
    total: Floats
    continuous: bool
    opening: bool = False

    @property
    def is_about_survival(self) -> bool:
        """Whether the total is the same whatever the transitions among the living."""
        states = len(self.leaves)
        weight = self.member[:states] @ self.total
        living = (self.leaves * weight[:, None])[:, :states] + self.enters[:, :states] * weight
        timed = self.value in ("tbt", "amp", "att")
        return bool((weight == weight[0]).all() and (timed or (living == living[0, 0]).all()))


def accumulate_standard(
    block: Block, standard: Standard, inside: Floats | None, total: bool
) -> Floats:
    """The expected sum (B, A, S, K), or its total (B, A, S, 1), over the intervals `inside`."""

    assumption = interval(block)

    def earned(value: str) -> Floats:
        reward = _expected(block, standard, value, inside)
        if isinstance(assumption, ConstantRates):
            exact = _expected_from_rates(assumption, standard, value)
            exact = exact if inside is None else exact * inside[:, None, None]
            reward = np.where(assumption.timed_rows, reward, exact)
        return product(reward, standard.total[None, None, :, None]) if total else reward

    reward = earned(standard.value)
    if block.open_ended and standard.value in _GROWTH:
        # Repeat n of the last row earns r + n w g, and the sum of n U^n is N U N.
        last = block.step[:, -1]
        gain = repeat_for_ever(last, earned(_GROWTH[standard.value])[:, -1])
        reward[:, -1] += block.width[-1] * product(last, gain)
    result = backward(block.step, reward, block.open_ended)
    if standard.opening:
        opening = standard.member[: block.states]
        opening = opening @ standard.total[:, None] if total else opening
        result += opening if inside is None else opening * inside[:, None, None]
    return result


def _expected(block: Block, standard: Standard, value: str, inside: Floats | None) -> Floats:
    """(B, A, S, K): what each set is credited in an interval, by the state at its start."""
    begins, chance = block.age[:, None, None], block.probability
    if inside is not None:
        block, counted = moves_inside(block, inside, accrues=value in ("tbt", "att"))
        chance = chance * counted
        if value == "att":
            begins = np.where(class_cells(block), np.maximum(begins, block.bounds[0]), begins)
    return _credited(standard, chance, *_values(block, standard, value, begins))


def _credited(standard: Standard, moves: Floats, origin: Floats, destination: Floats) -> Floats:
    """(B, A, S, K), from the number of `moves` (B, A, S, D) and their values to either end."""
    states = moves.shape[2]
    own = standard.member[:states]
    reward = zeros(moves, moves.shape[1], states, states)
    reward += moves[..., :states] * (standard.enters * destination)[..., :states]
    diagonal(reward)[...] += np.einsum("...j,...j->...", moves, standard.leaves * origin)
    if own.shape[1] < states:
        reward = product(reward, own[None, None])
    if standard.bystanders:
        elsewhere = product(moves * origin, 1 - standard.member[None, None])
        reward += standard.bystanders * elsewhere * (1 - own)
    return reward


def _expected_from_rates(intervals: ConstantRates, standard: Standard, value: str) -> Floats:
    """The same in continuous time: the years in each state, times what it earns in a year."""
    block, rate, years = intervals.block, intervals.rate, intervals.years_by_rates
    states = block.states
    if value in ("atr", "att"):
        # The corner of exp([[Q, I], [0, Q]] t) is t exp(Qt), by which the years are dated.
        both = np.zeros((*rate.shape[:2], 2 * states, 2 * states))
        both[..., :states, :states] = both[..., states:, states:] = generator(rate)[..., :states]
        both[..., :states, states:] = np.eye(states)
        dated = flow_and_integral(both, block.width)[1][..., :states, states:]
        years = years * block.age[:, None, None] + dated
    if value in ("tbt", "att"):
        return product(years, standard.leaves[0, 0] * standard.member[None, None, :states])
    made = product(years, _credited(standard, rate, np.ones(1), np.ones(1)))
    if block.later is not None:  # Passing to a split state's next part has no rate.
        begins = block.age[:, None, None]
        made += _credited(standard, intervals.passing_on, *_values(block, standard, value, begins))
    return made


def _values(block: Block, standard: Standard, value: str, begins: Floats) -> tuple[Floats, Floats]:
    """The value (B|1, A|1, S|1, D|1) of a move to its origin, and to its destination."""
    if value == "cnt":
        return np.ones((1, 1, 1, 1)), np.ones((1, 1, 1, 1))
    before, after = time_in_states(block)
    moment = begins + before
    if value == "atr":
        return moment, moment
    stays = standard.member[: block.states] @ standard.member.T > 0
    before = np.where(stays, block.width[:, None, None], before)
    if value == "tbt":
        return before, after
    early, late = begins + before / 2, moment + after / 2
    return (early, late) if value == "amp" else (early * before, late * after)
