"""The rates behind a table, for every transformation and decomposition that changes a rate.

A probability from one age to the next mixes several transitions: those who go from healthy to dead
include some who fell ill on the way. A what-if must therefore change rates, and then compute the
probabilities again. `implied_rates` gives the table's own rates where it has them, and otherwise
the matrix logarithm of each interval.

Some intervals have no valid logarithm, such as one in which everybody retires. Their rows are read
as competing hazards, under which nobody makes two transitions in one interval: the transition to j
has the hazard ``-log(stay) p_j / (1 - stay)``. With one living state the two readings are the same.

In array shapes, B is the number of tables computed together, A the number of ages, S the number of
living states and D the number of destinations (the living states, then the absorbing states). An
axis marked ``|1`` may have length 1, to be broadcast. A *block* is a set of life tables that are
computed together, as plain arrays. `staying` (S, D) marks the transitions that count as staying in
a state. A state that is split by duration has one *part* for each interval since entry.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, every, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.logarithm import logarithm
from msxr.kernels.rate_agreement import known_rates
from msxr.kernels.rates import constant_rates, probability_by_method
from msxr.kernels.split_states import advanced, not_advanced

# Where a transition can only be made by way of another state, its logarithm is seldom exactly
# zero, since the true rates change within the interval and the probabilities were rounded. The
# logarithm is valid if no negative rate exceeds this share of the indirect flow, plus this rate
# per year. If the table forbids the indirect route, the negative rate cancels all of that flow.
MAX_NEGATIVE_SHARE = 0.2
MAX_NEGATIVE_RATE = 1e-4

_MIN_PROBABILITY = 1e-9  # The mean time of a rarer transition would be mostly rounding error.


@dataclass(frozen=True, eq=False)
class ImpliedRates:
    """The rates behind a block of tables.

    Attributes
    ----------
    rate : (B, A, S, D)
        Per year; finite, and 0 on the diagonal. A logarithm is given even where it is not valid,
        and a valid one may have small negative rates.
    valid : (B, A, S)
        The rows whose probabilities follow from `rate`.
    own : (B, A, S)
        Those of them in which `rate` is the table's own.
    linear : (B, A)
        The intervals whose probabilities follow by the linear method, and not by the exponential.
    """

    rate: Floats
    valid: Bools
    own: Bools
    linear: Bools

    def at_ages(self, ages: Ints | slice) -> ImpliedRates:
        """The rates at some of the ages."""
        return ImpliedRates(*(array[:, ages] for array in vars(self).values()))

    def times(self, factor: Floats) -> Floats:
        """The rates multiplied by `factor`, with zeros in the rows that are not valid."""
        return self.rate * factor * self.valid[..., None]


def implied_rates(
    block: Block, needed: Bools | bool = True, *, constant: bool = False
) -> ImpliedRates:
    """The table's own rates where it has them, and elsewhere the logarithm of each interval.

    The logarithm is taken only in the intervals (B|1, A) where it is `needed`. If the rates must be
    `constant` within each interval, it also replaces rates that were used by the linear method.
    """
    own = block.rated
    linear = np.broadcast_to(False if block.linear is None else block.linear, own.shape[:2])
    if constant:
        own = own & (~linear & every(own | block.absent))[..., None]
    if block.rate is None:
        rate = np.zeros_like(block.probability)
    else:
        rate = known_rates(block.rate)[0] * own[..., None]
    valid = own.copy(order="K")
    unknown = needed & block.present & ~block.final & ~some(own)
    if unknown.any():
        probability = not_advanced(block.probability[unknown], block.later)
        width = np.broadcast_to(block.width, unknown.shape)[unknown][:, None, None]
        per_interval, is_valid = _checked_logarithm(probability, width, block.staying)
        rate[unknown] = per_interval / width
        valid[unknown] = is_valid[:, None] & ~block.absent[unknown]
    return ImpliedRates(rate, valid, own, linear & some(own))


def _checked_logarithm(probability: Floats, width: Floats, staying: Bools) -> tuple[Floats, Bools]:
    """The rates per interval for rows (N, S, D), and whether they are valid (N,).

    The rates are the matrix logarithm of each of N intervals. They are valid if that logarithm
    exists and any negative rates are small; see `MAX_NEGATIVE_SHARE`.
    """
    if probability.shape[1] == 1:
        return competing_hazards(probability, staying), np.ones(len(probability), dtype=bool)
    rate, valid = logarithm(probability)
    excess = -rate * ~staying - MAX_NEGATIVE_RATE * width
    suspect = valid & some(excess > 0, (1, 2))
    positive = rate[suspect].clip(0)
    through_one_state = positive[..., : rate.shape[1]] @ positive / 2
    observed = np.nan_to_num(competing_hazards(probability[suspect], staying))
    allowed = MAX_NEGATIVE_SHARE * np.maximum(through_one_state, observed)
    valid[suspect] = every(excess[suspect] <= allowed, (1, 2))
    return rate, valid


def probability_from_rates(
    rate: Floats, width: Floats, linear: Bools, later: Ints | None
) -> Floats:
    """The probabilities (B, A, S, D) that finite rates give, by each interval's method (B, A).

    In a table that is split by duration, those who stay in a part throughout the interval pass
    on to the `later` part.
    """
    probability = probability_by_method(rate, width, linear)
    if later is None:
        return probability
    hazard = row_sums(rate) * width[:, None]
    lasting = np.where(linear[..., None], (2 - hazard).clip(0) / (2 + hazard), np.exp(-hazard))
    return advanced(probability, lasting, later)


def changed_probability(block: Block, implied: ImpliedRates, rate: Floats) -> tuple[Floats, Floats]:
    """The block's probabilities if `rate` took the place of the implied rates.

    Also returns the years (B, A, S, S) that these rates give if they are constant in each interval.
    Only the rows that are `implied.valid` have a meaning.
    """
    probability, years = constant_rates(rate, block.width)
    if implied.linear.any() or block.later is not None:
        probability = probability_from_rates(rate, block.width, implied.linear, block.later)
    from_logarithm = implied.valid & ~implied.own
    if from_logarithm.any():
        possible = probability * ((block.probability > 0) | block.staying)
        cleaned = as_table_rows(possible, block.probability, block.staying)
        np.copyto(probability, cleaned, where=from_logarithm[..., None])
    return probability, years


def as_table_rows(probability: Floats, model: Floats, staying: Bools) -> Floats:
    """Make valid rows of probabilities that were computed from a logarithm.

    The small negative rates of a logarithm can give negative probabilities, which become zero.
    Those who stay in a state that is split by duration are shared among its parts as in the rows
    `model`, since rates cannot describe the passing from one part to the next.
    """
    if staying.sum() > len(staying):
        stay = row_sums(probability * staying)[..., None]
        probability = np.where(staying, stay * stay_shares(model, staying), probability)
    return row_shares(probability.clip(0))


def row_shares(values: Floats) -> Floats:
    """Each row divided by its sum; a row of zeros stays as it is."""
    total = row_sums(values)[..., None]
    return values / np.where(total > 0, total, 1.0)


def stay_shares(probability: Floats, staying: Bools) -> Floats:
    """(..., S, D): how those who stay in a state are distributed over the destinations.

    All remain in the origin, unless the state is split by duration; then they are shared among its
    parts as in `probability`. This serves to rebuild a row whose chance of staying has changed.
    """
    shares = row_shares(probability * staying)
    return np.where(some(shares > 0)[..., None], shares, np.eye(*staying.shape))


def leaving_hazard(probability: Floats, staying: Bools) -> Floats:
    """(..., S): the hazard per interval of leaving each state, -log(probability of staying).

    It is infinite if nobody stays, and 0 in a row that the table lacks.
    """
    leave, stay = row_sums(probability * ~staying), row_sums(probability * staying)
    with np.errstate(divide="ignore"):
        return -np.where(leave < 0.5, np.log1p(-leave.clip(max=0.5)), np.log(stay))


def competing_hazards(probability: Floats, staying: Bools) -> Floats:
    """(..., S, D): each transition's hazard per interval; NaN in a row in which nobody stays."""
    hazard = leaving_hazard(probability, staying)
    hazard[np.isinf(hazard)] = np.nan
    return row_shares(probability * ~staying) * hazard[..., None]


