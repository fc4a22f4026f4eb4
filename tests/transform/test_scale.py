"""`scale` and `calibrate`, against tables built directly and against Chiang's formula."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from tests.tables import random_table, tables
from tests.transform.kinds import KINDS, ON_NOISE, SHARES, gompertz, life, official, rates

RATES = rates(sex=["f", "m"])
ONSET = (RATES.origin == "s0") & (RATES.destination == "s1")


@pytest.mark.parametrize("closure", ["absorb", "open", "truncate"])
@pytest.mark.parametrize("method", ["exponential", "linear"])
def test_scaled_rates_equal_a_table_built_from_them(method, closure):
    def build(values):
        return msxr.from_rates(values, method=method, closure=closure, initial=SHARES)

    factor = xr.DataArray([0, 0.8, 3], {"scenario": list("abc")}) * (RATES.age / 50)
    chosen = ONSET | (RATES.destination == "dead1")
    found = build(RATES).mslt.scale([("s0", "s1"), (None, "dead1")], factor)
    expected = build(RATES * xr.where(chosen, factor, 1))
    xr.testing.assert_allclose(found, expected.transpose(*found.probability.dims), rtol=1e-12)


def test_a_window_and_one_within_an_open_class():
    ds = msxr.from_rates(RATES, closure="open")
    longer = RATES.reindex(age=range(50, 59), method="ffill")
    inside = ONSET & (longer.age >= 52) & (longer.age < 58)
    expected = msxr.from_rates(longer * xr.where(inside, 0.5, 1), closure="open")
    xr.testing.assert_allclose(ds.mslt.scale(("s0", "s1"), 0.5, between=(52, 58)), expected)


@pytest.mark.parametrize("closure", ["open", "absorb"])
@pytest.mark.parametrize("method", ["exponential", "linear"])
@ON_NOISE
def test_an_ordinary_life_table_from_scaled_death_rates(method, closure):
    def build(k):
        mx = k * np.array([0.05, 0.09, 0.15, 0.6 if closure == "open" else 0.2])
        return msxr.from_life_table(
            {"age": [70, 75, 80, 85], "mx": mx}, method=method, closure=closure
        )

    found = build(1).mslt.scale(("alive", "dead"), 0.9)
    xr.testing.assert_allclose(found, build(0.9), rtol=1e-12)


def test_removing_a_cause_is_chiangs_formula():
    ds = random_table(states=1, causes=3, closure="absorb")
    ax = xr.where((ds.age == 56) & (ds.destination != "s0"), 6.9, np.nan)
    found = ds.assign(ax=ax).mslt.scale((None, "dead0"), 0)
    p = ds.probability.squeeze("origin")
    q, cause = 1 - p.sel(destination="s0"), p.sel(destination="dead0")
    stay = (1 - q) ** ((q - cause) / q)
    assert_allclose(found.probability.sel(destination="s0").squeeze(), stay, rtol=1e-13)
    others = (1 - stay) * p.sel(destination="dead1") / (q - cause)
    assert_allclose(found.probability.sel(destination="dead1").squeeze(), others, rtol=1e-13)
    assert not found.probability.sel(destination="dead0").any()
    assert found.mslt.expectancy(age=56).item() == pytest.approx(6.9 / (1 - cause[-1].item()))


@settings(max_examples=12, deadline=None, derandomize=True)
@given(tables(), st.floats(0.1, 5))
def test_scaling_back_gives_the_table_again(ds, factor):
    there = ds.mslt.scale((None, "dead0"), factor)
    assert_allclose(
        there.mslt.scale((None, "dead0"), 1 / factor).probability, ds.probability, atol=1e-9
    )


def test_the_closing_row_still_closes():
    ds = random_table(states=2).mslt.scale(("s1", "dead0"), 0, on="probability")
    assert_allclose(ds.probability.sel(origin="s1", destination="dead0"), [0] * 6 + [1])


@pytest.mark.parametrize(
    ("transitions", "factor", "message"),
    [
        (("s0", "s1"), -0.2, "factor is -0.2; it multiplies a rate"),
        (("s0", "s1"), xr.DataArray([1, -1], {"k": ["a", "b"]}), "factor is -1 at k='b'"),
        (("s0", "s1"), xr.DataArray([1.0], {"age": [50]}), "factor is nan at .*age=51"),
        (("s0", "s1"), [1, 2], "Nothing is matched by position"),
        (("s0", "s0"), 2, "names a stay"),
        (("s0", "s9"), 2, "'s9' in transitions is unknown"),
        ((None, ["dead0", "dead1"]), 0, "life would have no end"),
    ],
)
def test_impossible_factors_are_refused(transitions, factor, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        KINDS["last class"].mslt.scale(transitions, factor)


def test_an_open_class_without_deaths_is_refused():
    with pytest.raises(msxr.TableError, match="Nobody ever leaves the repeating last row"):
        KINDS["rates, open"].mslt.scale((None, ["dead0", "dead1"]), 0)


def test_what_a_factor_cannot_mean_is_reported():
    with pytest.warns(msxr.MsxrWarning, match="reach the open age group 56"):
        KINDS["last class"].mslt.scale(("s0", "dead0"), 2, between=(60, None))
    ds = random_table(states=2)
    p = ds.probability.copy()
    p.loc[52, "s0"] = [0, 0.9, 0.1]
    with pytest.warns(msxr.MsxrWarning, match="No constant rates give .* age=52"):
        ds.assign(probability=p).mslt.scale(("s0", "s1"), 0.5, between=(52, 53))


def survivors(ds, age=50):
    return ds.mslt.life_table(age=age, initial=True, radix=1).lx.sum("state", skipna=False)


@ON_NOISE
@pytest.mark.parametrize("kind", KINDS)
def test_a_calibrated_cohort_survives_as_in_the_life_table(kind):
    ds, age = (KINDS[kind].sel(year=[2007]), 52) if kind == "select" else (KINDS[kind], 50)
    found, expected = survivors(ds.mslt.calibrate(official()), age), survivors(official(), age)
    assert_allclose(found.sel(year=2007), expected.sel(age=found.age), rtol=1e-12)


def test_calibration_keeps_hazard_ratios_and_other_moves():
    ds = KINDS["rates, open"]
    matched = ds.mslt.calibrate(official(), initial="s1")
    ratio = matched.rate / ds.rate
    assert_allclose(ratio.sel(destination=["s0", "s1", "s2"]).fillna(1), 1)
    deaths = ratio.sel(destination=["dead0", "dead1"])
    assert_allclose(deaths.std(["origin", "destination"]), 0, atol=1e-13)
    assert_allclose(life(matched), life(matched, initial="s1"))


@ON_NOISE
@pytest.mark.parametrize("kind", ["rates, open", "last class"])
def test_a_last_class_gets_the_official_expectancy(kind):
    assert_allclose(
        life(KINDS[kind].mslt.calibrate(official())), life(official(), age=50), rtol=1e-11
    )


def test_a_finer_life_table_with_groups_and_a_missing_year():
    ds = msxr.from_rates(rates(ages=range(50, 62, 2)), closure="absorb", initial=SHARES)
    level = xr.DataArray([-5, -4, np.nan], {"year": [1, 2, 3]})
    theirs = msxr.from_rates(gompertz(range(40, 70), level, 0.04), closure="truncate")
    found = survivors(ds.mslt.calibrate(theirs))
    xr.testing.assert_allclose(found, survivors(theirs).sel(age=found.age), rtol=1e-12)
    assert found.sel(year=3).isnull().all()


def test_ages_within_an_official_last_class_get_its_rate_and_a_warning():
    theirs = msxr.from_life_table({"age": [50, 51, 52], "qx": [0, 0.1, 1], "ax": [0.5, 0.5, 8]})
    with pytest.warns(msxr.MsxrWarning, match="group that a share of 0.9 of lives reach.*extend"):
        found = survivors(KINDS["linear"].sel(year=2000).mslt.calibrate(theirs))
    assert_allclose(found, [1, 1, *(0.9 * np.exp(-np.arange(4) / 8))])


@pytest.mark.parametrize(
    ("theirs", "message"),
    [
        (official(range(52, 70)), "does not cover the interval at .*age=50"),
        (official(range(45, 53), "truncate"), "does not cover the interval at .*age=53"),
        (official(range(45, 53), "absorb"), "does not cover the interval at .*age=53.*extend"),
        (KINDS["linear"], "one living state"),
        ({"age": [50], "qx": [1]}, "from_life_table"),
    ],
)
def test_an_unfit_life_table_is_refused(theirs, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        KINDS["linear"].mslt.calibrate(theirs)


def test_a_target_that_no_mortality_can_reach():
    ds = random_table(states=2, closure="truncate")
    ds = ds.mslt.scale((None, "dead0"), 0)
    with pytest.raises(msxr.ArgumentError, match="No multiple of the table's mortality at age=50"):
        ds.mslt.calibrate(official(), initial="s0")


def test_scaling_a_class_that_many_reach_points_to_extend():
    full = msxr.datasets.load("us_life_tables").sel(sex="female", year=2010, drop=True)
    q = full.probability.sel(age=slice(60, 85), origin="alive", destination="dead").values
    length = full.mslt.expectancy(age=85).item()
    cut = msxr.from_life_table(
        {"age": range(60, 86), "qx": [*q[:-1], 1], "ax": [0.5] * 25 + [length]}
    )
    with pytest.warns(msxr.MsxrWarning, match="reach the open age group 85.*extend"):
        cut.mslt.scale(("alive", "dead"), 0.5)
    cut.mslt.scale(("alive", "dead"), 0.5, between=(60, 85))
    advised, right = (
        table.mslt.scale(("alive", "dead"), 0.5).mslt.expectancy(age=60).item()
        for table in (cut.mslt.extend(to=110), full)
    )
    assert advised == pytest.approx(right, abs=0.2)


def test_a_last_class_of_one_state_alone_is_scaled_too():
    rows = [(84, "a", "a", 0.8, None), (84, "a", "dead", 0.2, 0.5), (84, "b", "dead", 1, 6.0)]
    columns = ["age", "origin", "destination", "probability", "ax"]
    ds = msxr.from_probabilities(pd.DataFrame([*rows, (85, "a", "dead", 1, 0.5)], columns=columns))
    with pytest.warns(msxr.MsxrWarning, match="reach the open age group 84"):
        doubled = ds.mslt.scale((None, "dead"), 2)
    assert_allclose(doubled.mslt.expectancy(age=84, total=True), [0.5 + 0.8**2, 3])
