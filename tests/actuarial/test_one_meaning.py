"""Money agrees with the other measures, in an open age group and on a table with rates."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from msxr import Annuity, cash_flows
from tests.cash import inside_open_group
from tests.tables import random_rates, random_table

TIMINGS = [None, "start", "end", "linear", "cubic", "exact"]


def with_open_group(ds, *years):
    """The closed table with a last row that lasts so long, by state."""
    ax = xr.DataArray(list(years), {"origin": ds.origin}).where(ds.age == ds.age[-1])
    return ds.assign(ax=ax.broadcast_like(ds.probability))


def life(first, qx, last, **options):
    ax = [np.nan] * len(qx) + [last]
    data = {"age": first + np.arange(len(ax)), "qx": [*qx, 1], "ax": ax}
    return msxr.from_life_table(data, **options)


def from_rates(closure, ages=range(50, 56), **options):
    return msxr.from_rates(random_rates(ages=ages), closure=closure, **options)


KINDS = {
    "closed": lambda: from_rates("absorb"),
    "open": lambda: from_rates("open"),
    "truncated": lambda: from_rates("truncate"),
    "irregular": lambda: from_rates("absorb", [50, 51, 52, 54, 55], width=[1, 1, 2, 1, 1]),
    "linear rates": lambda: from_rates("open", method="linear"),
    "open group": lambda: with_open_group(from_rates("absorb"), 6.9, 3, 0.4),
    "open group, repeating": lambda: life(50, [0.1, 0.2, 0.3], 6.9, closure="open"),
    "ragged": lambda: msxr.combine({"a": life(50, [0.1, 0.2], 4.5), "b": life(50, [0.1] * 5, 2)}),
}


@pytest.fixture(scope="module", params=KINDS)
def table(request):
    return request.param, KINDS[request.param]()


@inside_open_group
@pytest.mark.parametrize("timing", TIMINGS)
def test_zero_interest(table, timing):
    kind, ds = table
    if timing == "exact" and ("rate" not in ds or kind == "linear rates"):
        return
    options = dict(interest=0, timing=timing)
    expected = ds.mslt.expectancy(timing=timing)
    assert_allclose(ds.mslt.annuity(**options), expected, atol=1e-12)
    parts = [Annuity(limit=1), Annuity(waiting=1)]
    if kind != "irregular" and timing != "cubic":
        assert_allclose(ds.mslt.present_value(parts, **options), expected.sum("state", min_count=1))
    years = cash_flows(ds, Annuity(), timing=timing).sum("policy_year")
    assert_allclose(years, expected.sel(age=50).sum("state"))
    for term in (2, 5) if kind == "truncated" else (5, 9):
        window = ds.mslt.expectancy(age=50, between=(50, 50 + term), timing=timing)
        assert_allclose(ds.mslt.annuity(age=50, term=term, **options), window, atol=1e-12)
        if ds.open_ended[-1] or "ax" in ds or term < 6:
            chance = ds.mslt.transition_probability(50, 50 + term).sel(destination=ds.origin.values)
            assert_allclose(ds.mslt.endowment(age=50, term=term, **options), chance, atol=1e-12)
    for dates in () if kind == "truncated" else ({}, dict(payment="end", frequency=12)):
        cover = ds.mslt.insurance((None, ds.destination[-1]), **dates, **options)
        assert_allclose(cover, cover * 0 + 1)


@inside_open_group
def test_no_timing_shortens_an_open_age_group():
    us = msxr.datasets.load("us_life_tables").sel(year=2010, sex="female")
    q = us.probability.sel(destination="dead", age=slice(65, 84)).values.ravel()
    ds, alive = life(65, q, 6.9), np.append(1, np.cumprod(1 - q))
    months = np.arange(12 * 20 + 83) / 12  # the last payment before 91.9 is at 91 and 10 months
    uniform = np.interp(months, np.arange(21), alive) @ 1.03**-months / 12
    for timing in (None, "mid", "linear", "cubic"):
        found = ds.mslt.annuity(interest=0.03, age=65, payment="due", frequency=12, timing=timing)
        assert_allclose(found, uniform, rtol=1e-12 if timing in ("linear", "cubic") else 1e-4)


def test_rates_that_disagree_with_the_probabilities_are_refused():
    ds = from_rates("absorb")
    kept = ds.probability.where((ds.origin != "s1") | (ds.destination != "s0"), 0)
    stale = ds.assign(probability=kept / kept.sum("destination"))
    for call in (
        lambda: stale.mslt.insurance(("s1", "s0"), interest=0.03, timing="linear"),
        lambda: stale.mslt.insurance(("s1", "s0"), interest=0.03, timing="cubic"),
        lambda: stale.mslt.insurance(("s1", "s0"), growth=0.1, spot={0.5: 0, 1: 1}, timing="exact"),
        lambda: stale.mslt.annuity("s1", waiting=1, interest=0.03, timing="exact"),
        lambda: stale.mslt.commutation(interest=0.03, timing="linear"),
        lambda: stale.mslt.reserve(Annuity(), interest=0.03, weights="no_deaths"),
        lambda: msxr.joint_lives(stale, ds, ages=(50, 50)),
    ):
        with pytest.raises(msxr.TableError, match="rate and probability disagree"):
            call()
    found = stale.drop_vars("rate").mslt.insurance(("s1", "s0"), interest=0.03, timing="linear")
    assert_allclose(found, 0)


def test_wide_intervals_matter_just_to_payments_inside_them():
    ds = msxr.from_rates(5 * random_rates(ages=range(50, 90, 5)), closure="open")
    ds.mslt.annuity(payment="due", frequency=0.2, interest=0.03, age=50)
    ds.mslt.endowment(term=10, interest=0.03, age=50)
    for order, remedy in ((None, "timing='exact'"), (2, "regrid")):
        with pytest.warns(msxr.MsxrWarning, match=f"intervals are wide.*{remedy}"):
            ds.mslt.annuity(interest=0.03, age=50, order=order)


@inside_open_group
@pytest.mark.parametrize("timing", ["mid", "linear", "cubic", "exact"])
@pytest.mark.parametrize("kind", ["closed", "open", "linear rates", "open group"])
def test_the_first_of_two_deaths_happens_once(kind, timing):
    ds = KINDS[kind]()
    couple = msxr.joint_lives(ds, ds, ages=(52, 50))
    both = [pair for pair in couple.origin.values if "dead" not in pair]
    for dates in ({}, dict(payment="end", frequency=4)):
        cover = couple.mslt.insurance((both, None), interest=0, age=52, timing=timing, **dates)
        assert_allclose(cover.sel(origin=both), 1)


@pytest.mark.parametrize("timing", ["linear", "cubic"])
def test_a_state_without_return_is_left_once(timing):
    rates = 3 * random_rates()
    ds = msxr.from_rates(rates.where(rates.destination != "s0", 0), closure="open")
    assert_allclose(ds.mslt.insurance(("s0", None), interest=0, timing=timing)[:, 0], 1)


def test_wide_intervals_that_hide_a_survivor():
    ds = random_table(states=1, ages=[80, 85, 90]).drop_vars("initial")
    with pytest.warns(msxr.MsxrWarning, match="leave no survivor.*regrid"):
        msxr.joint_lives(ds, ds, ages=(85, 85))


@inside_open_group
def test_a_reserve_on_claim_at_the_start_of_an_open_age_group():
    ds = life(84, [0.1], 6.9)
    benefit = Annuity(waiting=2, limit=6, growth=0.1)
    held = ds.mslt.reserve(benefit, spot={1: 0.5, 2: 1.5**0.5 - 1}).sel(age=85).squeeze()
    year = np.arange(7)  # from 85, at a forward rate of 0; the last is lived for 0.9
    for on_claim in held.duration.values:
        paid = (year + on_claim >= 2) & (year + on_claim < 8)
        expected = (paid * 1.1 ** (year + 1) * np.minimum(6.9 - year, 1)).sum()
        assert_allclose(held.sel(duration=on_claim), expected, atol=1e-12)
