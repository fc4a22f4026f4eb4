"""A cohort model in cycles: one matrix without ages, checked against the matrix's powers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.linalg import inv, matrix_power
from numpy.testing import assert_allclose
from scipy.linalg import expm

import msxr

STATES = ["well", "ill", "dead"]
P = np.array([[0.8, 0.15, 0.05], [0.1, 0.6, 0.3], [0, 0, 1]])
FRAME = pd.DataFrame(P, STATES, STATES)
ARRAY = xr.DataArray(P, {"origin": STATES, "destination": STATES})
LONG = ARRAY.to_dataframe("probability").reset_index()
VISITS = inv(np.eye(2) - P[:2, :2])
TRACE = np.array([matrix_power(P, cycle)[0] for cycle in range(21)])


def cycles_in_states(ds):
    years = ds.mslt.expectancy(age=0, timing="end")
    return years.sel(origin=STATES[:2], state=STATES[:2])


@pytest.fixture(scope="module")
def twenty_cycles():
    return msxr.from_probabilities(ARRAY.expand_dims(age=range(20)), closure="truncate")


@pytest.mark.parametrize(
    ("matrix", "options"),
    [
        (FRAME, {}),
        (FRAME.iloc[::-1, [1, 2, 0]], {}),
        (FRAME.iloc[:2], {}),
        (FRAME.iloc[:2, :2], {"absorbing": "dead"}),
        (FRAME.rename_axis(index="from", columns="to").convert_dtypes(), {}),
        (ARRAY, {}),
        (ARRAY.T, {}),
        (ARRAY.chunk(), {}),
        (
            ARRAY.rename(origin="i", destination="j"),
            {"columns": {"origin": "i", "destination": "j"}},
        ),
        (LONG, {}),
        (LONG.rename(columns={"probability": "p"}), {"columns": {"probability": "p"}}),
    ],
)
def test_a_matrix_without_ages_repeats_in_every_cycle(matrix, options):
    ds = msxr.from_probabilities(matrix, closure="open", **options)
    assert_allclose(cycles_in_states(ds), VISITS)
    later = ds.mslt.transition_probability(0, 20).sel(origin="well", destination=STATES)
    assert_allclose(later, TRACE[20])


def test_states_may_be_numbered_and_the_age_may_be_a_scalar():
    numbered = msxr.from_probabilities(pd.DataFrame(P), closure="open")
    assert_allclose(numbered.mslt.expectancy(age=0, timing="end"), VISITS)
    monthly = msxr.from_probabilities(ARRAY.assign_coords(age=60), closure="open", width=1 / 12)
    assert_allclose(monthly.mslt.expectancy(age=60, timing="end"), VISITS / 12)


def test_rates_and_counts_may_be_a_matrix_too():
    rates = P - np.eye(3)
    ds = msxr.from_rates(pd.DataFrame(rates, STATES, STATES), closure="open")
    assert_allclose(ds.probability[0], expm(rates)[:2])
    assert_allclose(cycles_in_states(msxr.from_counts(FRAME[:2] * 200, closure="open")), VISITS)


def test_there_may_be_a_matrix_for_each_strategy():
    both = xr.concat([ARRAY, ARRAY.copy(data=P @ P)], pd.Index(["old", "new"], name="strategy"))
    numbered = both.assign_coords(strategy=[1, 2])
    expected = [VISITS, inv(np.eye(2) - (P @ P)[:2, :2])]
    for data, by in [
        (both, None),
        (numbered, "strategy"),
        (both.to_dataframe("probability").reset_index(), "strategy"),
    ]:
        ds = msxr.from_probabilities(data, by=by, closure="open")
        assert_allclose(cycles_in_states(ds), expected)


@pytest.mark.parametrize("labels", [[60, 65], ["60-64", "65+"]])
def test_ages_under_another_name_are_not_taken_for_groups(labels):
    by_age = ARRAY.expand_dims(x=labels)
    with pytest.raises(msxr.TableError, match=r"columns=\{'age': 'x'\}.*name it in by="):
        msxr.from_probabilities(by_age, closure="open")
    with pytest.raises(msxr.TableError, match="no column 'age'"):
        msxr.from_probabilities(by_age.to_dataframe("probability").reset_index(), closure="open")


def test_a_transposed_or_unlabelled_matrix_is_refused():
    with pytest.raises(msxr.TableError, match="swapped"):
        msxr.from_probabilities(FRAME.T, closure="open")
    with pytest.raises(msxr.ArgumentError, match=r"pd.DataFrame\(matrix, states, states\)"):
        msxr.from_probabilities(P, closure="open")


def in_every_form(values, dim):
    series = pd.Series(values, STATES, dtype=float)
    return [dict(zip(STATES, values, strict=True)), series, xr.DataArray(values, {dim: STATES})]


@pytest.mark.parametrize(
    "cost",
    [
        *in_every_form([100, 900, 0], "state"),
        xr.DataArray([100, 900, 0], {"state": STATES}).expand_dims(age=range(20)).to_series(),
    ],
)
def test_the_dead_may_be_given_a_cost_of_zero(twenty_cycles, cost):
    reward = twenty_cycles.mslt.rewards.value(cost, timing="end")
    found = twenty_cycles.mslt.moments(reward, order=1, age=0, initial="well")
    assert_allclose(found, TRACE[:20].sum(axis=0) @ [100, 900, 0])


@pytest.mark.parametrize("cost", in_every_form([100, 900, 0], "state"))
def test_discounted_costs_are_those_of_the_trace(twenty_cycles, cost):
    found = twenty_cycles.mslt.annuity(
        amount=cost, interest=0.03, payment="due", age=0, initial="well"
    )
    assert_allclose(found.sum(), 1.03 ** -np.arange(20) @ TRACE[:20] @ [100, 900, 0])


@pytest.mark.parametrize("start", in_every_form([0.75, 0.25, 0], "origin"))
def test_the_dead_may_be_given_a_starting_share_of_zero(start):
    ds = msxr.from_probabilities(FRAME, closure="open", initial=start)
    for initial in (True, start):
        found = ds.mslt.expectancy(age=0, initial=initial, timing="end")
        assert_allclose(found, [0.75, 0.25] @ VISITS)


def test_any_other_value_for_the_dead_is_refused(twenty_cycles):
    for cost in in_every_form([100, 900, 5], "state"):
        with pytest.raises(msxr.ArgumentError, match="dead"):
            twenty_cycles.mslt.rewards.value(cost)
    for start in in_every_form([0.5, 0.25, 0.25], "origin"):
        with pytest.raises(msxr.ArgumentError, match="dead"):
            twenty_cycles.mslt.expectancy(initial=start)
