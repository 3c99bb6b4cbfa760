"""Where the charge blocks of a site tensor lie.

A bond is a list of sectors, each a charge and a size. A site tensor is one matrix for each sector
of its *inner* bond, and that matrix's columns run over (local state, index of the *outer* bond)::

                  state 0     state 1    state 2
               ┌───────────┬───────────┬─────────┐
    inner s    │ outer j₀  │ outer j₁  │ outer j₂│     charge(jₖ) = charge(s) ± charge(state k)
               └───────────┴───────────┴─────────┘

A local state is ``physical * ancilla_dim + ancilla``.
"""

from typing import NamedTuple

import numpy as np

from .native.jit import inlined, kernel
from .native.rows import combine
from .native.simd import Pointer, address, at


class Tensors(NamedTuple):
    """A whole chain in flat arrays. Bond i lies to the left of site i."""

    data: np.ndarray
    start: np.ndarray  # [site]: where its blocks begin in `data`
    first: np.ndarray  # [bond]: where its sectors begin in `charge` and `size`
    count: np.ndarray  # type: ignore[assignment]  # [bond]: its number of sectors
    charge: np.ndarray
    size: np.ndarray
    local: np.ndarray  # [site, local state]: the charge that it adds from left to right


class Bond(NamedTuple):
    """The sectors of one bond."""

    count: int  # type: ignore[assignment]
    charge: Pointer
    size: Pointer


class Layout(NamedTuple):
    """The columns of each matrix of a site tensor with `p` local states."""

    p: int
    offset: Pointer  # [inner sector, state]: first column; [inner sector, p] is the width
    outer: Pointer  # [inner sector, state]: the outer sector, or -1
    inner: Pointer  # [outer sector, state]: the inner sector, or -1


@inlined
def bond_of(chain: Tensors, index: int) -> Bond:
    """Look up one bond."""
    first = address(chain.first)[index]
    return Bond(
        address(chain.count)[index],
        at(address(chain.charge), first),
        at(address(chain.size), first),
    )


@inlined
def size_of(bond: Bond) -> int:
    """Return the bond dimension."""
    total = 0
    for s in range(bond.count):
        total += bond.size[s]
    return total


@inlined
def find(bond: Bond, charge: int) -> int:
    """Return the sector with this charge, or -1."""
    s = bond.count - 1
    while s >= 0 and bond.charge[s] != charge:
        s -= 1
    return s


@inlined
def column(layout: Layout, sector: int, state: int) -> int:
    """Return the first column of a local state."""
    return layout.offset[sector * (layout.p + 1) + state]


@inlined
def width(layout: Layout, sector: int) -> int:
    """Return the number of columns."""
    return column(layout, sector, layout.p)


@kernel
def lay_out(inner: Bond, outer: Bond, p: int, local: Pointer, sign: int, space: Pointer) -> Layout:
    """Tabulate the columns, in ``3 (p + 1)`` integers of `space` for each sector."""
    cells = inner.count * (p + 1)
    layout = Layout(p, space, at(space, cells), at(space, 2 * cells))
    for k in range(outer.count * p):
        layout.inner[k] = -1
    for s in range(inner.count):
        columns = 0
        for state in range(p):
            j = find(outer, inner.charge[s] + sign * local[state])
            layout.offset[s * (p + 1) + state] = columns
            layout.outer[s * p + state] = j
            if j >= 0:
                layout.inner[j * p + state] = s
                columns += outer.size[j]
        layout.offset[s * (p + 1) + p] = columns
    return layout


@kernel
def turn(
    tensor: Pointer, old: Bond, new: Bond, layout: Layout, start: Pointer, out: Pointer
) -> None:
    """Regroup a tensor whose inner bond is `old`, so that it is `new`, with the given layout.

    The matrix of sector s goes to ``out[start[s]]``.
    """
    p = layout.p
    for j in range(old.count):
        columns = 0
        for state in range(p):
            s = layout.inner[j * p + state]
            columns += new.size[s] if s >= 0 else 0
        source = tensor
        for state in range(p):
            s = layout.inner[j * p + state]
            if s >= 0:
                target, stride = at(out, start[s] + column(layout, s, state)), width(layout, s)
                for b in range(new.size[s]):
                    a = 0
                    while a < old.size[j]:
                        target[b * stride + a] = source[a * columns + b]
                        a += 1
                source = at(source, new.size[s])
        tensor = at(tensor, old.size[j] * columns)


class Pair(NamedTuple):
    """Two contracted sites: a matrix [(state, behind), (state, ahead)] for each middle sector."""

    sectors: int
    behind: Bond
    rows: Layout
    columns: Layout
    start: Pointer  # [sector]: where its matrix begins; [sectors] is the total size


class Sources(NamedTuple):
    """Room for the at most d² elements in one row of a gate, and for the blocks that they take."""

    weights: Pointer
    first: Pointer  # the state of each site
    second: Pointer
    start: Pointer
    stride: Pointer


@kernel
def apply_gate(
    pair: Pair,
    gate: Pointer,
    d: int,
    mirrored: bool,
    ancilla: bool,
    theta: Pointer,
    out: Pointer,
    sources: Sources,
) -> None:
    """Apply a charge-conserving gate to the physical legs, or its conjugate to the ancillas."""
    rows, columns, p = pair.rows, pair.columns, pair.rows.p
    weights, first, second, start, stride = sources
    spectators = p // d
    acted, idle = (1, d) if ancilla else (spectators, 1)
    # The ancilla states under one physical state are neighbours, and move as one run of columns.
    runs, run = (spectators, 1) if ancilla else (1, spectators)
    near, far = (1, d) if mirrored else (d, 1)
    for to in range(d * d):
        to1, to2, count = to // d, to % d, 0
        for from1 in range(d):  # not one loop, whose divisions would slow a small gate down
            for from2 in range(d):
                g = gate[(to1 * near + to2 * far) * d * d + from1 * near + from2 * far]
                if g != 0:
                    weights[count] = g.conjugate() if ancilla else g
                    first[count], second[count] = from1 * acted, from2 * acted
                    count += 1
        for j in range(pair.behind.count):
            for x in range(spectators):
                t = rows.inner[j * p + to1 * acted + x * idle]
                corner = pair.start[t] + column(rows, t, to1 * acted + x * idle) * width(columns, t)
                for y in range(runs):
                    b = column(columns, t, to2 * acted + y * idle)
                    n = column(columns, t, to2 * acted + y * idle + run) - b
                    for k in range(count if n else 0):
                        s = rows.inner[j * p + first[k] + x * idle]
                        stride[k] = width(columns, s)
                        start[k] = pair.start[s] + column(columns, s, second[k] + y * idle)
                        start[k] += column(rows, s, first[k] + x * idle) * stride[k]
                    for i in range(pair.behind.size[j] if n else 0):
                        target = at(out, corner + i * width(columns, t) + b)
                        combine(n, count, weights, theta, start, stride, i, target)
