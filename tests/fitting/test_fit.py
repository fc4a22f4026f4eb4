import numpy as np
import pandas as pd
import pytest
import xarray as xr
from formulaic import model_matrix
from numpy.testing import assert_allclose

import msxr
from msxr import ArgumentError, FitError, MsxrWarning
from tests.panels import AGES, FORMULA, STATES, simulated_panel, transitions

PANEL = simulated_panel()
MOVES = transitions(PANEL)


def fit(data=PANEL, formula=FORMULA, **options):
    return msxr.fit(data, formula, **{"absorbing": "dead", **options})


def statsmodels_fit(formula=FORMULA, moves=MOVES):
    sm = pytest.importorskip("statsmodels.api")
    x = model_matrix(formula, moves.reset_index(drop=True))
    y = pd.Categorical(moves.destination, STATES).codes
    return sm.MNLogit(y, np.asarray(x)).fit(disp=0, tol=1e-12), x.model_spec


def assert_same(a, b, rtol=1e-8):
    assert_allclose(a.coefficients.estimate, b.coefficients.estimate, rtol=rtol)
    assert_allclose(a.covariance, b.covariance, rtol=100 * rtol, atol=1e-14)


@pytest.mark.parametrize(
    "formula",
    [FORMULA, "origin * sex + center(age)", "origin + bs(age, df=5)", "origin + age + weight"],
)
def test_agrees_with_statsmodels(formula):
    model, (theirs, spec) = fit(formula=formula), statsmodels_fit(formula)
    assert model.transitions == len(MOVES)
    assert model.log_likelihood == pytest.approx(theirs.llf, abs=1e-8)
    assert_allclose(model.coefficients.estimate, theirs.params.T.ravel(), rtol=1e-7)
    assert_allclose(model.coefficients.p_value, theirs.pvalues.T.ravel(), atol=1e-7)
    assert_allclose(model.covariance, theirs.cov_params(), rtol=1e-6, atol=1e-12)
    values = {k: v for k, v in {"sex": "m", "weight": 1.5}.items() if k in formula}
    table = model.table(ages=range(62, 66), closure="truncate", **values)
    new = pd.DataFrame({"age": range(62, 66), "origin": "ill", **values})
    expected = theirs.predict(np.asarray(spec.get_model_matrix(new)))
    assert_allclose(table.probability.sel(origin="ill"), expected, atol=1e-9)


def sandwich(theirs, weight, cluster):
    """The robust covariance, observation by observation."""
    x, y = theirs.model.exog, theirs.model.wendog[:, 1:]
    p = theirs.predict()[:, 1:]
    scores = np.einsum("n,nj,na->nja", weight, y - p, x).reshape(len(x), -1)
    sums = pd.DataFrame(scores).groupby(np.asarray(cluster)).sum().to_numpy()
    return theirs.cov_params() @ sums.T @ sums @ theirs.cov_params() * len(sums) / (len(sums) - 1)


def test_clustered_covariance():
    expected = sandwich(statsmodels_fit()[0], np.ones(len(MOVES)), MOVES.household)
    assert_allclose(fit(cluster="household").covariance, expected, rtol=1e-6)


@pytest.mark.parametrize("cluster", [None, "id"])
def test_weights_repeat_rows_in_the_estimate_but_not_in_the_covariance(cluster):
    moves = MOVES.assign(weight=np.ceil(MOVES.weight), row=np.arange(len(MOVES)))
    repeated = moves.loc[moves.index.repeat(moves.weight)]
    theirs, _ = statsmodels_fit(moves=repeated)
    model = fit(moves.assign(weight=1234.5 * moves.weight), weights="weight", cluster=cluster)
    assert_allclose(model.coefficients.estimate, theirs.params.T.ravel(), rtol=1e-7)
    expected = sandwich(theirs, np.ones(len(repeated)), repeated[cluster or "row"])
    assert_allclose(model.covariance, expected, rtol=1e-6)


