"""The layout "life_table": the columns of an ordinary life table, such as qx, lx and ex.

Some symbols have several meanings. For example, "Mx" is a death rate to a demographer and a
commutation function to an actuary. This module lists the meanings that each name allows, and the
builder chooses among them by the numbers.

WHO and Eurostat give the same values in a row for each age and *indicator*, where the indicator is
"qx", "lx" and so on. Such a sheet is first reshaped to a column for each indicator.

`source` holds the sheet's columns and the user's options. To *take* a column is to mark it as used
for a *role*, such as "age" or "origin". `LongRows` are the values in long format, from which the
table is built.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from msxr.builders.life_table_columns import BASES, MEANINGS
from msxr.errors import TableError
from msxr.io.forms import names
from msxr.io.forms.sheet import Sheet
from msxr.io.layouts import events, groups
from msxr.io.layouts.columns import LongRows, SheetColumns
from msxr.kernels.arrays import Floats, divide
from msxr.table.labels import listing

__all__ = [
    "BASES",
    "LIFE_TABLE",
    "has_base_column",
    "has_years_lived",
    "indicators_as_columns",
    "read_life_table",
]

LIFE_TABLE = "life_table"
_IN_CAPITALS = {  # what actuaries, and offices that count people, mean by the same letters
    "mx": ("commutation M",),
    "ax": ("insurance",),
    "dx": ("commutation D", "observed"),
}

_MOST_INDICATORS = 40
_COUNTED = ("deaths", "exposure")


def has_base_column(source: SheetColumns) -> bool:
    """Whether some column can give the probabilities of dying: qx, px, mx or lx."""
    return any(meanings[0] in BASES for meanings in meanings_of(source).values())


def has_years_lived(source: SheetColumns) -> bool:
    """Whether some column says how long people live: Lx, Tx or ex.

    A sheet with deaths and exposure is then read as a life table, and not as events.
    """
    return any(meanings[0] in ("Lx", "Tx", "ex") for meanings in meanings_of(source).values())


def meanings_of(source: SheetColumns) -> dict[str, tuple[str, ...]]:
    """The sheet's life-table columns, each with its possible meanings, the likeliest first.

    A column that the user has named means what the user says. If that is "ex", it may still be
    the complete or the curtate expectancy.
    """
    found: dict[str, tuple[str, ...]] = {}
    for role in names.LIFE_TABLE_ROLES:
        if role in source.roles:
            name = source.roles[role]
            found |= {name: MEANINGS[role][: 1 + (role == "ex")]} if name else {}
            continue
        alike = names.matches(role, source.unused)
        for capital in (False, True):
            name = names.find(role, [name for name in alike if _is_capital(name) == capital])
            if name and (meanings := _meanings(source, name, role, capital, found)):
                found[name] = meanings
    return found


def _is_capital(name: str) -> bool:
    """Whether a name is a symbol with a capital letter, such as "Mx" or "D(x)".

    Such a column may have a further meaning, such as a commutation function or observed deaths.
    """
    return bool(re.fullmatch(r"[A-Z][\W_]*[xX]\W*", names.split_unit(name)[0]))


def _meanings(
    source: SheetColumns, name: str, role: str, capital: bool, found: dict[str, tuple[str, ...]]
) -> tuple[str, ...]:
    """The possible meanings of the column `name`, which is named like `role`.

    The result is empty if the column's numbers show that it is no part of a life table. `found`
    holds the meanings of the columns that were examined before.
    """
    meanings = MEANINGS[role] + _IN_CAPITALS.get(role, ()) * capital
    if role == "lx" and name.isupper():  # a heading in capitals hides which of the two it is
        return ("Lx",) if _sums_to_tx(source, name) else ("lx", "Lx")
    if role in ("qx", "mx", "lx", "ax") or (role == "px" and not capital):
        return meanings
    try:
        values = source.sheet.numbers(name)
    except TableError:
        if role in ("dx", "Tx"):  # also short for a diagnosis and a treatment
            return ()
        raise
    largest = np.fmax.reduce(values)
    if (role == "px" and largest > 1) or (role == "ex" and events.is_exposure(values)):
        return ()
    if role in ("dx", "Tx") and len(np.unique(values[:: 1 + len(values) // 999])) < min(
        len(values) / 2, 5
    ):
        return ()
    if role == "Lx" and capital and not any("lx" in other for other in found.values()):
        radix = largest > 0 and np.log10(largest) % 1 == 0  # as under a heading in capitals
        return ("lx", "Lx") if radix and "lx" not in source.roles else meanings
    observed = role in ("dx", "ex") and events.may_be_observed(source, name)
    return meanings + ("observed",) * observed


def _sums_to_tx(source: SheetColumns, name: str) -> bool:
    """Whether a column is Lx: its values are mostly the drop in "Tx" from each age to the next."""
    for total in names.matches("Tx", source.unused):
        lost, own = -np.diff(source.sheet.numbers(total)), source.sheet.numbers(name)[:-1]
        return bool(np.isclose(lost, own, rtol=1e-5, atol=1.01).mean() > 0.5)
    return False


def read_life_table(source: SheetColumns) -> LongRows:
    """Read a life table that has a row for each age."""
    ages = source.ages()
    meanings = meanings_of(source)
    wanted = source.values if source.values in BASES else None
    roles = {meaning[0] for meaning in meanings.values()}
    if source.values == "rate" and "mx" in roles:
        wanted = "mx"
        source.roles |= {"qx": None, "px": None}
        meanings = meanings_of(source)
    columns = {}
    if wanted not in roles if wanted else roles.isdisjoint(BASES):
        name, role, values = _unnamed_base(source, wanted, meanings)
        columns[name] = values
        meanings = {name: (role,), **meanings_of(source)}
    columns |= {name: source.sheet.numbers(name) for name in meanings if name not in columns}
    source.use(list(meanings))
    for name in (name for name in meanings if meanings[name][0] == "mx"):
        columns[name] = columns[name] / (names.period(name) or 1)
    width, closure = source.grid(ages)
    groups = source.groups(ages.start)
    table = LongRows(source.frame(groups | columns), ages, LIFE_TABLE, list(groups), width, closure)
    table.meanings, table.base = meanings, wanted
    table.named = [name for name in meanings if name in map(source.roles.get, source.named)]
    dying = [name for name, meaning in meanings.items() if meaning[0] in ("qx", "px")]
    table.period = names.period(dying[0]) if dying and wanted in ("qx", None) else None
    return table


def _unnamed_base(
    source: SheetColumns, role: str | None, known: Collection[str]
) -> tuple[str, str, Floats]:
    """Find the column to build on where no column is named qx, px, mx or lx.

    It is deaths divided by exposure, a column such as "rate" or "value", or the only column of
    numbers. `role` is what the user says the values are, and `known` are the columns that have
    another meaning. Returns the column's name, its role and its values.
    """
    if role in ("mx", None) and not source.find("rate") and events.has_events(source):
        deaths, exposure = events.take_deaths(source)
        rate = divide(source.sheet.numbers(deaths), source.sheet.numbers(exposure))
        return f"{deaths} / {exposure}", "mx", rate
    options = {"mx": ("rate", "value"), "qx": ("probability", "value"), "lx": ("value",)}
    name = next(filter(None, map(source.find, options[role] if role else ("rate",))), None)
    numeric = [
        name for name in source.unused if name not in known and source.sheet.is_numeric(name)
    ]
    if name is None and role and len(numeric) == 1:
        name = numeric[0]
    elif name is None and role and len(numeric) > 1:
        raise TableError(
            f"Several columns could hold {role}. Name one, as in columns={{{role!r}: "
            f"{numeric[-1]!r}}}; or, if each is a group, name what they are, as in across='year'."
        )
    name = name or source.need(role or "qx")
    source.use([name])
    return name, role or "mx", source.sheet.numbers(name)


def _indicator_name(label: str) -> str:
    """An indicator's label as a column name: "nqx - probability of dying ..." becomes "nqx"."""
    if match := re.fullmatch(r"(\S+)(?: - |: ).*|.* [(\[](n?[A-Za-z]x)[)\]]", label):
        symbol = match[1] or match[2]
        return symbol if names.life_table_role(symbol) else label
    return label


