"""The `reward` argument, and other amounts that may be given by their moments."""

from __future__ import annotations

from numbers import Integral

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.amounts import named_variable
from msxr.errors import ArgumentError
from msxr.kernels.faults import CELL
from msxr.kernels.rewards.checks import ARITHMETIC
from msxr.table.chain import Chain
from msxr.table.labels import AGE_TOLERANCE, find_ages, listing, show
from msxr.table.limits import check_count

Reward = xr.DataArray | str

# A scalar coordinate of a reward that is written out into an open last class: the age of its last
# row. Arithmetic that joins such rows away keeps it, or drops it on a conflict; both are noticed.
REPEATS_FROM = "repeats_from"
# A coordinate along "moment" that is 1 at moment 0. It outlasts a join that drops that moment.
IS_CHECK = "is_check"


def reward_input(chain: Chain, reward: Reward, order: int = 1) -> tuple[Chain, Input]:
    """The chain that can serve `reward`, and the reward over moment, age, origin and destination.

    Pass the kernel's array through `checks.checked_reward`, which checks the numbers. The
    chain is longer than the table if the reward changes within an open last class.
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
            "A reward is earned by a move, so it varies over 'origin' and 'destination', not "
            "'state'. Turn values per year in a state into one with ds.mslt.rewards.value."
        )
    if "age" in data.coords and "age" not in data.dims:
        raise ArgumentError(
            f"reward was selected at age={show(data['age'].values[()])} and would be earned at "
            "every age. If that is meant, select with drop=True; to count at some ages alone, "
            "use between=."
        )
    if "age" in data.coords and data["age"].dtype.kind in "fiu":
        chain = _written_out(chain, data)
        _check_widths(chain, data)
        # A change among the table's own ages is judged table by table, when the kernel runs.
        chain = chain.reading(data.isel(age=data["age"].values > chain.age[-1] - AGE_TOLERANCE))
    return chain, moment_input(data, CELL, "reward", order)


def check_order(order: object) -> None:
    """Raise unless `order` can be a number of moments."""
    if not isinstance(order, Integral) or isinstance(order, bool) or int(order) < 1:
        raise ArgumentError(f"order={order!r} must be a whole number of moments, 1 or more.")
    check_count("moments", int(order), "order=", "Ask for fewer; higher ones overflow a double.")


def moments_given(data: xr.DataArray, name: str) -> int:
    """How many moments, from the first on and without a gap, an array over "moment" has."""
    labels = data["moment"].values if "moment" in data.coords else np.array([])
    whole = labels.dtype.kind in "fiu" and ((labels % 1 == 0) & (labels >= 0)).all()
    if not whole or 1 not in labels or len(set(labels)) < len(labels):
        raise ArgumentError(
            f"The labels of 'moment' in {name} must be the distinct orders 1, 2 ... of raw "
            f"moments; found {listing(labels)}. Give them with assign_coords(moment=[1, 2, ...])."
        )
    return next(k for k in range(1, len(labels) + 1) if k + 1 not in labels)


def moment_input(data: xr.DataArray, dims: tuple[str, ...], name: str, order: int) -> Input:
    """An amount over ``moment, *dims``, laid out as `kernels.rewards.checks` says."""
    if "moment" not in data.dims:
        if "moment" in data.coords and (order > 1 or data["moment"] != 1):
            raise ArgumentError(
                f"{name} was selected at moment={show(data['moment'].values[()])} and would count "
                "as a fixed amount. If that is meant, select with drop=True."
            )
        return Input(data, ("moment", *dims), name)
    if (given := moments_given(data, name)) < order:
        raise ArgumentError(
            f"{name} is random and has its moments up to {given}, but order={order} needs them up "
            f"to {order}. Use order={given}, or make it with more moments."
        )
    if order > 1 and IS_CHECK in data.coords and 0 not in data["moment"].values:
        raise ArgumentError(
            f"{name} has lost its moment 0, as in arithmetic with other moments, which does not "
            f"give the moments of a sum. {ARITHMETIC} If these are the moments that you mean, "
            f"say so with drop_vars({IS_CHECK!r})."
        )
    if not np.array_equal(data["moment"], np.arange(order + 1)):
        data = data.reindex(moment=np.arange(order + 1), fill_value=1)
    return Input(data, ("moment", *dims), name)


def _written_out(chain: Chain, data: xr.DataArray) -> Chain:
    if not chain.open_ended:
        return chain
    oldest = float(data["age"].values.astype(float).max(initial=-np.inf))
    stated = data.coords.get(REPEATS_FROM)
    last = chain.age[chain.given - 1] if stated is None else float(stated.max())
    if oldest > last + AGE_TOLERANCE or (stated is not None and oldest < last - AGE_TOLERANCE):
        raise ArgumentError(
            f"The reward's ages end at {show(oldest)}, but its row for age {show(last)} is the one "
            "to repeat in the open last class. Arithmetic keeps just the ages in common, so add "
            "rewards whose windows reach into that class with a list, moments([a, b]). If the "
            f"reward is whole, say so with assign_coords({REPEATS_FROM}={show(oldest)})."
        )
    return chain.through(last)


def _check_widths(chain: Chain, data: xr.DataArray) -> None:
    width = data.coords.variables.get("width")
    if width is None or width.dims != ("age",) or width.chunks is not None:
        return
    at = find_ages(data["age"].values, chain.age)
    if (differs := (at >= 0) & (abs(width.values - chain.width[at]) > AGE_TOLERANCE)).any():
        x = int(np.argmax(differs))
        raise ArgumentError(
            f"The reward was made for an interval of {show(width.values[x])} years at age "
            f"{show(chain.age[at[x]])}, where the table's is {show(chain.width[at[x]])}. Make it "
            "from this table."
        )
