"""Evaluating distributions at points that a user gives, such as the levels of quantiles."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from msxr.bridge.align import Groups
from msxr.bridge.apply import apply_to_groups
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.batches import Blocking, block_size
from msxr.kernels.distributions.statistics import check_mass
from msxr.table.labels import listing

Points = float | Sequence[float] | np.ndarray | xr.DataArray


def evaluate(
    result: xr.DataArray,
    dim: str,
    kernel: Callable[[Floats, Floats], Floats],
    new: str,
    points: Points,
    name: str,
) -> xr.DataArray:
    """Check each distribution along `dim`, and evaluate it at `points`. Lazy input stays lazy.

    `kernel` takes probabilities (B, N) and points (B|1, K), and returns (B, K). A list of points
    becomes the dimension `new` of the result. `name` is the user's argument, for messages.
    """
    if new != dim and new in result.dims:
        raise ArgumentError(f"The result has a dimension {new!r} already. Rename that dimension.")
    given = _points(result, dim, new, points, name)
    groups = Groups(result, {dim, new})
    inputs = {
        "probability": replace(groups.join(result, (dim,), "the result"), for_each=True),
        "points": groups.join(given, (new,), name),
    }

    def checked(_: Ints, arrays: dict[str, Floats]) -> Floats:
        return kernel(check_mass(arrays["probability"]), arrays["points"])

    labels = given[new].values if new in given.coords else np.array(np.nan)
    blocking = Blocking(block_size(result.sizes[dim], 1))
    found = apply_to_groups(groups, checked, inputs, {new: labels}, blocking)
    return found if new in given.coords else found.drop_vars(new)


def _points(result: xr.DataArray, dim: str, new: str, points: Points, name: str) -> xr.DataArray:
    """Check the points. Numbers become a DataArray along `new` that they themselves label."""
    if isinstance(points, xr.DataArray) and set(points.dims) - {dim, new}:
        return _by_group(result, dim, new, points, name)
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


def _by_group(
    result: xr.DataArray, dim: str, new: str, points: xr.DataArray, name: str
) -> xr.DataArray:
    """Check points that differ by group, and label their groups as the result does."""
    if points.dtype.kind not in "fiu" or {dim, new} & set(points.dims):
        raise ArgumentError(
            f"{name} must hold numbers, over any dimensions but {listing(sorted({dim, new}))}; "
            f"found {points.dtype} over {listing(points.dims)}. Convert it, or rename that "
            "dimension."
        )
    points = points.reset_coords(drop=True)
    for shared in set(points.dims) & set(result.dims):
        # A dimension without labels counts 0, 1 ... as in xarray.
        if np.array_equal(result[shared].values, points[shared].values):
            points = points.drop_vars([shared], errors="ignore")
            if shared in result.coords:
                points = points.assign_coords({shared: result[shared].variable})
    return points
