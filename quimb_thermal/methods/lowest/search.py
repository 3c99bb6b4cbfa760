"""Find the k lowest states of all sectors, refining only the levels that could be among them.

A level *contends* while its energy, less its error, is not above that of the k-th state. Each of
the k opens the sectors near its own and, once it has converged, the next level in its own. So the
search ends with a ring of higher levels around them.
"""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property
from itertools import product
from math import inf
from typing import NamedTuple

import numpy as np

from ...engine import Rule, Sectors, State, decode_state, encode_state
from ...evolution.evolver import check_memory
from ...evolution.integrators import infinite_temperature
from ...evolution.settings import Settings
from ...files.container import Groups

# Every sector is opened if that takes no more than this many sites in all.
_ALL_UP_TO = 400
# Otherwise a rough purification suggests sectors: its imaginary steps for terms of scale 1, its
# draws, and the number of sectors taken from them.
_SCOUTING, _DRAWS, _SUGGESTED = (0.5, 1.5, 4.0, 6.0, 6.0, 6.0), 100, 3
# Neighbours differ by at most this much in each total, because pairs may be bound.
_NEAR = 2
# The cap with which a level begins. It doubles whenever it is what limits the energy.
_FIRST_CAP = 24
# Up to this cap, the time of a sweep hardly depends on it.
_CHEAP_CAP = 96
# The imaginary steps that a random state takes first, for terms of scale 1. They end early once the
# spread of its energy is small. They also do once the cap takes a weight that is neither small nor
# falling, because only a state of low rank can be trapped.
_ANNEALING, _SHARP, _ENTANGLED, _FALLING = (1.0, 3.0, *[4.0] * 15), 1e-2, 1e-7, 0.2
# Beyond four steps, they cover at most this many sites in all.
_ANNEALED_SITES = 500
# How far the energy of a sharp domain wall may fall, for terms of scale 1.
_WALL = 1.0
# The same for each site of a product state, in a model that is classical enough to trap DMRG.
_QUANTUM = 0.1
# The share of the snapshots that is rare because it holds defects.
_DEFECTIVE = 0.1
# The error of an energy over the weight discarded in a sweep, for terms of scale 1: about 2 to 10.
_PER_WEIGHT = 30.0
# A trapped quasiparticle spreads for some sweeps before it decays, so an energy that moves may
# fall by this multiple of its last change. The triplet of a spin-1 chain of 100 sites falls by 22.
_PLATEAU = 100.0
# The rounding of an energy, as a share of the width of the spectrum.
_ROUNDING = 1e-14
_USUAL_SWEEPS, _MOST_SWEEPS = 5, 300


class Level(NamedTuple):
    """A multiplet on its way to convergence. `error` estimates how far its energy may yet fall."""

    state: State
    sector: int
    energy: float = inf
    error: float = inf
    change: float = inf  # of the energy, in the last sweep
    discarded: float = 0.0
    capped: float = 0.0
    overlap: float = 0.0  # with the levels below it
    cap: int = _FIRST_CAP
    sweeps: int = 0
    settled: int = 0

    @property
    def done(self) -> bool:
        """Whether it takes no more sweeps."""
        return bool(self.settled) or self.sweeps >= _MOST_SWEEPS


