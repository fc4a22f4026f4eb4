"""The exceptions and the warning that msxr raises."""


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
