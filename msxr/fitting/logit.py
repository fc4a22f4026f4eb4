"""Fitting transition probabilities to individual data."""

from __future__ import annotations

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from msxr.builders import long_format
from msxr.errors import ArgumentError, FitError, warn
from msxr.fitting import panel
from msxr.fitting.design import formula_names
from msxr.fitting.estimate import Estimate, Sample, Specification
from msxr.fitting.model import Model
from msxr.fitting.panel import REASONS, Moves, column
from msxr.fitting.sampling import Sampling, label_keys, row_keys
from msxr.kernels.arrays import Bools, Floats
from msxr.table.labels import Label, States, Transitions, as_label, listing, show, suggestion
from msxr.table.states import StateSpace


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
    impossible: Transitions | None = None,
    by: long_format.By = None,
    weights: str | None = None,
    count: str | None = None,
    cluster: str | None = None,
    reference: Label | None = None,
    max_iterations: int = 100,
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
        The years from one observation to the next. A longer interval is a gap and is left out;
        a shorter one is an error. For ready transitions, the length of each.
    tolerance : float
        Intervals within this many years of `step` count as one step.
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
    reference : str, optional
        The destination whose coefficients are 0; by default the first state. States are sorted,
        or in the order of their categories, with the absorbing ones last.
    max_iterations : int
        The limit for Newton's method.

    Returns
    -------
    Model
        Print it for the coefficients and the rows left out; `Model.table` gives the life table.

    Raises
    ------
    FitError
        For a person seen twice at one age, an impossible move that occurs, collinear terms,
        separation, or failure to converge.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> people = pd.DataFrame({"id": [1, 1, 1, 2, 2, 2], "age": [80, 81, 82] * 2,
    ...     "state": ["alive", "alive", "dead", "alive", "alive", "alive"]})
    >>> model = msxr.fit(people, "1", absorbing="dead")
    >>> model.table(closure="open").probability.sel(age=80).values.round(6)
    array([[0.75, 0.25]])
    """
    if not isinstance(data, pd.DataFrame) or data.empty:
        found = "no rows" if isinstance(data, pd.DataFrame) else f"a {type(data).__name__}"
        raise ArgumentError(f"data must be a pandas DataFrame with rows; found {found}.")
    _check_numbers(step, tolerance, max_iterations)
    index, data = data.index, long_format.with_our_names(data, None, ())
    id, current, moves = _moves(
        data, id, age, state, origin, destination, count, absorbing, step, tolerance
    )
    caller = sys._getframe(1)
    covariates, aliases, context = _names(
        data, formula, {"age": age, "origin": current}, {**caller.f_globals, **caller.f_locals}
    )
    columns = _Columns(id, covariates, long_format.group_names(by), weights, count, cluster)
    weight, number = _weights(data, columns, moves)
    reasons = pd.Series(pd.Categorical.from_codes(moves.reason, REASONS), index, name="reason")
    _check_usable(moves, reasons, {"age", "origin", age, current} & set(columns.groups))

    allows = _allowed(data, moves, impossible)
    order = _outcome_order(moves.states, reference)
    spec = Specification(
        formula=formula,
        context=context,
        aliases=aliases,
        origins=moves.states[: moves.transient],
        codes=moves.codes[: moves.transient],
        absorbing=moves.states[moves.transient :],
        outcomes=[moves.states[i] for i in order],
        allows=allows[:, order],
        step=float(step),
        iterations=max_iterations,
    )
    frame, sample = _sample(data, columns, moves, order, weight, number)
    labels, fits = _fit_groups(spec, columns, frame, sample)
    sampling = Sampling(list(fits.values()), cluster, weighted=weights is not None)
    return Model(spec, labels, fits, sampling, reasons)


@dataclass(frozen=True)
class _Columns:
    """The columns of the data that play a part, besides age and state."""

    id: str | None
    covariates: list[str]
    groups: list[str]
    weights: str | None
    count: str | None
    cluster: str | None


def _moves(
    data: pd.DataFrame,
    id: str | None,
    age: str,
    state: str | None,
    origin: str | None,
    destination: str | None,
    count: str | None,
    absorbing: States,
    step: float,
    tolerance: float,
) -> tuple[str | None, str, Moves]:
    """The columns of the id and of the current state, and the move that each row starts."""
    if state is not None and (origin or destination):
        raise ArgumentError("Name state= for a panel, or origin= and destination=; not both.")
    if state is None and (origin or destination or {"origin", "destination"} <= set(data)):
        ends = origin or "origin", destination or "destination"
        id = id or ("id" if "id" in data and count is None else None)
        return id, ends[0], panel.ready_moves(data, id, age, *ends, absorbing, step, tolerance)
    state, id = state or "state", id or "id"
    return id, state, panel.panel_moves(data, id, age, state, absorbing, step, tolerance)


def _weights(data: pd.DataFrame, columns: _Columns, moves: Moves) -> tuple[Floats, Floats]:
    """Each row's weight and count. Rows without a covariate or with no weight are left out."""
    needed: dict[str, Sequence[str | None]] = {
        "The formula": columns.covariates,
        "by=": columns.groups,
        "cluster=": [columns.cluster],
    }
    for role, names in needed.items():
        for name in filter(None, names):
            moves.leave_out(column(data, name, role).isna().to_numpy(), "missing covariate")
    weight, number = (
        np.ones(len(data)) if name is None else panel.amounts(data, name, role, moves)
        for name, role in ((columns.weights, "weights="), (columns.count, "count="))
    )
    return weight, number


