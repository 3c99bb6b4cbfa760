"""Apply layers of two-site gates to a finite MPS, truncating in mixed-canonical gauge.

A sweep carries the orthogonality centre from one end to the other. Each tensor is stored with the
bond that faces the centre as its inner bond, so a sweep reads a right-canonical MPS and writes the
reflection of one. One routine therefore serves both directions, and never changes its input::

    written        centre   still to read
    ▷──▷──▷──▷──────●──────◁──◁──◁──◁
    │  │  │  │      │      │  │  │  │
                    └─gate─┘
"""

from math import inf, log

import numpy as np

from ..groups.labels import dimension, spin
from ..native.jit import allocating, entry
from ..native.simd import Pointer, address, at, keep_alive
from ..tensors.table import CHARGE, SIZE, Packed, Table, bond_of, entries, row, transpose, view
from ..tensors.truncation import Rule
from .gate import Passage, through_gate, through_qr
from .workspace import GateTables, cut_between, enlarged, gate_from, list_kept, room_for_cut

# What a layer leaves: ln of the norm taken out, the weight lost, and the part lost to `max_bond`.
RECORD = np.dtype([("log_norm", float), ("discarded", float), ("capped", float)])


@allocating
def _sweep(
    mps: Packed,
    tables: GateTables,
    acting: tuple[int, bool, bool],
    which: Pointer,
    rule: Rule,
    record: np.void,
    sizes: Pointer,
    scratch: np.ndarray,
) -> tuple[Packed, np.ndarray, float]:
    """Apply one layer. Returns the new MPS, the scratch space, and the operations spent."""
    (L, p), reflected = mps.local.shape, acting[1]
    site, step, near, far = (L - 1, -1, 1, 0) if reflected else (0, 1, 0, 1)
    most = 0
    for b in range(L + 1):
        most = max(most, mps.sectors[b])
    room = room_for_cut(most, p)
    start = np.empty(L, np.int64)
    first, sectors = np.empty(L + 1, np.int64), np.empty(L + 1, np.int64)
    bonds = np.empty(((L + 1) * most * (p + 1), 2), np.int64)
    data = np.empty(len(mps.data) * 5 // 4 + 64, mps.data.dtype)
    held = np.empty(1024, mps.data.dtype)  # the centre, between one cut and the next

    behind, centre = bond_of(mps, site + near), at(address(mps.data), mps.start[site])
    first[site + near], sectors[site + near] = 0, 1
    bonds[0, CHARGE], bonds[0, SIZE] = behind.cells[CHARGE], 1
    used, listed, effort = 0, 1, 0.0
    for remaining in range(L - 1, -1, -1):
        following = site + step if remaining else site
        index = which[site - near] if remaining else -1
        ahead = bond_of(mps, following + far)
        three = behind, bond_of(mps, site + far), ahead if remaining else Table(0, 2, ahead.cells)
        legs = at(address(mps.local), site * p), at(address(mps.local), following * p)
        gate = gate_from(tables, max(index, 0), acting)
        cut, needs = cut_between(three, p, legs, gate, index >= 0, view(room))
        if needs.scratch > len(scratch):
            scratch = enlarged(scratch, needs.scratch, 0)
        transpose(centre, cut.centre, address(scratch), cut.near)
        if used + needs.isometry > len(data):
            data = enlarged(data, used + needs.isometry, used)
        if needs.centre > len(held):
            held = enlarged(held, needs.centre, 0)
        source = at(address(mps.data), mps.start[following])
        sites = Passage(address(scratch), source, at(address(data), used), address(held))
        spare = at(address(scratch), entries(cut.near))
        if index < 0:
            loss = through_qr(cut, sites, spare)
        else:
            loss = through_gate(gate, rule, cut, sites, spare)
        if not 0.0 < loss.weight < inf:
            record["log_norm"] = -inf
            return mps, scratch, inf
        record["log_norm"] += 0.5 * log(loss.weight)
        record["discarded"] += loss.discarded
        record["capped"] += loss.capped

        behind, written = list_kept(cut, at(address(bonds), 2 * listed))
        start[site], first[site + far], sectors[site + far] = used, listed, behind.sectors
        for s in range(behind.sectors if remaining else 0):
            sizes[site - near] += row(behind, s)[SIZE] * dimension(row(behind, s)[CHARGE])
        used, listed, effort = used + written, listed + behind.sectors, effort + needs.effort
        site, centre = following, sites.centre

    keep_alive((room, held))
    return Packed(data[:used], start, first, sectors, bonds[:listed], mps.local), scratch, effort


@entry
def run_layers(
    mps: Packed,
    tables: GateTables,
    which: np.ndarray,
    layers: np.ndarray,
    acting: tuple[int, bool, bool],
    rule: Rule,
    limits: tuple[float, int],
    records: np.ndarray,
    sizes: np.ndarray,
    scratch: np.ndarray,
) -> tuple[tuple[np.ndarray, ...], np.ndarray, int]:
    """Sweep once for each of `layers`, or until the `limits` on operations or entries are passed.

    In layer k, bond b gets the gate ``which[layers[k], b]``, or none where that is negative. Row k
    of `records` and `sizes` is added to. It also stops where a spin outgrows the tables.
    Returns the MPS's fields, the scratch space, and the layers done.
    """
    (d, reflected, both_legs), (budget, most_entries) = acting, limits
    bonds, done = which.shape[1], 0
    while done < len(layers) and budget > 0.0 and (not done or len(mps.data) <= most_entries):
        chosen, counts = at(address(which), layers[done] * bonds), at(address(sizes), done * bonds)
        mps, scratch, effort = _sweep(
            mps, tables, (d, reflected, both_legs), chosen, rule, records[done], counts, scratch
        )
        reflected, budget, done = not reflected, budget - effort, done + 1
        for s in range(len(mps.bonds) if tables[2].size else 0):
            budget *= spin(mps.bonds[s, CHARGE]) < tables[2].shape[1]
    return mps[:], scratch, done
