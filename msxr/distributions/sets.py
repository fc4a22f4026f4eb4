"""The sets of states that distributions are about, from the user's argument to the kernel.

A set is given either by the labels of its states or by a *mask*: a boolean DataArray over age,
state and perhaps groups. A kernel receives both kinds in the same form, as a `Membership`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.masks import is_mask, membership_inputs
from msxr.bridge.table_block import Kernel
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.block import Block
from msxr.kernels.distributions.selection import Membership
from msxr.kernels.rewards.checks import checked_masks
from msxr.table.chain import Chain
from msxr.table.labels import States

MASK_DESCRIPTION = "the chosen ages and states"  # How a result describes a set given as a mask.


@dataclass(frozen=True, eq=False)
class StateSet:
    """An argument that names a set of states, such as ``states`` or ``to``.

    Attributes
    ----------
    argument
        The argument's name, for messages.
    description
        The set in words, for the attributes of a result.
    members
        For named states, an array (D,) that marks them. Otherwise the mask as it was given.
    """

    argument: str
    description: str
    members: Bools | xr.DataArray

    @property
    def named(self) -> Bools | None:
        """(D,): which destinations are in a set of named states; None if the set is a mask."""
        return None if isinstance(self.members, xr.DataArray) else self.members

    @property
    def end_age(self) -> float:
        """The age from which a mask holds nobody; inf if there is none, or if it is not known.

        What happens after this age cannot change the time in the set, or the entries and exits.
        """
        mask = self.members
        if not isinstance(mask, xr.DataArray) or mask.chunks or "age" not in mask.indexes:
            return math.inf
        age = mask["age"].values
        if age.dtype.kind not in "fiu":
            return math.inf
        in_use = (mask != 0).any([dim for dim in mask.dims if dim != "age"]).values
        return float(min(age[age > max(age[in_use], default=-math.inf)], default=math.inf))

    def tells_states_apart(self, chain: Chain) -> bool:
        """Whether the set may hold some living states and not others at the same age."""
        if isinstance(self.members, xr.DataArray):
            return len(chain.origins) > 1 and bool({"state", "origin"} & set(self.members.dims))
        living = self.members[: len(chain.origins)]
        return bool(living.any() and not living.all())


def state_set(
    chain: Chain,
    states: States | xr.DataArray,
    among: Literal["transient", "absorbing", "all"] = "transient",
    argument: str = "states",
) -> StateSet:
    """Read the `argument` that names a set, and check that its labels are states of the table.

    `among` says which kind of states may be named. A mask can only hold transient states.
    """
    if is_mask(states):
        return StateSet(argument, MASK_DESCRIPTION, states)
    members = chain.select(states, among, argument)
    members = np.pad(members, (0, len(chain.destinations) - len(members)))
    return StateSet(argument, ", ".join(chain.labels["destination"][members]), members)


def mask_inputs(chain: Chain, sets: Mapping[str, StateSet]) -> dict[str, Input]:
    """The masks among `sets`, as the inputs to pass along with a kernel from `with_sets`."""
    return {
        f"{key}_{end}": given
        for key, own in sets.items()
        if isinstance(own.members, xr.DataArray)
        for end, given in membership_inputs(chain, own.members, own.argument).items()
    }


def with_sets(kernel: Kernel, sets: Mapping[str, StateSet]) -> Kernel:
    """Wrap `kernel` so that it receives each of the `sets` as a `Membership`, by keyword."""
    # The wrapper may be sent to dask's workers, so it must not hold on to the masks themselves.
    known = {key: (own.argument, own.named) for key, own in sets.items()}

    def kernel_with_sets(block: Block, **masks: Floats) -> Floats:
        """Call the kernel on a block, given that block's part of the `mask_inputs`."""
        found = {}
        for key, (argument, named) in known.items():
            if named is not None:
                found[key] = Membership.of_states(named, block)
            else:
                checked = checked_masks(masks[f"{key}_member"], masks[f"{key}_joins"], argument)
                found[key] = Membership.of_mask(*checked, block)
        return kernel(block, **found)

    return kernel_with_sets
