"""Writing a file so that a failure leaves the previous one whole."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from msxr.errors import ArgumentError, FileError

PathLike = str | os.PathLike[str]


def as_path(path: PathLike) -> Path:
    """A user's path, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must be the name of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a new, empty file beside `path`, which takes its place if the block succeeds.

    The file has the same suffix, for writers that choose a format by it. A link is followed, and
    a file that is replaced keeps its permissions. An `OSError` becomes a `FileError`.
    """
    target = Path(os.path.realpath(as_path(path)))
    hidden = f".{target.stem[:40]}.{secrets.token_hex(4)}.part{target.suffix[:20]}"
    temporary = target.parent / hidden
    try:
        if problem := _obstacle(target):
            raise FileError(f"Cannot write {os.fspath(path)!r}: {problem}")
        temporary.touch(exist_ok=False)
        yield temporary
        _flush(temporary, os.O_RDWR)
        if target.exists():
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise FileError(
            f"Cannot write {os.fspath(path)!r}: {error.strerror or error}. Any previous file is "
            "unchanged. Check the folder's permissions and free space."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
    with suppress(OSError):  # not every system can flush a folder
        _flush(target.parent, os.O_RDONLY)


def _obstacle(target: Path) -> str | None:
    if not target.parent.is_dir():
        return f"there is no folder {str(target.parent)!r}. Create it first."
    if target.exists() and not target.is_file():
        return f"it is {'a folder' if target.is_dir() else 'no ordinary file'}. Name a file."
    if target.exists() and not os.access(target, os.W_OK):
        return "it is read-only. Choose another name, or change its permissions."
    return None


def _flush(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
