"""Summaries of a distribution: its statistics, its quantiles and its cumulative probabilities.

A distribution is a result such as that of `occupation_time`: probabilities over a dimension of
durations or counts. `describe` also summarizes the raw moments that `moments` gives.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError, warn
from msxr.kernels.arrays import Floats
from msxr.kernels.distributions import statistics
from msxr.measures.evaluation_points import Points, evaluate
from msxr.measures.moment_statistics import moment_statistics, squared
from msxr.table.labels import AGE_TOLERANCE, check_names, listing, show

_VALUE_DIMS = ("duration", "other_duration", "count")
# A probability at inf below this may be printed as 0, so that an infinite mean comes as a surprise.
_EASILY_MISSED = 0.01

# Each statistic's long name, and its unit as a power of the unit of the distribution's values.
_STATISTICS = {
    "mean": ("mean", 1),
    "variance": ("variance", 2),
    "sd": ("standard deviation", 1),
    "cv": ("coefficient of variation", 0),
    "skewness": ("skewness", 0),
    "q25": ("lower quartile", 1),
    "median": ("median", 1),
    "q75": ("upper quartile", 1),
    "iqr": ("interquartile range", 1),
    "gini": ("Gini coefficient", 0),
    "p_zero": ("probability of zero", 0),
    "p_never": ("probability of never", 0),
}


def describe(result: xr.DataArray, *, fold: float | Sequence[float] | None = None) -> xr.Dataset:
    """The mean, spread and shape of a distribution, or of an outcome given by its raw moments.

    Both kinds of result give ``mean``, ``variance``, ``sd``, ``cv`` (sd / mean) and ``skewness``
    (the third central moment / sd^3, which needs three moments). A distribution also gives:

    - ``q25``, ``median`` and ``q75``, the quartiles without interpolation, and their range ``iqr``;
    - ``gini``, which is ``E|X - Y| / (2 E X)`` for two independent lives;
    - ``p_zero`` and ``p_never``, the probabilities at 0 and at inf.

    A statistic that is not defined is NaN. If ``p_never`` is above 0, the mean is inf and the
    statistics that use the mean are NaN, but the quartiles are still valid. To describe only those
    who have the event, compute the distribution with ``conditional=True``. A ``p_never`` below 1%,
    such as the last survivors of a truncated table, is easy to overlook and gives a warning.

    Parameters
    ----------
    result : xarray.DataArray
        Probabilities over ``duration`` or ``count`` that sum to 1, or moments over ``moment``.
    fold : float or list of float, optional
        For moments, add ``fold_probability``: the chance that two lives' outcomes differ by at
        least this factor, if they are lognormal (Caswell and van Daalen 2021, eq. 57).

    Returns
    -------
    xarray.Dataset
        A variable for each statistic, over the other dimensions of `result`.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> found = ds.mslt.occupation_time("alive").mslt.describe()
    >>> [found[name].item() for name in ("mean", "sd", "median", "gini")]
    [1.0, 0.5, 0.5, 0.25]
    """
    if isinstance(result, xr.DataArray) and "moment" in result.coords:
        return moment_statistics(result, fold=fold)
    result, dim, values = _read_distribution(result, "a distribution or moments")
    if fold is not None:
        raise ArgumentError(
            "fold= is a lognormal approximation from moments, and this is a distribution. Call "
            "describe(fold=...) on the result of moments()."
        )

    def all_statistics(probability: Floats, _: Floats) -> Floats:
        """(B, statistics): every statistic of B distributions, with the warning about inf."""
        found = statistics.statistics(probability, values)
        if ((found["p_never"] > 0) & (found["p_never"] < _EASILY_MISSED)).any():
            warn(
                f"A mean is infinite because of a probability below {_EASILY_MISSED:.0%} at "
                f"{dim}=inf (see p_never): those who never have the event, or outlive a truncated "
                "table. To leave them out, compute the distribution with conditional=True."
            )
        return np.stack([found[name] for name in _STATISTICS], axis=-1)

    check_names(_STATISTICS, result)
    stacked = evaluate(
        result, dim, all_statistics, "_statistic", range(len(_STATISTICS)), "statistic"
    )
    found = stacked.assign_coords(_statistic=list(_STATISTICS)).to_dataset("_statistic")
    subject, units = _name_and_units(result, dim)
    for name, (long_name, power) in _STATISTICS.items():
        unit = ("1", units, squared(units))[power]
        found.variables[name].attrs = {"long_name": long_name, "units": unit}
    found.attrs = {k: v for k, v in result.attrs.items() if k != "units"} | {"long_name": subject}
    return found


def quantile(result: xr.DataArray, q: Points) -> xr.DataArray:
    """Quantiles of a distribution: the least value d that occurs and has ``P(X <= d) >= q``.

    Nothing is interpolated, so a quantile is one of the distribution's own values. It is inf if
    the probability of ever having the event is less than q.

    Parameters
    ----------
    result : xarray.DataArray
        Probabilities over ``duration`` or ``count`` that sum to 1.
    q : float, list of float or xarray.DataArray
        Levels from 0 to 1. A DataArray is matched to `result` by label.

    Returns
    -------
    xarray.DataArray
        By the other dimensions of `result`, and ``quantile`` if `q` is a list.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.25, 1.0]})
    >>> ds.mslt.occupation_time("alive", initial="alive").mslt.quantile([0.25, 0.3]).values
    array([0.5, 1.5])
    """
    result, dim, values = _read_distribution(result)

    def at_levels(probability: Floats, levels: Floats) -> Floats:
        """(B, Q): the quantiles of B distributions, after checking that the levels are valid."""
        if (outside := levels[(levels < 0) | (levels > 1)]).size:
            raise ArgumentError(
                f"q={show(outside[0])} must lie from 0 to 1. Divide percentages by 100."
            )
        return statistics.quantiles(probability, values, levels)

    found = evaluate(result, dim, at_levels, "quantile", q, "q")
    subject, units = _name_and_units(result, dim)
    found.attrs = result.attrs | {"long_name": f"quantile of the {subject}", "units": units}
    return found.rename(result.name)


def cdf(result: xr.DataArray, at: Points | None = None) -> xr.DataArray:
    """The cumulative distribution function, ``P(X <= d)``.

    Parameters
    ----------
    result : xarray.DataArray
        Probabilities over ``duration`` or ``count`` that sum to 1.
    at : float, list of float or xarray.DataArray, optional
        The values d; by default those of the distribution's axis. They may also lie between those
        values. A scalar leaves no dimension. A DataArray, such as each group's mean, is matched to
        `result` by label.

    Returns
    -------
    xarray.DataArray
        Probabilities by the dimensions of `result`.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.25, 1.0]})
    >>> ds.mslt.time_to_absorption().mslt.cdf(1).item()
    0.25
    """
    result, dim, values = _read_distribution(result)
    points, slack = (result[dim].values, 0.0) if at is None else (at, AGE_TOLERANCE)
    found = evaluate(
        result, dim, lambda p, d: statistics.at_most(p, values, d + slack), dim, points, "at"
    )
    if dim in found.coords:
        found.coords.variables[dim].attrs = dict(result[dim].attrs)
    long_name = f"cumulative distribution of the {_name_and_units(result, dim)[0]}"
    found.attrs = result.attrs | {"long_name": long_name, "units": "1"}
    return found.rename(result.name)


def _read_distribution(
    result: xr.DataArray, wanted: str = "a distribution"
) -> tuple[xr.DataArray, str, Floats]:
    """Check that `result` is a distribution over one dimension, and sort it by its values.

    Returns the sorted distribution, the name of that dimension, and the values. `wanted` says in
    an error message what the calling function accepts.
    """
    if not isinstance(result, xr.DataArray):
        raise ArgumentError(f"Expected {wanted} as a DataArray; found {type(result).__name__}.")
    dims = [dim for dim in _VALUE_DIMS if dim in result.dims]
    if not dims:
        raise ArgumentError(
            f"Expected {wanted}, with the whole of its dimension 'duration' or 'count'; found the "
            f"dimensions {listing(result.dims)}. Compute a distribution with a function such as "
            "occupation_time or first_entry. You may select groups and origins from it, but not a "
            "single duration."
        )
    if "duration" in dims and "other_duration" in dims:
        raise ArgumentError(
            "This is a joint distribution. Take a margin first, as in "
            "result.sum('other_duration', skipna=False)."
        )
    dim = dims[0]
    values = result[dim].values if dim in result.coords else np.empty(0)
    numeric = values.dtype.kind in "fiu" and values.size and (values > -np.inf).all()
    if not numeric or len(np.unique(values)) < len(values):
        raise ArgumentError(
            f"The labels of {dim!r} must be distinct numbers; found {listing(values)}. Give them "
            f"with assign_coords({dim}=...), and add up equal ones with groupby({dim!r}).sum()."
        )
    if (values[1:] < values[:-1]).any():
        result = result.isel({dim: np.argsort(values)})
    return result, dim, np.sort(values).astype(float)


def _name_and_units(result: xr.DataArray, dim: str) -> tuple[str, str]:
    """The long name and the units of a distribution's values, to label its summaries."""
    attrs = result.coords.variables[dim].attrs
    return attrs.get("long_name", dim), attrs.get("units", "1" if dim == "count" else "years")
