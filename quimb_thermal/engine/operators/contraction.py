"""The one contraction: three tensors in a row, whose local legs meet in a site of an MPO.

::

    out[i, x, t] = Σ W[x, y, u, v] left[i, y, j] middle[j, u, k] right[k, v, t]

    i ── left ──j── middle ──k── right ── t
          │y          │u           │v
          └────────── W ───────────┘
                      │x

`plan` finds once which blocks meet, and lists the work as instructions. `run` follows them for a
few columns t at a time, a *panel*, so that all that lies between the products stays in the cache.
"""

from typing import Any

import numpy as np

from ..groups.labels import spin
from ..native.jit import allocating, entry, inlined, kernel
from ..native.panel import TILE, WIDEST, times_panel
from ..native.rows import mix
from ..native.simd import Pointer, address, at, count_up, keep_alive, lane_count, store, wide, zeros
from ..native.target import WIDE_BITS
from ..tensors.table import (
    CHARGE,
    SIZE,
    START,
    WIDTH,
    Table,
    column,
    columns,
    outer,
    row,
    states_of,
    view,
)

# The kinds of instruction, in the order of their use: copy a block of `right` to the scratch panel;
# multiply it by a block of `middle`; sum such products with the elements of W (a *mixture*);
# multiply mixtures by `left`, and write or add the result; and copy that to `out`.
# The fields are the kind; the corner, stride, rows and columns of a block; and the rows of the
# panel that are read and written. A mixture has its first term and the number of its terms in
# place of the corner and the columns.
# Where the block of `right` is an identity, the product is just *taken* from `middle`.
_FETCH, _TAKE, _MIDDLE, _MIX, _LEFT, _ADD_LEFT, _STORE = range(7)
_FIELDS = 7
# The rows of the panel that one product with `left` sums over: they fill half a first-level cache.
_RUN = 160

# The instructions, the source of each term of a mixture, and the rows of scratch space needed.
Program = tuple[np.ndarray, np.ndarray, int]


@allocating
def _inverse(table: Table, sectors: int) -> np.ndarray:
    """Return the inner sector, or -1, of each (outer sector, local state)."""
    p = states_of(table)
    inner = np.full(sectors * p, -1)
    for s in range(table.sectors):
        for state in range(p):
            if columns(row(table, s), state):
                inner[outer(row(table, s), state) * p + state] = s
    return inner


@kernel
def _emit(rows: Pointer, count: int, fields: Any) -> int:
    for n in range(len(fields)):
        rows[count * len(fields) + n] = fields[n]
    return count + 1


@inlined
def _block(sector: Pointer, state: int, kind: int, source: int, target: int) -> Any:
    corner = sector[START] + column(sector, state)
    return kind, corner, sector[WIDTH], sector[SIZE], columns(sector, state), source, target


@inlined
def _padded(rows: int) -> int:
    return (rows + TILE - 1) // TILE * TILE


@allocating
def _by_target(where: np.ndarray, roles: np.ndarray, xs: int, ys: int) -> tuple[Any, Any]:
    """Chain the links of each (x, y): returns the first, and for each link the next or -1."""
    first, following = np.full(xs * ys, -1), np.empty(len(where), np.int64)
    for n in range(len(where)):
        target = where[n, roles[0]] * ys + where[n, roles[1]]
        following[n], first[target] = first[target], n
    return first, following


@entry
def identity_channel(data: np.ndarray, table: np.ndarray, tolerance: float) -> tuple[int, float]:
    """Find a local state whose blocks are all c times the identity. Returns it, or -1, and c.

    An environment of an isometry has such a channel, for the terms that have not begun yet.
    """
    for state in range(states_of(view(table)) * (len(data) > 0)):
        fits, size = True, 0.0
        for s in range(len(table)):
            sector = row(view(table), s)
            fits = fits and columns(sector, state) == sector[SIZE]
            block, n = at(address(data), sector[START] + column(sector, state)), 0
            size = block[0].real if fits and not s else size
            while fits and n < sector[SIZE]:
                for k in range(sector[SIZE]):
                    miss = block[n * sector[WIDTH] + k] - size * (n == k)
                    fits &= abs(miss.real) + abs(miss.imag) < tolerance * abs(size)
                n += 1
        if fits:
            return state, size
    return -1, 1.0


