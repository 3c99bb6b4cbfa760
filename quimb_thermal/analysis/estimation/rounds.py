"""Split the error of a run into its parts, and choose the next level.

A round is three runs. The *base* has the level's settings; the *fine* run, whose values are the
answer, halves every step; the *coarse* run raises the truncation rate. Fine against base shows
the Trotter error, and base against coarse the truncation error.
"""

from dataclasses import dataclass
from math import ceil, log, sqrt
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ...observables.descriptions import Energy
from .trials import Level, Problem, Trial

_COARSER = 4.0
# In the limit of short steps, halving them leaves 1/15 of the change. Long steps are less regular.
_TROTTER_SHARE = 1 / 8
# The truncation error falls with the rate in stairs, not smoothly.
_SAFETY = 2.0
# A single value can agree between two runs by chance. Its error is then taken as at least this
# share of the amplitude discarded, about what long XX chains show.
_LEAST_SHARE = 0.1
# The chance that noise carries any one value of an observable beyond its statistical error.
_RISK = 0.01
_ROUNDING = 1e-13
# The shares of the tolerance that the next round aims at. A shorter step is the cheaper remedy.
_TROTTER_AIM, _TRUNCATION_AIM = 0.2, 0.6
_STIRRED = _TROTTER_SHARE * _TRUNCATION_AIM / _TROTTER_AIM / _SAFETY
# The error of the energy, which is nearly stationary, falls as at least this power of the rate.
_ENERGY_POWER = 1.25
# The most that one round refines the rate, the step, the bond and the samples.
_JUMP = Level(rate=1e-6, dt=1 / 64, max_bond=6, samples=16)


class Parts(NamedTuple):
    """The three errors of one observable. The systematic ones are the worst over its values."""

    trotter: float
    truncation: float
    statistical: np.ndarray

    @property
    def total(self) -> np.ndarray:
        """Their sum."""
        return self.trotter + self.truncation + self.statistical


@dataclass(frozen=True)
class Round:
    """Three runs around one level."""

    problem: Problem
    level: Level
    fine: Trial
    base: Trial
    coarse: Trial

    @classmethod
    def run(cls, problem: Problem, level: Level) -> "Round":
        """Run them, the cheapest first."""
        coarse = problem.run(
            level._replace(rate=_COARSER * level.rate, max_bond=level.max_bond * 2 // 3)
        )
        base = problem.run(level)
        return cls(problem, level, problem.run(level._replace(pieces=2)), base, coarse)

    def _change(self, key: str, other: Trial) -> float:
        return float(np.abs(other.values[key] - self.base.values[key]).max())

    def rounding(self, key: str) -> float:
        """Return the error that double precision leaves at best."""
        return _ROUNDING * float(np.abs(self.fine.values[key]).max())

    def parts(self, key: str) -> Parts:
        """Estimate the errors of the fine run."""
        values, change = self.fine.values[key], self._change(key, self.coarse)
        gain = (
            sqrt(self.coarse.discarded / self.base.discarded) if self.base.discarded else _COARSER
        )
        truncation = _SAFETY * change / (min(max(gain, 1.5), _COARSER) - 1)
        unit = self.problem.units[key]
        amplitude = sqrt(self.fine.discarded) * max(unit, np.abs(values).max())
        if gain < 1.5 or self.fine.capped:
            # Both runs lose the same, so their agreement proves nothing.
            truncation = max(truncation, amplitude)
        elif values.size == 1:
            truncation = max(truncation, _LEAST_SHARE * sqrt(self.fine.discarded) * unit)
        statistical = -ndtri(_RISK / 2 / values.size) * self.fine.noise[key]
        trotter = _TROTTER_SHARE * self._change(key, self.fine)
        return Parts(trotter, truncation + self.rounding(key), statistical)

    @property
    def error(self) -> float:
        """The largest total error."""
        return max(float(self.parts(key).total.max()) for key in self.fine.values)

    @property
    def work(self) -> float:
        """The work of all three runs."""
        return self.fine.work + self.base.work + self.coarse.work

    def _significant(self, other: Trial, part: str) -> float:
        """Return the largest of one part of the error, where it stands out from sampling noise."""
        clear = [
            k for k, noise in self.base.noise.items() if self._change(k, other) >= 4 * noise.max()
        ]
        return max((getattr(self.parts(key), part) for key in clear), default=0.0)

    def needed(self, tol: float) -> Level:
        """Forecast the level that reaches `tol`."""
        level = self.level
        budget = tol / 2 if level.samples else tol
        trotter = self._significant(self.fine, "trotter") / (_TROTTER_AIM * budget)
        truncation = self._significant(self.coarse, "truncation") / (_TRUNCATION_AIM * budget)
        if truncation > 1 and all(isinstance(o, Energy) for o in self.problem.observables.values()):
            truncation **= 1 / _ENERGY_POWER
        # Halving the step also stirs the truncation error, so only the excess is surely Trotter's.
        trotter -= _STIRRED * truncation
        # While the step must shrink anyway, a needlessly low rate may rise again.
        spare = (
            min(max(2 * truncation, 1 / _COARSER), 1) if trotter > 1 and not level.samples else 1
        )
        rate, dt = level.rate / max(truncation, spare), level.dt / max(trotter, 1) ** 0.25
        if self.fine.capped:  # the cap sets the error, and the rate has yet to show its own
            rate = level.rate
        samples = level.samples
        if samples and (rate, dt) == level[:2]:
            samples = ceil(samples * max(1.5, (self.error / (0.8 * tol)) ** 2))
        return level._replace(rate=rate, dt=dt, samples=samples)

    def following(self, tol: float) -> Level:
        """Return the next level: the one needed, if that is not too far off."""
        level, needed = self.level, self.needed(tol)
        return Level(
            max(needed.rate, _JUMP.rate * level.rate),
            max(needed.dt, _JUMP.dt * level.dt),
            _JUMP.max_bond * max(level.max_bond, self.fine.bond),
            samples=min(needed.samples, _JUMP.samples * level.samples),
        )

    def growth(self, rate: float, dt: float) -> float:
        """Forecast how many times as much work another rate and step take."""
        steeper = log(max(self.base.work, 1.0) / max(self.coarse.work, 1.0)) / log(_COARSER)
        return (self.level.rate / rate) ** max(steeper, 0.0) * self.level.dt / dt
