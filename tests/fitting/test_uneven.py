"""`fit_rates` and `fit(gaps="bridge")` on surveys with observations at any ages."""

import functools
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import expm
from scipy.special import softmax

import msxr
from msxr import FitError, MsxrWarning
from tests.benchmarks import bench_fitting
from tests.panels import FORMULA, simulated_panel, true_survey_table, uneven_survey

SURVEY = uneven_survey(700, seed=3)
TERMS = ("Intercept", "age")
STATES = ["disabled", "healthy", "dead"]
GRID = {"ages": range(65, 95), "closure": "absorb", "sex": ["female", "male"]}


def rates(data=SURVEY, formula="age + sex", **options):
    options = {"absorbing": "dead", "unknown": {"alive": None}, **options}
    return msxr.fit_rates(data, formula, **options)


def bridged(data=SURVEY, formula="origin * (age + sex)", **options):
    options = {"absorbing": "dead", "unknown": {"alive": None}, "gaps": "bridge", **options}
    return msxr.fit(data, formula, **options)


both = pytest.mark.parametrize("fit", [rates, bridged])


@functools.cache
def usual(fit):
    return fit(shares="age + sex")


def years(table):
    return table.mslt.expectancy(age=65, initial=True)


def by_hand(data, across):
    """The log-likelihood, person by person. `across` gives the matrix of an interval."""
    total = 0.0
    for _, person in data.groupby("id"):
        rows = list(person.itertuples())
        vector = np.eye(3)[STATES.index(rows[0].state)]
        for a, b in pairwise(rows):
            seen = [b.state == s or (b.state == "alive" and s != "dead") for s in STATES]
            vector = vector @ across(a, b) * seen
        total += np.log(vector.sum())
    return total


@pytest.fixture(scope="module")
def small():
    """With codes inside histories too, and a covariate that changes."""
    data = SURVEY[SURVEY.id % 3 == 0].copy()
    inside = data.id.duplicated() & (data.state != "dead") & (np.arange(len(data)) % 5 == 0)
    return data.assign(state=data.state.mask(inside, "alive"), x=np.cos(data.index))


@pytest.mark.parametrize(("resolution", "dated"), [(None, True), (2.5, True), (2.5, False)])
def test_the_likelihood_of_rates_is_a_product_of_exponentials(small, resolution, dated):
    model = rates(small, "age + x", resolution=resolution, dated=dated)
    b = {m: v.to_numpy() for m, v in model.coefficients.estimate.groupby(level=[0, 1])}

    def rates_at(age, x):
        q = np.zeros((3, 3))
        for (origin, destination), own in b.items():
            q[STATES.index(origin), STATES.index(destination)] = np.exp(own @ [1, age, x])
        return q

    def across(first, second):
        cuts = [c for c in np.arange(0, 120, resolution or 200) if first.age < c < second.age]
        p, edges = np.eye(3), [first.age, *cuts, second.age]
        for low, high in pairwise(edges):
            q = rates_at((low + high) / 2 if resolution else low, first.x)
            p = p @ expm((q - np.diag(q.sum(axis=1))) * (high - low))
        q = rates_at(second.age if resolution else first.age, first.x)
        return p @ q if dated and second.state == "dead" else p

    assert model.log_likelihood == pytest.approx(by_hand(small, across), abs=1e-8)


