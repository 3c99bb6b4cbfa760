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

import numpy as np

from ..engine import Mpo, State
from ..evolution.integrators import evolver
from ..evolution.progress import Progress
from ..evolution.settings import Settings
from ..evolution.steps import check_steps
from ..models.fingerprints import fingerprint
from ..models.terms import Terms
from .descriptions import Response
from .labels import Labels
from .places import parts_applied, places_of, summed_between, undone_by
from .time_series import Moment, TimeSeries, Track


class _Scheme(TimeSeries):
    def __init__(
        self, response: Response, labels: Labels, terms: Terms, settings: Settings
    ) -> None:
        super().__init__(response, labels, terms, settings)
        check_steps(self.span, terms, self.settings)
        self.origin, self.sites = labels.attrs["origin"], labels.coords["site"]
        self.x = places_of(response.x, terms.sites, self.sites)
        y = places_of(response.y, terms.sites, [self.origin])
        self.y, self._identity_mpo = y.at(self.origin), Mpo.product(terms.sites.identities)
        self.fingerprint = fingerprint(
            self.x.signature, y.signature, self.times, self.sites, np.array(self.origin)
        )

    def kets(self, state: State, sites: np.ndarray) -> list[Progress]:
        """Return the parts of y|state⟩ whose charge x on `sites` can take away."""
        return parts_applied(self.y, state, undone_by(self.x, state, sites))

    def bras(self, state: State, site: int) -> list[Progress]:
        """Return the parts of x†|state⟩ whose charge a part of y adds too."""
        return parts_applied(self.x.at(site).adjoint(), state, self.y.parts(state.charges))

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
        kets = self.kets(state, self.sites)
        return [Track(start) for start in (Progress(state), *kets)] if kets else []

    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Progress]:
        ends = moment.ends
        out[0] = summed_between(self.x, ends[0].state, ends[1:]) if ends else 0.0
        return ()


class _PurificationB(_Scheme):
    def tracks(self, state: State, part: int) -> list[Track]:
        return [Track(ket, both_legs=True) for ket in self.kets(state, self.sites)]

    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Progress]:
        out[0] = summed_between(self.x, moment.state, moment.ends)
        return ()


class _PurificationC(_Scheme):
    """One site after the other, so that memory does not grow with the number of sites."""

    @property
    def parts(self) -> int:
        return len(self.sites)

    def tracks(self, state: State, part: int) -> list[Track]:
        bras, kets = self.bras(state, self.sites[part]), self.kets(state, self.sites[[part]])
        return [Track(bra, -0.5, True) for bra in bras] + [Track(ket, 0.5, True) for ket in kets]

    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Progress]:
        bras, kets = ([t.progress for t in moment.tracks if t.rate == rate] for rate in (-0.5, 0.5))
        out[0, moment.part] = self.overlap(bras, kets)
        return ()


class _MettsB(_Scheme):
    def tracks(self, state: State, part: int) -> list[Track]:
        return [Track(Progress(state), -1.0)]

    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Progress]:
        (back,) = moment.ends
        kets = self.evolved(self.kets(back.state, self.sites), moment.t, moment.settings)
        out[0] = summed_between(self.x, moment.state, kets)
        return kets


class _MettsC(_Scheme):
    def tracks(self, state: State, part: int) -> list[Track]:
        return [Track(Progress(state), -0.5), Track(Progress(state), 0.5)]

    def read(self, moment: Moment, out: np.ndarray) -> Iterable[Progress]:
        back, forth = moment.ends
        kets = self.evolved(self.kets(back.state, self.sites), moment.t / 2, moment.settings)
        yield from kets
        for k, site in enumerate(self.sites):
            bras = self.evolved(self.bras(forth.state, site), -moment.t / 2, moment.settings)
            out[0, k] = self.overlap(bras, kets)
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
