"""A table that is split by duration keeps what its rates give."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import expm

import msxr
from msxr.errors import quiet
from tests.transform.kinds import KINDS, ON_NOISE, SHARES, STEPS, life, rates

pytestmark = ON_NOISE

START = {"age": 50, "initial": True}
MONEY = {"interest": 0.03, **START}
FACTOR = {("s1", "s0"): [3, 1, 0.2], ("s1", "dead0"): [2, 1, 0.5]}
MEASURES = {
    "years": lambda t, **o: t.mslt.expectancy(total=True, **START, **o),
    "annuity": lambda t, **o: t.mslt.annuity("s1", **MONEY, **o),
    "monthly": lambda t, **o: t.mslt.annuity("s1", frequency=12, payment="due", **MONEY, **o),
    "waiting": lambda t, **o: t.mslt.annuity("s1", waiting=1, limit=2, **MONEY, **o),
    "onset": lambda t, **o: t.mslt.insurance((None, "s1"), **MONEY, **o),
    "exit": lambda t, **o: t.mslt.insurance(("s1", None), frequency=4, payment="end", **MONEY, **o),
    "never": lambda t, **o: t.mslt.endowment("s0", term=4, avoiding="s1", **MONEY, **o),
    "risk": lambda t, **o: t.mslt.lifetime_risk("s1", **START, **o),
    "episodes": lambda t, **o: t.mslt.outcome("mean_duration", **START, **o),
}


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("kind", ["rates, open", "last class", "reordered"])
def test_without_a_factor_no_exact_result_changes(kind, measure):
    ds = KINDS[kind].sel(year=[2000])
    split = ds.mslt.by_duration(["s1", "s2"], 2).isel(origin=slice(None, None, -1))
    with quiet():  # a limit makes the shape of the last class matter, in both tables
        found, expected = (MEASURES[measure](t, timing="exact") for t in (split, ds))
    if "state" in found.dims:
        found = found.sel(state=expected.state)
    xr.testing.assert_allclose(found, expected, rtol=1e-10)


@pytest.mark.parametrize("timing", ["linear", "cubic"])
@pytest.mark.parametrize("kind", ["rates, absorb", "linear"])
def test_nor_does_an_insurance_that_counts_every_move(kind, timing):
    ds = KINDS[kind].sel(year=[2000])
    for name in ("onset", "exit"):
        found, expected = (
            MEASURES[name](t, timing=timing) for t in (ds.mslt.by_duration("s1", 2), ds)
        )
        xr.testing.assert_allclose(found, expected, rtol=1e-10)


def test_exact_results_with_a_factor_agree_with_a_chain_that_marks_new_episodes():
    """The states are s0, s2, an episode begun in this interval, and three of earlier ones."""
    values = rates(causes=1) * 4
    split = msxr.from_rates(values, closure="truncate").mslt.by_duration("s1", 2, factor=FACTOR)
    alive, years, onsets, unreached = np.eye(6)[0], np.zeros(6), 0.0, np.eye(6)[0]
    ageing, risk = np.eye(6)[[0, 1, 3, 4, 5, 5]], 0.0
    for rate in values.values:
        moves = np.zeros((6, 7))
        moves[:, [0, 2, 1, 6]] = rate[[0, 2, 1, 1, 1, 1]]
        moves[2:, 0] *= [3, 3, 1, 0.2]
        moves[2:, 6] *= [2, 2, 1, 0.5]
        generator = moves[:, :6] - np.diag(moves.sum(axis=1))
        lived = alive @ np.linalg.solve(generator, expm(generator) - np.eye(6))
        years, onsets = years + lived, onsets + lived @ moves[:, 2]
        alive, unreached = (cohort @ expm(generator) @ ageing for cohort in (alive, unreached))
        risk, unreached[5] = risk + unreached[5], 0
    options = {"age": 50, "initial": "s0", "timing": "exact"}
    found = split.mslt.expectancy(**options)
    assert_allclose(found.sel(state=["s0", "s2"]), years[:2])
    assert_allclose(found.sel(state=list(split.origin.values[1:4])).sum(), years[2:].sum())
    assert_allclose(split.mslt.insurance((None, "s1"), interest=0, **options), onsets)
    assert_allclose(split.mslt.lifetime_risk("s1:2+", **options), risk)


def test_a_part_lasts_as_long_under_either_timing():
    split = msxr.from_rates(rates(ages=range(50, 90)) / 4, closure="absorb", initial=SHARES)
    split = split.mslt.by_duration("s1", 2)
    assert_allclose(
        *(split.mslt.expectancy(timing=t, **START) for t in ("exact", "mid")), rtol=0.01
    )
    for options in ({"frequency": 12, "payment": "due"}, {}):
        paid = (split.mslt.annuity("s1:0", timing=t, **MONEY, **options) for t in ("exact", "mid"))
        assert_allclose(*paid, rtol=0.01)


@pytest.mark.parametrize("name", ["scale", "extend", "calibrate", "cohort"])
@pytest.mark.parametrize("kind", ["rates, absorb", "linear", "last class"])
def test_splitting_commutes_with_the_other_transformations(kind, name):
    def split(table):
        return table.mslt.by_duration("s1", 2)

    with quiet():
        first, last = STEPS[name](split(KINDS[kind])), split(STEPS[name](KINDS[kind]))
    for variable in ("probability", "rate_within"):
        xr.testing.assert_allclose(first[variable], last[variable], atol=1e-9)
    assert life(first.mslt.validate()).notnull().any()


def test_edited_rates_are_refused():
    split = KINDS["rates, open"].mslt.by_duration("s1", 2)
    with pytest.raises(msxr.TableError, match="disagree"):
        split.assign(rate_within=split.rate_within * 2).mslt.expectancy(timing="exact")


def test_wide_intervals_are_reported_by_the_measure():
    ds = msxr.from_rates(5 * rates(ages=range(50, 70, 5)), closure="open", initial=SHARES)
    split = ds.mslt.by_duration("s1", 2)
    with pytest.warns(msxr.MsxrWarning, match="timing='exact'"):
        split.mslt.expectancy(**START)


def test_exact_results_have_errors_and_draws(tmp_path):
    def build(theta):
        return msxr.from_rates(
            rates(causes=1) * np.exp(theta.sum("parameter")), closure="open", initial=SHARES
        )

    def years(table):
        return MEASURES["annuity"](table, timing="exact")

    estimate = pd.Series({"level": 0.0})
    ds = msxr.from_parameters(build, estimate, pd.DataFrame(0.01, ["level"], ["level"]))
    msxr.save(ds.mslt.by_duration("s1", 2, factor=FACTOR), tmp_path / "split.nc")
    split = msxr.load(tmp_path / "split.nc")
    inside = ds.mslt.infer(lambda t: years(t.mslt.by_duration("s1", 2, factor=FACTOR)))
    assert_allclose(split.mslt.infer(years).se, inside.se, rtol=1e-6)
    assert_allclose(years(split.mslt.bootstrap(400, seed=1, progress=False)).std(), inside.se, 0.15)


@pytest.mark.parametrize("kind", ["rates, absorb", "linear"])
def test_a_reserve_weighted_without_deaths_is_unchanged(kind):
    ds = KINDS[kind].sel(year=[2000])
    options = {"interest": 0.03, "age": 50, "origin": "s0", "timing": "mid", "weights": "no_deaths"}
    found, expected = (
        t.mslt.reserve(msxr.Annuity("s1"), paid=msxr.Annuity("s0"), **options)
        for t in (ds.mslt.by_duration("s1", 2), ds)
    )
    xr.testing.assert_allclose(found, expected, rtol=1e-10)
