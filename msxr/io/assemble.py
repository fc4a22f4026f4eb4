"""From a file's cells, whatever their layout, through the builders to a table."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.errors import ArgumentError, TableError
from msxr.io import ages, cells
from msxr.io.shares import read_shares
from msxr.io.source import Long
from msxr.io.tall import LIFE_TABLE
from msxr.kernels.faults import CELL
from msxr.table import long
from msxr.table.builders import Method, from_counts, from_probabilities, from_rates
from msxr.table.draft import Width
from msxr.table.finish import ATTRIBUTES, Closure
from msxr.table.labels import AGE_TOLERANCE, States, as_labels, listing
from msxr.table.single_state import from_life_table
from msxr.table.validate import validate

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


def assemble(table: Long, settings: Settings) -> xr.Dataset:
    """Build the table. What the user says overrides what the file says."""
    ds = _built(table, settings)
    if ds["probability"].isnull().all():
        raise TableError("All the values are missing. Check the export, and the columns chosen.")
    for name, (dim, labels) in table.coords.items():
        along = (
            ((), labels.iloc[0])
            if dim is None
            else (dim, long.plain(pd.Index(labels[ds[dim].values])))
        )
        ds.coords[name] = along
    return ds


def _built(table: Long, settings: Settings) -> xr.Dataset:
    frame = table.frame.assign(age=table.ages.start)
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
    if table.kind == LIFE_TABLE:
        return from_life_table(frame, method=settings.method, **options)

    order = _relabel(frame, table.labels, settings.labels)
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
        dense = long.to_dense(frame, keys, extras)[extras]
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


def _relabel(frame: pd.DataFrame, own: dict[str, str], labels: dict[str, str]) -> list[str]:
    """Name the states in place and return them in order: as in `labels`, by code, or as found."""
    sides = {side: frame[side].array.remove_unused_categories() for side in CELL[1:]}
    found = list(dict.fromkeys(label for text in sides.values() for label in text.categories))
    codes = {label: _code(label) for label in found}
    coded = all(code.isdecimal() for code in codes.values())
    if coded and not sides["origin"].ordered:
        found.sort(key=lambda label: (len(codes[label]), codes[label]))
    named = {label: own.get(codes[label], codes[label] if coded else label) for label in found}
    if labels:
        if labels.keys().isdisjoint(named.values()):
            raise ArgumentError(
                f"labels= names the states {listing(labels)}, but the file's are "
                f"{listing(named.values())}. Map the file's codes to the names you want."
            )
        rank = {code: i for i, code in enumerate(labels)}
        before = len(set(named.values()))
        if rank.keys() >= set(named.values()):
            found.sort(key=lambda label: rank[named[label]])
        named = {label: labels.get(named[label], named[label]) for label in found}
        if len(set(named.values())) < before:
            raise ArgumentError(
                f"labels= gives two states the same name: {listing(named.values())}. States "
                "cannot be merged by naming them alike; give each its own."
            )
    order = list(dict.fromkeys(named.values()))
    for side, text in sides.items():
        if text.isna().any():
            raise TableError(
                f"The {side} is missing in {long.row_name(frame, int(np.argmax(text.isna())))}. "
                "Fill it in or remove the row."
            )
        column = cells.categories(text.codes, (named[label] for label in text.categories))
        frame[side] = column.set_categories(order)
    return order


def _code(label: str) -> str:
    """A numeric code without the ".0" that a column of floats leaves on it."""
    whole, _, decimals = label.replace(",", ".").partition(".")
    return whole if whole.isdecimal() and not decimals.strip("0") else label


def _shares(frame: pd.DataFrame, by: list[str]) -> pd.DataFrame | None:
    """The starting shares, which a file repeats for each destination."""
    shares = frame.loc[frame["initial"].notna(), [*by, "age", "origin", "initial"]]
    return shares.drop_duplicates() if len(shares) else None
