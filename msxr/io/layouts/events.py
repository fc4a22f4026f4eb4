"""The layout "events": deaths or transitions, with the person-years in which they happened.

Symbols make this layout hard to recognise. "Dx" may be deaths or a commutation function, "Ex" may
be exposure or life expectancy, and "Nx" may be a population or a commutation function. Their
numbers tell these meanings apart.

`source` holds the sheet's columns and the user's options. To *take* a column is to mark it as used
for a *role*, such as "age" or "origin". `LongRows` are the values in long format, from which the
table is built.
"""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from msxr.errors import TableError
from msxr.io.forms import cells, names
from msxr.io.layouts import long, wide
from msxr.io.layouts.columns import LongRows, SheetColumns
from msxr.kernels.arrays import Floats
from msxr.table.labels import folded, listing

DEATHS, EVENTS = "deaths", "events"
_LONGEST_LIFE = 150


def is_exposure(values: Floats) -> bool:
    """Whether a column "Ex" must be exposure, because it is too large for a life expectancy."""
    return bool(np.fmax.reduce(values) > _LONGEST_LIFE)


def _columns_with_symbol(source: SheetColumns, pattern: str) -> list[str]:
    """The unused columns of numbers named by a symbol, such as "Dx" or "D(x)" for "D"."""
    symbol = re.compile(rf"n?(?:{pattern})[\W_]*(?:[xX]\W*)?")
    return [
        name for name in source.unused if symbol.fullmatch(name) and source.sheet.is_numeric(name)
    ]


def _is_discounted(source: SheetColumns, name: str) -> bool:
    """Whether a column falls at every age, as a commutation function does.

    This tells an actuary's Dx and Nx from observed deaths and population.
    """
    age = source.sheet.text(source.find("age") or name).codes
    steps = np.diff(source.sheet.numbers(name)[: len(np.unique(age))])  # in the first group
    return len(steps) > 1 and bool((steps < 0).all())


def _exposure_column(source: SheetColumns) -> str | None:
    """The column of person-years, by its name or by a symbol such as "Ex"; or None."""
    if "exposure" in source.roles or names.matches("exposure", source.unused):
        return source.find("exposure")
    for name in _columns_with_symbol(source, "[EePKN]"):
        with suppress(TableError):
            large = is_exposure(source.sheet.numbers(name))
            if large and not ("N" in name and _is_discounted(source, name)):
                return name
    return None


def _deaths_column(source: SheetColumns) -> str | None:
    """The column of observed deaths, by its name or by the symbol "Dx"; None if there is none."""
    if "deaths" in source.roles or names.matches("deaths", source.unused):
        return source.find("deaths")
    for name in _columns_with_symbol(source, "D"):
        with suppress(TableError):
            whole = not (source.sheet.numbers(name) % 1 > 0).any()
            if not _is_discounted(source, name) or (
                whole and not _columns_with_symbol(source, "[CN]")
            ):
                return name
    return None


def may_be_observed(source: SheetColumns, name: str) -> bool:
    """Whether a column "dx" may be observed deaths, or a column "Ex" exposure.

    That is so if the sheet also has the other of the two.
    """
    if name.startswith(("d", "nd")):
        return bool(
            names.matches("exposure", source.unused) or _columns_with_symbol(source, "[EPK]")
        )
    return name.startswith("E") and bool(
        names.matches("deaths", source.unused) or _columns_with_symbol(source, "D")
    )


def has_events(source: SheetColumns) -> bool:
    """Whether a sheet has events and exposure, and no probabilities or rates."""
    if source.values in ("probability", "rate"):
        return False
    if any(names.matches(kind, source.unused) for kind in ("probability", "rate", "value")):
        return False
    if not (source.find("destination") or source.find("move")):
        deaths = _deaths_column(source)
        if deaths and source.find("origin") and not (source.sheet.numbers(deaths) > 1).any():
            return False  # These are probabilities of dying, beside other destinations.
        return bool((deaths or source.find("events")) and _exposure_column(source))
    if not _exposure_column(source):
        return False
    if source.find("events") or _deaths_column(source):
        return True
    if source.find("count") is None or not (source.find("origin") and source.find("destination")):
        return source.find("count") is not None and source.find("move") is not None
    sides = (source.sheet.text(str(source.find(side))) for side in ("origin", "destination"))
    return not long.stays(*sides).any()  # Counts that include stays are of people, not events.


