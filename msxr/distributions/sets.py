"""The arguments that name a set: states by their labels, or a mask over age and state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.classes import class_inputs, is_mask
from msxr.bridge.table_block import Kernel
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.block import Block
from msxr.kernels.distributions.classes import Classes
from msxr.kernels.rewards.checks import checked_classes
from msxr.table.chain import Chain
from msxr.table.labels import States

MASK = "the chosen classes"  # what a result calls a set that is given as a mask


@dataclass(frozen=True, eq=False)
class StateSet:
    """One such argument.

    Attributes
    ----------
    argument, description
        What messages call it, and what a result's attributes do.
    members
        (D,) for named states, else the mask as it was given.
    """

    argument: str
    description: str
    members: Bools | xr.DataArray

    @property
    def named(self) -> Bools | None:
        """(D,): the named states; None for a mask."""
        return None if isinstance(self.members, xr.DataArray) else self.members


def state_set(
    chain: Chain,
    states: States | xr.DataArray,
    among: Literal["transient", "absorbing", "all"] = "transient",
    argument: str = "states",
) -> StateSet:
    """Interpret an argument whose labels must be `among` these. A mask holds transient states."""
    if is_mask(states):
        return StateSet(argument, MASK, states)
    members = chain.select(states, among, argument)
    members = np.pad(members, (0, len(chain.destinations) - len(members)))
    return StateSet(argument, ", ".join(chain.labels["destination"][members]), members)


def mask_inputs(chain: Chain, sets: Mapping[str, StateSet]) -> dict[str, Input]:
    """The inputs that a kernel from `with_sets` needs."""
    return {
        f"{key}_{end}": given
        for key, own in sets.items()
        if isinstance(own.members, xr.DataArray)
        for end, given in class_inputs(chain, own.members, own.argument).items()
    }


def with_sets(kernel: Kernel, sets: Mapping[str, StateSet]) -> Kernel:
    """Give `kernel` each set as `Classes`, under its key."""
    known = {key: (own.argument, own.named) for key, own in sets.items()}

    def given_sets(block: Block, **masks: Floats) -> Floats:
        _, ages, states, destinations = block.probability.shape
        found = {}
        for key, (argument, named) in known.items():
            if named is not None:
                found[key] = Classes.of_states(named, block)
                continue
            now, then = checked_classes(masks[f"{key}_member"], masks[f"{key}_joins"], argument)
            origin = np.zeros((len(now), ages, states), dtype=bool)
            destination = np.zeros((len(then), ages, destinations), dtype=bool)
            origin[...], destination[..., :states] = now, then
            found[key] = Classes(origin[..., None], destination[:, :, None])
        return kernel(block, **found)

    return given_sets
