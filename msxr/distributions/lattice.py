"""A unit of time of which every interval, and every part of one before a move, is a multiple."""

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
from msxr.kernels.distributions.ticks import in_ticks, split
from msxr.kernels.distributions.window import followed
from msxr.kernels.faults import CELL
from msxr.kernels.last_class import class_cells
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, listing, show

_MOST_PARTS = 1000
_MOST_PARTS_FOR_AX = 100  # an ax that needs more is split
_PARTS_OF_A_SPLIT = (10, 20, 50, 100, 200, 500, _MOST_PARTS)
_FINER = (1, 2, 5, 10, 20, 50, 100)
_MOST_TICKS = 10_000_000
_MOST_PARTS_OF_A_YEAR = 60
_EDGE_TOLERANCE = 3 * AGE_TOLERANCE  # a span is made from up to three ages that may each be off
_FRACTION_TOLERANCE = 2.0**-24  # what storing a fraction in single precision does to it
_WITHOUT_A_LATTICE = "use moments() for the exact mean and variance, or simulate()."


@dataclass(frozen=True, eq=False)
class Lattice:
    """The times at which moves can happen in some intervals of a table, counted in ticks.

    Attributes
    ----------
    rows
        The intervals.
    width : (A,)
        Their widths in ticks, each a multiple of `parts`.
    parts, moments
        A move comes after one of the ascending ``moments / parts`` of its interval.
    splits
        Whether the table's ``ax`` puts some moves between two moments, which then share them.
        All the parts' ends are then moments.
    length, per
        A tick is ``length / per`` years; the two are kept apart so that 12 months make exactly 1.
    spans : (A, 2)
        Where lives end off the lattice, as in a class 85+: the first and the last tick, from the
        start of the interval, that those lives spend in the window. Elsewhere 0 and -1.
    """

    timing: Timing
    rows: slice
    width: Ints
    parts: int
    moments: Ints
    splits: bool
    length: float
    per: int
    spans: Ints

    def years(self, ticks: Ints) -> Floats:
        """Ticks as years."""
        return ticks * self.length / self.per

    def moves(
        self, block: Block, timed: Bools, years: Callable[[Block], Floats]
    ) -> tuple[Floats, Ints]:
        """The probabilities of the moves, and the ticks (B|1, A, S, D or more) before each.

        Just the moves `timed` matter. One off the lattice is split so that its mean is kept:
        between two moments or, from a last class, between two ticks. That comes after the `years`
        that are found from a part of the block. See `split` for the columns.
        """
        stride = (self.width // self.parts)[:, None, None]
        moment = self._moments(block, timed)
        before = moment.astype(np.intp) * stride
        rows = np.flatnonzero(self.splits | (self.spans[:, 1] >= 0))
        if not len(rows):
            return block.probability, before
        ages = slice(rows[0], None)
        late = followed(block, ages)
        final = class_cells(late) & (late.probability > 0) & timed[:, ages]
        if not (self.splits or final.any()):
            return block.probability, before
        time = in_ticks(np.where(final, years(late) * self.per / self.length, 0.0))
        shared, before = before, np.zeros_like(block.probability, dtype=np.intp)
        before[...] = shared
        before[:, ages] = np.where(final, time, before[:, ages])
        share = np.where(final, time, moment[:, ages]) % 1
        later = before[:, ages] + np.where(final, 1, stride[ages]) * (share > 0)
        return split(block.probability, before, share, later)

    def _moments(self, block: Block, timed: Bools) -> Floats:
        """(B|1, A, S, D): after how many `parts` of its interval each move comes."""
        moment = np.full((1, 1, 1, 1), float(self.moments[0]))
        if len(self.moments) > 1:
            matters = ~class_cells(block)
            if self.timing.uses_ax:  # the lattice was made for just these
                matters = matters & timed & (block.probability > 0)
            given = block.fraction * self.parts
            given = np.where(_whole(block.fraction, self.parts), np.rint(given), given)
            moment = np.where(matters, given, moment)
        return np.broadcast_to(moment, (len(moment), *block.probability.shape[1:]))

    def times(self, intervals: Bools) -> Ints:
        """The ticks from the first age at which the moves of these `intervals` (A,) can happen."""
        within = np.outer(self.width // self.parts, self.moments)
        return (self.edges[:-1, None] + within)[intervals].ravel()

    @property
    def edges(self) -> Ints:
        """(A + 1,): the ticks at which the intervals begin, and at which the last ends."""
        return np.append(0, np.cumsum(self.width))


def lattice_of(lives: FollowUp, timing: TimingLike, comparisons: Sequence[Comparison]) -> Lattice:
    """The coarsest lattice for these lives and this timing; an error if there is none."""
    chain, rows = lives.chain, lives.rows
    when = resolve_timing(chain, timing, comparisons=comparisons)
    parts, moments, splits = _within_intervals(lives, when)
    width = chain.width[rows]
    own = min(len(width), chain.given - rows.start)
    units, length, per = _units(width[:own])
    units = np.pad(units, (0, len(width) - own), "edge")
    common = int(np.gcd.reduce(units))
    shortest, longest = _class_lengths(lives, when)
    # A class that is shorter than a tick would end, in part, at the age at which it begins.
    ticks = min(shortest * per * parts / (length * common), 1.0)
    finer = next((n for n in _FINER if in_ticks(np.array(n * ticks)) >= 1), 1)
    parts, moments = parts * finer, np.arange(parts * finer + 1) if splits else moments * finer
    length, per = length * common, per * parts
    spans = _spans(lives, longest, per / length)
    return Lattice(when, rows, units // common * parts, parts, moments, splits, length, per, spans)


def _within_intervals(lives: FollowUp, when: Timing) -> tuple[int, Ints, bool]:
    """The `parts`, `moments` and `splits` of a `Lattice`."""
    given, left_to_ax = _fractions(lives.chain, when)
    if (least := _denominator(given, 1, _MOST_PARTS)) is None:
        raise ArgumentError(
            f"The timing's fractions ({listing(given, 5)}) have no common denominator up to "
            f"{_MOST_PARTS}, so durations lie on no usable lattice, and msxr does not round them. "
            f"Round them yourself, to two decimals say; or {_WITHOUT_A_LATTICE}"
        )
    fractions = np.union1d(given, _of_ax(lives, when)) if left_to_ax else given
    if parts := _denominator(fractions, least, max(least, _MOST_PARTS_FOR_AX)):
        return parts, np.unique(np.rint(fractions * parts).astype(np.intp)), False
    # No share of a move may fall on an edge of its interval. That would change the probabilities
    # at the table's own ages, and that of spending no time in a state.
    margin = np.minimum(fractions, 1 - fractions)[~_whole(fractions, 1)].min()
    for wanted in _PARTS_OF_A_SPLIT:
        parts = least * math.ceil(wanted / least)
        if margin + _FRACTION_TOLERANCE >= 1 / parts:
            return parts, np.arange(parts + 1), True
    raise ArgumentError(
        f"The table's ax puts a move just {margin:.2g} of its interval from the start or the end. "
        f"To tell them apart, a distribution would need over {_MOST_PARTS} points in each "
        "interval. Round ax, with timing=(ds.ax / ds.width).round(2).clip(max=1); or "
        f"{_WITHOUT_A_LATTICE}"
    )


def _survey(chain: Chain, when: Timing, kernel: Kernel, dims: Mapping[str, Any]) -> Any:
    """What `kernel` finds in every table, as an array that may be lazy; it gives no warning."""
    return apply(chain.unwarned(), kernel, dims, timing=when.unchecked()).data


def _class_lengths(lives: FollowUp, when: Timing) -> tuple[float, Floats]:
    """The shortest life in a last class, of those above 0; and the longest by age (A,), or -1.

    They set the labels, so a lazy table with ``ax`` is computed for them.
    """
    if not lives.chain.has_last_class:
        return math.inf, np.full(len(lives.counted), -1.0)

    def extremes(block: Block) -> Floats:
        final = class_cells(block) & (block.probability > 0)
        found = np.tile([-np.inf, -1.0], (*block.probability.shape[:2], 1))
        for x in np.flatnonzero(some(final, (0, 2, 3))):
            years = np.where(final[:, x], block.fraction[:, x] * block.width[x], 0.0)
            found[:, x, 0] = np.where(years > 0, -years, -np.inf).max(axis=(1, 2))
            found[:, x, 1] = years.max(axis=(1, 2))
        return found

    found = _survey(lives.chain, when, extremes, {"age": None, "_extreme": [0, 1]})
    found = np.asarray(found.max(axis=tuple(range(found.ndim - 2))))[lives.rows]
    return -found[:, 0].max(), found[:, 1]


def _spans(lives: FollowUp, years: Floats, per_year: float) -> Ints:
    """`Lattice.spans`, from the longest life in a last class at each age."""
    age, (low, high) = lives.chain.age[lives.rows], lives.chain.bounds
    first, last = (low - age).clip(0), np.minimum(years, high - age)
    ticks = np.floor(in_ticks(first * per_year)), np.ceil(in_ticks(last * per_year))
    if ticks[1].max() > _MOST_TICKS:
        raise LimitError(
            f"ax is {show(years.max())} at age {show(age[years.argmax()])}, which is more than "
            f"{_MOST_TICKS:,} steps of this distribution. Correct it, or use between=."
        )
    return np.where((last >= first)[:, None], np.transpose(ticks), [0, -1]).astype(np.intp)


def _of_ax(lives: FollowUp, when: Timing) -> Floats:
    """The fractions that the table's ``ax`` gives to moves, and under a mask to stays."""
    stays, rows = any(own.named is None for own in lives.sets.values()), lives.rows

    def used(block: Block) -> Floats:
        changes = np.eye(*block.probability.shape[2:]) == 0
        made = (block.probability > 0) & (stays | changes) & ~class_cells(block)
        made[:, : rows.start] = made[:, rows.stop :] = False
        return np.where(made, block.fraction, -1.0)

    found = np.asarray(np.unique(_survey(lives.chain, when, used, dict.fromkeys(CELL))))
    return found[found >= 0] if found[-1] >= 0 else np.array([when.fraction])


def _fractions(chain: Chain, when: Timing) -> tuple[Floats, bool]:
    """Every fraction that the timing gives, and whether it leaves any move to the table's ax."""
    if when.uses_ax and not when.overrides:
        return np.empty(0), True
    given = [conform(chain, override).values.ravel() for override in when.overrides]
    if left := all(np.isnan(values).any() for values in given):
        given.append(np.array([when.fraction]))
    fractions = np.unique(np.concatenate(given))
    # The bridge reports fractions outside this range, with their place.
    return np.clip(fractions[~np.isnan(fractions)], 0, 1), left and when.uses_ax


def _denominator(fractions: Floats, unit: int, most: int) -> int | None:
    """The least common denominator that is a multiple of `unit`, if there is one up to `most`."""
    for parts in range(unit, most + 1, unit):
        if _whole(fractions[: 2 * most], parts).all() and _whole(fractions, parts).all():
            return parts
    return None


def _whole(fractions: Floats, parts: int) -> Bools:
    return abs(fractions - np.rint(fractions * parts) / parts) <= _FRACTION_TOLERANCE


def _units(width: Floats) -> tuple[Ints, float, int]:
    """Widths as multiples of ``length / per``: a part of a year, else of the shortest width."""
    shortest = float(width[width <= width.min() + _EDGE_TOLERANCE].mean())
    for length, most in ((1.0, _MOST_PARTS_OF_A_YEAR), (shortest, _MOST_PARTS)):
        for per in range(1, most + 1):
            units = np.rint(width * per / length)
            if units.all() and abs(np.cumsum(units * length / per - width)).max() < _EDGE_TOLERANCE:
                return units.astype(np.intp), length, per
    raise ArgumentError(
        f"The table's widths ({listing(np.unique(width), 5)}) are multiples of no common step, so "
        "durations lie on no usable lattice, and msxr does not round them. Build the table on "
        f"ages with a common step; or {_WITHOUT_A_LATTICE}"
    )
