"""Premiums by the equivalence principle, and prospective reserves.

A policy has three *sides*: its benefits, the premiums that are paid for it, and any refund of those
premiums. Each side is a list of cash flows, and premiums and reserves follow from their values.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from msxr.actuarial.contract import Contract, on_money_grid
from msxr.actuarial.flows import (
    Amount,
    Flow,
    Flows,
    as_flows,
    avoids_states,
    check_number,
    counts_time_on_claim,
    describe_flows,
)
from msxr.actuarial.interest import Interest, Rate, Spot
from msxr.actuarial.legs import check_one_time_on_claim
from msxr.actuarial.portfolio import FLOW, Portfolio, issue_age, sum_of_flows, take_out_amounts
from msxr.bridge.align import Input, conform
from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike
from msxr.builders.long_format import tidy_ages
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.faults import forbid
from msxr.kernels.money import reserves, schedule
from msxr.kernels.money.valuation import Valuation
from msxr.table import schema
from msxr.table.chain import Ages, Chain
from msxr.table.labels import Label, as_label, as_labels, check_choice, snapped
from msxr.table.provenance import labelled

Weights = Literal["survivors", "no_deaths"] | Mapping[Any, float] | xr.DataArray | None

# A reserve is given for up to this many years on claim, or for the table's length if that is more.
# No life is longer, and a huge limit= would otherwise make a huge result.
_MAX_YEARS_ON_CLAIM = 120


def premium(
    ds: xr.Dataset,
    benefits: Flows,
    *,
    paid: Flows,
    refund: Flows | None = None,
    interest: Rate = None,
    force: Rate = None,
    age: Ages = None,
    initial: Initial = None,
    timing: TimingLike = None,
    spot: Spot = None,
) -> xr.DataArray:
    """The premium at which the premiums and the benefits have the same present value.

    ``P = V(benefits) / (V(paid) - V(refund))``, where V is `present_value` (Keyfitz and Rogers
    1982, eq. 15 and 19). The result is NaN for a start from which no premium can ever be paid, or
    from which the refund is worth all the premiums. It is a gross premium if you list expenses
    among the benefits, and otherwise a net premium.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    benefits : Annuity, Insurance, Endowment or a list of them
        What the policy pays.
    paid : Annuity, Insurance, Endowment or a list of them
        When a premium of 1 is paid. With an `Annuity` of amount 1, the result is a premium per
        year, whatever its frequency. Give that annuity a `term` to limit the years of payment.
    refund : Annuity, Insurance, Endowment or a list of them, optional
        Benefits whose amounts are multiples of the premium. For example, ``Endowment(term=10,
        amount=10)`` returns ten years' premiums without interest.
    interest, force : float or xarray.DataArray
        The effective rate of interest per year, or the force of interest. Give one of them, or
        `spot`. An array may vary by attained ``age``, by groups, and over new dimensions of
        scenarios.
    spot : pandas.Series or xarray.DataArray, optional
        A yield curve: effective spot rates by the years from issue, which are a Series' index or
        the dimension ``maturity``. Forward rates are constant between maturities, and the last
        forward rate holds for ever.
    age : float, list of float or xarray.DataArray, optional
        The ages at issue. The default is the youngest age or, on a select table, each group's
        ``issue_age``. ``age=ds.age`` gives all ages, and an array over other dimensions gives each
        policy or group its own age. To find the default, a lazy table with ``issue_age`` is
        computed once.
    initial : True, str, mapping or xarray.DataArray, optional
        A state at issue, or a starting distribution, which drops ``origin``. True takes the table's
        own distribution. The result is one premium for the whole pool: its mean benefits over its
        mean premiums of 1.
    timing : str, float, mapping or xarray.DataArray, optional
        When transitions happen within an interval; by default as the table's ``ax`` says, or else
        ``"mid"``. It may be ``"start"``, ``"mid"``, ``"end"``, or a fraction of the interval,
        perhaps one for each transition. ``"linear"`` and ``"cubic"`` give survivorship that shape,
        and ``"exact"`` holds the table's rates constant.

    Returns
    -------
    xarray.DataArray
        By the groups, the ``age`` at issue if several are given, and the state at issue
        (``origin``).

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> cover = msxr.Insurance((None, "dead"), amount=140, payment="end")
    >>> round(ds.mslt.premium(cover, paid=msxr.Annuity(payment="due"), interest=0.25).item(), 9)
    72.0
    """
    flows, sides = _sides_of_policy(benefits, as_flows(paid, "paid"), refund)
    described, chain = sides.described(flows), schema.read(ds)
    age = issue_age(chain, age)
    flows, amounts = take_out_amounts(chain, flows, age)
    portfolio = Portfolio.of(chain, flows, age)
    contract = Contract.of(portfolio, Interest.of(interest, force, spot), timing)
    by_flow = contract.by_issue(Valuation.mean_by_leg, {FLOW: range(len(flows))}, initial)
    by_side = [sum_of_flows(by_flow, amounts, side) for side in sides]
    values = np.stack([side.data for side in by_side], axis=-1)
    result = by_side[0].copy(data=reserves.equivalence_premium(values))
    settings = described | contract.settings
    return labelled(result, chain, "premium", "premium", "currency", initial=initial, **settings)


def reserve(
    ds: xr.Dataset,
    benefits: Flows,
    *,
    paid: Flows | None = None,
    refund: Flows | None = None,
    premium: Amount | None = None,
    interest: Rate = None,
    force: Rate = None,
    age: float | xr.DataArray | None = None,
    origin: Label | None = None,
    weights: Weights = None,
    timing: TimingLike = None,
    spot: Spot = None,
) -> xr.DataArray:
    """The prospective reserve of a policy, by attained age and current state.

    It is the value of the remaining benefits less that of the remaining premiums (Keyfitz and
    Rogers 1982, eq. 20 and 21), with terms running from issue. At each age it is taken before
    an annuity-due or an endowment that falls on that date, and after the payments for the period
    that ends there. So it is 0 at issue, and the endowment itself at maturity.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    benefits : Annuity, Insurance, Endowment or a list of them
        What the policy pays.
    paid : Annuity, Insurance, Endowment or a list of them, optional
        When a premium of 1 is paid. If it is left out, a single premium has been paid already.
    refund : Annuity, Insurance, Endowment or a list of them, optional
        Benefits whose amounts are multiples of the premium. For example, ``Endowment(term=10,
        amount=10)`` returns ten years' premiums without interest.
    premium : float or xarray.DataArray, optional
        The premium that is charged, perhaps by group and ``origin``. The default is the premium
        that makes the reserve 0 at issue.
    age : float or xarray.DataArray, optional
        The age at issue, perhaps one for each policy or group. The default is the youngest age or,
        on a select table, each group's ``issue_age``.
    origin : str, optional
        The state at issue, which sets the premium. By default each state is taken in turn.
    weights : {"survivors", "no_deaths"}, mapping or xarray.DataArray, optional
        Average over an unknown current state, which drops ``state``. ``"survivors"`` weights each
        state by its chance among survivors, and ``"no_deaths"`` by its chance in the table
        recomputed without mortality (eq. 21). A mapping or an array gives the business in force, as
        counts or shares by ``state`` and perhaps by ``age`` and groups. The count of a state that
        is split by duration is shared among its parts in proportion to their survivors.
    interest, force : float or xarray.DataArray
        The effective rate of interest per year, or the force of interest. Give one of them, or
        `spot`. An array may vary by attained ``age``, by groups, and over new dimensions of
        scenarios.
    spot : pandas.Series or xarray.DataArray, optional
        A yield curve: effective spot rates by the years from issue, which are a Series' index or
        the dimension ``maturity``. Forward rates are constant between maturities, and the last
        forward rate holds for ever.
    timing : str, float, mapping or xarray.DataArray, optional
        When transitions happen within an interval; by default as the table's ``ax`` says, or else
        ``"mid"``. It may be ``"start"``, ``"mid"``, ``"end"``, or a fraction of the interval,
        perhaps one for each transition. ``"linear"`` and ``"cubic"`` give survivorship that shape,
        and ``"exact"`` holds the table's rates constant.

    Returns
    -------
    xarray.DataArray
        By the groups, attained ``age`` (from issue to the end of the longest term, or to the
        last age), ``origin`` unless one is named, and ``state``. If an annuity has `waiting` or
        `limit`, also by ``duration``: the exact years since entering its states, in steps of the
        grid. The last duration stands for all longer ones. A state that is not on claim has the
        same value at every duration.

    Notes
    -----
    A reserve leaves out claims that have happened but are not yet paid, and guaranteed payments
    to the heirs of those who have died. With ``avoiding``, it is the reserve of people who have
    kept out so far. Under `spot`, it is discounted at the forward rates from its date on.

    On a table from `by_duration`, ``state`` sets the probabilities and ``duration`` sets the
    payments, so select both: the part ``"ill:2"`` with a duration of two steps. For an open age
    group such as 85+, the reserve is given at the group's start and not at later ages.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> cover = msxr.Insurance((None, "dead"), amount=140, payment="end")
    >>> held = ds.mslt.reserve(cover, paid=msxr.Annuity(payment="due"), interest=0.25)
    >>> round(held.sel(age=1).item(), 9)  # 140 / 1.25 - 72
    40.0
    """
    flows, sides = _sides_of_policy(benefits, paid, refund)
    if paid is None and (refund is not None or premium is not None):
        raise ArgumentError("refund= and premium= need paid=, to say when the premium is paid.")
    chain = schema.read(ds)
    issued = issue_age(chain, age)
    portfolio = Portfolio.of(chain, flows, issued, one_issue_each=True)
    origins = np.arange(len(chain.origins))
    if origin is not None:
        origins = np.flatnonzero(chain.select(origin, name="origin"))
    one_origin = origin is not None and np.ndim(origin) == 0 and len(origins) == 1
    projection = weights if isinstance(weights, str) else None
    basis = Interest.of(interest, force, spot)
    contract = Contract.of(portfolio, basis, timing, reads_rate=projection == "no_deaths")
    inputs = _counts_input(contract, flows, weights)
    if premium is not None:
        inputs["charged"] = _premium_input(premium, origin if one_origin else None)
    durations, pooled = _durations_on_claim(contract), _parts_with_one_count(chain, weights)

    def values(
        valuation: Valuation,
        at: Ints,
        charged: Floats | None = None,
        counts: Floats | None = None,
    ) -> Floats:
        """The reserves of one block of tables, at the positions `at` of the attained ages."""
        block, by_side = valuation.block, sides.values(valuation, at)
        if charged is not None:
            rule = "premium is {value} at {where}; it must be finite. Correct it."
            forbid(np.isinf(charged), ("origin",), rule, charged, ArgumentError)
        elif sides.paid:
            charged = reserves.equivalence_premium(by_side[:, 0])
        else:
            charged = np.zeros((1, 1))
        if durations is not None:
            gain = sides.gain_from_time_on_claim(valuation, at, len(durations) - 1)
            by_side = by_side[:, :, :, None] + gain
        result = reserves.reserve_by_state(block, by_side, charged, at, origins)
        if projection is not None:
            chances = reserves.state_probabilities(block, at, projection == "no_deaths")
            return reserves.average_over_states(result, chances[:, :, origins])
        if counts is None:
            return result
        counts = reserves.checked_counts(counts, at)
        if pooled.any():
            counts = counts * reserves.shares_of_parts(block, at, pooled)[:, :, origins]
        return reserves.average_over_states(result, counts)

    labels = np.array(chain.origins)[origins]
    output = {"origin": labels[0] if one_origin else labels}
    output |= {"state": None} if weights is None else {}
    output |= {} if durations is None else {"duration": durations}
    result = contract.by_attained_age(values, _last_attained_age(contract), output, inputs)
    if durations is not None:
        result["duration"].attrs = {"long_name": "time on claim", "units": "years"}
    settings = sides.described(flows) | contract.settings | {"premium": premium, "weights": weights}
    at_issue = portfolio.age if portfolio.start is None else issued
    return labelled(result, chain, "reserve", "reserve", "currency", issue_age=at_issue, **settings)


class _Sides(NamedTuple):
    """The positions of a policy's benefits, premiums and refunds in the list of all its flows."""

    benefits: range
    paid: range
    refund: range

    def described(self, flows: list[Flow]) -> dict[str, object]:
        """The flows of each side, as a result's attributes record them."""
        sides = self._asdict().items()
        return {name: describe_flows([flows[i] for i in side]) for name, side in sides}

    def values(self, valuation: Valuation, at: Ints) -> Floats:
        """(tables, ages, states, 3): each side's value at `at`, for a policy issued at `at[0]`."""
        issue = np.full(len(at), at[0])
        benefits = valuation.mean(self.benefits, issue, at)
        others = [
            valuation.mean(side, issue, at) if side else np.zeros_like(benefits)
            for side in (self.paid, self.refund)
        ]
        return np.concatenate([benefits, *others], axis=-1)

    def gain_from_time_on_claim(self, valuation: Valuation, at: Ints, longest: int) -> Floats:
        """What 0, 1, ... `longest` intervals on claim add to `values`, along an added axis."""
        block = valuation.block
        gain = np.zeros((len(block.probability), len(at), block.states, longest + 1, 3))
        for k, side in enumerate(self):
            for i in side:
                if valuation.legs[i].claim_states is not None:
                    gain[..., k] += valuation.gain_from_time_on_claim(i, at[0], at, longest)
        return gain


