"""Raw pointers and 256-bit vectors for numba.

A METTS is made of rows with 4 to 40 entries. At that length numba's array views cost more than
the arithmetic, and LLVM's own vectoriser never leaves its scalar remainder loop. A `Lanes` value
holds four real or two complex numbers, or twice that in single precision; LLVM maps it to whatever
registers the machine has.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from .jit import intrinsic

Pointer: TypeAlias = Any
Scalar: TypeAlias = Any

_INDEX = ir.IntType(32)
_FUSE = ("contract",)


def vector_type(dtype: Any) -> Any:
    """Return LLVM's type of a vector that holds numbers of this type."""
    single = getattr(dtype, "underlying_float", dtype) == types.float32
    return ir.VectorType(ir.FloatType(), 8) if single else ir.VectorType(ir.DoubleType(), 4)


class Lanes(types.Type):
    """The numba type of one vector of `dtype` numbers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, vector_type(lanes.dtype))


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(order))(order))


def broadcast(builder: Any, value: Any) -> Any:
    """Emit a vector that repeats a real number."""
    vector = vector_type(types.float32 if isinstance(value.type, ir.FloatType) else types.float64)
    first = builder.insert_element(vector(None), value, _INDEX(0))
    return _shuffle(builder, first, [0] * vector.count)


def times_i(builder: Any, vector: Any) -> Any:
    """Emit a vector of complex numbers times the imaginary unit."""
    swapped = _shuffle(builder, vector, [k ^ 1 for k in range(vector.type.count)])
    return builder.fmul(swapped, vector.type([-1.0, 1.0] * (vector.type.count // 2)))


def fused(builder: Any, total: Any, x: Any, y: Any) -> Any:
    """Emit ``total + x * y``."""
    return builder.fadd(total, builder.fmul(x, y, flags=_FUSE), flags=_FUSE)


def _vector_at(builder: Any, dtype: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), vector_type(dtype).as_pointer())


@intrinsic
def address(_: Any, array: Any) -> Any:
    """Point at the first entry of a contiguous array, which the caller keeps alive."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), build


@intrinsic
def at(_: Any, pointer: Any, offset: Any) -> Any:
    """Point `offset` entries further."""
    return pointer(pointer, types.intp), lambda c, builder, s, args: builder.gep(args[0], [args[1]])


@intrinsic
def count_up(_: Any, pointer: Any) -> Any:
    """Add 1 to an integer that several threads share, and return what it was."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.atomic_rmw("add", args[0], args[0].type.pointee(1), "monotonic")

    return pointer.dtype(pointer), build


@intrinsic
def lane_count(_: Any, pointer: Any) -> Any:
    """Count the entries behind `pointer` that fill one vector."""
    count = 256 // pointer.dtype.bitwidth
    return types.intp(pointer), lambda context, b, s, a: context.get_constant(types.intp, count)


@intrinsic
def zeros(_: Any, pointer: Any) -> Any:
    """Make a vector of zeros of the type behind `pointer`."""
    return Lanes(pointer.dtype)(pointer), lambda c, b, s, a: vector_type(pointer.dtype)(None)


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    """Read the vector that starts at ``pointer[index]``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_vector_at(builder, pointer.dtype, *args), align=4)

    return Lanes(pointer.dtype)(pointer, types.intp), build


@intrinsic
def store(_: Any, pointer: Any, index: Any, vector: Any) -> Any:
    """Write a vector from ``pointer[index]`` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _vector_at(builder, pointer.dtype, *args[:2]), align=4)

    return types.void(pointer, types.intp, vector), build


@intrinsic
def add_scaled(_: Any, y: Any, a: Any, x: Any) -> Any:
    """Compute ``y + a * x`` for a real or complex number `a`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, factor, vector = args
        terms = [(factor, vector)]
        if isinstance(a, types.Complex):
            real, imag = (builder.extract_value(factor, part) for part in (0, 1))
            terms = [(real, vector), (imag, times_i(builder, vector))]
        for number, lanes in terms:
            total = fused(builder, total, broadcast(builder, number), lanes)
        return total

    return y(y, a, x), build


@intrinsic
def add_product(_: Any, total: Any, x: Any, y: Any) -> Any:
    """Compute ``total + x * y``, taking real and imaginary parts as separate real numbers."""
    return total(total, x, y), lambda c, builder, s, args: fused(builder, *args)


@intrinsic
def swap_parts(_: Any, x: Any) -> Any:
    """Exchange real and imaginary parts."""
    return x(x), lambda c, builder, s, args: _shuffle(builder, args[0], [1, 0, 3, 2])


@intrinsic
def sum_lanes(_: Any, direct: Any, crossed: Any) -> Any:
    """Finish ``Σ conj(x) y`` from the sums of ``x * y`` and of ``x * swap_parts(y)``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def fold(vector: Any, combine: Any) -> Any:
            halves = builder.fadd(vector, _shuffle(builder, vector, [2, 3, 0, 1]))
            return combine(*(builder.extract_element(halves, _INDEX(i)) for i in (0, 1)))

        if not isinstance(direct.dtype, types.Complex):
            return fold(args[0], builder.fadd)
        number = context.make_complex(builder, direct.dtype)
        number.real, number.imag = fold(args[0], builder.fadd), fold(args[1], builder.fsub)
        return number._getvalue()

    return direct.dtype(direct, crossed), build
