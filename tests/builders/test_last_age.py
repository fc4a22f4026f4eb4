"""Groups that end at different ages, tables rebuilt from their own numbers, and the limits."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from tests.tables import random_rates, random_table, tables


def as_rows(parts, name):
    frames = {key: part.to_series().rename(name) for key, part in parts.items()}
    return pd.concat(frames, names=["sex"]).reset_index()


def test_rates_that_end_at_80_and_at_85():
    rows = pd.DataFrame({"sex": list("ffm"), "age": [80, 85, 80], "rate": [0.1, 0.22, 0.1]})
    rows = rows.assign(origin="alive", destination="dead")
    years = msxr.from_rates(rows, by="sex", closure="open").mslt.expectancy(timing="exact")
    stay = np.exp(-0.5)
    assert_allclose(years.squeeze(), [[(1 - stay) / 0.1 + stay / 0.22, 1 / 0.22], [10, 10]])


@pytest.mark.parametrize("ages", [[70, 75, 80, 85], [0, 1, 5, 15]])
@pytest.mark.parametrize(("method", "timing"), [("exponential", "exact"), ("linear", "linear")])
def test_an_earlier_open_class_keeps_its_expectancies(ages, method, timing):
    parts = {"f": random_rates(1, ages[:2], causes=2), "m": random_rates(2, ages, causes=2)}
    parts = {sex: rates / 3 for sex, rates in parts.items()}
    options = {"closure": "open", "method": method}
    both = msxr.from_rates(as_rows(parts, "rate"), by="sex", **options)
    for sex, rates in parts.items():
        alone = msxr.from_rates(rates, **options).mslt.expectancy(timing=timing)
        assert_allclose(both.mslt.expectancy(timing=timing).sel(sex=sex, age=alone.age), alone)


def test_an_earlier_open_row_of_probabilities_repeats_with_its_ax():
    parts = {"f": random_table(1, range(50, 53), closure="open"), "m": random_table(closure="open")}
    rows = as_rows({sex: ds.probability for sex, ds in parts.items()}, "probability")
    both = msxr.from_probabilities(rows.assign(ax=0.2), by="sex", closure="open")
    alone = parts["f"].mslt.expectancy(timing=0.2)
    assert_allclose(both.mslt.expectancy().sel(sex="f", age=alone.age), alone)


@pytest.mark.parametrize(
    ("kind", "ages", "options"),
    [
        ("probability", [0, 1, 5], {"closure": "open"}),
        ("probability", [0, 1, 2], {"closure": "open", "ax": xr.DataArray([0.1], {"age": [0]})}),
        ("probability", [0, 1, 2], {"closure": "absorb"}),
        ("probability", [0, 1, 2], {"closure": "truncate"}),
        ("probability", [0, 1, 2], {}),
        ("count", [0, 1, 2], {"closure": "open"}),
    ],
)
def test_an_earlier_end_that_cannot_be_carried_on_is_refused(kind, ages, options):
    whole = random_table(ages=ages).probability
    rows = as_rows({"f": whole[:1], "m": whole}, kind)
    builder = msxr.from_counts if kind == "count" else msxr.from_probabilities
    with pytest.raises(msxr.TableError, match="no row at sex='f', age=1.*msxr.combine"):
        builder(rows, by="sex", **options)


def test_rates_that_stop_early_are_not_absorbed_unseen():
    rows = as_rows({"f": random_rates()[:2], "m": random_rates()}, "rate")
    with pytest.raises(msxr.TableError, match="no row at sex='f', age=52"):
        msxr.from_rates(rows, by="sex", closure="absorb")


@given(
    st.integers(0, 99),
    st.sampled_from([[50], [0, 1, 5], [60, 60.5, 61]]),
    st.integers(1, 2),
    st.sampled_from(["absorb", "open", "truncate"]),
    st.sampled_from(["exponential", "linear"]),
)
def test_a_table_is_rebuilt_from_its_rates(seed, ages, causes, closure, method):
    options = {"closure": closure, "method": method}
    ds = msxr.from_rates(random_rates(seed, ages, causes=causes, sex=["f", "m"]), **options)
    xr.testing.assert_identical(msxr.from_rates(ds.rate, **options), ds)
    rows = ds.rate.to_dataframe()
    xr.testing.assert_identical(msxr.from_rates(rows, by="sex", **options), ds)
    again = msxr.from_probabilities(ds.probability, closure=closure)
    xr.testing.assert_identical(again, ds.drop_vars(["rate", "linear_method"]))


@given(st.sampled_from(["absorb", "open", "truncate"]), st.data())
def test_a_table_is_rebuilt_from_its_probabilities(closure, data):
    ds = data.draw(tables(closures=[closure]))
    again = msxr.from_probabilities(ds.probability, closure=closure, initial=ds.initial)
    xr.testing.assert_allclose(again, ds, rtol=1e-15)


def test_tables_closed_at_different_ages_are_rebuilt_together():
    parts = {n: random_rates(n, range(50, 50 + n), causes=2) for n in (2, 5, 3)}
    both = msxr.combine({n: msxr.from_rates(r, closure="absorb") for n, r in parts.items()})
    for ds in (both, both.sel(group=[2, 3])):
        xr.testing.assert_allclose(msxr.from_rates(ds.rate, closure="absorb"), ds)


def test_the_bundled_table_of_rates_is_rebuilt():
    rebuilt = msxr.from_rates(msxr.datasets.load("colorectal").rate, closure="absorb")
    years = rebuilt.mslt.expectancy(age=50, initial="normal", total=True)
    assert years.item() == pytest.approx(29.8105, abs=5e-5)


@pytest.mark.parametrize("builder", [msxr.from_probabilities, msxr.from_rates, msxr.from_counts])
def test_too_many_states_or_ages(builder):
    def zeros(ages, states):
        coords = {"age": range(ages), "origin": range(states), "destination": range(states + 1)}
        return xr.DataArray(np.broadcast_to(0.0, (ages, states, states + 1)), coords)

    with pytest.raises(msxr.LimitError, match="5,001 states; the limit is 2,000"):
        builder(zeros(3, 5000))
    with pytest.raises(msxr.LimitError, match="200,000 ages; the limit is 100,000"):
        builder(zeros(200_000, 1))


def test_rescaling_is_not_advised_for_a_row_that_lacks_a_cell():
    for cell, remedy in (("s1", "probability of staying"), ("s0", "Correct the row")):
        p = random_table().probability.copy()
        p.loc[52, "s1"] = [0.4, 0.5, 0.05, 0.05]
        p.loc[52, "s1", cell] = 0
        with pytest.raises(msxr.TableError, match=remedy) as raised:
            msxr.from_probabilities(p)
        assert "tolerance" not in str(raised.value)


@pytest.mark.parametrize("lazy", [False, True])
def test_a_living_state_that_nobody_leaves_keeps_its_years(lazy):
    rows = [[[[0.5, 0.5], [0.25, 0.75]]] * 2, [[[0.5, 0.5], [0, 1]]] * 2]
    states = ["renting", "owning"]
    coords = {"sex": ["f", "m"], "age": [0, 1], "origin": states, "destination": states}
    data = xr.DataArray(rows, coords)
    selected = msxr.from_probabilities(data, closure="truncate").sel(sex="m")
    named = msxr.from_probabilities(data.sel(sex="m"), closure="truncate", absorbing=[])
    rebuilt = msxr.from_probabilities(named.probability, closure="truncate")
    for ds in (selected, named, rebuilt):
        years = (ds.chunk() if lazy else ds).mslt.expectancy(age=0)
        assert years.values.tolist() == [[1.125, 0.875], [0, 2]]
