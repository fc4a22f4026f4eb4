"""A fitted model: its coefficients, its tables and its bootstrap."""

from __future__ import annotations

from typing import Any

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from msxr.bridge.starts import Initial
from msxr.builders.closure import Closure
from msxr.fitting import report
from msxr.fitting.estimate import Estimate
from msxr.fitting.prediction import Grid
from msxr.fitting.sampling import Sampling
from msxr.fitting.tabulation import Tabulation
from msxr.table.labels import check_flag, listing
from msxr.table.seeds import resolve_seed
from msxr.uncertainty.bootstrap import check_draws


class Model:
    """A model of moves, as `fit` and `fit_rates` return it. Printing it gives a report.

    Attributes
    ----------
    formula : str
    transitions : int
        The number of transitions used: of intervals from one observation to the next.
    log_likelihood : float
        Summed over the fits; with weights scaled to a mean of 1. It leaves out ``shares=``.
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
        formula: str,
        by: pd.DataFrame,
        groups: list[list[Estimate]],
        sampling: Sampling,
        reasons: pd.Series,
        manner: str,
        entrants: int,
    ) -> None:
        self._by, self._groups, self._fits = by, groups, [group[0] for group in groups]
        self._sampling, self._manner, self._entrants = sampling, manner, entrants
        self.formula = formula
        self.reasons = reasons
        self.transitions = int(sum(fit.transitions for fit in self._fits))
        self.log_likelihood = sum(fit.log_likelihood for fit in self._fits)

    @property
    def left_out(self) -> pd.Series:
        """The number of rows that start no transition, by reason."""
        counts = self.reasons.value_counts(sort=False)
        counts = counts[counts > 0]
        return pd.Series(counts.to_numpy(), counts.index.astype(str), name="rows")

    @property
    def coefficients(self) -> pd.DataFrame:
        """``estimate``, ``se``, ``z`` and ``p_value`` of the log odds against the reference.

        For rates they are of the log rate of each move, and are followed by ``hazard_ratio`` with
        its 95% limits, ``lower`` and ``upper``.
        """
        return report.coefficients(self._by, self._fits, self._sampling)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        return report.covariance(self._by, self._fits, self._sampling)

    @property
    def aic(self) -> float:
        """Akaike's criterion, -2 log L + 2 k, for comparing formulas of one kind of fit.

        k is the number of coefficients. With weights or a survey design it is the sum of their
        design effects: the trace of the covariance times the information.
        """
        size = sum(report.effective_parameters(fit, self._sampling) for fit in self._fits)
        return 2 * (size - self.log_likelihood)

    def __repr__(self) -> str:
        spec, method = self._fits[0].spec, self._sampling.survey.method
        left_out = ", ".join(f"{reason} {n:,}" for reason, n in self.left_out.items())
        others = dict.fromkeys(f.text for f in spec.formulas if f.text != self.formula)
        title, errors = "Log rates", "Standard errors"
        if spec.step is not None:
            title = "Multinomial logit"
            errors = f"Reference destination {spec.outcomes[0]!r}; standard errors"
        lines = [
            f"{title}: {self.formula}" + f"; for some moves {listing(others)}" * bool(others),
            f"{self.transitions:,} transitions, {self._manner}, "
            f"log-likelihood {self.log_likelihood:.3f}",
            f"{errors} {method}",
            f"Rows that start no transition: {left_out or 'none'}",
            report.printed(self.coefficients),
        ]
        if shares := [fit for group in self._groups for fit in group[1:]]:
            frame = report.coefficients(self._by, shares, self._sampling)
            lines += [
                f"Starting shares against {spec.origins[0]!r}: {shares[0].spec.formulas[0].text}, "
                f"from {sum(len(fit.sample.at) for fit in shares):,} of {self._entrants:,} first "
                "observations",
                report.printed(frame.rename_axis(index={"destination": "state"})),
            ]
        return "\n".join(lines)

    def check(self, width: float = 5) -> xr.Dataset:
        """Compare the numbers observed in each state with those that the model expects.

        Each observation is predicted from the person's earlier ones, and counted at the age at
        which its step begins. In a fit to observations at any ages, the living states are
        predicted for those seen alive in a known state, and dated absorptions are expected
        throughout the time at risk.

        Parameters
        ----------
        width : float
            The years in each band of age.

        Returns
        -------
        xarray.Dataset
            ``observed`` and ``expected`` over the columns of ``by=``, ``age`` and ``state``, with
            weights scaled to a mean of 1. ``.mslt.plot()`` draws it.

        Examples
        --------
        >>> import msxr
        >>> model = msxr.fit(msxr.datasets.load("panel"), "origin + sex + age", absorbing="dead")
        >>> deaths = model.check().sel(state="dead").sum("age")
        >>> round(deaths.observed.item()) == round(deaths.expected.item())
        True
        """
        return report.comparison(self._by, self._fits, width)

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
            The start of each interval; by default the range of the data. Going beyond that range
            gives a warning. For a logit they are a step apart. For rates they are any ages, by
            default whole years, and each interval has the rates at its middle.
        closure : {"absorb", "open", "truncate"}
            What becomes of those who survive the last interval, as for `from_probabilities`.
        initial : bool, str, mapping, DataArray or DataFrame
            The starting shares, at the youngest age; False leaves them out. True takes them from
            the fit's ``shares=``, with their sampling error. Without that, it takes them as known
            exactly from the weighted transitions that start in the youngest step, or year for
            exact ages. These are matched on categories and on numbers with at most ten values
            that all occur, and pooled over other covariates. A group with nobody has no shares.
        **covariates
            A value for each covariate of the formula. A list makes a dimension. A DataArray over
            ``age`` is a path, with a value for each interval; its other dimensions are groups.
            Columns of ``by=`` have all their values unless they are given.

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
        grid = Grid(self._by, self._groups, ages, covariates)
        ds = Tabulation(grid, self._groups, self._sampling, closure, initial).table()
        return ds.assign_attrs(formula=self.formula)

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
        within each stratum, or with ``by=`` within each group unless groups share them. Of G
        clusters or people, G - 1 are drawn, so that the variance is not too small by (G - 1) / G.
        Spline knots stay where they were. A replicate that cannot be fitted, as when it lacks a
        rare level, is NaN; a warning and the attribute ``failed_draws`` say how many are. A fit
        with ``replicates=`` cannot be resampled: use the `bootstrap` of its table.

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
            sampling error. By default they are fixed, as in `infer`; those of ``shares=`` always
            vary.
        max_bytes : float, optional
            The memory that this may take; by default half of what is available.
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
        self._sampling.check_resampling()
        grid = Grid(self._by, self._groups, ages, covariates)
        check_flag("vary_initial", vary_initial)
        cells = grid.empty().size * (2 if grid.spec.step is None else 1)
        draws, seed = check_draws(draws, cells, max_bytes), resolve_seed(seed)
        tables = Tabulation(grid, self._groups, self._sampling, closure, initial)
        ds = tables.resampled(draws, seed, progress, vary_initial)
        return ds.assign_attrs(formula=self.formula)
