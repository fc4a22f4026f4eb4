"""Carrying the uncertainty of tables through a transformation, such as `scale` or `regrid`.

The transformation is differentiated along the columns of each table's factor. The derivatives
become the new table's factor, under the same sources, so that new and old stay correlated.

A factor is a matrix F whose product F F' is the covariance. A source is an independent origin of
sampling error, such as one sample or one fitted model. Each row of a table stores a name that says
which sources the columns of its factor belong to. In that name, a block is a run of columns from
one source. `msxr.table.sources` has the details.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from functools import reduce

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.align import Input, conform
from msxr.errors import quiet
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.faults import CELL
from msxr.table import schema
from msxr.table.count_factors import CHANGED, row_sources, with_count_factors
from msxr.table.labels import AGE_TOLERANCE
from msxr.table.limits import check_fits
from msxr.table.sources import (
    COMPONENT,
    UNCERTAIN_VARIABLES,
    SourceBlocks,
    is_raw_counts,
    names_side_by_side,
    with_factors,
    without_uncertainty,
)
from msxr.uncertainty.cautions import check_present, is_uncertain, missing_variable_error
from msxr.uncertainty.factors import STEP, central_difference
from msxr.uncertainty.perturbation import BATCH_CELLS

_NUDGE = "_nudge"  # The dimension over the slightly changed copies of a table.
_PEAK_COPIES = 3  # So many copies of a factor exist at once, while it is put together.


def carried(step: Callable[..., xr.Dataset], *tables: xr.Dataset, by_age: bool) -> xr.Dataset:
    """Apply the transformation `step` to the tables, and give its result their uncertainty.

    `step` gets the tables without their uncertainty, and must treat any further dimension as a
    group. Pass `by_age` if each row of its result depends only on the old row that contains its
    age; the factor then keeps its size. Lazy tables give a lazy factor. If a table was edited after
    estimation, the result is marked as edited too, so that `infer` refuses it.
    """
    plain = [without_uncertainty(table) for table in tables]
    result = step(*plain)
    factors, names, edited = [], [], []
    for i, table in enumerate(tables):
        if not is_uncertain(table):
            continue
        table = with_explicit_factors(table)
        if not by_age:
            table, own = _with_common_columns(table)
        else:
            own = _with_block_names(table)
            at = np.searchsorted(own["age"].values, result["age"].values + AGE_TOLERANCE) - 1
            own = own.isel(age=at).assign_coords(age=result["age"].values)

        def moved(nudged: xr.Dataset, i: int = i) -> xr.Dataset:
            """The transformation as a function of table `i` alone, with the others held fixed."""
            return step(*plain[:i], nudged, *plain[i + 1 :])

        factors.append(_derivatives(moved, table, result))
        names.append(_aligned_with(own, result))
        edited.append(_aligned_with(_was_edited(table), result))
    if not factors:
        return result
    source = xr.apply_ufunc(names_side_by_side, *names)
    result = with_factors(result, _side_by_side(factors), source)
    changed = reduce(operator.add, edited) > 0
    fitted = result.variables["probability_fitted"]
    return result.assign(probability_fitted=fitted.where(~changed, CHANGED))


def with_explicit_factors(ds: xr.Dataset) -> xr.Dataset:
    """The table sorted by age, with any uncertainty of counts written out as a factor.

    A table from counts stores only the counts. A transformation changes or rearranges the rows, so
    it needs a factor to carry along.
    """
    check_present(ds)
    ds = with_count_factors(ds).sortby("age")
    if "probability_factor" not in ds.variables or is_raw_counts(row_sources(ds).values).any():
        raise missing_variable_error(
            "count" if "probability_factor" in ds.variables else "probability_factor"
        )
    return ds.sortby(COMPONENT)


def _uncertain_variables(ds: xr.Dataset) -> list[str]:
    """The names of the table's variables that have a factor, and so carry uncertainty."""
    return [name for name in UNCERTAIN_VARIABLES if {name, f"{name}_factor"} <= set(ds.variables)]