def test_every_layout_of_the_data_gives_one_fit():
    model = fit()
    before = PANEL.copy()
    assert_same(fit(PANEL.sample(frac=1, random_state=0)), model)
    assert_same(fit(PANEL.set_index(["id", "age"])), model)
    assert_same(fit(PANEL.convert_dtypes()), model)
    assert_same(fit(PANEL.astype({"state": "category", "sex": "category", "id": str})), model)
    assert_same(fit(MOVES), model)
    tallied = MOVES.value_counts(["sex", "age", "origin", "destination"]).reset_index()
    assert_same(fit(tallied, count="count"), model)
    renamed = PANEL.rename(columns={"id": "Who", "age": "Age", "state": "Now", "sex": "the sex"})
    other = fit(renamed, "Now + `the sex` + Age", id="Who", age="Age", state="Now")
    assert_same(other, model)
    assert other.table(closure="absorb", **{"the sex": ["m"]}).sizes["the sex"] == 1
    coded = PANEL.assign(state=PANEL.state.map({"healthy": 1.0, "ill": 2.0, "dead": 3.0}))
    assert_same(fit(coded, absorbing=3), model)
    pd.testing.assert_frame_equal(PANEL, before)


def test_badly_scaled_powers_give_the_table_of_orthogonal_ones():
    small = PANEL.astype({"age": "int8"})
    raw = fit(small, "origin + age + I(age**2) + I(age**3) + I(age**4) + I(age**5)")
    tables = [model.table(closure="absorb") for model in (raw, fit(PANEL, "origin + poly(age, 5)"))]
    a, b = (t.mslt.infer(lambda t: t.probability) for t in tables)
    assert_allclose(a.estimate, b.estimate, atol=1e-7)
    assert_allclose(a.se, b.se, rtol=1e-5)


def test_a_formula_sees_the_callers_variables():
    knots = [65, 70]  # noqa: F841
    age = "a variable that must not hide the column"  # noqa: F841
    model = msxr.fit(PANEL, "origin + bs(age, knots=knots)", absorbing="dead")
    assert_same(model, fit(PANEL, "origin + bs(age, knots=[65, 70])"))


def test_the_reference_changes_no_probability():
    a, b = (fit(reference=r).table(closure="absorb", sex="f") for r in (None, "dead"))
    assert_allclose(a.probability, b.probability, atol=1e-10)
    assert set(fit(reference="dead").coefficients.index.levels[0]) == {"healthy", "ill"}


def test_rows_left_out_are_counted_by_reason():
    rows = [
        (-1, 60, "healthy", "f", "gap"),
        (-1, 62, "healthy", "f", "next state missing"),
        (-1, 63, None, "f", "missing state"),
        (-1, 64, "ill", None, "missing covariate"),
        (-1, 65, "ill", "f", None),
        (-1, 66, "dead", "f", "absorbed"),
        (-1, 67, "dead", "f", "after absorption"),
        (-1, 68, "ill", "f", "alive after absorption"),
        (-1, 69, "ill", "f", "alive after absorption"),
        (-2, np.nan, "ill", "f", "missing id or age"),
        (-2, 61, "ill", "f", "last observation"),
    ]
    odd = pd.DataFrame(rows, columns=["id", "age", "state", "sex", "expected"])
    data = pd.concat([odd, PANEL], ignore_index=True)
    with pytest.warns(MsxrWarning, match="2 rows show a living state after"):
        model = fit(data)
    assert model.reasons[: len(odd)].astype(object).fillna("").tolist() == [
        r[4] or "" for r in rows
    ]
    assert model.transitions == len(MOVES) + 1 == len(data) - model.left_out.sum()
    assert "gap 1," in repr(model)
    assert "origin[T.ill]" in repr(model)


def test_steps_other_than_a_year():
    for step in (2, 1 / 12):
        data = PANEL.assign(age=60 + (PANEL.age - 60) * step)
        table = fit(data, step=step).table(closure="absorb", sex="f")
        assert_allclose(table.width, step)
        expected = fit().table(closure="absorb", sex="f").probability
        assert_allclose(table.probability, expected, atol=1e-9)
    uneven = PANEL.assign(age=2 * PANEL.age + 0.4 * (PANEL.age % 2))
    assert fit(uneven, step=2, tolerance=0.5).transitions == len(MOVES)
    with pytest.raises(FitError, match="sooner than step=2"):
        fit(step=2)
    with pytest.warns(MsxrWarning, match="typically of 2 years"), pytest.raises(FitError):
        fit(PANEL.assign(age=2 * PANEL.age))


