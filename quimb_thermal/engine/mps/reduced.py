"""A finite purification that is reduced by SU(2), or by a discrete group.

Its entries are reduced matrix elements. The whole state has a Clebsch-Gordan tensor on each site::

    A[(a, mₐ), (s, mₛ), (b, m_b)] = X[a, s, b] ⟨a mₐ; s mₛ | b m_b⟩

The centre carries √(2j + 1), so norms, QR and the SVD are those of X alone, and a squared singular
value weighs a whole multiplet. The last bond holds the state's own spin, given by an operator.
"""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from math import exp, inf, log
from typing import TypeGuard

import numpy as np

from ...models.terms import Terms
from ..environment import edge, swept
from ..linalg.truncation import Rule
from ..operators import Mpo, SparseMpo, added, applied
from ..reduced_operators import operator_of, parts_of, parts_on, sparse_mpo
from ..reduced_overlap import windows
from ..symmetry.clebsch import clebsch
from ..symmetry.finding import gates_keep, reduced_terms
from ..symmetry.frame import Frame
from ..symmetry.labels import TRIVIAL, fuse, spin
from ..symmetry.reduction import ReducedMpo, TooWideError
from ..table import CHARGE, STATES
from ..tensor import blank, packed
from ..unreduction import whole_site
from .finite import FiniteBFormMps, FiniteMps
from .protocol import Applied, Factors, State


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
            new = blank(bond, local, outer, turned.dtype)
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
        return int(spin(self.tensors.bonds[:, CHARGE]).max())

    def unreduced(self) -> FiniteMps:
        each = zip(self.sites(), self.frame.algebras, self.frame.plain, strict=True)
        ends = [None] * (self.L - 1) + [self.projection]
        sites = [whole_site(*own, end) for own, end in zip(each, ends, strict=True)]
        state = FiniteMps(packed(sites), self.d)
        if spin(self._total):  # one component of a multiplet is not canonical by itself
            return state.normalised()[0] or state
        return state

    def arrays(self) -> list[np.ndarray]:
        return self.unreduced().arrays()

    def without_charges(self) -> FiniteMps:
        return self.unreduced().without_charges()

    def conforming(self, terms: Terms) -> FiniteMps:
        kept = gates_keep(terms, self.frame) or reduced_terms(terms, self.frame)
        return self if kept else self.unreduced().conforming(terms)

    def threaded(self, rule: Rule) -> State:
        if not isinstance(new := super().threaded(rule), FiniteBFormMps):
            return self
        return ReducedBFormMps(
            new.sites, new.values, new.d, frame=self.frame, projection=self.projection
        )

    def hamiltonian(self, terms: Terms, dtype: np.dtype, both_legs: bool) -> SparseMpo:
        widest = max(spin(own).max() for own in _sides(terms, self.frame, False)[0].sectors)
        # A step widens the bonds by what H adds, and looks one site further.
        top = self.frame.table_size(self._most + widest + self.frame.widest)
        return _hamiltonian(terms, self.frame, top, dtype, both_legs)

    def _images(self, mpo: Mpo) -> list[tuple["ReducedMps", float]] | None:
        """Apply each part of an MPO. The states are in any gauge, and lack the factor exp(…)."""
        sites, images = self.sites(), []
        try:
            parts = parts_on(mpo, sites, self.frame)
        except TooWideError:
            return None
        for operator, q in parts:
            states = len(operator.channels[-1])
            if states > 1 and spin(self._total):
                return None
            tensors = packed(applied(operator, sites))
            state = replace(self, tensors=tensors, projection=self.projection + q)
            images.append((state, -log(states) / 4))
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
                dtype = np.result_type(state.tensors.data, plus.tensors.data)
                sites = added(state.sites(dtype), plus.sites(dtype), weight / exp(scale))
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
        top = self.frame.table_size(max(self._most, ket._most))
        parts, total = parts_of(mpo, self.frame, 2 * top), 0j
        dtype = np.result_type(self.tensors.data, ket.tensors.data, mpo.operators)
        for channel, value in zip(*self._ends(ket), strict=True):
            for end in np.flatnonzero((parts.ends == channel).all(axis=1)).tolist():
                if operator := operator_of(parts, end, top, dtype):
                    sites = ket.sites(dtype), self.sites(dtype)
                    env = edge(sites[0][0].inner, operator.channels[0], dtype)
                    total += value * swept(env, operator, *sites).data.sum()
        return total

    def windows(self, ket: State, spans: np.ndarray, factors: Factors) -> np.ndarray:
        if self._is_like(ket):
            with suppress(TooWideError):
                top = self.frame.table_size(max(self._most, ket._most))
                dtype = np.result_type(self.tensors.data, ket.tensors.data, *factors)
                sites = self.sites(dtype), ket.sites(dtype)
                return windows(*sites, self.frame, top, self._ends(ket), spans, factors)
        return self.unreduced().windows(ket, spans, factors)


class ReducedBFormMps(FiniteBFormMps):
    """A large `ReducedMps` in the middle of an evolution."""

    def packed(self) -> FiniteMps:
        assert self.frame
        return ReducedMps(packed(self.sites), self.d, frame=self.frame, projection=self.projection)


def _sides(terms: Terms, frame: Frame, both_legs: bool) -> list[ReducedMpo]:
    sides = [reduced_terms(terms, frame, side) for side in range(1 + both_legs)]
    assert all(sides), "the state must be conforming"
    return list(filter(None, sides))


@lru_cache(maxsize=4)
def _hamiltonian(
    terms: Terms, frame: Frame, top: int, dtype: np.dtype, both_legs: bool
) -> SparseMpo:
    return sparse_mpo(_sides(terms, frame, both_legs), frame, top, dtype, crossing=True)
