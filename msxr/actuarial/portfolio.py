"""Policies that differ in their periods or ages at issue, reduced to the distinct variants."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.actuarial.flow_options import PERIODS, first_value
from msxr.actuarial.flows import Flow
from msxr.bridge.align import Groups, Input, TableGroups
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Ints
from msxr.table.chain import Ages, Chain
from msxr.table.labels import AGE_TOLERANCE, find_ages, listing, show
from msxr.table.schema import is_lazy

VARIANT, FLOW = "_variant", "_flow"


@dataclass(frozen=True, eq=False)
class Portfolio:
    """The policies of one call.

    Attributes
    ----------
    variants
        The flows once for each distinct combination of periods, with plain numbers for those.
    issues
        For each variant, the ascending positions of the ages at which it is issued.
    age
        The ages at issue of the table of values, as `by_start` takes them.
    variant, start
        Each policy's place among the `variants`, and among those ages; None if all share them.
    varying
        The arguments that differ between policies, for messages.
    """

    chain: Chain
    variants: list[list[Flow]]
    issues: list[Ints]
    age: Ages
    variant: xr.DataArray | None = None
    start: xr.DataArray | None = None
    varying: str = ""

    @classmethod
    def of(cls, chain: Chain, flows: Sequence[Flow], age: Ages, single: bool = False) -> Portfolio:
        """Find the variants. With `single`, each has one age at issue."""
        periods = {
            (i, name): value
            for i, flow in enumerate(flows)
            for name in PERIODS
            if isinstance(value := getattr(flow, name, None), xr.DataArray)
        }
        inputs = [Input(value, (), name) for (_, name), value in periods.items()]
        own_ages = by_policy(age)
        if own_ages is not None:
            inputs.append(Input(own_ages, (), "age"))
        elif isinstance(age, pd.Series) and not age.is_unique:
            raise ArgumentError(
                "age is a Series with repeated ages. To give each policy its own age at issue, "
                "pass a DataArray, as in age=book.to_xarray().age."
            )
        else:
            issue = np.unique(chain.start(age) if single else chain.starts(age))  # type: ignore[arg-type]
            age = chain.age[issue[0]] if single else age
            if not periods:
                return cls(chain, [list(flows)], [issue], age)

        groups = TableGroups(chain)
        variables = [groups.match(given).variable for given in inputs]
        columns = [variable.set_dims(groups.sizes).values.ravel() for variable in variables]
        coords = groups.coords(scalars=False)

        def labelled(values: np.ndarray) -> xr.DataArray:
            return xr.DataArray(
                values.reshape(tuple(groups.sizes.values())), coords, tuple(groups.sizes)
            )

        start = None
        if own_ages is not None:
            columns[-1] = position = _positions(chain, labelled(columns[-1]))
            issue = np.flatnonzero(np.bincount(position))
            age, start = chain.age[issue], labelled(np.searchsorted(issue, position))
        code, first = _distinct(columns if single else columns[: len(periods)], len(columns[0]))
        issues = [issue] * len(first)
        if own_ages is not None:
            asked = np.zeros((len(first), chain.given), dtype=bool)
            asked[code, position] = True
            issues = [np.flatnonzero(row) for row in asked]

        variants = []
        for policy in first:
            numbers: list[dict[str, Any]] = [{} for _ in flows]
            for (i, name), column in zip(periods, columns, strict=False):
                numbers[i][name] = column[policy].item()
            variants.append(
                [replace(f, **n) if n else f for f, n in zip(flows, numbers, strict=True)]
            )
        varying = " or ".join(dict.fromkeys(given.name for given in inputs))
        variant = labelled(code) if periods or single else None
        return cls(chain, variants, issues, age, variant, start, varying)

    def looked_up(self, table: xr.DataArray, core: Sequence[str], by_issue: bool) -> xr.DataArray:
        """Each policy's values, from a table by variant and, if `by_issue`, by age at issue."""
        wanted = {VARIANT: self.variant, "age": self.start if by_issue else None}
        places = {dim: at for dim, at in wanted.items() if at is not None and dim in table.dims}
        if not places:
            return table
        groups = Groups(table, core)
        indexers = {dim: groups.join(at, (), self.varying).variable for dim, at in places.items()}
        result = table.drop_vars(VARIANT, errors="ignore").isel(indexers)
        known = groups.coords().to_dataset()
        result = result.assign_coords(
            known.drop_vars(set(known.coords) & set(result.coords)).coords
        )
        old = [dim for dim in table.dims if dim not in core]
        return result.transpose(*old, ..., *(dim for dim in core if dim in result.dims))


