"""Bind an expression to sites: products of matrices, in site order, with their fermion strings."""

from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import groupby, product
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from ..support.limits import check_limit
from .charges import components
from .expressions import Expression, Factor, Monomial, op, written
from .fingerprints import fingerprint
from .mpos import compressed, pruned
from .sites import Site, Sites, changes_parity, simplest


class Term(NamedTuple):
    """A coefficient times ``matrices[k]`` for each (site, k) of `factors`, which ascend.

    It may be `odd` in fermions. `source` is the product as the user wrote it.
    """

    coefficient: complex
    factors: tuple[tuple[int, int], ...]
    odd: bool
    source: Monomial


@dataclass(frozen=True, eq=False)
class Products:
    """An expression with its Jordan-Wigner strings written out. Matrices are padded to `d`."""

    sites: Sites
    terms: list[Term]
    matrices: np.ndarray

    @cached_property
    def fingerprint(self) -> str:
        """A name that changes with any term."""
        where = [n for term in self.terms for pair in (*term.factors, (-1, -1)) for n in pair]
        coefficients = np.array([term.coefficient for term in self.terms], complex) + 0.0
        return fingerprint(coefficients, np.array(where, np.int64), self.matrices + 0.0)

    @property
    def reach(self) -> int:
        """The most sites from the first factor of a term to its last."""
        spans = (t.factors[-1][0] - t.factors[0][0] + 1 for t in self.terms if t.factors)
        return max(spans, default=0)

    def plus(self, constant: float) -> "Products":
        """Add a multiple of the identity."""
        return replace(self, terms=[*self.terms, Term(constant, (), False, ())])

    def mpo(self, shift: float = 0.0) -> list[np.ndarray]:
        """Return the tensors (left, right, out, in) of this operator minus `shift`."""
        return pruned(list((self.plus(-shift) if shift else self).arrays()))

    def compressed(self) -> list[np.ndarray]:
        """Return its tensors with the fewest channels."""
        return compressed(self.arrays(), self.sites.dims.tolist())

    def spans(self) -> Iterator[tuple[Term, int, list[np.ndarray]]]:
        """Yield each term with its first site, and a matrix for each from there to its last."""
        identities = self.sites.identities
        for term in self.terms:
            touched = [factor.site for factor in term.source] or [0]
            span = range(min(touched), max(touched) + 1)
            placed = {i: self.matrices[k] for i, k in term.factors}
            yield term, span.start, [placed.get(i, identities[i]) for i in span]

    def adjoint(self) -> "Products":
        """Return the Hermitian conjugate."""
        terms = [term._replace(coefficient=term.coefficient.conjugate()) for term in self.terms]
        return Products(self.sites, terms, self.matrices.conj().swapaxes(1, 2))

    def by_charge(self, charges: np.ndarray) -> dict[int, "Products"]:
        """Split it into parts that each add one definite charge, as do all their factors."""
        matrices: list[np.ndarray] = [self.matrices[0]]
        known: dict[tuple[int, bytes], list[tuple[int, int]]] = {}
        groups = defaultdict(list)
        for term in self.terms:
            choices = []
            for site, k in term.factors:
                if (key := (k, charges[site].tobytes())) not in known:
                    parts = components(self.matrices[k], charges[site])
                    known[key] = [(q, len(matrices) + n) for n, q in enumerate(parts)]
                    matrices += parts.values()
                choices.append([(q, (site, index)) for q, index in known[key]])
            for choice in product(*choices):
                factors = tuple(factor for _, factor in choice)
                groups[sum(q for q, _ in choice)].append(term._replace(factors=factors))
        stacked = np.array(matrices)
        return {q: Products(self.sites, groups[q], stacked) for q in sorted(groups)}

    def compact(self) -> tuple["Products", list[int]]:
        """Return the same terms on only the sites that they touch, and those sites."""
        touched = sorted({site for term in self.terms for site, _ in term.factors}) or [0]
        number = {site: i for i, site in enumerate(touched)}
        sites = Sites(tuple(self.sites.each[i] for i in touched))
        terms = [
            t._replace(factors=tuple((number[i], k) for i, k in t.factors)) for t in self.terms
        ]
        return Products(sites, terms, self.matrices[:, : sites.d, : sites.d]), touched

    def culprit(self, test: Callable[["Products", list[int]], bool]) -> Monomial | None:
        """Find the term to blame if those on some set of sites fail a `test` of their `compact`.

        That is one which fails alone, and if possible also with any other as its partner.
        """

        def passes(*terms: Term) -> bool:
            return test(*replace(self, terms=list(terms)).compact())

        clusters = defaultdict(list)
        for term in self.terms:
            clusters[frozenset(factor.site for factor in term.source)].append(term)
        for terms in (terms for terms in clusters.values() if not passes(*terms)):
            suspects = [term for term in terms if not passes(term)]
            lonely = (a for a in suspects if not any(passes(a, b) for b in suspects))
            return next(lonely, (suspects or terms)[0]).source
        return None

    def arrays(self) -> Iterator[np.ndarray]:
        """Yield the tensors (left, right, out, in) of an MPO that is not yet compressed.

        Terms share a channel on a bond if their factors to the left of it are the same.
        """
        L, d = self.sites.L, self.sites.d
        # On each bond, channel 0 has started no term, and channel 1 has ended one.
        # entries[site][left, right, k] multiplies matrices[k], or the identity for k = -1.
        entries: list[dict[tuple[int, int, int], complex]] = [defaultdict(float) for _ in range(L)]
        opened: list[dict[tuple[int, int], int]] = [{} for _ in range(L)]
        for coefficient, factors, *_ in self.terms:
            factors, channel = factors or ((0, -1),), 0
            on_site = dict(factors)
            for i in range(factors[0][0], factors[-1][0]):
                k = on_site.get(i, -1)
                before, channel = channel, opened[i].setdefault((channel, k), len(opened[i]) + 2)
                entries[i][before, channel, k] = 1.0
            entries[factors[-1][0]][channel, 1, factors[-1][1]] += coefficient
        for i, identity in enumerate(self.sites.identities):
            entries[i][0, 0, -1] = entries[i][1, 1, -1] = 1.0
            left, right, k = np.array(list(entries[i])).T
            operators = np.where(k[:, None, None] < 0, identity, self.matrices[k])
            operators = simplest(np.array(list(entries[i].values()))[:, None, None] * operators)
            shape = (len(opened[i - 1]) + 2 if i else 2, len(opened[i]) + 2, d, d)
            array = np.zeros(shape, operators.dtype)
            np.add.at(array, (left, right), operators)
            yield array[: 1 if i == 0 else None, slice(1, 2) if i == L - 1 else slice(None)]

    def bonds(self) -> np.ndarray:
        """Return the term of each bond, with its share of one-site terms. `reach` must be ≤ 2."""
        L, d = self.sites.L, self.sites.d
        bonds, fields = np.zeros((L - 1, d * d, d * d), complex), np.zeros((L, d, d), complex)
        for coefficient, factors, *_ in self.terms:
            if len(factors) == 2:
                (i, a), (_, b) = factors
                bonds[i] += coefficient * np.kron(self.matrices[a], self.matrices[b])
            elif factors:
                fields[factors[0][0]] += coefficient * self.matrices[factors[0][1]]
            else:
                fields += coefficient / L * np.eye(d)
        return with_fields(bonds, fields)


