"""Reading a table from the file that its user has."""

from __future__ import annotations

import os
import re
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.starts import Initial
from msxr.builders.closure import Closure
from msxr.builders.combine import combine
from msxr.builders.long_format import By, group_names
from msxr.builders.raw_table import Kind, Width
from msxr.builders.transitions import METHODS, Method
from msxr.errors import ArgumentError, TableError, warn
from msxr.io import files, hmd
from msxr.io.atomic import PathLike, as_path
from msxr.io.forms.names import KINDS
from msxr.io.forms.opening import Form, read_sheet
from msxr.io.layouts import matrix, mcwr, tall, wide
from msxr.io.layouts.assemble import Settings, assemble
from msxr.io.layouts.source import Long, Source
from msxr.table.labels import States, as_label, as_labels, check_choice, folded, listing

Layout = Literal["long", "wide", "by_destination", "mcwr", "dtms", "matrix", "life_table", "hmd"]
LAYOUTS = ("long", "wide", "by_destination", "mcwr", "dtms", "matrix", "life_table", "hmd")
_SCALE = re.compile(r"(?i)per (1[0,. ]*00|cent|thousand|mille)|percent(?!ile)|(?<!\d)(?<!\d )[%‰]")


def read_table(
    path: PathLike | Iterable[PathLike] | Mapping[Any, PathLike],
    *,
    layout: Layout | None = None,
    values: Kind | None = None,
    by: By = None,
    columns: Mapping[Any, Hashable | None] | None = None,
    labels: Mapping[Any, str] | None = None,
    age_marks: Literal["start", "end"] | None = None,
    closure: Closure = None,
    initial: Initial | pd.DataFrame | os.PathLike[str] = None,
    absorbing: States | None = None,
    width: Width = None,
    tolerance: float | None = None,
    method: Method = "exponential",
    dim: str = "file",
    sheet: str | int | None = None,
    separator: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    max_bytes: float | None = None,
) -> xr.Dataset:
    """Read a life table from a text, Excel or Stata file, or from several.

    The layout and form are recognised. Where they are in doubt, the error names the option that
    settles it.

    Parameters
    ----------
    path : path, list of paths or mapping
        A list, a pattern such as ``"tables/*.csv"`` or a mapping from labels to paths makes the
        files a dimension.
    layout : str, optional
        ``"long"``, a row for each age and move; ``"wide"``, a column for each move;
        ``"by_destination"``, a row for each age and origin; ``"mcwr"`` or ``"dtms"``, as those R
        packages have it; ``"matrix"``, over all ages and states; ``"life_table"``; or ``"hmd"``.
    values : {"probability", "rate", "count"}, optional
        What the numbers are, if the column names do not say. Their size is never a clue.
    by : str or list of str, optional
        The group columns; by default those without which cells would occur twice.
    columns : mapping, optional
        Our names to the file's, as in ``{"age": "alter", "rate": "haz"}``. A key may also be a
        move, ``"healthy->dead"``, or a name in `by`. None ignores a column: ``{"ax": None}``.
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
        The name of the dimension that several files become.
    sheet : str or int, optional
        A worksheet's name or position from 0; needed if several hold tables.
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
        ``source_layout`` and ``unused_columns`` tell how the file was read.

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
    check_choice("values", values, (*KINDS, None))
    check_choice("age_marks", age_marks, ("start", "end", None))
    check_choice("method", method, METHODS)
    for name, mapping in (("columns", columns), ("labels", labels)):
        if not isinstance(mapping, Mapping | None):
            raise ArgumentError(f"{name}={mapping!r} must be a mapping, as in {{'age': 'x'}}.")
    form = Form(sheet, separator, decimal, encoding, max_bytes)
    renamed = {as_label(code): as_label(label) for code, label in (labels or {}).items()}
    settings = Settings(renamed, closure, initial, absorbing, width, tolerance, method, max_bytes)
    groups = None if by is None else group_names(by)
    own = {*map(str, (columns or {}).values()), *(groups or ())}
    paths, several = _paths(path)

    tables, from_hmd = {}, {}
    for label, file in paths:
        with files.naming(file):
            cells = read_sheet(file, form, own)
            plain = not (layout or by or columns or labels or isinstance(path, Mapping))
            if layout == "hmd" or (plain and hmd.TITLE.search(cells.title)):
                from_hmd[file] = cells
                continue
            source = Source(cells, columns or {}, groups, values)
            found = layout or _recognise(source)
            table = _interpret(source, found, age_marks, settings)
            _check_title(source, table)
            ds = assemble(table, settings)
            tall.check_open_class(table)
        if label in tables:
            raise ArgumentError(
                f"Two files would both be labelled {label!r}. Pass a mapping from labels to paths."
            )
        tables[label] = ds.assign_attrs(_about(file, table.layout or found, source))
    if from_hmd and tables:
        raise ArgumentError("Some of the files are HMD's and some are not. Read them separately.")
    if from_hmd:
        _check_hmd_options(
            path,
            tolerance=tolerance,
            values=values,
            by=by,
            columns=columns,
            labels=labels,
            width=width,
            age_marks=age_marks,
            initial=initial,
            absorbing=absorbing,
        )
        return hmd.from_sheets(from_hmd, closure=closure).assign_attrs(source_layout="hmd")
    return combine(tables, dim=dim) if several else next(iter(tables.values()))


def _paths(path: Any) -> tuple[list[tuple[Any, Path]], bool]:
    """The files with their labels, and whether they make a dimension."""
    if isinstance(path, Mapping) and path:
        return [(label, as_path(file)) for label, file in path.items()], True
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
            f"{what} does not apply to HMD files, which say all about themselves. Leave it out, "
            "or read them as plain life tables with layout='life_table'."
        )


def _recognise(source: Source) -> str:
    if source.moves:
        return "wide"
    if matrix.is_matrix(source):
        return "matrix"
    origin = source.find("origin")
    if origin and source.find("destination"):
        return "dtms" if tall.is_dtms(source) else "long"
    if tall.move_column(source):
        return "long"
    family = wide.move_family(source)
    single_state = any(source.find(role) for role in ("qx", "px", "mx", "lx"))
    if family and (family.chained or not (single_state or origin)):
        return "wide"
    if single_state:
        return "life_table"
    if origin:  # a column of values means that the destinations' column is yet to be found
        valued = any(folded(name) in ("probability", "prob", "rate") for name in source.spare)
        return "long" if valued else "by_destination"
    raise TableError(
        f"The layout is not recognised from the columns {listing(source.sheet.frame, 20)}. A table "
        "has 'age', 'from', 'to' and 'probability' or 'rate'; or moves such as 'p12'; or 'qx'. "
        "Say which column is which with columns=, as in columns={'origin': ...}, or give layout=."
    )


def _interpret(source: Source, layout: str, age_marks: str | None, settings: Settings) -> Long:
    if layout in ("wide", "mcwr"):
        return wide.read_wide(source, age_marks or ("end" if layout == "mcwr" else None))
    if layout == "by_destination":
        codes = {label: code for code, label in settings.labels.items()}
        named = [] if settings.absorbing is None else as_labels(settings.absorbing)
        table = wide.read_by_destination(source, [codes.get(label, label) for label in named])
    else:
        readers = {
            "long": tall.read_long,
            "dtms": tall.read_dtms,
            "matrix": matrix.read_matrix,
            "life_table": tall.read_life_table,
        }
        table = readers[layout](source)
    if age_marks == "end":
        if layout in ("dtms", "matrix", "life_table") or table.width is not None:
            raise ArgumentError(
                f"age_marks='end' does not apply to this {layout} layout, whose ages start their "
                "intervals. Leave it out."
            )
        table.ages, widths = mcwr.starts(source, table.ages)
        table.last = float(widths[np.argmax(table.ages.start)])
    return table


def _check_title(source: Source, table: Long) -> None:
    """Without stays, no sum would betray a scale that only the title or a note mentions."""
    scale = _SCALE.search(source.sheet.title)
    if scale is None or table.kind == "count" or source.sheet.is_scaled():
        return
    frame = table.frame
    if table.kind == tall.LIFE_TABLE:
        unchecked = "mx" in frame and "qx" not in frame
    else:
        unchecked = not tall.stays(frame["origin"].array, frame["destination"].array).any()
    if unchecked or table.kind == "rate":
        warn(
            f"The title or a note says {scale[0]!r}, but the values are read as they stand. If "
            "they are scaled, say so in the columns' names, as in 'rate (per 1,000)' or 'p12 (%)'."
        )


def _about(file: Path, layout: str, source: Source) -> dict[str, str]:
    unused = {"unused_columns": ", ".join(source.spare)} if source.spare else {}
    return {"source_file": file.name, "source_layout": layout, **unused}
