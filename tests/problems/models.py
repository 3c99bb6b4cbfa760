"""What a model is, and random small or infinite Hamiltonians with terms of about 1."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations, cycle
from math import prod

import numpy as np

from . import algebra as al

SPIN, FERMION, ELECTRON = ("spin", 2), ("fermion", 2), ("electron", 4)
SITES = [SPIN] * 4 + [FERMION] * 3 + [("spin", 3), ("spin", 4), ("boson", 2), ("boson", 3)]
SITES += [ELECTRON, ELECTRON, ("t-J", 3)]
MOST_STATES = 64


@dataclass(frozen=True)
class Charge:
    name: str
    where: tuple
    weights: tuple = ()  # with these, the package gets an expression and not the name

    def __str__(self):
        return f"({al.written(self.terms)})" if self.weights else self.name

    @property
    def terms(self):
        weights = self.weights or [1.0] * len(self.where)
        return [(w, ((self.name, i),)) for w, i in zip(weights, self.where, strict=True)]

    def values(self, model):
        """The total in each basis state; without dense matrices, only the least and the most."""
        if model.small:
            return np.diag(al.dense(model.sites, self.terms)).round(9)
        parts = [np.diag(al.dense(model.sites, [t], al.positions([t]))) for t in self.terms]
        return np.sum([(part.min(), part.max()) for part in parts], 0)

    def commutes(self, sites, terms):
        where, n = al.positions(terms), len(sites)
        own = [(w, ((self.name, i),)) for w, [(_, j)] in self.terms for i in where if i % n == j]
        a, q = al.dense(sites, terms, where), np.diag(al.dense(sites, own, where))
        return abs(a * (q[:, None] - q)).max() < 1e-12


@dataclass(frozen=True)
class Model:
    family: str
    sites: tuple
    terms: list
    infinite: bool = False
    beta: float = 0.0
    stiffness: float = 1.0
    fixed: tuple = ()  # pairs of a charge and its total
    mean: tuple = ()  # for one site, if the chain is infinite
    emergent: float = 0.0  # the low energy scale that weak links cause, if there are any
    rotated: bool = False  # whether the package always gets it in another basis
    needs_cap: bool = False  # whether it is too cold to be cooled quickly without max_bond

    @cached_property
    def scale(self):
        """The largest summed norm of the terms that start on one site."""
        sums = {}
        for where, terms in al.by_support(self.terms).items():
            sums[where[0]] = sums.get(where[0], 0) + al.norm(self.sites, terms)
        return max(sums.values())

    @property
    def per(self):
        """What extensive results are divided by."""
        return len(self.sites) if self.infinite else 1

    @property
    def small(self):
        """Whether dense matrices can serve."""
        return not self.infinite and prod(d for _, d in self.sites) <= 256

    @property
    def large(self):
        """Whether it has so many sites that each run is dear."""
        return len(self.sites) >= 12

    @cached_property
    def gates(self):
        spans = [al.positions([term]) for term in self.terms]
        return len(set(self.sites)) == 1 and all(s[-1] - s[0] < 2 for s in spans)

    def conserves(self, charge):
        return all(charge.commutes(self.sites, part) for part in al.by_support(self.terms).values())

    def __str__(self):
        kinds = [f"{kind}({d})" for kind, d in self.sites]
        sites = f"{len(kinds)} x {kinds[0]}" if len(set(kinds)) == 1 else " ".join(kinds)
        words = [self.family, ("cell of " if self.infinite else "") + sites, f"beta={self.beta}"]
        words += ["long range or mixed"] * (not self.gates)
        words += [f"stiff x{self.stiffness}"] * (self.stiffness > 1)
        words += [f"emergent scale {self.emergent:.2g}"] * bool(self.emergent)
        for word, totals in (("fixed", self.fixed), ("mean", self.mean)):
            words += [f"{word} {q}={v}" for q, v in totals]
        return ", ".join(words)


def pick(rng, options):
    return options[rng.integers(len(options))]


def pick_from(rng, table):
    """A key of a table whose rows start with their weight."""
    weights = np.array([row[0] for row in table.values()], float)
    return list(table)[rng.choice(len(table), p=weights / weights.sum())]


def spread(rng, low, high):
    """Uniform in the logarithm, and short enough to be typed again."""
    return float(f"{np.exp(rng.uniform(np.log(low), np.log(high))):.2g}")


def coupling(rng, real=True):
    size = round(rng.uniform(0.2, 1), 2) * pick(rng, [1, -1])
    return size if real else complex(size, round(rng.uniform(-1, 1), 2))


def draw_sites(rng, infinite):
    mixed, first = rng.random() < 0.25, pick(rng, SITES)
    pool = [first, pick(rng, SITES)] if mixed else [first]
    sites = [pick(rng, pool) for _ in range(rng.integers(1, 3) if infinite else rng.integers(2, 9))]
    while prod(d for _, d in sites) > (4 if infinite else MOST_STATES):
        sites.pop()
    return tuple(sites)


def charges_of(sites):
    names = ("n", "Sz", "n_up")
    every = [Charge(n, tuple(i for i, s in enumerate(sites) if n in al.matrices(s))) for n in names]
    return [charge for charge in every if charge.where]


def weighted(rng, charge):
    """A total over some of a charge's sites, or with signs or other factors."""
    pattern = pick(rng, [(1, 0), (1, 0), (1, 1, 0), (1, -1), (1, 2), (0.5,), (-3,)])
    weights = {i: float(w) for i, w in zip(charge.where, cycle(pattern)) if w}
    return Charge(charge.name, tuple(weights), tuple(weights.values()))


