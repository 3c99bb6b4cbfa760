"""How the engine's functions are compiled and cached."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import partial, wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import sigutils
from numba.core.caching import FunctionCache
from numba.extending import overload, register_jitable

from ...support.interruption import holding_ctrl_c, poll
from .boundary import ArrayClassByName, check_signature
from .linking import PartCompiler, WholeCompiler
from .target import TARGET

# Calls omit the typing context that a definition takes first, which type checkers cannot know.
intrinsic: Any = numba.extending.intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# No "nnan" or "ninf": a NaN must stay detectable.
_MATH = {"contract", "reassoc", "nsz"}
_OPTIONS: Any = {"fastmath": _MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_part = partial(register_jitable, pipeline_class=PartCompiler, **_OPTIONS)
# The compiler options of an `allocating` function, in the form that numba's `overload` takes.
ALLOCATING = _OPTIONS | {"pipeline_class": PartCompiler, "_nrt": True}

# Part of each cache file's name. numba checks only the file of a cached function, not the files of
# what it calls, and processors that share an index can overwrite each other's entries.
_TEXTS = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
_SOURCES = b"".join(text for text in _TEXTS if b"jit import" in text or b"from numba" in text)
_KEY = hashlib.sha256(_SOURCES + repr(TARGET).encode()).hexdigest()[:12]


class _Cache(FunctionCache):
    """A cache whose faults cost a compilation, and never the run."""

    complained = False

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            loaded = super().load_overload(sig, target_context)
        except Exception:  # unpickling a damaged file can raise anything
            with suppress(OSError):
                self.flush()
            return None
        # Two processes that compile at once can give one file name to two signatures.
        wanted = tuple(sigutils.normalize_signature(sig)[0])
        return loaded if loaded is not None and tuple(loaded.signature.args) == wanted else None

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception as error:  # it reads the index too
            if not _Cache.complained:
                _Cache.complained = True
                print(
                    f"quimb_thermal: cannot keep the kernels in {self.cache_path} ({error}), so "
                    "the next run compiles again. Set NUMBA_CACHE_DIR to a folder with room.",
                    file=sys.stderr,
                )


def kernel(function: F) -> F:
    """Compile a function that only compiled code calls and that allocates nothing."""
    return _part(_nrt=False, forceinline=False)(function)


def inlined(function: F) -> F:
    """Compile a kernel so short that a call would cost as much as its work."""
    return _part(_nrt=False, forceinline=True)(function)


def allocating(function: F) -> F:
    """Compile a function that may create arrays, where compiled code calls it."""
    return register_jitable(**ALLOCATING)(function)


def compiled_as(substitute: Any) -> Callable[[F], F]:
    """Let compiled code call a `substitute` in place of a function that only Python can run."""

    def register(function: F) -> F:
        overload(function, ALLOCATING, strict=False)(lambda *args, **keywords: substitute)
        return function

    return register


compiled_as(lambda: None)(poll)  # compiled code cannot poll for Ctrl-C, so its calls are short


class _EntryCompiler(WholeCompiler):
    """Explain the pause when a kernel is missing from the cache, and guard its `boundary`."""

    outlook = "later runs load them from disk"
    explained = False

    def compile_extra(self, func: Any) -> Any:
        if not self.explained:
            _EntryCompiler.explained = True
            print(
                f"quimb_thermal: compiling kernels, which takes under a minute; {self.outlook}.",
                file=sys.stderr,
                flush=True,
            )
        context = self.state.targetctx  # a copy that serves this kernel alone
        context.get_python_api = partial(ArrayClassByName, context)
        result = super().compile_extra(func)
        check_signature(func.__name__, result.signature)
        return result


def entry(function: F) -> F:
    """Compile a function also for Python to call: cached on disk, and free of the GIL."""
    function.__qualname__ += f"_{_KEY}"
    compiled = numba.njit(nogil=True, pipeline_class=_EntryCompiler, **_OPTIONS)(function)
    try:
        compiled._cache = _Cache(function)  # what cache=True does, with no way to name the class
    except (RuntimeError, OSError):
        _EntryCompiler.outlook = "no cache folder is writable, so set NUMBA_CACHE_DIR to keep them"
    # While code is compiled or loaded, LLVM calls back into Python, where a Ctrl-C would be lost.
    # Elsewhere it could leave numba's tables half filled, and every later compilation would fail.
    compiled._compile_for_args = holding_ctrl_c()(compiled._compile_for_args)

    @wraps(function)
    def call(*args: Any) -> Any:  # so that compiled callers take the source, not `compiled`
        return compiled(*args)

    return compiled_as(function)(cast(F, call))
