"""The ages and covariates at which a fitted model is turned into a table."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from msxr.builders import long_format
from msxr.errors import ArgumentError, warn
from msxr.fitting.covariates import Covariates, check_levels
from msxr.fitting.design import describe
from msxr.fitting.estimate import Estimate, TransitionEstimate
from msxr.kernels.arrays import Floats, Ints, divide
from msxr.kernels.likelihood.logit import Logit
from msxr.kernels.likelihood.step_matrices import LogRates
from msxr.table import schema
from msxr.table.labels import AGE_TOLERANCE, listing, show
from msxr.table.limits import check_count, check_fits

_FEW_VALUES = 10
_COPIES = 8  # of a table's factor, while it is made and labelled
_FEWER = "Ask for fewer ages or values of the covariates."


class Grid:
    """Every combination of the values asked for, with the groups flattened to G.

    Attributes
    ----------
    ages, width : (A,)
        The table's intervals.
    members
        For each group of the model that is asked for, by its position, the groups it predicts.
    kernels
        For the fit of each of those, its model at the rows (groups x A x S).
    """

    def __init__(
        self,
        by: pd.DataFrame,
        groups: list[list[Estimate]],
        ages: ArrayLike | None,
        values: Mapping[str, Any],
    ) -> None:
        self.fits = fits = [group[0] for group in groups]
        self.spec = spec = fits[0].spec
        self.ages = _ages(ages, fits)
        self.width = schema.default_width(self.ages.astype(float))
        if spec.step is not None:
            self.width = np.full(len(self.ages), spec.step)
        seen = {n: fit.rows[n] for fit in groups[0] for n in fit.spec.covariates}
        self._asked = Covariates(by, seen, values)
        self.sizes = self._asked.sizes
        cells = math.prod(self.sizes.values()) * len(self.ages) * spec.allows.size
        size = sum(max(len(fit.coefficients) for fit in kind) for kind in zip(*groups, strict=True))
        check_fits(_COPIES * 8 * cells * size, "The table and its uncertainty", _FEWER)
        self.groups = self._asked.groups()
        self.members: dict[int, Ints] = {}
        for i in range(len(fits)):
            own = np.ones(len(self.groups), dtype=bool)
            for name in by:
                own &= self.groups[name].to_numpy() == by[name].iloc[i]
            if own.any():
                self.members[i] = np.flatnonzero(own)
        if not self.members:
            raise ArgumentError(f"No fit was made for {describe(self.groups[list(by)])}.")
        self._middle = self.ages + self.width / 2 if spec.step is None else self.ages
        self.kernels: dict[Estimate, Logit | LogRates] = {
            fits[i]: fits[i].terms.at(self.cells(fits[i], i, self._middle)) for i in self.members
        }
        self._warn_of_extrapolation()

    def cells(self, fit: Estimate, i: int, ages: np.ndarray) -> pd.DataFrame:
        """The covariates of a fit for the i-th members, in as many first intervals as `ages`."""
        groups = self.groups.iloc[self.members[i]]
        frame = pd.DataFrame({"age": np.tile(ages, len(groups))})
        for name in fit.spec.covariates:
            values = self._asked.along_age(name, groups, self.ages[: len(ages)]).ravel()
            dtype = fit.rows[name].dtype if fit.rows[name].dtype == "category" else None
            if dtype is not None:
                check_levels(name, values, fit.rows[name], fit.sample.where)
            frame[name] = pd.Series(values, dtype=dtype)
        return frame

    def _warn_of_extrapolation(self) -> None:
        youngest, oldest = _age_range(self.fits)
        for i in self.members:
            fit = self.fits[i]
            for name, asked in self.cells(fit, i, self._middle).items():
                seen, values = fit.rows[name], asked.to_numpy()
                if seen.dtype == "category":
                    continue
                low, high, shown = seen.min(), seen.max(), values
                if name == "age":  # among several fits, the oldest person differs by chance
                    chance, slack = (oldest - youngest) / 10, _reach(fit) - AGE_TOLERANCE
                    low = max(low - chance, youngest) - slack
                    high = min(high + chance, oldest) + slack
                    shown = np.resize(self.ages, len(values))
                if (outside := (values < low) | (values > high)).any():
                    warn(
                        f"The model{fit.sample.where} is extrapolated to {name}="
                        f"{listing(np.unique(shown[outside]), 4)}; transitions were observed from "
                        f"{show(seen.min())} to {show(seen.max())}. Check that the probabilities "
                        "there are plausible."
                    )
                    return

    def empty(self, *batch: int) -> Floats:
        """NaN for every group: (*batch, G, A, S, J)."""
        return np.full((*batch, len(self.groups), len(self.ages), *self.spec.allows.shape), np.nan)

    def put(self, array: Floats, i: int, values: Floats) -> None:
        """Write values (..., rows, J) of the fit i into an array made by `empty`."""
        shape = (*values.shape[:-2], -1, *array.shape[-3:])
        array[..., self.members[i], :, :, :] = values.reshape(shape)

    def labelled(self, values: Floats, *batch: str) -> xr.DataArray:
        """Label an array made by `empty`, or one of shares (..., G, S) at the youngest age."""
        spec = self.spec
        core: dict[str, Any] = {"origin": spec.origins}
        if values.ndim > len(batch) + 2:
            core = {"age": self.ages, **core, "destination": spec.outcomes}
        shape = (*values.shape[: len(batch)], *self.sizes.values(), *map(len, core.values()))
        coords = {dim: np.arange(n) for dim, n in zip(batch, values.shape, strict=False)}
        coords = {**coords, **self._asked.labels, **core}
        array = xr.DataArray(values.reshape(shape), coords, (*batch, *self.sizes, *core))
        return array.sel(destination=spec.states) if len(core) > 1 else array


class Starters:
    """The transitions of one fit that start at a table's youngest age, sorted into its groups.

    They are matched on the covariates that are categories, or numbers with few values all of
    which occur, and pooled over any others.
    """

    def __init__(self, grid: Grid, i: int) -> None:
        fit = grid.fits[i]
        groups = grid.cells(fit, i, grid.ages[:1])
        offset = fit.sample.age - grid.ages[0] + AGE_TOLERANCE
        self.chosen = np.flatnonzero((offset >= 0) & (offset < _reach(fit)))
        self.weight = fit.sample.weight[self.chosen]
        rows = fit.rows.iloc[fit.row[self.chosen]]
        key = np.zeros(len(groups) + len(rows), dtype=np.intp)
        for name in fit.spec.covariates:
            seen = fit.rows[name]
            if seen.dtype == "category" or (
                seen.nunique() <= _FEW_VALUES and groups[name].isin(seen).all()
            ):
                codes, found = pd.factorize(np.append(groups[name], rows[name]))
                key = pd.factorize(key * len(found) + codes)[0]
        self.states, self.group = len(grid.spec.origins), key[: len(groups)]
        self.cell = key[len(groups) :] * self.states + fit.sample.origin[self.chosen]
        self.cells = (key.max() + 1) * self.states

    def shares(self, count: Floats) -> Floats:
        """The shares (groups, S) for these numbers of each transition; NaN without anybody."""
        people = np.bincount(self.cell, self.weight * count[self.chosen], self.cells)
        people = people.reshape(-1, self.states)[self.group]
        return divide(people.astype(float), people.sum(axis=1, keepdims=True))


def _reach(fit: Estimate) -> float:
    """The years within which ages count as alike: a step, or for exact ages at least a year."""
    step = fit.spec.step or 1.0
    return step if isinstance(fit, TransitionEstimate) else max(step, 1.0)


def _age_range(fits: list[Estimate]) -> tuple[float, float]:
    return min(f.rows["age"].min() for f in fits), max(f.rows["age"].max() for f in fits)


def _default_ages(fits: list[Estimate]) -> Floats:
    (low, high), step = _age_range(fits), fits[0].spec.step
    if any(fit.exact_ages for fit in fits):
        low = math.floor(low)
    if step is None:
        high, step = max(math.ceil(high) - 1, low), 1.0
    check_count("ages", int((high - low) / step), "The range of the data", "Give ages=.")
    return np.minimum(np.arange(low, high + AGE_TOLERANCE, step), high)


def _ages(ages: ArrayLike | None, fits: list[Estimate]) -> np.ndarray:
    if ages is None:
        return long_format.tidy_ages(_default_ages(fits))
    if isinstance(ages, range):  # before it becomes an array
        check_count("ages", (ages.stop - ages.start) // ages.step, "ages=", _FEWER)
    values, step = np.asarray(ages), fits[0].spec.step
    if values.dtype.kind not in "fiu" or values.ndim != 1 or not values.size:
        raise ArgumentError(f"ages={ages!r} must be a list of numbers, such as range(50, 99).")
    check_count("ages", values.size, "ages=", _FEWER)
    values = np.sort(values).astype(float)
    if step is None:
        if not (np.isfinite(values).all() and (np.diff(values) > AGE_TOLERANCE).all()):
            raise ArgumentError(f"ages must be finite and distinct; found {listing(values)}.")
    elif not (np.isfinite(values).all() and (abs(np.diff(values) - step) <= AGE_TOLERANCE).all()):
        raise ArgumentError(
            f"The model's probabilities are for steps of {show(step)} years, so ages must be that "
            f"far apart; found {listing(values)}. For results at some ages, pass age= to a measure."
        )
    return long_format.tidy_ages(values)
