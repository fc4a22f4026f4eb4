"""The likelihood of spells in closed form, for data in which every transition is dated.

A person then stays in the spell's origin until the spell ends, so no matrix is needed:

    log L = sum over events of log(rate at the event) - sum over steps of length x rates out.

This is the likelihood of a Poisson regression on split spells. It equals the likelihood of
`forward` on the same spells, and is many times quicker.

A transition is *dated* if its exact age is known. A *spell* is a person's time in one state. It is
cut into *steps* with constant rates, and each step is in one *cell*: a combination of age and
covariates. Shapes use N for spells, T for steps, S for living states, D for all states and K for
coefficients.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.likelihood.forward import Spells
from msxr.kernels.likelihood.optimize import Objective
from msxr.kernels.likelihood.step_matrices import MAX_LOG_RATE, NO_EVENT, LogRates


@dataclass(frozen=True, eq=False)
class _Transition:
    """What the likelihood needs to know about one transition.

    Attributes
    ----------
    coefficients
        Its part of the coefficients.
    at_risk, exposure, x
        The spells that start in its origin, a sparse matrix of their years in each cell that they
        reach, and the design matrix of those cells.
    made, x_at_event
        The spells that end with this transition, and the design matrix at these events.
    """

    coefficients: slice
    at_risk: Ints
    exposure: Any
    x: Floats
    made: Ints
    x_at_event: Floats

    def rates(self, coefficients: Floats) -> Floats:
        """This transition's rate per year, in each cell that the people at risk reach."""
        logs = self.x @ coefficients[self.coefficients]
        return np.exp(np.minimum(logs, MAX_LOG_RATE, out=logs), out=logs)


class PoissonLikelihood:
    """The likelihood of spells whose state is known throughout.

    Only a spell's last step may have an event, and the event must lead to one known state.
    """

    def __init__(self, spells: Spells, rates: LogRates) -> None:
        from scipy.sparse import csr_array

        self._spells, self._rates = spells, rates
        ends = np.cumsum(spells.steps)
        event_cell = spells.event_cell[ends - 1]
        destination = np.where(event_cell == NO_EVENT, -1, spells.possible[ends - 1].argmax(axis=1))
        self._impossible = (destination >= 0) & ~rates.allows[spells.origin, destination]
        shape = len(ends), len(rates.x[0])
        index_type = spells.cell.dtype  # SciPy would copy the cells to match wider indices
        starts = np.append(0, ends).astype(index_type)
        exposure = csr_array((spells.length, spells.cell, starts), shape)
        self._transitions = []
        for origin in range(len(rates.allows)):
            at_risk = np.flatnonzero(spells.origin == origin)
            own = exposure[at_risk]
            reached = np.bincount(own.indices, minlength=shape[1]) > 0
            renumbered = (np.cumsum(reached, dtype=index_type) - 1)[own.indices]
            own = csr_array((own.data, renumbered, own.indptr), (len(at_risk), reached.sum()))
            reached_rates = rates.take(np.flatnonzero(reached))
            for k, (start, end) in enumerate(np.argwhere(rates.allows)):
                if start == origin:
                    made = at_risk[destination[at_risk] == end]
                    x, x_at_event = reached_rates.x[k], rates.x[k][event_cell[made]]
                    self._transitions.append(
                        _Transition(rates.slices[k], at_risk, own, x, made, x_at_event)
                    )

    def objective(self, weight: Floats) -> Objective:
        """The log-likelihood and its gradient, with a `weight` (N,) for each spell."""
        of_events = np.concatenate([weight[t.made] @ t.x_at_event for t in self._transitions])
        years = [weight[t.at_risk] @ t.exposure for t in self._transitions]

        def evaluate(coefficients: Floats) -> tuple[float, Floats]:
            """The log-likelihood and its gradient at these coefficients."""
            value, gradient = of_events @ coefficients, of_events.copy()
            for transition, lived in zip(self._transitions, years, strict=True):
                expected = transition.rates(coefficients)
                expected *= lived
                value -= expected.sum()
                gradient[transition.coefficients] -= expected @ transition.x
            return float(value), gradient

        return evaluate

    def scores(self, coefficients: Floats) -> Floats:
        """The gradient (N, K) of each spell's log-likelihood.

        These scores give the robust (sandwich) covariance and a first guess at the information.
        They also show whether a resample still determines all the coefficients.
        """
        result = np.zeros((len(self._impossible), len(coefficients)), order="F")
        for t in self._transitions:
            rates = t.rates(coefficients)
            for k, column in enumerate(t.x.T, t.coefficients.start):  # one at a time saves memory
                result[t.at_risk, k] = -(t.exposure @ (rates * column))
            result[t.made, t.coefficients] += t.x_at_event
        return result

    def impossible(self, coefficients: Floats) -> Bools:
        """Which spells (N,) end with a transition that is not allowed."""
        return self._impossible

    def predictions(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The state (T, S) at each step's start, and the chance (T, D) of not leaving that state.

        `Model.check` computes its expected numbers of transitions from these arrays.
        """
        spells, (living, states) = self._spells, self._rates.allows.shape
        origin = spells.origin.repeat(spells.steps)
        leaving = np.exp(self._rates.log_values(coefficients)).sum(axis=1).reshape(-1, living)
        staying = np.exp(-leaving[spells.cell, origin] * spells.length)
        return np.eye(living)[origin], np.eye(states)[origin] * staying[:, None]
