"""Fits of the bundled simulated survey against R's msm, survey and survival.

The answers are in ``r_answers/``, with the script that made them, so these tests do not need R.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import msxr

PANEL = msxr.datasets.load("survey").eval("male = 1 * (sex == 'male')")
OLDER = "I((age - 75) / 10)"

# The register pretends that each change of state happened at the interview that found it.
REGISTER = PANEL.assign(state=PANEL.state.mask(PANEL.state == "alive").ffill())
STAYS = (
    REGISTER.assign(stop=REGISTER.groupby("id").age.shift(-1), destination=REGISTER.state.shift(-1))
    .rename(columns={"age": "start", "state": "origin"})
    .dropna(subset="stop")
)


def answers(name):
    return pd.read_csv(Path(__file__).parent / "r_answers" / f"{name}.csv", dtype={"term": str})


def assert_agrees(ours, theirs, in_errors, of_errors):
    assert_allclose((ours.estimate.to_numpy() - theirs.estimate) / theirs.se, 0, atol=in_errors)
    assert_allclose(ours.se, theirs.se, rtol=of_errors)


@pytest.mark.parametrize(
    ("name", "data", "options"),
    [
        ("dated_deaths", PANEL, {}),
        ("undated_deaths", PANEL, {"dated": False}),
        ("shared", PANEL, {"shared": {"male": (None, "dead")}}),
        ("all_dated", REGISTER, {"dated": "all"}),
    ],
)
def test_msm(name, data, options):
    theirs = answers("msm").query("model == @name").replace("older", OLDER)
    options = {"absorbing": "dead", "unknown": {"alive": None}, "resolution": None, **options}
    model = msxr.fit_rates(data[data.id % 8 == 0], f"{OLDER} + male", **options)
    assert -2 * model.log_likelihood == pytest.approx(theirs.deviance.iloc[0], abs=1e-6)
    labels = pd.MultiIndex.from_frame(theirs[["origin", "destination", "term"]])
    assert_agrees(model.coefficients.loc[labels], theirs, 1e-3, 1e-3)


@pytest.mark.parametrize("name", ["weights", "strata", "subset", "jackknife", "rates"])
def test_survey(name):
    last = PANEL.drop_duplicates("id", keep="last")
    people = PANEL.drop_duplicates("id").assign(
        origin="alive",
        destination=np.where(last.state == "dead", "dead", "alive"),
        stop=last.age.to_numpy(),
    )
    options = {"absorbing": "dead", "weights": "weight"}
    if name == "jackknife":
        size = people.groupby("stratum").cluster.transform("nunique")
        units, replicates = people.assign(size=size).drop_duplicates("cluster"), {}
        for unit in units.itertuples():
            scale = (people.cluster != unit.cluster) * size / (size - 1)
            replicates[f"r{unit.cluster}"] = people.weight * scale.where(
                people.stratum == unit.stratum, 1
            )
        people = pd.concat([people, pd.DataFrame(replicates)], axis=1)
        options |= {"replicates": list(replicates), "multiplier": 1 - 1 / units["size"].to_numpy()}
    elif name != "weights":
        options |= {"cluster": "cluster", "strata": "stratum"}
    if name == "subset":
        options["subset"] = people.eval("age >= 70 and cluster % 7 != 0")
    if name == "rates":
        with pytest.warns(msxr.MsxrWarning, match="holds age at the start"):  # and so does R
            model = msxr.fit_rates(
                people, f"{OLDER} + male", start="age", stop="stop", resolution=None, **options
            )
    else:
        model = msxr.fit(people, f"{OLDER} + male", step=10, **options)
    assert_agrees(model.coefficients, answers("survey").query("model == @name"), 1e-5, 1e-5)


def test_survival_s_person_years():
    theirs = answers("survival_pyears").set_index(["age", "origin", "destination"])
    table = msxr.from_spells(STAYS, ages=range(65, 100, 5), closure="open")
    ours = table.mslt.infer(lambda t: t.rate)[["estimate", "se"]]
    ours = ours.to_dataframe(["age", "origin", "destination"]).loc[theirs.index]
    assert_allclose(ours.estimate, theirs.events / theirs.exposure, rtol=1e-9)
    assert_allclose(ours.se, np.sqrt(theirs.events) / theirs.exposure, rtol=1e-6)


def test_survival_s_split_with_poisson_regressions():
    theirs, formula = answers("survival_split"), "male + C(np.digitize(age, [70, 80, 90]))"
    model = msxr.fit_rates(STAYS, formula, absorbing="dead", start="start", stop="stop")
    pairs = theirs[["origin", "destination"]].drop_duplicates().itertuples(index=False, name=None)
    ours = pd.concat([model.coefficients.loc[pair] for pair in pairs])
    assert_agrees(ours, theirs, 1e-5, 1e-5)
