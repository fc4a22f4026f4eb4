"""What an annuity or an insurance pays within each interval, discounted to the interval's start."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msxr.kernels.arrays import Floats, product
from msxr.kernels.block import Block
from msxr.kernels.calendar import Calendar
from msxr.kernels.intervals import Curvature, Interval, interval
from msxr.kernels.money.schedule import Leg


@dataclass(frozen=True, eq=False)
class Payments:
    """One cash flow on a block of tables, for policies whose payment dates fall on the same ages.

    The `calendar` says when money is paid, the `interval` where people are, and the `leg` for
    which states or transitions. `amount` is (B|1, A, S|1).
    """

    block: Block
    leg: Leg
    calendar: Calendar
    amount: Floats

    @cached_property
    def interval(self) -> Interval:
        """The assumption about the inside of the intervals."""
        return interval(self.block)

    def expected(self) -> Floats:
        """(B, A, S, K): the expected payments, by the state at the interval's start."""
        if self.leg.kind == "insurance":
            assert self.leg.mask is not None
            return self._times_amount(self.interval.insurance(self.calendar, self.leg.mask))
        return self._times_amount(self.interval.annuity(self.calendar))

    def curvature(self) -> Curvature | None:
        """What the neighbouring intervals add to `expected` under the cubic timing."""
        if self.leg.kind == "insurance":
            assert self.leg.mask is not None
            terms = self.interval.insurance_curvature(self.calendar, self.leg.mask)
        else:
            terms = self.interval.annuity_curvature(self.calendar)
        return None if terms is None else Curvature(*map(self._times_amount, terms))

    def _times_amount(self, value_of_one: Floats) -> Floats:
        amount, mask = self.amount, self.leg.mask
        if self.leg.kind != "insurance" and mask is not None:
            return product(value_of_one, mask * amount[..., None])
        return value_of_one if (amount == 1).all() else value_of_one * amount[:, :, None]

    def weights(self) -> Floats | None:
        """(B|1, A, 3) for `span_years`, if this annuity pays alike for all transitions."""
        alike = self.block.fraction.shape[2:] == (1, 1) and self.amount.shape[2] == 1
        if self.leg.kind != "annuity" or not self.interval.at_fraction or not alike:
            return None
        before = self.interval.paid_before_move(self.calendar)[..., 0, 0] * self.amount[..., 0]
        discount = self.calendar.interval_discount[..., 0, 0]
        return np.stack(np.broadcast_arrays(before, self.certain() - before, discount), axis=-1)

    def cash(self, late: bool) -> Floats:
        """(B|1, A, S, D): the payments to someone who makes each move, for a flow with K = 1.

        A move on a payment date inside the interval comes just after it if `late`, else before.
        """
        assert self.leg.mask is not None
        time = self.calendar.time_of_move(self.block.fraction, late)
        if self.leg.kind == "insurance":
            return self.calendar.claim_value(time) * self.leg.mask[..., 0] * self.amount[..., None]
        before, paid = self.calendar.paid_before(time), self.by_destination()
        after = self.calendar.whole() - before
        return before * paid[..., : self.block.states, None] + after * paid[:, :, None]

    def by_destination(self) -> Floats:
        """(B|1, A, D): the yearly amount of an annuity with K = 1; 0 in absorbing states."""
        assert self.leg.mask is not None
        paid = np.zeros((*self.amount.shape[:2], self.block.probability.shape[-1]))
        paid[..., : self.block.states] = self.amount * self.leg.mask[:, 0]
        return paid

    def certain(self) -> Floats:
        """(B|1, A): an annuity's payments to someone who is paid throughout the interval."""
        return self.calendar.whole()[..., 0, 0] * self.amount[..., 0]
