"""⟨xᵢ(t) y⟩ in the schemes A, B and C of Binder and Barthel.

With U = exp(-iHt), V = exp(-iHt/2), a METTS φ, and ρ = exp(-βH/2), the bracketed states are::

          METTS                        purification
    A     [U φ]† x [U y φ]             [U ρ]† x [U y ρ]
    B     [φ]† x [U y U† φ]            [ρ]† x [U y ρ U†]
    C     [V† x† V φ]† [V y V† φ]      [V† x† ρ V]† [V y ρ V†]

ρ commutes with H, so a purification takes both factors at once, the right one on its ancillas, and
passes through all times in one evolution. A METTS has to turn around at each time.
"""

from collections.abc import Iterable
from dataclasses import replace
from math import exp
from typing import Any

import numpy as np

from ..engine import Mpo, State
from ..evolution.integrators import evolver
from ..evolution.progress import Progress
from ..evolution.settings import Settings
from ..evolution.steps import check_steps
from ..models.fingerprints import fingerprint
from ..models.terms import Terms
from .descriptions import Response
from .labels import operands_of
from .places import Places, Sum, parts_applied, summed_between, undone_by
from .time_series import Moment, TimeSeries, Track


def operators_of(response: Response, terms: Terms) -> tuple[Places, list[Sum], str]:
    """Return x on its sites, y at each origin, and the fingerprint of the measurement."""
    x, y = operands_of(response, terms.sites)
    times = np.array(response.times)
    origins = y.wanted if np.iscomplexobj(times) else y.wanted.squeeze()  # as checkpoints have it
    name = fingerprint(x.signature, y.signature, times, x.wanted, origins)
    return x, [y.at(origin) for origin in y.wanted.tolist()], name


class _Scheme(TimeSeries):
    """One origin after the other, so that memory does not grow with their number."""

    def prepare(self, response: Response) -> None:
        check_steps(self.span, self.terms, self.settings)
        self.x, self.ys, self.fingerprint = operators_of(response, self.terms)
        self.parts, self._identity_mpo = len(self.ys), Mpo.product(self.terms.sites.identities)

    def kets(self, state: State, part: int, sites: Any = None) -> list[Progress]:
        """Return the parts of y|state⟩ whose charge x can take away, on any or the given sites."""
        return parts_applied(self.ys[part % len(self.ys)], state, undone_by(self.x, state, sites))

    def bras(self, state: State, part: int, site: int) -> list[Progress]:
        """Return the parts of x†|state⟩ whose charge a part of y adds too."""
        added = self.ys[part % len(self.ys)].parts(state.charges)
        return parts_applied(self.x.at(site).adjoint(), state, added)

    def overlap(self, bras: list[Progress], kets: list[Progress]) -> complex:
        """Return ``Σ⟨bras| Σ|kets⟩``."""
        return sum(
            exp(bra.log_norm + ket.log_norm) * bra.state.sandwich(self._identity_mpo, ket.state)
            for bra in bras
            for ket in kets
        )

    def evolved(self, starts: list[Progress], t: float, settings: Settings) -> list[Progress]:
        """Evolve new states by `t`."""
        return [evolver(start, self.terms, settings).advance(t) for start in starts]


class _A(_Scheme):
    def tracks(self, state: State, part: int) -> list[Track]:
        kets = self.kets(state, part)
        return [Track(start) for start in (Progress(state), *kets)] if kets else []

    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Progress]:
        ends = moment.ends
        out[:] = summed_between(self.x, ends[0].state, ends[1:]) if ends else 0.0
        return ()


class _PurificationB(_Scheme):
    def tracks(self, state: State, part: int) -> list[Track]:
        return [Track(ket, both_legs=True) for ket in self.kets(state, part)]

    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Progress]:
        out[:] = summed_between(self.x, moment.state, moment.ends)
        return ()


class _PurificationC(_Scheme):
    """One site after the other, so that memory does not grow with the number of sites."""

    def prepare(self, response: Response) -> None:
        super().prepare(response)
        self.parts *= len(self.x.wanted)

    def tracks(self, state: State, part: int) -> list[Track]:
        site = self.x.wanted[part // len(self.ys)]
        bras, kets = self.bras(state, part, site), self.kets(state, part, [site])
        return [Track(bra, -0.5, True) for bra in bras] + [Track(ket, 0.5, True) for ket in kets]

    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Progress]:
        bras, kets = ([t.progress for t in moment.tracks if t.rate == rate] for rate in (-0.5, 0.5))
        out[:] = self.overlap(bras, kets)
        return ()


class _MettsB(_Scheme):
    def tracks(self, state: State, part: int) -> list[Track]:
        return [Track(Progress(state), -1.0)]

    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Progress]:
        (back,), part = moment.ends, moment.part
        kets = self.evolved(self.kets(back.state, part), moment.t, moment.settings)
        out[:] = summed_between(self.x, moment.state, kets)
        return kets


class _MettsC(_Scheme):
    def tracks(self, state: State, part: int) -> list[Track]:
        return [Track(Progress(state), -0.5), Track(Progress(state), 0.5)]

    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Progress]:
        (back, forth), part, half = moment.ends, moment.part, moment.t / 2
        kets = self.evolved(self.kets(back.state, part), half, moment.settings)
        yield from kets
        for k, site in enumerate(self.x.wanted):
            bras = self.evolved(self.bras(forth.state, part, site), -half, moment.settings)
            out[k] = self.overlap(bras, kets)
            yield from bras


def with_scheme(response: Response, settings: Settings, pure: bool) -> Response:
    """Replace the scheme "auto" by the cheapest one, or by A in the paper's procedure."""
    if response.scheme != "auto":
        return response
    if pure or response.dt or settings.follows_paper:
        return replace(response, scheme="A")
    return replace(response, scheme="C" if len(response.sites or ()) == 1 else "B")


# The algorithm of each scheme: for a purification, and for a pure state.
SCHEMES = {"A": (_A, _A), "B": (_PurificationB, _MettsB), "C": (_PurificationC, _MettsC)}
