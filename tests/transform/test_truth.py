"""One population, one answer: transformations against the truth in continuous time.

Each simulated population is published in 27 forms. Every transformation, and the usual chains of
them, is followed by the main measures. A result must be close to the truth or come with a warning.
So that warnings cannot be an easy way to pass, the results that follow the advice of the manual
must be close and have no warning.

The tolerances were fixed before any result was seen. For a what-if they apply to the change, and a
change of less than a fiftieth of the result is held to the tolerance of a change of that size.

To stay quick, the tests take each form with one population, in rotation. The command
``python -m tests.transform.test_truth`` takes every form with every population, and prints the
largest errors by form of table.
"""

import itertools
import warnings
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import msxr
from msxr.table.sources import without_uncertainty
from tests.transform import populations
from tests.transform.populations import CAUSES, FORCE, RECOVERY, STAGES, Cohort

TOLERANCE = {1: 0.02, 2: 0.0275, 5: 0.05}  # by the width of the grid; that of 2 is interpolated
SMALL_CHANGE = 0.02
CELL = ("age", "origin", "destination")
POPULATIONS = {"recovery": RECOVERY, "stages": STAGES, "causes": CAUSES}


class Form(NamedTuple):
    width: int
    given: str
    last_age: int

    def __str__(self):
        return f"{self.width}-year {self.given} to {self.last_age}"

    @property
    def start(self):
        return 60 if (self.last_age - 60) % self.width == 0 else 65

    @property
    def oldest(self):
        """The age to extend to: 110, or the next that is on the grid."""
        return 110 + (110 - self.start) % self.width


FORMS = [
    Form(*form)
    for form in itertools.product((1, 2, 5), ("rates", "probabilities", "ax"), (80, 85, 110))
]


class Outcome(NamedTuple):
    form: Form
    population: str
    chain: str
    measure: str
    error: float
    warned: bool
    must_be_silent: bool


def published(population, form, **groups):
    """The table that a user builds from what is published."""
    ages = list(range(form.start, form.last_age + 1, form.width))
    coords = {**groups, "age": ages, "origin": list(population.living)}
    coords["destination"] = list(population.states)
    columns = populations.publish(population, ages)
    data = xr.Dataset({name: ((*groups, *CELL), x) for name, x in columns.items()}, coords)
    if form.given == "rates":
        data["exposure"] = data.exposure.where(data.exposure > 0, 1.0)
        ds = msxr.from_events(1e6 * data[["events", "exposure"]], closure="open")
        return without_uncertainty(ds)
    if form.given == "ax":
        return msxr.from_probabilities(data.probability, ax=data.ax)
    if form.last_age == 110:
        return msxr.from_probabilities(data.probability)
    return msxr.from_probabilities(data.probability, ax=data.ax.where(data.age == form.last_age))


