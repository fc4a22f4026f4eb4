"""The short description that ``ds.mslt`` prints in a console or a notebook.

A description is a title and some named lines. Making one never computes a lazy table, and never
raises an error for bad data: it says what is wrong instead.
"""

from __future__ import annotations

import html
import textwrap
from collections import Counter
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr

from msxr.builders.endings import with_facts
from msxr.errors import MsxrError, quiet
from msxr.kernels import ending as codes
from msxr.kernels.faults import CELL
from msxr.measures.intervals import FACTOR, interval_of, reported_values
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.facts import ENDING, FACTS
from msxr.table.labels import AGE_TOLERANCE, as_label, as_labels, show
from msxr.table.sources import COMPONENT, SOURCE, STORED, SourceBlocks, source_names

_LINE_WIDTH = 88
_NOT_COMPUTED = "not shown, as the table is lazy"
# For the word that begins a source's name: what one such source is called, and what several are.
_SOURCE_KINDS = {
    "fit": ("a fitted model", "fitted models"),
    "counts": ("a sample of counts", "samples of counts"),
    "events": ("a sample of events", "samples of events"),
    "parameters": ("a set of parameters", "sets of parameters"),
    "covariance": ("a given covariance", "given covariances"),
}


class Overview(NamedTuple):
    """A title, and lines of text by their names."""

    title: str
    lines: dict[str, str]

    def as_text(self) -> str:
        """The description for a console, with the names in a column."""
        indent = max(map(len, self.lines), default=0) + 4
        wrapper = textwrap.TextWrapper(
            _LINE_WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False
        )
        lines = [f"  {name:<{indent - 2}}{text}" for name, text in self.lines.items()]
        # No-break spaces keep the two states of a transition on one line.
        lines = [wrapper.fill(line.replace(" -> ", "\xa0->\xa0")) for line in lines]
        return "\n".join([self.title, *lines]).replace("\xa0", " ")

    def as_html(self) -> str:
        """The description for a notebook, as a table."""
        left = 'style="text-align: left"'
        rows = "".join(
            f"<tr><th {left}>{html.escape(name)}</th><td {left}>{html.escape(text)}</td></tr>"
            for name, text in self.lines.items()
        )
        return f"<table><caption {left}>{html.escape(self.title)}</caption>{rows}</table>"


def overview(obj: xr.Dataset | xr.DataArray) -> Overview:
    """Describe a life table or a result."""
    if isinstance(obj, xr.DataArray) or "probability" not in obj.data_vars:
        return Overview("msxr result", _describe_result(obj))
    try:
        with quiet():
            return Overview("msxr life table", _describe_table(schema.read(obj)))
    except MsxrError as error:
        return Overview("msxr life table, which is not valid", {"problem": str(error)})


def _describe_table(chain: Chain) -> dict[str, str]:
    """The lines that describe a life table: its states, ages, ending, groups and uncertainty."""
    ds = chain.table
    lazy = any(schema.is_lazy(variable) for variable in ds.data_vars.variables.values())
    groups = [dim for dim in ds.dims if dim not in (*schema.RESERVED, COMPONENT)]
    others = [name for name in ds.data_vars if name not in (*STORED, *FACTS)]
    return {
        "living states": _shortened(chain.origins, 12),
        "absorbing states": _shortened(chain.absorbing, 12),
        "transitions": _NOT_COMPUTED if lazy else _transitions(chain),
        "ages": _ages(chain),
        "ending": _NOT_COMPUTED if lazy else _ending(chain),
        "groups": _dimensions(ds, groups),
        "variables": _shortened(others, 12),
        "uncertainty": _uncertainty(ds),
    }


def _describe_result(result: xr.Dataset | xr.DataArray) -> dict[str, str]:
    """The lines that describe a result: what it holds, and whether it stores a covariance."""
    if isinstance(result, xr.DataArray):
        name = result.attrs.get("long_name", result.name or "unnamed")
        return {"values": str(name), "dimensions": _dimensions(result, result.dims)}
    shown = reported_values(result)
    lines = {
        "variables": _shortened(shown.data_vars, 12),
        "dimensions": _dimensions(shown, shown.dims),
    }
    if not any(schema.is_lazy(variable) for variable in result.variables.values()):
        try:
            if interval_of(result) is not None:
                lines["covariance"] = "stored" if FACTOR in result else "not stored"
        except MsxrError as error:
            lines["problem"] = str(error)
    return lines