def _was_edited(ds: xr.Dataset) -> xr.DataArray:
    """For each group, whether any value differs from the estimate that its factor belongs to."""
    sourced, found = row_sources(ds) != "", []
    for name in _uncertain_variables(ds):
        differs = abs(ds[name] - ds[f"{name}_fitted"]) > 1e-6 * abs(ds[name])
        found.append((differs & sourced).any([dim for dim in CELL if dim in differs.dims]))
    return reduce(operator.or_, found)


def _aligned_with(data: xr.DataArray, result: xr.Dataset) -> xr.Variable:
    """Reorder flags or names that are given by an old table's groups to match the new table."""
    data, distinct = data.reset_coords(drop=True), None
    if data.dtype.kind == "U":
        distinct, codes = np.unique(data.values, return_inverse=True)
        data = data.copy(data=codes.reshape(data.shape))
    found = conform(schema.read(result), Input(data, ("age",), "the uncertainty")).variable
    return found if distinct is None else found.copy(data=distinct[found.values.astype(int)])


def _with_block_names(ds: xr.Dataset) -> xr.DataArray:
    """The table's stored names by group and age, rewritten to state the size of every block.

    The names then stay true when the factors of several tables are put side by side.
    """
    names, columns = row_sources(ds), ds.sizes[COMPONENT]
    distinct, codes = np.unique(names.values, return_inverse=True)
    written = SourceBlocks.parse(distinct, columns).stored_names(len(distinct), columns)
    return names.copy(data=written[codes.reshape(names.shape)])


def _with_common_columns(ds: xr.Dataset) -> tuple[xr.Dataset, xr.DataArray]:
    """Rearrange a table's factors so that each column means the same at all ages of a group.

    A transformation that mixes ages needs this. Each independent part of a source, such as the
    counts at one age, gets columns of its own. Returns the table and the stored name of each group.
    """
    names, old_columns = row_sources(ds), ds.sizes[COMPONENT]
    distinct, codes = np.unique(names.values, return_inverse=True)
    codes = codes.reshape(-1, names.sizes["age"])
    if (codes == codes[:, :1]).all():
        return ds, _with_block_names(ds).isel(age=0, drop=True)
    # A row is one age of one group. `listed` has a line for each block of each row.
    parsed = SourceBlocks.parse(distinct, old_columns)
    rows = pd.DataFrame({"name": codes.ravel(), "row": np.arange(codes.size)})
    rows["group"] = rows["row"] // codes.shape[1]
    listed = rows.merge(pd.DataFrame(vars(parsed)).assign(block=np.arange(len(parsed.name))))
    keys = ["group", "source", "part"]
    common = listed.groupby(keys, as_index=False)["size"].max()
    common["new_start"] = common.groupby("group")["size"].cumsum() - common["size"]
    columns = int((common["new_start"] + common["size"]).max())
    listed = listed.merge(common.drop(columns="size"), on=keys)
    line, position = parsed.select(listed["block"].to_numpy()).each_column()
    row, start, new_start = (listed[key].to_numpy()[line] for key in ("row", "start", "new_start"))
    target = np.full((codes.size, old_columns), columns)
    target[row, start + position] = new_start + position
    targets = xr.Variable((*names.dims, COMPONENT), target.reshape(*names.shape, old_columns))
    factors = {}
    for name in _uncertain_variables(ds):
        _check_size(ds[name], columns)
        factor = ds.variables[f"{name}_factor"]
        factors[f"{name}_factor"] = xr.apply_ufunc(
            _moved_columns,
            factor.chunk({COMPONENT: -1}) if schema.is_lazy(factor) else factor,
            targets,
            kwargs={"components": columns},
            input_core_dims=[[COMPONENT]] * 2,
            output_core_dims=[[_NUDGE]],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": {_NUDGE: columns}},
        )
    blocks = SourceBlocks(*(common[key].to_numpy() for key in (*keys, "new_start", "size")))
    groups = names.isel(age=0, drop=True)
    groups = groups.copy(data=blocks.stored_names(len(codes), columns).reshape(groups.shape))
    return ds.drop_dims(COMPONENT).assign(factors).rename({_NUDGE: COMPONENT}), groups


