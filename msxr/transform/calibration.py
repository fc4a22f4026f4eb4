"""Bringing a table's survival into line with an official life table.

A `Chain` is a table together with its checked ages and states.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.apply import apply
from msxr.bridge.open_group_rule import MAX_SHARE
from msxr.bridge.starts import Initial
from msxr.bridge.timing import whole_table
from msxr.errors import ArgumentError, TableError
from msxr.kernels.transform import calibration
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.labels import listing
from msxr.transform.merging import cohort_input
from msxr.transform.rebuilding import WarningRule, rebuild, variables_of, with_history
from msxr.uncertainty.propagation import carried

_RULES = {
    # Life expectancy is usually published to a tenth of a year.
    "timing": WarningRule(
        0.1,
        (),
        "The life expectancy of {where} differs from that of life_table by {value} years, as "
        "their deaths fall at other times within the intervals. If life_table was made finer with "
        "regrid, give it as it was; otherwise make the table finer.",
    ),
    "official open group": WarningRule(
        MAX_SHARE,
        (),
        "life_table ends in an open age group that a share of {value} of lives reach, and the "
        "later ages of {where} all get its one death rate. Open the group into ages first, with "
        "life_table.mslt.extend(to=110).",
    ),
}


def calibrate(ds: xr.Dataset, life_table: xr.Dataset, *, initial: Initial = True) -> xr.Dataset:
    """Scale mortality at each age, so that a cohort survives as in an official life table.

    A survey often misses deaths, so its life expectancy is too high. This multiplies the death
    rates of all states by one number at each age, as `scale` would. The hazard ratios between the
    states are kept, and so are the rates of all other transitions.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    life_table : xarray.Dataset
        The official table, with a single living state, as from `from_life_table` or `read_hmd`.
        Its groups are matched by label. It may have more ages than `ds`, and finer or coarser ones.
    initial : True, str, mapping or DataArray
        The cohort's starting distribution; by default the table's.

    Returns
    -------
    xarray.Dataset
        The new table, with the cohort's starting distribution and the uncertainty of both tables.
        It has no rows before the cohort starts. A lazy table stays lazy.

    Warns
    -----
    MsxrWarning
        If life expectancy still differs by more than 0.1 years, because the two tables place the
        deaths differently within an interval. Also if the result depends on what happens inside an
        open age group of either table, and over a tenth of lives reach that group.

    Notes
    -----
    Give an abridged `life_table` as it is, without `regrid`. The deaths of each of its age groups
    are then spread over the group in a way that keeps its ``ax``.

    An open age group of `ds`, or a last row that holds for ever, gets the official life expectancy
    at its age. A closing row still absorbs everybody.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.datasets.load("disability").sel(country="USA", sex="female", age=[65, 66])
    >>> official = msxr.from_life_table({"age": [65, 66], "qx": [0.01, 0.02]}, closure="truncate")
    >>> matched = ds.mslt.calibrate(official, initial="healthy")
    >>> matched.mslt.life_table(initial=True, radix=1000).lx.sum("state").values
    array([1000.,  990.])
    """
    chain = schema.read(ds)
    official = _read_official(chain, life_table)
    variables = variables_of(chain) + (() if initial is True else ("initial",))

    def transform(table: xr.Dataset, official_table: xr.Dataset) -> xr.Dataset:
        """Calibrate the table to the official table.

        `carried` also calls this on slightly changed tables, to find the new uncertainty.
        """
        own = replace(chain, table=table)
        shares = cohort_input(own, initial)
        targets = _targets(chain, replace(official, table=official_table))
        kernel = partial(calibration.calibrate, by_age="age" in shares.data.dims)
        inputs = {"initial": shares, "official": targets}
        return rebuild(own, kernel, chain, variables, inputs=inputs, rules=_RULES)

    result = carried(transform, chain.table, official.table, by_age=False)
    ages = listing(official.age_labels)
    return with_history(result, "calibrate", life_table=ages, initial=initial)


def _read_official(chain: Chain, life_table: xr.Dataset) -> Chain:
    """Check that `life_table` is a table to which the table of `chain` can be calibrated."""
    if not isinstance(life_table, xr.Dataset) or "probability" not in life_table.variables:
        raise ArgumentError(
            f"life_table must be a table, not a {type(life_table).__name__} of columns. Build it "
            "with msxr.from_life_table or read_hmd."
        )
    official = schema.read(life_table)
    if len(official.origins) > 1 or not chain.absorbing:
        raise ArgumentError(
            "calibrate needs a table with an absorbing state, and a life_table with one living "
            f"state; they have {listing(chain.absorbing)} and {listing(official.origins)}. Join "
            "the living states of life_table with merge_states."
        )
    return official


def _targets(chain: Chain, official: Chain) -> Input:
    """What the `official` table says about each interval of the table of `chain`.

    The targets are chiefly the hazard and the life expectancy that calibration must meet; see
    `calibration.Targets`. They are returned as an input for the calibration kernel.
    """
    kernel = partial(calibration.official_targets, edges=chain.edges)
    output = {"_target": calibration.Targets._fields, "_interval": range(len(chain.age))}
    timing = replace(whole_table(official), reads_rate=False)
    try:
        targets = apply(replace(official, closure_stated=True), kernel, output, timing=timing)
    except TableError as error:
        raise TableError(f"In life_table: {error}") from None
    return Input(targets.drop_vars(list(output)), tuple(output), "life_table")
