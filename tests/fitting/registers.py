"""Simulated registers and linked surveys, from the Gompertz rates behind the bundled survey."""

import numpy as np
import pandas as pd

from tests.panels import RECIPES

STATES = np.array(["healthy", "disabled", "dead"])


def register(people, seed=0):
    """A row for each stay of people who enter between 60 and 95 and are followed for ten years."""
    rng = np.random.default_rng(seed)
    male = rng.random(2 * people) < 0.5
    ages, states = RECIPES["lives"](rng, male, np.zeros(len(male), dtype=bool))
    death = ages[np.arange(len(ages)), (states == 2).argmax(axis=1)]
    entry = rng.uniform(60, 95, len(ages))
    drawn = np.flatnonzero(death > entry + 0.01)[:people]
    ages, states, entry = ages[drawn], states[drawn], entry[drawn, None]
    start, stop = np.maximum(ages[:, :-1], entry), np.minimum(ages[:, 1:], entry + 10)
    person, k = np.nonzero((stop > start + 1e-4) & (states[:, :-1] < 2))
    censored = ages[person, k + 1] > entry[person, 0] + 10
    return pd.DataFrame(
        {
            "id": person,
            "sex": np.array(["female", "male"])[male[drawn][person] * 1],
            "start": start[person, k],
            "stop": stop[person, k],
            "origin": STATES[states[person, k]],
            "destination": pd.Series(STATES[states[person, k + 1]]).mask(censored),
        }
    )


def as_panel(stays):
    """The same histories with a row for the entry, each event and the end of follow-up."""
    first = stays.drop_duplicates("id").eval("age = start").eval("state = origin")
    later = stays.assign(age=stays.stop, state=stays.destination.fillna(stays.origin))
    panel = pd.concat([first, later]).drop(columns=["start", "stop", "origin", "destination"])
    return panel.sort_values(["id", "age"], ignore_index=True)


def dementia_survey(people, seed=0):
    """Five interviews that see "well" and "limited", linked to a register of dementia and death."""
    rng = np.random.default_rng(seed)
    entry = rng.uniform(65, 90, people)
    ages, states = [entry], [(rng.random(people) < 0.2) * 1]
    while (states[-1] < 3).any():
        age, state = np.full(people, np.inf), states[-1].copy()
        for (origin, destination), (level, slope) in DEMENTIA_RATES.items():
            rate = level * np.exp(slope * (ages[-1].clip(max=200) - 75))
            growth = 1 + slope * rng.exponential(size=people) / rate
            when = ages[-1] + np.log(growth.clip(1e-300)) / slope
            first = (states[-1] == origin) & (when < age)
            age[first], state[first] = when[first], destination
        ages.append(age)
        states.append(state)
    ages, states = np.transpose(ages), np.transpose(states)
    waves = entry[:, None] + [0, 2, 4, 6, 8] + rng.uniform(-0.4, 0.4, (people, 5)) * [0, 1, 1, 1, 1]
    seen = np.take_along_axis(states, (ages[:, None] <= waves[..., None]).sum(axis=2) - 1, 1)
    person, wave = np.nonzero(seen < 3)
    who, k = np.nonzero((states >= 2) & (ages < waves[:, -1:]))
    panel = pd.DataFrame(
        {
            "id": np.append(person, who),
            "age": np.append(waves[person, wave], ages[who, k]),
            "state": DEMENTIA_STATES[np.append(seen[person, wave], states[who, k])],
        }
    ).sort_values(["id", "age"], ignore_index=True)
    too_close = panel.groupby("id").age.diff() < 1e-4
    return panel[~panel.id.isin(panel.id[too_close])]


DEMENTIA_STATES = np.array(["well", "limited", "dementia", "dead"])
# The rate at age 75, and the slope of its logarithm by age.
DEMENTIA_RATES = {
    (0, 1): (0.07, 0.05),
    (0, 2): (0.012, 0.10),
    (0, 3): (0.02, 0.09),
    (1, 0): (0.2, -0.03),
    (1, 2): (0.05, 0.07),
    (1, 3): (0.07, 0.06),
    (2, 3): (0.15, 0.05),
}
