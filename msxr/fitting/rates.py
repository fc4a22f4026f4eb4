"""`fit_rates`: transition rates in continuous time, fitted to interviews, dated events or both."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msxr.builders import long_format
from msxr.errors import ArgumentError, FitError, warn
from msxr.fitting.data import bias
from msxr.fitting.data.codes import Unknown
from msxr.fitting.data.histories import Dated, read_histories
from msxr.fitting.data.rows import Rows, checked_frame
from msxr.fitting.data.sample import Selection, read_groups
from msxr.fitting.data.stays import read_stays
from msxr.fitting.data.survey import Subset, Survey
from msxr.fitting.estimation.steps import ConstantRatePieces
from msxr.fitting.formulas.formula import Formula
from msxr.fitting.formulas.predictors import SharedTerm, Specification
from msxr.fitting.model import Model
from msxr.fitting.procedure import check_options, fit_model
from msxr.kernels.arrays import Bools
from msxr.table.labels import States, Transitions
from msxr.table.limits import check_argument_size


def fit_rates(
    data: pd.DataFrame,
    formula: str,
    *,
    absorbing: States,
    id: str = "id",
    age: str = "age",
    state: str = "state",
    start: str | None = None,
    stop: str | None = None,
    origin: str = "origin",
    destination: str = "destination",
    by_move: Mapping[Any, str] | None = None,
    shared: Mapping[str, Any] | None = None,
    resolution: float | Literal["auto"] | None = "auto",
    dated: Dated = True,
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
    max_iterations: int = 200,
    progress: bool = True,
) -> Model:
    """Fit transition rates in continuous time to interviews at any ages, or to register data.

    The rate of the transition from i to j is exp(x b_ij), where x holds the formula's terms. With
    ``"age"`` as the formula, each rate follows a Gompertz curve.

    Some states may be *dated*: every entry into them is recorded at its exact age, as deaths
    usually are. Other states are seen only at interviews, and any number of transitions between
    them may happen unseen (interval censoring).

    Parameters
    ----------
    data : pandas.DataFrame
        Either a panel, with a row for each interview or event of a person; or, with `start` and
        `stop`, a row for each stay in a state. Rows may be in any order. In a panel, everybody who
        is alive when the follow-up ends needs a row that says so: see `unknown`.
    formula : str
        The right-hand side, in the notation of formulaic: ``"sex + bs(age, df=4)"``. ``age`` is
        the current age, which advances between rows. Other covariates keep the value of the
        person's last row. The formula cannot use the state, because every transition has
        coefficients of its own. It is run as Python code.
    absorbing : str or list of str
        The states that are never left.
    id, age, state : str
        The columns of a panel. Stays need no `id`, but with one they are checked for overlaps,
        and the bootstrap draws whole people.
    start, stop : str, optional
        The columns with the ages at which each stay starts and stops. A stay may start at any age,
        which is delayed entry. Stays imply ``dated="all"``.
    origin, destination : str
        The columns with the state of each stay, and the state that follows it. The destination is
        empty if the stay is censored.
    by_move : mapping, optional
        Other formulas for some transitions, as in ``{("disabled", "healthy"): "1"}``. Either side
        of a transition may be None for any state, and a key may be a tuple of transitions. A later
        entry overrides an earlier one.
    shared : mapping, optional
        Terms that have one coefficient in several transitions, as in ``{"sex": [("healthy",
        "dead"), ("disabled", "dead")]}`` or ``{"sex": (None, "dead")}``. None in place of the
        transitions means all that have the term. A list of such lists gives several sets, each
        with its own coefficient. ``"Intercept"`` names the constant.
    resolution : float, "auto" or None
        Time is cut into pieces at multiples of this many years of age; ``"auto"`` means 1. A piece
        has the rates at its middle, and a dated event has the rate at its own age. None holds age
        at the start of each interval, which reproduces R's msm but biases the effect of age.
    dated : bool, "all" or list of str
        The states whose entries have exact ages. True means the absorbing states, ``"all"`` means
        every state, and False means none. In a list, name the absorbing states too if they are
        dated. A row that repeats a dated state is an interview, and not a new entry.
    unknown : mapping, optional
        Codes in the column of states, each with the states that it may stand for, or None for any
        living state: ``{"alive": None, "ill": ["mild", "severe"]}``. A panel's row without a state
        is left out, unless None or NaN is given as a code.
    impossible : (origin, destination) or list of such, optional
        Transitions whose rate is 0. People may still get there by way of other states.
    by : str or list of str, optional
        Columns whose groups get a fit each. A group may lack some of the states.
    weights : str, optional
        A column of survey weights, on any scale. The covariance is then the robust (sandwich) one.
    count : str, optional
        A column with the number of people that each history stands for.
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
    max_iterations : int
        The most iterations that the search for the maximum may take.
    progress : bool
        Show the progress of a fit that takes over two seconds.

    Returns
    -------
    Model
        Print it for the hazard ratios and the rows left out; `Model.table` gives the life table.

    Raises
    ------
    FitError
        For two states at one age, stays that overlap, a path that no allowed transitions can make,
        an age or a state that looks like a code for no answer, or a model that the data cannot
        identify. A rate that runs to zero gives a warning.

    Notes
    -----
    A spell runs from an observation of a known state to the next such observation, or to the
    person's last row. Its weight, replicate weights, group, cluster, stratum and place in the
    subset are those of the row at which it starts. Rows with a code of `unknown`, and rows that
    end a history, need none of these, and no covariates.

    Examples
    --------
    Two deaths in ten years lived make a rate of 0.2:

    >>> import msxr, pandas as pd
    >>> people = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "age": [80, 82.5, 80, 81.5, 80, 86],
    ...     "state": ["alive", "dead", "alive", "dead", "alive", "alive"]})
    >>> model = msxr.fit_rates(people, "1", absorbing="dead")
    >>> model.table(closure="open").rate.sel(age=80).values.round(5)
    array([[0. , 0.2]])

    The same people as stays:

    >>> stays = pd.DataFrame({"start": 80, "stop": [82.5, 81.5, 86], "origin": "alive",
    ...     "destination": ["dead", "dead", None]})
    >>> model = msxr.fit_rates(stays, "1", absorbing="dead", start="start", stop="stop")
    >>> model.table(closure="open").rate.sel(age=80).values.round(5)
    array([[0. , 0.2]])
    """
    frame, caller = checked_frame(data), sys._getframe(1)
    check_options(max_iterations, progress)
    width = _read_resolution(resolution)
    person: str | None = id
    if start is None and stop is None:
        if state not in frame and {origin, destination} <= set(frame):
            raise ArgumentError(
                "fit_rates takes a panel, with a row for each observation and its column named in "
                "state=. If each row is a stay in a state, name the columns of its ages in start= "
                "and stop=. For ready transitions of one length, use msxr.fit."
            )
        rows, intervals = read_histories(frame, id, age, state, absorbing, unknown, dated)
    else:
        if start is None or stop is None:
            raise ArgumentError("A row for each stay needs both start= and stop=.")
        if dated is not True and not (isinstance(dated, str) and dated == "all"):
            raise ArgumentError(
                f"dated={dated!r} does not go with start= and stop=, which give every transition "
                "an exact age. If some states are seen only at interviews, pass a panel."
            )
        person, state = None if id == "id" and id not in frame else id, origin
        rows, intervals = read_stays(
            frame, person, start, stop, origin, destination, absorbing, unknown
        )

    def read_formula(text: str) -> Formula:
        """Parse one of the user's formulas, and refuse it if "age" could mean two columns."""
        found = Formula.read(text, frame, {"age": age, "origin": state}, caller)
        if start is not None and found.uses("age") and age in frame and age not in (start, stop):
            raise ArgumentError(
                f"In a formula for stays, {age!r} runs from {start!r} to {stop!r}, but the data "
                f"also have a column {age!r}. Rename that column. If it is the age at entry and "
                "the stays count years since entry, add it to both to get ages."
            )
        return found

    is_stay = np.eye(rows.living, len(rows.states), dtype=bool)
    allows = rows.allowed_transitions(impossible) & ~is_stay
    formulas = _formula_of_each_transition(rows, allows, formula, by_move, read_formula)
    spec = Specification.for_states_of(rows, formulas, allows, None, max_iterations)
    spec.shared.extend(_read_shared(rows, allows, shared))
    survey = Survey.read(
        frame, data.index, person, weights, count, cluster, strata, subset, replicates, multiplier
    )
    selection = Selection.choose(rows, spec.covariates, read_groups(by, age, state), survey)
    selection.check()
    if start is None:
        bias.warn_of_people_only_seen_dead(rows, survey.in_subset)
    elif width is None and spec.uses_age:
        bias.warn_of_age_held_in_long_stays(intervals.years)
    if stop in spec.covariates:
        warn(
            f"The column {stop!r} is the age at the end of each stay. As a covariate it does not "
            "advance with age, and it depends on the outcome of the stay, which biases the fit. "
            f"For the current age, write {age!r} in the formula instead."
        )
    bias.warn_of_lost_deaths(rows, intervals.spell_years(len(frame)), selection.count)
    age_is_category = any("age" in own.columns_as_categories for own in formulas)
    return fit_model(
        selection,
        spec,
        (intervals, ConstantRatePieces(width, age_is_category)),
        formula=formula,
        shares=None if shares is None else read_formula(shares),
        index=data.index,
        progress=progress,
    )


