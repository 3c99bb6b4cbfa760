"""Truncate a two-site wave function by the paper's rule."""

from math import inf, sqrt
from typing import NamedTuple

from .blocks import Pair, width
from .native.jit import kernel
from .native.rows import matmul, scale, weight_of
from .native.simd import Pointer, at
from .orthogonalise import Work, polish
from .schmidt import schmidt_vectors

# Double precision cannot tell a smaller normalised weight from zero.
ROUNDING = 1e-30
# Below this, products of weights would underflow.
_VANISHED = 1e-100


class Outcome(NamedTuple):
    """The weight before a split, and the shares of it lost in all and to `max_bond`."""

    weight: float
    discarded: float
    capped: float


@kernel
def _drop_lightest(n: int, weight: Pointer) -> float:
    """Mark the lightest of the weights still kept by zeroing it, and return it."""
    lightest, value = 0, inf
    for i in range(n):
        if 0.0 < weight[i] < value:
            lightest, value = i, weight[i]
    weight[lightest] = 0.0
    return value


@kernel
def split(
    pair: Pair,
    theta: Pointer,
    eps: float,
    max_bond: int,
    slack: float,
    kept: Pointer,
    isometry: Pointer,
    centre: Pointer,
    scratch: tuple[Pointer, Pointer, Pointer, Work],
) -> Outcome:
    """Factor `theta` into ``isometry[k, (state, behind)]`` and ``centre[k, (state, ahead)]``.

    `kept` receives the new size of each sector. The centre is normalised.
    """
    vectors, weight, spare, work = scratch
    total = weight_of(pair.start[pair.sectors], theta)
    if not total > _VANISHED:
        return Outcome(0.0, 0.0, 0.0)
    threshold = max(eps, ROUNDING) * total
    rank_bound = 0
    for s in range(pair.sectors):
        rank_bound += min(width(pair.rows, s), width(pair.columns, s))

    found, lost = 0, 0.0
    for s in range(pair.sectors):
        m, n = width(pair.rows, s), width(pair.columns, s)
        kept[s] = 0
        if m and n:
            block, c = at(theta, pair.start[s]), at(vectors, pair.start[s])
            # However large eps is, the heaviest vector must be found.
            resolved = min(threshold, total / rank_bound)
            kept[s], rest = schmidt_vectors(
                m,
                n,
                block,
                resolved,
                slack,
                rank_bound > max_bond,
                c,
                at(weight, found),
                spare,
                work,
            )
            found += kept[s]
            lost += rest

    heaviest, remaining, capped = 0.0, 0, 0.0
    for i in range(found):
        heaviest = max(heaviest, weight[i])
    for i in range(found):
        if weight[i] < min(threshold, heaviest):
            lost += weight[i]
            weight[i] = 0.0
        else:
            remaining += 1
    for _ in range(remaining - max_bond):
        capped += _drop_lightest(found, weight)

    out = centre
    for s in range(pair.sectors):
        m, n = width(pair.rows, s), width(pair.columns, s)
        k = 0
        for i in range(kept[s]):
            if weight[i] > 0.0:
                scale(m, 1.0, at(vectors, pair.start[s] + i * m), at(isometry, k * m))
                k += 1
        weight = at(weight, kept[s])
        if k:
            k = polish(k, m, isometry, spare, work)
            for i in range(k * m):
                spare[i] = isometry[i].conjugate()
            matmul(k, n, m, spare, False, at(theta, pair.start[s]), out)
            isometry, out = at(isometry, k * m), at(out, k * n)
        kept[s] = k

    entries = 0
    for s in range(pair.sectors):
        entries += kept[s] * width(pair.columns, s)
    scale(entries, 1.0 / sqrt(weight_of(entries, centre)), centre, centre)
    return Outcome(total, (lost + capped) / total, capped / total)
