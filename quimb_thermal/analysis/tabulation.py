"""Measure at many β on the way of one cooling, resumably."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from math import sqrt
from typing import Any

import numpy as np
import xarray as xr

from ..evolution.integrators import log_z_of
from ..evolution.steps import steps_over
from ..files.checkpoint import Section
from ..files.container import Groups
from ..files.encoding import decode_progress, encode_progress
from ..methods.diagnostics import Diagnostics
from ..methods.purification import Purification
from ..models.terms import extent_of
from ..observables.descriptions import Driven, Response
from ..observables.labels import magnitude
from ..support.machine import progress_bar
from ..support.threads import team
from .interpolation import interpolated, nodes_for
from .susceptibility import MeasuredCooling, States

Columns = dict[str, np.ndarray]  # each is over β first
_TRUNCATION = ("max_bond", "discarded_weight", "capped_weight", "slope_error")
# The error that interpolation may add, as a multiple of √eps.
_INTERPOLATION = 3.0
# So many points near the end are measured directly, at the price of a side step each.
_LATE = 4


def row_of(state: Purification, measured: Iterable[xr.DataArray]) -> dict[str, Any]:
    """Return one row: the state's truncation, and observable k as ``valuek`` with its losses."""
    row = {"max_bond": state.bond_sizes().max(), "discarded_weight": state.discarded_weight}
    row["capped_weight"] = state.capped_weight
    for k, values in enumerate(measured):
        row[f"value{k}"] = values.values
        if "real_capped_weight" in values.attrs:
            row[f"value{k}_capped_weight"] = values.attrs["real_capped_weight"]
        lost = [name for name in ("max_bond", "discarded_weight") if name in values.coords]
        row |= {f"value{k}_{name}": values[name].values for name in lost}
    return row


@dataclass
class Tabulator:
    """Makes the columns of `thermodynamics`. An interpolated one comes with ``name_err``."""

    new_cooling: Callable[[], MeasuredCooling]
    observables: Mapping[str, Any]
    moment: float  # the size of M on one site
    progbar: bool | None
    diagnostics: Diagnostics

    def _row(
        self, cooling: MeasuredCooling, beta: float, end: float, heartbeat: Any
    ) -> dict[str, Any]:
        psi, moment, susceptibility = cooling.at(beta / 2, end / 2, heartbeat)
        row: dict[str, Any] = {"log_z": log_z_of(psi, cooling.terms), "energy": cooling.energy(psi)}
        row["variance"] = cooling.variance(psi, row["energy"])
        row |= {"moment": moment, "susceptibility": susceptibility}
        state = Purification(cooling.terms, cooling.settings, psi)
        row |= row_of(state, map(state.measure, self.observables.values()))
        if (ensemble := cooling.terms.ensemble) and ensemble.mean:
            row["alphas"] = psi.alphas or [0.0] * len(ensemble.mean)
        self.diagnostics.check(psi, row["energy"], last=beta == end)
        return row

    def _tabulate(
        self, betas: np.ndarray, end: float, cooling: MeasuredCooling, section: Section
    ) -> Columns:
        """Measure at each of the ascending `betas`, going on from what `section` holds."""
        saved, rows, slope = section.saved(), [], cooling.slope
        slope.betas = betas if "heat_capacity" in cooling.quantities else betas[:0]
        if saved:
            slope.restore(saved.pop("slope", None))
            table = saved.pop("table")
            rows = [
                {str(n): v.values[k] for n, v in table.items()} for k in range(table.attrs["rows"])
            ]
            cooling.restore({name: decode_progress(group) for name, group in saved.items()})

        def columns() -> Columns:
            return {
                name: np.array([row[name] for row in rows]) for name in (rows[0] if rows else ())
            }

        def snapshot() -> Groups:
            table = {
                name: (("beta", *(f"{name}_{k}" for k in range(1, v.ndim))), v)
                for name, v in columns().items()
            }
            states = {name: encode_progress(state) for name, state in cooling.states().items()}
            states |= {"slope": slope.encode()} if slope.may_stop else {}
            return states | {"table": xr.Dataset(table, attrs={"rows": len(rows)})}

        with (
            team(cooling.settings.workers),
            progress_bar(self.progbar, betas[-1], "cooling") as bar,
            section.keeping(snapshot) as heartbeat,
        ):
            for beta in betas[len(rows) :].tolist():
                rows.append(self._row(cooling, beta, end, heartbeat))
                bar.update(beta - bar.n)
        # The steps after each β are known now, and make its slope more accurate.
        finished = columns()
        measured = zip(betas, finished["variance"], strict=True)
        best = np.array(
            [slope.in_place_of(beta, value) or (value, 0.0) for beta, value in measured]
        )
        return finished | {"variance": best[:, 0], "slope_error": best[:, 1]}

    def on_grid(self, betas: np.ndarray, run: Section) -> tuple[Columns, States]:
        """Return the columns at the ascending `betas`, and the states at the last."""
        cooling, end = self.new_cooling(), betas[-1]
        terms, settings, nodes = cooling.terms, cooling.settings, None
        timed = any(isinstance(each, Response | Driven) for each in self.observables.values())
        if settings.route == "fast" and not timed:
            stops = np.linspace(0, end, steps_over(end / 2, terms, settings) + 1)
            nodes = nodes_for(betas, terms.scale, stops)
        if nodes is None:
            return self._tabulate(betas, end, cooling, run.section("first")), cooling.states()

        # Interpolation is worst at the end, and going back there would take a whole new cooling.
        late = betas > nodes[-3]
        late &= late.sum() <= _LATE
        visited = np.union1d(nodes, betas[late])
        measured = self._tabulate(visited, end, cooling, run.section("first"))
        known = {name: column[np.searchsorted(visited, nodes)] for name, column in measured.items()}
        following = np.searchsorted(nodes, betas)
        columns = {name: known.pop(name)[following] for name in _TRUNCATION if name in known}
        # Weigh each error by its effect on a result for one site, in units of the terms of H.
        weights: dict[str, Any] = {
            "log_z": 1,
            "energy": betas + 1 / terms.scale,
            "variance": betas**2,
            "moment": 1 / self.moment,
            "susceptibility": terms.scale / self.moment**2,
        }
        units = {f"value{k}": magnitude(o, terms) for k, o in enumerate(self.observables.values())}
        sites = extent_of(terms)
        # Below the first node a value may be so small that only its relative error counts.
        rough = betas < nodes[1] / 4
        for name, column in known.items():
            values, errors = interpolated(nodes, column.reshape(len(nodes), -1), betas, terms.scale)
            size = max(np.abs(column).max(), units.get(name, 1.0)) or 1.0
            weight = weights[name] / sites if name in weights else 1 / size
            rough |= errors.max(axis=1) * weight > _INTERPOLATION * sqrt(settings.eps)
            shape = len(betas), *column.shape[1:]
            columns[name], columns[f"{name}_err"] = values.reshape(shape), errors.reshape(shape)
            columns[name][late] = measured[name][np.searchsorted(visited, betas[late])]
        if (rough := rough & ~late).any():
            direct = self._tabulate(betas[rough], end, self.new_cooling(), run.section("second"))
            for name in direct.keys() & columns.keys():
                columns[name][rough] = direct[name]
        for name in known:
            columns[f"{name}_err"][rough | late] = 0
        return columns, cooling.states()
