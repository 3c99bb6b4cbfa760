"""How the engine's functions are compiled and cached."""

import gc
import hashlib
import sys
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from math import inf
from time import monotonic, thread_time
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import overload, register_jitable

from ...support.interruption import holding_ctrl_c, poll
from ...support.threads import shared, threads_worth
from . import store
from .linking import MATH, PartCompiler, WholeCompiler

# Calls omit the typing context that a definition takes first, which type checkers cannot know.
intrinsic: Any = numba.extending.intrinsic

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")
_may_compile = ContextVar("may_compile", default=True)

_OPTIONS: Any = {"fastmath": MATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_part = partial(register_jitable, pipeline_class=PartCompiler, **_OPTIONS)
# The compiler options of an `allocating` function, in the form that numba's `overload` takes.
ALLOCATING = _OPTIONS | {"pipeline_class": PartCompiler, "_nrt": True}

# What the kernels of each of the engine's folders are for, as a notice names it.
_PURPOSES = {
    "tebd": "gates", "mps": "states", "tensors": "tensors", "operators": "contractions",
    "tdvp": "TDVP", "dmrg": "DMRG",
}  # fmt: skip
# A compilation that follows the last one by more seconds is a new pause, and gets a new notice.
_SAME_PAUSE = 2.0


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
        start, before = thread_time(), Kernel.last_compiled  # that clock stops while others run
        result = in_python()
        if Kernel.last_compiled == before:  # or else the time went into compiling small kernels
            self.spent[kind] += thread_time() - start
        return result


@contextmanager
def _without_collections() -> Iterator[None]:
    """Pause the garbage collector, whose walks through numba's objects take a tenth of the time."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class Kernel:
    """A function that Python calls through numba's `dispatcher`, and its files in the `store`."""

    last_compiled, _named = -inf, set[str]()  # when, and which purposes this pause has named

    def __init__(self, function: Any) -> None:
        jit = numba.njit(nogil=True, pipeline_class=WholeCompiler, **_OPTIONS)
        self.function, self.dispatcher = function, jit(function)
        self.dispatcher.compile = self.provide

    def file_name(self, arguments: tuple[Any, ...]) -> str:
        """Name the file for arguments of these types."""
        code = self.function.__code__
        key = repr((self.function.__module__, code.co_code, code.co_firstlineno, arguments))
        return f"{code.co_name.strip('<_>')}-{hashlib.sha256(key.encode()).hexdigest()[:12]}"

    def compiled(self, arguments: tuple[Any, ...]) -> Any:
        """Compile it, and return numba's result."""
        with global_compiler_lock, _without_collections():
            return self.dispatcher._compiler.compile(arguments, None)

    def _announce(self) -> None:
        """Explain the pause, and the first time how to avoid it."""
        purpose = _PURPOSES.get(self.function.__module__.split(".")[-2:][0], self.function.__name__)
        if monotonic() - Kernel.last_compiled > _SAME_PAUSE:
            Kernel._named.clear()
        if purpose not in Kernel._named:
            Kernel._named.add(purpose)
            advice = (
                " Later runs load them from disk. To build all kernels once and for all, run "
                "python -m quimb_thermal compile"
            ) * (Kernel.last_compiled < 0)
            notice = f"quimb_thermal: compiling the kernels for {purpose}.{advice}"
            print(notice, file=sys.stderr, flush=True)

    # While code is compiled or loaded, LLVM calls back into Python, where a Ctrl-C would be lost.
    # Elsewhere it could leave numba's tables half filled, and every later compilation would fail.
    @holding_ctrl_c()
    @global_compiler_lock
    def provide(self, arguments: tuple[Any, ...]) -> Any:
        """Load or compile it for these types. The dispatcher calls this when it meets new ones."""
        dispatcher, name = self.dispatcher, self.file_name(arguments)
        if arguments not in dispatcher.overloads:
            if (result := store.load(name, dispatcher.targetctx)) is None:
                if not _may_compile.get():
                    raise _NotCachedError
                self._announce()
                with store.turn_for(name):
                    if (result := store.load(name, dispatcher.targetctx)) is None:
                        store.save(name, result := self.compiled(arguments))
                Kernel.last_compiled = monotonic()
            dispatcher.add_overload(result)
        return dispatcher.overloads[arguments].entry_point


KERNELS: dict[tuple[str, str], Kernel] = {}  # by module and name


def entry(function: F) -> F:
    """Compile a function also for Python to call: kept on disk, and free of the GIL.

    Its signatures belong in the list of `engine/kernels.py`.
    """
    KERNELS[function.__module__, function.__name__] = listed = Kernel(function)
    compiled = listed.dispatcher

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
