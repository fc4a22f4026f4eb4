"""`read_table`: reading a table from a file or a DataFrame, or from several of them.

Each input is opened as one or more sheets. Each sheet is turned into rows in long format, and built
into a table. Several tables are then combined along a new dimension.

The user's options are held in four objects: `form` says how to open a file, `selection` has the
cells that ``cells=`` points at, `request` says what the columns are, and `settings` say how to
build the table.
"""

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
from msxr.io.forms.grid import CellRange, Grid, showing_cells
from msxr.io.forms.names import KINDS
from msxr.io.forms.opening import FileOptions, read_grids, read_sheets
from msxr.io.forms.sheet import Sheet, sheet_of_frame
from msxr.io.layouts.assemble import TableOptions, assemble
from msxr.io.layouts.lettered import Selection, selection_of
from msxr.io.layouts.recognition import LAYOUTS, Layout, LayoutOptions, interpret
from msxr.table.labels import States, as_label, check_choice

__all__ = ["LAYOUTS", "VALUES", "read_table"]

Input: TypeAlias = PathLike | pd.DataFrame
VALUES = (*KINDS, "qx", "mx", "lx")
_READING_ATTRIBUTES = ("built_from", "compared", "other_columns", "unused_columns", "source_layout")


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

    The usual layouts and column names are recognised. If a file is not recognised, the error shows
    its first rows with letters and row numbers, and you can point at the numbers with `cells`. The
    columns of an ordinary life table are compared with each other, as by `from_life_table`.

    Parameters
    ----------
    path : path, pandas.DataFrame, list or mapping
        Text, a workbook, or a file of Stata, SPSS, SAS, R or Parquet. Several inputs become the
        dimension `dim`: give a list, a pattern such as ``"tables/**/*.csv"``, or a mapping from
        labels to paths or frames.
    cells : str, optional
        The rows of numbers, without their headings, as a spreadsheet names them: ``"A8:I108"``, or
        ``"A8:I"`` down to the last row. No heading is then looked for, and `columns` gives the
        columns by letter. Ages may have a word in any language ("0 Jahre"), and numbers may have a
        flag ("0.1 p"). In a DataFrame or a data file, the column names are row 1.
    layout : str, optional
        How the values are arranged, if that is not to be recognised. ``"long"`` has a row for each
        age and transition, ``"wide"`` a column for each transition, and ``"by_destination"`` a row
        for each age and origin. ``"mcwr"`` and ``"dtms"`` are the layouts of those R packages.
        ``"matrix"`` is one matrix over all ages and states. ``"life_table"`` is an ordinary life
        table, and ``"select"`` one by issue age and duration. ``"events"`` has deaths or
        transitions with their exposure. ``"hmd"`` is the Human Mortality Database's.
    values : {"probability", "rate", "count", "qx", "mx", "lx"}, optional
        What the numbers are, if the column names do not say. This is never guessed from their
        size. The last three also choose the column that a life table is built on.
    by : str or list of str, optional
        The columns that tell several tables apart, such as ``"sex"``. By default, they are the
        columns without which an age would occur twice.
    across : str or list of str, optional
        A name for the groups that stand side by side: ``"sex"`` for the columns ``qxMale`` and
        ``qxFemale``, or ``"year"`` if each year has a column. A list names several rows of
        headings, from the top down.
    columns : mapping, optional
        From msxr's names to the file's, as in ``{"age": "alter", "rate": "haz"}``. A key may also
        be a transition, such as ``"healthy->dead"``, or a name in `by`. A select table has
        ``"issue_age"``, ``"attained_age"`` and ``"duration"``. None ignores a column, as in
        ``{"ax": None}``. The columns that you name decide the layout.

        With `cells`, give letters, and a letter for each label of `across`, as in
        ``{"age": "A", "qx": {"male": "C", "female": "G"}}``. A key may then carry a unit, as in
        ``"qx (per 1,000)"``. Columns that you do not name are ignored.
    labels : mapping, optional
        Names for coded states, in the order that you want, as in ``{1: "healthy", 2: "dead"}``.
        The other options refer to the states by these names.
    age_marks : {"start", "end"}, optional
        Whether a row's age is the start or the end of its interval. The default is the start,
        except in the mcwr layout.
    closure : {"absorb", "open", "truncate"}, optional
        What becomes of those who survive the last age: they die in one more interval, the last row
        repeats, or they are not followed. It is not needed if all die at the last age, or if a
        label such as "85+" or a column such as ``ex`` says how the table ends.
    initial : state, mapping, xarray.DataArray, pandas.DataFrame or pathlib.Path, optional
        The starting distribution to store with the table. A file has the columns ``state`` and
        ``share``.
    absorbing : state or list of states, optional
        The states that are never left. By default, they are the destinations that have no rows.
    width : float or sequence of float, optional
        The length of the last interval in years, or the lengths of all intervals. Giving it also
        confirms an uneven grid of ages.
    tolerance : float, optional
        How far a row of rounded probabilities may be from summing to 1. Such rows are rescaled.
    method : {"exponential", "linear"}
        How rates become probabilities: by constant rates within each interval, or by transitions
        at mid-interval.
    dim : str
        The name of the dimension that several files become, or that the sheets of one file become.
        If it is not given for a single file, the dimension of the sheets is ``sheet``.
    sheet : str, int or list, optional
        A worksheet's name or its position from 0, or the name of a frame in an R workspace. It is
        needed if several sheets hold tables. A list, or a pattern such as ``"*"``, makes the sheets
        a dimension and passes over sheets of notes.
    separator : str, optional
        The character between the columns of a text file; ``" "`` for aligned text.
    decimal : {".", ","}, optional
        The decimal mark, which is needed if no cell shows whether "1.000" is one or a thousand.
    encoding : str, optional
        The encoding of a text file that is not in UTF-8, UTF-16 or Windows-1252.
    max_bytes : float, optional
        The most memory that may be used to unpack the file, or to spread its values over all
        combinations of labels. The default refuses only what is out of all proportion to the file.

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
    ...     same = msxr.read_table(path, cells="A2:C3", columns={"age": "A", "qx": "C"})
    >>> ds.mslt.expectancy(age=0).item(), same.mslt.expectancy(age=0).item()
    (1.0, 1.0)
    """
    check_choice("layout", layout, (*LAYOUTS, None))
    check_choice("values", values, (*VALUES, None))
    check_choice("age_marks", age_marks, ("start", "end", None))
    check_choice("method", method, METHODS)
    for name, mapping in (("columns", columns), ("labels", labels)):
        if not isinstance(mapping, Mapping | None):
            raise ArgumentError(f"{name}={mapping!r} must be a mapping, as in {{'age': 'x'}}.")
    form = FileOptions(sheet, separator, decimal, encoding, max_bytes)
    renamed = {as_label(code): as_label(label) for code, label in (labels or {}).items()}
    stated = bool(values or (columns or {}).get("rate"))
    settings = TableOptions(
        renamed, closure, initial, absorbing, width, tolerance, method, max_bytes, stated
    )
    groups = None if by is None else group_names(by)
    request = LayoutOptions(layout, values, groups, group_names(across), columns or {}, age_marks)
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
        with files.prefixing_errors(file):
            sheets = _sheets(given, form, request, selection)
        first = sheets.get(None)
        if file and first and (layout == "hmd" or (plain and hmd.is_hmd(first))):
            from_hmd[file] = first
            continue
        if label in tables:
            raise ArgumentError(
                f"Two files would both be labelled {label!r}. Pass a mapping from labels to paths."
            )
        with files.prefixing_errors(file or (label if several else None)):
            parts = dict(_tables(sheets, request, settings))
            ds = (
                parts[None]
                if first
                else _combined(parts, "sheet" if several or dim == "file" else dim)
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
    return _combined(tables, dim) if several else next(iter(tables.values()))


def _sheets(
    given: Path | pd.DataFrame,
    form: FileOptions,
    request: LayoutOptions,
    selection: Selection | None,
) -> dict[str | None, Sheet]:
    """The cells of a file or a frame, by the titles of its sheets. A single sheet has no title."""
    if isinstance(given, pd.DataFrame):
        for name in ("sheet", "separator", "encoding"):
            if getattr(form, name) is not None:
                raise ArgumentError(f"{name}= is for files, and not for a DataFrame. Leave it out.")
    if selection is None:
        if isinstance(given, pd.DataFrame):
            return {None: sheet_of_frame(given, decimal=form.decimal)}
        user_names = {*map(str, request.columns.values()), *(request.by or ())}
        return read_sheets(given, form, user_names, show_cells=True)
    grids: Mapping[str | None, Grid] = (
        read_grids(given, form, selection.area)
        if isinstance(given, Path)
        else {None: Grid.of_frame(given)}
    )
    sheets = {}
    for title, grid in grids.items():
        with (
            files.prefixing_errors(title and f"sheet {title!r}"),
            showing_cells(grid, "The cells are:"),
        ):
            sheets[title] = selection.read_sheet(grid, form.decimal)
    return sheets


def _tables(
    sheets: Mapping[str | None, Sheet], request: LayoutOptions, settings: TableOptions
) -> Iterator[tuple[str | None, xr.Dataset]]:
    """Build a table from each sheet, with attributes that say how the sheet was read."""
    for title, sheet in sheets.items():
        with files.prefixing_errors(title and f"sheet {title!r}"):
            with showing_cells(sheet.grid):
                table, unused = interpret(sheet, request, settings.labels, settings.absorbing)
            about = {"source_layout": table.layout, "unused_columns": ", ".join(unused)}
            ds = assemble(table, settings)
        yield title, ds.assign_attrs({key: text for key, text in about.items() if text})


def _combined(tables: Mapping[Any, xr.Dataset], dim: str) -> xr.Dataset:
    """The tables joined along `dim`, with what their attributes say about how they were read."""
    ds = combine(tables, dim=dim)
    for key in _READING_ATTRIBUTES:
        texts = [table.attrs[key] for table in tables.values() if key in table.attrs]
        items = list(dict.fromkeys(item for text in texts for item in text.split(", ")))
        if key == "compared":  # Keep the largest difference of each column.
            ranked = sorted(items, key=lambda item: float(item.rpartition(" ")[2]))
            largest = {item.rpartition(" ")[0]: item for item in (*items, *ranked)}
            items = list(largest.values())
        ds.attrs |= {key: ", ".join(items)} if items else {}
    return ds


def _inputs(path: Any) -> tuple[list[tuple[Any, Path | pd.DataFrame]], bool]:
    """The files or frames that the argument `path` names, and whether they make a dimension.

    Each comes with its label on that dimension: its key in a mapping, or the file's name without
    its suffix. If all files have the same name, the names of their folders are used.
    """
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
    """Refuse the options of `read_table` that have been given, since none applies to HMD files."""
    given = [f"{name}=" for name, value in options.items() if value is not None]
    if given or isinstance(path, Mapping):
        what = given[0] if given else "A mapping of files"
        raise ArgumentError(
            f"{what} does not apply to HMD files, which say all about themselves. Leave it out."
        )
