"""Results with confidence intervals: what they store, and whether their intervals are still true.

`infer`, `percentile_interval` and `sullivan` return a Dataset of estimates and standard errors.
xarray lets a user add or subtract such Datasets, but the difference of two standard errors is not
the standard error of the difference. Every result therefore stores four check variables, by which
`units_multiplier` tells a selection, a rounding or a change of units from any other arithmetic.

Results of `infer` and `sullivan` also store their joint covariance, as a `CovarianceFactor`.

A source is an independent origin of sampling error, such as one sample or one fitted model. Its
components are the independent standard normal variables that describe that error. An interval is
called untrue if arithmetic has changed it so that it is no longer a confidence interval.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from msxr.errors import ArgumentError, warn
from msxr.kernels.arrays import Floats, Ints
from msxr.table.labels import as_label, check_names, first_place, listing, show, suggestion
from msxr.table.sources import COMPONENT, source_names

LAYER = "layer"
FACTOR, FACTOR_SOURCE = "factor", "factor_source"
CHECKS = ("check_1", "check_2", "check_3", "check_4")
_METHODS = ("delta", "percentile", "sullivan")  # These give results with intervals.

# Functions that keep the order of numbers, so that they turn confidence limits into true limits.
_INCREASING = ("exp", "expm1", "exp2", "log", "log1p", "log2", "log10", "sqrt", "expit", "logit")

# A result leaves out its covariance if that would take more than this many floats (160 MB).
MAX_FACTOR_SIZE = 20_000_000

# A source's number is a hash of its sample, followed by a hash of how its components are ordered.
# Together they are short enough to be recovered exactly from a float after a change of units.
_SAMPLE_BITS, _ORDERING_BITS = 36, 10

_CHECK_MAGNITUDE = 2.0**100  # So large that rounding a result does not change its check values.
_CHECK_CODES = 2**19  # Arithmetic goes unnoticed at a single estimate about once in so many times.

_REMEDY = (
    "For gaps and ratios between groups, use result.mslt.compare(dim, baseline). For other "
    "arithmetic, use result.mslt.infer(func). With bootstrap draws, do the arithmetic on the draws "
    "before percentile_interval."
)


class Estimates(xr.Dataset):
    """A Dataset of estimates with their standard errors or confidence limits.

    It differs from any other Dataset in three ways. Conversions such as ``to_dataframe`` leave out
    the covariance and the check variables, so that they have one row for each estimate. ``round``
    does not round the covariance. And sums or differences of estimates are noticed even without
    check variables, which ``result[["estimate", "lower", "upper"]]`` and older archives lack.
    """

    __slots__ = ()

    def to_dataframe(self, *args: Any, **kwargs: Any) -> pd.DataFrame:
        """The reported values as a DataFrame, with one row for each estimate."""
        return reported_values(self).to_dataframe(*args, **kwargs)

    def to_pandas(self) -> pd.Series | pd.DataFrame:
        """The reported values as a Series or a DataFrame."""
        return reported_values(self).to_pandas()

    def to_dataarray(self, *args: Any, **kwargs: Any) -> xr.DataArray:
        """The reported values, stacked along a new dimension."""
        return reported_values(self).to_dataarray(*args, **kwargs)

    def round(self, *args: Any, **kwargs: Any) -> Self:
        """The result with its reported values rounded."""
        return self.assign(reported_values(self).round(*args, **kwargs).data_vars)

    # xarray returns a plain Dataset from `where` and from operators, so these restore the class.
    def where(self, *args: Any, **kwargs: Any) -> Any:
        """The result with missing values wherever a condition is false."""
        return as_estimates(super().where(*args, **kwargs))

    def __mul__(self, other: Any) -> Any:
        return self._calculate(xr.Dataset.__mul__, other)

    def __rmul__(self, other: Any) -> Any:
        """Multiply from the left, as in ``12 * result``, and keep the class `Estimates`."""
        return self._calculate(xr.Dataset.__rmul__, other)

    def __truediv__(self, other: Any) -> Any:
        """Divide a result, as for a change of units, and keep the class `Estimates`.

        Dividing by an array of estimates warns, because the new intervals ignore the sampling error
        of the divisor. After a division by a whole result, `units_multiplier` refuses the
        intervals.
        """
        _warn_of_uncertain_divisor(self, other)
        return self._calculate(xr.Dataset.__truediv__, other)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Real):
            return self._with_limits_changed(lambda values: values + float(other))
        return self._calculate(xr.Dataset.__add__, other)

    def __radd__(self, other: Any) -> Any:
        return self + other if isinstance(other, Real) else super().__radd__(other)

    def __sub__(self, other: Any) -> Any:
        if isinstance(other, Real):
            return self._with_limits_changed(lambda values: values - float(other))
        return self._calculate(xr.Dataset.__sub__, other)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **kwargs: Any) -> Any:
        """An increasing function, such as `numpy.exp`, keeps confidence limits true.

        The standard error does not follow such a function, so it becomes NaN, and the covariance
        is left out. `infer` on the result gives both.
        """
        if ufunc.__name__ not in _INCREASING or method != "__call__" or not _has_limits(self):
            return super().__array_ufunc__(ufunc, method, *inputs, **kwargs)
        units_multiplier(self)
        changed = ufunc(reported_values(self), **kwargs)
        return changed.assign(se=changed["se"] * np.nan) if "se" in changed else changed

    def _with_limits_changed(self, change: Callable[[xr.DataArray], xr.DataArray]) -> Any:
        """Shift the estimates and their limits by a constant, which leaves their spread alone."""
        spread = ("se", FACTOR, FACTOR_SOURCE, *CHECKS)
        shifted = {n: change(values) for n, values in self.items() if n not in spread}
        return as_estimates(self.assign(shifted))

    def _calculate(self, operator: Callable[[Any, Any], Any], other: Any) -> Any:
        """Apply an operator. If `other` holds estimates too, the new intervals are untrue."""
        if isinstance(other, Estimates):
            return as_estimates(operator(_for_combining(self), _for_combining(other)))
        return as_estimates(operator(_without_text(self), other))

    def diff(self, *args: Any, **kwargs: Any) -> Any:
        """Differences along a dimension. Their intervals are untrue; use `compare` for gaps."""
        return xr.Dataset.diff(_for_combining(self), *args, **kwargs)

    def reduce(self, *args: Any, **kwargs: Any) -> Any:
        """A sum, a mean or the like along a dimension. Its intervals are untrue."""
        return xr.Dataset.reduce(_for_combining(self), *args, **kwargs)

    def weighted(self, *args: Any, **kwargs: Any) -> Any:
        """Weighted sums and means along a dimension. Their intervals are untrue."""
        return xr.Dataset.weighted(_for_combining(self), *args, **kwargs)


def as_estimates(obj: Any) -> Any:
    """Give the class `Estimates` to a result with intervals; return any other object as given.

    A result that has no check variables is recognised by the attribute that names its method.
    """
    if not isinstance(obj, xr.Dataset):
        return obj
    method = str(obj.attrs.get("method", obj.attrs.get("measure")))
    if CHECKS[0] in obj.data_vars or (method in _METHODS and _has_intervals(obj)):
        return Estimates(obj.data_vars, obj.coords, obj.attrs)
    return obj


def _has_limits(result: xr.Dataset) -> bool:
    """Whether a result has estimates with lower and upper confidence limits."""
    return {_estimate_name(result), "lower", "upper"} <= set(result.data_vars)


def _has_intervals(result: xr.Dataset) -> bool:
    """Whether a result has estimates with either confidence limits or standard errors."""
    return _has_limits(result) or {"estimate", "se"} <= set(result.data_vars)


def _for_combining(result: xr.Dataset) -> xr.Dataset:
    """Prepare a result for a sum or a difference, which `units_multiplier` must refuse afterwards.

    An estimate that has no check values gets values that belong to no code.
    """
    if not _has_intervals(result):
        return result
    result = _without_text(result)
    missing = result[_estimate_name(result)].isnull()
    checks = {name: result.get(name, xr.DataArray(np.nan)) for name in CHECKS}
    return result.assign({name: c.where(c.notnull() | missing, 1.0) for name, c in checks.items()})


def _without_text(result: xr.Dataset) -> xr.Dataset:
    """A result on which xarray can do arithmetic. Up to msxr 0.2.0, sources were named in text."""
    source = result.variables.get(FACTOR_SOURCE)
    if source is None or source.dtype.kind not in "OUT" or not {"estimate", "se"} <= set(result):
        return result
    names = [str(name) for name in ("estimate", *result.data_vars) if name not in CHECKS]
    variables = {name: result.variables[name] for name in names}
    variables[FACTOR_SOURCE] = source.copy(data=_stored_source_numbers(source.values))
    new = new_result(variables, result.coords, result.attrs)
    # An old result may have been joined to a new one, whose check values must be kept.
    return new.assign({name: result[name].fillna(new[name]) for name in CHECKS if name in result})


def _warn_of_uncertain_divisor(result: xr.Dataset, divisor: object) -> None:
    """Warn if a result is divided by estimates, which would pass for a change of units.

    The total of Sullivan's expectancies over the states has no sampling error, so it may divide.
    """
    if not isinstance(divisor, xr.DataArray) or divisor.name != _estimate_name(result):
        return
    is_total = divisor.attrs.get("measure") == "sullivan" and "state" not in divisor.coords
    if _has_intervals(result) and not is_total:
        warn(
            "This result is divided by estimates, which are taken as known exactly. The new "
            "intervals therefore ignore the sampling error of the divisor. For a share, write "
            f"result.mslt.infer(lambda e: e / e.sum('state')). {_REMEDY}"
        )


def reported_values(result: xr.Dataset) -> xr.Dataset:
    """A result as a plain Dataset, without its covariance and its check variables.

    A Dataset that holds nothing but these, such as ``result[["factor"]]``, keeps them.
    """
    if set(result.data_vars) - {FACTOR, FACTOR_SOURCE, *CHECKS}:
        hidden = list(CHECKS)
        if FACTOR in result.data_vars and COMPONENT in result.coords:
            hidden += [FACTOR, FACTOR_SOURCE, LAYER, COMPONENT]
        result = result.drop_vars(hidden, errors="ignore")
    return xr.Dataset(result.data_vars, result.coords, result.attrs)


def new_result(
    variables: Mapping[str, xr.Variable], coords: xr.Coordinates, attrs: Mapping[str, Any]
) -> Estimates:
    """Assemble a result from its variables, and add the check variables.

    The first of the `variables` is the estimate, and ``se`` is among the others. Lazy variables
    give lazy check variables.
    """
    result = Estimates(variables, coords, dict(attrs))
    estimate = next(iter(variables.values()))
    check_names(CHECKS, result["se"])
    sources: Any = 0.0
    if FACTOR in variables:
        sources = variables[FACTOR_SOURCE].sum(LAYER, skipna=False)
        result = result.assign_coords({d: np.arange(result.sizes[d]) for d in (LAYER, COMPONENT)})
    checks = xr.apply_ufunc(
        _new_check_values,
        estimate,
        variables["se"],
        sources,
        output_core_dims=[[]] * len(CHECKS),
        dask="parallelized",
        output_dtypes=[float] * len(CHECKS),
    )
    about = {"long_name": "shows whether arithmetic has made the interval untrue", "units": "1"}
    return result.assign(
        {name: (check.dims, check.data, about) for name, check in zip(CHECKS, checks, strict=True)}
    )


def _check_values(code: Floats) -> tuple[Floats, ...]:
    """The four check values of an estimate that has been given this whole number as its code.

    A change of units multiplies all four by one positive number. The first two are reciprocal, so
    their ratio gives back the code, and their product the multiplier. In a sum, mean, difference
    or maximum of several estimates, the values no longer belong to any one code. The third value
    exposes a median, and the fourth, which is zero, exposes an added constant.
    """
    size = code**0.25
    return tuple(_CHECK_MAGNITUDE * part for part in (size, 1 / size, 2 + np.cos(code), 0 * code))


def _new_check_values(estimate: Floats, se: Floats, sources: Floats) -> tuple[Floats, ...]:
    """Check values whose code is a hash of each estimate, its standard error and its sources."""
    hashed = np.zeros(np.shape(estimate), np.uint64)
    # Only the leading bits count, since the last bits of a computation differ between machines.
    for values, bits in ((estimate, 24), (se, 12), (sources, 40)):
        fraction, exponent = np.frexp(np.nan_to_num(np.asarray(values, float)))
        hashed = mix_hash(hashed, np.rint(fraction * 2.0**bits) + exponent / 4096)
    code = _CHECK_CODES + (hashed % np.uint64(_CHECK_CODES)).astype(float)
    return _check_values(np.where(np.isnan(np.asarray(estimate, float)), np.nan, code))


def mix_hash(hashed: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add numbers or labels to an array of 64-bit hashes, element by element.

    The hashes give the codes of the check variables, and identify the samples of `sullivan`.
    """
    values = np.asarray(values)
    flat = values.ravel() + 0.0 if values.dtype.kind == "f" else values.ravel().astype(object)
    mixed = np.asarray(hashed ^ pd.util.hash_array(flat).reshape(values.shape))
    return np.asarray(pd.util.hash_array(mixed.ravel())).reshape(mixed.shape)


