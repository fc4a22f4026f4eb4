"""Distributions of the total time that a person spends in one set of states, or in two."""

from __future__ import annotations

from collections.abc import Mapping
from functools import reduce

import numpy as np
import xarray as xr

from msxr.bridge.starts import Initial
from msxr.bridge.timing import TimingLike
from msxr.distributions.follow_up import Options, plan_follow_up
from msxr.distributions.sets import StateSet, state_set
from msxr.distributions.time_grid import choose_time_grid
from msxr.distributions.timing_checks import check_of_years, checks_of_risk
from msxr.kernels.arrays import Floats
from msxr.kernels.block import Block
from msxr.kernels.checks import SUM_TOLERANCE
from msxr.kernels.distributions.recursion import distribute
from msxr.kernels.distributions.selection import Membership, alive_when_window_opens
from msxr.kernels.distributions.time_units import with_split_columns
from msxr.kernels.open_group import open_group_deaths, years_inside
from msxr.table import schema
from msxr.table.chain import Ages, Between, Chain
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

    Its mean is the expectancy of those states. On a truncated table, time is counted up to the end
    of the table.

    Let t(i, j) be the time spent in the set during a move from i to j. The probability of d years
    in the set, from state i at age x, is
    ``f(x, i, d) = sum_j p(x, i, j) f(x + width, j, d - t(i, j))`` (Dudel 2017, eq. 6).

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str, list of str or xarray.DataArray
        Transient states, taken together.
        A set may also be a mask: a boolean DataArray over ``age``, ``state`` and perhaps groups.
        A move then ends in the set if its destination is in the mask at the next age. That also
        holds for those who stay in their state.
    age : float or list of float, optional
        Starting ages, on the table's grid; by default the youngest. A list adds the dimension
        ``age``.
    between : (float, float), optional
        Count only the time between these exact ages. Either may be None.
    initial : True, str, mapping or xarray.DataArray, optional
        A starting distribution over which to average, which drops the dimension ``origin``. Give
        True for the table's own, one state, a mapping from state to share, or a DataArray.
    conditional : bool
        Give the distribution among those who spend any time in the set.
        The starting states are averaged before conditioning. Where nobody meets the condition, the
        result is NaN.
    timing : str, float, mapping or xarray.DataArray, optional
        When in the interval transitions happen; by default the table's ``ax``, else ``"mid"``. Give
        ``"start"``, ``"mid"``, ``"end"``, or the fraction of the interval spent in the origin: a
        number, a mapping ``{(origin, destination): fraction}`` or a DataArray. The fractions need a
        common denominator of at most 1000. An open age group such as 85+ keeps its ``ax`` under
        every timing. If a time from ``ax`` lies between two durations, they share its probability
        so that the mean is kept. On a table with rates, the default warns if it is about 5% or more
        from what the rates imply; a stated timing gives no such warning.
    horizon : float, optional
        The age up to which a repeating last row is followed. It is an error if a probability above
        1e-12 is left at that age. By default the age is found from the table, which is not possible
        if the table is lazy. To stop counting at an age, use `between` instead.
    max_bytes : float, optional
        Refuse work that needs more memory than this, for each chunk if the table is lazy. The
        default is half of the machine's memory.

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
    options = Options(age, between, initial, conditional, horizon, max_bytes)
    return _time_in_sets(chain, sets, options, timing, "occupation_time")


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

    It answers questions such as how many people live longer with a disability than without one.
    Summing over the time in one set gives the `occupation_time` of the other set. The recursion is
    that of `occupation_time`, with a pair of times for each move.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states, other : str, list of str or xarray.DataArray
        Two sets of transient states, which may overlap.
        A set may also be a mask: a boolean DataArray over ``age``, ``state`` and perhaps groups.
        A move then ends in the set if its destination is in the mask at the next age. That also
        holds for those who stay in their state.
    age : float or list of float, optional
        Starting ages, on the table's grid; by default the youngest. A list adds the dimension
        ``age``.
    between : (float, float), optional
        Count only the time between these exact ages. Either may be None.
    initial : True, str, mapping or xarray.DataArray, optional
        A starting distribution over which to average, which drops the dimension ``origin``. Give
        True for the table's own, one state, a mapping from state to share, or a DataArray.
    timing : str, float, mapping or xarray.DataArray, optional
        When in the interval transitions happen; by default the table's ``ax``, else ``"mid"``. Give
        ``"start"``, ``"mid"``, ``"end"``, or the fraction of the interval spent in the origin: a
        number, a mapping ``{(origin, destination): fraction}`` or a DataArray. The fractions need a
        common denominator of at most 1000. An open age group such as 85+ keeps its ``ax`` under
        every timing. If a time from ``ax`` lies between two durations, they share its probability
        so that the mean is kept. On a table with rates, the default warns if it is about 5% or more
        from what the rates imply; a stated timing gives no such warning.
    horizon : float, optional
        The age up to which a repeating last row is followed. It is an error if a probability above
        1e-12 is left at that age. By default the age is found from the table, which is not possible
        if the table is lazy. To stop counting at an age, use `between` instead.
    max_bytes : float, optional
        Refuse work that needs more memory than this, for each chunk if the table is lazy. The
        default is half of the machine's memory.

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
    options = Options(age, between, initial, False, horizon, max_bytes)
    return _time_in_sets(chain, sets, options, timing, "joint_occupation_time")


