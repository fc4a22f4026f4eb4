"""The sums behind `msxr.outcome`: expected counts, times and ages, credited to each state.

These are the standard rewards of Schneider and Myrskylä (2023, sections 3.3 and 8.2.1). Each
transition has a value, and credits it to its origin, its destination or both. The paper's codes
for the five kinds of value are used here too:

- "cnt": 1, so that transitions are counted;
- "tbt": the time that the transition spends in the credited state;
- "atr": the age at the transition;
- "amp": the age at the middle of that time;
- "att": that age multiplied by that time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msxr.kernels.arrays import Floats, diagonal, product, zeros
from msxr.kernels.block import Block
from msxr.kernels.exponential import flow_and_integral
from msxr.kernels.intervals import ConstantRates, interval
from msxr.kernels.open_group import moves_inside, open_group_deaths
from msxr.kernels.rates import generator
from msxr.kernels.recursion import backward, repeat_for_ever
from msxr.kernels.rewards.accrual import years_before_and_after

# For each value that contains an age: what it gains when the same transition comes a year later.
_GAIN_PER_YEAR = {"atr": "cnt", "amp": "cnt", "att": "tbt"}


@dataclass(frozen=True, eq=False)
class StandardReward:
    """The definition of a standard reward: which states a transition credits, and with what.

    The credit goes to K sets of living states. Usually each state is a set of its own. A
    transition within a set counts as a stay.

    Attributes
    ----------
    value
        The kind of value: "cnt", "tbt", "atr", "amp" or "att".
    origin_sign, destination_sign : (S, D)
        The sign (1, 0 or -1) with which each transition credits its origin, and its destination.
        A stay credits only its origin.
    other_sign
        The sign with which a transition credits each set that it neither leaves nor enters.
    membership : (D, K)
        1 where a state belongs to a set.
    weight_in_total : (K,)
        The weight of each set in the total over all sets.
    is_continuous
        Whether the reward has a meaning in continuous time. A count of stays, for example, has
        none, since it depends on the length of the intervals.
    counts_start
        Whether being in a state at the starting age counts as one event, as it does for episodes.
    """

    value: str
    origin_sign: Floats
    destination_sign: Floats
    other_sign: float
    membership: Floats
    weight_in_total: Floats
    is_continuous: bool
    counts_start: bool = False

    def _signs_in_total(self) -> tuple[Floats, Floats]:
        """The weights (S, D) in the total of each transition's credit to origin and destination."""
        weight = self.membership @ self.weight_in_total
        origins = len(self.origin_sign)
        return self.origin_sign * weight[:origins, None], self.destination_sign * weight

    @property
    def total_ignores_states(self) -> bool:
        """Whether the total depends only on survival, whatever the transitions among the living."""
        to_origin, to_destination = self._signs_in_total()
        states = len(to_origin)
        if self.value in ("tbt", "amp", "att"):  # The time on both sides must count equally.
            changes_set = self.membership[:states] @ self.membership[:states].T == 0
            sign = to_origin[0, 0]
            after = to_destination[:, :states][changes_set]
            return bool((to_origin == sign).all() and (after == sign).all())
        sign = to_origin + to_destination
        living, deaths = sign[:, :states], sign[:, states:]
        return bool((living == living[0, 0]).all() and (deaths == deaths[:1]).all())

    def needs_ages_inside_open_group(self, total: bool) -> bool:
        """Whether the result depends on the ages at which things happen in an open age group.

        Such a group gives only the mean age at death, for all states and causes together. Every
        other sum of ages depends on what happens inside the group. `total` says whether the sets
        are added up.
        """
        if self.value != "atr":
            return self.value in ("amp", "att")
        if not total and self.membership.shape[1] > 1:
            return True
        sign = np.add(*self._signs_in_total())
        living, deaths = sign[:, : len(sign)], sign[:, len(sign) :]
        return bool(living.any() or (deaths != deaths[:1, :1]).any())


def expected_total(
    block: Block, standard: StandardReward, inside: Floats | None, total: bool
) -> Floats:
    """(B, A, S, K): the expected sum of a standard reward, from each starting age and state.

    With r(x) the expected credit in one interval and U(x) the probabilities among the living, the
    sum is ``v(x) = r(x) + U(x) v(x + width)``.

    Parameters
    ----------
    inside : (A,) or None
        1 for the intervals that count and 0 for the others; None if all count.
    total
        Whether to add up the K credited states, or sets of states, which leaves a last axis of
        length 1. `StandardReward.weight_in_total` says which of them count in that sum.
    """
    assumption = interval(block)

    def credit_in_interval(value: str) -> Floats:
        """r(x) for this kind of value, under the block's timing."""
        credit = _credit_by_fractions(block, standard, value, inside)
        if isinstance(assumption, ConstantRates):
            exact = _credit_by_rates(assumption, standard, value)
            exact = exact if inside is None else exact * inside[:, None, None]
            credit = np.where(assumption.timed_rows, credit, exact)
        return product(credit, standard.weight_in_total[None, None, :, None]) if total else credit

    credit = credit_in_interval(standard.value)
    if block.open_ended and standard.value in _GAIN_PER_YEAR:
        # People grow older while the last row repeats, so its repeat n earns r + n * width * gain.
        # With N = (I - U)^-1, the sum of n U^n is N U N. `backward` supplies the first N.
        last = block.step[:, -1]
        gain = repeat_for_ever(last, credit_in_interval(_GAIN_PER_YEAR[standard.value])[:, -1])
        credit[:, -1] += block.width[-1] * product(last, gain)
    result = backward(block.step, credit, block.open_ended)
    if standard.counts_start:
        start = standard.membership[: block.states]
        start = start @ standard.weight_in_total[:, None] if total else start
        result += start if inside is None else start * inside[:, None, None]
    return result


