"""The heaviest states of a purification, or the parts of a pure state, sorted into sectors.

A sweep keeps the heaviest eigenvectors of the density matrix of the sites so far, as in Wilson's
renormalisation group but with thermal weights. The ancillas so far are merged into one leg::

    new basis ── U ── U ──┐            the last bond of the U lists states of the whole system,
                 │    │   │ rest       and H is diagonalised among those
          ψ   ── A ── A ──┴── A ── A
                 └─ merged ─┘ │    │

Under SU(2) the density matrix is summed over the projections of each spin, so ψ needs no symmetry.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...support.interruption import poll
from ..groups.clebsch import clebsch
from ..groups.labels import NOWHERE, as_label, dimension, fuse, spin
from ..mps.protocol import State
from ..operators.environment import overlaps
from ..tensors.tensor import Tensor, no_leg, tensor_of
from ..tensors.truncation import Rule
from .sectors import Sectors, tensors_of

# The eigenvalues of a density matrix that rounding leaves meaningful, as a share of the largest.
_ROUNDING = 1e-14


@lru_cache(maxsize=1024)
def _coupling(a: int, s: int, b: int) -> np.ndarray:
    """Return ``[m_b, (m_a, m_s)]``: the Clebsch-Gordan coefficients, in ascending order."""
    m_b, m_a, m_s = np.ix_(*(np.arange(-j, j + 1, 2) for j in (b, a, s)))
    return (clebsch(a, m_a, s, m_s, b) * (m_a + m_s == m_b)).reshape(b + 1, -1)


def _heaviest(matrices: list[np.ndarray], count: int) -> list[np.ndarray]:
    """Return the left singular vectors of each matrix that are among the `count` heaviest."""
    spectra = [np.linalg.eigh(matrix @ matrix.conj().T) for matrix in matrices]
    weights = np.concatenate([values for values, _ in spectra])
    kept = np.zeros(len(weights), bool)
    kept[np.argsort(-weights, kind="stable")[:count]] = True
    kept &= weights > _ROUNDING * weights.max()
    parts = np.split(kept, np.cumsum([len(values) for values, _ in spectra]))
    return [vectors[:, part] for (_, vectors), part in zip(spectra, parts, strict=False)]


def _joined(rest: np.ndarray, array: np.ndarray, ancillas: int) -> np.ndarray:
    """Join ``rest[state, ancilla, bond]`` with a site: ``[state, local state, ancilla, bond]``."""
    both = np.tensordot(rest, array, 1).transpose(1, 3, 0, 2, 4)
    flat = both.reshape(len(both) * array.shape[2], -1)
    if len(flat) > ancillas:
        flat = _heaviest([flat], ancillas)[0].conj().T @ flat
    flat = flat.reshape(-1, *both.shape[2:]) / np.linalg.norm(flat)
    return np.ascontiguousarray(flat.transpose(1, 2, 0, 3))


def _split(
    whole: np.ndarray, bond: np.ndarray, local: np.ndarray, cap: int
) -> tuple[Tensor, np.ndarray]:
    """Split what is `_joined` into a left-canonical site of `cap` multiplets, and the rest."""
    rows: dict[int, list[tuple[int, int, np.ndarray]]] = {}
    spins = spin(as_label(local)) if fuse(bond[0, 0], local).max() >= NOWHERE // 2 else 0 * local
    state = index = 0
    for (a, size), reached in zip(bond.tolist(), fuse(bond[:, :1], local).tolist(), strict=True):
        block = whole[state : state + size * dimension(a)].reshape(
            size, dimension(a), len(local), -1
        )
        for slot, (b, s) in enumerate(zip(reached, spins.tolist(), strict=True)):
            if b != NOWHERE:
                first = slot - (spin(b) - spin(a) + s) // 2  # of the site's multiplet
                part = block[:, :, first : first + s + 1].reshape(size, -1, block.shape[3])
                part = _coupling(spin(a), s, spin(b)) @ part if s else part
                rows.setdefault(b, []).append((index, slot, part.reshape(size, -1)))
        state, index = state + size * dimension(a), index + size
    matrices = [np.concatenate([part for *_, part in parts]) for parts in rows.values()]
    bases = _heaviest(matrices, cap)
    outer = np.array([(b, U.shape[1]) for b, U in zip(rows, bases, strict=True) if U.size])
    site, column = np.zeros((index, len(local), outer[:, 1].sum()), whole.dtype), 0
    for parts, U in zip(rows.values(), bases, strict=True):
        row, columns = 0, slice(column, column := column + U.shape[1])
        for index, slot, part in parts:
            site[index : index + len(part), slot, columns] = U[row : (row := row + len(part))]
    rests = [(U.conj().T @ M).ravel() for U, M in zip(bases, matrices, strict=True)]
    rest = np.concatenate(rests).reshape(-1, *whole.shape[2:])
    return Tensor.from_dense(site, bond, local, outer), rest


class Candidate(NamedTuple):
    """An eigenvector of H within a `Span`."""

    energy: float
    sector: int
    vector: np.ndarray


class Span:
    """Up to `cap` multiplets, from right-canonical arrays (left, physical, ancilla, right).

    Its `candidates` ascend in energy. The n-th of a sector is never below that sector's n-th level.
    `shares` has the weight of each sector.
    """

    def __init__(
        self, sectors: Sectors, arrays: Iterable[np.ndarray], cap: int, ancillas: int = 1
    ) -> None:
        self._sectors, self._sites = sectors, list[Tensor]()
        bond, rest = np.array([[sectors.vacuum, 1]]), np.ones((1, 1, 1), sectors.dtype)
        for array, basis, local in zip(arrays, sectors.basis, sectors.local, strict=True):
            poll()
            turned = (basis @ array.reshape(*array.shape[:2], -1)).reshape(array.shape)
            site, rest = _split(_joined(rest, turned, ancillas), bond, local, cap)
            self._sites.append(site)
            bond = site.outer
        sizes = bond[:, 1] * dimension(bond[:, 0])
        weights = np.add.reduceat((np.abs(rest) ** 2).sum(axis=(1, 2)), sizes.cumsum() - sizes)
        self.shares = dict(zip(bond[:, 0].tolist(), weights, strict=True))
        candidates: list[Candidate] = []
        for sector, H in sectors.energies(self._sites, self._sites).blocks().items():
            if sectors.allows(sector):
                energies, vectors = np.linalg.eigh(H)
                candidates += map(Candidate, energies.tolist(), [sector] * len(H), vectors.T)
        self.candidates = sorted(candidates, key=lambda candidate: candidate.energy)

    def weights_in(self, state: State) -> np.ndarray:
        """Return ``|⟨candidate|state⟩|²`` for each candidate."""
        sector = self._sectors.sector_of(state)
        amplitudes = overlaps(self._sites, tensors_of(state)).data
        weights = np.zeros(len(self.candidates))
        for n, candidate in enumerate(self.candidates):
            if candidate.sector == sector and amplitudes.size:
                weights[n] = abs(np.vdot(candidate.vector, amplitudes)) ** 2
        return weights

    def state(self, candidate: Candidate, rule: Rule) -> State:
        """Return a candidate as a state of its own."""
        *others, last = self._sites
        end = np.array([[candidate.sector, 1]])
        chosen = tensor_of(end, no_leg(), last.outer, np.ascontiguousarray(candidate.vector))
        return self._sectors.normalised(
            [*others, chosen.times(last.transposed()).transposed()], rule
        )
