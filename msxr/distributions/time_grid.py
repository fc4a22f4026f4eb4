"""The evenly spaced grid of durations on which a distribution of times is computed.

The recursions add whole numbers. So time is counted in a *unit* that divides every interval, and
also the time from the start of an interval to each move. For yearly intervals with moves at
mid-interval, the unit is half a year.

The widths and the user's ``timing`` are never rounded: if they have no common unit, that is an
error. A time from the table's ``ax`` may fall between two points of the grid. The move is then
split between those points in a way that keeps its mean time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msxr.bridge.align import conform
from msxr.bridge.apply import apply
from msxr.bridge.table_block import Kernel
from msxr.bridge.timing import Timing, TimingLike, resolve_timing
from msxr.bridge.timing_rule import Comparison
from msxr.distributions.follow_up import FollowUp
from msxr.errors import ArgumentError, LimitError
from msxr.kernels.arrays import Bools, Floats, Ints, some
from msxr.kernels.block import Block
from msxr.kernels.distributions.selection import cut_to_ages
from msxr.kernels.distributions.time_units import snap_to_whole, split_moves
from msxr.kernels.faults import CELL
from msxr.kernels.open_group import open_group_deaths
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, listing, show

# Time and memory grow with the number of equal parts into which an interval is divided.
_MAX_PARTS = 1000  # Enough for a timing with three decimals.
_MAX_PARTS_FOR_AX = 100  # Enough for an ax with two decimals. With more decimals, moves are split.
_PARTS_FOR_SPLITTING = (10, 20, 50, 100, 200, 500, _MAX_PARTS)  # Tried in turn; all read well.
_REFINEMENTS = (1, 2, 5, 10, 20, 50, 100)  # Divisors of the unit, for a short open age group.
_MAX_UNITS_IN_OPEN_GROUP = 10_000_000  # An ax that needs more can only be a mistake.
_MAX_PARTS_OF_A_YEAR = 60  # Enough for grids of months, or of 52 weeks.
_EDGE_TOLERANCE = 3 * AGE_TOLERANCE  # A length is made from up to three ages that may each be off.
_FRACTION_TOLERANCE = 2.0**-24  # The rounding error of a fraction stored in single precision.

_OTHER_MEASURES = "use moments() for the exact mean and variance, or simulate()."


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """The times at which moves can happen in the A intervals followed, in whole time units.

    Attributes
    ----------
    timing
        The resolved ``timing`` argument.
    width : (A,)
        The width of each interval in units. Each is a multiple of `parts`.
    parts
        The number of equal parts into which every interval is divided.
    offsets
        The numbers of parts after which a move can happen, in ascending order. For moves at
        mid-interval, `parts` is 2 and `offsets` is [1].
    splits
        Whether the table's ``ax`` puts some moves between two offsets, so that they are split.
        The offsets are then all the numbers from 0 to `parts`.
    length, per
        A unit is ``length / per`` years. The two are kept apart so that 12 months make exactly 1.
    open_group_range : (A, 2)
        For the row of an open age group, the first and the last time that its lives spend in the
        window, in units from the start of the row. For other rows, 0 and -1.
    """

    timing: Timing
    width: Ints
    parts: int
    offsets: Ints
    splits: bool
    length: float
    per: int
    open_group_range: Ints

    @property
    def edges(self) -> Ints:
        """(A + 1,): the times, in units, at which the intervals begin and the last one ends."""
        return np.append(0, np.cumsum(self.width))

    def years(self, units: Ints) -> Floats:
        """Convert times from units to years."""
        return units * self.length / self.per

    def possible_times(self, intervals: Bools) -> Ints:
        """The times, in units from the first age, at which moves in `intervals` (A,) can happen."""
        within = np.outer(self.width // self.parts, self.offsets)
        return (self.edges[:-1, None] + within)[intervals].ravel()

    def place_moves(
        self, block: Block, relevant: Bools, years_in_open_group: Callable[[Block], Floats]
    ) -> tuple[Floats, Ints]:
        """Put a block's moves on the grid: return their probabilities, and the units before each.

        A move that falls between two points of the grid is split between them. Both results then
        have more than D columns, in the order that `split_moves` describes.

        Parameters
        ----------
        relevant : (B|1, A, S, D)
            The moves whose time affects the distribution. The others get an arbitrary time.
        years_in_open_group
            Given the block's oldest ages, returns the years before each move out of an open age
            group. Measures differ in whether they count the years outside the window.
        """
        units_per_part = (self.width // self.parts)[:, None, None]
        offset = self._offsets_of_moves(block, relevant)
        before = offset.astype(np.intp) * units_per_part
        rows_to_split = np.flatnonzero(self.splits | (self.open_group_range[:, 1] >= 0))
        if not len(rows_to_split):
            return block.probability, before
        ages = slice(rows_to_split[0], None)
        oldest = cut_to_ages(block, ages)
        in_group = open_group_deaths(oldest) & (oldest.probability > 0) & relevant[:, ages]
        if not (self.splits or in_group.any()):
            return block.probability, before
        time = years_in_open_group(oldest) * self.per / self.length
        time = snap_to_whole(np.where(in_group, time, 0.0))
        earlier = np.zeros_like(block.probability, dtype=np.intp)
        earlier[...] = before
        earlier[:, ages] = np.where(in_group, time, earlier[:, ages])
        share = np.where(in_group, time, offset[:, ages]) % 1
        later = earlier[:, ages] + np.where(in_group, 1, units_per_part[ages]) * (share > 0)
        return split_moves(block.probability, earlier, share, later)

    def _offsets_of_moves(self, block: Block, relevant: Bools) -> Floats:
        """(B|1, A, S, D): after how many parts of its interval each move happens.

        The number is not whole for a move that must be split. Deaths in an open age group are timed
        separately, and get the first of the `offsets` here.
        """
        offset = np.full((1, 1, 1, 1), float(self.offsets[0]))
        if len(self.offsets) > 1:
            matters = ~open_group_deaths(block)
            if self.timing.uses_ax:  # The grid was chosen to fit the ax of just these moves.
                matters = matters & relevant & (block.probability > 0)
            given = block.fraction * self.parts
            given = np.where(_is_on_grid(block.fraction, self.parts), np.rint(given), given)
            offset = np.where(matters, given, offset)
        return np.broadcast_to(offset, (len(offset), *block.probability.shape[1:]))


def choose_time_grid(
    follow_up: FollowUp, timing: TimingLike, comparisons: Sequence[Comparison]
) -> TimeGrid:
    """The coarsest grid that fits the intervals followed and the `timing`; an error if none does.

    `comparisons` are the measure's checks of the default timing against the table's rates.
    """
    chain, rows = follow_up.chain, follow_up.rows
    resolved = resolve_timing(chain, timing, comparisons=comparisons)
    parts, offsets, splits = _divide_intervals(follow_up, resolved)
    width = chain.width[rows]
    own_rows = min(len(width), chain.given - rows.start)  # Any others repeat the last row.
    steps, length, per = _widths_in_common_step(width[:own_rows])
    steps = np.pad(steps, (0, len(width) - own_rows), "edge")
    divisor = int(np.gcd.reduce(steps))

    # If lives in an open age group were shorter than one unit, splitting would make some of them
    # end at the very age at which the group begins. So the unit is made smaller until they are not.
    shortest, longest = _lives_in_open_groups(follow_up, resolved)
    shortest_in_units = min(shortest * per * parts / (length * divisor), 1.0)
    finer = next(
        (n for n in _REFINEMENTS if snap_to_whole(np.array(n * shortest_in_units)) >= 1), 1
    )
    parts *= finer
    length, per = length * divisor, per * parts
    return TimeGrid(
        timing=resolved,
        width=steps // divisor * parts,
        parts=parts,
        offsets=np.arange(parts + 1) if splits else offsets * finer,
        splits=splits,
        length=length,
        per=per,
        open_group_range=_open_group_range(follow_up, longest, per / length),
    )


def _divide_intervals(follow_up: FollowUp, timing: Timing) -> tuple[int, Ints, bool]:
    """Choose into how many equal parts to divide each interval, so that moves fall on the grid.

    Returns the number of parts, the numbers of parts after which moves happen, and whether some
    moves still fall between two points and must be split.
    """
    given, needs_ax = _fractions_of_timing(follow_up.chain, timing)
    if (least := _common_denominator(given, 1, _MAX_PARTS)) is None:
        raise ArgumentError(
            f"The timing's fractions ({listing(given, 5)}) have no common denominator up to "
            f"{_MAX_PARTS}. A distribution needs evenly spaced durations, and msxr does not round "
            f"the fractions. Round them yourself, for example to two decimals; or {_OTHER_MEASURES}"
        )
    fractions = np.union1d(given, _fractions_of_ax(follow_up, timing)) if needs_ax else given
    if parts := _common_denominator(fractions, least, max(least, _MAX_PARTS_FOR_AX)):
        return parts, np.unique(np.rint(fractions * parts).astype(np.intp)), False
    # No part of a split move may fall on the start or the end of its interval. That would change
    # the probabilities at the table's own ages, and the probability of spending no time in a state.
    margin = np.minimum(fractions, 1 - fractions)[~_is_on_grid(fractions, 1)].min()
    for wanted in _PARTS_FOR_SPLITTING:
        parts = least * math.ceil(wanted / least)
        if margin + _FRACTION_TOLERANCE >= 1 / parts:
            return parts, np.arange(parts + 1), True
    raise ArgumentError(
        f"The table's ax puts a move just {margin:.2g} of its interval from the start or the end. "
        f"To tell those times apart, a distribution would need over {_MAX_PARTS} points in each "
        "interval. Round ax, with timing=(ds.ax / ds.width).round(2).clip(max=1); or "
        f"{_OTHER_MEASURES}"
    )


def _fractions_of_timing(chain: Chain, timing: Timing) -> tuple[Floats, bool]:
    """The distinct fractions that `timing` sets, and whether any move is left to the table's ax."""
    if timing.uses_ax and not timing.overrides:
        return np.empty(0), True
    given = [conform(chain, override).values.ravel() for override in timing.overrides]
    if uses_default := all(np.isnan(values).any() for values in given):
        given.append(np.array([timing.fraction]))
    fractions = np.unique(np.concatenate(given))
    # A fraction outside this range is reported later, by the bridge, which can name its place.
    return np.clip(fractions[~np.isnan(fractions)], 0, 1), uses_default and timing.uses_ax


