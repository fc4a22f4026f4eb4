"""Other people's files, read as they are, against other people's answers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msxr
from tests.reference.agreement import agree


@pytest.mark.parametrize("timing", ["mid", "end", "start", "0.25", "rewards_file"])
def test_retirement_share(reference, timing):
    folder = reference / "retirement_share"
    if timing == "rewards_file":
        result = msxr.read_table(folder / "mcwr_retirement_rewards.csv").mslt.expectancy(age=50)
    else:
        ds = msxr.read_table(folder / "mcwr_retirement.csv")
        result = ds.mslt.expectancy(age=50, timing=0.25 if timing == "0.25" else timing)
    expected = pd.read_csv(folder / "expected_expectancy.csv", dtype={"origin": str, "state": str})
    expected = expected.set_index(["timing", "origin", "state"]).years[timing]
    assert len(expected) == result.size
    agree("mcwr expectancies", result.to_series()[expected.index], expected, 1e-5)


@pytest.mark.parametrize(("step", "expected"), [("1y", 80.16096), ("5y", 80.15888)])
def test_life_tables_of_mcwr(reference, step, expected):
    ds = msxr.read_table(reference / "retirement_share" / f"mcwr_life_table_{step}.csv")
    agree("mcwr life tables", ds.mslt.expectancy(age=0), expected, 1e-5)


@pytest.mark.parametrize("name", ["mcwr_retirement", "mcwr_retirement_rewards"])
def test_the_mcwr_frame_written_has_the_cells_of_mcwr_s_own(reference, tmp_path, name):
    path = reference / "retirement_share" / f"{name}.csv"
    msxr.write_table(msxr.read_table(path), tmp_path / "ours.csv", layout="mcwr")
    theirs = pd.read_csv(path)
    assert_allclose(pd.read_csv(tmp_path / "ours.csv")[theirs.columns], theirs, atol=1e-6)


@pytest.mark.parametrize("name", ["probabilities.csv", "dtms_probs_men.csv"])
def test_working_life_us(reference, name):
    folder = reference / "working_life_us"
    result = msxr.read_table(folder / name, closure="absorb").mslt.expectancy()
    expected = pd.read_csv(folder / "expected_expectancy.csv")
    expected = expected.set_index(["sex", "age", "origin", "state"]).years
    expected = expected if "sex" in result.dims else expected["men"]
    agree("dtms expectancies", result.to_series()[expected.index], expected, 1e-9)


def test_disability_china_us(reference):
    path = reference / "disability_china_us" / "rates.csv"
    ds = msxr.read_table(path, values="rate", closure="truncate")
    result = ds.mslt.expectancy(age=65).sel(model="static", origin="healthy")
    expected = [[[15.4825, 1.1263], [14.1303, 0.7531]], [[17.2574, 3.1999], [16.0443, 1.8069]]]
    agree("disability expectancies", result, expected, 5e-5)


@pytest.mark.parametrize(("pattern", "count"), [("*_1x1.txt", 8), ("*_5x1.txt", 1)])
def test_hmd(reference, pattern, count):
    paths = sorted((reference / "hmd").glob(pattern))
    assert len(paths) == count
    result = msxr.read_hmd(paths).mslt.expectancy().sel(origin="alive", state="alive")
    rows = 0
    for path in paths:
        theirs = pd.read_csv(path, sep=r"\s+", skiprows=2)
        ours = result.sel(country=path.name[:3], sex="female" if ".f" in path.name else "male")
        agree("HMD e(x)", np.ravel(ours.sel(year=theirs.Year.unique())), theirs.ex, 0.01)
        rows += len(theirs)
    assert result.notnull().sum() == rows


def test_the_life_table_of_the_sullivan_guide(reference):
    path = reference / "sullivan_belgium" / "women_2004.csv"
    result = msxr.read_table(path).mslt.expectancy()
    agree("Sullivan e(x)", result, pd.read_csv(path).ex, 1e-9)
