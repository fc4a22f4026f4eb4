"""The ages of deaths: too coarse a resolution for them, and deaths that only seem dated."""

import numpy as np
import pandas as pd
import pytest

import msxr
from msxr import MsxrWarning
from tests.panels import uneven_survey

SURVEY = uneven_survey(700, seed=3)
OPTIONS = {"absorbing": "dead", "unknown": {"alive": None}}


def test_the_default_resolution_is_a_year_or_as_fine_as_the_sample_needs():
    small, many = msxr.fit_rates(SURVEY, "age", **OPTIONS), SURVEY.assign(n=40)
    assert "resolution 1," in repr(small)
    assert "resolution 0.125," in repr(msxr.fit_rates(many, "age", count="n", **OPTIONS))
    with pytest.warns(MsxrWarning, match="resolution=1 is too coarse"):
        large = msxr.fit_rates(many, "age", count="n", resolution=1, **OPTIONS)
    np.testing.assert_allclose(large.coefficients.estimate, small.coefficients.estimate, 1e-4)


def test_the_warning_measures_the_bias_and_its_advice_removes_it():
    """The oldest old have few deaths but a narrow range of ages. Gompertz's fit is exact."""
    from scipy.optimize import minimize

    rng = np.random.default_rng(0)
    entry = rng.uniform(88, 92, 1500)
    death = entry + np.log1p(0.1 * rng.exponential(size=1500) / np.exp(0.1 * (entry - 106))) / 0.1
    end, died = np.minimum(death + 1e-3, entry + 8), death < entry + 8
    states = ["alive"] * 1500 + [*np.where(died, "dead", "alive")]
    data = pd.DataFrame({"id": [*range(1500)] * 2, "age": [*entry, *end], "state": states})

    def deviance(b):
        at_entry, at_end = (b[0] + b[1] * (age - 90) for age in (entry, end))
        return (np.exp(at_end) - np.exp(at_entry)).sum() / b[1] - at_end[died].sum()

    level, slope = minimize(deviance, [-1.6, 0.1], method="Nelder-Mead", tol=1e-8).x

    def bias(model):
        miss = model.coefficients.estimate.to_numpy() - [level - 90 * slope, slope]
        return np.sqrt(miss @ np.linalg.solve(model.covariance, miss))

    with pytest.warns(MsxrWarning, match=r"Pass resolution=0\.125") as caught:
        coarse = msxr.fit_rates(data, "age", absorbing="dead", resolution=1)
    said = float(str(caught[0].message).split("slope by age ")[1].split()[0])
    assert said == pytest.approx(bias(coarse), rel=0.1)
    assert bias(msxr.fit_rates(data, "age", absorbing="dead", resolution=0.125)) < 0.5


@pytest.mark.parametrize("formula", ["sex", "I(age >= 80)"])
def test_rates_that_are_constant_in_each_piece_need_no_finer_resolution(formula):
    data = SURVEY.assign(n=40)
    a, b = (msxr.fit_rates(data, formula, count="n", resolution=r, **OPTIONS) for r in (1, 0.5))
    assert a.log_likelihood == pytest.approx(b.log_likelihood, abs=1e-6)


def test_groups_give_one_warning():
    with pytest.warns(MsxrWarning, match="too coarse for data this precise for sex=") as caught:
        msxr.fit_rates(SURVEY.assign(n=40), "age", count="n", by="sex", resolution=1, **OPTIONS)
    assert len(caught) == 1


@pytest.mark.parametrize("bridge", [False, True])
def test_deaths_found_at_the_next_wave_do_not_pass_for_dated(bridge):
    entry = SURVEY.groupby("id").age.transform("min")
    wave = entry + 2.5 * np.ceil((SURVEY.age - entry) / 2.5)
    data = SURVEY.assign(age=wave).drop_duplicates(["id", "age"], keep="last")

    def fit(**options):
        if bridge:
            return msxr.fit(data, "origin * age", gaps="bridge", step=0.5, **OPTIONS, **options)
        return msxr.fit_rates(data, "age", **OPTIONS, **options)

    def years(model):
        ages = np.arange(65, 95, 0.5)
        return model.table(ages=ages, closure="truncate").mslt.expectancy(age=65, initial="healthy")

    with pytest.warns(MsxrWarning, match="taken as dated, but 0 of.*pass dated=False"):
        assert years(fit()).sum() > years(fit(dated=False)).sum() + 0.5
