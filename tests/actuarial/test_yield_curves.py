"""Under a yield curve, all the ages at issue together have the values that each has alone.

Together they share one pass for the years after the curve's last knot. One age alone is followed
to the end, by the route that test_enumeration.py checks against every possible life.
"""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from msxr import Annuity, Endowment, Insurance
from tests.cash import inside_open_group
from tests.tables import random_rates

pytestmark = inside_open_group

AGES = range(50, 59)
CURVE = pd.Series({0.5: 0.01, 1.5: 0.06, 4: 0.03})  # Its last knot lies inside an interval.
BY_AGE = xr.DataArray(np.arange(1.0, 13), {"age": range(50, 62)})
FLOWS = [
    Annuity("s1"),
    Annuity("s1", term=4, amount=BY_AGE),
    Annuity(amount={"s0": 1, "s1": 3}, deferred=3, growth=0.05),
    Annuity("s0", payment="due", frequency=4, deferred=1, term=1),
    Annuity("s0", payment="due", frequency=0.25, growth=0.05),
    Annuity("s1", payment="immediate", frequency=0.5, deferred=1),
    Annuity("s1", certain=3, deferred=1, growth=0.05),
    Annuity("s1", waiting=1, limit=2),
    Insurance(("s0", "s1"), growth=0.05),
    Insurance(("s0", "s1"), payment="end", frequency=12, term=5),
    Insurance((None, "dead0"), payment="end", frequency=0.25, amount=BY_AGE),
    Endowment("s0", term=3, avoiding="s1"),
]


def table(ending):
    """Two states, with recovery only from age 55, so that a few ages look unlike the whole."""
    rates = 3 * random_rates(ages=AGES, states=2)
    rates = rates.where((rates.age >= 55) | (rates.destination != "s0"), 0)
    ds = msxr.from_rates(rates, closure="absorb" if ending == "open age group" else ending)
    if ending == "open age group":
        ds["ax"] = xr.full_like(ds.probability, 3.7).where(ds.age == ds.age[-1])
    return ds


@pytest.mark.slow
@pytest.mark.parametrize("timing", ["mid", 0.3, "linear", "cubic", "exact"])
@pytest.mark.parametrize("ending", ["absorb", "open", "truncate", "open age group"])
def test_all_ages_at_once_equal_each_age_alone(ending, timing):
    ds, options = table(ending), dict(spot=CURVE, timing=timing)
    for flow in FLOWS:
        together = ds.mslt.present_value(flow, **options)
        for age in together.dropna("age").age.values[[0, 1, -3]]:
            alone = ds.mslt.present_value(flow, age=age, **options)
            assert_allclose(together.sel(age=age), alone, rtol=1e-11, atol=1e-14, err_msg=flow)


def test_the_reserve_of_an_endowment_is_discounted_at_the_forward_rates():
    ds = table("open")
    held = ds.mslt.reserve(Endowment("s0", term=4), spot={1: 0.02, 4: 0.05}, origin="s0")
    chance = ds.mslt.transition_probability(51, 54).sel(destination="s0")
    assert_allclose(held.sel(age=51), chance * 1.02 / 1.05**4)


def test_each_group_has_its_own_curve_and_ages():
    ds = msxr.combine({"a": table("absorb"), "b": table("absorb").sel(age=slice(52, None))})
    spot = xr.DataArray([CURVE, 2 * CURVE], {"group": ["a", "b"], "maturity": CURVE.index.values})
    together = ds.mslt.annuity(spot=spot, timing="mid", age=[56, 52, 53])
    for group, factor in (("a", 1), ("b", 2)):
        for age in together.age.values:
            alone = table("absorb").mslt.annuity(spot=factor * CURVE, timing="mid", age=age)
            assert_allclose(together.sel(group=group, age=age), alone, rtol=1e-11)
