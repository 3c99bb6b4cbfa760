"""The local bases in which a METTS is collapsed."""

from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from ...models.bonds import BondTerms
from ...models.charges import ABSENT
from ...models.ensembles import Ensemble
from ...models.fingerprints import digest
from ...models.general import MpoTerms
from ...models.mpos import compressed
from ...models.sites import Site, Sites, simplest
from ...models.terms import Terms, commutes
from ...support.arrays import without_torch
from .axis import obstacle, splits_ensemble
from .symmetric import is_free

NAMES = ("random", "axis", "z", "xz")


@dataclass(frozen=True, eq=False)
class Bases:
    """The bases of the collapses, which are used by turns.

    ``cycle[turn, site]`` is a unitary with the basis vectors as columns. It is None for the bases
    "random" and "axis", which are new each time.
    """

    name: str
    cycle: np.ndarray | None

    @property
    def turns(self) -> bool:
        """Whether the state is rotated before each collapse, as `axis` describes."""
        return self.name == "axis"

    def draw(self, number: int, sites: Sites, rng: np.random.Generator) -> np.ndarray:
        """Return the basis of each site for the collapse with this number."""
        L, d = sites.L, sites.d
        if self.turns:
            return sites.identities
        if self.cycle is not None:
            return np.broadcast_to(self.cycle[number % len(self.cycle)], (L, d, d))
        noise = rng.standard_normal((L, d, 2 * d)).view(complex)
        if len(sites.kinds) > 1:  # states that only pad a site stay apart
            noise = sites.identities @ noise @ sites.identities + (np.eye(d) - sites.identities)
        return np.linalg.qr(noise)[0]

    def others(self, ensemble: Ensemble | None) -> str:
        """Name the bases that mix, are not in use and keep the `ensemble`, for a warning."""
        names = [name for name in ("random", "xz")[: 1 if ensemble else 2] if name != self.name]
        return "basis=" + " or ".join(map(repr, names)) if names else ""


def _x_basis(site: Site) -> np.ndarray:
    return np.linalg.eigh(Site("spin", site.d).operators["Sx"])[1]


def default_of_format_3(terms: Terms, route: str) -> str:
    """Name the basis of the chains in a checkpoint of format 3 that does not record it."""
    mixes = terms.ensemble or all(site.kind == "spin" for site in terms.sites.kinds)
    return "axis" if route == "tdvp" and mixes and not obstacle(terms) else "random"


def bases_of(basis: Any, terms: Terms, begun: str | None = None) -> Bases:
    """Check a user's `basis`. None is the one that a checkpoint has `begun`, or else random."""
    sites, d = terms.sites, terms.d
    if basis is None:
        basis = begun if begun in NAMES else "random"
    choices = f"{', '.join(map(repr, NAMES))}, a {d}×{d} unitary, or a list of them"
    if isinstance(basis, str):
        if basis not in NAMES:
            raise ValueError(f"Unknown basis {basis!r}. Choose {choices}.")
        # Samples that are stored already are never refused. `is_trapped` tells of their fault.
        if basis == "axis" and begun != "axis" and (cause := obstacle(terms)):
            raise ValueError(f"basis='axis' cannot serve: {cause}")
        if basis in ("random", "axis"):
            return Bases(basis, None)
        turns = [sites.stacked(_x_basis)] * (basis == "xz") + [sites.identities]
        return Bases(basis, np.array(turns))
    if sites.dims.min() < d:
        raise ValueError(f"These sites differ in dimension, so basis must be one of {NAMES}.")
    try:
        cycle = np.array(without_torch(basis), complex, ndmin=3)
    except (TypeError, ValueError):
        raise TypeError(f"basis must be {choices}, not {basis!r}.") from None
    if cycle.shape[1:] != (d, d) or not len(cycle):
        raise ValueError(f"basis has shape {np.shape(basis)}, but must be {choices}.")
    defect = np.abs(cycle.conj().swapaxes(1, 2) @ cycle - np.eye(d)).max()
    if not defect < 1e-10:
        raise ValueError(
            f"basis is not unitary: U†U differs from the identity by {defect:.3g}. Its columns "
            "must be orthonormal; numpy.linalg.qr makes them so."
        )
    return Bases(f"custom #{digest(cycle)}", simplest(cycle)[:, None])


def _signs(sites: Sites) -> tuple[np.ndarray, np.ndarray]:
    """Return each site's factor of two parities: of the fermions, and (-1)^s for its state s."""
    return sites.parities, sites.identities * (-1.0) ** np.arange(sites.d)


def _mpo_conserves_something(terms: MpoTerms, basis: np.ndarray) -> bool:
    sites, dims = terms.sites, terms.sites.dims.tolist()
    rotated = (u.conj().T @ array @ u for u, array in zip(basis, terms.arrays, strict=True))
    seen = replace(terms, arrays=compressed(rotated, dims))
    return bool(seen.charges[seen.charges < ABSENT].any()) or any(
        sign.min() < 0 and commutes(seen, list(sign[:, None, None])) for sign in _signs(sites)
    )


def _conserves_more(terms: Terms, ensemble: Ensemble) -> bool:
    """Tell whether H conserves a charge or a parity that the fixed totals leave open."""
    return is_free(terms.charges, ensemble) or any(
        is_free(np.einsum("iss->is", sign), ensemble, np.multiply)
        and commutes(terms, list(sign[:, None, None]))
        for sign in _signs(terms.sites)
    )


def is_trapped(bases: Bases, terms: Terms) -> bool:
    """Tell whether H conserves a charge or a parity that the only basis measures."""
    if bases.cycle is None:
        return bases.turns and splits_ensemble(terms)
    first, d = bases.cycle[0], terms.d
    overlaps = np.abs(first.conj().swapaxes(1, 2) @ bases.cycle).max(axis=2)
    if (np.abs(overlaps - first.any(axis=1)) > 1e-10).any():
        return False
    if terms.ensemble:
        return _conserves_more(terms, terms.ensemble)
    if not isinstance(terms, BondTerms):
        return _mpo_conserves_something(terms, np.broadcast_to(first, (terms.L, d, d)))
    pair = np.kron(first[0], first[0])
    rotated = pair.conj().T @ terms.bonds @ pair
    rotated[np.abs(rotated) < 1e-13 * np.abs(rotated).max()] = 0
    seen = BondTerms.from_bonds(rotated, terms.site)
    if seen.charges.any():
        return True
    states = np.array(np.nonzero(seen.patterns.any(axis=0).reshape(d, d, d, d)))
    signs = (np.array((1, *rest)) for rest in product((1, -1), repeat=min(d, 12) - 1) if d <= 12)
    return any(sign.min() < 0 and (sign[states].prod(axis=0) == 1).all() for sign in signs)
