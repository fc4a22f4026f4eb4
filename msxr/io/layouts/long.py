"""The layouts "long" and "dtms", which have a row for each age and transition.

A transition is given by two columns, origin and destination, or by one label such as "H->U". In the
layout of the R package dtms, living states carry their age, as in "Working_50".

`source` holds the sheet's columns and the user's options. To *take* a column is to mark it as used
for a *role*, such as "age" or "origin". `LongRows` are the values in long format, from which the
table is built.
"""

from __future__ import annotations

import re
from itertools import filterfalse
from typing import Any

import numpy as np
import pandas as pd

from msxr.builders.long_format import row_name
from msxr.errors import TableError, warn
from msxr.io.forms import cells, names
from msxr.io.layouts import mcwr, transition_names
from msxr.io.layouts.ages import Ages, distinct
from msxr.io.layouts.columns import LongRows, SheetColumns
from msxr.io.layouts.groups import codes_of, combined_codes, group_labels
from msxr.kernels.arrays import Bools, Floats
from msxr.table import schema
from msxr.table.labels import AGE_TOLERANCE, find_ages, listing, show

_DTMS = re.compile(r"(.+?)(?:_|(?<=\D)[.: ])(\d+(?:\.\d+)?(?:e[-+]?\d+)?)")


def transition_column(source: SheetColumns) -> str | None:
    """The column of labels such as "H->U", whatever its name; None if there is none."""
    if name := source.find("move"):
        return name
    for name in filterfalse(mcwr.is_extra_column, source.unused):
        if source.sheet.frame[name].dtype.kind == "f":
            continue
        sample = [str(cell) for cell in source.sheet.frame[name][:2000].dropna()[:20]]
        if sample and all(
            transition_names.split_at_arrow(c) and not re.match(r"\d+ to \d", c) for c in sample
        ):
            return name
    return None


def is_dtms(source: SheetColumns) -> bool:
    """Whether the origins carry their age, as "Working_50" does."""
    sheet, age = source.sheet, source.find("age")
    sample = sheet.frame[:200]
    parts = [_DTMS.fullmatch(str(label)) for label in sample[source.find("origin")]]
    if age is None:
        return 2 * sum(map(bool, parts)) > len(parts)
    same = sum(
        part is not None and sheet.number(str(time)) == float(part[2])
        for part, time in zip(parts, sample[age], strict=True)
    )
    # Labels that each keep to one time carry an age too, though it is not the one stated.
    times = sample.groupby(source.find("origin"), observed=True)[age].nunique()
    own_age = all(parts) and sample[age].nunique() > 2 and (times == 1).all()
    return 2 * same > len(parts) or bool(own_age)


def read_long(source: SheetColumns) -> LongRows:
    """Read a sheet that has a row for each age and transition."""
    return _long_rows(source, source.ages(), *origins_and_destinations(source))


def origins_and_destinations(source: SheetColumns) -> tuple[pd.Categorical, pd.Categorical]:
    """Take each row's origin and destination, from two columns or from one of transitions."""
    both = source.find("origin") and source.find("destination") and "move" not in source.named
    if both or not (name := transition_column(source)):
        origin, destination = (source.sheet.text(source.need(r)) for r in ("origin", "destination"))
        return origin, destination
    return _split_transitions(source, name)


def _split_transitions(source: SheetColumns, name: str) -> tuple[pd.Categorical, pd.Categorical]:
    """The origins and destinations in the column `name`, whose labels are like "H->U" or "p12"."""
    source.use([name])
    text = source.sheet.text(name)
    found = {label: transition_names.split_at_arrow(label) for label in text.categories}
    if not any(found.values()) and (
        family := transition_names.find_transition_columns(list(found), source.values)
    ):
        found |= family.transitions
        source.values = source.values or family.kind
    for code, (label, transition) in enumerate(found.items()):
        if transition is None:
            raise TableError(
                f"The column {name!r} has {label!r} in {source.sheet.line(text.codes == code)}, "
                "which is not a transition such as 'H->U' or 'healthy to dead'. Correct it."
            )
    origins, destinations = ([m[side] for m in found.values() if m] for side in (0, 1))
    return cells.categories(text.codes, origins), cells.categories(text.codes, destinations)


