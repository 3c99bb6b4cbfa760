"""Check a cooled purification against what must hold, and warn of what makes it untrustworthy."""

from functools import cached_property
from math import sqrt
from typing import NamedTuple

import numpy as np

from ..engine import InfiniteMps
from ..evolution.chemical_potential import warn_if_incompressible
from ..evolution.defaults import TDVP_ERROR
from ..evolution.integrators import infinite_temperature, log_z_of
from ..evolution.progress import Progress
from ..evolution.settings import Settings
from ..models.bonds import BondTerms
from ..models.bounds import classical_log_z, product_energy
from ..models.terms import Terms, extent_of, period_of, with_potentials
from ..observables.cutoff import TopOccupations, warn_if_cut_off
from ..observables.descriptions import Energy
from ..observables.static import Static, static
from ..support.errors import warn
from ..support.threads import team

# A correlation length is warned of if it may give local averages a larger error than this.
_RESOLVED = 1e-4
# Truncation can break a symmetry. In transverse-field Ising chains the false order parameter is up
# to this × the correlation length in periods × √(discarded weight).
_ORDER_ERROR = 0.02
# Up to this correlation length in periods, that is no more than the ordinary error of truncation.
_LONG = 300
# The error allowed in ln Z for each site and unit of β × scale: by default, and if rough.
_SLACK, _ROUGH_SLACK = 1e-4, 3e-3
# From this β × a domain wall's energy on, its weight exp(-βE) comes near a default threshold. Then
# truncation may lose a phase, and ln Z is also compared with that of the best product state.
_COLD = 20


class _Point(NamedTuple):
    """A state's β, its energy, and ``ln Z - βμN``, whose derivative by β is minus that energy."""

    beta: float
    energy: float
    potential: float


class Diagnostics:
    """Checks the states of one cooling from `start` on, and warns at most once of each cause.

    If the user may have traded accuracy for time in the `settings`, the checks are laxer.
    """

    def __init__(self, terms: Terms, settings: Settings, start: Progress | None = None) -> None:
        self.terms, self.workers = terms, settings.workers
        self.slack = (
            _ROUGH_SLACK if settings.chosen & {"eps", "dt", "order", "max_bond"} else _SLACK
        )
        self.start, self.cut_off, self.inconsistent = start, False, False
        self.occupations = TopOccupations(terms)
        self.previous: _Point | None = None

    @cached_property
    def _energy(self) -> Static:
        return static(Energy(), self.terms)

    @cached_property
    def _product_energy(self) -> float:
        return product_energy(self.terms)

    def _point(self, psi: Progress, energy: float | None = None) -> _Point:
        terms, potential = self.terms, log_z_of(psi, self.terms)
        if psi.alphas and terms.ensemble:
            potential -= float(psi.alphas @ terms.ensemble.targets) / period_of(terms)
        energy = float(self._energy(psi.state).real) if energy is None else energy
        return _Point(2 * psi.t, energy, potential)

    def _violation(self, psi: Progress, a: _Point, b: _Point) -> str | None:
        """Name a law that the state at `b`, which was cooled from that at `a`, does not keep.

        The entropy is not negative. The energy falls with β, so the mean slope of ln Z lies between
        -E(a) and -E(b). And ln Z is no less than the variational bounds from unentangled states.
        """
        terms, span, beta = self.terms, b.beta - a.beta, max(a.beta, b.beta)
        slack = self.slack * extent_of(terms) * (1 + beta * terms.scale)
        slack += 1e-9 * abs(b.potential)  # for a large constant in H
        if (entropy := b.potential + b.beta * b.energy) < -slack:
            return f"its entropy is {entropy:.3g}"
        if not -a.energy * span - slack <= b.potential - a.potential <= -b.energy * span + slack:
            return (
                f"since beta={a.beta:g} ln Z has grown at a rate of "
                f"{(b.potential - a.potential) / span:.6g}, while minus the energy went from "
                f"{-a.energy:.6g} to {-b.energy:.6g}"
            )
        if terms.ensemble and terms.ensemble.fixed:
            return None
        terms = with_potentials(terms, np.divide(psi.alphas, b.beta)) if psi.alphas else terms
        log_z, gates = log_z_of(psi, self.terms), isinstance(terms, BondTerms)
        bounds = [classical_log_z(terms, b.beta)]
        # Another phase costs one domain wall on an open chain and two on an infinite one. Two are
        # also counted under an MPO, where a wall can cut several terms.
        if b.beta * terms.width * (1 if gates and not terms.infinite else 2) > _COLD:
            bounds.append(-b.beta * (product_energy(terms) if psi.alphas else self._product_energy))
        if log_z < max(bounds) - slack:
            return f"its ln Z is {log_z:.6g}, but unentangled states alone give {max(bounds):.6g}"
        return None

    def _warn_if_inconsistent(self, psi: Progress, energy: float | None) -> bool:
        before = self.previous or self._point(self.start or infinite_temperature(self.terms))
        self.previous = self._point(psi, energy)
        if violation := self._violation(psi, before, self.previous):
            warn(
                f"The state at beta={2 * psi.t:g} is not thermal: {violation}. Truncation has lost "
                "a state that wins when cold, or the steps are too long. Lower eps and any dt, and "
                "raise any max_bond. If that does not help, the cold phase is beyond double "
                "precision: stop at a higher temperature."
            )
        return bool(violation)

    def _warn_if_unresolved(self, psi: Progress) -> None:
        """Warn if an infinite state's correlation length is too long for what truncation left."""
        assert isinstance(psi.state, InfiniteMps)
        blocking, lost = self.terms.infinite, psi.discarded_weight
        periods = psi.state.correlation_length() / blocking.blocks
        # Truncation may have taken the defects that end correlations, or favoured one order.
        bias = _ORDER_ERROR * sqrt(lost) * (TDVP_ERROR if psi.by_tdvp else 1)
        error = periods * max(lost, 1e-14, bias * (periods > _LONG))
        # What a cap costs on any system is for its own warning, or for an error bar, to say.
        if error > max(_RESOLVED, sqrt(psi.capped_weight)):
            warn(
                f"At beta={2 * psi.t:g} the correlation length is {periods * blocking.period:.2g} "
                "sites, more than this state resolves. So it, an order parameter, the "
                "susceptibility and distant correlations may be wrong. Lower eps, raise any "
                "max_bond, or stop at a higher temperature."
            )

    def check(self, psi: Progress, energy: float | None = None, last: bool = True) -> None:
        """Check the next state, whose `energy` may be known. Only the `last` gets every check."""
        terms, beta = self.terms, 2 * psi.t
        with team(self.workers):
            self.cut_off = self.cut_off or warn_if_cut_off(self.occupations(psi.state), beta)
            if beta and not self.inconsistent:
                self.inconsistent = self._warn_if_inconsistent(psi, energy)
            if last and terms.ensemble and terms.ensemble.mean:
                warn_if_incompressible(psi, terms.ensemble)
            if last and terms.infinite:
                self._warn_if_unresolved(psi)
