"""Dated transitions, a row for each stay, and coefficients that transitions share."""

import functools
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import expm

import msxr
from msxr import MsxrWarning
from tests.fitting.registers import (
    DEMENTIA_RATES,
    DEMENTIA_STATES,
    as_panel,
    dementia_survey,
    register,
)
from tests.panels import uneven_survey

STAYS = register(1500).eval("psu = id % 40").eval("stratum = psu // 4").eval("weight = 1 + id % 3")
LINKED = dementia_survey(900)
DATED = ["dementia", "dead"]
DEATHS = [("healthy", "dead"), ("disabled", "dead")]
GRID = {"ages": range(65, 95), "closure": "absorb"}


def stays(data=STAYS, formula="age + sex", **options):
    options = {"absorbing": "dead", "start": "start", "stop": "stop", **options}
    return msxr.fit_rates(data, formula, **options)


def linked(data=LINKED, formula="age", **options):
    options = {"absorbing": "dead", "dated": DATED, "progress": False, **options}
    return msxr.fit_rates(data, formula, impossible=("dementia", ["well", "limited"]), **options)


@functools.cache
def usual():
    return stays()


def assert_same(a, b):
    assert a.log_likelihood == pytest.approx(b.log_likelihood, abs=1e-7)
    assert (abs(a.coefficients.estimate - b.coefficients.estimate) < 1e-4 * b.coefficients.se).all()
    assert_allclose(a.coefficients.se, b.coefficients.se, rtol=1e-4)


def test_constant_rates_are_events_over_exposure():
    model = stays(formula="1")
    events = STAYS.groupby(["origin", "destination"]).size()
    exposure = (STAYS.stop - STAYS.start).groupby(STAYS.origin).sum()
    found = model.coefficients.droplevel("term").loc[events.index]
    assert_allclose(np.exp(found.estimate), events.div(exposure, level="origin"), rtol=1e-7)
    assert_allclose(found.se, events**-0.5, rtol=1e-5)
    assert model.transitions == len(STAYS)
    assert "all dated" in repr(model)


def test_every_layout_of_a_register_gives_one_fit():
    before, panel, middle = STAYS.copy(), as_panel(STAYS), np.floor(STAYS.stop)
    assert_same(stays(STAYS.sample(frac=1, random_state=0).convert_dtypes()), usual())
    assert_same(stays(STAYS.drop(columns="id").fillna({"destination": ""})), usual())
    names = {"start": "age", "stop": "until", "origin": "from", "destination": "to"}
    assert_same(stays(STAYS.rename(columns=names), **names), usual())
    cut = middle > STAYS.start
    halves = (
        STAYS.assign(stop=middle, destination=None)[cut],
        STAYS.assign(start=STAYS.start.mask(cut, middle)),
    )
    assert_same(stays(pd.concat(halves)), usual())
    assert_same(msxr.fit_rates(panel, "age + sex", absorbing="dead", dated="all"), usual())
    closing = ~panel.id.duplicated(keep="last") & (panel.state != "dead")
    coded = panel.assign(state=panel.state.mask(closing, "alive"))
    options = {
        "absorbing": "dead",
        "dated": ["healthy", "disabled", "dead"],
        "unknown": {"alive": None},
    }
    assert_same(msxr.fit_rates(coded, "age + sex", **options), usual())
    pd.testing.assert_frame_equal(STAYS, before)


def test_age_groups_as_categories_give_the_table_of_from_spells():
    data = STAYS.assign(
        stop=STAYS.stop.clip(upper=90), destination=STAYS.destination.where(STAYS.stop < 90)
    )
    data, options = data.query("start < 90"), {"ages": range(60, 90, 5), "closure": "truncate"}
    tables = (
        stays(data, "C(age // 5)").table(**options, initial=False),
        msxr.from_spells(data, **options),
    )
    a, b = (t.mslt.infer(lambda t: t.rate)[["estimate", "se"]] for t in tables)
    xr.testing.assert_allclose(a.reset_coords(drop=True), b.reset_coords(drop=True), rtol=1e-4)


def test_a_death_of_unknown_cause_is_shared_out_among_the_causes():
    cause = np.array(["x", "y", "either"])[STAYS.id % 3]
    data = STAYS.assign(destination=STAYS.destination.mask(STAYS.destination == "dead", cause))
    model = stays(data, "1", absorbing=["x", "y"], unknown={"either": ["x", "y"]})
    rate = np.exp(model.coefficients.estimate.droplevel("term"))
    total = np.exp(stays(formula="1").coefficients.estimate["healthy", "dead", "Intercept"])
    assert rate["healthy", "x"] + rate["healthy", "y"] == pytest.approx(total, rel=1e-6)


