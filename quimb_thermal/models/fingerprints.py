"""Short names for arrays, by which a checkpoint recognises its run.

A fingerprint is two hashes, ``exact~rounded``: of the bytes, and of the rounded entries.
Checkpoints compare the rounded half, the same on every processor. Formats 1 and 2 hold the other.
"""

import hashlib
import re

import numpy as np

# An exact half that matches any. It stands where formats 1 and 2 hashed the tensors of an MPO,
# which vary with the BLAS and so cannot be reproduced.
UNKNOWN = "?" * 16
_BOTH = re.compile(r"([0-9a-f?]{16})~([0-9a-f]{16})")
# Entries are rounded to this many bits. A last-digit error then changes about one entry in 10⁵.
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
    """Return the arrays that are hashed in place of one, for the exact or the rounded half."""
    if array.dtype.kind == "U":
        return [np.reshape([half(text, exact) for text in array.flat], array.shape)]
    if exact or array.dtype.kind not in "fc" or not array.size:
        return [array]
    # Each matrix, or each entry of a list, is rounded relative to a power of two near its size.
    # The factor 1.37 keeps common sizes such as 1 and ½ away from where that power jumps.
    sizes = np.abs(array).max(axis=(-2, -1), keepdims=True) if array.ndim > 1 else np.abs(array)
    powers = np.frexp(1.37 * sizes)[1].astype(np.int64)
    return [powers, *(np.rint(np.ldexp(p, _BITS - powers)) + 0.0 for p in (array.real, array.imag))]


def fingerprint(*arrays: np.ndarray, exact: str | None = None) -> str:
    """Name some arrays, whose texts may hold fingerprints. The `exact` half may be given."""
    unknown = any(UNKNOWN in "".join(a.flat) for a in arrays if a.dtype.kind == "U")
    first, second = (
        [s for a in arrays for s in _spelled(a, unrounded)] for unrounded in (True, False)
    )
    return f"{exact or (UNKNOWN if unknown else digest(*first))}~{digest(*second)}"


def projection(array: np.ndarray) -> float:
    """Return a fixed random combination of the entries. It shows changes down to 1e-13."""
    weights = np.random.RandomState(0).uniform(-1, 1, (2, *array.shape))  # the same in any numpy
    total = (weights[0] * array.real + weights[1] * array.imag).sum()
    return float(total / (np.abs(array).max() or 1.0) / array.size**0.5)
