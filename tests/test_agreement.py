"""A table has one meaning: all measures agree, on every kind of table and under every timing."""

import itertools
import tempfile
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import Phase, assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from tests.tables import random_rates, random_table

# The warnings have tests of their own; here every table is asked everything.
pytestmark = pytest.mark.filterwarnings("ignore::msxr.MsxrWarning")

KINDS = [
    *("closed", "open", "truncated", "ax", "last class", "short last class", "open last class"),
    "ragged",
    *("rates closed", "rates open", "rates truncated", "linear rates"),
]
FRACTIONS = [None, "start", "mid", "end", 0.25, {("s0", "dead0"): 0.75}]
INTEGRATIONS = ["linear", "cubic", "exact"]
CLOSURES = {"closed": "absorb", "open": "open", "truncated": "truncate"}


def published(**groups):
    """Two living states by five-year ages, whose open age group 75+ is given by ax."""
    ds = random_table(1, [60, 65, 70], 2, 1, **groups).drop_vars("initial")
    return msxr.from_probabilities(ds.probability, ax=xr.DataArray([6.5], {"age": [75]}))


def from_register(last=75):
    """The same from events, with an open age group that is given by its rates."""
    events = 1000 * random_rates(1, range(60, last + 1, 5), 2)
    return msxr.from_events(xr.Dataset({"events": events, "exposure": 1000}), closure="open")


def archived(ds):
    with tempfile.TemporaryDirectory() as folder:
        msxr.save(ds, Path(folder, "table.nc"))
        return msxr.load(Path(folder, "table.nc"))


def official():
    return msxr.from_life_table(
        {"age": [60, 65, 70, 75], "qx": [0.1, 0.2, 0.3, 1], "ex": [None] * 3 + [8]}
    )


# Tables that have been through something. Those named "rates ..." are also tried under "exact".
DERIVED = {
    "scaled": lambda: published().mslt.scale(("s0", "dead0"), 0.5),
    "rates scaled": lambda: from_register().mslt.scale(("s0", "s1"), 2),
    "calibrated": lambda: published().mslt.calibrate(official(), initial="s0"),
    "rates extended": lambda: from_register().mslt.extend(90),
    "extended": lambda: published().mslt.extend(90, closure="absorb"),
    "rates finer": lambda: from_register().mslt.regrid(width=2.5),
    "coarser": lambda: from_register().mslt.regrid(ages=[60, 70]),
    "merged": lambda: published().mslt.merge_states({"s0": ["s0", "s1"]}, initial="s0"),
    "split": lambda: published().mslt.by_duration("s1", 1),
    "by cohort": lambda: published(year=range(2000, 2020)).mslt.by_cohort().sel(cohort=1940),
    "rates combined": lambda: msxr.combine({"a": from_register(), "b": from_register(70)}),
    "selected": lambda: published(sex=["f", "m"]).sel(sex="m", age=slice(65, None)),
    "concatenated": lambda: xr.concat(
        [published(), published().mslt.scale((None, "dead0"), 2)], "g"
    ),
    "archived": lambda: archived(published()),
    "rates archived": lambda: archived(from_register()),
}

every_kind = pytest.mark.parametrize("kind", [*KINDS, *DERIVED])
quickly = settings(max_examples=5, phases=[Phase.generate])


def with_ax(ds, rng, last=None):
    """Moves at quarters of their intervals; absorption in the last row after `last` widths."""
    fraction = rng.integers(0, 5, ds.probability.shape) / 4
    if last is not None:
        fraction[-1, :, ds.sizes["origin"] :] = last
    return ds.assign(ax=ds.probability.copy(data=fraction) * ds.width)


@cache
def derived(kind):
    return DERIVED[kind]()


