"""The Hamiltonians that several scripts use."""

from itertools import product
from math import inf
from typing import Any

import quimb_thermal as qth

from .lattice_sides import Bonds


def on_cylinder(name: str, columns: int, width: int = 4, U: float = 10, mu: float = 5) -> Any:
    """Return the Heisenberg or the Hubbard model on a square lattice that is closed in y."""
    tube = qth.Lattice("square", (columns, width), cyclic=(False, True))
    return qth.xxz(tube) if name == "Heisenberg" else qth.hubbard(tube, U=U, mu=mu)


def spins(bonds: Bonds) -> qth.Hamiltonian:
    """Return the Heisenberg model with these couplings."""
    return qth.xxz([bond[:2] for bond in bonds], j=[bond[2] for bond in bonds])


def columns_of(width: int, kind: str = "square", length: float = inf) -> qth.Lattice:
    """Return a ladder of up to three legs, or a wider cylinder."""
    return qth.Lattice(kind, (length, width), cyclic=(False, width > 3))


def two_distances(distance: int) -> qth.Hamiltonian:
    """Return the infinite chain with S₀·S₁, and the same exchange at one more distance."""
    pairs = (qth.op(s, 0) * qth.op(s, r) for s in ("Sx", "Sy", "Sz") for r in (1, distance))
    return qth.Hamiltonian([qth.Site("spin")], sum(pairs), infinite=True)


def kitaev_gamma(shape: tuple[int, int] = (3, 3)) -> qth.Hamiltonian:
    """Return the Kitaev-Γ model on a honeycomb cylinder, in a field that leaves it no symmetry."""
    columns, width = shape
    S = [[qth.op(name, i) for name in ("Sx", "Sy", "Sz")] for i in range(2 * columns * width)]
    terms = [-h * s for spin in S for h, s in zip((0.1, 0.15, 0.2), spin, strict=True)]
    for x, y in product(range(columns), range(width)):
        a = 2 * (x * width + y)
        partners = a + 1, 2 * (x * width + (y - 1) % width) + 1, a - 2 * width + 1
        for axis, b in enumerate(partners[: 2 + (x > 0)]):
            u, v = (axis + 1) % 3, (axis + 2) % 3
            terms += [-S[a][axis] * S[b][axis], 0.3 * (S[a][u] * S[b][v] + S[a][v] * S[b][u])]
    return qth.Hamiltonian([qth.Site("spin")] * len(S), sum(terms))