@pytest.mark.parametrize("dated", [True, False])
def test_the_likelihood_of_a_bridged_logit_is_a_product_of_steps(small, dated):
    model = bridged(small, "origin + age + x", step=0.75, dated=dated)
    b = model.coefficients.estimate.to_numpy().reshape(2, 4)

    def across(first, second):
        p, left, age = np.eye(3), (second.age - first.age) / 0.75, first.age
        while left > 1e-9:
            one = np.eye(3)
            one[:2] = [softmax([0, *b @ [1, origin, age, first.x]]) for origin in (0, 1)]
            if left < 1 + 1e-9 and dated and second.state == "dead":
                return p[:, :2] @ one[:2]
            p = p @ (np.eye(3) + min(left, 1) * (one - np.eye(3)))
            left, age = left - 1, age + 0.75
        return p

    assert model.log_likelihood == pytest.approx(by_hand(small, across), abs=1e-8)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, {}),
        ("origin + sex + bs(age, df=5)", {"weights": "weight", "reference": "dead"}),
        ("origin * age + sex", {"cluster": "household", "by": "half", "dated": False}),
    ],
)
def test_without_gaps_bridging_changes_nothing(formula, options):
    panel = simulated_panel().eval("half = id % 2")
    a, b = (
        msxr.fit(panel, formula, absorbing="dead", gaps=g, **options) for g in ("bridge", "drop")
    )
    assert a.log_likelihood == pytest.approx(b.log_likelihood, abs=1e-8)
    assert a.aic == pytest.approx(b.aic, abs=1e-3)
    assert (abs(a.coefficients.estimate - b.coefficients.estimate) < 1e-5 * b.coefficients.se).all()
    assert_allclose(a.coefficients.se, b.coefficients.se, rtol=1e-5)
    pd.testing.assert_series_equal(a.reasons, b.reasons)
    tables = [m.table(closure="absorb", sex="f") for m in (a, b)]
    xr.testing.assert_allclose(*(t[["probability", "initial"]] for t in tables), atol=1e-6)
    draws = [m.bootstrap(2, seed=1, progress=False, closure="absorb", sex="f") for m in (a, b)]
    assert_allclose(*(t.probability for t in draws), atol=1e-6)


def test_constant_rates_of_dated_causes_are_events_over_exposure():
    rng = np.random.default_rng(0)
    end, fate = 70.1 + rng.exponential(5, 200), rng.choice(["x", "y", "either", "alive"], 200)
    data = pd.DataFrame(
        {"id": [*range(200)] * 2, "age": [70] * 200 + [*end], "state": ["alive"] * 200 + [*fate]}
    )
    model = msxr.fit_rates(data, "1", absorbing=["x", "y"], unknown={"either": ["x", "y"]})
    x, y, either = ((fate == name).sum() for name in ("x", "y", "either"))
    total = (x + y + either) / (end - 70).sum()
    assert_allclose(np.exp(model.coefficients.estimate), total * np.array([x, y]) / (x + y), 1e-6)
    table = model.table(closure="absorb")
    overall = table.mslt.infer(lambda t: np.log(t.rate.sel(age=72).sum("destination")))
    assert overall.se.item() == pytest.approx((x + y + either) ** -0.5, rel=1e-5)
    assert table.mslt.infer(lambda t: t.probability).se.sel(destination="x")[-1] > 0.01
    numbers = model.check().sum("age").sel(state=["x", "y"])
    assert_allclose(numbers.observed, numbers.expected, rtol=1e-6)


@both
def test_order_types_and_counts_change_nothing(fit):
    before, model = SURVEY.copy(), usual(fit)
    shuffled = fit(SURVEY.sample(frac=1, random_state=0).convert_dtypes(), shares="age + sex")
    assert_allclose(shuffled.coefficients.estimate, model.coefficients.estimate, atol=1e-5)
    a, b = (m.table(**GRID).uncertainty_source for m in (model, shuffled))
    xr.testing.assert_identical(a, b)
    doubled = fit(SURVEY.assign(n=2), count="n")
    assert doubled.transitions == 2 * model.transitions
    assert_allclose(doubled.coefficients.se * np.sqrt(2), model.coefficients.se, rtol=1e-4)
    pd.testing.assert_frame_equal(SURVEY, before)


@pytest.mark.parametrize("fit", [rates, functools.partial(bridged, step=0.5)])
def test_raw_powers_and_splines_need_no_tuning(fit):
    prefix = "" if fit is rates else "origin + "
    terms = ["age + I(age**2) + I(age**3)", "bs(age, df=3)", "bs(age, df=5)"]
    models = [fit(formula=prefix + term, shares="bs(age, df=3)") for term in terms]
    raw, cubic, spline = (model.log_likelihood for model in models)
    assert SURVEY.age.min() > 60 == models[2].table(closure="absorb").age[0]
    assert raw == pytest.approx(cubic, abs=1e-6)
    assert cubic < spline < cubic + 15


def test_by_move_gives_moves_formulas_of_their_own():
    model = rates(by_move={(None, "dead"): "age", (("disabled", "healthy"),): "1"})
    terms = model.coefficients.groupby(level=[0, 1], sort=False).size()
    assert terms.to_dict() == {
        ("disabled", "healthy"): 1,
        ("disabled", "dead"): 2,
        ("healthy", "disabled"): 3,
        ("healthy", "dead"): 2,
    }
    assert model.aic == pytest.approx(16 - 2 * model.log_likelihood)
    assert "age + sex; for some moves '1', 'age'" in repr(model)


