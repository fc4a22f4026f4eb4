"""Present values of annuities, insurances and endowments, and their moments.

`present_value` takes any list of cash flows. `annuity`, `insurance` and `endowment` are shorter
ways to value a single flow.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from msxr.actuarial.contract import Contract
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
    Years,
    as_flows,
    avoids_states,
    counts_time_on_claim,
    describe_flows,
)
from msxr.actuarial.interest import Interest, Rate, Spot
from msxr.actuarial.legs import check_one_time_on_claim
from msxr.actuarial.portfolio import FLOW, Portfolio, sum_of_flows, take_out_amounts, times_amount
from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.money.moments import raw_moments
from msxr.kernels.money.valuation import Valuation
from msxr.table import schema
from msxr.table.chain import Ages
from msxr.table.labels import States, Transitions, check_flag
from msxr.table.limits import check_count
from msxr.table.provenance import labelled

_MAX_ORDER = 12  # The memory for moments grows with the square of their order.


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

    With U(x) the probabilities among the living states, v(x) the interval's discount factor and
    c(x) its expected discounted payments, ``V(x) = c(x) + v(x) U(x) V(x + width)``. Terms,
    deferments and payment dates run from each age at issue.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    flows : Annuity, Insurance, Endowment or a list of them
        The cash flows, which are added up. Give a negative amount to payments in the other
        direction.
    interest, force : float or xarray.DataArray
        The effective rate of interest per year, or the force of interest. Give one of them, or
        `spot`. In an array, ``age`` is the attained age, and every age that the flows reach needs a
        rate. After the table's end, the last rate holds. Any other dimension is a group of the
        table, or a new dimension of scenarios.
    spot : pandas.Series or xarray.DataArray, optional
        A yield curve: effective spot rates by the years from issue, which are a Series' index or
        the dimension ``maturity``. Forward rates are constant between maturities, and the last
        forward rate holds for ever.
    age : float, list of float or xarray.DataArray, optional
        The ages at issue; by default all the table's ages. An array over other dimensions gives
        each policy or group its own age, as in ``age=ds.issue_age``. If a term runs past the end of
        a truncated table, that is an error for an age that you name, and gives NaN among the
        default of all ages.
    initial : True, str, mapping or xarray.DataArray, optional
        A state at issue, or a starting distribution to average over, which drops ``origin``. True
        takes the table's own distribution.
    timing : str, float, mapping or xarray.DataArray, optional
        When transitions happen within an interval; by default as the table's ``ax`` says, or else
        ``"mid"``. It may be ``"start"``, ``"mid"``, ``"end"``, or a fraction of the interval,
        perhaps one for each transition. ``"linear"`` and ``"cubic"`` give survivorship that shape,
        and ``"exact"`` holds the table's rates constant. For payment dates inside an interval,
        ``"linear"`` is the textbooks' uniform distribution of transitions. Under a fraction, a
        transition that falls on such a date counts half before it and half after.
    order : int, optional
        Give the raw moments of the present value, from 1 to `order`, which is at most 12. Moments
        are not available under the timings ``"linear"``, ``"cubic"`` and ``"exact"``.

    Returns
    -------
    xarray.DataArray
        By the groups, and by the ``age`` and the state (``origin``) at issue. With `order`, also by
        ``moment``.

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
    return _labelled_value(ds, as_flows(flows, "flows"), "present_value", False, *basis)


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
        The states in which the annuity is paid. By default each state is valued in turn, as an
        annuity of its own.
    total : bool
        Value one annuity that is paid in all states, which drops ``state``.
    amount : float, xarray.DataArray or mapping
        The payment per year. An array may vary by attained ``age``, ``state`` and groups, and a
        mapping gives each state its amount.
    term : float or xarray.DataArray, optional
        The most years for which the annuity runs, after the deferment. By default it runs for life.
    deferred : float or xarray.DataArray
        The years from issue until the annuity starts.
    certain : float or xarray.DataArray
        The first years of the annuity, which are guaranteed to all who are alive when it starts.
    payment : {"continuous", "due", "immediate"}
        Whether the annuity is paid continuously, at the start of each period, or at its end.
    frequency : float
        The number of periods in a year, each of which pays ``amount / frequency``.
    waiting : float or xarray.DataArray
        The waiting period: the years that each episode in `states` must last before it is paid.
    limit : float or xarray.DataArray, optional
        The benefit period: the most years that are paid for each episode, after the waiting period.
    growth : float or xarray.DataArray
        The share by which the amount rises at each anniversary of issue, such as 0.02.
    interest, force : float or xarray.DataArray
        The effective rate of interest per year, or the force of interest. Give one of them, or
        `spot`. An array may vary by attained ``age``, by groups, and over new dimensions of
        scenarios.
    spot : pandas.Series or xarray.DataArray, optional
        A yield curve: effective spot rates by the years from issue, which are a Series' index or
        the dimension ``maturity``. Forward rates are constant between maturities, and the last
        forward rate holds for ever.
    age : float, list of float or xarray.DataArray, optional
        The ages at issue; by default all the table's ages. An array over other dimensions gives
        each policy or group its own age.
    initial : True, str, mapping or xarray.DataArray, optional
        A state at issue, or a starting distribution to average over, which drops ``origin``. True
        takes the table's own distribution.
    timing : str, float, mapping or xarray.DataArray, optional
        When transitions happen within an interval; by default as the table's ``ax`` says, or else
        ``"mid"``. It may be ``"start"``, ``"mid"``, ``"end"``, or a fraction of the interval,
        perhaps one for each transition. ``"linear"`` and ``"cubic"`` give survivorship that shape,
        and ``"exact"`` holds the table's rates constant.
    order : int, optional
        Give the raw moments of the present value, from 1 to `order`, which is at most 12. Moments
        are not available under the timings ``"linear"``, ``"cubic"`` and ``"exact"``.

    Returns
    -------
    xarray.DataArray
        By the groups, and by the ``age`` and the state (``origin``) at issue. If no states are
        named, also by the ``state`` that is paid for. With `order`, also by ``moment``.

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
    return _labelled_value(ds, [flow], "annuity", states is None and not total, *basis)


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
    """The present value of a payment for each transition of a kind.

    It is ``A(x) = M(x) D(x)^-1`` of Keyfitz and Rogers (1982, eq. 18). If the table has ``rate``
    and the timing is ``"exact"``, ``"linear"`` or ``"cubic"``, every transition counts (eq. 17).
    Other timings count a change of state between the two ends of an interval. If you leave `timing`
    out on a table with rates, and the two counts differ by about 5% or more, you get a warning.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    transitions : tuple or list of tuple
        The transitions that are paid for, as ``(origin, destination)``. Either side is a state, a
        list of states, or None for any other state.
    amount : float or xarray.DataArray
        The payment for each transition. An array may vary by attained ``age`` and groups.
    term : float or xarray.DataArray, optional
        The years of cover, after the deferment. By default cover is for life.
    deferred : float or xarray.DataArray
        The years from issue until the cover starts.
    payment : {"continuous", "end"}
        Whether a claim is paid at the moment of the transition, or at the end of its period.
    frequency : float
        The number of such periods in a year.
    growth : float or xarray.DataArray
        The share by which the amount rises at each anniversary of issue, such as 0.02.
    interest, force : float or xarray.DataArray
        The effective rate of interest per year, or the force of interest. Give one of them, or
        `spot`. An array may vary by attained ``age``, by groups, and over new dimensions of
        scenarios.
    spot : pandas.Series or xarray.DataArray, optional
        A yield curve: effective spot rates by the years from issue, which are a Series' index or
        the dimension ``maturity``. Forward rates are constant between maturities, and the last
        forward rate holds for ever.
    age : float, list of float or xarray.DataArray, optional
        The ages at issue; by default all the table's ages. An array over other dimensions gives
        each policy or group its own age.
    initial : True, str, mapping or xarray.DataArray, optional
        A state at issue, or a starting distribution to average over, which drops ``origin``. True
        takes the table's own distribution.
    timing : str, float, mapping or xarray.DataArray, optional
        When transitions happen within an interval; by default as the table's ``ax`` says, or else
        ``"mid"``. It may be ``"start"``, ``"mid"``, ``"end"``, or a fraction of the interval,
        perhaps one for each transition. ``"linear"`` and ``"cubic"`` give survivorship that shape,
        and ``"exact"`` holds the table's rates constant.
    order : int, optional
        Give the raw moments of the present value, from 1 to `order`, which is at most 12. Moments
        are not available under the timings ``"linear"``, ``"cubic"`` and ``"exact"``.

    Returns
    -------
    xarray.DataArray
        By the groups, and by the ``age`` and the state (``origin``) at issue. With `order`, also by
        ``moment``.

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
    return _labelled_value(ds, [flow], "insurance", False, *basis)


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
    states : str or list of str, optional
        The states in which the endowment is paid. By default each state is valued in turn.
    total : bool
        Value one endowment that is paid in all states, which drops ``state``.
    term : float or xarray.DataArray
        The years from issue until the payment.
    amount : float, xarray.DataArray or mapping
        The payment. An array may vary by ``state``, groups and the ``age`` at which the payment is
        due, and a mapping gives each state its amount.
    avoiding : str or list of str, optional
        Pay only those who have kept out of these states since issue. Under ``timing="exact"`` every
        visit counts. Under other timings a visit counts only if it is seen at one of the table's
        ages.
    growth : float or xarray.DataArray
        The share by which the amount rises at each anniversary of issue, such as 0.02.
    interest, force : float or xarray.DataArray
        The effective rate of interest per year, or the force of interest. Give one of them, or
        `spot`. An array may vary by attained ``age``, by groups, and over new dimensions of
        scenarios.
    spot : pandas.Series or xarray.DataArray, optional
        A yield curve: effective spot rates by the years from issue, which are a Series' index or
        the dimension ``maturity``. Forward rates are constant between maturities, and the last
        forward rate holds for ever.
    age : float, list of float or xarray.DataArray, optional
        The ages at issue; by default all the table's ages. An array over other dimensions gives
        each policy or group its own age.
    initial : True, str, mapping or xarray.DataArray, optional
        A state at issue, or a starting distribution to average over, which drops ``origin``. True
        takes the table's own distribution.
    timing : str, float, mapping or xarray.DataArray, optional
        When transitions happen within an interval; by default as the table's ``ax`` says, or else
        ``"mid"``. It may be ``"start"``, ``"mid"``, ``"end"``, or a fraction of the interval,
        perhaps one for each transition. ``"linear"`` and ``"cubic"`` give survivorship that shape,
        and ``"exact"`` holds the table's rates constant.
    order : int, optional
        Give the raw moments of the present value, from 1 to `order`, which is at most 12. Moments
        are not available under the timings ``"linear"``, ``"cubic"`` and ``"exact"``.

    Returns
    -------
    xarray.DataArray
        By the groups, and by the ``age`` and the state (``origin``) at issue. If no states are
        named, also by the ``state`` that is paid for. With `order`, also by ``moment``.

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
    return _labelled_value(ds, [flow], "endowment", states is None and not total, *basis)


