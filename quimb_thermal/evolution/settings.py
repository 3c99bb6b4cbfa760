"""The keywords that every evolving call takes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from math import inf
from typing import Any

import numpy as np

from ..support import checks
from .cost import CostModel
from .trotter import STAGES

KEYWORDS = ("eps", "max_bond", "dt", "order", "on_step", "progbar", "cost_model", "max_memory")
PROCEDURE = 2


@dataclass(frozen=True)
class Settings:
    """Checked evolution keywords; docs/api.md describes them."""

    eps: float
    # The default threshold, and the default step for terms of scale 1.
    unit_eps: float
    unit_dt: float
    max_bond: int | None = None
    dt: float | None = None
    order: int = 4
    on_step: Callable[[float, np.ndarray, float, float], Any] | None = None
    progbar: bool | None = None
    cost_model: CostModel = field(default_factory=CostModel)
    max_memory: float | None = None
    # Cut every step into this many, also the shortened ones, to see the Trotter error.
    pieces: int = 1
    # Called many times a second, at moments when the run can be saved.
    heartbeat: Callable[[], Any] | None = None
    # The keywords that the user gave. The others may be adapted.
    chosen: frozenset[str] = frozenset()
    # The file format whose rules for steps and thresholds apply: 1 to finish a checkpoint of it.
    procedure: int = PROCEDURE

    def updated(self, **keywords: Any) -> "Settings":
        """Apply a user's keywords. None leaves a setting as it is."""
        for name in keywords.keys() - KEYWORDS:
            raise TypeError(f"Unknown keyword {name!r}. An evolution takes {', '.join(KEYWORDS)}.")
        given = {name: value for name, value in keywords.items() if value is not None}
        if "eps" in given:
            given["eps"] = checks.eps(given["eps"])
        for name in given.keys() & {"dt", "max_memory"}:
            given[name] = checks.positive(name, given[name])
        for name in given.keys() & {"max_bond", "order"}:
            given[name] = checks.integer(name, given[name], 1)
        if given.get("order", 4) not in STAGES:
            raise ValueError(f"order must be 2 or 4, not {given['order']}.")
        if not callable(given.get("on_step", print)):
            raise TypeError(
                "on_step must be a function of (time, bond_sizes, discarded_weight, cost), not "
                f"{given['on_step']!r}."
            )
        if not isinstance(given.get("cost_model", self.cost_model), CostModel):
            raise TypeError(f"cost_model must be a CostModel, not {given['cost_model']!r}.")
        return replace(self, **given, chosen=self.chosen | set(given))

    def largest_step(self, scale: float) -> float:
        """Return `dt`, or its default for terms of this scale."""
        return self.dt or (self.unit_dt / scale if scale else inf)

    def attrs(self, scale: float) -> dict[str, Any]:
        """Return the settings that a result depends on."""
        return {
            "eps": self.eps,
            "dt": self.largest_step(scale),
            "order": self.order,
            "max_bond": self.max_bond or 0,
            "cost_a": float(self.cost_model.a),
            "cost_b": float(self.cost_model.b),
        }


PURIFICATION = Settings(eps=1e-12, unit_eps=1e-12, unit_dt=0.125)
METTS = Settings(eps=1e-10, unit_eps=1e-10, unit_dt=0.05)
