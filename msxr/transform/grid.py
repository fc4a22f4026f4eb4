"""The same table on a finer or coarser grid of ages.

The edges of a grid are the exact ages at which its intervals start, followed by the age at which
the last interval ends. A `Chain` is a table together with its checked ages and states.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from numbers import Real

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from msxr.bridge.starts import shares_input
from msxr.bridge.timing_rule import SMALLEST_SHARE, TOLERANCE
from msxr.builders.combine import common_width
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats
from msxr.kernels.faults import CELL, ROW
from msxr.kernels.transform import grid
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, find_ages, listing, show, snapped
from msxr.table.limits import check_argument_size, check_count
from msxr.transform.rebuilding import (
    WarningRule,
    rebuild,
    variables_of,
    warn_of_dropped_rates,
    with_history,
)
from msxr.uncertainty.propagation import carried

_RULES = {
    # Anything more than rounding error breaks the promise of the same probabilities.
    "no constant rates": WarningRule(
        1e-9,
        ROW,
        "No constant rates give the probabilities at {where}, as when a transition is impossible "
        "in one step but possible in two. The nearest valid rates are used, which miss a "
        "probability by up to {value}. Regrid the finer table instead, or build from rates.",
    ),
    "ax not kept": WarningRule(
        0.01,
        CELL,
        "The ax at {where} cannot be kept on the finer grid, where rates are constant within "
        "each old interval: the time in that state changes by {value} years a person.",
    ),
    "visits lost": WarningRule(
        TOLERANCE,
        ("destination",),
        "The new intervals are too wide to show the visits to {where}: a share of {value} of "
        "the years there are credited to other states. Life expectancy itself is kept. Use "
        "narrower intervals, or compute on the original table.",
    ),
}


def regrid(
    ds: xr.Dataset, width: float | None = None, *, ages: ArrayLike | None = None
) -> xr.Dataset:
    """Put a table on finer or coarser ages, as from five-year groups to single years.

    The probabilities between any two ages that both grids have stay the same. A coarser interval
    is the product of the intervals that it joins. A finer interval has constant rates: the table's
    own, or else the matrix logarithm of the old interval.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    width : float, optional
        The length of the new intervals in years, from the youngest age on.
    ages : sequence of float, optional
        Instead of `width`, the ages at which the new intervals start. The last runs to the end of
        the table, so ``[0, 1, 5, ..., 85]`` makes an open age group 85+. Each new interval must lie
        within an old one, or be made of whole old ones.

    Returns
    -------
    xarray.Dataset
        The new table, with the uncertainty of `ds`. A lazy table stays lazy.

    Warns
    -----
    MsxrWarning
        If no constant rates give an interval that is cut; the nearest valid rates are then used.
        Also if joined intervals are too wide to keep the years in each state.

    Notes
    -----
    Joining intervals drops ``rate``. It adds an ``ax`` that keeps life expectancy, and also the
    years in each state as far as one transition in an interval can. A starting distribution at an
    age that the new grid lacks is carried to the next age by the survivors.

    In a truncated table, the last interval of `ages` becomes an open age group only if at most 1%
    survive it. Those few then die at its end.

    An open age group such as 85+ stays one group on a finer grid. Use `extend` to open it.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 2], "qx": [0.19, 0.36]}, closure="truncate")
    >>> ds.mslt.regrid(width=1).probability.sel(destination="dead").values.ravel()
    array([0.1, 0.1, 0.2, 0.2])
    """
    chain = schema.read(ds)
    check_argument_size("ages=", ages)
    check_argument_size("width=", width)
    if (width is None) == (ages is None):
        raise ArgumentError("Give either width= or ages=, as in regrid(width=1).")
    if chain.parts:
        raise ArgumentError(
            f"The parts of {listing(chain.parts)} count steps of the present grid. Call regrid "
            "before by_duration."
        )
    new = _edges_of_ages(chain, ages) if width is None else _edges_of_width(chain, width)
    # The last new interval may take in a last row that repeats, and then all die in it.
    pools_rest = chain.open_ended and new[-2] < chain.age[-1] - AGE_TOLERANCE
    longer = chain if pools_rest else chain.through(new[-1])
    old = longer.edges
    at = find_ages(new, old)
    new = np.where(at < 0, new, old[at])
    _check_nested(old, new)
    # A row that repeats is cut into equal parts to its end, though the result needs only the first.
    stop = old[np.searchsorted(old, new[-1])]
    rest = np.arange(new[-1], stop - AGE_TOLERANCE, new[-1] - new[-2])
    edges = np.unique(np.concatenate([old[old <= stop], new, rest]))
    chosen = np.searchsorted(edges, new)
    cuts, joins = len(edges) > len(old[old <= stop]), bool((np.diff(chosen) > 1).any())
    kernel = partial(
        grid.regrid,
        edges=edges,
        chosen=chosen,
        pools_rest=pools_rest,
        abridges=ages is not None and not chain.open_ended,
        smallest_share=SMALLEST_SHARE,
    )
    widths = np.diff(new)
    widths = np.where(abs(widths - (width or 0)) < AGE_TOLERANCE, width or 0, widths)
    open_ended = chain.open_ended and not pools_rest
    target = replace(chain, age=new[:-1], width=widths.astype(float), open_ended=open_ended)
    variables = variables_of(chain, "rate") if joins else variables_of(chain)
    if "ax" not in variables and (joins or (cuts and _may_close(chain))):
        variables += ("ax",)
    moves_initial = "initial" in ds.variables and (joins or bool(chosen[0]))
    run = partial(rebuild, kernel=kernel, target=target, rules=_RULES, reads_rate=cuts)

    def transform(table: xr.Dataset) -> xr.Dataset:
        """Put the table, and any starting distribution, on the new grid.

        `carried` also calls this on slightly changed tables, to find the new uncertainty.
        """
        own = replace(longer, table=table)
        shares = shares_input(replace(chain, table=table), True) if moves_initial else None
        if shares is None:
            return run(own, variables=variables)
        # Unlike other inputs, a starting distribution does not repeat with the table's last row.
        data = shares.data.sortby("age")
        data = data.reindex(age=longer.age, method="nearest", tolerance=AGE_TOLERANCE)
        inputs = {"initial": replace(shares, data=data)}
        return run(own, variables=(*variables, "initial"), inputs=inputs)

    result = carried(transform, chain.table, by_age=not joins and not moves_initial)
    if joins and not cuts:
        warn_of_dropped_rates(chain, "regrid")
    starts = None if ages is None else listing(new[:-1])
    return with_history(result, "regrid", width=width, ages=starts)


def _may_close(chain: Chain) -> bool:
    """Whether all may die in some row, which then needs an ``ax`` to keep their time of death."""
    probability = chain.table["probability"]
    if schema.is_lazy(probability):
        return not chain.open_ended
    transient = np.isin(schema.state_labels(chain.table, "destination"), chain.origins)
    values = probability.transpose(..., "destination").values
    return bool((values @ transient.astype(float) == 0).any())


def _edges_of_width(chain: Chain, width: object) -> Floats:
    """The edges of the new intervals, from the argument `width`."""
    if isinstance(width, bool) or not isinstance(width, Real) or not 0 < float(width) < math.inf:
        raise ArgumentError(
            f"width={width!r} must be a positive number of years; for an uneven grid give ages=."
        )
    step = schema.unrounded(float(width))
    last = chain.age[-1] if chain.open_ended else chain.edges[-1]
    count = math.ceil(min((last - chain.age[0] - AGE_TOLERANCE) / step, 1e18)) + chain.open_ended
    check_count("ages", count, f"width={width!r}", "Use wider intervals.")
    edges = snapped(chain.age[0] + step * np.arange(count + 1))
    return edges if chain.open_ended else np.append(edges[:-1], last)


def _edges_of_ages(chain: Chain, ages: ArrayLike | None) -> Floats:
    """The edges of the new intervals, from the argument `ages`."""
    try:
        starts = np.sort(np.asarray(ages, dtype=float))
    except (TypeError, ValueError):
        starts = np.empty(0)
    if (
        starts.ndim != 1
        or not starts.size
        or not (np.diff(starts, prepend=-1e9) > AGE_TOLERANCE).all()
    ):
        raise ArgumentError(f"ages={ages!r} must be a list of distinct ages.")
    first, end = chain.age[0], math.inf if chain.open_ended else chain.edges[-1]
    inside = starts[starts < end - AGE_TOLERANCE]
    if starts[0] < first - AGE_TOLERANCE or starts[-1] > end + AGE_TOLERANCE or not inside.size:
        raise ArgumentError(
            f"ages runs from {show(starts[0])} to {show(starts[-1])}, but the table from "
            f"{show(first)} to {show(end)}. Leave out the others, or add older ages first with "
            "ds.mslt.extend(to=...)."
        )
    if not chain.open_ended:
        return np.append(inside, end)
    if starts[-1] < chain.age[-1] - AGE_TOLERANCE:
        return np.append(starts, chain.edges[-1])
    step = starts[-1] - starts[-2] if len(starts) > 1 else chain.width[-1]
    ratio = max(step, chain.width[-1]) / min(step, chain.width[-1])
    return np.append(
        starts, starts[-1] + (step if abs(ratio - round(ratio)) < 1e-3 else chain.width[-1])
    )


def _check_nested(old: Floats, new: Floats) -> None:
    """Refuse a new interval that holds only a part of some old interval together with another."""
    shared = np.isin(new, old)
    spans = np.searchsorted(old, new[1:]) > np.searchsorted(old, new[:-1], side="right")
    if (bad := spans & ~(shared[:-1] & shared[1:])).any():
        x = int(np.argmax(bad))
        raise ArgumentError(
            f"The new ages must nest with the table's ({listing(old[:-1])}), but the interval from "
            f"{show(new[x])} to {show(new[x + 1])} neither lies within one of its intervals nor is "
            f"made of whole ones. Go by way of a finer grid: regrid(width="
            f"{show(common_width(np.concatenate([old, new])))}), and then this call."
        )
