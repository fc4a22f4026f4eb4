"""Turning xarray and pandas objects, and mappings of them, into netCDF groups, and back.

Each object becomes one group. What netCDF cannot say about it, such as its type, its original names
and its indexes, goes into the group's *layout*, an attribute that holds JSON.

`save` calls `pack`, and `load` calls `unpack`. A *field* is one array of the object: a variable, a
coordinate, a column or a level of an index. Its *spec* is the part of the layout that restores its
name, type and attributes.
"""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from msxr.errors import ArgumentError, MsxrError
from msxr.io.archive import coding
from msxr.io.archive.coding import from_literal, to_literal
from msxr.io.archive.netcdf import Group, StoredVariable
from msxr.measures.intervals import as_estimates
from msxr.table.labels import blank_objects
from msxr.table.provenance import fingerprint

LAYOUT = "msxr_layout"
PANDAS = ("DataFrame", "Series")


class _Field(NamedTuple):
    """One array of an object: a variable or a coordinate, or a frame's column or index level."""

    name: Hashable
    dims: tuple[Hashable, ...]
    values: Any
    attrs: Mapping[Any, Any]
    coordinate: bool


def pack(obj: object) -> Group:
    """The netCDF group that holds an object. A mapping becomes a group of groups."""
    if isinstance(obj, xr.Dataset):
        node = _group_of(_fields(obj), obj.attrs, {"kind": "Dataset", **_indexes(obj)})
        if "probability" in obj and not any(v.chunks for v in obj.data_vars.values()):
            with suppress(MsxrError):  # a piece of a table is saved all the same
                node.attrs["msxr_table_fingerprint"] = fingerprint(obj)
        return node
    if isinstance(obj, xr.DataArray):
        values = _Field(obj.name, obj.dims, obj.data, obj.attrs, False)
        fields = [*_fields(obj.coords.to_dataset()), values]
        return _group_of(fields, {}, {"kind": "DataArray", **_indexes(obj)})
    if isinstance(obj, pd.DataFrame):
        return _frame_group(obj, {"kind": "DataFrame"})
    if isinstance(obj, pd.Series):
        name = to_literal(obj.name, "The name of the Series")
        frame = obj.to_frame("values" if obj.name is None else obj.name)
        return _frame_group(frame, {"kind": "Series", "name": name})
    if isinstance(obj, Mapping):
        groups = coding.safe_names(obj)
        names = dict(zip(groups, to_literal(list(obj), "A name in the mapping"), strict=True))
        attrs = {LAYOUT: json.dumps({"kind": "mapping", "groups": names})}
        return Group({}, attrs, dict(zip(groups, map(pack, obj.values()), strict=True)))
    raise ArgumentError(
        "An archive holds a Dataset, DataArray, DataFrame or Series, or a mapping from names to "
        f"these, not a {type(obj).__name__}. The call is msxr.save(obj, path). Of a fitted model, "
        "save the table(), which carries the uncertainty, and the coefficients."
    )


def _fields(ds: xr.Dataset) -> list[_Field]:
    """The variables and coordinates of a Dataset. A MultiIndex is represented by its levels."""
    fields = []
    for name, variable in ds.variables.items():
        index = ds.indexes.get(name)
        if isinstance(index, pd.MultiIndex) and name in ds.dims:
            continue  # its levels are coordinates too
        extension = isinstance(index, pd.Index) and not isinstance(variable.dtype, np.dtype)
        values = ds.indexes[name].get_level_values(name).array if extension else variable.data
        fields.append(_Field(name, variable.dims, values, variable.attrs, name in ds.coords))
    return fields


def _indexes(obj: xr.Dataset | xr.DataArray) -> dict[str, Any]:
    """The part of the layout that records an object's indexes, so that `load` can restore them.

    It lists the coordinates of each index. A MultiIndex lists its dimension and then its levels.
    """
    names = [list(coords) for _, coords in obj.xindexes.group_by_index()]
    return {"indexes": to_literal(names, "A coordinate's name")}


def _levels(index: pd.Index) -> list[pd.Index]:
    """The levels of a pandas index, of which a plain index has one."""
    return [index.get_level_values(level) for level in range(index.nlevels)]


