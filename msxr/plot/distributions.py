"""Figures of distributions: the probabilities with their quartiles, and joint distributions."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats
from msxr.measures.describe import quantile
from msxr.plot.canvas import Canvas, Panels, Subject, note, pyplot
from msxr.plot.captions import axis_label
from msxr.plot.curves import boxes, in_order
from msxr.plot.rows import box_rows

_TAIL = 1e-3  # the share of a distribution that may lie beyond each end of the axis
_SPIKE = 3  # a bar at zero that is this many times as high as any other is cut off
_HEADROOM = 1.3  # above the highest bar, for the notes
_DECADES = 4  # the range of a joint distribution's colour scale


def masses(subject: Subject, dim: str) -> Panels:
    """A bar at each value, and lines at the quartiles if the distribution is whole."""
    subject = in_order(subject, dim)
    at = subject.data[dim].values.astype(float)
    finite = np.isfinite(at)
    canvas = Canvas(subject, subject.others(dim), remedy=", or draw kind='boxes'")
    every = np.nan_to_num(canvas.data["_value"].transpose(..., dim).values).reshape(-1, len(at))
    step = _spacing(at[finite], every[:, finite])
    highest = every[:, finite & (at != 0)].max(initial=0)
    cut = dim != "count" and 0 < _SPIKE * highest < every[:, at == 0].max(initial=0)
    top = _HEADROOM * (highest if cut else every[:, finite].max(initial=0)) or 1.0
    for ax, part in canvas.panels():
        mass, color = part["_value"].values, canvas.look(part).color
        left, right = at[finite] - 0.4 * step, at[finite] + 0.4 * step
        boxes(ax, left, right, 0.0, mass[finite], color=color, linewidth=0.4)
        ax.set_ylim(1.1 * every[:, finite].min(initial=0), top)
        remarks = [f"never: {_percent(p)}" for p in mass[~finite] if p > 0]
        remarks += [f"at 0: {_percent(p)} (cut off)" for p in mass[at == 0] if p > top]
        try:
            quartiles = quantile(part["_value"], [0.25, 0.5, 0.75]).values
        except ArgumentError:
            remarks.append("no quartiles: not a\nwhole distribution")
        else:
            named = (f"{q:.4g}" if np.isfinite(q) else "never" for q in quartiles)
            remarks.insert(0, f"quartiles: {', '.join(named)}")
            for value, name in zip(quartiles, ("quartiles", "median", "quartiles"), strict=True):
                if np.isfinite(value):
                    dashes = "--" if name == "median" else ":"
                    line = ax.axvline(value, color="black", lw=1, linestyle=dashes, label=name)
                    canvas.entries[name] = line
        note(ax, "\n".join(remarks))
        ax.set_xlim(*_bulk(at[finite], every[:, finite], step))
        if dim == "count":
            ax.xaxis.set_major_locator(pyplot().MaxNLocator("auto", integer=True))
    # The x axis already says what it is the distribution of. A name of the user's own is kept.
    name, found, _ = subject.label.partition("distribution of ")
    label = f"{name}probability" if found else subject.label
    return canvas.finish(axis_label(canvas.data[dim]), label)


def _percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.001 else "< 0.1%"


def _spacing(at: Floats, mass: Floats) -> float:
    """The distance between the values that matter in distributions (B, N).

    Moves at mid-interval give a lattice of half steps, of which every other one is nearly empty.
    """
    most = abs(mass).max(axis=0)
    matter = at[most > 0.01 * most[at != 0].max(initial=0)]
    gaps = np.diff(matter if len(matter) > 2 else at)
    return float(np.quantile(gaps, 0.25, method="lower")) if gaps.size else 1.0


def _bulk(at: Floats, mass: Floats, step: float) -> tuple[float, float]:
    """Limits for an axis that leave out just the far tails of distributions (B, N)."""
    below = abs(mass).cumsum(axis=-1)
    whole = below[:, -1:]
    inside = at[((below > _TAIL * whole) & (below - abs(mass) < (1 - _TAIL) * whole)).any(axis=0)]
    low, high = (inside if inside.size else at)[[0, -1]]
    margin = max(0.6 * step, 0.02 * (high - low))
    return low - margin, high + margin


def box_plot(subject: Subject, dim: str) -> Panels:
    """The median, the quartiles and the middle 90% of each group."""
    found = quantile(subject.data["_value"], [0.05, 0.25, 0.5, 0.75, 0.95])
    data = xr.Dataset({"_value": found})
    given = ", among those with the event" * subject.label.startswith("conditional")
    return box_rows(replace(subject, data=data, label=axis_label(subject.data[dim]) + given))


def joint(subject: Subject) -> Panels:
    """A map of the probabilities of two durations, on one logarithmic scale for all groups."""
    from matplotlib.colors import LogNorm

    dims = ("other_duration", "duration")
    subject = in_order(in_order(subject, dims[0]), dims[1])
    if (subject.data["_value"] < 0).any():
        raise ArgumentError(
            "A joint distribution has no negative values, and this result has. Draw each "
            "distribution on its own, or a difference with xarray's result.plot()."
        )
    canvas = Canvas(subject, subject.others(*dims), margin=1.5)
    every = np.nan_to_num(canvas.data["_value"].transpose(..., *dims).values)
    y, rows, ylim = _cells(canvas.data[dims[0]].values, every.sum(axis=-1))
    x, columns, xlim = _cells(canvas.data[dims[1]].values, every.sum(axis=-2))
    top = (rows @ every @ columns.T).max() or 1.0
    style: dict[str, Any] = {"norm": LogNorm(top / 10**_DECADES, top), "cmap": "YlGnBu"}
    for ax, part in canvas.panels():
        mass = rows @ np.nan_to_num(part["_value"].transpose(*dims).values) @ columns.T
        ax.pcolormesh(x, y, np.ma.masked_equal(mass, 0), rasterized=True, **style)
        ax.set(xlim=xlim, ylim=ylim)
    scale = pyplot().cm.ScalarMappable(**style)
    holder = canvas.axes[0].figure
    holder.colorbar(scale, ax=canvas.axes, label="probability of the cell", extend="min", aspect=30)
    return canvas.finish(*(axis_label(canvas.data[dim]) for dim in reversed(dims)))


def _cells(at: Floats, margins: Floats) -> tuple[Floats, Floats, tuple[float, float]]:
    """Along one axis: the cells' edges, the 0s and 1s that sum values into them, and the limits."""
    margins = margins.reshape(-1, len(at))
    step = _spacing(at, margins)
    cell = np.floor(at / step + 1e-6)
    edges = np.arange(cell[0], cell[-1] + 2)
    low, high = _bulk(at, margins, step)
    limits = (max(low, edges[0] * step), high + step / 2)
    return edges * step, (edges[:-1, None] == cell).astype(float), limits
