"""Distributions of the time spent in sets of states."""

from __future__ import annotations

from functools import reduce

import numpy as np
import xarray as xr

from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike
from msxr.distributions.comparisons import YEARS
from msxr.distributions.follow_up import FollowUp, follow_up
from msxr.distributions.lattice import lattice_of
from msxr.distributions.sets import state_set
from msxr.kernels.arrays import Floats
from msxr.kernels.block import Block
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.distributions.classes import Classes
from msxr.kernels.distributions.recursion import distribute
from msxr.kernels.distributions.ticks import for_columns
from msxr.kernels.distributions.window import lasting
from msxr.kernels.last_class import class_cells, years_inside
from msxr.table import schema
from msxr.table.chain import Ages, Between
from msxr.table.labels import States


def occupation_time(
    ds: xr.Dataset,
    states: States | xr.DataArray,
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
    states : str, list of str or xarray.DataArray
        Transient states, taken together. A boolean DataArray over ``age``, ``state`` and perhaps
        groups is a set of age *classes*, as for `rewards.occupancy`: one enters the next class
        when the move happens, and a stay is timed as a move is.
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
        common denominator up to 1000. A table's ``ax`` is the default where there is one, and a
        last class such as 85+ keeps its length under every timing. Such a time may lie between
        two durations, which then share its probability, so that the mean is the expectancy.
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
    sets = {"duration": state_set(chain, states)}
    lives = follow_up(chain, sets, age, between, initial, conditional, horizon, max_bytes)
    return _occupation(lives, timing, "occupation_time")


def joint_occupation_time(
    ds: xr.Dataset,
    states: States | xr.DataArray,
    other: States | xr.DataArray,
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
    states, other : str, list of str or xarray.DataArray
        Two sets as for `occupation_time`, which may overlap.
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
    sets = {
        "duration": state_set(chain, states),
        "other_duration": state_set(chain, other, argument="other"),
    }
    lives = follow_up(chain, sets, age, between, initial, False, horizon, max_bytes)
    return _occupation(lives, timing, "joint_occupation_time")


def _occupation(lives: FollowUp, timing: TimingLike, name: str) -> xr.DataArray:
    """The times in one set or two."""
    sets, starts, conditional = lives.sets, lives.starts, lives.conditional
    lattice = lattice_of(lives, timing, [YEARS])
    counted, width = lives.counted, lattice.width * lives.counted
    in_class = lattice.spans[:, 1] - lattice.spans[:, 0]
    size = int((width.cumsum() + (in_class - width).clip(0)).max()) + 1
    joint = len(sets) > 1
    # A window may hold less than a tick of a last class, which is split down to 0 but is still
    # time in the set. So the condition counts those lives with the first of the pair of sums.
    marks = conditional and bool(in_class.max() >= 0)
    shape = (size if joint else 1 + marks, size)
    # If all moves share their timing, one matrix serves. Else those that cross gain by moment.
    kinds, moments = 2 ** len(sets), len(lattice.moments)
    layers = 1 if moments == 1 else kinds * (1 + (kinds - 1) * moments)
    copies = (1 + lattice.splits) * (1 + marks)
    plan = lives.reserve(dict.fromkeys(sets, size), lattice.timing, layers, copies=copies)

    def times(block: Block, **given: Classes) -> Floats:
        inside = counted[:, None, None] | lasting(block, counted)
        timed = inside & reduce(np.logical_or, (c.origin ^ c.destination for c in given.values()))
        probability, before = lattice.moves(block, timed, years_inside)
        before = before * for_columns(inside, probability)
        after = width[:, None, None] - before
        gains = [
            before * c.origin + after * for_columns(c.destination, probability)
            for c in given.values()
        ]
        if marks:
            lived = timed & class_cells(block) & (years_inside(block) > SUM_TOLERANCE)
            gains.insert(0, for_columns(lived, probability))
        gain = np.stack(np.broadcast_arrays(*[np.intp(0), *gains][-2:]))
        if probability.shape[3] == 2 * block.probability.shape[3]:
            # A split move between transient states leads to a twin of its destination.
            probability, gain = (np.concatenate([a, a], axis=-2) for a in (probability, gain))
        result = distribute(probability, gain, starts, shape)[:, :, : block.states]
        if conditional:
            result[..., 0, 0] = 0.0
        if marks:
            result[..., 0, :] += result[..., 1, :]
        return result if joint else result[..., 0, :]

    named = {dim: own.description for dim, own in sets.items()}
    years = lattice.years(np.arange(size))
    axes = {
        dim: xr.Variable(dim, years, {"long_name": f"time in {states}", "units": "years"})
        for dim, states in named.items()
    }
    return lives.labelled(
        lives.run(times, axes, plan),
        name,
        " and the ".join(axis.attrs["long_name"] for axis in axes.values()),
        **dict(zip(("states", "other"), named.values(), strict=False)),
        timing=lattice.timing.description,
    )
