"""Building a multistate life table from transition probabilities, rates or counts.

Each builder reads its data through `msxr.builders.raw_table`, turns them into checked probabilities
with a function from this module, and has `msxr.builders.closure` close and label the table. Arrays
have the shape (G, A, S, D): groups, ages, origins and destinations.
"""

from __future__ import annotations

from functools import partial
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.starts import Initial
from msxr.builders.blocks import build
from msxr.builders.closure import Closure, finish
from msxr.builders.long_format import By, Columns
from msxr.builders.raw_table import Draft, Width, make_draft, plain_arrays, read_outline
from msxr.errors import ArgumentError, TableError
from msxr.kernels import batches
from msxr.kernels.arrays import Bools, Floats, diagonal, divide, row_sums
from msxr.kernels.checks import check_cells, is_whole, sum_remedy
from msxr.kernels.faults import ROW, forbid
from msxr.kernels.rates import exponential_probability, linear_probability
from msxr.kernels.rounding import LOOSEST, STRICTEST, rounding_allowance
from msxr.table.labels import States, check_choice, listing
from msxr.table.sources import with_count_sources

Method = Literal["exponential", "linear"]

METHODS = {"exponential": exponential_probability, "linear": linear_probability}

# An error suggests tolerance= only for rows whose sums miss 1 by less than this. Rounding to one
# decimal can explain that much; a larger miss points to a cell that is left out.
_MAX_MISS_FROM_ROUNDING = 0.11
_EXACT_SUM = 1e-14  # A sum this close to 1 misses it only by floating-point error.
# A rate of staying may differ from minus the sum of its row by this share, as rounded rates do.
_DIAGONAL_TOLERANCE = 0.02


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
    ``age + width`` for someone in `origin` at exact `age`. A transition that is not listed cannot
    happen. If no stay is listed at all, staying gets what the other transitions leave of 1.

    Parameters
    ----------
    data : pandas.DataFrame or xarray.DataArray
        A long frame with the columns ``age``, ``origin``, ``destination``, ``probability`` and
        perhaps ``ax`` and ``width``; or an array with the three dimensions, any others being
        groups. A matrix without ages, as in a cohort model, may be a frame with the origins as
        rows, or either of the forms above without ``age``. It is the interval from age 0, and
        ``closure="open"`` repeats it in every cycle.
    by : str or list of str, optional
        The frame's group columns. Each becomes a dimension; absent combinations are NaN.
    columns : mapping, optional
        Our names to yours, as in ``{"origin": "from", "probability": "P"}``.
    closure : {"absorb", "open", "truncate"}, optional
        What becomes of those who survive the last interval; required if any do. With ``"absorb"``,
        they all die in one more interval, with causes in the proportions of the last row. With
        ``"open"``, the last row repeats for ever. With ``"truncate"``, they are not followed.
    initial : str, mapping, DataArray or DataFrame, optional
        The starting distribution by ``origin``, and perhaps by group and ``age`` (by default the
        youngest). A frame has the columns ``origin`` and ``share``; others are groups or ``age``.
    absorbing : str or list of str, optional
        The absorbing states. By default these are the destinations that have no rows, or rows
        of zeros; or, if every state has rows, those that are never left. You may name one state
        that the data do not mention, and it then receives what each row lacks of 1.
    ax : xarray.DataArray, optional
        Years spent in the origin by those who make a transition, over any of ``age``, ``origin``,
        ``destination`` and the groups. Transitions without a value happen at mid-interval.
    width : float or sequence of float, optional
        The last interval's length in years (by default that of the one before), or each one's.
    tolerance : float, optional
        How far a row's sum may be from 1; rows within it are rescaled. By default, as far as
        rounding to the digits given explains, but at least 2e-4 and at most 0.02.

    Returns
    -------
    xarray.Dataset
        ``probability`` over the groups, ``age``, ``origin`` and ``destination``.

    Notes
    -----
    Under ``closure="open"`` groups may end at different ages, such as 80 and 85. The last row
    of each is repeated up to the last age of all, if the intervals there are as wide as its own
    and `ax` is not an array by age.

    A lazy array gives a lazy table, whose numbers are checked as they are computed. Then
    ``closure="absorb"`` adds its interval whether or not anybody survives. If every state has rows
    and `absorbing` is not given, the first chunk is read to find the absorbing states. That chunk
    also settles whether the stays are left out, and later groups that differ are an error.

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
    arrays, outline = read_outline(
        data, "probability", by=by, columns=columns, absorbing=absorbing, width=width
    )
    convert = partial(_checked_probabilities, tolerance=tolerance)
    return build(arrays, outline, convert, closure=closure, initial=initial, ax=ax)


