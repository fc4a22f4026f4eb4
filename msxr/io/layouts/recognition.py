"""Which layout a sheet has: by what the user says, and otherwise by the names of its columns."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, get_args

import numpy as np

from msxr.errors import ArgumentError, TableError, warn
from msxr.io.forms import names
from msxr.io.forms.sheet import Sheet
from msxr.io.layouts import across as side_by_side
from msxr.io.layouts import (
    events,
    indicators,
    life_table,
    matrix,
    mcwr,
    periods,
    select,
    tall,
    wide,
)
from msxr.io.layouts.source import Long, Source
from msxr.table.labels import States, as_labels, folded, listing

Layout = Literal[
    "long",
    "wide",
    "by_destination",
    "mcwr",
    "dtms",
    "matrix",
    "life_table",
    "select",
    "events",
    "hmd",
]
LAYOUTS = get_args(Layout)
_SCALE = re.compile(r"(?i)per (1[0,. ]*00|cent|thousand|mille)|percent(?!ile)|(?<!\d)(?<!\d )[%‰]")
_READERS = {
    "long": tall.read_long,
    "dtms": tall.read_dtms,
    "matrix": matrix.read_matrix,
    "life_table": life_table.read_life_table,
    "select": select.read_select,
    "events": events.read_events,
}


@dataclass(frozen=True, eq=False)
class Request:
    """The options of `read_table` that say what a sheet's columns are."""

    layout: str | None
    values: str | None
    by: list[str] | None
    across: list[str]
    columns: Mapping[Any, Any]
    age_marks: str | None


def interpret(
    sheet: Sheet, request: Request, labels: Mapping[str, str], absorbing: States | None
) -> tuple[Long, list[str]]:
    """A sheet as a row for each cell, and the columns that play no part."""
    if request.layout == "hmd":
        raise ArgumentError("layout='hmd' is for single files as HMD issues them. Leave it out.")
    columns, grouped = dict(request.columns), [*request.across]

    def source_of(sheet: Sheet, tentative: bool) -> Source:
        present = [name for name in grouped if name in sheet.frame]
        return Source(sheet, columns, request.by, request.values, present, tentative)

    if request.across:
        own = [str(name) for name in columns.values()]
        sheet = side_by_side.stacked(source_of(sheet, True), request.across, own)
        grouped = [name for name in grouped if not side_by_side.is_key(name)]
    if request.layout in (None, "life_table", "events"):
        pivoted = indicators.as_columns(source_of(sheet, True))
        sheet = pivoted or sheet
        columns = {k: v for k, v in columns.items() if not (pivoted and k == "value")}
    source = source_of(sheet, False)
    layout = request.layout or _as_named(source) or _by_names(source)
    codes = {label: code for code, label in labels.items()}
    named = [codes.get(label, label) for label in as_labels([] if absorbing is None else absorbing)]
    table = _read(source, layout, request.age_marks, named)
    table.layout = table.layout or layout
    units = [name for name in source.spare if folded(name) in ("unit", "units")]
    said = [f"probability {unit}" for name in units for unit in source.sheet.text(name).categories]
    title = "\n".join([source.sheet.title, *said[:20]])
    _check_title(title, source, table)
    periods.heed_title(title, table)
    return table, [*source.spare, *sheet.repeats]


def _as_named(source: Source) -> str | None:
    """The layout that the columns and values named by the user belong to."""
    named = source.named
    if source.moves:
        return "wide"
    if named.intersection(names.SELECT_ROLES):
        return "select"
    if named.intersection(life_table.BASES):
        return "select" if select.is_by_rows(source) else "life_table"
    if source.values in life_table.BASES and not source.find("destination"):
        return "select" if select.is_select(source) else "life_table"
    if named & {"deaths", "events", "exposure"}:
        return "events"
    if named & {"origin", "destination", "move"}:
        return _of_rows(source)
    return _of_rows(source) if named.intersection(names.KINDS) and source.find("origin") else None


