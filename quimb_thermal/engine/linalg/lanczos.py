"""The exponential and the lowest state of an effective Hamiltonian, in a Krylov space."""

from collections.abc import Callable, Iterator
from math import log, sqrt

import numpy as np

from ...support.interruption import poll
from ..native.jit import entry
from ..native.lapack import eigh, eigh_room
from ..native.rows import axpy, axpy_weight, clear, dot, scale, weight_of
from ..native.simd import address, at

# Beyond this many vectors two half steps are cheaper, and the basis would lose its orthogonality.
_MOST_VECTORS = 24
# After this imaginary time only the lowest state is left, in any units.
_FOREVER = 1e150
# DMRG lowers a site's residual to this share, since its neighbours will change it again.
_ENOUGH = 0.1


@entry
def _lanczos_step(
    vectors: np.ndarray, j: int, t: complex, reals: np.ndarray, series: np.ndarray
) -> tuple[float, float]:
    """Orthonormalise ``vectors[j + 1]``, which is H times ``vectors[j]``, and expand exp(-t H).

    The first two rows of `reals` keep the tridiagonal matrix. `series` receives the normalised
    coefficients of the vectors. Returns their relative error, and ln of the norm taken out.
    """
    n, m = vectors.shape[1], j + 1
    alpha, beta = address(reals), at(address(reals), reals.shape[1])
    last, new = at(address(vectors), j * n), at(address(vectors), m * n)
    if j:
        axpy(n, -beta[j - 1], at(last, -n), new)
    alpha[j] = dot(n, last, new).real
    beta[j] = sqrt(axpy_weight(n, -alpha[j], last, new))
    scale(n, 1.0 / max(beta[j], 1e-300), new, new)

    basis = at(beta, reals.shape[1])
    energies = at(basis, m * m)
    clear(m * m, basis)
    for i in range(m):
        basis[i * m + i] = alpha[i] - alpha[0]
        if i:
            basis[i * m + i - 1] = basis[i * m + i - m] = beta[i - 1]
    if not eigh(m, basis, energies):
        return np.inf, 0.0
    shift = energies[0] if t.real > 0 else energies[j]  # so that nothing overflows
    clear(m, address(series))
    for k in range(m):
        exponent = complex(t.real * (energies[k] - shift), t.imag * (energies[k] + alpha[0]))
        weight = basis[k * m] * np.exp(-exponent)
        for i in range(m):
            series[i] += weight * basis[k * m + i]
    norm = sqrt(weight_of(m, address(series)))
    scale(m, 1.0 / norm, address(series), address(series))
    return abs(t) * beta[j] * abs(series[j]) / m, np.log(norm) - t.real * (shift + alpha[0])


Action = Callable[[np.ndarray, np.ndarray], None]  # writes H times the first to the second


def _krylov(
    action: Action, x: np.ndarray, t: complex
) -> Iterator[tuple[float, float, float, Callable[[], np.ndarray]]]:
    """Yield ever better ``exp(-t H) x``: its error, ln of its norm, H's spread in x, and itself."""
    poll()
    norm = sqrt(np.vdot(x, x).real)
    vectors = np.empty((_MOST_VECTORS + 1, len(x)), x.dtype)
    np.divide(x, norm, out=vectors[0])
    reals = np.empty((3, _MOST_VECTORS**2 + eigh_room(_MOST_VECTORS)))
    series = np.empty(_MOST_VECTORS, complex)
    weights = series if vectors.dtype == complex else series.real

    def result() -> np.ndarray:
        return weights[: j + 1] @ vectors[: j + 1]

    for j in range(_MOST_VECTORS):
        action(vectors[j], vectors[j + 1])
        error, log_norm = _lanczos_step(vectors, j, t, reals, series)
        yield error, log_norm + log(norm), reals[1, 0], result


def exponentiated(
    action: Action, x: np.ndarray, t: complex, tolerance: float
) -> tuple[np.ndarray, float, float]:
    """Return ``exp(-t H) x`` normalised, ln of its norm, and the standard deviation of H in x."""
    for error, log_norm, spread, result in _krylov(action, x, t):
        if error <= tolerance:
            return result(), log_norm, spread
    if not np.isfinite(error):
        raise FloatingPointError(f"The state vanished in a step of {abs(t):g}. Lower dt.")
    del result
    x, first, spread = exponentiated(action, x, t / 2, tolerance)
    x, second, _ = exponentiated(action, x, t / 2, tolerance)
    return x, first + second, spread


def lowest(action: Action, x: np.ndarray, tolerance: float) -> tuple[np.ndarray, float]:
    """Return a normalised vector of lower energy than `x`, and that energy."""
    for m, step in enumerate(_krylov(action, x, complex(_FOREVER)), 1):
        if step[0] * m / _FOREVER <= max(tolerance, _ENOUGH * step[2]):
            break
    vector = step[3]()
    return vector / sqrt(np.vdot(vector, vector).real), -step[1] / _FOREVER
