"""Raw pointers and 256-bit vectors for numba.

A METTS is made of rows with 4 to 40 entries. At that length numba's array views cost more than
the arithmetic, and LLVM's own vectoriser never leaves its scalar remainder loop. A `Lanes` value
holds four real or two complex numbers; LLVM maps it to whatever registers the machine has.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from .jit import intrinsic

Pointer: TypeAlias = Any
Scalar: TypeAlias = Any

_VECTOR = ir.VectorType(ir.DoubleType(), 4)
_INDEX = ir.IntType(32)
_FUSE = ("contract",)


class Lanes(types.Type):
    """The numba type of one vector of `dtype` numbers."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, _VECTOR)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, 4), order))


def _broadcast(builder: Any, value: Any) -> Any:
    return _shuffle(builder, builder.insert_element(_VECTOR(None), value, _INDEX(0)), [0] * 4)


def _vector_at(builder: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), _VECTOR.as_pointer())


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
def lane_count(_: Any, pointer: Any) -> Any:
    """Count the entries behind `pointer` that fill one vector."""
    count = 256 // pointer.dtype.bitwidth
    return types.intp(pointer), lambda context, b, s, a: context.get_constant(types.intp, count)


@intrinsic
def zeros(_: Any, pointer: Any) -> Any:
    """Make a vector of zeros of the type behind `pointer`."""
    return Lanes(pointer.dtype)(pointer), lambda c, b, s, a: _VECTOR([0.0] * 4)


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    """Read the vector that starts at ``pointer[index]``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_vector_at(builder, *args), align=8)

    return Lanes(pointer.dtype)(pointer, types.intp), build


@intrinsic
def store(_: Any, pointer: Any, index: Any, vector: Any) -> Any:
    """Write a vector from ``pointer[index]`` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _vector_at(builder, args[0], args[1]), align=8)

    return types.void(pointer, types.intp, vector), build


@intrinsic
def add_scaled(_: Any, y: Any, a: Any, x: Any) -> Any:
    """Compute ``y + a * x`` for a real or complex number `a`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        total, factor, vector = args
        terms = [(factor, vector)]
        if isinstance(a, types.Complex):
            times_i = builder.fmul(
                _shuffle(builder, vector, [1, 0, 3, 2]), _VECTOR([-1.0, 1.0] * 2)
            )
            real, imag = (builder.extract_value(factor, part) for part in (0, 1))
            terms = [(real, vector), (imag, times_i)]
        for number, lanes in terms:
            product = builder.fmul(_broadcast(builder, number), lanes, flags=_FUSE)
            total = builder.fadd(total, product, flags=_FUSE)
        return total

    return y(y, a, x), build


@intrinsic
def add_product(_: Any, total: Any, x: Any, y: Any) -> Any:
    """Compute ``total + x * y``, taking real and imaginary parts as separate real numbers."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.fadd(args[0], builder.fmul(args[1], args[2], flags=_FUSE), flags=_FUSE)

    return total(total, x, y), build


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
