"""`calibrate` to an official table whose intervals are wider than the table's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import msxr

AGES = np.arange(60, 111, 5)


def survival(age):
    return np.exp(-2e-4 * (np.exp(0.1 * age) - np.exp(6)))


def abridged(survivors):
    """The table of a survival function, with ``ax`` by quadrature."""
    lx = survivors(AGES)
    years = np.array([5 * survivors(x + (np.arange(5000) + 0.5) / 1000).mean() for x in AGES])
    ax = (years[:-1] - 5 * lx[1:]) / -np.diff(lx)
    return msxr.from_life_table({"age": AGES, "qx": [*(1 - lx[1:] / lx[:-1]), 1], "ax": [*ax, 1.0]})


@pytest.fixture(scope="module")
def women():
    return msxr.datasets.load("disability").sel(country="USA", sex="female", drop=True)


def survivors(ds):
    return ds.mslt.life_table(initial=True, radix=1, timing="mid").lx.sum("state")


def life(ds, age=65):
    return ds.mslt.expectancy(
        age=age, initial="healthy" if "healthy" in ds.origin else "alive"
    ).sum()


def test_survivors_and_life_expectancy_are_the_official_ones(women):
    official = abridged(survival)
    matched = women.mslt.calibrate(official, initial="healthy")
    found = survivors(matched)
    assert_allclose(found.sel(age=AGES[1:]), survival(AGES[1:]) / survival(65), rtol=1e-9)
    assert_allclose(found, survival(found.age) / survival(65), atol=1e-3)
    assert_allclose(life(matched), life(official), atol=0.002)


def test_a_constant_hazard_is_recovered_from_within_an_interval(women):
    official = abridged(lambda age: np.exp(-0.15 * (age - 60)))
    found = survivors(women.sel(age=slice(67, 93)).mslt.calibrate(official, initial="healthy"))
    assert_allclose(found, np.exp(-0.15 * (found.age - 67)), rtol=1e-6)


def test_an_open_class_within_an_interval_gets_the_remaining_life(women):
    official = abridged(survival)
    ds = msxr.from_rates(women.rate.sel(age=slice(65, 87)), closure="open")
    assert_allclose(life(ds.mslt.calibrate(official, initial="healthy")), life(official), atol=0.01)


def test_ages_that_the_abridged_table_lacks_are_refused(women):
    official = abridged(survival).sel(age=slice(70, None))
    with pytest.raises(msxr.ArgumentError, match="does not cover the interval at .*age=65"):
        women.mslt.calibrate(official, initial="healthy")


def test_a_regridded_life_table_warns_of_the_years_that_it_loses(women):
    official = abridged(survival)
    with pytest.warns(msxr.MsxrWarning, match="give it as it was") as caught:
        matched = women.mslt.calibrate(official.mslt.regrid(width=1), initial="healthy")
    assert f"by {float(life(official) - life(matched)):.2g} years" in str(caught[0].message)
