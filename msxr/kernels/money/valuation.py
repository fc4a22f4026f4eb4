"""Expected present values of cash flows, for many tables and many ages at issue at once.

With c(x) the expected discounted payments of the interval at age x, v(x) its discount factor and
U(x) its probabilities among the living states, the value is ``V(x) = c(x) + v(x) U(x) V(x + h)``.
`payments` gives c(x), and `spans.carry` runs this recursion over each policy's term.

Ages are passed as ascending positions on the grid. ``issue`` holds the positions at which N
policies are issued, and ``at`` those at which they are valued: the same for a premium, and later
ones for a reserve. Shapes count B tables, A intervals, S living states and K results.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, some, take, zeros
from msxr.kernels.block import Block
from msxr.kernels.calendar import Calendar
from msxr.kernels.checks import survivors
from msxr.kernels.intervals import Linear, discounted_step, interval
from msxr.kernels.money import schedule
from msxr.kernels.money.discounting import MAX_EXPONENT, Curve, growth_factor, split_into_pieces
from msxr.kernels.money.episodes import Episodes, claim_lags
from msxr.kernels.money.payments import Payments
from msxr.kernels.money.schedule import Leg
from msxr.kernels.money.spans import carry, fold_tail, span_years

# Pairs (reward, lag). The reward (B, A, S, K) at age x stands for payments `lag` intervals later.
Rewards = list[tuple[Floats, int]]


@dataclass(frozen=True, eq=False)
class Valuation:
    """The cash flows of a policy, with their amounts and interest, on a block of tables.

    Interest and amounts have a grid of E >= A intervals, since a guarantee can outlast the table.
    Methods name a leg by its position `i` in `legs`.

    Attributes
    ----------
    edges : (E + 1,)
        The age at the start of each interval, and at the end of the last.
    force : (B|1, E)
        The force of interest by age. Under a yield curve, `for_issue` fills it in.
    amounts : (B|1, E, S|1), one for each of `legs`
    growths : (B|1,) or None, one for each of `legs`
        The share by which the amount rises at each anniversary.
    cycle
        In a table with a repeating last row, the number of final intervals that recur for ever.
    curve
        The yield curve, by the years from issue; None if interest goes by age.
    """

    block: Block
    edges: Floats
    force: Floats
    legs: Sequence[Leg]
    amounts: Sequence[Floats]
    growths: Sequence[Floats | None]
    cycle: int
    curve: Curve | None = None

    # Ages and interest

    @property
    def ages(self) -> int:
        """A, the number of the table's intervals."""
        return len(self.block.age)

    @functools.cached_property
    def step(self) -> Floats:
        """(B, A, S, S): v(x) U(x), the discounted probabilities among the living states."""
        return discounted_step(self.block, self.force[:, : self.ages])

    def position(self, issue: Ints, years: float) -> Ints:
        """The position in the table that each policy reaches so many `years` after its issue.

        A time after the table's end gives that end. With a repeating last row, an infinite time
        gives the position after the interval into which `fold_tail` puts all later payments.
        """
        if years == math.inf and self.block.open_ended:
            return np.full(len(issue), self.ages - self.cycle + 1)
        return schedule.locate(self.edges[: self.ages + 1], self.edges[issue] + years)

    def claim_lags(self, i: int, issue: int) -> list[int]:
        """The numbers of intervals on claim after which a leg's payments begin and stop."""
        return claim_lags(self.legs[i], self.block.width[issue])

    def beyond_table(self, issue: Ints) -> Bools:
        """(B, N): the policies whose value depends on the years after a truncated table's end."""
        needed = max(leg.years_needed for leg in self.legs)
        beyond = self.edges[issue] + needed > self.edges[self.ages] + schedule.TOLERANCE
        truncated = some(survivors(self.block.probability[:, -1])) & (not self.block.open_ended)
        return truncated[:, None] & beyond

    def for_issue(self, issue: int) -> Valuation:
        """The valuation whose `force` is what the yield curve gives a policy issued at `issue`."""
        if self.curve is None:
            return self
        integral = self.curve.integral(self.edges - self.edges[issue])
        return replace(self, force=np.diff(integral) / np.diff(self.edges))

    # Expected present values

    def mean(self, legs: Iterable[int], issue: Ints, at: Ints) -> Floats:
        """(B, N, S, K): the value at `at` of the remaining payments of these legs together."""
        return _total(self.mean_by_leg(issue, at, [i]) for i in legs)

    def mean_by_leg(
        self, issue: Ints, at: Ints | None = None, legs: Iterable[int] | None = None
    ) -> Floats:
        """(B, N, S, legs x K): the value of each leg's remaining payments, side by side.

        By default all the legs are valued, and each policy at its issue.
        """
        at, values = issue if at is None else at, []
        for i in range(len(self.legs)) if legs is None else legs:
            if self.curve is not None:
                values.append(self._mean_under_curve(i, issue, at))
                continue
            parts = []
            for part in schedule.issues_with_same_dates([self.legs[i]], self.edges[issue]):
                parts.append((part, self._mean_of_leg(i, issue[part], at[part])))
            values.append(joined(parts))
        return values[0] if len(values) == 1 else np.concatenate(values, axis=-1)

    def _mean_of_leg(self, i: int, issue: Ints, at: Ints) -> Floats:
        """(B, N, S, K): the value of one leg, for policies that share their dates and interest.

        The leg's rewards are added up from the end of its guarantee to the end of its term, and
        that sum is carried back to `at`. The guaranteed payments are then added.
        """
        leg, growth = self.legs[i], self.growths[i]
        if leg.kind == "endowment":
            return self._endowment(i, issue, at)
        payments = self.payments(i, issue[0])
        start, stop = self.position(issue, leg.guaranteed), self.position(issue, leg.end)
        if (weights := self._weights_for_quick_route(payments)) is not None:
            low, high = np.maximum(start, at), np.maximum(stop, at)
            value = span_years(self.block.probability, weights, leg.mask, low, high)
            if (low > at).any():
                value = carry(self.step, None, at, low, value)
        else:
            rewards, opening = self._rewards(i, issue[0], payments)
            terms = []
            for reward, lag in rewards:
                low, high = np.maximum(start - lag, at), np.maximum(stop - lag, at)
                terms.append(carry(self.step, None, at, low, carry(self.step, reward, low, high)))
            if opening is not None:
                is_running = ((start <= at) & (at < stop))[:, None, None]
                terms.append(is_running * opening[:, np.minimum(at, self.ages - 1)])
            value = _total(terms)
        if leg.guaranteed > leg.begin:
            begin = np.maximum(self.position(issue, leg.begin), at)
            certain = zeros(value, *value.shape[1:])
            certain += self._guarantee(i, issue, at)[..., None, None]
            value = value + carry(self.step, None, at, begin, certain)
        if growth is not None:  # The amounts grew from the earliest issue, not from each one's own.
            years_later = self.edges[issue] - self.edges[issue[0]]
            value /= growth_factor(growth, years_later)[..., None, None]
        return value

    def _weights_for_quick_route(self, payments: list[Payments]) -> Floats | None:
        """The weights for `span_years`, if that quicker recursion suits this leg; else None.

        It cannot sum a repeating last row, and it gains nothing on a lifelong annuity with a
        single result. It discounts everything to one age, which extreme interest would overflow.
        """
        leg = payments[0].leg
        lifelong = leg.end == math.inf and (self.block.open_ended or leg.mask is not None)
        extreme = (abs(self.force) @ np.diff(self.edges)).max() > MAX_EXPONENT
        if len(payments) > 1 or leg.claim_states is not None or lifelong or extreme:
            return None
        return payments[0].span_weights()

    def _rewards(
        self, i: int, issue: int, payments: list[Payments]
    ) -> tuple[Rewards, Floats | None]:
        """The rewards whose sum over the term is a leg's value, and the cubic's opening term.

        An ordinary leg has one reward, c(x). A waiting period delays the payments by a lag, and a
        benefit period subtracts those after a longer lag. The cubic timing adds a reward with a
        lag of 1, since it looks one interval back. It cannot do so in the interval in which a
        valuation starts, which gets the opening term (B, A, S, K) instead.
        """
        leg, growth = self.legs[i], self.growths[i]
        rewards: Rewards = []
        curvatures = []
        if leg.claim_states is None:
            rewards.append((_total(pay.expected() for pay in payments), 0))
            curvatures = [terms for pay in payments if (terms := pay.curvature()) is not None]
        else:
            episodes = [Episodes(pay) for pay in payments]
            for lag, sign in zip(self.claim_lags(i, issue), (1, -1), strict=False):
                rewards.append((sign * _total(part.paid_after(lag) for part in episodes), lag))
        if curvatures:
            own, previous, opening = map(_total, zip(*curvatures, strict=True))
            rewards = [(rewards[0][0] + own, 0)]
        if leg.end == math.inf and self.block.open_ended:
            rise = None if growth is None else (1 + growth) ** (self.cycle * self.block.width[-1])
            for reward, lag in rewards:
                rows = slice(0, self.ages - lag)
                fold_tail(self.step[:, rows], reward[:, rows], self.cycle, rise)
        if not curvatures:
            return rewards, None
        # A repeating last row has no curvature, so this reward has no tail to fold.
        return [*rewards, (np.roll(previous, -1, axis=1), 1)], opening

    def _endowment(self, i: int, issue: Ints, at: Ints) -> Floats:
        """(B, N, S, K): the value at `at` of an endowment; 0 once its date has passed."""
        leg, step = self.legs[i], self.step
        date = self.position(issue, leg.end)
        amount = self._endowment_amount(i, date) * (date >= at)[:, None, None]
        if leg.avoided is not None:
            step = interval(self.block).survival(leg.avoided, self.force[:, : self.ages])
            step = step * np.outer(~leg.avoided, ~leg.avoided)
            amount[:, :, leg.avoided] = 0.0
        return carry(step, None, at, np.maximum(date, at), amount)

    def gain_from_time_on_claim(self, i: int, issue: int, at: Ints, longest: int) -> Floats:
        """(B, N, S, longest + 1): what 0, 1, ... `longest` intervals on claim add to a leg's value.

        `mean` takes everybody in the claim states to have just entered them. A reserve needs this
        correction for those who have served part of their waiting period or benefit period.
        """
        leg, x = self.legs[i], np.arange(self.ages)
        low, high = (self.position(np.array([issue]), years) for years in (leg.begin, leg.end))
        in_term = (x >= low) & ((x < high) | (leg.end == math.inf))
        return _total(
            Episodes(pay).gain_from_time_on_claim(self.claim_lags(i, issue), in_term, at, longest)
            for pay in self.for_issue(issue).payments(i, issue)
        )

    # Yield curves

    def _mean_under_curve(self, i: int, issue: Ints, at: Ints) -> Floats:
        """(B, N, S, K): the value of one leg under a yield curve, which runs from each issue.

        Each age at issue meets other interest at a given age, and so needs a pass of its own. But
        after the curve's last knot, all policies meet the same force. Where it can, a policy is
        therefore followed only to that knot, and takes the rest of its value from one pass that
        all policies share. The time then grows in proportion to the ages, not to their square.
        An endowment has a single date, and is simply discounted from that date.
        """
        assert self.curve is not None
        leg, distinct = self.legs[i], np.unique(issue)
        if leg.kind == "endowment":
            due, now = (
                self.curve.integral(self.edges[x] - self.edges[issue])
                for x in (self.position(issue, leg.end), at)
            )
            undiscounted = replace(self, force=np.zeros((1, len(self.edges) - 1)))
            return undiscounted._endowment(i, issue, at) * np.exp(now - due)[..., None, None]
        # A guarantee is owed to the dead too, so a policy is also followed to its guarantee's end.
        own_years = max(self.curve.knots[-1], leg.guaranteed if leg.guaranteed > leg.begin else 0)
        flat_from = np.maximum(self.position(issue, own_years), issue + 1)
        shares_rest = flat_from < self.ages - self.cycle
        shares_rest &= len(distinct) > 1 and (at == issue).all() and self._can_be_cut(i)
        if shares_rest.any():
            last_force = np.repeat(self.curve.force[:, -1:], len(self.edges) - 1, axis=1)
            flat = replace(self, curve=None, force=last_force)
            rest = flat.mean([i], issue[shares_rest], flat_from[shares_rest])
        place_in_rest, zero = shares_rest.cumsum() - 1, np.zeros(1, np.intp)
        parts: list[tuple[Ints, Floats]] = []
        for x in distinct:
            part = np.flatnonzero(issue == x)
            if shares_rest[n := part[0]]:
                head = self._between(x, flat_from[n]).for_issue(0)
                later = carry(head.step, None, zero, zero + head.ages, rest[:, [place_in_rest[n]]])
                parts.append((part, head._mean_of_leg(i, zero, zero) + later))
            else:
                parts.append((part, self.for_issue(x)._mean_of_leg(i, issue[part], at[part])))
        return joined(parts)

    def _can_be_cut(self, i: int) -> bool:
        """Whether a leg's payments in an interval can be found without the table's other ages.

        They cannot with a waiting period or a benefit period, nor under the cubic timing.
        Nor can they for an insurance under the linear timing on a table with rates, which looks
        at all ages to tell the transitions that can happen only once.
        """
        leg, inside = self.legs[i], interval(self.block)
        if leg.claim_states is not None:
            return False
        counts_by_rates = leg.kind == "insurance" and self.block.rate is not None
        return not (inside.reads_neighbours or (counts_by_rates and isinstance(inside, Linear)))

    def _between(self, start: int, stop: int) -> Valuation:
        """The valuation on a table that has only the intervals from `start` up to `stop`."""
        rows = slice(start, stop)
        return replace(
            self,
            block=replace(self.block.at_ages(rows), open_ended=False, given=stop - start),
            edges=self.edges[start : stop + 1],
            force=self.force[:, rows],
            amounts=[amount[:, rows] for amount in self.amounts],
        )

    # The payments themselves

    def payments(
        self, i: int, issue: int, rows: int | None = None, cuts: Floats | None = None
    ) -> list[Payments]:
        """What a leg pays in each interval, for a policy issued at the position `issue`.

        The list has one item, unless intervals must be cut into pieces. They are cut where the
        interest or the amount changes inside them, and at the ages `cuts`. By default the
        intervals are the table's; a guarantee asks for more `rows`.
        """
        leg, growth, rows = self.legs[i], self.growths[i], rows or self.ages
        edges, force, issue_age = self.edges[: rows + 1], self.force[:, :rows], self.edges[issue]
        block, dates = self.block, schedule.payment_dates(leg, edges, issue_age)
        if rows > self.ages:
            block = replace(block, age=edges[:-1], width=np.diff(edges))
        curve, changes = Curve(self.edges[:-1], self.force), [] if cuts is None else [cuts]
        if self.curve is not None:
            curve = Curve(issue_age + self.curve.knots, self.curve.force)
            changes.append(curve.knots[1:])
        if growth is not None:
            changes.append(np.arange(issue_age, edges[-1]))
        discount_to_date = np.ones((1, rows))
        if dates is not None and leg.kind == "insurance" and not dates.closes.all():
            discount_to_date = np.exp(curve.integral(edges[1:]) - curve.integral(dates.following))
        pieces = split_into_pieces(edges, np.concatenate(changes), curve) if changes else []
        payments = []
        for piece in pieces or (None,):
            amount = self.amounts[i][:, :rows]
            if growth is not None:
                begins = edges[:-1] + (0 if piece is None else piece.start * block.width)
                amount = amount * growth_factor(growth, begins - issue_age)[..., None]
            calendar = Calendar(block.width, force, dates, discount_to_date, piece)
            payments.append(Payments(block, leg, calendar, amount))
        return payments

    def lump_sum(self, i: int, issue: Ints) -> Floats | None:
        """(B|1, N, S|1): what a person gains at once by being alive when a leg begins.

        That is an endowment, or the value of an annuity's whole guarantee. Other legs give None.
        """
        leg = self.legs[i]
        if leg.kind == "endowment":
            return self._endowment_amount(i, self.position(issue, leg.end))[..., 0]
        return self._guarantee(i, issue, issue)[..., None] if leg.guaranteed > leg.begin else None

    def _guarantee(self, i: int, issue: Ints, at: Ints) -> Floats:
        """(B|1, N): the value of the guaranteed payments from `at` on, when the first is due."""
        leg, rows = self.legs[i], len(self.edges) - 1
        low, high = (
            np.maximum(schedule.locate(self.edges, self.edges[issue] + years), at)
            for years in (leg.begin, leg.guaranteed)
        )
        paid = _total(pay.certain() for pay in self.payments(i, issue[0], rows))
        discount = np.broadcast_to(np.exp(-self.force * np.diff(self.edges)), paid.shape)
        return carry(discount[..., None, None], paid[..., None, None], low, high)[..., 0, 0]

    def _endowment_amount(self, i: int, date: Ints) -> Floats:
        """(B, N, S, K): what an endowment pays in each state, at the positions `date`."""
        leg, growth = self.legs[i], self.growths[i]
        mask = np.eye(self.block.states) if leg.mask is None else leg.mask
        amount = zeros(self.block.probability, len(date), *mask.shape)
        amount += take(self.amounts[i], date)[..., None] * mask
        if growth is not None:  # Nobody lives past the grid's end, so later growth only overflows.
            years = np.array([min(leg.end, self.edges[-1] - self.edges[0])])
            amount *= growth_factor(growth, years)[..., None, None]
        return amount


def joined(parts: Sequence[tuple[Ints, Floats]]) -> Floats:
    """(B, N, ...): the values of N policies in their order, from pairs (positions, values)."""
    first = parts[0][1]
    if len(parts) == 1:
        return first
    result = zeros(first, sum(len(positions) for positions, _ in parts), *first.shape[2:])
    for positions, values in parts:
        result[:, positions] = values
    return result


def _total(values: Iterable[Floats]) -> Floats:
    """The sum of some arrays. Unlike `sum`, it does not copy a single array."""
    return functools.reduce(np.add, values)