def _checked_probabilities(draft: Draft, given: Floats, tolerance: float | None) -> tuple[Floats]:
    """Check the `given` probabilities, fill in the cells left out, and rescale rounded rows to 1.

    A row whose sum misses 1 by more than `tolerance` is an error. A row of zeros counts as missing.
    """
    values, missing = check_cells(given, "probability")
    total = row_sums(values)
    miss = abs(total - 1)
    allowed = _allowed_miss(values, (miss > STRICTEST) & ~missing, tolerance)
    if draft.implied or not draft.has_stays:
        _cells_left_out(draft, values)[...] = np.where(missing, 0, (1 - total).clip(0).round(14))
        total = row_sums(values)
        miss = abs(total - 1)
    if (bad := (miss > allowed) & (total > 0)).any():
        forbid(
            bad,
            ROW,
            "Probabilities sum to {value} over the destinations at {where}; expected 1, up to "
            f"rounding. {_remedy_for_sums(values, total, bad)}",
            total,
        )
    # Rows that already sum to 1 are left alone, so that rebuilding a table changes nothing.
    if miss.max() >= _EXACT_SUM:
        total[miss < _EXACT_SUM] = 1.0
        total[total == 0] = np.nan
        values /= total[..., None]
    return (values,)


def _remedy_for_sums(values: Floats, total: Floats, bad: Bools) -> str:
    """What the error should advise about the `bad` rows, whose sums `total` are not 1.

    Rescaling is offered only where the miss may come from rounding, and not from a cell left out.
    """
    stays = diagonal(values)
    if ((stays[bad] == 0) & (total[bad] < 1 - LOOSEST)).all() and stays.any():
        return "Give that row's probability of staying, or leave it out of every row."
    if (abs(total[bad] - 1) < _MAX_MISS_FROM_ROUNDING).all():
        return (
            f"{sum_remedy(values)} If no transition is left out and the miss is rounding, set "
            "tolerance= to rescale such rows."
        )
    return sum_remedy(values)


def _allowed_miss(values: Floats, off: Bools, tolerance: float | None) -> Floats:
    """How far the sum of each row may be from 1: the user's `tolerance`, or what rounding explains.

    Finding the digits of the data is slow. So it is done only in the groups that have a row that is
    `off` (G, A, S) by more than the strictest bound.
    """
    if tolerance is not None:
        return np.array(tolerance + 1e-12)  # A miss of exactly the tolerance must pass.
    if not off.any():
        return np.array(STRICTEST)
    allowed, is_rounded = np.full(off.shape, STRICTEST), off.any(axis=(1, 2))
    allowed[is_rounded] = rounding_allowance(values[is_rounded])
    return allowed


def _cells_left_out(draft: Draft, values: Floats) -> Floats:
    """A writable view (G, A, S) of the cells that receive what each row lacks of 1.

    These are the stays if the data list none, or else the absorbing state that the data do not
    mention.
    """
    if not draft.implied:
        return diagonal(values)
    if len(draft.implied) > 1 or not draft.has_stays:
        both = listing(draft.implied) + ("" if draft.has_stays else " and for staying")
        raise TableError(
            f"The data give no probabilities for {both}; each row's remainder can fill just one "
            "of these. Give the others."
        )
    return values[..., draft.destinations.index(draft.implied[0])]


