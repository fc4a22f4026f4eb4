"""Warnings for data that would bias a fit, although every single row is valid.

Most such data hide deaths or count too many. "Death" here stands for any absorbing state. The
checks share one test, `_differs`: it compares the deaths in a suspect part of the data with the
deaths that the rest of the data imply at the same ages. No check needs a fitted model.

An *interval* runs from one row of a person to the next. A state is *dated* if every entry into it
is recorded at its exact age. A *gap* is an interval that a logit leaves out because it is longer
than the logit's `step`, which is in years. `count` is the number of people that a row or an
interval stands for.
"""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

from msxr.errors import warn
from msxr.fitting.data.intervals import Intervals
from msxr.fitting.data.rows import Rows, comes_after, sort_by_person
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.table.labels import AGE_TOLERANCE, listing, show

# A change of 2% in mortality, or in the speed of time, is two to five months of life at age 65.
MIN_SHARE_THAT_MATTERS = 0.02
MIN_STANDARD_ERRORS = 3  # A smaller difference may be chance.
MIN_CASES = 20  # A pattern among fewer people or events may be chance.
NEARLY_ALL = 0.9
AGE_BANDS = 20  # Crude death rates are computed in this many bands of age.

_BRIDGE = "msxr.fit_rates and fit(gaps='bridge') take each interval at its own length"
_ADD_CLOSING_ROWS = (
    "Give everybody who is alive when the follow-up ends a last row with that age. If the state "
    "at that age is not known, use a code such as 'alive', with unknown={'alive': None}."
)


# Rows that are left out


def warn_of_deaths_without_age(rows: Rows, shows_death: Bools) -> None:
    """Warn if many of the rows that show a death are left out for lack of an id or an age."""
    missing = rows.left_out_for("missing id or age")
    lost, kept = shows_death & missing, shows_death & ~missing
    if not lost.any() or missing.all():
        return
    if rows.has_destinations:  # transitions that are lost at random do no harm
        chance = (missing & ~shows_death).sum() / max((~shows_death).sum(), 1)
    else:
        chance, person = 0.0, rows.data[rows.id]
        lost &= person.isna().to_numpy() | ~person.isin(person[kept]).to_numpy()
        kept &= ~rows.left_out_for("after absorption")
    deaths = lost.sum() + kept.sum()
    noise = MIN_STANDARD_ERRORS * np.sqrt(chance * deaths)
    if lost.sum() - chance * deaths > MIN_SHARE_THAT_MATTERS * deaths + noise:
        warn(
            f"{lost.sum():,} of {deaths:,} absorptions have no age or id and are left out, so "
            "survival is overstated. Give each an age, if only roughly: the middle of the time in "
            "which it can have happened. msxr.fit_rates and fit(gaps='bridge') take any ages, and "
            "with dated=False the age of the interview at which a death was found."
        )


