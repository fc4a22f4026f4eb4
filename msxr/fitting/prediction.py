"""The ages and covariates at which a fitted model is turned into a table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from msxr.builders import long_format
from msxr.builders.closure import ATTRIBUTES
from msxr.errors import ArgumentError, warn
from msxr.fitting.design import describe
from msxr.fitting.estimate import Estimate
from msxr.kernels.arrays import Floats, Ints, divide
from msxr.kernels.likelihood.logit import Logit
from msxr.table.labels import AGE_TOLERANCE, as_label, listing, show, suggestion
from msxr.table.sources import STORED
from msxr.uncertainty.bootstrap import DRAW

_FEW_VALUES = 10
_TAKEN = {"ages", "closure", "destination", DRAW, *ATTRIBUTES, *STORED}


class Grid:
    """Every combination of the values asked for, with the groups flattened to G.

    Attributes
    ----------
    labels
        The values of each covariate and `by` column: 0-d for a scalar.
    members
        For each fit that is asked for, by its position, the groups that it predicts.
    logits
        For each of those, its model at the rows (groups x A x S).
    """

    def __init__(
        self,
        by: pd.DataFrame,
        fits: list[Estimate],
        ages: ArrayLike | None,
        values: Mapping[str, Any],
    ) -> None:
        self.fits, self.spec = fits, fits[0].spec
        self.ages = _ages(ages, fits)
        self.covariates = [name for name in fits[0].rows if name not in ("origin", "age")]
        self.labels = _labels(by, self.covariates, fits[0].rows, values)
        self.sizes = {name: found.size for name, found in self.labels.items() if found.ndim}
        columns = np.meshgrid(*map(np.atleast_1d, self.labels.values()), indexing="ij")
        self.groups = pd.DataFrame(
            {name: column.ravel() for name, column in zip(self.labels, columns, strict=True)},
            index=range(np.prod(list(self.sizes.values()), dtype=int)),
        )
        self.members: dict[int, Ints] = {}
        for i in range(len(fits)):
            own = np.ones(len(self.groups), dtype=bool)
            for name in by:
                own &= self.groups[name].to_numpy() == by[name].iloc[i]
            if own.any():
                self.members[i] = np.flatnonzero(own)
        if not self.members:
            raise ArgumentError(f"No fit was made for {describe(self.groups[list(by)])}.")
        self.logits = {i: self._logit(fits[i], own) for i, own in self.members.items()}
        self._warn_of_extrapolation()

    def _logit(self, fit: Estimate, own: Ints) -> Logit:
        origins = self.spec.origins
        group, age, origin = np.indices((len(own), len(self.ages), len(origins))).reshape(3, -1)
        frame = pd.DataFrame(
            {"origin": pd.Categorical.from_codes(origin, origins), "age": self.ages[age]}
        )
        for name in self.covariates:
            values, seen = self.groups[name].to_numpy()[own], fit.rows[name]
            if seen.dtype == "category":
                _check_levels(name, values, seen, fit.where)
            frame[name] = pd.Series(
                values[group], dtype=seen.dtype if seen.dtype == "category" else None
            )
        logit = self.spec.logit(fit.design.matrix(self.spec.aliased(frame)), frame)
        even = logit.allows / logit.allows.sum(axis=1, keepdims=True)
        change = abs(logit.log_change(even, fit.idle.T)).max(axis=(0, 2), initial=0)
        if (unknown := change > 1e-6 * np.linalg.norm(logit.x, axis=1)).any():
            raise ArgumentError(
                f"The data{fit.where} say nothing about the moves at {describe(frame[unknown])}: "
                "nobody with these values was seen in a state that allows them. Leave those values "
                "out, or simplify the formula."
            )
        return logit

    def _warn_of_extrapolation(self) -> None:
        youngest, oldest = _age_range(self.fits)
        for i, own in self.members.items():
            fit = self.fits[i]
            asked = {name: self.groups[name].to_numpy()[own] for name in self.covariates}
            for name, values in {"age": self.ages, **asked}.items():
                seen = fit.rows[name]
                if seen.dtype == "category":
                    continue
                low, high = seen.min(), seen.max()
                if name == "age":  # among several fits, the oldest person differs by chance
                    chance, slack = (oldest - youngest) / 10, self.spec.step - AGE_TOLERANCE
                    low = max(low - chance, youngest) - slack
                    high = min(high + chance, oldest) + slack
                if (outside := (values < low) | (values > high)).any():
                    beyond = listing(np.unique(values[outside]), 4)
                    warn(
                        f"The model{fit.where} is extrapolated to {name}={beyond}; transitions "
                        f"were observed from {show(seen.min())} to {show(seen.max())}. Check that "
                        "the probabilities there are plausible."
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
        array = xr.DataArray(
            values.reshape(shape), {**coords, **self.labels, **core}, (*batch, *self.sizes, *core)
        )
        return array.sel(destination=spec.origins + spec.absorbing) if len(core) > 1 else array


class Starters:
    """The transitions of one fit that start at a table's youngest age, sorted into its groups.

    They are matched on the covariates that are categories, or numbers with few values all of
    which occur, and pooled over any others.
    """

    def __init__(self, grid: Grid, i: int) -> None:
        fit, groups = grid.fits[i], grid.groups.iloc[grid.members[i]]
        offset = fit.sample.age - grid.ages[0] + AGE_TOLERANCE
        self.chosen = np.flatnonzero((offset >= 0) & (offset < grid.spec.step))
        self.weight = fit.sample.weight[self.chosen]
        rows = fit.rows.iloc[fit.row[self.chosen]]
        key = np.zeros(len(groups) + len(rows), dtype=np.intp)
        for name in grid.covariates:
            seen = fit.rows[name]
            if seen.dtype == "category" or (
                seen.nunique() <= _FEW_VALUES and groups[name].isin(seen).all()
            ):
                codes, found = pd.factorize(np.append(groups[name], rows[name]))
                key = pd.factorize(key * len(found) + codes)[0]
        self.states, self.group = len(grid.spec.origins), key[: len(groups)]
        self.cell = key[len(groups) :] * self.states + rows["origin"].cat.codes.to_numpy()
        self.cells = (key.max() + 1) * self.states

    def shares(self, count: Floats) -> Floats:
        """The shares (groups, S) for these numbers of each transition; NaN without anybody."""
        people = np.bincount(self.cell, self.weight * count[self.chosen], self.cells)
        people = people.reshape(-1, self.states)[self.group]
        return divide(people.astype(float), people.sum(axis=1, keepdims=True))


def _age_range(fits: list[Estimate]) -> tuple[float, float]:
    return min(f.rows["age"].min() for f in fits), max(f.rows["age"].max() for f in fits)


def _ages(ages: ArrayLike | None, fits: list[Estimate]) -> np.ndarray:
    step = fits[0].spec.step
    if ages is None:
        low, high = _age_range(fits)
        return long_format.tidy_ages(np.minimum(np.arange(low, high + AGE_TOLERANCE, step), high))
    values = np.asarray(ages)
    if values.dtype.kind not in "fiu" or values.ndim != 1 or not values.size:
        raise ArgumentError(f"ages={ages!r} must be a list of numbers, such as range(50, 99).")
    values = np.sort(values).astype(float)
    if not (np.isfinite(values).all() and (abs(np.diff(values) - step) <= AGE_TOLERANCE).all()):
        raise ArgumentError(
            f"The model's probabilities are for steps of {show(step)} years, so ages must be that "
            f"far apart; found {listing(values)}. For results at some ages, pass age= to a measure."
        )
    return long_format.tidy_ages(values)


def _labels(
    by: pd.DataFrame, covariates: list[str], rows: pd.DataFrame, values: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    known = list(dict.fromkeys([*by, *covariates]))
    if taken := _TAKEN.intersection(known):
        raise ArgumentError(
            f"The model uses the column {min(taken)!r}, a name that a table needs for itself. "
            "Rename the column and fit again."
        )
    for name in values:
        if name not in known:
            raise ArgumentError(
                f"{name}= is not a covariate of the model; those are {listing(known)}."
                + suggestion(name, [*known, "ages", "closure", "initial"])
            )
    labels = {name: long_format.plain(pd.Index(by[name].unique()).sort_values()) for name in by}
    for name in known:
        if name not in values and name not in by:
            raise ArgumentError(
                f"The model depends on {name!r}, so a table needs its value, or a list of values "
                f"for a dimension. The data have {describe(rows[[name]])}."
            )
        if name not in values:
            continue
        seen = by[name] if name in by else rows[name]
        given = np.asarray(values[name], dtype=object)
        found = long_format.plain(pd.Index(given.ravel().tolist()))
        if given.ndim > 1 or not given.size or len(set(found)) < given.size or pd.isna(given).any():
            raise ArgumentError(
                f"{name}={values[name]!r} must be a value or a list of distinct ones."
            )
        if name in by:
            _check_levels(name, found, seen, "")
        elif seen.dtype != "category" and found.dtype.kind not in "fiub":
            raise ArgumentError(
                f"{name}={values[name]!r} must be numeric. The data have {describe(rows[[name]])}."
            )
        labels[name] = found.reshape(given.shape)
    return labels


def _check_levels(name: str, values: np.ndarray, seen: pd.Series, where: str) -> None:
    levels = seen.drop_duplicates().sort_values().tolist()
    for value in values:
        if value not in levels:
            raise ArgumentError(
                f"{name}={show(value)} does not occur in the transitions{where}, which have "
                f"{listing(levels, 20)}.{suggestion(as_label(value), map(as_label, levels))}"
            )
