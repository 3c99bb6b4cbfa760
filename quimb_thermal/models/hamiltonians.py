"""The built-in models."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from quimb.tensor import LocalHam1D

from ..support import checks
from .sites import Site
from .terms import check_size


class Model(LocalHam1D):
    """A quimb `LocalHam1D` that knows its site operators by name.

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


def _each(name: str, value: ArrayLike, count: int, what: str) -> np.ndarray:
    """Spread a coupling over `count` sites or bonds, ready to multiply a matrix."""
    values = checks.reals(name, value)
    if np.ndim(value) and len(values) != count:
        raise ValueError(
            f"{name} has {len(values)} values, but the chain has {count} {what}s. Give one number, "
            f"or one value for each {what}."
        )
    return np.broadcast_to(values, count)[:, None, None]


def _model(name: str, site: Site, bonds: np.ndarray, fields: np.ndarray, **arguments: Any) -> Model:
    """Share each on-site term evenly among the bonds that touch its site."""
    shares = fields / 2
    shares[[0, -1]] = fields[[0, -1]]
    identity = np.eye(site.d)[None]
    terms = bonds + np.kron(shares[:-1], identity) + np.kron(identity, shares[1:])
    shown = (
        f"{key}={'[…]' if np.ndim(value) else f'{value:g}'}" for key, value in arguments.items()
    )
    return Model(list(terms), site, f"{name}({len(fields)}, {', '.join(shown)})")


def _hopping(site: Site, name: str) -> np.ndarray:
    """Return ``a†ᵢ aᵢ₊₁ + h.c.``, with the string that fermions leave on site i."""
    lower = site.operators[name]
    forward = np.kron(lower.T @ site.parity, lower)
    return forward + forward.T


def xxz(
    L: int, delta: ArrayLike = 1.0, *, j: ArrayLike = 1.0, hz: ArrayLike = 0.0, spin: float = 0.5
) -> Model:
    """Build the XXZ chain ``j Σ (SxSx + SySy + delta SzSz) - hz Σ Sz``.

    Parameters
    ----------
    L : int
        The number of sites, at least 2.
    delta, j : float or sequence of float
        Anisotropy and coupling: one number, or one for each bond. Positive is antiferromagnetic.
    hz : float or sequence of float
        The field: one number, or one for each site.
    spin : float
        0.5, 1, 1.5, ...

    Returns
    -------
    quimb.tensor.LocalHam1D
        With the operators ``Sx Sy Sz S+ S-``.

    Examples
    --------
    >>> xxz(8, delta=0.5)
    xxz(8, delta=0.5, j=1, hz=0, spin=0.5)
    """
    L = checks.count("L", L, 2, "sites")
    if not (2 * checks.positive("spin", spin)).is_integer():
        raise ValueError(f"spin must be a multiple of 0.5, not {spin!r}.")
    site = Site("spin", int(2 * spin) + 1)
    check_size(L, site.d, f"spin={spin}")
    z = site.operators["Sz"]
    exchange = _hopping(site, "S-") / 2 + _each("delta", delta, L - 1, "bond") * np.kron(z, z)
    bonds = _each("j", j, L - 1, "bond") * exchange
    fields = -_each("hz", hz, L, "site") * z
    return _model("xxz", site, bonds, fields, delta=delta, j=j, hz=hz, spin=float(spin))


def ising(L: int, *, j: ArrayLike = 1.0, hx: ArrayLike = 0.0, hz: ArrayLike = 0.0) -> Model:
    """Build the spin-½ Ising chain ``j Σ SzSz - hx Σ Sx - hz Σ Sz``.

    Parameters
    ----------
    L : int
        The number of sites, at least 2.
    j : float or sequence of float
        The coupling: one number, or one for each bond. Positive is antiferromagnetic.
    hx, hz : float or sequence of float
        The fields: one number, or one for each site.

    Returns
    -------
    quimb.tensor.LocalHam1D
        With the operators ``Sx Sy Sz S+ S-``.
    """
    L = checks.count("L", L, 2, "sites")
    site = Site("spin", 2)
    x, z = site.operators["Sx"], site.operators["Sz"]
    bonds = _each("j", j, L - 1, "bond") * np.kron(z, z)
    fields = -_each("hx", hx, L, "site") * x - _each("hz", hz, L, "site") * z
    return _model("ising", site, bonds, fields, j=j, hx=hx, hz=hz)


