"""The life tables of the Human Mortality Database."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from msxr.builders import long_format
from msxr.builders.closure import Closure
from msxr.builders.single_state import from_life_table
from msxr.errors import FileError, TableError, warn
from msxr.io import files
from msxr.io.atomic import PathLike
from msxr.io.forms import cells
from msxr.io.forms.opening import Form, read_sheet
from msxr.io.forms.sheet import Sheet
from msxr.io.layouts import ages
from msxr.io.layouts.source import Source
from msxr.table.labels import check_choice, folded, listing

Territory = Literal["before", "after"] | None

TITLE = re.compile(
    r"(?i)^\W*(?P<country>.+?)\s*,\s*life tables? \((?P<kind>period|cohort)[^)]*\)\s*,\s*"
    r"(?P<sex>female|male|total|both)",
    re.MULTILINE,
)
_FILE = re.compile(r"(?:(?P<code>[A-Z][A-Z_]{2,7})[._])?(?P<sex>[fmb])lt(?P<kind>per|coh)_\d+x\d+")
_SEXES = {"f": "female", "m": "male", "b": "total", "t": "total"}
_YEAR = re.compile(r"(\d{4}(?:-\d{4})?)([-+]?)")
_KEYS = ["country", "sex", "year"]


def read_hmd(paths: PathLike | Iterable[PathLike], *, territory: Territory = None) -> xr.Dataset:
    """Read life tables of the Human Mortality Database into one table.

    The table is built from ``qx`` and ``ax``, so its expectancies are the files' ``ex`` up to
    their rounding. Years that a country lacks, or that its file fills with ".", are NaN.

    Parameters
    ----------
    paths : path or list of paths
        Files such as ``USA.fltper_1x1.txt``, patterns such as ``"hmd/*_1x1.txt"``, or folders,
        which are searched for files with such names. They must all be period or all cohort
        tables, with the same age classes.
    territory : {"before", "after"}, optional
        Which table to keep for a year that comes twice, as "1920-" before a change of territory
        and "1920+" after it. By default the latter, with a warning.

    Returns
    -------
    xarray.Dataset
        The states "alive" and "dead", over ``country``, ``sex``, ``year`` and ``age``. Countries
        are HMD's codes if all the file names begin with one, and otherwise the names in the
        titles. ``year`` is the year of birth in cohort tables, and text such as "1950-1954" if
        tables span several.

    Examples
    --------
    >>> import msxr, pathlib, tempfile
    >>> text = '''Utopia, Life tables (period 1x1), Females
    ...
    ...   Year   Age       mx       qx    ax
    ...   2000     0  0.10989  0.10000  0.10
    ...   2000    1+  0.02000  1.00000 50.00'''
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = pathlib.Path(folder, "UTO.fltper_1x1.txt").write_text(text)
    ...     ds = msxr.read_hmd(folder)
    >>> round(ds.mslt.expectancy(age=0).sel(country="UTO", sex="female", year=2000).item(), 2)
    45.91
    """
    check_choice("territory", territory, ("before", "after", None))
    sheets = {}
    for given in files.expand(paths):
        found = [given]
        if given.is_dir():
            found = sorted(path for path in given.rglob("*lt*_*x*") if _FILE.match(path.name))
            found = [path for path in found if path.is_file()]
        if not found:
            raise FileError(f"{given}: No file is named like 'USA.fltper_1x1.txt'. Name the files.")
        for path in found:
            with files.naming(path):
                sheets[path] = read_sheet(path, Form(decimal="."))
    return from_sheets(sheets, territory)


def from_sheets(
    sheets: dict[Path, Sheet], territory: Territory = None, closure: Closure = None
) -> xr.Dataset:
    """Build the table from files that have been read."""
    coded = all((match := _FILE.match(path.name)) and match["code"] for path in sheets)
    frames, designs = {}, {}
    for path, sheet in sheets.items():
        with files.naming(path):
            country, sex, kind = _population(path, sheet.title, coded)
            frames[path] = _rows(sheet, territory).assign(country=country, sex=sex)
        designs[path] = (kind, tuple(ages.distinct(frames[path]["age"].to_numpy())))
    first = next(iter(sheets))
    owners: dict[tuple[str, ...], Path] = {}
    for path, frame in frames.items():
        if designs[path] != designs[first]:
            raise TableError(
                f"{first} and {path} differ in their age classes, or in being period or cohort "
                "tables. Read each kind on its own, as with the pattern '*per_1x1.txt'."
            )
        for key in frame[_KEYS].drop_duplicates().itertuples(index=False):
            if owners.setdefault(tuple(key), path) != path:
                raise TableError(
                    f"{owners[tuple(key)]} and {path} both hold {listing(key)}. Leave one out."
                )
    frame = pd.concat(frames.values())
    years = sorted(frame["year"].unique())
    single = all(len(year) == 4 for year in years)
    frame["year"] = frame["year"].astype(int) if single else pd.Categorical(frame["year"], years)
    grid = designs[first][1]
    ds = from_life_table(
        frame, by=_KEYS, closure=closure, width=grid[-1] - grid[-2] if len(grid) > 1 else 1
    )
    ds["year"].attrs["long_name"] = (
        "year of birth" if designs[first][0] == "coh" else "calendar year"
    )
    return ds.assign_attrs(source="Human Mortality Database, www.mortality.org")


def _population(path: Path, title: str, coded: bool) -> tuple[str, str, str]:
    """The country, the sex, and "per" or "coh"."""
    named, titled = _FILE.match(path.name), TITLE.search(title.replace('"', ""))
    if titled is None and not (named and named["code"]):
        raise FileError(
            "An HMD life table has a title such as 'Italy, Life tables (period 1x1), Females', or "
            "a name such as 'ITA.fltper_1x1.txt'; this has neither. Use msxr.read_table."
        )
    about = titled or named
    assert about is not None
    country = named["code"] if named and (coded or not titled) else about["country"]
    return country, _SEXES[about["sex"][0].lower()], about["kind"][:3].lower()


def _rows(sheet: Sheet, territory: Territory) -> pd.DataFrame:
    if "year" not in map(folded, sheet.frame):
        raise TableError(
            f"An HMD life table has a column 'Year'; this has {listing(sheet.frame, 20)}. Restore "
            "it, or read the file with layout='life_table' in msxr.read_table."
        )
    source = Source(sheet, {"year": "Year"}, ["year"], None)
    classes = source.ages()
    sheet = source.sheet
    columns = {role: sheet.numbers(source.need(role)) for role in ("qx", "ax")}
    text = sheet.text(source.renamed["year"])
    parts = [_YEAR.fullmatch(cells.plain(label)) for label in text.categories]
    if (bad := ~np.array([*map(bool, parts), False])[text.codes]).any():
        raise TableError(
            f"The year in {sheet.line(bad)} is not one such as 1950, '1950-1954' or '1920+'. "
            "Correct it."
        )
    year, side = (np.array([part[i] for part in parts if part])[text.codes] for i in (1, 2))
    frame = source.frame({"year": year, "age": classes.start, **columns})
    ages.last_width(frame, classes)
    twice = np.intersect1d(year[side == "-"], year[side == "+"])
    if twice.size and territory is None:
        warn(
            f"The territory changed in {listing(twice)}; the table for the new one is kept. "
            "Choose with territory='before' or 'after' in msxr.read_hmd."
        )
    frame = frame[~(np.isin(year, twice) & (side == ("+" if territory == "before" else "-")))]
    return _complete(frame)


def _complete(frame: pd.DataFrame) -> pd.DataFrame:
    """Blank the years whose "." begin while people are still alive, as in a living cohort."""
    dense = long_format.to_dense(frame, ["year", "age"], ["qx"])
    q = dense["qx"].values
    extinct = np.maximum.accumulate(q == 1, axis=1)
    if (absent := ~dense["_given"].values & ~extinct).any():
        i, j = np.argwhere(absent)[0]
        raise TableError(
            f"The year {dense['year'].values[i]} has no row for age {dense['age'].values[j]}. If "
            "the file was cut short, download it again."
        )
    gaps = np.isnan(q) & ~extinct
    broken = dense["year"].values[gaps.any(axis=1) & ~gaps.all(axis=1)]
    if broken.size:
        warn(f"The tables of {listing(broken)} lack ages at which people are alive, and are NaN.")
    blank = frame["year"].isin(broken)
    return frame.assign(qx=frame["qx"].mask(blank), ax=frame["ax"].mask(blank))
