"""From a panel with observations at any ages to spells, each from one known state to the next."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, FitError
from msxr.fitting import panel
from msxr.fitting.losses import warn_of_undated_deaths
from msxr.fitting.panel import REASONS, Moves, column
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.table.labels import Label, States, as_label, as_labels, folded, listing, slip_for

Unknown = Mapping[Label, States | None] | None

_NO_ANSWER = {"", "dk", "dontknow", "missing", "na", "nan", "refused", "unknown", "censored"}
_LOWEST_FILLER = 77  # surveys fill a field with 77, 88, 98, 99, 999 ... for no answer
_ONE_DIGIT_FILLERS = (8, 9)  # and these, where states are numbered up to 5 or so
_RARE = 0.01
_BLANK = "nan"  # the code of a row without a state


@dataclass(frozen=True, eq=False)
class Histories:
    """The n observations that have a person, an age and a state or code, by person and age.

    Attributes
    ----------
    moves
        For the rows of the data, with only those in use that start a spell. Their `destination` is
        the state in which it ends, or -1.
    row : (n,)
        Each observation's position in the data.
    possible : (n, D)
        The states that it allows.
    start : (n,)
        For one that is followed by another, the row at which their spell starts; else -1.
    """

    id: str
    moves: Moves
    row: Ints
    possible: Bools
    start: Ints

    def reasons(self) -> Ints:
        """`Moves.reason`, with the rows inside a spell used or left out as its start is."""
        reason, inside = self.moves.reason.copy(), self.start >= 0
        reason[self.row[inside]] = reason[self.start[inside]]
        return reason

    def years(self) -> Floats:
        """For each row of the data, the length of the spell that it starts."""
        inside = np.flatnonzero(self.start >= 0)
        lengths = np.diff(self.moves.age[self.row])[inside]
        return np.bincount(self.start[inside], lengths, len(self.moves.age)).astype(float)


def read_histories(
    data: pd.DataFrame, id: str, age: str, state: str, absorbing: States, unknown: Unknown
) -> Histories:
    """Sort the observations, check them and divide them into spells."""
    if not isinstance(unknown, Mapping | None):
        raise ArgumentError(
            f"unknown={unknown!r} must map each code to the states that it may be, or to None for "
            "any living state: {99: None}, or {'ill': ['mild', 'severe']}."
        )
    meanings = {
        _BLANK if pd.isna(code) else as_label(code): states
        for code, states in (unknown or {}).items()
    }
    if both := meanings.keys() & set(as_labels(absorbing)):
        raise ArgumentError(f"{listing(both)} is in both absorbing= and unknown=. Keep it in one.")
    states, codes, transient, (seen,) = panel.read_states(
        [column(data, state, "state=")], absorbing, list(meanings)
    )
    if _BLANK in meanings:
        seen[seen < 0] = len(states) + list(meanings).index(_BLANK)
    ages, reason = panel.read_ages(data, age), np.zeros(len(data), dtype=np.intp)
    moves = Moves(states, codes, transient, ages, seen, np.full(len(data), -1), reason)
    table = _possible(moves, meanings)
    known = np.append(np.where(table.sum(axis=1) == 1, table.argmax(axis=1), -1), -1)[seen]
    moves.origin = known
    _check_codes(data, id, moves)

    order, goes_on, _ = panel.by_person(data, id, ages)
    person = np.cumsum(np.roll(~goes_on, 1))
    stated = seen[order] >= 0
    absorbed = stated & ~table[seen[order], :transient].any(axis=1)
    after = panel.after_absorption(absorbed, goes_on)
    alive = stated & ~table[seen[order], transient:].any(axis=1)
    if (risen := order[after & alive]).size:
        raise FitError(
            f"{moves.place(data, id, risen[0])} is alive after an absorbing state, which no move "
            f"allows; so are {len(risen):,} rows in all. Correct the ages or states, or absorbing=."
        )
    why = {"after absorption": after, "missing state": ~stated, "absorbed": absorbed}
    moves.reason[order] = np.select(list(why.values()), [REASONS.index(r) for r in why], -1)

    row, person = order[stated & ~after], person[stated & ~after]
    position = np.arange(len(row))
    followed = np.append(np.diff(person) == 0, False)[position]
    latest = np.maximum.accumulate(np.where(known[row] >= 0, position, -1))
    inside = followed & (latest >= 0) & (person[latest] == person)
    unreached = (moves.reason[row] == REASONS.index("absorbed")) & ~np.roll(inside, 1)
    moves.reason[row[unreached]] = REASONS.index("no known state before")
    moves.leave_out(row[~followed], "last observation")
    moves.leave_out(row[known[row] < 0], "state not yet known")
    closes = inside & (known[np.roll(row, -1)] >= 0)
    moves.destination[row[latest[closes]]] = known[np.roll(row, -1)][closes]
    warn_of_undated_deaths(data, id, moves, (seen >= 0) & ~table[seen, :transient].any(axis=1))
    return Histories(id, moves, row, table[seen[row]], np.where(inside, row[latest], -1))


def _possible(moves: Moves, meanings: Mapping[str, States | None]) -> Bools:
    """For each state and then each code, the states that it allows."""
    space, states = moves.space, moves.states
    living = np.arange(len(states)) < moves.transient
    if not living.any():
        raise FitError("No row shows a known living state. Check absorbing= and unknown=.")
    rows = [
        living if meant is None else space.select(meant, "all", f"unknown[{code!r}]")
        for code, meant in meanings.items()
    ]
    return np.array([*np.eye(len(states), dtype=bool), *rows])


def _check_codes(data: pd.DataFrame, id: str, moves: Moves) -> None:
    """Refuse a living state that looks like a code for no answer, or like a typing error."""
    living = moves.states[: moves.transient]
    counts = np.bincount(moves.origin + 1, minlength=len(moves.states) + 1)[1:]
    numbers = [code for code in moves.codes[: moves.transient] if not isinstance(code, str)]
    ordinary = [number for number in numbers if 0 <= number < _LOWEST_FILLER / 5]
    for i, (label, code) in enumerate(zip(living, moves.codes, strict=False)):
        if isinstance(code, str):
            suspect = folded(code) in _NO_ANSWER and not set(code) <= set("+-")
            suspect |= folded(code) == "alive" and len(living) > 2
        else:
            suspect = len(ordinary) > (code == -1 and 0 in ordinary) * 2 and (
                code < 0 or code >= _LOWEST_FILLER
            )
            lower = [number for number in numbers if number not in _ONE_DIGIT_FILLERS]
            suspect |= code in _ONE_DIGIT_FILLERS and 0 < max(lower, default=0) <= 5
        common = [
            state for state, n in zip(moves.states, counts, strict=True) if n * _RARE > counts[i]
        ]
        if meant := slip_for(label, common):
            remedy = f"If it is meant to be {meant!r}, correct it."
        elif suspect:
            remedy = f"If it stands for any living state, say so with unknown={{{code!r}: None}}."
        else:
            continue
        raise FitError(
            f"{moves.place(data, id, int(np.argmax(moves.origin == i)))} has the unknown code "
            f"{code!r}; so have {counts[i]:,} rows in all. {remedy} If it is a state of its own, "
            "give it another name."
        )
