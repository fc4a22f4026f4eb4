"""What a model shows of itself: coefficients, their covariance, and observed against expected.

Throughout, `fits` has an estimate for each group of the model, `by` has the labels of those groups,
and `states` lists the states of all groups, of which a single group may lack some.

*Raw* coefficients belong to the formula's own columns, and are what the user sees. The fits
themselves work in an orthonormal basis of those columns.
"""

from __future__ import annotations

from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr

from msxr.builders import long_format
from msxr.builders.closure import ATTRIBUTES
from msxr.errors import ArgumentError
from msxr.fitting.estimation.estimate import Estimate
from msxr.fitting.estimation.sampling import Sampling
from msxr.kernels.arrays import Floats
from msxr.table.labels import AGE_TOLERANCE
from msxr.table.limits import check_count

_Z_95 = 1.959963984540054  # the normal quantile for 95% confidence limits
_FORMATS = {"estimate": "{:.5g}", "se": "{:.4g}", "z": "{:.2f}", "p_value": "{:.4f}"}
_HAZARD_RATIO_COLUMNS = ("hazard_ratio", "lower", "upper")


def _index(by: pd.DataFrame, fits: list[Estimate], states: list[str]) -> pd.MultiIndex:
    """The labels of the raw coefficients: group, origin (for rates), destination and term."""
    keys = [tuple(by[name].iloc[i] for name in by) for i in range(len(fits))]
    rows = [(*keys[i], *name) for i, fit in enumerate(fits) for name in fit.predictor.raw[0]]
    # Levels in the order of the rows let pandas look up a coefficient without a warning.
    levels = [pd.Index(pd.Series(values).unique()) for values in zip(*rows, strict=True)]
    levels[-2] = pd.Index([state for state in states if state in levels[-2]])
    pairs = zip(levels, zip(*rows, strict=True), strict=True)
    codes = [level.get_indexer(list(values)) for level, values in pairs]
    return pd.MultiIndex(levels, codes, names=[*by, *fits[0].predictor.index_names])


def _raw_factor(fit: Estimate, sampling: Sampling) -> Floats:
    """A matrix F such that F F' is the covariance of the raw coefficients.

    The lengths of its rows are the standard errors. A coefficient that runs to infinity, as when a
    rate runs to zero, has a row of NaN.
    """
    to_raw = fit.predictor.raw[1]
    factor = to_raw @ sampling.factors[fit]
    directions = fit.infinite / np.linalg.norm(fit.infinite, axis=0)
    drift = np.linalg.norm(to_raw @ directions, axis=1)
    factor[drift > 1e-3 * np.linalg.norm(to_raw, axis=1)] = np.nan
    return factor


def coefficients(
    by: pd.DataFrame, fits: list[Estimate], states: list[str], sampling: Sampling
) -> pd.DataFrame:
    """The raw coefficients with their Wald tests, and for rates with their hazard ratios."""
    from scipy.special import ndtr

    estimate = np.concatenate([fit.predictor.raw[1] @ fit.coefficients for fit in fits])
    se = np.concatenate([np.linalg.norm(_raw_factor(fit, sampling), axis=1) for fit in fits])
    z = estimate / np.where(se > 0, se, np.nan)
    columns = {"estimate": estimate, "se": se, "z": z, "p_value": 2 * ndtr(-abs(z))}
    frame = pd.DataFrame(columns, _index(by, fits, states))
    if not fits[0].spec.is_logit:
        ratio = np.where(frame.index.get_level_values(-1) == "Intercept", np.nan, estimate)
        with np.errstate(over="ignore"):
            for name, shift in zip(
                _HAZARD_RATIO_COLUMNS, (0, -_Z_95 * se, _Z_95 * se), strict=True
            ):
                frame[name] = np.exp(ratio + shift)
    return frame


