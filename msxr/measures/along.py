"""From labelled distributions to a kernel that takes their statistics, and back."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels import batches, mass
from msxr.kernels.arrays import Floats, Ints
from msxr.table.labels import Places, listing

Points = float | Sequence[float] | np.ndarray | xr.DataArray


def along(
    result: xr.DataArray,
    dim: str,
    kernel: Callable[[Floats, Floats], Floats],
    new: str,
    points: Points,
    name: str,
) -> xr.DataArray:
    """Check each distribution over `dim`, and evaluate it at `points`. Lazy stays lazy.

    `kernel` takes probabilities (B, N) and points (B|1, K), and returns (B, K). A list of points
    makes the dimension `new`; `name` is what the user calls them.
    """
    if new != dim and new in result.dims:
        raise ArgumentError(f"The result has a dimension {new!r} already. Rename that one.")
    given = _points(result, dim, new, points, name)
    sizes = {**result.sizes, **given.sizes}
    others = {str(d): size for d, size in sizes.items() if d not in (dim, new)}
    places = Places({d: (result if d in result.dims else given)[d].values for d in others}, {})
    count = given.sizes.get(new, 1)

    def call(position: Ints, *arrays: Floats) -> Floats:
        batch, flat = np.shape(position), np.ravel(position)
        probability, at = (a[(None,) * (len(batch) + 1 - a.ndim)] for a in arrays)
        answers = np.empty((len(flat), count))

        def work(part: slice) -> None:
            rows = batches.laid_out(batches.cut(probability, batch, part), batch_fast=False)
            rows = np.broadcast_to(rows, (part.stop - part.start, rows.shape[-1]))
            answers[part] = kernel(mass.check_mass(rows), batches.cut(at, batch, part))

        with places.named(flat):
            batches.run_blocks(work, len(flat), batches.block_size(probability.shape[-1], 1), 1)
        return answers.reshape(*batch, count)

    shape = tuple(others.values())
    at = given.variable.to_base_variable().astype(float).set_dims({**given.sizes, new: count})
    at.dims = tuple("_new" if d == new else d for d in at.dims)
    position = xr.Variable(tuple(others), np.arange(math.prod(shape)).reshape(shape))
    variables = [position, result.variable.to_base_variable(), at]
    if result.chunks is not None or given.chunks is not None:
        cuts = {**at.chunksizes, **result.variable.chunksizes, dim: -1, "_new": -1}
        variables = [v.chunk({d: cuts.get(d, -1) for d in v.dims}) for v in variables]
    found = xr.apply_ufunc(
        call,
        *variables,
        input_core_dims=[[], [dim], ["_new"]],
        output_core_dims=[["_new"]],
        dask="parallelized",
        keep_attrs=False,
        dask_gufunc_kwargs={"meta": np.empty((0,) * (len(shape) + 1))},
    )
    found.dims = (*others, new)
    kept = result.drop_vars([k for k, v in result.coords.items() if dim in v.dims or k == new])
    labelled = xr.DataArray(found if new in given.dims else found[..., 0], kept.coords)
    return labelled.assign_coords({k: v for k, v in given.coords.items() if k not in kept.coords})


def _points(result: xr.DataArray, dim: str, new: str, points: Points, name: str) -> xr.DataArray:
    """Numbers as an array that they label over `new`; an array in the order of `result`."""
    if isinstance(points, xr.DataArray) and set(points.dims) - {dim, new}:
        return _matched(result, dim, new, points, name)
    try:
        values = np.asarray(points)
    except ValueError:
        values = np.array(np.nan)
    if (
        values.dtype.kind not in "fiu"
        or values.ndim > 1
        or not values.size
        or np.isnan(values).any()
    ):
        raise ArgumentError(
            f"{name}={points!r} must be a number, a list of numbers or a DataArray."
        )
    return xr.DataArray(values, {new: values}, (new,) * values.ndim)


def _matched(
    result: xr.DataArray, dim: str, new: str, points: xr.DataArray, name: str
) -> xr.DataArray:
    if points.dtype.kind not in "fiu" or {dim, new} & set(points.dims):
        raise ArgumentError(
            f"{name} must hold numbers, over any dimensions but {listing(sorted({dim, new}))}; "
            f"found {points.dtype} over {listing(points.dims)}. Convert it, or rename that one."
        )
    for shared in [d for d in points.dims if d in result.dims or d in result.coords]:
        ours, theirs = result[shared].values, points[shared].values
        if np.array_equal(ours, theirs):
            continue
        # A result that was selected at one label takes that label's points.
        fits = len(set(theirs)) == len(theirs) and ours.shape in ((), theirs.shape)
        if not (fits and set(ours.ravel()) <= set(theirs)):
            raise ArgumentError(
                f"The labels of {shared!r} do not match: {name} has {listing(theirs)}, where "
                f"{listing(ours.ravel())} are expected. Give both the same labels, with sel or "
                "assign_coords."
            )
        points = points.sel({shared: ours})
    return points.reset_coords(drop=True)
