"""A step of TDVP in real time, on the window of an infinite state.

The thermal state commutes with H, so the background stays as it is. It enters as the environments
of a finite chain, which is the window with some more sites on either side.
"""

from dataclasses import replace
from functools import lru_cache
from math import log, sqrt
from typing import Any, NamedTuple

import numpy as np

from ...models.terms import Terms
from ..mps.infinite import InfiniteMps
from ..mps.protocol import State
from ..mps.window import WindowMps
from ..operators.lanczos import Accuracy
from ..tensors.tensor import Tensor
from ..tensors.truncation import NO_CAP, Rule
from . import dispatch
from .chain import Chain, Task, variance_of
from .expansion import Expansion, Widening
from .period import ENVIRONMENTS, Period, periodic_mpo
from .sweep import Stepped, recentre

# In one step, a signal crosses fewer than so many of the longest terms.
_MARGIN = 2


class _Background(NamedTuple):
    """The environments on each bond of a period, and how far truncation has left it from rest."""

    lefts: list[Tensor]
    rights: list[Tensor]
    residual: float
    variance: float


@lru_cache(maxsize=8)
def _background(state: InfiniteMps, charge: int, signs: bytes, task: Task) -> _Background:
    """Prepare the background of the windows that have this `charge` and these `signs`."""
    n, dtype = len(state.sites), np.dtype(complex)
    string = np.frombuffer(signs).reshape(n, -1) if signs else None
    empty = WindowMps([], [], state.d, state, 0, charge, string, frame=state.frame)
    # Λ B = A Λ, so the left-canonical A is the isometry in Λ B.
    centres = (empty.outside(k, left=True).weighted(state.values[k]) for k in reversed(range(n)))
    behind = [centre.transposed().with_singular_values(np.ones_like) for centre in centres]
    ahead = [empty.outside(k, left=False) for k in range(n)]
    operator, tolerance = periodic_mpo(state, task, dtype, *ahead), ENVIRONMENTS * task.error
    lefts, rights = (
        way.environments(
            sites, Tensor.diagonal(sites[0].inner, values, dtype), tolerance / task.longest
        )
        for way, sites, values in [
            (operator.reflected, behind, empty.values_at(0)),
            (operator, ahead, empty.values_at(0, left=False)),
        ]
    )
    period = Period(state, task)
    wide = period.expanded(Widening(task.error / task.longest, NO_CAP, 1, False, 0.0))
    variance = variance_of(wide.sites, wide.environments, period.operator)
    return _Background(lefts[::-1], rights, wide.residual, variance)


def _reflected(sites: list[Tensor]) -> list[Tensor]:
    return [site.transposed() for site in reversed(sites)]


class Window(Chain):
    """A `WindowMps` with its margins, as a finite chain."""

    def __init__(self, state: WindowMps, task: Task) -> None:
        margin, outside = _MARGIN * (task.terms.L - 1), state.background
        self.state = state = state.padded(margin, margin)
        signs = b"" if state.signs is None else state.signs.astype(float).tobytes()
        self.background, n = _background(outside, state.charge, signs, task), len(outside.sites)
        self.ends = [self.background.lefts[state.first % n], self.background.rights[state.end % n]]
        periodic = periodic_mpo(outside, task, np.dtype(complex), *state.sites)
        self.operator = periodic.between(state.first, state.end)
        self.sites = _reflected([state.sites[0].weighted(state.values[0]), *state.sites[1:]])
        recentre(self.sites, Rule.of(0.0), False)
        self.norm = sqrt(self.sites[0].weight)
        self.sites[0] = self.sites[0].holding(self.sites[0].data / self.norm)

    @staticmethod
    def sizes(state: Any, terms: Terms) -> tuple[np.ndarray, int]:
        """Do as for a chain, with the margins."""
        sites = state.padded(_MARGIN * terms.L, _MARGIN * terms.L).sites
        return np.array([site.data.nbytes for site in sites]), len(sites[0].local)

    def expanded(self, how: Widening) -> Expansion:
        """Do so, but leave the background's residual out of the error: no step has caused it."""
        wide = super().expanded(how)
        return wide._replace(residual=max(wide.residual - self.background.residual, 0.0))

    def evolved(
        self, wide: Expansion, t: complex, accuracy: Accuracy, rule: Rule, error: float
    ) -> tuple[State, Stepped]:
        """Do as for a chain, and give up the sites at the ends that match the background."""
        stepped = dispatch.evolved(wide.sites, wide.environments, self.operator, t, accuracy, rule)
        # Go back to the B form, in which each bond has its Schmidt basis.
        mirrored, first = list(stepped.sites), self.state.values[0]
        recentre(mirrored, rule, False)
        centre = mirrored[0]
        sites: list[Tensor] = []
        values: list[np.ndarray] = []
        for site in mirrored[1:]:
            matrix, basis, weights, *_ = centre.transposed().truncated(Rule.of(1e-3 * rule.eps))
            centre = matrix.times(site)
            sites.insert(0, basis)
            values.insert(0, np.sqrt(weights))
        sites.insert(0, centre.transposed().weighted(1 / first))
        squares = np.concatenate(self.state.background.values) ** 2
        noise = squares[squares < rule.eps].sum() + abs(t) ** 2 * self.background.variance
        window = replace(self.state, sites=sites, values=[first, *values]).trimmed(rule.eps + noise)
        return window, stepped._replace(log_norm=stepped.log_norm + log(self.norm))
