"""⟨xᵢ(τ) y⟩ of an infinite system in imaginary time, from the middle of a finite stretch of it.

An end changes the state at a distance r by exp(-r / ℓ), where ℓ is the healing length of the
infinite state. So with a margin of ℓ ln(1 / √eps), the ends cost less than truncation does.
"""

from dataclasses import replace
from itertools import chain
from math import ceil, log
from typing import Any

from ..evolution.integrators import cooler, infinite_temperature
from ..evolution.progress import readings_of_decay
from ..evolution.settings import Settings
from ..evolution.steps import check_steps
from ..models.bonds import BondTerms
from ..models.fingerprints import fingerprint
from ..models.infinite import first_site, last_site
from ..models.terms import Terms, stretch_of
from ..support.limits import check_limit
from ..support.machine import one_blas_thread
from .descriptions import Response
from .imaginary import Imaginary
from .labels import Labels, labels_of
from .partial_result import PartialResult
from .time_series import ThermalState, Timed
from .unit_cell import at_place, origins_in, signature


class StretchImaginary(Timed):
    """The measurement of a `Response` whose times are imaginary, on an infinite system."""

    def __init__(
        self, response: Response, labels: Labels, terms: Terms, settings: Settings, beta: float
    ) -> None:
        super().__init__(response, labels, terms, settings)
        check_steps(beta / 2, terms, self.settings)
        self.response, self.beta, blocking = response, beta, terms.infinite
        self.given = settings.updated(eps=response.eps, dt=response.dt)
        self.xs = [at_place(response.x, k, blocking) for k in labels.coords["site"].tolist()]
        origins = origins_in(response, blocking).tolist()
        self.ys = [at_place(response.y, k, blocking) for k in origins]
        self.fingerprint = fingerprint(signature(response, blocking))

    @property
    def parts(self) -> int:
        """One for each origin."""
        return len(self.ys)

    def _stretch(self, healing_length: float) -> tuple[Terms, int]:
        """Return a finite system that holds all operators, and the place in it of the site 0."""
        blocking, operators = self.terms.infinite, self.xs + self.ys
        blocks = healing_length * -log(max(self.settings.eps, 1e-28)) / 2 + self.terms.L
        first = min(map(first_site, chain(*(each.terms for each in operators))), default=0)
        last, margin = max(map(last_site, operators)), blocks * blocking.block
        given = f"Imaginary time on this infinite state, whose edges heal over {margin:.3g} sites,"
        remedy = "Take fewer sites, or a higher temperature."
        check_limit("sites under an MPO", last - first + 2 * margin, given, remedy)
        before = ceil((margin - first) / blocking.period)
        after = ceil((margin + last + 1) / blocking.period)
        return stretch_of(self.terms, before + after), before * blocking.period

    def fill(
        self, thermal: ThermalState, partial: PartialResult, heartbeat: Any, progbar: Any
    ) -> None:
        """Measure what `partial` still lacks. A checkpoint keeps the times that are complete."""
        if partial.done.all():
            return
        with one_blas_thread():
            states = readings_of_decay(thermal.cooled)
            terms, shift = self._stretch(min(state.healing_length() for state in states))
        # Gates may not serve the stretch, whose merged sites have been taken apart.
        gates, settings = isinstance(terms, BondTerms), self.given
        settings = settings if gates else settings.updated(integrator="tdvp")
        quiet = replace(settings, on_step=None, heartbeat=heartbeat).suited(terms, imag=True)
        cooled = cooler(infinite_temperature(terms, quiet), terms, quiet).advance(self.beta / 2)
        xs, ys = (tuple(each.shifted(shift) for each in side) for side in (self.xs, self.ys))
        finite = replace(self.response, x=xs, y=ys, origin="all", sites=None)
        method = Imaginary(finite, labels_of(finite, terms, self.beta), terms, settings, self.beta)
        # The stretch is cooled anew in each run, so evolutions under way cannot be resumed.
        finished = PartialResult(partial.values, partial.totals)
        method.fill(ThermalState(cooled), finished, heartbeat, progbar)
