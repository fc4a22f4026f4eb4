"""Reading ages and age groups as people write them, and checking that they leave no gap.

A label may be a number, a range such as "50-54" or "[50,55)", a first group such as "<1", or an
open age group such as "85+".
"""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from msxr.builders.long_format import recoded, row_name
from msxr.errors import LimitError, TableError
from msxr.io.forms import cells, names
from msxr.io.forms.sheet import Sheet
from msxr.kernels.arrays import Floats, Ints
from msxr.table.labels import AGE_TOLERANCE, find_ages, show

_OLDEST = 100_000
_N = r"(\d+(?:[.,]\d+)?)"
_WORDS = re.compile(
    r"^(?:ages?|aged|y)\s*(?=\d|lt\d)|^y_|"
    r"\s*(?<![a-z])(?:years?|yrs?|y(?! m[aá]s)|ans?|años?|anos?|anni|jahre?|jaar|år)(?![a-z])\.?"
    r"(?: old| of age)?|(?: ?\.){2,}$"
)
_RANGE = re.compile(rf"\[?{_N} ?(?:-+|to|_|[aà]) ?{_N}[)\]]?|\[{_N}[,;] ?{_N}[)\[]")
_OPEN = re.compile(
    rf"{_N} ?(?:\+|-|plus|(?:and|or|&) (?:over|older|above|more|up)|(?:et|ou) plus|[yo] m[aá]s|"
    rf"e (?:più|oltre|mais)|(?:und|oder) (?:älter|mehr)|(?:en|of) ouder)|(?:>=|≥|ge) ?{_N}|"
    rf"\[{_N}[,;] ?\+?inf[)\]]"
)
_UNDER = re.compile(rf"(?:<|&lt;|lt|under|less than|unter|moins de|menos de) ?{_N}")

# An age or two ages among words of any language. A colon marks a note, such as "Source: 2021".
_AMONG_WORDS = re.compile(rf"([^\d:]{{0,20}}){_N}(?:([^\d:/]{{1,20}}){_N})?([^\d:]{{0,30}})")
_FOOTNOTE = re.compile(r"\s*(?:[(\[]\w[)\]]|[*†‡]+|[\u00b9\u00b2\u00b3\u2070-\u2079]+\)?)$")
_DATE = re.compile(r"\d{4}-\d\d-\d\d|^\d+[-.] ?[A-Z][a-z]{2}$|^[A-Z][a-z]{2}-\d+$")
_NOT_YEARS = re.compile(
    r"\b(?:months?|mos?|weeks?|wks?|days?|monate?|wochen?|tage?|mois|semaines?|jours?|mes|meses|"
    r"mesi|semanas?|d[ií]as?|мес\w*|недел\w|дн\w+|день)\b|[月週周日天월%]"
)


@dataclass(frozen=True, eq=False)
class Ages:
    """A column of ages: for each row, the start of its interval and the end in its label.

    `end` is NaN for a plain number, 54 for "50-54", infinite for "85+", and -5 for "<5". The
    negative sign marks an end that is exact, and not the last whole year.
    """

    start: Floats
    end: Floats

    @cached_property
    def coded(self) -> pd.Categorical:
        """The starting ages as categories, in order of appearance."""
        return pd.Categorical.from_codes(*pd.factorize(self.start), validate=False)

    @cached_property
    def grid(self) -> Floats:
        """The distinct starting ages, sorted."""
        return distinct(self.coded.categories.to_numpy())

    @cached_property
    def positions(self) -> Ints:
        """For each row, the position of its age in `grid`."""
        return recoded(self.coded.codes, find_ages(self.coded.categories, self.grid))


def read_ages(sheet: Sheet, name: str) -> Ages:
    """The ages in a sheet's column. A label that is missing, or is no age, is refused."""
    if names.divisor(name) != 1:
        raise TableError(f"The column {name!r} cannot hold ages, which are in years. Rename it.")
    text = sheet.text(name)
    if text.isna().any():
        raise TableError(
            f"The age is missing in {sheet.line(text.isna())}. Fill it in or remove the row."
        )
    bounds = np.empty((len(text.categories), 2))
    for code, label in enumerate(text.categories):
        found = _start_and_end(label, sheet)
        if found is None and label in sheet.codes.get(name, ()):
            found = sheet.codes[name][label], math.nan
        if found is None:
            raise _not_an_age(name, label, sheet.line(text.codes == code))
        bounds[code] = found
    return Ages(*bounds.T.take(text.codes, axis=1))


