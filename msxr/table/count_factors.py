"""Turning a table's ``count`` into a factor of its covariance.

A table from `from_counts` stores its counts, which give the sampling error of each row. Before rows
are repeated or changed, that error is written out as a factor F with covariance ``F F'``.

In array shapes, S is the number of living states and D the number of destinations (the living
states, then the absorbing states). The columns of F are its *components*, each an independent
standard normal variable. A *lazy* table holds dask arrays, which are computed later, chunk by
chunk.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from msxr.errors import warn
from msxr.kernels.arrays import Bools, Floats, divide, row_sums
from msxr.kernels.faults import CELL
from msxr.table import schema
from msxr.table.sources import (
    COMPONENT,
    SOURCE,
    SOURCE_ATTRIBUTES,
    block_names,
    count_components,
    is_raw_counts,
    source_names,
)

CHANGED = -1.0  # as a fitted value: no probability equals it, so the table's uncertainty is stale


def in_memory(data: xr.DataArray) -> xr.DataArray:
    """Compute a small lazy array on which the labels of a result depend."""
    return data.copy(data=schema.fetched(data.variable).values) if schema.is_lazy(data) else data


def row_sources(ds: xr.Dataset) -> xr.DataArray:
    """The name of the sample behind each group and age, as strings in memory, with ``age`` last."""
    names = in_memory(ds[SOURCE])
    names = names.copy(data=source_names(names.values))
    return names.broadcast_like(ds["age"]).transpose(..., "age").reset_coords(drop=True)


def with_count_factors(ds: xr.Dataset) -> xr.Dataset:
    """The table with a ``probability_factor`` in place of ``count``. A lazy table stays lazy.

    Each age is an independent part of its sample, with one component for each cell. The row that
    ``closure="absorb"`` adds is made from the counts of the age before, so it belongs to that part.
    """
    if SOURCE not in ds.variables or "count" not in ds.variables:
        return ds
    chain, ds = schema.read(ds), ds.sortby("age")
    names = row_sources(ds)
    raw = names.copy(data=is_raw_counts(names.values))
    if not raw.any():
        return ds
    count, age = ds["count"].where(raw).fillna(0.0), ds["age"].astype(float)
    if len(chain.absorbing) > 1:
        closing = in_memory(count.sum(CELL[1:]) == 0).reset_coords(drop=True)
        earlier = count.shift(age=1, fill_value=0.0) * ds["destination"].isin(chain.absorbing)
        count, age = count.where(~closing, earlier), age.where(~closing, age.shift(age=1))
    order = count_components(*(schema.state_labels(ds, dim) for dim in CELL[1:]))
    factor = xr.apply_ufunc(
        _multinomial_factor,
        count,
        kwargs={"order": order},
        input_core_dims=[CELL[1:]],
        output_core_dims=[(*CELL[1:], COMPONENT)],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {COMPONENT: order.size}, "allow_rechunk": True},
    ).assign_coords({COMPONENT: np.arange(order.size)})
    total, probability = count.sum("destination"), ds["probability"]
    certain = probability.where(probability * (1 - probability) == 0, CHANGED)
    fitted = (count / total.where(total > 0)).fillna(certain)
    names = xr.apply_ufunc(block_names, names, age, order.size).where(raw, names)
    if "probability_factor" in ds.variables:
        ds, factor = xr.align(ds, factor, join="outer")
        factor = factor.where(raw, ds["probability_factor"])
        fitted = fitted.where(raw, ds["probability_fitted"])
    stored = {"probability_factor": factor, "probability_fitted": fitted}
    return ds.drop_vars("count").assign({**stored, SOURCE: names.assign_attrs(SOURCE_ATTRIBUTES)})


def fractional(count: Floats) -> Bools:
    """Which counts are not whole numbers, as with survey weights; they call for a warning."""
    return abs(count - np.rint(count)) > 1e-6 * count


def _multinomial_factor(count: Floats, order: np.ndarray) -> Floats:
    """(..., S, D, S x D): a factor of the multinomial covariance ``(diag(p) - p p') / n`` of each
    row.

    For the component of its cell k, cell j of a row has ``(1[j = k] - p_j) sqrt(n_k) / n``. `order`
    (S, D) numbers the components.
    """
    if fractional(count).any():
        warn(
            "Some counts are not whole numbers, and are taken as that many people. For sums of "
            "survey weights the standard errors are wrong: use msxr.fit with weights=."
        )
    total = row_sums(count)[..., None]
    share, size = (np.nan_to_num(divide(values, total)) for values in (count, np.sqrt(count)))
    factor = np.zeros((*count.shape, order.size))
    for i, own in enumerate(order):
        within = (np.eye(len(own)) - share[..., i, :, None]) * size[..., i, None, :]
        factor[..., i, :, :][..., own] = within
    return factor
