"""Distributions through the accessor, validation included, against the dense formulas."""

import numpy as np

import msxr  # noqa: F401
from tests import dudel
from tests.benchmarks.harness import Figure, dense_seconds, peak_bytes, seconds, simulated_tables

AGES, STATES, TABLES, FEW = 50, 3, 1_000, 100


def figures():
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
