"""Finding damage in a file's bytes before the netCDF library reads them.

The library trusts a file, and can crash or loop for ever on a damaged one. So an archive ends in a
*file checksum*, a hash of all the bytes before it. HDF5, the format under netCDF-4, ignores these
last bytes, and cuts them off when another program edits the file. A file without a file checksum
gets simpler checks of its structure.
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
_CHECKSUM_BYTES = len(_MARK) + 32
_BLOCK_BYTES = 1 << 20

# From the HDF5 file format specification: the superblock, and the heaps in which strings are kept.
_SUPERBLOCK = struct.Struct("<8sBBxB16xQ")  # signature, version, address size, flags, file's end
_OPEN_FOR_WRITING = 1
SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HEAP = b"GCOL\x01\0\0\0"
_HEAP_HEADER = struct.Struct("<8xQ")  # the collection's size
_OBJECT_HEADER = struct.Struct("<H6xQ")  # the object's number, 0 for free space, and its size


def damaged(path: Path, cause: object) -> FileError:
    """The error for an archive that is cut short or damaged. `cause` says what was found."""
    return FileError(
        f"{str(path)!r} is truncated or damaged ({getattr(cause, 'strerror', None) or cause}). "
        "Copy it again from its source, or restore a backup."
    )


def append_file_checksum(path: Path) -> None:
    """Append the file checksum to a finished file."""
    with path.open("r+b") as file:
        file.write(_file_checksum_of(file, file.seek(0, os.SEEK_END)))


def last_bytes(source: BinaryIO) -> bytes:
    """The last bytes of a file, which are its file checksum if it has one.

    Lazy loading also compares these bytes, to notice that a file has been replaced.
    """
    source.seek(max(source.seek(0, os.SEEK_END) - _CHECKSUM_BYTES, 0))
    return source.read(_CHECKSUM_BYTES)


def has_file_checksum(source: BinaryIO) -> bool:
    """Whether a file ends in a checksum that should match: no program is still editing the file."""
    flags, _ = _superblock(source)
    return _MARK in last_bytes(source) and not flags & _OPEN_FOR_WRITING


def verify(source: BinaryIO) -> None:
    """Raise `ValueError` unless a file matches its file checksum or, without one, looks sound."""
    size = source.seek(0, os.SEEK_END)
    if has_file_checksum(source):
        if last_bytes(source) != _file_checksum_of(source, size - _CHECKSUM_BYTES):
            raise ValueError("its bytes are not those that were saved")
        return
    _, end = _superblock(source)
    if size < max(end, _SUPERBLOCK.size):
        raise ValueError(f"it ends after {size:,} bytes")
    for start in _heaps(source, size):
        _check_heap(source, start, size)


def _superblock(source: BinaryIO) -> tuple[int, int]:
    """The flags and the file's length from HDF5's header; zeros if the header has another form."""
    signature, version, address, flags, end = _header(source, _SUPERBLOCK, 0)
    return (flags, end) if signature == SIGNATURE and version in (2, 3) and address == 8 else (0, 0)


def _blocks(source: BinaryIO, size: int, overlap: int = 0) -> Iterator[tuple[int, bytes]]:
    """The first `size` bytes of a file in blocks, each with its position.

    Each block also holds the first `overlap` bytes of the next, so that a search misses nothing.
    """
    for start in range(0, size, _BLOCK_BYTES):
        source.seek(start)
        yield start, source.read(min(_BLOCK_BYTES + overlap, size - start))


def _file_checksum_of(source: BinaryIO, size: int) -> bytes:
    """The file checksum of a file's first `size` bytes, as it is written at the end of the file."""
    digest = xxhash.xxh3_128()
    for _, block in _blocks(source, size):
        digest.update(block)
    return _MARK + digest.hexdigest().encode()


def _header(source: BinaryIO, layout: struct.Struct, at: int) -> tuple[Any, ...]:
    """The fields of a binary header at the position `at`. Bytes past the file's end are zero."""
    source.seek(at)
    return layout.unpack(source.read(layout.size).ljust(layout.size, b"\0"))


def _heaps(source: BinaryIO, size: int) -> Iterator[int]:
    """The positions of the heaps, the areas in which HDF5 keeps strings."""
    for start, block in _blocks(source, size, len(_HEAP) - 1):
        yield from (start + found.start() for found in re.finditer(_HEAP, block))


def _check_heap(source: BinaryIO, start: int, size: int) -> None:
    """Raise `ValueError` unless the objects in the heap at `start` fill it exactly.

    A heap has no checksum, and HDF5 would loop for ever on an object whose size is zero.
    """
    at, end = start + _HEAP_HEADER.size, start + _header(source, _HEAP_HEADER, start)[0]
    while at + _OBJECT_HEADER.size <= end <= size:
        number, length = _header(source, _OBJECT_HEADER, at)
        if not number and at + length != end:
            break
        at += _OBJECT_HEADER.size + -(-length // 8) * 8 if number else length
    if not 0 <= end - at < _OBJECT_HEADER.size:
        raise ValueError(f"its text is unreadable from byte {min(at, size):,}")
