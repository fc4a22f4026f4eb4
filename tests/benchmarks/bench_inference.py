"""Fitting against statsmodels, and the delta method against refitting.

The panel is that of 5,000 working lives if MSXR_REFERENCE has it, else the bundled one.
"""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from formulaic import model_matrix

import msxr
from tests.benchmarks.harness import Figure, in_turn, peak_bytes, seconds
from tests.panels import counted, simulated_panel, transitions

FORMULA = "origin + sex + age + I(age**2)"
REFITS = 500


def _panel():
    path = Path(os.environ.get("MSXR_REFERENCE", "../shared/reference"), "working_life_us")
    if not path.is_dir():
        return msxr.datasets.load("panel"), "dead", "bundled panel"
    names = {"ID": "id", "Gender": "sex", "Age": "age", "State": "state"}
    return pd.read_csv(path / "panel.csv.gz").rename(columns=names), "Dead", "working lives"


def figures():
    panel, dead, name = _panel()

    def fit():
        return msxr.fit(panel, FORMULA, absorbing=dead)

    moves = transitions(panel).dropna().query("origin != @dead")
    x, y = np.asarray(model_matrix(FORMULA, moves)), pd.factorize(moves.destination)[0]

    def baseline():
        return sm.MNLogit(y, x).fit(disp=0)

    model = fit()
    np.testing.assert_allclose(model.log_likelihood, baseline().llf, rtol=1e-9)
    ours, theirs = in_turn(fit, baseline)
    yield Figure(
        f"statsmodels on a ready design / msxr from the raw panel, {name}",
        theirs / ours,
        least=3,
        known=True,
        note=f"{ours * 1e3:.0f} ms against {theirs * 1e3:.0f} ms",
    )

    grid = {"closure": "absorb", "sex": sorted(panel.sex.unique())}
    ds = model.table(**grid)
    delta = seconds(lambda: ds.mslt.infer(msxr.expectancy))
    yield Figure(
        f"{REFITS} x one fit / intervals for all expectancies",
        REFITS * ours / delta,
        least=100,
        note=f"{delta * 1e3:.0f} ms for {ds.mslt.expectancy().size} intervals",
    )
    resampled = seconds(lambda: model.bootstrap(REFITS, seed=0, progress=False, **grid), 1)
    yield Figure(
        f"Model.bootstrap({REFITS}), which reuses the design / the same intervals",
        resampled / delta,
        note=f"{resampled:.2f} s",
    )
    bare = ds[["probability", "initial"]]
    yield Figure(
        "expectancy with / without stored uncertainty",
        np.divide(*in_turn(ds.mslt.expectancy, bare.mslt.expectancy, repeat=20, rounds=20)),
    )
    yield from _scaling()
    yield from comparison()


def comparison():
    """26 countries with a model each, by two sexes, three levels of education and three periods."""
    panel = simulated_panel(26 * 400)
    person = panel.id.to_numpy()
    panel = panel.assign(country=person % 26, education=person // 26 % 3, period=person // 78 % 3)
    formula = "origin * (sex + age) + C(education) + C(period)"
    model = msxr.fit(panel, formula, absorbing="dead", by="country")
    ds = model.table(closure="absorb", sex=["f", "m"], education=[0, 1, 2], period=[0, 1, 2])

    def infer():
        return ds.mslt.infer(lambda table: table.mslt.expectancy(age=60, initial="healthy"))

    result, delta = infer(), seconds(infer, 2)
    for dim, baseline in (("sex", "m"), ("country", 0)):
        time = seconds(lambda dim=dim, baseline=baseline: result.mslt.compare(dim, baseline), 3)
        yield Figure(
            f"compare by {dim} / the infer that made the result, 468 fitted tables",
            time / delta,
            most=1,
            note=f"{time * 1e3:.0f} ms against {delta * 1e3:.0f} ms",
        )


def _scaling():
    def gaps(table):
        years = table.mslt.expectancy(age=50)
        return years - years.isel(g=0, drop=True)

    def cost(groups):
        ds = counted(g=range(groups), states=2, ages=range(50, 55))
        time = seconds(lambda: ds.mslt.infer(gaps), 2)
        return np.array([time, peak_bytes(lambda: ds.mslt.infer(gaps))[1]])

    time, memory = cost(2000) / cost(200)
    yield Figure("gaps to one group: time for ten times the independent groups", time)
    yield Figure("gaps to one group: memory for ten times the independent groups", memory, most=12)
