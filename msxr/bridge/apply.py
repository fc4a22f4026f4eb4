"""Running a kernel on labelled arrays, and labelling what it returns.

This matches the inputs by label, broadcasts the groups, names the place of any fault, and keeps
dask arrays lazy. `apply` does so for a table, which it checks block by block. `apply_to_groups`
does so for any other arrays.

In array shapes, B is the number of tables computed together. An axis marked ``|1`` may have length
1, to be broadcast. A *kernel* is a numerical routine on plain arrays, and a *block* is the set of
tables that it gets in one call. A *group* is one table among many, such as that of one country and
sex. The *core* dimensions are those within one table, such as age and state. A *chain* (`Chain`)
describes a table's ages and states.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from msxr.bridge.align import Groups, Input, Matched, TableGroups
from msxr.bridge.job import Axes, GroupKernel, Job
from msxr.bridge.table_block import Kernel, TableKernel, table_inputs
from msxr.bridge.timing import MID, Timing
from msxr.kernels.batches import FEW_STATES, Blocking
from msxr.table.chain import Chain
from msxr.table.labels import Places, as_labels
from msxr.table.schema import is_lazy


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
    primitive: str | None = None,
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
    primitive
        For a kernel that does little but call one recursion, the module that holds the compiled
        version of that recursion. If it runs, the blocks are laid out to suit it. That is not done
        under the timings "cubic" and "exact", which leave much of the work to NumPy.
    """
    groups = TableGroups(chain)
    matched = table_inputs(groups, timing)
    matched.update({key: groups.match(given) for key, given in (inputs or {}).items()})

    known = chain.labels
    labels = {dim: np.asarray(known[dim] if v is None else v) for dim, v in output.items()}
    shape = (len(chain.age), len(chain.origins), len(chain.destinations))
    columns = max(math.prod(values.size for values in labels.values()), workspace)
    checked = TableKernel.of(kernel, chain, timing)
    blocking = Blocking.of_tables(shape, columns, batch_fast, large_blocks)
    if primitive and shape[1] <= FEW_STATES and timing.scheme not in ("cubic", "exact"):
        blocking = replace(blocking, primitive=primitive)
    result = apply_to_groups(
        groups,
        checked,
        matched,
        labels,
        blocking,
        core=known,
        selected=groups.selected(),
        dtype=dtype,
    )
    if "destination" in output and output["destination"] is None:
        as_given = as_labels(chain.table.variables["destination"].values)
        if tuple(as_given) != chain.destinations:
            result = result.isel(destination=[chain.destinations.index(d) for d in as_given])
    if "age" in labels:
        result.coords.variables["age"].attrs = {"units": "years"}
    return result


def apply_to_groups(
    groups: Groups,
    kernel: GroupKernel,
    inputs: Mapping[str, Matched],
    output: Mapping[str, np.ndarray],
    blocking: Blocking,
    *,
    core: Mapping[str, Any] | None = None,
    selected: Mapping[str, Any] | None = None,
    dtype: DTypeLike = np.float64,
) -> xr.DataArray:
    """Run a kernel on inputs that `groups` has matched, and label what it returns.

    `output` has the labels of the result's core dimensions, a scalar standing for an axis of
    length 1 that becomes a scalar coordinate. A fault may also name the labels in `core`, and
    always names those at which the inputs were `selected`.
    """
    coords, lazy = groups.coords(), any(is_lazy(item.variable) for item in inputs.values())
    variables = dict(coords.variables)
    names = {dim: _compact(v) if lazy else v for dim, v in groups.labels().items()}
    job = Job(
        kernel=kernel,
        axes={key: Axes.of(item) for key, item in inputs.items()},
        places=Places(names, {**output, **(core or {})}, selected or {}),
        shape=tuple(values.size for values in output.values()),
        dtype=np.dtype(dtype),
        blocking=blocking,
        lazy=lazy,
    )
    result = _call(job, groups.sizes, list(inputs.values()), list(output))
    if scalars := {dim: 0 for dim, values in output.items() if values.ndim == 0}:
        result = result.isel(scalars)
    indexes = dict(coords.xindexes)
    for dim, values in output.items():
        if values.ndim:
            indexes[dim] = groups.new_index(dim, values)
            variables.update(indexes[dim].create_variables())
        else:
            variables[dim] = xr.Variable((), values.copy())
    # The result passes for a coordinate, since a constructor would copy or align these again.
    labelled = xr.Coordinates({**variables, "_result": result}, indexes)["_result"]
    del labelled.coords["_result"]
    labelled.name = None
    return labelled


def _call(job: Job, sizes: dict[str, int], inputs: list[Matched], dims: list[str]) -> xr.Variable:
    """Run the job through `xarray.apply_ufunc`, which serves arrays in memory and dask arrays
    alike.

    Each input's core dimensions get private names, since their lengths may differ between inputs.
    """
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
    """The variables with the same chunks along each group dimension, and those chunks.

    The first lazy variable that has a dimension decides how it is cut.
    """
    chunks: dict[Any, Any] = {}
    for variable in variables:
        chunks = {**{d: c for d, c in variable.chunksizes.items() if d in sizes}, **chunks}
    alike = [v.chunk({dim: chunks.get(dim, -1) for dim in v.dims}) for v in variables]
    return alike, [chunks.get(dim, -1) for dim in sizes]


def _lazy_positions(shape: tuple[int, ...], chunks: list[Any]) -> Any:
    """Each table's place among all the groups, as a dask array that the workers compute."""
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
