"""The layout "select": mortality by age at issue and duration, followed by ultimate mortality.

In actuarial notation, q[x]+1 is the probability of dying in the second year after selection at age
x, and qx+2 is the ultimate probability at age x + 2. The result is one life table for each age at
issue. A sheet's rows may be by age at issue or by attained age, and its durations may be columns or
rows.

`source` holds the sheet's columns and the user's options. To *take* a column is to mark it as used
for a *role*, such as "age" or "origin". `LongRows` are the values in long format, from which the
table is built.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from msxr.errors import TableError, warn
from msxr.io.forms import cells, names
from msxr.io.layouts.ages import Ages, read_ages
from msxr.io.layouts.columns import LongRows, SheetColumns
from msxr.io.layouts.life_table import BASES, LIFE_TABLE, has_base_column
from msxr.kernels.arrays import Bools, Floats
from msxr.table.labels import folded, listing, show

ISSUE = "issue_age"
_SELECT = re.compile(r"(?P<role>[qpml])\[x(?:-(?P<back>\d+))?\](?:\+(?P<on>\d+))?")
_ULTIMATE = re.compile(r"(?P<role>[qpml])x(?:\+(?P<on>\d+))?")
_DURATION = re.compile(r"(?:x?|qx?(?!0\d)|dur(?:ation)?|(?:policy)?year)(\d+)")
_LATER = re.compile(
    r"(?:qx?)?ult(?!.*age).*|thereafter|later|.*\d(?:\+|(?:and|&)(?:over|later|up))"
)


class _SelectColumn(NamedTuple):
    """What a column of values means in the row of age x.

    Its values are for lives selected at age x + `issue` and now aged x + `age`. `issue` is None in
    the ultimate column. `role` is "qx", "px", "mx" or "lx", and the numbers are to be divided by
    `divisor`.
    """

    role: str
    issue: float | Floats | None
    age: float | Floats
    divisor: float


def _symbol_and_divisor(name: str) -> tuple[str, float]:
    """A name's bare symbol, and what its unit divides by: "1000 q_[x]" gives "q[x]" and 1000."""
    divisor = 1.0
    if scale := re.match(r"(1[0, ]*00)[ *·]?(?=[qpmQ])", name):
        name, divisor = name[scale.end() :], float(re.sub(r"\D", "", scale[1]))
    elif (unit := re.search(r" \(.*\)$", name)) and names.is_unit(unit[0].strip()):
        name, divisor = name[: unit.start()], names.divisor(f"value{unit[0]}")
    return re.sub(r"[\s_.{}()]", "", cells.ascii_form(name)).lower(), divisor


def is_symbol(name: str) -> bool:
    """Whether a name is a symbol that only select tables have, such as "q[x]+1" or "qx+2"."""
    text = _symbol_and_divisor(name)[0]
    return bool(_SELECT.fullmatch(text) or ("+" in text and _ULTIMATE.fullmatch(text)))


def _issue_column(source: SheetColumns) -> str | None:
    """The column of ages at issue, if the user or its name says that it is one."""
    offered = list(filter(None, [source.roles.get("age"), *source.unused]))
    bracketed = "[x]" if "[x]" in offered else None
    return source.roles.get(ISSUE) or names.find(ISSUE, offered) or bracketed


def _attained_column(source: SheetColumns) -> str | None:
    """The column of attained ages, named so or as "x+2"; None if there is none."""
    shifted = (name for name in source.unused if re.fullmatch(r"x ?\+ ?\d+", name))
    return source.find("attained_age") or next(shifted, None)


def _meaning_of_values(source: SheetColumns) -> str:
    """What the values are where no symbol says: "qx", unless the user has said otherwise."""
    named = next((role for role in BASES if role in source.named), None)
    return named or {"lx": "lx", "mx": "mx", "rate": "mx"}.get(source.values or "", "qx")


def _symbol_columns(source: SheetColumns) -> dict[str, _SelectColumn]:
    """The columns named by symbols: "q[x]", "q[x]+1" and "qx+2", or "q[x-1]+1" by attained age."""
    found = {}
    for name in source.unused:
        text, divisor = _symbol_and_divisor(name)
        if match := _SELECT.fullmatch(text):
            back, on = int(match["back"] or 0), int(match["on"] or 0)
            found[name] = _SelectColumn(match["role"] + "x", -back, on - back, divisor)
        elif match := _ULTIMATE.fullmatch(text):
            found[name] = _SelectColumn(match["role"] + "x", None, int(match["on"] or 0), divisor)
    roles = {column.role for column in found.values() if column.issue is not None}
    roles -= {role for role, name in source.roles.items() if name is None and role in BASES}
    return {name: column for name, column in found.items() if column.role in roles}


def _duration_columns(source: SheetColumns) -> dict[str, int]:
    """The columns named by a duration, such as "1" or "Year 2", each with its years since issue."""
    matches = {name: _DURATION.fullmatch(_symbol_and_divisor(name)[0]) for name in source.unused}
    years = {name: int(match[1]) for name, match in matches.items() if match}
    first = min(years.values(), default=0)
    return {name: year - first for name, year in years.items() if first <= 1}


