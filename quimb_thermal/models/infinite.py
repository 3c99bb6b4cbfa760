"""Infinite systems, whose state repeats after a period: a whole number of unit cells.

Each tensor of the state holds one *block* of sites. Under an MPO that is a single site. For gates,
sites are merged until only neighbouring blocks couple, and a period has an even number of them.
"""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import count
from math import lcm, prod

import numpy as np

from ..support.errors import warn
from ..support.limits import check_limit
from .ensembles import Ensemble, Totals, diagonal_of
from .expressions import Expression, Matrix, Monomial
from .products import Products, Term, bind_expression
from .sites import Site, Sites, uniform

# Coefficients that add up to this share of their sizes cancel, but for rounding.
_CANCELLED = 1e-13


def first_site(monomial: Monomial) -> int:
    """Return where a term begins."""
    return min((factor.site for factor in monomial), default=0)


def repeated(terms: Expression, cell: int, cells: int) -> Expression:
    """Return the terms of several cells in a row, given those of one."""
    return Expression(terms.shifted(k * cell) for k in range(cells))


def _in_first_cell(monomial: Monomial, cell: int) -> Monomial:
    shift = first_site(monomial) // cell * cell
    return tuple(factor._replace(site=factor.site - shift) for factor in monomial)


def starting_in_cell(terms: Expression, cell: int) -> Expression:
    """Move each term by whole cells, so that it begins in the first."""
    return Expression((_in_first_cell(monomial, cell), c) for monomial, c in terms.terms.items())


