"""Find the k lowest states of all sectors.

1. A rough, cold purification holds every sector and every value of a local conserved quantity. Its
   heaviest states are the first starts, and their energies bound the k lowest from above.
2. The excitations of each level among the k start the next one of its sector, and the sectors
   nearby. So in each direction, the search ends on a level that lies above the k.
3. If a level has overtaken one that had converged, or a bound is not met, the landscape is rugged.
   The cooling is then repeated with twice the effort, until that finds nothing lower.
"""

from collections.abc import Iterator, Sequence
from math import inf

import numpy as np
import xarray as xr

from ...engine import Span, State, decode_state, encode_state, excited, thermal
from ...evolution.integrators import infinite_temperature, log_z_of
from ...files.container import Groups
from .levels import CHEAP_CAP, FIRST_CAP, SPARE, USUAL_SWEEPS, Level, Levels

_MOST_ROUNDS = 3
# The imaginary steps that a start takes before DMRG, for terms of scale 1: one that is cold
# already, and an excitation, which must spread and decay.
_COLD, _HOT = (1.0,), (1.0, 3.0, 4.0, 4.0)
# A start is used up once the levels found leave only this share of it.
_USED_UP = 1e-2


class Search:
    """The search for `levels`, from the user's `starts` if there are any.

    It lowers eps for close levels if it `adapts`, and goes on from what a checkpoint has `saved`.
    """

    def __init__(
        self, levels: Levels, starts: Sequence[State], adapts: bool, saved: Groups
    ) -> None:
        self.levels, self._starts, self._adapts = levels, starts, adapts
        self.sectors = levels.sectors
        for n in range(len(saved.keys() - {"rounds"})):
            state, attrs = decode_state(saved[f"level{n}"]), saved[f"level{n}"].attrs
            fields = {name: np.asarray(attrs[name]).item() for name in attrs.keys() & Level._fields}
            fields = (
                {"eps": levels.settings.eps} | fields | {"sector": self.sectors.sector_of(state)}
            )
            if not self.sectors.holds(state):
                raise ValueError(
                    "The checkpoint belongs to another run: its states have another symmetry. It "
                    "is unchanged. Repeat that run's arguments, or use another path."
                )
            levels.append(Level(state, **fields))
        # [round, state]: the upper bounds from each cooling, and the energies found before it.
        self._bounds = self._earlier = np.empty((0, levels.k))
        if "rounds" in saved and saved["rounds"].sizes["state"] == levels.k:
            self._bounds, self._earlier = (saved["rounds"][n].values for n in ("bounds", "earlier"))
        self._keep()

    def _keep(self) -> None:
        """Mark a point from which the search can go on."""
        self._kept = list(self.levels), self._bounds, self._earlier

    def encode(self) -> Groups:
        """Return what a checkpoint keeps."""
        levels, bounds, earlier = self._kept
        groups = {
            f"level{n}": encode_state(level.state).assign_attrs(
                dict(zip(level._fields[1:], level[1:], strict=True))
            )
            for n, level in enumerate(levels)
        }
        rounds = {"bounds": (("round", "state"), bounds), "earlier": (("round", "state"), earlier)}
        return groups | ({"rounds": xr.Dataset(rounds)} if len(bounds) else {})

    def _open(self, start: State, steps: Sequence[float], cap: int) -> Level | None:
        """Cool a start away from the levels of its sector, and add it unless that has no more."""
        levels, sectors, energy = self.levels, self.sectors, inf
        below = levels.states_in(sector := sectors.sector_of(start))
        rough = [sectors.truncated(state, levels.rule(4 * cap)) for state in below if steps]
        for t in steps:
            start, step = sectors.swept(start, rough, levels.rule(cap), t / levels.scale)
            energy = step.energy
        level = levels.improved(Level(start, sector, levels.settings.eps, cap, energy), below)
        if level.overlap > 0.5:
            return None
        levels.put(level, len(levels))
        return level

    def _padded(self, energies: np.ndarray) -> np.ndarray:
        return np.r_[energies, np.full(self.levels.k, inf)][None, : self.levels.k]

    def _cool(self) -> None:
        """Open the heaviest states of a purification, while they lead to lower levels."""
        levels, sectors, effort = self.levels, self.sectors, 2 ** len(self._bounds)
        hot = infinite_temperature(sectors.terms)
        cap = effort * min(FIRST_CAP * (levels.k + 2) // 3, CHEAP_CAP)
        log_states = log_z_of(hot, sectors.terms)
        count = max(levels.k, len(levels.nearest())) + 1
        span, beta = thermal(sectors, hot.state, log_states, count, cap, effort)
        energies = np.array([candidate.energy for candidate in span.candidates])
        counts = [sectors.multiplicity(candidate.sector) for candidate in span.candidates]
        found = np.array([level.energy - level.error for level in levels.taken()])
        self._bounds = np.r_[self._bounds, self._padded(np.repeat(energies, counts))]
        self._earlier = np.r_[self._earlier, self._padded(found)]
        # The order of levels within its temperature is uncertain, so later rounds open them all.
        warm = self._bounds[-1, -1] + 1 / beta if beta and effort > 1 else -inf
        # Without the levels found, a candidate c has the weight 1 - Σ w and the energy
        # E_c + Σ w (E_c - E) / (1 - Σ w), where w is its weight in the level of energy E.
        left, gained, new, misses = np.ones(len(energies)), 0 * energies, list(levels), 0
        while True:
            for level in new:
                weights = span.weights_in(level.state)
                left, gained = left - weights, gained + weights * (energies - level.energy)
            rest = np.where(left > _USED_UP, energies + gained / np.maximum(left, _USED_UP), inf)
            ceiling = levels.ceiling() - levels.degenerate
            patience = effort * (1 + sum(count > 0 for _, count in levels.ranked()))
            lowest = rest.min(initial=inf)
            is_wanted = lowest < ceiling or misses < (SPARE if lowest < warm else patience)
            if lowest == inf or not is_wanted:
                return
            left[best := int(rest.argmin())] = 0
            start = span.state(span.candidates[best], levels.rule(cap))
            opened = self._open(start, _COLD, effort * FIRST_CAP // 2)
            new = [opened] if opened else []
            misses = 0 if opened and opened.energy < ceiling else misses + 1

    def _open_extremes(self) -> None:
        """Try the emptiest and the fullest state, whose lack of entropy hides them when warm."""
        levels, terms = self.levels, self.sectors.terms
        for end in (0, 1):
            states = end * (terms.sites.dims - 1)
            if terms.ensemble:
                states = terms.ensemble.configuration(np.full(terms.L, end * (1 - 1e-12)))
            span = Span(self.sectors, np.eye(terms.d)[states][:, None, :, None, None], FIRST_CAP)
            for candidate in span.candidates[:1]:
                held = sum(
                    span.weights_in(state)[0] for state in levels.states_in(candidate.sector)
                )
                if candidate.energy < levels.ceiling() + levels.scale and held < 0.5:
                    self._open(span.state(candidate, levels.rule(FIRST_CAP)), _COLD, FIRST_CAP)

    def _next_to_excite(self) -> int | None:
        """Return the lowest level whose excitations are untried, as they may displace others."""
        levels = self.levels
        spare = levels.spare()
        skipped = {level.state for level in spare} if len(spare) >= SPARE else set()
        for n in () if self._starts else levels.nearest():
            if (level := levels[n]).state in skipped:
                break
            if not level.excited and (level.done or level.sweeps > 2):
                return n
            if not level.done:
                break
        return None

    def _excite(self, place: int) -> None:
        """Open the next level of a level's sector, and the nearby sectors that lack one."""
        levels, level = self.levels, self.levels[place]
        levels[place] = level._replace(excited=1)
        span = excited(self.sectors, level.state, FIRST_CAP, np.random.default_rng(len(levels)))
        wanted = {level.sector}
        if level.energy <= levels.ceiling():
            wanted |= span.shares.keys() - {other.sector for other, n in levels.ranked() if not n}
        for candidate in span.candidates:
            if candidate.sector in wanted:
                wanted.remove(candidate.sector)
                self._open(span.state(candidate, levels.rule(FIRST_CAP)), _HOT, FIRST_CAP // 2)

    def is_confirmed(self) -> bool:
        """Tell whether the k levels meet all bounds, and the last round brought no surprise."""
        taken = self.levels.taken()
        if self._starts or len(taken) < self.levels.k:
            return bool(self._starts)
        energies, errors = np.transpose([(level.energy, level.error) for level in taken])
        if (energies - errors > self._bounds + self.levels.degenerate).any():
            return False
        if len(self._bounds) == 1:
            return not any(level.overtook for level in taken)
        return bool((energies + errors >= self._earlier[-1]).all())

    def sweeps_left(self) -> int:
        """Guess the sweeps that are still to come."""
        unexcited = sum(not self.levels[n].excited for n in self.levels.nearest())
        return USUAL_SWEEPS * (len(self.levels.waiting()) + 2 * unexcited) // 2

    def steps(self) -> Iterator[None]:
        """Search to the end, yielding whenever it can be saved."""
        levels = self.levels
        while True:
            if self._starts and not levels:
                for start in self._starts:
                    self._open(start, (), max(FIRST_CAP, int(start.bond_sizes().max())))
            elif not self._starts and not len(self._bounds):
                self._cool()
                self._open_extremes()
            elif (place := self._next_to_excite()) is not None:
                self._excite(place)
            elif waiting := levels.waiting():  # the one that could be lowest
                levels.sweep(min(waiting, key=lambda n: levels[n].energy - levels[n].error))
            elif not (
                any(map(levels.unmix, levels.contested())) or (self._adapts and levels.tighten())
            ):
                # The first cooling keeps too few states for a cluster of close levels.
                cluster = len(self._bounds) == 1 and 1 < len(levels.spare()) < SPARE
                if (self.is_confirmed() and not cluster) or len(self._bounds) == _MOST_ROUNDS:
                    return
                self._cool()
            self._keep()
            yield
