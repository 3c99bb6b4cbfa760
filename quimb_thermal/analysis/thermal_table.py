"""The table of `thermodynamics`: from one cooling, or with errors from a ladder of them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import xarray as xr

from ..evolution.progress import warn_if_capped
from ..evolution.settings import Settings
from ..evolution.symmetries import symmetry_of
from ..files.checkpoint import Section
from ..methods.diagnostics import Diagnostics
from ..models.expressions import Expression
from ..models.terms import Terms, extent_of
from ..observables.labels import magnitude, model_attrs
from ..observables.measurement import Measurement
from ..observables.quantities import functions_of, over_betas, table_attrs, table_of
from ..support.errors import silenced, warn
from .estimation.bounds import ROUNDING, finite
from .estimation.climbing import Goal
from .estimation.rungs import Exposure, Fineness, Rung, reading_of_cooling, thermal_energy, unit_of
from .susceptibility import MeasuredCooling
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


@dataclass(frozen=True)
class TableRequest:
    """A checked call of `thermodynamics`. `operator` is M as given, and as an expression."""

    terms: Terms
    betas: np.ndarray
    per_site: bool
    quantities: tuple[str, ...]
    operator: tuple[Any, Expression]
    observables: Mapping[str, Any]
    measurements: Mapping[str, Measurement]
    cooling: Callable[[Settings], MeasuredCooling]

    @cached_property
    def _moment(self) -> float:
        return magnitude(self.operator[1], self.terms) or 1.0

    @property
    def _size(self) -> np.ndarray:
        """The size of the terms that add up to the entropy."""
        return (1 if self.per_site else extent_of(self.terms)) * (1 + self.betas * self.terms.scale)

    def _functions(self, columns: Columns, *more: str) -> dict[str, Any]:
        names = dict.fromkeys([*self.quantities, *more])
        return functions_of(columns, self.betas, self.terms, self.per_site, names)

    def _columns(self, settings: Settings, run: Section) -> tuple[Columns, dict[str, Any]]:
        """Cool once. Returns what was measured, and the attributes of the result."""
        terms, given = self.terms, self.operator[0]
        diagnostics = Diagnostics(terms, settings)
        cooling = partial(self.cooling, replace(settings, progbar=False))
        tabulator = Tabulator(
            cooling, self.observables, self._moment, settings.progbar, diagnostics
        )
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
        attrs |= table_attrs(given, self.per_site or bool(terms.infinite))
        symmetry = symmetry_of(ends["state"].state, terms, settings)
        return columns, attrs | {"cost": ends["state"].cost, "symmetry": symmetry}

    def _wrap(self, key: str, values: np.ndarray) -> xr.DataArray:
        labels = self.measurements[key].labels if key in self.measurements else None
        return over_betas(values, labels, model_attrs("purification", self.terms))

    def _dataset(
        self, variables: dict[str, xr.DataArray], attrs: dict[str, Any], bonds: Any, lost: Any
    ) -> xr.Dataset:
        return table_of(
            variables, attrs, self.betas, max_bond=bonds.astype(int), discarded_weight=lost
        )

    def once(self, settings: Settings, run: Section) -> xr.Dataset:
        """Return the result of one cooling."""
        columns, attrs = self._columns(settings, run)
        values = self._functions(columns)
        values |= {key: columns[f"value{k}"] for k, key in enumerate(self.observables)}
        variables = {key: self._wrap(key, value) for key, value in values.items()}
        return self._dataset(variables, attrs, columns["max_bond"], columns["discarded_weight"])

    def _rung(self, fineness: Fineness, settings: Settings, run: Section) -> Rung:
        settings = settings.suited(self.terms, imag=True)
        with silenced("sign"):  # the result of all rungs is what counts
            columns, attrs = self._columns(settings, run)

        def functions(columns: Columns) -> Columns:
            """The bound on the heat capacity needs that on the energy."""
            return self._functions(columns, *["energy"] * ("heat_capacity" in self.quantities))

        values, moment, scale = functions(columns), self._moment, self.terms.scale

        def propagated(sizes: Mapping[str, Any]) -> Columns:
            """Return how far each function moves if the columns move by these `sizes`."""
            moved = [functions(columns | {k: columns[k] + sizes[k]}) for k in columns if k in sizes]
            return {
                k: sum(abs(finite(m[k]) - finite(value)) for m in moved)
                for k, value in values.items()
            }

        # How far one lost coupling can move each column, which gives each `Reading.unit`.
        warm = np.minimum(self.betas * scale, 1.0)
        thermal = thermal_energy(self.betas, self.terms, columns)
        sizes = {"log_z": warm, "energy": thermal, "variance": thermal**2}
        # n aligned moments have n times Curie's χ, and one lost coupling moves 2n² of its terms.
        pair = self.betas * moment**2
        curie = pair / 4 * extent_of(self.terms)
        aligned = columns["susceptibility"] / np.maximum(curie, 1e-300)
        sizes["moment"] = moment * np.maximum(aligned, 1.0)
        if "susceptibility" not in self.quantities:
            sizes["moment"] = unit_of(self.operator[1], self.terms, columns["moment"])
        sizes["susceptibility"] = pair * np.maximum(2 * aligned**2, 1.0)
        units = propagated(sizes | {"alphas": warm[:, None]})
        # A large constant in H cancels in the entropy and the variance, but its rounding does not.
        rounding = ROUNDING * np.abs(columns["energy"])
        known = {name: columns[f"{name}_err"] for name in columns if f"{name}_err" in columns}
        of_variance = rounding * scale + columns["slope_error"]
        for name, least in [("energy", rounding), ("variance", of_variance)]:
            known[name] = known.get(name, 0.0) + least
        errors, read = propagated(known), partial(reading_of_cooling, columns, self.terms, fineness)
        readings = {k: read(value, units[k], errors[k]) for k, value in values.items()}
        rung = Rung.of(fineness, settings, self.terms, self.betas, self.observables, columns, attrs)
        return rung._replace(readings=readings | rung.readings)

    def within(self, goal: Goal, settings: Settings, run: Section) -> xr.Dataset:
        """Return the result of as many coolings as a `goal` needs, with its errors."""
        exposure = Exposure(self.terms, self.betas, self.observables, {"heat_capacity": "energy"})
        outcome = goal.reach(self._rung, exposure, settings, run)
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
        return self._dataset(variables, outcome.attrs, last.bonds, last.discarded)
