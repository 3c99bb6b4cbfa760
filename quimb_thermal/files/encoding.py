"""States, Hamiltonians and unfinished measurements as xarray datasets."""

import json
from dataclasses import replace
from itertools import pairwise, starmap
from math import prod
from typing import Any

import numpy as np
import xarray as xr
from numpy.lib.recfunctions import structured_to_unstructured, unstructured_to_structured

from ..engine import Mpo, decode_state, encode_state
from ..evolution.progress import Progress
from ..models.bonds import BondTerms
from ..models.ensembles import Key, Totals
from ..models.expressions import Expression, Matrix, op
from ..models.general import MpoTerms
from ..models.infinite import Blocking
from ..models.lattices import decode_lattice, encode_lattice
from ..models.sites import Site, Sites
from ..models.terms import Terms, terms_of
from ..observables.time_series import TOTALS, PartialResult
from .container import Groups

_RUNNING_TOTALS = ("t", "log_norm", "discarded_weight", "cost", "capped_weight", "capped_from")


def encode_progress(progress: Progress) -> xr.Dataset:
    """Write out a state with its time, norm, cost and discarded weight."""
    group = encode_state(progress.state)
    group.attrs |= {name: float(getattr(progress, name)) for name in _RUNNING_TOTALS}
    group.attrs |= {"layer": progress.layer} | ({"step": progress.step} if progress.step else {})
    return group.assign(alphas=("total", np.array(progress.alphas))) if progress.alphas else group


def decode_progress(group: xr.Dataset) -> Progress:
    """Undo `encode_progress`, to the last bit."""
    attrs = group.attrs
    return Progress(
        decode_state(group),
        **{name: float(attrs[name]) for name in _RUNNING_TOTALS},
        layer=int(attrs["layer"]),
        step=float(attrs.get("step", 0)),
        alphas=tuple(group["alphas"].values.tolist()) if "alphas" in group else (),
    )


def _encode_key(key: Key) -> Any:
    """Write a key of `fixed` or `mean` for JSON.

    A name stays as it is. Each term of an expression becomes [real, imag, [[operator, site], …]].
    """

    def plain(what: str | Matrix) -> Any:
        if isinstance(what, str):
            return what
        return [what.array.real.tolist(), what.array.imag.tolist()]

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
        attrs["lattice"] = encode_lattice(terms.lattice)
    if terms.ensemble:
        both = terms.ensemble.fixed, terms.ensemble.mean
        attrs["ensemble"] = json.dumps(list(map(_encode_totals, both)))
    if blocking := terms.infinite:
        codes = blocking.cell.codes.tolist()
        attrs["infinite"] = json.dumps([codes, blocking.block, blocking.blocks])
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
        terms = replace(terms, infinite=Blocking(Sites.from_codes(np.array(codes)), *sizes))
    totals = map(_decode_totals, json.loads(group.attrs.get("ensemble", "[]")))
    return terms_of(terms, *totals, merged=0)


def _decode_hamiltonian(group: xr.Dataset) -> Terms:
    attrs, d = group.attrs, int(group.attrs["d"])
    lattice = decode_lattice(attrs["lattice"]) if "lattice" in attrs else None
    if "terms" in group:
        bonds = group["terms"].values, group["term_of_bond"].values
        return BondTerms(*bonds, Site(attrs["site_kind"], d), attrs["model"], lattice)
    blocks = group["blocks"].values
    arrays = [np.zeros((*pair, d, d), blocks.dtype) for pair in pairwise(group["channels"].values)]
    for (site, left, right), block in zip(group["links"].values, blocks, strict=True):
        arrays[site][left, right] = block
    sites = Sites.from_codes(group["site_codes"].values)
    return MpoTerms(arrays, sites, attrs["fingerprint"], attrs["model"], lattice)


def encode_partial(partial: PartialResult) -> Groups:
    """Write out a real-time measurement, with the states that are under way."""
    number, running = partial.running
    dims = ("time", "site", "origin")[: partial.values.ndim]
    totals = ("part", "time", "column"), structured_to_unstructured(partial.totals, copy=True)
    variables = {"values": (dims, partial.values.copy()), "totals": totals}
    groups = {"reading": xr.Dataset(variables, attrs={"pass": number, "tracks": len(running)})}
    for k, track in enumerate(running):
        progress = track if isinstance(track, Progress) else track.latest
        groups[f"track{k}"] = encode_progress(progress)
    return groups


def decode_partial(groups: Groups) -> PartialResult:
    """Undo `encode_partial`."""
    group = groups["reading"]
    running = [decode_progress(groups[f"track{k}"]) for k in range(group.attrs["tracks"])]
    return PartialResult(
        np.array(group["values"]),
        unstructured_to_structured(np.array(group["totals"]), TOTALS),
        (int(group.attrs["pass"]), running),
    )
