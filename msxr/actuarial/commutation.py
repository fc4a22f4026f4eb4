"""The commutation columns D, N and M of the actuarial textbooks, as matrices over the states."""

from __future__ import annotations

from typing import Literal

import numpy as np
import xarray as xr

from msxr.actuarial.contract import Contract
from msxr.actuarial.flows import Annuity, Flow, Insurance
from msxr.actuarial.interest import Interest, Rate
from msxr.actuarial.legs import insured_transitions
from msxr.actuarial.portfolio import Portfolio, issue_age
from msxr.bridge.timing import TimingLike
from msxr.kernels.arrays import Floats, Ints, product
from msxr.kernels.money.valuation import Valuation
from msxr.kernels.recursion import forward
from msxr.table import schema
from msxr.table.labels import Transitions, as_labels, check_choice, check_names, check_radix
from msxr.table.provenance import labelled

# The long name and the units of each variable of the result.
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

    ``D(x) = exp(-force x) l(x)``, N(x) is the integral of D from x on, and M(x) is that of the
    discounted transitions. With origins as rows, ``N(x) = D(x) a(x)`` and ``M(x) = D(x) A(x)``.
    D cannot be inverted where a state is empty, so take a(x) and A(x) from `annuity` and
    `insurance`.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    transitions : tuple or list of tuple, optional
        The transitions that M counts, as ``(origin, destination)``; by default all of them.
    interest, force : float or xarray.DataArray
        The effective rate of interest per year, or the force of interest. Give one of them. An
        array may vary by attained ``age``, by groups, and over new dimensions of scenarios. The
        rate at the cohort's starting age holds back to age 0.
    payment : {"continuous", "due"}
        ``"due"`` gives the columns of printed tables: N sums D over the starts of the periods, and
        M pays at their ends.
    frequency : float
        The number of periods in a year, under ``"due"``.
    age : float or xarray.DataArray, optional
        The cohort's starting age, perhaps one for each group. The default is the youngest age or,
        on a select table, each group's ``issue_age``.
    radix : float
        The number of people who start in each state, such as 100,000.
    timing : str, float, mapping or xarray.DataArray, optional
        When transitions happen within an interval; by default as the table's ``ax`` says, or else
        ``"mid"``. It may be ``"start"``, ``"mid"``, ``"end"``, or a fraction of the interval,
        perhaps one for each transition. ``"linear"`` and ``"cubic"`` give survivorship that shape,
        and ``"exact"`` holds the table's rates constant.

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
    check_radix(radix)
    chain = schema.read(ds)
    states, starting = len(chain.origins), issue_age(chain, age)
    annuity = Annuity(payment=payment, frequency=frequency)
    insurance = Insurance(
        transitions, payment="end" if payment == "due" else "continuous", frequency=frequency
    )
    flows: list[Flow] = [annuity, insurance]
    destinations = as_labels(ds["destination"].values)
    into = np.equal.outer(chain.destinations, destinations)
    masks = [None, 1.0 * insured_transitions(chain, insurance)[..., None] * into]
    portfolio = Portfolio.of(chain, flows, starting, one_issue_each=True)
    contract = Contract.of(portfolio, Interest.of(interest, force), timing, masks=masks)

    def columns(valuation: Valuation, at: Ints) -> Floats:
        """D, N and M side by side, for one block of tables at the positions `at`."""
        block, first = valuation.block, at[0]
        start = radix * np.exp(-valuation.force[:, first] * block.age[first])
        discounted = forward(
            valuation.step[:, first : at[-1]], start[:, None, None] * np.eye(states)
        )
        if block.missing is not None:
            discounted = np.where(block.missing[:, first, None, :, None], np.nan, discounted)
        values = [valuation.mean([i], np.full(len(at), first), at) for i in range(2)]
        return np.concatenate(
            [discounted, *(product(discounted, value) for value in values)], axis=-1
        )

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
