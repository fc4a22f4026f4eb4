"""The parametric bootstrap, and percentile intervals from the draws of any bootstrap.

`Model.bootstrap`, which resamples people, shares this module's random streams and progress bar.

A source is an independent origin of sampling error, such as one sample or one fitted model. In the
shapes of arrays, G counts the groups, A the ages, S the living states and D the destinations. B
counts the draws that are made at once.
"""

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
from msxr.uncertainty.perturbation import BATCH_CELLS, UncertainTable

DRAW = "draw"

_PEAK_COPIES = 4  # So many copies of the drawn values exist at once, while they are labelled.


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
        A table with uncertainty, from ``fit(...).table(...)``, `from_counts`, `from_events`,
        `from_parameters` or `with_covariance`. A lazy table is computed.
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
    uncertain = UncertainTable(ds)
    draws = check_draws(
        draws, sum(part.value.size for part in uncertain.variables.values()), max_bytes
    )
    seed = resolve_seed(seed)
    if DRAW in uncertain.table.dims or DRAW in uncertain.table.variables:
        raise ArgumentError(f"The table already has a {DRAW!r}. Rename it.")
    _warn_of_wild_draws(uncertain)
    streams = [stream(seed, name) for name in uncertain.sources]
    normal = np.zeros((len(streams), uncertain.numbering.factor_components, draws))
    for i in np.flatnonzero(~uncertain.of_counts):
        normal[i] = streams[i].standard_normal(normal.shape[1:])
    values: dict[str, Floats] = {
        name: np.empty((draws, *part.value.shape)) for name, part in uncertain.variables.items()
    }
    size = max(BATCH_CELLS // uncertain.cells, 1)
    for part in counting(draws, size, progress):
        z = np.zeros((part.stop - part.start, *uncertain.active.shape))
        z[..., : normal.shape[1]] = normal[..., part].transpose(2, 0, 1)
        for name, drawn in uncertain.drawn(z).items():
            values[name][part] = drawn
        if uncertain.resampled.any():
            rows = _draw_from_counts(uncertain, streams, len(z))
            rows = np.where(uncertain.resampled[..., None], rows, values["probability"][part])
            values["probability"][part] = uncertain.closed(rows)
    tables = uncertain.labelled(values, DRAW).drop_vars("count", errors="ignore")
    return tables.assign_coords({DRAW: np.arange(draws)}).assign_attrs(
        bootstrap="parametric", seed=recorded(seed)
    )


def _draw_from_counts(
    uncertain: UncertainTable, streams: list[np.random.Generator], draws: int
) -> Floats:
    """Draw probabilities (B, G, A, S, D) for the rows of counts.

    A row of n people with the shares p is drawn from Dirichlet((n - 1) p), which has the
    multinomial mean and covariance. Groups with the same source get the same draws.
    """
    total = row_sums(uncertain.count)[..., None]
    shape = np.nan_to_num(divide(uncertain.count, total)) * np.maximum(total - 1, 0.1)
    at = uncertain.variables["probability"].source, np.arange(shape.shape[1])
    by_source = np.zeros((len(streams), *shape.shape[1:]))
    np.maximum.at(by_source, at, shape)
    gamma = np.zeros((draws, *by_source.shape))
    for i in np.flatnonzero(uncertain.of_counts):
        gamma[:, i] = streams[i].standard_gamma(by_source[i], (draws, *shape.shape[1:]))
    rows = np.where(shape > 0, gamma[:, at[0], at[1]].clip(1e-300), 0.0)
    return divide(rows, row_sums(rows)[..., None])


def _warn_of_wild_draws(uncertain: UncertainTable) -> None:
    """Warn of values that are so uncertain that their log-normal draws can be absurdly large.

    The rule looks at the rates where probabilities are made from rates, and otherwise at the
    probabilities. Draws of counts and events keep their mean and variance, so only a model's
    standard errors count.
    """
    main = uncertain.variables["probability"]
    value, sd = main.value, main.sd_from(~main.observed)
    if uncertain.from_rates.any():
        rate, chosen = (
            uncertain.variables[uncertain.chain.rate_name],
            uncertain.from_rates[..., None, None],
        )
        value = np.where(chosen, rate.value, value)
        sd = np.where(chosen, rate.sd_from(~rate.observed), sd)
    relative = sd / np.where(value > 0, value, np.inf)
    wide = (relative > 2) & (value > np.exp(-2 * relative))
    if wide.any():
        warn(
            f"{wide.sum()} probabilities are so small beside their standard errors (up to "
            f"{relative[wide].max():.3g} times the estimate) that some draws put them near 1. "
            "Compare with infer, or estimate rare transitions with fewer parameters."
        )


def check_draws(draws: int, cells: int, max_bytes: float | None) -> int:
    """Check the argument `draws`, and that so many tables of `cells` values fit in memory."""
    if not is_whole(draws) or draws < 1:
        raise ArgumentError(f"draws={draws!r} must be a whole number, 1 or more.")
    remedy = "Ask for fewer draws or groups at a time, or use infer."
    check_count("draws", int(draws), "draws=", remedy)
    check_memory(_PEAK_COPIES * 8 * int(draws) * cells, max_bytes, f"{int(draws):,} draws", remedy)
    return int(draws)


def stream(seed: int, source: str) -> np.random.Generator:
    """Random numbers for one source, independent of those of any other under the same seed."""
    return np.random.default_rng([seed, xxhash.xxh3_64_intdigest(source.encode())])


def counting(draws: int, size: int, progress: bool) -> Iterator[slice]:
    """Yield slices of `size` draws at a time, and show a progress bar if one is wanted."""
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
    """Confidence intervals from the bootstrap draws of a result.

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
        ``draws``, the number used. The estimate itself comes from the original table. Four check
        variables show whether arithmetic has made the intervals untrue: to compare groups, call
        `compare` on the draws first.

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
    variables["mean"].attrs |= result.attrs  # Figures and tables read what was drawn from here.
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
    """The quantile `q` of the first `count` values along the last axis, which are sorted.

    NumPy's nanquantile would loop over the groups, and gives NaN between two infinite draws.
    """
    position = q * np.maximum(count - 1, 0)[..., None]
    below = np.take_along_axis(ordered, np.floor(position).astype(int), -1)
    above = np.take_along_axis(ordered, np.ceil(position).astype(int), -1)
    share = position % 1
    return np.where(below == above, below, (1 - share) * below + share * above)[..., 0]