def _check_absorbing_states_are_in_data(draft: Draft, noun: str) -> None:
    """Refuse an absorbing state that the user names and the data do not mention.

    Only probabilities can supply such a state, from what each row lacks of 1. Rates and counts
    cannot.
    """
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
    (Keyfitz and Rogers 1982, eq. 5 and 6). Both allow several transitions within an interval.

    Parameters
    ----------
    data : pandas.DataFrame or xarray.DataArray
        Rates per person-year. A long frame has the columns ``age``, ``origin``, ``destination``,
        ``rate`` and perhaps ``ax`` and ``width``. An array has the three dimensions, any others
        being groups. A single matrix without ages is the interval from age 0. The diagonal is left
        out, 0, or minus the sum of its row.
    method : {"exponential", "linear"}
        Constant rates within each interval, or linear survivorship. The linear method fails where
        the width times the rate of leaving exceeds 2.
    by : str or list of str, optional
        The frame's group columns. Each becomes a dimension; absent combinations are NaN.
    columns : mapping, optional
        Our names to yours, as in ``{"origin": "from", "rate": "mx"}``.
    closure : {"absorb", "open", "truncate"}, optional
        What becomes of those who survive the last interval; required if any do. With ``"absorb"``,
        they all die in one more interval, with causes in the proportions of the last row. With
        ``"open"``, the last row repeats for ever. With ``"truncate"``, they are not followed.
    initial : str, mapping, DataArray or DataFrame, optional
        The starting distribution by ``origin``, and perhaps by group and ``age`` (by default the
        youngest). A frame has the columns ``origin`` and ``share``; others are groups or ``age``.
    absorbing : str or list of str, optional
        The absorbing states. By default these are the destinations that have no rows; or, if every
        state has rows, those that are never left.
    ax : xarray.DataArray, optional
        Years spent in the origin by those who make a transition, over any of ``age``, ``origin``,
        ``destination`` and the groups. Transitions without a value happen at mid-interval.
    width : float or sequence of float, optional
        The last interval's length in years (by default that of the one before), or each one's.

    Returns
    -------
    xarray.Dataset
        ``probability`` and ``rate`` over the groups, ``age``, ``origin`` and ``destination``.

    Notes
    -----
    Expectancies use mid-interval timing by default, which overstates a life at high constant rates.
    A death rate of 0.5 gives 2.04 years on a yearly grid and 2.95 on a five-yearly one, where the
    exact answer is 2. The classic answer for a repeating last row, the inverse of its rates, comes
    from ``method="linear"``, or from ``"exponential"`` with ``timing="exact"``.

    Under ``closure="open"`` groups may end at different ages. Each group's last rates are then
    carried on to the last age of all. Unless `ax` is given, the intervals there may have any width.

    The interval that ``closure="absorb"`` adds has no rates. If the last age has no rates in any
    group, each group is closed in the interval after its own last rates. So a table can be rebuilt
    from its ``rate``.

    A lazy array gives a lazy table, whose numbers are checked as they are computed.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> frame = pd.DataFrame({"age": [85], "origin": "alive", "destination": "dead", "rate": 0.5})
    >>> ds = msxr.from_rates(frame, method="linear", closure="open")
    >>> round(ds.mslt.expectancy().item(), 9)
    2.0
    """
    check_choice("method", method, METHODS)
    arrays, outline = read_outline(
        data, "rate", by=by, columns=columns, absorbing=absorbing, width=width
    )
    convert = partial(_probabilities_and_rates, method=method)
    linear = method == "linear"
    return build(arrays, outline, convert, closure=closure, initial=initial, ax=ax, linear=linear)


def _probabilities_and_rates(draft: Draft, given: Floats, method: Method) -> tuple[Floats, Floats]:
    """Check the `given` rates, and return their probabilities and the rates with a zero diagonal.

    Both results are NaN in the rows for which no rates are given.
    """
    _check_absorbing_states_are_in_data(draft, "rates")
    stay = diagonal(given)
    if not stay.any() and is_whole(given):
        return METHODS[method](given, draft.width), given
    rate, missing = check_cells(given * (1 - np.eye(*given.shape[2:])), "rate")
    leaving = row_sums(rate)
    forbid(
        (abs(stay) > 0) & (abs(stay + leaving) > STRICTEST + _DIAGONAL_TOLERANCE * leaving),
        ROW,
        "The rate of staying at {where} is {value}; it must be left out, 0, or minus the sum "
        "of the other rates. If these are probabilities, use msxr.from_probabilities.",
        stay,
    )
    if has_gaps := missing.any():
        forbid(
            missing & (rate[..., : rate.shape[2]] > 0).any(axis=2),
            ROW,
            "There are no rates at {where}, though people arrive there during the interval. "
            "Give them, with 0 for transitions that cannot happen.",
        )
    probability = METHODS[method](rate, draft.width)
    if has_gaps:
        probability[missing] = rate[missing] = np.nan
    return probability, rate


def probabilities_from_rates(rate: Floats, width: Floats, method: Method) -> Floats:
    """Convert checked rates (G, A, S, D) to probabilities, in blocks of groups on several cores."""
    probability = np.empty(rate.shape)

    def convert(part: slice) -> None:
        """Fill in the probabilities of one block of groups."""
        probability[part] = METHODS[method](rate[part], width)

    size = batches.block_size(4 * rate[0].size, 1)
    batches.run_blocks(convert, len(rate), size, batches.cores(), rate.size)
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
        The numbers of people in `origin` at `age` who are in `destination` an interval later,
        including those who stay. A long frame has the columns ``age``, ``origin``, ``destination``,
        ``count`` and perhaps ``ax`` and ``width``. An array has the three dimensions, any others
        being groups. A single matrix without ages is the interval from age 0.
    by : str or list of str, optional
        The frame's group columns. Each becomes a dimension; absent combinations are NaN.
    columns : mapping, optional
        Our names to yours, as in ``{"origin": "from", "count": "n"}``.
    closure : {"absorb", "open", "truncate"}, optional
        What becomes of those who survive the last interval; required if any do. With ``"absorb"``,
        they all die in one more interval, with causes in the proportions of the last row. With
        ``"open"``, the last row repeats for ever. With ``"truncate"``, they are not followed.
    initial : str, mapping, DataArray or DataFrame, optional
        The starting distribution by ``origin``, and perhaps by group and ``age`` (by default the
        youngest). A frame has the columns ``origin`` and ``share``; others are groups or ``age``.
    absorbing : str or list of str, optional
        The absorbing states. By default these are the destinations that have no rows; or, if every
        state has rows, those that are never left.
    ax : xarray.DataArray, optional
        Years spent in the origin by those who make a transition, over any of ``age``, ``origin``,
        ``destination`` and the groups. Transitions without a value happen at mid-interval.
    width : float or sequence of float, optional
        The last interval's length in years (by default that of the one before), or each one's.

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
    arrays, outline = read_outline(
        data, "count", by=by, columns=columns, absorbing=absorbing, width=width
    )
    draft = make_draft(outline, *plain_arrays(arrays, outline))
    _check_absorbing_states_are_in_data(draft, "counts")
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
