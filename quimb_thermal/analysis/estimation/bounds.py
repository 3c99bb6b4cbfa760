"""Bound the error of the last of some ever more accurate runs, and extrapolate in the bond.

If a run keeps the share s of the error of the run before, its own error is ``s / (1 - s)`` times
their difference. The steps and the thresholds give s. Where the bond is the limit, the discarded
weights give it, well enough to subtract that error.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.special import ndtri

from .rungs import Rung

# The margins were chosen on half of the cases of benchmarks/accuracy.py.
# The error of truncation falls in stairs.
_SAFETY = 2.0
# A value can agree between two runs by chance. Its difference counts as at least these shares of
# its neighbours', of the largest at its β, and of what the runs before foretold.
_NEIGHBOURS, _LARGEST, _FORETOLD = 0.4, 0.15, 0.5
# Neighbours lie within one of so many stretches of an axis.
_STRETCHES = 8
# The error is at least this share of the amplitude that was discarded. It is the second share on
# rungs that are not yet asymptotic, and all of it if two runs may have lost the same.
_ALWAYS, _EARLY = 0.1, 0.3
# At rates so low that its steps are divided, TDVP's projection errs by about this many rates, as
# scanned on rings of 8 spins. That can cancel the error of truncation in all values at once, and is
# not in the discarded weight.
_PROJECTION = 12.0
# Errors that a bond causes follow this power of the discarded weight. A rung whose cap no longer
# binds keeps at least this share of the error, which need not show in the weight.
_POWER, _LIFTED = 0.8, 0.1
# An extrapolation errs by at most this share of its length, plus this of its last change.
_OF_LENGTH, _OF_DRIFT = 0.5, 0.5
# The rungs are not yet asymptotic if the error shrinks by less than this, if the weight is above
# this, or if the extrapolation moves by this many lengths. The bar is then so many lengths wider.
_SLOWEST, _HEAVIEST, _UNSTEADY, _WIDER = 0.8, 0.5, 10.0, 2.0
# The chance that noise carries any one value of an observable beyond its statistical error.
_RISK = 0.01
ROUNDING = 1e-13


class Bound(NamedTuple):
    """The values of one quantity over ``[β, ...]``, and their errors."""

    values: np.ndarray
    trotter: np.ndarray
    truncation: np.ndarray
    statistical: np.ndarray
    rounding: np.ndarray  # within `truncation`
    asymptotic: bool

    @property
    def error(self) -> np.ndarray:
        """The sum of the three parts."""
        return self.trotter + self.truncation + self.statistical

    @property
    def reducible(self) -> np.ndarray:
        """The same, or 0 where double precision allows little better."""
        return self.error * (self.error > 30 * self.rounding)


def finite(values: np.ndarray) -> np.ndarray:
    """Return values with 0 for the infinite ones, which β = 0 has exactly."""
    return np.where(np.isfinite(values), values, 0.0)


def _largest(sizes: np.ndarray) -> np.ndarray:
    return sizes.max(axis=tuple(range(1, sizes.ndim)), keepdims=True)


def _envelope(change: np.ndarray) -> np.ndarray:
    size = np.abs(change)
    near = maximum_filter(size, [max(n // _STRETCHES, 1) * 2 + 1 for n in size.shape])
    return np.maximum(size, np.maximum(_NEIGHBOURS * near, _LARGEST * _largest(size)))


class _Step(NamedTuple):
    """What two runs say of the second's error."""

    shrink: np.ndarray
    correction: np.ndarray
    capped: np.ndarray  # in both
    lifted: np.ndarray  # capped only in the first
    trotter: np.ndarray  # the most that the steps can cause of it, as a share


