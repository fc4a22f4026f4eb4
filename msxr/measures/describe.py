"""Statistics of a result: of a distribution, or of raw moments."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels import batches, mass
from msxr.kernels.arrays import Floats, Ints
from msxr.measures.moment_statistics import moment_statistics, squared
from msxr.table.labels import AGE_TOLERANCE, Places, listing

_VALUE_DIMS = ("duration", "other_duration", "count")

# Each statistic's long name, and the power of the values' unit that it has.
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

    Both give ``mean``, ``variance``, ``sd``, ``cv`` (sd / mean) and ``skewness`` (the third
    central moment / sd^3; it needs three moments). A distribution also gives the quartiles
    ``q25``, ``median`` and ``q75`` as `quantile` defines them, ``iqr``, ``gini``
    (``E|X - Y| / (2 E X)`` for two independent lives), ``p_zero`` and ``p_never``, the
    probabilities at 0 and at inf. What is undefined is NaN.

    If ``p_never`` is above 0, the mean is inf and the statistics that rest on it are NaN; the
    quartiles hold. For those who have the event, compute with ``conditional=True``.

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
    result, dim, values = _distribution(result, "a distribution or moments")
    if fold is not None:
        raise ArgumentError(
            "fold= is a lognormal approximation from moments, and this is a distribution. Call "
            "describe(fold=...) on the result of moments()."
        )

    def columns(probability: Floats) -> Floats:
        found = mass.statistics(probability, values)
        return np.stack([found[name] for name in _STATISTICS], axis=-1)

    stacked = _along(result, dim, columns, "statistic", np.array(list(_STATISTICS)))
    found = stacked.to_dataset("statistic")
    subject, units = _subject(result, dim)
    for name, (long_name, power) in _STATISTICS.items():
        unit = ("1", units, squared(units))[power]
        found.variables[name].attrs = {"long_name": long_name, "units": unit}
    found.attrs = {k: v for k, v in result.attrs.items() if k != "units"} | {"long_name": subject}
    return found


def quantile(result: xr.DataArray, q: float | Sequence[float]) -> xr.DataArray:
    """Quantiles of a distribution: the least value d that occurs and has ``P(X <= d) >= q``.

    Nothing is interpolated, so a quantile is one of the distribution's own values. It is inf if
    less than q ever have the event.

    Parameters
    ----------
    result : xarray.DataArray
        Probabilities over ``duration`` or ``count`` that sum to 1.
    q : float or list of float
        Levels from 0 to 1.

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
    result, dim, values = _distribution(result)
    levels = _numbers("q", q)
    if ((levels < 0) | (levels > 1)).any():
        raise ArgumentError(f"q={q!r} must lie from 0 to 1. Divide percentages by 100.")
    found = _along(
        result, dim, lambda p: mass.quantiles(p, values, levels.ravel()), "quantile", levels
    )
    subject, units = _subject(result, dim)
    found.attrs = result.attrs | {"long_name": f"quantile of the {subject}", "units": units}
    return found.rename(result.name)


def cdf(result: xr.DataArray, at: float | Sequence[float] | None = None) -> xr.DataArray:
    """The cumulative distribution function, ``P(X <= d)``.

    Parameters
    ----------
    result : xarray.DataArray
        Probabilities over ``duration`` or ``count`` that sum to 1.
    at : float or list of float, optional
        Any values d, on the distribution's axis or not; by default that axis. A scalar leaves no
        dimension.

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
    result, dim, values = _distribution(result)
    points, taken = result[dim].values, np.arange(1, len(values) + 1)
    if at is not None:
        points = _numbers("at", at)
        taken = np.searchsorted(values, points.ravel() + AGE_TOLERANCE, "right")
    found = _along(
        result, dim, lambda p: np.hstack([0 * p[:, :1], mass.cumulative(p)])[:, taken], dim, points
    )
    found.coords.variables[dim].attrs = dict(result[dim].attrs)
    long_name = f"cumulative distribution of the {_subject(result, dim)[0]}"
    found.attrs = result.attrs | {"long_name": long_name, "units": "1"}
    return found.rename(result.name)


def _distribution(
    result: xr.DataArray, wanted: str = "a distribution"
) -> tuple[xr.DataArray, str, Floats]:
    """A distribution in ascending order, the dimension of its values, and those values."""
    if not isinstance(result, xr.DataArray):
        raise ArgumentError(f"Expected {wanted} as a DataArray; found {type(result).__name__}.")
    dims = [dim for dim in _VALUE_DIMS if dim in result.dims]
    if not dims:
        raise ArgumentError(
            f"Expected {wanted}, with the whole of its dimension 'duration' or 'count'; found the "
            f"dimensions {listing(result.dims)}. Compute one with occupation_time or first_entry, "
            "say, and select groups and origins from it, but no single duration."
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


def _numbers(name: str, given: object) -> Floats:
    try:
        values = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim > 1 or not values.size or np.isnan(values).any():
        raise ArgumentError(f"{name}={given!r} must be a number or a list of numbers.")
    return values


def _subject(result: xr.DataArray, dim: str) -> tuple[str, str]:
    """What a distribution's values are, and their units."""
    attrs = result.coords.variables[dim].attrs
    return attrs.get("long_name", dim), attrs.get("units", "1" if dim == "count" else "years")


def _along(
    result: xr.DataArray, dim: str, kernel: Callable[[Floats], Floats], new: str, labels: np.ndarray
) -> xr.DataArray:
    """Check each distribution and apply `kernel`, (B, N) to (B, labels.size). Lazy stays lazy."""
    others = {str(d): size for d, size in result.sizes.items() if d != dim}
    if new in others:
        raise ArgumentError(f"The result has a dimension {new!r} already. Rename that one.")
    places = Places({d: result[d].values for d in others}, {})

    def call(probability: Floats, position: Ints) -> Floats:
        batch, flat = np.shape(position), np.ravel(position)
        answers = np.empty((len(flat), labels.size))

        def work(part: slice) -> None:
            rows = batches.laid_out(batches.cut(probability, batch, part), batch_fast=False)
            answers[part] = kernel(mass.check_mass(rows))

        with places.named(flat):
            batches.run_blocks(work, len(flat), batches.block_size(probability.shape[-1], 1), 1)
        return answers.reshape(*batch, labels.size)

    shape = tuple(others.values())
    variable = result.variable.to_base_variable()
    position = xr.Variable(tuple(others), np.arange(math.prod(shape)).reshape(shape))
    if variable.chunks is not None:
        variable = variable.chunk({dim: -1})
        position = position.chunk({d: variable.chunksizes[d] for d in others})
    found = xr.apply_ufunc(
        call,
        variable,
        position,
        input_core_dims=[[dim], []],
        output_core_dims=[["_new"]],
        dask="parallelized",
        keep_attrs=False,
        dask_gufunc_kwargs={
            "output_sizes": {"_new": labels.size},
            "meta": np.empty((0,) * (len(shape) + 1)),
        },
    )
    found.dims = (*others, new)
    coords = result.drop_vars([k for k, v in result.coords.items() if dim in v.dims]).coords
    labelled = xr.DataArray(found, coords).assign_coords({new: labels.ravel()})
    return labelled if labels.ndim else labelled.isel({new: 0})
