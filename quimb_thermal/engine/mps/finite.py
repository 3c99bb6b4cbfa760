"""A finite, normalised, right-canonical MPS, in the blocks of its frame.

The stored entries of a site are those of its dense (left, physical, ancilla, right) array that the
charges allow, in C order, with each bond's indices grouped by charge.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf, log, sqrt
from typing import cast

import numpy as np

from ...models.charges import ABSENT
from ...models.terms import Terms
from ..groups.labels import allowed_entries, dimension, fuse, local_slots, spin
from ..operators.mpo import Mpo, applied, superposed
from ..symmetry.frame import U1, BraKet, Factors, Frame
from ..symmetry.reduction import TooWideError
from ..tebd.layers import Gates
from ..tebd.scratch import scratch
from ..tebd.sweep import RECORD, run_layers
from ..tensors.table import CHARGE, SIZE, Packed
from ..tensors.tensor import Tensor, packed, typed, unpacked
from ..tensors.truncation import NO_CAP, Rule
from .b_form import BFormMps
from .collapse import collapse
from .protocol import Applied, State, Sweeps

# Operations between returns to Python, where Ctrl-C and checkpoints act: about 0.1 s.
_BUDGET = 1e8
# With more entries per site than this, a gate takes longer than the Python that calls it, so the
# gates of a layer are worth sharing among threads.
_LARGE = 2500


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


def _alike(first: "FiniteMps", second: State) -> tuple["FiniteMps", "FiniteMps"]:
    """Return two states with the same frame and slots, and as much symmetry as both have."""
    assert isinstance(second, FiniteMps)
    if first.frame != second.frame:
        first, second = first.unreduced(), second.unreduced()
    if np.array_equal(first.tensors.local, second.tensors.local):
        return first, second
    return first.without_charges(), second.without_charges()


@dataclass(frozen=True, eq=False)
class FiniteMps(State):
    """The tensors in one flat array. Between the layers of an evolution they may be `reflected`."""

    tensors: Packed
    d: int
    reflected: bool = False
    frame: Frame = U1
    projection: int = 0

    @classmethod
    def product(cls, vectors: np.ndarray) -> "FiniteMps":
        """Make the pure state with the normalised ``vectors[site]``, using no charges."""
        local, labels = np.zeros(vectors.shape, np.int64), [np.zeros(1, np.int64)]
        return cls.from_entries(list(vectors), labels * (len(vectors) + 1), local, len(vectors[0]))

    @classmethod
    def identity(cls, charges: np.ndarray) -> "FiniteMps":
        """Make the purification of infinite temperature, for ``charges[site, state]``."""
        d = charges.shape[1]
        local = local_slots(charges, d)
        rows = [
            np.diag(states / sqrt(states.sum())).ravel()[slots == 0]
            for states, slots in zip(charges < ABSENT, local, strict=True)
        ]
        return cls.from_entries(rows, [np.zeros(1, np.int64)] * (len(rows) + 1), local, d)

    @classmethod
    def from_arrays(
        cls, arrays: Sequence[np.ndarray], charges: np.ndarray
    ) -> tuple["FiniteMps | None", float]:
        """Do as `normalised`, for dense (left, physical, ancilla, right) arrays in any gauge.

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

    def within(self, frame: Frame) -> "FiniteMps":
        """Write this identity, which has `Frame.starting_charges`, in a frame."""
        return FiniteMps(frame.reduced_identity(self.tensors), self.d, frame=frame)

    @property
    def L(self) -> int:
        """The number of sites."""
        return len(self.tensors.start)

    @property
    def charges(self) -> np.ndarray:
        return self.frame.charges(self.tensors.local, self.d)

    @property
    def sector(self) -> int:
        """The label of the last bond."""
        return int(self.tensors.bonds[self.tensors.first[-1], CHARGE])

    @property
    def nbytes(self) -> int:
        return self.tensors.data.nbytes

    def _over_bonds(self, counts: np.ndarray) -> np.ndarray:
        _, _, first, sectors, *_ = self.tensors
        total = np.r_[0, np.cumsum(counts)]
        return (total[first + sectors] - total[first])[1:-1]

    def bond_sizes(self) -> np.ndarray:
        labels, sizes = self.tensors.bonds.T
        return self._over_bonds(sizes * dimension(labels))

    def multiplets(self) -> np.ndarray:
        return self._over_bonds(self.tensors.bonds[:, SIZE])

    def sites(self, dtype: np.dtype | None = None) -> list[Tensor]:
        """Return the tensors, as views where they have this type."""
        return unpacked(typed(self.tensors, dtype or self.tensors.data.dtype), self.reflected)

    def arrays(self) -> list[np.ndarray]:
        dense = (site.dense() for site in self.unreduced().sites())
        return [array.reshape(len(array), self.d, -1, array.shape[2]) for array in dense]

    def sweep(self, gates: Gates, layers: np.ndarray, rule: Rule) -> Sweeps:
        dtype = np.result_type(self.tensors.data, gates.matrices)
        records = np.zeros(len(layers), RECORD)
        sizes = np.zeros((len(layers), self.L - 1), np.int64)
        fields, scratch.array, done = run_layers(
            typed(self.tensors, dtype),
            gates.tables(dtype, [self.tensors.bonds]),
            gates.which,
            layers,
            (self.d, self.reflected, gates.both_legs),
            rule,
            (_BUDGET, _LARGE * self.L if rule.fast else NO_CAP),  # stop once `threaded` pays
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
        sites[0] = centre.transposed()
        return FiniteBFormMps(sites, values, self.d, frame=self.frame, projection=self.projection)

    def unreduced(self) -> "FiniteMps":
        if self.frame is U1:
            return self
        state = FiniteMps(packed(self.frame.written_out(self.sites(), self.projection)), self.d)
        # One component of a multiplet is not canonical by itself.
        return (state.normalised()[0] or state) if spin(self.sector) else state

    def without_charges(self) -> "FiniteMps":
        if not self.tensors.local.any():
            return self
        sites = self.unreduced().sites()
        return FiniteMps(packed([site.without_charges() for site in sites]), self.d)

    def conforming(self, terms: Terms) -> "FiniteMps":
        if self.frame.is_conserved(terms, self.charges):
            return self
        if self.frame is not U1:
            return self.unreduced().conforming(terms)
        return FiniteMps.from_arrays(self.arrays(), terms.charges)[0] or self

    def _products(self, mpo: Mpo) -> list["FiniteMps"]:
        """Apply each tensor operator in an MPO, and leave the products in any gauge."""
        sites, products = self.sites(), []
        with suppress(TooWideError):
            for operator, m in self.frame.parts_on(mpo, sites):
                # Two spins would couple to several, and the last bond holds only one multiplet.
                if (states := len(operator.channels[-1])) > 1 and spin(self.sector):
                    raise TooWideError
                *others, last = applied(operator, sites)
                tensors = packed([*others, last.holding(last.data / states**0.25)])
                products.append(replace(self, tensors=tensors, projection=self.projection + m))
            return products
        return self.unreduced()._products(mpo)

    def images(self, mpo: Mpo) -> list[Applied]:
        return [product.normalised() for product in self._products(mpo)]

    def apply(self, mpo: Mpo, plus: State | None = None, weight: float = 1.0) -> Applied:
        state, other = _alike(self, plus or self)
        if not (parts := state._products(mpo)):
            return (other, log(weight)) if plus else (None, -inf)
        # The last bond of a reduced state holds one component of one multiplet.
        ends = {(x.frame, x.sector, x.projection) for x in ([*parts, other] if plus else parts)}
        if len(ends) > 1 and state.frame is not U1:
            return state.unreduced().apply(mpo, plus and other.unreduced(), weight)
        (total,) = parts
        if plus:
            dtype = np.result_type(total.tensors.data, other.tensors.data)
            sites = superposed(total.sites(dtype), other.sites(dtype), weight)
            total = replace(total, tensors=packed(sites))
        return total.normalised()

    def span_elements(self, ket: State, spans: np.ndarray, factors: Factors) -> np.ndarray:
        bra, ket = _alike(self, ket)
        with suppress(TooWideError):
            return bra.frame.span_elements(bra._with(ket), spans, factors)
        return bra.unreduced().span_elements(ket, spans, factors)

    def sandwich(self, mpo: Mpo, ket: State) -> complex:
        bra, ket = _alike(self, ket)
        with suppress(TooWideError):
            return bra.frame.sandwich(bra._with(ket), mpo)
        return bra.unreduced().sandwich(mpo, ket)

    def _with(self, ket: "FiniteMps") -> BraKet:
        return BraKet(self.tensors, ket.tensors, (self.projection, ket.projection))

    def collapse(self, bases: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        dtype = np.result_type(self.tensors.data, bases)
        bras = np.array(bases.conj().swapaxes(1, 2), dtype, order="C")
        outcomes = collapse(typed(self.without_charges().tensors, dtype), bras, uniform)
        return bases[np.arange(self.L), :, outcomes]


class FiniteBFormMps(BFormMps):
    """A large finite MPS in the middle of an evolution."""

    def bond_sizes(self) -> np.ndarray:
        return super().bond_sizes()[:-1]

    def sweep(self, gates: Gates, layers: np.ndarray, rule: Rule) -> Sweeps:
        """Apply the first of `layers`. The last kind, which has no gates, restores the gauge."""
        if layers[0] < len(gates.which) - 1:
            return super().sweep(gates, layers, rule)
        flat = FiniteMps(packed(self.sites), self.d, False, self.frame, self.projection)
        state, log_norm = flat.normalised()
        record = np.array([(log_norm, 0.0, 0.0)], RECORD)
        return Sweeps(state or self, record, (state or self).bond_sizes()[None])