def _fractions_of_ax(follow_up: FollowUp, timing: Timing) -> Floats:
    """The distinct fractions of an interval at which the table's ``ax`` puts the moves followed.

    Stays are included only if a set is a mask, since only then can a stay enter or leave the set.
    """
    with_stays, rows = any(own.named is None for own in follow_up.sets.values()), follow_up.rows

    def fractions_in_use(block: Block) -> Floats:
        """(B, A, S, D): the fraction of each move that can happen and matters; else -1."""
        transitions = np.eye(*block.probability.shape[2:]) == 0
        used = (block.probability > 0) & (with_stays | transitions) & ~open_group_deaths(block)
        used[:, : rows.start] = used[:, rows.stop :] = False
        return np.where(used, block.fraction, -1.0)

    found = _scan_tables(follow_up.chain, timing, fractions_in_use, dict.fromkeys(CELL))
    found = np.asarray(np.unique(found))
    return found[found >= 0] if found[-1] >= 0 else np.array([timing.fraction])


def _lives_in_open_groups(follow_up: FollowUp, timing: Timing) -> tuple[float, Floats]:
    """The shortest and the longest number of years that ``ax`` gives to lives in open age groups.

    The shortest is one number for all ages, and ignores lives of length 0. The longest is by age
    (A,), and is -1 at ages without such a group. The axis of the result depends on both, so a lazy
    table with ``ax`` is computed to find them.
    """
    if not follow_up.chain.has_open_rows:
        return math.inf, np.full(len(follow_up.counted), -1.0)

    def extremes(block: Block) -> Floats:
        """(B, A, 2): minus the shortest life, and the longest. One maximum then finds both."""
        deaths = open_group_deaths(block) & (block.probability > 0)
        found = np.tile([-np.inf, -1.0], (*block.probability.shape[:2], 1))
        for x in np.flatnonzero(some(deaths, (0, 2, 3))):
            years = np.where(deaths[:, x], block.fraction[:, x] * block.width[x], 0.0)
            found[:, x, 0] = np.where(years > 0, -years, -np.inf).max(axis=(1, 2))
            found[:, x, 1] = years.max(axis=(1, 2))
        return found

    found = _scan_tables(follow_up.chain, timing, extremes, {"age": None, "_extreme": [0, 1]})
    found = np.asarray(found.max(axis=tuple(range(found.ndim - 2))))[follow_up.rows]
    return -found[:, 0].max(), found[:, 1]


