"""The static structure factor of a correlator."""

from typing import Any

import numpy as np
import xarray as xr

from ..methods.sampling.statistics import summarise
from .momenta import momenta

# The plane waves are made for this many q at a time, so that a fine map needs little memory.
_BATCH = 256


def is_correlator(array: xr.DataArray) -> bool:
    """Tell whether a result has the dimensions of a `Correlator`, or of its METTS samples."""
    dims = set(array.dims) - {"chain", "draw"}
    return dims == {"site", "origin"} or (
        dims == {"site"}
        and ("origin" in array.coords or array.attrs.get("observable", "").startswith("Correlator"))
    )


def static_structure_factor(correlator: xr.DataArray, q: Any, powder: bool) -> xr.DataArray:
    """Return the mean over origins of ``Σⱼ exp(-iq · r) ⟨xⱼ y_origin⟩``, with the shortest r."""
    attrs, sampled = dict(correlator.attrs), "draw" in correlator.dims
    if sampled:  # a dataset pads for its other observables
        correlator = correlator.dropna("site", how="all")
    if "origin" not in correlator.dims:
        if "origin" not in correlator.coords and "origin" not in attrs:
            raise ValueError("The correlator has lost its attrs. Copy them back with assign_attrs.")
        correlator = correlator.assign_coords(
            origin=correlator.coords.get("origin", attrs.get("origin"))
        ).expand_dims("origin")
    if sampled:
        correlator = correlator.dropna("origin", how="all")
    values = correlator.transpose(..., "site", "origin").values
    missing = ~np.isfinite(values)
    if (missing.any(axis=(-2, -1)) & ~missing.all(axis=(-2, -1))).any() or missing.all():
        raise ValueError("The correlator holds NaN. Select the sites that were measured.")
    sites, origins = correlator["site"].values, correlator["origin"].values
    grid = momenta(q, powder, correlator, origins, "correlator")
    distances, shares = grid.geometry.distances(sites, origins)
    by_distance = values.reshape(-1, shares.shape[0]) @ shares / len(origins)
    batches = (slice(first, first + _BATCH) for first in range(0, len(grid.vectors), _BATCH))
    spectrum = np.hstack([by_distance @ grid.phases(distances, batch) for batch in batches])
    spectrum = spectrum.reshape(*values.shape[:-2], -1)
    # The type follows the values, so that a multiple of a correlator gives that multiple.
    if np.nanmax(np.abs(spectrum.imag)) <= 1e-13 * np.nansum(np.abs(values), axis=-2).max():
        spectrum = spectrum.real
    coords = dict(grid.coords)
    if sampled:
        spectrum, error, *_ = summarise(spectrum)
        coords["err"] = "q", error
    return xr.DataArray(spectrum, coords, "q", "structure_factor", attrs | grid.attrs)
