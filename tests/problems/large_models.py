"""Hamiltonians on which truncation and local minima matter, and which still have exact answers.

Each takes about the number of sites wanted, and returns a `Model` with no name and no temperature.
"""

from math import prod

import numpy as np

from . import algebra as al
from .models import (
    ELECTRON,
    FERMION,
    SPIN,
    Charge,
    Model,
    charges_of,
    coupling,
    heisenberg,
    hopping,
    pick,
    random_piece,
    spread,
)

WIDEST = 64  # the bond of an exact purification, up to which clusters are shuffled


def _model(sites, pieces, **fields):
    return Model("", tuple(sites), [t for piece in pieces for t in piece if t[0]], **fields)


def _fields(name, where, strengths):
    strengths = np.broadcast_to(strengths, len(where))
    return [(round(float(h), 3), ((name, i),)) for i, h in zip(where, strengths, strict=True)]


def _disorder(rng, count):
    return pick(rng, [0, 0, 0.1, 1]) * rng.uniform(-1, 1, count)


def _free_bonds(rng, length):
    """The bonds of a chain, and those that may close it or reach further."""
    further = [[], [], [], [], [(length - 1, 0)], [(i, i + 2) for i in range(length - 2)]]
    return [(i, i + 1) for i in range(length - 1)], pick(rng, further)


def kitaev(rng, length):
    """A superconducting wire, which has a Majorana mode on each end for |μ| < 2."""
    pairing = pick(rng, [1, 1, 0.5, 0.3, 0.6 + 0.4j])
    mu = pick(rng, [0, 0.3, 1, 1, 1.5, 2, 3]) + _disorder(rng, length)
    chain, further = _free_bonds(rng, length)
    pairs = [(pairing, (("cdag", a), ("cdag", b))) for a, b in chain]
    pieces = [hopping(-1.0, *bond) for bond in chain] + [pairs, al.adjoint(pairs)]
    t = coupling(rng, rng.random() < 0.6) / 2
    pieces += [hopping(t, *bond) for bond in further]
    return _model([FERMION] * length, [*pieces, _fields("n", range(length), -mu)])


def ssh(rng, length):
    """Alternating hops, which bind a fermion to each end if the first is the weaker."""
    chain, further = _free_bonds(rng, length)
    first = pick(rng, [0.2, 0.4, 0.6, 1, 1.6])
    hops = np.resize([first, 1.0], length - 1) * (1 + _disorder(rng, length - 1) / 2)
    pieces = [hopping(-round(float(t), 3), *bond) for t, bond in zip(hops, chain, strict=True)]
    t = coupling(rng, rng.random() < 0.6) / 2
    pieces += [hopping(t, *bond) for bond in further]
    potential = pick(rng, [0, 0, 0.01, 0.5]) + _disorder(rng, length)
    return _model([FERMION] * length, [*pieces, _fields("n", range(length), potential)])


