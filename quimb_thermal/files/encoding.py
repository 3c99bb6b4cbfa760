"""States, Hamiltonians and unfinished measurements as xarray datasets."""

import json
from dataclasses import astuple, replace
from itertools import pairwise, starmap
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from ..engine.brickwork import Brickwork
from ..engine.cell import Cell
from ..engine.chain import Chain
from ..engine.mpo import Mpo
from ..engine.tensors import chain_of, sites_of
from ..engine.window import Window
from ..evolution.progress import Progress
from ..models.bonds import BondTerms
from ..models.endless import Endless
from ..models.ensembles import Key, Totals
from ..models.expressions import Expression, Matrix, op
from ..models.general import MpoTerms
from ..models.lattices import Lattice
from ..models.sites import Site, Sites
from ..models.terms import Terms, terms_of
from ..observables.reading import TOTALS, Reading
from .container import Groups

_TOTALS = ("t", "log_norm", "discarded_weight", "cost", "capped_weight", "capped_from")


_BACKGROUND = "background_"


def _encode_state(state: Any) -> xr.Dataset:
    if isinstance(state, Window):
        outside = _encode_state(state.background)
        outside = outside.rename(
            {name: f"{_BACKGROUND}{name}" for name in (*outside, *outside.dims)}
        )
        group = _encode_state(Brickwork(chain_of(state.sites, outside.d), state.values)).merge(
            outside
        )
        if state.signs is not None:
            group["string"] = (f"{_BACKGROUND}site", "local_state"), state.signs
        return group.assign_attrs(window_start=state.first, window_charge=state.charge)
    chain = state if isinstance(state, Chain) else state.chain
    entries = [chain.entries(site) for site in range(chain.L)]
    labels = [chain.labels(bond) for bond in range(chain.L + 1)]
    variables = {
        "entries": ("entry", np.concatenate(entries)),
        "entry_count": ("site", [len(part) for part in entries]),
        "index_charge": ("index", np.concatenate(labels)),
        "bond_size": ("bond", [len(part) for part in labels]),
        "local_charge": (("site", "local_state"), chain.local),
    }
    if chain is not state:
        variables["schmidt_values"] = "value", np.concatenate(state.values)
    attrs = {"d": chain.d, "mirrored": int(chain.mirrored)}
    return xr.Dataset(variables, attrs=attrs | ({"repeats": 1} if isinstance(state, Cell) else {}))


def _decode_state(group: xr.Dataset) -> Any:
    def parts(prefix: str = "") -> tuple[Chain, list[np.ndarray]]:
        def split(name: str, sizes: str) -> list[np.ndarray]:
            ends = np.cumsum(group[prefix + sizes].values)[:-1]
            return np.split(group[prefix + name].values, ends) if prefix + name in group else []

        entries, labels = split("entries", "entry_count"), split("index_charge", "bond_size")
        local = np.array(group[f"{prefix}local_charge"].values)
        chain = Chain.from_entries(entries, labels, local, int(attrs["d"]), bool(attrs["mirrored"]))
        return chain, split("schmidt_values", "bond_size")[:-1]

    attrs = group.attrs
    chain, values = parts()
    if "window_start" in attrs:
        where = int(attrs["window_start"]), int(attrs["window_charge"])
        signs = group["string"].values if "string" in group else None
        sites = sites_of(chain, np.dtype(complex))
        return Window(Cell(*parts(_BACKGROUND)), sites, values, *where, signs)
    return (Cell if "repeats" in attrs else Brickwork)(chain, values) if values else chain


def encode_progress(progress: Progress) -> xr.Dataset:
    """Write out a state and its totals."""
    group = _encode_state(progress.state)
    group.attrs |= {name: float(getattr(progress, name)) for name in _TOTALS}
    group.attrs |= {"layer": progress.layer} | ({"step": progress.step} if progress.step else {})
    return group.assign(alphas=("total", np.array(progress.alphas))) if progress.alphas else group


def decode_progress(group: xr.Dataset) -> Progress:
    """Undo `encode_progress`, to the last bit."""
    attrs = group.attrs
    return Progress(
        _decode_state(group),
        **{name: float(attrs[name]) for name in _TOTALS},
        layer=int(attrs["layer"]),
        step=float(attrs.get("step", 0)),
        alphas=tuple(group["alphas"].values.tolist()) if "alphas" in group else (),
    )


def _encode_key(key: Key) -> Any:
    """Keep a name, and list an expression's terms as [real, imaginary, [[operator, site], …]]."""

    def plain(what: str | Matrix) -> Any:
        return (
            what if isinstance(what, str) else [what.array.real.tolist(), what.array.imag.tolist()]
        )

    if isinstance(key, str):
        return key
    return [
        [c.real, c.imag, [[plain(what), site] for what, site in monomial]]
        for monomial, c in key.terms.items()
    ]


def _decode_key(key: Any) -> Key:
    def factor(what: Any, site: int) -> Expression:
        return op(what if isinstance(what, str) else np.tensordot([1, 1j], what, 1), site)

    if isinstance(key, str):
        return key
    return Expression(
        prod(starmap(factor, factors), start=Expression([((), complex(re, im) if im else re)]))
        for re, im, factors in key
    )


def _encode_totals(totals: Totals) -> Any:
    pairs = [(_encode_key(key), value) for key, value in totals]
    return dict(pairs) if all(isinstance(key, str) for key, _ in pairs) else pairs


def _decode_totals(totals: Any) -> dict[Key, float]:
    return totals if isinstance(totals, dict) else {_decode_key(k): value for k, value in totals}


def encode_terms(terms: Terms) -> xr.Dataset:
    """Write out a Hamiltonian."""
    attrs: dict[str, Any] = {"d": terms.d, "model": terms.description}
    if terms.lattice:
        attrs["lattice"] = json.dumps(astuple(terms.lattice))
    if terms.ensemble:
        both = terms.ensemble.fixed, terms.ensemble.mean
        attrs["ensemble"] = json.dumps(list(map(_encode_totals, both)))
    if endless := terms.endless:
        attrs["infinite"] = json.dumps([endless.cell.codes.tolist(), endless.block, endless.blocks])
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
    terms: Any = _decode_hamiltonian(group)
    if "infinite" in group.attrs:
        codes, *sizes = json.loads(group.attrs["infinite"])
        terms = replace(terms, endless=Endless(Sites.from_codes(np.array(codes)), *sizes))
    totals = map(_decode_totals, json.loads(group.attrs.get("ensemble", "[]")))
    return terms_of(terms, *totals, infinite=True)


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
