"""The index table, which says where the blocks of a tensor lie.

A tensor is one row-major matrix for each sector of its *inner* bond. That matrix's columns run over
(local state, index of the *outer* bond), and a local state is ``physical * ancillas + ancilla``::

                  state 0     state 1    state 2
               ┌───────────┬───────────┬─────────┐
    inner s    │ outer j₀  │ outer j₁  │ outer j₂│     charge(jₖ) = fuse(charge(s), slot(k))
               └───────────┴───────────┴─────────┘

The table has a row for each inner sector: its CHARGE and SIZE, the WIDTH of its matrix, where that
STARTs, and for each local state the first column and the outer sector, or -1. A bond is a table
with only the first two entries. Python holds a table as an array, and kernels as a `Table`.
"""

from typing import NamedTuple

import numpy as np

from ..groups.labels import follow
from ..native.jit import entry, inlined, kernel
from ..native.simd import Pointer, address, at

CHARGE, SIZE, WIDTH, START, STATES = range(5)


class Table(NamedTuple):
    """The rows of some `sectors`, each `stride` integers long."""

    sectors: int
    stride: int
    cells: Pointer


class Packed(NamedTuple):
    """All tensors of an MPS in flat arrays. Bond i lies to the left of site i."""

    data: np.ndarray
    start: np.ndarray  # [site]: where its entries begin in `data`
    first: np.ndarray  # [bond]: its first row in `bonds`
    sectors: np.ndarray  # [bond]: its number of rows there
    bonds: np.ndarray  # [sector] = charge, size
    local: np.ndarray  # [site, local state]: its slot, from left to right


@inlined
def view(table: np.ndarray) -> Table:
    """Point at a table or a bond that is held as an array."""
    return Table(table.shape[0], table.shape[1], address(table))


@inlined
def bond_of(mps: Packed, bond: int) -> Table:
    """Point at one bond of an MPS."""
    return Table(
        address(mps.sectors)[bond], 2, at(address(mps.bonds), 2 * address(mps.first)[bond])
    )


@inlined
def stride_for(states: int) -> int:
    """Count the integers in one row."""
    return STATES + 2 * states + 1


@inlined
def states_of(table: Table) -> int:
    """Count the local states."""
    return (table.stride - STATES) >> 1


@inlined
def row(table: Table, sector: int) -> Pointer:
    """Point at the row of one sector."""
    return at(table.cells, sector * table.stride)


@inlined
def column(sector: Pointer, state: int) -> int:
    """Return the first column of a local state, from a sector's row."""
    return sector[STATES + 2 * state]


@inlined
def columns(sector: Pointer, state: int) -> int:
    """Count the columns of a local state."""
    return column(sector, state + 1) - column(sector, state)


@inlined
def outer(sector: Pointer, state: int) -> int:
    """Return the outer sector to which a local state leads, or -1."""
    return sector[STATES + 2 * state + 1]


@inlined
def find(table: Table, charge: int) -> int:
    """Return the sector with this charge, or -1."""
    s = table.sectors - 1
    while s >= 0 and row(table, s)[CHARGE] != charge:
        s -= 1
    return s


@inlined
def indices(bond: Table, sectors: int) -> int:
    """Count the indices in a bond's first `sectors`."""
    total = 0
    for s in range(sectors):
        total += row(bond, s)[SIZE]
    return total


@inlined
def entries(table: Table) -> int:
    """Count a tensor's entries."""
    last = row(table, table.sectors - 1)
    return last[START] + last[SIZE] * last[WIDTH] if table.sectors else 0


@kernel
def tabulate(
    inner: Table, p: int, local: Pointer, backwards: bool, far: Table, space: Pointer
) -> Table:
    """Write to `space` the table of a tensor with the bonds `inner` and `far`, and return it.

    `local` holds its `p` slots. They lead from `inner` to `far`, or the other way if `backwards`.
    """
    table, start = Table(inner.sectors, stride_for(p), space), 0
    for s in range(inner.sectors):
        sector, charge, width = row(table, s), row(inner, s)[CHARGE], 0
        for state in range(p):
            j = find(far, follow(charge, local[state], backwards))
            sector[STATES + 2 * state], sector[STATES + 2 * state + 1] = width, j
            width += row(far, j)[SIZE] if j >= 0 else 0
        sector[STATES + 2 * p] = sector[WIDTH] = width
        sector[CHARGE], sector[SIZE], sector[START] = charge, row(inner, s)[SIZE], start
        start += sector[SIZE] * width
    return table


@entry
def fill_table(inner: np.ndarray, local: np.ndarray, far: np.ndarray, table: np.ndarray) -> int:
    """Do as `tabulate`, from Python. Returns the tensor's entries."""
    return entries(
        tabulate(view(inner), len(local), address(local), False, view(far), address(table))
    )


@kernel
def transpose(data: Pointer, table: Table, out: Pointer, transposed: Table) -> None:
    """Exchange a tensor's inner and outer bond."""
    for s in range(table.sectors):
        old = row(table, s)
        m, n = old[SIZE], old[WIDTH]
        for state in range(states_of(table)):
            if columns(old, state):
                new = row(transposed, outer(old, state))
                source = at(data, old[START] + column(old, state))
                target, width = at(out, new[START] + column(new, state)), new[WIDTH]
                for first in range(0, m, 16):  # a few rows at a time stay in the cache
                    for j in range(new[SIZE]):
                        i = first
                        while i < min(first + 16, m):
                            target[j * width + i] = source[i * n + j]
                            i += 1
