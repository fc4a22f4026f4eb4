"""The transition matrix of each step, from rates or from a logit, with its derivative.

A stack of U matrices has the shape (S, D, U). Its rows are the S living states. Its columns are
the living states and then the absorbing ones, D in all. The stack's axis comes last because the
matrices are small and many, and NumPy is quickest along the last axis.

Derivatives are taken in reverse, as in backpropagation. Each function that makes matrices also
returns their *chain rule*. That function takes the derivative of the log-likelihood by the
matrices, and returns its derivative by the coefficients.

A *step* is a short part of the time between two observations of a person. A *cell* is one
combination of age and covariates. A state is *dated* if every entry into it has an exact age. Q is
the generator (the matrix of transition rates). In shapes, U counts steps or cells, K all the
coefficients, and P the columns of a design matrix. A variable `by_x` is the derivative of the log-
likelihood by x.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.likelihood.logit import Logit

# It takes a derivative (S, D, U), which it may overwrite, and a flag. It returns the gradient (K,),
# or with the flag set, each matrix's part (K, U) of the gradient.
ChainRule = Callable[[Floats, bool], Floats]
Reverse = Callable[[Floats], Floats]  # from a derivative by exp(Q length) to one by Q

NO_EVENT = -1  # the `event_cell` of a step that does not end in a dated event
MAX_LOG_RATE = 25.0  # A search may try higher rates, which would overflow.
MAX_SERIES_ARGUMENT = 1 / 16  # The series is summed where no rate times the length is above this.
MAX_ORDINARY_SPEED = 4.0  # A step with a higher rate times length is stiff, and is computed apart.
SERIES_TERMS = 8  # Beyond those of the longest path, these leave a remainder below 1e-16.


@dataclass(frozen=True, eq=False)
class LogRates:
    """Log-linear rates in U cells, each cell being one combination of age and covariates.

    `allows` (S, D) marks the transitions that can happen. In that order, `x` has a design matrix
    (U, P) for each transition. The log rate is x times that transition's own coefficients.
    """

    x: list[Floats]
    allows: Bools

    @cached_property
    def slices(self) -> list[slice]:
        """Where each transition's coefficients lie among all the coefficients."""
        return [slice(*ends) for ends in pairwise([0, *accumulate(x.shape[1] for x in self.x)])]

    def log_values(self, coefficients: Floats) -> Floats:
        """The log rates (U x S, D), with minus infinity where there is no transition."""
        return self._linear(coefficients, -np.inf)

    def log_change(self, values: Floats, directions: Floats) -> Floats:
        """How the log rates (..., U x S, D) change along `directions` of the coefficients.

        These derivatives turn the errors of the coefficients into errors of the rates, and show
        which rates the data do not determine. They do not depend on the rates themselves, `values`,
        which are taken only so that `Logit.log_change` can be called in the same way.
        """
        return self._linear(directions, 0.0)

    def _linear(self, coefficients: Floats, elsewhere: float) -> Floats:
        """The linear predictor of each transition, arranged by origin and destination.

        That is x times the coefficients (..., K), with the shape (..., U x S, D). It gives the log
        rates or their derivatives. Entries that are no transition have the value `elsewhere`.
        """
        batch = coefficients.shape[:-1]
        result = np.full((*batch, len(self.x[0]), *self.allows.shape), elsewhere)
        for (i, j), x, own in zip(np.argwhere(self.allows), self.x, self.slices, strict=True):
            result[..., i, j] = coefficients[..., own] @ x.T
        return result.reshape(*batch, -1, self.allows.shape[1])

    def by_transition(self, coefficients: Floats) -> Floats:
        """The rates per year (transitions, U), with a row for each allowed transition."""
        logs = np.empty((len(self.x), len(self.x[0])))
        for x, own, row in zip(self.x, self.slices, logs, strict=True):
            np.dot(x, coefficients[own], out=row)
        return np.exp(np.minimum(logs, MAX_LOG_RATE, out=logs), out=logs)

    def gradient(self, by_log_rate: Floats, each_cell: bool) -> Floats:
        """From a derivative by the log rates (transitions, U) to one by the coefficients.

        The result is (K,), or each cell's part (K, U) if `each_cell` is set.
        """
        pairs = zip(by_log_rate, self.x, strict=True)
        return np.concatenate([own * x.T if each_cell else own @ x for own, x in pairs])

    def take(self, cells: Ints) -> LogRates:
        """The same rates in some of the cells. Transitions that share a matrix still share it."""
        distinct = {id(x): x for x in self.x}
        taken = {key: np.asfortranarray(x[cells]) for key, x in distinct.items()}
        return LogRates([taken[id(x)] for x in self.x], self.allows)


