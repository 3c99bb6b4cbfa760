"""The symmetry of the pure states of a Hamiltonian, as DMRG uses it.

A sector is named by the label on a state's last bond, so the sectors need never be listed. A label
holds the fixed totals, the particle number, Sᶻ or the total spin, and discrete charges, as far as
H conserves these. A state under SU(2) is stored as `reduced` describes.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cached_property

import numpy as np

from ...models import mpos
from ...models.charges import ABSENT, Conserved, conserved_by, group_name, padded_charges
from ...models.ensembles import charges_of, diagonal_of
from ...models.sites import Site, has_operator
from ...models.terms import Terms, as_mpo
from ..groups import labels
from ..groups.algebra import LEFT, PURE, Basis
from ..groups.multiplets import Multiplets
from ..operators.mpo import Mpo, SparseMpo
from ..tensors.table import CHARGE
from ..tensors.tensor import Tensor
from .finding import spin_frame
from .invariance import reduced_terms
from .recoupling import sparse_mpo
from .unreduction import whole_site


def _named(terms: Terms, name: str) -> list[np.ndarray]:
    """Return a list with the integer charges ``[site, state]`` of a total, if H conserves it."""
    with suppress(ValueError):
        if any(has_operator(site, name) for site in terms.sites.kinds):
            charges = charges_of(diagonal_of(name, terms.sites))
            return [charges] if terms.conserves(charges) else []
    return []


def _flip_basis(site: Site) -> np.ndarray:
    """Return the rows ``|m⟩ ± |-m⟩`` of a spin, in which a π rotation about x is diagonal."""
    if site.kind != "spin":
        return np.eye(site.d)
    rows = np.diag(np.sign(site.d - 1 - 2 * np.arange(site.d))) + np.eye(site.d)[::-1]
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def _turned(array: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Write a tensor of an MPO in another basis, with exact zeros where a charge forbids."""
    for _ in range(2):
        array = mpos.exact_product(array, basis.T).swapaxes(2, 3)
    return array


def _discrete(group: Conserved, order: int, terms: Terms) -> list[np.ndarray]:
    """Return ``[site, state]`` of each charge that is conserved modulo `order`."""
    found = []
    for generator in group.generators(order):
        values = group.values({generator: 1})
        found.append(np.zeros((terms.L, terms.d), np.int64))
        found[-1].flat[list(values)] = [value % order for value in values.values()]
    return found


