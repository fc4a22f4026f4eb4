"""The array side of the bridge: one chunk of groups, cut into blocks, checked and computed."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msxr.errors import warn
from msxr.kernels import batches, checks
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.block import Block
from msxr.kernels.faults import forbid
from msxr.table.align import Matched
from msxr.table.labels import Places
from msxr.table.timing import Timing

Kernel = Callable[..., NDArray[Any]]

_LARGER = 4  # times the usual work per NumPy call, under `large_blocks`
_FEWEST_FOR_BATCH_FAST = 24
_MOST_PRODUCTS_FOR_BATCH_FAST = 100  # multiplications per age; beyond it matmul is quicker


@dataclass(frozen=True)
class Axes:
    """How to bring one input's core axes into the chain's order."""

    present: tuple[bool, ...]
    take: tuple[tuple[int, Ints, float | None], ...]

    @classmethod
    def of(cls, item: Matched) -> Axes:
        return cls(
            tuple(dim in item.variable.dims for dim in item.dims),
            tuple((item.dims.index(d) + 1, at, item.fill.get(d)) for d, at in item.take.items()),
        )

    def expand(self, array: NDArray[Any], groups: int) -> NDArray[Any]:
        """Give the array an axis for every group dimension and every core dimension."""
        lacking = groups + sum(self.present) - array.ndim
        core = tuple(slice(None) if present else None for present in self.present)
        return array[(None,) * lacking + (Ellipsis, *core)]

    def arrange(self, array: NDArray[Any]) -> NDArray[Any]:
        """Put the core axes of a block in order, filling in the labels that it lacks."""
        for axis, position, fill in self.take:
            array = array.take(position, axis=axis)
            if fill is not None:
                array = array.astype(float, copy=False)
                array[(slice(None),) * axis + (position < 0,)] = fill
        return array


@dataclass(frozen=True)
class Job:
    """What happens to one chunk of groups. It holds no data, so it is cheap to send to workers."""

    kernel: Kernel
    axes: dict[str, Axes]
    grid: tuple[Floats, Floats, bool, int]
    closure_stated: bool
    timing: Timing
    places: Places
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    workspace: int
    batch_fast: bool | None
    large_blocks: bool
    lazy: bool

    def __call__(self, position: Ints, *arrays: NDArray[Any]) -> NDArray[Any]:
        batch, flat = np.shape(position), np.ravel(position)
        data = {
            key: axes.expand(np.asarray(array), len(batch))
            for (key, axes), array in zip(self.axes.items(), arrays, strict=True)
        }
        ages = len(self.grid[0])
        states, destinations = data["_probability"].shape[-2:]
        result = np.empty((len(flat), *self.shape), self.dtype)
        columns = max(math.prod(self.shape), self.workspace)
        cells = max(ages * states * destinations, columns)
        size = batches.block_size(cells, ages * (_LARGER if self.large_blocks else 1))
        few_states = states * columns <= _MOST_PRODUCTS_FOR_BATCH_FAST * ages and states <= 10
        wanted = few_states if self.batch_fast is None else self.batch_fast
        batch_fast = wanted and min(size, len(flat)) >= _FEWEST_FOR_BATCH_FAST

        def work(part: slice) -> None:
            inputs = {}
            for key, array in data.items():
                piece = self.axes[key].arrange(batches.cut(array, batch, part))
                if key in ("_probability", "_rate"):
                    piece = np.broadcast_to(piece, (part.stop - part.start, *piece.shape[1:]))
                inputs[key] = batches.laid_out(piece, batch_fast=batch_fast)
            block = self._block(inputs, flat[part])
            result[part] = self.kernel(block, **{k: v for k, v in inputs.items() if k[0] != "_"})

        with self.places.named(flat):
            batches.run_blocks(work, len(flat), size, 1 if self.lazy else batches.cores())
        return result.reshape(batch + self.shape)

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
