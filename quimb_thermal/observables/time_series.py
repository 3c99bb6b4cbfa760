"""Step some evolving states through a list of times, reading them at each, resumably."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, product
from math import nan
from typing import Any, NamedTuple

import numpy as np

from ..engine import State
from ..evolution.evolver import Evolver
from ..evolution.integrators import evolver
from ..evolution.progress import Cap, Progress
from ..evolution.settings import Settings
from ..models.terms import Terms
from ..support.machine import one_blas_thread, progress_bar
from .labels import Labels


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


class Work(NamedTuple):
    """A measurement under way. Evolutions with these `settings` let a checkpoint save `partial`."""

    thermal: ThermalState
    partial: PartialResult
    settings: Settings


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
    def measuring(self, work: Work) -> Iterator[None]:
        """Do the work of `fill`, yielding after each time of each part."""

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
            for _ in self.measuring(Work(thermal, partial, settings)):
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

    def measuring(self, work: Work) -> Iterator[None]:
        """Make one pass for each part and each sign of the time."""
        state = self.settings.restricted(work.thermal.cooled.state, self.terms)
        for number, (part, indices) in enumerate(product(range(self.parts), self.directions())):
            if not work.partial.done[part, indices].all():
                yield from self._pass(work, state, number, part, indices)

    def _pass(
        self, work: Work, state: State, number: int, part: int, indices: np.ndarray
    ) -> Iterator[None]:
        """Take one part's tracks through the times `indices`, yielding after each."""
        _, partial, settings = work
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
