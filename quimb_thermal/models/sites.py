"""Lattice sites, and their operators by name."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from fractions import Fraction
from functools import cache, cached_property
from math import log
from typing import Any, TypeAlias

import numpy as np

from ..support import checks
from ..support.arrays import to_numpy

Operator: TypeAlias = Any  # a name or a d×d array


def _plain(name: str) -> str:
    """Reduce the usual spellings of a name to one."""
    name = name.lower().replace("_", "").replace("^", "").replace("−", "-")
    for long, short in (("dagger", "dag"), ("†", "dag"), ("down", "dn")):
        name = name.replace(long, short)
    return {"sp": "s+", "splus": "s+", "sm": "s-", "sminus": "s-", "id": "i"}.get(name, name)


def _spin_operators(plus: np.ndarray, z: np.ndarray) -> dict[str, np.ndarray]:
    return {
        "Sx": (plus + plus.T) / 2,
        "Sy": (plus - plus.T) / 2j,
        "Sz": z,
        "S+": plus,
        "S-": plus.T,
    }


def simplest(array: np.ndarray) -> np.ndarray:
    """Return the array in double precision, and real if it has no imaginary part."""
    return np.array(array, complex) if np.any(array.imag) else np.array(array.real, float)


def is_hermitian(matrix: np.ndarray) -> bool:
    """Tell whether a matrix, or a stack of them, equals its adjoint up to rounding."""
    adjoint = matrix.conj().swapaxes(-1, -2)
    return bool(np.abs(matrix - adjoint).max() <= 1e-14 * np.abs(matrix).max())


_DIMENSIONS = {"spin": None, "boson": None, "fermion": 2, "electron": 4, "t-J": 3}
_PARTNERS = [
    ("S+", "S-"),
    ("b", "bdag"),
    ("c", "cdag"),
    ("c_up", "cdag_up"),
    ("c_down", "cdag_down"),
]
_ADJOINTS = {_plain(a): b for pair in _PARTNERS for a, b in (pair, pair[::-1])}
# The generator of the quarter turn that takes z to each axis, and its sense.
TURNS = {"x": ("Sy", -1), "y": ("Sx", 1)}


def adjoint_name(name: str) -> str:
    """Return the name of a named operator's Hermitian conjugate."""
    return _ADJOINTS.get(_plain(name), name)


