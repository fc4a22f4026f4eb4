"""What happens inside an interval of age: the years lived, the transitions made, and who stays.

A table gives only the states at the two ends of each interval. The `timing` argument chooses an
assumption about the time between, and each assumption is one class here:

- `Interval`: each transition happens after a given fraction of the interval;
- `Linear` and `Cubic`: survivorship has that shape (Keyfitz and Rogers 1982, eq. 8);
- `ConstantRates`: the table's rates hold throughout the interval, for ``timing="exact"``.

`interval` picks the class for a block. Other kernels call its methods, and need not know which
assumption holds. Under every assumption, the rows of an open age group keep the fraction that
``ax`` gives them. All values are by the state at the interval's start, and are discounted
to that start.

A *value* is an expected present value, and `force` is the force of interest. A `calendar` holds the
payment dates and the interest; its *piece* is the part of each interval whose payments count. A
*step* holds the probabilities among the living states. The `timed_rows` are those in which every
transition comes at its fraction. A state that is split by duration has one *part* for each interval
since entry.

Waiting periods and benefit periods depend on an unbroken *stay* in the C states that are marked by
`inside`. In those methods, `rows` holds the positions of n intervals, and `share` is the fraction
of the interval that has passed.

In array shapes, B is the number of tables computed together, A the number of ages, S the number of
living states and D the number of destinations (the living states, then the absorbing states). An
axis marked ``|1`` may have length 1, to be broadcast. K is the number of sets of transitions. A
*block* is a set of life tables that are computed together, as plain arrays.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import (
    Bools,
    Floats,
    Ints,
    diagonal,
    divide,
    every,
    product,
    row_sums,
    some,
    take,
)
from msxr.kernels.block import Block
from msxr.kernels.calendar import TIE, Calendar, annuity_certain
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.exponential import expm, flow_and_integral
from msxr.kernels.faults import ROW, forbid
from msxr.kernels.rate_agreement import known_rates, read_method
from msxr.kernels.rates import constant_rates, generator
from msxr.kernels.recursion import credited_years
from msxr.kernels.split_states import advanced, not_advanced, shared_years

# The cubic looks one interval back through an inverse matrix. From this size of its entries on,
# that look would outweigh the interval itself.
MAX_INVERSE = 12.0

# Points at which to evaluate a payment: the intervals (n,) in which stays begin, the share of the
# interval that has passed (B|1, n, 1, 1), and the weight of that point (B|1, n, 1, 1).
Points = Iterator[tuple[Ints, Floats, Floats]]


class Curvature(NamedTuple):
    """What the cubic adds to the linear value of each interval x, as arrays (B, A, S, .).

    Attributes
    ----------
    own
        The terms in l(x), l(x + h) and l(x + 2h), by the state at x.
    previous
        The term in l(x - h), by the state at x - h.
    opening
        What replaces `previous` for a cohort that starts at x, by the state at x.
    """

    own: Floats
    previous: Floats
    opening: Floats


def interval(block: Block) -> Interval:
    """The assumption that the block's timing makes about the inside of its intervals."""
    return _BY_SCHEME[block.scheme](block)