def warn_of_gaps(rows: Rows, step: float, in_subset: Bools | None) -> bool:
    """Warn if the gaps that a logit leaves out end in death more or less often than its steps.

    Also warn if most intervals are gaps. Returns whether there was a warning.
    """
    assert rows.id is not None
    skipped = rows.left_out_for("gap", "next state missing")
    if not (skipped := skipped & (True if in_subset is None else in_subset)).any():
        return False
    used = rows.in_use
    age_if_known = np.where(rows.origin < 0, np.nan, rows.age)
    order, has_next, years = sort_by_person(rows.data, rows.id, age_if_known)
    if (gaps := skipped & rows.left_out_for("gap")).sum() > used.sum():
        warn(
            f"Most observations are followed by a gap, typically of "
            f"{show(np.median(years[gaps[order]]))} years where step={show(step)}, and are left "
            f"out. Set step= to the time between waves; if that varies, {_BRIDGE}."
        )
        return True
    is_gap = has_next & skipped[order]
    if not is_gap.any() or not used.any():
        return False
    died = rows.origin[np.roll(order, -1)][is_gap] >= rows.living
    start, steps = rows.age[order][is_gap], years[is_gap] / step
    deaths = rows.destination[used] >= rows.living
    ages, chance = _death_rates(rows.age[used], deaths, np.ones(len(deaths)))

    def expected_in(steps: Floats) -> float:
        """The deaths expected in the gaps, if each gap has so many `steps` at risk."""
        return float(steps @ np.interp(start + (steps - 1) * step / 2, ages, chance))

    # A death is at the end of its gap if it is dated, and anywhere in the gap if it is not.
    fewest, most = expected_in(np.where(died, (steps + 1) / 2, steps)), expected_in(steps)
    expected = np.clip(died.sum(), fewest, most)
    if not _differs(died.sum(), expected, deaths.sum()):
        return False
    warn(
        f"The {is_gap.sum():,} gaps that are left out end in {died.sum():,} absorptions, "
        f"where the other transitions suggest about {expected:,.0f}, so survival is "
        f"{'over' if died.sum() > expected else 'under'}stated. Use gaps='bridge' or "
        "msxr.fit_rates, which keep the intervals across missed waves."
    )
    return True


_REMEDY_FOR_LOST_ROWS = {
    "missing covariate": "Fill in the values, for example from the person's other rows.",
    "zero weight": (
        "A longitudinal weight is often 0 for those who died before the last wave. Use a weight "
        "that they have too, such as the weight at their first interview."
    ),
}


def warn_of_lost_deaths(rows: Rows, years: Floats, count: Floats) -> None:
    """Warn if the rows lost to a missing covariate or a zero weight have too many or few deaths.

    Each row starts an interval of so many `years`, and stands for `count` people.
    """
    for reason, remedy in _REMEDY_FOR_LOST_ROWS.items():
        if not (lost := rows.left_out_for(reason) & (count > 0)).any():
            continue
        deaths, exposure = (rows.destination >= rows.living) * count, years * count
        middle, used, expected = rows.age + years / 2, rows.in_use, 0.0
        for origin in np.unique(rows.origin[lost]):
            theirs, ours = lost & (rows.origin == origin), used & (rows.origin == origin)
            ages, rate = _death_rates(middle[ours], deaths[ours], exposure[ours])
            expected += exposure[theirs] @ np.interp(middle[theirs], ages, rate)
        if _differs(found := deaths[lost].sum(), expected, deaths[used].sum()):
            warn(
                f"The {lost.sum():,} rows that are left out for a {reason} lead to {found:,.0f} "
                f"absorptions, where the others of their age and state suggest about "
                f"{expected:,.0f}, so survival may be "
                f"{'over' if found > expected else 'under'}stated. {remedy}"
            )


def warn_of_people_only_seen_dead(rows: Rows, in_subset: Bools | None) -> None:
    """Warn if many deaths are left out because the person is never seen in a known living state."""
    assert rows.id is not None
    shows_death = (rows.origin >= rows.living) & ~rows.left_out_for("after absorption")
    counted = (rows.in_use & (rows.destination >= rows.living)).sum()
    if not counted or shows_death.sum() - counted <= MIN_SHARE_THAT_MATTERS * counted:
        return
    order, has_next, years = sort_by_person(rows.data, rows.id, rows.age)
    state, age = rows.origin[order], rows.age[order]
    seen_before = comes_after(state >= 0, has_next)
    at_risk = (state >= 0) & (state < rows.living) & has_next
    # A panel that is cut at a lowest age keeps the deaths of some who were last seen below it.
    youngest = age[at_risk].min() + np.quantile(years[at_risk], NEARLY_ALL) - AGE_TOLERANCE
    lone = shows_death[order] & ~seen_before & (age >= youngest)
    lone &= True if in_subset is None else in_subset[order]
    # Where first states are missing at random, survivors lose their first interval too.
    unknown_starts = (~seen_before & (state < 0) & has_next).sum() + len(rows.age) - len(order)
    by_chance = 2 * unknown_starts * shows_death.sum() / at_risk.sum()
    noise = MIN_STANDARD_ERRORS * np.sqrt(by_chance + 1)
    if lone.sum() > by_chance + max(MIN_SHARE_THAT_MATTERS * (counted + lone.sum()), noise):
        warn(
            f"{lone.sum():,} absorptions are left out, beside {counted:,} in use, because the "
            f"person is never seen alive in a known state, as with "
            f"{rows.describe(order[lone.argmax()])}. If their earlier interviews were lost, "
            "survival is overstated: restore the row with which each entered the survey. If they "
            "were never in it, or the data were cut at a date, remove these rows."
        )


