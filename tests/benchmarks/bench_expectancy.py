"""Expectancies through the accessor, validation included, against the dense baseline."""

import compileall
import subprocess
import sys
from pathlib import Path

import numpy as np

import msxr
from tests.benchmarks.harness import (
    Figure,
    dense_expectancy,
    dense_seconds,
    in_turn,
    peak_bytes,
    seconds,
    simulated_rates,
    simulated_tables,
    under,
)


def figures():
    for tables, ages, states, target in ((10_000, 61, 3, 100), (2_000, 111, 7, 300)):
        ds = simulated_tables(tables, ages, states)
        found = ds.mslt.expectancy()[0]
        np.testing.assert_allclose(found, dense_expectancy(ds.probability.values[0]), atol=1e-10)
        ours, dense = seconds(ds.mslt.expectancy, 15) / tables, dense_seconds(ages, states)
        copy = seconds(ds.probability.values.copy) / tables
        yield Figure(
            f"dense / msxr per table, {tables:,} x {ages} ages x {states} states",
            dense / ours,
            least=target,
            note=f"{ours * 1e6:.1f} us a table, {ours / copy:.1f} x a copy of the input",
        )
    one = seconds(simulated_tables(None, 61, 3).mslt.expectancy, 200)
    yield Figure(
        "msxr / dense, one table of 61 x 3",
        one / dense_seconds(61, 3),
        most=1.5,
        note=f"{one * 1e3:.2f} ms",
    )
    yield from _timing_check()
    yield from _scaling()
    yield from _memory()
    yield _import_time()


def _timing_check():
    ds = msxr.from_rates(simulated_rates(6_000, 61, 3), closure="absorb")
    plain = ds.drop_vars(["rate", "linear_method"])
    for name, setting in {"NumPy": "0", "fast": ""}.items():
        works = (under(table.mslt.expectancy, MSXR_COMPILED=setting) for table in (ds, plain))
        checked, unchecked = in_turn(*works)
        yield Figure(
            f"expectancy with rates / without, {name}",
            checked / unchecked,
            most=2,
            known=name == "fast",
        )


def _scaling():
    base = simulated_tables(10_000, 61, 3).mslt.expectancy
    alone = {
        ", one thread, NumPy": {"MSXR_THREADS": "1", "MSXR_COMPILED": "0"},
        ", one thread, fast": {"MSXR_THREADS": "1"},
    }
    for what, size, more in (("groups", (100_000, 61), {}), ("ages", (10_000, 610), alone)):
        work = simulated_tables(*size, 3).mslt.expectancy
        for name, setting in {", NumPy": {"MSXR_COMPILED": "0"}, ", fast": {}, **more}.items():
            large, small = in_turn(under(work, **setting), under(base, **setting), rounds=2)
            yield Figure(
                f"time for ten times the {what}{name}",
                large / small,
                most=12,
                known=what == "ages" and "NumPy" in name,
            )
        memory = peak_bytes(work)[1] / peak_bytes(base)[1]
        yield Figure(f"memory for ten times the {what}", memory, most=12)


def _memory():
    ds = simulated_tables(10_000, 61, 3)
    cases = {
        "all ages": (ds, {}),
        "one age, mixed origins": (ds, {"age": 65, "initial": "s0"}),
        "transposed input": (
            ds.transpose().copy(data={"probability": ds.probability.values.T.copy()}),
            {},
        ),
        "2,000 x 111 x 7": (simulated_tables(2_000, 111, 7), {}),
    }
    for name, (table, options) in cases.items():
        result, peak = peak_bytes(lambda t=table, o=options: t.mslt.expectancy(**o))
        beyond = (peak - result.nbytes) / (table.probability.nbytes + result.nbytes)
        yield Figure(f"peak memory beyond input and result / their sum, {name}", beyond, most=0.5)


def _import_time():
    compileall.compile_dir(Path(msxr.__file__).parent, quiet=1)  # as installing does

    def importing(module):
        return lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)

    ours, theirs = in_turn(importing("msxr"), importing("xarray"), repeat=1, rounds=6)
    return Figure("import msxr / import xarray", ours / theirs, most=1.3)
