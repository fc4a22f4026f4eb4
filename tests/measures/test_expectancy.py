import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import quad_vec
from scipy.linalg import expm

import msxr
from msxr.kernels.ending import CLOSING
from tests.tables import arrays, dense_step, random_rates, random_table, tables, written_out


def dense_expectancy(ds, fraction=0.5, inside=1.0):
    """Schneider, Myrskylä and van Raalte (2021), eq. 3, with a reward matrix for each state."""
    p = arrays(ds)
    ages, states, destinations = p.shape
    width = (ds.width.values * inside)[:, None, None]
    fundamental = np.linalg.inv(np.eye(ages * states) - dense_step(ds))
    columns = []
    for m in range(states):
        is_origin = (np.arange(states) == m)[:, None]
        is_destination = np.arange(destinations) == m
        reward = width * (fraction * is_origin + (1 - fraction) * is_destination)
        columns.append(fundamental @ (p * reward).sum(axis=-1).ravel())
    return np.stack(columns, axis=-1).reshape(ages, states, states)


@given(tables(), st.sampled_from([("start", 0), ("mid", 0.5), ("end", 1), (0.3, 0.3)]))
def test_agrees_with_the_dense_formula(ds, timing):
    result = ds.mslt.expectancy(timing=timing[0])
    assert result.dims == ("age", "origin", "state")
    assert_allclose(result, dense_expectancy(ds, timing[1]), rtol=1e-11, atol=1e-13)
    assert_allclose(ds.mslt.expectancy(timing=timing[0], total=True), result.sum("state"))


@given(tables(), st.integers(0, 99))
def test_fractions_by_age_and_move_and_ax(ds, seed):
    fraction = ds.probability.copy(data=np.random.default_rng(seed).random(ds.probability.shape))
    expected = dense_expectancy(ds, fraction.values)
    assert_allclose(ds.mslt.expectancy(timing=fraction.T), expected, rtol=1e-11)
    # In a row in which all die, an ax off mid-interval would make an open age group.
    fraction = fraction.where(ds.ending != CLOSING, 0.5)
    with_ax, expected = ds.assign(ax=fraction * ds.width), dense_expectancy(ds, fraction.values)
    assert_allclose(with_ax.mslt.expectancy(), expected, rtol=1e-11)
    assert_allclose(with_ax.mslt.expectancy(timing="mid"), dense_expectancy(ds), rtol=1e-11)


def test_a_mapping_lies_over_the_default():
    ds = random_table()
    by_age = xr.DataArray(np.linspace(0, 1, 7), {"age": ds.age.values})
    fraction = np.full((7, 3, 4), 0.2)
    fraction[:, 0, 1], fraction[:, :, 3] = 1, by_age.values[:, None]
    timing = {("s0", "s1"): "end", (None, "dead0"): by_age}
    result = ds.assign(ax=0.2).mslt.expectancy(timing=timing)
    assert_allclose(result, dense_expectancy(ds, fraction))
    assert result.timing.startswith("ax, except")


def test_mid_interval_is_the_fundamental_matrix_less_half_an_interval():
    ds = random_table(ages=range(20, 90, 5))
    n = ds.sizes["age"]
    time = 5 * (np.linalg.inv(np.eye(3 * n) - dense_step(ds)) - np.eye(3 * n) / 2)
    assert_allclose(ds.mslt.expectancy(), time.reshape(n, 3, n, 3).sum(axis=2), atol=1e-12)


def test_start_and_end_say_when_moves_happen():
    ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1]})
    found = [ds.mslt.expectancy(age=0, timing=t).item() for t in ("start", "mid", "end", "linear")]
    assert found == [0.5, 1, 1.5, 1]


@pytest.mark.parametrize("states", [1, 3, 7, 12])
def test_a_batch_equals_its_tables(states):
    ds = random_table(states=states, causes=2, closure="open", sex=["f", "m"], draw=range(300))
    result = ds.mslt.expectancy()
    assert result.dims == ("sex", "draw", "age", "origin", "state")
    for at in ({"sex": "f", "draw": 0}, {"sex": "m", "draw": 299}):
        assert_allclose(result.sel(at), dense_expectancy(ds.sel(at)), rtol=1e-11)


