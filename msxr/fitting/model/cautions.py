"""Warnings for a table that the data do not support, or that is not what the user meant.

The `grid` has the ages and covariates at which a fitted model is asked for a table. A *fit* is the
estimate for one group of ``by=``, and its *cells* are the distinct ages and covariates in its data.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from msxr.builders.closure import Closure
from msxr.errors import warn
from msxr.fitting.data.bias import MIN_CASES, is_function_of_age
from msxr.fitting.data.rows import describe_values
from msxr.fitting.estimation.estimate import Estimate
from msxr.fitting.estimation.single_steps import SingleStepEstimate
from msxr.fitting.model.grid import Grid, age_range
from msxr.table.labels import AGE_TOLERANCE, listing, show

MAX_SUBGROUP_SHORTFALL = 0.1  # By chance, a subgroup may miss this share of the whole range.
MAX_VALUES_OF_A_LEVEL = 10  # A number with no more distinct values is treated like a category.
MAX_CASES_LISTED = 6  # A warning lists this many cases of extrapolation, and counts the others.
MAX_WIDTH = 5.0  # Over more years, the rate at the middle is too far from the average rate.
MAX_DEATHS_AFTER_END = 0.5  # With more, an open last row stands in for most of the data.


def warn_of_coarse_ages(grid: Grid, closure: Closure) -> None:
    """Warn if `ages` looks like the ages to report, and not like the rows of a life table."""
    if not grid.spec.uses_age:
        return
    end, fault = grid.ages[-1] + grid.width[-1], ""
    if len(grid.ages) == 1 and closure in ("open", "absorb"):
        fault = "has a single row, so that nobody ages"
    elif not grid.spec.is_logit and grid.width.max() > MAX_WIDTH + AGE_TOLERANCE:
        fault = f"holds the rates constant for {show(grid.width.max())} years at a time"
    elif not grid.spec.is_logit and closure == "open":
        fits = [grid.fits[i] for i in grid.members]
        died = [fit.sample.destination >= len(fit.spec.origins) for fit in fits]
        age = np.concatenate([fit.end_age[own] for fit, own in zip(fits, died, strict=True)])
        if age.size and (later := (age > end).mean()) > MAX_DEATHS_AFTER_END:
            fault = (
                f"holds the rates of age {show(grid.formula_ages[-1])} for ever, although "
                f"{later:.0%} of the absorptions in the data come after age {show(end)}"
            )
    if fault:
        oldest = int(np.ceil(age_range(grid.fits)[1]))
        warn(
            f"ages= gives the rows of the table, and not the ages to report. The table for "
            f"ages={listing(grid.ages)} {fault}, which biases its results. Leave ages= out, or "
            f"give every step up to about age {oldest}; then choose ages in the measure, as in "
            f"expectancy(age={show(grid.ages[0])})."
        )


def warn_of_fixed_functions_of_age(grid: Grid) -> None:
    """Warn if a covariate that is computed from age, such as `age2`, is held at one value.

    Only a logit on even waves is checked. The other fits have warned of such a column already.
    """
    fit = grid.fits[next(iter(grid.members))]
    fixed = [name for name in fit.spec.covariates if not grid.asked.is_path(name)]
    if not (fixed and isinstance(fit, SingleStepEstimate) and len(grid.ages) > 1):
        return
    # To save time, a cell with many transitions counts as just enough to rule out chance.
    repeats = np.bincount(fit.cell).clip(max=MIN_CASES)
    by_age = np.argsort(fit.cells["age"].to_numpy())
    order = by_age.repeat(repeats[by_age])
    age = fit.cells["age"].to_numpy(dtype=float)[order]
    for name in fixed:
        if is_function_of_age(pd.factorize(fit.cells[name], sort=True)[0][order], age):
            warn(
                f"The column {name!r} seems to be computed from age, but the table holds it at one "
                "value while age advances. Compute the term in the formula instead, as in "
                "I(age**2); or pass a DataArray with its value at each age."
            )
            return


def warn_of_extrapolation(grid: Grid) -> None:
    """Give one warning that lists where the table lies outside the range of the data."""
    cases: dict[str, list[str]] = {}
    for i in grid.members:
        for name, case in _extrapolations(grid, i):
            cases.setdefault(name, []).append(case)
    if not cases:
        return
    per_variable = max(MAX_CASES_LISTED // len(cases), 1)
    listed = [case for own in cases.values() for case in own[:per_variable]]
    if unlisted := sum(map(len, cases.values())) - len(listed):
        listed.append(f"There are {unlisted:,} more such cases.")
    warn(f"{' '.join(listed)} Check that the table is plausible there.")


def _extrapolations(grid: Grid, i: int) -> Iterator[tuple[str, str]]:
    """Yield a variable's name and a sentence, for each way in which the i-th fit extrapolates.

    Age and each numeric covariate are compared with their range in the fit's data. Where the
    formula gives a variable another effect in each level of a covariate, as ``age * country``
    does, the variable is also compared with its range within each level.
    """
    fit = grid.fits[i]
    asked = grid.cells(fit, i, grid.formula_ages)
    for name, values in asked.items():
        if fit.cells[name].dtype == "category":
            continue
        if name == "age":
            (low, high), slack = age_range(grid.fits), fit.age_window - AGE_TOLERANCE
            shown = np.resize(grid.ages, len(values))
        else:
            low, high, slack, shown = (
                fit.cells[name].min(),
                fit.cells[name].max(),
                0.0,
                values.to_numpy(),
            )
        shortfall = MAX_SUBGROUP_SHORTFALL * (float(high) - float(low))
        numbers, reported = values.to_numpy(dtype=float), np.zeros(len(values), dtype=bool)
        for level, chosen, least, most in _observed_ranges(fit, asked, str(name)):
            lowest, highest = (
                max(least - shortfall, low) - slack,
                min(most + shortfall, high) + slack,
            )
            outside = chosen & ~reported & ((numbers < lowest) | (numbers > highest))
            if outside.any():
                reported |= outside
                yield (
                    str(name),
                    f"The model{fit.sample.where} is extrapolated to {name}="
                    f"{listing(np.unique(shown[outside]), 4)}{level}; transitions were observed "
                    f"from {least:.5g} to {most:.5g}.",
                )


def _observed_ranges(
    fit: Estimate, asked: pd.DataFrame, name: str
) -> Iterator[tuple[str, np.ndarray, float, float]]:
    """The range of a variable in the whole sample, and then in each level that it interacts with.

    Yields words for the level, the `asked` rows that have it, and the lowest and highest value.
    """
    seen = fit.cells[name].astype(float)
    yield "", np.ones(len(asked), dtype=bool), seen.min(), seen.max()
    terms = [term for formula in fit.spec.formulas for term in formula.columns_by_term]
    partners = {
        tuple(n for n in asked if n in term - {name, "age"}) for term in terms if name in term
    }
    for names in sorted(partners):
        levels = [
            n
            for n in names
            if fit.cells[n].dtype == "category" or fit.cells[n].nunique() <= MAX_VALUES_OF_A_LEVEL
        ]
        if not levels:
            continue
        ranges = seen.groupby([fit.cells[n] for n in levels], observed=True).agg(["min", "max"])
        for level, (least, most) in ranges.iterrows():
            chosen = (asked[levels].to_numpy(dtype=object) == np.array(level, dtype=object)).all(
                axis=1
            )
            if chosen.any():
                yield f" at {describe_values(asked.loc[chosen, levels])}", chosen, least, most
