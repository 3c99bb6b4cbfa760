"""Models, and dense references that owe nothing to the package."""

from functools import reduce
from operator import mul

import numpy as np
import quimb.tensor as qtn
from scipy.linalg import expm

import quimb_thermal as qth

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


def exchange(i, j):
    return sum(qth.op(name, i) * qth.op(name, j) for name in ("Sx", "Sy", "Sz"))


def random_general(kinds, seed, conserving=False, terms=7):
    """Complex terms on one to four sites, at any distance, of the sites' named operators."""
    rng, sites, total = np.random.default_rng(seed), [qth.Site(*kind) for kind in kinds], 0
    while terms:
        where = rng.choice(len(sites), rng.integers(1, 5), replace=False).tolist()
        names = [rng.choice([n for n in sites[i].operators if n not in ("I", "Sy")]) for i in where]
        odd = sum(name.startswith("c") for name in names) % 2
        if odd or (conserving and (np.sum([_added(n) for n in names], axis=0) != 0).any()):
            continue
        term = reduce(mul, map(qth.op, names, where)) * (rng.normal(size=2) @ [0.4, 0.4j])
        total, terms = total + term + term.H, terms - 1
    return qth.Hamiltonian(sites, total)


def _added(name):
    """Return the particles and twice the Sz that a named operator adds."""
    particles = 1 if "dag" in name else -1 if name[0] in "bc" else 0
    spin = particles * (name.endswith("up") - name.endswith("down"))
    return particles, {"S+": 2, "S-": -2, "Sx": np.nan}.get(name, spin)