@given(tables(most_ages=6), st.data())
def test_windows_count_their_intervals_and_add_up(ds, data):
    cut = data.draw(st.sampled_from((ds.age + ds.width).values.tolist()))
    early = ds.mslt.expectancy(between=(None, cut))
    if ds.open_ended[-1] or cut <= ds.age[-1]:
        late = ds.mslt.expectancy(between=(cut, None))
        assert_allclose(early + late, ds.mslt.expectancy(), rtol=1e-11)
    if cut <= ds.age[-1]:
        assert_allclose(early, dense_expectancy(ds, inside=ds.age.values < cut), atol=1e-12)


def test_a_window_reaches_into_the_open_class():
    ds = random_table(closure="open")
    expected = written_out(ds, 9).mslt.expectancy(between=(57, 62), age=ds.age.values)
    xr.testing.assert_allclose(ds.mslt.expectancy(between=(57, 62)), expected)


@pytest.mark.parametrize("lazy", [False, True])
def test_the_default_timing_warns_where_it_stretches_an_open_class(lazy):
    def table(rate, **options):
        coords = {"year": [1, 2], "age": [80, 85], "origin": ["alive"], "destination": ["dead"]}
        rates = xr.DataArray(np.reshape([0.3, 0.01, 0.3, rate], (2, 2, 1, 1)), coords)
        ds = msxr.from_rates(rates, closure="open", **options).isel(age=[1, 0])
        return ds.chunk(year=1) if lazy else ds

    def years(ds, **options):
        return ds.mslt.expectancy(age=85, **options).values.ravel()[1]

    with pytest.warns(msxr.MsxrWarning, match="timing='exact'"):
        assert years(table(0.16)) == pytest.approx(1.053 / 0.16, rel=1e-3)
    assert years(table(0.14)) == pytest.approx(1.04 / 0.14, rel=1e-3)
    assert years(table(0.5), timing="mid") == pytest.approx(2.947, abs=1e-3)
    assert years(table(0.5), timing="exact") == pytest.approx(2)
    assert years(table(0.35, method="linear")) == pytest.approx(1 / 0.35)


def test_a_cut_table_is_truncated():
    ds = random_table(closure="open")
    expected = ds.mslt.expectancy(age=[51, 52], between=(51, 53))
    xr.testing.assert_allclose(ds.sel(age=slice(51, 52)).mslt.expectancy(), expected)


@pytest.mark.parametrize("closure", ["truncate", "open"])
def test_exact_integrates_constant_rates(closure):
    rates = random_rates(ages=[0, 1, 5, 10], causes=2) * 8
    ds = msxr.from_rates(rates, closure=closure)
    expected = np.zeros((3, 3))
    for x in (3, 2, 1, 0):
        q = rates.values[x, :, :3] - np.diag(rates.values[x].sum(axis=-1))
        width = ds.width.values[x]
        years = quad_vec(lambda t, q=q: expm(q * t), 0, width, epsabs=1e-13)[0]
        expected = years + expm(q * width) @ expected
        if x == 3 and closure == "open":
            expected = -np.linalg.inv(q)
    assert_allclose(ds.mslt.expectancy(age=0, timing="exact"), expected, rtol=1e-10)


def test_exact_refuses_probabilities_that_do_not_follow_from_the_rates():
    ds = msxr.from_rates(random_rates(), method="linear", closure="absorb")
    with pytest.raises(msxr.TableError, match="age=50.*method='exponential'"):
        ds.mslt.expectancy(timing="exact")
    with pytest.raises(msxr.ArgumentError, match="needs the variable 'rate'"):
        random_table().mslt.expectancy(timing="exact")


def paper_cubic(ds):
    """Keyfitz and Rogers' l(x) and L(x) of eq. 8, linear in the two outer intervals."""
    lx = [np.eye(ds.sizes["origin"])]
    for p in arrays(ds):
        lx.append(lx[-1] @ p[:, : len(p)])
    lx, h = np.array(lx), ds.width.values[0]
    lived = h / 2 * (lx[:-1] + lx[1:])
    lived[1:-1] = 13 * h / 24 * (lx[1:-2] + lx[2:-1]) - h / 24 * (lx[:-3] + lx[3:])
    return lx[:-1], lived


