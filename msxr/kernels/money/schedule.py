"""Cash flows as kernels see them, and where their terms and payment dates fall on a grid."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints

TOLERANCE = 1e-5  # years, as for matching ages


@dataclass(frozen=True, eq=False)
class Leg:
    """One cash flow, with its times in years from issue.

    Attributes
    ----------
    mask : (S, K), or (S, D, K) for an insurance
        1 where each of K results pays. None, for an annuity, is each state in turn.
    period
        The years between payment dates, which run from `begin`; 0 if there are none.
    due
        Whether an annuity pays at the start of each period, and not at its end.
    begin, guaranteed, end
        Payments are certain from `begin` to `guaranteed`, and contingent from there to `end`.
        An endowment has all three at its date.
    avoided : (S,) or None
        States that forfeit an endowment.
    """

    kind: Literal["annuity", "insurance", "endowment"]
    mask: Floats | None
    period: float
    due: bool
    begin: float
    guaranteed: float
    end: float
    avoided: Bools | None = None

    @property
    def marks(self) -> set[float]:
        """The times at which the flow changes."""
        return {self.begin, self.guaranteed, self.end} - {math.inf}

    @property
    def span(self) -> tuple[float, float]:
        """When its amount is read; an endowment's is that of the interval after its date."""
        return self.begin, self.end + 2 * TOLERANCE * (self.kind == "endowment")

    @property
    def needs(self) -> float:
        """For how long the table must follow people; without a term, into its first interval."""
        if self.end == math.inf or (self.begin < self.guaranteed == self.end):
            return self.begin + 2 * TOLERANCE
        return self.end


@dataclass(frozen=True)
class Dates:
    """Payment dates by interval; every attribute has the shape (A,).

    Attributes
    ----------
    parts
        The periods that make up the interval; 1 where it lies within a period.
    opens, closes
        Whether there is a date at its start, and at its end.
    following
        The age of the earliest date at or after its end.
    """

    parts: Ints
    opens: Bools
    closes: Bools
    following: Floats


def locate(edges: Floats, age: Floats) -> Ints:
    """The position of the earliest edge at or after each age, or else of the last."""
    return np.minimum(np.searchsorted(edges, age - TOLERANCE), len(edges) - 1)


def dates(leg: Leg, edges: Floats, issue: float) -> Dates | None:
    """The dates of a policy issued at this age; None if the flow has none."""
    if not leg.period:
        return None
    count = (edges - issue - leg.begin) / leg.period
    on_date = _whole(count, leg.period)
    number = np.where(on_date, count.round(), np.ceil(count))
    parts = np.diff(number).clip(1).astype(np.intp)
    return Dates(parts, on_date[:-1], on_date[1:], issue + leg.begin + number[1:] * leg.period)


def phases(legs: Sequence[Leg], issue: Floats) -> Iterator[Ints]:
    """Split ages at issue into sets whose payment dates fall on the same ages."""
    left = np.arange(len(issue))
    while len(left):
        alike = np.ones(len(left), dtype=bool)
        for period in {leg.period for leg in legs} - {0.0}:
            alike &= _whole((issue[left] - issue[left[0]]) / period, period)
        yield left[alike]
        left = left[~alike]


def check_fit(leg: Leg, edges: Floats, issue: Floats, last: float) -> None:
    """Refuse terms and dates that the grid cannot serve before age `last`, when all lives end."""
    for mark in sorted(leg.marks):
        age = issue + mark
        matters = age < last - TOLERANCE
        if leg.begin < mark == leg.guaranteed:
            matters = issue + leg.begin < last - TOLERANCE
        off = matters & (abs(edges[locate(edges, age)] - age) > TOLERANCE)
        if off.any():
            start, after = issue[off][0], locate(edges, age[off][0])
            raise ArgumentError(
                f"A term, deferment or guarantee must end on the table's grid of ages, but "
                f"{mark:.8g} years from age {start:.8g} is inside the interval from "
                f"{edges[after - 1]:.8g} to {edges[after]:.8g}. Use {edges[after - 1] - start:.8g} "
                f"or {edges[after] - start:.8g} years, other starting ages (age=), or a finer grid."
            )
    if not leg.period:
        return
    for members in phases([leg], issue):
        starts = issue[members]
        found = dates(leg, edges, starts[0])
        assert found is not None
        inside = found.following - leg.period > edges[:-1] + TOLERANCE
        uneven = np.flatnonzero(inside & ~(found.opens & found.closes))
        stop = np.maximum(np.minimum(starts + leg.end, last), starts + leg.guaranteed)
        low = np.searchsorted(uneven, locate(edges, starts + leg.begin))
        bad = (low < np.searchsorted(uneven, locate(edges, stop))) & (starts + leg.begin < last)
        if bad.any():
            x = uneven[low[bad][0]]
            raise ArgumentError(
                f"frequency={1 / leg.period:.8g} from age {starts[bad][0] + leg.begin:.8g} does "
                f"not fit the interval from {edges[x]:.8g} to {edges[x + 1]:.8g}. An interval must "
                "hold a whole number of payment periods, or lie within one. Use another "
                "frequency, other starting ages (age=), or payment='continuous'."
            )


def cycle(legs: Sequence[Leg], width: float) -> int:
    """After how many intervals of an open class the payments without end repeat."""
    result = 1
    for leg in legs:
        if leg.period and leg.end == math.inf:
            short, long = sorted((leg.period, width))
            if not _whole(np.array(long / short), short):
                raise ArgumentError(
                    f"frequency={1 / leg.period:.8g} does not fit the open last class, of width "
                    f"{width:.8g}. An interval must hold a whole number of payment periods, or "
                    "lie within one. Use another frequency, or payment='continuous'."
                )
            result = math.lcm(result, max(round(leg.period / width), 1))
    return result


def _whole(count: Floats, period: float) -> Bools:
    return abs(count - count.round()) * period <= TOLERANCE
