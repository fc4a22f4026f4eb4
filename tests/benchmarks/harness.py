"""What the benchmarks share. Every figure is a ratio of two measurements from the same run."""

import atexit
import functools
import gc
import importlib
import io
import math
import os
import re
import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import tracemalloc
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

import msxr
from msxr.kernels.compiled import dispatch

RELEASES = {
    "0.1.0": "3a7aede6688420b4749ed996102c36f964184ed1",
    "0.2.0": "97bebbb80495895f17de887aed11f2ab2ede77db",
}


@dataclass
class Figure:
    """A measured ratio and its target: at least `least`, or at most `most`.

    A `known` miss is printed as a miss, but fails no run.
    A value of NaN was not measured, and the note says why.
    """

    work: str
    value: float
    least: float | None = None
    most: float | None = None
    note: str = ""
    known: bool = False

    @property
    def met(self):
        low = self.least is not None and self.value < self.least
        return not low and not (self.most is not None and self.value > self.most)

    def __str__(self):
        target = f">= {self.least:g}" if self.least is not None else ""
        target += f"<= {self.most:g}" if self.most is not None else ""
        verdict = "" if not target else "met" if self.met else "MISSED"
        verdict = "skipped" if math.isnan(self.value) else verdict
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


def under(work, **environment):
    """`work` with these environment variables, as in ``under(work, MSXR_COMPILED="0")``."""
    return mock.patch.dict(os.environ, environment)(lambda: work())


@functools.cache
def released(version="0.1.0"):
    """A release from git, imported under another name; or, as text, why it cannot be had."""
    commit, suffix = RELEASES[version], "_" + version.replace(".", "_")
    command = ["git", "-C", str(Path(__file__).parents[2]), "archive", commit, "msxr"]
    try:
        packed = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        return f"git does not have release {version} ({commit[:7]}) here"
    folder = Path(tempfile.mkdtemp())
    atexit.register(shutil.rmtree, folder)
    with tarfile.open(fileobj=io.BytesIO(packed)) as archive:
        for member in archive:
            if member.name.endswith(".py"):
                path = folder / member.name.replace("msxr", f"msxr{suffix}", 1)
                path.parent.mkdir(parents=True, exist_ok=True)
                source = archive.extractfile(member).read().decode()
                path.write_text(re.sub(r"\b(msxr|mslt)\b", rf"\1{suffix}", source), "utf-8")
    with mock.patch.object(sys, "path", [str(folder), *sys.path]):
        return importlib.import_module(f"msxr{suffix}")


def against_release(name, work, tables, numpy=None, fast=None, rounds=3):
    """Two figures: how many times quicker than the release `work` is, in NumPy and compiled.

    `work` takes the package, as in ``lambda lib: lib.expectancy(ds)``, and handles so many
    `tables`. `numpy` and `fast` are the targets.
    """
    engines = {"NumPy": "0", "fast": ""}
    skipped = dict.fromkeys(engines, released()) if isinstance(released(), str) else {}
    if not skipped and dispatch.compiled_module("exponential", dispatch.LARGE) is None:
        skipped["fast"] = "Numba is missing or switched off"
    works = {
        engine: under(lambda: work(msxr), MSXR_COMPILED=setting)
        for engine, setting in engines.items()
        if engine not in skipped
    }
    if works:
        works["release"] = lambda: work(released())
    # The quickest of all runs leaves out the first one's imports; quick work is run more often.
    best = dict.fromkeys(works, math.inf)
    for _ in range(rounds):
        for engine, run in works.items():
            spent = 0.0
            while spent < 0.1:
                start = time.perf_counter()
                run()
                elapsed = time.perf_counter() - start
                best[engine], spent = min(best[engine], elapsed), spent + elapsed
    for engine, least in zip(engines, (numpy, fast), strict=True):
        title = f"0.1.0 / {engine}: {name}"
        if engine in skipped:
            yield Figure(title, math.nan, least=least, note=skipped[engine])
        else:
            note = f"{best[engine] / tables * 1e6:.1f} us a table"
            yield Figure(title, best["release"] / best[engine], least=least, note=note)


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


def simulated_rates(tables, ages, states, seed=0):
    """Rates over `draw`: moves of 0.2 a year in all, and death rising from 0.005 to 0.7."""
    values = np.random.default_rng(seed).random((tables, ages, states, states + 1))
    values[..., :states] *= 0.4 / max(states - 1, 1) * (1 - np.eye(states))
    values[..., states] = (0.5 + values[..., states]) * np.geomspace(0.005, 0.7, ages)[:, None]
    return as_table(values).probability.rename("rate")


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
