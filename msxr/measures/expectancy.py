"""State expectancies: the years that a person can expect to live in each state."""

from __future__ import annotations

import numpy as np
import xarray as xr

from msxr.bridge.starts import Initial, by_start
from msxr.bridge.timing import TimingLike, resolve_timing
from msxr.bridge.timing_rule import Comparison, years_by_state, years_of_life
from msxr.kernels.arrays import Floats
from msxr.kernels.block import Block
from msxr.kernels.years import accumulate_years
from msxr.table import schema
from msxr.table.chain import Ages, Between
from msxr.table.labels import check_flag
from msxr.table.provenance import labelled


def expectancy(
    ds: xr.Dataset,
    *,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
    total: bool = False,
    timing: TimingLike = None,
) -> xr.DataArray:
    """The years expected in each state, from each starting age and state.

    With U(x) the probabilities among transient states and L(x) the years lived in each state
    within the interval, ``e(x) = L(x) + U(x) e(x + width)``. A transition that comes after a
    fraction f of the interval gives f x width to its origin and the rest to its destination
    (Schneider, Myrskylä and van Raalte 2021, eq. 3).

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    age : float or list of float, optional
        Starting ages, on the table's grid; by default all. A scalar leaves no ``age`` dimension.
    between : (float, float), optional
        Count only the years between these exact ages. Either may be None.
    initial : True, str, mapping or xarray.DataArray, optional
        Average over the starting states with this starting distribution, which drops ``origin``.
        True takes the table's own. A distribution that has an ``age`` is projected among survivors
        to the ages that it lacks; any other distribution holds at every starting age.
    total : bool
        Add up the years in all states, which drops ``state``.
    timing : str, float, mapping or xarray.DataArray, optional
        When in the interval transitions happen; by default the table's ``ax``, else ``"mid"``.

        - ``"start"``, ``"mid"``, ``"end"``, or the fraction spent in the origin;
        - ``{(origin, destination): fraction}``, with the default for the other transitions;
        - a DataArray of fractions over any of ``age``, ``origin``, ``destination`` and groups,
          with NaN for the default;
        - ``"linear"`` or ``"cubic"`` to integrate survivorship (Keyfitz and Rogers 1982, eq. 8),
          or ``"exact"`` for the table's ``rate`` held constant within intervals.

    Returns
    -------
    xarray.DataArray
        Years by the groups, ``age``, ``origin`` (where one starts) and ``state``.

    Warns
    -----
    MsxrWarning
        If the table has rates, no `timing` is stated, and the result is about 5% from what the
        rates imply. Also if over a tenth of lives reach an open age group such as 85+, and the
        result needs an age inside that group, or needs years by state that its ``ax`` cannot give.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> [ds.mslt.expectancy(age=0, timing=t).item() for t in ("start", "mid", "end")]
    [0.5, 1.0, 1.5]
    """
    check_flag("total", total)
    chain, inside = schema.read(ds).window(between)
    comparison = Comparison(years_of_life if total else years_by_state)
    when = resolve_timing(chain, timing, integrations=True, comparisons=[comparison])
    weight = None if inside is None else inside[None]

    def years(block: Block) -> Floats:
        """The expected years (B, A, S, S) by state, or their total (B, A, S)."""
        if total:
            return accumulate_years(block, np.ones((1, 1, block.states, 1)), weight=weight)[..., 0]
        return accumulate_years(block, weight=weight)

    output = {} if total else {"state": None}
    result = by_start(
        chain.by_state(not total),
        years,
        output,
        age=age,
        initial=initial,
        timing=when,
        primitive="years",
    )
    return labelled(
        result,
        chain,
        "expectancy",
        "life expectancy" if total else "expected time in state",
        "years",
        timing=when.description,
        between=between,
        initial=initial,
    )
