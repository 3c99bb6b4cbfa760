"""What is recorded of every METTS, whatever the user measures, to judge the run by."""

from functools import partial

import numpy as np

from ...engine import State
from ...models.sites import Site
from ...models.terms import Terms
from ...observables.cutoff import TopOccupations
from ...observables.descriptions import Energy
from ...observables.static import static
from ...support.arrays import to_numpy

_DENSITIES = ("Sx", "Sy", "Sz", "n")
# A pattern is summed with random signs into this many numbers, which keeps distances to 25%.
_FOLDED = 32


def _density(site: Site, name: str) -> np.ndarray:
    """Return an operator scaled to eigenvalues that span 1, or zero if the site lacks it."""
    matrix = site.operators.get(name, np.zeros((site.d, site.d)))
    return matrix / (np.ptp(np.linalg.eigvalsh(matrix)) or 1.0)


def likeliest(state: State) -> np.ndarray:
    """Return the leading eigenvector of each site's density matrix, of a right-canonical state.

    ::

          ┌── A ──┐
          │   │   │
        left      │   The open legs are those of the density matrix.
          │   │   │
          └── A* ─┘
    """
    left, vectors = np.ones((1, 1)), []
    for array in (to_numpy(array)[:, :, 0] for array in state.arrays()):
        ket = np.tensordot(left, array, 1)
        vectors.append(np.linalg.eigh(np.tensordot(ket, array.conj(), ([0, 2], [0, 2])))[1][:, -1])
        left = np.tensordot(array.conj(), ket, ([0, 1], [0, 1]))
    return np.array(vectors)


class Monitors:
    """The pattern of local densities, which tells ordered states of any period or axis apart."""

    def __init__(self, terms: Terms, along_axis: bool) -> None:
        """Choose the densities that the sites have. Samples `along_axis` have a definite Sᶻ too."""
        self.sites, self.along_axis = terms.sites, along_axis
        self.energy, self.occupations = static(Energy(), terms), TopOccupations(terms)
        densities = (self.sites.stacked(partial(_density, name=name)) for name in _DENSITIES)
        self.densities = [matrices for matrices in densities if matrices.any()]
        # Where each number of the pattern is added, and with which sign.
        rng, size = np.random.default_rng(0), len(self.densities) * self.sites.L
        self.places, self.signs = rng.permutation(size) % _FOLDED, rng.choice([-1.0, 1.0], size)

    def __call__(self, state: State) -> dict[str, object]:
        """Return the columns of one sample."""
        ones = self.sites.identities
        pattern = np.ravel([state.profile(state, ones, on, ones).real for on in self.densities])
        row: dict[str, object] = {
            "pattern": np.bincount(self.places, self.signs * pattern),
            "energy": self.energy(state).real,
        }
        if self.along_axis:
            total = state.profile(state, ones, self.sites.total("Sz"), ones).real.sum()
            row["abs_sz"] = np.rint(2 * abs(total)) / 2
        top = self.occupations(state)
        return row | {"top_occupations": top} if top.size else row
