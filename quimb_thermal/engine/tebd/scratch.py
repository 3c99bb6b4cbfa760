"""Each thread's scratch space for gates, kept because allocating it for each layer is slow."""

import threading

import numpy as np


class _Scratch(threading.local):
    array = np.empty(0, bool)

    def of(self, dtype: np.dtype) -> np.ndarray:
        """Return the array if it has this type, or a new one. Callers store it back in `array`."""
        return self.array if self.array.dtype == dtype else np.empty(4096, dtype)

    def free(self) -> None:
        """Let go of it."""
        vars(self).clear()


scratch = _Scratch()
