"""The purification of infinite temperature in one sector (Barthel, arXiv:1607.01696).

Its bond counts the charge to its left. The physical charge is conserved on its own, besides its
difference from the ancillas', so no truncation can change it.
"""

import numpy as np

from ...models.charges import ABSENT
from ...models.ensembles import Ensemble
from ..groups.labels import fuse, local_slots
from .finite import FiniteMps

# A label is this number times the physical charge, plus the difference from the ancillas' charge.
_APART = 2_147_483_629
# ln of a Schmidt weight that double precision cannot tell from zero.
_NEGLIGIBLE = -75.0


def sector_identity(ensemble: Ensemble, conserved: np.ndarray) -> tuple[FiniteMps, float]:
    """Return the normalised projector on a sector that is not empty, and ln of its norm."""
    total, d = float(ensemble.log_ways(0, 0)), conserved.shape[1]
    physical = np.where(ensemble.charges < ABSENT, ensemble.charges, 0)
    ensemble.check_count("sectors of a purification", ensemble.total)  # or labels overflow
    local = local_slots(conserved, d) + _APART * np.repeat(physical, d, axis=1)
    labels, entries, weights = [np.zeros(1, np.int64)], [], np.zeros(1)
    for i, size in enumerate(ensemble.sites.dims):
        left = labels[-1] // _APART
        reached = left[:, None] + physical[i, :size]
        # ln of the chance of each state, given the charge to its left.
        chances = ensemble.log_ways(i + 1, reached) - ensemble.log_ways(i, left)[:, None]
        right, index = np.unique(reached, return_inverse=True)
        following = np.full(len(right), -np.inf)
        np.logaddexp.at(following, index, weights[:, None] + chances)
        labels.append(_APART * right[following > _NEGLIGIBLE])
        weights = following[following > _NEGLIGIBLE]
        amplitudes = np.zeros((len(left), d * d))
        amplitudes[:, np.arange(size) * (d + 1)] = np.exp(chances / 2)
        entries.append(amplitudes[np.isin(fuse(labels[-2][:, None], local[i]), labels[-1])])
    state, _ = FiniteMps.from_entries(entries, labels, local, d).normalised()
    assert state
    return state, total / 2
