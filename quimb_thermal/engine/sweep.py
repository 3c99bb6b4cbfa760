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
from typing import NamedTuple

import numpy as np

from .blocks import Pair, Tensors, apply_gate, bond_of, size_of, turn, width
from .native.jit import allocating, entry, kernel
from .native.rows import clear, matmul, scale, weight_of
from .native.simd import Pointer, address, at
from .orthogonalise import orthogonalise
from .split import Outcome, split
from .workspace import (
    Buffers,
    Cut,
    Tables,
    blank,
    buffers_in,
    cut_after,
    enlarged,
    list_bond,
    make_tables,
    needs_of,
)

# What a layer leaves: ln of the norm taken out, the weight lost, and the part lost to `max_bond`.
RECORD = np.dtype([("log_norm", float), ("discarded", float), ("capped", float)])


class Rule(NamedTuple):
    """How every gate of a layer acts, and is truncated."""

    d: int
    mirrored: bool
    both_legs: bool
    eps: float
    max_bond: int
    slack: float


class Passage(NamedTuple):
    """The two sites at a cut: as they are read, and where they are written."""

    centre: Pointer
    following: Pointer
    isometry: Pointer
    new_centre: Pointer


@kernel
def _contract(cut: Cut, following: Pointer, space: Buffers, tables: Tables) -> Pair:
    """Multiply the turned centre and the following site, into `theta`."""
    for s in range(cut.middle.count):
        size, m, n = cut.middle.size[s], width(cut.rows, s), width(cut.columns, s)
        block = at(space.theta, tables.theta_at[s])
        if size:
            matmul(m, n, size, at(space.turned, tables.turned_at[s]), True, following, block)
        else:
            clear(m * n, block)
        following = at(following, size * n)
    return Pair(cut.middle.count, cut.behind, cut.rows, cut.columns, tables.theta_at)


@kernel
def gate_turned(
    gate: Pointer, rule: Rule, cut: Cut, sites: Passage, space: Buffers, tables: Tables
) -> Outcome:
    """Take the centre, which has been turned to face a cut, across it through a gate."""
    theta, other = space.theta, space.other
    # Contract it with the following site.
    pair = _contract(cut, sites.following, space, tables)
    # Apply the gate to the physical legs, and perhaps its conjugate to the ancillas.
    for leg in range(2 if rule.both_legs else 1):
        apply_gate(pair, gate, rule.d, rule.mirrored, leg == 1, theta, other, tables.sources)
        theta, other = other, theta
    # Drop the light Schmidt vectors, and write the others and the normalised new centre.
    scratch = other, tables.weights, space.spare, tables.work
    return split(
        pair,
        theta,
        rule.eps,
        rule.max_bond,
        rule.slack,
        tables.kept,
        sites.isometry,
        sites.new_centre,
        scratch,
    )


@kernel
def _move(cut: Cut, sites: Passage, space: Buffers, tables: Tables) -> Outcome:
    """Take the turned centre across a cut that has no gate, and so needs no truncation."""
    tensor, spare = space.turned, space.spare
    _, following, isometry, centre = sites
    total = weight_of(tables.turned_at[cut.middle.count], tensor)
    for s in range(cut.middle.count):
        size, m, n = cut.middle.size[s], width(cut.rows, s), width(cut.columns, s)
        k, _ = orthogonalise(size, m, tensor, 1e-200 * total, spare, tables.work)
        scale(k * m, 1.0, tensor, isometry)
        scale(k * size, 1.0 / sqrt(total), spare, spare)
        matmul(k, n, size, spare, False, following, centre)
        tables.kept[s] = k
        tensor, following = at(tensor, size * m), at(following, size * n)
        isometry, centre = at(isometry, k * m), at(centre, k * n)
    return Outcome(total, 0.0, 0.0)


