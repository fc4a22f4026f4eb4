"""A table's uncertainty, read and checked: from standard normal numbers to nearby tables."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
import xarray as xr

from msxr.builders.transitions import METHODS
from msxr.errors import TableError
from msxr.kernels.arrays import Bools, Floats, divide, row_sums, some
from msxr.kernels.checks import survivors
from msxr.kernels.faults import CELL, ROW, Fault, forbid
from msxr.kernels.transform.hazards import from_rates
from msxr.table import schema
from msxr.table.labels import Places, as_labels
from msxr.table.sources import COMPONENT, MOVING, SOURCE, source_names, without_uncertainty
from msxr.uncertainty.cautions import (
    CUT_OFF,
    STALE,
    check_present,
    incomplete,
    no_uncertainty,
    warn_of_counts,
    warn_of_sources,
)
from msxr.uncertainty.factors import STEP, closing_change
from msxr.uncertainty.moving_variable import Part
from msxr.uncertainty.numbering import Numbering

BATCH = "perturbation"
BATCH_CELLS = 1_000_000


class Variation:
    """The ways in which a table could have come out otherwise.

    Each of `sources` has `components` independent standard normal variables. Those of a table of
    counts are one for each cell, and their factor is applied without ever being formed.

    Attributes
    ----------
    table
        The table without its uncertainty, in memory.
    active : (sources, components)
        Which variables move anything.
    count, counted, closing
        The counts (G, A, S, D), 0 where there are none; the rows (G, A, S) that have some; and
        the rows of ``closure="absorb"`` that follow from those.
    of_counts, resampled
        The sources that are held as counts alone, and their `counted` rows.
    rate_methods
        For each method of `from_rates`, the intervals (G, A) whose draws are made from rates.
    """

    def __init__(self, ds: xr.Dataset) -> None:
        self.chain = schema.read(ds)
        check_present(ds)
        self._stored = self.chain.table.compute()
        self.table = without_uncertainty(self._stored)
        listed = as_labels(ds["destination"].values)
        self._order = {
            "age": np.argsort(ds["age"].values),
            "destination": np.array([listed.index(d) for d in self.chain.destinations]),
        }
        if COMPONENT in ds.indexes:
            self._order[COMPONENT] = np.argsort(ds[COMPONENT].values)
        stored = self._stored.variables[SOURCE]
        names, codes = np.unique(np.append("", source_names(stored.values)), return_inverse=True)
        if len(names) == 1:
            raise no_uncertainty()
        self._name = xr.Variable(stored.dims, codes[1:].reshape(stored.shape) - 1)
        self.numbering = Numbering(self.chain, names[1:], ds.sizes.get(COMPONENT, 0))
        self.sources, self.components = self.numbering.sources, self.numbering.components
        self.of_counts = ~self.numbering.factored
        moving = [n for n in MOVING[1:] if n in ds.variables and f"{n}_factor" in ds.variables]
        self.parts = {name: self._part(name) for name in ("probability", *moving)}
        self._read_counts()

        main = self.parts["probability"]
        places = self._places(main.sizes)
        source = np.broadcast_to(main.source, main.value.shape[:2])
        self.resampled = self.counted & self.of_counts[source][..., None]
        warn_of_sources(places, self.sources, self._source, some(~np.isnan(main.value), (2, 3)))
        if self.counted.any():
            warn_of_counts(places, self.count, source)
        self.active = np.zeros((len(self.sources), self.components), dtype=bool)
        for part in self.parts.values():
            moves = (part.factor != 0).any(axis=2)
            self.active.flat[np.broadcast_to(part.variable, moves.shape)[moves]] = True
        g, *cell = np.nonzero((self.count > 0) & (main.value < 1))
        self.active[source[g, cell[0]], self.numbering.cell[tuple(cell)]] = True
        self.cells = self.active.size + sum(
            part.value.size + part.variable.size for part in self.parts.values()
        )
        self._centre = _lifted(main.value, main.sd)
        self.rate_methods = self._rate_methods()

    def _flat(self, variable: xr.Variable, sizes: dict[str, int]) -> np.ndarray:
        """Broadcast to `sizes`, in the chain's order, with one axis for all groups."""
        ordered = variable.to_base_variable().set_dims(sizes)
        for dim, order in self._order.items():
            if dim in sizes and (np.diff(order) < 0).any():
                ordered = ordered.isel({dim: order})
        shape, groups = tuple(sizes.values()), list(sizes).index("age")
        return ordered.values.reshape(math.prod(shape[:groups]), *shape[groups:])

    def _places(self, sizes: dict[str, int]) -> Places:
        indexes = self.table.indexes
        groups = {d: indexes.get(d, range(n)) for d, n in sizes.items() if d not in CELL}
        return Places(groups, self.chain.labels)

    def _part(self, name: str) -> Part:
        variables = self._stored.variables
        core = ROW if name == "initial" else CELL
        own = [variables[n] for n in (name, f"{name}_factor", SOURCE) if n in variables]
        groups = {d: None for v in own for d in v.dims if d not in (*CELL, COMPONENT)}
        sizes = {str(d): self._stored.sizes[d] for d in (*groups, *core)}
        value = self._flat(variables[name], sizes).astype(float)
        code = self._flat(self._name, {d: n for d, n in sizes.items() if d not in CELL[1:]})
        factored = (code >= 0) & ~self.numbering.raw[code]
        factor = np.zeros((*value.shape, 0))
        if f"{name}_factor" in variables:
            fitted = self._flat(variables[f"{name}_fitted"], sizes)
            given = factored.reshape(code.shape + (1,) * (len(core) - 1))
            same = np.isclose(value, fitted, rtol=1e-6, atol=0) | np.isnan(value)
            if name != "probability":  # a joined table may have held this variable as known
                same |= np.isnan(fitted).all(axis=tuple(range(1, value.ndim)), keepdims=True)
            with self._places(sizes).named():
                forbid(given & ~same, core, STALE.format(name=name), value)
            stored = variables[f"{name}_factor"]
            factor = self._flat(stored, {**sizes, COMPONENT: stored.sizes[COMPONENT]})
            known = ~given | np.isnan(value)
            factor = np.where(np.isnan(factor) | known[..., None], 0.0, factor)
        elif factored.any():
            raise incomplete("probability_factor")
        if name == "probability":
            self._raw, self._source = self.numbering.raw[code], self.numbering.source[code]
        factor = factor.reshape(*code.shape, value[0, 0].size, factor.shape[-1])
        highest = code.max(axis=1, keepdims=True)
        code = highest if ((code == highest) | (code < 0)).all() else code
        variable = self.numbering.variable[code, : factor.shape[-1]]
        return Part(
            sizes,
            value[:, :, None] if name == "initial" else value,
            factor,
            self.numbering.source[code],
            variable,
            self.numbering.observed[variable // self.components] & (variable >= 0),
        )

    def _read_counts(self) -> None:
        main = self.parts["probability"]
        self.count = np.zeros(main.value.shape)
        self.counted = self.closing = np.zeros(main.value.shape[:3], dtype=bool)
        if not self._raw.any():
            return
        if "count" not in self.table.variables:
            raise incomplete("count")
        rows = self._raw[..., None] & ~np.isnan(main.value[..., 0])
        count = self._flat(self.table.variables["count"], main.sizes)
        self.count = np.where(rows[..., None] & (count > 0), count, 0.0)
        self.counted = row_sums(self.count) > 0
        certain = (main.value == 1).any(axis=-1) & ~survivors(main.value)
        self.closing = rows & ~self.counted & ~certain
        expected = self.closed(divide(self.count, row_sums(self.count)[..., None]))
        stale = ~np.isclose(main.value, expected, rtol=1e-6, atol=0)
        with self._places(main.sizes).named():
            follows = np.roll(some(self.counted), 1, axis=1)[..., None]
            forbid(self.closing & ~follows & ~survivors(main.value), ROW, CUT_OFF)
            bad = stale & (self.counted | self.closing)[..., None]
            forbid(bad, CELL, STALE.format(name="probability"), main.value)

    def closed(self, probability: Floats) -> Floats:
        """Probabilities (..., G, A, S, D) with the `closing` rows split as the rows before."""
        if not self.closing.any():
            return probability
        split = np.roll(probability, 1, axis=-3)
        split[..., : len(self.chain.origins)] = 0.0
        split = divide(split, row_sums(split)[..., None])
        return np.where(self.closing[..., None], split, probability)

    def _rate_methods(self) -> dict[str, Bools]:
        """For each way of turning rates into probabilities, the intervals (G, A) that follow it."""
        main, rate = self.parts["probability"], self.parts.get(self.chain.rate_name)
        if rate is None or rate.sizes != main.sizes:
            return {}
        methods, left = {}, (rate.factor != 0).any(axis=(2, 3))
        for method in METHODS:
            if method == "linear":  # it has no answer beyond this
                left = left & ~(row_sums(rate.value) * self.chain.width[:, None] > 2).any(axis=-1)
            if left.any():
                found = self._from_rates(method, rate.value[None], left)[0]
                methods[method] = left.copy()
                methods[method][left] = ~(abs(found - main.value[left]) > 1e-9).any(axis=(1, 2))
                left = left & ~methods[method]
        return {method: where for method, where in methods.items() if where.any()}

    def _from_rates(self, method: str, rate: Floats, where: Bools) -> Floats:
        width = np.broadcast_to(self.chain.width, where.shape)[where]
        chosen = rate[:, where]
        known = np.nan_to_num(chosen) * (1 - np.eye(*rate.shape[-2:]))
        try:
            probability = from_rates(known, width, np.array([method == "linear"]), self.chain.later)
        except Fault:
            raise TableError(
                "Within their sampling error the rates are too high for method='linear', which "
                "then gives negative probabilities. Use method='exponential'."
            ) from None
        return np.where(np.isnan(chosen).all(axis=-1, keepdims=True), np.nan, probability)

    def _changes(self, z: Floats) -> dict[str, Floats]:
        changes = {name: part.change(z) for name, part in self.parts.items()}
        if self.counted.any():
            main = self.parts["probability"]
            p = np.nan_to_num(main.value)
            change = z[:, main.source[..., None, None], self.numbering.cell]
            change *= (
                np.sqrt(self.count) / np.where(self.counted, row_sums(self.count), 1)[..., None]
            )
            change -= p * row_sums(change)[..., None]
            if self.closing.any():
                follows = closing_change(p, change, p.shape[2])
                change += np.roll(follows, 1, axis=2) * self.closing[..., None]
            changes["probability"] = changes["probability"] + change
        return changes

    def nudged(self, z: Floats) -> xr.Dataset:
        """The tables ``estimate + F z`` for small z (B, sources, components)."""
        centres = {name: part.value for name, part in self.parts.items()}
        centres["probability"] = self._centre
        return self.labelled({name: centres[name] + d for name, d in self._changes(z).items()})

    @property
    def original(self) -> xr.Dataset:
        """The table as it was estimated, without its uncertainty."""
        return self.table

    def moved(self, z: Floats) -> xr.Dataset:
        """Valid tables at any distance z from the estimate."""
        return self.labelled(self.drawn(z, tamed=True))

    def drawn(self, z: Floats, *, tamed: bool = False) -> dict[str, Floats]:
        """Valid values for z of any size: normal on the log scale, then rescaled to sum to 1.

        For a multinomial logit they are exactly those of the coefficients ``estimate + L z``. If
        `tamed`, a value that is small beside its error moves linearly and not exponentially.
        """
        values: dict[str, Floats] = {}
        for name, change in self._changes(z).items():
            part = self.parts[name]
            value = self._centre if tamed and name == "probability" else part.value
            positive = np.where(value > 0, value, np.inf)
            growth = change / positive
            if tamed:
                growth = growth.clip(-5, 2) + np.log1p((growth - 2).clip(0))
            elif part.observed.any():
                own = part.change(z * self.numbering.observed[:, None]) / positive
                growth += part.unbiased(own) - own
            if name in ("probability", "initial"):
                moved = value * np.exp((growth - growth.max(axis=-1, keepdims=True)).clip(-600))
                values[name] = moved / row_sums(moved)[..., None]
            else:
                values[name] = value * np.exp(growth.clip(max=50))
        for method, where in self.rate_methods.items():
            rate = values[self.chain.rate_name]
            values["probability"][:, where] = self._from_rates(method, rate, where)
        if "ax" in values:
            values["ax"] = np.minimum(values["ax"], self._longest_ax)
        return values

    @cached_property
    def _longest_ax(self) -> Floats:
        """(G, A, S, 1): the interval's width, but no limit in a row that absorbs everybody."""
        main, ax = self.parts["probability"], self.parts["ax"]
        rows, own = (dict(list(part.sizes.items())[:-1]) for part in (main, ax))
        bounded = xr.Variable(rows, survivors(main.value).reshape(*rows.values()))
        bounded = bounded.any(rows.keys() - own).set_dims(own)
        width = self.chain.width[:, None, None]
        return np.where(bounded.values.reshape(*ax.value.shape[:3], 1), width, np.inf)

    def labelled(self, values: dict[str, Floats], dim: str = BATCH) -> xr.Dataset:
        """The table with these values (B, G, A, S, D), in its own order, over a leading `dim`."""
        variables = {}
        if self.counted.any():
            total = np.where(self.counted, row_sums(self.count), np.nan)[..., None]
            values = {**values, "count": values["probability"] * total}
        for name, value in values.items():
            sizes = self.parts.get(name, self.parts["probability"]).sizes
            own = self.table.variables[name]
            variable = xr.Variable((dim, *sizes), value.reshape(-1, *sizes.values()), own.attrs)
            for core, order in self._order.items():
                if core in sizes and (np.diff(order) < 0).any():
                    variable = variable.isel({core: np.argsort(order)})
            variables[name] = variable.transpose(dim, ..., *map(str, own.dims))
        return self.table.assign(variables)


def _lifted(probability: Floats, sd: Floats) -> Floats:
    """Move any probability that is zero, or nearly, beside its error a few steps away from zero."""
    lift = np.nan_to_num(2 * STEP * sd - probability).clip(0)
    if not lift.any():
        return probability
    return (probability + lift) / (1 + row_sums(lift)[..., None])
