"""Present values and their moments, against enumeration, differential equations and identities."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import msxr
from msxr import Annuity, Endowment, Insurance
from tests.cash import enumerated, inside_open_group
from tests.tables import arrays, no_computing, random_rates, random_table, tables, written_out

DEATH = (None, "dead0")
TIMINGS = ["start", "mid", "end", 0.3, "linear", "cubic", "exact"]


def by_age(values, first=50, width=1):
    return xr.DataArray(values, {"age": first + width * np.arange(len(values))}, "age")


def life(qx, width=1, closure=None, **columns):
    data = {"age": width * np.arange(len(qx)), "qx": qx, **columns}
    return msxr.from_life_table(data, closure=closure, width=width)


def rate_table(closure="absorb", method="exponential", **options):
    return msxr.from_rates(random_rates(**options), closure=closure, method=method)


@st.composite
def flows(draw, width):
    frequency = draw(st.sampled_from([0.5, 1, 2, 3, 4])) / width
    unit = max(width, 1 / frequency)
    term = draw(st.sampled_from([None, 0, unit, 2 * unit, 5 * unit]))
    options = dict(
        amount=draw(st.sampled_from([1, -2.5, by_age(np.arange(1.0, 9) ** 2 / 9, width=width)])),
        deferred=draw(st.sampled_from([0, 0, width, 2 * width])),
    )
    states = draw(st.sampled_from([None, "s0", "s1"]))
    payment = draw(st.sampled_from(["continuous", "due", "immediate"]))
    if payment != "continuous":
        options["frequency"] = frequency
    kind = draw(st.sampled_from([Annuity, Annuity, Insurance, Endowment]))
    if kind is Endowment:
        options.pop("frequency", None)
        return Endowment(states, term=term or 0, **options)
    if kind is Insurance:
        moves = draw(st.sampled_from([DEATH, ("s0", "s1"), ("s1", None)]))
        payment = payment if payment == "continuous" else "end"
        return Insurance(moves, term=term, payment=payment, **options)
    certain = draw(st.sampled_from([0, 0, unit, 5 * unit]))
    certain = certain if term is None else min(certain, term)
    return Annuity(states, term=term, certain=certain, payment=payment, **options)


@inside_open_group
@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.data(), st.sampled_from([0.5, 1, 5]), st.sampled_from([0, 0.3, 0.5, 1, None]))
def test_moments_of_any_flows_match_the_enumeration_of_lives(data, width, fraction):
    ds = random_table(data.draw(st.integers(0, 99)), 50 + width * np.arange(2), states=2, causes=2)
    if fraction is None:
        part = np.random.default_rng(1).uniform(size=ds.probability.shape)
        part[-1] *= 3.7  # Most lives in the open age group outlast its width.
        ds["ax"] = ds.probability.copy(data=part * width)
    chosen = data.draw(st.lists(flows(width), min_size=1, max_size=3))
    changing = by_age([0.05, 0.0, -0.02, 0.1, 0.03, 0.2, 0.01], width=width)
    force = data.draw(st.sampled_from([0.04, 0, -0.03, changing]))
    expected = [enumerated(ds, chosen, force, x, fraction=fraction, order=3) for x in range(3)]
    options = dict(force=force, timing=fraction)
    found = ds.mslt.present_value(chosen, order=3, **options)
    assert_allclose(found, expected, rtol=1e-6, atol=1e-5)
    assert_allclose(ds.mslt.present_value(chosen, **options), found.sel(moment=1), atol=1e-10)


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.data(), st.sampled_from([0.25, 1]), st.sampled_from([None, 2]))
def test_a_repeating_last_row_equals_that_row_written_out(data, width, order):
    ds = random_table(3, 50 + width * np.arange(3), states=2, closure="open")
    chosen = data.draw(st.lists(flows(width), min_size=1, max_size=2))
    options = dict(force=by_age([0.05, 0.0, -0.02, 0.1, 0.03], width=width), order=order)
    longer = written_out(ds, 300)
    held = {"age": longer.age.values, "method": "ffill"}
    options_held = {**options, "force": options["force"].reindex(**held)}
    flows_held = [
        replace(f, amount=amount)
        for f in chosen
        for amount in [f.amount.reindex(**held) if isinstance(f.amount, xr.DataArray) else f.amount]
    ]
    expected = longer.mslt.present_value(flows_held, age=ds.age, **options_held)
    assert_allclose(ds.mslt.present_value(chosen, **options), expected, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("closure", ["absorb", "open", "truncate"])
def test_at_zero_interest_an_annuity_is_an_expectancy(timing, closure):
    ds = rate_table(closure, ages=[0, 1, 5, 10, 15, 20, 25], sex=["f", "m"])
    expected = ds.mslt.expectancy(timing=timing)
    xr.testing.assert_allclose(ds.mslt.annuity(interest=0, timing=timing), expected)
    found = ds.mslt.annuity(force=0, timing=timing, age=5, deferred=5, term=15, total=True)
    assert_allclose(found, ds.mslt.expectancy(timing=timing, age=5, between=(10, 25), total=True))


@pytest.mark.parametrize("timing", TIMINGS)
@pytest.mark.parametrize("closure", ["absorb", "open"])
@pytest.mark.parametrize("frequency", [None, 0.5, 1, 12])
def test_whole_life_insurance_at_zero_interest_is_one(timing, closure, frequency):
    options = {} if frequency is None else dict(payment="end", frequency=frequency)
    ds = rate_table(closure, causes=2)
    found = ds.mslt.insurance((None, ["dead0", "dead1"]), interest=0, timing=timing, **options)
    assert_allclose(found, 1, rtol=1e-12)


@pytest.mark.parametrize("timing", ["start", "mid", "end", "exact"])
@pytest.mark.parametrize("closure", ["absorb", "open"])
def test_insurance_and_annuity_add_up_to_one(timing, closure):
    ds, options = rate_table(closure), dict(force=0.05, timing=timing)
    years = ds.mslt.annuity(total=True, **options)
    assert_allclose(ds.mslt.insurance(DEATH, **options) + 0.05 * years, 1, rtol=1e-12)
    for m in (0.5, 1, 4):
        due = ds.mslt.annuity(total=True, payment="due", frequency=m, **options)
        cover = ds.mslt.insurance(DEATH, payment="end", frequency=m, **options)
        assert_allclose(cover - m * np.expm1(-0.05 / m) * due, 1, rtol=1e-12)
        later = ds.mslt.annuity(total=True, payment="immediate", frequency=m, **options)
        assert_allclose(due - later, 1 / m)


def test_exact_timing_solves_kolmogorovs_equation():
    rates = 5 * random_rates(ages=[50, 51, 53, 54], states=2)
    ds = msxr.from_rates(rates, closure="truncate")
    q = rates.values.copy()
    q[:, [0, 1], [0, 1]] = -q.sum(axis=-1)
    state = np.concatenate([np.eye(2), np.zeros((2, 4)), np.eye(2)[:, :1]], axis=1).ravel()
    for x, (age, width) in enumerate(zip(ds.age.values, ds.width.values, strict=True)):

        def change(t, y, q=q[x]):
            y, v = y.reshape(2, 7), np.exp(-0.04 * (t - 50))
            lx, claims = y[:, :2], y[:, :2] * q[[0, 1], [1, 2]]
            return np.hstack([lx @ q[:, :2], v * lx, v * claims, y[:, 6:] * q[0, 0]]).ravel()

        state = solve_ivp(change, (age, age + width), state, rtol=1e-11, atol=1e-13).y[:, -1]
    state, options = state.reshape(2, 7), dict(force=0.04, timing="exact", age=50)
    assert_allclose(ds.mslt.endowment(term=5, **options), state[:, :2] * np.exp(-0.2), 1e-8)
    assert_allclose(ds.mslt.annuity(**options), state[:, 2:4], 1e-8)
    assert_allclose(ds.mslt.insurance(("s0", "s1"), **options), state[:, 4], 1e-8)
    assert_allclose(ds.mslt.insurance(("s1", "dead0"), **options), state[:, 5], 1e-8)
    clean = ds.mslt.endowment("s0", term=5, avoiding="s1", **options)
    assert_allclose(clean, state[:, 6] * np.exp(-0.2), 1e-8)


def test_exact_payment_dates_match_a_grid_that_holds_them():
    rates = 5 * random_rates(ages=range(50, 53))
    monthly = rates.reindex(age=50 + np.arange(36) / 12, method="ffill")
    coarse, fine = (msxr.from_rates(r, closure="open") for r in (rates, monthly))
    options = dict(interest=0.05, timing="exact", age=[50, 51])
    for m in (1, 3, 12):
        for flow in (
            Annuity("s1", payment="due", frequency=m, deferred=1, certain=2),
            Annuity("s1", payment="immediate", frequency=m, term=4),
            Insurance(("s0", "s1"), payment="end", frequency=m),
        ):
            assert_allclose(*(ds.mslt.present_value(flow, **options) for ds in (coarse, fine)))


@pytest.mark.parametrize("timing", ["linear", "cubic"])
def test_integrations_match_the_papers_matrices(timing):
    ds = rate_table("truncate", "linear", ages=range(20, 70, 5))
    step, d = arrays(ds)[..., :3], [np.eye(3) * np.exp(-0.03 * 20)]
    for matrix in step:
        d.append(d[-1] @ matrix * np.exp(-0.03 * 5))
    d = np.array(d)
    lived = 5 / 2 * (d[:-1] + d[1:])
    if timing == "cubic":
        lived[1:-1] = 5 * (13 * (d[1:-2] + d[2:-1]) - d[:-3] - d[3:]) / 24
    inverse, options = np.linalg.inv(d[:-1]), dict(force=0.03, timing=timing)
    n = lived[::-1].cumsum(axis=0)[::-1]
    m = (lived[..., 0] * ds.rate.values[:, 0, 1, None])[::-1].cumsum(axis=0)[::-1]
    assert_allclose(ds.mslt.annuity(**options), inverse @ n, 1e-6)
    assert_allclose(
        ds.mslt.insurance(("s0", "s1"), **options), (inverse @ m[..., None])[..., 0], 1e-6
    )
    window = ds.mslt.annuity(deferred=5, term=15, **options)
    assert_allclose(window[:6], inverse[:6] @ (n[1:7] - n[4:]), 1e-6)
    assert_allclose(ds.mslt.annuity(term=10, **options)[:8], inverse[:8] @ (n[:8] - n[2:]), 1e-6)
    columns = ds.mslt.commutation(("s0", "s1"), **options)
    assert_allclose(columns.D, d[:-1])
    assert_allclose(columns.N, n)
    assert_allclose(columns.M.sel(destination="s1"), m)
    if timing == "linear":
        deaths = np.einsum("aij,aj->ai", lived, ds.rate.values[..., 3])[::-1].cumsum(axis=0)[::-1]
        assert_allclose(ds.mslt.commutation(**options).M.sel(destination="dead0"), deaths)


@pytest.mark.parametrize("timing", ["mid", "linear", "cubic"])
def test_a_marital_table_in_which_everybody_starts_single(timing):
    p = np.array([[[0.99, 0, 0.01], [np.nan] * 3], [[0.6, 0.3, 0.1], [np.nan] * 3]])
    p = np.concatenate([p, [[[0.5, 0.4, 0.1], [0, 0.9, 0.1]]] * 3])
    states = ["single", "married", "dead"]
    coords = {"age": range(0, 50, 10), "origin": states[:2], "destination": states}
    ds = msxr.from_probabilities(xr.DataArray(p, coords), closure="absorb")
    found = ds.mslt.annuity("married", interest=0.02, timing=timing)
    assert np.isnan(found.values).tolist() == [[False, True]] * 2 + [[False, False]] * 4
    columns = ds.mslt.commutation(interest=0.02, timing=timing).sel(origin="single", age=0)
    assert_allclose(columns.N.sel(state="married"), found[0, 0])
    assert_allclose(found[0, 0], enumerated(ds, [Annuity("married")], np.log(1.02), 0)[0], 0.05)


def test_linear_timing_gives_the_textbook_values_for_uniform_deaths():
    ds, i, m = life([0.1, 0.2, 0.5, 1]), 0.05, 12
    d, i_m, d_m = i / (1 + i), m * ((1 + i) ** (1 / m) - 1), m * (1 - (1 + i) ** (-1 / m))
    options = dict(interest=i, timing="linear")
    yearly = ds.mslt.annuity(payment="due", **options)
    monthly = ds.mslt.annuity(payment="due", frequency=m, **options)
    assert_allclose(monthly, (i * d * yearly - (i - i_m)) / (i_m * d_m))
    cover = ds.mslt.insurance((None, "dead"), payment="end", **options)
    found = ds.mslt.insurance((None, "dead"), payment="end", frequency=m, **options)
    assert_allclose(found, i / i_m * cover)
    assert_allclose(ds.mslt.insurance((None, "dead"), **options), i / np.log1p(i) * cover)


def test_payments_at_the_moment_of_a_move():
    ds = life([1.0])
    for timing, due, immediate in (("start", 1, 0), ("mid", 1.5, 0.5), ("end", 2, 1)):
        options = dict(interest=0, amount=2, frequency=2, timing=timing)
        assert ds.mslt.annuity(payment="due", **options).item() == due
        assert ds.mslt.annuity(payment="immediate", **options).item() == immediate


def test_the_pitfalls_about_money():
    found = life([0.25, 1]).mslt.insurance((None, "dead"), payment="end", interest=0.05, order=2)
    assert found[0, 0, 1] - found[0, 0, 0] ** 2 == pytest.approx(0.000385642, abs=5e-10)
    monthly = life([0, 1], width=1 / 12).mslt.endowment(term=1 / 12, interest=0.03, age=0)
    assert 100 * (1 / monthly.item() - 1) == pytest.approx(0.246627, abs=5e-7)
    changing = life([0, 0, 1]).mslt.endowment(term=2, interest=by_age([0.035, 0.03, 0.9], 0), age=0)
    assert changing.item() == pytest.approx(0.938042, abs=5e-7)


@pytest.mark.parametrize("timing", ["mid", "cubic"])
@pytest.mark.parametrize("closure", ["absorb", "open"])
def test_interest_and_amounts_are_needed_just_where_the_flows_reach(timing, closure):
    ds = rate_table(closure, ages=range(50, 60))
    curve, amount = by_age([0.035, 0.03, 0.02], 53), by_age([2.0, 3.0], 54)

    def values(fill, age=53, term=2):
        flows = [
            Annuity("s1", amount=fill(amount), deferred=1, term=term),
            Endowment(term=3, amount=fill(by_age([7.0], 56))),
        ]
        options = dict(interest=fill(curve), age=age, timing=timing)
        return ds.mslt.present_value(flows, **options), ds.mslt.reserve(flows, **options)

    expected = values(lambda given: given.reindex(age=ds.age, method="nearest"))
    for fill in (lambda given: given, lambda given: given.reindex(age=ds.age, method="ffill")):
        for found, whole in zip(values(fill), expected, strict=True):
            assert_allclose(found, whole)
    for options, age in ((dict(age=52), 52), (dict(term=3), 56), (dict(term=None), 56)):
        with pytest.raises(msxr.ArgumentError, match=f"interest has no value at age={age}"):
            values(lambda given: given, **options)
    with pytest.raises(msxr.ArgumentError, match="amount has no value at age=56"):
        ds.mslt.endowment(term=3, amount=amount, age=53, interest=curve)


def test_a_term_can_be_worked_out_from_the_tables_ages():
    flow = Annuity(term=53 - random_table().age[0], certain=np.array(1))
    assert flow == Annuity(term=3, certain=1)


@inside_open_group
def test_an_open_age_group_that_outlasts_its_width():
    for closure in (None, "open"):
        ds = life([0.5, 1], ax=[0.5, 10.25], closure=closure)
        assert_allclose(ds.mslt.annuity(interest=0, payment="due").values.ravel(), [6.5, 11])
        assert_allclose(ds.mslt.annuity(interest=0, term=3).values.ravel(), [1.75, 3])
        assert_allclose(ds.mslt.endowment(interest=0, term=11).values.ravel(), [0.5, 0])
    with pytest.raises(msxr.ArgumentError, match="2.5 years from age 1 is inside the interval"):
        ds.mslt.annuity(interest=0, term=2.5, age=1)
    with pytest.raises(msxr.TableError, match="ax exceeds the interval's width at age=0"):
        life([1, 0.5, 1], ax=[3, 0.5, 0.5]).mslt.annuity(interest=0, term=2)


@inside_open_group
def test_groups_whose_open_age_groups_differ():
    lives = {
        i: life([0.3] * (i % 4 + 1) + [1], ax=[0.4] * (i % 4 + 1) + [i / 5]) for i in range(25)
    }
    flows = [Annuity(term=3, payment="due", frequency=2), Insurance((None, "dead"), deferred=1)]
    options = dict(interest=0.05, order=2, age=[0, 1])
    found = msxr.combine(lives).mslt.present_value(flows, **options)
    for i in (0, 7, 12, 21, 23):
        assert_allclose(found.sel(group=i), lives[i].mslt.present_value(flows, **options))


def test_a_term_past_a_truncated_table_is_never_cut_short():
    ds = random_table(closure="truncate")
    found = ds.mslt.annuity("s0", term=4, interest=0.03)
    assert found.notnull().all("origin").values.tolist() == [True] * 3 + [False] * 3
    for options in (dict(term=4, age=[50, 53]), dict(term=7), dict(deferred=6, age=50)):
        with pytest.raises(msxr.ArgumentError, match="issued at age 5[03] runs past age 56"):
            ds.mslt.annuity("s0", interest=0.03, **options)
    assert_allclose(ds.mslt.annuity("s0", term=9, certain=9, interest=0), 9)
    closed = random_table()
    assert_allclose(closed.mslt.annuity(term=1e6 + 0.3, force=0.1), closed.mslt.annuity(force=0.1))


def test_a_sum_that_diverges_is_an_error_unless_it_has_a_term():
    ds = msxr.from_probabilities(life([0.1], closure="open").probability, closure="open", width=1)
    with pytest.raises(msxr.ArgumentError, match="diverges"):
        ds.mslt.annuity(interest=-0.2)
    found = ds.mslt.annuity(interest=-0.2, payment="due", term=400)
    assert_allclose(found, (1.125**400 - 1) / 0.125)
    assert_allclose(ds.mslt.annuity(interest=-0.08, payment="due"), 1 / (1 - 0.9 / 0.92))
    with pytest.raises(msxr.ArgumentError, match="diverges"):
        ds.mslt.annuity(interest=-0.08, order=2)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(tables())
def test_the_matrix_holds_each_state_in_turn(ds):
    for options in ({}, {"order": 2}):
        matrix = ds.mslt.annuity(interest=0.03, **options)
        for state in ds.origin.values:
            assert_allclose(
                matrix.sel(state=state), ds.mslt.annuity(state, interest=0.03, **options)
            )


def test_avoiding_counts_the_visits_that_the_grid_sees():
    ds, flow = random_table(), Endowment(term=3, avoiding="s1")
    assert_allclose(
        ds.mslt.present_value(flow, force=0.1, age=51), enumerated(ds, [flow], 0.1, 1)[:, 0]
    )


POLICY = [
    Annuity("s1", term=2, deferred=1, certain=1, payment="due", frequency=12),
    Insurance(DEATH, payment="end", frequency=0.5),
    Endowment("s0", term=3),
]


@pytest.mark.parametrize("order", [None, 2])
@pytest.mark.parametrize("closure", ["absorb", "open"])
def test_groups_scenarios_and_orders_of_labels(order, closure):
    ds = random_table(closure=closure, draw=range(20))
    ds["probability"] = ds.probability.where(ds.draw != 3)
    interest = xr.DataArray([0.0, 0.05], {"scenario": ["low", "high"]})
    amount = xr.DataArray(np.arange(20.0), {"draw": range(20)}).where(ds.draw != 3)
    options = dict(interest=interest, order=order, age=[54, 50, 51])
    found = ds.mslt.present_value([*POLICY, Annuity(amount=amount[::-1])], **options)
    assert found.dims[:4] == ("draw", "scenario", "age", "origin")
    assert found.sel(draw=3).isnull().all()
    one = ds.sel(draw=7).transpose().isel(origin=[2, 0, 1], destination=[3, 1, 2, 0])
    for age in options["age"]:
        alone = one.mslt.present_value(
            [*POLICY, Annuity(amount=7)], interest=0.05, order=order, age=age
        )
        assert_allclose(found.sel(draw=7, scenario="high", age=age, origin=one.origin), alone)
    chunked = ds.chunk(draw=8)
    with no_computing():
        lazy = chunked.mslt.present_value([*POLICY, Annuity(amount=amount)], **options)
    xr.testing.assert_allclose(lazy.compute(), found)


def test_results_say_what_they_are_and_survive_a_file(tmp_path):
    ds = random_table()
    found = ds.mslt.present_value(POLICY, interest=0.03, initial=True, order=2, age=50)
    plain = ds.mslt.present_value(POLICY, interest=0.03, order=2, age=50)
    assert_allclose(found, (plain * ds.initial[0]).sum("origin"))
    assert found.attrs["flows"].endswith("+ Endowment('s0', term=3)")
    found.to_netcdf(tmp_path / "value.nc")
    xr.testing.assert_identical(xr.load_dataarray(tmp_path / "value.nc"), found)


def test_flows_are_immutable_values():
    amount, states = by_age([1.0, 2.0]), ["s0"]
    flow = Annuity(states, amount=amount)
    assert flow == Annuity("s0", amount=amount.copy())
    assert len({flow, Annuity("s0"), Annuity("s0", amount=1.0), Annuity("s1")}) == 3
    amount[0], states[0] = 5, "s1"
    assert (flow.states, flow.amount[0]) == (("s0",), 1)
    with pytest.raises(AttributeError):
        flow.term = 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(states="s9"), "'s9' in states is unknown"),
        (dict(states="dead0"), "is absorbing"),
        (dict(term=-1), "term=-1 must be a single number of years, 0 or more"),
        (dict(term=by_age([3, 2])), "give an amount by age"),
        (dict(deferred=None), "deferred=None must be"),
        (dict(term=2.5), "2.5 years from age 50 is inside the interval from 52 to 53. Use 2 or 3"),
        (dict(certain=9.5, age=55), "9.5 years from age 55 is inside"),
        (dict(term=2, certain=3), "certain=3 exceeds term=2"),
        (dict(frequency=12), "no meaning for continuous"),
        (dict(payment="due", frequency=0), "number of payments a year"),
        (dict(payment="due", frequency=2.5), "2.5 from age 50 does not fit the interval from 50"),
        (dict(payment="due", frequency=0.5, term=3), "1.5 payment periods"),
        (dict(payment="end"), "payment='end' is not known"),
        (dict(force=0.1), "exactly one of interest .* found both"),
        (dict(interest=None), "found neither"),
        (dict(interest=-1), "must be above -1"),
        (dict(interest=[0.01, 0.02]), "pass a DataArray"),
        (dict(interest=by_age([0, 0, -2, 0, 0, 0, 0])), "interest is -2 at age=52"),
        (dict(interest=by_age([0.0] * 8 + [np.nan])), "invalid after the table's last age"),
        (dict(interest=by_age([0.01, 0.02])), "interest has no value at age=52.*ffill"),
        (dict(amount=by_age([1, np.nan, 1, 1, 1, 1, 1])), "amount has no value at age=51"),
        (dict(order=0), "order=0 must be"),
        (dict(order=2, timing="linear"), "gives no time to a single move"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(msxr.ArgumentError, match=message):
        random_table().mslt.annuity(**{"interest": 0.03, **options})


def test_other_bad_flows():
    ds = random_table(closure="open")
    for flow, message in (
        ("s0", "must be an msxr.Annuity"),
        ([], "must be an msxr.Annuity"),
        (Insurance(("s0", "s0")), "staying in 's0'"),
        (Annuity(payment="due", frequency=0.4), "does not fit the repeating last row"),
        (Endowment(term=1, avoiding="s1"), "order= is not available"),
    ):
        with pytest.raises(msxr.ArgumentError, match=message):
            ds.mslt.present_value(flow, interest=0.03, order=2)
    with pytest.raises(msxr.ArgumentError, match="needs a term"):
        Endowment("s0", term=None)
