"""Converting names, attributes and arrays to what netCDF can hold, and back.

netCDF holds numbers and strings under simple names. Whatever else is needed to restore an array
goes into its *spec*, a dictionary that is saved as JSON. A *literal* is a Python value in JSON's
types. Reading a literal builds only the types that are listed here, and never runs code.

This serves `save` and `load`. Values are *encoded* when they are in the form that netCDF stores. A
*lazy* array is a dask array, which is computed or read only when it is needed.
"""

from __future__ import annotations

import datetime
import itertools
import json
import math
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xxhash

from msxr.errors import ArgumentError

Attrs = dict[str, Any]
Spec = dict[str, Any]

TEXT = "OSTU"  # the kinds of dtype that are stored as strings
BLOCKS = "msxr_checksum"  # an attribute of a variable that was saved lazily

_RUN_CELLS = 1 << 23  # So many values are read at a time for a checksum.

# Attributes that netCDF, its readers or the archive would act on.
_INTERPRETED = re.compile(
    r"msxr_.*|add_offset|scale_factor|missing_value|valid_(min|max|range)|bounds|calendar"
    r"|coordinates|dtype|history|CLASS|NAME|DIMENSION_LIST|REFERENCE_LIST"
)
# Attributes that describe the file's structure, and not the object in it.
_STRUCTURAL = re.compile(r"_.*|msxr_.*|coordinates")
_UNWRITABLE = re.compile("[\0\ud800-\udfff]")
_TIME_UNITS = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}

# A value that JSON lacks is written as {tag: [arguments]}.
_MAKERS: dict[str, Callable[..., Any]] = {
    "float": float,
    "bytes": bytes.fromhex,
    "missing": lambda: pd.NA,
    "tuple": lambda *items: items,
    "dict": lambda *pairs: dict(pairs),
    "array": lambda kind, items: np.array(items, dtype=np.dtype(kind).type),
    "interval": pd.Interval,
    "timestamp": pd.Timestamp,
    "date": datetime.date.fromisoformat,
}


def safe_names(names: Iterable[Hashable]) -> list[str]:
    """Distinct names that netCDF allows, each as close as possible to the given name."""
    taken: dict[str, None] = {}
    for name in names:
        text = unicodedata.normalize("NFC", "" if name is None else str(name))
        safe = stem = re.sub(r"[^\w.+-]|^[.+-]", "_", text[:60]) or "values"
        count = 1
        while safe in taken:
            count += 1
            safe = f"{stem}_{count}"
        taken[safe] = None
    return list(taken)


def encode_attrs(attrs: Mapping[Any, Any], what: str, ours: Attrs) -> tuple[Attrs, Any]:
    """Split attributes into those that netCDF stores unchanged, and literals of the others.

    The archive's own attributes, `ours`, are added to the first part. `what` names the object in an
    error message.
    """
    plain = {k: v for k, v in attrs.items() if k not in ours and _is_plain(k, v)}
    rest = [
        to_literal([key, value], f"The attribute {key!r} of {what}")
        for key, value in attrs.items()
        if key not in plain
    ]
    return plain | ours, rest


def _is_plain(key: object, value: object) -> bool:
    """Whether netCDF would store an attribute unchanged, and no reader would act on it."""
    if not isinstance(key, str) or not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,99}", key):
        return False
    if _INTERPRETED.fullmatch(key):
        return False
    if isinstance(value, str):
        return not _UNWRITABLE.search(value) and not (key == "units" and "since" in value)
    return isinstance(value, float) or (type(value) is int and abs(value) < 2**63)


def decode_attrs(stored: Attrs, rest: Any, ours: Iterable[str] = ()) -> dict[Any, Any]:
    """The attributes that `encode_attrs` was given, and those that another program has added.

    An added attribute replaces a saved one of the same name. `ours` are left out.
    """
    plain = {
        key: value.item() if isinstance(value, np.generic) else value
        for key, value in stored.items()
        if key not in ours and not _STRUCTURAL.fullmatch(key)
    }
    saved = dict(from_literal(rest))
    return plain | {key: value for key, value in saved.items() if key not in plain}


