"""Present values against expectancies of the same batch, and their growth with the ages."""

from functools import partial

import numpy as np

import msxr
from tests.benchmarks.harness import Figure, in_turn, peak_bytes, seconds, simulated_tables


def figures():
    for tables, ages, states in ((10_000, 61, 3), (2_000, 111, 7)):
        ds = simulated_tables(tables, ages, states)
        np.testing.assert_allclose(ds.mslt.annuity(interest=0), ds.mslt.expectancy())
        cases = {
            "whole life": ({}, 2),
            "due monthly": ({"payment": "due", "frequency": 12}, 2),
            "20 years from each age": ({"term": 20}, 2),
            "two moments in one state": ({"states": "s0", "order": 2}, None),
        }
        for name, (options, target) in cases.items():
            cost, base = in_turn(
                partial(ds.mslt.annuity, interest=0.03, **options), ds.mslt.expectancy
            )
            work = f"annuity / expectancy, {tables:,} x {ages} x {states}, {name}"
            yield Figure(work, cost / base, most=target, known="term" in options)
    yield from _scaling()


def _scaling():
    """Terms run from every age, and grow with the table: age by age would cost 100 times more."""

    def cost(ages):
        ds = simulated_tables(2_000, ages, 3)
        flow = msxr.Annuity("s0", term=ages // 3, deferred=ages // 6, certain=ages // 12)

        def work():
            return ds.mslt.present_value(flow, interest=0.03)

        return np.array([seconds(work), peak_bytes(work)[1]])

    time, memory = cost(600) / cost(60)
    yield Figure("deferred term annuities: time for ten times the ages and term", time, most=12)
    yield Figure("deferred term annuities: memory for ten times the ages and term", memory, most=12)
