"""Lifetime risk: the probability of ever being in a set of states."""

from __future__ import annotations

import numpy as np
import xarray as xr

from msxr.bridge.starts import Initial, by_start
from msxr.bridge.timing import TimingLike, resolve_timing
from msxr.distributions.sets import mask_inputs, state_set, with_sets
from msxr.distributions.timing_checks import checks_of_risk
from msxr.kernels.arrays import Floats
from msxr.kernels.block import Block
from msxr.kernels.distributions.risk import risk
from msxr.kernels.distributions.selection import Membership
from msxr.table import schema
from msxr.table.chain import Ages, Between
from msxr.table.labels import States
from msxr.table.provenance import labelled


def lifetime_risk(
    ds: xr.Dataset,
    states: States | xr.DataArray,
    *,
    age: Ages = None,
    between: Between = None,
    initial: Initial = None,
    timing: TimingLike = None,
) -> xr.DataArray:
    """The probability of ever being in a set of states.

    The risk is 1 for a start in the set. From a state i outside the set, it is
    ``r(x, i) = sum_j p(x, i, j) r(x + width, j)``. This is one minus the probability that
    `first_entry` gives to ``duration=inf``.

    The table's probabilities miss a visit that begins and ends within one interval. On a table with
    rates, ``timing="exact"`` counts those visits too.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str, list of str or xarray.DataArray
        Transient or absorbing states, taken together.
        A set may also be a mask: a boolean DataArray over ``age``, ``state`` and perhaps groups.
        A move then ends in the set if its destination is in the mask at the next age. That also
        holds for those who stay in their state.
    age : float or list of float, optional
        Starting ages, on the table's grid; by default all. A scalar leaves no ``age`` dimension.
    between : (float, float), optional
        Give the probability of being in a transient state of the set, or of moving into an
        absorbing state of the set, at some time between these exact ages. Either may be None.
    initial : True, str, mapping or xarray.DataArray, optional
        A starting distribution over which to average, which drops the dimension ``origin``. Give
        True for the table's own, one state, a mapping from state to share, or a DataArray.
    timing : str or float, optional
        ``"exact"`` follows people in continuous time, with the table's rates held constant within
        each interval. By default people are seen only at the table's ages, and a table with rates
        gives a warning if the risk is then about 5% or more from the exact risk. ``"mid"``, or any
        other fraction, gives the default result without that warning.

    Returns
    -------
    xarray.DataArray
        Probabilities by the groups, ``age`` and ``origin``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1, 2], "qx": [0.5, 0.5, 1.0]})
    >>> ds.mslt.lifetime_risk("dead", age=0, between=(0, 2)).item()
    0.75
    """
    chain, inside = schema.read(ds).window(between)
    target = state_set(chain, states, "all")
    chain = chain.reading(states).by_state(target.tells_states_apart(chain))
    counted = np.ones(len(chain.age), dtype=bool) if inside is None else inside > 0

    def risk_of_block(block: Block, states: Membership) -> Floats:
        """(B, A, S): the risk from every age and state, for one block of tables."""
        return risk(block, states, counted)

    checks = checks_of_risk(chain, counted, target, allows_exact=True)
    resolved = resolve_timing(chain, timing, exact=True, comparisons=checks)
    sets = {"states": target}
    kernel, inputs = with_sets(risk_of_block, sets), mask_inputs(chain, sets)
    return labelled(
        by_start(chain, kernel, {}, age=age, initial=initial, inputs=inputs, timing=resolved),
        chain,
        "lifetime_risk",
        f"probability of ever being in {target.description}",
        "1",
        states=target.description,
        between=between,
        initial=initial,
        timing=None if timing is None else resolved.description,
    )
