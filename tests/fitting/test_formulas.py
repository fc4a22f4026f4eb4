"""A formula means one thing, whatever the types of its columns and whatever happens afterwards."""

import copy
import functools
import pickle
import types

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from tests.panels import simulated_panel

PANEL = simulated_panel()
PANEL["income"] = np.random.default_rng(0).integers(500_000, 9_000_000, 600)[PANEL.id]
PANEL["grade"] = PANEL.id % 3
FITS = [msxr.fit, functools.partial(msxr.fit_rates, dated=False)]
KNOT = 70


def hinge(age):
    return np.maximum(age - KNOT, 0)


def probability(model, **covariates):
    return model.table(ages=range(61, 73), closure="truncate", **covariates).probability


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize("cube", ["I(income**3)", "scale(income**3)", "I(income**2):income"])
def test_powers_of_integers_do_not_wrap_round(fit, cube):
    formula = f"C(grade) + income + I(income**2) + {cube}"
    whole = fit(PANEL, formula, absorbing="dead")
    millions = fit(PANEL.assign(income=PANEL.income / 1e6), formula, absorbing="dead")
    assert whole.log_likelihood == pytest.approx(millions.log_likelihood, abs=1e-7)
    expected = probability(millions, income=3, grade=1)
    for income in (3_000_000, 3e6):
        assert_allclose(probability(whole, income=income, grade=1), expected, atol=1e-7)
    assert "C(grade)[T.2]" in whole.coefficients.index.get_level_values("term")


def test_a_high_power_of_whole_ages_is_that_of_floats():
    a, b = (msxr.fit(PANEL, f"origin + I({x}**12)", absorbing="dead") for x in ("age", "(age/60)"))
    assert_allclose(probability(a), probability(b), atol=1e-9)


def test_a_column_that_serves_as_an_index_stays_whole():
    years = np.array([8.0, 12.0, 17.0])
    model = msxr.fit(PANEL, "I(years[grade]) + I(income**3)", absorbing="dead")
    ready = PANEL.assign(school=years[PANEL.grade], cube=PANEL.income**3.0)
    assert_allclose(
        probability(model, grade=2, income=3_000_000),
        probability(msxr.fit(ready, "school + cube", absorbing="dead"), school=17, cube=2.7e19),
    )
    with pytest.raises(msxr.ArgumentError, match="overflows, as another term needs 'income' whole"):
        msxr.fit(PANEL, "I(income & 1) + I(income**3)", absorbing="dead")


@pytest.mark.parametrize("fit", FITS)
def test_a_table_stays_when_the_variables_behind_its_formula_change(fit, monkeypatch):
    bend, knots = 64, [66]

    def bent(age):
        return np.maximum(age - bend, 0) + 0 * hinge(age)

    model = fit(PANEL, "hinge(age) + bent(age) + I(age > knots[0])", absorbing="dead")
    before = probability(model)
    bend, knots[0] = 68, 62
    monkeypatch.setitem(globals(), "KNOT", 63)
    xr.testing.assert_identical(probability(model), before)


def test_a_change_that_cannot_be_kept_out_is_refused():
    settings = types.SimpleNamespace(knot=70)
    model = msxr.fit(PANEL, "origin + I(age > settings.knot)", absorbing="dead")
    settings.knot = 71
    with pytest.raises(msxr.ArgumentError, match="other values than when the model was fitted"):
        probability(model)


@pytest.mark.parametrize("fit", FITS)
def test_a_model_can_be_pickled_and_copied(fit, monkeypatch):
    import numpy  # noqa: F401

    model = fit(PANEL, "numpy.log(age) + hinge(age)", absorbing="dead", shares="sex")
    expected = model.table(closure="absorb", sex="f")
    stored = pickle.dumps(model)
    monkeypatch.setitem(globals(), "KNOT", 63)
    for other in (pickle.loads(stored), copy.deepcopy(model)):
        xr.testing.assert_identical(other.table(closure="absorb", sex="f"), expected)
        assert repr(other) == repr(model)


def test_a_level_outside_those_named_is_refused():
    with pytest.warns(Warning, match="categor"), pytest.raises(msxr.ArgumentError, match="is 2"):
        msxr.fit(PANEL, "C(grade, levels=[0, 1])", absorbing="dead")


