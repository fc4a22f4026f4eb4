"""The ages and covariates at which a fitted model is evaluated to make a table.

Two kinds of group meet here. The model has one *fit* for each group of `by`. The table has one
*group* for each combination of the values asked for, and each fit predicts some of those groups.

Shapes use G for the table's groups, A for ages, S for living states and J for outcomes.

The *outcomes* are all the states, in the order in which the model numbers its destinations. `batch`
stands for leading dimensions, such as bootstrap draws or the directions of the sampling error.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from msxr.builders import long_format
from msxr.errors import ArgumentError
from msxr.fitting.data.rows import describe_values, distinct_rows
from msxr.fitting.estimation.estimate import Estimate
from msxr.fitting.formulas.design import Averages
from msxr.fitting.formulas.predictors import Specification
from msxr.fitting.model.covariates import Covariates, check_levels
from msxr.kernels.arrays import Floats, Ints
from msxr.kernels.likelihood.logit import Logit
from msxr.kernels.likelihood.step_matrices import LogRates
from msxr.table import schema
from msxr.table.labels import AGE_TOLERANCE, check_choice, listing, show
from msxr.table.limits import check_argument_size, check_count, check_fits

FACTOR_COPIES = 8  # So many copies of a table's uncertainty exist while it is made and labelled.
_ASK_FOR_LESS = "Ask for fewer ages or values of the covariates."


class Grid:
    """Every combination of the ages and covariates that a table is asked for.

    `by` has the labels of the model's fits. Each of `estimates` lists a fit, followed by the
    estimate of its starting distribution if there is one. The other arguments are the user's.

    Attributes
    ----------
    ages, width : (A,)
        The table's intervals of age.
    formula_ages : (A,)
        The age at which each interval is evaluated: its middle for rates, its start for a logit.
    asked
        The values of the covariates, as the user gave them.
    groups, sizes
        A frame with the labels of the G groups, and the dimensions that these make.
    members
        For each fit that is needed, by its position, the positions of the groups that it predicts.
    """

    def __init__(
        self,
        spec: Specification,
        by: pd.DataFrame,
        estimates: list[list[Estimate]],
        ages: ArrayLike | None,
        others: object,
        values: Mapping[str, Any],
    ) -> None:
        self.spec, self.fits = spec, [own[0] for own in estimates]
        self.ages = _default_ages(self.fits) if ages is None else _checked_ages(ages, spec.step)
        if spec.step is None:
            self.width = schema.default_width(self.ages.astype(float))
            self.formula_ages = self.ages + self.width / 2
        else:
            self.width, self.formula_ages = np.full(len(self.ages), spec.step), self.ages
        seen = {
            n: fit.cells[n] for own in estimates[::-1] for fit in own for n in fit.spec.covariates
        }
        if others is not None and "others" in (*seen, *by):  # a covariate has this name
            values, others = {**values, "others": others}, None
        check_choice("others", others, ("mean", None))
        self.asked = Covariates(by, seen, values, average_others=others == "mean")
        self.sizes = self.asked.sizes
        cells = math.prod(self.sizes.values()) * len(self.ages) * spec.allows.size
        coefficients = max(sum(len(fit.coefficients) for fit in own) for own in estimates)
        needed = FACTOR_COPIES * 8 * cells * coefficients
        check_fits(needed, "The table and its uncertainty", _ASK_FOR_LESS)
        self.groups = self.asked.groups()
        self.members: dict[int, Ints] = {}
        for i in range(len(self.fits)):
            own = np.ones(len(self.groups), dtype=bool)
            for name in by:
                own &= self.groups[name].to_numpy() == by[name].iloc[i]
            if own.any():
                self.members[i] = np.flatnonzero(own)
        if not self.members:
            raise ArgumentError(f"No fit was made for {describe_values(self.groups[list(by)])}.")

    def cells(self, fit: Estimate, i: int, ages: np.ndarray) -> pd.DataFrame:
        """The ages and covariates at which to evaluate `fit`: the i-th fit, or its starting model.

        There is a row for each group that the i-th fit predicts and each of the `ages`. Covariates
        that are held at their means are left out. The `ages` stand for the table's first intervals,
        which matters for a covariate that changes with age.
        """
        groups = self.groups.iloc[self.members[i]]
        frame = pd.DataFrame({"age": np.tile(ages, len(groups))})
        for name in fit.spec.covariates:
            if name in self.asked.averaged:
                continue
            values = self.asked.along_age(name, groups, self.ages[: len(ages)]).ravel()
            dtype = fit.cells[name].dtype if fit.cells[name].dtype == "category" else None
            if dtype is not None:
                check_levels(name, values, fit.cells[name], fit.sample.where)
            frame[name] = pd.Series(values, dtype=dtype)
        return frame

    def predict(self, fit: Estimate, i: int, ages: np.ndarray) -> Logit | LogRates:
        """Prepare an estimate to give its rates or probabilities for the table's groups at `ages`.

        `fit` is the i-th fit, or the estimate of its starting distribution. The result holds the
        design matrices, and takes any coefficients, such as those of a bootstrap resample.
        """
        averages = None
        if names := [name for name in fit.spec.covariates if name in self.asked.averaged]:
            main = self.fits[i]  # its means serve for the starting distribution too, if they can
            averages = _averages(main if set(names) <= set(main.cells) else fit, names, fit)
        return fit.predictor.at(self.cells(fit, i, ages), averages)

    def empty(self, *batch: int) -> Floats:
        """An array (*batch, G, A, S, J) of NaN, into which each fit's predictions are then written.

        The predictions are rates or probabilities, or their sampling errors.
        """
        return np.full((*batch, len(self.groups), len(self.ages), *self.spec.allows.shape), np.nan)

    def put(self, array: Floats, i: int, values: Floats) -> None:
        """Write the i-th fit's values (..., cells x origins, outcomes) into an `empty` array.

        If the fit's data lack a state, nobody enters that state, and its own rows stay as they are.
        """
        own, members = self.fits[i].spec, self.members[i]
        values = values.reshape(*values.shape[:-2], len(members), len(self.ages), *own.allows.shape)
        widened = np.zeros((*values.shape[:-1], len(self.spec.outcomes)))
        widened[..., np.isin(self.spec.outcomes, own.outcomes)] = values
        origins = np.flatnonzero(np.isin(self.spec.origins, own.origins))
        group, age, origin = np.ix_(members, np.arange(len(self.ages)), origins)
        array[..., group, age, origin, :] = widened

    def put_shares(self, array: Floats, i: int, shares: Floats) -> None:
        """Write the i-th fit's starting distribution (..., groups, origins) into (..., G, S)."""
        widened = np.zeros((*shares.shape[:-1], len(self.spec.origins))) * shares[..., :1]
        widened[..., np.isin(self.spec.origins, self.fits[i].spec.origins)] = shares
        array[..., self.members[i], :] = widened

    def labelled(self, values: Floats, *batch: str) -> xr.DataArray:
        """Turn predicted values into a DataArray over the covariates, ages and states.

        `values` are rates or probabilities (*batch, G, A, S, J), or a starting distribution
        (*batch, G, S), or the errors of either. `batch` names the leading dimensions.
        """
        spec = self.spec
        core: dict[str, Any] = {"origin": spec.origins}
        if values.ndim > len(batch) + 2:
            core = {"age": self.ages, **core, "destination": spec.outcomes}
        shape = (*values.shape[: len(batch)], *self.sizes.values(), *map(len, core.values()))
        coords = {dim: np.arange(n) for dim, n in zip(batch, values.shape, strict=False)}
        coords = {**coords, **self.asked.labels, **core}
        array = xr.DataArray(values.reshape(shape), coords, (*batch, *self.sizes, *core))
        return array.sel(destination=spec.states) if len(core) > 1 else array


