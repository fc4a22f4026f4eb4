"""Opening and closing a file with the netCDF library without crashing the process.

netCDF-4 files are HDF5 files. HDF5 keeps one record for all the handles that a process has on a
file. The record of a string variable points to the handle that used it last, even after that handle
is closed. The next handle follows the pointer and crashes.

So if a file is already open elsewhere in the process, the library gets it as a memory map, which it
takes for a different file. Maps are not used otherwise, because they need address space, and
because the process is killed if a mapped file shrinks.
"""

from __future__ import annotations

import errno
import mmap
import os
import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from msxr.errors import LimitError

# The library takes a backslash for a slash, and names that are not UTF-8 not at all.
_MISREAD = re.compile("[\ud800-\udfff]" if os.name == "nt" else "[\\\\\ud800-\udfff]")
_CLOSINGS = 5


@contextmanager
def reading(source: BinaryIO) -> Iterator[Any]:
    """Open with netCDF the file that `source` has open, even if another file has taken its name.

    The caller must hold `library_lock`.
    """
    with _as_os_errors(), ExitStack() as stack:
        file = _by_name(source, stack)
        if file is None:
            file = _mapped(source, stack)
        with file:
            file.set_auto_maskandscale(False)
            yield file


@contextmanager
def writing(path: Path, mode: Any) -> Iterator[Any]:
    """Open an existing file for writing with netCDF, and close it whatever fails.

    The caller must hold `library_lock`.
    """
    import netCDF4

    status = path.stat()  # the library would create a file that a failed save has removed
    with _as_os_errors(), _plain_name(path) as name:
        file = netCDF4.Dataset(name, mode)
        try:
            file.set_auto_maskandscale(False)
            yield file
        finally:
            try:
                file.close()
            except RuntimeError:
                _abandon(file, status)
                raise


@contextmanager
def _as_os_errors() -> Iterator[None]:
    """Turn the exceptions with which the netCDF library reports a bad file into `OSError`."""
    try:
        yield
    except (RuntimeError, AttributeError) as error:
        raise OSError(str(error)) from error


def _by_name(source: BinaryIO, stack: ExitStack) -> Any:
    """Open the file by its name, which is the ordinary way.

    Returns None if the file is open elsewhere in the process, if opening fails, or if the name now
    belongs to another file.
    """
    import netCDF4

    status, path = os.fstat(source.fileno()), Path(source.name)
    if _descriptors(status) != [source.fileno()]:
        return None
    try:
        file = netCDF4.Dataset(stack.enter_context(_plain_name(path)), "r")
    except OSError:
        return None
    with suppress(OSError):
        if os.path.samestat(status, path.stat()):
            return file
    file.close()
    return None


def _mapped(source: BinaryIO, stack: ExitStack) -> Any:
    """Open the file as a memory map, which `stack` releases when it closes."""
    import netCDF4

    try:
        memory: Any = mmap.mmap(source.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError as error:
        if error.errno != errno.ENOMEM:
            raise
        raise LimitError(
            f"{source.name!r} is open elsewhere in this process, and too large for the address "
            "space that is left to read it beside that. Close it there, or raise ulimit -v."
        ) from error

    @stack.callback
    def release() -> None:
        """Close the memory map."""
        with suppress(BufferError):  # after a failure it goes with the library's object
            memory.close()

    return netCDF4.Dataset("archive", "r", memory=memory)


def _descriptors(status: os.stat_result) -> list[int]:
    """This process's open descriptors of the file with this `status`.

    They show whether the file is open elsewhere in the process, and are redirected when a write has
    failed. The list is empty if the system does not list descriptors.
    """
    found = []
    with suppress(OSError):
        for descriptor in map(int, os.listdir("/dev/fd")):
            with suppress(OSError):
                if os.path.samestat(status, os.fstat(descriptor)):
                    found.append(descriptor)
    return found


@contextmanager
def _plain_name(path: Path) -> Iterator[Path]:
    """Yield a path under which the netCDF library can open the file.

    That is the path itself, or a temporary link if the library would misread the file's name.
    """
    if not _MISREAD.search(str(path)):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, "archive.nc")
        link.symlink_to(path)
        yield link


def _abandon(file: Any, status: os.stat_result) -> None:
    """Close a netCDF file that cannot be written to its end, as on a full disk.

    The library closes a file only after it has written all that it holds. So its descriptors are
    pointed at the null device, where that writing succeeds.
    """
    with open(os.devnull, "r+b") as null:
        for descriptor in _descriptors(status):
            os.dup2(null.fileno(), descriptor, inheritable=False)
    for _ in range(_CLOSINGS):  # an attempt may still report an earlier failure
        with suppress(RuntimeError):
            file.close()
            return
