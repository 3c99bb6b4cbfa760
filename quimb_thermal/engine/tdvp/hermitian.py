"""Cool a purification in real arithmetic, although H is complex.

ψ = √ρ is a Hermitian matrix, and so has real coefficients in a Hermitian basis of each site's
operators. It commutes with H, so that Hψ = {H, ψ} / 2, which is the real part of Hψ in that basis.
Taking the real part doubles the channels of H, while a real product has a quarter of the operations
of a complex one. The change of basis is::

    U = ((1 - i) + (1 + i) P) / 2,    where P exchanges a site and its ancilla.

It mixes the charges q and -q, so it serves only states that have none.
"""

from functools import lru_cache
from math import isqrt
from typing import Any

import numpy as np

from ..mps.finite import FiniteMps
from ..mps.protocol import State
from ..operators.environment import edges
from ..operators.links import Links
from ..operators.mpo import SparseMpo
from ..tensors.table import SIZE
from ..tensors.tensor import Tensor
from .chain import Chain, Task


def _exchanged(site: Tensor) -> np.ndarray:
    """Return the entries of Pψ."""
    d = isqrt(len(site.local))
    return site.data.reshape(site.inner[0, SIZE], d, d, -1).swapaxes(1, 2).ravel()


def is_hermitian(state: State) -> bool:
    """Tell whether a purification has no charges, and is Hermitian on every site."""
    if not isinstance(state, FiniteMps) or state.tensors.local.any():
        return False
    return all(np.array_equal(_exchanged(site), site.data.conj()) for site in state.sites())


def _real_links(links: Links, d: int) -> Links:
    """Return U W U†, with each channel c split into its real part 2c and imaginary part 2c + 1."""
    (near, far, new, old), half = links.where.T[:4], links.values / 2
    new_p, old_p = (np.arange(d * d).reshape(d, d).T.ravel()[states] for states in (new, old))
    # U W U† = (W + PWP + iPW - iWP) / 2
    parts = [(new, old, 1), (new_p, old_p, 1), (new_p, old, 1j), (new, old_p, -1j)]
    where, values = [], []
    for (*states, phase), (a, b) in ((part, ab) for part in parts for ab in np.ndindex(2, 2)):
        where.append(np.column_stack([2 * near + a, 2 * far + b, *states]))
        values.append((half * phase * 1j ** (a - b)).real)
    distinct, index = np.unique(np.concatenate(where), axis=0, return_inverse=True)
    sums = np.bincount(index.ravel(), np.concatenate(values), len(distinct))
    return Links.abelian(distinct[sums != 0], sums[sums != 0])


@lru_cache(maxsize=2)
def _anticommutator(H: SparseMpo, d: int) -> SparseMpo:
    """Return {H, ·} / 2 in the Hermitian basis, without the channels that no term passes."""
    links, crossing = ([_real_links(site, d) for site in each] for each in (H.links, H.crossing))
    live = [np.zeros(1, np.int64)]
    for site in links:
        live.append(np.unique(site.where[np.isin(site.where[:, 0], live[-1]), 1]))
    live[-1] = live[0]
    for i in range(len(links) - 1, 0, -1):
        where = links[i].where
        live[i] = np.intersect1d(live[i], where[np.isin(where[:, 1], live[i + 1]), 0])

    def renumbered(i: int, site: Links) -> Links:
        kept = np.isin(site.where[:, 0], live[i]) & np.isin(site.where[:, 1], live[i + 1])
        where = site.where[kept, :4]
        where[:, 0], where[:, 1] = (np.searchsorted(live[i + k], where[:, k]) for k in (0, 1))
        return Links.abelian(where, site.values[kept])

    links, crossing = (
        [renumbered(*pair) for pair in enumerate(each)] for each in (links, crossing)
    )
    return SparseMpo(links, [0 * channels for channels in live], crossing)


class HermitianChain(Chain):
    """A state that `is_hermitian` and commutes with H, as the real chain Uψ = Re ψ + Im ψ."""

    def __init__(self, state: Any, task: Task) -> None:
        H = state.frame.hamiltonian(task.terms, state.tensors, np.dtype(complex), False)
        self.state, self.operator = state, _anticommutator(H, state.d)
        self.sites = [site.holding(site.data.real + site.data.imag) for site in state.sites()]
        self.ends = edges(self.sites, self.operator)

    def state_of(self, sites: list[Tensor]) -> State:
        """Do as for a chain, back in the sites' own basis."""
        back = (s.holding((1 + 1j) / 2 * s.data + (1 - 1j) / 2 * _exchanged(s)) for s in sites)
        return super().state_of(list(back))
