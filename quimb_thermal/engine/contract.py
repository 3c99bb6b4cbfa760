"""Matrix elements between two chains, block by block.

An environment is a dense matrix, [bra, ket] on the left and [ket, bra] on the right, whose zero
blocks are skipped. So operators need no definite charge, and cost little when they have one.
"""

from typing import Any

import numpy as np

from .blocks import Bond, Tensors, bond_of, column, lay_out, size_of, width
from .native.jit import allocating, entry, kernel
from .native.lapack import ADJOINT, PLAIN, gemm
from .native.rows import clear, scale
from .native.simd import Pointer, address, at


@kernel
def _first_index(bond: Bond, sector: int) -> int:
    return size_of(Bond(sector, bond.charge, bond.size))


@kernel
def _any(m: int, n: int, a: Pointer, stride: int) -> bool:
    for i in range(m):
        for j in range(n):
            if a[i * stride + j] != 0:
                return True
    return False


@allocating
def _transfer(
    bra: Tensors,
    ket: Tensors,
    site: int,
    op: Pointer,
    d: int,
    left: bool,
    env: Pointer,
    out: Pointer,
) -> None:
    """Add to `out` the environment `env` taken across one site, with `op` on its physical leg."""
    p = ket.local.shape[1]
    ancillas = p // d
    local = at(address(ket.local), site * p)
    bra_l, bra_r = bond_of(bra, site), bond_of(bra, site + 1)
    ket_l, ket_r = bond_of(ket, site), bond_of(ket, site + 1)
    table = 3 * (p + 1) * max(bra_l.count, bra_r.count, ket_l.count, ket_r.count)
    bra_in, ket_in = (bra_l, ket_l) if left else (bra_r, ket_r)
    integers = np.empty(2 * table + bra_in.count * ket_in.count, np.int64)
    bras = lay_out(bra_l, bra_r, p, local, 1, address(integers))
    kets = lay_out(ket_l, ket_r, p, local, 1, at(address(integers), table))
    product = np.empty(size_of(bra_in) * max(size_of(ket_l), size_of(ket_r)), ket.data.dtype)
    half = address(product)
    stride = size_of(ket_l) if left else size_of(bra_r)
    out_stride = size_of(ket_r) if left else size_of(bra_l)

    corner = at(address(integers), 2 * table)  # of each block of env, or -1 where it is zero
    for i in range(bra_in.count):
        for j in range(ket_in.count):
            u, v, m, n = (
                _first_index(bra_in, i),
                _first_index(ket_in, j),
                bra_in.size[i],
                ket_in.size[j],
            )
            if not left:
                u, v, m, n = v, u, n, m
            filled = _any(m, n, at(env, u * stride + v), stride)
            corner[i * ket_in.count + j] = u * stride + v if filled else -1

    bra_matrix = at(address(bra.data), bra.start[site])
    for i in range(bra_l.count):
        ket_matrix = at(address(ket.data), ket.start[site])
        for j in range(ket_l.count):
            for element in range(d * d):
                for ancilla in range(ancillas if op[element] != 0 else 0):
                    s, t = element // d * ancillas + ancilla, element % d * ancillas + ancilla
                    x, y = bras.outer[i * p + s], kets.outer[j * p + t]
                    if x < 0 or y < 0:
                        continue
                    offset = corner[i * ket_in.count + j if left else x * ket_in.count + y]
                    if offset < 0:
                        continue
                    a = (at(bra_matrix, column(bras, i, s)), width(bras, i), ADJOINT)
                    b = (at(ket_matrix, column(kets, j, t)), width(kets, j), PLAIN)
                    e = (at(env, offset), stride, PLAIN)
                    ni, nj, nx, ny = bra_l.size[i], ket_l.size[j], bra_r.size[x], ket_r.size[y]
                    if left:
                        to = at(out, _first_index(bra_r, x) * out_stride + _first_index(ket_r, y))
                        gemm((ni, ny, nj), op[element], e, b, 0.0, half, ny)
                        gemm((nx, ny, ni), 1.0, a, (half, ny, PLAIN), 1.0, to, out_stride)
                    else:
                        to = at(out, _first_index(ket_l, j) * out_stride + _first_index(bra_l, i))
                        gemm((nj, nx, ny), op[element], b, e, 0.0, half, nx)
                        gemm((nj, ni, nx), 1.0, (half, nx, PLAIN), a, 1.0, to, out_stride)
            ket_matrix = at(ket_matrix, ket_l.size[j] * width(kets, j))
        bra_matrix = at(bra_matrix, bra_l.size[i] * width(bras, i))
    # A last use, so that the arrays behind the pointers live until here.
    integers[0], product[0] = 0, 0.0