def test_ready_transitions_that_are_not_a_step_apart_give_a_warning():
    moves = MOVES.assign(age=2 * MOVES.age)
    for data in (moves, moves.drop(columns="id")):
        with pytest.warns(MsxrWarning, match="start 2 years apart.*step=1"):
            fit(data)
        assert fit(data, step=2).transitions == len(MOVES)
    with pytest.warns(MsxrWarning, match="start 1 years apart.*step=2"):
        fit(MOVES, step=2)


def test_ready_transitions_after_death_are_left_out():
    risen = MOVES[MOVES.destination == "dead"].eval("age = age + 1")
    with pytest.warns(MsxrWarning, match=f"{len(risen)} rows show a living state after"):
        assert_same(fit(pd.concat([risen, MOVES])), fit())


@pytest.mark.parametrize("dtype", [int, float, "Int8", "category"])
def test_a_formula_sees_coded_states_as_the_numbers_they_are(dtype):
    codes = PANEL.state.map({"healthy": 1, "ill": 2, "dead": 3}).astype(dtype)
    model = fit(PANEL.assign(state=codes), "origin + I((origin != 2) * age)", absorbing=3)
    expected = fit(formula="origin + I((origin != 'ill') * age)")
    assert_same(model, expected)
    assert "origin[T.2]" in repr(model)
    assert_allclose(*(m.table(closure="absorb").probability for m in (model, expected)))


def test_classes_made_by_cut_serve_as_covariates_and_groups():
    data = PANEL.assign(band=pd.cut(PANEL.weight, [0, 1, 3]))
    bands = data.band.cat.categories
    a = fit(data, "origin * band").table(closure="absorb", band=bands)
    b = fit(data, "origin", by="band").table(closure="absorb")
    assert a.band.values.tolist() == ["(0, 1]", "(1, 3]"]
    xr.testing.assert_allclose(a.probability, b.probability)


def test_each_group_of_by_needs_clusters_and_ages_of_its_own():
    options = {"formula": "origin + age", "by": "sex", "cluster": "household"}
    with pytest.raises(FitError, match="there is one for sex='f'"):
        fit(PANEL.assign(household=PANEL.household.where(PANEL.sex == "m", 0)), **options)
    short = PANEL[(PANEL.sex == "f") | (PANEL.age < 66)]
    with pytest.warns(MsxrWarning, match="for sex='m' is extrapolated.*from 60 to 64"):
        fit(short, **options).table(closure="absorb")
    with pytest.raises(ArgumentError, match="at these values for sex='m'"):
        fit(short, "bs(age, df=3)", by="sex").table(closure="absorb")


@pytest.mark.parametrize("name", ["draw", "initial", "width"])
def test_a_covariate_with_a_name_that_tables_need_is_refused(name):
    with pytest.raises(ArgumentError, match=f"column '{name}'.*Rename"):
        fit(PANEL.rename(columns={"sex": name}), name).table(closure="absorb", **{name: "f"})


def test_impossible_moves_are_exact_zeros_and_separation_names_them():
    moves = MOVES[(MOVES.origin != "ill") | (MOVES.destination != "healthy")]
    with pytest.raises(FitError, match=r"separated.*impossible=\[\('ill', 'healthy'\)\]"):
        fit(moves)
    model = fit(moves, "origin * age", impossible=("ill", "healthy"))
    assert len(model.coefficients) == 6
    table = model.table(closure="truncate")
    result = table.mslt.infer(lambda t: t.probability).sel(origin="ill")
    assert not result[["estimate", "se"]].sel(destination="healthy").to_dataarray().any()
    # The ill have two destinations and coefficients of their own: a binary logit.
    sm = pytest.importorskip("statsmodels.api")
    ill = moves[moves.origin == "ill"]
    binary = sm.Logit(ill.destination == "dead", sm.add_constant(ill.age)).fit(disp=0)
    expected = binary.get_prediction(sm.add_constant(np.array(AGES)))
    assert_allclose(result.estimate.sel(destination="dead"), expected.predicted, rtol=1e-8)
    assert_allclose(result.se.sel(destination="dead"), expected.se, rtol=1e-6)
    b = model.coefficients.estimate.unstack().fillna(0)
    odds = b.loc["dead"] - b.loc["ill"]
    found = odds["Intercept"] + odds["origin[T.ill]"], odds["age"] + odds["origin[T.ill]:age"]
    assert_allclose(found, binary.params, rtol=1e-7)
    with pytest.raises(FitError, match=r"\('ill', 'healthy'\) is named in impossible=.*row \d+"):
        fit(impossible=("ill", "healthy"))


