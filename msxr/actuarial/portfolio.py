"""Valuing many policies in one call, by valuing only their distinct variants.

A book of 100,000 policies may have just 30 different terms and 20 ages at issue. Each distinct
combination of periods (term, deferment and so on) is a *variant*. The variants are valued once at
each age, and every policy then looks up its value in that table and multiplies it by its amount.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.actuarial.flows import PERIODS, Flow, describe_first
from msxr.bridge.align import Groups, Input, TableGroups
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Ints
from msxr.table.chain import Ages, Chain
from msxr.table.labels import AGE_TOLERANCE, find_ages, listing, show
from msxr.table.schema import is_lazy

# Dimensions of the table of values, which never reach the user.
VARIANT, FLOW = "_variant", "_flow"


@dataclass(frozen=True, eq=False)
class Portfolio:
    """The policies of one call, reduced to their distinct variants.

    Attributes
    ----------
    chain
        The ages and states of the life table.
    variants
        For each variant, the flows with plain numbers for their periods.
    issues
        For each variant, the ascending positions of the ages at which it is issued.
    age
        The ages at issue that the table of values must have; None for all of the life table's.
    variant
        Each policy's position among the `variants`; None if all policies share one.
    start
        Each policy's position among the ages `age`; None if all policies share their ages.
    varying
        The names of the arguments that differ between policies, for error messages.
    """

    chain: Chain
    variants: list[list[Flow]]
    issues: list[Ints]
    age: Ages
    variant: xr.DataArray | None = None
    start: xr.DataArray | None = None
    varying: str = ""

    @classmethod
    def of(
        cls, chain: Chain, flows: Sequence[Flow], age: Ages, one_issue_each: bool = False
    ) -> Portfolio:
        """Find the variants among flows whose periods, or whose ages at issue, are arrays.

        With `one_issue_each`, policies that are issued at different ages are different variants
        too. A reserve needs that, since it follows each policy from its own issue.
        """
        periods = {
            (i, name): value
            for i, flow in enumerate(flows)
            for name in PERIODS
            if isinstance(value := getattr(flow, name, None), xr.DataArray)
        }
        inputs = [Input(value, (), name) for (_, name), value in periods.items()]
        own_ages = _ages_by_policy(age)
        if own_ages is not None:
            inputs.append(Input(own_ages, (), "age"))
        elif isinstance(age, pd.Series) and not age.is_unique:
            raise ArgumentError(
                "age is a Series with repeated ages. To give each policy its own age at issue, "
                "pass a DataArray, as in age=book.to_xarray().age."
            )
        else:
            issue = np.unique(chain.start(age) if one_issue_each else chain.starts(age))  # type: ignore[arg-type]
            age = chain.age[issue[0]] if one_issue_each else age
            if not periods:
                return cls(chain, [list(flows)], [issue], age)

        groups = TableGroups(chain)
        variables = [groups.match(given).variable for given in inputs]
        columns = [variable.set_dims(groups.sizes).values.ravel() for variable in variables]
        coords = groups.coords(scalars=False)

        def labelled(values: np.ndarray) -> xr.DataArray:
            """A flat array with one value for each policy, given the policies' dimensions."""
            shape = tuple(groups.sizes.values())
            return xr.DataArray(values.reshape(shape), coords, tuple(groups.sizes))

        start = None
        if own_ages is not None:
            columns[-1] = position = _positions_on_grid(chain, labelled(columns[-1]))
            issue = np.flatnonzero(np.bincount(position))
            age, start = chain.age[issue], labelled(np.searchsorted(issue, position))
        defining = columns if one_issue_each else columns[: len(periods)]
        code, examples = _distinct_rows(defining, len(columns[0]))
        issues = [issue] * len(examples)
        if own_ages is not None:
            is_issued = np.zeros((len(examples), chain.given), dtype=bool)
            is_issued[code, position] = True
            issues = [np.flatnonzero(row) for row in is_issued]

        variants = []
        for policy in examples:
            numbers: list[dict[str, Any]] = [{} for _ in flows]
            for (i, name), column in zip(periods, columns, strict=False):
                numbers[i][name] = column[policy].item()
            variants.append(
                [replace(f, **n) if n else f for f, n in zip(flows, numbers, strict=True)]
            )
        varying = " or ".join(dict.fromkeys(given.name for given in inputs))
        variant = labelled(code) if periods or one_issue_each else None
        return cls(chain, variants, issues, age, variant, start, varying)

    def by_policy(self, values: xr.DataArray, core: Sequence[str], by_issue: bool) -> xr.DataArray:
        """Look up each policy in the table of `values` by its variant.

        If the table's ages are ages at issue (`by_issue`), the policy's own age is looked up too.
        The dimensions `core` are not groups, and come last in the result.
        """
        wanted = {VARIANT: self.variant, "age": self.start if by_issue else None}
        places = {dim: at for dim, at in wanted.items() if at is not None and dim in values.dims}
        if not places:
            return values
        groups = Groups(values, core)
        indexers = {dim: groups.join(at, (), self.varying).variable for dim, at in places.items()}
        result = values.drop_vars(VARIANT, errors="ignore").isel(indexers)
        known = groups.coords().to_dataset()
        result = result.assign_coords(
            known.drop_vars(set(known.coords) & set(result.coords)).coords
        )
        table_groups = [dim for dim in values.dims if dim not in core]
        return result.transpose(*table_groups, ..., *(dim for dim in core if dim in result.dims))


