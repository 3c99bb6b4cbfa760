"""A Hamiltonian of nearest neighbours on an open chain of equal sites, which gates can evolve."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from math import sqrt
from typing import Any

import numpy as np

from ..support.limits import check_limit
from .charges import chain_charges, mpo_conserves
from .ensembles import Ensemble
from .fingerprints import fingerprint
from .lattices import Lattice
from .products import factor_pairs
from .sites import Site, Sites, simplest


@dataclass(frozen=True, eq=False)
class BondTerms:
    """``H = Σ_b distinct[index[b]]`` on the bonds (b, b + 1) of an open chain.

    For an infinite system, `infinite` is its `Blocking`. The bonds are then those of one period,
    each site is a block of the user's sites, and the last site is the first of the next period.
    """

    distinct: np.ndarray
    index: np.ndarray
    site: Site
    description: str = "LocalHam1D"
    lattice: Lattice | None = None
    ensemble: Ensemble | None = None
    infinite: Any = None

    @classmethod
    def from_bonds(
        cls, bonds: np.ndarray, site: Site, description: str = "LocalHam1D"
    ) -> "BondTerms":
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
        if self.infinite:
            return f"infinite:{fingerprint(self.distinct, self.index, self.infinite.cell.codes)}"
        return f"{self.site.kind}:{fingerprint(self.distinct, self.index)}"

    @cached_property
    def spectra(self) -> tuple[np.ndarray, np.ndarray]:
        """The eigenvalues and eigenvectors of each distinct term."""
        return np.linalg.eigh(self.distinct)

    @cached_property
    def connected(self) -> np.ndarray:
        """``[term, out, in]``: where a power of a distinct term, and so its gate, is non-zero."""
        reach = (self.distinct != 0) | np.eye(self.d**2, dtype=bool)
        for _ in range((self.d**2).bit_length()):
            reach = reach.astype(np.float32) @ reach > 0
        return reach

    @cached_property
    def patterns(self) -> np.ndarray:
        """``[b % 2, out, in]``: where the term of any even, or any odd, bond b is non-zero."""
        filled = self.distinct != 0
        return np.array([filled[np.unique(self.index[k::2])].any(axis=0) for k in (0, 1)])

    @cached_property
    def _charges_and_rank(self) -> tuple[np.ndarray, int]:
        return chain_charges(self.patterns, self.d)

    @cached_property
    def charges(self) -> np.ndarray:
        """``[site, state]``: one integer that stands for all conserved U(1) charges."""
        return self._charges_and_rank[0][np.arange(self.L) % 2]

    @cached_property
    def rank(self) -> int:
        """The number of independent U(1) charges that H conserves."""
        return self._charges_and_rank[1]

    def mpo(self, shift: float = 0.0) -> list[np.ndarray]:
        """Return the tensors (left, right, out, in) of ``H - shift``."""
        d, identity = self.d, np.eye(self.d)
        distinct = [factor_pairs(term, d, d) for term in self.distinct]
        arrays = []
        for left, right in pairwise([[], *(distinct[k] for k in self.index), []]):
            # Channel 0: no term has started. The last channel: one has ended.
            array = np.zeros((len(left) + 2, len(right) + 2, d, d), self.distinct.dtype)
            array[0, 0] = array[-1, -1] = identity
            array[0, -1] = -shift / self.L * identity
            for k, (a, _) in enumerate(right):
                array[0, k + 1] = a
            for k, (_, b) in enumerate(left):
                array[k + 1, -1] = b
            arrays.append(array)
        return [arrays[0][:1], *arrays[1:-1], arrays[-1][:, -1:]]

    def breaking(self, charges: np.ndarray) -> np.ndarray:
        """Tell which bonds change the sum of ``charges[site, state]``, repeated if infinite."""
        charges = charges[np.arange(self.L) % len(charges)] if self.infinite else charges
        pair = (charges[:-1, :, None] + charges[1:, None, :]).reshape(self.L - 1, -1)
        changes = pair[:, :, None] != pair[:, None, :]
        return ((self.distinct != 0)[self.index] & changes).any(axis=(1, 2))

    def conserves(self, charges: np.ndarray) -> bool:
        """Tell whether H conserves ``charges[site, state]``, which need not be integers."""
        if charges.dtype.kind != "i":
            return mpo_conserves(self.mpo(), charges[np.arange(self.L) % len(charges)])
        return not self.breaking(charges).any()

    @cached_property
    def weakest(self) -> float:
        """The weakest coupling between two sites: 1 for the Heisenberg chain, and 0 if none.

        It is 4 s / d. Here s > 0 is the least singular value of any term, read as a matrix from
        the traceless operators of one site to those of the other.
        """
        d = self.d
        legs = self.distinct.reshape(-1, d, d, d, d).transpose(0, 1, 3, 2, 4)
        traceless = np.eye(d * d) - np.outer(np.eye(d), np.eye(d)) / d
        joint = traceless @ legs.reshape(-1, d * d, d * d) @ traceless
        values = np.linalg.svd(joint, compute_uv=False)
        present = values[values > 1e-13 * d * np.abs(self.distinct).max()]
        return float(f"{4 * present.min() / d:.9g}") if present.size else 0.0

    @cached_property
    def width(self) -> float:
        """The widest spectrum of any term: 1 for the spin-½ Heisenberg chain."""
        return float(np.ptp(self.spectra[0], axis=1).max())

    @cached_property
    def scale(self) -> float:
        """The energy that sets the default step: 1 for the spin-½ Heisenberg chain.

        Trotter errors come from the commutators of neighbouring terms. Where those are small, a
        quarter of the widest spectrum keeps each gate well conditioned. So it is
        ``max((32/3 ‖[h₁₂, h₂₃]‖²)^¼, width / 4)``, with the largest rms norm of a commutator.
        """
        d, width = self.d, self.width
        if width == 0:
            return 0.0
        centred = self.distinct - self.spectra[0][:, :1, None] * np.eye(d * d)
        legs = centred.reshape(-1, d, d, d, d).transpose(0, 1, 3, 2, 4).reshape(-1, d * d, d * d)
        u, s, vh = np.linalg.svd(legs / width)
        largest = 0.0
        following = np.roll(self.index, -1)[: None if self.infinite and self.infinite.seam else -1]
        for i, j in set(zip(self.index, following, strict=False)):
            # With orthonormal factors on the outer sites, only the shared site has to commute.
            a = (s[i, :, None] * vh[i])[s[i] > 1e-8].reshape(-1, 1, d, d)
            b = (u[j] * s[j]).T[s[j] > 1e-8].reshape(1, -1, d, d)
            largest = max(largest, float(np.sum(np.abs(a @ b - b @ a) ** 2)) / d**3)
        heisenberg = 3 / 32
        return float(f"{width * max(sqrt(sqrt(largest / heisenberg)), 0.25):.12g}")


def check_size(L: int, d: int, given: str) -> None:
    """Refuse bond terms that would not fit in a memory."""
    remedy = "Use fewer sites, or fewer states on each."
    check_limit("sites", L, f"L={L}", remedy)
    check_limit("states on a site", d, given, remedy)
    check_limit("entries in the bond terms", L * d**4, f"L={L} with {given}", remedy)
