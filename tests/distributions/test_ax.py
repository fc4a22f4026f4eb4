"""An ax that falls between two durations. `test_distributions` also enumerates such tables."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from msxr import ArgumentError
from tests.distributions.enumeration import mass
from tests.tables import random_table, tables

in_open_group = pytest.mark.filterwarnings("ignore:Up to .* of lives reach the open age group")


def mean(result):
    return result.mslt.describe()["mean"]


def one_year(ax):
    return msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0], "ax": [ax, 0.5]})


@pytest.mark.parametrize(
    ("ax", "expected"),
    [
        (0.43, {0.43: 1}),
        (0.432, {0.4: 0.68, 0.5: 0.32}),
        (0.0612, {0.05: 0.776, 0.1: 0.224}),
        (0.9871, {0.98: 0.29, 0.99: 0.71}),
    ],
)
def test_a_move_is_split_between_two_points_inside_its_interval(ax, expected):
    measures = one_year(ax).mslt
    expected = {(d,): p / 2 for d, p in expected.items()} | {(1.5,): 0.5}
    for result in (measures.time_to_absorption(), measures.occupation_time("alive")):
        assert mass(result.sel(origin="alive")) == pytest.approx(expected)


@in_open_group
@pytest.mark.parametrize("last", [0.3, 4.1, 6.9])
def test_an_abridged_table_keeps_its_expectancy_and_its_survivors(last):
    rows = {"age": [0, 1, 5, 10], "qx": [0.1, 0.2, 0.3, 1], "ax": [0.07, 1.52, 2.39, last]}
    ds = msxr.from_life_table(rows)
    for result in (ds.mslt.time_to_absorption(), ds.mslt.occupation_time("alive")):
        assert_allclose(mean(result), ds.mslt.expectancy(age=0, total=True), rtol=1e-12)
        assert_allclose(1 - result.mslt.cdf([0, 1, 5, 10])[0], [1, 0.9, 0.72, 0.504])
    assert_allclose(mean(ds.mslt.occupation_time("alive", age=10, conditional=True)), last)


@in_open_group
def test_a_table_from_mx_with_an_open_age_group():
    ds = msxr.from_life_table({"age": [70, 75, 80], "mx": [0.02, 0.05, 0.13]}, closure="open")
    years = ds.mslt.expectancy(age=70, total=True)
    for result in (ds.mslt.time_to_absorption(), ds.mslt.occupation_time("alive")):
        assert_allclose(mean(result), years, rtol=1e-9)
        assert_allclose(1 - result.mslt.cdf([5, 10, 20])[0], np.exp([-0.1, -0.35, -1.65]))


@in_open_group
@settings(max_examples=10)
@given(tables(closures=["absorb"]), st.sampled_from([None, {("s0", "dead0"): 0.25}]))
def test_means_and_chances_of_no_time_are_kept_and_the_variance_nearly(ds, timing):
    ds = ds.expand_dims(sex=["f", "m"])
    fractions = np.random.default_rng(0).uniform(0.1, 0.9, ds.probability.shape)
    ds["ax"] = ds.probability.copy(data=fractions) * ds.width
    options = {"age": ds.age.values}
    found = ds.mslt.occupation_time("s0", timing=timing, **options).mslt.describe()
    exact = ds.mslt.moments(ds.mslt.rewards.occupancy("s0", timing=timing), **options)
    exact = exact.mslt.describe()
    xr.testing.assert_allclose(found["mean"].variable, exact["mean"].variable, rtol=1e-11)
    added = found["variance"] - exact["variance"]
    assert ((added > -1e-9) & (added <= (ds.width**2).sum() / 400)).all()
    assert_allclose(found["p_zero"], 1 - ds.mslt.lifetime_risk("s0", **options), atol=1e-13)
    lazy = ds.chunk(sex=1).mslt.time_to_absorption(timing=timing, **options)
    assert_allclose(mean(lazy), ds.mslt.expectancy(timing=timing, total=True, **options))


def test_a_move_too_near_an_edge_is_refused_and_the_remedy_works():
    ds = one_year(0.0004)
    with pytest.raises(ArgumentError, match=r"just 0.0004 of its interval.*round\(2\)"):
        ds.mslt.time_to_absorption()
    rounded = ds.mslt.time_to_absorption(timing=(ds.ax / ds.width).round(2).clip(max=1))
    assert_allclose(mean(rounded), 0.75)


def test_an_ax_of_moves_that_nobody_makes_is_not_read():
    ds = random_table()
    odd = ds.assign(ax=xr.where(ds.probability > 0, 0.5, 0.0004))
    xr.testing.assert_equal(odd.mslt.occupation_time("s0"), ds.mslt.occupation_time("s0"))
