"""Save and load results and purifications."""

import json
from typing import Any

import numpy as np
import xarray as xr

from .cost import CostModel
from .evolution import PURIFICATION
from .files import container
from .files.encoding import decode_progress, decode_terms, encode_progress, encode_terms
from .purification import Purification

_UNNAMED = "__xarray_dataarray_variable__"  # xarray's own name for it


def _check_attrs(dataset: xr.Dataset) -> None:
    for attrs in (dataset.attrs, *(variable.attrs for variable in dataset.variables.values())):
        for name, value in attrs.items():
            if np.asarray(value).dtype.kind not in "iufcU" or np.ndim(value) > 1:
                raise TypeError(
                    f"The attribute {name}={value!r} cannot be stored in netCDF. Make it a number, "
                    "a string or a flat list of them."
                )


def save(result: xr.DataArray | xr.Dataset | Purification, path: Any) -> None:
    """Write a result or a purification to a netCDF-4 file, atomically.

    Parameters
    ----------
    result : xarray.DataArray, xarray.Dataset or Purification
        A saved result also opens with ``xarray.open_dataset``.
    path : str or pathlib.Path
        The file, which is replaced if it exists.
    """
    if isinstance(result, Purification):
        settings = result._settings
        chosen = {
            "eps": settings.eps,
            "dt": settings.dt,
            "order": settings.order,
            "max_bond": settings.max_bond,
        }
        root = xr.Dataset(
            attrs=result.attrs | {"log_z": result.log_z, "settings": json.dumps(chosen)}
        )
        kind = "purification"
        groups = {
            "": root,
            "state": encode_progress(result._progress),
            "hamiltonian": encode_terms(result._terms),
        }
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
    if kind == "purification":
        cost_model = CostModel(float(root.attrs["cost_a"]), float(root.attrs["cost_b"]))
        settings = PURIFICATION.updated(**json.loads(root.attrs["settings"]), cost_model=cost_model)
        return Purification(
            decode_terms(groups["hamiltonian"]), settings, decode_progress(groups["state"])
        )
    if kind == "dataset":
        return root
    (array,) = root.data_vars.values()
    if array.name == _UNNAMED:
        array.name = root.attrs.get("__xarray_dataarray_name__")
    return array
