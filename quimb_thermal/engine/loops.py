"""The compiled loops behind `tensors`, `environments` and `lanczos`.

Everything here is laid out as in `blocks`: a matrix for each sector of an inner bond, whose columns
run over (local state, index of an outer bond).
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from .blocks import Bond, Layout, Pair
from .native.jit import entry, inlined, kernel
from .native.lapack import ADJOINT, PLAIN, TRANSPOSED, eigh, gemm
from .native.rows import axpy, axpy_weight, clear, dot, scale, weight_of
from .native.simd import Pointer, address, at
from .orthogonalise import Work, orthogonalise
from .schmidt import SLACK
from .split import split

# A table has a row for each inner sector: these entries, and then for each local state its first
# column and its outer sector, or -1.
CHARGE, ROWS, WIDTH, START, _STATES = range(5)


class Links(NamedTuple):
    """The non-zero elements of one site of an operator, sorted by their near channel."""

    where: np.ndarray  # [element]: near channel, far channel, state out, state in
    values: np.ndarray


@inlined
def _row(table: np.ndarray, sector: int) -> Pointer:
    return at(address(table), sector * table.shape[1])


@inlined
def _states(table: np.ndarray) -> int:
    return (table.shape[1] - _STATES - 1) // 2


@inlined
def _column(row: Pointer, state: int) -> int:
    return row[_STATES + 2 * state]


@inlined
def _columns(row: Pointer, state: int) -> int:
    return _column(row, state + 1) - _column(row, state)


@inlined
def _outer(row: Pointer, state: int) -> int:
    return row[_STATES + 2 * state + 1]


@kernel
def _sector(table: np.ndarray, charge: int) -> int:
    s = table.shape[0] - 1
    while s >= 0 and _row(table, s)[CHARGE] != charge:
        s -= 1
    return s


@entry
def tabulate(inner: np.ndarray, local: np.ndarray, outer: np.ndarray, table: np.ndarray) -> int:
    """Fill in a table, for bonds given as ``[sector] = charge, size``. Returns the entries."""
    entries = 0
    for s in range(inner.shape[0]):
        row, width = _row(table, s), 0
        for state in range(len(local)):
            j = _sector(outer, inner[s, CHARGE] + local[state])
            row[_STATES + 2 * state], row[_STATES + 2 * state + 1] = width, j
            width += outer[j, ROWS] if j >= 0 else 0
        row[_STATES + 2 * len(local)] = row[WIDTH] = width
        row[CHARGE], row[ROWS], row[START] = inner[s, CHARGE], inner[s, ROWS], entries
        entries += row[ROWS] * width
    return entries


@entry
def transpose(data: np.ndarray, table: np.ndarray, out: np.ndarray, turned: np.ndarray) -> None:
    """Exchange the inner and the outer bond."""
    for s in range(table.shape[0]):
        old = _row(table, s)
        for state in range(_states(table)):
            if _outer(old, state) >= 0:
                new = _row(turned, _outer(old, state))
                source = at(address(data), old[START] + _column(old, state))
                target = at(address(out), new[START] + _column(new, state))
                for first in range(0, old[ROWS], 16):  # a few rows at a time stay in the cache
                    for j in range(new[ROWS]):
                        i = first
                        while i < min(first + 16, old[ROWS]):
                            target[j * new[WIDTH] + i] = source[i * old[WIDTH] + j]
                            i += 1


@entry
def overlay(
    data: np.ndarray, table: np.ndarray, out: np.ndarray, other: np.ndarray, last: bool
) -> None:
    """Copy each block's first rows, or its `last`, into a tensor with no smaller an outer bond."""
    for s in range(table.shape[0]):
        old = _row(table, s)
        t = _sector(other, old[CHARGE])
        new = _row(other, max(t, 0))
        rows = min(old[ROWS], new[ROWS]) if t >= 0 else 0
        source = at(address(data), old[START] + last * (old[ROWS] - rows) * old[WIDTH])
        target = at(address(out), new[START] + last * (new[ROWS] - rows) * new[WIDTH])
        for i in range(rows):
            for state in range(_states(table)):
                a, b = i * old[WIDTH] + _column(old, state), i * new[WIDTH] + _column(new, state)
                scale(_columns(old, state), 1.0, at(source, a), at(target, b))