@dataclass(frozen=True, eq=False)
class Interval:
    """Intervals in which each person makes at most one transition, after `Block.fraction`."""

    block: Block

    at_fraction: ClassVar[bool] = True  # Every transition comes at its fraction.
    reads_neighbours: ClassVar[bool] = False  # An interval's values depend on those beside it.

    @cached_property
    def timed_rows(self) -> Bools:
        """(B|1, A, S|1, 1): the rows in which each transition comes at its fraction."""
        return np.ones((1, len(self.block.age), 1, 1), dtype=bool)

    @property
    def equivalent_fraction(self) -> Floats | None:
        """Times of transition that give the same undiscounted years as this assumption, or None.

        They are fractions (B|1, A|1, S|1, D|1) of the interval. Where they exist, expectancies are
        computed by a quicker recursion.
        """
        return self.block.fraction

    # Years, transitions and survival

    def years(self, force: Floats | None = None) -> Floats:
        """(B, A, S, S): the years lived in each state, discounted by a `force` (B|1, A|1)."""
        block = self.block
        force = None if force is None else force[..., None, None]
        before = annuity_certain(block.before, force)
        whole = annuity_certain(block.width[None, :, None, None], force)
        return credited_years(block.probability, before, whole - before)

    def curvature(self, force: Floats | None = None) -> Curvature | None:
        """What the neighbouring intervals add to `years`; None unless the timing is cubic."""
        return None

    def transitions(self, mask: Floats) -> Floats:
        """(B, A, S, K): the expected number of each of K sets of transitions, `mask` (S, D, K)."""
        return sum_by_origin(self.block.probability, mask)

    def survival(self, barred: Bools, force: Floats | None = None) -> Floats:
        """(B, A, S, S): the discounted probabilities of those who keep out of `barred` (S,).

        Only the rows and columns of the other states have a meaning.
        """
        return discounted_step(self.block, force)

    def until_entry(self, target: Bools) -> tuple[Floats, Floats] | None:
        """The step (B, A, S, S) that avoids a `target` (B|1, A, 1, D), and the chance of entry.

        It is None if every visit to the target is seen at the interval's end, as it is here.

        The risk of ever entering the target states needs this where visits can begin and end within
        one interval.
        """
        return None

    # Annuities and insurances

    def annuity(self, calendar: Calendar) -> Floats:
        """(B, A, S, S): the value of 1 a year while in each state."""
        if calendar.dates is None and calendar.piece is None:
            return self.years(calendar.force)
        return self._annuity_until_move(calendar)

    def annuity_curvature(self, calendar: Calendar) -> Curvature | None:
        """What the neighbouring intervals add to `annuity`; None unless the timing is cubic."""
        return None

    def insurance(self, calendar: Calendar, mask: Floats) -> Floats:
        """(B, A, S, K): the value of 1 for each transition in the sets `mask` (S, D, K)."""
        return sum_by_origin(self.block.probability * self._claim_value(calendar), mask)

    def insurance_curvature(self, calendar: Calendar, mask: Floats) -> Curvature | None:
        """What the neighbouring intervals add to `insurance`; None unless the timing is cubic."""
        return None

    def paid_before_move(self, calendar: Calendar) -> Floats:
        """(B|1, A, S|1, D|1): the mean value of an annuity of 1 a year until each transition."""
        times = self._times_of_moves(calendar)
        return np.asarray(sum(chance * calendar.paid_before(time) for chance, time in times))

    def _annuity_until_move(self, calendar: Calendar) -> Floats:
        """`annuity`, if the origin is paid until the transition and the destination afterwards."""
        before = self.paid_before_move(calendar)
        return credited_years(self.block.probability, before, calendar.whole() - before)

    def _claim_value(self, calendar: Calendar) -> Floats:
        """(B|1, A, S|1, D|1): the mean value of a claim of 1 for each transition."""
        times = self._times_of_moves(calendar)
        return np.asarray(sum(chance * calendar.claim_value(time) for chance, time in times))

    def _times_of_moves(self, calendar: Calendar) -> Iterator[tuple[Floats | float, Floats]]:
        """Yield each time at which a transition can happen in its interval, as (chance, time).

        Annuities and claims are averaged over these times. Under continuous payment, a time is a
        fraction of the interval. With payment dates, it is the number of the payment period that
        holds the transition, from 1. Half of the transitions that fall on a payment date come
        before it, and half after.
        """
        if calendar.dates is None:
            yield 1.0, self.block.fraction
        elif not calendar.has_inner_dates:
            yield 1.0, np.ones((1, 1, 1, 1))
        else:
            for late in (False, True):
                yield 0.5, calendar.time_of_move(self.block.fraction, late)

    # Unbroken stays in a set of C states, for waiting periods and benefit periods

    @property
    def jump_fraction(self) -> Floats:
        """(B|1, A|1, S|1, D|1): the fraction of the interval at which each transition happens.

        The chance of having moved jumps there, so an integral over the interval is split there.
        """
        return self.block.fraction

    def points(self, calendar: Calendar, start: Floats, stop: Floats, lag: int) -> Points:
        """Points and weights to integrate a continuous benefit with a waiting or benefit period.

        The integral runs between the shares `start` and `stop` (B|1, A, 1, 1) of each interval. No
        transition happens between them, so the midpoint is enough. A stay is paid `lag` intervals
        after it begins. Yields the positions of the intervals in which stays begin, the shares at
        which to evaluate the benefit, and the weights.
        """
        weight = calendar.accrued(stop) - calendar.accrued(start)
        yield np.arange(len(self.block.age) - lag), (start + stop)[:, lag:] / 2, weight[:, lag:]

    def stay_from(self, inside: Bools, rows: Ints, share: Floats) -> Floats:
        """(B, n, S, C): the chance of staying in the states `inside` from `share` to the interval's
        end.

        It is by the state at the start and the state at the end, for the intervals `rows`. This is
        the first part of a stay that must outlast a waiting period.
        """
        moved = self._chance_of_having_moved(rows, share)[..., : self.block.states]
        step = take(self.block.step, rows) * np.where(inside[:, None], 1.0, moved)
        return step[..., np.flatnonzero(inside)]

    def paid_for_stay(self, inside: Bools, rows: Ints, share: Floats, amount: Floats) -> Floats:
        """(B, n, C, 1): the `amount` (B|1, n, D) due at `share` to those who are still `inside`.

        It is by their state at the interval's start, and is not discounted.
        """
        before, after = self._paid_before_and_after_move(inside, rows, share, amount)
        return before + after

    def paid_at_point(
        self, calendar: Calendar, inside: Bools, rows: Ints, share: Floats, amount: Floats
    ) -> Floats:
        """(B, n, C, 1): the benefit paid for an unbroken stay, at one of the integration `points`.

        Here the point's weight holds the discount, so the benefit is not discounted.
        """
        return self.paid_for_stay(inside, rows, share, amount)

    def _paid_before_and_after_move(
        self, inside: Bools, rows: Ints, share: Floats, amount: Floats
    ) -> tuple[Floats, Floats]:
        """The benefit due at `share` for an unbroken stay, in two parts (B, n, C, 1).

        The first goes to those who have not yet made their transition, and the second to those who
        have. They are kept apart because the linear timing discounts them differently.
        """
        members = np.flatnonzero(inside)
        probability = take(self.block.probability, rows)[:, :, members]
        moved = _of_origins(self._chance_of_having_moved(rows, share), members)
        before = row_sums(probability * (1 - moved))[..., None] * amount[..., members, None]
        return before, row_sums(probability * moved * amount[:, :, None])[..., None]

    def _chance_of_having_moved(self, rows: Ints, share: Floats) -> Floats:
        """(B|1, n, S|1, D|1): the chance that a transition, if it is made, is made by `share`."""
        fraction = self.block.fraction
        fraction = fraction if fraction.shape[1] == 1 else take(fraction, rows)
        made = (1.0 * (fraction < share - TIE) + (fraction < share + TIE)) / 2
        return np.where(self.timed_rows[:, rows] & (share > 0) & (share < 1), made, share)