def _sample(
    data: pd.DataFrame,
    columns: _Columns,
    moves: Moves,
    order: list[int],
    weight: Floats,
    number: Floats,
) -> tuple[pd.DataFrame, Sample]:
    """The covariates and the outcomes of the rows in use, for all groups together."""
    used = np.flatnonzero(moves.reason < 0)
    names = list(dict.fromkeys([*columns.covariates, *columns.groups]))
    frame = data[names].iloc[used].reset_index(drop=True)
    frame["origin"] = pd.Categorical.from_codes(moves.origin[used], moves.states[: moves.transient])
    frame["age"] = long_format.tidy_ages(moves.age[used])
    # A row with a count is several people.
    who = columns.cluster or (columns.id if columns.count is None else None)
    people = (
        [frame[n] for n in columns.groups] if columns.id is None else [data[columns.id].iloc[used]]
    )
    clusters = [data[columns.cluster].iloc[used]] if columns.cluster else []
    states = label_keys(pd.Series(moves.states))
    ends = states[moves.origin[used]], states[moves.destination[used]]
    return frame, Sample(
        outcome=np.argsort(order)[moves.destination[used]],
        age=moves.age[used],
        weight=weight[used],
        count=number[used],
        unit=None if who is None else pd.factorize(data[who].iloc[used], sort=True)[0],
        key=row_keys(moves.age[used], *ends, number[used], *map(label_keys, people)),
        design_key=row_keys(weight[used], *map(label_keys, clusters)),
    )


def _fit_groups(
    spec: Specification, columns: _Columns, frame: pd.DataFrame, whole: Sample
) -> tuple[pd.DataFrame, dict[tuple[Any, ...], Estimate]]:
    """The labels of the groups, and a fit for each, with its weights scaled to a mean of 1."""
    labels, group = panel.distinct_rows(frame[columns.groups])
    members = np.split(np.argsort(group, kind="stable"), np.bincount(group).cumsum()[:-1])
    fits = {}
    for i, rows in enumerate(members):
        weight, count = whole.weight[rows], whole.count[rows]
        sample = Sample(
            outcome=whole.outcome[rows],
            age=whole.age[rows],
            weight=weight / np.average(weight, weights=count),
            count=count,
            unit=None if whole.unit is None else whole.unit[rows],
            key=whole.key[rows],
            design_key=whole.design_key[rows],
        )
        label = tuple(labels[name].iloc[i] for name in columns.groups)
        where = ", ".join(f"{n}={show(v)}" for n, v in zip(columns.groups, label, strict=True))
        terms = frame[["origin", "age", *columns.covariates]].iloc[rows]
        fits[label] = Estimate(spec, terms, sample, f" for {where}" if where else "")
    return labels, fits


