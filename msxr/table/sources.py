"""The names under which a table stores its uncertainty, and the identity of its sources.

A source is one sample or one set of estimates. Rows with the same ``uncertainty_source`` move
together; rows with different ones are independent; an empty one has no uncertainty.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr
import xxhash
from numpy.typing import ArrayLike

SOURCE = "uncertainty_source"
COMPONENT = "component"
COUNTS = "counts"
FIT = "fit"  # followed by the identity of the sample, and then that of the model

# Each may have "<name>_factor", a factor of its covariance, and "<name>_fitted", the values
# that the factor belongs to.
MOVING = ("probability", "rate", "ax", "initial")
STORED = (SOURCE, COMPONENT, *(f"{n}_{part}" for n in MOVING for part in ("factor", "fitted")))

SOURCE_ATTRIBUTES = {"long_name": "the sample or estimates behind these probabilities"}


def identity(*inputs: ArrayLike) -> str:
    """A hash of numbers and labels, which names a source and seeds its draws.

    Give it what the user gave. The last bits of anything computed differ between machines; where
    that cannot be avoided, pass it through `coarse`.
    """
    digest = xxhash.xxh3_64()
    for values in map(np.asarray, inputs):
        digest.update(repr(values.shape).encode())
        if values.dtype.kind in "fiub":  # NaN and zero have two signs
            numbers = np.where(np.isnan(values), -np.inf, values + 0.0)
            digest.update(np.ascontiguousarray(numbers, "<f8").data)
        else:
            digest.update(repr(values.astype(str).ravel().tolist()).encode())
    return digest.hexdigest()


def coarse(values: np.ndarray) -> np.ndarray:
    """Numbers of size 1 to six decimals, on a scale on which round ones are not halfway."""
    return np.rint(values * (1e6 / 3 * np.pi))


def labels_identity(array: xr.DataArray) -> str:
    """A hash of all the labels, so that equal numbers for other groups are another source."""
    coords = {str(name): coord.values for name, coord in array.coords.variables.items()}
    names = sorted(coords.keys() - {"width", "open_ended"})
    return identity(list(map(str, array.dims)), names, *(coords[name] for name in names))


def with_count_sources(ds: xr.Dataset) -> xr.Dataset:
    """Mark each group of a table made from counts as a sample of its own."""
    count = ds.variables["count"]
    shape = count.shape[:-3]
    position = np.arange(np.prod(shape, dtype=int))
    numbers = position.astype(f"U{len(str(position[-1]))}")
    sample = identity(count.values, labels_identity(ds["count"]))
    names = np.strings.add(f"{COUNTS}-{sample}-", numbers).reshape(shape)
    return ds.assign({SOURCE: (count.dims[:-3], names, dict(SOURCE_ATTRIBUTES))})


def source_names(values: np.ndarray) -> np.ndarray:
    """Sources as plain strings, with "" where a join has filled in NaN."""
    return np.where(pd.isna(values), "", values).astype(str)
