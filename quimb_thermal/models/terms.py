"""A Hamiltonian's bond terms, checked and ready for use."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from math import isqrt, sqrt
from typing import Any

import numpy as np
from autoray import to_numpy
from quimb.tensor import LocalHam1D

from ..support.errors import warn
from ..support.limits import check_limit
from .charges import conserved_charges
from .sites import Site, Sites, simplest


def digest(*arrays: np.ndarray) -> str:
    """Fingerprint the shapes and values of some arrays."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(f"{array.dtype.str}{array.shape}".encode())
        hashed.update(array.tobytes())
    return hashed.hexdigest()[:16]


@dataclass(frozen=True, eq=False)
class Terms:
    """``H = Σ_b distinct[index[b]]`` on the bonds (b, b + 1) of an open chain."""

    distinct: np.ndarray
    index: np.ndarray
    site: Site
    description: str = field(default="LocalHam1D")

    @classmethod
    def from_bonds(cls, bonds: np.ndarray, site: Site, description: str = "LocalHam1D") -> "Terms":
        """Store each distinct one of the Hermitian ``bonds[b]`` once."""
        bonds = simplest(bonds) + 0.0  # adding zero turns -0.0 into 0.0
        seen: dict[bytes, int] = {}
        index = np.array([seen.setdefault(term.tobytes(), len(seen)) for term in bonds])
        return cls(bonds[np.unique(index, return_index=True)[1]], index, site, description)

    @property
    def L(self) -> int:
        """The number of sites."""
        return len(self.index) + 1

    @property
    def d(self) -> int:
        """The local dimension."""
        return self.site.d

    @cached_property
    def sites(self) -> Sites:
        """The site at each position."""
        return Sites((self.site,) * self.L)

    @property
    def bonds(self) -> np.ndarray:
        """The term of each bond."""
        return self.distinct[self.index]

    @property
    def largest(self) -> float:
        """The largest matrix element of any term."""
        return float(np.abs(self.distinct).max())

    @property
    def is_real(self) -> bool:
        """Whether every term is real."""
        return not np.iscomplexobj(self.distinct)

    @cached_property
    def fingerprint(self) -> str:
        """A name that changes with any matrix element."""
        return f"{self.site.kind}:{digest(self.distinct, self.index)}"

    @cached_property
    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of each distinct term."""
        return np.linalg.eigh(self.distinct)

    @cached_property
    def connected(self) -> np.ndarray:
        """Where some power of each distinct term is non-zero."""
        reach = (self.distinct != 0) | np.eye(self.d**2, dtype=bool)
        for _ in range((self.d**2).bit_length()):
            reach = reach.astype(np.float32) @ reach > 0
        return reach

    @cached_property
    def patterns(self) -> np.ndarray:
        """Where any term on an even bond is non-zero, and any on an odd bond."""
        filled = self.distinct != 0
        return np.array([filled[np.unique(self.index[k::2])].any(axis=0) for k in (0, 1)])

    @cached_property
    def charges(self) -> np.ndarray:
        """``[site, state]``: one integer that stands for all conserved U(1) charges."""
        return conserved_charges(self.patterns, self.d)[np.arange(self.L) % 2]

    def commutes(self, operators: np.ndarray) -> bool:
        """Tell whether every term commutes with ``Σ operators[site]``."""
        identity = np.eye(self.d)[None]
        pairs = np.kron(operators[:-1], identity) + np.kron(identity, operators[1:])
        commutator = np.abs(self.bonds @ pairs - pairs @ self.bonds).max()
        return bool(commutator <= 1e-14 * self.scale * np.abs(operators).max())

    def conserves(self, charges: np.ndarray) -> bool:
        """Tell whether every term conserves ``charges[site, state]``."""
        pair = (charges[:-1, :, None] + charges[1:, None, :]).reshape(self.L - 1, -1)
        return not ((self.distinct != 0)[self.index] & (pair[:, :, None] != pair[:, None, :])).any()

    @cached_property
    def weakest(self) -> float:
        """The weakest coupling between two sites: 1 for the Heisenberg chain, and 0 if none."""
        d = self.d
        legs = self.distinct.reshape(-1, d, d, d, d).transpose(0, 1, 3, 2, 4)
        traceless = np.eye(d * d) - np.outer(np.eye(d), np.eye(d)) / d
        joint = traceless @ legs.reshape(-1, d * d, d * d) @ traceless
        values = np.linalg.svd(joint, compute_uv=False)
        present = values[values > 1e-13 * d * np.abs(self.distinct).max()]
        return float(f"{4 * present.min() / d:.9g}") if present.size else 0.0

    @cached_property
    def scale(self) -> float:
        """The energy that sets the default step: 1 for the spin-½ Heisenberg chain.

        Trotter errors come from the commutators of neighbouring terms. Where those are small, a
        quarter of the widest spectrum keeps each gate well conditioned.
        """
        d, width = self.d, float(np.ptp(self.spectra[0], axis=1).max())
        if width == 0:
            return 0.0
        centred = self.distinct - self.spectra[0][:, :1, None] * np.eye(d * d)
        legs = centred.reshape(-1, d, d, d, d).transpose(0, 1, 3, 2, 4).reshape(-1, d * d, d * d)
        u, s, vh = np.linalg.svd(legs / width)
        largest = 0.0
        for i, j in set(zip(self.index[:-1], self.index[1:], strict=True)):
            # With orthonormal factors on the outer sites, only the shared site has to commute.
            a = (s[i, :, None] * vh[i])[s[i] > 1e-8].reshape(-1, 1, d, d)
            b = (u[j] * s[j]).T[s[j] > 1e-8].reshape(1, -1, d, d)
            largest = max(largest, float(np.sum(np.abs(a @ b - b @ a) ** 2)) / d**3)
        heisenberg = 3 / 32
        return float(f"{width * max(sqrt(sqrt(largest / heisenberg)), 0.25):.12g}")


def blend(parts: Sequence[Terms], weights: Sequence[float]) -> Terms:
    """Return a linear combination of Hamiltonians on the same sites."""
    bonds: Any = sum(weight * part.bonds for part, weight in zip(parts, weights, strict=True))
    return Terms.from_bonds(bonds, parts[0].site)


def distance(first: Terms, second: Terms) -> float:
    """Return the largest matrix element of any term of the difference."""
    return blend((first, second), (1.0, -1.0)).largest


def check_size(L: int, d: int, given: str) -> None:
    """Refuse bond terms that would not fit in a memory."""
    remedy = "Use fewer sites, or fewer states on each."
    check_limit("sites", L, f"L={L}", remedy)
    check_limit("states on a site", d, given, remedy)
    check_limit("entries in the bond terms", L * d**4, f"L={L} with {given}", remedy)


def _bond_array(where: Any, term: Any, L: int) -> np.ndarray:
    if not all(isinstance(i, int | np.integer) and 0 <= i < L for i in where):
        raise ValueError(f"H has a term on {where}, but its sites are 0 to {L - 1}.")
    if len(where) != 2 or where[1] - where[0] != 1:
        raise ValueError(
            f"H has a term on {where}, but only nearest-neighbour terms (i, i + 1) of an open "
            "chain are supported, not rings or longer-range couplings. Remove it, or merge sites."
        )
    array = term.toarray() if hasattr(term, "toarray") else term
    array = array if isinstance(array, np.ndarray) else np.asarray(to_numpy(array))
    d = isqrt(isqrt(array.size))
    if d < 2 or array.shape not in ((d * d, d * d), (d,) * 4) or array.dtype.kind not in "biufc":
        raise ValueError(
            f"The term on bond {where} has shape {array.shape} and type {array.dtype}, but must "
            "hold numbers in the shape (d², d²), for one local dimension d ≥ 2."
        )
    return array.reshape(d * d, d * d)


def terms_of(H: Any) -> Terms:
    """Check a quimb `LocalHam1D` and copy its terms."""
    if isinstance(H, Terms):
        return H
    if not isinstance(H, LocalHam1D):
        raise TypeError(
            f"H must be a quimb LocalHam1D, not {type(H).__name__}. Use a model such as xxz(L), "
            "quimb.tensor.LocalHam1D(L, H2, H1) or SpinHam1D.build_local_ham(L)."
        )
    if H.cyclic:
        raise ValueError("H has cyclic=True, but rings are not supported. Use an open chain.")
    if H.L < 2 or not H.terms:
        raise ValueError(
            f"H has L={H.L} and {len(H.terms)} terms, but needs L ≥ 2 and at least one term. quimb "
            "drops fields where all couplings are zero; ising(L, j=0, ...) keeps them."
        )
    arrays = {where: _bond_array(where, term, H.L) for where, term in H.terms.items()}
    first = next(iter(arrays.values()))
    check_size(H.L, isqrt(len(first)), f"a term of shape {first.shape}")
    touched = {site for where in arrays for site in where}
    if len(touched) < H.L:
        warn(
            f"No term of H touches site {min(set(range(H.L)) - touched)}. quimb drops the field "
            "of a site that has no bond; to keep it, add a bond of zero strength."
        )
    bonds = np.zeros((H.L - 1, *first.shape), complex)
    for where, array in arrays.items():
        if array.shape != first.shape:
            raise ValueError(
                f"The term on bond {where} has shape {array.shape} and another has {first.shape}, "
                "but all sites must have the same local dimension."
            )
        bonds[where[0]] = array
    precision = max(
        np.finfo(np.result_type(t, 1.0)).eps for t in {a.dtype for a in arrays.values()}
    )
    site = getattr(H, "site", None) or Site("spin", isqrt(len(first)))
    return Terms.from_bonds(_hermitian(bonds, float(precision)), site, repr(H))


def _hermitian(bonds: np.ndarray, precision: float) -> np.ndarray:
    """Refuse bad terms, and remove rounding errors, which would hide charges and realness."""
    for b in np.flatnonzero(~np.isfinite(bonds).all(axis=(1, 2)))[:1]:
        raise ValueError(f"The term on bond ({b}, {b + 1}) has entries that are not finite.")
    adjoint = bonds.conj().swapaxes(1, 2)
    size = np.abs(bonds).max(axis=(1, 2), keepdims=True)
    excess = np.abs(bonds - adjoint)
    for b in np.flatnonzero((excess > max(1e-12, 8 * precision) * size).any(axis=(1, 2)))[:1]:
        raise ValueError(
            f"The term on bond ({b}, {b + 1}) is not Hermitian: it differs from its adjoint by "
            f"{excess[b].max():.3g}. Add the missing Hermitian conjugate."
        )
    bonds = (bonds + adjoint) / 2
    for part in (bonds.real, bonds.imag):
        part[np.abs(part) < 4e-16 * size] = 0
    return bonds
