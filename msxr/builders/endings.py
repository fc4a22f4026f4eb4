"""Writing into a table how it ends, and by which method its probabilities came from its rates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import xarray as xr

from msxr.bridge.apply import apply
from msxr.bridge.timing import MID
from msxr.kernels.arrays import Floats
from msxr.kernels.block import Block
from msxr.kernels.ending import CLOSING, TIMED_CLOSING, as_stored
from msxr.table import schema
from msxr.table.facts import ENDING, FACT_ATTRIBUTES, LINEAR, stated_fact


def with_facts(ds: xr.Dataset, *, rates: bool = True) -> xr.Dataset:
    """The table with the variables ``ending`` and ``linear_method``, called its facts.

    ``ending`` marks closing rows and open age groups, and ``linear_method`` marks the intervals
    whose probabilities came from rates by the linear method. Facts that are already stored and fit
    the numbers are kept. The others are worked out, as for a table made by hand. The method is left
    as it is unless `rates` is true.
    """
    chain = replace(schema.read(ds), closure_stated=True).unwarned()
    rates = rates and chain.rate_name in ds.variables

    def facts(block: Block) -> Floats:
        """(tables, 2, ages): the codes of the ending and of the method, in the form to store."""
        ending = as_stored(block.ending, block.probability, block.ax, block.width)
        linear = np.zeros(1) if block.linear is None else block.linear
        return np.stack(np.broadcast_arrays(ending, linear), axis=1)

    timing = replace(MID, reads_all=True, reads_rate=rates)
    found = apply(chain, facts, {"_fact": [0, 1], "age": None}, timing=timing, dtype=np.int8)
    by_age = found.variable.isel(age=np.argsort(np.argsort(ds["age"].values)))
    stored = {}
    for i, name in enumerate([ENDING, LINEAR][: 1 + rates]):
        fact = by_age.isel(_fact=i)
        stored[name] = xr.Variable(fact.dims, fact.data.copy(), dict(FACT_ATTRIBUTES[name]))
    if (before := stated_fact(ds, ENDING)) is not None:
        still_closing = (stored[ENDING] == CLOSING) & (before == TIMED_CLOSING)
        ending = stored[ENDING].where(~still_closing, np.int8(TIMED_CLOSING))
        stored[ENDING] = stored[ENDING].copy(data=ending.data)
    return ds.assign(stored)
