"""Calling a user's function on many slightly different copies of its argument.

The delta method and the decomposition of any function both find slopes in this way.
"""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats


def as_numbers(result: object) -> xr.DataArray:
    """Check what the user's function returned, and give it as a DataArray in memory."""
    if isinstance(result, Real) or (isinstance(result, np.ndarray) and not result.ndim):
        result = xr.DataArray(result)
    if not isinstance(result, xr.DataArray) or result.dtype.kind not in "fiub" or not result.size:
        found = type(result).__name__
        if isinstance(result, xr.DataArray):
            found = f"{result.size} values of {result.dtype}"
        raise ArgumentError(
            f"func must return a DataArray of numbers, or a number; found {found}. From a Dataset, "
            "pick a variable or stack them with .to_dataarray()."
        )
    return result.compute()


def values_of_copies(
    func: Callable[[Any], Any], copies: Any, dim: str, like: xr.DataArray, *, at_once: bool
) -> Floats:
    """Evaluate the user's function on each of the `copies` along `dim`, for finite differences.

    The result has one row for each copy, and one column for each value in `like`, the function's
    result for the original argument. The function gets all the copies `at_once`, which is right
    only if it treats `dim` as one more group; or else one copy at a time.
    """
    if at_once:
        return _as_rows(func(copies), like, dim)
    singles = (copies.isel({dim: i}) for i in range(copies.sizes[dim]))
    return np.concatenate([_as_rows(func(single), like) for single in singles])


def _as_rows(result: object, like: xr.DataArray, *batch: str) -> Floats:
    """Flatten the function's result to one row for each copy, so that results can be compared.

    The columns follow `like`, the result for the original argument, with NaN at the labels that
    this result lacks. `batch` names the dimension of the copies, if there is one.
    """
    array = as_numbers(result)
    for dim in like.dims:
        if dim in like.indexes and dim in array.indexes:
            labels = like.indexes[dim]
            array = array if labels.equals(array.indexes[dim]) else array.reindex({dim: labels})
    if {d: n for d, n in array.sizes.items() if d not in batch} != dict(like.sizes):
        raise ArgumentError(
            f"func returns the sizes {dict(like.sizes)} for its argument and "
            f"{dict(array.sizes)} for one very like it. Return the same quantities whatever "
            "the numbers are."
        )
    values = array.variable.transpose(*batch, *like.dims).values
    return values.astype(float, copy=False).reshape(-1, like.size)
