"""The delta method: standard errors for any function of a table, or of an earlier result.

If the argument has the covariance F F' and the function has the derivative J, the function's values
have the covariance (J F)(J F)'. For a table, J F is found directly, by differentiating along the
columns of F. For a result, J is found first, as a sparse matrix, and is then multiplied by F.

N counts the values that the function returns. A source is an independent origin of sampling error,
such as one sample or one fitted model. A layer is a set of sources that never affect the same
value, and so are differentiated together. An `Estimand` is the user's function, ready to be called
on perturbed copies of its argument.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from numbers import Real
from statistics import NormalDist
from typing import Any, Literal

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError, quiet, warn
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.measures import intervals
from msxr.measures.intervals import FACTOR, FACTOR_SOURCE, LAYER, CovarianceFactor, label_position
from msxr.table.labels import check_choice, check_names, first_place, listing, show
from msxr.table.limits import check_fits
from msxr.table.sources import (
    COMPONENT,
    EXACT_MEASURES,
    SOURCE,
    source_names,
    uncertain_tables_used,
)
from msxr.uncertainty.differentiation import (
    Estimand,
    Layers,
    assign_layers,
    central_differences,
    classify,
)
from msxr.uncertainty.perturbation import BATCH, UncertainTable

_RESULT_NAMES = ("estimate", "se", "lower", "upper", FACTOR, FACTOR_SOURCE, LAYER, COMPONENT)
# Derivatives have about seven correct digits. If the errors of several estimates cancel to less
# than this share, as in a total that is fixed, what is left is rounding error.
_CANCELLED = 1e-6
_USE_THE_TABLE = "Compute from the argument, as in infer(lambda table: table.mslt.expectancy())"


def infer(ds: xr.Dataset, func: Callable[[Any], Any], *, level: float = 0.95) -> xr.Dataset:
    """Standard errors and confidence intervals for any function of a table or of a result.

    This is the delta method. With V the covariance of the argument and J the derivative of `func`,
    the covariance of the function's values is J V J' (Schneider and Myrskylä 2023, eq. 17-27). The
    derivative is found by central differences, to about seven digits.

    Parameters
    ----------
    ds : xarray.Dataset
        A table with uncertainty, from ``fit(...).table(...)``, `from_counts`, `from_events`,
        `from_parameters` or `with_covariance`. Or a result that holds its covariance, from
        `infer`, `compare` or `sullivan`, also after a selection or an archive. A lazy Dataset is
        computed.
    func : callable
        For a table, it takes the table. For a result, it takes the estimates as a DataArray. It
        returns a DataArray or a number, and may combine groups. It is called many times, and is
        quickest if it names the dimensions over which it sums or averages. Anything that it does
        not compute from its argument is taken as known exactly.
    level : float
        The confidence level of the new intervals.

    Returns
    -------
    xarray.Dataset
        ``estimate``, its standard error ``se``, and the confidence limits ``lower`` and ``upper``,
        which are ``estimate -+ z se``. They have the dimensions of the function's result.
        ``factor`` and ``factor_source`` hold the joint covariance, unless it would take more than
        160 MB. Four check variables show whether arithmetic has made the intervals untrue. A value
        that moves in steps, as a quantile does, has no derivative: its ``se`` is NaN, with a
        warning.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> frame = pd.DataFrame({"age": [0, 0, 1], "origin": "alive",
    ...     "destination": ["alive", "dead", "dead"], "count": [50, 50, 50]})
    >>> result = msxr.from_counts(frame).mslt.infer(lambda table: table.mslt.expectancy(age=0))
    >>> [round(result[name].item(), 3) for name in ("estimate", "se", "lower", "upper")]
    [1.0, 0.05, 0.902, 1.098]
    >>> round(result.mslt.infer(lambda years: years**2).se.item(), 3)
    0.1
    """
    is_result = isinstance(ds, xr.Dataset) and "se" in ds and "probability" not in ds
    check_level(level)
    if not callable(func):
        example = "years: years.sum('state')" if is_result else "table: table.mslt.expectancy()"
        raise ArgumentError(
            f"func must be a function, not a {type(func).__name__}. Write, for example, "
            f"infer(lambda {example})."
        )
    with np.errstate(invalid="ignore"):  # Infinite values get a standard error of NaN.
        estimate, se, covariance = (_of_result if is_result else _of_table)(ds, func)

    se = se.reshape(estimate.shape)
    half_width = NormalDist().inv_cdf(0.5 + level / 2) * se
    units = {key: estimate.attrs[key] for key in ("units",) if key in estimate.attrs}
    variables = {"estimate": estimate.variable}
    for name, long_name, values in (
        ("se", "standard error", se),
        ("lower", f"lower {100 * level:g}% confidence limit", estimate.values - half_width),
        ("upper", f"upper {100 * level:g}% confidence limit", estimate.values + half_width),
    ):
        variables[name] = xr.Variable(estimate.dims, values, {"long_name": long_name, **units})
    if covariance is not None:
        covariance.factor[~(se.ravel() > 0)] = 0.0
        variables |= covariance.variables(estimate)
    return intervals.new_result(
        variables, estimate.coords, {"method": "delta", "level": float(level)}
    )


def check_level(level: float) -> None:
    """Refuse a confidence level that is not between 0 and 1."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ArgumentError(f"level={level!r} must lie between 0 and 1, as 0.95 does.")


