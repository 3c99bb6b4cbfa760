"""Apply layers of two-site gates, truncating in mixed-canonical gauge.

A sweep carries the canonical centre from one end to the other. Each tensor is stored with the bond
that faces the centre as its inner bond, so a sweep reads a right-canonical chain and writes the
mirror image of one. One routine therefore serves both directions, and never changes its input::

    written        centre   still to read
    ▷──▷──▷──▷──────●──────◁──◁──◁──◁
    │  │  │  │      │      │  │  │  │
                    └─gate─┘
"""

from math import inf, log, sqrt

import numpy as np

from .blocks import (
    Bond,
    Layout,
    Pair,
    Tensors,
    apply_gate,
    bond_of,
    find,
    lay_out,
    size_of,
    turn,
    width,
)
from .jit import allocating, entry, inlined, kernel
from .orthogonalise import PANEL, Work, orthogonalise
from .rows import clear, matmul, scale, weight_of
from .schmidt import schmidt_room
from .simd import Pointer, address, at
from .split import split

# Columns of the record that each layer leaves.
LOG_NORM, DISCARDED, CAPPED = range(3)


@inlined
def _middle(old: Bond, behind: Bond, p: int, local: Pointer, sign: int, space: Bond) -> Bond:
    """List the old sectors of a bond, then the empty ones that `p` local states could fill."""
    count = old.count
    for s in range(count):
        space.charge[s], space.size[s] = old.charge[s], old.size[s]
    for j in range(behind.count):
        for state in range(p):
            charge = behind.charge[j] + sign * local[state]
            if find(Bond(count, space.charge, space.size), charge) < 0:
                space.charge[count], space.size[count] = charge, 0
                count += 1
    return Bond(count, space.charge, space.size)


@kernel
def _move(
    middle: Bond,
    layouts: tuple[Layout, Layout],
    tensor: Pointer,
    following: Pointer,
    out: tuple[Pointer, Pointer, Pointer],
    spare: Pointer,
    work: Work,
) -> float:
    """Pass the centre from `tensor` to `following` without truncation, and return its weight."""
    rows, columns = layouts
    kept, isometry, centre = out
    entries = 0
    for s in range(middle.count):
        entries += middle.size[s] * width(rows, s)
    total = weight_of(entries, tensor)
    for s in range(middle.count):
        size, m, n = middle.size[s], width(rows, s), width(columns, s)
        k, _ = orthogonalise(size, m, tensor, 1e-200 * total, spare, work)
        scale(k * m, 1.0, tensor, isometry)
        scale(k * size, 1.0 / sqrt(total), spare, spare)
        matmul(k, n, size, spare, False, following, centre)
        kept[s] = k
        tensor, following = at(tensor, size * m), at(following, size * n)
        isometry, centre = at(isometry, k * m), at(centre, k * n)
    return total


