"""A life table with a row for each indicator and age, as WHO and Eurostat give it."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from msxr.errors import TableError
from msxr.io.forms import names
from msxr.io.forms.sheet import Sheet
from msxr.io.layouts import groups
from msxr.io.layouts.source import Source
from msxr.table.labels import listing

_MOST_INDICATORS = 40
_COUNTED = ("deaths", "exposure")


def _name(label: str) -> str:
    """An indicator as the name of a column: "nqx - probability of dying ..." is "nqx"."""
    if match := re.fullmatch(r"(\S+)(?: - |: ).*|.* [(\[](n?[A-Za-z]x)[)\]]", label):
        symbol = match[1] or match[2]
        return symbol if names.life_table_role(symbol) else label
    return label


def _indicator(source: Source) -> str | None:
    """The column whose labels are the names of a life table's columns."""
    own = [name for name in source.spare if names.life_table_role(name)]
    if own or source.find("origin") or source.named.intersection(names.LIFE_TABLE_ROLES):
        return None
    for name in source.spare:
        column = source.sheet.frame[name]
        if column.dtype.kind == "f" or len(column.cat.categories) > _MOST_INDICATORS:
            continue
        labels = [_name(label) for label in column.cat.categories]
        roles = {names.life_table_role(label) for label in labels if len(label) > 1} - {None}
        if roles & {"qx", "px", "mx", "lx"} or all(names.matches(r, labels) for r in _COUNTED):
            return name
    return None


def as_columns(source: Source) -> Sheet | None:
    """The sheet with a column for each indicator; None if it has no indicators as rows."""
    if (indicator := _indicator(source)) is None:
        return None
    source.use([indicator])
    ages = source.ages()
    sheet, age = source.sheet, str(source.roles["age"])
    numeric = [name for name in source.spare if sheet.is_numeric(name)]
    value = source.take("value") or (numeric[0] if len(numeric) == 1 else None)
    if value is None:
        raise TableError(
            f"The column {indicator!r} names the indicators, and {listing(numeric)} could hold "
            "their values. Name one with columns={'value': ...}; or, if each is a group, name what "
            "they are, as in across='year'."
        )
    source.use([value])
    labels = sheet.text(indicator)
    chosen = source.groups(ages.coded, labels)
    kept = [age, *(source.renamed.get(name, name) for name in chosen)]
    row = pd.factorize(groups.joined([ages.positions, *map(groups.codes_of, chosen.values())]))[0]
    twice = pd.Index(row * (len(labels.categories) + 1) + labels.codes).duplicated()
    if (bad := twice | labels.isna()).any():
        raise TableError(
            f"The indicator in {sheet.line(bad)} is missing, or has come before at that age. "
            "Correct the row, or name the group columns with by=."
        )
    frame = sheet.frame[kept][~pd.Index(row).duplicated()]
    values = np.full((len(labels.categories), len(frame)), np.nan)
    values[labels.codes, row] = sheet.numbers(value)
    found, repeats = names.made_distinct([_name(label) for label in labels.categories])
    frame = frame.assign(**dict(zip(found, values, strict=True)))
    return replace(sheet, frame=frame, headings={}, repeats=repeats)
