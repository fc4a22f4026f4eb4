"""The recipes of the bundled data: ``python datasets/make.py [name ...]`` rewrites the files.

README.md in this folder gives the sources. ``us_life_tables`` needs R with the package survival.
"""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

import msxr

HERE = Path(__file__).resolve().parent


def long_frame(age, moves, name="rate"):
    """A row for each age and move, from ``{(origin, destination): values by age}``."""
    wide = pd.DataFrame(moves, index=pd.Index(age, name="age"))
    rows = [(x, *move, value) for x, row in wide.iterrows() for move, value in row.items()]
    return pd.DataFrame(rows, columns=["age", "origin", "destination", name])


def us_life_tables():
    script = ["Rscript", str(HERE / "us_life_tables.R")]
    printed = subprocess.run(script, check=True, capture_output=True, text=True).stdout
    frame = pd.read_csv(io.StringIO(printed)).round({"qx": 8})
    return frame.sort_values(["sex", "year", "age"])[["sex", "year", "age", "qx"]]


def disability():
    # log rate = a + b (age - 65); the figures are a for women, a for men, and b.
    parameters = {
        "China": {
            ("healthy", "disabled"): (-4.6098068, -4.8151789, 0.06011548),
            ("healthy", "dead"): (-3.9396837, -3.6924297, 0.07669431),
            ("disabled", "healthy"): (-2.1006776, -2.2186891, -0.02495829),
            ("disabled", "dead"): (-2.3889903, -2.2249017, 0.04294172),
        },
        "USA": {
            ("healthy", "disabled"): (-3.8688754, -4.1488145, 0.06171114),
            ("healthy", "dead"): (-5.1168059, -4.6495675, 0.11385442),
            ("disabled", "healthy"): (-1.7165471, -1.7334006, -0.04022938),
            ("disabled", "dead"): (-3.2778547, -2.9049595, 0.07059195),
        },
    }
    age = np.arange(65, 111)
    parts = {
        (country, sex): long_frame(
            age, {move: np.exp(p[i] + p[2] * (age - 65)) for move, p in moves.items()}
        )
        for country, moves in parameters.items()
        for i, sex in enumerate(["female", "male"])
    }
    return pd.concat(parts, names=["country", "sex"]).reset_index(["country", "sex"])


def colorectal():
    age = np.arange(50, 100)
    onset = np.interp(age, range(50, 75, 5), [0.00836, 0.00990, 0.01156, 0.01333, 0.01521])
    onset += (age - 70).clip(0) * (0.01521 - 0.01333) / 5
    moves = {
        ("normal", "small adenoma"): onset,
        ("small adenoma", "large adenoma"): 0.0346,
        ("large adenoma", "preclinical early"): 0.0215,
        ("preclinical early", "preclinical late"): 0.3697,
        ("preclinical early", "clinical early"): 0.2382,
        ("preclinical late", "clinical late"): 0.4852,
        ("clinical early", "cancer death"): 0.0302,
        ("clinical late", "cancer death"): 0.2099,
    }
    # Both sexes together: the survivors of equally many girls and boys.
    stay = msxr.datasets.load("us_life_tables").probability.sel(year=2002, destination="alive")
    survivors = stay.squeeze("origin").cumprod("age").sum("sex")
    other = np.log(survivors.sel(age=age - 1).values / survivors.sel(age=age).values)
    return long_frame(age, moves | {(origin, "other death"): other for origin, _ in moves})


def sickness_death():
    age = np.arange(20 * 12, 120 * 12) / 12
    x = age + 1 / 24  # the middle of each month
    death = 5e-4 + 7.58e-5 * np.exp(0.087 * x)
    moves = {
        ("healthy", "sick"): 4e-4 + 3.47e-6 * np.exp(0.138 * x),
        ("healthy", "dead"): death,
        ("sick", "healthy"): 3.47e-6 * np.exp(0.138 * (110 - x)),
        ("sick", "dead"): 1.4 * death,
    }
    return long_frame(age, moves)


def cognition():
    # The paper labels each row by the end of its interval; these ages are the starts.
    moves = {
        ("unimpaired", "unimpaired"): [0.95, 0.93, 0.86, 0.67, 0],
        ("unimpaired", "impaired"): [0.04, 0.06, 0.10, 0.18, 0],
        ("unimpaired", "dead"): [0.01, 0.01, 0.04, 0.16, 1],
        ("impaired", "unimpaired"): [0.35, 0.25, 0.15, 0.06, 0],
        ("impaired", "impaired"): [0.61, 0.68, 0.74, 0.69, 0],
        ("impaired", "dead"): [0.04, 0.06, 0.12, 0.25, 1],
    }
    return long_frame(range(50, 100, 10), moves, "probability")


