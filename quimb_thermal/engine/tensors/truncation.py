"""Truncate a bond by the rule of Binder and Barthel: drop each Schmidt weight λ² below eps."""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np

from ..groups.labels import dimension
from ..native.jit import entry, kernel
from ..native.rows import matmul, scale, weight_of
from ..native.simd import Pointer, address, at
from .qr import Work, keep_alive, make_work, polish
from .schmidt import LOOSE_SLACK, SLACK, schmidt_room, schmidt_vectors
from .table import CHARGE, SIZE, START, STATES, WIDTH, Table, entries, row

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
    theta: Table, found: Pointer, weight: Pointer, threshold: float, max_bond: int
) -> tuple[float, float]:
    """Zero the weights of the Schmidt vectors to drop, given the number `found` in each sector.

    Returns the weight that fell below `threshold`, and the further weight lost to `max_bond`.
    """
    remaining, indices, lost, capped, i = 0, 0, 0.0, 0.0, 0
    for s in range(theta.sectors):
        states = dimension(row(theta, s)[CHARGE])
        for _ in range(found[s]):
            if weight[i] / states < threshold:
                lost += weight[i]
                weight[i] = 0.0
            else:
                remaining, indices = remaining + states, indices + 1
            i += 1
    while remaining > max_bond and indices > 1:  # a multiplet is not split
        dropped, states = _drop_lightest(theta, found, weight)
        capped, remaining, indices = capped + dropped, remaining - states, indices - 1
    return lost, capped


@kernel
def split(
    theta: Table,
    data: Pointer,
    rule: Rule,
    kept: Pointer,
    isometry: Pointer,
    centre: Pointer,
    scratch: tuple[Pointer, Pointer, Pointer, Work],
) -> Loss:
    """Write each block of `theta` as ``isometry[k, row]ᵀ centre[k, column]``, by a truncated SVD.

    `kept` receives the new size of each sector. The centre is normalised.
    """
    vectors, weight, spare, work = scratch
    total = weight_of(entries(theta), data)
    if not total > _VANISHED:
        return Loss(0.0, 0.0, 0.0)
    threshold, most = max(rule.eps, ROUNDING) * total, 0
    for s in range(theta.sectors):
        sector = row(theta, s)
        most += min(sector[SIZE], sector[WIDTH]) * dimension(sector[CHARGE])

    # However large eps is, the heaviest vector must be found and kept.
    resolved, may_cap = min(threshold, total / most), most > rule.max_bond
    found, unresolved, heaviest = 0, 0.0, 0.0
    for s in range(theta.sectors):
        sector = row(theta, s)
        m, n, kept[s] = sector[SIZE], sector[WIDTH], 0
        if m and n:
            block, c, weights = (
                at(data, sector[START]),
                at(vectors, sector[START]),
                at(weight, found),
            )
            kept[s], rest = schmidt_vectors(
                m, n, block, resolved, rule.slack, may_cap, c, weights, spare, work
            )
            for i in range(kept[s]):
                heaviest = max(heaviest, weights[i] / dimension(sector[CHARGE]))
            found, unresolved = found + kept[s], unresolved + rest
    lost, capped = _select(theta, kept, weight, min(threshold, heaviest), rule.max_bond)

    filled = 0
    for s in range(theta.sectors):
        sector = row(theta, s)
        m, n, k = sector[SIZE], sector[WIDTH], 0
        for i in range(kept[s]):
            if weight[i] > 0.0:
                scale(m, 1.0, at(vectors, sector[START] + i * m), at(isometry, k * m))
                k += 1
        weight = at(weight, kept[s])
        if k:
            k = polish(k, m, isometry, spare, work)
            for i in range(k * m):
                spare[i] = isometry[i].conjugate()
            matmul(k, n, m, spare, False, at(data, sector[START]), at(centre, filled))
            isometry, filled = at(isometry, k * m), filled + k * n
        kept[s] = k
    scale(filled, 1.0 / sqrt(weight_of(filled, centre)), centre, centre)
    return Loss(total, (unresolved + lost + capped) / total, capped / total)


@entry
def split_blocks(
    data: np.ndarray, table: np.ndarray, kept: np.ndarray, eps: float, max_bond: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float, float]:
    """Do as `qr_blocks`, by `split`. Also gives each weight kept, and the two shares lost."""
    size, longest, room = len(data), 1, 0
    for s in range(len(table)):
        m, n = table[s, SIZE], table[s, WIDTH]
        longest, room = max(longest, n), max(room, schmidt_room(n, m))
    work, owners = make_work(longest, data)
    cells, weights = np.empty(STATES * len(table), np.int64), np.empty(size + 1)
    spare = np.empty(2 * size + room, data.dtype)
    q, r = np.empty(size, data.dtype), np.empty(size, data.dtype)
    # `split` makes an isometry of the columns, so it gets each block transposed.
    theta, blocks = Table(len(table), STATES, address(cells)), address(spare)
    for s in range(len(table)):
        m, n, start, new = table[s, SIZE], table[s, WIDTH], table[s, START], row(theta, s)
        new[CHARGE], new[SIZE], new[WIDTH], new[START] = table[s, CHARGE], n, m, start
        for j in range(n):
            for i in range(m):
                blocks[start + j * m + i] = data[start + i * n + j]
    scratch = at(blocks, size), address(weights), at(blocks, 2 * size), work
    rule = Rule(eps, max_bond, SLACK)
    total, lost, capped = split(theta, blocks, rule, address(kept), address(q), address(r), scratch)
    filled = count = 0
    for s in range(len(table)):
        for _ in range(kept[s]):
            weights[count] = total * (1 - lost) * weight_of(table[s, SIZE], at(address(r), filled))
            filled, count = filled + table[s, SIZE], count + 1
    keep_alive(owners)
    cells[0], spare[0] = 0, 0.0
    return r, q, weights[:count], lost, capped
