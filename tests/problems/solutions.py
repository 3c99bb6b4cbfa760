"""Which reference solves a model, and the model's thermal state, levels and ground space."""

from functools import cached_property

import numpy as np
from scipy.optimize import brentq

from . import algebra as al
from .large_references import Blocks, Clusters, Diamonds, Majorana, Rungs
from .references import Classical, Dense, Free, OpenClassical, Unknown

MOST_LEVELS = 8
# Shares of the size of H. Rounding stays below the first, and DMRG must resolve the second.
DEGENERATE, SPLIT = 1e-13, 1e-9

BEYOND_DENSE = {
    "long classical": OpenClassical,
    "long free": Free,
    "infinite classical": Classical,
    "infinite free": Free,
    "kitaev": Majorana,
    "ssh": Majorana,
    "frustrated ladder": Rungs,
    "falicov-kimball": Blocks,
    "gauge": Blocks,
    "diamonds": Diamonds,
    "clusters": Clusters,
    "rotated classical": OpenClassical,
    "weak ends": Majorana,
    "weak clusters": Clusters,
}


class Reference:
    """A model's state, at the chemical potential that gives its mean."""

    def __init__(self, model, kind=None):
        self.model = model
        self.kind = kind or (Dense if model.small else BEYOND_DENSE.get(model.family))
        self.counted = model.mean[0][0].terms if model.mean else []

    def _state(self, beta, beta_mu=0.0):
        if self.kind is None:
            raise Unknown
        K = al.scaled(self.model.terms, beta) + al.scaled(self.counted, -beta_mu)
        return self.kind(self.model, K)

    @cached_property
    def beta_mu(self):
        if not self.model.mean:
            return 0.0
        wanted = self.model.mean[0][1] * self.model.per

        def excess(beta_mu):
            return self._state(self.model.beta, beta_mu).expect(self.counted).real - wanted

        reach = 1 + self.model.beta * self.model.scale
        while excess(-reach) > 0 or excess(reach) < 0:
            reach *= 4
        return brentq(excess, -reach, reach, xtol=1e-12)

    @cached_property
    def state(self):
        return self._state(self.model.beta, self.beta_mu)

    @property
    def generator(self):
        """H - μN, under which a response evolves."""
        mu = self.beta_mu / self.model.beta if self.model.mean else 0
        return self.model.terms + al.scaled(self.counted, -mu)

    @cached_property
    def levels(self):
        """The lowest energies: one more than is ever asked for, if there are as many."""
        return self._state(1.0).lowest(MOST_LEVELS + 1)

    @cached_property
    def excitations(self):
        """The levels above the lowest, as shares of the size of H."""
        return (self.levels - self.levels[0]) / (self.model.scale * len(self.model.sites))

    @property
    def degeneracy(self):
        """The size of the ground space, or 0 if it is too large or rounding blurs its edge."""
        count = int(np.sum(self.excitations < DEGENERATE))
        if count == len(self.levels):
            return 0
        split, gap = self.excitations[count - 1 : count + 1]
        return count * bool(gap > max(SPLIT, 1e6 * split))

    @cached_property
    def ground(self):
        """The even mixture of the ground states, as a state in which e⁻⁴⁰ is left of the next."""
        if not self.degeneracy:
            raise Unknown
        return self._state(40 / (self.levels[self.degeneracy] - self.levels[0]))
