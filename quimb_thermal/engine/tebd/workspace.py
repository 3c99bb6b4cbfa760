"""The bookkeeping of a sweep: which blocks meet at each bond, and where they lie in memory."""

from typing import Any, NamedTuple

import numpy as np

from ..groups.labels import NOWHERE, follow
from ..native.jit import allocating, inlined, kernel
from ..native.rows import scale
from ..native.simd import Pointer, address, at
from ..tensors.qr import Work, make_work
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


class Sources(NamedTuple):
    """Room for the elements in one row of a gate, and for the blocks that they take."""

    weights: Pointer
    first: Pointer  # the state of each site
    second: Pointer
    start: Pointer
    stride: Pointer
    blocks: Pointer  # six integers for each element


class Lists(NamedTuple):
    """Room for the description of one cut.

    `tables` holds the four tables of a `Cut`, `room` integers apart. `kept` receives the new size
    of each sector, and `weights` the Schmidt weights.
    """

    tables: Pointer
    room: int
    kept: Pointer
    weights: Pointer
    work: Work
    sources: Sources


class Cut(NamedTuple):
    """The tables at the bond that the centre crosses. All but the first have it as inner bond."""

    centre: Table  # as it is stored, with the bond behind it as its inner one
    near: Table  # the centre, transposed
    far: Table  # the following site
    theta: Table  # both, contracted: a matrix [column of near, column of far] for each sector


class Needs(NamedTuple):
    """Upper bounds on the entries that crossing a cut needs, and an estimate of its operations."""

    scratch: int
    isometry: int
    centre: int
    effort: float


class Buffers(NamedTuple):
    """The transposed centre, the two-site wave function and a second one, and spare room."""

    near: Pointer
    theta: Pointer
    other: Pointer
    spare: Pointer


@allocating
def make_lists(
    sectors: int, size: int, p: int, gate: Gate, like: np.ndarray
) -> tuple[Lists, Any, Any]:
    """Allocate `Lists` for bonds of up to `sectors` sectors and `size` indices.

    Also returns two triples of arrays, to `keep_alive`.
    """
    sectors, longest = sectors * (p + 1), size * p
    room, n = stride_for(p) * sectors, p * p if gate.stride else gate.d**2
    integers = np.empty(4 * room + sectors + 10 * n, np.int64)
    reals = np.empty(longest, np.float64)
    (work, owners), elements = make_work(longest, like), np.empty(n, like.dtype)
    kept = at(address(integers), 4 * room)
    first, start = at(kept, sectors), at(kept, sectors + 2 * n)
    sources = Sources(address(elements), first, at(first, n), start, at(start, n), at(start, 2 * n))
    lists = Lists(address(integers), room, kept, address(reals), work, sources)
    return lists, owners, (reals, integers, elements)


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
    lists: Lists,
) -> tuple[Cut, Needs]:
    """Describe the middle one of three `bonds`, in the order met. A gate may open new sectors."""
    (behind, old, ahead), space, room = bonds, lists.tables, lists.room
    backwards = gate.reflected
    theta = _opened(old, behind, p if gated else 0, legs[0], backwards, space)
    stored = tabulate(behind, p, legs[0], backwards, theta, at(space, room))
    near = tabulate(theta, p, legs[0], not backwards, behind, at(space, 2 * room))
    far = tabulate(theta, p, legs[1], backwards, ahead, at(space, 3 * room))
    start = isometry = centre = spare = 0
    effort = 0.0
    for s in range(theta.sectors):
        sector, size, m, n = (
            row(theta, s),
            row(near, s)[SIZE],
            row(near, s)[WIDTH],
            row(far, s)[WIDTH],
        )
        sector[SIZE], sector[WIDTH], sector[START] = m, n * gated, start
        rank = min(m, n) if gated else size
        spare = max(spare, schmidt_room(m, n) if gated else size * m)
        start, isometry, centre = start + m * n * gated, isometry + rank * m, centre + rank * n
        effort += (size + 30.0) * (m + 4) * (n + 4)
    spare = max(spare, start) if gate.stride else spare
    needs = Needs(entries(near) + 2 * start + spare, isometry, centre, effort)
    return Cut(stored, near, far, theta), needs


@inlined
def buffers_in(scratch: Pointer, cut: Cut) -> Buffers:
    """Divide the scratch space as `Needs` counts it."""
    theta, size = at(scratch, entries(cut.near)), entries(cut.theta)
    return Buffers(scratch, theta, at(theta, size), at(theta, 2 * size))


@allocating
def enlarged(array: np.ndarray, size: int, used: int) -> np.ndarray:
    """Return an array with some room beyond `size`, and the first `used` entries of this one."""
    larger = np.empty(size * 5 // 4 if used else size * 3 // 2, array.dtype)
    scale(used, 1.0, address(array), address(larger))
    return larger


@inlined
def list_kept(cut: Cut, kept: Pointer, out: Pointer) -> tuple[Table, int]:
    """Write the new bond to `out`. Also returns the entries of the isometry behind it."""
    count = size = 0
    for s in range(cut.near.sectors):
        if kept[s]:
            out[2 * count + CHARGE], out[2 * count + SIZE] = row(cut.near, s)[CHARGE], kept[s]
            count, size = count + 1, size + kept[s] * row(cut.near, s)[WIDTH]
    return Table(count, 2, out), size
