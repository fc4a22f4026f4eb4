"""What all figures share: their data, the grid of panels, the axis labels and the legend.

A drawing function gets a `Content`, decides which dimensions it draws within a panel, and makes a
`Canvas` with a panel for each combination of the other dimensions. It then draws into each of
`Canvas.panels`, and returns `Canvas.finish`.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Ints
from msxr.plot.captions import axis_label, group_name, heading_of, wrapped
from msxr.plot.colors import Colors, StateStyle, checked_colors, state_styles
from msxr.table.labels import as_label, as_labels, listing

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# One Axes or an array of them. As with pyplot.subplots, the type depends on their number.
Panels: TypeAlias = Any

# The dimension over the two effects of decompose_sullivan, which are stacked as states are.
EFFECT = "_effect"
# The space for a full-page figure in a journal, in inches: 183 by 247 mm.
PAGE_WIDTH, PAGE_HEIGHT = 7.2, 9.7
USUAL_FONT_SIZE = 10  # In points, as matplotlib's default is.

_MAX_PANELS = 64  # More cannot be read in one figure.
_MAX_COLUMNS = 6
_LETTERS_PER_INCH = 12  # At the usual font size.
# The width and height of a panel in inches, by the number of columns.
_PANEL_SIZES = {1: (5.4, 3.6), 2: (3.4, 2.6), 3: (2.7, 2.2), 4: (2.4, 1.9)}
# The dimensions that can give the colours, by priority, and the word before a label in the legend.
_LEGEND_PREFIXES = {EFFECT: "", "state": "", "destination": "to ", "origin": "from "}


def pyplot() -> Any:
    """Import matplotlib, which is an optional dependency."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("Figures need matplotlib: pip install 'msxr[plot]'.") from error
    return matplotlib.pyplot


@dataclass(frozen=True)
class Options:
    """The arguments of `plot`; see `plot_result` for their meaning."""

    kind: str | None = None
    x: str | None = None
    overlay: str | None = None
    row: str | None = None
    col: str | None = None
    sort: str | int | None = None
    colors: Colors = None
    ax: Panels = None


