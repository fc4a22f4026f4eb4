"""Who is still alive after a table's last interval, and how long a repeating last row lasts.

A distribution needs a finite axis, so a repeating last row is followed only until almost nobody is
left. These functions find that point, and check a point that the user has chosen.
"""

from __future__ import annotations

import numpy as np

from msxr.kernels.arrays import Bools, Floats, row_sums
from msxr.kernels.recursion import backward

# The probability that may be left when a repeating last row is cut short. It is close to the
# rounding error of the probabilities that are kept.
MAX_REMAINDER = 1e-12
_MAX_DOUBLINGS = 40  # Ends the search in a row that never empties; 2^40 steps exceed any limit.


def outliving(step: Floats, among: Bools) -> Floats:
    """(B, A, S): the probability of being in the states `among` (B|1, S) after the last interval.

    From age x it is ``step[x] @ ... @ step[A - 1] @ among``, where `step` (B, A, S, S) holds the
    probabilities among the living states.
    """
    reward = np.zeros((*step.shape[:3], 1))
    reward[:, -1, :, 0] = row_sums(step[:, -1] * among[:, None])
    return backward(step, reward, False)[..., 0]


def steps_to_empty(step: Floats) -> Floats:
    """(B,): how often a last row `step` (B, S, S) must repeat until almost nobody is left.

    This is the least n for which every row of ``step^n`` sums to less than `MAX_REMAINDER`. It is
    found by bisection, from the powers 1, 2, 4, 8 and so on.
    """
    powers = [step]
    while row_sums(powers[-1]).max() >= MAX_REMAINDER and len(powers) < _MAX_DOUBLINGS:
        powers.append(np.minimum(powers[-1] @ powers[-1], 1.0))
    steps, alive = np.ones(len(step)), np.ones((*step.shape[:2], 1))
    for doublings, power in reversed(list(enumerate(powers))):
        after = power @ alive
        too_few_steps = after.max(axis=(1, 2)) >= MAX_REMAINDER
        steps += too_few_steps * 2.0**doublings
        alive = np.where(too_few_steps[:, None, None], after, alive)
    return steps
