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
from msxr.bridge.apply import apply
from msxr.bridge.timing import whole_table
from msxr.kernels.distributions.risk import risk_with_estimate
from msxr.kernels.distributions.selection import Membership
from msxr.table import schema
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
    """A move leads to a state at the next age, as it does by default."""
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
    with pytest.warns(MsxrWarning, match=f"{WIDE}.*timing='mid'") as caught:
        warned = measure(ds, states)
    assert len(caught) == 1
    kept = measure(ds, states, timing="mid")
    xr.testing.assert_equal(kept, warned)
    assert kept.attrs["timing"] == "mid"


@pytest.mark.parametrize("name", ["first_entry", "final_exit", *COUNTS])
def test_a_table_with_ax_is_told_the_timing_that_keeps_its_result(name):
    ds, measure = decades(), partial((TIMED | COUNTS)[name], between=(None, 20))
    ds["ax"] = xr.full_like(ds.probability, 4.0)
    with pytest.warns(MsxrWarning, match=f"{WIDE}.*timing='ax' keeps"):
        warned = measure(ds, "ill")
    xr.testing.assert_equal(measure(ds, "ill", timing="ax"), warned)


@pytest.mark.parametrize("name", COUNTS)
def test_a_count_is_the_same_under_every_fraction_and_has_no_exact_timing(name):
    measure = partial(COUNTS[name], decades(), "ill")
    for timing in ("start", "end", 0.123456, {("well", "ill"): 0.2}):
        xr.testing.assert_equal(measure(timing=timing), measure(timing="mid"))
    with pytest.raises(ArgumentError, match="timing='exact' is not available.*regrid"):
        measure(timing="exact")
    with pytest.raises(ArgumentError, match="timing='middle' is not known"):
        measure(timing="middle")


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
    slow = msxr.from_rates(rates / 10, closure="truncate")
    measure(slow, "s1", age=0, initial="s0", between=(0, 100))


@pytest.mark.parametrize("example", ["disability", "colorectal"])
def test_the_bundled_tables_give_no_warning_for_years_or_under_a_stated_timing(example):
    ds = msxr.datasets.load(example)
    assert ds.mslt.time_to_absorption().notnull().all()
    for state in ds.origin.values:
        assert ds.mslt.occupation_time(state).notnull().all()
        for name in ("lifetime_risk", "first_entry", "final_exit", *COUNTS):
            assert (TIMED | COUNTS)[name](ds, state, timing="mid").notnull().all()


FROM_65 = {"age": 65, "initial": "healthy"}
ONSET = ("healthy", "disabled")


def mean(result):
    return result.mslt.describe()["mean"]


def test_the_yearly_risk_of_disability_is_low_and_warns():
    ds = msxr.datasets.load("disability")
    with pytest.warns(MsxrWarning, match=f"{WIDE}.*timing='exact'"):
        default = ds.mslt.lifetime_risk("disabled", **FROM_65)
    exact = ds.mslt.lifetime_risk("disabled", timing="exact", **FROM_65)
    assert ((default / exact > 0.87) & (default / exact < 0.93)).all()

    # A second route: competing hazards of onset and death, summed over the years.
    rates = ds.rate.sel(origin="healthy", age=slice(65, None)).fillna(0)
    leaving = rates.sum("destination")
    still_healthy = np.exp(leaving - leaving.cumsum("age"))
    onsets = still_healthy * -np.expm1(-leaving) * rates.sel(destination="disabled") / leaving
    assert_allclose(exact, onsets.sum("age"), rtol=1e-3)


def test_the_yearly_mean_duration_of_disability_is_high_and_warns():
    duration = partial(msxr.datasets.load("disability").mslt.outcome, "mdur", **FROM_65)
    with pytest.warns(MsxrWarning, match=WIDE):
        ratio = (duration() / duration(timing="exact")).sel(state="disabled")
    assert ((ratio > 1.12) & (ratio < 1.16)).all()


@pytest.mark.parametrize(
    ("measure", "figures"),
    [
        (lambda m, **k: m.transition_count(ONSET, **k), "numbers of transitions"),
        (lambda m, **k: m.episode_count("disabled", **k), "numbers of episodes"),
        (lambda m, **k: m.first_entry("disabled", **k), "ever being in disabled"),
        (lambda m, **k: m.final_exit("healthy", to="disabled", **k), "numbers of transitions"),
        (lambda m, **k: m.occupation_time("disabled", conditional=True, **k), "ever being in"),
    ],
)
def test_yearly_counts_warn_and_a_quarterly_grid_does_not(measure, figures):
    ds = msxr.datasets.load("disability").sel(country="USA", sex="female")
    with pytest.warns(MsxrWarning, match=f"{WIDE}.*{figures}.*regrid"):
        measure(ds.mslt, **FROM_65)
    measure(ds.mslt.regrid(width=0.25).mslt, **FROM_65)