class PureLabels:
    """How the states of H are labelled. `discrete` charges are left out for older checkpoints.

    Attributes
    ----------
    local : numpy.ndarray
        ``[site, index]``: the slots of each site.
    basis : numpy.ndarray
        ``[site, index, physical state]``: the state for which each index stands.
    name : str
        The group.
    scales : (float, float)
        The largest energy of a term, and the smallest that must be resolved.
    """

    def __init__(
        self, terms: Terms, symmetry: str, discrete: bool = True, real: bool = True
    ) -> None:
        self.terms, self.dtype = terms, np.dtype(float if terms.is_real and real else complex)
        ensemble, sites, self._mpo = terms.ensemble, terms.sites, as_mpo(terms).arrays
        fixed = ensemble.charges % ABSENT if ensemble else np.zeros((terms.L, terms.d), int)
        n, sz = (_named(terms, name) if symmetry != "none" else [] for name in ("n", "Sz"))
        self.frame, self.basis, self._counted = None, sites.identities, [fixed, *n]
        discrete &= symmetry != "none"
        odd = (sites.parities.diagonal(0, 1, 2) < 0) * int(discrete and not n)
        # SU(2) is used only if a label can hold the largest total spin, or levels would be missed.
        fits = sz and 2 * diagonal_of("Sz", sites).max(axis=1).sum() <= labels.MOST_J
        if symmetry == "auto" and fits and self._packs():
            self.frame = spin_frame(terms, self._charges()[0], odd)
        self._counted += [] if self.frame else sz
        totals = [diagonal_of(key, sites) for key, _ in (ensemble.fixed if ensemble else ())]
        changes = [(total - total[:, :1]).ravel() for total in (*totals, *self._counted[1:])]
        group = {"U(1)": int(np.linalg.matrix_rank(changes)) if changes else 0}
        self.local = padded_charges(self._charges()[0], sites.dims.tolist())
        if self.frame:
            group |= {"Z2": int(odd.any()), "SU(2)": 1}
            self._label_multiplets(self.frame, odd)
        elif discrete and self._packs():
            group |= self._label_discrete(odd, may_flip=not changes)
        self.name, self._operators = group_name(group), dict[int, SparseMpo]()
        # Second-order processes make energies as small as weakest² / width.
        scale = terms.scale or 1.0
        slowest = 16 * terms.weakest**2 / terms.width if terms.weakest else scale
        self.scales = scale, min(max(slowest, 1e-8 * scale), scale)

    def _charges(self) -> tuple[np.ndarray, int]:
        """Return one charge with each total as a digit, and the place value of the fixed ones."""
        charges, unit = 0 * self._counted[0], 1
        for total in self._counted[:0:-1]:
            charges, unit = charges + unit * total, unit * (int(total.max(axis=1).sum()) + 1)
        return charges + unit * self._counted[0], unit

    def _packs(self) -> bool:
        """Tell whether that charge fits the U(1) field of a packed label."""
        return self._charges()[0].max(axis=1).sum() < labels.MOST_CHARGE

    def _label_multiplets(self, frame: Multiplets, odd: np.ndarray) -> None:
        charges, self.basis = self._charges()[0], np.zeros(self.basis.shape)
        self.local = np.full(charges.shape, labels.NOWHERE)
        for i, kets in enumerate(algebra.kets for algebra in frame.algebras):
            sectors = labels.pack(charges[i, kets.leading], odd[i, kets.leading], j=kets.spins)
            d = len(kets.states)
            self.local[i, :d] = frame.slots(sectors, kets.projections)
            self.basis[i, :d] = kets.states

    def _label_discrete(self, odd: np.ndarray, may_flip: bool) -> dict[str, int]:
        """Add the fermion parity and H's discrete charges to the slots, and count those."""
        terms, dims = self.terms, self.terms.sites.dims
        group = conserved_by(self._mpo, dims.tolist())
        if may_flip and not group.orders:
            basis = terms.sites.stacked(_flip_basis)
            turned = map(_turned, self._mpo, basis)
            flipped = mpos.compressed(turned, dims.tolist())
            if (group := conserved_by(flipped, dims.tolist())).generators(2):
                self.basis, self._mpo = basis, flipped
        halves = _discrete(group, 2, terms)
        # A label has bits for the fermion parity and five Z₂ charges. An H with more has local
        # symmetries, such as the fluxes of Kitaev's model, and then none of them is used. DMRG
        # still reaches their sectors, from its different starting states.
        halves = halves if len(halves) < labels.MOST_PARITIES.bit_length() else []
        parities = sum(bit << k for k, bit in enumerate([odd, *halves]))
        n = max((n for n in group.orders.values() if 2 < n <= labels.MOST_N), default=1)
        cyclic = _discrete(group, n, terms)[0] if n > 1 else 0
        if np.any(parities) or n > 1:
            slots = labels.as_slot(labels.pack(self._charges()[0], parities, cyclic), 0, n)
            self.local = np.where(np.arange(terms.d) < dims[:, None], slots, labels.NOWHERE)
        return {"Z2": len(halves) or int(odd.any())} | ({f"Z{n}": 1} if n > 1 else {})

    @property
    def vacuum(self) -> int:
        """The label of the first bond: `TRIVIAL` if labels are packed, and otherwise 0."""
        return labels.TRIVIAL if self.local[0, 0] >= labels.TRIVIAL else 0

    def allows(self, sector: int) -> bool:
        """Tell whether a sector has the fixed totals."""
        charge = labels.u1_charge(np.int64(sector)) if self.vacuum else sector
        return not self.terms.ensemble or charge // self._charges()[1] == self.terms.ensemble.total

    @staticmethod
    def multiplicity(sector: int) -> int:
        """Count the states of one multiplet."""
        return int(labels.dimension(sector))

    @cached_property
    def _abelian(self) -> SparseMpo:
        return SparseMpo.of(Mpo.from_arrays(self._mpo), self.local, self.dtype)

    def operator(self, *states: Sequence[Tensor]) -> SparseMpo:
        """Return H, with tables for the spins that these states have or a sweep may add."""
        if not (frame := self.frame):
            return self._abelian
        H = reduced_terms(self.terms, frame, LEFT)
        assert H
        bonds = np.concatenate([site.outer[:, CHARGE] for sites in states for site in sites])
        most = int(labels.spin(bonds).max()) + H.largest_spin
        top = frame.table_size(min(most + frame.widest, labels.MOST_J))
        if top > max(self._operators, default=0):
            self._operators = {top: sparse_mpo(H, PURE, top, self.dtype)}
        return self._operators[max(self._operators)]

    def written_out(self, sites: list[Tensor]) -> Iterator[list[Tensor]]:
        """Yield each state of a multiplet, from the highest Sᶻ down, in blocks of U(1) charges."""
        sz = np.rint(2 * diagonal_of("Sz", self.terms.sites)).astype(int) if self.frame else 0
        charges = Multiplets.plain_charge(labels.pack(self._charges()[0]), sz)
        dims = self.terms.sites.dims.tolist()
        if self.frame:
            kets = [algebra.kets for algebra in self.frame.algebras]
        else:
            kets = [Basis(rows[:d, None]) for rows, d in zip(self.basis, dims, strict=True)]
        *others, last = zip(sites, kets, padded_charges(charges, dims), strict=True)
        shared = [whole_site(*site, None) for site in others]
        j = labels.spin(sites[-1].outer[0, CHARGE])
        for m in range(j, -j - 1, -2):
            yield [*shared, whole_site(*last, m)]