def bose_hubbard(
    L: int, *, J: ArrayLike, U: ArrayLike = 1.0, mu: ArrayLike = 0.0, n_max: int = 5
) -> Model:
    """Build the Bose-Hubbard chain ``-J Σ (b†b + h.c.) + U/2 Σ n(n-1) - mu Σ n``.

    Parameters
    ----------
    L : int
        The number of sites, at least 2.
    J : float or sequence of float
        The hopping: one number, or one for each bond.
    U, mu : float or sequence of float
        Interaction and chemical potential: one number, or one for each site.
    n_max : int
        The most bosons on one site.

    Returns
    -------
    quimb.tensor.LocalHam1D
        With the operators ``b bdag n``.
    """
    L = checks.count("L", L, 2, "sites")
    site = Site("boson", checks.integer("n_max", n_max, 1) + 1)
    check_size(L, site.d, f"n_max={n_max}")
    n = site.operators["n"]
    bonds = -_each("J", J, L - 1, "bond") * _hopping(site, "b")
    fields = _each("U", U, L, "site") * (n @ n - n) / 2 - _each("mu", mu, L, "site") * n
    return _model("bose_hubbard", site, bonds, fields, J=J, U=U, mu=mu, n_max=n_max)


def spinless_fermions(
    L: int, *, t: ArrayLike = 1.0, V: ArrayLike = 0.0, mu: ArrayLike = 0.0
) -> Model:
    """Build the chain ``-t Σ (c†c + h.c.) + V Σ nn - mu Σ n`` of spinless fermions.

    Parameters
    ----------
    L : int
        The number of sites, at least 2.
    t, V : float or sequence of float
        Hopping and interaction: one number, or one for each bond.
    mu : float or sequence of float
        The chemical potential: one number, or one for each site.

    Returns
    -------
    quimb.tensor.LocalHam1D
        With the operators ``c cdag n``. Observables add Jordan-Wigner strings themselves.
    """
    L = checks.count("L", L, 2, "sites")
    site = Site("fermion", 2)
    n = site.operators["n"]
    bonds = _each("V", V, L - 1, "bond") * np.kron(n, n)
    bonds = bonds - _each("t", t, L - 1, "bond") * _hopping(site, "c")
    fields = -_each("mu", mu, L, "site") * n
    return _model("spinless_fermions", site, bonds, fields, t=t, V=V, mu=mu)


def hubbard(L: int, *, t: ArrayLike = 1.0, U: ArrayLike = 0.0, mu: ArrayLike = 0.0) -> Model:
    """Build the Hubbard chain ``-t Σ (c†c + h.c.) + U Σ n↑n↓ - mu Σ n``.

    Parameters
    ----------
    L : int
        The number of sites, at least 2.
    t : float or sequence of float
        The hopping: one number, or one for each bond.
    U, mu : float or sequence of float
        Interaction and chemical potential: one number, or one for each site.

    Returns
    -------
    quimb.tensor.LocalHam1D
        With the operators ``c_up cdag_up c_down cdag_down n_up n_down n Sx Sy Sz S+ S-``.
        Observables add Jordan-Wigner strings themselves.
    """
    L = checks.count("L", L, 2, "sites")
    site = Site("electron", 4)
    ops = site.operators
    bonds = -_each("t", t, L - 1, "bond") * (_hopping(site, "c_up") + _hopping(site, "c_down"))
    fields = _each("U", U, L, "site") * (ops["n_up"] @ ops["n_down"])
    fields = fields - _each("mu", mu, L, "site") * ops["n"]
    return _model("hubbard", site, bonds, fields, t=t, U=U, mu=mu)