def test_cubic_is_the_papers_t_over_l():
    ds = msxr.from_rates(random_rates(ages=range(0, 16, 2)), closure="absorb")
    lx, lived = paper_cubic(ds)
    expected = np.linalg.inv(lx) @ lived[::-1].cumsum(axis=0)[::-1]
    assert_allclose(ds.mslt.expectancy(timing="cubic"), expected, atol=1e-11)
    window = ds.mslt.expectancy(timing="cubic", age=0, between=(4, 8))
    assert_allclose(window, lived[2:4].sum(axis=0))
    assert_allclose(ds.mslt.life_table(timing="cubic").Lx, lived, atol=1e-12)


def test_cubic_works_where_survivorship_is_singular():
    p = random_table().probability.copy()
    p[2] = p[2, 0].values  # the state at 53 does not depend on that at 52
    ds = msxr.from_probabilities(p)
    result = ds.mslt.expectancy(timing="cubic")
    assert_allclose(result.sel(age=50), paper_cubic(ds)[1].sum(axis=0))
    assert_allclose(result.sel(age=53), paper_cubic(ds.sel(age=slice(53, None)))[1].sum(axis=0))
    assert_allclose(ds.mslt.life_table(timing="cubic").Lx, paper_cubic(ds)[1], atol=1e-12)
    for age in (52, 53):
        assert_allclose(ds.mslt.life_table(timing="cubic", age=age).ex[0], result.sel(age=age))


def test_cubic_is_nearer_than_linear_to_a_smooth_survival_curve():
    age = np.arange(30, 125, 5)
    ds = msxr.from_life_table(
        {"age": age, "lx": np.exp(-3e-4 * np.exp(0.1 * age))}, closure="absorb"
    )
    truth = quad_vec(lambda x: np.exp(-3e-4 * (np.exp(0.1 * x) - np.exp(7))), 70, 130)[0]
    cubic, linear = (ds.mslt.expectancy(age=70, timing=t).item() for t in ("cubic", "linear"))
    assert abs(cubic - truth) < abs(linear - truth) / 10
    assert (ds.mslt.expectancy(timing="cubic").fillna(0) >= 0).all()


def test_table_shares_are_projected_among_survivors():
    ds = random_table()
    shares, expected = ds.initial.values[0], []
    for p, e in zip(arrays(ds), dense_expectancy(ds), strict=True):
        expected.append(shares / shares.sum() @ e)
        shares = shares @ p[:, :3]
    assert_allclose(ds.mslt.expectancy(initial=True), expected)


def test_shares_given_at_a_later_age_replace_the_projection():
    shares = xr.DataArray([[1, 0, 0], [0, 0, 1]], {"age": [51, 53], "origin": ["s0", "s1", "s2"]})
    ds = random_table()
    result, by_origin = ds.mslt.expectancy(initial=shares), ds.mslt.expectancy()
    assert result.sel(age=50).isnull().all()
    assert_allclose(result.sel(age=51), by_origin.sel(age=51, origin="s0"))
    assert_allclose(result.sel(age=53), by_origin.sel(age=53, origin="s2"))


def test_shares_without_an_age_hold_at_the_starting_age():
    ds = random_table()
    e = ds.mslt.expectancy(age=53)
    mixed = ds.mslt.expectancy(age=53, initial={"s2": 0.25, "s0": 0.75})
    assert_allclose(mixed, 0.75 * e.sel(origin="s0") + 0.25 * e.sel(origin="s2"))
    assert_allclose(ds.mslt.expectancy(age=53, initial="s1"), e.sel(origin="s1"))


