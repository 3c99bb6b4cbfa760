"""scipy's BLAS and LAPACK, called from compiled code on row-major matrices.

The routines are called by name. An address held in a ctypes object would defeat numba's cache.
"""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from .jit import intrinsic, kernel
from .simd import Pointer, Scalar, at
from .target import INTEGER_BITS

PLAIN, TRANSPOSED, ADJOINT = (ord(letter) for letter in "NTC")
_VECTORS, _LOWER = ord("V"), ord("L")
_INTEGER = types.int64 if INTEGER_BITS == 64 else types.int32

for _library, _names in {"blas": ("dgemm", "zgemm"), "lapack": ("dsyevd", "zheevd")}.items():
    for _name in _names:
        _address = get_cython_function_address(f"scipy.linalg.cython_{_library}", _name)
        binding.add_symbol(f"quimb_thermal_{_name}", _address)


def _call(context: Any, builder: Any, name: str, kinds: Any, values: Any, dtype: Any) -> None:
    """Emit a Fortran call: integers, letters and numbers of `dtype` go by reference."""
    pointers = []
    for kind, value in zip(kinds, values, strict=True):
        if not isinstance(kind, types.CPointer):
            target = _INTEGER if isinstance(kind, types.Integer) else dtype
            value = cgutils.alloca_once_value(builder, context.cast(builder, value, kind, target))
        pointers.append(builder.bitcast(value, cgutils.voidptr_t))
    signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
    function = cgutils.get_or_insert_function(builder.module, signature, f"quimb_thermal_{name}")
    builder.call(function, pointers)


@intrinsic
def _gemm(_: Any, args: Any) -> Any:
    dtype = args[-2].dtype

    def build(context: Any, builder: Any, signature: Any, packed: Any) -> None:
        name = "zgemm" if isinstance(dtype, types.Complex) else "dgemm"
        _call(context, builder, name, args, cgutils.unpack_tuple(builder, packed[0]), dtype)

    return types.void(args), build


@intrinsic
def _heevd(_: Any, args: Any) -> Any:
    dtype = args[3].dtype

    def build(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        info = cgutils.alloca_once_value(builder, ir.IntType(INTEGER_BITS)(0))
        kinds = [*args, types.CPointer(_INTEGER)]
        values = [*cgutils.unpack_tuple(builder, packed[0]), info]
        name = "zheevd"
        if not isinstance(dtype, types.Complex):
            name = "dsyevd"
            del kinds[8:10], values[8:10]  # it has no separate real workspace
        _call(context, builder, name, kinds, values, dtype)
        return builder.load(info)

    return _INTEGER(args), build


@kernel
def gemm(
    shape: tuple[int, int, int],
    alpha: Scalar,
    a: tuple[Pointer, int, int],
    b: tuple[Pointer, int, int],
    beta: float,
    c: Pointer,
    stride: int,
) -> None:
    """Set ``c = alpha a b + beta c``, for `shape` (rows of c, columns of c, summed length).

    Each factor is (pointer, row stride, one of PLAIN, TRANSPOSED, ADJOINT).
    """
    m, n, k = shape
    _gemm((b[2], a[2], n, m, k, alpha, b[0], b[1], a[0], a[1], beta, c, stride))


@kernel
def eigh_room(n: int) -> int:
    """Count the entries of workspace that `eigh` needs, with integers of either width."""
    return 4 * n * n + 200 * n + 16


@kernel
def eigh(n: int, a: Pointer, work: Pointer) -> bool:
    """Replace Hermitian `a` by the rows of the unitary that diagonalises it, ascending.

    Returns whether LAPACK converged.
    """
    size, integers = 2 * n * n + 96 * n + 1, 5 * n + 3
    main = at(work, n)
    real, integer = at(main, size), at(main, 2 * size)
    return _heevd((_VECTORS, _LOWER, n, a, n, work, main, size, real, size, integer, integers)) == 0
