"""What all figures share: their data, the grid of panels, the labels and the legend."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.plot.captions import axis_label, context, place_name, wrapped
from msxr.plot.colors import Colors, Look, chosen_colors, looks
from msxr.table.labels import as_label, as_labels, listing

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# One Axes or an array of them; like that of pyplot.subplots, the type depends on the number.
Panels: TypeAlias = Any

MOST_PANELS = 64
_MOST_COLUMNS = 6
_LETTERS_PER_INCH = 12
_LEGEND_TITLES = {"state": "state", "destination": "to", "origin": "from"}


def pyplot() -> Any:
    """The optional library for figures."""
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise ImportError("Figures need matplotlib: pip install 'msxr[plot]'.") from error
    return matplotlib.pyplot


@dataclass
class Subject:
    """What to draw, and the user's wishes. `of` makes one.

    Attributes
    ----------
    data
        ``value``, and perhaps the limits ``lower`` and ``upper`` and a ``note`` for each panel.
        Every dimension has labels.
    label, heading
        The text of the axis of values, and that above the figure.
    """

    data: xr.Dataset
    label: str
    heading: str
    ax: Panels
    chosen: dict[str, Any]

    @classmethod
    def of(cls, value: xr.DataArray, ax: Panels, colors: Colors, **more: xr.DataArray) -> Subject:
        """Check an array, and turn its dimensions of length 1 into selections."""
        pyplot()
        if value.dtype.kind not in "fiub":
            raise ArgumentError(f"A figure needs numbers, and this result holds {value.dtype}.")
        if empty := [dim for dim, size in value.sizes.items() if not size]:
            raise ArgumentError(f"There is nothing to draw: {empty[0]!r} is empty. Check sel().")
        data = xr.Dataset({"_value": value.astype(float)} | {f"_{k}": v for k, v in more.items()})
        data = data.assign_coords({dim: data[dim] for dim in data.dims if dim not in data.coords})
        data = data.drop_vars(
            [k for k, v in data.coords.items() if v.ndim and k not in data.xindexes]
        )
        data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1])
        heading = context(data, value.attrs)
        return cls(data, axis_label(value), heading, ax, chosen_colors(colors))

    @property
    def key(self) -> str | None:
        """The coordinate whose states give the colours."""
        return next((name for name in _LEGEND_TITLES if name in self.data.coords), None)

    @property
    def credited(self) -> list[str]:
        """The dimension of the states that values belong to, if there is one."""
        return (
            [self.key]
            if self.key in self.data.dims and self.key in ("state", "destination")
            else []
        )

    def others(self, *own: str | None) -> list[str]:
        """The dimensions besides `own`, with the starting state last."""
        dims = [str(dim) for dim in self.data["_value"].dims if dim not in own]
        return sorted(dims, key=lambda dim: dim == "origin")


def places(data: xr.Dataset, dims: Sequence[str]) -> list[dict[str, int]]:
    """Every combination of positions along `dims`, the last running fastest."""
    shape = [data.sizes[dim] for dim in dims]
    return [dict(zip(dims, at, strict=True)) for at in np.ndindex(*shape)]


def count(data: xr.Dataset, dims: Sequence[str], most: int, what: str, remedy: str = "") -> int:
    """The number of combinations along `dims`, which must be few enough to read."""
    total = math.prod(data.sizes[dim] for dim in dims)
    if total > most:
        sizes = " x ".join(f"{data.sizes[dim]} {dim}" for dim in dims)
        raise ArgumentError(
            f"The figure would have {total} {what} ({sizes}), and more than {most} cannot be "
            f"read. Select some with sel(){remedy}."
        )
    return total


def note(ax: Axes, text: str, *, middle: bool = False) -> None:
    """Write in a panel's upper right corner, or across an empty one."""
    style: dict[str, Any] = {"transform": ax.transAxes, "fontsize": "small", "color": "0.25"}
    if middle:
        ax.text(0.5, 0.5, text, ha="center", va="center", **style)
    else:
        paper = {"facecolor": "white", "alpha": 0.8, "linewidth": 0, "pad": 1}
        ax.text(0.98, 0.98, text, ha="right", va="top", bbox=paper, **style)


