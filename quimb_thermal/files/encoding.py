"""States, Hamiltonians and unfinished measurements as xarray datasets."""

import json
from dataclasses import astuple
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from ..engine.brickwork import Brickwork
from ..engine.chain import Chain
from ..engine.mpo import Mpo
from ..evolution.progress import Progress
from ..models.bonds import BondTerms
from ..models.general import MpoTerms
from ..models.lattices import Lattice
from ..models.sites import Site, Sites
from ..models.terms import Terms, terms_of
from ..observables.reading import TOTALS, Reading
from .container import Groups

_TOTALS = ("t", "log_norm", "discarded_weight", "cost", "capped_weight", "capped_from")


def encode_progress(progress: Progress) -> xr.Dataset:
    """Write out a state and its totals."""
    brickwork = isinstance(progress.state, Brickwork)
    state = progress.state.chain if brickwork else progress.state
    entries = [state.entries(site) for site in range(state.L)]
    labels = [state.labels(bond) for bond in range(state.L + 1)]
    variables = {
        "entries": ("entry", np.concatenate(entries)),
        "entry_count": ("site", [len(part) for part in entries]),
        "index_charge": ("index", np.concatenate(labels)),
        "bond_size": ("bond", [len(part) for part in labels]),
        "local_charge": (("site", "local_state"), state.local),
    }
    if brickwork:
        variables["schmidt_values"] = "index", np.concatenate([*progress.state.values, [1.0]])
    attrs: dict[str, Any] = {name: float(getattr(progress, name)) for name in _TOTALS}
    attrs |= {"layer": progress.layer, "d": state.d, "mirrored": int(state.mirrored)}
    if progress.alphas:
        variables["alphas"] = "total", np.array(progress.alphas)
    return xr.Dataset(variables, attrs=attrs | ({"step": progress.step} if progress.step else {}))


def decode_progress(group: xr.Dataset) -> Progress:
    """Undo `encode_progress`, to the last bit."""
    entries = np.split(group["entries"].values, np.cumsum(group["entry_count"].values)[:-1])
    labels = np.split(group["index_charge"].values, np.cumsum(group["bond_size"].values)[:-1])
    local, attrs = np.array(group["local_charge"].values), group.attrs
    state: Any = Chain.from_entries(
        entries, labels, local, int(attrs["d"]), bool(attrs["mirrored"])
    )
    if "schmidt_values" in group:
        ends = np.cumsum(group["bond_size"].values)[:-1]
        state = Brickwork(state, np.split(group["schmidt_values"].values, ends)[:-1])
    return Progress(
        state,
        **{name: float(attrs[name]) for name in _TOTALS},
        layer=int(attrs["layer"]),
        step=float(attrs.get("step", 0)),
        alphas=tuple(group["alphas"].values.tolist()) if "alphas" in group else (),
    )


def encode_terms(terms: Terms) -> xr.Dataset:
    """Write out a Hamiltonian."""
    attrs: dict[str, Any] = {"d": terms.d, "model": terms.description}
    if terms.lattice:
        attrs["lattice"] = json.dumps(astuple(terms.lattice))
    if terms.ensemble:
        attrs["ensemble"] = json.dumps([dict(terms.ensemble.fixed), dict(terms.ensemble.mean)])
    if isinstance(terms, BondTerms):
        variables = {
            "terms": (("term", "row", "column"), terms.distinct),
            "term_of_bond": ("bond", terms.index),
        }
        return xr.Dataset(variables, attrs=attrs | {"site_kind": terms.site.kind})
    mpo = Mpo.from_arrays(terms.arrays)
    variables = {
        "blocks": (("block", "row", "column"), mpo.operators),
        "links": (("block", "place"), mpo.links),
        "channels": ("bond", np.array([1, *(array.shape[1] for array in terms.arrays)])),
        "site_codes": (("site", "code"), terms.sites.codes),
    }
    return xr.Dataset(variables, attrs=attrs | {"fingerprint": terms.fingerprint})


def decode_terms(group: xr.Dataset) -> Terms:
    """Undo `encode_terms`."""
    return terms_of(_decode_hamiltonian(group), *json.loads(group.attrs.get("ensemble", "[]")))


def _decode_hamiltonian(group: xr.Dataset) -> Terms:
    attrs, d = group.attrs, int(group.attrs["d"])
    lattice = Lattice(*json.loads(attrs["lattice"])) if "lattice" in attrs else None
    if "terms" in group:
        bonds = group["terms"].values, group["term_of_bond"].values
        return BondTerms(*bonds, Site(attrs["site_kind"], d), attrs["model"], lattice)
    blocks = group["blocks"].values
    arrays = [np.zeros((*pair, d, d), blocks.dtype) for pair in pairwise(group["channels"].values)]
    for (site, left, right), block in zip(group["links"].values, blocks, strict=True):
        arrays[site][left, right] = block
    sites = Sites.from_codes(group["site_codes"].values)
    return MpoTerms(arrays, sites, attrs["fingerprint"], attrs["model"], lattice)


def encode_reading(reading: Reading) -> Groups:
    """Write out a real-time measurement, with the states that are under way."""
    number, running = reading.running
    dims = ("time", "site", "origin")[: reading.values.ndim]
    variables = {
        "values": (dims, reading.values.copy()),
        "totals": (
            ("part", "time", "column"),
            structured_to_unstructured(reading.totals, copy=True),
        ),
    }
    groups = {"reading": xr.Dataset(variables, attrs={"pass": number, "tracks": len(running)})}
    for k, track in enumerate(running):
        groups[f"track{k}"] = encode_progress(
            track if isinstance(track, Progress) else track.latest
        )
    return groups


def decode_reading(groups: Groups) -> Reading:
    """Undo `encode_reading`."""
    group = groups["reading"]
    running = [decode_progress(groups[f"track{k}"]) for k in range(group.attrs["tracks"])]
    return Reading(
        np.array(group["values"]),
        unstructured_to_structured(np.array(group["totals"]), TOTALS),
        (int(group.attrs["pass"]), running),
    )
