"""The operators of one lattice site, by name."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
from autoray import to_numpy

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
    """Tell whether a matrix equals its adjoint, up to rounding."""
    return bool(np.abs(matrix - matrix.conj().T).max() <= 1e-14 * np.abs(matrix).max())


@dataclass(frozen=True)
class Site:
    """A local Hilbert space: its `kind` is spin, boson, fermion or electron."""

    kind: str
    d: int

    @cached_property
    def operators(self) -> dict[str, np.ndarray]:
        """The named operators. Fermionic ones come without their Jordan-Wigner string."""
        d = self.d
        lower, number = np.diag(np.sqrt(np.arange(1, d)), 1), np.diag(np.arange(d, dtype=float))
        if self.kind == "spin":
            k = np.arange(1, d)
            named = _spin_operators(
                np.diag(np.sqrt(k * (d - k)), 1), (d - 1) / 2 * np.eye(d) - number
            )
        elif self.kind == "boson":
            named = {"b": lower, "bdag": lower.T, "n": number}
        elif self.kind == "fermion":
            named = {"c": lower, "cdag": lower.T, "n": number}
        else:
            # The states are empty, up, down, and c†↑ c†↓ |empty⟩.
            up, down = (
                np.kron(np.eye(2), lower[:2, :2]),
                np.kron(lower[:2, :2], np.diag([1.0, -1.0])),
            )
            n_up, n_down = up.T @ up, down.T @ down
            named = {"c_up": up, "cdag_up": up.T, "c_down": down, "cdag_down": down.T}
            named |= {"n_up": n_up, "n_down": n_down, "n": n_up + n_down}
            named |= _spin_operators(up.T @ down, (n_up - n_down) / 2)
        return named | {"I": np.eye(d)}

    @cached_property
    def parity(self) -> np.ndarray:
        """The factor of a Jordan-Wigner string: (-1)ⁿ for fermions, and otherwise the identity."""
        if self.kind in ("spin", "boson"):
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
        if self.is_odd(matrix) and (matrix + self.parity @ matrix @ self.parity).any():
            raise ValueError(
                "The operator mixes parts of even and odd fermion parity, so it has no single "
                "Jordan-Wigner string. Measure the two parts separately."
            )
        return matrix

    def is_odd(self, matrix: np.ndarray) -> bool:
        """Tell whether an operator changes the fermion parity, and so carries a string."""
        return bool((matrix @ self.parity != self.parity @ matrix).any())

    def string(self, matrix: np.ndarray) -> np.ndarray:
        """Return what an operator puts on every site to its left."""
        return self.parity if self.is_odd(matrix) else np.eye(self.d)

    def factors(self, matrix: np.ndarray, site: int, L: int) -> np.ndarray:
        """Write an operator on one site, with its string, as one factor for each of `L` sites."""
        return np.array([self.string(matrix)] * site + [matrix] + [np.eye(self.d)] * (L - site - 1))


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
