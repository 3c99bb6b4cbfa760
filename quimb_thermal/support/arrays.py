"""Read the arrays of any library."""

from typing import Any

import autoray
import numpy as np


def to_numpy(array: Any) -> np.ndarray:
    """Return the entries as a numpy array, which may share their memory."""
    if autoray.infer_backend(array) == "torch":
        # torch only notes a conjugation or a sign, and autoray's conversion fails on such a note.
        array = array.resolve_conj().resolve_neg()
    return np.asarray(autoray.to_numpy(array))


def without_torch(values: Any) -> Any:
    """Convert a torch tensor, or those in a list, and leave anything else for numpy to read."""
    if isinstance(values, list | tuple):
        return [without_torch(value) for value in values]
    return to_numpy(values) if hasattr(values, "requires_grad") else values
