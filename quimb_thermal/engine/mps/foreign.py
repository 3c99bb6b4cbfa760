"""Sweeps through quimb's own splitting, for arrays of any autoray backend.

This slow path shares no arithmetic with the compiled one, and so also checks it.
"""

from dataclasses import dataclass
from math import inf, log
from typing import Any

import numpy as np
import scipy.linalg
from autoray import astype, do, get_dtype_name, to_numpy
from quimb.tensor import Tensor

from ..linalg.truncation import ROUNDING, Rule
from ..operators import Gates
from ..tebd.sweep import RECORD
from .protocol import Applied, State, Sweeps


def _split(matrix: Any, **options: Any) -> Any:
    return Tensor(matrix, ("row", "column")).split(["row"], get="arrays", **options)


def _svd(matrix: Any, options: dict[str, Any]) -> tuple[Any, np.ndarray]:
    """Return the left singular vectors and the weights."""
    # quimb's TEBD cuts by the summed weight, though `Tensor.split` alone does not.
    defaults = {"method": "svd", "cutoff": 0.0, "cutoff_mode": "rsum2"}
    try:
        u, s, _ = _split(matrix, **{**defaults, **options, "absorb": None})
        if np.isfinite(to_numpy(s)).all():
            return u, to_numpy(s).astype(float) ** 2
    except (np.linalg.LinAlgError, ValueError):
        if options.keys() - {"cutoff"}:  # an error in the options must not pass as a failed SVD
            _split(np.eye(2), **{"method": "svd", **options})
    u, s, _ = scipy.linalg.svd(to_numpy(matrix), full_matrices=False, lapack_driver="gesvd")
    return do("array", u, like=matrix), s.astype(float) ** 2


def _normalised(array: Any) -> tuple[Any, float]:
    norm = float(do("linalg.norm", do("reshape", array, (-1,))))
    return (array / norm, log(norm)) if norm else (array, -inf)


@dataclass(frozen=True, eq=False)
class ForeignMps(State):
    """A pure state as (left, physical, right) arrays, listed backwards when `reflected`."""

    sites: tuple[Any, ...]
    split_opts: dict[str, Any]
    reflected: bool = False

    @classmethod
    def from_arrays(cls, arrays: list[Any], options: dict[str, Any]) -> Applied:
        """Normalise arrays in any gauge. Returns the chain, or None if zero, and ln of its norm."""
        backwards = cls(tuple(do("transpose", a, (2, 1, 0)) for a in arrays[::-1]), options, True)
        nothing = Gates(np.zeros((0, 1, 1)), np.full((1, len(arrays) - 1), -1), np.zeros(1))
        chain, records, _ = backwards.sweep(nothing, np.zeros(1, int), Rule.of(0.0))
        log_norm = records["log_norm"][0]
        return (chain if log_norm > -inf else None), log_norm

    def arrays(self) -> list[Any]:
        return [array[:, :, None] * 1 for array in self.sites]

    @property
    def nbytes(self) -> int:
        """Zero: the memory of another backend is not watched."""
        return 0

    def bond_sizes(self) -> np.ndarray:
        """Return the L - 1 bond dimensions."""
        return np.array([array.shape[2] for array in self.sites[:-1]])[
            :: -1 if self.reflected else 1
        ]

    def sweep(self, gates: Gates, layers: np.ndarray, rule: Rule) -> Sweeps:
        sites, record = list(self.sites), np.zeros((), RECORD)
        kind = get_dtype_name(sites[0])
        if np.iscomplexobj(gates.matrices):
            kind = np.result_type(kind, np.complex64).name
            sites = [astype(array, kind) for array in sites]
        for i, index in enumerate(gates.which[layers[0], :: -1 if self.reflected else 1]):
            (left, d), right = sites[i].shape[:2], sites[i + 1].shape[2]
            if index < 0:
                u, rest = _split(
                    do("reshape", sites[i], (left * d, -1)), method="qr", absorb="right"
                )
                centre, log_norm = _normalised(do("tensordot", rest, sites[i + 1], 1))
            else:
                gate = gates.matrices[index].reshape(d, d, d, d).astype(kind)
                gate = do(
                    "array",
                    gate.transpose(1, 0, 3, 2).copy() if self.reflected else gate,
                    like=sites[i],
                )
                theta = do("einsum", "stuv,aub,bvc->astc", gate, sites[i], sites[i + 1])
                theta, log_norm = _normalised(do("reshape", theta, (left * d, d * right)))
                u, weights = _svd(theta, self.split_opts)
                wanted = max(1, int(np.sum(weights >= max(rule.eps, ROUNDING))))
                kept = min(wanted, rule.max_bond)
                cut_by_quimb = len(weights) < min(theta.shape)
                unseen = max(0.0, 1 - float(weights.sum())) if cut_by_quimb else 0.0
                record["discarded"] += weights[kept:].sum() + unseen
                record["capped"] += weights[kept:wanted].sum()
                u = u[:, :kept]
                centre = _normalised(do("conj", do("transpose", u, (1, 0))) @ theta)[0]
            record["log_norm"] += log_norm
            sites[i], sites[i + 1] = (
                do("reshape", u, (left, d, -1)),
                do("reshape", centre, (-1, d, right)),
            )
        turned = tuple(do("transpose", array, (2, 1, 0)) for array in sites[::-1])
        chain = ForeignMps(turned, self.split_opts, not self.reflected)
        return Sweeps(chain, record[None], chain.bond_sizes()[None])