def _read_resolution(resolution: object) -> float | None:
    """The argument `resolution` as a number of years, or None."""
    check_argument_size("resolution", resolution)
    if resolution is None:
        return None
    if isinstance(resolution, str) and resolution == "auto":
        return 1.0
    if not (isinstance(resolution, Real) and 0 < float(resolution) < np.inf):
        raise ArgumentError(
            f"resolution={resolution!r} must be a positive number of years, 'auto' or None."
        )
    return float(resolution)


def _named_transitions(rows: Rows, transitions: Any, argument: str) -> Bools:
    """A mask of the named transitions. Several may come as a tuple, as a key cannot be a list."""
    several = isinstance(transitions, tuple) and all(isinstance(t, tuple) for t in transitions)
    return rows.space.moves(list(transitions) if several else transitions, argument)


def _formula_of_each_transition(
    rows: Rows,
    allows: Bools,
    formula: str,
    by_move: Mapping[Any, str] | None,
    read_formula: Callable[[str], Formula],
) -> list[Formula]:
    """The formula of each transition that is allowed: its own from `by_move`, or else `formula`."""
    if not allows.any():
        raise FitError("No transition is possible, so there is nothing to estimate.")
    if not isinstance(by_move, Mapping | None):
        raise ArgumentError(
            f"by_move={by_move!r} must map moves to formulas, as in {{('ill', 'well'): '1'}}."
        )
    formulas, chosen = [read_formula(formula)], np.zeros(allows.shape, dtype=int)
    for transitions, text in (by_move or {}).items():
        if not (named := _named_transitions(rows, transitions, "by_move") & allows).any():
            raise ArgumentError(
                f"by_move names {transitions!r}, which is a stay or is in impossible=."
            )
        chosen[named] = len(formulas)
        formulas.append(read_formula(text))
    for own in formulas:
        if own.uses("origin"):
            raise ArgumentError(
                f"The formula {own.text!r} uses the current state, but in fit_rates every move has "
                "coefficients of its own. Leave the state out."
            )
    return [formulas[i] for i in chosen[allows]]


def _read_shared(rows: Rows, allows: Bools, shared: Mapping[str, Any] | None) -> list[SharedTerm]:
    """The argument `shared`, with an entry for each set of transitions that share a term."""
    if not isinstance(shared, Mapping | None) or not all(isinstance(t, str) for t in shared or {}):
        raise ArgumentError(
            f"shared={shared!r} must map terms to the transitions that share them, as in "
            "{'sex': [('well', 'dead'), ('ill', 'dead')]}, or {'sex': None} for all transitions."
        )
    found = []
    for term, named in (shared or {}).items():
        if named is None:
            found.append(SharedTerm(term, None))
            continue
        several_sets = isinstance(named, list) and named and all(isinstance(s, list) for s in named)
        for transitions in named if several_sets else [named]:
            mask = _named_transitions(rows, transitions, f"shared[{term!r}]") & allows
            if mask.sum() < 2:
                raise ArgumentError(
                    f"shared= gives {term!r} to {transitions!r}, but sharing takes two or more "
                    "transitions that are possible. Name more, or leave the term out of shared=."
                )
            found.append(SharedTerm(term, mask))
    return found