# Deaths that are followed for longer than survivors

LONG_INTERVAL_QUANTILE = 0.99  # An interval is long if this share of the survivors' is shorter.
END_OF_FOLLOW_UP_QUANTILE = 0.999  # Not 1, so that one mistyped age does not hide the end.
MIN_DEATHS = 10  # Fewer deaths give no usable death rate.
MIN_EXCESS_MORTALITY = 1.5  # People who miss interviews may really die somewhat more often.
MIN_DROPOUT = 0.05  # With fewer dropouts, long intervals are missed waves, which do no harm.


def warn_of_missing_closing_rows(
    rows: Rows, row: Ints, alive: Bools, is_last: Bools, is_first: Bools, is_event: Bools
) -> None:
    """Warn if the survivors' histories stop at their first row or at their last dated event.

    Data that list events only have this fault. The years that survivors live after their last
    event are then missing. The arguments have an entry for each observation, which is in `row`.
    """
    survivors, living_events = alive & is_last, alive & is_event
    unclosed = survivors & (is_first | is_event)
    if unclosed.sum() < NEARLY_ALL * survivors.sum():
        unclosed = survivors & is_event
        if unclosed.sum() <= (1 - NEARLY_ALL) * living_events.sum():
            return
    if unclosed.sum() >= max(MIN_CASES, MIN_SHARE_THAT_MATTERS * is_last.sum()):
        warn(
            f"{unclosed.sum():,} of {survivors.sum():,} survivors have no row after their first "
            f"observation or their last dated event, as with "
            f"{rows.describe(row[unclosed.argmax()])}. Their later years without an event are not "
            f"counted, so the rates are overstated. {_ADD_CLOSING_ROWS}"
        )