@allocating
def _sweep(
    chain: Tensors,
    matrices: Pointer,
    which: Pointer,
    rule: Rule,
    record: np.void,
    sizes: Pointer,
    scratch: np.ndarray,
) -> tuple[Tensors, np.ndarray, float]:
    """Apply one layer. Returns the new chain, the scratch space, and the operations spent."""
    L, dtype = len(chain.start), chain.data.dtype
    site, sign, near, far = (L - 1, -1, 1, 0) if rule.mirrored else (0, 1, 0, 1)
    tables, sectors, owners = make_tables(chain, rule.d)
    new = blank(chain, site + near, sectors)
    data, held = np.empty(len(chain.data) * 5 // 4 + 64, dtype), np.empty(1024, dtype)
    centre = at(address(chain.data), chain.start[site])
    used, listed, effort = 0, 1, 0.0
    for remaining in range(L - 1, -1, -1):
        following = site + sign if remaining else site
        gate = which[site - near] if remaining else -1
        cut = cut_after(site, sign, gate >= 0, chain, new, tables)
        needs = needs_of(cut, gate >= 0, tables)
        if needs.scratch > len(scratch):
            scratch = enlarged(scratch, needs.scratch, 0)
        if used + needs.isometry > len(data):
            data = enlarged(data, used + needs.isometry, used)
        if needs.centre > len(held):
            held = enlarged(held, needs.centre, len(held))
            centre = address(held) if remaining < L - 1 else centre
        space = buffers_in(address(scratch), cut, tables)
        source = at(address(chain.data), chain.start[following])
        sites = Passage(centre, source, at(address(data), used), address(held))
        turn(centre, cut.behind, cut.middle, cut.rows, tables.turned_at, space.turned)
        if gate < 0:
            outcome = _move(cut, sites, space, tables)
        else:
            outcome = gate_turned(at(matrices, gate * rule.d**4), rule, cut, sites, space, tables)
        if not 0.0 < outcome.weight < inf:
            record["log_norm"] = -inf
            return chain, scratch, inf
        record["log_norm"] += 0.5 * log(outcome.weight)
        record["discarded"] += outcome.discarded
        record["capped"] += outcome.capped

        new.start[site] = used
        used += list_bond(new, site + far, listed, cut, tables.kept)
        listed += new.count[site + far]
        if remaining:
            sizes[site - near] = size_of(bond_of(new, site + far))
        site, centre, effort = following, sites.new_centre, effort + needs.effort

    # A last use, so that the arrays behind the pointers live until here.
    held[0], owners[0][0], owners[1][0], owners[2][0] = 0.0, 0, 0.0, 0.0
    lists_of_sectors = new.first, new.count, new.charge[:listed], new.size[:listed]
    return Tensors(data[:used], new.start, *lists_of_sectors, new.local), scratch, effort


@entry
def run_layers(
    chain: Tensors,
    matrices: np.ndarray,
    which: np.ndarray,
    layers: np.ndarray,
    rule: Rule,
    budget: float,
    most_entries: int,
    records: np.ndarray,
    sizes: np.ndarray,
    scratch: np.ndarray,
) -> tuple[tuple[np.ndarray, ...], np.ndarray, int]:
    """Sweep once for each of `layers`, or until `budget` operations or `most_entries` are passed.

    In layer k, bond b gets the gate ``matrices[which[layers[k], b]]``, or none where that index is
    negative. Row k of `records` and `sizes` describes it. Returns the fields of the chain,
    the scratch space, which is dear to map anew, and the layers done.
    """
    d, mirrored, both_legs, eps, max_bond, slack = rule
    bonds = which.shape[1]
    done = 0
    while done < len(layers) and budget > 0.0 and (not done or len(chain.data) <= most_entries):
        rule = Rule(d, mirrored, both_legs, eps, max_bond, slack)
        gates, row = at(address(which), layers[done] * bonds), at(address(sizes), done * bonds)
        chain, scratch, effort = _sweep(
            chain, address(matrices), gates, rule, records[done], row, scratch
        )
        mirrored = not mirrored
        budget -= effort
        done += 1
    # A plain tuple: building a named one would run Python code, in which a Ctrl-C cannot be raised.
    data, start, first, count, charge, size, local = chain
    return (data, start, first, count, charge, size, local), scratch, done