def _of_rows(source: Source) -> str:
    """The layout of a sheet whose rows name their origin."""
    if events.has_events(source):
        return "events"
    if source.find("origin") and source.find("destination") and "move" not in source.named:
        return "dtms" if tall.is_dtms(source) else "long"
    # A column of values means that the destinations' column is yet to be found.
    valued = any(folded(name) in ("probability", "prob", "rate") for name in source.spare)
    valued |= bool(source.named.intersection((*names.KINDS, "destination")))
    return "long" if valued or tall.move_column(source) else "by_destination"


def _by_names(source: Source) -> str:
    if matrix.is_matrix(source):
        return "matrix"
    origin = source.find("origin")
    if (origin and source.find("destination")) or tall.move_column(source):
        return _of_rows(source)
    if select.is_select(source):
        return "select"
    single_state = life_table.has_source(source)
    counted = not single_state and events.has_events(source)
    if single_state or counted:
        # Names such as "LocID" and "SexID" can be split into states too, but are no transitions.
        if wide.has_certain_moves(source):
            return "wide"
    elif (family := wide.move_family(source)) and (family.chained or not origin):
        return "wide"
    if single_state or (counted and life_table.has_years_lived(source)):
        return "life_table"
    if counted:
        return "events"
    if origin or _take_origin(source):
        return _of_rows(source)
    if source.grouped and source.values in ("probability", "rate"):  # of dying, without states
        source.values = "qx" if source.values == "probability" else "mx"
        return "life_table"
    source.use([source.find("age")])
    raise TableError(
        f"The layout is not recognised from the columns {listing(source.sheet.frame, 20)}. A table "
        "has 'age', 'from', 'to' and 'probability' or 'rate'; or moves such as 'p12'; or 'qx'; or "
        "'deaths' and 'exposure'. Say which column is which with columns=, as in "
        "columns={'origin': ...}. If each column is a group, name that and the values, as in "
        "across='year' and values='qx', 'mx' or 'lx'."
    )


def _take_origin(source: Source) -> bool:
    """Find the origins in a column such as "health", beside "Health1" and "Health2"."""
    present = {folded(name) for name in source.spare}
    for name in source.spare:
        states = source.sheet.text(name).categories[:50]
        if sum(folded(name + state) in present for state in states) > 1:
            source.roles["origin"] = name
            source.use([name])
            return True
    return False


def _read(source: Source, layout: str, age_marks: str | None, absorbing: list[str]) -> Long:
    if layout in ("wide", "mcwr"):
        return wide.read_wide(source, age_marks or ("end" if layout == "mcwr" else None))
    if layout == "by_destination":
        table = wide.read_by_destination(source, absorbing)
    else:
        table = _READERS[layout](source)
    if age_marks == "end":
        if layout not in ("long", "by_destination") or table.width is not None:
            raise ArgumentError(
                f"age_marks='end' does not apply to this {layout} layout, whose ages start their "
                "intervals. Leave it out."
            )
        table.ages, widths = mcwr.starts(source, table.ages)
        table.last_width = float(widths[np.argmax(table.ages.start)])
    return table


def _check_title(title: str, source: Source, table: Long) -> None:
    """Without stays, no sum would betray a scale that only the title or a note mentions."""
    scale = _SCALE.search(title)
    if scale is None or source.sheet.is_scaled():
        return
    frame = table.frame
    if table.kind == life_table.LIFE_TABLE:
        roles = {meanings[0]: name for name, meanings in table.meanings.items()}
        unchecked = roles.keys() <= {"mx", "ax"}
        unchecked |= roles.keys() == {"qx"} and frame[roles["qx"]].max() < 1
    elif table.kind == "probability":
        unchecked = not tall.stays(frame["origin"].array, frame["destination"].array).any()
    else:
        unchecked = table.kind == "rate"
    if unchecked:
        warn(
            f"The title or a note says {scale[0]!r}, but the values are read as they stand. If "
            "they are scaled, say so in the columns' names, as in 'rate (per 1,000)' or 'p12 (%)'."
        )
