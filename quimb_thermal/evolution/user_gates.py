"""The terms and the gates that a user gives to `TEBD`, which need not be Hermitian or unitary."""

from contextlib import suppress
from copy import copy
from math import isqrt
from typing import Any

import numpy as np
from scipy.linalg import expm

from ..models.bonds import BondTerms
from ..models.sites import simplest
from ..models.terms import operator_terms
from ..support.arrays import to_numpy
from ..support.quimb import qtn


def _matrix(term: Any) -> np.ndarray:
    array = np.asarray(term.toarray() if hasattr(term, "toarray") else to_numpy(term))
    return array.reshape(isqrt(array.size), -1)


def _bond_terms(H: Any) -> BondTerms:
    if not isinstance(terms := operator_terms(H), BondTerms):
        raise ValueError(
            "TEBD needs nearest-neighbour terms on an open chain of equal sites, not rings, longer "
            f"ranges or an MPO, and so cannot take {terms.description}. Use TDVP."
        )
    return terms


def _hermitian_part(H: qtn.LocalHam1D, factor: complex) -> BondTerms:
    """Return the Hermitian part of ``factor · H``."""
    part, terms = copy(H), {where: factor * _matrix(term) for where, term in H.terms.items()}
    part.terms = {where: (term + term.conj().T) / 2 for where, term in terms.items()}
    return _bond_terms(part)


def changes_gates(H: Any) -> bool:
    """Tell whether a quimb Hamiltonian has its own way of making gates."""
    return isinstance(H, qtn.LocalHam1D) and any(
        getattr(getattr(H, name), "__func__", None) is not getattr(qtn.LocalHam1D, name)
        for name in ("get_gate", "get_gate_expm")
    )


def gate_terms(H: Any) -> tuple[BondTerms, bool]:
    """Check `H`, and tell whether it is Hermitian.

    If not, the larger of its Hermitian and anti-Hermitian parts stands in to set the default step.
    """
    try:
        return _bond_terms(H), True
    except ValueError:
        with suppress(ValueError, TypeError, AttributeError):  # H has some other fault
            parts = [_hermitian_part(H, factor) for factor in (1, 1j)]
            return max(parts, key=lambda part: part.scale), False
        raise


def mean_norm(H: Any) -> float:
    """Return the mean Frobenius norm of the terms, by which quimb estimates the Trotter error."""
    terms, hermitian = gate_terms(H)
    bonds = terms.bonds if hermitian else [_matrix(term) for term in H.terms.values()]
    return float(np.linalg.norm(bonds, axis=(1, 2)).mean())


def gate_of(H: Any, sites: tuple[int, int], factor: complex, d: int) -> Any:
    """Return ``exp(factor · h)`` for the term h on two sites of dimension `d`."""
    if changes_gates(H):
        return H.get_gate_expm(sites, factor)
    if not isinstance(H, qtn.LocalHam1D):
        return expm(factor * _bond_terms(H).bonds[min(sites)])
    # `get_gate_expm` has a cache, which would miss an edit of the term.
    term = H.terms.get(tuple(sorted(sites)))
    return np.eye(d * d) if term is None else expm(factor * _matrix(term))


def checked_gate(given: Any, sites: tuple[int, int], d: int) -> np.ndarray:
    """Return a user's gate on two sites of dimension `d` as a matrix, real if it can be."""
    gate, size = _matrix(given), d * d
    if gate.shape != (size, size) or not np.isfinite(gate).all():
        raise ValueError(
            f"The gate on bond {sites} has shape {gate.shape} and a largest entry "
            f"of {np.abs(gate).max():g}. It must be a finite {size}×{size} matrix."
        )
    return simplest(gate.astype(complex))
