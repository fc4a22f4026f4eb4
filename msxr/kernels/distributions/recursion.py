"""The backward recursion behind every distribution."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, row_sums
from msxr.kernels.recursion import backward

REMAINDER = 1e-12  # the probability that may be left when an open last class is cut short
_MOST_DOUBLINGS = 40


def distribute(
    step: Floats,
    gain: Ints,
    stop: Floats,
    last_gain: Ints,
    starts: Ints,
    size: int,
    *,
    survivors: bool,
) -> Floats:
    """The probabilities (B, N, S, size) of a sum of whole numbers gained move by move.

    ``f[x, i, n] = sum_j step[x, i, j] f[x + 1, j, n - gain[x, i, j]]``, plus every
    ``stop[x, i, j]`` whose ``last_gain[x, i, j]`` is n. Nothing is subtracted, so no entry is
    negative and an impossible sum has exactly 0.

    Parameters
    ----------
    step, gain : (B, A, S, S), (B|1, A, S, S)
        The moves after which the sum goes on, and what each adds.
    stop, last_gain : (B, A, S, J), (B|1, A, S, J)
        The moves that end it, and what each adds.
    starts : (N,)
        Positions of the starting ages.
    size
        More than the largest sum that can occur.
    survivors
        Whether those who outlive the last interval count, with the sum they have by then.
    """
    tables, ages, states, _ = step.shape
    gains, moves = _by_gain(step, gain)
    last_gains, stops = _by_gain(stop, last_gain)
    stops = row_sums(stops)
    wanted = {x: n for n, x in enumerate(starts.tolist())}

    result = np.zeros((tables, len(starts), states, size))
    later = np.full((tables, states, 1), float(survivors))
    for x in range(ages - 1, -1, -1):
        known = later.shape[-1]
        length = max(known + max(gains[x]), max(last_gains[x]) + 1)
        now = np.zeros((tables, states, length))
        for k, shift in enumerate(gains[x]):
            now[..., shift : shift + known] += moves[:, x, k] @ later
        for k, place in enumerate(last_gains[x]):
            now[..., place] += stops[:, x, k]
        later = now[..., :size]
        if x in wanted:
            result[:, wanted[x], :, :length] = later
    return result


def _by_gain(weight: Floats, gain: Ints) -> tuple[list[list[int]], Floats]:
    """Each age's K distinct gains, and the weights (B, A, K, S, J) of the moves that have each."""
    gains: list[Ints] = []
    masks: list[Bools] = []
    left = np.ones(gain.shape, dtype=bool)
    while not masks or left.any():
        largest = np.max(gain, axis=(0, 2, 3), where=left, initial=0)
        masks.append(left & (gain == largest[:, None, None]))
        gains.append(largest)
        left &= ~masks[-1]
    return np.transpose(gains).tolist(), weight[:, :, None] * np.stack(masks, axis=2)


def total_gain(probability: Floats, gain: Ints, starts: Ints, size: int) -> Floats:
    """`distribute` for gains (B|1, A, S, D) that add up until absorption or the last age."""
    states = probability.shape[2]
    step, stop = np.split(probability, [states], axis=-1)
    return distribute(
        step, gain[..., :states], stop, gain[..., states:], starts, size, survivors=True
    )


def event_slot(
    probability: Floats,
    event: Bools,
    slot: Ints,
    starts: Ints,
    size: int,
    *,
    last: bool,
    survivors: bool,
) -> Floats:
    """The probabilities (B, N, S, size) of the slot of the first, or the last, of some moves.

    `event` (A, S, D) marks those moves and `slot` (B|1, A, S, D) numbers them from 1; the work is
    least if later ages have lower numbers. Slot 0 holds those who make none of the moves,
    including, if `survivors`, those who outlive the last interval.
    """
    states = probability.shape[2]
    other = probability * ~event
    ending = row_sums(other[..., states:])
    ending[:, -1] += survivors * row_sums(other[:, -1, :, :states])
    none = backward(other[..., :states], ending[..., None], False)[..., 0]

    stop = probability * event
    if last:
        stop[:, :-1, :, :states] *= none[:, 1:, None]
        stop[:, -1, :, :states] *= survivors
    step = (probability if last else other)[..., :states]
    still = np.zeros((1, *step.shape[1:]), dtype=np.intp)
    slot = np.where(event, slot, 0)
    result = distribute(step, still, stop, slot, starts, size, survivors=False)
    result[..., 0] = none[:, starts]
    return result


def outliving(step: Floats, among: Bools) -> Floats:
    """(B, A, S): the probability of being in the states `among` after the last interval."""
    reward = np.zeros((*step.shape[:3], 1))
    reward[:, -1, :, 0] = row_sums(step[:, -1] * among)
    return backward(step, reward, False)[..., 0]


def steps_to_empty(step: Floats) -> Floats:
    """(B,): how often `step` (B, S, S) must repeat to leave less than `REMAINDER` of any start."""
    powers = [step]
    while row_sums(powers[-1]).max() >= REMAINDER and len(powers) < _MOST_DOUBLINGS:
        powers.append(np.minimum(powers[-1] @ powers[-1], 1.0))
    steps, alive = np.ones(len(step)), np.ones((*step.shape[:2], 1))
    for doublings, power in reversed(list(enumerate(powers))):
        after = power @ alive
        too_few = after.max(axis=(1, 2)) >= REMAINDER
        steps += too_few * 2.0**doublings
        alive = np.where(too_few[:, None, None], after, alive)
    return steps
