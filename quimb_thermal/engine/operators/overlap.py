"""Matrix elements between two whole MPS, in one compiled call.

An environment is here a dense matrix, [bra, ket] on the left and [ket, bra] on the right, whose
zero blocks are skipped. So operators need no definite charge. On small bonds it is also faster than
`environment`, which returns to Python at each site; docs/performance.md has the figures.
"""

from typing import Any

import numpy as np

from ..native.jit import allocating, entry, inlined, kernel
from ..native.lapack import ADJOINT, PLAIN, gemm
from ..native.rows import clear, scale
from ..native.simd import Pointer, address, at, keep_alive
from ..tensors.table import (
    SIZE,
    START,
    WIDTH,
    Packed,
    bond_of,
    column,
    indices,
    outer,
    row,
    stride_for,
    tabulate,
)
from ..tensors.tensor import typed


@inlined
def _size(mps: Packed, bond: int) -> int:
    table = bond_of(mps, bond)
    return indices(table, table.sectors)


@kernel
def _any(m: int, n: int, a: Pointer, stride: int) -> bool:
    for i in range(m):
        for j in range(n):
            if a[i * stride + j] != 0:
                return True
    return False


@allocating
def _transfer(
    bra: Packed, ket: Packed, site: int, op: Pointer, d: int, left: bool, env: Pointer, out: Pointer
) -> None:
    """Add to `out` the environment `env` taken across one site, with `op` on its physical leg.

    A `left` environment moves to the right as drawn, and a right one is its mirror image::

         ┌─── ket ───       ┌───
        env   op       =   out
         └─── bra ───       └───
    """
    p = ket.local.shape[1]
    ancillas, local = p // d, at(address(ket.local), site * p)
    bra_l, bra_r = bond_of(bra, site), bond_of(bra, site + 1)
    ket_l, ket_r = bond_of(ket, site), bond_of(ket, site + 1)
    bra_in, ket_in = (bra_l, ket_l) if left else (bra_r, ket_r)
    table = stride_for(p) * max(bra_l.sectors, ket_l.sectors)
    integers = np.empty(2 * table + bra_in.sectors * ket_in.sectors, np.int64)
    bras = tabulate(bra_l, p, local, False, bra_r, address(integers))
    kets = tabulate(ket_l, p, local, False, ket_r, at(address(integers), table))
    widest = max(_size(ket, site), _size(ket, site + 1))
    product = np.empty(indices(bra_in, bra_in.sectors) * widest, ket.data.dtype)
    half = address(product)
    stride = _size(ket, site) if left else _size(bra, site + 1)
    out_stride = _size(ket, site + 1) if left else _size(bra, site)

    corner = at(address(integers), 2 * table)  # of each block of env, or -1 where it is zero
    for i in range(bra_in.sectors):
        for j in range(ket_in.sectors):
            u, v = indices(bra_in, i), indices(ket_in, j)
            m, n = row(bra_in, i)[SIZE], row(ket_in, j)[SIZE]
            if not left:
                u, v, m, n = v, u, n, m
            filled = _any(m, n, at(env, u * stride + v), stride)
            corner[i * ket_in.sectors + j] = u * stride + v if filled else -1

    bra_data = at(address(bra.data), bra.start[site])
    ket_data = at(address(ket.data), ket.start[site])
    for i in range(bras.sectors):
        for j in range(kets.sectors):
            upper, lower = row(bras, i), row(kets, j)
            for element in range(d * d):
                for ancilla in range(ancillas if op[element] != 0 else 0):
                    s, t = element // d * ancillas + ancilla, element % d * ancillas + ancilla
                    x, y = outer(upper, s), outer(lower, t)
                    if x < 0 or y < 0:
                        continue
                    offset = corner[i * ket_in.sectors + j if left else x * ket_in.sectors + y]
                    if offset < 0:
                        continue
                    a = (at(bra_data, upper[START] + column(upper, s)), upper[WIDTH], ADJOINT)
                    b = (at(ket_data, lower[START] + column(lower, t)), lower[WIDTH], PLAIN)
                    e = (at(env, offset), stride, PLAIN)
                    ni, nj = upper[SIZE], lower[SIZE]
                    nx, ny = row(bra_r, x)[SIZE], row(ket_r, y)[SIZE]
                    if left:
                        to = at(out, indices(bra_r, x) * out_stride + indices(ket_r, y))
                        gemm((ni, ny, nj), op[element], e, b, 0.0, half, ny)
                        gemm((nx, ny, ni), 1.0, a, (half, ny, PLAIN), 1.0, to, out_stride)
                    else:
                        to = at(out, indices(ket_l, j) * out_stride + indices(bra_l, i))
                        gemm((nj, nx, ny), op[element], b, e, 0.0, half, nx)
                        gemm((nj, ni, nx), 1.0, (half, nx, PLAIN), a, 1.0, to, out_stride)
    keep_alive((integers, product))