@entry
def profile(
    bra: Tensors, ket: Tensors, before: np.ndarray, on: np.ndarray, after: np.ndarray
) -> np.ndarray:
    """Return ``⟨bra| before₀ … onᵢ … after_{L-1} |ket⟩`` for every site i, in O(L)."""
    L, d, _ = on.shape
    edge = np.zeros(L + 2, np.int64)
    largest = 0
    for b in range(L + 1):
        entries = size_of(bond_of(bra, b)) * size_of(bond_of(ket, b))
        edge[b + 1] = edge[b] + entries
        largest = max(largest, entries)
    envs = np.zeros(edge[L + 1] + 2 * largest, ket.data.dtype)
    right = address(envs)
    right[edge[L]] = 1.0
    for i in range(L - 1, 0, -1):
        op = at(address(after), i * d * d)
        _transfer(bra, ket, i, op, d, False, at(right, edge[i + 1]), at(right, edge[i]))

    values = np.zeros(L, ket.data.dtype)
    left, other = at(right, edge[L + 1]), at(right, edge[L + 1] + largest)
    left[0] = 1.0
    for i in range(L):
        m, n = size_of(bond_of(bra, i + 1)), size_of(bond_of(ket, i + 1))
        clear(m * n, other)
        _transfer(bra, ket, i, at(address(on), i * d * d), d, True, left, other)
        for u in range(m):
            for v in range(n):
                values[i] += other[u * n + v] * envs[edge[i + 1] + v * m + u]
        clear(m * n, other)
        _transfer(bra, ket, i, at(address(before), i * d * d), d, True, left, other)
        left, other = other, left
    return values


@entry
def windows(
    bra: Tensors,
    ket: Tensors,
    spans: np.ndarray,
    before: np.ndarray,
    after: np.ndarray,
    factors: np.ndarray,
    first: np.ndarray,
    last: np.ndarray,
) -> np.ndarray:
    """Do the work of `Chain.windows`, between the environments `first` and `last`.

    Each span is (first site, end, first factor, place in the result), and they ascend.
    """
    L, d, _ = before.shape
    entries: Any = np.zeros(L + 1, np.int64)
    kept: Any = np.zeros(L + 1, np.int64)
    largest = 0
    for b in range(L + 1):
        entries[b] = size_of(bond_of(bra, b)) * size_of(bond_of(ket, b))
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
        m, n = size_of(bond_of(bra, end)), size_of(bond_of(ket, end))
        for u in range(m):
            for v in range(n):
                values[spans[k, 3]] += source[u * n + v] * envs[kept[end] + v * m + u]
    return values


@entry
def sandwich(bra: Tensors, ket: Tensors, links: np.ndarray, operators: np.ndarray) -> complex:
    """Return ``⟨bra|O|ket⟩`` for the fields of an `Mpo`.

    The links are sorted by site.
    """
    d, channels = operators.shape[1], 1
    for k in range(len(links)):
        channels = max(channels, links[k, 1] + 1, links[k, 2] + 1)
    env = np.zeros((channels, 1), ket.data.dtype)
    env[0, 0] = 1.0
    k = 0
    for i in range(len(ket.start)):
        entries = size_of(bond_of(bra, i + 1)) * size_of(bond_of(ket, i + 1))
        new = np.zeros((channels, entries), ket.data.dtype)
        while k < len(links) and links[k, 0] == i:
            source = at(address(env), links[k, 1] * env.shape[1])
            target = at(address(new), links[k, 2] * entries)
            _transfer(bra, ket, i, at(address(operators), k * d * d), d, True, source, target)
            k += 1
        env = new
    return env[0, 0]
