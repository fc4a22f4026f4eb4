"""A unit of time of which every interval, and every part of one before a move, is a multiple."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msxr.bridge.align import conform
from msxr.bridge.apply import apply
from msxr.bridge.table_block import Kernel
from msxr.bridge.timing import Timing, TimingLike, resolve_timing
from msxr.distributions.follow_up import FollowUp
from msxr.errors import ArgumentError, LimitError
from msxr.kernels.arrays import Bools, Floats, Ints, some
from msxr.kernels.block import Block
from msxr.kernels.distributions.ticks import final_cells, in_ticks, split
from msxr.kernels.distributions.window import followed
from msxr.kernels.faults import CELL, forbid
from msxr.kernels.wide_intervals import Comparison
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, listing, show

_MOST_PARTS = 1000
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

        Just the moves `timed` matter. Those that end a life off the lattice, after the `years`
        that are found from a part of the block, are split between two ticks; see `split`.
        """
        before = self._moments(block, timed) * (self.width // self.parts)[:, None, None]
        rows = np.flatnonzero(self.spans[:, 1] >= 0)
        if not len(rows):
            return block.probability, before
        late = followed(block, slice(rows[0], None))
        final = final_cells(late, _by_ax(self.timing)) & timed[:, rows[0] :]
        if not final.any():
            return block.probability, before
        return split(block, before, final, years(late) * self.per / self.length)

    def _moments(self, block: Block, timed: Bools) -> Ints:
        """(B|1, A, S, D): after how many `parts` of its interval each move comes."""
        unchecked = self.timing.uses_ax and not _by_ax(self.timing)
        if len(self.moments) == 1 and not unchecked:
            return np.full((1, *block.probability.shape[1:]), self.moments[0])
        fraction = block.fraction
        if (final := final_cells(block, _by_ax(self.timing))).any():
            fraction = np.where(final, self.moments[0] / self.parts, fraction)
        moment = np.rint(fraction * self.parts).astype(np.intp)
        if self.timing.uses_ax:
            off = ~(_whole(fraction, self.parts) & np.isin(moment, self.moments))
            made = (block.probability > 0) & (timed | _changes(block))
            if (off & made).any():
                from_the_first_age = ((0, 0), (self.rows.start, 0), (0, 0), (0, 0))
                forbid(
                    np.pad(off & made, from_the_first_age),
                    CELL,
                    "timing leaves the move at {where} to the table's ax, which puts it after "
                    "{value} of its interval, and msxr does not round that to a lattice. Give "
                    "this move a fraction too, or remove ax with drop_vars('ax') for mid-interval "
                    "moves.",
                    np.pad(np.broadcast_to(fraction, made.shape), from_the_first_age),
                    ArgumentError,
                )
            moment = np.where(off, self.moments[0], moment)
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
    fractions = _of_ax(lives, when) if _by_ax(when) else _fractions(chain, when)
    parts = _parts(fractions, when)
    width = chain.width[rows]
    own = min(len(width), chain.given - rows.start)
    units, length, per = _units(width[:own])
    units = np.pad(units, (0, len(width) - own), "edge")
    common = int(np.gcd.reduce(units))
    moments = np.unique(np.rint(fractions * parts).astype(np.intp))
    length, per = length * common, per * parts
    spans = _spans(lives, when, per / length)
    return Lattice(when, rows, units // common * parts, parts, moments, length, per, spans)


def _by_ax(when: Timing) -> bool:
    return when.uses_ax and not when.overrides


def _changes(block: Block) -> Bools:
    return np.eye(*block.probability.shape[2:]) == 0


def _survey(chain: Chain, when: Timing, kernel: Kernel, dims: Sequence[str]) -> Any:
    """What `kernel` finds in every table, as an array that may be lazy; it gives no warning."""
    quiet = replace(chain, cuts=(), closure_stated=True)
    return apply(quiet, kernel, dict.fromkeys(dims), timing=replace(when, comparisons=())).data


def _spans(lives: FollowUp, when: Timing, per_year: float) -> Ints:
    """`Lattice.spans`. They set the labels, so a lazy table with ``ax`` is computed for them."""
    chain, by_ax = lives.chain, _by_ax(when)
    age, (low, high) = chain.age[lives.rows], chain.bounds
    if not (by_ax or chain.has_last_class):
        return np.tile([0, -1], (len(age), 1))

    def longest(block: Block) -> Floats:
        final, years = final_cells(block, by_ax), np.full(block.probability.shape[:2], -1.0)
        for x in np.flatnonzero(some(final, (0, 2, 3))):
            fraction = np.where(final[:, x], block.fraction[:, x], 0.0).max(axis=(1, 2))
            years[:, x] = fraction * block.width[x]
        return years

    found = _survey(chain, when, longest, ["age"])
    years = np.asarray(found.max(axis=tuple(range(found.ndim - 1))))[lives.rows]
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
        made = (block.probability > 0) & (stays | _changes(block)) & ~final_cells(block, True)
        made[:, : rows.start] = made[:, rows.stop :] = False
        return np.where(made, block.fraction, -1.0)

    found = np.asarray(np.unique(_survey(lives.chain, when, used, CELL)))
    return found[found >= 0] if found[-1] >= 0 else np.array([when.fraction])


def _fractions(chain: Chain, when: Timing) -> Floats:
    """Every fraction that the timing gives. `Lattice.moves` checks those left to ``ax``."""
    given = [conform(chain, override).values.ravel() for override in when.overrides]
    if all(np.isnan(values).any() for values in given):
        given.append(np.array([when.fraction]))
    fractions = np.unique(np.concatenate(given))
    # The bridge reports fractions outside this range, with their place.
    return np.clip(fractions[~np.isnan(fractions)], 0, 1)


def _parts(fractions: Floats, when: Timing) -> int:
    for parts in range(1, _MOST_PARTS + 1):
        if _whole(fractions[: 2 * _MOST_PARTS], parts).all() and _whole(fractions, parts).all():
            return parts
    if _by_ax(when):
        raise ArgumentError(
            "The table's ax puts moves at any point of an interval, so durations lie on no common "
            "lattice, and msxr does not round them. Pass timing='mid', 'start', 'end' or a "
            "fraction, which sets ax aside and so changes the mean; or round ax yourself, with "
            f"timing=(ds.ax / ds.width).round(2).clip(max=1); or keep ax and {_WITHOUT_A_LATTICE}"
        )
    raise ArgumentError(
        f"The timing's fractions ({listing(fractions, 5)}) have no common denominator up to "
        f"{_MOST_PARTS}, so durations lie on no usable lattice, and msxr does not round them. "
        f"Round them yourself, to two decimals say; or {_WITHOUT_A_LATTICE}"
    )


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
