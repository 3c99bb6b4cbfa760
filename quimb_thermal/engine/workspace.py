"""The bookkeeping of a sweep: which blocks meet at each bond, and where they lie in memory."""

from typing import NamedTuple

import numpy as np

from .blocks import Bond, Layout, Sources, Tensors, bond_of, find, lay_out, size_of, width
from .native.jit import allocating, inlined, kernel
from .native.rows import scale
from .native.simd import Pointer, address, at
from .orthogonalise import PANEL, Work
from .schmidt import schmidt_room


class Tables(NamedTuple):
    """Space for the lists that describe any one bond of a chain."""

    rows: Pointer
    columns: Pointer
    sectors: Bond
    kept: Pointer
    turned_at: Pointer
    theta_at: Pointer
    weights: Pointer
    work: Work
    sources: Sources


class Cut(NamedTuple):
    """The bond `middle` that the centre crosses, and the layouts of the sites on either side."""

    middle: Bond
    behind: Bond
    rows: Layout
    columns: Layout


class Needs(NamedTuple):
    """The entries that crossing a cut takes at most, and the operations."""

    scratch: int
    isometry: int
    centre: int
    effort: float


class Buffers(NamedTuple):
    """The turned centre, the two-site wave function and a second one, and spare room."""

    turned: Pointer
    theta: Pointer
    other: Pointer
    spare: Pointer


@allocating
def make_tables(chain: Tensors, d: int) -> tuple[Tables, int, tuple[np.ndarray, ...]]:
    """Return the tables, the most sectors of a bond, and the arrays to keep alive meanwhile."""
    L, p = chain.local.shape
    sectors = longest = 0
    for b in range(L + 1):
        sectors = max(sectors, bond_of(chain, b).count * (p + 1))
        longest = max(longest, size_of(bond_of(chain, b)) * p)
    table, row = 3 * (p + 1) * sectors, sectors + 1
    integers = np.empty(2 * table + 5 * row + longest + 4 * d * d, np.int64)
    reals = np.empty(3 * longest, np.float64)
    panel = np.empty(PANEL * longest + d * d, chain.data.dtype)
    lists, weights = at(address(integers), 2 * table), address(reals)
    gate = at(lists, 5 * row + longest)
    sources = Sources(
        at(address(panel), PANEL * longest),
        gate,
        at(gate, d * d),
        at(gate, 2 * d * d),
        at(gate, 3 * d * d),
    )
    tables = Tables(
        address(integers),
        at(address(integers), table),
        Bond(0, lists, at(lists, row)),
        at(lists, 2 * row),
        at(lists, 3 * row),
        at(lists, 4 * row),
        at(weights, 2 * longest),
        Work(weights, at(weights, longest), at(lists, 5 * row), address(panel)),
        sources,
    )
    return tables, sectors, (integers, reals, panel)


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
def cut_after(
    site: int, sign: int, gated: bool, chain: Tensors, new: Tensors, tables: Tables
) -> Cut:
    """Describe the bond beyond `site`, in the direction `sign`. A gate may open new sectors."""
    L, p = chain.local.shape
    far, inside = int(sign > 0), 0 <= site + sign < L
    following = site + sign if inside else site
    local = at(address(chain.local), site * p)
    behind, old = bond_of(new, site + 1 - far), bond_of(chain, site + far)
    ahead = bond_of(chain, following + far)
    ahead = Bond(ahead.count if inside else 0, ahead.charge, ahead.size)
    middle = _middle(old, behind, p if gated else 0, local, sign, tables.sectors)
    rows = lay_out(middle, behind, p, local, -sign, tables.rows)
    local = at(address(chain.local), following * p)
    return Cut(middle, behind, rows, lay_out(middle, ahead, p, local, sign, tables.columns))


@kernel
def needs_of(cut: Cut, gated: bool, tables: Tables) -> Needs:
    """Place each sector's blocks, in `turned_at` and `theta_at`, and add up their room."""
    turned_at, theta_at, count = tables.turned_at, tables.theta_at, cut.middle.count
    turned_at[0] = theta_at[0] = isometry = centre = spare = 0
    effort = 0.0
    for s in range(count):
        size, m, n = cut.middle.size[s], width(cut.rows, s), width(cut.columns, s)
        rank = min(m, n) if gated else size
        turned_at[s + 1] = turned_at[s] + size * m
        theta_at[s + 1] = theta_at[s] + (m * n if gated else 0)
        spare = max(spare, schmidt_room(m, n) if gated else size * m)
        isometry += rank * m
        centre += rank * n
        effort += (size + 30.0) * (m + 4) * (n + 4)
    return Needs(turned_at[count] + 2 * theta_at[count] + spare, isometry, centre, effort)


@inlined
def buffers_in(scratch: Pointer, cut: Cut, tables: Tables) -> Buffers:
    """Divide the scratch space as `needs_of` planned."""
    theta, size = at(scratch, tables.turned_at[cut.middle.count]), tables.theta_at[cut.middle.count]
    return Buffers(scratch, theta, at(theta, size), at(theta, 2 * size))


@allocating
def enlarged(array: np.ndarray, size: int, used: int) -> np.ndarray:
    """Return an array with some room beyond `size`, and the first `used` entries of this one."""
    larger = np.empty(size * 5 // 4 if used else size * 3 // 2, array.dtype)
    scale(used, 1.0, address(array), address(larger))
    return larger


@allocating
def blank(chain: Tensors, first_bond: int, sectors: int) -> Tensors:
    """Return the lists of a new chain, in which only the outer bond `first_bond` is filled in."""
    L = len(chain.start)
    new = Tensors(
        chain.data,
        np.empty(L, np.int64),
        np.empty(L + 1, np.int64),
        np.empty(L + 1, np.int64),
        np.empty((L + 1) * sectors, np.int64),
        np.empty((L + 1) * sectors, np.int64),
        chain.local,
    )
    new.first[first_bond], new.count[first_bond] = 0, 1
    new.charge[0], new.size[0] = bond_of(chain, first_bond).charge[0], 1
    return new


@inlined
def list_bond(new: Tensors, bond: int, listed: int, cut: Cut, kept: Pointer) -> int:
    """Enter the sectors kept, after `listed` others. Returns the entries of the site behind."""
    count = entries = 0
    for s in range(cut.middle.count):
        if kept[s]:
            address(new.charge)[listed + count] = cut.middle.charge[s]
            address(new.size)[listed + count] = kept[s]
            count += 1
            entries += kept[s] * width(cut.rows, s)
    address(new.first)[bond], address(new.count)[bond] = listed, count
    return entries
