"""From a model to a table: its ages, starting distribution, means, groups and extrapolation."""

import copyreg

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from msxr import MsxrWarning
from tests.fitting.registers import register
from tests.fitting.test_bias import PANEL, TRUTH, rates
from tests.panels import simulated_panel, transitions

EVEN = simulated_panel().eval("grade = id % 3")


def logit(data, formula, **options):
    return msxr.fit(data, formula, absorbing="dead", **options)


@pytest.mark.parametrize(
    ("ages", "fault"),
    [
        ([65], "a single row"),
        ([65, 85], "constant for 20 years"),
        ([65, 75, 85], "constant for 10 years"),
        ([65, 70], "for ever, although"),
    ],
)
def test_ages_that_are_meant_as_the_ages_to_report_give_a_warning(ages, fault):
    with pytest.warns(MsxrWarning, match=f"not the ages to report.*{fault}.*Leave ages= out"):
        rates(PANEL).table(ages=ages, closure="open")


def test_full_and_abridged_tables_and_models_without_age_give_no_warning():
    model = rates(PANEL)
    for ages in (None, range(65, 100, 5)):
        table = model.table(ages=ages, closure="open")
        assert table.mslt.expectancy(age=65, timing="exact").item() == pytest.approx(TRUTH, abs=0.3)
    model.table(ages=[65], closure="truncate")
    rates(PANEL, "1").table(ages=[65], closure="open")
    with pytest.warns(MsxrWarning, match="a single row"):
        logit(EVEN, "origin + age").table(ages=[65], closure="open")


@pytest.mark.parametrize("fit", [logit, lambda *a, **k: rates(*a, dated=False, **k)])
def test_a_starting_distribution_from_one_person_gives_a_warning(fit):
    spouse = pd.DataFrame({"id": -1, "age": [59, 60], "state": "ill"})
    data = pd.concat(
        [EVEN[EVEN.age >= 60 + EVEN.id % 4].query("id.duplicated(keep=False)"), spouse]
    )
    with pytest.warns(MsxrWarning, match="at age=59 comes from only 1 person.*shares='age'"):
        assert fit(data, "age").table(closure="absorb").initial.sel(age=59, origin="ill") == 1
    assert (
        fit(data, "age", shares="age").table(closure="absorb").initial.sel(age=59, origin="ill")
        < 0.4
    )
    fit(data, "age").table(closure="absorb", initial="healthy")
    fit(data, "age").table(ages=range(60, 75), closure="absorb")


def test_extrapolation_is_found_within_a_level_and_every_case_is_reported():
    data = PANEL.assign(country=np.where(PANEL.id % 2, "A", "B"), dose=PANEL.id % 3)
    data, grid = (
        data.query("country == 'A' or entry < 70"),
        {"ages": range(65, 98), "closure": "open"},
    )
    own_slope = rates(data, "age * country")
    with pytest.warns(MsxrWarning, match=r"age=84.* at country='B'; .* from 65\.\d+ to 79\.\d+"):
        own_slope.table(country=["A", "B"], **grid)
    own_slope.table(country="A", **grid)
    rates(data, "age + country").table(country="B", **grid)  # all the data inform the one slope
    with pytest.warns(MsxrWarning, match="age=100.*dose=50") as caught:
        rates(data, "age + dose").table(ages=range(65, 111), closure="open", dose=50)
    assert len(caught) == 1
    data = data.assign(dose=np.where(data.country == "A", data.id % 20, data.id % 3))
    with pytest.warns(MsxrWarning, match="dose=15 at country='B'"):
        rates(data, "dose * country").table(country="B", dose=15, **grid)
    with pytest.warns(MsxrWarning, match="for country='A'.*for country='B'"):
        rates(data, by="country").table(ages=range(65, 111), closure="open")


@pytest.mark.parametrize("kind", ["logit", "rates"])
def test_other_covariates_take_their_weighted_means(kind):
    moves, options = transitions(EVEN), {"weights": "weight", "shares": "sex"}
    dummies = EVEN.assign(
        m=(EVEN.sex == "m") * 1.0, a=(EVEN.grade == 1) * 1.0, b=(EVEN.grade == 2) * 1.0
    )
    means = {
        n: np.average(dummies[n][moves.index], weights=moves.weight)
        for n in ("m", "a", "b", "household")
    }
    fit, first = (
        (logit, "origin + ")
        if kind == "logit"
        else (lambda *a, **k: rates(*a, dated=False, **k), "")
    )
    model = fit(EVEN, f"{first}age * sex + C(grade) + I(household**2)", **options)
    by_hand = fit(dummies, f"{first}age * m + a + b + I(household**2)", **options | {"shares": "m"})
    tables = model.table(closure="absorb", others="mean"), by_hand.table(closure="absorb", **means)
    a, b = (t.mslt.infer(lambda t: t.mslt.expectancy(age=60, initial=True)) for t in tables)
    assert_allclose(a.estimate, b.estimate, rtol=1e-6)
    assert_allclose(a.se, b.se, rtol=1e-4)
    given = model.table(closure="absorb", others="mean", sex=["f", "m"])
    expected = by_hand.table(closure="absorb", **means | {"m": [0, 1]})
    assert_allclose(given.probability, expected.probability, atol=1e-6)
    drawn = model.bootstrap(2, seed=0, progress=False, closure="absorb", others="mean")
    assert drawn.probability.notnull().all()
    with pytest.raises(msxr.ArgumentError, match="depends on 'sex'.*others='mean'"):
        model.table(closure="absorb")
    with pytest.raises(msxr.ArgumentError, match="others='median' is not known"):
        model.table(closure="absorb", others="median")


