"""Models and dense references that owe nothing to the package."""

from functools import reduce

import numpy as np
import quimb.tensor as qtn
from scipy.linalg import expm

TIGHT = {"eps": 0.0, "dt": 0.02}


def random_matrix(n, rng, real=False):
    return rng.normal(size=(n, n)) + (0 if real else 1j * rng.normal(size=(n, n)))


def random_hamiltonian(L, d, seed, real=False):
    """Site-dependent terms of norm 1, with no symmetry."""
    rng = np.random.default_rng(seed)
    terms = {}
    for i in range(L - 1):
        a = random_matrix(d * d, rng, real)
        terms[i, i + 1] = (a + a.conj().T) / np.linalg.norm(a + a.conj().T, 2)
    return qtn.LocalHam1D(L, terms)


def embed(op, site, L, d):
    return np.kron(np.kron(np.eye(d**site), op), np.eye(d ** (L - site) // len(op)))


def dense(H):
    d = round(len(H.terms[0, 1]) ** 0.5)
    return sum(embed(term, i, H.L, d) for (i, _), term in H.terms.items())


def thermal(matrix, beta):
    rho = expm(-beta * matrix)
    return rho / np.trace(rho)


def response(matrix, beta, x, y, t):
    u = expm(-1j * t * matrix)
    return np.trace(thermal(matrix, beta) @ u.conj().T @ x @ u @ y)


def annihilators(modes):
    lower, sign = np.array([[0.0, 1], [0, 0]]), np.diag([1.0, -1])
    return [
        reduce(np.kron, [sign] * k + [lower] + [np.eye(2)] * (modes - k - 1)) for k in range(modes)
    ]


def xx_modes(L):
    return np.linalg.eigh((np.eye(L, k=1) + np.eye(L, k=-1)) / 2)


def close(actual, desired, atol):
    np.testing.assert_allclose(actual, desired, rtol=0, atol=atol, equal_nan=False)
