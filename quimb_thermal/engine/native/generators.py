"""Hand a numpy generator to compiled code as integers, since it may not pass the `boundary`."""

import ctypes
from typing import Any

import numpy as np
from numba import typeof
from numba.core import cgutils

from .jit import compiled_as, intrinsic

_GENERATOR: Any = typeof(np.random.default_rng(0))
_BITS: Any = typeof(np.random.PCG64(0))
_DRAWS = "next_uint64", "next_uint32", "next_double"


def addresses_of(rng: np.random.Generator) -> tuple[Any, ...]:
    """Return where a generator's state and functions lie. The caller keeps it alive."""
    interface = rng.bit_generator.ctypes
    functions = (ctypes.cast(getattr(interface, draw), ctypes.c_void_p).value for draw in _DRAWS)
    return interface.state_address, *functions


@intrinsic
def generator_at(_: Any, addresses: Any) -> Any:
    """Undo `addresses_of`, in compiled code."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        bits, rng = (context.make_helper(builder, kind) for kind in (_BITS, _GENERATOR))
        bits.state, *functions = cgutils.unpack_tuple(builder, args[0])
        for draw, function in zip(_DRAWS, functions, strict=True):
            setattr(bits, f"fnptr_{draw}", function)
        rng.bit_generator = bits._getvalue()
        return rng._getvalue()

    return _GENERATOR(addresses), build


@compiled_as(lambda rng, count: generator_at(rng).standard_normal(count))
def normals(rng: np.random.Generator, count: int) -> np.ndarray:
    """Draw Gaussian numbers. Compiled code knows the generator by its addresses."""
    return rng.standard_normal(count)
