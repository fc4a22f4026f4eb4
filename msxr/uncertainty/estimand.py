"""Calling a user's function on many nearby tables, at once if it allows that."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Real

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError, MsxrError, quiet
from msxr.kernels.arrays import Floats
from msxr.uncertainty.perturbation import BATCH, BATCH_CELLS, Variation

Func = Callable[[xr.Dataset], xr.DataArray]

_TRIALS = 16
_TRIAL_SIZES = (2.0, 0.1)  # standard errors; the second serves if func has no answer at the first


class Response:
    """A function of a table, as a map from standard normal numbers to flat arrays.

    Attributes
    ----------
    estimate
        Its value for the table itself; `centre` (N,) is the same, flattened, and `largest` the
        greatest finite size in it.
    batched
        Whether it treats a further group dimension as one, which is found by trying. A function
        that sums over everything or picks by position does not, and gets one table at a time.
    size
        How many tables to ask for at once.
    spread : (N,)
        The most that each value moved in a few random trials, per standard error.
    """

    def __init__(self, func: Func, variation: Variation) -> None:
        self.func, self.variation = func, variation
        self.estimate = _checked(func(variation.table))
        self.centre = self.estimate.values.astype(float).ravel()
        self.largest = abs(self.centre[np.isfinite(self.centre)]).max(initial=0)
        self.size = max(BATCH_CELLS // max(variation.cells, self.centre.size), 1)
        self.batched = False
        self.rng = np.random.default_rng(0)
        try:
            self.spread = self._try_out(_TRIAL_SIZES[0])
        except MsxrError:
            self.spread = self._try_out(_TRIAL_SIZES[1])

    def random(self, n: int) -> Floats:
        """Standard normal numbers for n tables."""
        return self.rng.standard_normal((n, *self.variation.active.shape))

    def far(self, z: Floats) -> xr.Dataset:
        """Valid tables at any distance from the estimate."""
        return self.variation.labelled(self.variation.drawn(z, tamed=True))

    def __call__(self, tables: xr.Dataset) -> Floats:
        """The values (B, N) for tables over `BATCH`. Warnings were shown for the estimate."""
        with quiet():
            if self.batched:
                return self.flat(self.func(tables), BATCH)
            singles = (tables.isel({BATCH: i}) for i in range(tables.sizes[BATCH]))
            return np.concatenate([self.flat(self.func(table)) for table in singles])

    def flat(self, result: object, *batch: str) -> Floats:
        """A result laid out as the estimate is; NaN at labels that it lacks."""
        array, like = _checked(result), self.estimate
        for dim in like.dims:
            if dim in like.indexes and dim in array.indexes:
                labels = like.indexes[dim]
                array = array if labels.equals(array.indexes[dim]) else array.reindex({dim: labels})
        if {d: n for d, n in array.sizes.items() if d not in batch} != dict(like.sizes):
            raise ArgumentError(
                f"func returns the sizes {dict(like.sizes)} for the table and {dict(array.sizes)} "
                "for one very like it. Return the same quantities whatever the probabilities are."
            )
        values = array.variable.transpose(*batch, *like.dims).values
        return values.astype(float, copy=False).reshape(-1, self.centre.size)

    def _try_out(self, size: float) -> Floats:
        self.batched = False
        tables = self.far(size * self.random(min(self.size, _TRIALS)))
        if self.size > 1:
            alone = self(tables.isel({BATCH: [0, -1]}))
            self.batched = True
            try:
                values = self(tables)
                slack = 1e-7 * abs(alone - self.centre) + 1e-12 * self.largest
                self.batched = not (abs(values[[0, -1]] - alone) > slack).any()
            except Exception:  # a real fault shows again when the tables come one at a time
                self.batched = False
        if not self.batched:
            values = self(tables)
        spread = np.fmax.reduce(abs(values - self.centre))
        for _ in range(_TRIALS // len(values) - 1):
            values = self(self.far(size * self.random(len(values))))
            spread = np.fmax(spread, np.fmax.reduce(abs(values - self.centre)))
        return spread / size


def _checked(result: object) -> xr.DataArray:
    if isinstance(result, Real) or (isinstance(result, np.ndarray) and not result.ndim):
        result = xr.DataArray(result)
    if not isinstance(result, xr.DataArray) or result.dtype.kind not in "fiub" or not result.size:
        found = type(result).__name__
        if isinstance(result, xr.DataArray):
            found = f"{result.size} values of {result.dtype}"
        raise ArgumentError(
            f"func must return a DataArray of numbers, or a number; found {found}. From a Dataset, "
            "pick a variable or stack them with .to_dataarray()."
        )
    return result.compute()
