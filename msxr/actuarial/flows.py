"""Cash flows: small immutable descriptions of what a policy pays, to whom and when.

A user builds a policy from `Annuity`, `Insurance` and `Endowment`. A flow knows no table, so only
its own options are checked here. Its states and dates are checked when it is valued.
"""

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

from msxr.errors import ArgumentError, LimitError
from msxr.kernels.arrays import Bools
from msxr.kernels.money.schedule import TOLERANCE
from msxr.table.labels import (
    States,
    Transitions,
    as_label,
    as_labels,
    check_choice,
    first_place,
    show,
)
from msxr.table.limits import ENDLESS_YEARS, check_argument_size
from msxr.table.provenance import setting

Years = float | xr.DataArray
Amount = float | xr.DataArray
AmountByState = Amount | Mapping[Any, Amount]
AnnuityPayment = Literal["continuous", "due", "immediate"]
InsurancePayment = Literal["continuous", "end"]

# The options that are numbers of years. Each may be an array, with a value for each policy.
PERIODS = ("term", "deferred", "certain", "waiting", "limit")

# The most payments a year. Some timings loop over them, and more is as good as continuous.
_MAX_FREQUENCY = 1000


class _FlowBase:
    """What the three kinds of flow share: the checks of their options, equality, and a repr."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __post_init__(self) -> None:
        """Check the options, and copy them so that the user's later edits cannot reach the flow."""
        options = vars(self)
        for name in ("states", "avoiding"):
            if options.get(name) is not None:
                options[name] = tuple(as_labels(options[name]))
        for name in PERIODS:
            if name in options:
                options[name] = _checked_years(name, options[name])
        frequency = options.get("frequency")
        if isinstance(frequency, xr.DataArray | np.ndarray) and not frequency.ndim:
            options["frequency"] = frequency.item()
        options["amount"] = _checked_amount(options["amount"], has_states="states" in options)
        _check_growth(options["growth"])
        for name in {"amount", "growth", "transitions"} & set(options):
            options[name] = copy.deepcopy(options[name])
        if "payment" in options:
            _check_frequency(options)

    def __eq__(self, other: object) -> bool:
        """Whether two flows are of one kind, and all their options have equal values."""
        return _equal(vars(self), vars(other)) if type(other) is type(self) else NotImplemented

    def __hash__(self) -> int:
        """A hash of the kind, the term and the deferment. Arrays have no hash and are left out."""
        periods = (vars(self)[name] for name in ("term", "deferred"))
        return hash((type(self), *(p for p in periods if not isinstance(p, xr.DataArray))))

    def __repr__(self) -> str:
        """The call that makes this flow, without its defaults and with arrays in a few words."""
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
                shown.append(f"{field.name}={show(value)}" if field.kw_only else show(value))
        return f"{type(self).__name__}({', '.join(shown)})"


@dataclass(frozen=True, eq=False, repr=False)
class Annuity(_FlowBase):
    """Payments for being in a state, such as a pension, a care benefit or a regular premium.

    Parameters
    ----------
    states : str or list of str, optional
        The living states in which the annuity is paid. By default it is paid in all of them, or
        in those that `amount` names.
    amount : float, xarray.DataArray or mapping
        The payment per year. An array may vary by attained ``age``, ``state`` and groups, and a
        mapping gives each state its amount. Each interval takes the amount at its starting age.
        After the table's end, the last amount that is given holds.
    term : float or xarray.DataArray, optional
        The most years for which the annuity runs, counted from the end of the deferment. By
        default it runs for life. This and the other periods may be arrays, whose dimensions are
        groups of the table or new dimensions of the result.
    deferred : float or xarray.DataArray
        The years from issue until the annuity starts.
    certain : float or xarray.DataArray
        The first years of the annuity, in which it is paid whatever happens. The guarantee holds
        for everyone who is alive, in any state, when the deferment ends.
    payment : {"continuous", "due", "immediate"}
        ``"due"`` pays those who are in `states` at the start of each period, and ``"immediate"``
        pays those who are in them at its end.
    frequency : float
        The number of periods in a year, each of which pays ``amount / frequency``. The periods
        run from the end of the deferment.
    waiting : float or xarray.DataArray
        The waiting period: the years that each episode in `states` must last before it is paid.
        A transition between those states does not end an episode. A person who is in them at
        issue begins an episode then, and the waiting period runs during a deferment too.
    limit : float or xarray.DataArray, optional
        The benefit period: the most years that are paid for each episode, after the waiting
        period. Both periods must be whole numbers of the table's intervals.
    growth : float or xarray.DataArray
        The share by which the amount rises at each anniversary of issue, such as 0.02. It may
        vary by group or scenario. A payment in arrears on an anniversary has the amount of the
        year that ends on that day.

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
        """Check the options, and that a guarantee does not contradict the others."""
        check_choice("payment", self.payment, ("continuous", "due", "immediate"))
        super().__post_init__()
        if any(isinstance(vars(self)[name], xr.DataArray) for name in PERIODS):
            return  # Each combination of periods is checked when it is valued.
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
class Insurance(_FlowBase):
    """A payment for each transition of a kind, such as a death benefit or a sum on diagnosis.

    Parameters
    ----------
    transitions : tuple or list of tuple
        The transitions that are paid for, as ``(origin, destination)``. Either side is a state, a
        list of states, or None for any other state.
    amount : float or xarray.DataArray
        The payment for each transition. An array may vary by groups, and by the ``age`` at which
        the transition's interval starts.
    term : float or xarray.DataArray, optional
        The years of cover, counted from the end of the deferment. By default cover is for life.
    deferred : float or xarray.DataArray
        The years from issue until the cover starts.
    payment : {"continuous", "end"}
        Whether a claim is paid at the moment of the transition, or at the end of its period.
    frequency : float
        The number of such periods in a year. They run from the end of the deferment.
    growth : float or xarray.DataArray
        The share by which the amount rises at each anniversary of issue, such as 0.02. It may
        vary by group or scenario. A claim has the amount of the year in which it arises.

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
        """Check the options."""
        check_choice("payment", self.payment, ("continuous", "end"))
        super().__post_init__()


