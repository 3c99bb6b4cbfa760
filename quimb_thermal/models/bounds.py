"""Variational lower bounds on ln Z. They do not depend on a cooling, and so can test one."""

from collections.abc import Sequence
from functools import reduce
from itertools import accumulate

import numpy as np

from .bonds import BondTerms
from .terms import Terms, period_of, unrolled

# If a quarter of all random starts relax to the best product state, 24 miss it once in 1,000 runs.
_STARTS, _SWEEPS = 24, 3


def classical_log_z(terms: BondTerms, beta: float) -> float:
    """Return Peierls' bound ``ln Σ exp(-β⟨s|H|s⟩)`` over basis states s; per site if infinite."""
    d, log_sum = terms.d, np.logaddexp.reduce
    weights = -beta * np.einsum("kss->ks", terms.distinct).real.reshape(-1, d, d)[terms.index]
    if not terms.infinite:
        return log_sum(reduce(lambda row, w: log_sum(row[:, None] + w), weights, np.zeros(d)))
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
