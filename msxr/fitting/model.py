"""A fitted model: its coefficients, its tables and its bootstrap."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from msxr.bridge.starts import Initial
from msxr.builders.closure import Closure
from msxr.builders.transitions import from_probabilities
from msxr.errors import ArgumentError, FitError, warn
from msxr.fitting.estimate import Estimate, Specification
from msxr.fitting.prediction import Grid, Starters
from msxr.fitting.sampling import Sampling
from msxr.kernels.arrays import Floats
from msxr.table.labels import check_flag
from msxr.table.seeds import recorded, resolve_seed
from msxr.table.sources import COMPONENT
from msxr.uncertainty.bootstrap import DRAW, check_draws, counting
from msxr.uncertainty.factors import closing_change, with_factors


class Model:
    """A multinomial logit for the next state, as `fit` returns it. Printing it gives a report.

    Attributes
    ----------
    formula : str
    transitions : int
        The number of transitions used.
    log_likelihood : float
        Summed over the fits; with weights scaled to a mean of 1.
    reasons : pandas.Series
        For each row of the data, why it starts no transition; missing for those that do.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> moves = pd.DataFrame({"age": 80, "origin": "alive", "destination": ["alive", "dead"],
    ...     "n": [80, 20]})
    >>> model = msxr.fit(moves, "1", absorbing="dead", count="n")
    >>> model.coefficients[["estimate", "se"]].round(3)
                           estimate    se
    destination term
    dead        Intercept    -1.386  0.25
    """

    def __init__(
        self,
        spec: Specification,
        by: pd.DataFrame,
        fits: dict[tuple[Any, ...], Estimate],
        sampling: Sampling,
        reasons: pd.Series,
    ) -> None:
        self._spec, self._by, self._keys, self._fits = spec, by, list(fits), list(fits.values())
        self._sampling = sampling
        self.formula = spec.formula
        self.reasons = reasons
        self.transitions = int(sum(fit.sample.count.sum() for fit in self._fits))
        self.log_likelihood = sum(fit.solution.log_likelihood for fit in self._fits)

    @property
    def left_out(self) -> pd.Series:
        """The number of rows that start no transition, by reason."""
        counts = self.reasons.value_counts(sort=False)
        counts = counts[counts > 0]
        return pd.Series(counts.to_numpy(), counts.index.astype(str), name="rows")

    def _index(self) -> pd.MultiIndex:
        pairs = zip(self._keys, self._fits, strict=True)
        rows = [(*key, *name) for key, fit in pairs for name in fit.reported[0]]
        # Levels in the order of the rows let pandas look up a coefficient without a warning.
        codes, levels = zip(
            *(pd.Series(v).factorize() for v in zip(*rows, strict=True)), strict=True
        )
        return pd.MultiIndex(levels, codes, names=[*self._by, "destination", "term"])

    def _raw_factors(self) -> list[Floats]:
        factors = self._sampling.factors
        return [fit.reported[1] @ f for fit, f in zip(self._fits, factors, strict=True)]

    @property
    def coefficients(self) -> pd.DataFrame:
        """``estimate``, ``se``, ``z`` and ``p_value`` of the log odds against the reference."""
        from scipy.special import ndtr

        estimate = np.concatenate([f.reported[1] @ f.solution.coefficients for f in self._fits])
        se = np.concatenate([np.linalg.norm(factor, axis=1) for factor in self._raw_factors()])
        z = estimate / np.where(se > 0, se, np.nan)
        columns = {"estimate": estimate, "se": se, "z": z, "p_value": 2 * ndtr(-abs(z))}
        return pd.DataFrame(columns, self._index())

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        from scipy.linalg import block_diag

        factors = self._raw_factors()
        factor = (
            np.vstack(factors) if len(set(self._sampling.sources)) == 1 else block_diag(*factors)
        )
        return pd.DataFrame(factor @ factor.T, self._index(), self._index())

    def __repr__(self) -> str:
        formats = {"estimate": "{:.5g}", "se": "{:.4g}", "z": "{:.2f}", "p_value": "{:.4f}"}
        left_out = ", ".join(f"{reason} {n:,}" for reason, n in self.left_out.items())
        return "\n".join(
            [
                f"Multinomial logit: {self.formula}",
                f"{self.transitions:,} transitions, step {self._spec.step:g}, "
                f"log-likelihood {self.log_likelihood:.3f}",
                f"Reference destination {self._spec.outcomes[0]!r}; "
                f"standard errors {self._sampling.method}",
                f"Rows that start no transition: {left_out or 'none'}",
                self.coefficients.to_string(formatters={k: v.format for k, v in formats.items()}),
            ]
        )

    def table(
        self,
        /,
        *,
        ages: ArrayLike | None = None,
        closure: Closure = None,
        initial: Initial | pd.DataFrame = True,
        **covariates: Any,
    ) -> xr.Dataset:
        """The life table that the model predicts, with its uncertainty.

        Parameters
        ----------
        ages : list of float, optional
            The start of each interval, a step apart; by default the range of the data. Going
            beyond that range gives a warning.
        closure : {"absorb", "open", "truncate"}
            What becomes of those who survive the last interval, as for `from_probabilities`.
        initial : bool, str, mapping, DataArray or DataFrame
            The starting shares. True takes them from the transitions that start in the youngest
            interval, weighted, in each group; False leaves them out. They are taken as known
            exactly; see `bootstrap` to let them vary.
        **covariates
            A value for each covariate of the formula. A list makes a dimension. Columns of ``by=``
            have all their values unless they are given.

        Returns
        -------
        xarray.Dataset
            A table over the listed covariates, for any measure, `infer` and `bootstrap`.

        Examples
        --------
        >>> import msxr
        >>> model = msxr.fit(msxr.datasets.load("panel"), "origin + sex + age", absorbing="dead")
        >>> ds = model.table(ages=range(65, 100), closure="absorb", sex=["female", "male"])
        >>> dict(ds.probability.sizes)
        {'sex': 2, 'age': 36, 'origin': 2, 'destination': 3}
        """
        grid = Grid(self._by, self._fits, ages, covariates)
        probability = grid.empty()
        factor = grid.empty(max(self._sampling.factors[i].shape[1] for i in grid.members))
        factor[...] = 0.0
        source = np.full(len(grid.groups), "", dtype=np.array(self._sampling.sources).dtype)
        for i, logit in grid.logits.items():
            p = np.exp(logit.log_probability(self._fits[i].solution.coefficients))
            change = p * logit.log_change(p, self._sampling.factors[i].T)
            grid.put(probability, i, p)
            grid.put(factor[: len(change)], i, change)
            source[grid.members[i]] = self._sampling.sources[i]
        fitted, moved = grid.labelled(probability), grid.labelled(factor, COMPONENT)
        ds = self._finish(fitted, closure, self._initial(grid, initial))
        values = moved.values
        if ds.sizes["age"] > len(grid.ages):
            last = np.nan_to_num(fitted.values[..., -1:, :, :])
            closing = closing_change(last, values[..., -1:, :, :], ds.sizes["origin"])
            values = np.concatenate([values, closing], axis=-3)
        sources = xr.Variable(tuple(grid.sizes), source.reshape(tuple(grid.sizes.values())))
        return with_factors(ds, {"probability": xr.Variable(moved.dims, values)}, sources)

    def _initial(self, grid: Grid, initial: Initial | pd.DataFrame) -> Initial | pd.DataFrame:
        if initial is not True:
            return None if initial is False else initial
        shares = np.full((len(grid.groups), len(self._spec.origins)), np.nan)
        for i, own in grid.members.items():
            shares[own] = Starters(grid, i).shares(self._fits[i].sample.count)
        return None if np.isnan(shares).all() else grid.labelled(shares)

    def _finish(
        self, probability: xr.DataArray, closure: Closure, initial: Initial | pd.DataFrame
    ) -> xr.Dataset:
        spec = self._spec
        ds = from_probabilities(
            probability, closure=closure, initial=initial, absorbing=spec.absorbing, width=spec.step
        )
        return ds.assign_attrs(formula=spec.formula)

    def bootstrap(
        self,
        /,
        draws: int = 1000,
        *,
        seed: int | None = None,
        progress: bool = True,
        vary_initial: bool = False,
        max_bytes: float | None = None,
        ages: ArrayLike | None = None,
        closure: Closure = None,
        initial: Initial | pd.DataFrame = True,
        **covariates: Any,
    ) -> xr.Dataset:
        """Resample the data, refit the model and predict a table, many times.

        Whole clusters are drawn if the model has them, else whole people, else single transitions;
        with ``by=``, within each group unless groups share them. Of G clusters or people, G - 1 are
        drawn, so that the variance is not too small by (G - 1) / G. Spline knots stay where they
        were. A replicate that cannot be fitted, as when it lacks a rare move, is NaN; a warning and
        the attribute ``failed_draws`` say how many are.

        Parameters
        ----------
        draws : int
            The number of replicates.
        seed : int, optional
            Makes the draws repeatable. Under one seed, models of the same rows with the same ``by``
            and ``cluster`` get the same resamples, and those of other data independent ones.
        progress : bool
            Show a progress bar.
        vary_initial : bool
            Take the starting shares anew from each replicate, so that results include their
            sampling error. By default they are fixed, as in `infer`.
        max_bytes : float, optional
            The memory that this may take; by default half the machine's.
        ages, closure, initial, **covariates
            As for `table`.

        Returns
        -------
        xarray.Dataset
            A table with the further group dimension ``draw``, for any measure and then
            `percentile_interval`.

        Examples
        --------
        >>> import msxr
        >>> model = msxr.fit(msxr.datasets.load("panel"), "origin + sex + age", absorbing="dead")
        >>> tables = model.bootstrap(20, seed=1, progress=False, closure="absorb", sex="male")
        >>> years = tables.mslt.expectancy(age=65, initial=True, total=True)
        >>> years.mslt.percentile_interval().draws.item()
        20
        """
        grid = Grid(self._by, self._fits, ages, covariates)
        check_flag("vary_initial", vary_initial)
        draws, seed = check_draws(draws, grid.empty().size, max_bytes), resolve_seed(seed)
        start = self._initial(grid, initial)
        if vary_initial and (initial is not True or start is None):
            raise ArgumentError(
                "vary_initial=True needs starting shares from the data: leave initial= out, and "
                "begin the table at an age at which people were observed."
            )
        self._finish(grid.labelled(_even(grid)), closure, start)  # fail before the long part
        starters = {i: Starters(grid, i) for i in grid.members} if vary_initial else {}
        probability = grid.empty(draws)
        shares = np.full((draws, len(grid.groups), len(self._spec.origins)), np.nan)
        failed = np.zeros((draws, len(self._fits)), dtype=bool)
        samples = self._sampling.resamples(seed)
        for draw in counting(draws, 1, progress):
            counts = next(samples)
            for i, logit in grid.logits.items():
                coefficients = self._fits[i].refit(counts[i])
                if vary_initial:
                    shares[draw, grid.members[i]] = drawn = starters[i].shares(counts[i])
                    known = ~np.isnan(starters[i].shares(self._fits[i].sample.count))
                    coefficients = None if np.isnan(drawn[known]).any() else coefficients
                if coefficients is None:
                    failed[draw, i] = True
                else:
                    grid.put(probability[draw], i, np.exp(logit.log_probability(coefficients)))
        failures = _report(failed)
        start = grid.labelled(shares, DRAW) if vary_initial else start
        ds = self._finish(grid.labelled(probability, DRAW), closure, start)
        return ds.assign_attrs(bootstrap="resampling", seed=recorded(seed), failed_draws=failures)


def _even(grid: Grid) -> Floats:
    """Any valid probabilities for the grid."""
    allows = grid.spec.allows
    return np.broadcast_to(allows / allows.sum(axis=1, keepdims=True), grid.empty().shape)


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
