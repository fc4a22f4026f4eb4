"""What each measure holds against a table's rates, to warn of intervals that are too wide.

A distribution has no exact counterpart, so it is judged by a mean or a chance that has one.
`counted` marks those of the chain's intervals that are in the window.
"""

from __future__ import annotations

import numpy as np

from msxr.bridge.timing_rule import Comparison, years_of_life
from msxr.distributions.sets import StateSet
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.block import Block
from msxr.kernels.distributions.classes import Classes
from msxr.kernels.distributions.risk import mean_count, risk, risk_with_estimate
from msxr.table.chain import Chain

_FINER = "A finer grid, from ds.mslt.regrid(width=...), comes closer"
TIMES = f"{_FINER}; timing='mid' keeps this result."
COUNTS = f"{_FINER}; ds.drop_vars('rate') keeps this result."

YEARS = Comparison(remedy=TIMES)
LIFETIME = Comparison(years_of_life, remedy=TIMES)


def visits(chain: Chain, counted: Bools, states: StateSet, remedy: str) -> list[Comparison]:
    """The chance of ever being in the set, if a visit to it can go unseen."""
    members = states.named
    if members is None:
        return [each_state(chain, counted, remedy)]
    if len({*members[: len(chain.origins)]}) < 2:
        return []

    def chance(block: Block) -> Floats:
        return risk(block, Classes.of_states(members, block), counted)[..., None]

    def estimate(block: Block) -> tuple[Floats, Floats]:
        return risk_with_estimate(block, Classes.of_states(members, block), counted)

    return [Comparison(chance, counts=True, remedy=remedy, estimate=estimate)]


def count(moves: Bools, counted: Bools, remedy: str, begun: Bools | None = None) -> Comparison:
    """The mean numbers of K sets of `moves` (S, D, K), plus 1 for a start in the states `begun`."""

    def mean(block: Block) -> Floats:
        made = mean_count(block, moves * 1.0, counted)
        return made if begun is None else made + np.outer(counted, begun)[..., None]

    return Comparison(mean, counts=True, remedy=remedy)


def each_state(chain: Chain, counted: Bools, remedy: str) -> Comparison:
    """The entries into each transient state. They stand in for a mask, which may vary by group."""
    into = np.eye(len(chain.destinations), len(chain.origins), dtype=bool)
    return count(~chain.staying[..., None] & into, counted, remedy)