def _of_table(
    ds: xr.Dataset, func: Callable[[Any], Any]
) -> tuple[xr.DataArray, Floats, CovarianceFactor | None]:
    """A function's estimate, standard errors (N,) and covariance, from those of a table."""
    uncertain = UncertainTable(ds)
    with uncertain_tables_used() as other_tables:
        estimand = Estimand(func, uncertain)
    _check_uses_argument(estimand, _USE_THE_TABLE)
    _warn_of_stored_results(func, uncertain.table)
    if other_tables:
        _warn_of_other_tables(estimand)
    check_names(_RESULT_NAMES, estimand.estimate)
    layers = assign_layers(estimand)
    shape = (estimand.values.size, int(layers.of_source.max()) + 1, uncertain.components)
    fits = layers.source_of_value is not None and np.prod(shape) <= intervals.MAX_FACTOR_SIZE
    factor = np.zeros(shape) if fits else None
    squares = np.zeros((2, shape[0]))
    for found in central_differences(estimand, layers):
        squares += (found.slope**2).sum(axis=0), (found.bend**2).sum(axis=0)
        if factor is not None:
            factor[:, found.layer, found.component] = found.slope.T
    slope, bend = np.sqrt(squares)
    constant, no_derivative = classify(
        estimand, slope, bend, linearised=uncertain.numbering.in_blocks
    )
    se = _standard_errors(estimand, slope, constant, no_derivative)
    if factor is None or layers.source_of_value is None:
        return estimand.estimate, se, None
    # A layer without a source has the position -1, and so gets the empty name at the end.
    names = np.append(np.strings.add(uncertain.sources, uncertain.numbering.ordering), "")
    source = intervals.numbers_of_named_sources(names).astype(np.int64)[layers.source_of_value.T]
    return estimand.estimate, se, CovarianceFactor(factor, source, se)


def _works(func: Callable[[Any], Any], argument: object) -> bool:
    """Whether the user's function runs without an error on this argument.

    The checks use this to find out whether the function needs its argument, or a variable of it.
    """
    try:
        with quiet():
            func(argument)
    except Exception:
        return False
    return True


def _check_uses_argument(estimand: Estimand, remedy: str) -> None:
    """Refuse a function whose values never change, and that even runs on an empty Dataset."""
    constant = not estimand.takes_batches and not (estimand.spread > 0).any()
    if constant and _works(estimand.func, xr.Dataset()):
        what = "table" if isinstance(estimand.argument, UncertainTable) else "estimates"
        raise ArgumentError(f"func does not use the {what} that it is given. {remedy}.")


def _warn_of_stored_results(func: Callable[[Any], Any], table: xr.Dataset) -> None:
    """Warn if the function needs a result that the user has stored as a variable of the table."""
    measures = {name: table.variables[name].attrs.get("measure") for name in table.data_vars}
    stored = [name for name, measure in measures.items() if measure not in (None, *EXACT_MEASURES)]
    if stored and not _works(func, table.drop_vars(stored)):
        warn(
            f"func reads a result that is stored in the table ({listing(stored)}), and takes it as "
            "known exactly. Compute it inside func to include its uncertainty."
        )


def _warn_of_other_tables(estimand: Estimand) -> None:
    """Warn if the function computes a measure from an uncertain table that is not its argument.

    A table that the function builds from its argument, as with `from_counts`, is no such table. It
    is recognised because its sources change when the argument does.
    """
    argument, sources = estimand.argument, []
    moved = argument.moved(0.01 * np.ones((1, *argument.active.shape))).isel({BATCH: 0})
    for table in (moved, argument.original):
        with quiet(), uncertain_tables_used() as used:
            estimand.func(table)
        sources.append({name for ds in used for name in source_names(ds[SOURCE].values).flat})
    if not (sources[0] & sources[1]) - {""}:
        return
    visible = {}
    if inspect.isfunction(func := estimand.func):
        visible = func.__globals__ | dict(inspect.getclosurevars(func).nonlocals)
    names = [name for name, value in visible.items() if any(value is ds for ds in used)]
    warn(
        f"func also computes from {f'the table {names[-1]!r}' if names else 'a table'} outside it, "
        f"and that part is taken as known exactly. {_USE_THE_TABLE}, after joining the tables with "
        "msxr.combine if there are several. If a fixed value is meant, compute it beforehand."
    )


