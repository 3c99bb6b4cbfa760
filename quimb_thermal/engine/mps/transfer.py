"""The transfer matrix of two infinite states: its fixed points, geometric sums and decay.

It takes an environment across one period, here of two sites::

     ┌── ket ── ket ──
    env   │      │
     └── bra ── bra ──
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, gmres

from ...support.errors import warn
from ...support.interruption import poll
from ..operators.environment import across
from ..tensors.tensor import Tensor, blank

# An error of the fixed points is magnified by the correlation length, so this is near rounding.
_TOLERANCE = 1e-14
# The size of the Krylov space, and the restarts before a warning. A larger space converges sooner.
_VECTORS, _RESTARTS = 48, 30
_UNRESOLVED = (
    "The correlation length has outgrown what double precision resolves, so results for this "
    "infinite system may be wrong. Stop at a higher temperature."
)


class FixedPoints(NamedTuple):
    """The dominant left and right environments, whose product is 1, and their eigenvalue."""

    left: Tensor
    right: Tensor
    value: complex


def _dominant(
    apply: Callable[[np.ndarray], np.ndarray], x: np.ndarray
) -> tuple[complex, np.ndarray]:
    """Find the dominant eigenpair by Arnoldi's method. Unlike ARPACK, it can stop at any vector."""
    for _ in range(_RESTARTS):
        basis = np.empty((_VECTORS + 1, len(x)), x.dtype)
        matrix = np.zeros((_VECTORS + 1, _VECTORS), x.dtype)
        basis[0] = x / np.linalg.norm(x)
        for m in range(1, _VECTORS + 1):
            new = apply(basis[m - 1])
            for _ in range(2):
                overlaps = (basis[:m] @ new.conj()).conj()
                new, matrix[:m, m - 1] = new - overlaps @ basis[:m], matrix[:m, m - 1] + overlaps
            matrix[m, m - 1] = rest = np.linalg.norm(new)
            values, vectors = np.linalg.eig(matrix[:m, :m])
            k = values.real.argmax()
            if converged := rest * abs(vectors[-1, k]) <= _TOLERANCE * abs(values[k]):
                break
            basis[m] = new / rest
        x = (vectors[:, k] if x.dtype == complex else vectors[:, k].real) @ basis[:m]
        if converged:
            break
    else:
        warn(_UNRESOLVED)
    return values[k] if x.dtype == complex else values[k].real, x


class Transfer:
    """The map of an environment [bra, ket] across the sites of one period."""

    def __init__(self, bras: Sequence[Tensor], kets: Sequence[Tensor]) -> None:
        self.pairs = list(zip(bras, kets, strict=True))

    @cached_property
    def _transposed(self) -> list[tuple[Tensor, Tensor]]:
        return [(bra.transposed(), ket.transposed()) for bra, ket in self.pairs[::-1]]

    def forwards(self, env: Tensor, signs: np.ndarray | None = None) -> Tensor:
        """Take a left environment to the right, with any ``signs[site, state]``."""
        poll()
        for i, pair in enumerate(self.pairs):
            env = across(env, *pair, None if signs is None else signs[i])
        return env

    def backwards(self, env: Tensor) -> Tensor:
        """Take a right environment to the left."""
        for pair in self._transposed:
            env = across(env, *pair)
        return env

    def fixed_points(self, left: Tensor, right: Tensor) -> FixedPoints:
        """Find the dominant environments, from these guesses."""
        value, first = _dominant(lambda x: self.forwards(left.holding(x)).data, left.data)
        last = _dominant(lambda x: self.backwards(right.holding(x)).data, right.data)[1]
        return FixedPoints(left.holding(first / (first @ last)), right.holding(last), value)

    def _decaying(self, x: np.ndarray, fixed: FixedPoints) -> np.ndarray:
        """Apply the normalised map without its dominant part."""
        if x.dtype != fixed.left.data.dtype:
            return self._decaying(x.real.copy(), fixed) + 1j * self._decaying(x.imag.copy(), fixed)
        moved = self.forwards(fixed.left.holding(np.ascontiguousarray(x))).data / fixed.value
        return moved - (moved @ fixed.right.data) * fixed.left.data

    def geometric_sum(self, env: Tensor, fixed: FixedPoints, size: float) -> Tensor:
        """Return ``env (1 + T + T² + …)``, for a left environment that has no dominant part.

        `size` is about the norm of the operator in `env`, and sets the absolute tolerance.
        """
        shape = (len(env.data),) * 2
        rest = LinearOperator(shape, lambda x: x - self._decaying(x, fixed), dtype=env.data.dtype)
        floor = 1e-15 * size * np.linalg.norm(fixed.left.data)
        total, failed = gmres(
            rest, env.data, rtol=1e-10, atol=floor, restart=_VECTORS, maxiter=_RESTARTS
        )
        if failed:
            warn(_UNRESOLVED)
        return env.holding(total)

    def slowest(self, fixed: FixedPoints, charge: int, signs: np.ndarray | None) -> float:
        """Return |λ₁/λ₀|: the slowest decay per period, for operators of this charge and string."""
        bra, ket = self.pairs[0]
        env = blank(bra.inner, np.array([charge]), ket.inner, ket.data.dtype)
        size = len(env.data)

        def apply(x: np.ndarray) -> np.ndarray:
            if not charge and signs is None:
                return self._decaying(x, fixed)
            return self.forwards(env.holding(np.ascontiguousarray(x)), signs).data / fixed.value

        if size <= 64:
            rows = [apply(x) for x in np.eye(size, dtype=env.data.dtype)]
            return float(np.abs(np.linalg.eigvals(np.reshape(rows, (size, size)))).max(initial=0))
        start = np.random.default_rng(0).normal(size=size).astype(env.data.dtype)
        if not apply(start).any():  # which ARPACK refuses
            return 0.0
        operator = LinearOperator((size, size), apply, dtype=env.data.dtype)
        try:
            values = eigs(operator, 2, v0=start, tol=1e-9, return_eigenvectors=False)
        except ArpackNoConvergence:
            return 1.0
        return float(np.abs(values).max())
