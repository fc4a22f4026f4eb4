"""The two recursions along age: backward for expected sums, and forward for where a cohort is.

In array shapes, B is the number of tables computed together, A the number of ages, S the number of
living states and D the number of destinations (the living states, then the absorbing states). An
axis marked ``|1`` may have length 1, to be broadcast. K is the number of rewards or of cohorts. A
*step* holds one interval's probabilities among the living states.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, diagonal, empty, is_batch_fast, product, zeros
from msxr.kernels.batches import FEW_STATES, age_runs
from msxr.kernels.compiled.dispatch import compiled_module
from msxr.kernels.faults import forbid

_along_tables = partial(np.einsum, "...ij,...jk->...ik")  # `product`, without its test at each age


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
    if reward.shape[2] <= FEW_STATES and (compiled := compiled_module("recursion", reward.size)):
        compiled.add_later(step, reward)
        return reward
    steps, values = step.swapaxes(0, 1), reward.swapaxes(0, 1)
    later = zeros(reward, *reward.shape[2:])
    multiply: Callable[..., Floats] = _along_tables if is_batch_fast(step) else np.matmul
    if len(reward) == 1:  # for a lone table the cost is that of the calls
        steps, values, later, multiply = np.ascontiguousarray(step[0]), reward[0], later[0], np.dot
    for moves, now, then in zip(steps[-2::-1], values[-2::-1], values[::-1], strict=False):
        now += multiply(moves, then, out=later)
    return reward


def backward_years(
    probability: Floats,
    before: Floats,
    after: Floats,
    open_ended: bool,
    amount: Floats | None = None,
    weight: Floats | None = None,
) -> Floats:
    """The value (B, A, S, K) of amounts that accrue with the years lived in each state.

    It is `backward` for the rewards ``weight * credited_years(...) @ amount``, without holding all
    those rewards in memory. `amount` (B|1, A|1, S, K) is by default 1 in each state in turn, and
    `weight` (B|1, A) is by default 1.

    This gives state expectancies. A transition credits the years `before` it to its origin, and the
    years `after` it to its destination.
    """
    tables, ages, states, _ = probability.shape
    columns = states if amount is None else amount.shape[-1]
    plain = probability.flags.c_contiguous
    value = empty(
        (tables, ages, states, columns), batch_fast=is_batch_fast(probability) and not plain
    )

    def fill_in(run: slice) -> None:
        """Compute the values at these ages, from those at the next."""
        reward, given = value[:, run], (probability[:, run], before[:, run], after[:, run])
        if amount is None:
            credited_years(*given, out=reward)
        else:
            paid = amount[:, run] if amount.shape[1] > 1 else amount
            product(credited_years(*given), paid, out=reward)
        if weight is not None:
            reward *= weight[:, run, None, None]
        on = slice(run.start, run.stop + 1)
        backward(probability[:, on, :, :states], value[:, on], open_ended and run.stop == ages)

    if not (
        plain and states <= FEW_STATES and (compiled := compiled_module("years", probability.size))
    ):
        for run in reversed(age_runs(probability)):
            fill_in(run)
        return value
    if open_ended:
        fill_in(slice(ages - 1, ages))
    compiled.fill_in(probability, before, after, amount, weight, value, ages - 1 - int(open_ended))
    return value


def credited_years(
    probability: Floats, before: Floats, after: Floats, out: Floats | None = None
) -> Floats:
    """(B, A, S, S): the years lived in each state within an interval, by the state at its start.

    A transition credits `before` to its origin and `after` to its destination; both have the shape
    (B|1, A, S|1, D|1). If these are present values and not years, the result is the value of an
    annuity.
    """
    states = probability.shape[2]
    years = np.multiply(probability[..., :states], after[..., :states], out=out)
    if before.shape[-1] == 1:
        diagonal(years)[...] += before[..., 0]
    else:
        diagonal(years)[...] += np.einsum("...j,...j->...", probability, before)
    return years


def repeat_for_ever(step: Floats, reward: Floats) -> Floats:
    """``reward + step @ reward + step @ step @ reward + ...`` for (B, S, S) and (B, S, K).

    This solves with I - step by elimination without pivoting. For such a matrix that is stable,
    it leaves exactly 0 for a state that cannot be reached, and the series converges just when
    every pivot is positive.

    It is the expected sum of rewards in a last row that repeats until all have died. A sum that
    diverges is refused.
    """
    states = step.shape[-1]
    rows = np.concatenate([np.eye(states) - step, reward], axis=-1)
    for i in range(states):
        forbid(
            rows[:, i, i] <= 0,
            (),
            "The sum over the repeating last row diverges at {where}: values grow faster than "
            "people leave. Use a higher interest rate, a term, or closure='absorb'.",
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


def chance_of_reaching(step: Floats, rows: Bools) -> Floats:
    """(B, A, S): the chance, from each age and state, of ever being in one of the `rows` (B, A, S).

    It is 1 in those rows, and ``r[x] = step[x] @ r[x + 1]`` outside them.
    """
    reached = zeros(step, *rows.shape[1:], 1)
    reached[..., 0] = rows
    return backward(step * ~rows[..., None], reached, False)[..., 0]
