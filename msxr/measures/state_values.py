"""The arguments that rewards are made from: values by state, and sets of classes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import TypeGuard

import numpy as np
import xarray as xr

from msxr.bridge.align import Input, conform
from msxr.bridge.amounts import ByState, by_state, mapping_arrays, stack_states, state_array
from msxr.kernels.rewards.checks import STATE_ROW
from msxr.measures.reward_input import moment_input, moments_given
from msxr.table.chain import Chain
from msxr.table.labels import States, find_ages


def order_of(data: xr.DataArray, name: str) -> int | None:
    """How many moments a random amount has; None for a fixed one."""
    return moments_given(data, name) if "moment" in data.dims else None


def values_array(chain: Chain, values: ByState) -> xr.DataArray:
    """The `values` of `rewards.value` as one array."""
    if not isinstance(values, Mapping):
        return state_array(chain, values, "values")
    chain.select(list(values), name="values")
    given = mapping_arrays(chain, values, "values")
    order = min(filter(None, (order_of(data, "values") for data in given.values())), default=0)
    parts = {}
    for state in chain.origins:
        data = given.get(state, xr.DataArray(0.0))
        parts[state] = conform(chain, moment_input(data, ("age",), f"values[{state!r}]", order))
        if order and "moment" not in data.dims:
            powers = np.arange(order + 1)
            parts[state] = parts[state] ** xr.DataArray(powers, {"moment": powers})
    return stack_states(parts, "values")


def is_mask(states: object) -> TypeGuard[xr.DataArray]:
    """Whether `states` marks classes, as against being labels such as ``ds.origin[:2]``."""
    if not isinstance(states, xr.DataArray):
        return False
    codes = states.ndim == 0 or states.dims == (states.name,)
    return states.dtype.kind == "b" or (states.dtype.kind in "fiu" and not codes)


def class_inputs(chain: Chain, states: States | xr.DataArray, name: str) -> dict[str, Input]:
    """Whether a state is in the set at the start ("member") and the end ("joins") of intervals."""
    if not is_mask(states):
        states = xr.DataArray(chain.select(states, name=name), {"state": list(chain.origins)})
    given = Input(by_state(states), STATE_ROW, name)
    if "age" not in given.data.dims:
        return {"member": given, "joins": given}
    member = conform(chain, given)
    # After the last interval comes the mask's next class if it has one, else the last again.
    if not chain.open_ended and (find_ages(states["age"].values, chain.edges[-1:]) == 0).any():
        # The grid of the intervals' ends. Its last is a sliver, so older classes are passed over.
        after = replace(chain, age=chain.edges[1:], width=np.append(chain.width[1:], 1e-4))
        joins = conform(after, given)
    else:
        joins = member.isel(age=np.minimum(np.arange(1, len(chain.age) + 1), len(chain.age) - 1))
    joins = joins.assign_coords(age=member["age"].values)
    return {"member": replace(given, data=member), "joins": replace(given, data=joins)}
