"""Starting shares from a file."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from msxr.builders import long_format
from msxr.io import files
from msxr.io.atomic import PathLike, as_path
from msxr.io.forms.opening import Form, read_sheet
from msxr.io.layouts.source import Source
from msxr.table import schema


def read_shares(path: PathLike, dims: list[str], labels: Mapping[str, str]) -> pd.DataFrame:
    """A frame of "origin" and "share", and of "age" and those group `dims` that the file has."""
    with files.naming(as_path(path)):
        sheet = read_sheet(as_path(path), Form())
        by = [dim for dim in dims if dim.casefold() in map(str.casefold, sheet.frame)]
        source = Source(sheet, {}, by, None)
        columns: dict[str, Any] = {"age": source.ages().start} if source.find("age") else {}
        columns["origin"] = [labels.get(c, c) for c in source.sheet.text(source.need("origin"))]
        columns["share"] = source.sheet.numbers(source.need("share"))
        return source.frame(columns | source.groups())


def shares_array(path: PathLike, ds: xr.Dataset, labels: Mapping[str, str]) -> xr.DataArray:
    """The shares as a measure of `ds` takes them. A state without a row has the share 0."""
    frame = read_shares(path, [str(dim) for dim in ds.dims if dim not in schema.RESERVED], labels)
    with files.naming(as_path(path)):
        dense = long_format.to_dense(frame, [name for name in frame if name != "share"], ["share"])
    origins = list(dict.fromkeys([*schema.read(ds).origins, *dense["origin"].values]))
    dense = dense.reindex(origin=origins, fill_value={"_given": False})
    return dense["share"].where(dense["_given"] | ~dense["_given"].any("origin"), 0.0)
