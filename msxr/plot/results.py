"""``.mslt.plot()``: the figure that suits a result, chosen from its dimensions."""

from __future__ import annotations

from typing import Literal, get_args

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.measures.intervals import interval_of
from msxr.plot import curves, distributions, rows
from msxr.plot.canvas import Panels, Subject
from msxr.plot.captions import number
from msxr.plot.colors import Colors
from msxr.plot.tables import plot_probabilities
from msxr.table.labels import check_choice, listing

Kind = Literal["lines", "areas", "bars", "points", "boxes"]

# The measures whose values add up over states. Ratios, mean ages and reserves do not.
_ADDITIVE = {
    *("expectancy", "sullivan", "annuity", "transition_probability"),
    *("episodes", "entries", "exits", "state_at_absorption"),
    *("lx", "Lx", "Tx", "ex", "prevalence", "contribution"),
}
_FEWEST_FOR_LINES = {"policy_year": 2, "age": 4, "issue_age": 4, "year": 8}
_NOT_DRAWN = {
    "moment": "Moments of several orders have different units. Select one with sel(moment=1), or "
    "draw a statistic, as in result.mslt.describe()['sd'].mslt.plot().",
    "draw": "This result has a value for each bootstrap draw. Draw their interval with "
    "result.mslt.percentile_interval().mslt.plot(), or each of them with overlay='draw'.",
    "person": "Life histories have no figure. Summarize them over 'person', or draw the table's "
    "cohort with ds.mslt.plot_survivorship().",
}


def plot_result(
    result: xr.DataArray,
    *,
    kind: Kind | None = None,
    x: str | None = None,
    overlay: str | None = None,
    colors: Colors = None,
    ax: Panels = None,
) -> Panels:
    """Draw a result, with a panel or a row for each group and a colour for each state.

    The dimensions decide the figure. Over ``duration`` or ``count`` it is a distribution with its
    quartiles, and with ``other_duration`` too a map. Over four or more values of ``age`` or
    ``issue_age``, or else eight or more of ``year``, it is lines; over ``policy_year``, columns.
    Otherwise each group has a row: a stacked bar for measures known to add up over states, such as
    expectancies, and points for all others.

    Parameters
    ----------
    result : xarray.DataArray
        Any result, also after selection or arithmetic. Its attributes ``long_name`` and ``units``
        label the axis. A lazy one is computed.
    kind : {"lines", "areas", "bars", "points", "boxes"}, optional
        Another figure than the default. Areas and bars stack the states; boxes show the quantiles
        of a distribution.
    x : str, optional
        The dimension along the x axis, for lines, areas or upright bars.
    overlay : str, optional
        A group dimension to compare within each panel, for lines or points.
    colors : mapping, optional
        Colours by label, for this figure. Otherwise a state keeps the colour it was first given.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw: one for each panel. By default a new figure.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        `ax` if given; else the one panel, or a flat array of the panels in reading order.

    Examples
    --------
    >>> import msxr, matplotlib.pyplot as plt
    >>> ds = msxr.datasets.load("disability")
    >>> ax = ds.mslt.expectancy(age=65, initial="healthy").mslt.plot()
    >>> ax.get_xlabel(), ax.get_yticklabels()[0].get_text()
    ('expected time in state (years)', 'China, female')
    >>> plt.close()
    """
    return _draw(result, kind, x, overlay, colors, ax)