def _labelled_value(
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
    """The present value, or its moments, that the public function `name` returns.

    It is the value of all the flows together or, `by_state`, of one flow in each state in turn.
    """
    if order is not None:
        _check_order(order, flows)
    chain, described = schema.read(ds), describe_flows(flows)
    states = len(chain.origins)
    amounts: dict[int, xr.DataArray] = {}
    if order is None or len(flows) == 1:  # The moments of a sum do not scale with one amount.
        flows, amounts = take_out_amounts(chain, flows, age)
    by_flow = bool(amounts) and len(flows) > 1

    # One pass gives the means of all states. Moments and waiting periods need a leg for each state.
    states_at_once = by_state and order is None and not counts_time_on_claim(flows[0])
    masks: list[Floats | None] | None = None
    if states_at_once:
        masks = [None]
    elif by_state:
        flows, masks = flows * states, list(np.eye(states)[..., None])
    contract = Contract.of(
        Portfolio.of(chain, flows, age),
        interest,
        timing,
        moments=order is not None,
        needs_lifespans=order is not None and order > 1,
        masks=masks,
    )
    all_legs = range(len(flows))
    if order is not None and not by_state:
        check_one_time_on_claim(chain, contract.legs, "order=")

    def value_of(valuation: Valuation, legs: Sequence[int], issue: Ints) -> Floats:
        """The mean or the moments of some legs together, by table, age and state at issue."""
        if order is not None:
            return raw_moments(valuation, legs, issue, order)
        return valuation.mean(legs, issue, issue)[..., slice(None) if states_at_once else 0]

    def values(valuation: Valuation, issue: Ints) -> Floats:
        """The result for one block of tables: each leg on its own, or all the legs together."""
        if by_flow or (by_state and not states_at_once):
            return np.stack([value_of(valuation, [i], issue) for i in all_legs], axis=3)
        return value_of(valuation, all_legs, issue)

    output: dict[str, Any] = {"state": None} if by_state else {FLOW: all_legs} if by_flow else {}
    ages = len(contract.chain.age)
    workspace = ages * states * (states if by_state else 1)
    if order is not None:
        output["moment"] = np.arange(1, order + 1)
        on_claim = max(leg.claim_times[-1] for leg in contract.legs) / chain.width.min()
        workspace = states**2 * order * max(ages * order, 4 * int(min(on_claim, ages)))
    result = contract.by_issue(values, output, initial, workspace)
    if by_flow:
        result = sum_of_flows(result, amounts, all_legs)
    elif amounts:
        result = times_amount(result, amounts[0])
    what = "present value" if name == "present_value" else f"present value of {name}"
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


def _check_order(order: object, flows: list[Flow]) -> None:
    """Refuse an `order` of moments that is out of range, or that these flows do not allow."""
    if isinstance(order, Integral):
        check_count("moments", int(order), "order=", f"Present values allow {_MAX_ORDER}.")
    if order is True or not isinstance(order, Integral) or not 1 <= int(order) <= _MAX_ORDER:
        raise ArgumentError(
            f"order={order!r} must be a whole number from 1 to {_MAX_ORDER}; 2 gives the variance."
        )
    if any(map(avoids_states, flows)):
        raise ArgumentError(
            "order= is not available for an Endowment with avoiding=. Give those who have left "
            "the avoided states a state of their own in the table, and name the others."
        )
