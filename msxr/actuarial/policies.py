"""Premiums by equivalence, and prospective reserves."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from msxr.actuarial.contract import Contract, on_money_grid, prepare
from msxr.actuarial.flow_options import check_number
from msxr.actuarial.flows import Amount, Flow, Flows, as_flows
from msxr.actuarial.interest import Interest, Rate, Spot
from msxr.actuarial.legs import avoids_states, check_one_clock, counts_time
from msxr.actuarial.portfolio import FLOW, Portfolio, added_up, amounts_by_policy, issue_age
from msxr.actuarial.sides import policy_sides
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

_LONGEST_CLAIM = 120  # years, unless the table is longer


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
    """The premium that makes what is paid in worth as much as the benefits.

    ``P = V(benefits) / (V(paid) - V(refund))``, where V is `present_value` (Keyfitz and Rogers
    1982, eq. 15 and 19). It is NaN for a start from which no premium can ever be paid, or from
    which the refund is worth all the premiums. With expenses listed among the benefits it is a
    gross premium, and otherwise a net premium.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    benefits : Annuity, Insurance, Endowment or a list of them
        What the policy pays.
    paid : the same
        When a premium of 1 is paid; with an `Annuity` of amount 1 the result is a premium per
        year, at any frequency. Its `term` limits the payments.
    refund : the same, optional
        Benefits whose amounts are multiples of the premium: ``Endowment(..., term=10, amount=10)``
        returns ten years' premiums without interest.
    age : float, list of float or xarray.DataArray, optional
        Ages at issue; by default the youngest, or on a select table each group's ``issue_age``.
        ``age=ds.age`` gives all, and an array over other dimensions one for each policy or group.
        To find the default, a lazy table with ``issue_age`` is read once.
    initial
        As for `expectancy`: one premium for a pool of starting states, as a ratio of sums.
    interest, force, spot, timing
        As for `present_value`.

    Returns
    -------
    xarray.DataArray
        By the groups, ``age`` if several are given, and ``origin``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> cover = msxr.Insurance((None, "dead"), amount=140, payment="end")
    >>> round(ds.mslt.premium(cover, paid=msxr.Annuity(payment="due"), interest=0.25).item(), 9)
    72.0
    """
    flows, sides, described = policy_sides(benefits, as_flows(paid, "paid"), refund)
    chain = schema.read(ds)
    age = issue_age(chain, age)
    flows, factors = amounts_by_policy(chain, flows, age)
    contract = prepare(Portfolio.of(chain, flows, age), Interest.of(interest, force, spot), timing)
    every = range(len(flows))

    def values(valuation: Valuation, issue: Ints) -> Floats:
        return np.concatenate([valuation.mean([i], issue, issue) for i in every], axis=-1)

    each = contract.by_issue(values, {FLOW: every}, initial)
    parts = [added_up(each, factors, side) for side in (sides.benefits, sides.paid, sides.refund)]
    result = parts[0].copy(data=reserves.equivalence(np.stack([p.data for p in parts], axis=-1)))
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
    benefits, paid, refund
        As for `premium`. Without `paid`, a single premium has been paid already.
    premium : float or xarray.DataArray, optional
        The premium charged, perhaps by group and ``origin``; by default the net premium.
    age : float or xarray.DataArray, optional
        The age at issue, perhaps by policy or group; the default is as for `premium`.
    origin : str, optional
        The state at issue, which sets the premium; by default each in turn.
    weights : {"survivors", "no_deaths"}, mapping or xarray.DataArray, optional
        Average over an unknown current state, which drops ``state``. The weights are the chances
        of each state among survivors; or in the table recomputed without absorption (eq. 21); or
        the business in hand, as counts or shares by ``state`` and perhaps ``age`` and groups.
        The count of a state that is split by duration is shared among its parts as survivors are.
    interest, force, spot, timing
        As for `present_value`.

    Returns
    -------
    xarray.DataArray
        By the groups, attained ``age`` (from issue to the end of the longest term, or to the
        last age), ``origin`` unless one is named, and ``state``. If an annuity has `waiting` or
        `limit`, also by ``duration``: the exact years since entering its states, in steps of the
        grid. The last duration stands for all longer ones, and other states have one value at all.

    Notes
    -----
    A reserve leaves out claims that have happened but are not yet paid, and guaranteed payments
    to the heirs of those who have died. With ``avoiding`` it is that of people who have kept out
    so far. Under `spot` it is discounted at the forward rates from its date on.

    On a table from `by_duration`, ``state`` sets the chances of moving and ``duration`` the
    payments, so select both: the part ``"ill:2"`` with a duration of two steps. In a last class
    such as 85+ the reserve is given at its start, and not at the later ages inside it.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> cover = msxr.Insurance((None, "dead"), amount=140, payment="end")
    >>> held = ds.mslt.reserve(cover, paid=msxr.Annuity(payment="due"), interest=0.25)
    >>> round(held.sel(age=1).item(), 9)  # 140 / 1.25 - 72
    40.0
    """
    flows, sides, described = policy_sides(benefits, paid, refund)
    if paid is None and (refund is not None or premium is not None):
        raise ArgumentError("refund= and premium= need paid=, to say when the premium is paid.")
    chain = schema.read(ds)
    issued = issue_age(chain, age)
    portfolio = Portfolio.of(chain, flows, issued, single=True)
    origins = np.arange(len(chain.origins))
    if origin is not None:
        origins = np.flatnonzero(chain.select(origin, name="origin"))
    single = origin is not None and np.ndim(origin) == 0 and len(origins) == 1
    projected = weights if isinstance(weights, str) else None
    basis = Interest.of(interest, force, spot)
    contract = prepare(portfolio, basis, timing, reads_rate=projected == "no_deaths")
    inputs = _weight_inputs(contract, flows, weights)
    if premium is not None:
        inputs["charged"] = _charged(premium, origin if single else None)
    durations, pooled = _durations(contract), _parts_named_together(chain, weights)

    def values(
        valuation: Valuation,
        at: Ints,
        charged: Floats | None = None,
        held: Floats | None = None,
    ) -> Floats:
        parts = sides.values(valuation, np.full(len(at), at[0]), at)
        if charged is None:
            charged = reserves.equivalence(parts[:, 0]) if sides.paid else np.zeros((1, 1))
        else:
            rule = "premium is {value} at {where}; it must be finite. Correct it."
            forbid(np.isinf(charged), ("origin",), rule, charged, ArgumentError)
        if durations is not None:
            parts = parts[:, :, :, None] + sides.on_claim(valuation, at, len(durations) - 1)
        result = reserves.by_state(valuation.block, parts, charged, at, origins)
        if projected is not None:
            shares = reserves.projected(valuation.block, at, projected == "no_deaths")
            return reserves.average(result, shares[:, :, origins])
        if held is None:
            return result
        counts = reserves.in_hand(held, at)
        if pooled.any():
            counts = counts * reserves.shares_of_parts(valuation.block, at, pooled)[:, :, origins]
        return reserves.average(result, counts)

    labels = np.array(chain.origins)[origins]
    output = {"origin": labels[0] if single else labels}
    output |= {"state": None} if weights is None else {}
    output |= {} if durations is None else {"duration": durations}
    result = contract.by_attained_age(values, _last_attained(contract), output, inputs)
    if durations is not None:
        result["duration"].attrs = {"long_name": "time on claim", "units": "years"}
    settings = described | contract.settings | {"premium": premium, "weights": weights}
    at_issue = portfolio.age if portfolio.start is None else issued
    return labelled(result, chain, "reserve", "reserve", "currency", issue_age=at_issue, **settings)