def watched(function, *arguments):
    """What a function returns, and whether msxr warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", msxr.MsxrWarning)
        return function(*arguments), bool(caught)


def measured(ds, start, wanted):
    """Each of the `wanted` measures that the table can give, and whether it warned."""
    has_rates = "rate" in ds or "rate_within" in ds
    cohort = {"age": start, "initial": "healthy" if "healthy" in ds.origin else "alive"}
    timed = cohort | {"timing": "exact" if has_rates else None}
    unhealthy = [state for state in ds.origin.values if state != cohort["initial"]]

    def spread():
        reward = ds.mslt.rewards.occupancy(timing="ax" if "ax" in ds else "mid")
        raw = ds.mslt.moments(reward, order=2, **cohort)
        return np.sqrt(raw.sel(moment=2) - raw.sel(moment=1) ** 2)

    def deaths(causes, force):
        return ds.mslt.insurance((None, causes), force=force, **timed)

    measures = {
        "life expectancy": lambda: ds.mslt.expectancy(total=True, **timed),
        "life annuity": lambda: ds.mslt.annuity(total=True, force=FORCE, **timed),
        "life insurance": lambda: deaths(list(np.setdiff1d(ds.destination, ds.origin)), FORCE),
        "standard deviation of life": spread,
    }
    if "heart" in ds.destination:
        measures["risk of heart death"] = lambda: deaths("heart", 0)
    if unhealthy:
        measures["healthy years"] = lambda: ds.mslt.expectancy(**timed).sel(state="healthy")
        measures["unhealthy years"] = lambda: (
            ds.mslt.expectancy(**timed).sel(state=unhealthy).sum("state")
        )
        measures["care annuity"] = lambda: ds.mslt.annuity(unhealthy, force=FORCE, **timed)
    if unhealthy and has_rates:  # probabilities define another risk: that of being seen ill
        measures["lifetime risk"] = lambda: ds.mslt.lifetime_risk("ill", **timed)
    return {name: watched(measure) for name, measure in measures.items() if name in wanted}


@cache
def truth(population, start, factors=()):
    return Cohort(population.times(dict(factors)), start).measures


def what_ifs(population):
    """For each what-if, its transitions and their factor."""
    deaths = [t for t in population.laws if t[1] in population.dead]
    found = {"mortality x 0.8": (deaths, 0.8)}
    if population is CAUSES:
        return found | {"no heart deaths": ([("healthy", "heart")], 0)}
    found["onset x 0.8"] = ([("healthy", "ill")], 0.8)
    found["mortality of the ill x 1.5"] = ([("ill", "dead")], 1.5)
    return found


def official_table(population, start):
    """A yearly life table to 110 of all who are alive in the population."""
    alive = Cohort(population, start).path[:, : len(population.living)].sum(axis=1)
    at = np.arange(111 - start) * populations.STEPS
    lived = np.add.reduceat((alive[1:] + alive[:-1]) / 2 / populations.STEPS, at)
    lx, following = alive[at], np.append(alive[at[1:]], 0)
    columns = {"qx": 1 - following / lx, "ax": (lived - following) / (lx - following)}
    return msxr.from_life_table({"age": np.arange(start, 111), **columns})


def preparations(form):
    """What users do to a table before anything else, and whether that leaves nothing to warn of."""

    def extend(ds):
        return ds.mslt.extend(form.oldest)

    def yearly(ds):
        return ds.mslt.regrid(1)

    found = {"": (lambda ds: ds, form.last_age == 110)}
    if form.last_age < 110:
        found["extend"] = (extend, True)
    if form.width > 1:
        steps = "extend, regrid to 1" if form.last_age < 110 else "regrid to 1"
        found[steps] = (lambda ds: yearly(extend(ds) if form.last_age < 110 else ds), False)
    return found


def outcomes(form, name):
    """The errors of every chain of transformations on one population in one form."""
    population, start = POPULATIONS[name], form.start
    given, true = published(population, form), truth(population, start)

    def judged(chain, table, warned, expected, silent):
        for measure, (value, warns) in measured(table, start, expected).items():
            error = value.item() / expected[measure] - 1
            yield Outcome(form, name, chain.strip(", "), measure, error, warned or warns, silent)

    for first, (prepare, silent) in preparations(form).items():
        ds, warned = watched(prepare, given)
        scenarios = what_ifs(population)
        scaled = [watched(ds.mslt.scale, *arguments) for arguments in scenarios.values()]
        together = xr.concat([ds, *(table for table, _ in scaled)], "scenario", data_vars="all")
        for measure, (values, warns) in measured(together, start, true).items():
            (before, *after), warns = values.values, warned or warns
            if first:
                yield Outcome(form, name, first, measure, before / true[measure] - 1, warns, silent)
            for k, (label, (transitions, factor)) in enumerate(scenarios.items()):
                expected = truth(population, start, tuple((t, factor) for t in transitions))
                change = expected[measure] - true[measure]
                error = (after[k] - before - change) / max(
                    abs(change), SMALL_CHANGE * true[measure]
                )
                chain = f"{first}, scale {label}".strip(", ")
                yield Outcome(form, name, chain, measure, error, warns or scaled[k][1], silent)
        if "regrid" in first:
            continue
        # The official table is that of the same population with a quarter more mortality.
        higher = tuple((t, 1.25) for t in population.laws if t[1] in population.dead)
        official = official_table(population.times(dict(higher)), start)
        table, warns = watched(lambda d=ds, o=official: d.mslt.calibrate(o, initial="healthy"))
        expected = truth(population, start, higher)
        yield from judged(f"{first}, calibrate", table, warned or warns, expected, False)
        if len(population.living) > 1:
            merged = {"alive": list(population.living)}
            table, warns = watched(lambda d=ds, m=merged: d.mslt.merge_states(m, initial="healthy"))
            yield from judged(f"{first}, merge_states", table, warned or warns, true, False)

    if form.width > 1 and form.last_age < 110:
        table, warned = watched(lambda: given.mslt.regrid(1).mslt.extend(110))
        yield from judged("regrid to 1, extend", table, warned, true, False)
    if form.width == 1:
        # The result is a five-year table, and is judged as one.
        table, warned = watched(lambda: given.mslt.regrid(ages=range(start, 81, 5)))
        coarse = judged("regrid to 5 years and 80+", table, warned, true, False)
        yield from (found._replace(form=form._replace(width=5)) for found in coarse)


def cohort_outcomes(form):
    """The errors of `by_cohort`, on period tables with a trend."""
    years, born = np.arange(2000, 2056), 2001 - form.start
    given = published(populations.in_years(RECOVERY, years), form, year=years)
    true = Cohort(populations.born_in(RECOVERY, born), form.start).measures
    for first, (prepare, silent) in preparations(form).items():
        table, warned = watched(lambda p=prepare: p(given).mslt.by_cohort().sel(cohort=born))
        for measure, (value, warns) in measured(table, form.start, true).items():
            chain, error = f"{first}, by_cohort".strip(", "), value.item() / true[measure] - 1
            yield Outcome(form, "trend", chain, measure, error, warned or warns, silent)


BY_YEAR_ILL = {("ill", "healthy"): (2, 1, 0.5), ("ill", "dead"): (3, 1.5, 0.8)}


@cache
def truth_with_duration(start):
    return populations.years_with_duration(RECOVERY, start, BY_YEAR_ILL)


def duration_outcomes(form):
    """The errors of `by_duration` on rates. On probabilities it defines a model in cycles."""
    true, ds = truth_with_duration(form.start), published(RECOVERY, form)
    ds = ds.mslt.extend(form.oldest) if form.last_age < 110 else ds
    for steps in (1, 12) if form.last_age == 110 else (1,):
        factor = {t: np.repeat(values, [steps, steps, 1]) for t, values in BY_YEAR_ILL.items()}
        fine = ds.mslt.regrid(1 / steps)
        table, warned = watched(
            lambda d=fine, n=steps, f=factor: d.mslt.by_duration("ill", 2 * n, factor=f)
        )
        for measure, (value, warns) in measured(table, form.start, true).items():
            chain, error = f"regrid to 1/{steps}, by_duration", value.item() / true[measure] - 1
            yield Outcome(form, "duration", chain, measure, error, warned or warns, steps == 12)


def is_known_miss(outcome):
    """Two small changes that five-year groups cannot give within 5%; the misses stay under 10%.

    They are the change in the standard deviation of life, and the change in healthy years when
    only the ill die sooner. Both depend on how the rates rise within the five years.
    """
    indirect = outcome.measure == "healthy years" and "mortality of the ill" in outcome.chain
    spread = outcome.measure == "standard deviation of life" and "scale" in outcome.chain
    return outcome.form.width == 5 and (indirect or spread) and abs(outcome.error) < 0.1


def check(found):
    found = list(found)
    assert found
    noisy = [o for o in found if o.warned and o.must_be_silent]
    assert not noisy, "Warned of correct use:\n" + pd.DataFrame(noisy).to_string()
    wrong = [o for o in found if not o.warned and not abs(o.error) <= TOLERANCE[o.form.width]]
    assert all(map(is_known_miss, wrong)), "Silently wrong:\n" + pd.DataFrame(wrong).to_string()
    if wrong:
        pytest.xfail(f"misses by up to {max(abs(o.error) for o in wrong):.1%}: {wrong[0].measure}")


def turn(form):
    """0, 1 or 2. Forms that differ in one respect have different turns, as in a Latin square."""
    return int(sum(np.unravel_index(FORMS.index(form), (3, 3, 3))) % 3)


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_transformations_are_close_to_the_truth_or_warn(form):
    check(outcomes(form, list(POPULATIONS)[turn(form)]))


@pytest.mark.parametrize("form", [form for form in FORMS if turn(form) == 0], ids=str)
def test_cohorts_are_close_to_the_truth_or_warn(form):
    check(cohort_outcomes(form))


@pytest.mark.parametrize(
    "form", [form for form in FORMS if form.given == "rates" and turn(form) == 0], ids=str
)
def test_rates_by_duration_are_close_to_the_truth_or_warn(form):
    check(duration_outcomes(form))


def test_the_two_solvers_agree_where_duration_does_not_matter():
    plain = populations.years_with_duration(RECOVERY, 60, dict.fromkeys(BY_YEAR_ILL, (1,)))
    for measure, value in plain.items():
        assert value == pytest.approx(truth(RECOVERY, 60)[measure], rel=1e-4)


def all_outcomes():
    found = []
    for form in FORMS:
        found += [outcome for name in POPULATIONS for outcome in outcomes(form, name)]
        found += cohort_outcomes(form)
        found += duration_outcomes(form) if form.given == "rates" else []
    frame = pd.DataFrame(found)
    return frame.join(pd.DataFrame(list(frame.pop("form"))))


if __name__ == "__main__":
    frame = all_outcomes()
    silent = frame[~frame.warned].assign(error=lambda rows: 100 * rows.error.abs())
    print(f"{len(frame)} results, of which {frame.warned.sum()} come with a warning.")
    print("The largest errors without a warning, in percent:")
    silent["kind"] = np.where(silent.chain.str.contains("scale"), "change", "level")
    print(silent.pivot_table("error", ["width", "given"], ["kind", "last_age"], "max").round(1))
