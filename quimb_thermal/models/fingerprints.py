"""Short names for arrays, by which a checkpoint recognises its run."""

import hashlib

import numpy as np


def digest(*arrays: np.ndarray) -> str:
    """Fingerprint the shapes and values of some arrays."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update(f"{array.dtype.str}{array.shape}".encode())
        hashed.update(array.tobytes())
    return hashed.hexdigest()[:16]
