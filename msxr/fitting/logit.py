"""`fit`: a multinomial logit for the next state, fitted to a panel or to ready transitions."""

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
from msxr.fitting.data import bias
from msxr.fitting.data.codes import Unknown
from msxr.fitting.data.histories import read_histories
from msxr.fitting.data.rows import Rows, checked_frame
from msxr.fitting.data.sample import Selection, read_groups
from msxr.fitting.data.survey import Subset, Survey
from msxr.fitting.data.transitions import read_even_waves, read_ready_transitions
from msxr.fitting.estimation.steps import LogitStepsFromStart
from msxr.fitting.formulas.formula import Formula
from msxr.fitting.formulas.predictors import Specification
from msxr.fitting.model import Model
from msxr.fitting.procedure import check_options, fit_model
from msxr.kernels.arrays import Bools
from msxr.table.labels import (
    Label,
    States,
    Transitions,
    as_label,
    check_choice,
    check_flag,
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

    This is the discrete-time model, for waves that are one `step` apart. The probability of being
    in state j a step later is proportional to exp(x b_j), among the transitions that can happen.
    Here x holds the formula's terms at the start of the step. For uneven interviews or dated
    events, see `fit_rates`.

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
        Only for ``"bridge"``. True means that a death happened in the step that holds its age.
        False means that it happened at any time since the observation before.
    unknown : mapping, optional
        Only for ``"bridge"``. Codes in the column of states, each with the states that it may
        stand for, or None for any living state: ``{"alive": None, "ill": ["mild", "severe"]}``.
    impossible : (origin, destination) or list of such, optional
        Transitions whose probability is exactly 0.
    by : str or list of str, optional
        Columns whose groups get a fit each. A group may lack some of the states.
    weights : str, optional
        A column of survey weights, on any scale. The covariance is then the robust (sandwich) one.
    count : str, optional
        A column with the number of people that each row stands for. `Model.bootstrap` then draws
        single transitions, unless there are clusters.
    cluster : str, optional
        The column of primary sampling units, or of any units within which people may be
        correlated, such as households.
    strata : str, optional
        The column of strata. Clusters may be numbered anew in each stratum. Without `cluster`,
        people are the sampling units. Each stratum needs two units or more.
    subset : str, pandas.Series or array, optional
        A column, or True and False for each row, that marks a subpopulation. A transition belongs
        to it if its first row does. Unlike removing rows, this keeps each transition's end, and
        keeps every cluster in the design.
    replicates : list of str, optional
        Columns with the full weights of each replicate, in place of `cluster` and `strata`.
    multiplier : float or list of float, optional
        Required with `replicates`. The covariance is the sum of each replicate's multiplier times
        its coefficients' squared distance from the mean of the R replicates. Use 1 / R for BRR,
        1 / (R (1 - rho)^2) for Fay's method, and (n - 1) / n for a jackknife of n units.
    shares : str, optional
        A formula such as ``"age + sex"`` for the starting distribution. It is a multinomial logit
        of each person's first known state, and tables include its sampling error.
    reference : str, optional
        The destination whose coefficients are 0; by default the first state. States are sorted,
        or in the order of their categories, with the absorbing ones last.
    max_iterations : int
        The most iterations that the search for the maximum may take.
    progress : bool
        Show the progress of a bridged fit, or of replicates, that takes over two seconds.

    Returns
    -------
    Model
        Print it for the coefficients and the rows left out; `Model.table` gives the life table.

    Raises
    ------
    FitError
        For a person seen twice at one age, an impossible transition that occurs, collinear terms,
        separation, or failure to converge. With ``"bridge"``, also for a state that looks like a
        code for no answer, and for a model that the data cannot identify.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> people = pd.DataFrame({"id": [1, 1, 1, 2, 2, 2], "age": [80, 81, 82] * 2,
    ...     "state": ["alive", "alive", "dead", "alive", "alive", "alive"]})
    >>> model = msxr.fit(people, "1", absorbing="dead")
    >>> model.table(closure="open").probability.sel(age=80).values.round(6)
    array([[0.75, 0.25]])
    """
    frame = checked_frame(data)
    check_options(max_iterations, progress)
    check_flag("dated", dated)
    _check_steps(step, tolerance, gaps)
    if state is not None and (origin or destination):
        raise ArgumentError("Name state= for a panel, or origin= and destination=; not both.")
    ready = state is None and bool(origin or destination or {"origin", "destination"} <= set(frame))
    if unknown and (ready or gaps == "drop"):
        raise ArgumentError(
            "unknown= needs a panel and gaps='bridge', which follows a person through the states "
            "that a code allows."
        )
    spells = None
    if ready:  # each takes one step, so there is nothing to bridge
        state, id = origin or "origin", id or ("id" if "id" in frame and count is None else None)
        ends = state, destination or "destination"
        rows = read_ready_transitions(frame, id, age, *ends, absorbing, step, tolerance)
    elif gaps == "bridge":
        state, id = state or "state", id or "id"
        rows, intervals = read_histories(frame, id, age, state, absorbing, unknown, dated)
        spells = intervals, LogitStepsFromStart(step, tolerance)
    else:
        state, id = state or "state", id or "id"
        rows = read_even_waves(frame, id, age, state, absorbing, step, tolerance)

    roles, caller = {"age": age, "origin": state}, sys._getframe(1)
    main = Formula.read(formula, frame, roles, caller)
    of_shares = None if shares is None else Formula.read(shares, frame, roles, caller)
    survey = Survey.read(
        frame, data.index, id, weights, count, cluster, strata, subset, replicates, multiplier
    )
    selection = Selection.choose(rows, main.covariates, read_groups(by, age, state), survey)
    if not ready and (spells or not bias.warn_of_gaps(rows, step, survey.in_subset)):
        bias.warn_of_people_only_seen_dead(rows, survey.in_subset)
    selection.check()
    years = spells[0].spell_years(len(frame)) if spells else np.full(len(frame), step)
    bias.warn_of_lost_deaths(rows, years, selection.count)
    allows, first = rows.allowed_transitions(impossible), _reference_state(rows.states, reference)
    if spells is None:
        _refuse_impossible_transitions(rows, allows)
    if (allows.sum(axis=1) < 2).all():
        raise FitError("No state has more than one destination, so there is nothing to estimate.")
    spec = Specification.for_states_of(rows, [main], allows, float(step), max_iterations, first)
    return fit_model(
        selection,
        spec,
        spells,
        formula=formula,
        shares=of_shares,
        index=data.index,
        progress=progress,
    )


def _check_steps(step: float, tolerance: float, gaps: str) -> None:
    """Check the arguments that say how time is divided into steps."""
    if not (isinstance(step, Real) and 0 < step < np.inf):
        raise ArgumentError(f"step={step!r} must be a positive number of years.")
    if not (isinstance(tolerance, Real) and 0 <= tolerance < step):
        raise ArgumentError(f"tolerance={tolerance!r} must be from 0 to below step={step!r}.")
    check_choice("gaps", gaps, ("drop", "bridge"))


def _refuse_impossible_transitions(rows: Rows, allows: Bools) -> None:
    """Refuse data in which somebody makes a transition that `impossible` names."""
    used = np.flatnonzero(rows.in_use)
    if (bad := used[~allows[rows.origin[used], rows.destination[used]]]).size:
        transition = rows.states[rows.origin[bad[0]]], rows.states[rows.destination[bad[0]]]
        raise FitError(
            f"The transition {transition!r} is named in impossible=, but starts in "
            f"{long_format.row_name(rows.data, bad[0])}; there are {bad.size:,} impossible "
            "transitions in all. Correct the states, or allow the transition."
        )


def _reference_state(states: list[str], reference: Label | None) -> int:
    """The position among the states of the logit's reference destination."""
    label = states[0] if reference is None else as_label(reference)
    if label not in states:
        raise ArgumentError(
            f"reference={reference!r} is not one of the states ({listing(states, 20)})."
            + suggestion(label, states)
        )
    return states.index(label)
