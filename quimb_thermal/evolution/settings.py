"""The keywords that every evolving call takes."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from math import inf, sqrt
from typing import Any, NamedTuple

import numpy as np

from ..engine import Backend
from ..models.bonds import BondTerms
from ..models.terms import Terms, written_sites
from ..support import checks
from .cost import CostModel
from .trotter import STAGES

KEYWORDS = (
    "eps", "max_bond", "dt", "order", "integrator", "on_step", "progbar", "cost_model",
    "max_memory", "workers", "backend", "symmetry",
)  # fmt: skip
_CHOICES = {"integrator": ("auto", "tebd", "tdvp"), "symmetry": ("auto", "abelian", "none")}
# ln of the number of states of 20 spins ½.
_SMALL_SYSTEM = 13.8


class Defaults(NamedTuple):
    """The threshold and the largest step, for terms of scale 1.

    Early truncations cost little to avoid and spoil all that follows. So a threshold that is
    `ramped` grows as the square of the time, and has its value only at the end; under TDVP, from
    the time 1 on. It also `refines` infinite states: see `steps.refined`.
    """

    eps: float
    dt: float
    ramped: bool = False
    refines: bool = True


@dataclass(frozen=True)
class Settings:
    """Checked evolution keywords; docs/api.md describes them."""

    # The defaults in imaginary and real time, for the paper's gates, the fastest gates, and TDVP.
    routes: Mapping[str, tuple[Defaults, Defaults]]
    eps: float
    # The route that `suited` has chosen, with its default step.
    route: str
    unit_dt: float
    # The time from which eps applies in full: 0 for at once, and inf for the evolution's end.
    ramp: float = 0.0
    # Whether the threshold is lower on the small bonds of an infinite state: see `steps.refined`.
    refines: bool = False
    integrator: str = "auto"
    symmetry: str = "auto"
    max_bond: int | None = None
    dt: float | None = None
    order: int = 4
    on_step: Callable[[float, np.ndarray, float, float], Any] | None = None
    progbar: bool | None = None
    cost_model: CostModel = field(default_factory=CostModel)
    max_memory: float | None = None
    workers: int | None = None
    backend: Backend | None = None
    # Cut every step into this many, also the shortened ones, to see the Trotter error.
    pieces: int = 1
    # End a step on every listed time, in place of reaching it by a side step.
    lands: bool = False
    # Called many times a second, at moments when the run can be saved.
    heartbeat: Callable[[], Any] | None = None
    # The keywords that the user gave. The others may be adapted.
    chosen: frozenset[str] = frozenset()

    @classmethod
    def of(cls, **routes: tuple[Defaults, Defaults]) -> "Settings":
        """Make the settings of a method with no keywords given."""
        eps, dt, *_ = routes["paper"][0]
        return cls(routes, eps, "paper", dt)

    def suited(self, terms: Terms, imag: bool) -> "Settings":
        """Choose the route for these terms, and take its defaults."""
        gates = isinstance(terms, BondTerms)
        if self.integrator == "tebd" and not gates:
            raise ValueError(
                "integrator='tebd' needs nearest-neighbour terms on an open chain of equal sites, "
                f"which {terms.description} does not have. Use integrator='tdvp' or 'auto'."
            )
        if self.integrator == "tdvp" and terms.infinite:
            raise ValueError("An infinite system is evolved by gates. Leave out integrator='tdvp'.")
        route = "paper" if self.chosen & {"dt", "order"} else "fast"
        route = route if gates and self.integrator != "tdvp" else "tdvp"
        if self.backend:
            self._check_backend(terms, route)
        eps, unit_dt, ramped, refines = self.routes[route][not imag]
        if route == "fast":
            eps, unit_dt = self._balanced(terms, eps, unit_dt, imag)
        return replace(
            self,
            route=route,
            eps=self.eps if "eps" in self.chosen else eps,
            unit_dt=unit_dt,
            ramp=inf if ramped and "eps" not in self.chosen else 0.0,
            refines=ramped and refines and "eps" not in self.chosen and bool(terms.infinite),
        )

    def _check_backend(self, terms: Terms, route: str) -> None:
        causes = {
            "is infinite": terms.infinite,
            "has fixed= or mean=": terms.ensemble,
            "is evolved by TDVP": route == "tdvp",
        }
        for cause in (cause for cause, holds in causes.items() if holds):
            raise ValueError(
                f"backend= serves gates on open nearest-neighbour chains of equal sites, in the "
                f"grand canonical ensemble, but {terms.description} {cause}. Leave out "
                "backend=, also in the call that made the state, to use the compiled engine."
            )

    def _balanced(self, terms: Terms, eps: float, dt: float, imag: bool) -> tuple[float, float]:
        """Adapt the fastest gates' defaults, so that the Trotter error is not what dominates."""
        # A small system loses little to truncation, and costs little.
        size = 1.0 if terms.infinite else min(sqrt(terms.sites.log_dimension / _SMALL_SYSTEM), 1.0)
        # The Trotter error, as dt⁴, keeps pace with that of truncation, as √eps.
        looser = (self.eps / eps) ** (1 / 8) if "eps" in self.chosen else 1.0
        # b has its largest elements on the rarest states.
        bosons = any(site.kind == "boson" for site in written_sites(terms).kinds)
        longest = size * (1.0 if imag else 2.0)
        return eps * size**4 / (4 if bosons else 1), dt * max(min(looser * size, longest), 1 / 4)

    def updated(self, **keywords: Any) -> "Settings":
        """Apply a user's keywords. None leaves a setting as it is."""
        if keywords.keys() & {"fixed", "mean"}:
            raise TypeError(
                "This call takes no fixed= or mean=. A state keeps the ensemble that purify gave "
                "it; mean= is for purify, thermodynamics and estimate. Elsewhere add -mu N to H."
            )
        for name in keywords.keys() - KEYWORDS:
            raise TypeError(f"Unknown keyword {name!r}. An evolution takes {', '.join(KEYWORDS)}.")
        given = {name: value for name, value in keywords.items() if value is not None}
        if "eps" in given:
            given["eps"] = checks.eps(given["eps"])
        for name in given.keys() & {"dt", "max_memory"}:
            given[name] = checks.positive(name, given[name])
        for name in given.keys() & {"max_bond", "order", "workers"}:
            given[name] = checks.integer(name, given[name], 1)
        if "backend" in given:
            given["backend"] = Backend.of(given["backend"])
        if given.get("order", 4) not in STAGES:
            raise ValueError(f"order must be 2 or 4, not {given['order']}.")
        for key, choices in _CHOICES.items():
            if not isinstance(name := given.get(key, "auto"), str) or name not in choices:
                raise ValueError(f"Unknown {key} {name!r}. Choose {', '.join(choices)}.")
        if not callable(given.get("on_step", print)):
            raise TypeError(
                "on_step must be a function of (time, bond_sizes, discarded_weight, cost), not "
                f"{given['on_step']!r}."
            )
        if not isinstance(given.get("cost_model", self.cost_model), CostModel):
            raise TypeError(f"cost_model must be a CostModel, not {given['cost_model']!r}.")
        return replace(self, **given, chosen=self.chosen | set(given))

    @property
    def is_rough(self) -> bool:
        """Whether the user may have traded accuracy for time."""
        return bool(self.chosen & {"eps", "dt", "order", "max_bond"})

    def largest_step(self, scale: float) -> float:
        """Return `dt`, or its default for terms of this scale."""
        return self.dt or (self.unit_dt / scale if scale else inf)

    def attrs(self, scale: float) -> dict[str, Any]:
        """Return the settings that a result depends on."""
        return {
            "integrator": "tdvp" if self.route == "tdvp" else "tebd",
            "eps": self.eps,
            "dt": self.largest_step(scale),
            "order": self.order,
            "max_bond": self.max_bond or 0,
            "cost_a": float(self.cost_model.a),
            "cost_b": float(self.cost_model.b),
        } | ({"backend": self.backend.name} if self.backend else {})


