"""Add a sum of one-site operators, applied to one state, to another state."""

import numpy as np

from .chain import Chain
from .mpo import sum_of_sites


def add_applied(
    first: Chain | None, weight: float, operators: np.ndarray, charge: int, second: Chain
) -> tuple[Chain | None, float]:
    """Return ``weight |first⟩ + Σᵢ operators[i] |second⟩`` normalised, and ln of its norm.

    Each operator adds `charge`, which is also what `first` has more than `second`.
    """
    L, mpo = second.L, sum_of_sites(operators)

    def labels(bond: int) -> np.ndarray:
        own = second.labels(bond)
        if bond in (0, L):
            return own + (charge if bond else 0)
        return np.concatenate([own, own + charge, *([first.labels(bond)] if first else [])])

    def array(site: int) -> np.ndarray:
        applied = np.einsum("uvst,ltar->ulsavr", mpo[site], second.array(site))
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
