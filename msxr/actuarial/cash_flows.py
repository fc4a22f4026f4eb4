"""Projected cash flows: the expected payments in each policy year, without discounting.

All groups must share their policy years, and a lazy result needs its shape in advance. So the
number of years is settled first, and the payments are computed afterwards.
"""

from __future__ import annotations

import math

import numpy as np
import xarray as xr

from msxr.actuarial.contract import Contract
from msxr.actuarial.flows import Flows, as_flows, describe_flows
from msxr.actuarial.interest import Interest
from msxr.actuarial.portfolio import Portfolio, issue_age
from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, Ints, some
from msxr.kernels.faults import forbid
from msxr.kernels.money.horizon import with_last_row_written_out, with_open_group_spread
from msxr.kernels.money.projection import by_policy_year, last_policy_year
from msxr.kernels.money.valuation import Valuation
from msxr.table import schema
from msxr.table.chain import Ages
from msxr.table.provenance import labelled

# Under a repeating last row, payments never end. The years stop where this share of them is left.
_MAX_SHARE_LEFT_OUT = 1e-12

# A lazy table does not yet show how long people outlive its last row. No human life needs more.
_YEARS_AFTER_LAZY_TABLE = 100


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
        The cash flows, which are added up. Give a negative amount to payments in the other
        direction.
    age : float, list of float or xarray.DataArray, optional
        The ages at issue. The default is the youngest age or, on a select table, each group's
        ``issue_age``. ``age=ds.age`` gives all ages, and an array over other dimensions gives each
        policy or group its own age.
    initial : True, str, mapping or xarray.DataArray, optional
        A state at issue, or a starting distribution to average over, which drops ``origin``. True
        takes the table's own distribution.
    timing : str, float, mapping or xarray.DataArray, optional
        When transitions happen within an interval; by default as the table's ``ax`` says, or else
        ``"mid"``. It may be ``"start"``, ``"mid"``, ``"end"``, or a fraction of the interval,
        perhaps one for each transition. ``"linear"`` and ``"cubic"`` give survivorship that shape,
        and ``"exact"`` holds the table's rates constant.

    Returns
    -------
    xarray.DataArray
        By the groups, ``age`` if several are given, ``origin`` and ``policy_year``.

    Notes
    -----
    The years go on to the last in which a payment can fall. Under a repeating last row, they end
    where less than 1e-12 of all payments is left. A lazy table that has such a row, or that has
    ``ax``, is followed for 100 years past its end. It is an error if more is left after that.

    For many policies, it is quicker to give the flows an amount of 1 and to multiply afterwards.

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
    contract = Contract.of(portfolio, Interest("force", 0.0), timing, needs_lifespans=True)
    lazy = schema.is_lazy(chain.table["probability"]) or any(
        schema.is_lazy(given.data) for given in contract.inputs.values()
    )
    years = _number_of_years(contract, lazy)

    def payments(valuation: Valuation, issue: Ints) -> Floats:
        """(tables, issues, states, years): the payments of one block of tables."""
        valuation = _followed_to_the_end(valuation, issue)
        followed = max(_years_with_payments(valuation, issue), years)
        paid = np.stack([by_policy_year(valuation, x, followed) for x in issue], axis=1)
        left_out, total = abs(paid[..., years:]).sum(axis=-1), abs(paid).sum(axis=-1)
        forbid(
            some(left_out > _MAX_SHARE_LEFT_OUT * total, (1, 2)),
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
        shown = (left > _MAX_SHARE_LEFT_OUT * left[:, :1]).any(axis=0).sum()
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


def _followed_to_the_end(valuation: Valuation, issue: Ints) -> Valuation:
    """The valuation with an interval for every age at which people are still alive."""
    spread = with_open_group_spread(valuation, issue, always=True)
    return with_last_row_written_out(spread, order=1)


def _years_with_payments(valuation: Valuation, issue: Ints) -> int:
    """The number of policy years that hold every payment up to the end of a valuation's ages."""
    followed = valuation.edges[valuation.ages] - valuation.edges[issue]
    return 1 + max(last_policy_year(leg, years) for leg in valuation.legs for years in followed)


def _number_of_years(contract: Contract, lazy: bool) -> int:
    """The number of policy years in the result, which is the same for all groups.

    Usually the terms and the table's ages settle it. Under a repeating last row it depends on how
    fast people die, so a table in memory is read once to find out.
    """
    chain, legs = contract.chain, contract.legs
    years_to_end = np.unique(
        [chain.edges[-1] - chain.age[x] for plan in contract.plans for x in plan.issue]
    )

    def if_outlived_by(more: float) -> int:
        """The number of policy years if people live for `more` years after the table's end."""
        return 1 + max(last_policy_year(leg, n + more) for leg in legs for n in years_to_end)

    if max(leg.end for leg in legs) <= years_to_end[-1]:
        return if_outlived_by(0)
    rest_of_open_group = max(chain.open_group_ends.max() - chain.edges[-1], 0)
    if not chain.open_ended and rest_of_open_group < math.inf:
        return if_outlived_by(rest_of_open_group)
    if lazy or rest_of_open_group == math.inf:
        return if_outlived_by(_YEARS_AFTER_LAZY_TABLE)

    def needed(valuation: Valuation, issue: Ints) -> Floats:
        """(tables, issues, states), filled with the number of years that this block needs."""
        count = _years_with_payments(_followed_to_the_end(valuation, issue), issue)
        block = valuation.block
        return np.full((len(block.probability), len(issue), block.states), float(count))

    return int(contract.unwarned().by_issue(needed, {}, None).fillna(if_outlived_by(0)).max())
