"""Figures with a row for each group: stacked bars, points with intervals, and boxes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from msxr.kernels.arrays import Floats
from msxr.plot.canvas import Canvas, Panels, Subject, count, places
from msxr.plot.captions import number, place_name, wrapped
from msxr.plot.curves import spans_zero
from msxr.plot.series import Series, explain_stack, stack

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS = 80


class _Rows:
    """A canvas with the groups down the side, and a panel for each starting state."""

    def __init__(self, subject: Subject, own: Sequence[str], height: float) -> None:
        others = subject.others(*own)
        self.dims = [dim for dim in others if dim not in ("origin", "state", "destination")]
        self.dims = self.dims or others
        remedy = ", or draw lines along a numbered dimension with x="
        total = count(subject.data, self.dims, _MOST_ROWS, "rows", remedy)
        self.names = [
            wrapped(place_name(subject.data, at), 32) for at in places(subject.data, self.dims)
        ]
        split = [name.split("\n") for name in self.names]
        height = max(height * (1.4 if total <= 8 else 1), 0.17 * max(map(len, split)) + 0.08)
        margin = 0.4 + 0.08 * max(len(line) for name in split for line in name)
        panels = [dim for dim in others if dim not in self.dims]
        size = (3.4 if panels else 5.2, 0.2 + height * total)
        self.canvas = Canvas(subject, panels, size, margin)
        self.y = np.arange(total)

    def panels(self) -> Iterator[tuple[Axes, xr.Dataset]]:
        """Each panel that has data, with the rows' dimensions in the order of the rows."""
        for ax in self.canvas.axes:
            ax.set_yticks(self.y, self.names)
            ax.set_ylim(len(self.y) - 0.4, -0.6)
            ax.tick_params(axis="y", length=0)
            ax.grid(axis="x", color="0.92")
            ax.set_axisbelow(True)
        for ax, part in self.canvas.panels():
            part = part.transpose(*self.dims, ...)
            yield ax, part
            if spans_zero(self.canvas.data):
                ax.axvline(0, color="0.3", linewidth=0.8, zorder=1)
            values = part["_value"].values.reshape(len(self.y), -1)
            for y in np.flatnonzero(~np.isfinite(values).all(axis=1)).tolist():
                text = "no data" if np.isnan(values[y]).all() else "incomplete"
                text = "infinite" if np.isinf(values[y]).any() else text
                where = ax.get_yaxis_transform()
                ax.text(0.99, y, text, transform=where, ha="right", va="center", size="small")


def bars(subject: Subject) -> Panels:
    """A bar for each group, stacked by state, with its values written in where they fit."""
    rows = _Rows(subject, subject.credited, 0.27)
    canvas, value = rows.canvas, rows.canvas.data["_value"]
    lengths = abs(value.where(np.isfinite(value))).sum(subject.credited)
    scale = float(lengths.max())
    for ax, part in rows.panels():
        values = part["_value"].values.reshape(len(rows.y), -1)
        divided = np.count_nonzero(values, axis=1) > 1  # else the total says it all
        for one, start, end in stack(canvas, part):
            # Without a state of their own, rows that are starting states take those colours.
            ones = [one.isel(at) for at in places(one, rows.dims)]
            looks = [canvas.look(row) for row in ones]
            length = np.ravel(end - start)
            drawn = ax.barh(rows.y, length, 0.72, np.ravel(start), label=canvas.state(ones[0]))
            for y, bar, look in zip(rows.y.tolist(), drawn, looks, strict=True):
                bar.set(**look.fill)
                bar.sticky_edges.x[:] = [0]
                text = number(length[y], scale)
                if divided[y] and abs(length[y]) > 1.1 * scale * len(text) / canvas.letters:
                    style: dict[str, Any] = {"ha": "center", "va": "center", "size": "small"}
                    if look.hatch:
                        style["bbox"] = {"facecolor": look.color, "linewidth": 0, "pad": 1}
                    ax.text(bar.get_center()[0], y, text, color=look.ink, **style)
        _write_totals(ax, values, scale)
        ax.set_xmargin(0.14)
    if subject.key != "origin":
        explain_stack(canvas)
    return canvas.finish(subject.label)


def _write_totals(ax: Axes, values: Floats, scale: float) -> None:
    """The sum of each complete row, at its right end."""
    for y in np.flatnonzero(np.isfinite(values).all(axis=1)):
        end = (np.fmax(values[y], 0).sum(), float(y))
        text = number(values[y].sum(), scale)
        ax.annotate(text, end, (3, 0), textcoords="offset points", va="center", size="small")


def points(subject: Subject, overlay: str | None) -> Panels:
    """A point for each state and overlaid group, on a line if there are limits."""
    series = Series.of(subject, overlay)
    within = len(places(subject.data, series.dims))
    rows = _Rows(subject, series.dims, max(0.24, 0.1 * min(within, 8) + 0.06))
    offsets = (np.arange(within) - (within - 1) / 2) * 0.6 / within
    for ax, part in rows.panels():
        for offset, (one, style) in zip(offsets, series.each(rows.canvas, part), strict=True):
            y = rows.y + offset
            marks: dict[str, Any] = style | {"linestyle": ""}
            ax.plot(one["_value"].values.ravel(), y, markersize=5, **marks)
            if "_lower" in one:
                lower, upper = (one[name].values.ravel() for name in ("_lower", "_upper"))
                ax.hlines(y, lower, upper, color=style["color"])
        for y in rows.y[::2] if len(rows.y) > 1 else ():
            ax.axhspan(y - 0.5, y + 0.5, color="0.96", linewidth=0, zorder=0)
    series.explain(rows.canvas, lines=False)
    return rows.canvas.finish(subject.label)


def box_rows(subject: Subject) -> Panels:
    """A box for each group, from five ascending quantiles along the dimension "quantile"."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    rows = _Rows(subject, ["quantile"], 0.27)
    canvas, value = rows.canvas, rows.canvas.data["_value"].values
    finite = value[np.isfinite(value)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    span = (high - low) or 1.0
    edge = high + span * (0.25 if np.isinf(value).any() else 0.04)
    for ax, part in rows.panels():
        for y, at in enumerate(places(part, rows.dims)):
            one = part.isel(at)
            least, q25, median, q75, most = np.minimum(one["_value"].values, edge + span)
            fill: dict[str, Any] = canvas.look(one).fill | {"alpha": 0.55}
            ax.hlines(y, least, most, color="0.5", linewidth=1, zorder=1)
            ax.barh(y, q75 - q25, 0.6, q25, **fill)
            ax.vlines(median, y - 0.3, y + 0.3, color="black")
        ax.set_xlim(low - 0.04 * span, edge)
    canvas.entries = {
        "median": Line2D([], [], color="black", marker="|", markersize=10, linestyle=""),
        "quartiles": Patch(color="0.7"),
        "5% to 95%": Line2D([], [], color="0.5", linewidth=1),
    }
    return canvas.finish(subject.label)
