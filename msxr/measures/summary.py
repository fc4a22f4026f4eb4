"""`summary`: a measure as a DataFrame with totals over the states and over the starting states."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import xarray as xr

from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike
from msxr.errors import ArgumentError, quiet
from msxr.kernels.faults import CELL
from msxr.measures.expectancy import expectancy
from msxr.measures.outcome import outcome
from msxr.table import schema
from msxr.table.chain import Ages, Between
from msxr.table.labels import States

TOTAL = "total"
WEIGHTED = "weighted"


def summary(
    ds: xr.Dataset,
    measure: str = "expectancy",
    *,
    detail: States | None = None,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
    timing: TimingLike = None,
) -> pd.DataFrame:
    """A measure by state and starting state, as a DataFrame with its totals.

    For a sum m(i, j) by origin i and state j, such as an expectancy, the total is
    ``sum_j m(i, j)`` and the weighted column ``sum_i g(i) m(i, j)``, with g the starting
    distribution (Schneider and Myrskylä 2023, eq. 12).

    Parameters
    ----------
    ds : xarray.Dataset
        A life table. A lazy one is computed.
    measure : str
        ``"expectancy"``, or any name that `outcome` knows.
    detail : str, optional
        Splits the outcome of one state by the other state of each transition; see `outcome`.
    age : float or list of float, optional
        The starting age; by default the youngest.
    between : (float, float), optional
        Count only what happens between these two exact ages. Either may be None.
    initial : str, mapping, xarray.DataArray or bool, optional
        The starting distribution that weights the last column. The default is the table's own, if
        every group has one. False leaves the column out.
    timing : str or float, optional
        When transitions happen within an interval, such as "mid" or "exact". The default is the
        table's ``ax``, or else mid-interval. See `expectancy` for all the choices.

    Returns
    -------
    pandas.DataFrame
        A row for each group and ``state``, and "total" for all states; a column for each
        ``origin``, and "weighted" for the mix of them. For a ratio, such as a mean duration,
        the totals are ratios of sums. The total of a `detail` repeats that state's row.

    Examples
    --------
    >>> import msxr
    >>> msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]}).mslt.summary()
    origin  alive
    state
    alive     1.0
    total     1.0
    """
    chain = schema.read(ds)
    if clash := {TOTAL, WEIGHTED}.intersection(chain.origins):
        raise ArgumentError(
            f"A state is called {clash.pop()!r}, as is a row or column that the summary adds. "
            "Rename the state."
        )
    options: dict[str, Any] = {"between": between, "timing": timing}
    options["age"] = chain.age[0] if age is None else age
    if initial is None:
        initial = _has_starting_distribution(ds)
    if measure == "expectancy" and detail is None:
        return _with_totals(partial(expectancy, ds, **options), initial)
    return _with_totals(partial(outcome, ds, measure, detail=detail, **options), initial)


def _has_starting_distribution(ds: xr.Dataset) -> bool:
    """Whether every group with data has a starting distribution; `combine` can leave some none."""
    if "initial" not in ds.variables:
        return False

    def present(name: str) -> xr.DataArray:
        return ds[name].notnull().any([dim for dim in CELL if dim in ds[name].dims])

    given = present("initial")
    return bool(given.all() or (given | ~present("probability")).all())


def _with_totals(compute: Callable[..., xr.DataArray], initial: Initial) -> pd.DataFrame:
    """The measure that `compute` gives, with the row "total" and the column "weighted"."""

    def with_total(body: xr.DataArray, initial: Initial) -> xr.DataArray:
        return _appended(
            body, compute(initial=initial, total=True).expand_dims(state=[TOTAL]), "state"
        )

    table = compute(initial=None)
    with quiet():  # The totals would repeat the warnings.
        table = with_total(table, None)
        if initial is not False:
            weighted = with_total(compute(initial=initial), initial)
            table = _appended(table, weighted.expand_dims(origin=[WEIGHTED]), "origin")
    rows = [dim for dim in table.dims if dim not in ("origin", "state")] + ["state"]
    table = table.transpose(*rows, "origin")
    index = pd.MultiIndex.from_product([table[dim].values for dim in rows], names=rows)
    return pd.DataFrame(
        table.values.reshape(len(index), table.sizes["origin"]),
        index if len(rows) > 1 else index.get_level_values(0),
        pd.Index(table["origin"].values, name="origin"),
    )


def _appended(body: xr.DataArray, totals: xr.DataArray, dim: str) -> xr.DataArray:
    """Append a row or a column of totals to the `body` of the summary."""
    return xr.concat([body, totals], dim, coords="minimal", compat="override", join="exact")
