"""What compiled code depends on besides its source, and in which folders it is kept.

Each build has a folder whose name holds a hash of all that. So code for another processor, numba or
source is never found.
"""

import ctypes
import hashlib
import os
import sys
from pathlib import Path
from typing import NamedTuple

import llvmlite
import numba
from llvmlite import binding
from numba.core import codegen, config
from numba.extending import get_cython_function_address
from numba.misc.appdirs import user_cache_dir

_SETTINGS = vars(config)  # numba fills them in at run time
if _SETTINGS["DISABLE_JIT"]:
    raise RuntimeError(
        "NUMBA_DISABLE_JIT is set, but the kernels of quimb_thermal use pointers and SIMD, and "
        "cannot run as Python. Unset it. To debug your own function, call its .py_func."
    )

_V2 = {"+cx16", "+popcnt", "+sse4.2", "+ssse3"}
_V3 = _V2 | {"+avx2", "+bmi", "+bmi2", "+f16c", "+fma", "+lzcnt", "+movbe"}
_V4 = _V3 | {"+avx512f", "+avx512bw", "+avx512cd", "+avx512dq", "+avx512vl"}
# Families of processors, the fastest first, with the features that a member has.
_FAMILIES = {"x86-64-v4": _V4, "x86-64-v3": _V3, "x86-64-v2": _V2, "generic": set()}


def _integer_bits() -> int:
    """Ask LAPACK for its version, and see how much of a 64-bit integer the answer fills."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", "ilaver")
    version = [ctypes.c_int64(-1) for _ in range(3)]
    ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(address)(*map(ctypes.byref, version))
    return 64 if 0 <= version[0].value < 2**31 else 32


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:12]


INTEGER_BITS = _integer_bits()
_PACKAGE = Path(__file__).parents[2]
_TEXTS = [path.read_bytes() for path in sorted((_PACKAGE / "engine").rglob("*.py"))]
SOURCE = _digest(b"".join(text for text in _TEXTS if b"jit import" in text or b"numba" in text))
_OPTIONS = "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "BOUNDSCHECK", "DEBUGINFO_DEFAULT"
_TOOLS = (
    *(numba.__version__, llvmlite.__version__, sys.implementation.cache_tag),
    *(getattr(sys, "abiflags", ""), binding.get_process_triple(), INTEGER_BITS),
    *(_SETTINGS.get(name) for name in _OPTIONS),
)

# `compile` fills the package's STORE, which a wheel can carry. A call puts what it has compiled in
# the first of the CACHES that it can write to.
STORE, _GIVEN = _PACKAGE / "kernels", _SETTINGS["CACHE_DIR"]
CACHES = [
    Path(_GIVEN, "quimb_thermal") if _GIVEN else _PACKAGE / "__pycache__" / "kernels",
    Path(user_cache_dir("quimb_thermal", False)),
]
COMPLETE = "complete"  # the file that marks a folder with every kernel


class Processor(NamedTuple):
    """A processor as LLVM knows it: by a name, and by `features` beyond those of the name."""

    name: str
    features: str = ""

    @property
    def wide_bits(self) -> int:
        """The widest vectors. NEON's are half as wide as AVX2's, but it has twice the registers."""
        features = {*self.features.split(","), *_FAMILIES.get(self.name, ())}
        return 512 if "+avx512f" in features else 256

    def folder(self, wide_bits: int = 0) -> str:
        """Name the folder of its kernels, if they take vectors of this width or of its own."""
        build = repr((_TOOLS, self.features, wide_bits or self.wide_bits))
        return f"{SOURCE}-{self.name}-{_digest(build.encode())}"

    @property
    def is_built(self) -> bool:
        """Whether `compile` has built all its kernels."""
        return any(os.path.exists(root / self.folder() / COMPLETE) for root in (STORE, *CACHES))


_NAME, _FEATURES = _SETTINGS["CPU_NAME"], _SETTINGS["CPU_FEATURES"]
_HOST = codegen.get_host_cpu_features()
# What numba compiles for in this process. To a given name it adds all the features of the host.
OWN = Processor(_NAME or binding.get_host_cpu_name(), _HOST if _FEATURES is None else _FEATURES)
# What `compile` builds for. A family has only the features that all its members have.
WANTED = Processor(_NAME, _FEATURES or "") if _NAME in _FAMILIES else OWN


def can_run(processor: Processor) -> bool:
    """Tell whether this machine belongs to a family. Any other processor is its own."""
    return _FAMILIES.get(processor.name, set()) <= set(_HOST.split(","))


# Kernels share buffers whose layout follows the vectors, so all must have the width of one build.
_CHOICES = [WANTED, *(map(Processor, _FAMILIES) if not _NAME and _FEATURES is None else ())]
BUILT = next((each for each in _CHOICES if can_run(each) and each.is_built), OWN)
WIDE_BITS = BUILT.wide_bits
