"""A thermal state after a quench, or under a time-dependent Hamiltonian.

A drive uses the commutator-free Magnus step of fourth order (Blanes and Moan, 2006): two
exponentials, each of a mixture of H at the two Gauss points. The drive is evaluated and checked
once, before any evolution, so that METTS samples and remote workers need only its terms.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise
from math import inf, sqrt
from typing import Any

import numpy as np

from ..engine.chain import Chain
from ..evolution.evolver import Evolver
from ..evolution.progress import Progress
from ..evolution.settings import Settings
from ..models.terms import Terms, digest
from ..support.errors import warn
from .descriptions import Driven
from .labels import Labels, drive_at
from .static import static
from .timeline import Moment, Timeline, Track

_GAUSS = sqrt(3) / 6
# Limits on step × (the drive's mean at the Gauss points - its value midway): the default step is
# halved until the first holds, and any step warns above the second.
_SMOOTH, _ROUGH = 1e-3, 5e-2
_HALVINGS = 5


class Driving(Timeline):
    """The measurement of a `Driven`."""

    def __init__(self, driven: Driven, labels: Labels, terms: Terms, settings: Settings) -> None:
        super().__init__(driven, labels, terms, settings)
        self._measure = static(driven.observable, terms)
        self._quench: Terms | None = None
        # For each listed time, the end and the terms of every exponential that leads up to it.
        self._legs: dict[float, list[tuple[float, Terms]]] = {}
        if callable(driven.hamiltonian):
            self._plan(driven)
            used = [part for leg in self._legs.values() for _, part in leg]
        else:
            self._quench = drive_at(driven, 0.0, terms)
            self._choose_step(self._quench.scale)
            used = [self._quench]
        names = np.array([self._measure.fingerprint, *(part.fingerprint for part in used)])
        self.fingerprint = digest(self.times, names)

    def _choose_step(self, scale: float) -> None:
        scale = max(scale, self.terms.scale)
        self.settings.check_step(self.span, scale)
        self.settings = replace(self.settings, dt=self.settings.largest_step(scale))

    def _plan(self, driven: Driven) -> None:
        chosen = self.settings.dt is not None
        # Irregular probes, which no periodic drive can hide from.
        ends = min(0, self.times.min()), max(0, self.times.max())
        probes = [*ends, *np.interp(np.arange(1, 16) * 0.618034 % 1, (0, 1), ends)]
        self._choose_step(max(drive_at(driven, float(t), self.terms).scale for t in probes))
        for halvings in range(_HALVINGS + 1):
            bend, when = self._expand(driven)
            if chosen or bend <= _SMOOTH or halvings == _HALVINGS:
                break
            self.settings = replace(self.settings, dt=min(self.settings.dt, np.ptp(ends)) / 2)
        if bend > (_ROUGH if chosen else _SMOOTH):
            warn(
                f"The drive changes too abruptly near t={when:.4g} for dt={self.settings.dt:.3g}. "
                "Lower dt; if it jumps there, add the time of the jump to `times`."
            )

    def _expand(self, driven: Driven) -> tuple[float, float]:
        """Lay out the exponentials. Returns the worst bend of the drive in a step, and its time."""
        worst = 0.0, 0.0
        for indices in self.directions():
            start = 0.0
            for stop in dict.fromkeys(self.times[indices].tolist()):
                steps = self.settings.steps(stop - start, 0.0)
                edges = np.linspace(start, stop, steps + 1).tolist()
                leg = self._legs[stop] = []
                for a, b in pairwise(edges):
                    nodes = ((a + b) / 2 + k * _GAUSS * (b - a) for k in (-1, 0, 1))
                    early, middle, late = (drive_at(driven, t, self.terms).bonds for t in nodes)
                    mean, tilt = (early + late) / 2, 2 * _GAUSS * (late - early)
                    worst = max(worst, (np.abs(mean - middle).max() * abs(b - a), (a + b) / 2))
                    halves = [((a + b) / 2, mean - tilt), (b, mean + tilt)]
                    for end, bonds in halves if self.settings.order == 4 else [(b, middle)]:
                        leg.append((end, Terms.from_bonds(bonds, self.terms.site)))
                start = stop
        return worst

    def tracks(self, state: Chain, part: int) -> list[Track]:
        """Return the thermal state."""
        return [Track(Progress(state))]

    def move(self, track: Evolver, t: float) -> Progress:
        """Evolve under the quench or the drive."""
        if self._quench:
            return track.advance(t, self._quench)
        whole = replace(track.settings, dt=inf)
        for end, terms in self._legs[t]:
            if abs(end) > abs(track.settled.t):
                track.advance(end, replace(terms), whole)  # a copy, so that its caches are freed
        return track.settled

    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Any]:
        """Measure the static observable."""
        out[0] = self._measure(moment.ends[0].state)
        return ()
