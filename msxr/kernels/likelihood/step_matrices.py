"""The two kinds of step matrix, each with the derivative of whatever is computed from it.

A stack of matrices is (S, D, U), with the stack's axis last, as the matrices are small and many.
Its rows are the transient states; its columns are those and then the absorbing ones.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.likelihood.logit import Logit

# From the derivative (S, D, U) of a number with respect to the matrices, to that with respect to
# the coefficients: (K,), or if the flag is set (K, U), by way of each matrix.
Pullback = Callable[[Floats, bool], Floats]

_SMALL = 1 / 16  # the most that a rate of leaving times the length may be in the series
_TERMS = 8  # beyond those of the longest path; they leave a remainder below 1e-16
_HIGHEST_LOG_RATE = 25.0


@dataclass(frozen=True, eq=False)
class LogRates:
    """Rates with linear logarithms: a design (U, P) for each of the moves that `allows` (S, D)."""

    x: list[Floats]
    allows: Bools

    def log_values(self, coefficients: Floats) -> Floats:
        """The log rates (U x S, D); minus infinity where there is no move."""
        return self._spread(coefficients, -np.inf)

    def log_change(self, values: Floats, directions: Floats) -> Floats:
        """The derivatives (..., U x S, D) of the log rates, whatever their `values`."""
        return self._spread(directions, 0.0)

    def _spread(self, coefficients: Floats, fill: float) -> Floats:
        batch = coefficients.shape[:-1]
        result = np.full((*batch, len(self.x[0]), *self.allows.shape), fill)
        parts = _by_move(coefficients, [x.shape[1] for x in self.x])
        for (i, j), x, part in zip(np.argwhere(self.allows), self.x, parts, strict=True):
            result[..., i, j] = part @ x.T
        return result.reshape(*batch, -1, self.allows.shape[1])

    def take(self, cell: Ints) -> LogRates:
        """The same for some of the U rows. Moves that share a design still do."""
        taken = {id(x): np.asfortranarray(x[cell]) for x in self.x}
        return LogRates([taken[id(x)] for x in self.x], self.allows)


def _by_move(coefficients: Floats, sizes: list[int]) -> list[Floats]:
    return np.split(coefficients, np.cumsum(sizes)[:-1], axis=-1)


@dataclass(frozen=True, eq=False)
class RateSteps:
    """Pieces of `length` (U,) years at constant rates.

    At the end of a `dated` piece the absorbing columns hold densities: the chance of being in each
    transient state just then, times its rate of absorption.
    """

    rates: LogRates
    length: Floats
    dated: Bools

    def take(self, which: Ints) -> RateSteps:
        """Some of the steps."""
        return RateSteps(self.rates.take(which), self.length[which], self.dated[which])

    def matrices(self, coefficients: Floats) -> tuple[Floats, Pullback]:
        """The matrices, and their derivative."""
        designs, allows = self.rates.x, self.rates.allows
        states, (origin, destination) = len(allows), np.nonzero(allows)
        parts = _by_move(coefficients, [x.shape[1] for x in designs])
        logs = np.array([x @ part for x, part in zip(designs, parts, strict=True)])
        rate = np.exp(logs.clip(max=_HIGHEST_LOG_RATE))
        generator = np.zeros((*allows.shape, len(self.length)))
        generator[origin, destination] = rate
        generator[range(states), range(states)] = -generator.sum(axis=1)
        result, backward = _exponential(generator, self.length)
        dated = np.flatnonzero(self.dated)
        alive, dying = result[:, :states, dated], generator[:, states:, dated]
        result[:, states:, dated] = _times(alive, dying)

        def pullback(bar: Floats, each: bool) -> Floats:
            density = bar[:, states:, dated]
            bar[:, states:, dated] = 0.0
            bar[:, :states, dated] += _times(density, dying.swapaxes(0, 1))
            change = backward(bar)
            change[:, states:, dated] += _times(alive.swapaxes(0, 1), density)
            by_log = rate * (change[origin, destination] - change[origin, origin])
            pairs = zip(by_log, designs, strict=True)
            return np.concatenate([own * x.T if each else own @ x for own, x in pairs])

        return result, pullback


def _times(left: Floats, right: Floats) -> Floats:
    return np.einsum("iku,kju->iju", left, right)


def _exponential(generator: Floats, length: Floats) -> tuple[Floats, Callable[[Floats], Floats]]:
    """The transient rows of exp(Q length), and the same operations run backwards.

    With Q = [T R] scaled down, these are [I 0] + F Q, where F is the sum of T^k / (k + 1)!; they
    are then squared. Nothing is divided by a difference of eigenvalues, so equal ones do no harm.
    """
    states = len(generator)
    own, identity = (range(states), range(states)), np.eye(states)[..., None]
    quickest = float((-generator[own] * length).max())
    squarings = int(np.ceil(np.log2(max(quickest / _SMALL, 1.0))))
    scale = length * 0.5**squarings
    scaled = generator * scale
    transient = scaled[:, :states]
    inverse_factorials = 1 / np.cumprod(np.arange(1.0, _TERMS + states + 1))
    sums = [np.broadcast_to(identity * inverse_factorials[-1], transient.shape)]
    for term in inverse_factorials[-2::-1]:
        sums.append(_times(transient, sums[-1]) + identity * term)
    powers = [_times(sums[-1], scaled)]
    powers[0][:, :states] += identity
    for _ in range(squarings):
        half = powers[-1]
        powers.append(_times(half[:, :states], half))
        powers[-1][:, states:] += half[:, states:]

    def backward(bar: Floats) -> Floats:
        for half in powers[-2::-1]:
            earlier = _times(half[:, :states].swapaxes(0, 1), bar)
            earlier[:, :states] += _times(bar, half.swapaxes(0, 1))
            earlier[:, states:] += bar[:, states:]
            bar = earlier
        change = _times(sums[-1].swapaxes(0, 1), bar)
        bar = _times(bar, scaled.swapaxes(0, 1))
        for inner in sums[-2::-1]:
            change[:, :states] += _times(bar, inner.swapaxes(0, 1))
            bar = _times(transient.swapaxes(0, 1), bar)
        return change * scale

    return powers[-1], backward


@dataclass(frozen=True, eq=False)
class LogitSteps:
    """Steps of a multinomial logit, of which the fraction `length` (U,) is taken.

    A part of a step is linear between no step and a whole one. `x` is (S, P, U), `allows` is
    (S, D), and `outcomes` are the states in the logit's order, the reference first.
    """

    x: Floats
    allows: Bools
    outcomes: Ints
    length: Floats

    @classmethod
    def of(
        cls, logit: Logit, states: int, outcomes: Ints, cell: Ints, length: Floats
    ) -> LogitSteps:
        """Steps at some cells of a logit that has a row for each cell and origin."""
        x = logit.x.reshape(-1, states, logit.x.shape[1])[cell].transpose(1, 2, 0)
        allows = logit.allows[:states, np.argsort(outcomes)]
        return cls(np.ascontiguousarray(x), allows, outcomes, length)

    def take(self, which: Ints) -> LogitSteps:
        """Some of the steps."""
        return replace(self, x=self.x.take(which, axis=2), length=self.length[which])

    def matrices(self, coefficients: Floats) -> tuple[Floats, Pullback]:
        """The matrices, and their derivative."""
        slopes = np.zeros((self.allows.shape[1], self.x.shape[1]))
        slopes[self.outcomes[1:]] = coefficients.reshape(-1, self.x.shape[1])
        odds = slopes @ self.x
        odds[~self.allows] = -np.inf
        odds -= odds.max(axis=1, keepdims=True)
        whole = np.exp(odds, out=odds)
        whole /= whole.sum(axis=1, keepdims=True)
        moved = whole * self.length
        result = moved.copy()
        result[range(len(result)), range(len(result))] += 1 - self.length

        def pullback(bar: Floats, each: bool) -> Floats:
            bar -= np.einsum("sdu,sdu->su", whole, bar)[:, None]
            bar *= moved
            if each:
                change = np.einsum("sdu,spu->dpu", bar[:, self.outcomes[1:]], self.x)
                return change.reshape(len(coefficients), -1)
            return (bar @ self.x.swapaxes(1, 2)).sum(axis=0)[self.outcomes[1:]].ravel()

        return result, pullback


Steps = RateSteps | LogitSteps
