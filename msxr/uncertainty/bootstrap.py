"""The parametric bootstrap, and intervals from draws."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr
import xxhash

from msxr.errors import ArgumentError, warn
from msxr.kernels.arrays import Floats, divide, row_sums
from msxr.measures.intervals import new_result
from msxr.table.labels import check_names, listing
from msxr.table.limits import check_count, check_memory
from msxr.table.seeds import is_whole, recorded, resolve_seed
from msxr.uncertainty.delta import check_level
from msxr.uncertainty.perturbation import BATCH_CELLS, Variation

DRAW = "draw"

_COPIES = 4  # of the drawn probabilities, while they are closed, checked and labelled


def bootstrap(
    ds: xr.Dataset,
    draws: int = 1000,
    *,
    seed: int | None = None,
    progress: bool = True,
    max_bytes: float | None = None,
) -> xr.Dataset:
    """Draw tables from the sampling distribution of a table: the parametric bootstrap.

    Probabilities, rates, ``ax`` and starting shares are drawn as normal on the log scale, with
    the table's covariance, and rescaled to sum to 1. For a table from `fit` this is the same as
    drawing the coefficients from their normal distribution. Probabilities that were made from
    rates are made again from the drawn rates. A row of counts is drawn from the Dirichlet
    distribution that has the multinomial mean and covariance. Rates from `from_events`, and
    counts that have been through a transformation, are log-normal with their own mean and variance.
    A zero stays zero.

    Parameters
    ----------
    ds : xarray.Dataset
        A table with uncertainty, as for `infer`. A lazy one is computed.
    draws : int
        The number of tables.
    seed : int, optional
        Makes the draws repeatable. Separate fits get independent draws even from the same seed.
    progress : bool
        Show a progress bar.
    max_bytes : float, optional
        The memory that this may take; by default half of what is available.

    Returns
    -------
    xarray.Dataset
        A table with the further group dimension ``draw``. Compute any measure on it, and
        summarize that with `percentile_interval`.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> frame = pd.DataFrame({"age": [0, 0, 1], "origin": "alive",
    ...     "destination": ["alive", "dead", "dead"], "count": [50, 50, 50]})
    >>> tables = msxr.from_counts(frame).mslt.bootstrap(2000, seed=1, progress=False)
    >>> round(tables.mslt.expectancy(age=0).std().item(), 2)
    0.05
    """
    variation = Variation(ds)
    draws = check_draws(draws, sum(part.value.size for part in variation.parts.values()), max_bytes)
    seed = resolve_seed(seed)
    if DRAW in variation.table.dims or DRAW in variation.table.variables:
        raise ArgumentError(f"The table already has a {DRAW!r}. Rename it.")
    _warn_of_wide(variation)
    streams = [stream(seed, name) for name in variation.sources]
    normal = np.zeros((len(streams), variation.numbering.used, draws))
    for i in np.flatnonzero(~variation.of_counts):
        normal[i] = streams[i].standard_normal(normal.shape[1:])
    values: dict[str, Floats] = {
        name: np.empty((draws, *part.value.shape)) for name, part in variation.parts.items()
    }
    size = max(BATCH_CELLS // variation.cells, 1)
    for part in counting(draws, size, progress):
        z = np.zeros((part.stop - part.start, *variation.active.shape))
        z[..., : normal.shape[1]] = normal[..., part].transpose(2, 0, 1)
        for name, drawn in variation.drawn(z).items():
            values[name][part] = drawn
        if variation.resampled.any():
            rows = _from_counts(variation, streams, len(z))
            rows = np.where(variation.resampled[..., None], rows, values["probability"][part])
            values["probability"][part] = variation.closed(rows)
    tables = variation.labelled(values, DRAW).drop_vars("count", errors="ignore")
    return tables.assign_coords({DRAW: np.arange(draws)}).assign_attrs(
        bootstrap="parametric", seed=recorded(seed)
    )


def _from_counts(variation: Variation, streams: list[np.random.Generator], draws: int) -> Floats:
    """Rows (B, G, A, S, D) from Dirichlet((n - 1) p), the same wherever a source recurs."""
    total = row_sums(variation.count)[..., None]
    shape = np.nan_to_num(divide(variation.count, total)) * np.maximum(total - 1, 0.1)
    at = variation.parts["probability"].source, np.arange(shape.shape[1])
    by_source = np.zeros((len(streams), *shape.shape[1:]))
    np.maximum.at(by_source, at, shape)
    gamma = np.zeros((draws, *by_source.shape))
    for i in np.flatnonzero(variation.of_counts):
        gamma[:, i] = streams[i].standard_gamma(by_source[i], (draws, *shape.shape[1:]))
    rows = np.where(shape > 0, gamma[:, at[0], at[1]].clip(1e-300), 0.0)
    return divide(rows, row_sums(rows)[..., None])


def _warn_of_wide(variation: Variation) -> None:
    """Judge what is drawn: the rates where probabilities are made from them, else the latter.

    Counts and events keep their mean and variance, so only the errors of a model can run wild.
    """
    main = variation.parts["probability"]
    value, sd = main.value, main.sd_from(~main.observed)
    for where in variation.rate_methods.values():
        rate, chosen = variation.parts[variation.chain.rate_name], where[..., None, None]
        value = np.where(chosen, rate.value, value)
        sd = np.where(chosen, rate.sd_from(~rate.observed), sd)
    relative = sd / np.where(value > 0, value, np.inf)
    wide = (relative > 2) & (value > np.exp(-2 * relative))
    if wide.any():
        warn(
            f"{wide.sum()} probabilities are so small beside their standard errors (up to "
            f"{relative[wide].max():.3g} times the estimate) that some draws put them near 1. "
            "Compare with infer, or estimate rare moves with fewer parameters."
        )


def check_draws(draws: int, cells: int, max_bytes: float | None) -> int:
    """The checked number of draws of a table of `cells` values."""
    if not is_whole(draws) or draws < 1:
        raise ArgumentError(f"draws={draws!r} must be a whole number, 1 or more.")
    remedy = "Ask for fewer draws or groups at a time, or use infer."
    check_count("draws", int(draws), "draws=", remedy)
    check_memory(_COPIES * 8 * int(draws) * cells, max_bytes, f"{int(draws):,} draws", remedy)
    return int(draws)


def stream(seed: int, source: str) -> np.random.Generator:
    """Random numbers for one source, independent of those of any other under the same seed."""
    return np.random.default_rng([seed, xxhash.xxh3_64_intdigest(source.encode())])


def counting(draws: int, size: int, progress: bool) -> Iterator[slice]:
    """The draws, `size` at a time, behind a progress bar if one is wanted."""
    parts = [slice(start, min(start + size, draws)) for start in range(0, draws, size)]
    if not progress:
        yield from parts
        return
    from tqdm import tqdm

    with tqdm(total=draws, desc="bootstrap", unit="draw") as bar:
        for part in parts:
            yield part
            bar.update(part.stop - part.start)


def percentile_interval(result: xr.DataArray, *, level: float = 0.95) -> xr.Dataset:
    """Summarize a result over its ``draw`` dimension.

    The limits are the quantiles (1 - level) / 2 and (1 + level) / 2 of the draws, interpolated
    linearly. Draws that are NaN, as failed replicates are, are left out and not counted.

    Parameters
    ----------
    result : xarray.DataArray
        Anything computed from the tables of a bootstrap. A lazy one stays lazy; its chunks along
        ``draw`` are merged.
    level : float
        The confidence level.

    Returns
    -------
    xarray.Dataset
        ``mean``, ``se`` (the standard deviation of the draws), ``lower``, ``upper``, and
        ``draws``, the number used. The estimate itself comes from the original table.

    Examples
    --------
    >>> import msxr, xarray as xr
    >>> interval = xr.DataArray(range(101), dims="draw").mslt.percentile_interval(level=0.9)
    >>> round(interval.lower.item(), 9), round(interval.upper.item(), 9)
    (5.0, 95.0)
    """
    check_level(level)
    if not isinstance(result, xr.DataArray) or not result.sizes.get(DRAW):
        found = listing(result.dims) if isinstance(result, xr.DataArray) else type(result).__name__
        raise ArgumentError(
            f"result must be a DataArray with a dimension {DRAW!r}; found {found}. Compute it from "
            "the tables of a bootstrap, and name the dimensions in any sum or mean."
        )
    names = {
        "mean": "mean of the draws",
        "se": "standard error",
        "lower": f"lower {100 * level:g}% confidence limit",
        "upper": f"upper {100 * level:g}% confidence limit",
        "draws": "draws used",
    }
    like = result.isel({DRAW: 0}, drop=True)
    check_names(names, like)
    drawn = result.variable.to_base_variable()
    if drawn.chunks is not None and len(drawn.chunksizes[DRAW]) > 1:
        drawn = drawn.chunk({dim: "auto" for dim in drawn.dims} | {DRAW: -1})
    found = xr.apply_ufunc(
        partial(_summarize, level=level),
        drawn,
        input_core_dims=[[DRAW]],
        output_core_dims=[[]] * len(names),
        dask="parallelized",
        output_dtypes=[float] * 4 + [int],
    )
    units = {key: result.attrs[key] for key in ("units",) if key in result.attrs}
    variables = dict(zip(names, found, strict=True))
    for name, variable in variables.items():
        variable.attrs = {"long_name": names[name]} | ({} if name == "draws" else units)
    variables["mean"].attrs |= result.attrs  # what was drawn, for figures and tables
    attrs = {"method": "percentile", "level": float(level)}
    return new_result(variables, like.coords, attrs)


def _summarize(draws: np.ndarray, level: float) -> tuple[np.ndarray, ...]:
    """The mean, standard deviation, two limits and number of the draws on the last axis."""
    values = np.sort(draws.astype(float))  # NaN comes last
    used = ~np.isnan(values)
    count = np.asarray(used.sum(axis=-1))
    with np.errstate(invalid="ignore"):  # infinite draws have limits, but no spread
        mean = divide(np.where(used, values, 0).sum(axis=-1), count)
        squares = np.where(used, (values - mean[..., None]) ** 2, 0).sum(axis=-1)
        lower, upper = (_quantile(values, count, (1 + side * level) / 2) for side in (-1, 1))
    return mean, np.sqrt(divide(squares, np.maximum(count - 1, 0))), lower, upper, count


def _quantile(ordered: Floats, count: np.ndarray, q: float) -> Floats:
    """Unlike NumPy's, this passes over NaN without a loop, and copes with infinite draws."""
    position = q * np.maximum(count - 1, 0)[..., None]
    below = np.take_along_axis(ordered, np.floor(position).astype(int), -1)
    above = np.take_along_axis(ordered, np.ceil(position).astype(int), -1)
    share = position % 1
    return np.where(below == above, below, (1 - share) * below + share * above)[..., 0]
