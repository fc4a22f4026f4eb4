"""Several series in one panel: states by colour, and an overlaid group by dashes or shades."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats
from msxr.plot.canvas import Canvas, Subject, count, places, pyplot
from msxr.plot.captions import name_of
from msxr.plot.colors import NEUTRAL, Look
from msxr.table.labels import as_label, listing

_DASHES = ("-", "--", ":", "-.")
_MARKERS = ("o", "s", "^", "D")
_MOST_LISTED = 8
_MOST_SHADES = 300
_PALEST = 0.75  # of viridis: beyond it, a dotted line is lost on white paper


@dataclass(frozen=True)
class Series:
    """The dimensions drawn within a panel. `of` chooses them.

    Attributes
    ----------
    states, overlay
        Each a dimension, or None.
    shaded
        Whether colour tells the overlaid groups apart; any states then get a panel each.
    """

    states: str | None
    overlay: str | None
    shaded: bool

    @classmethod
    def of(cls, subject: Subject, overlay: str | None, x: str | None = None) -> Series:
        """Check `overlay`, and share out colour between it and the states."""
        data, key = subject.data, subject.key
        states = key if key in data.dims and key != x else None
        if overlay in (None, states) or (overlay in data.coords and overlay not in data.dims):
            return cls(states, None, False)
        if overlay not in subject.others(x):
            raise ArgumentError(
                f"overlay={overlay!r} must be one of the dimensions {listing(subject.others(x))}."
            )
        ordered = data[overlay].dtype.kind in "fiuM"
        count(data, [str(overlay)], _MOST_SHADES if ordered else _MOST_LISTED, "overlaid groups")
        most = len(_DASHES) if states else 2  # with one state, colour is free to do more
        shaded = data.sizes[overlay] > most or key in (None, "origin")
        if shaded and key == "state" and key not in data.dims:  # the legend cannot name it
            state = f"state: {as_label(data[key].item())}"
            subject.heading = "; ".join(filter(None, [subject.heading, state]))
        return cls(None if shaded else states, overlay, shaded)

    @property
    def dims(self) -> list[str]:
        """Those of the two that there are."""
        return [dim for dim in (self.states, self.overlay) if dim is not None]

    def each(self, canvas: Canvas, part: xr.Dataset) -> Iterator[tuple[xr.Dataset, dict[str, Any]]]:
        """Each series of a panel, with the keywords of its line."""
        for place in places(part, self.dims):
            one = part.isel(place)
            style: dict[str, Any] = {"linestyle": "-", "marker": "o"}
            names = []
            if not self.shaded:
                look = canvas.look(one)
                style |= {"color": look.color, "marker": look.marker or "o"}
                names.append(canvas.state(one))
            if self.overlay is not None:
                style |= self._group_style(canvas, place[self.overlay])
                names.append(name_of(self.overlay, part.indexes[self.overlay][place[self.overlay]]))
            yield one, style | {"label": ", ".join(filter(None, names))}

    def _group_style(self, canvas: Canvas, i: int) -> dict[str, Any]:
        labels = canvas.data.indexes[self.overlay]
        style: dict[str, Any] = {}
        if len(labels) <= _MOST_LISTED:
            style = {"linestyle": _DASHES[i % len(_DASHES)], "marker": _MARKERS[i % len(_MARKERS)]}
        if self.shaded:
            rank = i if len(labels) <= _MOST_LISTED else labels.argsort().argsort()[i]
            depth = min(0.6 * rank, _PALEST * rank / (len(labels) - 1))
            shade = pyplot().get_cmap("viridis")(depth)
            style["color"] = canvas.subject.chosen.get(as_label(labels[i]), shade)
        return style

    def explain(self, canvas: Canvas, *, lines: bool) -> None:
        """Fill the legend, for lines or for points. Of many ordered groups it lists some."""
        line, hidden = pyplot().Line2D, {"marker": ""} if lines else {"linestyle": ""}
        if not self.shaded:
            handles = {}
            for state, look in _looks_of(canvas, canvas.data["_value"].notnull()).items():
                style = (
                    {"marker": look.marker} if lines else hidden | {"marker": look.marker or "o"}
                )
                handles[state] = line([], [], color=look.color, **style)
            canvas.list_states(handles)
        if self.overlay is not None:
            labels = canvas.data.indexes[self.overlay]
            listed = np.arange(len(labels))
            if len(labels) > _MOST_LISTED:
                listed = labels.argsort()[np.linspace(0, len(labels) - 1, 6).round().astype(int)]
            for i in listed.tolist():
                style = {"color": NEUTRAL, "marker": "o"} | self._group_style(canvas, i) | hidden
                canvas.entries[name_of(self.overlay, labels[i])] = line([], [], **style)


def stack(canvas: Canvas, part: xr.Dataset) -> Iterator[tuple[xr.Dataset, Floats, Floats]]:
    """Each state's layer, with its start and end: gains pile up from zero, and losses down."""
    gains = losses = 0.0
    for place in places(part, canvas.subject.credited):
        one = part.isel(place)
        value = one["_value"].values
        value = np.where(np.isfinite(value), value, np.nan)
        start = np.where(value < 0, losses, gains)
        gains, losses = gains + np.fmax(value, 0), losses + np.fmin(value, 0)
        yield one, start, start + value


def explain_stack(canvas: Canvas) -> None:
    """Fill the legend of a stacked figure."""
    from matplotlib.patches import Patch

    drawn = _looks_of(canvas, abs(canvas.data["_value"]) > 0)
    canvas.list_states({state: Patch(**look.fill) for state, look in drawn.items()})


def _looks_of(canvas: Canvas, visible: xr.DataArray) -> dict[str, Look]:
    """The looks of the states that can be seen somewhere."""
    seen = visible.any([dim for dim in visible.dims if dim != canvas.subject.key]).values.ravel()
    return {state: look for (state, look), s in zip(canvas.looks.items(), seen, strict=False) if s}
