"""The variance of H as the slope ``-dE/dβ`` of a cooling's own energies.

In a thermal state the two are equal. But each truncation leaves a little weight at high energies,
which adds a constant to ``⟨H²⟩ - ⟨H⟩²``, and so a false heat capacity that grows as β². It also
adds a constant to E, which the slope does not see. The slope has an error of its own, since the
steps are long, so it replaces the variance only where it is the better of the two.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf, sqrt

import numpy as np
import xarray as xr

from ..evolution.evolver import Evolver
from ..evolution.layers import GateEvolver
from ..evolution.progress import Progress
from ..evolution.settings import Settings
from ..evolution.steps import last_stop
from ..models.terms import Terms, period_of

# A slope is taken through at most this many steps before its β, and this many after it.
_BEFORE, _AFTER = 4, 2
# A threshold discards some tens of eps on each bond in each step. So the false heat capacity of a
# site reaches the other errors, which are about √eps, once (β × scale)² √eps is this large.
_NOTICEABLE = 3e-3
# The false variance is estimated from the discarded weight to within this factor.
_UNCERTAIN = 10.0


def _derivative(x: np.ndarray, y: np.ndarray) -> float:
    """Return the derivative at 0 of the polynomial through some points."""
    width = np.abs(x).max()
    return np.linalg.solve(np.vander(x / width, increasing=True), y - y[0])[1] / width


@dataclass
class EnergySlope:
    """The energies of a cooling at its whole steps near some `betas`, and their slopes.

    States between the steps would not serve: how much they have lost depends on the last step.
    """

    terms: Terms
    settings: Settings
    energy_of: Callable[[Progress], float]
    betas: np.ndarray = field(default_factory=lambda: np.zeros(0))
    # For each step: β, the energy, and the weight that has been discarded by then.
    points: list[tuple[float, float, float]] = field(default_factory=list)
    # A checkpoint of format 3 may be within a Trotter step. Its gates must then reach their β
    # before they may stop for an energy.
    may_stop: bool = True

    def _is_needed(self, t: float, step: float, capped: bool) -> bool:
        """Tell whether the time `t` lies near a β at which truncation may spoil the variance."""
        cold = (self.betas * self.terms.scale) ** 2 * sqrt(self.settings.eps) > _NOTICEABLE
        steps_ahead = (self.betas[cold | capped] / 2 - t) / step
        return bool(((steps_ahead > -_AFTER) & (steps_ahead < _BEFORE + 1 / 2)).any())

    def note(self, psi: Progress, step: float) -> None:
        """Keep the energy of a state, if it is needed. A cooling that starts again overwrites."""
        step = min(psi.step or inf, step)
        if psi.t and not psi.layer and self._is_needed(psi.t, step, psi.capped_weight > 0):
            point = 2 * psi.t, self.energy_of(psi), psi.discarded_weight / period_of(self.terms)
            self.points = [*(p for p in self.points if p[0] < point[0] * (1 - 1e-9)), point]

    def lead(self, cooling: Evolver, t: float, end: float, settings: Settings) -> None:
        """Do as `Evolver.towards`, and note the states on the way."""
        if not self.may_stop and cooling.latest.layer:
            cooling.towards(t, end, settings)
        self.may_stop = True
        if not (len(self.betas) and t):
            return
        step = cooling.stride(end, settings)
        # Between layers of gates no state is whole, so gates must be asked to stop.
        if isinstance(cooling, GateEvolver):
            first, last = (round(last_stop(time, step) / step) for time in (cooling.settled.t, t))
            for stop in (k * step for k in range(first + 1, last + 1)):
                if self._is_needed(stop, step, bool(settings.max_bond)):
                    cooling.towards(end if abs(stop - end) < step / 2 else stop, end, settings)
                    self.note(cooling.settled, step)
            return

        def heartbeat() -> None:
            self.note(cooling.latest, step)
            if settings.heartbeat:
                settings.heartbeat()

        cooling.towards(t, end, replace(settings, heartbeat=heartbeat))

    def in_place_of(self, beta: float, variance: float = -inf) -> tuple[float, float] | None:
        """Return ``-dE/dβ`` and its error, if it is better than a measured `variance`.

        Without one, the slope must beat even the least false variance, which saves measuring it.
        """
        if len(self.points) < 4 or beta < self.points[0][0]:
            return None
        betas, energies, discarded = np.transpose(self.points)
        # Thermodynamic functions bend less in the logarithm of β.
        offset = 1 / (self.terms.scale or 1e-100)
        x = np.log((betas + offset) / (beta + offset))
        nearest = np.argsort(np.abs(x), kind="stable")[: _BEFORE + _AFTER]
        through = (nearest[:count] for count in range(2, len(nearest) + 1))
        slopes = np.array([-_derivative(x[k], energies[k]) / (beta + offset) for k in through])
        # More points follow a curve better, and magnify the noise of truncation. Take the number
        # at which one point more or less changes least.
        changes = np.abs(np.diff(slopes))
        errors = np.maximum(changes[:-1], changes[1:])
        slope = slopes[errors.argmin() + 1]
        # A variance cannot be negative, so a negative slope is off by at least its own size.
        slope, error = max(slope, 0.0), max(errors.min(), -slope)
        # A step that discards the weight w loses an amplitude √w. That adds w E² to the variance,
        # where E is 1 / step, or about `scale` if the step is long.
        false_variance = np.diff(discarded) * (2 / np.diff(betas) + self.terms.scale) ** 2
        k = np.clip(np.searchsorted(betas[1:], beta * (1 - 1e-9)), 1, len(false_variance) - 1)
        # The same weight raises ⟨H⟩ by about false_variance / scale. Where this offset changes with
        # β, as at high temperature, the share `drift` of the false variance is in the slope.
        earlier, present = false_variance[k - 1 : k + 1]
        drift = abs(present - earlier) / max(earlier, present, 1e-300)
        drift *= offset / (betas[k + 1] - betas[k])
        # variance - slope measures the false variance, within the limits that the weight sets.
        excess = np.clip(variance - slope, present / _UNCERTAIN, present * _UNCERTAIN)
        # That difference holds the slope's error once, and the gain must exceed it a second time.
        if not (1 - drift) * excess > 2 * error:
            return None
        return slope, error + drift * excess

    def encode(self) -> xr.Dataset:
        """Return what a checkpoint keeps."""
        return xr.Dataset({"points": (("step", "field"), np.reshape(self.points, (-1, 3)))})

    def restore(self, group: xr.Dataset | None) -> None:
        """Undo `encode`. A checkpoint of an earlier format has no such group."""
        self.may_stop = group is not None
        self.points = [] if group is None else list(map(tuple, group["points"].values.tolist()))
