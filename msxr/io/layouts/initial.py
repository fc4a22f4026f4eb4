"""Reading a starting distribution from a file with the columns "state" and "share"."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from msxr.builders import long_format
from msxr.io import files
from msxr.io.atomic import PathLike, as_path
from msxr.io.forms.opening import FileOptions, read_sheet
from msxr.io.layouts.columns import SheetColumns
from msxr.table import schema


def read_initial(path: PathLike, dims: list[str], labels: Mapping[str, str]) -> pd.DataFrame:
    """The file as a frame with "origin" and "share", and with "age" and any of the groups `dims`.

    `labels` gives names to coded states.
    """
    with files.prefixing_errors(as_path(path)):
        sheet = read_sheet(as_path(path), FileOptions())
        by = [dim for dim in dims if dim.casefold() in map(str.casefold, sheet.frame)]
        source = SheetColumns(sheet, {}, by, None)
        columns: dict[str, Any] = {"age": source.ages().start} if source.find("age") else {}
        columns["origin"] = [labels.get(c, c) for c in source.sheet.text(source.need("origin"))]
        columns["share"] = source.sheet.numbers(source.need("share"))
        return source.frame(columns | source.groups())


def initial_for_table(path: PathLike, ds: xr.Dataset, labels: Mapping[str, str]) -> xr.DataArray:
    """The file as an array for the option `initial` of a measure. An unlisted state gets 0."""
    frame = read_initial(path, [str(dim) for dim in ds.dims if dim not in schema.RESERVED], labels)
    with files.prefixing_errors(as_path(path)):
        dense = long_format.to_dense(frame, [name for name in frame if name != "share"], ["share"])
    origins = list(dict.fromkeys([*schema.read(ds).origins, *dense["origin"].values]))
    dense = dense.reindex(origin=origins, fill_value={"_given": False})
    return dense["share"].where(dense["_given"] | ~dense["_given"].any("origin"), 0.0)
