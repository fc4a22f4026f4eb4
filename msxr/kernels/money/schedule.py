"""When a cash flow pays: its term and payment dates, placed on a table's grid of ages.

A `Leg` is one annuity, insurance or endowment in plain numbers. Its times run from the issue of
the policy, while a table runs by age. The functions here convert between the two, and refuse a
term or a frequency that does not fit the grid. ``edges`` always holds the age at the start of each
interval, followed by the age at the end of the last.
"""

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

TOLERANCE = DATE_TOLERANCE  # Two dates within this many years are the same date.

# A width is read as a fraction of a year, such as 1/12. This allows for days, and nothing finer.
_MAX_DENOMINATOR = 1000


@dataclass(frozen=True, eq=False)
class Leg:
    """One cash flow of a policy, with its times in years from issue. The amount is kept apart.

    Attributes
    ----------
    mask : (S, K), or (S, D, K) for an insurance
        For each of K results, 1 in the living states or the transitions that are paid for.
        None stands for one result for each state.
    period
        The years between payment dates, which run from `begin`; 0 for continuous payment.
    due
        Whether an annuity pays at the start of each period, and not at its end.
    begin, guaranteed, end
        Payments are certain from `begin` to `guaranteed`. From there to `end` they depend on the
        person's state. For an endowment, all three are the date on which it is due.
    avoided : (S,) or None
        The states in which a single visit forfeits an endowment.
    claim_states : (S,) or None
        For an annuity with a waiting period or a benefit period, the states in which a person is
        on claim. It pays from `waiting` to `waiting + limit` years after each entry into them.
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
    claim_states: Bools | None = None
    waiting: float = 0.0
    limit: float = math.inf
    grows: bool = False

    @property
    def claim_times(self) -> list[float]:
        """The years on claim at which payments begin and, under a benefit period, stop."""
        if self.limit == math.inf:
            return [self.waiting]
        return [self.waiting, self.waiting + self.limit]

    @property
    def key_times(self) -> set[float]:
        """The years from issue at which the deferment, the guarantee and any term end."""
        return {self.begin, self.guaranteed, self.end} - {math.inf}

    @property
    def is_certain(self) -> bool:
        """Whether this is an annuity whose guarantee covers its whole term."""
        return self.begin < self.guaranteed == self.end

    @property
    def tells_states_apart(self) -> bool:
        """Whether the payments depend on which living state people are in, or move between."""
        if self.mask is None or self.avoided is not None:
            return True
        if self.kind != "insurance":
            return bool((self.mask != self.mask[:1]).any())
        to_living, to_dead = np.split(self.mask, [len(self.mask)], axis=1)
        return bool(to_living.any() or (to_dead != to_dead[:1]).any())

    @property
    def amount_period(self) -> tuple[float, float]:
        """The years from issue between which the amount must be known.

        An endowment takes its amount from the interval that starts on its date.
        """
        return self.begin, self.end + 2 * TOLERANCE * (self.kind == "endowment")

    @property
    def years_needed(self) -> float:
        """The years from issue that a truncated table must cover for this leg to have a value.

        A leg without a term is counted to the table's end, and an annuity certain needs only the
        survivors at its start. For these two, the table must just reach past the deferment.
        """
        if self.end == math.inf or self.is_certain:
            return self.begin + 2 * TOLERANCE
        return self.end


def locate(edges: Floats, age: Floats) -> Ints:
    """The position of the first edge at or after each age; of the last edge for a later age."""
    return np.minimum(np.searchsorted(edges, age - TOLERANCE), len(edges) - 1)


def payment_dates(leg: Leg, edges: Floats, issue_age: float) -> Dates | None:
    """Where the payment dates of a policy fall in each interval; None for continuous payment."""
    if not leg.period:
        return None
    periods_passed = (edges - issue_age - leg.begin) / leg.period
    on_date = _is_whole(periods_passed, leg.period)
    next_date = np.where(on_date, periods_passed.round(), np.ceil(periods_passed))
    parts = np.diff(next_date).clip(1).astype(np.intp)
    following = issue_age + leg.begin + next_date[1:] * leg.period
    return Dates(leg.period, leg.due, parts, on_date[:-1], on_date[1:], following)


def issues_with_same_dates(legs: Sequence[Leg], issue_ages: Floats) -> Iterator[Ints]:
    """Split ages at issue into sets that can be valued in one pass, as positions in `issue_ages`.

    Within a set, the payment dates and the anniversaries of all policies fall on the same ages.
    For example, payments every two years put the even ages in one set and the odd ages in another.
    """
    left = np.arange(len(issue_ages))
    periods = {leg.period for leg in legs} | {1.0 for leg in legs if leg.grows}
    while len(left):
        alike = np.ones(len(left), dtype=bool)
        for period in periods - {0.0}:
            alike &= _is_whole((issue_ages[left] - issue_ages[left[0]]) / period, period)
        yield left[alike]
        left = left[~alike]


def check_fits_grid(leg: Leg, edges: Floats, issue_ages: Floats, last_age: float) -> None:
    """Refuse a leg whose term, payment dates or waiting period do not fit the grid.

    Nobody is alive after `last_age`, so later dates matter only to a guarantee.
    """
    for years in sorted(leg.key_times):
        age = issue_ages + years
        matters = age < last_age - TOLERANCE
        if leg.begin < years == leg.guaranteed:
            matters = issue_ages + leg.begin < last_age - TOLERANCE
        off = matters & (abs(edges[locate(edges, age)] - age) > TOLERANCE)
        if off.any():
            start, after = issue_ages[off][0], locate(edges, age[off][0])
            raise ArgumentError(
                f"A term, deferment or guarantee must end on the table's grid of ages, but "
                f"{years:.8g} years from age {start:.8g} is inside the interval from "
                f"{edges[after - 1]:.8g} to {edges[after]:.8g}. Use {edges[after - 1] - start:.8g} "
                f"or {edges[after] - start:.8g} years, other starting ages (age=), or a finer grid "
                "from ds.mslt.regrid(width=...)."
            )
    if leg.claim_states is not None:
        claim_width(leg, edges, issue_ages, last_age)
    if leg.period:
        if leg.grows and leg.kind == "insurance":
            _check_anniversaries(leg, edges, issue_ages, last_age)
        _check_frequency(leg, edges, issue_ages, last_age)


def _check_frequency(leg: Leg, edges: Floats, issue_ages: Floats, last_age: float) -> None:
    """Refuse payment dates that cut an interval of the leg's term into unequal parts."""
    for members in issues_with_same_dates([leg], issue_ages):
        starts = issue_ages[members]
        dates = payment_dates(leg, edges, starts[0])
        assert dates is not None
        has_inner_date = dates.following - leg.period > edges[:-1] + TOLERANCE
        uneven = np.flatnonzero(has_inner_date & ~(dates.opens & dates.closes))
        stops = np.maximum(np.minimum(starts + leg.end, last_age), starts + leg.guaranteed)
        first_uneven = np.searchsorted(uneven, locate(edges, starts + leg.begin))
        bad = first_uneven < np.searchsorted(uneven, locate(edges, stops))
        bad &= starts + leg.begin < last_age
        if bad.any():
            x = uneven[first_uneven[bad][0]]
            raise ArgumentError(
                f"frequency={1 / leg.period:.8g} from age {starts[bad][0] + leg.begin:.8g} does "
                f"not fit the interval from {edges[x]:.8g} to {edges[x + 1]:.8g}. An interval must "
                "hold a whole number of payment periods, or lie within one. Use another "
                "frequency, other starting ages (age=), payment='continuous', or another grid from "
                "ds.mslt.regrid(width=...)."
            )