@dataclass
class Canvas:
    """A panel for each combination of labels along `dims`, on new axes or on the user's.

    Attributes
    ----------
    size
        The inches of one panel; by default they follow from the number of panels.
    margin
        Inches for labels to the left of the panels.
    entries
        The legend.
    """

    subject: Subject
    dims: Sequence[str]
    size: tuple[float, float] | None = None
    margin: float = 0.6
    remedy: str = ""
    entries: dict[str, Artist] = field(default_factory=dict)

    def __post_init__(self) -> None:
        subject = self.subject
        total = count(subject.data, self.dims, MOST_PANELS, "panels", self.remedy)
        self.columns = self._columns(total)
        self.rows = math.ceil(total / self.columns)
        self.own = subject.ax is None
        self.axes = self._new_axes(total) if self.own else self._given_axes(total)
        self.data = subject.data.compute()
        states = as_labels(self.data[subject.key]) if subject.key else []
        self.looks = looks(states, subject.chosen)

    def _columns(self, total: int) -> int:
        """A roughly square grid, in which the labels of the last dimension keep their columns."""
        last = self.subject.data.sizes[self.dims[-1]] if self.dims else 1
        if total <= 3:
            return total
        wanted = min(math.ceil(math.sqrt(total)), _MOST_COLUMNS)
        if last == total or last > _MOST_COLUMNS + 1:
            return wanted
        return last * max(min(round(wanted / last), _MOST_COLUMNS // last), 1)

    def _new_axes(self, total: int) -> list[Axes]:
        sizes = {1: (5.4, 3.6), 2: (3.4, 2.6), 3: (2.7, 2.2), 4: (2.4, 1.9)}
        width, height = self.size or sizes.get(self.columns, (2.0, 1.6))
        self.letters = int(width * _LETTERS_PER_INCH)
        names = (place_name(self.subject.data, at) for at in places(self.subject.data, self.dims))
        height += 0.16 * max(wrapped(name, self.letters).count("\n") for name in names)
        inches = (self.margin + width * self.columns, 1.1 + height * self.rows)
        self.figure = pyplot().figure(figsize=inches, layout="constrained")
        shape = (self.rows, self.columns)
        grid = self.figure.subplots(*shape, sharex=True, sharey=True, squeeze=False)
        axes = list(grid.flat)
        for i in range(total, len(axes)):
            axes[i].remove()
            axes[i - self.columns].xaxis.set_tick_params(labelbottom=True)
        for ax in axes[:total]:
            ax.spines[["top", "right"]].set_visible(False)
        return axes[:total]

    def _given_axes(self, total: int) -> list[Axes]:
        axes = list(np.ravel(np.asarray(self.subject.ax, dtype=object)))
        if not all(isinstance(ax, pyplot().Axes) for ax in axes):
            found = type(self.subject.ax).__name__
            raise ArgumentError(f"ax must be matplotlib Axes, one or several; found {found}.")
        if len(axes) != total:
            by = f", by {listing(self.dims)}" if self.dims else ""
            raise ArgumentError(
                f"The figure has {total} panel{'s' * (total > 1)}{by}, and ax holds {len(axes)}. "
                f"Pass as many axes as panels, select with sel(){self.remedy}, or leave out ax."
            )
        inches = axes[0].bbox.width / axes[0].figure.dpi
        self.letters = max(int(inches * _LETTERS_PER_INCH), 20)
        return axes

    def panels(self) -> Iterator[tuple[Axes, xr.Dataset]]:
        """Give each panel its title, and yield those that have anything to draw."""
        for ax, place in zip(self.axes, places(self.data, self.dims), strict=True):
            title = [place_name(self.data, place), "" if self.own else self.subject.heading]
            if any(title):
                ax.set_title(wrapped(", ".join(filter(None, title)), self.letters), size="medium")
            part = self.data.isel(place)
            if np.isnan(part["_value"].values).all():
                note(ax, "no data", middle=True)
            else:
                yield ax, part

    def state(self, part: xr.Dataset) -> str | None:
        """The state that a single series stands for."""
        return as_label(part[self.subject.key].item()) if self.subject.key else None

    def look(self, part: xr.Dataset) -> Look:
        """How a single series is drawn."""
        state = self.state(part)
        return Look() if state is None else self.looks[state]

    def list_states(self, handles: dict[str, Artist]) -> None:
        """Put states in the legend, unless the titles name them already."""
        key = self.subject.key
        if key in self.dims or (key != "state" and key not in self.data.dims):
            return
        prefix = "" if key == "state" else f"{_LEGEND_TITLES[str(key)]} "
        self.entries |= {prefix + state: handles[state] for state in self.looks if state in handles}

    def finish(self, xlabel: str = "", ylabel: str = "") -> Panels:
        """Label the axes, add the legend, and return the panels."""
        if self.own:
            self._finish_figure(xlabel, ylabel)
        else:
            self._match_scales()
            for ax in self.axes:
                ax.set(xlabel=wrapped(xlabel, self.letters), ylabel=wrapped(ylabel, 36))
            if self.entries:
                labels = [wrapped(label, 28) for label in self.entries]
                self.axes[0].legend(self.entries.values(), labels, fontsize="small")
            return self.subject.ax
        return self.axes[0] if len(self.axes) == 1 else np.array(self.axes, dtype=object)

    def _match_scales(self) -> None:
        """Let each of the user's axes span the data of all, unless its limits are set."""
        corners = np.concatenate([ax.dataLim.get_points() for ax in self.axes])
        for ax in self.axes:
            ax.update_datalim(corners)
            ax.autoscale_view()

    def _finish_figure(self, xlabel: str, ylabel: str) -> None:
        figure = self.figure
        width, height = figure.get_size_inches()
        across, down = int(width * _LETTERS_PER_INCH), int((height - 1) * _LETTERS_PER_INCH)
        for ax in self.axes[-self.columns :]:
            ax.set_xlabel(wrapped(xlabel, self.letters))
        if self.rows == 1:
            self.axes[0].set_ylabel(wrapped(ylabel, down))
        elif ylabel:
            figure.supylabel(wrapped(ylabel, down), size="medium")
        if self.subject.heading:
            figure.suptitle(wrapped(self.subject.heading, across), size="medium")
        if self.entries:
            labels = [wrapped(label, 36) for label in self.entries]
            longest = max(len(line) for label in labels for line in label.split("\n"))
            lines = math.ceil(len(labels) / max(across // (longest + 8), 1))
            legend = figure.legend(
                self.entries.values(),
                labels,
                loc="outside lower center",
                ncols=math.ceil(len(labels) / lines),
                frameon=False,
            )
            figure.set_figheight(height + legend.get_window_extent().height / figure.dpi - 0.2)
