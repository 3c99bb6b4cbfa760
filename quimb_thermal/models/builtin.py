"""The built-in models."""

from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..support import checks
from ..support.limits import LIMITS, check_limit
from .couplings import Coupling, Geometry, Model, Where, built, geometry, tabulated
from .hamiltonian import Hamiltonian
from .sites import Site, is_hermitian

_AXES = "Sx", "Sy", "Sz"


def _spin_site(spin: float) -> Site:
    if not (2 * checks.positive("spin", spin)).is_integer():
        raise ValueError(f"spin must be a multiple of 0.5, not {spin!r}.")
    check_limit("states on a site", 2 * spin + 1, f"spin={spin}", "Lower it.")
    return Site("spin", int(2 * spin) + 1)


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
    site, fields = _spin_site(spin), {"hz": {"Sz": -1.0}}
    bonds = {"j": {"S+ S-": 0.5, "S- S+": 0.5}, "delta j": {"Sz Sz": 1.0}}
    return tabulated("xxz", site, L, bonds, fields, delta=delta, j=j, hz=hz, spin=float(spin))


def _entries(name: str, value: Any, shapes: list[tuple[int, ...]], choices: str) -> np.ndarray:
    """Check an array of real numbers that has one of some `shapes`."""
    shape = np.array(value, object).shape
    if shape not in shapes:
        raise ValueError(f"{name} must be {choices}, not {value!r}.")
    return checks.reals(name, np.array(value, object).ravel().tolist()).reshape(shape)


def _exchange(name: str, value: Any) -> np.ndarray:
    J = _entries(name, value, [(), (3,), (3, 3)], "a number, 3 diagonal entries or a 3×3 matrix")
    return J if J.ndim == 2 else J * np.eye(3)


def _on_bonds(where: Geometry, J: Any) -> tuple[Geometry, np.ndarray]:
    """Return the directed bonds, and the exchange matrix of each."""
    lattice = where.lattice
    if not isinstance(J, Mapping):
        where = where._replace(pairs=lattice.directed_bonds) if lattice else where
        return where, np.broadcast_to(_exchange("J", J), (where.bond_count, 3, 3))
    if lattice is None:
        raise TypeError(f"J is a dict by label, but L={where.name} has no labels. Give a Lattice.")
    if set(J) != set(lattice.labels):
        raise ValueError(
            f"J has the labels {list(J)}, but the lattice has {lattice.labels}. Give a value for "
            "each of those, which may be 0."
        )
    pairs, matrices = [], []
    for label in lattice.labels:
        pairs += (bonds := lattice[label].directed_bonds)
        matrices += [_exchange(f"J[{label!r}]", J[label])] * len(bonds)
    return where._replace(pairs=pairs), np.reshape(matrices, (-1, 3, 3))