def _unclear_columns(source: SheetColumns, columns: Collection[str]) -> list[str]:
    """The columns that look like select symbols but are not among the understood `columns`."""
    alike = [name for name in source.unused if re.search(r"(?i)q.*(\[x|x.*\+)", name)]
    bracketed = len(alike) > 1 and any("[" in name for name in alike)
    dying = any("q" in name.lower() for name in columns) or not columns
    return [name for name in alike if name not in columns] if bracketed and dying else []


def is_select(source: SheetColumns) -> bool:
    """Whether a sheet's values are by age at issue and duration."""
    columns = _symbol_columns(source)
    if len({(column.issue, column.age) for column in columns.values()}) > 1:
        return True
    durations = _duration_columns(source)
    if _issue_column(source) is None:
        worded = any(folded(name).startswith(("dur", "policy")) for name in durations)
        later = any(_LATER.fullmatch(_symbol_and_divisor(name)[0]) for name in source.unused)
        return (worded and later) or bool(_unclear_columns(source, columns))
    return bool(durations) or is_by_rows(source)


def is_by_rows(source: SheetColumns) -> bool:
    """Whether each row has an age at issue and a duration.

    If the sheet has another column of ages, that must be their sum. Otherwise the two columns are
    ordinary groups.
    """
    issue, duration = _issue_column(source), source.find("duration")
    if not (issue and duration) or (age := source.find("age")) in (None, issue):
        return bool(issue and duration)
    sheet = source.sheet
    if any(sheet.frame[name].isna().any() or not sheet.is_numeric(name) for name in (age, issue)):
        return False
    if not (
        has_base_column(source) and sheet.is_numeric(duration) and sheet.frame[issue].nunique() > 1
    ):
        return False
    since = sheet.numbers(age) - sheet.numbers(issue)
    return bool(since.any() and (since == _years_since_issue(source)).all())


def _years_since_issue(source: SheetColumns) -> Floats:
    """Each row's years since issue, from durations that count from 0 or from 1."""
    years = source.sheet.numbers(str(source.find("duration")))
    return years - min(float(np.nanmin(years)), 1)


def _ages_are_at_issue(source: SheetColumns, name: str, x: Floats, later: Bools) -> bool:
    """Whether the ages `x` in the column `name` are ages at issue, and not attained ages.

    `later` marks the rows that have a value for a second or later year. The youngest attained age
    can have none, so if it has one and the name does not say, the user is asked.
    """
    if name == _issue_column(source):
        return True
    if name == _attained_column(source) or not later[x == x.min()].any():
        return False
    raise TableError(
        f"The column {name!r} may hold the age at issue or the age attained. Say which with "
        f"columns={{'issue_age': {name!r}}} or columns={{'attained_age': {name!r}}}."
    )


def _value_columns(source: SheetColumns, name: str, x: Floats) -> dict[str, _SelectColumn]:
    """The columns of values with their meanings. `name` is the column of the ages `x`.

    The values are in columns named by symbols, in a column for each duration, or in one column
    beside a column of durations. A column such as "Ultimate" is added to these.
    """
    sheet, role, found = source.sheet, _meaning_of_values(source), _symbol_columns(source)
    durations = {} if found else _duration_columns(source)
    years: dict[str, float | Floats] = dict(durations)
    if durations:
        later = sheet.frame[[n for n in durations if durations[n]]].notna().to_numpy().any(axis=1)
    elif not found and source.take("duration"):
        vague = source.find("value") or (source.values and source.find("rate"))
        value = source.find(role) or vague or source.find("probability") or source.need(role)
        years, later = {value: _years_since_issue(source)}, _years_since_issue(source) > 0
    if years:
        at_issue = _ages_are_at_issue(source, name, x, later)
        for label, year in years.items():
            divisor = _symbol_and_divisor(label)[1] if durations else names.divisor(label)
            found[label] = _SelectColumn(role, year * (at_issue - 1), year * at_issue, divisor)
    if not found or _unclear_columns(source, found):
        raise TableError(
            "A select table has columns such as 'q[x]', 'q[x]+1' and 'qx+2', or one for each "
            f"duration; found {listing(source.sheet.frame, 20)}. Rename them."
        )
    if any(column.issue is None for column in found.values()):
        return found
    last = max(found.values(), key=lambda column: np.max(column.age))
    by_attained_age = any(np.any(column.issue) for column in found.values())
    age = 0 if by_attained_age else last.age + 1
    if (attained := _attained_column(source)) not in (None, name):
        age = sheet.numbers(str(attained)) - x
    for label in source.unused:
        text, divisor = _symbol_and_divisor(label)
        if label != attained and _LATER.fullmatch(text):
            found[label] = _SelectColumn(last.role, None, age, divisor)
            source.use([attained])
    return found


