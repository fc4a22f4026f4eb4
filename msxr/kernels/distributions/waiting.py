"""The distribution of the time until an event, such as the first entry into a state.

An *event* is any of a chosen set of moves. A cohort is carried forward from age to age, and the
probability of the event at each time is added to the result (Dudel 2017, eq. 8-12 and 16-21).
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, product, row_sums, zeros
from msxr.kernels.distributions.grouping import (
    chosen_sums,
    chosen_weights,
    enclosing_slice,
    group_by_key,
)
from msxr.kernels.recursion import backward


def without_event(probability: Floats, event: Bools, survivors: bool) -> tuple[Floats, Floats]:
    """The probabilities of the moves that are no `event`, and of never having the event.

    The first result, `step` (B, A, S, S), is for moves among the living states. The second is
    ``never[x] = absorbed[x] + step[x] @ never[x + 1]`` (B, A, S), where `absorbed` is the
    probability of being absorbed without the event. If `survivors`, those who outlive the last
    interval also count as never having the event.
    """
    states = probability.shape[2]
    step = probability[..., :states]
    if event[..., :states].any():
        step = chosen_weights(probability, ~event)[..., :states]
    absorbed = chosen_sums(probability[..., states:], ~event[..., states:])
    absorbed[:, -1] += survivors * row_sums(step[:, -1])
    if not absorbed.any():  # Everybody has the event, as with death in a closed table.
        return step, absorbed
    return step, backward(step, absorbed[..., None], False)[..., 0]


def no_later_event(never: Floats, destinations: int, survivors: bool) -> Floats:
    """(B, A, 1, D): the probability that no event follows a move, by the move's destination.

    For a living destination this is `never` (B, A, S), from `without_event`, at the next age. For
    an absorbing destination it is 1. It gives the probability that an exit is the final one.
    """
    _, ages, states = never.shape
    after = zeros(never, ages, 1, destinations)
    after[:, :-1, 0, :states] = never[:, 1:]
    after[:, -1, 0, :states] = survivors
    after[..., states:] = 1.0
    return after


def event_time_probabilities(
    step: Floats,
    probability: Floats,
    final: Floats | None,
    time: Ints,
    starts: Ints,
    places: Mapping[int, Ints],
    size: int,
) -> Floats:
    """(B, N, S, size): the probability of each waiting time, by starting age and state.

    Those who are still waiting are ``l[x + 1] = l[x] @ step[x]``. A move from i to j at age x adds
    ``l[x, i] probability[x, i, j] final[x, j]`` to the probability of its time. Each cohort is
    carried forward once, so the work grows only linearly with the number of ages.

    Parameters
    ----------
    step : (B, A, S, S)
        The probabilities of the moves after which the wait goes on.
    probability : (B, A, S, D)
        The probabilities of all moves.
    final : (B, A, 1, D), optional
        The probability that an event ends the wait. By default every event does.
    time : (B|1, A, S, D)
        When each event happens, in whole time units; -1 for the moves that are no event.
    starts : (N,)
        Positions of the starting ages.
    places
        For each possible `time`, its position (N,) on the result's last axis, by starting age.
    size
        The length of that axis.
    """
    tables, ages, states, _ = step.shape
    origins = enclosing_slice(time.max(axis=0).max(axis=(0, 2)) >= 0)
    ends_wait = probability[:, :, origins]
    if final is not None:
        ends_wait = ends_wait * final
    events_by_age = group_by_key(ends_wait, time[:, :, origins], chosen_sums)
    order = np.argsort(starts)
    cohorts_begun = np.searchsorted(starts[order], np.arange(ages), "right")
    # The cohorts of all starting ages, the youngest first. The two arrays are swapped at each age,
    # so both must hold the cohorts that have not yet begun.
    now, then = (zeros(step, len(starts) * states, states) for _ in range(2))
    now[...] = then[...] = np.tile(np.eye(states), (len(starts), 1))

    result = np.zeros((len(starts), size, states, tables))
    for x, n in enumerate(cohorts_begun.tolist()):
        cohorts = now[:, : n * states]
        for when, chance in events_by_age[x]:
            ended = np.einsum("bki,bi->kb", cohorts[..., origins], chance)
            if (place := places.get(when)) is None:
                assert not ended.any()
                continue
            # A single starting age is indexed by plain numbers, which is several times quicker.
            at = (order[:n], place[order[:n]]) if n > 1 else (order[0], place[order[0]])
            result[at] += ended.reshape(n, states, tables) if n > 1 else ended
        product(cohorts, step[:, x], out=then[:, : n * states])
        now, then = then, now
    return result.transpose(3, 0, 2, 1)