PURIFICATION = Settings.of(
    paper=(Defaults(1e-12, 0.125),) * 2,
    fast=(Defaults(4e-11, 0.9, ramped=True), Defaults(1e-11, 0.5)),
    tdvp=(Defaults(1e-11, 2.0, ramped=True), Defaults(1e-11, 0.5)),
)
METTS = Settings.of(
    paper=(Defaults(1e-10, 0.05),) * 2,
    fast=(Defaults(1e-8, 0.67), Defaults(3e-9, 0.5)),
    tdvp=(Defaults(1e-9, 2.0), Defaults(1e-9, 0.5)),
)
# A user's pure state may hardly overlap the low levels, and imaginary time magnifies what it loses.
# At METTS's thresholds, two of 2,000 random problems were off by 4e-4 and 9e-4; at these, by 2e-5.
PURE_COOLING = Settings.of(paper=(Defaults(1e-13, 0.05),) * 2, tdvp=(Defaults(1e-12, 2.0),) * 2)
# Fluctuations sum the errors of a correlator over all distances, and multiply them by β.
THERMODYNAMICS = Settings.of(
    paper=(Defaults(1e-14, 0.125),) * 2,
    fast=(Defaults(5e-13, 0.5, ramped=True), Defaults(1e-13, 0.25)),
    tdvp=(Defaults(1e-12, 2.0, ramped=True), Defaults(1e-12, 2.0)),
)
