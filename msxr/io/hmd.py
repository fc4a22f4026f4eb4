"""Reading the files of the Human Mortality Database (HMD).

A file holds life tables of one sex, or else death rates, deaths or exposures with a column for each
sex. Its title and its name give the country, and say whether it is by period or by cohort. HMD
writes "." for a value that is unknown, usually because nobody was alive at that age.
"""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from msxr.builders import long_format
from msxr.builders.closure import Closure
from msxr.builders.events import from_events
from msxr.builders.life_table_columns import MEANINGS
from msxr.builders.life_table_relations import is_last
from msxr.builders.single_state import build_life_table
from msxr.errors import FileError, TableError, warn
from msxr.io import files
from msxr.io.atomic import PathLike
from msxr.io.forms import cells
from msxr.io.forms.opening import FileOptions, read_sheet
from msxr.io.forms.sheet import Sheet
from msxr.io.layouts import ages
from msxr.io.layouts.columns import SheetColumns
from msxr.table.labels import check_choice, folded, listing

Territory = Literal["before", "after"] | None

_TITLE = re.compile(
    r"(?i)^\W*(?P<country>.+?)\s*,\s*(?:life tables?|(?P<what>death rates|deaths|exposure to risk))"
    r" \((?P<kind>period|cohort)[^)]*\)(?(what)|\s*,\s*(?P<sex>female|male|total|both))",
    re.MULTILINE,
)
_FILE = re.compile(
    r"(?:(?P<code>[A-Z][A-Z_]{2,7})[._])?"
    r"(?:(?P<sex>[fmb])lt(?P<kind>per|coh)|(?P<c>c?)(?P<what>Mx|Deaths|Exposures))_\d+x\d+"
)
_VALUE_NAMES = {"death rates": "mx", "exposure to risk": "exposure", "exposures": "exposure"}
_LIFE_TABLE = "life table"
_AGE_OF_EXTINCTION = 100  # A cohort whose rates stop before this age is still alive.
_HARDLY_ANYBODY = 1e-3  # So small a share of a cohort adds about 0.002 years to life expectancy.
_SEXES = {"f": "female", "m": "male", "b": "total", "t": "total"}
_YEAR = re.compile(r"(\d{4}(?:-\d{4})?)([-+]?)")
_KEYS = ["country", "sex", "year"]


class _Contents(NamedTuple):
    """What a file holds. `content` is "life table", "mx", "deaths" or "exposure".

    `sex` is None for the last three, which have a column for each sex.
    """

    country: str
    sex: str | None
    content: str
    cohort: bool


