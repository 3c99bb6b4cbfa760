"""How the engine's functions are compiled and cached."""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event, sigutils
from numba.core.caching import FunctionCache
from numba.core.registry import cpu_target
from numba.extending import register_jitable

from .target import TARGET

# Calls omit the typing context that a definition takes first, which type checkers cannot know.
intrinsic: Any = numba.extending.intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# No "nnan" or "ninf": a NaN must stay detectable.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}

# Part of each cache file's name. numba checks only the file of a cached function, not the files of
# what it calls, and processors that share an index can overwrite each other's entries.
_TEXTS = [path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py"))]
_SOURCES = b"".join(text for text in _TEXTS if b"jit import" in text)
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
    options = {"_nrt": False, "no_cfunc_wrapper": True, "forceinline": False}
    return register_jitable(**options, **_OPTIONS)(function)


def inlined(function: F) -> F:
    """Compile a kernel so short that a call would cost as much as its work."""
    options = {"_nrt": False, "no_cfunc_wrapper": True, "forceinline": True}
    return register_jitable(**options, **_OPTIONS)(function)


def allocating(function: F) -> F:
    """Compile a function that only compiled code calls and that may create arrays."""
    return register_jitable(_nrt=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def entry(function: F) -> F:
    """Compile a function that Python calls: cached on disk, and free of the GIL."""
    function.__qualname__ += f"_{_KEY}"
    options: Any = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    compiled = numba.njit(**options)(function)
    try:
        compiled._cache = _Cache(function)  # what cache=True does, with no way to name the class
    except (RuntimeError, OSError):
        _Notice.outlook = "no cache folder is writable, so set NUMBA_CACHE_DIR to keep them"

    @wraps(function)
    def call(*args: Any) -> Any:
        try:
            return compiled(*args)
        except SystemError as error:
            # A signal is raised while numba builds the result, and numba hides it in this error.
            cause: BaseException = error
            while cause.__cause__:
                cause = cause.__cause__
            raise cause from None

    return cast(F, call)


def _is_ours(compilation: Any) -> bool:
    return compilation.data["dispatcher"].py_func.__qualname__.endswith(_KEY)


class _OwnHelpers(event.Listener):
    """Keep our builds of numba's helpers, such as the complex product, apart from all others.

    numba builds each once, with the options of whoever needs it first. The last digits of a kernel
    would depend on what else its process has compiled.
    """

    def __init__(self) -> None:
        self.ours: dict[Any, Any] = {}
        self.outer: list[Any] = []

    def on_start(self, event: Any) -> None:
        if _is_ours(event):
            context = vars(cpu_target.target_context)
            self.outer.append(context.get("cached_internal_func"))
            context["cached_internal_func"] = self.ours

    def on_end(self, event: Any) -> None:
        if _is_ours(event):
            vars(cpu_target.target_context)["cached_internal_func"] = self.outer.pop()


class _Notice(event.Listener):
    """Explain the pause when a kernel is missing from the cache."""

    outlook = "later runs load them from disk"
    given = False

    def on_start(self, event: Any) -> None:
        if not self.given and _is_ours(event):
            self.given = True
            print(
                f"quimb_thermal: compiling kernels, which takes under a minute; {self.outlook}.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Notice())
event.register("numba:compile", _OwnHelpers())
