"""The Hamiltonians that several scripts use."""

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
