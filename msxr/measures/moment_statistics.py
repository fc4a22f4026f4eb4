"""The mean, variance, skewness and related statistics, from the raw moments that measures return.

This is the part of ``result.mslt.describe()`` that handles an array with a ``moment`` dimension.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, divide
from msxr.kernels.faults import forbid
from msxr.kernels.rewards.checks import check_moment_zero
from msxr.measures.reward_input import highest_moment
from msxr.table.labels import Places, check_names

# The next two bounds are shares of the second moment. A variance that is more negative than the
# first is an error in the moments: probabilities stored in single precision explain much less.
_MAX_NEGATIVE_VARIANCE = 1e-3
# A smaller variance is given as 0, since the rounding errors of a long recursion can be as large.
_MIN_VARIANCE = 1e-12
# The skewness is given only if sd^3 is this many times the rounding error of the third moment,
# which leaves it about four correct digits.
_MIN_SKEWNESS_RESOLUTION = 1e4


def moment_statistics(
    moments: xr.DataArray, *, fold: float | Sequence[float] | None = None
) -> xr.Dataset:
    """Compute ``mean``, ``variance``, ``sd``, ``cv`` and, given three moments, ``skewness``.

    With `fold`, the result also has ``fold_probability``. That is the chance that two people's
    outcomes differ by at least this factor, if outcomes are lognormal (Caswell and van Daalen 2021,
    eq. 18-22 and 57). Several factors make a dimension ``fold``. A statistic that is undefined, or
    lost to rounding, is NaN.
    """
    order = highest_moment(moments, "the moments") or 1
    if order < 2:
        raise ArgumentError("A variance needs the moments 1 and 2. Compute them with order=2.")
    precision = np.finfo(moments.dtype if moments.dtype.kind == "f" else float).eps
    mean, second, *third = (
        moments.sel(moment=k, drop=True).astype(float) for k in range(1, min(order, 3) + 1)
    )
    if moments.chunks is None:
        _check_moments_are_possible(moments, mean, second)
    variance = xr.apply_ufunc(variance_of, mean, second, precision, dask="parallelized")
    sd = variance**0.5
    cv = sd / mean.where(mean != 0)
    units = moments.attrs.get("units", "1")
    statistics = {
        "mean": (mean, "mean", units),
        "variance": (variance, "variance", squared(units)),
        "sd": (sd, "standard deviation", units),
        "cv": (cv, "coefficient of variation", "1"),
    }
    if third:
        central = third[0] - 3 * mean * second + 2 * mean**3
        is_resolved = sd**3 > _MIN_SKEWNESS_RESOLUTION * precision * abs(mean) ** 3
        statistics["skewness"] = (central / (sd**3).where(is_resolved), "skewness", "1")
    if fold is not None:
        chance = _fold_probability(cv.where(mean > 0), fold)
        statistics["fold_probability"] = (chance, "probability of a k-fold difference", "1")
    check_names(statistics, mean)
    result = xr.Dataset({name: values for name, (values, _, _) in statistics.items()})
    for name, (_, long_name, unit) in statistics.items():
        result.variables[name].attrs = {"long_name": long_name, "units": unit}
    return result.assign_attrs({k: v for k, v in moments.attrs.items() if k != "units"})


def variance_of(mean: Floats, second: Floats, precision: float = 2.0**-52) -> Floats:
    """The variance ``E[X^2] - E[X]^2``, from moments that have this relative `precision`.

    A variance within the rounding error of the moments is 0, and a clearly negative one is NaN.
    """
    variance = second - mean**2
    zero_or_nan = np.where(variance < -_MAX_NEGATIVE_VARIANCE * abs(second), np.nan, 0.0)
    return np.where(variance <= max(4 * precision, _MIN_VARIANCE) * second, zero_or_nan, variance)


def squared(units: str) -> str:
    """The units of the variance of a quantity that has these `units`, such as "years^2"."""
    if units == "1":
        return units
    return f"{units}^2" if units.isalpha() else f"({units})^2"


def _check_moments_are_possible(
    moments: xr.DataArray, mean: xr.DataArray, second: xr.DataArray
) -> None:
    """Refuse moments that the user has added or multiplied as if they were the amount itself.

    The signs of that mistake are a negative variance, or a changed moment 0 in a random reward.
    """
    variance = (second.values - mean.values**2).ravel()
    with Places({str(dim): mean[dim].values for dim in mean.dims}, {}).named():
        if 0 in moments["moment"].values:
            lowest = moments.sel(moment=[0, 1, 2]).transpose(..., "moment")
            check_moment_zero(lowest.values.reshape(-1, 3).astype(float), (), "the reward")
        forbid(
            variance < -_MAX_NEGATIVE_VARIANCE * abs(second.values.ravel()),
            (),
            "These moments imply a negative variance, {value}, at {where}. Moments cannot be "
            "added or multiplied as amounts can: change the reward, or scale them with "
            "m * float(c) ** m.moment.",
            variance,
            ArgumentError,
        )


def _fold_probability(cv: xr.DataArray, fold: float | Sequence[float]) -> xr.DataArray:
    """The chance that one of two independent lognormal outcomes is `fold` times the other or more.

    The logarithm of their ratio is normal, with mean 0 and variance ``2 log(1 + cv^2)``.
    """
    from scipy.special import ndtr

    k = np.asarray(fold)
    if k.dtype.kind not in "fiu" or k.ndim > 1 or not k.size or not (k > 1).all():
        raise ArgumentError(f"fold={fold!r} must be a factor above 1, or a list of such factors.")

    def chance(cv: Floats, k: Floats) -> Floats:
        """The two tails of that normal distribution beyond ``log(k)``."""
        sd_of_log_ratio = np.sqrt(2 * np.log1p(cv**2))
        return np.where(cv == 0, 0.0, 2 * ndtr(divide(-np.log(k), sd_of_log_ratio)))

    factors = xr.DataArray(k, {"fold": k}, ("fold",) * k.ndim)
    return xr.apply_ufunc(chance, cv, factors, dask="parallelized", output_dtypes=[float])
