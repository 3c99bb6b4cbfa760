"""The METTS loop: evolve, measure, collapse."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import count
from time import monotonic
from typing import NamedTuple

import numpy as np

from ...engine.chain import Chain
from ...engine.mpo import Mpo
from ...evolution.integrators import evolver
from ...evolution.progress import Cap, Progress
from ...evolution.settings import Settings
from ...models.terms import Terms
from ...observables.measurement import Measurement
from ...observables.timeline import Timeline
from ...support.errors import OutOfMemory
from ...support.interruption import poll
from ...support.machine import one_blas_thread
from .bases import Bases
from .monitors import Monitors


class Position(NamedTuple):
    """All that a chain remembers: its number, the METTS it has made, and its next product state."""

    chain: int
    step: int = 0
    vectors: np.ndarray | None = None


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
    measurements: tuple[Measurement, ...] = ()
    burn_in: int = 0
    monitors: Monitors | None = None

    def _random(self, chain: int, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the bases and the uniform numbers of one collapse."""
        rng = np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(chain, step)))
        return self.bases.draw(step, self.terms.sites, rng), rng.random(self.terms.L)

    def walk(self, position: Position) -> Iterator[tuple[Progress, Position]]:
        """Yield each METTS from `position` on, with the position that follows it."""
        settings = replace(self.settings, progbar=False)
        chain, first, vectors = position
        if vectors is None:
            bases, uniform = self._random(chain, 0)
            vectors = bases[np.arange(len(bases)), :, (uniform * self.terms.sites.dims).astype(int)]
        for step in count(first + 1):
            poll()
            product = Progress(Chain.product(vectors))
            with one_blas_thread():
                metts = evolver(product, self.terms, settings, imag=True).advance(self.beta / 2)
                vectors = metts.state.collapse(*self._random(chain, step))
            yield metts, Position(chain, step, vectors)

    def _measure(self, metts: Progress) -> dict[str, object]:
        sizes = metts.state.bond_sizes()
        row: dict[str, object] = {
            "bond_size": sizes[(len(sizes) - 1) // 2],
            "discarded_weight": metts.discarded_weight,
        }
        if self.monitors:
            row |= self.monitors(metts.state)
        cost, in_real_time = metts.cost, Cap()
        for k, (labels, method) in enumerate(self.measurements):
            if not isinstance(method, Timeline):
                row[f"value{k}"] = labels.cast(method(metts.state))
                continue
            reading = method.blank()
            try:
                method.fill(metts.state, reading, None, False)
            except OutOfMemory as error:
                error.partial = labels.wrap(reading.values, {"method": "one METTS sample"})
                raise
            row[f"value{k}"] = labels.cast(reading.values)
            row |= {f"{name}{k}": values for name, values in reading.by_time().items()}
            cost += reading.cost
            in_real_time = max(in_real_time, reading.capped, key=lambda cap: cap.weight)
        in_cooling = Cap(metts.capped_weight, 2 * metts.capped_from)
        return row | {"cost": cost, "capped": [*in_cooling, *in_real_time]}

    def sample(self, position: Position, stop: int, seconds: float) -> Piece:
        """Go on until the chain has made `stop` METTS, or for about `seconds`."""
        deadline, columns = monotonic() + seconds, defaultdict(list)
        with one_blas_thread():
            for metts, following in self.walk(position):
                if following.step > self.burn_in:
                    for name, value in self._measure(metts).items():
                        columns[name].append(value)
                if following.step >= stop or monotonic() > deadline:
                    break
        return Piece(following, {name: np.array(values) for name, values in columns.items()})


@cache
def load_kernels() -> None:
    """Compile or load every kernel, so that worker processes find them all on disk."""
    identities = np.array([np.eye(2)] * 2)
    for dtype in (float, complex):
        state, _ = Chain.product(np.eye(2, dtype=dtype)).apply(identities)
        assert state is not None
        state.collapse(identities, np.zeros(2))
        state.profile(state, identities, identities, identities)
        state.sandwich(Mpo.product(identities), state)
