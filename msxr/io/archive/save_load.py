"""`save` and `load`: keeping tables and results whole in netCDF files.

Loading checks the file for damage, reads its structure, checks that the values will fit in memory,
and only then reads them. docs/formats/archive.md describes the format.

A *group* or *node* here is a netCDF group, which holds one saved object. Its *layout* is the JSON
attribute that says how to restore that object. A *lazy* variable is a dask array that stays on disk
until it is needed.
"""

from __future__ import annotations

import importlib.util
import math
import os
import re
import uuid
from collections.abc import Hashable, Iterator, Mapping
from datetime import UTC, datetime
from numbers import Integral
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np
import pandas as pd
import xarray as xr

from msxr._version import __version__
from msxr.errors import ArgumentError, FileError, MsxrError, warn
from msxr.io.archive import coding, integrity, netcdf, packing
from msxr.io.archive.coding import from_literal
from msxr.io.archive.netcdf import Group
from msxr.io.atomic import PathLike, as_path, replacing
from msxr.table.labels import listing
from msxr.table.limits import check_memory, default_limit
from msxr.table.schema import RESERVED

FORMAT = 1

Chunks = int | Literal["auto"] | Mapping[Any, Any] | None

_CLASSIC = b"CDF"
_ALWAYS_ALLOWED = 10**9  # bytes in memory; beyond them,
_MOST_EXPANSION = 100  # this many times the file's size
_STRING_BYTES = 64
_WITH_XARRAY = "with xarray.load_dataset (an item of a mapping with group=)"


def save(
    obj: xr.Dataset | xr.DataArray | pd.DataFrame | pd.Series | Mapping[Any, Any], path: PathLike
) -> None:
    """Write a table, a result or several of them to a compressed netCDF-4 file.

    `load` gives back the same values, dtypes, labels and attributes; ``xarray.open_dataset``,
    ``ncdump`` and R's ncdf4 read the file too. It is written beside `path` and takes that name
    when complete, so a failure leaves any previous file whole. Lazy data are computed and written
    chunk by chunk; the workers of a cluster must see the same folder.

    Parameters
    ----------
    obj : xarray.Dataset, xarray.DataArray, pandas.DataFrame, pandas.Series or mapping
        With any dimensions. A mapping from names to such objects becomes netCDF groups, so its
        items may differ in shape and labels. ``encoding`` is ignored.
    path : str or path
        The file, which is replaced if it exists.

    Examples
    --------
    >>> import msxr, tempfile
    >>> ds = msxr.datasets.load("disability")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     msxr.save({"table": ds, "at_65": ds.mslt.expectancy(age=65)}, f"{folder}/study.nc")
    ...     study = msxr.load(f"{folder}/study.nc")
    >>> study["at_65"].attrs["table_fingerprint"] == msxr.fingerprint(study["table"])
    True
    """
    root = packing.pack(obj)
    history = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: msxr.save, msxr {__version__}"
    if isinstance(earlier := getattr(obj, "attrs", {}).get("history"), str):
        history += "\n" + earlier.encode(errors="replace").decode()
    stamp = {
        "msxr_format": np.int32(FORMAT),
        "msxr_version": __version__,
        netcdf.IDENTITY: uuid.uuid4().hex,
        "history": history,
    }
    with replacing(path) as temporary:
        netcdf.write_tree(root._replace(attrs=stamp | root.attrs), temporary)
        integrity.append_file_checksum(temporary)


