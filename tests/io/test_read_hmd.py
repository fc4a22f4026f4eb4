"""Files in the Human Mortality Database's format, with made-up numbers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import msxr
from tests.files import saved

ROWS = ("0 0.10870 0.10000 0.20", "1-4 0.05714 0.20000 1.50", "5+ 0.03333 1.00000 30.00")
MISSING = ("0 . . .", "1-4 . . .", "5+ . . .")
EXPECTED = [25.67, 27.5, 30]


def hmd(years=None, title="Utopia, Life tables (period 5x1), Females"):
    rows = [f"{year} {row}" for year, rows in (years or {2000: ROWS}).items() for row in rows]
    table = ["".join(f"{cell:>11}" for cell in row.split()) for row in ["Year Age mx qx ax", *rows]]
    return "\n".join([f"{title}\tLast modified: 04 Jun 2021;  Methods Protocol: v6", "", *table])


def years(ds):
    return ds.mslt.expectancy().squeeze(["origin", "state"])


def test_countries_sexes_and_years(tmp_path):
    saved(tmp_path, hmd({2000: ROWS, 2001: MISSING}), "UTO.fltper_5x1.txt")
    saved(tmp_path, hmd({1999: ROWS}, "Oz, Life tables (period 5x1), Males"), "OZZ.mltper_5x1.txt")
    for ds in (msxr.read_hmd(tmp_path), msxr.read_table(tmp_path / "*.txt")):
        assert ds.year.values.tolist() == [1999, 2000, 2001]
        assert_allclose(years(ds).sel(country="OZZ", sex="male", year=1999), EXPECTED)
        assert years(ds).count() == 6


def test_cohorts_spans_of_years_and_names_from_titles(tmp_path):
    title = "England and Wales, Civilian Population, Life tables (cohort 5x5), Total"
    extinct = (ROWS[0], "1-4 0.5 1.00000 2.00", MISSING[2])
    text = hmd({"1850-1854": ROWS, "1845-1849": extinct}, title)
    ds = msxr.read_hmd(saved(tmp_path, text, "bltcoh_5x5.txt"))
    assert ds.year.attrs["long_name"] == "year of birth"
    assert ds.year.values.tolist() == ["1845-1849", "1850-1854"]
    found = years(ds).sel(country="England and Wales, Civilian Population", sex="total")
    assert_allclose(found, [[2.72, 2, np.nan], EXPECTED])


def test_a_cohort_that_is_still_alive(tmp_path):
    path = saved(tmp_path, hmd({1900: ROWS, 1990: (*ROWS[:2], MISSING[2])}))
    with pytest.warns(msxr.MsxrWarning, match="'1990' lack ages"):
        assert_allclose(years(msxr.read_hmd(path)).squeeze(), [EXPECTED, [np.nan] * 3])


LATE_DOT = """Utopia, Life tables (cohort 1x1), Males

  Year  Age       mx       qx    ax      lx      dx     Lx      Tx    ex
  1900  108  0.50000  0.40000  0.50  100000   40000  80000  110003  1.10
  1900  109  1.99980  0.99995  0.50   60000   59997  30002   30002  0.50
  1900  110        .        .     .       3       0      0       0  0.00
  1900  111  1.50000  1.00000  0.67       0       0      0       0     .
  1900 112+        .        .     .       0       0      0       0     .
