"""How the engine's functions are compiled and cached."""

import hashlib
import sys
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

# Calls omit the typing context that a definition takes first, which type checkers cannot know.
intrinsic: Any = numba.extending.intrinsic

F = TypeVar("F", bound=Callable[..., Any])

# No "nnan" or "ninf": a NaN must stay detectable.
_OPTIONS = {"fastmath": {"contract", "reassoc", "nsz"}, "error_model": "numpy"}

# numba checks only the file of a cached function, not the files of what it calls.
_TEXTS = (path.read_bytes() for path in sorted(Path(__file__).parents[1].rglob("*.py")))
_SOURCES = hashlib.sha256(b"".join(text for text in _TEXTS if b"jit import" in text)).hexdigest()[:8]


def kernel(function: F) -> F:
    """Compile a function that only compiled code calls and that allocates nothing."""
    return register_jitable(_nrt=False, no_cfunc_wrapper=True, **_OPTIONS)(function)


def inlined(function: F) -> F:
    """Compile a kernel so short that a call would cost as much as its work."""
    options = {"_nrt": False, "no_cfunc_wrapper": True, "forceinline": True}
    return register_jitable(**options, **_OPTIONS)(function)


def allocating(function: F) -> F:
    """Compile a function that only compiled code calls and that may create arrays."""
    return register_jitable(_nrt=True, no_cfunc_wrapper=True, **_OPTIONS)(function)


def entry(function: F) -> F:
    """Compile a function that Python calls: cached on disk, and free of the GIL."""
    function.__qualname__ += f"_{_SOURCES}"
    options: Any = {"nogil": True, "no_cfunc_wrapper": True, **_OPTIONS}
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:
        _Notice.outlook = "no cache folder is writable, so set NUMBA_CACHE_DIR to keep them"
        compiled = numba.njit(**options)(function)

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


class _Notice(event.Listener):
    """Explain the pause when a kernel is missing from the cache."""

    outlook = "later runs load them from disk"
    given = False

    def on_start(self, event: Any) -> None:
        if not self.given and event.data["dispatcher"].py_func.__qualname__.endswith(_SOURCES):
            self.given = True
            print(
                f"quimb_thermal: compiling kernels, which takes under a minute; {self.outlook}.",
                file=sys.stderr,
                flush=True,
            )

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Notice())
