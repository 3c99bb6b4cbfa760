"""Choose the integrator for a Hamiltonian, and the start of a cooling for its ensemble."""

from functools import partial
from typing import Any

from ..engine import FiniteMps, InfiniteMps, State, sector_identity
from ..models.charges import padded_charges
from ..models.terms import Terms, log_dimension_of, period_of
from .chemical_potential import CoolingAtMean, tuned
from .evolver import Evolver
from .layers import GateEvolver
from .progress import Progress
from .settings import PURIFICATION, Settings
from .symmetries import frame_for, restricted
from .tdvp_steps import TdvpEvolver


def evolver(
    start: Progress, terms: Terms, settings: Settings, imag: bool = False, both_legs: bool = False
) -> Evolver:
    """Return the `Evolver` of the route that `Settings.suited` has chosen."""
    kind = TdvpEvolver if settings.route == "tdvp" else GateEvolver
    return kind(start, terms, settings, imag, both_legs)


def identity_in(
    terms: Terms, settings: Settings = PURIFICATION, like: State | None = None
) -> Progress | None:
    """Return the start of a purification: the identity within the ensemble, if that has a state.

    It has the symmetry that `settings` allow, or the frame of a state that it is to be `like`.
    """
    ensemble, frame = terms.ensemble, like.frame if like else frame_for(terms, settings)
    charges = frame.starting_charges(terms)
    if settings.symmetry == "none":
        charges = padded_charges(0 * charges, terms.sites.dims.tolist())
    state: Any
    if ensemble and ensemble.fixed:
        state, log_norm = sector_identity(ensemble, charges)
        log_norm -= terms.sites.log_dimension / 2
    else:
        charges = charges[: terms.infinite.blocks] if terms.infinite else charges
        state, log_norm = FiniteMps.identity(charges), 0.0
    if state is None:
        return None
    state = state.within(frame)
    psi = Progress(InfiniteMps.repeating(state) if terms.infinite else state, log_norm=log_norm)
    return tuned(psi, ensemble) if ensemble and ensemble.mean else psi


def infinite_temperature(
    terms: Terms, settings: Settings = PURIFICATION, like: State | None = None
) -> Progress:
    """Return `identity_in` an ensemble that `terms_of` has checked."""
    psi = identity_in(terms, settings, like)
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
    cooling = CoolingAtMean(start, terms, settings, imag=True)
    like = restricted(start.state, terms, settings)
    cooling.inner = evolver
    cooling.hot = partial(infinite_temperature, settings=settings, like=like)
    return cooling