class _Gradual(Interval):
    """What the assumptions share in which transitions are spread over the interval."""

    at_fraction = False

    @property
    def equivalent_fraction(self) -> Floats | None:
        """None, since no single moment stands for transitions that are spread out."""
        return None

    @property
    def jump_fraction(self) -> Floats:
        """The fraction in the `timed_rows`; the other rows have no jump before the interval's
        end.
        """
        return np.where(self.timed_rows, self.block.fraction, 1.0)

    def points(self, calendar: Calendar, start: Floats, stop: Floats, lag: int) -> Points:
        """Points and weights to integrate a continuous benefit with a waiting or benefit period.

        The arguments and results are those of `Interval.points`. This is Gauss-Legendre quadrature,
        with enough points in each interval for an error of about 1e-12.
        """
        width, rows = self.block.width, np.arange(len(self.block.age) - lag)
        speed = abs(calendar.piece_force).max(axis=0) * width + self._speed_of_moves(lag)
        needed = np.ceil(2 + 3 * np.sqrt(speed[lag:])).astype(np.intp)
        needed *= some(stop > start, (0, 2, 3))[lag:]
        rule = np.concatenate([np.empty((0, 2)), *map(_gauss_rule, needed[needed > 0].tolist())])
        repeated = np.repeat(rows, needed)
        for first in range(0, len(rule), len(rows)):  # No more at once than the table has ages.
            part = slice(first, first + len(rows))
            at, (point, weight) = repeated[part] + lag, rule[part].T[..., None, None]
            low, length = start[:, at], (stop - start)[:, at]
            yield at - lag, low + length * point, length * width[at, None, None] * weight

    def paid_at_point(
        self, calendar: Calendar, inside: Bools, rows: Ints, share: Floats, amount: Floats
    ) -> Floats:
        """The benefit paid for an unbroken stay at an integration point, discounted to the
        interval's start.
        """
        discount = np.exp(-(calendar.piece_force * calendar.width)[:, rows, None, None] * share)
        if calendar.piece is not None:
            discount = discount * calendar.piece.scale[:, rows, None, None]
        return self.paid_for_stay(inside, rows, share, amount) * discount

    @property
    def passing_on(self) -> Floats:
        """(B, A, S, D): the chances of passing to a split state's next part, which has no rate."""
        block = self.block
        return (block.probability - not_advanced(block.probability, block.later)).clip(0)

    def _claims_for_passing_on(self, calendar: Calendar, mask: Floats) -> Floats | float:
        """(B, A, S, K): the value of the claims for passing to a split state's next part.

        That transition has no rate, so `insurance` adds these claims to those that it finds from
        the rates.
        """
        if self.block.later is None:
            return 0.0
        return sum_by_origin(self.passing_on * self._claim_value(calendar), mask)

    def _speed_of_moves(self, lag: int) -> Floats | float:
        """How fast transitions change the integrand, by which `points` chooses the number of
        points.

        It is a bound (A,) on the exponent with which the chance of a stay falls over an interval.
        Here that chance does not fall exponentially, so the bound is 0.
        """
        return 0.0

    def _with_timed_years(self, years: Floats, force: Floats | None) -> Floats:
        """Correct `years` (B, A, S, S), in place, in the rows that this assumption does not cover.

        In these `timed_rows`, such as an open age group, each transition happens at its given
        fraction of the interval.
        """
        if (ages := np.flatnonzero(some(self.timed_rows, (0, 2, 3)))).size:
            force = force if force is None or force.shape[1] == 1 else force[:, ages]
            timed = Interval(self.block.at_ages(ages)).years(force)
            years[:, ages] = np.where(self.timed_rows[:, ages], timed, years[:, ages])
        return years


