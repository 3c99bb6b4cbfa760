"""Cool a purification, together with whatever its susceptibility d⟨M⟩/dh needs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import exp, log
from typing import Any

import numpy as np

from ..engine import Mpo, Rule, TdvpStep
from ..evolution.chemical_potential import CoolingAtMean, explained_variance, tuned
from ..evolution.integrators import cooler, evolver, infinite_temperature
from ..evolution.progress import Progress
from ..evolution.settings import Settings
from ..evolution.steps import count_steps, last_stop, paced
from ..models.bonds import BondTerms
from ..models.charges import mpo_conserves
from ..models.ensembles import charges_of
from ..models.products import Products
from ..models.terms import Terms, commutes, period_of
from ..observables.quantities import field_mpo
from .energy_slope import EnergySlope

States = dict[str, Progress]
Heartbeat = Callable[[], None]


class MeasuredCooling:
    """A cooling that gives ⟨H⟩, its variance, ⟨M⟩ and χ at each β on its way.

    Here M commutes with H, so ``χ = β (⟨M²⟩ - ⟨M⟩²)``. Subclasses serve any other M.
    """

    def __init__(self, operator: Any, terms: Terms, quantities: Any, settings: Settings) -> None:
        self.operator, self.terms, self.settings = operator, terms, settings
        self.quantities = quantities  # what none of them needs is not measured, and counts as 0
        self._hamiltonian, self._total = terms.mpo(), list(operator.mpo())
        self.slope = EnergySlope(terms, settings, self._tuned_energy)
        self.restore({"state": infinite_temperature(terms, settings)})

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
    """For any M: χ from the derivative of the purification ψ under H - hM.

    That derivative is ``φ(τ) = ∫ exp(-(τ - s)H) M ψ(s) ds``, and ``χ = 2 Re ⟨ψ|M - ⟨M⟩|φ⟩``. φ
    cools alongside ψ and gains a term at each node of a Gauss rule, so no field has to be chosen.
    It is kept as one state for each charge that M adds.
    """

    def __init__(self, operator: Any, terms: Terms, quantities: Any, settings: Settings) -> None:
        # φ is cooled from one side only, for which the fast gates need the steps of real time.
        settings = settings.suited(terms, imag=settings.route != "fast")
        super().__init__(operator, terms, quantities, settings)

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


def tuned_charges(terms: Terms) -> list[np.ndarray]:
    """Return the charges ``[site, state]`` of each N in the terms -μN that `mean` adds."""
    ensemble = terms.ensemble
    return list(map(charges_of, ensemble.tuned)) if ensemble and ensemble.mean else []


def check_without_mean(shown: Any, terms: Terms) -> None:
    """Refuse `mean` for an operator that does not commute with H - μN."""
    if terms.ensemble and terms.ensemble.mean:
        raise ValueError(
            f"With mean=, the susceptibility needs an operator that commutes with H and with the "
            f"totals, which {shown!r} does not. Add the chemical potential to H and leave out "
            "mean=, choose operator='n', or leave the susceptibility out of quantities=."
        )


def cooling_for(
    operator: Products, shown: Any, terms: Terms, quantities: Any
) -> Callable[[Settings], MeasuredCooling]:
    """Choose the way to the susceptibility of the M that a user gave as `shown`."""
    mpo = field_mpo(operator, shown, terms, quantities)
    if "susceptibility" not in quantities or (
        commutes(terms, mpo) and all(mpo_conserves(mpo, q) for q in tuned_charges(terms))
    ):
        return partial(MeasuredCooling, operator, terms, quantities)
    check_without_mean(shown, terms)
    return partial(_Kubo, operator, terms, quantities)
