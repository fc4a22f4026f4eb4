"""Who is left after the last interval, and how long an open class takes to empty."""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, row_sums
from msxr.kernels.recursion import backward

REMAINDER = 1e-12  # the probability that may be left when an open last class is cut short
_MOST_DOUBLINGS = 40


def outliving(step: Floats, among: Bools) -> Floats:
    """(B, A, S): the chance of being in the states `among` (B|1, S) after the last interval."""
    reward = np.zeros((*step.shape[:3], 1))
    reward[:, -1, :, 0] = row_sums(step[:, -1] * among[:, None])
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
