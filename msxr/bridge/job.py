"""Computing one chunk of groups: cutting its arrays into blocks, and running the kernel on each.

A *group* is one table among many, such as that of one country and sex. A *chunk* is all the groups,
or the share of them in one dask task. A *kernel* is a numerical routine on plain arrays, and a
*block* is the set of tables that it gets in one call. The *core* axes are those within one table,
such as age and state.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msxr.bridge.align import Matched
from msxr.kernels import batches
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.compiled.dispatch import compiled_module
from msxr.table.labels import Places

# Takes a block's positions (B,) among all the groups, and its inputs (B|1, *core) by name.
GroupKernel = Callable[[Ints, dict[str, Floats]], NDArray[Any]]


@dataclass(frozen=True)
class Axes:
    """How to bring one input's core axes into the order that kernels use.

    It is `Matched` without the data, so it is cheap to send to dask's workers. `present` says which
    core axes the input has.
    """

    present: tuple[bool, ...]
    take: tuple[tuple[int, Ints, float | None], ...]
    for_each: bool
    any_layout: bool

    @classmethod
    def of(cls, item: Matched) -> Axes:
        """The instructions for a matched input."""
        return cls(
            tuple(dim in item.variable.dims for dim in item.dims),
            tuple((item.dims.index(d) + 1, at, item.fill.get(d)) for d, at in item.take.items()),
            item.for_each,
            item.any_layout,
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

    kernel: GroupKernel
    axes: dict[str, Axes]
    places: Places
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    blocking: batches.Blocking
    lazy: bool

    def __call__(self, position: Ints, *arrays: NDArray[Any]) -> NDArray[Any]:
        """Run the kernel on the groups at `position`, whose inputs are `arrays`, block by block."""
        batch, flat = np.shape(position), np.ravel(position)
        data = {
            key: axes.expand(np.asarray(array), len(batch))
            for (key, axes), array in zip(self.axes.items(), arrays, strict=True)
        }
        result = np.empty((len(flat), *self.shape), self.dtype)
        blocking = self.blocking
        cells = blocking.cells * math.prod(map(len, self.places.groups.values()))
        if blocking.primitive and compiled_module(blocking.primitive, cells):
            blocking = blocking.compiled()
        batch_fast = blocking.is_batch_fast(len(flat))

        def work(part: slice) -> None:
            """Cut the tables `part` out of each input, run the kernel on them, and store its
            result.
            """
            inputs = {}
            for key, array in data.items():
                piece = self.axes[key].arrange(batches.cut(array, batch, part))
                if self.axes[key].for_each and len(piece) < part.stop - part.start:
                    piece = np.broadcast_to(piece, (part.stop - part.start, *piece.shape[1:]))
                turn = batch_fast and not self.axes[key].any_layout
                inputs[key] = batches.laid_out(piece, batch_fast=turn)
            batches.copy_out(result[part], np.asarray(self.kernel(flat[part], inputs)))

        threads = 1 if self.lazy else batches.cores()
        with self.places.named(flat):
            batches.run_blocks(work, len(flat), blocking.size, threads, cells)
        return result.reshape(batch + self.shape)
