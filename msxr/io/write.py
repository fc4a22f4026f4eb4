"""`write_table`: writing tables and results for spreadsheets, R and Stata.

An object first becomes a DataFrame in the chosen layout, which is then written as text or as a
workbook. A table's file holds all that `read_table` needs to give the same table back.

A `chain` is a checked life table with its ages, widths and states. mcwr and dtms are R packages,
each with a layout of its own.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.validate import validate
from msxr.builders.combine import is_truncated
from msxr.builders.long_format import tidy_ages
from msxr.errors import ArgumentError, FileError, warn
from msxr.io.atomic import PathLike, as_path, replacing
from msxr.io.forms.libraries import excel
from msxr.io.forms.names import is_known
from msxr.kernels.faults import CELL
from msxr.measures.reporting import tidy_frame
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.facts import ENDING, FACTS
from msxr.table.labels import as_label, check_choice, find_ages, listing, show
from msxr.table.sources import STORED

LAYOUTS = ("long", "mcwr", "dtms")
_SEPARATORS = {".csv": ",", ".tsv": "\t"}

_SHEET_ROWS = 1_048_576
# A spreadsheet may take these for formulas. A label's own apostrophes get one more before them.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")
# No formula: a signed number, alone or followed by plain words, as in "-10% onset".
_HARMLESS = re.compile(r"[+-]([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+|( ?%)?( +[^\W\d_]+)+)?")


def write_table(
    obj: xr.Dataset | xr.DataArray | pd.DataFrame,
    path: PathLike,
    *,
    layout: Literal["long", "mcwr", "dtms"] = "long",
) -> None:
    """Write a table or a result as CSV, TSV or an Excel workbook.

    `read_table` reads a table back with the same numbers and the same ending, without any option.
    Attributes and uncertainty are not written; `save` keeps everything. A failure leaves any
    previous file as it was.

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
        frame = {"long": _long_rows, "mcwr": _mcwr_rows, "dtms": _dtms_rows}[layout](chain)
    else:
        frame = tidy(obj)
    with replacing(path) as temporary:
        if suffix == ".xlsx":
            _write_workbook(frame, temporary)
        else:
            packed = as_path(path).suffix.lower() == ".gz"
            _write_text(
                frame, temporary, _SEPARATORS[suffix], "" if layout == "long" else "NA", packed
            )


def check_suffix(path: PathLike) -> str:
    """The suffix that says which form to write, such as ".csv". An unknown suffix is refused."""
    name = as_path(path).name.lower()
    suffix = Path(name.removesuffix(".gz")).suffix
    if suffix not in _SEPARATORS and not name.endswith(".xlsx"):
        raise ArgumentError(
            f"The name {as_path(path).name!r} must end in .csv, .tsv, .csv.gz, .tsv.gz or .xlsx. "
            "A .nc file is written by msxr.save."
        )
    return suffix


def is_table(obj: object) -> bool:
    """Whether an object is meant as a life table, and not as a result."""
    return (
        isinstance(obj, xr.Dataset)
        and "probability" in obj
        and set(CELL) <= set(obj["probability"].dims)
    )


def tidy(obj: xr.Dataset | xr.DataArray | pd.DataFrame) -> pd.DataFrame:
    """A result as a frame, with a column for each dimension and variable under one heading."""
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


def _variables_to_write(chain: Chain, wanted: Iterable[Any]) -> xr.Dataset:
    """The `wanted` variables of a table, each over all its groups, ages and pairs of states.

    A warning names the variables that are left out because they are not wanted or have other
    dimensions.
    """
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


def _long_rows(chain: Chain) -> pd.DataFrame:
    """A table in the long layout, with a row for each group, age, origin and destination."""
    ds = _variables_to_write(chain, set(chain.table.data_vars) - {"width", "open_ended"})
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


def _dtms_rows(chain: Chain) -> pd.DataFrame:
    """A table in the long layout of R's dtms, where living states carry their age: "healthy_50"."""
    _check_groups(chain.table, "dtms")
    frame = _long_rows(chain)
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
    """Refuse a table that R's mcwr cannot take: too many states, or survivors at the end."""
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