def _sides_of_policy(
    benefits: Flows, paid: Flows | None, refund: Flows | None
) -> tuple[list[Flow], _Sides]:
    """Check the three arguments, and put their flows in one list. Also say where each side lies."""
    owed = as_flows(benefits, "benefits")
    premiums = [] if paid is None else as_flows(paid, "paid")
    refunds = [] if refund is None else as_flows(refund, "refund")
    amounts = [flow.amount for flow in premiums]
    if amounts and all(isinstance(amount, Real) and float(amount) < 0 for amount in amounts):
        raise ArgumentError(
            f"paid={paid!r} has a negative amount. It stands for a premium of 1 that the insurer "
            "receives, so give it a positive amount."
        )
    flows = [*owed, *premiums, *refunds]
    first, second = len(owed), len(owed) + len(premiums)
    return flows, _Sides(range(first), range(first, second), range(second, len(flows)))


def _last_attained_age(contract: Contract) -> int:
    """The position of the oldest age that gets a reserve.

    That is the end of the longest term, or the table's last age if a term goes on after the table.
    With a repeating last row, a lifelong policy is shown until its last deferment or term is over.
    """
    chain, lasts = contract.chain, []
    for plan in contract.plans:
        issue, last = chain.age[plan.issue[0]], chain.given - 1
        end = issue + max(leg.end for leg in plan.legs)
        if end == math.inf and chain.open_ended:
            end = max(chain.age[last], issue + max(max(leg.key_times) for leg in plan.legs))
        if end <= chain.edges[-1] + schedule.TOLERANCE:
            last = int(schedule.locate(chain.edges, np.array(end)))
        lasts.append(last)
    return max(lasts)