"""


@pytest.mark.parametrize(("last", "left"), [("0.00", 0), ("   .", 0), ("0.10", 0.1)])
def test_a_dot_at_an_age_that_hardly_anybody_reaches_ends_the_cohort(tmp_path, last, left):
    ds = msxr.read_hmd(saved(tmp_path, LATE_DOT.replace("0  0.00", f"0  {last}")))
    at_109 = 0.5 + 0.00005 * (0.5 + left)
    assert_allclose(years(ds).squeeze(), [0.8 + 0.6 * at_109, at_109, left, np.nan, np.nan])


def test_changes_of_territory(tmp_path):
    assert msxr.read_hmd(saved(tmp_path, hmd({"1920+": ROWS}))).year.item() == 1920
    path = saved(tmp_path, hmd({"1920-": (*ROWS[:2], "5+ 0.1 1 10"), "1920+": ROWS}))
    with pytest.warns(msxr.MsxrWarning, match="changed in '1920'.*territory="):
        assert years(msxr.read_hmd(path)).sel(age=5).item() == 30
    assert years(msxr.read_hmd(path, territory="before")).sel(age=5).item() == 10


def by_sex(what, *rows, kind="period"):
    return "\n".join([f"Utopia, {what} ({kind} 1x1)", "", "Year Age Female Male", *rows])


def test_a_life_table_is_compared_with_its_other_columns(tmp_path):
    with pytest.warns(msxr.MsxrWarning, match="'mx' is 0.2087 at .*year=2000, age=0"):
        msxr.read_hmd(saved(tmp_path, hmd().replace("0.10870", "0.20870")))


def test_rates_end_where_people_run_out(tmp_path):
    rows = ("2000 108 0.5 0.25", "2000 109 0.5 0.000000", "2000 110+ 2 .")
    path = saved(tmp_path, by_sex("Death rates", *rows))
    for ds in (msxr.read_hmd(path), msxr.read_table(path)):
        assert_allclose(years(ds).sel(age=108).squeeze(), [2 - 1.5 * np.exp(-1), 4])
    with pytest.warns(msxr.MsxrWarning, match="cuts it short"):
        msxr.read_table(saved(tmp_path, by_sex("Death rates", "2000 110+ .2 .2")), closure="absorb")


def test_the_rates_of_a_living_cohort_make_no_table(tmp_path):
    rows = ("1900 99 .5 .5", "1900 100+ .5 .5", "1920 99 .5 .5", "1920 100+ . .")
    with pytest.warns(msxr.MsxrWarning, match="1920 lack ages"):
        ds = msxr.read_hmd(saved(tmp_path, by_sex("Death rates", *rows, kind="cohort")))
    assert_allclose(years(ds).sel(age=99, sex="male").squeeze(), [2, np.nan])


def test_deaths_with_exposures(tmp_path):
    deaths = saved(tmp_path, by_sex("Deaths", "2000 110+ 100 25"), "UTO.Deaths_1x1.txt")
    with pytest.raises(msxr.TableError, match="'Deaths' together with 'Exposures'"):
        msxr.read_hmd(deaths)
    saved(tmp_path, by_sex("Exposure to risk", "2000 110+ 200 100"), "UTO.Exposures_1x1.txt")
    for ds in (msxr.read_hmd(tmp_path), msxr.read_table(tmp_path / "UTO*")):
        result = ds.mslt.infer(years)
        assert_allclose(result.estimate.squeeze(), [2, 4])
        assert_allclose(result.se.squeeze(), [2 / 10, 4 / 5], rtol=1e-4)
    saved(tmp_path, by_sex("Deaths", "2000 110+ 100 25", "2001 110+ 1 1"), deaths.name)
    with pytest.warns(msxr.MsxrWarning, match="2001 lack their deaths or their exposure"):
        msxr.read_hmd(tmp_path)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (hmd(), "both hold 'Utopia', 'female', '2000'"),
        (hmd(title="Oz, Life tables (cohort 5x1), Males"), "period or cohort"),
        (hmd({2001: ("0 1 0.1 0.2", "1+ 1 1 1")}), "differ in their age groups"),
        (hmd(title="Oz, Death rates (period 5x1)"), "b.txt: An HMD life table has a title"),
        (hmd({2001: ROWS, 2002: ROWS[:2]}), "2002 has no row for age 5"),
        (hmd({"20o1": ROWS}), "year in line 4"),
    ],
    ids=range(6),
)
def test_faults(tmp_path, other, message):
    with pytest.raises(msxr.MsxrError, match=message):
        msxr.read_hmd([saved(tmp_path, hmd(), "a.txt"), saved(tmp_path, other, "b.txt")])