class Linear(_Gradual):
    """Intervals over which the discounted survivorship is a straight line."""

    @cached_property
    def timed_rows(self) -> Bools:
        """The rows of an open age group that is given by ``ax``."""
        if self.block.open_rows is None:
            return np.zeros((1, len(self.block.age), 1, 1), dtype=bool)
        return self.block.open_rows[..., None]

    @property
    def equivalent_fraction(self) -> Floats | None:
        """One half, which gives the same years as a straight line, unless some rows are timed."""
        return np.full((1, 1, 1, 1), 0.5) if self.block.open_rows is None else None

    def years(self, force: Floats | None = None) -> Floats:
        """The years by the trapezoid rule: half the width, times survivorship at both ends."""
        step = discounted_step(self.block, force)
        return self._with_timed_years(linear_years(self.block, step), force)

    def annuity(self, calendar: Calendar) -> Floats:
        """The value of 1 a year in each state, along the straight line."""
        value = self._linear_annuity(calendar)
        if self.block.open_rows is None:
            return value
        return np.where(self.timed_rows, Interval(self.block).annuity(calendar), value)

    def insurance(self, calendar: Calendar, mask: Floats) -> Floats:
        """(B, A, S, K): the value of 1 for each transition in the sets `mask` (S, D, K).

        Claims are counted as rates times years where the table has rates, and otherwise by the
        transition probabilities.
        """
        block = self.block
        value = super().insurance(calendar, mask)
        if block.rate is not None:
            by_rates = self._by_rates_alone._claims_by_rates(calendar, mask)
            by_rates += self._claims_for_passing_on(calendar, mask)
            value = np.where(without_rate(block), value, by_rates)
        if block.open_rows is None:
            return value
        return np.where(self.timed_rows, Interval(block).insurance(calendar, mask), value)

    def paid_at_point(
        self, calendar: Calendar, inside: Bools, rows: Ints, share: Floats, amount: Floats
    ) -> Floats:
        """The discounted benefit paid for an unbroken stay, at an integration point.

        It is interpolated linearly between the discounted values at the ends of the interval, as
        for an annuity without a waiting period.
        """
        before, after = self._paid_before_and_after_move(inside, rows, share, amount)
        on_line = before + after * calendar.interval_discount[:, rows]
        timed = _of_origins(self.timed_rows[:, rows], np.flatnonzero(inside))
        if not timed.any():
            return on_line
        at_fraction = super().paid_at_point(calendar, inside, rows, share, amount)
        return np.where(timed, at_fraction, on_line)

    @cached_property
    def _by_rates_alone(self) -> Linear:
        """The same intervals, but nobody passes on to the next part of a split state.

        Claims that are counted by rates use these intervals, since that passing has no rate.
        """
        probability = not_advanced(self.block.probability, self.block.later)
        return replace(self, block=replace(self.block, probability=probability))

    def _linear_annuity(self, calendar: Calendar) -> Floats:
        """`annuity` by the straight line. A piece of an interval gets its own part of that line."""
        if calendar.dates is not None:
            return self._annuity_until_move(calendar)
        years = self.years(calendar.force)
        if calendar.piece is None:
            return years
        start, stop = calendar.piece_times
        tilt = calendar.period_years * (stop - start) * (start + stop - 1) / 2
        slope = discounted_step(self.block, calendar.force) - np.eye(self.block.states)
        return years * (stop - start) + tilt * slope

    def _claim_value(self, calendar: Calendar) -> Floats:
        """The mean value of a claim whose time is spread evenly over the interval."""
        if calendar.dates is None:
            return calendar.whole() / calendar.period_years
        return super()._claim_value(calendar)

    def _times_of_moves(self, calendar: Calendar) -> Iterator[tuple[Floats | float, Floats]]:
        """Yield (chance, number of the payment period) for each period that can hold a transition.

        Annuities and claims are averaged over these periods, which are equally likely.
        """
        periods = calendar.periods
        for period in range(1, periods.max() + 1):
            yield (period <= periods) / periods, np.minimum(period, periods)[None].astype(float)

    def _claims_by_rates(self, calendar: Calendar, mask: Floats) -> Floats:
        """Keyfitz and Rogers' eq. 17: each rate times the discounted years in its origin.

        A transition that cannot be undone happens once, and the table says how often. So that
        none is lost or counted twice through the error of the straight line, such transitions are
        scaled to the table.
        """
        block, states = self.block, self.block.states
        rate, lived = checked_rate(block), linear_years(block, block.step)
        if calendar.dates is None:
            years = self._linear_annuity(calendar)
        else:
            years = lived * self._claim_value(calendar)
        once = rate * _cannot_be_undone(rate, block.later)
        repeatable = product(years, sum_by_origin((rate - once)[..., :states], mask[:, :states]))

        final = np.zeros_like(repeatable)
        scale = divide(block.probability[..., states:], product(lived, rate[..., states:]))
        for cause in range(scale.shape[-1]):
            claims = rate[..., states + cause, None] * mask[:, states + cause]
            final += product(years, claims) * np.nan_to_num(scale[..., cause, None])
        among_living = sum_by_origin(once[..., :states], mask[:, :states])
        if among_living.any():
            years = years * np.nan_to_num(divide(ImpliedByRates(block).years_by_rates, lived))
            claimed = product(years, sum_by_origin(once, mask))
            final = np.where(among_living.any(axis=(1, 2), keepdims=True), claimed, final)
        return repeatable + final


