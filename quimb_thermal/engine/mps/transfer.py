"""The transfer matrix of two infinite states: its fixed points, geometric sums and decay.

It takes an environment across one period, here of two sites::

     ┌── ket ── ket ──
    env   │      │
     └── bra ── bra ──
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigs, gmres

from ...support.errors import warn
from ...support.interruption import poll
from ..groups.labels import TRIVIAL, as_label
from ..operators.environment import extended, on_channel
from ..operators.links import Links
from ..symmetry.frame import U1, Frame
from ..tensors.tensor import Tensor

Map = Callable[[np.ndarray], np.ndarray]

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


def _dominant(apply: Map, x: np.ndarray) -> tuple[complex, np.ndarray]:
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

    def __init__(self, bras: Sequence[Tensor], kets: Sequence[Tensor], frame: Frame = U1) -> None:
        self.bras, self.kets, self.frame = [bra.transposed() for bra in bras], kets, frame
        self._links: dict[bytes, list[Links]] = {}

    def forwards(self, env: Tensor) -> Tensor:
        """Take a left environment to the right. Its channels may carry charges and spins."""
        poll()
        if (key := env.local.tobytes()) not in self._links:
            self._links[key] = self.frame.carried(self.kets, env.local).links
        for links, bra, ket in zip(self._links[key], self.bras, self.kets, strict=True):
            env = extended(env, links, env.local, ket, bra)
        return env

    def dominant(self, guess: Tensor) -> tuple[complex, Tensor]:
        """Find the largest eigenvalue, and its left environment."""
        value, data = _dominant(lambda x: self.forwards(guess.holding(x)).data, guess.data)
        return value, guess.holding(data)

    def fixed_points(self, left: Tensor, right: Tensor) -> FixedPoints:
        """Find the dominant environments, from these guesses."""
        value, left = self.dominant(left)
        mirrored = Transfer(self.bras[::-1], [ket.transposed() for ket in self.kets[::-1]])
        right = mirrored.dominant(right)[1]
        return FixedPoints(left.holding(left.data / (left.data @ right.data)), right, value)

    def decaying(self, like: Tensor, fixed: FixedPoints, deflated: bool = True) -> Map:
        """Return the normalised map on the entries of an environment, less any dominant part."""
        neutral = np.flatnonzero(np.isin(as_label(like.local), (0, TRIVIAL)) & deflated).tolist()
        dominant = [[on_channel(end, like.local, k).data for end in fixed[:2]] for k in neutral]

        def apply(x: np.ndarray) -> np.ndarray:
            if x.dtype != fixed.left.data.dtype:
                return apply(x.real) + 1j * apply(x.imag)
            moved = self.forwards(like.holding(np.ascontiguousarray(x))).data / fixed.value
            return moved - sum((moved @ right) * left for left, right in dominant)

        return apply

    def geometric_sum(self, env: Tensor, fixed: FixedPoints, size: float) -> Tensor:
        """Return ``env (1 + T + T² + …)``, for a left environment that has no dominant part.

        `size` is about the norm of the operator in `env`, and sets the absolute tolerance.
        """
        shape, decaying = (len(env.data),) * 2, self.decaying(env, fixed)
        rest = LinearOperator(shape, lambda x: x - decaying(x), dtype=env.data.dtype)
        floor = 1e-15 * size * np.linalg.norm(fixed.left.data)
        total, failed = gmres(
            rest, env.data, rtol=1e-10, atol=floor, restart=_VECTORS, maxiter=_RESTARTS
        )
        if failed:
            warn(_UNRESOLVED)
        return env.holding(total)


def leading_moduli(apply: Map, like: np.ndarray, tolerance: float) -> np.ndarray:
    """Return the two largest moduli of the eigenvalues of a map on vectors `like` this one.

    Long terms put many eigenvalues near one circle, where Arnoldi's method stalls. A power of the
    map draws their moduli apart.
    """
    size, dtype = len(like), like.dtype
    start, moduli = np.random.default_rng(0).normal(size=size).astype(dtype), np.ones(2)
    if size <= 64:
        matrix = np.reshape(list(map(apply, np.eye(size, dtype=dtype))), (size, size))
        moduli = np.abs(np.linalg.eigvals(matrix))
    elif not apply(start).any():  # which ARPACK refuses
        moduli = np.zeros(0)
    else:
        operator = LinearOperator((size, size), apply, dtype=dtype)
        options = {"v0": start, "tol": tolerance, "maxiter": _RESTARTS}
        for power in (1, 8, 64):
            with suppress(ArpackNoConvergence):
                values = eigs(operator**power, 2, return_eigenvectors=False, **options)
                moduli = np.abs(values) ** (1 / power)
                break
    return np.sort([*moduli, 0.0, 0.0])[:-3:-1]
