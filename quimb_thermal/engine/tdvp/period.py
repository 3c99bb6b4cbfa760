"""A step of TDVP on an infinite state: the finite sweep, run along it until it repeats.

A sweep leaves new left-canonical tensors A behind it, and has the old right-canonical B ahead.
Far from where it began, it takes its centre C across a period to a C′ of the same weights::

    C──B──B──B──B──   →   A──A──C′──B──B──

So ``A A C′ C⁻¹`` is the period of the state after the sweep. The sweep back makes the step one of
second order, exactly as on a finite chain. The idea is mptoolkit's (I. McCulloch and J. Osborne).

Vectors that are lighter than the error of a step are mostly noise. If such a vector leads back to
itself after a period, it is a false order, which can outgrow the true state. So C⁻¹ is damped::

    1/s   →   s / (s² + δ²)    for each singular value s of C.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from math import log
from typing import Any, NamedTuple

import numpy as np

from ...models.terms import Terms
from ...support.interruption import poll
from ..mps.infinite import InfiniteMps
from ..mps.protocol import State
from ..mps.transfer import Transfer, leading_moduli
from ..operators.environment import across, extended, passing
from ..operators.lanczos import Accuracy
from ..operators.periodic import MOST_PERIODS, PeriodicMpo
from ..tensors.bonds import count_states
from ..tensors.tensor import Tensor, blank, no_leg, packed
from ..tensors.truncation import Rule
from . import dispatch
from .chain import Chain, Task
from .expansion import Expansion, Widening
from .sweep import Stepped, advanced

# A sweep may fail to repeat by the error of a step, since what that costs is smaller by step × H.
# The mismatch of a change of gauge enters in full. It may be this share of the lightest vector that
# is kept, and an environment may add the second share to the error.
SETTLED, ENVIRONMENTS = 0.05, 0.3
# A change of gauge drops the vectors below this many mismatches, since it cannot tell them apart.
_RESOLVED = 6.0
# δ is the lightest vector that is kept. It is doubled while a δ of so many errors of a step would
# widen the gap of the transfer matrix by the second factor. A true slow mode has heavy vectors, and
# does not notice.
_NOISE, _FALSE_GAP = 16.0, 4.0
# A change of gauge that has not settled after so many periods takes a short cut.
_PLAIN_PERIODS = 16


class _Pass(NamedTuple):
    """One period as a sweep leaves it: mirrored, so that the next sweep goes back.

    Its `sites` are right-canonical in that direction. Once it is closed, `matrix` is the centre
    before them. Until then it is C′, from the new basis to the old.
    """

    sites: list[Tensor]
    matrix: Tensor
    log_norm: float = 0.0


def _regauged(sites: list[Tensor], matrix: Tensor, floor: float) -> Iterator[_Pass]:
    """Move the centre through one period after another. Vectors below `floor` end with a period."""
    rule = Rule.of(floor**2, None)
    while True:
        poll()
        bases: list[Tensor] = []
        for site in sites[:-1]:
            matrix, basis = matrix.times(site).transposed().qr()
            bases.insert(0, basis)
        centre = matrix.times(sites[-1]).transposed()
        matrix, basis, *_ = centre.truncated(rule)
        # A vector at the floor must not come and go for ever.
        rule = rule._replace(max_bond=count_states(matrix.inner))
        yield _Pass([basis, *bases], matrix, log(centre.weight) / 2)


def _swept(
    old: _Pass, envs: list[Tensor], operator: PeriodicMpo, t: complex, accuracy: Accuracy
) -> Iterator[_Pass]:
    """Do the same, with each site evolved by `t` and each bond by `-t`, as in `sweep`.

    `envs` are the environment behind the period, and those beyond each site. A pass ends with a
    site, since the step of a bond takes the weight off its new vectors again. The far environment
    drops by the energy of a period from pass to pass, and so that energy enters the norm.
    """
    (near, *fars), matrix, totals = envs, old.matrix, np.zeros(1)
    while True:
        bases: list[Tensor] = []
        for site, links, env in zip(old.sites, operator.mpo.links, fars, strict=True):
            far, idle = env.transposed(), passing(len(env.local), operator.mpo.dtype)
            centre = advanced(near, links, matrix.times(site), far, t, accuracy, totals)
            matrix, basis = centre.transposed().qr()
            bases.insert(0, basis)
            if ends_pass := len(bases) == len(fars):
                yield _Pass(bases, matrix, old.log_norm + totals[0])
                totals[0] = 0.0
            near = extended(near, links, env.local, basis.transposed(), basis, accuracy.single)
            if ends_pass:
                near = operator.reflected.levelled(near, matrix.transposed())
            matrix = advanced(near, idle, matrix, far, -t, accuracy, totals)


def _unitary(matrix: Tensor) -> Tensor:
    """Return U of the polar decomposition U P."""
    return matrix.with_singular_values(np.ones_like)


def _repeating(
    matrix: Tensor, passes: Iterator[_Pass], tolerance: float, most: int = MOST_PERIODS
) -> tuple[Tensor, _Pass, float]:
    """Follow `passes` from `matrix` until one repeats. Returns C, that pass, and its mismatch.

    The basis behind a pass is arbitrary, so centres are compared by the P of C = U P.
    """
    modulus = _unitary(matrix).conj().transposed().times(matrix).data
    for last in islice(passes, most):
        before, matrix, previous = matrix, last.matrix, modulus
        modulus = _unitary(matrix).conj().transposed().times(matrix).data
        if (mismatch := float(np.linalg.norm(modulus - previous))) <= tolerance:
            break
    return before, last, mismatch


def _fixed_centre(old: _Pass) -> Tensor:
    """Return √ρ for the transfer matrix's left fixed point ρ, which Arnoldi's method finds."""
    guess = old.matrix.conj().transposed().times(old.matrix)
    density = Transfer(old.sites, old.sites).dominant(guess)[1]
    trace = sum(map(np.trace, density.blocks().values()))
    return density.holding(density.data / trace).with_singular_values(np.sqrt)


def _closed(before: Tensor, last: _Pass, closing: Tensor) -> _Pass:
    """Lead a pass back to the basis in which it began."""
    sites = [closing.times(last.sites[0]), *last.sites[1:]]
    return last._replace(sites=sites, matrix=before.transposed())


def _turned(old: _Pass, tolerance: float) -> _Pass:
    """Return the same state, canonical from the other side. Here C′ C⁻¹ is a unitary."""
    sweep = partial(_regauged, old.sites, floor=_RESOLVED * tolerance)
    before, last, mismatch = _repeating(old.matrix, sweep(old.matrix), tolerance, _PLAIN_PERIODS)
    if mismatch > tolerance:
        start = _fixed_centre(old)
        before, last, _ = _repeating(start, sweep(start), tolerance)
    closing = _unitary(_unitary(before).conj().times(_unitary(last.matrix).transposed()))
    return _closed(before, last, closing)._replace(log_norm=old.log_norm + last.log_norm)


def _gap(period: _Pass) -> float:
    """Return 1 - |λ|, for the second eigenvalue λ of the transfer matrix."""
    transfer, bond = Transfer(period.sites, period.sites), period.sites[0].inner
    like = blank(bond, no_leg(), bond, period.matrix.data.dtype)
    return 1 - leading_moduli(lambda x: transfer.forwards(like.holding(x)).data, like.data, 0.03)[1]


def _damped(before: Tensor, last: _Pass, damping: float, strongest: float) -> tuple[_Pass, float]:
    """Close a sweep with a δ in this range. Also returns the weight that the damping takes."""

    def closed(delta: float) -> _Pass:
        inverse = before.with_singular_values(lambda s: s / (s**2 + delta**2)).conj()
        return _closed(before, last, inverse.times(last.matrix.transposed()))

    if (gap := _gap(period := closed(damping))) < 1 / _FALSE_GAP:
        true_gap = _gap(closed(strongest))
        while gap < true_gap / _FALSE_GAP and damping < strongest:
            damping *= 2
            gap = _gap(period := closed(damping))
    return period, before.with_singular_values(lambda s: s / (1 + (s / damping) ** 2)).weight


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
    return PeriodicMpo.of(first, len(state.sites), tensors.local.shape[1], task.terms.scale or 1.0)


class Period(Chain):
    """An infinite state: one period of right-canonical `sites`, and the centre `matrix` before it.

    `left` is the environment of all that comes earlier, and `rights` those beyond each bond.
    """

    def __init__(self, state: InfiniteMps, task: Task) -> None:
        self.state, dtype = state, task.dtype(state.sites[0].data)
        self.periodic = periodic_mpo(state, task, dtype)
        self.operator, self.tolerance = self.periodic.mpo, ENVIRONMENTS * task.error / task.longest
        values = Tensor.diagonal(state.sites[0].inner, state.values[0], dtype)
        stored = _Pass([site.astype(dtype) for site in state.sites], values)
        self.longest, self.least = task.longest, task.error
        self.narrow, self.envs = self._settled(stored, self.periodic, task.error)

    def _settled(
        self, old: _Pass, operator: PeriodicMpo, error: float
    ) -> tuple[_Pass, list[Tensor]]:
        """Return a period in its right-canonical form, and the environments for `_swept`."""
        behind = _turned(old, SETTLED * error)
        new, tolerance = _turned(behind, SETTLED * error), ENVIRONMENTS * error / self.longest
        near = operator.reflected.environments(behind.sites, new.matrix.transposed(), tolerance)[0]
        return new, [near, *operator.environments(new.sites, new.matrix, tolerance)[1:]]

    @staticmethod
    def sizes(state: Any, terms: Terms) -> tuple[np.ndarray, int]:
        """Do as for a chain, which is as long as the stretch that `expanded` widens."""
        period = [site.data.nbytes for site in state.sites]
        return np.resize(period, 2 * terms.L), len(state.sites[0].local)

    def expanded(self, how: Widening) -> Expansion:
        """Expand a stretch that holds every term that touches one period, and repeat that period.

        Its two outer bonds gain nearly the same vectors, and are joined by their overlaps. Any
        mistake in that spoils only the new vectors, which have no weight yet.
        """
        (sites, matrix, *_), n, operator = self.narrow, len(self.state.sites), self.periodic
        start = operator.overhang * n
        stop = start + operator.covered
        narrow = list(islice(cycle(sites), stop + n))
        stretch = [matrix.times(narrow[0]), *narrow[1:stop]]
        ends, rng = [self.envs[0], self.envs[(stop - 1) % n + 1]], np.random.default_rng(0)
        wide = dispatch.expanded(stretch, ends, operator.between(0, stop), how, rng)
        overlap = Tensor.diagonal(stretch[-1].outer, 1.0, self.operator.dtype)
        shifted = zip(wide.sites[start:], wide.sites[start + n :] + narrow[stop:], strict=True)
        for bra, ket in reversed(list(shifted)):
            overlap = across(overlap, bra.transposed(), ket.transposed())
        sites = wide.sites[start : start + n]
        sites[-1] = _unitary(overlap.times(sites[-1].transposed()).transposed())
        matrix = matrix.resized(matrix.inner, sites[0].inner)
        envs = operator.environments(sites, matrix, self.tolerance)
        self.wide = _Pass(sites, matrix, self.narrow.log_norm)
        return wide._replace(
            # The old tensors give the new vectors a weight of exactly 0, which `variance_of` needs.
            sites=[
                a.resized(b.inner if k else a.inner, b.outer)
                for k, (a, b) in enumerate(zip(stretch, sites, strict=False))
            ],
            environments=[self.envs[0], *envs[1:]],
            left_out=wide.left_out * n / (stop - 1),
            capped=wide.capped * n / (stop - 1),
        )

    def evolved(
        self, wide: Expansion, t: complex, accuracy: Accuracy, rule: Rule, error: float
    ) -> tuple[State, Stepped]:
        """Sweep there and back, by half of `t` each, and truncate the period."""
        # Under a cap, the error of a step can exceed the Schmidt values that are kept.
        lightest = max(min(error, *map(np.min, self.state.values)) / 2, self.least)
        period, envs, lost = self.wide, wide.environments, 0.0
        for operator in (self.periodic, self.periodic.reflected):
            if operator is not self.periodic:
                period, envs = self._settled(period, operator, lightest)
            passes = _swept(period, envs, operator, t / 2, accuracy)
            before, last, mismatch = _repeating(next(passes).matrix, passes, error)
            period, damped = _damped(before, last, lightest, _NOISE * error)
            lost = lost + damped + max(mismatch**2 - error**2, 0.0)
        period = _turned(_turned(period, SETTLED * lightest), SETTLED * lightest)
        sites, values, discarded, capped = _truncated(period.matrix, period.sites, rule)
        capped += lost * (lightest > self.least)
        stepped = Stepped(sites, float(period.log_norm), discarded + lost, capped)
        return replace(self.state, sites=sites, values=values), stepped
