"""Writing tables and results for spreadsheets, R and Stata."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.validate import validate
from msxr.builders.combine import is_truncated
from msxr.builders.long_format import tidy_ages
from msxr.errors import ArgumentError, warn
from msxr.io.atomic import PathLike, as_path, replacing
from msxr.io.forms.names import is_known
from msxr.io.forms.writing import to_text, to_workbook
from msxr.kernels.faults import CELL
from msxr.measures.reporting import tidy_frame
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.facts import ENDING, FACTS
from msxr.table.labels import as_label, check_choice, find_ages, listing, show
from msxr.table.sources import STORED

LAYOUTS = ("long", "mcwr", "dtms")
_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def write_table(
    obj: xr.Dataset | xr.DataArray | pd.DataFrame,
    path: PathLike,
    *,
    layout: Literal["long", "mcwr", "dtms"] = "long",
) -> None:
    """Write a table or a result as CSV, TSV or an Excel workbook.

    `read_table` reads a table back with the same numbers, without any option. Attributes are not
    written; `save` keeps everything. A failure leaves any previous file as it was.

    Parameters
    ----------
    obj : xarray.Dataset, xarray.DataArray or pandas.DataFrame
        A life table, a result or a summary. A lazy one is computed. A result of `infer` gets a
        row for each estimate; for the rest, write ``msxr.covariance(result)`` or
        ``result[["factor", "factor_source"]]``.
    path : path
        Ending in ``.csv``, ``.tsv``, either with ``.gz``, or ``.xlsx``.
    layout : {"long", "mcwr", "dtms"}
        ``"long"`` has a column for each dimension and variable, and a row for each cell. The
        others are for tables, as those R packages lay them out. mcwr allows eight transient
        states and one absorbing state, in which everybody must end.

    Notes
    -----
    In CSV and TSV, a label that starts with ``=``, ``+``, ``-``, ``@``, a tab or a carriage return
    gets an apostrophe before it, so that a spreadsheet does not take the label for a formula.
    `read_table` removes the apostrophe. A signed number is written unchanged, and so is a signed
    number that is followed by plain words, such as ``-10% onset``.

    The mcwr layout numbers the states, and keeps their names in those of columns such as
    ``label_1_healthy``. The R package takes one group at a time: select it before writing, or in
    R take its rows and drop the group columns. A table's ``ax`` becomes the reward columns; for a
    table without it, give ``mcwr_expectancies`` its ``timing``.

    Examples
    --------
    >>> import msxr, pathlib, tempfile
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     msxr.write_table(ds.mslt.expectancy(), f"{folder}/e.csv")
    ...     print(pathlib.Path(folder, "e.csv").read_text())
    age,origin,state,expectancy
    0,alive,alive,1.0
    1,alive,alive,0.5
    """
    check_choice("layout", layout, LAYOUTS)
    suffix = check_suffix(path)
    if layout != "long" or is_table(obj):
        chain = schema.read(validate(obj))  # type: ignore[arg-type]
        frame = {"long": _long, "mcwr": _mcwr, "dtms": _dtms}[layout](chain)
    else:
        frame = tidy(obj)
    with replacing(path) as temporary:
        if suffix == ".xlsx":
            to_workbook(frame, temporary)
        else:
            packed = as_path(path).suffix.lower() == ".gz"
            to_text(frame, temporary, _SEPARATORS[suffix], "" if layout == "long" else "NA", packed)


def check_suffix(path: PathLike) -> str:
    """The suffix that says which form to write."""
    name = as_path(path).name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix not in _SEPARATORS and not name.endswith(".xlsx"):
        raise ArgumentError(
            f"The name {as_path(path).name!r} must end in .csv, .tsv, .csv.gz, .tsv.gz or .xlsx. "
            "A .nc file is written by msxr.save."
        )
    return suffix


def is_table(obj: object) -> bool:
    """Whether something is meant as a life table, and not as a result."""
    return (
        isinstance(obj, xr.Dataset)
        and "probability" in obj
        and set(CELL) <= set(obj["probability"].dims)
    )


def tidy(obj: xr.Dataset | xr.DataArray | pd.DataFrame) -> pd.DataFrame:
    """A result with a column for each dimension and variable, and for what was selected."""
    if isinstance(obj, xr.Dataset | xr.DataArray):
        return tidy_frame(obj)
    if not isinstance(obj, pd.DataFrame):
        raise ArgumentError(
            f"Only a table or a result with data can be written, not this {type(obj).__name__}."
        )
    if isinstance(obj.columns, pd.MultiIndex):  # One heading for each column: "female, healthy".
        parts = ([as_label(part) for part in heading if part != ""] for heading in obj.columns)
        obj = obj.set_axis([", ".join(heading) for heading in parts], axis=1)
    positions = not any(obj.index.names) and obj.index.dtype.kind in "iu"
    return obj.reset_index(drop=positions, allow_duplicates=True)


def _cells(chain: Chain, wanted: Iterable[Any]) -> xr.Dataset:
    """The `wanted` variables that fit a row for each cell, on the plain grid; others are named."""
    ds = chain.table.sortby("age")
    ds = ds.assign_coords({side: schema.state_labels(ds, side) for side in CELL[1:]})
    if "initial" in ds and "age" not in ds["initial"].dims:
        ds["initial"] = ds["initial"].expand_dims(age=ds["age"].values[:1])
    dims = {dim for name in ("probability", "ax", "initial") if name in ds for dim in ds[name].dims}
    fit = [n for n in ds.data_vars if n in wanted and n not in STORED and set(ds[n].dims) <= dims]
    if left := [name for name in ds.data_vars if name not in (*fit, *FACTS, "width", "open_ended")]:
        warn(f"This layout has no place for {listing(left)}. msxr.save keeps every variable.")
    groups = [
        dim
        for dim in dict.fromkeys([*ds["probability"].dims, *ds.dims])
        if dim in dims and dim not in CELL
    ]
    ds = ds[fit].reset_coords(drop=True).compute()
    return xr.broadcast(ds)[0].transpose(*groups, *CELL).sel(destination=list(chain.destinations))


def _long(chain: Chain) -> pd.DataFrame:
    ds = _cells(chain, set(chain.table.data_vars) - {"width", "open_ended"})
    frame = ds.to_dataframe(ds["probability"].dims).reset_index()
    position = find_ages(frame["age"], chain.age)
    last = position == len(chain.age) - 1
    frame = frame.assign(
        width=chain.width[position], open_ended=(last & chain.open_ended).astype(int)
    )
    for name, coord in chain.table.coords.items():
        if name not in frame and set(coord.dims) <= set(ds.dims) - set(CELL):
            frame[name] = coord.variable.set_dims(ds["probability"].sizes).values.ravel()
    return frame


def _dtms(chain: Chain) -> pd.DataFrame:
    _check_groups(chain.table, "dtms")
    frame = _long(chain)
    position = find_ages(frame["age"], chain.age)
    edges = np.array([f"_{as_label(edge)}" for edge in chain.edges], dtype=object)
    transient = frame["destination"].isin(chain.origins)
    frame["origin"] = frame["origin"].astype(object) + edges[position]
    frame["destination"] = frame["destination"].astype(object) + np.where(
        transient, edges[position + 1], ""
    )
    return frame.rename(
        columns={"age": "time", "origin": "from", "destination": "to", "probability": "P"}
    )


def _check_mcwr(chain: Chain) -> None:
    _check_groups(chain.table, "mcwr")
    states = len(chain.origins)
    if states > 8 or len(chain.absorbing) != 1:
        raise ArgumentError(
            "mcwr allows eight transient states and one absorbing state; this table has "
            f"{states} and {len(chain.absorbing)}. Choose layout='long'."
        )
    if is_truncated(chain):
        remedy = (
            "Write ds.mslt.extend(to, law='constant', closure='absorb'), with an age `to` that "
            "hardly anybody reaches"
            if chain.open_ended
            else "If they are to die in one more interval, build it with closure='absorb'"
        )
        raise ArgumentError(
            f"mcwr allows no survivors of the last age, {show(chain.age[-1])}, but this table has "
            f"some. {remedy}. Or choose layout='long'."
        )


def _mcwr(chain: Chain) -> pd.DataFrame:
    _check_mcwr(chain)
    ds = _cells(chain, ("probability", "ax", "initial", ENDING))
    states = len(chain.origins)
    groups = ds["probability"].dims[:-3]
    arrays = {str(k): v.values.reshape(-1, *v.shape[-3:]).astype(float) for k, v in ds.items()}
    p = arrays["probability"]
    blank = np.isnan(p).any(axis=-1)
    if len(p) == 1 and blank.any():
        x, i = np.argwhere(blank[0])[0]
        warn(
            f"The table has no row for {chain.origins[i]!r} at age {show(chain.age[x])}, and R "
            "mcwr refuses missing probabilities. Give every state a row at every age."
        )
    p = p.clip(0, 1)  # mcwr allows no rounding error here, nor in the exit row
    p[:, -1, :, -1] = p[:, -1, :, -1].round()
    labels = chain.destinations
    coded = set(labels) <= set("123456789") and list(labels) == sorted(labels)
    codes = labels if coded else "123456789"[: states + 1]
    unused = np.zeros(p.shape[1:], dtype=bool)
    unused[-1, :, :states] = True  # mcwr wants these missing in the exit row

    def below_baseline(rows: np.ndarray) -> np.ndarray:
        return np.pad(rows, ((0, 0), (1, 0)), constant_values=np.nan).ravel()

    def column(values: np.ndarray, i: int, j: int) -> np.ndarray:
        return below_baseline(np.where(unused[:, i, j] | np.isnan(p[:, :, i, j]), np.nan, values))

    moves = [(i, j, f"{codes[i]}{codes[j]}") for i, j in np.ndindex(p.shape[2:])]
    columns: dict[str, Any] = {f"p{move}": column(p[:, :, i, j], i, j) for i, j, move in moves}
    for i, j, move in moves if "ax" in arrays else ():
        spent = arrays["ax"][:, :, i, j]
        spent = chain.width if i == j else np.where(np.isnan(spent), chain.width / 2, spent)
        columns[f"r{codes[i]}_{move}"] = column(spent, i, j)
        if i != j and j < states:
            columns[f"r{codes[j]}_{move}"] = column(chain.width - spent, i, j)
    for i in range(states if "initial" in arrays else 0):
        columns[f"initial_{codes[i]}"] = below_baseline(arrays["initial"][:, :, i, 0])
    columns["width"] = np.tile(np.append(np.nan, chain.width), len(p))
    if ENDING in arrays:
        columns[ENDING] = below_baseline(arrays[ENDING][:, :, 0, 0])
    if not coded:  # mcwr takes the whole frame as a matrix of numbers
        columns |= {f"label_{c}_{label}": int(c) for c, label in zip(codes, labels, strict=True)}
    levels = [*(ds[dim].values for dim in groups), tidy_ages(chain.edges)]
    return pd.DataFrame(
        columns, pd.MultiIndex.from_product(levels, names=[*groups, "age"])
    ).reset_index()


def _check_groups(ds: xr.Dataset, layout: str) -> None:
    for dim in ds["probability"].dims:
        if dim not in CELL and is_known(str(dim)):
            raise ArgumentError(
                f"In the {layout} layout the group {dim!r} would be taken for one of the table's "
                "own columns. Rename it, or choose layout='long'."
            )
