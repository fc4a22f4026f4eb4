"""Numbering the independent standard normal variables behind a table's sources."""

from __future__ import annotations

import numpy as np
import pandas as pd

from msxr.table.chain import Chain
from msxr.table.sources import (
    COUNTS,
    EVENTS,
    age_parts,
    block_columns,
    blocks,
    count_components,
    identity,
    is_raw_counts,
)


class Numbering:
    """The variables that the U distinct `names` in a table stand for, with J stored `columns`.

    Each of the `sources` has `components` variables. Arrays by name have one more entry, last,
    for rows without a source.

    Attributes
    ----------
    raw : (U + 1,)
        Which names hold their uncertainty in ``count``.
    source : (U + 1,)
        The position among `sources` of each name's leading block, or -1.
    variable : (U + 1, J)
        For each stored column, ``source * components + component``, or -1.
    cell : (A, S, D)
        The component of each cell of counts.
    factored : (sources,)
        Which sources some factor refers to; it does so within the leading `used` components.
    observed : (sources,)
        Which are counts or events, and not the estimates of a model.
    in_blocks
        Whether any name lists blocks, as those of a transformed table do.
    layout : (sources,)
        A suffix for the names of sources whose numbering depends on the table.
    """

    def __init__(self, chain: Chain, names: np.ndarray, columns: int) -> None:
        self.raw = np.append(is_raw_counts(names), False)
        self.in_blocks = bool(np.strings.endswith(names, "]").any())
        frame = blocks(names, columns)
        self.sources, source = np.unique(frame["source"].to_numpy(str), return_inverse=True)
        self.observed = np.array([s.startswith((COUNTS, EVENTS)) for s in self.sources], dtype=bool)
        self.source = np.full(len(names) + 1, -1)
        self.source[frame["row"].to_numpy()[::-1]] = source[::-1]
        stored = ~self.raw[frame["row"]]
        self.factored = np.isin(np.arange(len(self.sources)), source[stored])
        in_parts = np.isin(np.arange(len(self.sources)), source[~stored | (frame["part"] != "")])
        frame, source = frame[stored], source[stored]

        within = count_components(chain.origins, chain.destinations)
        ages = age_parts(chain.age)
        sizes = pd.Series(frame["size"].to_numpy(), frame["part"].to_numpy(object))
        if self.raw.any():
            sizes = pd.concat([sizes, pd.Series(within.size, ages.astype(object))])
        sizes = sizes[sizes.index != ""].groupby(level=0).max()
        offset = sizes.cumsum() - sizes
        self.cell = offset.reindex(ages, fill_value=0).to_numpy(int)[:, None, None] + within
        self.layout = np.where(in_parts, "/" + identity(sizes.index, sizes.to_numpy(int)), "")

        block, place = block_columns(frame)
        component = offset.reindex(frame["part"], fill_value=0).to_numpy(int)[block] + place
        self.used = int(component.max(initial=-1)) + 1
        self.components = max(self.used, int(sizes.sum()), 1)
        column = frame["start"].to_numpy()[block] + place
        variable = np.full((len(names) + 1, max(columns, column.max(initial=0) + 1)), -1)
        variable[frame["row"].to_numpy()[block], column] = (
            source[block] * self.components + component
        )
        self.variable = variable[:, :columns]
