"""Moments of rewards against the dense formulas, and the memory of simulated lives."""

import numpy as np

import msxr
from tests.benchmarks.harness import (
    Figure,
    in_turn,
    peak_bytes,
    seconds,
    simulated_rates,
    simulated_tables,
)


def dense_moments(p, reward):
    """The baseline: eq. 13-16 of Caswell and van Daalen for one table and reward (A, S, D)."""
    ages, states, destinations = p.shape
    size, x = ages * states, np.arange(ages - 1)

    def spread(cells):
        among = np.zeros((ages, states, ages, states))
        among[x, :, x + 1] = cells[:-1, :, :states]
        absorbed = cells[..., states:].reshape(size, destinations - states)
        return np.hstack([among.reshape(size, size), absorbed])

    moves, r = spread(p), spread(reward)
    fundamental = np.linalg.inv(np.eye(size) - moves[:, :size])
    r1 = moves * r
    r2 = r1 * r
    first = fundamental @ r1.sum(1)
    second = fundamental @ (r2.sum(1) + 2 * r1[:, :size] @ first)
    third = fundamental @ ((r2 * r).sum(1) + 3 * r2[:, :size] @ first + 3 * r1[:, :size] @ second)
    return np.stack([first, second, third], -1).reshape(ages, states, 3)


def figures():
    tables = 1_000
    ds = simulated_tables(tables, 50, 7, causes=2)

    def moments():
        return ds.mslt.moments(ds.mslt.rewards.occupancy(["s3", "s4", "s5", "s6"]))

    p, reward = ds.probability.values[0], ds.mslt.rewards.occupancy(["s3", "s4", "s5", "s6"]).values
    np.testing.assert_allclose(moments()[0], dense_moments(p, reward), rtol=1e-10)
    ours, dense = seconds(moments, 15) / tables, seconds(lambda: dense_moments(p, reward), 40)
    yield Figure(
        "dense / msxr per table, three moments, 1,000 x 50 ages x 7 states",
        dense / ours,
        least=100,
        note=f"{ours * 1e6:.1f} us a table, against {dense * 1e3:.1f} ms",
    )
    yield Figure(
        "mean_duration / expectancy, the same tables",
        seconds(lambda: ds.mslt.outcome("mdur")) / seconds(ds.mslt.expectancy),
    )
    rated = msxr.from_rates(simulated_rates(3_000, 61, 3), closure="absorb")
    checked, plain = in_turn(rated.mslt.expectancy, lambda: rated.mslt.expectancy(timing="mid"))
    yield Figure("default timing, held against the rates / 'mid', 3,000 x 61 x 3", checked / plain)
    one = simulated_tables(None, 61, 3)
    lives, peak = peak_bytes(lambda: msxr.simulate(one, 1_000_000, seed=0, initial="s0"))
    yield Figure(
        "peak memory / 1 GB, a million simulated lives of 61 ages",
        peak / 1e9,
        most=1,
        note=f"the result is {lives.nbytes / 1e6:.0f} MB",
    )
