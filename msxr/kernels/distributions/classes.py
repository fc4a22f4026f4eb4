"""A set of classes of age and state, and the moves that cross its border."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from msxr.kernels.arrays import Bools
from msxr.kernels.block import Block


@dataclass(frozen=True)
class Classes:
    """Who is in a set. A move leads to a class of the next age, and so does a stay.

    Attributes
    ----------
    origin : (B|1, A, S, 1)
        Whether a move begins in the set.
    destination : (B|1, A, 1, D)
        Whether it ends there.
    """

    origin: Bools
    destination: Bools

    @classmethod
    def of_states(cls, members: Bools, block: Block) -> Classes:
        """The states `members` (D,) at all the ages of a block."""
        destination = np.tile(members, (1, len(block.age), 1))
        return cls(destination[..., : block.states, None], destination[:, :, None])

    def __getitem__(self, rows: slice) -> Classes:
        return Classes(self.origin[:, rows], self.destination[:, rows])

    def __invert__(self) -> Classes:
        return Classes(~self.origin, ~self.destination)

    @property
    def entries(self) -> Bools:
        """(B|1, A, S, D): the moves into the set."""
        return ~self.origin & self.destination

    @property
    def exits(self) -> Bools:
        """(B|1, A, S, D): the moves out of it."""
        return self.origin & ~self.destination
