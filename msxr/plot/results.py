"""``.mslt.plot()``: choosing the figure that suits a result, from its variables and dimensions."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, get_args

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.measures.intervals import interval_of
from msxr.plot import curves, distributions, rows
from msxr.plot.canvas import EFFECT, Content, Options, Panels
from msxr.plot.captions import number_text
from msxr.plot.colors import Colors
from msxr.plot.tables import plot_probabilities
from msxr.table.labels import check_choice, listing

Kind = Literal["lines", "areas", "bars", "points", "boxes"]

# The measures whose values add up over states, and so are stacked. Ratios and mean ages do not.
_ADDITIVE_MEASURES = {
    *("expectancy", "sullivan", "annuity", "transition_probability"),
    *("episodes", "entries", "exits", "state_at_absorption"),
    *("lx", "Lx", "Tx", "ex", "dx", "prevalence", "contribution"),
}
# A dimension with at least so many labels becomes the x axis. With fewer, its labels are groups.
_MIN_LABELS_FOR_AXIS = {"policy_year": 2, "age": 4, "issue_age": 4, "year": 8}
_DIMENSIONS_WITHOUT_FIGURE = {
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
    row: str | None = None,
    col: str | None = None,
    sort: str | int | None = None,
    colors: Colors = None,
    ax: Panels = None,
) -> Panels:
    """Draw a result, with a panel or a row for each group and a colour for each state.

    The dimensions decide the figure:

    - over ``duration`` or ``count``, a distribution with its quartiles, or a map of two durations;
    - over four or more values of ``age`` or ``issue_age``, or eight or more of ``year``, lines;
    - over ``policy_year``, stacked columns;
    - otherwise a row for each group. The row is a stacked bar if the measure adds up over states,
      as an expectancy does, and points if it does not.

    Parameters
    ----------
    result : xarray.DataArray
        Any result, also after selection or arithmetic. Its attributes ``long_name`` and ``units``
        label the axis. A lazy result is computed.
    kind : {"lines", "areas", "bars", "points", "boxes"}, optional
        Another figure than the default. Areas and bars stack the states, and boxes show the
        quantiles of a distribution.
    x : str, optional
        The dimension along the x axis, for lines, areas or upright bars. Its labels may be text,
        such as "2004-08", and then keep their order. Groups along x can also be drawn as points.
    overlay : str, optional
        A group dimension to compare within each panel, for lines or points.
    row, col : str, optional
        The dimensions whose labels get a row of panels and a column of panels. The panels share
        their scale and one legend, and are sized to fit a journal's page.
    sort : str, optional
        Rank the bars or points of each panel, largest first, by this state or by ``"total"``, the
        sum over the states. Overlaid groups are ranked by their mean.
    colors : mapping, optional
        Colours by the label of a state or of an overlaid group. By default, a state's colour
        follows from its label.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw, with one Axes for each panel. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        `ax` if it was given. With `row` or `col`, an array of the panels, which has two dimensions
        if the grid has. Otherwise the single panel, or a flat array of the panels in reading order.

    Examples
    --------
    >>> import msxr, matplotlib.pyplot as plt
    >>> years = msxr.datasets.load("disability").mslt.expectancy(age=65, initial="healthy")
    >>> axes = years.mslt.plot(col="sex", sort="total")
    >>> axes[0].get_title(), axes[0].get_yticklabels()[0].get_text()
    ('female', 'USA')
    >>> plt.close()
    """
    return _draw(result, Options(kind, x, overlay, row, col, sort, colors, ax))


def plot_dataset(
    ds: xr.Dataset,
    *,
    kind: Kind | None = None,
    x: str | None = None,
    overlay: str | None = None,
    row: str | None = None,
    col: str | None = None,
    sort: str | int | None = None,
    colors: Colors = None,
    ax: Panels = None,
) -> Panels:
    """Draw a table, a result with confidence intervals, or a decomposition.

    What the Dataset holds decides the figure:

    - a table: its probabilities by age, as `plot_probabilities` draws them;
    - a result of `infer`, `compare`, `percentile_interval` or `sullivan`: lines in bands over age,
      and otherwise points on their intervals. They are refused if arithmetic has made them untrue;
    - a result of `decompose`: columns by age, stacked by destination, with a panel for each group
      and each origin that contributes;
    - a result of `decompose_sullivan`: columns by age for the effects of mortality and prevalence,
      with a panel for each group and state. After a sum over age, a bar for each group;
    - a result of `Model.check`: observed points and expected lines by age;
    - a result of `life_table`: the survivors, stacked by state.

    Parameters
    ----------
    ds : xarray.Dataset
        One of the above, also after selection.
    kind : {"lines", "areas", "bars", "points"}, optional
        Another figure than the default. Intervals are drawn only as lines or points, and a table
        only as lines.
    x : str, optional
        The dimension along the x axis of a result. Its labels may be text, such as "2004-08".
    overlay : str, optional
        A group dimension to compare within each panel, for lines or points.
    row, col : str, optional
        The dimensions whose labels get a row of panels and a column of panels.
    sort : str, optional
        Rank the bars or points of each panel, largest first, by this state or by ``"total"``.
    colors : mapping, optional
        Colours by the label of a state or of an overlaid group.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw, with one Axes for each panel. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        `ax` if it was given. With `row` or `col`, an array of the panels, which has two dimensions
        if the grid has. Otherwise the single panel, or a flat array of the panels in reading order.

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
    options, names = Options(kind, x, overlay, row, col, sort, colors, ax), set(ds.data_vars)
    if "probability" in names:
        if (kind, x, sort) != (None, None, None):
            raise ArgumentError(
                "A table is drawn as lines by age, and takes neither kind= nor x= nor sort=. For "
                "another figure of its probabilities use ds['probability'].mslt.plot()."
            )
        return plot_probabilities(ds, overlay=overlay, row=row, col=col, colors=colors, ax=ax)
    if interval := interval_of(ds):
        estimate, lower, upper, description = interval
        if kind not in (None, "lines", "points"):
            raise ArgumentError(
                f"Intervals are drawn as 'lines' or 'points', not {kind!r}. For the values alone "
                f"use result[{estimate.name!r}].mslt.plot(kind={kind!r})."
            )
        return _draw(estimate, options, description, lower=lower, upper=upper)
    if {"observed", "expected"} <= names:
        if "width" in ds.coords and "age" in ds.dims:
            ds = ds.assign_coords(age=ds["age"] + ds["width"] / 2)
        expected = ds["expected"].assign_attrs(long_name="people", units="1")
        options = replace(options, kind="lines", x=x or _default_axis(expected))
        return _draw(expected, options, observed=ds["observed"])
    if {"mortality", "prevalence"} <= names:
        return _draw_sullivan_effects(ds.compute(), options)
    if "contribution" in names:
        ds = _without_idle_origins(ds)
        notes = {"note": _share_of_gap(ds.compute())} if "gap" in names else {}
        return _draw(_with_settings(ds, "contribution"), options, "", **notes)
    if "lx" in names:
        if kind is None and overlay is None and (x or _default_axis(ds["lx"])):
            options = replace(options, kind="areas")
        return _draw(_with_settings(ds, "lx"), options)
    raise ArgumentError(
        "plot draws a table, a result with intervals, a decomposition or a life_table; this "
        f"Dataset has the variables {listing(ds.data_vars)}. Draw one of them, as in "
        f"result[{next(iter(ds.data_vars), 'name')!r}].mslt.plot()."
    )


