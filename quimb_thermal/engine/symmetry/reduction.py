"""Split any operator into `Multiplets`, each an MPO of reduced elements.

The site operators of a term are coupled one by one, from the left, to a growing spin::

    W[(c, w, m), (β, w′ - w), (c′, w′, m′)] = Σ_q W[c, (β, q), c′] ⟨w m; k_β q | w′ m′⟩

So a channel c is followed in every sector w, with every projection m, that it can have. Those that
differ in c and m alone mostly hold the same operator, and compression merges them.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...models.mpos import compressed_cores, exact_product
from ..groups.algebra import LEFT, Algebra
from ..groups.clebsch import clebsch
from ..groups.labels import MOST_S, NOWHERE, TRIVIAL, dual, fuse, spin
from ..groups.multiplets import Multiplets

# The columns of a bond's channels: the channel c of the given MPO, the sector w, the projection m.
CHANNEL, SECTOR, PROJECTION = range(3)
START = np.array([[0, TRIVIAL, 0]])
# The sector and the projection of a tensor operator's component.
End = tuple[int, int]


class TooWideError(ValueError):
    """A spin is more than a slot or the last bond can hold, so the state must be `unreduced`."""


class ReducedMpo(NamedTuple):
    """The ``cores[site][left, slot, right]``, and the sector of each channel of each bond."""

    cores: list[np.ndarray]
    sectors: list[np.ndarray]
    frame: Multiplets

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
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Follow channels across a site, to the right or `back`, as far as the spin `most`.

    Returns the far channels, ``where[element] = near channel, slot, far channel``, and values.
    """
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
    return far, where, (elements[i, state, channel] * factors)[used]


class Parts:
    """An MPO that multiplies from one `side`, as a sum of components of tensor operators.

    Each part has one of the `ends`. Channels with a spin above `most` are left out.
    """

    def __init__(
        self, mpo: Iterable[np.ndarray], frame: Multiplets, most: int, side: int = LEFT
    ) -> None:
        self._frame, self._slots = frame, [added[side] for added in frame.added]
        self._elements, channels = [], START
        for array, algebra, slots in zip(mpo, frame.algebras, self._slots, strict=True):
            core = core_of(array, algebra)
            channels, where, values = crossed(channels, core, algebra, slots, most, False)
            self._elements.append((where, values))
        self.ends = [(sector, m) for _, sector, m in channels.tolist()]
        self._made: dict[End, ReducedMpo | None] = {}

    def __getitem__(self, end: End) -> ReducedMpo | None:
        """Return one part, or None if it has no terms or they cancel."""
        if end in self.ends and end not in self._made:
            cores, sectors = compressed_cores(self._cores(end)), [START[:, SECTOR]]
            for core, slots in zip(cores, self._slots, strict=True):
                largest = np.abs(core).reshape(-1, core.shape[2]).argmax(0)
                left, slot = np.divmod(largest, len(slots))
                sectors.append(fuse(sectors[-1][left], slots[slot]))
            part = ReducedMpo(cores, sectors, self._frame)
            self._made[end] = part if all(map(np.any, cores)) else None
        return self._made.get(end)

    def _cores(self, end: End) -> list[np.ndarray]:
        """Return the cores of the channels that lead to one end."""
        cores, live = [], np.array([self.ends.index(end)])
        for (where, values), slots in zip(self._elements[::-1], self._slots[::-1], strict=True):
            used = np.isin(where[:, 2], live)
            (left, slot, right), after = where[used].T, live
            live, left = np.unique(left, return_inverse=True)
            core = np.zeros((len(live), len(slots), len(after)), values.dtype)
            core[left, slot, np.searchsorted(after, right)] = values[used]
            cores.append(core)
        return cores[::-1]
