"""From coefficients to life tables: one with its uncertainty, or one for each bootstrap resample.

A table carries its uncertainty as *factors*: the change of its rates, probabilities and starting
distribution for one standard error in each independent direction of the coefficients.

The `grid` has the ages and covariates that the table is asked for. A *fit* is the estimate for one
group of ``by=``, and *shares* are a starting distribution. Shapes use G for the table's groups, A
for ages, S for living states, J or D for all states, and K for the directions.
"""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.starts import Initial
from msxr.builders.closure import Closure
from msxr.builders.transitions import from_probabilities, from_rates
from msxr.errors import ArgumentError, FitError, warn
from msxr.fitting.data.rows import describe_values
from msxr.fitting.estimation.estimate import Estimate
from msxr.fitting.estimation.sampling import Sampling
from msxr.fitting.model.cautions import (
    MAX_VALUES_OF_A_LEVEL,
    warn_of_coarse_ages,
    warn_of_extrapolation,
    warn_of_fixed_functions_of_age,
)
from msxr.fitting.model.grid import Grid
from msxr.kernels.arrays import Floats, divide
from msxr.kernels.rates import exponential_probability
from msxr.table.labels import show
from msxr.table.seeds import recorded
from msxr.table.sources import COMPONENT, with_factors
from msxr.uncertainty.bootstrap import DRAW, counting
from msxr.uncertainty.factors import closing_change

LOG_RATE_STEP = 1e-5  # for the finite differences that give the probabilities' derivatives
MIN_STARTERS = 10  # A starting distribution from fewer people is little more than a guess.


