"""Add an operator, applied to one state, to another state."""

from collections.abc import Sequence

import numpy as np

from ..models.charges import channel_charges
from .chain import Chain


def add_applied(
    first: Chain | None, weight: float, mpo: Sequence[np.ndarray], second: Chain
) -> tuple[Chain | None, float]:
    """Return ``weight |first⟩ + mpo |second⟩`` normalised, and ln of its norm.

    Each channel adds a definite charge, and the whole adds what `first` has more than `second`.
    """
    L, added = second.L, channel_charges(mpo, second.charges)
    assert added is not None

    def labels(bond: int) -> np.ndarray:
        own = (added[bond][:, None] + second.labels(bond)).ravel()
        return np.r_[own, first.labels(bond)] if first and 0 < bond < L else own

    def array(site: int) -> np.ndarray:
        applied = np.tensordot(mpo[site], second.array(site), (3, 1)).transpose(0, 3, 2, 4, 1, 5)
        applied = applied.reshape(-1, *second.shape[1:], applied.shape[-2] * applied.shape[-1])
        if first is None:
            return applied
        other = first.array(site) * (weight if site == 0 else 1.0)
        rows, columns = len(applied) * (site > 0), applied.shape[3] * (site < L - 1)
        shape = (rows + len(other), *other.shape[1:3], columns + other.shape[3])
        both = np.zeros(shape, np.result_type(applied, other))
        both[: len(applied), ..., : applied.shape[3]] = applied
        both[rows:, ..., columns:] = other
        return both

    bonds = [labels(bond) for bond in range(L + 1)]
    return Chain.from_labelled(map(array, range(L)), bonds, second.local, second.d)
