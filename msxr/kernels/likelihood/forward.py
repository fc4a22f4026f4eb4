"""The likelihood of observations at any ages: one pass forward, and one back for its gradient.

A spell runs from an observation of a known state to the next, or to the person's last row. A
person's likelihood is the product of those of the spells. Each is a row vector times one matrix
for each step, with the states that an observation excludes set to zero.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.likelihood.step_matrices import Steps

_BLOCK_SPELLS = 2048
_BLOCK_CELLS = 300_000


@dataclass(frozen=True, eq=False)
class Spells:
    """N spells, whose T steps lie one spell after another.

    Attributes
    ----------
    origin, steps : (N,)
        The state in which each starts, and its number of steps.
    cell, length, dated : (T,)
        The row of the design that a step has; its length; whether it ends in a dated absorption.
    possible : (T, D)
        The states that the person may be in at its end.
    """

    origin: Ints
    steps: Ints
    cell: Ints
    length: Floats
    dated: Bools
    possible: Bools

    @property
    def first(self) -> Ints:
        """The position of each spell's first step."""
        return np.cumsum(self.steps) - self.steps


MakeSteps = Callable[[Ints, Floats, Bools], Steps]  # from cell, length and dated


class _Block:
    """Some spells, longest first, with all their first steps, then all their second ones, etc.

    The spells that are still going at any step are thus the first so many.
    """

    def __init__(self, spells: Spells, own: Ints, first: Ints, make: MakeSteps) -> None:
        self.own, self.origin = own, spells.origin[own]
        turn, self.spell = np.nonzero(np.arange(spells.steps[own[0]])[:, None] < spells.steps[own])
        self.turns = [slice(*ends) for ends in pairwise([0, *np.bincount(turn).cumsum()])]
        self.at = first[own][self.spell] + turn
        self.possible = np.ascontiguousarray(spells.possible[self.at].T)
        cell, length, dated = spells.cell[self.at], spells.length[self.at], spells.dated[self.at]
        lengths = np.unique(length, return_inverse=True)[1]
        _, example, matrix = np.unique(
            2 * (cell * len(cell) + lengths) + dated, return_index=True, return_inverse=True
        )
        shared = len(example) < 0.8 * len(cell)
        self.matrix = matrix if shared else None
        distinct = example if shared else slice(None)
        self.steps = make(cell[distinct], length[distinct], dated[distinct])

    def forward(self, matrices: Floats) -> tuple[Floats, Floats]:
        """For a matrix at each step, the transient vector (S, T) before it; each likelihood."""
        states = len(matrices)
        before = np.empty((states, len(self.at)))
        now = np.zeros((matrices.shape[1], len(self.own)))
        now[self.origin, np.arange(len(self.own))] = 1.0
        for turn in self.turns:
            going = now[:, : turn.stop - turn.start]
            before[:, turn] = going[:states]
            going[:states] = 0.0
            going += np.einsum("sn,sdn->dn", before[:, turn], matrices[..., turn])
            going *= self.possible[:, turn]
        return before, now.sum(axis=0)

    def backward(self, matrices: Floats, last: Floats) -> Floats:
        """The derivative (D, T) of `last` times each likelihood, by the vector after each step."""
        after = np.empty(matrices.shape[1:])
        now = np.tile(last, (len(after), 1))
        for turn in reversed(self.turns):
            going = now[:, : turn.stop - turn.start]
            going *= self.possible[:, turn]
            after[:, turn] = going
            going[: len(matrices)] = np.einsum("sdn,dn->sn", matrices[..., turn], after[:, turn])
        return after

    def at_each_step(self, matrices: Floats) -> Floats:
        return matrices if self.matrix is None else matrices.take(self.matrix, axis=2)

    def gradient(self, coefficients: Floats, weight: Floats) -> tuple[float, Floats]:
        distinct, pullback = self.steps.matrices(coefficients)
        matrices = self.at_each_step(distinct)
        before, likelihood = self.forward(matrices)
        likelihood[weight == 0] = 1.0
        if not (likelihood > 1e-300).all():
            return -np.inf, np.zeros(len(coefficients))
        bar = before[:, None] * self.backward(matrices, weight / likelihood)
        if self.matrix is not None:
            sums = [np.bincount(self.matrix, entry) for entry in bar.reshape(-1, len(self.at))]
            bar = np.reshape(sums, distinct.shape)
        return float(weight @ np.log(likelihood)), pullback(bar, False)

    def scores(self, coefficients: Floats) -> Floats:
        steps = self.steps if self.matrix is None else self.steps.take(self.matrix)
        matrices, pullback = steps.matrices(coefficients)
        before, likelihood = self.forward(matrices)
        each = pullback(before[:, None] * self.backward(matrices, 1 / likelihood), True)
        return np.transpose([np.bincount(self.spell, row) for row in each])


class Likelihood:
    """The likelihood of some spells, worked out a block at a time so that memory stays linear."""

    def __init__(self, spells: Spells, make: MakeSteps) -> None:
        self._spells, self._steps, first = len(spells.origin), len(spells.cell), spells.first
        self._blocks = [_Block(spells, own, first, make) for own in _in_blocks(spells)]

    def gradient(self, coefficients: Floats, weight: Floats) -> tuple[float, Floats]:
        """The log-likelihood with a `weight` (N,) for each spell, and its gradient."""
        parts = [block.gradient(coefficients, weight[block.own]) for block in self._blocks]
        return sum(part[0] for part in parts), np.sum([part[1] for part in parts], axis=0)

    def scores(self, coefficients: Floats) -> Floats:
        """The gradient (N, K) of each spell's log-likelihood."""
        result = np.empty((self._spells, len(coefficients)))
        for block in self._blocks:
            result[block.own] = block.scores(coefficients)
        return result

    def each(self, coefficients: Floats) -> Floats:
        """The likelihood (N,) of each spell."""
        result = np.empty(self._spells)
        for block in self._blocks:
            matrices = block.at_each_step(block.steps.matrices(coefficients)[0])
            result[block.own] = block.forward(matrices)[1]
        return result

    def predictions(self, coefficients: Floats) -> Floats:
        """Where each step (T, D) leads, given the observations so far and survival until it."""
        result = np.empty((self._steps, len(self._blocks[0].possible)))
        for block in self._blocks:
            matrices = block.at_each_step(block.steps.matrices(coefficients)[0])
            before = block.forward(matrices)[0]
            alive = before.sum(axis=0).clip(1e-300)
            result[block.at] = np.einsum("st,sdt->td", before / alive, matrices)
        return result


def _in_blocks(spells: Spells) -> Iterator[Ints]:
    order = np.argsort(-spells.steps, kind="stable")
    states = spells.possible.shape[1]
    while len(order):
        size = min(max(_BLOCK_CELLS // (states**2 * spells.steps[order[0]]), 256), _BLOCK_SPELLS)
        yield order[:size]
        order = order[size:]
