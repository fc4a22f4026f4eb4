"""Expected payments by policy year."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import xarray as xr

from msxr.actuarial.contract import Contract, prepare
from msxr.actuarial.flows import Flows, as_flows, describe_flows
from msxr.actuarial.interest import Interest
from msxr.actuarial.portfolio import Portfolio, issue_age
from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats, Ints, some
from msxr.kernels.faults import forbid
from msxr.kernels.money.horizon import unrolled, written_out
from msxr.kernels.money.projection import by_policy_year, last_year
from msxr.kernels.money.valuation import Valuation
from msxr.table import schema
from msxr.table.chain import Ages
from msxr.table.provenance import labelled

_LEFT_OUT = 1e-12  # of all payments, after the last year that is shown for an open class
_YEARS_UNSEEN = 100  # allowed after the end of a lazy table, whose last class is not yet known


def cash_flows(
    ds: xr.Dataset,
    flows: Flows,
    *,
    age: Ages = None,
    initial: Initial = None,
    timing: TimingLike = None,
) -> xr.DataArray:
    """The expected payments in each policy year, undiscounted.

    Policy year k runs from k years after issue to just before k + 1, so the first is 0 and a
    payment on the k-th anniversary is in year k, whether it is made in advance or in arrears.
    If all payments fall on anniversaries, ``(cash * (1 + i) ** -cash.policy_year).sum()`` is the
    `present_value`. In any case the years add up to the present value at zero interest.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    flows : Annuity, Insurance, Endowment or a list of them
        They are added up; give payments the other way a negative amount.
    age : float, list of float or xarray.DataArray, optional
        Ages at issue, with the default of `premium`.
    initial, timing
        As for `present_value`.

    Returns
    -------
    xarray.DataArray
        By the groups, ``age`` if several are given, ``origin`` and ``policy_year``.

    Notes
    -----
    The years go on to the last in which a payment can fall. In an open last class they end where
    less than 1e-12 of all payments is left. A lazy table whose last class is open or has ``ax`` is
    followed for 100 years past its end, and it is an error if more is left after those.

    For many policies, here and in `reserve`, it is quicker to multiply by their amounts afterwards.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.25, 1.0]})
    >>> cover = msxr.Insurance((None, "dead"), amount=100, payment="end")
    >>> ds.mslt.cash_flows(cover, initial="alive").values
    array([ 0., 25., 75.])
    """
    listed, chain = as_flows(flows, "flows"), schema.read(ds)
    portfolio = Portfolio.of(chain, listed, issue_age(chain, age))
    contract = prepare(portfolio, Interest("force", 0.0), timing, spread=True)
    lazy = schema.is_lazy(chain.table["probability"]) or any(
        schema.is_lazy(given.data) for given in contract.inputs.values()
    )
    years = _years(contract, lazy)

    def payments(valuation: Valuation, issue: Ints) -> Floats:
        valuation = _followed(valuation, issue)
        followed = max(_needed(valuation, issue), years)
        paid = np.stack([by_policy_year(valuation, x, followed) for x in issue], axis=1)
        forbid(
            some(_remaining(paid, years), (1, 2)),
            (),
            f"Payments go on for more than {years} years at {{where}}. Give the flows a term, or "
            "load the table into memory with compute().",
            error=ArgumentError,
        )
        return paid[..., :years]

    workspace = len(contract.chain.age) * len(chain.origins) ** 2
    result = contract.by_issue(payments, {"policy_year": np.arange(years)}, initial, workspace)
    if chain.open_ended and not lazy and any(leg.end == math.inf for leg in contract.legs):
        sizes = abs(result.values).reshape(-1, years)
        left = sizes[:, ::-1].cumsum(axis=1)[:, ::-1]
        shown = (left > _LEFT_OUT * left[:, :1]).any(axis=0).sum()
        result = result.isel(policy_year=slice(max(shown, 1)))
    return labelled(
        result,
        chain,
        "cash_flows",
        "expected payments",
        "currency",
        flows=describe_flows(listed),
        initial=initial,
        timing=contract.timing.description,
    )


def _followed(valuation: Valuation, issue: Ints) -> Valuation:
    return written_out(unrolled(valuation, issue, always=True), 1)


def _remaining(paid: Floats, years: int) -> Bools:
    return abs(paid[..., years:]).sum(axis=-1) > _LEFT_OUT * abs(paid).sum(axis=-1)


def _needed(valuation: Valuation, issue: Ints) -> int:
    """The policy years that hold every payment."""
    followed = valuation.edges[valuation.ages] - valuation.edges[issue]
    return 1 + max(last_year(leg, span) for leg in valuation.legs for span in followed)


def _years(contract: Contract, lazy: bool) -> int:
    """The same for all the tables; an open class takes a look at them."""
    chain, legs = contract.chain, contract.legs
    spans = np.unique([chain.edges[-1] - chain.age[x] for p in contract.plans for x in p.issue])

    def within(more: float) -> int:
        return 1 + max(last_year(leg, span + more) for leg in legs for span in spans)

    if max(leg.end for leg in legs) <= spans[-1]:
        return within(0)
    outlasting = max(chain.class_ends.max() - chain.edges[-1], 0)
    if not chain.open_ended and outlasting < math.inf:
        return within(outlasting)
    if lazy or outlasting == math.inf:
        return within(_YEARS_UNSEEN)

    def needed(valuation: Valuation, issue: Ints) -> Floats:
        count = _needed(_followed(valuation, issue), issue)
        block = valuation.block
        return np.full((len(block.probability), len(issue), block.states), float(count))

    plans = [replace(plan, unused_rates=False) for plan in contract.plans]
    quiet = replace(contract, plans=plans, timing=contract.timing.unchecked())
    return int(quiet.by_issue(needed, {}, None).fillna(within(0)).max())
