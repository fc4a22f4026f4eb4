"""Figures along age or another axis: lines with their intervals, stacked areas and columns."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats
from msxr.plot.canvas import Canvas, Panels, Subject, note, pyplot
from msxr.plot.captions import axis_label, number
from msxr.plot.colors import NEUTRAL
from msxr.plot.series import Series, explain_stack, stack
from msxr.table.labels import listing
from msxr.table.schema import default_width

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKED = 15
_LONGEST_STEP = 10  # in usual steps: calendar years that are further apart are not joined


def in_order(subject: Subject, x: str) -> Subject:
    """The same subject, sorted along a dimension that can serve as an axis."""
    data = subject.data
    usable = [dim for dim in subject.others() if data[dim].dtype.kind in "fiuM"]
    if x not in usable:
        raise ArgumentError(
            f"The x axis needs a dimension with two or more numbers as labels, and {x!r} is not "
            f"one; this result has {listing(usable)}. Name one with x=, or draw kind='bars' or "
            "kind='points'."
        )
    return replace(subject, data=data.sortby(x))


def lines(
    subject: Subject,
    x: str,
    overlay: str | None,
    *,
    steps: bool = False,
    aside: Sequence[float] = (),
) -> Panels:
    """A line for each state and overlaid group, in a band if there are limits.

    The values at inf, and at the positions set `aside`, are written and not drawn.
    """
    subject = in_order(subject, x)
    if x == "year" and subject.data[x].dtype.kind != "M":
        subject = replace(subject, data=_with_breaks(subject.data, x))
    series = Series.of(subject, overlay, x)
    remedy = ", or put a dimension within the panels with overlay="
    canvas = Canvas(subject, subject.others(x, *series.dims), remedy=remedy)
    at = canvas.data[x].values
    finite = np.isfinite(at) & ~np.isin(at, aside) if aside else np.isfinite(at)
    for ax, part in canvas.panels():
        beyond = []
        for one, style in series.each(canvas, part):
            value = one["_value"].values
            if np.isnan(value).all():
                continue
            drawn = np.where(np.isfinite(value), value, np.nan)[finite]
            style["markevery"] = _marked(drawn, bool(series.states and canvas.look(one).marker))
            if steps and len(drawn) > _MOST_MARKED:
                style["drawstyle"] = "steps-post"
            if "_observed" in one:
                points: dict[str, Any] = style | {
                    "linestyle": "",
                    "markevery": None,
                    "label": "_observed",
                }
                ax.plot(at, one["_observed"].values, markersize=5, **points)
                style["marker"] = ""
            ax.plot(at[finite], drawn, markersize=3.5, **style)
            if "_lower" in one:
                low, high = (one[name].values[finite] for name in ("_lower", "_upper"))
                ax.fill_between(at[finite], low, high, color=style["color"], alpha=0.2, linewidth=0)
            if np.isinf(value).any():
                beyond.append(f"{style['label']} infinite in places".strip())
            for where, there in zip(at[~finite], value[~finite], strict=True):
                if not steps and (there or np.isinf(where)):
                    beyond.append(f"{style['label']} at {where:g}: {number(there)}".strip())
        if beyond:
            note(ax, "\n".join(beyond))
        _finish_panel(canvas, ax, x)
    series.explain(canvas, lines=True)
    if "_observed" in canvas.data:
        line = pyplot().Line2D
        canvas.entries["observed"] = line([], [], color=NEUTRAL, marker="o", linestyle="")
        canvas.entries["expected"] = line([], [], color=NEUTRAL)
    return canvas.finish(axis_label(canvas.data[x]), subject.label)


def _with_breaks(data: xr.Dataset, x: str) -> xr.Dataset:
    """The same data with NaN inside each long gap, where a line would suggest values."""
    at = data[x].values
    steps = np.diff(at)
    breaks = (at[:-1] + steps // 2)[steps > _LONGEST_STEP * np.median(steps)]
    return data.reindex({x: np.union1d(at, breaks)}) if breaks.size and steps.all() else data


def _marked(values: Floats, throughout: bool) -> list[int]:
    """Where a line has markers: on few points, on lone ones, or now and then to tell it apart."""
    known = np.pad(~np.isnan(values), 1)
    marked = known[1:-1] & ~known[:-2] & ~known[2:]
    if len(values) <= _MOST_MARKED:
        marked[:] = True
    elif throughout:
        marked[:: len(values) // 8] = True
    return np.flatnonzero(marked).tolist()


def stacked(subject: Subject, x: str, *, columns: bool) -> Panels:
    """States on top of each other: as areas, or as a column over each interval."""
    subject = in_order(subject, x)
    at = subject.data[x].values
    if at.dtype.kind == "M" or not np.isfinite(at).all():
        raise ArgumentError(f"Stacking needs finite numbers along {x!r}. Draw kind='lines'.")
    canvas = Canvas(subject, subject.others(x, *subject.credited))
    width = default_width(at.astype(float))
    left = at if x in ("age", "policy_year") else at - width / 2
    for ax, part in canvas.panels():
        for one, start, end in stack(canvas, part):
            style: dict[str, Any] = canvas.look(one).fill | {"label": canvas.state(one)}
            if columns:
                boxes(ax, left, left + width * (0.9 if len(at) < 25 else 1), start, end, **style)
            else:
                ax.fill_between(at, start, end, **style).sticky_edges.y.append(0)
        if "_note" in part:
            ax.set_title(f"{ax.get_title()}\n{part['_note'].item()}".strip(), size="small")
        if not np.isfinite(part["_value"].values).all():
            note(ax, "incomplete")
        _finish_panel(canvas, ax, x)
    explain_stack(canvas)
    return canvas.finish(axis_label(canvas.data[x]), subject.label)


def boxes(ax: Axes, left: Floats, right: Floats, low: Any, high: Floats, **style: Any) -> None:
    """Many rectangles as one artist, since a monthly grid has thousands."""
    from matplotlib.collections import PolyCollection

    corners = np.broadcast_arrays(left, low, left, high, right, high, right, low)
    shapes = np.stack(corners, axis=-1)[np.isfinite(high) & (high != low)].reshape(-1, 4, 2)
    collection = PolyCollection(list(shapes), **style)
    collection.sticky_edges.y.append(0)
    ax.add_collection(collection)
    ax.autoscale_view()


def spans_zero(data: xr.Dataset) -> bool:
    """Whether anything is negative, so that a line at zero helps the reader."""
    return bool((data.get("_lower", data["_value"]) < 0).any())


def _finish_panel(canvas: Canvas, ax: Axes, x: str) -> None:
    from matplotlib.ticker import MaxNLocator

    if canvas.data[x].dtype.kind in "iu":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.set_xmargin(0.01)
    ax.grid(axis="y", color="0.92")
    ax.set_axisbelow(True)
    if spans_zero(canvas.data):
        ax.axhline(0, color="0.3", linewidth=0.8, zorder=1)
