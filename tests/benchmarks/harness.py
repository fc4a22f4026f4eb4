"""What the benchmarks share. Every figure is a ratio of two measurements from the same run."""

import gc
import time
import tracemalloc
from dataclasses import dataclass

import numpy as np
import xarray as xr


@dataclass
class Figure:
    """A measured ratio and its target: at least `least`, or at most `most`.

    A `known` miss is one that docs/performance.md reports; it is printed but fails no run.
    """

    work: str
    value: float
    least: float | None = None
    most: float | None = None
    note: str = ""
    known: bool = False

    @property
    def met(self):
        return (self.least is None or self.value >= self.least) and (
            self.most is None or self.value <= self.most
        )

    def __str__(self):
        target = f">= {self.least:g}" if self.least is not None else ""
        target += f"<= {self.most:g}" if self.most is not None else ""
        verdict = "" if not target else "met" if self.met else "MISSED"
        return f"{self.work:<72} {self.value:>9.2f} {target:>8} {verdict:<6} {self.note}"


def seconds(work, repeat=7):
    """The quickest of several runs, after one to warm up."""
    work()
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def in_turn(*works, repeat=2, rounds=4):
    """The `seconds` of each, taken in turns, as a machine's speed drifts."""
    return np.min([[seconds(work, repeat) for work in works] for _ in range(rounds)], axis=0)


def peak_bytes(work):
    """The result of `work` and the most memory it held, the result's included."""
    gc.collect()
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def simulated_probabilities(shape, seed=0):
    """Random rows that mostly stay; in the last class everybody dies."""
    states, destinations = shape[-2:]
    values = np.random.default_rng(seed).random(shape)
    values += 10 * destinations * np.eye(states, destinations)
    values[..., -1, :, :states] = 0
    values /= values.sum(axis=-1, keepdims=True)
    return values


def as_table(values):
    """Label probabilities (draw, age, origin, destination) or (age, origin, destination)."""
    ages, states, destinations = values.shape[-3:]
    origins = [f"s{i}" for i in range(states)]
    coords = {
        "age": np.arange(50, 50 + ages),
        "origin": origins,
        "destination": origins + [f"dead{i}" for i in range(destinations - states)],
        "width": ("age", np.ones(ages)),
        "open_ended": ("age", np.zeros(ages, dtype="int8")),
    }
    dims = ("draw", "age", "origin", "destination")[-values.ndim :]
    if values.ndim == 4:
        coords["draw"] = np.arange(len(values))
    return xr.Dataset({"probability": (dims, values)}, coords)


def simulated_tables(tables, ages, states, causes=1):
    """A batch of simulated tables over `draw`, or a single one if `tables` is None."""
    shape = (tables,) * (tables is not None) + (ages, states, states + causes)
    return as_table(simulated_probabilities(shape))


def dense_expectancy(p):
    """The baseline: build the (age x state)^2 matrix from (A, S, D), invert it, and sum."""
    ages, states, _ = p.shape
    matrix = np.eye(ages * states)
    x = np.arange(ages - 1)
    matrix.reshape(ages, states, ages, states)[x, :, x + 1] = -p[:-1, :, :states]
    fundamental = np.linalg.inv(matrix).reshape(ages, states, ages, states)
    return fundamental.sum(axis=2) - np.eye(states) / 2


def dense_seconds(ages, states):
    """The time of one `dense_expectancy`."""
    p = simulated_probabilities((ages, states, states + 1))
    return seconds(lambda: dense_expectancy(p), repeat=40)
