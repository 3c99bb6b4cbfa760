"""Projective measurements of all sites, in a product basis."""

from typing import Any

import numpy as np

from ..engine import State, snapshots
from ..models.fingerprints import fingerprint
from ..models.sites import TURNS, Site, Sites, basis_along, has_operator, simplest
from ..support import checks
from .descriptions import Snapshots


def _checked(basis: Any, site: Site, place: int) -> np.ndarray:
    """Return the unitary of one site, whose columns are the basis."""
    choices = f"'x', 'y', 'z' or a {site.d}×{site.d} unitary, or a list with one for each site"
    if isinstance(basis, str):
        if basis not in ("x", "y", "z"):
            raise ValueError(f"Unknown basis {basis!r}. Choose {choices}.")
        return basis_along(site, basis)
    return checks.unitary(f"The basis of site {place}", basis, site.d, choices)


def _product_basis(basis: Any, sites: Sites) -> np.ndarray:
    """Check a user's `basis`, and return the unitary of each site."""
    if (
        isinstance(basis, str)
        and basis in TURNS
        and not any(has_operator(s, "Sx") for s in sites.kinds)
    ):
        raise ValueError(f"basis={basis!r} turns spins, and {sites} have none. Give a unitary.")
    parts = basis if isinstance(basis, list | tuple) or getattr(basis, "shape", None) else ()
    listed = any(isinstance(part, str) or np.ndim(part) == 2 for part in parts)
    if listed and len(basis) != sites.L:
        raise ValueError(f"basis lists {len(basis)} bases, but there are {sites.L} sites.")
    pairs = list(enumerate(zip(basis if listed else [basis] * sites.L, sites.each, strict=True)))
    for place, (given, site) in pairs:
        if listed and isinstance(given, str) and given in TURNS and not has_operator(site, "Sx"):
            raise ValueError(f"basis {given!r} turns spins, and site {place} has none. Give 'z'.")
    return simplest(np.array([sites.padded(_checked(*pair, place)) for place, pair in pairs]))


class Draws:
    """`Snapshots`, as a function of the state."""

    def __init__(self, observable: Snapshots, sites: Sites) -> None:
        self.samples, self.seed = observable.samples, observable.seed
        self.bases = _product_basis(observable.basis, sites)
        self.fingerprint = fingerprint(self.bases)

    def __call__(self, state: State, t: float = 0.0) -> np.ndarray:
        """Return ``[draw, site]``. Each time `t` has random numbers of its own."""
        bits = np.array([t] if t else []).view(np.uint64).tolist()
        stream = np.random.SeedSequence(self.seed, spawn_key=bits)
        return snapshots(state, self.bases, self.samples, np.random.default_rng(stream))
