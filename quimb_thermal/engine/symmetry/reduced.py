"""The frames of SU(2) and of discrete groups, in which an index stands for a multiplet.

The stored entries X are reduced matrix elements. The whole state has a Clebsch-Gordan tensor on
each site::

    A[(a, mₐ), (s, mₛ), (b, m_b)] = X[a, s, b] ⟨a mₐ; s mₛ | b m_b⟩

The centre carries √(2j + 1), so norms, QR and the SVD are those of X alone, and a squared singular
value weighs a whole multiplet. The last bond holds the state's total spin, which is 0 until an
operator is applied.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from ...models.charges import padded_charges
from ...models.terms import Terms
from ..groups.algebra import LEFT, RIGHT
from ..groups.clebsch import clebsch
from ..groups.labels import NOWHERE, TRIVIAL, as_label, fuse, spin, u1_charge
from ..groups.multiplets import Multiplets
from ..groups.pairs import pairs_of
from ..operators.environment import across_mpo, edge, on_channel
from ..operators.mpo import Mpo, SparseMpo
from ..tensors.table import CHARGE, STATES, Packed
from ..tensors.tensor import Tensor, blank, packed, tensor_of, typed, unpacked
from . import products
from .frame import BraKet, Factors, Frame, commutator
from .invariance import gates_keep, reduced_terms
from .recoupling import carried, operator_of, parts_of, sparse_mpo
from .reduction import SECTOR, START, ReducedMpo
from .unreduction import whole_site


def largest_spin(bonds: Iterable[np.ndarray]) -> int:
    """Return the largest 2j on some bonds."""
    return max(int(spin(bond[:, CHARGE]).max()) for bond in bonds)


def _conforming(terms: Terms, frame: Multiplets, side: int) -> ReducedMpo:
    H = reduced_terms(terms, frame, side)
    assert H, "the state must be conforming"
    return H


@lru_cache(maxsize=4)
def _hamiltonian(
    terms: Terms, frame: Multiplets, top: int, dtype: np.dtype, both_legs: bool
) -> SparseMpo:
    def acting(side: int) -> SparseMpo:
        return sparse_mpo(_conforming(terms, frame, side), side, top, dtype, crossing=True)

    return commutator(acting(LEFT), acting(RIGHT)) if both_legs else acting(LEFT)


class ReducedFrame(Multiplets, Frame):
    """A frame of `Multiplets`. `Frame` says what its methods do."""

    trivial = TRIVIAL

    def __reduce__(self) -> tuple[object, ...]:
        return ReducedFrame, (self.kind, self.sites, self.local, self.name)

    def charges(self, local: np.ndarray, d: int) -> np.ndarray:
        return self.plain[:, ::d]

    def starting_charges(self, terms: Terms) -> np.ndarray:
        return padded_charges(np.zeros((terms.L, terms.d), np.int64), terms.sites.dims.tolist())

    def reduced_identity(self, tensors: Packed) -> Packed:
        bond, sites = np.array([[TRIVIAL, 1]]), []
        # The bonds of an identity have size 1, and only count the fixed totals.
        for site, algebra, local in zip(unpacked(tensors), self.algebras, self.local, strict=True):
            ends = site.table[:, STATES + 1 :: 2]
            values, turned = np.zeros(ends.shape), np.zeros(ends.shape)
            values[ends >= 0] = site.data
            turned[:, : len(algebra.states)] = values @ algebra.states.T
            a, slot = np.nonzero(np.abs(turned) > 1e-14 * np.abs(values).max(axis=1, keepdims=True))
            outer = np.ones_like(site.outer)
            outer[ends[a, algebra.leading[slot]], CHARGE] = fuse(bond[a, CHARGE], local[slot])
            new = blank(bond, local, outer, turned.dtype)
            sites.append(new.holding(turned[new.table[:, STATES + 1 :: 2] >= 0]))
            bond = outer
        return packed(sites)

    def written_out(self, sites: list[Tensor], projection: int | None) -> list[Tensor]:
        kept = [None] * (len(sites) - 1) + [projection]
        return list(map(whole_site, sites, self.algebras, self.plain, kept))

    def diagonal(self, values: np.ndarray) -> np.ndarray:
        rows = zip(values, self.algebras, strict=True)
        return np.array([np.resize(row[algebra.leading], len(row)) for row, algebra in rows])

    def evolves(self, terms: Terms, gates: bool) -> bool:
        return gates_keep(terms, self) if gates else bool(reduced_terms(terms, self, LEFT))

    def is_conserved(self, terms: Terms, charges: np.ndarray) -> bool:
        return self.evolves(terms, True) or self.evolves(terms, False)

    def gates(self, matrices: np.ndarray, both_legs: bool) -> tuple[np.ndarray, np.ndarray]:
        if self.kind == "plain":  # its slots are the sites' own states
            return super().gates(matrices, both_legs)
        return pairs_of(self.algebras[0]).gates(matrices, both_legs)

    def recoupling(self, bonds: Iterable[np.ndarray]) -> np.ndarray:
        if self.kind == "plain":
            return super().recoupling(bonds)
        top = self.table_size(largest_spin(bonds) + self.widest)
        return pairs_of(self.algebras[0]).factors(top)

    def hamiltonian(self, terms: Terms, mps: Packed, dtype: np.dtype, both_legs: bool) -> SparseMpo:
        # A step adds the spin of H's channels to the bonds, and its sketches add that of a site.
        added = _conforming(terms, self, LEFT).largest_spin + self.widest
        top = self.table_size(largest_spin([mps.bonds]) + added)
        return _hamiltonian(terms, self, top, dtype, both_legs)

    def parts_on(self, mpo: Mpo, sites: Sequence[Tensor]) -> list[tuple[SparseMpo, int]]:
        parts, found = parts_of(mpo, self, 2**30), []
        dtype = np.result_type(mpo.operators, sites[0].data)
        most = largest_spin([sites[0].inner, *(site.outer for site in sites)])
        for end in parts.ends:
            if part := parts[end]:
                top = self.table_size(most + part.largest_spin)
                found.append((sparse_mpo(part, LEFT, top, dtype), end[1]))
        return found

    def invariant_on(self, mpo: Mpo, sites: Sequence[Tensor]) -> SparseMpo | None:
        top = self.table_size(largest_spin(site.inner for site in sites))
        dtype = np.result_type(mpo.operators, sites[0].data)
        return operator_of(parts_of(mpo, self, 2 * top), (TRIVIAL, 0), top, dtype)

    def neutral_sectors(self) -> set[int]:
        labels = as_label(self.local[self.local != NOWHERE])
        return set(labels[u1_charge(labels) == 0].tolist())

    def carried(self, sites: Sequence[Tensor], leg: np.ndarray) -> SparseMpo:
        # Of the 2j + 1 slots of a channel, one lowers a spin by all of j.
        spins = tuple(spin(as_label(leg))[spin(leg) == 0].tolist())
        top = self.table_size(largest_spin(site.outer for site in sites) + max(spins))
        links = [carried(algebra, spins, top, sites[0].data.dtype) for algebra in self.algebras]
        return SparseMpo(links, [leg] * (len(sites) + 1))

    def sharing(self, leg: np.ndarray) -> int:
        return len(leg)

    def _ends(self, states: BraKet) -> tuple[np.ndarray, np.ndarray]:
        """Return the channels that can join the last bonds of two states, and a factor for each.

        It is the Clebsch-Gordan coefficient of the Wigner-Eckart theorem, for their projections.
        """
        bra, ket = (mps.bonds[mps.first[-1:], CHARGE] for mps in states[:2])
        j, k, (m, n) = int(spin(bra[0])), int(spin(ket[0])), states.projections
        spins = np.arange(abs(j - k), j + k + 1, 2)
        values = clebsch(k, n, spins, m - n, j) * ((k + 1) / (j + 1)) ** 0.25
        channels = np.column_stack([0 * spins, self.between(bra, ket) + spins, 0 * spins + m - n])
        return channels[values != 0], values[values != 0]

    def sandwich(self, states: BraKet, mpo: Mpo) -> complex:
        top = self.table_size(largest_spin([states.bra.bonds, states.ket.bonds]))
        parts, total = parts_of(mpo, self, 2 * top), 0j
        dtype = np.result_type(states.bra.data, states.ket.data, mpo.operators)
        for (_, sector, m), value in zip(*self._ends(states), strict=True):
            if operator := operator_of(parts, (sector, m), top, dtype):
                bras, kets = (unpacked(typed(mps, dtype)) for mps in states[:2])
                start = edge(kets[0].inner, operator.channels[0], dtype)
                total += value * across_mpo(start, operator, kets, bras).data.sum()
        return total

    def span_elements(self, states: BraKet, spans: np.ndarray, factors: Factors) -> np.ndarray:
        top = self.table_size(largest_spin([states.bra.bonds, states.ket.bonds]))
        dtype = np.result_type(states.bra.data, states.ket.data, *factors)
        bras, kets = (unpacked(typed(mps, dtype)) for mps in states[:2])
        channels, values = (START, None) if states.ends else self._ends(states)
        if not (len(channels) and len(spans)):
            return np.zeros(len(spans), dtype)
        first, last = (self.channel_leg(rows[:, SECTOR]) for rows in (START, channels))
        if states.ends:
            left, right = (on_channel(end.astype(dtype), first, 0) for end in states.ends)
        else:
            left = edge(kets[0].inner, first, dtype)
            right = tensor_of(bras[-1].outer, last, kets[-1].outer, np.asarray(values, dtype))
        ends = products.Side(left, START.tobytes()), products.Side(right, channels.tobytes())
        return products.span_elements(bras, kets, self, top, ends, spans, factors)
