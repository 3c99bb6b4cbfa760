"""The exponential of an effective Hamiltonian, applied to one tensor."""

from collections.abc import Callable
from math import log, sqrt

import numpy as np

from ...support.interruption import poll
from ..loops import lanczos_step
from ..native.lapack import eigh_room
from ..tensors import Tensor

_MOST_VECTORS = 24


def exponentiated(
    action: Callable[[np.ndarray, np.ndarray], None], tensor: Tensor, t: complex, tolerance: float
) -> tuple[Tensor, float]:
    """Return ``exp(-t H) tensor`` normalised, and ln of its norm."""
    poll()
    norm = sqrt(tensor.weight)
    vectors = np.empty((_MOST_VECTORS + 1, len(tensor.data)), tensor.data.dtype)
    np.divide(tensor.data, norm, out=vectors[0])
    reals = np.empty((3, _MOST_VECTORS**2 + eigh_room(_MOST_VECTORS)))
    series = np.empty(_MOST_VECTORS, complex)
    for j in range(_MOST_VECTORS):
        vectors[j + 1] = 0.0  # the action skips blocks that it cannot reach
        action(vectors[j], vectors[j + 1])
        error, log_norm = lanczos_step(vectors, j, t, reals, series)
        if error <= tolerance:
            weights = series if vectors.dtype == complex else series.real
            return tensor.holding(weights[: j + 1] @ vectors[: j + 1]), log_norm + log(norm)
    if not np.isfinite(error):
        raise FloatingPointError(f"The state vanished in a step of {abs(t):g}. Lower dt.")
    del vectors
    tensor, first = exponentiated(action, tensor, t / 2, tolerance)
    tensor, second = exponentiated(action, tensor, t / 2, tolerance)
    return tensor, first + second
