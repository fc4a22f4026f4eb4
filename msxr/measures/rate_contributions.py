"""The rates behind two groups, and the warnings about whether rates or probabilities contribute.

Both the decomposition of a mean and the decomposition of any function use these.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import xarray as xr

from msxr.bridge.apply import apply
from msxr.bridge.timing import MID
from msxr.kernels.arrays import Floats
from msxr.kernels.faults import CELL
from msxr.kernels.rewards.rate_parts import RateLine, largest_shift, rates_and_method
from msxr.table.chain import Chain

# These are shares of all contributions, taken without their signs.
MAX_SHIFT = 0.1  # By so much, one transition's contribution may depend on the argument `parts`.
MAX_MISPLACED = 0.02  # So much may go to transitions with equal rates, or to ages without rates.


def rates_behind(chain: Chain, *, own: bool) -> dict[str, xr.DataArray]:
    """The arrays "rate" and "linear" of `rates_and_method`, by group, age and transition.

    Unless the table's `own` rates are asked for, the logarithm of its probabilities is used
    throughout, so that rates which no longer fit the table cause no error.
    """
    timing = replace(MID, reads_rate=own and chain.rate_name in chain.table.variables)
    output = {"_layer": ["rate", "linear"], **dict.fromkeys(CELL)}
    found = apply(
        replace(chain, closure_stated=True).unwarned(), rates_and_method, output, timing=timing
    )
    return {name: found.sel(_layer=name, drop=True) for name in ("rate", "linear")}


def warning_about_probabilities(
    parts: Floats, line: RateLine, change: Floats, rough: Callable[[], Floats] | None
) -> str | None:
    """The warning, if any, for contributions (B, A, S, D) of probabilities that were not chosen.

    `change` is the difference in the probabilities. On a table that has rates of its own, `rough`
    computes the contributions of the rates roughly.
    """
    if line.share_of_equal_rates(parts, change) > MAX_MISPLACED:
        problem = "some of the gap goes to a transition whose rate is the same in both groups"
    elif rough is not None and largest_shift(parts, rough()) > MAX_SHIFT:
        problem = f"those of the table's rates differ by over {MAX_SHIFT:.0%} of all contributions"
    else:
        return None
    return (
        f"These are the contributions of the probabilities, and {problem}: within an interval, one "
        "rate changes several probabilities. Pass parts='rate' to see which rates make the gap, or "
        "parts='probability' to keep these."
    )


def warning_about_rates(parts: Floats, line: RateLine) -> str | None:
    """The warning, if any, for contributions (B, A, S, D) that were asked of the rates."""
    if (share := line.share_without_rates(parts)) <= MAX_MISPLACED:
        return None
    return (
        f"parts='rate' was asked for, but {share:.0%} of all contributions lie in intervals whose "
        "probabilities follow from no constant rates, as when everybody leaves a state. In those "
        "intervals the probabilities contribute. Build the table from rates, or pass "
        "parts='probability'."
    )
