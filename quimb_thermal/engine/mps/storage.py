"""Every kind of state as an xarray dataset, to the last bit. docs/files.md describes the names."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from ...models.sites import Sites
from ...support.arrays import to_numpy
from ..symmetry.frame import U1, Frame
from ..symmetry.reduced import ReducedFrame
from ..tensors.tensor import packed
from .b_form import BFormMps
from .finite import FiniteBFormMps, FiniteMps
from .infinite import InfiniteMps
from .protocol import State
from .quimb_mps import QuimbMps
from .window import WindowMps

_BACKGROUND = "background_"


def _tensors(state: FiniteMps) -> xr.Dataset:
    _, _, first, sectors, bonds, local = state.tensors
    entries = [site.data for site in state.sites()]
    labels = [np.repeat(*bonds[a : a + n].T) for a, n in zip(first, sectors, strict=True)]
    variables = {
        "entries": ("entry", np.concatenate(entries)),
        "entry_count": ("site", [len(part) for part in entries]),
        "index_charge": ("index", np.concatenate(labels)),
        "bond_size": ("bond", [len(part) for part in labels]),
        "local_charge": (("site", "local_state"), local),
    }
    return xr.Dataset(variables, attrs={"d": state.d, "mirrored": int(state.reflected)})


def encode_state(state: State) -> xr.Dataset:
    """Write out a state."""
    if isinstance(state, QuimbMps):  # a file does not depend on the back end
        arrays = [to_numpy(array) for array in state.arrays()]
        labels = [np.zeros(size, np.int64) for size in (1, *state.bond_sizes(), 1)]
        local = np.zeros((len(arrays), state.mps.phys_dim(0)), np.int64)
        entries = [array.ravel() for array in arrays]
        state = FiniteMps.from_entries(entries, labels, local, state.d, state.reflected)
    group = _unframed(state)
    if isinstance(frame := state.frame, ReducedFrame):
        group["site_codes"] = ("frame_site", "code"), frame.sites.codes
        group.attrs.update(basis=frame.kind, group=frame.name, projection=state.projection)
    return group


def _unframed(state: State) -> xr.Dataset:
    if isinstance(state, FiniteMps):
        return _tensors(state)
    assert isinstance(state, BFormMps)
    group = _tensors(FiniteMps(packed(state.sites), state.d))
    group["schmidt_values"] = "value", np.concatenate(state.values)
    if not isinstance(state, WindowMps):
        return group.assign_attrs({"repeats": 1} if isinstance(state, InfiniteMps) else {})
    outside = _unframed(state.background)
    names = {name: f"{_BACKGROUND}{name}" for name in (*outside, *outside.dims)}
    group = group.merge(outside.rename(names))
    if state.signs is not None:
        group["string"] = (f"{_BACKGROUND}site", "local_state"), state.signs
    return group.assign_attrs(window_start=state.first, window_charge=state.charge)


def decode_state(group: xr.Dataset) -> State:
    """Undo `encode_state`."""
    attrs, d = group.attrs, int(group.attrs["d"])

    def parts(prefix: str = "") -> tuple[FiniteMps, list[np.ndarray]]:
        def split(name: str, sizes: str) -> list[np.ndarray]:
            ends = np.cumsum(group[prefix + sizes].values)[:-1]
            return np.split(group[prefix + name].values, ends) if prefix + name in group else []

        entries, labels = split("entries", "entry_count"), split("index_charge", "bond_size")
        local = np.array(group[f"{prefix}local_charge"].values)
        state = FiniteMps.from_entries(entries, labels, local, d, bool(attrs["mirrored"]))
        return state, split("schmidt_values", "bond_size")[:-1]

    state, values = parts()
    outside, weights = parts(_BACKGROUND) if "window_start" in attrs else (state, values)
    frame: Frame = U1
    if "basis" in attrs:
        sites = Sites.from_codes(group["site_codes"].values)
        frame = ReducedFrame(attrs["basis"], sites, outside.tensors.local, attrs["group"])
    reduced: dict[str, Any] = {"frame": frame, "projection": int(attrs.get("projection", 0))}
    if not values:
        return replace(state, **reduced)
    if "window_start" not in attrs:
        kind = InfiniteMps if "repeats" in attrs else FiniteBFormMps
        return kind(state.sites(), values, d, **reduced)
    where = int(attrs["window_start"]), int(attrs["window_charge"])
    signs = group["string"].values if "string" in group else None
    background = InfiniteMps(outside.sites(), weights, d, frame=frame)
    return WindowMps(state.sites(), values, d, background, *where, signs, **reduced)
