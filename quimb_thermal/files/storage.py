"""Save and load results and purifications."""

import json
from collections.abc import Callable
from importlib import import_module
from typing import Any

import xarray as xr

from . import container, manifest
from .container import Groups
from .verification import blaming

_UNNAMED = "__xarray_dataarray_variable__"  # xarray's own name for it

# For each kind of file that holds a state: its class, and the functions to its groups and back.
# The classes lie on a higher floor, so their modules enter them here.
CODECS: dict[str, tuple[type, Callable[[Any], Groups], Callable[[Groups], Any]]] = {}


def _faithful(kind: str, dataset: xr.Dataset) -> bytes | None:
    """Build a result's file, and return it if it reads back the same."""
    packed = manifest.pack(dataset)
    try:
        content = container.build(kind, {"": packed})
        back = manifest.unpack(container.parse(content)[1][""])
    except MemoryError:
        raise
    except Exception:  # xarray, h5netcdf and h5py each refuse in their own ways
        return None
    same = back.equals(dataset) and all(
        back[name].dtype == variable.dtype for name, variable in dataset.variables.items()
    )
    return content if same else None


def _content(kind: str, dataset: xr.Dataset) -> bytes:
    """Return a result's file, or name what would not come back from it."""
    if content := _faithful(kind, dataset):
        return content
    culprits = [
        f"{name!r} of type {variable.dtype}"
        for name, variable in dataset.variables.items()
        if not _faithful(kind, xr.Dataset({name: (variable.dims, variable.values)}))
    ]
    raise TypeError(
        f"netCDF cannot give back {' and '.join(culprits) or 'this result'} as it is, so nothing "
        "was written. Convert to numbers or strings with astype, and undo a MultiIndex with "
        "reset_index."
    )


def save(result: Any, path: Any) -> None:
    """Write a result or a purification to a netCDF-4 file, atomically.

    Parameters
    ----------
    result : xarray.DataArray, xarray.Dataset, Purification or LowestStates
        A saved result also opens with ``xarray.open_dataset``.
    path : str or pathlib.Path
        The file, which is replaced if it exists.

    Raises
    ------
    TypeError
        If `load` could not return a name, an attribute or a value as it is.
    """
    for kind, (cls, to_groups, _) in CODECS.items():
        if isinstance(result, cls):
            groups = to_groups(result)
            manifest.check_attrs(groups[""])
            return container.write_bytes(container.as_path(path), container.build(kind, groups))
    if isinstance(result, xr.DataArray):
        clash = result.name in (None, _UNNAMED, *result.coords, *result.dims)
        dataset = result.to_dataset(name=_UNNAMED if clash else result.name)
        if clash and result.name is not None:
            dataset.attrs[manifest.ARRAY_NAME] = result.name
        content = _content("array", dataset)
    elif isinstance(result, xr.Dataset):
        content = _content("dataset", result)
    else:
        raise TypeError(
            "save(result, path) takes a DataArray, a Dataset, a Purification or LowestStates, not "
            f"{type(result).__name__}."
        )
    container.write_bytes(container.as_path(path), content)


def _decoded(kind: str, groups: Groups) -> Any:
    """Return the result or the state that a file's groups hold."""
    if kind not in ("array", "dataset"):
        # The kind is the class's name in snake case. Asking for the class imports its module.
        getattr(import_module("quimb_thermal"), kind.title().replace("_", ""))
        *_, from_groups = CODECS[kind]
        return from_groups(groups)
    root = groups[""]
    if manifest.MANIFEST in root.attrs:
        root = manifest.unpack(root)
    if kind == "dataset":
        return root
    # In format 1, coordinates with a space in their name are data variables, ahead of the array.
    *coords, name = root.data_vars
    array = root.set_coords(coords)[name]
    if array.name == _UNNAMED:
        array.name = root.attrs.get(manifest.ARRAY_NAME)
    return array


def load(path: Any) -> Any:
    """Read what `save` wrote.

    Parameters
    ----------
    path : str or pathlib.Path
        The file. A damaged, foreign or newer one raises ValueError.

    Returns
    -------
    xarray.DataArray, xarray.Dataset, Purification or LowestStates
    """
    path = container.as_path(path)
    kind, groups = container.read(path)
    with blaming(path):
        if kind != "checkpoint":
            return _decoded(kind, groups)
        call = json.loads(groups[""].attrs["identity"])["call"]
    raise ValueError(
        f"{path} is a checkpoint. Repeat its {call} call with checkpoint= to get the result."
    )
