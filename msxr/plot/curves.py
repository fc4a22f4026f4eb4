"""Figures with a dimension along the x axis: lines, upright points, stacked areas and columns.

The dimension is usually age or year. It may also have text labels, such as "2004-08", which are
spaced evenly in the order given.

A `Content` holds the values to draw and the user's options; see `canvas`.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats
from msxr.plot.canvas import Canvas, Content, Grid, Panels, positions, pyplot, write_note
from msxr.plot.captions import axis_label, label_text, number_text, wrapped
from msxr.plot.colors import NEUTRAL
from msxr.plot.series import Series, fill_stacked_legend, stacked_layers
from msxr.table.labels import listing
from msxr.table.schema import default_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_MARKED_POINTS = 15  # A line through more points than this has no markers.
# A line over calendar years breaks at a gap that is this many times as long as the median step.
_MAX_JOINED_GAP = 10


def along_x(content: Content, x: str) -> Content:
    """The content made ready for `x` as its axis.

    Numbers and dates are sorted. Text labels, and any labels that are ranked or drawn as points,
    are replaced by their positions and kept in `Content.x_labels`.
    """
    data = content.data
    if x not in content.other_dims():
        raise ArgumentError(
            f"The x axis needs a dimension with two or more labels, and {x!r} is not one; this "
            f"result has {listing(content.other_dims())}. Name one with x=, or draw kind='bars' or "
            "kind='points'."
        )
    as_groups = content.options.kind == "points" or content.options.sort is not None
    if data[x].dtype.kind in "fiuM" and not as_groups:
        return replace(content, data=data.sortby(x))
    if x == content.color_coord:
        raise ArgumentError(
            f"The labels of {x!r} give the colours, so they cannot also be the x axis. Leave out "
            f"x={x!r}, or give each its own panel with col={x!r}."
        )
    named = x.replace("_", " ") + " "  # The axis itself names the dimension.
    labels = np.array(
        [wrapped(label_text(x, at).removeprefix(named), 32) for at in data.indexes[x]]
    )
    data = data.drop_vars(list(data.xindexes.get_all_coords(x)))
    return replace(content, data=data.assign_coords({x: np.arange(len(labels))}), x_labels=labels)


def lines(
    content: Content, x: str, *, steps: bool = False, written_at: Sequence[float] = ()
) -> Panels:
    """Draw a line for each state and overlaid group, in a band if there are confidence limits.

    Values at an infinite x, and at the values of x in `written_at`, are written in the corner of
    the panel and not drawn. With `steps`, a line through many points is drawn as a step function.
    """
    content = along_x(content, x)
    if x == "year" and content.data[x].dtype.kind != "M":
        content = replace(content, data=_with_breaks(content.data, x))
    series = Series.of(content, x)
    remedy = ", or put a dimension within the panels with overlay="
    canvas = Canvas(content, Grid.of(content, content.other_dims(x, *series.dims), remedy))
    at = canvas.data[x].values
    on_axis = np.isfinite(at) & ~np.isin(at, written_at) if written_at else np.isfinite(at)
    for ax, panel in canvas.panels():
        notes = []
        for one, line in series.each(canvas, panel):
            value = one["_value"].values
            if np.isnan(value).all():
                continue
            drawn = np.where(np.isfinite(value), value, np.nan)[on_axis]
            shares_color = bool(series.states and canvas.style_of(one).marker)
            line["markevery"] = _marker_positions(drawn, shares_color)
            if steps and len(drawn) > _MAX_MARKED_POINTS:
                line["drawstyle"] = "steps-post"
            if "_observed" in one:
                dots: dict[str, Any] = {"linestyle": "", "markevery": None, "label": "_observed"}
                ax.plot(at, one["_observed"].values, markersize=5, **line | dots)
                line["marker"] = ""
            ax.plot(at[on_axis], drawn, markersize=3.5, **line)
            if "_lower" in one:
                low, high = (one[name].values[on_axis] for name in ("_lower", "_upper"))
                ax.fill_between(at[on_axis], low, high, color=line["color"], alpha=0.2, linewidth=0)
            if np.isinf(value).any():
                notes.append(f"{line['label']} infinite in places".strip())
            for where, there in zip(at[~on_axis], value[~on_axis], strict=True):
                if not steps and (there or np.isinf(where)):
                    notes.append(f"{line['label']} at {where:g}: {number_text(there)}".strip())
        if notes:
            write_note(ax, "\n".join(notes))
        _finish_panel(canvas, ax, panel[x])
    series.fill_legend(canvas, lines=True)
    if "_observed" in canvas.data:
        handle = pyplot().Line2D
        canvas.legend["observed"] = handle([], [], color=NEUTRAL, marker="o", linestyle="")
        canvas.legend["expected"] = handle([], [], color=NEUTRAL)
    return canvas.finish(axis_label(canvas.data[x]), content.value_label)


def _with_breaks(data: xr.Dataset, x: str) -> xr.Dataset:
    """The data with NaN inside each long gap along `x`, where a line would suggest values."""
    at = data[x].values
    steps = np.diff(at)
    breaks = (at[:-1] + steps // 2)[steps > _MAX_JOINED_GAP * np.median(steps)]
    return data.reindex({x: np.union1d(at, breaks)}) if breaks.size and steps.all() else data


def _marker_positions(values: Floats, shares_color: bool) -> list[int]:
    """The points of a line that get a marker.

    These are all points of a short line, and any point without neighbours. A line that shares its
    colour with another also gets a marker now and then, to tell the two apart.
    """
    known = np.pad(~np.isnan(values), 1)
    marked = known[1:-1] & ~known[:-2] & ~known[2:]
    if len(values) <= _MAX_MARKED_POINTS:
        marked[:] = True
    elif shares_color:
        marked[:: len(values) // 8] = True
    return np.flatnonzero(marked).tolist()


def upright_points(content: Content, x: str) -> Panels:
    """Draw points over the labels of `x`, on upright lines if there are confidence limits."""
    content = along_x(content, x)
    series = Series.of(content, x)
    canvas = _canvas_for_ranking(content, x, series.dims)
    count = len(positions(canvas.data, series.dims))
    offsets = (np.arange(count) - (count - 1) / 2) * 0.5 / count
    for ax, panel in canvas.panels():
        panel = panel.isel({x: content.ranking(panel, [x])})
        for offset, (one, line) in zip(offsets, series.each(canvas, panel), strict=True):
            at = np.arange(panel.sizes[x]) + offset
            line["linestyle"] = ""
            ax.plot(at, one["_value"].values, markersize=4, **line)
            if "_lower" in one:
                ax.vlines(at, one["_lower"].values, one["_upper"].values, color=line["color"])
        _finish_panel(canvas, ax, panel[x])
    series.fill_legend(canvas, lines=False)
    return canvas.finish(axis_label(canvas.data[x]), content.value_label)


def _canvas_for_ranking(content: Content, x: str, within: Sequence[str]) -> Canvas:
    """A canvas whose panels have an x axis of their own if the option `sort` ranks each of them."""
    content.check_sort([x])
    grid = Grid.of(content, content.other_dims(x, *within))
    return Canvas(content, grid, shared_axes=(content.options.sort is None, True))


def stacked(content: Content, x: str, *, columns: bool) -> Panels:
    """Draw the states on top of each other, as areas or as a column at each value of `x`."""
    content = along_x(content, x)
    at = content.data[x].values
    if at.dtype.kind == "M" or not np.isfinite(at).all():
        raise ArgumentError(f"Stacking needs finite numbers along {x!r}. Draw kind='lines'.")
    canvas = _canvas_for_ranking(content, x, content.stacked_dims)
    width = default_width(at.astype(float))
    if content.x_labels is not None:
        left, right = at - 0.38, at + 0.38
    else:  # An age or a policy year is the start of its interval; any other value is the middle.
        left = at if x in ("age", "policy_year") else at - width / 2
        right = left + width * (0.9 if len(at) < 25 else 1)
    for ax, panel in canvas.panels():
        panel = panel.isel({x: content.ranking(panel, [x])})
        for layer, start, end in stacked_layers(canvas, panel):
            fill: dict[str, Any] = canvas.style_of(layer).fill | {"label": canvas.state_of(layer)}
            if columns:
                add_rectangles(ax, left, right, start, end, **fill)
            else:
                ax.fill_between(at, start, end, **fill).sticky_edges.y.append(0)
        if "_note" in panel:
            ax.set_title(f"{ax.get_title()}\n{panel['_note'].item()}".strip(), size="small")
        if not np.isfinite(panel["_value"].values).all():
            write_note(ax, "incomplete")
        _finish_panel(canvas, ax, panel[x])
    fill_stacked_legend(canvas)
    return canvas.finish(axis_label(canvas.data[x]), content.value_label)


def add_rectangles(
    ax: Axes, left: Floats, right: Floats, start: Any, end: Floats, **style: Any
) -> None:
    """Draw many upright rectangles as one artist, since a monthly grid has thousands."""
    from matplotlib.collections import PolyCollection

    corners = np.broadcast_arrays(left, start, left, end, right, end, right, start)
    shapes = np.stack(corners, axis=-1)[np.isfinite(end) & (end != start)].reshape(-1, 4, 2)
    collection = PolyCollection(list(shapes), **style)
    collection.sticky_edges.y.append(0)
    ax.add_collection(collection)
    ax.autoscale_view()


def reference_value(content: Content, data: xr.Dataset) -> float | None:
    """Where a line helps the reader: at 1 for ratios, and at 0 for gaps or negative values."""
    if content.value_label.startswith("ratio of "):
        return 1.0
    is_gap = content.value_label.startswith("gap in ")
    return 0.0 if is_gap or (data.get("_lower", data["_value"]) < 0).any() else None


def _finish_panel(canvas: Canvas, ax: Axes, x: xr.DataArray) -> None:
    """Set a panel's ticks and grid lines. `x` holds its x values, in the order drawn."""
    from matplotlib.ticker import MaxNLocator

    ax.set_xmargin(0.01)
    if canvas.content.x_labels is not None:
        labels = canvas.content.x_labels[x.values]
        ax.set_xticks(np.arange(len(labels)), labels)
        ax.set_xlim(-0.6, len(labels) - 0.4)
        if (max(map(len, labels)) + 1) * len(labels) > 0.85 * canvas.letters:
            # An upright label is about as wide as two letters of a title.
            size = (canvas.font_size or 10) * min(0.45 * canvas.letters / len(labels), 1)
            ax.tick_params(axis="x", labelrotation=90, labelsize=max(size, 5))
    elif x.dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    if (reference := reference_value(canvas.content, canvas.data)) is not None:
        ax.axhline(reference, color="0.3", linewidth=0.8, zorder=1)
