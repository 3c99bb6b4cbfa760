"""Thermodynamic functions at many β: from one cooling, or with errors from a ladder of them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from ..evolution.progress import warn_if_capped
from ..evolution.settings import THERMODYNAMICS, Settings
from ..evolution.width import check_width
from ..files.checkpoint import Section, open_checkpoint
from ..files.migration import as_begun, in_format
from ..methods.diagnostics import Diagnostics
from ..models.fingerprints import fingerprint
from ..models.terms import extent_of, terms_of
from ..observables.labels import magnitude, model_attrs
from ..observables.quantities import FUNCTIONS, Table, variable_names
from ..support import checks
from ..support.errors import silenced, warn
from .estimation.bounds import ROUNDING, finite
from .estimation.climbing import climb
from .estimation.ladder import Ladder
from .estimation.request import Goal, Request
from .estimation.rungs import Fineness, Rung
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
    """A checked call of `thermodynamics`."""

    table: Table
    slopes: ClassVar = {"heat_capacity": "energy"}

    def __post_init__(self) -> None:
        super().__post_init__()
        terms, table = self.terms, self.table
        self.cooling, self.operator = cooling_for(table)
        self.moment = magnitude(table.total, terms) or 1.0
        # The size of the terms that add up to the entropy.
        self._size = (1 if table.per_site else extent_of(terms)) * (1 + self.betas * terms.scale)

    def _columns(self, settings: Settings, run: Section) -> tuple[Columns, dict[str, Any]]:
        """Cool once. Returns what was measured, and the attributes of the result."""
        terms, diagnostics = self.terms, Diagnostics(self.terms, settings)
        cooling = partial(self.cooling, self.table, self.operator, replace(settings, progbar=False))
        tabulator = Tabulator(cooling, self.observables, self.moment, settings.progbar, diagnostics)
        columns, ends = tabulator.on_grid(self.betas, run)
        worst = max(ends.values(), key=lambda end: end.capped_weight)
        values = self.table.functions(columns, "entropy")
        # Under a cap any negative value is named. Without one, small errors pass as usual.
        slack = self._size * (ROUNDING if worst.capped_weight else _NEGATIVE)
        negative = _negative_values(self.betas, values, dict.fromkeys(values, slack))
        if worst.capped_weight:
            since = 2 * worst.capped_from
            warn_if_capped(settings.max_bond, worst.capped_weight, since, "beta", negative)
        elif negative:
            warn(f"{negative} Lower eps and any dt, or stop at a higher temperature.", topic="sign")
        attrs = model_attrs("purification", terms) | settings.attrs(terms.scale) | self.table.attrs
        symmetry = settings.symmetry_of(ends["state"].state, terms)
        return columns, attrs | {"cost": ends["state"].cost, "symmetry": symmetry}

    def _wrap(self, key: str, values: np.ndarray) -> xr.DataArray:
        labels = self.measurements[key].labels if key in self.measurements else None
        return self.table.labelled(values, labels, "purification")

    def once(self, run: Section) -> xr.Dataset:
        """Return the result of one cooling."""
        columns, attrs = self._columns(self.settings, run)
        values = self.table.functions(columns)
        values |= {key: columns[f"value{k}"] for k, key in enumerate(self.observables)}
        variables = {key: self._wrap(key, value) for key, value in values.items()}
        bonds, lost = columns["max_bond"].astype(int), columns["discarded_weight"]
        return self.table.dataset(variables, attrs, max_bond=bonds, discarded_weight=lost)

    def run(self, fineness: Fineness, settings: Settings, section: Section) -> Rung:
        """Cool once, and read the functions and the observables."""
        with silenced("sign"):  # the result of all rungs is what counts
            columns, attrs = self._columns(settings.suited(self.terms, imag=True), section)
        quantities = self.table.quantities

        def functions(columns: Columns) -> Columns:
            """The bound on the heat capacity needs that on the energy."""
            return self.table.functions(columns, *["energy"] * ("heat_capacity" in quantities))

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
        if "susceptibility" not in quantities:
            sizes["moment"] = self.unit_of(self.table.total, columns["moment"])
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
        if "energy" not in self.table.quantities:
            for name in ("energy", "energy_err", "energy_rungs"):
                variables.pop(name, None)
        along = {"max_bond": last.bonds, "discarded_weight": last.discarded}
        return self.table.dataset(variables, outcome.attrs, **along)


@checks.no_temperature
def thermodynamics(
    H: Any,
    betas: Any,
    *,
    per_site: bool = False,
    operator: Any = None,
    observables: Mapping[str, Any] | None = None,
    fixed: Mapping[Any, float] | None = None,
    mean: Mapping[Any, float] | None = None,
    tol: float | None = None,
    max_time: float | None = None,
    checkpoint: Any = None,
    quantities: Any = None,
    **evolution: Any,
) -> xr.Dataset:
    """Compute the thermodynamic functions at each of `betas`, from one cooling of a purification.

    Parameters
    ----------
    H : Hamiltonian, built-in model or quimb Hamiltonian
        Of any range, on any sites; finite or infinite.
    betas : sequence of float
        Inverse temperatures in any order. At 0 the free energy is -inf.
    per_site : bool
        Divide each thermodynamic function by L. An infinite system gives them so in any case.
    operator : str, array or expression, optional
        The M of the moment ⟨M⟩ and of the susceptibility ``d⟨M⟩/dh`` under ``H - hM``: an
        expression for all of it, or an operator to sum over the sites. By default Sz, or n for
        bosons and fermions. If M does not commute with H, that takes several times as long.
    observables : dict, optional
        A name for each further observable to measure at every β.
    quantities : list of str, optional
        The thermodynamic functions to compute; by default all. The susceptibility and the heat
        capacity take the longest.
    tol : float, optional
        The absolute error wanted in every value. The cooling is then repeated with ever finer
        settings, as in `estimate`, and every quantity ``x`` comes with a bound ``x_err``.
    max_time : float, optional
        The same, but return the best result after these seconds. A first, rough one is always
        finished.
    fixed, mean, checkpoint, **evolution
        As for `purify`, but `eps` is lower by default. With `tol` or `max_time`, leave out `eps`,
        `dt` and `order`; `max_bond` is the largest bond to try.

    Returns
    -------
    xarray.Dataset
        ``log_z``, ``free_energy`` (-ln Z / β), ``energy``, ``entropy``, ``heat_capacity``,
        ``moment``, ``susceptibility`` and the `observables` over ``beta``, which has the second
        coordinate ``temperature``. With `mean` also ``chemical_potential``; the heat capacity is
        then at constant mean, and the susceptibility at constant chemical potential.

    Examples
    --------
    >>> import quimb_thermal as qth
    >>> table = qth.thermodynamics(qth.xxz(10), [0, 1], per_site=True)
    >>> table.entropy.values.round(4)
    array([0.6931, 0.5996])
    """
    settings, betas = THERMODYNAMICS.updated(**evolution), checks.reals("betas", betas)
    terms = terms_of(H, fixed, mean, merged=in_format(settings, checkpoint).merged)
    terms, settings = as_begun(terms, settings, checkpoint)
    if settings.backend and settings.backend.is_single:
        warn(
            "In single precision the heat capacity and the susceptibility lose most digits, as "
            "they are differences of large numbers. Use double precision."
        )
    distinct, position = np.unique(betas, return_inverse=True)
    table, goal = Table(terms, distinct, per_site, operator, observables, quantities), None
    if tol is not None or max_time is not None:
        goal = Goal(tol, max_time, settings, [*variable_names(terms), *table.observables])
    else:
        check_width(terms, checks.beta(betas.max()), settings)
    request = TableRequest(terms, distinct, table.observables, settings, goal, table)

    identity = {"call": "thermodynamics", **request.identity, "betas": fingerprint(distinct)}
    identity["operator"] = request.operator.fingerprint
    identity |= {"per_site": per_site} if goal else {}
    identity |= {} if table.quantities == FUNCTIONS else {"quantities": table.quantities}
    with open_checkpoint(checkpoint, identity) as run:
        result = request.within(goal, run) if goal else request.once(run)
    return result.isel(beta=position)