@dataclass
class Content:
    """What a figure shows, and how the user wants it drawn. `Content.of` makes one.

    Attributes
    ----------
    data
        The variable ``_value``. There may also be the confidence limits ``_lower`` and ``_upper``,
        ``_observed`` values, and a ``_note`` for each panel. Every dimension has labels.
    value_label, heading
        The text on the axis of values, and the text above the figure.
    colors
        The user's colours by label.
    table_states
        All states of the table that the values came from, if they are known.
    x_labels
        The text labels of the x axis, if it has any. `data` then has their positions instead.
    """

    data: xr.Dataset
    value_label: str
    heading: str
    options: Options
    colors: dict[str, Any]
    table_states: Sequence[str] = ()
    x_labels: np.ndarray | None = None

    @classmethod
    def of(cls, value: xr.DataArray, options: Options, **more: xr.DataArray) -> Content:
        """Check the values and the options. A dimension of length 1 becomes a selection."""
        pyplot()
        if value.dtype.kind not in "fiub":
            raise ArgumentError(f"A figure needs numbers, and this result holds {value.dtype}.")
        if empty := [dim for dim, size in value.sizes.items() if not size]:
            raise ArgumentError(f"There is nothing to draw: {empty[0]!r} is empty. Check sel().")
        for name, dim in (("row", options.row), ("col", options.col)):
            if dim is not None and dim not in value.dims:
                raise ArgumentError(
                    f"{name}={dim!r} must be one of the dimensions {listing(value.dims)}."
                )
            if (
                dim is not None
                and [options.x, options.overlay, options.row, options.col].count(dim) > 1
            ):
                raise ArgumentError(
                    f"{dim!r} is named twice among x=, overlay=, row= and col=. Give each of them "
                    "another dimension."
                )
        data = xr.Dataset({"_value": value.astype(float)} | {f"_{k}": v for k, v in more.items()})
        data = data.assign_coords({dim: data[dim] for dim in data.dims if dim not in data.coords})
        data = data.drop_vars(
            [k for k, v in data.coords.items() if v.ndim and k not in data.xindexes]
        )
        data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1])
        heading, colors = heading_of(data, value.attrs), checked_colors(options.colors)
        states = json.loads(value.attrs.get("table_states", "[]"))
        return cls(data, axis_label(value), heading, options, colors, states)

    @property
    def color_coord(self) -> str | None:
        """The coordinate whose labels, usually states, give the colours."""
        return next((name for name in _LEGEND_PREFIXES if name in self.data.coords), None)

    @property
    def facets(self) -> list[str]:
        """The dimensions that `row` and `col` name, as far as they have several labels."""
        named = (self.options.row, self.options.col)
        return [dim for dim in named if dim is not None and dim in self.data.dims]

    @property
    def stacked_dims(self) -> list[str]:
        """The dimension along which bars and areas are stacked, as a list that may be empty."""
        dim = self.color_coord
        apart = (None, "origin", self.options.x, *self.facets)
        return [str(dim)] if dim in self.data.dims and dim not in apart else []

    def other_dims(self, *drawn: str | None) -> list[str]:
        """The dimensions that are not `drawn` within a panel, with the starting state last."""
        dims = [str(dim) for dim in self.data["_value"].dims if dim not in drawn]
        return sorted(dims, key=lambda dim: dim == "origin")

    def name_state_in_heading(self) -> None:
        """Add the selected state to the heading, for a figure whose legend does not show it."""
        if "state" in self.data.coords and "state" not in self.data.dims:
            state = f"state: {as_label(self.data['state'].item())}"
            self.heading = "; ".join(filter(None, [self.heading, state]))

    def ranking(self, panel: xr.Dataset, dims: Sequence[str]) -> Ints:
        """The order in which to draw a panel's groups, which are the combinations along `dims`.

        With the option `sort`, the largest comes first and missing values come last. Overlaid
        groups are ranked by their mean.
        """
        size, sort = math.prod(panel.sizes[dim] for dim in dims), self.options.sort
        if sort is None:
            return np.arange(size)
        value, coord = panel["_value"], str(self.color_coord)
        states = as_labels(value[coord]) if coord in value.coords and coord not in dims else []
        if as_label(sort) in states and coord in value.dims:
            value = value.isel({coord: states.index(as_label(sort))})
        elif coord in value.dims and coord not in dims:
            value = value.sum(coord, skipna=False)
        value = value.mean([dim for dim in value.dims if dim not in dims])
        return np.argsort(-value.transpose(*dims).values.ravel(), kind="stable")

    def check_sort(self, dims: Sequence[str]) -> None:
        """Refuse a `sort` that names no state by which the groups along `dims` can be ranked."""
        sort, coord = self.options.sort, self.color_coord
        apart = coord is None or coord in (*dims, *self.facets)
        states = [] if apart else as_labels(self.data[coord])
        if sort is not None and as_label(sort) not in ("total", *states):
            raise ArgumentError(
                f"sort={sort!r} must be 'total' or a state that every panel shows. Choose among "
                f"{listing(['total', *states])}."
            )


def positions(data: xr.Dataset, dims: Sequence[str]) -> list[dict[str, int]]:
    """Every combination of positions along `dims`, with the last dimension running fastest."""
    shape = [data.sizes[dim] for dim in dims]
    return [dict(zip(dims, at, strict=True)) for at in np.ndindex(*shape)]


def checked_count(
    data: xr.Dataset, dims: Sequence[str], limit: int, what: str, remedy: str = ""
) -> int:
    """The number of combinations along `dims`. More than `limit` of them are refused."""
    total = math.prod(data.sizes[dim] for dim in dims)
    if total > limit:
        sizes = " x ".join(f"{data.sizes[dim]} {dim}" for dim in dims)
        raise ArgumentError(
            f"The figure would have {total} {what} ({sizes}), and more than {limit} cannot be "
            f"read. Select some with sel(){remedy}."
        )
    return total


def write_note(ax: Axes, text: str, *, middle: bool = False) -> None:
    """Write in a panel's upper right corner, or in the middle of an empty panel."""
    style: dict[str, Any] = {"transform": ax.transAxes, "fontsize": "small", "color": "0.25"}
    if middle:
        ax.text(0.5, 0.5, text, ha="center", va="center", **style)
    else:
        background = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        ax.text(0.98, 0.98, text, ha="right", va="top", bbox=background, **style)


