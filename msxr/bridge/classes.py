"""Sets of classes: states, or boolean masks over age and state."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeGuard

import numpy as np
import xarray as xr

from msxr.bridge.align import Input, conform
from msxr.bridge.amounts import by_state
from msxr.kernels.rewards.checks import STATE_ROW
from msxr.table.chain import Chain
from msxr.table.labels import States, find_ages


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