def test_a_table_of_rates_has_those_at_the_middle_of_any_intervals():
    model = usual(rates)
    b = model.coefficients.loc["healthy", "dead"]
    table = model.table(ages=[65, 66, 66.5], closure="truncate", sex="male")
    expected = np.exp(b.estimate @ np.array([[1, 1, 1], [65.5, 66.25, 66.75], [1, 1, 1]]))
    assert_allclose(table.rate.sel(origin="healthy", destination="dead"), expected)
    assert model.table(closure="absorb", sex="male").age[0] == 60
    male = b.loc["sex[T.male]"]
    limits = np.exp(male.estimate + np.array([0, -1.959964, 1.959964]) * male.se)
    assert_allclose(male[["hazard_ratio", "lower", "upper"]], limits, rtol=1e-6)
    assert f"{male.hazard_ratio:.4g}" in repr(model)


def test_a_table_of_rates_has_the_uncertainty_of_its_coefficients():
    model = usual(rates)
    names = [" ".join(name) for name in model.coefficients.index]
    age = xr.DataArray(np.arange(65.5, 95), {"age": range(65, 95)})

    def build(theta):
        def rate(origin, destination):
            if origin == destination:
                return 0 * age
            a, b = (theta.sel(parameter=f"{origin} {destination} {t}", drop=True) for t in TERMS)
            return np.exp(a + b * age)

        rows = [
            xr.concat(
                xr.broadcast(*(rate(o, d) for d in STATES)), pd.Index(STATES, name="destination")
            )
            for o in STATES[:2]
        ]
        return msxr.from_rates(
            xr.concat(rows, pd.Index(STATES[:2], name="origin")), closure="absorb"
        )

    theirs = msxr.from_parameters(
        build,
        model.coefficients.estimate.set_axis(names),
        pd.DataFrame(model.covariance.values, names, names),
    )
    ours = model.table(**GRID).sel(sex="female")
    for timing in ("mid", "exact"):
        a, b = (
            t.mslt.infer(lambda t, x=timing: t.mslt.expectancy(age=65, timing=x))
            for t in (ours, theirs)
        )
        assert_allclose(a.estimate, b.estimate, rtol=1e-9)
        assert_allclose(a.se, b.se, rtol=1e-5)


@pytest.mark.slow
@both
def test_infer_both_bootstraps_and_the_archive_agree(fit, tmp_path):
    model = usual(fit)
    table = model.table(**GRID)
    delta = table.mslt.infer(years)
    msxr.save(table, tmp_path / "table.nc")
    xr.testing.assert_allclose(msxr.load(tmp_path / "table.nc").mslt.infer(years).se, delta.se)
    drawn = table.mslt.bootstrap(500, seed=1, progress=False)
    resampled = model.bootstrap(50, seed=1, progress=False, **GRID)
    assert resampled.initial.sel(age=65).std("draw").min() > 0.005
    for tables, tolerance in ((drawn, 0.12), (resampled, 0.3)):
        assert_allclose(years(tables).std("draw"), delta.se, rtol=tolerance)
        assert (abs(years(tables).mean("draw") - delta.estimate) < 0.5 * delta.se).all()


@both
def test_every_row_is_used_or_counted(fit):
    rows = [
        (-1, 60.0, "alive", "male", "state not yet known"),
        (-1, 61.0, "healthy", None, "missing covariate"),
        (-1, 61.5, "alive", "male", "missing covariate"),
        (-1, 62.0, "healthy", "male", ""),
        (-1, 63.0, None, "male", "missing state"),
        (-1, 64.0, "alive", None, ""),
        (-1, 66.3, "dead", None, "absorbed"),
        (-1, 67.0, "dead", "male", "after absorption"),
        (-3, 70.0, "dead", "male", "no known state before"),
        (-2, np.nan, "disabled", "male", "missing id or age"),
        (-2, 61.0, "disabled", "male", "last observation"),
    ]
    odd = pd.DataFrame(rows, columns=["id", "age", "state", "sex", "expected"])
    data = pd.concat([odd, SURVEY], ignore_index=True)
    model = fit(data)
    assert model.reasons[: len(odd)].astype(object).fillna("").tolist() == odd.expected.tolist()
    assert model.transitions == usual(fit).transitions + 2 == len(data) - model.left_out.sum()
    plain = fit(pd.concat([odd.iloc[[3, 5, 6]].assign(sex="male"), SURVEY]))
    assert model.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-8)


