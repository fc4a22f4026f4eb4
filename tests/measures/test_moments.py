"""Moments of rewards, against the dense formulas, enumerated paths and closed forms."""

from math import comb

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import msxr
from msxr.measures.moment_statistics import moment_statistics
from tests.tables import CORE, arrays, dense_step, paths, random_table, tables


def fixed_reward(ds, seed=0):
    cells = ds.probability.transpose(..., *CORE)
    values = np.random.default_rng(seed).normal(1, 1, cells.shape)
    return xr.DataArray(values, {dim: cells[dim].values for dim in cells.dims}, cells.dims)


def orders(order):
    return xr.DataArray(np.arange(1, order + 1), {"moment": np.arange(1, order + 1)})


def two_point_reward(ds, order, seed=0):
    """The moments of one of two fixed rewards, taken with chances 0.3 and 0.7."""
    k = orders(order)
    return 0.3 * fixed_reward(ds, seed) ** k + 0.7 * fixed_reward(ds, seed + 1) ** k


def dense_moments(ds, reward):
    """Eq. 13-16 of Caswell and van Daalen, for the moments (A, S, D, M) of a reward."""
    p, step = arrays(ds), dense_step(ds)
    ages, states, _ = p.shape
    fundamental = np.linalg.inv(np.eye(len(step)) - step)
    among = np.tile(reward[:, :, :states].reshape(len(step), states, -1), (1, ages, 1))
    found = []
    for k in range(1, reward.shape[-1] + 1):
        source = (p * reward[..., k - 1]).sum(-1).ravel()
        for n in range(1, k):
            source += comb(k, n) * (step * among[..., k - n - 1]) @ found[n - 1]
        found.append(fundamental @ source)
    return np.stack(found, -1).reshape(ages, states, -1)


@given(tables(), st.integers(1, 6))
def test_random_rewards_equal_the_dense_formulas(ds, order):
    reward = two_point_reward(ds, order)
    expected = dense_moments(ds, reward.values)
    np.testing.assert_allclose(ds.mslt.moments(reward, order=order), expected, rtol=1e-9, atol=1e-9)


@given(tables(most_ages=4, closures=("absorb", "truncate")))
def test_fixed_rewards_equal_enumerated_paths(ds):
    reward = fixed_reward(ds)
    r = reward.values
    expected = sum(
        chance * sum(r[x, path[x], path[x + 1]] for x in range(len(path) - 1)) ** np.arange(1, 6)
        for chance, path in paths(ds)
    )
    np.testing.assert_allclose(ds.mslt.moments(reward, order=5)[0, 0], expected, atol=1e-8)


@pytest.mark.parametrize("closure", ["absorb", "open", "truncate"])
@pytest.mark.parametrize(("ages", "states", "order"), [(1, 2, 3), (4, 1, 2), (4, 3, 1), (5, 3, 6)])
def test_many_tables_with_a_shared_reward_or_their_own(closure, ages, states, order):
    ds = random_table(0, range(ages), states, causes=2, closure=closure, draw=range(40))
    shared = two_point_reward(ds.isel(draw=0, drop=True), order)
    expected = [dense_moments(ds.isel(draw=i), shared.values) for i in range(40)]
    for reward in (shared, shared.expand_dims(draw=ds.draw.values)):
        np.testing.assert_allclose(ds.mslt.moments(reward, order=order), expected, 1e-9, 1e-9)


def test_a_geometric_lifetime():
    matrix = xr.DataArray([[0.8, 0.2]], {"origin": ["alive"], "destination": ["alive", "dead"]})
    ds = msxr.from_probabilities(matrix, closure="open")
    found = ds.mslt.moments(ds.mslt.rewards.occupancy(timing="end"), order=4).squeeze()
    np.testing.assert_allclose(found, [stats.geom(0.2).moment(k) for k in range(1, 5)])
    described = found.mslt.describe()
    assert described["variance"] == pytest.approx(20)
    assert described["cv"] == pytest.approx(20**0.5 / 5)
    assert described["skewness"] == pytest.approx(stats.geom(0.2).stats("s"))


