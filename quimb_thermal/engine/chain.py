"""A normalised, right-canonical, block-sparse matrix product state.

Each site has a physical leg and an ancilla. A pure state is the case of ancilla dimension 1. The
stored entries of a site are those of its dense (left, physical, ancilla, right) array that the
charges allow, in C order, with each bond's indices grouped by charge.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from ..models.charges import ABSENT
from ..models.terms import Terms
from . import contract
from .blocks import Tensors
from .collapse import collapse
from .mpo import Mpo
from .schmidt import LOOSE_SLACK, SLACK
from .sweep import RECORD, Rule, run_layers

# Operations between returns to Python, where Ctrl-C and checkpoints act: about 0.1 s.
_BUDGET = 1e8
NO_CAP = 2**62
# The mean entries of a site from which a gate takes long enough to be a task of its own.
_LARGE = 2500


class Gates(NamedTuple):
    """Kinds of layer: in kind k, bond b gets ``matrices[which[k, b]]``, or nothing for -1.

    The last kind has no gates. The matrices lack a constant factor, whose ln is `log_factor[k]`.
    """

    matrices: np.ndarray
    which: np.ndarray
    log_factor: np.ndarray


class Sweeps(NamedTuple):
    """What each of some layers did: its `sweep.RECORD`, and the bond sizes it left."""

    records: np.ndarray
    sizes: np.ndarray
    scratch: np.ndarray | None = None  # for the next call of the same evolution


def allowed_entries(left: np.ndarray, local: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Tell which entries of a tensor conserve the charge, given that of each index."""
    return (left[:, None] + local)[:, :, None] == right


def rule_for(
    d: int, mirrored: bool, both_legs: bool, eps: float, max_bond: int | None, fast: bool
) -> Rule:
    """Put the arguments of a sweep in the form that the kernels take."""
    slack = LOOSE_SLACK if fast else SLACK
    return Rule(d, mirrored, both_legs, float(eps), max_bond or NO_CAP, slack)


def local_charges(charges: np.ndarray, ancillas: int) -> np.ndarray:
    """Return the charge of each (physical, ancilla) state of each site."""
    if ancillas == 1:
        return np.array(charges, np.int64)
    return (charges[:, :, None] - charges[:, None, :]).reshape(len(charges), -1)


def _infer_labels(arrays: Sequence[np.ndarray], local: np.ndarray) -> list[np.ndarray] | None:
    """Find the charge of each bond index, or None if the state has no definite charge."""
    labels, reached = [np.zeros(1, np.int64)], np.ones(1, bool)
    for array, charge in zip(arrays, local, strict=True):
        filled = (array != 0).reshape(len(array), len(charge), -1) & reached[:, None, None]
        flat = filled.reshape(-1, filled.shape[2])
        right = (labels[-1][:, None] + charge).ravel()[flat.argmax(axis=0)]
        if (filled & ~allowed_entries(labels[-1], charge, right)).any():
            return None
        labels.append(right)
        reached = flat.any(axis=0)
    return labels


