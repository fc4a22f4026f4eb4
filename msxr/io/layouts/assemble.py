"""The last step of reading: from a file's rows, whatever their layout, to a table.

Every layout gives `LongRows`, with a row for each age and transition. `assemble` hands these rows
to the builder for their kind of values, and adds what the file says about the last age.

Here `table` is those rows, `ds` is the table that is built, and `settings` are the user's options.
The *kind* of values is "probability", "rate", "count", "events", "deaths" or "life_table". A
*group* is one of several tables in a file, such as one sex.
"""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.validate import validate
from msxr.builders import long_format
from msxr.builders.closure import ATTRIBUTES, Closure
from msxr.builders.endings import with_facts
from msxr.builders.events import from_events
from msxr.builders.raw_table import Width, from_frame
from msxr.builders.single_state import build_life_table
from msxr.builders.transitions import Method, from_counts, from_probabilities, from_rates
from msxr.errors import ArgumentError, TableError, warn
from msxr.io.layouts import ages, periods, states
from msxr.io.layouts.columns import LongRows
from msxr.io.layouts.events import DEATHS, EVENTS
from msxr.io.layouts.groups import codes_of, combined_codes
from msxr.io.layouts.initial import read_initial
from msxr.io.layouts.life_table import LIFE_TABLE
from msxr.kernels.arrays import Bools
from msxr.kernels.ending import FOR_EVER, OPEN, ORDINARY, TIMED_CLOSING, UNSTATED
from msxr.kernels.faults import CELL
from msxr.table.facts import ENDING, FACTS, LINEAR, with_open_group
from msxr.table.labels import AGE_TOLERANCE, States, as_labels, show
from msxr.table.limits import check_file

_BUILDERS: dict[str, Callable[..., xr.Dataset]] = {
    "probability": from_probabilities,
    "rate": from_rates,
    "count": from_counts,
    EVENTS: from_events,
}
_HARDLY_REACHED = 100  # From this age on, a group's data may stop because nobody was observed.


@dataclass(frozen=True, eq=False)
class TableOptions:
    """The options of `read_table` that concern the table and not the file."""

    labels: dict[str, str]
    closure: Closure
    initial: Any
    absorbing: States | None
    width: Width
    tolerance: float | None
    method: Method
    max_bytes: float | None
    values_stated: bool  # whether the user has said what the values are


def assemble(table: LongRows, settings: TableOptions) -> xr.Dataset:
    """Build the table from a file's rows. What the user says overrides what the file says."""
    width = table.width if settings.width is None else settings.width
    if width is None:
        last_width = ages.last_width(table.frame, _without_early_open_labels(table))
        width = table.last_width or last_width
    if table.kind == "rate" and not settings.values_stated:
        table = states.rates_as_probabilities(table)
    _check_options(table.kind, settings)
    table, width = periods.in_steps(table, width, settings.closure)
    frame = table.frame.assign(age=table.ages.coded)
    sizes = {key: len(long_format.labels_in(frame[key])) for key in (*table.by, "age")}
    closure: Any = settings.closure or table.closure
    labelled_open = np.isinf(table.ages.end)
    options: dict[str, Any] = {
        "by": table.by,
        "width": width,
        "closure": closure or ("open" if labelled_open.any() else None),
    }
    if table.kind in (LIFE_TABLE, DEATHS):
        check_file({**sizes, "destination": 2}, len(frame), settings.max_bytes)
    if table.kind == LIFE_TABLE:
        frame = frame.assign(open_ended=labelled_open * 1.0) if labelled_open.any() else frame
        values = [name for name in (*table.meanings, "open_ended") if name in frame]
        ds = build_life_table(
            from_frame(frame, [*table.by, "age"], values).drop_vars("_given"),
            table.meanings,
            table.named,
            base=table.base,
            closure=closure,
            method=settings.method,
            width=width,
        )
    elif table.kind == DEATHS:
        ds = from_events(frame, method=settings.method, **options)
    else:
        ds = _with_transitions(table, frame, sizes, settings, options)
    if ds["probability"].isnull().all():
        raise TableError("All the values are missing. Check the export, and the columns chosen.")
    if labelled_open.any() and closure is None:
        _check_every_group_is_open(ds, table)
    if labelled_open.any() and table.kind != LIFE_TABLE:
        ds = _with_open_age_group(ds, table, closure)
    for name, (dim, labels) in table.coords.items():
        if dim is None:
            ds.coords[name] = ((), labels.iloc[0])
        else:
            ds.coords[name] = (dim, long_format.storable_labels(pd.Index(labels[ds[dim].values])))
    return ds


