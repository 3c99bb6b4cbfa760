"""Step some evolving states through a list of times, reading them at each, resumably."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from itertools import chain
from math import nan
from typing import Any, NamedTuple

import numpy as np

from ..engine.chain import Chain
from ..evolution import Progress, Settings
from ..machine import one_blas_thread, progress_bar
from ..models.terms import Terms
from ..tebd import TEBD
from .labels import Labels


class Track(NamedTuple):
    """A state whose clock runs at `rate` times the measurement's."""

    progress: Progress
    rate: float = 1.0
    both_legs: bool = False


class Moment(NamedTuple):
    """The thermal state, and the tracks of one part at the time `t`."""

    state: Chain
    part: int
    t: float
    tracks: list[Track]
    settings: Settings

    @property
    def ends(self) -> list[Progress]:
        """Where the tracks are."""
        return [track.progress for track in self.tracks]


# What is kept of the evolutions behind each value: the cost of that time alone, the tracks' share
# of it, what it adds to earlier times, the largest bond, and the truncation.
COST, TRACK_COST, SPENT, BOND, DISCARDED, CAPPED, CAPPED_FROM = range(7)


@dataclass
class Reading:
    """A measurement so far. Writing a time twice does no harm, so it can be saved at any moment."""

    values: np.ndarray  # [time, ...], NaN until measured
    totals: np.ndarray  # [part, time, one of the columns above], NaN until measured
    # The pass that is under way, and its TEBDs; or their `Progress`, when read from a checkpoint.
    running: tuple[int, list[Any]] = field(default_factory=lambda: (-1, []))

    def by_time(self) -> dict[str, np.ndarray]:
        """Return what each time cost, its largest bond, and the weight discarded on the way."""
        return {
            "cost": self.totals[:, :, COST].sum(axis=0),
            "max_bond": self.totals[:, :, BOND].max(axis=0),
            "discarded_weight": self.totals[:, :, DISCARDED].max(axis=0),
        }

    @property
    def cost(self) -> float:
        """The cost of all times together."""
        return float(np.nansum(self.totals[:, :, SPENT]))

    @property
    def capped(self) -> tuple[float, float]:
        """The most weight that `max_bond` took from one value, and the time from which it binds."""
        if not (self.totals[:, :, CAPPED] > 0).any():
            return 0.0, nan
        since = self.totals[:, :, CAPPED_FROM]
        return float(np.nanmax(self.totals[:, :, CAPPED])), float(
            since.flat[np.nanargmin(abs(since))]
        )


class Timeline(ABC):
    """A measurement in real time."""

    fingerprint: str

    def __init__(self, observable: Any, labels: Labels, terms: Terms, settings: Settings) -> None:
        self.labels, self.terms = labels, terms
        self.times = np.array(observable.times)
        self.settings = settings.updated(eps=observable.eps, dt=observable.dt)

    @property
    def parts(self) -> int:
        """The number of parts that each need their own evolutions."""
        return 1

    @property
    def span(self) -> float:
        """The longest time."""
        return float(np.abs(self.times).max())

    @abstractmethod
    def tracks(self, state: Chain, part: int) -> list[Track]:
        """Return the states at t = 0."""

    @abstractmethod
    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Progress]:
        """Write this part's values to ``out[0]``, and give the ends of any further evolutions."""

    def move(self, tebd: TEBD, t: float) -> None:
        """Take one track to its own time `t`."""
        tebd._evolve(t)

    def directions(self) -> list[np.ndarray]:
        """Return the indices of the times from zero up, and of those from zero down."""
        order = np.argsort(np.abs(self.times), kind="stable")
        return [order[self.times[order] >= 0], order[self.times[order] < 0]]

    @property
    def attrs(self) -> dict[str, Any]:
        """The settings of the real-time evolution."""
        return {
            "real_eps": self.settings.eps,
            "real_dt": self.settings.largest_step(self.terms.scale),
        }

    def blank(self) -> Reading:
        """Return a reading with nothing measured."""
        totals = np.full((self.parts, len(self.times), 7), nan)
        return Reading(np.full(self.labels.shape, complex(nan, nan)), totals)

    def fill(self, state: Chain, reading: Reading, heartbeat: Any, progbar: bool | None) -> None:
        """Measure what `reading` still lacks."""
        settings = replace(self.settings, heartbeat=heartbeat, progbar=False)
        passes = [(part, indices) for part in range(self.parts) for indices in self.directions()]
        with (
            progress_bar(progbar, self.parts * len(self.times), "real time") as bar,
            one_blas_thread(),
        ):
            bar.update(int(np.isfinite(reading.totals[:, :, COST]).sum()))
            for number, (part, indices) in enumerate(passes):
                if not np.isnan(reading.totals[part, indices, COST]).any():
                    continue
                tracks = self.tracks(state, part)
                if reading.running[0] == number:
                    saved = zip(tracks, reading.running[1], strict=True)
                    tracks = [track._replace(progress=progress) for track, progress in saved]
                tebds = [
                    TEBD._resume(t.progress, self.terms, settings, False, t.both_legs)
                    for t in tracks
                ]
                reading.running, paid = (number, tebds), 0.0
                for k in indices:
                    if np.isnan(reading.totals[part, k, COST]):
                        for i, tebd in enumerate(tebds):
                            self.move(tebd, tracks[i].rate * self.times[k])
                            tracks[i] = tracks[i]._replace(progress=tebd._settled)
                        moment = Moment(state, part, self.times[k], tracks, settings)
                        further = self.read(moment, reading.values[k : k + 1])
                        reading.totals[part, k] = _totals(moment, further, paid)
                        del moment
                        bar.update()
                    paid = reading.totals[part, k, TRACK_COST]
        reading.running = -1, []


def _totals(moment: Moment, further: Iterable[Progress], paid: float) -> np.ndarray:
    """Sum up the evolutions behind one time, of whose tracks earlier times `paid` a part."""
    totals = np.zeros(7)
    totals[TRACK_COST] = sum(end.cost for end in moment.ends)
    since = [t.progress.capped_from / t.rate for t in moment.tracks if t.progress.capped_weight]
    for end in chain(moment.ends, further):
        totals[[COST, DISCARDED, CAPPED]] += end.cost, end.discarded_weight, end.capped_weight
        totals[BOND] = max(totals[BOND], end.state.bond_sizes().max())
    totals[SPENT] = totals[COST] - paid
    totals[CAPPED_FROM] = min([*since, moment.t], key=abs) if totals[CAPPED] else nan
    return totals