def test_what_impossible_moves_leave_unknown_is_not_predicted():
    moves = MOVES[(MOVES.origin != "ill") | (MOVES.destination != "healthy")]
    moves = moves[(moves.origin == "ill") | (moves.sex == "f")]
    model = fit(moves, impossible=("ill", "healthy"))
    with pytest.raises(ArgumentError, match="say nothing about the moves at origin='healthy'"):
        model.table(closure="absorb", sex="m")


def test_separation_in_one_level_or_along_age_is_named():
    with pytest.raises(FitError, match="to 'dead' at .*sex='m'"):
        fit(MOVES[(MOVES.sex == "f") | (MOVES.destination != "dead")])
    split = MOVES.assign(destination=np.where(MOVES.age > 70, "dead", "ill"), origin="ill")
    with pytest.raises(FitError, match="separated"):
        fit(split.drop(columns="id"), "age")


def test_by_makes_separate_independent_fits():
    table = fit(formula="origin + age", by="sex").table(closure="absorb")
    for sex in "fm":
        alone = fit(PANEL[PANEL.sex == sex], "origin + age").table(closure="absorb")
        assert_allclose(table.probability.sel(sex=sex), alone.probability, atol=1e-12)
        assert_allclose(table.initial.sel(sex=sex), alone.initial, atol=1e-12)
    result = table.mslt.infer(lambda t: t.mslt.expectancy(age=60, initial=True, total=True))
    assert msxr.covariance(result).sel(sex="f", sex_2="m") == 0


def test_by_groups_that_share_clusters_are_correlated():
    separate = fit(formula="origin + age", by="sex", cluster="household")
    joint = fit(formula="sex * (origin + age)", cluster="household")
    a, b = (
        msxr.covariance(
            model.table(closure="absorb", sex=["f", "m"]).mslt.infer(
                lambda t: t.mslt.expectancy(age=60, initial=True)
            )
        )
        for model in (separate, joint)
    )
    assert a.sel(sex="f", sex_2="m").all()
    assert_allclose(a, b, rtol=1e-6)
    assert separate.covariance.loc["f", "m"].to_numpy().all()


def test_a_combination_of_by_without_data_is_a_nan_group():
    data = PANEL.assign(half=PANEL.id % 2).query("half == 0 or sex == 'f'")
    table = fit(data, "origin", by=["sex", "half"]).table(closure="absorb")
    se = table.mslt.infer(lambda t: t.mslt.expectancy(age=60, initial=True, total=True)).se
    assert se.isnull().values.tolist() == [[False, False], [False, True]]


