"""Distributions on awkward tables, grids and arguments."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import msxr
from msxr import ArgumentError, LimitError, MsxrWarning
from msxr.distributions import follow_up
from tests.benchmarks.harness import peak_bytes
from tests.tables import no_computing, random_table

MEASURES = {
    "occupation_time": lambda ds, **k: ds.mslt.occupation_time("s1", **k),
    "joint_occupation_time": lambda ds, **k: ds.mslt.joint_occupation_time("s0", "s1", **k),
    "first_entry": lambda ds, **k: ds.mslt.first_entry("s1", **k),
    "final_exit": lambda ds, **k: ds.mslt.final_exit("s1", **k),
    "time_to_absorption": lambda ds, **k: ds.mslt.time_to_absorption(cause="dead0", **k),
    "transition_count": lambda ds, **k: ds.mslt.transition_count(("s0", "s1"), **k),
    "episode_count": lambda ds, **k: ds.mslt.episode_count("s1", **k),
    "lifetime_risk": lambda ds, **k: ds.mslt.lifetime_risk("s1", **k),
}
every_measure = pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)


@pytest.fixture
def ds():
    return random_table(causes=2, country=["a", "b", "c"], sex=["f", "m"])


def geometric(q):
    """One repeating row, left with probability q a year."""
    values = xr.DataArray(
        [[[1 - q, q]]], {"age": [0], "origin": ["s1"], "destination": ["s1", "dead0"]}
    )
    return msxr.from_probabilities(values, closure="open")


@every_measure
def test_groups_order_and_gaps(ds, measure):
    before = ds.copy(deep=True)
    result = measure(ds)
    xr.testing.assert_identical(ds, before)
    assert result.dims[:2] == ("country", "sex")
    one = {"country": "b", "sex": "m"}
    xr.testing.assert_allclose(result.sel(one), measure(ds.sel(one)), rtol=1e-13)

    shuffled = ds.transpose().isel(origin=[2, 0, 1], destination=[4, 1, 3, 0, 2])
    found = measure(shuffled).sel(origin=ds.origin).transpose(*result.dims)
    xr.testing.assert_allclose(found, result, rtol=1e-13)

    gaps = ds.assign(probability=ds.probability.where(ds.country != "a"))
    gaps["probability"] = gaps.probability.where((ds.age > 50) | (ds.origin != "s1"))
    expected = result.where((result.country != "a") & ((result.age > 50) | (result.origin != "s1")))
    xr.testing.assert_allclose(measure(gaps), expected, rtol=1e-13)
    xr.testing.assert_allclose(
        measure(gaps, age=50, initial="s0"),
        measure(ds, age=50, initial="s0").where(ds.country != "a"),
    )


@every_measure
def test_lazy_and_saved(ds, measure, tmp_path):
    with no_computing():
        lazy = measure(ds.chunk(country=2, age=3), initial=True)
    result = measure(ds, initial=True)
    assert lazy.chunks is not None
    xr.testing.assert_allclose(lazy.compute(), result, rtol=1e-13)
    assert {"long_name", "units", "initial"} <= set(result.attrs)
    result.to_netcdf(tmp_path / "result.nc")
    xr.testing.assert_identical(xr.load_dataarray(tmp_path / "result.nc"), result)


@pytest.mark.parametrize("name", ["occupation_time", "first_entry", "final_exit"])
def test_groups_that_only_an_argument_has(ds, name):
    timing = xr.DataArray([0.25, 1.0], {"rule": ["early", "late"]})
    shares = xr.DataArray(np.eye(3)[:2], {"cohort": [1, 2], "origin": ds.origin.values})
    result = MEASURES[name](ds, timing=timing, initial=shares).sel(cohort=2, rule="early")
    expected = MEASURES[name](ds, timing=0.25, initial="s1")
    assert_allclose(result, expected.reindex_like(result, fill_value=0), atol=1e-15)


def test_origins_are_mixed_before_conditioning(ds):
    shares = {"s0": 0.5, "s2": 0.5}
    entered = ds.mslt.first_entry("s1").sel(origin=list(shares)).mean("origin")[..., :-1]
    found = ds.mslt.first_entry("s1", initial=shares, conditional=True)
    assert_allclose(found, entered / entered.sum("duration"), atol=1e-15)
    assert np.isfinite(found.duration).all()


def test_an_exit_at_once_is_not_taken_for_none():
    ds = msxr.from_life_table({"age": [0, 1], "qx": [0.25, 1.0]})
    result = ds.mslt.final_exit("alive", timing="start", conditional=True, initial="alive")
    assert result.to_series().to_dict() == {0: 0.25, 1: 0.75}


def test_survivors_of_a_truncated_table():
    ds = msxr.from_life_table({"age": [0, 1, 2], "qx": [0.5, 0.5, 1.0]}).sel(age=[0, 1])
    death = ds.mslt.time_to_absorption(initial="alive")
    assert death.to_series().to_dict() == {0.5: 0.5, 1.5: 0.25, np.inf: 0.25}
    assert death.mslt.describe()["mean"] == np.inf
    with pytest.warns(MsxrWarning, match=r"still in the states .* between=\(None, 2\)"):
        warned = ds.mslt.final_exit("alive", initial="alive")
    assert warned.to_series().to_dict() == {0: 0.25, 0.5: 0.5, 1.5: 0.25}
    xr.testing.assert_equal(ds.mslt.final_exit("alive", initial="alive", between=(None, 2)), warned)


def test_a_repeating_last_row_is_followed_until_less_than_1e_12_is_left():
    result = geometric(0.5).mslt.time_to_absorption(timing="end", initial="s1")
    assert result.duration.values.tolist() == [*range(1, 41), np.inf]  # 2^-40 < 1e-12 < 2^-39
    assert_allclose(result[:-1], 0.5 ** np.arange(1, 41), rtol=1e-12)
    assert result[-1] == 0
    assert result.attrs["horizon"] == "40"
    assert_allclose(result.mslt.describe()["mean"], 2, rtol=1e-10)


def test_a_rare_event_deep_in_a_repeating_last_row():
    options = {"between": (100, None), "conditional": True, "as_age": True, "timing": "end"}
    result = geometric(0.5).mslt.time_to_absorption(**options)
    assert_allclose(result.mslt.describe()["mean"], 102, rtol=1e-12)
    with pytest.raises(ArgumentError, match="Use horizon=140 or more"):
        geometric(0.5).mslt.time_to_absorption(horizon=105, **options)


@pytest.mark.parametrize("name", [name for name in MEASURES if name != "lifetime_risk"])
def test_horizon_of_a_lazy_open_table(name):
    measure = MEASURES[name]
    ds = random_table(ages=[50, 51], causes=12, closure="open", sex=["f", "m"])
    lazy, eager = ds.chunk(sex=1), measure(ds)
    with no_computing():
        with pytest.raises(ArgumentError, match="lazy and has a repeating last row.*horizon="):
            measure(lazy)
        enough, short = measure(lazy, horizon=100), measure(lazy, horizon=55)
        same = measure(lazy, horizon=float(eager.attrs["horizon"]))
        windowed = measure(lazy, between=(None, 60))
    xr.testing.assert_allclose(same.compute(), eager, rtol=1e-13)
    assert_allclose(enough, eager.reindex_like(enough, fill_value=0), rtol=0, atol=2e-12)
    xr.testing.assert_allclose(windowed.compute(), measure(ds, between=(None, 60)), rtol=1e-13)
    with pytest.raises(ArgumentError, match=r"horizon=55 leaves a probability of 0\.0.*sex='"):
        short.compute()


def test_a_repeating_last_row_that_empties_too_slowly():
    with pytest.raises(LimitError, match=r"followed for 27,631,0\d\d intervals.*between="):
        geometric(1e-6).mslt.occupation_time("s1")


@pytest.mark.parametrize("digits", [15, 5])
def test_a_monthly_grid_has_exact_labels(digits):
    ds = random_table(ages=np.round(65 + np.arange(30) / 12, digits))
    result = ds.mslt.occupation_time("s0")
    assert_array_equal(result.duration, np.arange(63) / 24)
    years = ds.mslt.expectancy(age=65).sel(state="s0")
    assert_allclose(result.mslt.describe()["mean"], years, atol=10.0**-digits + 1e-13)
    several = ds.mslt.first_entry("s1", age=ds.age.values[[0, 7, 13]])
    assert_array_equal(several.duration, [0, *np.arange(1, 62, 2) / 24, np.inf])


@pytest.mark.parametrize(
    ("ages", "timing", "unit"),
    [
        (range(20, 50, 5), "mid", 2.5),
        (range(20, 50, 5), "end", 5),
        ([0, 1, 5, 10], "mid", 0.5),
        ([0, 1, 5, 10], 0.1, 0.1),
        (np.arange(9) * 7 / 365.25, "mid", 3.5 / 365.25),
        (np.array([0, 1, 3, 6]) / 365.25, "end", 1 / 365.25),
    ],
)
def test_the_time_unit_is_the_largest_that_fits(ages, timing, unit):
    ds = random_table(ages=ages)
    result = ds.mslt.occupation_time("s0", timing=timing)
    assert_allclose(np.diff(result.duration), unit, rtol=1e-12)
    years = ds.mslt.expectancy(timing=timing).sel(state="s0")[0]
    assert_allclose(result.mslt.describe()["mean"], years, rtol=1e-12)


def test_timings_that_fit_no_time_unit(ds):
    with_ax = ds.assign(ax=xr.full_like(ds.probability, 0.4321).where(ds.age < ds.age[-1], 0.5))
    for name in ("occupation_time", "first_entry"):
        for timing in ("mid", xr.DataArray(0.5)):
            xr.testing.assert_equal(MEASURES[name](with_ax, timing=timing), MEASURES[name](ds))
    xr.testing.assert_equal(with_ax.mslt.episode_count("s0"), ds.mslt.episode_count("s0"))
    with pytest.raises(ArgumentError, match=r"\(0.4321\) have no common denominator"):
        ds.mslt.occupation_time("s0", timing=0.4321)
    with pytest.raises(ArgumentError, match="widths .* multiples of no common step"):
        random_table(ages=np.sqrt([0, 20, 50, 70, 110, 170])).mslt.occupation_time("s0")


@pytest.mark.filterwarnings("ignore:Up to .* of lives reach the open age group 5")
def test_a_timing_that_replaces_ax_wherever_somebody_moves():
    rows = {"age": [0, 1, 5], "qx": [0.1, 0.2, 1.0], "ax": [0.123, 1.604, 4.0]}
    ds = msxr.from_life_table(rows)
    # The last row is an open age group, whose ax is a length of life and holds under any timing.
    rounded = (ds.ax / ds.width).round(2).clip(max=1)
    for timing, ages in [(rounded, [0.12, 2.6, 9]), ({("alive", "dead"): 0.25}, [0.25, 2, 9])]:
        deaths = ds.mslt.time_to_absorption(timing=timing, initial="alive")
        for result in (deaths, ds.mslt.occupation_time("alive", timing=timing, initial="alive")):
            assert_allclose(result.duration[result > 0], ages)
            assert_allclose(result[result > 0], [0.1, 0.18, 0.72])
    # An interval that is not followed needs no fraction.
    later = ds.mslt.time_to_absorption(timing=rounded.where(ds.age > 0), age=1, as_age=True)
    assert_allclose(later.mslt.describe()["mean"], 0.2 * 2.6 + 0.8 * 9)


def test_fractions_in_single_precision(ds):
    timing = xr.DataArray([0.1, 0.7], {"sex": ["f", "m"]})
    xr.testing.assert_equal(
        ds.mslt.occupation_time("s0", timing=timing.astype("float32")),
        ds.mslt.occupation_time("s0", timing=timing),
    )


@pytest.mark.parametrize("closure", ["absorb", "open", "truncate"])
def test_a_horizon_is_not_taken_for_the_end_of_the_count(closure):
    ds = random_table(closure=closure)
    with pytest.raises(ArgumentError, match=r"horizon=53 .* between=\(None, age\)"):
        ds.mslt.occupation_time("s0", horizon=53)
    xr.testing.assert_identical(
        ds.mslt.occupation_time("s0", between=(None, 53), horizon=53),
        ds.mslt.occupation_time("s0", between=(None, 53)),
    )


@pytest.mark.parametrize(
    ("name", "table", "options"),
    [
        ("occupation_time", {"ages": range(30), "draw": range(400)}, {"initial": True}),
        ("occupation_time", {"states": 25, "draw": range(20)}, {}),
        ("joint_occupation_time", {"ages": range(40)}, {"timing": 0.25}),
        ("final_exit", {"closure": "open", "causes": 8, "draw": range(100)}, {"initial": True}),
        ("first_entry", {"ages": range(150)}, {"age": range(150), "initial": True}),
        ("episode_count", {"ages": range(200)}, {"age": range(200), "initial": True}),
    ],
)
def test_the_estimate_of_memory_covers_the_peak(monkeypatch, name, table, options):
    ds, estimates = random_table(**table), []
    monkeypatch.setenv("MSXR_THREADS", "1")
    monkeypatch.setattr(follow_up, "check_memory", lambda needed, *_: estimates.append(needed))
    MEASURES[name](ds, **options)
    _, peak = peak_bytes(lambda: MEASURES[name](ds, **options))
    assert peak < estimates[-1] < 5 * peak


def test_too_large_is_refused_before_anything_is_allocated():
    ds = random_table(ages=np.arange(600) / 12, sex=["f", "m"])
    tracemalloc.start()
    try:
        with pytest.raises(
            LimitError, match=r"2 sex x 3 origin x 601,001 duration .* TB .*between=.*max_bytes="
        ):
            ds.mslt.joint_occupation_time("s0", "s1", timing=0.001)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["occupation_time", "first_entry", "episode_count"])
def test_the_limit_is_adjustable_and_holds_for_a_chunk(name):
    ds = random_table(draw=range(2000))
    with pytest.raises(LimitError, match=r"2,000 draw .* the limit is 2.0 MB"):
        MEASURES[name](ds, max_bytes=2e6)
    lazy = MEASURES[name](ds.chunk(draw=100), max_bytes=2e6)
    xr.testing.assert_allclose(lazy.compute(), MEASURES[name](ds, max_bytes=np.inf))
    shares = xr.DataArray(np.full((50, 3), 1 / 3), {"origin": ds.origin}, ("cohort", "origin"))
    with pytest.raises(LimitError, match="Each chunk .*100 draw x 50 cohort"):
        MEASURES[name](ds.chunk(draw=100), initial=shares, max_bytes=2e6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.occupation_time([]), "states is empty"),
        (lambda m: m.first_entry(None), "states is empty"),
        (lambda m: m.lifetime_risk("S1"), "'S1' in states is unknown.*Did you mean 's1'"),
        (lambda m: m.occupation_time("dead0"), "'dead0' in states is absorbing"),
        (lambda m: m.joint_occupation_time("s0", "x"), "'x' in other is unknown"),
        (lambda m: m.time_to_absorption(cause="s0"), "'s0' in cause is transient"),
        (lambda m: m.final_exit(["s0", "s1"], to="s1"), "Both states and to hold 's1'"),
        (lambda m: m.final_exit("s0", to=[]), "to is empty"),
        (lambda m: m.episode_count("s0", age=50.5), "age=50.5 is not on the table's grid"),
        (lambda m: m.first_entry("s0", seen_from=52.2), "seen_from=52.2 is not on"),
        (lambda m: m.first_entry("s0", age=[50, 53], seen_from=52), "before the starting age 53"),
        (lambda m: m.first_entry("s0", seen_from=52, as_age=True), "does not go with as_age"),
        (lambda m: m.first_entry("s0", conditional="no"), "must be True or False"),
        (lambda m: m.first_entry("s0", as_age=65), "must be True or False"),
        (lambda m: m.first_entry("s0", timing="linear"), "gives no time to a single move"),
        (lambda m: m.first_entry("s0", timing=xr.DataArray(1.5)), "timing is 1.5"),
        (lambda m: m.first_entry("s0", horizon=np.inf), "must be a finite exact age"),
        (lambda m: m.first_entry("s0", max_bytes="2GB"), "positive number of bytes"),
    ],
)
def test_bad_arguments(ds, call, message):
    with pytest.raises(ArgumentError, match=message):
        call(ds.mslt)


def test_tables_that_cannot_serve(ds):
    with pytest.raises(ArgumentError, match="group dimension is called 'count'"):
        ds.rename(sex="count").mslt.episode_count("s0")
    with pytest.raises(ArgumentError, match="no absorbing state"):
        random_table(causes=0, closure="truncate").mslt.time_to_absorption()