def _check_options(kind: str, settings: TableOptions) -> None:
    """Refuse the options that would have no effect on this kind of values."""
    unused = {"tolerance": kind != "probability" and settings.tolerance is not None}
    if single_state := kind in (LIFE_TABLE, DEATHS):
        absorbing = ["dead"] if settings.absorbing is None else as_labels(settings.absorbing)
        unused |= {"labels": bool(settings.labels), "initial": settings.initial is not None}
        unused["absorbing"] = absorbing != ["dead"]
    for name in filter(unused.__getitem__, unused):
        what = "a single-state life table" if single_state else f"{kind} values"
        raise ArgumentError(f"{name}= does not apply to {what}. Leave it out.")


def _is_oldest(table: LongRows, among: Bools | bool = True) -> Bools:
    """Mark the rows that have the oldest age of their group, to see how each group's table ends.

    Only the rows that are marked in `among` count.
    """
    age = np.where(among, table.ages.start, np.nan)
    group = combined_codes(
        [np.zeros(len(age), np.int8), *(codes_of(table.frame[n]) for n in table.by)]
    )
    return np.asarray(age == pd.Series(age).groupby(group).transform("max").to_numpy())


def _without_early_open_labels(table: LongRows) -> ages.Ages:
    """The ages, with "80+" as plain 80 in a group that ends there while other groups go on.

    Such a label would otherwise seem to overlap the later ages of the other groups.
    """
    start, end = table.ages.start, table.ages.end
    if not table.by or not (early := np.isinf(end) & (start < table.ages.grid[-1])).any():
        return table.ages
    return replace(table.ages, end=np.where(early & _is_oldest(table), np.nan, end))


def _at_rows(values: xr.DataArray, table: LongRows, rows: Bools) -> np.ndarray:
    """The values of an array over the groups and ``age`` at some rows of the file."""
    values = values.reindex(age=table.ages.grid, method="nearest", tolerance=AGE_TOLERANCE)
    at = [values.indexes[name].get_indexer(table.frame[name][rows]) for name in table.by]
    found: np.ndarray = values.transpose(*table.by, "age").values[(*at, table.ages.positions[rows])]
    return found


def _has_survivors(ds: xr.Dataset) -> xr.DataArray:
    """For each group and age, 1 if anybody survives the interval and 0 if not.

    At a group's last age, this shows whether the table needs an open age group to end it.
    """
    return (ds["probability"].sel(destination=ds["origin"].values) > 0).any(CELL[1:]) * 1.0


def _check_every_group_is_open(ds: xr.Dataset, table: LongRows) -> None:
    """Refuse to take one group's closed interval for open because another group has "85+".

    This happens where an office has suppressed a group's last row, or left its value empty.
    """
    values = list(table.meanings) or [table.kind]
    last = _is_oldest(table, table.frame[values].notna().any(axis=1).to_numpy())
    start, end = table.ages.start, table.ages.end
    closed = np.isfinite(end) | (np.isnan(end) & (start < table.ages.grid[-1]))
    if not (closed := last & closed & (start < _HARDLY_REACHED)).any():
        return
    if table.kind not in (DEATHS, EVENTS):  # Observed deaths never end a table by themselves.
        closed[closed] = _at_rows(_has_survivors(ds), table, closed) == 1
    if closed.any():
        at = int(closed.argmax())
        group = "".join(f"{name}={show(table.frame[name].iloc[at])}, " for name in table.by)
        raise TableError(
            f"People survive the interval at {group}age={show(start[at])} in "
            f"{long_format.row_name(table.frame, at)}, but the open age group after it has no "
            "values. Add them. Or pass closure='open' if that interval's values hold for life."
        )


