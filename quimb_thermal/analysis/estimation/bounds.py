"""Bound the error of the last of some ever more accurate runs, and extrapolate in the bond.

The error has a part that the runs show, and one that they cannot.

*Shown.* A run's error is proportional to step⁴ and to its `Fineness.rate`. If the last run has s
times the error of the one before, that is ``s / (1 - s)`` times their difference. The settings
predict s, and the discarded weights check it. Where the bond is the limit, they give s well enough
to subtract that error.

*Hidden.* A Schmidt vector never enters the state if one step adds less of it than truncation takes.
A weak effective coupling can so be lost in every step of both runs, which then agree. Such losses
add up in amplitude: a weight w that N steps discard can be an amplitude of ``A = √(N w)``. So no
bound is below some share of A.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.special import ndtri

from ...evolution.defaults import FREE_STEPS, TDVP_ERROR
from .request import Request
from .rungs import Reading, Rung

# The bound is this many times the shown error, since truncation errors fall in uneven jumps.
_MARGIN = 2.0
# The share of A that may be hidden. It is small, since many Schmidt vectors share the weight and
# cooling damps most. It was calibrated on half of the cases of
# benchmarks/validations/error_bars.py.
_HIDDEN = 0.04
# The same if all of the weight is one coupling: an amplitude A of S·S moves ⟨SᶻSᶻ⟩ by A / 2√3.
_WHOLE = 0.5 / np.sqrt(3)
# A step of Blanes and Moan applies this many gates to each bond, and truncates it after each.
_GATES_ON_BOND = 6
# Errors that a bond causes follow this power of the discarded weight.
_POWER = 0.8
# A run is not yet asymptotic if it keeps this share of the error, or discards this weight.
SLOWEST, _HEAVY = 0.8, 0.5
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
        """The error, or 0 where it is within 30 times that of rounding."""
        return self.error * (self.error > 30 * self.rounding)


def finite(values: np.ndarray) -> np.ndarray:
    """Return values with 0 for the infinite ones, which β = 0 has exactly."""
    return np.where(np.isfinite(values), values, 0.0)


def _largest(sizes: np.ndarray) -> np.ndarray:
    return sizes.max(axis=tuple(range(1, sizes.ndim)), keepdims=True)


def _envelope(change: np.ndarray) -> np.ndarray:
    """Return the size of each change. One that vanishes by chance gets its neighbours' instead."""
    size = np.abs(change)
    # The neighbours are those within an eighth of each axis, and count without the margin.
    near = maximum_filter(size, [max(n // 8, 1) * 2 + 1 for n in size.shape])
    return np.maximum(size, near / _MARGIN)


class _Change(NamedTuple):
    """What the change from one run to the next says of the second's error."""

    shrink: np.ndarray  # s, the ratio of the two errors
    correction: np.ndarray  # what to add to the second run to extrapolate
    linear: np.ndarray  # the same if the error follows the lost amplitude A
    capped: np.ndarray  # whether the cap on the bond limits both runs
    lifted: np.ndarray  # whether it limits only the first
    trotter: np.ndarray  # the largest share of the error that Trotter steps can cause


class Verdict:
    """The values and error bounds that follow from some `rungs`."""

    def __init__(self, rungs: Sequence[Rung], request: Request) -> None:
        self.rungs, self.last, self.request, self.gates = rungs, rungs[-1], request, request.gates

    def _duration(self, key: str) -> np.ndarray:
        return Reading.aligned(self.request.duration(key), self.last.readings[key].values)

    def _steps(self, key: str) -> np.ndarray:
        """Return how many of its longest steps the last rung needs, which may be below 1."""
        return self._duration(key) / self.last.attrs["dt"]

    def _taken(self, rung: Rung, key: str) -> np.ndarray:
        """Return the number N of steps that a rung really took for each value."""
        return np.maximum(self._duration(key) / min(rung.step, rung.attrs["dt"]), 1)

    def _loss(self, key: str) -> np.ndarray:
        """Return the lost amplitude A, with TDVP's projection error, which discards no weight."""
        rung = self.last
        legs = self._duration(key) / self.request.leg * rung.fineness.pieces
        steps = np.maximum(self._steps(key), legs)
        # The number of pieces grows as rate^-¼, and the projection error falls only as its square.
        rate = 0.0 if self.gates else rung.fineness.rate * rung.fineness.pieces**2
        projected = TDVP_ERROR * rate * np.minimum(steps, 1)
        return np.sqrt(np.maximum(steps, 1) * rung.readings[key].discarded) + projected

    def _compared(self, older: Rung, newer: Rung, key: str) -> _Change:
        old, new = older.readings[key], newer.readings[key]
        step = older.fineness.pieces / newer.fineness.pieces
        by_steps = step ** (4 if self.gates else 2) * (step < 1)
        # Shorter gates at one rate truncate a little less.
        by_rate = newer.fineness.rate / older.fineness.rate * (step**0.5 if self.gates else 1)
        # That predicts the fall of √w, which is slower if both thresholds lie in one gap of the
        # Schmidt weights. A weight below the finer threshold is lost to both in any case.
        by_loss = np.sqrt(new.discarded / (old.discarded + newer.attrs["eps"]))
        by_amplitude = by_loss * np.sqrt(self._taken(newer, key) / self._taken(older, key))
        by_weight = (new.discarded / np.maximum(old.discarded, 1e-300)) ** _POWER
        both, difference = old.capped & new.capped, finite(new.values) - finite(old.values)
        # What both have lost when warmer is still missing, so the slowest fall so far counts.
        by_threshold = np.maximum.accumulate(by_loss).clip(max(by_steps, by_rate))
        shrink = np.where(both, by_weight, by_threshold)
        shrink, slower = (np.clip(s, ROUNDING, SLOWEST) for s in (shrink, by_amplitude))
        correction, linear = (difference * s / (1 - s) for s in (shrink, slower))
        trotter = self.gates * ~both * np.minimum(by_steps / shrink, 1.0)
        return _Change(shrink, correction, linear, both, old.capped & ~new.capped, trotter)

    def _hidden(self, key: str, asymptotic: np.ndarray) -> np.ndarray:
        """Return the error that the last two runs may have in common."""
        reading, steps = self.last.readings[key], self._steps(key)
        loss = self._loss(key)
        # One Schmidt vector can lose at most √eps in each step, with eps lowered for short and for
        # many steps. If A is little more than that, one coupling may be most of it.
        shortened = min(2 / self.last.fineness.pieces, 1) if self.gates else 1
        thresholds = np.minimum(steps * shortened, FREE_STEPS[0]) * self.last.attrs["eps"] ** 0.5
        of_one = thresholds**2 / np.maximum(loss**2, 1e-300)
        by_threshold = np.clip(_WHOLE * of_one, _HIDDEN, _WHOLE) * loss
        # A cap can cut off one whole coupling, however large that would grow. Nothing grows far in
        # the first few steps, so the extrapolation covers those, if the runs are asymptotic.
        late = np.maximum(np.maximum(steps, 1) - FREE_STEPS[0] * asymptotic, 0)
        # But a bond too small for the second order loses whole terms from the first step on. In an
        # infinite system it loses the same ones in every cell.
        if not self.gates and self.last.fineness.max_bond < self.request.second_order:
            late = steps + FREE_STEPS[0]
        share = np.where(reading.discarded > _HEAVY, 1.0, _WHOLE) * reading.capped
        # It cuts that coupling off again in each step that is taken, and after each gate.
        cuts = self._taken(self.last, key) * (_GATES_ON_BOND if self.gates else 1)
        by_cap = share * np.sqrt(late / np.maximum(steps, 1) * cuts * reading.discarded)
        # A term J SᶻSᶻ builds the amplitude J t / 4, and moves its own mean by half of that. It may
        # be missing if about as much was lost: A counts the gates of a step as unrelated.
        weakest = self.request.terms.weakest * self._duration(key) / 4
        by_term = weakest / 2 * (weakest < 2 * loss)
        return np.maximum(np.maximum(by_threshold, by_cap), by_term) * reading.unit

    def _bound(self, key: str) -> Bound:
        changes = [self._compared(*pair, key) for pair in pairwise(self.rungs)]
        reading, foretold = self.last.readings[key], np.zeros(1)
        for change in changes:  # the error that earlier runs predict counts too, without margin
            shown = np.maximum(_envelope(change.correction), change.shrink * foretold / _MARGIN)
            foretold = shown * ~change.lifted
        values = reading.values + change.capped * change.correction
        error, capped_thrice = _MARGIN * shown, np.zeros(values.shape, bool)
        for before in changes[-2:-1]:
            # Three capped runs give two extrapolations. The error is then the mean of the last
            # correction and of the distance between the two.
            previous = finite(self.rungs[-2].readings[key].values) + before.correction
            drift = _envelope(finite(values) - previous)
            capped_thrice = before.capped & change.capped
            error = np.where(capped_thrice, (shown + drift) / 2, error)
        rounding = ROUNDING * np.maximum(_largest(np.abs(finite(values))), reading.unit)
        rounding = rounding * self.last.fineness.pieces**0.5  # each step adds its own
        early = (change.shrink >= SLOWEST) | (reading.discarded > _HEAVY)
        early = reading.capped & (early | (~capped_thrice & (shown > rounding)))
        # In early runs the power of the weight is unconfirmed, and the error may only follow A.
        error = error + _MARGIN * np.maximum(shown, _envelope(change.linear)) * early
        trotter = error * change.trotter
        statistical = -ndtri(_RISK / 2 / values.size) * reading.noise + 0 * error
        hidden = self._hidden(key, ~early) + reading.least + rounding
        truncation = np.maximum(error - trotter, hidden)
        if integral := self.request.slopes.get(key):
            # An error δE that a cap builds up on the way to β has a slope of about δE / β. Rungs
            # can miss it, since one may take C from the variance and the next from the slope.
            implied = self.request.betas * self._bound(integral).truncation
            truncation = np.maximum(truncation, reading.capped * implied)
        # An error far below the largest decides nothing.
        asymptotic = not (early & (truncation > truncation.max() / _MARGIN**2)).any()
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
        """Whether the cap on the bond causes the `reducible` error."""
        error = self.reducible
        pairs = zip(self.bounds.values(), self.last.readings.values(), strict=True)
        return any((reading.capped & (bound.reducible >= error)).any() for bound, reading in pairs)
