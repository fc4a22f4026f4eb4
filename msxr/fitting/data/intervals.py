"""The intervals between observations at any ages, in the form that the likelihood needs.

An *interval* runs from one row of a person to the next row, or is one stay in a register. A *spell*
runs from a known state to the next known state, or to the person's last row. A spell is a single
interval unless rows with a code for an unknown state, such as "alive", lie inside it.

A state is *dated* if every entry into it is recorded at its exact age. Other states are seen only
at interviews.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints, some


@dataclass(frozen=True, eq=False)
class Intervals:
    """n intervals among D states, of which the first `living` are not absorbing.

    Attributes
    ----------
    dated_states : (D,)
        Which states are dated.
    row, spell_row : (n,)
        The positions in the data of the rows at which the interval, and its spell, start.
    origin : (n,)
        The state in which the spell starts.
    start, end, entry_age : (n,)
        The ages at the interval's two ends, and at the person's first observation.
    possible : (n, D)
        The states that the person may be in at the end. One state, unless the row has a code.
    ends_in_event : (n,)
        Whether the interval ends with an entry into a dated state.
    starts_at_interview : (n,)
        Whether the interval starts at an interview, or when the person comes under observation.
        The states at such times show the prevalence, unlike the states just after an event.
    is_last : (n,)
        Whether the person has no later interval.
    """

    living: int
    dated_states: Bools
    row: Ints
    spell_row: Ints
    origin: Ints
    start: Floats
    end: Floats
    entry_age: Floats
    possible: Bools
    ends_in_event: Bools
    starts_at_interview: Bools
    is_last: Bools

    @property
    def years(self) -> Floats:
        """The length of each interval."""
        return self.end - self.start

    @property
    def ends_absorbed(self) -> Bools:
        """Which intervals certainly end in an absorbing state."""
        return ~some(self.possible[:, : self.living])

    @property
    def ends_alive(self) -> Bools:
        """Which intervals certainly end in a living state."""
        return ~some(self.possible[:, self.living :])

    def take(self, chosen: Ints | Bools) -> Intervals:
        """The `chosen` intervals, given by their positions or by a mask."""
        arrays = {field.name: getattr(self, field.name)[chosen] for field in fields(self)[2:]}
        return replace(self, **arrays)

    def among_states(self, kept: Bools) -> Intervals:
        """The same intervals with only the `kept` states, for a group in which others never occur.

        The kept states must include the origins of all the intervals.
        """
        if kept.all():
            return self
        return replace(
            self,
            living=int(kept[: self.living].sum()),
            dated_states=self.dated_states[kept],
            origin=(np.cumsum(kept) - 1)[self.origin],
            possible=self.possible[:, kept],
        )

    def spell_years(self, rows: int) -> Floats:
        """The years of the spell that starts at each row of the data, or 0 if none starts there.

        `rows` is the number of rows. These years are the exposure in the check for deaths that are
        lost with the rows left out.
        """
        return np.bincount(self.spell_row, self.years, rows).astype(float)
