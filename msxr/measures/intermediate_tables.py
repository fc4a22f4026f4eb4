"""The tables on the straight line between two groups, and one step off it in a single part."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from msxr.kernels.arrays import Bools, Floats, Ints, some
from msxr.kernels.faults import CELL
from msxr.kernels.rewards.gradients import residual_cells
from msxr.kernels.rewards.rate_parts import RateLine
from msxr.table.chain import Chain
from msxr.table.labels import Places, as_labels
from msxr.table.sources import COMPONENT, STORED

BATCH = "intermediate"
_LEAST_RESIDUAL = 1e-3  # beside the largest difference in its row, if it is to make up for that


class Line:
    """Two groups of a table, as arrays (G, A, S, D) in the chain's order.

    Attributes
    ----------
    ends
        The two groups' own tables. Those between them have rates only if these contribute.
    extras
        The further variables that differ: ``initial``, and the rest as ``other``.
    moved : (A, S, D)
        The cells that differ in any of the other groups.
    """

    def __init__(
        self, chain: Chain, dim: str, positions: list[int], rates: bool, residual: int | None
    ) -> None:
        table = chain.table.isel({dim: positions})
        unused = [*STORED, "count"]
        unused += [str(name) for name, v in table.variables.items() if COMPONENT in v.dims]
        table = table.drop_vars(unused, errors="ignore").compute()
        listed = as_labels(table["destination"].values)
        self.order = [listed.index(label) for label in chain.destinations]
        self.labels = {
            "age": np.sort(table["age"].values),
            "origin": table["origin"].values,
            "destination": table["destination"].values[self.order],
        }
        table = table.sel(self.labels)
        self.ends = [table.isel({dim: i}, drop=True) for i in (0, 1)]
        self.residual = residual

        self.rate_name = chain.rate_name
        cells = [name for name in ("probability", *["rate"] * rates, "ax") if name in table]
        dims = dict.fromkeys(d for name in cells for d in table[name].dims if d not in (*CELL, dim))
        self.sizes = {str(d): table.sizes[d] for d in (*dims, *CELL)}
        self._pairs = {name: self._pair(name) for name in cells}
        lacks = np.isnan(self._pairs["probability"])
        for name, pair in self._pairs.items():
            # Nobody is in a row that a group lacks, so it can borrow the other's.
            self._pairs[name] = pair = np.where(lacks, pair[::-1], pair)
            if name == "ax":
                middle = np.isnan(pair) & ~np.isnan(pair[::-1])
                pair[...] = np.where(middle, chain.width[:, None, None] / 2, pair)
        self._changes = {k: np.nan_to_num(pair[1] - pair[0]) for k, pair in self._pairs.items()}

        self._rates = None
        self._rated = np.zeros((*lacks.shape[1:3], 1, 1), dtype=bool)
        if rates:
            rows, rate = (list(self._pairs[name]) for name in ("probability", "rate"))
            self._rates = RateLine.between(rows, rate, chain.width)
            groups = {str(d): table.get_index(d) for d in dims}
            with Places(groups, chain.labels).named():
                self._rates.check()
            self._rated = self._rates.rated[..., None, None]
            self._changes["rate"] = self._rates.change
        self._own, self._rescaled = self._free_probabilities()
        moving = [self._own, *(self._changes[name] for name in cells[1:])]
        self.moved: Bools = some(np.array(moving) != 0, (0, 1))

        differ = [
            str(name)
            for name, variable in table.data_vars.items()
            if name not in (*cells, self.rate_name)
            and variable.dtype.kind in "fiub"
            and not self.ends[0][name].equals(self.ends[1][name])
        ]
        self.extras = {"initial": [name for name in differ if name == "initial"]}
        self.extras["other"] = [name for name in differ if name != "initial"]

    @property
    def cells(self) -> int:
        """The floats in one table, with its other groups."""
        return math.prod(self.sizes.values()) * len(self._pairs)

    def _pair(self, name: str) -> Floats:
        ends = [end.variables[name].set_dims(self.sizes).values for end in self.ends]
        return np.array(ends, dtype=float).reshape(2, -1, *ends[0].shape[-3:])

    def _free_probabilities(self) -> tuple[Floats, Bools]:
        """Each probability's own change, and the rows (G, A, S, 1) that have no residual to give.

        Where the residual move hardly happens, all of a row's moves make room in proportion.
        """
        own = self._changes["probability"] * ~self._rated
        room = np.fmax.reduce(residual_cells(self._pairs["probability"], self.residual))
        rescaled = ~(room > _LEAST_RESIDUAL * abs(own).max(axis=-1))
        residual_cells(own, self.residual)[...] *= rescaled
        return own, rescaled[..., None]

    def at(self, point: float) -> dict[str, Floats]:
        """The arrays after this part of the way."""
        values = {name: pair[0] + point * self._changes[name] for name, pair in self._pairs.items()}
        if self._rates is not None:
            unknown = np.isnan(self._pairs["rate"]).any(axis=0) | ~self._rated
            values["rate"] = np.where(unknown, np.nan, values["rate"])
        return self._following_rates(values)

    def _following_rates(self, values: dict[str, Floats]) -> dict[str, Floats]:
        if self._rates is None:
            return values
        rate = np.nan_to_num(values["rate"]).clip(0) * (1 - np.eye(*self._own.shape[2:]))
        rated = self._rated & ~np.isnan(values["probability"])
        found = self._rates.probability(rate * self._rated)
        return values | {"probability": np.where(rated, found, values["probability"])}

    def half_steps(
        self, values: Mapping[str, Floats], move: tuple[int, int], most: float
    ) -> Floats:
        """(A,): how far a move can go either way, at each age, and leave a valid row."""
        origin, destination = move
        room = residual_cells(values["probability"], self.residual)[..., origin]
        needed = abs(self._own[..., origin, destination]) * ~self._rescaled[..., origin, 0]
        allowed = np.where(needed > 0, room / np.where(needed > 0, needed, 1.0), np.inf)
        return np.minimum(allowed.min(axis=0) / 2, most)

    def stepped(
        self, values: Mapping[str, Floats], move: tuple[int, int], step: Floats
    ) -> dict[str, Floats]:
        """The arrays with one move's own difference added, times `step` (A,), at every age."""
        cell = np.zeros(self._own.shape[1:])
        cell[:, move[0], move[1]] = step
        moved = {name: array + cell * self._changes[name] for name, array in values.items()}
        change = cell * self._own
        total = change.sum(axis=-1, keepdims=True)
        rows = values["probability"] + change
        residual_cells(rows, self.residual)[...] -= (total * ~self._rescaled)[..., 0]
        moved["probability"] = rows / (1 + total * self._rescaled)
        return self._following_rates(moved)

    def spliced(
        self, values: Mapping[str, Floats], stepped: list[dict[str, Floats]], ages: Ints
    ) -> dict[str, Floats]:
        """A batch in which each table takes one of the `ages` from one of the `stepped` arrays."""
        batch = {}
        for name, array in values.items():
            batch[name] = np.repeat(array[None], len(stepped) * len(ages), axis=0)
            rows = np.concatenate([own[name][:, ages].swapaxes(0, 1) for own in stepped])
            batch[name][np.arange(len(rows)), :, np.tile(ages, len(stepped))] = rows
        return batch

    def tables(self, batch: Mapping[str, Floats], point: float, **steps: list[float]) -> xr.Dataset:
        """Label a batch. The further variables are at `point`, plus a step for each table."""
        dims, shape = (BATCH, *self.sizes), (-1, *self.sizes.values())
        first, second = self.ends
        variables = {
            name: xr.Variable(dims, array.reshape(shape), first[name].attrs)
            for name, array in batch.items()
        }
        for part, names in self.extras.items():
            way = point + xr.Variable(BATCH, steps[part]) if part in steps else point
            for name in names:
                start, end = (table.variables[name].astype(float) for table in (first, second))
                variables[name] = start + way * (end - start)
                variables[name].attrs = first[name].attrs
        return first.drop_vars(self.rate_name, errors="ignore").assign(variables)