def _mcwr_rows(chain: Chain) -> pd.DataFrame:
    """A table in the wide layout of R's mcwr, with a column such as "p12" for each transition.

    A row's age is the end of its interval, so each group starts with an empty row. ``ax`` becomes
    reward columns: "r1_12" is the years spent in state 1 by those who go from 1 to 2.
    """
    _check_mcwr(chain)
    ds = _variables_to_write(chain, ("probability", "ax", "initial", ENDING))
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
    p = p.clip(0, 1)  # mcwr allows no rounding error here, nor in the last row's deaths.
    p[:, -1, :, -1] = p[:, -1, :, -1].round()
    labels = chain.destinations
    coded = set(labels) <= set("123456789") and list(labels) == sorted(labels)
    codes = labels if coded else "123456789"[: states + 1]
    unused = np.zeros(p.shape[1:], dtype=bool)
    unused[-1, :, :states] = True  # In the last row, mcwr wants NA for all but the deaths.

    def after_empty_row(rows: np.ndarray) -> np.ndarray:
        """Values (groups, ages) as one column, with an empty row before each group."""
        return np.pad(rows, ((0, 0), (1, 0)), constant_values=np.nan).ravel()

    def column(values: np.ndarray, i: int, j: int) -> np.ndarray:
        """A column for the transition from state i to j; empty where it has no probability."""
        return after_empty_row(np.where(unused[:, i, j] | np.isnan(p[:, :, i, j]), np.nan, values))

    transitions = [(i, j, f"{codes[i]}{codes[j]}") for i, j in np.ndindex(p.shape[2:])]
    columns: dict[str, Any] = {
        f"p{transition}": column(p[:, :, i, j], i, j) for i, j, transition in transitions
    }
    for i, j, transition in transitions if "ax" in arrays else ():
        spent = arrays["ax"][:, :, i, j]
        spent = chain.width if i == j else np.where(np.isnan(spent), chain.width / 2, spent)
        columns[f"r{codes[i]}_{transition}"] = column(spent, i, j)
        if i != j and j < states:
            columns[f"r{codes[j]}_{transition}"] = column(chain.width - spent, i, j)
    for i in range(states if "initial" in arrays else 0):
        columns[f"initial_{codes[i]}"] = after_empty_row(arrays["initial"][:, :, i, 0])
    columns["width"] = np.tile(np.append(np.nan, chain.width), len(p))
    if ENDING in arrays:
        columns[ENDING] = after_empty_row(arrays[ENDING][:, :, 0, 0])
    if not coded:  # mcwr takes numbers only, so the states' labels go into column names.
        columns |= {f"label_{c}_{label}": int(c) for c, label in zip(codes, labels, strict=True)}
    levels = [*(ds[dim].values for dim in groups), tidy_ages(chain.edges)]
    return pd.DataFrame(
        columns, pd.MultiIndex.from_product(levels, names=[*groups, "age"])
    ).reset_index()


def _check_groups(ds: xr.Dataset, layout: str) -> None:
    """Refuse a group whose name, such as "time", would be read back as a column of the layout."""
    for dim in ds["probability"].dims:
        if dim not in CELL and is_known(str(dim)):
            raise ArgumentError(
                f"In the {layout} layout the group {dim!r} would be taken for one of the table's "
                "own columns. Rename it, or choose layout='long'."
            )


def _names_and_labels(frame: pd.DataFrame) -> list[str]:
    """A frame's column names and distinct labels, to be searched for characters that need care.

    A carriage return needs quotation marks in text, and a workbook cannot hold control characters.
    """
    labels = (
        v for _, column in frame.items() if column.dtype.kind in "OU" for v in column.unique()
    )
    return [str(text) for text in (*frame.columns, *labels)]


def _with_formula_guard(value: Any) -> Any:
    """A cell with an apostrophe before it, if a spreadsheet could take the cell for a formula."""
    risky = isinstance(value, str) and _FORMULA.match(value) and not _HARMLESS.fullmatch(value)
    return f"'{value}" if risky else value


def _write_text(
    frame: pd.DataFrame, path: Path, separator: str, missing: str, packed: bool
) -> None:
    """Write delimited text, compressed with gzip if `packed`. NaN is written as `missing`."""
    frame = frame.rename(columns=_with_formula_guard)
    for position, (_, column) in enumerate(frame.items()):
        if column.dtype.kind in "OU" and any(
            _with_formula_guard(v) is not v for v in column.unique()
        ):
            frame.isetitem(position, column.astype(object).map(_with_formula_guard))
    # Before Python 3.13, a cell with a carriage return is not quoted unless all text is.
    returns = any("\r" in text for text in _names_and_labels(frame))
    frame.to_csv(
        path,
        sep=separator,
        index=False,
        na_rep=missing,
        compression="gzip" if packed else None,
        lineterminator="\n",
        quoting=csv.QUOTE_NONNUMERIC if returns else csv.QUOTE_MINIMAL,
    )


def _write_workbook(frame: pd.DataFrame, path: Path) -> None:
    """Write an .xlsx workbook with one sheet, in which no cell is a formula."""
    openpyxl = excel()
    if len(frame) >= _SHEET_ROWS:
        raise FileError(
            f"A worksheet holds {_SHEET_ROWS - 1:,} rows, and this needs {len(frame):,}. Write a "
            ".csv or .nc file, or select fewer groups."
        )
    for text in filter(openpyxl.cell.cell.ILLEGAL_CHARACTERS_RE.search, _names_and_labels(frame)):
        raise FileError(f"A workbook cannot hold the control character in {text!r}. Relabel it.")
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("table")

    def cell(value: object) -> Any:
        """A value as a cell of the sheet, or None for an empty cell."""
        if pd.isna(value):
            return None
        made = openpyxl.cell.WriteOnlyCell(page, str(value))
        # The type is set here, so that "=x" is no formula and a number keeps all its digits.
        number = (
            isinstance(value, int | float) and not isinstance(value, bool) and np.isfinite(value)
        )
        made.data_type = "n" if number else "s"
        return made

    page.append([cell(str(name)) for name in frame.columns])
    for row in frame.itertuples(index=False):
        page.append([cell(value) for value in row])
    book.save(path)