class Cubic(Linear):
    """Intervals whose years follow the cubic through four ages (Keyfitz and Rogers 1982, eq. 8).

    ``L(x) = 13h/24 (l(x) + l(x + h)) - h/24 (l(x - h) + l(x + 2h))`` is the linear value plus the
    `curvature`. An interval stays linear if it lacks an equally wide neighbour on either side, or
    comes just before an open age group.
    """

    reads_neighbours = True

    @property
    def equivalent_fraction(self) -> Floats | None:
        """None, since the years depend on the neighbouring intervals too."""
        return None

    def curvature(self, force: Floats | None = None) -> Curvature:
        """The terms of the cubic that the trapezoid rule lacks, discounted by a `force`."""
        block, step = self.block, discounted_step(self.block, force)
        width, identity = block.width[: block.given], np.eye(block.states)
        even = np.zeros(len(block.width), dtype=bool)
        even[1 : block.given - 1] = np.isclose(width[:-2], width[1:-1], rtol=1e-3)
        even[1 : block.given - 1] &= np.isclose(width[2:], width[1:-1], rtol=1e-3)
        curved = even & step.any(axis=(2, 3))
        if block.open_rows is not None:
            ends = some(block.open_rows)
            curved &= ~ends & ~np.roll(ends, -1, axis=1)
        part = (curved * block.width / 24)[..., None, None]
        own = part * (identity + step - product(step, np.roll(step, -1, axis=1)))

        # A cohort that starts at x sees l(x - h) through the inverse of the step before x. Where
        # that step is singular or nearly so, the cohort's first interval is linear.
        before = np.roll(step, 1, axis=1)
        regular = (abs(np.linalg.det(before)) > 1e-200)[..., None, None]
        inverse = np.linalg.inv(np.where(regular, before, identity))
        regular &= abs(inverse).max(axis=(2, 3), keepdims=True) < MAX_INVERSE
        return Curvature(own, -part * identity, np.where(regular, -part * inverse, -own))

    def annuity_curvature(self, calendar: Calendar) -> Curvature | None:
        """`curvature` for a continuous annuity; an annuity with dates stays linear."""
        if calendar.dates is not None:
            return None
        whole = self.curvature(calendar.force)
        if calendar.piece is None:
            return whole
        start, stop = calendar.piece_times
        return Curvature(*(term * (stop - start) for term in whole))

    def insurance_curvature(self, calendar: Calendar, mask: Floats) -> Curvature | None:
        """What the cubic adds to the linear value of an insurance; None without rates or with
        dates.

        Only the transitions that can be repeated, such as falling ill where people recover, get
        this correction.
        """
        block, states = self.block, self.block.states
        years = None if block.rate is None else self._by_rates_alone.annuity_curvature(calendar)
        if years is None:
            return None
        rate = checked_rate(block)
        repeatable = (rate * ~_cannot_be_undone(rate, block.later))[..., :states]
        claims = sum_by_origin(repeatable, mask[:, :states])
        own, previous, opening = (product(term, claims) for term in years)
        return Curvature(own * ~without_rate(block), previous, opening)