class Tabulation:
    """The tables of a model on one `grid`. `Model.table` and `Model.bootstrap` both use this.

    Each of `estimates` lists a fit, followed by the estimate of its starting distribution if there
    is one. `closure` and `initial` are the user's arguments.
    """

    def __init__(
        self,
        grid: Grid,
        estimates: list[list[Estimate]],
        sampling: Sampling,
        closure: Closure,
        initial: Initial | pd.DataFrame,
    ) -> None:
        self.grid, self.sampling, self.closure, self.initial = grid, sampling, closure, initial
        self._kernels = {
            grid.fits[i]: grid.predict(grid.fits[i], i, grid.formula_ages) for i in grid.members
        }
        # Each fit's starting distribution comes from a logit if it has one, or else is counted.
        self._modelled: dict[int, Estimate] = {}
        self._counted: dict[int, Starters] = {}
        for i in grid.members if initial is True else ():
            if len(estimates[i]) > 1:
                self._modelled[i] = fit = estimates[i][1]
                self._kernels[fit] = grid.predict(fit, i, grid.ages[:1])
            else:
                self._counted[i] = Starters(grid, i)
        warn_of_extrapolation(grid)
        warn_of_coarse_ages(grid, closure)
        warn_of_fixed_functions_of_age(grid)
        for starters in self._counted.values():
            if starters.warn_if_few():
                break

    def table(self) -> xr.Dataset:
        """The table of the estimates, with the factors of its covariance."""
        grid, sampling = self.grid, self.sampling
        values = self._estimated_values()
        ds = self._build(grid.labelled(values), self._starting_distribution())
        change = grid.empty(max(sampling.factors[grid.fits[i]].shape[1] for i in grid.members))
        change[...] = 0.0
        change_of_shares = np.zeros_like(self._empty_shares(len(change)))
        source = np.full(len(grid.groups), "", dtype=np.array(sampling.sources).dtype)
        for i, groups in grid.members.items():
            own = self._factor(grid.fits[i])
            grid.put(change[: len(own)], i, own)
            source[groups] = sampling.sources[i]
            if i in self._modelled:
                grid.put_shares(change_of_shares[: len(own)], i, self._factor(self._modelled[i]))

        def at_every_age(array: xr.DataArray) -> xr.Variable:
            """Pad a factor with zeros at the table's later ages, such as an added closing row."""
            missing_ages = ds.sizes["age"] - array.sizes["age"]
            return array.variable.pad(age=(0, missing_ages), constant_values=0)

        factors = {}
        if not grid.spec.is_logit:
            factors["rate"] = at_every_age(grid.labelled(change, COMPONENT))
            change = _change_of_probabilities(np.nan_to_num(values), change, grid.width)
        factors["probability"] = factor = at_every_age(grid.labelled(change, COMPONENT))
        if ds.sizes["age"] > len(
            grid.ages
        ):  # a closing row was added, with the last causes of death
            last = ds["probability"].sel(destination=grid.spec.states).values[..., -2, :, :]
            factor.values[..., -1, :, :] = closing_change(
                np.nan_to_num(last), factor.values[..., -2, :, :], ds.sizes["origin"]
            )
        if self._modelled:
            shares = grid.labelled(change_of_shares, COMPONENT).expand_dims("age", -2)
            factors["initial"] = at_every_age(shares)
        sources = xr.Variable(tuple(grid.sizes), source.reshape(tuple(grid.sizes.values())))
        return with_factors(ds, factors, sources)

    def resampled(self, draws: int, seed: int, progress: bool, vary_initial: bool) -> xr.Dataset:
        """The tables of the model refitted to so many resamples, along the dimension `draw`."""
        grid, start = self.grid, self._starting_distribution()
        if vary_initial and (self.initial is not True or start is None):
            raise ArgumentError(
                "vary_initial=True needs starting shares from the data: leave initial= out, and "
                "begin the table at an age at which people were observed."
            )
        self._build(grid.labelled(self._estimated_values()), start)  # fail before the long part
        values, shares = grid.empty(draws), self._empty_shares(draws)
        failed = np.zeros((draws, len(grid.fits)), dtype=bool)
        resamples = self.sampling.resamples(seed)
        for draw in counting(draws, 1, progress):
            counts = next(resamples)
            for i in grid.members:
                fit = grid.fits[i]
                coefficients, usable = fit.refit(counts[fit]), True
                if first_states := self._modelled.get(i):
                    found = first_states.refit(counts[first_states])
                    if usable := found is not None:
                        grid.put_shares(shares[draw], i, self._values(first_states, found))
                elif starters := self._counted.get(i):
                    original = starters.shares(fit.sample.count)
                    drawn = starters.shares(counts[fit]) if vary_initial else original
                    grid.put_shares(shares[draw], i, drawn)
                    usable = not np.isnan(drawn[~np.isnan(original)]).any()
                if coefficients is not None and usable:
                    grid.put(values[draw], i, self._values(fit, coefficients))
                else:
                    failed[draw, i] = True
        failures = _count_failures(failed)
        start = grid.labelled(shares, DRAW) if vary_initial or self._modelled else start
        ds = self._build(grid.labelled(values, DRAW), start)
        return ds.assign_attrs(bootstrap="resampling", seed=recorded(seed), failed_draws=failures)

    def _values(self, fit: Estimate, coefficients: Floats) -> Floats:
        """The rates or probabilities that an estimate gives on the grid with these coefficients.

        For the estimate of a starting distribution, the probabilities are those of the first
        states.
        """
        with np.errstate(over="ignore"):  # the builder names an infinite rate
            return np.exp(self._kernels[fit].log_values(coefficients))

    def _factor(self, fit: Estimate) -> Floats:
        """The sampling error of an estimate's rates or probabilities, by the delta method.

        The result (K, ...) is their change for one standard error in each direction.
        """
        values = self._values(fit, fit.coefficients)
        return values * self._kernels[fit].log_change(values, self.sampling.factors[fit].T)

    def _estimated_values(self) -> Floats:
        """The rates or probabilities (G, A, S, J) at the estimates."""
        values = self.grid.empty()
        for i in self.grid.members:
            fit = self.grid.fits[i]
            self.grid.put(values, i, self._values(fit, fit.coefficients))
        return values

    def _empty_shares(self, *batch: int) -> Floats:
        """An array (*batch, G, S) of NaN, for starting distributions."""
        return np.full((*batch, len(self.grid.groups), len(self.grid.spec.origins)), np.nan)

    def _starting_distribution(self) -> Initial | pd.DataFrame:
        """The user's own starting distribution, or else the estimate; None if there is none."""
        if self.initial is not True:
            return None if self.initial is False else self.initial
        grid, shares = self.grid, self._empty_shares()
        for i, fit in self._modelled.items():
            grid.put_shares(shares, i, self._values(fit, fit.coefficients))
        for i, starters in self._counted.items():
            grid.put_shares(shares, i, starters.shares(grid.fits[i].sample.count))
        return None if np.isnan(shares).all() else grid.labelled(shares)

    def _build(self, values: xr.DataArray, initial: Initial | pd.DataFrame) -> xr.Dataset:
        """The table of these rates or probabilities, by the public builders."""
        spec = self.grid.spec
        build = from_probabilities if spec.is_logit else from_rates
        width = spec.step or self.grid.width
        return build(
            values, closure=self.closure, initial=initial, absorbing=spec.absorbing, width=width
        )


