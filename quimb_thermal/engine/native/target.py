"""What compiled code depends on besides its source: the processor, and SciPy's integers."""

import ctypes

from llvmlite import binding
from numba.core import codegen, config
from numba.extending import get_cython_function_address


def _integer_bits() -> int:
    """Ask LAPACK for its version, and see how much of a 64-bit integer the answer fills."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", "ilaver")
    version = [ctypes.c_int64(-1) for _ in range(3)]
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(address)(*map(ctypes.byref, version))
    return 64 if 0 <= version[0].value < 2**31 else 32


INTEGER_BITS = _integer_bits()
_SETTINGS = vars(config)  # numba fills them in at run time
_GIVEN_FEATURES = _SETTINGS["CPU_FEATURES"]
_FEATURES = codegen.get_host_cpu_features() if _GIVEN_FEATURES is None else _GIVEN_FEATURES
# The widest vectors. NEON's are half as wide as AVX2's, but it has twice as many registers.
WIDE_BITS = 512 if "+avx512f" in _FEATURES.split(",") else 256
TARGET = (
    binding.get_process_triple(),
    binding.get_host_cpu_name(),
    codegen.get_host_cpu_features(),
    _SETTINGS["CPU_NAME"],
    _GIVEN_FEATURES,
    INTEGER_BITS,
)