def load(path: PathLike, *, chunks: Chunks = None, max_bytes: float | None = None) -> Any:
    """Read a file that `save` wrote. Nothing in it is unpickled or evaluated.

    The whole file is first checked against its checksum, which reads it once, with `chunks` too.
    Attributes that another program has added are loaded. Variables and groups that it has added are
    left out, with a warning.

    Parameters
    ----------
    path : str or path
        The file. It may be open elsewhere, and another process may be saving over it.
    chunks : mapping, int or "auto", optional
        Load lazily, with dask: chunk lengths by dimension, as in ``{"draw": 1000}``, or one
        length for every group dimension. Groups without a length get an automatic one; ages,
        states and durations stay whole. Text, scalars, one-dimensional coordinates and
        pandas objects are read at once. By default everything is, and the file is not needed again.
    max_bytes : float, optional
        The most memory that what is read at once may take. By default 1 GB or 100 times the
        size of the file, whichever is more, but at most half of the memory available.

    Returns
    -------
    xarray.Dataset, xarray.DataArray, pandas.DataFrame, pandas.Series or dict
        What was saved, without ``encoding``.

    Raises
    ------
    FileError
        If the file is missing, damaged, not an archive or in a newer format, or if another
        program has changed its values.
    LimitError
        If it would take more than `max_bytes`.

    Examples
    --------
    >>> import msxr, tempfile
    >>> ds = msxr.datasets.load("cognition")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     msxr.save(ds, f"{folder}/table.nc")
    ...     msxr.load(f"{folder}/table.nc").identical(ds)
    True
    """
    file = as_path(path).absolute()
    try:
        source = file.open("rb")
    except OSError as error:
        raise FileError(f"Cannot read {str(file)!r}: {error.strerror}. Check the path.") from error
    try:
        with source:  # Kept open, so that all is read from one file even if that is replaced.
            root = _checked_structure(source)
            _drop_own_history(root)
            added = packing.remove_additions(root)
            nodes = [(node, packing.layout_of(node)) for node in _walk(root)]
            if chunks is not None:
                _check_chunks(chunks, nodes)
                for node, layout in nodes:
                    _make_lazy(node, layout, chunks, source)
            _read_rest(nodes, source, max_bytes)
        saved = packing.unpack(root)
    except MsxrError:
        raise
    except (OSError, UnicodeError) as error:
        raise integrity.damaged(file, error) from error
    except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
        raise FileError(
            f"{str(file)!r} is damaged, or was changed by another program ({error!s:.200}). "
            f"Restore a backup; or, if the change was meant, read it {_WITH_XARRAY} and "
            "save that under another name with msxr.save."
        ) from error
    if added:
        warn(
            f"Another program has added {listing(added)} to {str(file)!r}. Only what msxr saved "
            f"is loaded; read the rest {_WITH_XARRAY}."
        )
    return saved


def _checked_structure(source: BinaryIO) -> Group:
    """Check that a file is an undamaged archive in a known format, and read its structure."""
    name, start = repr(source.name), source.read(len(integrity.SIGNATURE))
    if not integrity.SIGNATURE.startswith(start) and not start.startswith(_CLASSIC):
        raise FileError(
            f"{name} is not an msxr archive, nor any netCDF file. For text, spreadsheets and "
            "Stata files use msxr.read_table."
        )
    try:
        integrity.verify(source)
        root = netcdf.read_tree(source)
    except MsxrError:
        raise
    except (ValueError, TypeError, LookupError) as error:
        raise integrity.damaged(Path(source.name), error) from error
    version = root.attrs.get("msxr_format")
    if not isinstance(version, Integral) or version < 1:
        raise FileError(
            f"{name} is a netCDF file but not an msxr archive: it has no valid 'msxr_format'. "
            "Read it with xarray.open_dataset; a table in it works as it is."
        )
    if int(version) > FORMAT:
        raise FileError(
            f"{name} is in archive format {version}, from msxr {root.attrs.get('msxr_version')}; "
            f"this is msxr {__version__}, which reads formats up to {FORMAT}. Upgrade msxr."
        )
    return root


def _drop_own_history(root: Group) -> None:
    """Remove the file's ``history`` if it is as `save` wrote it. An edited history is loaded.

    `save` writes its own line above the object's history, which the layout holds unchanged.
    """
    layout = packing.layout_of(root)
    saved = dict(from_literal(layout.get("attrs", [])))
    if layout["kind"] == "DataArray":
        saved = dict(from_literal(list(layout["variables"].values())[-1]["attrs"]))
    first, _, rest = str(root.attrs.get("history")).partition("\n")
    earlier = saved.get("history")
    earlier = earlier.encode(errors="replace").decode() if isinstance(earlier, str) else ""
    # netCDF drops null characters from text.
    if re.fullmatch(r"\S+: msxr\.save, msxr \S+", first) and rest == earlier.replace("\0", ""):
        del root.attrs["history"]


