"""The public class `Model`: a fit's coefficients, its check, its life tables and its bootstrap."""

from __future__ import annotations

from typing import Any, Literal, Self

import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from msxr.bridge.starts import Initial
from msxr.builders.closure import Closure
from msxr.errors import FileError
from msxr.fitting.estimation.estimate import Estimate
from msxr.fitting.estimation.sampling import Sampling
from msxr.fitting.formulas.predictors import Specification
from msxr.fitting.model import report
from msxr.fitting.model.grid import Grid
from msxr.fitting.model.tabulation import Tabulation
from msxr.table.labels import check_flag, listing
from msxr.table.seeds import resolve_seed
from msxr.uncertainty.bootstrap import check_draws

MAX_PRINTED_ROWS = 20  # so that the report of a model with many groups fits on a screen


class Model:
    """A fitted model of transitions, as `fit` and `fit_rates` return it.

    Print it for a report, and call `table` for the life table that it predicts. The report shows
    only the first few groups of ``by=``; `coefficients` has them all.

    Attributes
    ----------
    formula : str
    transitions : int
        The number of intervals used, each from one observation to the next, or of stays.
    log_likelihood : float
        The sum over all groups, with the weights scaled to a mean of 1. It does not include the
        model of the starting distribution.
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
        spec: Specification,
        by: pd.DataFrame,
        estimates: list[list[Estimate]],
        sampling: Sampling,
        reasons: pd.Series,
        description: str,
        people: int,
    ) -> None:
        # For each group in `by`, `estimates` has the fit of the transitions, and then that of the
        # starting distribution if there is one. `people` counts the first observations.
        self._spec, self._by, self._estimates = spec, by, estimates
        self._fits = [own[0] for own in estimates]
        self._sampling, self._description, self._people = sampling, description, people
        self.formula = formula
        self.reasons = reasons
        self.transitions = int(sum(fit.transitions for fit in self._fits))
        self.log_likelihood = sum(fit.log_likelihood for fit in self._fits)

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """Refuse a model that release 0.2.0 or earlier pickled, which arrives without arguments."""
        if not arguments and not keywords:
            raise FileError(
                "This model was pickled by msxr 0.2.0 or earlier, whose internals differ. Fit it "
                "again; or load it with that release, and keep its table with msxr.save."
            )
        return super().__new__(cls)

    def __getnewargs__(self) -> tuple[str]:
        """Give `__new__` an argument on unpickling, which tells this pickle from an old one."""
        return (self.formula,)

    @property
    def left_out(self) -> pd.Series:
        """The number of rows that start no transition, by reason."""
        counts = self.reasons.value_counts(sort=False)
        counts = counts[counts > 0]
        return pd.Series(counts.to_numpy(), counts.index.astype(str), name="rows")

    @property
    def coefficients(self) -> pd.DataFrame:
        """The coefficients, with the columns ``estimate``, ``se``, ``z`` and ``p_value``.

        In a logit they are log odds against the reference destination. In a model of rates they
        are log rates, and ``hazard_ratio`` follows with its 95% confidence limits, ``lower`` and
        ``upper``. A shared coefficient is repeated for each of its transitions.
        """
        return report.coefficients(self._by, self._fits, self._spec.outcomes, self._sampling)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients."""
        return report.covariance(self._by, self._fits, self._spec.outcomes, self._sampling)

    @property
    def aic(self) -> float:
        """Akaike's information criterion, -2 log L + 2 k, for comparing formulas on the same data.

        k is the number of free coefficients. With weights or a survey design it is the sum of their
        design effects: the trace of the covariance times the information.
        """
        size = sum(report.effective_parameters(fit, self._sampling) for fit in self._fits)
        return 2 * (size - self.log_likelihood)

    def __repr__(self) -> str:
        spec, method = self._spec, self._sampling.survey.method
        left_out = ", ".join(f"{reason} {n:,}" for reason, n in self.left_out.items())
        others = dict.fromkeys(f.text for f in spec.formulas if f.text != self.formula)
        title, errors = "Log rates", "Standard errors"
        if spec.is_logit:
            title = "Multinomial logit"
            references = dict.fromkeys(fit.spec.outcomes[0] for fit in self._fits)
            errors = f"Reference destination {listing(references)}; standard errors"
        lines = [
            f"{title}: {self.formula}" + f"; for some moves {listing(others)}" * bool(others),
            f"{self.transitions:,} transitions, {self._description}, "
            f"log-likelihood {self.log_likelihood:.3f}",
            f"{errors} {method}",
            f"Rows that start no transition: {left_out or 'none'}",
            *(f"Shared between transitions: {own.term}" for own in spec.shared),
            report.as_text(self.coefficients, self._by, MAX_PRINTED_ROWS),
        ]
        if shares := [fit for own in self._estimates for fit in own[1:]]:
            by = self._by[[len(own) > 1 for own in self._estimates]]
            frame = report.coefficients(by, shares, spec.origins, self._sampling)
            lines += [
                f"Starting shares against {spec.origins[0]!r}: {shares[0].spec.formulas[0].text}, "
                f"from {sum(len(fit.sample.row) for fit in shares):,} of {self._people:,} first "
                "observations",
                report.as_text(
                    frame.rename_axis(index={"destination": "state"}), by, MAX_PRINTED_ROWS // 2
                ),
            ]
        return "\n".join(lines)

    def check(self, width: float = 5) -> xr.Dataset:
        """Compare the numbers observed in each state with those that the model expects.

        Each observation is predicted from the person's earlier observations, and is counted at the
        age at which its step begins. What is counted depends on how a state is observed:

        - For a dated state, the numbers are entries into it. They are expected throughout the time
          at risk.
        - For any other state, the numbers are the people found in it at an interview. Living
          states are predicted among those who are seen in a living state that is not dated.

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
        return report.observed_and_expected(self._by, self._fits, self._spec.states, width)

    def table(
        self,
        /,
        *,
        ages: ArrayLike | None = None,
        closure: Closure = None,
        initial: Initial | pd.DataFrame = True,
        others: Literal["mean"] | None = None,
        **covariates: Any,
    ) -> xr.Dataset:
        """The life table that the model predicts, with its uncertainty.

        Parameters
        ----------
        ages : list of float, optional
            The rows of the table, as the first age of each interval; by default the range of the
            data. These are not the ages to report: choose those with ``age=`` in a measure. For a
            logit, the ages are one step apart. For rates, they may be any ages, and each interval
            has the rates at its middle. Going beyond the data gives a warning.
        closure : {"absorb", "open", "truncate"}
            What becomes of those who survive the last interval. They all die in one more interval
            (``"absorb"``), the last row holds for ever (``"open"``), or they are not followed
            further (``"truncate"``).
        initial : bool, str, mapping, DataArray or DataFrame
            The starting distribution at the first age; False leaves it out. True takes it from the
            fit's ``shares=``, with its sampling error. Without ``shares=``, True counts the
            weighted states of the people who are seen in the first step or year of age, and takes
            the result as exact. People are matched on categories and on numbers with at most ten
            values, and are pooled over other covariates. A group with fewer than ten people gives
            a warning, and a group with nobody has no starting distribution.
        others : {"mean"}, optional
            Hold the covariates that are not given at their weighted means, as msm and dtms do. For
            a category, its dummy variables take their means. The means are taken over the
            transitions of each fit, and count as exact. The result is the table of an average
            person, which is not the average of people's tables.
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
        grid = Grid(self._spec, self._by, self._estimates, ages, others, covariates)
        ds = Tabulation(grid, self._estimates, self._sampling, closure, initial).table()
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
        others: Literal["mean"] | None = None,
        **covariates: Any,
    ) -> xr.Dataset:
        """Resample the data, refit the model and predict a table, many times.

        This is the nonparametric bootstrap. It draws whole clusters if the model has them, else
        whole people, else single transitions. It draws within each stratum, and within each group
        of ``by=`` unless the groups share clusters or people. Of G clusters or people, G - 1 are
        drawn, because drawing G would make the variance too small by (G - 1) / G. Spline knots
        stay where they were.

        A replicate that cannot be fitted, for example because it lacks a rare level, is NaN. A
        warning and the attribute ``failed_draws`` say how many failed. A fit with ``replicates=``
        cannot be resampled: use the `bootstrap` of its table.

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
            Count the starting distribution anew in each replicate, so that results include its
            sampling error. By default it is fixed, as in `infer`. A starting distribution that
            was fitted with ``shares=`` always varies.
        max_bytes : float, optional
            The memory that this may take; by default half of what is available.
        ages : list of float, optional
            The first age of each row of the tables; by default the range of the data.
        closure : {"absorb", "open", "truncate"}
            What becomes of those who survive the last row; see `table`.
        initial : bool, str, mapping, DataArray or DataFrame
            The starting distribution. True takes it from the data, and False leaves it out.
        others : {"mean"}, optional
            Hold the covariates that are not given at their means in the original sample.
        **covariates
            A value, a list of values or a path along age for each covariate of the formula.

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
        grid = Grid(self._spec, self._by, self._estimates, ages, others, covariates)
        check_flag("vary_initial", vary_initial)
        cells = grid.empty().size * (1 if self._spec.is_logit else 2)
        draws, seed = check_draws(draws, cells, max_bytes), resolve_seed(seed)
        tables = Tabulation(grid, self._estimates, self._sampling, closure, initial)
        ds = tables.resampled(draws, seed, progress, vary_initial)
        return ds.assign_attrs(formula=self.formula)
