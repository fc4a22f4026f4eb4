"""Checking a whole table at once, without computing a measure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.apply import apply
from msxr.bridge.starts import shares_input
from msxr.bridge.timing import MID, resolve_timing
from msxr.errors import TableError, warn
from msxr.kernels.arrays import Floats
from msxr.kernels.block import Block
from msxr.kernels.faults import CELL
from msxr.kernels.rate_agreement import known_rates
from msxr.kernels.shares import check_shares
from msxr.table import schema


def validate(ds: xr.Dataset) -> xr.Dataset:
    """Check that a Dataset is a valid life table.

    Every measure checks what it uses, so this is for finding faults early, or in a table put
    together by hand. It covers the dimensions, grid and labels; that probabilities are not
    negative and sum to 1 over ``destination``; that no row is missing where people can arrive;
    that a repeating last row can be left; and ``ax``, ``rate`` and ``initial``. A lazy table is
    computed, chunk by chunk.

    Parameters
    ----------
    ds : xarray.Dataset
        With ``probability`` over ``age``, ``origin``, ``destination`` and any groups.

    Returns
    -------
    xarray.Dataset
        `ds` itself, so that calls can be chained.

    Raises
    ------
    MsxrError
        With the rule, the place by its labels, the value and a remedy.

    Warns
    -----
    MsxrWarning
        If ``probability`` does not follow from ``rate`` by either method of `from_rates`.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> ds.assign(probability=ds.probability / 2).mslt.validate()
    Traceback (most recent call last):
    msxr.errors.TableError: Probabilities sum to 0.5 over the destinations at age=0, ...
    """
    check_table(ds)
    if (chain := schema.read(ds)).rate_name in ds.variables:
        try:
            timing = replace(MID, reads_rate=True)
            apply(chain, _check_rest, {}, timing=timing).compute()
        except TableError as error:
            warn(f"{error} Measures that read the rates refuse this table; the others ignore them.")
    return ds


def check_table(ds: xr.Dataset) -> xr.Dataset:
    """Check a table that has just been built or combined, and return it.

    These are the checks of `validate`, except that rates are not compared with probabilities.
    """
    chain = schema.read(ds)
    inputs = {}
    if "initial" in ds.variables and (shares := shares_input(chain, True)):
        inputs["initial"] = shares
    if "rate" in ds.variables:
        inputs["rate"] = Input(chain.table["rate"], CELL, "rate")
    apply(chain, _check_rest, {}, inputs=inputs, timing=resolve_timing(chain, None)).compute()
    return ds


def _check_rest(block: Block, initial: Floats | None = None, rate: Floats | None = None) -> Floats:
    """Check the starting distribution and the rates of some tables, and return a dummy result.

    `apply` has checked the probabilities before it calls this function.
    """
    if initial is not None:
        check_shares(initial)
    if rate is not None:
        known_rates(rate)
    return np.zeros(len(block.probability))