def _walk(node: Group) -> Iterator[Group]:
    """A group and all the groups within it."""
    yield node
    for child in node.groups.values():
        yield from _walk(child)


def _check_chunks(chunks: Chunks, nodes: list[tuple[Group, dict[str, Any]]]) -> None:
    """Refuse `chunks` if it has an unknown dimension or an invalid length, or dask is absent."""
    if importlib.util.find_spec("dask") is None:
        raise ArgumentError("chunks= needs dask. Install msxr with its 'dask' extra.")
    dims = {from_literal(d): None for _, layout in nodes for d in layout.get("dims", {}).values()}
    for dim in chunks if isinstance(chunks, Mapping) else ():
        if dim not in dims:
            raise ArgumentError(
                f"chunks names {dim!r}, but the file's dimensions are {listing(dims, 20)}."
            )
    for length in chunks.values() if isinstance(chunks, Mapping) else [chunks]:
        counted = isinstance(length, int | np.integer) and length is not True and length > 0
        if not counted and length not in (-1, "auto"):
            raise ArgumentError(
                f"chunks has the length {length!r}; use a positive whole number, -1 for the "
                "whole dimension, or 'auto'."
            )


def _make_lazy(node: Group, layout: dict[str, Any], chunks: Any, source: BinaryIO) -> None:
    """Replace a group's large numeric variables by dask arrays, in place.

    If the file has no checksum of its own, each variable is first compared with its checksum.
    """
    import dask.array

    def wanted(dim: Hashable) -> Any:
        """The chunk length for a dimension. Ages and states stay whole by default."""
        if isinstance(chunks, Mapping):
            return chunks.get(dim, -1 if dim in RESERVED else "auto")
        return -1 if dim in RESERVED else chunks

    if layout["kind"] in packing.PANDAS:
        return
    settled: dict[str, Any] = {}  # The largest variable sets the chunks for all the others.
    for name, stored in sorted(node.variables.items(), key=lambda v: -math.prod(v[1].values.shape)):
        spec, on_disk = layout["variables"][name], stored.values
        small = on_disk.ndim <= spec["coordinate"] or 0 in on_disk.shape
        if small or "pandas" in spec or np.dtype(spec["dtype"]).kind in coding.TEXT:
            continue
        if not integrity.has_file_checksum(source):
            netcdf.check_on_disk(source, stored, spec)
        lengths = [settled.get(d) or wanted(from_literal(layout["dims"][d])) for d in stored.dims]
        meta = np.empty((0,) * on_disk.ndim, on_disk.dtype)
        lazy = dask.array.from_array(
            on_disk, tuple(lengths), name=f"load-{uuid.uuid4().hex}", fancy=False, meta=meta
        )
        settled.update(zip(stored.dims, lazy.chunks, strict=True))
        node.variables[name] = stored._replace(values=lazy)


def _read_rest(
    nodes: list[tuple[Group, dict[str, Any]]], source: BinaryIO, limit: float | None
) -> None:
    """Read the variables that are not lazy, in place, unless they need more bytes than `limit`."""
    rest, total = [], 0
    for node, layout in nodes:
        for name, stored in node.variables.items():
            if isinstance(on_disk := stored.values, netcdf.VariableOnDisk):
                rest.append((node, name, stored))
                each = max(
                    on_disk.dtype.itemsize, np.dtype(layout["variables"][name]["dtype"]).itemsize
                )
                each += _STRING_BYTES * (on_disk.dtype == object)
                total += max(math.prod(on_disk.shape), on_disk.buffered) * each
    if limit is None:
        plausible = max(_ALWAYS_ALLOWED, _MOST_EXPANSION * os.fstat(source.fileno()).st_size)
        limit = min(plausible, default_limit())
    check_memory(total, limit, f"Loading {source.name!r}", "Load it lazily with chunks=.")
    arrays = netcdf.read_variables(source, [stored.values for *_, stored in rest])
    for (node, name, stored), values in zip(rest, arrays, strict=True):
        node.variables[name] = stored._replace(values=values)
