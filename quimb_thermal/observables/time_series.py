"""Step some evolving states through a list of times, reading them at each, resumably."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from ..engine import State
from ..evolution.evolver import Evolver
from ..evolution.integrators import evolver
from ..evolution.progress import Progress
from ..evolution.settings import Settings
from ..evolution.symmetries import restricted
from ..models.terms import Terms
from ..support.machine import one_blas_thread, progress_bar
from .labels import Labels
from .partial_result import TOTALS, PartialResult, TimeTotals, totals_of


class Track(NamedTuple):
    """A state that is evolved to ``rate × t`` for the value at the time t.

    With `both_legs` a purification ρ becomes U ρ U†, and otherwise U ρ.
    """

    progress: Progress
    rate: float = 1.0
    both_legs: bool = False


class Moment(NamedTuple):
    """The thermal state, and the tracks of one part at the time `t`."""

    state: State
    part: int
    t: float
    tracks: list[Track]
    settings: Settings

    @property
    def ends(self) -> list[Progress]:
        """Where the tracks are."""
        return [track.progress for track in self.tracks]


class ThermalState(NamedTuple):
    """The thermal state on which a measurement in time begins.

    A METTS also has the product state from which it was cooled, as `start`. An eigenstate of H has
    its `energy`, and the square root of its thermal weight as its norm.
    """

    cooled: Progress
    start: Progress | None = None
    energy: float | None = None


class Timed(ABC):
    """A measurement that evolves states, and so can be stopped and saved."""

    fingerprint: str
    parts = 1  # the sets of values that need separate evolutions, as sites do in scheme C
    clock = "real time"

    def __init__(
        self, observable: Any, labels: Labels, terms: Terms, settings: Settings, beta: float
    ) -> None:
        self.shape, self.terms, self.beta = labels.shape, terms, beta
        self.times = np.array(observable.times)
        self.settings = settings.updated(eps=observable.eps, dt=observable.dt).suited(terms, False)
        self.step = self.settings.largest_step(terms.scale)
        self.prepare(observable)

    @abstractmethod
    def prepare(self, observable: Any) -> None:
        """Check and keep all that needs no state, with the `fingerprint`."""

    @abstractmethod
    def measuring(
        self, thermal: ThermalState, partial: PartialResult, settings: Settings
    ) -> Iterator[None]:
        """Do the work of `fill`, yielding after each time of each part."""

    @property
    def attrs(self) -> dict[str, Any]:
        """The settings of the real-time evolution."""
        return {"real_eps": self.settings.eps, "real_dt": self.step}

    def blank(self) -> PartialResult:
        """Return a partial result with nothing measured."""
        values = np.full(self.shape, complex(np.nan, np.nan))
        return PartialResult(values, np.full((self.parts, len(values)), np.nan, TOTALS))

    def fill(
        self, thermal: ThermalState, partial: PartialResult, heartbeat: Any, progbar: Any
    ) -> None:
        """Measure what `partial` still lacks."""
        settings = replace(self.settings, heartbeat=heartbeat, progbar=False)
        with progress_bar(progbar, partial.done.size, self.clock) as bar, one_blas_thread():
            bar.update(int(partial.done.sum()))
            for _ in self.measuring(thermal, partial, settings):
                bar.update()
        partial.running = -1, []


class TimeSeries(Timed):
    """A measurement in real time."""

    @property
    def span(self) -> float:
        """The longest time."""
        return float(np.abs(self.times).max())

    @abstractmethod
    def tracks(self, state: State, part: int) -> list[Track]:
        """Return the states at t = 0."""

    @abstractmethod
    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Progress]:
        """Write this part's values to `out`, and give the ends of any further evolutions."""

    def move(self, track: Evolver, t: float, end: float) -> Progress:
        """Return one track at its own time `t`, on its way to `end`."""
        return track.visit(t, end)

    def directions(self) -> list[np.ndarray]:
        """Return the indices of the times from zero up, and of those from zero down."""
        order = np.argsort(np.abs(self.times), kind="stable")
        return [order[self.times[order] >= 0], order[self.times[order] < 0]]

    def measuring(
        self, thermal: ThermalState, partial: PartialResult, settings: Settings
    ) -> Iterator[None]:
        """Make one pass for each part and each sign of the time."""
        state = restricted(thermal.cooled.state, self.terms, self.settings)
        for number, (part, indices) in enumerate(product(range(self.parts), self.directions())):
            if not partial.done[part, indices].all():
                yield from self._pass(state, partial, number, part, indices, settings)

    def _pass(
        self,
        state: State,
        partial: PartialResult,
        number: int,
        part: int,
        indices: np.ndarray,
        settings: Settings,
    ) -> Iterator[None]:
        """Take one part's tracks through the times `indices`, yielding after each."""
        number_saved, saved = partial.running
        if number_saved == number and all(track.state.frame != state.frame for track in saved):
            state = state.unreduced()  # the saved pass began without the state's multiplets
        tracks = self.tracks(state, part)
        saved = partial.resumed(number, [track.progress for track in tracks])
        tracks = [track._replace(progress=psi) for track, psi in zip(tracks, saved, strict=True)]
        evolvers = [evolver(t.progress, self.terms, settings, False, t.both_legs) for t in tracks]
        partial.running, paid = (number, evolvers), 0.0
        for k in indices:
            if np.isnan(partial.totals["cost"][part, k]):
                for i, moving in enumerate(evolvers):
                    t, end = (tracks[i].rate * self.times[[k, indices[-1]]]).tolist()
                    tracks[i] = tracks[i]._replace(progress=self.move(moving, t, end))
                moment = Moment(state, part, self.times[k], tracks, settings)
                further = self.read(moment, partial.share(part, k))
                partial.totals[part, k] = _totals(moment, further, paid)
                del moment
                yield
            paid = partial.totals["track_cost"][part, k]


def _totals(moment: Moment, further: Iterable[Progress], paid: float) -> TimeTotals:
    """Sum up the evolutions behind one time. `paid` is the tracks' cost up to the time before."""
    since = [t.progress.capped_from / t.rate for t in moment.tracks if t.progress.capped_weight]
    totals = totals_of(chain(moment.ends, further), min([*since, moment.t], key=abs))
    track_cost = sum(end.cost for end in moment.ends)
    return totals._replace(track_cost=track_cost, spent=totals.cost - paid)