def warn_if_translates_cancel(terms: Expression, cell: int) -> None:
    """Warn of a term that the sum over all cells takes away, as a staggered field on one site."""
    translates = defaultdict(list)
    for monomial, coefficient in terms.terms.items():
        moved = _in_first_cell(monomial, cell)
        # op(-A, i) must cancel op(A, i), so a matrix's first non-zero entry joins the coefficient.
        leading = [f.what.entries if isinstance(f.what, Matrix) else [1] for f in moved]
        scales = [next(filter(None, entries), 1) for entries in leading]
        shape = (
            factor if isinstance(factor.what, str) else (factor.site, *np.divide(entries, scale))
            for factor, entries, scale in zip(moved, leading, scales, strict=True)
        )
        translates[tuple(shape)].append((monomial, coefficient * prod(scales)))
    for monomials, weights in (zip(*alike, strict=True) for alike in translates.values()):
        cells = int(np.ptp([first_site(monomial) // cell for monomial in monomials])) + 1
        if cells > 1 and abs(sum(weights)) < _CANCELLED * np.abs(weights).sum():
            warn(
                f"The translates of {Expression((m, terms.terms[m]) for m in monomials)!r} cancel "
                f"in the sum over all unit cells, which have {cell} site{'s' * (cell > 1)}. If a "
                f"pattern of signs is meant, give H a cell of {cells * cell} sites, as in "
                f"xxz(math.inf, j=[1] * {cells * cell}), or list as many sites in a Hamiltonian."
            )
            return


def last_site(terms: Expression) -> int:
    """Return the furthest site that a term touches."""
    return max((factor.site for monomial in terms.terms for factor in monomial), default=0)


def tiled(cell: Sites, length: int) -> Sites:
    """Return the first sites of an infinite system."""
    return Sites(tuple(cell.each[i % cell.L] for i in range(length)))


def moved_to_start(
    expressions: Iterable[Expression], cell: Sites
) -> tuple[list[Expression], Sites]:
    """Shift expressions together so they begin in the first cell. Add sites that hold them."""
    expressions = list(expressions)
    least = min(
        (first_site(monomial) for each in expressions for monomial in each.terms), default=0
    )
    moved = [each.shifted(-(least // cell.L) * cell.L) for each in expressions]
    last = max(map(last_site, moved), default=0)
    check_limit("sites", last, "An operator that long", "Shorten it.")
    return moved, tiled(cell, (last // cell.L + 2) * cell.L)


@dataclass(frozen=True)
class Blocking:
    """The user's unit `cell`, and a period of `blocks` blocks that merge `block` sites each."""

    cell: Sites
    block: int
    blocks: int
    # Whether `BondTerms.scale` includes the commutator of a period's last term with the next one's
    # first. It is False only in files of format 2, which must go on with their default step.
    seam: bool = True

    @classmethod
    def for_gates(cls, cell: Sites, terms: Expression, most: float) -> "Blocking | None":
        """Find the smallest blocks for terms that begin in the first cell.

        Returns None if sites would have to be merged into more than `most` states.
        """
        for block in count(1):
            layout = cls(cell, block, lcm(cell.L, 2 * block) // block)
            states = {prod(row) for row in layout.sites.dims.reshape(-1, block).tolist()}
            if block > 1 and min(states) > most:
                return None
            check_limit(
                "states in a block" if block > 1 else "states on a site",
                min(states),
                f"The infinite system, of which at least {block} sites must be merged into one,",
                "Leave out integrator= to evolve it without gates, or use smaller sites.",
            )
            if len(states) == 1 and layout.holds(terms):
                return layout
        raise AssertionError("the states of a block have outgrown their limit by now")

    @property
    def period(self) -> int:
        """The sites after which the state repeats."""
        return self.block * self.blocks

    @cached_property
    def sites(self) -> Sites:
        """The sites of one period."""
        return tiled(self.cell, self.period)

    @property
    def d(self) -> int:
        """The states of the largest block."""
        return int(self.sites.dims.reshape(-1, self.block).prod(axis=1).max())

    def as_sites(self, blocks: int) -> Sites:
        """Return the first blocks as sites. A merged one counts as a spin with as many states."""
        merged = uniform(Site("spin", self.d), blocks)
        return merged if self.block > 1 else tiled(self.cell, blocks)

    def over_period(self, terms: Expression) -> Expression:
        """Return the terms of a period, given those of one cell."""
        return repeated(terms, self.cell.L, self.period // self.cell.L)

    def holds(self, terms: Expression) -> bool:
        """Tell whether each term lies within two neighbouring blocks."""
        return all(
            factor.site // self.block - first_site(monomial) // self.block < 2
            for monomial in self.over_period(terms).terms
            for factor in monomial
        )

    def ensemble(self, mean: Totals) -> Ensemble:
        """Check a `mean`, and return its ensemble on the blocks of a period.

        A name has its mean for one site. An expression counts once in each cell.
        """
        n, folded = self.cell.L, []
        for key, value in mean:
            if isinstance(key, Expression):
                # A product that reaches beyond the cell is refused as such, not for its range.
                (moved,), sites = moved_to_start([key], self.cell)
                diagonal_of(moved, sites)
                key = starting_in_cell(key, n)
            folded.append((key, value))
        (in_cell := Ensemble(self.cell, (), tuple(folded))).check_means(n)
        copies = tuple(self.period // (1 if isinstance(key, str) else n) for key, _ in mean)
        tuned = np.array([self.diagonals(diagonal) for diagonal in in_cell.tuned])
        return Ensemble(self.as_sites(self.blocks), mean=mean, copies=copies, on_blocks=tuned)

    def _merged(self, number: int, factors: dict[int, np.ndarray]) -> np.ndarray:
        """Return the Kronecker product of ``factors[site]``, or of 1, over a block's sites."""
        members = range(number * self.block, (number + 1) * self.block)
        dims = [self.cell.each[i % self.cell.L].d for i in members]
        each = (factors.get(i, np.eye(d))[:d, :d] for i, d in zip(members, dims, strict=True))
        return np.pad(reduce(np.kron, each), (0, self.d - prod(dims)))

    @cached_property
    def parities(self) -> np.ndarray:
        """The factor of a Jordan-Wigner string on each block of a period."""
        strings = dict(enumerate(self.sites.parities))
        return np.array([self._merged(k, strings) for k in range(self.blocks)])

    @property
    def signs(self) -> np.ndarray:
        """``[block, state]``: the diagonals of `parities`."""
        return np.einsum("kss->ks", self.parities)

    def diagonals(self, values: np.ndarray) -> np.ndarray:
        """Return ``[block, state]`` of a sum of diagonals ``values[site of the cell, state]``."""
        each = [values[i % self.cell.L, :d] for i, d in enumerate(self.sites.dims)]
        groups = (each[k * self.block : (k + 1) * self.block] for k in range(self.blocks))
        sums = (reduce(np.add.outer, group).ravel() for group in groups)
        return np.array([np.resize(row, self.d) for row in sums])  # repeating pads a smaller site

    def bound(self, expression: Expression, least: int = 0) -> tuple[int, Products]:
        """Write an expression as products on blocks, counted from the period in which it begins.

        Return the number of that period's first block, and the products. Those that are odd in
        fermions have their Jordan-Wigner string from that block on. They cover `least` blocks or
        more.
        """
        shift = min(map(first_site, expression.terms), default=0) // self.period * self.period
        moved = expression.shifted(-shift)
        check_limit("sites", last_site(moved), "An operator that long", "Shorten it.")
        blocks = max(last_site(moved) // self.block + 1, 2, least)
        on_sites = bind_expression(moved, tiled(self.cell, blocks * self.block))
        matrices, terms = [np.zeros((self.d, self.d))], []
        for coefficient, factors, odd, source in on_sites.terms:
            placed = {site: on_sites.matrices[k] for site, k in factors}
            touched = sorted({site // self.block for site in placed})
            merged = tuple((k, len(matrices) + n) for n, k in enumerate(touched))
            matrices += [self._merged(k, placed) for k in touched]
            on_blocks = tuple(f._replace(site=f.site // self.block) for f in source)
            terms.append(Term(coefficient, merged, odd, on_blocks))
        return shift // self.block, Products(self.as_sites(blocks), terms, np.array(matrices))

    def bonds(self, terms: Expression) -> np.ndarray:
        """Return the term between each block of a period and the next, if it `holds` them."""
        products, n, identity = self.bound(self.over_period(terms))[1], self.blocks, np.eye(self.d)
        bonds = np.zeros((n, self.d**2, self.d**2), complex)
        for coefficient, factors, *_ in products.terms:
            (k, a), *rest = ((k, products.matrices[index]) for k, index in factors or [(0, 0)])
            if rest:
                bonds[k % n] += coefficient * np.kron(a, rest[0][1])
            elif factors:  # the two bonds of a block share what acts within it
                bonds[k % n] += coefficient / 2 * np.kron(a, identity)
                bonds[(k - 1) % n] += coefficient / 2 * np.kron(identity, a)
            else:
                bonds += coefficient / n * np.eye(self.d**2)
        return bonds