def test_the_likelihood_of_a_linked_survey_is_a_product_of_exponentials():
    data = LINKED[LINKED.id < 300]
    unseen = data.id.duplicated() & data.state.isin(["well", "limited"]) & (data.index % 5 == 0)
    unseen |= (data.state == "dementia") & data.duplicated(["id", "state"]) & (data.index % 2 == 0)
    data = data.assign(state=data.state.mask(unseen, "alive"))
    model, states = linked(data, unknown={"alive": None}), list(DEMENTIA_STATES)
    b = {pair: own.to_numpy() for pair, own in model.coefficients.estimate.groupby(level=[0, 1])}

    def rates_at(age):
        q = np.zeros((4, 4))
        for (origin, destination), own in b.items():
            q[states.index(origin), states.index(destination)] = np.exp(own @ [1, age])
        return q

    total = 0.0
    for _, person in data.groupby("id"):
        rows, entered = list(person.itertuples()), set()
        vector = np.eye(4)[states.index(rows[0].state)]
        for first, second in pairwise(rows):
            edges = [first.age, *np.arange(np.floor(first.age) + 1, second.age), second.age]
            for low, high in pairwise(edges):
                q = rates_at((low + high) / 2)
                vector = vector @ expm((q * [1, 1, 0, 0] - np.diag(q.sum(axis=1))) * (high - low))
            if second.state in DATED and second.state not in entered:
                vector = vector @ rates_at(second.age)
            entered.add(second.state)
            vector = vector * [second.state in (state, "alive") for state in states]
        total += np.log(vector.sum())
    assert model.log_likelihood == pytest.approx(total, abs=1e-8)


def test_check_counts_entries_into_dated_states_and_people_found_in_the_others():
    numbers = usual().check().sum("age")
    entries = STAYS.destination.value_counts()
    assert_allclose(numbers.observed.sel(state=entries.index), entries)
    assert_allclose(numbers.expected, numbers.observed, rtol=1e-5)
    later = LINKED[LINKED.id.duplicated()]
    counted = later[~(later.duplicated(["id", "state"]) & (later.state == "dementia"))]
    numbers = linked().check().sum("age")
    seen = counted.state.value_counts()
    assert_allclose(numbers.observed.sel(state=seen.index), seen)
    assert_allclose(numbers.expected, numbers.observed, rtol=0.02)
    wrong = linked(formula="1").check(10).sel(state="dementia")
    assert abs((wrong.observed - wrong.expected) / np.sqrt(wrong.expected)).max() > 3


def test_deaths_may_be_undated_while_a_diagnosis_is_dated():
    entry = LINKED.groupby("id").age.transform("min")
    found = LINKED.age.mask(
        LINKED.state == "dead", entry + 2 * np.ceil((LINKED.age - entry - 0.4) / 2) + 0.45
    )
    model = linked(LINKED.assign(age=found), dated=["dementia"])
    difference = model.coefficients.estimate - linked().coefficients.estimate
    assert (abs(difference) < model.coefficients.se).all()
    numbers = model.check().sum("age")
    assert_allclose(numbers.expected, numbers.observed, rtol=0.1)
    with pytest.warns(MsxrWarning, match=r"entries into 'dead'.*dated=\['dementia', 'dead'\]"):
        linked(dated=["dementia"])


def test_the_starting_distribution_of_a_register_is_the_prevalence():
    present = STAYS.query(
        "start <= 80 < stop or (80 < start < 81 and index in @STAYS.drop_duplicates('id').index)"
    )
    expected = present.groupby("sex").origin.value_counts(normalize=True).to_xarray()
    table = usual().table(ages=range(80, 95), closure="absorb", sex=["female", "male"])
    assert abs(table.initial.sel(age=80) - expected).max() < 1e-12


def years(table):
    return table.mslt.expectancy(age=65, initial="healthy")


def test_weights_designs_and_both_bootstraps_agree_on_stays_with_shared_effects():
    options = {"weights": "weight", "shared": {"sex": DEATHS}}
    model = stays(cluster="psu", strata="stratum", **options)
    repeated = stays(STAYS.assign(n=STAYS.weight), count="n", shared={"sex": DEATHS})
    assert_allclose(model.coefficients.estimate, repeated.coefficients.estimate, atol=1e-5)
    jackknife = {
        f"r{r}": STAYS.weight * np.where(STAYS.stratum == r // 4, (STAYS.psu != r) * 4 / 3, 1)
        for r in range(40)
    }
    replicated = stays(
        STAYS.assign(**jackknife), replicates=list(jackknife), multiplier=0.75, **options
    )
    assert_allclose(replicated.coefficients.se, model.coefficients.se, rtol=0.04)
    table = model.table(sex="male", **GRID)
    delta = table.mslt.infer(years)
    for draws in (
        table.mslt.bootstrap(300, seed=1, progress=False),
        model.bootstrap(100, seed=1, progress=False, sex="male", **GRID),
    ):
        assert_allclose(years(draws).std("draw"), delta.se, rtol=0.2)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(model)).table(sex="male", **GRID), table)


