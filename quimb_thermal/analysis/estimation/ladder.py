"""Climb a ladder of ever more accurate purifications, until their error is small enough.

A verdict rests on a last rung that has shorter steps, a lower threshold and a higher cap on the
bond than the one before, so that no error is common to the two.
"""

import json
from collections.abc import Callable, Iterator
from dataclasses import replace
from math import ceil, exp, inf, log, log2
from time import monotonic
from typing import Any

import numpy as np
import xarray as xr

from ...evolution.settings import Settings
from ...files.checkpoint import Section
from ...support.errors import collected, silenced
from .bounds import Verdict
from .rungs import Level, Rung

Run = Callable[[Level, Settings, Section], Rung]

# The first two rungs. TDVP's threshold is low, because there a cap is the cheaper way to truncate.
_GATES_FROM = Level(2**-8, 1, 32), Level(2**-10, 2, 48)
_TDVP_FROM = Level(2**-12, 1, 32), Level(2**-14, 1, 48)
# The share of the tolerance that is aimed at.
_AIM = 0.6
# Truncation improves in stairs, which this fall of the rate shows. A further fall would be too
# uncertain, and takes two rungs.
CLOSING = 1 / 4
# The rates below which the steps are divided: where whole gates err about as much as truncation,
# and where TDVP's steps no longer follow the threshold alone.
_GATES_DIVIDED, _TDVP_DIVIDED = 2**-15, 2**-20
# The growth of a cap that binds; and of one that does not, under gates.
_LEAST_GROWTH, _MOST_GROWTH, _FREE_GROWTH = 2**0.5, 2.0, 6.0
# A cap this near the limit is raised to it, or the last rung would differ too little.
_NEAR = 1.25
_FINEST_RATE = 1e-14


def _fall(verdict: Verdict) -> float:
    """Return the discarded weight of the last rung, as a share of the one before."""
    before, last = (rung.discarded.max() for rung in verdict.rungs[-2:])
    return float(np.clip(last / max(before, 1e-300), 1e-9, 1 / 1.1))