def with_fields(bonds: np.ndarray, fields: np.ndarray) -> np.ndarray:
    """Share each on-site term evenly among the bonds that touch its site."""
    shares = fields / 2
    shares[[0, -1]] = fields[[0, -1]]
    identity = np.eye(fields.shape[1])[None]
    return bonds + np.kron(shares[:-1], identity) + np.kron(identity, shares[1:])


class _Binder:
    """Turns monomials into `Term`s, and stores each distinct matrix once in `matrices`."""

    def __init__(self, sites: Sites) -> None:
        self.sites, self.matrices = sites, [np.zeros((sites.d, sites.d))]
        self.odd: dict[tuple[Site, object], bool] = {}
        self.indices: dict[tuple[Site, tuple[object, ...], bool], int] = {}
        self.seen: dict[bytes, int] = {}
        self.fermionic = np.flatnonzero([site.fermionic for site in sites.each]).tolist()

    def is_odd(self, monomial: Monomial) -> list[bool]:
        for factor in monomial:
            if not 0 <= factor.site < self.sites.L:
                raise ValueError(
                    f"The term {written(monomial)} acts on site {factor.site}, which is out of "
                    f"range: the sites are 0 to {self.sites.L - 1}."
                )
            site = self.sites.each[factor.site]
            if (site, factor.what) not in self.odd:
                try:
                    self.odd[site, factor.what] = changes_parity(site, site.matrix(factor.operator))
                except ValueError as error:
                    raise ValueError(f"In the term {written(monomial)}: {error}") from None
        return [self.odd[self.sites.each[factor.site], factor.what] for factor in monomial]

    def index(self, i: int, factors: Monomial, string: bool) -> int:
        site = self.sites.each[i]
        key = site, tuple(factor.what for factor in factors), string and site.fermionic
        if key not in self.indices:
            parts = [site.matrix(factor.operator) for factor in factors] + [site.parity] * string
            matrix = self.sites.padded(simplest(reduce(np.matmul, parts))) + 0.0
            self.indices[key] = self.seen.setdefault(matrix.tobytes(), len(self.matrices))
            if self.indices[key] == len(self.matrices):
                self.matrices.append(matrix)
        return self.indices[key]

    def term(self, monomial: Monomial, coefficient: complex) -> Term:
        odd = [f.site for f, flag in zip(monomial, self.is_odd(monomial), strict=True) if flag]
        exchanges = sum(a > b for k, a in enumerate(odd) for b in odd[k + 1 :])
        ordered = sorted(monomial, key=lambda factor: factor.site)
        on_site = {i: tuple(group) for i, group in groupby(ordered, lambda factor: factor.site)}
        # A site has a string if an odd number of fermion operators lie to its right.
        ends = [bisect_left(self.fermionic, i) for i in [0] * (len(odd) % 2) + sorted(odd)]
        stretches = zip(ends[::2], ends[1::2], strict=True)
        strung = {i for a, b in stretches for i in self.fermionic[a:b]}
        factors = tuple(
            (i, self.index(i, on_site.get(i, ()), i in strung)) for i in sorted({*on_site, *strung})
        )
        return Term(coefficient * (-1) ** exchanges, factors, len(odd) % 2 == 1, monomial)


