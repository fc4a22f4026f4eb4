"""The three ways to give interest: an effective rate, a force of interest, or a yield curve."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from msxr.actuarial.flows import check_number
from msxr.errors import ArgumentError, warn
from msxr.kernels.arrays import Floats
from msxr.kernels.money.schedule import TOLERANCE
from msxr.table.labels import listing, show
from msxr.table.limits import check_argument_size
from msxr.table.provenance import setting

Rate = float | xr.DataArray | None
Spot: TypeAlias = pd.Series | xr.DataArray | Mapping[Any, float] | None

# No yield curve starts after this many years, so such labels are probably calendar years.
_MAX_FIRST_MATURITY = 150


@dataclass(frozen=True, eq=False)
class Interest:
    """The checked argument `interest`, `force` or `spot`, whichever was given.

    Attributes
    ----------
    name
        Which of the three it is.
    rate
        Its value. Spot rates are a DataArray over ascending maturities.
    maturity : (M,) or None
        The maturities of spot rates, in years from issue.
    """

    name: str
    rate: float | xr.DataArray
    maturity: Floats | None = None

    @classmethod
    def of(cls, interest: Rate, force: Rate, spot: Spot = None) -> Interest:
        """Check the arguments. Invalid values in an array are refused later, when a kernel runs."""
        given = {"interest": interest, "force": force, "spot": spot}
        names = [name for name, value in given.items() if value is not None]
        if len(names) != 1:
            found = "both" if names == ["interest", "force"] else " and ".join(names) or "neither"
            raise ArgumentError(
                "Give exactly one of interest (effective, per year, as in interest=0.03), force "
                f"(continuously compounded) and spot (a yield curve); found {found}."
            )
        if spot is not None:
            curve = _curve(spot)
            return cls("spot", curve, curve["maturity"].values.astype(float))
        rate = force if interest is None else interest
        assert rate is not None
        check_argument_size(f"{names[0]}=", rate)
        check_number(names[0], rate)
        if isinstance(rate, xr.DataArray):
            if "maturity" in rate.dims and "maturity" in rate.coords:
                warn(
                    f"{names[0]} varies over 'maturity', and each value is taken as a scenario "
                    "with a level rate. For a yield curve pass spot=; else rename the dimension."
                )
            if rate.dtype.kind in "fiu":
                rate = _with_percent_check(rate, names[0])
        elif interest is not None and rate <= -1:
            raise ArgumentError(
                f"interest={show(rate)} must be above -1, as in -0.01 for -1% a year."
            )
        else:
            _warn_if_percent(np.asarray(rate, dtype=float), names[0])
        return cls(names[0], rate)

    @property
    def description(self) -> str:
        """What a result's attributes record; a single curve in memory is written out."""
        rate = self.rate
        single = self.name == "spot" and np.ndim(rate) == 1
        if single and isinstance(rate, xr.DataArray) and rate.chunks is None:
            return setting(dict(zip(rate["maturity"].values, rate.values, strict=True)))
        return setting(rate)


def _warn_if_percent(values: Floats, name: str) -> Floats:
    """Warn of a rate of 100% a year or more, which is probably in percent. Returns the `values`."""
    if (largest := values[np.isfinite(values)].max(initial=0)) >= 1:
        warn(
            f"{name} reaches {show(largest)}, which is taken as {largest:.0%} a year. If it is in "
            f"percent, divide it by 100, as in {name}={show(largest / 100)}."
        )
    return values


def _with_percent_check(rate: xr.DataArray, name: str) -> xr.DataArray:
    """The same rates, checked by `_warn_if_percent` now, or if lazy when they are computed."""
    if rate.chunks is None:
        _warn_if_percent(rate.values, name)
        return rate
    return rate.copy(
        data=rate.data.map_blocks(partial(_warn_if_percent, name=name), meta=rate.data)
    )


def _curve(spot: object) -> xr.DataArray:
    """Check the argument `spot`, and give its rates over ascending maturities."""
    if isinstance(spot, Mapping):
        spot = pd.Series(spot)
    if isinstance(spot, pd.Series) and pd.api.types.is_numeric_dtype(spot):
        labels = {"maturity": spot.index.to_numpy()}
        spot = xr.DataArray(spot.to_numpy(float, na_value=np.nan), labels, "maturity")
    if not isinstance(spot, xr.DataArray) or "maturity" not in spot.indexes:
        raise ArgumentError(
            "spot must be a Series of rates indexed by the years from issue, as in "
            "pd.Series({1: 0.02, 10: 0.03}), or a DataArray with a labelled dimension 'maturity'. "
            "For one rate at every maturity, pass interest=."
        )
    maturity = spot["maturity"].values
    if maturity.dtype.kind in "fiu" and maturity.size:
        order = np.argsort(maturity)
        apart = np.diff(maturity[order], prepend=0) > TOLERANCE
        if apart.all() and np.isfinite(maturity).all():
            if (first := maturity.min()) > _MAX_FIRST_MATURITY:
                warn(
                    f"The shortest maturity of spot is {show(first)} years, so its first rate "
                    "holds for all of life. If the labels are calendar years, subtract the year "
                    "of issue: a curve is indexed by the years from issue, as in {1: 0.02, 10: "
                    "0.03}."
                )
            return spot.isel(maturity=order)
    raise ArgumentError(
        f"The maturities of spot must be distinct numbers of years above 0; found "
        f"{listing(maturity)}. Index the rates by maturity, as in pd.Series(rates, [1, 2, 5])."
    )
