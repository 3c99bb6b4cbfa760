"""The local bases in which a METTS is collapsed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...models.charges import conserved_by
from ...models.ensembles import Ensemble
from ...models.fingerprints import digest
from ...models.mpos import compressed, exact_product
from ...models.sites import Site, Sites, simplest
from ...models.terms import Terms
from ...support.arrays import without_torch
from .axis import obstacle, splits_ensemble
from .symmetric import is_free, random_unitaries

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
        if self.turns:
            return sites.identities
        if self.cycle is not None:
            return np.broadcast_to(self.cycle[number % len(self.cycle)], sites.identities.shape)
        is_padding = np.arange(sites.d) >= sites.dims[:, None]  # such states stay apart
        return random_unitaries(is_padding, False, rng)

    def check_totals(self, ensemble: Ensemble | None) -> None:
        """Refuse a `cycle` if one of its columns has no definite charge."""
        if not ensemble or self.cycle is None:
            return
        differ = ensemble.charges[:, :, None] != ensemble.charges[:, None, :]
        sizes = np.abs(self.cycle)
        if ((sizes @ sizes.swapaxes(2, 3) > 0) & differ).any():
            raise ValueError(
                f"The basis {self.name!r} mixes states of different charge, so a collapse would "
                f"leave fixed={ensemble.attrs['fixed']}. Use basis='random', which keeps them."
            )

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


def is_trapped(bases: Bases, terms: Terms) -> bool:
    """Tell whether H conserves a charge or a parity that the only basis measures.

    Only one that the fixed totals leave open counts.
    """
    if bases.cycle is None:
        return bases.turns and splits_ensemble(terms)
    first, sites, dims = bases.cycle[0], terms.sites, terms.sites.dims.tolist()
    overlaps = np.abs(first.conj().swapaxes(1, 2) @ bases.cycle).max(axis=2)
    if (np.abs(overlaps - first.any(axis=1)) > 1e-10).any():
        return False
    each = zip(np.broadcast_to(first, sites.identities.shape), terms.mpo(), strict=True)
    rotated = (exact_product(u.conj().T, exact_product(array, u)) for u, array in each)
    group = conserved_by(compressed(rotated, dims), dims)
    for generator, order in group.orders.items():
        values, charges = group.values({generator: 1}), np.zeros((sites.L, sites.d), object)
        charges.flat[list(values)] = list(values.values())
        if not terms.ensemble or is_free(charges, terms.ensemble, order):
            return True
    return False