def _check_width(expression: Expression, sites: Sites) -> None:
    """Refuse terms beyond neighbours whose MPO would not fit, however it is compressed.

    A term needs a channel on each bond between its first and last factor. If n first factors meet
    the same last one, they may share a channel, so each counts as 1/n: this gives a low estimate.
    """
    pairs, site = set(), attrgetter("site")
    for monomial in (monomial for monomial, c in expression.terms.items() if c and monomial[1:]):
        first, last = min(monomial, key=site), max(monomial, key=site)
        if 0 < first.site + 1 < last.site < sites.L:
            pairs.add((first, last))
    if not pairs:
        return
    partners = Counter(last for _, last in pairs)
    reach, sharing = Counter[Factor](), Counter[Factor]()
    for first, last in pairs:
        reach[first] = max(reach[first], last.site)
        sharing[first] = max(sharing[first], partners[last])
    changes = np.zeros(sites.L)
    for first, end in reach.items():
        changes[first.site] += 1 / sharing[first]
        changes[end] -= 1 / sharing[first]
    channels = 2 + changes.cumsum()
    check_limit(
        "entries in an MPO",
        channels @ channels * sites.d**2,
        f"A sum on {sites}, with {channels.max():.0f} couplings across one bond,",
        "Use a narrower or shorter lattice, with Ly as its short direction, or number the sites so "
        "that coupled ones are close.",
    )


def bind_expression(expression: Expression, sites: Sites) -> Products:
    """Check an expression against its sites, and put it in order."""
    _check_width(expression, sites)
    binder = _Binder(sites)
    terms = [binder.term(*pair) for pair in expression.terms.items()]
    return Products(sites, [term for term in terms if term.coefficient], np.array(binder.matrices))


def factor_pairs(term: np.ndarray, d: int, e: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Write a term on sites of d and e states as ``Σ a ⊗ b``, keeping zeros that an SVD fills."""
    rest = term.reshape(d, e, d, e).transpose(0, 2, 1, 3).reshape(d * d, e * e)
    floor = 1e-15 * np.abs(rest).max()
    pairs = []
    while np.abs(rest).max() > floor:
        i, j = np.unravel_index(np.abs(rest).argmax(), rest.shape)
        a, b = rest[:, j], rest[i] / rest[i, j]
        pairs.append((a.reshape(d, d), b.reshape(e, e)))
        rest = rest - np.outer(a, b)
    return pairs


def pair_expression(term: np.ndarray, i: int, j: int, sites: Sites) -> Expression:
    """Turn a matrix on the sites i < j into operators. It has the signs of two neighbours."""
    first, second, parts = sites.each[i], sites.each[j], []
    if term.size != (first.d * second.d) ** 2:
        raise ValueError(
            f"The term on bond ({i}, {j}) has shape {term.shape}, but its sites have {first.d} and "
            f"{second.d} states."
        )
    for a, b in factor_pairs(term, first.d, second.d):
        string = first.parity if changes_parity(second, b) else np.eye(first.d)
        parts.append(op(a @ string, i) * op(b, j))
    return Expression(parts)