def units_multiplier(result: xr.Dataset) -> Floats:
    """The number by which each estimate has been multiplied since it was computed, usually 1.

    This is the one check that intervals are still true. It refuses a result that has been through
    any arithmetic other than rounding and multiplying by positive numbers. A Dataset without check
    variables, such as one that the user assembled, is taken at its word.
    """
    estimate = result[_estimate_name(result)]
    if not set(CHECKS) <= set(result.data_vars):
        return np.ones(estimate.shape)
    found = [result.variables[name].set_dims(dict(estimate.sizes)).values for name in CHECKS]
    with np.errstate(all="ignore"):
        multiplier = np.sqrt(found[0] * found[1]) / _CHECK_MAGNITUDE
        code = np.rint((found[0] / found[1]) ** 2).clip(_CHECK_CODES, 2 * _CHECK_CODES)
        expected = multiplier * np.array(_check_values(code))
        true = (multiplier > 0) & np.isclose(found, expected, rtol=1e-12, atol=0).all(axis=0)
    unchecked = np.isnan(found).all(axis=0)  # These were joined from a result without checks.
    _refuse_untrue(estimate, ~true & ~unchecked & estimate.notnull().values)
    return np.where(true, multiplier, 1.0)


def _refuse_untrue(estimate: xr.DataArray, untrue: np.ndarray) -> None:
    """Raise an error that names the first estimate whose interval is marked as `untrue`."""
    if untrue.any():
        where = first_place(estimate, untrue)
        raise ArgumentError(
            f"Arithmetic has made this result's intervals untrue{f' at {where}' if where else ''}. "
            "A result can be selected, rounded, shifted by a number and multiplied by a positive "
            f"number, but results cannot be added, subtracted or averaged. {_REMEDY}"
        )


