"""The names under which a table stores its uncertainty, and the identity of its sources.

A source is one sample or one set of estimates. Rows with the same ``uncertainty_source`` move
together; rows with different ones are independent; an empty one has no uncertainty.

A row may instead list blocks, as in ``"a[65:4]+b[:20]"``. Its first 4 components then belong to
the part "65" of the source "a", and the next 20 to "b". The parts of a source are independent. A
part without a name, as in ``"a[65:4]+[66:4]"``, is of the source before it.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import pandas as pd
import xarray as xr
import xxhash
from numpy.typing import ArrayLike

from msxr.errors import ArgumentError

SOURCE = "uncertainty_source"
COMPONENT = "component"
COUNTS, EVENTS = "counts", "events"
FIT = "fit"  # followed by the identity of the sample, and then that of the model

# Each may have "<name>_factor", a factor of its covariance, and "<name>_fitted", the values
# that the factor belongs to.
MOVING = ("probability", "rate", "rate_within", "ax", "initial")
STORED = (SOURCE, COMPONENT, *(f"{n}_{part}" for n in MOVING for part in ("factor", "fitted")))

SOURCE_ATTRIBUTES = {"long_name": "the sample or estimates behind these probabilities"}

_BLOCK = r"^(?P<source>.*)\[(?P<part>[^\[]*):(?P<size>\d+)\]$"


# Rewards that do not depend on a table's probabilities, and so have no sampling error.
EXACT_MEASURES = ("occupancy", "transitions", "value")

_TABLES_USED: ContextVar[list[xr.Dataset] | None] = ContextVar("tables_used", default=None)


@contextmanager
def uncertain_tables_used() -> Iterator[list[xr.Dataset]]:
    """Collect the tables with uncertainty from which this thread computes measures in the block.

    `infer` gives the user's function a table without its uncertainty. So any table that is
    collected while the function runs has come from somewhere else.
    """
    tables: list[xr.Dataset] = []
    token = _TABLES_USED.set(tables)
    try:
        yield tables
    finally:
        _TABLES_USED.reset(token)


def record_use(ds: xr.Dataset, measure: str) -> None:
    """Tell `uncertain_tables_used` that a measure has been computed from this table."""
    tables = _TABLES_USED.get()
    if tables is not None and SOURCE in ds.variables and measure not in EXACT_MEASURES:
        tables.append(ds)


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


def without_uncertainty(ds: xr.Dataset) -> xr.Dataset:
    """The table alone."""
    return ds.drop_vars(STORED, errors="ignore")


def with_factors(
    ds: xr.Dataset, factors: Mapping[str, xr.Variable], source: xr.Variable
) -> xr.Dataset:
    """Store the factors of some of a table's variables, in place of any uncertainty it had.

    The source is written out over every group and age, so that no way of joining tables can keep
    the name of one part for all of them.
    """
    ds = without_uncertainty(ds)
    if COMPONENT in ds.dims:
        raise ArgumentError(
            f"The table has a dimension {COMPONENT!r}, the name under which uncertainty is "
            "stored. Rename it."
        )
    rows = {d: n for d, n in ds["probability"].sizes.items() if d not in ("origin", "destination")}
    stored = {SOURCE: xr.Variable(rows, source.set_dims(rows).values.copy(), SOURCE_ATTRIBUTES)}
    for name, factor in factors.items():
        attrs = {"long_name": f"factor of the covariance of {name}"}
        factor = factor.transpose(..., COMPONENT)
        stored[f"{name}_factor"] = xr.Variable(factor.dims, factor.data, attrs)
        attrs = {"long_name": f"{name} as it was estimated"}
        stored[f"{name}_fitted"] = xr.Variable(ds[name].dims, ds[name].data.copy(), attrs)
    ds = ds.assign(stored)
    return ds.assign_coords({COMPONENT: np.arange(ds.sizes[COMPONENT])})


def source_names(values: np.ndarray) -> np.ndarray:
    """Sources as plain strings, with "" where a join has filled in NaN."""
    return np.where(pd.isna(values), "", values).astype(str)


def age_parts(ages: ArrayLike) -> np.ndarray:
    """Ages as the names of a source's parts."""
    return np.char.mod("%.8g", np.round(np.asarray(ages, dtype=float), 4))


def block_names(names: ArrayLike, ages: ArrayLike, size: int) -> np.ndarray:
    """The sources of rows whose `size` components are independent from one age to another."""
    parts = np.strings.add(np.strings.add("[", age_parts(ages)), f":{size}]")
    return np.strings.add(np.asarray(names, dtype=str), parts)


def is_raw_counts(names: np.ndarray) -> np.ndarray:
    """Whether each source's uncertainty is held in ``count``, and not in a factor."""
    return np.strings.startswith(names, COUNTS) & ~np.strings.endswith(names, "]")


def count_components(origins: Sequence[str], destinations: Sequence[str]) -> np.ndarray:
    """(S, D): the component of each cell of counts within its age, whatever the states' order."""
    rows, columns = (np.argsort(np.argsort(labels)) for labels in (origins, destinations))
    return rows[:, None] * len(destinations) + columns


def blocks(names: np.ndarray, components: int) -> pd.DataFrame:
    """The blocks of these names, in order; a plain name is one block of all the `components`.

    The columns are "row" (the position in `names`), "source", "part", "start" and "size".
    """
    text = pd.Series(names, dtype=object).str.split(r"(?<=\])\+", regex=True).explode()
    found = text.str.extract(_BLOCK).astype(object)
    plain = found["size"].isna().to_numpy()
    frame = pd.DataFrame(
        {
            "row": text.index,
            "source": np.where(plain, text, found["source"]),
            "part": np.where(plain, "", found["part"]),
            "size": np.where(plain, components, found["size"]).astype(int),
        }
    )
    frame["source"] = frame["source"].where((frame["source"] != "") | (frame["part"] == "")).ffill()
    frame["start"] = frame.groupby("row")["size"].cumsum() - frame["size"]
    return frame[frame["source"] != ""].reset_index(drop=True)


def block_columns(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """For each component of each of the `blocks`: the block, and its place within that."""
    size = frame["size"].to_numpy()
    block = np.repeat(np.arange(len(size)), size)
    return block, np.arange(len(block)) - (np.cumsum(size) - size)[block]
