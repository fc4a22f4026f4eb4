"""The exceptions and the warning that msxr raises."""

import inspect
import warnings


class MsxrError(ValueError):
    """Bad input. The message gives the rule, the place, the value and a remedy."""


class TableError(MsxrError):
    """The data do not make a valid life table."""


class ArgumentError(MsxrError):
    """An argument is invalid, or does not fit the table."""


class FileError(MsxrError):
    """A file cannot be read or written."""


class LimitError(MsxrError):
    """The work would need more memory than the limit allows."""


class FitError(MsxrError):
    """A model cannot be estimated from the data."""


class MsxrWarning(UserWarning):
    """The work went ahead on an assumption that the user should check."""


def warn(message: str) -> None:
    """Warn at the line that called msxr, however deep the doubt arises, if it is in this thread."""
    frame, depth, level = inspect.currentframe(), 1, 2
    while frame:
        if frame.f_globals.get("__name__", "").startswith("msxr."):
            level = depth + 1
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, MsxrWarning, stacklevel=level)
