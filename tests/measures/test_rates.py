"""A table's rates against its probabilities, and against the default timing."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import expm

import msxr
from tests.tables import random_rates

STATES = ["well", "ill", "dead"]
WIDE = np.array(
    [
        [[-0.25, 0.2, 0.05], [0.3, -0.45, 0.15], [0, 0, 0]],
        [[-0.5, 0.4, 0.1], [0.1, -0.4, 0.3], [0, 0, 0]],
    ]
)
NAMES = ["entries", "exits", "episodes", "stab", "mdur", "maan", "maax", "maab", "mais"]


def wide(closure="truncate", parts=1):
    coords = {"age": np.arange(2 * parts) * 10 / parts, "origin": STATES, "destination": STATES}
    return msxr.from_rates(xr.DataArray(WIDE.repeat(parts, 0), coords), closure=closure)


def without_recovery(ds):
    p = ds.probability.where((ds.origin != "s1") | (ds.destination != "s0"), 0)
    return ds.assign(probability=p / p.sum("destination"))


def other_cause(ds):
    return ds.assign(probability=ds.probability.copy(data=ds.probability[..., [0, 1, 2, 4, 3]]))


@pytest.mark.parametrize("method", ["exponential", "linear"])
@pytest.mark.parametrize(
    "edit", [without_recovery, other_cause, lambda ds: ds.assign(rate=ds.rate * 0.8)]
)
def test_an_edited_table_is_refused_where_its_rates_are_read(method, edit):
    ds = msxr.from_rates(random_rates(causes=2), method=method, closure="absorb")
    edited = edit(ds.mslt.validate())
    with pytest.warns(msxr.MsxrWarning, match="disagree at age=50.*drop_vars"):
        assert edited.mslt.validate() is edited
    for call in (
        lambda: edited.mslt.expectancy(timing="exact"),
        lambda: edited.mslt.outcome("entries", timing="exact"),
        lambda: edited.mslt.annuity(interest=0.03, payment="continuous", timing="exact"),
        lambda: edited.mslt.insurance(("s1", "s0"), interest=0.03, timing="linear"),
    ):
        with pytest.raises(msxr.TableError, match="rate and probability disagree"):
            call()
    assert_allclose(edited.mslt.expectancy(), edited.drop_vars("rate").mslt.expectancy())


def test_tables_that_agree_pass_whatever_their_method_or_precision():
    rates = random_rates(ages=[0, 1, 5, 10])
    both = {m: msxr.from_rates(rates, method=m, closure="open") for m in ("linear", "exponential")}
    both["bare"] = both["linear"].drop_vars("rate")
    ds = msxr.combine(both, dim="method")
    assert ds.mslt.validate() is ds
    ds.astype("float32").mslt.validate()
    steep = msxr.from_life_table(
        {"age": [80, 85], "mx": [0.1, 0.5]}, method="linear", closure="open"
    )
    steep.mslt.validate()
    with pytest.raises(msxr.TableError, match="constant rates.*timing='linear'"):
        both["linear"].mslt.expectancy(timing="exact")


def test_wide_intervals_warn_and_exact_is_right():
    ds, (a, b), one = wide(), WIDE[:, :2, :2], np.eye(2)
    right = np.linalg.solve(a, expm(10 * a) - one)
    right += expm(10 * a) @ np.linalg.solve(b, expm(10 * b) - one)
    assert_allclose(right[0], [5.92, 3.03], atol=0.005)
    assert_allclose(ds.mslt.expectancy(age=0, timing="exact"), right)
    for call in (
        lambda **t: ds.mslt.expectancy(age=0, **t),
        lambda **t: ds.mslt.life_table(**t),
        lambda **t: ds.mslt.outcome("entries", **t),
        lambda **t: ds.mslt.outcome("mean_duration", **t),
        lambda **t: ds.mslt.moments(ds.mslt.rewards.occupancy("ill", **t)),
    ):
        with pytest.warns(msxr.MsxrWarning, match="intervals are wide") as caught:
            call()
        assert len(caught) == 1
        call(timing="mid")


@pytest.mark.parametrize("seed", range(12))
def test_the_warning_comes_when_the_years_are_about_five_percent_off(seed):
    rng = np.random.default_rng(seed)
    rates = random_rates(seed, ages=range(0, 5 * rng.integers(1, 7), 5), states=2) * 0.3
    rates[rng.integers(len(rates))] *= rng.choice([1, 4, 10])
    ds = msxr.from_rates(rates, closure=rng.choice(["open", "truncate"]).item(), width=5)
    default, exact = (ds.mslt.expectancy(age=0, timing=t) for t in ("mid", "exact"))
    off = abs(default - exact) / np.maximum(exact, exact.sum("state") / 10)
    if off.max() > 0.05:
        with pytest.warns(msxr.MsxrWarning, match="timing='exact'"):
            ds.mslt.expectancy(age=0)
    else:
        ds.mslt.expectancy(age=0)


def test_one_wide_group_among_many_warns_once(monkeypatch):
    monkeypatch.setenv("MSXR_THREADS", "1")
    rates = random_rates(ages=range(40), draw=range(2000))
    msxr.from_rates(rates, closure="open").mslt.expectancy()
    rates[[3, 1999], :5] *= 20
    with pytest.warns(msxr.MsxrWarning, match="intervals are wide") as caught:
        msxr.from_rates(rates, closure="open").mslt.expectancy()
    assert len(caught) == 1


def test_a_yearly_grid_warns_of_counts_when_most_episodes_go_unseen():
    rates = xr.DataArray(
        [[[0, 0.02, 0.02], [12, 0, 0.1]]],
        {"age": [60], "origin": STATES[:2], "destination": STATES},
    )
    ds = msxr.from_rates(rates, closure="open")
    with pytest.warns(msxr.MsxrWarning, match="one transition in an interval"):
        ds.mslt.outcome("entries", states="ill")


def test_a_reward_that_counts_transitions_is_compared_with_the_rates():
    ds, start = wide(), {"age": 0, "initial": "well"}
    onsets = ds.mslt.rewards.transitions(("well", "ill"))
    exact = ds.mslt.outcome("entries", states="ill", timing="exact", **start).item()
    for measure in (ds.mslt.moments, ds.mslt.variance_components):
        with pytest.warns(msxr.MsxrWarning, match=f"rates imply {exact:.3g}.*drop_vars") as caught:
            measure(onsets, **start)
        assert len(caught) == 1
    kept = ds.drop_vars("rate").mslt.moments(onsets, order=1, **start)
    assert_allclose(kept, ds.mslt.outcome("entries", states="ill", timing="mid", **start))
    finer = ds.mslt.regrid(width=0.05)
    found = finer.mslt.moments(finer.mslt.rewards.transitions(("well", "ill")), order=1, **start)
    assert found.item() == pytest.approx(exact, rel=0.05)
    # The probabilities count every death, and nobody makes a transition after the window.
    ds.mslt.moments(ds.mslt.rewards.transitions((None, "dead")))
    ds.mslt.moments(ds.mslt.rewards.transitions(("well", "ill"), between=(0, 10)), age=10)


@pytest.mark.parametrize("closure", ["truncate", "open"])
def test_exact_outcomes_are_the_limit_of_ever_finer_grids(closure):
    ds, fine, finer = (wide(closure, parts) for parts in (1, 400, 800))
    for name, options in [
        *((name, {}) for name in NAMES),
        ("entries", {"detail": "ill", "between": (10, 30)}),
        ("episodes", {"states": ["well", "ill"]}),
    ]:
        a, b = (t.mslt.outcome(name, age=0, timing="mid", **options) for t in (fine, finer))
        found = ds.mslt.outcome(name, age=0, timing="exact", **options)
        assert_allclose(found, 2 * b - a, rtol=2e-4, err_msg=name)


def test_exact_refuses_rewards_that_count_whole_intervals():
    with pytest.raises(msxr.ArgumentError, match="'ucnt' has no meaning"):
        wide().mslt.outcome("ucnt", timing="exact")


@pytest.mark.parametrize(
    "name", ["cognition", "colorectal", "disability", "sickness_death", "us_life_tables"]
)
def test_the_bundled_examples_give_no_warning(name):
    ds = msxr.datasets.load(name).mslt.validate()
    years = ds.mslt.expectancy()
    assert_allclose(ds.mslt.life_table().ex.isel(age=0), years.isel(age=0))
    ds.mslt.moments(ds.mslt.rewards.occupancy())
    for outcome in NAMES:  # Counts on a yearly grid are too low, so examples state their timing.
        ds.mslt.outcome(outcome, timing="exact" if name in ("colorectal", "disability") else None)


def test_an_open_class_that_hardly_anybody_reaches_warns_only_when_asked_for():
    ages = np.arange(60, 111)
    rates = random_rates(ages=ages, states=1) * 0 + xr.DataArray(
        0.008 * 1.1 ** (ages - 60), {"age": ages}
    )
    ds = msxr.from_rates(rates.sel(destination=["dead0"]), closure="open")
    ds.mslt.expectancy()
    with pytest.warns(msxr.MsxrWarning, match="at age 110"):
        ds.mslt.expectancy(age=110)
    abridged = msxr.from_rates(rates.sel(destination=["dead0"], age=ages[:40:5]), closure="open")
    with pytest.warns(msxr.MsxrWarning, match="at age 95"):
        abridged.mslt.expectancy()


def test_a_default_is_judged_from_the_states_that_the_cohort_starts_in():
    """The frail die too fast for the grid, but nobody who is well becomes so."""
    rate = xr.DataArray([0.01, 0.5], {"origin": ["well", "frail"]})
    rate = rate.expand_dims(age=[70, 75], destination=["dead"])
    rate = rate.reindex(destination=["well", "frail", "dead"], fill_value=0)
    ds = msxr.from_rates(rate, closure="truncate")
    for measure in (ds.mslt.expectancy, ds.mslt.life_table, ds.mslt.sensitivity):
        measure(age=70, initial="well")
        with pytest.warns(msxr.MsxrWarning, match="from 'frail' at age 70"):
            measure(age=70, initial={"well": 0.5, "frail": 0.5})