def _start_and_end(label: str, sheet: Sheet) -> tuple[float, float] | None:
    """The start and end of an age's label, as `Ages` holds them; None if the label is no age."""
    text = _WORDS.sub("", cells.ascii_form(label).casefold()).strip()
    if (age := sheet.number(text)) is not None:
        return None if not math.isfinite(age) or "%" in text else (age, math.nan)
    for pattern in (_RANGE, _OPEN, _UNDER):
        if match := pattern.fullmatch(text):
            first, *rest = (float(part.replace(",", ".")) for part in match.groups() if part)
            if pattern is _RANGE:
                return (first, rest[0]) if rest[0] >= first else None
            return (first, math.inf) if pattern is _OPEN else (0.0, -first)
    return None


def without_words(sheet: Sheet, name: str) -> pd.Categorical:
    """A column of ages with words in any language, rewritten as "5", "1-4", "<1" or "85+".

    The words need not be understood. If the oldest age has more words than those before it, as in
    "85 ve üzeri", they are taken to mean "and over". If the first label has the same number as the
    second, as "до 1 года" and "1-4 года" have, its words are taken to mean "under".
    """
    text = sheet.text(name)
    labels = [_FOOTNOTE.sub("", label) for label in text.categories]
    bounds, words, unknown = [], [], set()
    for code, label in enumerate(labels):
        found, spelled = _start_and_end(label, sheet), cells.ascii_form(label).casefold()
        match = _AMONG_WORDS.fullmatch(spelled)
        refused = _NOT_YEARS.search(re.sub(r"\d", " ", spelled)) or _DATE.search(label)
        if found is None and match and not refused:
            unknown.add(code)
            if match[4]:
                numbers = f"{match[2]}-{match[4]}"
            elif re.search(r"[+≥]|>=|^\s*-|[-~\u301c]\s*$", match[5]) or re.search(
                "≥|>=", match[1]
            ):
                numbers = f"{match[2]}+"
            else:
                numbers = f"<{match[2]}" if "<" in match[1] else match[2]
            found = None if re.search(r"^-$|>(?!=)", match[1]) else _start_and_end(numbers, sheet)
        if found is None:
            raise _not_an_age(name, text.categories[code], sheet.line(text.codes == code))
        bounds.append(found)
        words.append(len(re.sub(r"\d.*\d|[\W\d_]", "", spelled)))  # the letters around the ages
    oldest = max(range(len(bounds)), key=lambda code: bounds[code][0])
    under = 0 in unknown and len(bounds) > 2 and bounds[0][0] == bounds[1][0] > 0
    others = [words[code] for code in range(len(words))[-4:] if code != oldest and code >= under]
    longer = words[oldest] >= max(others, default=math.inf) + 2  # One more letter is a plural.
    if longer and oldest in unknown and math.isnan(bounds[oldest][1]):
        bounds[oldest] = bounds[oldest][0], math.inf
    if under:
        bounds[0] = 0.0, -bounds[0][0]

    def written(start: float, end: float) -> str:
        """An age or an age group as a label that `read_ages` understands."""
        if math.isnan(end):
            return cells.typed_text(float(start))
        return f"{start}+" if end == math.inf else f"<{-end}" if end < 0 else f"{start}-{end}"

    return cells.categories(text.codes, (written(*pair) for pair in bounds))


def _not_an_age(column: str, label: str, line: str) -> TableError:
    """The error for a label that is neither an age nor an age group."""
    return TableError(
        f"The column {column!r} has {label!r} in {line}, which is not an age in years such as 50, "
        "'50-54', '85+' or '<1'. "
        + ("A spreadsheet has turned the age group into a date. " if _DATE.search(label) else "")
        + "Correct it or leave the row out."
    )


