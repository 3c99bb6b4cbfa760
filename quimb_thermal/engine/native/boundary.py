"""What passes between Python and a compiled call, without running any Python code.

Python handles a signal in the first Python code that it runs. If that is code which numba calls to
convert an argument or a result, numba overlooks the KeyboardInterrupt and goes on with a null
pointer. So a value may pass only if numba converts it in C.
"""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.core.pythonapi import PythonAPI

_NDARRAY = "quimb_thermal_ndarray"
binding.add_symbol(_NDARRAY, id(np.ndarray))


class ArrayClassByName(PythonAPI):
    """Find `np.ndarray` as a C symbol, where numba would unpickle it for each array returned."""

    def serialize_object(self, obj: Any) -> Any:
        """Pickle anything else."""
        return obj if obj is np.ndarray else super().serialize_object(obj)

    def unserialize(self, structptr: Any) -> Any:
        """Return a new reference to what `serialize_object` was given."""
        if structptr is not np.ndarray:
            return super().unserialize(structptr)
        self.incref(ndarray := self.get_c_object(_NDARRAY))
        return ndarray


def _passes(kind: Any, returned: bool) -> bool:
    tuples: Any = types.BaseAnonymousTuple if returned else types.BaseTuple
    if isinstance(kind, tuples):
        return all(_passes(item, returned) for item in kind)
    if isinstance(kind, types.List):
        return returned and _passes(kind.dtype, returned)
    if isinstance(kind, types.Array):
        return kind.box_type is np.ndarray
    return isinstance(kind, types.Number | types.Boolean | types.NoneType)


def check_signature(name: str, signature: Any) -> None:
    """Refuse a kernel that takes or returns what numba converts by Python code."""
    if not (_passes(types.Tuple(signature.args), False) and _passes(signature.return_type, True)):
        raise TypeError(
            f"{name} has the signature {signature}, so a Ctrl-C could crash Python. Pass numbers, "
            "arrays and plain tuples. A named tuple may only go in, and a list may only come out."
        )
