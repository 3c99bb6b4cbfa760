"""Split any operator into `Multiplets`, each an MPO of reduced elements.

The site operators of a term are coupled one by one, from the left, to a growing spin::

    W[(c, w, m), (β, w′ - w), (c′, w′, m′)] = Σ_q W[c, (β, q), c′] ⟨w m; k_β q | w′ m′⟩

So a channel c is followed in every sector w, with every projection m, that it can have. Those that
differ in c and m alone mostly hold the same operator, and compression merges them.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...models.mpos import compressed_cores, exact_product
from ..groups.algebra import Algebra
from ..groups.clebsch import clebsch
from ..groups.labels import MOST_S, NOWHERE, TRIVIAL, dual, fuse, spin
from ..groups.multiplets import Multiplets

# The columns of a bond's channels: the channel c of the given MPO, the sector w, the projection m.
CHANNEL, SECTOR, PROJECTION = range(3)
START = np.array([[0, TRIVIAL, 0]])


class TooWideError(ValueError):
    """A spin is more than a slot or the last bond can hold, so the state must be `unreduced`."""


class Crossing(NamedTuple):
    """The channels beyond a site, and ``where[element] = near channel, slot, far channel``."""

    far: np.ndarray
    where: np.ndarray
    values: np.ndarray


class ReducedMpo(NamedTuple):
    """The ``cores[site][left, slot, right]``, and the sector of each channel of each bond."""

    cores: list[np.ndarray]
    sectors: list[np.ndarray]

    @property
    def largest_spin(self) -> int:
        """The largest 2j of a channel."""
        return int(spin(np.concatenate(self.sectors)).max())


def core_of(array: np.ndarray, algebra: Algebra) -> np.ndarray:
    """Expand a tensor (left, right, out, in) in a site's operators, as (left, operator, right)."""
    basis = algebra.operators
    core = exact_product(array.reshape(-1, basis.shape[1]), basis.T / len(basis) ** 0.5)
    return core.reshape(*array.shape[:2], -1).swapaxes(1, 2)


def crossed(
    near: np.ndarray, core: np.ndarray, algebra: Algebra, slots: np.ndarray, most: int, back: bool
) -> Crossing:
    """Follow channels across a site, to the right or `back`, as far as the spin `most`."""
    elements = (core.T if back else core)[near[:, CHANNEL]]
    i, state, channel = np.nonzero(elements)
    pairs, slot = np.nonzero(algebra.lowest[state][:, None] == algebra.lowest)
    i, state, channel = i[pairs], state[pairs], channel[pairs]
    sector, m, q = near[i, SECTOR], near[i, PROJECTION], algebra.projections[state]
    reached = fuse(sector, (dual(slots) if back else slots)[slot])
    left, m_left, right = (reached, m - q, sector) if back else (sector, m, reached)
    factors = (reached != NOWHERE) & (spin(reached) <= most)
    if algebra.spins.any():
        factors = factors * clebsch(spin(left), m_left, algebra.spins[state], q, spin(right))
    used = factors != 0
    listed = np.column_stack([channel, reached, m_left if back else m + q])[used]
    numbers: dict[tuple[int, ...], int] = {}
    j = [numbers.setdefault(tuple(each), len(numbers)) for each in listed.tolist()]
    far = np.array(list(numbers), np.int64).reshape(-1, 3)
    if spin(far[:, SECTOR]).max(initial=0) > MOST_S:
        raise TooWideError
    where = np.column_stack([i[used], slot[used], np.array(j, int)])
    return Crossing(far, where, (elements[i, state, channel] * factors)[used])


class Parts:
    """An MPO that multiplies from one `side`, as a sum of components of tensor operators.

    Part k ends in the channel ``ends[k]``, which gives its sector and its projection. Channels
    with a spin above `most` are left out.
    """

    def __init__(
        self, mpo: Iterable[np.ndarray], frame: Multiplets, most: int, side: int = 0
    ) -> None:
        self._slots, self._crossings = [added[side] for added in frame.added], []
        self.frame, self.ends = frame, START
        for array, algebra, slots in zip(mpo, frame.algebras, self._slots, strict=True):
            crossing = crossed(self.ends, core_of(array, algebra), algebra, slots, most, False)
            self._crossings.append(crossing)
            self.ends = crossing.far
        self._made: dict[int, ReducedMpo | None] = {}

    def __getitem__(self, end: int) -> ReducedMpo | None:
        """Return one part, or None if its terms cancel."""
        if end not in self._made:
            cores, sectors = compressed_cores(self._cores(end)), [START[:, SECTOR]]
            for core, slots in zip(cores, self._slots, strict=True):
                largest = np.abs(core).reshape(-1, core.shape[2]).argmax(0)
                left, slot = np.divmod(largest, len(slots))
                sectors.append(fuse(sectors[-1][left], slots[slot]))
            self._made[end] = ReducedMpo(cores, sectors) if all(map(np.any, cores)) else None
        return self._made[end]

    def _cores(self, end: int) -> Sequence[np.ndarray]:
        """Return the cores of the channels that lead to one end."""
        cores, live = [], np.array([end])
        for (_, where, values), slots in zip(self._crossings[::-1], self._slots[::-1], strict=True):
            used = np.isin(where[:, 2], live)
            (left, slot, right), after = where[used].T, live
            live, left = np.unique(left, return_inverse=True)
            core = np.zeros((len(live), len(slots), len(after)), values.dtype)
            core[left, slot, np.searchsorted(after, right)] = values[used]
            cores.append(core)
        return cores[::-1]

    def invariant(self) -> ReducedMpo | None:
        """Return the part that the symmetry leaves as it is."""
        found = np.flatnonzero(self.ends[:, SECTOR] == TRIVIAL).tolist()
        return self[found[0]] if found else None
