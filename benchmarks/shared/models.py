"""The Hamiltonians that several scripts use."""

from math import inf
from typing import Any

import quimb_thermal as qth

from .lattice_sides import Bonds


def on_cylinder(name: str, columns: int, width: int = 4) -> Any:
    """Return the Heisenberg or the Hubbard model on a square lattice that is closed in y."""
    tube = qth.Lattice("square", (columns, width), cyclic=(False, True))
    return qth.xxz(tube) if name == "Heisenberg" else qth.hubbard(tube, U=10, mu=5)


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
