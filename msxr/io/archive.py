"""Saving tables and results in netCDF files, and loading them."""

from __future__ import annotations

from typing import Any

import xarray as xr

from msxr.io.atomic import PathLike, as_path, replacing


def save(obj: xr.Dataset | xr.DataArray, path: PathLike) -> None:
    """Write a table or a result to a netCDF file, replacing any previous one only on success.

    Examples
    --------
    >>> import msxr, tempfile
    >>> ds = msxr.from_life_table({"age": [0, 1], "qx": [0.5, 1.0]})
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     msxr.save(ds, f"{folder}/table.nc")
    ...     msxr.load(f"{folder}/table.nc").identical(ds)
    True
    """
    ds = obj.to_dataset() if isinstance(obj, xr.DataArray) else obj
    with replacing(path) as temporary:
        ds.drop_encoding().assign_attrs(msxr_kind=type(obj).__name__).to_netcdf(temporary)


def load(path: PathLike) -> Any:
    """Read what `save` wrote.

    Examples
    --------
    See `save`.
    """
    ds = xr.load_dataset(as_path(path), decode_timedelta=False).drop_encoding()
    return ds[next(iter(ds))] if ds.attrs.pop("msxr_kind") == "DataArray" else ds
