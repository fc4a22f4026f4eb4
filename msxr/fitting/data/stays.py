"""Reading register data that have a row for each stay in a state.

A row has the ages at which the stay starts and stops, its origin, and its destination. An empty
destination means that the stay is censored. A stay may start at any age (delayed entry), and a
person may be out of observation between two stays. Every transition is dated.

*Dated* means that the exact age of the transition is known. In the functions below, `end` is the
age at which each stay stops, `is_event` marks the stays that end in a transition, and `dies` marks
those that end in an absorbing state.
"""

from __future__ import annotations

from itertools import compress

import numpy as np
import pandas as pd

from msxr.builders import long_format
from msxr.errors import FitError, warn
from msxr.fitting.data import bias
from msxr.fitting.data.codes import (
    NO_ANSWER,
    Unknown,
    possible_states,
    read_unknown,
    refuse_undeclared_codes,
)
from msxr.fitting.data.intervals import Intervals
from msxr.fitting.data.rows import (
    IN_USE,
    Rows,
    coded_age_message,
    column,
    read_ages,
    read_states,
)
from msxr.kernels.arrays import Bools, Floats, Ints, some
from msxr.table.labels import AGE_TOLERANCE, States, as_labels, folded, show, slip_for

_EMPTY_TEXT = ("", " ")
_CENSORING_LABELS = {*NO_ANSWER, "0", "cens", "censor", "none", "alive"} - {""}


def read_stays(
    data: pd.DataFrame,
    id: str | None,
    start: str,
    stop: str,
    origin: str,
    destination: str,
    absorbing: States | None,
    unknown: Unknown = None,
) -> tuple[Rows, Intervals]:
    """Read and check the stays. Each stay that is in use becomes one interval and one spell.

    If `absorbing` is None, the absorbing states are the destinations in which no stay starts.
    """
    meanings = read_unknown(unknown, absorbing)
    columns = [column(data, origin, "origin="), column(data, destination, "destination=")]
    states, codes, living, (state, label) = read_states(
        columns, absorbing, [*meanings, *_EMPTY_TEXT]
    )
    state[state >= len(states)] = -1
    label[label >= len(states) + len(meanings)] = -1
    ages, end = read_ages(data, start, "start="), read_ages(data, stop, "stop=")
    reason = np.full(len(data), IN_USE)
    rows = Rows(data, id, states, codes, living, ages, state, label, reason, has_destinations=True)
    may_be = possible_states(rows, meanings)
    _refuse_false_absorbing_states(rows, [] if absorbing is None else as_labels(absorbing))
    refuse_undeclared_codes(rows)

    # A stay is censored if its destination is empty, is its origin, or is a code that may be.
    is_event = (label >= 0) & ~(may_be[label, state] & (state >= 0))
    label = np.where(is_event, label, state)
    known = np.where(may_be.sum(axis=1) == 1, may_be.argmax(axis=1), -1)
    rows.destination = np.append(known, -1)[label]
    dies = is_event & ~some(may_be[:, :living])[label]

    person = np.arange(len(data)) if id is None else pd.factorize(column(data, id, "id="))[0]
    rows.leave_out(np.isnan(ages) | np.isnan(end) | (person < 0), "missing id or age")
    rows.leave_out(state < 0, "missing state")
    _check_each_stay(rows, end, is_event)
    rows.leave_out(state >= living, "absorbed")
    bias.warn_of_deaths_without_age(rows, dies)

    row = np.flatnonzero(rows.in_use)
    new_person, later = np.diff(person[row]), np.diff(ages[row])
    if not ((new_person > 0) | ((new_person == 0) & (later > 0))).all():
        row = row[np.lexsort((dies[row], end[row], ages[row], person[row]))]
    has_previous = np.diff(person[row], prepend=-1) == 0
    continues = _check_sequences(rows, row, has_previous, end, dies)
    is_last = ~np.roll(has_previous, -1)
    left_open = row[is_last & (is_event & ~dies)[row]] if id is not None else row[:0]
    _warn_of_lost_censored_stays(rows, is_event, np.isnan(end), left_open)
    persons_first = np.maximum.accumulate(np.where(has_previous, 0, np.arange(len(row))))
    return rows, Intervals(
        living=living,
        dated_states=np.ones(len(states), dtype=bool),
        row=row,
        spell_row=row,
        origin=state[row],
        start=ages[row],
        end=np.maximum(end[row], ages[row]),
        entry_age=ages[row[persons_first]],
        possible=may_be[label[row]],
        ends_in_event=is_event[row],
        starts_at_interview=~continues & (id is not None),  # without ids, any stay may continue
        is_last=is_last,
    )


