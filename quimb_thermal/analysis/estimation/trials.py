"""One run of either method at a given accuracy level."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...evolution.integrators import cooler, infinite_temperature
from ...evolution.progress import Progress
from ...evolution.settings import METTS, PURIFICATION, Settings
from ...evolution.steps import steps_over
from ...evolution.symmetries import symmetry_of
from ...files.checkpoint import Checkpoint, Section
from ...methods.sampling.bases import bases_of
from ...methods.sampling.markov import Sampler
from ...methods.sampling.metts import sample
from ...models.terms import Terms
from ...observables.descriptions import Response
from ...observables.labels import labels_of, magnitude
from ...observables.measurement import bind
from ...observables.time_series import Origin, Timed

BURN_IN, CHAINS = 10, 8
# A METTS site has d complex entries for each pair of bond indices.
_REALS_IN_COMPLEX = 2


class Level(NamedTuple):
    """How accurately to evolve.

    A gate of length `step` must lift a new Schmidt value over √eps, so the truncation error follows
    ``rate = √eps / step``, not eps. Holding the rate lets the step change on its own.
    """

    rate: float
    dt: float
    max_bond: int
    pieces: int = 1
    samples: int = 0  # 0 for a purification

    def name(self, chains: int) -> str:
        """Name the Markov chains of this level, which neither a cap nor their length changes."""
        return f"{self._replace(samples=chains, max_bond=0)};"


class Trial(NamedTuple):
    """The outcome of one run. `work` is its cost, weighted as the time taken is."""

    values: dict[str, np.ndarray]
    noise: dict[str, np.ndarray]
    discarded: float
    capped: bool
    bond: int
    cost: float
    work: float
    settings: dict[str, Any]
    trapped: bool = False


@dataclass
class Problem:
    """What is asked, and the effort spent on it so far."""

    terms: Terms
    beta: float
    observables: dict[str, Any]
    seed: int
    workers: int | None = None
    cost: float = 0.0
    work: float = 0.0
    cooled: Progress | None = None  # the latest purification
    # Earlier samples at each level, so that more samples extend a run.
    _chains: Section = field(default_factory=lambda: Section(Checkpoint()))
    _paid: dict[str, tuple[float, float]] = field(default_factory=dict)

    @cached_property
    def units(self) -> dict[str, float]:
        """The `magnitude` of each observable."""
        return {key: magnitude(own, self.terms) for key, own in self.observables.items()}

    def _intervals(self, observable: Response) -> np.ndarray:
        """Return the stretches that lead to the earliest and to the latest time."""
        if np.iscomplexobj(observable.times):
            return np.array([self.beta / 2])
        return np.diff(np.unique([0.0, min(0, *observable.times), max(0, *observable.times)]))

    def longest_interval(self) -> float:
        """Return the longest stretch that is evolved without a stop."""
        responses = [o for o in self.observables.values() if isinstance(o, Response)]
        return max([self.beta / 2, *(gap for o in responses for gap in self._intervals(o))])

    def duration(self) -> float:
        """Return the time that one state of each kind is evolved for, added up."""
        responses = [o for o in self.observables.values() if isinstance(o, Response)]
        return self.beta / 2 + sum(2 * self._intervals(o).sum() for o in responses)

    def _plan(self, level: Level, base: Settings) -> tuple[Settings, dict[str, Any], float]:
        """Return the settings, the observables with their own eps, and the shortest mean step."""
        settings = replace(
            base.suited(self.terms, imag=True),
            dt=level.dt,
            pieces=level.pieces,
            max_bond=level.max_bond,
            progbar=False,
        )
        steps = []

        def threshold(intervals: Any) -> float:
            count = sum(steps_over(span, self.terms, settings) for span in intervals)
            if not count:
                return 0.0
            steps.append(sum(intervals) / count)
            return min((level.rate * steps[-1]) ** 2, 1e-3)

        observables = {
            key: replace(o, eps=threshold(self._intervals(o)), dt=None)
            if isinstance(o, Response)
            else o
            for key, o in self.observables.items()
        }
        return (
            settings.updated(eps=threshold([self.beta / 2])),
            observables,
            min(steps, default=1.0),
        )

    def _purify(self, level: Level) -> Trial:
        settings, observables, step = self._plan(level, PURIFICATION)
        cooling = cooler(infinite_temperature(self.terms, settings), self.terms, settings)
        end, values = cooling.advance(self.beta / 2), {}
        cost, discarded, capped = end.cost, end.discarded_weight, end.capped_weight
        sizes, self.cooled = end.state.bond_sizes(), end
        bond = int(sizes.max())
        chosen: dict[str, Any] = {"eps": settings.eps, "dt": level.dt / level.pieces}
        chosen["symmetry"] = symmetry_of(end.state, self.terms, settings)
        for key, observable in observables.items():
            labels, method = bind(observable, self.terms, settings, False, self.beta)
            if isinstance(method, Timed):
                method.fill(Origin(end), partial := method.blank(), None, False)
                values[key], along = labels.cast(partial.values), partial.by_time()
                cost, capped = cost + partial.cost, capped + partial.capped.weight
                discarded += along["discarded_weight"].max()
                bond = max(bond, int(along["max_bond"].max()))
                chosen[f"{key}_real_eps"] = observable.eps
            else:
                values[key] = labels.cast(method(end.state))
        noise = {key: np.zeros(value.shape) for key, value in values.items()}
        # The paper's cost leaves out the local dimension, the charge blocks and the step.
        filling = end.state.nbytes / 8 / (np.r_[1, sizes] @ np.r_[sizes, 1])
        work = cost / step * filling**2
        return Trial(values, noise, discarded, capped > 0.1 * discarded, bond, cost, work, chosen)

    def _sample(self, level: Level, chains: int, burn_in: int) -> Trial:
        settings, observables, step = self._plan(level, METTS)
        bases = bases_of(None, self.terms, settings.route)
        sampler = Sampler(
            self.terms, self.beta, replace(settings, max_bond=None), bases, self.seed, (), burn_in
        )
        section = self._chains.section(level.name(chains))
        run, diagnostics = sample(
            sampler, observables, level.samples, chains, self.seed, None, self.workers, section
        )
        values, noise, discarded = {}, {}, float(run["discarded_weight"].mean())
        chosen: dict[str, Any] = {
            "eps": settings.eps,
            "dt": level.dt / level.pieces,
            "samples": level.samples,
            "symmetry": run.attrs["symmetry"],
        }
        for key, observable in observables.items():
            own = labels_of(observable, self.terms).coords
            pick = {
                dim: np.argmax(run[dim].values == axis[:, None], axis=1)
                for dim, axis in own.items()
            }
            values[key], noise[key] = (run[name].isel(pick).values for name in (key, f"{key}_err"))
            if isinstance(observable, Response):
                discarded += float(run[f"{key}_discarded_weight"].max())
                chosen[f"{key}_real_eps"] = observable.eps
        cost = float(run["cost"].mean()) * (level.samples + chains * burn_in)
        work = cost / step * (_REALS_IN_COMPLEX * self.terms.d) ** 2
        trapped = any(diagnostic.trapped for diagnostic in diagnostics)
        return Trial(
            values,
            noise,
            discarded,
            False,
            int(run["bond_size"].max()),
            cost,
            work,
            chosen,
            trapped,
        )

    def run(self, level: Level, chains: int = CHAINS, burn_in: int = BURN_IN) -> Trial:
        """Run the method that `level` names, and count its effort."""
        cost = work = 0.0
        if level.samples:
            # A longer run at one level repeats none of the samples already paid for.
            trial, name = self._sample(level, chains, burn_in), level.name(chains)
            cost, work = self._paid.get(name, (cost, work))
            self._paid[name] = trial.cost, trial.work
        else:
            trial = self._purify(level)
        self.cost, self.work = self.cost + trial.cost - cost, self.work + trial.work - work
        return trial