@dataclass(frozen=True, eq=False)
class RateSteps:
    """U steps, each of `length` years at constant rates, of which some end in a dated event.

    Let H be the generator without the rates into `dated` (D,) living states, but with its full
    diagonal. A step's matrix is exp(H length), since no dated transition happens inside a step. If
    the step ends in an event, that matrix is multiplied by the rates into dated states at the
    event's age. A dated absorbing state needs no such care: the later rows show that it was not
    entered earlier.

    `rates` are the model in all cells. `cell` and `event_cell` point into them, as in `Spells`.
    If every death is a dated event, no observation needs the chance of having been absorbed during
    a step. Without `with_absorbed`, that chance is left at 0, which saves much work.
    """

    rates: LogRates
    dated: Bools
    with_absorbed: bool
    cell: Ints
    length: Floats
    event_cell: Ints

    @property
    def living(self) -> int:
        """The number of living states."""
        return len(self.rates.allows)

    @cached_property
    def _designs(self) -> tuple[LogRates, Ints, LogRates]:
        """The rates during the steps, the steps that end in an event, and the rates there."""
        events = np.flatnonzero(self.event_cell != NO_EVENT)
        return self.rates.take(self.cell), events, self.rates.take(self.event_cell[events])

    def take(self, which: Ints) -> RateSteps:
        """The steps at the positions `which`, which may repeat, under the same model of rates."""
        return replace(
            self,
            cell=self.cell[which],
            length=self.length[which],
            event_cell=self.event_cell[which],
        )

    def without_events(self) -> RateSteps:
        """The same steps, as if none ended in an event, and with the chances of absorption.

        Their matrices predict where people are after a step, as `Model.check` needs.
        """
        return replace(self, with_absorbed=True, event_cell=np.full(len(self.cell), NO_EVENT))

    def matrices(self, coefficients: Floats) -> tuple[Floats, ChainRule]:
        """The steps' transition matrices (S, D, U) at these coefficients, and their chain rule."""
        during, events, at_events = self._designs
        (living, states), transitions = self.rates.allows.shape, np.argwhere(self.rates.allows)
        columns = states if self.with_absorbed else living
        # The transitions that can happen unseen, inside a step.
        unseen = [j < columns and (j >= living or not self.dated[j]) for _, j in transitions]

        rate = during.by_transition(coefficients)
        generator = np.zeros((living, columns, len(self.length)))
        for (i, j), own, is_unseen in zip(transitions, rate, unseen, strict=True):
            generator[i, i] -= own
            if is_unseen:
                generator[i, j] = own
        result = np.zeros((living, states, len(self.length)))
        result[:, :columns], by_generator_from = _exponential(generator, self.length)

        origin, destination = transitions.T
        event_rate = at_events.by_transition(coefficients) * self.dated[destination, None]
        jump = np.zeros((living, states, len(events)))
        jump[origin, destination] = event_rate
        before_jump = result[:, :living].take(events, axis=2)
        result[..., events] = _product(before_jump, jump)

        def chain_rule(by_result: Floats, each_step: bool) -> Floats:
            """Turn a derivative by the matrices into the gradient, in total or for `each_step`."""
            at_jump = by_result.take(events, axis=2)
            by_result[:, living:, events] = 0.0
            by_result[:, :living, events] = _product(at_jump, jump.swapaxes(0, 1))
            by_generator = by_generator_from(by_result[:, :columns])
            by_log_rate = np.empty(rate.shape)
            for k, (i, j) in enumerate(transitions):
                by_rate = (by_generator[i, j] if unseen[k] else 0.0) - by_generator[i, i]
                np.multiply(rate[k], by_rate, out=by_log_rate[k])
            gradient = during.gradient(by_log_rate, each_step)
            by_event_rate = _product(before_jump.swapaxes(0, 1), at_jump)[origin, destination]
            of_events = at_events.gradient(event_rate * by_event_rate, each_step)
            gradient[np.s_[:, events] if each_step else np.s_[:]] += of_events
            return gradient

        return result, chain_rule


def _product(left: Floats, right: Floats) -> Floats:
    """The matrix products of two stacks."""
    return np.einsum("iku,kju->iju", left, right)


