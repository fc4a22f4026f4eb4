"""`Block`: some checked life tables as plain arrays, which is what every kernel receives.

In array shapes, B is the number of tables computed together, A the number of ages, S the number of
living states and D the number of destinations (the living states, then the absorbing states). An
axis marked ``|1`` may have length 1, to be broadcast. A *kernel* is a numerical routine that knows
no labels. A *row* holds the transitions out of one state at one age.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from msxr.errors import warn
from msxr.kernels.arrays import Bools, Floats, Ints, every, some
from msxr.kernels.checks import survivors
from msxr.kernels.ending import OPEN, UNSTATED, Codes

# The arrays whose first two axes are the tables and the ages.
_BY_TABLE_AND_AGE = (
    *("probability", "missing", "ax", "rate"),
    *("ending", "linear", "open_rows", "fraction"),
)


@dataclass(frozen=True, eq=False)
class Block:
    """B tables of A ages, S living states and D destinations.

    The destinations are the living states in the order of the origins, then the absorbing ones.
    An axis marked ``|1`` may have length 1, to be broadcast. Kernels never write to these arrays.
    `msxr.bridge.table_block` makes every block.

    Attributes
    ----------
    probability : (B, A, S, D)
        Finite; zero in rows that the table does not have.
    missing : (B, A, S) or None
        The rows that the table does not have. Nobody starts in them, and nobody arrives in them
        unless an open age group has been spread over them.
    age, width : (A,)
    open_ended
        Whether the last row repeats until all have died.
    given
        How many of the A ages are the table's own. The others repeat its last row, or hold the
        later years of an open age group.
    position : (B,)
        Each table's place among all the groups of the call, whatever the chunking.
    staying : (S, D)
        The moves that count as staying in a state, as between the parts of a split state.
    later : (S,) or None
        Each state's next part, in a table that is split by duration; see `split_states`.
    ending : (B|1, A)
        The kind of each row, by the codes of `msxr.kernels.ending`.
    open_rows : (B, A, S) or None
        The rows of an open age group in which all die after ``ax`` years, and the rows that such
        a group has been spread over. Their `fraction` holds under every scheme.
    scheme
        What happens inside an interval: "fraction", "linear", "cubic", "exact" or "implied".
        `msxr.kernels.intervals` gives each its meaning.
    fraction : (B|1, A|1, S|1, D|1)
        The part of the interval that passes before a move. It can exceed 1 in an open age group.
    ax : (B|1, A|1, S|1, D|1) or None
        The table's ``ax`` as it is stored, if it was read.
    rate : (B, A, S, D) or None
        The table's rates, if they were read. They are NaN in rows that follow from no rates.
    linear : (B|1, A) or None
        The intervals whose probabilities follow from `rate` by the linear method.
    bounds
        The exact ages between which the measure counts.
    starts
        The positions of the starting ages that were asked for; None if all were.
    unused
        The positions of the states from which no result was asked for.
    warned_topics
        The topics on which this call has warned, in any of its blocks.
    """

    probability: Floats
    missing: Bools | None
    age: Floats
    width: Floats
    open_ended: bool
    given: int
    position: Ints
    staying: Bools
    later: Ints | None
    ending: Codes
    open_rows: Bools | None
    scheme: str
    fraction: Floats
    ax: Floats | None = None
    rate: Floats | None = None
    linear: Bools | None = None
    bounds: tuple[float, float] = (-math.inf, math.inf)
    starts: tuple[int, ...] | None = None
    unused: tuple[int, ...] = ()
    warned_topics: set[str] = field(default_factory=set)

    @property
    def states(self) -> int:
        """S, the number of living states."""
        return self.probability.shape[2]

    @property
    def first(self) -> int:
        """The position of the oldest starting age that was asked for; 0 if all were.

        The warning about open age groups measures from this age how many lives reach such a group.
        """
        return max(self.starts or [0])

    @property
    def step(self) -> Floats:
        """(B, A, S, S): the probabilities among the living states."""
        return self.probability[..., : self.states]

    @property
    def before(self) -> Floats:
        """(B|1, A, S|1, D|1): the years before each move.

        They are the years of the interval that are spent in the state of origin.
        """
        return self.fraction * self.width[:, None, None]

    @cached_property
    def absent(self) -> Bools:
        """(B, A, S): `missing`, as an array even if no row is missing."""
        if self.missing is None:
            return np.zeros_like(self.probability[..., 0], dtype=bool)
        return self.missing

    @cached_property
    def present(self) -> Bools:
        """(B, A): the ages that have some row."""
        return ~every(self.absent)

    @cached_property
    def final(self) -> Bools:
        """(B, A): the ages that have rows, and that nobody survives."""
        return self.present & ~some(survivors(self.probability))

    @cached_property
    def rated(self) -> Bools:
        """(B, A, S): the rows whose probabilities follow from `rate`."""
        if self.rate is None:
            return np.zeros_like(self.absent)
        return ~every(np.isnan(self.rate)) & ~self.absent

    @property
    def in_open_group(self) -> Bools:
        """(B|1, A): the ages in an open age group, or in a repeated last row that may be one."""
        return (self.ending == OPEN) | (self.ending == UNSTATED)

    def take(self, tables: Ints | slice) -> Block:
        """A block of some of the tables."""
        return replace(self, position=self.position[tables], **self._selected(0, tables))

    def at_ages(self, ages: Ints | slice) -> Block:
        """A block of the rows at some of the ages."""
        return replace(self, age=self.age[ages], width=self.width[ages], **self._selected(1, ages))

    def _selected(self, axis: int, positions: Ints | slice) -> dict[str, Any]:
        """The arrays at these `positions` along the tables (0) or the ages (1)."""
        index, length = (slice(None),) * axis + (positions,), self.probability.shape[axis]
        arrays = {name: getattr(self, name) for name in _BY_TABLE_AND_AGE}
        return {
            name: array[index]
            for name, array in arrays.items()
            if array is not None and array.shape[axis] == length
        }

    def warn_once(self, topic: str, message: str) -> None:
        """Warn, unless another block of the same call has warned on this topic."""
        if topic not in self.warned_topics:
            warn(message)
            self.warned_topics.add(topic)