def test_a_list_is_the_sum_of_independent_rewards():
    ds = random_table(closure="open", causes=2)
    a, b, c, d, e = (fixed_reward(ds, seed) for seed in range(5))
    k = orders(4)
    total = sum(
        p * q * (x + y + e) ** k for p, x in ((0.3, a), (0.7, b)) for q, y in ((0.3, c), (0.7, d))
    )
    found = ds.mslt.moments([two_point_reward(ds, 4), e, two_point_reward(ds, 5, 2)], order=4)
    xr.testing.assert_allclose(found, ds.mslt.moments(total, order=4))


def test_a_variable_a_window_and_a_partial_reward():
    ds = random_table()
    cost = xr.DataArray([1.0, 2.0, 3.0], {"origin": ["s2", "s1", "s0"]})
    full = cost.broadcast_like(ds.probability) * ((ds.age >= 51) & (ds.age < 54))
    found = ds.assign(cost=cost).mslt.moments("cost", between=(51, 54))
    xr.testing.assert_allclose(found, ds.mslt.moments(full))


def test_a_mixed_cohort_and_its_variance_components():
    ds = random_table(sex=["f", "m"])
    reward = two_point_reward(ds, 2)
    parts = ds.mslt.variance_components(reward)
    mixed = ds.mslt.moments(reward, order=2, initial=True).mslt.describe()
    xr.testing.assert_allclose(parts["total"], mixed["variance"])
    own, shares = ds.mslt.moments(reward, order=2, age=50).mslt.describe(), ds.initial.sel(age=50)
    np.testing.assert_allclose(parts["within"].sel(age=50), xr.dot(own["variance"], shares))
    np.testing.assert_allclose(
        parts["between"].sel(age=50), own["mean"].weighted(shares).var("origin")
    )


def test_lives_of_exactly_one_and_three_years_have_variance_one():
    values = np.zeros((3, 2, 3))
    values[:, 0, 2] = values[:2, 1, 1] = values[2, 1, 2] = 1
    coords = {"age": [0, 1, 2], "origin": ["a", "b"], "destination": ["a", "b", "dead"]}
    ds = msxr.from_probabilities(xr.DataArray(values, coords), initial={"a": 0.5, "b": 0.5})
    parts = ds.mslt.variance_components(ds.mslt.rewards.occupancy(timing="end"), age=0)
    assert [parts[name].item() for name in ("within", "between", "total")] == [0, 1, 1]


@pytest.mark.parametrize("closure", ["absorb", "open"])
@pytest.mark.parametrize("amount", [1e-7, 1 / 3, -1e9 / 7])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_certain_outcome_has_no_variance(closure, amount, dtype):
    ds = random_table(ages=np.arange(600) / 12, closure=closure, causes=2).astype(dtype)
    once = ds.mslt.rewards.transitions((None, ["dead0", "dead1"]), value=amount)
    found = moment_statistics(ds.mslt.moments(once), fold=2)
    np.testing.assert_allclose(found["mean"], amount)
    assert (found["variance"] == 0).all()
    assert (found["cv"] == 0).all()
    assert found["skewness"].isnull().all()
    assert (found["fold_probability"] == 0).all() == (amount > 0)
    assert (ds.mslt.variance_components(once, age=0)["total"] == 0).all()


def test_a_small_variance_is_kept_and_a_skewness_lost_to_rounding_is_nan():
    outcomes = 1e5 + np.array([0.0, 0.0, 3.0])
    found = moment_statistics((xr.DataArray(outcomes) ** orders(3)).mean("dim_0"))
    assert found["variance"] == pytest.approx(2, rel=1e-5)
    assert found["skewness"].isnull()


def test_the_fold_probability_is_that_of_two_lognormal_draws():
    raw = np.exp(orders(2) ** 2 * 0.8**2 / 2)
    a, b = np.random.default_rng(0).lognormal(0, 0.8, (2, 400_000))
    found = moment_statistics(raw, fold=[2, 5])
    expected = [np.mean(np.maximum(a / b, b / a) > k) for k in (2, 5)]
    np.testing.assert_allclose(found["fold_probability"], expected, atol=0.003)
    assert "skewness" not in found


