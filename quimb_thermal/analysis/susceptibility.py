"""Cool a purification, together with whatever its susceptibility d⟨M⟩/dh needs."""

from collections.abc import Callable
from dataclasses import replace
from math import exp, log
from typing import Any

import numpy as np

from ..engine import Mpo, Rule, TdvpStep
from ..evolution.chemical_potential import explained_variance, tuned
from ..evolution.defaults import CARE_IN_FIELDS
from ..evolution.integrators import CoolingAtMean, cooler, evolver, infinite_temperature
from ..evolution.progress import Progress
from ..evolution.settings import Settings
from ..evolution.steps import count_steps, last_stop, paced
from ..models.bonds import BondTerms
from ..models.charges import mpo_conserves
from ..models.ensembles import charges_of
from ..models.hamiltonian import Hamiltonian
from ..models.terms import Terms, blend, commutes, period_of, sums_commute, terms_like
from ..observables.quantities import Table
from ..support.errors import warn
from .energy_slope import EnergySlope

States = dict[str, Progress]
Heartbeat = Callable[[], None]

# The field h, as β h |M| on one block of sites. χ is measured at ±h and ±2h, and errs as h⁴.
_FIELD = 0.02
_FIELDS = {"field1": 1, "field-1": -1, "field2": 2, "field-2": -2}
# A warning comes if the χ at h and at 2h differ by more than this share.
_LINEAR = 1e-2


class MeasuredCooling:
    """A cooling that gives ⟨H⟩, its variance, ⟨M⟩ and χ at each β on its way.

    Here M commutes with H, so ``χ = β (⟨M²⟩ - ⟨M⟩²)``. Subclasses serve any other M.
    """

    def __init__(self, table: Table, operator: Any, settings: Settings) -> None:
        self.operator, self.terms, self.settings = operator, table.terms, settings
        self.quantities = table.quantities  # what none needs is not measured, and counts as 0
        self._hamiltonian, self._total = self.terms.mpo(), list(operator.mpo())
        self.slope = EnergySlope(self.terms, settings, self._tuned_energy)
        self.restore({"state": infinite_temperature(self.terms, settings)})

    def restore(self, states: States) -> None:
        """Go on from what `states` returned."""
        self.main = cooler(states["state"], self.terms, self.settings)
        if isinstance(self.main, CoolingAtMean):
            self.main.lead = self.slope.lead

    def states(self) -> States:
        """Return what a checkpoint must keep."""
        return {"state": self.main.latest}

    def moment(self, psi: Progress) -> float:
        """Return ⟨M⟩."""
        if not {"moment", "susceptibility"} & set(self.quantities):
            return 0.0
        return psi.state.mean(self._total) / period_of(self.terms)

    def visit(self, tau: float, end: float, heartbeat: Heartbeat) -> Progress:
        """Return the purification at the imaginary time `tau`, on the way to `end`."""
        settings = replace(self.settings, heartbeat=heartbeat)
        self.slope.lead(self.main, tau, end, settings)
        return self.main.visit(tau, end, settings)

    def at(self, tau: float, end: float, heartbeat: Heartbeat) -> tuple[Progress, float, float]:
        """Return the purification that `visit` gives, ⟨M⟩ and χ."""
        psi = self.visit(tau, end, heartbeat)
        moment, period = self.moment(psi), period_of(self.terms)
        if "susceptibility" not in self.quantities:
            return psi, moment, 0.0
        centred = self.operator.mpo(moment * period)
        return psi, moment, 2 * tau * psi.state.covariance(centred, centred) / period

    def energy(self, psi: Progress) -> float:
        """Return ⟨H⟩."""
        return psi.state.mean(self._hamiltonian) / period_of(self.terms)

    def _tuned_energy(self, psi: Progress) -> float:
        """Return ⟨H⟩ with μ tuned to the requested means, which states on the way miss slightly."""
        ensemble = self.terms.ensemble
        return self.energy(tuned(psi, ensemble) if ensemble and ensemble.mean else psi)

    def variance(self, psi: Progress, energy: float) -> float:
        """Return the variance of H about its mean `energy`, at constant mean totals."""
        if "heat_capacity" not in self.quantities:
            return 0.0
        if slope := self.slope.in_place_of(2 * psi.t):
            return slope[0]
        terms, state, period = self.terms, psi.state, period_of(self.terms)
        energy *= period
        if isinstance(terms, BondTerms):
            centred = terms.mpo(energy)
            variance = state.covariance(centred, centred)
        else:  # the square of a general MPO has too many channels
            rule = Rule.of(self.settings.eps, self.settings.max_bond)
            variance = TdvpStep(state, terms, 1 / (terms.scale or 1.0), rule).variance()
        if terms.ensemble and terms.ensemble.mean:
            variance -= explained_variance(state, terms.mpo(energy), terms.ensemble)
        return variance / period