def plot_dataset(
    ds: xr.Dataset,
    *,
    kind: Kind | None = None,
    x: str | None = None,
    overlay: str | None = None,
    colors: Colors = None,
    ax: Panels = None,
) -> Panels:
    """Draw a table, or a result that has several variables.

    The variables decide the figure:

    - ``probability``, a table: as `plot_probabilities`;
    - ``lower``, ``upper`` and ``estimate`` or ``mean``, from `infer` or `percentile_interval`:
      lines in bands over age, and otherwise points on their intervals;
    - just ``estimate`` and ``se``, from `sullivan`: the same, with 1.96 standard errors each way;
    - ``contribution``, from `decompose`: bars by age, stacked by destination, with a panel for
      each group and contributing origin that gives its sum and the gap;
    - ``observed`` and ``expected``, from `Model.check`: points and lines by age;
    - ``lx``, from `life_table`: the survivors, stacked by state.

    Parameters
    ----------
    ds : xarray.Dataset
        One of the above, also after selection.
    kind, x, overlay, colors, ax
        As for ``result.mslt.plot`` on a DataArray. A table takes neither `kind` nor `x`.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        `ax` if given; else the one panel, or a flat array of the panels in reading order.

    Examples
    --------
    >>> import msxr, matplotlib.pyplot as plt
    >>> ds = msxr.datasets.load("disability").sel(country="USA")
    >>> axes = ds.mslt.decompose("sex", "male", "female", initial="healthy").mslt.plot()
    >>> print(axes[0].get_title())
    from healthy
    ... of a gap of 2.61
    >>> plt.close()
    """
    names = set(ds.data_vars)
    if "probability" in names:
        if kind is not None or x is not None:
            raise ArgumentError(
                "A table is drawn as lines by age, and takes neither kind= nor x=. For another "
                "figure of its probabilities use ds['probability'].mslt.plot()."
            )
        return plot_probabilities(ds, overlay=overlay, colors=colors, ax=ax)
    if interval := interval_of(ds):
        centre, lower, upper, remark = interval
        if kind not in (None, "lines", "points"):
            raise ArgumentError(
                f"Intervals are drawn as 'lines' or 'points', not {kind!r}. For the values alone "
                f"use result[{centre.name!r}].mslt.plot(kind={kind!r})."
            )
        return _draw(centre, kind, x, overlay, colors, ax, remark, lower=lower, upper=upper)
    if {"observed", "expected"} <= names:
        if "width" in ds.coords and "age" in ds.dims:
            ds = ds.assign_coords(age=ds["age"] + ds["width"] / 2)
        expected = ds["expected"].assign_attrs(long_name="people", units="1")
        lined = _axis(ds["expected"]) if x is None else x
        return _draw(expected, "lines", lined, overlay, colors, ax, observed=ds["observed"])
    if "contribution" in names:
        ds = _without_idle_origins(ds)
    for name in ("contribution", "lx"):
        if name in names:
            value = ds[name].copy(deep=False)
            value.attrs = ds.attrs | value.attrs
            if name == "lx" and overlay is None and (x or _axis(value)):
                kind = kind or "areas"
            more = {"note": _sums(ds)} if {"contribution", "gap"} <= names else {}
            return _draw(value, kind, x, overlay, colors, ax, "", **more)
    raise ArgumentError(
        "plot draws a table, or the result of infer, percentile_interval, decompose or life_table; "
        f"this Dataset has the variables {listing(ds.data_vars)}. Draw one of them, as in "
        f"result[{next(iter(ds.data_vars), 'name')!r}].mslt.plot()."
    )


def _without_idle_origins(parts: xr.Dataset) -> xr.Dataset:
    """A decomposition without the origins that contribute nothing, whose panels would be empty."""
    moves = abs(parts["contribution"]).compute()
    if "origin" not in moves.dims:
        return parts
    largest = moves.fillna(0).max([dim for dim in moves.dims if dim != "origin"]).values
    busy = largest > 1e-9 * largest.max(initial=0)
    return parts.isel(origin=busy) if busy.any() else parts


def _sums(parts: xr.Dataset) -> xr.DataArray:
    """For each panel of a decomposition: how much of the gap it shows."""

    def sentence(shown: float, gap: float, initial: float, other: float) -> str:
        scale = np.max(np.abs([shown, gap, initial, other]))
        rest = {"starting shares": initial, "other variables": other}
        lines = [f"{k}: {number(v, scale)}" for k, v in rest.items() if abs(v) > 1e-9 * scale]
        return "\n".join([f"{number(shown, scale)} of a gap of {number(gap, scale)}", *lines])

    parts = parts.compute()
    moves = parts["contribution"]
    shown = moves.sum([dim for dim in ("age", "destination") if dim in moves.dims], skipna=False)
    write = np.vectorize(sentence, otypes=[object])
    rest = (parts.get(name, 0.0) for name in ("initial", "other"))
    with np.errstate(invalid="ignore"):  # NaN groups
        return xr.apply_ufunc(write, shown, parts["gap"], *rest)


