"""From a file's cells, whatever their layout, through the builders to a table."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import pandas as pd
import xarray as xr

from msxr.bridge.validate import validate
from msxr.builders import long_format
from msxr.builders.closure import ATTRIBUTES, Closure
from msxr.builders.raw_table import Width
from msxr.builders.single_state import from_life_table
from msxr.builders.transitions import Method, from_counts, from_probabilities, from_rates
from msxr.errors import ArgumentError, TableError
from msxr.io.layouts import ages, states
from msxr.io.layouts.shares import read_shares
from msxr.io.layouts.source import Long
from msxr.io.layouts.tall import LIFE_TABLE
from msxr.kernels.faults import CELL
from msxr.table.labels import AGE_TOLERANCE, States, as_labels
from msxr.table.limits import check_file

_BUILDERS: dict[str, Callable[..., xr.Dataset]] = {
    "probability": from_probabilities,
    "rate": from_rates,
    "count": from_counts,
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
    frame = table.frame.assign(age=table.ages.coded)
    width = table.width if settings.width is None else settings.width
    if width is None:
        last = ages.last_width(frame, table.ages)
        width = table.last or last
    options: dict[str, Any] = {
        "by": table.by,
        "width": width,
        "closure": settings.closure or table.closure,
    }
    _check_applicable(table.kind, settings)
    sizes = {key: len(long_format.labels_in(frame[key])) for key in (*table.by, "age")}
    if table.kind == LIFE_TABLE:
        check_file({**sizes, "destination": 2}, len(frame), settings.max_bytes)
        return from_life_table(frame, method=settings.method, **options)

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
    elif table.kind == "rate":
        options["method"] = settings.method
    ds = _BUILDERS[table.kind](frame, initial=initial, absorbing=absorbing, **options)

    keys = [*table.by, *CELL]
    if extras := [name for name in frame if name not in (*keys, table.kind, "ax", "initial")]:
        dense = long_format.to_dense(frame, keys, extras)[extras]
        dense = dense.reindex(age=ds["age"].values, method="nearest", tolerance=AGE_TOLERANCE)
        dense = dense.reindex(origin=ds["origin"].values, destination=ds["destination"].values)
        for name in extras:
            ds[name] = (keys, dense[name].values, dict(ATTRIBUTES.get(name, {})))
        validate(ds)
    return ds


def _check_applicable(kind: str, settings: Settings) -> None:
    unused = {"tolerance": kind != "probability" and settings.tolerance is not None}
    if kind == LIFE_TABLE:
        unused |= {"labels": bool(settings.labels), "initial": settings.initial is not None}
        unused["absorbing"] = settings.absorbing is not None and as_labels(settings.absorbing) != [
            "dead"
        ]
    for name in filter(unused.__getitem__, unused):
        what = "a single-state life table" if kind == LIFE_TABLE else f"{kind} values"
        raise ArgumentError(f"{name}= does not apply to {what}. Leave it out.")


def _shares(frame: pd.DataFrame, by: list[str]) -> pd.DataFrame | None:
    """The starting shares, which a file repeats for each destination."""
    shares = frame[[*by, "age", "origin", "initial"]]
    keep = given = shares["initial"].notna()
    if by:  # a group without any, as one without data is, keeps its label
        lacking = ~given.groupby([frame[name] for name in by], observed=True).transform("any")
        keep = given | (lacking & frame["age"].isin(frame["age"][given].unique()))
    return shares[keep].drop_duplicates() if given.any() else None
