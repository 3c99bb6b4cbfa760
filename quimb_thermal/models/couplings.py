"""Lay couplings on the bonds and the sites of a geometry, to make a built-in model."""

from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from math import inf, lcm, prod
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..support import checks
from ..support.limits import check_limit
from ..support.quimb import qtn
from .bonds import check_size
from .expressions import Expression, Factor, Monomial
from .hamiltonian import Arithmetic, Hamiltonian, assembled
from .lattices import Lattice, check_lattice
from .products import with_fields
from .sites import Site, changes_parity, uniform

Where = int | float | Lattice | Iterable[tuple[int, int]]
Weights = dict[str, float]  # a sum of products of named operators, such as {"Sz Sz": 1.0}


class Model(Arithmetic, qtn.LocalHam1D):
    """A quimb `LocalHam1D` that knows its site operators by name, and adds like a `Hamiltonian`.

    Attributes
    ----------
    operators : dict[str, numpy.ndarray]
        Copies of the named d×d operators.
    """

    def __init__(self, terms: list[np.ndarray], site: Site, description: str) -> None:
        super().__init__(len(terms) + 1, {(i, i + 1): term for i, term in enumerate(terms)})
        self.site = site
        self._description = description

    @property
    def operators(self) -> dict[str, np.ndarray]:
        """Copies of the named d×d operators."""
        return {name: matrix.copy() for name, matrix in self.site.operators.items()}

    def __repr__(self) -> str:
        return self._description


class Geometry(NamedTuple):
    """The sites and bonds of a model. An open chain given by its length has no list of pairs."""

    L: int
    name: str
    pairs: list[tuple[int, int]] | None = None
    lattice: Lattice | None = None

    @property
    def infinite(self) -> bool:
        """Whether the lattice is infinite, so that L and `pairs` are those of one unit cell."""
        return bool(self.lattice and self.lattice.infinite)

    @property
    def bond_count(self) -> int:
        """The number of bonds."""
        return self.L - 1 if self.pairs is None else len(self.pairs)

    def cell_for(self, bonds: list["Coupling"], fields: list["Coupling"]) -> "Geometry":
        """Enlarge the unit cell until it holds a whole number of each list of couplings."""
        in_cell = self.pairs or []
        on_bonds, on_sites = ({len(f) for c in each for f in c.factors} for each in (bonds, fields))
        counts = [(len(in_cell) or 1, on_bonds), (self.L, on_sites)]
        cells = lcm(*(lcm(n, length or 1) // n for n, lengths in counts for length in lengths))
        given = f"Repeating lists of couplings with the lengths {sorted(on_bonds | on_sites)}"
        remedy = "Give them a shorter common period, or use a finite system."
        check_limit("sites in a unit cell", cells * self.L, given, remedy)
        pairs = [(i + k * self.L, j + k * self.L) for k in range(cells) for i, j in in_cell]
        return self._replace(L=cells * self.L, pairs=pairs)

    def each(self, name: str, value: ArrayLike, what: str) -> np.ndarray:
        """Check a coupling for each "site" or "bond". If infinite, its list may be any length."""
        count = self.L if what == "site" else self.bond_count
        values = checks.reals(name, value)
        if np.ndim(value) and len(values) != count and not self.infinite:
            raise ValueError(
                f"{name} has {len(values)} values, but the model has {count} {what}s. Give one "
                f"number, or one value for each {what}."
            )
        return values


def geometry(where: Any) -> Geometry:
    """Check what a model is given as L."""
    if isinstance(where, float) and where == inf:
        return geometry(Lattice("chain", inf))._replace(name="inf")
    if isinstance(where, Lattice):
        if len(where) < 2 and not where.infinite:
            raise ValueError(f"{where!r} has one site, but a model needs at least 2.")
        check_lattice(where)
        return Geometry(len(where), repr(where), where.bonds, where)
    if not isinstance(where, Iterable) or isinstance(where, str) or getattr(where, "ndim", 1) == 0:
        return Geometry(L := checks.count("L", where, 2, "sites"), str(L))
    pairs = list(where)
    if not pairs or not all(np.shape(pair) == (2,) for pair in pairs):
        raise TypeError(
            "L must be a length, a Lattice, or a list of pairs of sites such as [(0, 1), (0, 2)], "
            f"not {where!r}."
        )
    for i, j in pairs:
        if checks.count("A site", i, 0, "sites") == checks.count("A site", j, 0, "sites"):
            raise ValueError(f"The bond ({i}, {j}) goes from a site to itself. Remove it.")
    return Geometry(int(np.max(pairs)) + 1, f"{len(pairs)} bonds", np.array(pairs).tolist())


class Coupling(NamedTuple):
    """Some `products` on every bond or site, times `factors`: lists that repeat over the places."""

    factors: list[np.ndarray]
    products: Weights

    def matrices(self, site: Site, on_bond: bool) -> np.ndarray:
        """Return the term of each bond or site, with the Jordan-Wigner sign of a hopping."""
        total: Any = 0
        for names, weight in self.products.items():
            a, *rest = (site.operators[name] for name in names.split())
            if on_bond:
                strung = a @ site.parity if changes_parity(site, a) else a
                total = total + weight * np.kron(strung, rest[0])
            else:
                total = total + weight * reduce(np.matmul, rest, a)
        return prod((factor[:, None, None] for factor in self.factors), start=total)

    def terms(self, places: Sequence[tuple[int, int]]) -> Iterator[tuple[Monomial, float]]:
        """Yield (product, coefficient) for an `Expression`. A place lists the sites it acts on."""
        strengths: Any = prod(np.resize(factor, len(places)) for factor in self.factors)
        for strength, place in zip(strengths.tolist(), places, strict=True):
            for names, weight in self.products.items() if strength else ():
                yield tuple(map(Factor, names.split(), place)), strength * weight


def built(
    name: str,
    site: Site,
    where: Geometry,
    bonds: list[Coupling],
    fields: list[Coupling],
    shown: dict[str, Any],
) -> Model | Hamiltonian:
    """Build a model. `shown` are the parameters in its repr."""
    given = (f"{key}={'[…]' if np.ndim(value) else f'{value:g}'}" for key, value in shown.items())
    description = f"{name}({where.name}, {', '.join(given)})"
    if where.pairs is None:
        check_size(where.L, site.d, description)
        pairs: Any = sum(coupling.matrices(site, True) for coupling in bonds)
        singles = sum((c.matrices(site, False) for c in fields), np.zeros((where.L, 1, 1)))
        return Model(list(with_fields(pairs, singles)), site, description)
    where = where.cell_for(bonds, fields) if where.infinite else where
    parts = [part for coupling in bonds for part in coupling.terms(where.pairs or ())]
    parts += [part for c in fields for part in c.terms([(i, i) for i in range(where.L)])]
    sites = uniform(site, where.L)
    return assembled(sites, Expression(parts), description, where.lattice, (), where.infinite)


def tabulated(
    name: str,
    site: Site,
    L: Where,
    bonds: dict[str, Weights],
    fields: dict[str, Weights],
    **given: Any,
) -> Model | Hamiltonian:
    """Build a model from two tables. A key names the `given` parameters that multiply its entry."""
    where = geometry(L)

    def coupling(keys: str, products: Weights, what: str) -> Coupling:
        return Coupling([where.each(key, given[key], what) for key in keys.split()], products)

    on_bonds = [coupling(*row, "bond") for row in bonds.items()]
    on_sites = [coupling(*row, "site") for row in fields.items()]
    return built(name, site, where, on_bonds, on_sites, given)
