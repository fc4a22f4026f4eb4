"""The one bridge from a labelled table to a kernel and back.

It matches inputs by label, broadcasts the groups, checks the table block by block as the
kernel consumes it, names the place of any fault, and keeps dask arrays lazy.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from msxr.kernels.faults import CELL
from msxr.table.align import Groups, Input, Matched
from msxr.table.chain import Chain
from msxr.table.job import Axes, Job, Kernel
from msxr.table.labels import Places, as_labels
from msxr.table.schema import is_lazy
from msxr.table.timing import MID, Timing


def apply(
    chain: Chain,
    kernel: Kernel,
    output: Mapping[str, Any],
    *,
    inputs: Mapping[str, Input] | None = None,
    timing: Timing = MID,
    workspace: int = 0,
    batch_fast: bool | None = None,
    large_blocks: bool = False,
    dtype: DTypeLike = np.float64,
) -> xr.DataArray:
    """Run ``kernel(block, **inputs)`` for all groups and label what it returns.

    Parameters
    ----------
    kernel
        Takes a `Block` of B tables and each input as floats (B|1, *core); returns (B, *output).
        It may run in several threads at once and, under dask, in another process, so it
        should capture small arrays and options but not the chain.
    output
        The labels of each core dimension of the result, in order. None stands for the chain's
        own "age", "origin", "state" or "destination"; a scalar for an axis of length 1 that
        becomes a scalar coordinate.
    workspace
        Floats per table in the kernel's largest array, if that exceeds its input and result.
    batch_fast
        The memory layout of the blocks; by default it is chosen from the number of states.
    large_blocks
        For a kernel that holds one age at a time, so that a whole block need not fit a cache.
    """
    groups = Groups(chain)
    own = ["probability"] + ["ax"] * timing.uses_ax + ["rate"] * (timing.scheme == "exact")
    matched = {f"_{name}": groups.match_own(name, CELL) for name in own}
    for i, override in enumerate(timing.overrides):
        matched[f"_timing{i}"] = groups.match(override)
    if timing.open_rate is not None:
        matched["_open_rate"] = groups.match(timing.open_rate)
    matched.update({key: groups.match(given) for key, given in (inputs or {}).items()})

    known = chain.labels
    labels = {dim: np.asarray(known[dim] if v is None else v) for dim, v in output.items()}
    coords, indexes = groups.coords()
    fixed = {str(k): v.values[()] for k, v in coords.items() if not v.ndim and not is_lazy(v)}
    lazy = any(is_lazy(item.variable) for item in matched.values())
    names = {dim: _compact(v) if lazy else v for dim, v in groups.labels().items()}
    job = Job(
        kernel=kernel,
        axes={key: Axes.of(item) for key, item in matched.items()},
        grid=(chain.age, chain.width, chain.open_ended, chain.given),
        closure_stated=chain.closure_stated,
        timing=replace(timing, overrides=(), open_rate=None),
        places=Places(names, {**labels, **known}, fixed),
        shape=tuple(values.size for values in labels.values()),
        dtype=np.dtype(dtype),
        workspace=workspace,
        batch_fast=batch_fast,
        large_blocks=large_blocks,
        lazy=lazy,
    )
    result = _call(job, groups.sizes, list(matched.values()), list(labels))

    if "destination" in output and output["destination"] is None:
        as_given = as_labels(chain.table.variables["destination"].values)
        labels["destination"] = np.asarray(as_given)
        if tuple(as_given) != chain.destinations:
            result = result.isel(destination=[chain.destinations.index(d) for d in as_given])
    if scalars := {dim: 0 for dim, values in labels.items() if values.ndim == 0}:
        result = result.isel(scalars)
    coords = {name: variable.copy(deep=False) for name, variable in coords.items()}
    for dim, values in labels.items():
        if values.ndim:
            indexes[dim] = _index(dim, tuple(values.tolist()), values.dtype)
            coords.update(indexes[dim].create_variables())
        else:
            coords[dim] = xr.Variable((), values)
    if "age" in labels:
        coords["age"].attrs = {"units": "years"}
    # The parts fit by construction; checking and copying them would cost more than a recursion.
    return xr.DataArray(result, coords, indexes=indexes, fastpath=True)


@functools.lru_cache(maxsize=64)
def _index(dim: str, labels: tuple[Any, ...], dtype: np.dtype[Any]) -> xr.Index:
    """Indexes are immutable and slow to make, so results share them."""
    return xr.indexes.PandasIndex(np.array(labels, dtype), dim, dtype)


def _call(job: Job, sizes: dict[str, int], inputs: list[Matched], dims: list[str]) -> xr.Variable:
    """The `apply_ufunc` call. Core dimensions get private names, as their lengths may differ."""
    variables = []
    core_dims: list[list[str]] = [[]]
    for i, item in enumerate(inputs):
        variable = item.variable.to_base_variable()
        private = {dim: f"_{i}_{dim}" for dim in item.dims if dim in variable.dims}
        variable.dims = tuple(private.get(str(dim), dim) for dim in variable.dims)
        if is_lazy(variable):
            variable = variable.chunk(dict.fromkeys(private.values(), -1))
        variables.append(variable)
        core_dims.append(list(private.values()))
    shape = tuple(sizes.values())
    if job.lazy:
        variables, chunks = _same_chunks(variables, sizes)
        position = _lazy_positions(shape, chunks)
    else:
        position = np.arange(math.prod(shape)).reshape(shape)
    return xr.apply_ufunc(
        job,
        xr.Variable(tuple(sizes), position),
        *variables,
        input_core_dims=core_dims,
        output_core_dims=[dims],
        dask="parallelized",
        keep_attrs=False,
        dask_gufunc_kwargs={
            "output_sizes": dict(zip(dims, job.shape, strict=True)),
            "meta": np.empty((0,) * (len(sizes) + len(dims)), job.dtype),
        },
    )


def _same_chunks(
    variables: list[xr.Variable], sizes: dict[str, int]
) -> tuple[list[xr.Variable], list[Any]]:
    """Cut every group dimension as the earliest lazy variable that has it does; and those cuts."""
    chunks: dict[Any, Any] = {}
    for variable in variables:
        chunks = {**{d: c for d, c in variable.chunksizes.items() if d in sizes}, **chunks}
    alike = [v.chunk({dim: chunks.get(dim, -1) for dim in v.dims}) for v in variables]
    return alike, [chunks.get(dim, -1) for dim in sizes]


def _lazy_positions(shape: tuple[int, ...], chunks: list[Any]) -> Any:
    """Each table's place among the groups, counted by the workers and not sent to them."""
    import dask.array as da

    position = da.zeros((), dtype=np.intp)
    for size, cuts in zip(shape, chunks, strict=True):
        position = position[..., None] * size + da.arange(size, chunks=(cuts,), dtype=np.intp)
    return position


def _compact(labels: Any) -> Any:
    """Evenly spaced integers as a range, since a group's labels travel with every task."""
    if isinstance(labels, range) or labels.dtype.kind != "i" or len(labels) < 2:
        return labels
    first, step = int(labels[0]), int(labels[1]) - int(labels[0])
    even = step != 0 and (np.diff(labels) == step).all()
    return range(first, first + step * len(labels), step) if even else labels
