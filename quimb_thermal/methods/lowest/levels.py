"""Refine a set of levels until the k lowest have converged, and are separated from one another.

A level is swept only if it could be among the k lowest, or be mixed into them. A state with the
residual ``r = ‖(H - E) ψ‖`` holds an amplitude of at most r / Δ of a level at a distance Δ. DMRG
hardly removes a level that lies closer than a few r, so H is diagonalised among such levels.
"""

from itertools import combinations
from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components

from ...engine import Rule, Sectors, State
from ...evolution.evolver import check_memory
from ...evolution.settings import Settings

# The cap with which a level begins. It doubles whenever it is what limits the energy, and at once
# up to the cap below which the time of a sweep hardly depends on it.
FIRST_CAP, CHEAP_CAP = 24, 96
# The error of an energy over the weight discarded in a sweep, for terms of scale 1: about 2 to 10.
_PER_WEIGHT = 30.0
# A trapped quasiparticle spreads for some sweeps before it decays, so an energy that moves may
# fall by this multiple of its last change. For the triplet of 100 spins 1, the multiple is 22.
_PLATEAU = 100.0
# Most levels converge in the first number of sweeps. After the second, a level is given up.
USUAL_SWEEPS, _MOST_SWEEPS = 8, 300
# The share of a level's `error`, which is a generous bound, within which energies count as equal.
LIKELY = 0.2
# Energies that differ by more, for each site and for terms of scale 1, may well be different ones.
DEGENERATE = 1e-9
# Truncation errors largely cancel in a gap, and those of convergence do not. So a level is swept
# until the latter are this share of the former, and the k lowest until they are its square.
_SETTLED = 1 / 30
# The amplitude of one level that may stay mixed into another.
_MIXED = 1e-4
# Levels are close if they lie within this many residuals. Who chooses an eps above the second
# number wants speed, so the residual that it adds does not count.
_REACH, _LOOSEST_EPS = 10.0, 1e-10
# The most levels beyond the k that are sought because they lie close to those.
SPARE = 20
# The rounding of an energy, as a share of the width of the spectrum; and that of a weight.
_ROUNDING, _LEAST_EPS = 1e-14, 1e-16


class Level(NamedTuple):
    """A multiplet on its way to convergence. Its flags are integers, as files hold them."""

    state: State
    sector: int
    eps: float
    cap: int  # the largest bond of its next sweep
    energy: float = inf
    error: float = inf  # how far the energy may yet fall
    change: float = inf  # of the energy, in the last sweep
    discarded: float = 0.0  # the weight lost in that sweep
    capped: float = 0.0  # the part of it that the cap took
    overlap: float = 0.0  # with the levels before it
    sweeps: int = 0
    settled: int = 0  # whether it has converged
    excited: int = 0  # whether its excitations have served as starts
    overtook: int = 0  # whether it fell below a level that had converged before it

    @property
    def done(self) -> bool:
        """Whether it takes no more sweeps."""
        return bool(self.settled) or self.sweeps >= _MOST_SWEEPS

    @property
    def may_tighten(self) -> bool:
        """Whether a lower eps is above rounding, and can be afforded."""
        return self.eps > 2 * _LEAST_EPS and self.state.bond_sizes().max() <= 4 * CHEAP_CAP


