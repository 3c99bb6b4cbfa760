"""Climb a ladder of ever more accurate purifications, until their error is small enough.

Each run is a rung, and a `Verdict` bounds the error by comparing the last rungs. The last has
shorter steps, a lower threshold and a higher cap on the bond than the one before, so that no error
is common to the two.
"""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from math import ceil, exp, inf, log, log2
from time import monotonic
from typing import Any

import numpy as np
import xarray as xr

from ...files.checkpoint import Section
from ...support.errors import collected, silenced
from .bounds import ROUNDING, SLOWEST, Verdict
from .request import Goal, Request
from .rungs import Fineness, Rung

# The `Fineness.rate` of the first rung. TDVP's is low, as there a cap truncates more cheaply.
_GATES_FROM, _TDVP_FROM = 2**-8, 2**-12
# The cap of the second rung, which keeps a first result quick.
_FIRST_CAP = 48
# The share of the tolerance that is aimed at.
AIM = 0.6
# The ratio of the rates of the last two rungs. It is small enough to show the error, which falls in
# uneven jumps. A longer stride would bound it poorly, and so gets a rung in between.
CLOSING = 1 / 4
# The steps are cut into pieces below this share of the first rate. There the Trotter error of whole
# steps reaches that of truncation, and a lower threshold alone no longer shortens TDVP's.
_DIVIDED = 2**-8
# A cap that binds grows by this factor, or by as little as its root when `tol` is near.
_GROWTH = 2.0
FINEST_RATE = 1e-14


def _fall(verdict: Verdict) -> float:
    """Return the discarded weight of the last rung, as a share of the one before."""
    before, last = (rung.discarded.max() for rung in verdict.rungs[-2:])
    return float(np.clip(last / max(before, 1e-300), ROUNDING, SLOWEST))


