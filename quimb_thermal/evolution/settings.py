"""The keywords that every evolving call takes, and the route and the symmetry that they select."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np

from ..engine import U1, Backend, Frame, QuimbMps, State, find_frame
from ..models.bonds import BondTerms
from ..models.charges import ABSENT, group_name
from ..models.terms import Terms
from ..support import checks
from ..support.limits import LIMITS
from . import defaults
from .cost import CostModel

KEYWORDS = (
    "eps", "max_bond", "dt", "order", "integrator", "on_step", "progbar", "cost_model",
    "max_memory", "workers", "backend", "symmetry",
)  # fmt: skip
_CHOICES = {
    "integrator": ("auto", "tebd", "paper", "tdvp"),
    "symmetry": ("auto", "abelian", "none"),
}


def _fixed_totals(terms: Terms) -> int:
    return len(terms.ensemble.fixed) if terms.ensemble else 0


@dataclass(frozen=True)
class Settings:
    """Checked evolution keywords; docs/api.md describes them."""

    routes: defaults.Routes
    # The route that `suited` has chosen, its defaults for these terms, and the nominal threshold.
    route: str
    usual: defaults.Defaults
    eps: float
    # Once it is set, every part of an evolution keeps to it: see `steps.paced`.
    pace: defaults.Pace | None = None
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
    # Go on as the checkpoints up to format 3 began: they merge the sites of every infinite system
    # for gates, and know a drive by steps that are laid out in another way.
    old_format: bool = False
    # Called many times a second, at moments when the run can be saved.
    heartbeat: Callable[[], Any] | None = None
    # The keywords that the user gave. The others may be adapted.
    chosen: frozenset[str] = frozenset()

    @classmethod
    def of(cls, routes: defaults.Routes) -> "Settings":
        """Make the settings of a method with no keywords given."""
        usual = routes["paper"][0]
        return cls(routes, "paper", usual, usual.eps)

    @property
    def follows_paper(self) -> bool:
        """Whether the keywords ask for the paper's procedure, wherever gates can serve."""
        return self.integrator == "paper" or bool(self.chosen & {"dt", "order"})

    @property
    def merged(self) -> float:
        """The most states into which the sites of an infinite system are merged, to take gates."""
        if self.old_format or self.integrator in ("tebd", "paper"):
            return inf
        if self.integrator == "tdvp":
            return 1
        return LIMITS["states in a block"] if self.follows_paper else defaults.MERGED_STATES

    def suited(self, terms: Terms, imag: bool) -> "Settings":
        """Choose the route for these terms, and take its defaults."""
        gates = isinstance(terms, BondTerms)
        # An infinite state whose sites were not merged can go on only by TDVP.
        if self.integrator in ("tebd", "paper") and not gates and not terms.infinite:
            raise ValueError(
                f"integrator={self.integrator!r} needs nearest-neighbour terms on an open chain of "
                f"equal sites, which {terms.description} does not have. Use integrator='tdvp' or "
                "'auto'."
            )
        route = "paper" if self.follows_paper else "fast"
        route = route if gates and self.integrator != "tdvp" else "tdvp"
        if self.backend:
            self._check_backend(terms, route)
        usual, eps = self.routes[route][not imag], self.eps if "eps" in self.chosen else None
        usual = usual.balanced(terms, eps, imag) if route == "fast" else usual
        return replace(self, route=route, usual=usual, eps=usual.eps if eps is None else eps)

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
        if given.get("order", 4) not in (2, 4):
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
    def _may_reduce(self) -> bool:
        """Whether a symmetry beyond U(1) may be used.

        The paper's procedure truncates single states of an operator's multiplet, which breaks it.
        """
        return self.route != "paper" and self.symmetry != "none" and not self.backend

    def frame_for(self, terms: Terms) -> Frame:
        """Return the frame in which a purification starts."""
        if not self._may_reduce:
            return U1
        return find_frame(terms, self.symmetry == "abelian", self.route == "fast")

    def restricted(self, state: State, terms: Terms) -> State:
        """Return a state with no more symmetry than is allowed. Fixed totals always stay."""
        if self.symmetry == "none" and not _fixed_totals(terms):
            return state.without_charges()
        allowed = self._may_reduce and (self.symmetry == "auto" or state.frame.is_abelian)
        keeps = allowed and state.frame.evolves(terms, gates=self.route == "fast")
        return state if keeps else state.unreduced()

    def symmetry_of(self, state: State, terms: Terms) -> str:
        """Name the group that a purification's blocks use."""
        if state.frame.name:
            return state.frame.name
        if self.symmetry == "none" and _fixed_totals(terms):
            return self.sampled_symmetry(terms, False)
        charged = not isinstance(state, QuimbMps) and (state.charges % ABSENT).any()
        return group_name({"U(1)": terms.rank if charged else 0})

    def sampled_symmetry(self, terms: Terms, has_sz: bool) -> str:
        """Name the group that the blocks of METTS use, which may each have a definite Sᶻ."""
        used = _fixed_totals(terms) or (self.symmetry != "none" and not self.backend)
        return group_name({"U(1)": _fixed_totals(terms) + bool(has_sz and used)})

    def largest_step(self, scale: float) -> float:
        """Return `dt`, or its default for terms of this scale."""
        return self.dt or (self.usual.dt / scale if scale else inf)

    def attrs(self, scale: float) -> dict[str, Any]:
        """Return the settings that a result depends on."""
        gates = "paper" if self.integrator == "paper" else "tebd"
        return {
            "integrator": "tdvp" if self.route == "tdvp" else gates,
            "eps": self.eps,
            "dt": self.largest_step(scale),
            "order": self.order,
            "max_bond": self.max_bond or 0,
            "cost_a": float(self.cost_model.a),
            "cost_b": float(self.cost_model.b),
        } | ({"backend": self.backend.name} if self.backend else {})


PURIFICATION = Settings.of(defaults.PURIFICATION)
METTS = Settings.of(defaults.METTS)
PURE_COOLING = Settings.of(defaults.PURE_COOLING)
THERMODYNAMICS = Settings.of(defaults.THERMODYNAMICS)