def _with_settings(ds: xr.Dataset, name: str) -> xr.DataArray:
    """One variable of a result, with the result's attributes as well, which the heading reads."""
    return ds[name].assign_attrs(ds.attrs | ds[name].attrs)


def _draw_sullivan_effects(parts: xr.Dataset, options: Options) -> Panels:
    """Stack the two effects of `decompose_sullivan`, and give their sums above each panel."""
    effects = parts[["mortality", "prevalence"]].to_dataarray(EFFECT, name="contribution")
    effects.attrs = parts.attrs | {"long_name": "contribution to the gap", "units": "years"}

    if "age" not in effects.dims or options.x not in (None, "age"):
        return _draw(effects, options)
    sums = effects.sum("age", skipna=False)
    scale = float(abs(sums).fillna(0).max())

    def sentence(mortality: float, prevalence: float) -> str:
        """The text above one panel: the gap, and the sum of each of its two effects."""
        gap, *both = (
            number_text(v, scale) for v in (mortality + prevalence, mortality, prevalence)
        )
        return f"gap {gap}\nmortality {both[0]}, prevalence {both[1]}"

    both = (sums.isel({EFFECT: i}, drop=True) for i in (0, 1))
    with np.errstate(invalid="ignore"):  # Missing groups have NaN.
        note = xr.apply_ufunc(np.vectorize(sentence, otypes=[object]), *both)
    return _draw(effects, options, note=note)