def _averages(source: Estimate, names: list[str], target: Estimate) -> Averages:
    """The means at which ``others="mean"`` holds the covariates `names` in a table.

    The means are weighted, and are taken in the sample of `source`. `target` is the estimate that
    predicts with them. A number is replaced by its mean. A category keeps its levels, each with its
    share, so that its dummy variables get their means.
    """
    weight = np.bincount(source.cell, source.sample.weight * source.sample.count, len(source.cells))
    cells, weight = source.cells[names][weight > 0], weight[weight > 0] / weight.sum()
    as_levels = {
        name
        for design in target.predictor.designs
        for name in (*design.formula.columns_as_categories, *design.integer_columns)
    }
    numbers = [n for n in names if cells[n].dtype != "category" and n not in as_levels]
    means = {name: weight @ cells[name].to_numpy(dtype=float) for name in numbers}
    profiles, profile = distinct_rows(cells.assign(**means))
    return Averages(profiles, np.bincount(profile, weight).astype(float))


def age_range(fits: list[Estimate]) -> tuple[float, float]:
    """The lowest and the highest age at which any of these fits was evaluated on its data."""
    return min(f.cells["age"].min() for f in fits), max(f.cells["age"].max() for f in fits)


def _default_ages(fits: list[Estimate]) -> np.ndarray:
    """The ages of a table that spans the data: a logit's steps, or whole years for rates."""
    (low, high), step = age_range(fits), fits[0].spec.step
    if any(fit.exact_ages for fit in fits):
        low = math.floor(low)
    if step is None:
        high, step = max(math.ceil(high) - 1, low), 1.0
    check_count("ages", int((high - low) / step), "The range of the data", "Give ages=.")
    return long_format.tidy_ages(np.minimum(np.arange(low, high + AGE_TOLERANCE, step), high))


def _checked_ages(ages: ArrayLike, step: float | None) -> np.ndarray:
    """The argument `ages`, sorted. For a logit, the ages must be one `step` apart."""
    if isinstance(ages, range):  # before it becomes an array
        check_count("ages", (ages.stop - ages.start) // ages.step, "ages=", _ASK_FOR_LESS)
    check_argument_size("ages", ages)
    values = np.asarray(ages)
    if values.dtype.kind not in "fiu" or values.ndim != 1 or not values.size:
        raise ArgumentError(f"ages={ages!r} must be a list of numbers, such as range(50, 99).")
    check_count("ages", values.size, "ages=", _ASK_FOR_LESS)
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