def _refuse_false_absorbing_states(rows: Rows, named_absorbing: list[str]) -> None:
    """Refuse a destination that would be taken for a state: "censored", 0 or a typing error."""
    is_origin = np.bincount(rows.origin + 1, minlength=len(rows.states) + 1)[1:] > 0
    for i, label in enumerate(rows.states):
        if is_origin[i] or label in named_absorbing:
            continue
        if folded(label) in _CENSORING_LABELS:
            remedy = "If it marks a censored stay, replace it by None."
        elif meant := slip_for(label, compress(rows.states, is_origin)):
            remedy = f"If it is meant to be {meant!r}, correct it."
        else:
            continue
        raise FitError(
            f"The stay of {rows.describe(int(np.argmax(rows.destination == i)))} has the "
            f"destination {label!r}, in which no stay starts. {remedy} If it is a state that is "
            "never left, name it in absorbing=."
        )


def _check_each_stay(rows: Rows, end: Floats, is_event: Bools) -> None:
    """Refuse an impossible age, a stay that stops before it starts, and an exit from death."""
    if message := coded_age_message(rows, rows.age, end):
        raise FitError(message)
    if (backwards := np.flatnonzero(end < rows.age - AGE_TOLERANCE)).size:
        raise FitError(
            f"The stay of {rows.describe(backwards[0])} stops at {show(end[backwards[0]])}, "
            f"before it starts; so do {len(backwards):,} stays in all. start= and stop= must both "
            "be ages. If you have the length of each stay, add it to the age at the start."
        )
    if (revived := np.flatnonzero(is_event & (rows.origin >= rows.living))).size:
        raise FitError(
            f"The stay of {rows.describe(revived[0])} leaves the absorbing state "
            f"{rows.states[rows.origin[revived[0]]]!r}; so do {len(revived):,} stays in all. "
            "Correct the states, or absorbing=."
        )


def _warn_of_lost_censored_stays(
    rows: Rows, is_event: Bools, lacks_stop: Bools, left_open: Ints
) -> None:
    """Warn if the stays that were still going on at the end of follow-up are missing.

    Either they have no age at which they stop, or they have no row at all. The second shows in the
    rows `left_open`: a person enters a living state there, but has no later stay.
    """
    censored = (rows.in_use & ~is_event).sum()
    is_living = (rows.origin >= 0) & (rows.origin < rows.living)
    ongoing = np.flatnonzero(lacks_stop & ~is_event & is_living)
    lost_share = len(ongoing) / max(len(ongoing) + censored, 1)
    lost_share_of_events = (lacks_stop & is_event).sum() / max(is_event.sum(), 1)
    if lost_share > bias.MIN_SHARE_THAT_MATTERS + 2 * lost_share_of_events:  # so, not at random
        problem, row = f"{len(ongoing):,} censored stays have no stop and are left out", ongoing[0]
    elif not censored and len(left_open) >= bias.MIN_CASES:
        problem = f"No stay is censored, and {len(left_open):,} histories end in a living state"
        row = left_open[0]
    else:
        return
    warn(
        f"{problem}, as with {rows.describe(row)}. Years without an event are thus lost, and the "
        "rates are overstated. Give each stay that was still going on a row that stops at the end "
        "of follow-up, with an empty destination."
    )


def _check_sequences(rows: Rows, row: Ints, has_previous: Bools, end: Floats, dies: Bools) -> Bools:
    """Check that each person's stays fit together. `row` lists them by person and age.

    Returns which stays start at the moment when the person's previous stay stops.
    """
    previous = np.roll(row, 1)
    pause = rows.age[row] - end[previous]
    if (overlaps := np.flatnonzero(has_previous & (pause < -AGE_TOLERANCE))).size:
        first = overlaps[0]
        raise FitError(
            f"A stay of {rows.describe(row[first])} starts before the stay in "
            f"{long_format.row_name(rows.data, previous[first])} stops, at "
            f"{show(end[previous[first]])}; {len(overlaps):,} stays overlap in all. Give one row "
            "for each stay, and not one for each transition that could end it. If ids repeat "
            "between countries or samples, make them unique."
        )
    if (revived := row[has_previous & dies[previous]]).size:
        raise FitError(
            f"{rows.describe(revived[0])} is alive after an absorbing state, which no transition "
            f"allows; so are {len(revived):,} rows in all. Correct the ages or states, or "
            "absorbing=."
        )
    continues = has_previous & (pause <= AGE_TOLERANCE)
    left_in = rows.destination[previous]
    unrecorded = np.flatnonzero(continues & (left_in >= 0) & (left_in != rows.origin[row]))
    recorded = (rows.destination[row] != rows.origin[row]).sum()
    if len(unrecorded) > bias.MIN_SHARE_THAT_MATTERS * recorded:
        first = unrecorded[0]
        warn(
            f"{len(unrecorded):,} stays start in another state than the one in which the previous "
            f"stay ended. For example, {rows.describe(row[first])} starts in "
            f"{rows.states[rows.origin[row[first]]]!r} after ending in "
            f"{rows.states[left_in[first]]!r}. These transitions are not counted, so their rates "
            "are understated. Give each stay the next stay's origin as its destination."
        )
    return continues