class Search:
    """The levels of each sector so far, in the order found."""

    def __init__(self, sectors: Sectors, k: int, settings: Settings, saved: Groups) -> None:
        self.sectors, self.k, self.settings = sectors, k, settings
        terms, self.levels = sectors.terms, list[Level]()
        self.scale = sectors.scales[0]
        self.width = 4 * terms.L * max(self.scale, terms.width)
        self.channels = max(array.shape[1] for array in terms.mpo())
        for number in range(len(saved)):
            group = saved[f"level{number}"]
            fields = (np.asarray(group.attrs[name]).item() for name in Level._fields[1:])
            self.levels.append(Level(decode_state(group), *fields))

    def encode(self) -> Groups:
        """Return what a checkpoint keeps."""
        return {
            f"level{number}": encode_state(level.state).assign_attrs(
                dict(zip(level._fields[1:], level[1:], strict=True))
            )
            for number, level in enumerate(self.levels)
        }

    def _seeds(self) -> set[int]:
        """Return the sectors to begin with: all, or the extreme ones and the likeliest."""
        terms, totals = self.sectors.terms, self.sectors.totals
        if len(totals) * terms.L <= _ALL_UP_TO or len(totals) == 1:
            return set(range(len(totals)))
        directions = [own for own in product((-1, 0, 1), repeat=totals.shape[1]) if any(own[1:])]
        corners = {int(k) for k in (totals @ np.transpose(directions)).argmax(axis=0)}
        likeliest = Counter(self._draws[1].tolist()).most_common(_SUGGESTED)
        return corners | {sector for sector, _ in likeliest}

    @cached_property
    def _draws(self) -> tuple[np.ndarray, np.ndarray]:
        """Snapshots of a rough, cold purification, and the sector of each."""
        hot = infinite_temperature(self.sectors.terms).state
        steps = [t / self.scale for t in _SCOUTING]
        drawn = self.sectors.drawn(hot, steps, Rule.of(1e-7, _FIRST_CAP), _DRAWS)
        return drawn, self.sectors.nearest(drawn)

    @cached_property
    def _classical(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return self.sectors.classical(self.k + 1)

    def _near(self, sector: int) -> set[int]:
        totals = self.sectors.totals
        units = np.maximum(np.gcd.reduce(totals - totals[0]), 1)
        return set(np.flatnonzero((abs(totals - totals[sector]) <= _NEAR * units).all(1)).tolist())

    def _rule(self, cap: int) -> Rule:
        return Rule.of(self.settings.eps, min(cap, self.settings.max_bond or cap))

    def _annealed(self, start: State, sector: int) -> Level:
        """Cool a state away from the levels of its sector, and sweep once."""
        below = [level.state for level in self.levels if level.sector == sector]
        small = [own for own in below if own.bond_sizes().max() <= 2 * _FIRST_CAP]
        state, rule, before = start, self._rule(_FIRST_CAP), inf
        steps = _ANNEALING[: max(_ANNEALED_SITES // self.sectors.terms.L, 4)]
        for t in steps if self.sectors.sizes[sector] > 1 else ():
            state, step = self.sectors.swept(state, small, rule, t / self.scale)
            if step.spread < _SHARP * self.scale or step.capped > max(
                _ENTANGLED, _FALLING * before
            ):
                break
            before = step.capped
        return self._improved(Level(state, sector), below)

    def _opened(self, sector: int) -> Level:
        """Begin a sector's next level, from the best of up to five starts.

        They are an even state; two with separate phases; one of the lowest configurations; and a
        snapshot. The last two have an order that the levels below lack, where a random state would
        trap domain walls.
        """
        sectors, below = self.sectors, [own.state for own in self.levels if own.sector == sector]
        rng, L = np.random.default_rng([sector, len(below)]), sectors.terms.L
        levels = [self._annealed(sectors.random_state(sector, rng, 0), sector)]
        bar = levels[0].energy + _WALL * self.scale
        sides = (1, -1) if sectors.sizes[sector] > 1 and sectors.name != "none" else ()
        gathered = (sectors.random_state(sector, rng, side) for side in sides)
        starts = [state for state in gathered if sectors.energy(state) < bar]
        small = [own for own in below if own.bond_sizes().max() <= 8 * _FIRST_CAP]
        configurations, energies = (own[: len(below) + 1] for own in self._classical[sector])
        starts += sectors.unlike(small, configurations[energies < bar + _QUANTUM * L * self.scale])
        if L * len(_ANNEALING) > _ANNEALED_SITES and "SU(2)" not in sectors.name:
            drawn, where = self._draws
            starts += sectors.unlike(small, drawn[where == sector], _DEFECTIVE)
        levels += [self._annealed(start, sector) for start in starts]
        return min(levels, key=lambda level: level.energy + self.width * level.overlap)

    def _improved(self, old: Level, below: list[State]) -> Level:
        settings = self.settings
        held = sum(level.state.nbytes for level in self.levels)
        check_memory(held, old.state.nbytes * (6 + self.channels + len(below)), settings)
        state, sweep = self.sectors.swept(old.state, below, self._rule(old.cap), 0.0, self.width)
        alone = self.sectors.sizes[old.sector] == 1
        change = 0.0 if alone else abs(old.energy - sweep.energy)
        # What a geometric series would still add.
        left = change / (1 - (min(change / old.change, 0.9) if 0 < old.change < inf else 0.9))
        floor = _ROUNDING * (self.width + abs(sweep.energy))
        floor += settings.eps * self.width * self.sectors.scales[1] / self.scale
        truncation = _PER_WEIGHT * self.scale * sweep.discarded + floor
        error = truncation + left + self.width * sweep.overlap
        grows = sweep.capped > 0 and old.cap < (settings.max_bond or inf)
        cap = old.cap * (2 if grows and (change < truncation or old.cap < _CHEAP_CAP) else 1)
        settled = not grows and error - truncation <= truncation / _PER_WEIGHT + floor
        error += 0.0 if settled else _PLATEAU * change
        totals = sweep.discarded, sweep.capped, sweep.overlap, cap, old.sweeps + 1, int(settled)
        return Level(state, old.sector, sweep.energy, error, change, *totals)

    def ranked(self) -> list[tuple[Level, int]]:
        """Return the levels from the lowest up, each with the number of its states among the k."""
        ranked, left = [], self.k
        for level in sorted(self.levels, key=lambda level: level.energy):
            ranked.append((level, taken := min(self.sectors.multiplicity(level.sector), left)))
            left -= taken
        return ranked

    def _bar(self) -> float:
        """Return the energy of the k-th state, or inf while there are fewer."""
        taken = [(level, count) for level, count in self.ranked() if count]
        return taken[-1][0].energy if sum(count for _, count in taken) == self.k else inf

    def _contenders(self) -> list[int]:
        bar = self._bar()
        return [k for k, own in enumerate(self.levels) if not own.energy - own.error > bar]

    def _missing(self) -> set[int]:
        """Return the sectors that need one more level, for the lowest state that has any."""
        counts = Counter(level.sector for level in self.levels)
        last = {level.sector: level for level in self.levels}
        for level in (level for level, count in self.ranked() if count):
            sector = level.sector
            missing = (
                self._near(sector) - counts.keys() if level.done or level.sweeps > 2 else set()
            )
            if level.done and last[sector] is level and counts[sector] < self.sectors.sizes[sector]:
                missing.add(sector)
            # What this one has yet to open may push the higher ones out.
            if missing or not level.done:
                return missing
        # The energy of a product state bounds its sector from above, however far away that lies.
        bar, unopened = self._bar(), set(range(len(self.sectors.sizes))) - counts.keys()
        bar -= _ROUNDING * self.width
        return {k for k in unopened if bar == inf or (self._classical[k][1] < bar).any()}

    def sweeps_left(self) -> int:
        """Guess the sweeps that are still to come."""
        waiting = sum(not self.levels[k].done for k in self._contenders())
        unsettled = sum(not level.done for level, count in self.ranked() if count)
        return _USUAL_SWEEPS * (waiting + 2 * (unsettled + len(self._missing()))) // 2

    def steps(self) -> Iterator[None]:
        """Search to the end, yielding whenever it can be saved."""
        if not self.levels:
            self.levels = [self._opened(sector) for sector in sorted(self._seeds())]
        while True:
            waiting = [k for k in self._contenders() if not self.levels[k].done]
            if missing := self._missing():
                self.levels.append(self._opened(min(missing)))
            elif waiting:  # the one that could be lowest
                k = min(waiting, key=lambda k: self.levels[k].energy - self.levels[k].error)
                level = self.levels[k]
                below = [own.state for own in self.levels[:k] if own.sector == level.sector]
                self.levels[k] = self._improved(level, below)
            else:
                return
            yield
