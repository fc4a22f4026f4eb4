"""Deaths that are left out, and intervals that are rounded: a warning, and a fit that is right."""

import numpy as np
import pandas as pd
import pytest

import msxr
from msxr import MsxrWarning
from tests.panels import FORMULA, simulated_panel, transitions


def death(age):
    return 1 / (1 + np.exp(3.8 - 0.09 * (age - 65)))


def yearly_panel(people=8000):
    rng = np.random.default_rng(1)
    age = rng.integers(65, 95, people)[:, None] + np.arange(10.0)
    dead = np.pad(rng.random((people, 9)) < death(age[:, :-1]), ((0, 0), (1, 0))).cumsum(axis=1)
    person, year = np.nonzero(np.pad(dead[:, :-1], ((0, 0), (1, 0))) == 0)
    state = np.where(dead[person, year], "dead", "alive")
    return pd.DataFrame({"id": person, "year": year, "age": age[person, year], "state": state})


PANEL = yearly_panel()
HALF, DEAD = PANEL.id % 2 == 0, PANEL.state == "dead"
BEFORE_DEATH = (PANEL.groupby("id").state.shift(-1) == "dead") & (PANEL.year > 0)
SURVIVORS = np.r_[1, np.cumprod(1 - death(np.arange(65, 99)))]
TRUTH = (SURVIVORS[1:] + SURVIVORS[:-1]).sum() / 2


def e65(data, step=1, fit=msxr.fit, **options):
    options |= {"step": step} if fit is msxr.fit else {}
    model = fit(data, "age", absorbing="dead", **options)
    return model.table(ages=range(65, 99, step), closure="truncate").mslt.expectancy(age=65).item()


def test_deaths_without_an_age_give_a_warning():
    assert e65(PANEL) == pytest.approx(TRUTH, abs=0.25)
    lacking = PANEL.assign(age=PANEL.age.mask(HALF & DEAD))
    for options in ({}, {"gaps": "bridge"}, {"fit": msxr.fit_rates, "dated": False}):
        with pytest.warns(MsxrWarning, match=r"absorptions have no age.*overstated.*fit_rates"):
            assert e65(lacking, **options) > TRUTH + 3
    assert e65(PANEL.assign(age=PANEL.age.mask(DEAD & (PANEL.id < 20)))) < TRUTH + 0.25


def test_ready_transitions_without_an_age_give_a_warning_only_if_they_are_deaths():
    moves = transitions(PANEL)
    some = moves.id % 4 == 0
    assert e65(moves.assign(age=moves.age.mask(some))) == pytest.approx(TRUTH, abs=0.3)
    with pytest.warns(MsxrWarning, match="absorptions have no age"):
        e65(moves.assign(age=moves.age.mask(some & (moves.destination == "dead"))))


@pytest.mark.parametrize("blank", [False, True])
def test_deaths_after_a_missed_wave_give_a_warning_and_are_bridged(blank):
    missed = HALF & BEFORE_DEATH
    data = PANEL.assign(state=PANEL.state.mask(missed)) if blank else PANEL[~missed]
    with pytest.warns(MsxrWarning, match="gaps.*survival is overstated.*gaps='bridge'"):
        assert e65(data) > TRUTH + 3
    assert e65(data, gaps="bridge") == pytest.approx(e65(PANEL), abs=1e-5)


FITS = pytest.mark.parametrize(
    "options", [{}, {"gaps": "bridge"}, {"fit": msxr.fit_rates, "dated": False}]
)
ONLY_INTERVIEW = (PANEL.groupby("id").state.shift(-1) == "dead") & (PANEL.year == 0)


@FITS
@pytest.mark.parametrize("blank", [False, True])
def test_deaths_of_people_whose_only_interview_is_lost_give_a_warning(options, blank):
    lost = HALF & ONLY_INTERVIEW
    data = PANEL.assign(state=PANEL.state.mask(lost)) if blank else PANEL[~lost]
    with pytest.warns(MsxrWarning, match=r"never seen alive.*id=\d+ at age.*overstated.*restore"):
        assert e65(data, **options) > e65(PANEL, **options) + 0.5


