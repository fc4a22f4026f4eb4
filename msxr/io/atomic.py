"""Writing a file so that a failure leaves the previous one whole."""

from __future__ import annotations

import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from msxr.errors import ArgumentError, FileError, warn

PathLike = str | os.PathLike[str]

_ACL = "system.posix_acl_access"


def as_path(path: PathLike) -> Path:
    """A user's path, with ``~`` expanded."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must be the name of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a new, empty file beside `path`, which takes its place if the block succeeds.

    The file has the same suffix, for writers that choose a format by it. A link is followed, and
    a file that is replaced keeps its group and permissions; until then its successor is private.
    An `OSError` becomes a `FileError`.
    """
    target = Path(os.path.realpath(as_path(path)))
    hidden = f".{target.stem[:40]}.{secrets.token_hex(4)}.part{target.suffix[:20]}"
    temporary = target.parent / hidden
    try:
        if problem := _obstacle(target):
            raise FileError(f"Cannot write {os.fspath(path)!r}: {problem}")
        temporary.touch(0o600 if target.exists() else 0o666, exist_ok=False)
        yield temporary
        _flush(temporary, os.O_RDWR)
        if target.exists():
            _copy_access(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise FileError(
            f"Cannot write {os.fspath(path)!r}: {error.strerror or error}. Any previous file is "
            "unchanged. Check the folder's permissions and free space."
        ) from error
    finally:
        with suppress(OSError):
            os.truncate(temporary, 0)  # frees the space even if a writer has left it open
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


def _copy_access(target: Path, temporary: Path) -> None:
    """Give a file the owner, group and permissions of another, and no more access than that has."""
    old = target.stat()
    mode = stat.S_IMODE(old.st_mode)
    if hasattr(os, "setxattr"):
        with suppress(OSError):
            os.removexattr(temporary, _ACL)  # the folder's default, which the target may not have
        with suppress(OSError):
            os.setxattr(temporary, _ACL, os.getxattr(target, _ACL))
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):  # only a member can set a group, and only root an owner
                os.chown(temporary, owner, group)
    as_others = mode & ~0o070 | mode & (mode << 3) & 0o070
    if temporary.stat().st_gid != old.st_gid and as_others != mode:
        warn(
            f"{str(target)!r} belonged to group {old.st_gid}, which you cannot give a file to. "
            "That group loses its access, and yours gains none. Restore it with chgrp and chmod."
        )
        mode = as_others
    temporary.chmod(mode)


def _flush(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
