"""The `path` argument of the readers, which may name several files, and messages about them."""

from __future__ import annotations

import glob
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from msxr.errors import ArgumentError, FileError, MsxrError
from msxr.io.atomic import PathLike, as_path


def expand(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files that paths and patterns such as "*.csv" name."""
    several = isinstance(paths, Iterable) and not isinstance(paths, str | bytes)
    if hasattr(paths, "read") or hasattr(paths, "columns") or hasattr(paths, "dims"):
        raise ArgumentError(
            f"path must name a file, not be a {type(paths).__name__}. For data in memory, pass a "
            "DataFrame to msxr.read_table."
        )
    found = []
    for path in map(as_path, paths if several else [paths]):  # type: ignore[arg-type]
        matches = sorted(glob.glob(str(path), recursive=True)) if is_pattern(path) else []
        found += [Path(match) for match in matches] or [path]
    if not found:
        raise ArgumentError("No file is named. Check the pattern or list that should name them.")
    return found


def is_pattern(path: Path) -> bool:
    """Whether a path stands for the files that match it."""
    return bool(set("*?[") & set(str(path))) and not path.exists()


@contextmanager
def naming(path: Path | str | None) -> Iterator[None]:
    """Put the file's name, if there is one, before the message of any error."""
    try:
        yield
    except MsxrError as error:
        kind = FileError if isinstance(error, FileError) else type(error)
        raise kind(str(error) if path is None else f"{path}: {error}") from None