def _estimate_name(result: xr.Dataset) -> str:
    """The variable that holds the estimates. A result of `percentile_interval` has "mean"."""
    return "estimate" if "estimate" in result.data_vars else "mean"


class Interval(NamedTuple):
    """Estimates with their confidence limits, and the words that an axis label adds for these."""

    estimate: xr.DataArray
    lower: xr.DataArray
    upper: xr.DataArray
    description: str


def interval_of(result: xr.Dataset) -> Interval | None:
    """The confidence intervals of a result, or None if the Dataset has no intervals.

    Intervals that arithmetic has made untrue are refused. A result that has standard errors but no
    limits, as that of `sullivan` does, gets the 95% limits of the normal distribution.
    """
    names = set(result.data_vars)
    if not _has_intervals(result):
        return None
    units_multiplier(result)
    if FACTOR in names and CHECKS[0] not in names:  # Saved by a release without check variables.
        CovarianceFactor.of(result)
    result = reported_values(result)
    estimate = result[_estimate_name(result)]
    if _has_limits(result):
        lower, upper = (result[name].broadcast_like(estimate) for name in ("lower", "upper"))
        level = f"{100 * result.attrs['level']:g}% " if "level" in result.attrs else ""
        description = f", with {level}intervals"
    else:
        lower, upper = estimate - 1.96 * result["se"], estimate + 1.96 * result["se"]
        description = " ± 1.96 standard errors"
    _refuse_untrue(estimate, (lower - upper > 1e-9 * abs(upper)).transpose(*estimate.dims).values)
    return Interval(estimate, lower, upper, description)


