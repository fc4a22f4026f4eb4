"""The states of a table, and the arguments that name states and transitions.

In array shapes, S is the number of living states and D the number of destinations (the living
states, then the absorbing states). A state that is split by duration has one *part* for each
interval since entry.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Literal

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools, Ints
from msxr.table.labels import States, Transitions, as_labels, listing, suggestion


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The labels of the transient states and of the absorbing ones, in the kernels' order.

    `parts` has, for each state that is split by duration, its parts from the entry on. The
    state's own name stands for them all, and a move among them is a stay.
    """

    origins: tuple[str, ...]
    absorbing: tuple[str, ...]
    parts: Mapping[str, tuple[str, ...]] = field(default_factory=dict, kw_only=True)

    @property
    def destinations(self) -> tuple[str, ...]:
        """The transient states, then the absorbing ones."""
        return self.origins + self.absorbing

    @property
    def wholes(self) -> tuple[str, ...]:
        """For each destination, the state that it is a part of, or else itself."""
        whole = {part: name for name, parts in self.parts.items() for part in parts}
        return tuple(whole.get(label, label) for label in self.destinations)

    @property
    def staying(self) -> Bools:
        """(S, D): the transitions that count as staying: to the same state, or among its parts."""
        wholes = np.array(self.wholes)
        return wholes[: len(self.origins), None] == wholes

    @property
    def later(self) -> Ints | None:
        """(S,): the position of each state's next part, or its own; None if no state is split."""
        after = {a: b for parts in self.parts.values() for a, b in pairwise(parts)}
        return (
            np.array([self.origins.index(after.get(s, s)) for s in self.origins]) if after else None
        )

    @property
    def rate_name(self) -> str:
        """The variable with the rates, which in a split table leave out the passing of time."""
        return "rate_within" if self.parts else "rate"

    def select(
        self,
        states: States,
        among: Literal["transient", "absorbing", "all"] = "transient",
        name: str = "states",
    ) -> Bools:
        """Interpret an argument that names states: a mask that is true for those states.

        The states must be `among` the given kind. The mask runs over the origins if that is
        "transient", and else over all destinations. `name` is the argument's name, for messages.
        """
        allowed = {"transient": self.origins, "absorbing": self.absorbing, "all": self.destinations}
        kind = "" if among == "all" else f"{among} "
        known = f"The table's {kind}states are {listing(allowed[among], 20)}."
        labels = [] if states is None else as_labels(states)
        labels = [part for label in labels for part in self.parts.get(label, [label])]
        if not labels:
            raise ArgumentError(f"{name} is empty; name at least one state. {known}")
        for label in labels:
            if label not in allowed[among]:
                problem = "unknown"
                if label in self.destinations:
                    problem = "absorbing" if label in self.absorbing else "transient"
                raise ArgumentError(
                    f"The state {label!r} in {name} is {problem}. {known}"
                    + suggestion(label, allowed[among])
                )
        axis = self.origins if among == "transient" else self.destinations
        return np.array([label in labels for label in axis])

    def moves(self, transitions: Transitions, name: str = "transitions") -> Bools:
        """Interpret an argument that names transitions: a mask (S, D) that is true for them.

        Staying in a state counts only if it is named on its own, as in ``("ill", "ill")``.
        """
        pairs = [transitions] if isinstance(transitions, tuple) else transitions
        if not (
            isinstance(pairs, list)
            and pairs
            and all(isinstance(pair, tuple) and len(pair) == 2 for pair in pairs)
        ):
            raise ArgumentError(
                f"{name}={transitions!r} must be a tuple (origin, destination) or a list of such "
                "tuples; either side is a label, a list of labels, or None for any other state."
            )
        shape = (len(self.origins), len(self.destinations))
        mask = np.zeros(shape, dtype=bool)
        for pair in pairs:
            origin, destination = pair
            if isinstance(origin, tuple) and isinstance(destination, tuple):
                raise ArgumentError(
                    f"{name}={transitions!r} is ambiguous. Write several moves as a list of "
                    "tuples, and several states on one side as a list."
                )
            rows, columns = np.ones(shape[0], dtype=bool), np.ones(shape[1], dtype=bool)
            if origin is not None:
                rows = self.select(origin, "transient", name)
            if destination is not None:
                columns = self.select(destination, "all", name)
            if origin is None and destination is None:
                mask |= ~self.staying
                continue
            if origin is None:
                rows = ~columns[: shape[0]]
            if destination is None:
                columns[: shape[0]] = ~rows
            named = np.outer(rows, columns)
            alone = all(side is not None and len({*as_labels(side)}) == 1 for side in pair)
            # From any other state, passing on to a later part is an entry into that part.
            mask |= named if alone or origin is None else named & ~self.staying
        return mask
