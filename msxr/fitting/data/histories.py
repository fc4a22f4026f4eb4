"""Reading a panel whose observations are at any ages: interviews, dated events, or both.

The result is the `Rows`, in which a row is in use if a spell starts there, and the `Intervals`
between each person's consecutive rows.

A *spell* runs from a person's known state to the next known state, or to the person's last row. A
state is *dated* if every entry into it is recorded at its exact age. A *code* is a value, declared
in ``unknown=``, that stands for several states.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, FitError
from msxr.fitting.data import bias
from msxr.fitting.data.codes import (
    BLANK,
    Unknown,
    possible_states,
    read_unknown,
    refuse_undeclared_codes,
)
from msxr.fitting.data.intervals import Intervals
from msxr.fitting.data.rows import (
    IN_USE,
    REASONS,
    Rows,
    coded_age_message,
    column,
    comes_after,
    read_ages,
    read_states,
    sort_by_person,
)
from msxr.kernels.arrays import Bools, some
from msxr.table.labels import States, as_labels, listing, suggestion

Dated = bool | States


def read_histories(
    data: pd.DataFrame,
    id: str,
    age: str,
    state: str,
    absorbing: States,
    unknown: Unknown,
    dated: Dated,
) -> tuple[Rows, Intervals]:
    """Sort each person's observations, check them, and divide them into intervals and spells."""
    meanings = read_unknown(unknown, absorbing)
    states, codes, living, (label,) = read_states(
        [column(data, state, "state=")], absorbing, list(meanings)
    )
    if BLANK in meanings:
        label[label < 0] = len(states) + list(meanings).index(BLANK)
    ages, reason = read_ages(data, age), np.full(len(data), REASONS.index("missing id or age"))
    rows = Rows(data, id, states, codes, living, ages, label, np.full(len(data), -1), reason)
    may_be = possible_states(rows, meanings)
    # Each lookup has a last entry for the label -1, which is a missing state.
    rows.origin = np.append(np.where(may_be.sum(axis=1) == 1, may_be.argmax(axis=1), -1), -1)[label]
    absorbed = np.append(~may_be[:, :living].any(axis=1), False)[label]
    alive = np.append(~may_be[:, living:].any(axis=1), False)[label]
    refuse_undeclared_codes(rows)
    dated_states = _dated_states(rows, dated)
    if message := coded_age_message(rows, ages):
        raise FitError(message)

    order, has_next, _ = sort_by_person(data, id, ages)
    after_absorption = comes_after(absorbed[order], has_next)
    if (revived := order[after_absorption & alive[order]]).size:
        raise FitError(
            f"{rows.describe(revived[0])} is alive after an absorbing state, which no transition "
            f"allows; so are {len(revived):,} rows in all. Correct the ages or states, or "
            "absorbing=."
        )
    why = {
        "after absorption": after_absorption,
        "missing state": label[order] < 0,
        "absorbed": absorbed[order],
    }
    rows.reason[order] = np.select(list(why.values()), [REASONS.index(r) for r in why], IN_USE)

    # From here on, arrays have an entry for each observation: a row with a state or a code.
    observed = (label[order] >= 0) & ~after_absorption
    row, person = order[observed], np.cumsum(np.roll(~has_next, 1))[observed]
    position, known = np.arange(len(row)), rows.origin[row]
    has_next = np.append(np.diff(person) == 0, False)[position]
    last_known = np.maximum.accumulate(np.where(known >= 0, position, -1))
    starts_interval = has_next & (last_known >= 0) & (person[last_known] == person)
    ends_interval = np.roll(starts_interval, 1)
    rows.reason[row[absorbed[row] & ~ends_interval]] = REASONS.index("no known state before")
    rows.leave_out(row[~has_next], "last observation")
    rows.leave_out(row[known < 0], "state not yet known")
    closes_spell = starts_interval & (np.roll(known, -1) >= 0)
    rows.destination[row[last_known[closes_spell]]] = np.roll(known, -1)[closes_spell]
    bias.warn_of_deaths_without_age(rows, absorbed)

    possible = may_be[label[row]]
    is_event = _dated_events(possible, ends_interval, known < 0, dated_states)
    persons_first = np.maximum.accumulate(np.where(np.roll(has_next, 1), 0, position))
    is_first = persons_first == position
    bias.warn_of_missing_closing_rows(rows, row, alive[row], ~has_next, is_first, is_event)
    at = np.flatnonzero(starts_interval)
    return rows, Intervals(
        living=living,
        dated_states=dated_states,
        row=row[at],
        spell_row=row[last_known[at]],
        origin=known[last_known[at]],
        start=ages[row[at]],
        end=ages[row[at + 1]],
        entry_age=ages[row[persons_first[at]]],
        possible=possible[at + 1],
        ends_in_event=is_event[at + 1],
        # If all states are dated, a later row without an event only updates the covariates.
        starts_at_interview=~ends_interval[at] if dated_states.all() else ~is_event[at],
        is_last=~has_next[at + 1],
    )


def _dated_states(rows: Rows, dated: Dated) -> Bools:
    """The argument `dated` as a mask over the states."""
    if isinstance(dated, bool | np.bool_):
        return (np.arange(len(rows.states)) >= rows.living) & dated
    if isinstance(dated, str) and dated == "all":
        return np.ones(len(rows.states), dtype=bool)
    labels = as_labels(dated)
    for label in labels:
        if label not in rows.states:
            raise ArgumentError(
                f"dated={dated!r} must be True or False, 'all', or a list of states "
                f"({listing(rows.states, 20)}).{suggestion(label, ['all', *rows.states])}"
            )
    return np.isin(rows.states, labels)


def _dated_events(
    possible: Bools, ends_interval: Bools, is_code: Bools, dated_states: Bools
) -> Bools:
    """Which observations, sorted by person and age, are entries into a dated state.

    An observation is such an entry if it allows dated states only, and the person was last seen in
    none of them. A row that repeats the state is therefore not an event. A code that agrees with
    the state before it, as "alive" does, leaves that state as the one last seen.
    """
    last_seen = possible.copy()
    waiting = is_code & ends_interval
    while waiting.any():  # once for each code in the longest run of codes
        at = np.flatnonzero(waiting & ~np.roll(waiting, 1))
        common = possible[at] & last_seen[at - 1]
        last_seen[at] = np.where(some(common)[:, None], common, possible[at])
        waiting[at] = False
    has_changed = ~some(possible & np.roll(last_seen, 1, axis=0))
    return ends_interval & has_changed & ~some(possible & ~dated_states)
