"""The ages of deaths: the rate that a dated death takes, and deaths that only seem dated."""

import numpy as np
import pandas as pd
import pytest

import msxr
from msxr import MsxrWarning
from tests.panels import uneven_survey

SURVEY = uneven_survey(700, seed=3)
OPTIONS = {"absorbing": "dead", "unknown": {"alive": None}}


def test_the_default_resolution_is_a_year_whatever_the_size_of_the_sample():
    small = msxr.fit_rates(SURVEY, "age", resolution=1, **OPTIONS)
    large = msxr.fit_rates(SURVEY.assign(n=40), "age", count="n", resolution="auto", **OPTIONS)
    assert "resolution 1," in repr(large)
    np.testing.assert_allclose(large.coefficients.estimate, small.coefficients.estimate, 1e-4)


def test_yearly_pieces_give_the_exact_gompertz_fit():
    """The oldest old have many deaths in a narrow range of ages, where a wrong age shows most."""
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

    yearly, half = (
        bias(msxr.fit_rates(data, "age", absorbing="dead", resolution=r)) for r in (1, 0.5)
    )
    assert yearly < 0.1  # in standard errors
    assert half < yearly / 3  # the error falls as the square of the resolution


@pytest.mark.parametrize("formula", ["sex", "I(age >= 80)"])
def test_rates_that_are_constant_in_each_piece_need_no_finer_resolution(formula):
    data = SURVEY.assign(n=40)
    a, b = (msxr.fit_rates(data, formula, count="n", resolution=r, **OPTIONS) for r in (1, 0.5))
    assert a.log_likelihood == pytest.approx(b.log_likelihood, abs=1e-6)


@pytest.mark.parametrize("formula", ["C(age)", "C(age // 1)"])
def test_a_death_at_a_whole_age_counts_with_the_year_that_it_ends(formula):
    stays = pd.DataFrame({"start": 80, "stop": [81, 81, 82, 82, 82], "origin": "alive"})
    stays["destination"] = ["dead", None, "dead", "dead", None]
    model = msxr.fit_rates(stays, formula, absorbing="dead", start="start", stop="stop")
    rate = model.table(closure="truncate").rate.sel(origin="alive", destination="dead")
    np.testing.assert_allclose(rate, [1 / 5, 2 / 3], rtol=1e-6)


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
