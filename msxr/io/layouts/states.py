"""Checking and completing a file's transitions before a table is built from them.

The states get their names and their order, and mistyped states are caught. The sums of the rows
then settle two things that a file can leave open: whether "rates" are really probabilities, and
whether the probability of staying was left out.

`frame` has the file's values in long format, with a row for each group, age, origin and
destination. A *stay* is a row whose destination is its origin.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from msxr.builders import long_format
from msxr.errors import ArgumentError, TableError, warn
from msxr.io.forms import cells, names
from msxr.io.layouts.columns import LongRows
from msxr.io.layouts.groups import codes_of, combined_codes
from msxr.io.layouts.long import stays
from msxr.kernels.faults import CELL
from msxr.kernels.rounding import LOOSEST
from msxr.table.labels import States, as_labels, folded, listing, slip_for


def relabel(frame: pd.DataFrame, own: dict[str, str], labels: dict[str, str]) -> list[str]:
    """Give the states in `frame` their names, in place, and return those names in order.

    `own` are the file's names for coded states, and `labels` are the user's. The order is that of
    `labels` if it names every state, or else that of the codes, or else that of the file.
    """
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
    """A numeric code without the ".0" that it gets in a column of floats."""
    whole, _, decimals = label.replace(",", ".").partition(".")
    return whole if whole.isdecimal() and not decimals.strip("0") else label


def check_typos(frame: pd.DataFrame) -> None:
    """Catch a mistyped state, which would otherwise become a state of its own.

    A mistyped destination has no rows, so it would absorb everybody who goes there. A rare label
    that resembles another is refused, and any other rare destination gets a warning.
    """
    origins, destinations = (set(long_format.labels_in(frame[side])) for side in CELL[1:])
    states, ages = frame["origin"].cat.categories, len(long_format.labels_in(frame["age"]))
    apart = min(len(origins), len(destinations)) > 1 and origins.isdisjoint(destinations)
    if apart and not all(map(names.is_death, destinations)):
        warn(
            f"None of the destinations ({listing(sorted(destinations))}) is among the origins "
            f"({listing(sorted(origins))}), so each is taken for an absorbing state. If some "
            "are the same states, name them alike with labels=; otherwise list the absorbing "
            "states in absorbing=."
        )
    for side, own in (("destination", destinations - origins), ("origin", origins - destinations)):
        for label in sorted(own, key=states.get_loc)[:50]:
            rows = (frame[side] == label).to_numpy()
            rare = ages > 1 and len(long_format.labels_in(frame["age"].array[rows])) <= max(
                ages / 10, 1
            )
            # A label at many ages is suspected only if the file spells its two sides differently.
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
                    f"{where} looks like a typing error for {meant!r}. Correct it; or, if it is a "
                    "state of its own, confirm the states by listing absorbing ones in absorbing=."
                )
            if rare and side == "destination" and len(own) > 1 and not names.is_death(label):
                warn(
                    f"{where} has no rows of its own and occurs at few ages. It is taken for an "
                    "absorbing state; confirm that by listing the absorbing states in absorbing=."
                )


def rates_as_probabilities(table: LongRows) -> LongRows:
    """Treat "rates" as probabilities if they include a positive stay and every row sums to 1."""
    frame = table.frame
    staying = stays(frame["origin"].array, frame["destination"].array)
    if not (frame["rate"].to_numpy()[staying] > 0).any():
        return table
    row = combined_codes(
        [table.ages.positions, *(codes_of(frame[key]) for key in ("origin", *table.by))]
    )
    total = frame["rate"].groupby(row).sum().to_numpy()
    if ((abs(total - 1) > LOOSEST) & (total != 0)).any() or "probability" in frame:
        return table
    return replace(table, frame=frame.rename(columns={"rate": "probability"}), kind="probability")


def with_missing_stays(
    frame: pd.DataFrame, by: list[str], absorbing: States | None
) -> pd.DataFrame:
    """Add the probability of staying to an origin that lists none, although other origins do.

    The stay is what the origin's rows lack to sum to 1. The origin must list a transition to an
    absorbing state, since otherwise the remainder could as well be deaths.
    """
    origin, destination = frame["origin"].array, frame["destination"].array
    states = origin.categories
    staying = np.bincount(origin.codes[origin.codes == destination.codes], minlength=len(states))
    left = np.bincount(origin.codes, minlength=len(states)) > 0
    named = as_labels([] if absorbing is None else absorbing)
    implied = not set(named) <= set(states)
    if implied or not staying.any() or staying[left].all():
        return frame
    dying = ~left | states.isin(named)
    dying |= (staying > 0) & ~np.isin(
        np.arange(len(states)),
        origin.codes[(origin.codes != destination.codes) & (frame["probability"] > 0)],
    )
    added = []
    for code in np.flatnonzero(left & (staying == 0)):
        rows = frame[origin.codes == code]
        key = combined_codes([codes_of(rows[name]) for name in (*by, "age")])
        short = 1 - rows["probability"].groupby(key).transform("sum", min_count=1)
        usual = (short > 1e-6).mean() > 0.5 and short.max() > LOOSEST
        if usual and dying[rows["destination"].array.codes].any():
            first = ~pd.Index(key).duplicated()
            stay = rows.assign(destination=rows["origin"], probability=short.clip(0).round(14))
            added.append(stay[first].drop(columns="ax", errors="ignore"))
    return pd.concat([frame, *added]) if added else frame