@dataclass(frozen=True, init=False)
class Site:
    """One site of a `Hamiltonian`: its states, and its operators by name.

    Parameters
    ----------
    kind : {"spin", "boson", "fermion", "electron", "t-J"}
        A t-J site is an electron site without its doubly occupied state.
    d : int, optional
        The number of states: 2S + 1 for a spin, by default 2, and n_max + 1 for bosons.

    Examples
    --------
    >>> list(Site("boson", 4).operators)
    ['b', 'bdag', 'n', 'I']
    """

    kind: str
    d: int

    def __init__(self, kind: str, d: int | None = None) -> None:
        if not isinstance(kind, str) or kind not in _DIMENSIONS:
            raise ValueError(f"Unknown kind of site {kind!r}. Choose {', '.join(_DIMENSIONS)}.")
        if d is None and kind == "boson":
            raise ValueError("A boson site needs its number of states: Site('boson', n_max + 1).")
        fixed = _DIMENSIONS[kind]
        d = checks.count("d", (fixed or 2) if d is None else d, 2, "states on a site")
        if fixed not in (None, d):
            raise ValueError(f"A {kind} site has {fixed} states, not d={d}. Leave d out.")
        object.__setattr__(self, "kind", kind)
        object.__setattr__(self, "d", d)

    @property
    def fermionic(self) -> bool:
        """Whether some of its states have an odd number of fermions."""
        return self.kind not in ("spin", "boson")

    @cached_property
    def operators(self) -> dict[str, np.ndarray]:
        """The named operators. Fermionic ones come without their Jordan-Wigner string."""
        d = self.d
        lower, number = np.diag(np.sqrt(np.arange(1, d)), 1), np.diag(np.arange(d, dtype=float))
        if self.kind == "spin":
            k = np.arange(1, d)
            plus = np.diag(np.sqrt(k * (d - k)), 1)
            named = _spin_operators(plus, (d - 1) / 2 * np.eye(d) - number)
        elif self.kind == "boson":
            named = {"b": lower, "bdag": lower.T, "n": number}
        elif self.kind == "fermion":
            named = {"c": lower, "cdag": lower.T, "n": number}
        else:
            # The states are empty, up, down, and c†↑ c†↓ |empty⟩.
            up = np.kron(np.eye(2), lower[:2, :2])
            down = np.kron(lower[:2, :2], np.diag([1.0, -1.0]))
            n_up, n_down = up.T @ up, down.T @ down
            named = {"c_up": up, "cdag_up": up.T, "c_down": down, "cdag_down": down.T}
            named |= {"n_up": n_up, "n_down": n_down, "n": n_up + n_down}
            named |= _spin_operators(up.T @ down, (n_up - n_down) / 2)
            named = {name: matrix[:d, :d] for name, matrix in named.items()}
        return named | {"I": np.eye(d)}

    @cached_property
    def parity(self) -> np.ndarray:
        """The factor of a Jordan-Wigner string: (-1)ⁿ for fermions, and otherwise the identity."""
        if not self.fermionic:
            return np.eye(self.d)
        return np.diag((-1.0) ** np.diag(self.operators["n"]))

    def matrix(self, op: Operator) -> np.ndarray:
        """Look up a name, or check an array."""
        if isinstance(op, str):
            for name, matrix in self.operators.items():
                if _plain(name) == _plain(op):
                    return matrix
            raise ValueError(
                f"Unknown operator {op!r}. These {self.kind} sites know "
                f"{', '.join(self.operators)}; or pass a {self.d}×{self.d} array."
            )
        matrix = as_matrix(op)
        if matrix.shape != (self.d, self.d):
            raise ValueError(
                f"The operator has shape {matrix.shape}, but these sites need ({self.d}, {self.d})."
            )
        if changes_parity(self, matrix) and (matrix + self.parity @ matrix @ self.parity).any():
            raise ValueError(
                "The operator mixes parts of even and odd fermion parity, so it has no single "
                "Jordan-Wigner string. Measure the two parts separately."
            )
        return matrix


def has_operator(site: Site, op: Operator) -> bool:
    """Tell whether `op` is the name of one of a site's operators."""
    return isinstance(op, str) and _plain(op) in map(_plain, site.operators)


def changes_parity(site: Site, matrix: np.ndarray) -> bool:
    """Tell whether an operator changes a site's fermion parity, and so carries a string."""
    return bool((matrix @ site.parity != site.parity @ matrix).any())


@cache
def basis_along(site: Site, axis: str) -> np.ndarray:
    """Return the standard basis turned to "x", "y" or "z", as columns. That of x is real."""
    if axis == "z" or not has_operator(site, "Sx"):
        return np.eye(site.d)
    generator, sense = TURNS[axis]
    values, vectors = np.linalg.eigh(site.operators[generator])
    turn = (vectors * np.exp(0.5j * np.pi * sense * values)) @ vectors.conj().T
    turn = turn.real if axis == "x" else turn
    return np.where(np.abs(turn) < 1e-14, 0, turn)  # exact zeros, so that n stays conserved


