"""The local bases in which a METTS is collapsed.

The basis "axis" is along a new global axis, which is then called z (Binder and Barthel,
arXiv:1701.03872). If H has SU(2), a rotation leaves ρ as it is. So the outcomes i along any axis
have the weights ``⟨i|ρ|i⟩`` of the standard basis, and the METTS of ``|i⟩`` sample ρ for every
observable. Each has a definite Sᶻ, which changes from one to the next. The new axis is x: a right
angle mixes faster than a random one.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...engine import MOST_STATES, FiniteMps, State, find_frame
from ...models.bonds import BondTerms
from ...models.charges import conserved_by
from ...models.ensembles import Ensemble
from ...models.fingerprints import digest
from ...models.mpos import compressed, exact_product
from ...models.sites import Site, Sites, basis_along, has_operator, simplest
from ...models.terms import Terms
from ...support import checks
from ...support.arrays import to_numpy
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
        """Whether the state is `turned` to a new axis before each collapse."""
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


def _splits_ensemble(terms: Terms) -> bool:
    """Tell whether the ensemble has states of integer and of half-integer spin.

    Neither H nor a rotation leads from one kind to the other, so a chain would keep to its first.
    """
    sites, ensemble = terms.sites, terms.ensemble
    parities = np.rint(2 * np.einsum("iss->is", sites.total("Sz")).real).astype(int) % 2
    charges = ensemble.charges if ensemble else 0 * parities
    # Each number stands for some states of the sites so far: twice their charge, plus 2Sᶻ mod 2.
    reached = np.zeros(1, np.int64)
    for charge, parity, d in zip(charges, parities, sites.dims, strict=True):
        reached = np.unique((reached[:, None] + 2 * charge[:d]) ^ parity[:d])
    total = ensemble.total if ensemble else 0
    return bool(np.isin([2 * total, 2 * total + 1], reached).all())


def _axis_obstacle(terms: Terms) -> str:
    """Say why these terms cannot be sampled along an axis, if they cannot."""
    remedy = "Use basis='random'."
    if not any(has_operator(site, "S+") for site in terms.sites.kinds):
        return f"{terms.sites} have no spin. {remedy}"
    if terms.d > MOST_STATES:
        return f"SU(2) is sought on sites of at most {MOST_STATES} states, not {terms.d}. {remedy}"
    frame = find_frame(terms, False, False)
    if frame.is_abelian:
        fixed = ", and so must each fixed total" * bool(terms.ensemble)
        return f"H must commute with the total spin{fixed}. {terms.description} does not. {remedy}"
    if not terms.ensemble and frame.name != "SU(2)":
        return (
            f"{terms.description} conserves {frame.name}, and no rotation changes a number of "
            "particles or its parity. Give fixed={'n': ...}, or use basis='random'."
        )
    if _splits_ensemble(terms):
        return (
            "the ensemble has states of integer and of half-integer spin, and no rotation leads "
            "from one kind to the other. Fix the number of all electrons, or use basis='random'."
        )
    return ""


def turned(state: State, terms: Terms) -> State:
    """Return a pure state whose x axis has become z. It keeps the blocks of the fixed totals."""
    rotation = terms.sites.stacked(lambda site: basis_along(site, "x").T)
    charges = terms.ensemble.charges if terms.ensemble else np.zeros(rotation.shape[:2], int)
    arrays = (to_numpy(array)[:, :, 0] for array in state.arrays())
    each = zip(rotation, arrays, strict=True)
    new, _ = FiniteMps.from_arrays(
        [(matrix @ array)[:, :, None] for matrix, array in each], charges
    )
    assert new
    return new


def default_of_format_3(terms: Terms, route: str) -> str:
    """Name the basis of the chains in a checkpoint of format 3 that does not record it."""
    mixes = terms.ensemble or all(site.kind == "spin" for site in terms.sites.kinds)
    return "axis" if route == "tdvp" and mixes and not _axis_obstacle(terms) else "random"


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
        if basis == "axis" and begun != "axis" and (cause := _axis_obstacle(terms)):
            raise ValueError(f"basis='axis' cannot serve: {cause}")
        if basis in ("random", "axis"):
            return Bases(basis, None)
        turns = [sites.stacked(_x_basis)] * (basis == "xz") + [sites.identities]
        return Bases(basis, np.array(turns))
    if sites.dims.min() < d:
        raise ValueError(f"These sites differ in dimension, so basis must be one of {NAMES}.")
    cycle = checks.unitary("basis", basis, d, choices, ndim=3)
    return Bases(f"custom #{digest(cycle)}", simplest(cycle)[:, None])


def is_trapped(bases: Bases, terms: Terms) -> bool:
    """Tell whether H conserves a charge, of U(1) or Zₙ, that the only basis measures.

    Only one that the fixed totals leave open counts.
    """
    if bases.cycle is None:
        return bases.turns and _splits_ensemble(terms)
    first, sites, dims = bases.cycle[0], terms.sites, terms.sites.dims.tolist()
    overlaps = np.abs(first.conj().swapaxes(1, 2) @ bases.cycle).max(axis=2)
    if (np.abs(overlaps - first.any(axis=1)) > 1e-10).any():
        return False
    if isinstance(terms, BondTerms):  # in an MPO, a strong field's rounding would hide a charge
        pair = np.kron(first[0], first[0])
        bonds = pair.conj().T @ terms.bonds @ pair
        bonds[np.abs(bonds) < 1e-13 * np.abs(bonds).max()] = 0
        rotated = BondTerms.from_bonds(bonds, terms.site).mpo()
    else:
        each = zip(np.broadcast_to(first, sites.identities.shape), terms.mpo(), strict=True)
        rotated = [exact_product(u.conj().T, exact_product(array, u)) for u, array in each]
    group = conserved_by(compressed(rotated, dims), dims)
    for generator, order in group.orders.items():
        values, charges = group.values({generator: 1}), np.zeros((sites.L, sites.d), object)
        charges.flat[list(values)] = list(values.values())
        if not terms.ensemble or is_free(charges, terms.ensemble, order):
            return True
    return False