@dataclass(frozen=True, eq=False, repr=False)
class Endowment(_FlowBase):
    """A single payment for being in a state on a given date: a pure endowment.

    Parameters
    ----------
    states : str or list of str, optional
        The living states in which the endowment is paid. By default it is paid in all of them,
        or in those that `amount` names.
    term, deferred : float or xarray.DataArray
        The endowment is due ``deferred + term`` years after issue.
    amount : float, xarray.DataArray or mapping
        The payment. An array may vary by ``state``, groups and the ``age`` at which the payment
        is due, and a mapping gives each state its amount.
    avoiding : str or list of str, optional
        Pay only those who have kept out of these states since issue, as in a no-claims bonus.
        Under ``timing="exact"`` every visit counts. Under other timings a visit counts only if it
        is seen at one of the table's ages.
    growth : float or xarray.DataArray
        The share by which the amount rises at each anniversary of issue, such as 0.02. It may
        vary by group or scenario. A rise on the day of the payment counts.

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
        """Check the options, and that the endowment has a date."""
        if self.term is None or (isinstance(self.term, Real) and self.term == math.inf):
            raise ArgumentError("An Endowment needs a term: the years until it is due.")
        super().__post_init__()


Flow = Annuity | Insurance | Endowment
Flows = Flow | Sequence[Flow]


def as_flows(flows: object, name: str) -> list[Flow]:
    """The argument `name`, which holds one flow or several, as a checked list."""
    found: list[Any] = list(flows) if isinstance(flows, list | tuple) else [flows]
    if not found or not all(isinstance(flow, Flow) for flow in found):
        raise ArgumentError(
            f"{name}={flows!r} must be an msxr.Annuity, Insurance or Endowment, or a list of "
            "them, as in msxr.Annuity('healthy')."
        )
    return found


def describe_flows(flows: Sequence[Flow]) -> str | None:
    """The text with which a result's attributes record these flows; None if there are none."""
    return " + ".join(map(repr, flows)) or None


def counts_time_on_claim(flow: Flow) -> bool:
    """Whether a flow is an annuity with a waiting period or a benefit period."""
    return isinstance(flow, Annuity) and (flow.limit is not None or bool(np.any(flow.waiting)))


def avoids_states(flow: Flow) -> bool:
    """Whether a flow pays only those who have kept out of some states."""
    return isinstance(flow, Endowment) and flow.avoiding is not None


def check_number(name: str, value: object) -> None:
    """Raise unless a value is a finite number, or a DataArray, whose data are checked later."""
    if not isinstance(value, xr.DataArray) and not _is_finite_number(value):
        raise ArgumentError(
            f"{name}={value!r} must be a finite number. For values that differ by age, group or "
            "scenario, pass a DataArray with labelled dimensions."
        )


def describe_first(data: xr.DataArray, wrong: Bools) -> str:
    """For an error message: the first `wrong` value of an array, and its place by labels."""
    if not wrong.any():
        return "empty"
    return f"{show(data.values[wrong][0])} at {first_place(data, wrong)}"


def _is_finite_number(value: object) -> bool:
    """Whether a value is a single finite number. True and False do not count as numbers."""
    check_argument_size("An option", value)
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)


