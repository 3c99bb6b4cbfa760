"""Choose the integrator for a Hamiltonian, and the start of a cooling for its ensemble."""

from ..engine.canonical import sector_identity
from ..engine.cell import Cell
from ..engine.chain import Chain
from ..models.terms import Terms
from .evolver import Evolver
from .progress import Progress
from .settings import Settings
from .tdvp import TDVP
from .tebd import TEBD
from .tuning import Tuning, tuned


def evolver(
    start: Progress, terms: Terms, settings: Settings, imag: bool = False, both_legs: bool = False
) -> Evolver:
    """Return an `Evolver.resume` for the route that `Settings.suited` has chosen."""
    kind = TDVP if settings.route == "tdvp" else TEBD
    return kind.resume(start, terms, settings, imag, both_legs)


def infinite_temperature(terms: Terms) -> Progress:
    """Return the start of a purification: the identity, within the ensemble. It may be empty."""
    ensemble, psi = terms.ensemble, Progress(Chain.identity(terms.charges))
    if terms.endless:
        psi = Progress(Cell.identity(terms.charges[:-1]))
    if ensemble and ensemble.fixed:
        state, log_norm = sector_identity(ensemble, terms.charges)
        psi = Progress(state, log_norm=log_norm - terms.sites.log_dimension / 2)
    return tuned(psi, ensemble) if ensemble and ensemble.mean else psi


def log_z_of(psi: Progress, terms: Terms) -> float:
    """Return ``ln Z = ln Tr exp(-βH)``, from the norm that cooling has taken out."""
    if endless := terms.endless:
        log_norm = psi.log_norm + psi.state.log_scale
        return (endless.sites.log_dimension + 2 * log_norm) / endless.period
    return terms.sites.log_dimension + 2 * psi.log_norm


def cooler(start: Progress, terms: Terms, settings: Settings) -> Evolver:
    """Return the evolver that cools a purification in its ensemble."""
    if not (terms.ensemble and terms.ensemble.mean):
        return evolver(start, terms, settings, imag=True, both_legs=True)
    tuning = Tuning.resume(start, terms, settings, imag=True)
    tuning.inner, tuning.hot = evolver, infinite_temperature
    return tuning
