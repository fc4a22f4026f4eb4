"""Building a table from events and the person-years in which they happened.

The rates are occurrence-exposure rates. This module checks the data, pools the sparse highest ages
into an open age group, passes the rates to another builder, and adds their sampling error.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.bridge.starts import Initial
from msxr.builders import long_format
from msxr.builders.closure import Closure
from msxr.builders.raw_table import Width, from_frame, grid_widths
from msxr.builders.single_state import from_life_table
from msxr.builders.transitions import Method, from_rates
from msxr.errors import ArgumentError, TableError, quiet
from msxr.kernels.arrays import Bools, Floats, divide
from msxr.kernels.faults import CELL, ROW, forbid
from msxr.table import schema
from msxr.table.facts import with_open_group
from msxr.table.labels import AGE_TOLERANCE, Places, States, as_labels, listing
from msxr.table.limits import check_fits
from msxr.table.sources import COMPONENT, block_names, identity, labels_identity, with_factors

_COLUMN_NAMES = (*CELL, "events", "deaths", "exposure", "ax", "width")
# How the other builders begin their errors about a missing row, which here means no exposure.
_MISSING_ROW_ERROR = re.compile("There are no rates at|The table has no row at")
# Copies of one exposure may differ by this share, as they do after storage in single precision.
_EXPOSURE_TOLERANCE = 1e-6
# The largest share of a group's exposure, or of its deaths, that is pooled into its open age group.
# If more would be pooled, the data have a gap and not just a few sparse ages at their end.
_MAX_POOLED_SHARE = 0.01
# The step in a log rate for finite differences. Their relative error is about its square.
_LOG_RATE_STEP = 1e-4


def from_events(
    data: pd.DataFrame | xr.Dataset | Mapping[str, Any],
    *,
    method: Method = "exponential",
    by: long_format.By = None,
    columns: long_format.Columns = None,
    closure: Closure = None,
    initial: Initial | pd.DataFrame = None,
    absorbing: States | None = None,
    width: Width = None,
) -> xr.Dataset:
    """Build a life table from events or deaths, and the exposure to their risk.

    Each rate is ``events / exposure``. The events are taken as independent Poisson counts, so a
    rate has the standard error ``sqrt(events) / exposure``. The table carries that error for
    `infer` and `bootstrap`.

    Parameters
    ----------
    data : pandas.DataFrame, xarray.Dataset or mapping of columns
        ``events`` by ``age``, ``origin`` and ``destination``, with ``exposure``, the person-years
        lived in the origin at that age. A frame may repeat the exposure for each destination or
        give it once. Or ``deaths`` and ``exposure`` by ``age``, for the states "alive" and "dead";
        a ``destination`` is then the cause of death. ``ax`` and ``width`` may be given too.
    method : {"exponential", "linear"}
        How rates become probabilities: by constant rates within each interval, or by linear
        survivorship. `from_rates` gives the formulas.
    by : str or list of str, optional
        The frame's group columns, such as sex and year. Each becomes a dimension.
    columns : mapping, optional
        Our names to yours, as in ``{"deaths": "Dx", "exposure": "Ex"}``.
    closure : {"absorb", "open", "truncate"}, optional
        What becomes of those who survive the last interval; required if any do. With ``"open"``,
        the last row is an open age group such as 85+. With ``"absorb"``, they all die in one more
        interval. With ``"truncate"``, they are not followed further.
    initial : str, mapping, DataArray or DataFrame, optional
        The starting distribution by ``origin``, and perhaps by group and ``age``. A frame has the
        columns ``origin`` and ``share``. Not for deaths by age alone.
    absorbing : str or list of str, optional
        The absorbing states; by default the destinations that are never an origin.
    width : float or sequence of float, optional
        The last interval's length in years (by default that of the one before), or each one's.

    Returns
    -------
    xarray.Dataset
        The table that `from_rates` gives for these rates, or `from_life_table` for deaths by age
        alone, with its uncertainty.

    Notes
    -----
    Events may be fractions, as where deaths of unknown age were shared out, but not sums of
    survey weights. A transition without events has the rate 0 and no error. An age without
    exposure has no rates.

    In a population's highest ages there are often no deaths, or nobody at all. With one living
    state and ``closure="open"``, such ages are pooled. A group's open age group then starts at the
    last age that has deaths at or above it and no empty age below it, and takes in the deaths and
    exposure of all higher ages. At most 1% of the exposure is pooled in this way, and at most 1% of
    the deaths may be at ages with the exposure 0.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_events({"age": [85], "deaths": [100], "exposure": [500]}, closure="open")
    >>> result = ds.mslt.infer(lambda table: table.mslt.expectancy())
    >>> round(result.estimate.item(), 6), round(result.se.item(), 6)
    (5.0, 0.5)
    """
    arrays, events_name, is_deaths_by_age = _as_arrays(data, by, columns)
    if width is None and "width" in arrays.coords:
        width = schema.shared_by_age(arrays, "width")
    widths = grid_widths(schema.ages_of(arrays), width)
    arrays = arrays.sortby("age")
    pool = arrays.sizes["origin"] == 1 and closure == "open"
    events, rate = _events_and_rates(arrays, events_name, pool=pool)
    with_rates = np.flatnonzero(rate.notnull().any([dim for dim in rate.dims if dim != "age"]))
    if not with_rates.size:
        raise TableError("The exposure is 0 or missing at every age. Check its column.")
    ages = slice(with_rates[-1] + 1)
    arrays, events, rate = arrays.isel(age=ages), events.isel(age=ages), rate.isel(age=ages)
    options: dict[str, Any] = {"method": method, "width": widths[ages], "ax": arrays.get("ax")}
    build: Callable[..., xr.Dataset]
    if not is_deaths_by_age:
        build = partial(from_rates, initial=initial, absorbing=absorbing, **options)
    elif initial is None and (absorbing is None or as_labels(absorbing) == ["dead"]):
        build = partial(_from_death_rates, **options)
    else:
        raise ArgumentError(
            "Deaths by age alone make a table with the states 'alive' and 'dead'. Leave out "
            "initial= and absorbing=, or give the columns 'origin' and 'destination'."
        )
    try:
        ds = _build_with_poisson_error(build, closure, rate, events)
    except TableError as error:
        if not _MISSING_ROW_ERROR.match(str(error)):
            raise
        raise TableError(
            f"{str(error).partition(', though')[0]}, because it has no exposure, though people "
            "can arrive there. Give the person-years lived there; or join that age with its "
            "neighbour, in all states, and confirm the grid with width=. A group that ends "
            "earlier than others can be built on its own and joined to them by msxr.combine."
        ) from error
    return with_open_group(ds) if closure == "open" else ds


def _from_death_rates(rate: xr.DataArray, ax: xr.DataArray | None, **options: Any) -> xr.Dataset:
    """Call `from_life_table` with death rates that are laid out as `from_rates` takes them."""
    given = xr.Dataset({"mx": rate} if ax is None else {"mx": rate, "ax": ax})
    return from_life_table(given.sel(origin="alive", destination="dead", drop=True), **options)


def _as_arrays(
    data: object, by: long_format.By, columns: long_format.Columns
) -> tuple[xr.Dataset, str, bool]:
    """Bring the user's data into a Dataset over the groups, age, origin and destination.

    Its variable "_given" marks the cells that the data list. Also returns the name of the events'
    variable, "events" or "deaths", and whether the data are deaths by age alone, without states.
    """
    if isinstance(data, xr.Dataset):
        arrays = long_format.variables_with_our_names(data, columns, _COLUMN_NAMES)
        name = _name_of_events(list(arrays.data_vars))
        arrays = arrays[[n for n in (name, "exposure", "ax") if n in arrays.data_vars]].compute()
        for variable in (name, "exposure"):
            dims = tuple(dim for dim in CELL if dim in arrays[variable].dims)
            schema.check_dims(arrays, variable, dims)
        schema.check_dims(arrays, name, ("age", *(dim for dim in CELL[1:] if dim in arrays.dims)))
        arrays["_given"] = xr.ones_like(arrays[name], dtype=bool)
    elif isinstance(data, pd.DataFrame | Mapping):
        frame = long_format.with_our_names(long_format.as_frame(data), columns, _COLUMN_NAMES)
        name = _name_of_events(list(frame.columns))
        keys = [*long_format.group_names(by), "age", *(dim for dim in CELL[1:] if dim in frame)]
        arrays = from_frame(frame, keys, [name, "exposure"] + ["ax"] * ("ax" in frame))
    else:
        raise ArgumentError(
            f"The data must be a DataFrame or Dataset with events and exposure, not a "
            f"{type(data).__name__}. For a file use msxr.read_table."
        )
    absent = [dim for dim in CELL[1:] if dim not in arrays.dims]
    if name == "events" and len(absent) == 1:
        raise TableError(
            f"The events have no {absent[0]!r}. Name it with columns={{{absent[0]!r}: ...}}; or, "
            "if they are all deaths, pass columns={'deaths': 'events'}."
        )
    arrays = arrays.drop_vars(absent, errors="ignore")
    arrays = arrays.expand_dims({dim: ["alive" if dim == "origin" else "dead"] for dim in absent})
    origins, destinations = (schema.state_labels(arrays, dim) for dim in CELL[1:])
    arrays = arrays.assign_coords(origin=origins, destination=destinations)
    is_deaths_by_age = len(absent) == 2
    if not is_deaths_by_age:
        states = list(dict.fromkeys(origins + destinations))
        arrays = arrays.reindex(destination=states, fill_value={"_given": False})
    return arrays, name, is_deaths_by_age


def _name_of_events(found: list[Any]) -> str:
    """Whether the data's columns call the events "events" or "deaths". They need "exposure" too."""
    names = [name for name in ("events", "deaths") if name in found]
    if len(names) == 2:
        raise TableError(
            "The data have both 'events' and 'deaths'. Give the deaths as events, in rows with a "
            "destination such as 'dead', and drop the column 'deaths'."
        )
    if not names or "exposure" not in found:
        raise TableError(
            f"The data need 'exposure', and 'events' or 'deaths'; found {listing(found, 20)}. Say "
            "which is which, as in columns={'deaths': 'Dx', 'exposure': 'Ex'}."
        )
    return names[0]


