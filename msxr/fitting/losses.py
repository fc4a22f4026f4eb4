"""Warnings for a fit that the rows left out, or the intervals rounded, would bias."""

from __future__ import annotations

import numpy as np
import pandas as pd

from msxr.errors import warn
from msxr.fitting.panel import REASONS, Moves, after_absorption, by_person
from msxr.kernels.arrays import Bools, Floats
from msxr.table.labels import AGE_TOLERANCE, show

_MATTERS = 0.02  # a share of mortality or of time: 2% of either is two to five months of life at 65
_BANDS = 20
_BRIDGE = "msxr.fit_rates and fit(gaps='bridge') take each interval at its own length"


def warn_of_stretching(real: Floats, counted: Floats) -> None:
    """Warn if `tolerance` makes the survivors' intervals longer or shorter on the whole."""
    if real.size and abs(counted.sum() / real.sum() - 1) > _MATTERS:
        warn(
            f"With tolerance=, intervals of {real.mean():.3g} years on average count as "
            f"{counted.mean():.3g}, so time runs {abs(real.sum() / counted.sum() - 1):.0%} too "
            f"{'fast' if real.sum() > counted.sum() else 'slowly'} and expectancies are biased. "
            f"Without tolerance=, {_BRIDGE}."
        )


def warn_of_undated_deaths(data: pd.DataFrame, id: str | None, moves: Moves, ended: Bools) -> None:
    """Warn if many rows that show an absorption, which are those `ended`, lack an id or an age."""
    missing = moves.reason == REASONS.index("missing id or age")
    lost, kept = ended & missing, ended & ~missing
    if not lost.any() or missing.all():
        return
    if moves.ready:  # transitions that are lost at random do no harm
        chance = (missing & ~ended).sum() / max((~ended).sum(), 1)
    else:
        assert id is not None
        chance, people = 0.0, data[id]
        lost &= people.isna().to_numpy() | ~people.isin(people[kept]).to_numpy()
        kept &= moves.reason != REASONS.index("after absorption")
    deaths = lost.sum() + kept.sum()
    if lost.sum() - chance * deaths > _MATTERS * deaths + 3 * np.sqrt(chance * deaths):
        warn(
            f"{lost.sum():,} of {deaths:,} absorptions have no age or id and are left out, so "
            "survival is overstated. Give each an age, if only roughly: the middle of the time in "
            "which it can have happened. msxr.fit_rates and fit(gaps='bridge') take any ages, and "
            "with dated=False the age of the interview at which a death was found."
        )


def warn_of_gaps(
    data: pd.DataFrame, id: str, moves: Moves, step: float, inside: Bools | None
) -> bool:
    """Warn, and say so, if gaps end in absorption more or less often than the steps in use."""
    skipped = np.isin(moves.reason, [REASONS.index("gap"), REASONS.index("next state missing")])
    if not (skipped := skipped & (True if inside is None else inside)).any():
        return False
    used = moves.reason < 0
    order, goes_on, later = by_person(data, id, np.where(moves.origin < 0, np.nan, moves.age))
    bridged = goes_on & skipped[order]
    died = moves.origin[np.roll(order, -1)][bridged] >= moves.transient
    start, steps = moves.age[order][bridged], later[bridged] / step
    if (gaps := skipped & (moves.reason == REASONS.index("gap"))).sum() > used.sum():
        warn(
            f"Most observations are followed by a gap, typically of "
            f"{show(np.median(later[gaps[order]]))} years where step={show(step)}, and are left "
            f"out. Set step= to the time between waves; if that varies, {_BRIDGE}."
        )
        return True
    deaths = moves.destination[used] >= moves.transient
    if not bridged.any() or not used.any():
        return False
    ages, chance = _by_age(moves.age[used], deaths, np.ones(len(deaths)))

    def expected(steps: Floats) -> float:
        return float(steps @ np.interp(start + (steps - 1) * step / 2, ages, chance))

    # A death is at the end of its gap if it is dated, and anywhere in it if not.
    near = np.clip(died.sum(), expected(np.where(died, (steps + 1) / 2, steps)), expected(steps))
    if not _differs(died.sum(), near, deaths.sum()):
        return False
    warn(
        f"The {bridged.sum():,} gaps that are left out end in {died.sum():,} absorptions, "
        f"where the other transitions suggest about {near:,.0f}, so survival is "
        f"{'over' if died.sum() > near else 'under'}stated. Use gaps='bridge' or "
        "msxr.fit_rates, which keep the intervals across missed waves."
    )
    return True


