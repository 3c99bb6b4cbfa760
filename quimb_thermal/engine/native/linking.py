"""Build each kernel that Python calls as one unit, so that its digits depend on its source alone.

Left to itself, numba makes machine code of every function, and again within each of its callers.
That doubles the wait, and which of the copies runs depends on what the process has compiled.
"""

from functools import partial
from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler, Flags
from numba.core.registry import cpu_target
from numba.core.targetconfig import ConfigStack

from ...support.interruption import raise_ctrl_c
from .boundary import ArrayClassByName, check_signature

# numba builds each of its helpers, such as the complex product, once, with the options of whoever
# needs it first. Our builds are kept here, apart from those of other people's code.
_HELPERS: dict[Any, Any] = {}

# No "nnan" or "ninf": a NaN must stay detectable.
MATH = {"contract", "reassoc", "nsz"}
# numba compiles a function anew for each set of flags that its callers have. They all show these.
_AS_CALLER: Any = Flags()
_AS_CALLER.nrt, _AS_CALLER.fastmath, _AS_CALLER.error_model = True, MATH, "numpy"


class _Library(JITCodeLibrary):
    _final_module: Any
    _linking_libraries: list[Any]

    def _optimize_functions(self, module: Any) -> None:
        """Leave that to the passes over the whole."""
        module.data_layout = self.codegen._data_layout


class _Part(_Library):
    """The code of a function that only compiled code calls, kept for a whole to include."""

    def finalize(self) -> None:
        # numba looks up the module's variables, but nothing calls these copies of its functions.
        code, self._final_module = self._final_module, self._final_module.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = Linkage.available_externally
        self._finalize_final_module()
        self._final_module = code

    def _verify_declare_only_symbols(self) -> None:
        """What it calls is linked only into the whole."""


def _parts_of(library: Any, found: dict[Any, None]) -> dict[Any, None]:
    """Add all that a library calls, each after the functions that it calls in turn."""
    for callee in library._linking_libraries:
        if callee not in found:
            if isinstance(callee, _Part):
                _parts_of(callee, found)
            found[callee] = None
    return found


class _Whole(_Library):
    """The code of a function that Python calls, with private copies of all its parts."""

    def finalize(self) -> None:
        # The linker takes from a library only what is already called, so callers go first.
        self._linking_libraries = list(reversed(_parts_of(self, {})))
        super().finalize()

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.linkage == Linkage.linkonce_odr:
                function.linkage = Linkage.internal


class PartCompiler(Compiler):
    """numba's pipeline for a function that only compiled code calls."""

    kind: type[JITCodeLibrary] = _Part

    def compile_extra(self, func: Any) -> Any:
        """Compile into a library of our kind."""
        raise_ctrl_c()  # between two functions, an exception leaves numba in order
        self.state.library = self.kind(self.state.targetctx.codegen(), func.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(func)

    def define_pipelines(self) -> Any:
        """Return the usual passes, which here run under one set of flags."""
        (passes,) = super().define_pipelines()
        passes.run = ConfigStack().enter(_AS_CALLER)(passes.run)
        return [passes]


class WholeCompiler(PartCompiler):
    """The same for a function that Python calls, whose `boundary` it guards."""

    kind = _Whole

    def compile_extra(self, func: Any) -> Any:
        """Compile with our builds of numba's helpers. numba's lock keeps other threads out."""
        shared: Any = cpu_target.target_context
        own = self.state.targetctx  # a copy that serves this kernel alone
        own.get_python_api = partial(ArrayClassByName, own)
        theirs = shared.cached_internal_func
        try:
            shared.cached_internal_func = own.cached_internal_func = _HELPERS
            result = super().compile_extra(func)
        finally:
            shared.cached_internal_func = theirs
        check_signature(func.__name__, result.signature)
        return result
