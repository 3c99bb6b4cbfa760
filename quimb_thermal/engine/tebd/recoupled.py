"""Apply a gate to a reduced two-site wave function, by the matrices of `groups.pairs`."""

from typing import NamedTuple

import numpy as np

from ..groups.labels import spin
from ..native.jit import inlined, kernel
from ..native.rows import axpy, combine, mix, scale
from ..native.simd import Pointer, at, lane_count, retyped
from ..tensors.table import (
    CHARGE,
    SIZE,
    START,
    WIDTH,
    column,
    columns,
    entries,
    outer,
    row,
    states_of,
)
from .workspace import Cut, Gate


class _Blocks(NamedTuple):
    """For one sector behind, and each pair of slots: the sector ahead, and where its block lies."""

    ahead: Pointer
    start: Pointer
    entries: Pointer


@inlined
def _blocks_in(space: Pointer, pairs: int) -> _Blocks:
    return _Blocks(space, at(space, pairs), at(space, 2 * pairs))


@kernel
def _copy(
    cut: Cut, j: int, reflected: bool, theta: Pointer, flat: Pointer, blocks: _Blocks, back: bool
) -> None:
    """List θ's blocks in the sector `j` behind; copy each to a row of `flat`, or add it `back`."""
    p, behind, filled = states_of(cut.near), row(cut.centre, j), 0
    for near in range(p):
        t = outer(behind, near)
        whole, ahead = row(cut.theta, max(t, 0)), row(cut.far, max(t, 0))
        corner = whole[START] + column(row(cut.near, max(t, 0)), near) * whole[WIDTH]
        for far in range(p):
            pair = far * p + near if reflected else near * p + far
            n = columns(ahead, far) * (t >= 0)
            blocks.ahead[pair] = outer(ahead, far) if n else -1
            blocks.start[pair], blocks.entries[pair] = filled, n * behind[SIZE]
            for i in range(behind[SIZE] if n else 0):
                here = at(theta, corner + i * whole[WIDTH] + column(ahead, far))
                there = at(flat, filled)
                if back:
                    axpy(n, 1.0, there, here)
                else:
                    scale(n, 1.0, here, there)
                filled += n


@kernel
def _couple(pattern: Pointer, pairs: int, factors: Pointer, old: _Blocks, new: _Blocks) -> None:
    """List the `new` blocks, those of F θ, given the `old` ones of θ."""
    filled = 0
    for r in range(pairs):
        new.ahead[r], new.start[r], new.entries[r] = -1, filled, 0
        for k in range(pattern[r], pattern[r + 1], 2):
            if old.entries[pattern[k]] and factors[pattern[k + 1]] != 0:
                new.ahead[r], new.entries[r] = old.ahead[pattern[k]], old.entries[pattern[k]]
        filled += new.entries[r]


@kernel
def _mix(
    matrix: tuple[Pointer, Pointer, int, Pointer],
    old: _Blocks,
    x: Pointer,
    new: _Blocks,
    y: Pointer,
    spare: Pointer,
) -> None:
    """Multiply blocks by a sparse `matrix`: (pattern, rows' starts, number of rows, values)."""
    pattern, starts, pairs, values = matrix
    weights, start = spare, retyped(at(spare, pairs), np.int64)
    for r in range(pairs):
        count = 0
        for k in range(starts[r], starts[r + 1] if new.entries[r] else 0, 2):
            weights[count], start[count] = values[pattern[k + 1]], old.start[pattern[k]]
            count += old.ahead[pattern[k]] == new.ahead[r]
        n, out = new.entries[r], at(y, new.start[r])
        done = n - n % (4 * lane_count(x))
        mix(done, count, weights, x, start, 1, out)
        combine(n - done, count, weights, at(x, done), start, start, 0, at(out, done))


@kernel
def recouple(cut: Cut, gate: Gate, theta: Pointer, x: Pointer, y: Pointer) -> None:
    """Add ``Fᵀ (G - 1) F θ`` to θ, for one sector of the bond behind the centre at a time.

    `x` is scratch space as large as θ, and `y` has eight more entries for each pair of slots.
    """
    pairs, pattern, spare = states_of(cut.near) ** 2, gate.pattern, at(y, entries(cut.theta))
    lists = retyped(at(spare, 2 * pairs), np.int64)
    plain, coupled = _blocks_in(lists, pairs), _blocks_in(at(lists, 3 * pairs), pairs)
    for j in range(cut.centre.sectors):
        factors = at(gate.factors, spin(row(cut.centre, j)[CHARGE]) * gate.stride)
        _copy(cut, j, gate.reflected, theta, x, plain, False)
        _couple(pattern, pairs, factors, plain, coupled)
        _mix((pattern, pattern, pairs, factors), plain, x, coupled, y, spare)
        _mix((pattern, at(pattern, pairs), pairs, gate.matrix), coupled, y, coupled, x, spare)
        _mix((pattern, at(pattern, 2 * pairs), pairs, factors), coupled, x, plain, y, spare)
        _copy(cut, j, gate.reflected, theta, y, plain, True)
