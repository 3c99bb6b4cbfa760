"""The gates of a Trotter step, by kind of layer."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..symmetry.frame import U1, Frame
from .workspace import GateTables


class Gates(NamedTuple):
    """Kinds of layer: in kind k, bond b gets ``matrices[which[k, b]]``, or nothing for -1.

    The last kind has no gates. The matrices lack a constant factor, whose ln is `log_factor[k]`.
    With `both_legs`, each pair of ancillas gets the conjugate gate: ρ becomes U ρ U†.
    """

    matrices: np.ndarray
    which: np.ndarray
    log_factor: np.ndarray
    both_legs: bool = False
    # In a reduced frame a matrix lists its reduced elements, in this pattern from `Pairs.gates`.
    links: np.ndarray = np.zeros(0, np.int64)
    frame: Frame = U1

    def within(self, frame: Frame) -> "Gates":
        """Return the gates for a state in this frame, whose symmetry they have."""
        matrices, links = frame.gates(self.matrices, self.both_legs)
        return self._replace(matrices=matrices, links=links, frame=frame)

    def tables(self, dtype: np.dtype, bonds: Iterable[np.ndarray]) -> GateTables:
        """Return what kernels take, for a state with these bonds."""
        flat = self.matrices.reshape(len(self.matrices), -1).astype(dtype, copy=False)
        return flat, self.links, self.frame.recoupling(bonds)
