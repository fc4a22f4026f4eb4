"""Lives that outlast their interval: an ``ax`` above the width, as in a last class "85+"."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from msxr.kernels.arrays import Bools, Floats, diagonal, divide, row_sums, some
from msxr.kernels.block import Block
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.faults import ROW, forbid
from msxr.kernels.recursion import forward

_MOST_INTERVALS = 100_000


def overhang(block: Block) -> Floats:
    """(B,): the age at which the last life that outlasts its interval ends; -inf if none does."""
    if block.fraction.max() <= 1 + SUM_TOLERANCE:
        return np.full(len(block.probability), -np.inf)
    late = _late(block)
    forbid(
        some(late & (block.fraction > _MOST_INTERVALS)),
        ROW,
        f"ax at {{where}} is more than {_MOST_INTERVALS:,} times the interval's width. Correct it.",
    )
    return np.where(late, _exit_age(block), -np.inf).max(axis=(1, 2, 3))


def outlasting_share(block: Block, first: int) -> Floats:
    """(B,): the largest chance, from any state at `first`, of outlasting an interval."""
    late = row_sums(block.probability * _late(block))[:, first:]
    cohort = forward(block.step[:, first:-1], np.eye(block.states)[None])
    return np.einsum("baij,baj->bi", cohort, late).max(axis=1)


def extend_grid(age: Floats, width: Floats, rows: int) -> tuple[Floats, Floats]:
    """A grid of at least `rows` intervals; the added ones are as wide as the last."""
    more = np.arange(1, rows - len(age) + 1)
    return np.append(age, age[-1] + width[-1] * more), np.append(width, width[-1] + 0 * more)


def rows_to(block: Block, age: float) -> int:
    """How many intervals, the block's own and more like its last, it takes to reach `age`."""
    beyond = (age - block.age[-1]) / block.width[-1] - SUM_TOLERANCE
    return len(block.age) - 1 + math.ceil(max(beyond, 1))


def lengthen(block: Block, age: Floats, width: Floats) -> Block:
    """The block on a longer grid. The added rows repeat an open class, or else are missing."""
    ages = len(block.age)
    rows = np.minimum(np.arange(len(age)), ages - 1)
    probability = block.probability[:, rows]
    missing = np.zeros(probability.shape[:3], dtype=bool)
    if block.missing is not None:
        missing = block.missing[:, rows]
    rate = None if block.rate is None else block.rate[:, rows]
    if not block.open_ended:
        probability[:, ages:], missing[:, ages:] = 0.0, True
        if rate is not None:
            rate[:, ages:] = np.nan
    fraction = np.broadcast_to(block.fraction, block.probability.shape)[:, rows]
    return replace(
        block,
        probability=probability,
        missing=missing,
        age=age,
        width=width,
        fraction=fraction,
        rate=rate,
    )


def unroll(block: Block, age: Floats, width: Floats) -> Block:
    """The same lives on a longer grid, each ending within the interval that holds its exit.

    Those who outlast their interval stay in their state until the age that ``ax`` gives.
    """
    late = some(_late(block))
    longer = lengthen(block, age, width)
    if not late.any():
        return longer
    source = late.argmax(axis=1)[:, None]
    row = np.arange(len(age))[:, None]

    def at_source(cells: Floats) -> Floats:
        whole = np.broadcast_to(cells, block.probability.shape)
        return np.take_along_axis(whole, source[..., None], axis=1)

    # Each move's time in intervals from the start of each row, and those not yet made.
    time = (at_source(_exit_age(block)) - age[:, None, None]) / width[:, None, None]
    waiting = at_source(block.probability) * ((time > SUM_TOLERANCE) | (row == source)[..., None])
    rewritten = some(late, 1)[:, None] & (row >= source) & some(waiting > 0)
    probability = np.where(time <= 1 + SUM_TOLERANCE, waiting, 0.0)
    diagonal(probability)[...] = (waiting - probability).sum(axis=-1)
    probability = divide(probability, waiting.sum(axis=-1, keepdims=True))

    assert longer.missing is not None
    in_use = ~longer.missing & (row < block.given)
    in_use[:, 1:] |= some(longer.step > 0, 2)[:, :-1]
    outlasting = rewritten | some(_late(longer))
    forbid(
        some(in_use & outlasting & (row > source), 1)[:, None] & (row[: len(block.age)] == source),
        ROW,
        "ax exceeds the interval's width at {where}, and the table has other rows for that state "
        "in the years that follow. End the table with that row, or pass timing='mid'.",
    )
    return replace(
        longer,
        probability=np.where(rewritten[..., None], probability, longer.probability),
        missing=longer.missing & ~rewritten,
        fraction=np.where(rewritten[..., None], time, longer.fraction).clip(0, 1),
    )


def _late(block: Block) -> Bools:
    return (block.fraction > 1 + SUM_TOLERANCE) & (block.probability > 0)


def _exit_age(block: Block) -> Floats:
    return block.age[:, None, None] + block.fraction * block.width[:, None, None]