def is_age(label: str, sheet: Sheet) -> bool:
    """Whether a label is an age or an age group."""
    return _start_and_end(label, sheet) is not None


def distinct(age: Floats) -> Floats:
    """The distinct ages, sorted. Ages that differ only by rounding error count as one."""
    grid = np.sort(pd.unique(age))
    return grid[np.append(True, np.diff(grid) > AGE_TOLERANCE)]


def last_width(frame: pd.DataFrame, ages: Ages) -> float:
    """Check that the age groups meet and no age is skipped, and return the last interval's width.

    "50-54" and "50-55" can both end at exact age 55. The start of the next age group shows which
    way a file counts. `frame` is used only to name rows in messages.
    """
    grid, position = ages.grid, ages.positions
    if abs(grid).max() > _OLDEST:
        at = int(np.argmax(abs(ages.start)))
        raise LimitError(
            f"The age in {row_name(frame, at)} is {show(ages.start[at])}; the limit is "
            f"{_OLDEST:,}. Correct it, or confirm the grid by giving the last interval's length as "
            "width=."
        )
    steps = np.diff(grid)
    stated = ~np.isnan(ages.end)
    if not stated.any():
        _check_no_age_skipped(frame, grid, position, np.zeros(len(steps), dtype=bool))
        return float(steps[-1]) if len(steps) else 1.0
    under = ages.end < 0  # as in "<5"
    gap = np.append(grid[1:], np.nan)[position] - abs(ages.end)
    ranges = stated & ~under & np.isfinite(gap)
    inclusive = float(not (abs(gap[ranges]) <= AGE_TOLERANCE).any())
    if (wrong := abs(gap - np.where(under, 0, inclusive)) > AGE_TOLERANCE).any():
        at = int(np.argmax(wrong))
        following = row_name(frame, int(np.argmax(position - 1 == position[at])))
        raise TableError(
            f"The age group that starts at {show(ages.start[at])} in {row_name(frame, at)} does "
            f"not end where the next one starts, at {show(grid[1:][position[at]])} in {following}. "
            "An age group is skipped or two overlap: add the missing rows, or correct the ages."
        )
    _check_no_age_skipped(frame, grid, position, np.isin(np.arange(len(steps)), position[stated]))
    last = (position == len(steps)) & np.isfinite(ages.end)
    if last.any():
        at = int(np.argmax(last))
        return float(abs(ages.end[at]) + (0 if under[at] else inclusive) - grid[-1])
    return float(steps[-1]) if len(steps) else 1.0


def _check_no_age_skipped(
    frame: pd.DataFrame, grid: Floats, position: np.ndarray, stated: np.ndarray
) -> None:
    """Refuse a grid such as 50, 51, 53, 54, in which an age seems to be missing.

    The sign is a run of one or two intervals that are a multiple of those around them. A grid that
    widens for good passes, as 0, 1, 5, 10 does. So do the intervals whose labels have `stated`
    their end. `position` gives each row's place in `grid`.
    """
    steps = np.diff(grid)
    changes = np.flatnonzero(abs(np.diff(steps)) > 0.05 * steps[1:]) + 1
    for start, stop in zip([0, *changes], [*changes, len(steps)], strict=True):
        around = [steps[i] for i in (start - 1, stop) if 0 <= i < len(steps)]
        if not around or stop - start > len(around) or stated[start]:
            continue
        if steps[start] < max(around) or (grid[0], *grid[start : start + 2]) == (0, 1, 5):
            continue
        for step in around:
            if abs((multiple := steps[start] / step) - round(multiple)) < 0.05 and multiple > 1.5:
                line = row_name(frame, int(np.argmax(position == start + 1)))
                raise TableError(
                    f"Age {show(grid[start] + step)} seems to be skipped: ages go in steps of "
                    f"{show(step)}, but {show(grid[start])} is followed by {show(grid[start + 1])} "
                    f"in {line}. Add its rows; or, if the interval really is that wide, confirm "
                    "the grid by giving the last interval's length as width=."
                )
