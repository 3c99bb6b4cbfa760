"""One operator for each place: a name or a matrix on every site, or a list of expressions.

A place is what the ``site`` of a result counts: a site, or an index into the list. On an infinite
system a list gives the places of one cell, and repeats.
"""

from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import chain
from math import exp
from operator import mul
from typing import Any, NamedTuple

import numpy as np

from ..engine import Mpo, State
from ..evolution.progress import Progress
from ..models.expressions import Expression, op
from ..models.infinite import moved_to_start
from ..models.mpos import is_hermitian_mpo
from ..models.products import Products, bind_expression
from ..models.sites import Sites, is_hermitian
from ..models.terms import Terms
from .descriptions import Product

# An operator on the tensors of a state: the one from which its products count, and those.
Placed = tuple[int, Products]


class Repeating(Sites):
    """The unit cell of an infinite system, in which any integer is a place."""


def sites_for(terms: Terms) -> Sites:
    """Return the sites to which observables refer."""
    return Repeating(terms.infinite.cell.each) if terms.infinite else terms.sites


class Spans(NamedTuple):
    """Terms as `State.span_elements` takes them. Each adds to one of the `rows` of a result."""

    factors: np.ndarray
    rows: np.ndarray
    coefficients: np.ndarray
    spans: np.ndarray


def by_parity(operators: Iterable[Placed]) -> dict[bool, Spans]:
    """Collect the terms of one operator for each row, by whether they are odd in fermions."""
    groups: dict[bool, list[Any]] = {}
    for row, (shift, products) in enumerate(operators):
        for term, first, matrices in products.spans():
            span = shift + first, shift + first + len(matrices)
            groups.setdefault(term.odd, []).append((matrices, row, term.coefficient, span))
    spans = {}
    for odd, group in sorted(groups.items()):
        factors, *columns = zip(*group, strict=True)
        spans[odd] = Spans(np.concatenate(factors), *map(np.array, columns))
    return spans


@dataclass(frozen=True, eq=False)
class Sum:
    """The operator of one place: any sum of products."""

    products: Products
    _parts: dict[bytes, dict[int, "Sum"]] = field(default_factory=dict)

    def parts(self, charges: np.ndarray) -> dict[int, "Sum"]:
        """Split it by the charge that it adds."""
        if (key := charges.tobytes()) not in self._parts:
            self._parts[key] = {q: Sum(p) for q, p in self.products.by_charge(charges).items()}
        return self._parts[key]

    def adjoint(self) -> "Sum":
        """Return the Hermitian conjugate."""
        return Sum(self.products.adjoint())

    @cached_property
    def mpo(self) -> Mpo:
        """The operator as the engine's MPO."""
        return Mpo.from_arrays(self.products.mpo())


def phase_of(arrays: Sequence[np.ndarray]) -> complex | None:
    """Return 1 if all are real, 1j if all are imaginary, and otherwise None."""
    real, imaginary = (any(part(a).any() for a in arrays) for part in (np.real, np.imag))
    return None if real and imaginary else 1j if imaginary else 1


class OnSites:
    """A name or a matrix, on the `wanted` sites."""

    def __init__(self, matrices: np.ndarray, wanted: np.ndarray, sites: Sites) -> None:
        self.matrices, self.wanted, self.sites = matrices, wanted, sites
        self._string = sites.string(matrices[wanted[0]], wanted[0])
        self._sums: dict[int, Sum] = {}

    def at(self, place: int) -> Sum:
        """Return the operator of one place."""
        if place not in self._sums:
            d = self.sites.dims[place]
            expression = op(self.matrices[place, :d, :d], int(place))
            self._sums[place] = Sum(bind_expression(expression, self.sites))
        return self._sums[place]

    def adjoint(self) -> "OnSites":
        """Return the Hermitian conjugates."""
        return OnSites(self.matrices.conj().swapaxes(1, 2), self.wanted, self.sites)

    def between(self, bra: State, ket: State, factors: np.ndarray | None = None) -> np.ndarray:
        """Return ``⟨bra| xᵢ F |ket⟩`` for each wanted place i. F is the product of `factors`.

        With x's string s, which is the parity if x is odd in fermions and otherwise 1::

            bra  ○──···──○─────○─────○──···──○
                 │       │     │     │       │
                s F     s F   xᵢ F   F       F
                 │       │     │     │       │
            ket  ○──···──○─────○─────○──···──○
        """
        factors = self.sites.identities if factors is None else factors
        operators = self._string @ factors, self.matrices @ factors, factors
        return bra.profile(ket, *operators)[self.wanted]

    @property
    def signature(self) -> np.ndarray:
        """An array that differs whenever the operators do."""
        return self.matrices[self.wanted[0]]

    @property
    def hermitian(self) -> bool:
        """Whether all are Hermitian."""
        return all(map(is_hermitian, np.unique(self.matrices, axis=0)))

    @property
    def phase(self) -> complex | None:
        """1 if all are real, 1j if all are imaginary, and otherwise None."""
        return phase_of([self.matrices])