def _scan_tables(chain: Chain, timing: Timing, kernel: Kernel, dims: Mapping[str, Any]) -> Any:
    """Run a preparatory `kernel` on all the tables, and return its plain array, which may be lazy.

    This pass gives no warnings, since the pass that computes the distribution will give them.
    """
    return apply(chain.unwarned(), kernel, dims, timing=timing.unchecked()).data


def _open_group_range(follow_up: FollowUp, longest: Floats, units_per_year: float) -> Ints:
    """(A, 2): the first and the last time that lives in each open age group spend in the window.

    The times are in units from the start of the group, rounded outwards. `longest` (A,) is the
    longest life in the group, in years. A row with no such time gets 0 and -1.
    """
    age, (low, high) = follow_up.chain.age[follow_up.rows], follow_up.chain.bounds
    first, last = (low - age).clip(0), np.minimum(longest, high - age)
    units = (
        np.floor(snap_to_whole(first * units_per_year)),
        np.ceil(snap_to_whole(last * units_per_year)),
    )
    if units[1].max() > _MAX_UNITS_IN_OPEN_GROUP:
        raise LimitError(
            f"ax is {show(longest.max())} at age {show(age[longest.argmax()])}, which is more than "
            f"{_MAX_UNITS_IN_OPEN_GROUP:,} steps of this distribution. Correct it, or use between=."
        )
    return np.where((last >= first)[:, None], np.transpose(units), [0, -1]).astype(np.intp)


