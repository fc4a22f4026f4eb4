"""Drawing life histories."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from msxr.kernels.arrays import Floats, Ints, some
from msxr.kernels.block import Block


def lives(block: Block, first: int, start: Floats, n: int, seed: int) -> Iterator[Ints]:
    """The positions (B, K, n) among the destinations of n people in each of K cohorts, age by age.

    The cohorts start at the age in position `first` with the shares `start` (B|1, K, S). An open
    last row repeats without end. A cohort that cannot start is at position D throughout, as
    are those who outlive a truncated table.
    """
    tables, ages, states, destinations = block.probability.shape
    start = np.broadcast_to(start, (tables, *start.shape[1:]))
    unknown = some(np.isnan(start))
    if block.missing is not None:
        unknown |= some((start > 0) & block.missing[:, first, None])
    shares = np.zeros((*unknown.shape, destinations + 1))
    shares[..., :states] = np.where(unknown[..., None], 0.0, start)
    shares[..., -1] = unknown
    shape = (*unknown.shape, n)
    cohort = np.arange(unknown.size).reshape(*unknown.shape, 1)
    state = _draw(shares, cohort, _uniform(block.position, shape, seed, 0))
    yield state

    rows = np.tile(np.eye(destinations + 1), (tables, 1, 1))
    offset = np.arange(tables)[:, None, None] * (destinations + 1)
    x = first
    while x < ages or block.open_ended:
        rows[:, :states, :-1] = block.probability[:, min(x, ages - 1)]
        rows[:, :states, -1] = ~some(rows[:, :states, :-1] > 0)
        x += 1
        state = _draw(rows, state + offset, _uniform(block.position, shape, seed, x - first))
        yield state


def _uniform(position: Ints, shape: tuple[int, ...], seed: int, step: int) -> Floats:
    """Each table's own stretch of the step's random stream, whichever tables share its block."""
    numbers = np.empty(shape)
    breaks = np.flatnonzero(np.diff(position) != 1) + 1
    for run, out in zip(np.split(position, breaks), np.split(numbers, breaks), strict=True):
        bits = np.random.PCG64(np.random.SeedSequence(seed, spawn_key=(step,)))
        bits.advance(int(run[0]) * numbers[0].size)
        np.random.Generator(bits).random(out=out)
    return numbers


def _draw(rows: Floats, row: Ints, uniform: Floats) -> Ints:
    """A column for each uniform number, by bisection in its row of the flattened `rows`."""
    rows = rows.reshape(-1, rows.shape[-1])
    levels = (rows.shape[1] - 1).bit_length()
    cumulative = np.ones((len(rows), 1 << levels))
    sums = rows.cumsum(axis=1)
    # Ending on exactly 1 keeps a trailing move of probability 0 from ever being drawn.
    np.divide(sums, sums[:, -1:], out=cumulative[:, : rows.shape[1]], where=sums[:, -1:] > 0)
    cell = np.broadcast_to(row, uniform.shape) << levels
    for level in reversed(range(levels)):
        passed = uniform >= cumulative.ravel()[(1 << level) - 1 :].take(cell)
        cell += passed * (1 << level)
    return cell & ((1 << levels) - 1)
