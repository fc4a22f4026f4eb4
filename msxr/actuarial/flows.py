"""Cash flows: small immutable descriptions of what is paid, to whom and when."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, fields
from numbers import Real
from typing import Any, ClassVar, Literal, cast

import numpy as np
import pandas as pd
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools
from msxr.kernels.money.schedule import TOLERANCE
from msxr.table.labels import States, Transitions, as_label, as_labels, check_choice, show
from msxr.table.provenance import setting

Amount = float | xr.DataArray
AmountByState = Amount | Mapping[Any, Amount]
Years = float | xr.DataArray
AnnuityPayment = Literal["continuous", "due", "immediate"]
InsurancePayment = Literal["continuous", "end"]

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
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _checked_years(name: str, years: object) -> Years | None:
    """A period as a number, as None if it has no end, or as a DataArray of its own."""
    endless = name in ("term", "limit")
    if isinstance(years, xr.DataArray | np.ndarray) and not years.ndim:
        years = years.item()
    if endless and (years is None or (isinstance(years, Real) and years == math.inf)):
        return None
    if isinstance(years, xr.DataArray) and "age" not in years.dims and years.dtype.kind in "fiu":
        years = years.compute().copy()
        bad = ~(years.values >= 0) | (np.isinf(years.values) & (not endless))
        if bad.any() or not years.size:
            raise ArgumentError(
                f"{name} is {first_value(years, bad)}; it must be a number of years, 0 or more"
                + (", or np.inf for no limit." if endless else ".")
            )
        if years.dims == (name,) and name not in years.coords:  # or sel would go by position
            years = years.assign_coords({name: years.values})
        return years
    if not (isinstance(years, Real) and _is_finite(years) and float(years) >= 0):
        hint = " For several, pass a DataArray with a labelled dimension."
        if isinstance(years, xr.DataArray) and "age" in years.dims:
            hint = " To pay up to a fixed age, give an amount by age that is 0 from there on."
        raise ArgumentError(
            f"{name}={setting(years)} must be a single number of years, 0 or more"
            + (", or None for no limit." if endless else ".")
            + hint
        )
    return cast(float, years)


def first_value(data: xr.DataArray, chosen: Bools) -> str:
    """The earliest chosen value of an array, and its place by labels."""
    if not chosen.any():
        return "empty"
    at = np.unravel_index(chosen.argmax(), chosen.shape)
    place = (f"{dim}={show(data[dim].values[i])}" for dim, i in zip(data.dims, at, strict=True))
    return f"{show(data.values[at])} at {', '.join(place)}"


def _same(ours: object, theirs: object) -> bool:
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and all(_same(ours[k], theirs[k]) for k in ours)
    if isinstance(ours, xr.DataArray) or isinstance(theirs, xr.DataArray):
        both = all(isinstance(value, xr.DataArray | Real) for value in (ours, theirs))
        return both and xr.DataArray(ours).equals(xr.DataArray(theirs))
    return ours == theirs


class _Flow:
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


@dataclass(frozen=True, eq=False, repr=False)
class Annuity(_Flow):
    """Payments for being in a state.

    Parameters
    ----------
    states : str or list of str, optional
        The transient states in which it is paid; by default all, or those that `amount` names.
    amount : float, xarray.DataArray or mapping
        The payment per year, perhaps by attained ``age``, ``state`` and groups; or a mapping from
        states to such amounts. Each interval has the amount at its starting age; past the table's
        end, the last one given holds.
    term : float or xarray.DataArray, optional
        The most years for which it runs, counted from the end of the deferment. The dimensions of
        an array, here and for the other periods, are groups or new dimensions of the result.
    deferred : float or xarray.DataArray
        The years from issue until it starts.
    certain : float or xarray.DataArray
        Its earliest years, in which it is paid whatever happens. The guarantee holds for everyone
        who is in a transient state, any of them, when the deferment ends.
    payment : {"continuous", "due", "immediate"}
        Continuously, or to those in `states` at the start, or at the end, of each period.
    frequency : float
        Periods per year, each paying ``amount / frequency``. They run from the deferment's end.
    waiting : float or xarray.DataArray
        The years that each episode in `states` must last before it is paid. A move between those
        states does not end an episode, and a start in them begins one. The time runs during a
        deferment too.
    limit : float or xarray.DataArray, optional
        The most years that are paid for each episode, after the waiting period. Both are whole
        numbers of the table's intervals.
    growth : float or xarray.DataArray
        The share by which the amount rises at each anniversary of issue, perhaps by group or
        scenario. A payment in arrears on an anniversary belongs to the year that it ends.

    Examples
    --------
    >>> import msxr
    >>> msxr.Annuity("disabled", amount=12_000, term=10, payment="due", frequency=12)
    Annuity('disabled', amount=12000, term=10, payment='due', frequency=12)
    """

    states: States | None = None
    _: KW_ONLY
    amount: AmountByState = 1
    term: Years | None = None
    deferred: Years = 0
    certain: Years = 0
    payment: AnnuityPayment = "continuous"
    frequency: float = 1
    waiting: Years = 0
    limit: Years | None = None
    growth: Amount = 0

    def __post_init__(self) -> None:
        check_choice("payment", self.payment, ("continuous", "due", "immediate"))
        super().__post_init__()
        if any(isinstance(vars(self)[name], xr.DataArray) for name in PERIODS):
            return  # each combination is checked when it is valued
        by_state = isinstance(self.amount, dict) or "state" in getattr(self.amount, "dims", ())
        if self.certain and (self.waiting or self.limit is not None or by_state):
            raise ArgumentError(
                f"certain={show(self.certain)} pays whatever the state, so it does not go with "
                "waiting=, limit= or an amount by state. Give the guarantee its own Annuity."
            )
        if self.term is not None and self.certain > self.term:
            raise ArgumentError(
                f"certain={show(self.certain)} exceeds term={show(self.term)}. The guaranteed "
                "years are part of the term; lengthen the term, or leave it out."
            )


@dataclass(frozen=True, eq=False, repr=False)
class Insurance(_Flow):
    """A payment for each move of a kind.

    Parameters
    ----------
    transitions : tuple or list of tuple
        ``(origin, destination)``; either side is a label, a list, or None for any other state.
    amount : float or xarray.DataArray
        The payment per move, perhaps by groups and the ``age`` at which its interval starts.
    term, deferred : float or xarray.DataArray
        Moves count for `term` years (by default for ever), after `deferred` years from issue.
    payment : {"continuous", "end"}
        At the move, or at the end of the period in which it falls.
    frequency : float
        Periods per year. They run from the deferment's end.
    growth : float or xarray.DataArray
        As for `Annuity`. A claim has the amount of the year in which the move falls.

    Examples
    --------
    >>> import msxr
    >>> msxr.Insurance((None, "dead"), amount=100_000, term=20, payment="end")
    Insurance((None, 'dead'), amount=100000, term=20, payment='end')
    """

    transitions: Transitions
    _: KW_ONLY
    amount: Amount = 1
    term: Years | None = None
    deferred: Years = 0
    payment: InsurancePayment = "continuous"
    frequency: float = 1
    growth: Amount = 0

    def __post_init__(self) -> None:
        check_choice("payment", self.payment, ("continuous", "end"))
        super().__post_init__()


@dataclass(frozen=True, eq=False, repr=False)
class Endowment(_Flow):
    """A single payment for being in a state at a date.

    Parameters
    ----------
    states : str or list of str, optional
        The transient states in which it is paid; by default all, or those that `amount` names.
    term, deferred : float or xarray.DataArray
        It is due ``deferred + term`` years after issue.
    amount : float, xarray.DataArray or mapping
        The payment, perhaps by ``state``, groups and the ``age`` at which it is due; or a mapping
        from states to such amounts.
    avoiding : str or list of str, optional
        Pay only those who have kept out of these states since issue. Under ``timing="exact"``
        every visit counts; otherwise those that the table sees, at the ages of its grid.
    growth : float or xarray.DataArray
        As for `Annuity`. The rise on the date itself counts.

    Examples
    --------
    >>> import msxr
    >>> msxr.Endowment("healthy", term=10, avoiding="disabled")
    Endowment('healthy', term=10, avoiding='disabled')
    """

    states: States | None = None
    _: KW_ONLY
    term: Years
    amount: AmountByState = 1
    deferred: Years = 0
    avoiding: States | None = None
    growth: Amount = 0

    def __post_init__(self) -> None:
        if self.term is None or (isinstance(self.term, Real) and self.term == math.inf):
            raise ArgumentError("An Endowment needs a term: the years until it is due.")
        super().__post_init__()


Flow = Annuity | Insurance | Endowment
Flows = Flow | Sequence[Flow]


def as_flows(flows: object, name: str) -> list[Flow]:
    """One flow or several, as a list."""
    found: list[Any] = list(flows) if isinstance(flows, list | tuple) else [flows]
    if not found or not all(isinstance(flow, Flow) for flow in found):
        raise ArgumentError(
            f"{name}={flows!r} must be an msxr.Annuity, Insurance or Endowment, or a list of "
            "them, as in msxr.Annuity('healthy')."
        )
    return found


def describe_flows(flows: Sequence[Flow]) -> str | None:
    """Flows as a result's attributes record them."""
    return " + ".join(map(repr, flows)) or None
