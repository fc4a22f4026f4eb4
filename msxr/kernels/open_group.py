"""An open age group that is given by ``ax``, such as 85+ with 6.9 years to live.

The table gives only that mean. So everybody who reaches the group is taken to stay in their state
for exactly ``ax`` years and then die, under every timing.

Sums over life use the group's row as it is, with `years_inside` and `ends_inside` for a window of
ages. Measures that look at people age by age first `unroll` the row: they spread it over the
intervals up to the age of death.

In array shapes, B is the number of tables computed together, A the number of ages, S the number of
living states and D the number of destinations (the living states, then the absorbing states). An
axis marked ``|1`` may have length 1, to be broadcast. A *block* is a set of life tables that are
computed together, as plain arrays. The *window*, or the block's *bounds*, are the exact ages
between which a measure counts. The weights `inside` are 1 for the intervals in the window and 0 for
the others.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from msxr.kernels.arrays import Bools, Floats, diagonal, divide, some
from msxr.kernels.block import Block
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.faults import ROW, forbid

_MOST_INTERVALS = 100_000  # An ax of more intervals than this is surely a mistake.


def open_group_deaths(block: Block) -> Bools:
    """(B|1, A|1, S|1, D|1): the deaths out of an open age group."""
    if block.open_rows is None:
        return np.zeros((1, 1, 1, 1), dtype=bool)
    absorbs = np.arange(block.probability.shape[3]) >= block.states
    return block.open_rows[..., None] & absorbs


def years_inside(block: Block) -> Floats:
    """(B|1, A, S|1, D|1): the years before each move that lie within the block's bounds."""
    low, high = block.bounds
    return (np.minimum(_exit_age(block), high) - np.maximum(block.age, low)[:, None, None]).clip(0)


def ends_inside(block: Block) -> Bools:
    """(B|1, A, S|1, D|1): whether each death out of an open age group comes within the bounds.

    A death exactly on a bound belongs to the ages before it, as one at the end of an interval does.
    """
    low, high = block.bounds
    age, slack = _exit_age(block), SUM_TOLERANCE * block.width[:, None, None]
    begins = block.age[:, None, None]
    return ((age > low + slack) | (begins > low - slack)) & (age <= high + slack) & (begins < high)


def moves_inside(block: Block, inside: Floats, *, accrues: bool) -> tuple[Block, Bools]:
    """The transitions (B|1, A, S|1, D|1) that count in a window, given its weights `inside` (A,).

    Also returns the block to use with them. For a reward that `accrues` with time, its open age
    groups are shortened to the part that lies within the window.
    """
    counted, cells = inside[None, :, None, None] > 0, open_group_deaths(block)
    if block.open_rows is None:
        return block, counted
    if not accrues:
        return block, np.where(cells, ends_inside(block), counted)
    fraction = np.where(cells, years_inside(block) / block.width[:, None, None], block.fraction)
    return replace(block, fraction=fraction), cells | counted


def share_inside(block: Block, reward: Floats, inside: Floats) -> Floats:
    """(B|1, A, S|1, D|1): the share of each transition's mean `reward` that lies within the window.

    In an open age group the reward accrues at the pace of the reward for staying, until it is used
    up. Any rest is earned at death. So years are spread over the group, and a death is counted at
    its end.
    """
    if block.open_rows is None:
        return inside[None, :, None, None]
    reward = np.broadcast_to(reward, block.probability.shape)
    width = block.width[:, None, None]
    pace = np.nan_to_num(divide(diagonal(reward)[..., None] / width, reward)).clip(0)
    years = np.fmin(block.fraction * width, divide(np.ones(1), pace))
    share = pace * years_inside(replace(block, fraction=years / width))
    share += (1 - pace * years) * ends_inside(block)
    return np.where(open_group_deaths(block), share, inside[:, None, None])


def overhang(block: Block) -> Floats:
    """(B,): the age by which all have died, in tables whose ``ax`` outlasts its interval.

    The result is -inf for the other tables. Simulations, present values and joint lives need this
    age to know how far to continue the grid of ages.
    """
    if block.fraction.max() <= 1 + SUM_TOLERANCE:
        return np.full(len(block.probability), -np.inf)
    late = _late(block)
    forbid(
        some(late & (block.fraction > _MOST_INTERVALS)),
        ROW,
        f"ax at {{where}} is more than {_MOST_INTERVALS:,} times the interval's width. Correct it.",
    )
    return np.where(late, _exit_age(block), -np.inf).max(axis=(1, 2, 3))


def extend_grid(age: Floats, width: Floats, rows: int) -> tuple[Floats, Floats]:
    """Continue the ages and widths to at least `rows` intervals, each new one as wide as the last.

    The longer grid makes room to spread an open age group over its years, or to write out a
    repeating last row. Present values and joint lives both need such a grid.
    """
    more = np.arange(1, rows - len(age) + 1)
    return np.append(age, age[-1] + width[-1] * more), np.append(width, width[-1] + 0 * more)


