"""Build each kernel that Python calls as one unit, so that its digits depend on its source alone.

Left to itself, numba makes machine code of every function, and again within each of its callers.
That doubles the wait, and which of the copies runs depends on what the process has compiled.
"""

from typing import Any

from llvmlite.binding import Linkage
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import cpu_target

from ...support.interruption import raise_ctrl_c

# numba builds each of its helpers, such as the complex product, once, with the options of whoever
# needs it first. Our builds are kept here, apart from those of other people's code.
_HELPERS: dict[Any, Any] = {}


class _Part(JITCodeLibrary):
    """The code of a function that only compiled code calls, kept for its callers to include."""

    _final_module: Any

    def _optimize_final_module(self) -> None:
        """Leave that to the whole."""

    def _finalize_final_module(self) -> None:
        # numba looks up the module's variables, but nothing calls these copies of its functions.
        whole, self._final_module = self._final_module, self._final_module.clone()
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = Linkage.available_externally
        super()._finalize_final_module()
        self._final_module = whole


class _Whole(JITCodeLibrary):
    """The code of a function that Python calls, with private copies of all its parts."""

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


class WholeCompiler(PartCompiler):
    """The same for a function that Python calls."""

    kind = _Whole

    def compile_extra(self, func: Any) -> Any:
        """Compile with our builds of numba's helpers. numba's lock keeps other threads out."""
        shared: Any = cpu_target.target_context
        theirs = shared.cached_internal_func
        try:
            shared.cached_internal_func = self.state.targetctx.cached_internal_func = _HELPERS
            return super().compile_extra(func)
        finally:
            shared.cached_internal_func = theirs