def _with_open_age_group(ds: xr.Dataset, table: LongRows, closure: Closure) -> xr.Dataset:
    """Record that the last age is an open age group, as a label such as "85+" says.

    The last row repeats if anybody survives it. If the user's closure cuts it short, it is no open
    age group, and there is a warning.
    """
    labelled = np.isinf(table.ages.end)
    survived = _has_survivors(ds).sel(age=table.ages.grid[-1], method="nearest").any()
    if closure is None and not survived:
        ds = ds.assign_coords(open_ended=ds["open_ended"].copy(data=0 * ds["open_ended"].values))
    if survived and closure not in (None, "open"):
        warn(
            f"The last age group, in {long_format.row_name(table.frame, int(labelled.argmax()))}, "
            f"is open; closure={closure!r} cuts it short. Leave out closure= to keep the data's "
            "own ending."
        )
        return ds
    if not table.by:
        return with_open_group(ds)
    groups = table.frame.loc[labelled, table.by].drop_duplicates().assign(_open=1.0)
    is_open = long_format.to_dense(groups, table.by, ["_open"])["_given"]
    is_open = is_open.reindex({name: ds[name].values for name in table.by}, fill_value=False)
    return with_open_group(ds, is_open)


def _with_transitions(
    table: LongRows,
    frame: pd.DataFrame,
    sizes: dict[str, int],
    settings: TableOptions,
    options: dict[str, Any],
) -> xr.Dataset:
    """Build a table from rows that name an origin and a destination.

    `sizes` are the numbers of groups and ages, and `options` go to the builder.
    """
    order = states.relabel(frame, table.labels, settings.labels)
    sizes |= {"origin": len(long_format.labels_in(frame["origin"])), "destination": len(order)}
    check_file(sizes, len(frame), settings.max_bytes)
    if settings.absorbing is None:
        states.check_typos(frame)
    initial = settings.initial
    if isinstance(initial, os.PathLike):
        initial = read_initial(initial, table.by, settings.labels)
    elif initial is None and "initial" in frame:
        initial = _starting_distribution(frame, table.by)
    absorbing = settings.absorbing
    if absorbing is None and table.absorbing:
        unused = [label for label in settings.labels.values() if label not in order]
        absorbing = unused[0] if len(unused) == 1 else table.absorbing
    if table.kind == "probability":
        options["tolerance"] = settings.tolerance
        frame = states.with_missing_stays(frame, table.by, absorbing)
    elif table.kind != "count":
        options["method"] = settings.method
    ds = _BUILDERS[table.kind](frame, initial=initial, absorbing=absorbing, **options)

    keys = [*table.by, *CELL]
    used = (*keys, table.kind, "ax", "initial", *["exposure"] * (table.kind == EVENTS))
    if further := [name for name in frame if name not in used]:  # as `write_table` writes them
        dense = long_format.to_dense(frame, keys, further)[further]
        dense = dense.reindex(age=ds["age"].values, method="nearest", tolerance=AGE_TOLERANCE)
        dense = dense.reindex(origin=ds["origin"].values, destination=ds["destination"].values)
        # The file's facts no longer hold if the user has the table built in another way.
        outdated = {
            ENDING: settings.closure not in (None, table.closure),
            LINEAR: table.kind != "probability",
        }
        for name in further:
            values = dense[name].variable
            if name in FACTS:
                values = values.fillna(-np.inf).max(CELL[1:])
                values = values.where(values > -np.inf, ORDINARY).astype(np.int8)
            if not outdated.get(name):
                ds[name] = (values.dims, values.values, dict(ATTRIBUTES.get(name, {})))
        validate(ds)
    if table.layout == "mcwr" and ENDING not in frame and "ax" in ds and ds.sizes["origin"] > 1:
        # mcwr's last row closes the table. Its rewards are a timing, unless they exceed the width.
        ds[ENDING] = ds[ENDING].where(ds[ENDING] != OPEN, np.int8(TIMED_CLOSING))
        ds = with_facts(ds, rates=False)
    if table.closure == "open" and settings.closure is None and ENDING not in frame:
        # The file's last row repeats, but the file does not say whether it is an open age group.
        ds[ENDING] = ds[ENDING].where(ds[ENDING] != FOR_EVER, np.int8(UNSTATED))
    return ds


def _starting_distribution(frame: pd.DataFrame, by: list[str]) -> pd.DataFrame | None:
    """The starting distribution in the column "initial", which repeats for each destination."""
    shares = frame[[*by, "age", "origin", "initial"]]
    keep = given = shares["initial"].notna()
    if by:  # A group without a distribution, such as one without data, must keep its label.
        lacking = ~given.groupby([frame[name] for name in by], observed=True).transform("any")
        keep = given | (lacking & frame["age"].isin(frame["age"][given].unique()))
    return shares[keep].drop_duplicates() if given.any() else None