def _long_rows(
    source: SheetColumns, ages: Ages, origin: pd.Categorical, destination: pd.Categorical
) -> LongRows:
    """Read the values and the groups of rows whose ages, origins and destinations are known.

    A file with a column "open_ended" comes from `write_table`, and its further variables and
    coordinates are read too.
    """
    sheet = source.sheet
    written = source.find("open_ended") is not None  # The file comes from write_table.
    facts = source.facts() if written else {}
    if written:
        source.use_leading_columns_as_groups()
    kinds = [source.values] if source.values in names.KINDS else names.KINDS
    named = next((kind for kind in kinds if source.find(kind)), None)
    if named == "count" and not source.values and source.find("value"):
        named = None  # Beside an estimate, "n" is its sample size.
    name = source.take(named) if named else _value_column(source)
    values = sheet.numbers(str(name))
    staying = named is None and (values[stays(origin, destination)] > 0).any()
    kind = source.kind(named, bool(staying), str(name))
    columns: dict[str, Any] = {"origin": origin, "destination": destination, kind: values}
    for role in ("ax", "initial", *(k for k in names.KINDS if written and k != kind)):
        if extra := source.take(role):
            columns[role] = sheet.numbers(extra)
    width, closure = source.grid(ages)
    if written:
        columns["origin"] = origin.as_ordered()
    groups = source.groups(ages.coded, origin, destination)
    variables, coords = _further_columns(source, groups) if written else ({}, {})
    frame = source.frame(groups | variables | facts | columns)
    if kind == "rate" or (kind == "probability" and not stays(origin, destination).any()):
        _check_missing_ages(frame, ages, list(groups))
    period = names.period(str(name))
    return LongRows(frame, ages, kind, list(groups), width, closure, coords=coords, period=period)


def stays(origin: pd.Categorical, destination: pd.Categorical) -> Bools:
    """True in the rows whose destination is the same state as their origin."""
    as_origin = np.append(origin.categories.get_indexer(destination.categories), -1)
    return (as_origin[destination.codes] == origin.codes) & (origin.codes >= 0)


def _check_missing_ages(frame: pd.DataFrame, ages: Ages, by: list[str]) -> None:
    """Warn of a transition that has rows at two ages but none at the age between them.

    This is for rates, and for probabilities without stays, where no sum would show the lost row.
    """
    age = ages.positions
    transition = combined_codes([codes_of(frame[name]) for name in (*by, "origin", "destination")])
    key = transition * (int(age.max()) + 3) + age
    ordered = np.sort(key)
    if (holes := np.diff(ordered) == 2).any():
        at = int(np.argmax(key == ordered[:-1][holes][0]))
        warn(
            f"The transition from {frame['origin'].iloc[at]!r} to "
            f"{frame['destination'].iloc[at]!r} in {row_name(frame, at)} has no row at the next "
            "age, but has one again after that. It "
            "is read as 0 there; add the row, with 0 if that is meant."
        )


def _further_columns(
    source: SheetColumns, groups: dict[str, Any]
) -> tuple[dict[str, Floats], dict[str, Any]]:
    """The variables that `write_table` puts before "open_ended", and the coordinates after it.

    A coordinate is returned with the group that it depends on, or with None if it is constant.
    """
    sheet, order = source.sheet, list(source.sheet.frame)
    variables: dict[str, Floats] = {}
    coords: dict[str, Any] = {}
    for name in source.unused:
        if name in schema.RESERVED or not re.fullmatch(r"\w+", name):
            continue
        if order.index(name) < order.index(str(source.roles["open_ended"])):
            variables |= {name: sheet.numbers(name)} if sheet.is_numeric(name) else {}
        elif sheet.frame[name].notna().all():
            labels = pd.Series(np.asarray(group_labels(sheet, name)))
            for dim in (None, *groups):
                within = labels.groupby(np.asarray(groups[dim]) if dim else np.zeros(len(labels)))
                if (within.nunique() == 1).all():
                    coords.setdefault(name, (dim, within.first()))
    source.use([*variables, *coords])
    return variables, coords