def _frame_group(frame: pd.DataFrame, layout: dict[str, Any]) -> Group:
    """The group for a DataFrame: a variable for each index level and column, over one dimension."""

    def field(name: Hashable, column: pd.Index | pd.Series, coordinate: bool) -> _Field:
        """A column or an index level as an array over the rows."""
        values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
        return _Field(name, (row,), values, {}, coordinate)

    row = coding.safe_names([*frame.index.names, *frame.columns, "row"])[-1]
    fields = [
        field("index" if level.name is None else level.name, level, True)
        for level in _levels(frame.index)
    ]
    fields += [field(name, column, False) for name, column in frame.items()]
    header = [[level.tolist(), str(level.dtype), level.name] for level in _levels(frame.columns)]
    layout = layout | {
        "index": to_literal(list(frame.index.names), "The index's name"),
        "columns": to_literal(header, "A column's name"),
    }
    return _group_of(fields, frame.attrs, layout)


def _group_of(fields: Sequence[_Field], attrs: Mapping[Any, Any], layout: dict[str, Any]) -> Group:
    """The group that holds some arrays and attributes.

    Names and values are encoded for netCDF, and all that is needed to restore them is added to
    `layout`. Coordinates are listed in the attribute "coordinates", where other readers look for
    them.
    """
    dims = list(dict.fromkeys(dim for field in fields for dim in field.dims))
    others = [i for i, f in enumerate(fields) if not (f.coordinate and f.dims == (f.name,))]
    safe = coding.safe_names([*dims, *(fields[i].name for i in others)])
    dim_names = dict(zip(dims, safe[: len(dims)], strict=True))
    names = dict(zip(others, safe[len(dims) :], strict=True))
    auxiliary = {name: set(fields[i].dims) for i, name in names.items() if fields[i].coordinate}
    unattached = dict(auxiliary)

    variables, specs = {}, {}
    for i, field in enumerate(fields):
        what = "The array" if field.name is None else repr(field.name)
        values, spec = coding.encode_values(field.values, what)
        if isinstance(values, np.ndarray):
            spec["checksum"] = coding.checksum(values)
        ours = coding.type_attrs(spec)
        attached = [name for name, needs in auxiliary.items() if needs <= set(field.dims)]
        if attached and not field.coordinate:
            ours["coordinates"] = " ".join(attached)
            unattached = {k: v for k, v in unattached.items() if k not in attached}
        plain, spec["attrs"] = coding.encode_attrs(field.attrs, what, ours)
        name = names[i] if i in names else dim_names[field.name]
        variables[name] = StoredVariable(tuple(dim_names[dim] for dim in field.dims), values, plain)
        specs[name] = {"name": to_literal(field.name, what), "coordinate": field.coordinate} | spec

    ours = {"coordinates": " ".join(unattached)} if unattached else {}
    plain, rest = coding.encode_attrs(attrs, f"the {layout['kind']}", ours)
    dim_literals = {name: to_literal(dim, "A dimension's name") for dim, name in dim_names.items()}
    layout = layout | {"dims": dim_literals, "variables": specs, "attrs": rest}
    return Group(variables, plain | {LAYOUT: json.dumps(layout)}, {})


def layout_of(node: Group) -> dict[str, Any]:
    """A group's layout. Raises `ValueError` if something that the layout lists is missing."""
    layout = json.loads(node.attrs[LAYOUT])
    for part, found in (("variables", node.variables), ("groups", node.groups)):
        if lost := set(layout.get(part, ())) - set(found):
            raise ValueError(f"{min(lost)!r} is missing from its {part}")
    return layout


def remove_additions(node: Group) -> list[str]:
    """Take out the variables and groups that another program has added, and return their paths.

    Added attributes are loaded. Those of a mapping or of a frame's column have no place in the
    loaded object, so their paths are returned too, in ncdump's notation: "variable:attribute".
    """
    layout, added = layout_of(node), list[str]()
    if layout["kind"] == "mapping":
        added += [f":{key}" for key in coding.decode_attrs(node.attrs, [])]
    for name, spec in layout["variables"].items() if layout["kind"] in PANDAS else ():
        attrs = coding.decode_attrs(node.variables[name].attrs, [], coding.type_attrs(spec))
        added += [f"{name}:{key}" for key in attrs]
    for part, found in (("variables", node.variables), ("groups", node.groups)):
        for name in [name for name in found if name not in layout.get(part, ())]:
            added.append(name)
            del found[name]
    for name, child in node.groups.items():
        added += [f"{name}/{path}" for path in remove_additions(child)]
    return added


