"""Choose the integrator for a Hamiltonian, and start and lead a cooling in its ensemble."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import eigvalsh

from ..engine import FiniteMps, InfiniteMps, State, sector_identity
from ..models.charges import padded_charges
from ..models.terms import Terms, period_of, with_potentials
from .chemical_potential import IN_GAP, INCOMPRESSIBLE, Counts, potentials, tuned
from .defaults import CARE_AT_MEAN, LEG_AT_MEAN
from .evolver import Evolver, Stage
from .layers import GateEvolver
from .progress import Progress
from .settings import PURIFICATION, Settings
from .steps import count_steps, last_stop, pace_of
from .tdvp_steps import TdvpEvolver

# A leg is the cooling between two changes of μ. It must keep this share of the variance of each N,
# or else it is halved, up to so many times.
_KEPT, _HALVINGS = 1 / 4, 12
# The μ of β = 0 gives a cluster of k particles the weight exp(-|α| k). Beyond this |α| k,
# truncation may have dropped the clusters, and the cooling is repeated.
_SUPPRESSED = 3.0
# ln of the factor by which one change of μ may magnify what a cooling at constant μ has kept.
_MAGNIFIED = 6.0


def evolver(
    start: Progress, terms: Terms, settings: Settings, imag: bool = False, both_legs: bool = False
) -> Evolver:
    """Return the `Evolver` of the route that `Settings.suited` has chosen."""
    kind = TdvpEvolver if settings.route == "tdvp" else GateEvolver
    return kind(start, terms, settings, imag, both_legs)


def infinite_temperature(
    terms: Terms, settings: Settings = PURIFICATION, like: State | None = None
) -> Progress:
    """Return the start of a purification: the identity within the ensemble.

    It has the symmetry that `settings` allow, or the frame of a state that it is to be `like`.
    """
    ensemble, frame = terms.ensemble, like.frame if like else settings.frame_for(terms)
    charges = frame.starting_charges(terms)
    if settings.symmetry == "none":
        charges = padded_charges(0 * charges, terms.sites.dims.tolist())
    if ensemble and ensemble.fixed:
        state, log_norm = sector_identity(ensemble, charges)
        log_norm -= terms.sites.log_dimension / 2
    else:
        charges = charges[: terms.infinite.blocks] if terms.infinite else charges
        state, log_norm = FiniteMps.identity(charges), 0.0
    state = state.within(frame)
    psi = Progress(InfiniteMps.repeating(state) if terms.infinite else state, log_norm=log_norm)
    return tuned(psi, ensemble) if ensemble and ensemble.mean else psi


def log_z_of(psi: Progress, terms: Terms) -> float:
    """Return ``ln Z = ln Tr exp(-βH)``, from the norm that cooling has taken out."""
    log_norm = psi.log_norm + psi.state.log_scale
    return ((terms.infinite or terms).sites.log_dimension + 2 * log_norm) / period_of(terms)


class CoolingAtMean(Evolver):
    """Cools by another integrator, and tunes the chemical potentials between its legs.

    Where the mean is steep, one step would already lose the states that matter, and it is taken
    under H - (dα/dβ) N. Far from half filling, a warm finite system loses whole totals, so it is
    cooled again at the μ that was found.
    """

    # If set, it leads each new cooling from β = 0 towards its end, to see the states on the way.
    lead: Callable[[Evolver, float, float, Settings], None] | None = None

    @cached_property
    def _counts(self) -> Counts:
        assert self.terms.ensemble
        return Counts(self.terms.ensemble)

    def _leg(self, settings: Settings, end: float) -> float:
        longest = LEG_AT_MEAN / (self.terms.scale or 1e-99)
        return min(settings.largest_step(self.terms.scale), longest, end) / settings.pieces

    def _cooled(self, start: Progress, t: float, settings: Settings, halvings: int = 0) -> Progress:
        """Take one leg, such that the change of μ after it need not magnify what was truncated.

        If the weight runs away to one end of the distribution of N, its variance collapses.
        """
        before = self._counts.fluctuations(start.state, INCOMPRESSIBLE)

        def kept(psi: Progress) -> bool:
            return eigvalsh(self._counts.fluctuations(psi.state, INCOMPRESSIBLE), before)[0] > _KEPT

        if not halvings:
            plain = evolver(start, self.terms, settings, True, True).advance(t)
            if kept(plain):
                return plain._replace(alphas=start.alphas)
        shifted = with_potentials(self.terms, slopes := self._counts.slopes(start, self.terms))
        steered = evolver(start, shifted, settings, True, True).advance(t)
        if kept(steered) or halvings == _HALVINGS:
            alphas = 2 * (t - start.t) * slopes + (start.alphas or 0.0)
            return steered._replace(alphas=tuple(alphas.tolist()))
        half = self._cooled(start, (start.t + t) / 2, settings, halvings + 1)
        return self._cooled(self._counts.descent(half, fine=False)[0], t, settings, halvings + 1)

    def _may_lack_totals(self, psi: Progress) -> bool:
        """Tell whether totals that were too rare to keep when warm may have come to matter.

        The variance grows as the size k of a cluster, which had the weight exp(-|α| k) at β = 0.
        """
        hot, counts = infinite_temperature(self.terms, self.settings, psi.state), self._counts
        size = eigvalsh(*(counts.fluctuations(each.state, IN_GAP) for each in (psi, hot)))[-1]
        return size * np.abs(counts.unit * (hot.alphas or 0)).max() > _SUPPRESSED

    def _cooled_anew(self, psi: Progress, settings: Settings) -> Progress:
        """Cool from β = 0 at constant μ, which favours no phase, until little is left to tune."""
        for _ in range(100):
            shifted = with_potentials(self.terms, potentials(psi.alphas, 2 * psi.t))
            start = infinite_temperature(shifted, settings, psi.state)._replace(cost=psi.cost)
            cooling = evolver(start, shifted, settings, True, True)
            if self.lead:
                self.lead(cooling, psi.t, psi.t, settings)
            straight = cooling.advance(psi.t)._replace(alphas=psi.alphas)
            psi, fallen = self._counts.descent(straight, limit=_MAGNIFIED)
            if fallen < 1:
                return psi
        raise ValueError(
            f"The chemical potential for mean={self._counts.ensemble.attrs['mean']} does not "
            f"settle at beta={2 * psi.t:g}, where phases coexist. Lower eps, or use fixed=."
        )

    def stages(
        self, start: Progress, t: float, terms: Terms, settings: Settings
    ) -> Iterator[Stage]:
        """Cool and tune by turns."""
        leg = self._leg(settings, t)
        care = 1.0 if "eps" in settings.chosen else CARE_AT_MEAN
        pace = pace_of(t, terms, settings, step=leg, care=care)._replace(ramp=None)
        quiet, at = replace(settings, on_step=None, heartbeat=None, progbar=False, pace=pace), start
        while at.t != t:
            legs = count_steps(t - at.t, leg)
            end = t if legs == 1 else at.t + (t - at.t) / legs
            at, _ = self._counts.descent(self._cooled(at, end, quiet), fine=legs == 1)
            # An infinite state has lost no total: its clusters grow from smaller ones.
            if legs == 1 and at.alphas and not terms.infinite and self._may_lack_totals(at):
                at = self._cooled_anew(at, quiet.updated(dt=leg))
            yield Stage(at, end, True)

    def stride(self, end: float, settings: Settings) -> float:
        """Return the length of the legs from 0 to `end`."""
        return end / count_steps(end, self._leg(settings, end))

    def towards(self, t: float, end: float, settings: Settings) -> None:
        """Take the legs on the way to `end` that do not pass `t`."""
        self.advance(last_stop(t, self.stride(end, settings)), settings=settings)


def cooler(start: Progress, terms: Terms, settings: Settings) -> Evolver:
    """Return the evolver that cools a purification in its ensemble."""
    if terms.ensemble and terms.ensemble.mean:
        return CoolingAtMean(start, terms, settings, imag=True)
    return evolver(start, terms, settings, imag=True, both_legs=True)
