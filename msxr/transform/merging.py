"""Joining states, or causes of death, into fewer."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from msxr.bridge.align import Input
from msxr.bridge.starts import Initial, shares_input
from msxr.errors import ArgumentError
from msxr.kernels.transform.merging import merge
from msxr.table import schema
from msxr.table.chain import Chain
from msxr.table.labels import Label, States, as_label, check_distinct, listing
from msxr.transform.rebuilding import rebuild, variables_of, warn_of_dropped_rates, with_history
from msxr.uncertainty.propagation import carried


def merge_states(
    ds: xr.Dataset, states: Mapping[Label, States], *, initial: Initial = True
) -> xr.Dataset:
    """Join states or causes of death into fewer, or rename them.

    The row of a new state is the mean of its members' rows, weighted at each age by the number of
    the cohort in each member. The cohort therefore has the same numbers in each new state at every
    age, and the same years. Results for another cohort can change, and so can results that follow
    individual lives, such as variances and episodes.

    Parameters
    ----------
    ds : xarray.Dataset
        A life table.
    states : mapping
        From each new label to the old labels, which must be all living or all absorbing states.
        States that are not named stay as they are.
    initial : True, str, mapping or DataArray
        The cohort's starting distribution; by default the table's. It is not needed for joining
        causes of death or for renaming states.

    Returns
    -------
    xarray.Dataset
        The new table, with the uncertainty of `ds`. A lazy table stays lazy. If living states are
        joined, the table has the cohort's starting distribution, no rows before the cohort starts,
        and no ``rate``.

    Examples
    --------
    >>> import msxr
    >>> ds = msxr.datasets.load("disability")
    >>> merged = ds.mslt.merge_states({"alive": ["healthy", "disabled"]}, initial="healthy")
    >>> before = ds.mslt.expectancy(age=65, initial="healthy", total=True)
    >>> bool(abs(merged.mslt.expectancy(age=65, initial=True, total=True) - before).max() < 1e-12)
    True
    """
    chain = schema.read(ds)
    new = _new_labels(chain, states)
    origins = tuple(dict.fromkeys(new[: len(chain.origins)]))
    absorbing = tuple(dict.fromkeys(new[len(chain.origins) :]))
    into = np.array([(origins + absorbing).index(label) for label in new])
    renamed = dict(zip(chain.destinations, new, strict=True))
    parts = {
        name: own
        for name, own in chain.parts.items()
        if all(renamed[part] == part and new.count(part) == 1 for part in own)
    }
    target = replace(chain, origins=origins, absorbing=absorbing, parts=parts)
    joins_living = len(origins) < len(chain.origins)
    keeps_rates = not joins_living and parts == chain.parts
    variables = variables_of(chain) if keeps_rates else variables_of(chain, "rate")

    def transform(table: xr.Dataset) -> xr.Dataset:
        """Join the states of the table.

        `carried` also calls this on slightly changed tables, to find the new uncertainty.
        """
        own = replace(chain, table=table)
        if not joins_living:
            return rebuild(own, partial(merge, into=into, by_age=False), target, variables)
        shares = cohort_input(own, initial)
        kernel = partial(merge, into=into, by_age="age" in shares.data.dims)
        return rebuild(own, kernel, target, (*variables, "initial"), inputs={"initial": shares})

    result = carried(transform, chain.table, by_age=not joins_living)
    if joins_living:
        warn_of_dropped_rates(chain, "merge_states")
    cohort = initial if joins_living else None
    return with_history(result, "merge_states", states=states, initial=cohort)


def cohort_input(chain: Chain, initial: Initial) -> Input:
    """The starting distribution of the cohort that a transformation follows.

    `merge_states` and `calibrate` cannot work without a cohort, so an `initial` that gives none is
    refused.
    """
    shares = shares_input(chain, initial)
    if shares is None:
        raise ArgumentError(
            f"initial={initial!r} gives no cohort to follow. Pass True for the table's shares, a "
            "state, or a mapping from state to share."
        )
    return shares


def _new_labels(chain: Chain, states: Mapping[Label, States]) -> list[str]:
    """Check the argument `states`, and give the new label of each destination."""
    if not isinstance(states, Mapping) or not states:
        raise ArgumentError(
            "states must be a mapping from new labels to lists of old ones, as in "
            "{'ill': ['mild', 'severe']}."
        )
    new: dict[str, str] = {}
    for label, members in states.items():
        chosen = chain.select(members, "all", f"states[{label!r}]")
        old = [state for state, named in zip(chain.destinations, chosen, strict=True) if named]
        if twice := [state for state in old if state in new]:
            raise ArgumentError(f"states names {listing(twice)} twice. Put each in one new state.")
        if len({state in chain.origins for state in old}) > 1:
            raise ArgumentError(
                f"{label!r} would join transient and absorbing states ({listing(old)}). Join "
                "states of one kind."
            )
        new |= dict.fromkeys(old, as_label(label))
    if clash := [s for s in chain.destinations if s not in new and s in new.values()]:
        raise ArgumentError(
            f"The new label {listing(clash)} is that of a state that stays as it is. List it among "
            "the members, or choose another label."
        )
    labels = [new.get(state, state) for state in chain.destinations]
    check_distinct(labels)
    return labels
