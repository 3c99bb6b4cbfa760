"""The exponential and the lowest state of an effective Hamiltonian, in a Krylov space."""

from math import log, sqrt
from typing import Any, NamedTuple

import numpy as np

from ...support.interruption import poll
from ..native.jit import allocating, entry, in_parts
from ..native.lapack import eigh, eigh_room
from ..native.rows import axpy, clear, dot, scale, weight_of
from ..native.simd import address, at
from .environment import Action, act

# Beyond this many vectors two half steps are cheaper, and the basis would lose its orthogonality.
_MOST_VECTORS = 24
# The lowest state is found as exp(-t H) x at this t, which leaves no other in any units of energy.
_FOREVER = 1e150
# DMRG stops at this share of a site's first residual ‖(H - E) x‖, as later sweeps change it again.
_ENOUGH = 0.1
# Vectors are summed this many entries at a time, so that the sum stays in the first-level cache.
_CHUNK = 1024
# Threads share a vector in parts of this many entries. So its sums do not depend on their number.
_PART = 64 * _CHUNK


@in_parts(cost=25)
def _update(first: int, last: int, vectors: np.ndarray, rows: Any, factors: Any, sums: Any) -> None:
    """In some parts, add a x to y. Then multiply y by b; or if b is 1, write ⟨z|y⟩ to `sums`.

    The `rows` of the `vectors` are x, y and z, and the `factors` are a and b.
    """
    length, (a, b) = vectors.shape[1], factors
    for part in range(first, last):
        n, start = min(_PART, length - part * _PART), at(address(vectors), part * _PART)
        x, y = at(start, rows[0] * length), at(start, rows[1] * length)
        if a:
            axpy(n, a, x, y)
        if b != 1:
            scale(n, b, y, y)
        else:
            sums[part] = dot(n, at(start, rows[2] * length), y).real


@allocating
def _orthonormalise(vectors: np.ndarray, j: int, reals: np.ndarray) -> None:
    """Do so to ``vectors[j + 1]``, which is H times ``vectors[j]``.

    The first two rows of `reals` keep the diagonals of the tridiagonal matrix.
    """
    n, new = vectors.shape[1], j + 1
    sums, before = np.empty(_parts(n)), reals[1, j - 1] if j else 0.0
    _update(len(sums), n, vectors, (max(j - 1, 0), new, j), (-before, 1.0), sums)
    reals[0, j] = _total(sums)
    _update(len(sums), n, vectors, (j, new, new), (-reals[0, j], 1.0), sums)
    reals[1, j] = sqrt(_total(sums))
    _update(len(sums), n, vectors, (new, new, new), (0.0, 1.0 / max(reals[1, j], 1e-300)), sums)


@allocating
def _parts(entries: int) -> int:
    return (entries + _PART - 1) // _PART


@entry
def _total(sums: np.ndarray) -> float:
    total = 0.0
    for part in range(len(sums)):
        total += sums[part]
    return total


@entry
def _expansion(
    j: int, t: complex, width: float, reals: np.ndarray, series: np.ndarray
) -> tuple[float, float, float]:
    """Expand exp(-t H) in the vectors up to j + 1, given their tridiagonal matrix in `reals`.

    `series` receives the normalised coefficients. Returns their relative error, ln of the norm
    taken out, and the mean of H. The last vector's energy is not known yet, and that of the one
    before serves as a guess, which gains an order in t for nothing. The lowest state does without
    that vector, and its error is the residual.
    """
    m, alpha, beta = j + 1, address(reals), at(address(reals), reals.shape[1])
    alpha[m], m = alpha[j], m + (t != _FOREVER)
    basis = at(beta, reals.shape[1])
    energies = at(basis, m * m)
    clear(m * m, basis)
    for i in range(m):
        basis[i * m + i] = alpha[i] - alpha[0]
        if i:
            basis[i * m + i - 1] = basis[i * m + i - m] = beta[i - 1]
    if not eigh(m, basis, energies):
        return np.inf, 0.0, 0.0
    shift = energies[0] if t.real > 0 else energies[m - 1]  # so that nothing overflows
    clear(m, address(series))
    moment = 0.0
    for k in range(m):
        exponent = complex(t.real * (energies[k] - shift), t.imag * (energies[k] + alpha[0]))
        weight = basis[k * m] * np.exp(-exponent)
        moment += abs(weight) ** 2 * energies[k]
        for i in range(m):
            series[i] += weight * basis[k * m + i]
    norm = sqrt(weight_of(m, address(series)))
    scale(m, 1.0 / norm, address(series), address(series))
    log_norm, energy = np.log(norm) - t.real * (shift + alpha[0]), alpha[0] + moment / norm**2
    if t == _FOREVER:
        return beta[j] * abs(series[j]), log_norm, energy
    # The guess, and the coupling to a further vector, are each off by about half the range of the
    # energies found; or by `width`, if the last vector is the first to see a distant band.
    next_order = abs(t) * max((energies[m - 1] - energies[0]) / 2, width) / m if j else 1.0
    return abs(series[m - 1]) * min(next_order, 1.0), log_norm, energy


