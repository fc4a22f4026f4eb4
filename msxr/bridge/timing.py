"""Interpreting the ``timing`` argument: when, within an interval, transitions happen.

A *fraction* is the part of the interval that is spent in the origin before a transition. A *chain*
(`Chain`) describes a table's ages and states.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.timing_rule import Comparison
from msxr.errors import ArgumentError
from msxr.kernels.faults import CELL
from msxr.table.chain import Chain
from msxr.table.facts import PREVALENCE_MARK
from msxr.table.labels import listing, show
from msxr.table.limits import check_argument_size

TimingLike = str | float | Mapping[Any, Any] | xr.DataArray | None

FRACTIONS = {"start": 0.0, "mid": 0.5, "end": 1.0}
INTEGRATIONS = ("linear", "cubic", "exact")


@dataclass(frozen=True, eq=False)
class Timing:
    """A resolved `timing` argument.

    Attributes
    ----------
    description
        What a result's attributes record.
    scheme
        As in `Block`.
    uses_ax
        Whether the table's `ax` is the default, under `overrides`.
    fraction
        The default otherwise.
    overrides
        Fractions laid over the default in turn; NaN leaves a cell as it was.
    reads_rate
        Whether `Block.rate` is wanted under a scheme other than "exact". The bridge refuses rates
        that disagree with the probabilities.
    reads_all
        Whether `Block.ax` and `Block.ending` are wanted even if no warning or timing needs them.
    comparisons
        What to hold against the table's rates, to warn of intervals too wide for the default.
    against_sullivan
        Whether to hold the years against Sullivan's instead, in a table made from prevalences.
    """

    description: str
    scheme: str = "fraction"
    uses_ax: bool = False
    fraction: float = 0.5
    overrides: tuple[Input, ...] = ()
    reads_rate: bool = False
    reads_all: bool = False
    comparisons: tuple[Comparison, ...] = ()
    against_sullivan: bool = False

    def unchecked(self) -> Timing:
        """The same timing, for a pass over the table that is not to warn of the default."""
        return replace(self, comparisons=(), against_sullivan=False)


MID = Timing("mid")


def whole_table(chain: Chain) -> Timing:
    """The table's own timing, set so that the table's ``ax``, rates and ending are all read.

    Transformations and joint lives use it, since they make a new table from the old one.
    """
    has_ax, has_rate = (name in chain.table.variables for name in ("ax", chain.rate_name))
    return Timing("ax" if has_ax else "mid", uses_ax=has_ax, reads_rate=has_rate, reads_all=True)


def resolve_timing(
    chain: Chain,
    timing: TimingLike,
    *,
    integrations: bool = False,
    exact: bool = False,
    comparisons: Sequence[Comparison] | None = None,
) -> Timing:
    """Interpret ``timing`` for a measure.

    A measure of means allows the `integrations` "linear", "cubic" and "exact". Other measures need
    a time for each transition, though a count may allow `exact` as well.

    If no timing is stated and the table has rates, the default is judged by the `comparisons`. For
    a measure of means these are by default the years in each state.
    """
    has_ax = "ax" in chain.table.variables
    default = "ax" if has_ax else "mid"
    if timing is None:
        wanted = [Comparison()] * integrations if comparisons is None else comparisons
        has_rate = chain.rate_name in chain.table.variables
        initial = chain.table.variables.get("initial")
        by_prevalence = initial is not None and PREVALENCE_MARK.items() <= initial.attrs.items()
        return Timing(
            default,
            uses_ax=has_ax,
            comparisons=tuple(wanted) if has_rate else (),
            against_sullivan=by_prevalence and any(not one.counts for one in wanted),
        )
    if isinstance(timing, str) and timing in ("ax", *INTEGRATIONS):
        if timing != "ax" and not integrations and not (exact and timing == "exact"):
            raise ArgumentError(
                f"timing={timing!r} is a rule for integrating means and gives no time to a single "
                "move, which this measure needs. Use 'mid', 'start', 'end' or a fraction"
                + (", or 'exact' on a table of constant rates." if exact else ".")
            )
        needed = {"ax": "ax", "exact": chain.rate_name}.get(timing)
        if needed and needed not in chain.table.variables:
            builder = "with ax=" if timing == "ax" else "with msxr.from_rates"
            raise ArgumentError(
                f"timing={timing!r} needs the variable {needed!r}, which this table lacks. "
                f"Build the table {builder}, or use timing='mid'."
            )
        scheme = "fraction" if timing == "ax" else timing
        return Timing(timing, scheme, uses_ax=has_ax and needed is not None)
    if isinstance(timing, xr.DataArray):
        override = Input(timing, CELL, "timing")
        return Timing(f"fractions by {listing(timing.dims)}", uses_ax=has_ax, overrides=(override,))
    if isinstance(timing, Mapping):
        return _per_move(chain, timing, default)
    fraction = _fraction(timing, integrations)
    return Timing(timing if isinstance(timing, str) else show(fraction), fraction=fraction)


def _fraction(value: object, integrations: bool = False) -> float:
    """The fraction of the interval that a timing such as "mid" or 0.25 stands for."""
    if isinstance(value, str) and value in FRACTIONS:
        return FRACTIONS[value]
    check_argument_size("timing=", value)
    if isinstance(value, Real) and not isinstance(value, bool) and 0 <= float(value) <= 1:
        return float(value)
    names = [*FRACTIONS, *(INTEGRATIONS if integrations else ())]
    raise ArgumentError(
        f"timing={value!r} is not known. Use {listing(names)}, or the fraction of the interval "
        "spent in the origin, from 0 to 1: a number, a mapping {(origin, destination): fraction} "
        "or a DataArray."
    )


def _per_move(chain: Chain, timing: Mapping[Any, Any], default: str) -> Timing:
    """Interpret a mapping from transitions to fractions, which is laid over the `default`
    timing.
    """
    coords = {"origin": list(chain.origins), "destination": list(chain.destinations)}
    shape = (len(chain.origins), len(chain.destinations))
    fixed, taken = np.full(shape, np.nan), np.zeros(shape, dtype=bool)
    overrides, described = [], []
    for move, value in timing.items():
        mask = chain.moves(move, "timing")
        if (mask & taken).any():
            i, j = np.argwhere(mask & taken)[0]
            raise ArgumentError(
                f"timing names the move from {chain.origins[i]!r} to {chain.destinations[j]!r} "
                f"twice, the second time as {move!r}. Give each move one fraction."
            )
        taken |= mask
        if isinstance(value, xr.DataArray):
            if {"origin", "destination"} & set(value.dims):
                raise ArgumentError(
                    f"The timing of {move!r} may vary by age and group, not by origin or "
                    "destination. Pass such a DataArray as timing= itself."
                )
            value = value.drop_vars(["origin", "destination"], errors="ignore")
            overrides.append(value.where(xr.DataArray(mask, coords, CELL[1:])))
            described.append(f"{move!r}: fractions by {listing(value.dims)}")
        else:
            fixed[mask] = _fraction(value)
            described.append(f"{move!r}: {show(value)}")
    overrides.append(xr.DataArray(fixed, coords, CELL[1:]))
    return Timing(
        f"{default}, except {'; '.join(described)}" if described else default,
        uses_ax=default == "ax",
        overrides=tuple(Input(override, CELL, "timing") for override in overrides),
    )