def frustrated_ladder(rng, length):
    """Legs equal to the diagonals conserve each rung's spin. Singlets win from rungs of 1.4 on."""
    rungs = range(0, min(length, 14) - 1, 2)
    j = pick(rng, [0.8, 1.1, 1.2, 1.3, 1.45, 2]) + _disorder(rng, len(rungs)).round(2) / 2
    pieces = [heisenberg(float(j[i // 2]), i, i + 1) for i in rungs]
    pieces += [heisenberg(1.0, i + a, i + b) for i in rungs[:-1] for a in (0, 1) for b in (2, 3)]
    n = 2 * len(rungs)
    return _model([SPIN] * n, [*pieces, _fields("Sz", range(n), pick(rng, [0, 0, 0, 0.5, 1.5]))])


def falicov_kimball(rng, length):
    """Fermions hop over the even sites, and are repelled by static ones on the odd sites."""
    n, u = min(length, 14) // 2 * 2, pick(rng, [1.0, 2.0, 2.0, 4.0, -2.0])
    pieces = [hopping(-1.0, i, i + 2) for i in range(0, n - 2, 2)]
    pieces += [[(u, (("n", i), ("n", i + 1)))] for i in range(0, n, 2)]
    pieces += [_fields("n", range(n), -u * pick(rng, [0.5, 0.5, 0.3, 0.7]))]
    species = [Charge("n", tuple(range(k, n, 2)), (1.0,) * (n // 2)) for k in (0, 1)]
    fixed = tuple((q, float(rng.integers(1, n // 2))) for q in species)
    return _model([FERMION] * n, pieces, fixed=pick(rng, [(), fixed]))


def gauge(rng, length):
    """Fermions on the odd sites flip the Z₂ field that they hop over, which keeps Gauss's law."""
    n = min(length, 14) // 2 * 2 + 1
    matter, penalty = range(1, n, 2), pick(rng, [0, 1, 1, 5])
    hops = [(-2.0, (("cdag", i), ("Sx", i + 1), ("c", i + 2))) for i in matter[:-1]]
    pieces = [hops, al.adjoint(hops), _fields("Sz", range(2, n - 1, 2), -spread(rng, 0.2, 2))]
    for i in matter:
        flux = (("Sz", i - 1), ("Sz", i + 1))
        pieces.append([(-4.0 * penalty, flux), (8.0 * penalty, (*flux, ("n", i)))])
    pieces.append(_fields("n", matter, pick(rng, [0, 0.3, -0.5])))
    sites = [FERMION if i % 2 else SPIN for i in range(n)]
    return _model(sites, pieces, rotated=rng.random() < 0.5)


def diamonds(rng, length):
    """Heisenberg dimers between Ising spins, which they couple to through Sz alone."""
    count, ising = (length + 1) // 3, pick(rng, [SPIN, SPIN, ("spin", 3)])
    j, delta = pick(rng, [0.5, 1.0, 1.5, 2.0]), pick(rng, [1, 1, 0.5, 2])
    couplings, pieces = (1.0, *[pick(rng, [1.0, 0.6])] * 2, 1.0), []
    for i in range(0, 3 * count, 3):
        bonds = zip(couplings, [(0, 1), (0, 2), (1, 3), (2, 3)], strict=True)
        pieces.append([(c, (("Sz", i + a), ("Sz", i + b))) for c, (a, b) in bonds])
        pieces.append(heisenberg(j, i + 1, i + 2, delta))
    sites = [ising, SPIN, SPIN] * count + [ising]
    field = pick(rng, [0, 0.05, 0.4, 1.1]) + _disorder(rng, len(sites)) / 2
    pieces.append(_fields("Sz", range(len(sites)), field))
    return _model(sites, pieces, rotated=rng.random() < 0.3)


def rotated_classical(rng, length):
    """A frustrated Ising chain, whose product states are not those of the basis it is given in."""
    site = pick(rng, [SPIN, SPIN, SPIN, ("spin", 3)])
    length = length if site == SPIN else min(length, 14)
    j = pick(rng, [1, -1]) * (4 if site == SPIN else 1)
    second = pick(rng, [0, 0, 0.3, 0.6]) * abs(j) * (site == SPIN)
    nearest = (j * (1 + _disorder(rng, length - 1) / 2)).round(2).tolist()
    pieces = [[(c, (("Sz", i), ("Sz", i + 1))) for i, c in enumerate(nearest)]]
    pieces += [[(second, (("Sz", i), ("Sz", i + 2))) for i in range(length - 2)]]
    field = pick(rng, [0, 0.02, 0.5, 1.9]) + _disorder(rng, length)
    return _model([site] * length, [*pieces, _fields("Sz", range(length), field)], rotated=True)


def _hubbard(n, t, u, mu):
    hops = [hopping(-t, i, i + 1, name) for i in range(n - 1) for name in ("c_up", "c_down")]
    repulsion = [(u, (("n_up", i), ("n_down", i))) for i in range(n)]
    return [ELECTRON] * n, [*hops, repulsion, _fields("n", range(n), -mu)]


def _ring(rng):
    site, n = pick(rng, [(SPIN, 2), (SPIN, 3), (SPIN, 4), (SPIN, 4), (SPIN, 5), (("spin", 3), 3)])
    j = abs(coupling(rng)) * pick(rng, [1, 1, 1, 1, -1])
    return [site] * n, [heisenberg(j, i, (i + 1) % n) for i in range(n - (n == 2))]


def _electrons(rng):
    u = pick(rng, [2.0, 4.0, -2.0])
    return _hubbard(2, abs(coupling(rng)), u, u * pick(rng, [0.5, 0.5, 0.2]))


def _anything(rng):
    site = pick(rng, [SPIN, FERMION, FERMION, ("spin", 3), ("boson", 3), ("t-J", 3)])
    sites = [site] * (rng.integers(2, 5) if site[1] == 2 else 2)
    n, real = len(sites), rng.random() < 0.5
    charges = [q for q in charges_of(sites) if rng.random() < 0.7]
    places = [[i, (i + 1) % n] for i in range(n)] + [[i] for i in range(n)]
    return sites, [random_piece(rng, sites, where, charges, real) for where in places]


def _widest(clusters, order):
    """The largest bond that an exact purification may need, with the clusters' sites so ordered."""
    dims, bonds = [[d for _, d in sites] for sites, _ in clusters], []
    for cut in range(len(order)):
        lefts = [prod(sizes[: order[:cut].count(k)]) for k, sizes in enumerate(dims)]
        bonds.append(prod(min(a, prod(b) // a) ** 2 for a, b in zip(lefts, dims, strict=True)))
    return max(bonds)


def _shuffled(rng, length, draw, **fields):
    """Clusters from `draw`, whose sites are interleaved as far as that stays affordable."""
    clusters, order = [], []
    while len(order) < length:
        sites, pieces = draw(rng)
        if len(order) + len(sites) > 40:
            break
        order += [len(clusters)] * len(sites)
        clusters.append((sites, pieces))
    widest = max(WIDEST, _widest(clusters, order))
    for i in rng.integers(len(order) - 1, size=2 * len(order)):
        swapped = [*order[:i], order[i + 1], order[i], *order[i + 2 :]]
        order = swapped if swapped != order and _widest(clusters, swapped) <= widest else order
    sites, terms = [clusters[k][0][order[:i].count(k)] for i, k in enumerate(order)], []
    for k, (_, pieces) in enumerate(clusters):
        where = [i for i, cluster in enumerate(order) if cluster == k]
        terms += [(c, tuple((n, where[i]) for n, i in fs)) for piece in pieces for c, fs in piece]
    return _model(sites, [terms], **fields)


def clusters(rng, length):
    """Small interacting systems that do not touch each other."""
    kinds = pick(rng, [[_ring], [_ring], [_electrons], [_anything], [_ring, _electrons, _anything]])
    return _shuffled(rng, length, lambda rng: pick(rng, kinds)(rng))


def weak_ends(rng, length):
    """An XX chain or free fermions. The bulk mediates a coupling j² between the two ends."""
    site, name = pick(rng, [(SPIN, "S-"), (SPIN, "S-"), (FERMION, "c")])
    j = spread(rng, 0.2, 0.35)
    bonds = [j, *[1.0] * (length - 3), j]
    pieces = [hopping(c / 2, i, i + 1, name) for i, c in enumerate(bonds)]
    return _model([site] * length, pieces, emergent=j**2)


def _weakly_ended(j, n):
    bonds = [j, *[1.0] * (n - 3), j]
    return [SPIN] * n, [heisenberg(c, i, i + 1) for i, c in enumerate(bonds)]


def weak_chain(rng):
    """One chain like those of `weak_clusters`, and as long as dense matrices allow."""
    if rng.random() < 0.3:
        u = spread(rng, 30, 100)
        return _model(*_hubbard(4, 1.0, u, u / 2), emergent=4 / u)
    j = spread(rng, 0.03, 0.15)
    return _model(*_weakly_ended(j, 8), emergent=j**2)


def weak_clusters(rng, length):
    """Heisenberg chains with weak end spins, or Hubbard chains with an exchange of 4t² / U."""
    if rng.random() < 0.4:
        u = spread(rng, 15, 100)
        return _shuffled(
            rng, length, lambda rng: _hubbard(pick(rng, [2, 2, 3]), 1.0, u, u / 2), emergent=4 / u
        )
    j = spread(rng, 0.1, 0.3)
    return _shuffled(rng, length, lambda rng: _weakly_ended(j, pick(rng, [4, 4, 6])), emergent=j**2)
