"""Matrix elements of products of site operators, between two reduced states.

An environment has a channel for each sector and projection that the operators so far can have.
Channels are rows as in `reduction`. They are passed as bytes, so that the links can be cached.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ..groups.algebra import LEFT, Algebra
from ..groups.labels import spin
from ..groups.multiplets import Multiplets
from ..operators.environment import extended
from ..operators.links import Links, reflected
from ..tensors.tensor import Tensor
from .recoupling import site_links
from .reduction import SECTOR, core_of, crossed


class Side(NamedTuple):
    """An environment, and the bytes of its channels."""

    env: Tensor
    channels: bytes


def _rows(channels: bytes) -> np.ndarray:
    return np.frombuffer(channels, np.int64).reshape(-1, 3)


@lru_cache(maxsize=512)
def _step(
    site: tuple[Algebra, bytes],
    factor: tuple[bytes, np.dtype],
    near: bytes,
    wanted: bytes | None,
    top: int,
    back: bool,
) -> tuple[Links, bytes] | None:
    """Return a site's links and the channels beyond it, or None if the operator leads to none.

    If channels are `wanted`, only links to those are kept.
    """
    algebra, slots, matrix = site[0], np.frombuffer(site[1], np.int64), np.frombuffer(*factor)
    core = core_of(matrix[None, None], algebra)
    far, where, values = crossed(_rows(near), core, algebra, slots, 2 * top, back)
    if wanted is not None:
        found, index = np.nonzero((far[where[:, 2], None] == _rows(wanted)).all(axis=2))
        far, where, values = _rows(wanted), np.c_[where[found, :2], index], values[found]
    if not len(values):
        return None
    spins = spin(_rows(near)[:, SECTOR]), spin(far[:, SECTOR])
    if back:
        where, spins = where[:, ::-1], spins[::-1]
    links = site_links(where, values, spins, algebra, LEFT, top)
    return reflected(links) if back else links, far.tobytes()


def span_elements(
    bras: list[Tensor],
    kets: list[Tensor],
    frame: Multiplets,
    top: int,
    ends: tuple[Side, Side],
    spans: np.ndarray,
    factors: tuple[np.ndarray, np.ndarray, np.ndarray],
) -> np.ndarray:
    """Do as `State.span_elements`, given the environments on the first and the last bond."""
    dtype, legs = kets[0].data.dtype, {}
    before, within, after = (np.asarray(part, dtype) for part in factors)

    def across(
        side: Side | None, i: int, factor: np.ndarray, wanted: bytes | None, back: bool = False
    ) -> Side | None:
        site = frame.algebras[i], frame.added[i][LEFT].tobytes()
        matrix = factor.tobytes(), dtype
        if not (side and (step := _step(site, matrix, side.channels, wanted, top, back))):
            return None
        links, far = step
        if far not in legs:
            legs[far] = frame.channel_leg(_rows(far)[:, SECTOR])
        ket, bra = (mps[i].transposed() if back else mps[i] for mps in (kets, bras))
        return Side(extended(side.env, links, legs[far], ket, bra.transposed()), far)

    side: Side | None = ends[1]
    rights, needed = {len(kets): side}, set(spans[:, 1].tolist())
    for i in range(len(kets) - 1, min(needed) - 1, -1):
        side = across(side, i, after[i], None, back=True)
        rights[i] = side if i in needed else None

    side, values = ends[0], np.zeros(len(spans), dtype)
    reached, firsts = 0, np.r_[0, np.cumsum(spans[:, 1] - spans[:, 0])]
    for k in np.argsort(spans[:, 0], kind="stable").tolist():
        start, end = spans[k].tolist()
        for i in range(reached, start):
            side = across(side, i, before[i], None)
        reached, left, right = start, side, rights[end]
        for i in range(start, end) if right else ():
            wanted = right.channels if right and i == end - 1 else None
            left = across(left, i, within[firsts[k] + i - start], wanted)
        if left and right:
            values[k] = left.env.data @ right.env.data
    return values
