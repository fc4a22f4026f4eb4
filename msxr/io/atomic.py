"""Writing a file so that a failure leaves the previous file whole.

The new content goes into a hidden file in the same folder, which is renamed when it is complete.
"""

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
    """The user's argument as a `Path`, with ``~`` expanded. Anything but a path is refused."""
    if not isinstance(path, str | os.PathLike):
        raise ArgumentError(f"path must be the name of a file, not a {type(path).__name__}.")
    return Path(path).expanduser()


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a new, empty file beside `path`, which takes its place if the ``with`` block succeeds.

    The new file has the same suffix, because some writers choose a format by it. A symbolic link is
    followed. If a file is replaced, the new file is private until it is complete, and then gets the
    old file's group and permissions. An `OSError` becomes a `FileError`.
    """
    target = Path(os.path.realpath(as_path(path)))
    hidden = f".{target.stem[:40]}.{secrets.token_hex(4)}.part{target.suffix[:20]}"
    temporary = target.parent / hidden
    try:
        problem = None
        if not target.parent.is_dir():
            problem = f"there is no folder {str(target.parent)!r}. Create it first."
        elif target.exists() and not target.is_file():
            problem = f"it is {'a folder' if target.is_dir() else 'no ordinary file'}. Name a file."
        elif target.exists() and not os.access(target, os.W_OK):
            problem = "it is read-only. Choose another name, or change its permissions."
        if problem:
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


def _copy_access(target: Path, temporary: Path) -> None:
    """Give the `temporary` file the owner, group and permissions of the `target` that it replaces.

    If the group cannot be kept, the new group gets no more access than everybody else had.
    """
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
    """Make the system write a file or a folder to the disk, so that it survives a crash."""
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