def _standard_errors(
    estimand: Estimand, se: Floats, constant: Bools, no_derivative: Bools
) -> Floats:
    """Set the standard errors of constants to 0, and those that do not exist to NaN.

    A standard error does not exist for a value that is not finite, or that has `no_derivative`, as
    a quantile has none. The user is warned of the second kind.
    """
    if no_derivative.any():
        where = first_place(estimand.estimate, no_derivative)
        warn(
            f"The delta method does not apply to {no_derivative.sum()} of the {se.size} values"
            + (f", such as that at {where}" if where else "")
            + ": they move in steps, as quantiles do, or sit on a corner or a turning point. Their "
            "standard errors are NaN; use .mslt.bootstrap() and percentile_interval for them."
        )
    unknown = no_derivative | ~np.isfinite(estimand.values)
    return np.where(unknown, np.nan, np.where(constant, 0.0, se))


class _PerturbableEstimates:
    """The N estimates of a result, each of which is perturbed as if it were a source of its own.

    An estimate moves in units of its standard error. One without a standard error moves as well, so
    that the values which depend on it can be found and given no standard error either.
    """

    def __init__(self, estimate: xr.DataArray, se: Floats) -> None:
        self.original = estimate
        self._values = estimate.values.astype(float).ravel()
        self.unit = np.where(np.isfinite(se), se, 1e-3 * np.maximum(abs(self._values), 1))
        self.unit[~np.isfinite(self._values)] = 0.0
        self.active = self.unit[:, None] > 0
        self.cells = se.size

    def nudged(self, z: Floats) -> xr.DataArray:
        """Copies of the estimates, moved by z (B, N, 1) units."""
        values = (self._values + self.unit * z[..., 0]).reshape(-1, *self.original.shape)
        return self.original.expand_dims({BATCH: len(z)}).copy(deep=False, data=values)

    moved = nudged


def _of_result(
    result: xr.Dataset, func: Callable[[Any], Any]
) -> tuple[xr.DataArray, Floats, CovarianceFactor]:
    """A function's estimate, standard errors (N,) and covariance, from those of a result."""
    result = result.compute()
    given = CovarianceFactor.of(result)
    argument = _PerturbableEstimates(intervals.reported_values(result)["estimate"].copy(), given.se)
    estimand = Estimand(func, argument)
    _check_uses_argument(
        estimand, "Compute from the argument, as in infer(lambda years: 2 * years)"
    )
    check_names(_RESULT_NAMES, estimand.estimate)
    size = estimand.values.size
    row, column, slope, bend = _sparse_derivative(estimand, assign_layers(estimand))
    se_if_independent = np.sqrt(np.bincount(row, slope**2, size))
    constant, no_derivative = classify(estimand, se_if_independent, bend)
    found = _chain_rule(given, row, column, np.nan_to_num(slope) / argument.unit[column], size)
    constant |= found.se < _CANCELLED * se_if_independent
    se = _standard_errors(estimand, found.se, constant, no_derivative)
    se[row[np.isnan(given.se[column])]] = np.nan
    return estimand.estimate, se, found


def _sparse_derivative(estimand: Estimand, layers: Layers) -> tuple[Ints, Ints, Floats, Floats]:
    """The derivative of a function of estimates, as the rows, columns and values that are not 0.

    The fourth array (N,) is the length of each row's `Differences.bend`.
    """
    no_positions = np.zeros(0, np.intp)
    entries: list[tuple[Ints, Ints, Floats]] = [(no_positions, no_positions, np.zeros(0))]
    squares = np.zeros(estimand.values.size)
    for found in central_differences(estimand, layers):
        direction, row = np.nonzero((found.slope != 0) & np.isfinite(estimand.values))
        column = found.layer[direction]
        if layers.source_of_value is not None:
            column = layers.source_of_value[column, row]
        entries.append((row, column, found.slope[direction, row]))
        squares += (found.bend**2).sum(axis=0)
    row, column, slope = map(np.concatenate, zip(*entries, strict=True))
    return row, column, slope, np.sqrt(squares)


