"""The values by state that rewards are made from."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import xarray as xr

from msxr.bridge.align import conform
from msxr.bridge.amounts import (
    ByState,
    mapping_arrays,
    stack_states,
    state_array,
    without_zero_for_dead,
)
from msxr.measures.reward_input import moment_input, moments_given
from msxr.table.chain import Chain


def order_of(data: xr.DataArray, name: str) -> int | None:
    """How many moments a random amount has; None for a fixed one."""
    return moments_given(data, name) if "moment" in data.dims else None


def values_array(chain: Chain, values: ByState) -> xr.DataArray:
    """The `values` of `rewards.value` as one array."""
    values = without_zero_for_dead(chain, values)
    if not isinstance(values, Mapping):
        return state_array(chain, values, "values")
    chain.select(list(values), name="values")
    given = mapping_arrays(chain, values, "values")
    order = min(filter(None, (order_of(data, "values") for data in given.values())), default=0)
    parts = {}
    for state, whole in zip(chain.origins, chain.wholes, strict=False):
        data = given.get(state, given.get(whole, xr.DataArray(0.0)))
        parts[state] = conform(chain, moment_input(data, ("age",), f"values[{state!r}]", order))
        if order and "moment" not in data.dims:
            powers = np.arange(order + 1)
            parts[state] = parts[state] ** xr.DataArray(powers, {"moment": powers})
    return stack_states(parts, "values")
