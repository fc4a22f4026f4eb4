"""Layouts of deaths or moves, with the person-years in which they happened."""

from __future__ import annotations

import re
from contextlib import suppress

import numpy as np
import pandas as pd

from msxr.errors import TableError
from msxr.io.forms import cells, names
from msxr.io.layouts import tall, wide
from msxr.io.layouts.source import Long, Source
from msxr.kernels.arrays import Floats
from msxr.table.labels import folded, listing

DEATHS, EVENTS = "deaths", "events"
_LONGEST_LIFE = 150


def is_exposure(values: Floats) -> bool:
    """Whether a column "Ex" is too large for a life expectancy."""
    return bool(np.fmax.reduce(values) > _LONGEST_LIFE)


def _symbol(source: Source, pattern: str) -> list[str]:
    """The columns of numbers that are called by a symbol such as "Dx" or "D(x)"."""
    symbol = re.compile(rf"n?(?:{pattern})[\W_]*(?:[xX]\W*)?")
    return [
        name for name in source.spare if symbol.fullmatch(name) and source.sheet.is_numeric(name)
    ]


def _first_ages(source: Source, name: str) -> Floats:
    """A column's values as long as the ages rise."""
    values = source.sheet.numbers(name)
    age = source.sheet.text(source.find("age") or name).codes
    return values[: len(np.unique(age))]


def _is_discounted(source: Source, name: str) -> bool:
    """Whether a column falls throughout, as those of commutation functions do."""
    steps = np.diff(_first_ages(source, name))
    return len(steps) > 1 and bool((steps < 0).all())


def _exposure(source: Source) -> str | None:
    if "exposure" in source.roles or names.matches("exposure", source.spare):
        return source.find("exposure")
    for name in _symbol(source, "[EePKN]"):
        with suppress(TableError):
            large = is_exposure(source.sheet.numbers(name))
            if large and not ("N" in name and _is_discounted(source, name)):
                return name
    return None


def _deaths(source: Source) -> str | None:
    if "deaths" in source.roles or names.matches("deaths", source.spare):
        return source.find("deaths")
    for name in _symbol(source, "D"):
        with suppress(TableError):
            whole = not (source.sheet.numbers(name) % 1 > 0).any()
            if not _is_discounted(source, name) or (whole and not _symbol(source, "[CN]")):
                return name
    return None


def beside_observed(source: Source, name: str) -> bool:
    """Whether a column "dx" or "Ex" has a partner with which it may be observed."""
    if name.startswith(("d", "nd")):
        return bool(names.matches("exposure", source.spare) or _symbol(source, "[EPK]"))
    return name.startswith("E") and bool(
        names.matches("deaths", source.spare) or _symbol(source, "D")
    )


def has_events(source: Source) -> bool:
    """Whether there are events and exposure, and no probabilities or rates."""
    if source.values in ("probability", "rate"):
        return False
    if any(names.matches(kind, source.spare) for kind in ("probability", "rate", "value")):
        return False
    if not (source.find("destination") or source.find("move")):
        deaths = _deaths(source)
        if deaths and source.find("origin") and not (source.sheet.numbers(deaths) > 1).any():
            return False  # a column of probabilities, among others by destination
        return bool((deaths or source.find("events")) and _exposure(source))
    if not _exposure(source):
        return False
    if source.find("events") or _deaths(source):
        return True
    if source.find("count") is None or not (source.find("origin") and source.find("destination")):
        return source.find("count") is not None and source.find("move") is not None
    sides = (source.sheet.text(str(source.find(side))) for side in ("origin", "destination"))
    return not tall.stays(*sides).any()  # counts with stays are of people


def take_deaths(source: Source, *others: str) -> tuple[str, str]:
    """The columns of the deaths, or of the first of the `others`, and of the exposure."""
    found = (*map(source.find, others[:1]), _deaths(source), *map(source.find, others[1:]))
    counted = next(filter(None, found), None) or source.need(others[0] if others else "deaths")
    source.use([counted])
    exposure = _exposure(source) or source.need("exposure")
    source.use([exposure])
    return counted, exposure


def read_events(source: Source) -> Long:
    """A row for each age; for each age and move; or for each age and origin."""
    ages = source.ages()
    sheet = source.sheet
    moving = source.find("destination") or tall.move_column(source)
    counted, exposure = take_deaths(source, "events", "count")
    if not moving and (origin := _origins(source)):
        return _by_destination(source, origin, counted, exposure)
    columns = {"exposure": sheet.numbers(exposure)}
    if ax := source.take("ax"):
        columns["ax"] = sheet.numbers(ax)
    keys = {}
    if moving and not (source.find("origin") or tall.move_column(source)):  # causes of death
        keys["origin"] = cells.categories(np.zeros(len(sheet.frame), np.intp), ["alive"])
        keys["destination"] = sheet.text(source.need("destination"))
    elif moving:
        keys["origin"], keys["destination"] = tall.sides(source)
    kind = EVENTS if moving else DEATHS
    width, closure = source.grid(ages)
    groups = source.groups(ages.coded, *keys.values())
    frame = source.frame(groups | keys | columns | {kind: sheet.numbers(counted)})
    return Long(frame, ages, kind, list(groups), width, closure)


def _targets(source: Source) -> dict[str, str]:
    """The columns such as "to_north", and what follows the "to"."""
    found = {name: re.fullmatch(r"(?i)to[\W_]+(.+)", name) for name in source.spare}
    return {name: match[1] for name, match in found.items() if match}


def _origins(source: Source) -> str | None:
    """The column whose labels are the states that other columns count the moves into."""
    if source.roles.get("origin"):
        return source.roles["origin"]
    targets = {folded(label) for label in (*_targets(source).values(), *source.spare)}
    for name in source.spare:
        if targets.intersection(map(folded, source.sheet.text(name).categories[:100])):
            return name
    if _targets(source) and not source.find("origin"):
        raise TableError(
            f"The columns {listing(_targets(source))} seem to count moves, but no column has those "
            "states as its labels. Name the origins, as in columns={'origin': 'region'}, and give "
            "both sides the same names with labels=."
        )
    return source.find("origin") if _targets(source) else None


def _by_destination(source: Source, name: str, deaths: str, exposure: str) -> Long:
    """A row for each age and origin, with its exposure, its deaths and its moves to each state."""
    source.use([name])
    sheet, ages = source.sheet, source.ages()
    origin = sheet.text(name)
    known = {folded(state): state for state in origin.categories}
    targets = _targets(source) or {n: n for n in source.spare if folded(n) in known}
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
