"""Diagonalise a Hamiltonian in the blocks of basis states that its matrix connects."""

from collections.abc import Iterator
from functools import cache, cached_property
from itertools import pairwise
from math import log
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components
from scipy.special import log_softmax

from ..models.ensembles import diagonal_of
from ..models.hamiltonian import Hamiltonian
from ..models.sites import Sites
from ..models.terms import Terms, terms_of
from ..support.checks import F, no_temperature
from .matrices import hamiltonian_matrix

# The most states of a block, which is diagonalised, and of the system, which is kept sparse.
_BLOCK, _SYSTEM = 8192, 2**20
# Smaller blocks are joined to about this size, since each call of LAPACK has a fixed cost.
_SMALL = 64
# An entry below this share of the largest is what rounding has left of terms that cancel.
_ROUNDING = 1e-15


def reference(function: F) -> F:
    """Do as `no_temperature`, and tell users of ``mean=`` what to write."""
    advice = "exact takes no mean=. Add -mu N to H, with the mu that purify found."
    return no_temperature(function, mean=advice)


def check_size(states: float, limit: int, what: str) -> None:
    """Refuse a dense matrix with more than `limit` rows. `what` says whose they are."""
    if states > limit:
        raise ValueError(
            f"{what} has {states:.6g} states, too large for a dense reference, whose limit is "
            f"{limit}. Use fewer sites, or purify."
        )


def small_terms(H: Any, fixed: Any) -> Terms:
    """Check a Hamiltonian and its ensemble, and that its states can be listed."""

    def check(sites: Sites) -> None:
        check_size(np.exp(min(sites.log_dimension, log(1e300))).round(), _SYSTEM, f"H on {sites}")

    if isinstance(H, Hamiltonian) and not H.infinite:  # before its MPO is built
        check(Sites(H.sites))
    check((terms := terms_of(H, fixed)).sites)
    return terms


def _inside(terms: Terms) -> np.ndarray:
    """Tell which basis states have the ensemble's fixed totals."""
    dims, ensemble = terms.sites.dims, terms.ensemble
    inside = np.ones(dims.prod(), bool)
    for (key, value), quantum in (
        zip(ensemble.fixed, ensemble.quanta, strict=True) if ensemble else ()
    ):
        each = (row[:d] for row, d in zip(diagonal_of(key, terms.sites), dims, strict=True))
        inside &= np.abs(np.ravel(sum(np.ix_(*each))) - value) < quantum / 2
    return inside


class Spectrum:
    """The levels of H, which are numbered block by block, those of the ensemble first.

    A block is diagonalised when it is first needed. Its energies are found sooner if it is said
    that no `vectors` will be.
    """

    def __init__(self, terms: Terms, vectors: bool = True) -> None:
        matrix, inside = sp.csr_array(hamiltonian_matrix(terms)), _inside(terms)
        links = abs(matrix) > _ROUNDING * np.abs(matrix.data).max(initial=0)
        labels = connected_components(links, directed=False)[1]
        self.order = np.lexsort((labels, ~inside))
        self.size, self.count, self._with_vectors = len(inside), int(inside.sum()), vectors
        starts = np.union1d(np.flatnonzero(np.diff(labels[self.order], prepend=-1)), self.count)
        sizes = np.diff(starts, append=self.size)
        # A small block joins the one before, if both begin in the same stretch of states.
        joins = (np.diff(starts // _SMALL, prepend=-1) == 0) & (sizes < _SMALL)
        edges = np.union1d(starts[~joins | (starts == self.count)], self.size).tolist()
        self.blocks = [range(*pair) for pair in pairwise(edges)]
        self.thermal = [block for block in self.blocks if block.start < self.count]
        self._name, self.matrix = f"A charge block of {terms.description}", self.arranged(matrix)
        check_size(max(map(len, self.thermal)), _BLOCK, self._name)
        self.eigen = cache(self._eigen)

    def arranged(self, operator: Any) -> Any:
        """Return a sparse matrix with its states in the order of the blocks."""
        return sp.csr_array(operator)[self.order][:, self.order]

    def _eigen(self, block: range, vectors: bool = True) -> Any:
        """Return a block's energies, and perhaps its eigenvectors as columns."""
        check_size(len(block), _BLOCK, self._name)
        dense = part(self.matrix, block, block).toarray()
        return eigh(dense, eigvals_only=not vectors, overwrite_a=True, driver="evd")

    @cached_property
    def energies(self) -> np.ndarray:
        """The energies of the ensemble."""
        each = (
            self.eigen(b)[0] if self._with_vectors else self._eigen(b, False) for b in self.thermal
        )
        return np.concatenate(list(each))

    def log_weights(self, beta: Any) -> np.ndarray:
        """Return ln of the probability of each level, along a last axis."""
        return log_softmax(-np.multiply.outer(beta, self.energies), axis=-1)

    def means(self, operator: Any) -> np.ndarray:
        """Return the mean of an `arranged` operator in each level of the ensemble."""
        found = []
        for block in self.thermal:
            within = part(operator, block, block)
            if is_number(within):
                found.append(within.diagonal())
            else:
                vectors = self.eigen(block)[1]
                found.append(np.einsum("sn,sn->n", vectors.conj(), within @ vectors))
        return np.concatenate(found)

    def reached(self, operator: Any) -> Iterator[tuple[range, range]]:
        """Yield each block of the ensemble with each that an `arranged` operator takes it to."""
        starts = [block.start for block in self.blocks]
        rows, columns = (np.searchsorted(starts, k, "right") - 1 for k in operator.nonzero())
        for source, target in zip(
            *np.divmod(np.unique(columns * len(starts) + rows), len(starts)), strict=True
        ):
            if source < len(self.thermal):
                yield self.blocks[source], self.blocks[target]

    def elements(self, operator: Any, rows: range, columns: range) -> np.ndarray:
        """Return an `arranged` operator between the levels of two blocks."""
        moved = part(operator, rows, columns) @ self.eigen(columns)[1]
        return self.eigen(rows)[1].conj().T @ moved

    def root(self, beta: float) -> np.ndarray:
        """Return ``[basis state, level]``: the levels times √weight, if that is above rounding."""
        amplitudes, columns = np.exp(self.log_weights(beta) / 2), []
        for block in self.thermal:
            kept = amplitudes[block] > _ROUNDING
            columns.append(np.zeros((self.size, kept.sum()), complex))
            columns[-1][self.order[block]] = (self.eigen(block)[1] * amplitudes[block])[:, kept]
        return np.hstack(columns)


def part(operator: Any, rows: range, columns: range) -> Any:
    """Return the part of a sparse matrix between two blocks."""
    return operator[rows.start : rows.stop, columns.start : columns.stop]


def is_number(square: Any) -> bool:
    """Tell whether a sparse matrix is a multiple of the identity."""
    return not (square - square.diagonal()[0] * sp.eye_array(square.shape[0])).count_nonzero()
