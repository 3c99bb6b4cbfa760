"""Short names for arrays, by which a checkpoint recognises its run.

A fingerprint is written ``exact~rounded``. Checkpoints go by the rounded half, which is the same on
every processor. Those of formats 1 and 2 hold the exact one.
"""

import hashlib
import re

import numpy as np

# The exact half of what was once known by an MPO's tensors, which vary with BLAS. It matches any.
UNKNOWN = "?" * 16
_BOTH = re.compile(r"([0-9a-f?]{16})~([0-9a-f]{16})")
# The bits that are kept. One inexact entry in 10⁵ then lies within rounding of a boundary.
_BITS = 33


def digest(*arrays: np.ndarray) -> str:
    """Hash the shapes and the bytes of some arrays."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(f"{array.dtype.str}{array.shape}".encode())
        hashed.update(array.tobytes())
    return hashed.hexdigest()[:16]


def half(text: str, exact: bool) -> str:
    """Keep one half of each fingerprint in a text."""
    return _BOTH.sub(r"\1" if exact else r"\2", text)


def _spelled(array: np.ndarray, exact: bool) -> list[np.ndarray]:
    if array.dtype.kind == "U":
        return [np.reshape([half(text, exact) for text in array.flat], array.shape)]
    if exact or array.dtype.kind not in "fc" or not array.size:
        return [array]
    # Each matrix, or each entry of a list, has its own unit. The factor keeps 1 off a boundary.
    sizes = np.abs(array).max(axis=(-2, -1), keepdims=True) if array.ndim > 1 else np.abs(array)
    powers = np.frexp(1.37 * sizes)[1].astype(np.int64)
    return [powers, *(np.rint(np.ldexp(p, _BITS - powers)) + 0.0 for p in (array.real, array.imag))]


def fingerprint(*arrays: np.ndarray, exact: str | None = None) -> str:
    """Name some arrays, whose texts may hold fingerprints. The `exact` half may be given."""
    unknown = any(UNKNOWN in "".join(a.flat) for a in arrays if a.dtype.kind == "U")
    first, second = ([s for a in arrays for s in _spelled(a, own)] for own in (True, False))
    return f"{exact or (UNKNOWN if unknown else digest(*first))}~{digest(*second)}"


def projection(array: np.ndarray) -> float:
    """Return a random sum of entries, which shows a change of 1e-13 of the largest."""
    weights = np.random.RandomState(0).uniform(-1, 1, (2, *array.shape))  # the same in any numpy
    total = (weights[0] * array.real + weights[1] * array.imag).sum()
    return float(total / (np.abs(array).max() or 1.0) / array.size**0.5)