def table_of(kind, seed, ages, states, causes):
    if kind in DERIVED:
        return derived(kind)
    rng, shape = np.random.default_rng(seed), (seed, ages, states, causes)
    if "rates" in kind:
        method = "linear" if kind == "linear rates" else "exponential"
        closure = CLOSURES.get(kind.split()[1], "open")
        width = np.append(np.diff(ages), ages[-1] - ages[-2])
        return msxr.from_rates(random_rates(*shape), method=method, closure=closure, width=width)
    ds = random_table(*shape, closure=CLOSURES.get(kind, "absorb")).drop_vars("initial")
    if kind in CLOSURES:
        return ds
    if kind == "short last class":  # within its width, where that is over a year
        fraction = xr.full_like(ds.probability, 0.5)
        fraction[-1, :, states:] = rng.choice([0.3, 0.7, 0.92], (states, causes))
        return ds.assign(ax=fraction * ds.width)
    lengths = rng.choice([1.3, 2.0, 3.45], (states, causes))
    whole = with_ax(ds, rng, None if kind == "ax" else lengths)
    if kind == "open last class":
        return whole.assign_coords(open_ended=(ds.age == ds.age[-1]).astype("int8").variable)
    if kind != "ragged":
        return whole
    shorter = whole.isel(age=slice(-1)).copy(deep=True)
    shorter.probability[-1] = whole.probability[-1].values
    return msxr.combine({"a": whole, "b": with_ax(shorter, rng, lengths)}, dim="group")


@dataclass(frozen=True)
class Case:
    kind: str
    ds: xr.Dataset
    timing: object
    age: float
    cuts: list[float]  # ascending, after `age`; also inside a last class

    @property
    def options(self):
        return {"age": self.age, "timing": self.timing}

    @property
    def windows(self):
        return list(itertools.pairwise([None, *self.cuts, None]))

    def years(self, **options):
        return self.ds.mslt.expectancy(**self.options, **options)


@st.composite
def cases(draw, kind, timings):
    irregular = st.lists(st.sampled_from([0.5, 1, 4, 5]), min_size=1, max_size=4)
    steps = draw(st.one_of(st.just([1] * 4), st.just([5] * 3), irregular))
    ages = np.cumsum([draw(st.sampled_from([0, 60])), *steps])
    sizes = draw(st.integers(1, 3)), draw(st.integers(1, 2))
    ds = table_of(kind, draw(st.integers(0, 2**16)), ages, *sizes)
    timing = draw(st.sampled_from([t for t in timings if t != "exact" or "rates " in kind]))
    ages = ds.age.values if kind in DERIVED else ages
    first = draw(st.integers(0, len(ages) - 2))
    later = list(ds.age.values[first + 1 :])
    if ds.open_ended[-1] or kind in ("last class", "ragged", "scaled", "archived"):
        later += list(later[-1] + ds.width.values[-1] * np.arange(1, 5))
    cuts = draw(st.lists(st.sampled_from(later), min_size=1, max_size=3, unique=True))
    return Case(kind, ds, timing, ages[first].item(), sorted(map(float, cuts)))


def same(found, expected, tolerance=1e-9):
    assert np.isfinite(expected).all()
    assert_allclose(found.transpose(*expected.dims), expected, rtol=tolerance, atol=tolerance)


def mean(distribution):
    axis = distribution[distribution.dims[-1]]
    return (distribution * axis.where(np.isfinite(axis), 0)).sum(axis.name)


@every_kind
@quickly
@given(data=st.data())
def test_expectancy_is_the_annuity_and_the_sum_over_windows_and_the_life_table(kind, data):
    case = data.draw(cases(kind, INTEGRATIONS * 2 + FRACTIONS))
    ds, years = case.ds, case.years()
    same(sum(case.years(between=window) for window in case.windows), years)
    same(ds.mslt.annuity(interest=0, **case.options), years)
    term = ds.mslt.annuity(interest=0, term=case.cuts[-1] - case.age, **case.options)
    same(term, case.years(between=(None, case.cuts[-1])))
    columns = ds.mslt.life_table(**case.options)
    same(columns.Tx.isel(age=0), years)
    if (cut := case.cuts[0]) in columns.age:
        same(columns.Tx.sel(age=cut), case.years(between=(cut, None)))
    same(case.years(total=True), years.sum("state"))


@every_kind
@quickly
@given(data=st.data())
def test_expectancy_is_the_first_moment_and_the_outcome(kind, data):
    case = data.draw(cases(kind, FRACTIONS))
    ds, window = case.ds, data.draw(st.sampled_from([None, *case.windows]))
    years, first = case.years(between=window), {"order": 1, "age": case.age}
    whole_states = years.state.str.partition("part", ":").isel(part=0, drop=True).rename("whole")
    by_state = years.groupby(whole_states).sum().rename(whole="state")  # as `outcome` gives them
    same(ds.mslt.outcome("expectancy", between=window, **case.options), by_state)
    whole = ds.mslt.rewards.occupancy("s0", timing=case.timing)
    part = ds.mslt.rewards.value({"s0": 1}, timing=case.timing, between=window)
    for found in (ds.mslt.moments(whole, between=window, **first), ds.mslt.moments(part, **first)):
        same(found.sel(moment=1), years.sel(state="s0"))