def competing_probability(hazard: Floats, leavers: Floats, stayers: Floats) -> Floats:
    """The rows (..., S, D) that have this `leaving_hazard` (..., S).

    `leavers` and `stayers` are the shares (..., S, D) in which each kind reaches the destinations.

    This turns competing hazards back into probabilities, after a table has been scaled or extended.
    """
    return leavers * -np.expm1(-hazard)[..., None] + stayers * np.exp(-hazard)[..., None]


def fraction_at_hazard(hazard: Floats) -> Floats:
    """The mean part of an interval that passes before an event with this hazard per interval.

    It is ``1 / h - 1 / (exp(h) - 1)``. Near zero that cancels, and its series is used.

    Transformations use it to give ``ax`` to the rows that they make or change.
    """
    safe = hazard.clip(1e-3)
    return np.where(hazard < 1e-3, 0.5 - hazard / 12, 1 / safe + np.exp(-safe) / np.expm1(-safe))


def fraction_from_years(probability: Floats, years: Floats, width: Floats) -> Floats:
    """(B, A, S, D): the ``ax``, as a part of the interval, that gives these `years` (B, A, S, S).

    Those who end the interval in another living state are credited all the years that are spent in
    that state, as far as the interval has room. Those who die are credited what is left of the
    total, so life expectancy is kept.
    """
    states = years.shape[-1]
    step, lived = probability[..., :states], years / width[:, None, None]
    dying = row_sums(probability[..., states:])
    fraction = np.empty_like(probability)
    fraction[..., :states] = 1 - lived / step.clip(_MIN_PROBABILITY)
    fraction[..., states:] = (row_sums(lived - step) / dying.clip(_MIN_PROBABILITY))[..., None]
    return np.where(probability > _MIN_PROBABILITY, fraction.clip(0, 1), 0.5)
