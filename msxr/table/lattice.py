"""A unit of time of which every interval, and every part of one before a move, is a multiple."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.block import Block
from msxr.table.align import conform
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, listing
from msxr.table.timing import Timing, TimingLike, resolve_timing

_MOST_PARTS = 1000
_MOST_PARTS_OF_A_YEAR = 60
_EDGE_TOLERANCE = 3 * AGE_TOLERANCE  # a span is made from up to three ages that may each be off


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
    """

    timing: Timing
    rows: slice
    width: Ints
    parts: int
    moments: Ints
    length: float
    per: int

    def years(self, ticks: Ints) -> Floats:
        """Ticks as years."""
        return ticks * self.length / self.per

    def moment(self, block: Block) -> Ints:
        """(B|1, A, S, D): after how many `parts` of its interval each move comes."""
        fraction = block.fraction
        shape = (len(fraction), *block.probability.shape[1:])
        return np.broadcast_to(np.rint(fraction * self.parts).astype(np.intp), shape)[:, self.rows]

    def before(self, moment: Ints) -> Ints:
        """The ticks that pass before moves (..., A, S, D) that come at these moments."""
        return moment * (self.width // self.parts)[:, None, None]


def lattice_of(chain: Chain, timing: TimingLike, rows: slice) -> Lattice:
    """The coarsest lattice for these intervals and this timing; an error if there is none."""
    when, fractions = _fractions(chain, resolve_timing(chain, timing))
    parts = _parts(fractions)
    width = chain.width[rows]
    own = min(len(width), chain.given - rows.start)
    units, length, per = _units(width[:own])
    units = np.pad(units, (0, len(width) - own), "edge")
    common = int(np.gcd.reduce(units))
    moments = np.unique(np.rint(fractions * parts).astype(np.intp))
    return Lattice(
        when, rows, units // common * parts, parts, moments, length * common, per * parts
    )


def _fractions(chain: Chain, when: Timing) -> tuple[Timing, Floats]:
    """Every fraction that a move may have, and the timing without an `ax` that it hides."""
    given = [conform(chain, override).values.ravel() for override in when.overrides]
    if any(not np.isnan(values).any() for values in given):
        when = replace(when, uses_ax=False)
    else:
        given.append(np.array([when.fraction]))
    if when.uses_ax:
        raise ArgumentError(
            "The table's ax puts moves at any point of an interval, so durations lie on no common "
            "lattice, and msxr does not round them. Pass timing='mid', 'start', 'end' or a "
            "fraction such as 0.25 (for a mapping, remove ax with drop_vars('ax')); or keep ax "
            "and use moments() for the exact mean and variance, or simulate()."
        )
    fractions = np.unique(np.concatenate(given))
    # The bridge reports fractions outside this range, with their place.
    return when, np.clip(fractions[~np.isnan(fractions)], 0, 1)


def _parts(fractions: Floats) -> int:
    for parts in range(1, _MOST_PARTS + 1):
        scaled = fractions[: 2 * _MOST_PARTS] * parts
        if _whole(scaled) and _whole(fractions * parts):
            return parts
    raise ArgumentError(
        f"The timing's fractions ({listing(fractions, 5)}) have no common denominator up to "
        f"{_MOST_PARTS}, so durations lie on no usable lattice, and msxr does not round them. "
        "Round them yourself, to two decimals say; or use moments() for the exact mean and "
        "variance, or simulate()."
    )


def _whole(values: Floats) -> bool:
    return bool((abs(values - np.rint(values)) < 1e-9).all())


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
        "ages with a common step; or use moments() for the exact mean and variance, or simulate()."
    )
