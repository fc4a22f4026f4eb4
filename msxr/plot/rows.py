"""Figures with a row for each group: stacked bars, points with intervals, and box plots.

These are the figures of a comparative paper. Where there are many rows, the rows and their text
shrink so that the figure fits a journal's page, down to a font of 6 points.

A `Content` holds the values to draw and the user's options; see `canvas`.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from msxr.kernels.arrays import Floats, Ints
from msxr.plot.canvas import (
    PAGE_HEIGHT,
    PAGE_WIDTH,
    USUAL_FONT_SIZE,
    Canvas,
    Content,
    Grid,
    Panels,
    checked_count,
    positions,
)
from msxr.plot.captions import group_name, number_text, wrapped
from msxr.plot.curves import reference_value
from msxr.plot.series import Series, fill_stacked_legend, stacked_layers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ROWS = 80  # More cannot be read in one panel. Half as many are the limit in a grid of panels.
_MIN_FONT_SIZE = 6  # In points. Journals accept little less.
_LINE_INCHES = 1.04 / 72  # The height of a line of text, for each point of its size.
_LETTER_INCHES = 0.6 / 72  # The width of a letter or digit, for each point of its size.
_TITLE_INCHES = 0.24  # The height of a panel's title and ticks, with the space around them.


class _RowCanvas:
    """A canvas with the groups down the side of each panel.

    Attributes
    ----------
    dims
        The dimensions whose combinations are the rows.
    y
        The position of each row, from the top.
    label_size, number_size
        The font sizes of the rows' names, and of numbers that are written in a panel.
    axis_inches
        The approximate length of the axis of values.
    """

    def __init__(self, content: Content, within: Sequence[str], row_inches: float) -> None:
        """`within` are the dimensions drawn in a row, and `row_inches` is its preferred height."""
        content, self.dims = _choose_rows(content, within)
        remedy = ", or make panels with row= and col="
        count = checked_count(content.data, self.dims, _MAX_ROWS, "rows", remedy)
        content.check_sort(self.dims)
        grid = Grid.of(content, content.other_dims(*within, *self.dims))
        groups = positions(content.data, self.dims)
        self._names = np.array([wrapped(group_name(content.data, at), 32) for at in groups])
        self.y = np.arange(count)
        # Names of several lines need some space between them.
        lines = 1 + 1.3 * max(name.count("\n") for name in self._names)
        letters = max(len(line) for name in self._names for line in name.split("\n"))

        row_inches = max(row_inches * (1.4 if count <= 8 else 1), 0.15 * lines + 0.09)
        on_page = ((PAGE_HEIGHT - 1.15) / grid.rows - _TITLE_INCHES) / count
        row_inches = max(min(row_inches, on_page), _MIN_FONT_SIZE * _LINE_INCHES * lines)
        size = min(
            row_inches / (1.2 * _LINE_INCHES * lines), 8 if grid.as_asked else USUAL_FONT_SIZE
        )
        self.label_size = max(size, _MIN_FONT_SIZE)
        self.number_size = max(0.83 * self.label_size, _MIN_FONT_SIZE)

        # Ranked panels each have their own order, and so each needs the names of its rows.
        ranked = content.options.sort is not None
        names_inches = letters * _LETTER_INCHES * self.label_size
        margin, own_names = (0.4, names_inches) if ranked else (0.4 + names_inches, 0.0)
        self.axis_inches = 3.4 if grid.dims else 5.2
        if grid.as_asked:
            available = (PAGE_WIDTH - margin) / grid.columns - own_names
            self.axis_inches = max(min(self.axis_inches, available), 1.0)
        self.canvas = Canvas(
            content,
            grid,
            panel_size=(self.axis_inches, _TITLE_INCHES + row_inches * count),
            margin=margin,
            panel_margin=own_names,
            font_size=8 if self.label_size <= 8 else None,
            shared_axes=(True, not ranked),
        )

    def panels(self) -> Iterator[tuple[Axes, xr.Dataset, Ints]]:
        """Each panel that has data, with the position from the top of each of its groups.

        The dimensions of the rows come first in the panel's data.
        """
        content = self.canvas.content
        for ax, panel in self.canvas.panels(also_empty=True):
            panel = panel.transpose(*self.dims, ...)
            order = content.ranking(panel, self.dims)
            ax.set_yticks(self.y, self._names[order], linespacing=1.0)
            ax.set_ylim(len(self.y) - 0.4, -0.6)
            ax.tick_params(axis="y", length=0)
            if self.canvas.font_size:
                ax.tick_params(axis="y", labelsize=self.label_size, pad=2)
            ax.grid(axis="x", color="0.92")
            ax.set_axisbelow(True)
            values, y = panel["_value"].values.reshape(len(self.y), -1), np.argsort(order)
            if np.isnan(values).all():
                continue
            yield ax, panel, y
            if (reference := reference_value(content, self.canvas.data)) is not None:
                ax.axvline(reference, color="0.3", linewidth=0.8, zorder=1)
            for row in np.flatnonzero(~np.isfinite(values).all(axis=1)).tolist():
                text = "no data" if np.isnan(values[row]).all() else "incomplete"
                text = "infinite" if np.isinf(values[row]).any() else text
                place: dict[str, Any] = {"transform": ax.get_yaxis_transform(), "ha": "right"}
                ax.text(0.99, y[row], text, va="center", size=self.number_size, **place)


def _choose_rows(content: Content, within: Sequence[str]) -> tuple[Content, list[str]]:
    """The dimensions whose combinations are the rows, and the content with any panels they need.

    The rows are the groups, and states get panels. If that gives too many rows, only the longest
    dimension gives the rows, provided that `row` and `col` are free to take all the others.
    """
    sizes, options = content.data.sizes, content.options
    free = content.other_dims(*within, *content.facets)
    dims = [dim for dim in free if dim not in ("origin", "state", "destination")] or free
    limit = _MAX_ROWS // 2 if content.facets else _MAX_ROWS
    if math.prod(sizes[dim] for dim in dims) <= limit:
        return content, dims
    longest = max(dims, key=sizes.__getitem__)
    others = sorted(set(free) - {longest}, key=lambda dim: (-sizes[dim], dim))
    unused = [name for name in ("col", "row") if getattr(options, name) is None]
    if len(others) > len(unused):
        return content, dims
    panels: dict[str, Any] = dict(zip(unused, others, strict=False))
    return replace(content, options=replace(options, **panels)), [longest]


def bars(content: Content) -> Panels:
    """Draw a bar for each group, stacked by state, with its values written in where they fit."""
    rows = _RowCanvas(content, content.stacked_dims, 0.27)
    canvas, value = rows.canvas, rows.canvas.data["_value"]
    longest = float(abs(value.where(np.isfinite(value))).sum(content.stacked_dims).max())
    letter = _LETTER_INCHES * rows.number_size / rows.axis_inches  # As a share of the axis.
    margin = max(0.14, 1.5 * letter * (len(number_text(longest)) + 1))
    for ax, panel, y in rows.panels():
        values = panel["_value"].values.reshape(len(y), -1)
        has_parts = np.count_nonzero(values, axis=1) > 1  # Otherwise the total says it all.
        for layer, start, end in stacked_layers(canvas, panel):
            # Rows may themselves be states, and then each has its own colour.
            by_row = canvas.content.color_coord in rows.dims
            groups = [layer.isel(at) for at in positions(layer, rows.dims)] if by_row else [layer]
            styles = [canvas.style_of(group) for group in groups] * (1 if by_row else len(y))
            length = np.ravel(end - start)
            drawn = ax.barh(y, length, 0.8, np.ravel(start), label=canvas.state_of(groups[0]))
            for row, (bar, style) in enumerate(zip(drawn, styles, strict=True)):
                bar.set(**style.fill)
                bar.sticky_edges.x[:] = [0]
                text = number_text(length[row], longest)
                needed = (len(text) + 0.5) * letter * longest * (1 + margin)
                if has_parts[row] and abs(length[row]) > needed:
                    look: dict[str, Any] = {"ha": "center", "va": "center_baseline"}
                    look |= {"color": style.text_color, "size": rows.number_size}
                    if style.hatch:
                        look["bbox"] = {"facecolor": style.color, "linewidth": 0, "pad": 1}
                    ax.text(bar.get_center()[0], y[row], text, **look)
        _write_totals(ax, values, y, longest, rows.number_size)
        ax.set_xmargin(margin)
    if content.color_coord != "origin":
        fill_stacked_legend(canvas)
    return canvas.finish(content.value_label)


def _write_totals(ax: Axes, values: Floats, y: Ints, longest: float, size: float) -> None:
    """Write the sum of each complete row of `values` at the right end of its bar."""
    for row in np.flatnonzero(np.isfinite(values).all(axis=1)):
        end = (np.fmax(values[row], 0).sum(), float(y[row]))
        text = number_text(values[row].sum(), longest)
        ax.annotate(text, end, (2, 0), textcoords="offset points", va="center_baseline", size=size)


def points(content: Content) -> Panels:
    """Draw a point for each state and overlaid group, on a line if there are confidence limits."""
    series = Series.of(content)
    count = len(positions(content.data, series.dims))
    rows = _RowCanvas(content, series.dims, max(0.24, 0.1 * min(count, 8) + 0.06))
    offsets = (np.arange(count) - (count - 1) / 2) * 0.6 / count
    scale = rows.label_size / USUAL_FONT_SIZE
    for ax, panel, y in rows.panels():
        for offset, (one, line) in zip(offsets, series.each(rows.canvas, panel), strict=True):
            line["linestyle"] = ""
            ax.plot(one["_value"].values.ravel(), y + offset, markersize=5 * scale, **line)
            if "_lower" in one:
                lower, upper = (one[name].values.ravel() for name in ("_lower", "_upper"))
                ax.hlines(y + offset, lower, upper, color=line["color"], linewidth=1.5 * scale)
        for row in rows.y[::2] if len(y) > 1 else ():
            ax.axhspan(row - 0.5, row + 0.5, color="0.96", linewidth=0, zorder=0)
    series.fill_legend(rows.canvas, lines=False)
    return rows.canvas.finish(content.value_label)


def boxes(content: Content) -> Panels:
    """Draw a box plot for each group, from five ascending values along the dimension "quantile"."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    rows = _RowCanvas(content, ["quantile"], 0.27)
    canvas, value = rows.canvas, rows.canvas.data["_value"].values
    finite = value[np.isfinite(value)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    span = (high - low) or 1.0
    edge = high + span * (0.25 if np.isinf(value).any() else 0.04)
    for ax, panel, heights in rows.panels():
        for y, at in zip(heights.tolist(), positions(panel, rows.dims), strict=True):
            group = panel.isel(at)
            least, q25, median, q75, most = np.minimum(group["_value"].values, edge + span)
            fill: dict[str, Any] = canvas.style_of(group).fill | {"alpha": 0.55}
            ax.hlines(y, least, most, color="0.5", linewidth=1, zorder=1)
            ax.barh(y, q75 - q25, 0.6, q25, **fill)
            ax.vlines(median, y - 0.3, y + 0.3, color="black")
        ax.set_xlim(low - 0.04 * span, edge)
    canvas.legend = {
        "median": Line2D([], [], color="black", marker="|", markersize=10, linestyle=""),
        "quartiles": Patch(color="0.7"),
        "5% to 95%": Line2D([], [], color="0.5", linewidth=1),
    }
    return canvas.finish(content.value_label)
