"""One-site DMRG on widened bonds (White, Phys. Rev. Lett. 69, 2863), with TDVP's expansion.

An excited state is the lowest of ``H + penalty Σ |φ⟩⟨φ|``, for the states φ below it. Each φ is one
more environment. As in `tdvp.sweep`, a sweep writes the reflection of what it reads.
"""

from collections.abc import Sequence
from functools import reduce
from math import sqrt
from typing import NamedTuple

import numpy as np

from .environment import across, action, edge, extended, identity, image
from .linalg.lanczos import Action, lowest
from .linalg.truncation import Rule
from .operators import SparseMpo, added
from .tdvp.expansion import expanded
from .tdvp.sweep import Accuracy, Stepped, evolved, recentred
from .tensor import NO_LEG, Tensor

# New vectors are taken down to this share of the amplitude √eps, and residuals are lowered to it.
_FINER = 0.3


class Relaxed(NamedTuple):
    """Right-canonical sites after a sweep each way, and how that went."""

    sites: list[Tensor]
    energy: float
    overlap: float  # Σ |⟨φ|ψ⟩|²
    discarded: float  # with the weight that the expansion had no room for
    capped: float


class _Lower:
    """A lower state, and its overlaps with the sites on either side of the centre."""

    def __init__(self, own: Sequence[Tensor], sites: Sequence[Tensor]) -> None:
        self.sites, dtype = list(own), sites[0].data.dtype
        envs = [edge(sites[-1].outer, NO_LEG, dtype)]
        for bra, ket in zip(sites[:0:-1], own[:0:-1], strict=True):
            envs.append(across(envs[-1], bra.transposed(), ket.transposed()))
        self.envs = [edge(sites[0].inner, NO_LEG, dtype), *envs[::-1]]

    def seen_from(self, i: int, like: Tensor) -> np.ndarray:
        """Return its part in the space of the centre."""
        near, site, far = self.envs[i], self.sites[i], self.envs[i + 1]
        if not (near.data.size and far.data.size):
            return np.zeros_like(like.data)
        return image(near, identity(len(site.local), site.data.dtype), site, far.transposed()).data

    def reflect(self) -> None:
        self.sites = [site.transposed() for site in self.sites[::-1]]
        self.envs.reverse()


def _penalised(H: Action, vectors: np.ndarray, penalty: float) -> Action:
    def apply(x: np.ndarray, out: np.ndarray) -> None:
        H(x, out)
        out += penalty * (vectors @ x.conj()).conj() @ vectors

    return apply if len(vectors) else H


def relaxed(
    sites: list[Tensor],
    operator: SparseMpo,
    rule: Rule,
    scales: tuple[float, float],
    below: Sequence[Sequence[Tensor]],
    penalty: float,
) -> Relaxed:
    """Widen the bonds, lower each site's energy on the way out, and truncate on the way back.

    `scales` are the largest energy of a term, and the smallest that must be resolved.
    """
    scale, amplitude = scales[0], _FINER * sqrt(max(rule.eps, 1e-28)) * scales[1]
    sites, envs, *_, left_out, beyond = expanded(sites, operator, amplitude, rule.max_bond)
    others = [_Lower(own, sites) for own in below]
    discarded, capped, last = left_out / scale**2, beyond / scale**2, len(sites) - 1
    for way in (operator, operator.reflected):
        for i, (links, channels) in enumerate(zip(way.links, way.channels[1:], strict=True)):
            centre, H = sites[i], action(envs[i], links, sites[i], envs[i + 1].transposed())
            vectors = np.array([other.seen_from(i, centre) for other in others])
            H = _penalised(H, vectors, penalty)
            data, energy = lowest(H, centre.data, amplitude)
            sites[i] = centre.holding(data).transposed()
            if i == last:
                break
            if way is operator:
                matrix, sites[i] = sites[i].qr()
            else:
                matrix, sites[i], _, lost, beyond = sites[i].truncated(rule)
                discarded, capped = discarded + lost, capped + beyond
            passed, sites[i + 1] = sites[i].transposed(), matrix.times(sites[i + 1])
            envs[i + 1] = extended(envs[i], links, channels, passed, facing=sites[i])
            for other in others:
                other.envs[i + 1] = across(other.envs[i], passed, other.sites[i])
        sites.reverse()
        envs.reverse()
        for other in others:
            other.reflect()
    overlap = float(np.sum(np.abs(vectors @ data.conj()) ** 2)) if others else 0.0
    return Relaxed(sites, energy - penalty * overlap, overlap, discarded, capped)


def _summed(first: list[Tensor], second: list[Tensor], weight: complex, rule: Rule) -> list[Tensor]:
    """Return ``|first⟩ + weight |second⟩``, normalised; or the first, if that vanishes."""
    reflected = recentred(added(first, second, weight), None).sites
    return recentred(reflected, rule).sites if reflected[0].weight > 1e-26 else first


def annealed(
    sites: list[Tensor], operator: SparseMpo, rule: Rule, t: float, below: Sequence[list[Tensor]]
) -> Stepped:
    """Project out the states `below`, and take a rough step in imaginary time.

    Unlike DMRG, that favours no local minimum.
    """
    for own in below:
        env = reduce(
            lambda env, pair: across(env, *pair),
            zip(own, sites, strict=True),
            edge(own[0].inner, NO_LEG, operator.dtype),
        )
        sites = _summed(sites, own, -env.data.sum(), rule)
    wide, rough = expanded(sites, operator, 1e-4 / t, rule.max_bond), Accuracy(1e-4, False)
    return evolved(wide.sites, wide.environments, operator, complex(t), rough, rule)