def random_piece(rng, sites, where, charges=(), real=True):
    """A Hermitian product on `where` that keeps the charges, off the diagonal if one is found."""
    for attempt in range(30):
        names = [pick(rng, list(al.matrices(sites[i % len(sites)]))) for i in where]
        if attempt < 12 and len(where) > 1 and all(map(al.is_diagonal, names)):
            continue
        if sum(map(al.is_odd, names)) % 2 or (real and names.count("Sy") % 2):
            continue
        term = [(1.0, tuple(zip(names, where, strict=True)))]
        size = al.norm(sites, term)
        if size and all(charge.commutes(sites, term) for charge in charges):
            hermitian = all(al.dagger(name) == name for name in names)
            term = al.scaled(term, coupling(rng, real or hermitian) / 2 ** round(np.log2(size)))
            return term if hermitian else term + al.adjoint(term)
    return []


def density(site):
    return "Sz" if site[0] == "spin" else "n"


def diagonal_piece(sites, where, strength):
    return [(strength, tuple((density(sites[i % len(sites)]), i) for i in where))]


def hopping(t, a, b, name="c"):
    term = [(t, ((al.dagger(name), a), (name, b)))]
    return term + al.adjoint(term)


def heisenberg(j, a, b, delta=1):
    return hopping(j / 2, a, b, "S-") + [(j * delta, (("Sz", a), ("Sz", b)))] * bool(delta)


def general(rng, infinite):
    """Any products, different on every bond."""
    sites = draw_sites(rng, infinite)
    n, real = len(sites), rng.random() < 0.6
    charges = [charge for charge in charges_of(sites) if rng.random() < 0.6]
    if charges and rng.random() < 0.3:
        charges.insert(0, weighted(rng, charges[0]))
    places = [[i, i + 1] for i in range(n if infinite else n - 1) if i == 0 or rng.random() < 0.9]
    places += [[i] for i in range(n) if rng.random() < 0.5]
    if not infinite and (rng.random() < 0.4 or any(charge.weights for charge in charges)):
        sizes = rng.integers(2, min(n, 4) + 1, size=rng.integers(1, 4))
        places += [rng.permutation(n)[:size].tolist() for size in sizes]
        places += [list(q.where[:2]) for q in charges if q.weights]
    pieces = [random_piece(rng, sites, where, charges, real) for where in places]
    pieces += [diagonal_piece(sites, where, coupling(rng) / 2) for where in places[:2]]
    return sites, pieces, charges


def textbook(rng, infinite):
    """Uniform exchange, hopping and interactions, often with SU(2), on a chain or a ring."""
    sites = draw_sites(rng, infinite)
    n, shape = len(sites), "chain" if infinite else pick(rng, ["chain"] * 4 + ["ring", "second"])
    bonds = [(i, i + 1) for i in range(n if infinite else n - 1)]
    bonds += {"chain": [], "ring": [(n - 1, 0)], "second": [(i, i + 2) for i in range(n - 2)]}[
        shape
    ]
    t, j, v, u = (coupling(rng) for _ in range(4))
    delta, field = pick(rng, [1, 1, 0, 0.5, 2, 4]), pick(rng, [0, 0.02, coupling(rng)])
    exchange, hops, repulsion = [], [], []
    for a, b in bonds:
        both = [name for name in al.matrices(sites[a % n]) if name in al.matrices(sites[b % n])]
        for name in both:
            pair = [(1.0, ((al.dagger(name), a), (name, b)))]
            if name in ("Sx", "Sy", "Sz"):
                exchange += al.scaled(pair, j * (delta if name == "Sz" else 1))
            elif name in ("b", "c", "c_up", "c_down"):
                hops += al.scaled(pair + al.adjoint(pair), t)
        if "Sz" not in both:
            repulsion += diagonal_piece(sites, [a, b], v)
    onsite = [t for i in range(n) if sites[i][1] > 2 for t in diagonal_piece(sites, [i, i], u / 2)]
    fields = [t for i in range(n) for t in diagonal_piece(sites, [i], field)]
    return sites, [exchange, hops, repulsion, onsite, fields], charges_of(sites)