@both
@pytest.mark.parametrize("code", [None, np.nan])
def test_a_blank_state_can_be_a_code(fit, code):
    model = fit(SURVEY.replace("alive", None), unknown={code: None})
    assert model.log_likelihood == pytest.approx(usual(fit).log_likelihood, abs=1e-8)


def changed(row, **values):
    return SURVEY.assign(**{n: SURVEY[n].mask(SURVEY.index == row, v) for n, v in values.items()})


NUMBERED = SURVEY.assign(
    state=SURVEY.state.map({"healthy": 1, "disabled": 2, "dead": 3, "alive": 99})
)
PERSON = rf"id=1 at age {SURVEY.age[1]} \(row 1\)"


@both
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (changed(1, age=SURVEY.age[0]), {}, f"id=1 is observed twice at age {SURVEY.age[0]}"),
        (changed(0, state="dead"), {}, f"{PERSON} is alive after an absorbing state"),
        (changed(1, state="helthy"), {}, f"{PERSON} has the unknown code 'helthy'.*be 'healthy'"),
        (changed(1, state="Refused"), {}, f"{PERSON} has the unknown code 'Refused'"),
        (SURVEY, {"unknown": None}, r"id=\d+ at age .*code 'alive'.*unknown=\{'alive': None\}"),
        (NUMBERED, {"absorbing": 3}, r"unknown code 99.*unknown=\{99: None\}"),
        (NUMBERED.replace({"state": {99: 9}}), {"absorbing": 3}, "unknown code 9;"),
        (SURVEY.assign(age=pd.to_timedelta(SURVEY.age, "D")), {}, "must hold years as numbers"),
        (
            SURVEY.replace("alive", "moved"),
            {},
            r"starts in 'moved', which is seen at id=\d+ at age",
        ),
        (
            SURVEY,
            {"impossible": ("disabled", "healthy")},
            r"id=\d+ at age .* is 'disabled', then 'healthy' at [\d.]+, a path that no allowed",
        ),
        (SURVEY, {"unknown": {"alive": ["helthy"]}}, r"unknown\['alive'\].*Did you mean 'healthy'"),
        (SURVEY, {"unknown": ["alive"]}, "must map each code"),
        (SURVEY, {"unknown": {"dead": None}}, "both absorbing= and unknown="),
        (SURVEY, {"dated": "yes"}, "True or False"),
        (SURVEY, {"max_iterations": 2}, "did not converge in 2"),
        (SURVEY.drop_duplicates("id", keep="last"), {}, "No row shows a known living state"),
    ],
)
def test_bad_surveys_are_refused(fit, data, options, message):
    with pytest.raises(msxr.MsxrError, match=message):
        fit(data, **options)


@pytest.mark.parametrize(
    ("fit", "options", "message"),
    [
        (rates, {"formula": "origin + age"}, "every move has coefficients of its own"),
        (rates, {"resolution": 0}, "positive number of years"),
        (rates, {"resolution": "fine"}, "positive number of years"),
        (rates, {"by_move": {("healthy", "healthy"): "1"}}, "a stay or is in impossible="),
        (rates, {"by_move": {("healthy", "daed"): "1"}}, "Did you mean 'dead'"),
        (rates, {"by_move": "age"}, "must map moves to formulas"),
        (rates, {"impossible": (None, None)}, "nothing to estimate"),
        (bridged, {"gaps": "drop"}, "unknown= needs a panel and gaps='bridge'"),
        (bridged, {"gaps": "fill"}, "'drop', 'bridge'"),
    ],
)
def test_bad_options_are_refused(fit, options, message):
    with pytest.raises(msxr.MsxrError, match=message):
        fit(**options)


def never_recovering(who):
    ever = (SURVEY.state == "disabled").groupby(SURVEY.id).cummax()
    return SURVEY.assign(
        state=SURVEY.state.mask(who & ever & (SURVEY.state == "healthy"), "disabled")
    )