def read_hmd(paths: PathLike | Iterable[PathLike], *, territory: Territory = None) -> xr.Dataset:
    """Read files of the Human Mortality Database into one table.

    Life tables are built from ``qx`` and ``ax``, and compared with their other columns. ``Mx``
    files give constant rates within each age, and a year's last positive rate before any "."
    starts its open age group. ``Exposures`` files with ``Deaths`` or ``Mx`` go through
    `from_events`, so that `infer` works. Years that a country lacks, or fills with ".", are NaN.
    So are cohorts that are still alive. A "." at an age that hardly anybody reaches ends its table.

    Parameters
    ----------
    paths : path or list of paths
        Files such as ``USA.fltper_1x1.txt`` or ``USA.Mx_1x1.txt``, patterns such as
        ``"hmd/*_1x1.txt"``, or folders, which are searched for files with such names, life tables
        first. They must all be by period or all by cohort, with the same age groups.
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
            named = {path: _FILE.match(path.name) for path in sorted(given.rglob("*_*x*"))}
            found = [path for path, match in named.items() if match and path.is_file()]
            found = [path for path in found if (m := named[path]) and m["sex"]] or found
        if not found:
            raise FileError(f"{given}: No file is named like 'USA.fltper_1x1.txt'. Name the files.")
        for path in found:
            with files.prefixing_errors(path):
                sheets[path] = read_sheet(path, FileOptions(decimal="."))
    return from_sheets(sheets, territory)


def is_hmd(sheet: Sheet) -> bool:
    """Whether a sheet has the title of an HMD file, and the columns that go with that title."""
    titled = _TITLE.search(sheet.title.replace('"', ""))
    return titled is not None and bool(titled["sex"] or _sex_columns(sheet))


def _sex_columns(sheet: Sheet) -> list[str]:
    """The columns "Female", "Male" and "Total" that a sheet has."""
    return [name for name in sheet.frame if folded(name) in _SEXES.values()]


def from_sheets(
    sheets: dict[Path, Sheet], territory: Territory = None, closure: Closure = None
) -> xr.Dataset:
    """Build one table over country, sex and year from HMD files that have been opened.

    The files must share their age groups, and no two may hold the same values for the same year.
    """
    coded = all((match := _FILE.match(path.name)) and match["code"] for path in sheets)
    frames, abouts, designs = {}, {}, {}
    for path, sheet in sheets.items():
        with files.prefixing_errors(path):
            abouts[path] = about = _contents_of(path, sheet, coded)
            frames[path] = _rows(sheet, about, territory).assign(country=about.country)
        designs[path] = (about.cohort, tuple(ages.distinct(frames[path]["age"].to_numpy())))
    first = next(iter(sheets))
    owners: dict[tuple[str, ...], Path] = {}
    for path, frame in frames.items():
        if designs[path] != designs[first]:
            raise TableError(
                f"{first} and {path} differ in their age groups, or in being period or cohort "
                "tables. Read each kind on its own, as with the pattern '*per_1x1.txt'."
            )
        for key in frame[_KEYS].drop_duplicates().itertuples(index=False):
            if (owner := owners.setdefault((abouts[path].content, *key), path)) != path:
                raise TableError(f"{owner} and {path} both hold {listing(key)}. Leave one out.")
    years = sorted({key[-1] for key in owners})
    single = all(len(year) == 4 for year in years)
    parts = {}
    for content in dict.fromkeys(about.content for about in abouts.values()):
        frame = pd.concat(part for path, part in frames.items() if abouts[path].content == content)
        year = frame["year"].astype(int) if single else pd.Categorical(frame["year"], years)
        values = [name for name in frame if name not in (*_KEYS, "age")]
        dense = long_format.to_dense(frame.assign(year=year), [*_KEYS, "age"], values)
        parts[content] = dense[values]
    cohort, grid = designs[first]
    ds = _build_table(parts, cohort, closure, grid[-1] - grid[-2] if len(grid) > 1 else 1)
    ds["year"].attrs["long_name"] = "year of birth" if cohort else "calendar year"
    return ds.assign_attrs(source="Human Mortality Database, www.mortality.org")


def _build_table(
    parts: dict[str, xr.Dataset], cohort: bool, closure: Closure, width: float
) -> xr.Dataset:
    """Build the table from life tables, from death rates, or from deaths or rates with exposures.

    `parts` holds the values by kind of content, over country, sex, year and age. `width` is the
    length of the last interval.
    """
    if set(parts) in ({_LIFE_TABLE}, {"mx"}):
        (table,) = parts.values()
        role = "qx" if "qx" in table else "mx"
        if role == "mx":
            table = _up_to_last_rate(table["mx"], cohort)
        meanings = {str(name): (str(name),) for name in table if name in MEANINGS}
        return build_life_table(
            table, meanings, (), base=role, closure=closure, method="exponential", width=width
        )
    if _LIFE_TABLE in parts or "exposure" not in parts or len(parts) < 2:
        raise TableError(
            f"The files hold {listing(parts)}, which make no table. Read life tables alone, 'Mx' "
            "files alone, or 'Deaths' together with 'Exposures'."
        )
    counted = parts["deaths"]["deaths"] if "deaths" in parts else parts["mx"]["mx"]
    counted, exposure = xr.align(counted, parts["exposure"]["exposure"], join="outer")
    both = counted.notnull().any("age") & exposure.notnull().any("age")
    if (lone := ~both & (counted.notnull() | exposure.notnull()).any("age")).any():
        warn(f"The years {_years_text(lone)} lack their deaths or their exposure, and are NaN.")
    if cohort:
        both &= _up_to_last_rate(exposure, cohort)["mx"].notnull().any("age")
    deaths = counted if "deaths" in parts else (counted * exposure).where(exposure != 0, 0)
    if closure not in (None, "open"):
        warn(f"The last age group is open; closure={closure!r} cuts it short. Leave out closure=.")
    events = xr.Dataset({"deaths": deaths, "exposure": exposure}).where(both)
    return from_events(events, closure=closure or "open", width=width)


def _years_text(groups: xr.DataArray) -> str:
    """For a message: the years in which some country and sex is marked in `groups`."""
    return listing(groups["year"].values[groups.any(["country", "sex"]).values])


def _up_to_last_rate(mx: xr.DataArray, cohort: bool) -> xr.Dataset:
    """The death rates up to each year's last positive rate, which becomes the open age group.

    At the oldest ages HMD has zeros, and "." once nobody is alive. Returns "mx", and "open_ended",
    which is 1 at that last age. A cohort whose rates end before age 100 is still alive, so it
    becomes NaN, with a warning.
    """
    m, age = mx.values.reshape(-1, mx.sizes["age"]), mx["age"].values
    begun = np.logical_or.accumulate(~np.isnan(m), axis=1)
    # A gap before age 90 is damage to the file, which the builder reports.
    gap = np.isnan(m) & begun & (age >= _AGE_OF_EXTINCTION - 10)
    m = np.where(np.logical_or.accumulate(gap, axis=1), np.nan, m)
    last = is_last(np.where(m > 0, m, np.nan))
    keep = np.logical_or.accumulate(last[:, ::-1], axis=1)[:, ::-1]
    alive = np.asarray((last & (age < min(_AGE_OF_EXTINCTION, age[-1]))).any(axis=1) & cohort)
    if alive.any():
        years = _years_text(mx.isel(age=0).copy(data=alive.reshape(mx.shape[:-1])))
        warn(f"The tables of {years} lack ages at which people are alive, and are NaN.")
    keep &= ~alive[:, None]
    arrays = {"mx": np.where(keep, m, np.nan), "open_ended": last * 1.0}
    return xr.Dataset({k: mx.copy(data=v.reshape(mx.shape)) for k, v in arrays.items()})


def _contents_of(path: Path, sheet: Sheet, coded: bool) -> _Contents:
    """What a file holds, by its title or else by its name.

    If `coded` is true, the country is the code in the file's name, such as "ITA".
    """
    named, titled = _FILE.match(path.name), _TITLE.search(sheet.title.replace('"', ""))
    found = titled or (named if named and named["code"] else None)
    if found is None or not (found["sex"] or _sex_columns(sheet)):
        raise FileError(
            "An HMD life table has a title such as 'Italy, Life tables (period 1x1), Females', or "
            "a name such as 'ITA.fltper_1x1.txt'; its rates, deaths and exposures likewise, with "
            "a column for each sex. This is none of these. Use msxr.read_table."
        )
    country = named["code"] if named and (coded or not titled) else found["country"]
    cohort = (found["kind"] or found["c"]).lower().startswith("c")
    if found["sex"]:
        return _Contents(country, _SEXES[found["sex"][0].lower()], _LIFE_TABLE, cohort)
    return _Contents(
        country, None, _VALUE_NAMES.get(found["what"].lower(), found["what"].lower()), cohort
    )


def _rows(sheet: Sheet, about: _Contents, territory: Territory) -> pd.DataFrame:
    """One file's values as a frame with the columns "sex", "year" and "age".

    `about` says what the file holds. Where a year comes twice because the country's territory
    changed, only the table that `territory` chooses is kept.
    """
    if "year" not in map(folded, sheet.frame):
        raise TableError(
            f"An HMD life table has a column 'Year'; this has {listing(sheet.frame, 20)}. Restore "
            "it, or read the file with layout='life_table' in msxr.read_table."
        )
    source = SheetColumns(sheet, {"year": "Year"}, ["year"], None)
    classes = source.ages()
    sheet = source.sheet
    if about.sex is None:
        found = {folded(name): name for name in _sex_columns(sheet)}
    else:
        found = {role: source.need(role) for role in ("qx", "ax")}
        found |= {role: name for role in MEANINGS if (name := source.take(role))}
    columns = {role: sheet.numbers(name) for role, name in found.items()}
    text = sheet.text(source.renamed["year"])
    parts = [_YEAR.fullmatch(cells.ascii_form(label)) for label in text.categories]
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
    if about.sex is not None:
        is_open = frame["age"].isin(classes.start[np.isinf(classes.end)])
        return _with_gaps_resolved(frame).assign(sex=about.sex, open_ended=is_open * 1.0)
    frame = frame.melt(
        ["year", "age"], var_name="sex", value_name=about.content, ignore_index=False
    )
    if not about.cohort:
        _check_rows(frame[frame["sex"] == frame["sex"].iloc[0]], about.content)
    return frame


def _check_rows(frame: pd.DataFrame, name: str) -> tuple[xr.Dataset, np.ndarray]:
    """Refuse a year that lacks the row of some age, as in a download that was cut short.

    Rows may be absent after a ``qx`` of 1. Returns the column `name` by year and age, and a mask
    that is true from such a ``qx`` on.
    """
    dense = long_format.to_dense(frame, ["year", "age"], [name])
    extinct = np.maximum.accumulate((dense[name].values == 1) & (name == "qx"), axis=1)
    if (absent := ~dense["_given"].values & ~extinct).any():
        i, j = np.argwhere(absent)[0]
        raise TableError(
            f"The year {dense['year'].values[i]} has no row for age {dense['age'].values[j]}. If "
            "the file was cut short, download it again."
        )
    return dense, extinct


def _with_gaps_resolved(frame: pd.DataFrame) -> pd.DataFrame:
    """Deal with the years whose probabilities turn to "." before everybody has died.

    HMD writes "." where nobody was observed. If the file gives the remaining survivors no years
    (its ``ex`` is 0), or if hardly anybody reaches that age, the table ends there. Any other such
    year, such as that of a living cohort, becomes NaN.
    """
    dense, extinct = _check_rows(frame, "qx")
    q = dense["qx"].values
    gaps = np.isnan(q) & ~extinct
    broken = gaps.any(axis=1) & ~gaps.all(axis=1)
    if not broken.any():
        return frame
    position = pd.Index(dense["year"].values).get_indexer(frame["year"])
    gap_age = np.where(broken, dense["age"].values[gaps.argmax(axis=1)], np.inf)[position]
    reaching = np.prod(1 - q, axis=1, where=~np.logical_or.accumulate(gaps, axis=1))[position]
    ex = frame["ex"] if "ex" in frame else pd.Series(np.nan, frame.index)
    last = (frame["age"] == gap_age) & ((ex == 0) | (reaching < _HARDLY_ANYBODY))
    ends = frame["year"].isin(frame["year"][last])
    frame = frame.assign(qx=frame["qx"].mask(last, 1.0), ax=frame["ax"].mask(last, ex))
    frame.loc[ends & (frame["age"] > gap_age), frame.columns.difference(["year", "age"])] = np.nan
    if (lacking := broken[position] & ~ends).any():
        years = listing(frame["year"][lacking].unique())
        warn(f"The tables of {years} lack ages at which people are alive, and are NaN.")
    return frame.assign(qx=frame["qx"].mask(lacking))
