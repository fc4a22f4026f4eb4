"""From a file's cells, whatever their layout, through the builders to a table."""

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
from msxr.builders.events import from_events
from msxr.builders.raw_table import Width, from_frame
from msxr.builders.single_state import build_life_table
from msxr.builders.transitions import Method, from_counts, from_probabilities, from_rates
from msxr.errors import ArgumentError, TableError, warn
from msxr.io.layouts import ages, periods, states, sums
from msxr.io.layouts.events import DEATHS, EVENTS
from msxr.io.layouts.groups import codes_of, joined
from msxr.io.layouts.life_table import LIFE_TABLE
from msxr.io.layouts.shares import read_shares
from msxr.io.layouts.source import Long
from msxr.kernels.faults import CELL
from msxr.table.labels import AGE_TOLERANCE, States, as_labels
from msxr.table.limits import check_file

_BUILDERS: dict[str, Callable[..., xr.Dataset]] = {
    "probability": from_probabilities,
    "rate": from_rates,
    "count": from_counts,
    EVENTS: from_events,
}


@dataclass(frozen=True, eq=False)
class Settings:
    """The options of `read_table` that concern the table and not the file."""

    labels: dict[str, str]
    closure: Closure
    initial: Any
    absorbing: States | None
    width: Width
    tolerance: float | None
    method: Method
    max_bytes: float | None
    stated: bool  # whether the user has said what the values are


def assemble(table: Long, settings: Settings) -> xr.Dataset:
    """Build the table. What the user says overrides what the file says."""
    ds = _built(table, settings)
    if ds["probability"].isnull().all():
        raise TableError("All the values are missing. Check the export, and the columns chosen.")
    for name, (dim, labels) in table.coords.items():
        along = (
            ((), labels.iloc[0])
            if dim is None
            else (dim, long_format.plain(pd.Index(labels[ds[dim].values])))
        )
        ds.coords[name] = along
    return ds


def _built(table: Long, settings: Settings) -> xr.Dataset:
    width = table.width if settings.width is None else settings.width
    if width is None:
        last = ages.last_width(table.frame, _closed_early(table))
        width = table.last or last
    if table.kind == "rate" and not settings.stated:
        table = sums.as_probabilities(table)
    _check_applicable(table.kind, settings)
    table, width = periods.in_steps(table, width, settings.closure)
    frame = table.frame.assign(age=table.ages.coded)
    sizes = {key: len(long_format.labels_in(frame[key])) for key in (*table.by, "age")}
    closure: Any = settings.closure or table.closure
    is_open = np.isinf(table.ages.end)
    if table.kind in (LIFE_TABLE, DEATHS):
        check_file({**sizes, "destination": 2}, len(frame), settings.max_bytes)
    if table.kind == LIFE_TABLE:
        return _life_table(table, frame, closure, settings.method, width)
    options: dict[str, Any] = {
        "by": table.by,
        "width": width,
        "closure": closure or ("open" if is_open.any() else None),
    }
    if table.kind == DEATHS:
        ds = from_events(frame, method=settings.method, **options)
    else:
        ds = _of_moves(table, frame, sizes, settings, options)
    return _with_open_class(ds, table, closure) if is_open.any() else ds


def _life_table(
    table: Long, frame: pd.DataFrame, closure: Closure, method: Method, width: Width
) -> xr.Dataset:
    is_open = np.isinf(table.ages.end)
    frame = frame.assign(open_ended=is_open * 1.0) if is_open.any() else frame
    values = [name for name in (*table.meanings, "open_ended") if name in frame]
    dense = from_frame(frame, [*table.by, "age"], values).drop_vars("_given")
    options: dict[str, Any] = {"closure": closure, "method": method, "width": width}
    ds = build_life_table(dense, table.meanings, table.named, base=table.base, **options)
    if is_open.any() and any(m[0] in ("qx", "px", "dx") for m in table.meanings.values()):
        at = ds.isel(origin=0, destination=1).reindex(age=pd.unique(table.ages.start[is_open]))
        labelled = dense["open_ended"].sel(age=at["age"], method="nearest").variable == 1
        vague = labelled & (at["probability"].variable == 1)
        if (vague & at["ax"].variable.isnull() if "ax" in at else vague).any():
            warn(
                f"All die in the open class in {long_format.row_name(frame, int(is_open.argmax()))}"
                ", and no column says how long they live in it, so they are given half an "
                "interval. Add its 'ax', 'ex' or 'mx'."
            )
    return ds