@pytest.mark.parametrize("fit", FITS)
@pytest.mark.parametrize(
    "formula", ["C(row)", "C(id):C(age)", "poly(age, 10**6)", "bs(age, df=10**7)"]
)
def test_too_many_terms_are_refused_before_they_are_made(fit, formula):
    with pytest.raises(msxr.LimitError, match="formula terms; the limit is 2,000"):
        fit(PANEL.assign(row=PANEL.index), formula, absorbing="dead")


@pytest.mark.parametrize("fit", FITS)
def test_too_many_states_ages_and_draws_are_refused(fit):
    with pytest.raises(msxr.LimitError, match="600 states"):
        fit(PANEL, "1", absorbing=0, state="income")
    model = fit(PANEL, "income", absorbing="dead")
    with pytest.raises(msxr.LimitError, match="100,000,000 ages"):
        model.table(ages=range(10**8), income=1e6)
    with pytest.raises(msxr.LimitError, match="The table and its uncertainty"):
        model.table(ages=range(10**5), income=np.arange(10**5))
    with pytest.raises(msxr.LimitError, match="draws"):
        model.bootstrap(10**9, income=1e6)


def test_too_many_steps_are_refused():
    with pytest.raises(msxr.LimitError, match="Raise resolution="):
        msxr.fit_rates(PANEL, "age", absorbing="dead", resolution=1e-9)
    with pytest.raises(msxr.LimitError, match="Raise step="):
        msxr.fit(PANEL, "age", absorbing="dead", gaps="bridge", step=1e-9)


@pytest.fixture(scope="module", params=FITS)
def model(request):
    return request.param(PANEL, "age + sex + grade", absorbing="dead")


AGES = np.arange(62, 67)
PATH = xr.DataArray([0, 0.5, 1, 1.5, 2], {"age": AGES})


def test_a_covariate_over_age_is_a_path(model):
    options = {"ages": AGES, "closure": "truncate", "sex": ["f", "m"]}
    fixed = model.table(grade=PATH.values, **options)
    longer = PATH.reindex(age=np.arange(70, 59, -1))
    for path in (PATH, longer, PATH.to_series()):
        along = model.table(grade=path, **options)
        assert along.probability.dims == ("sex", "age", "origin", "destination")
        for name in ("probability", "probability_factor"):
            assert_allclose(along[name], fixed[name].sel(grade=PATH, age=PATH.age), atol=1e-9)


def test_the_other_dimensions_of_a_path_are_groups(model):
    options = {"ages": AGES, "closure": "truncate"}
    paths = PATH * xr.DataArray([1, 0.5], {"pace": ["fast", "slow"]})
    paths = paths * xr.DataArray([0.2, 1], {"sex": ["m", "f"]})
    changing = xr.DataArray(["f", "f", "m", "m", "m"], {"age": AGES})
    expected = model.table(grade=PATH / 10, sex="m", **options).probability
    for sex in ({}, {"sex": ["f", "m"]}):
        table = model.table(grade=paths, **sex, **options).probability
        assert_allclose(table.sel(pace="slow", sex="m"), expected)
    assert_allclose(
        model.table(grade=PATH / 10, sex=changing, **options).probability[2:], expected[2:]
    )


@pytest.mark.parametrize(
    ("path", "message"),
    [
        (PATH[1:], "no value at age=62"),
        (PATH.where(PATH.age != 64), "missing at age=64"),
        (PATH.drop_vars("age"), "needs distinct numbers as its coordinate"),
        (PATH.expand_dims(sex=["m"]), "no value at sex='f'"),
        (pd.Series("high", pd.Index(AGES, name="age")), "must be numeric"),
    ],
)
def test_bad_paths_are_refused(model, path, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        model.table(ages=AGES, closure="truncate", sex="f", grade=path)


def test_a_spline_that_includes_a_constant_is_refused_with_a_remedy_that_works():
    with pytest.raises(msxr.FitError, match="give it constraints='center'"):
        msxr.fit(PANEL, "cr(age, df=4)", absorbing="dead")
    centred, whole = (
        msxr.fit(PANEL, formula, absorbing="dead").log_likelihood
        for formula in ("cr(age, df=3, constraints='center')", "0 + cr(age, df=4)")
    )
    assert centred == pytest.approx(whole)
