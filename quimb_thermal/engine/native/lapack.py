"""scipy's BLAS and LAPACK, called from compiled code on row-major matrices.

The routines are called by name. An address held in a ctypes object would defeat numba's cache.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address

from .jit import intrinsic, kernel
from .simd import Pointer, Scalar, at, retyped
from .target import INTEGER_BITS

PLAIN, TRANSPOSED, ADJOINT = (ord(letter) for letter in "NTC")
_VECTORS, _LOWER = ord("V"), ord("L")
_INTEGER = types.int64 if INTEGER_BITS == 64 else types.int32


def _routine(library: str, *names: str) -> Any:
    """Return a call, on a tuple of arguments, of a real Fortran routine or of its complex twin."""
    for name in names:
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
        binding.add_symbol(f"quimb_thermal_{name}", address)

    def call(_: Any, kinds: Any) -> Any:
        dtype = next(kind.dtype for kind in kinds if isinstance(kind, types.CPointer))
        symbol = f"quimb_thermal_{names[isinstance(dtype, types.Complex)]}"

        def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
            pointers = []
            for kind, value in zip(kinds, cgutils.unpack_tuple(builder, args[0]), strict=True):
                if not isinstance(kind, types.CPointer):  # numbers and letters go by reference
                    target = _INTEGER if isinstance(kind, types.Integer) else dtype
                    value = context.cast(builder, value, kind, target)
                    value = cgutils.alloca_once_value(builder, value)
                pointers.append(builder.bitcast(value, cgutils.voidptr_t))
            routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
            builder.call(cgutils.get_or_insert_function(builder.module, routine, symbol), pointers)

        return types.void(kinds), build

    return intrinsic(call)


_gemm, _heevd = _routine("blas", "dgemm", "zgemm"), _routine("lapack", "dsyevd", "zheevd")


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
    failed = retyped(at(integer, integers), np.int64)
    failed[0] = 0  # LAPACK may write only half of it
    if isinstance(a[0], complex):
        _heevd((_VECTORS, _LOWER, n, a, n, work, main, size, real, size, integer, integers, failed))
    else:
        _heevd((_VECTORS, _LOWER, n, a, n, work, main, size, integer, integers, failed))
    return not failed[0]