def test_shares_broadcast_by_label():
    ds = random_table(states=2, sex=["f", "m"])
    shares = xr.DataArray([[0, 1], [1, 0]], {"sex": ["m", "f"], "origin": ["s1", "s0"]})
    e = ds.mslt.expectancy(age=50)
    mixed = ds.mslt.expectancy(age=50, initial=shares)
    assert_allclose(mixed, [e.sel(sex="f", origin="s1"), e.sel(sex="m", origin="s0")])
    one = ds.sel(sex="m").mslt.expectancy(age=50, initial=shares)
    xr.testing.assert_allclose(one, mixed.sel(sex="m"))
    scenarios = ds.mslt.expectancy(age=50, initial=shares.rename(sex="case"))
    assert scenarios.dims == ("sex", "case", "state")
    assert_allclose(scenarios.sel(case="m"), e.sel(origin="s0"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"age": 50.5}, "age=50.5 is not on the table's grid.*50 or 51"),
        ({"age": []}, "list of distinct ages"),
        ({"age": "old"}, "not an age"),
        ({"age": xr.DataArray([50, 52], {"sex": ["f", "m"]})}, "age varies over 'sex'"),
        ({"between": (52, 51)}, "a < b"),
        ({"between": 52}, "two exact ages"),
        ({"between": (50, 52.5)}, "between=52.5 is not on the table's grid"),
        ({"between": (0, 10)}, "outside the table"),
        ({"timing": "middle"}, "'start', 'mid', 'end', 'linear'"),
        ({"timing": 1.5}, "from 0 to 1"),
        ({"timing": "ax"}, "needs the variable 'ax'"),
        ({"timing": {("s0", "daed0"): 0.2}}, "Did you mean 'dead0'"),
        ({"timing": {("s0", None): 0.2, (None, "dead0"): 0.1}}, "twice"),
        ({"timing": xr.DataArray([0.5, 0.5], {"age": [50, 51]})}, "no value at age 52"),
        ({"timing": xr.DataArray(np.full(7, 0.5), dims="age")}, "no labels"),
        ({"timing": xr.DataArray([0, 2], {"sex": ["f", "m"]})}, "timing is 2 at sex='m'"),
        ({"timing": xr.DataArray([0, 1], {"sex": ["f", "M"]})}, "labels of 'sex' do not match"),
        ({"initial": {"s0": 0.5}}, "sum to 0.5"),
        ({"initial": {"s0": 1.5, "s1": -0.5}}, "origin='s1' is -0.5"),
        ({"initial": {"s0": np.nan}}, "plain numbers"),
        ({"initial": {"S0": 1}}, "Did you mean 's0'"),
        ({"initial": {"dead0": 1}}, "absorbing"),
        ({"initial": [0.5, 0.5, 0]}, "initial must be"),
        ({"initial": xr.DataArray([0.5, 0.5], {"origin": ["s0", "s1"]})}, "no value for.*'s2'"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        random_table(sex=["f", "m"]).mslt.expectancy(**options)


def test_shares_that_the_table_lacks():
    ds = random_table()
    with pytest.raises(msxr.ArgumentError, match="has none"):
        ds.drop_vars("initial").mslt.expectancy(initial=True)
    with pytest.raises(msxr.ArgumentError, match="no initial shares at any age"):
        ds.sel(age=slice(52, None)).mslt.expectancy(initial=True)


def test_result_describes_itself():
    ds = random_table()
    result = ds.mslt.expectancy(
        age=51, between=(ds.age[2], np.int64(54)), timing=0.25, initial=True
    )
    assert (result.name, result.dims, result.age.item()) == ("expectancy", ("state",), 51)
    assert result.attrs == {
        "long_name": "expected time in state",
        "units": "years",
        "measure": "expectancy",
        "table_states": '["s0", "s1", "s2", "dead0"]',
        "timing": "0.25",
        "between": "(52, 54)",
        "initial": "True",
        "table_fingerprint": msxr.fingerprint(ds),
    }


def test_an_unreachable_state_of_an_open_class_gets_exactly_zero():
    p = random_table(ages=[85], closure="open").probability
    rows = [[0.95, 0, 0, 0.05], [0.3, 0.6, 0.05, 0.05], [0.7, 0.1, 0.1, 0.1]]
    ds = msxr.from_probabilities(p.copy(data=[rows]), closure="open")
    assert ds.mslt.expectancy(age=85).sel(origin="s0").values[1:].tolist() == [0, 0]
