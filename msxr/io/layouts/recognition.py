"""Choosing a sheet's layout, and reading the sheet in it.

What the user says comes first: the option ``layout=``, and then the columns named in ``columns=``.
Otherwise the layout is recognised from the column names, in a fixed order.

`source` holds the sheet's columns and the user's options. To *take* a column is to mark it as used
for a *role*, such as "age" or "origin". `LongRows` are the values in long format, from which the
table is built.
"""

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
    life_table,
    long,
    matrix,
    mcwr,
    periods,
    select,
    wide,
)
from msxr.io.layouts.columns import LongRows, SheetColumns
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
    "long": long.read_long,
    "dtms": long.read_dtms,
    "matrix": matrix.read_matrix,
    "life_table": life_table.read_life_table,
    "select": select.read_select,
    "events": events.read_events,
}


@dataclass(frozen=True, eq=False)
class LayoutOptions:
    """The options of `read_table` that say what a sheet's columns are."""

    layout: str | None
    values: str | None
    by: list[str] | None
    across: list[str]
    columns: Mapping[Any, Any]
    age_marks: str | None


def interpret(
    sheet: Sheet, request: LayoutOptions, labels: Mapping[str, str], absorbing: States | None
) -> tuple[LongRows, list[str]]:
    """Read a sheet as rows in long format, and also return the names of the unused columns.

    `labels` and `absorbing` are the user's options of those names, which help to find the columns
    of destinations.
    """
    if request.layout == "hmd":
        raise ArgumentError("layout='hmd' is for single files as HMD issues them. Leave it out.")
    columns, grouped = dict(request.columns), [*request.across]

    def source_of(sheet: Sheet, tentative: bool) -> SheetColumns:
        """The sheet's columns, with the user's options applied to them."""
        present = [name for name in grouped if name in sheet.frame]
        return SheetColumns(sheet, columns, request.by, request.values, present, tentative)

    if request.across:
        own = [str(name) for name in columns.values()]
        sheet = side_by_side.stacked(source_of(sheet, True), request.across, own)
        grouped = [name for name in grouped if name not in side_by_side.KEYS]
    if request.layout in (None, "life_table", "events"):
        pivoted = life_table.indicators_as_columns(source_of(sheet, True))
        sheet = pivoted or sheet
        columns = {k: v for k, v in columns.items() if not (pivoted and k == "value")}
    source = source_of(sheet, False)
    layout = request.layout or _layout_from_options(source) or _layout_from_names(source)
    codes = {label: code for code, label in labels.items()}
    named = [codes.get(label, label) for label in as_labels([] if absorbing is None else absorbing)]
    table = _read(source, layout, request.age_marks, named)
    table.layout = table.layout or layout
    units = [name for name in source.unused if folded(name) in ("unit", "units")]
    phrases = [
        f"probability {unit}" for name in units for unit in source.sheet.text(name).categories
    ]
    title = "\n".join([source.sheet.title, *phrases[:20]])
    _check_scale_in_title(title, source, table)
    periods.apply_period_in_title(title, table)
    return table, [*source.unused, *sheet.repeats]


def _layout_from_options(source: SheetColumns) -> str | None:
    """The layout that the user's ``columns=`` and ``values=`` belong to, if they settle it."""
    named = source.named
    if source.transitions:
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
        return _layout_with_origins(source)
    return (
        _layout_with_origins(source)
        if named.intersection(names.KINDS) and source.find("origin")
        else None
    )


def _layout_with_origins(source: SheetColumns) -> str:
    """The layout of a sheet whose rows name their origin: events, dtms, long or by destination."""
    if events.has_events(source):
        return "events"
    if source.find("origin") and source.find("destination") and "move" not in source.named:
        return "dtms" if long.is_dtms(source) else "long"
    # A column of values means that the destinations' column is yet to be found.
    valued = any(folded(name) in ("probability", "prob", "rate") for name in source.unused)
    valued |= bool(source.named.intersection((*names.KINDS, "destination")))
    return "long" if valued or long.transition_column(source) else "by_destination"


def _layout_from_names(source: SheetColumns) -> str:
    """Recognise the layout from the column names. The error says which names are looked for."""
    if matrix.is_matrix(source):
        return "matrix"
    origin = source.find("origin")
    if (origin and source.find("destination")) or long.transition_column(source):
        return _layout_with_origins(source)
    if select.is_select(source):
        return "select"
    single_state = life_table.has_base_column(source)
    counted = not single_state and events.has_events(source)
    if single_state or counted:
        # Names such as "LocID" and "SexID" can be split into states too, but are no transitions.
        if wide.has_certain_transitions(source):
            return "wide"
    elif (family := wide.transition_columns(source)) and (family.chained or not origin):
        return "wide"
    if single_state or (counted and life_table.has_years_lived(source)):
        return "life_table"
    if counted:
        return "events"
    if origin or _take_origin(source):
        return _layout_with_origins(source)
    if source.grouped and source.values in ("probability", "rate"):  # of dying
        source.values = "qx" if source.values == "probability" else "mx"
        return "life_table"
    source.use([source.find("age")])
    raise TableError(
        f"The layout is not recognised from the columns {listing(source.sheet.frame, 20)}. A table "
        "has 'age', 'from', 'to' and 'probability' or 'rate'; or names such as 'p12'; or 'qx'; or "
        "'deaths' and 'exposure'. Say which column is which with columns=, as in "
        "columns={'origin': ...}. If each column is a group, name that and the values, as in "
        "across='year' and values='qx', 'mx' or 'lx'."
    )


def _take_origin(source: SheetColumns) -> bool:
    """Look for origins in a column such as "health", beside the columns "Health1" and "Health2".

    Returns whether there is such a column, and if so takes it as the origin.
    """
    present = {folded(name) for name in source.unused}
    for name in source.unused:
        states = source.sheet.text(name).categories[:50]
        if sum(folded(name + state) in present for state in states) > 1:
            source.roles["origin"] = name
            source.use([name])
            return True
    return False


def _read(
    source: SheetColumns, layout: str, age_marks: str | None, absorbing: list[str]
) -> LongRows:
    """Read the sheet with the function for its layout, and apply ``age_marks="end"``."""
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


def _check_scale_in_title(title: str, source: SheetColumns, table: LongRows) -> None:
    """Warn if a title says "per 1,000" or the like, and nothing else would reveal that scale.

    The scale would show in rows of probabilities that must sum to 1, or in a life table's other
    columns. Rates alone would be used as they stand.
    """
    scale = _SCALE.search(title)
    if scale is None or source.sheet.is_scaled():
        return
    frame = table.frame
    if table.kind == life_table.LIFE_TABLE:
        roles = {meanings[0]: name for name, meanings in table.meanings.items()}
        unchecked = roles.keys() <= {"mx", "ax"}
        unchecked |= roles.keys() == {"qx"} and frame[roles["qx"]].max() < 1
    elif table.kind == "probability":
        unchecked = not long.stays(frame["origin"].array, frame["destination"].array).any()
    else:
        unchecked = table.kind == "rate"
    if unchecked:
        warn(
            f"The title or a note says {scale[0]!r}, but the values are read as they stand. If "
            "they are scaled, say so in the columns' names, as in 'rate (per 1,000)' or 'p12 (%)'."
        )