def panel(people=2000, waves=9, seed=1):
    """Simulated: `people` of each country and sex enter at 65 to 94 and are seen every year."""
    table = msxr.datasets.load("disability")
    states = table.destination.values
    rng = np.random.default_rng(seed)

    def draw(chances):
        return (rng.random((len(chances), 1)) > chances.cumsum(axis=1)[:, :-1]).sum(axis=1)

    parts = []
    for n, (country, sex) in enumerate(table.probability.stack(g=["country", "sex"]).g.values):
        one = table.sel(country=country, sex=sex)
        prevalence = one.mslt.life_table(initial="healthy").lx.transpose("age", "state").values
        ids = n * people + np.arange(1, people + 1)
        x = (30 * rng.random(people)).astype(int)
        state = draw(prevalence[x] / prevalence[x].sum(axis=1, keepdims=True))
        for _ in range(waves):
            seen = {"id": ids, "country": country, "sex": sex, "age": 65 + x}
            parts.append(pd.DataFrame(seen | {"state": states[state]}))
            ids, x, state = (column[states[state] != "dead"] for column in (ids, x, state))
            state, x = draw(one.probability.values[x, state]), x + 1
    return pd.concat(parts).sort_values(["id", "age"])


# log rate = a + b (age - 75) + c for men + d in Borealia; states are healthy, disabled and dead.
SURVEY_RATES = {
    (0, 1): (-3.0, 0.07, -0.25, 0.3),
    (0, 2): (-3.9, 0.10, 0.45, 0.2),
    (1, 0): (-1.9, -0.04, 0.0, -0.2),
    (1, 2): (-2.5, 0.07, 0.35, 0.1),
}


def lives(rng, male, borealia):
    """The ages (people, moves) at which people healthy at 50 move, and the states they enter."""
    ages, states = [np.full(len(male), 50.0)], [np.zeros(len(male), dtype=int)]
    while (states[-1] < 2).any():
        age, state = np.full(len(male), np.inf), states[-1].copy()
        for (origin, destination), (a, b, c, d) in SURVEY_RATES.items():
            at = np.flatnonzero(states[-1] == origin)
            rate = np.exp(a + b * (ages[-1][at] - 75) + c * male[at] + d * borealia[at])
            growth = 1 - b * np.log1p(-rng.random(len(at))) / rate
            when = ages[-1][at] + np.log(growth.clip(1e-300)) / b
            first = when < age[at]
            age[at[first]], state[at[first]] = when[first], destination
        ages.append(age)
        states.append(state)
    return np.transpose(ages), np.transpose(states)


def survey(people=4000, seed=1, decimals=2, coded=True):
    """Simulated: five uneven interviews, some of them missed, and ten years of dated deaths.

    A survivor's last row has the code "alive" if `coded`, and else the state itself.
    """
    rng = np.random.default_rng(seed)
    male, borealia = rng.random((2, 4 * people)) < 0.5
    ages, states = lives(rng, male, borealia)
    death = ages[np.arange(len(ages)), (states == 2).argmax(axis=1)]
    entry = 60 + 35 * rng.random(len(ages))
    drawn = np.flatnonzero(death > entry + 0.01)[:people]
    drawn = drawn[np.argsort(borealia[drawn], kind="stable")]
    ages, states, death, entry = ages[drawn], states[drawn], death[drawn, None], entry[drawn, None]

    end = entry + 10
    waves = entry + np.array([0, 2, 4, 7, 9]) + (rng.random((people, 5)) - 0.5) * [0, 1, 1, 1, 1]
    came = (rng.random((people, 5)) < [1, 0.85, 0.85, 0.85, 0.85]) & (waves < death - 0.01)
    age = np.hstack([waves, np.minimum(death, end)])
    state = np.take_along_axis(states, (ages[:, None] <= age[..., None]).sum(axis=2) - 1, 1)
    state[coded & (state[:, -1] < 2), -1] = 3
    person, row = np.nonzero(np.hstack([came, np.ones((people, 1), dtype=bool)]))

    cluster = (100 * (rng.random(people) + borealia[drawn])).astype(int)
    stratum = cluster // 10
    weight = (600 + 100 * (stratum % 10)) * (0.7 + 0.6 * rng.random(people))
    columns = {
        "id": np.arange(1, people + 1),
        "country": np.where(borealia[drawn], "Borealia", "Arcadia"),
        "sex": np.where(male[drawn], "male", "female"),
        "stratum": stratum + 1,
        "cluster": cluster + 1,
        "weight": weight.round().astype(int),
    }
    return pd.DataFrame({name: values[person] for name, values in columns.items()}).assign(
        age=age[person, row].round(decimals),
        state=np.array(["healthy", "disabled", "dead", "alive"])[state[person, row]],
    )


# In the order in which they build on each other.
RECIPES = {
    "us_life_tables.csv.gz": us_life_tables,
    "disability.csv": disability,
    "colorectal.csv": colorectal,
    "sickness_death.csv.gz": sickness_death,
    "cognition.csv": cognition,
    "panel.csv.gz": panel,
    "survey.csv.gz": survey,
}

if __name__ == "__main__":
    files = {file.partition(".")[0]: file for file in RECIPES}
    for file in [files[name] for name in sys.argv[1:] or files]:
        compression = {"method": "gzip", "mtime": 0} if file.endswith(".gz") else None
        RECIPES[file]().to_csv(
            HERE / file,
            index=False,
            float_format="%.12g",
            lineterminator="\n",
            compression=compression,
        )