def warn_of_unequal_follow_up(intervals: Intervals, count: Floats, where: str) -> bool:
    """Warn if deaths are recorded at times when hardly any survivor is under observation.

    Three kinds of time are examined: long after the previous interview, long after the first
    interview, and just below the highest age. Each interval stands for `count` people, and `where`
    names their group. Returns whether there was a warning.
    """
    alive, start, end = intervals.ends_alive, intervals.start, intervals.end
    if intervals.dated_states.all() or not alive.any():
        return False
    follow_up = end - intervals.entry_age

    def among_survivors(values: Floats, quantile: float) -> float:
        """A quantile of `values` over the intervals that end alive, weighted by `count`."""
        weights = count[alive]
        return float(np.quantile(values[alive], quantile, weights=weights, method="inverted_cdf"))

    longest_interval = among_survivors(intervals.years, LONG_INTERVAL_QUANTILE)
    longest_follow_up = among_survivors(follow_up, END_OF_FOLLOW_UP_QUANTILE)
    last_wave = end.max() - among_survivors(intervals.years, 0.5)
    traced = f"Deaths seem to be traced for longer than survivors. {_ADD_CLOSING_ROWS}"
    cut = (
        "If the rows were filtered by age, the filter kept the last interval of those who died and "
        "dropped that of the survivors. Pass all rows, and give the condition as subset=."
    )
    # An interval that starts at a dated event, such as a diagnosis, has high mortality anyway.
    after_last_wave = (start > last_wave + AGE_TOLERANCE) & intervals.starts_at_interview
    # For each kind of time: the age from which each interval is suspect, and the remedy.
    suspects = {
        f"In intervals that start above age {last_wave:.4g}": (
            np.where(after_last_wave, start, end),
            cut,
        ),
        f"More than {longest_follow_up:.3g} years after a person's first row": (
            intervals.entry_age + longest_follow_up,
            traced,
        ),
    }
    late_deaths = intervals.ends_absorbed & (intervals.years > longest_interval + AGE_TOLERANCE)
    if late_deaths.any():
        stopped = alive & intervals.is_last
        dropped_out = stopped & (follow_up < np.median(follow_up[late_deaths]) - AGE_TOLERANCE)
        if count[dropped_out].sum() > MIN_DROPOUT * count[stopped].sum():
            when = f"More than {longest_interval:.3g} years after the previous row"
            suspects[when] = start + longest_interval, traced
    for when, (suspect_from, remedy) in suspects.items():
        found, expected, others = _deaths_after(intervals, count, suspect_from)
        if found > MIN_EXCESS_MORTALITY * expected and _differs(found, expected, others):
            warn(
                f"{when}, the data{where} have {found:,.0f} absorptions but few survivors. "
                f"The other data suggest about {expected:,.0f}, so mortality is overstated and "
                f"survival is understated. {remedy}"
            )
            return True
    return False


def _deaths_after(intervals: Intervals, count: Floats, age: Floats) -> tuple[float, float, float]:
    """Count the deaths in the suspect part of the follow-up, and the deaths expected there.

    This shows whether deaths are traced for longer than survivors. Each interval is split at its
    `age`. Returns the deaths after the split, the number expected there at the death rates before
    the split, and the deaths before the split. A death without a date is spread over its interval.
    """
    start, end, died = intervals.start, intervals.end, intervals.ends_absorbed
    split = np.where(age < end - AGE_TOLERANCE, np.maximum(age, start), end)
    share_after = np.where(intervals.ends_in_event, split < end, (end - split) / (end - start))
    deaths_after, deaths_before = count * died * share_after, count * died * (1 - share_after)
    if min(deaths_after.sum(), deaths_before.sum()) < MIN_DEATHS:
        return 0.0, 0.0, float(deaths_before.sum())
    at_risk = count * np.where(died & ~intervals.ends_in_event, 0.5, 1.0)
    ages, rate = _death_rates((start + split) / 2, deaths_before, at_risk * (split - start))
    expected = (at_risk * (end - split)) @ np.interp((split + end) / 2, ages, rate)
    return float(deaths_after.sum()), float(expected), float(deaths_before.sum())


YEARS_OF_COMPARISON = 4  # The last year of age is compared with so many years before it.
MIN_RISE_IN_LAST_YEAR = 3.0  # Ageing multiplies the rate by about 1.3, and a filter by up to 6.


def highest_ages(intervals: Intervals, group: Ints) -> Floats:
    """The highest age at which anybody is observed, for each number in `group`."""
    highest = np.full(group.max() + 1, -np.inf)
    np.maximum.at(highest, group, intervals.end)
    return highest