@entry
def _begin(x: np.ndarray, first: np.ndarray) -> float:
    """Make `x` the `first` vector, and return the norm taken out."""
    norm = sqrt(weight_of(len(x), address(x)))
    scale(len(x), 1 / norm, address(x), address(first))
    return norm


@in_parts(cost=80)
def _combine(first: int, last: int, vectors: np.ndarray, series: np.ndarray, total: Any) -> None:
    """Add the first vectors, times the `series`, to some parts of a `total`."""
    n = vectors.shape[1]
    for start in range(first * _PART, min(last * _PART, n), _CHUNK):
        for k in range(len(series)):
            chunk, to = at(address(vectors), k * n + start), at(address(total), start)
            if isinstance(total[0], complex):
                axpy(min(_CHUNK, n - start), series[k], chunk, to)
            else:
                axpy(min(_CHUNK, n - start), series[k].real, chunk, to)


@entry
def _penalise(x: np.ndarray, out: np.ndarray, lower: np.ndarray, penalty: float) -> float:
    """Add ``penalty Σ |φ⟩⟨φ|x⟩`` to `out`, for the rows φ of `lower`. Returns ``Σ |⟨φ|x⟩|²``."""
    n, total = len(x), 0.0
    for k in range(len(lower)):
        phi = at(address(lower), k * n)
        overlap = dot(n, phi, address(x))
        axpy(n, penalty * overlap, phi, address(out))
        total += abs(overlap) ** 2
    return total


class Accuracy(NamedTuple):
    """The error allowed in each exponential, and whether single precision would meet it."""

    tolerance: float
    width: float  # about the largest change of energy that one term of H makes
    single: bool


class Exponential(NamedTuple):
    """``exp(-t H) x`` normalised, its error, and ln of its norm."""

    vector: np.ndarray
    error: float
    log_norm: float
    before: float  # the mean of H in x
    after: float  # and in the vector


@allocating
def _krylov(
    H: Action, lower: np.ndarray, penalty: float, x: np.ndarray, t: complex, accuracy: Accuracy
) -> Exponential:
    """Approach ``exp(-t H) x``. For the lowest state, the tolerance is that of the residual."""
    poll()
    vectors = np.empty((_MOST_VECTORS + 1, len(x)), x.dtype)
    reals = np.empty((3, len(vectors) ** 2 + eigh_room(len(vectors))))
    series, norm = np.empty(len(vectors), np.complex128), _begin(x, vectors[0])
    for j in range(_MOST_VECTORS):
        act(H, vectors[j], vectors[j + 1])
        if len(lower):
            _penalise(vectors[j], vectors[j + 1], lower, penalty)
        _orthonormalise(vectors, j, reals)
        error, log_norm, energy = _expansion(j, t, accuracy.width, reals, series)
        if error <= max(accuracy.tolerance, _ENOUGH * reals[1, 0] * (t == _FOREVER)):
            break
    total = np.zeros(len(x), x.dtype)
    _combine(_parts(len(x)), len(x), vectors, series[: j + 1 + (t != _FOREVER)], total)
    return Exponential(total, error, log_norm + log(norm), reals[0, 0], energy)


@allocating
def exponentiated(H: Action, x: np.ndarray, t: complex, accuracy: Accuracy) -> Exponential:
    """Apply ``exp(-t H)``, in parts if one Krylov space is too small."""
    left, share, log_norm, before = 1.0, 1.0, 0.0, 0.0
    while left:
        step = _krylov(H, np.empty((0, 0), x.dtype), 0.0, x, share * t, accuracy)
        if step.error <= accuracy.tolerance:
            if left == 1:
                before = step.before
            x, left, log_norm = step.vector, left - share, log_norm + step.log_norm
        elif step.error < np.inf:
            share /= 2
        else:
            raise FloatingPointError("The state vanished in a step. Lower dt.")
    return Exponential(x, step.error, log_norm, before, step.after)


@allocating
def lowest(
    H: Action, lower: np.ndarray, penalty: float, x: np.ndarray, tolerance: float
) -> tuple[np.ndarray, float, float]:
    """Lower the mean of ``H + penalty Σ |φ⟩⟨φ|`` in `x`, for the rows φ of `lower`.

    Returns a normalised vector, its mean of H, and its ``Σ |⟨φ|x⟩|²``.
    """
    found = _krylov(H, lower, penalty, x, complex(_FOREVER), Accuracy(tolerance, 0.0, False))
    x, log_norm = found.vector, found.log_norm
    _begin(x, x)
    overlap = _penalise(x, np.zeros(len(x), x.dtype), lower, 0.0)
    return x, -log_norm / _FOREVER - penalty * overlap, overlap
