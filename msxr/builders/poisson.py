"""The sampling error of a table whose rates are Poisson counts divided by known exposures.

Every cell of the data is independent of every other, and a row of the table depends on one age's
cells alone. So one component for each move serves all ages at once, and the stored factor is only
that many times the table's size; each age is an independent part of its group's source.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import xarray as xr

from msxr.builders.closure import Closure
from msxr.errors import quiet
from msxr.table.labels import AGE_TOLERANCE
from msxr.table.limits import check_fits
from msxr.table.sources import COMPONENT, block_names, identity, labels_identity, with_factors

_STEP = 1e-4  # of a log rate; the derivatives' relative error is about its square


def with_poisson_error(
    build: Callable[..., xr.Dataset], closure: Closure, rate: xr.DataArray, events: xr.DataArray
) -> xr.Dataset:
    """``build(rate, closure=closure)`` with the factors of its covariance.

    `rate` and `events` are over the groups and then the cells, by rising age, and NaN where
    there is no exposure.
    """
    ds = build(rate, closure=closure)
    groups = dict(list(rate.sizes.items())[:-3])
    own = _own_ages(rate, ds["age"].values)
    moves = np.argwhere((events.values > 0).any(axis=tuple(range(events.ndim - 2))))
    names = [name for name in ("probability", "rate", "ax") if name in ds]
    cells = ds["probability"].dims
    check_fits(
        16 * len(moves) * sum(ds[name].size for name in names),
        f"The uncertainty of {len(moves):,} moves",
        "Build fewer groups at a time; or divide events by exposure and use msxr.from_rates.",
    )
    size = max(len(moves), 1)
    factors = {name: np.zeros((*ds["probability"].shape, size)) for name in names}
    for k, (i, j) in enumerate(moves):
        # Downwards only: a higher rate may be beyond what method="linear" can take.
        lower = []
        for steps in (1, 2):
            moved = rate.copy()
            moved[..., i, j] *= math.exp(-steps * _STEP)
            with quiet():
                lower.append(build(moved, closure=closure or "truncate"))
        count = np.take_along_axis(events.values[..., i, j], own, axis=-1)
        error = np.where(count > 0, count, np.inf)[..., None, None] ** -0.5  # of the log rate
        for name in names:
            near, far = (_over(ds, name) - _over(table, name) for table in lower)
            factors[name][..., k] = np.nan_to_num((4 * near - far) / (2 * _STEP)) * error

    sample = identity(events.values, rate.values, labels_identity(events))
    numbers = np.arange(math.prod(groups.values())).reshape(*groups.values(), 1)
    source = np.strings.add(f"events-{sample}-", numbers.astype(f"U{len(str(numbers.size))}"))
    moving = {name: f for name, f in factors.items() if name != "ax" or f.any()}
    return with_factors(
        ds,
        {name: xr.Variable((*cells, COMPONENT), f) for name, f in moving.items()},
        xr.Variable((*groups, "age"), block_names(source, rate["age"].values[own], size)),
    )


def _over(table: xr.Dataset, name: str) -> np.ndarray:
    """A variable's values over all the groups and cells."""
    return table.variables[name].set_dims(table["probability"].sizes).values


def _own_ages(rate: xr.DataArray, ages: np.ndarray) -> np.ndarray:
    """For each group and each of the table's ages, the position of the latest age with data."""
    given = ~np.isnan(rate.values).all(axis=(-2, -1))
    latest = np.maximum.accumulate(given * np.arange(given.shape[-1]), axis=-1)
    return latest[..., np.searchsorted(rate["age"].values, ages + AGE_TOLERANCE) - 1]
