"""The bases in which the spin of a site points along another axis."""

from functools import cache

import numpy as np

from .sites import Site, has_operator

# The generator of the quarter turn that takes z to each axis, and its sense.
TURNS = {"x": ("Sy", -1), "y": ("Sx", 1)}


@cache
def basis_along(site: Site, axis: str) -> np.ndarray:
    """Return the standard basis turned to "x", "y" or "z", as columns. That of x is real."""
    if axis == "z" or not has_operator(site, "Sx"):
        return np.eye(site.d)
    generator, sense = TURNS[axis]
    values, vectors = np.linalg.eigh(site.operators[generator])
    turn = (vectors * np.exp(0.5j * np.pi * sense * values)) @ vectors.conj().T
    turn = turn.real if axis == "x" else turn
    return np.where(np.abs(turn) < 1e-14, 0, turn)  # exact zeros, so that n stays conserved
