"""The bookkeeping of a sweep: which blocks meet at each bond, and where they lie in memory."""

from typing import NamedTuple

import numpy as np

from ..groups.labels import NOWHERE, follow
from ..native.jit import allocating, inlined, kernel
from ..native.rows import scale
from ..native.simd import Pointer, address, at
from ..tensors.qr import qr_room
from ..tensors.schmidt import schmidt_room
from ..tensors.table import (
    CHARGE,
    SIZE,
    START,
    STATES,
    WIDTH,
    Table,
    entries,
    find,
    indices,
    row,
    stride_for,
    tabulate,
)

# The elements of each gate; and in a reduced frame, the pattern and the factors of `groups.pairs`.
GateTables = tuple[np.ndarray, np.ndarray, np.ndarray]


class Gate(NamedTuple):
    """A d²×d² matrix, which a `reflected` sweep meets with its second site first.

    In a reduced frame it lists the elements of G - 1 (see `groups.pairs`), and the elements of F
    for the spin j begin at ``factors[2j × stride]``. Otherwise `stride` is 0.
    """

    matrix: Pointer
    d: int
    reflected: bool
    both_legs: bool
    pattern: Pointer
    factors: Pointer
    stride: int


@inlined
def gate_from(tables: GateTables, index: int, acting: tuple[int, bool, bool]) -> Gate:
    """Point at one gate. `acting` are its d, `reflected` and `both_legs`."""
    (matrices, pattern, factors), (d, reflected, both_legs) = tables, acting
    _, top, stride = factors.shape
    oriented = at(address(factors), reflected * top * stride)
    matrix = at(address(matrices), index * matrices.shape[1])
    return Gate(matrix, d, reflected, both_legs, address(pattern), oriented, stride)


class Cut(NamedTuple):
    """The tables at the bond that the centre crosses. All but the first have it as inner bond."""

    centre: Table  # as it is stored, with the bond behind it as its inner one
    near: Table  # the centre, transposed
    far: Table  # the following site
    theta: Table  # both, contracted: a matrix [column of near, column of far] for each sector
    kept: Pointer  # receives the new size of each sector


class Needs(NamedTuple):
    """Upper bounds on the entries that crossing a cut needs, and an estimate of its operations."""

    scratch: int
    isometry: int
    centre: int
    effort: float


@allocating
def room_for_cut(sectors: int, p: int) -> np.ndarray:
    """Allocate a row for each field of a `Cut`, between bonds of up to so many `sectors`."""
    return np.empty((5, stride_for(p) * sectors * (p + 1)), np.int64)


@inlined
def _opened(old: Table, behind: Table, p: int, local: Pointer, back: bool, space: Pointer) -> Table:
    """List the old sectors of a bond, then the empty ones that `p` local states could fill."""
    bond = Table(old.sectors, STATES, space)
    for s in range(old.sectors):
        row(bond, s)[CHARGE], row(bond, s)[SIZE] = row(old, s)[CHARGE], row(old, s)[SIZE]
    for j in range(behind.sectors):
        for state in range(p):
            charge = follow(row(behind, j)[CHARGE], local[state], back)
            if charge != NOWHERE and find(bond, charge) < 0:
                row(bond, bond.sectors)[CHARGE], row(bond, bond.sectors)[SIZE] = charge, 0
                bond = Table(bond.sectors + 1, STATES, space)
    return bond


@kernel
def cut_between(
    bonds: tuple[Table, Table, Table],
    p: int,
    legs: tuple[Pointer, Pointer],
    gate: Gate,
    gated: bool,
    room: Table,
) -> tuple[Cut, Needs]:
    """Describe the middle one of three `bonds`, in the order met. A gate may open new sectors."""
    (behind, old, ahead), backwards = bonds, gate.reflected
    theta = _opened(old, behind, p if gated else 0, legs[0], backwards, row(room, 0))
    stored = tabulate(behind, p, legs[0], backwards, theta, row(room, 1))
    near = tabulate(theta, p, legs[0], not backwards, behind, row(room, 2))
    far = tabulate(theta, p, legs[1], backwards, ahead, row(room, 3))
    start = isometry = centre = spare = 0
    effort = 0.0
    for s in range(theta.sectors):
        sector, size = row(theta, s), row(near, s)[SIZE]
        m, n = row(near, s)[WIDTH], row(far, s)[WIDTH]
        sector[SIZE], sector[WIDTH], sector[START] = m, n * gated, start
        rank = min(m, n) if gated else size
        spare = max(spare, schmidt_room(m, n) if gated else size * m + qr_room(size))
        start, isometry, centre = start + m * n * gated, isometry + rank * m, centre + rank * n
        effort += (size + 30.0) * (m + 4) * (n + 4)
    # The gate is done with the spare room before the split begins.
    for_gate = start + 8 * p * p if gate.stride else 5 * gate.d**2
    spare = max(for_gate, spare + indices(theta, theta.sectors))
    needs = Needs(entries(near) + 2 * start + spare, isometry, centre, effort)
    return Cut(stored, near, far, theta, row(room, 4)), needs


@allocating
def enlarged(array: np.ndarray, size: int, used: int) -> np.ndarray:
    """Return an array with some room beyond `size`, and the first `used` entries of this one."""
    larger = np.empty(size * 5 // 4 if used else size * 3 // 2, array.dtype)
    scale(used, 1.0, address(array), address(larger))
    return larger


@inlined
def list_kept(cut: Cut, out: Pointer) -> tuple[Table, int]:
    """Write the new bond to `out`. Also returns the entries of the isometry behind it."""
    kept, count, size = cut.kept, 0, 0
    for s in range(cut.near.sectors):
        if kept[s]:
            out[2 * count + CHARGE], out[2 * count + SIZE] = row(cut.near, s)[CHARGE], kept[s]
            count, size = count + 1, size + kept[s] * row(cut.near, s)[WIDTH]
    return Table(count, 2, out), size