def _exponential(generator: Floats, length: Floats) -> tuple[Floats, Reverse]:
    """Turn the rates of each step into transition probabilities, by the matrix exponential.

    Returns the living rows of exp(Q length), and a function that turns a derivative by those rows
    into a derivative by Q. The `generator` has the living rows of Q, with or without the absorbing
    columns. `length` is in years.
    """
    speed = -np.einsum("iiu->iu", generator[:, : len(generator)]).min(axis=0) * length
    is_stiff = speed > MAX_ORDINARY_SPEED
    if generator.shape[:2] == (2, 2) and not is_stiff.any():
        return _exponential_of_two_states(generator, length)
    if is_stiff.any() and not is_stiff.all():
        return _exponential_in_two_parts(generator, length, is_stiff)
    return _exponential_by_squaring(generator, length, float(speed.max()))


def _exponential_of_two_states(generator: Floats, length: Floats) -> tuple[Floats, Reverse]:
    """The probabilities exp(Q length) in closed form, for the usual case of two living states.

    Write Q length as m I + [[h, b], [c, -h]], and let r^2 = h^2 + b c. The exponential is then
    exp(m) (cosh(r) I + sinh(r) / r [[h, b], [c, -h]]). This loses digits for stiff steps.
    """
    (a, b), (c, d) = generator * length
    h, m = (a - d) / 2, (a + d) / 2
    square = (h * h + b * c).clip(1e-200)
    r = np.sqrt(square)
    larger, difference = np.exp(m + r), np.expm1(-2 * r) / 2
    cosh, sinhc = larger * (1 + difference), larger * difference / -r  # both times exp(m)
    result = np.array([[cosh + sinhc * h, sinhc * b], [sinhc * c, cosh - sinhc * h]])

    def reverse(by_result: Floats) -> Floats:
        """Turn a derivative by exp(Q length) into a derivative by the generator Q."""
        (g00, g01), (g10, g11) = by_result
        spread = g00 - g11
        by_cosh, by_sinhc = g00 + g11, spread * h + g01 * b + g10 * c
        # Twice the derivative of sinhc by r^2. Near 0 the quotient cancels, and a series serves.
        slope = np.where(square > 1e-4, (cosh - sinhc) / square, sinhc * (1 / 3 - square / 45))
        by_square = (by_cosh * sinhc + by_sinhc * slope) / 2
        by_m, by_h = (by_cosh * cosh + by_sinhc * sinhc) / 2, spread * sinhc / 2 + by_square * h
        by_scaled = np.array(
            [[by_m + by_h, g01 * sinhc + by_square * c], [g10 * sinhc + by_square * b, by_m - by_h]]
        )
        by_scaled *= length
        return by_scaled

    return result, reverse


def _exponential_by_squaring(
    generator: Floats, length: Floats, quickest: float
) -> tuple[Floats, Reverse]:
    """The probabilities exp(Q length) and their reverse, by scaling and squaring.

    `quickest` is the highest rate of leaving a state times the length, and sets the scaling.
    With Q = [T R] scaled down, the rows are [I 0] + F Q, where F is the sum of T^k / (k + 1)!.
    Nothing is divided by a difference of eigenvalues, so equal ones do no harm.
    """
    living = len(generator)
    identity = np.eye(living)[..., None]
    squarings = int(np.ceil(np.log2(max(quickest / MAX_SERIES_ARGUMENT, 1.0))))
    scale = length * 0.5**squarings
    scaled = generator * scale
    among_living = scaled[:, :living]
    inverse_factorials = 1 / np.cumprod(np.arange(1.0, SERIES_TERMS + living + 1))
    sums = [np.broadcast_to(identity * inverse_factorials[-1], among_living.shape)]
    for term in inverse_factorials[-2::-1]:  # Horner's rule
        sums.append(_product(among_living, sums[-1]))
        for i in range(living):
            sums[-1][i, i] += term
    powers = [_product(sums[-1], scaled)]
    powers[0][:, :living] += identity
    for _ in range(squarings):
        half = powers[-1]
        powers.append(_product(half[:, :living], half))
        powers[-1][:, living:] += half[:, living:]

    def reverse(by_power: Floats) -> Floats:
        """Turn a derivative by exp(Q length) into a derivative by the generator Q."""
        for half in powers[-2::-1]:
            by_half = _product(half[:, :living].swapaxes(0, 1), by_power)
            by_half[:, :living] += _product(by_power, half.swapaxes(0, 1))
            by_half[:, living:] += by_power[:, living:]
            by_power = by_half
        by_scaled = _product(sums[-1].swapaxes(0, 1), by_power)
        by_sum = _product(by_power, scaled.swapaxes(0, 1))
        for inner in sums[-2::-1]:
            by_scaled[:, :living] += _product(by_sum, inner.swapaxes(0, 1))
            by_sum = _product(among_living.swapaxes(0, 1), by_sum)
        return by_scaled * scale

    return powers[-1], reverse


