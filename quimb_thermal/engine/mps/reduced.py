"""A finite purification that is reduced by SU(2), or by a discrete group.

Its entries are reduced matrix elements. The whole state has a Clebsch-Gordan tensor on each site::

    A[(a, mₐ), (s, mₛ), (b, m_b)] = X[a, s, b] ⟨a mₐ; s mₛ | b m_b⟩

The centre carries √(2j + 1), so norms, QR and the SVD are those of X alone, and a squared singular
value weighs a whole multiplet. The last bond holds the state's own spin, given by an operator.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from math import exp, inf, log, sqrt
from typing import Any, TypeGuard

import numpy as np

from ...models.terms import Terms
from ..environment import edge, swept
from ..operators import Mpo, SparseMpo, added, applied
from ..reduced_operators import sparse_mpo, table_size
from ..reduced_overlap import windows
from ..symmetry.algebra import Algebra
from ..symmetry.clebsch import clebsch
from ..symmetry.finding import reduced_terms
from ..symmetry.frame import Frame
from ..symmetry.labels import TRIVIAL, dimension, fuse, spin
from ..symmetry.reduction import Parts, ReducedMpo, TooWideError
from ..table import CHARGE, STATES
from ..tensor import Tensor, packed
from .finite import FiniteMps
from .protocol import Applied, Factors, State


@dataclass(frozen=True)
class _Known:
    """An MPO that is known by its contents, so that its parts can be kept."""

    key: tuple[bytes, bytes]
    mpo: Any = field(compare=False)


@lru_cache(maxsize=16)
def _parts(known: _Known, frame: Frame, most: int) -> Parts:
    return Parts(known.mpo.arrays(), frame, most)


def _parts_of(mpo: Mpo, frame: Frame, most: int) -> Parts:
    return _parts(_Known((mpo.links.tobytes(), mpo.operators.tobytes()), mpo), frame, most)


def _whole_bond(bond: np.ndarray, only: int | None) -> tuple[np.ndarray, dict[Any, Any]]:
    """Return a bond of U(1) charges, and the charge and first index there of each (sector, m)."""
    sizes: dict[int, int] = {}
    places = {}
    for s, (label, size) in enumerate(bond.tolist()):
        for m in range(-spin(label), spin(label) + 1, 2) if only is None else [only]:
            charge = int(Frame.plain_charge(np.int64(label), m))
            places[s, m] = charge, sizes.get(charge, 0)
            sizes[charge] = sizes.get(charge, 0) + size
    return np.array(list(sizes.items())), places


def _whole_site(site: Tensor, algebra: Algebra, local: np.ndarray, only: int | None) -> Tensor:
    """Multiply a right-canonical site by its Clebsch-Gordan tensors."""
    (inner, rows), (outer, columns) = _whole_bond(site.inner, None), _whole_bond(site.outer, only)
    new = Tensor.over(inner, local, outer, site.data.dtype)
    blocks, firsts = new.blocks(), dict(zip(inner[:, 0], new.table[:, STATES::2], strict=True))
    for s, (label, block) in enumerate(site.blocks().items()):
        a, cells = spin(label), site.table[s, STATES:].tolist()
        for slot in (slot for slot in range(len(algebra.spins)) if cells[2 * slot + 1] >= 0):
            t, part = cells[2 * slot + 1], block[:, cells[2 * slot] : cells[2 * slot + 2]]
            k, b = algebra.spins[slot], a + algebra.projections[slot]
            m, q = np.ix_(np.arange(-a, a + 1, 2), np.arange(-k, k + 1, 2))
            factors = clebsch(a, m, k, q, b) * sqrt((a + 1) / (b + 1 if only is None else 1))
            elements = factors[:, :, None] * algebra.states[algebra.lowest[slot] :][: k + 1]
            for i, j, state in np.argwhere(elements).tolist():
                if (place := columns.get((t, 2 * (i + j) - a - k))) is not None:
                    charge, top = rows[s, 2 * i - a]
                    left = firsts[charge][state] + place[1]
                    target = blocks[charge][top : top + len(part), left : left + part.shape[1]]
                    target += elements[i, j, state] * part
    return new


@dataclass(frozen=True, eq=False)
class ReducedMps(FiniteMps):
    """The reduced elements in a `frame`, and the `projection` of the spin on the last bond."""

    frame: Frame = field(kw_only=True)
    projection: int = 0

    @classmethod
    def start(cls, state: FiniteMps, frame: Frame) -> "ReducedMps":
        """Reduce an identity, whose bonds only count the fixed totals."""
        bond, sites = np.array([[TRIVIAL, 1]]), []
        for site, algebra, local in zip(state.sites(), frame.algebras, frame.local, strict=True):
            ends = site.table[:, STATES + 1 :: 2]
            values, turned = np.zeros(ends.shape), np.zeros(ends.shape)
            values[ends >= 0] = site.data
            turned[:, : len(algebra.states)] = values @ algebra.states.T
            a, slot = np.nonzero(np.abs(turned) > 1e-14 * np.abs(values).max(axis=1, keepdims=True))
            outer = np.ones_like(site.outer)
            physical = np.abs(algebra.states[slot]).argmax(axis=1)
            outer[ends[a, physical], CHARGE] = fuse(bond[a, CHARGE], local[slot])
            new = Tensor.over(bond, local, outer, turned.dtype)
            sites.append(new.holding(turned[new.table[:, STATES + 1 :: 2] >= 0]))
            bond = outer
        return cls(packed(sites), state.d, frame=frame)

    @property
    def charges(self) -> np.ndarray:
        return self.frame.plain[:, :: self.d]

    @property
    def _total(self) -> int:
        """The sector of the last bond."""
        return int(self.tensors.bonds[self.tensors.first[-1], CHARGE])

    @cached_property
    def _most(self) -> int:
        """The largest 2j on any bond."""
        return int(max(spin(site.outer[:, CHARGE]).max() for site in self.sites()))

    def unreduced(self) -> FiniteMps:
        each = zip(self.sites(), self.frame.algebras, self.frame.plain, strict=True)
        ends = [None] * (self.L - 1) + [self.projection]
        sites = [_whole_site(*own, end) for own, end in zip(each, ends, strict=True)]
        state = FiniteMps(packed(sites), self.d)
        if spin(self._total):  # one component of a multiplet is not canonical by itself
            return state.normalised()[0] or state
        return state

    def arrays(self) -> list[np.ndarray]:
        return self.unreduced().arrays()

    def without_charges(self) -> FiniteMps:
        return self.unreduced().without_charges()

    def conforming(self, terms: Terms) -> FiniteMps:
        return self if reduced_terms(terms, self.frame) else self.unreduced().conforming(terms)

    def hamiltonian(self, terms: Terms, dtype: np.dtype, both_legs: bool) -> SparseMpo:
        widest = max(spin(own).max() for own in _sides(terms, self.frame, False)[0].sectors)
        # A step widens the bonds by what H adds, and looks one site further.
        top = table_size(self.frame, self._most + widest + self.frame.widest)
        return _hamiltonian(terms, self.frame, top, dtype, both_legs)

    def _images(self, mpo: Mpo) -> list[tuple["ReducedMps", float]] | None:
        """Apply each part of an MPO. The states are in any gauge, and lack the factor exp(…)."""
        try:
            parts = _parts_of(mpo, self.frame, 2**30)
        except TooWideError:
            return None
        images, dtype = [], np.result_type(mpo.operators, self.tensors.data)
        for end, (_, label, q) in enumerate(parts.ends.tolist()):
            if not (part := parts[end]):
                continue
            if spin(label) and spin(self._total):
                return None
            most = self._most + max(spin(own).max() for own in part.sectors)
            operator = sparse_mpo([part], self.frame, table_size(self.frame, most), dtype)
            tensors = packed(applied(operator, self.sites()))
            state = replace(self, tensors=tensors, projection=self.projection + q)
            images.append((state, -log(dimension(label)) / 4))
        return images

    def images(self, mpo: Mpo) -> list[Applied]:
        if (images := self._images(mpo)) is None:
            return self.unreduced().images(mpo)
        each = ((*state.normalised(), scale) for state, scale in images)
        return [(state, log_norm + scale) for state, log_norm, scale in each]

    def apply(
        self, mpo: Mpo, plus: State | None = None, weight: float = 1.0
    ) -> tuple[FiniteMps | None, float]:
        images = self._images(mpo)
        if images == []:
            assert isinstance(plus, FiniteMps | None)
            return (plus, log(weight)) if plus else (None, -inf)
        if images and len(images) == 1:
            state, scale = images[0]
            if state._is_like(plus) and (plus._total, plus.projection) == (
                state._total,
                state.projection,
            ):
                sites = added(state.sites(), plus.sites(), weight / exp(scale))
                state, plus = replace(state, tensors=packed(sites)), None
            if plus is None:
                new, log_norm = state.normalised()
                return new, log_norm + scale
        return self.unreduced().apply(mpo, plus, weight)

    def _is_like(self, other: State | None) -> TypeGuard["ReducedMps"]:
        return isinstance(other, ReducedMps) and other.frame == self.frame

    def _ends(self, ket: "ReducedMps") -> tuple[np.ndarray, np.ndarray]:
        """Return the channels that join the last bonds of two states, and their environments."""
        bra, own = np.array([self._total]), np.array([ket._total])
        j, k = spin(self._total), spin(ket._total)
        spins, q = np.arange(abs(j - k), j + k + 1, 2), self.projection - ket.projection
        values = clebsch(k, ket.projection, spins, q, j) * ((k + 1) / (j + 1)) ** 0.25
        channels = np.column_stack([0 * spins, self.frame.between(bra, own) + spins, 0 * spins + q])
        return channels[values != 0], values[values != 0]

    def expectation(self, mpo: Mpo) -> complex:
        return self.sandwich(mpo, self)

    def sandwich(self, mpo: Mpo, ket: State) -> complex:
        if self._is_like(ket):
            with suppress(TooWideError):
                return self._sandwich(mpo, ket)
        return self.unreduced().sandwich(mpo, ket)

    def _sandwich(self, mpo: Mpo, ket: "ReducedMps") -> complex:
        top = table_size(self.frame, max(self._most, ket._most))
        parts, total = _parts_of(mpo, self.frame, 2 * top), 0j
        dtype = np.result_type(self.tensors.data, ket.tensors.data, mpo.operators)
        for channel, value in zip(*self._ends(ket), strict=True):
            for end in np.flatnonzero((parts.ends == channel).all(axis=1)).tolist():
                if part := parts[end]:
                    operator = sparse_mpo([part], self.frame, top, dtype)
                    sites = ket.sites(dtype), self.sites(dtype)
                    env = edge(sites[0][0].inner, operator.channels[0], dtype)
                    total += value * swept(env, operator, *sites).data.sum()
        return total

    def windows(self, ket: State, spans: np.ndarray, factors: Factors) -> np.ndarray:
        if self._is_like(ket):
            with suppress(TooWideError):
                top = table_size(self.frame, max(self._most, ket._most))
                dtype = np.result_type(self.tensors.data, ket.tensors.data, *factors)
                sites = self.sites(dtype), ket.sites(dtype)
                return windows(*sites, self.frame, top, self._ends(ket), spans, factors)
        return self.unreduced().windows(ket, spans, factors)


def _sides(terms: Terms, frame: Frame, both_legs: bool) -> list[ReducedMpo]:
    sides = [reduced_terms(terms, frame, side) for side in range(1 + both_legs)]
    assert all(sides), "the state must be conforming"
    return list(filter(None, sides))


@lru_cache(maxsize=4)
def _hamiltonian(
    terms: Terms, frame: Frame, top: int, dtype: np.dtype, both_legs: bool
) -> SparseMpo:
    return sparse_mpo(_sides(terms, frame, both_legs), frame, top, dtype, crossing=True)
