"""Raw pointers and SIMD vectors for numba.

A METTS is made of rows with 4 to 40 entries. At that length numba's array views cost more than
the arithmetic, and LLVM's own vectoriser never leaves its scalar remainder loop. A `Lanes` value
has 256 bits: four real or two complex numbers, or twice that in single precision. LLVM maps it to
whatever registers the machine has. Behind a `wide` pointer, vectors are as wide as those registers.
"""

from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from .jit import intrinsic
from .target import WIDE_BITS

Pointer: TypeAlias = Any
Scalar: TypeAlias = Any

_INDEX = ir.IntType(32)
_FUSE = ("contract",)


class WidePointer(types.CPointer):
    """The numba type of a pointer that is read in vectors of so many `bits`."""

    def __init__(self, dtype: Any, bits: int) -> None:
        super().__init__(dtype)
        self.bits, self.name = bits, f"{dtype}*{bits}"

    @property
    def key(self) -> Any:
        """What tells it from other types."""
        return self.dtype, self.bits


register_model(WidePointer)(models.PointerModel)


class Lanes(types.Type):
    """The numba type of one vector behind a `pointer`."""

    def __init__(self, pointer: Any) -> None:
        self.dtype, self.bits = pointer.dtype, getattr(pointer, "bits", 256)
        super().__init__(f"Lanes({self.dtype}, {self.bits})")

    @property
    def vector(self) -> Any:
        """LLVM's type, in which a complex number takes two lanes."""
        real = getattr(self.dtype, "underlying_float", self.dtype)
        element = ir.FloatType() if real == types.float32 else ir.DoubleType()
        return ir.VectorType(element, self.bits // real.bitwidth)


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, lanes.vector)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INDEX, len(order))(order))


def broadcast(builder: Any, value: Any, vector: Any) -> Any:
    """Emit a vector of this type that repeats a real number."""
    first = builder.insert_element(vector(None), value, _INDEX(0))
    return _shuffle(builder, first, [0] * vector.count)


def times_i(builder: Any, vector: Any) -> Any:
    """Emit a vector of complex numbers times the imaginary unit."""
    swapped = _shuffle(builder, vector, [k ^ 1 for k in range(vector.type.count)])
    return builder.fmul(swapped, vector.type([-1.0, 1.0] * (vector.type.count // 2)))


def fused(builder: Any, total: Any, x: Any, y: Any) -> Any:
    """Emit ``total + x * y``."""
    return builder.fadd(total, builder.fmul(x, y, flags=_FUSE), flags=_FUSE)


def _vector_at(builder: Any, kind: Any, pointer: Any, index: Any) -> Any:
    return builder.bitcast(builder.gep(pointer, [index]), Lanes(kind).vector.as_pointer())


@intrinsic
def address(_: Any, array: Any) -> Any:
    """Point at the first entry of a contiguous array, which the caller keeps alive."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return context.make_array(array)(context, builder, args[0]).data

    return types.CPointer(array.dtype)(array), build


@intrinsic
def keep_alive(_: Any, array: Any) -> Any:
    """Use an array, since numba frees it after its last use, whatever still points into it."""
    return types.void(array), lambda c, b, s, a: None


@intrinsic
def retyped(_: Any, pointer: Any, number: Any) -> Any:
    """Point at scratch space as if it held numbers of another type, which is no wider."""
    other = types.CPointer(number.instance_type)
    return other(pointer, number), lambda c, b, s, args: b.bitcast(args[0], c.get_value_type(other))


@intrinsic
def wide(_: Any, pointer: Any) -> Any:
    """Let a pointer be read in the widest vectors that the processor has."""
    return WidePointer(pointer.dtype, WIDE_BITS)(pointer), lambda c, b, s, args: args[0]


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
    count = Lanes(pointer).bits // pointer.dtype.bitwidth
    return types.intp(pointer), lambda context, b, s, a: context.get_constant(types.intp, count)


@intrinsic
def zeros(_: Any, pointer: Any) -> Any:
    """Make a vector of zeros of the type behind `pointer`."""
    return Lanes(pointer)(pointer), lambda c, b, s, a: Lanes(pointer).vector(None)


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    """Read the vector that starts at ``pointer[index]``."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_vector_at(builder, pointer, *args), align=4)

    return Lanes(pointer)(pointer, types.intp), build


@intrinsic
def store(_: Any, pointer: Any, index: Any, vector: Any) -> Any:
    """Write a vector from ``pointer[index]`` on."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _vector_at(builder, pointer, *args[:2]), align=4)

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
            total = fused(builder, total, broadcast(builder, number, lanes.type), lanes)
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
