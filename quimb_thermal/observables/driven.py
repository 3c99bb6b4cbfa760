"""A thermal state after a quench, or under a time-dependent Hamiltonian.

A drive uses the commutator-free Magnus step of fourth order (Blanes and Moan, 2006): two
exponentials, each of a mixture of H at the two Gauss points. The drive is evaluated and checked
once, before any evolution, so that METTS samples and remote workers need only its terms.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from ..engine import State
from ..evolution.evolver import Evolver
from ..evolution.progress import Progress
from ..evolution.settings import Settings
from ..evolution.steps import check_steps, count_steps, pace_of
from ..models.fingerprints import fingerprint
from ..models.general import MpoTerms
from ..models.terms import Terms, blend, distance, with_period
from ..support.errors import warn
from .descriptions import Driven
from .labels import Labels, drive_at
from .static import static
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

Exponentials = list[tuple[float, Terms]]  # the time at which each ends, and its terms


class _Leg(NamedTuple):
    """The way from one listed time to the next.

    The `main` steps advance the state. If the time lies between two steps, a copy of the state
    takes a shorter `side` step to reach it.
    """

    main: Exponentials
    side: Exponentials


class Quench(TimeSeries):
    """The measurement of a `Driven` whose Hamiltonian is constant."""

    def __init__(self, driven: Driven, labels: Labels, terms: Terms, settings: Settings) -> None:
        super().__init__(driven, labels, terms, settings)
        if terms.infinite:  # the state must repeat as the drive does
            ends = [self.times.min(), self.times.max()] if callable(driven.hamiltonian) else []
            for t in dict.fromkeys([0.0, *map(float, ends)]):
                terms = with_period(terms, drive_at(driven, t, terms).infinite.blocks)
        self._measure, self._driven, self.thermal = static(driven.observable, terms), driven, terms
        names = [self._measure.fingerprint, *(part.fingerprint for part in self.prepare())]
        self.fingerprint = fingerprint(self.times, np.array(names))
        del self._driven  # a worker needs only the terms, and a function may not pickle

    def at(self, t: float) -> Terms:
        """Evaluate the drive."""
        drive, layout = drive_at(self._driven, float(t), self.thermal), self.thermal.infinite
        if layout and drive.infinite.blocks != layout.blocks:
            raise ValueError(
                f"At t={t:g} the drive has a cell of {drive.infinite.cell.L} sites, which it has "
                "neither at t=0 nor at the last time. Give it one cell at all times."
            )
        return drive

    def prepare(self) -> list[Terms]:
        """Choose the steps, and return all the terms that will act."""
        self.terms = self.at(0.0)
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
        state, layout = state.canonical(), self.thermal.infinite
        return [Track(Progress(state.with_period(layout.blocks) if layout else state))]

    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Any]:
        """Measure the static observable."""
        out[0] = self._measure(moment.ends[0].state)
        return ()


class Drive(Quench):
    """The measurement of a `Driven` whose Hamiltonian depends on time."""

    def prepare(self) -> list[Terms]:
        """Halve the default step until it follows the drive, and lay out the exponentials."""
        chosen = self.settings.dt is not None
        # Probes spaced by the golden ratio cannot all fall on the zeros of a periodic drive.
        ends = min(0, self.times.min()), max(0, self.times.max())
        probes = [*ends, *np.interp(np.arange(1, 16) * 0.618034 % 1, (0, 1), ends)]
        strongest = max(map(self.at, probes), key=lambda terms: terms.scale)
        self.choose_step(strongest)
        self._legs: dict[float, _Leg] = {}
        for halvings in range(_HALVINGS + 1):
            bend, when = max(self._lay_out(self.times[indices]) for indices in self.directions())
            if chosen or bend <= _SMOOTH or halvings == _HALVINGS:
                break
            self.step = min(self.step, np.ptp(ends)) / 2
        if bend > (_ROUGH if chosen else _SMOOTH):
            warn(
                f"The drive changes too abruptly near t={when:.4g} for dt={self.step:.3g}. "
                "Lower dt; if it jumps there, add the time of the jump to `times`."
            )
        step = min(self.step, self.span or inf) / self.settings.pieces
        self._pace = pace_of(self.span, strongest, self.settings, step=step)
        used = [part for leg in self._legs.values() for _, part in leg.main + leg.side]
        # If H needs an MPO at any time, the whole evolution takes TDVP.
        widest = max([strongest, *used], key=lambda terms: isinstance(terms, MpoTerms))
        self.settings = self.settings.suited(widest, imag=False)
        return used

    def _has_corner(self, t: float) -> bool:
        """Tell whether the drive jumps or has a kink at `t`."""
        nearby = _NEARBY * min(self.step, abs(t))
        before, there, after = (self.at(t + k * nearby) for k in (-1, 0, 1))
        return distance(self._mixed((before, after), (0.5, 0.5)), there) > _CORNER * there.largest

    def _lay_out(self, times: np.ndarray) -> tuple[float, float]:
        """Plan the legs to times of one sign. Return the largest bend of a step, and its time."""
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
        early, middle, late = (self.at((a + b) / 2 + k * _GAUSS * (b - a)) for k in (-1, 0, 1))
        mean, tilt = self._mixed((early, late), (0.5, 0.5)), self._mixed((late, early), (1.0, -1.0))
        if self.settings.order == 4:
            for end, sign in [((a + b) / 2, -1), (b, 1)]:
                exponentials.append((end, self._mixed((mean, tilt), (1.0, sign * 2 * _GAUSS))))
        else:
            exponentials.append((b, self._mixed((middle,), (1.0,))))
        if self.settings.lands:  # steps end on the listed times, as in format 1
            return distance(mean, middle) * abs(b - a)
        # The Gauss points miss a jump near an end of the step. So compare the mean of H at the two
        # ends with 3H̄ - 2H(midway), which it equals if H(t) is a parabola.
        first, last = (self.at(t) for t in (a + _INSIDE * (b - a), b - _INSIDE * (b - a)))
        ends = self._mixed((first, last), (0.5, 0.5)), self._mixed((mean, middle), (3.0, -2.0))
        return max(distance(mean, middle), distance(*ends)) * abs(b - a)

    def _mixed(self, parts: tuple[Terms, ...], weights: tuple[float, ...]) -> Terms:
        return blend(parts, weights, self.thermal.sites)

    def move(self, track: Evolver, t: float, end: float) -> Progress:
        """Evolve under the drive."""
        leg = self._legs[t]
        self._apply(track, leg.main)
        return self._apply(track.aside(track.settings), leg.side)

    def _apply(self, track: Evolver, exponentials: Exponentials) -> Progress:
        """Apply, each as one step, the exponentials that the track has not yet passed."""
        whole = replace(track.settings, dt=inf, pace=self._pace._replace(step=inf))
        for end, terms in exponentials:
            if abs(end) > abs(track.settled.t):
                track.advance(end, replace(terms), whole)  # a copy, so that its caches are freed
        return track.settled