def unpack(node: Group) -> Any:
    """The object that `pack` was given, from a group whose values are NumPy or dask arrays."""
    layout = layout_of(node)
    if layout["kind"] == "mapping":
        return {from_literal(v): unpack(node.groups[k]) for k, v in layout["groups"].items()}
    fields = [_field(node.variables[k], spec, layout) for k, spec in layout["variables"].items()]
    attrs = coding.decode_attrs(node.attrs, layout["attrs"])
    if layout["kind"] in PANDAS:
        frame = _frame(fields, layout)
        if layout["kind"] == "Series":
            frame = frame.iloc[:, 0].rename(from_literal(layout["name"]))
        frame.attrs = attrs
        return frame
    if layout["kind"] == "Dataset":
        return as_estimates(_dataset(fields, layout).assign_attrs(attrs))
    if layout["kind"] != "DataArray":
        raise ValueError(f"it holds a {layout['kind']!r}")
    *coords, values = fields
    array = xr.DataArray(_variable(values), _dataset(coords, layout).coords, name=values.name)
    # Another program may have added attributes to the group, which has none of its own.
    array.attrs |= {key: value for key, value in attrs.items() if key not in array.attrs}
    array.attrs |= {key: attrs[key] for key in ("history",) if key in attrs}
    return array


def _field(stored: StoredVariable, spec: coding.Spec, layout: dict[str, Any]) -> _Field:
    """Decode one stored variable. Its type is checked, and so is its checksum unless it is lazy."""
    if stored.values.dtype != coding.stored_dtype(np.dtype(spec["dtype"])):
        raise ValueError(f"{spec['name']!r} is no longer of the type that was saved")
    if isinstance(stored.values, np.ndarray):
        coding.check_values(stored.values, spec, stored.attrs)
        values = coding.decode_values(stored.values, spec)
    else:
        values = stored.values.astype(spec["dtype"])
    return _Field(
        from_literal(spec["name"]),
        tuple(from_literal(layout["dims"][dim]) for dim in stored.dims),
        values,
        coding.decode_attrs(stored.attrs, spec["attrs"], coding.type_attrs(spec)),
        spec["coordinate"],
    )


def _variable(field: _Field) -> xr.Variable:
    """One decoded array as an xarray variable, with exactly the dtype that was saved."""
    if field.values.ndim > len(field.dims):  # one label selected from a pandas array
        return xr.Variable("label", field.values, field.attrs)[0]
    if not isinstance(field.values.dtype, np.dtype):  # as an index, it keeps its pandas dtype
        return xr.Variable(field.dims, pd.Index(field.values), field.attrs)
    if not isinstance(field.values, np.ndarray) or field.values.dtype != object:
        return xr.Variable(field.dims, field.values, field.attrs)
    variable = blank_objects(field.dims, field.values.shape)
    variable.values[...], variable.attrs = field.values, field.attrs
    return variable


def _dataset(fields: Sequence[_Field], layout: dict[str, Any]) -> xr.Dataset:
    """A Dataset from decoded arrays, with exactly the indexes that the layout lists."""
    ds = xr.Dataset({field.name: _variable(field) for field in fields})
    ds = ds.set_coords([field.name for field in fields if field.coordinate])
    indexes = from_literal(layout["indexes"])
    ds = ds.drop_indexes([name for name in ds.xindexes if [name] not in indexes])
    for name, *levels in indexes:
        if levels:
            ds = ds.set_xindex(levels)
        elif name not in ds.xindexes:
            ds = ds.set_xindex([name])
    return ds


def _frame(fields: Sequence[_Field], layout: dict[str, Any]) -> pd.DataFrame:
    """A DataFrame from decoded arrays, of which the first are the levels of its index."""

    def index(levels: list[Any]) -> pd.Index:
        """A pandas index from the values, dtype and name of each level."""
        made = [pd.Index(v, dtype, name=name, tupleize_cols=False) for v, dtype, name in levels]
        return made[0] if len(made) == 1 else pd.MultiIndex.from_arrays(made)

    names = from_literal(layout["index"])
    levels, columns = fields[: len(names)], fields[len(names) :]
    rows = index([(f.values, f.values.dtype, name) for f, name in zip(levels, names, strict=True)])
    series = {i: pd.Series(f.values, dtype=f.values.dtype) for i, f in enumerate(columns)}
    frame = pd.DataFrame(series, pd.RangeIndex(len(rows)))
    header = [(v, coding.pandas_dtype(kind), n) for v, kind, n in from_literal(layout["columns"])]
    frame.index, frame.columns = rows, index(header)
    return frame
