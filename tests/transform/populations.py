"""Simulated populations in continuous time, solved by fine steps and without any code of msxr.

A population is a set of transition rates that are smooth functions of age. `Cohort` follows people
through it and gives the true value of each measure. `publish` gives the numbers that a statistical
office would print for it, in one of the forms that users hold.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

STEPS = 24  # fine steps in a year
OLDEST = 126  # nobody lives this long
FORCE = 0.03  # of interest


@dataclass(frozen=True, eq=False)
class Population:
    """Gompertz rates, ``level * exp(slope * (age - 75))``, for each (origin, destination).

    `factors` multiply some of the rates. Each is a number or a function of age.
    """

    living: tuple
    dead: tuple
    laws: dict
    factors: dict = field(default_factory=dict)

    @property
    def states(self):
        return self.living + self.dead

    def times(self, factors):
        return replace(self, factors=factors)

    def generator(self, age):
        """The matrices of rates at these ages, with minus the rate of leaving on the diagonal."""
        values = {}
        for transition, (level, slope) in self.laws.items():
            factor = self.factors.get(transition, 1)
            values[transition] = level * np.exp(slope * (age - 75))
            values[transition] = values[transition] * (factor(age) if callable(factor) else factor)
        shape = np.broadcast_shapes(*(value.shape for value in values.values()))
        matrix = np.zeros((*shape, len(self.states), len(self.states)))
        for (origin, destination), value in values.items():
            i, j = self.states.index(origin), self.states.index(destination)
            matrix[..., i, j] += value
            matrix[..., i, i] -= value
        return matrix

    def follow(self, start, stop):
        """The chance of each state after each fine step, from each living state at `start`."""
        rates = self.generator(start + (np.arange(round((stop - start) * STEPS)) + 0.5) / STEPS)
        steps = exponential(rates / STEPS)
        first = np.eye(len(self.living), len(self.states))
        path = [np.broadcast_to(first, (*steps.shape[:-3], *first.shape))]
        for k in range(steps.shape[-3]):
            path.append(path[-1] @ steps[..., k, :, :])
        return np.stack(path, axis=-3), rates


def exponential(matrix):
    """The matrix exponential by its series, which is enough for the rates of one fine step."""
    total = term = np.eye(matrix.shape[-1])
    for k in range(1, 12):
        term = term @ matrix / k
        total = total + term
    return total


def seeded(seed, living, dead, laws):
    """A population whose levels differ at random by up to a tenth from those given."""
    rng = np.random.default_rng(seed)
    return Population(
        living, dead, {k: (a * rng.uniform(0.9, 1.1), b) for k, (a, b) in laws.items()}
    )


RECOVERY = seeded(
    1,
    ("healthy", "ill"),
    ("dead",),
    {
        ("healthy", "ill"): (0.04, 0.07),
        ("healthy", "dead"): (0.018, 0.10),
        ("ill", "healthy"): (0.15, -0.04),
        ("ill", "dead"): (0.08, 0.07),
    },
)
# Nobody goes straight from healthy to severe, though a table in steps shows some who do.
STAGES = seeded(
    2,
    ("healthy", "ill", "severe"),
    ("dead",),
    {
        ("healthy", "ill"): (0.03, 0.08),
        ("healthy", "dead"): (0.018, 0.10),
        ("ill", "severe"): (0.12, 0.02),
        ("ill", "dead"): (0.04, 0.08),
        ("severe", "dead"): (0.15, 0.05),
    },
)
CAUSES = seeded(
    3,
    ("healthy",),
    ("heart", "cancer", "other"),
    {
        ("healthy", "heart"): (0.009, 0.12),
        ("healthy", "cancer"): (0.009, 0.06),
        ("healthy", "other"): (0.011, 0.10),
    },
)


def in_years(population, years):
    """The period rates of each of the `years`: mortality falls by 1.5% a year, and onset by 1%."""
    return _with_trend(population, lambda age: np.asarray(years)[:, None] + 0.5)


def born_in(population, year):
    """The rates that those born at the start of `year` meet under the trend of `in_years`."""
    return _with_trend(population, lambda age: year + age)


def _with_trend(population, date):
    def factor(fall):
        return lambda age: np.exp(-fall * (date(age) - 2020))

    falls = {("healthy", "ill"): 0.01} | {t: 0.015 for t in population.laws if t[1] == "dead"}
    return population.times({transition: factor(fall) for transition, fall in falls.items()})


def integral(values, axis=0):
    """The trapezoid rule over fine steps."""
    return np.trapezoid(values, dx=1 / STEPS, axis=axis)


@dataclass(frozen=True, eq=False)
class Cohort:
    """People who are healthy at the age `start`, and the true values of measures for them."""

    population: Population
    start: int

    @cached_property
    def path(self):
        return self.population.follow(self.start, OLDEST)[0][:, 0]

    @cached_property
    def measures(self):
        population, path = self.population, self.path
        time = np.arange(len(path)) / STEPS
        alive, discount = path[:, : len(population.living)].sum(axis=1), np.exp(-FORCE * time)
        life = integral(alive)
        found = {
            "life expectancy": life,
            "life annuity": integral(alive * discount),
            "life insurance": 1 - FORCE * integral(alive * discount),
            "standard deviation of life": np.sqrt(2 * integral(alive * time) - life**2),
        }
        if len(population.dead) > 1:
            found["risk of heart death"] = path[-1, population.states.index("heart")]
        if len(population.living) > 1:
            found["healthy years"] = integral(path[:, 0])
            found["unhealthy years"] = life - found["healthy years"]
            found["care annuity"] = integral((alive - path[:, 0]) * discount)
            never_back = population.times(population.factors | {("ill", "healthy"): 0})
            first_stay, rates = never_back.follow(self.start, OLDEST)
            at_risk = (first_stay[1:, 0, 0] + first_stay[:-1, 0, 0]) / 2
            found["lifetime risk"] = at_risk @ rates[:, 0, 1] / STEPS
        return found


def publish(population, ages):
    """The columns of a table whose intervals start at `ages`; the last is an open age group.

    Events and exposure are those of a cohort that is healthy at the first age. Each array has the
    axes (..., age, origin, destination).
    """
    living = len(population.living)
    cohort, rows = np.eye(1, living), []
    for start, stop in zip(ages, [*ages[1:], OLDEST], strict=True):
        path, rates = population.follow(start, stop)
        middle = (path[..., 1:, :, :] + path[..., :-1, :, :]) / 2
        at_risk = (cohort[..., None, :, :] @ middle)[..., 0, :living, None] / STEPS
        events = (at_risk * rates[..., :living, :].clip(0)).sum(axis=-3)
        probability, years = path[..., -1, :, :], integral(path, axis=-3)
        # Those who end the interval in another state are given the years that are spent there.
        ax = (stop - start) - years / np.where(probability > 1e-12, probability, np.nan)
        ax = np.where(np.eye(*ax.shape[-2:]) == 0, ax.clip(0), np.nan)
        if stop == OLDEST:
            probability = probability * (np.arange(probability.shape[-1]) >= living)
            probability = probability / probability.sum(axis=-1, keepdims=True)
            ax[..., :living] = np.nan
        rows.append((events, at_risk.sum(axis=-3) + 0 * events, probability, ax))
        cohort = cohort @ probability[..., :living]
    columns = (np.stack(column, axis=-3) for column in zip(*rows, strict=True))
    return dict(zip(("events", "exposure", "probability", "ax"), columns, strict=True))


def years_with_duration(population, start, factors, steps=96):
    """Healthy and ill years, if the rates out of "ill" depend on the time since falling ill.

    `factors` gives the multipliers of each transition for the first, second ... and later years.
    """
    count = (OLDEST - start) * steps
    rates = population.generator(start + (np.arange(count) + 0.5) / steps) / steps

    def by_duration(transition):
        # Those who fell ill in the last fine step pass the end of a year half way through a step.
        yearly = np.asarray(factors[transition], dtype=float)
        fine = yearly[np.minimum(np.arange(count + 1) // steps, len(yearly) - 1)]
        return fine[0], (fine[:-1] + fine[1:]) / 2

    (first_recovery, recovery), (first_death, death) = (
        by_duration(("ill", destination)) for destination in ("healthy", "dead")
    )
    healthy, ill, years = 1.0, np.zeros(count), np.zeros(2)
    for k, rate in enumerate(rates):
        before = np.array([healthy, ill[:k].sum()])
        recovering, dying = rate[1, 0] * recovery[:k], rate[1, 2] * death[:k]
        leavers = ill[:k] * -np.expm1(-recovering - dying)
        recovered = leavers @ (recovering / (recovering + dying))
        falling_ill = (healthy + recovered / 2) * rate[0, 1] * np.exp(rate[0, 0] / 2)
        back_at_once = falling_ill * rate[1, 0] * first_recovery / 2
        healthy = healthy * np.exp(rate[0, 0]) + recovered * np.exp(rate[0, 0] / 2) + back_at_once
        ill[1 : k + 1] = (ill[:k] - leavers)[: count - 1]
        ill[0] = falling_ill * np.exp(-(rate[1, 0] * first_recovery + rate[1, 2] * first_death) / 2)
        years += (before + np.array([healthy, ill[: k + 1].sum()])) / 2 / steps
    return {"healthy years": years[0], "unhealthy years": years[1], "life expectancy": years.sum()}