class Levels(list[Level]):
    """The levels so far. Each is kept orthogonal to those of its sector that stand before it."""

    def __init__(self, sectors: Sectors, k: int, settings: Settings) -> None:
        self.sectors, self.k, self.settings, terms = sectors, k, settings, sectors.terms
        self.scale, self._finest = sectors.scales
        self.width = 4 * terms.L * max(self.scale, terms.width)  # bounds that of the spectrum
        self.degenerate = DEGENERATE * terms.L * self.scale
        self._patience = max(USUAL_SWEEPS, 1000 // terms.L)
        self._channels = max(array.shape[1] for array in terms.mpo())
        self._elements: dict[tuple[State, State], tuple[complex, complex]] = {}

    def ranked(self) -> list[tuple[Level, int]]:
        """Return the levels from the lowest up, each with the number of its states among the k."""
        ranked, left = [], self.k
        for level in sorted(self, key=lambda level: level.energy):
            ranked.append((level, taken := min(self.sectors.multiplicity(level.sector), left)))
            left -= taken
        return ranked

    def taken(self) -> list[Level]:
        """Return the level of each of the k lowest states, or of as many as there are so far."""
        return [level for level, count in self.ranked() for _ in range(count)]

    def ceiling(self) -> float:
        """Return the energy of the k-th state, or inf while there are fewer."""
        return taken[-1].energy if len(taken := self.taken()) == self.k else inf

    def _residual(self, level: Level, ceiling: float) -> float:
        """Estimate ``‖(H - E) ψ‖``, without what a cap costs, which is warned of."""
        lost = min(level.discarded, min(level.eps, _LOOSEST_EPS) * self.sectors.terms.L)
        if level.energy <= ceiling and level.sweeps >= USUAL_SWEEPS and not level.capped:
            # A sweep that gains the energy δ has removed a residual of about √(δ scale).
            lost += level.change / self.scale if level.change < inf else 0.0
        return self.scale * sqrt(lost)

    def contenders(self) -> list[int]:
        """Return the places of the levels that could be among the k lowest, or mix with them."""
        ceiling, previous, places = self.ceiling(), dict[int, Level](), []
        for n, level in enumerate(self):
            fall = level.error + _REACH * self._residual(level, ceiling)
            if (ahead := previous.get(level.sector)) and ahead.energy >= ceiling - self.degenerate:
                # To be among the k, it must fall below the level ahead of it. If the two differ in
                # some conserved quantity, that takes a few sweeps. If not, it never happens, but
                # the energy keeps creeping down. So its time is limited.
                fall = LIKELY * level.error + _REACH * self._residual(ahead, ceiling)
                if level.sweeps >= self._patience and not (level.settled or level.capped):
                    fall = self._residual(ahead, ceiling)
            places += [] if level.energy - fall > ceiling else [n]
            previous[level.sector] = level
        return places

    def contested(self) -> list[int]:
        """Return the sectors of the contenders."""
        return sorted({self[n].sector for n in self.contenders()})

    def nearest(self) -> list[int]:
        """Return the places of the k lowest, and of converged levels close to them, ascending."""
        ceiling, places = self.ceiling(), sorted(range(len(self)), key=lambda n: self[n].energy)
        reaches = [_REACH * self._residual(level, ceiling) * level.settled for level in self]
        return [n for n in places if self[n].energy - reaches[n] <= ceiling]

    def spare(self) -> list[Level]:
        """Return the converged levels that are close to the k lowest, and not among them."""
        taken = {level.state for level in self.taken()}
        return [self[n] for n in self.nearest() if self[n].state not in taken]

    def unresolved(self) -> float:
        """Return the splitting within a sector, if there are more close levels than are sought."""
        if len(spare := self.spare()) < SPARE:
            return 0.0
        pairs = combinations([self.taken()[-1], *spare], 2)
        splittings = (abs(a.energy - b.energy) for a, b in pairs if a.sector == b.sector)
        return max((gap for gap in splittings if gap > self.degenerate), default=0.0)

    def waiting(self) -> list[int]:
        """Return the contenders to be swept.

        A level waits while one before it in its sector is young, and so still changes much: it
        would only be made orthogonal to a state that is about to be replaced.
        """
        places, young = [], set[int]()
        for n in self.contenders():
            if not (level := self[n]).done and level.sector not in young:
                places.append(n)
                young |= {level.sector} if level.sweeps < USUAL_SWEEPS else set()
        return places

    def rule(self, cap: int, eps: float | None = None) -> Rule:
        """Return a truncation within the user's `max_bond`."""
        return Rule.of(eps or self.settings.eps, min(cap, self.settings.max_bond or cap))

    def states_in(self, sector: int, end: int | None = None) -> list[State]:
        """Return the states of a sector that stand before the place `end`."""
        return [level.state for level in self[:end] if level.sector == sector]

    def _rounding(self, energy: float) -> float:
        return _ROUNDING * (self.width + abs(energy))

    def improved(self, old: Level, below: list[State]) -> Level:
        """Sweep a level once each way, and judge its error."""
        needed = old.state.nbytes * (6 + self._channels + len(below))
        check_memory(sum(level.state.nbytes for level in self), needed, self.settings)
        rule = self.rule(old.cap, old.eps)
        state, sweep = self.sectors.swept(old.state, below, rule, 0.0, self.width)
        change = abs(old.energy - sweep.energy)
        # What a geometric series would still add. The first change is that of a rough start.
        known = old.sweeps > 1 and 0 < old.change < inf
        left = change / (1 - (min(change / old.change, 0.9) if known else 0.9))
        floor = self._rounding(sweep.energy) + old.eps * self.width * self._finest / self.scale
        truncation = _PER_WEIGHT * self.scale * sweep.discarded + floor
        error = truncation + left + self.width * sweep.overlap
        grows = sweep.capped > 0 and old.cap < (self.settings.max_bond or inf)
        is_falling = sweep.energy < min(old.energy, self.ceiling())
        allowed = truncation * (_SETTLED**2 if is_falling else _SETTLED) + floor
        is_orthogonal = sweep.overlap <= max(sweep.discarded, _MIXED**2)
        settled = not grows and left <= allowed and is_orthogonal
        return old._replace(
            state=state,
            energy=sweep.energy,
            error=error + (0.0 if settled else _PLATEAU * change),
            change=change,
            discarded=sweep.discarded,
            capped=sweep.capped,
            overlap=sweep.overlap,
            cap=old.cap * (2 if grows and (change < truncation or old.cap < CHEAP_CAP) else 1),
            sweeps=old.sweeps + 1,
            settled=int(settled),
        )

    def put(self, level: Level, place: int) -> None:
        """Put a level at a place, or further ahead if it lies below others of its sector."""
        del self[place : place + 1]
        for n, other in reversed(list(enumerate(self[:place]))):
            lead = other.energy - level.energy if other.sector == level.sector else 0.0
            if lead > (LIKELY * other.error if other.done else 0.0):
                place, level = n, level._replace(overtook=level.overtook | (lead > other.error))
        self.insert(place, level)

    def sweep(self, place: int) -> None:
        """Improve a level. One that is slow may be held back by its neighbours."""
        sector = self[place].sector
        self.put(level := self.improved(self[place], self.states_in(sector, place)), place)
        if not level.sweeps % USUAL_SWEEPS:
            self.unmix(sector)

    def _are_mixed(self, a: Level, b: Level, H: complex, overlap: complex) -> bool:
        """Tell whether ``⟨a|H|b⟩`` or ``⟨a|b⟩`` is more than truncation explains."""
        lost = a.discarded + b.discarded
        noise = LIKELY * (_PER_WEIGHT * self.scale * lost / 2 + self._rounding(a.energy))
        amplitude = max(_MIXED, sqrt(lost))  # a smaller one would come back with the next sweep
        coupled = abs(H - a.energy * overlap) > max(noise, amplitude * abs(a.energy - b.energy))
        skew = a.done and b.done and abs(overlap) ** 2 > lost + b.overlap + _MIXED**3
        return (coupled or skew) and max(a.sweeps, b.sweeps) < _MOST_SWEEPS

    def unmix(self, sector: int) -> bool:
        """Diagonalise H among the levels of a sector that are mixed; tell whether any were."""
        places = [n for n, level in enumerate(self) if level.sector == sector]
        levels, alive = [self[n] for n in places], {level.state for level in self}
        contenders = self.contenders()
        known = {pair: value for pair, value in self._elements.items() if alive.issuperset(pair)}
        self._elements = known
        S = np.eye(len(levels), dtype=self.sectors.dtype)
        H, mixed = S * [level.energy for level in levels], np.zeros(S.shape, bool)
        for (i, a), (j, b) in combinations(enumerate(levels), 2):
            if (pair := (a.state, b.state)) not in known:
                known[pair] = self.sectors.elements(*pair)
            (H[i, j], S[i, j]), (H[j, i], S[j, i]) = known[pair], np.conj(known[pair])
            mixed[i, j] = places[i] in contenders and self._are_mixed(a, b, *known[pair])
        cluster = connected_components(mixed, directed=False)[1]
        for label in np.flatnonzero(np.bincount(cluster) > 1):
            members = np.flatnonzero(cluster == label).tolist()
            old, block = [levels[i] for i in members], np.ix_(members, members)
            shift, error = old[0].energy, max(level.error for level in old)
            cap, eps = max(level.cap for level in old), min(level.eps for level in old)
            energies, vectors = eigh(H[block] - shift * S[block], S[block])
            for i, energy, vector in zip(members, energies + shift, vectors.T, strict=True):
                state = self.sectors.combined([x.state for x in old], vector, self.rule(cap, eps))
                self[places[i]] = levels[i]._replace(
                    state=state, energy=energy, error=error, change=inf, settled=0, cap=cap
                )
        return bool(mixed.any())

    def tighten(self) -> bool:
        """Lower eps for levels whose errors blur a splitting; tell whether there were any."""
        taken, blurred = {level.state for level in self.taken()}, set[int]()
        is_crowded = self.unresolved() > 0
        for (i, a), (j, b) in combinations(enumerate(self), 2):
            if a.done and b.done and {a.state, b.state} & taken and not a.capped + b.capped:
                gap, error = abs(a.energy - b.energy), LIKELY * (a.error + b.error)
                # Within a sector, error / gap is the amplitude by which the two may be mixed.
                share = 10 * _MIXED if a.sector == b.sector else 1
                if is_crowded or (gap > min(self.degenerate, error) and error > share * gap):
                    blurred |= {n for n in (i, j) if self[n].may_tighten}
        for n in blurred:
            self[n] = self[n]._replace(eps=self[n].eps / 100, settled=0)
        return bool(blurred)
