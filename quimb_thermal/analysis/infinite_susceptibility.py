"""The coolings of `susceptibility`, for one site of an infinite system."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from ..evolution.defaults import CARE_IN_FIELDS
from ..evolution.integrators import cooler, infinite_temperature
from ..evolution.progress import Progress
from ..evolution.settings import Settings
from ..evolution.steps import paced
from ..models.expressions import Expression
from ..models.hamiltonian import Hamiltonian
from ..models.terms import Terms, blend, conserves, sums_commute, terms_like
from ..support.errors import warn
from .susceptibility import Heartbeat, MeasuredCooling, States, check_without_mean, tuned_charges

# The field h, as β h |M| on one block of sites. χ is measured at ±h and ±2h, and errs as h⁴.
_FIELD = 0.02
_FIELDS = {"field1": 1, "field-1": -1, "field2": 2, "field-2": -2}
# A warning comes if the χ at h and at 2h differ by more than this share.
_LINEAR = 1e-2


class _InFields(MeasuredCooling):
    """For any M: χ by Richardson's rule, from four more states in small fields."""

    def __init__(
        self, operator: Terms, terms: Terms, quantities: Any, settings: Settings, beta: float
    ) -> None:
        self.size, scale = operator.width / 2 or 1.0, terms.scale or 1 / (beta or 1.0)
        self.field = _FIELD / self.size / max(beta, 1 / scale) / settings.pieces
        self.shifted = {
            name: blend((terms, operator), (1.0, -k * self.field), terms.sites)
            for name, k in _FIELDS.items()
        }
        super().__init__(operator, terms, quantities, settings)

    def restore(self, states: States) -> None:
        super().restore(states)
        settings = self.settings
        self.others = {
            name: cooler(states.get(name) or infinite_temperature(terms, settings), terms, settings)
            for name, terms in self.shifted.items()
        }

    def states(self) -> States:
        return super().states() | {name: other.latest for name, other in self.others.items()}

    def at(self, tau: float, end: float, heartbeat: Heartbeat) -> tuple[Progress, float, float]:
        psi = self.visit(tau, end, heartbeat)
        # All four must take the same steps, so they get those of H without a field.
        finer = replace(self.settings, on_step=None, heartbeat=heartbeat)
        finer = paced(end, self.terms, finer, imag=True, care=CARE_IN_FIELDS)
        moments = [self.moment(other.visit(tau, end, finer)) for other in self.others.values()]
        chi_h, chi_2h = (
            (moments[2 * k] - moments[2 * k + 1]) / (2 * (k + 1) * self.field) for k in (0, 1)
        )
        if tau == end and abs(chi_h - chi_2h) > _LINEAR * abs(chi_h) + 1e-6 * tau * self.size**2:
            warn(
                f"At beta={2 * tau:g} the moment is not linear in a field of {self.field:.2g}, "
                "so the susceptibility is too small: the correlation length is very long. Stop at "
                "a higher temperature."
            )
        return psi, self.moment(psi), (4 * chi_h - chi_2h) / 3


def cell_operator(total: Expression, shown: Any, terms: Terms) -> Terms:
    """Return the sum of M over all unit cells, in the blocks of `terms`, if a field can couple."""
    try:
        return terms_like(Hamiltonian(terms.infinite.cell.each, total, infinite=True), terms)
    except ValueError as error:
        raise ValueError(f"A field cannot couple to operator={shown!r}. {error}") from None


def infinite_cooling(
    operator: Any, shown: Any, terms: Terms, quantities: Any, beta: float
) -> Callable[[Settings], MeasuredCooling]:
    """Choose the way to the susceptibility of M up to `beta`, given its `cell_operator`."""
    kept = all(conserves(operator, charges) for charges in tuned_charges(terms))
    if "susceptibility" not in quantities or (kept and sums_commute(terms, operator)):
        return partial(MeasuredCooling, operator, terms, quantities)
    check_without_mean(shown, terms)
    return partial(_InFields, operator, terms, quantities, beta=beta)