@entry
def _span_elements(bra: Packed, ket: Packed, spans: np.ndarray, arrays: Any) -> np.ndarray:
    """Do the work of `span_elements`, on its factors and ends.

    Each span is (first site, end, first factor, place in the result), and they ascend.
    """
    before, factors, after, first, last = arrays
    L, d, _ = before.shape
    entries: Any = np.zeros(L + 1, np.int64)
    kept: Any = np.zeros(L + 1, np.int64)
    largest = 0
    for b in range(L + 1):
        entries[b] = _size(bra, b) * _size(ket, b)
        largest = max(largest, entries[b])
    room = 4 * largest
    for k in range(len(spans)):  # only the right environments at which a span ends are kept
        if not kept[spans[k, 1]]:
            kept[spans[k, 1]], room = room, room + entries[spans[k, 1]]
    envs = np.zeros(room, ket.data.dtype)
    env, other = address(envs), at(address(envs), largest)
    scale(entries[L], 1.0, address(last), env)
    for b in range(L, 0, -1):
        if kept[b]:
            scale(entries[b], 1.0, env, at(address(envs), kept[b]))
        clear(entries[b - 1], other)
        _transfer(bra, ket, b - 1, at(address(after), (b - 1) * d * d), d, False, env, other)
        env, other = other, env

    values, reached = np.zeros(len(spans), ket.data.dtype), 0
    scale(entries[0], 1.0, address(first), env)
    for k in range(len(spans)):
        start, end = spans[k, 0], spans[k, 1]
        for i in range(reached, start):
            clear(entries[i + 1], other)
            _transfer(bra, ket, i, at(address(before), i * d * d), d, True, env, other)
            env, other = other, env
        reached, source = start, env
        for i in range(start, end):
            target = at(address(envs), (2 + i % 2) * largest)
            clear(entries[i + 1], target)
            op = at(address(factors), (spans[k, 2] + i - start) * d * d)
            _transfer(bra, ket, i, op, d, True, source, target)
            source = target
        m, n = _size(bra, end), _size(ket, end)
        for u in range(m):
            for v in range(n):
                values[spans[k, 3]] += source[u * n + v] * envs[kept[end] + v * m + u]
    return values


def span_elements(
    bra: Packed, ket: Packed, spans: np.ndarray, factors: Any, ends: Any
) -> np.ndarray:
    """Return ``⟨bra| before … within … after |ket⟩`` for each span, as `State.span_elements` does.

    `factors` are (before, within, after), and `ends` the two outer environments, as [bra, ket].
    """
    parts = *factors, ends[0], ends[1].T
    dtype, lengths = np.result_type(bra.data, ket.data, *parts), spans[:, 1] - spans[:, 0]
    listed = np.column_stack([spans, np.cumsum(lengths) - lengths, np.arange(len(spans))])
    bra, ket = typed(bra, dtype), typed(ket, dtype)
    arrays = tuple(np.array(part, dtype, order="C", ndmin=3) for part in parts)
    return _span_elements(bra, ket, listed[np.argsort(spans[:, 0], kind="stable")], arrays)


@entry
def sandwich(bra: Packed, ket: Packed, links: np.ndarray, operators: np.ndarray) -> complex:
    """Return ``⟨bra|O|ket⟩``, where `links` and `operators` are the fields of the `Mpo` O."""
    d, channels = operators.shape[1], 1
    for k in range(len(links)):
        channels = max(channels, links[k, 1] + 1, links[k, 2] + 1)
    env = np.zeros((channels, 1), ket.data.dtype)
    env[0, 0] = 1.0
    k = 0
    for i in range(len(ket.start)):
        entries = _size(bra, i + 1) * _size(ket, i + 1)
        new = np.zeros((channels, entries), ket.data.dtype)
        while k < len(links) and links[k, 0] == i:
            source = at(address(env), links[k, 1] * env.shape[1])
            target = at(address(new), links[k, 2] * entries)
            _transfer(bra, ket, i, at(address(operators), k * d * d), d, True, source, target)
            k += 1
        env = new
    return env[0, 0]
