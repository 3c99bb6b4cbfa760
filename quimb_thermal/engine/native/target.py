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
TARGET = (
    binding.get_process_triple(),
    binding.get_host_cpu_name(),
    codegen.get_host_cpu_features(),
    _SETTINGS["CPU_NAME"],
    _SETTINGS["CPU_FEATURES"],
    INTEGER_BITS,
)
