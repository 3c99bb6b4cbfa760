"""⟨x(τ) y⟩ in imaginary time, from evolutions that only ever cool.

Heating a state would magnify its truncation errors exponentially. Let ψ(s) = exp(-sH) ψ(0), where
ψ(0) is the identity for a purification and the product state for a METTS. Then::

    τ ≤ β/2    ⟨x(τ) y⟩  = ⟨ψ(β/2)| x  exp(-τH)       y  |ψ(β/2 - τ)⟩ / ⟨ψ(β/2)|ψ(β/2)⟩
    τ > β/2    ⟨x(τ) y⟩* = ⟨ψ(β/2)| x† exp(-(β - τ)H) y† |ψ(τ - β/2)⟩ / ⟨ψ(β/2)|ψ(β/2)⟩

In a canonical ensemble the second line starts in the sector into which y leads. A METTS has no
weight there, and takes ψ((β - τ)/2) as both bra and ket of the first line instead. An eigenstate
is its own ψ at all times, and needs only the first line.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain, product
from math import ceil, exp, inf, log
from typing import NamedTuple

import numpy as np

from ..engine import Mpo, State
from ..evolution.evolver import Evolver
from ..evolution.integrators import cooler, evolver, infinite_temperature
from ..evolution.progress import Progress, readings_of_decay
from ..evolution.steps import check_steps
from ..models.bonds import BondTerms
from ..models.infinite import first_site, last_site
from ..models.terms import Terms, stretch_of
from ..support.limits import check_limit
from .descriptions import Response
from .labels import labels_of, origins_of, sites_of
from .places import Places, Sum, at_place, parts_applied, sites_for, undone_by
from .response import operators_of
from .time_series import PartialResult, ThermalState, Timed, Work, totals_of
from .unit_cell import fingerprint_in_cell


class _Branch(NamedTuple):
    """One term of a value, ``weight × ⟨bra| x exp(-sH) y |ψ⟩``. The `cooling` supplies ψ."""

    x: Places
    y: Sum
    cooling: Evolver | None  # None for an eigenstate
    bra: State | None  # None for the state that y acts on
    weight: float = 1.0


class Imaginary(Timed):
    """The measurement of a `Response` whose times are imaginary."""

    clock = "imaginary time"

    def prepare(self, response: Response) -> None:
        """Make one part of each origin."""
        beta, terms = self.beta, self.terms
        self.taus = np.clip(-self.times.imag, 0, beta)
        check_steps(beta / 2 if beta < inf else self.taus.max(), terms, self.settings)
        self.x, self.ys, self.fingerprint = operators_of(response, terms)
        self.parts, self._identity_mpo = len(self.ys), Mpo.product(terms.sites.identities)

    def _cooling(self, start: Progress, thermal: ThermalState) -> Evolver:
        # Checkpoints do not hold this cooling. A resumed run repeats it, so it reports no steps.
        quiet = replace(self.settings, on_step=None, progbar=False)
        return evolver(start, self.terms, quiet, imag=True, both_legs=thermal.start is None)

    def _branches(self, thermal: ThermalState, y: Sum, late: bool) -> list[_Branch]:
        """Return the terms of the formula for τ > β/2 if `late`, and otherwise for τ ≤ β/2."""
        terms, ensemble = self.terms, self.terms.ensemble
        state = self.settings.restricted(thermal.cooled.state, terms)
        if thermal.energy is not None:
            return [_Branch(self.x, y, None, state)]
        start = thermal.start or infinite_temperature(terms, self.settings, state)
        if not late:
            return [_Branch(self.x, y, self._cooling(start, thermal), state)]
        parts = y.parts(ensemble.charges) if ensemble and ensemble.fixed else {0: y}
        if thermal.start and set(parts) - {0}:
            return [_Branch(self.x, y, self._cooling(start, thermal), None)]
        branches = []
        for charge, part in parts.items():
            hot, bra, weight = start, state, 1.0
            if charge and ensemble:
                if (sector := ensemble.shifted(charge)).log_ways(0, 0) == -inf:
                    continue
                hot = infinite_temperature(replace(terms, ensemble=sector), self.settings, state)
                cold = self._cooling(hot, thermal).advance(self.beta / 2)
                bra, weight = cold.state, exp(2 * (cold.log_norm - thermal.cooled.log_norm))
            cooling = self._cooling(hot, thermal)
            branches.append(_Branch(self.x.adjoint(), part.adjoint(), cooling, bra, weight))
        return branches

    def _measure(self, work: Work, part: int, k: int, branches: list[_Branch]) -> None:
        """Write the values and the totals of one origin and one time."""
        thermal, partial, settings = work
        tau, half = self.taus[k], self.beta / 2 if thermal.energy is None else inf
        symmetric = any(branch.bra is None for branch in branches)
        span = tau if symmetric else min(tau, 2 * half - tau)
        sources = [
            b.cooling.visit(half - (tau / 2 if symmetric else span), half)
            if b.cooling
            else thermal.cooled
            for b in branches
        ]
        # Each source is also evolved without y, as the denominator, so that truncation errors far
        # from y cancel. An eigenstate only gains exp(-τE), which is used instead: evolving it
        # would let its errors grow into the ground state.
        groups = [
            [Progress(psi.state)] * bool(b.cooling)
            + parts_applied(b.y, psi.state, undone_by(b.x, psi.state))
            for b, psi in zip(branches, sources, strict=True)
        ]
        number = part * len(self.taus) + k
        starts = partial.resumed(number, [start for group in groups for start in group])
        evolvers = [evolver(start, self.terms, settings, imag=True) for start in starts]
        partial.running = number, evolvers
        ends = [moving.advance(span) for moving in evolvers]
        values, rest = np.zeros(len(self.x.wanted), complex), iter(ends)
        for branch, psi, group in zip(branches, sources, groups, strict=True):
            kets, bra = [next(rest) for _ in group], branch.bra or psi.state
            if thermal.energy is None:
                plain = kets.pop(0)
                unit = branch.weight / bra.sandwich(self._identity_mpo, plain.state)
                shift = -plain.log_norm
            else:
                unit, shift = 1.0, tau * thermal.energy + 2 * psi.log_norm
            for ket in kets:
                values += unit * exp(ket.log_norm + shift) * branch.x.between(bra, ket.state)
        partial.share(part, k)[:] = values.conj() if tau > half and not symmetric else values
        partial.totals[part, k] = totals_of(ends, tau)

    def measuring(self, work: Work) -> Iterator[None]:
        """Take one origin after the other, on each side of β/2."""
        for (part, y), late in product(enumerate(self.ys), (False, True)):
            due = (self.taus > self.beta / 2) == late
            missing = np.flatnonzero(~work.partial.done[part] & due)
            branches = self._branches(work.thermal, y, late) if missing.size else []
            # Take the times in the order in which one cooling reaches their sources ψ.
            rising = late and all(branch.bra for branch in branches)
            order = np.argsort(self.taus[missing] * (1 if rising else -1), kind="stable")
            for k in missing[order]:
                self._measure(work, part, int(k), branches)
                yield


class StretchImaginary(Timed):
    """A `Response` of an infinite system in imaginary time, from the middle of a finite stretch.

    An end changes the state at a distance r by exp(-r / ℓ), where ℓ is the healing length of the
    infinite state. So with a margin of ℓ ln(1 / √eps), the ends cost less than truncation does.
    """

    clock = Imaginary.clock

    def prepare(self, response: Response) -> None:
        """List x on its sites, and y at its origins."""
        check_steps(self.beta / 2, self.terms, self.settings)
        cell = sites_for(self.terms)
        self.xs = [at_place(response.x, k, cell) for k in sites_of(response, cell).tolist()]
        self.ys = [at_place(response.y, k, cell) for k in origins_of(response, cell)]
        self.response, self.parts = response, len(self.ys)
        self.fingerprint = fingerprint_in_cell(response, self.terms.infinite)

    def _stretch(self, healing_length: float) -> tuple[Terms, int]:
        """Return a finite system that holds all operators, and the place in it of the site 0."""
        blocking, operators = self.terms.infinite, self.xs + self.ys
        blocks = healing_length * -log(max(self.settings.eps, 1e-28)) / 2 + self.terms.L
        first = min(map(first_site, chain(*(each.terms for each in operators))), default=0)
        last, margin = max(map(last_site, operators)), blocks * blocking.block
        given = f"Imaginary time on this infinite state, whose edges heal over {margin:.3g} sites,"
        remedy = "Take fewer sites, or a higher temperature."
        check_limit("sites under an MPO", last - first + 2 * margin, given, remedy)
        before = ceil((margin - first) / blocking.period)
        after = ceil((margin + last + 1) / blocking.period)
        return stretch_of(self.terms, before + after), before * blocking.period

    def measuring(self, work: Work) -> Iterator[None]:
        """Cool the stretch, and measure on it. A checkpoint keeps the times that are complete."""
        thermal, partial, settings = work
        if partial.done.all():
            return
        states = readings_of_decay(thermal.cooled)
        terms, shift = self._stretch(min(state.healing_length() for state in states))
        # Gates may not serve the stretch, whose merged sites have been taken apart.
        given = self.settings.updated(integrator=None if isinstance(terms, BondTerms) else "tdvp")
        quiet = replace(given, on_step=None, heartbeat=settings.heartbeat).suited(terms, imag=True)
        cooled = cooler(infinite_temperature(terms, quiet), terms, quiet).advance(self.beta / 2)
        xs, ys = (tuple(each.shifted(shift) for each in side) for side in (self.xs, self.ys))
        finite = replace(self.response, x=xs, y=ys, origin="all", sites=None)
        method = Imaginary(finite, labels_of(finite, terms, self.beta), terms, given, self.beta)
        # The stretch is cooled anew in each run, so evolutions under way cannot be resumed.
        finished = PartialResult(partial.values, partial.totals)
        settings = replace(method.settings, heartbeat=settings.heartbeat, progbar=False)
        yield from method.measuring(Work(ThermalState(cooled), finished, settings))