def read_select(source: SheetColumns) -> LongRows:
    """Read a select table as one life table for each age at issue, starting at that age."""
    if is_by_rows(source):
        source.use([source.find("age")])
    name = _issue_column(source) or source.find("age") or _attained_column(source)
    name = name or source.need("age")
    sheet, x = source.sheet, read_ages(source.sheet, name).start
    columns = _value_columns(source, name, x)
    source.use([name, *columns])
    for label in (label for label in columns if names.period(label) not in (None, 1)):
        raise TableError(f"A select table's values are yearly, unlike {label!r}. Convert them.")
    if source.roles.get("duration"):
        groups = source.groups(x, _years_since_issue(source))
    else:  # an export's ultimate table may have rows of its own, below those of the select one
        select = [label for label, column in columns.items() if column.issue is not None]
        groups = source.groups(x, sheet.frame[select].notna().to_numpy().any(axis=1))
    parts: dict[str, list[pd.DataFrame]] = {}
    for label, column in columns.items():
        values = sheet.numbers(label, "") / column.divisor
        start = x + (np.nan if column.issue is None else column.issue)
        part = source.frame(groups | {ISSUE: start, "age": x + column.age, column.role: values})
        parts.setdefault(column.role, []).append(part[~np.isnan(values)])
    by, keys = list(groups), [*groups, ISSUE, "age"]
    roles = sorted(parts, key=lambda role: (role != _meaning_of_values(source), BASES.index(role)))
    frame, *others = (_with_ultimate(pd.concat(parts[r]), by, r, float(x.min())) for r in roles)
    _check_gaps(frame, by)
    for other in others:  # such as l[x] beside q[x], to be compared
        frame = frame.join(other.set_index(keys), on=keys)
    issued = frame[ISSUE].to_numpy()
    frame[ISSUE] = issued if (issued % 1).any() else issued.astype(np.int64)
    age = frame.pop("age").to_numpy()
    table = LongRows(frame, Ages(age, np.full_like(age, np.nan)), LIFE_TABLE, [*by, ISSUE], 1.0)
    table.meanings = {role: (role,) for role in roles}
    table.base = source.values if source.values in roles else None
    return table


def _with_ultimate(cells: pd.DataFrame, by: list[str], role: str, youngest: float) -> pd.DataFrame:
    """For each age at issue, its select rows and then the ultimate rows of the later ages.

    `cells` has a row for each value, with NaN as the age at issue of ultimate values. Ages at issue
    below `youngest` are dropped, and so are rows after everybody has died.
    """
    ultimate = cells[cells[ISSUE].isna()].drop(columns=ISSUE).rename_axis("_line").reset_index()
    select = cells[cells[ISSUE] >= youngest]
    if select.empty:
        raise TableError("The select columns are all empty. Check the export.")
    ends = select.groupby([*by, ISSUE], observed=True)["age"].max().rename("_end").reset_index()
    later = ends.merge(ultimate, on=by) if by else ends.merge(ultimate, how="cross")
    _check_periods(later[later["age"] == later["_end"] + 1], by)
    later = later[later["age"] > later["_end"]].set_index("_line")[select.columns]
    frame = pd.concat([select, later]).rename_axis(cells.index.name)
    frame = frame.sort_values([ISSUE, "age"], kind="stable")
    all_die = frame[role] == {"qx": 1, "px": 0}.get(role, np.nan)
    gone = all_die.groupby([frame[key].to_numpy() for key in (*by, ISSUE)]).cumsum()
    return frame[(gone.to_numpy() - all_die.to_numpy()) == 0].copy()


def _check_periods(joins: pd.DataFrame, by: list[str]) -> None:
    """Warn of an empty select cell that the ultimate column would silently fill.

    `joins` has the first ultimate row of each age at issue. A select period can be shorter at older
    ages, but a shorter period at a younger age means that a cell is missing.
    """
    joins = joins.sort_values(ISSUE, ascending=False)
    years = joins["age"] - joins[ISSUE]
    longest = years.groupby([joins[key].to_numpy() for key in by] or np.zeros(len(joins))).cummax()
    for issue, age in joins.loc[years < longest, [ISSUE, "age"]].to_numpy()[:1]:
        warn(
            f"Lives selected at {show(issue)} have no select value at age {show(age)}, though "
            "older ones stay select for longer, so the ultimate one is used. Fill in the cell."
        )


def _check_gaps(frame: pd.DataFrame, by: list[str]) -> None:
    """Refuse an age at issue that has neither a select nor an ultimate value at a later age."""
    steps = frame.groupby([*by, ISSUE], observed=True)["age"].diff().to_numpy()
    if (steps > 1).any():
        at = int(np.argmax(steps > 1))
        issue, age = frame[ISSUE].iloc[at], frame["age"].iloc[at] - steps[at] + 1
        raise TableError(
            f"Lives selected at {show(issue)} have no value at age {show(age)}, in the select "
            "columns or in the ultimate one. Add it."
        )
