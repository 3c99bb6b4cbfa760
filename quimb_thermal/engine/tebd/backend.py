"""The array library, and the precision, in which quimb's own classes compute."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from autoray import do, get_dtype_name, infer_backend

from ...support.arrays import to_numpy


def _named(library: str, array: np.ndarray) -> Any:
    return do("asarray", array, like=library)


def _alike(example: Any, array: np.ndarray) -> Any:
    single = np.finfo(get_dtype_name(example)).bits < 64
    array = array.astype(
        np.result_type(np.float32 if single else float, array.dtype.kind == "c" and 1j)
    )
    new = _named(infer_backend(example), array)
    return new.to(example.device) if infer_backend(example) == "torch" else new


@dataclass(frozen=True)
class Backend:
    """What a user `gave` as ``backend=``, the function that it stands for, and what that makes."""

    gave: Any
    function: Callable[[np.ndarray], Any]
    library: str
    rounding: float

    @classmethod
    def of(cls, given: Any) -> "Backend":
        """Check a name of autoray's, or a function that converts a numpy array."""
        if isinstance(given, Backend):
            return given
        if not (isinstance(given, str) or callable(given)):
            raise TypeError(
                "backend must be a library's name such as 'numpy', 'jax' or 'torch', or a function "
                f"that converts a numpy array; not {given!r}."
            )
        function = partial(_named, given) if isinstance(given, str) else given
        try:
            probe = function(np.eye(2))
            to_numpy(do("linalg.svd", probe)[1])
            rounding = float(np.finfo(get_dtype_name(probe)).eps)
        except Exception as error:  # each library fails in its own way
            raise ValueError(
                f"backend={given!r} does not make arrays that autoray can decompose ({error}). "
                "Install the library, or choose 'numpy', 'jax' or 'torch', or None for the "
                "compiled engine."
            ) from None
        if hasattr(probe, "compute"):
            raise ValueError(
                f"backend={given!r} makes lazy arrays, but each bond's size depends on their "
                "values. Choose 'numpy', 'jax' or 'torch'."
            )
        return cls(given, function, infer_backend(probe), rounding)

    @classmethod
    def like(cls, array: Any) -> "Backend":
        """Return that of a user's array."""
        if np.dtype(name := get_dtype_name(array)).kind not in "fc":
            raise TypeError(f"The state has entries of type {name}. Convert them to floats.")
        return cls.of(partial(_alike, do("reshape", array, (-1,))[:1]))

    @property
    def name(self) -> str:
        """What results and checkpoints call it."""
        return self.library + ", single precision" * self.is_single

    @property
    def is_single(self) -> bool:
        """Whether it has less than double precision."""
        return self.rounding > sys.float_info.epsilon

    def __call__(self, array: np.ndarray) -> Any:
        """Convert an array."""
        new = self.function(np.array(array, np.result_type(array, float), order="C"))
        dtype = np.dtype(get_dtype_name(new))
        if np.iscomplexobj(array) and dtype.kind != "c":
            raise ValueError(
                f"backend={self.gave!r} turns a complex array into {dtype}, and this "
                "evolution is complex. Let it keep complex numbers."
            )
        if np.finfo(dtype).eps > self.rounding:
            raise ValueError(
                f"backend={self.gave!r} makes {dtype} here, but had more digits where "
                "it was chosen. For JAX, set the environment variable JAX_ENABLE_X64=1, which "
                "reaches every thread and worker."
            )
        return new
