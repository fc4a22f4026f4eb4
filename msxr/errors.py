"""The exceptions and the warning that msxr raises."""

import contextvars
import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

_QUIET = contextvars.ContextVar("quiet", default=False)


class MsxrError(ValueError):
    """Bad input. The message gives the rule, the place, the value and a remedy."""


class TableError(MsxrError):
    """The data do not make a valid life table."""


class ArgumentError(MsxrError):
    """An argument is invalid, or does not fit the table."""


class FileError(MsxrError):
    """A file cannot be read or written."""


class LimitError(MsxrError):
    """The work is larger, or would need more memory, than a limit allows."""


class FitError(MsxrError):
    """A model cannot be estimated from the data."""


class MsxrWarning(UserWarning):
    """The work went ahead on an assumption that the user should check."""


def warn(message: str) -> None:
    """Give an `MsxrWarning` that points at the user's line, however deep in msxr it arises."""
    if _QUIET.get():
        return
    frame, depth, level = inspect.currentframe(), 1, 2
    while frame:
        if frame.f_globals.get("__name__", "").startswith("msxr."):
            level = depth + 1
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, MsxrWarning, stacklevel=level)


@contextmanager
def quiet() -> Iterator[None]:
    """Withhold msxr's warnings and NumPy's floating-point ones, for work that is being repeated.

    Unlike the filters of `warnings`, this holds for the calling thread alone.
    """
    token = _QUIET.set(True)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _QUIET.reset(token)
