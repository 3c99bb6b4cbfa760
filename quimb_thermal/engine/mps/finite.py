"""A finite, normalised, right-canonical MPS in charge blocks.

The stored entries of a site are those of its dense (left, physical, ancilla, right) array that the
charges allow, in C order, with each bond's indices grouped by charge.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import pairwise
from math import inf, sqrt
from typing import cast

import numpy as np

from ...models.charges import ABSENT
from ...models.mpos import crossing
from ...models.terms import Terms, as_mpo
from .. import overlap
from ..environment import edge, swept
from ..linalg.truncation import NO_CAP, Rule
from ..operators import Gates, MixedChargeError, Mpo, SparseMpo, added, applied
from ..symmetry.labels import allowed_entries, fuse, local_slots, sector_states
from ..table import SIZE, Packed
from ..tebd.scratch import scratch
from ..tebd.sweep import RECORD, run_layers
from ..tensor import Tensor, packed, unpacked
from .b_form import BFormMps
from .collapse import collapse
from .protocol import Factors, State, Sweeps

# Operations between returns to Python, where Ctrl-C and checkpoints act: about 0.1 s.
_BUDGET = 1e8
# The mean entries of a site from which a gate outweighs the Python around it, and can be a task.
_LARGE = 2500
# The bytes of a site from which block-sparse environments beat the dense ones of `overlap`: about
# D = 20 to 50 in benchmarks/contractions.py, by the processor.
_BLOCKS_PAY = 24_000


def _infer_labels(arrays: Sequence[np.ndarray], local: np.ndarray) -> list[np.ndarray] | None:
    """Find the charge of each bond index, or None if the state has no definite charge."""
    labels, reached = [np.zeros(1, np.int64)], np.ones(1, bool)
    for array, slots in zip(arrays, local, strict=True):
        filled = (array != 0).reshape(len(array), len(slots), -1) & reached[:, None, None]
        flat = filled.reshape(-1, filled.shape[2])
        right = fuse(labels[-1][:, None], slots).ravel()[flat.argmax(axis=0)]
        if (filled & ~allowed_entries(labels[-1], slots, right)).any():
            return None
        labels.append(right)
        reached = flat.any(axis=0)
    return labels


@lru_cache(maxsize=4)
def _hamiltonian(terms: Terms, local: bytes, dtype: np.dtype, both_legs: bool) -> SparseMpo:
    slots, arrays = np.frombuffer(local, np.int64).reshape(terms.L, -1), as_mpo(terms).arrays
    across = Mpo.from_arrays(crossing(arrays, terms.sites.dims.tolist()))
    return SparseMpo.of(Mpo.from_arrays(arrays), slots, dtype, both_legs, across)


def _alike(first: State, second: State) -> tuple["FiniteMps", "FiniteMps"]:
    """Return two states with the same slots."""
    first, second = first.unreduced(), second.unreduced()
    assert isinstance(first, FiniteMps) and isinstance(second, FiniteMps)
    if np.array_equal(first.tensors.local, second.tensors.local):
        return first, second
    return first.without_charges(), second.without_charges()


@dataclass(frozen=True, eq=False)
class FiniteMps(State):
    """The tensors in one flat array. Between the layers of an evolution they may be `reflected`."""

    tensors: Packed
    d: int
    reflected: bool = False

    @classmethod
    def product(cls, vectors: np.ndarray) -> "FiniteMps":
        """Make the pure state with the normalised ``vectors[site]``, using no charges."""
        return cls._unentangled(
            vectors.flatten(), np.zeros(vectors.shape, np.int64), len(vectors[0])
        )

    @classmethod
    def identity(cls, charges: np.ndarray) -> "FiniteMps":
        """Make the purification of infinite temperature, for ``charges[site, state]``."""
        d = charges.shape[1]
        local = local_slots(charges, d)
        rows = [
            np.diag(states / sqrt(states.sum())).ravel()[slots == 0]
            for states, slots in zip(charges < ABSENT, local, strict=True)
        ]
        return cls._unentangled(np.concatenate(rows), local, d)

    @classmethod
    def _unentangled(cls, data: np.ndarray, local: np.ndarray, d: int) -> "FiniteMps":
        entries, bonds = (local == 0).sum(axis=1), np.arange(len(local) + 1)
        start, ones = np.cumsum(entries) - entries, np.ones_like(bonds)
        return cls(Packed(data, start, bonds, ones, ones[:, None] * [0, 1], local), d)

    @classmethod
    def from_arrays(
        cls, arrays: Sequence[np.ndarray], charges: np.ndarray
    ) -> tuple["FiniteMps | None", float]:
        """Return `normalised` dense (left, physical, ancilla, right) arrays in any gauge.

        `charges` are used if the state has a definite charge.
        """
        _, d, ancillas, _ = arrays[0].shape
        local = local_slots(charges, ancillas)
        labels = _infer_labels(arrays, local)
        if labels is None:
            local = np.zeros_like(local)
            labels = [np.zeros(n, np.int64) for n in (1, *(a.shape[3] for a in arrays))]
        orders = [np.argsort(label, kind="stable") for label in labels]
        labels = [label[order] for label, order in zip(labels, orders, strict=True)]
        entries = []
        for i, array in enumerate(arrays):
            ordered = array.reshape(len(array), local.shape[1], -1)[orders[i]][:, :, orders[i + 1]]
            entries.append(ordered[allowed_entries(labels[i], local[i], labels[i + 1])])
        return cls.from_entries(entries, labels, local, d).normalised()

    @classmethod
    def from_entries(
        cls,
        entries: Sequence[np.ndarray],
        labels: Sequence[np.ndarray],
        local: np.ndarray,
        d: int,
        reflected: bool = False,
    ) -> "FiniteMps":
        """Put together each site's entries and the charge of each bond's indices, as they are."""
        flat = np.concatenate(labels)
        bond = np.repeat(np.arange(len(labels)), [len(label) for label in labels])
        opens = np.flatnonzero(np.r_[True, (flat[1:] != flat[:-1]) | (bond[1:] != bond[:-1])])
        sectors, lengths = np.bincount(bond[opens]), np.array([len(part) for part in entries])
        data = np.concatenate(entries)
        data = data.astype(np.result_type(data, float), copy=False)
        bonds = np.column_stack([flat[opens], np.diff(np.r_[opens, len(flat)])])
        starts = np.cumsum(lengths) - lengths, np.cumsum(sectors) - sectors
        return cls(Packed(data, *starts, sectors, bonds, local), d, reflected)

    @property
    def L(self) -> int:
        """The number of sites."""
        return len(self.tensors.start)

    @property
    def charges(self) -> np.ndarray:
        return self.tensors.local[:, :: self.tensors.local.shape[1] // self.d]

    @cached_property
    def _charged(self) -> bool:
        return bool(self.tensors.local.any())

    @property
    def nbytes(self) -> int:
        return self.tensors.data.nbytes

    def _over_bonds(self, counts: np.ndarray) -> np.ndarray:
        _, _, first, sectors, *_ = self.tensors
        total = np.r_[0, np.cumsum(counts)]
        return (total[first + sectors] - total[first])[1:-1]

    def bond_sizes(self) -> np.ndarray:
        return self._over_bonds(sector_states(self.tensors.bonds))

    def multiplets(self) -> np.ndarray:
        return self._over_bonds(self.tensors.bonds[:, SIZE])

    def hamiltonian(self, terms: Terms, dtype: np.dtype, both_legs: bool) -> SparseMpo:
        """Return H, or its commutator for `both_legs`, as TDVP takes it on these blocks."""
        return _hamiltonian(terms, self.tensors.local.tobytes(), dtype, both_legs)

    def sites(self, dtype: np.dtype | None = None) -> list[Tensor]:
        """Return the tensors, as views where they have this type."""
        return unpacked(self._as(dtype or self.tensors.data.dtype), self.reflected)

    def arrays(self) -> list[np.ndarray]:
        if self._charged:
            dense = (site.dense() for site in self.sites())
            return [array.reshape(len(array), self.d, -1, array.shape[2]) for array in dense]
        data, start, first, _, bonds, local = self.tensors
        p, sizes = local.shape[1], pairwise(bonds[first, SIZE].tolist())
        shapes = (pair[::-1] if self.reflected else pair for pair in sizes)
        return [
            data[a : a + m * p * n].reshape(m, self.d, -1, n).copy()
            for a, (m, n) in zip(start.tolist(), shapes, strict=True)
        ]

    def _as(self, dtype: np.dtype) -> Packed:
        data = self.tensors.data
        return (
            self.tensors if data.dtype == dtype else self.tensors._replace(data=data.astype(dtype))
        )

    def sweep(self, gates: Gates, layers: np.ndarray, rule: Rule) -> Sweeps:
        dtype = np.result_type(self.tensors.data, gates.matrices)
        records, sizes = (
            np.zeros(len(layers), RECORD),
            np.zeros((len(layers), self.L - 1), np.int64),
        )
        fields, scratch.array, done = run_layers(
            self._as(dtype),
            gates.tables(dtype, [self.tensors.bonds]),
            gates.which,
            layers,
            (self.d, self.reflected, gates.both_legs),
            rule,
            (_BUDGET, _LARGE * self.L if rule.fast else NO_CAP),  # then it can become `threaded`
            records,
            sizes,
            scratch.of(dtype),
        )
        state = replace(self, tensors=Packed(*fields), reflected=self.reflected != (done % 2 == 1))
        return Sweeps(state, records[:done], sizes[:done])

    def _recentred(self) -> tuple["FiniteMps", float]:
        """Take the centre to the other end by QR. Also returns ln of the norm taken out."""
        nothing = Gates(np.zeros((1, 1, 1)), np.full((1, self.L - 1), -1), np.zeros(1))
        state, records, _ = self.sweep(nothing, np.zeros(1, np.int64), Rule.of(0.0))
        return cast(FiniteMps, state), records["log_norm"][0]

    def normalised(self) -> tuple["FiniteMps | None", float]:
        """Return tensors in any gauge as a state, or None if zero; and ln of their norm."""
        state, log_norm = self, 0.0
        for _ in range(2):
            state, taken = state._recentred()
            if (log_norm := log_norm + taken) == -inf:
                return None, -inf
        return state, log_norm

    def threaded(self, rule: Rule) -> State:
        if not rule.fast or len(self.tensors.data) <= _LARGE * self.L:
            return self
        sites = (self if self.reflected else self._recentred()[0]).sites()
        values, centre, sharp = [np.ones(1)] * self.L, sites[-1], Rule.of(1e-6 * rule.eps)
        for i in range(self.L - 1, 0, -1):
            matrix, sites[i], *_ = centre.transposed().truncated(sharp)
            values[i], centre = matrix.row_norms(), matrix.times(sites[i - 1])
        return FiniteBFormMps([centre.transposed(), *sites[1:]], values, self.d)

    def without_charges(self) -> "FiniteMps":
        if not self._charged:
            return self
        return FiniteMps(packed([site.without_charges() for site in self.sites()]), self.d)

    def conforming(self, terms: Terms) -> "FiniteMps":
        if not self._charged or terms.conserves(self.charges):
            return self
        state, _ = FiniteMps.from_arrays(self.arrays(), terms.charges)
        assert state is not None
        return state

    def apply(
        self, mpo: Mpo, plus: State | None = None, weight: float = 1.0
    ) -> tuple["FiniteMps | None", float]:
        state, other = _alike(self, plus or self)
        sites = applied(SparseMpo.on(mpo, sites := state.sites()), sites)
        if plus is not None:
            dtype = np.result_type(sites[0].data, other.tensors.data)
            sites = added([site.astype(dtype) for site in sites], other.sites(dtype), weight)
        return FiniteMps(packed(sites), self.d).normalised()

    def windows(self, ket: State, spans: np.ndarray, factors: Factors) -> np.ndarray:
        (bra, ket), ends = _alike(self, ket), (np.ones((1, 1)), np.ones((1, 1)))
        return overlap.windows(bra.tensors, ket.tensors, spans, factors, ends)

    def sandwich(self, mpo: Mpo, ket: State) -> complex:
        bra, ket = _alike(self, ket)
        dtype = np.result_type(bra.tensors.data, ket.tensors.data, mpo.operators)
        operators = np.array(mpo.operators, dtype, order="C")
        links = np.array(mpo.links, np.int64, order="C")
        return overlap.sandwich(bra._as(dtype), ket._as(dtype), links, operators)

    def expectation(self, mpo: Mpo) -> complex:
        if self.nbytes > _BLOCKS_PAY * self.L:
            with suppress(MixedChargeError):
                dtype = np.result_type(self.tensors.data, mpo.operators)
                operator, sites = SparseMpo.of(mpo, self.tensors.local, dtype), self.sites(dtype)
                return swept(
                    edge(sites[0].inner, operator.channels[0], dtype), operator, sites
                ).data.sum()
        return self.sandwich(mpo, self)

    def collapse(self, bases: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        dtype = np.result_type(self.tensors.data, bases)
        bras = np.array(bases.conj().swapaxes(1, 2), dtype, order="C")
        return bases[
            np.arange(self.L), :, collapse(self.without_charges()._as(dtype), bras, uniform)
        ]


class FiniteBFormMps(BFormMps):
    """A large finite MPS in the middle of an evolution."""

    def bond_sizes(self) -> np.ndarray:
        return super().bond_sizes()[:-1]

    def packed(self) -> FiniteMps:
        """Return the tensors in one flat array."""
        return FiniteMps(packed(self.sites), self.d)

    def sweep(self, gates: Gates, layers: np.ndarray, rule: Rule) -> Sweeps:
        """Apply the first of `layers`. The last kind, which has no gates, restores the gauge."""
        if layers[0] < len(gates.which) - 1:
            return super().sweep(gates, layers, rule)
        state, log_norm = self.packed().normalised()
        record = np.array([(log_norm, 0.0, 0.0)], RECORD)
        return Sweeps(state or self, record, (state or self).bond_sizes()[None])
