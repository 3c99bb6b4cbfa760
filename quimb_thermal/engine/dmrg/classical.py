"""The product states of lowest energy in each sector, by dynamic programming along the MPO.

DMRG cannot move the domain walls of a nearly classical model, so it must start with the right ones.
"""

from collections.abc import Sequence
from itertools import accumulate

import numpy as np

# For each charge, the prefixes of about this many different boundaries are followed. So the result
# is exact if the diagonal terms across a cut see no more configurations on its left.
_BOUNDARIES = 32


def _ranks(*keys: np.ndarray) -> np.ndarray:
    """Number each row within its run of equal keys."""
    rows = np.arange(len(keys[0]))
    opens = np.r_[True, np.any([key[1:] != key[:-1] for key in keys], axis=0)]
    return rows - np.maximum.accumulate(rows * opens)


def lowest_configurations(
    mpo: Sequence[np.ndarray], charges: Sequence[np.ndarray], scale: float, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the total charge, ⟨H⟩ and ``[row, site]`` of the `count` lowest for each total.

    The rows ascend in the first two. `charges` has those of each site's states.
    """
    cores = [np.einsum("abss->asb", W)[:, : len(own)] for W, own in zip(mpo, charges, strict=True)]
    # Two prefixes have the same boundary if their energies differ alike before any rest. Two random
    # mixtures of rests test that.
    rng, ones = np.random.default_rng(0), np.ones((1, 2))

    def before(rest: np.ndarray, core: np.ndarray) -> np.ndarray:
        return np.einsum("asb,bm,ms->am", core, rest, rng.dirichlet([9] * core.shape[1], 2))

    rests = list(accumulate(cores[:0:-1], before, initial=ones))
    vectors, totals, choices = ones[:, :1], np.zeros(1, np.int64), []
    for core, own, rest in zip(cores, charges, rests[::-1], strict=True):
        vectors = np.tensordot(vectors, core, 1).reshape(-1, core.shape[2])
        totals, (energies, other) = np.add.outer(totals, own).ravel(), (vectors @ rest).real.T
        boundaries = np.rint(1e8 * (energies - other) / scale)
        kept = np.lexsort([energies, boundaries, totals])
        kept = kept[_ranks(totals[kept], boundaries[kept]) < count]
        kept = kept[np.lexsort([energies[kept], totals[kept]])]
        kept = kept[_ranks(totals[kept]) < _BOUNDARIES * count]
        vectors, totals = vectors[kept], totals[kept]
        choices.append(kept.astype(np.int32))
    rows, configurations = np.arange(len(kept)), np.empty((len(kept), len(cores)), np.int8)
    for i in range(len(cores) - 1, -1, -1):
        rows, configurations[:, i] = np.divmod(choices[i][rows], len(charges[i]))
    return totals, energies[kept], configurations
