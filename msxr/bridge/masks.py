"""Reading an argument that names a set of ages and states.

The user gives either the labels of states, or a *mask*: a boolean DataArray over age and state,
such as ``(ds.age >= 65) & (ds.origin == "working")``.

A *chain* (`Chain`) describes a table's ages and states. A *kernel* is a numerical routine on plain
arrays.
"""

from __future__ import annotations

from dataclasses import replace
from typing import TypeGuard

import numpy as np
import xarray as xr

from msxr.bridge.align import Input, conform
from msxr.bridge.amounts import by_state
from msxr.kernels.rewards.checks import AGE_AND_STATE
from msxr.table.chain import Chain
from msxr.table.labels import States, find_ages

# In years. An interval this short contains none of a mask's later ages, so those are ignored.
_NEGLIGIBLE_WIDTH = 1e-4


def is_mask(states: object) -> TypeGuard[xr.DataArray]:
    """Whether `states` is a mask, and not a DataArray of labels such as ``ds.origin[:2]``.

    Booleans are always a mask. Numbers are a mask too, unless they are a scalar or a coordinate,
    which are read as the numeric labels of states.
    """
    if not isinstance(states, xr.DataArray):
        return False
    codes = states.ndim == 0 or states.dims == (states.name,)
    return states.dtype.kind == "b" or (states.dtype.kind in "fiu" and not codes)


def membership_inputs(chain: Chain, states: States | xr.DataArray, name: str) -> dict[str, Input]:
    """Turn a set of ages and states into two inputs for a kernel, each by age and state.

    The input "member" says whether a state is in the set at the start of each interval, and "joins"
    says whether it is in the set at the interval's end. `name` is the argument's name in messages.
    """
    if not is_mask(states):
        states = xr.DataArray(chain.select(states, name=name), {"state": list(chain.origins)})
    given = Input(by_state(states), AGE_AND_STATE, name)
    if "age" not in given.data.dims:
        return {"member": given, "joins": given}
    member = conform(chain, given)
    # For the end of the last interval, use the mask's value at that age if it has one. Otherwise
    # use the mask's value at the start of that interval.
    if not chain.open_ended and (find_ages(states["age"].values, chain.edges[-1:]) == 0).any():
        # Match the mask to a grid of the intervals' ends.
        width = np.append(chain.width[1:], _NEGLIGIBLE_WIDTH)
        after = replace(chain, age=chain.edges[1:], width=width)
        joins = conform(after, given)
    else:
        joins = member.isel(age=np.minimum(np.arange(1, len(chain.age) + 1), len(chain.age) - 1))
    joins = joins.assign_coords(age=member["age"].values)
    return {"member": replace(given, data=member), "joins": replace(given, data=joins)}
