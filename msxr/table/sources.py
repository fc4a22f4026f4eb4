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

# Each may have "<name>_factor", a factor of its covariance, and "<name>_fitted", the values
# that the factor belongs to.
MOVING = ("probability", "rate", "ax", "initial")
STORED = (SOURCE, COMPONENT, *(f"{n}_{part}" for n in MOVING for part in ("factor", "fitted")))

SOURCE_ATTRIBUTES = {"long_name": "the sample or estimates behind these probabilities"}


def identity(kind: str, *arrays: ArrayLike) -> str:
    """A source's name. It follows from its numbers, so the same data are always one source."""
    digest = xxhash.xxh3_64()
    for array in arrays:
        digest.update(np.ascontiguousarray(array, "<f8").data)
    return f"{kind}-{digest.hexdigest()}"


def with_count_sources(ds: xr.Dataset) -> xr.Dataset:
    """Mark each group of a table made from counts as a sample of its own."""
    count = ds.variables["count"]
    shape = count.shape[:-3]
    position = np.arange(np.prod(shape, dtype=int))
    numbers = position.astype(f"U{len(str(position[-1]))}")
    names = np.strings.add(identity(COUNTS, count.values) + "-", numbers).reshape(shape)
    return ds.assign({SOURCE: (count.dims[:-3], names, dict(SOURCE_ATTRIBUTES))})


def source_names(values: np.ndarray) -> np.ndarray:
    """Sources as plain strings, with "" where a join has filled in NaN."""
    return np.where(pd.isna(values), "", values).astype(str)