def warn_of_filter_on_end(intervals: Intervals, count: Floats, group: Ints) -> bool:
    """Warn if the stays that go on beyond some age seem to have been removed, and not censored.

    Just below that age, such data keep all dated deaths but hardly any person-years, so the death
    rate rises steeply. `group` numbers the group of each interval. Returns whether there was a
    warning.
    """
    highest = highest_ages(intervals, group)
    died = intervals.ends_in_event & intervals.ends_absorbed

    def totals_in_last(years: float) -> Floats:
        """Each group's deaths and person-years within so many `years` of its highest age."""
        lowest = highest[group] - years
        deaths = died & (intervals.end > lowest + AGE_TOLERANCE)
        lived = (intervals.end - np.maximum(intervals.start, lowest)).clip(min=0)
        return np.array([np.bincount(group, count * values) for values in (deaths, lived)], float)

    found, lived = totals_in_last(1)
    earlier_deaths, earlier_lived = totals_in_last(1 + YEARS_OF_COMPARISON) - [found, lived]
    expected = lived * earlier_deaths / earlier_lived.clip(min=AGE_TOLERANCE)
    # Rows are counted here, so that a single death with a large count cannot give the warning.
    rows_found = np.bincount(group, died & (intervals.end > highest[group] - 1))
    enough = np.minimum(rows_found, earlier_deaths) >= MIN_DEATHS
    enough &= highest > 1 + YEARS_OF_COMPARISON  # Over a short life, rates may well rise so fast.
    for i in np.flatnonzero(enough & (found > MIN_RISE_IN_LAST_YEAR * expected)):
        if _differs(found[i], expected[i], earlier_deaths[i]):
            warn(
                f"The last year before age {highest[i]:.4g} has {found[i]:,.0f} absorptions, where "
                f"the years before it suggest about {expected[i]:,.0f}. If the rows that end above "
                "that age were removed, the survivors' years are lost and mortality is overstated. "
                "Keep these rows, and censor them: let each stay stop at that age, with an empty "
                "destination. In a panel, give each survivor a last row at that age."
            )
            return True
    return False


# Interviews that are taken for dated events, and the reverse

MAX_YEARS_BETWEEN_WAVES = 6.0  # Over longer intervals, ageing alone makes early deaths rare.
MAX_SHARE_OF_EARLY_DEATHS = 0.2  # Deaths are not dated if under this share of those due is early.
MIN_EARLY_ENTRIES = 0.25  # About half of all dated events come in the first half of an interval.
MIN_EARLY_RATIO = (
    3.0  # Entries look dated if they are this many times as often early as interviews.
)
MAX_YEARS_OF_AN_INSTANT = 0.01  # A row so soon before a change dates the change well enough.


def warn_of_deaths_that_look_undated(intervals: Intervals, step: float) -> bool:
    """Warn if deaths that are said to be dated come only at the times of the interviews.

    Dated deaths fall all through the time between two waves. A logit cannot place a death within
    its `step`, which is 0 for rates. Returns whether there was a warning.
    """
    years, at_interview = intervals.years, ~intervals.ends_in_event
    died = intervals.ends_in_event & intervals.ends_absorbed
    if intervals.dated_states.all() or not at_interview.any():
        return False
    if not step <= (half := np.median(years[at_interview]) / 2) <= MAX_YEARS_BETWEEN_WAVES / 2:
        return False
    early = (years[died] <= half + AGE_TOLERANCE).sum()
    expected = died.sum() * years.clip(max=half).sum() / years.sum()
    if expected < MIN_CASES or early > MAX_SHARE_OF_EARLY_DEATHS * expected:
        return False
    warn(
        f"Absorptions are taken as dated, but {early:,} of {died.sum():,} come within {half:.2g} "
        f"years of the observation before, where about {expected:,.0f} would. If their ages are "
        "those of the interviews at which they were found, survival is overstated: pass "
        "dated=False."
    )
    return True


