"""The state space, and the arguments that name states and moves in it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools
from msxr.table.labels import States, Transitions, as_labels, listing, suggestion


@dataclass(frozen=True, eq=False)
class StateSpace:
    """The labels of the transient states and of the absorbing ones, in the kernels' order."""

    origins: tuple[str, ...]
    absorbing: tuple[str, ...]

    @property
    def destinations(self) -> tuple[str, ...]:
        """The transient states, then the absorbing ones."""
        return self.origins + self.absorbing

    def select(
        self,
        states: States,
        among: Literal["transient", "absorbing", "all"] = "transient",
        name: str = "states",
    ) -> Bools:
        """A mask of the named states: over the origins if "transient", else the destinations."""
        allowed = {"transient": self.origins, "absorbing": self.absorbing, "all": self.destinations}
        kind = "" if among == "all" else f"{among} "
        known = f"The table's {kind}states are {listing(allowed[among], 20)}."
        labels = [] if states is None else as_labels(states)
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
        """A mask (S, D) of the named moves. A stay counts only if it is named on its own."""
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
        for origin, destination in pairs:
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
                mask |= ~np.eye(*shape, dtype=bool)
                continue
            if origin is None:
                rows = ~columns[: shape[0]]
            if destination is None:
                columns[: shape[0]] = ~rows
            named = np.outer(rows, columns)
            mask |= named if named.sum() == 1 else named & ~np.eye(*shape, dtype=bool)
        return mask