class Grid(NamedTuple):
    """Where the panels go: one for each combination along `dims`, in reading order.

    `as_asked` says whether the rows and columns are those that the options `row` and `col` name.
    """

    dims: list[str]
    rows: int
    columns: int
    as_asked: bool

    @classmethod
    def of(cls, content: Content, dims: Sequence[str], remedy: str = "") -> Grid:
        """Lay out the panels. Dimensions that `row` and `col` do not name take a free direction."""
        sizes, options = content.data.sizes, content.options
        if drawn := [dim for dim in content.facets if dim not in dims]:
            raise ArgumentError(
                f"This figure draws {drawn[0]!r} within each panel, so row= and col= cannot name "
                "it. Name another dimension, or draw kind='points'."
            )
        total = checked_count(content.data, dims, _MAX_PANELS, "panels", remedy)
        rest = [dim for dim in dims if dim not in content.facets]
        if options.col is not None:
            dims = [*rest, *content.facets]
            columns = sizes.get(options.col, 1)
            if options.row is not None or columns <= _MAX_COLUMNS:
                return cls(dims, total // columns, columns, True)
        elif options.row is not None:
            rows = sizes.get(options.row, 1)
            return cls([*content.facets, *rest], rows, total // rows, True)
        # A roughly square grid, in which each label of the last dimension keeps its columns.
        columns = total if total <= 3 else min(math.ceil(math.sqrt(total)), _MAX_COLUMNS)
        last = sizes[dims[-1]] if dims else 1
        if total > 3 and last != total and last <= _MAX_COLUMNS + 1:
            columns = last * max(min(round(columns / last), _MAX_COLUMNS // last), 1)
        return cls(list(dims), math.ceil(total / columns), columns, False)


@dataclass
class Canvas:
    """The panels of a figure, on new axes or on the user's own.

    Attributes
    ----------
    panel_size
        The width and height of one panel in inches; by default they follow from the grid.
    margin, panel_margin
        The inches for labels to the left of the whole grid, and to the left of each panel.
    font_size
        The size of titles, axis labels and the legend, in points; by default matplotlib's own.
    shared_axes
        Whether the panels share their x axis, and whether they share their y axis.
    legend
        The legend's entries, which the drawing function fills in.
    letters
        How many letters of a title fit across a panel.
    """

    content: Content
    grid: Grid
    panel_size: tuple[float, float] | None = None
    margin: float = 0.6
    panel_margin: float = 0.0
    font_size: float | None = None
    shared_axes: tuple[bool, bool] = (True, True)
    legend: dict[str, Artist] = field(default_factory=dict)
    letters: int = field(init=False)

    def __post_init__(self) -> None:
        """Make or check the axes, load the data, and choose the style of each state."""
        content = self.content
        self._positions = positions(content.data, self.grid.dims)
        self.makes_figure = content.options.ax is None
        self.axes = self._new_axes() if self.makes_figure else self._given_axes()
        self.data = content.data.compute()
        states = as_labels(self.data[content.color_coord]) if content.color_coord else []
        same_table = set(states) <= set(content.table_states)
        self.styles = state_styles(
            states, content.colors, content.table_states if same_table else ()
        )

    def _letters_in(self, inches: float) -> int:
        """About how many letters fit in this length, which decides where a label is wrapped."""
        return int(
            inches * _LETTERS_PER_INCH * USUAL_FONT_SIZE / (self.font_size or USUAL_FONT_SIZE)
        )

    def _new_axes(self) -> list[Axes]:
        """Make a figure of a size that suits the grid and its titles, with axes for each panel."""
        _, rows, columns, _ = self.grid
        width, height = self.panel_size or _PANEL_SIZES.get(columns, (2.0, 1.6))
        if self.content.facets and self.panel_size is None:  # Shrink to a page, within reason.
            width = max(min(width, (PAGE_WIDTH - self.margin) / columns), 1.1)
            height = max(min(height, (PAGE_HEIGHT - 1.4) / rows), 1.1)
            self.font_size = 8 if width < 2.5 else None
        self.letters = self._letters_in(width)
        width += self.panel_margin
        titles = (group_name(self.content.data, at) for at in self._positions)
        height += 0.16 * max(wrapped(title, self.letters).count("\n") for title in titles)
        inches = (self.margin + width * columns, 1.1 + height * rows)
        self.figure = pyplot().figure(figsize=inches, layout="constrained")
        share_x, share_y = self.shared_axes
        axes = self.figure.subplots(rows, columns, sharex=share_x, sharey=share_y, squeeze=False)
        axes, total = list(axes.flat), len(self._positions)
        for i in range(total, len(axes)):
            axes[i].remove()
            axes[i - columns].xaxis.set_tick_params(labelbottom=True)
        for ax in axes[:total]:
            ax.spines[["top", "right"]].set_visible(False)
            if self.font_size:
                ax.tick_params(labelsize=self.font_size)
        return list(axes[:total])

    def _given_axes(self) -> list[Axes]:
        """The axes that the user passed as ``ax``, of which there must be one for each panel."""
        given, total = self.content.options.ax, len(self._positions)
        axes = list(np.ravel(np.asarray(given, dtype=object)))
        if not all(isinstance(ax, pyplot().Axes) for ax in axes):
            found = type(given).__name__
            raise ArgumentError(f"ax must be matplotlib Axes, one or several; found {found}.")
        if len(axes) != total:
            by = f", by {listing(self.grid.dims)}" if self.grid.dims else ""
            raise ArgumentError(
                f"The figure has {total} panel{'s' * (total > 1)}{by}, and ax holds {len(axes)}. "
                "Pass as many axes as panels, select with sel(), or leave out ax."
            )
        self.font_size = None
        self.letters = max(self._letters_in(axes[0].bbox.width / axes[0].figure.dpi), 20)
        return axes

    def panels(self, *, also_empty: bool = False) -> Iterator[tuple[Axes, xr.Dataset]]:
        """Give each panel its title, and yield the axes and data of those that have values."""
        for ax, at in zip(self.axes, self._positions, strict=True):
            title = [group_name(self.data, at), "" if self.makes_figure else self.content.heading]
            if any(title):
                text = wrapped(", ".join(filter(None, title)), self.letters)
                ax.set_title(text, size=self.font_size or "medium", pad=self.font_size and 3)
            panel = self.data.isel(at)
            if empty := np.isnan(panel["_value"].values).all():
                write_note(ax, "no data", middle=True)
            if also_empty or not empty:
                yield ax, panel

    def state_of(self, series: xr.Dataset) -> str | None:
        """The state that a single series stands for."""
        coord = self.content.color_coord
        return as_label(series[coord].item()) if coord else None

    def style_of(self, series: xr.Dataset) -> StateStyle:
        """How a single series is drawn."""
        state = self.state_of(series)
        return StateStyle() if state is None else self.styles[state]

    def add_states_to_legend(self, handles: dict[str, Artist]) -> None:
        """List states in the legend, unless the titles or the heading name them already."""
        coord = self.content.color_coord
        if coord in self.grid.dims or (coord != "state" and coord not in self.data.dims):
            return
        prefix = _LEGEND_PREFIXES[str(coord)]
        self.legend |= {prefix + state: handles[state] for state in self.styles if state in handles}

    def finish(self, xlabel: str = "", ylabel: str = "") -> Panels:
        """Label the axes, add the legend, and return the panels as `plot` does."""
        options = self.content.options
        if not self.makes_figure:
            self._finish_given_axes(xlabel, ylabel)
            return options.ax
        self._finish_figure(xlabel, ylabel)
        axes = np.array(self.axes, dtype=object)
        _, rows, columns, as_asked = self.grid
        if as_asked and (None not in (options.row, options.col) or min(rows, columns) > 1):
            return axes.reshape(rows, columns)
        return axes if as_asked or len(axes) > 1 else axes[0]

    def _finish_given_axes(self, xlabel: str, ylabel: str) -> None:
        """Label the user's axes, and let each span the data of all, unless its limits are set."""
        corners = np.concatenate([ax.dataLim.get_points() for ax in self.axes])
        for ax in self.axes:
            ax.update_datalim(corners)
            ax.autoscale_view()
            ax.set(xlabel=wrapped(xlabel, self.letters), ylabel=wrapped(ylabel, 36))
        if self.legend:
            labels = [wrapped(label, 28) for label in self.legend]
            self.axes[0].legend(self.legend.values(), labels, fontsize="small")

    def _finish_figure(self, xlabel: str, ylabel: str) -> None:
        """Add the axis labels, the heading and the legend to a figure that was made here."""
        figure, size = self.figure, self.font_size or "medium"
        width, height = figure.get_size_inches()
        across, down = self._letters_in(width), self._letters_in(height - 1)
        for ax in self.axes[-self.grid.columns :]:
            ax.set_xlabel(wrapped(xlabel, self.letters), size=self.font_size)
        if self.grid.rows == 1:
            self.axes[0].set_ylabel(wrapped(ylabel, down), size=self.font_size)
        elif ylabel:
            figure.supylabel(wrapped(ylabel, down), size=size)
        if self.content.heading:
            figure.suptitle(wrapped(self.content.heading, across), size=size)
        if self.legend:
            labels = [wrapped(label, 36) for label in self.legend]
            longest = max(len(line) for label in labels for line in label.split("\n"))
            lines = math.ceil(len(labels) / max(across // (longest + 8), 1))
            legend = figure.legend(
                self.legend.values(),
                labels,
                loc="outside lower center",
                ncols=math.ceil(len(labels) / lines),
                frameon=False,
                fontsize=self.font_size,
            )
            figure.set_figheight(height + legend.get_window_extent().height / figure.dpi - 0.2)
