"""Values in a column of states that are not states: codes for an unknown state, and mistakes.

A *code* stands for several states, as 99 may stand for "alive, state not known". The user declares
codes in the argument ``unknown=`` of a fit. `meanings` gives the states that each code may be, or
None for any living (not absorbing) state.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, FitError
from msxr.fitting.data.rows import Rows
from msxr.kernels.arrays import Bools
from msxr.table.labels import Label, States, as_label, as_labels, folded, listing, slip_for

Unknown = Mapping[Label, States | None] | None

BLANK = "nan"  # the label of the code None or NaN
NO_ANSWER = {"", "dk", "dontknow", "missing", "na", "nan", "refused", "unknown", "censored"}
MIN_NO_ANSWER_NUMBER = 77  # Surveys write 77, 88, 98, 99, 999 and so on for no answer.
ONE_DIGIT_NO_ANSWER = (8, 9)  # They also write these, where the states are numbered up to about 5.
MAX_TYPO_SHARE = 0.01  # A label may be a misspelling of a state that is 100 times as frequent.


def read_unknown(unknown: Unknown, absorbing: States | None) -> dict[str, States | None]:
    """Check the argument `unknown`, and return it with its codes as labels."""
    if not isinstance(unknown, Mapping | None):
        raise ArgumentError(
            f"unknown={unknown!r} must map each code to the states that it may be, or to None for "
            "any living state: {99: None}, or {'ill': ['mild', 'severe']}."
        )
    meanings = {
        BLANK if pd.isna(code) else as_label(code): states
        for code, states in (unknown or {}).items()
    }
    if absorbing is not None and (both := meanings.keys() & set(as_labels(absorbing))):
        raise ArgumentError(f"{listing(both)} is in both absorbing= and unknown=. Keep it in one.")
    return meanings


def possible_states(rows: Rows, meanings: Mapping[str, States | None]) -> Bools:
    """A table with a row for each state and then each code, marking the states that it may be."""
    living = np.arange(len(rows.states)) < rows.living
    if not living.any():
        raise FitError("No row shows a known living state. Check absorbing= and unknown=.")
    of_codes = [
        living if meant is None else rows.space.select(meant, "all", f"unknown[{code!r}]")
        for code, meant in meanings.items()
    ]
    return np.array([*np.eye(len(rows.states), dtype=bool), *of_codes])


def refuse_undeclared_codes(rows: Rows) -> None:
    """Refuse a living state that looks like a code for no answer, or like a typing error."""
    living = rows.states[: rows.living]
    counts = np.bincount(rows.origin + 1, minlength=len(rows.states) + 1)[1:]
    numbers = [code for code in rows.codes[: rows.living] if not isinstance(code, str)]
    small_numbers = [number for number in numbers if 0 <= number < MIN_NO_ANSWER_NUMBER / 5]
    highest_other = max((n for n in numbers if n not in ONE_DIGIT_NO_ANSWER), default=0)
    for i, (label, code) in enumerate(zip(living, rows.codes, strict=False)):
        if isinstance(code, str):
            suspect = folded(code) in NO_ANSWER and not set(code) <= set("+-")
            suspect |= folded(code) == "alive" and len(living) > 2
        else:
            # A scale may run -1, 0, 1, so there -1 is suspect only beside three other states.
            states_needed = 3 if code == -1 and 0 in small_numbers else 1
            out_of_range = code < 0 or code >= MIN_NO_ANSWER_NUMBER
            suspect = out_of_range and len(small_numbers) >= states_needed
            suspect |= code in ONE_DIGIT_NO_ANSWER and 0 < highest_other <= 5
        far_more_frequent = [
            state
            for state, count in zip(rows.states, counts, strict=True)
            if count * MAX_TYPO_SHARE > counts[i]
        ]
        if meant := slip_for(label, far_more_frequent):
            remedy = f"If it is meant to be {meant!r}, correct it."
        elif suspect:
            remedy = f"If it stands for any living state, say so with unknown={{{code!r}: None}}."
        else:
            continue
        raise FitError(
            f"{rows.describe(int(np.argmax(rows.origin == i)))} has the unknown code {code!r}; so "
            f"have {counts[i]:,} rows in all. {remedy} If it is a state of its own, give it "
            "another name."
        )
