"""The steps of a user's job, and the whole of it, against release 0.1.0 and fixed baselines."""

import tempfile
from pathlib import Path

import numpy as np
import scipy.linalg

import msxr
from msxr.kernels.rates import generator
from tests.benchmarks.harness import (
    Figure,
    against_release,
    in_turn,
    peak_bytes,
    simulated_rates,
    simulated_tables,
    under,
)


def figures():
    yield from _steps(6_000, 61, 3, targets=True)
    yield from _steps(600, 111, 7, targets=False)
    yield from _baselines(6_000, 61, 3)


def _steps(tables, ages, states, targets):
    rates, plain = simulated_rates(tables, ages, states), simulated_tables(tables, ages, states)
    ds = msxr.from_rates(rates, closure="absorb")
    with tempfile.TemporaryDirectory() as folder:

        def whole_job(lib):
            years = lib.expectancy(lib.from_rates(rates, closure="absorb"), timing="exact", age=50)
            lib.save(years, Path(folder, "years.nc"))

        steps = {
            "from_rates": (lambda lib: lib.from_rates(rates, closure="absorb"), 3, 8),
            "from_probabilities": (lambda lib: lib.from_probabilities(plain.probability), 2, 2),
            "expectancy": (lambda lib: lib.expectancy(plain), 1, 2.5),
            "exact expectancy": (lambda lib: lib.expectancy(ds, timing="exact"), 3, 8),
            "expectancy checked against rates": (lambda lib: lib.expectancy(ds), None, None),
            "the whole job": (whole_job, None, None),
        }
        for name, (work, *least) in steps.items():
            title = f"{name}, {tables:,} x {ages} x {states}"
            yield from against_release(title, work, tables, *(least if targets else ()))


def _baselines(tables, ages, states):
    rates, few = simulated_rates(tables, ages, states), 100
    square = np.zeros((few, ages, states + 1, states + 1))
    square[..., :states, :] = generator(rates.values[:few])

    def build():
        return msxr.from_rates(rates, closure="truncate")

    ds, peak = peak_bytes(build)
    expected = scipy.linalg.expm(square)[..., :states, :]
    np.testing.assert_allclose(ds.probability[:few], expected, rtol=0, atol=1e-14)
    theirs, copy, plain, fast = in_turn(
        lambda: scipy.linalg.expm(square),
        rates.values.copy,
        under(build, MSXR_COMPILED="0"),
        build,
        repeat=1,
        rounds=3,
    )
    for engine, ours in (("NumPy", plain), ("fast", fast)):
        yield Figure(f"SciPy's expm / from_rates per table, {engine}", theirs / few * tables / ours)
        yield Figure(f"from_rates / a copy of its input, {engine}", ours / copy)
    yield Figure("peak memory of from_rates / its table", peak / ds.nbytes)