@both
def test_a_move_that_runs_to_zero_is_named_with_its_remedy(fit):
    data = never_recovering(True)
    with pytest.warns(
        MsxrWarning, match=r"runs to zero:.*impossible=\[\('disabled', 'healthy'\)\]"
    ):
        model = fit(data)
    without = fit(data, impossible=("disabled", "healthy"))
    assert model.log_likelihood == pytest.approx(without.log_likelihood, abs=1e-6)
    a, b = (m.table(**GRID).mslt.infer(years) for m in (model, without))
    xr.testing.assert_allclose(a[["estimate", "se"]], b[["estimate", "se"]], rtol=1e-4)
    with pytest.warns(MsxrWarning, match="'healthy'.* runs to zero at age from.*sex='male'"):
        model = fit(never_recovering(SURVEY.sex == "male"))
    assert 1 <= model.coefficients.se.isna().sum() <= 2


@both
def test_a_model_that_the_data_cannot_identify_is_refused(fit):
    women = SURVEY.sex == "female"
    data = SURVEY[women | (SURVEY.state == "healthy")]
    with pytest.raises(FitError, match=r"cannot identify the .*\('disabled', .*sex='male'"):
        fit(data)


def misfit(model):
    numbers = model.check(10).sel(age=slice(99))
    return abs((numbers.observed - numbers.expected) / np.sqrt(numbers.expected)).max()


@both
def test_check_agrees_with_a_right_model_and_shows_a_wrong_one(fit):
    assert misfit(usual(fit)) < 2.5
    assert misfit(fit(formula="1" if fit is rates else "origin")) > 6
    numbers = fit(by="country").check()
    assert numbers.observed.dims == ("country", "age", "state")
    later = SURVEY[SURVEY.id.duplicated()].groupby(["country", "state"]).size().to_xarray()
    assert_allclose(numbers.observed.sum("age"), later.sel(state=STATES))


def test_check_of_single_steps_adds_up_the_fitted_probabilities():
    panel = simulated_panel()
    model = msxr.fit(panel, FORMULA, absorbing="dead")
    at_risk = panel.query("state != 'dead' and age < 75").rename(columns={"state": "origin"})
    at_risk = at_risk.groupby(["sex", "age", "origin"]).size().to_xarray()
    expected = at_risk * model.table(closure="truncate", sex=["f", "m"]).probability
    assert_allclose(model.check(1).expected, expected.sum(["sex", "origin"]))
    # With every other wave missed, an undated death is one in either of two steps.
    sparse = panel.assign(age=panel.age + panel.age % 2 * (panel.state == "dead"))
    sparse = sparse.query("age % 2 == 0 and age < 75")
    model = msxr.fit(sparse, "origin", absorbing="dead", gaps="bridge", dated=False)
    numbers = model.check().sum("age")
    assert_allclose(numbers.observed.sel(state="dead"), numbers.expected.sel(state="dead"))


def test_a_long_fit_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr("msxr.fitting.procedure.PROGRESS_DELAY", 600)
    rates()
    assert capsys.readouterr().err == ""
    monkeypatch.setattr("msxr.fitting.procedure.PROGRESS_DELAY", 0)
    rates(progress=False)
    assert capsys.readouterr().err == ""
    rates()
    assert "fitting" in capsys.readouterr().err


@pytest.mark.slow
def test_msm_finds_the_same_optimum():
    survey = bench_fitting.simulated(150)
    ours = -2 * bench_fitting.rates(survey, resolution=None).log_likelihood
    assert ours == pytest.approx(bench_fitting.by_msm(survey)[1], abs=1e-4)


def errors_of_expectancies(surveys, people):
    """For each simulated survey, the errors of 32 expectancies in standard errors."""

    def measure(table):
        found = table.mslt.expectancy(age=[65, 80], timing="exact")
        return found.sel(origin=STATES[:2], state=STATES[:2])

    truth, errors = measure(true_survey_table(np.arange(65 * 12, 100 * 12) / 12)), []
    groups = {name: truth[name].values for name in ("sex", "country")}
    for seed in range(surveys):
        model = rates(uneven_survey(people, 100 + seed), "age + sex + country", progress=False)
        table = model.table(ages=range(65, 100), closure="truncate", initial=False, **groups)
        result = table.mslt.infer(measure)
        errors.append(((result.estimate - truth) / result.se).values.ravel())
    return np.array(errors)


@pytest.mark.slow
def test_the_default_resolution_recovers_the_truth_and_intervals_cover():
    errors = errors_of_expectancies(50, 1500)
    assert abs(errors.mean(axis=0)).max() < 0.5
    assert 0.93 <= (abs(errors) < 1.96).mean() <= 0.97