class ConstantRates(_Gradual):
    """Intervals in which the table's rates Q hold throughout, so that any path can happen.

    The probabilities after t years are ``exp(Qt)``, the years lived are their integral, and the
    expected number of a transition is its rate times the years in its origin.
    """

    @cached_property
    def timed_rows(self) -> Bools:
        """The rows that have no rates, such as a closing row."""
        return without_rate(self.block)

    @cached_property
    def rate(self) -> Floats:
        """(B, A, S, D): the rates, with zeros on the diagonal and in rows that have none."""
        return checked_rate(self.block)

    @cached_property
    def years_by_rates(self) -> Floats:
        """(B, A, S, S): the undiscounted years that the rates alone give. Do not write to them."""
        probability, years = constant_rates(self.rate, self.block.width)
        self._check_probabilities(probability)
        return years

    def check(self) -> None:
        """Refuse a table whose probabilities do not follow from constant rates."""
        self.years_by_rates  # noqa: B018  (computing them is the check)

    def years(self, force: Floats | None = None) -> Floats:
        """The integral of ``exp((Q - force) t)`` over the interval."""
        years = self._discounted_years(force)
        if self.block.later is not None:
            years = shared_years(years, Interval(self.block).years(force), self.block.later)
        return self._with_timed_years(years if force is not None else years.copy("K"), force)

    def transitions(self, mask: Floats) -> Floats:
        """Each rate times the years in its origin, which counts every transition in the
        interval.
        """
        made = product(self.years_by_rates, sum_by_origin(self.rate, mask))
        if self.block.later is not None:
            made += sum_by_origin(self.passing_on, mask)
        return np.where(self.timed_rows, super().transitions(mask), made)

    def survival(self, barred: Bools, force: Floats | None = None) -> Floats:
        """The exponential of Q, from which everybody who enters a `barred` state is lost."""
        self.check()
        moves = self._generator(force)
        step = flow_and_integral(moves * ~barred, self.block.width)[0]
        lasting = np.exp(diagonal(moves) * self.block.width[:, None])
        step = advanced(step, lasting, self.block.later)
        return np.where(self.timed_rows, super().survival(barred, force), step)

    def until_entry(self, target: Bools) -> tuple[Floats, Floats]:
        """The probabilities of avoiding the `target` states throughout an interval, and of entering
        them.

        The risk of ever entering a state needs these, since under constant rates people can enter
        and leave within one interval. They are found by leading every transition into the target to
        an extra absorbing state. The shapes are (B, A, S, S) and (B, A, S).
        """
        self.check()
        block, rate, states = self.block, self.rate, self.block.states
        others = rate * ~target
        ends = np.stack([row_sums(others[..., states:]), row_sums(rate * target)], axis=-1)
        found = constant_rates(np.concatenate([others[..., :states], ends], -1), block.width)[0]
        step, entered = found[..., :states], found[..., -1]
        if block.later is not None:
            step = advanced(step, np.exp(-row_sums(rate) * block.width[:, None]), block.later)
        # People also enter by growing older, or by passing to a split state's next part.
        entered = entered + row_sums(step * target[..., :states])
        return step * ~target[..., :states], entered

    def annuity(self, calendar: Calendar) -> Floats:
        """The value of 1 a year, by the exact chance of being in each state when it is paid."""
        dates, block = calendar.dates, self.block
        if dates is None and calendar.piece is None:
            return self.years(calendar.force)
        timed = self._annuity_until_move(calendar)
        if dates is None:
            exact = shared_years(self._years_in_piece(calendar), timed, block.later)
            return np.where(self.timed_rows, timed, exact)
        if not calendar.has_inner_dates:
            return timed
        step = self._over_period(calendar, calendar.piece_force)[0]
        at_starts = calendar.sum_over_periods(step) * dates.period
        exact = at_starts if dates.due else product(at_starts, step)
        exact = shared_years(exact, timed, block.later)
        return np.where((calendar.periods > 1) & ~self.timed_rows, exact, timed)

    def insurance(self, calendar: Calendar, mask: Floats) -> Floats:
        """Each rate times the years in its origin, discounted from the date of the claim."""
        claims = sum_by_origin(self.rate, mask)
        if calendar.dates is None:
            value = product(self._years_in_piece(calendar), claims)
        else:
            step, years = self._over_period(calendar, None)
            discount = np.exp(-calendar.piece_force[..., None, None] * calendar.period_years)
            value = product(calendar.sum_over_periods(step * discount), product(years, claims))
            value = value * discount * calendar.wait[..., None, None]
        value = value + self._claims_for_passing_on(calendar, mask)
        return np.where(self.timed_rows, super().insurance(calendar, mask), value)

    def stay_from(self, inside: Bools, rows: Ints, share: Floats) -> Floats:
        """The chance of being in the set at `share`, times that of never leaving it afterwards."""
        members, later = np.flatnonzero(inside), self.block.later
        moves = take(self._generator_times_width, rows)
        staying = _exponential(moves[:, :, members[:, None], members] * (1 - share))
        chance = product(expm(moves * share)[..., members], staying)
        if later is not None:  # Those who never left their part pass on to the next.
            lasting = np.exp(diagonal(moves))[..., members]
            next_part = np.searchsorted(members, later[members])
            chance[:, :, members] = advanced(chance[:, :, members], lasting, next_part)
        timed = self.timed_rows[:, rows]
        if not timed.any():
            return chance
        return np.where(timed, super().stay_from(inside, rows, share), chance)

    def paid_for_stay(self, inside: Bools, rows: Ints, share: Floats, amount: Floats) -> Floats:
        """The `amount`, times the chance of never having left the set up to `share`."""
        members, later = np.flatnonzero(inside), self.block.later
        paid = amount[..., : self.block.states]
        if later is not None and ((inside != inside[later]) | (paid != paid[..., later])).any():
            raise ArgumentError(
                "Under timing='exact', waiting= and limit= need all the parts of a state that is "
                "split by duration, with one amount. Name the state itself, or use timing='mid'."
            )
        moves = take(self._generator_times_width, rows)[:, :, members[:, None], members]
        value = product(_exponential(moves * share), amount[..., members, None])
        timed = _of_origins(self.timed_rows[:, rows], members)
        if not timed.any():
            return value
        return np.where(timed, super().paid_for_stay(inside, rows, share, amount), value)

    def _generator(self, force: Floats | None) -> Floats:
        """(B, A, S, S): Q among the living states, less any `force` on its diagonal."""
        moves = generator(self.rate)[..., : self.block.states]
        if force is not None:
            diagonal(moves)[...] -= force[..., None]
        return moves

    @cached_property
    def _generator_times_width(self) -> Floats:
        """(B, A, S, S): Q among the living states, times the width of each interval."""
        return self._generator(None) * self.block.width[:, None, None]

    def _speed_of_moves(self, lag: int) -> Floats:
        """(A,): how fast transitions change the integrand; `points` takes more points if it is
        high.

        It is twice the highest rate of leaving a state times the width. The higher value is taken
        of the interval in which a stay is paid and the interval, `lag` earlier, in which it begins.
        """
        leaving = -diagonal(self._generator_times_width).min(axis=(0, 2))
        return 2 * np.maximum(leaving, np.roll(leaving, lag))

    def _discounted_years(self, force: Floats | None) -> Floats:
        """`years_by_rates`, discounted by a `force`."""
        block = self.block
        if force is None:
            return self.years_by_rates
        step, years = flow_and_integral(self._generator(force), block.width)
        if block.probability.shape[3] > block.states + 1:
            self.check()
        else:  # Rows sum to 1, so a single absorbing state agrees if the living states do.
            self._check_probabilities(step * np.exp(force * block.width)[..., None, None])
        return years

    def _years_in_piece(self, calendar: Calendar) -> Floats:
        """(B, A, S, S): the discounted years that the rates give in the calendar's piece."""
        if calendar.piece is None:
            return self._discounted_years(calendar.force)
        self.check()
        moves = self._generator(calendar.piece_force)
        return calendar.over_piece(lambda to: flow_and_integral(moves, to * calendar.width)[1])

    def _over_period(self, calendar: Calendar, force: Floats | None) -> tuple[Floats, Floats]:
        """The probabilities and the years (B, A, S, S) of one payment period."""
        self.check()
        return flow_and_integral(self._generator(force), calendar.period_years[:, 0, 0])

    def _check_probabilities(self, implied: Floats) -> None:
        """Refuse ``timing="exact"`` if the table's probabilities do not follow from constant rates.

        `implied` holds the probabilities that constant rates give, either to all destinations or to
        the living states alone.
        """
        block = self.block
        assert block.rate is not None
        probability = not_advanced(block.probability, block.later)
        miss = abs(implied - probability[..., : implied.shape[-1]])
        miss[self.timed_rows[..., 0]] = 0.0
        if miss.max() > SUM_TOLERANCE:
            read_method(probability, block.rate, block.width, None)
            forbid(
                some(miss > SUM_TOLERANCE) & ~block.absent,
                ROW,
                "timing='exact' needs probabilities that follow from constant rates, but at "
                "{where} they differ from those by {value}. Build the table with "
                "from_rates(method='exponential'), or for years use timing='linear'.",
                miss.max(axis=-1),
            )


