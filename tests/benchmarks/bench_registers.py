"""Fits to register data beside R's survSplit with a Poisson glm for each transition.

The register is simulated: ten years of two living states with recovery, with age and sex on every
transition. Times are CPU seconds, and leave out reading the data.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

import msxr
from tests.benchmarks.harness import Figure
from tests.fitting.registers import register
from tests.programs import run_r

PEOPLE = 100_000

GLM = """
library(survival)
d <- read.csv("stays.csv")
took <- system.time({
    d$moved <- d$destination != ""
    s <- survSplit(Surv(start, stop, moved) ~ ., d, cut = 50:110)
    s$age <- (s$start + s$stop) / 2
    slopes <- c()
    for (from in c("disabled", "healthy")) {
        own <- s[s$origin == from, ]
        for (to in setdiff(c("disabled", "healthy", "dead"), from)) {
            own$event <- own$moved & own$destination == to
            fit <- glm(event ~ age + sex + offset(log(stop - start)), poisson, own)
            slopes <- c(slopes, coef(fit)[["age"]])
        }
    }
})
cat(took[["user.self"]] + took[["sys.self"]], slopes)
"""

# A new process, so that its peak of memory is that of the data and the fit alone.
MILLION = """
import sys, time, pandas as pd
from tests.benchmarks.bench_registers import rates
stays = pd.read_pickle(sys.argv[1])
start = time.process_time()
rates(stays).table(ages=range(65, 100), closure="absorb", sex=["female", "male"])
with open("/proc/self/status") as status:
    peak = next(line.split()[1] for line in status if line.startswith("VmHWM"))
print(time.process_time() - start, peak)
"""


def rates(stays):
    options = {"absorbing": "dead", "start": "start", "stop": "stop", "progress": False}
    return msxr.fit_rates(stays, "age + sex", **options)


def occurrence_exposure(stays):
    return msxr.from_spells(stays, ages=range(61, 100), by="sex", closure="open")


def cpu_seconds(work):
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def figures(people=PEOPLE):
    stays = register(people)
    fit, count = (cpu_seconds(lambda f=f: f(stays)) for f in (rates, occurrence_exposure))
    note = f"{count:.2f} s against {fit:.2f} s"
    yield Figure(f"fit_rates / from_spells, {people:,} people", fit / count, least=1, note=note)
    with tempfile.TemporaryDirectory() as folder:
        if sys.platform == "linux":
            register(10 * people).to_pickle(path := Path(folder, "stays.pickle"))
            command = [sys.executable, "-c", MILLION, str(path)]
            root = Path(__file__).parents[2]
            printed = subprocess.run(command, capture_output=True, check=True, cwd=root).stdout
            seconds, kibibytes = map(float, printed.split())
            title = f"fit_rates: GB for {10 * people:,} people, the whole process"
            yield Figure(title, kibibytes * 1024 / 1e9, most=2, note=f"{seconds:.0f} s")
        stays.to_csv(Path(folder, "stays.csv"), index=False)
        try:
            theirs, *slopes = map(float, run_r("survival", GLM, cwd=folder).split())
        except pytest.skip.Exception as absent:
            print(f"The comparison with survSplit is skipped: {absent}")
            return
    # R gives an event the age at the middle of its piece, which moves the slopes a little.
    ours = rates(stays).coefficients.estimate.xs("age", level="term")
    np.testing.assert_allclose(ours, slopes, atol=0.01)
    note = f"{fit:.2f} s against {theirs:.1f} s"
    yield Figure(
        f"R survSplit and glm / fit_rates, {people:,} people", theirs / fit, least=5, note=note
    )
