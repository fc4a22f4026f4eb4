"""Building a table from transition probabilities, rates or counts."""

from __future__ import annotations

from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.starts import Initial
from msxr.builders.closure import Closure, finish
from msxr.builders.long_format import By, Columns
from msxr.builders.raw_table import Draft, Width, prepare
from msxr.errors import ArgumentError, TableError
from msxr.kernels import batches
from msxr.kernels.arrays import Floats, diagonal, divide, row_sums
from msxr.kernels.checks import check_cells, sum_remedy
from msxr.kernels.faults import ROW, forbid
from msxr.kernels.rates import exponential_probability, linear_probability
from msxr.kernels.rounding import STRICTEST, rounding_allowance
from msxr.table.labels import States, check_choice, listing
from msxr.table.sources import with_count_sources

Method = Literal["exponential", "linear"]

METHODS = {"exponential": exponential_probability, "linear": linear_probability}


def from_probabilities(
    data: pd.DataFrame | xr.DataArray,
    *,
    by: By = None,
    columns: Columns = None,
    closure: Closure = None,
    initial: Initial | pd.DataFrame = None,
    absorbing: States | None = None,
    ax: xr.DataArray | None = None,
    width: Width = None,
    tolerance: float | None = None,
) -> xr.Dataset:
    """Build a life table from transition probabilities.

    ``probability[age, origin, destination]`` is the chance of being in `destination` at
    ``age + width`` for someone in `origin` at exact `age`. A move that is not listed cannot
    happen. If no stay is listed at all, staying is what the other moves leave over.

    Parameters
    ----------
    data : pandas.DataFrame or xarray.DataArray
        A long frame with the columns ``age``, ``origin``, ``destination``, ``probability`` and
        perhaps ``ax`` and ``width``; or an array with the three dimensions, any others being
        groups.
    by : str or list of str, optional
        The frame's group columns. Each becomes a dimension; absent combinations are NaN.
    columns : mapping, optional
        Our names to yours, as in ``{"origin": "from", "probability": "P"}``.
    closure : {"absorb", "open", "truncate"}, optional
        What becomes of those who survive the last interval; required if any do. They are all
        absorbed in one more interval, split as in the last row; or the last row repeats for
        ever; or nothing is counted after it.
    initial : str, mapping, DataArray or DataFrame, optional
        Starting shares by ``origin``, and perhaps by group and ``age`` (by default the youngest).
        A frame has the columns ``origin`` and ``share``, and any others are groups or ``age``.
    absorbing : str or list of str, optional
        The absorbing states. By default these are the destinations that have no rows, or rows
        of zeros; or, if every state has rows, those that are never left. A single state that
        the data do not mention receives what each row lacks of 1.
    ax : xarray.DataArray, optional
        Years spent in the origin by those who make a move, over any of ``age``, ``origin``,
        ``destination`` and the groups. Moves without a value happen at mid-interval.
    width : float or sequence of float, optional
        The last interval's length in years (by default that of the one before), or each one's.
    tolerance : float, optional
        How far a row's sum may be from 1; rows within it are rescaled. By default, as far as
        rounding to the digits given explains, but at least 2e-4 and at most 0.02.

    Returns
    -------
    xarray.Dataset
        ``probability`` over the groups, ``age``, ``origin`` and ``destination``, held in memory.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> frame = pd.DataFrame({"age": [0, 0, 1], "origin": "alive",
    ...     "destination": ["alive", "dead", "dead"], "probability": [0.5, 0.5, 1.0]})
    >>> msxr.from_probabilities(frame).mslt.expectancy(age=0).item()
    1.0
    """
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 <= tolerance < 1):
        raise ArgumentError(f"tolerance={tolerance!r} must be a number from 0 to below 1.")
    draft = prepare(data, "probability", by=by, columns=columns, absorbing=absorbing, width=width)
    with draft.places.named():
        values, missing = check_cells(draft.values, "probability")
        allowed = _allowance(values, missing, tolerance)
        if draft.implied or not draft.has_stays:
            _left_out(draft, values)[...] = np.where(
                missing, 0, (1 - row_sums(values)).clip(0).round(14)
            )
        total = row_sums(values)
        bad = (abs(total - 1) > allowed) & (total > 0)
        forbid(
            bad,
            ROW,
            "Probabilities sum to {value} over the destinations at {where}; expected 1, up to "
            f"rounding. {sum_remedy(values) if bad.any() else ''} To rescale larger misses, set "
            "tolerance=.",
            total,
        )
    # Rows that already sum to 1 are left alone, so that rebuilding a table changes nothing.
    probability = divide(values, np.where(abs(total - 1) < 1e-14, 1.0, total)[..., None])
    return finish(draft, {"probability": probability}, closure=closure, initial=initial, ax=ax)


