"""Money on states that are split by duration, amounts for the dead, and the label of a premium."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from msxr import Annuity, Endowment, Insurance
from tests.tables import random_rates, random_table


@pytest.fixture(scope="module")
def whole():
    return msxr.datasets.load("disability").sel(country="USA", sex="female")


@pytest.mark.parametrize("timing", ["mid", "linear", "cubic", "exact"])
def test_reaching_a_later_part_of_a_split_state_is_a_claim(timing):
    """No rate leads there, so the claims are the survivors times the table's probabilities."""
    ds = msxr.from_rates(random_rates(states=2), closure="absorb").mslt.by_duration("s1", 2)
    last, options = str(ds.origin.values[-1]), dict(age=50, initial="s0", timing=timing)
    step = ds.probability.sel(destination=ds.origin.values).transpose("age", ..., "destination")
    cohort, entries = 1.0 * (ds.origin.values == "s0"), []
    for matrix in step.values:
        entries.append(cohort[:-1] @ matrix[:-1, -1])
        cohort = cohort @ matrix
    assert sum(entries) > 0.01
    assert_allclose(ds.mslt.insurance((None, last), interest=0, **options), sum(entries))
    found = ds.mslt.insurance((None, last), interest=0.05, payment="end", **options)
    assert_allclose(found, entries @ 1.05 ** -np.arange(1.0, len(entries) + 1))


def test_claims_for_a_long_disability_are_at_least_its_lifetime_risk(whole):
    ds, start = whole.mslt.by_duration("disabled", 3), dict(age=65, initial="healthy")
    claims = ds.mslt.insurance((None, "disabled:3+"), interest=0, timing="exact", **start)
    assert claims >= ds.mslt.lifetime_risk("disabled:3+", timing="exact", **start) > 0.3
    entries = ds.mslt.outcome("entries", states="disabled:3+", timing="exact", **start)
    assert_allclose(claims, entries)


@pytest.mark.parametrize("form", [dict, pd.Series, xr.DataArray])
def test_the_count_of_a_split_state_is_shared_among_its_parts(whole, form):
    counts = pd.Series({"healthy": 700, "disabled": 300}).rename_axis("state")
    policy = dict(paid=Annuity("healthy"), interest=0.03, origin="healthy", timing="mid")
    by_state = whole.mslt.reserve(Annuity("disabled"), **policy)
    expected = 0.7 * by_state.sel(state="healthy") + 0.3 * by_state.sel(state="disabled")
    split = whole.mslt.by_duration("disabled", 3)
    assert_allclose(
        split.mslt.reserve(Annuity("disabled"), weights=form(counts), **policy), expected
    )


def test_parts_that_differ_are_weighted_by_their_survivors(whole):
    with pytest.warns(msxr.MsxrWarning, match="half a step"):  # Yearly steps suffice for this test.
        ds = whole.mslt.by_duration("disabled", 1, factor={("disabled", "healthy"): [2, 0.5]})
    policy = dict(paid=Annuity("healthy"), interest=0.03, origin="healthy", timing="mid")
    parts = [state for state in ds.origin.values if state != "healthy"]
    by_part = ds.mslt.reserve(Annuity("disabled"), **policy).sel(age=75, state=parts)
    survivors = ds.mslt.transition_probability(65, 75).sel(origin="healthy", destination=parts)
    found = ds.mslt.reserve(Annuity("disabled"), weights={"disabled": 300}, **policy)
    assert np.ptp(by_part.values) > 0.1
    assert_allclose(found.sel(age=75), np.average(by_part, weights=survivors))


@pytest.mark.parametrize("form", [dict, pd.Series, xr.DataArray])
def test_an_amount_of_zero_for_the_dead_is_accepted_and_any_other_is_refused(form):
    ds, options = random_table(states=2), dict(interest=0.03, age=50)
    for kind, dates in ((Annuity, {}), (Endowment, {"term": 3})):
        well, ill = (ds.mslt.present_value(kind(s, **dates), **options) for s in ("s0", "s1"))
        costs = pd.Series({"s0": 2.0, "dead0": 0.0, "s1": 5.0}).rename_axis("state")
        found = ds.mslt.present_value(kind(amount=form(costs), **dates), **options)
        assert_allclose(found, 2 * well + 5 * ill)
        with pytest.raises(msxr.ArgumentError, match="'dead0' in amount is absorbing"):
            ds.mslt.present_value(kind(amount=form(costs + 1), **dates), **options)


def test_a_premium_that_covers_expenses_is_not_called_net():
    ds, options = random_table(), dict(paid=Annuity(payment="due"), interest=0.03)
    cover, expenses = Insurance((None, "dead0"), amount=100), Annuity(payment="due", amount=4)
    net, gross = ds.mslt.premium(cover, **options), ds.mslt.premium([cover, expenses], **options)
    assert_allclose(gross, net + 4)
    assert gross.attrs["long_name"] == net.attrs["long_name"] == "premium"
