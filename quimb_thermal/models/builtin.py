"""The built-in models."""

from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import repeat
from math import inf, lcm
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from quimb.tensor import LocalHam1D

from ..support import checks
from ..support.limits import check_limit
from .bonds import check_size
from .expressions import Expression, Factor, Monomial
from .hamiltonian import Arithmetic, Hamiltonian, assembled
from .lattices import Lattice, check_lattice
from .products import with_fields
from .sites import Site, adjoint_name, changes_parity, uniform

Where = int | float | Lattice | Iterable[tuple[int, int]]


class Model(Arithmetic, LocalHam1D):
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


class _Geometry(NamedTuple):
    """The sites and bonds of a model. An open chain given by its length has no list of pairs."""

    L: int
    name: str
    pairs: list[tuple[int, int]] | None = None
    lattice: Lattice | None = None

    @property
    def infinite(self) -> bool:
        """Whether the lattice is infinite, so that L and `pairs` are those of one unit cell."""
        return bool(self.lattice and self.lattice.infinite)

    def cell_for(self, on_bonds: list[np.ndarray], on_sites: list[np.ndarray]) -> "_Geometry":
        """Enlarge the unit cell until it holds a whole number of each list of couplings."""
        in_cell = self.pairs or []
        counts = [(len(in_cell) or 1, on_bonds), (self.L, on_sites)]
        cells = lcm(*(lcm(n, len(values)) // n for n, lists in counts for values in lists))
        lengths = sorted({len(values) for values in on_bonds + on_sites})
        given = f"Repeating lists of couplings with the lengths {lengths}"
        remedy = "Give them a shorter common period, or use a finite system."
        check_limit("sites in a unit cell", cells * self.L, given, remedy)
        pairs = [(i + k * self.L, j + k * self.L) for k in range(cells) for i, j in in_cell]
        return self._replace(L=cells * self.L, pairs=pairs)

    def each(self, name: str, value: ArrayLike, what: str) -> np.ndarray:
        """Return a coupling for each "site" or "bond". If infinite, its list may be any length."""
        count = self.L if what == "site" else self.L - 1 if self.pairs is None else len(self.pairs)
        values = checks.reals(name, value)
        if self.infinite:
            return values
        if np.ndim(value) and len(values) != count:
            raise ValueError(
                f"{name} has {len(values)} values, but the model has {count} {what}s. Give one "
                f"number, or one value for each {what}."
            )
        return np.broadcast_to(values, count)


def _geometry(where: Any) -> _Geometry:
    if isinstance(where, float) and where == inf:
        return _geometry(Lattice("chain", inf))._replace(name="inf")
    if isinstance(where, Lattice):
        if len(where) < 2 and not where.infinite:
            raise ValueError(f"{where!r} has one site, but a model needs at least 2.")
        check_lattice(where)
        return _Geometry(len(where), repr(where), where.bonds, where)
    if not isinstance(where, Iterable) or isinstance(where, str) or getattr(where, "ndim", 1) == 0:
        return _Geometry(L := checks.count("L", where, 2, "sites"), str(L))
    pairs = list(where)
    if not pairs or not all(np.shape(pair) == (2,) for pair in pairs):
        raise TypeError(
            "L must be a length, a Lattice, or a list of pairs of sites such as [(0, 1), (0, 2)], "
            f"not {where!r}."
        )
    for i, j in pairs:
        if checks.count("A site", i, 0, "sites") == checks.count("A site", j, 0, "sites"):
            raise ValueError(f"The bond ({i}, {j}) goes from a site to itself. Remove it.")
    return _Geometry(int(np.max(pairs)) + 1, f"{len(pairs)} bonds", np.array(pairs).tolist())


class _Coupling(NamedTuple):
    """``strengths[place] × Σ weight × product``, where `products` is like {"Sz Sz": weight}."""

    strengths: np.ndarray
    products: dict[str, float]

    def matrices(self, site: Site, on_bond: bool) -> np.ndarray:
        """Return the term of each bond or site, with the Jordan-Wigner sign of a hopping."""
        total: Any = 0
        for names, weight in self.products.items():
            a, *rest = (site.operators[name] for name in names.split())
            if on_bond:
                total += weight * np.kron(
                    a @ site.parity if changes_parity(site, a) else a, rest[0]
                )
            else:
                total += weight * reduce(np.matmul, rest, a)
        return self.strengths[:, None, None] * total

    def terms(self, places: Iterable[Iterable[int]]) -> Iterator[tuple[Monomial, float]]:
        """Yield (product, coefficient) for an `Expression`. A place lists the sites it acts on."""
        for strength, place in zip(self.strengths.tolist(), places, strict=True):
            for names, weight in self.products.items() if strength else ():
                yield tuple(map(Factor, names.split(), place)), strength * weight


def _hopping(site: Site, *lowering: str) -> dict[str, float]:
    """Return ``a†ᵢ aⱼ + h.c.`` for each of some operators."""
    products: dict[str, float] = {}
    for name in lowering:
        sign = -1.0 if changes_parity(site, site.operators[name]) else 1.0
        products |= {f"{adjoint_name(name)} {name}": 1.0, f"{name} {adjoint_name(name)}": sign}
    return products


def _model(
    name: str,
    site: Site,
    where: _Geometry,
    bonds: list[_Coupling],
    fields: list[_Coupling],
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


def xxz(
    L: Where, delta: ArrayLike = 1.0, *, j: ArrayLike = 1.0, hz: ArrayLike = 0.0, spin: float = 0.5
) -> Model | Hamiltonian:
    """Build the XXZ model ``j Σ (SxSx + SySy + delta SzSz) - hz Σ Sz``.

    Parameters
    ----------
    L : int, math.inf, Lattice or list of pairs of sites
        The length of an open chain, at least 2; or the bonds. If infinite, lists repeat.
    delta, j : float or sequence of float
        Anisotropy and coupling: one number, or one for each bond. Positive is antiferromagnetic.
    hz : float or sequence of float
        The field: one number, or one for each site.
    spin : float
        0.5, 1, 1.5, ...

    Returns
    -------
    quimb.tensor.LocalHam1D for a length, and otherwise Hamiltonian
        With the operators ``Sx Sy Sz S+ S-``.

    Examples
    --------
    >>> xxz(8, delta=0.5)
    xxz(8, delta=0.5, j=1, hz=0, spin=0.5)
    """
    where = _geometry(L)
    if not (2 * checks.positive("spin", spin)).is_integer():
        raise ValueError(f"spin must be a multiple of 0.5, not {spin!r}.")
    check_limit("states on a site", 2 * spin + 1, f"spin={spin}", "Lower it.")
    site = Site("spin", int(2 * spin) + 1)
    bonds = [
        _Coupling(where.each("j", 0.5, "bond"), _hopping(site, "S-")),
        _Coupling(where.each("delta", delta, "bond"), {"Sz Sz": 1}),
    ]
    fields = [_Coupling(-where.each("hz", hz, "site"), {"Sz": 1})]
    shown = {"delta": delta, "j": j, "hz": hz, "spin": float(spin)}
    return _model("xxz", site, where, bonds, fields, shown, where.each("j", j, "bond"))


def ising(
    L: Where, *, j: ArrayLike = 1.0, hx: ArrayLike = 0.0, hz: ArrayLike = 0.0
) -> Model | Hamiltonian:
    """Build the spin-½ Ising model ``j Σ SzSz - hx Σ Sx - hz Σ Sz``.

    Parameters
    ----------
    L : int, math.inf, Lattice or list of pairs of sites
        The length of an open chain, at least 2; or the bonds. If infinite, lists repeat.
    j : float or sequence of float
        The coupling: one number, or one for each bond. Positive is antiferromagnetic.
    hx, hz : float or sequence of float
        The fields: one number, or one for each site.

    Returns
    -------
    quimb.tensor.LocalHam1D for a length, and otherwise Hamiltonian
        With the operators ``Sx Sy Sz S+ S-``.
    """
    where = _geometry(L)
    bonds = [_Coupling(where.each("j", j, "bond"), {"Sz Sz": 1})]
    fields = [
        _Coupling(-where.each("hx", hx, "site"), {"Sx": 1}),
        _Coupling(-where.each("hz", hz, "site"), {"Sz": 1}),
    ]
    return _model("ising", Site("spin"), where, bonds, fields, {"j": j, "hx": hx, "hz": hz})


def bose_hubbard(
    L: Where, *, J: ArrayLike, U: ArrayLike = 1.0, mu: ArrayLike = 0.0, n_max: int = 5
) -> Model | Hamiltonian:
    """Build the Bose-Hubbard model ``-J Σ (b†b + h.c.) + U/2 Σ n(n-1) - mu Σ n``.

    Parameters
    ----------
    L : int, math.inf, Lattice or list of pairs of sites
        The length of an open chain, at least 2; or the bonds. If infinite, lists repeat.
    J : float or sequence of float
        The hopping: one number, or one for each bond.
    U, mu : float or sequence of float
        Interaction and chemical potential: one number, or one for each site.
    n_max : int
        The most bosons on one site.

    Returns
    -------
    quimb.tensor.LocalHam1D for a length, and otherwise Hamiltonian
        With the operators ``b bdag n``.
    """
    where, d = _geometry(L), checks.integer("n_max", n_max, 1) + 1
    check_limit("states on a site", d, f"n_max={n_max}", "Lower it.")
    site = Site("boson", d)
    bonds = [_Coupling(-where.each("J", J, "bond"), _hopping(site, "b"))]
    fields = [
        _Coupling(where.each("U", U, "site"), {"n n": 0.5, "n": -0.5}),
        _Coupling(-where.each("mu", mu, "site"), {"n": 1}),
    ]
    shown = {"J": J, "U": U, "mu": mu, "n_max": n_max}
    return _model("bose_hubbard", site, where, bonds, fields, shown)


def spinless_fermions(
    L: Where, *, t: ArrayLike = 1.0, V: ArrayLike = 0.0, mu: ArrayLike = 0.0
) -> Model | Hamiltonian:
    """Build the model ``-t Σ (c†c + h.c.) + V Σ nn - mu Σ n`` of spinless fermions.

    Parameters
    ----------
    L : int, math.inf, Lattice or list of pairs of sites
        The length of an open chain, at least 2; or the bonds. If infinite, lists repeat.
    t, V : float or sequence of float
        Hopping and interaction: one number, or one for each bond.
    mu : float or sequence of float
        The chemical potential: one number, or one for each site.

    Returns
    -------
    quimb.tensor.LocalHam1D for a length, and otherwise Hamiltonian
        With the operators ``c cdag n``. Observables add Jordan-Wigner strings themselves.
    """
    where, site = _geometry(L), Site("fermion")
    bonds = [
        _Coupling(where.each("V", V, "bond"), {"n n": 1}),
        _Coupling(-where.each("t", t, "bond"), _hopping(site, "c")),
    ]
    fields = [_Coupling(-where.each("mu", mu, "site"), {"n": 1})]
    return _model("spinless_fermions", site, where, bonds, fields, {"t": t, "V": V, "mu": mu})


def hubbard(
    L: Where, *, t: ArrayLike = 1.0, U: ArrayLike = 0.0, mu: ArrayLike = 0.0
) -> Model | Hamiltonian:
    """Build the Hubbard model ``-t Σ (c†c + h.c.) + U Σ n↑n↓ - mu Σ n``.

    Parameters
    ----------
    L : int, math.inf, Lattice or list of pairs of sites
        The length of an open chain, at least 2; or the bonds. If infinite, lists repeat.
    t : float or sequence of float
        The hopping: one number, or one for each bond.
    U, mu : float or sequence of float
        Interaction and chemical potential: one number, or one for each site.

    Returns
    -------
    quimb.tensor.LocalHam1D for a length, and otherwise Hamiltonian
        With the operators ``c_up cdag_up c_down cdag_down n_up n_down n Sx Sy Sz S+ S-``.
        Observables add Jordan-Wigner strings themselves.
    """
    where, site = _geometry(L), Site("electron")
    bonds = [_Coupling(-where.each("t", t, "bond"), _hopping(site, "c_up", "c_down"))]
    fields = [
        _Coupling(where.each("U", U, "site"), {"n_up n_down": 1}),
        _Coupling(-where.each("mu", mu, "site"), {"n": 1}),
    ]
    return _model("hubbard", site, where, bonds, fields, {"t": t, "U": U, "mu": mu})