def test_bridging_recovers_all_but_the_deaths_of_people_who_are_never_seen_alive():
    data = PANEL[~(HALF & (BEFORE_DEATH | ONLY_INTERVIEW))]
    with pytest.warns(MsxrWarning, match="never seen alive"):
        bridged = e65(data, gaps="bridge")
    with pytest.warns(MsxrWarning, match="never seen alive"):
        model = msxr.fit(data, "age", absorbing="dead", gaps="bridge")
    lone = PANEL.id[HALF & ONLY_INTERVIEW]
    assert model.left_out["no known state before"] == len(lone)
    assert bridged == pytest.approx(e65(PANEL[~PANEL.id.isin(lone)]), abs=1e-5)


@FITS
def test_a_cut_at_an_age_and_first_states_lost_at_random_give_no_warning(options):
    assert e65(PANEL.assign(state=PANEL.state.mask(HALF & (PANEL.year == 0))), **options) == (
        pytest.approx(TRUTH, abs=0.3)
    )
    options = {"fit": msxr.fit, **options}
    model = options.pop("fit")(PANEL[PANEL.age >= 90], "age", absorbing="dead", **options)
    assert model.transitions == (PANEL.age > 90)[PANEL.year > 0].sum()


@FITS
def test_covariates_that_are_missing_before_death_give_a_warning(options):
    options = {"fit": msxr.fit, "absorbing": "dead", **options}
    fit, sex = options.pop("fit"), PANEL.id // 2 % 2
    with pytest.warns(MsxrWarning, match="missing covariate.*may be overstated.*Fill in"):
        fit(PANEL.assign(sex=sex.mask(HALF & BEFORE_DEATH)), "age + sex", **options)
    for harmless in (HALF, PANEL.year > 2, HALF & (PANEL.age > 85)):
        model = fit(PANEL.assign(sex=sex.mask(harmless)), "age + sex", **options)
        assert model.left_out["missing covariate"] > 1000


def test_covariates_that_the_ill_lack_more_often_give_no_warning():
    panel = simulated_panel(3000)
    data = panel.assign(sex=panel.sex.mask((panel.state == "ill") & (panel.id % 2 == 0)))
    assert msxr.fit(data, FORMULA, absorbing="dead").left_out["missing covariate"] > 1000


def test_waves_missed_at_random_by_the_living_alone_give_a_warning():
    missed = np.random.default_rng(0).random(len(PANEL)) < 0.2
    data = PANEL[~missed | DEAD | PANEL.year.isin([0, 9])]
    with pytest.warns(MsxrWarning, match="survival is understated"):
        assert e65(data) < TRUTH - 1
    assert e65(data, gaps="bridge") == pytest.approx(e65(PANEL), abs=1e-5)


def test_a_tolerance_that_stretches_time_gives_a_warning():
    waves = np.array([0, 2, 4, 7, 9])
    seen = PANEL[PANEL.year.isin(waves) | DEAD]
    seen = seen.assign(age=seen.age + waves[np.searchsorted(waves, seen.year)] - seen.year)
    assert e65(seen, step=2) == pytest.approx(TRUTH, abs=0.3)  # the long interval does no harm
    for gaps in ("drop", "bridge"):
        with pytest.warns(MsxrWarning, match=r"2.2\d* years on average count as 2.*fit_rates"):
            assert e65(seen, step=2, tolerance=1, gaps=gaps) < TRUTH - 0.5
    assert e65(seen, gaps="bridge", dated=False) == pytest.approx(TRUTH, abs=0.25)
    assert e65(seen, fit=msxr.fit_rates, dated=False) == pytest.approx(TRUTH, abs=0.25)