@dataclass(frozen=True, eq=False)
class Chain:
    """An immutable state. Between the layers of an evolution it may be `mirrored`."""

    tensors: Tensors
    d: int
    mirrored: bool = False

    @classmethod
    def product(cls, vectors: np.ndarray) -> "Chain":
        """Make the pure state with the normalised ``vectors[site]``, using no charges."""
        return cls._unentangled(
            np.array(vectors), np.zeros(vectors.shape, np.int64), len(vectors[0])
        )

    @classmethod
    def identity(cls, charges: np.ndarray) -> "Chain":
        """Make the purification of infinite temperature, for ``charges[site, state]``."""
        d = charges.shape[1]
        local = local_charges(charges, d)
        present = charges < ABSENT
        rows = [
            np.diag(states / sqrt(states.sum())).ravel()[charge == 0]
            for states, charge in zip(present, local, strict=True)
        ]
        return cls._unentangled(rows, local, d)

    @classmethod
    def _unentangled(
        cls, rows: Sequence[np.ndarray] | np.ndarray, local: np.ndarray, d: int
    ) -> "Chain":
        L = len(local)
        entries = (local == 0).sum(axis=1)
        data = rows.ravel() if isinstance(rows, np.ndarray) else np.concatenate(rows)
        ones = np.ones(L + 1, np.int64)
        start = np.cumsum(entries) - entries
        return cls(Tensors(data, start, np.arange(L + 1), ones, 0 * ones, ones, local), d)

    @classmethod
    def from_arrays(
        cls, arrays: Sequence[np.ndarray], charges: np.ndarray
    ) -> tuple["Chain | None", float]:
        """Normalise dense (left, physical, ancilla, right) arrays in any gauge.

        `charges` are used if the state has a definite charge. Returns the chain, or None for the
        zero state, and ln of its norm.
        """
        _, d, ancillas, _ = arrays[0].shape
        local = local_charges(charges, ancillas)
        labels = _infer_labels(arrays, local)
        if labels is None:
            local = np.zeros_like(local)
            labels = [np.zeros(n, np.int64) for n in (1, *(a.shape[3] for a in arrays))]
        return cls.from_labelled(arrays, labels, local, d)

    @classmethod
    def from_labelled(
        cls, arrays: Iterable[np.ndarray], labels: Sequence[np.ndarray], local: np.ndarray, d: int
    ) -> tuple["Chain | None", float]:
        """Do as `from_arrays`, given the charge of each index of each bond."""
        orders = [np.argsort(label, kind="stable") for label in labels]
        labels = [label[order] for label, order in zip(labels, orders, strict=True)]
        entries = []
        for i, array in enumerate(arrays):
            ordered = array.reshape(len(array), local.shape[1], -1)[orders[i]][:, :, orders[i + 1]]
            entries.append(ordered[allowed_entries(labels[i], local[i], labels[i + 1])])
        return cls.from_entries(entries, labels, local, d).canonical()

    @classmethod
    def from_entries(
        cls,
        entries: Sequence[np.ndarray],
        labels: Sequence[np.ndarray],
        local: np.ndarray,
        d: int,
        mirrored: bool = False,
    ) -> "Chain":
        """Put together what `entries` and `labels` return, exactly as it was."""
        flat = np.concatenate(labels)
        bond = np.repeat(np.arange(len(labels)), [len(label) for label in labels])
        opens = np.flatnonzero(np.r_[True, (flat[1:] != flat[:-1]) | (bond[1:] != bond[:-1])])
        count = np.bincount(bond[opens])
        lengths = np.array([len(part) for part in entries])
        data = np.concatenate(entries)
        tensors = Tensors(
            data.astype(np.result_type(data, float), copy=False),
            np.cumsum(lengths) - lengths,
            np.cumsum(count) - count,
            count,
            flat[opens],
            np.diff(np.r_[opens, len(flat)]),
            local,
        )
        return cls(tensors, d, mirrored)

    @property
    def L(self) -> int:
        """The number of sites."""
        return len(self.tensors.start)

    @property
    def ancillas(self) -> int:
        """The dimension of each ancilla."""
        return self.tensors.local.shape[1] // self.d

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of sites, and the dimensions of the physical leg and the ancilla."""
        return self.L, self.d, self.ancillas

    @property
    def local(self) -> np.ndarray:
        """The charge of each (physical, ancilla) state of each site."""
        return self.tensors.local

    @property
    def charges(self) -> np.ndarray:
        """The charge of each physical state of each site, up to a constant."""
        return self.local[:, :: self.ancillas]

    @cached_property
    def _charged(self) -> bool:
        return bool(self.local.any())

    @property
    def nbytes(self) -> int:
        """The memory that the entries take."""
        return self.tensors.data.nbytes

    def bond_sizes(self) -> np.ndarray:
        """Return the L - 1 bond dimensions."""
        _, _, first, count, _, size, _ = self.tensors
        total = np.r_[0, np.cumsum(size)]
        return (total[first + count] - total[first])[1:-1]

    def labels(self, bond: int) -> np.ndarray:
        """Return the charge of each index of the bond to the left of site `bond`."""
        _, _, first, count, charge, size, _ = self.tensors
        sectors = slice(first[bond], first[bond] + count[bond])
        return np.repeat(charge[sectors], size[sectors])

    def entries(self, site: int) -> np.ndarray:
        """Return the stored entries of one site."""
        data, start = self.tensors[:2]
        # A sweep stores the sites in the order in which it meets them, forwards or backwards.
        following = site + (1 if start[0] < start[-1] else -1)
        return data[start[site] : start[following] if 0 <= following < self.L else None]

    def array(self, site: int) -> np.ndarray:
        """Return one dense site tensor, with legs (left, physical, ancilla, right)."""
        if not self._charged:
            _, _, first, _, _, size, _ = self.tensors
            return self.entries(site).reshape(size[first[site]], self.d, self.ancillas, -1).copy()
        allowed = allowed_entries(self.labels(site), self.local[site], self.labels(site + 1))
        dense = np.zeros(allowed.shape, self.tensors.data.dtype)
        dense[allowed] = self.entries(site)
        return dense.reshape(len(dense), self.d, self.ancillas, -1)

    def arrays(self) -> list[np.ndarray]:
        """Return every dense site tensor."""
        return [self.array(site) for site in range(self.L)]

    def _as(self, dtype: np.dtype) -> Tensors:
        data = self.tensors.data
        return (
            self.tensors if data.dtype == dtype else self.tensors._replace(data=data.astype(dtype))
        )

    def sweep(
        self,
        gates: Gates,
        layers: np.ndarray,
        eps: float,
        max_bond: int | None,
        both_legs: bool = False,
        scratch: np.ndarray | None = None,
        fast: bool = False,
    ) -> tuple["Chain", Sweeps]:
        """Apply the first of `layers` and as many more as fit in a moment.

        With `both_legs`, each ancilla pair gets the conjugate gate: ρ becomes U ρ U†. A `fast`
        sweep resolves the threshold less sharply, and stops once the state `is_large`.
        """
        dtype = np.result_type(self.tensors.data, gates.matrices)
        records, sizes = np.zeros(len(layers), RECORD), np.ones((len(layers), self.L - 1), np.int64)
        fields, scratch, done = run_layers(
            self._as(dtype),
            gates.matrices.astype(dtype, copy=False),
            gates.which,
            layers,
            rule_for(self.d, self.mirrored, both_legs, eps, max_bond, fast),
            _BUDGET,
            _LARGE * self.L if fast else NO_CAP,
            records,
            sizes,
            np.empty(4096, dtype) if scratch is None else scratch,
        )
        chain = Chain(Tensors(*fields), self.d, self.mirrored != (done % 2 == 1))
        return chain, Sweeps(records[:done], sizes[:done], scratch)

    @property
    def is_large(self) -> bool:
        """Whether its gates are worth sharing among threads."""
        return len(self.tensors.data) > _LARGE * self.L

    def turned_around(self) -> tuple["Chain", float]:
        """Sweep once without gates. Also returns ln of the norm taken out."""
        nothing = Gates(np.zeros((1, 1, 1)), np.full((1, self.L - 1), -1), np.zeros(1))
        chain, sweeps = self.sweep(nothing, np.zeros(1, np.int64), 0.0, None)
        return chain, sweeps.records["log_norm"][0]

    def canonical(self) -> tuple["Chain | None", float]:
        """Sweep there and back, and return what `from_arrays` does."""
        chain, log_norm = self, 0.0
        for _ in range(2):
            chain, taken = chain.turned_around()
            if (log_norm := log_norm + taken) == -inf:
                return None, -inf
        return chain, log_norm

    def without_charges(self) -> "Chain":
        """Return the same tensors, each as one block."""
        labels = [0 * self.labels(bond) for bond in range(self.L + 1)]
        entries = [array.ravel() for array in self.arrays()]
        return Chain.from_entries(entries, labels, 0 * self.local, self.d)

    def conforming(self, terms: Terms) -> "Chain":
        """Return this state in blocks that `terms` conserve."""
        if not self._charged or terms.conserves(self.charges):
            return self
        chain, _ = Chain.from_arrays(self.arrays(), terms.charges)
        assert chain is not None
        return chain

    def apply(self, factors: np.ndarray) -> tuple["Chain | None", float]:
        """Apply a product of ``factors[site]``, each of definite charge, to the physical legs.

        Returns what `from_arrays` does.
        """
        if not factors.any(axis=(1, 2)).all():
            return None, -inf
        labels, entries, shift = [self.labels(0)], [], 0
        touched = (factors != np.eye(self.d)).any(axis=(1, 2))
        for site, factor in enumerate(factors):
            if touched[site]:
                new, old = np.argwhere(factor)[0]
                shift += int(self.charges[site, new] - self.charges[site, old])
            labels.append(self.labels(site + 1) + shift)
            if touched[site]:
                array = np.einsum("st,ltar->lsar", factor, self.array(site))
                allowed = allowed_entries(labels[site], self.local[site], labels[site + 1])
                entries.append(array.reshape(allowed.shape)[allowed])
            else:
                entries.append(self.entries(site))
        return Chain.from_entries(entries, labels, self.local, self.d).canonical()

    def profile(
        self, ket: "Chain", before: np.ndarray, on: np.ndarray, after: np.ndarray
    ) -> np.ndarray:
        """Return ``⟨self| before₀ … onᵢ … after_{L-1} |ket⟩`` for every site i."""
        dtype = np.result_type(self.tensors.data, ket.tensors.data, before, on, after)
        operators = (np.array(part, dtype, order="C") for part in (before, on, after))
        return contract.profile(self._as(dtype), ket._as(dtype), *operators)

    def windows(
        self,
        ket: "Chain",
        before: np.ndarray,
        after: np.ndarray,
        spans: np.ndarray,
        factors: np.ndarray,
        ends: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> np.ndarray:
        """Return ``⟨self| before₀ … factors … after_{L-1} |ket⟩`` for each of `spans`, in O(L).

        A span is a first site and one beyond its last, and takes as many of `factors` in turn.
        `ends` are the environments [bra, ket] of outer bonds that are not trivial.
        """
        left, right = ends or (np.ones((1, 1)),) * 2
        parts = before, after, factors, left, right.T
        dtype = np.result_type(self.tensors.data, ket.tensors.data, *parts)
        lengths = spans[:, 1] - spans[:, 0]
        listed = np.column_stack([spans, np.cumsum(lengths) - lengths, np.arange(len(spans))])
        listed = listed[np.argsort(spans[:, 0], kind="stable")]
        arrays = (np.array(part, dtype, order="C") for part in parts)
        return contract.windows(self._as(dtype), ket._as(dtype), listed, *arrays)

    def sandwich(self, mpo: Mpo, ket: "Chain") -> complex:
        """Return ``⟨self|mpo|ket⟩``."""
        dtype = np.result_type(self.tensors.data, ket.tensors.data, mpo.operators)
        operators = np.array(mpo.operators, dtype, order="C")
        links = np.array(mpo.links, np.int64, order="C")
        return contract.sandwich(self._as(dtype), ket._as(dtype), links, operators)

    def collapse(self, bases: np.ndarray, uniform: np.ndarray) -> np.ndarray:
        """Measure each site in the columns of ``bases[site]``, and return the vectors drawn."""
        if self._charged:
            return self.without_charges().collapse(bases, uniform)
        dtype = np.result_type(self.tensors.data, bases)
        bras = np.array(bases.conj().swapaxes(1, 2), dtype, order="C")
        return bases[np.arange(self.L), :, collapse(self._as(dtype), bras, uniform)]
