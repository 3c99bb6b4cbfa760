"""Equal-time expectation values of an engine state."""

from dataclasses import dataclass
from functools import reduce
from math import ceil
from typing import Any

import numpy as np

from ..engine import Mpo, State
from ..models.expressions import Expression
from ..models.fingerprints import UNKNOWN, digest, fingerprint
from ..models.hamiltonian import Hamiltonian
from ..models.infinite import Blocking
from ..models.products import bind_expression
from ..models.sites import Sites, simplest
from ..models.terms import Terms, operator_terms, terms_like
from ..support.limits import check_limit
from ..support.quimb import qtn
from .density import Density
from .descriptions import (
    Correlator,
    DensityMatrix,
    Energy,
    Local,
    Product,
    Response,
    Snapshots,
    has_origins,
)
from .labels import operands_of, operator_mpo, origins_of, pairs_of
from .places import (
    OnSites,
    Placed,
    Places,
    at_place,
    by_parity,
    parts_applied,
    places_of,
    sites_for,
    summed_between,
    undone_by,
    whole,
)
from .snapshots import Draws
from .unit_cell import fingerprint_in_cell, on_blocks, places_in_period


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


class _InfiniteMean:
    """The mean of an infinite Hamiltonian, for one site."""

    def __init__(self, terms: Terms) -> None:
        self.terms, self.fingerprint = terms, terms.fingerprint

    def __call__(self, state: State) -> np.ndarray:
        return np.asarray(state.mean(self.terms.mpo()) / self.terms.infinite.period)


class _InfiniteColumn:
    """``⟨xᵢ y⟩`` for one y and the x of many places, in a time linear in their distance.

    They are written out on `periods` whole periods of the state.
    """

    def __init__(self, xs: list[Placed], y: Placed, blocking: Blocking) -> None:
        first = min(start for start, _ in (*xs, y))
        end = max(start + products.sites.L for start, products in (*xs, y))
        self.blocking, self.periods = blocking, ceil((end - first) / blocking.blocks)
        check_limit("sites", self.periods * blocking.period, "So large a distance", "Shorten it.")
        self.count, self.xs = len(xs), by_parity((start - first, x) for start, x in xs)
        self.ys = [(term, y[0] - first + start, ops) for term, start, ops in y[1].spans()]

    def __call__(self, state: State) -> np.ndarray:
        values = np.zeros(self.count, complex)
        strings = np.tile(self.blocking.parities, (self.periods, 1, 1))
        for y, start, factors in self.ys:
            # An odd term's Jordan-Wigner string runs to -∞, and gives 0 unless another cancels it.
            if not (xs := self.xs.get(y.odd)):
                continue
            eye = np.eye(self.blocking.d, dtype=np.result_type(*factors))
            of_y = np.tile(eye, (len(strings), 1, 1))
            if y.odd:
                of_y[:start] = strings[:start]
            of_y[start : start + len(factors)] = factors
            joint = xs.factors @ np.concatenate([of_y[a:b] for a, b in xs.spans])
            before = strings @ of_y if y.odd else of_y
            means = state.span_elements(state, xs.spans, (before, joint, of_y))
            np.add.at(values, xs.rows, y.coefficient * means * xs.coefficients)
        return values


class _InfiniteProfile:
    """A `Local` or a `Correlator` of an infinite state. With `single` it is one number."""

    def __init__(self, observable: Local | Correlator, terms: Terms, single: bool = False) -> None:
        blocking, cell = terms.infinite, sites_for(terms)
        self.single, self.averaged = single, not has_origins(observable)
        self.fingerprint = fingerprint_in_cell(observable, blocking)
        if isinstance(observable, Local):
            xs, ys = [on_blocks(observable.op, blocking)], [blocking.bound(Expression([((), 1.0)]))]
        else:
            places = pairs_of(observable, cell).T.tolist()
            xs = [on_blocks(observable.x, blocking, column) for column in places]
            ys = on_blocks(observable.y, blocking, origins_of(observable, cell))
        self.columns = [_InfiniteColumn(x, y, blocking) for x, y in zip(xs, ys, strict=True)]

    def __call__(self, state: State) -> np.ndarray:
        matrix = np.transpose([column(state) for column in self.columns])
        if self.single:
            return matrix[0, 0]
        return matrix.mean(axis=1) if self.averaged else matrix


