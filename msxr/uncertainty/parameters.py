"""Tables whose uncertainty comes from the parameters of a model that was fitted elsewhere.

The user's function `build` makes a table from the parameters. Its derivatives along a factor of the
parameters' covariance are stored as the table's own factors.

A factor of the covariance V is a matrix F with V = F F'. The source is a name that identifies the
estimates, by which tables from the same estimates are known to be correlated. B counts the sets of
slightly changed parameters from which the derivatives are found.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr

from msxr.builders import long_format
from msxr.errors import ArgumentError, MsxrError, quiet, warn
from msxr.kernels.arrays import Floats
from msxr.table import schema
from msxr.table.labels import listing
from msxr.table.sources import (
    COMPONENT,
    SOURCE,
    UNCERTAIN_VARIABLES,
    identity,
    with_factors,
    without_uncertainty,
)
from msxr.uncertainty.factors import STEP, central_difference, root
from msxr.uncertainty.perturbation import BATCH

Build = Callable[[xr.DataArray], xr.Dataset]


def from_parameters(build: Build, estimate: pd.Series, covariance: pd.DataFrame) -> xr.Dataset:
    """Build a table, with its uncertainty, from parameters that were estimated elsewhere.

    With L L' the covariance, `build` is differentiated along the columns of L. Whatever it
    derives from the parameters carries their uncertainty: ``probability``, ``rate``, ``ax`` and
    ``initial``. Tables made from the same estimate and covariance are correlated, in separate
    calls too.

    Parameters
    ----------
    build : callable
        Maps a DataArray over ``parameter`` to a table. It is quickest if further dimensions of
        its argument become groups, as they do when it selects parameters by label.
    estimate : pandas.Series
        The parameters by name.
    covariance : pandas.DataFrame
        With the same names in its index and its columns, in any order. It may be singular.

    Returns
    -------
    xarray.Dataset
        ``build(estimate)`` with its uncertainty, for `infer` and `bootstrap`.

    Examples
    --------
    >>> import msxr, numpy as np, pandas as pd
    >>> def build(theta):
    ...     rate = np.exp(theta.sel(parameter="log_rate", drop=True))
    ...     cell = rate.expand_dims(age=[85], origin=["alive"], destination=["dead"])
    ...     return msxr.from_rates(cell, closure="open")
    >>> estimate = pd.Series({"log_rate": np.log(0.5)})
    >>> ds = msxr.from_parameters(build, estimate, pd.DataFrame(0.01, *[estimate.index] * 2))
    >>> result = ds.mslt.infer(lambda table: table.mslt.expectancy(timing="exact"))
    >>> round(result.estimate.item(), 6), round(result.se.item(), 6)
    (2.0, 0.2)
    """
    if not callable(build):
        raise ArgumentError(f"build must be a function, not a {type(build).__name__}.")
    theta, factor, source = _parameters(estimate, covariance)
    ds = _table(build, theta)
    if SOURCE in ds.variables:
        warn(
            "The table that build returns has an uncertainty of its own, which is replaced by that "
            "of the parameters. To count both, add its parameters to estimate and covariance."
        )
    ds = without_uncertainty(ds)
    steps = xr.DataArray(STEP * np.concatenate([factor, -factor], 1), dims=("parameter", BATCH))
    with quiet():  # any warning was shown for the estimate
        moved = _perturbed_values(build, theta + steps, ds)
    factors = {}
    for name, values in moved.items():
        up, down = np.split(values, 2)
        change = central_difference(up, down, ds[name].values)
        if name not in UNCERTAIN_VARIABLES and (abs(change) > 0).any():
            raise ArgumentError(
                f"The variable {name!r} of the table that build returns depends on the parameters, "
                f"but uncertainty is carried by {listing(UNCERTAIN_VARIABLES)} alone. Leave it "
                "out, and compute it from the table inside the function given to infer."
            )
        if name == "probability" or (abs(change) > 0).any():
            factors[name] = xr.Variable((COMPONENT, *ds[name].dims), change)
    if not any((abs(change) > 0).any() for change in factors.values()):
        raise ArgumentError(
            "The table that build returns does not depend on the parameters that have a variance. "
            "Compute it from build's argument, and do not round."
        )
    return with_factors(ds, factors, xr.Variable((), source))


def _parameters(estimate: pd.Series, covariance: pd.DataFrame) -> tuple[xr.DataArray, Floats, str]:
    """Check the arguments; return the parameters, their covariance's factor and their source."""
    if not isinstance(estimate, pd.Series) or not isinstance(covariance, pd.DataFrame):
        raise ArgumentError(
            "estimate must be a pandas Series and covariance a DataFrame, so that they are matched "
            f"by name; found {type(estimate).__name__} and {type(covariance).__name__}."
        )
    names = estimate.index
    if names.nlevels > 1 or not names.is_unique or names.empty:
        raise ArgumentError(
            f"estimate needs one plain, distinct name for each parameter; found {listing(names)}."
        )
    for side, labels in (("index", covariance.index), ("columns", covariance.columns)):
        if len(labels) != len(names) or set(labels) != set(names):
            raise ArgumentError(
                f"The {side} of covariance must hold the names in estimate, once each; it lacks "
                f"{listing(n for n in names if n not in labels)} and adds "
                f"{listing(n for n in labels if n not in names)}. Label both alike."
            )
    values = pd.to_numeric(estimate, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (bad := ~np.isfinite(values)).any():
        raise ArgumentError(
            f"The estimate of {listing(names[bad])} is not a finite number. Give its value; a "
            "parameter that was held fixed has 0 in its row and column of the covariance."
        )
    order = np.argsort(names.astype(str))  # the source must not depend on the order given
    matrix = covariance.loc[names[order], names[order]].apply(pd.to_numeric, errors="coerce")
    matrix = matrix.to_numpy(dtype=float, na_value=np.nan)
    theta = xr.DataArray(values, {"parameter": long_format.storable_labels(names)}, "parameter")
    source = f"parameters-{identity(names[order], values[order], matrix)}"
    return theta, root(matrix)[np.argsort(order)], source


def _table(build: Build, theta: xr.DataArray) -> xr.Dataset:
    """The user's table for the parameters `theta`, checked and in memory."""
    ds = schema.read(build(theta.copy())).table.compute()
    if "initial" in ds and "age" not in ds["initial"].dims:
        ds["initial"] = ds["initial"].expand_dims(age=[ds["age"].values.min()])
    return ds.drop_vars("parameter", errors="ignore") if "parameter" not in ds.dims else ds


def _table_values(ds: xr.Dataset, like: xr.Dataset, *batch: str) -> dict[str, Floats]:
    """A table's numeric variables as arrays (B, ...), with dimensions ordered as in `like`.

    `like` is the table at the estimate. A table whose ages, states or groups differ from those of
    `like` is refused, since the two could not be subtracted to find a derivative.
    """
    for name in (*like.indexes, "width"):
        if name in like.variables and not like.variables[name].equals(ds.variables.get(name)):
            raise ArgumentError(
                f"The {name} of the table that build returns changes with the parameters. Keep "
                "its grid, states and groups fixed."
            )
    sizes = {dim: ds.sizes[dim] for dim in batch}
    return {
        str(name): ds.variables[name]
        .set_dims({**sizes, **like[name].sizes})
        .values.reshape(math.prod(sizes.values()), *like[name].shape)
        for name, variable in like.data_vars.items()
        if name in UNCERTAIN_VARIABLES or (variable.dtype.kind == "f" and name != "count")
    }


def _perturbed_values(build: Build, thetas: xr.DataArray, like: xr.Dataset) -> dict[str, Floats]:
    """The `_table_values` of the tables for many sets of parameters, which lie along `BATCH`.

    `build` gets all sets in one call if that gives the same as calling it for each set in turn.
    """

    def one(i: int) -> dict[str, Floats]:
        """The values of the table that is built from the set of parameters at position `i`."""
        try:
            table = _table(build, thetas.isel({BATCH: i}))
        except MsxrError as error:
            raise ArgumentError(
                f"build fails {STEP:g} standard errors away from the estimate, so a parameter lies "
                f"on a boundary. Give it no variance, or put it on a log or logit scale. {error}"
            ) from None
        return _table_values(table, like)

    ends = {i: one(i) for i in (0, -1)}
    try:
        together = _table_values(_table(build, thetas), like, BATCH)
        if all(
            np.allclose(together[name][i], value[0], rtol=1e-12, atol=1e-14, equal_nan=True)
            for i, alone in ends.items()
            for name, value in alone.items()
        ):
            return together
    except Exception:  # A real fault shows again when the sets come one at a time.
        pass
    singles = [one(i) for i in range(thetas.sizes[BATCH])]
    return {name: np.concatenate([single[name] for single in singles]) for name in singles[0]}
