"""The default timing warns if it is about 5% from the rates, for each table by its own numbers."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import msxr
from tests.tables import random_rates

MEASURES = {
    "years": lambda ds, **k: ds.mslt.expectancy(age=50, **k),
    "years in a window": lambda ds, **k: ds.mslt.expectancy(age=50, between=(50, 52), **k),
    "risk": lambda ds, **k: ds.mslt.lifetime_risk("s1", age=50, **k),
    "entries": lambda ds, **k: ds.mslt.outcome("entries", age=50, **k),
}


def warns(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call().compute()
    assert all("intervals are wide" in str(warning.message) for warning in caught)
    return bool(caught)


def true_error(name, ds):
    default, exact = (MEASURES[name](ds, timing=timing) for timing in ("mid", "exact"))
    least = 0.1 * exact.sum("state") if name.startswith("years") else 0.002
    return (abs(default - exact) / np.maximum(exact, least)).max().item()


@pytest.mark.parametrize("name", MEASURES)
@settings(max_examples=20)
@given(
    seed=st.integers(0, 2**16),
    level=st.floats(-1.5, 2.5),
    closure=st.sampled_from(["open", "absorb", "truncate"]),
)
def test_the_warning_comes_at_about_five_percent(name, seed, level, closure):
    rates = random_rates(seed, range(50, 70), states=2)
    levels = np.random.default_rng(seed).normal(level, 0.7, rates.shape[1:])
    ds = msxr.from_rates(rates * np.exp(levels), closure=closure)
    error = true_error(name, ds)
    if not 0.0499 < error < 0.055:
        assert warns(lambda: MEASURES[name](ds)) == (error > 0.05)


@pytest.mark.parametrize("name", ["years", "risk", "entries"])
def test_a_table_has_one_verdict_alone_in_a_batch_and_in_chunks(name):
    """The one table that is off has lower rates than the others, whose high rates nobody meets."""
    rates = random_rates(0, range(50, 300), states=2, draw=range(40)) * 0 + 0.004
    rates = rates.where(rates.origin != rates.destination, 0.0)
    rates.loc[:, 52:, :, "dead0"] = 0.04
    rates.loc[:, 299] *= 400
    off = rates.copy()
    off.loc[37, :, "s0", "s1"], off.loc[37, :, "s1", "dead0"] = 1.1, 1.1
    for given_rates, expected in ((rates, False), (off, True)):
        batch = msxr.from_rates(given_rates, closure="absorb")
        assert (true_error(name, batch) > 0.05) == expected
        for ds in (batch.sel(draw=37), batch, batch.chunk(draw=7)):
            assert warns(lambda: MEASURES[name](ds)) == expected  # noqa: B023


def test_a_neighbour_with_ax_does_not_silence_a_table():
    rates = random_rates(states=1) * 0 + np.array([0, 1.5])
    plain = msxr.from_rates(rates, closure="open")
    timed = msxr.from_rates(rates, closure="open", ax=xr.DataArray(0.5))
    assert not warns(timed.mslt.expectancy)
    assert warns(msxr.combine({"plain": plain, "timed": timed}).mslt.expectancy)


def test_the_linear_method_implies_the_default_years_but_not_the_default_counts():
    ds = msxr.from_rates(random_rates() * 5, method="linear", closure="open")
    for table in (ds, ds.drop_vars("linear_method")):
        assert not warns(table.mslt.expectancy)
        with pytest.warns(msxr.MsxrWarning, match="needs a table built with method='exponential'"):
            table.mslt.outcome("entries")


def test_rates_that_do_not_give_the_probabilities_imply_nothing():
    ds = msxr.from_rates(random_rates() / 10, closure="absorb")
    assert not warns(lambda: ds.assign(rate=ds.rate * 500).mslt.outcome("entries"))


def test_the_bundled_yearly_table_warns_of_counts_and_not_of_years():
    ds, start = msxr.datasets.load("disability").mslt, {"age": 65, "initial": "healthy"}
    assert not warns(ds.expectancy)
    assert warns(lambda: ds.lifetime_risk("disabled", **start))
    assert warns(lambda: ds.outcome("mean_duration", **start))
    assert not warns(lambda: ds.lifetime_risk("disabled", timing="mid", **start))
