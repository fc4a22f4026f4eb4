"""From period tables to cohort tables.

A cohort's table is a diagonal of the Lexis diagram: each age comes from the period in which the
cohort reaches that age. `dim` names the dimension of the periods. In the shapes of arrays, C counts
the cohorts and A the ages.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np
import xarray as xr

from msxr.bridge.apply import apply
from msxr.bridge.timing import whole_table
from msxr.builders.endings import with_facts
from msxr.builders.long_format import tidy_ages
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.block import Block
from msxr.kernels.ending import as_stored
from msxr.kernels.faults import CELL
from msxr.kernels.transform.cohorts import along_diagonals, periods_of_cohorts
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.facts import ENDING, FACTS, LINEAR
from msxr.table.labels import AGE_TOLERANCE, check_choice, listing, show, snapped
from msxr.table.sources import COMPONENT, SOURCE, STORED, UNCERTAIN_VARIABLES
from msxr.transform.rebuilding import with_history, with_other_variables
from msxr.uncertainty.cautions import is_uncertain
from msxr.uncertainty.propagation import with_explicit_factors

COHORT = "cohort"


def by_cohort(
    ds: xr.Dataset, dim: str = "year", *, unfinished: Literal["drop", "hold"] = "drop"
) -> xr.Dataset:
    """Make cohort tables from period tables, by following the diagonals of the Lexis diagram.

    The cohort c is born at the start of the year c. At each age it takes its row from the period in
    which it passes the middle of the interval. By single years, that is the year c + x at age x. In
    five-year age groups it is the middle year, c + x + 2.

    Parameters
    ----------
    ds : xarray.Dataset
        Period tables.
    dim : str
        Their dimension of years. Its labels are evenly spaced numbers, each the start of a period.
    unfinished : {"drop", "hold"}
        Cohorts that outlive the last period are dropped, or keep the rows of that period.

    Returns
    -------
    xarray.Dataset
        Tables over ``cohort``, the year of birth, with the uncertainty of `ds`. Lazy tables stay
        lazy.

    Warns
    -----
    MsxrWarning
        If over a tenth of lives reach an open age group such as 85+, which spans many periods. Call
        `extend` first.

    Notes
    -----
    A cohort that is already older than the youngest age in the first period has no rows before its
    age then, so its results from earlier ages are NaN. Each group has its own first and last
    period. A cohort that is unfinished in only some groups is NaN in those.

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
    ds = chain.table.assign({ENDING: _ending_of_periods(chain)})
    if "initial" in ds.variables and "age" not in ds["initial"].dims:
        ds = ds.assign(initial=ds["initial"].expand_dims(age=[ds["age"].values.min()], axis=-2))
    ds = (with_explicit_factors(ds) if is_uncertain(ds) else ds).sortby(["age", dim])
    probability = ds.variables["probability"]
    transient = np.isin(schema.state_labels(ds, "destination"), chain.origins)
    present = probability.notnull().any(CELL[1:])
    final = ~(probability.isel(destination=transient) > 0).any(CELL[1:])
    found = xr.apply_ufunc(
        periods_of_cohorts,
        *(_in_one_chunk(mask, dim) for mask in (present, final)),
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
        for name in (*UNCERTAIN_VARIABLES, *STORED, *FACTS)
        if name in ds.data_vars
    }
    rest = ds.drop_dims(dim)
    result = xr.Dataset(variables, rest.coords).assign_coords({COHORT: tidy_ages(cohorts)})
    if LINEAR in result:
        result[LINEAR] = result[LINEAR].fillna(0).astype(np.int8)
    # Periods may end at different ages, so a diagonal's ending is checked against its numbers.
    result = with_facts(with_other_variables(result, rest), rates=False)
    return with_history(result, "by_cohort", dim=dim, unfinished=unfinished)


def _ending_of_periods(chain: Chain) -> xr.Variable:
    """How each period table ends. Reading that warns if many lives reach an open age group."""

    def ending(block: Block) -> np.ndarray:
        """The kind of each row, such as an open age group, as the code that a table stores."""
        return as_stored(block.ending, block.probability, block.ax, block.width)

    looking = replace(chain, closure_stated=True).looking_to(np.inf)
    timing = replace(whole_table(chain), uses_ax=False, reads_rate=False)
    found = apply(looking, ending, {"age": None}, timing=timing, dtype=np.int8)
    return found.variable.isel(age=np.argsort(np.argsort(chain.table["age"].values)))


def _diagonals(chain: Chain, dim: str, hold: bool) -> tuple[Floats, Ints]:
    """The cohorts, and the position (C, A) of the period in which each passes each age."""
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
    # If the middle of an interval falls on the border between two periods, the earlier is taken.
    middle = chain.age + chain.width / 2 - chain.age[0]
    later = np.floor((middle - AGE_TOLERANCE) / step).astype(np.intp)
    starts = np.arange(-later[-1], len(years) - (0 if hold else later[-1]))
    return snapped(years[0] - chain.age[0] + step * starts), starts[:, None] + later


def _in_one_chunk(variable: xr.Variable, dim: str) -> xr.Variable:
    """The variable with all its periods and ages in one chunk, if it is lazy.

    A diagonal crosses all periods and ages, so dask must hand them to the kernel together.
    """
    own = {d: -1 for d in (dim, "age") if d in variable.dims}
    return variable.chunk(own) if schema.is_lazy(variable) else variable


def _diagonal(variable: xr.Variable, found: xr.Variable, dim: str, name: str) -> xr.Variable:
    """One of the table's variables, taken from the periods that were `found` for each cohort.

    Where a cohort has no row, it still gets a starting distribution and the name of a source.
    """
    if dim not in variable.dims and not name.startswith(("probability", "rate")):
        return variable.copy()
    sizes = {dim: 1, "age": found.sizes["age"], **variable.sizes}
    taken = xr.apply_ufunc(
        along_diagonals,
        _in_one_chunk(variable.set_dims(sizes), dim),
        found,
        kwargs={"blank": name != SOURCE and not name.startswith("initial")},
        input_core_dims=[[dim, "age"], [COHORT, "age"]],
        output_core_dims=[[COHORT, "age"]],
        dask="parallelized",
        output_dtypes=[variable.dtype if name == SOURCE else float],
        keep_attrs=True,
    )
    return taken.transpose(..., *(d for d in (*CELL, COMPONENT) if d in taken.dims))
