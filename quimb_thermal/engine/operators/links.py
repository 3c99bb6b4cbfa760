"""One site of an MPO as kernels take it, and its product with a site of an MPS."""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from ..groups.labels import MOST_J, spin
from ..native.jit import allocating, compiled_as, entry
from ..native.rows import axpy
from ..native.simd import address, at
from ..tensors.table import CHARGE, SIZE, START, WIDTH, column, columns, outer, row, view

_ONES = np.ones(MOST_J + 1)
_EXCHANGED = np.array([1, 0, 2, 3, 5, 4])  # the columns of `Links.where`, from the other end


class Links(NamedTuple):
    """The *links* of one site of an MPO: the non-zero elements of its tensor.

    ::

                 state in
                    │
        near ────── W ────── far
                    │
                state out

    Under SU(2) a link's value depends on the spin j of the bra's near sector: it is multiplied by
    ``factors[start + 2j]``. Without spins all factors are 1.
    """

    # [link]: near channel, far channel, state out, state in, start, and the start for the far j
    where: np.ndarray
    values: np.ndarray
    factors: np.ndarray

    @classmethod
    def abelian(cls, where: np.ndarray, values: np.ndarray) -> "Links":
        """Make links with no spins, from the first four columns of `where`."""
        whole = np.zeros((len(where), 6), np.int64)
        whole[:, :4] = where
        return cls(whole, values, _ONES)


@allocating
def reflected(links: Links) -> Links:
    """Exchange the near and the far bond."""
    return Links(links.where[:, _EXCHANGED].copy(), links.values, links.factors)


def joined(parts: Iterable[tuple[Links, int, int]]) -> Links:
    """Return the sum of some links, each with the numbers of its first near and far channel."""
    moved, start = [], 0
    for links, near, far in parts:
        moved.append(links._replace(where=links.where + np.array([near, far, 0, 0, start, start])))
        start += len(links.factors)
    return Links(*map(np.concatenate, zip(*moved, strict=True)))


def _passing_sites(channels: int, states: int, dtype: np.dtype) -> Links:
    """Return the links of the identity on a site, for several channels that have no spin."""
    where = np.zeros((channels * states, 6), np.int64)
    for k in range(len(where)):
        where[k, 0] = where[k, 1] = k // states
        where[k, 2] = where[k, 3] = k % states
    return Links(where, np.ones(len(where), dtype), np.ones(MOST_J + 1))


passing_sites = compiled_as(_passing_sites)(cache(_passing_sites))


@entry
def apply_links(
    ket: np.ndarray,
    out: np.ndarray,
    tables: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    links: Links,
) -> None:
    """Add one site of an MPO times a ket to `out`, whose bonds are the products of theirs.

    `tables` describe the fusion of the near bonds, `ket`, the fusion of the far bonds, and `out`.
    """
    nears, kets, fars, bras = view(tables[0]), view(tables[1]), view(tables[2]), view(tables[3])
    where = address(links.where)
    for s in range(bras.sectors):
        near, bra = row(nears, s), row(bras, s)
        for k in range(len(links.values)):
            a, b, new, old = where[6 * k], where[6 * k + 1], where[6 * k + 2], where[6 * k + 3]
            if outer(near, a) < 0 or outer(bra, new) < 0:
                continue
            sector, far = row(kets, outer(near, a)), row(fars, outer(bra, new))
            if not columns(far, b):
                continue
            value = links.values[k] * links.factors[where[6 * k + 4] + spin(bra[CHARGE])]
            source = at(address(ket), sector[START] + column(sector, old))
            corner = bra[START] + column(near, a) * bra[WIDTH] + column(bra, new) + column(far, b)
            for i in range(sector[SIZE]):
                target = at(address(out), corner + i * bra[WIDTH])
                axpy(columns(sector, old), value, at(source, i * sector[WIDTH]), target)
