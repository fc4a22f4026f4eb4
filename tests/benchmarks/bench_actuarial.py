"""Present values against expectancies and the number of ages; portfolios; waiting periods."""

from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

import msxr
from tests.benchmarks.harness import Figure, in_turn, peak_bytes, seconds, simulated_tables, under

ENGINES = {"NumPy": "0", "fast": ""}


def figures():
    yield from against_expectancies()
    yield from scaling()
    yield from yield_curve()
    yield from portfolio()
    yield from waiting()


def against_expectancies():
    cases = {
        "whole life": ({}, 2),
        "due monthly": ({"payment": "due", "frequency": 12}, 2),
        "20 years from each age": ({"term": 20}, 2),
        "two moments in one state": ({"states": "s0", "order": 2}, None),
    }
    for tables, ages, states in ((6_000, 61, 3), (1_000, 111, 7)):
        ds = simulated_tables(tables, ages, states)
        np.testing.assert_allclose(ds.mslt.annuity(interest=0), ds.mslt.expectancy())
        for engine, setting in ENGINES.items():
            works = [partial(ds.mslt.annuity, interest=0.03, **case) for case, _ in cases.values()]
            works = [under(work, MSXR_COMPILED=setting) for work in (ds.mslt.expectancy, *works)]
            base, *costs = in_turn(*works, repeat=1, rounds=3)
            for (name, (_, target)), cost in zip(cases.items(), costs, strict=True):
                work = f"annuity / expectancy, {engine}, {ages} x {states}, {name}"
                known = (engine, states) == ("NumPy", 7) and "term" in cases[name][0]
                note = f"{cost / tables * 1e6:.1f} us"
                yield Figure(work, cost / base, most=target, note=note, known=known)


def scaling():
    """Terms run from every age, and grow with the table: age by age would cost 100 times more."""

    def cost(ages):
        ds = simulated_tables(2_000, ages, 3)
        flow = msxr.Annuity("s0", term=ages // 3, deferred=ages // 6, certain=ages // 12)
        work = under(lambda: ds.mslt.present_value(flow, interest=0.03), MSXR_COMPILED="0")
        return np.array([seconds(work, repeat=4), peak_bytes(work)[1]])

    time, memory = cost(600) / cost(60)
    yield Figure("deferred term annuities: time for ten times the ages and term", time, most=12)
    yield Figure("deferred term annuities: memory for ten times the ages and term", memory, most=12)


def yield_curve():
    """A curve runs from each age at issue: a full pass for each would cost 100 times more."""
    curve = pd.Series({1: 0.02, 5: 0.025, 10: 0.03, 20: 0.032})

    def value(ages):
        annuity = partial(simulated_tables(200, ages, 3).mslt.annuity, "s0", spot=curve)
        return under(annuity, MSXR_COMPILED="0")

    many, few = in_turn(value(600), value(60), repeat=1, rounds=2)
    yield Figure("annuities under a yield curve: time for ten times the ages", many / few, most=12)


def portfolio(count=100_000):
    """Simulated policies, from their DataFrame to a column of values."""
    ds, rng = msxr.datasets.load("disability").sel(country="USA"), np.random.default_rng(0)
    book = pd.DataFrame(
        {
            "age": rng.integers(65, 81, count),
            "sex": rng.choice(ds.sex.values, count),
            "state": rng.choice(ds.origin.values, count),
            "term": rng.integers(1, 31, count),
            "amount": rng.uniform(5_000, 50_000, count),
        }
    )
    value = partial(ds.mslt.annuity, "disabled", interest=0.03)

    def table():
        return value(term=xr.DataArray(np.arange(1, 31), dims="term"))

    def joined():
        unit = table().to_series().rename("unit")
        return book.join(unit, on=["sex", "term", "age", "state"])["unit"] * book["amount"]

    def in_one_call(p):
        return value(age=p.age, term=p.term, amount=p.amount).sel(sex=p.sex, origin=p.state)

    policies = book.to_xarray()
    np.testing.assert_allclose(joined(), in_one_call(policies))
    routes = {
        "DataFrame.join": (joined, 3),
        "one call, from a Dataset": (lambda: in_one_call(policies), 3),
        "the same after to_xarray": (lambda: in_one_call(book.to_xarray()), None),
    }
    base, *costs = in_turn(table, *(work for work, _ in routes.values()), repeat=1)
    for (name, (_, target)), cost in zip(routes.items(), costs, strict=True):
        work = f"{count:,} policies, 30 terms / their table, {name}"
        yield Figure(work, cost / base, most=target, note=f"{cost * 1e3:.0f} ms")


def waiting():
    one = msxr.datasets.load("sickness_death")
    for ds, name in ((one, "one table"), (one.expand_dims(draw=100), "100 tables")):
        for timing in (None, "exact"):
            plain = partial(ds.mslt.annuity, "sick", interest=0.05, timing=timing)
            limited = partial(plain, waiting=0.25, limit=5)
            work = f"3-month wait, 5-year limit / plain, {name}, {timing or 'default'}"
            cost, base = in_turn(limited, plain, repeat=1, rounds=3)
            yield Figure(f"{work}: time", cost / base, most=10)
            yield Figure(f"{work}: memory", peak_bytes(limited)[1] / peak_bytes(plain)[1], most=10)
