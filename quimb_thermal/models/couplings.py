"""Lay couplings on the bonds and the sites of a geometry, to make a built-in model."""

from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import repeat
from math import inf, lcm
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
from .sites import Site, adjoint_name, changes_parity, uniform

Where = int | float | Lattice | Iterable[tuple[int, int]]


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

    def cell_for(self, on_bonds: list[np.ndarray], on_sites: list[np.ndarray]) -> "Geometry":
        """Enlarge the unit cell until it holds a whole number of each list of couplings."""
        in_cell = self.pairs or []
        counts = [(len(in_cell) or 1, on_bonds), (self.L, on_sites)]
        cells = lcm(*(lcm(n, len(values) or 1) // n for n, lists in counts for values in lists))
        lengths = sorted({len(values) for values in on_bonds + on_sites})
        given = f"Repeating lists of couplings with the lengths {lengths}"
        remedy = "Give them a shorter common period, or use a finite system."
        check_limit("sites in a unit cell", cells * self.L, given, remedy)
        pairs = [(i + k * self.L, j + k * self.L) for k in range(cells) for i, j in in_cell]
        return self._replace(L=cells * self.L, pairs=pairs)

    def each(self, name: str, value: ArrayLike, what: str) -> np.ndarray:
        """Return a coupling for each "site" or "bond". If infinite, its list may be any length."""
        count = self.L if what == "site" else self.bond_count
        values = checks.reals(name, value)
        if self.infinite:
            return values
        if np.ndim(value) and len(values) != count:
            raise ValueError(
                f"{name} has {len(values)} values, but the model has {count} {what}s. Give one "
                f"number, or one value for each {what}."
            )
        return np.broadcast_to(values, count)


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
    """``strengths[place] × Σ weight × product``, where `products` is like {"Sz Sz": weight}."""

    strengths: np.ndarray
    products: dict[str, float]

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
        return self.strengths[:, None, None] * total

    def terms(self, places: Iterable[Iterable[int]]) -> Iterator[tuple[Monomial, float]]:
        """Yield (product, coefficient) for an `Expression`. A place lists the sites it acts on."""
        for strength, place in zip(self.strengths.tolist(), places, strict=True):
            for names, weight in self.products.items() if strength else ():
                yield tuple(map(Factor, names.split(), place)), strength * weight


def hopping(site: Site, *lowering: str) -> dict[str, float]:
    """Return ``a†ᵢ aⱼ + h.c.`` for each of some operators."""
    products: dict[str, float] = {}
    for name in lowering:
        sign = -1.0 if changes_parity(site, site.operators[name]) else 1.0
        products |= {f"{adjoint_name(name)} {name}": 1.0, f"{name} {adjoint_name(name)}": sign}
    return products


def built(
    name: str,
    site: Site,
    where: Geometry,
    bonds: list[Coupling],
    fields: list[Coupling],
    shown: dict[str, Any],
    common: np.ndarray | None = None,
) -> Model | Hamiltonian:
    """Build a model. `shown` are the parameters in its repr; `common` multiplies each bond."""
    given = (f"{key}={'[…]' if np.ndim(value) else f'{value:g}'}" for key, value in shown.items())
    description = f"{name}({where.name}, {', '.join(given)})"
    if where.pairs is None:
        check_size(where.L, site.d, description)
        pairs: Any = sum(coupling.matrices(site, True) for coupling in bonds)
        singles: Any = sum(coupling.matrices(site, False) for coupling in fields)
        pairs = pairs if common is None else common[:, None, None] * pairs
        return Model(list(with_fields(pairs, singles)), site, description)
    if where.infinite:
        on_bonds = [c.strengths for c in bonds] + ([] if common is None else [common])
        where = where.cell_for(on_bonds, [c.strengths for c in fields])
        count = len(where.pairs or ())
        bonds = [c._replace(strengths=np.resize(c.strengths, count)) for c in bonds]
        fields = [c._replace(strengths=np.resize(c.strengths, where.L)) for c in fields]
        common = None if common is None else np.resize(common, count)
    bonds = [c if common is None else c._replace(strengths=common * c.strengths) for c in bonds]
    parts = [part for coupling in bonds for part in coupling.terms(where.pairs or ())]
    parts += [part for coupling in fields for part in coupling.terms(map(repeat, range(where.L)))]
    sites = uniform(site, where.L)
    return assembled(sites, Expression(parts), description, where.lattice, (), where.infinite)
