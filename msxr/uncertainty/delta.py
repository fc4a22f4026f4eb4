"""Standard errors and intervals for any function of a table, by the delta method."""

from __future__ import annotations

from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError, warn
from msxr.kernels.arrays import Bools, Floats
from msxr.table.labels import check_names, first_place
from msxr.table.sources import COMPONENT
from msxr.uncertainty.captured_variables import check_uses_argument
from msxr.uncertainty.estimand import Func, Response
from msxr.uncertainty.factors import STEP
from msxr.uncertainty.independent_sources import MOST_CELLS, Layers, find_layers
from msxr.uncertainty.perturbation import Variation

LAYER = "layer"

_NAME_CELLS = 20  # the memory of a source's name, in floats
_NEAR = 0.02  # standard errors: a hundredth of the distance of the response's own trials


def infer(ds: xr.Dataset, func: Func, *, level: float = 0.95) -> xr.Dataset:
    """Standard errors and confidence intervals for any function of a table.

    With V = F F' the covariance of the table and J the derivative of `func`, the covariance of
    the result is (J F)(J F)' (Schneider and Myrskylä 2023, eq. 17-27). J F is found by central
    differences along the columns of F, to about seven digits.

    Parameters
    ----------
    ds : xarray.Dataset
        A table with uncertainty: from ``fit(...).table(...)``, `from_counts`, `from_parameters`
        or `with_covariance`. A lazy one is computed.
    func : callable
        Takes a table and returns a DataArray or a number: a measure, or anything computed from
        several, across groups too. It is called many times, and is quickest if it names the
        dimensions that it reduces. Whatever it does not compute from its argument is taken as
        known exactly.
    level : float
        The confidence level of the interval ``estimate -+ z se``.

    Returns
    -------
    xarray.Dataset
        ``estimate``, ``se``, ``lower`` and ``upper``, with the dimensions of the function's result.
        ``factor`` and ``factor_source`` hold the joint covariance for `covariance` and
        `wald_test`; they are left out if they would take more than 160 MB. A value that moves in
        steps, as a quantile does, has no derivative: its ``se`` is NaN, with a warning.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> frame = pd.DataFrame({"age": [0, 0, 1], "origin": "alive",
    ...     "destination": ["alive", "dead", "dead"], "count": [50, 50, 50]})
    >>> result = msxr.from_counts(frame).mslt.infer(lambda table: table.mslt.expectancy(age=0))
    >>> [round(result[name].item(), 3) for name in ("estimate", "se", "lower", "upper")]
    [1.0, 0.05, 0.902, 1.098]
    """
    check_level(level)
    if not callable(func):
        raise ArgumentError(
            f"func must be a function of a table, not a {type(func).__name__}. Write, for "
            "example, infer(lambda table: table.mslt.expectancy())."
        )
    variation = Variation(ds)
    with np.errstate(invalid="ignore"):  # infinite results give NaN
        response = Response(func, variation)
        check_uses_argument(response)
        estimate = response.estimate
        names = ("estimate", "se", "lower", "upper", "factor", "factor_source", LAYER, COMPONENT)
        check_names(names, estimate)
        layers = find_layers(response)
        se, bend, factor = _differentiate(response, layers)
        constant, rough = _classify(response, se, bend)
    if rough.any():
        _warn_of_rough(estimate, rough)
    keep = np.where(rough | ~np.isfinite(response.centre), np.nan, ~constant)
    se = np.where(keep == 1, se, keep)

    reach = NormalDist().inv_cdf(0.5 + level / 2) * se
    units = {key: estimate.attrs[key] for key in ("units",) if key in estimate.attrs}
    variables: dict[str, Any] = {"estimate": estimate.variable}
    for name, long_name, values in (
        ("se", "standard error", se),
        ("lower", f"lower {100 * level:g}% confidence limit", response.centre - reach),
        ("upper", f"upper {100 * level:g}% confidence limit", response.centre + reach),
    ):
        attrs = {"long_name": long_name, **units}
        variables[name] = (estimate.dims, values.reshape(estimate.shape), attrs)
    if factor is not None and layers.owner is not None:
        factor[keep != 1] = 0.0
        dims, shape = (*estimate.dims, LAYER), (*estimate.shape, len(layers.owner))
        variables["factor"] = (
            (*dims, COMPONENT),
            factor.reshape(*shape, variation.components),
            {"long_name": "factor of the joint covariance"},
        )
        variables["factor_source"] = (
            dims,
            _source_names(variation)[layers.owner.T].reshape(shape),
            {"long_name": "the source of each layer of the factor"},
        )
        variables |= {LAYER: np.arange(shape[-1]), COMPONENT: np.arange(variation.components)}
    return xr.Dataset(variables, estimate.coords, {"method": "delta", "level": float(level)})