def _common_denominator(fractions: Floats, factor: int, most: int) -> int | None:
    """The least common denominator that is a multiple of `factor`; None if it exceeds `most`."""
    sample = fractions[: 2 * most]  # A few fractions rule out most denominators quickly.
    for parts in range(factor, most + 1, factor):
        if _is_on_grid(sample, parts).all() and _is_on_grid(fractions, parts).all():
            return parts
    return None


def _is_on_grid(fractions: Floats, parts: int) -> Bools:
    """Whether each fraction is a multiple of ``1 / parts``, apart from rounding error."""
    return abs(fractions - np.rint(fractions * parts) / parts) <= _FRACTION_TOLERANCE


def _widths_in_common_step(width: Floats) -> tuple[Ints, float, int]:
    """Write the widths as whole multiples of one step, which is ``length / per`` years.

    Returns the multiples, `length` and `per`. The step is a simple fraction of a year if possible,
    and otherwise a fraction of the shortest width, as for a grid of days.
    """
    shortest = float(width[width <= width.min() + _EDGE_TOLERANCE].mean())
    for length, most in ((1.0, _MAX_PARTS_OF_A_YEAR), (shortest, _MAX_PARTS)):
        for per in range(1, most + 1):
            steps = np.rint(width * per / length)
            if steps.all() and abs(np.cumsum(steps * length / per - width)).max() < _EDGE_TOLERANCE:
                return steps.astype(np.intp), length, per
    raise ArgumentError(
        f"The table's widths ({listing(np.unique(width), 5)}) are multiples of no common step. A "
        "distribution needs evenly spaced durations, and msxr does not round the widths. Build the "
        f"table on ages with a common step; or {_OTHER_MEASURES}"
    )
