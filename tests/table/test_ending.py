"""A table states how it ends, keeps that statement, and warns by one rule of its open age group."""

import warnings

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from msxr.builders.endings import with_facts
from msxr.kernels.ending import CLOSING, FOR_EVER, OPEN, ORDINARY, TIMED_CLOSING, UNSTATED
from tests.tables import no_computing, random_rates, random_table

DEATHS = ("alive", "dead")
OPEN_GROUP = r"reach the open age group 85\+.*extend\(to=110\)"


def by_ax(length=4.6, first=75, before=2.4):
    ages = [first, first + 5, first + 10]
    return msxr.from_life_table({"age": ages, "qx": [0.22, 0.33, 1], "ax": [2.5, before, length]})


def by_rate():
    return msxr.from_life_table({"age": [75, 80, 85], "mx": [0.05, 0.08, 0.16]}, closure="open")


def by_events():
    deaths = {"age": [75, 80, 85], "deaths": [50, 80, 160], "exposure": [1000] * 3}
    return msxr.from_events(deaths, closure="open")


def gompertz(last):
    """One population by single years, published up to the open age group `last`+."""
    x = np.arange(65, 125, 0.01)
    alive = np.exp(-2e-4 * (np.exp(0.1 * x) - np.exp(6.5)))
    at = np.arange(0, (last - 65) * 100 + 1, 100)
    mx = -np.diff(np.append(alive[at], 0)) / np.add.reduceat(alive * 0.01, at)
    table = msxr.from_life_table({"age": range(65, last + 1), "mx": mx}, closure="open")
    return table, alive[3500:].sum() * 0.01 / alive[3500]


def warnings_of(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in caught]


@pytest.mark.parametrize(
    ("build", "last"),
    [
        (by_ax, OPEN),
        (by_rate, OPEN),
        (by_events, OPEN),
        (lambda: by_ax(2.5), CLOSING),
        (lambda: random_table(closure="absorb"), TIMED_CLOSING),
        (lambda: random_table(closure="truncate"), ORDINARY),
        (lambda: random_table(closure="open"), FOR_EVER),
        (lambda: msxr.from_rates(random_rates(), closure="open"), FOR_EVER),
        (lambda: msxr.from_prevalence(by_rate(), 0.2), OPEN),
    ],
)
def test_a_builder_states_the_ending(build, last):
    ds = build()
    assert ds.ending.values.tolist() == [ORDINARY] * (ds.sizes["age"] - 1) + [last]
    assert msxr.fingerprint(ds) == msxr.fingerprint(ds.drop_vars("ending"))
    xr.testing.assert_identical(with_facts(ds).ending, ds.ending)


@pytest.mark.parametrize("method", ["exponential", "linear"])
def test_the_method_is_stated_and_worked_out_again_if_it_is_lost_or_wrong(method):
    ds = msxr.from_rates(random_rates(sex=["f", "m"]), method=method, closure="truncate")
    assert (ds.linear_method == (method == "linear")).all()
    for edited in (ds.drop_vars("linear_method"), ds.assign(linear_method=1 - ds.linear_method)):
        xr.testing.assert_identical(with_facts(edited).linear_method, ds.linear_method)


@settings(max_examples=15)
@given(st.integers(0, 90), st.floats(0.5, 4.5), st.sampled_from([1.2, 3.0, 4.6, 7.0]))
def test_an_open_group_depends_neither_on_the_labels_nor_on_the_row_before(first, before, length):
    ds = by_ax(length, first, before)
    for table in (ds, ds.isel(age=[-1]), ds.drop_vars("ending"), ds.assign_coords(age=ds.age + 7)):
        years = table.mslt.expectancy(age=table.age.values[-1], timing="linear")
        assert years.item() == pytest.approx(length)


def test_an_open_group_of_half_the_width_stays_one():
    def table(length):
        ex = [np.nan] * 3 + [length]
        return msxr.from_life_table({"age": [75, 80, 85, 90], "qx": [0.22, 0.33, 0.5, 1], "ex": ex})

    ds = table(2.5).mslt
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", msxr.MsxrWarning)
        tables = ds.extend(to=110), ds.scale(DEATHS, 0.5), ds.calibrate(table(4.0))
    assert_allclose([t.mslt.expectancy(age=90).item() for t in tables], [2.5, 5, 4], rtol=1e-6)