def check_level(level: float) -> None:
    """Refuse a confidence level that is no probability."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise ArgumentError(f"level={level!r} must lie between 0 and 1, as 0.95 does.")


def _differentiate(response: Response, layers: Layers) -> tuple[Floats, Floats, Floats | None]:
    """The norms (N,) of the first and second differences, and the factor (N, layers, K)."""
    variation, values = response.variation, response.centre.size
    count = int(layers.layer.max()) + 1
    factor = None
    if values * count * (variation.components + _NAME_CELLS) <= MOST_CELLS:
        factor = np.zeros((values, count, variation.components))
    centre = response(variation.nudged(np.zeros((1, *variation.active.shape))))
    slope, bend = np.zeros(values), np.zeros(values)
    size = max(response.size // 2, 1)
    for layer in range(count):
        members = layers.layer == layer
        owned = True if layers.owner is None else layers.owner[layer] >= 0
        components = np.flatnonzero(variation.active[members].any(axis=0))
        for start in range(0, len(components), size):
            chosen = components[start : start + size]
            z = np.zeros((len(chosen), *variation.active.shape))
            z[np.arange(len(chosen)), :, chosen] = STEP * members
            up, down = np.split(response(variation.nudged(np.concatenate([z, -z]))), 2)
            derivative = np.where(owned, (up - down) / (2 * STEP), 0.0)
            slope += (derivative**2).sum(axis=0)
            bend += (np.where(owned, (up + down - 2 * centre) / (2 * STEP), 0.0) ** 2).sum(axis=0)
            if factor is not None:
                factor[:, layer, chosen] = derivative.T
    return np.sqrt(slope), np.sqrt(bend), factor


def _classify(response: Response, se: Floats, bend: Floats) -> tuple[Bools, Bools]:
    """Which values are constant but for rounding, and which have no derivative.

    Rounding error does not grow when the table moves further; a real change does. A value that
    changes in the trials is rough if it has no slope, or different slopes on the two sides.
    """
    changes = response.spread > 1e-9 * np.maximum(abs(response.centre), 1 + 1e-4 * response.largest)
    constant = ~changes & (response.spread < 0.05 * se)
    cornered, flat = changes & (bend > 0.1 * se), changes & (se < 1e-4 * response.spread)
    if flat.any():
        values = response(response.far(_NEAR * response.random(min(response.size, 8))))
        near = np.fmax.reduce(abs(values - response.centre)) / _NEAR
        # A far tail is smooth, though it grows by orders of magnitude in the trials.
        flat &= ~((near > 0.1 * se) & (near < 10 * se))
        # What a transformation holds fixed, its stored factor holds to the first order alone.
        if response.variation.numbering.in_blocks:
            constant |= flat & (near > 1e-4 * response.spread) & (near < 0.1 * response.spread)
    rough = ((cornered | flat) & ~constant) | ~np.isfinite(se)
    return constant, rough & np.isfinite(response.centre)


def _warn_of_rough(estimate: xr.DataArray, rough: Bools) -> None:
    where = first_place(estimate, rough)
    warn(
        f"The delta method does not apply to {rough.sum()} of the {rough.size} values"
        + (f", such as that at {where}" if where else "")
        + ": they move in steps, as quantiles do, or sit on a corner or a turning point. Their "
        "standard errors are NaN; use .mslt.bootstrap() and percentile_interval for them."
    )


def _source_names(variation: Variation) -> np.ndarray:
    """The sources' names, and "" last. Where components are numbered by age, the layout too."""
    return np.append(np.strings.add(variation.sources, variation.numbering.layout), "")