class Listed:
    """The `wanted` ones of a list of expressions, with the methods of `OnSites`."""

    def __init__(self, sums: dict[int, Sum], wanted: np.ndarray, sites: Sites) -> None:
        self.sums, self.wanted, self.sites = sums, wanted, sites

    def at(self, place: int) -> Sum:
        """Return the operator of one place."""
        return self.sums[place]

    def adjoint(self) -> "Listed":
        """Return the Hermitian conjugates."""
        return Listed({i: each.adjoint() for i, each in self.sums.items()}, self.wanted, self.sites)

    @cached_property
    def _by_parity(self) -> dict[bool, Spans]:
        return by_parity((0, self.sums[place].products) for place in self.wanted)

    def between(self, bra: State, ket: State) -> np.ndarray:
        """Return ``⟨bra| xᵢ |ket⟩`` for each wanted place."""
        values = np.zeros(len(self.wanted), complex)
        for odd, (factors, rows, coefficients, spans) in self._by_parity.items():
            string = self.sites.parities if odd else self.sites.identities
            terms = bra.span_elements(ket, spans, (string, factors, self.sites.identities))
            np.add.at(values, rows, coefficients * terms)
        return values

    @property
    def signature(self) -> np.ndarray:
        """An array that differs whenever the operators do."""
        return np.array([each.products.fingerprint for each in self.sums.values()])

    @cached_property
    def _compact(self) -> list[list[np.ndarray]]:
        return [each.products.compact()[0].compressed() for each in self.sums.values()]

    @property
    def hermitian(self) -> bool:
        """Whether all are Hermitian."""
        return all(map(is_hermitian_mpo, self._compact))

    @property
    def phase(self) -> complex | None:
        """1 if all are real, 1j if all are imaginary, and otherwise None."""
        # Compression leaves an overall factor in the first tensor.
        if phase_of([array for mpo in self._compact for array in mpo[1:]]) != 1:
            return None
        return phase_of([mpo[0] for mpo in self._compact])


Places = OnSites | Listed


def is_listed(operator: Any) -> bool:
    """Tell a checked list of expressions from a name or a matrix."""
    return isinstance(operator, tuple)


def count_of(operator: Any, sites: Sites) -> int:
    """Count an operator's places."""
    return len(operator) if is_listed(operator) else sites.L


def at_place(operator: Any, place: int, sites: Sites) -> Expression:
    """Return the operator of one place."""
    if not is_listed(operator):
        return op(operator, place)
    cells, within = divmod(place, len(operator))
    return operator[within].shifted(cells * sites.L)


def whole(product: Product) -> Expression:
    """Return a product as an expression."""
    return reduce(mul, (op(each, i) for i, each in product.operators), Expression([((), 1.0)]))


def places_of(operator: Any, sites: Sites, wanted: Any = None) -> Places:
    """Check a name, a matrix or a tuple of expressions, on all its places or the `wanted`.

    For an infinite system, a finite row of cells stands in that holds each distinct operator.
    """
    if isinstance(sites, Repeating):
        moved, row = moved_to_start(operator if is_listed(operator) else (), sites)
        return places_of(tuple(moved) or operator, row)
    wanted = np.arange(count_of(operator, sites)) if wanted is None else np.array(wanted)
    if not is_listed(operator):
        return OnSites(sites.matrices(operator, wanted.tolist()), wanted, sites)
    sums = {i: Sum(bind_expression(operator[i], sites)) for i in wanted.tolist()}
    return Listed(sums, wanted, sites)


def are_adjoint(x: Any, y: Any, sites: Sites) -> bool:
    """Tell whether two lists of expressions are each other's conjugates, place by place."""
    differences = (places_of((a - b.H,), sites).at(0).products for a, b in zip(x, y, strict=True))
    mpos = (each.compact()[0].compressed() for each in differences)
    return len(x) == len(y) and not any(mpo[0].any() for mpo in mpos)


def parts_applied(operator: Sum, state: State, wanted: Container[int]) -> list[Progress]:
    """Split an operator by the charge that it adds, and apply each part to a state.

    Each result then has a definite charge, and stays block-sparse. Parts that annihilate the state,
    or whose charge is not `wanted`, are left out.
    """
    parts = operator.parts(state.charges).items()
    results = (state.images(part.mpo) for q, part in parts if q in wanted)
    return [Progress(new, log_norm=norm) for new, norm in chain(*results) if new is not None]


def summed_between(x: Places, bra: State, kets: list[Progress]) -> np.ndarray:
    """Return ``Σ ⟨bra| xᵢ |ket⟩`` over the kets, with their norms, for each wanted place."""
    profiles = (exp(ket.log_norm) * x.between(bra, ket.state) for ket in kets)
    return sum(profiles, np.zeros(len(x.wanted)))


def undone_by(places: Places, state: State, wanted: Any = None) -> set[int]:
    """Return the charges that these operators can take away, on all places or the `wanted`.

    In ⟨x y⟩, only the parts of y that add one of the charges undone by x contribute.
    """
    chosen = places.wanted if wanted is None else wanted
    return {-q for place in chosen for q in places.at(place).parts(state.charges)}