class Ladder:
    """The rungs of one problem, each of which is `run` once and kept in a checkpoint.

    No verdict has less than the share `stride` of the error of the one before.
    """

    def __init__(self, run: Run, settings: Settings, section: Section, stride: float) -> None:
        self._run, self.settings, self._section, self.stride = run, settings, section, stride
        self.gates, self.limit = settings.route != "tdvp", settings.max_bond or 2**30
        self.obstacle = "finer settings no longer help in double precision"
        self.on_step: Callable[[], Any] = lambda: None
        self._reached = section.section("reached")
        done = (group for name, group in section.saved().items() if name.endswith(".rung"))
        self.known = {rung.level: rung for rung in map(Rung.decode, done)}

    def rung(self, level: Level) -> Rung:
        """Return the run at a level."""
        if level in self.known:
            return self.known[level]
        base, section = self.settings, self._section.section(level.name)
        effort = self._section.section(f"{level.name}_effort")
        spent = dict(effort.saved().get("spent", xr.Dataset(attrs={"work": 0, "seconds": 0})).attrs)
        start = monotonic() - spent["seconds"]

        def on_step(t: float, sizes: np.ndarray, *totals: Any) -> None:
            spent["work"] += float(base.cost_model(sizes).sum())
            effort.replace({"spent": xr.Dataset(attrs=spent | {"seconds": monotonic() - start})})
            self.on_step()
            if base.on_step:
                base.on_step(t, sizes, *totals)

        with collected() as warnings, silenced("cap"):
            rung = self._run(level, replace(level.settings(base), on_step=on_step), section)
        work, seconds = float(spent["work"]), float(monotonic() - start)
        rung = rung._replace(warnings=warnings, work=work, seconds=seconds)
        section.replace({"rung": rung.encode()})
        effort.replace({})
        return self.known.setdefault(level, rung)

    def _verdict(self, rungs: list[Rung]) -> Verdict:
        levels = json.dumps([rung.level for rung in rungs])
        self._reached.replace({"verdict": xr.Dataset(attrs={"levels": levels})})
        return Verdict(rungs, self.gates)

    def _within_limit(self, cap: float) -> int:
        return self.limit if cap * _NEAR > self.limit else round(2 ** (round(4 * log2(cap)) / 4))

    def jumped(self, level: Level, factor: float) -> Level:
        """Return a level with `factor` times the error, and steps to suit it."""
        rate = 2 ** (round(2 * log2(level.rate * factor)) / 2)
        pieces = ((_GATES_DIVIDED if self.gates else _TDVP_DIVIDED) / rate) ** (1 / 4)
        return level._replace(rate=rate, pieces=ceil(pieces - 0.2))

    def closing(self, level: Level, factor: float = CLOSING) -> Level:
        """Do as `jumped`, and be sure to cut the error of the gates as much."""
        finer = self.jumped(level, factor)
        pieces = ceil(level.pieces / factor ** (1 / 4) - 0.05) if self.gates else level.pieces
        return finer._replace(pieces=max(pieces, finer.pieces))

    def _with_room(self, level: Level, last: Rung) -> Level:
        growth = _FREE_GROWTH if self.gates and not last.capped else _MOST_GROWTH
        cap = max(_LEAST_GROWTH * last.level.max_bond, growth * last.bonds.max())
        return level._replace(max_bond=self._within_limit(cap))

    def _wider(self, verdict: Verdict, needed: float) -> Level:
        """Return the level after a capped one, whose weight falls as a power of the bond."""
        before, level = verdict.rungs[-2].level, verdict.last.level
        power = np.clip(log(before.max_bond / level.max_bond) / log(_fall(verdict)), 0.1, 1.0)
        growth = needed**-power
        growth = growth if growth < _MOST_GROWTH else growth ** (1 / 2)
        cap = level.max_bond * np.clip(growth, _LEAST_GROWTH, _MOST_GROWTH)
        return Level(level.rate / 2, level.pieces + self.gates, self._within_limit(cap))

    def _exhausted(self, rung: Rung) -> bool:
        return rung.capped and rung.level.max_bond == self.limit

    def _extended(self, verdict: Verdict, tol: float) -> list[Rung]:
        last, needed = verdict.last, _AIM * tol / verdict.reducible
        if verdict.capped:
            return [self.rung(self._wider(verdict, needed))]
        # Just after a cap is lifted, the bound says little of what the threshold leaves.
        if needed < 0.8 * CLOSING and (last.capped or not verdict.rungs[-2].capped):
            far = self.jumped(last.level, max(needed, self.stride) / CLOSING)
            helper = self.rung(self._with_room(far, last))
            if self._exhausted(helper):
                return [helper]
            return [helper, self.rung(self._with_room(self.closing(helper.level), helper))]
        return [self.rung(self._with_room(self.closing(last.level), last))]

    def first(self) -> Verdict:
        """Return the verdict of the first two rungs, or the last that a checkpoint holds."""
        for saved in self._reached.saved().values():
            levels = [Level(*own) for own in json.loads(saved.attrs["levels"])]
            if levels[-1].max_bond <= self.limit:
                return self._verdict(list(map(self.rung, levels)))
        lower, upper = _GATES_FROM if self.gates else _TDVP_FROM
        cap = self.limit if upper.max_bond * _NEAR > self.limit else upper.max_bond
        levels = [lower._replace(max_bond=cap * 2 // 3), upper._replace(max_bond=cap)]
        return self._verdict(list(map(self.rung, levels)))

    def above(self, verdict: Verdict, tol: float) -> Iterator[Verdict]:
        """Yield ever better verdicts, until more rungs cannot help."""
        stalled = 0
        while verdict.reducible > tol and stalled < 3 and verdict.last.level.rate > _FINEST_RATE:
            if self._exhausted(verdict.last):
                self.obstacle = f"max_bond={self.limit} binds"
                return
            before = verdict
            yield (verdict := self._verdict([*before.rungs, *self._extended(before, tol)]))
            stalled = (
                0
                if verdict.last.capped or verdict.reducible < before.reducible / 2
                else stalled + 1
            )


def growth(verdict: Verdict, tol: float, measure: str) -> float:
    """Forecast the ``"work"`` or the ``"seconds"`` of all rungs that are yet needed for `tol`."""
    before, last = verdict.rungs[-2:]
    gain = _fall(verdict) if verdict.capped else last.level.rate / before.level.rate
    spent = max(getattr(last, measure), 1e-300)
    # The steps alone cost the fourth root of the accuracy.
    power = max(log(spent / max(getattr(before, measure), 1e-300)) / -log(gain), 1 / 4)
    power = min(power, 2.5 if verdict.capped else 0.7)
    exponent = power * log(max(verdict.reducible / (_AIM * tol), 1 / CLOSING))
    return 1.3 * spent * exp(exponent) if exponent < 99 else inf
