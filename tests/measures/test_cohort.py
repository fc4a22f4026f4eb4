from itertools import pairwise

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from numpy.testing import assert_allclose

import msxr
from tests.tables import paths, random_table, tables, written_out


@given(tables(closures=("absorb", "truncate")))
def test_columns_equal_counting_over_paths(ds):
    ages, states = ds.sizes["age"], ds.sizes["origin"]
    lx, lived = np.zeros((2, ages + 1, states + 2))
    for chance, path in paths(ds):
        for x, (i, j) in enumerate(pairwise(path)):
            lx[x, i] += chance
            lived[x, i] += chance * ds.width.values[x] * 0.25
            lived[x, j] += chance * ds.width.values[x] * 0.75
    table = ds.mslt.life_table(timing=0.25, radix=1000).sel(origin="s0")
    assert_allclose(table.lx, 1000 * lx[:-1, :states])
    assert_allclose(table.Lx, 1000 * lived[:-1, :states])


@given(tables())
def test_columns_fit_together(ds):
    table = ds.mslt.life_table(initial=True)
    assert table.lx.dims == ("age", "state")
    assert_allclose(table.Tx, table.Lx[::-1].cumsum("age")[::-1])
    assert_allclose(table.ex, ds.mslt.expectancy(initial=True))
    assert_allclose(table.prevalence.sum("state"), 1)
    assert_allclose(ds.mslt.life_table(initial=True, total=True).ex, table.ex.sum("state"))


def test_a_cohort_can_start_later():
    ds = random_table(sex=["f", "m"])
    table = ds.mslt.life_table(age=53)
    assert table.age.values.tolist() == [53, 54, 55, 56]
    assert_allclose(table.ex.sel(age=53), ds.mslt.expectancy(age=53))


@given(tables(closures=("absorb", "truncate")))
def test_transition_probability_equals_counting_over_paths(ds):
    expected = np.zeros(ds.sizes["destination"])
    start = ds.sizes["age"] // 2
    for chance, path in paths(ds, start=start):
        expected[path[-1]] += chance
    result = ds.mslt.transition_probability(ds.age.values[start], (ds.age + ds.width).values[-1])
    assert_allclose(result.sel(origin="s0"), expected)


def test_transition_probability_at_the_edges():
    ds = random_table(closure="open").isel(destination=[3, 1, 0, 2])
    assert_allclose(ds.mslt.transition_probability(52, 53), ds.probability.sel(age=52))
    assert ds.mslt.transition_probability(52, 52).sel(origin="s1", destination="s1") == 1
    far = written_out(ds, 20).mslt.transition_probability(50, 70)
    assert_allclose(ds.mslt.transition_probability(50, 70), far)
    assert_allclose(ds.mslt.transition_probability(ds.age[0], ds.age[0] + 20), far)
    with pytest.raises(msxr.ArgumentError, match="start=49 is not on"):
        ds.mslt.transition_probability(49, 52)
    with pytest.raises(msxr.ArgumentError, match="end=None is not an age"):
        ds.mslt.transition_probability(50, None)
    with pytest.raises(msxr.ArgumentError, match="before start"):
        ds.mslt.transition_probability(53, 52)
    with pytest.raises(msxr.ArgumentError, match="end=70 is not on"):
        random_table().mslt.transition_probability(50, 70)


def test_summary_is_bordered_by_totals():
    ds = random_table(states=2, sex=["m", "f"])
    frame = ds.mslt.summary()
    assert list(frame.columns) == ["s0", "s1", "weighted"]
    assert list(frame.index) == [(s, k) for s in "mf" for k in ("s0", "s1", "total")]
    women = frame.loc["f"]
    assert_allclose(women.iloc[:2, :2].T, ds.mslt.expectancy(age=50).sel(sex="f"))
    assert_allclose(women.loc["total"], women.iloc[:2].sum())
    assert_allclose(women["weighted"], women.iloc[:, :2] @ ds.initial.values[0])
    assert "weighted" not in ds.drop_vars("initial").mslt.summary()
    assert ds.mslt.summary(age=[50, 52]).index.names == ["sex", "age", "state"]


