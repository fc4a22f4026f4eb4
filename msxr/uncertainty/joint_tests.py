"""The covariance matrix of a result's estimates, and Wald tests of several estimates at once."""

from __future__ import annotations

import numpy as np
import xarray as xr

from msxr.errors import ArgumentError, warn
from msxr.kernels.arrays import Floats
from msxr.measures.intervals import CovarianceFactor, check_covariance_known, reported_values
from msxr.table.labels import listing
from msxr.table.limits import check_memory

SECOND_SUFFIX = "_2"  # A covariance has each dimension twice, the second time with this suffix.

# Numerical derivatives are good to about 1e-7 of a standard error. So a combination of
# standardized estimates whose standard error is below 1e-5 counts as an exact relation.
_SMALLEST_EIGENVALUE = 1e-10


def covariance(result: xr.Dataset, *, max_bytes: float | None = None) -> xr.DataArray:
    """The covariance matrix of the estimates in a result.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `infer`, `compare` or `sullivan`, or a selection from one.
    max_bytes : float, optional
        The memory that this may take; by default half of what is available.

    Returns
    -------
    xarray.DataArray
        Over the dimensions of ``estimate`` and the same again with the suffix ``_2``.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> frame = pd.DataFrame({"age": 0, "origin": "alive", "destination": ["alive", "dead"],
    ...     "count": [50, 50]})
    >>> result = msxr.from_counts(frame, closure="truncate").mslt.infer(lambda t: t.probability)
    >>> msxr.covariance(result.squeeze(["age", "origin"], drop=True)).to_pandas().round(6)
    destination_2   alive    dead
    destination
    alive          0.0025 -0.0025
    dead          -0.0025  0.0025
    """
    matrix = _matrix(result, 3, max_bytes)
    estimate = reported_values(result)["estimate"]
    second_dims = {dim: f"{dim}{SECOND_SUFFIX}" for dim in estimate.dims}
    coords = {second_dims[d]: estimate[d].values for d in estimate.dims if d in estimate.coords}
    array = xr.DataArray(
        matrix.reshape(estimate.shape * 2),
        dims=(*estimate.dims, *second_dims.values()),
        name="covariance",
        attrs={"long_name": "covariance"},
    )
    return array.assign_coords(estimate.coords).assign_coords(coords)


def wald_test(
    result: xr.Dataset, *, null: float | xr.DataArray = 0.0, max_bytes: float | None = None
) -> xr.Dataset:
    """Test whether all the estimates in a result are zero, or equal to other null values.

    With d the estimates minus `null` and V their covariance, the statistic ``d' V^- d`` is
    chi-squared with the rank of V as its degrees of freedom (Schneider and Myrskylä 2023,
    section 6). So values that follow from others, such as a total beside its parts, add nothing.

    Parameters
    ----------
    result : xarray.Dataset
        A result of `infer`, `compare` or `sullivan`, or a selection from one; typically gaps
        between groups. It is refused if arithmetic has made its intervals untrue.
    null : float or xarray.DataArray
        The values under the hypothesis, matched by label.
    max_bytes : float, optional
        The memory that this may take; by default half of what is available.

    Returns
    -------
    xarray.Dataset
        The scalars ``statistic``, ``df`` and ``p_value``.

    Examples
    --------
    >>> import msxr, pandas as pd
    >>> frame = pd.DataFrame({"age": 0, "origin": "alive", "destination": ["alive", "dead"],
    ...     "count": [60, 40]})
    >>> result = msxr.from_counts(frame, closure="truncate").mslt.infer(lambda t: t.probability)
    >>> test = msxr.wald_test(result, null=0.5)
    >>> round(test.statistic.item(), 3), test.df.item(), round(test.p_value.item(), 3)
    (4.167, 1, 0.041)
    """
    from scipy.special import chdtrc

    matrix = _matrix(result, 6, max_bytes)
    estimate = reported_values(result)["estimate"]
    gap, se = estimate.values.ravel() - _null(estimate, null), np.sqrt(matrix.diagonal())
    if (unknown := ~np.isfinite(gap + se)).any():
        raise ArgumentError(
            f"{unknown.sum()} of the {unknown.size} values have no estimate, standard error or "
            "null value. Select the others, with sel or dropna."
        )
    varies = se > 0
    z = gap[varies] / se[varies]
    values, vectors = np.linalg.eigh(matrix[np.ix_(varies, varies)] / np.outer(*[se[varies]] * 2))
    kept = values > _SMALLEST_EIGENVALUE * values.max(initial=0)
    along = z @ vectors[:, kept]
    statistic, rank = float((along**2 / values[kept]).sum()), int(kept.sum())
    fixed = abs(gap) > 1e-8 * np.maximum(abs(estimate.values.ravel()), 1)
    if (fixed & ~varies).any() or (abs(z - vectors[:, kept] @ along) > 0.5).any():
        warn(
            "The null values break a relation that the estimates keep exactly, as when shares "
            "that sum to 1 are all tested against 0. The test leaves that part out; test values "
            "that are free to vary, or give another null=."
        )
    p_value = float(chdtrc(rank, statistic)) if rank else 1.0
    return xr.Dataset(
        {
            "statistic": ((), statistic, {"long_name": "Wald statistic"}),
            "df": ((), rank, {"long_name": "degrees of freedom"}),
            "p_value": ((), p_value, {"long_name": "p-value"}),
        }
    )


def _null(estimate: xr.DataArray, null: float | xr.DataArray) -> Floats:
    """The argument `null` as a flat array, in the order of the estimates."""
    if not isinstance(null, xr.DataArray):
        if np.ndim(null) or np.asarray(null).dtype.kind not in "fiu":
            raise ArgumentError(f"null={null!r} must be a number or a labelled DataArray.")
        return np.full(estimate.size, null, dtype=float)
    if unlabelled := [d for d in null.dims if d in estimate.indexes and d not in null.indexes]:
        raise ArgumentError(
            f"null has no labels for {listing(unlabelled)}, and nothing is matched by position. "
            "Give them with assign_coords."
        )
    try:
        return null.reindex_like(estimate).variable.set_dims(dict(estimate.sizes)).values.ravel()
    except ValueError:
        raise ArgumentError(
            f"null has the sizes {dict(null.sizes)}, which do not fit those of the estimates, "
            f"{dict(estimate.sizes)}. Give it some of their dimensions, with their labels."
        ) from None


def _matrix(result: xr.Dataset, copies: int, max_bytes: float | None) -> Floats:
    """The covariance (N, N) of the flattened estimates, if that many `copies` fit in memory.

    The matrix is multiplied out from the factor that the result stores. `copies` is the number of
    arrays of this size to allow memory for, as the caller computes further with the matrix.
    """
    factor, source, se = CovarianceFactor.of(result)
    size, layers, components = factor.shape
    what = f"The covariance of {size:,} values"
    check_memory(copies * 8 * size * size, max_bytes, what, "Select those that are needed.")
    factor, source = factor.reshape(-1, components), source.ravel()
    order = np.argsort(source, kind="stable")
    order = order[source[order] != 0]
    check_covariance_known(source[order])
    matrix = np.zeros((size, size))
    for shared in np.split(order, np.flatnonzero(np.diff(source[order])) + 1):
        matrix[np.ix_(shared // layers, shared // layers)] += factor[shared] @ factor[shared].T
    matrix[np.isnan(se)] = matrix[:, np.isnan(se)] = np.nan
    return matrix