def test_statistics_refuse_what_they_cannot_use():
    ds = random_table()
    raw = ds.mslt.moments(ds.mslt.rewards.occupancy())
    with pytest.raises(msxr.ArgumentError, match="negative variance, .* at age=50, origin='s0'"):
        moment_statistics(12 * raw)
    with pytest.raises(msxr.ArgumentError, match="order=2"):
        moment_statistics(raw.sel(moment=[1]))
    with pytest.raises(msxr.ArgumentError, match="factor above 1"):
        moment_statistics(raw, fold=0.5)


def test_a_group_without_a_reward_is_nan_and_impossible_moves_need_none():
    ds = random_table(sex=["f", "m"])
    reward = fixed_reward(ds)
    found = ds.mslt.moments(reward.where((ds.sex == "m") & (ds.probability > 0)))
    assert found.sel(sex="f").isnull().all()
    xr.testing.assert_allclose(found.sel(sex="m"), ds.mslt.moments(reward).sel(sex="m"))


def by_moment(*values):
    return orders(len(values)).copy(data=np.array(values, dtype=float))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda r: r.assign_coords(origin=["s0", "s1", "S2"]), "origin 'S2'.*Did you mean 's2'"),
        (lambda r: r + r.drop_sel(destination="s1"), "no value for the destination 's1'"),
        (lambda r: r + r.sel(age=slice(52, None)), "no value at age 50, 51"),
        (lambda r: r.sel(origin="s0"), "selected at origin='s0'"),
        (lambda r: r.sel(age=51), "selected at age=51"),
        (lambda r: r.rename(origin="state"), "rewards.value"),
        (lambda r: r.where(r.age != 52), "nan at age=52, origin='s0', destination='s0'"),
        (lambda r: r.where(r.age != 52, np.inf), "inf at age=52"),
        (lambda r: r.values, "must be a DataArray"),
        (lambda r: [], "must be a DataArray"),
        (lambda r: "probabilty", "Did you mean 'probability'"),
        (lambda r: r ** orders(2), "moments up to 2, but order=3"),
        (lambda r: (r ** orders(4)).drop_sel(moment=3), "moments up to 2"),
        (lambda r: (r ** orders(3)).drop_vars("moment"), "labels of 'moment'"),
        (lambda r: (r ** orders(3)).sel(moment=1), "selected at moment=1"),
        (lambda r: by_moment(3, 2, 30), "negative variance, -7"),
        (lambda r: by_moment(2, 4, 0), "No distribution has"),
    ],
)
def test_bad_rewards(change, message):
    ds = random_table()
    with pytest.raises(msxr.ArgumentError, match=message):
        ds.mslt.moments(change(fixed_reward(ds)))


def test_bad_options():
    ds = random_table()
    with pytest.raises(msxr.ArgumentError, match="No distribution has"):
        ds.mslt.moments(by_moment(0, 1, 2, 3), order=4)  # kurtosis is at least 1 + skewness^2
    for order in (0, 2.5, True):
        with pytest.raises(msxr.ArgumentError, match="whole number of moments"):
            ds.mslt.moments(fixed_reward(ds), order=order)
    with pytest.raises(msxr.ArgumentError, match="gives no cohort"):
        ds.mslt.variance_components(fixed_reward(ds), initial=None)


@pytest.mark.parametrize("order", [2000, 10**9])
def test_an_order_beyond_the_limit_is_refused_at_once(order):
    ds = random_table()
    for call in (
        lambda: ds.mslt.moments(ds.mslt.rewards.occupancy(), order=order),
        lambda: ds.mslt.rewards.value(1, model="poisson", order=order),
        lambda: ds.mslt.rewards.years_lost(order=order),
    ):
        with pytest.raises(msxr.LimitError, match="order= needs .* moments; the limit is 200"):
            call()
