"""The commutation matrices D, N and M."""

from __future__ import annotations

import math
from numbers import Real
from typing import Literal

import numpy as np
import xarray as xr

from msxr.actuarial.contract import prepare
from msxr.actuarial.flows import Annuity, Flow, Insurance
from msxr.actuarial.interest import Interest, Rate
from msxr.actuarial.legs import move_mask
from msxr.actuarial.portfolio import Portfolio, issue_age
from msxr.bridge.timing import TimingLike
from msxr.errors import ArgumentError
from msxr.kernels.arrays import Floats, Ints, product
from msxr.kernels.money.valuation import Valuation
from msxr.kernels.recursion import forward
from msxr.table import schema
from msxr.table.labels import Transitions, as_labels, check_choice, check_names
from msxr.table.provenance import labelled

_COLUMNS = {
    "D": ("discounted survivors in state", "1"),
    "N": ("discounted person-years in state from this age on", "years"),
    "M": ("discounted moves into the destination from this age on", "1"),
}


def commutation(
    ds: xr.Dataset,
    transitions: Transitions = (None, None),
    *,
    interest: Rate = None,
    force: Rate = None,
    payment: Literal["continuous", "due"] = "continuous",
    frequency: float = 1,
    age: float | xr.DataArray | None = None,
    radix: float = 1,
    timing: TimingLike = None,
) -> xr.Dataset:
    """The commutation matrices of Keyfitz and Rogers (1982, eq. 12 and 17), discounted to age 0.

    ``D(x) = exp(-force x) l(x)``, N(x) is the integral of D from x on, and M(x) that of the
    discounted moves. With origins as rows, ``N(x) = D(x) a(x)`` and ``M(x) = D(x) A(x)``. D is
    singular wherever a state is empty, so use `annuity` and `insurance` for the values.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    transitions : tuple or list of tuple, optional
        The moves that M counts; by default all.
    payment : {"continuous", "due"}
        ``"due"`` gives the columns of printed tables: N sums D over the starts of the periods,
        and M pays at their ends.
    frequency : float
        Periods per year, under ``"due"``.
    age, radix
        The cohort's starting age and size, as for `life_table`. On a select table each group
        starts at its ``issue_age``, as for `reserve`.
    interest, force, timing
        As for `present_value`. The rate at the cohort's starting age holds back to age 0.

    Returns
    -------
    xarray.Dataset
        ``D`` and ``N`` by the groups, attained ``age``, ``origin`` and ``state``; ``M`` by
        ``destination`` in place of ``state``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> columns = ds.mslt.commutation(interest=0.25, payment="due", radix=1000).squeeze()
    >>> columns.D.values, columns.N.values, columns.M.sel(destination="dead").values
    (array([1000.,  400.]), array([1400.,  400.]), array([720., 320.]))
    """
    check_choice("payment", payment, ("continuous", "due"))
    if not (isinstance(radix, Real) and 0 < radix < math.inf):
        raise ArgumentError(f"radix={radix!r} must be a positive number, such as 1 or 100_000.")
    chain = schema.read(ds)
    states, starting = len(chain.origins), issue_age(chain, age)
    income = Annuity(payment=payment, frequency=frequency)
    cover = Insurance(
        transitions, payment="end" if payment == "due" else "continuous", frequency=frequency
    )
    flows: list[Flow] = [income, cover]
    destinations = as_labels(ds["destination"].values)
    into = np.equal.outer(chain.destinations, destinations)
    masks = [None, 1.0 * move_mask(chain, cover)[..., None] * into]
    portfolio = Portfolio.of(chain, flows, starting, single=True)
    contract = prepare(portfolio, Interest.of(interest, force), timing, masks=masks)

    def columns(valuation: Valuation, at: Ints) -> Floats:
        block, first = valuation.block, at[0]
        start = radix * np.exp(-valuation.force[:, first] * block.age[first])
        lx = forward(valuation.step[:, first : at[-1]], start[:, None, None] * np.eye(states))
        if block.missing is not None:
            lx = np.where(block.missing[:, first, None, :, None], np.nan, lx)
        values = [valuation.mean([i], np.full(len(at), first), at) for i in range(2)]
        return np.concatenate([lx, *(product(lx, value) for value in values)], axis=-1)

    output = {"origin": None, "_column": np.arange(2 * states + len(destinations))}
    stacked = contract.by_attained_age(columns, chain.given - 1, output)
    check_names(_COLUMNS, stacked)
    parts = {}
    for i, (name, (long_name, units)) in enumerate(_COLUMNS.items()):
        dim, labels = ("destination", destinations) if name == "M" else ("state", chain.origins)
        part = stacked.isel(_column=slice(i * states, i * states + len(labels)))
        part = part.rename(_column=dim).assign_coords({dim: np.array(labels)})
        parts[name] = part.assign_attrs(long_name=long_name, units=units)
    return labelled(
        xr.Dataset(parts),
        chain,
        "commutation",
        "commutation matrices",
        None,
        transitions=transitions,
        payment=payment,
        frequency=frequency if payment == "due" else None,
        starting_age=portfolio.age if portfolio.start is None else starting,
        radix=radix,
        **contract.settings,
    )