def _indicator_column(source: SheetColumns) -> str | None:
    """The column whose labels are indicators such as "qx" and "lx", or None."""
    own = [name for name in source.unused if names.life_table_role(name)]
    if own or source.find("origin") or source.named.intersection(names.LIFE_TABLE_ROLES):
        return None
    for name in source.unused:
        column = source.sheet.frame[name]
        if column.dtype.kind == "f" or len(column.cat.categories) > _MOST_INDICATORS:
            continue
        labels = [_indicator_name(label) for label in column.cat.categories]
        roles = {names.life_table_role(label) for label in labels if len(label) > 1} - {None}
        if roles & {"qx", "px", "mx", "lx"} or all(names.matches(r, labels) for r in _COUNTED):
            return name
    return None


def indicators_as_columns(source: SheetColumns) -> Sheet | None:
    """The sheet with a column for each indicator; None if its rows are not by indicator."""
    if (indicator := _indicator_column(source)) is None:
        return None
    source.use([indicator])
    ages = source.ages()
    sheet, age = source.sheet, str(source.roles["age"])
    numeric = [name for name in source.unused if sheet.is_numeric(name)]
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
    row = pd.factorize(
        groups.combined_codes([ages.positions, *map(groups.codes_of, chosen.values())])
    )[0]
    twice = pd.Index(row * (len(labels.categories) + 1) + labels.codes).duplicated()
    if (bad := twice | labels.isna()).any():
        raise TableError(
            f"The indicator in {sheet.line(bad)} is missing, or has come before at that age. "
            "Correct the row, or name the group columns with by=."
        )
    frame = sheet.frame[kept][~pd.Index(row).duplicated()]
    values = np.full((len(labels.categories), len(frame)), np.nan)
    values[labels.codes, row] = sheet.numbers(value)
    found, repeats = names.made_distinct([_indicator_name(label) for label in labels.categories])
    frame = frame.assign(**dict(zip(found, values, strict=True)))
    return replace(sheet, frame=frame, headings={}, repeats=repeats)
