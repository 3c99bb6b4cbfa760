"""The paper's algorithm on quimb's own TEBD: start here to read how it works.

Binder and Barthel (arXiv:1411.3033) evolve both purifications and METTS by layers of two-site
gates, on the even and the odd bonds by turns. quimb's `TEBD.sweep` applies one layer: it moves the
orthogonality centre to each pair, contracts the gate, and splits the pair again. The paper differs
from quimb only in that split, which drops every normalised Schmidt weight λ² below eps.

`evolution.trotter` orders the layers, and `evolution.layers` adds up their cost from the bonds.
"""

from collections.abc import Callable, Mapping
from math import inf, isfinite, log, sqrt
from typing import Any

import numpy as np
import scipy.linalg
from autoray import astype, get_dtype_name

from ...support.arrays import to_numpy
from ...support.quimb import qtn
from ..tensors.truncation import ROUNDING, Rule
from .backend import Backend

# quimb's TEBD cuts by the summed weight, though its `array_split` alone does not.
_FULL_SVD = {"method": "svd", "cutoff": 0.0, "cutoff_mode": "rsum2"}
# Options that only label the new tensors, which keep their names here.
_NAMING = {"bond_ind", "ltags", "rtags", "stags"}


def make_complex(mps: qtn.MatrixProductState) -> None:
    """Give `mps` complex entries of the same precision, since torch mixes no types."""
    mps.apply_to_arrays(lambda a: astype(a, np.result_type(get_dtype_name(a), 1j).name))


@qtn.decomp.register_split_driver("quimb_thermal")
def _driver(theta: Any, absorb: int, split: Callable[[Any, bool], Any]) -> Any:
    return split(theta, absorb == qtn.decomp.get_Us_VH)


class PaperTEBD(qtn.TEBD):
    """quimb's TEBD with the paper's truncation. It changes `mps` in place, and keeps its norm at 1.

    `options` are a user's ``split_opts``, which act before the paper's rule.
    """

    def __init__(
        self, mps: qtn.MatrixProductState, rule: Rule, backend: Backend, options: Mapping[str, Any]
    ) -> None:
        # quimb's constructor would bring the centre to the first site, and want a Hamiltonian.
        self._pt, self.L, self.cyclic, self.imag = mps, mps.L, False, False
        self.split_opts = {"method": "quimb_thermal", "split": self._split}
        self.backend, self.max_bond = backend, rule.max_bond
        self.threshold = max(rule.eps, ROUNDING, backend.rounding**2)
        self.options = {key: value for key, value in options.items() if key not in _NAMING}
        self.svd = {**_FULL_SVD, **self.options, "absorb": None}
        self.log_norm = self.discarded = self.capped = 0.0

    def layer(self, direction: str, gates: Mapping[int, Any]) -> tuple[float, float, float]:
        """Apply ``gates[bond]``. Returns ln of the norm taken out, and the two weights lost.

        They are all that was discarded, and the part of it that only `max_bond` took.
        """
        self.gates, self.log_norm, self.discarded, self.capped = gates, 0.0, 0.0, 0.0
        self.sweep(direction, 1.0)
        return self.log_norm, self.discarded, self.capped

    def _get_gate_from_ham(self, dt_frac: float, sites: tuple[int, int]) -> Any:
        return self.gates[sites[0]]

    def _split(self, theta: Any, leftwards: bool) -> tuple[Any, None, Any]:
        """Write a pair's wave function as U Λ V†, and truncate Λ.

        The centre moves on with Λ, which joins U in a sweep `leftwards`, and otherwise V†::

            ──θθθθθ──   →   ──U──Λ──V†──
              │   │           │     │
        """
        # A user's cutoff may be absolute, so it acts on the normalised pair. That also gives the
        # total weight, 1, where the cutoff has already dropped some of it.
        norm = float(qtn.array_ops.norm_fro(theta)) if self.options else 1.0
        u, values, vh, weights = self._svd(theta / (norm or 1.0) if self.options else theta)
        total = 1.0 if len(weights) < min(theta.shape) else sum(weights)
        if not 0.0 < norm * total < inf:
            raise FloatingPointError("The state vanished in a gate. Lower dt.")
        least = self.threshold * total
        wanted = max(1, len([weight for weight in weights if weight >= least]))
        kept = min(wanted, self.max_bond)

        self.log_norm += log(norm) + log(total) / 2
        self.discarded += (sum(weights[kept:]) + max(total - sum(weights), 0.0)) / total
        self.capped += sum(weights[kept:wanted]) / total
        values = values[:kept] / sqrt(sum(weights[:kept]))
        if leftwards:
            return u[:, :kept] * values, None, vh[:kept]
        return u[:, :kept], None, values[:, None] * vh[:kept]

    def _svd(self, theta: Any) -> tuple[Any, Any, Any, list[float]]:
        """Return U, Λ, V† and the λ², by quimb; or, where that fails, by LAPACK's slower driver."""
        try:
            u, values, vh = qtn.decomp.array_split(theta, **self.svd)
            if isfinite(sum(weights := [value * value for value in values.tolist()])):
                return u, values, vh, weights
        except (np.linalg.LinAlgError, ValueError, RuntimeError):
            if self.options.keys() - {"cutoff"}:  # an error in them must not pass as a failed SVD
                qtn.decomp.array_split(np.eye(2), **{"method": "svd", **self.options})
        u, values, vh = scipy.linalg.svd(to_numpy(theta), False, lapack_driver="gesvd")
        return self.backend(u), self.backend(values), self.backend(vh), (values**2).tolist()


class HookedTEBD(PaperTEBD):
    """The same for layers in any order, each gate of which is asked of a user's `gate`.

    `mps` starts with its centre on the first site. `reflected` tells if that is now on the last.
    """

    gate: Callable[[float, tuple[int, int]], np.ndarray]
    reflected = False

    def _get_gate_from_ham(self, dt_frac: float, sites: tuple[int, int]) -> Any:
        mps, leftwards = self._pt, sites[0] % 2 == 1
        if sites[0] == 0 or (leftwards and sites[0] >= self.L - 3):  # a layer's first gate
            # quimb takes the centre to be where a layer starts, which fails after a like layer.
            if leftwards != self.reflected:
                (mps.left_canonicalize_ if leftwards else mps.right_canonicalize_)()
            self.reflected = not leftwards
        matrix = self.gate(dt_frac, sites)
        dtype = np.result_type(float, mps[0].dtype_name)
        if np.iscomplexobj(matrix) and dtype.kind != "c":
            make_complex(mps)
        return self.backend(matrix.astype(np.result_type(matrix, dtype)))

    def sweep_after(
        self, held: list[Any] | None, direction: str, dt_frac: float, queue: bool
    ) -> list[Any] | None:
        """Run `sweep` with the layer `held` in quimb's queue, and return what is held then."""
        self._queued_sweep = held and list(held)
        self.sweep(direction, dt_frac, queue=queue)
        if self.reflected:
            self._pt.right_canonicalize_()
        return self._queued_sweep
