"""Reading the `reward` argument of a measure, and other amounts that may be random.

A random amount is a DataArray with a ``moment`` dimension, which holds its raw moments. The checks
here look at dimensions and labels. `msxr.kernels.rewards.checks` checks the numbers later, and
explains moment 0.
"""

from __future__ import annotations

from numbers import Integral

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.amounts import named_variable
from msxr.errors import ArgumentError
from msxr.kernels.faults import CELL
from msxr.kernels.rewards.checks import HOW_TO_COMBINE
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, find_ages, listing, show
from msxr.table.limits import check_count

Reward = xr.DataArray | str

# xarray's arithmetic keeps only the labels that both arrays have. Rewards carry two coordinates
# by which such a loss is noticed.
# A reward whose window ends after the table's repeating last row has more ages than the table. This
# scalar coordinate holds the age of that reward's own last row.
REPEATS_FROM = "repeats_from"
# This coordinate along "moment" is 1 at moment 0. It shows that a reward once had a moment 0.
IS_CHECK = "is_check"


def reward_input(chain: Chain, reward: Reward, order: int = 1) -> tuple[Chain, Input]:
    """Check the `reward` argument, and prepare it as a kernel's input with moments up to `order`.

    The chain is returned too, since it gets more ages if the reward goes on changing after the
    table's repeating last row. The kernel must pass its array through `checked_reward`.
    """
    data = named_variable(chain, reward, "reward")
    if not isinstance(data, xr.DataArray):
        raise ArgumentError(
            f"reward must be a DataArray or the name of one of the table's variables; found "
            f"{type(data).__name__}. Make one with ds.mslt.rewards.occupancy, transitions, value "
            "or years_lost."
        )
    if "state" in data.dims:
        raise ArgumentError(
            "A reward is earned by a transition, so it varies over 'origin' and 'destination', not "
            "'state'. Turn values per year in a state into a reward with ds.mslt.rewards.value."
        )
    if "age" in data.coords and "age" not in data.dims:
        raise ArgumentError(
            f"reward was selected at age={show(data['age'].values[()])} and would be earned at "
            "every age. If that is meant, select with drop=True; to count only at some ages, "
            "use between=."
        )
    if "age" in data.coords and data["age"].dtype.kind in "fiu":
        chain = _continued_to_last_age_of_reward(chain, data)
        _check_same_widths(chain, data)
        # A reward that changes after the table's last age looks inside any open age group. Changes
        # at the table's own ages are judged later, since its groups may end at different ages.
        chain = chain.reading(data.isel(age=data["age"].values > chain.age[-1] - AGE_TOLERANCE))
    return chain, moment_input(data, CELL, "reward", order)


def check_order(order: object) -> None:
    """Refuse an `order` argument that is not a positive whole number, or that is too large."""
    if not isinstance(order, Integral) or isinstance(order, bool) or int(order) < 1:
        raise ArgumentError(f"order={order!r} must be a whole number of moments, 1 or more.")
    check_count("moments", int(order), "order=", "Ask for fewer; higher ones overflow a double.")


def highest_moment(data: xr.DataArray, name: str) -> int | None:
    """The highest k for which a random amount has all the moments 1 to k; None for a fixed one."""
    if "moment" not in data.dims:
        return None
    labels = data["moment"].values if "moment" in data.coords else np.array([])
    whole = labels.dtype.kind in "fiu" and ((labels % 1 == 0) & (labels >= 0)).all()
    if not whole or 1 not in labels or len(set(labels)) < len(labels):
        raise ArgumentError(
            f"The labels of 'moment' in {name} must be the distinct orders 1, 2 ... of raw "
            f"moments; found {listing(labels)}. Give them with assign_coords(moment=[1, 2, ...])."
        )
    return next(k for k in range(1, len(labels) + 1) if k + 1 not in labels)


def moment_input(data: xr.DataArray, dims: tuple[str, ...], name: str, order: int) -> Input:
    """Prepare a fixed or random amount as a kernel's input over ``moment`` and `dims`.

    A random amount gets exactly the moments 0 to `order`, and a moment 0 that it lacks is set to 1.
    A fixed amount reaches the kernel with a moment axis of length 1.
    """
    highest = highest_moment(data, name)
    if highest is None:
        if "moment" in data.coords and (order > 1 or data["moment"] != 1):
            raise ArgumentError(
                f"{name} was selected at moment={show(data['moment'].values[()])} and would count "
                "as a fixed amount. If that is meant, select with drop=True."
            )
        return Input(data, ("moment", *dims), name)
    if highest < order:
        raise ArgumentError(
            f"{name} is random and has its moments up to {highest}, but order={order} needs them "
            f"up to {order}. Use order={highest}, or make it with more moments."
        )
    if order > 1 and IS_CHECK in data.coords and 0 not in data["moment"].values:
        raise ArgumentError(
            f"{name} has lost its moment 0, as in arithmetic with other moments, which does not "
            f"give the moments of a sum. {HOW_TO_COMBINE} If these are the moments that you mean, "
            f"say so with drop_vars({IS_CHECK!r})."
        )
    if not np.array_equal(data["moment"], np.arange(order + 1)):
        data = data.reindex(moment=np.arange(order + 1), fill_value=1)
    return Input(data, ("moment", *dims), name)


def _continued_to_last_age_of_reward(chain: Chain, reward: xr.DataArray) -> Chain:
    """Write out the table's repeating last row up to the age at which the reward's row repeats.

    The reward's last age must be the one that its coordinate `REPEATS_FROM` states. Otherwise
    arithmetic has cut off some of its ages, and the wrong row would be repeated for life.
    """
    if not chain.open_ended:
        return chain
    oldest = float(reward["age"].values.astype(float).max(initial=-np.inf))
    stated = reward.coords.get(REPEATS_FROM)
    last = chain.age[chain.given - 1] if stated is None else float(stated.max())
    if oldest > last + AGE_TOLERANCE or (stated is not None and oldest < last - AGE_TOLERANCE):
        raise ArgumentError(
            f"The reward's ages end at {show(oldest)}, but its repeating last row should be that "
            f"of age {show(last)}. Arithmetic keeps just the ages in common, so if the windows of "
            "two rewards end after the table's last age, add them with a list, moments([a, b]). "
            f"If the reward is complete, say so with assign_coords({REPEATS_FROM}={show(oldest)})."
        )
    return chain.through(last)


def _check_same_widths(chain: Chain, reward: xr.DataArray) -> None:
    """Refuse a reward that was made from a table with other intervals, where its years differ."""
    width = reward.coords.variables.get("width")
    if width is None or width.dims != ("age",) or width.chunks is not None:
        return
    at = find_ages(reward["age"].values, chain.age)
    if (differs := (at >= 0) & (abs(width.values - chain.width[at]) > AGE_TOLERANCE)).any():
        x = int(np.argmax(differs))
        raise ArgumentError(
            f"The reward was made for an interval of {show(width.values[x])} years at age "
            f"{show(chain.age[at[x]])}, where the table's is {show(chain.width[at[x]])}. Make the "
            "reward from this table."
        )
