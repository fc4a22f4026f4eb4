"""Trees of groups in netCDF-4 files, read and written whole or a block at a time.

No file stays open between two calls, so a loaded file can be replaced, and a task can run in any
process that sees the file.
"""

from __future__ import annotations

import math
import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

# The netCDF library is not thread-safe; sharing xarray's lock covers the files it has open too.
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from msxr.errors import FileError
from msxr.io.archive import coding, handles, integrity
from msxr.table.schema import RESERVED

IDENTITY = "msxr_id"

_CHUNK_BYTES = 1 << 21
_PIECES = 32
_LEAST_COMPRESSED = 1024  # bytes
_MOST_DEFLATION = 1032  # bytes that one byte of zlib's can stand for


class Stored(NamedTuple):
    """A netCDF variable. Its values are numbers or strings, in an array or a `Slab`."""

    dims: tuple[str, ...]
    values: Any
    attrs: dict[str, Any]


class Node(NamedTuple):
    """A netCDF group."""

    variables: dict[str, Stored]
    attrs: dict[str, Any]
    groups: dict[str, Node]


@dataclass(frozen=True)
class Slab:
    """A variable in a file, which dask can slice or assign to."""

    path: Path
    identity: tuple[object, bytes] | None  # the file's IDENTITY and its ending
    location: str
    shape: tuple[int, ...]
    dtype: np.dtype
    buffered: int = 0  # cells that the library unpacks to read any one
    lock: Any = NETCDF4_PYTHON_LOCK  # travels with the task, as xarray's does with its own

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        try:
            with self.lock, self.path.open("rb") as source:
                ending = integrity.ending(source)
                if self.identity and ending == self.identity[1]:
                    with handles.reading(source) as file:
                        if getattr(file, IDENTITY, None) == self.identity[0]:
                            return _read(file[self.location], self.dtype, key)
        except FileNotFoundError:
            pass
        except (OSError, UnicodeError) as error:
            raise integrity.damaged(self.path, error) from error
        raise FileError(
            f"{str(self.path)!r} has been changed, replaced or removed since it was loaded lazily, "
            "or a worker cannot see it. Load it again."
        )

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        with self.lock, handles.writing(self.path, "r+") as file:
            file[self.location][key] = values


def read_slabs(source: BinaryIO, slabs: list[Slab]) -> list[np.ndarray]:
    """The values of variables in the file that `source` has open."""
    with NETCDF4_PYTHON_LOCK, handles.reading(source) as file:
        return [_read(file[slab.location], slab.dtype, ...) for slab in slabs]


def check_slab(source: BinaryIO, stored: Stored, spec: coding.Spec) -> None:
    """Compare a variable in that file with its checksum, without holding it in memory."""
    room = _MOST_DEFLATION * os.fstat(source.fileno()).st_size / stored.values.dtype.itemsize
    with NETCDF4_PYTHON_LOCK, handles.reading(source) as file:
        coding.check_values(file[stored.values.location], spec, stored.attrs, room)


def _read(variable: Any, dtype: np.dtype, key: Any) -> np.ndarray:
    chunking = variable.chunking()
    if key is not ... or not isinstance(chunking, list) or variable.size * 8 < _CHUNK_BYTES:
        return np.asarray(variable[key], dtype)
    # The library copies what it reads, so a whole variable is read in pieces.
    axis = int(np.argmax(np.divide(variable.shape, chunking)))
    step = chunking[axis] * math.ceil(variable.shape[axis] / chunking[axis] / _PIECES)
    values = np.empty(variable.shape, dtype)
    for start in range(0, variable.shape[axis], step):
        piece = (*[slice(None)] * axis, slice(start, start + step))
        values[piece] = variable[piece]
    return values


def read_tree(source: BinaryIO) -> Node:
    """A file's groups and attributes, with a `Slab` for each variable. No values are read."""

    def stored(variable: Any, location: str) -> Stored:
        dtype = np.dtype(object if variable.dtype is str else variable.dtype)
        chunking = variable.chunking()
        buffered = math.prod(chunking) if isinstance(chunking, list) else 0
        slab = Slab(Path(source.name), identity, location, variable.shape, dtype, buffered)
        return Stored(variable.dimensions, slab, dict(variable.__dict__))

    def node(group: Any) -> Node:
        folder = group.path.rstrip("/")
        return Node(
            {name: stored(v, f"{folder}/{name}") for name, v in group.variables.items()},
            dict(group.__dict__),
            {name: node(child) for name, child in group.groups.items()},
        )

    with NETCDF4_PYTHON_LOCK, handles.reading(source) as file:
        identity = getattr(file, IDENTITY, None), integrity.ending(source)
        return node(file)


def write_tree(root: Node, path: Path) -> None:
    """Fill an empty file. Lazy variables are computed together, and stored chunk by chunk."""
    sources, targets = [], []

    def write(node: Node, group: Any) -> None:
        group.setncatts(node.attrs)
        for name, stored in node.variables.items():
            variable, values = _create(group, name, stored), stored.values
            if not values.size:
                continue
            if isinstance(values, np.ndarray):
                variable[...] = values
            else:
                location = f"{group.path.rstrip('/')}/{name}"
                sources.append(values)
                targets.append(Slab(path, None, location, values.shape, values.dtype))
        for name, child in node.groups.items():
            write(child, group.createGroup(name))

    with NETCDF4_PYTHON_LOCK, handles.writing(path, "w") as file:
        write(root, file)
    if sources:
        import dask.array
        from dask.utils import get_scheduler_lock

        try:
            dask.array.store(sources, targets, lock=get_scheduler_lock(sources[0]))  # type: ignore[arg-type]
        except BaseException:
            # Other chunks may still be running: one that has just found the file would remake it.
            with NETCDF4_PYTHON_LOCK, suppress(OSError):
                path.unlink()
            raise
        with NETCDF4_PYTHON_LOCK, handles.writing(path, "r+") as file:
            for variable in (file[target.location] for target in targets):
                block = variable.chunking() if variable.ndim else []
                variable.setncattr(coding.BLOCKS, coding.checksum_by_blocks(variable, block))


def _create(group: Any, name: str, stored: Stored) -> Any:
    values = stored.values
    for dim, size in zip(stored.dims, values.shape, strict=True):
        if dim not in group.dimensions:
            group.createDimension(dim, size)
    options: dict[str, Any] = {}
    if values.dtype.kind == "f" and stored.dims != (name,):
        options["fill_value"] = np.nan
    if values.dtype != object and values.ndim and values.size:
        options |= {"fletcher32": True, "chunksizes": _chunk_shape(stored)}
        if values.nbytes >= _LEAST_COMPRESSED:
            options |= {"compression": "zlib", "complevel": 1}
    datatype = str if values.dtype == object else values.dtype
    variable = group.createVariable(name, datatype, stored.dims, **options)
    variable.setncatts(stored.attrs)
    variable.set_auto_maskandscale(False)
    return variable


def _chunk_shape(stored: Stored) -> list[int]:
    """Chunks on disk: cut along the groups where that is enough, and within dask's chunks."""
    shape = list(getattr(stored.values, "chunksize", stored.values.shape))
    for axis in sorted(range(len(shape)), key=lambda axis: stored.dims[axis] in RESERVED):
        size = shape[axis]
        pieces = math.ceil(math.prod(shape) * stored.values.itemsize / _CHUNK_BYTES)
        even = (n for n in range(pieces, 2 * pieces) if size % n == 0)
        shape[axis] = math.ceil(size / next(even, pieces))
    return shape
