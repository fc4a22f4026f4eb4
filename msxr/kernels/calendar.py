"""When money is paid within each interval of a table, and what it is then worth.

A `Calendar` knows the payment dates and the interest, and nothing about people. All its values
are discounted to the start of their interval.

A *time* within an interval is a fraction of its width under continuous payment, and otherwise a
count of payment periods. A *piece* is a part of an interval in which the force of interest and the
amount are constant. A *value* is a present value.

In array shapes, B is the number of tables computed together, A the number of ages and S the number
of living states. An axis marked ``|1`` may have length 1, to be broadcast.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, product

DATE_TOLERANCE = 1e-5  # Two dates within this many years are the same, as for matching ages.
TIE = 1e-7  # A transition within this share of a period from a payment date is on that date.


@dataclass(frozen=True, eq=False)
class Dates:
    """The payment dates of a cash flow, interval by interval.

    Attributes
    ----------
    period
        The years between two dates.
    due
        Whether an annuity pays at the start of each period, and not at its end.
    parts : (A,)
        The number of periods that make up the interval; 1 where it lies within a period.
    opens, closes : (A,)
        Whether there is a date at the interval's start, and at its end.
    following : (A,)
        The age of the earliest date at or after the interval's end.
    """

    period: float
    due: bool
    parts: Ints
    opens: Bools
    closes: Bools
    following: Floats


@dataclass(frozen=True, eq=False)
class Piece:
    """A part of each interval in which the force of interest and the amount are constant.

    Attributes
    ----------
    start, stop : (A,)
        As shares of the interval; both are 1 in an interval that has fewer pieces.
    force, scale : (B|1, A)
        A payment in the piece, t years into the interval, is worth ``scale * exp(-force * t)``
        at the interval's start.
    """

    start: Floats
    stop: Floats
    force: Floats
    scale: Floats


def annuity_certain(years: Floats, force: Floats | None) -> Floats:
    """The value of 1 a year, paid continuously for `years`: ``(1 - exp(-force years)) / force``.

    `force` is the force of interest; None means no discounting.
    """
    if force is None:
        return years
    free = force == 0
    return np.where(free, years, -np.expm1(-force * years) / np.where(free, 1.0, force))


@dataclass(frozen=True, eq=False)
class Calendar:
    """The payments of one cash flow within each of A intervals.

    A *time* within an interval is a share of its width if payment is continuous. If there are
    dates, it is a count of payment periods.

    Attributes
    ----------
    width : (A,)
    force : (B|1, A)
        The mean force of interest in each interval.
    dates
        None for continuous payment.
    wait : (B|1, A)
        The discount from the end of each interval to the payment date that follows it.
    piece
        The part of each interval whose payments count; None for all of it.
    """

    width: Floats
    force: Floats
    dates: Dates | None
    wait: Floats
    piece: Piece | None = None

    @property
    def has_inner_dates(self) -> bool:
        """Whether some payment date lies inside an interval."""
        return self.dates is not None and bool(self.dates.parts.max() > 1)

    @property
    def periods(self) -> Ints:
        """(A, 1, 1): the payment periods in each interval; 1 under continuous payment."""
        parts = np.ones(len(self.width), np.intp) if self.dates is None else self.dates.parts
        return parts[:, None, None]

    @property
    def period_years(self) -> Floats:
        """(A, 1, 1): the years in a payment period, or in the interval if that is shorter."""
        return self.width[:, None, None] / self.periods

    @property
    def piece_force(self) -> Floats:
        """(B|1, A): the force of interest in the piece."""
        return self.force if self.piece is None else self.piece.force

    @property
    def interval_discount(self) -> Floats:
        """(B|1, A, 1, 1): the discount over each whole interval."""
        return np.exp(-self.force * self.width)[..., None, None]

    @property
    def piece_times(self) -> tuple[Floats, Floats]:
        """(A, 1, 1): the times at which the piece starts and stops, to limit a payment to the
        piece.

        Under continuous payment they are fractions of the interval. With payment dates they count
        the payments of an annuity that come before each end of the piece.
        """
        assert self.piece is not None
        times = np.array([self.piece.start, self.piece.stop])[..., None, None]
        if self.dates is not None:
            counts, slack = times * self.periods, DATE_TOLERANCE / self.period_years
            times = np.ceil(counts - slack) if self.dates.due else np.floor(counts + slack)
        return times[0], times[1]

    def accrued(self, time: Floats) -> Floats:
        """(B|1, A, ., .): the value of an annuity of 1 a year, paid up to a time."""
        if self.piece is None:
            return self._accrued_from_start(time)
        start, stop = self.piece_times
        earned = self._accrued_from_start(time.clip(start, stop)) - self._accrued_from_start(start)
        return self.piece.scale[..., None, None] * earned

    def whole(self) -> Floats:
        """(B|1, A, 1, 1): the value of an annuity of 1 a year, paid throughout the interval."""
        return self.accrued(1.0 * self.periods)

    def time_of_move(self, fraction: Floats, late: bool) -> Floats:
        """The time of a transition that comes after a `fraction` of its interval.

        With dates, it is the number of the period that holds the transition, from 1. A transition
        on a payment date comes just after that date if `late`, and else just before.
        """
        if self.dates is None:
            return fraction
        time = fraction * self.periods
        return (np.floor(time + TIE) + 1 if late else np.ceil(time - TIE)).clip(1, self.periods)

    def paid_before(self, time: Floats) -> Floats:
        """The value of an annuity of 1 a year that stops with a transition at this time."""
        return self.accrued(time if self.dates is None or self.dates.due else time - 1)

    def claim_value(self, time: Floats) -> Floats:
        """The value of a claim of 1 for a transition at this time; 0 outside the piece."""
        force = self.piece_force[..., None, None]
        discount = np.exp(-force * time * self.period_years) * self.wait[..., None, None]
        if self.piece is None:
            return discount
        start, stop = self.piece_times
        time = np.minimum(time + TIE, 1 - TIE) if self.dates is None else time
        return discount * self.piece.scale[..., None, None] * ((start < time) & (time <= stop))

    def over_piece(self, up_to: Callable[[Floats], Floats]) -> Floats:
        """The part of a cumulative value, such as discounted years, that falls in the piece.

        `up_to` takes a time (A,) and returns the value from the start of each interval to that
        time. Without a piece, the result is the value of the whole interval.
        """
        if self.piece is None:
            return up_to(1.0 * self.periods[:, 0, 0])
        start, stop = self.piece_times
        return self.piece.scale[..., None, None] * (up_to(stop[:, 0, 0]) - up_to(start[:, 0, 0]))

    def sum_over_periods(self, step: Floats) -> Floats:
        """(B, A, S, S): the states occupied at the start of each period, summed over the piece.

        `step` (B, A, S, S) holds the discounted probabilities of one period.

        Under constant rates, this sum values the annuities and insurances that have several payment
        dates in one interval.
        """
        return self.over_piece(lambda count: _sum_of_powers(step, count.astype(np.intp)))

    def _accrued_from_start(self, time: Floats) -> Floats:
        """The value of an annuity of 1 a year, paid from the interval's start up to a time.

        The piece's force of interest is taken to hold from that start. `accrued` subtracts two such
        values to get the payments within the piece.
        """
        years, force, dates = self.period_years, self.piece_force[..., None, None], self.dates
        if dates is None:
            return annuity_certain(time * years, force)
        series = annuity_certain(time * years, force) / annuity_certain(years, force)
        if dates.due:
            return series * (dates.period * dates.opens[:, None, None])
        return series * (dates.period * dates.closes[:, None, None]) * np.exp(-force * years)


def _sum_of_powers(step: Floats, count: Ints) -> Floats:
    """``I + step + ... + step ** (count - 1)`` for (B, A, S, S) and (A,), by repeated squaring."""
    total = np.zeros_like(step)
    run: Floats = total + np.eye(step.shape[-1])
    for bit in range(int(count.max()).bit_length()):
        wanted = (count >> bit & 1).astype(bool)[:, None, None]
        total = np.where(wanted, run + product(step, total), total)
        run, step = run + product(step, run), product(step, step)
    return total