def _moved_columns(factor: Floats, target: Ints, components: int) -> Floats:
    """A factor with `components` columns, in which each old column is added at its `target`.

    A column whose target is `components`, one past the end, is dropped.

    `_with_common_columns` uses this to give each column the same meaning at all ages.
    """
    factor, target = np.broadcast_arrays(np.nan_to_num(factor), target)
    cells = np.arange(factor[..., 0].size).reshape(*factor.shape[:-1], 1) * (components + 1)
    sums = np.bincount((cells + target).ravel(), factor.ravel(), cells.size * (components + 1))
    return sums.reshape(*factor.shape[:-1], -1)[..., :-1].astype(float, copy=False)


def _check_size(values: xr.DataArray, components: int) -> None:
    """Refuse a factor of these values that would not fit in memory."""
    if not schema.is_lazy(values):
        check_fits(
            _PEAK_COPIES * 8 * values.size * components,
            f"Carrying the table's uncertainty, with its {components:,} components,",
            "Transform fewer groups at a time, or inside the function given to infer; or "
            "leave the uncertainty behind with ds[['probability', 'rate']] or the like.",
        )


def _derivatives(
    step: Callable[[xr.Dataset], xr.Dataset], ds: xr.Dataset, result: xr.Dataset
) -> dict[str, xr.Variable]:
    """The factors of the new table `result`, by central differences along those of `ds`."""
    components, table = ds.sizes[COMPONENT], without_uncertainty(ds)
    _check_size(result["probability"], components)
    factors = {
        name: ds.variables[f"{name}_factor"].fillna(0.0) for name in _uncertain_variables(ds)
    }
    centres = {name: ds.variables[name] for name in factors}
    if schema.read(ds).rate_name not in factors:  # Keep a tiny probability from going negative.
        sd = (factors["probability"] ** 2).sum(COMPONENT) ** 0.5
        lift = (2 * STEP * sd - centres["probability"]).clip(0)
        centres["probability"] = (centres["probability"] + lift) / (1 + lift.sum("destination"))
    lazy = schema.is_lazy(result["probability"])
    cells = max(result["probability"].size, table["probability"].size)
    size = components if lazy else max(2 * BATCH_CELLS // cells, 1)
    found: dict[str, list[xr.Variable]] = {}
    for start in range(0, components, size):
        nudged = {}
        for name, factor in factors.items():
            column = STEP * factor.isel({COMPONENT: slice(start, start + size)})
            column = xr.Variable(
                [_NUDGE if d == COMPONENT else d for d in column.dims], column.data
            )
            both = xr.Variable.concat([column, -column], _NUDGE) + centres[name]
            nudged[name] = both.transpose(_NUDGE, ...)
        with quiet():
            moved = step(table.assign(nudged))
        for name in UNCERTAIN_VARIABLES:
            if name in moved.variables and _NUDGE in moved[name].dims:
                values, half = moved.variables[name], moved.sizes[_NUDGE] // 2
                up, down = (values.isel({_NUDGE: slice(k, k + half)}) for k in (0, half))
                change = xr.apply_ufunc(
                    central_difference, up, down, result.variables[name], dask="allowed"
                )
                found.setdefault(name, []).append(change)
    joined = {name: xr.Variable.concat(parts, _NUDGE) for name, parts in found.items()}
    return {
        name: xr.Variable([COMPONENT if d == _NUDGE else d for d in factor.dims], factor.data)
        for name, factor in joined.items()
        if name == "probability" or lazy or (abs(factor) > 0).any()
    }


def _side_by_side(factors: list[dict[str, xr.Variable]]) -> dict[str, xr.Variable]:
    """Join the factors from several tables along their columns, with zeros where one has none."""
    sizes = [own["probability"].sizes[COMPONENT] for own in factors]
    joined: dict[str, xr.Variable] = {}
    for i, own in enumerate(factors):
        around = {COMPONENT: (sum(sizes[:i]), sum(sizes[i + 1 :]))}
        for name, factor in own.items():
            padded = factor.pad(around, constant_values=0.0) if len(sizes) > 1 else factor
            joined[name] = joined[name] + padded if name in joined else padded
    return joined
