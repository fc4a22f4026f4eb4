"""Select tables: mortality by age at issue and duration, which runs into an ultimate table."""

from __future__ import annotations

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from msxr.errors import TableError
from msxr.io.forms import cells, names
from msxr.io.layouts.ages import Ages, read_ages
from msxr.io.layouts.life_table import LIFE_TABLE
from msxr.io.layouts.source import Long, Source
from msxr.table.labels import folded, listing, show

ISSUE = "issue_age"
_ISSUE_NAMES = ("issueage", "ageatissue", "issage", "entryage", "ageatentry", "selectage")
_SELECT = re.compile(r"(?P<role>[ql])\[x(?:-(?P<back>\d+))?\](?:\+(?P<on>\d+))?")
_ULTIMATE = re.compile(r"(?P<role>[ql])x(?:\+(?P<on>\d+))?")
_DURATION = re.compile(r"(?i)(?:x|dur(?:ation)?|(?:policy)?year)?(\d+)")
_DURATION_NAMES = ("duration", "dur", "policyyear")


class _Column(NamedTuple):
    """For the row of age x: lives selected at x + `issue` (None if ultimate), at age x + `age`."""

    role: str
    issue: int | None
    age: int
    divisor: float


def _issue_column(source: Source) -> str | None:
    taken = source.roles.get("age")
    found = [taken] if taken else source.spare
    return next((n for n in found if folded(n) in _ISSUE_NAMES or n == "[x]"), None)


def _duration_column(source: Source) -> str | None:
    return next((name for name in source.spare if folded(name) in _DURATION_NAMES), None)


def _by_symbol(source: Source) -> dict[str, _Column]:
    """Columns such as "q[x]", "q[x]+1" and "qx+2"; or "q[x-1]+1" in rows by attained age."""
    found = {}
    for name in source.spare:
        scale, text = re.fullmatch(r"(?s)(1[, ]?000)?[ *·]?(.*)", name).groups()  # type: ignore[union-attr]
        divisor = 1000.0 if scale else 1.0
        if (unit := re.search(r" \(.*\)$", text)) and names.is_unit(unit[0].strip()):
            text, divisor = text[: unit.start()], names.divisor(f"value{unit[0]}")
        text = re.sub(r"[\s_{}()]", "", cells.plain(text)).lower()
        if match := _SELECT.fullmatch(text):
            back, on = int(match["back"] or 0), int(match["on"] or 0)
            found[name] = _Column(match["role"] + "x", -back, on - back, divisor)
        elif match := _ULTIMATE.fullmatch(text):
            found[name] = _Column(match["role"] + "x", None, int(match["on"] or 0), divisor)
    roles = {column.role for column in found.values() if column.issue is not None}
    role = source.values if source.values in roles else max(roles, default=None)
    return {name: column for name, column in found.items() if column.role == role}


def _by_duration(source: Source) -> dict[str, _Column]:
    """A column for each year since issue, and perhaps the ultimate one at the age after them."""
    matches = {name: _DURATION.fullmatch(re.sub(r"[\s_.]", "", name)) for name in source.spare}
    years = {name: int(match[1]) for name, match in matches.items() if match}
    if not years or min(years.values()) > 1:
        return {}
    role, first = "lx" if source.values == "lx" else "qx", min(years.values())
    found = {name: _Column(role, 0, year - first, 1.0) for name, year in years.items()}
    for name in source.spare:
        if (folded(name).startswith("ult") and "age" not in folded(name)) or re.search(
            r"\d\+$", name
        ):
            found[name] = _Column(role, None, max(years.values()) - first + 1, 1.0)
    return found


def _unread(source: Source, columns: Collection[str]) -> list[str]:
    """Columns that look like a select table's, but whose durations are not clear."""
    alike = [name for name in source.spare if re.search(r"(?i)q.*(\[x|x.*\+)", name)]
    bracketed = len(alike) > 1 and any("[" in name for name in alike)
    dying = any("q" in name.lower() for name in columns) or not columns
    return [name for name in alike if name not in columns] if bracketed and dying else []


