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
_REPEATS = float(os.environ.get("REP", 1))
SETTLED = float(os.environ.get("SET", 0.05))
TAU = float(os.environ.get("TAU", 0.5))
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
            ahead, basis = centre.transposed().qr()
            near = extended(near, links, env.local, basis.transposed(), basis)
            matrix = advanced(near, idle, ahead, far, -t, accuracy, totals)
            bases.insert(0, basis)
        # A finite sweep ends on a site, whose step takes out the energy of all that lies behind it.
        near, energy = operator.reflected.levelled(near, matrix.transposed())
        yield _Pass(bases, envs, ahead, totals[0] - t.real * energy, totals[1])


def _modulus(matrix: Tensor) -> np.ndarray:
    """Return the entries of √(C†C), which a unitary on the inner bond leaves as they are."""
    return matrix.with_singular_values(np.ones_like).conj().transposed().times(matrix).data


def _closed(matrix: Tensor, passes: Iterator[_Pass], tolerance: float, damping: float) -> _Pass:
    """Return the first of the `passes` from `matrix` that repeats."""
    modulus = _modulus(matrix)
    for periods, last in enumerate(passes, 1):
        before, matrix, previous = matrix, last.matrix, modulus
        modulus = _modulus(matrix)
        if last.envs and os.environ.get("V"): print(f"{np.linalg.norm(modulus - previous)/tolerance:.2g}", end=" ")
        if np.linalg.norm(modulus - previous) <= tolerance or periods == MOST_PERIODS:
            break
    STATS.setdefault(bool(last.envs), []).append(periods)
    inverse = before.with_singular_values(lambda s: s / (s**2 + damping**2)).conj()
    closing = inverse.times(matrix.transposed())
    if not last.envs or TAU == 0.01:
        polar = lambda x: x.with_singular_values(np.ones_like)
        closing = polar(polar(before).conj().times(polar(matrix).transposed()))
    closing = closing.times(last.sites[0])
    return last._replace(sites=[closing, *last.sites[1:]], matrix=before.transposed())


def _turned(period: _Pass, tolerance: float) -> _Pass:
    """Return the same state, canonical from the other side."""
    return _closed(period.matrix, _regauged(period.matrix, period.sites), tolerance, tolerance)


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
        self.operator, self.tolerance = self.periodic.mpo, SETTLED * task.error / task.longest
        values = Tensor.diagonal(state.sites[0].inner, state.values[0], dtype)
        stored = _Pass([site.astype(dtype) for site in state.sites], [], values, 0.0)
        self.longest = task.longest
        self.left, self.narrow = self._settled(stored, self.periodic, task.error)

    def _settled(self, old: _Pass, operator: PeriodicMpo, error: float) -> tuple[Tensor, _Pass]:
        tolerance = SETTLED * error
        behind = _turned(old, tolerance)
        sites, _, matrix, log_norm, _ = _turned(behind, tolerance)
        tolerance /= self.longest
        near = operator.reflected.environments(behind.sites, matrix.transposed(), tolerance)[0]
        envs = operator.environments(sites, matrix, tolerance)
        return near, _Pass(sites, envs[1:], matrix, old.log_norm + behind.log_norm + log_norm)

    @staticmethod
    def sizes(state: Any, terms: Terms) -> tuple[np.ndarray, int]:
        period = [site.data.nbytes for site in state.sites]
        return np.resize(period, 2 * terms.L), len(state.sites[0].local)

    def expanded(self, amplitude: float, max_bond: int, boost: int) -> Expansion:
        """Expand a stretch that holds every term that touches one period, and repeat that period.

        Its two outer bonds gain nearly the same vectors, and are joined by their overlaps. Any
        mistake in that spoils only the new vectors, which have no weight yet.
        """
        (sites, rights, matrix, *_), n, operator = self.narrow, len(self.state.sites), self.periodic
        start = operator.overhang * n
        stop = start + operator.covered
        narrow = list(islice(cycle(sites), stop + n))
        stretch = [matrix.times(narrow[0]), *narrow[1:stop]]
        ends, rng = (self.left, rights[(stop - 1) % n]), np.random.default_rng(0)
        wide = expanded(stretch, ends, operator.between(0, stop), amplitude, max_bond, boost, rng)
        overlap = Tensor.diagonal(stretch[-1].outer, 1.0, self.operator.dtype)
        shifted = zip(wide.sites[start:], wide.sites[start + n :] + narrow[stop:], strict=True)
        for bra, ket in reversed(list(shifted)):
            overlap = across(overlap, bra.transposed(), ket.transposed())
        sites = wide.sites[start : start + n]
        sites[-1] = overlap.times(sites[-1].transposed()).transposed().with_singular_values(np.ones_like)
        matrix = matrix.resized(matrix.inner, sites[0].inner)
        envs = operator.environments(sites, matrix, self.tolerance, wide.environments[start])
        self.wide = _Pass(sites, envs[1:], matrix, self.narrow.log_norm)
        return wide._replace(
            sites=[matrix.times(sites[0]), *sites[1:]],
            environments=[self.left, *envs[1:]],
            left_out=wide.left_out * n / (stop - 1),
            capped=wide.capped * n / (stop - 1),
        )

    def evolved(
        self, wide: Expansion, t: complex, accuracy: Accuracy, rule: Rule, error: float
    ) -> tuple[State, Stepped]:
        near, period, spread = self.left, self.wide, 0.0
        for operator in (self.periodic, self.periodic.reflected):
            if operator is not self.periodic:
                near, period = self._settled(period, operator, error)
            passes, log_norm = _swept(near, period, operator, t / 2, accuracy), period.log_norm
            period = _closed(period.matrix, passes, _REPEATS * error, TAU * error)
            period = period._replace(log_norm=log_norm + period.log_norm)
            spread = max(spread, period.spread)
        behind = _turned(period, SETTLED * error)
        last = _turned(behind, SETTLED * error)
        sites, values, discarded, capped = _truncated(last.matrix, last.sites, rule)
        stepped = Stepped(sites, float(period.log_norm + behind.log_norm + last.log_norm), discarded, capped, float(spread))
        return replace(self.state, sites=sites, values=values), stepped
