"""Samples that hide or overcount deaths: each gets a warning, whose remedy gives the truth."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import quad

import msxr
from msxr import FitError, MsxrWarning
from tests.fitting.registers import as_panel, dementia_survey, register
from tests.panels import simulated_panel, transitions, uneven_survey

TRUTH = quad(lambda t: np.exp(-0.15 * np.expm1(0.1 * t)), 0, 60)[0]  # 17.01 years at age 65
CODE = {"unknown": {"alive": None}}


def waves(people=4000, seed=2):
    """Interviews every two years for ten years, with dated deaths, under Gompertz mortality."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(65, 90, people)
    death = 65 + 10 * np.log(np.exp(0.1 * (entry - 65)) + rng.exponential(size=people) / 0.15)
    person = pd.DataFrame({"id": range(people), "entry": entry, "death": death})
    person["last_wave"] = 2 * (rng.geometric(0.2, people) - 1)
    seen = person.merge(pd.DataFrame({"time": range(0, 11, 2)}), how="cross").eval(
        "age = entry + time"
    )
    dead = person.query("death <= entry + 10").eval("age = death").assign(state="dead", time=-1)
    return pd.concat([seen.query("age < death").assign(state="well"), dead], ignore_index=True)


PANEL, SURVEY = waves(), uneven_survey(2000, seed=5)


def rates(data, formula="age", **options):
    return msxr.fit_rates(data, formula, absorbing="dead", progress=False, **options)


def bridged(data, formula="age", **options):
    return msxr.fit(data, formula, absorbing="dead", gaps="bridge", progress=False, **options)


both = pytest.mark.parametrize("fit", [rates, bridged])


def e65(model):
    table = model.table(ages=range(65, 98), closure="open")
    return table.mslt.expectancy(age=65, timing="mid" if "rate" not in table else "exact").item()


@both
def test_deaths_that_are_traced_after_dropout(fit):
    with pytest.warns(
        MsxrWarning, match="2 years after the previous row.*a last row with that age"
    ):
        assert e65(fit(PANEL.query("time <= last_wave"))) < TRUTH - 2
    closed = PANEL.query("time <= last_wave or time == 10")
    assert e65(fit(closed)) == pytest.approx(e65(fit(PANEL)), abs=1e-3)
    censored = PANEL.query("age <= entry + last_wave + 1e-9")  # deaths are lost after dropout too
    assert e65(fit(censored)) == pytest.approx(TRUTH, abs=0.7)


def test_deaths_that_are_traced_after_the_last_wave():
    with pytest.warns(MsxrWarning, match="after a person's first row.*survival is understated"):
        rates(SURVEY[SURVEY.state != "alive"], "1")
    one_country = PANEL.query("time <= last_wave or id % 4 > 0").eval("country = id % 4")
    with pytest.warns(MsxrWarning, match="the data for country=0 have"):
        rates(one_country, by="country")


@both
def test_a_filter_on_age_keeps_deaths_and_drops_survivors(fit):
    with pytest.warns(MsxrWarning, match="start above age 83.*filtered by age.*subset="):
        fit(PANEL[PANEL.age < 85])
    model = fit(PANEL, subset=PANEL.age < 85)
    staying = model.table(ages=[84], closure="truncate").probability.sel(destination="well")
    assert -np.log(staying.item()) == pytest.approx(0.015 * np.exp(1.95), abs=0.012)


@pytest.mark.parametrize("fit", [rates, bridged])
def test_zero_weights_that_hide_deaths(fit):
    with pytest.warns(MsxrWarning, match="zero weight.*may be overstated.*first interview"):
        assert e65(fit(PANEL.eval("w = 1 * (death > entry + 4)"), weights="w")) > TRUTH + 3
    assert e65(fit(PANEL.eval("w = id % 3"), weights="w")) == pytest.approx(TRUTH, abs=0.5)


def test_one_quick_death_at_the_highest_age_does_not_set_the_expected_rate():
    oldest = pd.DataFrame(
        {"id": [-1, -1, -2, -2], "age": [100, 100.002, 100, 102], "w": [1, 1, 0, 0]}
    )
    data = pd.concat([PANEL.assign(w=1), oldest.assign(state=["well", "dead", "well", "well"])])
    assert rates(data, weights="w").left_out["zero weight"] == 1