def _allowance(values: Floats, missing: np.ndarray, tolerance: float | None) -> Floats:
    if tolerance is not None:
        return np.array(tolerance + 1e-12)
    allowed = np.full(missing.shape, STRICTEST)
    rough = ((abs(row_sums(values) - 1) > STRICTEST) & ~missing).any(axis=(1, 2))
    if rough.any():
        allowed[rough] = rounding_allowance(values[rough])
    return allowed


def _left_out(draft: Draft, values: Floats) -> Floats:
    """A view of the cells that the data leave to be implied."""
    if not draft.implied:
        return diagonal(values)
    if len(draft.implied) > 1 or not draft.has_stays:
        both = listing(draft.implied) + ("" if draft.has_stays else " and for staying")
        raise TableError(
            f"The data give no probabilities for {both}; each row's remainder can fill just one "
            "of these. Give the others."
        )
    return values[..., draft.destinations.index(draft.implied[0])]


def _check_nothing_implied(draft: Draft, noun: str) -> None:
    if draft.implied:
        raise ArgumentError(
            f"absorbing names {listing(draft.implied)}, but the data have no {noun} into it. "
            "Add them, or leave it out of absorbing=."
        )


def from_rates(
    data: pd.DataFrame | xr.DataArray,
    *,
    method: Method = "exponential",
    by: By = None,
    columns: Columns = None,
    closure: Closure = None,
    initial: Initial | pd.DataFrame = None,
    absorbing: States | None = None,
    ax: xr.DataArray | None = None,
    width: Width = None,
) -> xr.Dataset:
    """Build a life table from transition rates.

    With Q the matrix of rates, minus each row's sum on its diagonal, and h the width,
    ``"exponential"`` gives P = exp(hQ) and ``"linear"`` gives P = (I - hQ/2)^-1 (I + hQ/2)
    (Keyfitz and Rogers 1982, eq. 5 and 6). Both allow several moves within an interval.

    Parameters
    ----------
    data : pandas.DataFrame or xarray.DataArray
        As for `from_probabilities`, with ``rate`` per person-year. The diagonal is left out,
        0, or minus the sum of its row.
    method : {"exponential", "linear"}
        Constant rates within each interval, or linear survivorship. The latter fails where the
        width times the rate of leaving exceeds 2. The classic inverse of the rates in an open
        last class comes from ``"linear"``, or from ``"exponential"`` with ``timing="exact"``.
        The default mid-interval timing overstates a life at high constant rates: a rate of 0.5
        gives 2.04 years on a yearly grid and 2.95 on a five-yearly one, for the exact 2.
    by, columns, closure, initial, absorbing, ax, width
        As for `from_probabilities`.

    Returns
    -------
    xarray.Dataset
        ``probability`` and ``rate`` over the groups, ``age``, ``origin`` and ``destination``.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> frame = pd.DataFrame({"age": [85], "origin": "alive", "destination": "dead", "rate": 0.5})
    >>> ds = msxr.from_rates(frame, method="linear", closure="open")
    >>> round(ds.mslt.expectancy().item(), 9)
    2.0
    """
    check_choice("method", method, METHODS)
    draft = prepare(data, "rate", by=by, columns=columns, absorbing=absorbing, width=width)
    _check_nothing_implied(draft, "rates")
    with draft.places.named():
        rate, missing = check_cells(draft.values * (1 - np.eye(*draft.values.shape[2:])), "rate")
        stay, leaving = diagonal(draft.values), row_sums(rate)
        forbid(
            (abs(stay) > 0) & (abs(stay + leaving) > STRICTEST + 0.02 * leaving),
            ROW,
            "The rate of staying at {where} is {value}; it must be left out, 0, or minus the sum "
            "of the other rates. If these are probabilities, use msxr.from_probabilities.",
            stay,
        )
        forbid(
            missing & (rate[..., : rate.shape[2]] > 0).any(axis=2),
            ROW,
            "There are no rates at {where}, though people arrive there during the interval. "
            "Give them, with 0 for moves that cannot happen.",
        )
        probability = probabilities_from_rates(rate, draft.width, method)
    probability[missing] = rate[missing] = np.nan
    variables = {"probability": probability, "rate": rate}
    return finish(draft, variables, closure=closure, initial=initial, ax=ax)


