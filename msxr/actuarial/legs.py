"""One cash flow matched to a table's states: its `Leg` and its amount."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import cast

import numpy as np
import xarray as xr

from msxr.actuarial.flows import Amount, Annuity, Endowment, Flow, Insurance
from msxr.bridge.amounts import by_state, state_array, without_zero_for_dead
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.money.schedule import Leg
from msxr.table.chain import Chain
from msxr.table.labels import as_labels, listing
from msxr.table.limits import check_count

_HIGHEST_ORDER = 12


def leg_of(chain: Chain, flow: Flow) -> Leg:
    """A flow whose periods are plain numbers, as kernels see it."""
    begin = float(flow.deferred)
    end = math.inf if flow.term is None else begin + float(flow.term)
    grows = isinstance(flow.growth, xr.DataArray) or flow.growth != 0
    mask = move_mask(chain, flow) if isinstance(flow, Insurance) else _paid_states(chain, flow)
    columns = mask[..., None].astype(float)
    if isinstance(flow, Endowment):
        avoided = None if flow.avoiding is None else chain.select(flow.avoiding, name="avoiding")
        return Leg("endowment", columns, 0.0, False, end, end, end, avoided, grows=grows)
    period = 0.0 if flow.payment == "continuous" else 1 / flow.frequency
    if isinstance(flow, Insurance):
        return Leg("insurance", columns, period, False, begin, begin, end, grows=grows)
    times = begin, begin + float(flow.certain), end
    return Leg(
        "annuity",
        columns,
        period,
        flow.payment == "due",
        *times,
        episode=mask if counts_time(flow) else None,
        waiting=float(flow.waiting),
        limit=math.inf if flow.limit is None else float(flow.limit),
        grows=grows,
    )


def masked(chain: Chain, leg: Leg, mask: Floats | None) -> Leg:
    """The leg with another mask. Paid in one state, it counts the time in that and its parts."""
    if leg.episode is None or mask is None:
        return replace(leg, mask=mask)
    return replace(leg, mask=mask, episode=chain.staying[mask[:, 0].argmax(), : len(mask)])


def counts_time(flow: Flow) -> bool:
    """Whether a flow's payments can depend on the time on claim."""
    return isinstance(flow, Annuity) and (flow.limit is not None or bool(np.any(flow.waiting)))


def avoids_states(flow: Flow) -> bool:
    """Whether a flow pays only those who have kept out of some states."""
    return isinstance(flow, Endowment) and flow.avoiding is not None


def move_mask(chain: Chain, flow: Insurance) -> Bools:
    """(S, D): the moves that an insurance pays for."""
    mask = chain.moves(flow.transitions)
    if (stays := np.diagonal(mask)).any():
        raise ArgumentError(
            f"transitions={flow.transitions!r} names staying in {chain.origins[stays.argmax()]!r}, "
            "which is no move. Use an Annuity or an Endowment to pay for being in a state."
        )
    return mask


def amount_of(chain: Chain, flow: Flow) -> Amount:
    """A flow's amount; one by state has every origin, with 0 for those in which it is not paid."""
    amount, names = without_zero_for_dead(chain, flow.amount), _named_states(chain, flow)
    if names is None:
        return cast(Amount, amount)
    assert not isinstance(flow, Insurance)
    named = np.array([chain.select(name, name="amount") for name in names])
    paid, origins = _paid_states(chain, flow), np.array(chain.origins)
    for wrong, problem in (
        (named.sum(axis=0) > 1, "several values for {}. Name each state once"),
        (paid & ~named.any(axis=0), "no value for {}, in which the flow pays. Give one, or 0"),
    ):
        if wrong.any():
            raise ArgumentError(f"amount has {problem.format(listing(origins[wrong]))}.")
    if isinstance(flow.amount, dict) and (unused := ~(named & paid).any(axis=1)).any():
        raise ArgumentError(
            f"amount has a value for {listing(np.array(names)[unused])}, which is not among "
            f"states={listing(origins[paid])}. Remove it, or leave the states out."
        )
    given = state_array(chain, amount, "amount").isel(state=named.argmax(axis=0))
    return given.assign_coords(state=origins).where(xr.DataArray(paid, dims="state"), 0.0)


def check_one_clock(chain: Chain, legs: Sequence[Leg], what: str) -> None:
    """Refuse sets of states that overlap in part, since each would have its own time on claim."""
    sets = np.unique([leg.episode for leg in legs if leg.episode is not None], axis=0)
    if len(sets) > 1 and (shared := sets.sum(axis=0) > 1).any():
        raise ArgumentError(
            f"{what} needs a single time on claim, but {chain.origins[shared.argmax()]!r} is in "
            "different sets of states with waiting= or limit=. Give those annuities the same "
            "states, with an amount by state, or value them one at a time."
        )


def _named_states(chain: Chain, flow: Flow) -> list[str] | None:
    """The states for which a flow has an amount of their own; None if it has one for all."""
    amount = without_zero_for_dead(chain, flow.amount)
    if isinstance(amount, dict):
        return list(amount)
    if not isinstance(amount, xr.DataArray) or "state" not in (amount := by_state(amount)).dims:
        return None
    if isinstance(flow, Insurance) or "state" not in amount.coords:
        raise ArgumentError(
            "An amount by state needs labels for that dimension, and an Annuity or an Endowment. "
            "For moves, list one Insurance for each kind that has an amount of its own."
        )
    return as_labels(amount["state"].values)


def _paid_states(chain: Chain, flow: Annuity | Endowment) -> Bools:
    if flow.states is not None:
        return chain.select(flow.states)
    return chain.select(_named_states(chain, flow) or chain.origins, name="amount")


def check_order(order: object, flows: list[Flow]) -> None:
    """Refuse moments that are too high, or that these flows do not have."""
    if isinstance(order, Integral):
        check_count("moments", int(order), "order=", f"Present values allow {_HIGHEST_ORDER}.")
    if order is True or not isinstance(order, Integral) or not 1 <= int(order) <= _HIGHEST_ORDER:
        raise ArgumentError(
            f"order={order!r} must be a whole number from 1 to {_HIGHEST_ORDER}; 2 gives the "
            "variance."
        )
    if any(map(avoids_states, flows)):
        raise ArgumentError(
            "order= is not available for an Endowment with avoiding=. Give those who have left "
            "the avoided states a state of their own in the table, and name the others."
        )
