"""From period tables to cohort tables."""

from __future__ import annotations

from typing import Literal

import numpy as np
import xarray as xr

from msxr.builders.long_format import tidy_ages
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.faults import CELL
from msxr.kernels.transform.diagonals import follow
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, check_choice, listing, show, snapped
from msxr.table.sources import COMPONENT, MOVING, SOURCE, STORED
from msxr.transform.rebuilding import recorded, with_other_variables
from msxr.uncertainty.cautions import is_uncertain
from msxr.uncertainty.propagation import with_explicit_factors

COHORT = "cohort"


def by_cohort(
    ds: xr.Dataset, dim: str = "year", *, unfinished: Literal["drop", "hold"] = "drop"
) -> xr.Dataset:
    """Make cohort tables from the diagonals of period tables.

    At age x, the cohort c has the row of the period that holds the year c + x.

    Parameters
    ----------
    ds : xarray.Dataset
        Period tables.
    dim : str
        Their dimension of years: evenly spaced numbers, each the start of its period.
    unfinished : {"drop", "hold"}
        Cohorts that outlast the years are dropped, or keep the rows of the last year.

    Returns
    -------
    xarray.Dataset
        Tables over ``cohort``, the year minus the age, with the uncertainty of `ds`. Lazy ones
        stay lazy.

    Notes
    -----
    A cohort that is already older than the youngest age in the first year has no rows before its
    age then, so its results from earlier ages are NaN. Each group has its own first and last
    year; a cohort that is unfinished in some groups alone is NaN in those.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> frame = pd.DataFrame({"year": [2000, 2000, 2001, 2001], "age": [60, 61, 60, 61],
    ...     "qx": [0.1, 0.3, 0.05, 0.2]})
    >>> cohorts = msxr.from_life_table(frame, by="year", closure="truncate").mslt.by_cohort()
    >>> cohorts.probability.sel(cohort=1940, destination="dead").values.ravel()
    array([0.1, 0.2])
    """
    chain = schema.read(ds)
    check_choice("unfinished", unfinished, ("drop", "hold"))
    cohorts, period = _diagonals(chain, dim, unfinished == "hold")
    ds = chain.table
    if "initial" in ds.variables and "age" not in ds["initial"].dims:
        ds = ds.assign(initial=ds["initial"].expand_dims(age=[ds["age"].values.min()], axis=-2))
    ds = (with_explicit_factors(ds) if is_uncertain(ds) else ds).sortby(["age", dim])
    probability = ds.variables["probability"]
    transient = np.isin(schema.state_labels(ds, "destination"), chain.origins)
    present = probability.notnull().any(CELL[1:])
    final = ~(probability.isel(destination=transient) > 0).any(CELL[1:])
    found = xr.apply_ufunc(
        follow,
        *(_whole(mask, dim) for mask in (present, final)),
        kwargs={"period": period, "hold": unfinished == "hold"},
        input_core_dims=[[dim, "age"]] * 2,
        output_core_dims=[[COHORT, "age"]],
        dask="parallelized",
        output_dtypes=[np.intp],
        dask_gufunc_kwargs={"output_sizes": {COHORT: len(cohorts)}},
    )
    order = [COHORT if d == dim else d for d in probability.dims if d not in CELL]
    variables = {
        name: _diagonal(ds.variables[name], found, dim, name).transpose(
            *order, ..., missing_dims="ignore"
        )
        for name in (*MOVING, *STORED)
        if name in ds.data_vars
    }
    rest = ds.drop_dims(dim)
    result = xr.Dataset(variables, rest.coords).assign_coords({COHORT: tidy_ages(cohorts)})
    result = with_other_variables(result, rest)
    return recorded(result, "by_cohort", dim=dim, unfinished=unfinished)


def _diagonals(chain: Chain, dim: str, hold: bool) -> tuple[Floats, Ints]:
    """The cohorts, and the position (C, A) of the period that holds each of them at each age."""
    ds = chain.table
    groups = [d for d in ds["probability"].dims if d not in CELL]
    if dim not in groups or dim not in ds.indexes or COHORT in ds.variables or COHORT in ds.dims:
        raise ArgumentError(
            f"by_cohort needs a labelled dimension of years, and none called {COHORT!r}. dim is "
            f"{dim!r}, and the table's groups are {listing(groups)}. Name one as dim=, or rename."
        )
    years = np.sort(ds[dim].values)
    if years.dtype.kind not in "fiu" or not np.isfinite(years).all():
        raise ArgumentError(
            f"The labels of {dim!r} must be years as numbers; found {listing(years)}. Give the "
            "first year of each period, with assign_coords."
        )
    steps = np.diff(years.astype(float))
    step = steps.min() if len(steps) else 1.0
    if step <= 0 or (steps > step + AGE_TOLERANCE).any():
        x = int(np.argmax(steps) if step > 0 else np.argmin(steps))
        raise ArgumentError(
            f"The labels of {dim!r} must be distinct and evenly spaced, but {show(years[x])} is "
            f"followed by {show(years[x + 1])}. Add the years between, or select an even series."
        )
    later = np.floor((chain.age - chain.age[0] + AGE_TOLERANCE) / step).astype(np.intp)
    starts = np.arange(-later[-1], len(years) - (0 if hold else later[-1]))
    return snapped(years[0] - chain.age[0] + step * starts), starts[:, None] + later


def _whole(variable: xr.Variable, dim: str) -> xr.Variable:
    own = {d: -1 for d in (dim, "age") if d in variable.dims}
    return variable.chunk(own) if schema.is_lazy(variable) else variable


def _diagonal(variable: xr.Variable, found: xr.Variable, dim: str, name: str) -> xr.Variable:
    """A variable along the diagonals. Shares and sources are kept where a cohort has no row."""
    if dim not in variable.dims and not name.startswith(("probability", "rate")):
        return variable.copy()
    sizes = {dim: 1, "age": found.sizes["age"], **variable.sizes}
    taken = xr.apply_ufunc(
        _taken,
        _whole(variable.set_dims(sizes), dim),
        found,
        kwargs={"blank": name != SOURCE and not name.startswith("initial")},
        input_core_dims=[[dim, "age"], [COHORT, "age"]],
        output_core_dims=[[COHORT, "age"]],
        dask="parallelized",
        output_dtypes=[variable.dtype if name == SOURCE else float],
        keep_attrs=True,
    )
    return taken.transpose(..., *(d for d in (*CELL, COMPONENT) if d in taken.dims))


def _taken(values: np.ndarray, found: Ints, blank: bool) -> np.ndarray:
    period = np.where(found < 0, -1 - found, found).clip(max=values.shape[-2] - 1)
    lacking = values.ndim - period.ndim
    taken = np.take_along_axis(values[(None,) * -lacking], period[(None,) * lacking], axis=-2)
    return np.where(found < 0, np.nan, taken) if blank else taken
