"""The SVD of one charge block, as far as truncation needs its Schmidt vectors.

A pivoted QR first writes the block's reduced density matrix as ``Σ cⱼ cⱼ†`` plus a rest whose
trace is measured, and is no more than the threshold. Rotating the few vectors cⱼ among
themselves until they are orthogonal then makes them Schmidt vectors. Each weight is the norm of
an actual vector, never an eigenvalue, so what is reported as discarded is what is discarded.
"""

from math import copysign, sqrt

from ..native.jit import kernel
from ..native.lapack import ADJOINT, PLAIN, eigh, eigh_room, gemm
from ..native.rows import dot, rotate, scale, weight_of
from ..native.simd import Pointer, at
from .qr import pivoted_qr, qr_room

# The weight that the QR may leave unresolved, in units of the threshold. SLACK keeps the states
# that a full SVD would. LOOSE_SLACK is faster, and serves where only the final accuracy matters.
SLACK, LOOSE_SLACK = 1e-3, 1.0
# From this many vectors on, LAPACK is faster than Jacobi rotations.
_LAPACK_FROM = 20
# Rounding error of a Gram matrix, relative to its largest eigenvalue.
_GRAM_NOISE = 5e-16
# Vectors this far above the threshold are kept in any case, and need only be independent.
_SAFE = 10.0


@kernel
def _jacobi(r: int, m: int, c: Pointer, weight: Pointer, threshold: float, capped: bool) -> None:
    """Orthogonalise the rows of ``c[r, m]`` by plane rotations: a one-sided Jacobi SVD."""
    loose, tight = (0.5 / r) ** 2, SLACK**2
    for _ in range(100):
        settled = True
        for i in range(r - 1):
            x = at(c, i * m)
            for j in range(i + 1, r):
                y = at(c, j * m)
                overlap = dot(m, x, y)
                square, both = (overlap * overlap.conjugate()).real, weight[i] * weight[j]
                safe = not capped and min(weight[i], weight[j]) > _SAFE * threshold
                if square <= (loose if safe else tight) * both:
                    continue
                # Convergence is quadratic, so small rotations need no further pass.
                settled &= square <= SLACK * both
                half = 0.5 * (weight[i] - weight[j])
                root = copysign(sqrt(half * half + square), half)
                # Written so that the two divisions need not wait for each other.
                t, norm = 1.0 / (half + root), copysign(1.0 / sqrt(2 * root * (half + root)), half)
                rotate(m, norm * (half + root), norm * overlap, x, y)
                weight[i] += t * square
                weight[j] -= t * square
                if square > 0.99 * both:
                    weight[i], weight[j] = weight_of(m, x), weight_of(m, y)
        for i in range(r):
            weight[i] = weight_of(m, at(c, i * m))
        if settled:
            return


@kernel
def _by_gram_matrix(
    r: int, m: int, c: Pointer, weight: Pointer, threshold: float, spare: Pointer
) -> bool:
    """Orthogonalise the rows of ``c[r, m]`` through LAPACK, and return whether it converged."""
    while r > 1:
        gram, work = spare, at(spare, r * r)
        gemm((r, r, m), 1.0, (c, m, PLAIN), (c, m, ADJOINT), 0.0, gram, r)
        if not eigh(r, gram, work):
            return False
        gemm((r, m, r), 1.0, (gram, r, PLAIN), (c, m, PLAIN), 0.0, work, m)
        scale(r * m, 1.0, work, c)
        for i in range(r):
            weight[i] = weight_of(m, at(c, i * m))
        # Light rows drown in the rounding of heavy ones, so they get a Gram matrix of their own.
        heaviest = weight[r - 1]
        if _GRAM_NOISE * heaviest <= SLACK * threshold:
            break
        while r and weight[r - 1] >= 1e-8 * heaviest:
            r -= 1
    return True


@kernel
def schmidt_room(m: int, n: int) -> int:
    """Count the spare entries that `schmidt_vectors` needs."""
    r = min(m, n)
    return m * n + r * r + max(eigh_room(r), qr_room(m))


@kernel
def schmidt_vectors(
    m: int,
    n: int,
    block: Pointer,
    threshold: float,
    slack: float,
    capped: bool,
    c: Pointer,
    weight: Pointer,
    spare: Pointer,
) -> tuple[int, float]:
    """Write the left Schmidt vectors of ``block[m, n]``, times their values, as rows of `c`.

    Rows far above `threshold` may stay mixed with each other, unless the bond may be `capped`.
    Returns their number and the weight left out; `weight` receives the weight of each.
    """
    scale(m * n, 1.0, block, spare)
    r, rest = pivoted_qr(m, n, spare, slack * threshold, c, at(spare, m * n))
    if r < _LAPACK_FROM or not _by_gram_matrix(r, m, c, weight, threshold, spare):
        for i in range(r):
            weight[i] = weight_of(m, at(c, i * m))
        if r > 1:
            _jacobi(r, m, c, weight, threshold, capped)
    return r, rest