def is_select(source: Source) -> bool:
    """Whether the values are by age at issue and duration."""
    columns = _by_symbol(source)
    if len(columns) > 1 and len({(c.issue, c.age) for c in columns.values()}) > 1:
        return True
    if _issue_column(source) is None:
        return bool(_unread(source, columns))
    return bool(_by_duration(source) or (_duration_column(source) and not source.find("age")))


def read_select(source: Source) -> Long:
    """A life table for each age at issue, which has no rows before that age."""
    columns = _by_symbol(source) or _by_duration(source)
    name = _issue_column(source) or source.need("age")
    duration = None if columns else _duration_column(source)
    if not (columns or duration) or _unread(source, columns):
        raise TableError(
            "A select table has columns such as 'q[x]', 'q[x]+1' and 'qx+2', or one for each "
            f"duration; found {listing(source.spare, 20)}. Rename them."
        )
    sheet, x = source.sheet, read_ages(source.sheet, name).start
    if duration:
        role = "lx" if source.values == "lx" else "qx"
        years = sheet.numbers(duration)
        x, issue = x + years - min(float(np.nanmin(years)), 1), x
        columns = {source.take("value") or source.need(role): _Column(role, 0, 0, np.nan)}
    source.use([name, duration, *columns])
    # An export's ultimate table may have rows of its own, below those of the select one.
    given = [sheet.frame[n].notna() for n, column in columns.items() if column.issue is not None]
    groups = source.groups(x, issue if duration else np.logical_or.reduce(given))
    parts = []
    for label, column in columns.items():
        values = sheet.numbers(label) if duration else sheet.numbers(label, "") / column.divisor
        start = issue if duration else x + (np.nan if column.issue is None else column.issue)
        part = source.frame(groups | {ISSUE: start, "age": x + column.age, column.role: values})
        parts.append(part[~np.isnan(values)])
    role = next(iter(columns.values())).role
    frame = _with_ultimate(pd.concat(parts), list(groups), role, float(x.min()))
    _check_gaps(frame, list(groups))
    issued = frame[ISSUE].to_numpy()
    frame[ISSUE] = issued if (issued % 1).any() else issued.astype(np.int64)
    age = frame.pop("age").to_numpy()
    table = Long(frame, Ages(age, np.full_like(age, np.nan)), LIFE_TABLE, [*groups, ISSUE], 1.0)
    table.meanings = {role: (role,)}
    return table


def _with_ultimate(cells: pd.DataFrame, by: list[str], role: str, youngest: float) -> pd.DataFrame:
    """Each issue age's select rows, and the ultimate ones that follow them."""
    ultimate = cells[cells[ISSUE].isna()].drop(columns=ISSUE).rename_axis("_line").reset_index()
    select = cells[cells[ISSUE] >= youngest]
    if select.empty:
        raise TableError("The select columns are all empty. Check the export.")
    ends = select.groupby([*by, ISSUE], observed=True)["age"].max().rename("_end").reset_index()
    later = ends.merge(ultimate, on=by) if by else ends.merge(ultimate, how="cross")
    later = later[later["age"] > later["_end"]].set_index("_line")[select.columns]
    frame = pd.concat([select, later]).rename_axis(cells.index.name)
    frame = frame.sort_values([ISSUE, "age"], kind="stable")
    if role == "lx":
        return frame
    gone = (frame[role] == 1).groupby([frame[key].to_numpy() for key in (*by, ISSUE)]).cumsum()
    return frame[(gone.to_numpy() - (frame[role] == 1).to_numpy()) == 0].copy()


def _check_gaps(frame: pd.DataFrame, by: list[str]) -> None:
    steps = frame.groupby([*by, ISSUE], observed=True)["age"].diff().to_numpy()
    if (steps > 1).any():
        at = int(np.argmax(steps > 1))
        issue, age = frame[ISSUE].iloc[at], frame["age"].iloc[at] - steps[at] + 1
        raise TableError(
            f"Lives selected at {show(issue)} have no value at age {show(age)}, in the select "
            "columns or in the ultimate one. Add it."
        )