def covariance(
    by: pd.DataFrame, fits: list[Estimate], states: list[str], sampling: Sampling
) -> pd.DataFrame:
    """The covariance of the raw coefficients."""
    from scipy.linalg import block_diag

    factors = [_raw_factor(fit, sampling) for fit in fits]
    factor = np.vstack(factors) if len(set(sampling.sources)) == 1 else block_diag(*factors)
    return pd.DataFrame(factor @ factor.T, _index(by, fits, states), _index(by, fits, states))


def as_text(frame: pd.DataFrame, by: pd.DataFrame, most_rows: int) -> str:
    """A frame of coefficients as text. If it has hazard ratios, z is left out to save room.

    The first group is always shown whole. Further groups are shown while they fit in `most_rows`.
    """
    formats = _FORMATS | dict.fromkeys(_HAZARD_RATIO_COLUMNS, "{:.4g}")
    shown = frame.drop(columns="z") if _HAZARD_RATIO_COLUMNS[0] in frame else frame
    note = ""
    if len(by) > 1 and len(frame) > most_rows:
        group = frame.groupby(level=list(by), sort=False).ngroup().to_numpy()
        groups = max(int(group[most_rows]), 1)
        shown, note = shown[group < groups], f"\n... and {len(by) - groups:,} more groups"
    return shown.to_string(formatters={k: formats[k].format for k in shown}, na_rep="-") + note


def effective_parameters(fit: Estimate, sampling: Sampling) -> float:
    """The number of parameters that the AIC counts.

    With weights or a survey design, this is the sum of the coefficients' design effects, which is
    the trace of the covariance times the information.
    """
    if sampling.survey.method == "model-based":
        return float(fit.predictor.free.shape[1])
    effects = np.linalg.lstsq(fit.factor, sampling.factors[fit], rcond=None)[0]
    return float((effects**2).sum() + fit.infinite.shape[1])


def observed_and_expected(
    by: pd.DataFrame, fits: list[Estimate], states: list[str], width: float
) -> xr.Dataset:
    """The numbers observed and expected by group, state and age, in bands of `width` years."""
    if not (isinstance(width, Real) and 0 < width < np.inf):
        raise ArgumentError(f"width={width!r} must be a positive number of years.")
    if taken := {"observed", "expected", "state", "width"}.intersection(by):
        raise ArgumentError(f"The result needs the name {min(taken)!r}. Rename that column of by=.")
    numbers = [fit.observed_and_expected() for fit in fits]
    bands = [np.floor((age + AGE_TOLERANCE) / width) for age, *_ in numbers]
    first, last = min(map(np.min, bands)), max(map(np.max, bands))
    check_count("ages", int(last - first + 1), f"width={width!r}", "Widen the bands.")
    ages = np.arange(first, last + 1) * width
    groups = {str(name): pd.factorize(by[name], sort=True) for name in by}
    sums = np.full(
        (2, *(len(found) for _, found in groups.values()), len(ages), len(states)), np.nan
    )
    for i, (band, (_, *both)) in enumerate(zip(bands, numbers, strict=True)):
        for total, values in zip(sums, both, strict=True):
            own = total[tuple(codes[i] for codes, _ in groups.values())]
            own[...] = 0.0
            for state, column in zip(fits[i].spec.states, values.T, strict=True):
                own[:, states.index(state)] = np.bincount(
                    (band - first).astype(np.intp), column, len(ages)
                )
    dims = (*groups, "age", "state")
    return xr.Dataset(
        {
            name: (dims, total, {"long_name": f"number {name}", "units": "1"})
            for name, total in zip(("observed", "expected"), sums, strict=True)
        },
        {
            **{
                name: long_format.storable_labels(pd.Index(found))
                for name, (_, found) in groups.items()
            },
            "age": ("age", long_format.tidy_ages(ages), dict(ATTRIBUTES["age"])),
            "width": ("age", np.full(len(ages), float(width)), dict(ATTRIBUTES["width"])),
            "state": np.array(states),
        },
    )
