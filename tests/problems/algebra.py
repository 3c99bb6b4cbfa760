"""Operators as plain data, and their matrices.

A site is (kind, d). A term is (coefficient, factors), a factor is (name, position), and an operator
is a list of terms. Positions beyond `sites` belong to the next cells of an infinite chain.
"""

from functools import cache, reduce
from math import prod

import numpy as np

FERMIONIC = ("fermion", "electron", "t-J")


@cache
def matrices(site):
    kind, d = site
    if kind == "spin":
        s = (d - 1) / 2
        m = s - np.arange(d)
        return _spin(np.diag(np.sqrt(s * (s + 1) - m[1:] * (m[1:] + 1)), 1))
    if kind in ("boson", "fermion"):
        lower, name = np.diag(np.sqrt(np.arange(1, d)), 1), "b" if kind == "boson" else "c"
        return {name: lower, name + "dag": lower.T, "n": np.diag(np.arange(d, dtype=float))}
    up, down = np.zeros((2, 4, 4))
    up[0, 1] = up[2, 3] = down[0, 2] = 1
    down[1, 3] = -1
    named = {"c_up": up, "cdag_up": up.T, "c_down": down, "cdag_down": down.T}
    named |= {"n_up": up.T @ up, "n_down": down.T @ down, "n": up.T @ up + down.T @ down}
    return {name: m[:d, :d] for name, m in (named | _spin(up.T @ down)).items()}


def _spin(plus):
    minus = plus.T
    x, y, z = (plus + minus) / 2, (plus - minus) / 2j, (plus @ minus - minus @ plus) / 2
    return {"Sx": x, "Sy": y, "Sz": z, "S+": plus, "S-": minus}


def parity(site):
    return (-1) ** np.diag(matrices(site)["n"]) if site[0] in FERMIONIC else np.ones(site[1])


def is_odd(name):
    return name.startswith("c")


def is_diagonal(name):
    return name == "Sz" or name.startswith("n")


def dagger(name):
    if name[0] in "bc":
        return name.replace("dag", "") if "dag" in name else name[0] + "dag" + name[1:]
    return {"S+": "S-", "S-": "S+"}.get(name, name)


def single(name, i):
    return [(1.0, ((name, i),))]


def scaled(terms, factor):
    return [(factor * c, factors) for c, factors in terms]


def moved(terms, by):
    return [(c, tuple((name, i + by) for name, i in factors)) for c, factors in terms]


def product(left, right):
    return [(a * b, x + y) for a, x in left for b, y in right]


def adjoint(terms):
    return [(c.conjugate(), tuple((dagger(n), i) for n, i in fs[::-1])) for c, fs in terms]


def positions(terms):
    return sorted({i for _, factors in terms for _, i in factors})


def by_support(terms):
    groups = {}
    for term in terms:
        groups.setdefault(tuple(positions([term])), []).append(term)
    return groups


def site_matrices(sites, factors, where):
    """A product as one matrix on each of `where`. Strings run over the sites to the left."""
    result = []
    for j in where:
        site = sites[j % len(sites)]
        matrix = np.eye(site[1])
        for name, i in factors:
            if i == j:
                matrix = matrix @ matrices(site)[name]
            elif j < i and is_odd(name):
                matrix = matrix * parity(site)
        result.append(matrix)
    return result


def dense(sites, terms, where=None):
    where = range(len(sites)) if where is None else where
    size = prod(sites[j % len(sites)][1] for j in where)
    parts = (c * reduce(np.kron, site_matrices(sites, fs, where)) for c, fs in terms)
    return sum(parts, np.zeros((size, size)))


def norm(sites, terms):
    return np.linalg.norm(dense(sites, terms, positions(terms)), 2)


def written(terms):
    return " + ".join(f"{c} " + " ".join(f"{n}[{i}]" for n, i in fs) for c, fs in terms)
