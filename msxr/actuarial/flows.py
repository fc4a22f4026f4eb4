"""Cash flows: small immutable descriptions of what is paid, to whom and when."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, MISSING, dataclass, fields
from numbers import Real
from typing import Any, ClassVar, Literal

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels.money.schedule import TOLERANCE
from msxr.table.labels import States, Transitions, as_labels, check_choice, show
from msxr.table.provenance import setting

Amount = float | xr.DataArray
AnnuityPayment = Literal["continuous", "due", "immediate"]
InsurancePayment = Literal["continuous", "end"]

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


class _Flow:
    """What the flows share: checks, comparison by value, and a short repr."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __post_init__(self) -> None:
        values = vars(self)
        for name in ("states", "avoiding"):
            if values.get(name) is not None:
                values[name] = tuple(as_labels(values[name]))
        for name in {"term", "deferred", "certain", "frequency"} & set(values):
            if isinstance(values[name], xr.DataArray | np.ndarray) and not values[name].ndim:
                values[name] = values[name].item()
        check_number("amount", values["amount"])
        for name in {"amount", "transitions"} & set(values):
            values[name] = copy.deepcopy(values[name])
        if isinstance(values["term"], Real) and values["term"] == math.inf:
            values["term"] = None
        for name in ("term", "deferred", "certain"):
            years = values.get(name, 0)
            if not (_is_finite(years) and years >= 0) and (name, years is None) != ("term", True):
                raise ArgumentError(
                    f"{name}={setting(years)} must be a single number of years, 0 or more"
                    + (", or None for no limit." if name == "term" else ".")
                    + " To pay up to a fixed age, give an amount by age that is 0 from there on."
                    * isinstance(years, xr.DataArray)
                )
        if "payment" in values:
            self._check_frequency(values)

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
        for name in ("term", "certain"):
            count = (values.get(name) or 0) * frequency
            if abs(count - round(count)) > TOLERANCE * frequency:
                raise ArgumentError(
                    f"{name}={show(values[name])} is {show(count)} payment periods at frequency="
                    f"{show(frequency)}; it must be a whole number of them. Change either."
                )

    def _plain(self) -> tuple[object, ...]:
        return tuple(v for v in vars(self).values() if not isinstance(v, xr.DataArray))

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        ours, theirs = (xr.DataArray(vars(flow)["amount"]) for flow in (self, other))
        return self._plain() == other._plain() and ours.equals(theirs)

    def __hash__(self) -> int:
        return hash((type(self), vars(self)["term"], vars(self)["deferred"]))

    def __repr__(self) -> str:
        shown = []
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, xr.DataArray):
                shown.append(f"{field.name}=<{setting(value)}>")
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
        The transient states in which it is paid; by default all.
    amount : float or xarray.DataArray
        The payment per year, perhaps by attained ``age`` and groups. Each interval has the amount
        at its starting age; past the table's end, the last one given holds.
    term : float, optional
        The most years for which it runs, counted from the end of the deferment.
    deferred : float
        The years from issue until it starts.
    certain : float
        Its earliest years, in which it is paid whatever happens. The guarantee holds for everyone
        who is in a transient state, any of them, when the deferment ends.
    payment : {"continuous", "due", "immediate"}
        Continuously, or to those in `states` at the start, or at the end, of each period.
    frequency : float
        Periods per year, each paying ``amount / frequency``. They run from the deferment's end.

    Examples
    --------
    >>> import msxr
    >>> msxr.Annuity("disabled", amount=12_000, term=10, payment="due", frequency=12)
    Annuity('disabled', amount=12000, term=10, payment='due', frequency=12)
    """

    states: States | None = None
    _: KW_ONLY
    amount: Amount = 1
    term: float | None = None
    deferred: float = 0
    certain: float = 0
    payment: AnnuityPayment = "continuous"
    frequency: float = 1

    def __post_init__(self) -> None:
        check_choice("payment", self.payment, ("continuous", "due", "immediate"))
        super().__post_init__()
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
    term, deferred : float
        Moves count for `term` years (by default for ever), after `deferred` years from issue.
    payment : {"continuous", "end"}
        At the move, or at the end of the period in which it falls.
    frequency : float
        Periods per year. They run from the deferment's end.

    Examples
    --------
    >>> import msxr
    >>> msxr.Insurance((None, "dead"), amount=100_000, term=20, payment="end")
    Insurance((None, 'dead'), amount=100000, term=20, payment='end')
    """

    transitions: Transitions
    _: KW_ONLY
    amount: Amount = 1
    term: float | None = None
    deferred: float = 0
    payment: InsurancePayment = "continuous"
    frequency: float = 1

    def __post_init__(self) -> None:
        check_choice("payment", self.payment, ("continuous", "end"))
        super().__post_init__()


@dataclass(frozen=True, eq=False, repr=False)
class Endowment(_Flow):
    """A single payment for being in a state at a date.

    Parameters
    ----------
    states : str or list of str, optional
        The transient states in which it is paid; by default all.
    term, deferred : float
        It is due ``deferred + term`` years after issue.
    amount : float or xarray.DataArray
        The payment, perhaps by groups and the ``age`` at which it is due.
    avoiding : str or list of str, optional
        Pay only those who have kept out of these states since issue. Under ``timing="exact"``
        every visit counts; otherwise those that the table sees, at the ages of its grid.

    Examples
    --------
    >>> import msxr
    >>> msxr.Endowment("healthy", term=10, avoiding="disabled")
    Endowment('healthy', term=10, avoiding='disabled')
    """

    states: States | None = None
    _: KW_ONLY
    term: float
    amount: Amount = 1
    deferred: float = 0
    avoiding: States | None = None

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
