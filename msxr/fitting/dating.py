"""Warnings for a fit that the way in which it dates absorptions would bias."""

from __future__ import annotations

import numpy as np

from msxr.errors import warn
from msxr.fitting.intervals import Cutting, Pieces
from msxr.fitting.spell_estimate import SpellEstimate
from msxr.table.labels import AGE_TOLERANCE

_LONGEST_WAVE = 6.0  # years; over longer intervals, ageing alone makes early deaths rare
_ENOUGH_DEATHS = 20
_FEW_EARLY = 0.2  # of those expected
_LARGEST_SHIFT = 1.25  # standard errors of the slope; an expectancy moves by about half as many
_SMALL_SHIFT = 0.5


def check_dating(fits: list[SpellEstimate], cutting: Cutting) -> None:
    """Warn if absorptions that are said to be dated do not look it, or if pieces are too long."""
    if not cutting.dated:
        return
    if not isinstance(cutting, Pieces):
        _warn_of_late_deaths(fits, cutting.step)
    elif not _warn_of_late_deaths(fits, 0.0) and cutting.resolution is not None:
        _warn_of_long_pieces(fits, cutting.resolution)


def _warn_of_late_deaths(fits: list[SpellEstimate], step: float) -> bool:
    """Dated deaths fall all through the time between two waves. Say whether these do not."""
    lines = [fit.timeline for fit in fits]
    years = np.concatenate([line.years for line in lines])
    died = np.concatenate([line.spells.dated[line.count.cumsum() - 1] for line in lines])
    if died.all() or not step <= (half := np.median(years[~died]) / 2) <= _LONGEST_WAVE / 2:
        return False
    early = (years[died] <= half + AGE_TOLERANCE).sum()
    expected = died.sum() * years.clip(max=half).sum() / years.sum()
    if expected < _ENOUGH_DEATHS or early > _FEW_EARLY * expected:
        return False
    warn(
        f"Absorptions are taken as dated, but {early:,} of {died.sum():,} come within {half:.2g} "
        f"years of the observation before, where about {expected:,.0f} would. If their ages are "
        "those of the interviews at which they were found, survival is overstated: pass "
        "dated=False."
    )
    return True


def _warn_of_long_pieces(fits: list[SpellEstimate], resolution: float) -> None:
    """A dated absorption ends its piece, so it takes the rate of an age that is too young.

    The bias is proportional to the resolution, and does not fall with the size of the sample.
    """
    shifts = [fit.dating_shift() for fit in fits]
    if (shift := max(shifts)) > _LARGEST_SHIFT:
        finer = resolution / 2 ** np.ceil(np.log2(shift / _SMALL_SHIFT))
        warn(
            f"resolution={resolution:g} is too coarse for data this precise"
            f"{fits[shifts.index(shift)].sample.where}. A dated absorption takes the rate at the "
            f"middle of its piece, which biases expectancies and puts the slope by age {shift:.1f} "
            f"standard errors off. Pass resolution={finer:g}."
        )
