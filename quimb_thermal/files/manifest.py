"""Keep a result's names, types and attributes exactly, although netCDF interprets some of them.

An attribute `scale_factor`, for example, would rescale the values on reading. So only harmless ones
are written as netCDF attributes. All are listed in one JSON attribute, the manifest, for `load`.
"""

import json
import re
from collections.abc import Hashable, Mapping
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr

MANIFEST = "quimb_thermal_manifest"
ARRAY_NAME = "__xarray_dataarray_name__"  # xarray's own attribute

# The CF conventions, xarray or HDF5 act on these, and on names that start with an underscore.
_RESERVED = re.compile(
    r"scale_factor|add_offset|missing_value|valid_(min|max|range)|calendar|coordinates|bounds|dtype"
    r"|CLASS|NAME|REFERENCE_LIST|DIMENSION_LIST|DIMENSION_LABELS|quimb_thermal_.*"
)
_TIME_UNITS = re.compile(r".*since.*|(day|hour|minute|(milli|micro|nano)?second)s", re.DOTALL)


def check_attrs(dataset: xr.Dataset) -> None:
    """Refuse attributes other than numbers, strings and flat lists of them."""
    for attrs in (dataset.attrs, *(variable.attrs for variable in dataset.variables.values())):
        for name, value in attrs.items():
            try:
                array = np.asarray(value)
                json.dumps(_encode(value))
            except (TypeError, ValueError):
                array = np.asarray(None)
            if not isinstance(name, str) or array.dtype.kind not in "iufcU" or array.ndim > 1:
                raise TypeError(
                    f"The attribute {name}={value!r} cannot be stored in netCDF. Make it a number, "
                    "a string or a flat list of them, and its name a string."
                )


def _encode(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.char in "gG":  # Python has no number that holds a long double
            raise TypeError(value.dtype)
        kind = "array" if isinstance(value, np.ndarray) else "scalar"
        return {kind: _encode(value.tolist()), "dtype": value.dtype.str}
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, range):
        return {"range": [value.start, value.stop, value.step]}
    if isinstance(value, list | tuple):
        items = [_encode(item) for item in value]
        return items if isinstance(value, list) else {"tuple": items}
    return value


def _decode(value: Any) -> Any:
    match value:
        case {"array": items, "dtype": dtype}:
            return np.array(_decode(items), dtype)
        case {"scalar": item, "dtype": dtype}:
            return np.array(_decode(item), dtype)[()]
        case {"complex": parts}:
            return complex(*parts)
        case {"range": parts}:
            return range(*parts)
        case {"tuple": items}:
            return tuple(_decode(items))
        case list():
            return [_decode(item) for item in value]
    return value


def _encode_dtype(dtype: np.dtype) -> Any:
    if dtype.kind != "T":
        return dtype.str
    # Strings of any length, which is how xarray holds those of pandas.
    return {"na_object": repr(dtype.na_object)} if hasattr(dtype, "na_object") else {}


def _decode_dtype(dtype: Any) -> Any:
    if isinstance(dtype, str):
        return dtype
    missing = {"nan": np.nan, "None": None, "<NA>": import_module("pandas").NA}
    return np.dtypes.StringDType(**_each(missing.__getitem__, dtype))


def _each(convert: Any, attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    return {name: convert(value) for name, value in attrs.items()}


def _shown(attrs: Mapping[Any, Any], dated: bool = False) -> dict[str, Any]:
    """Return the attributes that netCDF can hold and that no reader acts on."""
    shown = {}
    for name, value in attrs.items():
        array = np.asarray(value)
        plain = re.fullmatch(r"[^\W_][\w .-]*", name) and not _RESERVED.fullmatch(name)
        text = "".join(array.ravel()) if array.dtype.kind == "U" else None
        if name == "units" and (dated or text is None or _TIME_UNITS.fullmatch(text)):
            continue
        if (plain or name == ARRAY_NAME) and array.size:
            if text is None:
                shown[str(name)] = array[()]
            elif not re.search("[\0\ud800-\udfff]", text):
                shown[str(name)] = array.tolist()
    return shown


def _name(name: Hashable) -> str:
    if not isinstance(name, str) or name in ("", ".") or re.search("[/\0]", name):
        raise TypeError(
            f"The name {name!r} cannot be stored in netCDF. Rename it to a non-empty string "
            "without '/'."
        )
    return str(name)


def pack(dataset: xr.Dataset) -> xr.Dataset:
    """Return what to write for a dataset."""
    check_attrs(dataset)
    variables: dict[str, xr.Variable] = {}
    entries, coords = [], []
    for name, variable in dataset.variables.items():
        stored = _name(name)
        if name in dataset.coords and name not in dataset.dims and re.search(r"\s", stored):
            stored = re.sub(r"\s", "_", stored)  # netCDF lists coordinates with spaces between
            while stored in {*dataset.variables, *dataset.dims, *variables}:
                stored += "_"
        values = variable.values
        dtype = _encode_dtype(values.dtype)
        values = values.astype(object) if values.dtype.kind == "T" else values
        attrs = _shown(variable.attrs, dated=values.dtype.kind in "mM")
        variables[stored] = xr.Variable([_name(dim) for dim in variable.dims], values, attrs)
        coords += [stored] * (name in dataset.coords)
        role = "index" if name in dataset.xindexes else "coord" if stored in coords else "data"
        entry = {"name": name, "stored": stored, "role": role, "dtype": dtype}
        entries.append(entry | {"attrs": _each(_encode, variable.attrs)})
    manifest = json.dumps({"attrs": _each(_encode, dataset.attrs), "variables": entries})
    root = _shown(dataset.attrs) | {MANIFEST: manifest}
    return xr.Dataset(variables, attrs=root).set_coords(coords)


def unpack(stored: xr.Dataset) -> xr.Dataset:
    """Undo `pack`."""
    manifest = json.loads(stored.attrs[MANIFEST])
    data: dict[str, xr.Variable] = {}
    coords: dict[str, xr.Variable] = {}
    for entry in manifest["variables"]:
        variable = stored.variables[entry["stored"]]
        values = variable.values.astype(_decode_dtype(entry["dtype"]), copy=False)
        restored = xr.Variable(variable.dims, values, _each(_decode, entry["attrs"]))
        (data if entry["role"] == "data" else coords)[entry["name"]] = restored
    attrs = _each(_decode, manifest["attrs"])
    dataset = xr.Dataset(data, xr.Coordinates(coords, indexes={}), attrs)
    for entry in manifest["variables"]:
        if entry["role"] == "index":
            dataset = dataset.set_xindex(entry["name"])
    return dataset
