"""The one interface for "take this state to that time, resumably"."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple, Self

from ..engine import QuimbMps, scratch
from ..models.terms import Terms
from ..support.errors import OutOfMemory
from ..support.interruption import poll
from ..support.machine import free_memory, progress_bar
from ..support.threads import team
from .progress import Progress
from .settings import Settings
from .steps import last_stop, paced

# A sweep that needs fewer bytes is not worth asking the system for its free memory.
_WATCHED_BYTES = 2**24


class Stage(NamedTuple):
    """A point on the way at which a run can be saved, and the end of its last whole step."""

    progress: Progress
    time: float
    ends_step: bool


def check_memory(held: int, need: int, settings: Settings) -> None:
    """Raise MemoryError unless `need` bytes can be had on top of those `held`."""
    if settings.max_memory and held + need > settings.max_memory:
        raise MemoryError(
            f"the next sweep may need {(held + need) / 2**20:.3g} MiB, and max_memory "
            f"allows {settings.max_memory / 2**20:.3g} MiB"
        )
    if need > _WATCHED_BYTES and need > (free := free_memory()):
        raise MemoryError(
            f"the next sweep may need {need / 2**20:.0f} MiB, and {free / 2**20:.0f} MiB are free"
        )


class Evolver(ABC):
    """The clock and the totals of one evolving state. An integrator supplies `stages`.

    Attributes
    ----------
    settled : Progress
        The state at the last time that was reached.
    latest : Progress
        The same, or a point on the way to the next time. It is what a checkpoint keeps.
    """

    def __init__(
        self,
        start: Progress,
        terms: Terms,
        settings: Settings,
        imag: bool = False,
        both_legs: bool = False,
    ) -> None:
        """Take over a state, which may be another evolver's `latest`.

        With `both_legs` the ancillas evolve too, so that ρ becomes U ρ U†. In imaginary time it
        says that ρ commutes with H, and so may be cooled from both sides.
        """
        start = start._replace(state=QuimbMps.holding(start.state, settings.backend))
        self.settled = self.latest = start
        self.terms, self.settings, self.imag, self.both_legs = terms, settings, imag, both_legs

    @abstractmethod
    def stages(
        self, start: Progress, t: float, terms: Terms, settings: Settings
    ) -> Iterator[Stage]:
        """Evolve from `start` to the time `t`, yielding several times a second if possible."""

    def advance(
        self, t: float, terms: Terms | None = None, settings: Settings | None = None
    ) -> Progress:
        """Go to the time `t`, from wherever an interrupted call to the same time stopped.

        `terms` and `settings` replace the evolver's own on this way.
        """
        if t != self.latest.t or self.latest is not self.settled:
            terms, settings = terms or self.terms, settings or self.settings
            self.follow(self.stages(self.ready(terms, settings), t, terms, settings), t, settings)
        return self.settled

    def visit(self, t: float, end: float, settings: Settings | None = None) -> Progress:
        """Return the state at the time `t`, on the way from 0 to `end`.

        The evolver keeps to the steps that lead to `end`, and reaches `t` by a side step from the
        last of them. So no state depends on which other times are visited.
        """
        settings = settings or self.settings
        if settings.lands or not t:
            return self.advance(t, settings=settings)
        self.towards(t, end, settings)
        # A first step may be all the signal there is, so it gets a threshold to suit its length.
        return self.aside(
            paced(end, self.terms, settings, self.imag) if self.settled.t else settings
        ).advance(t)

    def stride(self, end: float, settings: Settings) -> float:
        """Return the length of the steps from 0 to `end`; under TDVP, about the longest."""
        pace = paced(end, self.terms, settings, self.imag).pace
        return pace.step if pace else 0.0

    def towards(self, t: float, end: float, settings: Settings) -> None:
        """Take the steps on the way to `end` that do not pass `t`."""
        steady = paced(end, self.terms, settings, self.imag)
        stop = last_stop(t, self.stride(end, steady))
        for time in (stop, t) if t == end else (stop,):
            if abs(time) >= abs(self.settled.t):
                self.advance(time, settings=steady)

    def aside(self, settings: Settings) -> Self:
        """Return a second evolver at `settled`, whose steps nobody watches or saves."""
        unseen = replace(settings, on_step=None, heartbeat=None, progbar=False)
        return type(self)(self.settled, self.terms, unseen, self.imag, self.both_legs)

    def ready(self, terms: Terms, settings: Settings) -> Progress:
        """Return `latest`, in blocks that `terms` conserve and `settings` allow."""
        if (start := self.latest).layer:
            return start
        return start._replace(state=settings.restricted(start.state, terms).conforming(terms))

    def follow(self, stages: Iterator[Stage], t: float, settings: Settings) -> Progress:
        """Run `stages` to their end at the time `t`, with the bar and the calls of `settings`."""
        begun = time = self.latest.t
        label = "imaginary time" if self.imag else "real time"
        try:
            with (
                progress_bar(settings.progbar, abs(t - begun), label) as bar,
                team(settings.workers),
            ):
                for self.latest, time, ends_step in stages:
                    state, _, _, discarded, cost, *_ = self.latest
                    if settings.progbar is not False:
                        bar.set_postfix_str(f"D={state.bond_sizes().max()}", refresh=False)
                        bar.update(min(abs(time - begun), abs(t - begun)) - bar.n)
                    poll()
                    if settings.heartbeat:
                        settings.heartbeat()
                    if settings.on_step and ends_step:
                        settings.on_step(time, state.bond_sizes(), discarded, cost)
        except MemoryError as error:
            raise OutOfMemory(
                f"Stopped at time {time:.4g}, with bond dimension "
                f"{self.latest.state.bond_sizes().max()}, before the memory runs out: {error}. "
                "Raise eps, set max_bond, stop at an earlier time, or for a response use scheme C."
            ) from None
        finally:
            scratch.free()
        if self.latest.layer:
            self.latest = self.latest._replace(t=t, layer=0)
        self.settled = self.latest
        return self.settled
