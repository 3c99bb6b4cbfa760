"""Choose the integrator for a Hamiltonian."""

from ..models.terms import Terms
from .evolver import Evolver
from .progress import Progress
from .settings import Settings
from .tdvp import TDVP
from .tebd import TEBD


def evolver(
    start: Progress, terms: Terms, settings: Settings, imag: bool = False, both_legs: bool = False
) -> Evolver:
    """Return an `Evolver.resume` for the route that `Settings.suited` has chosen."""
    return (TDVP if settings.route == "tdvp" else TEBD).resume(
        start, terms, settings, imag, both_legs
    )