def _checked_years(name: str, years: object) -> Years | None:
    """One of the `PERIODS` as a number, as None if it has no end, or as an array in memory."""
    may_be_endless = name in ("term", "limit")
    if isinstance(years, xr.DataArray | np.ndarray) and not years.ndim:
        years = years.item()
    check_argument_size(f"{name}=", years)
    is_endless = years is None or (isinstance(years, Real) and float(years) > ENDLESS_YEARS)
    if may_be_endless and is_endless:
        return None
    if isinstance(years, xr.DataArray) and "age" not in years.dims and years.dtype.kind in "fiu":
        years = years.compute().copy()
        if (years > ENDLESS_YEARS).any():
            years = years.where(~(years > ENDLESS_YEARS), np.inf)
        bad = ~(years.values >= 0) | (np.isinf(years.values) & (not may_be_endless))
        if bad.any() or not years.size:
            raise ArgumentError(
                f"{name} is {describe_first(years, bad)}; it must be a number of years, 0 or more"
                + (", or np.inf for no limit." if may_be_endless else ".")
            )
        if years.dims == (name,) and name not in years.coords:
            # Without labels, sel(term=10) on the result would pick by position.
            years = years.assign_coords({name: years.values})
        return years
    if isinstance(years, pd.Series):
        raise ArgumentError(
            f"{name} is a Series. To give each policy its own, pass a DataArray, as in "
            f"{name}=book.to_xarray().{name}."
        )
    if not (isinstance(years, Real) and _is_finite_number(years) and float(years) >= 0):
        hint = " For several, pass a DataArray with a labelled dimension."
        if isinstance(years, xr.DataArray) and "age" in years.dims:
            hint = " To pay up to a fixed age, give an amount by age that is 0 from there on."
        raise ArgumentError(
            f"{name}={setting(years)} must be a single number of years, 0 or more"
            + (", or None for no limit." if may_be_endless else ".")
            + hint
        )
    if float(years) > ENDLESS_YEARS:
        raise LimitError(
            f"{name}={float(years):g} is longer than the limit of {ENDLESS_YEARS:,.0f} years. "
            "Give it in years."
        )
    return cast(float, years)


def _checked_amount(amount: Any, has_states: bool) -> Any:
    """A flow's amount as a number, an array or, if the flow `has_states`, a dict by state."""
    by_label = isinstance(amount, pd.Series) and amount.index.inferred_type == "string"
    if not (isinstance(amount, Mapping) or by_label):
        check_number("amount", amount)
        return amount
    if not has_states:
        raise ArgumentError(
            "The amount of an Insurance cannot be a mapping. List one Insurance for each "
            "kind of transition that has an amount of its own."
        )
    by_state = {as_label(state): value for state, value in amount.items()}
    if not 0 < len(by_state) == len(amount):
        raise ArgumentError("amount must name at least one state, and each state once.")
    for state, value in by_state.items():
        check_number(f"amount[{state!r}]", value)
    return by_state


def _check_growth(growth: Any) -> None:
    """Refuse a yearly growth that varies by age, or that is a fall of 100% or more."""
    check_number("growth", growth)
    if "age" in growth.dims if isinstance(growth, xr.DataArray) else growth <= -1:
        raise ArgumentError(
            f"growth={setting(growth)} must be a share above -1, as in 0.02 for 2% a year, "
            "perhaps by group or scenario. For changes with age, give an amount by age."
        )


def _check_frequency(options: dict[str, Any]) -> None:
    """Refuse a frequency that has no meaning, or that leaves a broken period at a term's end."""
    frequency = options["frequency"]
    if not (_is_finite_number(frequency) and 0 < frequency <= _MAX_FREQUENCY):
        raise ArgumentError(
            f"frequency={frequency!r} must be the number of payments a year, above 0 and at "
            f"most {_MAX_FREQUENCY}. For more, use payment='continuous'."
        )
    if options["payment"] == "continuous":
        if frequency != 1:
            dated = "'due' or 'immediate'" if "certain" in options else "'end'"
            raise ArgumentError(
                f"frequency={show(frequency)} has no meaning for continuous payment. Add "
                f"payment={dated}, or leave it out."
            )
        return
    for name in ("term", "certain", "limit"):
        count = options[name] * frequency if isinstance(options.get(name), Real) else 0
        if abs(count - round(count)) > TOLERANCE * frequency:
            raise ArgumentError(
                f"{name}={show(options[name])} is {show(count)} payment periods at frequency="
                f"{show(frequency)}; it must be a whole number of them. Change either."
            )


def _equal(ours: object, theirs: object) -> bool:
    """Whether two options are equal. Arrays are compared whole, also inside a dict."""
    if isinstance(ours, dict) and isinstance(theirs, dict):
        return ours.keys() == theirs.keys() and all(_equal(ours[k], theirs[k]) for k in ours)
    if isinstance(ours, xr.DataArray) or isinstance(theirs, xr.DataArray):
        comparable = all(isinstance(value, xr.DataArray | Real) for value in (ours, theirs))
        return comparable and xr.DataArray(ours).equals(xr.DataArray(theirs))
    return ours == theirs