class Starters:
    """The people whom the i-th fit sees at a table's first age, sorted into the table's groups.

    Their states give the starting distribution if no formula was fitted for it. People are matched
    to groups on the covariates that are categories, or numbers with few values that all occur.
    They are pooled over any other covariates.
    """

    def __init__(self, grid: Grid, i: int) -> None:
        self._fit = fit = grid.fits[i]
        groups = grid.cells(fit, i, grid.ages[:1])
        self._chosen = np.flatnonzero(fit.seen_at(grid.ages[0]))
        people = fit.cells.iloc[fit.cell[self._chosen]]
        matched = [
            name
            for name in groups.columns[1:]
            if (seen := fit.cells[name]).dtype == "category"
            or (seen.nunique() <= MAX_VALUES_OF_A_LEVEL and groups[name].isin(seen).all())
        ]
        key = np.zeros(len(groups) + len(people), dtype=np.intp)
        for name in matched:
            codes, found = pd.factorize(np.append(groups[name], people[name]))
            key = pd.factorize(key * len(found) + codes)[0]
        self._labels, self._key_of_group = groups[["age", *matched]], key[: len(groups)]
        self._shape = int(key.max()) + 1, len(fit.spec.origins)
        self._entry = key[len(groups) :] * self._shape[1] + fit.sample.origin[self._chosen]

    def _totals(self, values: Floats) -> Floats:
        """Sum the weights or counts of the people seen at the first age, by group and state.

        `values` has an entry for each transition or spell of the sample. The result is (groups,
        origins).
        """
        sums = np.bincount(self._entry, values[self._chosen], self._shape[0] * self._shape[1])
        return sums.reshape(self._shape)[self._key_of_group].astype(float)

    def shares(self, count: Floats) -> Floats:
        """The starting distribution (groups, origins): the weighted shares of people in each state.

        `count` says how often each transition or spell counts, in the data or in a bootstrap
        resample. A group in which nobody is seen has NaN.
        """
        people = self._totals(self._fit.sample.weight * count)
        return divide(people, people.sum(axis=1, keepdims=True))

    def warn_if_few(self) -> bool:
        """Warn if a group's shares come from very few people, and return whether they do."""
        people = self._totals(self._fit.sample.count).sum(axis=1)
        if self._shape[1] < 2 or not (few := (people > 0) & (people < MIN_STARTERS)).any():
            return False
        worst = int(np.where(few, people, np.inf).argmin())
        warn(
            f"The starting distribution{self._fit.sample.where} at "
            f"{describe_values(self._labels.iloc[[worst]])} comes from only {show(people[worst])} "
            f"{'person' if people[worst] == 1 else 'people'}, and is taken as exact. Results with "
            "initial=True are therefore unreliable. Fit with shares='age' to estimate the starting "
            "distribution from everybody, start the table at another age, or give initial= "
            "(False for none)."
        )
        return True


def _change_of_probabilities(rate: Floats, change: Floats, width: Floats) -> Floats:
    """Turn the sampling error of a table's rates into that of its transition probabilities.

    `change` (K, G, A, S, D) is the change of the rates in each direction, and `width` is the years
    in each age interval. The derivatives are taken by central differences.
    """
    relative = abs(change) / np.where(rate > 0, rate, np.inf)
    steps = LOG_RATE_STEP / relative.max(axis=(-2, -1), keepdims=True).clip(LOG_RATE_STEP)
    result = np.empty(change.shape)
    for k, (step, direction) in enumerate(zip(steps, change, strict=True)):
        up, down = (exponential_probability(rate + s * step * direction, width) for s in (1, -1))
        result[k] = (up - down) / (2 * step)
    return result


def _count_failures(failed: np.ndarray) -> int:
    """Count the resamples (draws, fits) in which some fit failed, and tell the user of them."""
    failures = int(failed.any(axis=1).sum())
    cause = "a rare transition or level was not drawn, or the fit did not converge"
    if failures == len(failed):
        raise FitError(f"Every replicate failed: {cause}. Simplify the formula, or use infer.")
    if failures:
        warn(
            f"{failures} of {len(failed)} replicates failed and are NaN: {cause}. Intervals from "
            "the others understate the uncertainty if many fail; simplify the formula."
        )
    return failures
