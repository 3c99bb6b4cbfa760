"""Bonds, which are arrays ``[sector] = charge, size``."""

import numpy as np

from ..groups.labels import NOWHERE, dimension, follow
from ..native.jit import allocating, entry
from ..native.simd import address
from .table import CHARGE, SIZE, Table, find, row, view


@entry
def count_states(bond: np.ndarray) -> int:
    """Count the states, of which a multiplet has several."""
    total = 0
    for s in range(len(bond)):
        total += bond[s, SIZE] * dimension(bond[s, CHARGE])
    return total


@entry
def direct_sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the bond that has the indices of both, those of the `first` ahead in each sector."""
    bond, n = np.empty((len(first) + len(second), 2), np.int64), 0
    for part in (view(first), view(second)):
        for s in range(part.sectors):
            charge = row(part, s)[CHARGE]
            t = find(Table(n, 2, address(bond)), charge)
            if t < 0:
                bond[n, CHARGE], bond[n, SIZE], t, n = charge, 0, n, n + 1
            bond[t, SIZE] += row(part, s)[SIZE]
    return bond[:n]


@entry
def with_sizes(bond: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Give the sectors other sizes, and drop the empty ones."""
    new, n = np.empty((len(bond), 2), np.int64), 0
    for s in range(len(bond)):
        new[n, CHARGE], new[n, SIZE] = bond[s, CHARGE], sizes[s]
        n += sizes[s] > 0
    return new[:n]


@entry
def sketch_bond(
    inner: np.ndarray, local: np.ndarray, outer: np.ndarray, share: float, few: int
) -> np.ndarray:
    """Return the bond of a random sketch, for a tensor with these three legs.

    It has every sector that `outer` and `local` allow, with ``ceil(share × size) + few`` indices.
    The size is that of the sector in `inner`, or 0.
    """
    bond, n = np.empty((len(outer) * len(local), 2), np.int64), 0
    for s in range(len(outer)):
        for slot in local:
            charge = follow(outer[s, CHARGE], slot, True)
            if charge != NOWHERE and find(Table(n, 2, address(bond)), charge) < 0:
                t = find(view(inner), charge)
                size = int(np.ceil(share * inner[t, SIZE])) if t >= 0 else 0
                bond[n, CHARGE], bond[n, SIZE], n = charge, size + few, n + 1
    return bond[:n]


@allocating
def one_each(bond: np.ndarray) -> np.ndarray:
    """Return the bond that has one index in each sector."""
    return with_sizes(bond, np.ones(len(bond), np.int64))