def test_doubling_and_halving_mortality_gives_the_table_back():
    ds = by_ax(5.0)
    with pytest.warns(msxr.MsxrWarning, match="open age group"):
        back = ds.mslt.scale(DEATHS, 2).mslt.scale(DEATHS, 0.5)
    assert_allclose(back.mslt.expectancy(), ds.mslt.expectancy(), rtol=1e-9)


def test_each_combined_group_knows_where_its_open_group_began(tmp_path):
    (short, truth), (long, _) = gompertz(85), gompertz(100)
    both = msxr.combine({"85+": short, "100+": long})
    msxr.save(both, tmp_path / "both.nc")
    alone = short.mslt.extend(110).mslt.expectancy(age=100).item()
    assert alone == pytest.approx(truth, rel=0.02)
    halves = [both.sel(group=[label]) for label in both.group.values]
    for ds in (both, msxr.load(tmp_path / "both.nc"), xr.concat(halves, "group"), both.chunk()):
        found = ds.mslt.extend(110).mslt.expectancy(age=100).sel(group="85+")
        assert found.values.item() == pytest.approx(alone, rel=1e-8)
    with pytest.warns(msxr.MsxrWarning, match=OPEN_GROUP):
        both.mslt.expectancy(age=100)


def test_concatenated_tables_keep_their_own_facts():
    rates = random_rates()
    parts = [msxr.from_rates(rates, method=m, closure="open") for m in ("exponential", "linear")]
    parts[1] = parts[1].assign(ending=parts[1].ending.where(parts[1].ending == 0, OPEN))
    both = xr.concat(parts, "version")
    assert both.linear_method.isel(age=0).values.tolist() == [0, 1]
    assert both.ending.isel(age=-1).values.tolist() == [FOR_EVER, OPEN]


DEPENDS_ON_THE_INSIDE = {
    "discounting": lambda m: m.annuity(interest=0.03, age=75),
    "payment dates": lambda m: m.annuity(interest=0, payment="due", age=75),
    "a term": lambda m: m.annuity(interest=0, term=15, age=75),
    "a window": lambda m: m.expectancy(between=(None, 90)),
    "survival": lambda m: m.transition_probability(75, 90),
    "a variance": lambda m: m.moments(m.rewards.occupancy(), order=2, age=75),
    "a distribution": lambda m: m.time_to_absorption(timing="mid"),
    "a transformation": lambda m: m.scale(DEATHS, 0.5),
}
NEEDS_THE_MEAN_ALONE = {
    "life expectancy": lambda m: m.expectancy(),
    "life expectancy at 85": lambda m: m.expectancy(age=85),
    "a window up to 85": lambda m: m.expectancy(between=(None, 85)),
    "a window from 85": lambda m: m.expectancy(between=(85, None)),
    "a term up to 85": lambda m: m.annuity(interest=0.03, term=10, age=75),
    "no interest": lambda m: m.annuity(interest=0),
    "a mean": lambda m: m.moments(m.rewards.occupancy(), order=1),
    "the life table": lambda m: m.life_table(),
}
published = pytest.mark.parametrize("build", [by_ax, by_rate, by_events])


@published
@pytest.mark.parametrize("name", DEPENDS_ON_THE_INSIDE)
def test_what_depends_on_the_inside_warns_once_until_the_table_is_extended(build, name):
    ds, call = build(), DEPENDS_ON_THE_INSIDE[name]
    with pytest.warns(msxr.MsxrWarning, match=OPEN_GROUP) as caught:
        call(ds.mslt)
    assert len(caught) == 1
    for law in ("gompertz", "constant"):
        assert warnings_of(lambda: call(ds.mslt.extend(to=110, law=law).mslt)) == []  # noqa: B023


@published
@pytest.mark.parametrize("name", NEEDS_THE_MEAN_ALONE)
def test_what_needs_the_mean_alone_never_warns(build, name):
    assert warnings_of(lambda: NEEDS_THE_MEAN_ALONE[name](build().mslt)) == []


