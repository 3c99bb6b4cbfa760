"""Reduced MPOs as `SparseMpo`s, whose links hold the recoupling of spins."""

from functools import lru_cache
from typing import Any

import numpy as np

from ...models.mpos import crossing_cores, exact_product
from ..groups.algebra import LEFT, PURE, Algebra
from ..groups.clebsch import recoupling
from ..groups.labels import MOST_J, fuse, spin
from ..groups.multiplets import Multiplets
from ..operators.links import Links
from ..operators.mpo import Mpo, SparseMpo
from .reduction import End, Parts, ReducedMpo


def site_links(
    where: np.ndarray,
    values: np.ndarray,
    spins: tuple[np.ndarray, np.ndarray],
    algebra: Algebra,
    side: int,
    top: int,
) -> Links:
    """Turn the elements (left, slot, right) of a core into links, given its channels' `spins`.

    Each gives a link for every way in which the bonds' spins can change, as `recoupling` draws.
    """
    left, slot, right = where.T
    # Operators of one rank between the same two channels act as one.
    keys = (left * len(spins[1]) + right) * (MOST_J + 1) + algebra.spins[slot]
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    n = len(algebra.spins)
    summed = np.zeros((len(first), n), values.dtype)
    np.add.at(summed, (group, algebra.lowest[slot]), values)
    space, products = algebra.kets if side == PURE else algebra, algebra.products[side]
    elements = exact_product(summed, products.reshape(n, -1)).reshape(-1, *products.shape[1:])
    g, new, old = np.nonzero(elements)
    values, (left, slot, right) = elements[g, new, old], where[first[g]].T
    starts = [np.cumsum(j + 1) - j - 1 for j in spins]
    bases = np.column_stack([starts[0][left], starts[1][right], new, old])
    s, ranks = space.spins, algebra.spins[slot]
    kinds: dict[tuple[int, ...], int] = {}
    listed = np.column_stack([spins[0][left], ranks, spins[1][right], s[new], s[old]]).tolist()
    kind = np.array([kinds.setdefault(tuple(each), len(kinds)) for each in listed], int)
    tables = [recoupling(*each, top) for each in kinds or [(0,) * 5]]
    counts = np.array([len(table.slots) for table in tables])
    each = np.repeat(np.arange(len(kind)), counts[kind])
    way = np.arange(len(each)) + (counts.cumsum()[kind] - counts[kind].cumsum())[each]
    slots = bases[each] + np.concatenate([table.slots for table in tables])[way]
    rows = np.column_stack([slots, way * top, way * top - space.projections[slots[:, 2]]])
    factors = np.concatenate([table.factors for table in tables]).ravel()
    return Links(rows, values[each], factors)


@lru_cache(maxsize=256)
def carried(algebra: Algebra, spins: tuple[int, ...], top: int, dtype: np.dtype) -> Links:
    """Return the links of the identity on a site, for channels that have these spins."""
    where = np.arange(len(spins))[:, None] * [1, 0, 1]
    return site_links(where, np.ones(len(spins), dtype), (np.array(spins),) * 2, algebra, LEFT, top)


def _links(mpo: ReducedMpo, side: int, top: int, dtype: np.dtype) -> list[Links]:
    links, frame = [], mpo.frame
    known: dict[Any, Links] = {}  # a lattice's cores repeat
    for i, core in enumerate(mpo.cores):
        where, (left, right) = np.argwhere(core), mpo.sectors[i : i + 2]
        # Rounding must not link channels of different sectors.
        reached = fuse(left[where[:, 0]], frame.added[i][side % PURE, where[:, 1]])
        where = where[reached == right[where[:, 2]]]
        values, spins = core[tuple(where.T)].astype(dtype), (spin(left), spin(right))
        key = frame.algebras[i], *(array.tobytes() for array in (where, values, *spins))
        known[key] = known.get(key) or site_links(where, values, spins, key[0], side, top)
        links.append(known[key])
    return links


def sparse_mpo(
    mpo: ReducedMpo, side: int, top: int, dtype: np.dtype, crossing: bool = False
) -> SparseMpo:
    """Return an operator that multiplies from one `side`, for spins below `top`."""
    across = mpo._replace(cores=crossing_cores(mpo.cores) if crossing else [])
    legs = list(map(mpo.frame.channel_leg, mpo.sectors))
    return SparseMpo(_links(mpo, side, top, dtype), legs, _links(across, side, top, dtype))


@lru_cache(maxsize=16)
def _parts(links: bytes, operators: bytes, dtype: np.dtype, frame: Multiplets, most: int) -> Parts:
    d, where = frame.algebras[0].d, np.frombuffer(links, np.int64).reshape(-1, 3)
    mpo = Mpo(where, np.frombuffer(operators, dtype).reshape(-1, d, d))
    return Parts(mpo.arrays(), frame, most)


def parts_of(mpo: Mpo, frame: Multiplets, most: int) -> Parts:
    """Return the `Parts` of an MPO. They are cached under its bytes, as arrays have no hash."""
    links, operators = mpo.links.astype(np.int64), mpo.operators
    return _parts(links.tobytes(), operators.tobytes(), operators.dtype, frame, most)


@lru_cache(maxsize=16)
def operator_of(parts: Parts, end: End, top: int, dtype: np.dtype) -> SparseMpo | None:
    """Return one of the `parts` for spins below `top`, or None if its terms cancel."""
    part = parts[end]
    return part and sparse_mpo(part, LEFT, top, dtype)
