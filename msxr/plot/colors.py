"""The colour of each state: given once, by its label, and never changed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from msxr.errors import ArgumentError
from msxr.table.labels import as_label

Colors = Mapping[Any, Any] | None

# Okabe and Ito's colour-blind-safe set with its black lightened, and Paul Tol's indigo.
PALETTE = (
    "#0072B2",
    "#D55E00",
    "#009E73",
    "#E69F00",
    "#56B4E9",
    "#CC79A7",
    "#332288",
    "#F0E442",
    "#333333",
)
NEUTRAL = "#8C8C8C"

_HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx")
_MARKERS = ("", "s", "^", "D", "v")
_FIXED = {"healthy": PALETTE[0], "disabled": PALETTE[1], "dead": PALETTE[-1]}

# A selection from a result no longer knows its table's other states, so a colour by position would
# shift; and any fixed function of the label gives some two states one colour. Hence a memory.
_given = dict(_FIXED)


@dataclass(frozen=True)
class Look:
    """How a state is drawn. A hatch and a marker set apart states that share a colour."""

    color: Any = NEUTRAL
    hatch: str = ""
    marker: str = ""

    @property
    def fill(self) -> dict[str, Any]:
        """The keywords for a filled shape."""
        return {"facecolor": self.color, "hatch": self.hatch, "edgecolor": "white", "linewidth": 0}

    @property
    def ink(self) -> str:
        """The colour for text on this fill."""
        from matplotlib.colors import to_rgb

        red, green, blue = to_rgb(self.color)
        return "black" if 0.3 * red + 0.59 * green + 0.11 * blue > 0.55 else "white"


def chosen_colors(colors: Colors) -> dict[str, Any]:
    """Check the argument `colors`. It may hold labels that a figure lacks, to serve them all."""
    from matplotlib.colors import is_color_like

    if colors is None:
        return {}
    if not isinstance(colors, Mapping):
        raise ArgumentError(
            f"colors={colors!r} must map labels to colours, as in {{'healthy': 'teal'}}."
        )
    for label, color in colors.items():
        if not is_color_like(color):
            raise ArgumentError(
                f"colors gives {label!r} the value {color!r}, which is no colour. Use a name "
                "such as 'teal' or a code such as '#0072B2'."
            )
    return {as_label(label): color for label, color in colors.items()}


def looks(states: Sequence[str], chosen: Mapping[str, Any]) -> dict[str, Look]:
    """The looks of the states of one figure. A new state takes the colour that is least in use."""
    _given.update({state: _FIXED[state.lower()] for state in states if state.lower() in _FIXED})
    for state in states:
        if state not in _given and state not in chosen:
            here = Counter(_given[other] for other in states if other in _given)
            anywhere = Counter(_given.values())
            _given[state] = min(PALETTE, key=lambda color: (here[color], anywhere[color]))
    seniority = {state: i for i, state in enumerate(_given)}
    repeats: Counter[str] = Counter()
    found = {}
    for state in sorted(states, key=lambda state: seniority.get(state, -1)):
        color = chosen[state] if state in chosen else _given[state]
        turn = repeats[str(color)] % len(_HATCHES)
        repeats[str(color)] += 1
        found[state] = Look(color, _HATCHES[turn], _MARKERS[turn])
    return {state: found[state] for state in states}
