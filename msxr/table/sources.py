"""How a table stores its sampling uncertainty, and how it names the sources of that uncertainty.

A source is one sample, or one set of estimates. It stands for some independent standard normal
variables, its components. A table's variable, such as ``probability``, varies as its estimate plus
a factor times those components. The factor is stored as ``probability_factor``.

The variable ``uncertainty_source`` names the source of each group and age. Rows with the same name
are correlated, rows with different names are independent, and an empty name means no uncertainty.

A transformed row can depend on several sources, and its name then lists blocks of the factor's
columns. In ``"a[65:4]+[66:4]+b[:20]"``, the first 4 columns belong to the part "65" of the source
"a", the next 4 to its part "66", and the last 20 to the source "b". The parts of a source are
independent, as the counts at two ages are. `SourceBlocks` is the parsed form of such names.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
import xxhash
from numpy.typing import ArrayLike

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Ints

SOURCE = "uncertainty_source"
COMPONENT = "component"
# The name of a source begins with its kind. That of a fit goes on with the `identity` of the
# sample, and then with that of the model.
COUNTS, EVENTS, FIT = "counts", "events", "fit"

# The variables that can be uncertain. Each may have "<name>_factor", the factor of its covariance,
# and "<name>_fitted", a copy of the estimates, by which a later edit of the variable is noticed.
UNCERTAIN_VARIABLES = ("probability", "rate", "rate_within", "ax", "initial")
STORED = (
    SOURCE,
    COMPONENT,
    *(f"{n}_{part}" for n in UNCERTAIN_VARIABLES for part in ("factor", "fitted")),
)

SOURCE_ATTRIBUTES = {"long_name": "the sample or estimates behind these probabilities"}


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
    """Record that a measure was computed from a table with sampling error, so that `infer` can
    warn.

    The function that a user passes to `infer` may read a second table, whose sampling error is then
    ignored. Uses are recorded only inside ``with uncertain_tables_used()``, and not for the
    `EXACT_MEASURES`, which have no sampling error.
    """
    tables = _TABLES_USED.get()
    if tables is not None and SOURCE in ds.variables and measure not in EXACT_MEASURES:
        tables.append(ds)


def identity(*inputs: ArrayLike) -> str:
    """A hash of numbers and labels, which names a source and seeds its draws.

    Hash the user's own input where possible, because the last bits of a computed number differ
    between machines. Pass any computed numbers through `coarse` first.
    """
    digest = xxhash.xxh3_64()
    for values in map(np.asarray, inputs):
        digest.update(repr(values.shape).encode())
        if values.dtype.kind in "fiub":  # NaN and zero each have two signs, which must hash alike.
            numbers = np.where(np.isnan(values), -np.inf, values + 0.0)
            digest.update(np.ascontiguousarray(numbers, "<f8").data)
        else:
            digest.update(repr(values.astype(str).ravel().tolist()).encode())
    return digest.hexdigest()


def coarse(values: np.ndarray) -> np.ndarray:
    """Round numbers of about size 1 to six digits, so that they hash alike on every machine.

    The irrational multiplier keeps round numbers, such as 0.5, away from the edge between two
    rounded values.
    """
    return np.rint(values * (1e6 / 3 * np.pi))


def labels_identity(array: xr.DataArray) -> str:
    """A hash of an array's labels, so that equal numbers of other groups are another source."""
    coords = {str(name): coord.values for name, coord in array.coords.variables.items()}
    names = sorted(coords.keys() - {"width", "open_ended"})
    return identity(list(map(str, array.dims)), names, *(coords[name] for name in names))


def with_count_sources(ds: xr.Dataset) -> xr.Dataset:
    """Give each group of a table of counts a source of its own, as it is a separate sample."""
    count = ds.variables["count"]
    shape = count.shape[:-3]
    position = np.arange(np.prod(shape, dtype=int))
    numbers = position.astype(f"U{len(str(position[-1]))}")
    sample = identity(count.values, labels_identity(ds["count"]))
    names = np.strings.add(f"{COUNTS}-{sample}-", numbers).reshape(shape)
    return ds.assign({SOURCE: (count.dims[:-3], names, dict(SOURCE_ATTRIBUTES))})


def without_uncertainty(ds: xr.Dataset) -> xr.Dataset:
    """The table without the variables that store its uncertainty."""
    return ds.drop_vars(STORED, errors="ignore")