def source_numbers(sample: np.ndarray, ordering: np.ndarray) -> Floats:
    """The numbers by which a result names its sources, from two arrays of 64-bit hashes.

    A result stores numbers, where a table stores text, because xarray cannot round or multiply a
    Dataset that holds text. Two sources with the same `sample` but another `ordering` of their
    components are correlated in an unknown way.
    """
    sample = 1 + sample % np.uint64(2**_SAMPLE_BITS - 1)
    return np.asarray(sample * 2.0**_ORDERING_BITS + ordering % np.uint64(2**_ORDERING_BITS), float)


def numbers_of_named_sources(names: np.ndarray) -> Floats:
    """The `source_numbers` of names of the form "sample" or "sample/ordering"; 0 for no name."""
    distinct, position = np.unique(source_names(names), return_inverse=True)
    parts = pd.Series(distinct, dtype=object).str.partition("/")
    sample, ordering = (pd.util.hash_array(parts[i].to_numpy(object)) for i in (0, 2))
    numbers = np.where(distinct == "", 0.0, source_numbers(sample, ordering))
    return numbers[position].reshape(names.shape)


def _stored_source_numbers(stored: np.ndarray) -> Floats:
    """The `source_numbers` of a result, which holds names if msxr 0.2.0 or earlier computed it."""
    if stored.dtype.kind not in "OUT":
        return stored
    stored = stored.astype(object)
    named = np.vectorize(isinstance, otypes=[bool], excluded={1})(stored, str)
    from_names = numbers_of_named_sources(np.where(named, stored, ""))
    return np.asarray(np.where(named, from_names, stored), float)


