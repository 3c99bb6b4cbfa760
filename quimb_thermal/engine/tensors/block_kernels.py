"""The compiled loops behind `Tensor`'s methods. Each tensor comes as its entries and its table.

Where threads share a loop, it runs over the inner sectors from `first` to `last`.
"""

from math import sqrt
from typing import Any

import numpy as np

from ..native.jit import entry, in_parts
from ..native.lapack import ADJOINT, PLAIN, gemm
from ..native.rows import scale, weight_of
from ..native.simd import Scalar, address, at, keep_alive
from .table import (
    CHARGE,
    SIZE,
    START,
    WIDTH,
    column,
    columns,
    find,
    indices,
    outer,
    row,
    states_of,
    transpose,
    view,
)


@entry
def overlay(
    data: np.ndarray, table: np.ndarray, out: np.ndarray, other: np.ndarray, last: bool
) -> None:
    """Copy each block into the same sector of `out`, which has the table `other`.

    Where their heights differ, the first rows are aligned, or the `last`. No sector of the outer
    bond may be smaller in `out`.
    """
    for s in range(len(table)):
        old = row(view(table), s)
        t = find(view(other), old[CHARGE])
        new = row(view(other), max(t, 0))
        rows = min(old[SIZE], new[SIZE]) if t >= 0 else 0
        source = at(address(data), old[START] + last * (old[SIZE] - rows) * old[WIDTH])
        target = at(address(out), new[START] + last * (new[SIZE] - rows) * new[WIDTH])
        for i in range(rows):
            for state in range(states_of(view(table))):
                a, b = i * old[WIDTH] + column(old, state), i * new[WIDTH] + column(new, state)
                scale(columns(old, state), 1.0, at(source, a), at(target, b))


@in_parts(cost=60)
def transpose_blocks(
    first: int, last: int, data: np.ndarray, table: np.ndarray, out: np.ndarray, other: np.ndarray
) -> None:
    """Do as `transpose`. `other` is the table of `out`."""
    transpose(address(data), view(table[first:last]), address(out), view(other))


@in_parts(cost=150)
def multiply(
    first: int, last: int, matrix: np.ndarray, data: np.ndarray, out: np.ndarray, tables: Any
) -> None:
    """Multiply a tensor's inner bond by a matrix on that bond. `tables` describe all three."""
    for s in range(first, last):
        left = row(view(tables[0]), s)
        if outer(left, 0) < 0:
            continue
        right = row(view(tables[1]), outer(left, 0))
        target = at(address(out), row(view(tables[2]), s)[START])
        m, n, k = left[SIZE], right[WIDTH], right[SIZE]
        a = at(address(matrix), left[START]), k, PLAIN
        if n:
            gemm((m, n, k), 1.0, a, (at(address(data), right[START]), n, PLAIN), 0.0, target, n)


@in_parts(cost=300)
def project_out(
    first: int, last: int, data: np.ndarray, table: np.ndarray, basis: np.ndarray, spanned: Any
) -> None:
    """Remove from each row its part along the orthonormal rows of `basis`, with that table."""
    for s in range(first, last):
        sector = row(view(table), s)
        t = find(view(spanned), sector[CHARGE])
        if t >= 0 and sector[WIDTH]:
            other = row(view(spanned), t)
            m, n, k = sector[SIZE], sector[WIDTH], other[SIZE]
            rows, b = at(address(data), sector[START]), at(address(basis), other[START])
            spare = np.empty(m * k, data.dtype)
            gemm((m, k, n), 1.0, (rows, n, PLAIN), (b, n, ADJOINT), 0.0, address(spare), k)
            gemm((m, n, k), -1.0, (address(spare), k, PLAIN), (b, n, PLAIN), 1.0, rows, n)
            keep_alive(spare)


@entry
def weight(data: np.ndarray) -> float:
    """Return ``Σ |data|²``."""
    return weight_of(len(data), address(data))


@entry
def weighted(data: np.ndarray, table: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Multiply each row by a real number."""
    out, k = np.empty(len(data), data.dtype), 0
    for s in range(len(table)):
        for i in range(table[s, SIZE]):
            start = table[s, START] + i * table[s, WIDTH]
            scale(table[s, WIDTH], values[k], at(address(data), start), at(address(out), start))
            k += 1
    return out


@entry
def row_norms(data: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return the norm of each row."""
    norms, k = np.empty(indices(view(table), len(table))), 0
    for s in range(len(table)):
        for i in range(table[s, SIZE]):
            start = at(address(data), table[s, START] + i * table[s, WIDTH])
            norms[k], k = sqrt(weight_of(table[s, WIDTH], start)), k + 1
    return norms


@entry
def fill_sketch(data: np.ndarray, table: np.ndarray, normals: np.ndarray) -> None:
    """Take the entries from `normals`, so that each column has the weight 1 on average."""
    for s in range(len(table)):
        start, rows = table[s, START], table[s, SIZE]
        factor = 1 / sqrt(rows)
        for n in range(start, start + rows * table[s, WIDTH]):
            data[n] = factor * normals[n]


@entry
def unitary_entries(table: np.ndarray) -> int:
    """Count the entries of a unitary with a tensor's columns, or -1 if it has too few rows."""
    total = 0
    for s in range(len(table)):
        if table[s, SIZE] < table[s, WIDTH]:
            return -1
        total += table[s, WIDTH] ** 2
    return total


@entry
def summed(x: np.ndarray, a: Scalar, y: np.ndarray) -> np.ndarray:
    """Return ``x + a y``."""
    total = np.empty(len(x), x.dtype)
    for n in range(len(x)):
        total[n] = x[n] + a * y[n]
    return total