def _shortened(labels: Iterable[object], limit: int) -> str:
    """Labels joined by commas; of more than `limit`, the first few and the number of the rest."""
    texts = [as_label(label) for label in labels]
    if len(texts) > limit:
        return f"{', '.join(texts[: limit - 1])} and {len(texts) - limit + 1:,} more"
    return ", ".join(texts) or "none"


def _dimensions(obj: xr.Dataset | xr.DataArray, dims: Iterable[Hashable]) -> str:
    """Some dimensions with their first labels, and then the labels that were selected."""
    parts = [f"{dim} ({_shortened(obj.get_index(dim), 4)})" for dim in dims]
    selected = {k: v for k, v in obj.coords.items() if not v.ndim and not schema.is_lazy(v)}
    parts += [f"{name} = {as_label(coord.values[()])}" for name, coord in selected.items()]
    return "; ".join(parts) or "none"


def _transitions(chain: Chain) -> str:
    """The transitions that happen at some age; in a table with rates, those that have a rate."""
    variable = chain.table["rate" if "rate" in chain.table.data_vars else "probability"]
    happens = (variable > 0).any([dim for dim in variable.dims if dim not in CELL[1:]])
    happens = happens.broadcast_like(chain.table[list(CELL[1:])]).transpose(*CELL[1:])
    origins, destinations = (as_labels(happens[dim].values) for dim in CELL[1:])
    pairs = [(origins[i], destinations[j]) for i, j in np.argwhere(happens.values)]
    return _shortened((f"{a} -> {b}" for a, b in pairs if a != b), 16)


def _ages(chain: Chain) -> str:
    """The range of a table's ages, and the number and widths of its intervals, in words."""
    first, last = show(chain.age[0]), show(chain.age[-1])
    shortest, longest = (f"{width:.4g}" for width in (chain.width.min(), chain.width.max()))
    widths = shortest if np.ptp(chain.width) < AGE_TOLERANCE else f"{shortest} to {longest}"
    years = f"{widths} year{'s' * (widths != '1')}"
    if len(chain.age) == 1:
        return f"{first}, a single interval of {years}"
    return f"{first} to {last}, in {len(chain.age):,} intervals of {years}"


def _ending(chain: Chain) -> str:
    """How the table ends, with the number of groups for each way if they differ."""
    ds = with_facts(chain.table, rates=False).sortby("age")
    present = ds["probability"].notnull().any(CELL[1:])
    ending, has_rows = (
        array.transpose(..., "age").values.reshape(-1, len(chain.age))
        for array in xr.broadcast(ds[ENDING], present)
    )
    ending, has_rows = ending[has_rows.any(axis=1)], has_rows[has_rows.any(axis=1)]
    last = len(chain.age) - 1 - has_rows[:, ::-1].argmax(axis=1)
    kind = ending[np.arange(len(last)), last]
    first = np.where(kind == codes.ORDINARY, last, (ending == kind[:, None]).argmax(axis=1))
    ways = Counter(zip(kind.tolist(), first.tolist(), strict=True))
    texts = []
    for (code, at), count in ways.most_common(4):
        age = show(chain.age[at])
        text = {
            codes.ORDINARY: f"truncated at age {show(chain.edges[at + 1])}",
            codes.OPEN: f"open age group {age}+",
            codes.FOR_EVER: f"the row at age {age} holds for ever",
            codes.UNSTATED: f"the row at age {age} repeats; it may be an open age group",
        }.get(code, f"closing row at age {age}, in which all die")
        texts.append(f"{text} ({count:,} group{'s' * (count > 1)})" if len(ways) > 1 else text)
    return "; ".join(texts + ["and others"] * (len(ways) > len(texts))) or "no group has data"


def _uncertainty(ds: xr.Dataset) -> str:
    """The kinds and numbers of the independent sources of a table's uncertainty."""
    if SOURCE not in ds.variables:
        return "bootstrap draws" if "draw" in ds.dims else "none stored"
    if schema.is_lazy(ds[SOURCE]):
        return "stored"
    names = np.unique(source_names(ds[SOURCE].values))
    sources = np.unique(SourceBlocks.parse(names, ds.sizes.get(COMPONENT, 0)).source)
    texts = []
    for kind, count in Counter(source.partition("-")[0] for source in sources.tolist()).items():
        one, several = _SOURCE_KINDS.get(kind, ("a source", "sources"))
        texts.append(one if count == 1 else f"{count:,} independent {several}")
    return f"from {', '.join(texts)}" if texts else "none stored"