def _ages_by_policy(age: object) -> xr.DataArray | None:
    """`age`, if it is an array that gives each policy or group its own age at issue; else None."""
    return age if isinstance(age, xr.DataArray) and age.dims not in ((), ("age",)) else None


def take_out_amounts(
    chain: Chain, flows: list[Flow], age: Ages
) -> tuple[list[Flow], dict[int, xr.DataArray]]:
    """Set aside the amounts that vary only by policy, so that policies can share one valuation.

    Returns the flows with 1 in place of those amounts, and the amounts by their flow's position.
    `times_amount` puts them back into the values.
    """
    periods = (getattr(flow, name, None) for flow in flows for name in PERIODS)
    arrays = [_ages_by_policy(age), *periods]
    policy_dims = {dim for array in arrays for dim in getattr(array, "dims", ())}
    policy_dims -= {*chain.table.dims, *chain.table.coords}
    amounts = {
        i: amount
        for i, amount in enumerate(flow.amount for flow in flows)
        if isinstance(amount, xr.DataArray)
        and amount.ndim
        and policy_dims.issuperset(amount.dims)
        and not is_lazy(amount)
        and amount.dtype.kind in "fiu"
        and np.isfinite(amount.values).all()
    }
    return [replace(f, amount=1) if i in amounts else f for i, f in enumerate(flows)], amounts


def times_amount(values: xr.DataArray, amount: xr.DataArray) -> xr.DataArray:
    """Scale the values of a payment of 1 to each policy's `amount`; moment k by its k-th power."""
    factor = Groups(values, ()).join(amount, (), "amount").variable.astype(float)
    return values * (factor ** values["moment"].variable if "moment" in values.dims else factor)


def sum_of_flows(
    values: xr.DataArray, amounts: dict[int, xr.DataArray], flows: range
) -> xr.DataArray:
    """Add up the `values` of some `flows` along `FLOW`, putting back the `amounts` set aside."""
    total = xr.zeros_like(values.isel({FLOW: 0}, drop=True))
    for i in flows:
        own = values.isel({FLOW: i}, drop=True)
        own = times_amount(own, amounts[i]) if i in amounts else own
        total = total.copy(data=total.data + own.data)
    return total


def issue_age(chain: Chain, age: Ages) -> Ages:
    """The age at issue: `age`, or by default the table's youngest age.

    On a select table, the default is each group's own ``issue_age``. Such a table has a coordinate
    of that name, and no probabilities before that age.
    """
    if age is not None:
        return age
    table, youngest = chain.table, float(chain.age[0])
    if "issue_age" not in table.coords or table["issue_age"].dtype.kind not in "fiu":
        return youngest
    issue = table["issue_age"]
    before = table["age"] < issue - AGE_TOLERANCE
    if "age" in issue.dims or not before.any():
        return youngest
    # This computes a lazy table. Nothing else tells a select table from a group of that name.
    if (table["probability"].notnull() & before).any():
        return youngest
    if (issue < youngest - AGE_TOLERANCE).any():
        raise ArgumentError(
            "The default age at issue is each group's issue_age, but issue_age="
            f"{show(issue.min().item())} lies before the table's youngest age, {show(youngest)}. "
            "Pass age=. For a couple on a select table, select each life's issue age before "
            "joining them, as in joint_lives(ds.sel(issue_age=51), ds.sel(issue_age=50), "
            "ages=(51, 50))."
        )
    return issue


def _positions_on_grid(chain: Chain, age: xr.DataArray) -> Ints:
    """The position of each policy's age at issue among the table's ages, as a flat array."""
    code, distinct = pd.factorize(age.values.ravel(), use_na_sentinel=False)
    position = find_ages(distinct.astype(float), chain.age[: chain.given])[code]
    if (position < 0).any() or not position.size:
        raise ArgumentError(
            f"age is {describe_first(age, (position < 0).reshape(age.shape))}, which is not on the "
            f"table's grid of ages ({listing(chain.age)}). Round the ages at issue to it, or use "
            "a finer grid from ds.mslt.regrid(width=...)."
        )
    return position


def _distinct_rows(columns: list[np.ndarray], rows: int) -> tuple[Ints, Ints]:
    """Number the distinct rows of some columns. Returns each row's number, and a row for each.

    It uses hashing, so that a large book need not be sorted.
    """
    code = np.zeros(rows, np.intp)
    for column in columns:
        own, distinct = pd.factorize(column)
        code = pd.factorize(code * len(distinct) + own)[0] if code.any() else own
    examples = np.empty(code.max() + 1, np.intp)
    examples[code] = np.arange(rows)
    return code, examples
