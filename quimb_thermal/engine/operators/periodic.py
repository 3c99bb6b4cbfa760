"""A Hamiltonian that repeats for ever, as the MPO of one period, and its environments.

H = Σₙ Hₙ, where H₀ has the terms that begin in the first period. Each bond has two channels that
carry the identity: one before a copy of H₀ begins, and one after it has ended. Its other channels
are those of all the copies that are under way there.
"""

from collections.abc import Sequence
from math import ceil
from typing import NamedTuple

import numpy as np

from ...support.interruption import poll
from ..tensors.tensor import Tensor
from .environment import extended, identity, on_channel
from .links import Links, joined
from .mpo import SparseMpo

_BEFORE, _AFTER = 0, 1
# Whatever repeats does so after about ln(1 / tolerance) correlation lengths. A state for which so
# many periods are too few is nearly ordered, and its cooling warns.
MOST_PERIODS = 400


class PeriodicMpo(NamedTuple):
    """The `mpo` of one period, and the number of sites that H₀ covers.

    In an environment of the far side, the channel `idle` holds the identity. The other of the first
    two holds the energy of that side. As on a finite chain, every channel of a left environment is
    an energy, so that one threshold serves them all. For that, its identity is times `unit`.
    """

    mpo: SparseMpo
    covered: int
    unit: float
    idle: int = _AFTER

    @classmethod
    def of(cls, first: SparseMpo, period: int, states: int, unit: float) -> "PeriodicMpo":
        """Add up the translates of the MPO of H₀, on sites with so many local `states`."""
        legs, offsets = [[first.channels[0]] * 2 for _ in range(period)], [_BEFORE]
        for bond, leg in enumerate(first.channels[1:-1], 1):
            offsets.append(sum(map(len, legs[bond % period])))
            legs[bond % period].append(leg)
        offsets.append(_AFTER)

        def folded(links: Sequence[Links], *others: tuple[Links, int, int]) -> list[Links]:
            links = [each._replace(values=each.values / unit) for each in links[:1]] + [*links[1:]]
            placed = list(zip(links, offsets, offsets[1:], strict=False))
            return [joined([*others, *placed[i::period]]) for i in range(period)]

        idle = [(identity(states, first.dtype), k, k) for k in (_BEFORE, _AFTER)]
        channels = [np.concatenate(leg) for leg in (*legs, legs[0])]
        mpo = SparseMpo(folded(first.links, *idle), channels, folded(first.crossing))
        return cls(mpo, len(first.links), unit)

    @property
    def reflected(self) -> "PeriodicMpo":
        """The operator as seen from the other end."""
        return PeriodicMpo(self.mpo.reflected, self.covered, self.unit, 1 - self.idle)

    @property
    def overhang(self) -> int:
        """The periods beyond its own into which a term can reach, and at least 1."""
        return max(ceil(self.covered / len(self.mpo.links)) - 1, 1)

    def between(self, start: int, stop: int) -> SparseMpo:
        """Return the MPO on a range of sites, with open channels at both ends."""
        places = np.arange(start, stop + 1) % len(self.mpo.links)
        links, crossing = (
            [each[k] for k in places[:-1]] for each in (self.mpo.links, self.mpo.crossing)
        )
        return SparseMpo(links, [self.mpo.channels[k] for k in places], crossing)

    def levelled(self, env: Tensor, matrix: Tensor) -> Tensor:
        """Take the mean out of the energy in an environment of the far side, as it would diverge.

        `matrix` is the centre of the state, on that bond.
        """
        one = Tensor.diagonal(env.inner, 1.0, env.data.dtype)
        density = matrix.transposed().times(matrix.conj())
        constant, weights = (on_channel(m, env.local, 1 - self.idle).data for m in (one, density))
        return env.holding(env.data - np.vdot(weights, env.data).real * constant)

    def _across(self, env: Tensor, sites: list[Tensor], links: Sequence[Links]) -> list[Tensor]:
        """Take an environment of the far side through a period, and return it on every bond."""
        poll()
        envs = [env]
        for i in reversed(range(len(sites))):
            ket = sites[i].transposed()
            envs.insert(0, extended(envs[0], links[i], self.mpo.channels[i], ket, sites[i]))
        return envs

    def environments(self, sites: list[Tensor], matrix: Tensor, tolerance: float) -> list[Tensor]:
        """Return the environment of all that lies beyond each bond of right-canonical `sites`.

        The channels of single terms are complete after a few periods. The energy goes on changing
        by δ, Tδ, T²δ, …, for which the transfer matrix T needs only that one channel. It may
        err by `tolerance`. `matrix` is the centre.
        """
        mpo, energy = self.mpo, 1 - self.idle
        size = self.unit if self.idle == _BEFORE else 1.0
        one = Tensor.diagonal(sites[0].inner, size, mpo.dtype)
        last = on_channel(one, mpo.channels[0], self.idle)
        is_energy = on_channel(one.holding(np.ones_like(one.data)), last.local, energy).data != 0
        for _ in range(self.overhang + 1):
            envs = self._across(last, sites, mpo.reflected.links[::-1])
            last = self.levelled(envs[0], matrix)
        change = last.holding((last.data - envs[-1].data) * is_energy)
        allowed = tolerance * size / self.unit + 1e-13 * np.abs(envs[0].data[is_energy]).max()
        alone = [joined([(identity(len(sites[0].local), mpo.dtype), energy, energy)])] * len(sites)
        total = change.data.copy()
        for _ in range(MOST_PERIODS):
            if np.abs(change.data).max() <= allowed:
                break
            change = self.levelled(self._across(change, sites, alone)[0], matrix)
            total += change.data
        rest = self._across(last.holding(total), sites, alone)
        return [env.holding(env.data + more.data) for env, more in zip(envs, rest, strict=True)]
