"""Distributions of the time spent in sets of states."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike
from msxr.distributions.follow_up import FollowUp, follow_up
from msxr.distributions.lattice import lattice_of
from msxr.kernels.arrays import Bools, Floats
from msxr.kernels.block import Block
from msxr.kernels.distributions.recursion import total_gain
from msxr.table import schema
from msxr.table.chain import Ages, Between
from msxr.table.labels import States


def occupation_time(
    ds: xr.Dataset,
    states: States,
    *,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
    conditional: bool = False,
    timing: TimingLike = None,
    horizon: float | None = None,
    max_bytes: float | None = None,
) -> xr.DataArray:
    """The distribution of the total time spent in a set of states.

    With t(i, j) the time in the set during a move from i to j, the probability of d years from
    state i at age x is ``f(x, i, d) = sum_j p(x, i, j) f(x + width, j, d - t(i, j))`` (Dudel 2017,
    eq. 6). Its mean is the expectancy. A truncated table counts up to its end.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str or list of str
        Transient states, taken together.
    age : float or list of float, optional
        Starting ages; by default the youngest. Several share one ``duration`` axis.
    between : (float, float), optional
        Count just the time between these exact ages. Either may be None.
    initial : True, str, mapping or xarray.DataArray, optional
        Mix over the starting states, as for `expectancy`.
    conditional : bool
        Among those who spend any time in the set. Starting states are mixed before conditioning.
        Where nobody does, the result is NaN.
    timing : str, float, mapping or xarray.DataArray, optional
        ``"mid"`` (the default), ``"start"``, ``"end"`` or fractions, as for `expectancy`, with a
        common denominator up to 1000. A table with ``ax`` needs one of these, and the mean is then
        the expectancy under that timing.
    horizon : float, optional
        The age up to which an open last class is followed; an error if that leaves a probability
        above 1e-12. By default it is found from the table, which a lazy table does not allow.
        To end the count at an age, use `between`.
    max_bytes : float, optional
        Refuse work that needs more bytes, for each chunk if the table is lazy. By default half
        the machine's memory.

    Returns
    -------
    xarray.DataArray
        Probabilities by the groups, ``age`` (if a list), ``origin`` and ``duration`` in years.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.25, 1.0]})
    >>> ds.mslt.occupation_time("alive").sel(origin="alive").to_series().to_dict()
    {0.0: 0.0, 0.5: 0.25, 1.0: 0.0, 1.5: 0.75, 2.0: 0.0}
    """
    chain = schema.read(ds)
    sets = {"duration": chain.select(states)}
    lives = follow_up(chain, age, between, initial, conditional, horizon, max_bytes)
    return _occupation(lives, sets, timing, "occupation_time")


def joint_occupation_time(
    ds: xr.Dataset,
    states: States,
    other: States,
    *,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
    timing: TimingLike = None,
    horizon: float | None = None,
    max_bytes: float | None = None,
) -> xr.DataArray:
    """The joint distribution of the times spent in two sets of states.

    It follows from the recursion of `occupation_time` with a pair of times for each move. The sum
    over either dimension is the other set's `occupation_time`.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states, other : str or list of str
        Two sets of transient states, which may overlap.
    age, between, initial, timing, horizon, max_bytes
        As for `occupation_time`.

    Returns
    -------
    xarray.DataArray
        Probabilities by the groups, ``age`` (if a list), ``origin``, ``duration`` (years in
        `states`) and ``other_duration`` (years in `other`).

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.datasets.load("disability").sel(country="USA", sex="female")
    >>> joint = ds.mslt.joint_occupation_time("healthy", "disabled", initial="healthy")
    >>> joint.dims
    ('duration', 'other_duration')
    >>> round(joint.where(joint.other_duration > joint.duration).sum().item(), 3)
    0.074
    """
    chain = schema.read(ds)
    sets = {"duration": chain.select(states), "other_duration": chain.select(other, name="other")}
    lives = follow_up(chain, age, between, initial, False, horizon, max_bytes)
    return _occupation(lives, sets, timing, "joint_occupation_time")


def _occupation(
    lives: FollowUp, sets: Mapping[str, Bools], timing: TimingLike, name: str
) -> xr.DataArray:
    """The times in one set or two. A pair of times is one sum, written in base `size`."""
    chain, starts, conditional = lives.chain, lives.starts, lives.conditional
    lattice = lattice_of(chain, timing, lives.rows)
    counted = lives.counted[:, None, None]
    size = int(lattice.width[lives.counted].sum()) + 1
    shape = (size,) * len(sets)
    # A move between two of the 2 or 4 kinds of state gains by its moment; one within a kind not.
    layers = 2 ** len(sets) * (1 + (2 ** len(sets) - 1) * len(lattice.moments))
    workspace = lives.reserve(dict.fromkeys(sets, size), lattice.timing, layers)

    worth = np.zeros(len(chain.destinations), dtype=np.intp)
    for members in sets.values():
        worth = worth * size + np.pad(members, (0, len(chain.absorbing)))

    def times(block: Block) -> Floats:
        before = lattice.before(lattice.moment(block))
        after = lattice.width[:, None, None] - before
        gain = (before * worth[: block.states, None] + after * worth) * counted
        result = total_gain(block.probability[:, lattice.rows], gain, starts, math.prod(shape))
        if conditional:
            result[..., 0] = 0.0
        return result.reshape(result.shape[:3] + shape)

    named = {dim: ", ".join(chain.labels["state"][m]) for dim, m in sets.items()}
    years = lattice.years(np.arange(size))
    axes = {
        dim: xr.Variable(dim, years, {"long_name": f"time in {states}", "units": "years"})
        for dim, states in named.items()
    }
    return lives.labelled(
        lives.run(times, axes, workspace, lattice.timing),
        name,
        " and the ".join(axis.attrs["long_name"] for axis in axes.values()),
        **dict(zip(("states", "other"), named.values(), strict=False)),
        timing=lattice.timing.description,
    )
