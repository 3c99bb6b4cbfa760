"""Spend less on the first steps of a cooling, once it is clear that `max_bond` will bind.

While a purification is hot, a Schmidt value that takes n terms of H grows as tⁿ, and those at a cap
have n ≥ 3. So what the cap costs at the time t will have grown (t′ / t)³ times by the time t′. An
error that stays below that forecast hardly changes the result at the end.
"""

from math import ceil, log, sqrt
from typing import NamedTuple

from ..engine import TdvpStep
from ..models.terms import Terms
from .progress import Progress

_ORDER_AT_CAP = 3


def lost_to_cap(at: Progress, terms: Terms) -> float:
    """Return the amplitude that `max_bond` has taken from an average bond."""
    return sqrt(at.capped_weight / terms.L)


class Haste(NamedTuple):
    """A cooling of which only the state at the time `end` is wanted. It is hot until `hot`."""

    end: float = 0.0
    hot: float = 0.0

    def growth(self, ready: TdvpStep, t: float, later: float) -> float:
        """Return the factor by which the cap's error grows from t on, or 0 if none is foreseen."""
        if ready.outgrows_cap and 0 < t < self.hot:
            return (min(later, self.hot) / t) ** _ORDER_AT_CAP
        return 0.0

    def leap(self, ready: TdvpStep, t: float, most: float) -> tuple[float, float] | None:
        """Return a time to hurry to, and a ratio up to `most` by which each step multiplies t.

        A step that more than doubles the time lacks some of the vectors that it needs. So two
        doublings are left, in which the cap's error outgrows that of such steps.
        """
        stop = min(self.end, 2 * self.hot) / 4
        if ready.outgrows_cap and 0 < 2 * t <= stop * (1 + 1e-9):
            return stop, (stop / t) ** (1 / ceil(log(stop / t, most)))
        return None
