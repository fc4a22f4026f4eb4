"""The likelihood of observations at any ages: one pass forward, and one back for its gradient.

A spell runs from an observation of a known state i to the next, or to the person's last row. It is
cut into steps, each with a transition matrix P. A person's likelihood is the product of the
spells' likelihoods, and that of a spell is

    e_i P_1 M_1 P_2 M_2 ... P_n M_n 1,

where the diagonal matrix M_k sets to zero the states that an observation excludes. This is the
forward algorithm of hidden Markov models.

Shapes use N for spells, T for steps, S for living states, D for all states and K for coefficients.

A *cell* is one combination of age and covariates, and so one row of the design matrix. An event is
*dated* if its exact age is known. A *block* is a set of spells that are computed together.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.likelihood.optimize import Objective
from msxr.kernels.likelihood.step_matrices import Steps

# A block's arrays should fit the processor's cache, and still be long enough for NumPy to be quick.
MIN_BLOCK_SPELLS, MAX_BLOCK_SPELLS, MAX_BLOCK_CELLS = 256, 2048, 300_000
MAX_DISTINCT_SHARE = 0.8  # With more distinct matrices than this, looking them up saves no time.
MIN_LIKELIHOOD = 1e-300  # Below this, the reciprocal that the gradient needs would overflow.


@dataclass(frozen=True, eq=False)
class Spells:
    """N spells, whose T steps lie one spell after another.

    Attributes
    ----------
    origin, steps : (N,)
        The state in which each spell starts, and its number of steps.
    cell, length : (T,)
        The row of the design matrix that holds during each step, and the step's length.
    event_cell : (T,)
        For a step that ends in a dated event, the row of the design matrix at the event's age.
        Other steps have `NO_EVENT`.
    possible : (T, D)
        The states that the person may be in at the end of each step.
    """

    origin: Ints
    steps: Ints
    cell: Ints
    length: Floats
    event_cell: Ints
    possible: Bools

    @property
    def first(self) -> Ints:
        """The position of each spell's first step."""
        return np.cumsum(self.steps) - self.steps


MakeSteps = Callable[[Ints, Floats, Ints], Steps]  # takes cell, length and event_cell


class Likelihood:
    """The likelihood of some spells. It is computed a block at a time, which bounds the memory."""

    def __init__(self, spells: Spells, make_steps: MakeSteps) -> None:
        self._spells, first = spells, spells.first
        self._blocks = [_Block(spells, own, first, make_steps) for own in _in_blocks(spells)]

    def objective(self, weight: Floats) -> Objective:
        """The log-likelihood and its gradient, with a `weight` (N,) for each spell."""

        def evaluate(coefficients: Floats) -> tuple[float, Floats]:
            """The log-likelihood and its gradient at these coefficients, summed over the blocks."""
            total, gradient = 0.0, np.zeros(len(coefficients))
            for block in self._blocks:
                value, slope = block.log_likelihood(coefficients, weight[block.spells])
                total, gradient = total + value, gradient + slope
                if not np.isfinite(total):
                    break
            return total, gradient

        return evaluate

    def scores(self, coefficients: Floats) -> Floats:
        """The gradient (N, K) of each spell's log-likelihood.

        These scores give the robust (sandwich) covariance and a first guess at the information.
        They also show whether a resample still determines all the coefficients.
        """
        result = np.empty((len(self._spells.origin), len(coefficients)))
        for block in self._blocks:
            result[block.spells] = block.scores(coefficients)
        return result

    def of_each_spell(self, coefficients: Floats) -> Floats:
        """The likelihood (N,) of each spell."""
        result = np.empty(len(self._spells.origin))
        for block in self._blocks:
            result[block.spells] = block.forward(block.matrices(block.steps, coefficients))[1]
        return result

    def impossible(self, coefficients: Floats) -> Bools:
        """Which spells (N,) no allowed transitions can produce, so that the fit can refuse them.

        The `coefficients` must give moderate rates, so that only such spells have a likelihood of
        0.
        """
        return self.of_each_spell(coefficients) <= 0

    def predictions(self, coefficients: Floats) -> tuple[Floats, Floats]:
        """The probabilities of the states at the start (T, S) and the end (T, D) of each step.

        `Model.check` computes its expected numbers from these probabilities. Both are conditional
        on the earlier observations, and on being alive at the step's start. The end leaves out
        those who enter a dated living state during the step.
        """
        at_end = np.empty(self._spells.possible.shape)
        at_start = np.empty((len(at_end), self._blocks[0].steps.living))
        for block in self._blocks:
            before = block.forward(block.matrices(block.steps, coefficients))[0]
            before /= before.sum(axis=0).clip(MIN_LIKELIHOOD)
            matrices = block.matrices(block.steps.without_events(), coefficients)
            at_start[block.at], at_end[block.at] = (
                before.T,
                np.einsum("st,sdt->td", before, matrices),
            )
        return at_start, at_end


