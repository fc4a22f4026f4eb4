"""Matching a cash flow to a table's states.

The user names states and transitions by label. Kernels need a `Leg`, which has masks in the
table's order of states, and the flow's amount in that same order. ``chain`` describes the table.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import xarray as xr

from msxr.actuarial.flows import Amount, Annuity, Endowment, Flow, Insurance, counts_time_on_claim
from msxr.bridge.amounts import by_state, state_array, without_zero_for_dead
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.money.schedule import Leg
from msxr.table.chain import Chain
from msxr.table.labels import as_labels, listing


def leg_of(chain: Chain, flow: Flow) -> Leg:
    """The `Leg` that describes a flow to the kernels. The flow's periods must be plain numbers."""
    begin = float(flow.deferred)
    end = math.inf if flow.term is None else begin + float(flow.term)
    grows = isinstance(flow.growth, xr.DataArray) or flow.growth != 0
    if isinstance(flow, Insurance):
        paid = insured_transitions(chain, flow)
    else:
        paid = _paid_states(chain, flow)
    mask = paid[..., None].astype(float)
    if isinstance(flow, Endowment):
        avoided = None if flow.avoiding is None else chain.select(flow.avoiding, name="avoiding")
        return Leg("endowment", mask, 0.0, False, end, end, end, avoided, grows=grows)
    period = 0.0 if flow.payment == "continuous" else 1 / flow.frequency
    if isinstance(flow, Insurance):
        return Leg("insurance", mask, period, False, begin, begin, end, grows=grows)
    return Leg(
        "annuity",
        mask,
        period,
        due=flow.payment == "due",
        begin=begin,
        guaranteed=begin + float(flow.certain),
        end=end,
        claim_states=paid if counts_time_on_claim(flow) else None,
        waiting=float(flow.waiting),
        limit=math.inf if flow.limit is None else float(flow.limit),
        grows=grows,
    )


def with_mask(chain: Chain, leg: Leg, mask: Floats | None) -> Leg:
    """The leg with another `Leg.mask`, to value it for each state or destination in turn.

    If the leg counts the time on claim, the mask must pick one state. The claim states are then
    that state alone or, in a table that is split by duration, all the parts of that state.
    """
    if leg.claim_states is None or mask is None:
        return replace(leg, mask=mask)
    return replace(leg, mask=mask, claim_states=chain.staying[mask[:, 0].argmax(), : len(mask)])


def insured_transitions(chain: Chain, flow: Insurance) -> Bools:
    """(origin, destination): the transitions that an insurance pays for."""
    mask = chain.moves(flow.transitions)
    if (stays := np.diagonal(mask)).any():
        raise ArgumentError(
            f"transitions={flow.transitions!r} names staying in {chain.origins[stays.argmax()]!r}, "
            "which is no transition. Use an Annuity or an Endowment to pay for being in a state."
        )
    return mask


def amount_of(chain: Chain, flow: Flow) -> Amount:
    """A flow's checked amount, as a number or an array.

    An amount by state gets a value for every living state: 0 where the flow does not pay.
    """
    amount, names = without_zero_for_dead(chain, flow.amount), _states_in_amount(chain, flow)
    if names is None:
        return cast(Amount, amount)
    assert not isinstance(flow, Insurance)
    named = np.array([chain.select(name, name="amount") for name in names])
    paid, origins = _paid_states(chain, flow), np.array(chain.origins)
    if (twice := named.sum(axis=0) > 1).any():
        raise ArgumentError(
            f"amount has several values for {listing(origins[twice])}. Name each state once."
        )
    if (lacking := paid & ~named.any(axis=0)).any():
        raise ArgumentError(
            f"amount has no value for {listing(origins[lacking])}, in which the flow pays. "
            "Give one, or 0."
        )
    if isinstance(flow.amount, dict) and (unused := ~(named & paid).any(axis=1)).any():
        raise ArgumentError(
            f"amount has a value for {listing(np.array(names)[unused])}, which is not among "
            f"states={listing(origins[paid])}. Remove it, or leave the states out."
        )
    given = state_array(chain, amount, "amount").isel(state=named.argmax(axis=0))
    return given.assign_coords(state=origins).where(xr.DataArray(paid, dims="state"), 0.0)


def check_one_time_on_claim(chain: Chain, legs: Sequence[Leg], needed_by: str) -> None:
    """Refuse annuities whose claim states overlap in part.

    A person in a shared state would have two times on claim, and a reserve or a variance can
    follow only one. `needed_by` names that result in the error message.
    """
    sets = np.unique([leg.claim_states for leg in legs if leg.claim_states is not None], axis=0)
    if len(sets) > 1 and (shared := sets.sum(axis=0) > 1).any():
        raise ArgumentError(
            f"{needed_by} needs a single time on claim, but {chain.origins[shared.argmax()]!r} is "
            "in different sets of states with waiting= or limit=. Give those annuities the same "
            "states, with an amount by state, or value them one at a time."
        )


def _states_in_amount(chain: Chain, flow: Flow) -> list[str] | None:
    """The states for which a flow gives an amount of their own; None if one amount serves all."""
    amount = without_zero_for_dead(chain, flow.amount)
    if isinstance(amount, dict):
        return list(amount)
    if not isinstance(amount, xr.DataArray) or "state" not in (amount := by_state(amount)).dims:
        return None
    if isinstance(flow, Insurance) or "state" not in amount.coords:
        raise ArgumentError(
            "An amount by state needs labels for that dimension, and an Annuity or an Endowment. "
            "For transitions, list one Insurance for each kind that has an amount of its own."
        )
    return as_labels(amount["state"].values)


def _paid_states(chain: Chain, flow: Annuity | Endowment) -> Bools:
    """The living states in which a flow pays: its `states`, else those of its amount, else all."""
    if flow.states is not None:
        return chain.select(flow.states)
    return chain.select(_states_in_amount(chain, flow) or chain.origins, name="amount")