def _step(older: Rung, newer: Rung, key: str, gates: bool) -> _Step:
    old, new = older.readings[key], newer.readings[key]
    pieces = older.level.pieces / newer.level.pieces
    by_steps = pieces ** (4 if gates else 2) * (pieces < 1)
    # Shorter gates at one rate truncate a little less.
    by_rate = newer.level.rate / older.level.rate * (pieces**0.5 if gates else 1)
    shrink = max(by_steps, by_rate)
    ratio, both = new.discarded / np.maximum(old.discarded, 1e-300), old.capped & new.capped
    by_weight = np.where(both, ratio**_POWER, np.maximum(ratio**0.5, _LIFTED))
    own = np.where(old.capped, by_weight, np.maximum(shrink, new.capped * by_weight))
    own = np.clip(own, 1e-9, _SLOWEST)
    change = finite(new.values) - finite(old.values)
    trotter = gates * ~old.capped * np.minimum(by_steps / own, 1.0)
    return _Step(own, change * own / (1 - own), both, old.capped & ~new.capped, trotter)


class Verdict:
    """The answer of some `rungs`, evolved by `gates` or else by TDVP."""

    def __init__(self, rungs: Sequence[Rung], gates: bool) -> None:
        self.rungs, self.gates, self.last = tuple(rungs), gates, rungs[-1]

    def _lost(self, key: str, early: np.ndarray) -> np.ndarray:
        """Return the least error that the discarded weight and the threshold stand for."""
        (older, newer), (old, new) = self.rungs[-2:], (r.readings[key] for r in self.rungs[-2:])
        # The weight should fall as the square of the rate.
        stuck = new.discarded > old.discarded * newer.level.rate / older.level.rate
        share = np.where(stuck, 1.0, _ALWAYS) * ~new.capped + _EARLY * early
        share = np.where(new.discarded < _HEAVIEST, share, 1.0)
        amplitude = (share if newer.resolved else 1.0) * np.sqrt(new.discarded)
        projected = (not self.gates) * _PROJECTION * newer.level.rate * (newer.level.pieces > 1)
        return np.maximum(amplitude, projected * ~new.capped) * new.unit

    def _bound(self, key: str) -> Bound:
        steps = [_step(*pair, key, self.gates) for pair in pairwise(self.rungs)]
        reading, foretold = self.last.readings[key], np.zeros(1)
        for step in steps:
            length = np.maximum(_envelope(step.correction), _FORETOLD * step.shrink * foretold)
            foretold = length * ~step.lifted
        values = reading.values + step.capped * step.correction
        error, steady = _SAFETY * length, np.zeros(values.shape, bool)
        for before in steps[-2:-1]:
            previous = finite(self.rungs[-2].readings[key].values) + before.correction
            drift, thrice = _envelope(finite(values) - previous), before.capped & step.capped
            steady = thrice & (drift <= _UNSTEADY * length)
            error = np.where(thrice, _OF_LENGTH * length + _OF_DRIFT * drift, error)
        steady &= (step.shrink < _SLOWEST) & (reading.discarded < _HEAVIEST)
        rounding = ROUNDING * np.maximum(_largest(np.abs(finite(values))), reading.unit)
        rounding = rounding * self.last.level.pieces**0.5  # each step adds its own
        early = reading.capped & ~steady & (length > rounding)
        early |= reading.capped & (step.shrink >= _SLOWEST)
        error = error + _WIDER * length * early
        trotter = error * step.trotter
        statistical = -ndtri(_RISK / 2 / values.size) * reading.noise + 0 * error
        truncation = np.maximum(error - trotter, self._lost(key, early) + reading.least + rounding)
        # An error far below the largest decides nothing.
        asymptotic = not (early & (truncation > _LARGEST * truncation.max())).any()
        return Bound(values, trotter, truncation, statistical, rounding, asymptotic)

    @cached_property
    def bounds(self) -> dict[str, Bound]:
        """The answer for each quantity."""
        return {key: self._bound(key) for key in self.last.readings}

    @property
    def error(self) -> float:
        """The largest error."""
        return max(float(bound.error.max()) for bound in self.bounds.values())

    @property
    def reducible(self) -> float:
        """The largest error that is not mostly rounding."""
        return max(float(bound.reducible.max()) for bound in self.bounds.values())

    @property
    def capped(self) -> bool:
        """Whether the bond causes that error."""
        error = self.reducible
        pairs = zip(self.bounds.values(), self.last.readings.values(), strict=True)
        return any((reading.capped & (bound.reducible >= error)).any() for bound, reading in pairs)