@dataclass(frozen=True)
class Sites:
    """The sites of a whole system. Their operators are padded with zeros to one size, `d`."""

    each: tuple[Site, ...]

    @property
    def L(self) -> int:
        """The number of sites."""
        return len(self.each)

    @cached_property
    def dims(self) -> np.ndarray:
        """The local dimension of each site."""
        return np.array([site.d for site in self.each])

    @cached_property
    def d(self) -> int:
        """The largest local dimension."""
        return int(self.dims.max())

    @cached_property
    def kinds(self) -> tuple[Site, ...]:
        """The distinct sites."""
        return tuple(dict.fromkeys(self.each))

    @property
    def log_dimension(self) -> float:
        """ln of the number of states."""
        return sum(self.each.count(site) * log(site.d) for site in self.kinds)

    def padded(self, matrix: np.ndarray) -> np.ndarray:
        """Bring one site's operator to the common size."""
        return np.pad(matrix, (0, self.d - len(matrix))) if len(matrix) < self.d else matrix

    def stacked(self, matrix_of: Callable[[Site], np.ndarray]) -> np.ndarray:
        """Return ``matrix_of(site)`` for each site."""
        distinct = {site: self.padded(matrix_of(site)) for site in self.kinds}
        return np.array([distinct[site] for site in self.each])

    def matrix(self, op: Operator, site: int) -> np.ndarray:
        """Return an operator of one site."""
        return self.padded(self.each[site].matrix(op))

    def matrices(self, op: Operator, where: Collection[int] | None = None) -> np.ndarray:
        """Return an operator on each site, or on those `where` and zero on the others."""
        kinds = self.kinds if where is None else {self.each[i] for i in where}
        if len({has_operator(site, op) for site in kinds}) > 1:
            having = [i for i, site in enumerate(self.each) if has_operator(site, op)]
            raise ValueError(
                f"Only some of these sites have the operator {op!r}. List it for those, as in "
                f"[op({op!r}, i) for i in {having[:8]}]."
            )
        if len({changes_parity(site, site.matrix(op)) for site in kinds}) > 1:
            raise ValueError(
                "The matrix is odd in fermions on some sites and even on others. Write it with op."
            )
        return self.stacked(lambda site: site.matrix(op) if site in kinds else np.zeros((1, 1)))

    def total(self, op: Operator) -> np.ndarray:
        """Return an operator on each site. A name is zero on the sites that lack it."""
        return self.matrices(
            op, [i for i, site in enumerate(self.each) if has_operator(site, op)] or None
        )

    @property
    def codes(self) -> np.ndarray:
        """``[site, 2]``: the number of its kind, and its dimension, as files store them."""
        return np.array([(list(_DIMENSIONS).index(site.kind), site.d) for site in self.each])

    @classmethod
    def from_codes(cls, codes: np.ndarray) -> "Sites":
        """Undo `codes`."""
        return cls(tuple(Site(list(_DIMENSIONS)[kind], d) for kind, d in codes.tolist()))

    def __str__(self) -> str:
        site = self.each[0]
        kind = f"spin-{Fraction(site.d - 1, 2)}" if site.kind == "spin" else site.kind
        kind += f" (n_max={site.d - 1})" * (site.kind == "boson")
        return f"{self.L} {kind if len(self.kinds) == 1 else 'mixed'} site{'s' * (self.L > 1)}"

    @cached_property
    def identities(self) -> np.ndarray:
        """The identity of each site."""
        return self.stacked(lambda site: np.eye(site.d))

    @cached_property
    def parities(self) -> np.ndarray:
        """The factor of a Jordan-Wigner string on each site."""
        return self.stacked(lambda site: site.parity)

    def is_odd(self, matrix: np.ndarray, site: int) -> bool:
        """Tell whether a padded operator of one site changes the fermion parity."""
        kind = self.each[site]
        return changes_parity(kind, matrix[: kind.d, : kind.d])

    def string(self, matrix: np.ndarray, site: int) -> np.ndarray:
        """Return each site's factor in the string of an operator on `site`: (-1)ⁿ if odd, or 1."""
        return self.parities if self.is_odd(matrix, site) else self.identities

    def factors(self, matrix: np.ndarray, site: int) -> np.ndarray:
        """Write an operator on one site, with its string, as one factor for each site."""
        string = self.string(matrix, site)[:site]
        return np.concatenate([string, [matrix], self.identities[site + 1 :]])


def uniform(site: Site, L: int) -> Sites:
    """Return `L` equal sites."""
    return Sites((site,) * L)


def as_matrix(op: Any) -> np.ndarray:
    """Copy a finite square matrix from any array library."""
    op = op.toarray() if hasattr(op, "toarray") else op
    matrix = np.asarray(to_numpy(op) if hasattr(op, "shape") else op)
    if matrix.dtype.kind not in "biufc":
        raise TypeError(f"An operator must be a name or a square array of numbers, not {op!r}.")
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"An operator must be a square matrix, but has shape {matrix.shape}.")
    if not np.isfinite(matrix).all():
        raise ValueError("The operator has entries that are not finite.")
    return simplest(matrix)
