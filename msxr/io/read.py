"""Reading a table from the file that its user has."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, TypeAlias

import pandas as pd
import xarray as xr

from msxr.bridge.starts import Initial
from msxr.builders.closure import Closure
from msxr.builders.combine import combine
from msxr.builders.long_format import By, group_names
from msxr.builders.raw_table import Kind, Width
from msxr.builders.transitions import METHODS, Method
from msxr.errors import ArgumentError
from msxr.io import files, hmd
from msxr.io.atomic import PathLike, as_path
from msxr.io.forms import frames
from msxr.io.forms.grid import CellRange, Grid, showing_cells
from msxr.io.forms.names import KINDS
from msxr.io.forms.opening import Form, read_grids, read_sheets
from msxr.io.forms.sheet import Sheet
from msxr.io.layouts.assemble import Settings, assemble
from msxr.io.layouts.lettered import Selection, selection_of
from msxr.io.layouts.recognition import LAYOUTS, Layout, Request, interpret
from msxr.table.labels import States, as_label, check_choice

__all__ = ["LAYOUTS", "VALUES", "read_table"]

Input: TypeAlias = PathLike | pd.DataFrame
VALUES = (*KINDS, "qx", "mx", "lx")
_ABOUT = ("built_from", "compared", "other_columns", "unused_columns", "source_layout")


def read_table(
    path: Input | Iterable[Input] | Mapping[Any, Input],
    *,
    cells: str | None = None,
    layout: Layout | None = None,
    values: Kind | Literal["qx", "mx", "lx"] | None = None,
    by: By = None,
    across: By = None,
    columns: Mapping[Any, Hashable | Mapping[Any, Any] | None] | None = None,
    labels: Mapping[Any, str] | None = None,
    age_marks: Literal["start", "end"] | None = None,
    closure: Closure = None,
    initial: Initial | pd.DataFrame | os.PathLike[str] = None,
    absorbing: States | None = None,
    width: Width = None,
    tolerance: float | None = None,
    method: Method = "exponential",
    dim: str = "file",
    sheet: str | int | Sequence[str | int] | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    max_bytes: float | None = None,
) -> xr.Dataset:
    """Read a life table from a file or a DataFrame, or from several.

    The layout and form are recognised. Where they are in doubt, the error names the option that
    settles it. A table with one state is compared with all its columns, as by `from_life_table`.

    Parameters
    ----------
    path : path, pandas.DataFrame, list or mapping
        Text, a workbook, or a file of Stata, SPSS, SAS, R or Parquet. A list, a pattern such as
        ``"tables/**/*.csv"`` or a mapping from labels to paths or frames makes them a dimension.
    layout : str, optional
        ``"long"``, a row for each age and move; ``"wide"``, a column for each move;
        ``"by_destination"``, a row for each age and origin; ``"mcwr"`` or ``"dtms"``, as those R
        packages have it; ``"matrix"``, over all ages and states; ``"life_table"``; ``"select"``,
        by issue age and duration; ``"events"``, deaths or moves with their exposure; or ``"hmd"``.
    values : {"probability", "rate", "count", "qx", "mx", "lx"}, optional
        What the numbers are, if the column names do not say. Their size is never a clue. The last
        three also choose the column of a life table to build on.
    by : str or list of str, optional
        The group columns; by default those without which cells would occur twice.
    across : str or list of str, optional
        The name of the group that runs across the columns, as ``"sex"`` for ``qxMale`` and
        ``qxFemale``, or ``"year"`` for a column for each year. A list names several rows of
        headings, from the top down.
    columns : mapping, optional
        Our names to the file's, as in ``{"age": "alter", "rate": "haz"}``. A key may also be a
        move, ``"healthy->dead"``, or a name in `by`. None ignores a column: ``{"ax": None}``.
        The columns named decide the layout; ``"issue_age"``, ``"attained_age"`` and ``"duration"``
        are those of a select table.
    labels : mapping, optional
        Names for coded states, as in ``{1: "healthy", 2: "dead"}``, in the order wanted. Other
        options refer to states by these names.
    age_marks : {"start", "end"}, optional
        Which end of its interval a row's age is: by default the start, but the end for mcwr.
    closure, initial, absorbing, width, tolerance
        As for `from_probabilities`. `initial` may also be the `pathlib.Path` of a file of shares.
    method : {"exponential", "linear"}
        For rates, as in `from_rates`.
    dim : str
        The name of the dimension that several files become, or the sheets of one. Unless it is
        given for a single file, the sheets' dimension is ``sheet``.
    sheet : str, int or list, optional
        A worksheet's name or position from 0, or the name of a frame in an ``.rda`` file; needed
        if several hold tables. A list, or a pattern such as ``"*"``, makes the sheets a dimension
        and passes over those that hold notes.
    separator, decimal, encoding : str, optional
        The character between columns (``" "`` for aligned text), the decimal mark and the text's
        encoding.
    max_bytes : float, optional
        The most memory that unpacking the file, or spreading its values over all combinations of
        labels, may take. The defaults refuse only what is out of all proportion to the file.

    Returns
    -------
    xarray.Dataset
        ``probability`` over the groups, ``age``, ``origin`` and ``destination``. The attributes
        ``source_layout``, ``unused_columns`` and ``compared`` tell how the file was read.

    Examples
    --------
    >>> import msxr, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "table.csv")
    ...     _ = path.write_text("Age;p11;p12\\n0;0,5;0,5\\n1;0;1")
    ...     ds = msxr.read_table(path, labels={1: "alive", 2: "dead"})
    >>> ds.mslt.expectancy(age=0).sel(origin="alive", state="alive").item()
    1.0
    """
    check_choice("layout", layout, (*LAYOUTS, None))
    check_choice("values", values, (*VALUES, None))
    check_choice("age_marks", age_marks, ("start", "end", None))
    check_choice("method", method, METHODS)
    for name, mapping in (("columns", columns), ("labels", labels)):
        if not isinstance(mapping, Mapping | None):
            raise ArgumentError(f"{name}={mapping!r} must be a mapping, as in {{'age': 'x'}}.")
    form = Form(sheet, separator, decimal, encoding, max_bytes)
    renamed = {as_label(code): as_label(label) for code, label in (labels or {}).items()}
    stated = bool(values or (columns or {}).get("rate"))
    settings = Settings(
        renamed, closure, initial, absorbing, width, tolerance, method, max_bytes, stated
    )
    groups = None if by is None else group_names(by)
    request = Request(layout, values, groups, group_names(across), columns or {}, age_marks)
    selection = None if cells is None else selection_of(CellRange.parse(cells), request)
    if selection:
        request = selection.request
    elif any(isinstance(name, Mapping) for name in request.columns.values()):
        raise ArgumentError(
            "A mapping within columns= gives a letter for each label of across=, so it needs the "
            "range of the numbers too, as in cells='A8:I108'."
        )
    inputs, several = _inputs(path)
    plain = not (layout or by or across or columns or labels or isinstance(path, Mapping))

    tables, from_hmd = {}, {}
    for label, given in inputs:
        file = given if isinstance(given, Path) else None
        with files.naming(file):
            sheets = _sheets(given, form, request, selection)
        first = sheets.get(None)
        if file and first and (layout == "hmd" or (plain and hmd.is_hmd(first))):
            from_hmd[file] = first
            continue
        if label in tables:
            raise ArgumentError(
                f"Two files would both be labelled {label!r}. Pass a mapping from labels to paths."
            )
        with files.naming(file or (label if several else None)):
            parts = dict(_tables(sheets, request, settings))
            ds = (
                parts[None]
                if first
                else _joined(parts, "sheet" if several or dim == "file" else dim)
            )
        tables[label] = ds.assign_attrs({"source_file": file.name} if file else {})
    if from_hmd and tables:
        raise ArgumentError("Some of the files are HMD's and some are not. Read them separately.")
    if from_hmd:
        _check_hmd_options(
            path,
            tolerance=tolerance,
            values=None if values == "mx" else values,
            across=across,
            by=by,
            columns=columns,
            labels=labels,
            width=width,
            age_marks=age_marks,
            initial=initial,
            absorbing=absorbing,
        )
        return hmd.from_sheets(from_hmd, closure=closure).assign_attrs(source_layout="hmd")
    return _joined(tables, dim) if several else next(iter(tables.values()))


def _sheets(
    given: Path | pd.DataFrame, form: Form, request: Request, selection: Selection | None
) -> dict[str | None, Sheet]:
    """The cells of a file or a frame, by the titles of its sheets. A single sheet has no title."""
    if isinstance(given, pd.DataFrame):
        for name in ("sheet", "separator", "encoding"):
            if getattr(form, name) is not None:
                raise ArgumentError(f"{name}= is for files, and not for a DataFrame. Leave it out.")
    if selection is None:
        if isinstance(given, pd.DataFrame):
            return {None: frames.as_sheet(given, decimal=form.decimal)}
        user_names = {*map(str, request.columns.values()), *(request.by or ())}
        return read_sheets(given, form, user_names, show_cells=True)
    grids: Mapping[str | None, Grid] = (
        read_grids(given, form, selection.area)
        if isinstance(given, Path)
        else {None: Grid.of_frame(given)}
    )
    sheets = {}
    for title, grid in grids.items():
        with files.naming(title and f"sheet {title!r}"), showing_cells(grid, "The cells are:"):
            sheets[title] = selection.read_sheet(grid, form.decimal)
    return sheets


def _tables(
    sheets: Mapping[str | None, Sheet], request: Request, settings: Settings
) -> Iterator[tuple[str | None, xr.Dataset]]:
    for title, sheet in sheets.items():
        with files.naming(title and f"sheet {title!r}"):
            with showing_cells(sheet.grid):
                table, unused = interpret(sheet, request, settings.labels, settings.absorbing)
            about = {"source_layout": table.layout, "unused_columns": ", ".join(unused)}
            ds = assemble(table, settings)
        yield title, ds.assign_attrs({key: text for key, text in about.items() if text})


def _joined(tables: Mapping[Any, xr.Dataset], dim: str) -> xr.Dataset:
    """The tables along a dimension, with what any of them says about how it was read."""
    ds = combine(tables, dim=dim)
    for key in _ABOUT:
        texts = [table.attrs[key] for table in tables.values() if key in table.attrs]
        items = list(dict.fromkeys(item for text in texts for item in text.split(", ")))
        if key == "compared":  # each column with its largest difference
            ranked = sorted(items, key=lambda item: float(item.rpartition(" ")[2]))
            largest = {item.rpartition(" ")[0]: item for item in (*items, *ranked)}
            items = list(largest.values())
        ds.attrs |= {key: ", ".join(items)} if items else {}
    return ds


def _inputs(path: Any) -> tuple[list[tuple[Any, Path | pd.DataFrame]], bool]:
    """The files or frames with their labels, and whether they make a dimension."""
    if isinstance(path, pd.DataFrame | pd.Series):
        return [(None, pd.DataFrame(path))], False
    if isinstance(path, list | tuple) and any(isinstance(item, pd.DataFrame) for item in path):
        path = dict(enumerate(path))
    if isinstance(path, Mapping) and path:
        return [
            (label, item if isinstance(item, pd.DataFrame) else as_path(item))
            for label, item in path.items()
        ], True
    found = files.expand(path)
    labels = [
        Path(file.stem).stem if file.suffix in (".gz", ".bz2", ".xz", ".zip") else file.stem
        for file in found
    ]
    if len(set(labels)) < len(labels):
        labels = [file.parent.name for file in found] if len(set(labels)) == 1 else labels
    single = isinstance(path, str | os.PathLike) and not files.is_pattern(as_path(path))
    return list(zip(labels, found, strict=True)), not single


def _check_hmd_options(path: object, **options: object) -> None:
    given = [f"{name}=" for name, value in options.items() if value is not None]
    if given or isinstance(path, Mapping):
        what = given[0] if given else "A mapping of files"
        raise ArgumentError(
            f"{what} does not apply to HMD files, which say all about themselves. Leave it out."
        )
