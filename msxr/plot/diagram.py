"""The state diagram: a box for each state and an arrow for each transition."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.faults import CELL
from msxr.plot.canvas import Canvas, Content, Grid, Options, Panels
from msxr.plot.captions import interval_name, wrapped
from msxr.plot.colors import Colors, StateStyle, state_styles
from msxr.plot.tables import checked_probability
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.labels import as_labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BEND = 0.18  # How far two arrows that run opposite ways bend apart, as a share of their length.
# Half the width and height of a number and of a box, in radii of the circle of states.
_NUMBER_SIZE = np.array([0.24, 0.09])
_BOX_SIZE = np.array([0.26, 0.12])


def plot_diagram(
    ds: xr.Dataset, *, age: float | None = None, colors: Colors = None, ax: Panels = None
) -> Panels:
    """Draw the states, and an arrow for each transition that can happen.

    Transient states have round corners and absorbing ones square. Stays are not drawn. If the
    table was made from rates, only the transitions that have a rate get an arrow. A state that can
    be reached only by two transitions within one interval has a probability, but gets no arrow.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table. A lazy one is computed.
    age : float, optional
        Draw the transitions of the interval that starts at this age, with their probabilities and
        a panel for each group. By default, one diagram has the transitions of all ages and groups.
    colors : mapping, optional
        Colours by label. By default, a state's colour follows from its label.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw, with one Axes for each panel. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        `ax` if given; else the one panel, or a flat array of the panels in reading order.

    Examples
    --------
    >>> import msxr, matplotlib.pyplot as plt
    >>> ax = msxr.datasets.load("disability").mslt.plot_diagram()
    >>> [arrow.get_label() for arrow in ax.patches]
    ['healthy to disabled', 'healthy to dead', 'disabled to healthy', 'disabled to dead']
    >>> plt.close()
    """
    chain = schema.read(ds)
    probability = checked_probability(chain)
    cell = ("origin", "destination")
    indirect = (probability > 0) & _without_rate(chain)
    probability = probability.where(~indirect, 0)
    if age is None:
        probability = probability.fillna(0).max([d for d in probability.dims if d not in cell])
    else:
        probability = probability.isel(age=chain.start(age))
    # As one unlabelled axis, the moves stay out of the heading even if there is a single origin.
    moves = probability.drop_vars(cell).stack(_move=cell, create_index=False)
    content = Content.of(moves, Options(colors=colors, ax=ax))
    if age is not None:
        width = chain.width[[chain.start(age)]]
        what = f"probabilities within {interval_name(width)}"
        content.heading += f": {what}" + ", of direct moves" * bool(indirect.any())
    groups = content.other_dims("_move")
    longest = max(map(len, chain.destinations))
    inches = max(3.0, 0.82 * len(chain.destinations)) + 0.04 * min(max(longest - 10, 0), 40)
    canvas = Canvas(content, Grid.of(content, groups), panel_size=(inches, 0.8 * inches))
    styles = state_styles(chain.destinations, content.colors)
    for axes in canvas.axes:
        axes.set_axis_off()
    for axes, panel in canvas.panels():
        matrix = panel["_value"].values.reshape(len(chain.origins), -1)
        _draw(axes, chain, matrix, styles, numbers=age is not None)
    return canvas.finish()


def _without_rate(chain: Chain) -> xr.DataArray:
    """Which transitions have no rate at any age, by group, in a table that has rates.

    Such a transition can still have a probability, by way of another state within one interval. The
    diagram uses this mask to show direct transitions only.
    """
    if "rate" not in chain.table.variables:
        return xr.DataArray(False)
    rate = chain.table["rate"].reset_coords(drop=True)
    labels = {dim: chain.labels[dim] for dim in ("origin", "destination")}
    rate = rate.assign_coords({dim: as_labels(rate[dim]) for dim in labels}).sel(labels)
    unused = ~(rate > 0).any("age") & (rate["origin"] != rate["destination"])
    return (unused & rate.notnull().any(CELL)).compute()


def _positions(chain: Chain) -> Floats:
    """The x and y of each state's box, with the absorbing states lowest.

    The boxes lie on a circle, so that no arrow passes through another box.
    """
    total = len(chain.destinations)
    angle = np.pi / 2 - 2 * np.pi * (np.arange(total) - (len(chain.origins) - 1) / 2) / total
    if total == 2:
        angle = np.array([np.pi, 0.0])
    return np.column_stack([np.cos(angle), np.sin(angle)])


def _draw(
    ax: Axes, chain: Chain, matrix: Floats, styles: dict[str, StateStyle], numbers: bool
) -> None:
    """Draw one diagram from a `matrix` of probabilities, which are written in if `numbers`."""
    from matplotlib.patches import FancyArrowPatch

    names, at = chain.destinations, _positions(chain)
    centred: dict[str, Any] = {"ha": "center", "va": "center"}
    nodes = []
    for name, (x, y) in zip(names, at, strict=True):
        look, shape = styles[name], "round" if name in chain.origins else "square"
        box = {"boxstyle": f"{shape},pad=0.5", "facecolor": look.color, "linewidth": 0}
        nodes.append(
            ax.text(x, y, wrapped(name, 14), color=look.text_color, bbox=box, zorder=2, **centred)
        )
    happens = np.zeros((len(names), len(names)), dtype=bool)
    happens[: len(matrix)] = matrix > 0
    np.fill_diagonal(happens, False)
    for i, j in np.argwhere(happens):
        bend = _BEND * happens[j, i]
        # Drawn after the boxes, whose outlines are not known until they are drawn.
        arrow = FancyArrowPatch(
            tuple(at[i]),
            tuple(at[j]),
            patchA=nodes[i].get_bbox_patch(),
            patchB=nodes[j].get_bbox_patch(),
            arrowstyle="-|>",
            connectionstyle=f"arc3,rad={bend}",
            mutation_scale=13,
            color="0.35",
            zorder=3,
            label=f"{names[i]} to {names[j]}",
        )
        ax.add_patch(arrow).set_in_layout(False)
    if numbers:
        paper = {"facecolor": "white", "linewidth": 0, "pad": 1}
        for (i, j), (x, y) in zip(
            np.argwhere(happens), _number_positions(at, happens), strict=True
        ):
            ax.text(x, y, f"{matrix[i, j]:.3g}", size="small", bbox=paper, zorder=4, **centred)
    low, high = at.min(axis=0), at.max(axis=0)
    ax.set(xlim=(low[0] - 0.45, high[0] + 0.45), ylim=(low[1] - 0.3, high[1] + 0.3), aspect="equal")


def _number_positions(at: Floats, happens: Bools) -> list[Floats]:
    """Where to write each arrow's probability: near its middle, but clear of everything else.

    `at` holds the x and y of each state's box, and `happens` marks the pairs of states that an
    arrow joins.
    """
    t = np.linspace(0, 1, 61)[:, None]
    paths = []
    for i, j in np.argwhere(happens):
        along = at[j] - at[i]
        sideways = _BEND * happens[j, i] * np.array([along[1], -along[0]])
        paths.append(at[i] + t * along + 2 * t * (1 - t) * sideways)
    room = _NUMBER_SIZE * (0.82 * 4 / max(3.0, 0.82 * len(at))) ** 0.5

    def clearance(points: Floats, others: Floats, size: Floats) -> Floats:
        """How far each point is from the nearest of the `others`, in units of `size`, up to 1."""
        gaps = (abs(points[:, None] - others.reshape(-1, 2)) / size).max(axis=-1)
        return gaps.min(axis=1, initial=1.0)

    spots: list[Floats] = []
    for n, path in enumerate(paths):
        clear = np.minimum.reduce(
            [
                clearance(path, np.array(paths[:n] + paths[n + 1 :]), room),
                clearance(path, np.array(spots), 1.8 * room),
                clearance(path, at, _BOX_SIZE + room / 2),
            ]
        )
        spots.append(path[np.argmax(clear - 0.05 * abs(t[:, 0] - 0.5))])
    return spots
