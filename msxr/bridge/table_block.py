"""From a block of a table's raw arrays to the checked `Block` that its kernel receives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msxr.bridge.timing import Timing
from msxr.errors import warn
from msxr.kernels import checks
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.block import Block
from msxr.kernels.faults import forbid

Kernel = Callable[..., NDArray[Any]]


@dataclass(frozen=True)
class TableKernel:
    """A measure's kernel behind the table's checks. Inputs that begin with _ are the table's."""

    kernel: Kernel
    grid: tuple[Floats, Floats, bool, int]
    closure_stated: bool
    timing: Timing
    lazy: bool

    def __call__(self, position: Ints, inputs: dict[str, Floats]) -> NDArray[Any]:
        arguments = {key: array for key, array in inputs.items() if key[0] != "_"}
        return self.kernel(self._block(inputs, position), **arguments)

    def _block(self, inputs: dict[str, Floats], position: Ints) -> Block:
        age, width, open_ended, given = self.grid
        probability, missing = checks.check_probability(inputs["_probability"], open_ended)
        if self.lazy and probability.shape[2] == probability.shape[3] > 1:
            stays = checks.never_left(probability)
            forbid(
                stays & ~stays.all(axis=1, keepdims=True),
                ("origin",),
                "Nobody ever leaves {where}, and the table has no absorbing state. If this is "
                "one, remove its rows with drop_sel(origin=...).",
            )
        if not self.closure_stated and checks.survivors(probability[:, -1]).any():
            warn(
                "People survive the last age of this table, which has no open_ended coordinate "
                "to say what becomes of them; nothing after its last interval is counted. Build "
                "it with msxr.from_probabilities(ds.probability, closure=...) to choose."
            )
        rate = inputs.get("_open_rate")
        if rate is not None and checks.outlasts_rates(probability[:, -1], rate[:, 0], width[-1]):
            warn(
                "The default mid-interval timing makes the open last class last longer than its "
                "rates imply (1 / m for a single state). Pass timing='exact' for that length, or "
                "timing='mid' to keep this one."
            )
        fraction = np.full((1, 1, 1, 1), self.timing.fraction)
        if self.timing.uses_ax:
            fraction = checks.ax_fraction(inputs["_ax"], width, probability)
        for key, override in inputs.items():
            if key.startswith("_timing"):
                checks.check_fraction(override)
                fraction = np.where(np.isnan(override), fraction, override)
        return Block(
            probability=probability,
            missing=missing,
            age=age,
            width=width,
            open_ended=open_ended,
            given=given,
            position=position,
            scheme=self.timing.scheme,
            fraction=fraction,
            rate=inputs.get("_rate"),
        )
