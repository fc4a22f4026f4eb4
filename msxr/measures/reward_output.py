"""From the kernel of a reward to its DataArray."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.apply import apply
from msxr.bridge.timing import MID, Timing
from msxr.kernels.arrays import Floats
from msxr.kernels.block import Block
from msxr.kernels.faults import CELL
from msxr.kernels.last_class import moves_inside
from msxr.kernels.rewards.checks import blanked, with_zeroth
from msxr.measures.reward_input import IS_CHECK, REPEATS_FROM
from msxr.table.chain import Chain
from msxr.table.facts import FACTS


def build_reward(
    chain: Chain,
    kernel: Callable[..., Floats],
    inputs: Mapping[str, Input],
    order: int | None,
    inside: Floats | None,
    timing: Timing | None = None,
) -> xr.DataArray:
    """Label what `kernel` returns, (B|1, M, A|1, S, D), as a reward within the window.

    An `order` of None makes a fixed reward. One without a `timing` is earned at the move itself,
    and not over the time before and after it.
    """

    def cells(block: Block, **arrays: Floats) -> Floats:
        if inside is None:
            reward = kernel(block, **arrays)
        else:
            block, counted = moves_inside(block, inside, accrues=timing is not None)
            reward = kernel(block, **arrays)
            reward = blanked(np.where(counted[:, None], reward, 0.0), reward)
        return reward[:, 0] if order is None else np.moveaxis(with_zeroth(reward), 1, -1)

    output: dict[str, Any] = dict.fromkeys(CELL)
    coords: dict[str, Any] = {"width": ("age", chain.width)}
    if order is not None:
        # As integers, the labels would let 5_000_000 ** a.moment overflow without a warning.
        output["moment"] = np.arange(order + 1.0)
        coords[IS_CHECK] = ("moment", (output["moment"] == 0).astype(np.int8))
    if len(chain.age) > chain.given:
        coords[REPEATS_FROM] = chain.age_labels[-1]
    when = (timing or MID).unchecked()
    timed = timing is not None or inside is not None
    table = chain
    if not (when.uses_ax or (timed and chain.has_last_class)):
        if chain.looks_to > chain.age[0] and chain.has_last_class:
            _warn_of_values_inside(chain)
        table = _without_groups(chain)
    result = apply(table, cells, output, inputs=inputs, timing=when, batch_fast=False)
    if REPEATS_FROM in result.coords:  # that of another reward, which is kept in the table
        del result.coords[REPEATS_FROM]
    result.coords.update(coords)
    return result


def _without_groups(chain: Chain) -> Chain:
    """The grid and states with arbitrary probabilities, for a reward that all groups can share."""
    sizes = [chain.table.sizes[dim] for dim in CELL]
    table = chain.table.assign(probability=(CELL, np.full(sizes, 1 / sizes[-1])))
    table = table.drop_vars(["ax", *FACTS], errors="ignore")
    return replace(chain, table=table).unwarned()


def _warn_of_values_inside(chain: Chain) -> None:
    """Pass over the table for its warnings alone. A lazy table is not computed for that."""
    apply(chain, lambda block: np.zeros(len(block.probability)), {})
