"""Simulated panels and counts, with the models behind them."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import msxr
from tests.tables import random_table

STATES = np.array(["healthy", "ill", "dead"])
AGES = range(60, 75)
FORMULA = "origin + sex + age"
RECIPES = runpy.run_path(str(Path(__file__).resolve().parents[1] / "datasets" / "make.py"))
uneven_survey = RECIPES["survey"]


def true_probability(origin, male, age):
    """(..., 3): a multinomial logit that `FORMULA` describes exactly."""
    ill = -2 + 3 * origin - 0.3 * male + 0.05 * (age - 60)
    dead = -3.2 + 2 * origin + 0.5 * male + 0.1 * (age - 60)
    odds = np.exp(np.stack([0 * ill, ill, dead], axis=-1))
    return odds / odds.sum(axis=-1, keepdims=True)


def true_table():
    male, age, origin = np.meshgrid([0, 1], AGES, [0, 1], indexing="ij")
    coords = {"sex": ["f", "m"], "age": list(AGES), "origin": STATES[:2], "destination": STATES}
    cube = xr.DataArray(true_probability(origin, male, age), coords, list(coords))
    return msxr.from_probabilities(cube, closure="absorb")


def simulated_panel(people=600, seed=0):
    """Everybody from 60 until death or 75, in households of three, with survey weights."""
    rng = np.random.default_rng(seed)
    male, weight = rng.integers(2, size=people), rng.uniform(0.2, 3, people)
    state = np.full((people, len(AGES) + 1), -1)
    state[:, 0] = rng.random(people) < 0.2 + 0.1 * male
    for x, age in enumerate(AGES):
        alive = np.isin(state[:, x], (0, 1))
        chance = true_probability(state[alive, x], male[alive], age).cumsum(axis=1)
        state[alive, x + 1] = (rng.random((alive.sum(), 1)) > chance[:, :2]).sum(axis=1)
    person, x = np.nonzero(state >= 0)
    return pd.DataFrame(
        {
            "id": person,
            "household": person // 3,
            "sex": np.array(["f", "m"])[male[person]],
            "weight": weight[person],
            "age": 60 + x,
            "state": STATES[state[person, x]],
        }
    )


def transitions(panel):
    """The ready transitions of a panel without gaps, by pandas."""
    moves = panel.assign(destination=panel.groupby("id").state.shift(-1))
    return moves.dropna(subset="destination").rename(columns={"state": "origin"})


def fitted(seed=0, **options):
    """A table by sex from one fit."""
    model = msxr.fit(simulated_panel(seed=seed), FORMULA, absorbing="dead", **options)
    return model.table(closure="absorb", sex=["f", "m"])


def counted(seed=0, closure="absorb", people=200, **options):
    """A table from counts, laid out as `random_table` does."""
    shares = random_table(seed, closure="truncate", **options)
    count = np.ceil(people * shares.probability)
    return msxr.from_counts(count, closure=closure, initial=shares.initial)


def true_survey_table(ages):
    """The rates behind `uneven_survey`, by sex and country, at the middle of each interval."""
    names = ["healthy", "disabled", "dead"]
    coords = {"sex": ["female", "male"], "country": ["Arcadia", "Borealia"], "age": ages}
    male, borealia, age = np.meshgrid([0, 1], [0, 1], ages + (ages[1] - ages[0]) / 2, indexing="ij")
    rate = np.zeros((*age.shape, 2, 3))
    for (i, j), (a, b, c, d) in RECIPES["SURVEY_RATES"].items():
        rate[..., i, j] = np.exp(a + b * (age - 75) + c * male + d * borealia)
    coords |= {"origin": names[:2], "destination": names}
    return msxr.from_rates(xr.DataArray(rate, coords, list(coords)), closure="truncate")
