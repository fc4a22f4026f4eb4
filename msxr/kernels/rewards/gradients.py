"""How a cohort's mean reward responds to each transition probability.

The slope in the probability from i to j at age x is the number of the cohort in i at x, times the
worth of that transition: what it earns, plus all that is expected after it. A forward pass gives
the cohort, and a backward pass gives the worth. Sensitivities and decompositions both use them.

A reward (B, A, S, D) is what a person earns by each transition, such as years of life or money. In
the shapes of arrays, B counts the tables, A the ages, S the living states and D the destinations,
which are the living states and then the absorbing ones. With `open_ended`, the last row of a table
repeats until all have died.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msxr.kernels.arrays import Floats, diagonal, row_sums
from msxr.kernels.recursion import backward, forward, repeat_for_ever

_ROUNDING = 1e-14  # Two rows whose sums differ by less than this have the same sum.


def visits(probability: Floats, start: Floats, open_ended: bool) -> Floats:
    """(B, A, S, 1): how many of a cohort `start` (B, S) begin each interval in each state.

    A last row that repeats counts all its repeats.
    """
    step = probability[..., : start.shape[-1]]
    count = forward(step[:, :-1], start[:, None]).swapaxes(2, 3)
    if open_ended:
        count[:, -1] = repeat_for_ever(step[:, -1].swapaxes(1, 2), count[:, -1])
    return count


def next_age(values: Floats, open_ended: bool) -> Floats:
    """At each age, the `values` (B, A, S) of the next age.

    After the last age comes that age again if its row repeats, and otherwise zero.
    """
    return np.concatenate([values[:, 1:], values[:, -1:] * open_ended], axis=1)


def worth(probability: Floats, reward: Floats, open_ended: bool) -> Floats:
    """(B, A, S, D): what each transition earns, plus all that is expected after it."""
    states = probability.shape[2]
    result = probability * reward
    value = backward(probability[..., :states], row_sums(result)[..., None], open_ended)[..., 0]
    result[...] = reward
    result[..., :states] += next_age(value, open_ended)[:, :, None]
    return result


def residual_cells(values: Floats, residual: int | None) -> Floats:
    """A view (B, A, S) of the cell in each row that makes up for changes in the others.

    It is the destination at the position `residual`, or staying if that is None.
    """
    return diagonal(values) if residual is None else values[..., residual]


class Split(NamedTuple):
    """The decomposition of a gap between two groups.

    Attributes
    ----------
    gap : (B,)
    moves : (B, A, S, D)
        The contribution of each transition.
    shares : (B,)
        The contribution of the starting distribution.
    rewards : (B, A, S, D)
        The part of `moves` that is due to different rewards.
    slope : (B, A, S, D)
        The cohort times the worth of each transition. The rest of `moves` is the difference in the
        probability times this slope, less the slope of the row's residual cell.
    """

    gap: Floats
    moves: Floats
    shares: Floats
    rewards: Floats
    slope: Floats


def contributions(
    probability: Sequence[Floats],
    reward: Sequence[Floats],
    start: Sequence[Floats],
    open_ended: bool,
    residual: int | None,
) -> Split:
    """Decompose the second group's mean reward minus the first's.

    Each argument has the arrays of the two groups. Imagine that one table's rows are replaced by
    the other's, age by age. Each replacement changes the mean by the cohort of the first table,
    times the change in each probability, times its worth in the second table. These changes add up
    to the gap exactly. The mean of the two directions makes the result symmetric.
    """
    tables = max(map(len, (*probability, *reward, *start)))
    probability = [np.broadcast_to(p, (tables, *p.shape[1:])) for p in probability]
    change = probability[1] - probability[0]
    miss = row_sums(change)
    miss[abs(miss) < _ROUNDING] = 0.0
    slope, rewards, means = np.zeros(change.shape), np.zeros(change.shape), []
    for own, other in ((0, 1), (1, 0)):
        gain = worth(probability[other], reward[other], open_ended)
        means.append(row_sums(probability[other] * gain)[:, 0])
        cohort = visits(probability[own], start[own], open_ended) / 2
        slope += cohort * gain
        rewards += cohort * probability[own] * (reward[1] - reward[0])
    given_up = residual_cells(slope, residual)
    moves = change * (slope - given_up[..., None]) + rewards
    residual_cells(moves, residual)[...] += miss * given_up  # Rows in float32 may miss 1.
    second, first = means
    shares = row_sums((start[1] - start[0]) * (first + second)) / 2
    return Split(row_sums(start[1] * second - start[0] * first), moves, shares, rewards, slope)


def with_repeats_added(values: Floats, ages: int) -> Floats:
    """Values (B, A, ...) at the table's own `ages`; the last also gets those of its repeats.

    A calculation may have added copies of a last row that holds for ever. Sensitivities and
    contributions are reported at the table's own ages, of which there are `ages`. The array
    `values` is changed in place.
    """
    values[:, ages - 1] = values[:, ages - 1 :].sum(axis=1)
    return values[:, :ages]
