"""What a model says: its states and moves, and how coefficients give probabilities or rates."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError
from msxr.fitting.design import Design, describe
from msxr.fitting.formula import Formula
from msxr.fitting.panel import Moves
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.likelihood.logit import Logit
from msxr.kernels.likelihood.step_matrices import LogitSteps, LogRates, RateSteps
from msxr.table.limits import check_fits

_SQUARES = 8  # matrices of the size of the Hessian that a fit holds at once


@dataclass(frozen=True, eq=False)
class Specification:
    """What all the fits of a model share.

    Attributes
    ----------
    formulas
        One for a logit; for rates, one for each move, in the order of `allows`.
    codes
        The `origins` as the data have them, and as the formula sees them.
    outcomes
        The states as the model numbers them. A logit has its reference first.
    allows : (S, J)
        The moves that can happen, from `origins` to `outcomes`.
    step
        The logit's, in years; None for rates.
    """

    formulas: list[Formula]
    origins: list[str]
    codes: list[str | float]
    absorbing: list[str]
    outcomes: list[str]
    allows: Bools
    step: float | None
    iterations: int

    @classmethod
    def of(
        cls,
        moves: Moves,
        formulas: list[Formula],
        allows: Bools,
        order: list[int],
        step: float | None,
        iterations: int,
    ) -> Specification:
        """For the states of `moves`, which become the outcomes in this `order`."""
        n, states = moves.transient, moves.states
        outcomes = [states[i] for i in order]
        return cls(
            formulas,
            states[:n],
            moves.codes[:n],
            states[n:],
            outcomes,
            allows[:, order],
            step,
            iterations,
        )

    @property
    def states(self) -> list[str]:
        """The transient states, then the absorbing ones."""
        return self.origins + self.absorbing

    @property
    def covariates(self) -> list[str]:
        """The columns that any formula uses, besides age and origin."""
        return list(dict.fromkeys(name for f in self.formulas for name in f.covariates))

    def from_each_origin(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Each row of ages and covariates, once for each origin."""
        cell, origin = np.divmod(np.arange(len(cells) * len(self.origins)), len(self.origins))
        rows = cells.iloc[cell].reset_index(drop=True)
        rows.insert(0, "origin", pd.Categorical.from_codes(origin, self.origins))
        return rows


def _check_coefficients(count: int) -> None:
    remedy = "Simplify the formula, or merge states."
    check_fits(_SQUARES * 8 * count**2, f"A fit with {count:,} coefficients", remedy)