def _events_and_rates(
    arrays: xr.Dataset, name: str, *, pool: bool
) -> tuple[xr.DataArray, xr.DataArray]:
    """Check the events called `name` and their exposure, and return the events and their rates.

    Both results are over the groups, age, origin and destination, and are NaN in a row without
    exposure. With `pool`, each group's sparse highest ages are first pooled into one.
    """
    broadcast = xr.broadcast(arrays[name], arrays["exposure"], arrays["_given"])
    like = broadcast[0].transpose(..., *CELL)
    events, exposure, given = (
        array.transpose(*like.dims).values.reshape(-1, *like.shape[-3:]) for array in broadcast
    )
    labels = {str(dim): like[dim].values for dim in like.dims}
    is_stay = labels["origin"][:, None] == labels["destination"]
    with Places({d: v for d, v in labels.items() if d not in CELL}, labels).named():
        for what, values in ((name, events), ("exposure", exposure)):
            message = f"{what} is {{value}} at {{where}}; it must be finite and not negative."
            forbid((values < 0) | np.isinf(values), CELL, f"{message} Correct it.", values)
        forbid(
            (events > 0) & is_stay,
            CELL,
            "There are {value} events at {where}, but staying is no event. Remove them; for people "
            "counted by their state at the next age, use msxr.from_counts.",
            events,
        )
        least, years = np.fmin.reduce(exposure, axis=-1), np.fmax.reduce(exposure, axis=-1)
        forbid(
            years - least > _EXPOSURE_TOLERANCE * years,
            ROW,
            "The exposure at {where} differs between the destinations, by {value}. It is the "
            "person-years lived in the origin: give the same for each destination, or give it "
            "once.",
            years - least,
        )
        events = np.where(given & ~is_stay, events, 0.0)
        forbid(
            np.isnan(events) & (years > 0)[..., None],
            CELL,
            f"{name} is missing at {{where}}, though there is exposure. Give 0 if there were none.",
        )
        if pool:
            events, years = _pool_highest_ages(events, years)
        forbid(
            (events > 0) & ~(years > 0)[..., None],
            CELL,
            f"There are {{value}} {name} at {{where}}, but no exposure. Give the person-years "
            "lived there, or join that age with its neighbour.",
            events,
        )
    events = np.where((years > 0)[..., None], events, np.nan)
    rate = divide(events, years[..., None])
    return like.copy(data=events.reshape(like.shape)), like.copy(data=rate.reshape(like.shape))