def rows_to(block: Block, age: float) -> int:
    """How many intervals, the block's own and more like its last, it takes to reach `age`."""
    beyond = (age - block.age[-1]) / block.width[-1] - SUM_TOLERANCE
    return len(block.age) - 1 + math.ceil(max(beyond, 1))


def lengthen(block: Block, age: Floats, width: Floats) -> Block:
    """The block on the longer grid `age` and `width`, to follow people past the table's last age.

    The added rows copy a repeating last row. If the last row does not repeat, they are marked as
    missing.
    """
    ages = len(block.age)
    longer = block.at_ages(np.minimum(np.arange(len(age)), ages - 1))
    probability, missing = longer.probability, longer.absent
    if not block.open_ended:
        probability[:, ages:], missing[:, ages:] = 0.0, True
        if longer.rate is not None:
            longer.rate[:, ages:] = np.nan
    return replace(
        longer,
        missing=missing,
        age=age,
        width=width,
        fraction=np.broadcast_to(longer.fraction, probability.shape),
        open_rows=None if longer.open_rows is None else longer.open_rows & ~missing,
    )


def unroll(block: Block, age: Floats, width: Floats) -> Block:
    """The same lives on a longer grid, with each open age group spread over its intervals.

    People stay in their state until the interval that holds their death. The rows that a group is
    spread over cease to be `missing`.
    """
    longer, overlaps = _unrolled(block, age, width, keep_rest=False)
    forbid(
        overlaps,
        ROW,
        "ax exceeds the interval's width at {where}, and the table has other rows for that state "
        "in the years that follow. End the table with that row.",
    )
    assert longer.missing is not None
    if longer.open_rows is None:
        return longer
    return replace(longer, missing=longer.missing & ~longer.open_rows)


def unroll_within(block: Block, age: Floats, width: Floats) -> tuple[Block, Bools]:
    """`unroll` on a grid that may end before all have died; its last row then holds the rest.

    `missing` still marks the rows in which nobody can start. Also returns the rows (B, A, S) that
    could not be spread, because other rows are in the way.
    """
    if len(age) == len(block.age) and (
        block.open_rows is None or not block.open_rows[:, :-1].any()
    ):
        return block, np.zeros((1, 1, 1), dtype=bool)
    return _unrolled(block, age, width, keep_rest=True)


def _unrolled(block: Block, age: Floats, width: Floats, keep_rest: bool) -> tuple[Block, Bools]:
    """Spread each open age group over a longer grid, for `unroll` and `unroll_within`.

    With `keep_rest`, the grid's last row holds all the deaths that come later. Returns the longer
    block, and the rows (B, A, S) that could not be spread because the table has other rows for that
    state at the following ages.
    """
    late = some(_late(block))
    longer = lengthen(block, age, width)
    if not late.any():
        return longer, late
    source = late.argmax(axis=1)[:, None]
    row = np.arange(len(age))[:, None]

    def at_source(cells: Floats) -> Floats:
        """The `cells` (B, 1, S, D) of the row in which each state's open age group begins."""
        whole = np.broadcast_to(cells, block.probability.shape)
        return np.take_along_axis(whole, source[..., None], axis=1)

    # Each move's time in intervals from the start of each row, and those not yet made.
    time = (at_source(_exit_age(block)) - age[:, None, None]) / width[:, None, None]
    waiting = at_source(block.probability) * ((time > SUM_TOLERANCE) | (row == source)[..., None])
    rewritten = some(late, 1)[:, None] & (row >= source) & some(waiting > 0)
    holds_rest = (keep_rest & (row == len(age) - 1))[..., None]
    probability = np.where((time <= 1 + SUM_TOLERANCE) | holds_rest, waiting, 0.0)
    diagonal(probability)[...] = (waiting - probability).sum(axis=-1)
    probability = divide(probability, waiting.sum(axis=-1, keepdims=True))

    assert longer.missing is not None
    arrives = some(longer.step > 0, 2)
    in_use = ~longer.missing & (row < block.given)
    in_use[:, 1:] |= arrives[:, :-1]
    in_use[:, -1] |= arrives[:, -1] & block.open_ended & keep_rest
    blocked = some(in_use & (rewritten | some(_late(longer))) & (row > source), 1)[:, None]
    rewritten &= ~blocked
    fraction = np.where(rewritten[..., None], time, longer.fraction).clip(0)
    kept = blocked[..., None] | (holds_rest & rewritten[..., None] & (probability > 0))
    unrolled = replace(
        longer,
        probability=np.where(rewritten[..., None], probability, longer.probability),
        fraction=np.where(kept, fraction, fraction.clip(0, 1)),
        open_rows=rewritten if longer.open_rows is None else rewritten | longer.open_rows,
    )
    return unrolled, blocked & (row[: len(block.age)] == source)


def _late(block: Block) -> Bools:
    """(B, A, S, D): the deaths that ``ax`` puts after the end of their interval."""
    return (block.fraction > 1 + SUM_TOLERANCE) & (block.probability > 0)


def _exit_age(block: Block) -> Floats:
    """(B|1, A, S|1, D|1): the exact age at which each transition happens."""
    return block.age[:, None, None] + block.fraction * block.width[:, None, None]