class _Block:
    """Some spells, longest first, laid out so that one array operation advances them all.

    All their first steps come first, then all their second steps, and so on. Each such slice is a
    *turn*, and the spells that are still going in a turn are the first so many of the block.

    Attributes
    ----------
    spells, at
        The positions of the block's spells, and of its steps, among all.
    spell
        For each step, the position of its spell in the block.
    steps, matrix_of_step
        The steps whose matrices are computed, and which of these each step uses. If few steps are
        alike, all are computed and `matrix_of_step` is None.
    """

    def __init__(self, spells: Spells, own: Ints, first: Ints, make_steps: MakeSteps) -> None:
        self.spells, self.origin = own, spells.origin[own]
        turn, self.spell = np.nonzero(np.arange(spells.steps[own[0]])[:, None] < spells.steps[own])
        self.turns = [slice(*ends) for ends in pairwise([0, *np.bincount(turn).cumsum()])]
        self.at = first[own][self.spell] + turn
        self.possible = np.ascontiguousarray(spells.possible[self.at].T)
        columns = spells.cell[self.at], spells.length[self.at], spells.event_cell[self.at]
        key = columns[0].astype(np.int64)
        for values in columns[1:]:
            code = np.unique(values, return_inverse=True)[1]
            _, example, key = np.unique(
                key * len(key) + code, return_index=True, return_inverse=True
            )
        many_alike = len(example) < MAX_DISTINCT_SHARE * len(key)
        self.matrix_of_step = key if many_alike else None
        chosen = example if many_alike else slice(None)
        self.steps = make_steps(columns[0][chosen], columns[1][chosen], columns[2][chosen])

    def matrices(self, steps: Steps, coefficients: Floats) -> Floats:
        """The transition matrices (S, D, T) of all the block's steps, at these coefficients."""
        return self._at_each_step(steps.matrices(coefficients)[0])

    def _at_each_step(self, distinct: Floats) -> Floats:
        """Give every step its transition matrix, where equal steps were computed only once."""
        if self.matrix_of_step is None:
            return distinct
        return distinct.take(self.matrix_of_step, axis=2)

    def forward(self, matrices: Floats) -> tuple[Floats, Floats]:
        """Run the forward algorithm, which gives the likelihood of each spell of the block.

        Returns the probabilities (S, T) of being in each living state before each step and agreeing
        with the observations so far, and then the likelihoods.
        """
        living = len(matrices)
        before = np.empty((living, len(self.at)))
        now = np.zeros((matrices.shape[1], len(self.spells)))
        now[self.origin, np.arange(len(self.spells))] = 1.0
        for turn in self.turns:
            going = now[:, : turn.stop - turn.start]
            before[:, turn] = going[:living]
            going[:living] = 0.0
            going += np.einsum("sn,sdn->dn", before[:, turn], matrices[..., turn])
            going *= self.possible[:, turn]
        return before, now.sum(axis=0)

    def backward(self, matrices: Floats, factor: Floats) -> Floats:
        """Run the backward pass, which the gradient of the log-likelihood needs.

        Returns the derivative (D, T) of each spell's likelihood by the probabilities of the states
        after each step, times the spell's `factor`. A factor of weight / likelihood makes this the
        derivative of the weighted log-likelihood.
        """
        after = np.empty(matrices.shape[1:])
        now = np.tile(factor, (len(after), 1))
        for turn in reversed(self.turns):
            going = now[:, : turn.stop - turn.start]
            going *= self.possible[:, turn]
            after[:, turn] = going
            going[: len(matrices)] = np.einsum("sdn,dn->sn", matrices[..., turn], after[:, turn])
        return after

    def log_likelihood(self, coefficients: Floats, weight: Floats) -> tuple[float, Floats]:
        """The block's weighted log-likelihood and its gradient; minus infinity if it is too low."""
        distinct, chain_rule = self.steps.matrices(coefficients)
        matrices = self._at_each_step(distinct)
        before, likelihood = self.forward(matrices)
        likelihood[weight == 0] = 1.0
        if not (likelihood > MIN_LIKELIHOOD).all():
            return -np.inf, np.zeros(len(coefficients))
        by_matrix = before[:, None] * self.backward(matrices, weight / likelihood)
        if self.matrix_of_step is not None:
            entries = by_matrix.reshape(-1, len(self.at))
            sums = [np.bincount(self.matrix_of_step, entry) for entry in entries]
            by_matrix = np.reshape(sums, distinct.shape)
        return float(weight @ np.log(likelihood)), chain_rule(by_matrix, False)

    def scores(self, coefficients: Floats) -> Floats:
        """The gradient (spells, K) of each spell's log-likelihood."""
        steps = self.steps if self.matrix_of_step is None else self.steps.take(self.matrix_of_step)
        matrices, chain_rule = steps.matrices(coefficients)
        before, likelihood = self.forward(matrices)
        by_step = chain_rule(before[:, None] * self.backward(matrices, 1 / likelihood), True)
        return np.transpose([np.bincount(self.spell, row) for row in by_step])


def _in_blocks(spells: Spells) -> Iterator[Ints]:
    """Divide the spells into blocks that are quick to compute, and yield each block's positions.

    The spells of a block have similar numbers of steps and similar ages, since cells are numbered
    by age. A block of young people has low rates, and so cheap matrix exponentials.
    """
    order = np.lexsort((spells.cell[spells.first], -spells.steps))
    states = spells.possible.shape[1]
    while len(order):
        size = MAX_BLOCK_CELLS // (states**2 * spells.steps[order[0]])
        size = min(max(size, MIN_BLOCK_SPELLS), MAX_BLOCK_SPELLS)
        yield order[:size]
        order = order[size:]
