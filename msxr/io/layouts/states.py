"""The labels of a file's states: their names, their order, and slips in typing them."""

from __future__ import annotations

import numpy as np
import pandas as pd

from msxr.builders import long_format
from msxr.errors import ArgumentError, TableError, warn
from msxr.io.forms import cells, names
from msxr.kernels.faults import CELL
from msxr.table.labels import folded, listing, slip_for


def relabel(frame: pd.DataFrame, own: dict[str, str], labels: dict[str, str]) -> list[str]:
    """Name the states in place and return them in order: as in `labels`, by code, or as found."""
    sides = {side: long_format.without_unused(frame[side].array) for side in CELL[1:]}
    found = list(dict.fromkeys(label for text in sides.values() for label in text.categories))
    codes = {label: _code(label) for label in found}
    coded = all(code.isdecimal() for code in codes.values())
    if coded and not sides["origin"].ordered:
        found.sort(key=lambda label: (len(codes[label]), codes[label]))
    named = {label: own.get(codes[label], codes[label] if coded else label) for label in found}
    if labels:
        if labels.keys().isdisjoint(named.values()):
            raise ArgumentError(
                f"labels= names the states {listing(labels)}, but the file's are "
                f"{listing(named.values())}. Map the file's codes to the names you want."
            )
        rank = {code: i for i, code in enumerate(labels)}
        # Where just one side of a file has names, its other side's codes may be given the same.
        origins, destinations = (set(text.categories) for text in sides.values())
        apart = [origins, destinations] if origins.isdisjoint(destinations) else [set(found)]
        before = [len({named[label] for label in part}) for part in apart]
        if rank.keys() >= set(named.values()):
            found.sort(key=lambda label: rank[named[label]])
        named = {label: labels.get(named[label], named[label]) for label in found}
        if [len({named[label] for label in part}) for part in apart] != before:
            raise ArgumentError(
                f"labels= gives two states the same name: {listing(named.values())}. States "
                "cannot be merged by naming them alike; give each its own."
            )
    order = list(dict.fromkeys(named.values()))
    for side, text in sides.items():
        if text.isna().any():
            row = long_format.row_name(frame, int(np.argmax(text.isna())))
            raise TableError(f"The {side} is missing in {row}. Fill it in or remove the row.")
        column = cells.categories(text.codes, (named[label] for label in text.categories))
        frame[side] = column.set_categories(order)
    return order


def _code(label: str) -> str:
    """A numeric code without the ".0" that a column of floats leaves on it."""
    whole, _, decimals = label.replace(",", ".").partition(".")
    return whole if whole.isdecimal() and not decimals.strip("0") else label


def check_slips(frame: pd.DataFrame) -> None:
    """Catch a mistyped state, which would otherwise be a state of its own.

    A mistyped destination has no rows, and so would absorb those who move there.
    """
    origins, destinations = (set(long_format.labels_in(frame[side])) for side in CELL[1:])
    states, ages = frame["origin"].cat.categories, len(long_format.labels_in(frame["age"]))
    apart = min(len(origins), len(destinations)) > 1 and origins.isdisjoint(destinations)
    if apart and not all(map(names.is_death, destinations)):
        _warn(
            f"None of the destinations ({listing(sorted(destinations))}) is among the origins "
            f"({listing(sorted(origins))}), so each is taken for an absorbing state. If some "
            "are the same states, name them alike with labels=; or"
        )
    for side, own in (("destination", destinations - origins), ("origin", origins - destinations)):
        for label in sorted(own, key=states.get_loc)[:50]:
            rows = (frame[side] == label).to_numpy()
            rare = ages > 1 and len(long_format.labels_in(frame["age"].array[rows])) <= max(
                ages / 10, 1
            )
            # A label at many ages is doubted only if the file spells its two sides differently.
            spellings = [
                state
                for state in sorted(origins - destinations)
                if side == "destination" and folded(state) == folded(label)
            ]
            meant = slip_for(label, states if rare else spellings)
            where = f"The {side} {label!r} in {long_format.row_name(frame, int(np.argmax(rows)))}"
            if meant and "".join(label.casefold().split()) == "".join(meant.casefold().split()):
                continue  # the builders report these, with both lines
            if meant:
                raise TableError(
                    f"{where} looks like a slip for {meant!r}. Correct it; or, if it is a state "
                    "of its own, confirm the states by listing the absorbing ones in absorbing=."
                )
            if rare and side == "destination" and len(own) > 1 and not names.is_death(label):
                _warn(f"{where} has no rows of its own and occurs at few ages, so it absorbs;")


def _warn(doubt: str) -> None:
    warn(f"{doubt} list the absorbing states in absorbing= to settle this.")