def _credit_by_fractions(
    block: Block, standard: StandardReward, value: str, inside: Floats | None
) -> Floats:
    """(B, A, S, K): the expected credit to each set in one interval, by the state at its start.

    Each person makes at most one transition, which comes after `Block.fraction` of the interval.
    """
    start_age, probability = block.age[:, None, None], block.probability
    if inside is not None:
        block, counted = moves_inside(block, inside, accrues=value in ("tbt", "att"))
        probability = probability * counted
        if value == "att":  # The window may begin inside an open age group.
            later_start = np.maximum(start_age, block.bounds[0])
            start_age = np.where(open_group_deaths(block), later_start, start_age)
    values = _values_of_transitions(block, standard, value, start_age)
    return _credit_to_sets(standard, probability, *values)


def _credit_by_rates(intervals: ConstantRates, standard: StandardReward, value: str) -> Floats:
    """(B, A, S, K): the expected credit to each set in one interval, under constant rates.

    It is the years lived in each state, times the credit per year in that state. For a value that
    contains an age, each moment of those years is weighted by the age at that moment.
    """
    block, rate, years = intervals.block, intervals.rate, intervals.years_by_rates
    states = block.states
    if value in ("atr", "att"):
        # This needs the integral of t exp(Qt), which is the top right of exp([[Q, I], [0, Q]] t).
        doubled = np.zeros((*rate.shape[:2], 2 * states, 2 * states))
        among_living = generator(rate)[..., :states]
        doubled[..., :states, :states] = doubled[..., states:, states:] = among_living
        doubled[..., :states, states:] = np.eye(states)
        weighted_by_time = flow_and_integral(doubled, block.width)[1][..., :states, states:]
        years = years * block.age[:, None, None] + weighted_by_time
    if value in ("tbt", "att"):
        return product(years, standard.origin_sign[0, 0] * standard.membership[None, None, :states])
    credit = product(years, _credit_to_sets(standard, rate, np.ones(1), np.ones(1)))
    if block.later is not None:  # Passing to the next part of a split state has no rate.
        values = _values_of_transitions(block, standard, value, block.age[:, None, None])
        credit += _credit_to_sets(standard, intervals.passing_on, *values)
    return credit


def _credit_to_sets(
    standard: StandardReward, number: Floats, to_origin: Floats, to_destination: Floats
) -> Floats:
    """(B, A, S, K): what the transitions out of each state credit to each set, in all.

    `number` (B, A, S, D) is the expected number of each transition. One transition is worth
    `to_origin` and `to_destination`, before the signs of the standard reward are applied.
    """
    states = number.shape[2]
    set_of_origin = standard.membership[:states]
    credit = zeros(number, number.shape[1], states, states)
    credit += number[..., :states] * (standard.destination_sign * to_destination)[..., :states]
    diagonal(credit)[...] += np.einsum("...j,...j->...", number, standard.origin_sign * to_origin)
    if set_of_origin.shape[1] < states:
        credit = product(credit, set_of_origin[None, None])
    if standard.other_sign:
        ending_elsewhere = product(number * to_origin, 1 - standard.membership[None, None])
        credit += standard.other_sign * ending_elsewhere * (1 - set_of_origin)
    return credit


def _values_of_transitions(
    block: Block, standard: StandardReward, value: str, start_age: Floats
) -> tuple[Floats, Floats]:
    """What each transition is worth to its origin, and to its destination: (B|1, A|1, S|1, D|1).

    `value` is one of the five kinds, and `start_age` is the age at which each interval begins.
    """
    if value == "cnt":
        return np.ones((1, 1, 1, 1)), np.ones((1, 1, 1, 1))
    before, after = years_before_and_after(block)
    age_at_transition = start_age + before
    if value == "atr":
        return age_at_transition, age_at_transition
    stays = standard.membership[: block.states] @ standard.membership.T > 0
    before = np.where(stays, block.width[:, None, None], before)
    if value == "tbt":
        return before, after
    middle_before, middle_after = start_age + before / 2, age_at_transition + after / 2
    if value == "amp":
        return middle_before, middle_after
    return middle_before * before, middle_after * after