@entry
def multiply(
    matrix: np.ndarray, factors: np.ndarray, data: np.ndarray, table: np.ndarray, out: np.ndarray
) -> None:
    """Multiply a tensor's inner bond by a matrix on that bond, with the table `factors`."""
    target = address(out)
    for s in range(factors.shape[0]):
        left = _row(factors, s)
        right = _row(table, _outer(left, 0))
        m, n, k = left[ROWS], right[WIDTH], right[ROWS]
        a = at(address(matrix), left[START]), k, PLAIN
        if n:
            gemm((m, n, k), 1.0, a, (at(address(data), right[START]), n, PLAIN), 0.0, target, n)
        target = at(target, m * n)


@entry
def project_out(
    data: np.ndarray, table: np.ndarray, basis: np.ndarray, spanned: np.ndarray, spare: np.ndarray
) -> None:
    """Remove from each row its part along the orthonormal rows of `basis`."""
    for s in range(table.shape[0]):
        own = _row(table, s)
        t = _sector(spanned, own[CHARGE])
        if t >= 0 and own[WIDTH]:
            m, n, k = own[ROWS], own[WIDTH], _row(spanned, t)[ROWS]
            rows, b = at(address(data), own[START]), at(address(basis), _row(spanned, t)[START])
            gemm((m, k, n), 1.0, (rows, n, PLAIN), (b, n, ADJOINT), 0.0, address(spare), k)
            gemm((m, n, k), -1.0, (address(spare), k, PLAIN), (b, n, PLAIN), 1.0, rows, n)


class Room(NamedTuple):
    """Scratch space for a factorisation, in which each list takes `stride` entries."""

    stride: int
    integers: np.ndarray
    reals: np.ndarray
    panel: np.ndarray
    spare: np.ndarray


@inlined
def _work(room: Room) -> Work:
    reals = address(room.reals)
    return Work(reals, at(reals, room.stride), address(room.integers), address(room.panel))


@entry
def factor(
    data: np.ndarray,
    table: np.ndarray,
    kept: np.ndarray,
    isometry: np.ndarray,
    matrix: np.ndarray,
    room: Room,
) -> tuple[int, int]:
    """Write each block as ``matrixᵀ isometry``. Returns the entries of both."""
    used = filled = 0
    for s in range(table.shape[0]):
        row = _row(table, s)
        m, n, q = row[ROWS], row[WIDTH], at(address(isometry), used)
        scale(m * n, 1.0, at(address(data), row[START]), q)
        kept[s] = orthogonalise(m, n, q, 1e-200, at(address(matrix), filled), _work(room))[0]
        used, filled = used + kept[s] * n, filled + kept[s] * m
    return used, filled