def _check_anniversaries(leg: Leg, edges: Floats, issue_ages: Floats, last_age: float) -> None:
    """Refuse an insurance whose amount rises inside an interval and between two payment dates.

    The claims of that payment period could not be split into those before and after the rise.
    """
    years = np.arange(math.floor(leg.begin) + 1, min(leg.end, edges[-1] - issue_ages[0]))
    age = issue_ages[:, None] + years[~_is_whole((years - leg.begin) / leg.period, leg.period)]
    off = (age < min(last_age, edges[-1])) & (abs(edges[locate(edges, age)] - age) > TOLERANCE)
    if off.any():
        raise ArgumentError(
            f"growth= raises the amount at age {age[off][0]:.8g}, which is neither on the table's "
            "grid nor a payment date of the insurance. Use another frequency, or a finer grid "
            "from ds.mslt.regrid(width=1)."
        )


def claim_width(leg: Leg, edges: Floats, issue_ages: Floats, last_age: float) -> float:
    """The width of the intervals in which the time on claim is counted.

    It is an error if the intervals up to the end of the term differ in width, or if the waiting
    period or the benefit period is not a whole number of them.
    """
    first = int(locate(edges, issue_ages[0]))
    stop = max(int(locate(edges, np.minimum(issue_ages[-1] + leg.end, last_age))), first + 1)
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
        intervals = years / width
        if years < math.inf and not _is_whole(np.array(intervals), width / max(intervals, 1)):
            raise ArgumentError(
                f"{name}={years:.8g} must be a whole number of the table's intervals, which are "
                f"{width:.8g} wide. Use ds.mslt.regrid(width="
                f"{_greatest_common_divisor([width, *leg.claim_times])}) for a grid that holds it, "
                "or round the period to fit a coarser one."
            )
    return width


def _greatest_common_divisor(years: Sequence[float]) -> Fraction:
    """The longest time of which each of these numbers of years is a whole multiple."""
    lengths = [Fraction(length).limit_denominator(_MAX_DENOMINATOR) for length in years]
    unit = math.lcm(*(length.denominator for length in lengths))
    return Fraction(math.gcd(*(int(length * unit) for length in lengths)), unit)


def cycle_length(legs: Sequence[Leg], width: float) -> int:
    """After how many repeats of a table's last row the pattern of lifelong payments recurs.

    For example, yearly payments recur after 12 rows that are a month wide. The sum over a
    repeating last row is a geometric series in such cycles.
    """
    length = 1
    for leg in legs:
        if leg.period and leg.end == math.inf:
            short, long = sorted((leg.period, width))
            if not _is_whole(np.array(long / short), short):
                raise ArgumentError(
                    f"frequency={1 / leg.period:.8g} does not fit the repeating last row, of width "
                    f"{width:.8g}. An interval must hold a whole number of payment periods, or "
                    "lie within one. Use another frequency, or payment='continuous'."
                )
            length = math.lcm(length, max(round(leg.period / width), 1))
        if leg.grows and leg.end == math.inf:
            ratio = Fraction(width).limit_denominator(_MAX_DENOMINATOR)
            if abs(width - ratio) * ratio.denominator > TOLERANCE:
                raise ArgumentError(
                    "growth= needs anniversaries that recur on the grid, but the repeating last "
                    f"row has the width {width:.8g}. Give the flow a term, or use "
                    "ds.mslt.regrid(width=...)."
                )
            length = math.lcm(length, ratio.denominator)
    return length


def _is_whole(count: Floats, period: float) -> Bools:
    """Whether a `count` of periods, each `period` years long, is whole to within `TOLERANCE`."""
    return abs(count - count.round()) * period <= TOLERANCE