class Ladder:
    """The rungs of one request, each of which is run once and kept in a checkpoint.

    A ladder with a `max_time` may be stopped at any moment, and so climbs in smaller strides.
    """

    def __init__(self, request: Request, goal: Goal, section: Section) -> None:
        self.request, self.goal, self.section = request, goal, section
        # The smallest factor by which one verdict aims to cut the error of the one before.
        self.stride = CLOSING ** (2 if goal.max_time else 5)
        self.gates, self.limit = request.gates, request.settings.max_bond or 2**30
        self.first_rate = _GATES_FROM if self.gates else _TDVP_FROM
        # Gates reach an accuracy soonest by the threshold alone, so a cap only guards their bonds.
        self._lifts_cap = self.gates and not (goal.max_time or request.settings.max_bond)
        self.obstacle = "finer settings no longer help in double precision"
        self.on_step: Callable[[], Any] = lambda: None
        self._reached = section.section("reached")
        done = (group for name, group in section.saved().items() if name.endswith(".rung"))
        self.known = {rung.fineness: rung for rung in map(Rung.decode, done)}
        # The longest run of METTS under each name, whose work counts too.
        paid = section.section("paid").saved().items()
        self.sampled = {name.partition(".")[0]: Rung.decode(group) for name, group in paid}

    def rung(self, fineness: Fineness) -> Rung:
        """Return the run at a fineness, and make it if it is not yet known."""
        if fineness in self.known:
            return self.known[fineness]
        base, section = self.request.settings, self.section.section(fineness.name)
        effort = self.section.section(f"{fineness.name}_effort")
        spent = dict.fromkeys(("work", "seconds", "steps", "span", "time"), 0.0)
        spent |= effort.saved().get("spent", xr.Dataset()).attrs
        start = monotonic() - spent["seconds"]

        def on_step(t: float, sizes: np.ndarray, *totals: Any) -> None:
            spent["work"] += float(base.cost_model(sizes).sum())
            spent["span"] += min(abs(t - spent["time"]), abs(t))  # each evolution starts at 0
            spent.update(steps=spent["steps"] + 1, time=t, seconds=monotonic() - start)
            effort.replace({"spent": xr.Dataset(attrs=spent)})
            self.on_step()
            if base.on_step:
                base.on_step(t, sizes, *totals)

        settings = replace(fineness.settings(base), on_step=on_step)
        with collected() as warnings, silenced("cap"):
            rung = self.request.run(fineness, settings, section)
        step = spent["span"] / spent["steps"] if spent["span"] else inf
        work, seconds = float(spent["work"]), float(monotonic() - start)
        rung = rung._replace(warnings=warnings, work=work, seconds=seconds, step=step)
        section.replace({"rung": rung.encode()})
        effort.replace({})
        return self.known.setdefault(fineness, rung)

    def _verdict(self, finenesses: list[Fineness]) -> Verdict:
        rungs = list(map(self.rung, finenesses))
        self._reached.replace({"verdict": xr.Dataset(attrs={"levels": json.dumps(finenesses)})})
        return Verdict(rungs, self.request)

    def _within_limit(self, cap: float) -> int:
        """Round a cap. One near the limit becomes it, or the last rung would differ little."""
        rounded = round(2 ** (round(4 * log2(cap)) / 4))
        return self.limit if rounded * _GROWTH ** (1 / 4) >= self.limit else rounded

    def jumped(self, fineness: Fineness, factor: float) -> Fineness:
        """Return a fineness with `factor` times the error, and steps to suit it."""
        rate = 2 ** (round(2 * log2(fineness.rate * factor)) / 2)
        return fineness._replace(
            rate=rate, pieces=ceil((_DIVIDED * self.first_rate / rate) ** (1 / 4))
        )

    def closing(self, fineness: Fineness, factor: float = CLOSING) -> Fineness:
        """Do as `jumped`, and be sure to cut the error of the steps about as much."""
        finer = self.jumped(fineness, factor)
        divided = max(round(fineness.pieces / factor ** (1 / 4)), fineness.pieces + 1)
        return finer._replace(
            pieces=max(divided if self.gates or fineness.pieces > 1 else 1, finer.pieces)
        )

    def _with_room(self, fineness: Fineness, last: Rung) -> Fineness:
        """Raise the cap above the bonds of `last`, and far above if it is not meant to bind."""
        growth = _GROWTH**3 if self._lifts_cap or (self.gates and not last.capped) else _GROWTH
        cap = max(_GROWTH**0.5 * last.fineness.max_bond, growth * last.bonds.max())
        return fineness._replace(max_bond=self._within_limit(cap))

    def _wider(self, verdict: Verdict, needed: float) -> Fineness:
        """Raise a binding cap to cut the error by `needed`. The weight is a power of the bond."""
        before, fineness = verdict.rungs[-2].fineness, verdict.last.fineness
        growth = needed ** -min(log(before.max_bond / fineness.max_bond) / log(_fall(verdict)), 1.0)
        growth = growth if growth < _GROWTH else growth ** (1 / 2)
        cap = fineness.max_bond * np.clip(growth, _GROWTH**0.5, _GROWTH)
        return Fineness(fineness.rate / 2, fineness.pieces + self.gates, self._within_limit(cap))

    def _exhausted(self, rung: Rung) -> bool:
        return rung.capped and rung.fineness.max_bond == self.limit

    def _next(self, verdict: Verdict, tol: float) -> list[Fineness]:
        """Choose the next one or two rungs towards `tol`."""
        last, needed = verdict.last, AIM * tol / verdict.reducible
        if verdict.capped and not self._lifts_cap:
            return [self._wider(verdict, needed)]
        # At a cap, and just after it is lifted, the bound says little of what the threshold leaves.
        if verdict.capped or (needed < CLOSING and (last.capped or not verdict.rungs[-2].capped)):
            factor = 1.0 if verdict.capped else max(needed, self.stride) / CLOSING
            far = self._with_room(self.jumped(last.fineness, factor), last)
            if self._exhausted(middle := self.rung(far)):
                return [far]
            return [far, self._with_room(self.closing(far), middle)]
        return [self._with_room(self.closing(last.fineness), last)]

    def first(self) -> Verdict:
        """Return the verdict of the first two rungs, or the last that a checkpoint holds."""
        for saved in self._reached.saved().values():
            finenesses = [Fineness(*fields) for fields in json.loads(saved.attrs["levels"])]
            if finenesses[-1].max_bond <= self.limit:
                return self._verdict(finenesses)
        cap = self.limit if self._within_limit(_FIRST_CAP) == self.limit else _FIRST_CAP
        lower = Fineness(self.first_rate, 1, cap * 2 // 3)
        return self._verdict([lower, self.closing(lower)._replace(max_bond=cap)])

    def above(self, verdict: Verdict, tol: float) -> Iterator[Verdict]:
        """Yield ever better verdicts, until more rungs cannot help."""
        stalled = 0
        while verdict.reducible > tol and stalled < 3 and verdict.last.fineness.rate > FINEST_RATE:
            if self._exhausted(verdict.last):
                self.obstacle = f"max_bond={self.limit} binds"
                return
            before, below = verdict, [rung.fineness for rung in verdict.rungs]
            yield (verdict := self._verdict(below + self._next(before, tol)))
            improving = verdict.last.capped or verdict.reducible < before.reducible / 2
            stalled = 0 if improving else stalled + 1


def remaining_effort(verdict: Verdict, tol: float, measure: str) -> float:
    """Forecast the ``"work"`` or the ``"seconds"`` of all rungs that are yet needed for `tol`."""
    before, last = verdict.rungs[-2:]
    gain = _fall(verdict) if verdict.capped else last.fineness.rate / before.fineness.rate
    spent = max(getattr(last, measure), 1e-300)
    # The steps alone cost the fourth root of the accuracy.
    power = max(log(spent / max(getattr(before, measure), 1e-300)) / -log(gain), 1 / 4)
    # A step costs D³. The weight falls at least as 1 / D, and D grows more slowly than rate^-¼.
    power = min(power, 3 if verdict.capped else 3 / 4)
    exponent = power * log(max(verdict.reducible / (AIM * tol), 1 / CLOSING))
    return spent * exp(exponent) if exponent < 99 else inf
