"""The options that all cash flows share: their checks, comparison and repr."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import MISSING, fields
from numbers import Real
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from msxr.errors import ArgumentError, LimitError
from msxr.kernels.arrays import Bools
from msxr.kernels.money.schedule import TOLERANCE
from msxr.table.labels import as_label, as_labels, first_place, show
from msxr.table.limits import ENDLESS_YEARS, check_argument_size
from msxr.table.provenance import setting

Years = float | xr.DataArray

PERIODS = ("term", "deferred", "certain", "waiting", "limit")

_MOST_PAYMENTS = 1000


def check_number(name: str, value: object) -> None:
    """Raise unless a value is a finite number, or a DataArray, whose data are checked later."""
    if not isinstance(value, xr.DataArray) and not _is_finite(value):
        raise ArgumentError(
            f"{name}={value!r} must be a finite number. For values that differ by age, group or "
            "scenario, pass a DataArray with labelled dimensions."
        )


def _is_finite(value: object) -> bool:
    check_argument_size("An option", value)
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _checked_years(name: str, years: object) -> Years | None:
    """A period as a number, as None if it has no end, or as a DataArray of its own."""
    endless = name in ("term", "limit")
    if isinstance(years, xr.DataArray | np.ndarray) and not years.ndim:
        years = years.item()
    check_argument_size(f"{name}=", years)
    if endless and (years is None or (isinstance(years, Real) and float(years) > ENDLESS_YEARS)):
        return None
    if isinstance(years, xr.DataArray) and "age" not in years.dims and years.dtype.kind in "fiu":
        years = years.compute().copy()
        if (years > ENDLESS_YEARS).any():
            years = years.where(~(years > ENDLESS_YEARS), np.inf)
        bad = ~(years.values >= 0) | (np.isinf(years.values) & (not endless))
        if bad.any() or not years.size:
            raise ArgumentError(
                f"{name} is {first_value(years, bad)}; it must be a number of years, 0 or more"
                + (", or np.inf for no limit." if endless else ".")
            )
        if years.dims == (name,) and name not in years.coords:  # or sel would go by position
            years = years.assign_coords({name: years.values})
        return years
    if isinstance(years, pd.Series):
        raise ArgumentError(
            f"{name} is a Series. To give each policy its own, pass a DataArray, as in "
            f"{name}=book.to_xarray().{name}."
        )
    if not (isinstance(years, Real) and _is_finite(years) and float(years) >= 0):
        hint = " For several, pass a DataArray with a labelled dimension."
        if isinstance(years, xr.DataArray) and "age" in years.dims:
            hint = " To pay up to a fixed age, give an amount by age that is 0 from there on."
        raise ArgumentError(
            f"{name}={setting(years)} must be a single number of years, 0 or more"
            + (", or None for no limit." if endless else ".")
            + hint
        )
    if float(years) > ENDLESS_YEARS:
        raise LimitError(
            f"{name}={float(years):g} is longer than the limit of {ENDLESS_YEARS:,.0f} years. "
            "Give it in years."
        )
    return cast(float, years)


def first_value(data: xr.DataArray, chosen: Bools) -> str:
    """The earliest chosen value of an array, and its place by labels."""
    if not chosen.any():
        return "empty"

    return f"{show(data.values[chosen][0])} at {first_place(data, chosen)}"


def _same(ours: object, theirs: object) -> bool:
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and all(_same(ours[k], theirs[k]) for k in ours)
    if isinstance(ours, xr.DataArray) or isinstance(theirs, xr.DataArray):
        both = all(isinstance(value, xr.DataArray | Real) for value in (ours, theirs))
        return both and xr.DataArray(ours).equals(xr.DataArray(theirs))
    return ours == theirs


class FlowOptions:
    """What the flows share: checks, comparison by value, and a short repr."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __post_init__(self) -> None:
        values = vars(self)
        for name in ("states", "avoiding"):
            if values.get(name) is not None:
                values[name] = tuple(as_labels(values[name]))
        for name in filter(values.__contains__, PERIODS):
            values[name] = _checked_years(name, values[name])
        frequency = values.get("frequency")
        if isinstance(frequency, xr.DataArray | np.ndarray) and not frequency.ndim:
            values["frequency"] = frequency.item()
        self._check_amounts(values)
        for name in {"amount", "growth", "transitions"} & set(values):
            values[name] = copy.deepcopy(values[name])
        if "payment" in values:
            self._check_frequency(values)

    @staticmethod
    def _check_amounts(values: dict[str, Any]) -> None:
        amount, growth = values["amount"], values["growth"]
        by_label = isinstance(amount, pd.Series) and amount.index.inferred_type == "string"
        if not (isinstance(amount, Mapping) or by_label):
            check_number("amount", amount)
        elif "states" not in values:
            raise ArgumentError(
                "The amount of an Insurance cannot be a mapping. List one Insurance for each "
                "kind of move that has an amount of its own."
            )
        else:
            values["amount"] = {as_label(state): value for state, value in amount.items()}
            if not 0 < len(values["amount"]) == len(amount):
                raise ArgumentError("amount must name at least one state, and each state once.")
            for state, value in values["amount"].items():
                check_number(f"amount[{state!r}]", value)
        check_number("growth", growth)
        if "age" in growth.dims if isinstance(growth, xr.DataArray) else growth <= -1:
            raise ArgumentError(
                f"growth={setting(growth)} must be a share above -1, as in 0.02 for 2% a year, "
                "perhaps by group or scenario. For changes with age, give an amount by age."
            )

    @staticmethod
    def _check_frequency(values: dict[str, Any]) -> None:
        frequency = values["frequency"]
        if not (_is_finite(frequency) and 0 < frequency <= _MOST_PAYMENTS):
            raise ArgumentError(
                f"frequency={frequency!r} must be the number of payments a year, above 0 and at "
                f"most {_MOST_PAYMENTS}. For more, use payment='continuous'."
            )
        if values["payment"] == "continuous":
            if frequency != 1:
                dated = "'due' or 'immediate'" if "certain" in values else "'end'"
                raise ArgumentError(
                    f"frequency={show(frequency)} has no meaning for continuous payment. Add "
                    f"payment={dated}, or leave it out."
                )
            return
        for name in ("term", "certain", "limit"):
            count = values[name] * frequency if isinstance(values.get(name), Real) else 0
            if abs(count - round(count)) > TOLERANCE * frequency:
                raise ArgumentError(
                    f"{name}={show(values[name])} is {show(count)} payment periods at frequency="
                    f"{show(frequency)}; it must be a whole number of them. Change either."
                )

    def __eq__(self, other: object) -> bool:
        return _same(vars(self), vars(other)) if type(other) is type(self) else NotImplemented

    def __hash__(self) -> int:
        periods = (vars(self)[name] for name in ("term", "deferred"))
        return hash((type(self), *(p for p in periods if not isinstance(p, xr.DataArray))))

    def __repr__(self) -> str:
        shown = []
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, xr.DataArray):
                shown.append(f"{field.name}=<{setting(value)}>")
            elif isinstance(value, dict):
                shown.append(f"{field.name}={setting(value)}")
            elif field.default is MISSING or value != field.default:
                if field.name in ("states", "avoiding"):
                    value = value[0] if len(value) == 1 else list(value)
                shown.append(f"{field.name}=" * bool(field.kw_only) + show(value))
        return f"{type(self).__name__}({', '.join(shown)})"