@entry
def truncate(
    data: np.ndarray,
    table: np.ndarray,
    kept: np.ndarray,
    isometry: np.ndarray,
    matrix: np.ndarray,
    room: Room,
    eps: float,
    max_bond: int,
    weights: np.ndarray,
) -> tuple[int, int, float, float]:
    """Do as `factor`, by `split`. Also gives each weight kept, and the shares lost and capped."""
    sectors, entries = table.shape[0], len(data)
    tall, wide = (
        at(address(room.integers), room.stride),
        at(address(room.integers), 2 * room.stride),
    )
    start, theta = at(address(room.integers), 3 * room.stride), address(room.spare)
    for s in range(sectors):
        row = _row(table, s)
        tall[s], wide[s], start[s] = row[WIDTH], row[ROWS], row[START]
        for j in range(row[WIDTH]):
            for i in range(row[ROWS]):
                theta[row[START] + j * row[ROWS] + i] = data[row[START] + i * row[WIDTH] + j]
    start[sectors] = entries
    rows, columns = Layout(0, tall, tall, tall), Layout(0, wide, wide, wide)
    pair = Pair(sectors, Bond(0, tall, tall), rows, columns, start)
    found = at(address(room.reals), 2 * room.stride)
    scratch = at(theta, entries), found, at(theta, 2 * entries), _work(room)
    q, c = address(isometry), address(matrix)
    total, lost, capped = split(pair, theta, eps, max_bond, SLACK, address(kept), q, c, scratch)
    used = filled = count = 0
    for s in range(sectors):
        for _ in range(kept[s]):
            weights[count] = total * (1 - lost) * weight_of(wide[s], at(c, filled))
            used, filled, count = used + tall[s], filled + wide[s], count + 1
    return used, filled, lost, capped


@entry
def contract(
    near: np.ndarray,
    ket: np.ndarray,
    third: np.ndarray,
    out: np.ndarray,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    links: Links,
    closing: bool,
    tasks: np.ndarray,
    spare: np.ndarray,
) -> None:
    """Contract an environment, a ket and an operator, and then a `third` tensor.

    That is the far environment if `closing`, which gives a bra; or else a bra, which gives the far
    environment. `tables` describe `near`, `ket`, the far environment and the bra. Each task is a
    sector of the bra's inner bond, its first row, and its number of rows.
    """
    nears, kets, fars, bras = tables
    p, where = _states(kets), address(links.where)
    # Until the last product the task's rows are the fastest index, so that each block is one run.
    for task in range(tasks.shape[0]):
        first, n = tasks[task, 1], tasks[task, 2]
        env, bra = _row(nears, tasks[task, 0]), _row(bras, tasks[task, 0])
        tallest = 0
        for state in range(p):
            if _outer(bra, state) >= 0:
                tallest = max(tallest, _row(fars, _outer(bra, state))[WIDTH])
        mixed, half = address(spare), at(address(spare), p * tallest * n)
        for state in range(p):
            if _outer(bra, state) >= 0:
                size = _row(fars, _outer(bra, state))[WIDTH] * n
                clear(size, at(mixed, state * tallest * n))

        channel = -1
        for k in range(len(links.values)):
            a, b, new, old = where[4 * k], where[4 * k + 1], where[4 * k + 2], where[4 * k + 3]
            if _outer(env, a) < 0 or _outer(bra, new) < 0:
                continue
            own = _row(kets, _outer(env, a))
            if not _columns(own, old):
                continue
            if a != channel:
                channel = a
                x = at(address(ket), own[START]), own[WIDTH], TRANSPOSED
                corner = env[START] + first * env[WIDTH] + _column(env, a)
                y = at(address(near), corner), env[WIDTH], TRANSPOSED
                gemm((own[WIDTH], n, own[ROWS]), 1.0, x, y, 0.0, half, n)
            to = (new * tallest + _column(_row(fars, _outer(bra, new)), b)) * n
            source = at(half, _column(own, old) * n)
            axpy(_columns(own, old) * n, links.values[k], source, at(mixed, to))

        for state in range(p):
            far = _row(fars, max(_outer(bra, state), 0))
            if _outer(bra, state) < 0 or not far[WIDTH]:
                continue
            m, w = far[ROWS], far[WIDTH]
            u = at(mixed, state * tallest * n), n, TRANSPOSED
            corner = bra[START] + first * bra[WIDTH] + _column(bra, state)
            if closing:
                r = at(address(third), far[START]), w, TRANSPOSED
                gemm((n, m, w), 1.0, u, r, 0.0, at(address(out), corner), bra[WIDTH])
            else:
                r = at(address(third), corner), bra[WIDTH], ADJOINT
                gemm((m, w, n), 1.0, r, u, 1.0, at(address(out), far[START]), w)


@entry
def lanczos_step(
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
