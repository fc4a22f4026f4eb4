"""A table from a file says how it ends and how it was built, and files carry those facts along."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from msxr.kernels.ending import CLOSING, FOR_EVER, OPEN, ORDINARY, TIMED_CLOSING, UNSTATED
from tests.files import LONG, read, saved
from tests.io.published import expectancies
from tests.io.test_read_hmd import by_sex, hmd
from tests.io.test_write import there_and_back
from tests.tables import random_rates, random_table


@pytest.mark.parametrize(
    ("text", "closure", "last"),
    [
        ("age,qx\n80,.5\n85,1", None, CLOSING),
        ("age,qx,ax\n80,.5,2.5\n85,1,2.5", None, CLOSING),
        ("age,lx\n80,10\n85,5\n90,0", None, CLOSING),
        ("age,qx,ex\n98,.5,.5\n99,1,0", None, CLOSING),  # a curtate expectancy
        ("age,qx\n80,.5\n85,.6", "absorb", TIMED_CLOSING),
        ("age,qx\n80,.5\n85,.6", "truncate", ORDINARY),
        ("age,qx\n80,.5\n85,.6", "open", OPEN),
        ("age,qx\n80,.5\n85+,.6", None, OPEN),
        ("age,qx,ax\n80,.5,2.5\n85+,1,2.5", None, OPEN),
        ("age,qx,ax\n80,.5,2.5\n85,1,4", None, OPEN),
        ("age,qx,ex\n80,.5,5\n85,1,2.5", None, OPEN),
        ("age,qx,ex\n80,.5,5\n85,.6,2.5", None, OPEN),
        ("age,qx,mx\n80,.5,\n85,1,.4", None, OPEN),
        ("age,qx,lx,Tx\n80,.5,1000,5000\n85,1,500,1250", None, OPEN),
        ("age,mx\n80,.1\n85,.2", "open", OPEN),
        ("age,deaths,exposure\n80,1,10\n85+,2,10", None, OPEN),
        ("age,m12\n80,.1\n85+,.2", None, OPEN),
        ("age,m12\n80,.1\n85+,.2", "open", OPEN),
        ("age,m12\n80,.1\n85,.2", "open", FOR_EVER),
        ("age,p12\n80,.1\n85+,1", None, OPEN),
        ("age,p12\n80,.1\n85,1", None, CLOSING),
    ],
)
def test_how_a_file_ends(tmp_path, text, closure, last):
    ending = read(tmp_path, text, closure=closure).ending.values.tolist()
    assert ending == [*[ORDINARY] * (len(ending) - 1), last]


def test_an_open_age_group_of_half_the_width_stays_one():
    columns = {"age": [80, 85, 90], "qx": [0.33, 0.5, 1], "ex": [np.nan, np.nan, 2.5]}
    ds = msxr.from_life_table(columns)
    with pytest.warns(msxr.MsxrWarning, match=r"open age group 90\+"):
        halved = ds.mslt.scale(("alive", "dead"), 0.5)
    assert_allclose(expectancies(halved).sel(age=90), 5)
    assert_allclose(expectancies(ds.mslt.extend(to=110)).sel(age=90), 2.5, rtol=1e-3)


@pytest.mark.parametrize("values", ["mx", "qx", "m12", "p12"])
def test_each_group_has_its_own_open_age_group(tmp_path, values):
    ds = read(tmp_path, f"sex,age,{values}\nf,80-84,.1\nf,85+,.25\nm,80+,.2")
    assert (ds.ending == OPEN).argmax("age").values.tolist() == [1, 0]
    assert (ds.ending == OPEN).any("age").all()


def test_only_the_groups_that_are_labelled_so_are_open(tmp_path):
    rows = pd.concat([LONG.assign(sex="f"), LONG.assign(sex="m").replace({"age": {52: "52+"}})])
    assert read(tmp_path, rows).ending.sel(age=52).values.tolist() == [CLOSING, OPEN]


@pytest.mark.parametrize("last_row", ["", "f,80+,,"])
@pytest.mark.parametrize("names", ["deaths,exposure", "qx,note", "m12,note", "p12,note"])
@pytest.mark.parametrize("ages", [("60-69", "70-79"), ("60", "70")])
def test_a_group_that_lacks_its_open_age_group_is_refused(tmp_path, ages, names, last_row):
    rows = [f"{sex},{age},.1,9" for sex in "fm" for age in ages]
    text = "\n".join([f"sex,age,{names}", *rows, "m,80+,.2,9", last_row])
    with pytest.raises(msxr.TableError, match="sex='f', age=(70|80)"):
        read(tmp_path, text)
    if not last_row:
        assert read(tmp_path, text, closure="open").probability.sel(age=70).notnull().all()


def test_hmd_s_last_age_is_an_open_age_group(tmp_path):
    half = ("0 . 0.10000 0.20", "1-4 . 0.20000 1.50", "5+ . 1.00000 2.00")
    rates = by_sex("Death rates", "2000 109 .5 .5", "2000 110+ .6 .6")
    for text in (hmd(), hmd({2000: half}), rates):
        assert (msxr.read_hmd(saved(tmp_path, text)).ending.isel(age=-1) == OPEN).all()


@pytest.mark.parametrize("method", ["exponential", "linear"])
@pytest.mark.parametrize("names", ["mx,note", "m12,note", "deaths,exposure"])
def test_the_method_is_stated(tmp_path, names, method):
    ds = read(tmp_path, f"age,{names}\n80,.1,9\n85+,.2,9", method=method)
    assert (ds.linear_method == (method == "linear")).all()


def every_kind_of_ending():
    life = {"age": [80, 85], "qx": [0.5, 1]}
    rates = {"age": [80, 85], "mx": [0.1, 0.2]}
    closed = {
        "closing": msxr.from_life_table(life),
        "open at half the width": msxr.from_life_table(life | {"ex": [5, 2.5]}),
        "open by ax": msxr.from_life_table(life | {"ax": [2.5, 7]}),
    }
    return closed | {
        "both": msxr.combine(closed),
        "timed closing": msxr.from_probabilities(
            random_table(closure="truncate").probability, closure="absorb", ax=xr.DataArray(0.25)
        ),
        "linear": msxr.from_rates(random_rates(), closure="absorb", method="linear"),
        "open by rate": msxr.from_life_table(rates, closure="open", method="linear"),
        "for ever": msxr.from_rates(random_rates(), closure="open"),
    }


@pytest.mark.parametrize("name", every_kind_of_ending())
def test_files_archives_and_frames_carry_the_facts(tmp_path, name):
    ds = every_kind_of_ending()[name]
    msxr.save(ds, tmp_path / "t.nc")
    copies = [
        there_and_back(ds),
        there_and_back(ds, "t.xlsx", "dtms"),
        msxr.load(tmp_path / "t.nc"),
    ]
    copies += [msxr.read_table(ds.to_dataframe()), msxr.load(tmp_path / "t.nc", chunks=1)]
    if "rate" not in ds:
        copies.append(there_and_back(ds, layout="mcwr"))
    for copy in copies:
        for fact in {"ending", "linear_method"}.intersection(ds):
            xr.testing.assert_identical(copy[fact], ds[fact])
            assert copy[fact].dtype == np.int8


@pytest.mark.parametrize(("ax", "last"), [(0.5, CLOSING), (0.25, TIMED_CLOSING), (3, OPEN)])
def test_the_last_row_of_an_mcwr_frame(tmp_path, ax, last):
    text = f"age,p11,p12,p13,p22,p23,ax\n50,,,,,,\n51,.8,.1,.1,.5,.5,.5\n52,,,1,,1,{ax}"
    assert read(tmp_path, text).ending.values.tolist() == [ORDINARY, last]


def test_a_file_without_the_facts_claims_none(tmp_path):
    msxr.write_table(every_kind_of_ending()["for ever"], tmp_path / "t.csv")
    rows = pd.read_csv(tmp_path / "t.csv").drop(columns=["ending", "linear_method"])
    ds = read(tmp_path, rows)
    assert ds.ending[-1] == UNSTATED
    assert "linear_method" not in ds
    assert read(tmp_path, rows, closure="open").ending[-1] == FOR_EVER


def test_the_user_s_options_replace_the_file_s_facts(tmp_path):
    msxr.write_table(every_kind_of_ending()["open by rate"], tmp_path / "t.csv")
    assert not msxr.read_table(tmp_path / "t.csv", closure="truncate").ending.any()
    assert not msxr.read_table(tmp_path / "t.csv", values="rate").linear_method.any()