def check_covariance_known(sorted_sources: Ints, used_together: np.ndarray | bool = True) -> None:
    """Refuse to combine values of one sample whose components are ordered in different ways.

    `used_together` says, for each two neighbours among the sources, whether they are combined.
    """
    same_sample = np.diff(sorted_sources >> _ORDERING_BITS) == 0
    if (same_sample & (np.diff(sorted_sources) != 0) & used_together).any():
        raise ArgumentError(
            "These values come from the same sample, but their covariance is not known. If they "
            "are Sullivan's expectancies in different states, the prevalences do not sum to 1, so "
            "the states may overlap: give every state, with None for the rest, or select one "
            "state. If they come from the same counts, cut or ordered in different ways, compute "
            "them in one call of infer."
        )


class CovarianceFactor(NamedTuple):
    """The joint covariance of the N estimates of a result, in factored form.

    Each estimate depends on at most L independent sources, such as samples or fitted models, and
    has a layer for each of them. The covariance of two estimates is the sum, over the sources that
    they share, of the dot products of their layers.

    Attributes
    ----------
    factor : (N, L, K)
        The change in each estimate for one standard deviation of each of a source's K components.
    source : (N, L)
        The number of each layer's source, or 0 if the layer is not used.
    se : (N,)
        The standard errors before any rounding; NaN where they are not known.
    """

    factor: Floats
    source: Ints
    se: Floats

    @classmethod
    def of(cls, result: xr.Dataset) -> CovarianceFactor:
        """Read the covariance of a result, whose intervals must still be true."""
        _check_has_covariance(result)
        multiplier = units_multiplier(result).reshape(-1, 1)
        estimate = result["estimate"]
        if FACTOR_SOURCE not in result.data_vars:  # xarray drops an older release's text in a sum.
            _refuse_untrue(estimate, np.ones(estimate.shape, bool))
        by_layer = {**estimate.sizes, LAYER: result.sizes.get(LAYER, 1)}
        by_component = {**by_layer, COMPONENT: result.sizes.get(COMPONENT, 1)}
        factor = np.nan_to_num(result.variables[FACTOR].set_dims(by_component).values)
        factor = factor.reshape(estimate.size, *factor.shape[-2:])
        source = result.variables[FACTOR_SOURCE].set_dims(by_layer).values.reshape(factor.shape[:2])
        source = _stored_source_numbers(source)
        source = np.where(factor.any(axis=-1), np.rint(np.nan_to_num(source) / multiplier), 0)

        reported = result.variables["se"].set_dims(dict(estimate.sizes)).values.ravel()
        se = np.where(np.isnan(reported), np.nan, np.sqrt(np.einsum("nlk,nlk->n", factor, factor)))
        roundings = (se.round(decimals) for decimals in (30, *range(-9, 16)))
        if not any(np.allclose(s, reported, 1e-6, 0, equal_nan=True) for s in roundings):
            raise ArgumentError(
                "The result's standard errors do not match its covariance, so it was changed after "
                f"infer or sullivan. If you round a result, do so as the last step. {_REMEDY}"
            )
        return cls(factor, source.astype(np.int64), se)

    def variables(self, like: xr.DataArray) -> dict[str, xr.Variable]:
        """The variables that store this covariance in a result whose estimates are `like`."""
        dims, shape = (*like.dims, LAYER), (*like.shape, self.source.shape[1])
        return covariance_variables(
            xr.Variable((*dims, COMPONENT), self.factor.reshape(*shape, self.factor.shape[2])),
            xr.Variable(dims, self.source.reshape(shape).astype(float)),
            like.attrs.get("units"),
        )


