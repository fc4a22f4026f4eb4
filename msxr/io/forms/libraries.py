"""Importing the optional libraries for workbooks and data files, and reporting their failures."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from msxr.errors import FileError, MsxrError


def library(name: str, what: str, extra: str = "formats") -> ModuleType:
    """Import an optional library, or tell the user which `extra` of msxr installs it.

    `what` names the files that need the library.
    """
    try:
        return importlib.import_module(name)
    except ImportError:
        raise FileError(f"{what} need {name}: pip install 'msxr[{extra}]'.") from None


def excel() -> ModuleType:
    """Import openpyxl, the optional library for .xlsx workbooks."""
    return library("openpyxl", "Workbooks", "excel")


@contextmanager
def reading(what: str, remedy: str) -> Iterator[None]:
    """Turn any exception of another library into a `FileError` that names `what` and a `remedy`.

    A damaged file can make a library fail at any point, with any kind of exception.
    """
    try:
        yield
    except (MsxrError, MemoryError):
        raise
    except Exception as error:
        raise FileError(f"The {what} cannot be read ({str(error).strip()}). {remedy}") from None
