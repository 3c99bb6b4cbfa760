"""Variational lower bounds on ln Z. They do not depend on a cooling, and so can test one."""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate
from math import inf, prod

import numpy as np

from ..support.limits import LIMITS
from .bonds import BondTerms
from .terms import Terms, period_of, unrolled

# If a quarter of all random starts relax to the best product state, 24 miss it once in 1,000 runs.
_STARTS, _SWEEPS = 24, 3
# The most basis states whose energies are listed one by one, which takes about 0.01 s.
_CONFIGURATIONS = 2**16


def _transfer_matrices(terms: Terms, beta: float) -> np.ndarray | None:
    """Return ln of the classical transfer matrices of the diagonal of H, if they are small.

    Under an MPO there is one for a period. Its rows are the states of the sites that the terms of
    the period before reach as well, and its columns those of the sites a period further on.
    """
    if isinstance(terms, BondTerms):
        diagonals = np.einsum("kss->ks", terms.distinct).real
        return -beta * diagonals.reshape(-1, terms.d, terms.d)[terms.index]
    dims = terms.sites.dims.tolist()
    if not terms.infinite or prod(dims) > _CONFIGURATIONS:
        return None
    if (shared := prod(dims[terms.infinite.blocks :])) > LIMITS["states in a block"]:
        return None
    energies = np.ones((1, 1))
    for array, d in zip(terms.arrays, dims, strict=True):
        diagonal = np.einsum("abss->asb", array[..., :d, :d])
        energies = np.tensordot(energies, diagonal, 1).reshape(-1, array.shape[1])
    states, matrix = np.arange(len(energies)), np.full((shared, shared), -inf)
    first, last = states // (len(states) // shared), states % shared
    np.logaddexp.at(matrix, (first, last), -beta * energies[:, 0].real)
    return matrix[None]


def classical_log_z(terms: Terms, beta: float) -> float:
    """Return Peierls' bound ``ln Σ exp(-β⟨s|H|s⟩)`` over basis states s; per site if infinite.

    It is -inf, which is no bound, where the sum would take too long.
    """
    weights, log_sum = _transfer_matrices(terms, beta), np.logaddexp.reduce
    if weights is None:
        return -inf
    if not terms.infinite:
        start = np.zeros(terms.d)
        return log_sum(reduce(lambda row, w: log_sum(row[:, None] + w), weights, start))
    # Squaring a period's transfer matrix, in logarithms, brings out its largest eigenvalue.
    period, doublings = reduce(lambda a, b: log_sum(a[:, :, None] + b, axis=1), weights), 30
    for _ in range(doublings):
        period = log_sum(period[:, :, None] + period, axis=1)
    return period.max() / 2**doublings / terms.infinite.period


def _mean(array: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Return ``⟨v|array[left, right]|v⟩`` as ``[start, left, right]``, for v = vectors[start]."""
    d = vectors.shape[1]
    return np.tensordot(
        vectors.conj()[:, :, None] * vectors[:, None], array[..., :d, :d], ([1, 2], [2, 3])
    )


def _relaxed(mpo: Sequence[np.ndarray], dims: np.ndarray) -> list[np.ndarray]:
    """Lower the energy of random uniform product states, site by site: DMRG at bond dimension 1."""
    noise = np.random.default_rng(0).normal(size=(_STARTS, dims.max(), 2)) @ [1, 1j]
    vectors = [noise[:, :d] / np.linalg.norm(noise[:, :d], axis=1, keepdims=True) for d in dims]
    means, edge = list(map(_mean, mpo, vectors)), np.ones((_STARTS, 1, 1))
    for _ in range(_SWEEPS):
        rights, left = list(accumulate(means[:0:-1], lambda r, m: m @ r, initial=edge)), edge
        for i, (array, d) in enumerate(zip(mpo, dims, strict=True)):
            around = left.swapaxes(1, 2) * rights.pop().swapaxes(1, 2)
            vectors[i] = np.linalg.eigh(np.tensordot(around, array[..., :d, :d]))[1][:, :, 0]
            means[i] = _mean(array, vectors[i])
            left = left @ means[i]
    return vectors


def product_energy(terms: Terms) -> float:
    """Return the least energy found of a product state, E. Then ``ln Z ≥ -βE``."""
    mpo = terms.mpo()
    if terms.infinite:  # repeat the middle period of a finite stretch
        n, margin = terms.infinite.blocks, (terms.L - 2) // terms.infinite.blocks + 1
        longer = unrolled(terms, 2 * margin + 1)
        vectors = _relaxed(longer.mpo(), longer.sites.dims)[margin * n :][:n] * (margin + 1)
    else:
        vectors = _relaxed(mpo, terms.sites.dims)
    return float(reduce(np.matmul, map(_mean, mpo, vectors)).real.min()) / period_of(terms)