class _Kubo(MeasuredCooling):
    """For any M of a finite system: χ from the derivative of the purification ψ under H - hM.

    That derivative is ``φ(τ) = ∫ exp(-(τ - s)H) M ψ(s) ds``, and ``χ = 2 Re ⟨ψ|M - ⟨M⟩|φ⟩``. φ
    cools alongside ψ and gains a term at each node of a Gauss rule, so no field has to be chosen.
    It is kept as one state for each charge that M adds.
    """

    def __init__(self, table: Table, operator: Any, settings: Settings) -> None:
        # φ is cooled from one side only, for which the fast gates need the steps of real time.
        settings = settings.suited(table.terms, imag=settings.route != "fast")
        super().__init__(table, operator, settings)

    def restore(self, states: States) -> None:
        self._states = states

    def states(self) -> States:
        return self._states

    def _cooled(self, states: States, t: float, settings: Settings) -> States:
        quiet = replace(settings, on_step=None)
        return {
            name: evolver(part, self.terms, settings if name == "state" else quiet, True).advance(t)
            for name, part in states.items()
        }

    def _with_term(self, states: States, weight: float) -> States:
        """Add ``weight × (M - ⟨M⟩) ψ`` to φ."""
        psi, states = states["state"], dict(states)
        unit = psi.log_norm + log(weight)
        # A multiple of ψ does not change χ, but would swamp the rest of φ in the truncation.
        centred = self.operator.plus(-self.moment(psi))
        for charge, part in centred.by_charge(psi.state.charges).items():
            mpo, old = Mpo.from_arrays(part.mpo()), states.pop(f"part{charge}", None)
            so_far = (old.state, exp(old.log_norm - unit)) if old else (None, 0.0)
            state, log_norm = psi.state.apply(mpo, *so_far)
            if state:
                part_so_far = old or Progress(state, psi.t)
                states[f"part{charge}"] = part_so_far._replace(
                    state=state, log_norm=log_norm + unit
                )
        return states

    def _panel(self, states: States, end: float, settings: Settings) -> States:
        """Cool ψ and φ to `end`, and integrate over that interval with three Gauss nodes."""
        start = states["state"].t
        for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
            states = self._cooled(states, start + (end - start) * (1 + node) / 2, settings)
            states = self._with_term(states, (end - start) * weight / 2)
        return self._cooled(states, end, settings)

    def at(self, tau: float, end: float, heartbeat: Heartbeat) -> tuple[Progress, float, float]:
        steady, scale = paced(end, self.terms, self.settings, imag=True), self.terms.scale
        # The steps of TDVP and of the fastest gates are too long for the quadrature.
        step = min(self.settings.largest_step(scale), 0.2 / (scale or 1e-99))
        # Three nodes are of sixth order, and in panels this long they lie less than a step apart.
        length = end / (count_steps(end, 2.5 * step) or 1) / self.settings.pieces
        stop = last_stop(tau, length)
        while (reached := self._states["state"].t) < stop * (1 - 1e-9):
            following = stop if stop - reached < 1.5 * length else reached + length
            self._states = self._panel(self._states, following, steady)
            self.slope.note(self._states["state"], length)
            heartbeat()
        states = self._states
        if tau != stop:
            side = replace(steady if stop else self.settings, on_step=None)
            states = self._panel(states, tau, side)
        psi = states["state"]
        moment = self.moment(psi)
        mpo = Mpo.from_arrays(self.operator.mpo(moment))
        parts = (part for name, part in sorted(states.items()) if name != "state")
        susceptibility = sum(
            2 * exp(part.log_norm - psi.log_norm) * psi.state.sandwich(mpo, part.state).real
            for part in parts
        )
        return psi, moment, susceptibility


class _InFields(MeasuredCooling):
    """For any M of an infinite system: χ by Richardson's rule, from four states in small fields."""

    def __init__(self, table: Table, operator: Terms, settings: Settings) -> None:
        terms, beta = table.terms, table.betas[-1]
        self.size, scale = operator.width / 2 or 1.0, terms.scale or 1 / (beta or 1.0)
        self.field = _FIELD / self.size / max(beta, 1 / scale) / settings.pieces
        self.shifted = {
            name: blend((terms, operator), (1.0, -k * self.field), terms.sites)
            for name, k in _FIELDS.items()
        }
        super().__init__(table, operator, settings)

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


def _cell_operator(table: Table) -> Terms:
    """Return the sum of M over all unit cells, in the state's blocks, if a field can couple."""
    try:
        total = Hamiltonian(table.terms.infinite.cell.each, table.total, infinite=True)
        return terms_like(total, table.terms)
    except ValueError as error:
        raise ValueError(f"A field cannot couple to operator={table.operator!r}. {error}") from None


def cooling_for(table: Table) -> tuple[type[MeasuredCooling], Any]:
    """Choose the way to the susceptibility, and return it with the operator M that it takes."""
    terms, responds = table.terms, "susceptibility" in table.quantities
    totals: Any = terms.ensemble.tuned if terms.ensemble and terms.ensemble.mean else []
    if terms.infinite:
        operator: Any = _cell_operator(table)
        kept = (operator.conserves(charges_of(total)) for total in totals)
        is_plain = not responds or (all(kept) and sums_commute(terms, operator))
    else:
        operator, mpo = table.field()
        kept = (mpo_conserves(mpo, charges_of(total)) for total in totals)
        is_plain = not responds or (all(kept) and commutes(terms, mpo))
    if len(totals) and not is_plain:
        raise ValueError(
            f"With mean=, the susceptibility needs an operator that commutes with H and with the "
            f"totals, which {table.operator!r} does not. Add the chemical potential to H and leave "
            "out mean=, choose operator='n', or leave the susceptibility out of quantities=."
        )
    return MeasuredCooling if is_plain else _InFields if terms.infinite else _Kubo, operator
