"""What an annuity or an insurance pays within each interval, discounted to the interval's start.

These payments are the rewards that `valuation` adds up over a policy's term. The term plays no
part here. Shapes count B tables, A intervals, S living states, D destinations and K results.
"""

from __future__ import annotations

from collections.abc import Iterable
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

    The `calendar` says when money is paid, the `interval` says where people are at that time, and
    the `leg` says which states or transitions are paid for. `amount` is (B|1, A, S|1).
    """

    block: Block
    leg: Leg
    calendar: Calendar
    amount: Floats

    @cached_property
    def interval(self) -> Interval:
        """What the timing assumes about the inside of the intervals."""
        return interval(self.block)

    def expected(self) -> Floats:
        """(B, A, S, K): the expected payments, by the state at the interval's start."""
        if self.leg.kind == "insurance":
            assert self.leg.mask is not None
            return self._times_amount(self.interval.insurance(self.calendar, self.leg.mask))
        return self._times_amount(self.interval.annuity(self.calendar))

    def curvature(self) -> Curvature | None:
        """What the neighbouring intervals add to `expected`; None unless the timing is cubic."""
        if self.leg.kind == "insurance":
            assert self.leg.mask is not None
            terms = self.interval.insurance_curvature(self.calendar, self.leg.mask)
        else:
            terms = self.interval.annuity_curvature(self.calendar)
        return None if terms is None else Curvature(*map(self._times_amount, terms))

    def _times_amount(self, value_of_one: Floats) -> Floats:
        """Turn the values of a payment of 1 into those of the leg's amount, in its own states."""
        amount, mask = self.amount, self.leg.mask
        if self.leg.kind != "insurance" and mask is not None:
            return product(value_of_one, mask * amount[..., None])
        return value_of_one if (amount == 1).all() else value_of_one * amount[:, :, None]

    def span_weights(self) -> Floats | None:
        """(B|1, A, 3): the weights with which the quick route, `span_years`, values this annuity.

        They are the payments before a transition, those after it, and the interval's discount
        factor. The result is None unless these are the same for every transition and state.
        """
        alike = self.block.fraction.shape[2:] == (1, 1) and self.amount.shape[2] == 1
        if self.leg.kind != "annuity" or not self.interval.at_fraction or not alike:
            return None
        before = self.interval.paid_before_move(self.calendar)[..., 0, 0] * self.amount[..., 0]
        discount = self.calendar.interval_discount[..., 0, 0]
        return np.stack(np.broadcast_arrays(before, self.certain() - before, discount), axis=-1)

    def by_transition(self, late: bool) -> Floats:
        """(B|1, A, S, D): the payments to a person who makes each transition, for moments (K = 1).

        A transition that falls on a payment date inside the interval comes just after that date
        if `late`, and otherwise just before it.
        """
        assert self.leg.mask is not None
        time = self.calendar.time_of_move(self.block.fraction, late)
        if self.leg.kind == "insurance":
            return self.calendar.claim_value(time) * self.leg.mask[..., 0] * self.amount[..., None]
        before, yearly = self.calendar.paid_before(time), self.yearly_amount()
        after = self.calendar.whole() - before
        return before * yearly[..., : self.block.states, None] + after * yearly[:, :, None]

    def yearly_amount(self) -> Floats:
        """(B|1, A, D): what an annuity (K = 1) pays a year in each state; 0 in absorbing states."""
        assert self.leg.mask is not None
        paid = np.zeros((*self.amount.shape[:2], self.block.probability.shape[-1]))
        paid[..., : self.block.states] = self.amount * self.leg.mask[:, 0]
        return paid

    def certain(self) -> Floats:
        """(B|1, A): an annuity's payments to a person who is paid throughout the interval."""
        return self.calendar.whole()[..., 0, 0] * self.amount[..., 0]


def sides_of_payment_dates(payments: Iterable[Payments]) -> tuple[bool, ...]:
    """The values of ``late`` over which moments must average `Payments.by_transition`.

    Half of the transitions on a payment date come before it and half after. Both sides are
    needed only if some payment date lies inside an interval.
    """
    return (False, True) if any(pay.calendar.has_inner_dates for pay in payments) else (False,)
