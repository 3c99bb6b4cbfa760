"""Arithmetic on contiguous rows of real or complex numbers, each given by a pointer."""

from .jit import inlined, kernel
from .lapack import PLAIN, TRANSPOSED, gemm
from .simd import (
    Pointer,
    Scalar,
    add_product,
    add_scaled,
    at,
    lane_count,
    load,
    store,
    sum_lanes,
    swap_parts,
    zeros,
)

# From this many multiplications on, a call of BLAS is faster than the loops of `matmul`.
_BLAS_FROM = 3000


@inlined
def dot(n: int, x: Pointer, y: Pointer) -> Scalar:
    """Return ``Σ conj(x) y``."""
    direct = crossed = zeros(x)
    i = 0
    while i + lane_count(x) <= n:
        direct = add_product(direct, load(x, i), load(y, i))
        crossed = add_product(crossed, load(x, i), swap_parts(load(y, i)))
        i += lane_count(x)
    total = sum_lanes(direct, crossed)
    for j in range(n & (lane_count(x) - 1)):
        total += x[i + j].conjugate() * y[i + j]
    return total


@inlined
def weight_of(n: int, x: Pointer) -> float:
    """Return ``Σ |x|²``."""
    return dot(n, x, x).real


@inlined
def axpy(n: int, a: Scalar, x: Pointer, y: Pointer) -> float:
    """Add ``a x`` to `y`, and return the new ``Σ |y|²``, which costs nothing if it is not used."""
    squares = zeros(x)
    i = 0
    while i + lane_count(x) <= n:
        new = add_scaled(load(y, i), a, load(x, i))
        store(y, i, new)
        squares = add_product(squares, new, new)
        i += lane_count(x)
    total = sum_lanes(squares, squares).real
    for j in range(n & (lane_count(x) - 1)):
        y[i + j] += a * x[i + j]
        total += (y[i + j] * y[i + j].conjugate()).real
    return total


@inlined
def combine(
    n: int, count: int, a: Pointer, x: Pointer, start: Pointer, stride: Pointer, i: int, y: Pointer
) -> None:
    """Set `y` to the sum over k of ``a[k]`` times row i of the matrix at ``x[start[k]]``."""
    lanes, j = lane_count(x), 0
    while j < n and n >= lanes:
        j = min(j, n - lanes)  # the last vector overlaps the one before
        vector, k = zeros(x), 0
        while k < count:
            vector = add_scaled(vector, a[k], load(x, start[k] + i * stride[k] + j))
            k += 1
        store(y, j, vector)
        j += lanes
    while j < n:
        y[j] = 0.0
        total, k = y[j], 0
        while k < count:
            total += a[k] * x[start[k] + i * stride[k] + j]
            k += 1
        y[j] = total
        j += 1


@inlined
def mix(n: int, count: int, a: Pointer, x: Pointer, start: Pointer, unit: int, y: Pointer) -> None:
    """Do as `combine` for the long rows at ``x[start[k] × unit]``, four vectors at a time.

    Four sums do not wait for each other. They may read and write up to so many beyond `n`.
    """
    lanes, j = lane_count(x), 0
    while j < n:
        first = second = third = fourth = zeros(x)
        k = 0
        while k < count:
            term = at(x, start[k] * unit + j)
            first = add_scaled(first, a[k], load(term, 0))
            second = add_scaled(second, a[k], load(term, lanes))
            third = add_scaled(third, a[k], load(term, 2 * lanes))
            fourth = add_scaled(fourth, a[k], load(term, 3 * lanes))
            k += 1
        store(y, j, first)
        store(y, j + lanes, second)
        store(y, j + 2 * lanes, third)
        store(y, j + 3 * lanes, fourth)
        j += 4 * lanes


@inlined
def scale(n: int, a: float, x: Pointer, y: Pointer) -> None:
    """Set ``y = a x``; the two may be the same row."""
    i = 0
    while i + lane_count(x) <= n:
        store(y, i, add_scaled(zeros(x), a, load(x, i)))
        i += lane_count(x)
    for j in range(n & (lane_count(x) - 1)):
        y[i + j] = a * x[i + j]


@inlined
def clear(n: int, x: Pointer) -> None:
    """Set `x` to zero."""
    for i in range(n):
        x[i] = 0.0


@inlined
def rotate(n: int, c: float, s: Scalar, x: Pointer, y: Pointer) -> None:
    """Set ``x, y = c x + conj(s) y, c y - s x``."""
    i = 0
    while i + lane_count(x) <= n:
        u, v = load(x, i), load(y, i)
        store(x, i, add_scaled(add_scaled(zeros(x), c, u), s.conjugate(), v))
        store(y, i, add_scaled(add_scaled(zeros(x), c, v), -s, u))
        i += lane_count(x)
    for j in range(n & (lane_count(x) - 1)):
        p, q = x[i + j], y[i + j]
        x[i + j], y[i + j] = c * p + s.conjugate() * q, c * q - s * p


@kernel
def matmul(m: int, n: int, k: int, a: Pointer, transposed: bool, b: Pointer, c: Pointer) -> None:
    """Set ``c[m, n] = a[m, k] b[k, n]``, where `a` is stored as [k, m] if `transposed`."""
    if m * n * k >= _BLAS_FROM:
        left = (a, m, TRANSPOSED) if transposed else (a, k, PLAIN)
        gemm((m, n, k), 1.0, left, (b, n, PLAIN), 0.0, c, n)
        return
    down, across = (1, m) if transposed else (k, 1)
    lanes = lane_count(b)
    for i in range(0, m, 2):
        # Two rows at once share the loads of b. An odd last row is computed twice.
        other = min(i + 1, m - 1)
        upper, lower = at(a, i * down), at(a, other * down)
        j = 0
        while j + lanes <= n:
            first = second = zeros(b)
            for s in range(k):
                vector = load(b, s * n + j)
                first = add_scaled(first, upper[s * across], vector)
                second = add_scaled(second, lower[s * across], vector)
            store(c, i * n + j, first)
            store(c, other * n + j, second)
            j += lanes
        while j < n:
            one, two = upper[0] * b[j], lower[0] * b[j]
            s = 1
            while s < k:
                one += upper[s * across] * b[s * n + j]
                two += lower[s * across] * b[s * n + j]
                s += 1
            c[i * n + j], c[other * n + j] = one, two
            j += 1
