"""Simulated lives and their panels."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import msxr
from tests.tables import no_computing, paths, random_table


def test_whole_paths_occur_as_often_as_they_should():
    ds = random_table(ages=[0, 1, 5], states=2, causes=2)
    n, labels = 100_000, ds.destination.values
    found = Counter(map(tuple, ds.mslt.simulate(n, seed=0).values))
    expected = {
        tuple(labels[[*path, *[path[-1]] * (5 - len(path))]]): n * share * chance
        for origin, share in enumerate(ds.initial.values[0])
        for chance, path in paths(ds, origin)
    }
    assert set(found) <= set(expected)
    assert stats.chisquare([found[path] for path in expected], [*expected.values()]).pvalue > 0.001


def test_an_open_class_is_followed_to_the_last_death():
    ds = random_table(ages=[0, 0.5], closure="open", sex=["f", "m"])
    lives = ds.mslt.simulate(20_000, seed=0, age=0.5, initial=None)
    assert lives.dims == ("sex", "origin", "person", "age")
    assert (lives[..., 0] == lives.origin).all()
    assert (lives[..., -1] == "dead0").all()
    assert (lives[..., -2] != "dead0").any()
    years = 0.5 * (lives == "s1").sum("age")
    exact = ds.mslt.moments(ds.mslt.rewards.occupancy("s1", timing="end"), age=0.5).mslt.describe()
    assert (abs(years.mean("person") - exact["mean"]) < 4 * exact["sd"] / 20_000**0.5).all()
    np.testing.assert_allclose(years.std("person"), exact["sd"], rtol=0.05)
    early = ds.mslt.simulate(20_000, seed=0, age=0.5, initial=None, until=3)
    xr.testing.assert_equal(early, lives.sel(age=slice(3)))


def test_seeds_repeat_and_groups_are_independent():
    ds = random_table().expand_dims(twin=2)
    lives = ds.mslt.simulate(5_000)
    xr.testing.assert_identical(lives, ds.mslt.simulate(5e3, seed=lives.attrs["seed"]))
    assert not lives.equals(ds.mslt.simulate(5_000))
    lengths = (ds.mslt.simulate(5_000, seed=0) != "dead0").sum("age")
    assert abs(np.corrcoef(lengths)[0, 1]) < 0.05


def test_chunks_do_not_change_the_lives():
    ds = random_table(closure="open", sex=["f", "m"], year=range(5))
    with no_computing():
        lazy = ds.chunk(year=2).mslt.simulate(50, seed=3, until=60)
    xr.testing.assert_equal(lazy.compute(), ds.mslt.simulate(50, seed=3, until=60))
    xr.testing.assert_equal(ds.chunk(year=2).mslt.simulate(9, seed=3), ds.mslt.simulate(9, seed=3))


def test_starts_that_the_table_lacks_are_blank():
    ds = random_table(sex=["f", "m"])
    gap = (ds.sex == "f") | ((ds.age == 50) & (ds.origin == "s2"))
    ds["probability"] = ds.probability.where(~gap)
    lives = ds.mslt.simulate(10, seed=0, initial=None)
    assert (lives == "").mean(["person", "age"]).values.tolist() == [[1, 1, 1], [0, 0, 1]]
    assert lives.mslt.to_panel().id.nunique() == 20


def test_the_panel_holds_the_lives_up_to_absorption():
    ds = random_table(causes=2, closure="truncate", sex=["f", "m"], year=[2000, 2010, 2020])
    lives = ds.mslt.simulate(40, seed=0)
    panel = lives.mslt.to_panel()
    assert list(panel) == ["id", "sex", "year", "age", "state"]
    expected = lives.to_dataframe().reset_index()
    expected["id"] = np.arange(len(expected)) // lives.sizes["age"]
    dead = expected.state.str.startswith("dead").groupby(expected.id).cumsum()
    expected = expected.loc[dead <= 1, list(panel)].reset_index(drop=True)
    pd.testing.assert_frame_equal(panel.astype(str), expected.astype(str))
    pd.testing.assert_frame_equal(lives[..., ::-1].transpose("age", ...).mslt.to_panel(), panel)
    waves = lives.where(lives.age % 2 == 0).mslt.to_panel()
    assert set(waves.age) == {50, 52, 54, 56}
    assert lives.sel(age=slice(90, None)).mslt.to_panel().empty


def test_a_fit_to_the_panel_recovers_the_table_and_its_outcomes():
    ds = random_table(ages=[50], states=2, closure="open", sex=["f", "m"])
    panel = ds.mslt.simulate(3_000, seed=0, until=60).mslt.to_panel()
    fitted = msxr.fit(panel, "origin", absorbing="dead0", by="sex").table(ages=[50], closure="open")

    def spread(table):
        lost = table.mslt.moments(table.mslt.rewards.years_lost())
        return lost.mslt.describe()["sd"]

    for measure in (lambda table: table.mslt.outcome("mean_duration"), spread):
        found = fitted.mslt.infer(measure)
        assert (abs(found.estimate - measure(ds)) < 4 * found.se).all()
        assert (found.se < 0.1 * found.estimate).all()


def test_saved_lives_make_the_same_panel(tmp_path):
    lives = random_table().mslt.simulate(20, seed=2**80)
    lives.to_netcdf(tmp_path / "lives.nc")
    loaded = xr.load_dataarray(tmp_path / "lives.nc")
    pd.testing.assert_frame_equal(loaded.mslt.to_panel(), lives.mslt.to_panel())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: ds.mslt.simulate(0), "whole number of people"),
        (lambda ds: ds.mslt.simulate(2.5), "whole number of people"),
        (lambda ds: ds.mslt.simulate(5, seed=-1), "seed=-1"),
        (lambda ds: ds.mslt.simulate(5, until=50), "after the starting age"),
        (lambda ds: ds.mslt.simulate(5, until=99), "not on the table's grid"),
        (lambda ds: ds.mslt.simulate(10**12), "Lower n"),
        (lambda ds: ds.expand_dims(person=2).mslt.simulate(5), "dimension 'person'"),
        (lambda ds: ds.mslt.simulate(5, initial=ds.initial.expand_dims(person=5)), "'person'"),
        (lambda ds: ds.mslt.expectancy().mslt.to_panel(), "result of simulate"),
        (lambda ds: ds.mslt.simulate(5).where(False, "x").mslt.to_panel(), "hold 'x'"),
        (lambda ds: ds.expand_dims(id=2).mslt.simulate(5).mslt.to_panel(), "called 'id'"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(msxr.MsxrError, match=message):
        call(random_table())
