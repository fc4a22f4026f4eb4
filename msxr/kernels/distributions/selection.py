"""Which moves a measure counts: by a set of ages and states, and by a window of ages.

A *move* is a transition or a stay, from one age of the table to the next. The *window* is the range
of ages that the user gives as ``between``. It consists of whole intervals, which are marked in an
array `counted`. Only an open age group such as 85+ can lie partly inside the window, since people
live on in that group after the end of its nominal interval.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.block import Block
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.open_group import moves_inside, open_group_deaths, years_inside


@dataclass(frozen=True)
class Membership:
    """Whether each move begins in a set of ages and states, and whether it ends in that set.

    A move begins at one age and ends at the next. So if the set changes with age, people can enter
    or leave the set while they stay in the same state.

    Attributes
    ----------
    origin : (B|1, A, S, 1)
        Whether each living state is in the set at the start of each interval.
    destination : (B|1, A, 1, D)
        Whether each destination is in the set at the end of each interval.
    """

    origin: Bools
    destination: Bools

    @classmethod
    def of_states(cls, members: Bools, block: Block) -> Membership:
        """The set that holds the states marked in `members` (D,), at all the ages of a block."""
        destination = np.tile(members, (1, len(block.age), 1))
        return cls(destination[..., : block.states, None], destination[:, :, None])

    @classmethod
    def of_mask(cls, at_start: Floats, at_end: Floats, block: Block) -> Membership:
        """The set given by its living states (B|1, A|1, S|1) at the start and end of intervals."""
        _, ages, states, destinations = block.probability.shape
        origin = np.zeros((len(at_start), ages, states), dtype=bool)
        destination = np.zeros((len(at_end), ages, destinations), dtype=bool)
        origin[...], destination[..., :states] = at_start, at_end
        return cls(origin[..., None], destination[:, :, None])

    def __getitem__(self, rows: slice) -> Membership:
        """The same set, cut to a range of the intervals."""
        return Membership(self.origin[:, rows], self.destination[:, rows])

    def __invert__(self) -> Membership:
        """The complement: all the ages and states that are not in this set."""
        return Membership(~self.origin, ~self.destination)

    @property
    def entries(self) -> Bools:
        """(B|1, A, S, D): the moves from outside the set into it."""
        return ~self.origin & self.destination

    @property
    def exits(self) -> Bools:
        """(B|1, A, S, D): the moves from inside the set to outside it."""
        return self.origin & ~self.destination


def cut_to_ages(block: Block, rows: slice) -> Block:
    """The block cut to a range of its intervals.

    The rates are dropped, since no distribution uses them. So are the positions of the starting
    ages, which the cut would make wrong.
    """
    return replace(block.at_ages(rows), rate=None, starts=None)


def moves_in_window(block: Block, counted: Bools) -> Bools:
    """(B|1, A, S|1, D|1): the moves that happen inside the window.

    These are the moves of the intervals `counted` (A,). A death in an open age group is inside
    the window if the age at death is.
    """
    if block.open_rows is None or np.isinf(block.bounds).all():
        return counted[None, :, None, None]
    return moves_inside(block, counted * 1.0, accrues=False)[1]


def alive_when_window_opens(block: Block, counted: Bools) -> Bools:
    """(B|1, A|1, S|1, D|1): the lives in an open age group that last into a later window.

    For example, the row for 85+ is not among the intervals `counted` (A,) of a window that opens
    at 88. But those who live 7 years in that row still spend time in the window.
    """
    if block.open_rows is None or counted[0]:
        return np.zeros((1, 1, 1, 1), dtype=bool)
    return (
        open_group_deaths(block) & ~counted[:, None, None] & (years_inside(block) > SUM_TOLERANCE)
    )