def _durations_on_claim(contract: Contract) -> np.ndarray | None:
    """The labels of a reserve's ``duration``: the years on claim, until they no longer matter.

    The result is None if no annuity has a waiting period or a benefit period.
    """
    chain, legs = contract.chain, [leg for leg in contract.legs if leg.claim_states is not None]
    if not legs:
        return None
    check_one_time_on_claim(chain, legs, "A reserve")
    issue_ages = chain.age[np.unique([plan.issue for plan in contract.plans])]
    width = schedule.claim_width(legs[0], contract.money_grid.edges, issue_ages, chain.edges[-1])
    longest = max(leg.claim_times[-1] for leg in legs)
    longest = min(longest, max(chain.edges[-1] - chain.age[0], _MAX_YEARS_ON_CLAIM))
    steps, per_year = np.arange(round(longest / width) + 1), round(1 / width)
    if abs(per_year * width - 1) <= per_year * schedule.TOLERANCE:
        return tidy_ages(steps / per_year)  # Dividing lets sel(duration=5 / 12) find its label.
    return tidy_ages(snapped(steps * width))


def _premium_input(premium: Amount, origin: Label | None) -> Input:
    """The premium that is charged, as an input for the bridge.

    A premium that is labelled with just the `origin` that was asked for loses that label. The
    bridge would otherwise demand a premium for the other states too.
    """
    check_number("premium", premium)
    given = xr.DataArray(premium)
    label = given.coords.get("origin")
    if label is not None and origin is not None and as_labels(label) == [as_label(origin)]:
        given = given.squeeze("origin", drop=True) if label.ndim else given.drop_vars("origin")
    return Input(given, ("origin",), "premium")