class ImpliedByRates(ConstantRates):
    """What a table's rates imply, for the warning that the default timing is inaccurate.

    The linear timing also scales some claims by these years. Each interval follows the method,
    linear or exponential, that made its probabilities. Nothing is checked or refused.
    """

    @cached_property
    def rate(self) -> Floats:
        """The rates as they are stored, with zeros on the diagonal and in place of NaN."""
        assert self.block.rate is not None
        return np.fmax(self.block.rate, 0.0) * (1 - np.eye(*self.block.rate.shape[2:]))

    @cached_property
    def years_by_rates(self) -> Floats:
        """The years of each interval by the method that made its probabilities."""
        block = self.block
        if block.linear is None or not block.linear.any():
            return constant_rates(self.rate, block.width)[1]
        years = linear_years(block, not_advanced(block.step, block.later))
        exponential = constant_rates(self.rate, block.width)[1]
        return np.where(block.linear[..., None, None], years, exponential)

    def check(self) -> None:
        """Refuse nothing, since the user has not asked for this timing."""
        return

    def _check_probabilities(self, implied: Floats) -> None:
        """Refuse nothing; see `check`."""
        return


_BY_SCHEME = {
    "fraction": Interval,
    "linear": Linear,
    "cubic": Cubic,
    "exact": ConstantRates,
    "implied": ImpliedByRates,
}