def warn_of_interviews_that_look_dated(
    intervals: Intervals, count: Floats, states: list[str]
) -> bool:
    """Warn if rows that are read as interviews look like events at their exact ages.

    There are two signs. In a register, nearly every row but a person's last changes the state. In
    a survey linked to a register, entries into some state come long before the next interview is
    due. Returns whether there was a warning.
    """
    living, dated = intervals.living, intervals.dated_states
    if dated.all():
        return False
    known = (intervals.possible.sum(axis=1) == 1) & ~intervals.ends_in_event
    destination = intervals.possible.argmax(axis=1)
    changes = known & (destination != intervals.origin)
    consequence = "They are read as interviews, which biases the rates. If they are exact ages"

    inner = known & ~intervals.is_last & ~dated[destination]
    changed, total = count[inner & changes].sum(), count[inner].sum()
    if (inner & changes).sum() >= MIN_CASES and changed >= NEARLY_ALL * total:
        warn(
            f"{changed:,.0f} of the {total:,.0f} rows between a person's first and last row change "
            f"the state, as in a register of events. {consequence} of transitions, use "
            "msxr.fit_rates with dated='all', or list the dated states in dated=."
        )
        return True

    unchanged = known & ~changes
    if unchanged.sum() < MIN_CASES:
        return False
    half = np.median(intervals.years[unchanged]) / 2
    early = (intervals.years > MAX_YEARS_OF_AN_INSTANT) & (intervals.years < half)
    threshold = max(MIN_EARLY_ENTRIES, MIN_EARLY_RATIO * early[unchanged].mean())
    entries = np.bincount(destination[changes], minlength=len(states))
    early_entries = np.bincount(destination[changes & early], minlength=len(states))
    looks_dated = (early_entries >= MIN_CASES) & (early_entries > threshold * entries)
    if not dated.any():  # dated=False says in so many words that deaths have no date
        looks_dated[living:] = False
    if not looks_dated.any():
        return False
    labels = np.array(states)
    warn(
        f"{early_entries[looks_dated].sum():,} of {entries[looks_dated].sum():,} entries into "
        f"{listing(labels[looks_dated])} come in the first half of the usual time between "
        f"interviews, as dated events do. {consequence} of entry, use msxr.fit_rates with "
        f"dated={labels[looks_dated | dated].tolist()}."
    )
    return True


# Time and covariates

MAX_TURNING_POINTS = 12  # A function of age that a user computes rises and falls only a few times.
MAX_LEVELS_TO_SPLIT_BY = 10  # A column such as age * male is a function of age within each sex.


def warn_of_stretched_time(real_years: Floats, counted_years: Floats) -> None:
    """Warn if `tolerance` makes the survivors' intervals longer or shorter on average."""
    real, counted = real_years.sum(), counted_years.sum()
    if real_years.size and abs(counted / real - 1) > MIN_SHARE_THAT_MATTERS:
        warn(
            f"With tolerance=, intervals of {real_years.mean():.3g} years on average count as "
            f"{counted_years.mean():.3g}, so time runs {abs(real / counted - 1):.0%} too "
            f"{'fast' if real > counted else 'slowly'} and expectancies are biased. "
            f"Without tolerance=, {_BRIDGE}."
        )


def warn_of_age_held_in_long_stays(years: Floats) -> None:
    """Warn if age is held at the start of stays that last so many `years`, and they are long."""
    if (years[years > 1 + AGE_TOLERANCE]).sum() > MIN_SHARE_THAT_MATTERS * years.sum():
        warn(
            "resolution=None holds age at the start of each stay, but the stays last up to "
            f"{years.max():.3g} years. The rates of higher ages are then ascribed to lower ages, "
            "which biases the table. Leave resolution= out, so that age advances during a stay."
        )


