"""Starting shares from a logit on each person's first observation."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msxr.errors import ArgumentError, FitError
from msxr.fitting.design import describe
from msxr.fitting.estimate import TransitionEstimate
from msxr.fitting.formula import Formula
from msxr.fitting.panel import REASONS, Moves
from msxr.fitting.terms import Specification
from msxr.kernels.arrays import Ints

START = "start"  # the one origin of this logit, whose outcomes are the transient states


def share_specification(spec: Specification, formula: Formula) -> Specification:
    """The logit for the shares of a model."""
    if formula.uses("origin"):
        raise ArgumentError(
            f"shares={formula.text!r} uses the state, which is what it predicts. Write it with age "
            "and covariates, as in 'age + sex'."
        )
    if len(spec.origins) < 2:
        raise ArgumentError(
            f"Everybody starts in {spec.origins[0]!r}, so there are no shares to estimate. Leave "
            "shares= out."
        )
    allows = np.ones((1, len(spec.origins)), dtype=bool)
    return Specification(
        [formula], [START], [START], [], spec.origins, allows, 1.0, spec.iterations
    )


def first_observations(data: pd.DataFrame, id: str | None, moves: Moves) -> Moves:
    """The same rows, of which only each person's first in a known transient state is in use."""
    if id is None:
        raise ArgumentError(
            "shares= is fitted to each person's first observation, so it needs id= to name a "
            "column that tells people apart."
        )
    barred = [REASONS.index(r) for r in ("missing id or age", "alive after absorption")]
    alive = (moves.origin >= 0) & (moves.origin < moves.transient) & ~np.isin(moves.reason, barred)
    rows = np.flatnonzero(alive)[np.argsort(moves.age[alive], kind="stable")]
    reason = np.full(len(data), REASONS.index("last observation"))
    reason[rows[~data[id].iloc[rows].duplicated().to_numpy()]] = -1
    return replace(moves, destination=moves.origin, reason=reason)


class ShareEstimate(TransitionEstimate):
    """The logit of the state in which people are first seen."""

    exact_ages = True

    def _outcomes(self) -> Ints:
        return self.sample.origin

    def _separated(self, origin: Any, destination: str, rows: pd.DataFrame | None) -> FitError:
        found = "" if rows is None else f" at {describe(rows)}"
        return FitError(
            f"shares= cannot be estimated{self.sample.where}: nobody is first seen in "
            f"{destination!r}{found}. Simplify it, or leave it out and give Model.table initial=."
        )