def test_summary_weights_by_default_just_where_it_can():
    ds = random_table(year=[1, 2])
    assert "weighted" not in ds.sel(age=slice(52, None)).mslt.summary()
    assert "weighted" not in msxr.combine({"a": ds, "b": ds.drop_vars("initial")}).mslt.summary()
    assert "weighted" in ds.reindex(year=[1, 2, 3]).mslt.summary()
    assert ds.isel(year=[]).mslt.summary().empty


@pytest.mark.filterwarnings("ignore:Up to .* open age group")
def test_the_columns_of_a_printed_table():
    ds = msxr.from_life_table({"age": [0, 1, 5], "qx": [0.1, 0.2, 1], "ax": [0.3, 1.5, 8]})
    table = ds.mslt.life_table(radix=1000).squeeze(["origin", "state"])
    assert_allclose(table.qx, [0.1, 0.2, 1])
    assert_allclose(table.dx, [100, 180, 720])
    assert_allclose(table.mx, [100 / 930, 180 / (4 * 720 + 1.5 * 180), 1 / 8])


@pytest.mark.parametrize("closure", ["absorb", "open"])
def test_deaths_by_state_add_up_and_only_the_total_has_a_death_rate(closure):
    ds = random_table(closure=closure, causes=2)
    by_state, total = (ds.mslt.life_table(initial=True, total=flag) for flag in (False, True))
    assert "mx" not in by_state
    dying = ds.probability.sel(destination=["dead0", "dead1"]).sum("destination")
    assert_allclose(by_state.qx[:-1], dying[:-1])
    assert_allclose(total.dx, -np.diff(total.lx, append=0))
    assert_allclose([by_state.dx.sum("state"), total.mx * total.Lx], [total.dx] * 2)


def gompertz(width):
    """Exact survival from age 30 on a grid, with the ax that goes with it."""
    fine = np.linspace(0, 80, 8001)
    survival = np.exp(-0.01 * np.expm1(0.09 * fine))
    lived = np.append(0, np.cumsum(survival[1:] + survival[:-1]) * 0.005)
    lx, lived = survival[:: 100 * width], np.diff(lived[:: 100 * width])
    ax = (lived - width * lx[1:]) / -np.diff(lx)
    columns = {"age": 30 + fine[:: 100 * width][:-1], "qx": 1 - lx[1:] / lx[:-1], "ax": ax}
    columns["qx"][-1] = 1
    return msxr.from_life_table(columns), np.trapezoid(-survival * np.log(survival), fine)


@pytest.mark.parametrize(("width", "error"), [(1, 0.001), (5, 0.02)])
def test_life_disparity_is_keyfitzs_integral(width, error):
    ds, expected = gompertz(width)
    assert ds.mslt.life_disparity(age=30).item() == pytest.approx(expected, rel=error)


def test_life_disparity_at_each_kind_of_ending():
    rate = xr.DataArray(0.25).expand_dims(age=[0, 1], origin=["alive"], destination=["dead"])
    for_ever = msxr.from_rates(rate, closure="open")
    assert_allclose(for_ever.mslt.life_disparity(timing="exact"), 4)
    closed = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    assert closed.mslt.life_disparity(age=0).item() == pytest.approx(0.5 * 0.75 + 0.5 * 0.25)
    open_group = msxr.from_life_table({"age": [80, 85], "qx": [0.5, 1.0], "ax": [2.5, 6]})
    with pytest.warns(msxr.MsxrWarning, match=r"open age group 85\+"):
        found = open_group.mslt.life_disparity(age=80)
    assert found.item() == pytest.approx(0.5 * (6.75 + 6) / 2 + 0.5 * 6)


@pytest.mark.parametrize("width", [1, 5])
def test_people_lose_the_life_expectancy_of_the_state_in_which_they_die(width):
    states = {"origin": ["well", "ill"], "destination": ["well", "ill", "dead"]}
    rate = xr.DataArray([[0, 0.1, 0.02], [0.05, 0, 0.3]], states).expand_dims(age=[0, width])
    years = np.linalg.inv([[0.12, -0.1], [-0.05, 0.35]])
    found = msxr.from_rates(rate, closure="open").mslt.life_disparity(age=0, timing="exact")
    assert_allclose(found, years @ ([0.02, 0.3] * years.sum(axis=1)))
