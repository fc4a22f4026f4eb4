"""What each distribution compares with a table's rates, to warn about the default timing.

The rule is that of `msxr.bridge.timing_rule`: warn if the result under the unstated default timing
is about 5% from what the rates imply. A whole distribution cannot be computed from the rates. So it
is judged by a summary that can: the mean years, the mean count, or the probability of the event.

In every function, `counted` (A,) marks the intervals inside the window of ages ``between``.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from msxr.bridge.align import conform
from msxr.bridge.masks import membership_inputs
from msxr.bridge.timing_rule import Comparison, years_by_state, years_of_life
from msxr.distributions.sets import StateSet
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.block import Block
from msxr.kernels.distributions.risk import mean_count, risk, risk_with_estimate
from msxr.kernels.distributions.selection import Membership
from msxr.table.chain import Chain


def check_of_years(chain: Chain, *, by_state: bool = True) -> Comparison:
    """Compare the expected years in each state, or else in all states together."""
    if by_state:
        return Comparison(years_by_state, remedy=_remedy(chain, "the expected years in one state"))
    return Comparison(years_of_life, remedy=_remedy(chain, "life expectancies"))


def checks_of_risk(
    chain: Chain, counted: Bools, states: StateSet, *, allows_exact: bool = False
) -> list[Comparison]:
    """Compare the probability of ever being in a set; the list is empty if there is no need.

    The table's probabilities miss a visit that begins and ends in one interval. That can only
    happen if the set holds some living states and not others. If the measure `allows_exact`, the
    warning recommends ``timing="exact"``.
    """
    if not states.tells_states_apart(chain):
        return []
    named = states.named

    def risk_of_states(block: Block) -> Floats:
        """(B, A, S, 1): the probability of ever being in the named states."""
        assert named is not None
        return risk(block, Membership.of_states(named, block), counted)[..., None]

    def estimate(block: Block) -> tuple[Floats, Floats]:
        """That probability from the table's probabilities, and its estimate from the rates."""
        assert named is not None
        return risk_with_estimate(block, Membership.of_states(named, block), counted)

    def risk_of_mask(block: Block) -> Floats:
        """(B, A, S, 1): the probability of ever being in a mask that all groups share."""
        assert mask is not None
        return risk(block, Membership.of_mask(mask[0], mask[1], block), counted)[..., None]

    remedy = _remedy(chain, f"probabilities of ever being in {states.description}")
    if named is not None:
        check = Comparison(risk_of_states, counts=True, remedy=remedy, estimate=estimate)
    elif (mask := _shared_mask(chain, states)) is not None:
        check = Comparison(risk_of_mask, counts=True, remedy=remedy)
    else:
        check = check_of_all_entries(chain, counted)
    return [replace(check, remedy=Comparison.remedy) if allows_exact else check]


def check_of_count(
    chain: Chain, counted: Bools, moves: Bools, starts_in: Bools | None = None
) -> Comparison:
    """Compare the mean number of each of K sets of transitions, marked in `moves` (S, D, K).

    To count episodes, pass the set's living states as `starts_in` (S,). A start there adds 1.
    """

    def mean(block: Block) -> Floats:
        """(B, A, S, K): the mean numbers under the block's timing."""
        made = mean_count(block, moves * 1.0, counted)
        return made if starts_in is None else made + np.outer(counted, starts_in)[..., None]

    figures = f"mean numbers of {'transitions' if starts_in is None else 'episodes'}"
    return Comparison(mean, counts=True, remedy=_remedy(chain, figures))


def check_of_all_entries(chain: Chain, counted: Bools) -> Comparison:
    """Compare the mean number of entries into each living state, in place of a mask's own count.

    A comparison cannot use a mask that differs between groups. Nor do the rates say how often
    people enter a mask by growing older.
    """
    into = np.eye(len(chain.destinations), len(chain.origins), dtype=bool)
    check = check_of_count(chain, counted, ~chain.staying[..., None] & into)
    return replace(check, remedy=_remedy(chain, "mean numbers of entries into one state"))


def _shared_mask(chain: Chain, states: StateSet) -> list[Floats] | None:
    """A mask's values (1, A|1, S) at the start and at the end of the intervals.

    The result is None if the mask differs between groups, or if it is lazy.
    """
    assert isinstance(states.members, xr.DataArray)
    inputs = membership_inputs(chain, states.members, states.argument)
    masks = [conform(chain, inputs[end]) for end in ("member", "joins")]
    if masks[0].chunks or not set(masks[0].dims) <= {"age", "state"}:
        return None
    return [mask.values.reshape(1, -1, len(chain.origins)) for mask in masks]


def _remedy(chain: Chain, figures: str) -> str:
    """The end of a warning: what its two `figures` are, and what the user can do."""
    default = "ax" if "ax" in chain.table.variables else "mid"
    return (
        f"These figures are {figures}. A finer grid, from ds.mslt.regrid(width=...), comes closer "
        f"to the rates; timing={default!r} keeps this result."
    )