def classical(rng, infinite, length=None):
    """Levels cross where the couplings are simple fractions, so the field lies near one."""
    site = pick(rng, [SPIN, SPIN, SPIN, FERMION, FERMION, ("spin", 3), ("boson", 3)])
    cell, reach = pick(rng, [1, 1, 2]), pick(rng, [1, 2, 2] if site[1] == 2 else [1, 1, 1, 2])
    sites = (site,) * (cell if infinite else length or rng.integers(3, 9 if site[1] == 2 else 5))
    shapes = [[0, r] for r in range(1, reach + 1)] + [[0, 1, 2]] * (
        reach == 2 and rng.random() < 0.2
    )
    offset, pieces = pick(rng, [0, 0, 0.001, -0.01, 0.1, -0.2]), []
    for first in range(cell):
        for shape in [*shapes, [0]] + [[0, 0]] * (site[1] > 2):
            if shape == [0]:
                strength = pick(rng, [0, 0, 0.5, -0.5, -1, -1.5]) + offset
            else:
                strength = pick(rng, [1, 1, 0.5, -0.5, -1]) * (1 if shape == [0, 1] else 0.5)
                strength *= 4 if site == SPIN else 1
            starts = range(first, len(sites) - (0 if infinite else shape[-1]), cell)
            one = diagonal_piece(sites, shape, strength)
            pieces.append([term for i in starts for term in al.moved(one, i)])
    return sites, pieces, charges_of(sites)


def ordered(rng, infinite):
    """Two Ising states, with weak tunnelling and a weaker bias."""
    sites = (SPIN,) * (1 if infinite else rng.integers(3, 7))
    j, n = pick(rng, [4, -4]), len(sites)
    bonds = [(j, (("Sz", i), ("Sz", i + 1))) for i in range(n if infinite else n - 1)]
    fields = {"Sx": spread(rng, 0.1, 1.5), "Sz": pick(rng, [0, 0.001, 0.03])}
    pieces = [[(h, ((name, i),)) for i in range(n)] for name, h in fields.items()]
    return sites, [bonds, *pieces], []


def free(rng, infinite, length=None):
    """Hopping and pairing of fermions."""
    sites = (FERMION,) * (rng.integers(1, 3) if infinite else length or rng.integers(2, 7))
    reaches = [1] * 5 + [2, 3, 3] if infinite else [1] * 7 + [2]  # gates do not serve a reach of 3
    n, real, reach = len(sites), rng.random() < 0.6, pick(rng, reaches)
    pairs = [p for p in combinations(range(n + reach * infinite), 2) if p[0] < n]
    pieces = [diagonal_piece(sites, [i], coupling(rng)) for i in range(n)]
    for name in ["cdag"] + ["c"] * (rng.random() < 0.3):
        for i, j in pairs:
            if j - i <= reach:
                term = [(coupling(rng, real) / (j - i) ** 2, ((name, i), ("c", j)))]
                pieces.append(term + al.adjoint(term))
    return sites, pieces, charges_of(sites)


def gapped(rng, infinite):
    """A ring with SU(2), whose sectors above the spin gap are rare when it is cold."""
    if rng.random() < 0.7:
        sites = pick(rng, [(SPIN,) * 4, (SPIN,) * 4, (SPIN,) * 6, (("spin", 3),) * 3])
        n, weaker = len(sites), pick(rng, [1, 1, 0.6])
        return sites, [heisenberg(weaker ** (i % 2), i, (i + 1) % n) for i in range(n)], []
    # Only the spinless fermions are counted, so the spin may be an integer or half of one.
    sites = (ELECTRON, FERMION) * 2
    t = coupling(rng)
    pieces = [hopping(t, 0, 2, name) for name in ("c_up", "c_down")]
    pieces += [diagonal_piece(sites, where, coupling(rng)) for where in ([0, 1], [2, 3], [0], [2])]
    return sites, pieces, [Charge("n", (1, 3), (1.0, 1.0))]