def by_policy(age: object) -> xr.DataArray | None:
    """`age`, if it is an array that gives each policy or group an age at issue of its own."""
    return age if isinstance(age, xr.DataArray) and age.dims not in ((), ("age",)) else None


def amounts_by_policy(
    chain: Chain, flows: list[Flow], age: Ages
) -> tuple[list[Flow], dict[int, xr.DataArray]]:
    """Take out the amounts that vary over the policies alone, as factors on looked-up values.

    Returns the flows, with 1 for those amounts, and the amounts by their flow's position.
    """
    arrays = [by_policy(age), *(getattr(flow, name, None) for flow in flows for name in PERIODS)]
    policies = {dim for array in arrays for dim in getattr(array, "dims", ())}
    policies -= {*chain.table.dims, *chain.table.coords}
    factors = {
        i: amount
        for i, amount in enumerate(flow.amount for flow in flows)
        if isinstance(amount, xr.DataArray)
        and amount.ndim
        and policies.issuperset(amount.dims)
        and not is_lazy(amount)
        and amount.dtype.kind in "fiu"
        and np.isfinite(amount.values).all()
    }
    return [replace(f, amount=1) if i in factors else f for i, f in enumerate(flows)], factors


def times(values: xr.DataArray, amount: xr.DataArray) -> xr.DataArray:
    """Values, or their moments, for these amounts by policy in place of 1."""
    factor = Groups(values, ()).join(amount, (), "amount").variable.astype(float)
    return values * (factor ** values["moment"].variable if "moment" in values.dims else factor)


def added_up(values: xr.DataArray, factors: dict[int, xr.DataArray], flows: range) -> xr.DataArray:
    """The sum of some of the values along `FLOW`, each times any amount by policy."""
    total = xr.zeros_like(values.isel({FLOW: 0}, drop=True))
    for i in flows:
        own = values.isel({FLOW: i}, drop=True)
        total = total.copy(data=total.data + (times(own, factors[i]) if i in factors else own).data)
    return total


def issue_age(chain: Chain, age: Ages) -> Ages:
    """`age` or its default: the youngest, or on a select table each group's ``issue_age``."""
    if age is not None:
        return age
    table, youngest = chain.table, float(chain.age[0])
    if "issue_age" not in table.coords or table["issue_age"].dtype.kind not in "fiu":
        return youngest
    issue = table["issue_age"]
    before = table["age"] < issue - AGE_TOLERANCE
    if "age" in issue.dims or not before.any():
        return youngest
    # This reads a lazy table, since nothing else tells a select one from a group of that name.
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


def _positions(chain: Chain, age: xr.DataArray) -> Ints:
    code, distinct = pd.factorize(age.values.ravel(), use_na_sentinel=False)
    position = find_ages(distinct.astype(float), chain.age[: chain.given])[code]
    if (position < 0).any() or not position.size:
        raise ArgumentError(
            f"age is {first_value(age, (position < 0).reshape(age.shape))}, which is not on the "
            f"table's grid of ages ({listing(chain.age)}). Round the ages at issue to it, or use "
            "a finer grid from ds.mslt.regrid(width=...)."
        )
    return position


def _distinct(columns: list[np.ndarray], rows: int) -> tuple[Ints, Ints]:
    """A code for each row, the same for equal ones; and a row for each code."""
    code = np.zeros(rows, np.intp)
    for column in columns:
        own, distinct = pd.factorize(column)
        code = pd.factorize(code * len(distinct) + own)[0] if code.any() else own
    example = np.empty(code.max() + 1, np.intp)
    example[code] = np.arange(rows)
    return code, example