Static = _Expectation | _Profile | _InfiniteMean | _InfiniteProfile | Density | Draws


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
    sites = terms.sites
    match observable:
        case DensityMatrix():
            return Density(observable, terms)
        case Snapshots():
            return Draws(observable, sites)
        case Energy() if terms.infinite:
            return _InfiniteMean(terms)
        case Hamiltonian() if terms.infinite:
            return _InfiniteMean(terms_like(observable, terms))
        case Local() | Correlator() if terms.infinite:
            return _InfiniteProfile(observable, terms)
        case Product() | Expression() if terms.infinite:
            operator = whole(observable) if isinstance(observable, Product) else observable
            return _InfiniteProfile(Local([operator]), terms, single=True)
        case Energy():
            name = fingerprint(np.array(terms.fingerprint), exact=UNKNOWN)
            return _Expectation(Mpo.from_arrays(terms.mpo()), name)
        case Local():
            return _Profile(places_of(observable.op, sites))
        case Correlator() if has_origins(observable):
            return _Profile(*operands_of(observable, sites))
        case Correlator():
            y = places_of(observable.y, sites, origins_of(observable, sites))
            pairs = pairs_of(observable, sites)
            wanted = np.unique(pairs[pairs >= 0])
            rows = np.where(pairs < 0, -1, np.searchsorted(wanted, pairs))
            return _Profile(places_of(observable.x, sites, wanted), y, rows)
        case Product():
            strings = (sites.factors(sites.matrix(op, i), i) for i, op in observable.operators)
            mpo = Mpo.product(simplest(reduce(np.matmul, strings, sites.identities)))
            return _Expectation(mpo, fingerprint(*mpo))
    return _of_operator(observable, sites)


class Means:
    """⟨x⟩ and ⟨y⟩ on the places of a `Correlator` or a `Response`, as a function of the state.

    ``connected=True`` subtracts the product of the ensemble's means, x̄ and ȳ, and not of those of
    one METTS or one eigenstate. A state with the means x and y contributes ``x ȳ + x̄ y - x̄ ȳ``.
    This averages to x̄ ȳ, and its scatter is that of x̄ ȳ to first order, so the samples of METTS
    still give the right error bar.
    """

    def __init__(self, observable: Correlator | Response, terms: Terms) -> None:
        self.averaged, sites = not has_origins(observable), sites_for(terms)
        origins, pairs = origins_of(observable, sites), pairs_of(observable, sites)
        if terms.infinite:
            pairs %= places_in_period(observable.x, terms.infinite)
        self.inside, places = pairs >= 0, np.unique(pairs[pairs >= 0])
        operators = [at_place(observable.x, i, sites) for i in places.tolist()]
        operators += [at_place(observable.y, i, sites) for i in origins]
        self.size, self._measure = len(operators), static(Local(operators), terms)
        # [site, origin]: where the two means of each pair stand among those measured.
        self.x, self.y = np.searchsorted(places, pairs), len(places) + np.arange(len(origins))[None]

    def __call__(self, state: State) -> np.ndarray:
        """Return the means of all x, and then those of all y."""
        return self._measure(state).astype(complex)

    def product(self, means: np.ndarray, ensemble: np.ndarray) -> np.ndarray:
        """Return what states with these `means` contribute to the `ensemble`'s product."""
        x, y, mean_x, mean_y = (m[..., k] for m in (means, ensemble) for k in (self.x, self.y))
        product = x * mean_y + mean_x * y - mean_x * mean_y
        return product.mean(axis=-1, where=self.inside) if self.averaged else product


def means_of(observable: Any, terms: Terms) -> Means | None:
    """Return the `Means` of an observable, if it is connected."""
    return Means(observable, terms) if getattr(observable, "connected", False) else None
