"""The integrator for any Hamiltonian: TDVP with bond expansion, in steps that follow its error."""

from collections.abc import Iterator
from math import ceil, sqrt

from ..engine import Rule, TdvpStep
from ..models.terms import Terms
from .defaults import TDVP_ERROR, Pace
from .evolver import Evolver, Stage, check_memory
from .haste import Haste, lost_to_cap
from .progress import Progress
from .settings import Settings
from .steps import pace_of, paced

# The splitting error is of second order in the step, so it is followed only down to this.
_FINEST_SPLITTING = 3e-7
# A step is repeated if its allowed error over its actual one is below the first number. The next
# step is longer or shorter by at most the second.
_REJECTED, _GROWTH = 0.25, 5.0
# The least √eps that sets a step's allowed error. Below it rounding would force many short steps.
_FINEST = 1e-11
# Longer imaginary steps, in units of 1 / scale, let the backward evolution magnify rounding errors.
_STABLE = 4.0
# An imaginary step at most doubles the time, but may always be this long, in units of 1 / scale.
_FIRST = 0.25
# Until this time, in the same units, the Schmidt values of a purification grow as powers of t.
_HOT = 2.0


class TdvpEvolver(Evolver):
    """Chooses the length of each `TdvpStep` by the error of the last."""

    def _longest(self, t: float, terms: Terms, settings: Settings, ratio: float = 2) -> float:
        """Return the longest step from `t`. In imaginary time it ends by `ratio` × t."""
        longest, scale = settings.largest_step(terms.scale), terms.scale or 1e-100
        if self.imag:
            longest = min(longest, _STABLE / scale, max((ratio - 1) * abs(t), _FIRST / scale))
        return longest / settings.pieces

    def _widened(self, at: Progress, terms: Terms, pace: Pace, settings: Settings) -> TdvpStep:
        """Widen the bonds for the next step, which also shows the error of the last."""
        longest = self._longest(at.t, terms, settings)
        both_legs = self.both_legs and not self.imag
        rule = Rule.of(pace.threshold(at.t), settings.max_bond)
        need = TdvpStep.bytes_needed(at.state, terms, rule, both_legs)
        check_memory(at.state.nbytes, need, settings)
        t = longest if self.imag else 1j * longest
        # Under a cap, cooling from one side gives a lower energy, as it spends less of the bond on
        # the ancillas. Halfway through the hot times, that changes the error by only a percent.
        lost, is_early = lost_to_cap(at, terms), (at.t + longest) * terms.scale <= _HOT / 2
        symmetric = self.imag and self.both_legs and (is_early or not lost)
        return TdvpStep(at.state, terms, t, rule, both_legs, lost, symmetric)

    def _stepped(
        self, at: Progress, ready: TdvpStep, t: float, foreseen: float, settings: Settings
    ) -> Progress:
        after = at.after(*ready.take((t - at.t) * (1.0 if self.imag else 1j), foreseen))
        cost = abs(t - at.t) * float(settings.cost_model(after.state.bond_sizes()).sum())
        return after._replace(t=t, cost=at.cost + cost)

    def _judged(
        self,
        ready: TdvpStep,
        step: float,
        allowed: float,
        scale: float,
        hurried: bool,
    ) -> tuple[float, float]:
        """Judge the step that led to `ready`.

        Its error is the larger of ``step × residual`` and ``step² × splitting_error``, and may be
        as large as what `max_bond` costs in any case. Returns the error allowed over that, and the
        factor by which the step should change.
        """
        # A step leaves a residual of at most about step × scale². A larger one is due to the cap,
        # also on a bond with room: its new states may need others on a neighbour that has none.
        if ready.is_capped and (beyond := ready.residual / (step * scale**2)) > 1:
            return beyond, min(beyond, _GROWTH)
        # Truncation leaves a residual that no shorter step would remove. So that it does not limit
        # long imaginary steps, those count as lasting only 1 / scale.
        span = min(step, 1 / scale) if self.imag else step
        allowed = max(allowed, span * ready.capped_residual)
        # In real time no error decays, so the splitting error counts three times.
        splitting = ready.splitting_error * step**2 * (1 if self.imag else 3)
        by_residual = allowed / max(span * ready.residual, 1e-300)
        by_splitting = max(allowed, _FINEST_SPLITTING / self.settings.pieces**4) / max(
            splitting, 1e-300
        )
        # `by_residual` hardly depends on the step if that exceeds `span`, or if the cap binds.
        is_flat = by_residual > 1 and (span < step or ready.capped_residual or hurried)
        factor = min(by_residual ** (1 if is_flat else 1 / 3), by_splitting ** (1 / 3), _GROWTH)
        return min(by_residual, by_splitting), max(factor, 1 / _GROWTH)

    def _steps(
        self, at: Progress, end: float, until: float, terms: Terms, settings: Settings, haste: Haste
    ) -> Iterator[Stage]:
        """Take the steps towards `end` that do not pass `until`, repeating rough ones."""
        if at.t == until:
            return
        ready, pace = None, pace_of(end - at.t, terms, settings, end)
        while at.t != until:
            amplitude = sqrt(pace.threshold(at.t))
            allowed = TDVP_ERROR * max(amplitude, _FINEST) / settings.pieces
            if haste.end or not at.step:  # then the step depends on the widening
                ready = ready or self._widened(at, terms, pace, settings)
            if ready and not at.step:
                # From a product state, the error is about residual × scale × step².
                at = at._replace(step=sqrt(allowed / (ready.residual * terms.scale or 1e-300)) / 2)
            aim, ratio = (ready and haste.leap(ready, at.t, _GROWTH)) or (end, 2)
            longest = min(at.step, self._longest(at.t, terms, settings, ratio))
            step = (aim - at.t) / ceil(abs(aim - at.t) / longest * (1 - 1e-10))
            if abs(step) > abs(until - at.t) * (1 + 1e-9):
                return
            t = until if abs(at.t + step - until) <= 1e-9 * abs(step) else at.t + step
            taken = ready or self._widened(at, terms, pace, settings)
            foreseen = max(amplitude, lost_to_cap(at, terms)) * haste.growth(taken, at.t, t)
            after = self._stepped(at, taken, t, foreseen, settings)
            lost = lost_to_cap(after, terms)
            if haste.end and t == end and taken.outgrows_cap and lost > allowed / _REJECTED:
                # Judging the last step would take a widening, and the cap's error decides anyway.
                yield Stage(after._replace(step=at.step), t, True)
                return
            ready = self._widened(after, terms, pace, settings)
            if to_come := haste.growth(ready, t, end):
                allowed = max(allowed * to_come, lost)
            scale = terms.scale or 1e-100
            margin, growth = self._judged(ready, abs(step), allowed, scale, bool(to_come))
            if margin < _REJECTED and abs(step) * terms.scale > allowed:
                at, ready = at._replace(step=abs(step) * growth), None
                continue
            at = after._replace(step=max(abs(step) * growth, longest * (growth > 1)))
            yield Stage(at, t, True)

    def stages(
        self, start: Progress, t: float, terms: Terms, settings: Settings
    ) -> Iterator[Stage]:
        """Take whole steps from `start` to the time `t`."""
        # The runs that `tol` compares must differ by their settings alone.
        hurries = self.imag and self.both_legs and not settings.usual.wary
        hot = min(t, settings.largest_step(terms.scale), _HOT / (terms.scale or 1e-100))
        haste = Haste(t, hot) if hurries else Haste()
        return self._steps(start, t, t, terms, settings, haste)

    def towards(self, t: float, end: float, settings: Settings) -> None:
        """Take the steps on the way to `end` that do not pass `t`."""
        steady = paced(end, self.terms, settings, self.imag)
        start = self.ready(self.terms, steady)
        self.follow(self._steps(start, end, t, self.terms, steady, Haste()), t, steady)
