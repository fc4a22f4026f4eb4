"""The builders of rewards, and what may and may not be done with their results."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import msxr
from msxr import rewards
from tests.measures.test_moments import by_moment, orders
from tests.tables import random_table, tables, written_out

TIMINGS = ["start", "mid", "end", 0.2, {(None, "dead0"): 0.9}]
WEIGHTS = xr.DataArray([1.0, 0.5, 3.0], {"state": ["s0", "s1", "s2"]})
PLANS = xr.DataArray([1.0, 2.0], {"plan": ["a", "b"]})
MOVE = ("s0", "s1")
EXPONENTIAL = by_moment(1, 2, 6)


def mean(ds, reward):
    return ds.mslt.moments(reward, order=1).isel(moment=0, drop=True)


@given(tables(), st.sampled_from(TIMINGS))
def test_the_mean_occupancy_is_the_expectancy(ds, timing):
    expected = ds.mslt.expectancy(timing=timing)
    one = mean(ds, rewards.occupancy(ds, "s0", timing=timing))
    xr.testing.assert_allclose(one, expected.sel(state="s0", drop=True))
    xr.testing.assert_allclose(
        mean(ds, rewards.occupancy(ds, timing=timing)), expected.sum("state")
    )


@pytest.mark.parametrize("model", ["fraction", "packet", "poisson"])
@pytest.mark.parametrize("closure", ["absorb", "open", "truncate"])
def test_every_model_has_the_weighted_expectancy_for_its_mean(model, closure):
    ds = random_table(ages=[0, 1, 5, 5.5], closure=closure)
    options = {"timing": 0.3, "between": (1, None)}
    found = mean(ds, rewards.value(ds, WEIGHTS, model=model, **options))
    xr.testing.assert_allclose(found, xr.dot(ds.mslt.expectancy(**options), WEIGHTS))


def test_the_three_models_for_part_of_an_interval():
    ds = random_table(ages=[0, 2])
    k, values = np.arange(1, 4), WEIGHTS ** orders(3) * EXPONENTIAL

    def cell(destination, given, model):
        reward = rewards.value(ds, given, model=model, timing=0.25)
        return reward.sel(age=0, origin="s0", destination=destination, moment=k)

    a, b = np.random.default_rng(0).exponential([[1.0], [3.0]], (2, 2_000_000))
    drawn = [np.mean((0.5 * a + 1.5 * b) ** n) for n in k]
    np.testing.assert_allclose(cell("s2", values, "fraction"), drawn, rtol=0.01)
    np.testing.assert_allclose(cell("dead0", values, "fraction"), 0.5**k * EXPONENTIAL)
    for model in ("fraction", "packet"):
        np.testing.assert_allclose(cell("s0", values, model), 2**k * EXPONENTIAL)
    np.testing.assert_allclose(cell("dead0", values, "packet"), 0.25 * 2**k * EXPONENTIAL)
    np.testing.assert_allclose(cell("s2", WEIGHTS, "packet"), 0.25 * 2**k + 0.75 * 6**k)
    stream = stats.poisson(0.5 * 1 + 1.5 * 3)
    np.testing.assert_allclose(cell("s2", WEIGHTS, "poisson"), [stream.moment(n) for n in k])


@pytest.mark.parametrize("model", ["fraction", "packet"])
def test_classes_follow_the_papers_outer_products(model):
    ds = random_table(closure="open")
    rng = np.random.default_rng(1)
    coords = {"age": ds.age.values, "state": WEIGHTS.state.values}
    mask = xr.DataArray(rng.random((6, 3)) < 0.6, coords)
    values = xr.DataArray(rng.random((6, 3)), coords) ** orders(3) * EXPONENTIAL
    found = rewards.value(ds, values, model=model, classes=mask)
    h, later = mask.values * 1.0, np.minimum(np.arange(1, 7), 5)
    for m in (1, 2, 3):
        v, half = values.sel(moment=m).values * h, 0.5 ** (m if model == "fraction" else 1)
        inside, arrival = h[later][:, None], v[later][:, None]
        among = v[..., None] * (inside + half * (1 - inside)) + half * (1 - h[..., None]) * arrival
        expected = np.concatenate([among, half * v[..., None]], axis=-1)
        np.testing.assert_allclose(found.sel(moment=m), expected)
    years = rewards.occupancy(ds, mask)
    np.testing.assert_allclose(years[..., :3], (h[..., None] + h[later][:, None]) / 2)
    xr.testing.assert_equal(years, rewards.occupancy(ds, mask.astype(int).rename(state="origin")))


def test_classes_differ_from_a_window_by_half_an_interval():
    ds = msxr.from_life_table({"age": [0, 1, 2], "qx": [0.0, 0.0, 1.0]})
    assert mean(ds, rewards.occupancy(ds, ds.age < 2))[0] == 1.5
    assert mean(ds, rewards.occupancy(ds, between=(0, 2)))[0] == 2


def test_values_by_mapping_series_and_variable():
    ds = random_table()
    by_age = pd.Series(np.arange(7.0), pd.Index(ds.age.values, name="age"))
    by_plan = xr.DataArray([1.0, 2.0], {"plan": ["a", "b"]}) ** orders(3) * EXPONENTIAL
    found = rewards.value(ds, {"s2": by_age, "s0": by_plan})
    assert found.dims == ("plan", "age", "origin", "destination", "moment")
    parts = [rewards.value(ds, {"s0": by_plan}), rewards.value(ds, {"s2": by_age})]
    xr.testing.assert_allclose(ds.mslt.moments(found), ds.mslt.moments(parts))
    named = rewards.value(ds.assign(quality=WEIGHTS.rename(state="origin")), "quality")
    xr.testing.assert_equal(named, rewards.value(ds, WEIGHTS))
    xr.testing.assert_equal(named, rewards.value(ds, pd.Series({"s2": 3, "s1": 0.5, "s0": 1})))


def test_transitions_count_the_flows_at_chosen_ages():
    ds = random_table(causes=2)
    flows = ds.mslt.life_table().lx.sel(state="s1") * ds.probability.sel(origin="s1", drop=True)
    flows = flows.sel(destination=["s2", "dead1"]).sum("destination")
    move = ("s1", ["s2", "dead1"])
    within = mean(ds, rewards.transitions(ds, move, between=(51, 54)))
    np.testing.assert_allclose(within[0], flows.sel(age=[51, 52, 53]).sum("age"))
    chosen = mean(ds, rewards.transitions(ds, move, value=ds.age.isin([51, 55])))
    np.testing.assert_allclose(chosen[0], flows.sel(age=[51, 55]).sum("age"))


def test_a_random_value_of_moves_is_a_compound_sum():
    ds = random_table(closure="open")
    count = ds.mslt.moments(rewards.transitions(ds, (None, "s1"))).mslt.describe()
    cost = rewards.transitions(ds, (None, "s1"), value=by_moment(3, 13, 70))
    found = ds.mslt.moments(cost).mslt.describe()
    xr.testing.assert_allclose(found["variance"], 4 * count["mean"] + 9 * count["variance"])


def test_years_lost_are_the_deaths_times_the_expectancy_and_add_up_over_causes():
    ds = random_table(causes=2)
    deaths = ds.probability.sel(destination="dead1") * ds.mslt.expectancy(total=True)
    expected = xr.dot(ds.mslt.life_table().lx, deaths.rename(origin="state"), dim=["age", "state"])
    np.testing.assert_allclose(mean(ds, rewards.years_lost(ds, "dead1"))[0], expected)
    both = rewards.years_lost(ds, "dead0") + rewards.years_lost(ds, "dead1")
    xr.testing.assert_allclose(ds.mslt.moments(both), ds.mslt.moments(rewards.years_lost(ds)))


def test_ax_above_the_width_of_the_last_class():
    ds = msxr.from_life_table({"age": [0, 1], "qx": [0.1, 1.0], "ax": [0.2, 50.0]})
    k = np.arange(1, 4)
    with pytest.warns(msxr.MsxrWarning, match="90% of lives reach the open age group"):
        found = ds.mslt.moments(rewards.occupancy(ds), age=0)
    np.testing.assert_allclose(found[0], 0.1 * 0.2**k + 0.9 * 51.0**k)
    with pytest.warns(msxr.MsxrWarning, match="100% of lives"):
        packet = ds.mslt.moments(rewards.value(ds, 2, model="packet"), age=1)
    np.testing.assert_allclose(packet[0], 100.0**k)


def test_rewards_hold_only_the_groups_that_they_depend_on():
    ds = random_table(sex=["f", "m"])
    assert rewards.occupancy(ds, "s0").dims == ("age", "origin", "destination")
    timed = ds.assign(ax=xr.DataArray([0.1, 0.9], {"sex": ["f", "m"]}))
    expected = timed.mslt.expectancy(total=True)
    xr.testing.assert_allclose(mean(timed, rewards.occupancy(timed)), expected)


@pytest.mark.parametrize(
    "arithmetic",
    [
        lambda a, fixed: 2 * a,
        lambda a, fixed: a / 2,
        lambda a, fixed: -a,
        lambda a, fixed: a + a,
        lambda a, fixed: a + 0.1,
        lambda a, fixed: a + fixed,
        lambda a, fixed: a - fixed,
        lambda a, fixed: a * fixed,
        lambda a, fixed: a**2,
        lambda a, fixed: np.sqrt(a),
        lambda a, fixed: a.clip(max=5),
        lambda a, fixed: a * 1.0000001,
        lambda a, fixed: (a + a * 1.1**a.moment) / 2,
        lambda a, fixed: a * 3**a.moment + a - a * 0.5**a.moment,
        lambda a, fixed: (a * PLANS**a.moment).mean("plan"),
    ],
)
def test_plain_arithmetic_on_moments_is_refused(arithmetic):
    ds = random_table()
    wrong = arithmetic(rewards.value(ds, WEIGHTS, model="poisson"), rewards.occupancy(ds, "s0"))
    as_value = partial(rewards.transitions, ds, (None, None))
    for use in (ds.mslt.moments, msxr.describe, lambda r: as_value(value=r)):
        with pytest.raises(msxr.ArgumentError, match=r"Moment 0 of .*moments\(\[a, b\]\)"):
            use(wrong)


def test_a_join_that_drops_moment_0_is_refused():
    ds = random_table()
    a = rewards.value(ds, WEIGHTS, model="poisson")
    for wrong in (a + EXPONENTIAL, EXPONENTIAL + a, a.sel(moment=[1, 2, 3]) / 2):
        with pytest.raises(msxr.ArgumentError, match="lost its moment 0"):
            ds.mslt.moments(wrong)
    bare = a.drop_sel(moment=0).drop_vars("is_check")
    xr.testing.assert_allclose(ds.mslt.moments(bare), ds.mslt.moments(a))


def test_a_mixture_passes_once_the_check_is_reset():
    ds = random_table()
    a, b = (rewards.transitions(ds, MOVE, value=x ** orders(3)) for x in (1, 3))
    either = (a + b) / 2
    expected = ds.mslt.moments(rewards.transitions(ds, MOVE, value=by_moment(2, 5, 14)))
    xr.testing.assert_allclose(ds.mslt.moments(either.where(either.moment > 0, 1)), expected)


@pytest.mark.parametrize("factor", [5_000_000, 0, 1e-30, 1 / 3])
@pytest.mark.parametrize("order", [1, 2, 4])
def test_a_random_reward_can_be_scaled_by_any_factor(factor, order):
    ds = random_table()
    a = rewards.years_lost(ds, order=4)
    expected = ds.mslt.moments(a, order=order) * float(factor) ** orders(order)
    found = ds.mslt.moments(a * factor**a.moment, order=order)
    np.testing.assert_allclose(found, expected, rtol=1e-12)


def test_scaling_and_masking_a_random_reward():
    ds = random_table()
    a = rewards.value(ds, WEIGHTS, model="poisson")
    scaled = ds.mslt.moments(a * (-2.5) ** a.moment)
    xr.testing.assert_allclose(scaled, ds.mslt.moments(a) * (-2.5) ** orders(3))
    xr.testing.assert_allclose(
        ds.mslt.moments(a * (ds.age >= 53)), ds.mslt.moments(a, between=(53, None))
    )


@pytest.mark.parametrize("between", [(52, 56), (52, 60), (58, 61), (58, None)])
def test_windows_that_reach_into_an_open_class(between):
    ds = random_table(closure="open")
    long = written_out(ds, 400)
    expected = long.mslt.moments(rewards.occupancy(long, "s1", between=between))[:6]
    xr.testing.assert_allclose(
        ds.mslt.moments(rewards.occupancy(ds, "s1", between=between)), expected
    )
    xr.testing.assert_allclose(
        ds.mslt.moments(rewards.occupancy(ds, "s1"), between=between), expected
    )


@pytest.mark.parametrize("other", [None, (50, 58)])
def test_rows_written_into_an_open_class_are_not_joined_away(other):
    ds = random_table(closure="open")
    a, b = rewards.occupancy(ds, "s0", between=(50, 62)), rewards.occupancy(ds, between=other)
    with pytest.raises(msxr.ArgumentError, match="Arithmetic keeps just the ages in common"):
        ds.mslt.moments(a + b)
    xr.testing.assert_allclose(mean(ds, [b, a]), mean(ds, a) + mean(ds, b))
    xr.testing.assert_allclose(mean(ds, 2 * a), 2 * mean(ds, a))


def test_a_table_cut_after_the_reward_was_made():
    ds = random_table(closure="open", sex=["f", "m"])
    cut = ds.sel(age=slice(51, 53), sex="m")
    mask = (ds.age < 54) & (ds.sex == "m")
    for options in ({"states": mask}, {"states": "s1", "between": (52, 70)}):
        before, after = rewards.occupancy(ds, **options), rewards.occupancy(cut, **options)
        xr.testing.assert_allclose(cut.mslt.moments(before), cut.mslt.moments(after))
    with pytest.raises(msxr.ArgumentError, match="no value at age 50, 54, 55"):
        ds.mslt.moments(after)


def test_a_reward_for_another_grid_is_refused():
    short, long = (msxr.from_life_table({"age": [0], "qx": [1.0]}, width=n) for n in (1, 5))
    with pytest.raises(msxr.ArgumentError, match="interval of 1 years at age 0"):
        long.mslt.moments(rewards.occupancy(short))


def test_values_that_a_group_lacks_make_it_nan_whatever_the_window():
    ds = random_table(sex=["f", "m"])
    cost = xr.DataArray([np.nan, 2.0], {"sex": ["f", "m"]})
    for reward in (
        rewards.value(ds, cost, between=(50, 52)),
        rewards.value(ds, cost, model="packet"),
        rewards.transitions(ds, ("s0", "s1"), value=cost, between=(50, 52)),
    ):
        assert ds.mslt.moments(reward).isnull().mean(
            ["age", "origin", "moment"]
        ).values.tolist() == [1, 0]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda ds: rewards.occupancy(ds, "s9"), "'s9' in states is unknown"),
        (lambda ds: rewards.occupancy(ds, "dead0"), "is absorbing"),
        (lambda ds: rewards.occupancy(ds, WEIGHTS), "0.5 at state='s1'.*True or False"),
        (lambda ds: rewards.occupancy(ds, timing="linear"), "rule for integrating"),
        (lambda ds: rewards.transitions(ds, ("s0", "s9")), "'s9' in transitions"),
        (lambda ds: rewards.transitions(ds, ("s0", "s1"), value=[1, 2]), "matched by position"),
        (lambda ds: rewards.transitions(ds, ("s0", "s1"), value=by_moment(2, 1)), "negative var"),
        (lambda ds: rewards.value(ds, {"s9": 1}), "'s9' in values is unknown"),
        (lambda ds: rewards.value(ds, WEIGHTS[:2]), "no value for the state 's2'"),
        (lambda ds: rewards.value(ds, {"s0": WEIGHTS}), "several values for the state 's0'"),
        (lambda ds: rewards.value(ds, {"s0": PLANS, "s1": PLANS[:1]}), "labels of 'plan' differ"),
        (lambda ds: rewards.value(ds, by_moment(2, 1)), "negative variance"),
        (lambda ds: rewards.value(ds, EXPONENTIAL, order=4), "moments up to 3"),
        (lambda ds: rewards.value(ds, EXPONENTIAL, model="poisson"), "fixed rates"),
        (lambda ds: rewards.value(ds, -WEIGHTS, model="poisson"), "-1 at state='s0'"),
        (lambda ds: rewards.value(ds, 1, model="stream"), "model='stream' is not known"),
        (lambda ds: rewards.years_lost(ds, "s0"), "'s0' in cause is transient"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        make(random_table())


def test_a_state_split_by_duration_earns_and_counts_as_it_did_whole():
    ds = random_table()
    split = ds.mslt.by_duration("s1", 2)
    random = xr.DataArray([30.0, 1300.0], {"moment": [1, 2]})
    start = {"age": 50, "initial": xr.DataArray([0.2, 0.5, 0.3], {"origin": ["s0", "s1", "s2"]})}
    for measure in (
        lambda t: t.mslt.moments(rewards.value(t, {"s1": random}), order=2, **start),
        lambda t: t.mslt.moments(rewards.value(t, {"s1": 2}, classes="s1"), **start),
        lambda t: t.mslt.moments(rewards.transitions(t, (None, None)), **start),
        lambda t: t.mslt.moments(rewards.transitions(t, ("s1", "s1")), **start),
        lambda t: t.mslt.outcome("mean_duration", **start),
        lambda t: t.mslt.outcome("exits", detail="s1", **start),
    ):
        np.testing.assert_allclose(measure(split), measure(ds), rtol=1e-12)