def test_a_mask_is_judged_by_its_own_risk():
    ds = msxr.datasets.load("disability").sel(country="USA", sex="female")
    messages = []
    for states in ("disabled", ds.origin == "disabled"):
        with pytest.warns(MsxrWarning, match=WIDE) as caught:
            ds.mslt.lifetime_risk(states, **FROM_65)
        messages.append(str(caught[0].message))
    assert messages[0] == messages[1]
    # No visit goes unseen if everybody starts in the set, or if the set holds all states.
    assert ds.mslt.lifetime_risk(ds.origin == "healthy", **FROM_65) == 1
    survival = ds.mslt.transition_probability(65, 85).sel(origin="healthy")
    alive = survival.sel(destination=ds.origin.values).sum()
    assert_allclose(ds.mslt.lifetime_risk(ds.age >= 85, **FROM_65), alive)


@pytest.mark.parametrize("seed", range(12))
def test_the_quick_estimate_clears_no_table_whose_risk_is_far_from_exact(seed):
    """A table is cleared if the estimate is within 85% of the 5% that the rule allows."""
    rng = np.random.default_rng(seed)
    states, closure = 2 + seed % 3, ["absorb", "open", "truncate", "truncate"][seed % 4]
    ages = np.cumsum(rng.choice([1, 1, 2, 5], size=rng.integers(2, 20)))
    rates = random_rates(seed, ages, states, causes=2, draw=range(500))
    # Levels that differ widely by table and by transition; some transitions never happen.
    shape = (500, 1, states, states + 2)
    level = np.exp(rng.normal(-1, 1.2, (500, 1, 1, 1)) + rng.normal(0, 1.2, shape))
    possible = (rng.random(shape) < 0.7) | (np.arange(states + 2) == states)
    ds = msxr.from_rates(rates * level * possible, closure=closure)
    members = np.zeros(states + 2, dtype=bool)
    members[rng.choice(states, rng.integers(1, states), replace=False)] = True
    members[-1] = seed % 5 == 0
    chain, counted = schema.read(ds), np.ones(ds.sizes["age"], dtype=bool)

    def both(block):
        target = Membership.of_states(members, block)
        return np.concatenate(risk_with_estimate(block, target, counted), axis=-1)

    dims = {"age": None, "origin": None, "route": ["default", "estimate"]}
    found = apply(chain, both, dims, timing=whole_table(chain)).values
    default, estimate = found[..., 0], found[..., 1]
    labels = ds.destination.values[members]
    assert_allclose(default, ds.mslt.lifetime_risk(labels, timing="mid"), atol=1e-14)
    exact = ds.mslt.lifetime_risk(labels, timing="exact").values
    cleared = abs(default - estimate) <= 0.85 * 0.05 * np.maximum(estimate, 0.002)
    error = abs(default - exact) / np.maximum(exact, 0.002)
    assert (cleared & (error > 0.03)).any()
    assert (error > 0.055).any()
    assert error[cleared].max() <= 0.055


def test_the_warning_of_a_count_gives_the_mean_that_the_rates_imply():
    ds = decades()
    falls_ill = ds.mslt.expectancy(age=0, between=(0, 10), timing="exact").sel(state="well") * 0.2
    implied = falls_ill.sel(origin="ill").item()
    with pytest.warns(MsxrWarning, match=f"from 'ill' at age 0.* imply {implied:.3g}"):
        ds.mslt.transition_count(("well", "ill"), between=(0, 10))
    assert_allclose(ds.mslt.transition_count(("well", "well"), between=(0, 10)).sum("count"), 1)


def test_a_count_warns_if_nobody_is_seen_in_the_origin_of_its_transition():
    """Nearly everybody falls ill and dies within the interval, so the table shows no recovery."""
    rates = random_rates(ages=[0, 5], states=2) * 0 + [[0, 3, 0], [0.3, 0, 3]]
    ds = msxr.from_rates(rates, closure="truncate")
    with pytest.warns(MsxrWarning, match=f"{WIDE}.* imply 0.1\\."):
        ds.mslt.transition_count(("s1", "s0"), initial="s0")
