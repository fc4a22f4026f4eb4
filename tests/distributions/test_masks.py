"""Sets of ages and states, given as masks. `test_distributions` also enumerates them."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from msxr import ArgumentError
from tests import dudel
from tests.tables import arrays, no_computing, random_table, tables

MEASURES = {
    "occupation_time": lambda ds, s, **k: ds.mslt.occupation_time(s, **k),
    "joint_occupation_time": lambda ds, s, **k: ds.mslt.joint_occupation_time("s0", s, **k),
    "first_entry": lambda ds, s, **k: ds.mslt.first_entry(s, **k),
    "final_exit": lambda ds, s, **k: ds.mslt.final_exit(s, **k),
    "final_exit to": lambda ds, s, **k: ds.mslt.final_exit("s0", to=s, **k),
    "transition_count": lambda ds, s, **k: ds.mslt.transition_count(("s0", s), **k),
    "episode_count": lambda ds, s, **k: ds.mslt.episode_count(s, **k),
    "lifetime_risk": lambda ds, s, **k: ds.mslt.lifetime_risk(s, **k),
}
every_measure = pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)


def random_mask(ds, seed=0, **groups):
    coords = {**groups, "age": ds.age.values, "state": ds.origin.values}
    shape = [len(labels) for labels in coords.values()]
    return xr.DataArray(np.random.default_rng(seed).random(shape) < 0.5, coords)


@given(tables(), st.sampled_from(["mid", "start", "end", 0.25]), st.integers(0, 99), st.booleans())
def test_moments_are_those_of_the_reward(ds, timing, seed, windowed):
    mask = random_mask(ds, seed)
    options = {"timing": timing, "between": (ds.age.values[-1], None) if windowed else None}
    result = ds.mslt.occupation_time(mask, age=ds.age.values, **options)
    expected = ds.mslt.moments(ds.mslt.rewards.occupancy(mask, **options))
    found = (result * result.duration**expected.moment).sum("duration")
    assert_allclose(found, expected, rtol=1e-7, atol=1e-12)


def test_equations_6_11_and_17_for_any_subset():
    ds = random_table()
    mask, ages = random_mask(ds), ds.sizes["age"]
    matrix, a = dudel.transition_matrix(arrays(ds)), np.append(mask, False)
    for result, dense in [
        (ds.mslt.occupation_time(mask), dudel.occupation(matrix, a, ages)),
        (ds.mslt.first_entry(mask)[:, :-1], dudel.first_entry(matrix, a, 0, ages)),
        (ds.mslt.final_exit(mask), dudel.final_exit(matrix, a, ~a, 0, ages)),
    ]:
        assert_allclose(result, dense[:3], rtol=0, atol=1e-14)


def test_early_cancer_of_caswell_and_van_daalen():
    ds = msxr.datasets.load("colorectal")
    mask = (ds.age < 65) & ds.origin.isin(["preclinical early", "clinical early"])
    found = ds.mslt.occupation_time(mask, initial="large adenoma").mslt.describe()
    reward = ds.mslt.rewards.occupancy(mask)
    expected = ds.mslt.moments(reward, age=50, initial="large adenoma").mslt.describe()
    for name in ("mean", "variance", "skewness"):
        assert_allclose(found[name], expected[name], rtol=1e-10)


@every_measure
def test_a_mask_of_whole_states_is_their_labels(measure):
    ds = random_table(closure="open", causes=12, ages=[50, 51, 52])
    expected = measure(ds, ["s1", "s2"])
    for mask in (ds.origin != "s0", (ds.age > 0) & (ds.origin != "s0")[::-1]):
        xr.testing.assert_allclose(measure(ds, mask), expected, rtol=1e-13)


@every_measure
def test_masks_by_group_and_lazy_ones(measure):
    ds = random_table(sex=["f", "m"])
    mask = random_mask(ds, rule=[1, 2, 3], sex=["m", "f"])
    result = measure(ds, mask, initial=True)
    assert "the chosen ages and states" in str(result.attrs)
    for one in ({"rule": 1, "sex": "f"}, {"rule": 3, "sex": "m"}):
        alone = measure(ds.sel(sex=one["sex"]), mask.sel(one, drop=True), initial=True)
        assert_allclose(result.sel(one), alone, rtol=0, atol=1e-15)
    with no_computing():
        lazy = measure(ds.chunk(sex=1), mask.chunk(rule=2), initial=True)
    xr.testing.assert_allclose(lazy.compute(), result, rtol=1e-13)


def test_ageing_into_and_out_of_a_set():
    ds = msxr.from_life_table({"age": [0, 1, 2], "qx": [0.5, 0.5, 1.0]})
    middle = ds.age == 1

    def of(result):
        return {d: p for d, p in result.sel(origin="alive").to_series().items() if p}

    assert of(ds.mslt.first_entry(middle)) == {0.5: 0.5, np.inf: 0.5}
    assert of(ds.mslt.first_entry(middle, timing="end")) == {1: 0.5, np.inf: 0.5}
    assert of(ds.mslt.final_exit(middle, to="alive", timing="end")) == {0: 0.75, 2: 0.25}
    assert of(ds.mslt.transition_count((middle, "dead"))) == {0: 0.75, 1: 0.25}
    both = [(ds.age == 0, middle), ("alive", "dead")]
    assert of(ds.mslt.transition_count(both)) == {1: 0.5, 2: 0.5}


@every_measure
def test_bad_masks(measure):
    ds = random_table()
    mask = random_mask(ds)
    with pytest.raises(ArgumentError, match="is 0.5 at age=.*True or False"):
        measure(ds, mask / 2)
    with pytest.raises(ArgumentError, match="no value at age 56"):
        measure(ds, mask[:-1])
    with pytest.raises(ArgumentError, match="has the state 'dead0'"):
        measure(ds, mask.assign_coords(state=["s0", "s1", "dead0"]))


def test_a_cause_is_no_mask():
    ds = random_table()
    with pytest.raises(ArgumentError, match="cause is a mask.*between="):
        ds.mslt.time_to_absorption(cause=ds.age > 52)


def test_a_stay_that_crosses_is_timed_by_its_ax():
    ds = random_table()
    ds["ax"] = xr.where(ds.origin == ds.destination, 0.4321, 0.5)
    mask, timing = ds.age > 52, {("s0", "s1"): 0.25}
    found = ds.mslt.occupation_time(mask, timing=timing, age=51).mslt.describe()["mean"]
    expected = ds.mslt.moments(ds.mslt.rewards.occupancy(mask, timing=timing), order=1, age=51)
    assert_allclose(found, expected.sel(moment=1), rtol=1e-12)
