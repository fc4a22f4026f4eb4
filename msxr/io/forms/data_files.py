"""Reading the data files of Stata, SPSS, SAS and R, and Parquet files, as DataFrames.

These programs often store a code, such as 1, together with a label, such as "male". The labels are
returned beside each frame, because only the layout knows whether a column's numbers are needed.
"""

from __future__ import annotations

import io
import re
import tempfile
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from msxr.errors import FileError
from msxr.io.forms.libraries import library, reading


class LabelledFrame(NamedTuple):
    """A frame as it is stored and, for each column that has them, the labels of its codes."""

    frame: pd.DataFrame
    labels: Mapping[Any, Mapping[Any, str]]

    def with_labels(self) -> pd.DataFrame:
        """The frame as its program shows it, with labels in place of the codes."""
        frame = self.frame.astype(dict.fromkeys(self.labels, object))
        for name, labels in self.labels.items():
            frame[name] = [labels.get(code, code) for code in frame[name]]
        return frame


Frames = dict[str, LabelledFrame]  # by name; the name is "" where a file holds just one frame


def read_frames(data: bytes) -> Frames | None:
    """The frames in a file's bytes, or None if the file is of none of these kinds."""
    for signature, (program, read) in _READERS.items():
        if re.match(signature, data):
            with reading(f"{program} file", "Save the data frame alone, or export it as CSV."):
                return read(data)
    return None


def _read_stata(data: bytes) -> Frames:
    """Read a .dta file twice: once for its codes, and once for its labels and dates."""

    def read(**options: Any) -> pd.DataFrame:
        """Read the file with pandas, by default without converting its dates."""
        return pd.read_stata(io.BytesIO(data), **{"convert_dates": False} | options)

    frame, labels = read(convert_categoricals=False), {}
    try:
        shown = dict(read(convert_dates=True).items())
    except (ValueError, OverflowError):  # Some column has repeated labels, or invalid dates.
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
            frame[name] = column  # Plain years stay numbers.
    return {"": LabelledFrame(frame, labels)}


def _read_with_readstat(function: str, data: bytes) -> Frames:
    """Read a file of SPSS or SAS with the named function of pyreadstat, which needs a path."""
    read = getattr(library("pyreadstat", "SPSS and SAS files"), function)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "data").write_bytes(data)
        frame, about = read(str(Path(folder, "data")))
    return {"": LabelledFrame(frame, about.variable_value_labels)}


class _RClasses(dict[str, Callable[[Any, Any], Any]]):
    """How rdata is to convert each class of R object.

    rdata warns of every class that it does not know, such as a tibble or a labelled column. Here
    an object is converted as the first of its classes that is known, or else keeps its bare values.
    """

    def get(self, name: str, default: Any = None) -> Any:
        """The function that converts an object, whichever of its classes rdata asks for."""

        def convert(value: Any, attributes: Any) -> Any:
            """Convert an object as the first of its classes that is known."""
            known = [self[name] for name in attributes["class"] if name in self]
            return known[0](value, attributes) if known else value

        return convert


def _read_r(data: bytes) -> Frames:
    """Read the data frames and matrices in an .rds file or a workspace, and nothing else.

    A workspace may also hold functions, models and other objects that cannot be converted.
    """
    rdata = library("rdata", "R's files")
    is_workspace = data.startswith(b"RD")
    parsed = rdata.parser.parse_data(data, extension=".rda" if is_workspace else ".rds").object
    classes = _RClasses(rdata.conversion.DEFAULT_CLASS_MAP)
    classes["Date"] = lambda days, _: pd.to_datetime(days, unit="D")
    convert = partial(rdata.conversion.convert, constructor_dict=classes, default_encoding="utf_8")

    def pairs(node: Any) -> Iterator[tuple[str, Any]]:
        """The names and values in one of R's linked lists: a workspace, or a set of attributes."""
        while node is not None and node.info.type.name == "LIST":
            yield str(convert(node.tag)), node.value[0]
            node = node.value[1]

    def texts(node: Any, attribute: str) -> list[str]:
        """An object's attribute that holds text, such as its names or its class."""
        found = dict(pairs(node.attributes)).get(attribute)
        return [] if found is None else [str(text) for text in convert(found)]

    objects = dict(pairs(parsed)) if is_workspace else {"": parsed}
    is_list = parsed.info.type.name == "VEC" and "data.frame" not in texts(parsed, "class")
    if is_list:
        objects = dict(zip(texts(parsed, "names"), parsed.value, strict=False))
    frames: Frames = {}
    for name, node in objects.items():
        if "data.frame" in texts(node, "class"):
            labels = {}
            for column, values in zip(texts(node, "names"), node.value, strict=True):
                attributes = dict(pairs(values.attributes))  # as haven and foreign name them
                if codes := attributes.get("labels") or attributes.get("value.labels"):
                    listed = np.asarray(convert(codes)).tolist()
                    labels[column] = dict(zip(listed, texts(codes, "names"), strict=False))
            frames[name] = LabelledFrame(convert(node), labels)
        elif "dimnames" in dict(pairs(node.attributes)):
            matrix = convert(node)
            if isinstance(matrix, xr.DataArray) and matrix.ndim == 2:
                frame = matrix.to_pandas().rename_axis(index=None, columns=None)
                frames[name] = LabelledFrame(frame, {})
    if not frames:
        raise FileError("The R file holds no data frame. Save one, made with as.data.frame().")
    return frames


def _read_arrow(data: bytes) -> Frames:
    """Read a Parquet or Feather file."""
    library("pyarrow", "Parquet and Feather files")
    read = pd.read_parquet if data.startswith(b"PAR1") else pd.read_feather
    return {"": LabelledFrame(read(io.BytesIO(data)), {})}


# By the bytes with which a file starts: its program, and the function that reads it.
_READERS: dict[bytes, tuple[str, Callable[[bytes], Frames]]] = {
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": ("Stata", _read_stata),
    rb"\$FL[23]": ("SPSS", partial(_read_with_readstat, "read_sav")),
    rb"\0{12}\xc2\xea\x81\x60": ("SAS", partial(_read_with_readstat, "read_sas7bdat")),
    rb"HEADER RECORD\*{7}LIB": ("SAS", partial(_read_with_readstat, "read_xport")),
    rb"RD[XA][23]\n|X\n\0\0": ("R", _read_r),
    rb"PAR1\x15|ARROW1\0": ("Parquet", _read_arrow),
}
