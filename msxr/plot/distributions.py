"""Figures of distributions: histograms with their quartiles, box plots, and maps of two durations.

Transitions within an interval put a distribution's mass on several interleaved grids, such as whole
and half years, whose probabilities differ in size. Drawn value by value, that would look like a
sawtooth, so such a distribution is first summed into bins.

A `Content` holds the values to draw and the user's options; see `canvas`. `dim` names the dimension
over which the probability is distributed, such as "duration" or "count". `at` holds the N values
along that dimension, and `mass` their probabilities.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats
from msxr.measures.describe import quantile
from msxr.plot import rows
from msxr.plot.canvas import Canvas, Content, Grid, Panels, pyplot, write_note
from msxr.plot.captions import axis_label, interval_name
from msxr.plot.curves import add_rectangles, along_x, lines

_HIDDEN_TAIL = 1e-3  # The share of a distribution that may lie beyond each end of the axis.
_MAX_ZERO_BAR = 3  # A bar at zero is cut off if it is this many times as high as any other.
_HEADROOM = 1.3  # The height of the axis over that of the highest bar, to leave room for notes.
# A distribution is a sawtooth if its ups and downs add up to over this many times its height. Those
# of a single hump add up to twice its height.
_SAWTOOTH_TRAVEL = 3
_MAX_STEPS_PER_BIN = 24  # Bins of up to so many neighbouring values are tried, then these widths:
_USUAL_BIN_WIDTHS = (1, 2, 5, 10)
_COLOR_DECADES = 4  # The colour scale of a joint distribution spans so many powers of ten.


def histogram(content: Content, dim: str) -> Panels:
    """Draw a bar at each value, and lines at the quartiles if the probabilities sum to 1."""
    content = along_x(content, dim)
    canvas = Canvas(content, Grid.of(content, content.other_dims(dim), ", or draw kind='boxes'"))
    width = _bin_width(canvas.data["_value"], dim, least=0.01)
    summed = _binned(canvas.data["_value"], dim, width)
    at = summed[dim].values.astype(float)
    finite = np.isfinite(at)
    every = np.nan_to_num(summed.transpose(..., dim).values).reshape(-1, len(at))
    step = width or _spacing(at[finite], every[:, finite])
    # Beside whole intervals, the bar at exactly 0 stands to the left of the first.
    left = np.where(at == 0, -0.5 if width else -0.4, -0.45 if width else -0.4) * step + at
    right = np.where(at == 0, 0.0 if width else 0.4, 0.45 if width else 0.4) * step + at
    highest = every[:, finite & (at != 0)].max(initial=0)
    cut = dim != "count" and 0 < _MAX_ZERO_BAR * highest < every[:, at == 0].max(initial=0)
    top = _HEADROOM * (highest if cut else every[:, finite].max(initial=0)) or 1.0
    for ax, panel in canvas.panels():
        mass = _binned(panel["_value"], dim, width).values
        color = canvas.style_of(panel).color
        add_rectangles(
            ax, left[finite], right[finite], 0.0, mass[finite], color=color, linewidth=0.4
        )
        ax.set_ylim(1.1 * every[:, finite].min(initial=0), top)
        remarks = [f"never: {_percent(p)}" for p in mass[~finite] if p > 0]
        remarks += [f"at 0: {_percent(p)} (cut off)" for p in mass[at == 0] if p > top]
        try:
            quartiles = quantile(panel["_value"], [0.25, 0.5, 0.75]).values
        except ArgumentError:
            remarks.append("no quartiles: not a\nwhole distribution")
        else:
            named = (f"{q:.4g}" if np.isfinite(q) else "never" for q in quartiles)
            remarks.insert(0, f"quartiles: {', '.join(named)}")
            for value, name in zip(quartiles, ("quartiles", "median", "quartiles"), strict=True):
                if np.isfinite(value):
                    dashes = "--" if name == "median" else ":"
                    line = ax.axvline(value, color="black", lw=1, linestyle=dashes, label=name)
                    canvas.legend[name] = line
        write_note(ax, "\n".join(remarks))
        ax.set_xlim(*_axis_limits(at[finite], every[:, finite], step))
        if dim == "count":
            ax.xaxis.set_major_locator(pyplot().MaxNLocator("auto", integer=True))
    return canvas.finish(axis_label(canvas.data[dim]), _height_label(content, width))


def outlines(content: Content, dim: str) -> Panels:
    """Draw several distributions in one panel, as lines."""
    content = along_x(content, dim)
    value = content.data["_value"].compute()
    width = _bin_width(value, dim, least=0.0)
    data = _binned(value, dim, width).to_dataset()
    content = replace(content, data=data, value_label=_height_label(content, width))
    return lines(content, dim, written_at=[] if dim == "count" else [0.0])


def _height_label(content: Content, width: float | None) -> str:
    """The label of the y axis, such as "probability per year". The user's own name is kept."""
    name, found, _ = content.value_label.partition("distribution of ")
    label = f"{name}probability" if found else content.value_label
    if width is None:
        return label
    return f"{label} per {interval_name(np.array([width])).removeprefix('a ')}"


