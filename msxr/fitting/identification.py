"""Naming the moves about which a fit to spells says nothing, or next to nothing."""

from __future__ import annotations

import numpy as np

from msxr.errors import FitError, warn
from msxr.fitting.design import describe
from msxr.fitting.estimate import Estimate
from msxr.kernels.arrays import Floats

_NEXT_TO_ZERO = 1e-5  # moves a year
_WIDEST_ERROR = 3.0  # of a log rate: its 95% interval is then wider than 1 to 100,000
_CELLS = 500


def _move(fit: Estimate, i: int, j: int) -> tuple[str, str]:
    return fit.spec.origins[i], fit.spec.outcomes[j]


def _simpler(fit: Estimate, move: tuple[str, str]) -> str:
    if fit.spec.step is None:
        return f"give the move a simpler formula with by_move={{{move!r}: ...}}"
    return "simplify the formula"


def _described(fit: Estimate, cells: np.ndarray) -> str:
    rows = fit.rows.iloc[cells]
    ageless = fit.spec.covariates and not any(f.uses("age") for f in fit.spec.formulas)
    return describe(rows.drop(columns="age") if ageless else rows)


def _vanishing(fit: Estimate, values: Floats) -> np.ndarray:
    return values < _NEXT_TO_ZERO * (fit.spec.step or 1.0)


def check_identified(fit: Estimate) -> None:
    """Where the likelihood is level, warn of a move that runs to zero, and refuse anything else."""
    if not fit.infinite.size:
        return
    kernel, shape, noun = fit.terms.kernel, (-1, *fit.spec.allows.shape), fit.terms.noun
    values = np.exp(kernel.log_values(fit.coefficients))
    squares = sum(kernel.log_change(values, direction) ** 2 for direction in fit.infinite.T)
    squares, zero = np.reshape(squares, shape), _vanishing(fit, values).reshape(shape)
    loose = (squares * ~zero).mean(axis=0)
    if loose.sum() > 0.01:
        moves = [_move(fit, i, j) for i, j in np.argwhere(loose > loose.max() / 10)]
        cells = ((squares * ~zero).sum(axis=(1, 2)) > loose.sum() / 10).nonzero()[0]
        raise FitError(
            f"The data{fit.sample.where} cannot identify the {noun} of "
            f"{' and '.join(map(repr, moves))} at {_described(fit, cells)}: other values "
            "fit as well. Nobody with these values may be seen in the origin, or moves may be too "
            f"quick for the interviews. Merge states or levels, {_simpler(fit, moves[0])}, or name "
            "a move in impossible=."
        )
    running = zero & (squares > 0.01)
    for i, j in np.argwhere(running.any(axis=0)):
        move = _move(fit, i, j)
        if zero[:, i, j].all():
            place, remedy = "", f"If it cannot happen, say so with impossible=[{move!r}]"
        else:
            place = f" at {_described(fit, running[:, i, j])}"
            remedy = f"Merge rare levels, or {_simpler(fit, move)}"
        warn(
            f"The {noun} of {move!r}{fit.sample.where} runs to zero{place}: the data are best "
            "explained without that move. It is taken as 0, with no sampling error, and the "
            f"coefficients that make it so have no standard error. {remedy}."
        )


def warn_of_weak_moves(fit: Estimate) -> None:
    """Warn of a move whose logarithm has a huge standard error at most ages and covariates."""
    cells = fit.rows.iloc[np.unique(np.linspace(0, len(fit.rows) - 1, _CELLS).astype(int))]
    kernel, shape = fit.terms.at(cells), (-1, *fit.spec.allows.shape)
    values = np.exp(kernel.log_values(fit.coefficients))
    errors = np.linalg.norm(kernel.log_change(values, fit.factor.T), axis=0)
    typical = np.median(errors.reshape(shape), axis=0)
    for i, j in np.argwhere(typical > _WIDEST_ERROR):
        move = _move(fit, i, j)
        warn(
            f"The data{fit.sample.where} hardly identify the {fit.terms.noun} of {move!r}: the "
            f"standard error of its logarithm is about {typical[i, j]:.3g}, so intervals that "
            f"depend on it are unreliable. Name it in impossible=, or {_simpler(fit, move)}."
        )
