"""`merge_states` and `by_duration`."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from numpy.testing import assert_allclose

import msxr
from msxr.errors import quiet
from tests.tables import random_table, tables
from tests.transform.kinds import KINDS, ON_NOISE, SHARES, life, rates

pytestmark = ON_NOISE


def cohort(ds, **options):
    return ds.mslt.life_table(**{"initial": True} | options)[["lx", "Lx"]]


@pytest.mark.parametrize("kind", KINDS)
def test_merging_keeps_the_cohorts_survivors_and_years(kind):
    ds, age = (KINDS[kind].sel(year=[2007]), 52) if kind == "select" else (KINDS[kind], 50)
    found = cohort(ds.mslt.merge_states({"ill": ["s1", "s2"]}), age=age).sel(state="ill")
    expected = cohort(ds, age=age).sel(state=["s1", "s2"]).sum("state", skipna=False)
    xr.testing.assert_allclose(found.drop_vars("state"), expected, rtol=1e-12)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(tables())
def test_one_living_state_has_the_same_life_expectancy(ds):
    ds = ds.assign(ax=ds.probability.fillna(0) * ds.width)
    assert_allclose(life(ds.mslt.merge_states({"alive": ds.origin.values})), life(ds), rtol=1e-12)


def test_a_state_that_the_cohort_has_not_reached_still_has_rows():
    ds = KINDS["probabilities"]
    merged = ds.mslt.merge_states({"ill": ["s1", "s2"]}, initial="s0")
    assert merged.probability.notnull().all()
    assert_allclose(life(merged), life(ds, initial="s0"), rtol=1e-13)


def test_joining_causes_needs_no_cohort_and_keeps_the_rates():
    values = rates()
    deaths = values.sel(destination=["dead0", "dead1"]).sum("destination")
    joined = values.isel(destination=slice(4)).where(values.destination[:4] != "dead0", deaths)
    found = msxr.from_rates(values, closure="open").mslt.merge_states({"dead0": ["dead0", "dead1"]})
    xr.testing.assert_allclose(found, msxr.from_rates(joined, closure="open"), rtol=1e-12)


@pytest.mark.parametrize(
    ("states", "options", "message"),
    [
        ({"x": ["s1", "dead0"]}, {}, "transient and absorbing"),
        ({"x": ["s1"], "y": ["s1", "s2"]}, {}, "'s1' twice"),
        ({"s0": ["s1", "s2"]}, {}, "stays as it is"),
        ({"x": ["s1", "s3"]}, {}, "'s3' in .* is unknown"),
        (["s1", "s2"], {}, "must be a mapping"),
        ({"x": ["s1", "s2"]}, {"initial": None}, "no cohort to follow"),
    ],
)
def test_impossible_merges_are_refused(states, options, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        KINDS["linear"].mslt.merge_states(states, **options)


START = {"age": 50, "initial": True}
MEASURES = {
    "years": lambda t: t.mslt.moments(t.mslt.rewards.occupancy("s1"), order=2, **START),
    "valued": lambda t: t.mslt.moments(
        t.mslt.rewards.value({"s0": 1, "s1": 0.5, "s2": 0.2}), **START
    ),
    "moves": lambda t: t.mslt.moments(t.mslt.rewards.transitions((None, None)), **START),
    "entries": lambda t: t.mslt.transition_count((None, "s1"), **START).mslt.describe()["mean"],
    "episodes": lambda t: t.mslt.episode_count("s1", **START),
    "outcome": lambda t: t.mslt.outcome("mdur", **START),
    "start": lambda t: life(t, initial={"s1": 0.4, "s0": 0.6}),
    "risk": lambda t: t.mslt.lifetime_risk("s1", age=50, initial="s0"),
    "exit": lambda t: t.mslt.final_exit("s1", **START),
    "timing": lambda t: t.mslt.expectancy(timing={("s1", None): 0.2}, total=True, **START),
    "annuity": lambda t: t.mslt.annuity("s1", interest=0.03, **START),
    "insurance": lambda t: t.mslt.insurance(("s1", None), interest=0.03, timing="mid", **START),
}


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("kind", ["rates, open", "probabilities"])
def test_splitting_without_a_factor_changes_no_result(kind, measure):
    ds = KINDS[kind].sel(year=[2000])
    split = ds.mslt.by_duration(["s1", "s2"], 2)
    split = split.drop_vars("rate_within", errors="ignore")
    expected = MEASURES[measure](ds.drop_vars("rate", errors="ignore"))
    xr.testing.assert_allclose(MEASURES[measure](split), expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("kind", KINDS)
def test_merging_the_parts_gives_the_table_again(kind):
    ds = KINDS[kind]
    split = ds.mslt.by_duration("s1", 3)
    back = split.mslt.merge_states({"s1": "s1"})
    assert "split_from" not in back.coords
    assert abs(back.probability - ds.probability).max() < 1e-14
    assert_allclose(life(split), life(ds), rtol=1e-13)


@pytest.mark.parametrize("kind", ["probabilities", "last class"])
def test_the_parts_of_a_split_table_scale_and_extend_as_the_whole(kind):
    ds = KINDS[kind].drop_vars("rate", errors="ignore")
    for step in (lambda t: t.mslt.scale(("s1", None), 0.5), lambda t: t.mslt.extend(80)):
        assert_allclose(life(step(ds.mslt.by_duration("s1", 2))), life(step(ds)), rtol=1e-10)


@pytest.mark.parametrize("continuous", [True, False])
def test_a_factor_agrees_with_a_simulation_that_tracks_time_in_state(continuous):
    """People race their hazards. Without rates, they make one move in a year at most."""
    values, people = rates(causes=1) * 9, 150_000
    recovery, death = np.array([3, 1, 0.2]), np.array([2, 1, 0.5])
    ds = msxr.from_rates(values, closure="truncate", initial=SHARES)
    hazard = values.values
    if not continuous:
        ds = ds.drop_vars("rate")
        stay = np.einsum("aii->ai", ds.probability.values[..., :3])[..., None]
        hazard = -np.log(stay) * ds.probability.values / (1 - stay) * (1 - np.eye(3, 4))
    rng = np.random.default_rng(0)
    state, since = rng.choice(3, people, p=list(SHARES.values())), np.zeros(people, dtype=int)
    for x in range(6):
        left, moved = np.ones(people), np.zeros(people, dtype=bool)
        while (on := np.flatnonzero((left > 0) & (state < 3))).size:
            own, step = hazard[x, state[on]], since[on].clip(max=2)
            own[:, 0] *= np.where(state[on] == 1, recovery[step], 1)
            own[:, 3] *= np.where(state[on] == 1, death[step], 1)
            times = rng.exponential(size=own.shape) / own.clip(1e-300)
            left[on] -= times.min(axis=1)
            go = on[left[on] > 0]
            state[go], since[go], moved[go] = times.argmin(axis=1)[left[on] > 0], 0, True
            left *= continuous
        since += ~moved
    part = np.where(state == 1, 1 + since.clip(max=2), np.array([0, 0, 4, 5])[state])
    seen = np.bincount(part) / people

    factor = {("s1", "s0"): recovery, ("s1", "dead0"): death}
    with quiet():  # the rates are high on purpose, and timing plays no part here
        split = ds.mslt.by_duration("s1", 2, factor=factor)
    found = (split.mslt.transition_probability(50, 56) * split.initial[0]).sum("origin").values
    assert (abs(found - seen) < 4 * np.sqrt(found * (1 - found) / people)).all()


def test_multipliers_over_scenarios():
    ds = KINDS["rates, absorb"]
    values = xr.DataArray([[1, 1], [3, 0.5]], {"k": ["flat", "falling"], "duration": [0, 1]})
    both = ds.mslt.by_duration("s1", 1, factor={("s1", "dead0"): values})
    assert_allclose(life(both.sel(k="flat")), life(ds))
    one = ds.mslt.by_duration("s1", 1, factor={("s1", "dead0"): [3, 0.5]})
    assert_allclose(both.probability.sel(k="falling"), one.probability)


def test_a_colon_in_a_label_makes_no_parts():
    ds = random_table().mslt.merge_states({"ill:0": "s1", "ill:1+": "s2"})
    with pytest.raises(msxr.ArgumentError, match="'ill' in states is unknown"):
        ds.mslt.lifetime_risk("ill")
    assert_allclose(ds.mslt.outcome("epis"), random_table().mslt.outcome("epis"))


@pytest.mark.parametrize(
    ("states", "up_to", "factor", "message"),
    [
        ("s1", 0, None, "1 or more"),
        ("s1", 1.5, None, "whole number"),
        ("s1", 10**9, None, "the limit is"),
        ("dead0", 1, None, "is absorbing"),
        ("s1", 2, {("s1", "s0"): [1, 2]}, "needs 3 multipliers.*found 2"),
        ("s1", 1, {("s1", "s0"): [1, -2]}, "factor is -2 at duration=1"),
        ("s1", 1, {("s0", "s1"): [1, 2]}, "not split"),
        ("s1", 1, [1, 2], "must be a mapping"),
    ],
)
def test_impossible_splits_are_refused(states, up_to, factor, message):
    with pytest.raises(msxr.MsxrError, match=message):
        KINDS["linear"].mslt.by_duration(states, up_to, factor=factor)


def test_steps_must_keep_their_meaning():
    split = KINDS["linear"].mslt.by_duration("s1", 1)
    with pytest.raises(msxr.ArgumentError, match="regrid before by_duration"):
        split.mslt.regrid(2)
    with pytest.raises(msxr.ArgumentError, match="already split"):
        split.mslt.by_duration("s2", 1)
    with pytest.warns(msxr.MsxrWarning, match="intervals differ in width"):
        random_table(ages=[0, 1, 5, 10]).mslt.by_duration("s1", 1, factor={("s1", "s0"): [2, 1]})
