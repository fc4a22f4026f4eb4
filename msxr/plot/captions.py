"""The text of figures: axis labels, the names of groups, and numbers."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from msxr.kernels.arrays import Floats
from msxr.table.labels import AGE_TOLERANCE, as_label

_NOT_IN_HEADING = ("width", "open_ended", "state")
_DIMENSIONS_IN_YEARS = ("age", "issue_age", "duration")
_MAX_NAMED_STATES = 3  # An axis label counts the states of a larger set, and does not name them.


def wrapped(text: str, width: int) -> str:
    """Text in lines of at most `width` characters, with dollar signs kept from starting maths."""
    return textwrap.fill(text, width).replace("$", r"\$")


def axis_label(variable: xr.DataArray) -> str:
    """The label of an axis: the variable's ``long_name``, or else its name, with its units."""
    name = variable.attrs.get("long_name", variable.name and str(variable.name).replace("_", " "))
    text = "value" if name is None else str(name)
    units = variable.attrs.get("units", "years" if variable.name in _DIMENSIONS_IN_YEARS else "1")
    text = re.sub(r"\btime in (?!states?\b|the\b)(.+?)(?= and the time in |$)", _time_in, text)
    # The currency is the user's own, and has no name here.
    return text if units in ("1", "") or "currency" in units else f"{text} ({units})"


def _time_in(match: re.Match[str]) -> str:
    """The time in some states as a reader would say it, whether states are adjectives or nouns.

    For an axis label, "time in healthy" becomes "time in the healthy state". The first group of
    `match` holds the names of the states.
    """
    *first, last = re.split(", | or ", match[1])
    if len(first) >= _MAX_NAMED_STATES:
        return f"time in {len(first) + 1} states"
    return (
        f"time in the {', '.join(first) + ' and ' if first else ''}{last} state{'s' * bool(first)}"
    )


def label_text(dim: str, label: Any) -> str:
    """One label as a reader needs it: "female", but "year 1990" and "from healthy"."""
    if isinstance(label, tuple):
        return ", ".join(map(as_label, label))
    if isinstance(label, pd.Timestamp | np.datetime64):
        return str(pd.Timestamp(label)).removesuffix(" 00:00:00")
    text = f"{label:.6g}" if isinstance(label, float | np.floating) else as_label(label)
    if dim in ("origin", "destination"):
        return f"{'from' if dim == 'origin' else 'to'} {text}"
    worded = isinstance(label, str) and not text.isdigit()
    return text if worded else f"{dim.replace('_', ' ')} {text}"


def group_name(data: xr.Dataset, place: Mapping[str, int]) -> str:
    """The name of the group at these positions, such as "USA, female"."""
    return ", ".join(label_text(dim, data.indexes[dim][i]) for dim, i in place.items())


def heading_of(data: xr.Dataset, attrs: Mapping[str, Any]) -> str:
    """A figure's heading: the selected labels, and who is followed over which ages."""
    comparison, selected = str(attrs.get("difference", "")).replace("'", ""), []
    for dim, coord in data.coords.items():
        if coord.ndim:
            continue
        if f"{dim}: each " in comparison:  # As `compare` words it, before one label was selected.
            comparison = comparison.replace(
                f"{dim}: each ", f"{dim}: {as_label(coord.values[()])} "
            )
        elif dim not in _NOT_IN_HEADING:
            selected.append(label_text(str(dim), coord.values[()]))
    return "; ".join(filter(None, [comparison, ", ".join([*selected, *_settings(data, attrs)])]))


def _settings(data: xr.Dataset, attrs: Mapping[str, Any]) -> Iterator[str]:
    """Phrases that say who is followed and over which ages, from a result's attributes."""
    if "initial" in attrs:
        start = str(attrs["initial"])
        mixed = start == "True" or start.startswith(("{", "values by")) or "\n" in start
        if "origin" not in data.coords:
            yield "mixed starting states" if mixed else f"from {start}"
        elif not mixed:  # "from" then names the origin of a move
            yield f"{start} at the start"
    if "starting_age" in attrs:
        numbered = "age" in data.coords and data["age"].dtype.kind in "fiu"
        youngest = float(data["age"].min()) if numbered else np.inf
        if abs(youngest - float(attrs["starting_age"])) > AGE_TOLERANCE:
            yield f"followed from age {attrs['starting_age']}"
    if attrs.get("measure") == "transition_probability":
        yield f"followed to age {attrs['end']}"
    if "seen_from" in attrs:
        yield f"seen from age {attrs['seen_from']}"
    if "between" in attrs:
        low, _, high = str(attrs["between"]).strip("()[]").partition(", ")
        limits = [f"{word} age {at}" for word, at in (("from", low), ("to", high)) if at != "None"]
        if limits:
            yield " ".join(["counted", *limits])


def interval_name(width: Floats) -> str:
    """The common width of age intervals in words, such as "a month" or "5 years"."""
    if np.ptp(width) > AGE_TOLERANCE:
        return "the age interval"
    months = 12 * width[0]
    in_months = months < 11.5 and abs(months - round(months)) < 12 * AGE_TOLERANCE
    length, unit = (f"{months:.0f}", "month") if in_months else (f"{width[0]:.3g}", "year")
    return f"a {unit}" if length == "1" else f"{length} {unit}s"


def number_text(value: float, scale: float | None = None) -> str:
    """A value as text, with as many decimals as show three digits of `scale` or of the value."""
    size = abs(value if scale is None else scale)
    digits = int(np.floor(np.log10(size))) if 0 < size < np.inf else 2
    return f"{value:,.{max(2 - digits, 0)}f}" if digits > -5 else f"{value:.2g}"