def test_zero_weights_that_hide_deaths_in_even_waves_and_in_stays():
    panel, stays = simulated_panel(), register(1500)
    survives = (panel.state != "dead").groupby(panel.id).transform("all") | (panel.id % 2 == 0)
    with pytest.warns(MsxrWarning, match="zero weight.*overstated"):
        msxr.fit(panel.assign(w=survives * 1), "origin", absorbing="dead", weights="w")
    stays["w"] = 1 * ((stays.destination != "dead") | (stays.id % 2 == 0))
    with pytest.warns(MsxrWarning, match="zero weight.*overstated"):
        rates(stays, start="start", stop="stop", weights="w")
    with pytest.warns(MsxrWarning, match="zero weight.*overstated"):
        msxr.from_spells(stays, ages=[60, 80], closure="open", weights="w")


@pytest.mark.parametrize(
    ("fit", "column"),
    [
        (rates, PANEL.age**2),
        (bridged, PANEL.age**2),
        (rates, ((PANEL.age - 80) ** 2).round(1)),
        (rates, PANEL.age * (PANEL.id % 2)),
        (rates, pd.cut(PANEL.age, [0, 75, 85, 200])),
        (rates, np.where(PANEL.age < 80, "young", "old")),
    ],
)
def test_a_column_that_is_computed_from_age(fit, column):
    with pytest.warns(MsxrWarning, match=r"'x' seems to be computed from age.*I\(age\*\*2\)"):
        fit(PANEL.assign(x=column, male=PANEL.id % 2), "age + male + x")


def test_terms_in_the_formula_and_the_age_at_entry_give_no_warning():
    model = rates(PANEL, "age + I(age**2)")
    assert abs(model.coefficients.z.iloc[-1]) < 2
    assert e65(model) == pytest.approx(TRUTH, abs=0.4)
    rates(PANEL.query("time in [-1, 0, 10]"), "age + entry")
    rates(PANEL.eval("age2 = age**2"), "age + age2", resolution=None)  # age stands still too
    rates(register(500), "age + I(age - start)", start="start", stop="stop")  # a stay's duration


@pytest.mark.parametrize("code", [999, 150, -9])
def test_an_age_that_is_a_code_names_the_person(code):
    data = PANEL.assign(age=PANEL.age.mask(PANEL.index == 7, code))
    for fit in (rates, bridged):
        with pytest.raises(FitError, match=rf"id={PANEL.id[7]} at age {code} \(row 7\).*NaN"):
            fit(data)
    panel = simulated_panel()
    moves = transitions(panel)
    with pytest.raises(FitError, match=f"at age {code}"):
        msxr.fit(moves.assign(age=moves.age.mask(moves.index == 3, code)), "age", absorbing="dead")
    with pytest.warns(MsxrWarning, match=f"at age {code}|gaps that are left out") as caught:
        msxr.fit(panel.assign(age=panel.age.mask(panel.index == 3, code)), "age", absorbing="dead")
    assert f"at age {code}" in str(caught[0].message)


@pytest.mark.parametrize("shift", [-75, 45, 1930])
def test_other_time_scales_are_not_taken_for_codes(shift):
    small = PANEL[PANEL.id < 500]
    assert rates(small.assign(age=small.age + shift)).log_likelihood == pytest.approx(
        rates(small).log_likelihood
    )


def test_a_fit_that_cannot_converge_stops_soon_and_names_the_person(monkeypatch):
    """On a scale of calendar years, an outlier cannot be refused as an impossible age."""
    data, passes = uneven_survey(700, seed=3), []
    row = data.index[data.state == "alive"][5]
    data = data.assign(age=data.age.mask(data.index == row, 160) + 1900)
    monkeypatch.setattr("tqdm.tqdm.update", lambda _: passes.append(1))
    with pytest.raises(FitError, match=f"runs to infinity at age=205.*id={data.id[row]} at age"):
        msxr.fit_rates(data, "age + I((age - 1980)**2)", absorbing="dead", **CODE)
    assert 0 < len(passes) < 120  # an ordinary fit of these data takes about 30


