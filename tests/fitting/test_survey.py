"""Strata, subpopulations, replicate weights and starting shares, in every kind of fit."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from msxr import FitError, MsxrWarning
from tests.panels import simulated_panel

PANEL = simulated_panel().eval("psu = id % 40").eval("stratum = psu // 4")
JACKKNIFE = {
    f"rep{r}": PANEL.weight * np.where(PANEL.stratum == r // 4, (PANEL.psu != r) * 4 / 3, 1)
    for r in range(40)
}
PANEL = PANEL.assign(**JACKKNIFE)
DESIGN = {"weights": "weight", "cluster": "psu", "strata": "stratum"}
REPLICATES = {"weights": "weight", "replicates": list(JACKKNIFE), "multiplier": 3 / 4}


def logit(data=PANEL, formula="origin + age", **options):
    return msxr.fit(data, formula, absorbing="dead", **options)


def bridged(data=PANEL, formula="origin + age", **options):
    return logit(data, formula, gaps="bridge", **options)


def rates(data=PANEL, formula="age", **options):
    return msxr.fit_rates(data, formula, absorbing="dead", dated=False, **options)


every = pytest.mark.parametrize("fit", [logit, bridged, rates])


def years(table):
    return table.mslt.expectancy(age=60, initial=True)


@every
def test_linearisation_and_the_jackknife_agree(fit):
    a, b = (fit(shares="sex", **options) for options in (DESIGN, REPLICATES))
    assert_allclose(a.coefficients.estimate, b.coefficients.estimate)
    assert_allclose(a.coefficients.se, b.coefficients.se, rtol=0.03)
    assert "clustered by psu, stratified by stratum" in repr(a)
    results = (m.table(closure="absorb", sex=["f", "m"]).mslt.infer(years) for m in (a, b))
    assert_allclose(*(result.se for result in results), rtol=0.02)
    with pytest.raises(msxr.ArgumentError, match=r"cannot be resampled.*mslt.bootstrap"):
        b.bootstrap(closure="absorb", sex="f")


def test_replicates_are_fits_with_their_weights():
    names, multiplier = list(JACKKNIFE)[::4], np.linspace(0.5, 1, 10)
    options = {"formula": "1", "weights": "weight"}
    found = np.array([rates(**options | {"weights": n}).coefficients.estimate for n in names])
    deviations = found - found.mean(axis=0)
    model = rates(replicates=names, multiplier=multiplier, **options)
    assert_allclose(model.covariance, deviations.T * multiplier @ deviations, rtol=1e-3, atol=1e-8)


@every
def test_a_subset_keeps_the_clusters_that_it_empties(fit):
    inside = (PANEL.psu % 8 != 0) & (PANEL.sex == "f")
    model = fit(subset=inside.iloc[::-1], **DESIGN)
    tiny = PANEL.assign(weight=PANEL.weight * np.where(inside, 1, 1e-12))
    assert_allclose(model.covariance, fit(tiny, **DESIGN).covariance, rtol=1e-4, atol=1e-9)
    cut = fit(PANEL[inside], **DESIGN)
    assert_allclose(model.coefficients.estimate, cut.coefficients.estimate, atol=1e-5)
    assert abs(model.coefficients.se / cut.coefficients.se - 1).max() > 0.01
    assert model.left_out["outside subset"] == fit().transitions - model.transitions
    named = fit(PANEL.assign(inside=inside * 1), subset="inside", **DESIGN)
    assert_allclose(named.covariance, model.covariance)


def test_groups_are_subpopulations_of_one_design():
    apart = logit(by="sex", **DESIGN)
    women = logit(subset=PANEL.sex == "f", **DESIGN)
    assert_allclose(apart.covariance.loc["f", "f"], women.covariance)
    together = logit(formula="sex * (origin + age)", **DESIGN)
    a, b = (
        msxr.covariance(m.table(closure="absorb", sex=["f", "m"]).mslt.infer(years))
        for m in (apart, together)
    )
    assert_allclose(a, b, rtol=1e-5)


def test_clusters_may_be_numbered_anew_in_each_stratum_or_be_people():
    anew = logit(PANEL.assign(psu=PANEL.psu % 4), **DESIGN)
    assert_allclose(anew.covariance, logit(**DESIGN).covariance)
    assert_allclose(
        logit(strata="stratum").covariance, logit(strata="stratum", cluster="id").covariance
    )


def test_resampling_keeps_to_the_strata():
    dies = (PANEL.state == "dead").groupby(PANEL.id).transform("any")
    data = PANEL.assign(stratum=dies, psu=np.where(dies, PANEL.id % 3, PANEL.id % 50))
    model, grid = logit(data, **DESIGN), {"closure": "absorb", "initial": "healthy"}

    def total(table):
        return years(table).sum("state")

    delta = model.table(**grid).mslt.infer(total)
    drawn = total(model.bootstrap(200, seed=0, progress=False, **grid))
    assert drawn.std().item() == pytest.approx(delta.se.item(), rel=0.15)
    assert abs(drawn.mean() - delta.estimate) < 0.3 * delta.se


def test_a_spell_has_the_weight_of_the_row_at_which_it_starts():
    coded = PANEL.id.duplicated() & (PANEL.state != "dead") & (PANEL.age % 3 == 1)
    data = PANEL.assign(state=PANEL.state.mask(coded, "alive"))
    blank = data.copy()
    blank.loc[coded | (data.state == "dead"), ["weight", "psu", "stratum"]] = np.nan
    a, b = (rates(frame, unknown={"alive": None}, **DESIGN) for frame in (data, blank))
    assert_allclose(a.coefficients, b.coefficients)


def test_aic_counts_design_effects():
    plain = logit()
    assert plain.aic == pytest.approx(12 - 2 * plain.log_likelihood)
    twice = logit(pd.concat([PANEL, PANEL.assign(id=-1 - PANEL.id)]), cluster="household")
    once = logit(cluster="household")
    assert twice.aic == pytest.approx(2 * once.aic)
    assert once.aic == pytest.approx(plain.aic, abs=3)


@every
def test_shares_come_from_a_logit_on_first_observations(fit):
    sm = pytest.importorskip("statsmodels.api")
    late = PANEL[PANEL.age >= 60 + PANEL.id % 9]
    late = late[late.id.duplicated(keep=False)]
    first = late.drop_duplicates("id").query("state != 'dead'")
    x = np.column_stack([np.ones(len(first)), first.age, first.sex == "m"])
    expected = (
        sm.Logit(first.state == "ill", x).fit(disp=0).get_prediction([[1, 61, 0], [1, 61, 1]])
    )
    model = fit(late, shares="age + sex")
    table = model.table(ages=range(61, 70), closure="absorb", sex=["f", "m"])
    share = table.mslt.infer(lambda t: t.initial.sel(age=61, origin="ill"))
    assert_allclose(share.estimate, expected.predicted, rtol=1e-7)
    assert_allclose(share.se, expected.se, rtol=1e-5)
    assert f"from {len(first)} of {len(first)} first observations" in repr(model)
    given = model.table(closure="absorb", sex="f", initial="ill")
    assert "initial_factor" not in given


def test_shares_add_their_error_and_are_correlated_with_the_moves_within_clusters():
    def both(table):
        parts = [
            table.initial.sel(origin="ill"),
            table.probability.sel(origin="ill", destination="dead"),
        ]
        return xr.concat([p.sel(age=60).reset_coords(drop=True) for p in parts], "what")

    for options, correlated in (({}, False), ({"weights": "weight"}, False), (DESIGN, True)):
        table = logit(shares="1", **options).table(closure="absorb")
        fixed = logit(**options).table(closure="absorb")
        assert_allclose(table.initial, fixed.initial)
        assert (table.mslt.infer(years).se > fixed.mslt.infer(years).se).any()
        covariance = msxr.covariance(table.mslt.infer(both)).values
        assert (abs(covariance[0, 1]) > 1e-9) == correlated


@every
@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (PANEL.eval("stratum = stratum + 90 * (psu == 7)"), DESIGN, "stratum=91 has a single psu"),
        (PANEL, DESIGN | {"strata": "stratun"}, "strata= must name one column"),
        (PANEL.assign(n=1), {"strata": "stratum", "count": "n"}, "strata= needs cluster="),
        (PANEL, REPLICATES | {"multiplier": None}, "must be a positive number.*BRR"),
        (PANEL, REPLICATES | {"multiplier": [1, 2]}, "one for each of the R = 40"),
        (PANEL, REPLICATES | {"replicates": "rep1"}, "list of two or more"),
        (PANEL, {"multiplier": 0.5}, "multiplier= goes with it"),
        (PANEL, REPLICATES | {"weights": None}, "needs weights="),
        (PANEL, REPLICATES | DESIGN, "takes the place of cluster="),
        (PANEL.assign(rep3=np.nan), REPLICATES, "replicates='rep3'.*is nan in row 0"),
        (PANEL, {"subset": PANEL.age}, "True or False, but is 60 in row 0"),
        (PANEL, {"subset": [True]}, "for each of the"),
        (PANEL, {"subset": PANEL.age[:5] > 0}, "index lacks"),
        (PANEL, {"subset": PANEL.age < 0}, "No row starts a transition.*outside subset"),
        (PANEL, {"shares": "origin"}, "which is what it predicts"),
        (PANEL, {"shares": "age"}, "'age' cannot be estimated"),
        (PANEL.replace("ill", "healthy"), {"shares": "1"}, "no shares to estimate"),
        (PANEL.assign(x=np.nan), {"shares": "x"}, "No first observation has"),
        (PANEL.eval("x = state == 'ill'"), {"shares": "x"}, "nobody is first seen in"),
    ],
)
def test_bad_designs_are_refused(fit, data, options, message):
    with pytest.raises(msxr.MsxrError, match=message):
        fit(data, **options)


@every
def test_a_replicate_that_lacks_a_level_is_named(fit):
    formula = "rare" if fit is rates else "origin + rare"
    with pytest.raises(FitError, match="replicate weights 'rep5'"):
        fit(PANEL.assign(rare=PANEL.psu == 5), formula, **REPLICATES)


def test_few_degrees_of_freedom_give_a_warning():
    with pytest.warns(MsxrWarning, match="10 clusters in 5 strata"):
        logit(PANEL.assign(psu=PANEL.psu % 2, stratum=PANEL.stratum % 5), **DESIGN)
