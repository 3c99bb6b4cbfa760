"""A matrix times a panel: a matrix whose rows are up to `WIDEST` vectors long.

BLAS copies both factors before it multiplies them, which on blocks of 5 to 100 rows costs as much
as the product. Here the matrix is read where it lies, and a tile of the result stays in registers.
"""

from typing import Any

from numba import types
from numba.core import cgutils

from .jit import intrinsic
from .simd import Lanes, broadcast, fused, times_i
from .target import WIDE_BITS

# A tile has TILE real rows of up to WIDEST vectors. Its sums and their factors fill the registers:
# 4 × 3 + 4 of AVX2's 16, and 8 × 3 + 4 of AVX-512's 32.
TILE, WIDEST = WIDE_BITS // 64, 3


def _tiles(builder: Any, lanes: Lanes, vectors: int, args: Any) -> None:
    """Emit the product for one width. A complex row counts as its two parts."""
    rows, length, a, stride, b, c, keep = args
    vector, number = lanes.vector, rows.type
    parts = 2 if isinstance(lanes.dtype, types.Complex) else 1
    b, c = (builder.bitcast(each, vector.as_pointer()) for each in (b, c))
    sums = [[cgutils.alloca_once(builder, vector) for _ in range(vectors)] for _ in range(TILE)]

    def place(panel: Any, row: Any, v: int) -> Any:
        return builder.gep(panel, [builder.add(builder.mul(row, number(vectors)), number(v))])

    with cgutils.for_range_slice(builder, number(0), rows, number(TILE // parts)) as (top, _):
        tile_rows = [builder.add(top, number(r)) for r in range(TILE // parts)]
        # Beyond the last row, the tile repeats its first.
        read = [builder.select(builder.icmp_signed("<", r, rows), r, top) for r in tile_rows]
        starts = [builder.gep(a, [builder.mul(r, stride)]) for r in read]
        for total in (total for totals in sums for total in totals):
            builder.store(vector(None), total)
        with cgutils.for_range(builder, length) as loop:
            loaded = [builder.load(place(b, loop.index, v), align=4) for v in range(vectors)]
            for r, totals in enumerate(sums):
                entry = builder.gep(starts[r // parts], [loop.index])
                entry = builder.bitcast(entry, vector.element.as_pointer())
                part = builder.load(builder.gep(entry, [number(r % parts)]))
                factor = broadcast(builder, part, vector)
                for total, other in zip(totals, loaded, strict=True):
                    builder.store(fused(builder, builder.load(total), factor, other), total)
        results = []
        for r, row in enumerate(tile_rows):
            for v in range(vectors):
                total = builder.load(sums[parts * r][v])
                if parts == 2:
                    total = builder.fadd(total, times_i(builder, builder.load(sums[2 * r + 1][v])))
                results.append((total, place(c, row, v)))
        with builder.if_else(keep) as branches:
            for adding, branch in zip((True, False), branches, strict=True):
                with branch:
                    for total, to in results:
                        new = builder.fadd(total, builder.load(to, align=4)) if adding else total
                        builder.store(new, to, align=4)


@intrinsic
def times_panel(
    _: Any, vectors: Any, rows: Any, length: Any, a: Any, stride: Any, b: Any, c: Any, keep: Any
) -> Any:
    """Write ``a[rows, length] b`` to the panel `c`, or add it if `keep`.

    A row of `b` or `c` is `vectors` SIMD vectors long. Whole tiles are written, so `c` must have
    room for `rows` rounded up to a multiple of `TILE`.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for width in range(1, WIDEST + 1):
            with builder.if_then(builder.icmp_signed("==", args[0], args[0].type(width))):
                _tiles(builder, Lanes(b), width, args[1:])

    index = types.intp
    return types.void(index, index, index, a, index, b, c, types.boolean), build
