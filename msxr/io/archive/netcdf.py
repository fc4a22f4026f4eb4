"""Reading and writing the groups and variables of a netCDF-4 file, whole or a block at a time.

No file stays open between two calls. A loaded file can therefore be replaced, and a dask task can
run in any process that sees the file.

This serves `save` and `load`. A *group* is a netCDF group, which is like a folder within the file.
A *lazy* variable is a dask array. `source` is the file, opened for reading bytes.
"""

from __future__ import annotations

import math
import os
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from msxr.errors import FileError
from msxr.io.archive import coding, handles, integrity
from msxr.io.archive.locks import library_lock, store_options
from msxr.table.schema import RESERVED

IDENTITY = "msxr_id"

_CHUNK_BYTES = 1 << 21
_PIECES = 32  # A large variable is read in so many pieces, to save memory.
_LEAST_COMPRESSED = 1024  # bytes
_MOST_DEFLATION = 1032  # bytes that one byte of zlib's can stand for


class StoredVariable(NamedTuple):
    """A netCDF variable. Its values are numbers or strings, in an array or a `VariableOnDisk`."""

    dims: tuple[str, ...]
    values: Any
    attrs: dict[str, Any]


class Group(NamedTuple):
    """A netCDF group, which can hold further groups."""

    variables: dict[str, StoredVariable]
    attrs: dict[str, Any]
    groups: dict[str, Group]


@dataclass(frozen=True)
class VariableOnDisk:
    """A variable in a file, which dask can slice or assign to like an array.

    Each access opens the file anew. Reading is refused if the file has been replaced since it was
    loaded, which `identity` shows. `location` is the variable's path within the file.
    """

    path: Path
    identity: tuple[object, bytes] | None  # the file's IDENTITY and its last bytes
    location: str
    shape: tuple[int, ...]
    dtype: np.dtype
    buffered: int = 0  # cells that the library unpacks to read any one
    lock: Any = field(default_factory=library_lock)  # goes to the workers with the task

    @property
    def ndim(self) -> int:
        """The number of dimensions, which dask asks for."""
        return len(self.shape)

    def __getitem__(self, key: Any) -> np.ndarray:
        """Read a part of the variable, if the file is still the one that was loaded."""
        try:
            with self.lock, self.path.open("rb") as source:
                ending = integrity.last_bytes(source)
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
        """Write a part of the variable."""
        with self.lock, handles.writing(self.path, "r+") as file:
            file[self.location][key] = values


def read_variables(source: BinaryIO, variables: list[VariableOnDisk]) -> list[np.ndarray]:
    """Read the values of some variables from the file that `source` has open."""
    with library_lock(), handles.reading(source) as file:
        return [_read(file[on_disk.location], on_disk.dtype, ...) for on_disk in variables]


def check_on_disk(source: BinaryIO, stored: StoredVariable, spec: coding.Spec) -> None:
    """Compare a variable in the open file with its checksum, without holding it all in memory."""
    room = _MOST_DEFLATION * os.fstat(source.fileno()).st_size / stored.values.dtype.itemsize
    with library_lock(), handles.reading(source) as file:
        coding.check_values(file[stored.values.location], spec, stored.attrs, room)


def _read(variable: Any, dtype: np.dtype, key: Any) -> np.ndarray:
    """The part `key` of a netCDF variable as an array. The key ``...`` is the whole variable."""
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


def read_tree(source: BinaryIO) -> Group:
    """A file's groups and attributes, with a `VariableOnDisk` for each variable."""

    def stored(variable: Any, location: str) -> StoredVariable:
        """A variable's dimensions and attributes, without its values."""
        dtype = np.dtype(object if variable.dtype is str else variable.dtype)
        chunking = variable.chunking()
        buffered = math.prod(chunking) if isinstance(chunking, list) else 0
        on_disk = VariableOnDisk(
            Path(source.name), identity, location, variable.shape, dtype, buffered
        )
        return StoredVariable(variable.dimensions, on_disk, dict(variable.__dict__))

    def node(group: Any) -> Group:
        """A netCDF group and all that it holds, without any values."""
        folder = group.path.rstrip("/")
        return Group(
            {name: stored(v, f"{folder}/{name}") for name, v in group.variables.items()},
            dict(group.__dict__),
            {name: node(child) for name, child in group.groups.items()},
        )

    with library_lock(), handles.reading(source) as file:
        identity = getattr(file, IDENTITY, None), integrity.last_bytes(source)
        return node(file)


def write_tree(root: Group, path: Path) -> None:
    """Write groups into an empty file. Lazy variables are computed together, chunk by chunk."""
    sources, targets = [], []

    def write(node: Group, group: Any) -> None:
        """Write a group and those within it. Lazy variables are only noted for later."""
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
                targets.append(VariableOnDisk(path, None, location, values.shape, values.dtype))
        for name, child in node.groups.items():
            write(child, group.createGroup(name))

    with library_lock(), handles.writing(path, "w") as file:
        write(root, file)
    if sources:
        import dask.array

        try:
            dask.array.store(sources, targets, **store_options(sources[0]))  # type: ignore[arg-type]
        except BaseException:
            # Other chunks may still be running: one that has just found the file would remake it.
            with library_lock(), suppress(OSError):
                path.unlink()
            raise
        with library_lock(), handles.writing(path, "r+") as file:
            for variable in (file[target.location] for target in targets):
                block = variable.chunking() if variable.ndim else []
                variable.setncattr(coding.BLOCKS, coding.checksum_by_blocks(variable, block))


def _create(group: Any, name: str, stored: StoredVariable) -> Any:
    """Create a variable and its dimensions in a netCDF group, with compression and checksums."""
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


def _chunk_shape(stored: StoredVariable) -> list[int]:
    """The shape of a variable's chunks on disk, of about 2 MB and within dask's chunks.

    Dimensions such as sex or draw are cut before ages and states, so that one life table can be
    read from one chunk.
    """
    shape = list(getattr(stored.values, "chunksize", stored.values.shape))
    for axis in sorted(range(len(shape)), key=lambda axis: stored.dims[axis] in RESERVED):
        size = shape[axis]
        pieces = math.ceil(math.prod(shape) * stored.values.itemsize / _CHUNK_BYTES)
        even = (n for n in range(pieces, 2 * pieces) if size % n == 0)
        shape[axis] = math.ceil(size / next(even, pieces))
    return shape
