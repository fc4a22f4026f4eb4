"""The exact lifetime risk, and the warning of intervals that are wide for a table's rates."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

import msxr
from msxr import ArgumentError, MsxrWarning, TableError
from tests.tables import no_computing, random_rates, random_table

WIDE = "intervals are wide for this table's rates"


def decades(**options):
    """Illness and recovery at rates that change after ten years."""
    rates = [[[0, 0.2, 0.05], [0.3, 0, 0.15]], [[0, 0.4, 0.1], [0.1, 0, 0.3]]]
    coords = {"age": [0, 10], "origin": ["well", "ill"], "destination": ["well", "ill", "dead"]}
    return msxr.from_rates(xr.DataArray(rates, coords), closure="truncate", **options)


def test_the_exact_risk_of_wide_intervals():
    found = decades().mslt.lifetime_risk("ill", age=0, initial="well", timing="exact")
    assert_allclose(found, 0.8 * (1 - np.exp(-7.5)), rtol=1e-13)
    assert found.attrs["timing"] == "exact"


@given(st.data(), st.sampled_from(["absorb", "open", "truncate"]))
def test_the_exact_risk_makes_the_set_absorbing(data, closure):
    rates = 3 * random_rates(data.draw(st.integers(0, 99)), ages=[0, 1, 5, 10], causes=2)
    ds = msxr.from_rates(rates, closure=closure)
    members = np.isin(range(5), list(data.draw(st.sets(st.integers(0, 4), min_size=1))))
    low = data.draw(st.sampled_from([0, 1, 5]))
    high = data.draw(st.sampled_from([10, None]))
    found = ds.mslt.lifetime_risk(
        rates.destination.values[members], between=(low, high), timing="exact"
    )

    later = np.zeros(5)
    if high is None and closure == "absorb":
        later[:3] = np.where(members[:3], 1, ds.probability.values[-1] @ members)
    for x in range(3 if high is None else 2, -1, -1):
        counted, moves = ds.age[x] >= low, np.zeros((5, 5))
        moves[:3] = rates[x]
        if counted:
            moves[members], later = 0, np.where(members, 1, later)
        else:
            later[3:] = 0
        width = 1e4 if x == 3 and closure == "open" else ds.width.values[x]
        later = expm((moves - np.diag(moves.sum(axis=1))) * width) @ later
        assert_allclose(found[x], later[:3], rtol=0, atol=1e-11)


def test_the_exact_risk_of_a_mask():
    """A move leads to a class of the next age, as it does by default."""
    ds = decades()
    early = xr.DataArray([[0, 1], [0, 1], [0, 0]], {"age": [0, 10, 20], "state": ds.origin.values})
    found = ds.mslt.lifetime_risk(early, age=0, initial="well", timing="exact")
    assert_allclose(found, 0.8 * (1 - np.exp(-2.5)), rtol=1e-13)
    # Those who are ill at 0 enter by staying ill until 10, or by falling ill again.
    late = (ds.age == 10) & (ds.origin == "ill")
    moves = np.array([[-0.25, 0, 0.2], [0.3, -0.45, 0], [0, 0, 0]])
    expected = expm(10 * moves)[1] @ [0.8 * (1 - np.exp(-5)), 1, 1]
    assert_allclose(ds.mslt.lifetime_risk(late, age=0, initial="ill", timing="exact"), expected)


def test_the_exact_risk_by_group_and_lazily():
    ds = msxr.from_rates(random_rates(draw=range(30)), closure="open")
    with no_computing():
        lazy = ds.chunk(draw=7).mslt.lifetime_risk("s1", timing="exact")
    found = ds.mslt.lifetime_risk("s1", timing="exact")
    assert_allclose(lazy, found, rtol=1e-12)
    assert_allclose(found[4], ds.sel(draw=4).mslt.lifetime_risk("s1", timing="exact"), rtol=1e-12)
    assert (found >= ds.mslt.lifetime_risk("s1", timing="mid")).all()


def test_the_exact_risk_needs_rates_that_agree():
    ds = decades()
    with pytest.raises(TableError, match="rate and probability disagree at age=0"):
        ds.assign(rate=ds.rate * 1.1).mslt.lifetime_risk("ill", timing="exact")
    with pytest.raises(ArgumentError, match="needs the variable 'rate'"):
        random_table().mslt.lifetime_risk("s1", timing="exact")
    with pytest.raises(ArgumentError, match="timing='linear' is a rule for integrating means"):
        ds.mslt.lifetime_risk("ill", timing="linear")


TIMED = {
    "lifetime_risk": lambda ds, s, **k: ds.mslt.lifetime_risk(s, **k),
    "occupation_time": lambda ds, s, **k: ds.mslt.occupation_time(s, **k),
    "joint_occupation_time": lambda ds, s, **k: ds.mslt.joint_occupation_time(s, s, **k),
    "first_entry": lambda ds, s, **k: ds.mslt.first_entry(s, **k),
    "final_exit": lambda ds, s, **k: ds.mslt.final_exit(s, **k),
    "time_to_absorption": lambda ds, s, **k: ds.mslt.time_to_absorption(**k),
}
COUNTS = {
    "episode_count": lambda ds, s, **k: ds.mslt.episode_count(s, **k),
    "transition_count": lambda ds, s, **k: ds.mslt.transition_count((None, s), **k),
}


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.parametrize("name", TIMED | COUNTS)
def test_wide_intervals_warn_once_and_the_remedy_is_quiet(name, masked):
    ds, measure = decades(), partial((TIMED | COUNTS)[name], between=(None, 20))
    states = ds.origin == "ill" if masked else "ill"
    remedy = "timing='mid'" if name in TIMED else r"regrid.*drop_vars\('rate'\)"
    with pytest.warns(MsxrWarning, match=f"{WIDE}.*{remedy}") as caught:
        warned = measure(ds, states)
    assert len(caught) == 1
    kept = (
        measure(ds, states, timing="mid")
        if name in TIMED
        else measure(ds.drop_vars("rate"), states)
    )
    xr.testing.assert_equal(kept, warned)


def test_the_warning_gives_both_risks():
    with pytest.warns(MsxrWarning, match="'well' at age 0.* 0.18.* imply 0.8. Pass timing='exact'"):
        decades().mslt.lifetime_risk("ill", age=0, initial="well")


@pytest.mark.parametrize("name", ["lifetime_risk", "first_entry", "final_exit", *COUNTS])
def test_unseen_visits_warn_where_the_years_are_close(name):
    rates = random_rates(ages=range(0, 100, 5), states=2) * 0 + [[0, 0.005, 0.01], [0.04, 0, 0.02]]
    ds, measure = msxr.from_rates(rates, closure="open"), (TIMED | COUNTS)[name]
    ds.mslt.expectancy(age=0)
    with pytest.warns(MsxrWarning, match=WIDE):
        measure(ds, "s1", age=0)
    measure(msxr.from_rates(rates / 10, closure="truncate"), "s0", age=0, between=(0, 100))


@pytest.mark.parametrize("example", ["disability", "colorectal"])
def test_the_bundled_tables_of_rates_give_no_warning(example):
    ds = msxr.datasets.load(example)
    for state in ds.origin.values:
        for name, measure in (TIMED | COUNTS).items():
            if name != "joint_occupation_time":
                assert measure(ds, state).notnull().all()


def test_the_warning_of_a_count_gives_the_mean_that_the_rates_imply():
    ds = decades()
    falls_ill = ds.mslt.expectancy(age=0, between=(0, 10), timing="exact").sel(state="well") * 0.2
    implied = falls_ill.sel(origin="ill").item()
    with pytest.warns(MsxrWarning, match=f"from 'ill' at age 0.* imply {implied:.3g}"):
        ds.mslt.transition_count(("well", "ill"), between=(0, 10))
    assert_allclose(ds.mslt.transition_count(("well", "well"), between=(0, 10)).sum("count"), 1)
