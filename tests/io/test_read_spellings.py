"""Other files of the kinds that offices and insurers publish: their names, units and ages."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msxr
from tests.files import read
from tests.io.published import expectancies

ROWS = "\n80-84,0.4,1000,4000,7.6\n85+,1,600,3600,6"  # qx, lx, Lx, ex


def first(ds):
    return expectancies(ds).isel(age=0)


@pytest.mark.parametrize(
    "header",
    [
        "Age (years),Probability of dying between ages x and x + n,Number surviving to age x,"
        "Person-years lived between ages x and x + n,Expectation of life at age x",
        'Age (x),"Probability of dying q(x,n)",Number of survivors l(x),'
        '"Number of person-years lived L(x,n)",Expectation of life e(x)',
        "Age,Death probability (qx),Survivors at age x (lx),Years lived (Lx),Years left (ex)",
        "x,5qx,lx,5Lx,ex0",
    ],
)
def test_columns_named_in_words(tmp_path, header):
    ds = read(tmp_path, header + ROWS)
    assert_allclose(first(ds), 7.6)
    assert "unused_columns" not in ds.attrs


def test_a_plain_name_wins_over_one_with_more_words(tmp_path):
    ds = read(tmp_path, "age,q,Crude (qx),annual qx,SE (qx)\n90,.2,.3,.4,.1\n91,1,1,1,0")
    assert_allclose(first(ds), 1.3)


@pytest.mark.parametrize(
    "ages",
    [
        ("80-84", "85-"),
        ('"[80,85)"', '"[85,Inf)"'),
        ("80 à 84 ans", "85 ans et plus"),
        ("80 a 84 años", "85 y más"),
        ("80-84 Jahre", "85 Jahre und älter"),
        ("80-84.....", "85 and over..."),
    ],
)
def test_open_classes(tmp_path, ages):
    ds = read(tmp_path, "age,mx\n{},0.2\n{},0.2".format(*ages))
    assert_allclose(first(ds), 5)


@pytest.mark.parametrize(
    ("name", "scale"),
    [("annual qx", 1), ("qx_per_year", 1), ("q (1 year)", 1), ("qx (% per year)", 100)],
)
def test_yearly_probabilities_in_bands(tmp_path, name, scale):
    text = f"age,{name}\n40-49,{0.01 * scale}\n50-59,{0.03 * scale}\n60+,{0.06 * scale}"
    assert_allclose(first(read(tmp_path, text)), 28.0926, atol=1e-4)


def test_groups_across_keep_their_own_units(tmp_path):
    options = {"across": "sex", "values": "qx"}
    ds = read(tmp_path, "age,m (per 1000),f\n90,200,.1\n91,1000,1", **options)
    assert_allclose(first(ds), [1.3, 1.4])
    ds = read(tmp_path, "age,m (% per year),f (% per year)\n80-84,50,50\n85+,50,50", **options)
    assert_allclose(first(ds), 1.5)


def test_no_column_across_is_lost_or_taken_for_a_group(tmp_path):
    ds = read(tmp_path, "age,qx,Male (qx),Female (qx)\n90,.15,.2,.1\n91,1,1,1", across="sex")
    assert_allclose(first(ds).sel(sex=["Male", "Female"]), [1.3, 1.4])
    assert ds.attrs["unused_columns"] == "unlabelled qx"
    ds = read(tmp_path, "age,2000,2001\n90,.2,:\n91,1,...", across="year", values="qx")
    assert_allclose(first(ds), [1.3, np.nan])
    with pytest.raises(msxr.TableError, match="do not tell the columns"):
        read(tmp_path, "x,lx,ex,ly,ey\n90,10,1.3,10,1.4\n91,8,.5,9,.5", across="sex", values="lx")


@pytest.mark.parametrize(
    "text",
    ["Annual mortality\nage,qx\n40-49,.01\n50+,.06", "Deaths per 1000\nage,qx\n20,.3\n21+,.4"],
)
def test_a_title_that_changes_a_lone_qx_is_pointed_out(tmp_path, text):
    with pytest.warns(msxr.MsxrWarning, match="The title or a note says"):
        read(tmp_path, text)


def test_a_title_with_a_comma_is_no_header(tmp_path):
    text = "Rates per 1,000\nage,2000,2001,2002\n90,.2,.2,.2\n91,1,1,1"
    assert_allclose(first(read(tmp_path, text, across="year", values="qx")), [1.3] * 3)


def test_each_group_may_have_a_row_for_all_ages(tmp_path):
    rows = [f"{s},All ages,40,200\n{s},80-84,20,100\n{s},85+,20,100" for s in "fm"]
    assert_allclose(first(read(tmp_path, "\n".join(["sex,age,deaths,population", *rows]))), [5, 5])


def test_death_coded_minus_1_is_not_state_1(tmp_path):
    text = "age,from,1,2,Dead\n50,1,.8,.1,.1\n50,2,.2,.5,.3\n50,-1,0,0,1"
    years = read(tmp_path, text, closure="absorb").mslt.expectancy(age=50)
    assert_allclose(years, [[1.3, 0.1], [0.2, 1]])


@pytest.mark.parametrize("columns", [["lx", "Tx"], ["mx", "lx", "Tx"], ["Lx"], ["Tx"]])
def test_the_rounding_of_the_last_years_changes_nothing(columns):
    rows = pd.read_csv(io.StringIO("age,qx,mx,lx,Lx,Tx\n0,.997,1.988,1000,502,503\n1,1,2,3,2,2"))
    ds = msxr.read_table(rows[["age", "qx", *columns]])
    assert_allclose(expectancies(ds), [0.503, 0.5], rtol=1e-12)
    assert ("ax" in ds) == ("mx" in columns)
    if "lx" in columns:
        ds = msxr.read_table(rows[["age", "qx", *columns]], values="lx")
        assert_allclose(expectancies(ds), [0.503, 0.5], rtol=1e-12)
