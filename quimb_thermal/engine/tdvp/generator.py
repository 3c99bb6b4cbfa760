"""An MPO as it acts on the (physical, ancilla) states of one chain."""

from typing import NamedTuple

import numpy as np

from ..mpo import Mpo
from .kernels import Links


class Generator(NamedTuple):
    """Each site's links for a sweep either way, and the charge of each channel of each bond.

    That charge is the ket's minus the bra's.
    """

    forwards: list[Links]
    backwards: list[Links]
    channels: list[np.ndarray]

    def mirrored(self) -> "Generator":
        """Return the operator as seen from the other end."""
        return Generator(self.backwards[::-1], self.forwards[::-1], self.channels[::-1])

    @property
    def dtype(self) -> np.dtype:
        """The type of its elements."""
        return self.forwards[0].values.dtype


def _elements(mpo: Mpo, ancillas: int, on_ancillas: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return ``[element] = site, left channel, right channel, state out, state in``, and values."""
    k, new, old = np.nonzero(mpo.operators)
    idle = np.arange(ancillas)[:, None]
    states = [idle * ancillas + s if on_ancillas else s * ancillas + idle for s in (new, old)]
    where = np.column_stack([np.tile(mpo.links[k], (ancillas, 1)), *(s.ravel() for s in states)])
    return where, np.tile(mpo.operators[k, new, old], ancillas)


def _sorted(where: np.ndarray, values: np.ndarray) -> Links:
    order = np.argsort(where[:, 0], kind="stable")
    return Links(np.ascontiguousarray(where[order]), values[order])


def generator(
    mpo: Mpo, local: np.ndarray, dtype: np.dtype, both_legs: bool = False
) -> Generator | None:
    """Return H ⊗ 1, or H ⊗ 1 - 1 ⊗ H* for `both_legs`; or None if that breaks `local` charges."""
    L, p = local.shape
    ancillas = p // mpo.operators.shape[1]
    where, values = _elements(mpo, ancillas, False)
    if both_legs:
        other, conjugates = _elements(mpo, ancillas, True)
        widths = np.zeros(L + 1, np.int64)
        np.maximum.at(widths, mpo.links[:, 0] + 1, mpo.links[:, 2] + 1)
        widths[L] = 0  # the two operators share their outer channels
        other[:, 1:3] += widths[other[:, :1] + [0, 1]]
        conjugates = np.where(other[:, 0] == 0, -1, 1) * conjugates.conj()
        where, values = np.concatenate([where, other]), np.concatenate([values, conjugates])
    order = np.argsort(where[:, 0], kind="stable")
    where, values = where[order], values[order].astype(dtype)
    edges = np.searchsorted(where[:, 0], np.arange(L + 1))
    result = Generator([], [], [np.zeros(1, np.int64)])
    for site in range(L):
        own, numbers = (part[edges[site] : edges[site + 1]] for part in (where[:, 1:], values))
        left, right, new, old = own.T
        following = where[edges[site + 1] : edges[min(site + 2, L)], 1]
        reached = result.channels[-1][left] + local[site, old] - local[site, new]
        charges = np.zeros(max(right.max(initial=0), following.max(initial=0)) + 1, np.int64)
        charges[right] = reached
        if (charges[right] != reached).any():
            return None
        result.forwards.append(_sorted(own, numbers))
        result.backwards.append(_sorted(own[:, [1, 0, 2, 3]], numbers))
        result.channels.append(charges)
    return None if result.channels[-1].any() else result
