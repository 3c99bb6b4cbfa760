"""How the engine's functions are compiled and cached."""

import hashlib
import sys
from collections.abc import Callable, Hashable
from contextlib import suppress
from contextvars import ContextVar
from functools import partial, wraps
from pathlib import Path
from time import thread_time
from typing import Any, TypeVar, cast

import numba
from numba.core import sigutils
from numba.core.caching import FunctionCache
from numba.extending import overload, register_jitable

from ...support.interruption import holding_ctrl_c, poll
from ...support.threads import shared, threads_worth
from .boundary import ArrayClassByName, check_signature
from .linking import PartCompiler, WholeCompiler
from .target import TARGET

# Calls omit the typing context that a definition takes first, which type checkers cannot know.
intrinsic: Any = numba.extending.intrinsic

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
_may_compile = ContextVar("may_compile", default=True)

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


class _NotCachedError(Exception):
    """A kernel is not on disk, and may not be compiled now."""


class Deferred:
    """Chooses between a kernel that takes `seconds` to compile, and Python that does the same.

    A kernel that is on disk is used at once. Otherwise Python runs until it has taken as long as
    compiling would, so that no job takes more than twice the time that the best choice would give.
    """

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.spent: dict[Hashable, float] = {}  # by each kind of arguments that is not on disk

    def __call__(self, kind: Hashable, compiled: Callable[[], T], in_python: Callable[[], T]) -> T:
        """Make one of the two calls."""
        if self.spent.get(kind, 0.0) >= self.seconds:
            return compiled()
        if kind not in self.spent:
            token = _may_compile.set(False)
            try:
                return compiled()
            except _NotCachedError:
                self.spent[kind] = 0.0
            finally:
                _may_compile.reset(token)
        start, before = thread_time(), _EntryCompiler.count  # that clock stops while others run
        result = in_python()
        if _EntryCompiler.count == before:  # or else the time went into compiling small kernels
            self.spent[kind] += thread_time() - start
        return result


class _EntryCompiler(WholeCompiler):
    """Explain the pause when a kernel is missing from the cache, and guard its `boundary`."""

    outlook = "later runs load them from disk"
    count = 0

    def compile_extra(self, func: Any) -> Any:
        if not _may_compile.get():
            raise _NotCachedError
        _EntryCompiler.count += 1
        if self.count == 1:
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


def in_parts(cost: int) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Make an `entry` of ``function(first, last, ...)``, which does a range of independent parts.

    It is called as ``function(parts, entries, ...)``. From Python, threads then share the parts if
    that pays, for so many `entries` in all that each take as long as `cost` operations.
    """

    def decorate(function: Callable[..., None]) -> Callable[..., None]:
        some = entry(function)

        @compiled_as(lambda parts, entries, *args: some(0, parts, *args))
        @wraps(some)
        def all_parts(parts: int, entries: int, *args: Any) -> None:
            if parts > 1 and threads_worth(cost * entries) > 1:
                shared(lambda k: some(k, k + 1, *args), range(parts))
            else:
                some(0, parts, *args)

        return all_parts

    return decorate
