"""Results that have intervals: their three values, and the text for a paper."""

from __future__ import annotations

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from msxr.errors import ArgumentError, warn
from msxr.table.labels import listing
from msxr.table.seeds import is_whole

_MOST_DIGITS = 15
_HOLDS_FOR = "holds_for_each"
_DO_IT_FIRST = (
    "Do the arithmetic inside the function given to infer, or on the draws before "
    "percentile_interval."
)


class Interval(NamedTuple):
    """An estimate with its limits, and the words that say what those are."""

    centre: xr.DataArray
    lower: xr.DataArray
    upper: xr.DataArray
    remark: str


def mark_cells(result: xr.Dataset) -> xr.Dataset:
    """Note on a fresh result which labels its ``se`` holds for, so that a sum can be told.

    A sum over a dimension, or a difference of two selections, loses a label and the encoding.
    ``sel(drop=True)`` loses only the label, and saving or a change of units only the encoding.
    """
    se = result.variables["se"]
    scalars = [name for name, coord in result.coords.items() if not coord.ndim]
    se.attrs[_HOLDS_FOR] = ", ".join(map(str, [*se.dims, *scalars]))
    se.encoding[_HOLDS_FOR] = True
    return result


def interval_of(result: xr.Dataset) -> Interval | None:
    """The interval of a result of `infer`, `percentile_interval` or `sullivan`; else None."""
    names = set(result.data_vars)
    if names == {"estimate", "se"}:
        _check_cells(
            result,
            "Give sullivan the prevalence of the states together instead; the "
            "standard error of a difference of independent samples is np.hypot of theirs.",
        )
        centre, reach = result["estimate"], 1.96 * result["se"]
        return Interval(centre, centre - reach, centre + reach, " ± 1.96 standard errors")
    if not ({"lower", "upper"} <= names and names & {"estimate", "mean"}):
        return None
    _check_limits(result)
    _check_cells(result, _DO_IT_FIRST)
    centre = result["estimate" if "estimate" in names else "mean"]
    level = f"{100 * result.attrs['level']:g}% " if "level" in result.attrs else ""
    lower, upper = (result[name].broadcast_like(centre) for name in ("lower", "upper"))
    return Interval(centre, lower, upper, f", with {level}intervals")


def _check_limits(result: xr.Dataset) -> None:
    """Refuse limits that show signs of arithmetic: a sum or difference of limits is no limit."""
    if "factor" in result and "factor_source" not in result:  # xarray drops text from a sum
        found = "was summed or averaged after infer"
    elif (result["lower"] - result["upper"] > 1e-9 * abs(result["upper"])).any():
        found = "has a lower limit above its upper one, as after subtracting intervals"
    else:
        return
    raise ArgumentError(
        f"This result {found}, so its limits are no confidence interval. {_DO_IT_FIRST}"
    )


def _check_cells(result: xr.Dataset, remedy: str) -> None:
    """Warn of standard errors that were combined across the labels that `mark_cells` noted."""
    if "se" not in result or _HOLDS_FOR in result["se"].encoding:
        return
    se = result["se"]
    noted = filter(None, se.attrs.get(_HOLDS_FOR, "").split(", "))
    if lost := [name for name in noted if name not in se.coords and name not in se.dims]:
        warn(
            f"This result seems to have been summed, averaged or subtracted over {listing(lost)}, "
            f"and standard errors and limits do not add up. {remedy} If it was only selected, "
            "keep its labels: leave out drop=True."
        )


def format_result(result: xr.Dataset | xr.DataArray, *, digits: int = 1) -> pd.DataFrame:
    """A result as text for a paper, such as ``12.3 (11.9-12.7)``.

    The frame goes on through pandas, with ``to_latex`` or ``to_excel``. If any number is negative,
    all limits are joined by "to". A missing estimate is empty, and missing limits are "n/a".

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        From `infer`, `percentile_interval` or `sullivan`, also after selection. A DataArray gives
        its values alone.
    digits : int
        Decimal places; -2 rounds to hundreds.

    Returns
    -------
    pandas.DataFrame
        A column for each ``state``, or else for each label of the last of several dimensions, and
        a row for each combination of the others, in the result's order.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> frame = pd.DataFrame({"age": [0, 0, 1], "origin": "alive",
    ...     "destination": ["alive", "dead", "dead"], "count": [50, 50, 50]})
    >>> found = msxr.from_counts(frame).mslt.infer(lambda table: table.mslt.expectancy(age=0))
    >>> found.mslt.format(digits=2)
    state              alive
    origin
    alive   1.00 (0.90-1.10)
    """
    if not is_whole(digits) or abs(digits) > _MOST_DIGITS:
        raise ArgumentError(
            f"digits={digits!r} must be a whole number of decimal places, up to {_MOST_DIGITS}."
        )
    arrays = _arrays(result)
    centre = arrays[0]
    across: list[Hashable] = ["state"] if "state" in centre.dims else list(centre.dims[1:][-1:])
    down = [dim for dim in centre.dims if dim not in across]
    values = np.array([array.transpose(*down, *across).values.ravel() for array in arrays], float)
    text = [[_number(value, int(digits)) for value in row] for row in values.tolist()]
    joint = " to " if any(cell.startswith("-") for row in text for cell in row) else "-"
    cells = [
        f"{value} ({joint.join(limits) if all(limits) else 'n/a'})" if value and limits else value
        for value, *limits in zip(*text, strict=True)
    ]
    name = centre.attrs.get("long_name", centre.name or "value")
    rows, columns = _labels(centre, down, name), _labels(centre, across, name if down else "value")
    return pd.DataFrame(np.array(cells, object).reshape(len(rows), len(columns)), rows, columns)


def _arrays(result: xr.Dataset | xr.DataArray) -> list[xr.DataArray]:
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
    return [interval.centre, interval.lower, interval.upper]


def _number(value: float, digits: int) -> str:
    return "" if np.isnan(value) else f"{round(value, digits):z.{max(digits, 0)}f}"


def _labels(result: xr.DataArray, dims: list[Hashable], alone: object) -> pd.Index:
    """Every combination of labels along `dims`; a stacked dimension gives all its levels."""
    if not dims:
        return pd.Index([alone])
    positions = np.indices([result.sizes[dim] for dim in dims]).reshape(len(dims), -1)
    picked = [result.get_index(dim)[at] for dim, at in zip(dims, positions, strict=True)]
    levels = [index.get_level_values(n) for index in picked for n in range(index.nlevels)]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
