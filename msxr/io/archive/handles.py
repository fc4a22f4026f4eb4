"""Opening and closing a file with the netCDF library, so that the process comes to no harm.

HDF5 keeps one record for all the handles that a process has on a file. The record of a string
variable points to the handle that used it last, even after that is closed, and the next handle
follows the pointer and crashes. So a file that is open elsewhere in the process is given to the
library as a memory map, which it takes for another file. A map is not the rule because it needs
address space, and because the process is killed if the file shrinks under it.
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
    """The file that `source` has open, even if another has taken its name. Hold the lock."""
    with _as_os_errors(), ExitStack() as stack:
        file = _by_name(source, stack)
        if file is None:
            file = _mapped(source, stack)
        with file:
            file.set_auto_maskandscale(False)
            yield file


@contextmanager
def writing(path: Path, mode: Any) -> Iterator[Any]:
    """An existing file, which is closed whatever fails. Hold the lock."""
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
    try:
        yield
    except (RuntimeError, AttributeError) as error:
        raise OSError(str(error)) from error


def _by_name(source: BinaryIO, stack: ExitStack) -> Any:
    """The file opened in the ordinary way; None if that is unsafe, fails or gives another file."""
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
        with suppress(BufferError):  # after a failure it goes with the library's object
            memory.close()

    return netCDF4.Dataset("archive", "r", memory=memory)


def _descriptors(status: os.stat_result) -> list[int]:
    """This process's descriptors of a file; none where the system does not list them."""
    found = []
    with suppress(OSError):
        for descriptor in map(int, os.listdir("/dev/fd")):
            with suppress(OSError):
                if os.path.samestat(status, os.fstat(descriptor)):
                    found.append(descriptor)
    return found


@contextmanager
def _plain_name(path: Path) -> Iterator[Path]:
    """The path itself, or a link to it under a name that the library reads rightly."""
    if not _MISREAD.search(str(path)):
        yield path
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, "archive.nc")
        link.symlink_to(path)
        yield link


def _abandon(file: Any, status: os.stat_result) -> None:
    """Close a file that cannot be written to its end.

    The library closes nothing until it has written all it holds, which on a full disk is never.
    It is given the null device to write that to.
    """
    with open(os.devnull, "r+b") as null:
        for descriptor in _descriptors(status):
            os.dup2(null.fileno(), descriptor, inheritable=False)
    for _ in range(_CLOSINGS):  # an attempt may still report an earlier failure
        with suppress(RuntimeError):
            file.close()
            return
