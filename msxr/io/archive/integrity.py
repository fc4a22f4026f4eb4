"""Finding damage in a file's bytes before the netCDF library, which trusts them, sees any.

An archive ends in a seal, the hash of all that precedes it. HDF5 ignores what lies beyond its own
end, and cuts it off when it has edited the file. Until then the file is marked as open for
writing, and the seal says nothing about it.
"""

from __future__ import annotations

import os
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import xxhash

from msxr.errors import FileError

_MARK = b"msxr-xxh3:"
_SEAL_BYTES = len(_MARK) + 32
_BLOCK_BYTES = 1 << 20

# From the HDF5 file format specification: the superblock, and the heaps in which strings are kept.
_SUPERBLOCK = struct.Struct("<8sBBxB16xQ")  # signature, version, address size, flags, file's end
_OPEN_FOR_WRITING = 1
SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HEAP = b"GCOL\x01\0\0\0"
_HEAP_HEADER = struct.Struct("<8xQ")  # the collection's size
_OBJECT_HEADER = struct.Struct("<H6xQ")  # the object's number, 0 for free space, and its size


def damaged(path: Path, cause: object) -> FileError:
    """The error for an archive that cannot be read to its end."""
    return FileError(
        f"{str(path)!r} is truncated or damaged ({getattr(cause, 'strerror', None) or cause}). "
        "Copy it again from its source, or restore a backup."
    )


def seal(path: Path) -> None:
    """Append the seal to a finished file."""
    with path.open("r+b") as file:
        file.write(_seal_of(file, file.seek(0, os.SEEK_END)))


def ending(source: BinaryIO) -> bytes:
    """The last bytes of a file: its seal, if it has one."""
    source.seek(max(source.seek(0, os.SEEK_END) - _SEAL_BYTES, 0))
    return source.read(_SEAL_BYTES)


def is_sealed(source: BinaryIO) -> bool:
    """Whether a file has a seal that is meant for its present bytes."""
    flags, _ = _superblock(source)
    return _MARK in ending(source) and not flags & _OPEN_FOR_WRITING


def verify(source: BinaryIO) -> None:
    """Raise `ValueError` unless a file matches its seal or, if it has none, looks sound."""
    size = source.seek(0, os.SEEK_END)
    if is_sealed(source):
        if ending(source) != _seal_of(source, size - _SEAL_BYTES):
            raise ValueError("its bytes are not those that were saved")
        return
    _, end = _superblock(source)
    if size < max(end, _SUPERBLOCK.size):
        raise ValueError(f"it ends after {size:,} bytes")
    for start in _heaps(source, size):
        _check_heap(source, start, size)


def _superblock(source: BinaryIO) -> tuple[int, int]:
    """The flags and the length that a file states, which HDF5 guards; zeros for another form."""
    signature, version, address, flags, end = _header(source, _SUPERBLOCK, 0)
    return (flags, end) if signature == SIGNATURE and version in (2, 3) and address == 8 else (0, 0)


def _blocks(source: BinaryIO, size: int, overlap: int = 0) -> Iterator[tuple[int, bytes]]:
    for start in range(0, size, _BLOCK_BYTES):
        source.seek(start)
        yield start, source.read(min(_BLOCK_BYTES + overlap, size - start))


def _seal_of(source: BinaryIO, size: int) -> bytes:
    digest = xxhash.xxh3_128()
    for _, block in _blocks(source, size):
        digest.update(block)
    return _MARK + digest.hexdigest().encode()


def _header(source: BinaryIO, layout: struct.Struct, at: int) -> tuple[Any, ...]:
    source.seek(at)
    return layout.unpack(source.read(layout.size).ljust(layout.size, b"\0"))


def _heaps(source: BinaryIO, size: int) -> Iterator[int]:
    for start, block in _blocks(source, size, len(_HEAP) - 1):
        yield from (start + found.start() for found in re.finditer(_HEAP, block))


def _check_heap(source: BinaryIO, start: int, size: int) -> None:
    """A heap has no checksum, and HDF5 walks its objects for ever if one takes no room."""
    at, end = start + _HEAP_HEADER.size, start + _header(source, _HEAP_HEADER, start)[0]
    while at + _OBJECT_HEADER.size <= end <= size:
        number, length = _header(source, _OBJECT_HEADER, at)
        if not number and at + length != end:
            break
        at += _OBJECT_HEADER.size + -(-length // 8) * 8 if number else length
    if not 0 <= end - at < _OBJECT_HEADER.size:
        raise ValueError(f"its text is unreadable from byte {min(at, size):,}")
