"""How a cohort's mean reward responds to each transition probability."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from msxr.kernels.arrays import Floats, diagonal, row_sums
from msxr.kernels.recursion import backward, forward, repeat_for_ever

_ROUNDING = 1e-14


def visits(probability: Floats, start: Floats, open_ended: bool) -> Floats:
    """(B, A, S, 1): how often a cohort `start` (B, S) is expected to begin each interval."""
    step = probability[..., : start.shape[-1]]
    count = forward(step[:, :-1], start[:, None]).swapaxes(2, 3)
    if open_ended:
        count[:, -1] = repeat_for_ever(step[:, -1].swapaxes(1, 2), count[:, -1])
    return count


def next_age(values: Floats, open_ended: bool) -> Floats:
    """Values (B, A, S) moved one age back; after the last comes itself if it is open, else 0."""
    return np.concatenate([values[:, 1:], values[:, -1:] * open_ended], axis=1)


def worth(probability: Floats, reward: Floats, open_ended: bool) -> Floats:
    """(B, A, S, D): what each move earns, plus all that is expected after it."""
    states = probability.shape[2]
    result = probability * reward
    value = backward(probability[..., :states], row_sums(result)[..., None], open_ended)[..., 0]
    result[...] = reward
    result[..., :states] += next_age(value, open_ended)[:, :, None]
    return result


def residual_cells(values: Floats, residual: int | None) -> Floats:
    """A view (B, A, S) of each row's residual cell: a destination's, or staying if None."""
    return diagonal(values) if residual is None else values[..., residual]


class Split(NamedTuple):
    """A gap (B,), and its parts due to the `moves` (B, A, S, D) and the starting `shares` (B,).

    Of `moves`, `rewards` is what the rewards' own difference explains. The rest is the change in
    the probabilities times `slope`, less the slope of each row's residual move.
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
    """Split the second cohort's mean reward minus the first's.

    Replacing one table's rows by the other's, age by age, changes the mean by the visits under
    the one times the change in each move's worth under the other. That telescopes, so the parts
    add up exactly; averaging the two directions makes the split symmetric.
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
    residual_cells(moves, residual)[...] += miss * given_up  # single-precision rows miss 1
    second, first = means
    shares = row_sums((start[1] - start[0]) * (first + second)) / 2
    return Split(row_sums(start[1] * second - start[0] * first), moves, shares, rewards, slope)


def folded(values: Floats, ages: int) -> Floats:
    """The leading `ages` of (B, A, ...), with the repeats of an open class added to the last."""
    values[:, ages - 1] = values[:, ages - 1 :].sum(axis=1)
    return values[:, :ages]