@allocating
def _sweep(
    chain: Tensors,
    mirrored: bool,
    gates: tuple[Pointer, Pointer, int, bool],
    eps: float,
    max_bond: int,
    record: Pointer,
    sizes: Pointer,
    scratch: np.ndarray,
) -> tuple[Tensors, np.ndarray, float]:
    """Apply one layer. Returns the new chain, the scratch space, and the operations spent."""
    matrices, which, d, both_legs = gates
    L, p = chain.local.shape
    dtype = chain.data.dtype
    sign, near, far = (-1, 1, 0) if mirrored else (1, 0, 1)

    sectors = longest = 0
    for b in range(L + 1):
        sectors = max(sectors, bond_of(chain, b).count * (p + 1))
        longest = max(longest, size_of(bond_of(chain, b)) * p)
    table = 3 * (p + 1) * sectors
    integers = np.empty(2 * table + 5 * (sectors + 1) + longest, np.int64)
    reals = np.empty(3 * longest, np.float64)
    panel = np.empty(PANEL * longest, dtype)
    tables, lists = address(integers), at(address(integers), 2 * table)
    space = Bond(0, lists, at(lists, sectors + 1))
    kept, turned_at, theta_at = (
        at(lists, 2 * (sectors + 1)),
        at(lists, 3 * (sectors + 1)),
        at(lists, 4 * (sectors + 1)),
    )
    weights = at(address(reals), 2 * longest)
    work = Work(
        address(reals), at(address(reals), longest), at(lists, 5 * (sectors + 1)), address(panel)
    )

    data = np.empty(len(chain.data) * 5 // 4 + 64, dtype)
    new = Tensors(
        chain.data,
        np.empty(L, np.int64),
        np.empty(L + 1, np.int64),
        np.empty(L + 1, np.int64),
        np.empty((L + 1) * sectors, np.int64),
        np.empty((L + 1) * sectors, np.int64),
        chain.local,
    )
    site = L - 1 if mirrored else 0
    new.first[site + near], new.count[site + near] = 0, 1
    new.charge[0], new.size[0] = bond_of(chain, site + near).charge[0], 1
    used, listed, effort = 0, 1, 0.0
    held = np.empty(1024, dtype)
    centre = at(address(chain.data), chain.start[site])

    for remaining in range(L - 1, -1, -1):
        following = site + sign if remaining else site
        gate = which[site - near] if remaining else -1
        local = at(address(chain.local), site * p)
        behind, old = bond_of(new, site + near), bond_of(chain, site + far)
        ahead = bond_of(chain, following + far)
        middle = _middle(old, behind, p if gate >= 0 else 0, local, sign, space)
        rows = lay_out(middle, behind, p, local, -sign, tables)
        columns = lay_out(
            middle,
            Bond(ahead.count if remaining else 0, ahead.charge, ahead.size),
            p,
            at(address(chain.local), following * p),
            sign,
            at(tables, table),
        )

        turned_at[0] = theta_at[0] = written = carried = spare_size = 0
        for s in range(middle.count):
            size, m, n = middle.size[s], width(rows, s), width(columns, s)
            rank = min(m, n) if gate >= 0 else size
            turned_at[s + 1] = turned_at[s] + size * m
            theta_at[s + 1] = theta_at[s] + (m * n if gate >= 0 else 0)
            spare_size = max(spare_size, schmidt_room(m, n) if gate >= 0 else size * m)
            written += rank * m
            carried += rank * n
            effort += (size + 30.0) * (m + 4) * (n + 4)
        pair_size = theta_at[middle.count]
        need = turned_at[middle.count] + 2 * pair_size + spare_size
        if need > len(scratch):
            scratch = np.empty(need * 3 // 2, dtype)
        if used + written > len(data):
            larger = np.empty((used + written) * 5 // 4, dtype)
            scale(used, 1.0, address(data), address(larger))
            data = larger
        tensor = address(scratch)
        theta = at(tensor, turned_at[middle.count])
        other, spare = at(theta, pair_size), at(theta, 2 * pair_size)
        turn(centre, behind, middle, rows, turned_at, tensor)
        if carried > len(held):
            held = np.empty(carried * 3 // 2, dtype)
        centre, isometry = address(held), at(address(data), used)
        source = at(address(chain.data), chain.start[following])

        if gate < 0:
            weight = _move(
                middle, (rows, columns), tensor, source, (kept, isometry, centre), spare, work
            )
        else:
            for s in range(middle.count):
                size, m, n = middle.size[s], width(rows, s), width(columns, s)
                if size:
                    matmul(
                        m, n, size, at(tensor, turned_at[s]), True, source, at(theta, theta_at[s])
                    )
                else:
                    clear(m * n, at(theta, theta_at[s]))
                source = at(source, size * n)
            pair = Pair(middle.count, behind, rows, columns, theta_at)
            for leg in range(2 if both_legs else 1):
                apply_gate(pair, at(matrices, gate * d**4), d, mirrored, leg == 1, theta, other)
                theta, other = other, theta
            weight, discarded, capped = split(
                pair, theta, eps, max_bond, kept, isometry, centre, (other, weights, spare, work)
            )
            record[DISCARDED] += discarded
            record[CAPPED] += capped
        if not 0.0 < weight < inf:
            record[LOG_NORM] = -inf
            return chain, scratch, inf
        record[LOG_NORM] += 0.5 * log(weight)

        new.start[site], new.first[site + far] = used, listed
        for s in range(middle.count):
            if kept[s]:
                new.charge[listed], new.size[listed] = middle.charge[s], kept[s]
                listed += 1
                used += kept[s] * width(rows, s)
        new.count[site + far] = listed - new.first[site + far]
        if remaining:
            sizes[site - near] = size_of(bond_of(new, site + far))
        site = following

    # A last use, so that the arrays behind the pointers live until here.
    held[0], panel[0], reals[0], integers[0] = 0.0, 0.0, 0.0, 0
    lists_of_sectors = new.first, new.count, new.charge[:listed], new.size[:listed]
    return Tensors(data[:used], new.start, *lists_of_sectors, new.local), scratch, effort


@entry
def run_layers(
    chain: Tensors,
    mirrored: bool,
    matrices: np.ndarray,
    which: np.ndarray,
    layers: np.ndarray,
    both_legs: bool,
    eps: float,
    max_bond: int,
    budget: float,
    records: np.ndarray,
    sizes: np.ndarray,
    scratch: np.ndarray,
) -> tuple[tuple[np.ndarray, ...], np.ndarray, int]:
    """Sweep once for each of `layers`, or until about `budget` operations are spent.

    In layer k, bond b gets the gate ``matrices[which[layers[k], b]]``, or none where that index is
    negative. Row k of `records` and `sizes` describes it. Returns the fields of the chain,
    the scratch space, which is dear to map anew, and the layers done.
    """
    d = int(sqrt(matrices.shape[1]) + 0.5)
    bonds = which.shape[1]
    done = 0
    while done < len(layers) and budget > 0.0:
        gates = (address(matrices), at(address(which), layers[done] * bonds), d, both_legs)
        record = at(address(records), done * records.shape[1])
        chain, scratch, effort = _sweep(
            chain, mirrored, gates, eps, max_bond, record, at(address(sizes), done * bonds), scratch
        )
        mirrored = not mirrored
        budget -= effort
        done += 1
    # A plain tuple: building a named one would run Python code, in which a Ctrl-C cannot be raised.
    data, start, first, count, charge, size, local = chain
    return (data, start, first, count, charge, size, local), scratch, done
