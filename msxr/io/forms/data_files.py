"""The data files of statistical programs, as DataFrames: Stata, SPSS, SAS, R and Parquet."""

from __future__ import annotations

import io
import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from msxr.errors import FileError
from msxr.io.forms.libraries import library, reading

Labels = Mapping[Any, Mapping[Any, str]]  # by column, the labels of its values
Frames = dict[str, tuple[pd.DataFrame, Labels]]  # by name; "" where a file holds just one

_R_FRAMES = ("tbl_df", "tbl", "spec_tbl_df", "grouped_df", "data.table")


def read_frames(data: bytes) -> Frames | None:
    """The frames in `data`, if its leading bytes are those of such a file."""
    for magic, (what, read) in _READERS.items():
        if re.match(magic, data):
            with reading(f"{what} file", "Save it again, or export it as CSV."):
                return read(data)
    return None


def _stata(data: bytes) -> Frames:
    def read(**options: Any) -> pd.DataFrame:
        return pd.read_stata(io.BytesIO(data), **{"convert_dates": False} | options)

    frame, labels = read(convert_categoricals=False), {}
    try:
        shown = dict(read(convert_dates=True).items())
    except (ValueError, OverflowError):  # some column's labels repeat, or its dates are none
        shown = {}
        for name in frame:
            try:
                shown[name] = read(columns=[name], convert_dates=True)[name]
            except (ValueError, OverflowError):
                continue
    for name, column in shown.items():
        if isinstance(column.dtype, pd.CategoricalDtype):
            pairs = pd.DataFrame({"code": frame[name], "label": column}).drop_duplicates()
            labels[name] = {k: v for k, v in pairs.to_numpy(object) if isinstance(v, str)}
        elif column.dtype.kind == "M" and not (column.dt.year == frame[name]).any():
            frame[name] = column
    return {"": (frame, labels)}


def _by_readstat(function: str) -> Callable[[bytes], Frames]:
    def read(data: bytes) -> Frames:
        reader = getattr(library("pyreadstat", "SPSS and SAS files"), function)
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "data").write_bytes(data)
            frame, about = reader(str(Path(folder, "data")))
        return {"": (frame, about.variable_value_labels)}

    return read


def _r(data: bytes) -> Frames:
    rdata = library("rdata", "R's files")
    several = data.startswith(b"RD")
    parsed = rdata.parser.parse_data(data, extension=".rda" if several else ".rds")
    classes = dict(rdata.conversion.DEFAULT_CLASS_MAP)
    classes |= dict.fromkeys(_R_FRAMES, classes["data.frame"])
    classes |= dict.fromkeys(("col_spec", "collector", "AsIs", "table"), lambda value, _: value)
    classes["Date"] = lambda days, _: pd.to_datetime(days, unit="D")
    content = rdata.conversion.convert(parsed, classes, default_encoding="utf_8")
    frames: Frames = {}
    for name, value in (content if isinstance(content, dict) else {"": content}).items():
        if isinstance(value, xr.DataArray) and value.ndim == 2:
            value = value.to_pandas().rename_axis(index=None, columns=None)
        if isinstance(value, pd.DataFrame):
            frames[str(name)] = value, {}
    if not frames:
        raise FileError("The R file holds no data frame. Save one, made with as.data.frame().")
    return frames


def _arrow(data: bytes) -> Frames:
    library("pyarrow", "Parquet and Feather files")
    read = pd.read_parquet if data.startswith(b"PAR1") else pd.read_feather
    return {"": (read(io.BytesIO(data)), {})}


_READERS: dict[bytes, tuple[str, Callable[[bytes], Frames]]] = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": ("Stata", _stata),
    rb"\$FL[23]": ("SPSS", _by_readstat("read_sav")),
    rb"\0{12}\xc2\xea\x81\x60": ("SAS", _by_readstat("read_sas7bdat")),
    rb"HEADER RECORD\*{7}LIB": ("SAS", _by_readstat("read_xport")),
    rb"RD[XA][23]\n|X\n\0\0": ("R", _r),
    rb"PAR1\x15|ARROW1\0": ("Parquet", _arrow),
}
