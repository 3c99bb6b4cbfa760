"""A thermal state after a quench, or under a time-dependent Hamiltonian.

A drive uses the commutator-free Magnus step of fourth order (Blanes and Moan, 2006): two
exponentials, each of a mixture of H at the two Gauss points. The drive is evaluated and checked
once, before any evolution, so that METTS samples and remote workers need only its terms.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise, repeat
from math import ceil, inf, pi, prod, sqrt
from typing import Any, NamedTuple

import numpy as np

from ..engine import InfiniteMps, State
from ..evolution.evolver import Evolver
from ..evolution.progress import Progress
from ..evolution.steps import check_steps, count_steps, pace_of
from ..models.fingerprints import fingerprint
from ..models.general import MpoTerms
from ..models.hamiltonian import Hamiltonian
from ..models.terms import Terms, with_period
from ..support.errors import warn
from ..support.machine import one_blas_thread
from .descriptions import Driven
from .drives import Mix, drive_at, mixer_of, operators_in
from .snapshots import Draws
from .static import means_of, static
from .time_series import Moment, TimeSeries, Track

# The Gauss points lie this share of a step before and after its middle.
_GAUSS = sqrt(3) / 6
# Limits on a step's bend, which `Drive._add_step` defines. A default step is halved until its bend
# is below _SMOOTH. A step that the user gave is warned of above _ROUGH.
_SMOOTH, _ROUGH = 1e-3, 5e-2
# Each halving doubles the work, and none helps at a jump. So after this many, a warning is given.
_HALVINGS = 5
# A step's ends are probed this share inside it, so that a jump on its edge does not count.
_INSIDE = 1e-6
# H has a jump or a kink at t if (H(t - δ) + H(t + δ)) / 2 differs from H(t) by more than _CORNER of
# its size, where δ is _NEARBY × the step. A smooth drive stays far below that.
_NEARBY, _CORNER = 1e-4, 1e-7

Exponentials = list[tuple[float, Any]]  # the time at which each ends, and its `Mix` or `Terms`


class _Leg(NamedTuple):
    """The way from one listed time to the next.

    The `main` steps advance the state. If the time lies between two steps, a copy of the state
    takes a shorter `side` step to reach it.
    """

    main: Exponentials
    side: Exponentials


class Quench(TimeSeries):
    """The measurement of a `Driven` whose Hamiltonian is constant."""

    def prepare(self, driven: Driven) -> None:
        """Bind the static observable, and `plan` the evolution."""
        terms = self.terms
        if terms.infinite:  # the state must repeat as the drive does
            for t, H in self._with_own_cells(driven.hamiltonian):
                terms = with_period(terms, drive_at(H, t, terms).infinite.blocks)
        self._measure, self.thermal = static(driven.observable, terms), terms
        self.means = means_of(driven.observable, terms)
        if self.means:  # each time's row of a partial result holds its values and means
            self.shape = len(self.times), prod(self.shape[1:]) + self.means.size
        with one_blas_thread():
            used = self.plan(driven.hamiltonian)
        names = [self._measure.fingerprint, *(part.fingerprint for part in used)]
        self.fingerprint = fingerprint(self.times, np.array(names))

    def _with_own_cells(self, drive: Any) -> list[tuple[float, Any]]:
        """Return the Hamiltonians of a drive that may differ in their cells, each with a time."""
        if isinstance(drive, tuple):
            listed = (H for H, _ in operators_in(drive, self.terms))
            return [(0.0, 0 * H if isinstance(H, Hamiltonian) else H) for H in listed]
        ends = dict.fromkeys([0.0, float(self.times.min()), float(self.times.max())])
        return [(t, drive(t)) for t in ends] if callable(drive) else [(0.0, drive)]

    def plan(self, hamiltonian: Any) -> list[Terms]:
        """Choose the steps, and return all the terms that will act."""
        self.terms = drive_at(hamiltonian, 0.0, self.thermal)
        self.choose_step(self.terms)
        return [self.terms]

    def choose_step(self, strongest: Terms) -> None:
        """Shorten the default step to suit both the drive and the thermal state."""
        self.settings = self.settings.suited(strongest, imag=False)
        scale = max(strongest.scale, self.thermal.scale)
        usual = self.settings.usual
        unit = usual.dt * (strongest.scale / scale if strongest.scale else 1.0)
        self.step = self.settings.largest_step(scale)
        self.settings = replace(self.settings, usual=usual._replace(dt=unit))
        check_steps(self.span, strongest, self.settings)

    def tracks(self, state: State, part: int) -> list[Track]:
        """Return the thermal state."""
        if isinstance(state := state.canonical(), InfiniteMps):
            state = state.with_period(self.thermal.infinite.blocks)
        return [Track(Progress(state))]

    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Any]:
        """Measure the static observable."""
        state, measure = moment.ends[0].state, self._measure
        values = measure(state, moment.t) if isinstance(measure, Draws) else measure(state)
        out[:] = np.append(values, self.means(state) if self.means else [])
        return ()


class Drive(Quench):
    """The measurement of a `Driven` whose Hamiltonian depends on time."""

    def plan(self, hamiltonian: Any) -> list[Terms]:
        """Find a step that follows the drive, and lay out the exponentials."""
        chosen = self.settings.dt is not None
        self._drive = drive = mixer_of(hamiltonian, self.thermal, self.settings.old_format)
        # Probes spaced by the golden ratio cannot all fall on the zeros of a periodic drive.
        ends = min(0, self.times.min()), max(0, self.times.max())
        probes = np.r_[ends, np.interp(np.arange(1, 16) * 0.618034 % 1, (0, 1), ends)].tolist()
        each = (drive.terms(drive.at(t), t) for t in probes)
        self.choose_step(strongest := max(each, key=lambda terms: terms.scale))
        self._legs: dict[float, _Leg] = {}
        self._usual, bend, when = self.step, 0.0, 0.0
        if chosen or not self._takes_long_steps(probes, strongest.scale):
            for halvings in range(_HALVINGS + 1):
                bend, when = self._lay_out()
                if chosen or bend <= _SMOOTH or halvings == _HALVINGS:
                    break
                self.step = min(self.step, self.span) / 2
        if bend > (_ROUGH if chosen else _SMOOTH):
            warn(
                f"The drive changes too abruptly near t={when:.4g} for dt={self.step:.3g}. "
                "Lower dt; if it jumps there, add the time of the jump to `times`."
            )
        step = min(self.step, self.span or inf) / self.settings.pieces
        self._pace = pace_of(self.span, strongest, self.settings, step=step)
        for exponentials in chain(*self._legs.values()):
            exponentials[:] = [(end, drive.terms(mix, end)) for end, mix in exponentials]
        del self._drive  # a worker needs only the terms, and a function may not pickle
        used = [part for leg in self._legs.values() for _, part in leg.main + leg.side]
        # If H needs an MPO at any time, the whole evolution takes TDVP.
        widest = max([strongest, *used], key=lambda terms: isinstance(terms, MpoTerms))
        self.settings = self.settings.suited(widest, imag=False)
        return used

    def _takes_long_steps(self, probes: list[float], scale: float) -> bool:
        """Lay out steps beyond the usual one, h₀, if the drive is slow. Tell whether it is.

        TDVP applies an exponential of any length, so only the Magnus step limits h. Relative to
        the drive's effect it errs by h⁴ scale³ / τ, where τ is the time in which the drive changes.
        The usual step serves τ = 1 / scale, and so h may be ``h₀ (scale τ)^¼``. A bend's error
        grows as h² too. Last, the steps are themselves a drive of the frequency 2π / h, which must
        be at least twice the energy that a change of one site can take.
        """
        settings, usual = self.settings, self._usual
        if settings.route != "tdvp" or settings.order != 4 or settings.old_format:
            return False
        values = [self._drive.at(t) for t in probes]
        self.step = pi / (max(map(self._drive.excitation_bound, values)) or inf)
        distances = map(self._distance, values, repeat(values[0]), probes)
        change = max(distances) if self.step > usual else 0.0
        while self.step > usual:
            bend, ratio = self._lay_out()[0], self.step / usual
            if bend * ratio**2 <= _SMOOTH and self._rate * ratio**4 <= scale * change:
                return True
            self.step /= 1.5
        self.step = usual
        return False

    def _distance(self, first: Mix, second: Mix, t: float) -> float:
        return self._drive.size(self._drive.mixed((first, second), (1.0, -1.0), t))

    def _has_corner(self, t: float) -> bool:
        """Tell whether the drive jumps or has a kink at `t`."""
        nearby = _NEARBY * min(self.step, abs(t))
        before, there, after = (self._drive.at(t + k * nearby) for k in (-1, 0, 1))
        mean = self._drive.mixed((before, after), (0.5, 0.5), t)
        return self._distance(mean, there, t) > _CORNER * self._drive.size(there)

    def _lay_out(self) -> tuple[float, float]:
        """Plan all legs. Return the largest bend of a step, and its time."""
        self._rate = 0.0  # the largest ‖dH/dt‖
        return max(self._lay_out_to(self.times[indices]) for indices in self.directions())

    def _lay_out_to(self, times: np.ndarray) -> tuple[float, float]:
        """Do as `_lay_out`, for times of one sign."""
        listed, worst = list(dict.fromkeys(times.tolist())), (0.0, 0.0)
        corners = [t for t in listed[:-1] if t and (self.settings.lands or self._has_corner(t))]
        edges = [0.0]
        for a, b in pairwise([0.0, *corners, *listed[-1:]]):
            count = count_steps(b - a, self.step) * self.settings.pieces
            edges += np.linspace(a, b, count + 1).tolist()[1:]
        done = 0
        for t in listed:
            reached = int(np.searchsorted(np.abs(edges), abs(t) * (1 + 1e-12), "right")) - 1
            leg = self._legs[t] = _Leg([], [])
            steps = [(leg.main, a, b) for a, b in pairwise(edges[done : reached + 1])]
            if abs(t - edges[reached]) > 1e-12 * abs(t):
                steps.append((leg.side, edges[reached], t))
            for exponentials, a, b in steps:
                worst = max(worst, (self._add_step(exponentials, a, b), (a + b) / 2))
            done = reached
        return worst

    def _add_step(self, exponentials: Exponentials, a: float, b: float) -> float:
        """Append the step from `a` to `b`, and return its bend, ``|b - a| ‖H̄ - H(midway)‖``.

        H̄ is the mean of H at the two Gauss points.
        """
        t, at = (a + b) / 2, self._drive.at
        mixed = partial(self._drive.mixed, t=t)
        early, middle, late = (at(t + k * _GAUSS * (b - a)) for k in (-1, 0, 1))
        mean, tilt = mixed((early, late), (0.5, 0.5)), mixed((late, early), (1.0, -1.0))
        self._rate = max(self._rate, self._drive.size(tilt) / (2 * _GAUSS * abs(b - a)))
        if self.settings.order == 4:
            for end, sign in [(t, -1), (b, 1)]:
                exponentials.append((end, mixed((mean, tilt), (1.0, sign * 2 * _GAUSS))))
        else:
            exponentials.append((b, mixed((middle,), (1.0,))))
        if self.settings.lands:  # steps end on the listed times, as in format 1
            return self._distance(mean, middle, t) * abs(b - a)
        # The Gauss points miss a jump near an end of the step, and a pulse between them. So H is
        # also held against the parabola through those three points, as often as usual steps would.
        even, misfits = mixed((mean, middle), (1.0, -1.0)), []
        count = 2 if self.settings.old_format else 1 + ceil(3 * max(abs(b - a) / self._usual, 1))
        for x in np.linspace(_INSIDE - 0.5, 0.5 - _INSIDE, count).tolist():
            weights = 1.0, -1.0, -x / (2 * _GAUSS), -((x / _GAUSS) ** 2)
            misfits.append(mixed((at(t + x * (b - a)), middle, tilt, even), weights))
        if self.settings.old_format:
            misfits = [mixed(misfits, (0.5, 0.5))]
        return max(map(self._drive.size, [even, *misfits])) * abs(b - a)

    def move(self, track: Evolver, t: float, end: float) -> Progress:
        """Evolve under the drive."""
        # A track that has begun again must also take the legs to times whose values are known.
        for time, leg in self._legs.items():
            if time * t > 0 and abs(track.settled.t) <= abs(time) <= abs(t):
                self._apply(track, leg.main)
        return self._apply(track.aside(track.settings), self._legs[t].side)

    def _apply(self, track: Evolver, exponentials: Exponentials) -> Progress:
        """Apply, each as one step, the exponentials that the track has not yet passed."""
        whole = replace(track.settings, dt=inf, pace=self._pace._replace(step=inf))
        for end, terms in exponentials:
            if abs(end) > abs(track.settled.t):
                track.advance(end, replace(terms), whole)  # a copy, so that its caches are freed
        return track.settled
