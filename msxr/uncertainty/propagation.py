"""Carrying the uncertainty of tables through any function that makes another table of them.

The function is differentiated along the columns of each table's factor. The derivatives are the
result's factor, under the same sources, so the result stays correlated with what it came from.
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
    MOVING,
    block_columns,
    blocks,
    is_raw_counts,
    with_factors,
    without_uncertainty,
)
from msxr.uncertainty.cautions import check_present, incomplete, is_uncertain
from msxr.uncertainty.factors import STEP, central_difference
from msxr.uncertainty.perturbation import BATCH_CELLS

_NUDGE = "_nudge"
_COPIES = 3  # of a factor, while it is put together


def carried(step: Callable[..., xr.Dataset], *tables: xr.Dataset, by_age: bool) -> xr.Dataset:
    """``step(*tables)``, with the uncertainty of the tables if they have any.

    `step` gets them without it, and must treat a further dimension as a group. It works `by_age`
    if each of its rows follows from the one row of a table that holds its age; the factor then
    keeps its size. Lazy tables give a lazy factor.
    """
    plain = [without_uncertainty(table) for table in tables]
    result = step(*plain)
    factors, names, stale = [], [], []
    for i, table in enumerate(tables):
        if not is_uncertain(table):
            continue
        table = with_explicit_factors(table)
        table, own = _spelled_out(table) if by_age else _pooled(table)
        if by_age:
            at = np.searchsorted(own["age"].values, result["age"].values + AGE_TOLERANCE) - 1
            own = own.isel(age=at).assign_coords(age=result["age"].values)

        def moved(nudged: xr.Dataset, i: int = i) -> xr.Dataset:
            return step(*plain[:i], nudged, *plain[i + 1 :])

        factors.append(_derivatives(moved, table, result))
        names.append(_matched(own, result))
        stale.append(_matched(_stale(table), result))
    if not factors:
        return result
    source = reduce(lambda a, b: xr.apply_ufunc(_joined_names, a, b), names)
    source = source.where(xr.apply_ufunc(np.strings.strip, source, "[:]+0123456789") != "", "")
    result = with_factors(result, _side_by_side(factors), source)
    changed = reduce(operator.add, stale) > 0
    fitted = result.variables["probability_fitted"]
    return result.assign(probability_fitted=fitted.where(~changed, CHANGED))


def with_explicit_factors(ds: xr.Dataset) -> xr.Dataset:
    """The table, sorted by age, with all its uncertainty in factors."""
    check_present(ds)
    ds = with_count_factors(ds).sortby("age")
    if "probability_factor" not in ds.variables or is_raw_counts(row_sources(ds).values).any():
        raise incomplete("count" if "probability_factor" in ds.variables else "probability_factor")
    return ds.sortby(COMPONENT)


def _moving(ds: xr.Dataset) -> list[str]:
    return [name for name in MOVING if {name, f"{name}_factor"} <= set(ds.variables)]


def _stale(ds: xr.Dataset) -> xr.DataArray:
    """For each group, whether a value is not the one that its factor belongs to."""
    sourced, found = row_sources(ds) != "", []
    for name in _moving(ds):
        differs = abs(ds[name] - ds[f"{name}_fitted"]) > 1e-6 * abs(ds[name])
        found.append((differs & sourced).any([dim for dim in CELL if dim in differs.dims]))
    return reduce(operator.or_, found)


def _matched(data: xr.DataArray, result: xr.Dataset) -> xr.Variable:
    """Flags or names by a table's groups, lined up with those of the result."""
    data, distinct = data.reset_coords(drop=True), None
    if data.dtype.kind == "U":
        distinct, codes = np.unique(data.values, return_inverse=True)
        data = data.copy(data=codes.reshape(data.shape))
    found = conform(schema.read(result), Input(data, ("age",), "the uncertainty")).variable
    return found if distinct is None else found.copy(data=distinct[found.values.astype(int)])


def _written(frame: pd.DataFrame, by: str, count: int, components: int) -> np.ndarray:
    """The names of `count` rows from their blocks, each filled up to all the `components`."""
    again = (frame["source"] == frame["source"].groupby(frame[by]).shift()) & (frame["part"] != "")
    text = (
        frame["source"].where(~again, "")
        + "["
        + frame["part"]
        + ":"
        + frame["size"].astype(str)
        + "]+"
    )
    names = text.astype(object).groupby(frame[by]).sum().reindex(range(count), fill_value="")
    left = components - frame.groupby(by)["size"].sum().reindex(range(count), fill_value=0)
    filled = np.where(left > 0, names + "[:" + left.astype(str) + "]", names.str[:-1])
    return np.where(names == "", f"[:{components}]", filled).astype(str)


