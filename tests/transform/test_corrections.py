"""Results that release 0.2.0 got silently wrong, each against a value found in another way."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

import msxr
from tests.transform.kinds import rates

HEALTHY = {"age": 65, "initial": "healthy"}
DEATH = ("alive", "dead")


@pytest.fixture(scope="module")
def women():
    return msxr.datasets.load("disability").sel(country="USA", sex="female", drop=True)


@pytest.fixture(scope="module")
def us_women():
    return msxr.datasets.load("us_life_tables").sel(sex="female", drop=True)


def total(table, **options):
    return table.mslt.expectancy(total=True, **options).item()


def probabilities(rows, states, **options):
    """A table that has these `rows` at each of the ages 60, 61 ..."""
    coords = {"age": 60 + np.arange(len(rows)), "origin": states, "destination": [*states, "dead"]}
    return msxr.from_probabilities(xr.DataArray(rows, coords), closure="truncate", **options)


@pytest.mark.parametrize("width", [1, 2, 5])
def test_cutting_onset_in_a_table_of_probabilities(women, width):
    def by_hand(k):
        alive, years = np.array([1.0, 0]), 0
        for (_, onset, die), (recover, _, die_ill) in women.rate.fillna(0).values:
            step = expm(np.array([[-k * onset - die, k * onset], [recover, -recover - die_ill]]))
            years, alive = years + (alive + alive @ step).sum() / 2, alive @ step
        return years

    table = women.drop_vars("rate")
    with msxr.errors.quiet():  # Five years are too wide for the years by state.
        table = table.mslt.regrid(width)[["probability"]]
    gain = total(table.mslt.scale(("healthy", "disabled"), 0.8), **HEALTHY) - total(
        table, **HEALTHY
    )
    assert gain == pytest.approx(by_hand(0.8) - by_hand(1), rel=0.01)


@settings(max_examples=10)
@given(st.integers(0, 999), st.floats(0, 4), st.sampled_from([1, 5]))
def test_scaling_probabilities_is_scaling_the_rates_that_made_them(seed, factor, width):
    ds = msxr.from_rates(rates(seed, range(50, 50 + 4 * width, width)), closure="absorb")
    found, expected = (
        table.mslt.scale([("s0", "s1"), ("s2", "dead1")], factor).probability
        for table in (ds.drop_vars("rate"), ds)
    )
    assert_allclose(found, expected, atol=1e-11)


def test_a_slightly_negative_rate_is_no_reason_to_fall_back():
    """Rounding makes the logarithm negative where the true rate, from mild to dead, is zero."""
    generator = np.array([[-0.2, 0.2, 0], [0, -0.3, 0.3], [0, 0, 0]])
    rounded = expm(generator)[:2]
    rounded[0] += [0, 4e-4, -4e-4]
    ds = probabilities([rounded], ["mild", "severe"])
    halved = ds.mslt.scale(("mild", "severe"), 0.5)
    assert_allclose(halved.probability[0], expm(generator * [[0.5], [1], [1]])[:2], atol=6e-4)
    assert_allclose(halved.mslt.scale(("mild", "severe"), 2).probability, ds.probability)


WORKING = [[0.9, 0.08, 0.02], [0, 0.97, 0.03]]
RETIRING = [[0, 0.98, 0.02], [0, 0.97, 0.03]]


def test_a_compulsory_retirement_warns_only_if_it_is_scaled():
    ds = probabilities([WORKING, RETIRING], ["working", "retired"])
    lower = ds.mslt.scale((None, "dead"), 0.5).probability.sel(age=61)
    assert_allclose(lower, [[0, 0.98 / 0.99, 0.01 / 0.99], [0, 0.97**0.5, 1 - 0.97**0.5]])
    ds.mslt.scale(("retired", "dead"), 0.5)
    with pytest.warns(msxr.MsxrWarning, match="age=61, origin='working'.*between="):
        ds.mslt.scale(("working", "retired"), 0.5)
    ds.mslt.scale(("working", "retired"), 0.5, between=(60, 61))


def test_a_model_in_cycles_falls_back_on_competing_hazards():
    ds = probabilities([[[0.7, 0.3, 0], [0, 0.6, 0.4]]], ["well", "ill"])
    with pytest.warns(msxr.MsxrWarning, match="No constant rates.*on='probability'"):
        assert ds.mslt.scale(("well", "ill"), 2).probability[0, 0, 0] == pytest.approx(0.49)
    risk = ds.mslt.scale(("well", "ill"), 2, on="probability")
    assert_allclose(risk.probability[0], [[0.4, 0.6, 0], [0, 0.6, 0.4]])
    with pytest.raises(msxr.ArgumentError, match="add up to 1.2 at age=60, origin='well'"):
        ds.mslt.scale(("well", "ill"), 4, on="probability")
    with pytest.raises(msxr.ArgumentError, match="on='odds' is not known"):
        ds.mslt.scale(("well", "ill"), 2, on="odds")


def test_a_relative_risk_leaves_a_compulsory_transition_and_a_closing_row_whole(women):
    ds = probabilities([WORKING, RETIRING], ["working", "retired"])
    lower = ds.mslt.scale((None, "dead"), 0.5, on="probability").probability
    assert_allclose(lower.sel(origin="working"), [[0.91, 0.08, 0.01], [0, 0.99, 0.01]])
    closed = msxr.from_rates(women.rate.sel(age=slice(70)), closure="absorb")
    lower = closed.mslt.scale((None, "dead"), 0.5, on="probability").mslt.validate()
    assert not {"rate", "linear_method"} & set(lower)
    assert_allclose(lower.probability.sel(age=71, destination="dead"), 1)


def test_extend_keeps_the_years_by_state_of_a_pooled_group(women):
    def years(table, **options):
        return table.mslt.expectancy(timing="exact", **HEALTHY, **options)

    old = women.rate.sel(age=slice(80, None))
    lived = women.mslt.life_table(timing="exact", **HEALTHY).Lx.rename(state="origin")
    pooled = (old * lived).sum("age") / lived.sel(age=old.age).sum("age")
    young = women.rate.sel(age=slice(79)).reset_coords(drop=True)
    pooled = pooled.reset_coords(drop=True).expand_dims(age=[80])
    opened = msxr.from_rates(xr.concat([young, pooled], "age"), closure="open").mslt.extend(110)
    assert_allclose(years(opened), years(women), rtol=2e-3)
    assert_allclose(opened.rate.sel(age=90), women.rate.sel(age=90), rtol=0.02)


def test_extend_warns_of_mortality_that_falls_with_age():
    noisy = {"age": [65, 70, 75, 80], "mx": [0.078, 0.078, 0.065, 0.057]}
    ds = msxr.from_life_table(noisy, closure="truncate")
    with pytest.warns(msxr.MsxrWarning, match="falls with age.*law='constant'"):
        ds.mslt.extend(100)
    ds.mslt.extend(100, law="constant")


def test_duration_factors_warn_until_the_steps_are_short():
    rows = [(0, "well", "ill", 0.1), (0, "well", "dead", 0.05), (0, "ill", "dead", 0.05)]
    frame = pd.DataFrame(rows, columns=["age", "origin", "destination", "rate"])
    ds = msxr.from_rates(frame, closure="open")
    with pytest.warns(msxr.MsxrWarning, match=r"half a step too long.*'ill'.*regrid\(width=1/12\)"):
        ds.mslt.by_duration("ill", 1, factor={("ill", "dead"): [10, 1]})
    monthly = ds.mslt.regrid(width=1 / 12)
    split = monthly.mslt.by_duration("ill", 12, factor={("ill", "dead"): [10] * 12 + [1]})
    years = split.mslt.annuity("ill", interest=0, age=0, initial="well", timing="exact")
    assert years == pytest.approx(2 / 3 * (-np.expm1(-0.5) / 0.5 + np.exp(-0.5) / 0.05), rel=0.02)
    ds.drop_vars("rate").mslt.by_duration("ill", 1, factor={("ill", "dead"): [10, 1]})


def test_cohorts_in_five_year_groups_take_the_middle_year(us_women):
    yearly, abridged = (
        table.mslt.by_cohort(unfinished="hold").sel(cohort=[1880, 1900]).mslt.expectancy(age=65)
        for table in (us_women, us_women.mslt.regrid(5))
    )
    assert_allclose(abridged, yearly, atol=0.05)


def test_five_year_rates_extended_to_110_can_be_calibrated(women, us_women):
    rate = women.rate.sel(age=[67, 72, 77, 82, 90]).reset_coords(drop=True)
    table = msxr.from_rates(rate.assign_coords(age=range(65, 90, 5)), closure="open")
    official = us_women.sel(year=2010).mslt.extend(120)
    matched = table.mslt.extend(110).mslt.calibrate(official, initial="healthy")
    found = total(matched, age=65, initial=True, timing="mid")
    assert found == pytest.approx(total(official, age=65), abs=0.05)


def test_coarser_ages_make_an_open_age_group(us_women):
    full = us_women.sel(year=2010)
    for yearly in (full, full.mslt.extend(120)):
        abridged = yearly.mslt.regrid(ages=[0, 1, *range(5, 90, 5)])
        assert abridged.age[-1] == 85
        assert total(abridged, age=85, timing="linear") == pytest.approx(total(yearly, age=85))
        with pytest.warns(msxr.MsxrWarning, match=r"open age group 85\+.*extend"):
            abridged.mslt.scale(DEATH, 0.5)
        halved = (table.mslt.scale(DEATH, 0.5) for table in (abridged.mslt.extend(110), yearly))
        assert_allclose(*(total(table, age=65) for table in halved), atol=0.25)


def printed(length):
    return msxr.from_life_table(
        {"age": [75, 80, 85, 90], "qx": [0.22, 0.33, 0.5, 1], "ex": [np.nan] * 3 + [length]}
    )


def test_a_group_that_lasts_half_its_width_is_still_a_group():
    ds = printed(2.5)
    assert total(ds.mslt.extend(110), age=90) == pytest.approx(2.5)
    assert total(ds.mslt.calibrate(printed(4.0)), age=90) == pytest.approx(4)
    with pytest.warns(msxr.MsxrWarning, match=r"open age group 90\+"):
        assert total(ds.mslt.scale(DEATH, 0.5), age=90) == pytest.approx(5)


@pytest.mark.filterwarnings("ignore:Up to .* of lives reach the open age group")
def test_doubling_and_halving_mortality_gives_the_table_back():
    columns = {"qx": [0.1, 0.15, 0.22, 0.33, 1], "ax": [2.6, 2.6, 2.5, 2.4, 5.0]}
    ds = msxr.from_life_table({"age": range(65, 90, 5), **columns})
    xr.testing.assert_allclose(ds.mslt.scale(DEATH, 2).mslt.scale(DEATH, 0.5), ds)


def gompertz_to(last):
    """One population, published with an open age group that is given by its rate."""
    age = np.arange(65, 125, 0.01)
    alive = np.exp(-2e-4 * (np.exp(0.1 * age) - np.exp(6.5)))
    at = np.arange(0, (last - 65) * 100 + 1, 100)
    mx = -np.diff(np.append(alive[at], 0)) / np.add.reduceat(alive * 0.01, at)
    return msxr.from_life_table({"age": range(65, last + 1), "mx": mx}, closure="open")


def test_a_group_is_opened_alike_alone_after_combine_and_after_regrid():
    ds = gompertz_to(85)
    both = msxr.combine({"85+": ds, "100+": gompertz_to(100)})
    alone = ds.mslt.extend(110)
    assert_allclose(both.mslt.extend(110).probability.sel(group="85+"), alone.probability)
    assert total(ds.mslt.regrid(0.5).mslt.extend(110), age=85) == pytest.approx(total(ds, age=85))
    with pytest.warns(msxr.MsxrWarning, match=r"open age group 85\+") as caught:
        both.mslt.decompose("group", "85+", "100+")
    assert len(caught) == 1
    parts = both.mslt.extend(110).mslt.decompose("group", "85+", "100+")
    assert abs(parts["contribution"].sel(age=slice(85, 89)).sum()) < 0.01


def test_a_group_given_by_a_rate_warns_until_it_is_extended(women):
    ds = gompertz_to(85)
    periods = xr.concat([ds, ds], pd.Index([2000, 2001], name="year"), data_vars="all")
    uses = {
        "scale": lambda change: change(ds).mslt.scale(DEATH, 0.5),
        "calibrate": lambda change: women.mslt.calibrate(change(ds), initial="healthy"),
        "cohorts": lambda change: change(periods).mslt.by_cohort(unfinished="hold"),
        "couple": lambda change: msxr.joint_lives(change(ds), change(ds), ages=(65, 65)),
        "coarser": lambda change: change(ds).mslt.regrid(3),
    }
    for use in uses.values():
        with pytest.warns(msxr.MsxrWarning, match="open age group.*extend"):
            use(lambda table: table)
        for law in ("gompertz", "constant"):
            use(lambda table, law=law: table.mslt.extend(110, law=law))
    ds.mslt.scale(DEATH, 0.5, between=(65, 85))
    held = ds.mslt.extend(85, law="constant")
    assert_allclose(held.probability, ds.probability)
    assert total(held.mslt.scale(DEATH, 0.5), age=85) == pytest.approx(2 * total(ds, age=85))


def test_a_table_that_is_only_an_open_age_group_can_be_held_constant():
    ds = msxr.from_life_table({"age": [85], "qx": [1], "ax": [6.0]})
    held = ds.mslt.extend(110, law="constant")
    assert_allclose(held.mslt.expectancy(age=[85, 100]), 6)
    with pytest.raises(msxr.ArgumentError, match="too few ages.*law='constant'"):
        ds.mslt.extend(110)


def test_a_state_that_nobody_reaches_any_more_needs_no_law():
    ds = probabilities([WORKING, RETIRING, RETIRING, RETIRING], ["working", "retired"])
    longer = ds.mslt.extend(70, using=(61, None)).probability.sel(age=70)
    assert_allclose(longer, [[np.nan] * 3, RETIRING[1]])


def test_a_group_that_one_state_has_alone():
    none = [np.nan] * 3
    rows = [[[0.55, 0.25, 0.2], [0.1, 0.5, 0.4]], [[0.5, 0, 0.5], [0, 0, 1]]]
    rows += [[[0.3, 0, 0.7], none], [[0, 0, 1], none]]
    coords = {"age": [80, 85, 90, 95], "origin": ["well", "ill"]}
    probability = xr.DataArray(rows, coords | {"destination": ["well", "ill", "dead"]})
    ax = xr.full_like(probability, np.nan)
    ax.loc[85, "ill", "dead"] = 5.5
    ds = msxr.from_probabilities(probability, ax=ax)
    official = msxr.from_life_table(
        {"age": range(80, 100), "qx": [*np.linspace(0.05, 0.25, 19), 1]}
    )
    with pytest.warns(msxr.MsxrWarning, match=r"open age group 85\+"):
        matched = ds.mslt.calibrate(official, initial="well")
    assert total(matched, age=80, initial=True) == pytest.approx(total(official, age=80), abs=0.1)
    assert total(ds.mslt.extend(110, law="constant"), age=85, initial="ill") == pytest.approx(5.5)


def heart_deaths_halved(width):
    age = xr.DataArray(np.arange(65, 90, width), dims="age")
    share = xr.DataArray(
        [[0.3, 0.7], [0.15, 0.7]], {"group": ["a", "b"], "destination": ["heart", "other"]}
    )
    rate = 0.009 * np.exp(0.14 * (age.assign_coords(age=age) - 65)) * share
    return msxr.from_rates(rate.expand_dims(origin=["alive"]), closure="open")


@pytest.mark.parametrize("width", [1, 5])
@pytest.mark.parametrize("dropped", [[], ["rate"]])
def test_a_cause_of_death_that_is_the_same_in_both_groups(width, dropped):
    ds = heart_deaths_halved(width).drop_vars(dropped)

    def life(table):
        return table.mslt.expectancy(age=65, initial="alive", total=True, timing="mid")

    for options in ({"timing": "mid"}, {"func": life}):
        with pytest.warns(msxr.MsxrWarning, match="same in both groups.*parts='rate'"):
            ds.mslt.decompose("group", "a", "b", **options)
        parts = ds.mslt.decompose("group", "a", "b", parts="rate", **options)
        by_cause = parts["contribution"].sum(["age", "origin"]).sel(destination=["heart", "other"])
        assert_allclose(by_cause, [life(ds).diff("group").item(), 0], atol=1e-9)


def test_the_rates_behind_probabilities_contribute(women):
    ds = msxr.combine({"now": women, "if": women.mslt.scale(("healthy", "disabled"), 0.8)})
    ds = ds.drop_vars("rate")
    with pytest.warns(msxr.MsxrWarning, match="same in both groups"):
        ds.mslt.decompose("group", "now", "if", initial="healthy")
    parts = ds.mslt.decompose("group", "now", "if", initial="healthy", parts="rate")
    onset = parts["contribution"].sel(origin="healthy", destination="disabled").sum()
    assert onset == pytest.approx(parts["gap"].item(), rel=1e-8)


def test_rates_cannot_contribute_where_there_are_none():
    tables = {
        p: probabilities([[[1 - p, p, 0], [0, 0.6, 0.4]]], ["well", "ill"]) for p in (0.2, 0.3)
    }
    with pytest.warns(msxr.MsxrWarning, match="100% of all contributions lie in intervals"):
        msxr.combine(tables).mslt.decompose(
            "group", 0.2, 0.3, states="ill", initial="well", parts="rate"
        )


def test_other_groups_do_not_make_a_decomposition_warn():
    ds = msxr.combine({"a": gompertz_to(105), "b": gompertz_to(106), "c": gompertz_to(85)})
    initial = xr.ones_like(ds.probability.isel(age=0, destination=0, drop=True))
    parts = ds.mslt.decompose("group", "b", "a", initial=initial)
    assert abs(parts["gap"]) < 1e-3


def test_interest_in_percent_and_a_curve_by_calendar_year(women):
    def value(**basis):
        return women.mslt.annuity("disabled", timing="mid", **HEALTHY, **basis).compute()

    scenarios = xr.DataArray([2.0, 3.0], dims="scenario")
    for basis in (
        {"interest": 3},
        {"force": 3},
        {"interest": scenarios},
        {"interest": scenarios.chunk()},
    ):
        with pytest.warns(msxr.MsxrWarning, match="300% a year.*=0.03"):
            value(**basis)
    with pytest.warns(msxr.MsxrWarning, match="calendar years, subtract the year of issue"):
        value(spot={2025: 0.02, 2034: 0.03})
    assert_allclose(value(spot={1: 0.03, 200: 0.03}), value(interest=0.03))


@pytest.mark.parametrize("issue", [60, 85])
def test_insurance_on_the_order_of_two_deaths(issue):
    age = np.arange(issue, 131)
    qx = 1 - np.exp(-0.00022 - 2.7e-6 * 1.124**age * 0.124 / np.log(1.124))
    one = msxr.from_life_table({"age": age, "qx": np.r_[qx[:-1], 1]})
    two = msxr.joint_lives(one, one, ages=(issue, issue))

    def value(table, transition, **options):
        return table.mslt.insurance(
            transition, interest=0.05, age=issue, initial=True, **options
        ).item()

    with pytest.warns(msxr.MsxrWarning, match="timing='exact'"):
        value(two, ("alive|alive", "dead|alive"))
    first = value(two, ("alive|alive", "dead|alive"), timing="exact")
    second = value(two, ("alive|dead", "dead|dead"), timing="exact")
    assert first == pytest.approx(value(two, ("alive|alive", None)) / 2, rel=2e-3)
    assert first + second == pytest.approx(value(one, (None, "dead")), rel=2e-3)


def test_a_couple_on_a_select_table():
    select = msxr.read_table(
        pd.DataFrame({"x": [50, 51, 52], "q[x]": [0.1, 0.2, 0.3], "qx+1": [0.4, 0.5, 1]})
    )

    def premium(a, b):
        couple = msxr.joint_lives(a, b, ages=(51, 50))
        cover = msxr.Insurance(("alive|alive", None), term=1, payment="end")
        paid = msxr.Annuity("alive|alive", term=1, payment="due")
        return couple.mslt.premium(cover, paid=paid, interest=0, initial=True)

    with pytest.raises(msxr.ArgumentError, match="select each life's issue age"):
        premium(select, select)
    assert premium(select.sel(issue_age=51), select.sel(issue_age=50)) == pytest.approx(
        1 - 0.8 * 0.9
    )


def test_abridging_a_truncated_table_that_hardly_anybody_outlives_makes_an_open_age_group():
    age = np.arange(60, 110)
    mx = 2e-5 * np.exp(0.1 * (age + 0.5))
    full = msxr.from_life_table({"age": age, "mx": mx}, closure="truncate")
    abridged = full.mslt.regrid(ages=range(60, 86, 5))
    assert abridged.mslt.expectancy(age=60).item() == pytest.approx(
        full.mslt.expectancy(age=60).item()
    )
    with pytest.warns(msxr.MsxrWarning, match=r"open age group 85\+"):
        abridged.mslt.annuity(interest=0.03, age=85)
    found, true = (t.mslt.annuity(interest=0.03, age=85) for t in (abridged.mslt.extend(110), full))
    assert found.item() == pytest.approx(true.item(), rel=0.01)


def test_a_finer_grid_keeps_the_mean_of_an_open_age_group_made_by_the_linear_method():
    rates = {"age": [75, 80, 85], "mx": [0.05, 0.1, 0.25]}
    ds = msxr.from_life_table(rates, closure="open", method="linear")
    assert ds.mslt.regrid(1).mslt.expectancy(age=85).item() == pytest.approx(1 / 0.25)


@pytest.mark.filterwarnings("ignore:The new intervals are too wide")
def test_intervals_that_are_not_cut_keep_their_ax():
    ds = msxr.datasets.load("disability").sel(country="USA", sex="female")
    coarse = ds.mslt.regrid(ages=range(65, 86, 5))
    whole = {"age": slice(65, 80)}
    np.testing.assert_allclose(coarse.mslt.regrid(5).ax.sel(whole), coarse.ax.sel(whole))
