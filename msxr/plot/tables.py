"""Figures of a table: its probabilities by age, and its cohort by state."""

from __future__ import annotations

import json

import numpy as np
import xarray as xr

from msxr.bridge.apply import apply
from msxr.bridge.starts import Initial
from msxr.errors import ArgumentError
from msxr.measures.cohort import life_table, transition_probability
from msxr.plot import curves, rows
from msxr.plot.canvas import Content, Options, Panels
from msxr.plot.captions import interval_name
from msxr.plot.colors import Colors
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.labels import Transitions


def plot_probabilities(
    ds: xr.Dataset,
    transitions: Transitions | None = None,
    *,
    overlay: str | None = None,
    row: str | None = None,
    col: str | None = None,
    colors: Colors = None,
    ax: Panels = None,
) -> Panels:
    """Draw the transition probabilities by age, with a panel for each group and origin.

    Each line is ``probability`` at the start of its interval, in the colour of its destination.
    A last age at which everybody is absorbed closes the table, and is left out.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table. A lazy one is computed.
    transitions : (origin, destination) or list of such, optional
        The transitions to draw. By default those that ever happen, without staying in a state.
    overlay : str, optional
        A group dimension to compare within each panel.
    row, col : str, optional
        The dimensions whose labels get a row of panels and a column of panels.
    colors : mapping, optional
        Colours by label. By default, a state's colour follows from its label.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw, with one Axes for each panel. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        `ax` if it was given. Otherwise the single panel, or an array of the panels.

    Examples
    --------
    >>> import msxr, matplotlib.pyplot as plt
    >>> ds = msxr.datasets.load("disability")
    >>> axes = ds.mslt.plot_probabilities(("healthy", None), overlay="sex")
    >>> [ax.get_title() for ax in axes], len(axes[0].lines)
    (['China', 'USA'], 4)
    >>> plt.close()
    """
    chain = schema.read(ds)
    probability = checked_probability(chain)
    probability = _without_closing_rows(probability, chain)
    drawn = chain.moves((None, None) if transitions is None else transitions)
    if transitions is None:
        drawn &= (probability.values > 0).reshape(-1, *drawn.shape).any(axis=0)
    if not drawn.any():
        raise ArgumentError(
            "There is no move to draw. Name a stay to see it, as in "
            f"plot_probabilities({(chain.origins[0],) * 2!r})."
        )
    probability = probability.where(xr.DataArray(drawn, dims=("origin", "destination")))
    probability = probability.isel(origin=drawn.any(axis=1), destination=drawn.any(axis=0))
    probability.attrs = {"long_name": f"probability within {interval_name(chain.width)}"}
    probability.attrs["table_states"] = json.dumps(chain.destinations)
    content = Content.of(probability, Options(None, None, overlay, row, col, None, colors, ax))
    if probability.sizes["age"] == 1:
        return rows.points(content)
    return curves.lines(content, "age")


def _without_closing_rows(probability: xr.DataArray, chain: Chain) -> xr.DataArray:
    """Blank the age at which a group's table ends, whose jump to 1 would flatten the rest."""
    surviving = probability.sel(destination=list(chain.origins)).sum(["origin", "destination"]) > 0
    shown = surviving | ~surviving.any("age")
    return probability.where(shown).isel(age=shown.values.reshape(-1, len(chain.age)).any(axis=0))


def checked_probability(chain: Chain) -> xr.DataArray:
    """The probabilities by the groups, age, origin and destination; NaN in missing rows.

    The table is checked as for any measure. The curves by age and the state diagram both draw these
    values.
    """
    found = apply(
        chain,
        lambda block: (
            block.probability
            if block.missing is None
            else np.where(block.missing[..., None], np.nan, block.probability)
        ),
        dict.fromkeys(["age", "origin", "destination"]),
    )
    return found.compute()


def plot_survivorship(
    ds: xr.Dataset,
    *,
    age: float | None = None,
    initial: Initial = None,
    row: str | None = None,
    col: str | None = None,
    colors: Colors = None,
    ax: Panels = None,
) -> Panels:
    """Draw the share of a cohort in each state by age, stacked, with a panel for each group.

    The layers are ``lx`` of `life_table`, joined by straight lines and continued to the end of
    the last interval, unless that is open or a class such as 85+ whose ``ax`` is over half its
    width. Their upper edge is the survival curve, and with moves at mid-interval the area of each
    is the expected time in its state over the ages drawn.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table. A lazy one is computed.
    age : float, optional
        The age at which the cohort starts; by default the youngest.
    initial : str, mapping, xarray.DataArray or True, optional
        The starting distribution: a state, shares by state, or True for the table's own. Without
        it, each starting state has its own panel.
    row, col : str, optional
        The dimensions whose labels get a row of panels and a column of panels.
    colors : mapping, optional
        Colours by label. By default, a state's colour follows from its label.
    ax : matplotlib.axes.Axes or array of them, optional
        Where to draw, with one Axes for each panel. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes or numpy.ndarray
        `ax` if it was given. Otherwise the single panel, or an array of the panels.

    Examples
    --------
    >>> import msxr, matplotlib.pyplot as plt
    >>> axes = msxr.datasets.load("disability").mslt.plot_survivorship(initial="healthy")
    >>> axes[0].get_title(), [layer.get_label() for layer in axes[0].collections]
    ('China, female', ['healthy', 'disabled'])
    >>> plt.close()
    """
    ds = schema.read(ds).table.compute()
    chain = schema.read(ds)
    table = life_table(ds, age=age, initial=initial)
    lx = table["lx"]
    endless = chain.open_ended or chain.open_group_ends[-1] > -np.inf
    if not endless or lx.sizes["age"] == 1:
        end = chain.edges[-1]
        last = transition_probability(ds, lx["age"].values[0], end, initial=initial)
        last = last.sel(destination=list(chain.origins)).rename(destination="state")
        final = table[["lx", "Lx"]].isel(age=-1).sum("state")
        linger = final["Lx"] > (0.5 + 1e-6) * chain.width[-1] * final["lx"]
        if lx.sizes["age"] == 1 or not (linger & (last.sum("state") == 0)).any():
            last = last.assign_coords(age=end)
            lx = xr.concat([lx, last], "age", coords="minimal", join="exact")
    lx.attrs = table.attrs | {"long_name": "share of the cohort"}
    content = Content.of(lx, Options(row=row, col=col, colors=colors, ax=ax))
    return curves.stacked(content, "age", columns=False)
