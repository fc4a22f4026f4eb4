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
from msxr.plot.captions import axis_label, interval_name
from msxr.plot.curves import boxes, in_order, lines
from msxr.plot.rows import box_rows

_TAIL = 1e-3  # the share of a distribution that may lie beyond each end of the axis
_SPIKE = 3  # a bar at zero that is this many times as high as any other is cut off
_HEADROOM = 1.3  # above the highest bar, for the notes
_JAGGED = 3  # the ups and downs of a sawtooth exceed its height so often; one hump has 2
_MOST_STEPS = 24  # of a lattice within one interval
_AGE_GROUPS = (1, 2, 5, 10)  # usual widths, for lattices that are finer than that
_DECADES = 4  # the range of a joint distribution's colour scale


def masses(subject: Subject, dim: str) -> Panels:
    """A bar at each value, and lines at the quartiles if the distribution is whole."""
    subject = in_order(subject, dim)
    canvas = Canvas(subject, subject.others(dim), remedy=", or draw kind='boxes'")
    width = _interval(canvas.data["_value"], dim, least=0.01)
    summed = _summed(canvas.data["_value"], dim, width)
    at = summed[dim].values.astype(float)
    finite = np.isfinite(at)
    every = np.nan_to_num(summed.transpose(..., dim).values).reshape(-1, len(at))
    step = width or _spacing(at[finite], every[:, finite])
    # Beside whole intervals, the bar at exactly 0 stands to the left of the first.
    left = np.where(at == 0, -0.5 if width else -0.4, -0.45 if width else -0.4) * step + at
    right = np.where(at == 0, 0.0 if width else 0.4, 0.45 if width else 0.4) * step + at
    highest = every[:, finite & (at != 0)].max(initial=0)
    cut = dim != "count" and 0 < _SPIKE * highest < every[:, at == 0].max(initial=0)
    top = _HEADROOM * (highest if cut else every[:, finite].max(initial=0)) or 1.0
    for ax, part in canvas.panels():
        mass = _summed(part["_value"], dim, width).values
        color = canvas.look(part).color
        boxes(ax, left[finite], right[finite], 0.0, mass[finite], color=color, linewidth=0.4)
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
    return canvas.finish(axis_label(canvas.data[dim]), _height_label(subject, width))


def outlines(subject: Subject, dim: str, overlay: str | None) -> Panels:
    """Several distributions in a panel, as lines."""
    subject = in_order(subject, dim)
    value = subject.data["_value"].compute()
    width = _interval(value, dim, least=0.0)
    data = _summed(value, dim, width).to_dataset()
    subject = replace(subject, data=data, label=_height_label(subject, width))
    return lines(subject, dim, overlay, aside=[] if dim == "count" else [0.0])


def _height_label(subject: Subject, width: float | None) -> str:
    """The x axis already says what it is the distribution of. A name of the user's own is kept."""
    name, found, _ = subject.label.partition("distribution of ")
    label = f"{name}probability" if found else subject.label
    if width is None:
        return label
    return f"{label} per {interval_name(np.array([width])).removeprefix('a ')}"


def _interval(value: xr.DataArray, dim: str, least: float) -> float | None:
    """The shortest interval in which to sum a sawtooth, or None if there is none to smooth.

    Moves within an interval put the mass on several combs of values, which differ in height.
    Values with at most `least` of the highest probability do not count as teeth.
    """
    at = value[dim].values.astype(float)
    inner = np.isfinite(at) & (at > 0)
    if dim == "count" or inner.sum() < 4 or (at < 0).any():
        return None

    def jagged(values: xr.DataArray, least: float = -1.0) -> bool:
        mass = abs(np.nan_to_num(values.transpose(..., dim).values)).reshape(-1, values.sizes[dim])
        mass = mass[:, np.isfinite(values[dim].values) & (values[dim].values > 0)]
        if least:
            mass = mass[:, mass.max(axis=0) > least * mass.max()]
        travel = abs(np.diff(mass, prepend=0, append=0)).sum(axis=1)
        return bool((travel > _JAGGED * mass.max(axis=1, initial=0)).any())

    if not jagged(value, least):
        return None
    widths = np.diff(at[inner]).min() * np.arange(2, min(_MOST_STEPS, inner.sum() // 2) + 1)
    wider = [w for w in _AGE_GROUPS if widths.max(initial=0) < w <= at[inner].max() / 4]
    return next((float(w) for w in (*widths, *wider) if not jagged(_summed(value, dim, w))), None)


def _summed(value: xr.DataArray, dim: str, width: float | None) -> xr.DataArray:
    """Sums over (0, width], (width, 2 width] ... at their middles; 0 and inf stay as they are."""
    if width is None:
        return value
    at = value[dim].values.astype(float)
    middle = np.where(at > 0, (np.ceil(at / width - 1e-6) - 0.5) * width, at)
    labels, starts = np.unique(middle, return_index=True)
    sums = np.add.reduceat(value.values, starts, axis=value.get_axis_num(dim))
    summed = value.isel({dim: starts}).copy(data=sums)
    return summed.assign_coords({dim: (dim, labels, value[dim].attrs)})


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