def _bin_width(value: xr.DataArray, dim: str, least: float) -> float | None:
    """The narrowest bin that smooths a sawtooth, or None if the distribution needs no bins.

    In deciding whether it does, values with at most `least` times the highest probability are
    ignored.
    """
    at = value[dim].values.astype(float)
    inner = np.isfinite(at) & (at > 0)
    if dim == "count" or inner.sum() < 4 or (at < 0).any():
        return None

    def jagged(values: xr.DataArray, least: float = -1.0) -> bool:
        """Whether any of the distributions is a sawtooth, judged at finite values above 0."""
        mass = abs(np.nan_to_num(values.transpose(..., dim).values)).reshape(-1, values.sizes[dim])
        mass = mass[:, np.isfinite(values[dim].values) & (values[dim].values > 0)]
        if least:
            mass = mass[:, mass.max(axis=0) > least * mass.max()]
        travel = abs(np.diff(mass, prepend=0, append=0)).sum(axis=1)
        return bool((travel > _SAWTOOTH_TRAVEL * mass.max(axis=1, initial=0)).any())

    if not jagged(value, least):
        return None
    widths = np.diff(at[inner]).min() * np.arange(2, min(_MAX_STEPS_PER_BIN, inner.sum() // 2) + 1)
    wider = [w for w in _USUAL_BIN_WIDTHS if widths.max(initial=0) < w <= at[inner].max() / 4]
    return next((float(w) for w in (*widths, *wider) if not jagged(_binned(value, dim, w))), None)


def _binned(value: xr.DataArray, dim: str, width: float | None) -> xr.DataArray:
    """Sum into the bins (0, width], (width, 2 width] ..., keeping 0 and infinity apart."""
    if width is None:
        return value
    at = value[dim].values.astype(float)
    middle = np.where(at > 0, (np.ceil(at / width - 1e-6) - 0.5) * width, at)
    labels, starts = np.unique(middle, return_index=True)
    sums = np.add.reduceat(value.values, starts, axis=value.get_axis_num(dim))
    summed = value.isel({dim: starts}).copy(data=sums)
    return summed.assign_coords({dim: (dim, labels, value[dim].attrs)})


def _percent(share: float) -> str:
    """A probability as a percentage for a note in a panel. A tiny one is written "< 0.1%"."""
    return f"{share:.1%}" if share >= 0.001 else "< 0.1%"


def _spacing(at: Floats, mass: Floats) -> float:
    """The usual distance between values that have some probability, in B distributions (B, N).

    Transitions at mid-interval give a grid of half steps, of which every other one is nearly empty.

    This distance sets the width of a histogram's bars, and of the cells of a map.
    """
    most = abs(mass).max(axis=0)
    matter = at[most > 0.01 * most[at != 0].max(initial=0)]
    gaps = np.diff(matter if len(matter) > 2 else at)
    return float(np.quantile(gaps, 0.25, method="lower")) if gaps.size else 1.0


def _axis_limits(at: Floats, mass: Floats, step: float) -> tuple[float, float]:
    """The ends of an x axis that leaves out only the far tails of B distributions (B, N)."""
    below = abs(mass).cumsum(axis=-1)
    whole = below[:, -1:]
    inside = at[
        ((below > _HIDDEN_TAIL * whole) & (below - abs(mass) < (1 - _HIDDEN_TAIL) * whole)).any(
            axis=0
        )
    ]
    low, high = (inside if inside.size else at)[[0, -1]]
    margin = max(0.6 * step, 0.02 * (high - low))
    return low - margin, high + margin


def box_plot(content: Content, dim: str) -> Panels:
    """Draw the median, the quartiles and the middle 90% of each group's distribution."""
    found = quantile(content.data["_value"], [0.05, 0.25, 0.5, 0.75, 0.95])
    data = xr.Dataset({"_value": found})
    given = ", among those with the event" * content.value_label.startswith("conditional")
    return rows.boxes(
        replace(content, data=data, value_label=axis_label(content.data[dim]) + given)
    )


def joint(content: Content) -> Panels:
    """Draw a map of the probabilities of two durations, on one logarithmic scale for all groups."""
    from matplotlib.colors import LogNorm

    dims = ("other_duration", "duration")
    content = along_x(along_x(content, dims[0]), dims[1])
    if (content.data["_value"] < 0).any():
        raise ArgumentError(
            "A joint distribution has no negative values, and this result has. Draw each "
            "distribution on its own, or a difference with xarray's result.plot()."
        )
    canvas = Canvas(content, Grid.of(content, content.other_dims(*dims)), margin=1.5)
    every = np.nan_to_num(canvas.data["_value"].transpose(..., *dims).values)
    y, to_rows, ylim = _map_cells(canvas.data[dims[0]].values, every.sum(axis=-1))
    x, to_columns, xlim = _map_cells(canvas.data[dims[1]].values, every.sum(axis=-2))
    top = (to_rows @ every @ to_columns.T).max() or 1.0
    style: dict[str, Any] = {"norm": LogNorm(top / 10**_COLOR_DECADES, top), "cmap": "YlGnBu"}
    for ax, panel in canvas.panels():
        mass = to_rows @ np.nan_to_num(panel["_value"].transpose(*dims).values) @ to_columns.T
        ax.pcolormesh(x, y, np.ma.masked_equal(mass, 0), rasterized=True, **style)
        ax.set(xlim=xlim, ylim=ylim)
    scale = pyplot().cm.ScalarMappable(**style)
    holder = canvas.axes[0].figure
    holder.colorbar(scale, ax=canvas.axes, label="probability of the cell", extend="min", aspect=30)
    return canvas.finish(*(axis_label(canvas.data[dim]) for dim in reversed(dims)))


def _map_cells(at: Floats, margins: Floats) -> tuple[Floats, Floats, tuple[float, float]]:
    """The cells of a map along one axis, whose values `at` have the probabilities `margins`.

    Returns the cells' edges, the matrix that sums values into cells, and the ends of the axis.
    """
    margins = margins.reshape(-1, len(at))
    step = _spacing(at, margins)
    cell = np.floor(at / step + 1e-6)
    edges = np.arange(cell[0], cell[-1] + 2)
    low, high = _axis_limits(at, margins, step)
    limits = (max(low, edges[0] * step), high + step / 2)
    return edges * step, (edges[:-1, None] == cell).astype(float), limits
