"""Finding the files that a reader's `path` argument names, and naming them in error messages."""

from __future__ import annotations

import glob
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from msxr.errors import ArgumentError, FileError, MsxrError
from msxr.io.atomic import PathLike, as_path


def expand(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """The list of files that one or several paths name. A pattern such as "*.csv" is expanded."""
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
    """Whether a path is a pattern: it has a wildcard, and no file has exactly that name."""
    return bool(set("*?[") & set(str(path))) and not path.exists()


@contextmanager
def prefixing_errors(path: Path | str | None) -> Iterator[None]:
    """Put the name of a file or a sheet, if there is one, before the message of an msxr error."""
    try:
        yield
    except MsxrError as error:
        kind = FileError if isinstance(error, FileError) else type(error)
        raise kind(str(error) if path is None else f"{path}: {error}") from None
