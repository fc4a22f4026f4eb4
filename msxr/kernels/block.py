"""What a kernel receives: a block of checked tables."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

from msxr.errors import warn
from msxr.kernels.arrays import Bools, Floats, Ints


@dataclass(frozen=True)
class Block:
    """B tables of A ages, S transient states and D destinations.

    Destinations are the transient states in the order of the origins, then the absorbing ones.
    An axis marked ``|1`` may have length 1, to be broadcast. Kernels never write to these arrays.

    Attributes
    ----------
    probability : (B, A, S, D)
        Finite; zero in rows that the table does not have.
    missing : (B, A, S) or None
        Rows that the table does not have. Nobody starts in them, and nobody arrives in them
        unless a last class has been unrolled over them.
    age, width : (A,)
    open_ended
        Whether the last row repeats for ever.
    given
        How many of the A ages are the table's own; the others repeat its open last row, or hold
        an unrolled last class.
    position : (B,)
        Each table's place among all the groups of the call, whatever the chunking.
    scheme
        "fraction", or one of the integrations "linear", "cubic" and "exact".
    fraction : (B|1, A|1, S|1, D|1)
        The part of the interval that passes before a move. It can exceed 1 in a row that
        absorbs everybody.
    rate : (B, A, S, D) or None
        The table's rates as they are stored, NaN included; present under "exact", and for a
        timing that `reads_rate`.
    later : (S,) or None
        Each state's next part, in a table split by duration; see `transform.parts`.
    last_class : (B, A, S) or None
        Rows such as "85+", as `last_class.class_rows` finds them, and the rows that they are
        unrolled over. Their `fraction` holds under every scheme.
    bounds
        The exact ages between which the measure counts.
    first
        The position of the oldest starting age that was asked for; 0 if all were.
    said
        The topics on which this call has warned, in any of its blocks.
    """

    probability: Floats
    missing: Bools | None
    age: Floats
    width: Floats
    open_ended: bool
    given: int
    position: Ints
    scheme: str
    fraction: Floats
    rate: Floats | None
    later: Ints | None = None
    last_class: Bools | None = None
    bounds: tuple[float, float] = (-math.inf, math.inf)
    first: int = 0
    said: set[str] = field(default_factory=set)

    @property
    def states(self) -> int:
        """S, the number of transient states."""
        return self.probability.shape[2]

    @property
    def step(self) -> Floats:
        """(B, A, S, S): the moves among transient states."""
        return self.probability[..., : self.states]

    def take(self, tables: Ints) -> Block:
        """A block of some of the tables."""
        return replace(
            self,
            probability=self.probability[tables],
            missing=None if self.missing is None else self.missing[tables],
            position=self.position[tables],
            fraction=self.fraction[tables] if len(self.fraction) > 1 else self.fraction,
            rate=None if self.rate is None else self.rate[tables],
            last_class=None if self.last_class is None else self.last_class[tables],
        )

    def warn_once(self, topic: str, message: str) -> None:
        """Warn, unless another block of the same call has done so."""
        if topic not in self.said:
            warn(message)
            self.said.add(topic)
