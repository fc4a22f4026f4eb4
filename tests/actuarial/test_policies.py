"""Premiums, reserves and commutation columns."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.linalg import expm

import msxr
from msxr import Annuity, Endowment, Insurance
from tests.cash import enumerated
from tests.tables import arrays, no_computing, random_rates, random_table, written_out

DEATH = (None, "dead0")
BENEFITS = [
    Insurance(DEATH, amount=100, term=4, payment="end"),
    Endowment(term=4, amount=70),
    Annuity("s1", amount=9, deferred=1, term=3, payment="immediate"),
]
PAID = Annuity("s0", term=3, payment="due")


def test_a_premium_balances_the_enumerated_values():
    ds = random_table(states=2)
    found = ds.mslt.premium(BENEFITS, paid=PAID, force=0.03, age=[52, 50])
    owed, income = (enumerated(ds, flows, 0.03, 2)[:, 0] for flows in (BENEFITS, [PAID]))
    assert_allclose(found.sel(age=52), owed / income)
    assert_allclose(ds.mslt.premium(BENEFITS, paid=PAID, force=0.03), found.sel(age=50))
    pooled = ds.mslt.premium(
        BENEFITS, paid=PAID, force=0.03, age=52, initial={"s0": 0.5, "s1": 0.5}
    )
    assert_allclose(pooled, owed.sum() / income.sum())


def test_the_papers_policies_from_its_commutation_matrices():
    ds = msxr.from_rates(random_rates(ages=range(30, 60)), method="linear", closure="absorb")
    options = dict(interest=0.03, timing="linear")
    columns = ds.mslt.commutation(**options)
    d, n, m = (columns[name].values / 1.03**-30 for name in "DNM")

    def premium(benefits, paid, **more):
        return ds.mslt.premium(benefits, paid=paid, **options, **more).sel(origin="s0")

    assert_allclose(premium(Annuity("s1"), Annuity("s0")), n[0, 0, 1] / n[0, 0, 0])
    assert_allclose(premium(Insurance((None, "s1")), Annuity("s2")), m[0, 0, 1] / n[0, 0, 2])
    limited = premium(Annuity("s1"), Annuity("s0", term=20))
    assert_allclose(limited, n[0, 0, 1] / (n[0] - n[20])[0, 0])
    cover, paid = Insurance((None, "s1"), term=10), Annuity("s0", term=10)
    claims, years = (m[0] - m[10])[0, 1], (n[0] - n[10])[0, 0]
    both = premium([cover, Endowment("s0", term=10)], paid)
    assert_allclose(both, (claims + d[10, 0, 0]) / years)
    returned = premium(cover, paid, refund=Endowment("s0", term=10, amount=10))
    assert_allclose(returned, claims / (years - 10 * d[10, 0, 0]))


def test_a_start_that_never_pays_has_no_premium():
    rates = random_rates(states=2)
    rates.loc[{"origin": "s1", "destination": "s0"}] = 0
    ds = msxr.from_rates(rates, closure="absorb")
    for timing in ("mid", "linear", "cubic", "exact"):
        options = dict(paid=Annuity("s0"), interest=0.03, timing=timing)
        found = ds.mslt.premium(Annuity("s1"), age=ds.age, **options)
        assert np.isnan(found.values).tolist() == [[False, True]] * 7
        assert ds.mslt.reserve(Annuity("s1"), origin="s1", **options).isnull().all()


@pytest.mark.parametrize("closure", ["absorb", "open", "truncate"])
def test_reserves_start_at_zero_obey_the_recursion_and_end_at_the_endowment(closure):
    ds, options = random_table(closure=closure), dict(paid=PAID, interest=0.05, age=52)
    held = ds.mslt.reserve(BENEFITS, origin="s0", **options)
    premium = ds.mslt.premium(BENEFITS, **options).sel(origin="s0").item()
    assert (held.dims, held.age.values.tolist()) == (("age", "state"), [52, 53, 54, 55, 56])
    assert_allclose(held[0, 0], 0, atol=1e-12)
    assert_allclose(held[-1], 70)
    for t, p in enumerate(arrays(ds)[2:6]):
        after = np.append(held[t + 1] + 9 * np.eye(3)[1] * (t >= 1), 100)
        assert_allclose((held[t] + premium * np.eye(3)[0] * (t < 3)) * 1.05, p @ after)


@pytest.mark.parametrize("timing", ["start", "linear", "cubic", "exact"])
def test_a_reserve_is_the_value_of_what_remains(timing):
    ds = msxr.from_rates(random_rates(ages=range(50, 58)), closure="open")
    options = dict(interest=0.04, timing=timing)
    policy = dict(paid=Annuity("s0", term=3), refund=Endowment("s0", term=3, amount=0.5))
    benefits = [Annuity("s1", deferred=2, certain=4), Insurance(("s0", "s2"), term=10)]
    held = ds.mslt.reserve(benefits, age=51, **policy, **options)
    assert_allclose(np.diag(held.sel(age=51)), 0, atol=1e-12)
    premium = ds.mslt.premium(benefits, age=51, **policy, **options)
    for t in (1, 3, 4):
        left = [
            Annuity("s1", deferred=max(2 - t, 0), certain=min(6 - t, 4)),
            Insurance(("s0", "s2"), term=10 - t),
        ]
        if t <= 3:
            p = premium.sel(origin="s2").item()
            left += [
                Annuity("s0", term=3 - t, amount=-p),
                Endowment("s0", term=3 - t, amount=p / 2),
            ]
        expected = ds.mslt.present_value(left, age=51 + t, **options)
        assert_allclose(held.sel(age=51 + t, origin="s2"), expected)
    assert held.age[-1] == 61


def test_yearly_premiums_keep_their_dates_on_a_finer_grid():
    ds = random_table(ages=50 + np.arange(12) / 4, closure="open")
    held = ds.mslt.reserve(Annuity("s0", payment="due"), interest=0.03, age=50.25, origin="s0")
    for age in held.age.values:
        wait = (50.25 - age) % 1
        expected = written_out(ds, 400).mslt.annuity(
            "s0", payment="due", interest=0.03, age=age, deferred=wait
        )
        assert_allclose(held.sel(age=age), expected)


def test_a_premium_that_is_given():
    ds, options = random_table(sex=["f", "m"]), dict(paid=PAID, interest=0.03)
    net = ds.mslt.premium(BENEFITS, **options)
    held = ds.mslt.reserve(BENEFITS, **options)
    xr.testing.assert_allclose(ds.mslt.reserve(BENEFITS, premium=net, **options), held)
    one = ds.mslt.reserve(BENEFITS, premium=net.sel(origin="s1"), origin="s1", **options)
    xr.testing.assert_allclose(one, held.sel(origin="s1"))
    free = ds.mslt.reserve(BENEFITS, premium=0, **options)
    xr.testing.assert_allclose(free, ds.mslt.reserve(BENEFITS, interest=0.03))


@pytest.mark.parametrize("source", ["exponential", "linear", "probabilities"])
def test_an_unknown_current_state(source):
    rates = 3 * random_rates()
    method = "linear" if source == "linear" else "exponential"
    ds = msxr.from_rates(rates, method=method, closure="absorb")
    if source == "probabilities":
        ds = ds.drop_vars("rate")

    def reserve(weights):
        return ds.mslt.reserve(BENEFITS, paid=PAID, interest=0.03, origin="s0", weights=weights)

    held = reserve(None)
    alive = ds.mslt.life_table().prevalence.sel(origin="s0", age=held.age)
    assert_allclose(reserve("survivors"), (held * alive).sum("state"), atol=1e-12)
    shares, expected = np.eye(3)[0], []
    for x in range(5):
        expected.append(shares @ held[x].values)
        q, p = rates.values[x, :, :3], arrays(ds)[x, :, :3]
        q = q - np.diag(q.sum(axis=1))
        linear = np.linalg.solve(np.eye(3) - q / 2, np.eye(3) + q / 2)
        scaled = p / p.sum(axis=1, keepdims=True)
        shares = shares @ {"exponential": expm(q), "linear": linear}.get(source, scaled)
    assert_allclose(reserve("no_deaths"), expected, atol=1e-12)
    assert abs(reserve("no_deaths") - reserve("survivors")).max() > 1e-3
    assert_allclose(reserve({"s0": 30, "s2": 10}), held.values @ [0.75, 0, 0.25])
    book = xr.DataArray([[1, 1, 2]], {"age": [52], "state": ["s1", "s2", "s0"]})
    assert_allclose(
        reserve(book), np.where(held.age == 52, held.values @ [0.5, 0.25, 0.25], np.nan)
    )


def test_policies_over_groups_stay_lazy_and_survive_a_file(tmp_path):
    ds = msxr.from_rates(random_rates(draw=range(30)), closure="open")
    ds = ds.where(ds.draw != 1)
    interest = xr.DataArray([0.01, 0.05], {"scenario": ["low", "high"]})

    def results(table, interest):
        options = dict(paid=PAID, interest=interest, age=53, timing="cubic")
        return [
            table.mslt.premium(BENEFITS, **options),
            table.mslt.reserve(BENEFITS, **options),
            table.mslt.reserve(BENEFITS, weights="no_deaths", **options),
            table.mslt.commutation(interest=interest, timing="exact", payment="due", frequency=2),
        ]

    chunked = ds.chunk(draw=16)
    with no_computing():
        lazy = results(chunked, interest)
    alone = results(ds.sel(draw=4).transpose(), 0.05)
    for found, later, one in zip(results(ds, interest), lazy, alone, strict=True):
        xr.testing.assert_allclose(later.compute(), found, atol=1e-11)
        xr.testing.assert_allclose(
            found.sel(draw=4).sel(scenario="high", drop=True), one, atol=1e-11
        )
        assert not found.sel(draw=1).notnull().any().to_dict().get("data")
        found.to_netcdf(tmp_path / "result.nc")
        load = xr.load_dataset if isinstance(found, xr.Dataset) else xr.load_dataarray
        xr.testing.assert_identical(load(tmp_path / "result.nc"), found)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(origin="s7"), "'s7' in origin is unknown"),
        (dict(age=[50, 51]), "must be a single age"),
        (dict(premium=3), "need paid="),
        (dict(paid=Annuity(amount=-1)), "has a negative amount"),
        (dict(paid=PAID, premium=xr.DataArray(np.inf)), "premium is inf"),
        (dict(weights="alive"), "weights='alive' is not known"),
        (dict(weights={"s0": -1}), "negative, infinite or missing at state='s0'"),
        (dict(weights=[1, 2, 3]), "a mapping from state to count"),
        (dict(benefits=Endowment(term=2, avoiding="s1"), weights="survivors"), "cannot tell who"),
        (dict(age=53), "issued at age 53 runs past age 56"),
    ],
)
def test_bad_reserves(options, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        random_table(closure="truncate").mslt.reserve(**{"benefits": BENEFITS, **options}, force=0)


def test_standard_errors_of_a_widows_pension_by_the_delta_method():
    counts = xr.DataArray(
        [[[60, 40]], [[0, 60]]],
        {"age": [0, 1], "origin": ["alive"], "destination": ["alive", "dead"]},
    )

    def premium(table):
        couple = msxr.joint_lives(table, table, ages=(0, 0))
        pension, paid = Annuity("dead|alive", payment="due"), Annuity(term=1, payment="due")
        return couple.mslt.premium(pension, paid=paid, interest=0.25, initial=True)

    found = msxr.from_counts(counts).mslt.infer(premium)  # p (1 - p) / 1.25 at p = 0.6
    assert_allclose([found.estimate, found.se], [0.192, 0.16 * np.sqrt(0.24 / 100)], rtol=1e-6)


def test_a_curve_or_growth_in_percent_is_noticed():
    ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    for options in ({"spot": {1: 0.8, 10: 3.1}}, {"growth": 2, "interest": 0.03}):
        with pytest.warns(msxr.MsxrWarning, match="% a year. If it is in percent"):
            ds.mslt.annuity(**options)