def _joined_names(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.strings.add(np.strings.add(a, "+"), b)


def _in_order(frame: pd.DataFrame) -> pd.DataFrame:
    """The blocks with one that is empty in every gap between them."""
    frame = frame.sort_values(["row", "start"])
    gap = frame["start"] - (frame["start"] + frame["size"]).groupby(frame["row"]).shift(
        fill_value=0
    )
    empty = frame.assign(source="", part="", size=gap, start=frame["start"] - gap)[gap > 0]
    return pd.concat([frame, empty], ignore_index=True).sort_values(["row", "start"])


def _spelled_out(ds: xr.Dataset) -> tuple[xr.Dataset, xr.DataArray]:
    """The table, and its sources with the size of every block stated."""
    names, components = row_sources(ds), ds.sizes[COMPONENT]
    distinct, codes = np.unique(names.values, return_inverse=True)
    written = _written(_in_order(blocks(distinct, components)), "row", len(distinct), components)
    return ds, names.copy(data=written[codes.reshape(names.shape)])


def _pooled(ds: xr.Dataset) -> tuple[xr.Dataset, xr.DataArray]:
    """The table with components that mean the same at all ages, and its sources by group."""
    names, before = row_sources(ds), ds.sizes[COMPONENT]
    distinct, codes = np.unique(names.values, return_inverse=True)
    codes = codes.reshape(-1, names.sizes["age"])
    groups = names.isel(age=0, drop=True)
    if (codes == codes[:, :1]).all():
        return ds, _spelled_out(ds)[1].isel(age=0, drop=True)
    rows = pd.DataFrame({"row": codes.ravel(), "cell": np.arange(codes.size)})
    frame = rows.assign(group=rows["cell"] // codes.shape[1]).merge(blocks(distinct, before))
    keys = ["group", "source", "part"]
    pool = frame.groupby(keys, as_index=False)["size"].max()
    pool["to"] = pool.groupby("group")["size"].cumsum() - pool["size"]
    components = int((pool["to"] + pool["size"]).max())
    frame = frame.merge(pool.drop(columns="size"), on=keys)
    block, place = block_columns(frame)
    cell, start, to = (frame[name].to_numpy()[block] for name in ("cell", "start", "to"))
    target = np.full((codes.size, before), components)
    target[cell, start + place] = to + place
    positions = xr.Variable((*names.dims, COMPONENT), target.reshape(*names.shape, before))
    pooled = {}
    for name in _moving(ds):
        _check_size(ds[name], components)
        factor = ds.variables[f"{name}_factor"]
        pooled[f"{name}_factor"] = xr.apply_ufunc(
            _scattered,
            factor.chunk({COMPONENT: -1}) if schema.is_lazy(factor) else factor,
            positions,
            kwargs={"components": components},
            input_core_dims=[[COMPONENT]] * 2,
            output_core_dims=[[_NUDGE]],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"output_sizes": {_NUDGE: components}},
        )
    written = _written(pool, "group", len(codes), components).reshape(groups.shape)
    return ds.drop_dims(COMPONENT).assign(pooled).rename({_NUDGE: COMPONENT}), groups.copy(
        data=written
    )


def _scattered(factor: Floats, target: Ints, components: int) -> Floats:
    """Add each column of `factor` to the one at `target`; that after the last takes the rest."""
    factor, target = np.broadcast_arrays(np.nan_to_num(factor), target)
    cells = np.arange(factor[..., 0].size).reshape(*factor.shape[:-1], 1) * (components + 1)
    sums = np.bincount((cells + target).ravel(), factor.ravel(), cells.size * (components + 1))
    return sums.reshape(*factor.shape[:-1], -1)[..., :-1].astype(float, copy=False)


def _check_size(values: xr.DataArray, components: int) -> None:
    if not schema.is_lazy(values):
        check_fits(
            _COPIES * 8 * values.size * components,
            f"Carrying the table's uncertainty, with its {components:,} components,",
            "Transform fewer groups at a time, or inside the function given to infer; or "
            "leave the uncertainty behind with ds[['probability', 'rate']] or the like.",
        )


def _derivatives(
    step: Callable[[xr.Dataset], xr.Dataset], ds: xr.Dataset, result: xr.Dataset
) -> dict[str, xr.Variable]:
    """The factors of those variables of `result` that move with the table."""
    components, table = ds.sizes[COMPONENT], without_uncertainty(ds)
    _check_size(result["probability"], components)
    factors = {name: ds.variables[f"{name}_factor"].fillna(0.0) for name in _moving(ds)}
    centres = {name: ds.variables[name] for name in factors}
    if schema.read(ds).rate_name not in factors:  # a probability that is nearly zero needs room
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
        for name in MOVING:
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
    """The factors from several tables as one, with zeros where a table moves nothing."""
    sizes = [own["probability"].sizes[COMPONENT] for own in factors]
    joined: dict[str, xr.Variable] = {}
    for i, own in enumerate(factors):
        around = {COMPONENT: (sum(sizes[:i]), sum(sizes[i + 1 :]))}
        for name, factor in own.items():
            padded = factor.pad(around, constant_values=0.0) if len(sizes) > 1 else factor
            joined[name] = joined[name] + padded if name in joined else padded
    return joined