def with_factors(
    ds: xr.Dataset, factors: Mapping[str, xr.Variable], source: xr.Variable
) -> xr.Dataset:
    """Store the factors of some of a table's variables, in place of any uncertainty it had.

    The source is stored for every group and age, even if it is the same for all. Otherwise xarray
    could keep the first table's source for all tables when it joins them.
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
    """Stored names as plain strings, with "" where a join of tables has filled in NaN."""
    return np.where(pd.isna(values), "", values).astype(str)


def age_parts(ages: ArrayLike) -> np.ndarray:
    """Ages as text, to name the independent parts of a source."""
    return np.char.mod("%.8g", np.round(np.asarray(ages, dtype=float), 4))


def block_names(names: ArrayLike, ages: ArrayLike, size: int) -> np.ndarray:
    """The stored names of rows that each have `size` components, independent between ages."""
    parts = np.strings.add(np.strings.add("[", age_parts(ages)), f":{size}]")
    return np.strings.add(np.asarray(names, dtype=str), parts)


def is_raw_counts(names: np.ndarray) -> np.ndarray:
    """Which stored names have their uncertainty in the variable ``count``, and not in a factor."""
    return np.strings.startswith(names, COUNTS) & ~lists_blocks(names)


def count_components(origins: Sequence[str], destinations: Sequence[str]) -> np.ndarray:
    """(S, D): the component that each cell of counts has within its age.

    The cells are numbered in the alphabetical order of the states, whatever the table's order.

    S is the number of origins, and D of destinations.
    """
    rows, columns = (np.argsort(np.argsort(labels)) for labels in (origins, destinations))
    return rows[:, None] * len(destinations) + columns


def same_sample_as_previous(sorted_names: np.ndarray) -> Bools:
    """Which of the sorted sources are fits to the same sample as the source before them.

    Different sources are treated as independent, which two fits to one sample are not.
    """
    samples = sorted_names.astype(f"U{len(f'{FIT}-{identity()}')}")
    return np.strings.startswith(sorted_names, FIT) & np.append(False, samples[1:] == samples[:-1])


@dataclass(frozen=True, eq=False)
class SourceBlocks:
    """The blocks of factor columns that some stored names list, as arrays with one entry a block.

    Attributes
    ----------
    name
        The position of the stored name that lists the block.
    source
        The source that the block's columns belong to.
    part
        The independent part of that source, usually an age; "" for the source as a whole.
    start, size
        The block's first column in the factor, and its number of columns.
    """

    name: Ints
    source: np.ndarray
    part: np.ndarray
    start: Ints
    size: Ints

    @classmethod
    def parse(cls, names: np.ndarray, columns: int) -> SourceBlocks:
        """Read stored names. A plain name is one block of all the factor's `columns`."""
        found = []
        for position, name in enumerate(names.tolist()):
            listed = name[:-1].split("]+") if name.endswith("]") else [f"{name}[:{columns}"]
            start, previous = 0, ""
            for block in listed:
                source, _, layout = block.rpartition("[")
                part, _, size = layout.partition(":")
                # A part without a source is of the source before it. A block that has neither a
                # source nor a part only fills unused columns.
                previous = source = source or (previous if part else "")
                if source:
                    found.append((position, source, part, start, int(size)))
                start += int(size)
        types = (np.intp, str, str, np.intp, np.intp)
        return cls(*(np.array([block[i] for block in found], t) for i, t in enumerate(types)))

    def stored_names(self, count: int, columns: int) -> np.ndarray:
        """Write `count` stored names, each of which accounts for all the factor's `columns`.

        Such names can be joined with `names_side_by_side`.
        """
        listed: list[list[str]] = [[] for _ in range(count)]
        end, previous = [0] * count, [""] * count
        ordered = self.select(np.lexsort((self.start, self.name)))
        for i, source, part, start, size in zip(
            *(a.tolist() for a in ordered._arrays), strict=True
        ):
            if start > end[i]:
                listed[i].append(f"[:{start - end[i]}]")
            implied = part and source == previous[i] and start == end[i]
            listed[i].append(f"{'' if implied else source}[{part}:{size}]")
            end[i], previous[i] = start + size, source
        unused = [[f"[:{columns - used}]"] * (used < columns) for used in end]
        return np.array(["+".join(a + b) for a, b in zip(listed, unused, strict=True)], str)

    @property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        """The five fields, in the order of the constructor."""
        return self.name, self.source, self.part, self.start, self.size

    def select(self, chosen: Bools | Ints) -> SourceBlocks:
        """Some of the blocks."""
        return SourceBlocks(*(array[chosen] for array in self._arrays))

    def each_column(self) -> tuple[Ints, Ints]:
        """For every column of every block: the block, and the column's position within it."""
        block = np.repeat(np.arange(len(self.size)), self.size)
        return block, np.arange(len(block)) - (np.cumsum(self.size) - self.size)[block]


def names_side_by_side(*names: np.ndarray) -> np.ndarray:
    """The names for factors that are joined along their columns, from the `stored_names` of each.

    A row that has no source in any of them gets the empty name.
    """
    joined = names[0]
    for more in names[1:]:
        joined = np.strings.add(np.strings.add(joined, "+"), more)
    return np.where(np.strings.strip(joined, "[:]+0123456789") == "", "", joined)


def is_observed(sources: np.ndarray) -> Bools:
    """Which sources of sampling error are observed counts or events, and not a model's estimates.

    The bootstrap corrects its draws for these sources, so that they keep the observed mean and
    variance.
    """
    return np.strings.startswith(sources, COUNTS) | np.strings.startswith(sources, EVENTS)


def lists_blocks(names: np.ndarray) -> Bools:
    """Which stored names list blocks, as those of a transformed table do."""
    return np.strings.endswith(names, "]")
