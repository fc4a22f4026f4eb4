"""The backward recursion that values every reward, and its forward twin."""

from __future__ import annotations

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, is_batch_fast, product, zeros
from msxr.kernels.faults import forbid


def backward(step: Floats, reward: Floats, open_ended: bool) -> Floats:
    """The expected sum of rewards from each age on: ``v[x] = reward[x] + step[x] @ v[x + 1]``.

    Parameters
    ----------
    step : (B, A, S, S)
        Moves among transient states, discounted or not.
    reward : (B, A, S, K)
        K rewards, each as expected over the interval by the state at its start.
        It is overwritten with the result, which is also returned.
    open_ended
        Whether the last step and reward repeat for ever.
    """
    if open_ended:
        reward[:, -1] = repeat_for_ever(step[:, -1], reward[:, -1])
    later = zeros(reward, *reward.shape[2:])
    steps, values = step.swapaxes(0, 1), reward.swapaxes(0, 1)
    multiply = product if is_batch_fast(step) else np.matmul
    for x in range(len(steps) - 2, -1, -1):
        values[x] += multiply(steps[x], values[x + 1], out=later)
    return reward


def repeat_for_ever(step: Floats, reward: Floats) -> Floats:
    """``reward + step @ reward + step @ step @ reward + ...`` for (B, S, S) and (B, S, K).

    This solves with I - step by elimination without pivoting. For such a matrix that is stable,
    it leaves exactly 0 for a state that cannot be reached, and the series converges just when
    every pivot is positive.
    """
    states = step.shape[-1]
    rows = np.concatenate([np.eye(states) - step, reward], axis=-1)
    for i in range(states):
        forbid(
            rows[:, i, i] <= 0,
            (),
            "The sum over the open last class diverges at {where}: values grow faster than people "
            "leave. Use a higher interest rate, a term, or closure='absorb'.",
            error=ArgumentError,
        )
        pivot = rows[:, i] / rows[:, i, i, None]
        rows -= rows[:, :, i, None] * pivot[:, None]
        rows[:, i] = pivot
    return rows[..., states:]


def forward(step: Floats, start: Floats) -> Floats:
    """Where K cohorts are at each age: ``l[x + 1] = l[x] @ step[x]``.

    `step` is (B, A, S, S) and `start` (B|1, K, S). The result (B, A + 1, K, S) begins with `start`.
    """
    cohort = zeros(step, step.shape[1] + 1, *start.shape[1:])
    cohort[:, 0] = start
    for x in range(step.shape[1]):
        product(cohort[:, x], step[:, x], out=cohort[:, x + 1])
    return cohort