def warn_of_missing_covariates(moves: Moves, years: Floats, number: Floats) -> None:
    """Warn if rows that lack a covariate lead to absorption more or less often than those in use.

    Each row starts an interval of so many `years`, for that `number` of people.
    """
    lost, used = moves.reason == REASONS.index("missing covariate"), moves.reason < 0
    if not (lost := lost & (number > 0)).any():
        return
    deaths, time = (moves.destination >= moves.transient) * number, years * number
    middle, expected = moves.age + years / 2, 0.0
    for origin in np.unique(moves.origin[lost]):
        theirs, ours = lost & (moves.origin == origin), used & (moves.origin == origin)
        ages, rate = _by_age(middle[ours], deaths[ours], time[ours])
        expected += time[theirs] @ np.interp(middle[theirs], ages, rate)
    if _differs(found := deaths[lost].sum(), expected, deaths[used].sum()):
        warn(
            f"The {lost.sum():,} rows that are left out for a missing covariate lead to "
            f"{found:,.0f} absorptions, where the others of their age and state suggest about "
            f"{expected:,.0f}, so survival may be {'over' if found > expected else 'under'}stated. "
            "Fill in the values, for example from the person's other rows."
        )


def warn_of_lone_deaths(data: pd.DataFrame, id: str, moves: Moves, inside: Bools | None) -> None:
    """Warn if many people are absorbed without ever being seen in a known living state."""
    ended = (moves.origin >= moves.transient) & (moves.reason != REASONS.index("after absorption"))
    counted = ((moves.reason < 0) & (moves.destination >= moves.transient)).sum()
    if not counted or ended.sum() - counted <= _MATTERS * counted:
        return
    order, goes_on, later = by_person(data, id, moves.age)
    state, age = moves.origin[order], moves.age[order]
    entered = after_absorption(state >= 0, goes_on)  # here, after any known state
    at_risk = (state >= 0) & (state < moves.transient) & goes_on
    # A panel that is cut at an age keeps the deaths of some who were last seen below it.
    youngest = age[at_risk].min() + np.quantile(later[at_risk], 0.9) - AGE_TOLERANCE
    lone = ended[order] & ~entered & (age >= youngest) & (True if inside is None else inside[order])
    # Where first states are missing at random, survivors lose their first interval too.
    waiting = (~entered & (state < 0) & goes_on).sum() + len(data) - len(order)
    chance = 2 * waiting * ended.sum() / at_risk.sum()
    if lone.sum() > chance + max(_MATTERS * (counted + lone.sum()), 3 * np.sqrt(chance + 1)):
        warn(
            f"{lone.sum():,} absorptions are left out, beside {counted:,} in use, because the "
            f"person is never seen alive in a known state, as with "
            f"{moves.place(data, id, order[lone.argmax()])}. If their earlier interviews were "
            "lost, survival is overstated: restore the row with which each entered the survey. If "
            "they were never in it, or the data were cut at a date, remove these rows."
        )


def _by_age(age: Floats, deaths: Floats | Bools, time: Floats) -> tuple[Floats, Floats]:
    """The mean age, and the deaths for a unit of time, in bands with equal numbers of rows."""
    edges = np.unique(np.quantile(age, np.linspace(0, 1, _BANDS + 1), method="lower"))
    band = np.searchsorted(edges, age, side="right") - 1
    size = np.bincount(band, time)
    return np.bincount(band, age * time) / size, np.bincount(band, deaths) / size


def _differs(found: float, expected: float, others: float) -> bool:
    """Whether deaths left out differ from what the `others` suggest, beyond chance and trifles."""
    noise = np.sqrt(expected + expected**2 / max(others, 1))
    return bool(abs(found - expected) > max(_MATTERS * (others + expected), 3 * noise))