def encode_values(values: Any, what: str) -> tuple[Any, Spec]:
    """An array as numbers or strings, and the spec that restores it. Lazy numbers stay lazy.

    `what` names the array in an error message.
    """
    spec: Spec = {}
    if isinstance(values.dtype, pd.CategoricalDtype):
        categories = values.dtype.categories
        spec["categories"] = to_literal(categories.tolist(), what)
        spec |= {"pandas": str(categories.dtype), "ordered": bool(values.dtype.ordered)}
    elif not isinstance(values.dtype, np.dtype):
        spec["pandas"] = str(values.dtype)
    if spec:
        shape, values = values.shape, values if values.ndim else values.reshape(1)
        values = np.asarray(values.astype(object) if pd.isna(values).any() else values)
        values = values.reshape(shape)
    if values.dtype.kind == "T":  # NumPy's strings of any length
        spec["dtype"] = "T"
        if hasattr(values.dtype, "na_object"):
            spec["missing"] = to_literal(values.dtype.na_object, what)
        return _as_text(np.asarray(values), what, spec), spec
    dtype = values.dtype.newbyteorder("=")
    spec["dtype"] = dtype.str
    if dtype.kind in TEXT:
        return _as_text(np.asarray(values), what, spec), spec
    if dtype.kind in "biumM" or dtype in (np.float32, np.float64):
        return values.astype(stored_dtype(dtype), copy=False), spec
    raise ArgumentError(
        f"{what} has the dtype {dtype}, which an archive cannot store. Convert it with astype."
    )


def stored_dtype(dtype: np.dtype) -> np.dtype:
    """The dtype in which such values are stored: objects for strings, and integers for dates."""
    if dtype.kind in TEXT:
        return np.dtype(object)
    return np.dtype({"b": "i1", "m": "i8", "M": "i8"}.get(dtype.kind, dtype))


def checksum(values: Any) -> str:
    """A hash of encoded values, which is saved with them so that `load` can detect damage.

    netCDF's own checksums are not enough, since they miss text, scalars and lost chunks.
    """
    if values.dtype == object:
        return xxhash.xxh3_64_hexdigest("\0".join(values.flat).encode())
    digest = xxhash.xxh3_64()
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    for run in _runs(values):
        for part in np.nditer(run, flags, op_dtypes=run.dtype.newbyteorder("<"), order="C"):
            digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()


def _runs(values: Any, at: tuple[int, ...] = ()) -> Iterator[np.ndarray]:
    """Yield an array in consecutive parts, so that a checksum needs little memory.

    The array may be on disk. `at` holds the indexes along the first axes, where even one slice is
    too large to read at once.
    """
    shape = values.shape[len(at) :]
    if math.prod(shape) <= _RUN_CELLS:
        yield values[(*at, ...)]
    elif step := _RUN_CELLS // math.prod(shape[1:]):
        yield from (values[(*at, slice(i, i + step))] for i in range(0, shape[0], step))
    else:
        for i in range(shape[0]):
            yield from _runs(values, (*at, i))


def checksum_by_blocks(values: Any, block: Sequence[int]) -> str:
    """A hash of values that are read one block at a time, as JSON together with the block's shape.

    This is for variables that were saved lazily, and so were never in memory as a whole.
    """
    digest = xxhash.xxh3_64()
    starts = (range(0, size, step) for size, step in zip(values.shape, block, strict=True))
    for corner in itertools.product(*starts):
        key = tuple(slice(start, start + step) for start, step in zip(corner, block, strict=True))
        digest.update(checksum(np.asarray(values[key or ...])).encode())
    return json.dumps({"block": list(block), "xxh3": digest.hexdigest()})


def check_values(values: Any, spec: Spec, attrs: Attrs, most_cells: float = math.inf) -> None:
    """Raise `ValueError` unless encoded values match the checksum saved with them, if any.

    The values may be on disk. If they claim more than `most_cells`, the file cannot hold them, and
    they are refused without being read.
    """
    saved = spec.get("checksum", attrs.get(BLOCKS))
    if saved is None:
        return
    if math.prod(values.shape) > most_cells:
        found = None
    elif "checksum" in spec:
        found = checksum(values)
    else:
        found = checksum_by_blocks(values, json.loads(saved)["block"])
    if found != saved:
        raise ValueError(f"the values of {spec['name']!r} are not those that were saved")


