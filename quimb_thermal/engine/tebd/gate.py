"""Take the orthogonality centre across one bond: through a gate and an SVD, or by a QR."""

from math import sqrt
from typing import NamedTuple

import numpy as np

from ..native.jit import allocating, kernel
from ..native.rows import clear, combine, matmul, scale, weight_of
from ..native.simd import Pointer, address, at, keep_alive, retyped
from ..tensors.qr import pivoted_qr
from ..tensors.table import SIZE, START, WIDTH, column, entries, outer, row, states_of, view
from ..tensors.truncation import Loss, Rule, split
from .recoupled import recouple
from .workspace import (
    Cut,
    Gate,
    GateTables,
    cut_between,
    enlarged,
    gate_from,
    list_kept,
    room_for_cut,
)


class Passage(NamedTuple):
    """The transposed centre, the site after it, and where the two new tensors are written."""

    near: Pointer
    following: Pointer
    isometry: Pointer
    centre: Pointer


@kernel
def _apply(
    cut: Cut, gate: Gate, ancilla: bool, theta: Pointer, out: Pointer, spare: Pointer
) -> None:
    """Apply a charge-conserving gate to the physical legs, or its conjugate to the ancillas."""
    # The elements in one row of the gate, the state of each site, and the blocks that they take.
    d, weights, first = gate.d, spare, retyped(at(spare, gate.d**2), np.int64)
    second, start, stride = at(first, d * d), at(first, 2 * d * d), at(first, 3 * d * d)
    spectators = states_of(cut.near) // d
    acted, idle = (1, d) if ancilla else (spectators, 1)
    # The ancilla states under one physical state are neighbours, and move as one run of columns.
    runs, run = (spectators, 1) if ancilla else (1, spectators)
    near, far = (1, d) if gate.reflected else (d, 1)
    for to in range(d * d):
        to1, to2, count = to // d, to % d, 0
        for from1 in range(d):  # not one loop, whose divisions would slow a small gate down
            for from2 in range(d):
                g = gate.matrix[(to1 * near + to2 * far) * d * d + from1 * near + from2 * far]
                if g != 0:
                    weights[count] = g.conjugate() if ancilla else g
                    first[count], second[count] = from1 * acted, from2 * acted
                    count += 1
        for j in range(cut.centre.sectors):
            behind = row(cut.centre, j)
            for x in range(spectators):
                t = outer(behind, to1 * acted + x * idle)
                width, columns = row(cut.theta, t)[WIDTH], row(cut.far, t)
                top = column(row(cut.near, t), to1 * acted + x * idle)
                corner = at(out, row(cut.theta, t)[START] + top * width)
                for y in range(runs):
                    b = column(columns, to2 * acted + y * idle)
                    n = column(columns, to2 * acted + y * idle + run) - b
                    for k in range(count if n else 0):
                        s = outer(behind, first[k] + x * idle)
                        block = row(cut.theta, s)
                        top = column(row(cut.near, s), first[k] + x * idle)
                        left = column(row(cut.far, s), second[k] + y * idle)
                        stride[k], start[k] = block[WIDTH], block[START] + top * block[WIDTH] + left
                    for i in range(behind[SIZE] if n else 0):
                        combine(
                            n, count, weights, theta, start, stride, i, at(corner, i * width + b)
                        )


@kernel
def through_gate(gate: Gate, rule: Rule, cut: Cut, sites: Passage, scratch: Pointer) -> Loss:
    """Take the centre, which has been transposed to face a cut, across it through a gate.

    ::

        ── centre ── following ──      SVD      ── isometry ── centre ──
             └── gate ──┘              ───►           │          │
                │    │
    """
    size = entries(cut.theta)
    theta, other, spare = scratch, at(scratch, size), at(scratch, 2 * size)
    # Contract it with the following site.
    for s in range(cut.theta.sectors):
        near, far = row(cut.near, s), row(cut.far, s)
        m, n, block = near[WIDTH], far[WIDTH], at(theta, row(cut.theta, s)[START])
        if near[SIZE]:
            a, b = at(sites.near, near[START]), at(sites.following, far[START])
            matmul(m, n, near[SIZE], a, True, b, block)
        else:
            clear(m * n, block)
    # Apply the gate to the physical legs, and perhaps its conjugate to the ancillas.
    if gate.stride:
        recouple(cut, gate, theta, other, spare)
    for leg in range(0 if gate.stride else 1 + gate.both_legs):
        _apply(cut, gate, leg == 1, theta, other, spare)
        theta, other = other, theta
    # Drop the light Schmidt vectors, and write the others and the normalised new centre.
    return split(cut.theta, theta, rule, cut.kept, sites.isometry, sites.centre, (other, spare))


@kernel
def through_qr(cut: Cut, sites: Passage, scratch: Pointer) -> Loss:
    """Take the transposed centre across a cut that has no gate, and so needs no truncation."""
    (_, following, isometry, centre), r = sites, scratch
    total = weight_of(entries(cut.near), sites.near)
    for s in range(cut.near.sectors):
        near, far = row(cut.near, s), row(cut.far, s)
        size, m, n, block = near[SIZE], near[WIDTH], far[WIDTH], at(sites.near, near[START])
        k, _ = pivoted_qr(size, m, block, 1e-200 * total, r, at(r, size * m))
        scale(k * m, 1.0, block, isometry)
        scale(k * size, 1.0 / sqrt(total), r, r)
        matmul(k, n, size, r, False, at(following, far[START]), centre)
        cut.kept[s], isometry, centre = k, at(isometry, k * m), at(centre, k * n)
    return Loss(total, 0.0, 0.0)


@allocating
def one_gate(
    bonds: tuple[np.ndarray, np.ndarray, np.ndarray],
    legs: tuple[np.ndarray, np.ndarray],
    sites: tuple[np.ndarray, np.ndarray],
    tables: GateTables,
    which: int,
    acting: tuple[int, bool, bool],
    rule: Rule,
    scratch: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, tuple[float, float, float]]:
    """Do as `through_gate` on arrays, for two `sites` whose inner bond is the middle one.

    Returns the isometry's and the centre's entries, the new bond, the scratch space, and the loss.
    """
    p, gate, dtype = len(legs[0]), gate_from(tables, which, acting), scratch.dtype
    room = room_for_cut(max(len(bonds[0]), len(bonds[1])), p)
    three = view(bonds[0]), view(bonds[1]), view(bonds[2])
    cut, needs = cut_between(three, p, (address(legs[0]), address(legs[1])), gate, True, view(room))
    if needs.scratch > len(scratch):
        scratch = enlarged(scratch, needs.scratch, 0)
    isometry, centre = np.empty(needs.isometry, dtype), np.empty(needs.centre, dtype)
    passage = Passage(address(sites[0]), address(sites[1]), address(isometry), address(centre))
    loss = through_gate(gate, rule, cut, passage, address(scratch))
    new = np.empty((cut.near.sectors, 2), np.int64)
    count = list_kept(cut, address(new))[0].sectors if loss.weight > 0.0 else 0
    keep_alive(room)
    return isometry, centre, new[:count], scratch, loss[:]
