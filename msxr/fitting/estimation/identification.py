"""Naming the transitions about which a fit to spells says nothing, or next to nothing.

With interviews, no count shows directly whether a rate can be estimated. So these checks look at
the fitted likelihood: it is level in any direction that the data do not determine.

A fit to *spells* is a fit to observations at any ages. A *cell* is one distinct combination of age
and covariates.
"""

from __future__ import annotations

import numpy as np

from msxr.errors import FitError, warn
from msxr.fitting.data.rows import describe_values
from msxr.fitting.estimation.estimate import Estimate

ZERO_RATE = 1e-5  # A rate below this many transitions a year counts as zero.
MIN_SQUARED_CHANGE = 0.01  # A level direction concerns a log rate if it changes it by 0.1 or more.
MAX_STANDARD_ERROR = 3.0  # Above this, a rate's 95% interval is wider than 1 to 100,000.
SAMPLED_CELLS = 500  # The typical standard error is taken over this many ages and covariates.


def check_identified(fit: Estimate) -> None:
    """Refuse a fit in which the data do not determine some rate or probability.

    The likelihood is level in that case. If it is level only because a rate or probability runs to
    zero, the fit is kept, with a warning.
    """
    if not fit.infinite.size:
        return
    kernel, quantity = fit.predictor.kernel, fit.predictor.quantity
    shape = (-1, *fit.spec.allows.shape)  # cells, origins, outcomes
    values = np.exp(kernel.log_values(fit.coefficients))
    squares = sum(kernel.log_change(values, direction) ** 2 for direction in fit.infinite.T)
    change = np.reshape(squares, shape)
    is_zero = (values < ZERO_RATE * (fit.spec.step or 1.0)).reshape(shape)
    undetermined = (change * ~is_zero).mean(axis=0)
    if undetermined.sum() > MIN_SQUARED_CHANGE:
        worst = np.argwhere(undetermined > undetermined.max() / 10)
        transitions = [_labels(fit, i, j) for i, j in worst]
        cells = (change * ~is_zero).sum(axis=(1, 2)) > undetermined.sum() / 10
        raise FitError(
            f"The data{fit.sample.where} cannot identify the {quantity} of "
            f"{' and '.join(map(repr, transitions))} at {_describe_cells(fit, cells)}: other "
            "values fit as well. Nobody with these values may be seen in the origin, or "
            "transitions may be too quick for the interviews. Merge states or levels, "
            f"{_advice_to_simplify(fit, transitions[0])}, or name a transition in impossible=."
        )
    runs_to_zero = is_zero & (change > MIN_SQUARED_CHANGE)
    for i, j in np.argwhere(runs_to_zero.any(axis=0)):
        transition = _labels(fit, i, j)
        if is_zero[:, i, j].all():
            place, remedy = "", f"If it cannot happen, say so with impossible=[{transition!r}]"
        else:
            place = f" at {_describe_cells(fit, runs_to_zero[:, i, j])}"
            remedy = f"Merge rare levels, or {_advice_to_simplify(fit, transition)}"
        warn(
            f"The {quantity} of {transition!r}{fit.sample.where} runs to zero{place}: the data are "
            "best explained without that transition. It is taken as 0, with no sampling error, and "
            f"the coefficients that make it so have no standard error. {remedy}."
        )


def warn_of_weak_transitions(fit: Estimate) -> None:
    """Warn of a rate or probability whose logarithm has a huge standard error in most cells."""
    chosen = np.unique(np.linspace(0, len(fit.cells) - 1, SAMPLED_CELLS).astype(int))
    kernel = fit.predictor.at(fit.cells.iloc[chosen])
    values = np.exp(kernel.log_values(fit.coefficients))
    errors = np.linalg.norm(kernel.log_change(values, fit.factor.T), axis=0)
    typical = np.median(errors.reshape(-1, *fit.spec.allows.shape), axis=0)
    for i, j in np.argwhere(typical > MAX_STANDARD_ERROR):
        transition = _labels(fit, i, j)
        warn(
            f"The data{fit.sample.where} hardly identify the {fit.predictor.quantity} of "
            f"{transition!r}: the standard error of its logarithm is about {typical[i, j]:.3g}, so "
            "intervals that depend on it are unreliable. Name it in impossible=, or "
            f"{_advice_to_simplify(fit, transition)}."
        )


def _labels(fit: Estimate, origin: int, outcome: int) -> tuple[str, str]:
    """A transition as the user writes it: (origin, destination)."""
    return fit.spec.origins[origin], fit.spec.outcomes[outcome]


def _advice_to_simplify(fit: Estimate, transition: tuple[str, str]) -> str:
    """The part of a message that says how to give a transition fewer coefficients."""
    if fit.spec.is_logit:
        return "simplify the formula"
    return f"give the transition a simpler formula with by_move={{{transition!r}: ...}}"


def _describe_cells(fit: Estimate, chosen: np.ndarray) -> str:
    """The ages and covariates of some cells, for a message. Age is left out if it plays no part."""
    cells = fit.cells[chosen]
    without_age = fit.spec.covariates and not fit.spec.uses_age
    return describe_values(cells.drop(columns="age") if without_age else cells)
