"""Reading single cells: numbers and labels as people and spreadsheets type them.

A number may have a decimal point or a decimal comma, marks between thousands, or a per cent sign. A
label may have stray spaces or invisible characters.
"""

from __future__ import annotations

import datetime
import math
import re
import unicodedata
from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd

from msxr.builders.long_format import occurring, recoded
from msxr.kernels.arrays import Ints
from msxr.table.labels import as_label

_NO_VALUE = ("", "NA", "NaN", "nan", "N/A", "n/a", "na", "#N/A", "NULL", "None")
MISSING = (*_NO_VALUE, ".", "..", "...", "…", "-", ":")  # Offices use these signs.

_GROUPED = r"[1-9]\d{{0,2}}(?:[{}]\d{{3}})+"
_NOTATIONS = {
    mark: re.compile(
        rf"[-+]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
        rf"|{_GROUPED.format(other)}(?:[{mark}]\d*)?)",
        re.ASCII,
    )
    for mark, other in ((".", ", '"), (",", ". '"))
}
_SIMPLE = re.compile(r"\d+(?:\.\d\d?|\.\d{4,})?|0\.\d{3}", re.ASCII)  # a quick test for most cells
_ASCII = str.maketrans(dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-") | {"\u2019": "'"})
_INVISIBLE = re.compile("[\u200b\u200e\u200f\ufeff\u00ad]")

_SUPERSCRIPTS = "\u2070\u00b9\u00b2\u00b3\u2074-\u2079"
# A flag after a number: a few letters, a mark in brackets, or a sign that points to a footnote.
_FLAGGED = re.compile(
    rf"(.*?[\d%‰]|[-:.…]+)(?: ?(?:[^\W\d_]{{1,3}}\)?|\(\w{{1,3}}\)|\[\w{{1,3}}\]|"
    rf"[*†‡§#{_SUPERSCRIPTS}]+\)?))"
)
# These endings are no flags: they change the number's size, make a date, or are mistyped digits.
_NO_FLAG = re.compile(
    r"(?i:[\d ](?:k|mn|mio|bn|pc|pct|ppm|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))$"
    r"|[\d ][M万千]$|\d[OoIl]$"
)

_GUARD = re.compile(r"'(?='*[-=+@\t\r])")
# While a file is split into rows, tabs and line breaks inside cells are replaced by characters from
# Unicode's private area.
HIDDEN = {ord(character): 0xE000 + ord(character) for character in "\t\n\r"}
_SHOWN = {hidden: shown for shown, hidden in HIDDEN.items()}


def clean(text: str) -> str:
    """A cell without surrounding spaces or line breaks, and with one spelling for each accent."""
    if not text.isascii():
        text = _INVISIBLE.sub("", unicodedata.normalize("NFC", text)).translate(_SHOWN)
        text = text.replace("\u00a0", " ").replace("\u202f", " ")
    text = text.strip()
    return text if text.isprintable() else re.sub(r"\s*[\n\r\t]\s*", " ", text)


def clean_keeping_breaks(text: str) -> str:
    """Clean a cell of a file from `write_table`, or a title, and keep its tabs and line breaks.

    A label thus comes back as it was written. Text without such characters is cleaned as usual.
    """
    shown = text.translate(_SHOWN)
    return shown.strip(" ") if re.search(r"[\n\r\t]", shown) else clean(text)


def without_formula_guard(text: str) -> str:
    """A cell without the apostrophe that `write_table` puts before what looks like a formula."""
    return text[1:] if _GUARD.match(text) else text


def ascii_form(text: str) -> str:
    """A cell with typographic dashes and full-width digits replaced by their ASCII forms."""
    if text.isascii():
        return text
    if re.search(rf"\d[{_SUPERSCRIPTS}]", text):  # A footnote's mark must not become a digit.
        return text.translate(_ASCII)
    return unicodedata.normalize("NFKC", text).translate(_ASCII)


def without_flag(text: str) -> str:
    """A number without the flag that an office has put after it: "0.1 p" becomes "0.1"."""
    if text[-1:].isascii() and text[-1:].isdigit():
        return text
    flagged = _FLAGGED.fullmatch(text)
    return (
        flagged[1] if flagged and number_by_mark(flagged[1]) and not _NO_FLAG.search(text) else text
    )


def typed_text(cell: object) -> str:
    """The text for a cell of a workbook or a data frame, which may hold a number or a date."""
    if isinstance(cell, float):
        text = str(cell).removesuffix(".0")
        # 1.125 becomes "1.1250", which cannot be taken for 1,125 with a point for thousands.
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(cell, datetime.date) and not isinstance(cell, datetime.datetime):
        return f"{cell} 00:00:00"
    return "" if cell is None else str(cell).strip(" ").translate(HIDDEN)


def number_by_mark(text: str) -> dict[str, float]:
    """The number that a cell means under each decimal mark, "." or ",", that can apply to it.

    "1,234" gives ``{".": 1234.0, ",": 1.234}``, and "0,5" gives ``{",": 0.5}``. A sign for a
    missing value gives NaN under both marks. A cell that is no number gives an empty mapping.
    """
    if _SIMPLE.fullmatch(text):
        return {".": float(text)} if "." in text else dict.fromkeys(_NOTATIONS, float(text))
    text = ascii_form(text)
    if text in MISSING:
        return dict.fromkeys(_NOTATIONS, math.nan)
    shift = {"%": 2, "‰": 3}.get(text[-1], 0)
    text = text[:-1].rstrip() if shift else text
    found = {}
    for mark, notation in _NOTATIONS.items():
        if notation.fullmatch(text):
            digits = re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", ".")
            found[mark] = float(f"{float(digits) / 10**shift:.15g}" if shift else digits)
    return found


def is_number(text: str) -> bool:
    """Whether a cell is a number in any notation. A sign for a missing value is not a number."""
    return bool(
        _SIMPLE.fullmatch(text) or (ascii_form(text) not in MISSING and number_by_mark(text))
    )


def decimal_marks_shown(cells: Iterable[str]) -> set[str]:
    """The decimal marks that the cells prove: "0,5" proves the comma, but "1,234" does not."""
    return {mark for cell in cells if len(found := number_by_mark(cell)) == 1 for mark in found}


def categories(codes: Ints, labels: Iterable[str | None]) -> pd.Categorical:
    """Make a categorical column from each row's code and the label of each code.

    The readers use this to rename, merge or repeat labels without handling each row's text. `codes`
    are positions in `labels`, which may repeat. A code of -1 and a label of None both give a
    missing value.
    """
    merged, names = pd.factorize(np.array(list(labels), dtype=object))
    return pd.Categorical.from_codes(recoded(codes, merged), names, validate=False)


def as_text(column: pd.Series, tidy: Callable[[str], str] = clean) -> pd.Categorical:
    """A column as categories of text, each passed through `tidy`. An empty text becomes missing.

    The categories are in order of appearance, unless the column is already an ordered categorical.
    """
    given = pd.Categorical(column, copy=False)
    used = occurring(given.codes, len(given.categories))
    used = np.sort(used) if given.ordered else used
    rank = np.full(len(given.categories), -1)
    labels = [tidy(as_label(label)) or None for label in given.categories[used].tolist()]
    rank[used], names = pd.factorize(np.array(labels, dtype=object))
    codes = recoded(given.codes, rank)
    return pd.Categorical.from_codes(codes, names, given.ordered, validate=False)
