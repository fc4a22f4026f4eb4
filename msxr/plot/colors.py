"""The colour of each state.

A state's colour follows from its label, so it is the same in every figure and every script. Where
two states of one table would get the same colour, the later in the alphabet takes a free one.
"""

from __future__ import annotations

import re
import zlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from msxr.errors import ArgumentError
from msxr.table.labels import as_label

Colors = Mapping[Any, Any] | None

# Okabe and Ito's set for colour-blind readers, with its black lightened, and Paul Tol's indigo.
_BLUE, _VERMILION, _GREEN, _ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
_SKY_BLUE, _PINK, _INDIGO, _YELLOW, _DARK = "#56B4E9", "#CC79A7", "#332288", "#F0E442", "#333333"
# Yellow is hard to see on paper, and dark grey is meant for death, so they are the last to be used.
_FIRST_CHOICES = (_BLUE, _VERMILION, _GREEN, _ORANGE, _SKY_BLUE, _PINK, _INDIGO)
PALETTE = (*_FIRST_CHOICES, _YELLOW, _DARK)
NEUTRAL = "#8C8C8C"

_USUAL_COLORS = {
    **dict.fromkeys(("healthy", "well", "alive", "active", "without"), _BLUE),
    **dict.fromkeys(("disabled", "ill", "sick", "unhealthy", "with"), _VERMILION),
    **dict.fromkeys(("dead", "death"), _DARK),
    **{"mortality": _INDIGO, "prevalence": _ORANGE},  # The two effects of decompose_sullivan.
}
_HATCHES = ("", "////", "....", "\\\\\\\\", "xxxx")
_MARKERS = ("", "s", "^", "D", "v")


@dataclass(frozen=True)
class StateStyle:
    """How a state is drawn. A hatch and a marker set apart states that share a colour."""

    color: Any = NEUTRAL
    hatch: str = ""
    marker: str = ""

    @property
    def fill(self) -> dict[str, Any]:
        """matplotlib's keywords for a filled shape."""
        return {"facecolor": self.color, "hatch": self.hatch, "edgecolor": "white", "linewidth": 0}

    @property
    def text_color(self) -> str:
        """Black or white, whichever is easier to read on this fill."""
        from matplotlib.colors import to_rgb

        red, green, blue = to_rgb(self.color)
        return "black" if 0.3 * red + 0.59 * green + 0.11 * blue > 0.55 else "white"


def checked_colors(colors: Colors) -> dict[str, Any]:
    """Check the argument `colors`. It may name labels that this figure does not have."""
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


def state_styles(
    states: Sequence[str], colors: Mapping[str, Any], table_states: Iterable[str] = ()
) -> dict[str, StateStyle]:
    """The styles of the `states` of one figure, with the user's `colors` where there are any.

    `table_states` are all the states of the table behind the figure. With them, a selection of
    states is drawn in the same colours as the whole.
    """
    assigned = _default_colors({*states, *table_states}) | dict(colors)
    uses: Counter[str] = Counter()
    styles = {}
    for state in sorted(states):
        turn = uses[str(assigned[state])] % len(_HATCHES)
        uses[str(assigned[state])] += 1
        styles[state] = StateStyle(assigned[state], _HATCHES[turn], _MARKERS[turn])
    return {state: styles[state] for state in states}


def _default_colors(states: Iterable[str]) -> dict[str, str]:
    """Give each state its preferred colour if that is free, and otherwise the least used one."""
    ordered = sorted(states, key=lambda state: (state.lower() not in _USUAL_COLORS, state))
    colors: dict[str, str] = {}
    for state in ordered:
        if (color := _preferred_color(state)) not in colors.values():
            colors[state] = color
    for state in ordered:
        colors.setdefault(state, min(PALETTE, key=list(colors.values()).count))
    return colors


def _preferred_color(state: str) -> str:
    """The colour that follows from a label alone. Numbered states take the colours in turn."""
    if state.lower() in _USUAL_COLORS:
        return _USUAL_COLORS[state.lower()]
    number = re.search(r"\d{1,9}", state)
    position = int(number[0]) - 1 if number else zlib.crc32(state.lower().encode())
    return _FIRST_CHOICES[position % len(_FIRST_CHOICES)]
