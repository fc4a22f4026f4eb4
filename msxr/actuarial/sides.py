"""The three sides of a policy: its benefits, the premiums paid, and their refund."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real

import numpy as np

from msxr.actuarial.flows import (
    Flow,
    Flows,
    as_flows,
    describe_flows,
)
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.money.valuation import Valuation


@dataclass(frozen=True)
class Sides:
    """Where a policy's benefits, premiums and refunds lie in the list of its flows."""

    benefits: range
    paid: range
    refund: range

    def values(self, valuation: Valuation, issue: Ints, at: Ints) -> Floats:
        """(B, N, S, 3): the value of each of the three."""
        owed = valuation.mean(self.benefits, issue, at)
        rest = [
            valuation.mean(part, issue, at) if part else np.zeros_like(owed)
            for part in (self.paid, self.refund)
        ]
        return np.concatenate([owed, *rest], axis=-1)

    def on_claim(self, valuation: Valuation, at: Ints, longest: int) -> Floats:
        """(B, N, S, longest + 1, 3): what each time on claim adds; issue is at `at[0]`."""
        block = valuation.block
        gained = np.zeros((len(block.probability), len(at), block.states, longest + 1, 3))
        for side, legs in enumerate((self.benefits, self.paid, self.refund)):
            for i in legs:
                if valuation.legs[i].episode is not None:
                    gained[..., side] += valuation.on_claim(i, at[0], at, longest)
        return gained


def policy_sides(
    benefits: Flows, paid: Flows | None, refund: Flows | None
) -> tuple[list[Flow], Sides, dict[str, object]]:
    """All the flows, their sides, and the settings that describe them."""
    named = {"benefits": as_flows(benefits, "benefits")}
    for name, given in (("paid", paid), ("refund", refund)):
        named[name] = [] if given is None else as_flows(given, name)
    amounts = [flow.amount for flow in named["paid"]]
    if amounts and all(isinstance(a, Real) and float(a) < 0 for a in amounts):
        raise ArgumentError(
            f"paid={paid!r} has a negative amount. It is the premium of 1 that comes in, so give "
            "it a positive one."
        )
    flows: list[Flow] = []
    sides = []
    for part in named.values():
        sides.append(range(len(flows), len(flows) + len(part)))
        flows += part
    return flows, Sides(*sides), {name: describe_flows(part) for name, part in named.items()}
