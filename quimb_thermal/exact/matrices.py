"""Hamiltonians and observables as sparse matrices on all the states of a small system."""

from collections.abc import Sequence
from functools import cache, reduce
from itertools import product
from operator import matmul, mul
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..models.bonds import BondTerms
from ..models.expressions import Expression, op
from ..models.sites import Sites, changes_parity
from ..models.terms import Terms
from ..observables.descriptions import (
    Correlator,
    DensityMatrix,
    Energy,
    Local,
    Product,
    has_origins,
)
from ..observables.labels import operator_mpo, origins_of, pairs_of, sites_of
from ..observables.places import count_of, is_listed


def _from_mpo(arrays: Sequence[np.ndarray], sites: Sites) -> Any:
    """Contract (left, right, out, in) tensors from the left, one sparse matrix per channel."""
    channels = [sp.eye_array(1)]
    for array, d in zip(arrays, sites.dims, strict=True):
        zero, before, channels = sp.csr_array((channels[0].shape[0] * d,) * 2), channels, []
        for column in array[:, :, :d, :d].swapaxes(0, 1):
            pairs = zip(before, column, strict=True)
            channels.append(sum((sp.kron(a, b, "csr") for a, b in pairs if b.any()), zero))
    return channels[0]


def from_expression(expression: Expression, sites: Sites) -> Any:
    """Multiply whole matrices in the order written, which needs no rule for signs."""
    identity = sp.eye_array(int(sites.dims.prod()), format="csr")
    whole = cache(lambda f: _on_site(f.operator, f.site, sites))
    terms = (
        c * reduce(matmul, map(whole, factors), identity) for factors, c in expression.terms.items()
    )
    return sum(terms, 0 * identity)


def hamiltonian_matrix(terms: Terms) -> Any:
    """Return H, built from what the user wrote where that is known."""
    if isinstance(terms, BondTerms):
        d, L = terms.d, terms.L
        return sum(
            sp.kron(sp.kron(sp.eye_array(d**b), term), sp.eye_array(d ** (L - b - 2)), "csr")
            for b, term in enumerate(terms.bonds)
        )
    total: Any = sum(
        from_expression(part, terms.sites)
        if isinstance(part, Expression)
        else _from_mpo(part, terms.sites)
        for part in terms.sources or [terms.arrays]
    )
    return total.real if terms.is_real else total


def _on_site(operator: Any, i: int, sites: Sites) -> Any:
    """Return the full matrix of an operator on site i, with its Jordan-Wigner string."""
    site, dims = sites.each[i], sites.dims
    matrix = site.matrix(operator)
    string = [s.parity if changes_parity(site, matrix) else np.eye(s.d) for s in sites.each[:i]]
    factors = [*string, matrix, sp.eye_array(int(dims[i + 1 :].prod()))]
    return reduce(lambda a, b: sp.kron(a, b, "csr"), factors, sp.eye_array(1))


def at_place(operator: Any, place: int, sites: Sites) -> Any:
    """Return an operator on a site, or one of a list of operators."""
    if is_listed(operator):
        return from_expression(operator[place], sites)
    return _on_site(operator, place, sites)


def _transitions(places: Sequence[int], sites: Sites) -> list[Any]:
    """Return ``|c⟩⟨r|`` for each pair of states of some sites, with the signs of fermions."""
    kinds, operators = [sites.each[i] for i in places], []
    for rows, columns in product(np.ndindex(*(site.d for site in kinds)), repeat=2):
        whole, odd = Expression([((), 1.0)]), False
        for i, site, r, c in list(zip(places, kinds, rows, columns, strict=True))[::-1]:
            # A plain Kronecker product is wanted, so undo the sign that the Jordan-Wigner strings
            # of the later factors leave on this site's state r.
            matrix = np.outer(*np.eye(site.d)[[c, r]])
            whole = op(matrix, i) * whole * float(site.parity[r, r] if odd else 1)
            odd ^= changes_parity(site, matrix)
        operators.append(from_expression(whole, sites))
    return operators


def matrices_of(observable: Any, terms: Terms) -> list[Any]:
    """Return the full matrix behind each value of a static observable."""
    sites = terms.sites
    match observable:
        case Energy():
            return [hamiltonian_matrix(terms)]
        case Local():
            return [
                at_place(observable.op, i, sites) for i in range(count_of(observable.op, sites))
            ]
        case Correlator():
            x = cache(lambda i: at_place(observable.x, i, sites))
            ys = [at_place(observable.y, origin, sites) for origin in origins_of(observable, sites)]
            if has_origins(observable):
                return [x(i) @ y for i in sites_of(observable, sites) for y in ys]
            rows = pairs_of(observable, sites)
            groups = [[x(i) @ y for i, y in zip(row, ys, strict=True) if i >= 0] for row in rows]
            return [sum(group) / len(group) for group in groups]
        case Product():
            factors = (op(matrix, i) for i, matrix in observable.operators)
            return [from_expression(reduce(mul, factors, Expression([((), 1.0)])), terms.sites)]
        case DensityMatrix():
            return _transitions(observable.sites, sites)
        case Expression():
            return [from_expression(observable, terms.sites)]
    return [_from_mpo(operator_mpo(observable, terms.sites), terms.sites)]