def covariance_variables(
    factor: xr.Variable, source: xr.Variable, units: str | None
) -> dict[str, xr.Variable]:
    """The two arrays of a `CovarianceFactor`, under their names and with their attributes."""
    about_factor = {"long_name": "factor of the joint covariance"}
    about_factor |= {} if units is None else {"units": units}
    about_source = {"long_name": "the source of each layer of the factor", "units": "1"}
    return {
        FACTOR: xr.Variable(factor.dims, factor.data, about_factor),
        FACTOR_SOURCE: xr.Variable(source.dims, source.data, about_source),
    }


def _check_has_covariance(result: object) -> None:
    """Refuse anything but a result that stores its joint covariance, and say how to get one."""
    if isinstance(result, xr.Dataset) and {"mean", "draws"} <= set(result.data_vars):
        units_multiplier(result)
        raise ArgumentError(
            "A result of percentile_interval holds no covariance. Do this step on the draws, as in "
            "draws.mslt.compare(dim, baseline).mslt.percentile_interval()."
        )
    if not isinstance(result, xr.Dataset) or not {"estimate", "se"} <= set(result.data_vars):
        is_dataset = isinstance(result, xr.Dataset)
        found = listing(getattr(result, "data_vars", ())) if is_dataset else type(result).__name__
        raise ArgumentError(
            f"result must be the whole Dataset that infer or sullivan returns; found {found}. "
            "For intervals, call ds.mslt.infer(func) on the table first. To compare values without "
            "intervals, pick one variable of the Dataset."
        )
    if FACTOR not in result.data_vars:
        units_multiplier(result)
        raise ArgumentError(
            "The result has no 'factor' and 'factor_source', which hold its joint covariance. "
            "If you dropped them, or if sullivan gave the result in msxr 0.2.0 or earlier, compute "
            "it again. They are also left out if they would take more than 160 MB. Then ask for "
            "fewer values: give one starting age, or select the values that are needed inside func."
        )


def label_position(values: xr.DataArray, dim: str, label: object, name: str) -> int:
    """The position along `dim` of the group to compare, which the argument `name` gives."""
    if not isinstance(values, xr.DataArray):
        raise ArgumentError(
            f"result must be a Dataset or a DataArray, not {type(values).__name__}."
        )
    if not isinstance(dim, Hashable) or dim not in values.dims:
        raise ArgumentError(
            f"dim={dim!r} is not among the dimensions, which are {listing(values.dims)}. Name one "
            "of them, or first join the groups along a new dimension."
        )
    index = values.get_index(dim)
    label = label.values[()] if isinstance(label, xr.DataArray) else label
    if index.dtype.kind == "M":
        matches = index == as_label(label)
    else:
        matches = np.array([as_label(own) == as_label(label) for own in index], dtype=bool)
    if matches.sum() != 1:
        raise ArgumentError(
            f"{name}={show(label)} must occur once among the labels of {dim!r}, which are "
            f"{listing(index)}.{suggestion(as_label(label), map(as_label, index))}"
        )
    return int(matches.argmax())
