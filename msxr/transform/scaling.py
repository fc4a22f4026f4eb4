"""What if some transitions were rarer, or more common: counterfactual tables."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.amounts import Amount, amount_array
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Bools
from msxr.kernels.faults import CELL, ROW
from msxr.kernels.transform.scaling import scale_probabilities, scale_rates
from msxr.table import schema
from msxr.table.chain import Between, Chain
from msxr.table.labels import Transitions, check_choice, first_place, show
from msxr.transform.rebuilding import (
    WarningRule,
    rebuild,
    variables_of,
    warn_of_dropped_rates,
    with_history,
)
from msxr.uncertainty.propagation import carried

_RULES = {
    # At the highest ages of a wide grid the logarithm often fails, but under 1% of lives get there.
    "no logarithm": WarningRule(
        0.01,
        ROW,
        "No constant rates give the probabilities at {where}, as when everybody leaves a state or "
        "a transition is impossible in one step but possible in two. That interval is scaled as if "
        "nobody made two transitions in it, which can miss much of the effect. Leave such ages out "
        "with between=, build the table from rates, or pass on='probability' if the factor is a "
        "relative risk per cycle.",
    )
}


def scale(
    ds: xr.Dataset,
    transitions: Transitions,
    factor: Amount,
    *,
    between: Between = None,
    on: Literal["rate", "probability"] = "rate",
) -> xr.Dataset:
    """Ask what if some transitions were rarer or more common, by multiplying their rates.

    The factor multiplies the rates behind the table: its variable ``rate``, or else the matrix
    logarithm of each interval. All other rates stay as they are, and the probabilities are computed
    again. Removing a cause of death in this way gives Chiang's cause-deleted life table.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    transitions : tuple or list of tuples
        The transitions, as ``(origin, destination)``. Each side is a label, a list of labels, or
        None for any other state.
    factor : float, Series or DataArray
        The hazard ratio: 0.8 cuts the rates by a fifth, and 0 removes the transitions. It may vary
        by age, state and group. Any other dimension becomes a group of scenarios.
    between : (float, float), optional
        Change only the intervals between these exact ages.
    on : {"rate", "probability"}
        With ``"probability"`` the factor is a relative risk per cycle. It multiplies the
        probabilities themselves, and staying takes the rest. The new table has no ``rate``.

    Returns
    -------
    xarray.Dataset
        The new table, with the uncertainty of `ds`. A lazy table stays lazy.

    Warns
    -----
    MsxrWarning
        If the factor acts in an open age group such as 85+ that over a tenth of lives reach; call
        `extend` first. Also if an interval has no valid logarithm and that can change the result.

    Notes
    -----
    An interval without a valid logarithm, such as one in which everybody retires, is read as
    competing hazards: the transition to j has the hazard ``-log(stay) p_j / (1 - stay)``.

    An open age group is scaled as a constant hazard, and a closing row still absorbs everybody.
    The starting distribution stays as it is.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.4, 1.0]})
    >>> ds.mslt.scale(("alive", "dead"), 2).probability.sel(age=0).values
    array([[0.36, 0.64]])
    >>> ds.mslt.scale(("alive", "dead"), 2, on="probability").probability.sel(age=0).values
    array([[0.2, 0.8]])
    """
    chain = schema.read(ds)
    check_choice("on", on, ("rate", "probability"))
    chosen = scaled_transitions(chain, transitions, "transitions")
    multiplier = amount_array(chain, factor, "factor")
    check_factor(multiplier)
    longer, inside = chain.window(between)
    longer = longer.reading(multiplier)
    if inside is not None:
        chosen = chosen & (inside > 0)[:, None, None]
    kernel = partial(scale_rates if on == "rate" else scale_probabilities, chosen=chosen)
    inputs = {"factor": Input(multiplier, CELL, "factor", dict.fromkeys(CELL, np.nan))}
    variables = variables_of(chain) if on == "rate" else variables_of(chain, "rate")

    def transform(table: xr.Dataset) -> xr.Dataset:
        """Multiply the chosen transitions of the table by the factor.

        `carried` also calls this on slightly changed tables, to find the new uncertainty.
        """
        own = replace(longer, table=table)
        return rebuild(own, kernel, longer, variables, inputs=inputs, rules=_RULES)

    result = carried(transform, chain.table, by_age=True)
    if on == "probability":
        warn_of_dropped_rates(chain, "scale(on='probability')")
    settings = {"between": between, "on": None if on == "rate" else on}
    return with_history(result, "scale", transitions=transitions, factor=multiplier, **settings)


def scaled_transitions(chain: Chain, transitions: Transitions, name: str) -> Bools:
    """The mask (S, D) of the transitions that the argument `name` asks to be multiplied.

    The mask is by origin and destination. `scale` and `by_duration` both read their transitions in
    this way. A stay is refused, since it has no rate.
    """
    chosen = chain.moves(transitions, name)
    if (chosen & chain.staying).any() or not chosen.any():
        raise ArgumentError(
            f"{transitions!r} in {name} names a stay, which has no rate: it is what the "
            "transitions leave over. Name the transitions out of the state, as (state, None) does."
        )
    return chosen


def check_factor(factor: xr.DataArray) -> None:
    """Refuse a negative factor at once, even if the table is lazy."""
    if not schema.is_lazy(factor) and factor.dtype.kind in "fi" and (factor.values < 0).any():
        negative = factor.values < 0
        place = first_place(factor, negative)
        raise ArgumentError(
            f"factor is {show(factor.values[negative][0])}{' at ' * bool(place)}{place}; it "
            "multiplies a rate, and cannot be negative. A fall by a fifth is factor=0.8."
        )