def _pool_highest_ages(deaths: Floats, years: Floats) -> tuple[Floats, Floats]:
    """Pool each group's sparse highest ages, so that its open age group has a positive death rate.

    The open age group starts at the last age that has exposure, deaths at or above it, and no empty
    age below it. That age receives the `deaths` (G, A, 1, D) and person-`years` (G, A, 1) of all
    higher ages, which become NaN. A group is left unchanged if too much would be pooled, or if some
    exposure at those ages is unknown.
    """
    all_deaths, exposure = np.nansum(deaths, axis=(2, 3)), years[:, :, 0]
    deaths_from_here, exposure_from_here = (
        _sum_from_each_age(all_deaths),
        _sum_from_each_age(exposure),
    )
    is_exposed = exposure > 0
    is_gap: Bools = ~is_exposed & np.logical_or.accumulate(is_exposed, axis=1)
    can_start = is_exposed & (deaths_from_here > 0) & ~np.logical_or.accumulate(is_gap, axis=1)
    is_above_start = ~np.logical_or.accumulate(can_start[:, ::-1], axis=1)[:, ::-1]
    is_start = can_start & np.append(is_above_start[:, 1:], np.ones((len(years), 1), bool), axis=1)

    is_unknown = is_above_start & np.isnan(exposure) & ((exposure_from_here > 0) | (all_deaths > 0))
    may_pool = (can_start.any(axis=1) & ~is_unknown.any(axis=1))[:, None]
    for part, total in (
        (exposure * is_above_start, exposure_from_here[:, :1]),
        (all_deaths * (exposure == 0), deaths_from_here[:, :1]),
    ):
        may_pool &= np.nansum(part, axis=1, keepdims=True) <= _MAX_POOLED_SHARE * total

    receives, emptied = ((may_pool & ages)[..., None, None] for ages in (is_start, is_above_start))
    deaths, years = (
        np.where(receives, _sum_from_each_age(values), np.where(emptied, np.nan, values))
        for values in (deaths, years[..., None])
    )
    return deaths, years[..., 0]