def _without_idle_origins(parts: xr.Dataset) -> xr.Dataset:
    """A decomposition without the origins that contribute nothing, whose panels would be empty."""
    sizes = abs(parts["contribution"]).compute()
    if "origin" not in sizes.dims:
        return parts
    largest = sizes.fillna(0).max([dim for dim in sizes.dims if dim != "origin"]).values
    contributes = largest > 1e-9 * largest.max(initial=0)
    return parts.isel(origin=contributes) if contributes.any() else parts


def _share_of_gap(parts: xr.Dataset) -> xr.DataArray:
    """The text above each panel of a decomposition, which says how much of the gap it shows."""

    def sentence(shown: float, gap: float, initial: float, other: float) -> str:
        """The text for one panel: its part of the gap, and any parts that no transition has."""
        scale = np.max(np.abs([shown, gap, initial, other]))
        rest = {"starting shares": initial, "other variables": other}
        lines = [f"{k}: {number_text(v, scale)}" for k, v in rest.items() if abs(v) > 1e-9 * scale]
        first = f"{number_text(shown, scale)} of a gap of {number_text(gap, scale)}"
        return "\n".join([first, *lines])

    contribution = parts["contribution"]
    in_panel = [dim for dim in ("age", "destination") if dim in contribution.dims]
    shown = contribution.sum(in_panel, skipna=False)
    rest = (parts.get(name, 0.0) for name in ("initial", "other"))
    with np.errstate(invalid="ignore"):  # Missing groups have NaN.
        return xr.apply_ufunc(np.vectorize(sentence, otypes=[object]), shown, parts["gap"], *rest)


def _default_axis(result: xr.DataArray) -> str | None:
    """The dimension that goes along the x axis unless the user names one, if there is any."""
    for dim in _distribution_dims(result):
        if result.sizes.get(dim, 0) > 1:
            return dim
    for dim, fewest in _MIN_LABELS_FOR_AXIS.items():
        if result.sizes.get(dim, 0) >= fewest and result[dim].dtype.kind in "fiuM":
            return dim
    return "duration" if result.sizes.get("duration", 0) > 1 else None


def _distribution_dims(result: xr.DataArray) -> tuple[str, ...]:
    """The dimensions over which this result would be a probability distribution.

    An amount of money has none: the ``duration`` of a reserve is the time spent on claim.
    """
    is_money = "currency" in str(result.attrs.get("units")) or result.name == "reserve"
    return () if is_money else ("duration", "other_duration", "count")


