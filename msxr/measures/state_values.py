"""The arguments that rewards are made from: amounts, values by state, and sets of classes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.errors import ArgumentError
from msxr.measures.reward_input import moment_input, moments_given, named_variable
from msxr.table.align import Input, conform
from msxr.table.chain import Chain
from msxr.table.labels import States, as_label, find_ages

Amount = float | xr.DataArray | str
Values = Amount | Mapping[Any, Amount]

STATE_ROW = ("age", "state")


def amount_array(chain: Chain, amount: object, name: str) -> xr.DataArray:
    """A number, an array or a variable's name, as an array."""
    amount = named_variable(chain, amount, name)
    if isinstance(amount, xr.DataArray):
        return amount
    if isinstance(amount, Real) and np.isfinite(float(amount)):
        return xr.DataArray(float(amount))
    found = repr(amount) if isinstance(amount, Real) else type(amount).__name__
    raise ArgumentError(
        f"{name} must be a finite number, a labelled DataArray or a variable's name; found "
        f"{found}. Nothing is matched by position: write xr.DataArray(values, {{'age': ages}})."
    )


def order_of(data: xr.DataArray, name: str) -> int | None:
    """How many moments a random amount has; None for a fixed one."""
    return moments_given(data, name) if "moment" in data.dims else None


def by_state(data: xr.DataArray) -> xr.DataArray:
    """An array whose states are called "origin", as the table's are, with "state" for that."""
    if "origin" in data.dims and "state" not in data.dims:
        return data.drop_vars("state", errors="ignore").rename(origin="state")
    return data


def values_array(chain: Chain, values: object) -> xr.DataArray:
    """The `values` of `rewards.value` as one array."""
    if not isinstance(values, Mapping | pd.Series):
        return by_state(amount_array(chain, values, "values"))
    names = [as_label(label) for label, _ in values.items()]
    chain.select(names, name="values")
    if len(set(names)) < len(names):
        raise ArgumentError(f"values names a state twice, among {names}. Give each once.")
    given = {}
    for state, (_, amount) in zip(names, values.items(), strict=True):
        name = f"values[{state!r}]"
        data = amount_array(chain, amount, name).drop_vars(["state", "origin"], errors="ignore")
        given[state] = (data, name)
    orders = [order for data, name in given.values() if (order := order_of(data, name))]
    parts = []
    for state in chain.origins:
        data, name = given.get(state, (xr.DataArray(0.0), "values"))
        part = conform(chain, moment_input(data, ("age",), name, min(orders, default=1)))
        if orders and "moment" not in part.dims:
            part = part ** xr.DataArray(k := np.arange(min(orders) + 1), {"moment": k})
        parts.append(part.expand_dims(state=[state]))
    try:
        parts = list(
            xr.broadcast(*xr.align(*parts, join="exact", exclude=["state"]), exclude=["state"])
        )
    except ValueError as error:
        raise ArgumentError(
            f"The arrays in values have different labels ({error}). Give them the same ones."
        ) from None
    return xr.concat(parts, "state", coords="minimal", compat="override", join="exact")


def class_inputs(chain: Chain, states: States | xr.DataArray, name: str) -> dict[str, Input]:
    """Whether a state is in the set at the start ("member") and the end ("joins") of intervals."""
    if not isinstance(states, xr.DataArray) or states.dtype.kind not in "bf":
        states = xr.DataArray(chain.select(states, name=name), {"state": list(chain.origins)})
    mask = by_state(states)
    member = joins = conform(chain, Input(mask, STATE_ROW, name))
    if "age" in mask.dims:
        # After the last interval comes the mask's next class if it has one, else the last again.
        at = np.minimum(np.arange(1, len(chain.age) + 1), len(chain.age) - 1)
        joins = member.isel(age=at).assign_coords(age=member["age"].values)
        if not chain.open_ended and (find_ages(mask["age"].values, chain.edges[-1:]) == 0).any():
            after = replace(chain, age=chain.edges[1:], width=np.append(chain.width[1:], 1e-4))
            joins = conform(after, Input(mask, STATE_ROW, name))
            joins = joins.assign_coords(age=member["age"].values)
    return {"member": Input(member, STATE_ROW, name), "joins": Input(joins, STATE_ROW, name)}
