"""What a result records about itself: its name, its units, its settings and its table."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TypeVar

import numpy as np
import xarray as xr
import xxhash

from msxr.kernels.faults import CELL
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.labels import as_labels, listing, show
from msxr.table.sources import record_use

Result = TypeVar("Result", xr.DataArray, xr.Dataset)

_HASHED = ("probability", "ax", "rate", "initial")
_SLAB_CELLS = 1 << 18


def fingerprint(ds: xr.Dataset) -> str:
    """Identify a table by its numbers and labels.

    Results of a table held in memory carry this value as the attribute ``table_fingerprint``,
    so that a saved result can be traced to its table. It is the 128-bit XXH3 hash of the grid,
    the labels and the variables ``probability``, ``ax``, ``rate`` and ``initial``. It ignores
    attributes, other variables and the order of dimensions, but not the order of labels. It
    detects accidents, and is no defence against forgery. A lazy table is computed in slabs.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.

    Returns
    -------
    str
        32 hexadecimal digits.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> ds.mslt.expectancy().attrs["table_fingerprint"] == msxr.fingerprint(ds)
    True
    """
    return _fingerprint(schema.read(ds))


def _fingerprint(chain: Chain) -> str:
    """`fingerprint` for a table whose structure has been read already."""
    variables = chain.table.variables
    digest = xxhash.xxh3_128(np.array([*chain.width[: chain.given], chain.open_ended], "<f8").data)
    seen = set()
    for name in filter(variables.__contains__, _HASHED):
        variable = variables[name]
        groups = sorted((dim for dim in variable.dims if dim not in CELL), key=str)
        dims = (*groups, *(dim for dim in CELL if dim in variable.dims))
        digest.update(f"{name}{dims}".encode())
        _feed(digest, (variable if dims == variable.dims else variable.transpose(*dims)).data)
        for dim in dims:
            if dim in variables and dim not in seen:
                seen.add(dim)
                labels = variables[dim].values
                if labels.dtype.kind in "fiu":
                    _feed(digest, labels)
                else:
                    digest.update("\0".join(as_labels(labels)).encode())
    return digest.hexdigest()


def _feed(digest: xxhash.xxh3_128, array: np.ndarray) -> None:
    """Hash the values as little-endian doubles in C order, without copying more than a slab."""
    chunks = getattr(array, "chunks", None)
    if chunks is None and (
        array.size <= _SLAB_CELLS or (array.flags.c_contiguous and array.dtype == "<f8")
    ):
        digest.update(np.ascontiguousarray(array, "<f8").data)
        return
    rows = max(chunks[0]) if chunks else _SLAB_CELLS * len(array) // array.size
    if rows <= 1 and array.ndim > len(CELL):
        for slab in array:
            _feed(digest, slab)
    else:
        for start in range(0, len(array), max(rows, 1)):
            digest.update(np.ascontiguousarray(array[start : start + max(rows, 1)], "<f8").data)


def setting(value: object) -> str:
    """An argument as the text that a result's attributes record, since netCDF keeps text
    exactly.
    """
    if isinstance(value, str):
        return value
    if isinstance(value, xr.DataArray):
        if value.ndim == 0 and value.chunks is None:
            return show(value.values[()])
        return f"values by {listing(value.dims)}"
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_plain(k)!r}: {setting(v)}" for k, v in value.items()) + "}"
    return show(_plain(value))


def _plain(value: object) -> object:
    """The value with Python's numbers and strings in place of NumPy's, which print less clearly."""
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if isinstance(value, xr.DataArray) and value.ndim == 0 and value.chunks is None:
        value = value.values[()]
    return value.item() if isinstance(value, np.number | np.str_) else value


def labelled(
    result: Result, chain: Chain, name: str, long_name: str, units: str | None, **settings: object
) -> Result:
    """Give a measure's result its name, and the attributes that say how it was computed.

    These are its units, its `settings` (except those that are None or False), the table's states
    and, for a table in memory, the table's fingerprint. The result is changed in place. The use of
    the table is also reported to `record_use`, for `infer`.
    """
    attrs = {"long_name": long_name} | ({} if units is None else {"units": units})
    attrs["measure"] = name
    attrs["table_states"] = json.dumps(chain.destinations)
    attrs |= {k: setting(v) for k, v in settings.items() if v is not None and v is not False}
    record_use(chain.table, name)
    variables = chain.table.variables
    if not any(schema.is_lazy(variables[key]) for key in _HASHED if key in variables):
        attrs["table_fingerprint"] = _fingerprint(chain)
    result.attrs = attrs
    if isinstance(result, xr.DataArray):
        result.name = name
    return result