def test_starting_shares_are_weighted_and_by_group():
    model = fit(formula=FORMULA + " + weight", weights="weight")
    table = model.table(ages=range(63, 70), closure="open", sex=["m", "f"], weight=[1, 2])
    sums = MOVES[MOVES.age == 63].groupby(["sex", "origin"]).weight.sum().to_xarray()
    shares = table.initial.sel(age=63, drop=True)
    assert abs(shares - sums / sums.sum("origin")).max() < 1e-12
    given = fit().table(closure="open", sex="f", initial="ill")
    assert given.initial.sel(age=60).values.tolist() == [0, 1]
    assert "initial" not in fit().table(closure="open", sex="f", initial=False)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (pd.concat([PANEL, PANEL[3:4]]), {}, "id=0 is observed twice at age 63"),
        (pd.concat([MOVES, MOVES[3:4]]), {}, "id=0 is observed twice at age 63"),
        (PANEL, {"max_iterations": 2}, "did not converge in 2"),
        (PANEL, {"formula": "age + I(2 * age)"}, r"'I\(2 \* age\)' cannot be estimated"),
        (PANEL, {"by": "sex", "formula": "sex + I(sex == 'f')"}, "cannot be estimated for sex='f'"),
        (PANEL, {"formula": "origin + agee"}, "Did you mean 'age'"),
        (PANEL, {"formula": "state ~ age"}, "several parts"),
        (PANEL, {"formula": "age | sex"}, "several parts"),
        (PANEL, {"formula": "age + ("}, "cannot be read"),
        (PANEL, {"formula": "nothing(age)"}, "cannot be evaluated"),
        (PANEL, {"formula": "np.log(age - 60)"}, "is -inf at .*age=60"),
        (PANEL, {"formula": "C(age.where(age != 66))"}, "null values"),
        (PANEL, {"formula": "I(age - age.mean())"}, "depends on other rows"),
        (PANEL.assign(origin="abroad"), {}, "another column 'origin'"),
        (PANEL, {"absorbing": "Dead"}, "Did you mean 'dead'"),
        (PANEL, {"absorbing": []}, "No transition starts in 'dead'"),
        (PANEL, {"id": "ID"}, "id= must name one column.*Did you mean 'id'"),
        (PANEL, {"by": "age"}, "dimension of its own"),
        (PANEL, {"step": 0}, "positive number"),
        (PANEL, {"reference": "gone"}, "not one of the states"),
        (PANEL, {"count": "weight"}, "whole numbers"),
        (PANEL.assign(weight=-1), {"weights": "weight"}, "is -1 in row 0"),
        (PANEL.assign(weight=np.nan), {"weights": "weight"}, "is nan in row 0"),
        (PANEL.assign(household=1), {"cluster": "household"}, "two clusters or more"),
        (PANEL.assign(sex=None), {}, "No row starts a transition.*missing covariate"),
        (PANEL.assign(age=np.nan), {}, "No row starts a transition.*missing id or age"),
        (PANEL[:0], {}, "no rows"),
    ],
)
def test_bad_fits_are_refused(data, options, message):
    with pytest.raises(msxr.MsxrError, match=message):
        fit(data, **options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "depends on 'sex'.*sex='f', 'm'"),
        ({"sex": ["f", "M"]}, "sex='M' does not occur.*Did you mean 'm'"),
        ({"sex": ["f", "f"]}, "distinct"),
        ({"sex": "f", "age": [60]}, "Did you mean 'ages'"),
        ({"sex": "f", "ages": range(60, 70, 2)}, "steps of 1 years"),
        ({"sex": "f", "closure": None}, "never guessed"),
    ],
)
def test_bad_tables_are_refused(options, message):
    with pytest.raises(msxr.MsxrError, match=message):
        fit().table(**{"closure": "absorb", **options})


def test_extrapolation_is_never_silent():
    beyond = {"ages": range(60, 80), "closure": "absorb"}
    with pytest.warns(MsxrWarning, match="extrapolated to age=75.*from 60 to 74"):
        fit().table(sex="f", **beyond)
    with pytest.raises(ArgumentError, match="extrapolation='extend'"):
        fit(formula="bs(age, df=4)").table(**beyond)
    with pytest.warns(MsxrWarning, match="extrapolated"):
        fit(formula="bs(age, df=4, extrapolation='extend')").table(**beyond)
    coded = PANEL.assign(male=(PANEL.sex == "m") * 1)
    with pytest.warns(MsxrWarning, match="extrapolated to male=2"):
        fit(coded, "male").table(closure="absorb", male=[1, 2])
    with pytest.raises(ArgumentError, match="Keep to the levels"):
        fit(coded, "C(male)").table(closure="absorb", male=0.5)
    with pytest.raises(ArgumentError, match="must be numeric"):
        fit(coded, "male").table(closure="absorb", male="yes")


def test_a_saturated_fit_is_the_table_of_counts_closing_row_included():
    rng = np.random.default_rng(0)
    states = {"age": [1, 2], "origin": ["a", "b"], "destination": ["a", "b", "x", "y"]}
    count = xr.DataArray(rng.integers(5, 60, (2, 2, 4)), states, list(states), name="n")
    model = fit(count.to_dataframe(), "origin * C(age)", count="n", absorbing=["x", "y"])
    tables = model.table(closure="absorb"), msxr.from_counts(count, closure="absorb")
    a, b = (table.mslt.infer(lambda t: t.probability) for table in tables)
    assert (a.se.sel(age=3, destination="x") > 0.01).all()
    assert_allclose(a.estimate, b.estimate, atol=1e-10)
    assert_allclose(msxr.covariance(a), msxr.covariance(b), atol=1e-10)
