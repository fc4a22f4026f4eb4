"""From coefficients to tables: one with its uncertainty, or one for each resample."""

from __future__ import annotations

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.starts import Initial
from msxr.builders.closure import Closure
from msxr.builders.transitions import from_probabilities, from_rates
from msxr.errors import ArgumentError, FitError, warn
from msxr.fitting.estimate import Estimate
from msxr.fitting.prediction import Grid, Starters
from msxr.fitting.sampling import Sampling
from msxr.kernels.arrays import Floats
from msxr.kernels.rates import exponential_probability
from msxr.table.seeds import recorded
from msxr.table.sources import COMPONENT, with_factors
from msxr.uncertainty.bootstrap import DRAW, counting
from msxr.uncertainty.factors import closing_change

_NUDGE = 1e-5  # of a log rate, for the derivative of the probabilities


class Tabulation:
    """What `Model.table` and `Model.bootstrap` share. `groups` have a fit, and perhaps shares."""

    def __init__(
        self,
        grid: Grid,
        groups: list[list[Estimate]],
        sampling: Sampling,
        closure: Closure,
        initial: Initial | pd.DataFrame,
    ) -> None:
        self.grid, self.sampling, self.closure, self.initial = grid, sampling, closure, initial
        self.modelled = {i: groups[i][1] for i in grid.members if initial is True and groups[i][1:]}
        self.kernels = grid.kernels | {
            fit: fit.terms.at(grid.cells(fit, i, grid.ages[:1])) for i, fit in self.modelled.items()
        }

    def _values(self, fit: Estimate, coefficients: Floats) -> Floats:
        with np.errstate(over="ignore"):  # the builder names an infinite rate
            return np.exp(self.kernels[fit].log_values(coefficients))

    def _change(self, fit: Estimate) -> Floats:
        values = self._values(fit, fit.coefficients)
        return values * self.kernels[fit].log_change(values, self.sampling.factors[fit].T)

    def _no_shares(self, *batch: int) -> Floats:
        return np.full((*batch, len(self.grid.groups), len(self.grid.spec.origins)), np.nan)

    def _shares(self) -> Initial | pd.DataFrame:
        if self.initial is not True:
            return None if self.initial is False else self.initial
        grid, shares = self.grid, self._no_shares()
        for i, own in grid.members.items():
            if fit := self.modelled.get(i):
                shares[own] = self._values(fit, fit.coefficients)
            else:
                shares[own] = Starters(grid, i).shares(grid.fits[i].sample.count)
        return None if np.isnan(shares).all() else grid.labelled(shares)

    def _estimate(self) -> Floats:
        values = self.grid.empty()
        for i in self.grid.members:
            fit = self.grid.fits[i]
            self.grid.put(values, i, self._values(fit, fit.coefficients))
        return values

    def _built(self, values: xr.DataArray, initial: Initial | pd.DataFrame) -> xr.Dataset:
        spec = self.grid.spec
        build = from_rates if spec.step is None else from_probabilities
        width = self.grid.width if spec.step is None else spec.step
        return build(
            values, closure=self.closure, initial=initial, absorbing=spec.absorbing, width=width
        )

    def table(self) -> xr.Dataset:
        """The table of the estimates, with the factors of its covariance."""
        grid, sampling = self.grid, self.sampling
        values = self._estimate()
        ds = self._built(grid.labelled(values), self._shares())
        change = grid.empty(max(sampling.factors[grid.fits[i]].shape[1] for i in grid.members))
        change[...] = 0.0
        of_shares = np.zeros_like(self._no_shares(len(change)))
        source = np.full(len(grid.groups), "", dtype=np.array(sampling.sources).dtype)
        for i, own in grid.members.items():
            moved = self._change(grid.fits[i])
            grid.put(change[: len(moved)], i, moved)
            source[own] = sampling.sources[i]
            if i in self.modelled:
                of_shares[: len(moved), own] = self._change(self.modelled[i])

        def at_every_age(array: xr.DataArray) -> xr.Variable:
            return array.variable.pad(
                age=(0, ds.sizes["age"] - array.sizes["age"]), constant_values=0
            )

        factors = {}
        if grid.spec.step is None:
            factors["rate"] = at_every_age(grid.labelled(change, COMPONENT))
            change = _through_rates(np.nan_to_num(values), change, grid.width)
        moved_table = at_every_age(grid.labelled(change, COMPONENT))
        if ds.sizes["age"] > len(grid.ages):
            last = ds["probability"].sel(destination=grid.spec.states).values[..., -2, :, :]
            before = moved_table.values[..., -2, :, :]
            closing = closing_change(np.nan_to_num(last), before, ds.sizes["origin"])
            moved_table.values[..., -1, :, :] = closing
        factors["probability"] = moved_table
        if self.modelled:
            shares = grid.labelled(of_shares, COMPONENT).expand_dims("age", -2)
            factors["initial"] = at_every_age(shares)
        sources = xr.Variable(tuple(grid.sizes), source.reshape(tuple(grid.sizes.values())))
        return with_factors(ds, factors, sources)

    def resampled(self, draws: int, seed: int, progress: bool, vary_initial: bool) -> xr.Dataset:
        """The tables of fits to resamples."""
        grid, start = self.grid, self._shares()
        if vary_initial and (self.initial is not True or start is None):
            raise ArgumentError(
                "vary_initial=True needs starting shares from the data: leave initial= out, and "
                "begin the table at an age at which people were observed."
            )
        self._built(grid.labelled(self._estimate()), start)  # fail before the long part
        counted = vary_initial and not self.modelled
        starters = {i: Starters(grid, i) for i in grid.members} if counted else {}
        values, shares = grid.empty(draws), self._no_shares(draws)
        failed = np.zeros((draws, len(grid.fits)), dtype=bool)
        samples = self.sampling.resamples(seed)
        for draw in counting(draws, 1, progress):
            counts = next(samples)
            for i, own in grid.members.items():
                fit = grid.fits[i]
                coefficients = fit.refit(counts[fit])
                if counted:
                    shares[draw, own] = drawn = starters[i].shares(counts[fit])
                    known = ~np.isnan(starters[i].shares(fit.sample.count))
                    coefficients = None if np.isnan(drawn[known]).any() else coefficients
                elif entry := self.modelled.get(i):
                    if (found := entry.refit(counts[entry])) is None:
                        coefficients = None
                    else:
                        shares[draw, own] = self._values(entry, found)
                if coefficients is None:
                    failed[draw, i] = True
                else:
                    grid.put(values[draw], i, self._values(fit, coefficients))
        failures = _report(failed)
        start = grid.labelled(shares, DRAW) if counted or self.modelled else start
        ds = self._built(grid.labelled(values, DRAW), start)
        return ds.assign_attrs(bootstrap="resampling", seed=recorded(seed), failed_draws=failures)


def _through_rates(rate: Floats, change: Floats, width: Floats) -> Floats:
    """How the probabilities follow changes (K, G, A, S, D) of the rates, by central differences."""
    relative = abs(change) / np.where(rate > 0, rate, np.inf)
    nudge = _NUDGE / relative.max(axis=(-2, -1), keepdims=True).clip(_NUDGE)
    result = np.empty(change.shape)
    for k, (size, direction) in enumerate(zip(nudge, change, strict=True)):
        up, down = (exponential_probability(rate + s * size * direction, width) for s in (1, -1))
        result[k] = (up - down) / (2 * size)
    return result


def _report(failed: np.ndarray) -> int:
    """Tell the user about failed replicates (draws, fits), and count them."""
    failures = int(failed.any(axis=1).sum())
    cause = "a rare move or level was not drawn, or the fit did not converge"
    if failures == len(failed):
        raise FitError(f"Every replicate failed: {cause}. Simplify the formula, or use infer.")
    if failures:
        warn(
            f"{failures} of {len(failed)} replicates failed and are NaN: {cause}. Intervals from "
            "the others understate the uncertainty if many fail; simplify the formula."
        )
    return failures
