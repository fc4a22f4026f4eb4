"""Fits to an uneven survey beside R's msm, which takes minutes.

The survey is simulated: two living states with recovery, dated deaths, exact ages, and age and sex
on every move. msm is given ages less 75 and a scale for its likelihood, without which it overflows.
"""

import tempfile
import time
from pathlib import Path

import numpy as np
import pytest

import msxr
from tests.benchmarks.harness import Figure, peak_bytes
from tests.panels import uneven_survey
from tests.programs import run_r

PEOPLE = 20_000

MSM = """
d <- read.csv("survey.csv")
q <- rbind(c(0, 0.05, 0.02), c(0.15, 0, 0.08), c(0, 0, 0))
took <- system.time(fit <- msm::msm(
    state ~ age, subject = id, data = d, qmatrix = q, deathexact = 3, center = FALSE,
    covariates = ~ older + male, control = list(fnscale = nrow(d), reltol = 1e-10, maxit = 1000)
))
cat(sprintf("%.6f", c(took[["user.self"]] + took[["sys.self"]], fit$minus2loglik)))
"""


def simulated(people):
    return uneven_survey(people, seed=2, decimals=6, coded=False)


def by_msm(survey):
    """The CPU seconds that msm takes, and its -2 log L."""
    coded = survey.assign(
        state=survey.state.map({"healthy": 1, "disabled": 2, "dead": 3}),
        older=survey.age - 75,
        male=(survey.sex == "male") * 1,
    )
    with tempfile.TemporaryDirectory() as folder:
        coded.to_csv(Path(folder, "survey.csv"), index=False)
        return [float(value) for value in run_r("msm", MSM, cwd=folder).split()]


def rates(survey, **options):
    return msxr.fit_rates(survey, "age + sex", absorbing="dead", progress=False, **options)


def monthly(survey):
    options = {"absorbing": "dead", "step": 1 / 12, "gaps": "bridge", "progress": False}
    return msxr.fit(survey, "origin * (age + sex)", **options)


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def figures(people=PEOPLE):
    survey, quarter = simulated(people), simulated(people // 4)
    rates(simulated(500))  # imports
    large, small = (peak_bytes(lambda s=s: rates(s, resolution=0.25))[1] for s in (survey, quarter))
    yield Figure(
        "fit_rates: memory for four times the people",
        large / small,
        most=4.4,
        note=f"{large / 1e6:.0f} MB for {len(survey):,} rows",
    )
    try:
        theirs, deviance = by_msm(survey)
    except pytest.skip.Exception as absent:
        print(f"The comparison with msm is skipped: {absent}")
        return
    works = {
        "fit_rates(resolution=None)": (lambda: rates(survey, resolution=None), 30),
        "fit_rates, default resolution": (lambda: rates(survey), 60),
        'fit(gaps="bridge"), monthly': (lambda: monthly(survey), 1),
    }
    for name, (work, least) in works.items():
        model, ours = timed(work)
        if "None" in name:
            np.testing.assert_allclose(-2 * model.log_likelihood, deviance, rtol=0, atol=0.01)
        note = f"{ours:.1f} s against {theirs:.0f} s"
        yield Figure(f"R msm / {name}, {people:,} people", theirs / ours, least=least, note=note)
