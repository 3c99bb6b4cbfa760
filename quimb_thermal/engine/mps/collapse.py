"""Measure every site of a pure state in one sweep."""

from math import sqrt

import numpy as np

from ..native.jit import entry
from ..native.rows import matmul, scale, weight_of
from ..native.simd import address, at
from ..tensors.table import SIZE, Packed, bond_of


@entry
def collapse(mps: Packed, bras: np.ndarray, uniform: np.ndarray) -> np.ndarray:
    """Draw one row of ``bras[site]`` for each site, from an MPS without charges."""
    L, d, _ = bras.shape
    longest = 1
    for b in range(L):
        longest = max(longest, bond_of(mps, b).cells[SIZE])
    space = np.zeros((2 * d + 1) * longest, mps.data.dtype)
    outcomes = np.zeros(L, np.int64)
    space[0] = 1.0
    for i in range(L):
        m, n = bond_of(mps, i).cells[SIZE], bond_of(mps, i + 1).cells[SIZE]
        left = address(space)
        site, branches = at(left, longest), at(left, (d + 1) * longest)
        matmul(1, d * n, m, left, False, at(address(mps.data), mps.start[i]), site)
        matmul(d, n, d, at(address(bras), i * d * d), False, site, branches)
        remaining = uniform[i] * weight_of(d * n, branches)
        for s in range(d):
            weight = weight_of(n, at(branches, s * n))
            if weight > 0.0 and remaining >= 0.0:
                outcomes[i] = s
                scale(n, 1.0 / sqrt(weight), at(branches, s * n), left)
            remaining -= weight
    space[0] = 0.0  # a last use, so that it outlives its pointers
    return outcomes