def _value_column(source: SheetColumns) -> str:
    """Take the column of values where no column is named as the kind that is expected.

    That is a column such as "value" or "estimate". Otherwise the user is asked to name the column.
    """
    if name := source.take("value"):
        return name
    for kind in names.KINDS:
        if source.values and (name := source.find(kind)):
            raise TableError(
                f"values={source.values!r}, but the column {name!r} is named like a {kind}. If it "
                f"is the one meant, say so with columns={{{source.values!r}: {name!r}}}."
            )
    return source.need(source.values or "probability")


def read_dtms(source: SheetColumns) -> LongRows:
    """Read the long layout of R's dtms, in which the labels of living states carry the age."""
    stated = source.ages().start if source.find("age") else None
    origin, start = _without_age(source.sheet.text(source.need("origin")), None)
    destination, end = _without_age(
        source.sheet.text(source.need("destination")), origin[~np.isnan(start)].unique()
    )
    if stated is not None:
        if (differs := abs(stated - start) > AGE_TOLERANCE).any():
            raise TableError(
                f"The origin in {source.sheet.line(differs)} is labelled with age "
                f"{show(start[differs][0])}, but its time is {show(stated[differs][0])}. "
                "Correct it."
            )
        start = stated
    if (ageless := np.isnan(start)).any():
        keep = ~(ageless & stays(origin, destination))  # as in Dead to Dead
        if (ageless & keep).any() or not keep.any():
            raise TableError(
                f"The origin in {source.sheet.line(ageless & keep)} has no age, as 'Working_50' "
                "has. Correct it."
            )
        source.sheet = source.sheet.rows(keep)
        origin, destination, start, end = origin[keep], destination[keep], start[keep], end[keep]
    table = _long_rows(source, Ages(start, np.full_like(start, np.nan)), origin, destination)
    width = arrival_width(source, start, end)
    table.width = width if table.width is None else table.width
    return table


def _without_age(text: pd.Categorical, states: Any) -> tuple[pd.Categorical, Floats]:
    """Split labels such as "Working_50" into states and ages. The age is NaN if a label has none.

    If `states` is given, only those states have an age, so that "cause_2" stays a state.
    """
    parts = [_DTMS.fullmatch(label) for label in text.categories]
    parts = [part if part and (states is None or part[1] in states) else None for part in parts]
    labels = [
        part[1] if part else label for part, label in zip(parts, text.categories, strict=True)
    ]
    ages = np.array([*(float(part[2]) if part else np.nan for part in parts), np.nan])
    return cells.categories(text.codes, labels), ages[text.codes]


def arrival_width(source: SheetColumns, start: Floats, end: Floats) -> float | None:
    """Check the ages in dtms's labels, and find the width of the last interval from them.

    `start` and `end` are the ages in the labels of each row's origin and destination. Each
    transition must lead to the next age of the table. Returns the last interval's width in years if
    a destination's label gives it, and otherwise None.
    """
    grid = distinct(start)
    position = find_ages(start, grid)
    beyond = end[(position == len(grid) - 1) & (end > grid[-1] + AGE_TOLERANCE)]
    following = np.append(grid[1:], beyond[0] if len(beyond) else np.inf)[position]
    if (wrong := abs(end - following) > AGE_TOLERANCE).any():
        raise TableError(
            f"The transition in {source.sheet.line(wrong)} leads from age {show(start[wrong][0])} "
            f"to {show(end[wrong][0])}, which is not the next of the ages that have rows "
            f"({listing(grid)}). Add the rows of a skipped age, or correct the label."
        )
    return float(beyond[0] - grid[-1]) if len(beyond) else None
