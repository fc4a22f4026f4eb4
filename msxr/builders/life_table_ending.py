"""What a life table says about its last class, and a closure that says otherwise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from msxr.builders.closure import Closure
from msxr.builders.life_table_columns import Reading
from msxr.builders.life_table_fit import survivors, years_lived
from msxr.builders.life_table_relations import is_last, over
from msxr.builders.raw_table import Draft
from msxr.errors import TableError, warn
from msxr.kernels.arrays import Bools, Floats, divide
from msxr.kernels.faults import Fault

_SAME_LENGTH = 0.01  # relative, beside half a printed decimal


@dataclass(frozen=True, eq=False)
class Ending:
    """The last class of each group, as arrays (G, A).

    Attributes
    ----------
    last
        Where it is.
    labelled
        Whether a label such as "85+" shows that it has no upper end.
    length
        The years that people live in it and after; NaN if no column tells.
    """

    last: Bools
    labelled: Bools
    length: Floats

    @classmethod
    def of(cls, reading: Reading, given: Mapping[str, Floats], labelled: Bools) -> Ending:
        """Gather what the columns say."""
        width, role = reading.width, reading.source.meaning
        source = given["qx" if role == "px" else role]
        last = is_last(source)
        if role in ("qx", "px"):  # printed tables often leave an open class's qx blank
            blank = np.zeros_like(last)
            blank[:, 1:] = (last & (source < 1))[:, :-1]
            blank &= labelled | ~np.isnan(given["ex"]) | (given["ax"] > width)
            last = np.where(blank.any(axis=1, keepdims=True), blank, last)
        elif role == "lx":
            last &= source > 0
        at = np.nonzero(last)
        ex, ax, m, alive, deaths, years = (
            given[name][at] for name in ("ex", "ax", "mx", "lx", "dx", "Lx")
        )
        n, lived = width[at[1]], divide(years, alive)
        is_open = np.broadcast_to(labelled, last.shape)[at] | (ax > n) | (lived > 1.02 * n)
        is_open |= ((deaths == alive) | (lived * m > 0.99)) & (alive >= 10)
        length = ex
        for other in (np.where(ax > n, ax, np.nan), divide(np.ones(1), m), lived, ax):
            length = np.where(np.isnan(length) & is_open, other, length)
        ending = cls(last, last & labelled, np.full(last.shape, np.nan))
        ending.length[at] = length
        return ending

    def at_constant_rate(self, m: Floats) -> bool:
        """Whether every group ends in an open class that lasts as long as its rate says."""
        length = self.length[self.last]
        return bool(length.size and _alike(length, divide(np.ones(1), m[self.last])).all())


def with_last_years(
    reading: Reading, given: dict[str, Floats], labelled: Bools
) -> dict[str, Floats]:
    """The columns, with the last "ex" from "Tx", and with the last "lx" that "Lx" needs.

    Few are alive there, so these quotients are rough. They yield to the length that the class
    would have without them, wherever that is within their rounding.
    """
    spans, role = reading.spans, reading.source.meaning
    if "Tx" not in spans and "Lx" not in spans:
        return given
    alive, found = survivors(reading), dict(given)

    def at_last_age(name: str) -> tuple[Bools, Floats, Bools]:
        """Where a column ends, the length without it, and whether the column allows that."""
        at = is_last(given[name])
        half = np.broadcast_to(np.where(labelled, np.nan, reading.width / 2), at.shape)[at]
        usual = np.where(given["qx"][at] == 1, half, np.nan)
        lived = divide(given["Lx"][at], given["lx"][at])
        for other in (lived, divide(np.ones(1), given["mx"][at]), given["ax"][at]):
            usual = np.where(np.isnan(other), usual, other)
        least, _, most = over(spans[name][:, at], alive[:, at])
        rounding = np.nan_to_num(spans["ax"][2][at] - spans["ax"][1][at]) if "ax" in spans else 0
        return at, usual, (least - rounding <= usual) & (usual <= most + rounding) & (role != "mx")

    if "Tx" in spans:
        at, usual, fits = at_last_age("Tx")
        if role != "lx":  # where qx is 1, the table finds that length by itself
            usual[given["qx"][at] == 1] = np.nan
        length = np.where(fits, usual, divide(given["Tx"][at], alive[1][at]))
        found["ex"] = given["ex"].copy()
        found["ex"][at] = np.where(np.isnan(given["ex"][at]), length, given["ex"][at])
    if "Lx" in spans and role != "lx":
        at, _, fits = at_last_age("Lx")
        found["lx"] = given["lx"].copy()
        found["lx"][at] = np.where(fits & (given["qx"][at] == 1), given["lx"][at], alive[1][at])
    return found


def _alike(stated: Floats, found: Floats) -> Bools:
    return abs(stated - found) <= np.minimum(0.05 + _SAME_LENGTH * stated, 0.06)


def ended(
    ending: Ending, q: Floats, ax: Floats, draft: Draft, closure: Closure, *, of_rates: bool
) -> tuple[Floats, Floats, Closure]:
    """Without a closure, end the table as it says. With one, warn if that comes to less or more."""
    width, known = draft.width, ~np.isnan(ending.length)
    blank = np.isnan(q) & (closure != "truncate")
    dies = known & (q != 1) & (blank | (closure is None))
    q, ax = np.where(dies, 1.0, q), np.where(dies, ending.length, ax)
    survive = ending.last & (q != 1)
    if closure is None and (survive & ending.labelled & (q < 1)).any():
        closure = "open"
    lived = years_lived(q, ax, width)
    if closure == "open":
        # Only the grid's last row can repeat. An earlier open class gets the same mean.
        early = survive & (q > 0) & (ending.labelled | known | of_rates)
        early &= np.isnan(np.append(q[:, 1:], np.zeros((len(q), 1)), axis=1))
        lived = divide(lived, q)
        q, ax = np.where(early, 1.0, q), np.where(early, lived, ax)
    elif closure == "absorb":
        lived = lived + (1 - q) * width / 2
    other = survive & np.where(known, ~_alike(ending.length, lived), ending.labelled)
    if closure is not None and (other := other & (known | (closure != "open"))).any():
        says = "lasts {value} years" if known[other][0] else "is open"
        text = (
            f"The data say that the last class, at {{where}}, {says}; closure={closure!r} "
            + ("changes that" if closure == "open" else "cuts it short")
            + (
                ". Leave out closure= to keep the data's own ending."
                if known[other][0] or not np.isnan(q[other][0])
                else ". Add its 'ex', 'Tx' or 'mx'."
            )
        )
        group, age = (int(i) for i in np.argwhere(other)[0])
        fault = Fault(text, TableError, group, {"age": age}, ending.length[group, age], other.sum())
        warn(str(draft.places.error(fault)))
    return q, ax, closure
