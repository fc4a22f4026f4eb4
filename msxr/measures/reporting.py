"""Results as pandas DataFrames: as text for a paper, and as tidy numbers for other programs."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from msxr.errors import ArgumentError
from msxr.measures.intervals import interval_of, reported_values
from msxr.table import schema
from msxr.table.labels import listing
from msxr.table.seeds import is_whole

_MAX_DIGITS = 15  # A float has no more decimal digits than this.


def format_result(
    result: xr.Dataset | xr.DataArray,
    *,
    digits: int = 1,
    columns: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    r"""A result as a table of text for a paper, with cells such as ``12.3 (11.9-12.7)``.

    For LaTeX, call ``to_latex(escape=True)`` on the table. For Excel, pass it to `write_table`.
    On both routes, labels such as "poorest 20%" and "=2 visits" stay text.

    If any number is negative, all confidence limits are joined by "to". A missing estimate gives an
    empty cell, and missing limits are written as "n/a".

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        A result of `infer`, `compare`, `percentile_interval` or `sullivan`, or a selection from
        one. It is refused if arithmetic has made its intervals untrue. A DataArray gives a table of
        values without intervals.
    digits : int
        The number of decimal places; -2 rounds to hundreds.
    columns : str or list of str, optional
        The dimensions that go across the table, the outermost first. The default is ``state``, or
        else the last of several dimensions. An empty list gives a single column.

    Returns
    -------
    pandas.DataFrame
        The other dimensions go down the table. Rows and columns keep the result's order.

    Examples
    --------
    >>> import msxr
    >>> years = msxr.datasets.load("disability").mslt.expectancy(age=65, initial="healthy")
    >>> years.mslt.format(columns=["sex", "state"])
    sex      female             male
    state   healthy disabled healthy disabled
    country
    China      15.5      1.1    14.1      0.8
    USA        17.3      3.2    16.0      1.8
    """
    if not is_whole(digits) or abs(digits) > _MAX_DIGITS:
        raise ArgumentError(
            f"digits={digits!r} must be a whole number of decimal places, up to {_MAX_DIGITS}."
        )
    arrays = _estimate_and_limits(result)
    estimate = arrays[0]
    across = _dimensions_across(estimate, columns)
    down = [dim for dim in estimate.dims if dim not in across]
    values = np.array([array.transpose(*down, *across).values.ravel() for array in arrays], float)
    text = [[_number_text(value, int(digits)) for value in row] for row in values.tolist()]
    dash = " to " if any(cell.startswith("-") for row in text for cell in row) else "-"
    cells = [
        f"{value} ({dash.join(limits) if all(limits) else 'n/a'})" if value and limits else value
        for value, *limits in zip(*text, strict=True)
    ]
    name = estimate.attrs.get("long_name", estimate.name or "value")
    index = _label_combinations(estimate, down, name)
    header = _label_combinations(estimate, across, name if down else "value")
    return pd.DataFrame(np.array(cells, object).reshape(len(index), len(header)), index, header)


def _estimate_and_limits(result: xr.Dataset | xr.DataArray) -> list[xr.DataArray]:
    """The arrays that the text is made from: the values, and their limits if there are any."""
    if isinstance(result, xr.DataArray):
        if result.dtype.kind not in "fiu":
            raise ArgumentError(f"format needs numbers, and this result holds {result.dtype}.")
        return [result]
    if (interval := interval_of(result)) is None:
        raise ArgumentError(
            "format takes the result of infer, percentile_interval or sullivan; this Dataset has "
            f"the variables {listing(result.data_vars)}. Format one of them, as in "
            f"result[{next(iter(result.data_vars), 'name')!r}].mslt.format()."
        )
    return [interval.estimate, interval.lower, interval.upper]


def _dimensions_across(result: xr.DataArray, columns: str | Sequence[str] | None) -> list[Hashable]:
    """Check the argument `columns`, or choose its default.

    Returns the dimensions whose labels become the columns of the formatted table. The default is
    "state", or else the last dimension of a result that has several.
    """
    if columns is None:
        return ["state"] if "state" in result.dims else list(result.dims[1:][-1:])
    across: list[Hashable] = list(columns) if isinstance(columns, list | tuple) else [columns]
    if any(dim not in result.dims or across.count(dim) > 1 for dim in across):
        raise ArgumentError(
            f"columns={columns!r} must name dimensions of the result, once each. Choose among "
            f"{listing(result.dims)}."
        )
    return across


def _number_text(value: float, digits: int) -> str:
    """A number rounded to `digits` decimals, without a minus sign on zero; empty for NaN."""
    return "" if np.isnan(value) else f"{round(value, digits):z.{max(digits, 0)}f}"


def _label_combinations(result: xr.DataArray, dims: list[Hashable], default: object) -> pd.Index:
    """An index of every combination of labels along `dims`, or of `default` if there are none.

    The index labels the rows or the columns of the formatted table.
    """
    if not dims:
        return pd.Index([default])
    positions = np.indices([result.sizes[dim] for dim in dims]).reshape(len(dims), -1)
    picked = [result.get_index(dim)[at] for dim, at in zip(dims, positions, strict=True)]
    levels = [index.get_level_values(n) for index in picked for n in range(index.nlevels)]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def to_frame(result: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """A result as a tidy DataFrame, with one row for each estimate.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        Any result. It is refused if arithmetic has made its intervals untrue. A lazy result is
        computed.

    Returns
    -------
    pandas.DataFrame
        A column for each dimension, for each label at which the result was selected, and for each
        variable, such as ``estimate``, ``se``, ``lower`` and ``upper``. A result of `sullivan`
        gets its 95% confidence limits as well. The joint covariance is left out; see `covariance`.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> ds.mslt.sullivan(0.2, sample_size=100, age=0).mslt.to_frame().round(2)
       age    state  estimate    se  lower  upper
    0    0  without       0.8  0.04   0.72   0.88
    1    0     with       0.2  0.04   0.12   0.28
    """
    if not isinstance(result, xr.Dataset | xr.DataArray):
        raise ArgumentError(
            f"to_frame takes a Dataset or a DataArray, not {type(result).__name__}."
        )
    if isinstance(result, xr.Dataset) and (interval := interval_of(result)):
        result = result.assign(lower=interval.lower.variable, upper=interval.upper.variable)
    return tidy_frame(result)


def tidy_frame(result: xr.Dataset | xr.DataArray) -> pd.DataFrame:
    """A result's own variables in long format, with the groups in the first columns.

    Intervals that arithmetic has made untrue are refused.

    Both `to_frame` and the writing of results to files use this layout.
    """
    if isinstance(result, xr.DataArray):
        unnamed = result.name in (None, *result.coords)
        result = result.to_dataset(name="value" if unnamed else result.name)
    if not result.data_vars:
        raise ArgumentError("This Dataset has no variables. Pass a table or a result with data.")
    interval_of(result)
    result = reported_values(result)
    stacked = [dim for dim in result.dims if isinstance(result.indexes.get(dim), pd.MultiIndex)]
    result = result.reset_index(stacked)
    widest = max(result.data_vars.values(), key=lambda variable: variable.ndim)
    dims = list(dict.fromkeys([*widest.dims, *result.dims]))
    if dims:
        frame = result.to_dataframe(dims).reset_index()
    else:
        frame = result.expand_dims("_").to_dataframe().reset_index(drop=True)
    selected = [name for name in result.coords if name not in dims and not result[name].ndim]
    groups = [dim for dim in dims if dim not in schema.RESERVED]
    labels = dict.fromkeys([*dims[: len(groups)], *selected, *dims, *result.coords])
    return frame[[name for name in (*labels, *result.data_vars) if name not in stacked]]
