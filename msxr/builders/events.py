"""Building a table from events and the person-years in which they happened."""

from __future__ import annotations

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
from msxr.builders.poisson import with_poisson_error
from msxr.builders.raw_table import Width, from_frame, grid_widths
from msxr.builders.single_state import from_life_table
from msxr.builders.transitions import Method, from_rates
from msxr.errors import ArgumentError, TableError
from msxr.kernels.arrays import Bools, Floats, divide
from msxr.kernels.faults import CELL, ROW, forbid
from msxr.table import schema
from msxr.table.facts import with_open_group
from msxr.table.labels import Places, States, as_labels, listing

_NAMES = (*CELL, "events", "deaths", "exposure", "ax", "width")
_NO_ROW = re.compile("There are no rates at|The table has no row at")  # as the builders say it
_SAME_EXPOSURE = 1e-6
_MOST_POOLED = 0.01  # of a group's total; more is a gap in the data, not its thin end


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
    rate has the standard error ``sqrt(events) / exposure``, and the table carries it for `infer`
    and `bootstrap`.

    Parameters
    ----------
    data : pandas.DataFrame, xarray.Dataset or mapping of columns
        ``events`` by ``age``, ``origin`` and ``destination``, with ``exposure``, the person-years
        lived in the origin at that age. A frame may repeat the exposure for each move or give it
        once. Or ``deaths`` and ``exposure`` by ``age``, for the states "alive" and "dead"; with a
        ``destination``, that is the cause of death. ``ax`` and ``width`` may be given too.
    method : {"exponential", "linear"}
        As for `from_rates`.
    by, columns, closure, initial, absorbing, width
        As for `from_probabilities`.

    Returns
    -------
    xarray.Dataset
        The table that `from_rates` gives for these rates, or `from_life_table` for deaths by age
        alone, with its uncertainty.

    Notes
    -----
    Events may be fractions, as where deaths of unknown age were shared out, but not sums of
    survey weights. A move without events has the rate 0 and no error. An age without exposure
    has no rates.

    In a population's highest ages there are often no deaths, or nobody at all. With one living
    state and ``closure="open"``, a group's open class therefore starts at the last age that has
    deaths at or above it and no empty age below it, and takes in the deaths and exposure above.
    At most 1% of the exposure is moved in this way, and at most 1% of the deaths may be at ages
    with the exposure 0.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_events({"age": [85], "deaths": [100], "exposure": [500]}, closure="open")
    >>> result = ds.mslt.infer(lambda table: table.mslt.expectancy())
    >>> round(result.estimate.item(), 6), round(result.se.item(), 6)
    (5.0, 0.5)
    """
    cube, name, single = _cube(data, by, columns)
    if width is None and "width" in cube.coords:
        width = schema.shared_by_age(cube, "width")
    widths = grid_widths(schema.ages_of(cube), width)
    cube = cube.sortby("age")
    events, rate = _checked(cube, name, pool=cube.sizes["origin"] == 1 and closure == "open")
    used = np.flatnonzero(rate.notnull().any([dim for dim in rate.dims if dim != "age"]))
    if not used.size:
        raise TableError("The exposure is 0 or missing at every age. Check its column.")
    ages = slice(used[-1] + 1)
    cube, events, rate = cube.isel(age=ages), events.isel(age=ages), rate.isel(age=ages)
    options: dict[str, Any] = {"method": method, "width": widths[ages]}
    build: Callable[..., xr.Dataset]
    if not single:
        options |= {"initial": initial, "absorbing": absorbing, "ax": cube.get("ax")}
        build = partial(from_rates, **options)
    elif initial is None and (absorbing is None or as_labels(absorbing) == ["dead"]):
        build = partial(_single_state, ax=cube.get("ax"), **options)
    else:
        raise ArgumentError(
            "Deaths by age alone make a table with the states 'alive' and 'dead'. Leave out "
            "initial= and absorbing=, or give the columns 'origin' and 'destination'."
        )
    try:
        ds = with_poisson_error(build, closure, rate, events)
    except TableError as error:
        if not _NO_ROW.match(str(error)):
            raise
        raise TableError(
            f"{str(error).partition(', though')[0]}, because it has no exposure, though people "
            "can arrive there. Give the person-years lived there; or join that age with its "
            "neighbour, in all states, and confirm the grid with width=. A group that ends "
            "earlier than others can be built on its own and joined to them by msxr.combine."
        ) from error
    return with_open_group(ds) if closure == "open" else ds


def _single_state(rate: xr.DataArray, ax: xr.DataArray | None, **options: Any) -> xr.Dataset:
    given = xr.Dataset({"mx": rate} if ax is None else {"mx": rate, "ax": ax})
    return from_life_table(given.sel(origin="alive", destination="dead", drop=True), **options)


def _cube(
    data: object, by: long_format.By, columns: long_format.Columns
) -> tuple[xr.Dataset, str, bool]:
    """The data over the cells, the name of the events, and whether they are deaths by age alone."""
    if isinstance(data, xr.Dataset):
        cube = long_format.variables_with_our_names(data, columns, _NAMES)
        name = _name_of_events(list(cube.data_vars))
        cube = cube[[n for n in (name, "exposure", "ax") if n in cube.data_vars]].compute()
        for variable in (name, "exposure"):
            schema.check_dims(cube, variable, tuple(d for d in CELL if d in cube[variable].dims))
        schema.check_dims(cube, name, ("age", *(d for d in CELL[1:] if d in cube.dims)))
        cube["_given"] = xr.ones_like(cube[name], dtype=bool)
    elif isinstance(data, pd.DataFrame | Mapping):
        frame = long_format.with_our_names(long_format.as_frame(data), columns, _NAMES)
        name = _name_of_events(list(frame.columns))
        keys = [*long_format.group_names(by), "age", *(d for d in CELL[1:] if d in frame)]
        cube = from_frame(frame, keys, [name, "exposure"] + ["ax"] * ("ax" in frame))
    else:
        raise ArgumentError(
            f"The data must be a DataFrame or Dataset with events and exposure, not a "
            f"{type(data).__name__}. For a file use msxr.read_table."
        )
    absent = [dim for dim in CELL[1:] if dim not in cube.dims]
    if name == "events" and len(absent) == 1:
        raise TableError(
            f"The events have no {absent[0]!r}. Name it with columns={{{absent[0]!r}: ...}}; or, "
            "if they are all deaths, pass columns={'deaths': 'events'}."
        )
    cube = cube.drop_vars(absent, errors="ignore")
    cube = cube.expand_dims({dim: ["alive" if dim == "origin" else "dead"] for dim in absent})
    origins, listed = (schema.state_labels(cube, dim) for dim in CELL[1:])
    cube = cube.assign_coords(origin=origins, destination=listed)
    if len(absent) < 2:
        states = list(dict.fromkeys(origins + listed))
        cube = cube.reindex(destination=states, fill_value={"_given": False})
    return cube, name, len(absent) == 2


def _name_of_events(found: list[Any]) -> str:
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


def _checked(cube: xr.Dataset, name: str, *, pool: bool) -> tuple[xr.DataArray, xr.DataArray]:
    """Events and rates over the groups and the cells; both NaN in a row without exposure."""
    arrays = xr.broadcast(cube[name], cube["exposure"], cube["_given"])
    like = arrays[0].transpose(..., *CELL)
    events, exposure, given = (
        array.transpose(*like.dims).values.reshape(-1, *like.shape[-3:]) for array in arrays
    )
    labels = {str(dim): like[dim].values for dim in like.dims}
    stay = labels["origin"][:, None] == labels["destination"]
    with Places({d: v for d, v in labels.items() if d not in CELL}, labels).named():
        for what, values in ((name, events), ("exposure", exposure)):
            message = f"{what} is {{value}} at {{where}}; it must be finite and not negative."
            forbid((values < 0) | np.isinf(values), CELL, f"{message} Correct it.", values)
        forbid(
            (events > 0) & stay,
            CELL,
            "There are {value} events at {where}, but staying is no event. Remove them; for people "
            "counted by their state at the next age, use msxr.from_counts.",
            events,
        )
        least, years = np.fmin.reduce(exposure, axis=-1), np.fmax.reduce(exposure, axis=-1)
        forbid(
            years - least > _SAME_EXPOSURE * years,
            ROW,
            "The exposure at {where} differs between the destinations, by {value}. It is the "
            "person-years lived in the origin: give the same for each move, or give it once.",
            years - least,
        )
        events = np.where(given & ~stay, events, 0.0)
        forbid(
            np.isnan(events) & (years > 0)[..., None],
            CELL,
            f"{name} is missing at {{where}}, though there is exposure. Give 0 if there were none.",
        )
        if pool:
            events, years = _pooled(events, years)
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


def _pooled(deaths: Floats, years: Floats) -> tuple[Floats, Floats]:
    """Deaths (G, A, 1, D) and exposure (G, A, 1), with each group's thin end as one open class."""
    d, e = np.nansum(deaths, axis=(2, 3)), years[:, :, 0]
    d_above, e_above = _from_the_top(d), _from_the_top(e)
    gap: Bools = ~(e > 0) & np.logical_or.accumulate(e > 0, axis=1)
    usable = (e > 0) & (d_above > 0) & ~np.logical_or.accumulate(gap, axis=1)
    above = ~np.logical_or.accumulate(usable[:, ::-1], axis=1)[:, ::-1]
    unknown = above & np.isnan(e) & ((e_above > 0) | (d > 0))  # which is not the same as empty
    thin = (usable.any(axis=1) & ~unknown.any(axis=1))[:, None]
    for moved, total in ((e * above, e_above), (d * (e == 0), d_above)):
        thin &= np.nansum(moved, axis=1, keepdims=True) <= _MOST_POOLED * total[:, :1]
    last = thin & usable & np.append(above[:, 1:], np.ones((len(d), 1), bool), axis=1)

    def pool(values: Floats) -> Floats:
        start, gone = last[..., None, None], (thin & above)[..., None, None]
        return np.where(start, _from_the_top(values), np.where(gone, np.nan, values))

    return pool(deaths), pool(years[..., None])[..., 0]


def _from_the_top(values: Floats) -> Floats:
    """The sums over each age and those above it, along the second axis."""
    return np.nancumsum(values[:, ::-1], axis=1)[:, ::-1]
