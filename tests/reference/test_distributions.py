"""Distributions and risks against R dtms."""

import numpy as np
import pandas as pd
import pytest

import msxr
from tests.reference.agreement import agree


@pytest.fixture(scope="module")
def working_life(reference):
    rows = pd.read_csv(reference / "working_life_us" / "probabilities.csv")
    return msxr.from_probabilities(rows, by="sex", closure="absorb")


@pytest.mark.parametrize(
    ("measure", "states", "options"),
    [
        ("occupation_time", "Working", {}),
        ("occupation_time", "Working+Retired", {}),
        ("first_entry", "Retired", {}),
        ("final_exit", "Working", {"to": "Retired"}),
    ],
)
def test_distributions(reference, working_life, measure, states, options):
    rows = pd.read_csv(reference / "working_life_us" / "expected_distributions.csv")
    rows = rows[(rows.measure == measure) & (rows.states == states)]
    expected = rows.set_index(["sex", "origin", "duration"]).probability
    result = getattr(msxr, measure)(working_life, states.split("+"), **options)
    found = result.sel(duration=np.isfinite(result.duration)).to_series()
    assert len(expected) > 100
    assert expected.index.isin(found.index).all()
    # The file leaves out the cells that are zero.
    agree("dtms distributions", found, expected.reindex(found.index, fill_value=0), 1e-9)


def test_risk(reference, working_life):
    rows = pd.read_csv(reference / "working_life_us" / "expected_risk.csv")
    expected = rows.set_index(["sex", "origin"]).risk
    risk = msxr.lifetime_risk(working_life, "Retired", age=50)
    never = msxr.first_entry(working_life, "Retired").sel(duration=np.inf)
    for found in (risk, 1 - never):
        agree("dtms risks", found.to_series()[expected.index], expected, 1e-9)
