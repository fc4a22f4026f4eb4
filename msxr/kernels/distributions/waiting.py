"""The forward pass behind the waiting times."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, product, row_sums, zeros
from msxr.kernels.distributions.layers import chosen_sums, layers, only, span
from msxr.kernels.recursion import backward


def without_event(probability: Floats, event: Bools, survivors: bool) -> tuple[Floats, Floats]:
    """The step (B, A, S, S) without the moves `event`, and the chance (B, A, S) of making none.

    That chance includes, if `survivors`, those who outlive the last interval.
    """
    states = probability.shape[2]
    step = probability[..., :states]
    if event[..., :states].any():
        step = only(probability, ~event)[..., :states]
    ending = chosen_sums(probability[..., states:], ~event[..., states:])
    ending[:, -1] += survivors * row_sums(step[:, -1])
    if not ending.any():  # as for death in a closed table
        return step, ending
    return step, backward(step, ending[..., None], False)[..., 0]


def no_later_event(none: Floats, destinations: int, survivors: bool) -> Floats:
    """(B, A, 1, D): the chance of no event after a move, from that of `without_event`."""
    _, ages, states = none.shape
    after = zeros(none, ages, 1, destinations)
    after[:, :-1, 0, :states] = none[:, 1:]
    after[:, -1, 0, :states] = survivors
    after[..., states:] = 1.0
    return after


def arrivals(
    step: Floats,
    probability: Floats,
    final: Floats | None,
    time: Ints,
    starts: Ints,
    places: Mapping[int, Ints],
    size: int,
) -> Floats:
    """The probabilities (B, N, S, size) of the time at which a wait ends.

    Each start's cohort is carried forward once, so its work is linear in the ages.

    Parameters
    ----------
    step : (B, A, S, S)
        The moves after which the wait goes on.
    probability : (B, A, S, D)
    final : (B, A, 1, D), optional
        The chance that an event ends the wait, if that is not certain.
    time : (B|1, A, S, D)
        When each event happens; -1 for the other moves.
    starts : (N,)
        Positions of the starting ages.
    places
        For each time that can have a probability, its place (N,) in the result of each start.
    """
    tables, ages, states, _ = step.shape
    origins = span(time.max(axis=0).max(axis=(0, 2)) >= 0)
    ending = probability[:, :, origins]
    ends = layers(ending if final is None else ending * final, time[:, :, origins], chosen_sums)
    order = np.argsort(starts)
    begun = np.searchsorted(starts[order], np.arange(ages), "right")
    # The cohorts of all starts, the youngest first. Those yet to begin wait in both arrays.
    now, then = (zeros(step, len(starts) * states, states) for _ in range(2))
    now[...] = then[...] = np.tile(np.eye(states), (len(starts), 1))

    result = np.zeros((len(starts), size, states, tables))
    for x, n in enumerate(begun.tolist()):
        cohorts = now[:, : n * states]
        for moment, chance in ends[x]:
            ended = np.einsum("bki,bi->kb", cohorts[..., origins], chance)
            if (place := places.get(moment)) is None:
                assert not ended.any()
                continue
            # A single start is indexed by numbers, which is several times quicker.
            at = (order[:n], place[order[:n]]) if n > 1 else (order[0], place[order[0]])
            result[at] += ended.reshape(n, states, tables) if n > 1 else ended
        product(cohorts, step[:, x], out=then[:, : n * states])
        now, then = then, now
    return result.transpose(3, 0, 2, 1)