def take_deaths(source: SheetColumns, *others: str) -> tuple[str, str]:
    """Take the column of events and the column of exposure, and return their names.

    The events are looked for under the first of the roles `others`, then as deaths, and then under
    the remaining roles.
    """
    found = (*map(source.find, others[:1]), _deaths_column(source), *map(source.find, others[1:]))
    counted = next(filter(None, found), None) or source.need(others[0] if others else "deaths")
    source.use([counted])
    exposure = _exposure_column(source) or source.need("exposure")
    source.use([exposure])
    return counted, exposure


def read_events(source: SheetColumns) -> LongRows:
    """Read events and exposure: in a row for each age, age and transition, or age and origin."""
    ages = source.ages()
    sheet = source.sheet
    moving = source.find("destination") or long.transition_column(source)
    counted, exposure = take_deaths(source, "events", "count")
    if not moving and (origin := _origin_column(source)):
        return _by_destination(source, origin, counted, exposure)
    columns = {"exposure": sheet.numbers(exposure)}
    if ax := source.take("ax"):
        columns["ax"] = sheet.numbers(ax)
    keys = {}
    if moving and not (source.find("origin") or long.transition_column(source)):  # causes of death
        keys["origin"] = cells.categories(np.zeros(len(sheet.frame), np.intp), ["alive"])
        keys["destination"] = sheet.text(source.need("destination"))
    elif moving:
        keys["origin"], keys["destination"] = long.origins_and_destinations(source)
    kind = EVENTS if moving else DEATHS
    width, closure = source.grid(ages)
    groups = source.groups(ages.coded, *keys.values())
    frame = source.frame(groups | keys | columns | {kind: sheet.numbers(counted)})
    return LongRows(frame, ages, kind, list(groups), width, closure)


def _destination_columns(source: SheetColumns) -> dict[str, str]:
    """The columns named like "to_north", each with the state that follows the "to"."""
    found = {name: re.fullmatch(r"(?i)to[\W_]+(.+)", name) for name in source.unused}
    return {name: match[1] for name, match in found.items() if match}


def _origin_column(source: SheetColumns) -> str | None:
    """The column of origins, where other columns count the transitions into those same states."""
    if source.roles.get("origin"):
        return source.roles["origin"]
    targets = {folded(label) for label in (*_destination_columns(source).values(), *source.unused)}
    for name in source.unused:
        if targets.intersection(map(folded, source.sheet.text(name).categories[:100])):
            return name
    if _destination_columns(source) and not source.find("origin"):
        raise TableError(
            f"The columns {listing(_destination_columns(source))} seem to count transitions, but "
            "no column has those states as its labels. Name the origins, as in "
            "columns={'origin': 'region'}, and give both sides the same names with labels=."
        )
    return source.find("origin") if _destination_columns(source) else None


def _by_destination(source: SheetColumns, name: str, deaths: str, exposure: str) -> LongRows:
    """Read a row for each age and origin, with exposure, deaths and a column for each destination.

    `name`, `deaths` and `exposure` are the columns of the origins, the deaths and the exposure.
    """
    source.use([name])
    sheet, ages = source.sheet, source.ages()
    origin = sheet.text(name)
    known = {folded(state): state for state in origin.categories}
    targets = _destination_columns(source) or {n: n for n in source.unused if folded(n) in known}
    found = {column: known.get(folded(label), label) for column, label in targets.items()}
    found[deaths] = "dead"
    source.use(list(found))
    values = np.column_stack([sheet.numbers(column) for column in found])
    groups = source.groups(ages.coded, origin)
    destination = cells.categories(np.tile(np.arange(len(found)), len(values)), found.values())
    years = np.broadcast_to(sheet.numbers(exposure)[:, None], values.shape)
    staying = np.asarray(origin, dtype=object)[:, None] == pd.Index(found.values()).to_numpy(object)
    keep = ~(staying & ~(values > 0))
    variables = {EVENTS: values, "exposure": years}
    return wide.stacked(
        source, ages, groups, origin.repeat(len(found)), destination, variables, keep
    )
