"""Cool a purification, together with whatever its susceptibility d⟨M⟩/dh needs."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from math import exp, inf, log

import numpy as np

from ..engine.chain import Chain
from ..engine.mpo import Mpo, sum_of_sites
from ..engine.sums import add_applied
from ..engine.tdvp.environments import expectation
from ..evolution.integrators import evolver
from ..evolution.progress import Progress
from ..evolution.settings import Settings
from ..evolution.steps import count_steps, last_stop, paced
from ..methods.purification import infinite_temperature
from ..models.charges import components
from ..models.fingerprints import digest
from ..models.mpos import multiplied
from ..models.sites import Operator, is_hermitian
from ..models.terms import Terms, commutes

States = dict[str, Progress]


def mean(arrays: Iterable[np.ndarray], state: Chain) -> float:
    """Return the expectation of a Hermitian MPO, given by its site tensors."""
    return expectation(Mpo.from_arrays(arrays), state).real


class Cooling:
    """For an ``M = Σ operators[site]`` that commutes with H: χ is β times its variance."""

    def __init__(self, operators: np.ndarray, terms: Terms, settings: Settings) -> None:
        self.operators, self.terms, self.settings = operators, terms, settings
        self.fingerprint = digest(operators)
        self.restore({"state": infinite_temperature(terms)})

    def restore(self, states: States) -> None:
        """Go on from what `states` returned."""
        self._psi = evolver(states["state"], self.terms, self.settings, imag=True, both_legs=True)

    def states(self) -> States:
        """Return what a checkpoint must keep."""
        return {"state": self._psi.latest}

    def centred(self, state: Chain) -> np.ndarray:
        """Return the operators on each site of M - ⟨M⟩."""
        moment = mean(sum_of_sites(self.operators), state)
        return self.operators - moment / state.L * self.terms.sites.identities

    def at(self, tau: float, end: float, heartbeat: Callable[[], None]) -> tuple[Progress, float]:
        """Return the purification at the imaginary time `tau` on the way to `end`, and χ."""
        psi = self._psi.visit(tau, end, replace(self.settings, heartbeat=heartbeat))
        return psi, 2 * psi.t * mean(
            multiplied(*[sum_of_sites(self.centred(psi.state))] * 2), psi.state
        )


class _Kubo(Cooling):
    """For any M: χ from the derivative of the purification ψ under H - hM.

    That derivative is ``φ(τ) = ∫ exp(-(τ - s)H) M ψ(s) ds``, and ``χ = 2 Re ⟨ψ|M - ⟨M⟩|φ⟩``. φ
    cools alongside ψ and gains a term at each node of a Gauss rule, so no field has to be chosen.
    It is kept as one state for each charge that M adds.
    """

    @property
    def _step(self) -> float:
        # The steps of TDVP and of the fastest gates are too long for the quadrature.
        return min(self.settings.largest_step(self.terms.scale), 0.2 / (self.terms.scale or 1e-99))

    def restore(self, states: States) -> None:
        self._states = states

    def states(self) -> States:
        return self._states

    def _cooled(self, states: States, tau: float, settings: Settings) -> States:
        unseen = replace(settings, on_step=None)
        return {
            name: evolver(state, self.terms, settings if name == "state" else unseen, True).advance(
                tau
            )
            for name, state in states.items()
        }

    def _with_term(self, states: States, weight: float) -> States:
        psi, states = states["state"], dict(states)
        # A multiple of ψ does not change χ, but would swamp the rest of φ in the truncation.
        centred = self.centred(psi.state)
        split = [components(*pair) for pair in zip(centred, psi.state.charges, strict=True)]
        unit = psi.log_norm + log(weight)
        for charge in sorted(set().union(*split)):
            operators = np.array([parts.get(charge, 0 * centred[0]) for parts in split])
            old = states.pop(f"part{charge}", Progress(None, psi.t, -inf))
            state, log_norm = add_applied(
                old.state, exp(old.log_norm - unit), operators, charge, psi.state
            )
            if state:
                states[f"part{charge}"] = old._replace(state=state, log_norm=log_norm + unit)
        return states

    def _panel(self, states: States, end: float, settings: Settings) -> States:
        start = states["state"].t
        for node, weight in zip(*np.polynomial.legendre.leggauss(3), strict=True):
            states = self._cooled(states, start + (end - start) * (1 + node) / 2, settings)
            states = self._with_term(states, (end - start) * weight / 2)
        return self._cooled(states, end, settings)

    def at(self, tau: float, end: float, heartbeat: Callable[[], None]) -> tuple[Progress, float]:
        steady = paced(end, self.terms, self.settings, imag=True)
        # Three nodes are of sixth order, and in panels this long they lie less than a step apart.
        length = end / (count_steps(end, 2.5 * self._step) or 1)
        stop = last_stop(tau, length)
        while (reached := self._states["state"].t) < stop * (1 - 1e-9):
            following = stop if stop - reached < 1.5 * length else reached + length
            self._states = self._panel(self._states, following, steady)
            heartbeat()
        states = self._states
        if tau != stop:
            side = replace(steady if stop else self.settings, on_step=None)
            states = self._panel(states, tau, side)
        psi = states["state"]
        mpo = Mpo.from_arrays(sum_of_sites(self.centred(psi.state)))
        return psi, sum(
            2 * exp(part.log_norm - psi.log_norm) * psi.state.sandwich(mpo, part.state).real
            for name, part in sorted(states.items())
            if name != "state"
        )


def cooling_for(operator: Operator, terms: Terms, settings: Settings) -> Cooling:
    """Check the operator that the field couples to, and choose the way to its susceptibility."""
    # On mixed sites, a name means the sum over those that have it.
    having = [i for i, site in enumerate(terms.sites.each) if site.knows(operator)]
    operators = terms.sites.matrices(operator, having or None)
    if not all(map(is_hermitian, operators)) or any(
        map(terms.sites.is_odd, operators, range(terms.L))
    ):
        raise ValueError(
            "A susceptibility needs an operator that a field can couple to: Hermitian, and even in "
            f"fermions. {operator!r} is not."
        )
    if commutes(terms, sum_of_sites(operators)):
        return Cooling(operators, terms, settings)
    # The derivative is cooled from one side, which takes steps as short as those of real time.
    return _Kubo(operators, terms, settings.suited(terms, imag=settings.route != "fast"))
