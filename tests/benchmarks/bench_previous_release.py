"""The time of each kind of work, as a multiple of its time in release 0.2.0."""

import math
import warnings
from functools import partial

import numpy as np
import xarray as xr

import msxr
from tests.benchmarks.harness import (
    Figure,
    in_turn,
    released,
    simulated_rates,
    simulated_tables,
    under,
)

NOISE = 1.25  # Repeated runs of the same code differ by up to this factor.
TABLES = 2_000
# One table pays for reading its ending, and probabilities are now scaled through their logarithm.
SLOWER = ("expectancy of one table, 20 times", "scale of probabilities")


def work(lib):
    """Each kind of work by its name, on tables that `lib` has built itself."""
    rates = simulated_rates(TABLES, 61, 3)
    rated = lib.from_rates(rates, closure="absorb")
    plain = lib.from_probabilities(simulated_tables(TABLES, 61, 3).probability)
    qx = rates.isel(origin=0, destination=-1, drop=True).clip(max=0.9).where(rates.age < 110, 1)
    columns = xr.Dataset({"qx": qx, "ax": xr.where(qx < 1, 0.49, 1.4)})
    official, one = lib.from_life_table(columns), plain.isel(draw=0)
    care, paid = lib.Annuity("s1", waiting=1, limit=4), lib.Annuity("s0")
    exact = {"interest": 0.03, "timing": "exact"}
    return {
        "from_rates": lambda: lib.from_rates(rates, closure="absorb"),
        "from_probabilities": lambda: lib.from_probabilities(plain.probability),
        "from_life_table": lambda: lib.from_life_table(columns),
        "expectancy": lambda: lib.expectancy(plain),
        "expectancy of one table, 20 times": lambda: [lib.expectancy(one) for _ in range(20)],
        "expectancy, with an open age group": lambda: lib.expectancy(official),
        "expectancy, checked against rates": lambda: lib.expectancy(rated),
        "exact expectancy": lambda: lib.expectancy(rated, timing="exact"),
        "moments": lambda: lib.moments(plain, lib.rewards.occupancy(plain, "s0")),
        "lifetime_risk": lambda: lib.lifetime_risk(plain, "s1"),
        "first_entry": lambda: lib.first_entry(plain, "s1"),
        "first_entry, checked against rates": lambda: lib.first_entry(rated, "s1"),
        "occupation_time": lambda: lib.occupation_time(plain, "s1"),
        "term annuity": lambda: lib.annuity(plain, interest=0.03, term=20),
        "exact insurance": lambda: lib.insurance(rated, ("s0", "s1"), **exact),
        "premium with waiting": lambda: lib.premium(plain, care, paid=paid, interest=0.03),
        "scale of rates": lambda: lib.scale(rated, ("s0", "s1"), 0.8),
        "scale of probabilities": lambda: lib.scale(plain, ("s0", "s1"), 0.8),
        "extend": lambda: lib.extend(official, 120),
    }


def figures():
    previous = released("0.2.0")
    if isinstance(previous, str):
        yield Figure("time / that of 0.2.0", math.nan, note=previous)
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ours, theirs = work(msxr), work(previous)
        in_numpy = partial(under, MSXR_COMPILED="0", MSXR_THREADS="1")
        for name in ours:
            ratio = np.divide(*in_turn(in_numpy(ours[name]), in_numpy(theirs[name]), rounds=2))
            yield Figure(f"time / that of 0.2.0: {name}", ratio, most=NOISE, known=name in SLOWER)
