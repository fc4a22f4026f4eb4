"""Drawing random life histories from life tables, for `msxr.simulate`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from msxr.kernels.arrays import Floats, Ints, some
from msxr.kernels.block import Block


def lives(block: Block, first: int, start: Floats, n: int, seed: int) -> Iterator[Ints]:
    """Yield the states (B, K, n) of n simulated people in each of K cohorts, one age after another.

    A person in state i at age x is in state j at the next age with ``probability[x, i, j]``. A
    state is given as its position among the D destinations. Position D means that the state is not
    known: the table lacks the cohort's starting row, or the person has outlived a truncated table.
    If the table has a repeating last row, the iterator never ends.

    Parameters
    ----------
    first
        The position of the starting age.
    start : (B|1, K, S)
        The starting distribution of each cohort.
    """
    tables, ages, states, destinations = block.probability.shape
    start = np.broadcast_to(start, (tables, *start.shape[1:]))
    unknown = some(np.isnan(start))
    if block.missing is not None:
        unknown |= some((start > 0) & block.missing[:, first, None])
    initial = np.zeros((*unknown.shape, destinations + 1))
    initial[..., :states] = np.where(unknown[..., None], 0.0, start)
    initial[..., -1] = unknown
    shape = (*unknown.shape, n)
    cohort = np.arange(unknown.size).reshape(*unknown.shape, 1)
    state = _draw_columns(initial, cohort, _uniform_numbers(block.position, shape, seed, 0))
    yield state

    # The absorbing states and the unknown state keep their rows of the identity matrix.
    rows = np.tile(np.eye(destinations + 1), (tables, 1, 1))
    offset = np.arange(tables)[:, None, None] * (destinations + 1)
    x = first
    while x < ages or block.open_ended:
        rows[:, :states, :-1] = block.probability[:, min(x, ages - 1)]
        rows[:, :states, -1] = ~some(rows[:, :states, :-1] > 0)
        x += 1
        uniform = _uniform_numbers(block.position, shape, seed, x - first)
        state = _draw_columns(rows, state + offset, uniform)
        yield state


def _uniform_numbers(position: Ints, shape: tuple[int, ...], seed: int, step: int) -> Floats:
    """Uniform random numbers for one `step` in age, which do not depend on the chunking.

    Each step has its own random stream. A table reads the part of that stream that belongs to its
    `position` (B,) among all the groups, whichever other tables are in its block.
    """
    numbers = np.empty(shape)
    breaks = np.flatnonzero(np.diff(position) != 1) + 1
    for run, out in zip(np.split(position, breaks), np.split(numbers, breaks), strict=True):
        bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(step,)))
        bits.advance(int(run[0]) * numbers[0].size)
        np.random.Generator(bits).random(out=out)
    return numbers


def _draw_columns(rows: Floats, row: Ints, uniform: Floats) -> Ints:
    """For each person, draw a column with the probabilities in that person's `row` of `rows`.

    The column is the first whose cumulative probability exceeds the person's `uniform` number. It
    is found by bisection. `row` counts through all the leading axes of `rows`.
    """
    rows = rows.reshape(-1, rows.shape[-1])
    levels = (rows.shape[1] - 1).bit_length()
    cumulative = np.ones((len(rows), 1 << levels))
    sums = rows.cumsum(axis=1)
    # The sums must end on exactly 1, or a last move with probability 0 could be drawn.
    np.divide(sums, sums[:, -1:], out=cumulative[:, : rows.shape[1]], where=sums[:, -1:] > 0)
    cell = np.broadcast_to(row, uniform.shape) << levels
    for level in reversed(range(levels)):
        passed = uniform >= cumulative.ravel()[(1 << level) - 1 :].take(cell)
        cell += passed * (1 << level)
    return cell & ((1 << levels) - 1)
