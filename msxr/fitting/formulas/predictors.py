"""How a model's coefficients give probabilities or rates at any ages and covariates.

A `Specification` says what is to be fitted: the states, the transitions and their formulas. A
*predictor* adds the design matrices that were learnt from one sample. There is one predictor for
the multinomial logit and one for log-linear rates, with the same methods. Their coefficients are
in the designs' orthonormal basis, unless they are called raw.

*Raw* coefficients belong to the formula's own columns, and are what the user sees. A *cell* is one
distinct combination of age and covariates. A predictor's *kernel* computes its probabilities or
rates on plain arrays.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError
from msxr.fitting.data.rows import Rows, describe_values
from msxr.fitting.formulas.design import Averages, Design
from msxr.fitting.formulas.formula import Formula
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.likelihood.logit import Logit
from msxr.kernels.likelihood.step_matrices import LogRates
from msxr.table.labels import listing, suggestion
from msxr.table.limits import check_fits

HESSIAN_COPIES = 8  # A fit holds about so many matrices of the Hessian's size at once.


@dataclass(frozen=True, eq=False)
class SharedTerm:
    """A term that has one coefficient in several `transitions`, a mask (origins, destinations).

    If `transitions` is None, they are all the transitions whose formula has the term.
    """

    term: str
    transitions: Bools | None


@dataclass(frozen=True, eq=False)
class Specification:
    """What is to be fitted.

    Attributes
    ----------
    formulas
        One for a logit. For rates, one for each transition, in the order of `allows`.
    origins, absorbing
        The labels of the living states, and of the absorbing states.
    codes
        The `origins` as the data have them, and as the formula sees them.
    outcomes
        All the states, as the model numbers its destinations. A logit has its reference first.
    allows : (origins, outcomes)
        The transitions that can happen.
    step
        The logit's step in years, or None for a model of rates.
    iterations
        The most iterations that the search for the maximum may take.
    """

    formulas: list[Formula]
    origins: list[str]
    codes: list[str | float]
    absorbing: list[str]
    outcomes: list[str]
    allows: Bools
    step: float | None
    iterations: int
    shared: list[SharedTerm] = field(default_factory=list)

    @classmethod
    def for_states_of(
        cls,
        rows: Rows,
        formulas: list[Formula],
        allows: Bools,
        step: float | None,
        iterations: int,
        reference: int = 0,
    ) -> Specification:
        """The specification for the states in `rows`, with the `reference` as the first outcome."""
        living, states = rows.living, rows.states
        order = [reference, *(i for i in range(len(states)) if i != reference)]
        outcomes = [states[i] for i in order]
        origins, codes, absorbing = states[:living], rows.codes[:living], states[living:]
        return cls(
            formulas, origins, codes, absorbing, outcomes, allows[:, order], step, iterations
        )

    @property
    def states(self) -> list[str]:
        """The living states, then the absorbing states."""
        return self.origins + self.absorbing

    @property
    def is_logit(self) -> bool:
        """Whether the model gives probabilities, and not rates."""
        return self.step is not None

    @property
    def covariates(self) -> list[str]:
        """The columns that any formula uses, other than those of age and origin."""
        return list(dict.fromkeys(name for f in self.formulas for name in f.covariates))

    @property
    def uses_age(self) -> bool:
        """Whether any formula depends on age."""
        return any(formula.uses("age") for formula in self.formulas)

    def among_states(self, labels: list[str]) -> Specification:
        """The same model for a group in which only these states occur."""
        is_origin, is_outcome = np.isin(self.origins, labels), np.isin(self.outcomes, labels)
        if is_outcome.all():
            return self
        block = np.ix_(is_origin, is_outcome)
        kept = np.outer(is_origin, is_outcome)[self.allows]
        return replace(
            self,
            formulas=self.formulas if self.is_logit else list(compress(self.formulas, kept)),
            origins=list(compress(self.origins, is_origin)),
            codes=list(compress(self.codes, is_origin)),
            absorbing=[state for state in self.absorbing if state in labels],
            outcomes=list(compress(self.outcomes, is_outcome)),
            allows=self.allows[block],
            shared=[
                own if own.transitions is None else SharedTerm(own.term, own.transitions[block])
                for own in self.shared
            ],
        )

    def from_each_origin(self, cells: pd.DataFrame) -> pd.DataFrame:
        """Repeat each row of ages and covariates for each origin, as a logit's design matrix
        needs.
        """
        cell, origin = np.divmod(np.arange(len(cells) * len(self.origins)), len(self.origins))
        repeated = cells.iloc[cell].reset_index(drop=True)
        repeated.insert(0, "origin", pd.Categorical.from_codes(origin, self.origins))
        return repeated


def _check_number_of_coefficients(count: int) -> None:
    """Refuse a model whose Hessian would not fit in memory."""
    remedy = "Simplify the formula, or merge states."
    check_fits(HESSIAN_COPIES * 8 * count**2, f"A fit with {count:,} coefficients", remedy)


class LogitPredictor:
    """A multinomial logit, learnt from `cells`: the distinct origins, ages and covariates.

    The other arguments are passed to `Design.learn`.

    Attributes
    ----------
    kernel
        The logit at those cells.
    free, redundant
        Orthonormal bases of the directions in which the coefficients change some probability, and
        of those in which they change none because of impossible transitions.
    """

    quantity, index_names = "probability", ("destination", "term")

    def __init__(
        self, spec: Specification, cells: pd.DataFrame, cell: Ints, where: str, exact_ages: bool
    ) -> None:
        self.spec, self.where = spec, where
        design, x = Design.learn(spec.formulas[0], self._with_codes(cells), cell, where, exact_ages)
        _check_number_of_coefficients(x.shape[1] * (len(spec.outcomes) - 1))
        self.designs, self.kernel = [design], self._logit(x, cells)
        self.free, self.redundant = self.kernel.directions()

    def _with_codes(self, cells: pd.DataFrame) -> pd.DataFrame:
        """The cells with each origin as the data have it, so that a formula can say ``origin ==
        2``.
        """
        if self.spec.codes == self.spec.origins:
            return cells
        return cells.assign(origin=cells["origin"].cat.rename_categories(self.spec.codes))

    def _logit(self, x: Floats, cells: pd.DataFrame) -> Logit:
        """The logit with this design matrix, allowing the outcomes of each cell's origin."""
        return Logit(x, self.spec.allows[cells["origin"].cat.codes.to_numpy()])

    def at(self, cells: pd.DataFrame, averages: Averages | None = None) -> Logit:
        """The logit at the ages and covariates of a table, with a row for each cell and origin.

        `averages` has the covariates that are held at their means. Values at which the data do not
        determine the probabilities are refused.
        """
        cells = self.spec.from_each_origin(cells)
        logit = self._logit(self.designs[0].matrix(self._with_codes(cells), averages), cells)
        change = logit.log_change(logit.equal_chances, self.redundant.T)
        size = abs(change).max(axis=(0, 2), initial=0)
        if (unknown := size > 1e-6 * np.linalg.norm(logit.x, axis=1)).any():
            raise ArgumentError(
                f"The data{self.where} say nothing about the moves at "
                f"{describe_values(cells[unknown])}: nobody with these values was seen in a state "
                "that allows them. Leave those values out, or simplify the formula."
            )
        return logit

    @property
    def state_of_outcome(self) -> Ints:
        """For each of the logit's outcomes, its position among the states."""
        return np.array([self.spec.states.index(state) for state in self.spec.outcomes])

    def starting_values(self, rate: Floats) -> Floats:
        """The coefficients from which the search for the maximum likelihood starts.

        They come nearest, in every cell, to the crude rates per year in `rate` (origins, states).
        """
        assert self.spec.step is not None
        chance = rate * self.spec.step + np.eye(*rate.shape)
        logs = np.log(np.where(self.spec.allows, chance[:, self.state_of_outcome], 1.0))
        in_every_cell = np.tile(logs, (len(self.kernel.x) // len(logs), 1))
        return self.kernel.least_squares(in_every_cell, self.free)

    @cached_property
    def raw(self) -> tuple[list[tuple[str, ...]], Floats]:
        """The label of each raw coefficient, and the matrix that turns fitted into raw ones.

        Coefficients that impossible transitions make redundant are set to zero and not listed.
        Where there is a choice, the later coefficients are the ones to go.
        """
        (design,) = self.designs
        names = [(to, term) for to in self.spec.outcomes[1:] for term in design.names]
        to_raw = np.kron(np.eye(len(self.spec.outcomes) - 1), design.to_raw)
        redundant = to_raw @ self.redundant
        rest = redundant / np.linalg.norm(to_raw, axis=1)[:, None]
        dropped = []
        for i in reversed(range(len(names))):
            if (size := np.linalg.norm(rest[i])) > 1e-7:
                dropped.append(i)
                rest = rest - np.outer(rest @ rest[i], rest[i]) / size**2
        shift = np.linalg.lstsq(redundant[dropped], to_raw[dropped], rcond=0)[0]
        kept = [i for i in range(len(names)) if i not in dropped]
        return [names[i] for i in kept], (to_raw - redundant @ shift)[kept]


class RatePredictor:
    """Log-linear rates, learnt from `cells`: the distinct ages and covariates.

    The other arguments are passed to `Design.learn`.

    Attributes
    ----------
    kernel
        The rates at those cells. Each transition has coefficients of its own.
    free
        An orthonormal basis of the coefficients in which the shared terms are equal.
    """

    quantity, index_names = "rate", ("origin", "destination", "term")

    def __init__(
        self, spec: Specification, cells: pd.DataFrame, cell: Ints, where: str, exact_ages: bool
    ) -> None:
        self.spec = spec
        learnt = {
            formula: Design.learn(formula, cells, cell, where, exact_ages)
            for formula in dict.fromkeys(spec.formulas)
        }
        self.designs = [learnt[formula][0] for formula in spec.formulas]
        self.kernel = LogRates([learnt[formula][1] for formula in spec.formulas], spec.allows)
        _check_number_of_coefficients(sum(len(design.names) for design in self.designs))
        self.free = self._free_directions()

    def at(self, cells: pd.DataFrame, averages: Averages | None = None) -> LogRates:
        """The model of rates at other ages and covariates, such as those of a table.

        `averages` has the covariates that are held at their means.
        """
        x = {design: design.matrix(cells, averages) for design in dict.fromkeys(self.designs)}
        return LogRates([x[design] for design in self.designs], self.spec.allows)

    def starting_values(self, rate: Floats) -> Floats:
        """The coefficients from which the search for the maximum likelihood starts.

        They come nearest, in every cell, to the crude rates per year in `rate` (origins, states).
        """
        pairs = zip(self.kernel.x, np.log(rate[self.spec.allows]), strict=True)
        return self.free @ (np.concatenate([x.sum(axis=0) * log for x, log in pairs]) @ self.free)

    @cached_property
    def raw(self) -> tuple[list[tuple[str, ...]], Floats]:
        """The label of each raw coefficient, and the matrix that turns fitted into raw ones."""
        from scipy.linalg import block_diag

        states, transitions = self.spec.states, np.argwhere(self.spec.allows)
        pairs = zip(transitions, self.designs, strict=True)
        names = [(states[i], states[j], term) for (i, j), design in pairs for term in design.names]
        return list(names), block_diag(*(design.to_raw for design in self.designs))

    def _free_directions(self) -> Floats:
        """The directions in which the fit may change the coefficients, given the user's
        ``shared=``.

        The result is an orthonormal basis of the coefficients that give each shared term the same
        raw value in all its transitions.
        """
        to_raw = self.raw[1]
        parameter = np.arange(len(to_raw))  # raw coefficients with one number here are equal
        for shared in self.spec.shared:
            for equal in self._equal_coefficients(shared):
                parameter[np.isin(parameter, parameter[equal])] = parameter[equal].min()
        repeats = np.flatnonzero(parameter != np.arange(len(to_raw)))
        if not repeats.size:
            return np.eye(len(to_raw))
        differences = to_raw[repeats] - to_raw[parameter[repeats]]
        return np.linalg.qr(differences.T, mode="complete")[0][:, len(repeats) :]

    def _equal_coefficients(self, shared: SharedTerm) -> list[list[int]]:
        """The sets of raw coefficients that must be equal, because transitions share a term.

        There is one list of positions for each column of the term, such as each level of a
        category.
        """
        spec = self.spec
        positions: dict[str, list[int]] = {}
        for (i, j), design, own in zip(
            np.argwhere(spec.allows), self.designs, self.kernel.slices, strict=True
        ):
            if shared.transitions is not None and not shared.transitions[i, j]:
                continue
            columns = design.columns_of(shared.term)
            if not columns and shared.transitions is not None:
                raise self._no_such_term(shared.term, [design], (spec.states[i], spec.states[j]))
            for name in columns:
                positions.setdefault(name, []).append(own.start + design.names.index(name))
        if not positions and shared.transitions is None:
            raise self._no_such_term(shared.term, self.designs, "any transition")
        return list(positions.values())

    @staticmethod
    def _no_such_term(term: str, designs: list[Design], owner: object) -> ArgumentError:
        """The error for a key of `shared` that is not in the formulas."""
        terms = [str(own) for design in designs for own in design.model_spec.terms]
        known = list(dict.fromkeys("Intercept" if own == "1" else own for own in terms))
        return ArgumentError(
            f"shared= names {term!r}, which is not a term in the formula of {owner}. The terms "
            f"are {listing(known, 20)}.{suggestion(term, known)}"
        )


Predictor = LogitPredictor | RatePredictor
