"""Cash flows as kernels see them, and where their terms and payment dates fall on a grid."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.calendar import DATE_TOLERANCE, Dates

TOLERANCE = DATE_TOLERANCE

_LONGEST_CYCLE = 1000  # intervals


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
    episode : (S,) or None
        For an annuity that is paid from `waiting` to `waiting + limit` years after each entry
        into a set of states, that set.
    grows
        Whether the amount changes at each anniversary of issue.
    """

    kind: Literal["annuity", "insurance", "endowment"]
    mask: Floats | None
    period: float
    due: bool
    begin: float
    guaranteed: float
    end: float
    avoided: Bools | None = None
    episode: Bools | None = None
    waiting: float = 0.0
    limit: float = math.inf
    grows: bool = False

    @property
    def claim_times(self) -> list[float]:
        """The years on claim at which payments begin and, if there is a limit, stop."""
        return [self.waiting] + [self.waiting + self.limit] * (self.limit < math.inf)

    @property
    def marks(self) -> set[float]:
        """The times at which the flow changes."""
        return {self.begin, self.guaranteed, self.end} - {math.inf}

    @property
    def tells_states_apart(self) -> bool:
        """Whether the payments depend on the state that people are in, or on moves among those."""
        if self.mask is None or self.avoided is not None:
            return True
        if self.kind != "insurance":
            return bool((self.mask != self.mask[:1]).any())
        living, dead = np.split(self.mask, [len(self.mask)], axis=1)
        return bool(living.any() or (dead != dead[:1]).any())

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
    following = issue + leg.begin + number[1:] * leg.period
    return Dates(leg.period, leg.due, parts, on_date[:-1], on_date[1:], following)


def phases(legs: Sequence[Leg], issue: Floats) -> Iterator[Ints]:
    """Split ages at issue into sets whose payment dates and rises fall on the same ages."""
    left = np.arange(len(issue))
    periods = {leg.period for leg in legs} | {1.0 for leg in legs if leg.grows}
    while len(left):
        alike = np.ones(len(left), dtype=bool)
        for period in periods - {0.0}:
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
                f"or {edges[after] - start:.8g} years, other starting ages (age=), or a finer grid "
                "from ds.mslt.regrid(width=...)."
            )
    if leg.episode is not None:
        claim_width(leg, edges, issue, last)
    if not leg.period:
        return
    if leg.grows and leg.kind == "insurance":
        _check_rises(leg, edges, issue, last)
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
                "frequency, other starting ages (age=), payment='continuous', or another grid from "
                "ds.mslt.regrid(width=...)."
            )


def _check_rises(leg: Leg, edges: Floats, issue: Floats, last: float) -> None:
    """A rise inside an interval must be on a payment date, or claims could be on either side."""
    years = np.arange(math.floor(leg.begin) + 1, min(leg.end, edges[-1] - issue[0]))
    age = issue[:, None] + years[~_whole((years - leg.begin) / leg.period, leg.period)]
    off = (age < min(last, edges[-1])) & (abs(edges[locate(edges, age)] - age) > TOLERANCE)
    if off.any():
        raise ArgumentError(
            f"growth= raises the amount at age {age[off][0]:.8g}, which is neither on the table's "
            "grid nor a payment date of the insurance. Use another frequency, or a finer grid "
            "from ds.mslt.regrid(width=1)."
        )


def claim_width(leg: Leg, edges: Floats, issue: Floats, last: float) -> float:
    """The width of the intervals that count the time on claim, which must all be alike."""
    first = int(locate(edges, issue[0]))
    stop = max(int(locate(edges, np.minimum(issue[-1] + leg.end, last))), first + 1)
    widths = np.diff(edges[first : stop + 1])
    if (uneven := abs(widths - widths[0]) > 2 * TOLERANCE).any():
        x = int(uneven.argmax())
        raise ArgumentError(
            f"waiting= and limit= need intervals of one width, but that at age {edges[first]:.8g} "
            f"is {widths[0]:.8g} wide and that at {edges[first + x]:.8g} is {widths[x]:.8g}. Use "
            "ds.mslt.regrid(width=...), or other starting ages (age=)."
        )
    width = float(widths.mean())
    for name, years in (("waiting", leg.waiting), ("limit", leg.limit)):
        if years < math.inf and not _whole(np.array(years / width), width / max(years / width, 1)):
            finer = _finer(width, leg)
            raise ArgumentError(
                f"{name}={years:.8g} must be a whole number of the table's intervals, which are "
                f"{width:.8g} wide. Use ds.mslt.regrid(width={finer}) for a grid that holds it, "
                "or round the period to fit a coarser one."
            )
    return width


def _finer(width: float, leg: Leg) -> str:
    """The widest interval that divides this one and the leg's times on claim."""
    lengths = [Fraction(t).limit_denominator(_LONGEST_CYCLE) for t in (width, *leg.claim_times)]
    unit = math.lcm(*(length.denominator for length in lengths))
    return str(Fraction(math.gcd(*(int(length * unit) for length in lengths)), unit))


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
        if leg.grows and leg.end == math.inf:
            ratio = Fraction(width).limit_denominator(_LONGEST_CYCLE)
            if abs(width - ratio) * ratio.denominator > TOLERANCE:
                raise ArgumentError(
                    f"growth= needs anniversaries that recur on the grid, but the open last class "
                    f"has the width {width:.8g}. Give the flow a term, or use "
                    "ds.mslt.regrid(width=...)."
                )
            result = math.lcm(result, ratio.denominator)
    return result


def _whole(count: Floats, period: float) -> Bools:
    return abs(count - count.round()) * period <= TOLERANCE
