"""Saying so, while a table still has its rates, if they would have corrected its timing."""

from __future__ import annotations

import numpy as np

from msxr.errors import TableError, quiet, warn
from msxr.kernels.wide_intervals import SMALL_PART, WELL_OFF
from msxr.measures.expectancy import expectancy
from msxr.table import schema
from msxr.table.chain import Chain

_HIGH = 0.25  # width x rate; a table is judged if some move passes it in its younger half


def warn_of_dropped_rates(chain: Chain, name: str) -> None:
    """Warn if the default timing, which is all that the result of `name` has, is 5% off.

    The years are judged from the youngest age. A lazy table is not judged.
    """
    ds, stored = chain.table, chain.rate_name
    if stored not in ds.variables or any(schema.is_lazy(ds[n]) for n in (stored, "probability")):
        return
    order = np.argsort(ds["age"].values)[: (chain.given + 1) // 2]
    rate = ds.variables[stored].isel(age=order).transpose(..., "age", "origin", "destination")
    if not (rate.values * chain.width[: len(order), None, None] > _HIGH).any():
        return
    try:
        with quiet():
            default, exact = (expectancy(ds, age=chain.age[0], timing=t) for t in (None, "exact"))
    except TableError:  # under the linear method the default is what the rates imply
        return
    off = (abs(default - exact) / np.maximum(exact, SMALL_PART * exact.sum("state"))).max().item()
    if off > WELL_OFF:
        warn(
            f"The result of {name} has no rates, so it lacks timing='exact', and the intervals are "
            f"wide for them: the default timing puts the years in a state off by up to {off:.0%}. "
            "Make the table finer first, with ds.mslt.regrid(width=...)."
        )
