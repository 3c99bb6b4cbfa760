"""Save and load results and purifications."""

import json
from abc import ABC, abstractmethod
from importlib import import_module
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from . import container
from .container import Groups

_UNNAMED = "__xarray_dataarray_variable__"  # xarray's own name for it


class Storable(ABC):
    """A public class that is saved as several groups. Its `kind` is its name in lower case."""

    kind: ClassVar[str]

    @abstractmethod
    def to_groups(self) -> Groups:
        """Return what a file holds."""

    @classmethod
    @abstractmethod
    def from_groups(cls, groups: Groups) -> Self:
        """Undo `to_groups`."""


def _check_attrs(dataset: xr.Dataset) -> None:
    for attrs in (dataset.attrs, *(variable.attrs for variable in dataset.variables.values())):
        for name, value in attrs.items():
            if np.asarray(value).dtype.kind not in "iufcU" or np.ndim(value) > 1:
                raise TypeError(
                    f"The attribute {name}={value!r} cannot be stored in netCDF. Make it a number, "
                    "a string or a flat list of them."
                )


def save(result: xr.DataArray | xr.Dataset | Storable, path: Any) -> None:
    """Write a result or a purification to a netCDF-4 file, atomically.

    Parameters
    ----------
    result : xarray.DataArray, xarray.Dataset or Purification
        A saved result also opens with ``xarray.open_dataset``.
    path : str or pathlib.Path
        The file, which is replaced if it exists.
    """
    if isinstance(result, Storable):
        kind, groups = result.kind, result.to_groups()
    elif isinstance(result, xr.DataArray):
        clash = result.name is None or result.name in result.coords
        dataset = result.to_dataset(name=_UNNAMED if clash else result.name)
        if clash and result.name is not None:
            dataset.attrs["__xarray_dataarray_name__"] = result.name
        kind, groups = "array", {"": dataset}
    elif isinstance(result, xr.Dataset):
        kind, groups = "dataset", {"": result}
    else:
        raise TypeError(
            "save(result, path) takes a DataArray, a Dataset or a Purification first, not "
            f"{type(result).__name__}."
        )
    _check_attrs(groups[""])
    container.write(container.as_path(path), kind, groups)


def load(path: Any) -> Any:
    """Read what `save` wrote.

    Parameters
    ----------
    path : str or pathlib.Path
        The file. A damaged, foreign or newer one raises ValueError.

    Returns
    -------
    xarray.DataArray, xarray.Dataset or Purification
    """
    kind, groups = container.read(container.as_path(path))
    root = groups[""]
    if kind == "checkpoint":
        call = json.loads(root.attrs["identity"])["call"]
        raise ValueError(
            f"{path} is a checkpoint. Repeat its {call} call with checkpoint= to get the result."
        )
    if kind not in ("array", "dataset"):
        return getattr(import_module("quimb_thermal"), kind.title()).from_groups(groups)
    if kind == "dataset":
        return root
    (array,) = root.data_vars.values()
    if array.name == _UNNAMED:
        array.name = root.attrs.get("__xarray_dataarray_name__")
    return array
