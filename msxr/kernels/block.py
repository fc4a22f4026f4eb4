"""What a kernel receives: a block of checked tables."""

from __future__ import annotations

from dataclasses import dataclass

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
        Rows that the table does not have. Nobody can arrive in them.
    age, width : (A,)
    open_ended
        Whether the last row repeats for ever.
    given
        How many of the A ages are the table's own; the others repeat its open last row.
    position : (B,)
        Each table's place among all the groups of the call, whatever the chunking.
    scheme
        "fraction", or one of the integrations "linear", "cubic" and "exact".
    fraction : (B|1, A|1, S|1, D|1)
        The part of the interval that passes before a move. It can exceed 1 in a row that
        absorbs everybody.
    rate : (B, A, S, D) or None
        The table's rates as they are stored, NaN included; present under "exact".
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

    @property
    def states(self) -> int:
        """S, the number of transient states."""
        return self.probability.shape[2]

    @property
    def step(self) -> Floats:
        """(B, A, S, S): the moves among transient states."""
        return self.probability[..., : self.states]
