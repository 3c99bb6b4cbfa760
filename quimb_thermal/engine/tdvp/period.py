"""A step of TDVP on an infinite state: the finite sweep, run along it until it repeats.

A sweep leaves new left-canonical tensors A behind it, and has the old right-canonical B ahead.
Far from where it began, its centre C is the same after each period but for a unitary W::

    C──B──B──B──B──   →   A──A──W──C──B──B──

So the A of that period, with W, are the state after the sweep. The sweep back makes the step one of
second order, exactly as on a finite chain. The method is mptoolkit's (I. McCulloch and J. Osborne).
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import cycle, islice
from math import log, sqrt
from typing import Any, NamedTuple

import numpy as np

from ...models.terms import Terms
from ...support.interruption import poll
from ..mps.infinite import InfiniteMps
from ..mps.protocol import State
from ..operators.environment import across, extended, passing
from ..operators.periodic import MOST_PERIODS, PeriodicMpo
from ..tensors.tensor import Tensor, packed
from ..tensors.truncation import Rule
from .chain import Chain, Task
from .expansion import Expansion, expanded
from .sweep import Accuracy, Stepped, advanced

import os
# The share of a step's error by which a sweep may fail to repeat.
_REPEATS = float(os.environ.get("REP", 0.3))
# The same for changes of gauge and for environments, of which a period costs far less.
SETTLED = float(os.environ.get("SET", 0.03))
STATS = {}


class _Pass(NamedTuple):
    """One period as a sweep leaves it: mirrored, so that the next sweep goes back.

    Its `sites` are right-canonical in that direction, and `envs` are the environments beyond them.
    """

    sites: list[Tensor]
    envs: list[Tensor]
    matrix: Tensor  # the centre, from the new basis to the old
    log_norm: float
    spread: float = 0.0


def _regauged(matrix: Tensor, sites: list[Tensor]) -> Iterator[_Pass]:
    """Move the centre through one period after another."""
    while True:
        poll()
        bases: list[Tensor] = []
        for site in sites:
            matrix, basis = matrix.times(site).transposed().qr()
            bases.insert(0, basis)
        norm = sqrt(matrix.weight)
        matrix = matrix.holding(matrix.data / norm)
        yield _Pass(bases, [], matrix, log(norm))


def _swept(
    near: Tensor, old: _Pass, operator: PeriodicMpo, t: complex, accuracy: Accuracy
) -> Iterator[_Pass]:
    """Do the same, with each site evolved by `t` and each bond by `-t`, as in `sweep`."""
    matrix, mpo = old.matrix, operator.mpo
    while True:
        bases: list[Tensor] = []
        envs: list[Tensor] = []
        totals = np.zeros(2)
        for site, links, env in zip(old.sites, mpo.links, old.envs, strict=True):
            envs.insert(0, near)
            far, idle = env.transposed(), passing(len(env.local), mpo.dtype)
            centre = advanced(near, links, matrix.times(site), far, t, accuracy, totals)
            matrix, basis = centre.transposed().qr()
            near = extended(near, links, env.local, basis.transposed(), basis)
            matrix = advanced(near, idle, matrix, far, -t, accuracy, totals)
            bases.insert(0, basis)
        # A finite sweep ends on a site, whose step takes out the energy of all that lies behind it.
        near, energy = operator.reflected.levelled(near, matrix.transposed())
        yield _Pass(bases, envs, matrix, totals[0] - t.real * energy, totals[1])


def _closed(matrix: Tensor, passes: Iterator[_Pass], tolerance: float) -> tuple[_Pass, float]:
    """Return the first of the `passes` from `matrix` that repeats, and the amplitude that does not.

    With the polar decomposition C = U P, the centre repeats once P does, and then W = U′ U†.
    """
    unitary = matrix.polar()
    for periods, last in enumerate(passes, 1):
        before, inverse, unitary = matrix, unitary.conj().transposed(), last.matrix.polar()
        matrix = last.matrix
        change = unitary.conj().transposed().times(matrix).data - inverse.times(before).data
        if (mismatch := float(np.linalg.norm(change))) <= tolerance or periods == MOST_PERIODS:
            break
    STATS.setdefault(bool(last.envs), []).append(periods)
    closing = unitary.times(inverse).polar().transposed().times(last.sites[0])
    return last._replace(sites=[closing, *last.sites[1:]], matrix=before.transposed()), mismatch


def _turned(matrix: Tensor, sites: list[Tensor], tolerance: float) -> _Pass:
    """Return the same state, canonical from the other side."""
    return _closed(matrix, _regauged(matrix, sites), tolerance)[0]


def _truncated(
    matrix: Tensor, sites: list[Tensor], rule: Rule
) -> tuple[list[Tensor], list[np.ndarray], float, float]:
    """Return a right-canonical period in B form, and the weights discarded and capped."""
    cuts = [matrix.truncated(rule)]
    for site in sites[:-1]:
        centre = cuts[-1].isometry.weighted(np.sqrt(cuts[-1].weights)).times(site)
        cuts.append(centre.transposed().qr()[0].truncated(rule))
    kept = [cut.isometry for cut in cuts]
    pairs = zip(kept, sites, [*kept[1:], kept[0]], strict=True)
    new = [b.conj().times(a.times(site).transposed()).transposed() for a, site, b in pairs]
    values = [np.sqrt(cut.weights / cut.weights.sum()) for cut in cuts]
    return new, values, sum(cut.discarded for cut in cuts), sum(cut.capped for cut in cuts)


def periodic_mpo(state: InfiniteMps, task: Task, dtype: np.dtype, *more: Tensor) -> PeriodicMpo:
    """Return the Hamiltonian of a task, for the bonds of a state and of some `more` tensors."""
    tensors = packed([*state.sites, *more])._replace(local=packed(state.sites).local)
    first = state.frame.hamiltonian(task.terms, tensors, dtype, task.both_legs)
    return PeriodicMpo.of(first, len(state.sites), tensors.local.shape[1])


class Period(Chain):
    """An infinite state: one period of right-canonical `sites`, and the centre `matrix` before it.

    `left` is the environment of all that comes earlier, and `rights` those beyond each bond.
    """

    def __init__(self, state: InfiniteMps, task: Task) -> None:
        self.state, dtype = state, task.dtype(state.sites[0].data)
        self.periodic = periodic_mpo(state, task, dtype)
        self.operator, tolerance = self.periodic.mpo, SETTLED * task.error
        values = Tensor.diagonal(state.sites[0].inner, state.values[0], dtype)
        mirrored = _turned(values, [site.astype(dtype) for site in state.sites], tolerance)
        self.sites, _, self.matrix, *_ = _turned(mirrored.matrix, mirrored.sites, tolerance)
        self.log_scale, self.tolerance = mirrored.log_norm, tolerance / task.longest
        behind = mirrored.sites, self.matrix.transposed(), self.tolerance
        self.left = self.periodic.reflected.environments(*behind)[0]
        self.rights = self.periodic.environments(self.sites, self.matrix, self.tolerance)

    @staticmethod
    def sizes(state: Any, terms: Terms) -> tuple[np.ndarray, int]:
        period = [site.data.nbytes for site in state.sites]
        return np.resize(period, 2 * terms.L), len(state.sites[0].local)

    def expanded(self, amplitude: float, max_bond: int, boost: int) -> Expansion:
        """Expand a stretch that holds every term that touches one period, and repeat that period.

        Its two outer bonds gain nearly the same vectors, and are joined by their overlaps. Any
        mistake in that spoils only the new vectors, which have no weight yet.
        """
        n, operator = len(self.sites), self.periodic
        start = operator.overhang * n
        stop = start + operator.covered
        narrow = list(islice(cycle(self.sites), stop + n))
        stretch = [self.matrix.times(narrow[0]), *narrow[1:stop]]
        ends, rng = (self.left, self.rights[stop % n]), np.random.default_rng(0)
        wide = expanded(stretch, ends, operator.between(0, stop), amplitude, max_bond, boost, rng)
        overlap = Tensor.diagonal(stretch[-1].outer, 1.0, self.operator.dtype)
        shifted = zip(wide.sites[start:], wide.sites[start + n :] + narrow[stop:], strict=True)
        for bra, ket in reversed(list(shifted)):
            overlap = across(overlap, bra.transposed(), ket.transposed())
        sites = wide.sites[start : start + n]
        sites[-1] = overlap.times(sites[-1].transposed()).transposed().polar()
        matrix = self.matrix.resized(self.matrix.inner, sites[0].inner)
        envs = operator.environments(sites, matrix, self.tolerance, wide.environments[start])
        self.wide = _Pass(sites, envs[1:], matrix, 0.0)
        return wide._replace(
            sites=[matrix.times(sites[0]), *sites[1:]],
            environments=[self.left, *envs[1:]],
            left_out=wide.left_out * n / (stop - 1),
            capped=wide.capped * n / (stop - 1),
        )

    def evolved(
        self, wide: Expansion, t: complex, accuracy: Accuracy, rule: Rule, error: float
    ) -> tuple[State, Stepped]:
        near, period, log_norm, lost, spread = self.left, self.wide, self.log_scale, 0.0, 0.0
        for operator in (self.periodic, self.periodic.reflected):
            passes, near = _swept(near, period, operator, t / 2, accuracy), period.envs[-1]
            period, mismatch = _closed(period.matrix, passes, _REPEATS * error)
            log_norm, spread = log_norm + period.log_norm, max(spread, period.spread)
            lost += mismatch**2
        matrix = _turned(period.matrix, period.sites, SETTLED * error).matrix.transposed()
        sites, values, discarded, capped = _truncated(matrix, period.sites, rule)
        stepped = Stepped(sites, float(log_norm), discarded + lost, capped, float(spread))
        return replace(self.state, sites=sites, values=values), stepped