def _axis(result: xr.DataArray) -> str | None:
    """The dimension that lines run along by default."""
    for dim in _value_dims(result):
        if result.sizes.get(dim, 0) > 1:
            return dim
    for dim, fewest in _FEWEST_FOR_LINES.items():
        if result.sizes.get(dim, 0) >= fewest and result[dim].dtype.kind in "fiuM":
            return dim
    return "duration" if result.sizes.get("duration", 0) > 1 else None


def _value_dims(result: xr.DataArray) -> tuple[str, ...]:
    """The dimensions that would make it a distribution. A reserve's duration is time on claim."""
    of_money = "currency" in str(result.attrs.get("units")) or result.name == "reserve"
    return () if of_money else ("duration", "other_duration", "count")


def _draw(
    result: xr.DataArray,
    kind: str | None,
    x: str | None,
    overlay: str | None,
    colors: Colors,
    ax: Panels,
    remark: str = "",
    **more: xr.DataArray,
) -> Panels:
    check_choice("kind", kind, (*get_args(Kind), None))
    for dim, message in _NOT_DRAWN.items():
        if result.sizes.get(dim, 0) > 1 and dim not in (x, overlay):
            raise ArgumentError(message)
    if overlay is not None and kind in ("areas", "bars", "boxes"):
        raise ArgumentError(f"overlay= works for 'lines' and 'points', not for kind={kind!r}.")
    if x is not None and kind in ("points", "boxes"):
        raise ArgumentError(f"kind={kind!r} has the values along its x axis. Leave out x={x!r}.")
    subject = Subject.of(result, ax, colors, **more)
    subject.label += remark
    along = x or _axis(result)
    plain = overlay is None and "lower" not in more
    cumulative = False

    if along is not None and along in _value_dims(result):
        cumulative = _is_cumulative(result, along)
        if plain and kind is None and {"duration", "other_duration"} <= set(subject.data.dims):
            return distributions.joint(subject)
        if kind == "boxes":
            return distributions.box_plot(subject, along)
        if plain and kind in (None, "bars") and not cumulative:
            if "long_name" not in result.attrs:
                subject.label = "probability"
            return distributions.masses(subject, along)
        if "lower" not in more and kind in (None, "lines") and not cumulative:
            return distributions.outlines(subject, along, overlay)
    if kind == "boxes":
        raise ArgumentError(
            "kind='boxes' needs a distribution over 'duration' or 'count'; this result has the "
            f"dimensions {listing(result.dims)}. Draw kind='points'."
        )

    if kind is None and plain:
        if along == "policy_year" or (result.name == "contribution" and along is not None):
            kind, x = "bars", along
        elif along is None and _ADDITIVE & {result.name, result.attrs.get("measure")}:
            kind = "bars"
    kind = kind or ("points" if along is None else "lines")
    if kind == "points":
        return rows.points(subject, overlay)
    if kind == "bars" and x is None:
        return rows.bars(subject)
    if kind == "lines":
        return curves.lines(subject, along or "age", overlay, steps=cumulative)
    return curves.stacked(subject, along or "age", columns=kind == "bars")


def _is_cumulative(result: xr.DataArray, dim: str) -> bool:
    """Whether a result is a cdf or its complement: by its name, or else by its shape."""
    if "long_name" in result.attrs:
        return str(result.attrs["long_name"]).startswith("cumulative")
    values = result.sortby(dim).transpose(..., dim).values
    changes = np.nan_to_num(np.diff(values))
    monotone = (changes >= -1e-12).all() or (changes <= 1e-12).all()
    return bool(monotone and (np.nansum(values, axis=-1) > 1 + 1e-6).any())