def test_a_register_that_is_read_as_interviews():
    panel = as_panel(register(600))
    with (
        pytest.warns(MsxrWarning, match="change the state, as in a register.*dated='all'"),
        pytest.raises(FitError, match="too quick for the interviews"),
    ):
        rates(panel, "1")
    with pytest.warns(MsxrWarning, match=r"entries into 'dementia'.*dated=\['dementia', 'dead'\]"):
        rates(dementia_survey(900), "1", impossible=("dementia", ["well", "limited"]))


def test_dated_diagnoses_give_the_simulated_lifetime_risk():
    rng, people = np.random.default_rng(1), 3000
    first = rng.exponential(1 / 0.09, people)  # of which a ninth are diagnoses, and the rest deaths
    ill = (rng.random(people) < 1 / 9) & (first < 15)
    death = first + ill * rng.exponential(1 / 0.4, people)
    last = np.where(death < 15, "dead", np.where(ill, "ill", "well"))
    entry = pd.DataFrame({"id": range(people), "age": 0.0, "state": "well"})
    events = (
        entry.assign(age=first, state="ill")[ill],
        entry.assign(age=death.clip(max=15), state=last),
    )
    model = rates(pd.concat([entry, *events]), "1", dated="all", impossible=("ill", "well"))
    rate = model.table(closure="open").rate.sel(age=0, origin="well")
    assert rate.sel(destination="ill").item() == pytest.approx(ill.sum() / first.clip(max=15).sum())
    assert (rate.sel(destination="ill") / rate.sum()).item() == pytest.approx(1 / 9, abs=0.01)


def test_a_register_of_events_without_closing_rows():
    panel = as_panel(register(1500))
    closing = ~panel.id.duplicated(keep="last") & (panel.state != "dead")
    had_an_event = panel.groupby("id").age.transform("size") > 2
    for lost in (closing, closing & had_an_event):
        with pytest.warns(MsxrWarning, match="survivors have no row after.*rates are overstated"):
            rates(panel[~lost], "1", dated="all")


def sound_sample(seed):
    """One of six sound designs, of 200 to 3,200 people, with the arguments of its fit."""
    people, rng = 200 * 2 ** (seed // 6 % 5), np.random.default_rng(seed)
    if seed % 6 == 0:
        return uneven_survey(people, seed), "age + sex", CODE
    if seed % 6 == 1:  # dropouts are not traced, and a third of the weights are zero at random
        data = waves(people, seed).query("age <= entry + last_wave + 1e-9").eval("w = id % 3")
        return data, "age + entry", {"weights": "w"}
    if seed % 6 == 2:  # follow-up ends on one date, so at any time after entry
        data = waves(people, seed)
        end = data.entry + rng.uniform(0.5, 10, people)[data.id]
        closing = data.assign(age=end)[(data.time == 0) & (data.death > end)]
        data = pd.concat([data[data.age < end - 1e-3], closing])
        return data.assign(x=rng.normal(size=len(data)) + data.age / 10), "age + x", {}
    if seed % 6 == 3:  # deaths are found at the next wave, and the living miss waves
        data = waves(people, seed).query("time in [-1, 0, 10] or (id + time) % 7 > 0")
        return (
            data.eval("age = entry + 2 * ceil((age - entry) / 2 - 1e-9)"),
            "age",
            {"dated": False},
        )
    if seed % 6 == 4:
        options = {"dated": ["dementia", "dead"], "impossible": ("dementia", ["well", "limited"])}
        return dementia_survey(people, seed), "age", options
    return as_panel(register(people, seed)), "age + sex", {"dated": "all"}


def warnings_on_sound_samples(samples, monkeypatch):
    """The warnings that come before the estimation, which is left out to save time."""

    def stop(*_):
        raise StopIteration

    monkeypatch.setattr("msxr.fitting.procedure.SpellEstimate", stop)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", MsxrWarning)
        for seed in range(samples):
            data, formula, options = sound_sample(seed)
            with pytest.raises(StopIteration):
                rates(data, formula, **options)
    return [str(warning.message) for warning in caught]


@pytest.mark.slow
def test_sound_samples_rarely_give_a_warning(monkeypatch):
    assert len(found := warnings_on_sound_samples(240, monkeypatch)) < 0.02 * 240, found
