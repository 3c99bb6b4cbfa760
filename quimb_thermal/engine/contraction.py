"""The kernels that take a site through an MPO: between two environments, or alone."""

from typing import NamedTuple

import numpy as np

from .native.jit import entry, inlined
from .native.lapack import ADJOINT, TRANSPOSED, gemm
from .native.rows import axpy, clear
from .native.simd import Scalar, address, at
from .symmetry.labels import MOST_J, spin
from .table import CHARGE, SIZE, START, WIDTH, column, columns, outer, row, states_of, view


class Links(NamedTuple):
    """The non-zero elements of one site of an MPO, sorted by their near channel.

    Each value is multiplied by ``factors[start + 2j]``, for the spin j of the bra's near sector.
    """

    # [element]: near channel, far channel, state out, state in; start, and that from the far side
    where: np.ndarray
    values: np.ndarray
    factors: np.ndarray

    @classmethod
    def abelian(cls, where: np.ndarray, values: np.ndarray) -> "Links":
        """Make links with no spins, from the first four columns of `where`."""
        return cls(np.pad(where, ((0, 0), (0, 2))), values, np.ones(MOST_J + 1))


@inlined
def _coefficient(links: Links, k: int, bra: int) -> Scalar:
    return links.values[k] * links.factors[links.where[k, 4] + spin(bra)]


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
    nears, kets, fars, bras = view(tables[0]), view(tables[1]), view(tables[2]), view(tables[3])
    p, where = states_of(kets), address(links.where)
    # Until the last product the task's rows are the fastest index, so that each block is one run.
    for task in range(tasks.shape[0]):
        first, n = tasks[task, 1], tasks[task, 2]
        env, bra = row(nears, tasks[task, 0]), row(bras, tasks[task, 0])
        tallest = 0
        for state in range(p):
            if outer(bra, state) >= 0:
                tallest = max(tallest, row(fars, outer(bra, state))[WIDTH])
        mixed, half = address(spare), at(address(spare), p * tallest * n)
        for state in range(p):
            if outer(bra, state) >= 0:
                size = row(fars, outer(bra, state))[WIDTH] * n
                clear(size, at(mixed, state * tallest * n))

        channel = -1
        for k in range(len(links.values)):
            a, b, new, old = where[6 * k], where[6 * k + 1], where[6 * k + 2], where[6 * k + 3]
            if outer(env, a) < 0 or outer(bra, new) < 0:
                continue
            own, far = row(kets, outer(env, a)), row(fars, outer(bra, new))
            if not (columns(own, old) and columns(far, b)):
                continue
            if a != channel:
                channel = a
                x = at(address(ket), own[START]), own[WIDTH], TRANSPOSED
                corner = env[START] + first * env[WIDTH] + column(env, a)
                y = at(address(near), corner), env[WIDTH], TRANSPOSED
                gemm((own[WIDTH], n, own[SIZE]), 1.0, x, y, 0.0, half, n)
            source = at(half, column(own, old) * n)
            target = at(mixed, (new * tallest + column(far, b)) * n)
            value = _coefficient(links, k, bra[CHARGE])
            axpy(columns(own, old) * n, value, source, target)

        for state in range(p):
            far = row(fars, max(outer(bra, state), 0))
            if outer(bra, state) < 0 or not far[WIDTH]:
                continue
            m, w = far[SIZE], far[WIDTH]
            u = at(mixed, state * tallest * n), n, TRANSPOSED
            corner = bra[START] + first * bra[WIDTH] + column(bra, state)
            if closing:
                r = at(address(third), far[START]), w, TRANSPOSED
                gemm((n, m, w), 1.0, u, r, 0.0, at(address(out), corner), bra[WIDTH])
            else:
                r = at(address(third), corner), bra[WIDTH], ADJOINT
                gemm((m, w, n), 1.0, r, u, 1.0, at(address(out), far[START]), w)


@entry
def apply_links(
    ket: np.ndarray,
    out: np.ndarray,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    links: Links,
) -> None:
    """Add one site of an MPO times a ket to `out`, whose bonds are the products of theirs.

    `tables` are as for `contract`, with each environment the identity that fuses two bonds.
    """
    nears, kets, fars, bras = view(tables[0]), view(tables[1]), view(tables[2]), view(tables[3])
    where = address(links.where)
    for s in range(bras.sectors):
        near, bra = row(nears, s), row(bras, s)
        for k in range(len(links.values)):
            a, b, new, old = where[6 * k], where[6 * k + 1], where[6 * k + 2], where[6 * k + 3]
            if outer(near, a) < 0 or outer(bra, new) < 0:
                continue
            own, far = row(kets, outer(near, a)), row(fars, outer(bra, new))
            if not columns(far, b):
                continue
            value = _coefficient(links, k, bra[CHARGE])
            source = at(address(ket), own[START] + column(own, old))
            corner = bra[START] + column(near, a) * bra[WIDTH] + column(bra, new) + column(far, b)
            for i in range(own[SIZE]):
                target = at(address(out), corner + i * bra[WIDTH])
                axpy(columns(own, old), value, at(source, i * own[WIDTH]), target)
