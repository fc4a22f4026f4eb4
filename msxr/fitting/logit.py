"""Fitting transition probabilities to individual data."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msxr.builders import long_format
from msxr.errors import ArgumentError, FitError
from msxr.fitting import losses, panel
from msxr.fitting.formula import Formula
from msxr.fitting.histories import Unknown, read_histories
from msxr.fitting.intervals import WholeSteps
from msxr.fitting.model import Model
from msxr.fitting.panel import Moves
from msxr.fitting.sample import Rows, checked_data, checked_groups, fitted
from msxr.fitting.survey import Subset, Survey
from msxr.fitting.terms import Specification
from msxr.kernels.arrays import Bools
from msxr.table.labels import (
    Label,
    States,
    Transitions,
    as_label,
    check_choice,
    listing,
    suggestion,
)


def fit(
    data: pd.DataFrame,
    formula: str,
    *,
    absorbing: States,
    id: str | None = None,
    age: str = "age",
    state: str | None = None,
    origin: str | None = None,
    destination: str | None = None,
    step: float = 1,
    tolerance: float = 0,
    gaps: Literal["drop", "bridge"] = "drop",
    dated: bool = True,
    unknown: Unknown = None,
    impossible: Transitions | None = None,
    by: long_format.By = None,
    weights: str | None = None,
    count: str | None = None,
    cluster: str | None = None,
    strata: str | None = None,
    subset: Subset = None,
    replicates: Sequence[str] | None = None,
    multiplier: ArrayLike | None = None,
    shares: str | None = None,
    reference: Label | None = None,
    max_iterations: int = 100,
    progress: bool = True,
) -> Model:
    """Fit a multinomial logit for the next state to a panel or to ready transitions.

    The probability of being in j a step later is proportional to exp(x b_j), among the moves that
    can happen; x holds the formula's terms at the start of the step.

    Parameters
    ----------
    data : pandas.DataFrame
        A panel, with a row for each person and age, in any order; or a row for each transition.
    formula : str
        The right-hand side, in the notation of formulaic: ``"origin + sex + bs(age, df=4)"``.
        ``origin`` is the current state and ``age`` the current age, whatever their columns are
        called. Other names are columns, or else the caller's variables. It is run as Python code.
    absorbing : str or list of str
        The states that are never left. A person's rows after one are left out.
    id, age, state : str
        The columns of a panel; by default ``"id"``, ``"age"`` and ``"state"``.
    origin, destination : str
        The columns of ready transitions; by default those with these names, if the data have
        both. `id` is then optional, and tells the bootstrap who is who.
    step : float
        The years that one step takes. For ready transitions, the length of each.
    tolerance : float
        Intervals within this many years of a step count as one. It is meant for ages that were
        rounded; if it changes the mean interval by over 2%, there is a warning.
    gaps : {"drop", "bridge"}
        With ``"drop"``, an interval longer than `step` is left out and a shorter one is an error.
        With ``"bridge"``, every interval is used: it is a product of steps, with age advancing,
        and a last part of a step is interpolated linearly (Lièvre and Brouard's chain).
    dated : bool
        With ``"bridge"``, whether an absorption happened in the step that holds its age, or at any
        time since the observation before.
    unknown : mapping, optional
        With ``"bridge"``, codes for states that are not known, as in `fit_rates`.
    impossible : (origin, destination) or list of such, optional
        Moves whose probability is exactly 0.
    by : str or list of str, optional
        Columns whose groups get a fit each.
    weights : str, optional
        A column of survey weights, taken at the start of each transition. Their scale does not
        matter. The covariance is then the robust one.
    count : str, optional
        A column with the number of people that each row stands for. `Model.bootstrap` then draws
        single transitions, unless there are clusters.
    cluster : str, optional
        A column, such as the id or a household, within which transitions may be correlated. The
        covariance is the sandwich over its G clusters, times G / (G - 1).
    strata, subset, replicates, multiplier
        The survey's design, a subpopulation, or replicate weights, as in `fit_rates`.
    shares : str, optional
        A formula for the starting shares, as in `fit_rates`.
    reference : str, optional
        The destination whose coefficients are 0; by default the first state. States are sorted,
        or in the order of their categories, with the absorbing ones last.
    max_iterations : int
        The limit for Newton's method, or with ``"bridge"`` the quasi-Newton one.
    progress : bool
        Show the progress of a bridged fit, or of replicates, that takes over two seconds.

    Returns
    -------
    Model
        Print it for the coefficients and the rows left out; `Model.table` gives the life table.

    Raises
    ------
    FitError
        For a person seen twice at one age, an impossible move that occurs, collinear terms,
        separation, or failure to converge. With ``"bridge"``, as for `fit_rates`.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> people = pd.DataFrame({"id": [1, 1, 1, 2, 2, 2], "age": [80, 81, 82] * 2,
    ...     "state": ["alive", "alive", "dead", "alive", "alive", "alive"]})
    >>> model = msxr.fit(people, "1", absorbing="dead")
    >>> model.table(closure="open").probability.sel(age=80).values.round(6)
    array([[0.75, 0.25]])
    """
    table = checked_data(data, max_iterations, dated=dated, progress=progress)
    _check_steps(step, tolerance, gaps)
    if state is not None and (origin or destination):
        raise ArgumentError("Name state= for a panel, or origin= and destination=; not both.")
    ready = state is None and bool(origin or destination or {"origin", "destination"} <= set(table))
    if unknown and (ready or gaps == "drop"):
        raise ArgumentError(
            "unknown= needs a panel and gaps='bridge', which follows a person through the states "
            "that a code allows."
        )
    spells = None
    if ready:  # each takes one step, so there is nothing to bridge
        state, id = origin or "origin", id or ("id" if "id" in table and count is None else None)
        ends = state, destination or "destination"
        moves = panel.ready_moves(table, id, age, *ends, absorbing, step, tolerance)
        losses.warn_of_undated_deaths(table, id, moves, moves.destination >= moves.transient)
    elif gaps == "bridge":
        state, id = state or "state", id or "id"
        histories = read_histories(table, id, age, state, absorbing, unknown)
        moves, spells = histories.moves, (histories, WholeSteps(step, tolerance, dated))
    else:
        state, id = state or "state", id or "id"
        moves, survived = panel.panel_moves(table, id, age, state, absorbing, step, tolerance)
        losses.warn_of_stretching(survived, np.full_like(survived, step))
        losses.warn_of_undated_deaths(table, id, moves, moves.origin >= moves.transient)

    roles, caller = {"age": age, "origin": state}, sys._getframe(1)
    main = Formula.read(formula, table, roles, caller)
    of_shares = None if shares is None else Formula.read(shares, table, roles, caller)
    survey = Survey.read(
        table, data.index, id, weights, count, cluster, strata, subset, replicates, multiplier
    )
    rows = Rows.choose(table, moves, main.covariates, checked_groups(by, age, state), survey)
    if id is not None and not ready:
        warned = spells is None and losses.warn_of_gaps(table, id, moves, step, survey.inside)
        if not warned:
            losses.warn_of_lone_deaths(table, id, moves, survey.inside)
    rows.check()
    years = spells[0].years() if spells else np.full(len(table), step)
    losses.warn_of_missing_covariates(moves, years, rows.number)
    allows, order = moves.allows(impossible), _outcome_order(moves.states, reference)
    if spells is None:
        _check_moves(table, moves, allows)
    if (allows.sum(axis=1) < 2).all():
        raise FitError("No state has more than one destination, so there is nothing to estimate.")
    spec = Specification.of(moves, [main], allows, order, float(step), max_iterations)
    return fitted(
        rows, spec, spells, formula=formula, shares=of_shares, index=data.index, progress=progress
    )


def _check_steps(step: float, tolerance: float, gaps: str) -> None:
    if not (isinstance(step, Real) and 0 < step < np.inf):
        raise ArgumentError(f"step={step!r} must be a positive number of years.")
    if not (isinstance(tolerance, Real) and 0 <= tolerance < step):
        raise ArgumentError(f"tolerance={tolerance!r} must be from 0 to below step={step!r}.")
    check_choice("gaps", gaps, ("drop", "bridge"))


def _check_moves(data: pd.DataFrame, moves: Moves, allows: Bools) -> None:
    used = np.flatnonzero(moves.reason < 0)
    if (bad := used[~allows[moves.origin[used], moves.destination[used]]]).size:
        move = moves.states[moves.origin[bad[0]]], moves.states[moves.destination[bad[0]]]
        raise FitError(
            f"The move {move!r} is named in impossible=, but starts in "
            f"{long_format.row_name(data, bad[0])}; there are {bad.size:,} impossible moves in "
            "all. Correct the states, or allow the move."
        )


def _outcome_order(states: list[str], reference: Label | None) -> list[int]:
    label = states[0] if reference is None else as_label(reference)
    if label not in states:
        raise ArgumentError(
            f"reference={reference!r} is not one of the states ({listing(states, 20)})."
            + suggestion(label, states)
        )
    return sorted(range(len(states)), key=lambda i: states[i] != label)
