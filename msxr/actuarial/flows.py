"""Cash flows: small immutable descriptions of what is paid, to whom and when."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, Literal

import xarray as xr

from msxr.actuarial.flow_options import PERIODS, FlowOptions, Years
from msxr.errors import ArgumentError
from msxr.table.labels import States, Transitions, check_choice, show

Amount = float | xr.DataArray
AmountByState = Amount | Mapping[Any, Amount]
AnnuityPayment = Literal["continuous", "due", "immediate"]
InsurancePayment = Literal["continuous", "end"]


@dataclass(frozen=True, eq=False, repr=False)
class Annuity(FlowOptions):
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
class Insurance(FlowOptions):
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
class Endowment(FlowOptions):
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
