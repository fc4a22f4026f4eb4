import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msxr
from tests.programs import run_r

FOLDER = Path(__file__).resolve().parents[1] / "datasets"
RECIPES = runpy.run_path(str(FOLDER / "make.py"))["RECIPES"]
TABLES = [name for name in msxr.datasets.names() if name not in ("panel", "survey")]


@pytest.mark.parametrize("name", TABLES)
def test_each_table_is_valid_credited_and_fresh(name):
    ds = msxr.datasets.load(name).mslt.validate()
    assert ds.attrs["source"]
    assert np.isfinite(ds.mslt.expectancy()).all()
    ds["probability"] *= 0
    assert msxr.datasets.load(name).probability.sum() > 0


@pytest.mark.parametrize("file", RECIPES)
def test_each_file_is_what_its_recipe_makes(file):
    if file.startswith("us_life_tables"):
        version = run_r("survival", 'cat(format(packageVersion("survival")))')
        if version != "3.5.3":
            pytest.skip(f"the file was made with survival 3.5.3, and this is {version}")
    made = RECIPES[file]().reset_index(drop=True)
    pd.testing.assert_frame_equal(pd.read_csv(FOLDER / file), made, check_dtype=False, rtol=1e-10)


def test_the_files_are_small_and_described():
    assert sum(file.stat().st_size for file in FOLDER.glob("*.*")) < 1_000_000
    assert {file.name for file in FOLDER.glob("*.csv*")} == set(RECIPES)
    assert {file.partition(".")[0] for file in RECIPES} == set(msxr.datasets.names())
    readme = (FOLDER / "README.md").read_text(encoding="utf-8")
    assert all(f"## {name}\n" in readme for name in msxr.datasets.names())


def test_disability_gives_the_expectancies_of_the_authors_rates():
    years = msxr.datasets.load("disability").mslt.expectancy(age=65).sel(origin="healthy")
    assert years.dims == ("country", "sex", "state")
    expected = [[[15.4825, 1.1263], [14.1303, 0.7531]], [[17.2574, 3.1999], [16.0443, 1.8069]]]
    assert_allclose(years, expected, rtol=0, atol=5e-5)


def test_cognition_gives_the_episodes_and_recoveries_in_the_paper():
    """Schneider and Myrskylä (2023), the table under eq. 12, to the digits its inputs allow."""
    ds = msxr.datasets.load("cognition")
    entries, reach = np.zeros((2, 2)), np.eye(2)
    for step in ds.probability.values[..., :2]:
        entries += reach @ (step * (1 - np.eye(2)))
        reach = reach @ step
    assert_allclose(entries, [[0.03, 0.32], [0.59, 0.15]], rtol=0, atol=0.01)
    assert_allclose(ds.initial.values[0] @ entries, [0.10, 0.30], atol=0.01)


def test_colorectal_takes_other_deaths_from_the_us_table():
    ds = msxr.datasets.load("colorectal")
    other = ds.rate.sel(destination="other death", age=slice(99))
    q = msxr.datasets.load("us_life_tables").probability.sel(year=2002, destination="dead")
    rate = -np.log1p(-q.sel(origin="alive", age=other.age))
    assert ((rate.min("sex") <= other) & (other <= rate.max("sex"))).all()
    assert "US life table" in ds.attrs["source"]


def test_the_panel_is_a_sample_of_the_disability_table():
    panel = msxr.datasets.load("panel")
    assert "Simulated" in panel.attrs["title"]
    assert panel.id.nunique() == 8000
    assert (panel.groupby("id").age.diff().dropna() == 1).all()
    moves = panel.assign(destination=panel.groupby("id").state.shift(-1)).dropna()
    assert (moves.state != "dead").all()
    keys = ["country", "sex", "age", "state", "destination"]
    seen = moves.groupby(keys).size().to_xarray().fillna(0).rename(state="origin")
    p = msxr.datasets.load("disability").probability
    risk = seen.sum("destination")
    z = (seen - risk * p).sum("age") / np.sqrt((risk * p * (1 - p)).sum("age"))
    assert z.size == 24
    assert abs(z).max() < 3.5


def test_the_survey_has_what_real_ones_have():
    survey = msxr.datasets.load("survey")
    assert "Simulated" in survey.attrs["title"]
    people = survey.groupby("id")
    assert set(people.state.first()) == {"healthy", "disabled"}
    assert set(people.state.last()) == {"dead", "alive"}
    apart = people.age.diff().dropna()
    assert 0 < apart.min() < 1 < 5 < apart.max()
    assert (survey.groupby("stratum").cluster.nunique() == 10).all()
    assert (survey.groupby("stratum").country.nunique() == 1).all()


@pytest.mark.parametrize("name", ["Disabilty", None, ["panel"]])
def test_an_unknown_name_lists_the_examples(name):
    with pytest.raises(msxr.ArgumentError, match="no example called .* 'disability', 'colorectal'"):
        msxr.datasets.load(name)
