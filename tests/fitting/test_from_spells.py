"""Occurrence-exposure tables from a row for each stay."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import msxr
from msxr import MsxrWarning, from_spells
from tests.fitting.registers import register
from tests.panels import true_survey_table

STAYS = register(3000)
AGES = range(65, 100, 5)


def split_by_hand(stays, edges):
    """Events and person-years, by one selection for each cell."""
    cells = []
    for (sex, origin), own in stays.groupby(["sex", "origin"]):
        for low, high in pairwise(edges):
            years = (own.stop.clip(low, high) - own.start.clip(low, high)).sum()
            ends = own.destination[(own.stop > low) & (own.stop <= high)]
            for to in {"healthy", "disabled", "dead"} - {origin}:
                cells.append((sex, low, origin, to, (ends == to).sum(), years))
    names = ["sex", "age", "origin", "destination", "events", "exposure"]
    return pd.DataFrame(cells, columns=names)


def total_years(table):
    return table.mslt.expectancy(age=65, initial="healthy", total=True, timing="exact")


@settings(max_examples=12, deadline=None, derandomize=True)
@given(
    st.sets(st.integers(68, 93), max_size=6),
    st.sampled_from(["open", "truncate"]),
    st.booleans(),
)
def test_it_is_from_events_on_stays_that_were_split_by_hand(cuts, closure, whole_ages):
    ages = [65, *sorted(cuts)]
    stays = STAYS.round(0).query("stop > start").drop(columns="id") if whole_ages else STAYS
    edges = [*ages, 200 if closure == "open" else ages[-1] + 3]
    options = {"by": "sex", "closure": closure, "width": 3}
    ours = from_spells(stays.sample(frac=1, random_state=0), ages=ages, **options)
    theirs = msxr.from_events(split_by_hand(stays, edges), **options)
    a, b = (table.mslt.infer(lambda t: t.rate)[["estimate", "se"]] for table in (ours, theirs))
    xr.testing.assert_allclose(a, b.reindex_like(a))


def test_it_recovers_the_simulated_expectancy_and_the_bootstrap_agrees():
    table = from_spells(register(20_000), ages=range(65, 100), by="sex", closure="truncate")
    truth = total_years(true_survey_table(np.arange(65 * 12, 1200) / 12).sel(country="Arcadia"))
    result = table.mslt.infer(total_years)
    assert (abs(result.estimate - truth) < 2.5 * result.se).all()
    drawn = total_years(table.mslt.bootstrap(300, seed=0, progress=False))
    assert_allclose(drawn.std("draw"), result.se, rtol=0.15)


def test_every_way_of_writing_censoring_and_counts_gives_one_table():
    before, options = STAYS.copy(), {"ages": AGES, "closure": "open"}
    expected = from_spells(STAYS, **options).rate
    middle = (STAYS.start + STAYS.stop) / 2
    for data in (
        STAYS.fillna({"destination": ""}),
        STAYS.fillna({"destination": STAYS.origin}),
        STAYS.convert_dtypes(),
        STAYS.astype({"origin": "category", "destination": "category"}),
        pd.concat([STAYS.assign(stop=middle, destination=None), STAYS.assign(start=middle)]),
    ):
        assert_allclose(from_spells(data, **options).rate, expected)
    once, twice = (
        from_spells(STAYS.assign(n=n), count="n", **options).mslt.infer(total_years) for n in (1, 2)
    )
    assert_allclose([twice.estimate, twice.se * np.sqrt(2)], [once.estimate, once.se])
    pd.testing.assert_frame_equal(STAYS, before)


def test_weights_give_the_weighted_rate_and_its_robust_error():
    weight = np.random.default_rng(0).uniform(100, 900, len(STAYS))
    data = STAYS.assign(
        w=weight, origin="alive", destination=STAYS.destination.where(lambda d: d == "dead")
    )
    table = from_spells(data, ages=[60], weights="w", closure="open")
    result = table.mslt.infer(lambda t: t.rate.sel(destination="dead"))
    died, years = data.destination.notna(), weight @ (data.stop - data.start)
    assert result.estimate.item() == pytest.approx(weight[died].sum() / years)
    assert result.se.item() == pytest.approx(np.linalg.norm(weight[died]) / years, rel=1e-6)


def test_a_stay_of_no_length_counts_its_event():
    stays = pd.DataFrame(
        {"id": [1, 1, 2], "start": [71, 70, 70], "stop": [71, 71, 74], "origin": ["b", "a", "b"]}
    ).assign(destination=["dead", "b", None])
    rate = from_spells(stays, ages=[70], closure="open").rate.sel(age=70)
    assert rate.sel(origin="b", destination="dead") == 0.25


def test_incomplete_stays_and_unrecorded_transitions_give_a_warning():
    with pytest.warns(MsxrWarning, match="stays are incomplete.*row 3, with a missing id or age"):
        from_spells(STAYS.assign(stop=STAYS.stop.drop(3)), ages=AGES, closure="open")
    deaths_only = STAYS.assign(destination=STAYS.destination.where(STAYS.destination == "dead"))
    with pytest.warns(MsxrWarning, match=r"start in another state.*id=\d+.*understated"):
        from_spells(deaths_only, ages=AGES, closure="open")


def test_the_default_ages_end_where_the_data_run_out():
    table = from_spells(STAYS, closure="open")
    assert (table.age[0], table.age[-1]) == (60, pytest.approx(100, abs=2))
    expected = from_spells(STAYS, ages=range(60, int(table.age[-1]) + 1), closure="open")
    xr.testing.assert_allclose(table.rate, expected.rate)


@pytest.mark.parametrize("by_model", [False, True])
def test_stays_that_were_still_going_on_must_not_be_lost(by_model):
    def build(data):
        if by_model:
            return msxr.fit_rates(data, "1", absorbing="dead", start="start", stop="stop")
        return from_spells(data, ages=[60, 80], closure="open")

    with pytest.warns(
        MsxrWarning, match="censored stays have no stop.*overstated|incomplete"
    ) as caught:
        build(STAYS.assign(stop=STAYS.stop.where(STAYS.destination.notna())))
    assert "censored stays have no stop" in str(caught[0].message)
    with pytest.warns(MsxrWarning, match="No stay is censored.*overstated"):
        build(STAYS.dropna())


DEATH = STAYS[STAYS.destination == "dead"].head(1)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (STAYS.eval("stop = stop - start"), {}, "id=0 at age .* before it starts"),
        (pd.concat([STAYS, STAYS.head(1)]), {}, "id=0 at age .* starts before the stay in row 0"),
        (pd.concat([STAYS, DEATH.assign(start=109, stop=110)]), {}, "alive after an absorbing"),
        (STAYS, {"absorbing": ["dead", "disabled"]}, "leaves the absorbing state 'disabled'"),
        (STAYS.fillna({"destination": "censored"}), {}, "'censored'.*replace it by None"),
        (STAYS.assign(stop=STAYS.stop.mask(STAYS.index == 5, 999)), {}, r"age 999 \(row 5\)"),
        (STAYS.replace({"destination": {"disabled": "disabeld"}}), {}, "meant to be 'disabled'"),
        (STAYS, {"start": "begin"}, "start= must name one column"),
        (STAYS, {"ages": [20, 30], "closure": "truncate"}, "No stay falls within"),
        (STAYS, {"ages": range(65, 120)}, "no exposure.*Choose ages="),
        (STAYS, {"ages": [65, 65]}, "distinct"),
        (STAYS, {"by": "origin"}, "needs for itself"),
        (STAYS.assign(w=-1), {"weights": "w"}, "is -1 in row 0"),
    ],
)
def test_bad_stays_are_refused(data, options, message):
    with pytest.raises(msxr.MsxrError, match=message):
        from_spells(data, **{"ages": AGES, "closure": "open", **options})