def _parts_with_one_count(chain: Chain, weights: Weights) -> Bools:
    """For each living state, whether it is a part of a split state that `weights` counts whole.

    For example, a count for "ill" has to be shared among the parts "ill:0", "ill:1" and "ill:2+".
    """
    named: list[str] = []
    if isinstance(weights, Mapping | pd.Series):
        named = as_labels([state for state, _ in weights.items()])
    elif isinstance(weights, xr.DataArray) and "state" in weights.coords:
        named = as_labels(weights["state"].values)
    return ~np.isin(chain.origins, named) & np.isin(chain.wholes[: len(chain.origins)], named)


def _counts_input(contract: Contract, flows: list[Flow], weights: Weights) -> dict[str, Input]:
    """Check `weights`. If they are counts of policies, return them as the input "counts"."""
    chain = contract.chain
    if weights is None:
        return {}
    if any(map(avoids_states, flows)):
        raise ArgumentError(
            "weights= cannot tell who has kept out of the states in avoiding=. Value that "
            "Endowment on its own, by state, for those who have."
        )
    if any(map(counts_time_on_claim, flows)):
        raise ArgumentError(
            "weights= cannot tell how long people have been on claim, which waiting= and limit= "
            "need. Leave it out, and average with counts by state and duration, as in "
            "reserve.weighted(counts).mean(['state', 'duration'])."
        )
    if isinstance(weights, str):
        check_choice("weights", weights, ("survivors", "no_deaths"))
        return {}
    if isinstance(weights, Mapping | pd.Series):
        counts = dict(weights.items())
        chain.select(list(counts), name="weights")
        for count in counts.values():
            check_number("weights", None if isinstance(count, xr.DataArray) else count)
        given = xr.DataArray(list(counts.values()), {"state": as_labels(list(counts))}, "state")
        weights = conform(chain, Input(given, ("state",), "weights", {"state": 0.0}))
    if not isinstance(weights, xr.DataArray) or "state" not in weights.dims:
        raise ArgumentError(
            "weights must be 'survivors', 'no_deaths', a mapping from state to count, or a "
            "DataArray of counts with a 'state' dimension."
        )
    by_age = Input(weights, ("age", "state"), "weights", {"age": np.nan})
    return {"counts": on_money_grid(contract.money_grid, by_age)}
