"""What every maximum-likelihood estimate provides, whichever likelihood it comes from.

A *sample* is the data of one group of ``by=``. It consists of transitions of one step each, or of
spells. A *spell* runs from a person's known state to the next known state, or to the person's last
row. A *score* is the gradient of the log-likelihood of one observation or sampling unit.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msxr.errors import FitError
from msxr.fitting.data.sample import Sample, hash_rows
from msxr.fitting.formulas.predictors import Predictor, Specification
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.table.labels import AGE_TOLERANCE
from msxr.table.sources import identity


class Estimate(ABC):
    """A model fitted to one sample. Its K coefficients are in the basis of its `predictor`.

    Attributes
    ----------
    cells, cell
        The distinct ages and covariates in the data, and the one with which each transition or
        spell of the sample starts.
    end_age
        The age at which each transition or spell ends.
    factor : (K, at most K)
        A matrix L such that L L' is the inverse of the information: the model-based covariance.
    infinite : (K, usually 0)
        The directions in which the maximum lies at infinity, as when a rate runs to zero. They
        have no part in `factor`.
    transitions
        The number of intervals between observations.
    exact_ages
        Whether ages lie anywhere, and not on a grid of steps.
    age_window
        The years within which ages count as the same age: a step, or at least a year for spells.
    """

    spec: Specification
    sample: Sample
    predictor: Predictor
    cells: pd.DataFrame
    cell: Ints
    end_age: Floats
    coefficients: Floats
    log_likelihood: float
    factor: Floats
    infinite: Floats
    transitions: float
    age_window: float
    exact_ages = False

    @abstractmethod
    def refit(self, count: Floats) -> Floats | None:
        """Fit the model again to a bootstrap resample, or with a survey's replicate weights.

        `count` says how often each transition or spell counts. Returns the coefficients, or None if
        the fit fails.
        """

    @abstractmethod
    def scores(self, units: Ints | None) -> Floats:
        """The weighted score of each sampling unit, times `factor`, for the sandwich covariance.

        `units` are the numbers of the clusters or people, in ascending order. Without units, each
        person's transition or spell is a unit. Identical ones may then be pooled into one row,
        which has the same sum of squares.
        """

    @abstractmethod
    def observed_and_expected(self) -> tuple[Floats, Floats, Floats]:
        """The numbers that `Model.check` sums by age to show how well the model fits.

        Returns the ages of the model's steps or cells, and the weighted numbers (ages, states) that
        are observed and expected at each age.
        """

    @abstractmethod
    def _likelihood_inputs(self) -> list[ArrayLike]:
        """The inputs of the likelihood besides the sample and the formulas, for `identity` to
        hash.
        """

    def seen_at(self, age: float) -> Bools:
        """Which transitions or spells start at this age, or within `age_window` years after it.

        Their origins are counted to give the starting distribution of a table that begins at this
        age.
        """
        later = self.sample.age - age + AGE_TOLERANCE
        return (later >= 0) & (later < self.age_window)

    def identity(self) -> str:
        """A hash of the fit, by which msxr recognizes results that share their sampling error.

        The hash is equal for two fits only if they have the same errors in the same basis. It is
        made from the inputs and not from the results, whose last digits vary by machine.
        """
        formulas, designs = self.spec.formulas, self.predictor.designs
        # The user's own variables may be functions, which are known only by the values they give.
        checksums = [d.checksums for f, d in zip(formulas, designs, strict=True) if f.variables]
        return identity(
            "".join("|".join(formula.text for formula in formulas).split()),
            self.spec.outcomes,
            self.spec.allows,
            *self._likelihood_inputs(),
            str(hash_rows(self.sample.key, self.sample.design_key, self.cell).sum()),
            np.concatenate(checksums) if checksums else "",
        )

    def not_converged(self) -> FitError:
        """The error for a fit that has used up its iterations."""
        return FitError(
            f"The fit{self.sample.where} did not converge in {self.spec.iterations} iterations. "
            "Raise max_iterations=, simplify the formula, or merge rare states."
        )