class LogitTerms:
    """A multinomial logit. Coefficients are in the design's orthonormal basis unless called raw.

    Attributes
    ----------
    kernel
        The model at the rows that it was made from, which have an origin each.
    free, idle
        The directions in which coefficients matter; and those in which, because of impossible
        moves, they do not.
    """

    noun, index = "probability", ("destination", "term")

    def __init__(
        self, spec: Specification, rows: pd.DataFrame, row: Ints, where: str, exact_ages: bool
    ) -> None:
        self.spec, self.where = spec, where
        design, x = Design.learn(spec.formulas[0], self._coded(rows), row, where, exact_ages)
        _check_coefficients(x.shape[1] * (len(spec.outcomes) - 1))
        self.designs, self.kernel = [design], self._logit(x, rows)
        self.free, self.idle = self.kernel.directions()

    def _coded(self, rows: pd.DataFrame) -> pd.DataFrame:
        if self.spec.codes == self.spec.origins:
            return rows
        return rows.assign(origin=rows["origin"].cat.rename_categories(self.spec.codes))

    def _logit(self, x: Floats, rows: pd.DataFrame) -> Logit:
        return Logit(x, self.spec.allows[rows["origin"].cat.codes.to_numpy()])

    def at(self, cells: pd.DataFrame) -> Logit:
        """The model at new ages and covariates, from each origin."""
        rows = self.spec.from_each_origin(cells)
        logit = self._logit(self.designs[0].matrix(self._coded(rows)), rows)
        change = abs(logit.log_change(logit.even, self.idle.T)).max(axis=(0, 2), initial=0)
        if (unknown := change > 1e-6 * np.linalg.norm(logit.x, axis=1)).any():
            raise ArgumentError(
                f"The data{self.where} say nothing about the moves at {describe(rows[unknown])}: "
                "nobody with these values was seen in a state that allows them. Leave those values "
                "out, or simplify the formula."
            )
        return logit

    @property
    def _order(self) -> Ints:
        return np.array([self.spec.states.index(state) for state in self.spec.outcomes])

    def steps(self, cell: Ints, length: Floats, dated: Bools) -> LogitSteps:
        """Step matrices, if the rows are cells from each origin. Dating changes none of them."""
        return LogitSteps.of(self.kernel, len(self.spec.origins), self._order, cell, length)

    def constant(self, rate: Floats) -> Floats:
        """The coefficients that come nearest to these rates (S, D) in every cell."""
        assert self.spec.step is not None
        chance = rate * self.spec.step + np.eye(*rate.shape)
        logs = np.log(np.where(self.spec.allows, chance[:, self._order], 1.0))
        return self.kernel.nearest(np.tile(logs, (len(self.kernel.x) // len(logs), 1)), self.free)

    @cached_property
    def reported(self) -> tuple[list[tuple[str, ...]], Floats]:
        """The `index` of each raw coefficient, and the matrix that gives them.

        Coefficients that impossible moves make redundant are set to zero and not listed; of several
        that could be, the later ones are.
        """
        (design,) = self.designs
        names = [(to, term) for to in self.spec.outcomes[1:] for term in design.names]
        to_raw = np.kron(np.eye(len(self.spec.outcomes) - 1), design.to_raw)
        idle = to_raw @ self.idle
        rest = idle / np.linalg.norm(to_raw, axis=1)[:, None]
        dropped = []
        for i in reversed(range(len(names))):
            if (size := np.linalg.norm(rest[i])) > 1e-7:
                dropped.append(i)
                rest = rest - np.outer(rest @ rest[i], rest[i]) / size**2
        to_raw = to_raw - idle @ np.linalg.lstsq(idle[dropped], to_raw[dropped], rcond=0)[0]
        kept = [i for i in range(len(names)) if i not in dropped]
        return [names[i] for i in kept], to_raw[kept]


class RateTerms:
    """Log rates, each move with coefficients of its own. The attributes are as in `LogitTerms`."""

    noun, index = "rate", ("origin", "destination", "term")

    def __init__(
        self, spec: Specification, rows: pd.DataFrame, row: Ints, where: str, exact_ages: bool
    ) -> None:
        self.spec = spec
        learnt = {
            f: Design.learn(f, rows, row, where, exact_ages) for f in dict.fromkeys(spec.formulas)
        }
        self.designs = [learnt[formula][0] for formula in spec.formulas]
        self.kernel = LogRates([learnt[formula][1] for formula in spec.formulas], spec.allows)
        count = sum(len(design.names) for design in self.designs)
        _check_coefficients(count)
        self.free = np.eye(count)

    def at(self, cells: pd.DataFrame) -> LogRates:
        """The model at new ages and covariates, from each origin."""
        x = {design: design.matrix(cells) for design in dict.fromkeys(self.designs)}
        return LogRates([x[design] for design in self.designs], self.spec.allows)

    def steps(self, cell: Ints, length: Floats, dated: Bools) -> RateSteps:
        """Step matrices at some of the rows."""
        return RateSteps(self.kernel.take(cell), length, dated)

    def constant(self, rate: Floats) -> Floats:
        """The coefficients that come nearest to these rates (S, D) in every cell."""
        pairs = zip(self.kernel.x, np.log(rate[self.spec.allows]), strict=True)
        return np.concatenate([x.sum(axis=0) * log for x, log in pairs])

    @cached_property
    def reported(self) -> tuple[list[tuple[str, ...]], Floats]:
        """The `index` of each raw coefficient, and the matrix that gives them."""
        from scipy.linalg import block_diag

        states, moves = self.spec.states, np.argwhere(self.spec.allows)
        pairs = zip(moves, self.designs, strict=True)
        names = [(states[i], states[j], term) for (i, j), design in pairs for term in design.names]
        return list(names), block_diag(*(design.to_raw for design in self.designs))
