"""Each transformation against `from_rates` on the table that it returns."""

import numpy as np
import xarray as xr

import msxr
from tests.benchmarks.harness import Figure, in_turn

# Each step towards the years of an open age group needs all the exponentials of the new ages.
SLOWER = ("extend, opening 85+",)
# The matrix logarithm costs more than an exponential, so these have a target of their own.
BY_LOGARITHM = ("scale, no rates", "scale, no rates, 5-year ages")


def rates(tables, ages):
    """Simulated rates among three states, which rise with age."""
    states = ["s0", "s1", "s2", "dead"]
    level = np.random.default_rng(0).uniform(0.002, 0.01, (tables, 1, 3, 4)) * (1 - np.eye(3, 4))
    values = level * np.exp(np.array([0.02, 0.02, 0.02, 0.08]) * (ages[:, None, None] - 50))
    coords = {"draw": range(tables), "age": ages, "origin": states[:3], "destination": states}
    return xr.DataArray(values, coords)


def figures():
    for tables in (1, 1000):

        def table(*ages, closure="open", tables=tables):
            return msxr.from_rates(rates(tables, np.arange(*ages)), closure=closure)

        yearly, wide, cut = table(50, 111), table(50, 111, 2), table(50, 90, closure="truncate")
        works = {
            "scale": (msxr.scale, yearly, ("s0", "s1"), 0.8),
            "scale, no rates": (msxr.scale, yearly.drop_vars("rate"), ("s0", "s1"), 0.8),
            "scale, no rates, 5-year ages": (
                msxr.scale,
                table(50, 111, 5).drop_vars("rate"),
                ("s0", "s1"),
                0.8,
            ),
            "regrid 2 years to 1": (msxr.regrid, wide, 1),
            "regrid 2 years to 1, no rates": (msxr.regrid, wide.drop_vars("rate"), 1),
            "regrid 1 year to 2": (msxr.regrid, yearly, 2),
            "regrid 1 year to 5": (msxr.regrid, yearly, 5),
            "extend from 90 to 110": (msxr.extend, cut, 110),
            "extend, opening 85+": (msxr.extend, with_pooled_deaths(table(50, 86)), 110),
        }
        for name, (function, *arguments) in works.items():
            direct = rates(tables, function(*arguments).age.values)
            ours, built = in_turn(
                lambda f=function, a=arguments: f(*a),
                lambda values=direct: msxr.from_rates(values, closure="open"),
                repeat=1 if tables > 1 else 6,
                rounds=4,
            )
            note = f"{ours * 1e3:.0f} ms"
            yield Figure(
                f"{name}, {tables:,} x 3 states: time / from_rates",
                ours / built,
                most=5 if name in BY_LOGARITHM else 3,
                known=name in SLOWER,
                note=note,
            )


def with_pooled_deaths(ds):
    """The table with the death rates of an open age group, and not of one age, in its last row."""
    deadly = (ds.age == ds.age[-1]) & (ds.destination == "dead")
    return msxr.from_rates(ds.rate * xr.where(deadly, 1.8, 1), closure="open")