def _as_text(values: np.ndarray, what: str, spec: Spec) -> np.ndarray:
    """Objects as strings. If some are not plain text, all become JSON, which is noted in `spec`."""
    items = values.ravel().tolist()
    if not all(isinstance(item, str) for item in items) or _UNWRITABLE.search("".join(items)):
        spec["json"] = True
        items = [json.dumps(to_literal(item, what)) for item in items]
    return _objects(map(str, items), values.shape)


def _objects(items: Iterable[Any], shape: tuple[int, ...]) -> np.ndarray:
    """An array of objects with this shape, in which a list or a tuple stays a single item."""
    return np.fromiter(items, dtype=object).reshape(shape)


def type_attrs(spec: Spec) -> Attrs:
    """The attributes by which other programs recognise booleans, dates and durations."""
    dtype = np.dtype(spec["dtype"])
    if dtype.kind not in "mM":
        return {"dtype": "bool"} if dtype.kind == "b" else {}
    unit = _TIME_UNITS[np.datetime_data(dtype.str)[0]]
    if dtype.kind == "m":
        return {"units": unit}
    return {"units": f"{unit} since 1970-01-01", "calendar": "proleptic_gregorian"}


def decode_values(values: np.ndarray, spec: Spec) -> Any:
    """The array that `encode_values` was given. A pandas array comes back with one dimension."""
    dtype: np.dtype = np.dtype(spec["dtype"])
    if spec.get("json"):
        values = _objects((from_literal(json.loads(item)) for item in values.flat), values.shape)
    if "missing" in spec:
        dtype = np.dtypes.StringDType(na_object=from_literal(spec["missing"]))
    if dtype.kind in "bmMSTU":
        values = values.astype(dtype)
    if "categories" in spec:
        kind = pandas_dtype(spec["pandas"])
        categories = pd.Index(from_literal(spec["categories"]), kind, tupleize_cols=False)
        return pd.Categorical(values.ravel(), categories, spec["ordered"])
    if "pandas" not in spec:
        return values
    kind = pandas_dtype(spec["pandas"])
    return values.astype(object) if kind is object else pd.array(values.ravel(), kind)


def pandas_dtype(name: str) -> Any:
    """The pandas dtype of this name. Under pandas 2, "str" becomes object, which can hold NaN."""
    unknown = name == "str" and isinstance(pd.api.types.pandas_dtype(name), np.dtype)
    return object if unknown else name


def to_literal(value: Any, what: str) -> Any:
    """A value in the types of strict JSON. `what` names the value in an error message."""

    def each(*items: Any) -> list[Any]:
        """The literals of several items."""
        return [to_literal(item, what) for item in items]

    if isinstance(value, np.bool_ | np.str_ | np.floating | np.integer):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": [str(value)]}
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, bytes):
        return {"bytes": [value.hex()]}
    if value is pd.NA:
        return {"missing": []}
    if isinstance(value, list):
        return each(*value)
    if isinstance(value, tuple):
        return {"tuple": each(*value)}
    if isinstance(value, dict):
        return {"dict": [each(*pair) for pair in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufU":
        return {"array": each(value.dtype.str, value.tolist())}
    if isinstance(value, pd.Interval):
        return {"interval": each(value.left, value.right, value.closed)}
    if isinstance(value, pd.Timestamp) and value.tz is None:
        return {"timestamp": [value.isoformat()]}
    if type(value) is datetime.date:
        return {"date": [value.isoformat()]}
    raise ArgumentError(
        f"{what} holds a {type(value).__name__}, which an archive cannot store. Convert it to "
        "text or numbers, or drop it."
    )


def from_literal(literal: Any) -> Any:
    """The value that `to_literal` was given."""
    if isinstance(literal, list):
        return [from_literal(item) for item in literal]
    if isinstance(literal, dict):
        ((tag, arguments),) = literal.items()
        return _MAKERS[tag](*from_literal(arguments))
    return literal
