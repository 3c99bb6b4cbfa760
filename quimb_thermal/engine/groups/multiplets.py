"""The multiplets of every site of a purification, and their labels."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import isqrt
from typing import Any, Self

import numpy as np

from ...models.charges import padded_charges
from ...models.sites import Sites
from .algebra import PURE, Algebra, MergedSites, algebra_of
from .labels import MOST_J, NOWHERE, as_label, as_slot, dual, fuse, modulus, spin, u1_charge

# A state written out of its multiplets has one charge, U(1) charge × _SPREAD + 2m. This factor
# exceeds the range of 2m, so the two cannot be confused.
_SPREAD = 4 * (MOST_J + 1)
# Tables of spins grow by this much at a time, so that few are made.
_CHUNK = 8


@dataclass(frozen=True, eq=False)
class Multiplets:
    """A `kind` of `algebra` on some sites, the slots ``local[site, index]``, and the group's name.

    The slots of a site are padded with `NOWHERE`. In an infinite system, which repeats these sites,
    several may share one tensor.
    """

    kind: str
    sites: Sites
    local: np.ndarray
    name: str

    @cached_property
    def _key(self) -> tuple[str, bytes, bytes]:
        return self.kind, self.sites.codes.tobytes(), self.local.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Multiplets) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    @property
    def is_abelian(self) -> bool:
        """Whether every multiplet is a single state."""
        return self.kind != "spin"

    @cached_property
    def _merged(self) -> list[MergedSites]:
        size = self.sites.L // len(self.local)
        return [self.sites.each[i : i + size] for i in range(0, self.sites.L, size)]

    @cached_property
    def algebras(self) -> list[Algebra]:
        """The multiplets of each site."""
        return [algebra_of(sites, self.kind, isqrt(self.local.shape[1])) for sites in self._merged]

    def repeats(self, tensors: int) -> bool:
        """Tell whether the slots repeat after so many tensors."""
        return np.array_equal(self.local, np.roll(self.local, tensors, 0))

    def over(self, tensors: np.ndarray) -> Self:
        """Return the multiplets of the tensors at these positions, along which they repeat."""
        if np.array_equal(tensors := tensors % len(self.local), range(len(self.local))):
            return self
        sites = Sites(tuple(site for k in tensors for site in self._merged[k]))
        return replace(self, sites=sites, local=self.local[tensors])

    @cached_property
    def widest(self) -> int:
        """The largest 2s on a site."""
        return max(int(algebra.spins.max()) for algebra in set(self.algebras))

    def table_size(self, most: int) -> int:
        """Return the length of a table over 2j that includes 2j = `most`; 1 for abelian groups."""
        if most > MOST_J:
            raise ValueError(
                f"A bond has come to hold spins near {MOST_J // 2}, the largest that SU(2) is used "
                "for. Pass symmetry='abelian'."
            )
        return (most // _CHUNK + 1) * _CHUNK if self.kind == "spin" else 1

    def slots(self, labels: np.ndarray, changes: np.ndarray | int = 0) -> np.ndarray:
        """Return the slots by which multiplets with these labels change a sector's 2j."""
        return as_slot(labels, changes, modulus(self.local[0, 0]))

    def channel_leg(self, labels: np.ndarray) -> np.ndarray:
        """Return the local leg of an environment: all slots of some multiplets, read backwards."""
        counts = spin(labels) + 1
        changes = 2 * np.arange(counts.sum()) - np.repeat(2 * counts.cumsum() - counts - 1, counts)
        return dual(self.slots(np.repeat(labels, counts), changes))

    def between(self, new: np.ndarray, old: np.ndarray) -> np.ndarray:
        """Return the labels with spin 0 and the abelian charges of `new` minus those of `old`."""
        return fuse(new - spin(new), dual(self.slots(old - spin(old))))

    @cached_property
    def added(self) -> list[np.ndarray]:
        """For each site ``[side, index]``: the slot that each of the algebra's `operators` adds.

        `LEFT` and `RIGHT` differ where a fixed total counts the physical leg alone.
        """
        known: dict[tuple[Algebra, bytes], np.ndarray] = {}
        for algebra, local in zip(self.algebras, self.local, strict=True):
            if (key := (algebra, local.tobytes())) not in known:
                n = len(algebra.spins)
                largest = np.abs(algebra.products[:PURE]).reshape(2, n, -1).argmax(axis=2)
                new, old = np.divmod(largest[:, algebra.lowest], n)
                labels = self.between(as_label(local[new]), as_label(local[old])) + algebra.spins
                known[key] = self.slots(labels, algebra.projections)
        return [
            known[a, slots.tobytes()] for a, slots in zip(self.algebras, self.local, strict=True)
        ]

    @staticmethod
    def plain_charge(labels: Any, projections: Any) -> Any:
        """Return the U(1) charge that a state of a multiplet has once it is not reduced."""
        return u1_charge(labels) * _SPREAD + projections

    @cached_property
    def plain(self) -> np.ndarray:
        """``[site, (physical, ancilla)]``: the slots of a state that is not reduced."""
        d = self.algebras[0].d
        slots = np.zeros((len(self.local), d * d), np.int64)
        for site_slots, algebra, local in zip(slots, self.algebras, self.local, strict=True):
            index, state = np.nonzero(algebra.states)
            site_slots[state] = self.plain_charge(local[index], algebra.projections[index])
        # Where a state meets one that only pads its site, each still brings its own charge.
        pairs, dims = slots.reshape(-1, d, d), [len(a.kets.states) for a in self.algebras]
        physical = padded_charges(pairs[:, :, 0], dims)
        ancilla = padded_charges(-pairs[:, 0], dims) + pairs[:, :1, 0]
        return (physical[:, :, None] - ancilla[:, None]).reshape(slots.shape)

    def labelled(self, labels: list[np.ndarray], n: int = 1, name: str = "") -> Self:
        """Give these multiplets the abelian charges ``labels[site][index]``, under Zₙ."""
        local = np.full(self.local.shape, NOWHERE)
        for slots, algebra, site_labels in zip(local, self.algebras, labels, strict=True):
            slots[: len(site_labels)] = as_slot(site_labels + algebra.spins, algebra.projections, n)
        return replace(self, local=local, name=name)
