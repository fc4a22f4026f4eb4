"""Growth, yield curves, amounts by state, periods as dimensions, select tables and cash flows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import msxr
from msxr import Annuity, Endowment, Insurance, cash_flows
from tests.tables import no_computing, random_rates, random_table

DEATH = (None, "dead0")
TIMINGS = ["start", "mid", "linear", "cubic", "exact"]
CLOSURES = ["absorb", "open", "truncate"]
POLICY = [
    Annuity("s1", deferred=2, certain=2, payment="due", frequency=12, growth=0.02),
    Annuity("s2", growth=-0.02),
    Insurance(DEATH, payment="end", frequency=0.5),
    Insurance(("s0", "s1")),
    Endowment("s0", term=2),
]


def along(dim, values):
    return xr.DataArray(values, {dim: values}, dim)


@pytest.mark.parametrize("closure", CLOSURES)
@pytest.mark.parametrize("width", [0.25, 1, 5])
def test_growth_on_an_annuity_due_is_a_lower_rate_of_interest(closure, width):
    ds = random_table(ages=50 + width * np.arange(9), closure=closure)
    for order in (None, 2):
        found = ds.mslt.annuity(payment="due", growth=0.02, interest=0.05, order=order)
        lower = ds.mslt.annuity(payment="due", interest=1.05 / 1.02 - 1, order=order)
        assert_allclose(found, lower, rtol=1e-11)


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("closure", CLOSURES)
def test_a_flat_curve_is_a_rate_of_interest(timing, closure):
    ds = msxr.from_rates(random_rates(), closure=closure)
    flat = pd.Series(0.04, [0.25, 1, 2.6, 30])
    for measure, options in ((msxr.present_value, {}), (msxr.reserve, dict(age=51))):
        found = measure(ds, POLICY, spot=flat, timing=timing, **options)
        assert_allclose(found, measure(ds, POLICY, interest=0.04, timing=timing, **options))


def test_a_curve_runs_from_each_issue_and_may_have_scenarios():
    ds = msxr.from_life_table({"age": range(9), "qx": [0] * 8 + [1]})
    spot = xr.DataArray(
        [[0.04, 0.01], [0.02, 0.02]], {"curve": ["rising", "flat"], "maturity": [3, 1]}
    )
    found = ds.mslt.endowment("alive", term=along("term", [1, 2, 3, 5]), spot=spot, age=[0, 3])
    forward = (1.04**3 / 1.01) ** 0.5
    expected = 1 / (1.01 * forward ** np.array([0, 1, 2, 4]))
    assert found.dims == ("curve", "term", "age", "origin")
    assert_allclose(found.sel(curve="rising", origin="alive").T, [expected] * 2)
    assert_allclose(found.sel(curve="flat", age=3, origin="alive"), 1.02**-found.term)


def test_qalys_and_costs_of_strategies_over_draws():
    ds = random_table(strategy=["usual", "new"], draw=range(30))
    utility = xr.DataArray(np.linspace(0.5, 0.8, 30), {"draw": range(30)})
    options = dict(interest=0.035, age=50, initial="s0")
    years = ds.mslt.annuity(**options)
    qalys = ds.mslt.annuity(amount={"s1": utility[::-1], "s0": 1}, total=True, **options)
    assert qalys.dims == ("strategy", "draw")
    assert_allclose(qalys, years.sel(state="s0") + years.sel(state="s1") * utility)
    cost = xr.DataArray(
        [[1, 2], [30, 40], [5, 6]], {"state": ["s2", "s0", "s1"], "strategy": ["new", "usual"]}
    )
    xr.testing.assert_allclose(
        ds.mslt.annuity(amount=cost, **options),
        (years * cost).sel(state=years.state, strategy=years.strategy),
    )
    series = Annuity(amount=pd.Series({"s1": 0.5}))
    assert_allclose(ds.mslt.present_value(series, **options), years.sel(state="s1") / 2)
    moments = ds.mslt.present_value(Annuity(amount={"s0": 1, "s1": 0.6}), force=0, order=2)
    reward = ds.mslt.rewards.value({"s0": 1, "s1": 0.6})
    assert_allclose(moments, ds.mslt.moments(reward, order=2))


@pytest.mark.parametrize("closure", ["absorb", "open"])
def test_periods_are_dimensions_or_groups(closure):
    ds = random_table(closure=closure, sex=["f", "m"])
    terms, waits = xr.DataArray([3, 1, np.inf, 9], dims="term"), along("wait", [0, 2])
    by_sex = xr.DataArray([2, 0], {"sex": ["m", "f"]})

    def results(table, term, waiting, deferred):
        flow = Annuity("s1", term=term, waiting=waiting, deferred=deferred)
        options = dict(paid=Annuity("s0", term=term), interest=0.03, age=51)
        return [
            table.mslt.present_value(flow, interest=0.03, order=2, initial=True),
            table.mslt.premium(flow, **options),
            table.mslt.reserve(flow, **options),
            cash_flows(table, flow),
        ]

    for deferred in (2, by_sex):
        found = results(ds, terms, waits, deferred)
        assert found[1].dims == ("sex", "term", "wait", "origin")
        for term, wait in ((3, 0), (np.inf, 2), (9, 2)):
            for many, one in zip(found, results(ds.sel(sex="m"), term, wait, 2), strict=True):
                miss = many.sel(sex="m", term=term, wait=wait) - one
                assert miss.size >= one.size * 0.99
                assert abs(miss).max(skipna=False) < 1e-11


@pytest.fixture(scope="module")
def book():
    rng, count = np.random.default_rng(0), 40
    age = rng.integers(50, 55, count)
    columns = dict(
        age=age, sex=rng.choice(["f", "m"], count), state=rng.choice(["s0", "s1"], count)
    )
    return pd.DataFrame(columns | dict(term=rng.integers(1, 57 - age), amount=rng.random(count)))


def test_a_portfolio_in_a_data_frame(book):
    ds = random_table(closure="truncate", sex=["f", "m"])
    expected = [
        ds.sel(sex=p.sex).mslt.annuity(
            "s1", amount=p.amount, term=p.term, interest=0.03, age=p.age, initial=p.state, order=2
        )
        for p in book[:12].itertuples()
    ]
    policies = book.rename_axis("policy").to_xarray()
    own = dict(sex=policies.sex, origin=policies.state)
    table = ds.mslt.annuity("s1", term=along("term", range(1, 7)), interest=0.03)
    looked_up = table.sel(age=policies.age, term=policies.term, **own) * policies.amount
    assert_allclose(looked_up[:12], np.array(expected)[:, 0])

    flow = Annuity("s1", amount=policies.amount[::-1], term=policies.term)
    options = dict(interest=0.03, age=policies.age, order=2)
    for flows in (flow, [flow, Annuity(term=0)]):
        found = ds.mslt.present_value(flows, **options)
        assert found.dims == ("sex", "policy", "origin", "moment")
        found = found.sortby("policy")
        assert found.age.values.tolist() == book.age.tolist()
        assert_allclose(found.sel(own)[:12], expected)
        chunked = ds.chunk(sex=1)
        with no_computing():
            lazy = chunked.mslt.present_value(flows, **options)
        xr.testing.assert_allclose(lazy.compute().sortby("policy"), found)
    held = ds.mslt.reserve(flow, interest=0.03, age=policies.age, origin="s0").sortby("policy")
    assert_allclose(held.sel(age=policies.age, sex=policies.sex, state=policies.state), looked_up)


def test_policies_with_several_amounts(book):
    ds, policies = random_table(), book.rename_axis("policy").to_xarray()

    def results(p):
        benefits = [Annuity("s1", amount=p.amount), Insurance(DEATH, amount=p.age, term=p.term)]
        options = dict(interest=0.03, age=p.age, initial="s0")
        return [
            ds.mslt.present_value([*benefits, Endowment(term=1)], **options),
            ds.mslt.premium(benefits, paid=Annuity("s0", term=p.term), **options),
        ]

    found = results(policies)
    for row in book[:5].itertuples():
        assert_allclose([values.sel(policy=row.Index) for values in found], results(row))
    for column in ("term", "age"):
        with pytest.raises(msxr.ArgumentError, match=f"{column} is a Series.*to_xarray"):
            ds.mslt.annuity(interest=0, **{column: book[column]})


def test_a_bad_policy_is_named(book):
    ds, policies = random_table(closure="truncate"), book.rename_axis("policy").to_xarray()
    wrong = policies.policy == 7
    for column, value, message in (
        ("term", np.nan, "term is nan at policy=7"),
        ("age", 50.5, "age is 50.5 at policy=7, which is not on the table's grid"),
        ("amount", np.nan, "amount has no value at policy=7"),
        ("term", 20, "runs past age 56"),
    ):
        changed = policies.assign({column: policies[column].where(~wrong, value)})
        with pytest.raises(msxr.ArgumentError, match=message):
            ds.mslt.annuity("s1", interest=0, **changed[["term", "age", "amount"]])


def test_a_select_table_is_priced_at_each_issue_age(tmp_path):
    rates = {90: [0.1, 0.25, 0.4, 0.5, 1], 91: [0.15, 0.35, 0.5, 1], 92: [0.2, 0.45, 1]}
    lives = {x: msxr.from_life_table({"age": range(x, 95), "qx": q}) for x, q in rates.items()}
    select = msxr.combine(lives, dim="issue_age")
    found = select.mslt.annuity("alive", interest=0, age=select.issue_age, initial="alive")
    assert_allclose(found, [2.6825, 2.17875, 1.74])
    cover = Insurance((None, "dead"), payment="end", term=3, growth=0.02)
    options = dict(paid=Annuity(payment="due", term=2), spot={1: 0.01, 3: 0.04})

    def results(ds):
        return [
            ds.mslt.premium(cover, **options),
            ds.mslt.reserve(cover, **options),
            cash_flows(ds, cover),
            ds.mslt.commutation(interest=0.03).N,
        ]

    together, lazy = results(select), results(select.chunk(issue_age=2))
    for x, life in lives.items():
        chosen = results(select.sel(issue_age=x))
        for one, *others in zip(results(life), together, lazy, chosen, strict=True):
            for other in others:
                other = other.sel(issue_age=x) if "issue_age" in other.dims else other
                assert_allclose(other.sel({dim: one[dim] for dim in one.dims}), one, atol=1e-12)
    assert together[1].sel(issue_age=92, age=91).isnull().all()
    msxr.save(together[0], tmp_path / "premium.nc")
    xr.testing.assert_equal(msxr.load(tmp_path / "premium.nc"), together[0])
    full = random_table(issue_age=[50, 51])  # it has rows before those ages
    for ds in (full, full.chunk(issue_age=1)):
        assert ds.mslt.premium(Annuity(), paid=Annuity(), force=0).age == 50


def test_a_published_select_table_against_sums_written_out():
    rows = {"x": [90, 91], "q[x]": [0.1, 0.15], "q[x]+1": [0.25, 0.35], "qx+2": [0.4, 1]}
    select = msxr.read_table(pd.DataFrame(rows))
    cover = Insurance((None, "dead"), payment="end", growth=0.1)
    spot = pd.Series([0.02, 0.03, 0.035, 0.04], [1, 2, 3, 4])
    options = dict(paid=Annuity(payment="due", term=2), spot=spot)
    premiums, reserves = (
        select.mslt.premium(cover, **options),
        select.mslt.reserve(cover, **options),
    )
    for x, q in {90: [0.1, 0.25, 0.4, 1], 91: [0.15, 0.35, 1]}.items():
        q, t = np.array(q), np.arange(len(q))
        v = np.append(1, (1 + spot.values) ** -spot.index.values)
        alive = np.append(1, np.cumprod(1 - q[:-1]))
        claims, paid = alive * q * 1.1**t * v[t + 1], alive * v[t] * (t < 2)
        premium = claims.sum() / paid.sum()
        held = (claims - premium * paid)[::-1].cumsum()[::-1] / (alive * v[t])
        assert_allclose(premiums.sel(issue_age=x), premium)
        assert_allclose(reserves.sel(issue_age=x, age=x + t).squeeze(), held, atol=1e-12)


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("closure", CLOSURES)
def test_discounted_cash_flows_add_up_to_the_present_value(timing, closure):
    ds = msxr.from_rates(3 * random_rates(ages=range(50, 62, 2)), closure=closure)
    options = dict(age=[52, 50], timing=timing)
    total = cash_flows(ds, POLICY, **options).sum("policy_year")
    assert_allclose(total, ds.mslt.present_value(POLICY, interest=0, **options))
    yearly = [
        Annuity("s0", amount=-1, payment="due", term=4),
        Annuity("s1", payment="immediate", waiting=2, limit=4, growth=0.02),
        Insurance(DEATH, payment="end"),
        Endowment(term=6),
    ]
    cash = cash_flows(ds, yearly, **options)
    discounted = (cash * 1.05**-cash.policy_year).sum("policy_year")
    assert_allclose(discounted, ds.mslt.present_value(yearly, interest=0.05, **options))


def test_cash_flows_under_a_repeating_last_row():
    row = msxr.from_life_table({"age": [0], "qx": [0.02]}, closure="open").probability
    ds = msxr.from_probabilities(row, closure="open")
    cash = cash_flows(ds, Annuity(payment="due"), initial="alive")
    assert_allclose(cash, 0.98**cash.policy_year)
    assert 1e-13 < 0.98 ** len(cash) <= 1e-12
    with pytest.raises(msxr.ArgumentError, match="more than 101 years.*compute"):
        cash_flows(ds.chunk(), Annuity()).compute()
    for diverging in (lambda f: cash_flows(ds, f), lambda f: ds.mslt.present_value(f, force=0)):
        with pytest.raises(msxr.ArgumentError, match="diverges"):
            diverging(Annuity(growth=0.03))


def test_flows_with_arrays_and_mappings_are_values():
    amount, terms = {"s0": 1, "s1": along("draw", [0.5, 0.6])}, along("term", [1, 2])
    flow = Annuity(amount=amount, term=terms, growth=0.02)
    assert repr(flow) == (
        "Annuity(amount={'s0': 1, 's1': values by 'draw'}, term=<values by 'term'>, growth=0.02)"
    )
    copy = pickle.loads(pickle.dumps(flow))
    amount["s0"], terms[0] = 2, 5
    assert len({flow, copy, Annuity(amount=amount, term=terms, growth=0.02), Annuity()}) == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(spot={1: 0.02}, interest=0.1), "found interest and spot"),
        (dict(spot=0.02), "spot must be a Series"),
        (dict(spot=pd.Series([0.01, 0.02])), "distinct numbers of years above 0; found 0, 1"),
        (dict(spot=pd.Series({"1Y": 0.02})), "distinct numbers of years"),
        (dict(spot={1: 0.02, 2: np.nan}), "spot is nan"),
        (dict(force=0, growth=-1), "growth=-1 must be a share above -1"),
        (dict(force=0, growth=along("age", [50.0])), "give an amount by age"),
        (dict(force=0, growth=along("index", [0, -2])), "growth is -2 for index=-2"),
        (dict(force=0, amount={}), "at least one state"),
        (dict(force=0, amount={"s9": 1}), "'s9' in amount is unknown"),
        (dict(force=0, amount={"dead0": 1}), "'dead0' in amount is absorbing"),
        (dict(force=0, amount={"s0": "x"}), r"amount\['s0'\]='x' must be a finite number"),
        (dict(force=0, amount={"s0": 1}, states=["s0", "s1"]), "no value for 's1'"),
        (dict(force=0, amount={"s0": 1, "s1": 1}, states="s0"), "value for 's1', which is not"),
        (dict(force=0, amount={"s0": 1}, certain=1), "does not go with"),
        (dict(force=0, term=[1, 2]), "pass a DataArray with a labelled dimension"),
        (dict(force=0, term=along("term", [2, 1]), certain=2), "certain=2 exceeds term=1"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        random_table().mslt.annuity(**options)


def test_other_refusals():
    ds = random_table(ages=[50, 54, 58])
    with pytest.raises(msxr.ArgumentError, match="one Insurance for each"):
        Insurance(DEATH, amount={"s0": 1})
    with pytest.raises(msxr.ArgumentError, match="raises the amount at age 51.*regrid"):
        ds.mslt.insurance(DEATH, payment="end", frequency=0.5, growth=0.1, force=0)
    with pytest.raises(msxr.LimitError, match="order= needs 1,000,000,000 moments"):
        ds.mslt.annuity(force=0, order=10**9)
    with pytest.warns(msxr.MsxrWarning, match="For a yield curve pass spot="):
        ds.mslt.annuity(interest=along("maturity", [1, 2]) / 100)
