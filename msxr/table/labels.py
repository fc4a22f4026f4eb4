"""State labels, ages and places: reading them from arguments, and showing them in messages.

A *place* is the group, age and states of a cell. Numerical routines report a bad cell by its
position, in a `Fault`, and `Places` gives it its labels.
"""

from __future__ import annotations

import difflib
import re
import sys
import unicodedata
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from msxr.errors import ArgumentError, MsxrError, TableError
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.kernels.faults import Fault

Label = str | int
States = Label | Iterable[Label]
Move = tuple[States | None, States | None]
Transitions = Move | Sequence[Move]

AGE_TOLERANCE = 1e-5  # years: above single-precision error, far below any interval in use


def as_label(value: object) -> str:
    """A state's label as a string, so that the codes 1, 1.0 and "1" are one state."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return value.decode() if isinstance(value, bytes) else str(value)


def as_labels(values: object) -> list[str]:
    """The labels of one state or of several."""
    if getattr(values, "ndim", None) is not None:
        return [as_label(value) for value in np.asarray(values).ravel().tolist()]
    if isinstance(values, str | bytes) or not isinstance(values, Iterable):
        return [as_label(values)]
    return [as_label(value) for value in values]


def show(value: object) -> str:
    """A label or number as a message shows it."""
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64):
        value = value.item()
    if isinstance(value, float):
        return f"{value:.8g}"
    return repr(value) if isinstance(value, str) else str(value)


def listing(values: Iterable[object], most: int = 8) -> str:
    """Several labels, shortened in the middle when they are many."""
    items = list(values)
    if len(items) > most:
        return f"{listing(items[: most - 2])} ... {show(items[-1])}"
    return ", ".join(map(show, items)) or "none"


def first_place(data: xr.DataArray, chosen: Bools) -> str:
    """The labels of the earliest chosen cell, as in "age=70, sex='f'"; nothing for a scalar."""
    at = zip(data.dims, np.unravel_index(np.argmax(chosen), data.shape), strict=True)
    return ", ".join(f"{dim}={show(data[dim].values[i])}" for dim, i in at)


def suggestion(label: str, known: Iterable[str]) -> str:
    """A sentence that proposes the known label nearest to a mistyped one, or nothing."""
    by_fold = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(label.strip().casefold(), by_fold, n=1)
    return f" Did you mean {by_fold[close[0]]!r}?" if close else ""


def folded(text: str) -> str:
    """A name in lower case without accents, spaces or punctuation, for comparing spellings."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKD", text).casefold())


def slip_for(label: str, states: Iterable[str]) -> str | None:
    """The other state that `label` seems to be a mistyping of, if any.

    Labels with different numbers, such as "stage 1" and "stage 2", are different states, unless a
    digit stands in for a letter.
    """
    numbers = re.findall(r"\d+", label)
    others = [
        state
        for state in states
        if state != label
        and (
            (theirs := re.findall(r"\d+", state)) == numbers
            or (not theirs and len(state) == len(label))
        )
    ]
    letters = folded(label)  # one or two of them are a code, and may well be shared
    alike = [state for state in others if len(letters) > 2 and folded(state) == letters]
    return next(iter(alike or difflib.get_close_matches(label, others, 1, 0.8)), None)


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Raise unless an option has one of its allowed values."""
    if not isinstance(value, str | None) or value not in choices:
        raise ArgumentError(f"{name}={value!r} is not known; use one of {listing(choices, 30)}.")


def check_flag(name: str, value: object) -> None:
    """Raise unless an option is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise ArgumentError(f"{name}={value!r} must be True or False.")


def check_radix(radix: object) -> None:
    """Raise unless the size of a life table's cohort is a positive, finite number."""
    number: Any = radix  # A huge integer can be compared, but not converted to a float.
    if not (isinstance(radix, Real) and 0 < number < sys.float_info.max):
        raise ArgumentError(f"radix={radix!r} must be a positive number, such as 1 or 100_000.")


def check_names(names: Iterable[str], data: xr.DataArray) -> None:
    """Refuse to give a result's variable the name of a dimension or coordinate of `data`."""
    for name in names:
        if name in data.dims or name in data.coords:
            raise ArgumentError(
                f"A dimension or coordinate is called {name!r}, a name that the result uses for "
                f"itself. Rename it, as in .rename({name}='my_{name}')."
            )


def check_distinct(labels: Iterable[str], what: str = "state") -> None:
    """Refuse labels that differ in nothing but letter case or spaces."""
    seen: dict[str, str] = {}
    for label in labels:
        other = seen.setdefault("".join(label.casefold().split()), label)
        if other != label:
            raise TableError(
                f"The {what} labels {other!r} and {label!r} differ only in case or spaces. "
                "Spell them alike if they are one, or give them distinct names."
            )


def blank_objects(dims: Sequence[Hashable], shape: Sequence[int]) -> xr.Variable:
    """An empty variable of Python objects, for the caller to fill in place.

    If it were given a filled array, xarray would try to infer another type for it, which takes six
    times the memory.
    """
    blank = xr.Variable((*dims, "_seed"), np.empty((1,) * (len(dims) + 1), object)).isel(_seed=0)
    for size, dim in sorted(zip(shape, dims, strict=True), key=lambda pair: pair[0]):
        blank = blank.isel({dim: np.zeros(size, np.intp)})
    return blank


def snapped(age: Floats) -> Floats:
    """Ages freed from the rounding error of adding up widths, so that ``sel(age=120)`` finds
    them.
    """
    return np.where(abs(age - age.round(3)) < AGE_TOLERANCE / 10, age.round(3), age)


def find_ages(ages: ArrayLike, grid: Floats) -> Ints:
    """The position of each age in a sorted grid, within the tolerance; -1 where it is not there."""
    wanted = np.asarray(ages, dtype=float)
    position = np.minimum(np.searchsorted(grid, wanted - AGE_TOLERANCE), len(grid) - 1)
    return np.where(abs(grid[position] - wanted) <= AGE_TOLERANCE, position, -1)


@dataclass(frozen=True)
class Places:
    """The labels of a call's groups and cells, by which a kernel's `Fault` is told to the user.

    `groups` and `core` hold the labels along each dimension. `fixed` holds the labels at which the
    table was selected from a larger one.
    """

    groups: Mapping[str, Any]
    core: Mapping[str, Any]
    fixed: Mapping[str, Any] = field(default_factory=dict)

    def error(self, fault: Fault) -> MsxrError:
        """The error for the user: the fault's message, with its place given by labels."""
        sizes = [len(labels) for labels in self.groups.values()]
        parts = list(self.fixed.items())
        if fault.group is not None or np.prod(sizes) == 1:
            at = np.unravel_index(fault.group or 0, sizes) if sizes else ()
            parts += [(dim, self.groups[dim][i]) for dim, i in zip(self.groups, at, strict=True)]
        for dim, i in fault.index.items():
            if i >= 0 or len(self.core[dim]) == 1:
                parts.append((dim, self.core[dim][i]))
        where = ", ".join(f"{dim}={show(label)}" for dim, label in parts) or "the whole table"
        if fault.count > 1:
            where += f" (and {fault.count - 1} more)"
        text = fault.message.replace("{value}", show(fault.value))
        return fault.error(text.replace("{where}", where))

    @contextmanager
    def named(self, position: Ints | None = None) -> Iterator[None]:
        """Turn a `Fault` into its labelled error; `position` places a chunk among all groups."""
        try:
            yield
        except Fault as fault:
            if position is not None and fault.group is not None:
                fault.group = int(position[fault.group])
            raise self.error(fault) from None
