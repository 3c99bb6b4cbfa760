"""Choose the integrator for a Hamiltonian, and the start of a cooling for its ensemble."""

from ..engine import FiniteMps, InfiniteMps, sector_identity
from ..models.terms import Terms, log_dimension_of, period_of
from .chemical_potential import CoolingAtMean, tuned
from .evolver import Evolver
from .progress import Progress
from .settings import Settings
from .tdvp import TDVP
from .tebd import TEBD


def evolver(
    start: Progress, terms: Terms, settings: Settings, imag: bool = False, both_legs: bool = False
) -> Evolver:
    """Return an `Evolver.resume` for the route that `Settings.suited` has chosen."""
    kind = TDVP if settings.route == "tdvp" else TEBD
    return kind.resume(start, terms, settings, imag, both_legs)


def identity_in(terms: Terms) -> Progress | None:
    """Return the start of a purification: the identity within the ensemble, if that has a state."""
    ensemble = terms.ensemble
    if ensemble and ensemble.fixed:
        state, log_norm = sector_identity(ensemble, terms.charges)
        if state is None:
            return None
        psi = Progress(state, log_norm=log_norm - terms.sites.log_dimension / 2)
    elif terms.infinite:
        psi = Progress(InfiniteMps.identity(terms.charges[:-1]))
    else:
        psi = Progress(FiniteMps.identity(terms.charges))
    return tuned(psi, ensemble) if ensemble and ensemble.mean else psi


def infinite_temperature(terms: Terms) -> Progress:
    """Return `identity_in` an ensemble that `terms_of` has checked."""
    psi = identity_in(terms)
    assert psi
    return psi


def log_z_of(psi: Progress, terms: Terms) -> float:
    """Return ``ln Z = ln Tr exp(-βH)``, from the norm that cooling has taken out."""
    log_norm = psi.log_norm + psi.state.log_scale
    return (log_dimension_of(terms) + 2 * log_norm) / period_of(terms)


def cooler(start: Progress, terms: Terms, settings: Settings) -> Evolver:
    """Return the evolver that cools a purification in its ensemble."""
    if not (terms.ensemble and terms.ensemble.mean):
        return evolver(start, terms, settings, imag=True, both_legs=True)
    cooling = CoolingAtMean.resume(start, terms, settings, imag=True)
    cooling.inner, cooling.hot = evolver, infinite_temperature
    return cooling