def _closed_early(table: Long) -> ages.Ages:
    """The ages, without the mark of an open class that ends its group before the others end."""
    start, end = table.ages.start, table.ages.end
    if not table.by or not (early := np.isinf(end) & (start < table.ages.grid[-1])).any():
        return table.ages
    group = joined([codes_of(table.frame[name]) for name in table.by])
    oldest = pd.Series(start).groupby(group).transform("max").to_numpy()
    return replace(table.ages, end=np.where(early & (start == oldest), np.nan, end))


def _with_open_class(ds: xr.Dataset, table: Long, closure: Closure) -> xr.Dataset:
    """A class labelled as open repeats if anybody survives it, unless a closure says otherwise."""
    last = ds["probability"].sel(age=table.ages.grid[-1], method="nearest")
    survive = bool((last.sel(destination=ds["origin"].values) > 0).any())
    if closure is None and not survive:
        return ds.assign_coords(open_ended=ds["open_ended"].copy(data=0 * ds["open_ended"].values))
    if survive and closure not in (None, "open"):
        row = long_format.row_name(table.frame, int(np.argmax(np.isinf(table.ages.end))))
        warn(
            f"The last class, in {row}, is open; closure={closure!r} cuts it short. Leave out "
            "closure= to keep the data's own ending."
        )
    return ds


def _of_moves(
    table: Long,
    frame: pd.DataFrame,
    sizes: dict[str, int],
    settings: Settings,
    options: dict[str, Any],
) -> xr.Dataset:
    order = states.relabel(frame, table.labels, settings.labels)
    sizes |= {"origin": len(long_format.labels_in(frame["origin"])), "destination": len(order)}
    check_file(sizes, len(frame), settings.max_bytes)
    if settings.absorbing is None:
        states.check_slips(frame)
    initial = settings.initial
    if isinstance(initial, os.PathLike):
        initial = read_shares(initial, table.by, settings.labels)
    elif initial is None and "initial" in frame:
        initial = _shares(frame, table.by)
    absorbing = settings.absorbing
    if absorbing is None and table.absorbing:
        unused = [label for label in settings.labels.values() if label not in order]
        absorbing = unused[0] if len(unused) == 1 else table.absorbing
    if table.kind == "probability":
        options["tolerance"] = settings.tolerance
        frame = sums.with_stays(frame, table.by, absorbing)
    elif table.kind != "count":
        options["method"] = settings.method
    ds = _BUILDERS[table.kind](frame, initial=initial, absorbing=absorbing, **options)

    keys = [*table.by, *CELL]
    own = (*keys, table.kind, "ax", "initial", *["exposure"] * (table.kind == EVENTS))
    if extras := [name for name in frame if name not in own]:
        dense = long_format.to_dense(frame, keys, extras)[extras]
        dense = dense.reindex(age=ds["age"].values, method="nearest", tolerance=AGE_TOLERANCE)
        dense = dense.reindex(origin=ds["origin"].values, destination=ds["destination"].values)
        for name in extras:
            ds[name] = (keys, dense[name].values, dict(ATTRIBUTES.get(name, {})))
        validate(ds)
    return ds


def _check_applicable(kind: str, settings: Settings) -> None:
    unused = {"tolerance": kind != "probability" and settings.tolerance is not None}
    if single := kind in (LIFE_TABLE, DEATHS):
        unused |= {"labels": bool(settings.labels), "initial": settings.initial is not None}
        unused["absorbing"] = settings.absorbing is not None and as_labels(settings.absorbing) != [
            "dead"
        ]
    for name in filter(unused.__getitem__, unused):
        what = "a single-state life table" if single else f"{kind} values"
        raise ArgumentError(f"{name}= does not apply to {what}. Leave it out.")


def _shares(frame: pd.DataFrame, by: list[str]) -> pd.DataFrame | None:
    """The starting shares, which a file repeats for each destination."""
    shares = frame[[*by, "age", "origin", "initial"]]
    keep = given = shares["initial"].notna()
    if by:  # a group without any, as one without data is, keeps its label
        lacking = ~given.groupby([frame[name] for name in by], observed=True).transform("any")
        keep = given | (lacking & frame["age"].isin(frame["age"][given].unique()))
    return shares[keep].drop_duplicates() if given.any() else None
