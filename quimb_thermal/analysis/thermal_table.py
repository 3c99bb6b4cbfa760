"""The table of `thermodynamics`: from one cooling, or with errors from a ladder of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from ..evolution.progress import warn_if_capped
from ..evolution.settings import Settings
from ..evolution.symmetries import symmetry_of
from ..files.checkpoint import Section
from ..methods.diagnostics import Diagnostics
from ..models.products import bind_expression
from ..models.terms import extent_of
from ..observables.labels import magnitude, model_attrs
from ..observables.quantities import field_operator, functions_of, over_betas, table_attrs, table_of
from ..support.errors import silenced, warn
from .estimation.bounds import ROUNDING, finite
from .estimation.climbing import climb
from .estimation.ladder import Ladder
from .estimation.request import Goal, Request
from .estimation.rungs import Fineness, Rung
from .infinite_susceptibility import cell_operator, infinite_cooling
from .susceptibility import cooling_for
from .tabulation import Columns, Tabulator

# A site's entropy or heat capacity may be below zero by this, times 1 + β × scale, unwarned.
_NEGATIVE = 1e-5


def _negative_values(betas: np.ndarray, values: Mapping[str, Any], slack: Mapping[str, Any]) -> str:
    """Say where the entropy or the heat capacity is below zero by more than its `slack`."""
    sentences = []
    for name in ("entropy", "heat_capacity"):
        if name in values and (wrong := values[name] < -slack[name]).any():
            sentences.append(
                f"The {name.replace('_', ' ')} is negative, down to {values[name].min():.2g} and "
                f"first at beta={betas[wrong][0]:g}, which no thermal state allows."
            )
    return " ".join(sentences)


@dataclass
class TableRequest(Request):
    """A checked call of `thermodynamics`. M is the `operator`, and as an expression `total`."""

    per_site: bool
    quantities: tuple[str, ...]
    operator: Any
    slopes: ClassVar = {"heat_capacity": "energy"}

    def __post_init__(self) -> None:
        super().__post_init__()
        terms, quantities = self.terms, self.quantities
        self.operator, self.total = shown, total = field_operator(self.operator, terms)
        if terms.infinite:
            self.bound: Any = cell_operator(total, shown, terms)
            self.cooling = infinite_cooling(self.bound, shown, terms, quantities, self.betas[-1])
        else:
            self.bound = bind_expression(total, terms.sites)
            self.cooling = cooling_for(self.bound, shown, terms, quantities)
        self.moment = magnitude(total, terms) or 1.0
        # The size of the terms that add up to the entropy.
        self._size = (1 if self.per_site else extent_of(terms)) * (1 + self.betas * terms.scale)

    def _functions(self, columns: Columns, *more: str) -> dict[str, Any]:
        names = dict.fromkeys([*self.quantities, *more])
        return functions_of(columns, self.betas, self.terms, self.per_site, names)

    def _columns(self, settings: Settings, run: Section) -> tuple[Columns, dict[str, Any]]:
        """Cool once. Returns what was measured, and the attributes of the result."""
        terms, diagnostics = self.terms, Diagnostics(self.terms, settings)
        cooling = partial(self.cooling, replace(settings, progbar=False))
        tabulator = Tabulator(cooling, self.observables, self.moment, settings.progbar, diagnostics)
        columns, ends = tabulator.on_grid(self.betas, run)
        worst = max(ends.values(), key=lambda end: end.capped_weight)
        values = self._functions(columns, "entropy")
        # Under a cap any negative value is named. Without one, small errors pass as usual.
        slack = self._size * (ROUNDING if worst.capped_weight else _NEGATIVE)
        negative = _negative_values(self.betas, values, dict.fromkeys(values, slack))
        if worst.capped_weight:
            since = 2 * worst.capped_from
            warn_if_capped(settings.max_bond, worst.capped_weight, since, "beta", negative)
        elif negative:
            warn(f"{negative} Lower eps and any dt, or stop at a higher temperature.", topic="sign")
        attrs = model_attrs("purification", terms) | settings.attrs(terms.scale)
        attrs |= table_attrs(self.operator, self.per_site or bool(terms.infinite))
        symmetry = symmetry_of(ends["state"].state, terms, settings)
        return columns, attrs | {"cost": ends["state"].cost, "symmetry": symmetry}

    def _wrap(self, key: str, values: np.ndarray) -> xr.DataArray:
        labels = self.measurements[key].labels if key in self.measurements else None
        return over_betas(values, labels, model_attrs("purification", self.terms))

    def once(self, run: Section) -> xr.Dataset:
        """Return the result of one cooling."""
        columns, attrs = self._columns(self.settings, run)
        values = self._functions(columns)
        values |= {key: columns[f"value{k}"] for k, key in enumerate(self.observables)}
        variables = {key: self._wrap(key, value) for key, value in values.items()}
        bonds, lost = columns["max_bond"].astype(int), columns["discarded_weight"]
        return table_of(variables, attrs, self.betas, max_bond=bonds, discarded_weight=lost)

    def run(self, fineness: Fineness, settings: Settings, section: Section) -> Rung:
        """Cool once, and read the functions and the observables."""
        with silenced("sign"):  # the result of all rungs is what counts
            columns, attrs = self._columns(settings.suited(self.terms, imag=True), section)

        def functions(columns: Columns) -> Columns:
            """The bound on the heat capacity needs that on the energy."""
            return self._functions(columns, *["energy"] * ("heat_capacity" in self.quantities))

        values, moment, scale = functions(columns), self.moment, self.terms.scale

        def propagated(sizes: Mapping[str, Any]) -> Columns:
            """Return how far each function moves if the columns move by these `sizes`."""
            moved = [functions(columns | {k: columns[k] + sizes[k]}) for k in columns if k in sizes]
            return {
                k: sum(abs(finite(m[k]) - finite(value)) for m in moved)
                for k, value in values.items()
            }

        # How far one lost coupling can move each column, which gives each `Reading.unit`.
        warm = np.minimum(self.betas * scale, 1.0)
        thermal = self.thermal_energy(columns["discarded_weight"])
        sizes = {"log_z": warm, "energy": thermal, "variance": thermal**2}
        # n aligned moments have n times Curie's χ, and one lost coupling moves 2n² of its terms.
        pair = self.betas * moment**2
        curie = pair / 4 * extent_of(self.terms)
        aligned = columns["susceptibility"] / np.maximum(curie, 1e-300)
        sizes["moment"] = moment * np.maximum(aligned, 1.0)
        if "susceptibility" not in self.quantities:
            sizes["moment"] = self.unit_of(self.total, columns["moment"])
        sizes["susceptibility"] = pair * np.maximum(2 * aligned**2, 1.0)
        units = propagated(sizes | {"alphas": warm[:, None]})
        # A large constant in H cancels in the entropy and the variance, but its rounding does not.
        rounding = ROUNDING * np.abs(columns["energy"])
        known = {name: columns[f"{name}_err"] for name in columns if f"{name}_err" in columns}
        of_variance = rounding * scale + columns["slope_error"]
        for name, least in [("energy", rounding), ("variance", of_variance)]:
            known[name] = known.get(name, 0.0) + least
        errors = propagated(known)
        found = {key: (value, units[key], errors[key]) for key, value in values.items()}
        return self.read(fineness, columns, attrs, **found)

    def within(self, goal: Goal, run: Section) -> xr.Dataset:
        """Return the result of as many coolings as a `goal` needs, with its errors."""
        outcome = climb(Ladder(self, goal, run))
        last, bounds = outcome.verdict.last, outcome.verdict.bounds
        values = {name: bound.values for name, bound in bounds.items()}
        # A value that has met `tol` may lie below zero within its bar.
        slack = {
            name: bound.error if outcome.trusted else _NEGATIVE * self._size
            for name, bound in bounds.items()
        }
        if negative := _negative_values(self.betas, values, slack):
            warn(f"{negative} Ask for or allow more accuracy, or stop at a higher temperature.")
        variables = outcome.variables(self._wrap)
        for name in () if "energy" in self.quantities else ("energy", "energy_err", "energy_rungs"):
            variables.pop(name, None)
        along = {"max_bond": last.bonds, "discarded_weight": last.discarded}
        return table_of(variables, outcome.attrs, self.betas, **along)
