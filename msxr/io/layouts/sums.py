"""What the sums of a file's rows say about its values, where its names leave a doubt."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from msxr.io.layouts.groups import codes_of, joined
from msxr.io.layouts.source import Long
from msxr.io.layouts.tall import stays
from msxr.kernels.rounding import LOOSEST
from msxr.table.labels import States, as_labels


def as_probabilities(table: Long) -> Long:
    """Rows that sum to 1 with a positive stay are no rates, whatever their names."""
    frame = table.frame
    staying = stays(frame["origin"].array, frame["destination"].array)
    if not (frame["rate"].to_numpy()[staying] > 0).any():
        return table
    row = joined([table.ages.positions, *(codes_of(frame[key]) for key in ("origin", *table.by))])
    total = frame["rate"].groupby(row).sum().to_numpy()
    if ((abs(total - 1) > LOOSEST) & (total != 0)).any() or "probability" in frame:
        return table
    return replace(table, frame=frame.rename(columns={"rate": "probability"}), kind="probability")


def with_stays(frame: pd.DataFrame, by: list[str], absorbing: States | None) -> pd.DataFrame:
    """Add the stays of an origin that lists none while others do, if its rows fall short of 1.

    It must list a move to an absorbing state, or the remainder might as well be deaths.
    """
    origin, destination = frame["origin"].array, frame["destination"].array
    states = origin.categories
    staying = np.bincount(origin.codes[origin.codes == destination.codes], minlength=len(states))
    left = np.bincount(origin.codes, minlength=len(states)) > 0
    named = as_labels([] if absorbing is None else absorbing)
    implied = not set(named) <= set(states)
    if implied or not staying.any() or staying[left].all():
        return frame
    dying = ~left | states.isin(named)
    dying |= (staying > 0) & ~np.isin(
        np.arange(len(states)),
        origin.codes[(origin.codes != destination.codes) & (frame["probability"] > 0)],
    )
    added = []
    for code in np.flatnonzero(left & (staying == 0)):
        rows = frame[origin.codes == code]
        key = joined([codes_of(rows[name]) for name in (*by, "age")])
        short = 1 - rows["probability"].groupby(key).transform("sum", min_count=1)
        usual = (short > 1e-6).mean() > 0.5 and short.max() > LOOSEST
        if usual and dying[rows["destination"].array.codes].any():
            first = ~pd.Index(key).duplicated()
            stay = rows.assign(destination=rows["origin"], probability=short.clip(0).round(14))
            added.append(stay[first].drop(columns="ax", errors="ignore"))
    return pd.concat([frame, *added]) if added else frame