def spin_model(
    L: Where, J: Any, *, field: Any = None, anisotropy: Any = None, spin: float = 0.5
) -> Model | Hamiltonian:
    """Build the model ``Σ Sₐ·J·S_b - Σ field·S + Σ S·anisotropy·S``, over the bonds from a to b.

    Parameters
    ----------
    L : int, math.inf, Lattice or list of pairs of sites
        The length of an open chain, whose bonds point to the right; or the directed bonds.
    J : float, 3 diagonal entries, 3×3 matrix, or dict of these
        The exchange of all bonds, or of each of a lattice's labels. ``D·(Sₐ × S_b)`` along z is
        ``[[0, D, 0], [-D, 0, 0], [0, 0, 0]]``. Two labels that join the same pair add up.
    field : vector, optional
        (hx, hy, hz), or a number for hz. Or a vector for each site, of the cell or of the system.
    anisotropy : 3 diagonal entries or symmetric 3×3 matrix, optional
        ``D Sz²`` is (0, 0, D). Or a full matrix for each site, of the cell or of the system.
        On an infinite system, a list of these or of fields may cover several cells.
    spin : float
        0.5, 1, 1.5, ...

    Returns
    -------
    quimb.tensor.LocalHam1D for a length, and otherwise Hamiltonian
        With the operators ``Sx Sy Sz S+ S-``.

    Examples
    --------
    >>> from quimb_thermal import Lattice
    >>> torus = Lattice("honeycomb", (3, 2), cyclic=True)
    >>> kitaev = spin_model(torus, {"x": (-1, 0, 0), "y": (0, -1, 0), "z": (0, 0, -1)})
    """
    site, (where, exchange) = _spin_site(spin), _on_bonds(geometry(L), J)
    counts = [where.L, len(where.lattice.cell.basis) if where.lattice else 1]
    each = f"or one for each of {' or '.join(map(str, dict.fromkeys(counts)))} sites"
    if where.infinite:  # a list may cover several cells
        each = f"or a list that repeats, with {counts[1]} for each of some cells"
        counts = list(range(counts[1], LIMITS["sites in a unit cell"] + 1, counts[1]))
    shapes = [(), (3,), *((n, 3) for n in counts)]
    h = _entries("field", 0 if field is None else field, shapes, f"a vector (hx, hy, hz), {each}")
    h = np.reshape(h if h.ndim else [0, 0, h], (-1, 3))
    shapes = [(3,), (3, 3), *((n, 3, 3) for n in counts)]
    choices = f"3 diagonal entries such as (0, 0, D), a 3×3 matrix, {each} as full matrices"
    A = _entries("anisotropy", [0] * 3 if anisotropy is None else anisotropy, shapes, choices)
    if not is_hermitian(A := np.reshape(np.diag(A) if A.ndim == 1 else A, (-1, 3, 3))):
        raise ValueError(
            f"anisotropy must be symmetric, or H is not Hermitian: {anisotropy!r}. To give each "
            "site its own, list full matrices."
        )
    pairs = {(a, b): {f"{_AXES[a]} {_AXES[b]}": 1.0} for a, b in product(range(3), repeat=2)}
    bonds = [Coupling([exchange[:, a, b]], names) for (a, b), names in pairs.items()]
    fields = [Coupling([A[:, a, b]], names) for (a, b), names in pairs.items()]
    fields += [Coupling([h[:, a]], {name: -1.0}) for a, name in enumerate(_AXES)]
    given = {"J": exchange if np.ndim(J) or isinstance(J, Mapping) else J}
    given |= {"field": field, "anisotropy": anisotropy, "spin": float(spin)}
    shown = {name: value for name, value in given.items() if value is not None}
    return built("spin_model", site, where, bonds, fields, shown)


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
    bonds, fields = {"j": {"Sz Sz": 1.0}}, {"hx": {"Sx": -1.0}, "hz": {"Sz": -1.0}}
    return tabulated("ising", Site("spin"), L, bonds, fields, j=j, hx=hx, hz=hz)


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
    d = checks.integer("n_max", n_max, 1) + 1
    check_limit("states on a site", d, f"n_max={n_max}", "Lower it.")
    site, bonds = Site("boson", d), {"J": {"bdag b": -1.0, "b bdag": -1.0}}
    fields = {"U": {"n n": 0.5, "n": -0.5}, "mu": {"n": -1.0}}
    return tabulated("bose_hubbard", site, L, bonds, fields, J=J, U=U, mu=mu, n_max=n_max)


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
    bonds = {"V": {"n n": 1.0}, "t": {"cdag c": -1.0, "c cdag": 1.0}}  # cᵢ c†ⱼ is -c†ⱼ cᵢ
    fields = {"mu": {"n": -1.0}}
    return tabulated("spinless_fermions", Site("fermion"), L, bonds, fields, t=t, V=V, mu=mu)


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
    hops = {"cdag_up c_up": -1.0, "c_up cdag_up": 1.0}
    hops |= {"cdag_down c_down": -1.0, "c_down cdag_down": 1.0}
    fields = {"U": {"n_up n_down": 1.0}, "mu": {"n": -1.0}}
    return tabulated("hubbard", Site("electron"), L, {"t": hops}, fields, t=t, U=U, mu=mu)
