"""Rank-revealing QR by pivoted Gram-Schmidt: it moves the gauge, and starts every SVD."""

from math import sqrt

import numpy as np

from ..native.jit import entry, in_parts, inlined, kernel
from ..native.lapack import ADJOINT, PLAIN, gemm
from ..native.rows import axpy, dot, scale, weight_of
from ..native.simd import Pointer, address, at, keep_alive, retyped
from .table import SIZE, START, WIDTH

# A row with this share of its weight left is rounding error.
_NOISE = 1e-29
# A row with this share left has lost orthogonality to the basis, and is projected again.
_CANCELLED = 1e-8
# Matrices with more entries are done in panels of rows, so that BLAS does most of the work. Smaller
# ones, as in METTS, lose more to its calls than they gain.
_PANELS_FROM = 1600
PANEL = 12
# A panel ends when its best row has only this share of the weight of a row outside it.
# A lower share gives longer panels, and reveals the rank later.
_PIVOT_SLACK = 0.05

# The rank of each sector, and the entries of r and q. Their blocks begin where the tensor's do.
Factors = tuple[np.ndarray, np.ndarray, np.ndarray]


@inlined
def qr_room(m: int) -> int:
    """Count the spare entries that `pivoted_qr` needs for `m` rows."""
    return (3 + PANEL) * m


@kernel
def _swap(n: int, a: Pointer, i: int, j: int, work: tuple[Pointer, Pointer, Pointer]) -> None:
    if i != j:
        x, y = at(a, i * n), at(a, j * n)
        for s in range(n):
            x[s], y[s] = y[s], x[s]
        weight, initial, order = work
        weight[i], weight[j] = weight[j], weight[i]
        initial[i], initial[j] = initial[j], initial[i]
        order[i], order[j] = order[j], order[i]


@kernel
def _heaviest(weight: Pointer, start: int, stop: int) -> int:
    best = start
    for i in range(start + 1, stop):
        if weight[i] > weight[best]:
            best = i
    return best


@kernel
def pivoted_qr(
    m: int, n: int, a: Pointer, tolerance: float, c: Pointer, spare: Pointer
) -> tuple[int, float]:
    """Factor ``a[m, n] = c[rank, m]ᵀ q[rank, n] + rest``, with orthonormal rows in q.

    q replaces the first rows of `a`. Returns the rank and the weight of the rest, which is at most
    `tolerance` or rounding error.
    """
    # `weight` is a row's squared norm, `initial` was that at the start; `order` is its old index.
    weight, initial = retyped(spare, np.float64), retyped(at(spare, m), np.float64)
    order, panel = retyped(at(spare, 2 * m), np.int64), at(spare, 3 * m)
    work = weight, initial, order
    for i in range(m):
        weight[i] = initial[i] = weight_of(n, at(a, i * n))
        order[i] = i
    negligible = tolerance / m
    rank, live, retired = 0, m, 0.0
    while True:
        rest = 0.0
        for i in range(live - 1, rank - 1, -1):
            if weight[i] > max(negligible, _NOISE * initial[i]):
                rest += weight[i]
            else:
                retired += weight[i]
                live -= 1
                _swap(n, a, i, live, work)
        if rank == min(live, n) or retired + rest <= tolerance:
            return rank, retired + rest

        first, stop, bar = rank, live, 0.0
        if live - rank > PANEL and (live - rank) * n > _PANELS_FROM:
            stop = rank + PANEL
            for i in range(rank, stop):
                _swap(n, a, i, _heaviest(weight, i, live), work)
            bar = _PIVOT_SLACK * weight[_heaviest(weight, stop, live)]

        while rank < min(stop, n):
            _swap(n, a, rank, _heaviest(weight, rank, stop), work)
            pivot = at(a, rank * n)
            floor = max(bar, negligible, _NOISE * initial[rank])
            before = initial[rank]
            while floor < weight[rank] < _CANCELLED * before:
                before = weight[rank]
                for j in range(rank):
                    overlap = dot(n, at(a, j * n), pivot)
                    axpy(n, -overlap, at(a, j * n), pivot)
                    c[j * m + order[rank]] += overlap
                weight[rank] = weight_of(n, pivot)
            if weight[rank] <= floor:
                break
            norm = sqrt(weight[rank])
            scale(n, 1.0 / norm, pivot, pivot)
            column = at(c, rank * m)
            for i in range(rank):
                column[order[i]] = 0.0
            for i in range(live, m):
                column[order[i]] = 0.0
            column[order[rank]] = norm
            rank += 1
            rest = 0.0
            for i in range(rank, stop):
                vector = at(a, i * n)
                overlap = dot(n, pivot, vector)
                column[order[i]] = overlap
                weight[i] = axpy(n, -overlap, pivot, vector)
                rest += weight[i]
            if stop == live and retired + rest <= tolerance:
                break

        new, others = rank - first, live - stop
        if new and others:
            basis, rows = at(a, first * n), at(a, stop * n)
            gemm((others, new, n), 1.0, (rows, n, PLAIN), (basis, n, ADJOINT), 0.0, panel, new)
            gemm((others, n, new), -1.0, (panel, new, PLAIN), (basis, n, PLAIN), 1.0, rows, n)
            for i in range(others):
                weight[stop + i] = weight_of(n, at(rows, i * n))
                for j in range(new):
                    c[(first + j) * m + order[stop + i]] = panel[i * new + j]


@kernel
def polish(m: int, n: int, a: Pointer, spare: Pointer) -> int:
    """Make the nearly orthogonal rows of ``a[m, n]`` orthonormal, and return their number."""
    if m > PANEL:
        return pivoted_qr(m, n, a, 0.0, spare, at(spare, m * m))[0]
    for i in range(m):  # such rows need no pivots
        vector = at(a, i * n)
        for j in range(i):
            axpy(n, -dot(n, at(a, j * n), vector), at(a, j * n), vector)
        scale(n, 1.0 / sqrt(weight_of(n, vector)), vector, vector)
    return m


@in_parts(cost=300)
def qr_blocks(first: int, last: int, data: np.ndarray, table: np.ndarray, out: Factors) -> None:
    """Write the blocks of some sectors as ``rᵀ q``."""
    kept, r, q = out
    for s in range(first, last):
        m, n, start = table[s, SIZE], table[s, WIDTH], table[s, START]
        block, spare = at(address(q), start), np.empty(qr_room(m), data.dtype)
        scale(m * n, 1.0, at(address(data), start), block)
        kept[s] = pivoted_qr(m, n, block, 1e-200, at(address(r), start), address(spare))[0]
        keep_alive(spare)


@entry
def close_gaps(table: np.ndarray, factors: Factors) -> None:
    """Move the blocks of r, and those of q, end to end."""
    kept, r, q = factors
    for array, length in ((r, SIZE), (q, WIDTH)):
        filled = 0
        for s in range(len(table)):
            start, count = table[s, START], kept[s] * table[s, length]
            if start > filled:
                scale(count, 1.0, at(address(array), start), at(address(array), filled))
            filled += count
