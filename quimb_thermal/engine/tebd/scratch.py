"""Each thread's scratch space for gates, which is dear to map anew for every layer."""

import threading

import numpy as np


class _Scratch(threading.local):
    array = np.empty(0, bool)

    def of(self, dtype: np.dtype) -> np.ndarray:
        """Return it, if it has this type. A kernel gives it back, enlarged if need be."""
        return self.array if self.array.dtype == dtype else np.empty(4096, dtype)

    def free(self) -> None:
        """Let go of it."""
        vars(self).clear()


scratch = _Scratch()