def discounted_step(block: Block, force: Floats | None) -> Floats:
    """(B, A, S, S): the probabilities among living states, times the interval's discount."""
    if force is None:
        return block.step
    return block.step * np.exp(-force * block.width)[..., None, None]


def linear_years(block: Block, step: Floats) -> Floats:
    """(B, A, S, S): the years by the trapezoid rule, ``width (I + step) / 2``."""
    return (step + np.eye(block.states)) * (block.width[:, None, None] / 2)


def without_rate(block: Block) -> Bools:
    """(B, A, S, 1): the rows that have no rates."""
    assert block.rate is not None
    absent = np.isnan(block.rate)
    return every(absent)[..., None] if absent.any() else absent[..., :1]


def checked_rate(block: Block) -> Floats:
    """The block's rates (B, A, S, D), checked for any calculation that counts transitions by rates.

    These are all measures under the exact timing, insurances under the linear and cubic timings,
    and reserves. The result has zeros on the diagonal and in rows without rates. A row may lack
    rates only if nobody stays in it, as in a closing row, or if it belongs to an open age group.
    Any other such row is refused.
    """
    assert block.rate is not None
    rate, absent = known_rates(block.rate)
    needed = diagonal(block.probability) > 0
    forbid(
        absent & (needed if block.open_rows is None else needed & ~block.open_rows),
        ROW,
        "The table has no rates at {where}, and this timing needs them. Build every group with "
        "msxr.from_rates, or use timing='mid'.",
    )
    return rate


def sum_by_origin(cells: Floats, mask: Floats) -> Floats:
    """(B, A, S, K): the sums of `cells` (B, A, S, D) over each set of moves in `mask` (S, D, K)."""
    if mask.shape[-1] == 1:
        return row_sums(cells * mask[..., 0])[..., None]
    return np.einsum("baij,ijk->baik", cells, mask)


def _cannot_be_undone(rate: Floats, later: Ints | None) -> Bools:
    """(B, 1, S, D): the transitions after which nobody comes back to the origin, at any age.

    A person makes such a transition at most once, so the linear and cubic timings count its claims
    apart from those that can be repeated.
    """
    states = rate.shape[2]
    reach = some(rate[..., :states] > 0, 1) | np.eye(states, dtype=bool)
    if later is not None:
        reach[:, np.arange(states), later] = True
    for _ in range(states.bit_length()):
        reach = reach @ reach
    result = np.ones((len(rate), 1, *rate.shape[2:]), dtype=bool)
    result[:, 0, :, :states] = ~reach.swapaxes(1, 2)
    return result


def _of_origins(values: np.ndarray, members: Ints) -> np.ndarray:
    """Select the origins at the positions `members` from an array (B|1, n, S|1, .).

    An array that is the same for all origins is returned as it is.
    """
    return values[:, :, members] if values.shape[2] > 1 else values


def _exponential(moves: Floats) -> Floats:
    """The matrix exponential; for a set of one state, the plain one is quicker."""
    return np.exp(moves) if moves.shape[-1] == 1 else expm(moves)


@cache
def _gauss_rule(count: int) -> Floats:
    """(count, 2): the points and weights of Gauss's rule between 0 and 1."""
    points, weights = np.polynomial.legendre.leggauss(count)
    return np.stack([points + 1, weights], axis=-1) / 2
