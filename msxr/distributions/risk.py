"""Whether a set of states is ever entered."""

from __future__ import annotations

import numpy as np
import xarray as xr

from msxr.bridge.starts import Initial, by_start
from msxr.bridge.timing import TimingLike, resolve_timing
from msxr.bridge.timing_rule import Comparison
from msxr.distributions.comparisons import visits
from msxr.distributions.sets import mask_inputs, state_set, with_sets
from msxr.kernels.arrays import Floats
from msxr.kernels.block import Block
from msxr.kernels.distributions.classes import Classes
from msxr.kernels.distributions.risk import risk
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

    It is 1 in the set, and outside it ``r(x, i) = sum_j p(x, i, j) r(x + width, j)``: one minus
    the probability that `first_entry` gives to ``duration=inf``. A visit that begins and ends
    within one interval is not in these probabilities; ``timing="exact"`` counts it from the rates.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : str, list of str or xarray.DataArray
        Transient or absorbing states, taken together, or a mask as for `occupation_time`.
    between : (float, float), optional
        The probability of being in a transient state of the set, or of moving into an absorbing
        one, at some time between these exact ages.
    age, initial
        As for `expectancy`; by default every starting age.
    timing : str, optional
        ``"exact"`` follows people in continuous time, under the table's constant rates. By
        default, and under ``"mid"`` or any other fraction, they are seen at the table's ages
        alone. On a table with rates the default warns if it is well off the exact risk.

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
    sets = {"states": state_set(chain, states, "all")}
    members = sets["states"].named
    chain = chain.reading(states)
    chain = chain.by_state(members is None or len({*members[: len(chain.origins)]}) > 1)
    counted = np.ones(len(chain.age), dtype=bool) if inside is None else inside > 0

    def chance(block: Block, states: Classes) -> Floats:
        return risk(block, states, counted)

    kernel = with_sets(chance, sets)
    comparisons = visits(chain, counted, sets["states"], Comparison.remedy)
    when = resolve_timing(chain, timing, exact=True, comparisons=comparisons)
    named, inputs = sets["states"].description, mask_inputs(chain, sets)
    return labelled(
        by_start(chain, kernel, {}, age=age, initial=initial, inputs=inputs, timing=when),
        chain,
        "lifetime_risk",
        f"probability of ever being in {named}",
        "1",
        states=named,
        between=between,
        initial=initial,
        timing=None if timing is None else when.description,
    )