def _chain_rule(
    given: CovarianceFactor, row: Ints, column: Ints, slope: Floats, size: int
) -> CovarianceFactor:
    """The covariance of `size` values, from the sparse derivative of the values by the estimates.

    Each value gets one layer for each source behind its estimates. That layer is the sum of the
    estimates' layers with this source, weighted by the slopes.
    """
    from scipy.sparse import csr_array

    estimates, layers, components = given.factor.shape
    remedy = "Select fewer estimates at a time."
    check_fits(8 * 8 * len(row) * layers, "The covariance of this function", remedy)
    entry, layer = np.nonzero(given.source[column])
    sources, code = np.unique(given.source[column[entry], layer], return_inverse=True)
    pairs, pair = np.unique(row[entry] * len(sources) + code, return_inverse=True)
    value, code = np.divmod(pairs, max(len(sources), 1))
    intervals.check_covariance_known(sources[code], np.diff(value) == 0)
    new_layer = np.arange(len(pairs)) - np.searchsorted(value, value)
    shape = (size, int(new_layer.max(initial=0)) + 1, components)
    check_fits(2 * 8 * np.prod(shape, dtype=float), "The covariance of this function", remedy)
    weights = csr_array(
        (slope[entry], (pair, column[entry] * layers + layer)), (len(pairs), estimates * layers)
    )
    factor, source = np.zeros(shape), np.zeros(shape[:2], np.int64)
    factor[value, new_layer] = weights @ given.factor.reshape(-1, components)
    source[value, new_layer] = sources[code]
    return CovarianceFactor(factor, source, np.sqrt(np.einsum("nlk,nlk->n", factor, factor)))


def compare(
    result: xr.Dataset | xr.DataArray,
    dim: str,
    baseline: object,
    how: Literal["difference", "ratio"] = "difference",
) -> Any:  # The type of `result`, which the accessor's methods could not take from a TypeVar.
    """The gap between each group and a baseline group, with its confidence interval.

    Groups that come from one fitted model or one sample are correlated, and the intervals allow for
    that. The intervals are those of `infer`, at the result's own confidence level.

    Parameters
    ----------
    result : xarray.Dataset or xarray.DataArray
        A result of `infer`, `compare` or `sullivan`, also after a selection or an archive. Or any
        DataArray, such as a measure by bootstrap ``draw``, which gives gaps without intervals.
    dim : str
        The dimension to compare along, such as "sex".
    baseline
        The label of `dim` with which each of the others is compared.
    how : {"difference", "ratio"}
        Whether to subtract the baseline or to divide by it.

    Returns
    -------
    xarray.Dataset or xarray.DataArray
        The same kind of result, with the labels of `dim` other than the baseline. A Dataset holds
        its covariance, so it can be compared again along another dimension, or given to
        `wald_test`.

    Examples
    --------
    >>> import msxr, xarray as xr
    >>> ds = msxr.datasets.load("us_life_tables").sel(year=2010)
    >>> disabled = xr.DataArray([0.3, 0.25], {"sex": ["female", "male"]})
    >>> years = ds.mslt.sullivan(disabled, sample_size=2000, age=65).sel(state="with")
    >>> years.mslt.compare("sex", "male").mslt.format(digits=2).iloc[0, 0]
    '1.67 (1.14-2.20)'
    """
    check_choice("how", how, ("difference", "ratio"))
    if isinstance(result, xr.Dataset) and "estimate" not in result.data_vars:
        CovarianceFactor.of(result)  # It explains why this Dataset cannot be compared.
    values = result["estimate"] if isinstance(result, xr.Dataset) else result
    position = label_position(values, dim, baseline, "baseline")
    others = np.delete(np.arange(values.sizes[dim]), position)
    if not others.size:
        raise ArgumentError(
            f"{dim!r} has no label but the baseline {show(baseline)}, so there is nothing to "
            "compare. Keep at least two of its labels."
        )
    attrs = dict(values.attrs)
    what = attrs.get("long_name", values.name if values is result else None) or "value"
    label = show(values.get_index(dim)[position])
    comparison = f"{dim}: each {'minus' if how == 'difference' else 'divided by'} {label}"
    attrs["difference"] = "; ".join(filter(None, [attrs.get("difference"), comparison]))
    if how == "difference":
        attrs["long_name"] = f"gap in {what}"
    else:
        attrs |= {"long_name": f"ratio of {what}", "units": "1", "measure": "ratio"}

    def against_baseline(values: xr.DataArray) -> xr.DataArray:
        """The other groups' values minus those of the baseline, or divided by them."""
        compared, base = values.isel({dim: others}), values.variable.isel({dim: position})
        with np.errstate(divide="ignore", invalid="ignore"):
            found = compared - base if how == "difference" else compared / base
        return found.drop_attrs(deep=False).assign_attrs(attrs).rename(how)

    if isinstance(result, xr.DataArray):
        return against_baseline(result)
    return infer(result, against_baseline, level=result.attrs.get("level", 0.95))