def test_a_column_computed_from_age_must_not_stand_still_in_a_table():
    model = logit(EVEN.eval("age2 = age**2"), "origin + age + age2")
    for values in ({"age2": 4900}, {"others": "mean"}):
        with pytest.warns(MsxrWarning, match=r"'age2' seems to be computed from age.*I\(age"):
            model.table(closure="absorb", **values)
    ages = np.arange(60, 75)
    table = model.table(closure="absorb", age2=xr.DataArray(ages**2, {"age": ages}))
    expected = logit(EVEN, "origin + age + I(age**2)").table(closure="absorb")
    assert_allclose(table.probability, expected.probability, atol=1e-9)


def test_each_group_has_its_own_means_and_a_covariate_may_be_called_others():
    table = logit(EVEN, "origin + weight", by="sex").table(closure="absorb", others="mean")
    alone = logit(EVEN[EVEN.sex == "f"], "origin + weight").table(closure="absorb", others="mean")
    assert_allclose(table.probability.sel(sex="f"), alone.probability)
    renamed = logit(EVEN.rename(columns={"grade": "others"}), "others").table(
        closure="absorb", others=1
    )
    assert_allclose(
        renamed.probability, logit(EVEN, "grade").table(closure="absorb", grade=1).probability
    )


HOMES = EVEN.assign(
    state=EVEN.state.mask(
        (EVEN.sex == "m")
        & (EVEN.state == "ill")
        & (np.random.default_rng(0).random(len(EVEN)) < 0.4),
        "care",
    )
)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("origin + age", {}),
        ("origin + age", {"shares": "1", "cluster": "household"}),
        ("origin + age", {"gaps": "bridge", "reference": "dead"}),
    ],
)
def test_a_group_that_lacks_a_state_is_fitted_as_if_it_were_alone(formula, options):
    model = logit(HOMES, formula, by="sex", **options)
    table = model.table(closure="absorb")

    def years(table):
        return table.mslt.expectancy(age=60, initial=True)

    result, numbers = table.mslt.infer(years), model.check()
    for sex, rows in HOMES.groupby("sex"):
        alone = logit(rows, formula, **options)
        assert_allclose(
            model.coefficients.loc[sex].estimate, alone.coefficients.estimate, atol=1e-6
        )
        expected = alone.table(closure="absorb").mslt.infer(years)
        own = result.sel(sex=sex, state=expected.state)
        assert_allclose(own.estimate, expected.estimate, rtol=1e-6)
        assert_allclose(own.se, expected.se, rtol=0.01)
        assert_allclose(
            numbers.expected.sel(sex=sex, state=alone.check().state), alone.check().expected, 1e-5
        )
    assert result.estimate.sel(sex="f", state="care") == 0
    assert "care" in repr(model)
    for draws in (
        model.bootstrap(3, seed=0, progress=False, closure="absorb"),
        table.mslt.bootstrap(3, seed=0, progress=False),
    ):
        assert years(draws).notnull().all()


def test_a_register_whose_groups_differ_in_their_states():
    stays = register(1500)
    men = stays.sex == "male"
    stays.loc[men] = stays[men].replace({"disabled": "ill", "dead": "died"})
    options = {"start": "start", "stop": "stop", "shared": {"age": (None, ["dead", "died"])}}
    model = msxr.fit_rates(stays, "age", absorbing=["dead", "died"], by="sex", **options)
    alone = rates(stays[~men], **options | {"shared": {"age": (None, "dead")}})
    a, b = (
        t.mslt.infer(
            lambda t: t.mslt.expectancy(age=65, initial="healthy", total=True, timing="exact")
        )
        for t in (m.table(ages=range(65, 100), closure="open") for m in (model, alone))
    )
    xr.testing.assert_allclose(a.se.sel(sex="female", drop=True), b.se, rtol=1e-4)
    assert a.estimate.sel(sex="female").item() == pytest.approx(b.estimate.item())


def test_a_group_without_deaths_is_not_taken_for_immortal():
    with pytest.raises(msxr.FitError, match="for sex='f' are separated.*to 'dead'"):
        logit(EVEN.query("sex == 'm' or state != 'dead'"), "origin", by="sex")


def test_a_model_that_an_earlier_release_pickled_gets_a_clear_error():
    with pytest.raises(msxr.FileError, match="pickled by msxr 0.2.0.*Fit it again"):
        copyreg.__newobj__(msxr.Model)  # the call with which such a pickle begins


def test_a_model_of_many_groups_prints_a_screenful():
    data = simulated_panel(4000).eval("country = id % 26")
    model = logit(data, "origin + sex + age", by="country", shares="sex")
    assert len(repr(model).splitlines()) < 45
    assert "and 24 more groups" in repr(model)
    assert len(model.coefficients) == 26 * 8
