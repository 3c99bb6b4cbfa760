"""Truncate a bond by the rule of Binder and Barthel: drop each Schmidt weight λ² below eps."""

from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from ..groups.labels import dimension
from ..native.jit import allocating, entry, in_parts, kernel
from ..native.rows import matmul, scale, weight_of
from ..native.simd import Pointer, address, at, keep_alive, retyped
from . import block_kernels
from .qr import Factors, polish
from .schmidt import LOOSE_SLACK, SLACK, schmidt_room, schmidt_vectors
from .table import CHARGE, SIZE, START, WIDTH, Table, entries, indices, row, view

# Double precision cannot tell a smaller normalised weight from zero.
ROUNDING = 1e-30
# Below this, products of weights would underflow.
_VANISHED = 1e-100
NO_CAP = 2**40


class Rule(NamedTuple):
    """Keep the Schmidt weights from `eps` on, resolved to `slack` × eps, and `max_bond` at most."""

    eps: float
    max_bond: int
    slack: float

    @classmethod
    def of(cls, eps: float, max_bond: int | None = None, fast: bool = False) -> "Rule":
        """Put the keywords in the types that kernels take. A `fast` threshold is less sharp."""
        return cls(float(eps), max_bond or NO_CAP, LOOSE_SLACK if fast else SLACK)

    @property
    def fast(self) -> bool:
        """Whether weights near `eps` are resolved only to about `eps`, which saves time."""
        return self.slack == LOOSE_SLACK


class Loss(NamedTuple):
    """The squared norm before a split, and the shares of it lost in all and to `max_bond`."""

    weight: float
    discarded: float
    capped: float


@kernel
def _drop_lightest(theta: Table, found: Pointer, weight: Pointer) -> tuple[float, int]:
    """Zero the weight of the index with the lightest states. Returns it, and their number."""
    lightest, least, states, i = 0, inf, 1, 0
    for s in range(theta.sectors):
        degeneracy = dimension(row(theta, s)[CHARGE])
        for _ in range(found[s]):
            if 0.0 < weight[i] < least * degeneracy:
                lightest, least, states = i, weight[i] / degeneracy, degeneracy
            i += 1
    weight[lightest] = 0.0
    return least * states, states


@kernel
def _select(
    theta: Table, found: Pointer, weight: Pointer, total: float, rule: Rule
) -> tuple[float, float]:
    """Zero the weights of the Schmidt vectors to drop, given the number `found` in each sector.

    Returns the weight that fell below eps × `total`, and the further weight lost to `max_bond`.
    """
    heaviest, i = 0.0, 0
    for s in range(theta.sectors):
        for _ in range(found[s]):
            heaviest, i = max(heaviest, weight[i] / dimension(row(theta, s)[CHARGE])), i + 1
    threshold = min(max(rule.eps, ROUNDING) * total, heaviest)
    remaining, multiplets, lost, capped, i = 0, 0, 0.0, 0.0, 0
    for s in range(theta.sectors):
        states = dimension(row(theta, s)[CHARGE])
        for _ in range(found[s]):
            if weight[i] / states < threshold:
                lost += weight[i]
                weight[i] = 0.0
            else:
                remaining, multiplets = remaining + states, multiplets + 1
            i += 1
    while remaining > rule.max_bond and multiplets > 1:  # a multiplet is not split
        dropped, states = _drop_lightest(theta, found, weight)
        capped, remaining, multiplets = capped + dropped, remaining - states, multiplets - 1
    return lost, capped


@kernel
def _resolution(theta: Table, total: float, rule: Rule) -> tuple[float, bool]:
    """Return the least weight of a Schmidt vector to be found, and whether the cap may bind."""
    most = 0
    for s in range(theta.sectors):
        sector = row(theta, s)
        most += min(sector[SIZE], sector[WIDTH]) * dimension(sector[CHARGE])
    # However large eps is, the heaviest vector must be found and kept.
    return min(max(rule.eps, ROUNDING) * total, total / max(most, 1)), most > rule.max_bond


@kernel
def _projected(
    shape: tuple[int, int, int],
    block: Pointer,
    found: tuple[Pointer, Pointer],
    out: tuple[Pointer, Pointer],
    spare: Pointer,
) -> int:
    """Write `out`, the isometry and the centre of one block, and return their number of rows.

    The `shape` is that of the block, and the number of the (vectors, weights) that were `found`.
    """
    (m, n, count), (vectors, weight), (isometry, centre), k = shape, found, out, 0
    for i in range(count):
        if weight[i] > 0.0:
            scale(m, 1.0, at(vectors, i * m), at(isometry, k * m))
            k += 1
    if k:
        k = polish(k, m, isometry, spare)
        for i in range(k * m):
            spare[i] = isometry[i].conjugate()
        matmul(k, n, m, spare, False, block, centre)
    return k