@every_kind
@quickly
@given(data=st.data())
def test_expectancy_is_the_mean_of_the_distribution(kind, data):
    case = data.draw(cases(kind, FRACTIONS))
    ds, window = case.ds, data.draw(st.sampled_from([None, *case.windows]))
    assume(ds.sizes["origin"] * ds.width[-1] > 1 or not ds.open_ended[-1])  # a long tail is slow
    found = ds.mslt.occupation_time("s0", between=window, **case.options)
    same(mean(found), case.years(between=window).sel(state="s0"), 1e-8)
    if "truncated" not in kind:
        same(mean(ds.mslt.time_to_absorption(**case.options)), case.years(total=True), 1e-8)


@every_kind
@quickly
@given(data=st.data())
def test_an_endowment_is_the_transition_probability(kind, data):
    case = data.draw(cases(kind, FRACTIONS + INTEGRATIONS))
    ds, end = case.ds, data.draw(st.sampled_from(case.cuts))
    where = ds.mslt.transition_probability(case.age, end)
    alive = where.sel(destination=ds.origin.values).rename(destination="state")
    same(ds.mslt.endowment(term=end - case.age, interest=0, **case.options), alive)
    if end in ds.age:
        same(ds.mslt.life_table(**case.options).lx.sel(age=end), alive)
    deaths = ds.mslt.rewards.transitions((None, "dead0"))
    dead = where.sel(destination="dead0")
    same(ds.mslt.moments(deaths, age=case.age, between=(None, end)).sel(moment=1), dead)
    same(ds.mslt.lifetime_risk("dead0", age=case.age, between=(None, end)), dead)
    cover = ds.mslt.insurance((None, "dead0"), interest=0, term=end - case.age, **case.options)
    same(cover, dead)


@every_kind
@quickly
@given(data=st.data())
def test_outcomes_add_up_over_windows_and_agree_with_insurance(kind, data):
    case = data.draw(cases(kind, ["exact"] * 3 + FRACTIONS))
    ds, name = case.ds, data.draw(st.sampled_from(["epis", "xcnt", "xatr", "tatt"]))
    parts = (ds.mslt.outcome(name, between=window, **case.options) for window in case.windows)
    same(sum(parts), ds.mslt.outcome(name, **case.options))
    exits = ds.mslt.outcome("exits", states="s0", **case.options)
    same(ds.mslt.insurance(("s0", None), interest=0, **case.options), -exits)
    if "truncated" not in kind:
        lifetime = ds.mslt.outcome("maab", total=True, **case.options) - case.age
        same(lifetime, case.years(total=True))


@every_kind
def test_simulated_lives_follow_the_transition_probabilities(kind):
    ds = table_of(kind, 1, [60, 65, 70], 2, 2)
    lives = ds.mslt.simulate(4000, seed=1, initial="s0", until=75 if "truncated" in kind else 80)
    start = ds.age.values[0]
    for end in lives.age.values[1:]:
        expected = ds.mslt.transition_probability(start, end, initial="s0")
        same((lives.sel(age=end) == expected.destination).mean("person"), expected, 0.03)


@pytest.mark.parametrize("timing", [None, "mid", "linear", "cubic"])
def test_a_last_class_is_worth_what_its_years_written_out_are(timing):
    """With nobody dying before the class, every timing must give the same certain payments."""
    ds = msxr.from_life_table({"age": [84, 85], "qx": [0.0, 1.0], "ax": [0.5, 6.9]})
    v, options = 1 / 1.03, {"interest": 0.03, "age": 84, "timing": timing}
    assert ds.mslt.annuity(**options).item() == pytest.approx((1 - v**7.9) / np.log(1.03), rel=1e-4)
    monthly = ds.mslt.annuity(payment="due", frequency=12, **options).item()
    assert monthly == pytest.approx((v ** (np.arange(95) / 12)).sum() / 12)
    assert ds.mslt.insurance(("alive", "dead"), **options).item() == pytest.approx(v**7.9)
