"""The paper's algorithm on quimb's own TEBD: start here to read how it works.

Binder and Barthel (arXiv:1411.3033) evolve both purifications and METTS by layers of two-site
gates, on the even and the odd bonds by turns. quimb's `TEBD.sweep` applies one layer: it moves the
orthogonality centre to each pair, contracts the gate, and splits the pair again. The paper differs
from quimb only in that split, which drops every normalised Schmidt weight λ² below eps.

`evolution.trotter` orders the layers, and `evolution.layers` adds up their cost from the bonds.
"""

from collections.abc import Callable, Mapping
from math import inf, log
from typing import Any

import numpy as np
import quimb.tensor as qtn
import scipy.linalg
from autoray import to_numpy
from quimb.tensor.decomp import array_split, get_Us_VH, register_split_driver

from ..backend import Backend
from ..linalg.truncation import ROUNDING, Rule

# quimb's TEBD cuts by the summed weight, though its `array_split` alone does not.
_FULL_SVD = {"method": "svd", "cutoff": 0.0, "cutoff_mode": "rsum2"}


@register_split_driver("quimb_thermal")
def _driver(theta: Any, absorb: int, split: Callable[[Any, bool], Any]) -> Any:
    return split(theta, absorb == get_Us_VH)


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
        self.rule, self.backend, self.options = rule, backend, options

    def layer(self, direction: str, gates: Mapping[int, Any]) -> tuple[float, float, float]:
        """Apply ``gates[bond]``. Returns ln of the norm taken out, and the two weights lost."""
        self.gates, self.log_norm, self.discarded, self.capped = gates, 0.0, 0.0, 0.0
        self.sweep(direction, 1.0)
        return self.log_norm, self.discarded, self.capped

    def _get_gate_from_ham(self, dt_frac: float, sites: tuple[int, int]) -> Any:
        return self.gates[sites[0]]

    def _split(self, theta: Any, leftwards: bool) -> tuple[Any, None, Any]:
        """Write a pair's wave function as U Λ V†, and truncate Λ."""
        if self.options:  # they may be absolute, and may hide some weights
            norm = float(qtn.array_ops.norm_fro(theta))
            u, values, vh = self._svd(theta / (norm or 1.0))
            weights = (norm * to_numpy(values).astype(float)) ** 2
            total = norm**2 if len(weights) < min(theta.shape) else weights.sum()
        else:
            u, values, vh = self._svd(theta)
            total = (weights := to_numpy(values).astype(float) ** 2).sum()
        if not 0.0 < total < inf:
            raise FloatingPointError("The state vanished in a gate. Lower dt.")
        least = max(self.rule.eps, ROUNDING, self.backend.rounding**2) * total
        wanted = max(1, np.count_nonzero(weights >= least))
        kept = min(wanted, self.rule.max_bond)

        self.log_norm += log(total) / 2
        self.discarded += (weights[kept:].sum() + max(total - weights.sum(), 0.0)) / total
        self.capped += weights[kept:wanted].sum() / total
        values = values[:kept] / float(qtn.array_ops.norm_fro(values[:kept]))
        if leftwards:
            return u[:, :kept] * values, None, vh[:kept]
        return u[:, :kept], None, values[:, None] * vh[:kept]

    def _svd(self, theta: Any) -> tuple[Any, Any, Any]:
        """Decompose by quimb; or, where that does not converge, by LAPACK's slower driver."""
        try:
            factors = array_split(theta, **{**_FULL_SVD, **self.options, "absorb": None})
            if np.isfinite(to_numpy(factors[1])).all():
                return factors
        except (np.linalg.LinAlgError, ValueError, RuntimeError):
            if self.options.keys() - {"cutoff"}:  # an error in them must not pass as a failed SVD
                array_split(np.eye(2), **{"method": "svd", **self.options})
        u, values, vh = scipy.linalg.svd(to_numpy(theta), False, lapack_driver="gesvd")
        return self.backend(u), self.backend(values), self.backend(vh)
