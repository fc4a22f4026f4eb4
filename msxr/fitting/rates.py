"""Fitting transition rates in continuous time to a panel with observations at any ages."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from msxr.builders import long_format
from msxr.errors import ArgumentError, FitError
from msxr.fitting import losses
from msxr.fitting.formula import Formula
from msxr.fitting.histories import Unknown, read_histories
from msxr.fitting.intervals import Pieces
from msxr.fitting.model import Model
from msxr.fitting.panel import Moves
from msxr.fitting.sample import Rows, checked_data, checked_groups, fitted
from msxr.fitting.survey import Subset, Survey
from msxr.fitting.terms import Specification
from msxr.kernels.arrays import Bools
from msxr.table.labels import States, Transitions

_FEW_ABSORPTIONS = 600
_MOST_HALVINGS = 4


def fit_rates(
    data: pd.DataFrame,
    formula: str,
    *,
    absorbing: States,
    id: str = "id",
    age: str = "age",
    state: str = "state",
    by_move: Mapping[Any, str] | None = None,
    resolution: float | Literal["auto"] | None = "auto",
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
    max_iterations: int = 200,
    progress: bool = True,
) -> Model:
    """Fit transition rates in continuous time to a panel with interviews at any ages.

    The rate of each move from i to j is exp(x b_ij), where x holds the formula's terms. Any number
    of moves may happen between two observations.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each observation of a person, in any order, with exact ages. Those known to be
        alive when the follow-up of deaths ends need a row that says so: see `unknown`.
    formula : str
        The right-hand side, as for `fit`, but without ``origin``: every move has coefficients of
        its own. Covariates other than age hold from the last observation.
    absorbing : str or list of str
        The states that are never left.
    id, age, state : str
        The columns that hold these.
    by_move : mapping, optional
        Other formulas for some moves, as in ``{("disabled", "healthy"): "1"}``. Either side of a
        move may be None for any state, and a key may be a tuple of moves. A later entry overrides
        an earlier.
    resolution : float, "auto" or None
        Intervals are cut at multiples of this many years of age, and each piece has the rates of
        the age at its middle. A dated absorption thus takes the rate of an age slightly too young,
        which lowers life expectancy by tenths of a year at 1. ``"auto"`` is 1 for up to 600 of
        them, and halves with each four times as many, down to 1/16. If the bias is large beside
        the sampling error all the same, a warning gives a finer value. None holds age at the start
        of each interval, which reproduces R's msm but has a larger bias.
    dated : bool
        Whether the age in a row with an absorbing state is that at which it was entered. False
        means that it was found then, and entered at any time since the observation before.
    unknown : mapping, optional
        Codes in the column of states, each with the states that it may stand for, or None for any
        living state: ``{"alive": None, "ill": ["mild", "severe"]}``. A row without a state is
        left out, unless None or NaN is given as a code.
    impossible : (origin, destination) or list of such, optional
        Moves whose rate is 0. They may still be made by way of other states.
    by : str or list of str, optional
        Columns whose groups get a fit each.
    weights : str, optional
        A column of survey weights, on any scale. The covariance is then the robust one.
    count : str, optional
        A column with the number of people that each history stands for.
    cluster : str, optional
        The column of primary sampling units, or any within which people may be correlated.
    strata : str, optional
        The column of strata. Clusters may be numbered anew in each; without `cluster`, people are
        the units. Each stratum needs two units or more.
    subset : str, pandas.Series or array, optional
        A column, or True and False for each row, that marks a subpopulation. Unlike leaving the
        other rows out, this keeps every cluster in the design.
    replicates : list of str, optional
        Columns with the full weights of each replicate, in place of `cluster` and `strata`.
    multiplier : float or list of float, optional
        Required with `replicates`. The covariance is the sum of each replicate's multiplier times
        its coefficients' squared distance from the mean of the R replicates: 1 / R for BRR,
        1 / (R (1 - rho)^2) for Fay's method, (n - 1) / n for a jackknife of n units in a stratum.
    shares : str, optional
        A formula such as ``"age + sex"``, for a multinomial logit of the first known state of each
        person. Tables take their starting shares from it, with their sampling error.
    max_iterations : int
        The limit for the quasi-Newton method.
    progress : bool
        Show the progress of a fit that takes over two seconds.

    Returns
    -------
    Model
        Print it for the hazard ratios and the rows left out; `Model.table` gives the life table.

    Raises
    ------
    FitError
        For two states at one age, a path that no allowed moves can make, a state that looks like
        a code for no answer, or a model that the data cannot identify. A rate that runs to zero
        gives a warning.

    Notes
    -----
    A spell runs from an observation of a known state to the next such, or to the person's last
    row. Its weight, replicate weights, group, cluster, stratum and place in the subset are those
    of the row at which it starts. Rows with a code of `unknown`, and rows that end a history,
    need none of these, and no covariates.

    Examples
    --------
    Two deaths in ten years lived make a rate of 0.2:

    >>> import msxr, pandas as pd
    >>> people = pd.DataFrame({"id": [1, 1, 2, 2, 3, 3], "age": [80, 82.5, 80, 81.5, 80, 86],
    ...     "state": ["alive", "dead", "alive", "dead", "alive", "alive"]})
    >>> model = msxr.fit_rates(people, "1", absorbing="dead")
    >>> model.table(closure="open").rate.sel(age=80).values.round(5)
    array([[0. , 0.2]])
    """
    table = checked_data(data, max_iterations, dated=dated, progress=progress)
    named = isinstance(resolution, str | None) and resolution in ("auto", None)
    if not named and not (isinstance(resolution, Real) and 0 < resolution < np.inf):
        raise ArgumentError(
            f"resolution={resolution!r} must be a positive number of years, 'auto' or None."
        )
    if state not in table and {"origin", "destination"} <= set(table):
        raise ArgumentError(
            "fit_rates takes a panel, with a row for each observation and its column named in "
            "state=. For ready transitions of one length, use msxr.fit."
        )
    histories = read_histories(table, id, age, state, absorbing, unknown)
    moves, caller = histories.moves, sys._getframe(1)

    def read(text: str) -> Formula:
        return Formula.read(text, table, {"age": age, "origin": state}, caller)

    allows = moves.allows(impossible) & ~np.eye(moves.transient, len(moves.states), dtype=bool)
    formulas = _formulas(moves, allows, formula, by_move, read)
    spec = Specification.of(
        moves, formulas, allows, [*range(len(moves.states))], None, max_iterations
    )
    survey = Survey.read(
        table, data.index, id, weights, count, cluster, strata, subset, replicates, multiplier
    )
    rows = Rows.choose(table, moves, spec.covariates, checked_groups(by, age, state), survey)
    rows.check()
    losses.warn_of_lone_deaths(table, id, moves, survey.inside)
    losses.warn_of_missing_covariates(moves, histories.years(), rows.number)
    width = _fine_enough(rows, dated) if isinstance(resolution, str) else resolution
    spells = histories, Pieces(None if width is None else float(width), dated)
    of_shares = None if shares is None else read(shares)
    return fitted(
        rows, spec, spells, formula=formula, shares=of_shares, index=data.index, progress=progress
    )


def _fine_enough(rows: Rows, dated: bool) -> float:
    """A resolution whose bias stays small beside the sampling error.

    The bias is proportional to the resolution, and the error falls as the root of the number of
    absorptions. The formula plays no part, so that the likelihoods of two formulas compare.
    """
    moves = rows.moves
    ends = dated * rows.number[(moves.reason < 0) & (moves.destination >= moves.transient)].sum()
    halvings = np.ceil(np.log2(max(ends / _FEW_ABSORPTIONS, 1)) / 2)
    return float(0.5 ** min(halvings, _MOST_HALVINGS))


def _formulas(
    moves: Moves,
    allows: Bools,
    formula: str,
    by_move: Mapping[Any, str] | None,
    read: Callable[[str], Formula],
) -> list[Formula]:
    """The formula of each move that is allowed."""
    if not allows.any():
        raise FitError("No move is possible, so there is nothing to estimate.")
    if not isinstance(by_move, Mapping | None):
        raise ArgumentError(
            f"by_move={by_move!r} must map moves to formulas, as in {{('ill', 'well'): '1'}}."
        )
    formulas, chosen = [read(formula)], np.zeros(allows.shape, dtype=int)
    for move, text in (by_move or {}).items():
        # A key cannot be a list, so several moves come as a tuple of pairs.
        several = isinstance(move, tuple) and all(isinstance(pair, tuple) for pair in move)
        named = moves.space.moves(list(move) if several else move, "by_move") & allows
        if not named.any():
            raise ArgumentError(f"by_move names {move!r}, which is a stay or is in impossible=.")
        chosen[named] = len(formulas)
        formulas.append(read(text))
    for own in formulas:
        if own.uses("origin"):
            raise ArgumentError(
                f"The formula {own.text!r} uses the current state, but in fit_rates every move has "
                "coefficients of its own. Leave the state out."
            )
    return [formulas[i] for i in chosen[allows]]
