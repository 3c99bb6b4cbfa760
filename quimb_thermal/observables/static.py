"""Equal-time expectation values of an engine state."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from ..engine import Mpo, State
from ..models.expressions import Expression
from ..models.fingerprints import UNKNOWN, digest, fingerprint
from ..models.products import bind_expression
from ..models.sites import Sites, simplest
from ..models.terms import Terms, operator_terms
from ..support.quimb import qtn
from .density import Density
from .descriptions import Correlator, DensityMatrix, Energy, Local, Product, Snapshots, has_origins
from .infinite_static import InfiniteStatic
from .labels import operator_mpo, origins_of, pairs_of, sites_of
from .places import OnSites, Places, parts_applied, places_of, summed_between, undone_by
from .snapshots import Draws


@dataclass(frozen=True, eq=False)
class _Expectation:
    mpo: Mpo
    fingerprint: str

    def __call__(self, state: State) -> np.ndarray:
        return np.asarray(state.expectation(self.mpo))


@dataclass(frozen=True, eq=False)
class _Profile:
    """``⟨xᵢ⟩`` on every place; or with `y`, the matrix ``M[i, origin] = ⟨xᵢ y_origin⟩``.

    With `pairs`, value k is the mean of ``M[pairs[k, origin], origin]`` over the origins.
    """

    x: Places
    y: Places | None = None
    pairs: np.ndarray | None = None  # [value, column]: the row, or -1 for none

    @property
    def fingerprint(self) -> str:
        x, y = self.x, self.y
        everywhere = len(x.wanted) == x.sites.L and (
            y is None or (self.pairs is not None and len(self.pairs) == x.sites.L)
        )
        # Format 1 could measure only this case, and its checkpoints know it by these factors.
        if isinstance(x, OnSites) and isinstance(y, OnSites | None) and everywhere:
            ones, origins = x.sites.identities, [0] if y is None else y.wanted
            factors = [ones if y is None else x.sites.factors(y.matrices[i], i) for i in origins]
            string = x.sites.string(x.matrices[0], 0)
            operators = np.array([(string @ f, x.matrices @ f, f) for f in factors])
            return fingerprint(operators, np.arange(len(origins)) - len(origins) // 2)
        parts = [part for ops in (x, y) if ops for part in (ops.signature, ops.wanted)]
        return fingerprint(*parts, np.zeros(0) if self.pairs is None else self.pairs)

    def _column(self, y: Places, origin: int, state: State) -> np.ndarray:
        if isinstance(self.x, OnSites) and isinstance(y, OnSites):
            return self.x.between(state, state, y.sites.factors(y.matrices[origin], origin))
        kets = parts_applied(y.at(origin), state, undone_by(self.x, state))
        return summed_between(self.x, state, kets)

    def __call__(self, state: State) -> np.ndarray:
        if self.y is None:
            return self.x.between(state, state)
        matrix = np.transpose([self._column(self.y, origin, state) for origin in self.y.wanted])
        if self.pairs is None:
            return matrix
        return np.take_along_axis(matrix, self.pairs, 0).mean(axis=1, where=self.pairs >= 0)


Static = _Expectation | _Profile | Density | Draws | InfiniteStatic


def _of_operator(operator: Any, sites: Sites) -> _Expectation:
    """Prepare the mean of an expression, a Hamiltonian or an MPO.

    Its fingerprint is of the operator as written, since the compressed MPO depends on rounding.
    """
    mpo = Mpo.from_arrays(operator_mpo(operator, sites))
    if isinstance(operator, qtn.MatrixProductOperator):
        return _Expectation(mpo, fingerprint(*mpo))
    listed = isinstance(operator, Expression)
    written = bind_expression(operator, sites) if listed else operator_terms(operator)
    # Checkpoints of formats 1 and 2 hold a hash of the compressed MPO. It is ignored where the
    # operator's repr, which they also hold, is complete: with no matrix or terms abbreviated.
    exact = digest(*mpo) if {"<", "…"} & set(repr(operator)) else UNKNOWN
    return _Expectation(mpo, fingerprint(np.array(written.fingerprint), exact=exact))


def static(observable: Any, terms: Terms) -> Static:
    """Turn a checked observable into a function of the state."""
    if isinstance(observable, DensityMatrix):
        return Density(observable, terms)
    if isinstance(observable, Snapshots):
        return Draws(observable, terms.sites)
    if terms.infinite:
        return InfiniteStatic(observable, terms)
    sites = terms.sites
    match observable:
        case Energy():
            name = fingerprint(np.array(terms.fingerprint), exact=UNKNOWN)
            return _Expectation(Mpo.from_arrays(terms.mpo()), name)
        case Local():
            return _Profile(places_of(observable.op, sites))
        case Correlator():
            y = places_of(observable.y, sites, origins_of(observable, sites))
            if has_origins(observable):
                return _Profile(places_of(observable.x, sites, sites_of(observable, sites)), y)
            pairs = pairs_of(observable, sites)
            wanted = np.unique(pairs[pairs >= 0])
            rows = np.where(pairs < 0, -1, np.searchsorted(wanted, pairs))
            return _Profile(places_of(observable.x, sites, wanted), y, rows)
        case Product():
            strings = (sites.factors(sites.matrix(op, i), i) for i, op in observable.operators)
            mpo = Mpo.product(simplest(reduce(np.matmul, strings, sites.identities)))
            return _Expectation(mpo, fingerprint(*mpo))
    return _of_operator(observable, sites)