def _check_options(result: xr.DataArray, options: Options) -> None:
    """Refuse options that contradict each other, and results that have no figure."""
    kind, x, overlay = options.kind, options.x, options.overlay
    check_choice("kind", kind, (*get_args(Kind), None))
    for dim, message in _DIMENSIONS_WITHOUT_FIGURE.items():
        if result.sizes.get(dim, 0) > 1 and dim not in (x, overlay, options.row, options.col):
            raise ArgumentError(message)
    if overlay is not None and kind in ("areas", "bars", "boxes"):
        raise ArgumentError(f"overlay= works for 'lines' and 'points', not for kind={kind!r}.")
    if x is not None and (kind == "boxes" or (kind == "points" and not _lists_groups(result, x))):
        raise ArgumentError(f"kind={kind!r} has the values along its x axis. Leave out x={x!r}.")


def _lists_groups(result: xr.DataArray, dim: str) -> bool:
    """Whether a dimension's labels are separate groups, and not a continuous axis such as age."""
    return dim in result.dims and dim != _default_axis(result)


def _draw(
    result: xr.DataArray, options: Options, description: str = "", **more: xr.DataArray
) -> Panels:
    """Choose the kind of figure and draw it.

    `description` is added to the label of the values, and `more` to the `Content`'s data.
    """
    _check_options(result, options)
    content = Content.of(result, options, **more)
    content.value_label += description
    if content.color_coord == EFFECT:
        content.name_state_in_heading()
    kind, x = options.kind, options.x
    axis = x or _default_axis(result.isel(dict.fromkeys(content.facets, 0)))
    plain = options.overlay is None and "lower" not in more
    is_distribution = axis is not None and axis in _distribution_dims(result)
    cumulative = is_distribution and _is_cumulative(result, str(axis))
    if kind is None and not is_distribution:
        if plain and (axis == "policy_year" or (result.name == "contribution" and axis)):
            kind, x = "bars", axis
        elif axis is None or (x is not None and options.sort is not None):
            additive = _ADDITIVE_MEASURES & {result.name, result.attrs.get("measure")}
            kind = "bars" if plain and additive else "points"
    has_groups = kind in ("bars", "points") and (x is None or _lists_groups(result, x))
    if options.sort is not None and (is_distribution or not has_groups):
        raise ArgumentError(
            "sort= ranks groups that are drawn as bars or points, and this figure has "
            f"{axis or 'age'!r} along its x axis. Select one value of that, or leave out sort."
        )

    if is_distribution and axis is not None:
        if plain and kind is None and {"duration", "other_duration"} <= set(content.data.dims):
            return distributions.joint(content)
        if kind == "boxes":
            return distributions.box_plot(content, axis)
        if plain and kind in (None, "bars") and not cumulative:
            if "long_name" not in result.attrs:
                content.value_label = "probability"
            return distributions.histogram(content, axis)
        if "lower" not in more and kind in (None, "lines") and not cumulative:
            return distributions.outlines(content, axis)
    if kind == "boxes":
        raise ArgumentError(
            "kind='boxes' needs a distribution over 'duration' or 'count'; this result has the "
            f"dimensions {listing(result.dims)}. Draw kind='points'."
        )
    if kind == "points":
        return rows.points(content) if x is None else curves.upright_points(content, x)
    if kind == "bars" and x is None:
        return rows.bars(content)
    if kind in (None, "lines"):
        return curves.lines(content, axis or "age", steps=cumulative)
    return curves.stacked(content, axis or "age", columns=kind == "bars")


def _is_cumulative(result: xr.DataArray, dim: str) -> bool:
    """Whether a result is a distribution function or its complement, by its name or its shape."""
    if "long_name" in result.attrs:
        return str(result.attrs["long_name"]).startswith("cumulative")
    values = result.sortby(dim).transpose(..., dim).values
    changes = np.nan_to_num(np.diff(values))
    monotone = (changes >= -1e-12).all() or (changes <= 1e-12).all()
    return bool(monotone and (np.nansum(values, axis=-1) > 1 + 1e-6).any())