def _exponential_in_two_parts(
    generator: Floats, length: Floats, is_stiff: Bools
) -> tuple[Floats, Reverse]:
    """The probabilities exp(Q length) and their reverse, with the stiff steps computed apart.

    A step is stiff if a rate times its length is very high. Such a step needs many squarings, which
    would slow the other steps if all were computed together.
    """
    result, reverses = np.empty(generator.shape), []
    for part in (is_stiff, ~is_stiff):
        result[..., part], own = _exponential(generator.compress(part, axis=2), length[part])
        reverses.append((part, own))

    def reverse(by_result: Floats) -> Floats:
        """Turn a derivative by exp(Q length) into a derivative by the generator Q."""
        by_generator = np.empty(generator.shape)
        for part, own in reverses:
            by_generator[..., part] = own(by_result.compress(part, axis=2))
        return by_generator

    return result, reverse


@dataclass(frozen=True, eq=False)
class LogitSteps:
    """U steps of a multinomial logit, of each of which the fraction `length` is taken.

    With P the logit's matrix, a fraction f of a step has the matrix I + f (P - I).

    Attributes
    ----------
    x : (S, P, U)
        The design matrix from each origin.
    allows : (S, D)
        The transitions that can happen, stays included.
    outcomes : (D,)
        The states in the logit's order, which has the reference first.
    """

    x: Floats
    allows: Bools
    outcomes: Ints
    length: Floats

    @classmethod
    def of(
        cls, logit: Logit, living: int, outcomes: Ints, cell: Ints, length: Floats
    ) -> LogitSteps:
        """The steps in some cells, from a logit that has a row for each cell and origin."""
        x = logit.x.reshape(-1, living, logit.x.shape[1])[cell].transpose(1, 2, 0)
        allows = logit.allows[:living, np.argsort(outcomes)]
        return cls(np.ascontiguousarray(x), allows, outcomes, length)

    @property
    def living(self) -> int:
        """The number of living states."""
        return len(self.allows)

    def take(self, which: Ints) -> LogitSteps:
        """The steps at the positions `which`, which may repeat, under the same logit."""
        return replace(self, x=self.x.take(which, axis=2), length=self.length[which])

    def without_events(self) -> LogitSteps:
        """The steps to use for the predictions of `Model.check`.

        They are the same steps, because a dated death changes none of a logit's matrices.
        """
        return self

    def matrices(self, coefficients: Floats) -> tuple[Floats, ChainRule]:
        """The steps' transition matrices (S, D, U) at these coefficients, and their chain rule."""
        slopes = np.zeros((self.allows.shape[1], self.x.shape[1]))
        slopes[self.outcomes[1:]] = coefficients.reshape(-1, self.x.shape[1])
        log_odds = slopes @ self.x
        log_odds[~self.allows] = -np.inf
        log_odds -= log_odds.max(axis=1, keepdims=True)
        whole_step = np.exp(log_odds, out=log_odds)
        whole_step /= whole_step.sum(axis=1, keepdims=True)
        moved = whole_step * self.length
        result = moved.copy()
        result[range(len(result)), range(len(result))] += 1 - self.length

        def chain_rule(by_result: Floats, each_step: bool) -> Floats:
            """Turn a derivative by the matrices into the gradient, in total or for `each_step`."""
            by_odds = by_result
            by_odds -= np.einsum("sdu,sdu->su", whole_step, by_result)[:, None]
            by_odds *= moved
            if each_step:
                parts = np.einsum("sdu,spu->dpu", by_odds[:, self.outcomes[1:]], self.x)
                return parts.reshape(len(coefficients), -1)
            return (by_odds @ self.x.swapaxes(1, 2)).sum(axis=0)[self.outcomes[1:]].ravel()

        return result, chain_rule


Steps = RateSteps | LogitSteps