@kernel
def split(
    theta: Table,
    data: Pointer,
    rule: Rule,
    kept: Pointer,
    isometry: Pointer,
    centre: Pointer,
    scratch: tuple[Pointer, Pointer],
) -> Loss:
    """Write each block of `theta` as ``isometry[k, row]ᵀ centre[k, column]``, by a truncated SVD.

    `kept` receives the new size of each sector. The centre is normalised. The first `scratch` is as
    large as `theta`, and the second has an entry for each row besides the largest `schmidt_room`.
    """
    vectors, weight = scratch[0], retyped(scratch[1], np.float64)
    spare = at(scratch[1], indices(theta, theta.sectors))
    total = weight_of(entries(theta), data)
    if not total > _VANISHED:
        return Loss(0.0, 0.0, 0.0)
    resolved, may_cap = _resolution(theta, total, rule)
    found, unresolved = 0, 0.0
    for s in range(theta.sectors):
        sector = row(theta, s)
        m, n, start, kept[s] = sector[SIZE], sector[WIDTH], sector[START], 0
        if m and n:
            block, c, weights = at(data, start), at(vectors, start), at(weight, found)
            kept[s], rest = schmidt_vectors(
                m, n, block, resolved, rule.slack, may_cap, c, weights, spare
            )
            found, unresolved = found + kept[s], unresolved + rest
    lost, capped = _select(theta, kept, weight, total, rule)

    filled = 0
    for s in range(theta.sectors):
        sector = row(theta, s)
        m, n, start = sector[SIZE], sector[WIDTH], sector[START]
        schmidt, out = (at(vectors, start), weight), (isometry, at(centre, filled))
        k = _projected((m, n, kept[s]), at(data, start), schmidt, out, spare)
        weight, isometry, filled = at(weight, kept[s]), at(isometry, k * m), filled + k * n
        kept[s] = k
    scale(filled, 1.0 / sqrt(weight_of(filled, centre)), centre, centre)
    return Loss(total, (unresolved + lost + capped) / total, capped / total)


# `split_blocks` does the same in stages that threads can share. `split` makes an isometry of the
# columns, so the stages transpose each block. Each of its rows has a place for a weight.


@in_parts(cost=1000)
def _stage_vectors(
    first: int, last: int, data: np.ndarray, table: np.ndarray, total: float, rule: Rule, found: Any
) -> None:
    blocks, vectors, weights, unresolved = found
    resolved, may_cap = _resolution(view(table), total, rule)
    for s in range(first, last):
        n, m, start = table[s, SIZE], table[s, WIDTH], table[s, START]
        block, c = at(address(blocks), start), at(address(vectors), start)
        for j in range(m):
            for i in range(n):
                block[j * n + i] = data[start + i * m + j]
        if m:
            spare = np.empty(schmidt_room(m, n), data.dtype)
            weight = at(address(weights), indices(view(table), s))
            _, unresolved[s] = schmidt_vectors(
                m, n, block, resolved, SLACK, may_cap, c, weight, address(spare)
            )
            keep_alive(spare)


@entry
def _stage_selection(table: np.ndarray, total: float, rule: Rule, found: Any) -> tuple[float, ...]:
    counts = table[:, SIZE].copy()
    lost, capped = _select(view(table), address(counts), address(found[2]), total, rule)
    keep_alive(counts)
    for s in range(len(table)):
        lost += found[3][s]
    return (lost + capped) / total, capped / total


@in_parts(cost=400)
def _stage_projection(first: int, last: int, table: np.ndarray, found: Any, out: Factors) -> None:
    (blocks, vectors, weights, _), (kept, r, q) = found, out
    for s in range(first, last):
        n, m, start = table[s, SIZE], table[s, WIDTH], table[s, START]
        spare = np.empty(schmidt_room(m, n), r.dtype)
        schmidt = at(address(vectors), start), at(address(weights), indices(view(table), s))
        block, to = at(address(blocks), start), (at(address(q), start), at(address(r), start))
        kept[s] = _projected((m, n, n), block, schmidt, to, address(spare))
        keep_alive(spare)


@entry
def _stage_norm(table: np.ndarray, kept: np.ndarray, r: np.ndarray, weights: np.ndarray) -> int:
    """Normalise r, after writing the weight of each of its rows. Returns their number."""
    count, total = 0, 0.0
    for s in range(len(table)):
        for k in range(kept[s]):
            n = table[s, SIZE]
            weights[count] = weight_of(n, at(address(r), table[s, START] + k * n))
            count, total = count + 1, total + weights[count]
    for s in range(len(table)):
        block = at(address(r), table[s, START])
        scale(kept[s] * table[s, SIZE], 1.0 / sqrt(total), block, block)
    return count


@allocating
def split_blocks(
    data: np.ndarray, table: np.ndarray, rule: Rule, out: Factors
) -> tuple[np.ndarray, float, float]:
    """Do as `qr_blocks`, by a truncated SVD. Returns each weight kept, and the two shares lost."""
    sectors, size, total = len(table), len(data), block_kernels.weight(data)
    if not total > _VANISHED:
        return np.zeros(0), 0.0, 0.0
    weights = np.zeros(table[:, SIZE].sum())
    found = np.empty(size, data.dtype), np.empty(size, data.dtype), weights, np.zeros(sectors)
    _stage_vectors(sectors, size, data, table, total, rule, found)
    discarded, capped = _stage_selection(table, total, rule, found)
    _stage_projection(sectors, size, table, found, out)
    return weights[: _stage_norm(table, out[0], out[1], weights)], discarded, capped