def probabilities_from_rates(rate: Floats, width: Floats, method: Method) -> Floats:
    """Convert checked rates (G, A, S, D), a block of groups at a time."""
    probability = np.empty(rate.shape)

    def convert(part: slice) -> None:
        probability[part] = METHODS[method](rate[part], width)

    size = batches.block_size(4 * rate[0].size, 1)
    batches.run_blocks(convert, len(rate), size, batches.cores())
    return probability


def from_counts(
    data: pd.DataFrame | xr.DataArray,
    *,
    by: By = None,
    columns: Columns = None,
    closure: Closure = None,
    initial: Initial | pd.DataFrame = None,
    absorbing: States | None = None,
    ax: xr.DataArray | None = None,
    width: Width = None,
) -> xr.Dataset:
    """Build a life table from counts of observed transitions.

    Each probability is a count divided by the sum of its row. A row without observations is
    missing, which is an error if people can arrive in it. The table carries the sampling error
    of independent multinomial rows, ``(diag(p) - p p') / n``, for `infer` and `bootstrap`; so
    the counts must be of people, not sums of survey weights.

    Parameters
    ----------
    data : pandas.DataFrame or xarray.DataArray
        As for `from_probabilities`, with ``count``: the people in `origin` at `age` who are in
        `destination` an interval later, those who stay included.
    by, columns, closure, initial, absorbing, ax, width
        As for `from_probabilities`.

    Returns
    -------
    xarray.Dataset
        ``probability`` and ``count`` over the groups, ``age``, ``origin`` and ``destination``,
        and ``uncertainty_source`` over the groups.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> frame = pd.DataFrame({"age": [0, 0, 1], "origin": "alive",
    ...     "destination": ["alive", "dead", "dead"], "count": [30, 10, 30]})
    >>> msxr.from_counts(frame).mslt.expectancy(age=0).item()
    1.25
    """
    draft = prepare(data, "count", by=by, columns=columns, absorbing=absorbing, width=width)
    _check_nothing_implied(draft, "counts")
    if not draft.has_stays:
        raise TableError(
            "The counts include nobody who stays in a state, so the number at risk is unknown. "
            "Add rows whose destination is their origin; for events and person-years, divide "
            "them and use msxr.from_rates."
        )
    with draft.places.named():
        count, _ = check_cells(draft.values, "count")
    probability = divide(count, row_sums(count)[..., None])
    variables = {
        "probability": probability,
        "count": np.where(np.isnan(probability), np.nan, count),
    }
    return with_count_sources(finish(draft, variables, closure=closure, initial=initial, ax=ax))
