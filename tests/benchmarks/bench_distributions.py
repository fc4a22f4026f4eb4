"""Distributions through the public functions, against release 0.1.0 and the dense formulas."""

import warnings
from functools import partial

import numpy as np

import msxr
from tests import dudel
from tests.benchmarks.harness import (
    Figure,
    against_release,
    dense_seconds,
    in_turn,
    peak_bytes,
    seconds,
    simulated_rates,
    simulated_tables,
    under,
)

AGES, STATES, TABLES, FEW = 50, 3, 1_000, 100


# Each measure, and how many times quicker than the release it is to be: in NumPy, and compiled.
WORK = {
    "occupation_time": (lambda lib, ds: lib.occupation_time(ds, "s0"), 1, 5),
    "joint_occupation_time": (lambda lib, ds: lib.joint_occupation_time(ds, "s0", "s1"), 1, 5),
    "first_entry": (lambda lib, ds: lib.first_entry(ds, "s1"), 3, 3),
    "final_exit": (lambda lib, ds: lib.final_exit(ds, "s0"), 3, 3),
    "time_to_absorption": (lambda lib, ds: lib.time_to_absorption(ds), 3, 3),
}


def figures():
    yield from against_the_release()
    yield from against_dense_formulas()
    yield from cost_of_the_timing_check()


def cost_of_the_timing_check():
    """No table warns, so every table must be checked. Some are close to the 5% that would warn."""
    usual = simulated_rates(2_000, 61, 3)
    for name, rates in {"usual": usual, "low": (usual * [0.1, 0.1, 0.1, 1]).clip(max=0.06)}.items():
        ds = msxr.from_rates(rates, closure="absorb")
        plain = ds.drop_vars(["rate", "linear_method"], errors="ignore")
        works = (under(partial(msxr.first_entry, t, "s1"), MSXR_THREADS="1") for t in (ds, plain))
        with warnings.catch_warnings():
            warnings.simplefilter("error", msxr.MsxrWarning)
            checked, unchecked = in_turn(*works)
        title = f"first_entry with / without rate, {name} rates, 2,000 x 61 x 3"
        yield Figure(title, checked / unchecked, most=2)


def against_the_release():
    """A joint distribution takes 0.4 MB a table at 61 x 3 and 2.8 MB at 111 x 7, so it has few."""
    for tables, few, ages, states in [(6_000, 60, 61, 3), (1_000, 6, 111, 7)]:
        batch = simulated_tables(tables, ages, states)
        for name, (work, *targets) in WORK.items():
            ds = batch.isel(draw=slice(few)) if name == "joint_occupation_time" else batch
            title = f"{name}, {ds.sizes['draw']:,} x {ages} x {states}"
            yield from against_release(title, partial(work, ds=ds), ds.sizes["draw"], *targets)

    short, long = (simulated_tables(TABLES, ages, STATES) for ages in (61, 610))
    works = (under(partial(msxr.first_entry, ds, "s1"), MSXR_THREADS="1") for ds in (short, long))
    times = in_turn(*works, repeat=1, rounds=3)
    yield Figure(
        "first_entry, time for ten times the ages, one thread", times[1] / times[0], most=12
    )


def against_dense_formulas():
    one = simulated_tables(None, AGES, STATES)
    matrix = dudel.transition_matrix(one.probability.values)
    members = dudel.subset([True, False, False], AGES)

    def dense():
        return dudel.occupation(matrix, members, AGES)

    np.testing.assert_allclose(one.mslt.occupation_time("s0"), dense()[:STATES], atol=1e-12)
    ours = seconds(lambda: one.mslt.occupation_time("s0"), 100)
    yield Figure(
        f"dense eq. 6 / msxr, one table of {AGES} x {STATES}",
        seconds(dense, 2) / ours,
        least=200,
        note=f"{ours * 1e3:.2f} ms",
    )

    batch = simulated_tables(TABLES, AGES, STATES).mslt
    cases = {
        "occupation_time": lambda: batch.occupation_time("s0"),
        "first_entry": lambda: batch.first_entry("s1"),
        "final_exit": lambda: batch.final_exit("s0", to="s1"),
        "time_to_absorption": batch.time_to_absorption,
        "transition_count": lambda: batch.transition_count(("s0", "s1")),
        "episode_count": lambda: batch.episode_count("s1"),
    }
    for name, work in cases.items():
        ours = seconds(work) / TABLES
        yield Figure(
            f"{name} per table / one dense expectancy, {TABLES:,} x {AGES} x {STATES}",
            ours / dense_seconds(AGES, STATES),
            most=0.2,
            note=f"{ours * 1e6:.1f} us a table",
        )

    # A table's result has 3 x 101 x 101 cells, more than the dense matrix.
    few = simulated_tables(FEW, AGES, STATES).mslt
    ours = seconds(lambda: few.joint_occupation_time("s0", "s1"), 3) / FEW
    yield Figure(
        f"joint_occupation_time per table / one dense expectancy, {FEW} x {AGES} x {STATES}",
        ours / dense_seconds(AGES, STATES),
        most=0.2,
        note=f"{ours * 1e3:.1f} ms a table",
        known=True,
    )

    large = simulated_tables(10 * TABLES, AGES, STATES)
    result, peak = peak_bytes(lambda: large.mslt.occupation_time("s0"))
    yield Figure(
        "peak memory beyond input and result / their sum, occupation_time",
        (peak - result.nbytes) / (large.probability.nbytes + result.nbytes),
    )