@pytest.mark.slow
def test_a_design_and_resampling_work_on_a_linked_survey():
    data = LINKED.eval("psu = id % 60").eval("weight = 1 + id % 2")
    model = linked(data, weights="weight", cluster="psu", shared={"age": (None, "dead")})

    def measure(table):
        return table.mslt.expectancy(age=65, initial="well", total=True)

    delta = model.table(initial=False, **GRID).mslt.infer(measure)
    drawn = measure(model.bootstrap(100, seed=1, progress=False, initial=False, **GRID))
    assert drawn.std().item() == pytest.approx(delta.se.item(), rel=0.2)


def test_a_shared_effect_is_that_of_one_poisson_regression_on_stacked_transitions():
    sm = pytest.importorskip("statsmodels.api")
    model = stays(formula="sex", shared={"sex": (None, "dead")})
    x = np.column_stack(
        [STAYS.origin == "healthy", STAYS.origin == "disabled", STAYS.sex == "male"]
    )
    exposure = STAYS.stop - STAYS.start
    theirs = sm.Poisson(STAYS.destination == "dead", x * 1.0, exposure=exposure).fit(disp=0)
    for origin in ("healthy", "disabled"):
        ours = model.coefficients.loc[origin, "dead", "sex[T.male]"]
        assert_allclose(ours[["estimate", "se"]], [theirs.params.iloc[2], theirs.bse.iloc[2]], 1e-5)
    assert model.aic == pytest.approx(14 - 2 * model.log_likelihood)
    assert "Shared between transitions: sex" in repr(model)


def test_terms_with_several_columns_and_several_sets_can_be_shared():
    others = [("healthy", "disabled"), ("disabled", "healthy")]
    model = stays(
        formula="bs(age, df=3) + sex",
        by_move={("disabled", "healthy"): "sex"},
        shared={"bs(age,df=3)": None, "sex[T.male]": [DEATHS, others]},
    )
    assert model.coefficients.estimate.round(8).nunique() == 4 + 3 + 2
    sources = (
        m.table(sex="male", **GRID).uncertainty_source
        for m in (usual(), stays(shared={"age": None}))
    )
    assert len({str(source.values) for source in sources}) == 2


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (STAYS, {"stop": None}, "both start= and stop="),
        (STAYS, {"start": None, "stop": None}, "If each row is a stay.*start= and stop="),
        (STAYS, {"dated": False}, "does not go with start="),
        (STAYS, {"id": "person"}, "id= must name one column"),
        (STAYS.assign(age=70), {}, "also have a column 'age'"),
        (STAYS, {"formula": "origin"}, "coefficients of its own"),
        (STAYS, {"impossible": ("disabled", "healthy")}, r"id=\d+ .* 'disabled', then 'healthy'"),
        (STAYS, {"shared": ["sex"]}, "must map terms"),
        (STAYS, {"shared": {"sexx": None}}, "not a term.*Did you mean 'sex'"),
        (STAYS, {"shared": {"sex": DEATHS[0]}}, "two or more"),
        (
            STAYS,
            {"shared": {"sex": DEATHS}, "by_move": {DEATHS[0]: "age"}},
            r"of \('healthy', 'dead'\)",
        ),
        (STAYS, {"shared": {"sex": (None, "daed")}}, "Did you mean 'dead'"),
    ],
)
def test_bad_stays_and_shared_terms_are_refused(data, options, message):
    with pytest.raises(msxr.MsxrError, match=message):
        stays(data, **options)


def test_a_mistyped_dated_state_is_refused():
    with pytest.raises(msxr.ArgumentError, match="list of states.*Did you mean 'disabled'"):
        msxr.fit_rates(uneven_survey(50, coded=False), "1", absorbing="dead", dated=["disabld"])


def errors_of_linked_expectancies(surveys, people):
    """For each simulated linked survey, the errors of 14 expectancies in standard errors."""
    ages = np.arange(65 * 12, 95 * 12) / 12
    rate = np.zeros((len(ages), 3, 4))
    for (i, j), (level, slope) in DEMENTIA_RATES.items():
        rate[:, i, j] = level * np.exp(slope * (ages + 1 / 24 - 75))
    coords = {"age": ages, "origin": DEMENTIA_STATES[:3], "destination": DEMENTIA_STATES}

    def measure(table):
        found = table.mslt.expectancy(age=[65, 80], timing="exact")
        return found.sel(origin=DEMENTIA_STATES[:3], state=DEMENTIA_STATES[:3])

    truth, errors = measure(msxr.from_rates(xr.DataArray(rate, coords), closure="truncate")), []
    for seed in range(surveys):
        model = linked(dementia_survey(people, 100 + seed))
        result = model.table(ages=range(65, 95), closure="truncate", initial=False).mslt.infer(
            measure
        )
        error = (result.estimate - truth) / result.se.where(truth > 0)
        errors.append(error.values[error.notnull()])
    return np.array(errors)


@pytest.mark.slow
def test_intervals_from_linked_data_cover_the_truth():
    errors = errors_of_linked_expectancies(80, 1000)
    assert abs(errors.mean(axis=0)).max() < 0.4
    assert 0.93 <= (abs(errors) < 1.96).mean() <= 0.97