def warn_of_columns_computed_from_age(
    rows: Rows, covariates: pd.DataFrame, intervals: Intervals, last_step_age: Floats
) -> bool:
    """Warn of a covariate, such as a column `age2`, that is a function of age.

    A covariate keeps its value through an interval, whereas age advances to `last_step_age`.
    `covariates` has the values at the start of each interval. Returns whether there was a warning.
    """
    numbers = {
        name: (values.cat.codes if values.dtype == "category" else values).to_numpy(dtype=float)
        for name, values in covariates.items()
        if values.dtype == "category" or values.dtype.kind in "fiub"
    }
    order = np.argsort(intervals.start)
    age, later_age = intervals.start[order], last_step_age[order]
    numbers = {name: values[order] for name, values in numbers.items()}
    levels = {name: pd.unique(values) for name, values in numbers.items()}
    for name, values in numbers.items():
        subgroups = [np.ones(len(age), dtype=bool)]
        for other, found in levels.items():
            if other != name and len(found) <= MAX_LEVELS_TO_SPLIT_BY < len(levels[name]):
                subgroups += [numbers[other] == level for level in found]
        lags = any(_lags_behind_age(values[own], age[own], later_age[own]) for own in subgroups)
        if lags and not _is_fixed_for_each_person(rows, name):
            warn(
                f"The column {name!r} seems to be computed from age. A covariate keeps its value "
                "from one row of a person to the next while age advances, which biases the fit. "
                "Compute the term in the formula instead, as in I(age**2), I(age - 65) or "
                "C(age // 5)."
            )
            return True
    return False


def _is_fixed_for_each_person(rows: Rows, name: Hashable) -> bool:
    """Whether a panel repeats one value of a column in all of a person's rows.

    The age at entry is such a column. It equals age in all first rows, but rightly stands still.
    """
    if rows.has_destinations:
        return False
    values = rows.data[name].groupby(rows.data[rows.id].to_numpy())
    return bool(values.nunique().max() <= 1 < values.count().max())


def is_function_of_age(values: Floats, age: Floats) -> bool:
    """Whether a covariate's `values` seem to be computed from age, as age squared is.

    The values are sorted by `age`. They must vary, be equal at equal ages, and change direction
    only a few times. Fits and tables warn of such a covariate, because it does not advance with
    age.
    """
    change = np.diff(values)
    direction = np.sign(change[change != 0])
    turning_points = np.count_nonzero(np.diff(direction))
    # Unrelated values turn often. A rare category turns twice for each person who has it.
    allowed = min(MAX_TURNING_POINTS, len(age) / MIN_CASES - 1)
    return bool(
        direction.size and turning_points <= allowed and not change[np.diff(age) == 0].any()
    )


def _lags_behind_age(values: Floats, age: Floats, later_age: Floats) -> bool:
    """Whether a covariate is computed from age, and so goes out of date within intervals.

    `values` are the covariate at the start of each interval, sorted by the `age` there. The answer
    is true if many values would differ at `later_age`, the age of the interval's last step.
    """
    if not is_function_of_age(values, age):
        return False
    would_change = ~np.isclose(np.interp(later_age, age, values), values, rtol=1e-9, atol=0)
    return bool(would_change.sum() > max(MIN_CASES, MIN_SHARE_THAT_MATTERS * len(age)))


# The shared test


def _death_rates(age: Floats, deaths: Floats | Bools, exposure: Floats) -> tuple[Floats, Floats]:
    """Crude death rates by age, from which the checks interpolate the deaths to be expected.

    Returns the mean age and the deaths per unit of `exposure`, in bands of age that have equal
    numbers of rows.
    """
    edges = np.unique(np.quantile(age, np.arange(AGE_BANDS) / AGE_BANDS, method="lower"))
    band = np.searchsorted(edges, age, side="right") - 1
    total, age_sum, death_sum = (np.bincount(band, v) for v in (exposure, age * exposure, deaths))
    if not (lived := total > 0).any():
        return edges[:1], np.zeros(1)
    return age_sum[lived] / total[lived], death_sum[lived] / total[lived]


def _differs(found: float, expected: float, other_deaths: float) -> bool:
    """Whether the deaths `found` differ from those `expected` beyond chance, and enough to matter.

    The expected number was estimated from `other_deaths`, and so has a sampling error of its own.
    """
    standard_error = np.sqrt(expected + expected**2 / max(other_deaths, 1))
    matters = MIN_SHARE_THAT_MATTERS * (other_deaths + expected)
    return bool(abs(found - expected) > max(matters, MIN_STANDARD_ERRORS * standard_error))