def _check_numbers(step: float, tolerance: float, iterations: int) -> None:
    if not (isinstance(step, Real) and 0 < step < np.inf):
        raise ArgumentError(f"step={step!r} must be a positive number of years.")
    if not (isinstance(tolerance, Real) and 0 <= tolerance < step):
        raise ArgumentError(f"tolerance={tolerance!r} must be from 0 to below step={step!r}.")
    if not (isinstance(iterations, Integral) and iterations > 0):
        raise ArgumentError(f"max_iterations={iterations!r} must be a whole number, 1 or more.")


def _names(
    data: pd.DataFrame, formula: str, roles: dict[str, str], outer: Mapping[str, Any]
) -> tuple[list[str], dict[str, str], dict[str, Any]]:
    """The formula's covariates, its other names for age and origin, and the caller's variables."""
    from formulaic.transforms import TRANSFORMS

    names, functions = formula_names(formula)
    aliases = {theirs: ours for ours, theirs in roles.items() if theirs in names and theirs != ours}
    for name in names:
        if name in roles and name in data and roles[name] != name:
            raise ArgumentError(
                f"In a formula {name!r} stands for the column {roles[name]!r}, but the data have "
                f"another column {name!r}. Rename that one."
            )
        if name not in (*roles, *data, *TRANSFORMS) and name not in outer:
            raise ArgumentError(
                f"The formula uses {name!r}, which is not a column of the data "
                f"({listing(data.columns, 20)}).{suggestion(name, map(str, [*roles, *data]))}"
            )
    covariates = [name for name in names if name in data and name not in (*roles, *aliases)]
    words = {*names, *functions}.difference(data, TRANSFORMS, roles)
    return covariates, aliases, {word: outer[word] for word in words if word in outer}


def _check_usable(moves: Moves, reasons: pd.Series, misplaced: set[str]) -> None:
    if misplaced:
        raise ArgumentError(
            f"by= names {listing(misplaced)}, which a table has as a dimension of its own. For "
            "separate coefficients by origin, write 'origin * (...)' in the formula."
        )
    counts = reasons.value_counts(sort=False)
    if (moves.reason >= 0).all():
        found = ", ".join(f"{reason}: {n:,}" for reason, n in counts.items() if n)
        raise FitError(f"No row starts a transition ({found}). Check step= and the columns named.")
    if risen := counts["alive after absorption"]:
        warn(
            f"{risen:,} rows show a living state after an absorbing one, and are left out. "
            "Model.reasons says which; check absorbing= and the data."
        )
    left = np.bincount(moves.origin[moves.reason < 0], minlength=moves.transient)
    if not left.all():
        raise FitError(
            f"No transition starts in {moves.states[int(left.argmin())]!r}. If it is never left, "
            "name it in absorbing=; if it stands for an unknown state, make it missing."
        )


def _allowed(data: pd.DataFrame, moves: Moves, impossible: Transitions | None) -> Bools:
    """The moves (S, D) that can happen."""
    states, n = tuple(moves.states), moves.transient
    allows = np.ones((n, len(states)), dtype=bool)
    if impossible is not None and impossible != []:
        allows = ~StateSpace(states[:n], states[n:]).moves(impossible, "impossible")
    used = np.flatnonzero(moves.reason < 0)
    if (bad := used[~allows[moves.origin[used], moves.destination[used]]]).size:
        move = states[moves.origin[bad[0]]], states[moves.destination[bad[0]]]
        raise FitError(
            f"The move {move!r} is named in impossible=, but starts in "
            f"{long_format.row_name(data, bad[0])}; there are {bad.size:,} impossible moves in "
            "all. Correct the states, or allow the move."
        )
    if (allows.sum(axis=1) < 2).all():
        raise FitError("No state has more than one destination, so there is nothing to estimate.")
    return allows


def _outcome_order(states: list[str], reference: Label | None) -> list[int]:
    label = states[0] if reference is None else as_label(reference)
    if label not in states:
        raise ArgumentError(
            f"reference={reference!r} is not one of the states ({listing(states, 20)})."
            + suggestion(label, states)
        )
    return sorted(range(len(states)), key=lambda i: states[i] != label)
