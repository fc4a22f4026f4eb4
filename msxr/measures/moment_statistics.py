"""From raw moments to the mean, the spread and the skewness."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, divide
from msxr.kernels.faults import forbid
from msxr.kernels.rewards.checks import check_zeroth
from msxr.measures.reward_input import moments_given
from msxr.table.labels import Places, check_names

_IMPOSSIBLE = 1e-3  # of the second moment; rows that miss 1 in single precision explain less


def moment_statistics(
    moments: xr.DataArray, *, fold: float | Sequence[float] | None = None
) -> xr.Dataset:
    """``mean``, ``variance``, ``sd``, ``cv`` and, given three raw moments, ``skewness``.

    With `fold`, also ``fold_probability``: the chance that two people's outcomes differ by at
    least that factor, if they are lognormal (Caswell and van Daalen 2021, eq. 18-22 and 57).
    Several factors make a dimension ``fold``. What is undefined, or lost to rounding, is NaN.
    """
    order = moments_given(moments, "the moments") if "moment" in moments.dims else 1
    if order < 2:
        raise ArgumentError("A variance needs the moments 1 and 2. Compute them with order=2.")
    precision = np.finfo(moments.dtype if moments.dtype.kind == "f" else float).eps
    mean, second, *third = (
        moments.sel(moment=k, drop=True).astype(float) for k in range(1, min(order, 3) + 1)
    )
    if moments.chunks is None:
        _check(moments, mean, second)
    variance = xr.apply_ufunc(variance_of, mean, second, precision, dask="parallelized")
    sd = variance**0.5
    units = moments.attrs.get("units", "1")
    found = {
        "mean": (mean, "mean", units),
        "variance": (variance, "variance", squared(units)),
        "sd": (sd, "standard deviation", units),
        "cv": (sd / mean.where(mean != 0), "coefficient of variation", "1"),
    }
    if third:
        central = third[0] - 3 * mean * second + 2 * mean**3
        resolved = sd**3 > 1e4 * precision * abs(mean) ** 3
        found["skewness"] = (central / (sd**3).where(resolved), "skewness", "1")
    if fold is not None:
        chance = _fold_probability(found["cv"][0].where(mean > 0), fold)
        found["fold_probability"] = (chance, "probability of a k-fold difference", "1")
    check_names(found, mean)
    result = xr.Dataset({name: values for name, (values, _, _) in found.items()})
    for name, (_, long_name, unit) in found.items():
        result.variables[name].attrs = {"long_name": long_name, "units": unit}
    return result.assign_attrs({k: v for k, v in moments.attrs.items() if k != "units"})


def variance_of(mean: Floats, second: Floats, precision: float = 2.0**-52) -> Floats:
    """The variance; 0 where it is within the rounding error of the moments, NaN if impossible."""
    variance = second - mean**2
    certain = np.where(variance < -_IMPOSSIBLE * abs(second), np.nan, 0.0)
    return np.where(variance <= max(4 * precision, 1e-12) * second, certain, variance)


def squared(units: str) -> str:
    """The units of a variance."""
    if units == "1":
        return units
    return f"{units}^2" if units.isalpha() else f"({units})^2"


def _check(moments: xr.DataArray, mean: xr.DataArray, second: xr.DataArray) -> None:
    variance = (second.values - mean.values**2).ravel()
    with Places({str(dim): mean[dim].values for dim in mean.dims}, {}).named():
        if 0 in moments["moment"].values:  # a random reward
            lowest = moments.sel(moment=[0, 1, 2]).transpose(..., "moment")
            check_zeroth(lowest.values.reshape(-1, 3).astype(float), (), "the reward")
        forbid(
            variance < -_IMPOSSIBLE * abs(second.values.ravel()),
            (),
            "These moments imply a negative variance, {value}, at {where}. Moments cannot be "
            "added or multiplied as amounts can: change the reward, or scale them with "
            "m * float(c) ** m.moment.",
            variance,
            ArgumentError,
        )


def _fold_probability(cv: xr.DataArray, fold: float | Sequence[float]) -> xr.DataArray:
    from scipy.special import ndtr

    k = np.asarray(fold)
    if k.dtype.kind not in "fiu" or k.ndim > 1 or not k.size or not (k > 1).all():
        raise ArgumentError(f"fold={fold!r} must be a factor above 1, or a list of such.")

    def chance(cv: Floats, k: Floats) -> Floats:
        spread = np.sqrt(2 * np.log1p(cv**2))
        return np.where(cv == 0, 0.0, 2 * ndtr(divide(-np.log(k), spread)))

    factors = xr.DataArray(k, {"fold": k}, ("fold",) * k.ndim)
    return xr.apply_ufunc(chance, cv, factors, dask="parallelized", output_dtypes=[float])
