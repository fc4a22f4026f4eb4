"""Numerical derivatives of a user's function, for the delta method.

The function's argument, a table or an array of estimates, varies with some independent sources of
uncertainty. Each source has K components, which are standard normal variables. An array ``z`` of
shape (B, sources, K) therefore describes B perturbed copies of the argument.

`Estimand` calls the function on such copies. `assign_layers` finds the sources that can be
perturbed at the same time, `central_differences` gives the derivatives, and `classify` finds the
values for which the delta method does not hold.

N counts the values that the function returns. A layer is a set of sources that never affect the
same value. Perturbing a whole layer at once saves calls of the function.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from msxr.bridge.user_function import as_numbers, values_of_copies
from msxr.errors import MsxrError, quiet
from msxr.kernels.arrays import Bools, Floats, Ints
from msxr.uncertainty.factors import STEP
from msxr.uncertainty.perturbation import BATCH, BATCH_CELLS

# The function is first tried on this many random copies, to see how far its values can move.
_TRIALS = 16
# The trials lie so many standard errors away: the first distance, or the second if the function
# refuses the copies at the first.
_TRIAL_DISTANCES = (2.0, 0.1)
# Standard errors. A move this small still shows which values a source affects.
_PROBE_DISTANCE = 0.01
# Standard errors: a hundredth of the trials' distance, at which a smooth function is nearly linear.
_NEAR_DISTANCE = 0.02
# A relative change below this is rounding error, and does not show that a source affects a value.
_ROUNDING_ERROR = 1e-13
# The search for layers stops if its table of layers by values would have more entries than this.
MAX_LAYER_TABLE_SIZE = 2_500_000


class Perturbable(Protocol):
    """An uncertain argument, of which perturbed copies can be made along the dimension `BATCH`.

    Attributes
    ----------
    active : (sources, K)
        Which components change anything.
    cells
        The number of floats in one copy, by which the size of a batch is chosen.
    """

    active: Bools
    cells: int

    @property
    def original(self) -> Any:
        """The argument as it was estimated."""

    def nudged(self, z: Floats) -> Any:
        """Copies that are moved linearly, for very small z."""

    def moved(self, z: Floats) -> Any:
        """Copies that are valid arguments however large z is."""


class Estimand:
    """A user's function, evaluated on perturbed copies of its argument as flat arrays of N values.

    Attributes
    ----------
    estimate
        The function's result for the original argument.
    values : (N,)
        The same result, flattened.
    largest
        The largest finite absolute value among them.
    takes_batches
        Whether the function treats a further dimension as a group, which is found by trying. A
        function that sums over everything or picks by position gets one copy at a time.
    batch_size
        How many copies to make at once.
    spread : (N,)
        The most that each value moved in the random trials, per standard error of the argument.
    """

    def __init__(self, func: Callable[[Any], Any], argument: Perturbable) -> None:
        """Compute the estimate, and try the function on random copies of its argument."""
        self.func, self.argument = func, argument
        self.estimate = as_numbers(func(argument.original))
        self.values = self.estimate.values.astype(float).ravel()
        self.largest = abs(self.values[np.isfinite(self.values)]).max(initial=0)
        self.batch_size = max(BATCH_CELLS // max(argument.cells, self.values.size), 1)
        self.takes_batches = False
        self._rng = np.random.default_rng(0)
        try:
            self.spread = self._run_trials(_TRIAL_DISTANCES[0])
        except MsxrError:
            self.spread = self._run_trials(_TRIAL_DISTANCES[1])

    def random_directions(self, copies: int) -> Floats:
        """Standard normal numbers z for so many copies."""
        return self._rng.standard_normal((copies, *self.argument.active.shape))

    def evaluate(self, copies: Any) -> Floats:
        """The values (B, N) for B copies. Warnings are withheld, as the estimate has given them."""
        with quiet():
            batches = self.takes_batches
            return values_of_copies(self.func, copies, BATCH, self.estimate, at_once=batches)

    def _run_trials(self, distance: float) -> Floats:
        """Find out whether the function `takes_batches`, and return its `spread`."""
        self.takes_batches = False
        count = min(self.batch_size, _TRIALS)
        copies = self.argument.moved(distance * self.random_directions(count))
        if self.batch_size > 1:
            alone = self.evaluate(copies.isel({BATCH: [0, -1]}))
            self.takes_batches = True
            try:
                values = self.evaluate(copies)
                allowed = 1e-7 * abs(alone - self.values) + 1e-12 * self.largest
                self.takes_batches = not (abs(values[[0, -1]] - alone) > allowed).any()
            except Exception:  # A real fault shows again when the copies come one at a time.
                self.takes_batches = False
        if not self.takes_batches:
            values = self.evaluate(copies)
        spread = np.fmax.reduce(abs(values - self.values))
        for _ in range(_TRIALS // count - 1):
            values = self.evaluate(self.argument.moved(distance * self.random_directions(count)))
            spread = np.fmax(spread, np.fmax.reduce(abs(values - self.values)))
        return spread / distance


class Layers(NamedTuple):
    """Sets of sources that never affect the same value, and so can be perturbed together.

    A result by group needs a single layer, however many independent groups there are. Differences
    from a reference group need two layers, and a sum over the groups needs one for each group.

    Attributes
    ----------
    of_source : (sources,)
        The layer of each source.
    source_of_value : (layers, N) or None
        The source in each layer that affects each value, or -1 if none does. It is None if it would
        be too large; every source then has a layer of its own.
    """

    of_source: Ints
    source_of_value: Ints | None


def assign_layers(estimand: Estimand) -> Layers:
    """Put the sources into as few layers as a greedy search can.

    All sources start as one set. Each round halves every set, and finds by trial which values each
    half affects. Sets in the same layer are tried together, so the number of calls of the function
    grows only with the logarithm of the number of sources.
    """
    sources, values = len(estimand.argument.active), estimand.values.size
    layer_of_set = np.zeros(1, dtype=np.intp)
    set_of_value = np.zeros((1, values), dtype=np.intp)
    for bit in reversed(range((sources - 1).bit_length())):
        if 2 * set_of_value.size > MAX_LAYER_TABLE_SIZE:
            return Layers(np.arange(sources), None)
        half = np.arange(sources) >> bit
        trial_of_source = 2 * layer_of_set[half >> 1] + (half & 1)
        affected = _affected_values(estimand, trial_of_source, 2 * len(set_of_value))
        trial, value = np.nonzero(affected & np.repeat(set_of_value >= 0, 2, axis=0))
        affecting_half = 2 * set_of_value[trial >> 1, value] + (trial & 1)
        layer_of_set, set_of_value = _first_fit(affecting_half, value, half[-1] + 1, values)
    return Layers(layer_of_set, set_of_value)


def _affected_values(estimand: Estimand, trial_of_source: Ints, trials: int) -> Bools:
    """(trials, N): the values that change when a trial's sources move, in two random directions."""
    affected = []
    step = max(estimand.batch_size // 2, 1)
    for start in range(0, trials, step):
        # The copy for trial -1 moves no source, and is the one to compare with.
        trial = np.append(-1, np.repeat(np.arange(start, min(start + step, trials)), 2))
        z = estimand.random_directions(len(trial)) * (trial[:, None] == trial_of_source)[..., None]
        found = estimand.evaluate(estimand.argument.moved(_PROBE_DISTANCE * z))
        same = np.isclose(found[1:], found[0], rtol=_ROUNDING_ERROR, atol=0, equal_nan=True)
        affected.append(~(same[::2] & same[1::2]))
    return np.concatenate(affected)


def _first_fit(member: Ints, value: Ints, sets: int, values: int) -> tuple[Ints, Ints]:
    """Put each set in the lowest layer in which no other set affects any of the same values.

    The set ``member[i]`` affects the value ``value[i]``. Returns the two arrays of `Layers`.
    """
    order = np.argsort(member, kind="stable")
    affected = np.split(value[order], np.searchsorted(member[order], np.arange(1, sets)))
    layer = np.zeros(sets, dtype=np.intp)
    set_of_value = np.full((1, values), -1, dtype=np.intp)
    for i, own in enumerate(affected[:sets]):
        free = (set_of_value[:, own] < 0).all(axis=1)
        layer[i] = free.argmax() if free.any() else len(set_of_value)
        if not free.any():
            set_of_value = np.concatenate([set_of_value, np.full_like(set_of_value, -1)])
        set_of_value[layer[i], own] = i
    return layer, set_of_value[: layer.max() + 1]


class Differences(NamedTuple):
    """Central differences in B directions, each of which is one component of one layer.

    Attributes
    ----------
    layer, component : (B,)
    slope : (B, N)
        The derivative of each value, per standard deviation of the component.
    bend : (B, N)
        Half the difference between the slopes on the two sides; nearly 0 for a smooth function.
    """

    layer: Ints
    component: Ints
    slope: Floats
    bend: Floats


def central_differences(estimand: Estimand, layers: Layers) -> Iterator[Differences]:
    """Differentiate along every active component of every layer, a batch at a time."""
    argument = estimand.argument
    active = np.zeros((layers.of_source.max() + 1, argument.active.shape[1]), dtype=bool)
    np.logical_or.at(active, layers.of_source, argument.active)
    all_layers, all_components = np.nonzero(active)
    middle = estimand.evaluate(argument.nudged(np.zeros((1, *argument.active.shape))))
    step = max(estimand.batch_size // 2, 1)
    for start in range(0, len(all_layers), step):
        layer, component = all_layers[start : start + step], all_components[start : start + step]
        z = np.zeros((len(layer), *argument.active.shape))
        z[np.arange(len(layer)), :, component] = STEP * (layers.of_source == layer[:, None])
        up, down = np.split(estimand.evaluate(argument.nudged(np.concatenate([z, -z]))), 2)
        affected = True if layers.source_of_value is None else layers.source_of_value[layer] >= 0
        slope = np.where(affected, (up - down) / (2 * STEP), 0.0)
        bend = np.where(affected, (up + down - 2 * middle) / (2 * STEP), 0.0)
        yield Differences(layer, component, slope, bend)


def classify(
    estimand: Estimand, slope: Floats, bend: Floats, *, linearised: bool = False
) -> tuple[Bools, Bools]:
    """Find the values that are constant but for rounding error, and those that have no derivative.

    `slope` and `bend` (N,) are the lengths of the `Differences` over all directions. A real change
    grows when the argument moves further, as it does in the trials; rounding error does not. A
    value that really changes has no derivative if its slope is zero, as on the step of a quantile,
    or if its slopes on the two sides differ, as at a corner.

    The uncertainty of a transformed table is `linearised`: a quantity that the transformation holds
    fixed still moves in the trials, with the square of the distance. It counts as constant.
    """
    spread = estimand.spread
    changes = spread > 1e-9 * np.maximum(abs(estimand.values), 1 + 1e-4 * estimand.largest)
    constant = ~changes & (spread < 0.05 * slope)
    at_corner, flat = changes & (bend > 0.1 * slope), changes & (slope < 1e-4 * spread)
    if flat.any():
        z = _NEAR_DISTANCE * estimand.random_directions(min(estimand.batch_size, 8))
        nearby = estimand.evaluate(estimand.argument.moved(z))
        near_spread = np.fmax.reduce(abs(nearby - estimand.values)) / _NEAR_DISTANCE
        # A probability far in a tail is smooth, though it grows a thousandfold in the trials.
        flat &= ~((near_spread > 0.1 * slope) & (near_spread < 10 * slope))
        if linearised:
            constant |= flat & (near_spread > 1e-4 * spread) & (near_spread < 0.1 * spread)
    no_derivative = ((at_corner | flat) & ~constant) | ~np.isfinite(slope)
    return constant, no_derivative & np.isfinite(estimand.values)
