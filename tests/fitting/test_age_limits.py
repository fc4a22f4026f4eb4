"""Registers that are censored or filtered at an age, and ages that are given wrongly."""

import pandas as pd
import pytest

import msxr
from msxr import MsxrWarning, TableError, from_spells
from tests.fitting.registers import as_panel, register

STAYS = register(3000)
CENSORED = STAYS[STAYS.start < 85].assign(
    destination=STAYS.destination.where(STAYS.stop <= 85), stop=STAYS.stop.clip(upper=85)
)
AGES = range(65, 100, 5)


def rates(data, formula="age", **options):
    return msxr.fit_rates(data, formula, absorbing="dead", start="start", stop="stop", **options)


def only_men(data):
    return pd.concat([STAYS[STAYS.sex == "female"], data[data.sex == "male"]])


def e65(table):
    return table.mslt.expectancy(age=65, initial="healthy", total=True, timing="exact").item()


@pytest.mark.parametrize("closure", ["open", "absorb"])
@pytest.mark.parametrize("ages", [AGES, None])
def test_follow_up_that_stops_at_an_age_does_not_close_a_table(closure, ages):
    with pytest.warns(MsxrWarning, match="Follow-up stops at age 85.*'truncate'.*extend"):
        from_spells(CENSORED, ages=ages, closure=closure)


def test_the_group_whose_follow_up_stops_is_named():
    with pytest.warns(MsxrWarning, match="Follow-up for sex='male' stops at age 85"):
        from_spells(only_men(CENSORED), ages=AGES, by="sex", closure="open")


def test_censored_stays_give_the_right_expectancy_by_both_remedies():
    whole = e65(from_spells(STAYS, ages=AGES, closure="open"))
    table = from_spells(CENSORED, ages=range(65, 85), closure="truncate")
    assert e65(table.mslt.extend(110)) == pytest.approx(whole, abs=0.7)
    with pytest.warns(MsxrWarning, match="extrapolat"):
        table = rates(CENSORED).table(ages=range(65, 110), closure="absorb", initial=False)
    assert e65(table) == pytest.approx(whole, abs=0.7)


@pytest.mark.parametrize(
    "build",
    [
        rates,
        lambda data: rates(only_men(data), by="sex"),
        lambda data: from_spells(data, ages=AGES, closure="open"),
        lambda data: from_spells(only_men(data), ages=AGES, by="sex", closure="open"),
    ],
)
def test_stays_that_were_filtered_on_their_end(build):
    with pytest.warns(MsxrWarning, match="last year before age 8[45].*overstated.*censor"):
        build(STAYS[STAYS.stop < 85])


def test_deaths_soon_after_a_dated_onset_do_not_look_like_a_filter():
    is_onset = STAYS.destination == "disabled"
    after_onset = is_onset.groupby(STAYS.id).cumsum() > is_onset
    stays = STAYS[STAYS.groupby("id").origin.transform("first") == "healthy"].assign(
        origin=STAYS.origin.mask(after_onset, "disabled"),
        destination=STAYS.destination.mask(after_onset & (STAYS.destination != "dead")),
    )
    stays = stays[stays.groupby("id").start.transform("first") < 80]
    stays = stays.groupby(["id", "origin"], as_index=False, sort=False).agg(
        start=("start", "min"), stop=("stop", "max"), destination=("destination", "last")
    )
    options = {"absorbing": "dead", "impossible": ("disabled", "healthy")}
    listed, every = (
        msxr.fit_rates(as_panel(stays), "age", dated=dated, **options)
        for dated in (["disabled", "dead"], "all")
    )
    assert listed.log_likelihood == pytest.approx(every.log_likelihood)


def test_age_must_advance_during_a_stay():
    with pytest.warns(MsxrWarning, match="holds age at the start.*up to 10 years"):
        rates(STAYS, resolution=None)
    assert rates(STAYS, "sex", resolution=None).aic == pytest.approx(rates(STAYS, "sex").aic)
    with pytest.warns(MsxrWarning, match="'stop' is the age at the end.*write 'age'"):
        rates(STAYS, "stop")


def test_ages_in_days():
    days = STAYS.assign(start=STAYS.start * 365, stop=STAYS.stop * 365)
    with pytest.warns(MsxrWarning, match="results at age 65 are NaN.*convert them to years"):
        from_spells(days, ages=AGES, closure="open")


def test_an_open_age_group_without_deaths_gets_a_remedy_that_works():
    no_late_deaths = STAYS.assign(destination=STAYS.destination.where(STAYS.stop < 95))
    no_late_deaths = no_late_deaths[no_late_deaths.start < 95]
    with pytest.raises(TableError, match="Nobody ever leaves.*open age group starts earlier"):
        from_spells(no_late_deaths, ages=AGES, closure="open")
    assert e65(from_spells(no_late_deaths, ages=AGES[:-1], closure="open")) > 0

    dead = STAYS[STAYS.destination == "dead"].eval("start = stop").eval("stop = stop + 1")
    data = pd.concat([STAYS, dead.assign(origin="dead", destination=None)]).drop(columns="id")
    with pytest.raises(TableError, match=r"stays in 'dead'.*absorbing=\['dead'\]"):
        from_spells(data, ages=AGES, closure="open")
    table = from_spells(data, ages=AGES, closure="open", absorbing=["dead"])
    assert e65(table) == pytest.approx(e65(from_spells(STAYS, ages=AGES, closure="open")))
