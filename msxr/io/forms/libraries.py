"""The optional libraries for workbooks and data files, and their failures as our errors."""

from __future__ import annotations

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

from msxr.errors import FileError, MsxrError


def library(name: str, what: str, extra: str = "formats") -> ModuleType:
    """An optional library."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise FileError(f"{what} need {name}: pip install 'msxr[{extra}]'.") from None


def excel() -> ModuleType:
    """The optional library for .xlsx workbooks."""
    return library("openpyxl", "Workbooks", "excel")


@contextmanager
def reading(what: str, remedy: str) -> Iterator[None]:
    """Report a failure of another library, where a damaged file can fail anywhere."""
    try:
        yield
    except (MsxrError, MemoryError):
        raise
    except Exception as error:
        raise FileError(f"The {what} cannot be read ({str(error).strip()}). {remedy}") from None
