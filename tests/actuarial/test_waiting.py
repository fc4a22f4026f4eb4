"""Waiting periods and limits: closed forms, finer grids, simulation, and reserves on claim."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from msxr import Annuity, Insurance, cash_flows
from msxr.transform.duration import by_duration
from tests.cash import enumerated, inside_open_group
from tests.tables import arrays, no_computing, random_rates, random_table

CURVE = pd.Series({0.5: 0.01, 2: 0.04, 10: 0.03})


def constant_rates(width, onset=0.3, recovery=1.5, death=0.02, excess=0.1):
    states = ["healthy", "sick", "dead"]
    rate = [[[0, onset, death], [recovery, 0, death + excess]]]
    rate = xr.DataArray(rate, {"age": [40], "origin": states[:2], "destination": states})
    return msxr.from_rates(rate, closure="open", width=width)


def test_constant_rates_have_a_closed_form():
    force, leaving = 0.04, 1.5 + 0.12 + 0.04
    sick = np.linalg.inv([[0.3 + 0.02 + force, -0.3], [-1.5, leaving]])[:, 1]
    expected = sick * (np.exp(-leaving * 0.25) - np.exp(-leaving * 2.25))

    def miss(width, timing):
        options = dict(waiting=0.25, limit=2, force=force, age=40, timing=timing)
        return abs(constant_rates(width).mslt.annuity("sick", **options) / expected - 1).max()

    assert miss(0.25, "exact") < 1e-12
    for timing in ("mid", "linear"):
        misses = np.array([miss(width, timing) for width in (1 / 4, 1 / 12, 1 / 48, 1 / 480)])
        assert (misses[1:] < misses[:-1] / 2.5).all()
        assert misses[-1] < 1e-3


FLOWS = [
    Annuity(["s1", "s2"], waiting=2, limit=4, growth=0.1),
    Annuity(amount={"s0": 2, "s2": -1}, limit=2, deferred=2, term=6),
    Annuity("s1", waiting=2, payment="due", frequency=4, growth=0.1),
    Annuity("s1", waiting=2, limit=2, payment="immediate", frequency=2),
    Annuity("s1", growth=0.1, payment="immediate", frequency=4, certain=2),
    Annuity("s1", growth=0.1),
    Insurance(("s0", "s1"), growth=0.1),
    Insurance(("s0", "s1"), growth=0.1, payment="end", frequency=2),
]


@pytest.mark.parametrize("flow", FLOWS, ids=repr)
def test_exact_timing_does_not_depend_on_the_grid(flow):
    rates = 4 * random_rates(ages=[50, 52, 54])
    finer = rates.reindex(age=np.arange(50, 56, 0.25), method="ffill")
    coarse, fine = (msxr.from_rates(r, closure="open") for r in (rates, finer))
    options = dict(age=[50, 52], timing="exact")
    for basis in (dict(spot=CURVE), dict(interest=0.05)):
        values = (ds.mslt.present_value(flow, **basis, **options) for ds in (coarse, fine))
        assert_allclose(*values, rtol=1e-10)
    cash = [cash_flows(ds, flow, **options)[..., :8] for ds in (coarse, fine)]
    assert_allclose(*cash, atol=1e-12)


@inside_open_group  # On the finer grid, the ax of 0.5 makes the last row an open age group.
def test_exact_timing_in_the_row_that_closes_a_table():
    rates = 4 * random_rates(ages=range(50, 53))
    finer = rates.reindex(age=np.arange(50, 53, 0.5), method="ffill")
    coarse, fine = (msxr.from_rates(r, closure="absorb") for r in (rates, finer))
    fine["ax"] = xr.full_like(fine.probability, np.nan).where(fine.age < 53, 0.5)
    options = dict(waiting=1, limit=2, force=0.05, timing="exact", age=50)
    assert_allclose(coarse.mslt.annuity(**options), fine.mslt.annuity(**options), rtol=1e-10)


@pytest.mark.parametrize("options", [{}, dict(payment="due", frequency=3)])
def test_linear_timing_spreads_each_move_over_its_interval(options):
    ds = random_table(ages=range(50, 54), states=2)
    rng, draws = np.random.default_rng(0), 6000
    shares = (rng.random((4 + 1, draws)).argsort() + 0.5) / draws  # a Latin square, by age
    timing = xr.DataArray(shares, {"age": ds.age}, ("age", "draw"))
    options = dict(waiting=1, limit=2, growth=0.1, interest=0, age=50, **options)
    expected = ds.mslt.annuity(timing=timing, **options).mean("draw")
    for scheme in ("linear", "cubic"):
        assert_allclose(ds.mslt.annuity(timing=scheme, **options), expected, atol=1e-3)


@pytest.mark.parametrize("timing", ["start", "mid", "linear", "exact"])
@pytest.mark.parametrize("closure", ["absorb", "open", "truncate"])
def test_the_parts_of_an_episode_add_up(timing, closure):
    ds = msxr.from_rates(random_rates(), closure=closure)
    options = dict(interest=0.03, timing=timing)
    parts = [Annuity("s1", limit=1), Annuity("s1", waiting=1, limit=2), Annuity("s1", waiting=3)]
    plain = ds.mslt.annuity("s1", **options)
    assert_allclose(ds.mslt.present_value(parts, **options), plain)
    assert_allclose(ds.mslt.annuity("s1", limit=500, **options), plain)
    matrix = ds.mslt.annuity(waiting=1, limit=2, **options)
    assert_allclose(matrix.sel(state="s1"), ds.mslt.present_value(parts[1], **options))


def test_against_simulated_lives_on_the_monthly_table():
    ds, lives = msxr.datasets.load("sickness_death"), 40_000
    p, rng = arrays(ds.sel(age=slice(60, None))).cumsum(axis=-1), np.random.default_rng(1)
    curve = np.append(0, CURVE.index), np.append(0, CURVE.index * np.log1p(CURVE.values))
    state, months = np.zeros(lives, int), np.zeros(lives, int)
    values, cash = np.zeros((3, lives)), np.zeros((20, lives))
    for month in range(240):
        t = month / 12
        log = np.interp(t, *curve) + max(t - 10, 0) * np.diff(curve[1])[-1] / 8
        paid = (state == 1) * (months >= 3) * (months < 63) * 1.02 ** (month // 12) / 12
        values += np.exp(-log) * np.array([paid, np.array([1, 0.6, 0])[state] / 12, 0 * paid])
        values[2] += np.exp(-log) * paid * (t >= 5) * (t < 15)
        cash[month // 12] += paid
        after = (rng.random((lives, 1)) > p[month, state.clip(max=1), :2]).sum(axis=1)
        months, state = (months + 1) * (state == 1), np.where(state == 2, 2, after)

    def check(found, sample):
        assert abs(found - sample.mean()) < 3.5 * sample.std() / lives**0.5

    monthly = dict(term=20, payment="due", frequency=12)
    flow = Annuity("sick", waiting=0.25, limit=5, growth=0.02, **monthly)
    start = dict(age=60, initial="healthy")
    found = ds.mslt.present_value(flow, spot=CURVE, order=2, **start).values
    check(found[0], values[0])
    check(found[1], values[0] ** 2)
    quality = Annuity(amount={"healthy": 1, "sick": 0.6}, **monthly)
    check(ds.mslt.present_value(quality, spot=CURVE, **start), values[1])
    later = replace(flow, deferred=xr.DataArray([0, 5], dims="deferred"), term=10)
    check(ds.mslt.present_value(later, spot=CURVE, **start).sel(deferred=5), values[2])
    for year, expected in enumerate(cash_flows(ds, flow, **start).values):
        check(expected, cash[year])


@pytest.mark.parametrize("closure", ["absorb", "open", "truncate"])
@pytest.mark.parametrize("term", [None, 4])
def test_reserves_on_claim_obey_their_recursion(closure, term):
    ds = random_table(closure=closure)
    amount, inside = np.array([0, 5, 8]), np.array([False, True, True])
    care = Annuity(amount={"s1": 5, "s2": 8}, waiting=1, limit=2, payment="due", term=term)
    options = dict(paid=Annuity("s0", payment="due", term=term), spot=CURVE, age=51)
    benefits = replace(care, growth=0.1)
    held = ds.mslt.reserve(benefits, **options)
    assert held.dims == ("age", "origin", "state", "duration")
    assert held.duration.values.tolist() == [0, 1, 2, 3]
    assert_allclose(np.diag(held.sel(age=51, duration=0)), 0, atol=1e-12)
    premium, held = ds.mslt.premium(benefits, **options)[0].item(), held.values[:, 0]
    log = np.interp(range(9), [0, *CURVE.index], [0, *(CURVE.index * np.log1p(CURVE.values))])
    for t in range(len(held) - 1):
        p, forward = arrays(ds)[t + 1, :, :3], np.exp(log[t] - log[t + 1])
        for d in range(4):
            later = np.where(
                inside[:, None] & inside, held[t + 1, :, min(d + 1, 3)], held[t + 1, :, 0]
            )
            now = amount * 1.1**t * (1 <= d < 3) - premium * ~inside
            assert_allclose(held[t, :, d], now + forward * (p * later).sum(axis=1), atol=1e-12)


@pytest.mark.parametrize("timing", ["end", "linear", "exact"])
@pytest.mark.parametrize("payment", ["continuous", "immediate"])
def test_time_on_claim_shortens_the_wait_and_the_limit(timing, payment):
    rates = random_rates(states=2, ages=50 + np.arange(8) / 2)
    rates.loc[{"origin": "s0", "destination": "s1"}] = 0  # no second episode
    ds = msxr.from_rates(rates, closure="absorb")
    options = dict(interest=0.05, timing=timing)
    dates = dict(payment=payment, frequency=1 if payment == "continuous" else 4)
    held = ds.mslt.reserve(Annuity("s1", waiting=1, limit=1.5, **dates), origin="s1", **options)
    for d in held.duration.values:
        wait = max(1 - d, 0)
        left = ds.mslt.annuity("s1", deferred=wait, term=2.5 - d - wait, **dates, **options)
        assert_allclose(held.sel(duration=d), left, atol=1e-12)


def test_months_on_claim_can_be_selected():
    held = constant_rates(1 / 12).mslt.reserve(Annuity("sick", limit=1), force=0, timing="exact")
    assert held.duration.values.tolist() == [months / 12 for months in range(13)]


@pytest.mark.slow
def test_groups_and_lazy_tables():
    ds = msxr.from_rates(5 * random_rates(draw=range(13)), closure="open")
    ds = ds.where(ds.draw != 1)
    growth = xr.DataArray([0, 0.03], {"index": ["level", "rising"]})

    def results(table, growth):
        flow = Annuity(["s1", "s2"], waiting=1, limit=3, growth=growth)
        options = dict(spot=CURVE, age=51)
        return [
            table.mslt.present_value(flow, timing="exact", **options),
            table.mslt.present_value(flow, order=2, timing="mid", **options),
            table.mslt.reserve(flow, paid=Annuity("s0"), timing="linear", **options),
            cash_flows(table, replace(flow, term=9), age=51, timing="mid"),
        ]

    chunked = ds.chunk(draw=12)
    with no_computing():
        lazy = results(chunked, growth)
    alone = results(ds.sel(draw=4).isel(origin=[2, 0, 1]).transpose(), 0.03)
    for found, later, one in zip(results(ds, growth), lazy, alone, strict=True):
        xr.testing.assert_allclose(later.compute(), found, atol=1e-11)
        assert abs(found.sel(draw=4, index="rising") - one).max() < 1e-10
        assert found.sel(draw=1).isnull().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(waiting=0.25), r"waiting=0.25 must be a whole number .*regrid\(width=1/4\)"),
        (dict(waiting=1, limit=2.5), r"limit=2.5 must be .*regrid\(width=1/2\)"),
        (dict(term=0.5), "regrid"),
        (dict(waiting=-1), "waiting=-1 must be a single number of years"),
        (dict(waiting=None), "waiting=None must be"),
        (dict(limit=1, payment="due", frequency=0.5), "limit=1 is 0.5 payment periods"),
        (dict(waiting=1, certain=1), "does not go with waiting="),
    ],
)
def test_periods_that_do_not_fit(options, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        random_table().mslt.annuity("s1", interest=0.03, **options)


def test_an_abridged_table_serves_where_its_intervals_are_alike():
    ds, options = random_table(ages=[0, 1, 5, 10, 15, 20]), dict(waiting=5, interest=0.03)
    with pytest.raises(msxr.ArgumentError, match="age 0 is 1 wide and that at 1 is 4.*regrid"):
        ds.mslt.annuity("s1", **options)
    later = ds.sel(age=slice(5, None)).mslt.annuity("s1", **options)
    assert_allclose(ds.mslt.annuity("s1", age=later.age, **options), later)


def test_what_needs_one_time_on_claim():
    ds, flows = random_table(), [Annuity("s1", waiting=1), Annuity(["s1", "s2"], limit=1)]
    each = sum(ds.mslt.present_value(flow, force=0) for flow in flows)
    assert_allclose(ds.mslt.present_value(flows, force=0), each)
    with pytest.raises(msxr.ArgumentError, match="order= needs a single time on claim, but 's1'"):
        ds.mslt.present_value(flows, force=0, order=2)
    with pytest.raises(msxr.ArgumentError, match="A reserve needs a single time on claim"):
        ds.mslt.reserve(flows, force=0)
    with pytest.raises(msxr.ArgumentError, match="weights= cannot tell how long"):
        ds.mslt.reserve(flows[0], force=0, weights="survivors")


def test_the_default_timing_warns_where_it_misses_many_relapses():
    options = dict(waiting=2, force=0.04, age=40)
    with pytest.warns(msxr.MsxrWarning, match="wide for waiting=.*regrid"):
        found = constant_rates(1 / 4).mslt.annuity("sick", **options)
    exact = constant_rates(1 / 4).mslt.annuity("sick", timing="exact", **options)
    assert (found / exact).min() > 1.05
    assert_allclose(constant_rates(1 / 24).mslt.annuity("sick", **options), exact, rtol=0.05)


def test_states_that_are_split_by_duration_make_one_episode():
    ds = random_table(states=2, ages=range(50, 54))
    plain, options = by_duration(ds, "s1", 2), dict(force=0.05, age=50, initial="s0", order=2)
    flow = Annuity(amount={"s1": 3}, waiting=1, limit=2)
    assert_allclose(*(table.mslt.present_value(flow, **options) for table in (plain, ds)))

    split = by_duration(ds, "s1", 2, factor={("s1", "s0"): [2, 1, 0.3]})
    parts = Annuity(["s1:0", "s1:1", "s1:2+"], amount=3, waiting=1, limit=2)
    found = split.mslt.present_value(flow, **options)
    assert_allclose(found, enumerated(split, [parts], 0.05, 0, order=2)[0], rtol=1e-6)
    each = split.mslt.annuity(amount=3, waiting=1, limit=2, force=0.05, age=50, initial="s0")
    assert_allclose(each.sel(state=list(parts.states)).sum(), found[0])

    # On the dates of the grid, the parts are a clock of their own.
    policy = dict(paid=Annuity("s0", payment="due"), force=0.05, origin="s0")
    held = split.mslt.reserve(Annuity("s1", waiting=1, limit=1, payment="due"), **policy)
    by_part = split.mslt.reserve(Annuity("s1:1", payment="due"), **policy)
    for duration, state in enumerate(parts.states):
        assert_allclose(held.sel(state=state, duration=duration), by_part.sel(state=state))


def test_exact_timing_on_a_table_that_is_split_by_duration():
    rates = 4 * random_rates(states=2)
    ds = msxr.from_rates(rates, closure="absorb")
    options = dict(force=0.05, timing="exact", age=50)
    flow = Annuity("s1", waiting=1, limit=2)
    values = (
        table.mslt.present_value(flow, **options)[:2] for table in (by_duration(ds, "s1", 3), ds)
    )
    assert_allclose(*values)

    # Without new claims, a waiting period is a deferment.
    rates.loc[{"origin": "s0", "destination": "s1"}] = 0
    ds = msxr.from_rates(rates, closure="absorb")
    split = by_duration(ds, "s1", 3, factor={("s1", "s0"): [3, 2, 1, 0.3]})
    deferred = split.mslt.annuity("s1", deferred=1, term=2, **options)
    assert_allclose(split.mslt.present_value(flow, **options), deferred, atol=1e-12)
    with pytest.raises(msxr.ArgumentError, match="need all the parts"):
        split.mslt.annuity("s1:1", waiting=1, **options)