def _last_attained(contract: Contract) -> int:
    """The position at which the longest term ends, within the table."""
    chain, lasts = contract.chain, []
    for plan in contract.plans:
        issue, last = chain.age[plan.issue[0]], chain.given - 1
        end = issue + max(leg.end for leg in plan.legs)
        if end == math.inf and chain.open_ended:
            end = max(chain.age[last], issue + max(max(leg.marks) for leg in plan.legs))
        if end <= chain.edges[-1] + schedule.TOLERANCE:
            last = int(schedule.locate(chain.edges, np.array(end)))
        lasts.append(last)
    return max(lasts)


def _durations(contract: Contract) -> np.ndarray | None:
    """The times on claim, up to that from which nothing changes; None if none matters."""
    chain, legs = contract.chain, [leg for leg in contract.legs if leg.episode is not None]
    if not legs:
        return None
    check_one_clock(chain, legs, "A reserve")
    issues = chain.age[np.unique([plan.issue for plan in contract.plans])]
    width = schedule.claim_width(legs[0], contract.money.edges, issues, chain.edges[-1])
    longest = max(leg.claim_times[-1] for leg in legs)
    longest = min(longest, max(chain.edges[-1] - chain.age[0], _LONGEST_CLAIM))
    steps, parts = np.arange(round(longest / width) + 1), round(1 / width)
    if abs(parts * width - 1) <= parts * schedule.TOLERANCE:  # so that sel(duration=5 / 12) works
        return tidy_ages(steps / parts)
    return tidy_ages(snapped(steps * width))


def _charged(premium: Amount, origin: Label | None) -> Input:
    check_number("premium", premium)
    given = xr.DataArray(premium)
    chosen = given.coords.get("origin")
    if chosen is not None and origin is not None and as_labels(chosen) == [as_label(origin)]:
        given = given.squeeze("origin", drop=True) if chosen.ndim else given.drop_vars("origin")
    return Input(given, ("origin",), "premium")


def _parts_named_together(chain: Chain, weights: Weights) -> Bools:
    """(S,): the parts of split states for which `weights` has just the whole state's count."""
    named: list[str] = []
    if isinstance(weights, Mapping | pd.Series):
        named = as_labels([state for state, _ in weights.items()])
    elif isinstance(weights, xr.DataArray) and "state" in weights.coords:
        named = as_labels(weights["state"].values)
    return ~np.isin(chain.origins, named) & np.isin(chain.wholes[: len(chain.origins)], named)


def _weight_inputs(contract: Contract, flows: list[Flow], weights: Weights) -> dict[str, Input]:
    chain = contract.chain
    if weights is None:
        return {}
    if any(map(avoids_states, flows)):
        raise ArgumentError(
            "weights= cannot tell who has kept out of the states in avoiding=. Value that "
            "Endowment on its own, by state, for those who have."
        )
    if any(map(counts_time, flows)):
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
    held = Input(weights, ("age", "state"), "weights", {"age": np.nan})
    return {"held": on_money_grid(contract.money, held)}
