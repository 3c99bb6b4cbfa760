"""The METTS loop: evolve, measure, collapse."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import count
from time import monotonic
from typing import NamedTuple

import numpy as np

from ...engine import FiniteMps, Gates, State
from ...evolution.integrators import evolver
from ...evolution.progress import Cap, Progress
from ...evolution.settings import Settings
from ...models.ensembles import Ensemble
from ...models.terms import Terms
from ...observables.measurement import Measurement
from ...observables.time_series import ThermalState, Timed
from ...support.errors import OutOfMemory
from ...support.interruption import poll
from ...support.machine import one_blas_thread
from .bases import Bases, turned
from .monitors import Monitors, likeliest
from .symmetric import (
    Bridge,
    basis_arrays,
    collapse,
    random_bridges,
    random_gates,
    rotated,
    spans_of,
)


class Position(NamedTuple):
    """All that a chain remembers: its number, the METTS it has made, and its next product state."""

    chain: int
    step: int = 0
    vectors: np.ndarray | None = None


def is_bridged(vectors: np.ndarray) -> bool:
    """Tell whether the collapse that drew a `Position`'s vectors used bridges.

    Such vectors are stored with a minus sign, which those of a release without bridges lack.
    """
    return bool(vectors.min() < 0)


class _Collapse(NamedTuple):
    """The random choices of one collapse: the gates act first, then the bridges or the bases."""

    bases: np.ndarray
    uniform: np.ndarray
    gates: Gates | None
    bridges: list[Bridge]


class Piece(NamedTuple):
    """Some consecutive samples of one chain, and where it then stands."""

    position: Position
    columns: dict[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Sampler:
    """Everything that a worker needs. A sample depends on its position, and not on who makes it."""

    terms: Terms
    beta: float
    settings: Settings
    bases: Bases
    seed: int
    burn_in: int
    measurements: tuple[Measurement, ...] = ()
    monitors: Monitors | None = None
    scouting: bool = False  # whether to record what trapping.py needs of its trial chains

    @cached_property
    def spans(self) -> list[tuple[int, ...]]:
        """The sites of each bridge that a collapse may use."""
        ensemble = self.terms.ensemble
        return spans_of(ensemble) if ensemble and self.bases.cycle is None else []

    @cached_property
    def _kept(self) -> Ensemble | None:
        """The totals of which each basis state has a definite value, if some are fixed."""
        ensemble = self.terms.ensemble
        if not (ensemble and self.bases.turns):
            return ensemble
        return replace(ensemble, fixed=(*ensemble.fixed, ("Sz", 0.0)))

    def _random(self, chain: int, step: int) -> _Collapse:
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(chain, step)))
        sites, ensemble, real = self.terms.sites, self._kept, self.terms.is_real
        if ensemble and self.bases.cycle is None and step:
            gates, uniform = random_gates(ensemble, real, rng), rng.random(sites.L)
            bridges = random_bridges(self.spans, ensemble, real, rng)
            return _Collapse(sites.identities, uniform, gates, bridges)
        bases = sites.identities if ensemble and not step else self.bases.draw(step, sites, rng)
        return _Collapse(bases, rng.random(sites.L), None, [])

    def _first_vectors(self, chain: int) -> np.ndarray:
        sites, (bases, uniform, *_) = self.terms.sites, self._random(chain, 0)
        if self.terms.ensemble:
            return np.eye(sites.d)[self.terms.ensemble.configuration(uniform)]
        return bases[np.arange(sites.L), :, (uniform * sites.dims).astype(int)]

    def _basis_state(self, vectors: np.ndarray, last: _Collapse) -> Progress:
        """Return the state that the `last` collapse drew, with its bridges and gates undone."""
        if not (self._kept or self.bases.turns):
            return Progress(FiniteMps.product(vectors))
        arrays = list(vectors[:, None, :, None, None])
        if last.bridges and is_bridged(vectors):
            arrays = basis_arrays(vectors.argmin(axis=1), last.bridges, self.terms.sites.dims)
        state, _ = FiniteMps.from_arrays(arrays, (self._kept or self.terms).charges)
        assert state
        return Progress(rotated(state, last.gates, 0.0, undo=True) if last.gates else state)

    def _collapsed(self, state: State, how: _Collapse) -> np.ndarray:
        state = turned(state, self.terms) if self.bases.turns else state
        seen = rotated(state, how.gates, self.settings.eps) if how.gates else state
        if not how.bridges:
            return seen.collapse(how.bases, how.uniform)
        return -np.eye(state.d)[collapse(seen, how.bridges, self.terms.sites.dims, how.uniform)]

    def walk(self, position: Position) -> Iterator[tuple[Progress, Progress, Position]]:
        """Yield, from `position` on: the basis state, its METTS, and the next position."""
        settings, (chain, first, vectors) = replace(self.settings, progbar=False), position
        vectors = self._first_vectors(chain) if vectors is None else vectors
        last = self._random(chain, first)
        for step in count(first + 1):
            poll()
            with one_blas_thread():
                start = self._basis_state(vectors, last)
                metts = evolver(start, self.terms, settings, imag=True).advance(self.beta / 2)
                last = self._random(chain, step)
                vectors = self._collapsed(metts.state, last)
            yield start, metts, Position(chain, step, vectors)

    def _measure(self, start: Progress, metts: Progress) -> dict[str, object]:
        sizes = metts.state.bond_sizes()
        row: dict[str, object] = {
            "bond_size": sizes[(len(sizes) - 1) // 2],
            "discarded_weight": metts.discarded_weight,
        }
        if self.monitors:
            row |= self.monitors(metts.state)
        if self.scouting:
            row |= {"log_weight": 2 * metts.log_norm, "likeliest": likeliest(metts.state)}
        cost, in_real_time = metts.cost, Cap()
        for k, measurement in enumerate(self.measurements):
            labels, method, connected = measurement
            if isinstance(method, Timed):
                partial = method.blank()
                try:
                    method.fill(ThermalState(metts, start), partial, None, False)
                except OutOfMemory as error:
                    values = measurement.parted(partial.values, metts.state)[0]
                    error.partial = labels.wrap(values, {"method": "one METTS sample"})
                    raise
                row |= {f"{name}{k}": values for name, values in partial.by_time().items()}
                cost += partial.cost
                in_real_time = max(in_real_time, partial.capped, key=lambda cap: cap.weight)
            measured = partial.values if isinstance(method, Timed) else method(metts.state)
            values, means = measurement.parted(measured, metts.state)
            row |= {f"value{k}": labels.cast(values)} | ({f"means{k}": means} if connected else {})
        in_cooling = Cap(metts.capped_weight, 2 * metts.capped_from)
        return row | {"cost": cost, "capped": [*in_cooling, *in_real_time]}

    def sample(self, position: Position, stop: int, seconds: float) -> Piece:
        """Go on until the chain has made `stop` METTS, or for about `seconds`."""
        deadline, columns = monotonic() + seconds, defaultdict(list)
        with one_blas_thread():
            for start, metts, following in self.walk(position):
                if following.step > self.burn_in:
                    for name, value in self._measure(start, metts).items():
                        columns[name].append(value)
                if following.step >= stop or monotonic() > deadline:
                    break
        return Piece(following, {name: np.array(values) for name, values in columns.items()})
