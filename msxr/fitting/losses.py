"""Warnings for a fit that the rows left out, or the intervals rounded, would bias."""

from __future__ import annotations

import numpy as np
import pandas as pd

from msxr.errors import warn
from msxr.fitting.panel import REASONS, Moves, by_person
from msxr.kernels.arrays import Bools, Floats
from msxr.table.labels import show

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
) -> None:
    """Warn if the intervals left out end in absorption more or less often than those in use."""
    skipped = np.isin(moves.reason, [REASONS.index("gap"), REASONS.index("next state missing")])
    if not (skipped := skipped & (True if inside is None else inside)).any():
        return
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
        return
    deaths = moves.destination[used] >= moves.transient
    if not bridged.any() or not used.any():
        return
    # The chance of absorption in a step, by band of age, as the transitions in use have it.
    edges = np.unique(np.quantile(moves.age[used], np.linspace(0, 1, _BANDS + 1), method="lower"))
    band = np.searchsorted(edges, moves.age[used], side="right") - 1
    size = np.bincount(band)
    ages, chance = np.bincount(band, moves.age[used]) / size, np.bincount(band, deaths) / size

    def expected(steps: Floats) -> float:
        return float(steps @ np.interp(start + (steps - 1) * step / 2, ages, chance))

    # A death is at the end of its gap if it is dated, and anywhere in it if not.
    near = np.clip(died.sum(), expected(np.where(died, (steps + 1) / 2, steps)), expected(steps))
    noise = np.sqrt(near + near**2 / max(deaths.sum(), 1))
    if abs(died.sum() - near) > max(_MATTERS * (deaths.sum() + near), 3 * noise):
        warn(
            f"The {bridged.sum():,} gaps that are left out end in {died.sum():,} absorptions, "
            f"where the other transitions suggest about {near:,.0f}, so survival is "
            f"{'over' if died.sum() > near else 'under'}stated. Use gaps='bridge' or "
            "msxr.fit_rates, which keep the intervals across missed waves."
        )
