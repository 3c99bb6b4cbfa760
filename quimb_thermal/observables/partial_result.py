"""The values and totals of a real-time measurement, finished or not."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import nan
from typing import Any, NamedTuple

import numpy as np

from ..evolution.progress import Cap, Progress


class TimeTotals(NamedTuple):
    """Cost and truncation of the evolutions behind one time. Files hold these in this order."""

    cost: float  # if only this time were measured
    track_cost: float  # the part of `cost` from states that go on to later times
    spent: float  # the part of `cost` that earlier times have not paid
    bond: float  # the largest bond dimension
    discarded: float  # the discarded weight
    capped: float  # the part of it that `max_bond` took
    capped_from: float  # the time from which `max_bond` binds


def totals_of(ends: Iterable[Progress], capped_from: float) -> TimeTotals:
    """Sum up the ends of some evolutions, as if they served only this one time."""
    cost, discarded, capped, bond = 0.0, 0.0, 0.0, 0
    for end in ends:
        cost, discarded = cost + end.cost, discarded + end.discarded_weight
        capped, bond = capped + end.capped_weight, max(bond, end.state.bond_sizes().max())
    return TimeTotals(cost, 0.0, cost, bond, discarded, capped, capped_from if capped else nan)


TOTALS = np.dtype([(name, float) for name in TimeTotals._fields])


@dataclass
class PartialResult:
    """A measurement so far. Writing a time twice does no harm, so it can be saved at any moment."""

    values: np.ndarray  # [time, ...], NaN until measured
    totals: np.ndarray  # [part, time] of `TOTALS`, NaN until measured
    # A pass is one run of a set of evolutions. This has the number of the pass under way, or -1,
    # and its evolvers; or their `Progress`, when read from a checkpoint.
    running: tuple[int, list[Any]] = field(default_factory=lambda: (-1, []))

    @property
    def done(self) -> np.ndarray:
        """Whether each part has been measured at each time."""
        return ~np.isnan(self.totals["cost"])

    def share(self, part: int, k: int) -> np.ndarray:
        """Return a flat view of one part's values at the time k. The parts take turns in them."""
        parts, times = self.totals.shape
        return self.values.reshape(times, -1, parts)[k, :, part]

    def resumed(self, number: int, starts: list[Progress]) -> list[Progress]:
        """Return the states that a pass had reached, or else its `starts`.

        Under another symmetry an operator has other parts, and the pass must begin again.
        """
        saved = self.running[1]
        if self.running[0] != number or len(saved) != len(starts):
            return starts
        pairs = zip(saved, starts, strict=True)
        alike = len(starts) < 2 or all(a.state.frame == b.state.frame for a, b in pairs)
        return saved if alike else starts

    def by_time(self) -> dict[str, np.ndarray]:
        """Return what each time cost, its largest bond, and the weight discarded on the way."""
        return {
            "cost": self.totals["cost"].sum(axis=0),
            "max_bond": self.totals["bond"].max(axis=0),
            "discarded_weight": self.totals["discarded"].max(axis=0),
        }

    @property
    def cost(self) -> float:
        """The cost of all times together."""
        return float(np.nansum(self.totals["spent"]))

    @property
    def capped(self) -> Cap:
        """The most weight that `max_bond` took from one value, and the time from which it binds."""
        weight, since = self.totals["capped"], self.totals["capped_from"]
        if not (weight > 0).any():
            return Cap()
        return Cap(float(np.nanmax(weight)), float(since.flat[np.nanargmin(abs(since))]))