@pytest.mark.parametrize(("reach", "warns"), [(0.09, False), (0.11, True)])
def test_the_warning_begins_at_a_tenth_of_lives_in_any_batch(reach, warns):
    def table(share):
        return msxr.from_life_table({"age": [80, 85], "qx": [1 - share, 1], "ax": [2.5, 6]})

    batch = msxr.combine({i: table(reach if i == 2 else 0.01) for i in range(4)})
    for ds in (table(reach), batch, batch.chunk(group=1)):
        said = warnings_of(lambda: ds.mslt.annuity(interest=0.03).compute())  # noqa: B023
        assert len(said) == warns


def test_a_model_whose_last_row_holds_for_ever_does_not_warn():
    ds = random_table(closure="open")
    assert warnings_of(lambda: ds.mslt.annuity(interest=0.03)) == []


def test_a_repeating_row_that_says_nothing_is_warned_of_where_it_matters():
    ds = random_table(closure="open").drop_vars("ending")
    assert with_facts(ds).ending.values[-1] == UNSTATED
    assert warnings_of(ds.mslt.expectancy) == []
    with pytest.warns(msxr.MsxrWarning, match="does not say whether that row holds for ever"):
        ds.mslt.annuity(interest=0.03)
    stated = ds.mslt.extend(to=110, law="constant")
    assert warnings_of(lambda: stated.mslt.annuity(interest=0.03)) == []


@pytest.mark.parametrize("length", [2.5, 4.6])
def test_people_who_outlive_an_edited_last_row_are_noticed(length):
    ds = by_ax(length)
    ds.probability[-1] = [[0.4, 0.6]]
    with pytest.warns(msxr.MsxrWarning, match="age 85, but people outlive it"):
        found = ds.mslt.expectancy(age=85)
    assert found.item() == pytest.approx(0.4 * 5 + 0.6 * length)
    assert warnings_of(ds.drop_vars("ending").mslt.expectancy) == []


def test_an_open_group_that_has_lost_its_length_is_noticed():
    with pytest.warns(msxr.MsxrWarning, match="age 85, but it has no ax"):
        by_ax().drop_vars("ax").mslt.expectancy()


def test_a_closing_row_that_is_given_a_length_becomes_an_open_group():
    ds = by_ax(2.5)
    ds["ax"] = by_ax(4.6).ax
    assert ds.mslt.expectancy(age=85, timing="linear").item() == pytest.approx(4.6)


def test_a_closing_row_keeps_a_timing_that_holds_at_every_age():
    probability = random_table(closure="truncate").probability
    for ax in (xr.DataArray(0.3), xr.DataArray(0.3).expand_dims(age=range(50, 57))):
        ds = msxr.from_probabilities(probability, closure="absorb", ax=ax)
        assert warnings_of(lambda: ds.mslt.annuity(interest=0.03)) == []  # noqa: B023
        assert_allclose(ds.mslt.expectancy(age=56, total=True, timing="end"), 1)


def test_a_closing_row_that_was_asked_for_stays_one_when_a_timing_is_added():
    ds = random_table(closure="absorb")
    timed = ds.assign(ax=xr.full_like(ds.probability, 0.9))
    assert_allclose(timed.mslt.expectancy(timing="mid"), ds.mslt.expectancy())
    assert warnings_of(lambda: timed.mslt.annuity(interest=0.03)) == []


def test_cutting_off_the_open_group_leaves_a_truncated_table():
    cut = by_rate().sel(age=slice(None, 80))
    assert warnings_of(lambda: cut.mslt.annuity(interest=0.03)) == []
    assert (with_facts(cut).ending == ORDINARY).all()


@pytest.mark.parametrize("closure", ["open", "absorb", "truncate"])
def test_a_lazy_table_states_the_same_without_computing(closure):
    rates = random_rates(sex=["f", "m"])
    if closure == "open":
        rates[0, 3:] = np.nan
    with no_computing():
        lazy = msxr.from_rates(rates.chunk(sex=1), closure=closure)
    xr.testing.assert_identical(lazy.compute(), msxr.from_rates(rates, closure=closure))
