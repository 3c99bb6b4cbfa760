"""The multiplets of every site of a purification, and their labels."""

from dataclasses import dataclass
from functools import cached_property
from math import isqrt, prod
from typing import Any, Self

import numpy as np

from ...models.charges import padded_charges
from ...models.sites import Sites
from .algebra import Algebra, MergedSites, algebra_of, raising
from .labels import (
    MOST_J,
    NOWHERE,
    as_label,
    as_slot,
    dual,
    fuse,
    local_slots,
    modulus,
    spin,
    u1_charge,
)

# A state written out of its multiplets has one charge, U(1) charge × _SPREAD + 2m. This factor
# exceeds the range of 2m, so the two cannot be confused.
_SPREAD = 4 * (MOST_J + 1)
# Tables of spins grow by this much at a time, so that few are made.
_CHUNK = 8


def _by_tensor(sites: Sites, tensors: int) -> list[MergedSites]:
    size = sites.L // tensors
    return [sites.each[i : i + size] for i in range(0, sites.L, size)]


def algebras_on(kind: str, sites: Sites, tensors: int) -> list[Algebra]:
    """Return the multiplets of each of some `tensors`, which share the sites equally."""
    merged = _by_tensor(sites, tensors)
    d = max(prod(site.d for site in part) for part in set(merged))
    return [algebra_of(part, kind, d) for part in merged]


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
    def algebras(self) -> list[Algebra]:
        """The multiplets of each site."""
        return algebras_on(self.kind, self.sites, len(self.local))

    @cached_property
    def raising(self) -> np.ndarray:
        """The total S⁺ of each tensor's sites."""
        merged, d = _by_tensor(self.sites, len(self.local)), isqrt(self.local.shape[1])
        distinct = {part: raising(*part) for part in set(merged)}
        return np.array([np.pad(distinct[part], (0, d - len(distinct[part]))) for part in merged])

    def repeats(self, tensors: int) -> bool:
        """Tell whether the slots repeat after so many tensors."""
        return np.array_equal(self.local, np.roll(self.local, tensors, 0))

    def over(self, tensors: np.ndarray) -> Self:
        """Return the multiplets of the tensors at these positions, along which they repeat."""
        merged, tensors = _by_tensor(self.sites, len(self.local)), tensors % len(self.local)
        sites = Sites(tuple(site for k in tensors for site in merged[k]))
        return type(self)(self.kind, sites, self.local[tensors], self.name)

    def covering(self, count: int) -> Self:
        """Return the multiplets of the first `count` tensors."""
        return self if count == len(self.local) else self.over(np.arange(count))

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

        Side 0 multiplies a state from the left, and side 1 from the right. They differ where a
        fixed total counts the physical leg alone.
        """
        known: dict[tuple[Algebra, bytes], np.ndarray] = {}
        for algebra, local in zip(self.algebras, self.local, strict=True):
            if (key := (algebra, local.tobytes())) not in known:
                n = len(algebra.spins)
                largest = np.abs(algebra.products).reshape(2, n, -1).argmax(axis=2)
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
        d = isqrt(self.local.shape[1])
        dims = [isqrt(len(algebra.spins)) for algebra in self.algebras]
        padding = padded_charges(np.zeros((len(dims), d), np.int64), dims)
        slots = local_slots(padding, d)
        for site_slots, algebra, local in zip(slots, self.algebras, self.local, strict=True):
            index, state = np.nonzero(algebra.states)
            site_slots[state] = self.plain_charge(local[index], algebra.projections[index])
        # Where a state meets one that only pads its site, each still brings its own charge.
        pairs = slots.reshape(-1, d, d)
        return (pairs[:, :, :1] + pairs[:, :1] - pairs[:, :1, :1]).reshape(slots.shape)

    @classmethod
    def of(cls, kind: str, sites: Sites, labels: list[np.ndarray], n: int, name: str) -> Self:
        """Make the multiplets with the abelian charges ``labels[site][index]``, under Zₙ."""
        algebras = algebras_on(kind, sites, len(labels))
        local = np.full((len(labels), algebras[0].states.shape[1]), NOWHERE)
        for slots, algebra, site_labels in zip(local, algebras, labels, strict=True):
            slots[: len(site_labels)] = as_slot(site_labels + algebra.spins, algebra.projections, n)
        return cls(kind, sites, local, name)
