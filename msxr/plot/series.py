"""Several series in one panel: states told apart by colour, and overlaid groups.

Where a panel shows several states, overlaid groups differ in their dashes and markers. Where it
shows one state, colour is free, and the overlaid groups differ in colour as well.

A series is one line, or one set of points. Overlaid groups are those along the dimension that the
user names as ``overlay``, which share a panel.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats
from msxr.plot.canvas import Canvas, Content, checked_count, positions, pyplot
from msxr.plot.captions import label_text
from msxr.plot.colors import NEUTRAL, StateStyle
from msxr.table.labels import as_label, listing

_DASHES = ("-", "--", ":", "-.")
_MARKERS = ("o", "s", "^", "D")
_MAX_LISTED_GROUPS = 8  # A legend cannot tell more overlaid groups apart.
_MAX_NUMBERED_GROUPS = 300  # Numbered groups, such as years, form a scale of shades.
_PALEST_SHADE = 0.75  # On the viridis scale. Beyond it, a dotted line is lost on white paper.


@dataclass(frozen=True)
class Series:
    """The dimensions that are drawn as several lines or points in a panel. `Series.of` picks them.

    Attributes
    ----------
    states, overlay
        The dimension of the states and that of the overlaid groups; either may be None.
    groups_by_color
        Whether colour tells the overlaid groups apart. Any states then get a panel each.
    """

    states: str | None
    overlay: str | None
    groups_by_color: bool

    @classmethod
    def of(cls, content: Content, x: str | None = None) -> Series:
        """Check the option `overlay`, and decide whether colour shows the states or the groups."""
        data, coord, overlay = content.data, content.color_coord, content.options.overlay
        states = coord if coord in data.dims and coord not in (x, *content.facets) else None
        if overlay in (None, states) or (overlay in data.coords and overlay not in data.dims):
            return cls(states, None, False)
        if overlay not in content.other_dims(x):
            raise ArgumentError(
                f"overlay={overlay!r} must be one of the dimensions "
                f"{listing(content.other_dims(x))}."
            )
        numbered = data[overlay].dtype.kind in "fiuM"
        limit = _MAX_NUMBERED_GROUPS if numbered else _MAX_LISTED_GROUPS
        checked_count(data, [str(overlay)], limit, "overlaid groups")
        if states not in (None, "origin") and data.sizes[overlay] <= len(_DASHES):
            return cls(states, overlay, False)
        if coord == "state":
            content.name_state_in_heading()
        return cls(None, overlay, True)

    @property
    def dims(self) -> list[str]:
        """The dimensions that are drawn within a panel."""
        return [dim for dim in (self.states, self.overlay) if dim is not None]

    def each(
        self, canvas: Canvas, panel: xr.Dataset
    ) -> Iterator[tuple[xr.Dataset, dict[str, Any]]]:
        """Each series of a panel, with matplotlib's keywords for its line."""
        for at in positions(panel, self.dims):
            series = panel.isel(at)
            line: dict[str, Any] = {"linestyle": "-", "marker": "o"}
            names = []
            if not self.groups_by_color:
                style = canvas.style_of(series)
                line |= {"color": style.color, "marker": style.marker or "o"}
                names.append(canvas.state_of(series))
            if self.overlay is not None:
                line |= self._group_line(canvas, at[self.overlay])
                names.append(
                    label_text(self.overlay, panel.indexes[self.overlay][at[self.overlay]])
                )
            yield series, line | {"label": ", ".join(filter(None, names))}

    def _group_line(self, canvas: Canvas, i: int) -> dict[str, Any]:
        """matplotlib's keywords that set the overlaid group at position `i` apart."""
        labels = canvas.data.indexes[self.overlay]
        few = len(labels) <= _MAX_LISTED_GROUPS
        line: dict[str, Any] = {}
        if few:
            line = {"linestyle": _DASHES[i % len(_DASHES)], "marker": _MARKERS[i % len(_MARKERS)]}
        if self.groups_by_color:
            rank = i if few else labels.argsort().argsort()[i]
            depth = min(0.6 * rank, _PALEST_SHADE * rank / (len(labels) - 1))
            shade = pyplot().get_cmap("viridis")(depth)
            line["color"] = canvas.content.colors.get(as_label(labels[i]), shade)
        return line

    def fill_legend(self, canvas: Canvas, *, lines: bool) -> None:
        """Add the series to the legend, as lines or points. Of many groups it lists six."""
        handle = pyplot().Line2D
        hidden = {"marker": ""} if lines else {"linestyle": ""}
        if not self.groups_by_color:
            handles = {}
            for state, style in _visible_styles(canvas, canvas.data["_value"].notnull()).items():
                marks = (
                    {"marker": style.marker} if lines else hidden | {"marker": style.marker or "o"}
                )
                handles[state] = handle([], [], color=style.color, **marks)
            canvas.add_states_to_legend(handles)
        if self.overlay is not None:
            labels = canvas.data.indexes[self.overlay]
            listed = np.arange(len(labels))
            if len(labels) > _MAX_LISTED_GROUPS:
                listed = labels.argsort()[np.linspace(0, len(labels) - 1, 6).round().astype(int)]
            for i in listed.tolist():
                line = {"color": NEUTRAL, "marker": "o"} | self._group_line(canvas, i) | hidden
                canvas.legend[label_text(self.overlay, labels[i])] = handle([], [], **line)


def stacked_layers(
    canvas: Canvas, panel: xr.Dataset
) -> Iterator[tuple[xr.Dataset, Floats, Floats]]:
    """Each state's layer of a stacked figure, with the values at which it starts and ends.

    Positive values pile up from zero, and negative values pile down from zero.
    """
    top = bottom = 0.0
    for at in positions(panel, canvas.content.stacked_dims):
        layer = panel.isel(at)
        value = layer["_value"].values
        value = np.where(np.isfinite(value), value, np.nan)
        start = np.where(value < 0, bottom, top)
        top, bottom = top + np.fmax(value, 0), bottom + np.fmin(value, 0)
        yield layer, start, start + value


def fill_stacked_legend(canvas: Canvas) -> None:
    """Add the layers of a stacked figure to its legend."""
    from matplotlib.patches import Patch

    drawn = _visible_styles(canvas, abs(canvas.data["_value"]) > 0)
    canvas.add_states_to_legend({state: Patch(**style.fill) for state, style in drawn.items()})


def _visible_styles(canvas: Canvas, visible: xr.DataArray) -> dict[str, StateStyle]:
    """The styles of the states that are `visible` in at least one place.

    The legend lists only these states, so that it names nothing that the figure does not show.
    """
    others = [dim for dim in visible.dims if dim != canvas.content.color_coord]
    seen = zip(canvas.styles.items(), visible.any(others).values.ravel(), strict=False)
    return {state: style for (state, style), is_seen in seen if is_seen}
