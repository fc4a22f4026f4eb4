"""A unit of time of which every interval, and every part of one before a move, is a multiple."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msxr.bridge.align import conform
from msxr.bridge.timing import Timing, TimingLike, resolve_timing
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.block import Block
from msxr.kernels.faults import CELL, forbid
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, listing

_MOST_PARTS = 1000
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
        moment = np.rint(fraction * self.parts).astype(np.intp)
        if self.timing.uses_ax:
            off = ~(_whole(fraction, self.parts) & np.isin(moment, self.moments))
            destinations = block.probability.shape[3]
            made = (block.probability > 0) & (np.eye(block.states, destinations) == 0)
            made[:, : self.rows.start] = made[:, self.rows.stop :] = False
            forbid(
                off & made,
                CELL,
                "timing leaves the move at {where} to the table's ax, which puts it after {value} "
                "of its interval, and msxr does not round that to a lattice. Give this move a "
                "fraction too, or remove ax with drop_vars('ax') for mid-interval moves.",
                fraction,
                ArgumentError,
            )
            moment = np.where(off, self.moments[0], moment)
        return np.broadcast_to(moment, (len(moment), *block.probability.shape[1:]))[:, self.rows]

    def before(self, moment: Ints) -> Ints:
        """The ticks that pass before moves (..., A, S, D) that come at these moments."""
        return moment * (self.width // self.parts)[:, None, None]


def lattice_of(chain: Chain, timing: TimingLike, rows: slice) -> Lattice:
    """The coarsest lattice for these intervals and this timing; an error if there is none."""
    when = resolve_timing(chain, timing)
    fractions = _fractions(chain, when)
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


def _fractions(chain: Chain, when: Timing) -> Floats:
    """Every fraction that a move may have. `Lattice.moment` checks those left to `ax`."""
    if when.uses_ax and not when.overrides:
        raise ArgumentError(
            "The table's ax puts moves at any point of an interval, so durations lie on no common "
            "lattice, and msxr does not round them. Pass timing='mid', 'start', 'end' or a "
            "fraction, which sets ax aside and so changes the mean; or round ax yourself, with "
            f"timing=(ds.ax / ds.width).round(2).clip(max=1); or keep ax and {_WITHOUT_A_LATTICE}"
        )
    given = [conform(chain, override).values.ravel() for override in when.overrides]
    if all(np.isnan(values).any() for values in given):
        given.append(np.array([when.fraction]))
    fractions = np.unique(np.concatenate(given))
    # The bridge reports fractions outside this range, with their place.
    return np.clip(fractions[~np.isnan(fractions)], 0, 1)


def _parts(fractions: Floats) -> int:
    for parts in range(1, _MOST_PARTS + 1):
        if _whole(fractions[: 2 * _MOST_PARTS], parts).all() and _whole(fractions, parts).all():
            return parts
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
