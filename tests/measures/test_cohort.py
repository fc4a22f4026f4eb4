from itertools import pairwise

import numpy as np
import pytest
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