def _sum_from_each_age(values: Floats) -> Floats:
    """For each age on axis 1, the sum over that age and all higher ones. NaN counts as 0."""
    return np.nancumsum(values[:, ::-1], axis=1)[:, ::-1]


def _build_with_poisson_error(
    build: Callable[..., xr.Dataset], closure: Closure, rate: xr.DataArray, events: xr.DataArray
) -> xr.Dataset:
    """Build the table with ``build(rate, closure=closure)``, and add its sampling error.

    A log rate has the standard error ``1 / sqrt(events)``. The error is stored as covariance
    factors (see `msxr.table.sources`): the derivative of each of the table's numbers with respect
    to a log rate, times that standard error. The derivatives come from finite differences.

    All counts are independent, and a row of the table depends only on the rates at one age. So one
    component for each kind of transition serves all ages, with each age marked as independent.

    `rate` and `events` are over the groups, ascending ages, origins and destinations. They are NaN
    where there is no exposure.
    """
    ds = build(rate, closure=closure)
    groups = dict(list(rate.sizes.items())[:-3])
    data_ages = _ages_behind_rows(rate, ds["age"].values)
    transitions = np.argwhere((events.values > 0).any(axis=tuple(range(events.ndim - 2))))
    names = [name for name in ("probability", "rate", "ax") if name in ds]
    check_fits(
        16 * len(transitions) * sum(ds[name].size for name in names),  # Two copies, in doubles.
        f"The uncertainty of {len(transitions):,} transitions",
        "Build fewer groups at a time; or divide events by exposure and use msxr.from_rates.",
    )
    components = max(len(transitions), 1)
    factors = {name: np.zeros((*ds["probability"].shape, components)) for name in names}
    for k, (i, j) in enumerate(transitions):
        # Both steps go downwards, since method="linear" may be unable to take a higher rate.
        lowered_tables = []
        for steps in (1, 2):
            lowered = rate.copy()
            lowered[..., i, j] *= math.exp(-steps * _LOG_RATE_STEP)
            with quiet():
                lowered_tables.append(build(lowered, closure=closure or "truncate"))
        count = np.take_along_axis(events.values[..., i, j], data_ages, axis=-1)
        error_of_log_rate = np.where(count > 0, count, np.inf)[..., None, None] ** -0.5
        for name in names:
            near, far = (_in_every_cell(ds, name) - _in_every_cell(t, name) for t in lowered_tables)
            derivative = np.nan_to_num((4 * near - far) / (2 * _LOG_RATE_STEP))
            factors[name][..., k] = derivative * error_of_log_rate

    # Each group is an independent source of error, named after the data and the group's position.
    sample = identity(events.values, rate.values, labels_identity(events))
    numbers = np.arange(math.prod(groups.values())).reshape(*groups.values(), 1)
    source = np.strings.add(f"events-{sample}-", numbers.astype(f"U{len(str(numbers.size))}"))
    dims = (*ds["probability"].dims, COMPONENT)
    return with_factors(
        ds,
        {name: xr.Variable(dims, f) for name, f in factors.items() if name != "ax" or f.any()},
        xr.Variable(
            (*groups, "age"), block_names(source, rate["age"].values[data_ages], components)
        ),
    )


def _in_every_cell(table: xr.Dataset, name: str) -> np.ndarray:
    """The values of the variable `name`, broadcast to the shape of the table's probabilities."""
    return table.variables[name].set_dims(table["probability"].sizes).values


def _ages_behind_rows(rate: xr.DataArray, table_ages: np.ndarray) -> np.ndarray:
    """For each group and each of the table's ages, the position of the data that its row rests on.

    That is the row's own age, except that rows after a group's last data rest on those last data.
    """
    has_data = ~np.isnan(rate.values).all(axis=(-2, -1))
    latest = np.maximum.accumulate(has_data * np.arange(has_data.shape[-1]), axis=-1)
    return latest[..., np.searchsorted(rate["age"].values, table_ages + AGE_TOLERANCE) - 1]