@entry
def plan(
    tables: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray],
    bond: np.ndarray,
    links: tuple[np.ndarray, np.ndarray, np.ndarray],
    roles: np.ndarray,
    itemsize: int,
    identities: tuple[tuple[int, float], ...],
) -> tuple[Program, np.ndarray, np.ndarray]:
    """Plan for the `tables` of left, middle, right and out, and the `bond` of t.

    `roles` are the columns of `Links.where` that hold x, y, u, v and the start of the factors.
    A number has `itemsize` bytes. No product is taken with the `identities` of the three factors.

    Returns the program, the tasks, and the coefficient of each term of a mixture. A task is one
    panel: (first instruction, end of its instructions, first column, columns, operations).
    """
    lefts, middles = view(tables[0]), view(tables[1])
    rights, outs = view(tables[2]), view(tables[3])
    where, values, factors = links
    (idle_y, left_size), (idle_u, middle_size), (idle_v, right_size) = identities
    xs, ys, us, vs = states_of(outs), states_of(lefts), states_of(middles), states_of(rights)
    to_right, to_out = _inverse(rights, len(bond)), _inverse(outs, len(bond))
    first, following = _by_target(where, roles, xs, ys)
    most, panels, lanes = len(bond) * len(where), 0, WIDE_BITS // 8 // itemsize
    for t in range(len(bond)):
        panels += bond[t, SIZE] // (WIDEST * lanes) + 1
    code = np.empty((3 * most + len(bond) * (vs + 2 * xs), _FIELDS), np.int64)
    sources, coefficients = np.empty(most, np.int64), np.empty(most, values.dtype)
    tasks = np.empty((panels, 5), np.int64)
    tallest = widest = count = terms = listed = room = 0
    for i in range(outs.sectors):
        tallest = max(tallest, _padded(row(outs, i)[SIZE]))
    for j in range(middles.sectors):
        widest = max(widest, row(middles, j)[SIZE])
    # The scratch holds a block of `out`, then a run of mixtures, then blocks of right and products.
    for t in range(len(bond)):
        begun, free, effort = count, tallest + _RUN + widest + TILE, 0
        made = np.full(vs * (us + 1), -1)
        for x in range(xs):
            i = to_out[t * xs + x]
            if i < 0:
                continue
            left, kind, length = row(lefts, i), _LEFT, 0
            # The mixture that meets an identity comes first, and goes straight to the result.
            for turn in range(-1 if idle_y >= 0 else 0, ys + 1):
                y = idle_y if turn < 0 else turn
                j = outer(left, y) if y < ys else -1
                middle, before, n = row(middles, max(j, 0)), terms, -1
                if j >= 0 and turn != idle_y:
                    n = first[x * ys + y]
                while n >= 0:
                    u, v = where[n, roles[2]], where[n, roles[3]]
                    k = to_right[t * vs + v]
                    if k >= 0 and columns(middle, u):
                        pair = (u + 1) * vs + v
                        if made[pair] < 0 and v == idle_v:
                            count = _emit(address(code), count, _block(middle, u, _TAKE, 0, free))
                            made[pair], free = free, free + middle[SIZE]
                        if made[pair] < 0 and made[v] < 0:
                            fetch = _block(row(rights, k), v, _FETCH, 0, free)
                            count = _emit(address(code), count, fetch)
                            made[v], free = free, free + row(rights, k)[SIZE]
                        if made[pair] < 0 and u == idle_u:
                            made[pair] = made[v]
                        if made[pair] < 0:
                            product = _block(middle, u, _MIDDLE, made[v], free)
                            count = _emit(address(code), count, product)
                            made[pair], free = free, free + _padded(middle[SIZE])
                            effort += middle[SIZE] * columns(middle, u)
                        factor = factors[where[n, roles[4]] + spin(left[CHARGE])]
                        factor *= left_size if y == idle_y else 1.0
                        factor *= middle_size if u == idle_u else 1.0
                        factor *= right_size if v == idle_v else 1.0
                        sources[terms], coefficients[terms] = made[pair], values[n] * factor
                        terms += 1
                    n = following[n]
                if terms > before:
                    to = 0 if turn < 0 else tallest + length
                    mixture = _MIX, before, 0, middle[SIZE], terms - before, 0, to
                    count = _emit(address(code), count, mixture)
                    kind, length = (_ADD_LEFT, 0) if turn < 0 else (kind, length + middle[SIZE])
                if length and (y == ys or length >= _RUN or (j >= 0 and terms == before)):
                    corner = left[START] + column(left, y + (terms > before)) - length
                    product = kind, corner, left[WIDTH], left[SIZE], length, tallest, 0
                    count = _emit(address(code), count, product)
                    effort += left[SIZE] * length
                    kind, length = _ADD_LEFT, 0
            if kind == _LEFT:  # an empty sum
                count = _emit(address(code), count, (kind, 0, 0, left[SIZE], 0, 0, 0))
            count = _emit(address(code), count, _block(row(outs, i), x, _STORE, 0, 0))
        room, start, size = max(room, free), 0, bond[t, SIZE]
        vectors = (size + lanes - 1) // lanes
        for rest in range((vectors + WIDEST - 1) // WIDEST, 0, -1):
            taken = (vectors + rest - 1) // rest
            n = min(taken * lanes, size - start)
            task = begun, count, start, n, taken * lanes * 2 * effort
            listed, start, vectors = _emit(address(tasks), listed, task), start + n, vectors - taken
    return (code, sources, room), tasks[:listed], coefficients[:terms]


@inlined
def _copy(rows: int, n: int, source: Pointer, stride: int, target: Pointer, width: int) -> None:
    for i in range(rows):
        j = 0
        while j < n:
            target[i * width + j] = source[i * stride + j]
            j += 1


@entry
def run(
    program: Program,
    tasks: np.ndarray,
    begun: np.ndarray,
    factors: tuple[np.ndarray, np.ndarray, np.ndarray],
    middle: np.ndarray,
    out: np.ndarray,
) -> None:
    """Follow a `plan`, in the precision of `middle` and the `factors`: coefficients, left, right.

    Any number of threads may do so at once. They count the tasks that they have `begun`, from 0.
    """
    (code, sources, room), (coefficients, left, right) = program, factors
    lanes = lane_count(wide(address(left)))
    # The room is ample for a `mix` that reads beyond its last row.
    spare = np.empty((room * WIDEST + 5) * lanes, left.dtype)
    # A vector that lay across two cache lines would take two reads.
    scratch = wide(at(address(spare), -(spare.ctypes.data // spare.itemsize) & lanes - 1))
    task = count_up(address(begun))
    while task < len(tasks):
        first, n = tasks[task, 2], tasks[task, 3]
        vectors = (n + lanes - 1) // lanes
        width = vectors * lanes
        for count in range(tasks[task, 0], tasks[task, 1]):
            fields = at(address(code), count * _FIELDS)
            kind, corner, stride = fields[0], fields[1], fields[2]
            rows, length = fields[3], fields[4]
            source, target = at(scratch, fields[5] * width), at(scratch, fields[6] * width)
            if kind == _MIX:
                weights, starts = at(address(coefficients), corner), at(address(sources), corner)
                mix(rows * width, length, weights, scratch, starts, width, target)
            elif kind <= _TAKE:
                for i in range(rows):  # what lies beyond the last column must be a number
                    store(target, (i + 1) * width - lanes, zeros(target))
                if kind == _FETCH:
                    _copy(rows, n, at(address(right), corner + first), stride, target, width)
                else:
                    _copy(rows, n, at(address(middle), corner + first), stride, target, width)
            elif kind == _STORE:
                _copy(rows, n, source, width, at(address(out), corner + first), stride)
            else:
                block = at(address(middle) if kind == _MIDDLE else address(left), corner)
                times_panel(vectors, rows, length, block, stride, source, target, kind == _ADD_LEFT)
        task = count_up(address(begun))
    keep_alive(spare)