def _time_in_sets(
    chain: Chain, sets: Mapping[str, StateSet], options: Options, timing: TimingLike, name: str
) -> xr.DataArray:
    """The distribution of the time in one set, or the joint distribution for two sets.

    `sets` maps each dimension of the result to its set, and `name` names the result.
    """
    looks_to = max(own.end_age for own in sets.values())
    follow_up = plan_follow_up(chain, sets, options, looks_to=looks_to)
    starts, counted = follow_up.starts, follow_up.counted
    conditional, joint = follow_up.options.conditional, len(sets) > 1
    checks = [check_of_years(chain)]
    if conditional:  # The mean is then the expected years divided by the risk.
        checks += checks_of_risk(follow_up.chain, follow_up.window, sets["duration"])
    grid = choose_time_grid(follow_up, timing, checks)
    width = grid.width * counted
    in_open_group = grid.open_group_range[:, 1] - grid.open_group_range[:, 0]
    size = int((width.cumsum() + (in_open_group - width).clip(0)).max()) + 1

    # A window may hold less than one unit of a life in an open age group. Splitting then puts some
    # of those lives at duration 0, although they did spend time in the set. A conditional
    # distribution must keep them, so it flags them in the first of the recursion's two sums.
    flags_lives = conditional and bool(in_open_group.max() >= 0)
    shape = (size if joint else 1 + flags_lives, size)

    # If all moves have the same timing, the recursion takes them in one group. Otherwise what a
    # move gains depends on the sets that it begins and ends in, and on its time if those differ.
    combinations, offsets = 2 ** len(sets), len(grid.offsets)
    move_groups = 1 if offsets == 1 else combinations * (1 + (combinations - 1) * offsets)
    copies = (1 + grid.splits) * (1 + flags_lives)
    sizes = dict.fromkeys(sets, size)
    settings = follow_up.check_size(sizes, grid.timing, move_groups, copies=copies)

    def distribution(block: Block, **members: Membership) -> Floats:
        """(B, N, S, durations...): the probabilities of the times, for one block of tables."""
        inside = counted[:, None, None] | alive_when_window_opens(block, counted)
        crossings = (own.origin ^ own.destination for own in members.values())
        relevant = inside & reduce(np.logical_or, crossings)
        probability, before = grid.place_moves(block, relevant, years_inside)
        before = before * with_split_columns(inside, probability)
        after = width[:, None, None] - before
        gains = [
            before * own.origin + after * with_split_columns(own.destination, probability)
            for own in members.values()
        ]
        if flags_lives:
            lived = relevant & open_group_deaths(block) & (years_inside(block) > SUM_TOLERANCE)
            gains.insert(0, with_split_columns(lived, probability))
        # The recursion takes a pair of gains. For a single sum, the first of the pair is 0.
        gain = np.stack(np.broadcast_arrays(*[np.intp(0), *gains][-2:]))
        if probability.shape[3] == 2 * block.probability.shape[3]:
            # Moves among living states were split. Each part leads to its own copy of the
            # destination, and the recursion needs a row for each copy.
            probability, gain = (np.concatenate([a, a], axis=-2) for a in (probability, gain))
        result = distribute(probability, gain, starts, shape)[:, :, : block.states]
        if conditional:
            result[..., 0, 0] = 0.0
        if flags_lives:
            result[..., 0, :] += result[..., 1, :]
        return result if joint else result[..., 0, :]

    described = {dim: own.description for dim, own in sets.items()}
    years = grid.years(np.arange(size))
    axes = {
        dim: xr.Variable(dim, years, {"long_name": f"time in {states}", "units": "years"})
        for dim, states in described.items()
    }
    return follow_up.label(
        follow_up.run(distribution, axes, settings),
        name,
        " and the ".join(axis.attrs["long_name"] for axis in axes.values()),
        **dict(zip(("states", "other"), described.values(), strict=False)),
        timing=grid.timing.description,
    )
