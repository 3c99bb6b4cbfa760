"""quimb's tensor networks, imported without the ten seconds or more of its first import.

Three functions of `quimb.tensor` declare their signatures, and so numba compiles them on import:
for every user who cannot write to the installation. We never call them. So they are made to wait
for their first use, and then get the same signatures. A quimb that is already imported is left as
it is.
"""

import sys
from collections.abc import Callable
from typing import Any

import quimb.core

_njit = quimb.core.njit


def _compile_before(method: str, dispatcher: Any, signatures: list[str]) -> None:
    """Make a `method` of a numba function compile its signatures first."""

    def first_use(*args: Any) -> Any:
        if not dispatcher.overloads:
            notice = f"quimb_thermal: compiling or loading quimb's {dispatcher.__name__}."
            print(notice, file=sys.stderr)
        if dispatcher._can_compile:
            for signature in signatures:
                dispatcher.compile(signature)
            dispatcher.disable_compile()
        return dispatcher if method == "_compile_for_args" else usual(*args)

    usual = getattr(dispatcher, method)
    setattr(dispatcher, method, first_use)


def _patient_njit(*args: Any, **options: Any) -> Any:
    """Do as quimb's `njit`, but put off the compilation of a list of signatures."""

    def decorate(function: Callable[..., Any]) -> Any:
        dispatcher = _njit(**options)(function)
        for method in ("_compile_for_args", "get_call_template"):  # from Python, and from numba
            _compile_before(method, dispatcher, args[0])
        return dispatcher

    return decorate if args and isinstance(args[0], list) else _njit(*args, **options)


quimb.core.njit = _patient_njit
try:
    import quimb.tensor as qtn
finally:
    quimb.core.njit = _njit

__all__ = ["qtn"]
