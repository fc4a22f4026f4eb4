"""The text that the commands ``msxr expectancy`` and ``msxr check`` print."""

from __future__ import annotations

import pandas as pd
import xarray as xr

from msxr.builders.combine import is_truncated
from msxr.builders.endings import with_facts
from msxr.kernels.ending import OPEN
from msxr.kernels.faults import CELL
from msxr.measures.summary import TOTAL
from msxr.table import schema
from msxr.table.facts import ENDING
from msxr.table.labels import listing, show

_MOST_ROWS = 2000


def expectancies(
    frame: pd.DataFrame, ds: xr.Dataset, age: float | list[float] | None, total: bool, digits: int
) -> str:
    """The `frame` that `summary` gives, as text under a line that says how to read it."""
    chain = schema.read(ds)
    if total or len(chain.origins) == 1:
        frame = frame[
            frame.index.get_level_values("state") == (TOTAL if total else chain.origins[0])
        ]
    start = "" if isinstance(age, list) else f" at age {show(chain.age[0] if age is None else age)}"
    lines = [
        f"Years expected in each state (rows), by starting state{start} (columns)",
        frame[:_MOST_ROWS].to_string(float_format=f"{{:.{digits}f}}".format),
    ]
    if len(frame) > _MOST_ROWS:
        lines.append(f"... and {len(frame) - _MOST_ROWS:,} more rows; write them all with -o.")
    return "\n".join(line.rstrip() for line in "\n".join(lines).split("\n"))


def description(ds: xr.Dataset) -> str:
    """A description of a valid table: its states, ages and groups, and how its file was read."""
    chain = schema.read(ds)
    is_open = with_facts(ds, rates=False)[ENDING].isin(OPEN).any()
    if is_open:
        closure = "an open age group"
    elif chain.open_ended:
        closure = "open: it repeats"
    else:
        closure = "truncated: people survive it" if is_truncated(chain) else "everybody is absorbed"
    groups = [dim for dim in ds["probability"].dims if dim not in CELL]
    facts = {
        "layout": ds.attrs.get("source_layout"),
        "transient states": listing(chain.origins, 20),
        "absorbing states": listing(chain.absorbing, 20),
        "ages": f"{listing(chain.age_labels)} ({len(chain.age)})",
        "last interval": f"{show(chain.age[-1])} to {show(chain.edges[-1])}, {closure}",
        **{f"group {dim}": f"{listing(ds[dim].values)} ({ds.sizes[dim]:,})" for dim in groups},
        "groups without data": int(ds["probability"].isnull().all(CELL).sum()),
        "variables": listing(ds.data_vars, 20),
        "built from": ds.attrs.get("built_from"),
        "largest differences": ds.attrs.get("compared"),
        "other columns": ds.attrs.get("other_columns"),
        "unused columns": ds.attrs.get("unused_columns"),
    }
    return "\n".join(
        ["The table is valid.", *(f"  {k + ':':<21}{v}" for k, v in facts.items() if v)]
    )
