"""Waiting periods, limits, growth, curves and amounts by state, against every life of a chain."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from msxr import Annuity, Endowment, Insurance, cash_flows
from tests.cash import enumerated, enumerated_by_year, inside_open_group
from tests.tables import random_table, written_out

pytestmark = inside_open_group

CURVE = pd.Series({0.25: 0.01, 0.7: 0.06, 2: 0.03, 3.5: 0.08})
SETS = [["s0"], ["s1", "s2"]]


@st.composite
def flows(draw, width):
    frequency = draw(st.sampled_from([0.5, 1, 1, 2, 3, 4])) / width
    unit = max(width, 1 / frequency)
    by_age = xr.DataArray(np.arange(1.0, 9), {"age": 50 + width * np.arange(8)})
    states = draw(st.sampled_from(SETS))
    options = dict(
        amount=draw(st.sampled_from([1, -2.5, by_age])),
        term=draw(st.sampled_from([None, None, 2 * unit, 3 * unit])),
        deferred=draw(st.sampled_from([0, 0, width, 2 * width])),
        growth=draw(st.sampled_from([0, 0.1, -0.2])),
    )
    kind = draw(st.sampled_from([Annuity, Annuity, Annuity, Insurance, Endowment]))
    payment = draw(st.sampled_from(["continuous", "due", "immediate"]))
    if kind is not Insurance and draw(st.booleans()):
        options["amount"] = dict(zip(states, (options["amount"], 0.3), strict=False))
    if kind is Endowment:
        return Endowment(states, **options | {"term": options["term"] or 0})
    if kind is Insurance:
        moves = draw(st.sampled_from([(None, "dead0"), ("s0", "s1")]))
        if payment != "continuous":
            options |= dict(payment="end", frequency=frequency if width <= 1 else 2)
        return Insurance(moves, **options)
    if payment != "continuous":
        options |= dict(payment=payment, frequency=frequency)
    if not isinstance(options["amount"], dict) and draw(st.sampled_from([False, False, True])):
        return Annuity(states, certain=2 * unit, **options)
    waiting = draw(st.sampled_from([0, width, width, 2 * width, 9 * width]))
    limit = draw(st.sampled_from([None, 0, unit, unit, 2 * unit]))
    return Annuity(states, waiting=waiting, limit=limit, **options)


def small_table(seed, width, fraction):
    ds = random_table(seed, 50 + width * np.arange(3), states=3)
    if fraction is None:
        part = np.random.default_rng(seed).uniform(size=ds.probability.shape)
        part[-1] *= 3.7  # Most lives in the open age group outlast its width.
        ds["ax"] = ds.probability.copy(data=part * width)
    return ds


WIDTHS, FRACTIONS = st.sampled_from([0.5, 1, 3]), st.sampled_from([0, 0.3, 0.5, 1, None])


@pytest.mark.slow
@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.data(), WIDTHS, FRACTIONS, st.booleans())
def test_values_and_moments(data, width, fraction, curve):
    ds = small_table(data.draw(st.integers(0, 99)), width, fraction)
    chosen = data.draw(st.lists(flows(width), min_size=1, max_size=3))
    force, options = (CURVE, dict(spot=CURVE)) if curve else (0.04, dict(force=0.04))
    expected = [enumerated(ds, chosen, force, x, fraction=fraction, order=3) for x in range(4)]
    found = ds.mslt.present_value(chosen, order=3, timing=fraction, **options)
    assert_allclose(found, expected, rtol=1e-6, atol=1e-5)
    mean = ds.mslt.present_value(chosen, timing=fraction, **options)
    assert_allclose(mean, found.sel(moment=1), atol=1e-10)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.data(), WIDTHS, FRACTIONS, st.sampled_from([0, 1]))
def test_cash_flows(data, width, fraction, start):
    ds = small_table(data.draw(st.integers(0, 99)), width, fraction)
    chosen = data.draw(st.lists(flows(width), min_size=1, max_size=2))
    found = cash_flows(ds, chosen, age=ds.age.values[start], timing=fraction)
    years = found.sizes["policy_year"]
    expected = enumerated_by_year(ds, chosen, start, years + 30, fraction=fraction)
    assert_allclose(np.pad(found, [(0, 0), (0, 30)]), expected, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.data(), WIDTHS, st.sampled_from([None, None, 2]), st.booleans())
def test_a_repeating_last_row_equals_that_row_written_out(data, width, order, curve):
    ds = random_table(3, 50 + width * np.arange(3), closure="open")
    ds["probability"] = (ds.probability + (ds.destination == "dead0")) / 2
    level = flows(width).filter(lambda flow: "by 'age'" not in repr(flow))
    chosen = data.draw(st.lists(level, min_size=1, max_size=2))
    options = dict(order=order, age=ds.age) | (dict(spot=CURVE) if curve else dict(force=0.04))
    expected = written_out(ds, 90).mslt.present_value(chosen, **options)
    assert_allclose(ds.mslt.present_value(chosen, **options), expected, rtol=1e-8, atol=1e-9)
    total = ds.mslt.present_value(chosen, force=0, age=50)
    assert_allclose(cash_flows(ds, chosen).sum("policy_year"), total, rtol=1e-9, atol=1e-10)
