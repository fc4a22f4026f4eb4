"""Present values of annuities, insurances and endowments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from msxr.actuarial.contract import prepare
from msxr.actuarial.flow_options import Years
from msxr.actuarial.flows import (
    Amount,
    AmountByState,
    Annuity,
    AnnuityPayment,
    Endowment,
    Flow,
    Flows,
    Insurance,
    InsurancePayment,
    as_flows,
    describe_flows,
)
from msxr.actuarial.interest import Interest, Rate, Spot
from msxr.actuarial.legs import check_one_clock, check_order, counts_time
from msxr.actuarial.portfolio import FLOW, Portfolio, added_up, amounts_by_policy, times
from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.money.moments import raw_moments
from msxr.kernels.money.valuation import Valuation
from msxr.table import schema
from msxr.table.chain import Ages
from msxr.table.labels import States, Transitions, check_flag
from msxr.table.provenance import labelled


def present_value(
    ds: xr.Dataset,
    flows: Flows,
    *,
    interest: Rate = None,
    force: Rate = None,
    age: Ages = None,
    initial: Initial = None,
    timing: TimingLike = None,
    order: int | None = None,
    spot: Spot = None,
) -> xr.DataArray:
    """The expected present value of cash flows, or its moments, for each age and state at issue.

    With U(x) the probabilities among transient states, v(x) the interval's discount factor and
    c(x) its expected discounted payments, ``V(x) = c(x) + v(x) U(x) V(x + width)``. Terms,
    deferments and payment dates run from each starting age.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    flows : Annuity, Insurance, Endowment or a list of them
        They are added up; give payments the other way a negative amount.
    interest, force : float or xarray.DataArray
        One of these or `spot`: the effective rate per year, or the force of interest. In an array,
        ``age`` is the attained age, with a rate for each that the flows reach; past the table's end
        the last one holds. Any other dimension is a group or a new one of scenarios.
    age, initial
        As for `expectancy`. A term that runs past the end of a truncated table is an error for
        ages that are asked for, and NaN among the default of all ages. An `age` that is a DataArray
        over other dimensions gives each policy or group its own, as in ``age=ds.issue_age``.
    timing
        As for `expectancy`. For payment dates inside an interval, ``"linear"`` is the uniform
        distribution of moves, and a move that falls on such a date counts half on either side.
    order : int, optional
        Give the raw moments 1..order of the present value of all the flows together. They need
        a time for each move, so not ``"linear"``, ``"cubic"`` or ``"exact"`` timing. At most 12.
    spot : pandas.Series or xarray.DataArray, optional
        A yield curve: effective spot rates by the years from issue, which are a Series' index or
        the dimension ``maturity``. Forward rates are constant between them, and the last holds.

    Returns
    -------
    xarray.DataArray
        By the groups, ``age`` and ``origin``; with `order`, also ``moment``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.25, 1.0]})
    >>> cover = msxr.Insurance(("alive", "dead"), payment="end")
    >>> mean, square = ds.mslt.present_value(cover, interest=0.05, age=0, order=2).values[0]
    >>> print(f"{mean:.6f} {square - mean**2:.9f}")
    0.918367 0.000385642
    """
    basis = Interest.of(interest, force, spot), age, initial, timing, order
    return _value(ds, as_flows(flows, "flows"), "present_value", False, *basis)


def annuity(
    ds: xr.Dataset,
    states: States | None = None,
    *,
    interest: Rate = None,
    force: Rate = None,
    amount: AmountByState = 1,
    term: Years | None = None,
    deferred: Years = 0,
    certain: Years = 0,
    payment: AnnuityPayment = "continuous",
    frequency: float = 1,
    age: Ages = None,
    initial: Initial = None,
    total: bool = False,
    timing: TimingLike = None,
    order: int | None = None,
    waiting: Years = 0,
    limit: Years | None = None,
    growth: Amount = 0,
    spot: Spot = None,
) -> xr.DataArray:
    """The present value of payments while in a state.

    Without `states` it is the matrix ``a(x) = N(x) D(x)^-1`` of Keyfitz and Rogers (1982,
    eq. 13), computed without the inverse. At zero interest it equals `expectancy`.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str or list of str, optional
        The states in which it is paid. By default each in turn, as an annuity of its own.
    amount, term, deferred, certain, payment, frequency, waiting, limit, growth
        As for `Annuity`.
    total : bool
        One annuity for all states together, which drops ``state``.
    interest, force, spot, age, initial, timing, order
        As for `present_value`.

    Returns
    -------
    xarray.DataArray
        By the groups, ``age`` and ``origin``; ``state`` if none is named; ``moment`` with `order`.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> round(ds.mslt.annuity(interest=0.25, payment="due", age=0).item(), 9)  # 1 + 0.5 / 1.25
    1.4
    """
    check_flag("total", total)
    flow = Annuity(
        states,
        amount=amount,
        term=term,
        deferred=deferred,
        certain=certain,
        payment=payment,
        frequency=frequency,
        waiting=waiting,
        limit=limit,
        growth=growth,
    )
    basis = Interest.of(interest, force, spot), age, initial, timing, order
    return _value(ds, [flow], "annuity", states is None and not total, *basis)


def insurance(
    ds: xr.Dataset,
    transitions: Transitions,
    *,
    interest: Rate = None,
    force: Rate = None,
    amount: Amount = 1,
    term: Years | None = None,
    deferred: Years = 0,
    payment: InsurancePayment = "continuous",
    frequency: float = 1,
    age: Ages = None,
    initial: Initial = None,
    timing: TimingLike = None,
    order: int | None = None,
    growth: Amount = 0,
    spot: Spot = None,
) -> xr.DataArray:
    """The present value of a payment for each move of a kind.

    It is ``A(x) = M(x) D(x)^-1`` of Keyfitz and Rogers (1982, eq. 18). If the table has ``rate``
    and the timing is ``"exact"``, ``"linear"`` or ``"cubic"``, every move counts (eq. 17).
    Otherwise a move is a change of state between the two ends of an interval; where that differs
    on a table with ``rate``, leaving `timing` out gives a warning.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    transitions, amount, term, deferred, payment, frequency, growth
        As for `Insurance`.
    interest, force, spot, age, initial, timing, order
        As for `present_value`.

    Returns
    -------
    xarray.DataArray
        By the groups, ``age`` and ``origin``; with `order`, also ``moment``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> value = ds.mslt.insurance((None, "dead"), interest=0.25, payment="end", age=0)
    >>> round(value.item(), 9)  # 0.5 / 1.25 + 0.5 / 1.25**2
    0.72
    """
    flow = Insurance(
        transitions,
        amount=amount,
        term=term,
        deferred=deferred,
        payment=payment,
        frequency=frequency,
        growth=growth,
    )
    basis = Interest.of(interest, force, spot), age, initial, timing, order
    return _value(ds, [flow], "insurance", False, *basis)


def endowment(
    ds: xr.Dataset,
    states: States | None = None,
    *,
    term: Years,
    interest: Rate = None,
    force: Rate = None,
    amount: AmountByState = 1,
    avoiding: States | None = None,
    age: Ages = None,
    initial: Initial = None,
    total: bool = False,
    timing: TimingLike = None,
    order: int | None = None,
    growth: Amount = 0,
    spot: Spot = None,
) -> xr.DataArray:
    """The present value of a payment to those who are in a state after `term` years.

    Without `states` it is the matrix ``D(x + term) D(x)^-1`` of Keyfitz and Rogers (1982).

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states, total
        As for `annuity`.
    term, amount, avoiding, growth
        As for `Endowment`.
    interest, force, spot, age, initial, timing, order
        As for `present_value`.

    Returns
    -------
    xarray.DataArray
        By the groups, ``age`` and ``origin``; ``state`` if none is named; ``moment`` with `order`.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> round(ds.mslt.endowment("alive", term=1, interest=0.25, age=0).item(), 9)
    0.4
    """
    check_flag("total", total)
    flow = Endowment(states, term=term, amount=amount, avoiding=avoiding, growth=growth)
    basis = Interest.of(interest, force, spot), age, initial, timing, order
    return _value(ds, [flow], "endowment", states is None and not total, *basis)


def _value(
    ds: xr.Dataset,
    flows: list[Flow],
    name: str,
    by_state: bool,
    interest: Interest,
    age: Ages,
    initial: Initial,
    timing: TimingLike,
    order: int | None,
) -> xr.DataArray:
    """The value of the flows together; or, `by_state`, of a lone one in each state in turn."""
    if order is not None:
        check_order(order, flows)
    chain, described = schema.read(ds), describe_flows(flows)
    factors: dict[int, xr.DataArray] = {}
    if order is None or len(flows) == 1:
        flows, factors = amounts_by_policy(chain, flows, age)
    apart = bool(factors) and len(flows) > 1
    states = len(chain.origins)
    together = by_state and order is None and not counts_time(flows[0])
    masks: list[Floats | None] | None = None
    if together:
        masks = [None]
    elif by_state:
        flows, masks = flows * states, list(np.eye(states)[..., None])
    portfolio = Portfolio.of(chain, flows, age)
    contract = prepare(
        portfolio, interest, timing, means=order is None, spread=(order or 1) > 1, masks=masks
    )
    every = range(len(flows))
    if order is not None and not by_state:
        check_one_clock(chain, contract.legs, "order=")

    def of(valuation: Valuation, legs: Sequence[int], issue: Ints) -> Floats:
        if order is not None:
            return raw_moments(valuation, legs, issue, order)
        return valuation.mean(legs, issue, issue)[..., slice(None) if together else 0]

    def values(valuation: Valuation, issue: Ints) -> Floats:
        if apart or (by_state and not together):
            return np.stack([of(valuation, [i], issue) for i in every], axis=3)
        return of(valuation, every, issue)

    output: dict[str, Any] = {"state": None} if by_state else {FLOW: every} if apart else {}
    cells = len(contract.chain.age) * states * (states if by_state else 1)
    if order is not None:
        output["moment"] = np.arange(1, order + 1)
        on_claim = max(leg.claim_times[-1] for leg in contract.legs) / chain.width.min()
        clocks = 4 * int(min(on_claim, len(contract.chain.age)))
        cells = states**2 * order * max(len(contract.chain.age) * order, clocks)
    result = contract.by_issue(values, output, initial, cells)
    if factors:
        result = added_up(result, factors, every) if apart else times(result, factors[0])
    what = "present value" + f" of {name}" * (name != "present_value")
    return labelled(
        result,
        chain,
        name,
        what if order is None else f"raw moments of the {what}",
        "currency",
        flows=described,
        initial=initial,
        **contract.settings,
    )
